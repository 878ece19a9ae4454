"""The events of an equation, as formulas in a few *gauges*: the probes, and the unknowns that are single numbers.

Each event has a *margin*, which is positive where its condition holds. For a maximum, it is minus the slope.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.formulas.derivative import derivative
from gpufrac.formulas.tree import ZERO, Node, apply, number, variable
from gpufrac.problem.cases import Cases
from gpufrac.problem.data import Data
from gpufrac.problem.events import Event

_ROUNDING = number(1e-13)
_HAIR = number(1e-300)  # by which >= and <= hold where both sides are equal


class Margin(NamedTuple):
    """Formulas in t, the parameters, and the `variables_of` the gauges; or their values."""

    value: Node
    doubt: Node  # by which the value may be off, if a slope makes it
    course: Node  # what the search must resolve: the value, or for a maximum its formula
    slope: Node  # of the course, in time
    rounding: Node  # of the course


def variables_of(gauges: int) -> tuple[list[str], list[str], list[str]]:
    """Return the names of the values of so many gauges, of their slopes in time, and of the doubts of those."""
    return tuple([f"{kind} {place}" for place in range(gauges)] for kind in ("gauge", "slope", "doubt"))  # type: ignore[return-value]


def _signed(condition: Node, written: str) -> Node:
    """Return a formula that is positive just where the condition holds, and passes through 0 where that changes."""
    operation = condition.operation
    if operation in (">", ">=", "<", "<="):
        larger, smaller = condition.arguments if operation[0] == ">" else condition.arguments[::-1]
        return apply("+", larger - smaller, _HAIR) if "=" in operation else larger - smaller
    if operation == "not":
        return _HAIR - _signed(condition.arguments[0], written)
    if operation in ("and", "*", "or"):
        return apply("max" if operation == "or" else "min", *(_signed(part, written) for part in condition.arguments))
    raise InputError(f"{written} must compare with <, <=, > or >=, as in v > 0.5; `and`, `or` and `not` may join such")


def margin_of(event: Event, tree: Node, gauges: int) -> Margin:
    """Return the margin of an event, from its condition as a formula in the values of the gauges."""
    values, slopes, doubts = variables_of(gauges)
    if event.trigger == "when":
        tree = _signed(tree, f"{event.key}.when = {shown(event.condition)}")
    partial = [derivative(tree, name) for name in values]
    changes = [part * variable(name) for part, name in zip(partial, slopes, strict=True)]
    slope = reduce(Node.__add__, changes, derivative(tree, "t"))

    def spread(factors: Sequence[str]) -> Node:
        each = [
            apply("abs", part * variable(name)) for part, name in zip(partial, factors, strict=True) if part != ZERO
        ]
        return reduce(Node.__add__, each, ZERO)

    rounding = _ROUNDING * (spread(values) + apply("abs", tree) + apply("abs", slope * variable("t")))
    if event.trigger == "when":
        return Margin(tree, ZERO, tree, slope, rounding)
    return Margin(-slope, spread(doubts), tree, slope, rounding)


@dataclass(frozen=True, eq=False)
class Watch:
    events: Sequence[Event]
    margins: list[Margin]
    timed_conditions: list[Data]  # those that use t. The steps heed their switches and pulses, as for a source.
    gauge_count: int
    # For some cases: the weights of the modes, (1 or cases, gauges, modes), and what the sides add, (cases, gauges).
    gauges: Callable[[Cases], tuple[Array, Array]]
    quantities: dict[str, Node]  # what is kept of each firing, as formulas in the values of the gauges
    names: frozenset[str]  # alpha and the parameter axes, as far as it uses them
