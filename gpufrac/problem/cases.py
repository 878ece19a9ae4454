"""Cases as a table: a row for each, and a column for each thing that is known of it before it is solved."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpufrac.arrays import Array
from gpufrac.problem.axes import case_axes, dimension
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.scheme import Scheme

STATUS = ("pending", "ok", "unstable", "overflow", "not_applicable", "inaccurate", "stopped")
PENDING, OK, UNSTABLE, OVERFLOW, NOT_APPLICABLE, INACCURATE, STOPPED = range(7)
# Columns; no parameter can have these names. The last two are only there with `terms`, and with `grading`.
STABLE, ORDER, GRADING = "is stable", "highest order", "mesh grading"


@dataclass(frozen=True)
class Cases:
    final_time: float
    columns: dict[str, Array]
    positions: dict[str, Array] = field(default_factory=dict)  # along each axis of a sweep

    @classmethod
    def every(cls, final_time: float, axes: Mapping[str, Array]) -> "Cases":
        """Each combination, with the last axis running fastest."""
        names = case_axes(axes)
        grid = np.indices([len(axes[name]) for name in names], np.int32).reshape(len(names), -1)
        positions = dict(zip(names, grid, strict=True))
        # As objects, names take eight bytes for each case.
        lean = {name: values.astype(object) if values.dtype.kind == "U" else values for name, values in axes.items()}
        columns = {name: lean[name][positions[dimension(name)]] for name in axes if dimension(name) in positions}
        return cls(final_time, columns, positions)

    @classmethod
    def listed(cls, final_time: float, /, **columns: ArrayLike) -> "Cases":
        """Outside any sweep. A single value serves every row."""
        arrays = np.broadcast_arrays(*(np.atleast_1d(values) for values in columns.values()))
        return cls(final_time, dict(zip(columns, arrays, strict=True)))

    def __len__(self) -> int:
        return len(self.alpha)

    def __getitem__(self, rows: Array | slice) -> "Cases":
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():  # a whole sweep is large
            return self
        tables = ({name: values[rows] for name, values in table.items()} for table in (self.columns, self.positions))
        return Cases(self.final_time, *tables)

    def changed(self, **columns: ArrayLike) -> "Cases":
        """The same rows, outside any sweep, with other values in some columns."""
        return Cases.listed(self.final_time, **(self.columns | columns))

    def ungraded(self) -> "Cases":
        """Return the same cases as a sweep without `grading` has them."""
        columns = {name: values for name, values in self.columns.items() if name != GRADING}
        return Cases(self.final_time, columns, self.positions)

    def variant(self, row: int) -> dict[str, Any]:
        return {name: values.item(row) for name, values in self.columns.items()}

    def variants(self) -> Iterator[dict[str, Any]]:
        return map(self.variant, range(len(self)))

    def pick(self, values: Array, *dims: str) -> Array:
        """For each case, its element of an array that runs along these axes."""
        return np.asarray(values[tuple(self.positions[dim] for dim in dims)])

    def in_order(self) -> "Cases":
        return self[np.lexsort(list(self.positions.values())[::-1])]

    @property
    def scheme(self) -> Array:
        return self.columns["scheme"]

    @property
    def alpha(self) -> Array:
        return self.columns["alpha"]

    @property
    def order(self) -> Array:
        """The highest of the equation."""
        return self.columns.get(ORDER, self.alpha)

    @property
    def grading(self) -> Array:
        return self.columns[GRADING] if GRADING in self.columns else np.ones(len(self))

    @property
    def steps(self) -> int:
        """Of a batch, whose cases all have the same. With a tolerance, its output times stand for them."""
        return int(self.columns["steps"][0])

    @property
    def tau(self) -> float:
        return self.final_time / self.steps

    def times(self, steps: Array) -> Array:
        """With a grading, a row for each case."""
        return self.times_at(steps / self.steps)

    def times_at(self, shares: Array) -> Array:
        return np.asarray(self.final_time * (shares ** self.grading[:, None] if GRADING in self.columns else shares))

    def runs(self) -> list[tuple[Scheme, slice]]:
        """Each stretch of cases with one scheme."""
        changes = (np.flatnonzero(self.scheme[1:] != self.scheme[:-1]) + 1).tolist() if len(self) > 1 else []
        edges = pairwise(sorted({0, *changes, len(self)}))
        return [(SCHEMES[self.scheme[start]], slice(start, stop)) for start, stop in edges]

    def each(self, quantity: Callable[[Scheme, Array], ArrayLike]) -> Array:
        """quantity(scheme, highest order) for every case."""
        runs = [(scheme, self.order[members]) for scheme, members in self.runs()]
        return np.concatenate([np.full(alpha.shape, quantity(scheme, alpha)) for scheme, alpha in runs])

    @cached_property
    def theta(self) -> Array:
        return self.each(lambda scheme, alpha: scheme.theta(alpha))

    @cached_property
    def second(self) -> Array:
        """1 where the equation is of order above one and has a velocity, else 0."""
        return np.asarray(self.order > 1, dtype=float)

    @cached_property
    def first_step(self) -> Array:
        return self.each(lambda scheme, alpha: scheme.first_step)

    @cached_property
    def corrected(self) -> Array:
        return self.each(lambda scheme, alpha: scheme.corrections is not None)

    @property
    def first_source_step(self) -> Array:
        """The norms of dtu and Au start at `first_step`, and that of f here."""
        return np.where((self.theta > 0) & ~self.corrected, 0, self.first_step)

    @property
    def short(self) -> Array:
        """1 where the norms of Au and f end at step N − 1, else 0."""
        return np.asarray(self.theta == 1, dtype=int)

    def alike(self, names: Collection[str]) -> tuple[Array, Array]:
        """The first row with each combination of these columns, ascending; and each case's position among those."""
        position = np.zeros(len(self), np.int32)
        if len(self) == 1 or not (keys := [values for name, values in self.columns.items() if name in names]):
            return np.zeros(1, int), position
        order, is_new = _sorted(keys)
        position[order[1:]] = np.cumsum(is_new)
        return order[np.r_[True, is_new]], position

    def distinct(self, names: Collection[str]) -> tuple["Cases", Array]:
        """The cases for which whatever uses only these names must be evaluated, and each case's position among them."""
        rows, position = self.alike(names)
        return self[rows], position


def _sorted(keys: Sequence[Array]) -> tuple[Array, Array]:
    """The rows in order, and whether each after the first differs from the one before."""
    order = np.lexsort(keys[::-1])
    return order, np.asarray(np.any([key[order[1:]] != key[order[:-1]] for key in keys], axis=0))


def rows_alike(*keys: Array) -> list[Array]:
    """The rows, in sets that agree in every key."""
    if len(keys[0]) == 1:
        return [np.zeros(1, int)]
    order, changes = _sorted(keys)
    return np.split(order, np.flatnonzero(changes) + 1) if len(order) else []
