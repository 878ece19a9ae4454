"""The sweep file."""

import inspect
import os
import re
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpufrac import checks
from gpufrac.errors import InputError, notice, shown
from gpufrac.files.loading import DataFile
from gpufrac.files.per_sample import is_per_sample
from gpufrac.files.text import decode
from gpufrac.operators.diffusion.cells import SIDES
from gpufrac.operators.kinds import OPERATORS
from gpufrac.operators.operator import Operator
from gpufrac.problem.problem import EARLIEST_FINAL_TIME, Problem
from gpufrac.problem.sweep import Sweep, make_study

if TYPE_CHECKING:
    from gpufrac.fitting.request import Request

MAX_BYTES = 10_000_000
SECTIONS = {
    "parameters": (),  # the user's own
    "unknowns": (),
    "events": (),
    "problem": ("T", "source", "initial", "velocity", "derivatives", "past", "terms", "noise"),
    "operator": ("kind", *{key: None for kind in OPERATORS.values() for key in inspect.signature(kind).parameters}),
    "sweep": (
        "scheme",
        "alpha",
        "tolerance",
        "atol",
        "steps",
        "tau",
        "grading",
        "p",
        "q",
        "samples",
        "seed",
        "representatives",
    ),
    "output": ("history", "times", "probes", "fields", "norms"),
    "analysis": ("constants", "reference", "sensitivity"),
    "fit": ("data", "free", "weights", "group", "local", "starts"),
}
_FILE_KEYS = ("matrix", "stiffness", "mass", "points")
_MAYBE_FILE_KEYS = ("eigenvalues", "times", "faces", "diffusivity", "flow", "decay", "transfer", "samples")
_HINTS = (
    ("[“”„‘’]", "Use straight quotes"),
    (r"^\w*[^\W\x00-\x7f]\w*\s*=", 'Put a name with such letters in quotes, as in "β" = 2'),
    (r"\\", "Write paths with /, or in single quotes"),
    (r"=\s*-?\d+,\d", "Write decimals with a point, and lists in [brackets]"),
    (r"(?<![\w.])\.\d|\d\.(?!\d)", "A decimal point needs a digit on each side, as in 0.5"),
    (r"\b(True|False|TRUE|FALSE|Inf|INF)\b", "Write true, false and inf in lower case"),
    (r"=[\s\[]*[^\s\[\"'{]*[A-Za-z*/^]", "Put names and formulas in quotes, and give numbers as plain decimals"),
)
_QUOTED_VALUE = re.compile(r'\b(\w+)(["\']?[ \t]*=[ \t]*)"([^"\n]*)"')


def _with_plain_backslashes(match: re.Match[str]) -> str:
    """No path holds a line end or a tab, so in "data\\new.csv" the backslash is meant as it stands."""
    key, equals, value = match.groups()
    is_path = key.lower() in (*_FILE_KEYS, "file") or DataFile.is_named_by(value)
    if is_path and "\\" in re.sub(r"\\\\|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8}", "", value):
        value = value.replace("\\", "\\\\")
    return f'{key}{equals}"{value}"'


def _parse(path: Path) -> tuple[str, dict[str, Any]]:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"is larger than {checks.size_text(MAX_BYTES)}; put long lists in data files")
        text = decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"sweep file {path} cannot be read ({error.strerror}); `gpufrac init` writes one") from None
    except InputError as error:
        raise InputError(f"sweep file {path} {error}") from None
    try:
        return text, tomllib.loads(_QUOTED_VALUE.sub(_with_plain_backslashes, text))
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hint = next(
            (hint for pattern, hint in _HINTS if re.search(pattern, line.split("#")[0])), "Check the TOML syntax"
        )
        raise InputError(
            f"sweep file {path} is not valid TOML: {error}{f': {line[:80]}' if line else ''}. {hint}"
        ) from None
    except RecursionError:
        raise InputError(f"sweep file {path} nests its lists too deeply; three levels are the most needed") from None


def _sections(content: dict[str, Any]) -> dict[str, dict[str, Any]]:
    def refuse_misplaced(table: dict[str, Any], section: str | None) -> None:
        for key, value in table.items():
            homes = [name for name, keys in SECTIONS.items() if key.lower() in map(str.lower, keys)]
            if homes and section not in homes:
                raise InputError(f"{key} = {shown(value)} is in the wrong place; move it to [{homes[0]}]")

    refuse_misplaced(content, None)
    sections: dict[str, dict[str, Any]] = {name: {} for name in SECTIONS}
    for name, table in checks.known_keys("the sweep file", content, SECTIONS).items():
        if not isinstance(table, dict):
            raise InputError(f"{name} = {shown(table)} must be a section: write [{name}] on a line of its own")
        if name in ("parameters", "unknowns", "events"):
            sections[name] = table
            continue
        refuse_misplaced(table, name)
        try:
            sections[name] = checks.known_keys(f"[{name}]", table, SECTIONS[name])
        except InputError as error:
            is_axis = name == "sweep" and str(error).startswith("unknown")
            raise InputError(f"{error}{'. An axis of your own goes in [parameters]' * is_axis}") from None
    return sections


def _anchored(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Make paths relative to the sweep file."""

    def anchor(key: str, value: Any) -> Any:
        if isinstance(value, str) and (
            key in (*_FILE_KEYS, "file", "data") or (key in _MAYBE_FILE_KEYS and DataFile.is_named_by(value))
        ):
            path = folder / Path(value).expanduser()
            # A sweep file written on Windows also serves on a cluster.
            return path if os.path.exists(path) else folder / Path(value.replace("\\", "/")).expanduser()
        if key.lower() in (*SIDES, "noise") and isinstance(value, dict):
            return _anchored(value, folder)
        if key.lower() in ("flow", "derivatives", "data") and isinstance(value, list):
            return [anchor(key, item) for item in value]
        if key == "probes" and isinstance(value, dict):
            return _anchored_tables(value, folder)
        if isinstance(value, dict) and key != "file":
            return {
                name: anchor(name.lower(), item) if name.lower() in ("file", "samples") else item
                for name, item in value.items()
            }
        return value

    return {key: anchor(key, value) for key, value in table.items()}


def _anchored_tables(tables: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Make the paths in each of some named tables relative to the sweep file."""
    return {name: _anchored(table, folder) if isinstance(table, dict) else table for name, table in tables.items()}


def _operator(table: dict[str, Any]) -> Operator:
    if "kind" not in table:
        raise InputError(f'[operator] has no kind; add kind = "laplacian", or another of: {", ".join(OPERATORS)}')
    kind = checks.choice("kind", table.pop("kind"), OPERATORS)
    parameters = inspect.signature(OPERATORS[kind]).parameters
    for key, value in table.items():
        kinds = [name for name, other in OPERATORS.items() if key in inspect.signature(other).parameters]
        if kind not in kinds:
            raise InputError(
                f'unknown key {key} = {shown(value)} in [operator] with kind = "{kind}"; it belongs to '
                f'kind = "{kinds[0]}". Change the kind, or remove it'
            )
    keys = checks.known_keys(f'[operator] with kind = "{kind}"', table, parameters)
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in keys:
            raise InputError(f'[operator] with kind = "{kind}" needs {name}; add it')
    return OPERATORS[kind](**keys)


def _read(path: Path) -> tuple[str, dict[str, dict[str, Any]], dict[str, Any]]:
    """The text, the sections, and the keywords of the problem."""
    text, content = _parse(path)
    sections = _sections(content)
    given = {name.lower() for name in content}
    for name in ("operator", "problem", "sweep", "output", "analysis", "fit"):
        sections[name] = _anchored(sections[name], path.parent)
    parameters = sections["parameters"]
    parameters |= _anchored({name: value for name, value in parameters.items() if is_per_sample(value)}, path.parent)
    keys = sections["problem"] | {"parameters": parameters, "events": sections["events"] or None}
    if "unknowns" in given:
        keys["unknowns"] = _anchored_tables(sections["unknowns"], path.parent)
    if given.isdisjoint(("operator", "problem", "unknowns")):
        raise InputError(f"sweep file {path} has no [problem], [unknowns] or [operator]; `gpufrac init` writes one")
    return text, sections, keys | {"operator": _operator(sections["operator"]) if "operator" in given else None}


def read_sweep_file(path: Path) -> tuple[Problem, Sweep]:
    text, sections, keys = _read(path)
    axes = sections["sweep"]
    options: dict[str, Any] = {
        key: axes.pop(key) for key in ("representatives", "grading", "atol", "samples", "seed") if key in axes
    }
    try:
        options |= sections["output"] | sections["analysis"]
        problem, sweep = make_study(Problem(**keys), axes, **options, text=text)
    except InputError as error:
        raise InputError(
            f"{error}{'. For the [fit] of this file, use `gpufrac fit`' * bool(sections['fit'])}"
        ) from None
    if sections["fit"]:
        notice("this run solves the problem with its guesses; for the [fit] of this file, use `gpufrac fit`")
    return problem, sweep


def read_fit_file(path: Path) -> tuple[Problem, "Request"]:
    from gpufrac.fitting.free_keys import middle_values
    from gpufrac.fitting.request import Request

    text, sections, keys = _read(path)
    fit = sections["fit"]
    axes = sections["sweep"]
    for key, example in (("data", '{ file = "measured.csv" }'), ("free", "{ alpha = [0.05, 1] }")):
        if key not in fit:
            raise InputError(f"sweep file {path} has no {key} in [fit]; add {key} = {example}, say")
    for key in ("scheme", "steps", "tau", "grading"):
        if key in axes and str(axes[key]).lower() != "radau":
            raise InputError(f"{key} = {shown(axes[key])} is not for a fit, which solves to a tolerance; remove it")
    if "samples" in axes:
        raise InputError(f"samples = {shown(axes['samples'])} is not for a fit, which solves one case; remove it")
    if axes.get("atol"):
        notice(f"atol = {shown(axes['atol'])} is left out: a fit takes its accuracy from `tolerance` and the data")
    # The fit sets T; until then, no table has to reach it.
    keys |= {
        "T": EARLIEST_FINAL_TIME,
        "parameters": keys["parameters"] | middle_values(fit["free"], keys["parameters"]),
    }
    kept = {
        key: table[key]
        for table in (axes, sections["output"])
        for key in ("alpha", "tolerance", "probes", "fields", "norms")
        if key in table
    }
    return Problem(**keys), Request(**fit, **kept, text=text)
