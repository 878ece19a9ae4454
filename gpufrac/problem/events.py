"""Events as the user gives them: when each fires, what it then does, and how much of it is kept."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gpufrac import checks
from gpufrac.errors import InputError, shown, suggestion
from gpufrac.formulas.quantities import Quantity
from gpufrac.formulas.tree import Node, number, variable
from gpufrac.operators.operator import Operator
from gpufrac.problem.parameters import MAX_NAME, Parameters

MAX_EVENTS = 20
MAX_KEPT = 100_000
USUALLY_KEPT = 100

_KEYS = ("when", "maximum", "set", "stop", "after", "keep")
_EXAMPLE = '{ spike = { when = "v > -50", set = { v = -70 } } }'


@dataclass(frozen=True)
class Event:
    """Its condition waits for the probes of a sweep, which it may use."""

    name: str
    trigger: str  # "when" or "maximum"
    condition: str
    assignments: dict[str, Node]  # by the unknown: its value afterwards
    stops: bool
    after: Quantity
    keep: int
    description: str

    @property
    def key(self) -> str:
        return f"events.{self.name}"

    @property
    def acts(self) -> bool:
        return self.stops or bool(self.assignments)

    def new_values(self, unknowns: Sequence[str]) -> list[Node]:
        return [self.assignments.get(name, variable(name)) for name in unknowns]


def _assignments(
    key: str, given: Any, is_algebraic: Mapping[str, bool], operator: Operator, parameters: Parameters
) -> dict[str, Node]:
    names = list(is_algebraic)
    if not isinstance(given, Mapping):
        raise InputError(f"{key} = {shown(given)} must be a table of new values, such as {{ {names[0]} = 0 }}")
    trees = {}
    for name, value in given.items():
        written = f"{key}.{name} = {shown(value)}"
        if name not in names:
            raise InputError(f"{written} sets an unknown which does not exist. {suggestion(str(name), names)}")
        if is_algebraic[name]:
            raise InputError(f"{written} sets an unknown with order = 0, which its equation decides; set another")
        if isinstance(value, str):
            trees[name] = parameters.formula(f"{key}.{name}", value, (*operator.variables, "t", "alpha"), names)
        else:
            trees[name] = number(checks.real(f"{key}.{name}", value))
    return trees


def _event(
    name: Any, given: Any, is_algebraic: Mapping[str, bool], operator: Operator, parameters: Parameters
) -> Event:
    if not (isinstance(name, str) and name.isidentifier() and len(name) <= MAX_NAME):
        raise InputError(f"event {shown(name)} needs another name: letters, digits or _, {MAX_NAME} at most")
    key = f"events.{name}"
    table = checks.known_keys(f"[{key}]", given, _KEYS) if isinstance(given, Mapping) else {}
    triggers = [trigger for trigger in ("when", "maximum") if trigger in table]
    if len(triggers) != 1 or not isinstance(table[triggers[0]], str):
        raise InputError(
            f'{key} = {shown(given)} must be a table with either when = "a condition" or maximum = "a formula", as in '
            f"events = {_EXAMPLE}"
        )
    stops = checks.flag(f"{key}.stop", table.get("stop", False))
    if stops and "set" in table:
        raise InputError(f"{key}.set = {shown(table['set'])} has no effect with stop = true; remove one of the two")
    keep = parameters.resolved(f"{key}.keep", table.get("keep", 1 if stops else USUALLY_KEPT))
    return Event(
        name=name,
        trigger=triggers[0],
        condition=table[triggers[0]],
        assignments=_assignments(f"{key}.set", table.get("set", {}), is_algebraic, operator, parameters),
        stops=stops,
        after=parameters.quantity(f"{key}.after", table.get("after", 0), checks.real),
        keep=checks.count(f"{key}.keep", keep, MAX_KEPT),
        description=_text_of(table),
    )


def _text_of(value: Any) -> str:
    """Return a table as TOML. A result stores this text, and the figure `bifurcation` reads its keys there."""
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{key} = {_text_of(item)}' for key, item in value.items())} }}"
    return str(value).lower() if isinstance(value, bool) else str(value)


def declare_events(
    given: Any, is_algebraic: Mapping[str, bool], operator: Operator, parameters: Parameters
) -> list[Event]:
    """Check the user's table of `events`. `is_algebraic` says for each unknown whether its order is 0."""
    if given is None:
        return []
    if not isinstance(given, Mapping) or len(given) > MAX_EVENTS:
        raise InputError(f"events = {shown(given)} must be a table of up to {MAX_EVENTS} names, such as {_EXAMPLE}")
    return [_event(name, table, is_algebraic, operator, parameters) for name, table in given.items()]
