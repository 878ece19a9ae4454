"""What the printers of a kernel on a grid share."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpufrac.translator import reader
from gpufrac.translator.grid import signature
from gpufrac.translator.grid.signature import GridArray, GridKernel
from gpufrac.translator.signature import rebuilt
from gpufrac.translator.values import Offset, Storage, Target, Value, View, converted, element_width

Body = Callable[[Value, Value, slice], None]
"""Prints the work on a row, a column and a span."""


@dataclass(eq=False)
class Column:
    """Stands for the column. It is no number, so that a kernel cannot compute with it."""

    index: Value  # on a CPU, that of the first lane


class GridView(View):
    """A view of a `GridArray`. Once it is indexed by the column, each lane sees another element."""

    def part(self, index: Any) -> View:
        index = index if isinstance(index, tuple) else (index,)
        if not index or not isinstance(index[-1], Column):
            return super().part(index)
        if len(index) != len(self.shape) or self.storage.space == "column" or self.element is int:
            raise TypeError("the column must be the last index of an array of floats or complex numbers")
        part = super().part((*index[:-1], index[-1].index))
        return replace(part, storage=replace(self.storage, space="column"))

    def write(self, values: Any) -> None:
        if self.storage.space != "column":
            raise TypeError("a kernel on a grid may write only to its own column")
        super().write(values)


class GridTarget(Target):
    """The parameters of the printed function begin with the lengths of the kernel's axes, and then its arguments."""

    def translate(self, kernel: GridKernel) -> None:
        self._lengths = {axis: self.argument(int) for axis in kernel.axes}
        arguments = self._stand_in(kernel.arguments)

        def nearby(vector: View) -> AbstractContextManager[View]:
            if len(vector.shape) != 1 or vector.shape[0] is not self._lengths.get(kernel.nearby_axis or ""):
                raise TypeError("nearby takes a whole vector along the kernel's nearby_axis")
            return self.nearby(vector)

        def at_point(row: Value, column: Value, span: slice) -> None:
            with np.errstate(all="ignore"):
                reader.call(self, kernel.function, row, Column(column), span, *arguments)

        self.built_ins = {signature.nearby: nearby, signature.shares: self.shares}
        rows, columns, length = (self._lengths[axis] for axis in kernel.axes[:3])
        self.for_each_point(rows, columns, length, at_point)

    def _stand_in(self, description: Any) -> Any:
        if isinstance(description, tuple):
            return rebuilt(description, [self._stand_in(item) for item in description])
        if not isinstance(description, GridArray):
            return self.argument(int) if description is int else description
        shape = [self._lengths[axis] if isinstance(axis, str) else axis for axis in description.axes]
        strides: list[Any] = [element_width(description.element)]
        for length in reversed(shape[1:]):  # An array may have more elements than an int can count.
            strides.insert(0, strides[0] * (converted(Offset, length) if isinstance(length, Value) else length))
        storage = self.array_argument(int if description.element is int else float)
        return GridView(self, storage, 0, tuple(shape), tuple(strides), description.element)

    @abstractmethod
    def array_argument(self, kind: type) -> Storage:
        """Add a parameter that points to floats or ints."""

    @abstractmethod
    def for_each_point(self, rows: Value, columns: Value, length: Value, body: Body) -> None:
        """Print the body for all points of the grid, and for spans that cover the length."""

    @abstractmethod
    def nearby(self, vector: View) -> AbstractContextManager[View]:
        """See `signature.nearby`."""

    @abstractmethod
    def shares(self, totals: View, first: Value, count: int) -> AbstractContextManager[View]:
        """See `signature.shares`."""
