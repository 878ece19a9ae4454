"""Where a sweep spends its time."""

import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """Seconds by phase, added over threads. A phase inside another is not counted twice."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._lock = threading.Lock()
        self._thread = threading.local()

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        outer = getattr(self._thread, "phase", None)
        self._thread.phase, start = phase, time.perf_counter()
        try:
            yield
        finally:
            elapsed = time.perf_counter() - start
            self._thread.phase = outer
            with self._lock:
                self.seconds[phase] += elapsed
                if outer is not None:
                    self.seconds[outer] -= elapsed
