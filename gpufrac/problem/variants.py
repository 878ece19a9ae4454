"""The values that alpha and the parameters take in a sweep: all their combinations, or a representative few."""

import math
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from itertools import islice, product
from typing import Any

import numpy as np

from gpufrac.arrays import Array, spread
from gpufrac.problem.cases import Cases

_VALUES_AT_ONCE = 2**16
_MAX_CORNERS = 16


class Variants:
    """The combinations of alpha and the parameter axes. One such combination is a variant.

    Each method takes the names that matter. The others stay at their first value.
    """

    def __init__(self, axes: Mapping[str, Array]) -> None:
        self.axes = dict(axes)
        self.first = {name: values.item(0) for name, values in axes.items()}

    @cached_property
    def crossed(self) -> dict[str, Array]:
        """The axes as arrays that broadcast to every combination, since each runs along a dimension of its own."""
        return {name: values.reshape(self.shape([name])) for name, values in self.axes.items()}

    def shape(self, names: Collection[str]) -> tuple[int, ...]:
        """Return the shape of an array that varies along the named axes, and has length 1 along the others."""
        return tuple([len(values) if name in names else 1 for name, values in self.axes.items()])

    def every(self, names: Collection[str]) -> Cases:
        """Return all combinations of the named axes, in the order of a flattened array of their `shape`."""
        if math.prod(self.shape(names)) == 1:
            return self._only_first
        axes = {name: axis if name in names else axis[:1] for name, axis in self.axes.items()}
        return Cases.every(math.nan, axes)

    @cached_property
    def _only_first(self) -> Cases:
        columns = {name: axis[:1] for name, axis in self.axes.items()}
        return Cases(math.nan, columns, dict.fromkeys(columns, np.zeros(1, np.int32)))

    def blocks(self, names: Collection[str], width: int) -> Iterator[Cases]:
        """Iterate over all combinations of the named axes, in blocks that stay small with `width` values for each."""
        every = self.every(names)
        height = max(1, _VALUES_AT_ONCE // max(1, width))
        if len(every) <= height:
            return iter([every])
        return (every[first : first + height] for first in range(0, len(every), height))

    def some(self, names: Collection[str], count: int) -> Cases:
        """Return `count` variants from the smallest values to the largest, and the corners if several names vary.

        If there are no more combinations than that, all are returned.
        """
        varying = {name: np.sort(axis) for name, axis in self.axes.items() if name in names and len(axis) > 1}
        if not varying:
            return self.every(())
        axes = list(varying.values())
        corner_count = min(2 ** len(axes), _MAX_CORNERS) if len(axes) > 1 else 0
        if math.prod(map(len, axes)) <= count + corner_count:
            rows = list(product(*axes))
        else:
            rows = _diagonal(axes, count) + _corners(axes)
        distinct_rows = list(dict.fromkeys(rows))
        columns = dict(zip(varying, np.transpose(distinct_rows), strict=True))
        return Cases.listed(math.nan, **(self.first | columns))

    def pick(self, values: Array, cases: Cases) -> Array:
        """Return each case's element of an array whose leading axes have the `shape` for any names."""
        index = []
        for name, length in zip(self.axes, values.shape, strict=False):
            positions = cases.positions[name]
            index.append(positions if length > 1 else np.zeros_like(positions))
        return np.asarray(values[tuple(index)])


def _diagonal(axes: list[Array], count: int) -> list[tuple[Any, ...]]:
    """Return `count` combinations, in which all the sorted axes rise together from their first value to their last."""
    thinned = [spread(axis, count) for axis in axes]
    last_step = max(1, count - 1)
    rows = []
    for step in range(count):
        rows.append(tuple(axis[step * (len(axis) - 1) // last_step] for axis in thinned))
    return rows


def _corners(axes: list[Array]) -> list[tuple[Any, ...]]:
    """Return combinations of the first and last values of the axes, up to `_MAX_CORNERS` of them."""
    ends = [axis[[0, -1]] for axis in axes]
    return list(islice(product(*ends), _MAX_CORNERS))
