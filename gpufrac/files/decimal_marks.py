"""Whether the points and commas in a table's numbers mark decimals, or could mark thousands."""

import re

import numpy as np

from gpufrac.errors import shown
from gpufrac.files.layout import Line, looks_numeric
from gpufrac.files.reading import Reading

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[,.]\d{3}")
COMMA_DOUBT = 'commas were read as decimal marks; add decimal = "," beside `file` to confirm it'


def check_decimal_marks(
    table: Reading, numbers: list[int], columns: list[tuple[str, ...]], separator: str | None, decimal: str | None
) -> None:
    """Finds fault with commas that cannot be decimal marks, and objects to those that need not be."""

    def cells_with(mark: str) -> dict[int, list[Line]]:
        found = {
            place: [(line, cell) for line, cell in zip(numbers, columns[place], strict=True) if mark in cell]
            for place in table.columns
        }
        found = {place: [pair for pair in cells if looks_numeric(pair[1])] for place, cells in found.items()}
        return {place: cells for place, cells in found.items() if cells}

    commas = cells_with(",")
    if not commas and decimal != ",":
        return
    points = cells_with(".")
    for place, cells in commas.items():
        line, cell = cells[0]
        if points or decimal == ".":
            message = f"mixes decimal points with commas, as in {shown(cell)} on line {line}; use only one"
            table.faults[place] = line, message
            table.gapped -= {place}
    for place, cells in points.items():
        line, cell = cells[0]
        if all(_THOUSANDS.fullmatch(other) for _, other in cells):
            message = (
                f"mixes decimal points with commas: the point of {shown(cell)} on line {line} could mark thousands"
            )
            if place not in table.faults or place in table.gapped:
                table.faults[place] = line, f"{message}; use only one of them"
                table.gapped -= {place}
    if decimal is None and separator != ";":
        if all(_THOUSANDS.fullmatch(cell) for cells in commas.values() for _, cell in cells):
            table.objections = {
                place: f"has {shown(cells[0][1])} on line {cells[0][0]}, whose comma could mark decimals or thousands; "
                'add decimal = "," beside `file`, or remove the thousands separators'
                for place, cells in commas.items()
            }
        if separator is None:
            table.doubts.append(COMMA_DOUBT)


def possible_thousands(
    table: Reading, numbers: list[int], rows: list[list[str]], separator: str | None
) -> dict[int, str]:
    """Return a caution for each column whose points, or commas, could mark thousands as well as decimals.

    That needs a reason: a number without the mark that far exceeds those with it, as 907 does beside 3.012; or points
    between semicolons, which come with decimal commas. Any number such as 0.5 in the table settles the matter.
    """
    cautions: dict[int, str] = {}
    for mark, word in ((".", "point"), (",", "comma")):
        marked = (cell for row in rows for cell in row if mark in cell and looks_numeric(cell))
        if (separator == "," and mark == ".") or not all(map(_THOUSANDS.fullmatch, marked)):
            continue
        for column in table.columns:
            is_marked = np.array([len(row) > column and mark in row[column] for row in rows])
            marked_rows = np.flatnonzero(is_marked).tolist()
            if not marked_rows or not all(_THOUSANDS.fullmatch(rows[row][column]) for row in marked_rows):
                continue
            sizes = np.nan_to_num(np.abs(table.values[:, column]))
            has_larger_whole = sizes[~is_marked].max(initial=0) > 2 * sizes[is_marked].max()
            if has_larger_whole or (separator == ";" and mark == "."):
                first = marked_rows[0]
                cautions[column] = (
                    f"the {word} of {shown(rows[first][column])} on line {numbers[first]} was read as a decimal mark, "
                    f'but could mark thousands; add decimal = "{mark}" beside `file`, or remove such separators'
                )
    return cautions
