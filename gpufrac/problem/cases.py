"""Cases as a table: a row for each, and a column for each thing that is known of it before it is solved."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpufrac.arrays import Array
from gpufrac.files.per_sample import SAMPLE
from gpufrac.problem.axes import case_axes, dimension
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.scheme import Scheme

# The status of a case is stored as its index in this tuple.
STATUS = ("pending", "ok", "unstable", "overflow", "not_applicable", "inaccurate", "stopped")
PENDING = STATUS.index("pending")
OK = STATUS.index("ok")
UNSTABLE = STATUS.index("unstable")
OVERFLOW = STATUS.index("overflow")
NOT_APPLICABLE = STATUS.index("not_applicable")
INACCURATE = STATUS.index("inaccurate")
STOPPED = STATUS.index("stopped")

# Names of columns. They hold a space, so that no parameter can have them.
STABLE = "is stable"
ORDER = "highest order"  # only there with `terms`
GRADING = "mesh grading"  # only there with `grading`


@dataclass(frozen=True)
class Cases:
    """A table with a row for each case.

    `columns` holds a flat array for the scheme, for alpha, for each parameter and so on. `positions` holds each
    case's index along each axis of its sweep, and is empty for cases outside a sweep.
    """

    final_time: float
    columns: dict[str, Array]
    positions: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def every(cls, final_time: float, axes: Mapping[str, Array], sampled: Mapping[str, Array] | None = None) -> "Cases":
        """Return a case for each combination of the axes, with the last axis running fastest.

        `sampled` holds further columns, with a value for each position along the axis `sample`.
        """
        names = case_axes(axes)
        lengths = [len(axes[name]) for name in names]
        if math.prod(lengths) == 1:
            positions = dict.fromkeys(names, np.zeros(1, np.int32))
        else:
            positions = dict(zip(names, np.indices(lengths, np.int32).reshape(len(names), -1), strict=True))
        columns = {}
        for name, values in axes.items():
            if dimension(name) not in positions:
                continue
            if values.dtype.kind == "U":
                values = values.astype(object)  # as objects, names take only eight bytes for each case
            columns[name] = values.take(positions[dimension(name)])
        for name, values in (sampled or {}).items():
            columns[name] = values.take(positions[SAMPLE])
        return cls(final_time, columns, positions)

    @classmethod
    def listed(cls, final_time: float, /, **columns: ArrayLike) -> "Cases":
        """Return cases with the given columns, outside any sweep. A single value serves every row."""
        arrays = np.broadcast_arrays(*[np.atleast_1d(values) for values in columns.values()])
        return cls(final_time, dict(zip(columns, arrays, strict=True)))

    def __len__(self) -> int:
        return len(self.columns["alpha"])

    def __getitem__(self, rows: Array | slice) -> "Cases":
        """Return the rows that a slice, an array of indices or a mask selects."""
        if isinstance(rows, np.ndarray) and rows.dtype == bool and np.count_nonzero(rows) == len(rows):
            return self  # a whole sweep is large, so it is not copied
        columns = {name: values[rows] for name, values in self.columns.items()}
        positions = {name: values[rows] for name, values in self.positions.items()}
        return Cases(self.final_time, columns, positions)

    def changed(self, **columns: ArrayLike) -> "Cases":
        """Return the same rows, outside any sweep, with other values in some columns."""
        return Cases.listed(self.final_time, **(self.columns | columns))

    def ungraded(self) -> "Cases":
        """Return the same cases as a sweep without `grading` has them."""
        columns = {name: values for name, values in self.columns.items() if name != GRADING}
        return Cases(self.final_time, columns, self.positions)

    def variant(self, row: int) -> dict[str, Any]:
        """Return one row as Python scalars, by the names of the columns."""
        return {name: values.item(row) for name, values in self.columns.items()}

    def variants(self) -> Iterator[dict[str, Any]]:
        """Iterate over the rows, each as Python scalars by the names of the columns."""
        return map(self.variant, range(len(self)))

    def pick(self, values: Array, *dims: str) -> Array:
        """Return each case's element of an array that runs along the named axes of the sweep."""
        index = tuple(self.positions[dim] for dim in dims)
        return np.asarray(values[index])

    def in_order(self) -> "Cases":
        """Return the same cases in the order of the sweep, with the last axis running fastest."""
        keys = list(self.positions.values())
        return self[np.lexsort(keys[::-1])]

    @property
    def scheme(self) -> Array:
        """The name of each case's scheme."""
        return self.columns["scheme"]

    @property
    def alpha(self) -> Array:
        """Each case's value of alpha."""
        return self.columns["alpha"]

    @property
    def order(self) -> Array:
        """The order of the highest time derivative in each case's equation."""
        return self.columns.get(ORDER, self.alpha)

    @property
    def grading(self) -> Array:
        """The exponent r of each case's mesh, t[n] = T·(n/N)^r."""
        if GRADING in self.columns:
            return self.columns[GRADING]
        return np.ones(len(self))

    @property
    def steps(self) -> int:
        """The number of steps N, which all cases of a batch share. With a tolerance, output times stand for steps."""
        return int(self.columns["steps"][0])

    @property
    def tau(self) -> float:
        """The step size T/N of a batch."""
        return self.final_time / self.steps

    def times(self, steps: Array) -> Array:
        """Return the times of the numbered steps, with shape (steps,), or (cases, steps) with a grading."""
        return self.times_at(steps / self.steps)

    def times_at(self, shares: Array) -> Array:
        """Return the times at which given shares n/N of the steps are done. A grading gives each case a row."""
        if GRADING in self.columns:
            shares = shares ** self.grading[:, None]
        return np.asarray(self.final_time * shares)

    def runs(self) -> list[tuple[Scheme, slice]]:
        """Return each stretch of consecutive cases that share a scheme, as that scheme and its rows."""
        if len(self) == 1:
            return [(SCHEMES[self.scheme[0]], slice(0, 1))]
        changes = np.flatnonzero(self.scheme[1:] != self.scheme[:-1]) + 1
        edges = {0, len(self), *changes.tolist()}
        return [(SCHEMES[self.scheme[start]], slice(start, stop)) for start, stop in pairwise(sorted(edges))]

    def each(self, quantity: Callable[[Scheme, Array], ArrayLike]) -> Array:
        """Evaluate a function of the scheme and the highest order for every case, into a flat array."""
        if len(self) == 1:
            return np.array(quantity(SCHEMES[self.scheme[0]], self.order), ndmin=1)
        pieces = []
        for scheme, rows in self.runs():
            order = self.order[rows]
            pieces.append(np.full(order.shape, quantity(scheme, order)))
        return np.concatenate(pieces)

    @cached_property
    def theta(self) -> Array:
        """The weight θ that each case's scheme gives to Au + f at the previous step."""
        return self.each(lambda scheme, alpha: scheme.theta(alpha))

    @cached_property
    def second(self) -> Array:
        """A factor that is 1 where the equation is of order above one and so has a velocity, and 0 elsewhere."""
        return np.asarray(self.order > 1, dtype=float)

    @cached_property
    def first_step(self) -> Array:
        """The first step that each case's scheme solves for. The norms of dtu and Au start there."""
        return self.each(lambda scheme, alpha: scheme.first_step)

    @cached_property
    def corrected(self) -> Array:
        """A mask of the cases whose scheme has starting corrections."""
        return self.each(lambda scheme, alpha: scheme.corrections is not None)

    @property
    def first_source_step(self) -> Array:
        """The step at which each case's norm of f starts."""
        return np.where((self.theta > 0) & ~self.corrected, 0, self.first_step)

    @property
    def short(self) -> Array:
        """A count that is 1 where the norms of Au and f end at step N − 1, and 0 where they end at N."""
        return np.asarray(self.theta == 1, dtype=int)

    def alike(self, names: Collection[str]) -> tuple[Array, Array]:
        """Group the cases that agree in the named columns, in ascending order of those values.

        Return the first row of each group, with shape (groups,), and the group of each case, with shape (cases,).
        """
        if len(self) == 1 or self.columns.keys().isdisjoint(names):
            return np.zeros(1, int), np.zeros(len(self), np.int32)
        return number_groups(*(values for name, values in self.columns.items() if name in names))

    def distinct(self, names: Collection[str]) -> tuple["Cases", Array]:
        """Return one case for each combination of the named columns, and each case's position among those.

        Whatever uses only these names must be evaluated for those cases alone.
        """
        rows, position = self.alike(names)
        return (self if len(self) == 1 else self[rows]), position


def _sort_rows(keys: Sequence[Array]) -> tuple[Array, Array]:
    """Return the rows sorted by the keys, and whether each row after the first differs from the one before."""
    order = np.lexsort(keys[::-1])
    differences = [key[order[1:]] != key[order[:-1]] for key in keys]
    return order, np.asarray(np.any(differences, axis=0))


def number_groups(*keys: Array) -> tuple[Array, Array]:
    """Return the first row of each group of rows that agree in all the flat arrays, and the group of each row."""
    order, is_new = _sort_rows(keys)
    groups = np.zeros(len(order), np.int32)
    groups[order[1:]] = np.cumsum(is_new)
    return order[np.r_[True, is_new]], groups


def rows_alike(*keys: Array) -> list[Array]:
    """Split the row numbers of some flat arrays into groups that agree in every array."""
    if len(keys[0]) == 1:
        return [np.zeros(1, int)]
    order, is_new = _sort_rows(keys)
    if not len(order):
        return []
    return np.split(order, np.flatnonzero(is_new) + 1)
