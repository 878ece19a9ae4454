"""Output files: never replaced unasked, never half written, and never written by two runs at once."""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gpufrac.errors import InputError
from gpufrac.store.lock import OutputLock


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


def check_not_an_input(path: Path | None, inputs: Iterable[Path]) -> None:
    if path is not None and path.resolve() in (file.resolve() for file in inputs):
        raise InputError(f"output = {path} is one of the sweep's own input files; choose another name")


def _temporary_name(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


def sync(descriptor: int) -> None:
    """Wait until what was written is on the disk, if the file system has a way to."""
    try:
        getattr(os, "fdatasync", os.fsync)(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):
            raise


def _sync_path(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name that becomes `path` only if the block succeeds, and once its content is on the disk."""
    path = path.resolve()
    temporary = _temporary_name(path)
    try:
        yield temporary
        _sync_path(temporary, os.O_WRONLY)
        os.replace(temporary, path)
        with suppress(OSError):  # not every system can open or sync a folder
            _sync_path(path.parent, os.O_RDONLY)
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def sole_writer(path: Path, overwrite: bool = False, options: str = "--overwrite") -> Iterator[OutputLock]:
    """Hold the lock of an output from before the work until it is written.

    Whether the file exists is asked under the lock, since another command could finish it just before.
    """
    check_writable(path, overwrite=True)
    with OutputLock(path.resolve()).held() as lock:
        _temporary_name(path.resolve()).unlink(missing_ok=True)  # left by a run that was killed while it made the file
        check_writable(path, overwrite, options)
        yield lock
