"""From the text of a table to its cells: comments, titles, the header and the separators."""

import csv
import re

from gpufrac.errors import InputError
from gpufrac.files.names import (
    columns_headed,
    is_units_row,
    names_both_axes,
    names_time_or_axis,
    numbers_rows,
    time_columns,
)

ROW_NAMES = "row label"  # heads a column that has no heading in the file
Line = tuple[int, str]  # with its number in the file

_STARTS_WITH_LETTER = re.compile(r"""[\s,;|"'(\[]*[^\W\d_]""")
_ERROR_VALUE = r"#n/a|#[a-z/0]+[!?]"
_MISSING = re.compile(
    rf"""[\s,;|"']*[+-]?(nan|inf(inity)?|n/?a|null|none|{_ERROR_VALUE}|[-?])(?=$|[\s]*[,;|"'\t]| +-?\d)""", re.I
)
_WORD = re.compile(r"(?!nan|inf)[^\W\d_]{3}", re.I)
_MOST_HEADINGS = 1000  # lines in which the header of the labels is looked for
_BLANK = ' \t,;|"'
_LETTER = r"[^\W\d_eEdDij]"  # that no number holds
_CENSORED = re.compile(r"[<>≤≥].*|b?l?lo[dq]|blq|bql|bdl", re.I)  # below the limit of detection, say
_NUMBER = re.compile(r"\(?[+-]?[.,]?\d[\d.,eEdD+-]*[ij]?\)?")
_DATE_OR_TIME = re.compile(r"(\d{1,4}([-/.])\w{1,3}\2\d{1,4}|\d{4}-\d\d$|\d+:\d\d|\d\d?[ -][^\W\d_]{3,9}[ -]\d\d)")
_BEFORE_COMMENT = re.compile(rf'(?:"[^"]*"|{_ERROR_VALUE}|[^\W\d_] ?#\d|[^#])*', re.I)
_QUOTED_CELL = re.compile(r'(?:^|(?<=[,;\t]))"(?:[^"]|"")*"(?=[,;\t]|$)', re.M)


def is_word(cell: str) -> bool:
    return _STARTS_WITH_LETTER.match(cell) is not None and _MISSING.match(cell) is None


def is_gap(cell: str) -> bool:
    """How people and programs mark a value that was not measured."""
    return (
        re.fullmatch(r"|[+-]?nan|n[/.]?[ad]\.?|null|none|missing|#n/a|#nv|<na>|-+|—|[?.]", cell.strip(), re.I)
        is not None
    )


def is_label(cell: str) -> bool:
    return is_word(cell) or _DATE_OR_TIME.match(cell) is not None or cell == "{}"  # NetworkX's edge without data


def looks_numeric(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None and _DATE_OR_TIME.match(cell) is None


def split_off_headings(text: str, label: str | None = None) -> tuple[list[str], list[Line], list[Line]]:
    """Return the lines above the table, of which comments start with #; the table's lines; and all comments.

    A row that starts with a label looks like a heading. But if the header of the labels is known, rows follow it.
    """
    comments: list[Line] = []
    headings: list[Line] = []
    lines: list[Line] = []
    numbered = _numbered_lines(text)
    first_row = _first_row_below(label, numbered) if label else None
    for number, line in numbered:
        if line.strip() == '""' and (lines or headings):  # how pandas writes a gap in a single column
            line = "NaN"
        if not line.strip(_BLANK):
            continue
        missing = _MISSING.match(line) and not (headings and not lines and _is_dash_and_units(line))
        starts_table = (missing or not _is_heading(line)) if first_row is None else number >= first_row
        if line.lstrip()[0] in "#%" and not missing and not re.match(r"#[,;][A-Za-z]", line):
            comments.append((number, line.lstrip("#% ")))
            headings += [] if lines else [(number, "#" + line.lstrip("#% "))]
        elif lines or starts_table:
            lines.append((number, _without_comment(line)))
        elif re.search(r"\w", line):
            headings.append((number, line))
    lines = [line for line in lines if line[1].strip(_BLANK)]
    if first_row is None:
        _recover_rows_below_header(headings, lines)
        _recover_labelled_rows(headings, lines)
    if not lines:
        raise InputError("holds no numbers; check that it is the right file")
    return [line for _, line in headings if re.search(r"\w", line)], lines, comments


def _first_row_below(label: str, lines: list[Line]) -> int | None:
    """Return the number of the first line below the header that has that name, and below its row of units."""
    has_header = False
    for number, line in lines[:_MOST_HEADINGS]:
        if not line.strip(_BLANK):
            continue
        cells = _cells_by_any_separator(line.lstrip("#% "))
        has_numbers = any(map(looks_numeric, cells))
        if not has_numbers and len(cells) > 1 and columns_headed(cells, label):
            has_header = True
        elif has_header and line.lstrip()[0] not in "#%" and (has_numbers or not is_units_row(cells, strictly=False)):
            return number
    return None


def _cells_by_any_separator(line: str) -> list[str]:
    return split_cells(line, next((mark for mark in ";\t|," if mark in line), None))


def _numbered_lines(text: str) -> list[Line]:
    start = text.find("$Nodes\n")
    if start >= 0 and (end := text.find("$EndNodes", start)) >= 0:  # Gmsh
        text = "\n" * text.count("\n", 0, start) + text[start:end]
    if '"' not in text:
        return list(enumerate(text.split("\n"), 1))
    lines = []
    number = 1
    for line in _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\v"), text).split("\n"):  # notes of several lines
        lines.append((number, line))
        number += 1 + line.count("\v")
    return lines


def _without_comment(line: str) -> str:
    return kept[0] if "#" in line and (kept := _BEFORE_COMMENT.match(line)) else line


def _is_heading(line: str) -> bool:
    """A damaged first row must not pass for one, or it would vanish."""
    first_cell = re.split(r"[,;|\t#]", line)[0]
    starts_with_name = _STARTS_WITH_LETTER.match(line.removeprefix("1/"))
    return bool(starts_with_name or _WORD.search(first_cell) or not re.search(r"\d", line))


def _is_dash_and_units(line: str) -> bool:
    """Say whether a line that starts like a gap is a row of units, as -,mm,mm is below node,x,y."""
    cells = _cells_by_any_separator(line)
    return sum(map(bool, cells)) > 1 and is_units_row(cells, strictly=False) and not any(map(looks_numeric, cells))


def _recover_rows_below_header(headings: list[Line], lines: list[Line]) -> None:
    """Move the rows whose time is a word, such as pre-dose, to `lines`, so that they do not pass for the header."""
    plain = [line for line in headings if not line[1].startswith("#")]
    if not lines or len(plain) < 2:
        return
    separator = separators(lines[:50], None)[0]
    top = split_cells(lines[0][1], separator)
    recovered: list[Line] = []
    for number, line in reversed(plain):
        cells = split_cells(_without_comment(line), separator)
        if len(cells) != len(top) or len(cells) < 2:
            return
        if time_columns(cells):
            if not any(map(looks_numeric, cells)):
                lines[:0] = recovered[::-1]
                headings[:] = [heading for heading in headings if heading[0] < lines[0][0]]
            return
        if is_units_row(cells, strictly=True):
            continue
        if all(looks_numeric(cell) or is_gap(cell) or _CENSORED.fullmatch(cell) for cell in cells[1:]):
            recovered.append((number, _without_comment(line)))
        elif not is_units_row(cells, strictly=False):
            return


def _recover_labelled_rows(headings: list[Line], lines: list[Line]) -> None:
    """Rows that hold a label look like headings. Moves them to `lines`."""
    candidates = [line for line in headings if not line[1].startswith("#")]
    sample = lines[:50] or [line for line in candidates[-50:] if re.search(r"\d", line[1])]
    if not (sample and candidates):
        return
    separator = separators(sample, None)[0]
    rows = [split_cells(line, separator) for _, line in sample]
    first = left_margin(rows)
    numeric = {column for cells in rows for column, cell in enumerate(cells) if looks_numeric(cell)}
    labelled = any(is_label(cell) for cells in rows for cell in cells[first + 1 :])

    recovered: list[Line] = []
    corner = ""
    like_the_rest = labelled
    for number, line in reversed(candidates if numeric else []):
        cells = split_cells(_without_comment(line), separator)
        expected = [cell for column, cell in enumerate(cells) if column in numeric and column > first]
        like_a_row = any(map(looks_numeric, cells)) or (expected and not any(map(is_word, expected)))
        if len(cells) < first + 2 or not like_a_row or names_both_axes(cells[first]):
            break
        recovered.append((number, _without_comment(line)))
        corner = cells[first]
        like_the_rest = like_the_rest and not any(map(is_word, [cells[first], *expected]))
    # A header may hold numbers too, as t,0.25,0.5 does; but then numbers stand below its first cell.
    named_rows = any(len(cells) > first + 1 and not looks_numeric(cells[first]) for cells in rows)
    if recovered and (named_rows or like_the_rest) and not time_columns([corner]):
        lines[:0] = recovered[::-1]
        headings[:] = [line for line in headings if line[0] < lines[0][0]]


def separators(lines: list[Line], decimal: str | None) -> list[str | None]:
    """Two where a comma could be either a separator or a decimal mark. None stands for spaces."""
    bare = [re.sub(r'"[^"]*"', _blank_if_text, line) if '"' in line else line for _, line in lines]
    for mark in ";\t|,":
        marked = [line for line in bare if mark in line]
        # A mark in only some lines may be part of their notes.
        if len(marked) == len(bare) or not all(re.search(_LETTER, line) for line in marked):
            break
    else:
        return [None]
    if mark != ",":
        return [mark]
    never_decimal = any("." in line for line in bare) or re.search(r",\d+,", bare[0])
    return [None] if decimal == "," else [","] if decimal == "." or never_decimal else [",", None]


def _blank_if_text(quoted: re.Match[str]) -> str:
    return "text" if is_word(quoted[0]) else quoted[0]


def split_cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        if '"' not in line and "'" not in line:
            return line.split()
        return [cell.strip("\"'") for cell in re.findall(rf'"(?=[^"]*{_LETTER}|")(?:[^"\\]|\\.)*"|\S+', line)]
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
    )
    return [cell.strip(" \t'") for cell in cells]


def left_margin(rows: list[list[str]]) -> int:
    return min(next((column for column, cell in enumerate(cells) if cell), 0) for cells in rows)


def filled_width(cells: list[str]) -> int:
    return next((len(cells) - back for back, cell in enumerate(reversed(cells)) if cell), 0)


def header_of(headings: list[str], separator: str | None, rows: list[list[str]]) -> list[str]:
    """A name for each column, or for all but the notes at the ends of rows, or none."""
    if not headings:
        return []
    if headings[-1].strip().lower() in ("$nodes", "*node") or headings[-1].lower().startswith("*node,"):
        return ["node", "x", "y", "z"][: len(rows[0])] if len(rows[0]) <= 4 else []  # Gmsh and Abaqus
    header = _names(headings[-1], separator, rows)
    if len(headings) > 1 and len(above := _names(headings[-2], separator, rows)) == len(header) > 1:
        telling = names_time_or_axis(above)
        only_a_comment = headings[-2].startswith("#") and not headings[-1].startswith("#")
        if (telling or not only_a_comment) and is_units_row(header, strictly=not telling):
            return above
    if headings[-1].startswith("#") and (plain := uncommented(headings)):  # a comment may follow the header
        names = header_of(plain, separator, rows)
        if not header or (names_time_or_axis(names) and not names_time_or_axis(header)):
            return names
    return header


def units_row(headings: list[str], separator: str | None, rows: list[list[str]], header: list[str]) -> list[str]:
    """Return the unit of each column, if they stand between the header and the rows."""
    last = _names(headings[-1], separator, rows) if header and len(headings) > 1 else []
    return last if last != header and len(last) == len(header) and is_units_row(last, strictly=False) else []


def uncommented(headings: list[str]) -> list[str]:
    return [heading for heading in headings if not heading.startswith("#")]


def _names(heading: str, separator: str | None, rows: list[list[str]]) -> list[str]:
    width = max(map(filled_width, rows))
    most = max(map(len, rows))
    line = heading.removeprefix("#") or "#"
    splits = [split_cells(line, separator)]
    if separator is None and width > 1:
        # Names may have spaces and units, as in COMSOL's "Time (s)   u (K) @ t=0", or commas between them.
        splits = [[name.rstrip(",") for name in splits[0]], split_cells(line, ","), re.split(r"\s\s+|\t", line.strip())]
        splits.append(re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?(?: @ \S+)?", line))
    for names in splits:
        filled = filled_width(names)
        if width <= filled <= most:
            return names[:filled]
        if filled < width <= len(names) and sum(map(bool, names)) > 1:  # the last columns have no name
            return names[:width]
    names = splits[0]
    only_notes = len(names) < width and not any(looks_numeric(cell) for cells in rows for cell in cells[len(names) :])
    if all(filled_width(cells) == len(names) + 1 for cells in rows) and not heading.startswith("#"):
        # R gives its row names no heading, nor does pandas between spaces. But the line may also be a title.
        first = [cells[0] for cells in rows]
        counted = [str(row + (not heading.startswith(" "))) for row in range(len(rows))]
        may_be_decimals = separator == "," and len(names) == 1 and not heading.startswith('"')  # as in 1,25 and 2,5
        if all(map(is_label, first)) or (len(rows) > 1 and first == counted and not may_be_decimals):
            if not only_notes:
                return [ROW_NAMES, *names]
            # The column without a name may be the first or the last.
            if heading.startswith('"'):
                return []
            if not numbers_rows(names[0]):
                if heading.startswith(" ") and first == counted:
                    return [ROW_NAMES, *names]
                if names_time_or_axis(names):  # so it is no title
                    raise InputError("has a header that lacks its first name or its last; name every column")
                return []
    return names if only_notes else []
