"""The derivative of a nonlinear batch's right side, A + ∂f/∂u: whole where a case is small, and else point by point."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.transfers import download_together
from gpufrac.engines.integrator.rules.growth import LARGEST_EIGENVALUE
from gpufrac.engines.model import Model
from gpufrac.engines.right_side import Evaluation, RightSide
from gpufrac.operators.diagonal import NoOperator
from gpufrac.problem.equation import Equation

# Limits on the real numbers in a case's state.
NEWTON_SIZE = 16  # for Newton's method with one matrix for all stages, and for exact eigenvalues
_CALLABLE_NEWTON_SIZE = 64  # likewise, if only a callable couples the components
DENSE_SIZE = 1100  # for a dense matrix for each shift


def real_size(equation: Equation) -> int:
    return len(equation.unknowns) * equation.single.modes * equation.dtype.itemsize // 8


def is_small(equation: Equation, has_callable: bool) -> bool:
    """Say whether Newton's method with the whole Jacobian pays."""
    if equation.terms.are_linked and not isinstance(equation.single, NoOperator):
        return False
    is_coupled_by_callable = has_callable and not equation.single.mixes_data
    return real_size(equation) <= (_CALLABLE_NEWTON_SIZE if is_coupled_by_callable else NEWTON_SIZE)


def _without_algebraic(matrices: Array, places: Array) -> Array:
    """Eliminate the components at those places, each of which equals its row of the matrix times all components."""
    for place in places.tolist():
        row = matrices[..., place : place + 1, :] / (1 - matrices[..., place : place + 1, place : place + 1])
        passed_on = matrices[..., :, place : place + 1] * row
        matrices = matrices + np.where(np.abs(passed_on) < LARGEST_EIGENVALUE, passed_on, 0)
        matrices[..., place, :] = 0
        matrices[..., :, place] = 0
    return matrices


def eigenvalues_against(blocks: Array, stiffness: Array, is_algebraic: Array) -> Array:
    """Return the eigenvalues of blocks (cases, ..., n, n), with each unknown's rows divided by its stiffness.

    An unknown that `is_algebraic` only passes disturbances on, and has the eigenvalue 0.
    """
    size = blocks.shape[-1]
    scales = stiffness.repeat(size // stiffness.shape[1], axis=1)
    scaled = blocks / scales.reshape(len(scales), *[1] * (blocks.ndim - 3), -1, 1)
    scaled = np.where(np.abs(scaled) < LARGEST_EIGENVALUE, scaled, 0)
    scaled = _without_algebraic(scaled, np.flatnonzero(is_algebraic.repeat(size // len(is_algebraic))))
    if size == 1:
        return scaled[..., 0]
    if size > 2:
        return np.linalg.eigvals(scaled)
    mean = (scaled[..., 0, 0] + scaled[..., 1, 1]) / 2
    root = np.sqrt(((scaled[..., 0, 0] - scaled[..., 1, 1]) / 2) ** 2 + scaled[..., 0, 1] * scaled[..., 1, 0] + 0j)
    return np.stack([mean + root, mean - root], axis=-1)


@dataclass(frozen=True)
class Jacobians:
    """What the host knows of A + ∂f/∂u, for each case.

    Where f has derivatives in space, ∂f/∂u stands for its response to a change that is the same at all points.
    """

    blocks: Array  # (cases, stages, n, n): the matrix itself; or, with n unknowns, one whose growth bounds its growth
    couplings: Array  # (cases, unknowns, unknowns): the largest sizes of ∂f/∂u
    samples: Array  # (cases, k, unknowns, unknowns), beside such a bound: its mean, and where its trace is largest
    reaches: Array  # like the couplings, but for the response to any change, however rough

    def __getitem__(self, cases: Array) -> "Jacobians":
        return Jacobians(self.blocks[cases], self.couplings[cases], self.samples[cases], self.reaches[cases])

    def __setitem__(self, cases: Array, other: "Jacobians") -> None:
        self.blocks[cases] = other.blocks
        self.couplings[cases] = other.couplings
        self.samples[cases] = other.samples
        self.reaches[cases] = other.reaches

    @cached_property
    def row_sums(self) -> Array:
        """Σ |∂f/∂u| for each row."""
        return np.ravel(self.couplings.sum(axis=2))

    @property
    def self_couplings(self) -> Array:
        """The size of each source's derivative in its own unknown, (cases, unknowns)."""
        return self.couplings.diagonal(axis1=1, axis2=2)

    def inputs(self, sizes: Array) -> Array:
        """Return Σ |∂f/∂u|·(the size of u) for each source. Both are (cases, unknowns)."""
        return np.asarray((self.couplings @ sizes[..., None])[..., 0])

    def rough_inputs(self, sizes: Array, stiffness: Array) -> Array:
        """Return by how much each unknown may change, if all change roughly by those sizes, (cases, unknowns)."""
        return np.asarray((self.reaches @ sizes[..., None])[..., 0] / (stiffness + self.reaches.diagonal(0, 1, 2)))


def whole_matrices(model: Model, right_side: RightSide, at: Evaluation) -> BackendArray:
    """Return A + ∂f/∂u on the modes of all unknowns, as real matrices (cases, stages, n, n)."""
    equation = model.equation
    unknowns = model.unknowns
    modes = model.space.modes
    size = real_size(equation)

    def make_units() -> tuple[BackendArray, BackendArray]:
        units = equation.backend.upload(np.eye(size).view(equation.dtype).reshape(size, unknowns, modes))
        return units, equation.to_space(units)

    units, units_in_space = equation.shared("unit modes", make_units)
    if model.space.matrices is None:
        of_operator = model.space.eigenvalues.reshape((-1, 1, 1, unknowns, modes)) * units
    else:
        of_operator = model.space.apply(np.tile(units.swapaxes(0, 1), (model.case_count, 1, 1)))
        of_operator = of_operator.reshape(-1, 1, unknowns, size, modes).swapaxes(2, 3)
    if size == unknowns and not equation.operator.mixes_data and right_side.further is None:  # one real number each
        return right_side.slopes(at)[..., 0].transpose(0, 3, 1, 2) + of_operator[..., 0]
    changes = right_side.along(at, units_in_space)
    images = equation.to_modes(changes if changes.dtype == equation.dtype else changes + 0j) + of_operator
    return equation.xp.ascontiguousarray(images).view(float).reshape((*images.shape[:3], size)).swapaxes(2, 3)


def exact_jacobians(model: Model, blocks: Array) -> Jacobians:
    """Return the Jacobians from the `whole_matrices`, once those are on the host."""
    unknowns = model.unknowns
    sizes = np.abs(blocks[:, -1])
    width = sizes.shape[1] // unknowns
    if width > 1:
        sizes = sizes.reshape(len(sizes), unknowns, width, unknowns, width).max(axis=(2, 4))
    return Jacobians(blocks, sizes, np.zeros((len(sizes), 0, unknowns, unknowns)), sizes.copy())


def _with_further_variables(
    xp: Any, right_side: RightSide, at: Evaluation, slopes: BackendArray, sizes: BackendArray
) -> tuple[BackendArray, BackendArray]:
    """Return the response of f to a uniform change, and a bound on that to any, from those at the same point."""
    further = right_side.further
    assert further is not None
    uniform = slopes.copy()
    reaches = sizes.copy()
    for row, place, values in right_side.further_slopes(at):
        uniform[:, row, further.columns[place]] += further.of_uniform_field * values[:, -1]
        reaches[:, row, further.columns[place]] += further.gains[place] * xp.abs(values[:, -1])
    return uniform, reaches


def pointwise(model: Model, right_side: RightSide, at: Evaluation) -> tuple[BackendArray, Jacobians]:
    """Return ∂f/∂u at the last stage, (cases, unknowns, unknowns, points), and bounds on it.

    Of a complex f, it is the part that is analytic.
    """
    equation = model.equation
    xp = equation.xp
    slopes = right_side.slopes(at)[:, :, :, -1]
    sizes = xp.abs(slopes)
    if not equation.is_real:
        turned = 1j * right_side.slopes(at, 1j)[:, :, :, -1]
        sizes = (xp.abs(slopes - turned) + xp.abs(slopes + turned)) / 2
        slopes = (slopes - turned) / 2
    at_same_point = slopes
    wanted = {}
    if right_side.further is not None:
        slopes, reaches = _with_further_variables(xp, right_side, at, slopes, sizes)
        sizes = xp.abs(slopes) + (sizes - xp.abs(at_same_point))
        wanted["reaches"] = reaches.max(axis=3)
    wanted |= {"couplings": sizes.max(axis=3), "highest": (slopes if equation.is_real else sizes).max(axis=3)}
    if model.unknowns > 1 or not equation.is_real:
        points = xp.stack([slopes.real[:, k, k] for k in range(model.unknowns)]).sum(axis=0).argmax(axis=1)
        mean = slopes.sum(axis=3) / slopes.shape[3]
        wanted["samples"] = xp.stack([mean, slopes[xp.arange(len(slopes)), :, :, points]], axis=1)
    found = download_together(equation.backend, wanted)
    couplings = found["couplings"]
    highest = found["highest"]
    reaches = found.get("reaches", couplings.copy())

    # The sign of a diagonal entry counts only where a negative one means decay. Above order 1, it means oscillation.
    diagonal = np.arange(model.unknowns)
    signs = model.by_case(model.signs)
    ignores_sign = model.by_case(model.rows.order > 1).any(axis=1, keepdims=True) | (signs < 0)
    of_operator = model.by_case(model.operator_growth)
    bounding = reaches.copy()
    bounding[:, diagonal, diagonal] = np.where(
        ignores_sign, reaches[:, diagonal, diagonal], highest[:, diagonal, diagonal]
    )
    bounding[:, diagonal, diagonal] += of_operator

    samples = np.zeros((len(couplings), 0, model.unknowns, model.unknowns))
    if "samples" in found:
        samples = found["samples"]
        samples[..., diagonal, diagonal] += (signs * np.minimum(of_operator, 0))[:, None]
    return at_same_point, Jacobians(bounding[:, None] * signs[:, None, :, None], couplings, samples, reaches)
