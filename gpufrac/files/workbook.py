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
    return {name: Variable(partial(_sheet_text, path, name), None) for name in names}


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


def _sheet_text(path: Path, name: str) -> str:
    lines, results = [], set()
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
