"""What each column of a table of measurements holds, by its header."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from gpufrac.errors import InputError, suggestion
from gpufrac.files.names import numbers_rows, plain_spelling, without_units
from gpufrac.files.reading import Reading

CHOOSE = "name the columns to fit with `column` beside `file`"
_SIGMA = re.compile(
    r"(?<![^\W_])(sigma|σ|s\.?d\.?|st\.? ?dev|std(?:[ _.]?(?:dev|err))?|sem?|err(?:or)?|uncertainty|±|\+/?-)"
    r"(?![^\W\d_])",
    re.I,
)
_REPLICATE_WORD = r"(?i:rep(?:licate)?|run|trial)"
_NUMBERED = re.compile(
    rf"(?P<name>.+?)(?P<mark>[ _.#-]*(?:(?<=[ _.-]){_REPLICATE_WORD}[ _.#-]*)?)(?P<number>\d{{1,4}})"
)
_TRANSFORMED = re.compile(r"(?<![a-z])(log|ln|lg|sqrt|normali[sz]ed)(?![a-z])|√", re.I)
_RATIO_OR_POWER = re.compile(r"(\w+) ?/ ?\1|1 ?/|\w+(\^|\*\*|²)", re.I)  # as in c/c0, 1/c and c^2


class Role(NamedTuple):
    """A column to fit."""

    column: int
    name: str  # of what it measures
    sigma: int | None  # the column of its uncertainty


def named(header: str, targets: Sequence[str]) -> str | None:
    for fold in (str, str.casefold):
        for form in without_units(header):
            found = [name for name in targets if fold(name) == fold(form)]
            if len(found) == 1:
                return found[0]
    return None


def _numbered(header: str) -> re.Match[str] | None:
    """Split a header such as u2, u.1, "u_rep3 (mg/L)" or "u (mg/L).1" into its name, a mark and its number."""
    return next(filter(None, map(_NUMBERED.fullmatch, reversed(without_units(header)))), None)


def replicate_number(header: str) -> int | None:
    parts = _numbered(header)
    return int(parts["number"]) if parts else None


def answers_to(header: str, name: str) -> bool:
    """Say whether a header is that name, apart from its letter case, its unit and the number of a replicate."""
    parts = _numbered(header)
    return any(named(form, [name.strip()]) for form in (header, parts["name"] if parts else header))


def _numbered_replicates(headers: dict[int, str], targets: Sequence[str]) -> dict[int, str]:
    """Return what each column measures whose header is a name with a number.

    Such numbers must count from 1, or be set apart from a name that also stands alone. So NO2 is no replicate of NO,
    and neither is u0 or u_20 one of u.
    """
    plain = {named(header, targets) for header in headers.values()}
    numbered = {column: _numbered(header) for column, header in headers.items() if not named(header, targets)}
    found: dict[int, str] = {}
    for target in targets:
        members = {one: parts for one, parts in numbered.items() if parts and named(parts["name"], targets) == target}
        numbers = {int(parts["number"]) for parts in members.values()}
        marks = {parts["mark"] for parts in members.values()}
        follows_plain = target in plain and 2 in numbers and "" not in marks
        if 1 in numbers or follows_plain or marks == {"..."}:  # R's readr adds ... and the number of the column
            found |= dict.fromkeys(members, target)
    return found


def is_uncertainty(header: str) -> bool:
    return _SIGMA.search(header) is not None


def _stem(header: str, targets: Sequence[str]) -> str | None:
    """If it heads an uncertainty: the rest of it."""
    name = named(header, targets) or ""
    words = list(_SIGMA.finditer(header, len(name)))
    if not words:
        return None
    rest = header[: words[-1].start()].rstrip("_ .-") + header[words[-1].end() :]
    return re.sub(r"[(\[]\s*[)\]]", "", rest).strip("_ .-")


def _plain(header: str) -> str:
    return re.sub(r"[\s._]", "", header.casefold())


def _is_bare(stem: str) -> bool:
    """Say whether the header of an uncertainty names no quantity, as SD, "σ (mM)" and sd2 do not."""
    name = without_units(stem)[-1]
    return not name or name[0] in "([/" or name.isdigit()


def _owners(table: Reading, stem: str, roles: dict[int, str]) -> list[int]:
    """The columns that an uncertainty could belong to."""
    if _is_bare(stem):
        return list(roles) if len(set(roles.values())) == 1 else []
    headers = {one: table.header[one] for one in roles}
    name = without_units(stem)[-1]
    return [one for one in roles if _plain(headers[one]) == _plain(stem)] or [
        one for one in roles if named(stem, without_units(headers[one])) or answers_to(headers[one], name)
    ]


def _without_strangers(table: Reading, stems: dict[int, str], others: list[int], chosen: list[int]) -> dict[int, str]:
    """Leave out each bare uncertainty that follows a column which is not fitted, as SD does in t,u,pH,SD."""
    kept = {}
    for sigma, stem in stems.items():
        before = max((column for column in others if column < sigma), default=None)
        is_unclaimed = bool(chosen) and sigma not in chosen and _is_bare(stem)
        if is_unclaimed and before is not None and before not in chosen:
            table.doubts.append(f"{table.name(sigma)} was left to {table.name(before)}; list it in `column` to use it")
            continue
        if _is_bare(stem) and table.lengths and sigma not in chosen and "sigma" not in table.header[sigma]:
            table.doubts.append(f"{table.name(sigma)} was taken for the uncertainty of the measurements")
        kept[sigma] = stem
    return kept


def _without_numbering(header: str) -> str:
    return re.sub(rf"{_REPLICATE_WORD}|[^\w%]|[\d_]", "", header).casefold()


def _check_replicates(table: Reading, roles: dict[int, str]) -> None:
    for name in dict.fromkeys(roles.values()):
        columns = [one for one in roles if roles[one] == name]
        listed = " and ".join(dict.fromkeys(map(table.name, columns)))
        if len({_without_numbering(table.header[one]) for one in columns}) > 1:
            raise InputError(f"has {listed}, and each could be {name}. Give replicates the same header, or {CHOOSE}")
        if len(columns) > 1:
            table.doubts.append(f"{listed} {'were' if ' and ' in listed else 'was'} taken as replicates of {name}")


def _unit(table: Reading, column: int) -> str:
    """Return the unit of a column in one spelling, from the row of units or from its header; or "" if it has none."""
    header = _SIGMA.sub("", table.header[column])
    marked = re.search(r"[(\[/,].*| in .*", header)
    text = table.unit(column) or (marked[0] if marked else header[len(without_units(header)[-1]) :])
    text = re.sub(rf"\b(mean|avg|average|in)\b|_per_|\.\d+$|\(\d+\)|{_REPLICATE_WORD} ?\d+", "", text.casefold())
    return plain_spelling(text)


def doubt_units(table: Reading, column: int, other: int) -> None:
    """Point out two columns that should share their unit, and do not."""
    units = {_unit(table, column), _unit(table, other)} if table.header else set()
    if len(units - {""}) > 1:
        table.doubts.append(
            f"{table.name(column)} and {table.name(other)} have different units, and units are never converted; "
            "give both in the same"
        )


def _doubt_meanings(table: Reading, roles: dict[int, str]) -> None:
    first_columns: dict[str, int] = {}
    for column, name in roles.items():
        doubt_units(table, first_columns.setdefault(name, column), column)
        header = table.header[column]
        # What matches the name is the model's own choice, however it is called.
        doubtful = header[len(name) :] if header.casefold().startswith(name.casefold()) else header
        if _TRANSFORMED.search(f"{doubtful} {table.unit(column)}") or (doubtful and _RATIO_OR_POWER.match(header)):
            table.doubts.append(
                f"{table.name(column)} was taken for plain {name}, although it is headed like a function of it; "
                "if it is one, convert it back"
            )


def _sigma_columns(table: Reading, owners: dict[int, list[int]]) -> dict[int, int]:
    """Return the column of σ for each column that has one, from the columns that each σ could belong to."""
    sigmas: dict[int, int] = {}
    for sigma, columns in owners.items():
        alike = [other for other in owners if owners[other] == columns]
        before = max((other for other in columns if other < sigma), default=columns[0])
        if len(alike) == len(columns):
            served = [columns[alike.index(sigma)]]
        elif len(alike) == 1 and not min(columns) < sigma < max(columns):  # One beside all replicates serves them all.
            served = columns
        else:
            served = [before]
        for owner in served:
            if sigmas.setdefault(owner, sigma) != sigma:
                raise InputError(f"has two uncertainties of {table.name(owner)}; remove one")
            if "%" in table.header[sigma] + table.unit(sigma) and "%" not in table.header[owner] + table.unit(owner):
                raise InputError(f"has {table.name(sigma)} in percent; give it in the unit of {table.name(owner)}")
            doubt_units(table, owner, sigma)
    return sigmas


def roles_of(
    table: Reading, columns: list[int], chosen: list[int], targets: Sequence[str], others: Sequence[str]
) -> list[Role]:
    """Return the columns to fit, among the given ones. If the user has `chosen` any, it is those.

    `others` are the further names that a header may have, which a message suggests.
    """
    if not table.header:
        if len(chosen or columns) > 1 or len(targets) > 1:
            raise InputError(f"has no header; head its columns t and any of {', '.join(targets)}")
        return [Role(one, targets[0], None) for one in chosen or columns]
    stems = {one: stem for one in columns if (stem := _stem(table.header[one], targets)) is not None}
    wanted = [one for one in chosen or columns if one not in stems]
    sole = targets[0] if chosen and len(targets) == 1 else None
    replicates = _numbered_replicates({one: table.header[one] for one in columns if one not in stems}, targets)
    roles = {one: name for one in wanted if (name := named(table.header[one], targets) or replicates.get(one, sole))}
    stems = _without_strangers(table, stems, [one for one in columns if one not in stems], chosen)
    owners = {one: found for one, stem in stems.items() if (found := _owners(table, stem, roles))}
    for one in chosen or columns:
        if not (one in roles or one in owners or (table.header[one] and numbers_rows(table.header[one]))):
            raise InputError(
                f"has {table.name(one)}, which matches no probe or unknown, and no parameter. "
                f"{suggestion(table.header[one], [*targets, *others])}. Rename it, give it as `group` if it holds "
                f"labels, or {CHOOSE}"
            )
    if not chosen:
        _check_replicates(table, roles)
    _doubt_meanings(table, roles)
    sigmas = _sigma_columns(table, owners)
    return [Role(one, name, sigmas.get(one)) for one, name in roles.items()]
