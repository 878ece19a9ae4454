"""The coordinates among the columns of a list of nodes."""

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError
from gpufrac.files.layout import ROW_NAMES
from gpufrac.files.names import AXES, axis_columns, numbers_rows
from gpufrac.files.reading import Reading, counts_up


def coordinates(table: Reading) -> Array:
    """The columns named after the axes, in their order; or else all but that of the node numbers."""
    named: list[int] = []
    for axis in AXES:
        found = axis_columns(table.header, axis)
        if len(found) > 1:  # R heads its row numbers X when it reads them back
            found = [column for column in found if not counts_up(table.values[:, column])] or found
        if not found:
            break
        if len(found) > 1:
            table.doubts.append(f"{axis} was taken from {table.name(found[0])}, not from {table.name(found[1])}")
        named.append(found[0])
    if len(named) == 1 and (skipped := axis_columns(table.header, "z")):
        table.doubts.append(f"{table.name(skipped[0])} was skipped, since none is headed y; to use it, head it y")
    if named:
        return table.take(named)
    if len(table.columns) < 2:
        return np.asarray(table.numbers())
    if table.header and (stray := [axis for axis in AXES if axis_columns(table.header, axis)]):
        table.doubts.append(f"no column is headed x, so they were taken in order, although one is headed {stray[0]}")

    first, *others = table.columns
    numbers = table.values[:, first]
    name = table.header[first] if table.header else None
    counts = counts_up(np.sort(numbers))
    numbering = name is not None and numbers_rows(name) and (not name or np.all(numbers == np.round(numbers)))
    either = (name or "").lower() in ("i", "n", "row")  # these also head the places on a lattice
    on_lattice = len(np.unique(numbers)) < len(numbers) or not np.any(table.values[:, others].real % 1)
    if numbering and not (either and on_lattice):
        if name == ROW_NAMES:
            table.doubts.append("the header is one name short, so column 1 was taken for node numbers")
        elif either:
            table.doubts.append(f"{table.name(first)} was taken for node numbers")
        return table.take(others)
    if counts and len(others) == len(AXES) and len(numbers) > len(AXES):
        if not counts_up(numbers):
            raise InputError(f"has node numbers out of order in {table.name(first)}; sort its rows")
        table.doubts.append(f"{table.name(first)} was taken for node numbers")
        return table.take(others)
    if (counts or numbering) and len(others) < len(AXES):
        table.doubts.append(
            f'{table.name(first)} was taken for x, although it could number the nodes; add a header, "x y" or "node x"'
            " say, to settle it"
        )
    return np.asarray(table.numbers())
