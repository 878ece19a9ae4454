"""The numbers and the unit in one column of a table of measurements."""

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError
from gpufrac.files.names import plain_unit, unit_in
from gpufrac.files.reading import Reading


def numbers_in(table: Reading, column: int) -> Array:
    """Return a column of real numbers, with NaN in its gaps."""
    if column in table.faults and column not in table.gapped:
        _, fault = table.faults[column]
        raise InputError(fault.replace("correct it, and", "correct it or leave the cell empty, and"))
    table.used.append(column)
    values = table.values[:, column]
    if np.iscomplexobj(values) and np.nan_to_num(values.imag).any():
        raise InputError(f"has complex numbers in {table.name(column)}; measurements must be real")
    return np.asarray(values.real)


def unit_of(table: Reading, column: int, name: str = "") -> str:
    """Return the unit of a column, from the row of units or from what its header has beside its `name`."""
    if table.unit(column):
        return plain_unit(table.unit(column))
    header = table.header[column] if table.header else ""
    return "" if header.casefold() == name.casefold() else unit_in(header)


def check_lengths(table: Reading, columns: list[int]) -> None:
    """Refuse separate arrays that belong together, and differ in length."""
    if table.lengths and len({table.lengths[column] for column in columns}) > 1:
        sizes = ", ".join(f"{table.lengths[column]} in {table.header[column]}" for column in columns)
        raise InputError(f"needs columns of one length, and has {sizes}; write NaN for a missing value")
