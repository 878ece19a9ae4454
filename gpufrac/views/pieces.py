"""Every array of a result under a flat name, readable in pieces that fit in memory."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.store.fit import FIT
from gpufrac.store.view import View

PIECE_VALUES = 2**20
_PLAIN = str.maketrans("/-.", "_mp")

Pieces = Iterator[tuple[tuple[slice, ...], Array]]  # in C order, each with its place along the leading dimensions


@dataclass(frozen=True)
class ExportedArray:
    name: str
    shape: tuple[int, ...]
    dtype: Any
    pieces: Callable[[], Pieces]


def _whole(name: str, values: Array) -> ExportedArray:
    return ExportedArray(name, values.shape, values.dtype, lambda: iter([((), values)]))


def pieces(view: View, name: str, index: list[Array]) -> Pieces:
    shape = [len(positions) for positions in index]
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= PIECE_VALUES)
    stride = PIECE_VALUES // math.prod(shape[axis + 1 :])
    for leading in np.ndindex(*shape[:axis]):
        for first in range(0, shape[axis], stride):
            place = (*(slice(i, i + 1) for i in leading), slice(first, min(first + stride, shape[axis])))
            chosen = [positions[part] for positions, part in zip(index, place, strict=False)]
            yield place, view.reader.read(name, chosen + index[axis + 1 :])


def exported_arrays(view: View) -> Iterator[ExportedArray]:
    """history/steps_256/u becomes history_steps_256_u, 2.5e-08 2p5em08 and β U03B2, as names in MATLAB."""
    yield _whole("sweep_file", np.array(view.attrs.get("sweep_file") or " "))
    yield _whole("definition", np.array(view.attrs["definition"]))
    if FIT in view.attrs:
        yield _whole(FIT, np.array(view.attrs[FIT]))
    for group in (*view.case_groups, FIT):
        for own, entry in view.reader.entries(group).items():
            name = f"{group}/{own}".lstrip("/")
            flat = re.sub(r"[^ -~]", lambda letter: f"U{ord(letter[0]):04X}", name.translate(_PLAIN))
            if np.dtype(entry.dtype).kind in "OU":
                yield _whole(flat, view.read(name))
            else:
                index = view.selected(name)
                yield ExportedArray(flat, tuple(map(len, index)), entry.dtype, partial(pieces, view, name, index))
