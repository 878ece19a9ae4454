"""SciPy's bounded least squares from several starts at once.

SciPy calls back for each value, so each start runs on a thread that waits until all have asked.
What they ask is one batch.
"""

from collections.abc import Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from gpufrac.arrays import Array
from gpufrac.fitting.objective import Objective, Trial

_ROOM = 10  # times a value's size
_DAMPING = 1e-7  # of each column, so that a step does not run along a valley that is flat but for noise


class _SettledError(Exception):
    pass


class Descent:
    """From one start. It has settled once a step could gain no more than the `share` of its sum of squares."""

    def __init__(self, objective: Objective, start: Trial, share: float, most_trials: int) -> None:
        self._objective, self._share, self._most_trials = objective, share, most_trials
        self.best = self._latest = start
        self.is_settled, self.goal = False, start.values  # where the linear model has its minimum
        self.asked: SimpleQueue[Array | Trial | None] = SimpleQueue()  # values to try, a trial to differentiate
        self.answers: SimpleQueue[Trial | None] = SimpleQueue()
        free, self._start, self._moving = objective.free, start.values, start.moving
        # SciPy's unknowns are changes from the start, in units that suit its size, so that wide bounds cost no digits.
        # They start at 1, since it takes their norm for its first radius.
        self._limits, sizes = free.bounds_near(start.values), np.maximum(np.abs(start.values), start.reach)
        self._units = np.minimum(free.between(free.low, free.high), np.where(free.is_logarithmic, 10, _ROOM * sizes))
        changes = (free.between(start.values, own) / self._units for own in self._limits)
        self._bounds = 1 + np.array([own[self._moving] for own in changes])
        self._at: Array | None = None  # the moving places of the best trial
        self._slopes = np.zeros((0, 0))

    def _ask(self, question: Array | Trial) -> Trial:
        self.asked.put(question)
        if (answer := self.answers.get()) is None:
            raise CancelledError
        return answer

    def _values(self, places: Array) -> Array:
        changes, sides = np.zeros((2, len(self._start)))
        changes[self._moving] = places - 1
        sides[self._moving] = 1.0 * (places >= self._bounds[1]) - (places <= self._bounds[0])
        values = np.clip(self._objective.free.changed(self._start, changes * self._units), *self._limits)
        return np.select([~self._moving, sides < 0, sides > 0], [self._start, *self._limits], values)

    @property
    def _negligible(self) -> float:
        squares, noise = self.best.squares, self._objective.noise
        return float(self._share * squares + noise * (noise + 0.2 * np.sqrt(squares)))

    def _residuals(self, places: Array) -> Array:
        if self._at is not None:
            was_rejected = self._latest is not self.best
            if was_rejected and np.sum((self._slopes @ (places - self._at)) ** 2) < self._negligible / 100:
                raise _SettledError
            self._latest = self._ask(self._values(places))
        return self._latest.rotated_residuals / self._objective.data.size

    def _jacobian(self, places: Array) -> Array:
        self.best, self._at = self._latest, places.copy()
        if (jacobian := self.best.rotated_jacobian) is None:
            jacobian = self._ask(self.best).rotated_jacobian
        assert jacobian is not None
        self._slopes = slopes = (jacobian * self._objective.free.slopes(self.best.values) * self._units)[
            :, self._moving
        ]
        length, sizes = np.sqrt(self.best.squares) or 1.0, np.linalg.norm(slopes, axis=0)
        sizes = np.where(sizes > 0, sizes, length) / length
        damped = np.vstack([slopes / sizes / length, _DAMPING * np.eye(len(places))])
        right = np.r_[-self.best.rotated_residuals / length, 0 * places]
        found = lsq_linear(damped, right, tuple((self._bounds - places) * sizes), "bvls")
        self.goal = self._values(
            np.where(found.active_mask, found.active_mask * 1e300, places + found.x / sizes).clip(*self._bounds)
        )
        if self.best.squares - 2 * found.cost * length**2 <= self._negligible:
            raise _SettledError
        return np.asarray(slopes / self._objective.data.size)

    def run(self) -> None:
        options: dict[str, Any] = {"ftol": None, "xtol": 1e-15, "gtol": None, "max_nfev": self._most_trials}
        try:
            with np.errstate(all="ignore"), suppress(CancelledError):
                self.is_settled = not self._moving.any() or bool(
                    least_squares(
                        self._residuals, np.ones(self._moving.sum()), self._jacobian, self._bounds, **options
                    ).status
                )
        except _SettledError:
            self.is_settled = True
        finally:
            self.asked.put(None)


def descend(objective: Objective, starts: Sequence[Trial], share: float, most_trials: int) -> list[Descent]:
    """The starts must have solutions."""
    descents = [Descent(objective, start, share, most_trials) for start in starts]
    with ThreadPoolExecutor(max(1, len(starts))) as pool:
        try:
            runs = [pool.submit(one.run) for one in descents]
            waiting = {one: one.asked.get() for one in descents}
            while any(question is not None for question in waiting.values()):
                if own := {one: trial for one, trial in waiting.items() if isinstance(trial, Trial)}:
                    objective.differentiate(list(own.values()))
                    waiting |= _answered(own)
                if tried := {one: values for one, values in waiting.items() if isinstance(values, np.ndarray)}:
                    before = [one.best for one in tried]
                    trials = objective.trials(np.array(list(tried.values())), [one.moving for one in before], before)
                    waiting |= _answered(dict(zip(tried, trials, strict=True)))
        finally:
            for one in descents:
                one.answers.put(None)
    for run in runs:
        run.result()
    return descents


def _answered(answers: dict[Descent, Trial]) -> dict[Descent, Array | Trial | None]:
    """Returns what each asks next."""
    for one, trial in answers.items():
        one.answers.put(trial)
    return {one: one.asked.get() for one in answers}
