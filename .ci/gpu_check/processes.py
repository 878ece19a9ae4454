"""Runs Python in another process, and ends it with all its children when its time is up."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]
_ENVIRONMENT = {"PYTHONUNBUFFERED": "1", "PYTHONFAULTHANDLER": "1", "GPUFRAC_TRACEBACK": "1"}
_LAST_WORDS_SECONDS = 1


@dataclass(frozen=True)
class Ended:
    output: str  # with its errors
    failure: str  # empty after a success

    @property
    def last_line(self) -> str:
        return self.output.strip().rpartition("\n")[2]


def run_python(arguments: Sequence[object], deadline: float, **environment: str) -> Ended:
    """Run until the `deadline` at most, which is a reading of `time.monotonic`."""
    seconds = deadline - time.monotonic() - _LAST_WORDS_SECONDS
    if seconds <= 0:
        return Ended("", "no time was left to start it")
    with tempfile.TemporaryFile() as log:  # A pipe would stay open for as long as any grandchild lives.
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=PROJECT,
            env=os.environ | _ENVIRONMENT | environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            status = process.wait(seconds)
            failure = f"exit status {status}" if status else ""
        except subprocess.TimeoutExpired:
            failure = f"stopped at its time limit of {seconds:.0f} s"
            _signal_all(process, signal.SIGABRT)  # at which Python prints where each thread is
            with suppress(subprocess.TimeoutExpired):
                process.wait(_LAST_WORDS_SECONDS)
        finally:
            _signal_all(process, signal.SIGKILL)
        log.seek(0)
        return Ended(log.read().decode(errors="replace"), failure)


def _signal_all(process: subprocess.Popen[bytes], number: signal.Signals) -> None:
    with suppress(ProcessLookupError):
        os.killpg(process.pid, number)
