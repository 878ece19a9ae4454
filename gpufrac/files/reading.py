"""One way to understand a file's values."""

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError
from gpufrac.files.names import label_coordinates, names_both_axes, numbers_rows

Fitted = TypeVar("Fitted")  # what a caller makes of a reading


@dataclass
class Reading:
    """An array, or a table with every column of the file. A cell that is no number is an error only once it is used."""

    values: Any  # nan where a cell is no number
    header: list[str] = field(default_factory=list)  # a name for each column, or empty
    labels: frozenset[int] = frozenset()  # columns of text, dates or row numbers, and empty ones
    dates: frozenset[int] = frozenset()  # those among them that hold dates or times of day
    texts: dict[int, list[str]] = field(default_factory=dict)  # the cells of each column of labels
    faults: dict[int, tuple[int, str]] = field(default_factory=dict)  # a column's first bad line, and what is wrong
    gapped: frozenset[int] = frozenset()  # columns whose only faults are missing values
    objections: dict[int, str] = field(default_factory=dict)  # why a column may not be used without the user's word
    cautions: dict[int, str] = field(default_factory=dict)  # what the user should hear if a column is used
    doubts: list[str] = field(default_factory=list)  # why the user should hear of this reading
    guesses: int = 0  # a reading is tried only if none with fewer fits
    numbered: bool = False  # the first row is 0, 1, 2, …, which is also the header of a data frame without names
    units: list[str] = field(default_factory=list)  # the row of units below the header, if there is one
    titles: list[str] = field(default_factory=list)  # the lines above the rows, other than comments
    header_doubt: str = ""  # why the header may be a row; it may explain why the table does not fit
    lengths: list[int] = field(default_factory=list)  # of the columns, if they were separate arrays
    line_numbers: list[int] = field(default_factory=list)  # of the rows, if they come from text
    used: list[int] = field(default_factory=list, init=False)

    @property
    def is_table(self) -> bool:
        return bool(self.values.ndim == 2)

    @property
    def columns(self) -> list[int]:
        """Those that hold data."""
        return [column for column in range(self.values.shape[1]) if column not in self.labels] if self.is_table else []

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.values.shape[0], len(self.columns)) if self.labels else tuple(self.values.shape)

    def name(self, column: int) -> str:
        if self.lengths:
            return f"the array {self.header[column]}"
        return f"column {column + 1}" + (f" ({self.header[column]})" if self.header and self.header[column] else "")

    def row_name(self, row: int) -> str:
        return f"on line {self.line_numbers[row]}" if self.line_numbers else f"in row {row + 1}"

    def unit(self, column: int) -> str:
        return self.units[column] if column < len(self.units) else ""

    def take(self, columns: list[int]) -> Array:
        faults = [self.faults[column] for column in columns if column in self.faults]
        if faults:
            raise InputError(min(faults)[1])
        self.used += columns
        if hasattr(self.values, "tocsr"):
            return np.asarray(self.values[:, columns].toarray())
        return real_if_possible(self.values[:, columns])

    def numbers(self) -> Any:
        has_remarks = self.labels or self.faults or self.objections or self.cautions
        return self.take(self.columns) if has_remarks else self.values

    def guessing(self, doubt: str, **changes: Any) -> "Reading":
        return replace(self, doubts=[*self.doubts, doubt], guesses=self.guesses + 1, **changes)

    def without_row_labels(self) -> list["Reading"]:
        """This table with its first column as labels, if its header or its values suggest that."""
        if len(self.columns) < 2 or self.row_coordinates(first := self.columns[0]) is None:
            return []
        if self.header:
            name = self.header[first]
            across = self.column_coordinates(self.columns[1:])
            likely = numbers_rows(name) or names_both_axes(name) or across is not None
        else:
            likely = counts_up(self.values[:, first], starts=(0,))
        doubt = f"{self.name(first)} was taken for the labels of the rows, not for values"
        return [self.guessing(doubt, labels=self.labels | {first})] if likely else []

    def column_coordinates(self, columns: list[int]) -> Array | None:
        found = label_coordinates([self.header[column] for column in columns]) if self.header else None
        return None if found is None else np.array(found)

    def row_coordinates(self, column: int) -> Array | None:
        if column not in self.faults:
            return np.asarray(self.values[:, column].real)
        found = label_coordinates(self.texts.get(column, []))
        return None if found is None else np.array(found)

    def doubt_the_first_row(self, fits_without: bool) -> None:
        """pandas writes a 0 among fractions as 0.0, so a bare one is more likely its header."""
        if self.numbered and (fits_without or (self.values[1:].all() and np.any(self.values[1:].real % 1))):
            self.doubts.append(
                "the first line was read as values, though pandas writes such a header. If it is one, replace it "
                "with names; if not, write its 0 as 0.0"
            )

    def doubt_the_order(self) -> None:
        for column, name in enumerate(self.header):
            if numbers_rows(name) and self.used and column not in self.used:
                numbers = self.values[:, column].real
                if np.any(np.diff(numbers) < 0):
                    self.doubts.append(f"rows were taken in the file's order, not in that of {self.name(column)}")


def counts_up(column: Array, starts: tuple[int, ...] = (0, 1)) -> bool:
    return len(column) > 1 and column[0] in starts and bool(np.all(np.diff(column) == 1))


def real_if_possible(array: Array) -> Array:
    return array if np.iscomplexobj(array) and array.imag.any() else array.real
