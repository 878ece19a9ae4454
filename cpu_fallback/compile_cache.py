"""Numba's cache, checked. Numba trusts its files: a damaged one raises on every run, or is executed as it is."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.serialize import dumps


class _CheckedFiles:
    """Stands in for Numba's index and data files. Whatever cannot be read or verified is a miss."""

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush
        # Numba itself notices changes only to the file of the compiled function.
        self._sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))

    def _digest(self, content: bytes) -> bytes:
        return hashlib.sha256(self._sources + content).digest()

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # unpickling garbage can raise anything
            digest, content = self._files.load(key)
            if digest == self._digest(content):
                # Processes that compile at the same time can give one file name to different keys.
                stored_key, compiled = pickle.loads(content)
                return compiled if stored_key == key else None
        return None

    def holds_any(self) -> bool:
        with suppress(Exception):
            return any(self.load(key) is not None for key in self._files._load_index())
        return False

    def save(self, key: Any, compiled: Any) -> None:
        content = dumps((key, compiled))
        entry = (self._digest(content), content)
        try:
            self._files.save(key, entry)
        except Exception:
            with suppress(OSError):  # a cache that cannot be written only costs time
                self.flush()
                self._files.save(key, entry)


def cached_njit(function: Callable[..., Any], **options: Any) -> Any:
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
        dispatcher._cache._cache_file = _CheckedFiles(dispatcher._cache._cache_file)
    except (RuntimeError, OSError, AttributeError):  # no folder to cache in, or a Numba that keeps its files otherwise
        return numba.njit(**options)(function)
    return dispatcher


def is_cached(dispatcher: Any) -> bool:
    """Whether it has been compiled here, for any types."""
    files = getattr(getattr(dispatcher, "_cache", None), "_cache_file", None)
    return isinstance(files, _CheckedFiles) and files.holds_any()


def helper(function: Callable[..., Any], allocates: bool = False, **options: Any) -> Any:
    """Compiled with its caller. Unless it allocates, Numba need not count references to its arrays."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": allocates}
    return numba.njit(error_model="numpy", **options)(function)
