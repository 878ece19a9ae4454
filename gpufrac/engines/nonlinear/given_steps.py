"""What the two marches on given steps share: solving each step to rounding, and the fate of each case."""

from math import comb

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.interface import Outcome
from gpufrac.engines.nonlinear.growth import eigenvalues_against
from gpufrac.engines.nonlinear.implicit import Implicit
from gpufrac.engines.nonlinear.iteration import ROUNDING, THOROUGH, Goal, Solved, first_corrector, solve
from gpufrac.engines.nonlinear.linearised import Corrector
from gpufrac.engines.nonlinear.system import Coupled
from gpufrac.problem.cases import OK, STABLE, STOPPED, UNSTABLE

HISTORY = 7  # steps that a guess may use
_REVIEW = 32  # steps at most, after which the order of the guess and ∂f/∂u are found again
_TOTAL_ERROR = 1e-13  # that the iteration leaves; that of a step adds up to N^order times its size
_WANDERING = 8  # iterations
# Row p holds the backward difference of order p, from the latest step back.
_DIFFERENCES = np.array([[(-1) ** back * comb(p, back) for back in range(HISTORY)] for p in range(HISTORY)], float)
_GUESSES = np.vstack([np.zeros(HISTORY), np.cumsum(_DIFFERENCES, axis=0)])


class Guesses:
    """Departures by extrapolation, at the order that would have served each row best in the latest step."""

    def __init__(self, system: Coupled, stages: int) -> None:
        self._equation, self._shape = system.equation, (len(system), stages, system.fields.shape[2])
        self._history = system.equation.xp.zeros((len(system), HISTORY, stages * self._shape[2]), system.equation.dtype)
        self._orders, self._count = np.zeros(len(system), int), 0

    def _on_ring(self, weights: Array) -> BackendArray:
        return self._equation.backend.upload(weights[..., (self._count - 1 - np.arange(HISTORY)) % HISTORY])

    def next(self) -> BackendArray:
        return (self._on_ring(_GUESSES[self._orders, None]) @ self._history).reshape(self._shape)

    def add(self, departures: BackendArray) -> None:
        self._history[:, self._count % HISTORY] = departures.reshape((len(departures), -1))
        self._count += 1
        if self._count % min(1 + self._count // _REVIEW, _REVIEW) == 0:
            differences = self._on_ring(_DIFFERENCES[: self._count]) @ self._history
            sizes = self._equation.backend.download(self._equation.xp.abs(differences).max(axis=2))
            self._orders = np.where(sizes.min(axis=1) < 0.2 * sizes[:, 0], sizes.argmin(axis=1), 0)


class StepSolver:
    def __init__(self, system: Coupled, stages: int, is_uniform: bool) -> None:
        self._system, self._guesses, self._is_uniform = system, Guesses(system, stages), is_uniform
        cases = len(system) // system.count
        self.is_live, self._is_unstable = np.ones(cases, bool), ~system.cases.columns[STABLE][:: system.count]
        self._steps, self._largest = np.zeros(cases, int), np.zeros(len(system))
        self._errors = np.maximum(_TOTAL_ERROR * float(system.cases.steps) ** -system.cases.order, ROUNDING)
        self._corrector: Corrector | None = None

    def solve(self, implicit: Implicit) -> tuple[BackendArray, BackendArray]:
        """The departures and f at the stages; NaN for a case that has stopped."""
        system, guess = self._system, self._guesses.next()
        goal = Goal(self._errors, self._largest)
        corrector = self._corrector or first_corrector(implicit, guess)
        solved = solve(implicit, corrector, guess, goal, self.is_live, THOROUGH)
        if len(cases := np.flatnonzero(self.is_live & ~solved.converged)):  # the guess may have misled them
            own, rows = implicit[cases], system.rows_of_cases(cases)
            still = system.equation.xp.zeros((len(rows), *guess.shape[1:]), guess.dtype)
            still = still if own.retreat is None else own.retreat
            again = solve(own, first_corrector(own, still), still, goal[rows], self.is_live[cases], THOROUGH)
            solved.put(system, cases, again, np.arange(len(cases)))
        is_quick = solved.iterations[self.is_live].max(initial=0) <= 2 and self._steps.max() % _REVIEW
        self._corrector = corrector if is_quick and self._is_uniform else None
        self._largest = np.fmax(self._largest, solved.sizes)
        is_beyond = self._outgrows(implicit, solved) if corrector.is_newton else np.zeros(len(implicit), bool)
        # A root that growth has passed is no continuation of the solution, if Newton's method had to search for it.
        is_solved = solved.converged & ~(is_beyond & (solved.iterations > _WANDERING))
        self._is_unstable |= is_beyond
        departures, source = self.concluded(is_solved, solved.departures, solved.source)
        self._guesses.add(departures)
        return departures, source

    def _outgrows(self, implicit: Implicit, solved: Solved) -> Array:
        """Whether a disturbance grows too quickly for the step, which then turns its sign."""
        system, blocks = self._system, solved.jacobians.blocks
        stiffness = system.by_case(implicit.local.sizes)
        if np.all(np.abs(blocks).sum(axis=3).max(axis=(1, 2)) < stiffness.min(axis=1)):
            return np.zeros(len(blocks), bool)
        eigenvalues = eigenvalues_against(blocks, stiffness * system.by_case(system.signs))
        return np.asarray((eigenvalues.real > 1).any(axis=(1, 2)))

    def concluded(self, is_solved: Array, *arrays: BackendArray) -> tuple[BackendArray, ...]:
        """Counts a step. The arrays get NaN for the cases that have stopped."""
        equation = self._system.equation
        self.is_live = self.is_live & is_solved
        self._steps += self.is_live
        if self.is_live.all():
            return arrays
        mask = equation.backend.upload(self.is_live.repeat(self._system.count)[:, None, None])
        return tuple(equation.xp.where(mask, values, np.nan) for values in arrays)

    def outcome(self) -> Outcome:
        cases = self._system.cases[:: self._system.count]
        status = np.where(self.is_live, np.where(self._is_unstable, UNSTABLE, OK), STOPPED)
        reached = cases.final_time * (self._steps / cases.steps) ** cases.grading
        return Outcome(status, self._steps.copy(), np.full(len(cases), np.nan), reached)
