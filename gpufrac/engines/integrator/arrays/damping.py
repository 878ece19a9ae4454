"""The damped iteration of `rules/damping.py`, for a batch of real equations with pointwise formulas as sources.

It keeps u in space, as (cases, unknowns, stages, points). A root of u would magnify the rounding of a transform.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.arrays.correctors import right_side_of, solve_each
from gpufrac.engines.integrator.arrays.stage_system import StageSystem
from gpufrac.engines.integrator.jacobians import DENSE_SIZE
from gpufrac.engines.integrator.rules import damping, newton
from gpufrac.engines.model import Model
from gpufrac.engines.right_side import Evaluation

_DENSE_ENTRIES = 2**23  # in the matrices of the cases that are solved together


class Damped(NamedTuple):
    departures: BackendArray
    sizes: Array  # for each row: the largest mode of the stages
    converged: Array  # for each case, like the next
    iterations: Array


def _order(system: StageSystem) -> int:
    """Return the number of rows of Newton's matrix for all stages of one case."""
    return system.model.unknowns * system.local.stages * system.model.equation.single.points


def can_damp(system: StageSystem) -> bool:
    model = system.model
    has_matrix = model.space.matrices is not None or _order(system) <= DENSE_SIZE
    formulas = right_side_of(system).formulas
    return model.equation.is_real and has_matrix and not formulas.has_callable and formulas.space_terms is None


def cases_at_once(system: StageSystem) -> int:
    return max(_DENSE_ENTRIES // _order(system) ** 2, 1)


def _to_modes(model: Model, values: BackendArray) -> BackendArray:
    return model.modes_of(Evaluation(values, values, []))


def _largest(model: Model, values: BackendArray) -> BackendArray:
    """Return the largest size of each unknown, as (cases, unknowns, 1, 1)."""
    return model.equation.xp.abs(values).max(axis=3).max(axis=2)[..., None, None]


def _by_unknown(model: Model, values: Array) -> BackendArray:
    """Return a value for each row as (cases, unknowns, 1, 1), on the backend."""
    return model.equation.backend.upload(model.by_case(values)[..., None, None])


def _in_any(model: Model, mask: BackendArray) -> Array:
    """Say for each case whether the mask holds anywhere."""
    counts = model.equation.xp.where(mask, 1.0, 0.0).reshape((model.case_count, -1)).max(axis=1)
    return np.asarray(model.equation.backend.download(counts) > 0)


def _diagonal_slopes(model: Model, slopes: BackendArray) -> BackendArray:
    """Return the derivative of each source in its own unknown."""
    return model.equation.xp.stack([slopes[:, k, k] for k in range(model.unknowns)], axis=1)


def _probe_sizes(model: Model, u: BackendArray, largest: Array) -> BackendArray:
    sizes = model.equation.backend.download(_largest(model, u)).ravel()
    return _by_unknown(model, damping.probe_size(np.maximum(sizes, largest)))


def is_at_kink(system: StageSystem, largest: Array) -> Array:
    """Say for each case whether some point starts the step close to an unbounded slope."""
    model = system.model
    right_side = right_side_of(system).at_last_stage()
    u = model.in_space(system.u)
    sizes = _probe_sizes(model, u, largest)

    def decay(share: float) -> BackendArray:
        below, above = (right_side.slopes(right_side.evaluate(u + side * sizes)) for side in (-share, share))
        return 0 - _diagonal_slopes(model, model.equation.xp.minimum(below, above))

    return _in_any(model, damping.is_kink(decay(damping.NEAR), decay(damping.FAR)))


def beside_kink(system: StageSystem, departures: BackendArray, largest: Array) -> Evaluation:
    """Return f close to the stages. Its slopes there are moderate, so they hide no error from the step control."""
    u = system.model.in_space(system.base + departures)
    return right_side_of(system).evaluate(u + damping.NEAR * _probe_sizes(system.model, u, largest))


class _DenseMatrices:
    """Newton's matrices in space, for an operator that is known by its modes."""

    def __init__(self, system: StageSystem) -> None:
        model = system.model
        equation = model.equation
        upload = equation.backend.upload
        points = equation.single.points
        stages = system.local.stages
        units = upload(np.eye(points))
        images = model.space.apply(_to_modes(model, equation.xp.ones((len(model), 1, 1, 1)) * units))
        operator = model.in_space(images).swapaxes(2, 3)
        local = system.local.matrix.reshape((-1, model.unknowns, stages, 1, stages, 1))
        each = local * units[:, None] - operator[:, :, None, :, None] * upload(np.eye(stages)[:, None, :, None])
        self._model = model
        self._linear = each.reshape((-1, model.unknowns, stages * points, stages * points))
        self._identity = upload(np.eye(stages * points))

    def solve(self, slopes: BackendArray, residual: BackendArray, is_live: Array) -> BackendArray:
        xp = self._model.equation.xp
        cases, unknowns, size, _ = self._linear.shape
        whole = 0 - slopes.reshape((cases, unknowns, unknowns, size, 1)) * self._identity
        for k in range(unknowns):
            whole[:, k, k] += self._linear[:, k]
        whole = whole.swapaxes(2, 3).reshape((cases, unknowns * size, -1))
        scales = 1 / xp.abs(whole).max(axis=2)[..., None]
        return solve_each(xp, whole * scales, residual.reshape((cases, -1, 1)) * scales).reshape(residual.shape)


class _SparseMatrices:
    """Newton's matrices on the nodes, multiplied by the mass matrix. The stages and unknowns of a node are adjacent."""

    def __init__(self, system: StageSystem) -> None:
        model = system.model
        matrices = model.space.matrices
        assert matrices is not None
        pattern = matrices.pattern
        stiffness = np.broadcast_to(matrices.entries.real, (len(model), len(pattern.columns)))
        self._pattern = pattern
        self._mass = matrices.mass
        self._stiffness = stiffness.reshape(model.case_count, model.unknowns, -1).repeat(system.local.stages, axis=1)
        self._local = system.local.matrix.reshape(model.case_count, model.unknowns, *system.local.matrix.shape[1:])

    def _matrix(self, case: int, slopes: Array) -> sparse.csc_array:
        pattern = self._pattern
        unknowns, _, stages, points = slopes.shape
        width = unknowns * stages
        of_nodes = np.einsum("kab,kj->kajb", self._local[case], np.eye(unknowns))
        of_nodes = (of_nodes - np.einsum("kjap,ab->pkajb", slopes, np.eye(stages))).reshape(points, width, width)
        blocks = self._stiffness[case].T[..., None] * np.eye(width)
        if self._mass.entries is None:
            blocks[pattern.diagonal] += self._mass.diagonal[:, None, None] * of_nodes
        else:
            blocks += self._mass.entries[:, None, None] * of_nodes[pattern.columns]
        matrix = sparse.bsr_array((blocks, pattern.columns, pattern.starts), shape=(points * width,) * 2).tocsc()
        matrix.eliminate_zeros()
        return matrix

    def solve(self, slopes: Array, residual: Array, is_live: Array) -> Array:
        points = residual.shape[3]
        right = self._mass.times(residual.reshape(len(residual), -1, points))
        solved = np.zeros(right.shape)
        for case in np.flatnonzero(is_live).tolist():
            try:
                factors = splu(self._matrix(case, slopes[case]))
                solved[case] = factors.solve(right[case].T.ravel()).reshape(points, -1).T
            except RuntimeError:  # The matrix is singular.
                solved[case] = np.nan
        return solved.reshape(residual.shape)


def _sources_one_by_one(system: StageSystem, u: BackendArray, trial: BackendArray) -> BackendArray:
    """Return each source with its own unknown at the trial, and the others at u."""
    right_side = right_side_of(system)
    f = system.model.equation.xp.empty(u.shape)
    for k in range(system.model.unknowns):
        mixed = u.copy()
        mixed[:, k] = trial[:, k]
        f[:, k] = right_side.evaluate(mixed).f[:, k]
    return f


def _search(system: StageSystem, target: damping.Target, correction: BackendArray) -> damping.Search:
    """Search at all points at once."""
    model = system.model
    xp = model.equation.xp
    search = damping.open_search(xp, target, correction)
    for _ in range(damping.MAX_TRIALS):
        search = damping.narrow(xp, target, search, _sources_one_by_one(system, target.u, search.trial))
        if not _in_any(model, search.is_open).any():
            break
    return search


def solve_damped(system: StageSystem, effort: newton.Effort, tolerances: Array, largest: Array) -> Damped:
    """Solve the step of each case from where u stands. `tolerances` and `largest` have a value for each row."""
    model = system.model
    backend = model.equation.backend
    xp = backend.xp
    right_side = right_side_of(system)
    matrices = _DenseMatrices(system) if model.space.matrices is None else _SparseMatrices(system)
    stiffness = _by_unknown(model, system.local.sizes)
    condition = 1 + backend.download(model.space.eigenvalue_sizes.max(axis=2)).ravel() / system.local.sizes
    base = model.in_space(system.base)
    u = model.in_space(system.u) + xp.zeros((system.local.stages, 1))
    closing_slopes = xp.full_like(u, np.inf)
    previous_move = np.full(len(model), np.inf)
    is_live = np.ones(model.case_count, bool)
    converged = np.zeros(model.case_count, bool)
    iterations = np.zeros(model.case_count, int)
    for _ in range(damping.max_iterations(effort, u.shape[3])):
        at = right_side.evaluate(u)
        slopes = right_side.slopes(at)
        diagonal_slopes = xp.minimum(_diagonal_slopes(model, slopes), closing_slopes)
        for k in range(model.unknowns):
            slopes[:, k, k] = diagonal_slopes[:, k]
        residual = at.f + model.in_space(system.known - system.local.apply(_to_modes(model, u - base)))
        moves_on = backend.upload(is_live[:, None, None, None])
        correction = xp.where(moves_on, matrices.solve(slopes, residual, is_live), 0.0)

        sizes = xp.maximum(_largest(model, u), _largest(model, base))
        target = damping.aim(xp, u, at.f, diagonal_slopes, correction, stiffness, sizes)
        search = _search(system, target, correction)
        closing_slopes = damping.closing_slope(xp, target, search)
        moves = xp.maximum(_largest(model, correction), _largest(model, search.trial - u))
        u = search.trial

        move, size = backend.download(xp.stack([moves, sizes])).reshape(2, -1)
        is_settled = damping.has_settled(move, previous_move, size, np.maximum(largest, size), tolerances, condition)
        previous_move = move
        iterations += is_live
        is_live &= model.in_all(np.isfinite(move)) & ~_in_any(model, damping.is_growing(diagonal_slopes, stiffness))
        converged |= is_live & model.in_all(is_settled)
        is_live &= ~converged
        if not is_live.any():
            break
    departures = _to_modes(model, u - base)
    sizes = xp.abs(system.base + departures).reshape((len(model), -1)).max(axis=1)
    return Damped(departures, backend.download(sizes), converged, iterations)
