"""What the names in a header say about their columns."""

import re
from collections.abc import Sequence

AXES = "xyz"
_LONGEST_UNIT = 40  # characters, so that a label fits its axis
_TIME_UNIT = r"(?:[mµμun]?s|secs?|seconds?|min|mins|minutes?|h|hrs?|hours?|d|days?|yrs?|years?)"
_LENGTH_UNIT = r"(?:[kcmµμun]?m|in|ft|met(?:er|re)s?)"
_COORDINATE = r"(?:coord(?:inate)?s?|pos(?:ition)?s?|loc(?:ation)?s?|nodes?|points?)"
_SHORT_UNIT = rf"(?:[kMGmµμunp]?(?:g|[lL]|mol|M|Pa|N|V|W)|%|pct|percent|pp[mb]|{_TIME_UNIT}|{_LENGTH_UNIT})"
_UNIT = re.compile(
    rf"[\[(].*[\])]|-|%|[KVA]|(?:°|deg ?)?[CF]|[kM]?(?:W|Pa|N|J|g)|\w+/\w+\S*|{_TIME_UNIT}|{_LENGTH_UNIT}"
    rf"|—|--+|[mµμunp]M|pp[mb]|a\.u\.?|(?:log|ln|sqrt|√) ?\(?{_TIME_UNIT}\)?|{_TIME_UNIT}\^\S+"
)


def _words(name: str) -> str:
    """Time (s), time_s, time.s. and TimeS all become "time s"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def _first_found(*tests: list[bool]) -> list[int]:
    """The columns that pass the first test that any passes."""
    return next(([column for column, passes in enumerate(test) if passes] for test in tests if any(test)), [])


def time_columns(names: list[str], sure: bool = False) -> list[int]:
    """T is more likely a temperature, as are T_s and t_wall."""
    words = [_words(name) for name in names]
    spelt = [bool(re.fullmatch(rf"(elapsed )?times? ?(in )?{_TIME_UNIT}?", word)) for word in words]
    tests = [
        [is_time or name == "t" for name, is_time in zip(names, spelt, strict=True)],
        [bool(re.fullmatch(rf"(t[\W_]+|T ?[(\[]){_TIME_UNIT}[\W_]?", name)) for name in names],
        [bool(re.match(r"(t|(?i:times?))\b", name)) for name in names],
        [bool(re.search(rf"\btime( {_TIME_UNIT})?$", word)) for word in words],
    ]
    return _first_found(*tests[: 2 if sure else None])


def is_function_of_time(name: str) -> bool:
    """Say whether a header of times speaks of a root, a power, a logarithm, a ratio or a shift of them."""
    has_function = re.search(r"\b(log\d*|ln|lg|sqrt|root|inverse|reciprocal|squared?)(\b|t)", _words(name))
    has_power = re.search(r"[\^√²³½⁰⁻]|\*\*|0[.,]5|1 ?/", name)
    has_other_time = re.search(r"\b(t|time) ?[-+/] ?(t|τ)", name, re.I)
    return bool(has_function or has_power or has_other_time)


def before_unit(name: str) -> str:
    """Return a name without a unit that is set off from it: c (mg/L), c [mg/L], c / mg L-1 and c in mg/L give c."""
    return re.split(r" ?[(\[/,]| in ", name)[0].strip() or name


def without_units(name: str) -> list[str]:
    """Return the name and what it may stand for, by `before_unit` and as c_mg_L stands for c."""
    bare = before_unit(name)
    return list(dict.fromkeys([name, bare, re.sub(rf"([_ .]+(per|{_SHORT_UNIT})[23]?)+\.?$", "", bare) or bare]))


def name_for(header: str, names: Sequence[str]) -> str | None:
    """Return the name that a header stands for. A unit may follow it, and its letter case counts only in a doubt."""
    spellings = ["alpha" if spelling == "α" else spelling for spelling in (header.strip(), before_unit(header))]
    for spelling in spellings:
        if spelling in names:
            return spelling
    for spelling in spellings:
        alike = [name for name in names if name.casefold() == spelling.casefold()]
        if len(alike) == 1 and not numbers_rows(spelling):  # A counter i is no parameter I.
            return alike[0]
    return None


def columns_headed(headers: Sequence[str], name: str) -> list[int]:
    """Return the columns that a user means by a name: exactly that, or else in any letter case, or without a unit."""
    wanted = name.strip()
    return _first_found(
        [header == wanted for header in headers],
        [header.lower() == wanted.lower() for header in headers],
        [wanted.lower() in map(str.lower, without_units(header)) for header in headers],
    )


def plain_unit(unit: str) -> str:
    """Return a unit without its brackets. A dash means that there is none."""
    bracketed = re.fullmatch(r"\((.*)\)|\[(.*)\]", unit.strip())
    plain = (bracketed[1] or bracketed[2] or "" if bracketed else unit).strip()
    return plain[:_LONGEST_UNIT] if plain.strip("-—") else ""


def plain_spelling(unit: str) -> str:
    """Return a unit in a form that its spellings share, as µg/L and ug_l do."""
    return re.sub(r"[^\w%]|_", "", unit.casefold().replace("μ", "u"))


def unit_in(header: str) -> str:
    """Return the unit in a header such as "c (mg/L)", "c [mM]", "c / mM", "c in mM" or "t_min", or else nothing."""
    bracketed = re.search(r"\(.*\)|\[.*\]", header)
    if bracketed:
        unit = plain_unit(bracketed[0])
        # Neither a replicate, as in u (2), nor an argument, as in u(t), is a unit.
        return "" if re.fullmatch(r"\d+|[txyz](, ?[txyz])*|(?i:mean|avg|average)", unit) else unit
    after_mark = re.search(rf"(?: / ?|, ?| in |/(?={_SHORT_UNIT}))(.+)", header)
    if after_mark:
        return plain_unit(after_mark[1])
    suffix = header[len(without_units(header)[-1]) :]
    parts = [part for part in re.split(r"[_ .]+", suffix) if part]
    return "_".join(parts).replace("_per_", "/").replace("per_", "1/")  # mg_L may be a quotient or a product.


def axis_columns(names: list[str], axis: str) -> list[int]:
    """x, X [m], x_coord, coordX, ParaView's Points:0 and Abaqus's COORD.COOR1, but not x_velocity or u_x."""
    place = AXES.index(axis)
    pattern = rf"({_COORDINATE} ?)*{axis}( ?{_COORDINATE})*( {_LENGTH_UNIT})?|points {place}|(coord )?coor{place + 1}"
    return _first_found(
        [bool(re.fullmatch(pattern, _words(name))) for name in names],
        [re.split(r"[\s(\[]", name.lower())[0] == axis for name in names],
    )


def numbers_rows(name: str) -> bool:
    """Whether a column of that name holds the numbers of rows or nodes."""
    counter = r"(ids?|no|nr|num|number|index|idx|label|tag)"
    return bool(re.fullmatch(rf"((nodes?|vertex|point|dof|row|n) ?)?{counter}?|i|unnamed 0", _words(name)))


def numbers_samples(name: str) -> bool:
    """Say whether a column of that name only tells the rows of a table of samples apart."""
    rows = r"(samples?|cases?|runs?|draws?|trials?|rows?)"
    labels = r"(ids?|no|nr|index|idx|label|name)"
    return re.fullmatch(rf"{rows}? ?{labels}?|{rows} ?number|unnamed 0", _words(name)) is not None


def names_time_or_axis(names: list[str]) -> bool:
    return bool(time_columns(names, sure=True)) or any(axis_columns(names, axis) for axis in AXES)


def names_both_axes(corner: str) -> bool:
    return re.fullmatch(r"[xy]\b.*[\\/] ?[xy]\b.*", corner, re.I) is not None


def is_units_row(cells: list[str], strictly: bool) -> bool:
    """Not every unit is known, so half may do. But g, m and K are names too, as they are beside t or u."""
    others = [cell for cell in cells if cell and not _UNIT.fullmatch(cell)]
    if not any(cells) or names_time_or_axis(cells) or any(re.fullmatch("[a-z]", cell) for cell in others):
        return False
    return not others if strictly else 2 * len(others) <= sum(map(bool, cells))


def label_coordinates(labels: list[str]) -> list[float] | None:
    """Two or more labels as numbers, also as in x=0.25, R's X0.25 and 1 mm. They must share their unit."""
    parts = [re.fullmatch(rf"[XxYy= ]*(.*?) ?({_LENGTH_UNIT})?", label, re.S) for label in labels]
    if len(labels) < 2 or len({part[2] for part in parts if part}) > 1:
        return None
    try:
        return [float(part[1].replace(",", ".")) for part in parts if part]
    except ValueError:
        return None


def index_columns(names: list[str]) -> tuple[list[int], bool] | None:
    """The columns of row and column indices, or of the two ends of an edge; and whether they are the latter."""
    words = [re.sub(r" ?(index|idx|ind|id)$", "", _words(name)).replace(" ", "") for name in names]
    weighted = "weight" in words
    for first, second, are_ends in (
        ("i", "j", weighted),
        ("row", "col", weighted),
        ("row", "column", weighted),
        ("rows", "cols", weighted),
        ("source", "target", True),
        ("src", "dst", True),
        ("from", "to", True),
        ("fromnode", "tonode", True),
        ("node1", "node2", True),
    ):
        if first in words and second in words:
            return [words.index(first), words.index(second)], are_ends
    return None
