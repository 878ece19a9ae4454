"""Five ways to turn the residual of a step's equation into a correction. None needs to be exact."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.further_variables import Derivatives, Neighbours
from gpufrac.engines.integrator.arrays.links import Link, LinkSymbols, alike_regions, link_symbols
from gpufrac.engines.integrator.arrays.stage_system import StageSystem
from gpufrac.engines.integrator.jacobians import Jacobians, exact_jacobians, pointwise, whole_matrices
from gpufrac.engines.integrator.shifts import Shifts, ShiftTransform
from gpufrac.engines.model import Model
from gpufrac.engines.right_side import Evaluation, RightSide
from gpufrac.schemes.rules import radau

if TYPE_CHECKING:
    from gpufrac.operators.sparse.matrices import Shifted

_HARMLESS = 10  # times the left side within the step, for ∂f/∂u


def right_side_of(system: StageSystem) -> RightSide:
    assert system.right_side is not None
    return system.right_side


def solve_each(xp: Any, matrices: BackendArray, right: BackendArray) -> BackendArray:
    """Return the solutions, with NaN for a singular matrix. NumPy would refuse all for one of those."""
    try:
        return xp.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        is_singular = np.linalg.slogdet(matrices)[0][:, None, None] == 0
        solved = np.linalg.solve(np.where(is_singular, np.eye(matrices.shape[1]), matrices), right)
        return np.where(is_singular, np.nan, solved)


def _as_real(model: Model, fields: BackendArray) -> BackendArray:
    """Turn (rows, stages, modes) into (cases, real numbers, stages)."""
    shape = (model.case_count, -1, fields.shape[1])
    if fields.dtype.kind == "c":
        return model.equation.xp.stack([fields.real, fields.imag], axis=3).transpose(0, 2, 3, 1).reshape(shape)
    return fields.swapaxes(1, 2).reshape(shape)


def _as_modes(model: Model, real: BackendArray) -> BackendArray:
    """Undo `_as_real`."""
    if model.equation.dtype.kind == "c":
        real = real[:, ::2] + 1j * real[:, 1::2]
    return real.reshape((len(model), -1, real.shape[2])).swapaxes(1, 2)


class Corrector(ABC):
    is_newton = False  # It is made anew for each residual, and needs no acceleration.
    is_pointwise = False  # It takes f at each point to depend on that point alone.
    jacobians: Jacobians
    _row_sums: BackendArray = None  # (cases, unknowns, 1 or points): Σ |∂f/∂u|, as it takes that

    def _is_stiff(self, system: StageSystem) -> Array:
        return np.asarray(self.jacobians.row_sums > _HARMLESS * system.local.sizes)

    def wanted_on_host(self, system: StageSystem, at: Evaluation) -> dict[str, BackendArray]:
        """Return what `misfits` needs to know of the latest correction, by name."""
        model = system.model
        if not (self._is_stiff(system).any() or isinstance(self, DenseCorrector)):
            return {}
        backend = model.equation.backend
        present, least = right_side_of(system).row_sums(at, self.is_pointwise)
        local = backend.upload(model.by_case(system.local.sizes)[..., None, None])
        taken = local + (present if self.is_newton else self._row_sums[:, :, None])
        ratios = backend.xp.stack([taken / (local + least), (local + present) / taken])
        return {"misfits": ratios.reshape((2, len(model), -1)).max(axis=2)}

    def misfits(self, system: StageSystem, found: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return for each row by what factor it takes ∂f/∂u too large somewhere, and by what factor too small.

        The first makes corrections small there, however far off the iterate is. `found` holds what it has wanted.
        """
        if "misfits" not in found:
            return np.ones(len(system.model)), np.ones(len(system.model))
        over, under = found["misfits"]
        return np.where(self._is_stiff(system), np.fmax(over, 1), 1), under

    @abstractmethod
    def correction(self, system: StageSystem, at: Evaluation, residual: BackendArray) -> BackendArray: ...

    @abstractmethod
    def of_cases(self, model: Model, cases: Array) -> Self: ...


@cache
def _places(size: int, stages: int) -> tuple[Array, Array]:
    """Return where `local`, (size, s, s), and the Jacobians, (s, size, size), go in the flattened matrix of a step."""
    flat = np.arange((size * stages) ** 2).reshape(size, stages, size, stages)
    return np.einsum("iaib->iab", flat).ravel(), np.einsum("iaja->aij", flat).ravel()


def _add_link(model: Model, link: Link, whole: BackendArray) -> None:
    """Add a link of an ordinary equation to the matrices of a step, (cases, size, stages, size, stages)."""
    width = whole.shape[1] // model.unknowns
    for place, read in enumerate(link.wiring.reads):
        for part in range(width):
            whole[:, place * width + part, :, read * width + part] += link.matrices[place :: model.unknowns, :, :, 0]


class NewtonCorrector(Corrector):
    """One dense matrix for all stages of a case."""

    is_newton = True

    def correction(self, system: StageSystem, at: Evaluation, residual: BackendArray) -> BackendArray:
        model = system.model
        equation = model.equation
        xp = equation.xp
        cases = model.case_count
        stages = system.local.stages
        jacobians = whole_matrices(model, right_side_of(system), at)
        size = jacobians.shape[2]
        self._matrices = jacobians

        def upload_places() -> list[BackendArray]:
            return [equation.backend.upload(places) for places in _places(size, stages)]

        of_local, of_jacobians = equation.shared(("places", stages), upload_places)
        local = system.local.matrix
        if size > model.unknowns:
            local = xp.broadcast_to(local[:, None], (len(local), size // model.unknowns, stages, stages))
        whole = xp.zeros((cases, (size * stages) ** 2))
        whole[:, of_local] = local.reshape((cases, -1))
        whole[:, of_jacobians] -= jacobians.reshape((cases, -1))
        for link in system.local.links:
            _add_link(model, link, whole.reshape((cases, size, stages, size, stages)))
        right = _as_real(model, residual).reshape((cases, -1, 1))
        solved = solve_each(xp, whole.reshape((cases, size * stages, -1)), right)
        return _as_modes(model, solved.reshape((cases, size, stages)))

    def wanted_on_host(self, system: StageSystem, at: Evaluation) -> dict[str, BackendArray]:
        if not right_side_of(system).formulas.has_callable:
            return {"matrices": self._matrices}
        # Difference quotients may misfit. Their callable has made a device wait already.
        self.jacobians = exact_jacobians(system.model, system.model.equation.backend.download(self._matrices))
        return super().wanted_on_host(system, at)

    def misfits(self, system: StageSystem, found: Mapping[str, Array]) -> tuple[Array, Array]:
        if "matrices" in found:
            self.jacobians = exact_jacobians(system.model, found["matrices"])
        return super().misfits(system, found)

    def of_cases(self, model: Model, cases: Array) -> Self:
        return copy.copy(self)


def _inverted(blocks: BackendArray) -> BackendArray:
    """Invert along the axes 1 and 2 in place, by Gauss and Jordan."""
    for k in range(blocks.shape[1]):
        column = blocks[:, :, k].copy()
        blocks[:, :, k] = 0.0
        blocks[:, k, k] = 1.0
        row = blocks[:, k] / column[:, k : k + 1]
        blocks -= column[:, :, None] * row[:, None]
        blocks[:, k] = row
    return blocks


def _at_last_stage(system: StageSystem, departures: BackendArray) -> tuple[RightSide, Evaluation]:
    right_side = right_side_of(system).at_last_stage()
    return right_side, system.model.evaluate(right_side, system.base[:, -1:] + departures[:, -1:])


def _middle_of_range(slopes: BackendArray) -> BackendArray:
    """Return it along the last axis, for the real and the imaginary part."""
    middle = (slopes.real.max(axis=-1) + slopes.real.min(axis=-1)) / 2
    if slopes.dtype.kind == "c":
        middle = middle + 0.5j * (slopes.imag.max(axis=-1) + slopes.imag.min(axis=-1))
    return middle


def _with_symbols(model: Model, right_side: RightSide, at: Evaluation, slopes: BackendArray) -> BackendArray:
    """Return the slopes for each mode, (cases, unknowns, unknowns, modes), with the derivatives that keep it apart."""
    derivatives = right_side.further
    assert isinstance(derivatives, Derivatives)
    dtype = complex if derivatives.odd_axes else model.equation.dtype
    slopes = slopes + model.equation.xp.zeros(model.space.modes, dtype)
    for row, place, values in right_side.further_slopes(at):
        symbol = derivatives.symbols[place]
        if symbol is not None:
            slopes[:, row, derivatives.columns[place]] += _middle_of_range(values) * symbol
    return slopes


def _modal_inverse(system: StageSystem, slopes: BackendArray, symbols: LinkSymbols | None) -> BackendArray:
    """Return that of Newton's matrix, (cases, unknowns, unknowns, modes, shifts), with the links of one point."""
    model = system.model
    upload = model.equation.backend.upload
    of_operator = model.space.eigenvalues.swapaxes(1, 2)
    slopes = slopes[..., None]
    if symbols is not None:
        of_operator = of_operator * upload(symbols.of_operator.swapaxes(1, 2))
        slopes = slopes - upload(symbols.entries.swapaxes(3, 4))
    shifted = upload(system.local.eigenvalues[:, None]) - of_operator
    shifted = shifted.reshape((model.case_count, model.unknowns, 1, -1, shifted.shape[2]))
    if model.unknowns == 1:
        return 1 / (shifted - slopes)
    identity = upload(np.eye(model.unknowns)[..., None, None])
    return _inverted(model.equation.xp.ascontiguousarray(shifted * identity - slopes))


def _times_inverse(inverse: BackendArray, parts: BackendArray) -> BackendArray:
    if inverse.shape[1] == 1:
        return parts * inverse[:, 0, 0]
    return (inverse * parts.reshape((len(inverse), 1, *inverse.shape[2:]))).sum(axis=2).reshape(parts.shape)


class ModalCorrector(Corrector):
    """The modes apart, with the middle of the range of ∂f/∂u in space. If they are the components, with its values.

    Where terms vary in space, each region in which they are alike takes the correction for its centre's terms.
    """

    is_pointwise = True

    def __init__(self, system: StageSystem, departures: BackendArray) -> None:
        model = system.model
        xp = model.equation.xp
        upload = model.equation.backend.upload
        right_side, at = _at_last_stage(system, departures)
        slopes, self.jacobians = pointwise(model, right_side, at)
        if model.equation.operator.mixes_data:
            slopes = _middle_of_range(slopes)[..., None]
        self._row_sums = xp.abs(slopes).sum(axis=2)
        self._derivatives = right_side.further
        if right_side.further is not None:
            slopes = _with_symbols(model, right_side, at, slopes)
        self._masks = None  # of the regions, if there are several
        if not system.local.links:
            self._inverses = [_modal_inverse(system, slopes, None)]
            return
        symbols = link_symbols(model, system.local.links)
        regions = alike_regions(model, system.local.eigenvalues, symbols)
        self._inverses = [_modal_inverse(system, slopes, symbols.at(centre)) for centre in regions.centres[:, None]]
        if len(regions.centres) > 1:
            self._masks = upload(regions.masks)
            self._shares = upload(regions.shares)

    def _in_modes(self, system: StageSystem, inverse: BackendArray, residual: BackendArray) -> BackendArray:
        transform = system.local.transform
        parts = transform.to_shifts(residual)
        derivatives = self._derivatives
        if not (isinstance(derivatives, Derivatives) and derivatives.odd_axes):
            return transform.to_stages(_times_inverse(inverse, parts))
        solved = _times_inverse(inverse, derivatives.exchanged(parts, to_exponentials=True))
        solved = derivatives.exchanged(solved, to_exponentials=False)
        return transform.to_stages(solved if parts.dtype.kind == "c" else solved.real)

    def correction(self, system: StageSystem, at: Evaluation, residual: BackendArray) -> BackendArray:
        if self._masks is None:
            return self._in_modes(system, self._inverses[0], residual)
        model = system.model
        in_space = model.in_space(residual).reshape((len(model), residual.shape[1], -1))
        total = 0.0
        for region, inverse in enumerate(self._inverses):
            solved = self._in_modes(system, inverse, model.in_modes(in_space * self._shares[region]))
            total = total + model.in_space(solved) * self._masks[region]
        return model.in_modes(total)

    def of_cases(self, model: Model, cases: Array) -> Self:
        index = model.equation.backend.upload(cases)
        other = copy.copy(self)
        other.jacobians = self.jacobians[cases]
        other._inverses = [inverse[index] for inverse in self._inverses]
        if self._masks is not None:
            other._shares = self._shares[:, model.equation.backend.upload(model.rows_of_cases(cases))]
        other._row_sums = self._row_sums[index]
        return other


def _with_neighbours(
    model: Model, right_side: RightSide, at: Evaluation, shifts: Array, slopes: Array, symbols: LinkSymbols | None
) -> "Shifted":
    """Return the factors of Newton's matrix where f also depends on the unknowns in other cells."""
    from gpufrac.operators.sparse import linked  # SciPy takes a while to import.

    neighbours = right_side.further
    matrices = model.space.matrices
    assert isinstance(neighbours, Neighbours)
    assert matrices is not None
    further = right_side.further_slopes(at)
    links = [linked.Link(row, neighbours.columns[place], neighbours.cells[place]) for row, place, _ in further]
    pattern = model.equation.shared("links", lambda: linked.LinkedPattern(matrices.pattern, model.unknowns, links))
    return linked.LinkedShifted(matrices, shifts, slopes, pattern, [slope.values[:, -1] for slope in further], symbols)


class NodalCorrector(Corrector):
    """On the nodes, with ∂f/∂u at each: factors for each shift, which serve again while neither changes much."""

    is_pointwise = True

    def __init__(self, system: StageSystem, departures: BackendArray) -> None:
        self._factorise(system, *_at_last_stage(system, departures))

    def _factorise(self, system: StageSystem, right_side: RightSide, at: Evaluation) -> None:
        model = system.model
        matrices = model.space.matrices
        assert matrices is not None
        slopes, self.jacobians = pointwise(model, right_side, at)
        shifts = system.local.eigenvalues.astype(np.result_type(system.local.eigenvalues, model.equation.dtype))
        symbols = link_symbols(model, system.local.links) if system.local.links else None
        if right_side.further is None:
            self._factors = matrices.shifted(shifts, slopes, symbols)
        else:
            self._factors = _with_neighbours(model, right_side, at, shifts, slopes, symbols)
        self._row_sums = np.abs(np.asarray(self._factors.slopes)).sum(axis=2)
        self._mass = matrices.mass
        self._rows = np.arange(len(model))  # of the factors, that are still solved

    def correction(self, system: StageSystem, at: Evaluation, residual: BackendArray) -> BackendArray:
        transform = system.local.transform
        factors = self._factors
        right = np.zeros((*factors.shifts.shape, residual.shape[2]), factors.shifts.dtype)
        right[self._rows] = self._mass.times(transform.to_shifts(residual).swapaxes(1, 2))
        return transform.to_stages(np.ascontiguousarray(factors.solve(right)[self._rows].swapaxes(1, 2)))

    def of_cases(self, model: Model, cases: Array) -> Self:
        other = copy.copy(self)
        other.jacobians = self.jacobians[cases]
        other._row_sums = self._row_sums[cases]
        other._rows = self._rows[model.rows_of_cases(cases)]
        return other


class RenewedCorrector(NodalCorrector):
    """New factors for each residual, where a diffusivity changes by orders of magnitude within a given step."""

    is_newton = True

    def correction(self, system: StageSystem, at: Evaluation, residual: BackendArray) -> BackendArray:
        self._factorise(system, right_side_of(system), at)
        return super().correction(system, at, residual)


class DenseCorrector(Corrector):
    """An inverse for each shift, for one case whose ∂f/∂u is large and varies widely in space."""

    def __init__(self, system: StageSystem, departures: BackendArray) -> None:
        model = system.model
        backend = model.equation.backend
        right_side, at = _at_last_stage(system, departures)
        matrix = whole_matrices(model, right_side, at)[0]
        size = matrix.shape[1]
        slopes, self.jacobians = pointwise(model, right_side, at)
        self._row_sums = backend.xp.abs(slopes).sum(axis=2)
        # The matrix is real, also for complex modes, so half of the shifts serve.
        self._transform = ShiftTransform(Shifts(radau(system.local.stages), is_real=True), backend)
        shifts = system.local.eigenvalues[:, self._transform.shifts.kept[system.local.transform.shifts.kept]]
        identity = backend.upload(np.eye(size))
        self._inverses = [
            solve_each(backend.xp, identity * backend.upload(diagonal) - matrix, identity[None])[0]
            for diagonal in shifts.repeat(size // model.unknowns, axis=0).T
        ]

    def correction(self, system: StageSystem, at: Evaluation, residual: BackendArray) -> BackendArray:
        model = system.model
        parts = self._transform.to_shifts(_as_real(model, residual).swapaxes(1, 2))[0]
        solved = [inverse @ parts[:, place] for place, inverse in enumerate(self._inverses)]
        return _as_modes(model, self._transform.to_stages(model.equation.xp.stack(solved, axis=1)[None]).swapaxes(1, 2))

    def of_cases(self, model: Model, cases: Array) -> Self:
        return self
