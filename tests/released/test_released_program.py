"""A program written against a release keeps working.

Each release has an interface file, which was generated from it, and a program that uses what it added. Neither ever
changes. Together with those of earlier releases, the program must use the whole interface.

In an interface file, a parameter is [name, kind] or [name, kind, default]. `problem`, `result`, `solution` and `fit`
stand for instances of their classes, there and in the programs. `new_words` lists the schemes, figures, variables and
the like that the release added.
"""

import ast
import inspect
import json
import re
import tomllib
from pathlib import Path

import program_0_1
import program_0_2
import pytest

import gpufrac as gf

PROGRAMS = {"0_1": program_0_1, "0_2": program_0_2}  # the oldest first
INTERFACES = {
    release: json.loads(Path(__file__).with_name(f"interface_{release}.json").read_text()) for release in PROGRAMS
}
TREES = {program: ast.parse(inspect.getsource(program)) for program in PROGRAMS.values()}

PARTS = [
    pytest.param(part, id=f"{release}-{name}", marks=[pytest.mark.slow] if "slow" in name else [])
    for release, program in PROGRAMS.items()
    for name, part in program.PARTS.items()
]
SIGNATURES = [(release, name) for release, interface in INTERFACES.items() for name in interface["signatures"]]
NEW_WORDS = [(release, kind) for release, interface in INTERFACES.items() for kind in interface.get("new_words", {})]

SIDES = ("left", "right", "bottom", "top", "front", "back")


def programs_up_to(release):
    count = list(PROGRAMS).index(release) + 1
    return list(PROGRAMS.values())[:count]


def nodes_up_to(release, kind):
    return [node for program in programs_up_to(release) for node in ast.walk(TREES[program]) if isinstance(node, kind)]


def calls_of(release, name):
    return [call for call in nodes_up_to(release, ast.Call) if ast.unparse(call.func) == name]


def tables_in(kind, table):
    """This table and those inside it, each with the name under which an interface file lists its keys."""
    yield kind, table
    for key, value in table.items():
        if key == "terms":
            for term in value:
                yield "term", term
        elif key == "probes":
            for probe in value.values():
                yield from tables_in("probe", probe)
        elif isinstance(value, dict) and key != "free":  # whose keys are the user's own names
            yield from tables_in("side" if key in SIDES else "inline", value)


def tables_of_sweep_file(text):
    """The keys of [operator] are listed by kind, and those of a file, a table or a range under "inline"."""
    for section, table in tomllib.loads(text.lower()).items():
        if section == "parameters":  # its keys are the user's own names
            yield section, {}
        elif section == "unknowns":
            for unknown in table.values():
                yield from tables_in(section, unknown)
        else:
            yield from tables_in(table.get("kind", section), table)


@pytest.mark.slow
@pytest.mark.parametrize("part", PARTS)
def test_the_program_works(cli, part):
    def command(line, status=0):
        outcome = cli(*line.split())
        assert outcome.code == status, outcome.err
        return outcome.out + outcome.err

    part(command)


def test_the_traceback_variable_shows_an_unexpected_error(cli, monkeypatch):
    monkeypatch.setattr(tomllib, "loads", lambda text: 1 / 0)
    monkeypatch.delenv("GPUFRAC_TRACEBACK", raising=False)
    Path("a.toml").touch()
    assert cli("run", "a.toml").code == 1
    monkeypatch.setenv("GPUFRAC_TRACEBACK", "1")
    with pytest.raises(ZeroDivisionError):
        cli("run", "a.toml")


@pytest.mark.parametrize("release", PROGRAMS)
def test_the_program_uses_every_name(release):
    interface = INTERFACES[release]
    used = {ast.unparse(node) for node in nodes_up_to(release, ast.Attribute)}
    assert {f"gf.{name}" for name in interface["names"]} | set(interface["members"]) <= used
    assert set(interface["names"]) <= set(gf.__all__)


@pytest.mark.parametrize(("release", "name"), SIGNATURES)
def test_the_program_passes_every_parameter_by_name_and_by_position(release, name):
    kinds = {parameter: kind for parameter, kind, *_ in INTERFACES[release]["signatures"][name]}
    calls = calls_of(release, name)
    keywords = {keyword.arg for call in calls for keyword in call.keywords if keyword.arg}
    assert {parameter for parameter, kind in kinds.items() if kind != "VAR_KEYWORD"} <= keywords
    assert bool(keywords - set(kinds)) == ("VAR_KEYWORD" in kinds.values())
    assert max(len(call.args) for call in calls) == list(kinds.values()).count("POSITIONAL_OR_KEYWORD")


@pytest.mark.parametrize("release", PROGRAMS)
def test_the_program_uses_every_command_and_flag(release):
    used = {}
    for call in calls_of(release, "command"):
        if isinstance(call.args[0], ast.Constant):
            words = call.args[0].value.split()
            flags = {word for word in words if word.startswith("-")}
            used.setdefault("" if words[0] in flags else words[0], set()).update(flags)
    assert used == {command: set(flags) for command, flags in INTERFACES[release]["flags"].items()}


@pytest.mark.parametrize("release", PROGRAMS)
def test_the_program_uses_every_key_of_a_sweep_file(release):
    used = {}
    for program in programs_up_to(release):
        for text in program.SWEEP_FILES.values():
            for kind, table in tables_of_sweep_file(text):
                used.setdefault(kind, set()).update(table)
    assert used == {kind: set(map(str.lower, keys)) for kind, keys in INTERFACES[release]["keys"].items()}


@pytest.mark.parametrize(("release", "kind"), NEW_WORDS)
def test_the_program_uses_every_new_word(release, kind):
    used = set()
    for node in ast.walk(TREES[PROGRAMS[release]]):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            text = re.sub(r"history/[^/]+/", "", node.value)
            used.update(text.split())
    assert set(INTERFACES[release]["new_words"][kind]) <= used


@pytest.mark.parametrize(("release", "name"), SIGNATURES)
def test_a_signature_accepts_what_it_did(release, name):
    signature = INTERFACES[release]["signatures"][name]
    owner, member = name.split(".")
    function = getattr({"gf": gf, "result": gf.Result, "fit": gf.Fit}[owner], member)
    today = {key: value for key, value in inspect.signature(function).parameters.items() if key != "self"}
    for position, (parameter, kind, *default) in enumerate(signature):
        if kind == "VAR_KEYWORD":
            assert kind in [value.kind.name for value in today.values()]
            continue
        assert today[parameter].kind.name in (kind, "POSITIONAL_OR_KEYWORD")
        assert kind == "KEYWORD_ONLY" or list(today).index(parameter) == position
        # Progress is now shown by default, but only on a screen, so it changes nothing that a program can read.
        is_progress = (name, parameter, default) == ("gf.sweep", "progress", ["False"])
        assert default in ([], [repr(today[parameter].default)]) or (is_progress and today[parameter].default is None)
    required = [parameter for parameter, kind, *default in signature if not default]
    for parameter, value in today.items():
        assert parameter in required or value.default is not value.empty or value.kind.name.startswith("VAR")
