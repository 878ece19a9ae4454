"""Keeps two runs off one output, also on a cluster's file system, where flock may be missing or hold for one node only.

The lock file names its holder, which rewrites it every second. A run that finds one asks the operating system whether
the holder lives, and where that cannot tell, watches the file for a change.
"""

import json
import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from gpufrac.errors import InputError, notice

_BEAT_SECONDS = 1.0
_SILENCE_SECONDS = 15.0  # after which a holder on another node counts as dead
_MOMENT_SECONDS = 0.1


def _flock(descriptor: int) -> bool:
    """Whether the file system has locks. Raises BlockingIOError if another process holds this one."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError:  # ENOLCK, EOPNOTSUPP, ENOSYS and others, by file system
        return False
    return True


def _machine() -> list[str]:
    """Where a process number has its meaning. Containers may share a host name."""
    with suppress(OSError):
        return [socket.gethostname(), os.readlink("/proc/self/ns/pid")]
    return [socket.gethostname()]


def _content(path: Path) -> bytes:
    with suppress(OSError):
        return path.read_bytes()  # opened anew, or NFS would answer from its cache
    return b""


def _holder(content: bytes) -> tuple[str, bool | None]:
    """Words for who wrote this, and whether it lives; None if that cannot be told from here."""
    try:
        record = json.loads(content)
        machine, pid, since = record["machine"], int(record["pid"]), float(record["since"])
        words = f"process {pid} on {machine[0]}"
    except (ValueError, TypeError, LookupError):
        return "a process", None
    if machine != _machine():
        return words, None
    try:
        process = psutil.Process(pid)
        # A process that started later has only inherited the number.
        return words, process.status() != psutil.STATUS_ZOMBIE and process.create_time() < since + 2
    except psutil.NoSuchProcess:
        return words, False
    except (psutil.Error, ValueError):
        return words, None


class OutputLock:
    def __init__(self, output: Path) -> None:
        self._output, self._path = output, output.with_name(f".{output.name}.lock")
        self._record: dict[str, Any] = {"machine": _machine(), "pid": os.getpid(), "since": time.time(), "beat": 0}

    def _refusal(self) -> InputError:
        return InputError(
            f"another run is writing {self._output.name}: {_holder(_content(self._path))[0]} holds {self._path}; "
            "wait for it, or choose another output"
        )

    def _remove_if_abandoned(self) -> None:
        has_locks = False
        with suppress(FileNotFoundError, PermissionError), self._path.open("r+b") as file:
            has_locks = _flock(file.fileno())
        content, age = _content(self._path), time.time() - self._path.stat().st_mtime
        words, lives = _holder(content)
        if lives:
            raise self._refusal()
        # The clocks of two nodes may differ, so even an old file is watched for a few beats.
        patience = min(_SILENCE_SECONDS, max(3 * _BEAT_SECONDS, _SILENCE_SECONDS - age))
        if lives is False or (has_locks and not content):
            patience = _MOMENT_SECONDS
        else:
            notice(f"{words} holds {self._path}; waiting up to {patience:.0f} s to see whether it still runs")
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline:
            time.sleep(_MOMENT_SECONDS)
            self._path.stat()  # raises once the holder has finished
            if _content(self._path) != content:
                raise self._refusal()
        self._path.unlink()

    def _acquire(self) -> None:
        try:
            if inherited := self._path.exists():
                with suppress(FileNotFoundError):
                    self._remove_if_abandoned()
            self._file = self._path.open("xb", buffering=0)
        except (FileExistsError, BlockingIOError):
            raise self._refusal() from None
        except (PermissionError, IsADirectoryError) as error:
            raise InputError(
                f"the lock file {self._path} cannot be taken ({error.strerror}); remove it if no run is writing "
                f"{self._output.name}, or choose another output"
            ) from None
        # Of several runs that found the same abandoned file, only the last to replace it will pass `confirm`.
        self._settling = inherited * _MOMENT_SECONDS

    def _beat(self) -> None:
        self._record["beat"] += 1
        self._file.seek(0)
        self._file.write(json.dumps(self._record).encode())
        os.close(os.dup(self._file.fileno()))  # NFS sends a file's changes when a descriptor of it is closed

    def _keep_beating(self, released: threading.Event) -> None:
        while not released.wait(_BEAT_SECONDS):
            with suppress(OSError):
                self._beat()

    def _is_ours(self) -> bool:
        with suppress(OSError):
            return os.path.samestat(os.fstat(self._file.fileno()), self._path.stat())
        return False

    def confirm(self) -> None:
        """Call before writing: a run that was suspended for long may have been taken for dead."""
        if not self._is_ours():
            raise InputError(
                f"the lock file {self._path} was removed, or taken by another run, so this one stops; "
                f"once no run is writing {self._output.name}, finish it with --resume"
            )

    @contextmanager
    def held(self) -> Iterator["OutputLock"]:
        self._acquire()
        released = threading.Event()
        heart = threading.Thread(target=self._keep_beating, args=[released], daemon=True)
        heart.start()
        try:
            with suppress(BlockingIOError):  # another run is looking at the new file, and will see the beat
                _flock(self._file.fileno())
            self._beat()
            time.sleep(self._settling)
            self.confirm()
            yield self
        finally:
            released.set()
            heart.join()
            is_ours = self._is_ours()
            with suppress(OSError):
                self._file.close()
                if is_ours:
                    self._path.unlink()
