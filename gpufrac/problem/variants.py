"""The values that alpha and the parameters take in a sweep: all their combinations, or a representative few."""

import math
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from itertools import islice, product
from typing import Any

import numpy as np

from gpufrac.arrays import Array, spread
from gpufrac.files.per_sample import SAMPLE
from gpufrac.problem.cases import Cases

_VALUES_AT_ONCE = 2**16
_MAX_CORNERS = 16


class Variants:
    """The combinations of alpha and the parameter axes. One such combination is a variant.

    A sampled name has no axis of its own: its values run along the axis `sample`. Each method takes the names that
    matter. The other axes stay at their first value.
    """

    def __init__(self, axes: Mapping[str, Array], sampled: Mapping[str, Array] | None = None) -> None:
        self.axes = dict(axes)
        self.sampled = dict(sampled or {})
        self.values = self.axes | self.sampled  # of every name
        self.first = {name: values.item(0) for name, values in self.values.items()}

    def dims(self, names: Collection[str]) -> tuple[str, ...]:
        """Return the axes along which the names vary, in their order."""
        wanted = {SAMPLE if name in self.sampled else name for name in names}
        return tuple([dim for dim in self.axes if dim in wanted])

    def at(self, place: Mapping[str, int]) -> "Variants":
        """Return the variants that have these positions along some axes."""
        axes = self.axes | {dim: self.axes[dim][position : position + 1] for dim, position in place.items()}
        rows = slice(place[SAMPLE], place[SAMPLE] + 1) if SAMPLE in place else slice(None)
        return Variants(axes, {name: values[rows] for name, values in self.sampled.items()})

    def with_alphas(self, alphas: Array) -> "Variants":
        """Return the variants with an axis of these values for alpha, also if it is sampled."""
        sampled = {name: values for name, values in self.sampled.items() if name != "alpha"}
        return Variants(self.axes | {"alpha": alphas}, sampled)

    @cached_property
    def crossed(self) -> dict[str, Array]:
        """The values as arrays that broadcast to every combination, since each runs along the dimension of its axis."""
        return {name: values.reshape(self.shape([name])) for name, values in self.values.items()}

    def shape(self, names: Collection[str]) -> tuple[int, ...]:
        """Return the shape of an array that varies with the names, and has length 1 along the other axes."""
        dims = self.dims(names) if self.sampled else names
        return tuple([len(values) if dim in dims else 1 for dim, values in self.axes.items()])

    def every(self, names: Collection[str]) -> Cases:
        """Return all combinations of the names, in the order of a flattened array of their `shape`."""
        if math.prod(self.shape(names)) == 1:
            return self._only_first
        dims = self.dims(names)
        axes = {dim: axis if dim in dims else axis[:1] for dim, axis in self.axes.items()}
        return Cases.every(math.nan, axes, self.sampled)

    @cached_property
    def _only_first(self) -> Cases:
        columns = {name: values[:1] for name, values in self.values.items()}
        return Cases(math.nan, columns, dict.fromkeys(self.axes, np.zeros(1, np.int32)))

    def blocks(self, names: Collection[str], width: int) -> Iterator[Cases]:
        """Iterate over all combinations of the named axes, in blocks that stay small with `width` values for each."""
        every = self.every(names)
        height = max(1, _VALUES_AT_ONCE // max(1, width))
        if len(every) <= height:
            return iter([every])
        return (every[first : first + height] for first in range(0, len(every), height))

    def some(self, names: Collection[str], count: int) -> Cases:
        """Return `count` variants from the smallest values to the largest, and the corners if several names vary.

        The corners of sampled names are the samples in which each is least and largest. If there are no more
        combinations than that, all are returned.
        """
        sampled = [values for name, values in self.sampled.items() if name in names]
        # The positions along each axis that varies, in ascending order of its values.
        varying = {dim: np.argsort(self.axes[dim]) for dim in self.dims(names) if len(self.axes[dim]) > 1}
        if not varying:
            return self.every(())
        if sampled and SAMPLE in varying:
            varying[SAMPLE] = np.argsort(sampled[0])
        axes = list(varying.values())
        corner_count = min(2 ** len(axes), _MAX_CORNERS) if len(axes) > 1 else 0
        if math.prod(map(len, axes)) <= count + corner_count:
            rows = list(product(*axes))
        else:
            rows = _diagonal(axes, count) + _corners(axes)
            extremes = [place for values in sampled[1:] for place in (values.argmin(), values.argmax())]
            for place in extremes[:_MAX_CORNERS] if SAMPLE in varying else []:
                rows.append(tuple(place if dim == SAMPLE else axis[0] for dim, axis in varying.items()))
        positions = dict(zip(varying, np.transpose(list(dict.fromkeys(rows))), strict=True))
        columns = {name: values[positions.get(self.dims([name])[0], 0)] for name, values in self.values.items()}
        return Cases.listed(math.nan, **columns)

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
