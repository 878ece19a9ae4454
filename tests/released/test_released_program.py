"""A program written against release 0.1.0 keeps working.

interface_0_1.json was generated from that release, and never changes. A parameter is [name, kind] or [name, kind,
default]. `problem`, `result` and `solution` stand for instances of their classes, there and in the program.
"""

import ast
import inspect
import json
import tomllib
from pathlib import Path

import program_0_1 as program
import pytest

import gpufrac as gf

RELEASED = json.loads(Path(__file__).with_name("interface_0_1.json").read_text())
NODES = list(ast.walk(ast.parse(inspect.getsource(program))))


def calls_of(name):
    return [node for node in NODES if isinstance(node, ast.Call) and ast.unparse(node.func) == name]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] if "slow" in name else []) for name in program.PARTS]
)
def test_the_program_works(cli, name):
    def command(line, status=0):
        outcome = cli(*line.split())
        assert outcome.code == status, outcome.err
        return outcome.out + outcome.err

    program.PARTS[name](command)


def test_the_traceback_variable_shows_an_unexpected_error(cli, monkeypatch):
    monkeypatch.setattr(tomllib, "loads", lambda text: 1 / 0)
    monkeypatch.delenv("GPUFRAC_TRACEBACK", raising=False)
    Path("a.toml").touch()
    assert cli("run", "a.toml").code == 1
    monkeypatch.setenv("GPUFRAC_TRACEBACK", "1")
    with pytest.raises(ZeroDivisionError):
        cli("run", "a.toml")


def test_the_program_uses_every_name():
    used = {ast.unparse(node) for node in NODES if isinstance(node, ast.Attribute)}
    assert {f"gf.{name}" for name in RELEASED["names"]} | set(RELEASED["members"]) <= used
    assert set(RELEASED["names"]) <= set(gf.__all__)


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_the_program_passes_every_parameter_by_name_and_by_position(name):
    kinds, calls = {parameter: kind for parameter, kind, *_ in RELEASED["signatures"][name]}, calls_of(name)
    keywords = {keyword.arg for call in calls for keyword in call.keywords}
    assert {parameter for parameter, kind in kinds.items() if kind != "VAR_KEYWORD"} <= keywords
    assert bool(keywords - set(kinds)) == ("VAR_KEYWORD" in kinds.values())
    assert max(len(call.args) for call in calls) == list(kinds.values()).count("POSITIONAL_OR_KEYWORD")


def test_the_program_uses_every_command_and_flag():
    used = {}
    for call in calls_of("command"):
        if isinstance(call.args[0], ast.Constant):
            words = call.args[0].value.split()
            flags = {word for word in words if word.startswith("-")}
            used.setdefault("" if words[0] in flags else words[0], set()).update(flags)
    assert used == {command: set(flags) for command, flags in RELEASED["flags"].items()}


def test_the_program_uses_every_key_of_a_sweep_file():
    """The keys of [operator] are listed by kind, and those of a file, a table or a range under "inline"."""
    used = {}
    for text in program.SWEEP_FILES.values():
        for section, table in tomllib.loads(text.lower()).items():
            used.setdefault(table.get("kind", section), set()).update(table)
            used.setdefault("inline", set()).update(*(value for value in table.values() if isinstance(value, dict)))
    assert used == {section: set(map(str.lower, keys)) for section, keys in RELEASED["keys"].items()}


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_a_signature_accepts_what_it_did(name):
    owner, member = name.split(".")
    function = getattr({"gf": gf, "result": gf.Result}[owner], member)
    today = {key: value for key, value in inspect.signature(function).parameters.items() if key != "self"}
    for position, (parameter, kind, *default) in enumerate(RELEASED["signatures"][name]):
        if kind == "VAR_KEYWORD":
            assert kind in [value.kind.name for value in today.values()]
            continue
        assert today[parameter].kind.name in (kind, "POSITIONAL_OR_KEYWORD")
        assert kind == "KEYWORD_ONLY" or list(today).index(parameter) == position
        assert default in ([], [repr(today[parameter].default)])
    required = [parameter for parameter, kind, *default in RELEASED["signatures"][name] if not default]
    for parameter, value in today.items():
        assert parameter in required or value.default is not value.empty or value.kind.name.startswith("VAR")
