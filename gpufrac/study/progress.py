"""Progress of long work, for a terminal or a notebook."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any, TextIO

from gpufrac.engines.interface import Batch

PATIENCE = 1.0  # Work that ends within these seconds shows no progress, unless that was asked for.
_SECONDS_IN_A_LOG = 30.0  # between two lines, so that a batch job's log stays short
_SECONDS_ON_A_SCREEN = 0.25


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _screen() -> TextIO | None:
    """Return the stream that somebody watches, if there is one. A notebook paints standard error red."""
    if _in_notebook():
        return sys.stdout
    return sys.stderr if sys.stderr is not None and sys.stderr.isatty() else None


class _Line:
    """One line of tqdm's, whose clock runs on while the work reports nothing.

    If `shown` is None, it appears only on a screen, and only once the work has taken a while.
    """

    def __init__(self, shown: bool | None, **options: Any) -> None:
        self._lock = threading.Lock()
        self._finished = threading.Event()
        self._bar: Any = None
        screen = _screen()
        is_shown = screen is not None if shown is None else shown
        if not is_shown:
            return
        from tqdm import tqdm

        interval = _SECONDS_IN_A_LOG if screen is None else _SECONDS_ON_A_SCREEN
        delay = 0 if shown else PATIENCE
        self._bar = tqdm(file=screen, delay=delay, mininterval=interval, miniters=0, ncols=80, **options)
        self._clock = threading.Thread(target=self._tick, args=(interval,), daemon=True)
        self._clock.start()

    def _tick(self, interval: float) -> None:
        while not self._finished.wait(interval):
            self.advance(0)

    def advance(self, amount: int) -> None:
        if self._bar is not None:
            with self._lock:
                self._bar.update(amount)

    def close(self) -> None:
        if self._bar is not None:
            self._finished.set()
            self._clock.join()
            self._bar.close()


class Progress:
    """A bar with the time left. Cases count by their steps."""

    def __init__(self, batches: list[Batch], shown: bool | None) -> None:
        cases = sum(map(len, batches))
        self._line = _Line(
            shown,
            total=sum(map(_work, batches)),
            desc="1 case" if cases == 1 else f"{cases:,} cases",
            bar_format="{desc} {percentage:3.0f}% |{bar}| {elapsed}, {remaining} left",
            smoothing=0,
        )

    def counter(self, batch: Batch) -> Callable[[int | None], None]:
        """Return a function that takes case-steps done, or None for all the rest. It never passes the batch's total."""
        left = _work(batch)

        def count(done: int | None) -> None:
            nonlocal left
            step = left if done is None else min(left, done)
            left -= step
            self._line.advance(step)

        return count

    def close(self) -> None:
        self._line.close()


def _work(batch: Batch) -> int:
    return len(batch) * batch.cases.steps


@contextmanager
def activity(label: str, shown: bool | None, unit: str = "") -> Iterator[Callable[[int], None]]:
    """Show a clock for work that cannot say how much is left. With a `unit`, it yields a counter of those."""
    counted = f"{{n:,}} {unit} in " if unit else ""
    with closing(_Line(shown, desc=label, bar_format=f"{{desc}}: {counted}{{elapsed}}")) as line:
        yield line.advance
