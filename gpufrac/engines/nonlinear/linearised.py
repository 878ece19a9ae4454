"""Four ways to turn the residual of a step's equation into a correction. None needs to be exact."""

import copy
from abc import ABC, abstractmethod
from functools import cache
from typing import Any, Self

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.nonlinear.implicit import Implicit
from gpufrac.engines.nonlinear.jacobians import Jacobians, exact_jacobians, pointwise, whole_matrices
from gpufrac.engines.nonlinear.rates import Evaluated
from gpufrac.engines.nonlinear.system import Coupled
from gpufrac.engines.stepping.shifts import Shifts
from gpufrac.schemes.rules import radau

_HARMLESS = 10  # times `local`, for ∂f/∂u


def _solve(xp: Any, matrices: BackendArray, right: BackendArray) -> BackendArray:
    try:
        return xp.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:  # NumPy refuses all for one that is singular
        is_singular = np.linalg.slogdet(matrices)[0][:, None, None] == 0
        solved = np.linalg.solve(np.where(is_singular, np.eye(matrices.shape[1]), matrices), right)
        return np.where(is_singular, np.nan, solved)


def _as_real(system: Coupled, modal: BackendArray) -> BackendArray:
    """From (rows, k, M) to (C, n, k)."""
    xp, cases = system.equation.xp, len(modal) // system.count
    if modal.dtype.kind == "c":
        return xp.stack([modal.real, modal.imag], axis=3).transpose(0, 2, 3, 1).reshape((cases, -1, modal.shape[1]))
    return modal.swapaxes(1, 2).reshape((cases, -1, modal.shape[1]))


def _as_modes(system: Coupled, real: BackendArray) -> BackendArray:
    if system.equation.dtype.kind == "c":
        real = real[:, ::2] + 1j * real[:, 1::2]
    return real.reshape((len(system), -1, real.shape[2])).swapaxes(1, 2)


class Corrector(ABC):
    is_newton = False  # it is made anew for each residual, and needs no acceleration
    jacobians: Jacobians
    _sizes: BackendArray = None  # (C, unknowns, 1 or P): the row sums of the ∂f/∂u that it takes

    def misfits(self, implicit: Implicit, at: Evaluated) -> tuple[Array, Array]:
        """For each row, by what factor it takes ∂f/∂u too large somewhere, and too small.

        The first makes corrections small there, however far off the iterate is.
        """
        system, rates, stiffness = implicit.system, implicit.rates, implicit.local.sizes
        is_stiff = self.jacobians.row_sums > _HARMLESS * stiffness
        if (self.is_newton and not rates.formulas.has_callable) or not (is_stiff.any() or isinstance(self, Dense)):
            return np.ones(len(stiffness)), np.ones(len(stiffness))
        xp, backend = system.equation.xp, system.equation.backend
        now, least = rates.row_sums(at, is_local=isinstance(self, Modal))
        local = backend.upload(system.by_case(stiffness)[..., None, None])
        taken = local + (now if self.is_newton else self._sizes[:, :, None])
        ratios = xp.stack([taken / (local + least), (local + now) / taken]).reshape((2, len(stiffness), -1))
        over, under = backend.download(ratios.max(axis=2))
        return np.where(is_stiff, np.fmax(over, 1), 1), under

    @abstractmethod
    def correction(self, implicit: Implicit, at: Evaluated, residual: BackendArray) -> BackendArray: ...

    @abstractmethod
    def of_cases(self, system: Coupled, cases: Array) -> Self: ...


@cache
def _places(size: int, stages: int) -> tuple[Array, Array]:
    """In a flat matrix over (component, stage): of `local`, (size, s, s), and of the Jacobians, (s, size, size)."""
    flat = np.arange((size * stages) ** 2).reshape(size, stages, size, stages)
    return np.einsum("iaib->iab", flat).ravel(), np.einsum("iaja->aij", flat).ravel()


class Newton(Corrector):
    """One dense matrix for all stages of a case."""

    is_newton = True

    def correction(self, implicit: Implicit, at: Evaluated, residual: BackendArray) -> BackendArray:
        system, equation, stages = implicit.system, implicit.system.equation, implicit.local.stages
        xp, matrices, cases = equation.xp, whole_matrices(system, implicit.rates, at), len(implicit)
        size, self.jacobians = matrices.shape[2], exact_jacobians(system, matrices)
        of_local, of_matrices = equation.shared(
            ("places", stages), lambda: tuple(map(equation.backend.upload, _places(size, stages)))
        )
        whole, local = xp.zeros((cases, (size * stages) ** 2)), implicit.local.matrix
        if size > system.count:
            local = xp.broadcast_to(local[:, None], (len(local), size // system.count, stages, stages))
        whole[:, of_local] = local.reshape((cases, -1))
        whole[:, of_matrices] -= matrices.reshape((cases, -1))
        right = _as_real(system, residual).reshape((cases, -1, 1))
        solved = _solve(xp, whole.reshape((cases, size * stages, -1)), right)
        return _as_modes(system, solved.reshape((cases, size, stages)))

    def of_cases(self, system: Coupled, cases: Array) -> Self:
        return copy.copy(self)


def _inverted(blocks: BackendArray) -> BackendArray:
    """Along axes 1 and 2, by Gauss and Jordan, in place."""
    for k in range(blocks.shape[1]):
        column = blocks[:, :, k].copy()
        blocks[:, :, k] = 0.0
        blocks[:, k, k] = 1.0
        row = blocks[:, k] / column[:, k : k + 1]
        blocks -= column[:, :, None] * row[:, None]
        blocks[:, k] = row
    return blocks


class Modal(Corrector):
    """The modes apart, with the middle of the range of ∂f/∂u in space. If they are the components, with its values."""

    def __init__(self, implicit: Implicit, u: BackendArray) -> None:
        """At the last stage, where the unknowns have the modes u."""
        system, rates, xp = implicit.system, implicit.rates.at_last_stage(), implicit.system.equation.xp
        slopes, self.jacobians = pointwise(system, rates, system.evaluated(rates, u))
        if system.equation.operator.mixes_data:
            middle = (slopes.real.max(axis=3) + slopes.real.min(axis=3)) / 2
            if slopes.dtype.kind == "c":
                middle = middle + 0.5j * (slopes.imag.max(axis=3) + slopes.imag.min(axis=3))
            slopes = middle[..., None]
        self._sizes, local = (
            xp.abs(slopes).sum(axis=2),
            system.equation.backend.upload(implicit.local.eigenvalues[:, None]),
        )
        own = (local - system.eigenvalues.swapaxes(1, 2)).reshape((len(implicit), system.count, 1, -1, local.shape[2]))
        if system.count == 1:
            self._inverse = 1 / (own - slopes[..., None])  # (C, unknowns, unknowns, M, shifts)
        else:
            identity = system.equation.backend.upload(np.eye(system.count)[..., None, None])
            self._inverse = _inverted(xp.ascontiguousarray(own * identity - slopes[..., None]))

    def correction(self, implicit: Implicit, at: Evaluated, residual: BackendArray) -> BackendArray:
        shifts, inverse = implicit.local.shifts, self._inverse
        parts = shifts.parted(residual)
        if implicit.system.count == 1:
            return shifts.joined(parts * inverse[:, 0, 0])
        solved = (inverse * parts.reshape((len(inverse), 1, *inverse.shape[2:]))).sum(axis=2)
        return shifts.joined(solved.reshape(parts.shape))

    def of_cases(self, system: Coupled, cases: Array) -> Self:
        own = copy.copy(self)
        index, own.jacobians = system.equation.backend.upload(cases), self.jacobians[cases]
        own._inverse, own._sizes = self._inverse[index], self._sizes[index]
        return own


class Nodal(Modal):
    """On the nodes, with ∂f/∂u at each: factors for each shift, which serve again while neither changes much."""

    def __init__(self, implicit: Implicit, u: BackendArray) -> None:
        system, rates = implicit.system, implicit.rates.at_last_stage()
        assert system.matrices is not None
        slopes, self.jacobians = pointwise(system, rates, system.evaluated(rates, u))
        shifts = implicit.local.eigenvalues
        self._factors = system.matrices.shifted(shifts.astype(np.result_type(shifts, system.equation.dtype)), slopes)
        self._sizes, self._mass = np.abs(np.asarray(self._factors.slopes)).sum(axis=2), system.matrices.mass
        self._rows = np.arange(len(system))  # of the factors, that are still solved

    def correction(self, implicit: Implicit, at: Evaluated, residual: BackendArray) -> BackendArray:
        shifts, factors = implicit.local.shifts, self._factors
        right = np.zeros((*factors.shifts.shape, residual.shape[2]), factors.shifts.dtype)
        right[self._rows] = self._mass.times(shifts.parted(residual).swapaxes(1, 2))
        return shifts.joined(np.ascontiguousarray(factors.solve(right)[self._rows].swapaxes(1, 2)))

    def of_cases(self, system: Coupled, cases: Array) -> Self:
        own = copy.copy(self)
        own.jacobians, own._sizes = self.jacobians[cases], self._sizes[cases]
        own._rows = self._rows[system.rows_of_cases(cases)]
        return own


class Dense(Corrector):
    """For one case whose ∂f/∂u is large and varies widely in space: an inverse for each shift."""

    def __init__(self, implicit: Implicit, u: BackendArray) -> None:
        system, rates, equation = implicit.system, implicit.rates.at_last_stage(), implicit.system.equation
        matrix = whole_matrices(system, rates, at := system.evaluated(rates, u))[0]
        (slopes, self.jacobians), size = pointwise(system, rates, at), matrix.shape[1]
        self._sizes = equation.xp.abs(slopes).sum(axis=2)
        self._shifts = Shifts(radau(implicit.local.stages), True, equation.backend)
        local = implicit.local.eigenvalues[:, self._shifts.kept[implicit.local.shifts.kept]]
        identity, local = equation.backend.upload(np.eye(size)), local.repeat(size // system.count, axis=0)
        self._inverses = [
            _solve(equation.xp, identity * equation.backend.upload(own) - matrix, identity[None])[0] for own in local.T
        ]

    def correction(self, implicit: Implicit, at: Evaluated, residual: BackendArray) -> BackendArray:
        system = implicit.system
        parts = self._shifts.parted(_as_real(system, residual).swapaxes(1, 2))[0]
        solved = [inverse @ parts[:, place] for place, inverse in enumerate(self._inverses)]
        return _as_modes(system, self._shifts.joined(system.equation.xp.stack(solved, axis=1)[None]).swapaxes(1, 2))

    def of_cases(self, system: Coupled, cases: Array) -> Self:
        return self
