"""How a kernel on a grid describes its arguments, and the functions that only such a kernel may call."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpufrac.arrays import Array
from gpufrac.translator.signature import Argument, Kernel, launch_arguments

SPAN = 256  # A span starts at a multiple of it.


@dataclass(frozen=True)
class GridArray(Argument):
    """A contiguous array of float64, complex128 or int32.

    Each axis has a constant length, or a name. Axes with the same name have the same length.
    """

    axes: tuple[str | int, ...]
    element: type = float


@dataclass(frozen=True, kw_only=True)
class GridKernel(Kernel):
    """A kernel whose arguments, after the row, the column and the span, are `GridArray`s, ints, constants or tuples."""

    rows: str  # the names of the grid's two axes
    columns: str
    along: str  # and of the one that each point walks along
    nearby_axis: str | None = None  # and of the one that `nearby` takes
    registers: int = 1  # that hold a number of all lanes on a CPU; with two, a row's number is loaded half as often
    resident_blocks: int = 1  # that a multiprocessor of a GPU must hold at once, which bounds a thread's registers

    @cached_property
    def axes(self) -> tuple[str, ...]:
        """The names of all axes, which begin with the rows, the columns, and the one that is walked along."""
        arrays = [one for one, _ in launch_arguments(self.arguments, self.arguments) if isinstance(one, GridArray)]
        names = [axis for array in arrays for axis in array.axes if isinstance(axis, str)]
        return tuple(dict.fromkeys([self.rows, self.columns, self.along, *names]))


def nearby(vector: Array) -> AbstractContextManager[Array]:
    """Return a context for much work on `array[row, :, column]`, which must not be reached otherwise meanwhile.

    A CPU works on a compact copy that stays in its first cache, and writes that back at the end. A GPU works in place.
    """
    return nullcontext(vector)


@contextmanager
def shares(totals: Array, first: int, count: int) -> Iterator[Array]:
    """Return a context for this column's shares of `totals[:, first : first + count]`, to which its whole row adds.

    Use only `+=` on the shares. The totals' last axis is the one that is walked along, and shares beyond its end are
    left out. `count` must divide both `first` and SPAN, and all points must enter the context for the same places. A
    GPU takes at most 32 shares at a time.
    """
    added = np.zeros((len(totals), count))
    yield added
    within = totals[:, first : first + count]
    within += added[:, : within.shape[1]]
