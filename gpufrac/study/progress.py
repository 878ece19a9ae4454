"""Progress on standard error."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from gpufrac.engines.interface import Batch


class Progress:
    """A bar with the time left. Cases count by their steps."""

    def __init__(self, batches: list[Batch], shown: bool) -> None:
        self._lock, self._bar = threading.Lock(), None
        if shown:
            from tqdm import tqdm

            cases = sum(map(len, batches))
            self._bar = tqdm(
                total=sum(map(_work, batches)),
                desc=f"{cases:,} case{'s' * (cases != 1)}",
                bar_format="{desc} {percentage:3.0f}% |{bar}| {elapsed}, {remaining} left",
                mininterval=0.2 if sys.stderr.isatty() else 30,  # a batch job's log stays short
                maxinterval=60,
                smoothing=0.05,
                ncols=80,
            )

    def counter(self, batch: Batch) -> Callable[[int | None], None]:
        """Takes case-steps done, or None for all the rest. It never passes the batch's total."""
        left = _work(batch)

        def count(done: int | None) -> None:
            nonlocal left
            step = left if done is None else min(left, done)
            left -= step
            if self._bar is not None:
                with self._lock:
                    self._bar.update(step)

        return count

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _work(batch: Batch) -> int:
    return len(batch) * batch.cases.steps


@contextmanager
def activity(label: str, shown: bool) -> Iterator[None]:
    """A running clock for work that cannot say how far it is."""
    if not shown:
        yield
        return
    finished, start = threading.Event(), time.monotonic()

    def show(end: str = "") -> Any:
        print(f"\r{label}: {time.monotonic() - start:.0f} s", end=end, file=sys.stderr, flush=True)

    def tick() -> None:
        while not finished.wait(1 if sys.stderr.isatty() else 30):
            show()

    show()
    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    try:
        yield
    finally:
        finished.set()
        clock.join()
        show("\n")
