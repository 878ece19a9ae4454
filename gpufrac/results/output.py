"""Output files: never replaced unasked, never half written, and never written by two runs at once."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gpufrac.errors import InputError


def check_writable(path: Path, overwrite: bool, options: str = "--overwrite") -> None:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"output = {path} is a folder or a device; give the name of a file")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists already; choose another name, or pass {options}")
        if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise InputError(f"output = {path} is not in a folder that exists and can be written; create the folder")
    except OSError as error:
        raise InputError(f"output = {path} cannot be used ({error.strerror}); choose another name") from None


def _temporary_name(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name that becomes `path` only if the block succeeds."""
    path = path.resolve()
    temporary = _temporary_name(path)
    try:
        yield temporary
        os.replace(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """The operating system drops the lock when its process dies, so a kill leaves none behind."""
    from filelock import FileLock, Timeout

    path = path.resolve()
    lock = FileLock(path.with_name(f".{path.name}.lock"))
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"another run is writing {path.name}; wait for it, or choose another output") from None
    try:
        _temporary_name(path).unlink(missing_ok=True)  # left by a run that was killed while it made the file
        yield
    finally:
        with suppress(OSError):
            os.unlink(lock.lock_file)
        lock.release()
