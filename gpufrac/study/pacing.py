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

BATCH_SECONDS = 1.0
TRIAL_SECONDS = 0.2
_OVERRUN = 2  # times the wanted seconds, after which a batch may be given up
_OWN_OVER_SHARED = 4  # The cases' own costs should be this many times the cost that a batch of any size has.
_MOST_GROWTH = 16  # from one batch to the next, since later cases may be slower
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

    def report(self, steps: int) -> None:
        now = perf_counter()
        if self._first_report is None:
            self._first_report = now
            self.setup_seconds = now - self._started
        else:
            self.seconds = now - self._first_report
            self.steps += steps


Report = Callable[[int, int], None]
"""Hears of steps that were taken, added over the cases, and of the row of a case that took the latest."""

SingleCase = Callable[[Report], None]
"""Marches one case, keeps nothing of it, and reports its steps."""


def least_batch(cases: int, gain: float) -> int:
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
    most: float = math.inf  # cases that are expected to fit into those seconds
    least: int | None = None  # cases in a batch, below which they would waste time; None until a trial has told

    def next_size(self, waiting: int) -> int:
        """Return how many of the waiting cases to take, so that they part into equal batches."""
        batches = min(math.ceil(waiting / self.most), waiting // (self.least or 1))
        return math.ceil(waiting / max(1, batches))

    def learn(self, cases: int, seconds: float) -> None:
        """Take note of a batch that has finished."""
        if self.most < math.inf:
            fitting = int(cases * min(_MOST_GROWTH, self.seconds / seconds))
            self.most = max(fitting, self.least or _CASES_TO_COMPARE)

    def check(self, cases: int, running: Speedometer, single_case: SingleCase | None) -> None:
        """Raise OverrunError if a running batch should give way to smaller ones.

        `single_case` is None if there is no memory for a trial beside the batch.
        """
        if cases == 1 or not self._is_overdue(running):
            return
        if self.least is None and single_case is not None:
            self._try(single_case, cases, running)
        if not self._is_overdue(running):  # The trial may have allowed more time.
            return
        if self.least is None:
            self.most = max(1, cases // _MOST_GROWTH) if single_case else cases // 2
            raise OverrunError
        if cases > 2 * self.least:
            self.most = self.least
            raise OverrunError

    def _is_overdue(self, running: Speedometer) -> bool:
        return running.seconds > _OVERRUN * self.seconds

    def _try(self, single_case: SingleCase, cases: int, running: Speedometer) -> None:
        """Find `least` from the speed of a single case. One that ends at once tells nothing of slower ones."""
        alone = Speedometer()

        def report(steps: int, row: int) -> None:
            alone.report(steps)
            if alone.seconds > TRIAL_SECONDS:
                raise OverrunError

        with suppress(OverrunError):
            single_case(report)
        self.seconds = max(self.seconds, _OWN_OVER_SHARED * alone.setup_seconds)
        if alone.seconds > TRIAL_SECONDS and alone.steps:
            gain = (running.steps / running.seconds) / (alone.steps / alone.seconds)
            self.least = least_batch(cases, gain)
