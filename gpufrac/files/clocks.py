"""The columns of times in a table of measurements, here called clocks, and which measured column goes by which."""

import re
from collections.abc import Sequence

from gpufrac.errors import InputError
from gpufrac.files.names import is_function_of_time, numbers_rows, time_columns, without_units
from gpufrac.files.reading import Reading
from gpufrac.files.roles import Role, named, replicate_number

_TIME_AND_LABEL = re.compile(r"(?:(?i:times?)|t)[\W_]*(\w.*?)\W*")
_LABEL_AND_TIME = re.compile(r"(.+?)[\W_]*(?i:times?)")
_MENTIONS_TIME = re.compile(r"^t(?![a-z])|(?i:time)")


def _labels(header: str) -> set[str]:
    """Return what a header of times may have beside that word: c for t_c or "c time (h)", and 2 for t2.

    A unit in brackets is no label, so "t (°C)" has none.
    """
    forms = [form for form in without_units(header) if not re.search(r"[(\[]", form)]
    matches = (pattern.fullmatch(form) for form in forms for pattern in (_TIME_AND_LABEL, _LABEL_AND_TIME))
    return {match[1] for match in matches if match}


def _is_labelled(header: str, names: Sequence[str]) -> bool:
    """Say whether a header of times has a number, or one of those names."""
    labels = _labels(header)
    if any(label.isdigit() for label in labels):
        return True
    return any(name.startswith(label) and label in without_units(name) for label in labels for name in names)


def clocks_by_name(headers: Sequence[str], targets: Sequence[str]) -> list[int]:
    """Return the columns whose headers say that they hold times. A function of time counts only if no other does."""
    names = [header if set(without_units(header)).isdisjoint(targets) else "" for header in headers]
    plain = ["" if is_function_of_time(name) else name for name in names]
    found = set(time_columns(plain))
    for column, name in enumerate(plain):
        if _is_labelled(name, [*targets, *headers]) or time_columns([name], sure=True):
            found.add(column)
    return sorted(found) or time_columns(names)


def find_clocks(table: Reading, targets: Sequence[str], chosen: Sequence[int]) -> list[int]:
    """Return the clocks of a table whose user has named none. The `chosen` columns are measured ones."""
    headers = ["" if column in chosen else header for column, header in enumerate(table.header)]
    clocks = clocks_by_name(headers, targets)
    clocks = [column for column in clocks if column not in table.labels] or clocks
    if table.dates and not clocks:
        return [min(table.dates)]
    columns = [column for column in table.columns if not (headers and numbers_rows(table.header[column]))]
    if clocks and (not columns or columns[0] in clocks or not _may_be_clock(headers[columns[0]])):
        return clocks

    # The first column is a guess, and so are the later ones that are headed in its way, as in day,c,day,d.
    if not columns or (headers and named(table.header[columns[0]], targets)):
        raise InputError("has no column of times; head one t or time")
    first, *others = columns
    alike = [column for column in others if headers and _are_alike(headers[first], headers[column])]
    return sorted({first, *alike, *clocks})


def _may_be_clock(header: str) -> bool:
    return _MENTIONS_TIME.search(header) is not None and not is_function_of_time(header)


def _are_alike(header: str, other: str) -> bool:
    if _may_be_clock(header) and _may_be_clock(other):
        return True
    word, other_word = (re.split(r"[\W\d_]", name)[0] for name in (header, other))  # as in "day 1", or T_C and T_D
    return bool(word) and word == other_word


def _nearest_clocks(column: int, clocks: Sequence[int], measured: Sequence[int]) -> list[int]:
    """Return the adjacent clocks that are nearest on its left; or on its right, where the table puts values first."""
    has_values_first = clocks[0] > min(measured) and clocks[-1] > max(measured)
    on_left = [clock for clock in reversed(clocks) if clock < column]
    on_right = [clock for clock in clocks if clock > column]
    nearest = on_right if has_values_first or not on_left else on_left
    # Clocks are adjacent for as long as each is one column further than the one before.
    return sorted(clock for place, clock in enumerate(nearest) if abs(clock - nearest[0]) == place)


def clock_of(table: Reading, role: Role, clocks: Sequence[int], measured: Sequence[int], is_alone: bool) -> int:
    """Return the clock of a column: the one that is named after it, or else the nearest.

    If the column `is_alone` in the fit, a plain `time` beside it comes first, since t_c might be a temperature.
    """
    if len(clocks) == 1:
        return clocks[0]
    header = table.header[role.column]
    namesakes = [clock for clock in clocks if _labels(table.header[clock]) & {role.name, *without_units(header)}]
    nearest = _nearest_clocks(role.column, clocks, measured)
    plain = [clock for clock in nearest if not _is_labelled(table.header[clock], table.header)]
    numbered = [clock for clock in nearest if str(replicate_number(header)) in _labels(table.header[clock])]
    if namesakes and not (plain and is_alone):
        clock = _nearest_clocks(role.column, namesakes, measured)[0]
        is_doubtful = bool(plain)
    elif len(numbered) == 1:
        clock = numbered[0]
        is_doubtful = False
    else:
        plainest = time_columns([table.header[clock] for clock in nearest])
        clock = nearest[plainest[0] if plainest else 0]
        is_doubtful = bool(namesakes) or len(nearest) > 1 or clock > role.column
    if is_doubtful:
        table.doubts.append(f"for {role.name}, times were taken from {table.name(clock)}; `times` chooses another")
    return clock


def doubt_clocks(table: Reading, clocks: dict[int, int], targets: Sequence[str], are_guesses: bool) -> None:
    """Say why the clock of each measured column could be the wrong one, or could hold something other than times."""
    if not table.header:
        return
    named_as_times = clocks_by_name(table.header, targets)
    rivals = {clock: _rivals(table, clock) for clock in set(clocks.values())}
    for column, clock in clocks.items():
        if is_function_of_time(f"{table.header[clock]} ({table.unit(clock)})"):
            table.doubts.append(
                f"{table.name(clock)} was taken for plain times, although it is headed like a function of time; "
                "if it is one, convert it back"
            )
        elif are_guesses and clock not in named_as_times:
            table.doubts.append(f"{table.name(clock)} was taken for the times; head it t to confirm that")
        for rival in rivals[clock]:
            if rival < column:
                table.doubts.append(
                    f"{table.name(column)} was taken at the times of {table.name(clock)}, not of {table.name(rival)}; "
                    "`times` may list one for each column"
                )


def _rivals(table: Reading, clock: int) -> list[int]:
    """Return the unused columns that look like times, and stand beyond the first values on the right of a clock."""
    rivals = []
    has_passed_values = False
    for other in range(clock + 1, len(table.header)):
        header = table.header[other]
        if not (_MENTIONS_TIME.search(header) or _are_alike(table.header[clock], header)):
            has_passed_values = True
        elif has_passed_values and other not in table.labels and other not in table.used:
            rivals.append(other)
    return rivals
