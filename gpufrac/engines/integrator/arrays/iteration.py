"""Solving the stage system of a nonlinear batch.

Each case stops iterating on its own, so its result does not depend on the batch. `rules/newton.py` says when.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.norms import largest_sizes
from gpufrac.backend.transfers import download_together
from gpufrac.engines.integrator.arrays.anderson import Anderson
from gpufrac.engines.integrator.arrays.correctors import (
    Corrector,
    DenseCorrector,
    ModalCorrector,
    NewtonCorrector,
    NodalCorrector,
    RenewedCorrector,
    right_side_of,
)
from gpufrac.engines.integrator.arrays.damping import (
    beside_kink,
    can_damp,
    cases_at_once,
    is_at_kink,
    solve_damped,
)
from gpufrac.engines.integrator.arrays.stage_system import StageSystem
from gpufrac.engines.integrator.jacobians import (
    DENSE_SIZE,
    Jacobians,
    exact_jacobians,
    is_small,
    pointwise,
    real_size,
    whole_matrices,
)
from gpufrac.engines.integrator.rules import damping, newton
from gpufrac.engines.integrator.rules.control import start_of_approach
from gpufrac.engines.model import Model
from gpufrac.engines.right_side import Evaluation
from gpufrac.problem.space.sign import NEARBY

_MISFIT = 300  # of ∂f/∂u, beyond which an iteration is given up for another
_STIFF = 4  # times the left side within the step, from which ∂f/∂u may need a better corrector


@dataclass
class Solved:
    departures: BackendArray  # where it has not converged, the last at which f was finite
    source: BackendArray
    jacobians: Jacobians
    converged: Array  # for each case, like the next
    iterations: Array
    sizes: Array  # for each row: the largest mode of the stages

    def put(self, model: Model, cases: Array, other: "Solved", chosen: Array, has_new_jacobians: bool = True) -> None:
        """Give those cases the results of the `chosen` cases of another iteration."""
        upload = model.equation.backend.upload
        rows = model.rows_of_cases(cases)
        chosen_rows = model.rows_of_cases(chosen)
        index = upload(rows)
        chosen_index = upload(chosen_rows)
        self.departures[index] = other.departures[chosen_index]
        self.source[index] = other.source[chosen_index]
        self.converged[cases] = other.converged[chosen]
        self.iterations[cases] = other.iterations[chosen]
        self.sizes[rows] = other.sizes[chosen_rows]
        if has_new_jacobians:
            self.jacobians = self.jacobians[np.arange(len(self.converged))]  # a copy, since a corrector may be kept
            self.jacobians[cases] = other.jacobians[chosen]


@dataclass(frozen=True)
class Goal:
    """What the iteration must reach in each row."""

    effort: newton.Effort
    tolerances: Array  # over the present size of the unknown
    largest: Array  # of its modes so far
    avoids_poles: bool = False  # An iterate beyond a pole of f then counts as outside its domain.

    def __getitem__(self, rows: Array) -> "Goal":
        return Goal(self.effort, self.tolerances[rows], self.largest[rows], self.avoids_poles)


def _approaches(system: StageSystem, departures: BackendArray, largest: Array) -> BackendArray:
    """Return for each case how far those stages have come towards an abrupt change of f."""
    model = system.model
    stages = model.in_space(system.base + departures)
    sizes = model.equation.backend.upload(model.equation.operator.condition * model.by_case(largest)[..., None, None])
    start = start_of_approach(model.equation.xp, model.in_space(system.u), stages, sizes)
    return right_side_of(system).approaches(start, stages)


def has_crossed_pole(system: StageSystem, departures: BackendArray, largest: Array) -> Array:
    """Say for each case whether a pole of f lies between the start of the step and those stages."""
    model = system.model
    if not right_side_of(system).formulas.is_abrupt:
        return np.zeros(model.case_count, bool)
    approaches = model.equation.backend.download(_approaches(system, departures, largest))
    return np.asarray(newton.has_crossed_pole(approaches))


def has_negative_diffusivity(system: StageSystem, departures: BackendArray, largest: Array) -> Array:
    """Say for each case whether a diffusivity is negative at the end of the step. `largest` has each row's size."""
    model = system.model
    if not model.equation.has_actions:
        return np.zeros(model.case_count, bool)
    u = model.in_space((system.base + departures)[:, -1:])
    faults = right_side_of(system).at_last_stage().has_negative_diffusivity(u, NEARBY * model.by_case(largest))
    return np.asarray(faults.any(axis=1))


def _has_dense_corrector(system: StageSystem) -> bool:
    return real_size(system.model.equation) <= DENSE_SIZE and not system.local.links


def _meets_fronts(model: Model, effort: newton.Effort) -> bool:
    """Say whether a diffusivity may change by orders of magnitude within a step that cannot be shortened."""
    return effort.is_patient and model.space.matrices is not None and model.equation.space_terms is not None


class _Iteration:
    """The cases that are still at work, and a few that have ended. Its host arrays have a value for each row."""

    def __init__(self, system: StageSystem, corrector: Corrector, guess: BackendArray, goal: Goal, live: Array) -> None:
        self.cases = np.arange(system.model.case_count)
        self.is_live = live  # for each of those cases
        self._system = system
        self._corrector = corrector
        self._goal = goal
        self._departures = guess
        self._last_finite = 0.0 if system.tangent is None else system.retreat  # the departures where f last was
        self._count = 0
        self._previous_correction = np.zeros(len(system.model))
        self._anderson: Anderson | None = None
        self._products: Array | None = None  # for the acceleration, if they have been downloaded already

    def evaluate(self) -> None:
        """Find the residual and the correction at the present departures."""
        system = self._system
        model = system.model
        u = system.base + self._departures
        at = model.evaluate(right_side_of(system), u)
        self._source = model.modes_of(at)
        self._residual = system.known + self._source
        self._residual -= system.local.apply(self._departures)
        self._correction = self._corrector.correction(system, at, self._residual)

        found = download_together(model.equation.backend, self._wanted_on_host(u, at))
        correction = found["correction"]
        size = found["size"]
        self._products = found.get("products")
        self._is_sound = model.in_all(np.isfinite(correction + size))
        if "approaches" in found:
            self._is_sound = self._is_sound & ~newton.has_crossed_pole(found["approaches"])
        self._overrated, self._underrated = self._corrector.misfits(system, found)
        self._count += 1
        first = correction if self._count == 1 else self._progress.first_correction
        self._progress: newton.Progress = newton.Progress(
            correction, self._previous_correction, first, size, correction * self._overrated
        )

    def _wanted_on_host(self, u: BackendArray, at: Evaluation) -> dict[str, BackendArray]:
        """Return all that the host needs of this iteration, so that a device must wait for it only once."""
        system = self._system
        backend = system.model.equation.backend
        wanted = self._corrector.wanted_on_host(system, at)
        wanted["correction"] = largest_sizes(backend.xp, self._correction)
        wanted["size"] = largest_sizes(backend.xp, u)
        if self._goal.avoids_poles and right_side_of(system).formulas.is_abrupt:
            wanted["approaches"] = _approaches(system, self._departures, self._goal.largest)
        if self._anderson is not None and backend.on_device:  # The host first sees whether it goes on at all.
            wanted["products"] = self._anderson.products(self._correction)
        return wanted

    def has_converged(self) -> Array:
        model = self._system.model
        goal = self._goal
        progress = self._progress
        jacobians = self._corrector.jacobians
        stiffness = self._system.local.sizes
        coupling = jacobians.row_sums / stiffness
        is_good = newton.has_converged(
            goal.effort, self._count, self._corrector.is_newton, progress, goal.tolerances, coupling, model.tracks
        )
        if self._count > newton.FIRST_ITERATIONS:
            inputs = np.ravel(jacobians.rough_inputs(model.by_case(progress.size), model.by_case(stiffness)))
            largest = model.equation.operator.condition * np.maximum(goal.largest, progress.size)
            is_good |= newton.has_reached_noise(self._count, progress, inputs, largest)
        return np.asarray(model.in_all(is_good) & self._is_sound)

    def is_lost(self) -> Array:
        """Say for each case whether it is given up, unless it has converged."""
        model = self._system.model
        effort = self._goal.effort
        if self._count == (effort.iterations if self._corrector.is_newton else effort.accelerated_iterations):
            return np.ones(len(self.cases), bool)
        is_lost = np.zeros(len(model), bool)
        if self._corrector.is_pointwise:
            is_lost = self._overrated > (_MISFIT if _has_dense_corrector(self._system) else 100 * _MISFIT)
        elif isinstance(self._corrector, DenseCorrector) and self._count > 1:
            is_lost = np.maximum(self._overrated, self._underrated) > _MISFIT
        if self._count > newton.FIRST_ITERATIONS:
            is_lost |= newton.is_diverging(effort, self._count, self._progress)
        return ~model.in_all(~is_lost)

    def result(self, converged: Array, is_lost: Array) -> Solved:
        system = self._system
        source = self._source
        departures = self._departures + self._correction
        # f is taken as the linearised equation has it, since a stiff f would magnify the error of the departures.
        is_only_rounding = self._count == 1 and self._goal.tolerances.max() <= newton.NOISE_SHARE
        if not is_only_rounding:
            source = source + (system.local.apply(self._correction) - self._residual)
        if is_lost.any():
            departures = system.model.equation.xp.where(system.model.row_mask(is_lost), self._finite(), departures)
        counts = np.full(len(converged), self._count)
        sizes = self._progress.size.copy()
        return Solved(departures, source, self._corrector.jacobians, converged.copy(), counts, sizes)

    def _finite(self) -> BackendArray:
        """Return the latest departures at which f was finite."""
        model = self._system.model
        if self._is_sound.all():
            return self._departures
        return model.equation.xp.where(model.row_mask(self._is_sound), self._departures, self._last_finite)

    def advance(self) -> None:
        """Apply the correction. A case that has left the domain of f goes back half of the way."""
        model = self._system.model
        backend = model.equation.backend
        correction = self._correction
        is_sound = self._is_sound
        self._previous_correction = np.where(model.for_rows(is_sound), self._progress.correction, 0)
        if not is_sound.all():
            way_back = (self._last_finite - self._departures) / 2
            correction = backend.xp.where(model.row_mask(is_sound), correction, way_back)
        self._last_finite = self._finite()
        departures = self._departures + correction
        if not self._corrector.is_newton:
            departures = self._accelerated(departures)
        if _meets_fronts(model, self._goal.effort):
            strides = newton.longest_stride(self._count, self._progress.size, self._progress.correction)[:, None, None]
            shortened = np.clip(departures, self._departures - strides, self._departures + strides)
            departures = np.where(model.row_mask(is_sound), shortened, departures)
        self._departures = departures

    def _accelerated(self, departures: BackendArray) -> BackendArray:
        backend = self._system.model.equation.backend
        if self._anderson is None:
            sizes = np.fmax(np.fmax(self._progress.size, self._previous_correction), self._goal.largest)
            scales = backend.upload(np.where(sizes > 0, 1 / sizes, 0)[:, None, None])
            self._anderson = Anderson(backend, scales, self._correction, departures, self._is_sound)
            return departures
        products = self._anderson.products(self._correction) if self._products is None else self._products
        return self._anderson.mixed(departures, products, self._is_sound)

    def drop_ended(self) -> None:
        model = self._system.model
        cases = np.flatnonzero(self.is_live)
        rows = model.rows_of_cases(cases)
        index = model.equation.backend.upload(rows)
        self.cases = self.cases[cases]
        self.is_live = self.is_live[cases]
        self._is_sound = self._is_sound[cases]
        self._system = self._system.of_cases(cases)
        self._corrector = self._corrector.of_cases(model, cases)
        self._goal = self._goal[rows]
        self._departures = self._departures[index]
        self._correction = self._correction[index]
        if not isinstance(self._last_finite, float):
            self._last_finite = self._last_finite[index]
        self._progress = newton.Progress(*(values[rows] for values in self._progress))
        if self._anderson is not None:
            self._anderson.keep(cases, rows)
        if self._products is not None:
            self._products = self._products[cases]


def _iterate(system: StageSystem, corrector: Corrector, guess: BackendArray, goal: Goal, live: Array) -> Solved:
    iteration = _Iteration(system, corrector, guess, goal, live)
    solved = None
    while True:
        iteration.evaluate()
        converged = iteration.has_converged() & iteration.is_live
        ended = (converged | iteration.is_lost()) & iteration.is_live
        if ended.any() or not live.any():
            found = iteration.result(converged, ended & ~converged)
            if solved is None:
                solved = found
            else:
                solved.put(system.model, iteration.cases[ended], found, np.flatnonzero(ended), corrector.is_newton)
            iteration.is_live = iteration.is_live & ~ended
            if not iteration.is_live.any():
                return solved
        if solved is not None and 2 * iteration.is_live.sum() <= len(ended):
            iteration.drop_ended()
        iteration.advance()


def _pointwise_corrector(system: StageSystem, departures: BackendArray) -> Corrector:
    kind = ModalCorrector if system.model.space.matrices is None else NodalCorrector
    return kind(system, departures)


def first_corrector(system: StageSystem, guess: BackendArray) -> Corrector:
    if is_small(system.model.equation, right_side_of(system).formulas.has_callable):
        return NewtonCorrector()
    return _pointwise_corrector(system, guess)


def _cases_to_damp(system: StageSystem, corrector: Corrector, goal: Goal, live: Array, solved: Solved) -> Array:
    """Return the cases whose iteration has failed, or may have been misled by an unbounded slope."""
    model = system.model
    is_doubtful = ~solved.converged
    if right_side_of(system).formulas.has_roots:
        is_doubtful |= ~model.in_all(~damping.is_steep(solved.jacobians.row_sums, system.local.sizes))
    elif not (corrector.is_newton and goal.effort.is_patient):
        return np.zeros(0, int)
    is_doubtful &= live
    if is_doubtful.any() and not (system.local.links or model.equation.delays) and can_damp(system):
        at_kink = is_at_kink(system, goal.largest)
        return np.flatnonzero(is_doubtful & damping.needs_damping(goal.effort, solved.converged, at_kink))
    return np.zeros(0, int)


def _damped(system: StageSystem, corrector: Corrector, goal: Goal) -> Solved:
    """Solve all cases by the damped iteration, with Jacobians of the kind that the corrector has."""
    model = system.model
    right_side = right_side_of(system)
    damped = solve_damped(system, goal.effort, goal.tolerances, goal.largest)
    at = beside_kink(system, damped.departures, goal.largest)
    if corrector.is_newton:
        jacobians = exact_jacobians(model, model.equation.backend.download(whole_matrices(model, right_side, at)))
    else:
        _, jacobians = pointwise(model, right_side, at)
    source = system.local.apply(damped.departures) - system.known
    return Solved(damped.departures, source, jacobians, damped.converged, damped.iterations, damped.sizes)


def _damp(system: StageSystem, corrector: Corrector, goal: Goal, cases: Array, solved: Solved) -> None:
    """Solve those cases again by the damped iteration. Where that fails, they count as not converged."""
    at_once = cases_at_once(system)
    for first in range(0, len(cases), at_once):
        some = cases[first : first + at_once]
        found = _damped(system.of_cases(some), corrector, goal[system.model.rows_of_cases(some)])
        found.iterations += solved.iterations[some]
        solved.converged[some] = False
        if found.converged.any():
            solved.put(system.model, some[found.converged], found, np.flatnonzero(found.converged))


def solve_stages(system: StageSystem, corrector: Corrector, guess: BackendArray, goal: Goal, live: Array) -> Solved:
    """Solve the `live` cases. Those that the corrector leaves go on with damping, a new corrector, or a dense one."""
    model = system.model
    effort = goal.effort
    solved = _iterate(system, corrector, guess, goal, live)
    to_damp = _cases_to_damp(system, corrector, goal, live, solved)
    if len(to_damp):
        _damp(system, corrector, goal, to_damp, solved)
    if corrector.is_newton or (solved.converged | ~live).all():
        return solved

    def go_on(cases: Array, make: Callable[[StageSystem, BackendArray], Corrector], start: BackendArray) -> None:
        part = system.of_cases(cases)
        rows = model.rows_of_cases(cases)
        start = start[model.equation.backend.upload(rows)]
        found = _iterate(part, make(part, start), start, goal[rows], live[cases])
        found.iterations += solved.iterations[cases]
        solved.put(model, cases, found, np.arange(len(cases)))

    if _meets_fronts(model, effort):
        for_front = newton.iterations_for_front(effort, sum(model.equation.single.shape))
        goal = replace(goal, effort=replace(effort, iterations=effort.iterations * effort.rounds + for_front))
        go_on(np.flatnonzero(live & ~solved.converged), RenewedCorrector, start=guess)
        return solved

    is_stiff = (solved.jacobians.reaches.sum(axis=2) > _STIFF * model.by_case(system.local.sizes)).any(axis=1)
    is_exact = model.space.matrices is not None and model.equation.is_real  # at each point, so dense is no better
    takes_dense = (is_stiff & (not is_exact)) | right_side_of(system).formulas.has_callable
    takes_dense &= _has_dense_corrector(system)
    has_regions = any(link.wiring.in_space for link in system.local.links)  # They differ more in a shorter step.
    for _ in range(effort.exact_rounds if is_exact or has_regions else effort.rounds):
        cases = np.flatnonzero(live & ~solved.converged & ~takes_dense & (is_stiff | effort.is_patient | has_regions))
        if len(cases):
            go_on(cases, _pointwise_corrector, start=solved.departures)
    for turn in range(effort.exact_rounds):
        for case in np.flatnonzero(live & ~solved.converged & takes_dense & (is_stiff | (turn < effort.rounds))):
            go_on(np.array([case]), DenseCorrector, start=solved.departures if turn else guess)
    return solved
