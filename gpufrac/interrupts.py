"""Python drops a KeyboardInterrupt that is raised in a finaliser or a callback, and h5py runs many of those."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Seconds for the main thread to leave the callback.
_DELAY = 0.05


def _interrupt_main_thread(number: signal.Signals) -> None:
    if sys.platform == "win32":
        _thread.interrupt_main(number)
    else:  # a real signal also wakes a thread that waits for others
        signal.pthread_kill(threading.main_thread().ident or 0, number)


@contextmanager
def repeating_lost_interrupts(number: signal.Signals = signal.SIGINT) -> Iterator[None]:
    """Send a dropped interrupt again, as the signal `number`."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = sys.unraisablehook
    timers: list[threading.Timer] = []

    def hook(dropped: Any) -> None:
        if dropped.exc_type is KeyboardInterrupt:
            timers.append(threading.Timer(_DELAY, _interrupt_main_thread, [number]))
            timers[-1].start()
        else:
            previous(dropped)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = previous
        for timer in timers:  # so that it is raised here, and not in whatever the caller does next
            timer.join()
