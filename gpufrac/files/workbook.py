"""Excel workbooks. A sheet becomes text, so that it is read as its CSV export would be."""

import re
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from gpufrac.errors import InputError, notice
from gpufrac.files.layout import looks_numeric
from gpufrac.files.limits import MAX_CELLS, check_unpacked
from gpufrac.files.text import UNCALCULATED, decode
from gpufrac.files.variables import Variable, Variables


def sheets(path: Path, unpacked_bytes: int) -> Variables:
    """Those that hold numbers. Each is read as lines of cells between tabs."""
    check_unpacked(unpacked_bytes, path.stat().st_size)
    with _opened(path, formulas=True) as book:
        names = [sheet.title for sheet in book.worksheets if any(_holds_numbers(row) for row in _rows(sheet))]
    return {name: Variable(partial(_sheet_text, path, name), None, is_sheet=True) for name in names}


@contextmanager
def _opened(path: Path, formulas: bool) -> Iterator[Any]:
    from openpyxl import load_workbook

    # Given a path, openpyxl would insist on its ending. It warns of styles and extensions that it drops.
    with (
        path.open("rb") as stream,
        warnings.catch_warnings(action="ignore"),
        closing(load_workbook(stream, read_only=True, data_only=not formulas, keep_links=False)) as book,
    ):
        yield book


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # the size that a sheet declares may be too small, or vast
    cells = 0
    for row in sheet.iter_rows():
        cells += len(row) + 1
        if cells > MAX_CELLS:
            raise InputError(f"has more than {MAX_CELLS:,} cells in the sheet {sheet.title}; save it as CSV")
        yield row


def _holds_numbers(row: Any) -> bool:
    """Also formulas, and numbers stored as text."""
    return any(cell.data_type == "f" or (cell.value is not None and looks_numeric(str(cell.value))) for cell in row)


def _hidden_places(sheet: Any) -> tuple[set[int], list[tuple[int, int]]]:
    """Return the rows that are hidden or filtered out, and the hidden ranges of columns, all counted from 1.

    A sheet that openpyxl reads as a stream does not tell them, so they come from its XML.
    """
    from openpyxl.xml.functions import iterparse

    rows = set()
    columns = []
    row = 0
    with sheet._get_source() as source:
        for _, element in iterparse(source):
            tag = element.tag.rpartition("}")[2]
            is_hidden = element.get("hidden") in ("1", "true") or element.get("ht") == "0"
            if tag == "col" and is_hidden:
                columns.append((int(element.get("min")), int(element.get("max"))))
            elif tag == "row":
                row = int(float(element.get("r", row + 1)))
                if is_hidden:
                    rows.add(row)
                element.clear()
    return rows, columns


def _sheet_text(path: Path, name: str) -> str:
    lines = []
    results = set()
    left_out = []  # what the author may have meant to leave out
    with _opened(path, formulas=False) as stored, _opened(path, formulas=True) as written:
        for row, sources in zip(_rows(stored[name]), _rows(written[name]), strict=True):
            cells = []
            for cell, source in zip(row, sources, strict=True):
                is_formula = source.data_type == "f"
                if is_formula:
                    results.add(cell.value)
                # A formula whose result is the empty string has the type "str".
                uncalculated = is_formula and cell.value is None and cell.data_type != "str"
                cells.append(UNCALCULATED if uncalculated else _cell_text(cell.value))
            lines.append(cells)
            struck = (cell for cell in row if cell.value is not None and cell.font and cell.font.strike)
            left_out += [f"the struck-out cell {cell.coordinate}" for cell in struck]
        hidden_rows, hidden_columns = _hidden_places(stored[name])
        if stored[name].sheet_state != "visible":
            left_out.insert(0, "the whole sheet, which is hidden,")
    left_out += [f"the hidden row {row}" for row, cells in enumerate(lines, 1) if row in hidden_rows and any(cells)]
    for first, last in hidden_columns:
        if any(any(cells[first - 1 : last]) for cells in lines):
            left_out.append(f"the hidden column {first}")
    if left_out:
        more = f", and {len(left_out) - 3:,} more," if len(left_out) > 3 else ""
        notice(
            f"in the sheet {name} of {path}, {' and '.join(left_out[:3])}{more} counted like the rest; delete what "
            "should be left out"
        )
    if results == {0}:
        notice(
            f"every formula in the sheet {name} of {path} has the stored result 0, as when none was ever calculated; "
            "if that is wrong, recalculate it in a spreadsheet program and save it"
        )
    width = max(map(len, lines))
    if width * len(lines) > MAX_CELLS:
        raise InputError(f"has more than {MAX_CELLS:,} cells in the sheet {name}; save it as CSV")
    return decode("\n".join("\t".join(cells) + "\t" * (width - len(cells)) for cells in lines).encode())


def _cell_text(value: Any) -> str:
    if isinstance(value, str):
        text = re.sub(r'[\s"]+', " ", value).strip()
        return f'"{text}"' if "#" in text and not text.startswith("# ") else text
    return "" if value is None else str(value)
