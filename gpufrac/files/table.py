"""From the cells of a table to its readings."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.files import layout
from gpufrac.files.decimal_marks import COMMA_DOUBT, check_decimal_marks, possible_thousands
from gpufrac.files.layout import Line, filled_width, is_label, is_word, looks_numeric
from gpufrac.files.limits import check_size
from gpufrac.files.names import columns_headed, names_time_or_axis, numbers_rows
from gpufrac.files.reading import Reading
from gpufrac.files.text import not_a_number, parse_number, plain_floats

_NUMBER_AND_A_WORD = re.compile(r"\s*(\S+\s+)?[+-]?[\d.,]+(\s+\S+)?\s*")
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")
_SUMMARY = re.compile(r'[\s,;"]*((grand )?totals?|sum|mean|average)\b', re.I)
_HOLDS_TEXT = re.compile(r"[^\d\s.eE+-]|[-.]\d\d[-.]")
_NETWORKX_EDGE = re.compile(r"^(\d+ \d+) \{'weight': (?:np\.\w+\()?([^\s(),}]+)\)?\}$", re.M)


def read_table(text: str, decimal: str | None, separator: str | None = None, label: str | None = None) -> list[Reading]:
    """Return the readings that the text allows. Those that take a row or a column for labels count as guesses.

    A column that is headed `label` holds labels, whatever they look like, so its cells are kept as text.
    """
    text, weighted_edges = _NETWORKX_EDGE.subn(r"\1 \2", text)
    headings, lines, comments = layout.split_off_headings(text, label)
    headings += ["source target weight"] if weighted_edges else []
    separators = [separator] if separator else layout.separators(lines, decimal)
    # A comma in the header shows that commas separate the values.
    headers = headings[-1:] + layout.uncommented(headings)[-1:]
    if len(separators) > 1 and any(_has_separating_commas(header, lines) for header in headers):
        separators = [","]
    choices = []
    errors = []
    for mark in separators:
        try:
            choices.append(_readings(headings, lines, comments, mark, decimal, label))
        except InputError as error:
            errors.append(error)
    if not choices:
        raise errors[0]
    if len(choices) > 1:
        by_commas, by_spaces = (_bad_cells(choice[-1]) for choice in choices)
        same = np.array_equal(choices[0][0].values, choices[1][0].values, equal_nan=True)
        if by_commas > by_spaces:
            del choices[0]
        elif by_spaces > 0 or same or choices[0][0].header:
            del choices[1]
    elif errors and separators[0] == "," and COMMA_DOUBT in choices[0][0].doubts and choices[0][-1].faults:
        raise errors[0]
    return [reading for choice in choices for one in choice for reading in (one, *one.without_row_labels())]


def _has_separating_commas(header: str, lines: list[Line]) -> bool:
    if re.fullmatch(r"\S+(, ?\S+)+", header.strip()):
        return True
    names = layout.split_cells(header, ",")  # which may hold spaces, as Time (h) does
    cells = layout.split_cells(lines[-1][1], ",")
    return len(names) == len(cells) > 1 and names_time_or_axis(names) and all(map(looks_numeric, cells))


def _bad_cells(reading: Reading) -> float:
    faulty = [column for column in reading.columns if column in reading.faults]
    return max(len(faulty), np.isnan(reading.values[:, faulty]).sum()) if reading.columns else np.inf


def _readings(
    headings: list[str],
    lines: list[Line],
    comments: list[Line],
    separator: str | None,
    decimal: str | None,
    label: str | None,
) -> list[Reading]:
    """The table, and then the same with its first row as a header, if that row could be one."""
    numbers = [number for number, _ in lines]
    rows = [layout.split_cells(line, separator) for _, line in lines]
    quoted_rows = all(re.match(r'"[^"]*"[ ,;\t]+[^" ]', line) for _, line in lines[1:])  # as R writes row names
    doubts = _check_comments(comments, rows, separator) + ([] if separator else _check_gaps(lines, rows))
    if headings and not headings[-1].startswith("#") and _NUMBER_AND_A_WORD.fullmatch(headings[-1]):
        doubts.append(f"the line {shown(headings[-1])} was skipped as a title; start it with # to confirm that")
    indented = [line.startswith(" ") for _, line in lines]
    lacks_corner = (quoted_rows and lines[0][1].endswith('"')) or (indented[0] and not any(indented[1:]))
    if len(rows) > 1 and lacks_corner and len(rows[0]) == len(rows[1]) - 1:
        rows[0].insert(0, "")
    elif _counts_the_rest(rows):
        if not headings or headings[-1].strip() != "$Nodes":
            doubts.append(f"line {numbers[0]} was taken for the size of the table below it")
        del rows[0], numbers[0]

    summary = _SUMMARY.match(lines[-1][1])
    is_group = label is not None and any(cells[:1] == rows[-1][:1] for cells in rows[:-1])  # that is called "total"
    if len(rows) > 2 and summary and not _SUMMARY.match(lines[-2][1]) and not is_group:
        doubts.append(f"line {numbers[-1]}, labelled {shown(summary[1])}, was skipped")
        del rows[-1], numbers[-1]

    header_doubt = ""

    def reading(first: int, header: list[str]) -> Reading:
        table = _parsed(numbers[first:], rows[first:], header, separator, decimal, label)
        table.doubts += doubts
        table.header_doubt = header_doubt
        table.titles = layout.uncommented(headings)
        table.units = layout.units_row(headings, separator, rows, header)
        if decimal is None:
            table.cautions = possible_thousands(table, numbers[first:], rows[first:], separator)
        return _without_row_numbers(table, quoted_rows and len(rows) > 1)

    header = layout.header_of(headings, separator, rows)
    if quoted_rows and header[:1] in ([], [layout.ROW_NAMES]) and headings and headings[-1].startswith('"'):
        names = ["", *layout.split_cells(headings[-1], separator)]
        header = names if all(len(names) == len(cells) for cells in rows) else []
    elif header[:1] == [layout.ROW_NAMES] and (numbers_rows(header[1]) or is_label(rows[0][len(header) - 1])):
        doubts.append("the header is one name short, and was taken to lack the first; add the missing name")
    if header and (unnamed := max(map(filled_width, rows)) - len(header)) > 0:
        doubts.append("the header is short of names, and was taken to lack the last; add the missing names")
        header = header + [""] * unnamed
    if any(map(looks_numeric, header[1:])) and layout.header_of(headings[:-1], separator, rows):
        header_doubt = f"the line {shown(headings[-1])} was taken for the header; start it with # to confirm that"
        doubts.append(header_doubt)
    margin = layout.left_margin(rows)
    top = rows[0][: filled_width(rows[0])]
    corner, *labels = top[margin:] or [""]
    if len(rows) > 1 and not corner and labels == _counted(len(labels)) and len(top) >= max(map(filled_width, rows)):
        return [reading(1, top)]  # a data frame with its row and column numbers
    plain = reading(0, header)
    if header or len(rows) < 2 or len(top) != plain.values.shape[1]:
        return [plain]
    doubt = f"line {numbers[0]} was taken for the labels of the columns, not for values"
    plain.numbered = [corner, *labels] == _counted(len(labels) + 1)
    if plain.numbered or _counts_beside_names(top[margin:]):
        return [plain, reading(1, top).guessing(doubt)]
    if corner.lower() in ("", "nan") and labels:
        plain.doubts.append(f"line {numbers[0]} was read as values, not as labels; if it is a header, fill its gap")
        return [plain, reading(1, [*top[:margin], "", *labels]).guessing(doubt)]
    edges = plain.values[0, margin + 1 :].real, plain.values[1:, margin].real
    if plain.values[0, margin] == 0 and all(map(_is_monotonic, edges)):  # MATLAB's [0 y; x U]
        return [plain, *reading(1, [*top[:margin], "", *labels]).guessing(doubt).without_row_labels()]
    return [plain]


def _numeric_places(cells: list[str]) -> set[int]:
    return {place for place, cell in enumerate(cells) if looks_numeric(cell)}


def _check_comments(comments: list[Line], rows: list[list[str]], separator: str | None) -> list[str]:
    """A row's label may start with # or %, and may then have any number of words."""
    places = _numeric_places(rows[-1])
    for number, comment in comments if places else []:
        cells = layout.split_cells(comment or "#", separator)
        found = _numeric_places(cells)
        if (places <= found and len(cells) <= len(rows[-1])) if 0 in places else len(found) >= len(places):
            return [f"line {number} looks like a row, but was skipped as a comment; if it is one, remove its # or %"]
    return []


def _check_gaps(lines: list[Line], rows: list[list[str]]) -> list[str]:
    """Between spaces, a gap draws the later cells to the left. It shows where a note lands among numbers."""
    notes = [
        (number, line, cell, place)
        for (number, line), cells in zip(lines, rows, strict=True)
        if _HOLDS_TEXT.search(line)
        for place, cell in enumerate(cells)
        if place and is_label(cell) and looks_numeric(cells[place - 1])
    ]
    counts = {
        place: sum(len(cells) > place and looks_numeric(cells[place]) for cells in rows)
        for place in {place for *_, place in notes}
    }
    doubts = []
    for number, line, cell, place in (note for note in notes if counts[note[-1]]):
        found = f"{shown(cell)} among the numbers of column {place + 1} on line {number}"
        if 2 * counts[place] >= len(rows) and re.search(r"^ |  ", line.partition(cell)[0]):
            raise InputError(f"has {found}, so a cell may be missing before it; write NaN for every missing value")
        doubts.append(f"{found} was taken to be in its place; if a cell is missing before it, write NaN there")
    return doubts[:1]


def _counted(count: int) -> list[str]:
    return [str(number) for number in range(count)]


def _counts_beside_names(cells: list[str]) -> bool:
    """As in 0 1 side, or 1 2 side."""
    counters = [cell for cell in cells if not is_word(cell)]
    return 0 < len(counters) < len(cells) and counters in (_counted(len(counters)), _counted(len(counters) + 1)[1:])


def _is_monotonic(values: Array) -> bool:
    return len(values) > 1 and bool(np.all(np.diff(values) > 0) or np.all(np.diff(values) < 0))


def _counts_the_rest(rows: list[list[str]]) -> bool:
    """Whether the first row is narrower than the others and gives their number."""
    top = rows[0][: filled_width(rows[0])]
    narrower = len(rows) > 2 and len(rows[0]) < min(map(filled_width, rows[1:]))
    return narrower and all(cell.isdigit() for cell in top) and str(len(rows) - 1) in top


def _without_row_numbers(table: Reading, quoted: bool) -> Reading:
    if len(table.columns) < 2:
        return table
    first = table.columns[0]
    unnamed = table.header[first] in ("", "Unnamed: 0") if table.header else quoted
    if unnamed and np.all(np.diff(table.values[:, first]) == 1) and first not in table.faults:
        return replace(table, labels=table.labels | {first})
    return table


def _parsed(
    numbers: list[int],
    rows: list[list[str]],
    header: list[str],
    separator: str | None,
    decimal: str | None,
    label: str | None,
) -> Reading:
    width = max(len(header), *map(filled_width, rows))
    check_size((len(rows), width))
    doubts = _check_lengths(numbers, rows, bool(header and separator))
    if separator == ",":
        doubts += _check_split_numbers(numbers, rows, filled_width(header))
    cells = [row if len(row) == width else (row + [""] * width)[:width] for row in rows]
    texts = {place: [row[place] for row in cells] for place in (columns_headed(header, label) if label else ())}
    reading = partial(Reading, header=header, doubts=doubts, texts=texts, labels=frozenset(texts), line_numbers=numbers)
    try:
        table = reading(np.array(cells, dtype=float))
        if np.isfinite(table.values).all() and decimal != "," and not any("_" in "".join(row) for row in cells):
            return table
    except ValueError:
        pass

    columns = list(zip(*cells, strict=True))
    table = reading(np.column_stack([_column_values(column) for column in columns]))
    for place, column in enumerate(columns):
        bad = np.flatnonzero(~np.isfinite(table.values[:, place]))
        if len(bad):
            row = next((row for row in bad.tolist() if not layout.is_gap(column[row])), int(bad[0]))
            cell = column[row]
            if layout.is_gap(cell) and (separator or all(len(rows[one]) > place for one in bad)):
                table.gapped |= {place}
            message = not_a_number(cell, f"on line {numbers[row]}")
            if place >= len(rows[row]):
                longest = max(range(len(rows)), key=lambda other: len(rows[other]))
                message = _ragged(numbers, rows, row, longest)
            elif re.fullmatch(r"[+-]?(nan|inf(inity)?)", cell, re.I) or np.isinf(table.values[row, place]):
                message = f"has {table.values[row, place].real} on line {numbers[row]}; every value must be finite"
            table.faults[place] = numbers[row], message
            table.values[bad, place] = np.nan
            if len(bad) == len(column):
                table.texts[place] = list(column)
            if len(bad) == len(column) and _skip_as_labels(table, place, column):
                table.labels |= {place}
            elif place == 0 and 0 not in table.labels and list(bad) == [len(column) - 1] and is_word(cell):
                table.doubts.append(f"line {numbers[row]}, labelled {shown(cell)}, was read as data like those above")
    check_decimal_marks(table, numbers, columns, separator, decimal)
    return table


def _ragged(numbers: list[int], rows: list[list[str]], *pair: int) -> str:
    earlier, later = sorted(pair)
    return (
        f"has {filled_width(rows[later])} values on line {numbers[later]} but {filled_width(rows[earlier])} on line "
        f"{numbers[earlier]}; it may be cut short, or mix separators"
    )


def _check_lengths(numbers: list[int], rows: list[list[str]], has_header: bool) -> list[str]:
    """In rows of unequal length, numbers could slip into the wrong column; only notes may stick out."""
    shortest = min(range(len(rows)), key=lambda row: len(rows[row]))
    length = len(rows[shortest])
    surplus = ((row, cell) for row, cells in enumerate(rows) for cell in cells[length:])
    longer = next((row for row, cell in surplus if looks_numeric(cell) or cell.lower() in ("nan", "na")), None)
    if longer is None:
        return []
    if not has_header:
        raise InputError(_ragged(numbers, rows, shortest, longer))
    return [f"line {numbers[shortest]} is short, and was taken to lack its last cells"]


def _check_split_numbers(numbers: list[int], rows: list[list[str]], names: int) -> list[str]:
    """The comma of 1,200 lengthens its row, and may push a number into a column that has none."""
    length = max(names, min(map(len, rows)))
    longer = [row for row, cells in enumerate(rows) if len(cells) > length]
    places = {place for cells in rows if len(cells) <= length for place in _numeric_places(cells)} if longer else set()
    for row in longer:
        if places and max(_numeric_places(rows[row]), default=0) > max(places):
            raise InputError(f"has a cell too many on line {numbers[row]}; remove it, and use no thousands separators")
    return [
        f"line {numbers[row]} is longer than others, and each of its commas was read as a separator"
        for row in longer
        if re.search(r"(^|,)-?\d{1,3},\d{3}\b", ",".join(rows[row]))
    ][:1]


def _column_values(cells: tuple[str, ...]) -> Array:
    def value(cell: str) -> complex:
        try:
            return np.nan if cell[:1].isalpha() else parse_number(_DECIMAL_COMMA.sub(".", cell))
        except ValueError:
            return np.nan

    plain = plain_floats(cells)
    return np.array([value(cell) for cell in cells]) if plain is None else plain


def _skip_as_labels(table: Reading, place: int, cells: tuple[str, ...]) -> bool:
    """For a column without one number. Missing values and damaged numbers, such as 1.5K, are no labels."""
    name = table.header[place] if table.header else ""
    if not any(cells):
        if name:
            table.doubts.append(f"{table.name(place)} is empty and was skipped")
        return bool(table.header) or table.labels >= set(range(place))
    label = next(filter(is_label, cells), None)
    if label is None or not (table.header or len(cells) > 1 or table.labels >= set(range(place))):
        return False
    if not is_word(label):
        table.dates |= {place}
    if not table.header:
        table.doubts.append(f"{table.name(place)} holds text, such as {shown(label)}, and was skipped")
    return True
