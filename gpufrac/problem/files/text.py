"""Text as people save it: encodings, titles and headers, separators, and the spellings of a number."""

import codecs
import csv
import re
from dataclasses import dataclass

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x1a": ""})
_STARTS_WITH_LETTER = re.compile(r"""[\s,;|"'(\[]*[^\W\d_]""")
_NUMBER_AND_A_WORD = re.compile(r"\s*(\S+\s+)?[+-]?[\d.,]+(\s+\S+)?\s*")
_MISSING = re.compile(
    r"""[\s,;|"']*[+-]?(nan|inf(inity)?|#?n/?a|null|none|#[a-z/0]+[!?]|[-?])(?=$|[\s]*[,;|"'\t]| +\d)""", re.I
)
_WORD = re.compile(r"(?!nan|inf)[^\W\d_]{3}", re.I)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def decode(raw: bytes) -> str:
    """Text with plain line ends, spaces and minus signs."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:400].count(0) > len(raw[:400]) // 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"is cut short, or is not {encoding.upper()} text; save it again as UTF-8") from None
        # Some code page. Numbers are ASCII in all of them, and any other character in a number or a formula is refused.
        text = raw.decode("utf-8", errors="replace")
    if "\0" in text:
        raise InputError("is not a text file; save it as UTF-8 text")
    return re.sub("\r+\n|\r", "\n", text).translate(_LOOKALIKES)


def parse_number(text: str) -> complex:
    """Also Fortran's 1.5D+00 and MATLAB's 1+2i. Raises ValueError."""
    plain = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", text.translate(_LOOKALIKES).strip())
    if "_" in plain or (plain.startswith("(") and not plain.endswith(("j)", "i)"))):  # (2.5) may mean −2.5
        raise ValueError(text)
    try:
        return float(plain)
    except ValueError:
        return complex(re.sub(r"i(?=\)?$)", "j", re.sub(r"\s*([+-])\s*", r"\1", plain).replace("+-", "-")))


def parse_row(cells: list[str], line: int) -> Array:
    try:
        if "_" not in "".join(cells):
            return np.array(cells, dtype=float)
    except ValueError:
        pass
    numbers = []
    for cell in cells:
        try:
            numbers.append(parse_number(cell))
        except ValueError:
            found = f"{shown(cell)}, which is not a number" if cell else "an empty cell"
            raise InputError(f"has {found} on line {line}; correct it, and use no thousands separators") from None
    return np.array(numbers)


@dataclass(frozen=True)
class Reading:
    """One way to read a table."""

    values: Array  # (rows, columns)
    header: list[str]  # a name for each column, or empty
    doubt: str = ""  # why the user should hear of this reading
    objection: str = ""  # why it may not be used without the user's word


def read_table(text: str, decimal: str | None) -> list[Reading]:
    """The readings that the text allows: two where a comma could be either a separator or a decimal mark."""
    headings, lines = _split_off_headings(text)
    if not lines:
        raise InputError("holds no numbers; check that it is the right file, with numbers in the first column")
    body = "\n".join(line for _, line in lines)
    separator = next((mark for mark in ";\t|" if mark in body), None)
    if separator is not None or "," not in body:
        return [_reading(headings, lines, separator, decimal)]

    readings, errors = [], []
    for separator in [None] if decimal == "," else [","] if decimal == "." or "." in body else [",", None]:
        try:
            readings.append(_reading(headings, lines, separator, decimal))
        except InputError as error:
            errors.append(error)
    # A comma in the header shows that commas separate the values, so ragged rows are then an error.
    comma_in_header = headings and re.fullmatch(r"\S+(, ?\S+)+", headings[-1].strip())
    if not readings or (comma_in_header and errors and readings[0].doubt.startswith("commas")):
        raise errors[0]
    same = np.array_equal(readings[0].values, readings[-1].values)
    return readings[:1] if readings[0].header or same else readings


def _split_off_headings(text: str) -> tuple[list[str], list[tuple[int, str]]]:
    headings: list[str] = []
    lines: list[tuple[int, str]] = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip(' \t,;|"'):
            continue
        missing = _MISSING.match(line)
        if line.lstrip()[0] in "#%" and not missing:
            headings += [] if lines else ["#" + line.lstrip("#% ")]
        elif lines or missing or not _is_heading(line):
            lines.append((number, line if missing else line.split("#")[0]))
        else:
            headings.append(line)
    return headings, lines


def _is_heading(line: str) -> bool:
    """A damaged first row must not pass for one, or it would vanish."""
    first_cell = re.split(r"[,;|\t#]", line)[0]
    return bool(_STARTS_WITH_LETTER.match(line) or _WORD.search(first_cell) or not re.search(r"\d", line))


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip("\"'") for cell in line.split()]
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
    )
    cells = [cell.strip(" \t'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _reading(headings: list[str], lines: list[tuple[int, str]], separator: str | None, decimal: str | None) -> Reading:
    rows = [(number, _cells(line, separator)) for number, line in lines]
    header = _cells(headings[-1].removeprefix("#"), separator) if headings else []
    if len(rows) > 1 and rows[0][1] == ["", *map(str, range(len(rows[0][1]) - 1))] and rows[1][1][0]:
        header = rows.pop(0)[1]  # a data frame's numbered columns
    margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in rows)
    rows, header = [(number, cells[margin:]) for number, cells in rows], header[margin:]

    for column in reversed(range(1, len(header))):  # columns of remarks
        if all(len(cells) == len(header) and _is_remark(cells[column]) for _, cells in rows):
            for cells in (header, *(cells for _, cells in rows)):
                del cells[column]

    with_comma = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
    objection = ""
    if with_comma:
        objection = _check_decimal_commas(with_comma, rows, separator, decimal)
        rows = [(number, [cell.replace(",", ".") for cell in cells]) for number, cells in rows]
    parsed = [parse_row(cells, number) for number, cells in rows]
    for (number, _), values in zip(rows, parsed, strict=True):
        if len(values) != len(parsed[0]):
            raise InputError(
                f"has {len(values)} values on line {number} but {len(parsed[0])} on line {rows[0][0]}; "
                "it may be cut short, or mix separators"
            )
        if not np.isfinite(values).all():
            raise InputError(f"has {values[~np.isfinite(values)][0]} on line {number}; every value must be finite")
    table = np.array(parsed)
    header = header if len(header) == table.shape[1] else []
    if header and not header[0] and len(header) > 1 and np.array_equal(np.diff(table[:, 0]), np.ones(len(table) - 1)):
        table, header = table[:, 1:], header[1:]  # a data frame's row numbers
    doubt = ""
    if with_comma and separator is None and not decimal:
        doubt = 'commas were read as decimal marks; add decimal = "," beside `file` to confirm it'
    elif headings and not headings[-1].startswith("#") and _NUMBER_AND_A_WORD.fullmatch(headings[-1]):
        doubt = f"the line {shown(headings[-1])} was skipped as a title; start it with # to confirm that"
    return Reading(table, header, doubt, objection)


def _is_remark(cell: str) -> bool:
    return _STARTS_WITH_LETTER.match(cell) is not None and _MISSING.match(cell) is None


def _check_decimal_commas(
    with_comma: list[tuple[int, str]], rows: list[tuple[int, list[str]]], separator: str | None, decimal: str | None
) -> str:
    """Refuses commas that cannot be decimal marks, and returns an objection to those that need not be."""
    number, cell = with_comma[0]
    for line, odd in with_comma:
        if not re.search(r"\d,\d", odd):
            raise InputError(f"has {shown(odd)} on line {line}, which is not a number; use one kind of separator")
    if decimal == "." or any("." in other for _, cells in rows for other in cells):
        raise InputError(f"mixes decimal points with commas, as in {shown(cell)} on line {number}; use only one")
    if decimal is None and separator != ";" and all(_THOUSANDS.fullmatch(other) for _, other in with_comma):
        return (
            f"has {shown(cell)} on line {number}, whose comma could mark decimals or thousands; "
            'add decimal = "," beside `file`, or remove the thousands separators'
        )
    return ""
