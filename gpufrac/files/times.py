"""A list of times from a file: one row, one column, or the column of times in a table."""

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError
from gpufrac.files.loading import DataFile, Shape, vector_shaped
from gpufrac.files.names import time_columns
from gpufrac.files.reading import Reading

_EXPECTED = "one row or one column of real times, or a table with a column headed t"
_WIDEST = 1000


def times_in(file: DataFile) -> Array:
    def fit(table: Reading) -> Array | None:
        if "column" in file.options:
            values: Array | None = file.chosen_column(table)
        elif "times" in file.options and table.header:
            values = table.take([file.column(table, "times")])[:, 0]
        elif len(clocks := time_columns(table.header, sure=True)) == 1:
            values = table.take(clocks)[:, 0]
        elif table.is_table and len(table.header) > 1 and len(table.columns) > 1:
            return None
        else:
            values = vector_shaped(table.numbers())
        if values is not None and np.iscomplexobj(values):
            raise InputError("holds complex numbers; times must be real")
        return None if values is None or not values.size else values

    def admits(shape: Shape) -> bool:
        return len(shape) == 1 or (len(shape) == 2 and min(shape) <= _WIDEST)

    contents = file.contents()
    if not isinstance(contents, str) and "variable" not in file.options:
        names = list(contents)
        if len(clocks := time_columns(names, sure=True)) == 1:
            contents = {"": contents[names[clocks[0]]]}
    return file.choose(file.readings(contents, admits, _EXPECTED), fit, _EXPECTED)
