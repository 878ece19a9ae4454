"""The variables of formulas that reach from a cell into its neighbours.

One formula serves all cells. Beyond the edge of the grid a variable has some arbitrary value, so a formula must choose
with `where` whatever holds at the edge.
"""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from gpufrac.arrays import Array
from gpufrac.formulas.program import Program
from gpufrac.formulas.quantities import Variant
from gpufrac.formulas.tree import OPERATIONS, Node, number, substituted, variable
from gpufrac.operators.diffusion.cells import axis_and_end
from gpufrac.operators.operator import Operator
from gpufrac.problem.cases import Cases
from gpufrac.problem.data import Data

Offset = tuple[int, ...]
"""By how many cells along each axis a neighbour lies further on."""


class Neighbour(NamedTuple):
    """A variable stands for some quantity, in the cell at an offset."""

    quantity: str
    offset: Offset


def name_of(quantity: str, offset: Offset) -> str:
    return f"{quantity} at {offset}" if any(offset) else quantity


def mask_of(side: str) -> str:
    """Return the name of the field that marks the cells beside a side."""
    return f"is at the side {side}"


class Stencil:
    """Its quantities are the unknowns, steady fields, and data on a side that are no formulas."""

    def __init__(self, operator: Operator, unknowns: Sequence[str]) -> None:
        self.shape = operator.shape
        self.unknowns = unknowns
        self.names: frozenset[str] = frozenset()  # alpha and the parameter axes, as far as its fields use them
        self._fields = dict(operator.coordinates())
        self._fields_by_variant: dict[str, Callable[[Variant], Array]] = {}
        self._side_data: dict[str, tuple[Data, str]] = {}
        self._variables: dict[str, Neighbour] = {}
        for quantity in (*unknowns, *self._fields):
            self._here(quantity)

    def _here(self, quantity: str) -> Node:
        self._variables[quantity] = Neighbour(quantity, (0,) * len(self.shape))
        return variable(quantity)

    def along(self, axis: int, values: Array) -> Array:
        return values.reshape([-1 if other == axis else 1 for other in range(len(self.shape))])

    def field(self, label: str, values: Array) -> Node:
        """Return a formula with a value for each cell. A label has a space, so that no user's name can equal it."""
        if np.all(values == values.flat[0]):
            return number(values.flat[0])
        self._fields[label] = values
        return self._here(label)

    def field_by_variant(self, label: str, values: Callable[[Variant], Array], names: frozenset[str]) -> Node:
        """Return a formula for a field that depends on those names."""
        if not names:
            return self.field(label, values({}))
        self.names |= names
        self._fields_by_variant[label] = values
        return self._here(label)

    def side_data(self, label: str, data: Data, side: str) -> Node:
        """Return a formula for data on the faces of a side. All cells in a row across that side have its value."""
        self._side_data[label] = (data, side)
        return self._here(label)

    def is_at(self, side: str) -> Node:
        """Return a formula that is 1 in the cells beside a side, and else 0."""
        axis, end = axis_and_end(side)
        mask = np.zeros(self.shape[axis])
        mask[end] = 1
        return self.field(mask_of(side), self.along(axis, mask))

    def shifted(self, tree: Node, axis: int, by: int) -> Node:
        """Return the formula whose value is that of the tree so many cells further along an axis."""
        moved = {}
        for name in tree.names & self._variables.keys():
            quantity, offset = self._variables[name]
            reach = Neighbour(quantity, (*offset[:axis], offset[axis] + by, *offset[axis + 1 :]))
            self._variables[name_of(*reach)] = reach
            moved[name] = variable(name_of(*reach))
        return substituted(tree, moved)

    # The values of the variables

    def cells(self, offset: Offset) -> Array:
        """Return for each cell the number of the one at that offset, or of the nearest one that exists."""
        places = [np.clip(np.arange(size) + by, 0, size - 1) for size, by in zip(self.shape, offset, strict=True)]
        return np.ravel(np.ravel_multi_index(np.ix_(*places), self.shape))

    def _among(self, names: Collection[str], quantities: Collection[str]) -> dict[str, Neighbour]:
        known = sorted(self._variables.keys() & names)
        return {name: self._variables[name] for name in known if self._variables[name].quantity in quantities}

    def neighbours(self, names: Collection[str]) -> dict[str, Neighbour]:
        """Return those of the names that stand for an unknown in another cell."""
        return {name: reach for name, reach in self._among(names, self.unknowns).items() if any(reach.offset)}

    def timed(self, names: Collection[str]) -> dict[str, Neighbour]:
        """Return those of the names that stand for data on a side."""
        return self._among(names, self._side_data)

    def steady(self, names: Collection[str]) -> dict[str, Neighbour]:
        """Return those of the names that stand for a steady field."""
        return self._among(names, (*self._fields, *self._fields_by_variant))

    def steady_values(self, names: Collection[str], cases: Cases) -> dict[str, Array]:
        """Return the steady fields among the names, each as (1 or cases, points)."""
        wanted = self.steady(names)
        fields = {quantity: [values] for quantity, values in self._fields.items()}
        by_variant = self._fields_by_variant.keys() & {reach.quantity for reach in wanted.values()}
        distinct, position = cases.distinct(self.names if by_variant else ())
        for variant in distinct.variants():  # Each variant is assembled once for all its fields.
            for quantity in by_variant:
                fields.setdefault(quantity, []).append(self._fields_by_variant[quantity](variant))
        values = {}
        for name, (quantity, offset) in wanted.items():
            rows = np.array([np.broadcast_to(field, self.shape).ravel() for field in fields[quantity]])
            values[name] = (rows[position] if len(rows) > 1 else rows)[:, self.cells(offset)]
        return values

    def evaluated(self, tree: Node, u: Array, times: Array, cases: Cases) -> Array:
        """Return a formula's values as (cases, times, points), from u as (cases, unknowns, times, points)."""
        columns = {name: values[:, None] for name, values in cases.columns.items()}
        variables = {name: values[..., None] for name, values in (columns | {"t": times}).items()}
        variables |= {name: values[:, None] for name, values in self.steady_values(tree.names, cases).items()}
        variables |= self.timed_values(tree.names, times, columns)
        for name, (quantity, offset) in self._among(tree.names, self.unknowns).items():
            variables[name] = u[:, self.unknowns.index(quantity)][..., self.cells(offset)]
        program = Program([tree], [], [tree.names])
        with np.errstate(all="ignore"):
            values = program.run(0, program.constants, variables, OPERATIONS)[program.results[0]]
        return np.broadcast_to(values, u[:, 0].shape)

    def timed_values(self, names: Collection[str], times: Array, variants: Variant) -> dict[str, Array]:
        """Return the side data among the names, each as (1 or cases, times, points)."""
        values = {}
        for name, (quantity, offset) in self.timed(names).items():
            data, side = self._side_data[quantity]
            axis, _ = axis_and_end(side)
            on_faces = data.unchecked(times, variants)
            leading = on_faces.shape[:-1]
            on_side = on_faces.reshape(*leading, *self.shape[:axis], 1, *self.shape[axis + 1 :])
            in_cells = np.broadcast_to(on_side, leading + self.shape).reshape(*leading, -1)
            values[name] = in_cells[..., self.cells(offset)]
        return values
