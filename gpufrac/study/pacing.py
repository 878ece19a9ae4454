"""Batches that take about a second, which is what a kill can lose.

The planner can only guess how many steps a tolerance needs, or what a callable costs. So batches start as planned, and
one that runs over its time is given up for smaller ones. Smaller is not always better: cases that advance together
share the fixed cost of each step, and one of them alone may take nearly as long as a hundred. A short trial of a single
case tells the two apart.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from gpufrac.arrays import Array

BATCH_SECONDS = 1.0
TRIAL_SECONDS = 0.2
_OVERRUN = 2  # times the wanted seconds, after which a batch may be given up
_OWN_OVER_SHARED = 4  # The cases' own costs should be this many times the cost that a batch of any size has.
_MOST_CHANGE = 16  # The size of a batch changes by this factor at most from a guess, since cases may differ.
_CASES_TO_COMPARE = 4  # A batch needs so many for a trial to tell what they gain together.


class OverrunError(Exception):
    """Stops a march that has taken too long."""


class Speedometer:
    """Times a march from its first report on, so that setting up and compiling do not count."""

    def __init__(self) -> None:
        self._started = perf_counter()
        self._first_report: float | None = None
        self.setup_seconds = 0.0
        self.seconds = 0.0
        self.steps = 0  # added over the cases
        self._longest_wait = (0.0, 0)  # the seconds between two reports, and the steps of the second
        self._widths: list[int] = []
        self._seen_rows: set[int] = set()
        self.ended = 0  # cases that have stopped taking steps; if they start a second solve, that is as quick

    @property
    def width(self) -> float:
        """The mean number of cases that advanced together. It falls as quick ones end."""
        return float(np.mean(self._widths))

    @property
    def speed(self) -> float:
        """The steps a second. The longest wait for a report is left out, since a further kernel may compile in it."""
        seconds, steps = self._longest_wait
        if steps == self.steps:
            return self.steps / self.seconds
        return (self.steps - steps) / (self.seconds - seconds)

    def report(self, steps: int, rows: Array) -> None:
        now = perf_counter()
        latest_rows = set(rows.tolist())
        self._seen_rows |= latest_rows
        self.ended = max(self.ended, len(self._seen_rows) - len(latest_rows))
        if self._first_report is None:
            self._first_report = now
            self.setup_seconds = now - self._started
        else:
            wait = now - self._first_report - self.seconds
            self._longest_wait = max(self._longest_wait, (wait, steps))
            self.seconds = now - self._first_report
            self.steps += steps
            self._widths.append(len(latest_rows))


Report = Callable[[int, Array], None]
"""Hears of steps that were taken, added over the cases, and of the rows of those cases, the latest last."""

SingleCase = Callable[[Report], None]
"""Marches one case, keeps nothing of it, and reports its steps."""


def smallest_efficient_batch(cases: float, gain: float) -> int:
    """Return the fewest cases that use a step well, given that so many advance `gain` times as fast as a single one.

    If a step of n cases costs a + b·n, then gain = n·(a + b) / (a + b·n), and so a/b = n·(gain − 1) / (n − gain).
    """
    gain = min(gain, 0.9 * cases)
    shared_over_own = cases * (gain - 1) / (cases - gain)
    return max(1, int(_OWN_OVER_SHARED * shared_over_own))


@dataclass
class Pace:
    """What is known of the speed of one group of cases. Until a batch of theirs runs over its time, nothing is."""

    seconds: float = BATCH_SECONDS  # that a batch should take
    max_cases: float = math.inf  # that are expected to fit into those seconds
    min_cases: int | None = None  # A smaller batch would waste time. None until a trial has told.

    @property
    def has_learnt(self) -> bool:
        return self != Pace()

    def next_size(self, waiting: int) -> int:
        """Return how many of the waiting cases to take, so that they part into equal batches."""
        batches = min(math.ceil(waiting / self.max_cases), waiting // (self.min_cases or 1))
        return math.ceil(waiting / max(1, batches))

    def learn(self, cases: int, seconds: float) -> None:
        """Take note of a batch that has finished."""
        if self.max_cases < math.inf:
            fitting = int(cases * min(_MOST_CHANGE, self.seconds / seconds))
            self.max_cases = max(fitting, self.min_cases or _CASES_TO_COMPARE)

    def check(self, cases: int, running: Speedometer, single_case: SingleCase | None) -> None:
        """Raise OverrunError if a running batch should give way to smaller ones.

        `single_case` is None if there is no memory for a trial beside the batch. Then the batch is halved, once.
        """
        if cases == 1 or not self._is_overdue(running):
            return
        if self.min_cases is None:
            if single_case is None:
                self.max_cases = self.min_cases = cases // 2
                raise OverrunError
            self._try(single_case, running)
        if not self._is_overdue(running):  # The trial may have allowed more time.
            return
        if self.min_cases is None:  # The trial was over at once, so the batch is slow only because it is large.
            self.max_cases = max(1, cases // _MOST_CHANGE)
            raise OverrunError
        if cases - running.ended > 2 * self.min_cases:  # A few slow cases among quick ones gain nothing from a split.
            self.max_cases = self.min_cases
            raise OverrunError

    def _is_overdue(self, running: Speedometer) -> bool:
        return running.seconds > _OVERRUN * self.seconds

    def _try(self, single_case: SingleCase, running: Speedometer) -> None:
        """Find `min_cases` from the speed of a single case. One that ends at once tells nothing of slower ones."""
        alone = Speedometer()

        def report(steps: int, rows: Array) -> None:
            alone.report(steps, rows)
            if alone.seconds > TRIAL_SECONDS:
                raise OverrunError

        with suppress(OverrunError):
            single_case(report)
        # Every batch pays for its set-up, so a long one calls for long batches.
        self.seconds = max(self.seconds, _OWN_OVER_SHARED * alone.setup_seconds)
        if alone.seconds > TRIAL_SECONDS and alone.steps:
            gain = running.speed / alone.speed
            self.min_cases = smallest_efficient_batch(running.width, gain)
