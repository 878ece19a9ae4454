"""Opening HDF5 files without a lock, which many cluster file systems lack."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py


@contextmanager
def open_for_reading(path: Path) -> Iterator[Any]:
    with ExitStack() as stack:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:
            # HDF5 insists on a lock if its environment says so, or xarray has the file open; but not for a stream.
            file = h5py.File(stack.enter_context(path.open("rb")), "r")
        yield stack.enter_context(file)
