"""SciPy's bounded least squares from several starts at once.

SciPy calls back for each value, so each start runs on a thread that waits until all have asked. What they ask is one
batch.
"""

from collections.abc import Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from queue import SimpleQueue
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from gpufrac.arrays import Array
from gpufrac.fitting.evaluator import Evaluator
from gpufrac.fitting.objective import Trial

_ROOM = 10  # times a value's size
_DAMPING = 1e-7  # of each column, so that a step does not run along a valley that is flat but for noise
_MOST_THREADS = 256


@dataclass(frozen=True)
class Stop:
    """When a descent ends."""

    share: float  # of its sum of squares; it has settled once a step could gain no more
    trials: int  # at most


class _Question(NamedTuple):
    trial: Trial
    wants_jacobian: bool  # and otherwise its sum of squares


class _SettledError(Exception):
    """It ends SciPy's iteration from within."""


class Descent:
    """The descent from one start.

    SciPy's unknowns, here called *scaled* values, are changes from the start in units that suit its size, so that
    wide bounds cost no digits. They start at 1, since SciPy takes their norm for its first radius.
    """

    def __init__(self, start: Trial, stop: Stop) -> None:
        self.best = start
        self.goal = start.values  # where the linear model at the best trial has its minimum
        self.is_settled = False
        self.questions: SimpleQueue[_Question | None] = SimpleQueue()  # None says that it has ended
        self.may_go_on: SimpleQueue[bool] = SimpleQueue()
        self._start = start
        self._latest = start
        self._stop = stop
        self._objective = start.objective
        free = start.objective.free
        self._limits = free.bounds_near(start.values)
        sizes = np.where(free.is_logarithmic, 1, np.maximum(np.abs(start.values), start.reach))
        self._units = np.minimum(free.between(free.low, free.high), _ROOM * sizes)
        changes = np.array([free.between(start.values, limit) for limit in self._limits])
        self._bounds = 1 + (changes / self._units)[:, start.moving]
        self._best_scaled: Array | None = None
        self._slopes = np.zeros((0, 0))  # of the rotated residuals by the scaled values, at the best trial

    def _ask(self, trial: Trial, wants_jacobian: bool) -> None:
        """Wait until the trial has been evaluated or differentiated."""
        self.questions.put(_Question(trial, wants_jacobian))
        if not self.may_go_on.get():
            raise CancelledError

    def _values(self, scaled: Array) -> Array:
        """Return the values for some scaled ones. A bound is met exactly."""
        start = self._start
        low, high = self._limits
        changes = np.zeros(len(start.values))
        changes[start.moving] = scaled - 1
        moved = np.clip(self._objective.free.changed(start.values, changes * self._units), low, high)[start.moving]
        moved = np.where(scaled <= self._bounds[0], low[start.moving], moved)
        moved = np.where(scaled >= self._bounds[1], high[start.moving], moved)
        values = start.values.copy()
        values[start.moving] = moved
        return values

    @property
    def negligible(self) -> float:
        """A gain in the sum of squares that is too small to matter, or to be told from the solver's errors."""
        squares = self.best.squares
        noise = self._objective.noise
        return float(self._stop.share * squares + noise * (noise + 0.2 * np.sqrt(squares)))

    def _residuals(self, scaled: Array) -> Array:
        if self._best_scaled is not None:
            was_rejected = self._latest is not self.best
            change = self._slopes @ (scaled - self._best_scaled)
            if was_rejected and change @ change < self.negligible / 100:
                raise _SettledError
            self._latest = self.best.moved_to(self._values(scaled))
            self._ask(self._latest, wants_jacobian=False)
        return self._latest.rotated_residuals / self._objective.data.magnitudes.size

    def _jacobian(self, scaled: Array) -> Array:
        """Return the Jacobian at the latest trial, for which SciPy asks only once it has accepted that."""
        best = self.best = self._latest
        self._best_scaled = scaled.copy()
        if best.rotated_jacobian is None:
            self._ask(best, wants_jacobian=True)
        assert best.rotated_jacobian is not None
        self._slopes = (best.rotated_jacobian * self._objective.free.slopes(best.values) * self._units)[:, best.moving]
        goal, squares = self._linear_minimum(scaled)
        self.goal = self._values(goal)
        if best.squares - squares <= self.negligible:
            raise _SettledError
        return np.asarray(self._slopes / self._objective.data.magnitudes.size)

    def _linear_minimum(self, scaled: Array) -> tuple[Array, float]:
        """Return the scaled values within the bounds at which the linear model is least, and its sum of squares."""
        length = np.sqrt(self.best.squares) or 1.0
        norms = np.linalg.norm(self._slopes, axis=0)
        sizes = np.where(norms > 0, norms, length) / length
        matrix = np.vstack([self._slopes / sizes / length, _DAMPING * np.eye(len(scaled))])
        right = np.r_[-self.best.rotated_residuals / length, np.zeros(len(scaled))]
        found = lsq_linear(matrix, right, tuple((self._bounds - scaled) * sizes), "bvls")
        goal = np.select([found.active_mask < 0, found.active_mask > 0], list(self._bounds), scaled + found.x / sizes)
        return goal.clip(*self._bounds), 2 * found.cost * length**2

    def run(self) -> None:
        scaled = np.ones(np.count_nonzero(self._start.moving))
        try:
            if not len(scaled):
                raise _SettledError
            with np.errstate(all="ignore"), suppress(CancelledError):
                found = least_squares(
                    self._residuals,
                    scaled,
                    self._jacobian,
                    self._bounds,
                    ftol=None,
                    xtol=1e-15,
                    gtol=None,
                    max_nfev=self._stop.trials,
                )
                self.is_settled = bool(found.status)
        except _SettledError:
            self.is_settled = True
        finally:
            self.questions.put(None)


def _answer(evaluator: Evaluator, waiting: dict[Descent, _Question | None], wants_jacobian: bool) -> None:
    """Answer all questions of one kind in a batch, and put the next question of each in its place."""
    asking = {
        descent: question.trial
        for descent, question in waiting.items()
        if question is not None and question.wants_jacobian == wants_jacobian
    }
    if not asking:
        return
    if wants_jacobian:
        evaluator.differentiate(list(asking.values()))
    else:
        evaluator.evaluate(list(asking.values()))
    for descent in asking:  # One runs at a time, since they would only contend for the interpreter.
        descent.may_go_on.put(True)
        waiting[descent] = descent.questions.get()


def _run_together(evaluator: Evaluator, descents: Sequence[Descent]) -> None:
    with ThreadPoolExecutor(len(descents)) as pool:
        try:
            runs = [pool.submit(descent.run) for descent in descents]
            waiting = {descent: descent.questions.get() for descent in descents}
            while any(question is not None for question in waiting.values()):
                _answer(evaluator, waiting, wants_jacobian=True)
                _answer(evaluator, waiting, wants_jacobian=False)
        finally:
            for descent in descents:
                descent.may_go_on.put(False)
    for run in runs:
        run.result()


def descend(evaluator: Evaluator, starts: Sequence[Trial], stop: Stop) -> list[Descent]:
    """Run a descent from each start, which must have been evaluated and have a solution."""
    descents = [Descent(start, stop) for start in starts]
    for first in range(0, len(descents), _MOST_THREADS):
        _run_together(evaluator, descents[first : first + _MOST_THREADS])
    return descents
