"""Solving the equation of a step. Each case stops iterating on its own, so its result does not depend on the batch."""

from dataclasses import dataclass

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.nonlinear.anderson import Anderson
from gpufrac.engines.nonlinear.implicit import Implicit
from gpufrac.engines.nonlinear.jacobians import DENSE_SIZE, Jacobians, is_small, real_size
from gpufrac.engines.nonlinear.linearised import Corrector, Dense, Modal, Newton, Nodal
from gpufrac.engines.nonlinear.system import Coupled

ROUNDING = 4 * np.finfo(float).eps
_NOISE = 1e-13  # of the largest size so far; below it, corrections that no longer shrink are rounding
_MISFIT = 300  # of ∂f/∂u, beyond which an iteration is given up for another
_STIFF = 4  # times `local`, from which ∂f/∂u may need a dense matrix


@dataclass(frozen=True)
class Effort:
    newton: int  # iterations at most
    accelerated: int  # in each round
    rounds: int  # each of which takes ∂f/∂u anew
    dense_rounds: int
    motion: float  # the size against which errors count is at most this times the first correction
    is_patient: bool  # with corrections that grow


# A step that is chosen can be shortened; a given one cannot.
BRIEF, THOROUGH = Effort(12, 25, 1, 4, 1e3, False), Effort(80, 50, 4, 40, np.inf, True)


@dataclass
class Solved:
    departures: BackendArray  # where it has not converged, the last at which f was finite
    source: BackendArray
    jacobians: Jacobians
    converged: Array  # (C,)
    iterations: Array
    sizes: Array  # (rows,): the largest mode of the stages

    def put(self, system: Coupled, cases: Array, other: "Solved", chosen: Array, is_new: bool = True) -> None:
        """Those cases take the `chosen` ones of the other, and their Jacobians if that `is_new`."""
        rows, theirs = system.rows_of_cases(cases), system.rows_of_cases(chosen)
        index, their_index = map(system.equation.backend.upload, (rows, theirs))
        self.departures[index], self.source[index] = other.departures[their_index], other.source[their_index]
        self.converged[cases], self.iterations[cases] = other.converged[chosen], other.iterations[chosen]
        self.sizes[rows] = other.sizes[theirs]
        if is_new:
            self.jacobians = self.jacobians[np.arange(len(self.converged))]  # a copy, since a corrector may be kept
            self.jacobians[cases] = other.jacobians[chosen]


@dataclass(frozen=True)
class Goal:
    """For each row."""

    errors: Array  # over the present size of the unknown
    largest: Array  # of its modes so far

    def __getitem__(self, rows: Array) -> "Goal":
        return Goal(self.errors[rows], self.largest[rows])


class _Iteration:
    """Of the cases that are still at work, and of a few that have ended."""

    def __init__(self, implicit: Implicit, corrector: Corrector, guess: BackendArray, goal: Goal, live: Array) -> None:
        self.implicit, self._corrector, self._departures, self._goal = implicit, corrector, guess, goal
        self._good = 0.0 if implicit.retreat is None else implicit.retreat  # where f was last finite
        self.cases, self.is_live, self.count = np.arange(len(implicit)), live, 0
        self._before = np.zeros(len(implicit.system))  # the size of the previous correction
        self._anderson: Anderson | None = None

    def evaluate(self) -> None:
        implicit, system, xp = self.implicit, self.implicit.system, self.implicit.system.equation.xp
        at = system.evaluated(implicit.rates, u := implicit.base + self._departures)
        self._source = system.modes_of(at)
        self._residual = implicit.known + self._source
        self._residual -= implicit.linear(self._departures)
        self._correction = self._corrector.correction(implicit, at, self._residual)
        both = [xp.abs(values).reshape((len(u), -1)).max(axis=1) for values in (self._correction, u)]
        self._latest, self._sizes = system.equation.backend.download(xp.stack(both))
        self._is_sound = system.in_all(np.isfinite(self._latest + self._sizes))
        self._over, self._under = self._corrector.misfits(implicit, at)
        self.count += 1

    def has_converged(self, effort: Effort) -> Array:
        """For each case, with the latest correction. What is left is taken as that correction times a gain."""
        system, jacobians, latest, sizes = self.implicit.system, self._corrector.jacobians, self._latest, self._sizes
        ratios = latest / self._before
        if self.count == 1:  # a ∂f/∂u that is far too large would make any correction small
            gains = np.maximum(jacobians.row_sums / self.implicit.local.sizes, 0.1)
            self._motion = np.where(latest > 0, effort.motion * latest, np.inf)
        else:
            least = 1e-3 if self.count == 2 or self._corrector.is_newton else 1
            gains = np.where(ratios < 0.999, np.maximum(ratios / (1 - ratios), least), 1e3)
        distances = latest * self._over
        allowed = np.maximum(self._goal.errors * np.minimum(sizes, self._motion), ROUNDING / 4 * sizes)
        is_good = distances * gains <= allowed
        if self.count > 1:
            is_good |= distances <= ROUNDING * sizes
        if self.count > 3:
            largest = np.maximum(self._goal.largest, sizes)
            noise = jacobians.noise(system.by_case(sizes), system.by_case(self.implicit.local.sizes)).ravel()
            noise = np.maximum(noise, _NOISE * system.equation.operator.condition * largest)
            is_good |= (ratios > 0.5) & (distances <= noise * (1 if self.count < 10 else 100))
        return np.asarray(system.in_all(is_good) & self._is_sound)

    def is_lost(self, effort: Effort) -> Array:
        """For each case, whether it is given up unless it has converged."""
        system, latest, sizes = self.implicit.system, self._latest, self._sizes
        if self.count == (effort.newton if self._corrector.is_newton else effort.accelerated):
            return np.ones(len(self.cases), bool)
        is_lost = np.zeros(len(latest), bool)
        if isinstance(self._corrector, Modal):
            is_lost = self._over > _MISFIT * (1 if real_size(system.equation) <= DENSE_SIZE else 100)
        elif isinstance(self._corrector, Dense) and self.count > 1:
            is_lost = np.maximum(self._over, self._under) > _MISFIT
        if not effort.is_patient and self.count > 3:
            is_lost |= (latest > np.maximum(2 * self._before, 0.1 * sizes)) & (self._before > 0)
        return ~system.in_all(~is_lost)

    def result(self, converged: Array, is_lost: Array) -> Solved:
        implicit, system, correction = self.implicit, self.implicit.system, self._correction
        # f as the linearised equation has it, unless the correction is mere rounding. A stiff f would magnify errors.
        source, departures = self._source, self._departures + correction
        if self.count > 1 or self._goal.errors.max() > _NOISE:
            source = source + (implicit.linear(correction) - self._residual)
        if is_lost.any():
            departures = system.equation.xp.where(self._by_rows(is_lost), self._finite(), departures)
        count = np.full(len(converged), self.count)
        return Solved(departures, source, self._corrector.jacobians, converged.copy(), count, self._sizes.copy())

    def _by_rows(self, mask: Array) -> BackendArray:
        system = self.implicit.system
        return system.equation.backend.upload(mask.repeat(system.count)[:, None, None])

    def _finite(self) -> BackendArray:
        if self._is_sound.all():
            return self._departures
        return self.implicit.system.equation.xp.where(self._by_rows(self._is_sound), self._departures, self._good)

    def advance(self, drops_ended: bool) -> None:
        """A case that has left the domain of f goes back half of the way."""
        if drops_ended:
            self._drop_ended()
        system, correction, is_sound = self.implicit.system, self._correction, self._is_sound
        backend, self._before = system.equation.backend, np.where(is_sound.repeat(system.count), self._latest, 0)
        if not is_sound.all():
            correction = backend.xp.where(self._by_rows(is_sound), correction, (self._good - self._departures) / 2)
        self._good, self._departures = self._finite(), self._departures + correction
        if not self._corrector.is_newton:
            if self._anderson is None:
                sizes = np.fmax(np.fmax(self._sizes, self._before), self._goal.largest)
                scales = backend.upload(np.where(sizes > 0, 1 / sizes, 0)[:, None, None])
                self._anderson = Anderson(backend, len(is_sound), scales)
            self._departures = self._anderson.mixed(self._departures, correction, is_sound)

    def _drop_ended(self) -> None:
        system, cases = self.implicit.system, np.flatnonzero(self.is_live)
        index = system.equation.backend.upload(rows := system.rows_of_cases(cases))
        self.implicit, self._corrector = self.implicit[cases], self._corrector.of_cases(system, cases)
        self._departures, self._correction, self._goal = (
            self._departures[index],
            self._correction[index],
            self._goal[rows],
        )
        self._good = self._good if isinstance(self._good, float) else self._good[index]
        self.cases, self.is_live, self._is_sound = self.cases[cases], self.is_live[cases], self._is_sound[cases]
        self._latest, self._sizes, self._motion = self._latest[rows], self._sizes[rows], self._motion[rows]
        if self._anderson is not None:
            self._anderson.keep(cases, rows)


def _iterate(
    implicit: Implicit, corrector: Corrector, guess: BackendArray, goal: Goal, live: Array, effort: Effort
) -> Solved:
    iteration, solved = _Iteration(implicit, corrector, guess, goal, live), None
    while True:
        iteration.evaluate()
        converged, is_lost = iteration.has_converged(effort), iteration.is_lost(effort)
        if (ended := (converged | is_lost) & iteration.is_live).any() or not live.any():
            found = iteration.result(converged & iteration.is_live, ended & ~converged)
            if solved is None:
                solved = found
            else:
                solved.put(implicit.system, iteration.cases[ended], found, np.flatnonzero(ended), corrector.is_newton)
            iteration.is_live = iteration.is_live & ~ended
            if not iteration.is_live.any():
                return solved
        iteration.advance(drops_ended=solved is not None and 2 * iteration.is_live.sum() <= len(ended))


def _pointwise(system: Coupled) -> type[Modal]:
    return Modal if system.matrices is None else Nodal


def first_corrector(implicit: Implicit, guess: BackendArray) -> Corrector:
    if is_small(implicit.system.equation, implicit.rates.formulas.has_callable):
        return Newton()
    return _pointwise(implicit.system)(implicit, implicit.base[:, -1:] + guess[:, -1:])


def solve(
    implicit: Implicit, corrector: Corrector, guess: BackendArray, goal: Goal, live: Array, effort: Effort
) -> Solved:
    """For the `live` cases. Those that the modes do not bring home go on with a new ∂f/∂u, and then a dense one."""
    system, solved = implicit.system, _iterate(implicit, corrector, guess, goal, live, effort)

    def go_on(cases: Array, kind: type[Modal | Dense], start: BackendArray) -> None:
        own, rows = implicit[cases], system.rows_of_cases(cases)
        start = start[system.equation.backend.upload(rows)]
        found = _iterate(own, kind(own, own.base[:, -1:] + start[:, -1:]), start, goal[rows], live[cases], effort)
        found.iterations += solved.iterations[cases]
        solved.put(system, cases, found, np.arange(len(cases)))

    if corrector.is_newton or (solved.converged | ~live).all():
        return solved
    is_stiff = system.by_case(solved.jacobians.row_sums > _STIFF * implicit.local.sizes).any(axis=1)
    is_exact = system.matrices is not None and system.equation.is_real  # at each point, so a dense one is no better
    takes_dense = (is_stiff & (not is_exact)) | implicit.rates.formulas.has_callable
    takes_dense &= real_size(system.equation) <= DENSE_SIZE
    for _ in range(effort.dense_rounds if is_exact else effort.rounds):
        if len(cases := np.flatnonzero(live & ~solved.converged & ~takes_dense & (is_stiff | effort.is_patient))):
            go_on(cases, _pointwise(system), solved.departures)
    for turn in range(effort.dense_rounds):
        for case in np.flatnonzero(live & ~solved.converged & takes_dense & (is_stiff | (turn < effort.rounds))):
            go_on(np.array([case]), Dense, solved.departures if turn else guess)
    return solved
