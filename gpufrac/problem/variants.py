"""The values that alpha and the parameters take in a sweep: all their combinations, or a telling few."""

import math
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from itertools import islice, product

import numpy as np

from gpufrac.arrays import Array, spread
from gpufrac.problem.cases import Cases

_VALUES_AT_ONCE = 2**16
_CORNERS = 16


class Variants:
    """Each method takes the names that matter. The others stay at their first value."""

    def __init__(self, axes: Mapping[str, Array]) -> None:
        self.axes = dict(axes)
        self.first = {name: values.item(0) for name, values in axes.items()}

    @cached_property
    def crossed(self) -> dict[str, Array]:
        """Every combination, as arrays that each run along an axis of their own."""
        return dict(zip(self.axes, np.ix_(*self.axes.values()), strict=True))

    def shape(self, names: Collection[str]) -> tuple[int, ...]:
        return tuple(len(values) if name in names else 1 for name, values in self.axes.items())

    def every(self, names: Collection[str]) -> Cases:
        """In the order of an array of that `shape`."""
        axes = {name: axis if name in names else axis[:1] for name, axis in self.axes.items()}
        return self._only_first if all(len(axis) == 1 for axis in axes.values()) else Cases.every(math.nan, axes)

    @cached_property
    def _only_first(self) -> Cases:
        return Cases.every(math.nan, {name: axis[:1] for name, axis in self.axes.items()})

    def blocks(self, names: Collection[str], width: int) -> Iterator[Cases]:
        """`every`, in pieces that stay small with that many values for each."""
        every, height = self.every(names), max(1, _VALUES_AT_ONCE // max(1, width))
        return (every[first : first + height] for first in range(0, len(every), height))

    def some(self, names: Collection[str], count: int) -> Cases:
        """That many, from the smallest values to the largest; and where several names vary, the corners too."""
        varying = {name: np.sort(axis) for name, axis in self.axes.items() if name in names and len(axis) > 1}
        if not varying:
            return self.every(())
        if math.prod(map(len, varying.values())) <= count + 2 ** min(len(varying), 4) * (len(varying) > 1):
            rows = list(product(*varying.values()))
        else:
            chosen = [spread(axis, count) for axis in varying.values()]
            rows = [
                tuple(axis[step * (len(axis) - 1) // max(1, count - 1)] for axis in chosen) for step in range(count)
            ]
            rows += islice(product(*(axis[[0, -1]] for axis in varying.values())), _CORNERS)
        columns = dict(zip(varying, np.transpose(list(dict.fromkeys(rows))), strict=True))
        return Cases.listed(math.nan, **(self.first | columns))

    def pick(self, values: Array, cases: Cases) -> Array:
        """For each case, its element of an array that has any `shape`, and perhaps more axes."""
        along = zip(self.axes, values.shape, strict=False)
        return np.asarray(values[tuple(cases.positions[name] * (size > 1) for name, size in along)])
