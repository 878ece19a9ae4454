"""What each column of a table of measurements holds, by its header."""

import re
from collections.abc import Sequence

from gpufrac.errors import InputError, suggestion
from gpufrac.files.names import numbers_rows, without_units
from gpufrac.files.reading import Reading

CHOOSE = "name the columns to fit with `column` beside `file`"
_SIGMA = re.compile(
    r"(?<![^\W_])(sigma|σ|s\.?d\.?|st\.? ?dev|std(?:[ _.]?(?:dev|err))?|sem?|err(?:or)?|uncertainty|±|\+/?-)(?![^\W_])",
    re.I,
)


def named(header: str, targets: Sequence[str]) -> str | None:
    for fold in (str, str.casefold):
        for form in without_units(header):
            if len(found := [name for name in targets if fold(name) == fold(form)]) == 1:
                return found[0]
    return None


def _stem(header: str, targets: Sequence[str]) -> str | None:
    """If it heads an uncertainty: the rest of it."""
    name = named(header, targets) or ""
    if not (words := list(_SIGMA.finditer(header, len(name)))):
        return None
    rest = header[: words[-1].start()].rstrip("_ .-") + header[words[-1].end() :]
    return re.sub(r"[(\[]\s*[)\]]", "", rest).strip("_ .-")


def _plain(header: str) -> str:
    return "".join(header.casefold().split())


def _owners(table: Reading, stem: str, roles: dict[int, str]) -> list[int]:
    """The columns that an uncertainty could belong to."""
    headers, bare = {one: table.header[one] for one in roles}, without_units(stem)[-1]
    if not bare or bare[0] in "([/":
        return list(roles) if len(set(roles.values())) == 1 else []
    return [one for one in roles if _plain(headers[one]) == _plain(stem)] or [
        one for one in roles if named(stem, without_units(headers[one]))
    ]


def _check_replicates(table: Reading, roles: dict[int, str]) -> None:
    for name in dict.fromkeys(roles.values()):
        own = [one for one in roles if roles[one] == name]
        listed = " and ".join(map(table.name, own))
        if len({re.sub(r"\d", "", _plain(table.header[one])) for one in own}) > 1:
            raise InputError(f"has {listed}, and each could be {name}. Give replicates the same header, or {CHOOSE}")
        table.doubts += [f"{listed} were taken as replicates of {name}"] * (len(own) > 1)


def roles_of(
    table: Reading, columns: list[int], chosen: list[int], targets: Sequence[str]
) -> list[tuple[int, str, int | None]]:
    """The columns to fit, among those with numbers; each with what it measures, and the column of its σ."""
    if not table.header:
        if len(chosen or columns) > 1 or len(targets) > 1:
            raise InputError(f"has no header; head its columns t and any of {', '.join(targets)}")
        return [(one, targets[0], None) for one in chosen or columns]
    stems = {one: stem for one in columns if (stem := _stem(table.header[one], targets)) is not None}
    wanted = [one for one in chosen or columns if one not in stems]
    sole = targets[0] if chosen and len(targets) == 1 else None
    roles = {one: name for one in wanted if (name := named(table.header[one], targets) or sole)}
    owners = {one: own for one, stem in stems.items() if (own := _owners(table, stem, roles))}
    for one in chosen or columns:
        if not (one in roles or one in owners or (table.header[one] and numbers_rows(table.header[one]))):
            raise InputError(
                f"has {table.name(one)}, which matches no probe or unknown. {suggestion(table.header[one], targets)}. "
                f"Rename it, add a probe of that name, or {CHOOSE}"
            )
    if not chosen:
        _check_replicates(table, roles)
    sigmas: dict[int, int] = {}
    for one, own in owners.items():
        alike = [other for other in owners if owners[other] == own]
        before = max((other for other in own if other < one), default=own[0])
        owner = own[alike.index(one)] if len(alike) == len(own) else before
        if sigmas.setdefault(owner, one) != one:
            raise InputError(f"has two uncertainties of {table.name(owner)}; remove one")
        if "%" in table.header[one] and "%" not in table.header[owner]:
            raise InputError(f"has {table.name(one)} in percent; give it in the unit of {table.name(owner)}")
    return [(one, name, sigmas.get(one)) for one, name in roles.items()]
