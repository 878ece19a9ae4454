"""Where a sweep spends its time."""

import threading
from collections import defaultdict
from time import perf_counter


class Stopwatch:
    """Seconds by phase, added over threads. A phase inside another is not counted twice."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._lock = threading.Lock()
        self._open: dict[int, list[tuple[str, float]]] = defaultdict(list)  # by thread: phases, and their starts

    def __call__(self, phase: str) -> "Stopwatch":
        """For a `with` statement. A generator's context would cost a small step a few per cent."""
        self._open[threading.get_ident()].append((phase, perf_counter()))
        return self

    def __enter__(self) -> None:
        return

    def __exit__(self, *_: object) -> None:
        phases = self._open[threading.get_ident()]
        phase, start = phases.pop()
        elapsed = perf_counter() - start
        with self._lock:
            self.seconds[phase] += elapsed
            if phases:
                self.seconds[phases[-1][0]] -= elapsed
