"""Delayed unknowns in a source, such as u(t - 0.5). In its tree, each becomes a variable."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

from gpufrac.errors import InputError, shown
from gpufrac.formulas.parsing import DELAYED
from gpufrac.formulas.tree import ZERO, Node, variable

MAX_DELAYS = 32

_TIME = variable("t")


def _without_time(tree: Node) -> Node | None:
    """Return a sum less t, if t is one of its terms."""
    if tree == _TIME:
        return ZERO
    if tree.operation not in ("+", "-"):
        return None
    first, second = tree.arguments
    rest = _without_time(first)
    if rest is not None:
        return Node(tree.operation, (rest, second))
    rest = _without_time(second) if tree.operation == "+" else None
    return None if rest is None else first + rest


@dataclass(frozen=True)
class Delay:
    """An unknown at an earlier `time`, which is a formula in t, alpha and the parameters."""

    unknown: str
    time: Node
    key: str = field(compare=False)  # of a source that has it, like the next
    text: str = field(compare=False)

    @property
    def name(self) -> str:
        """That of its variable."""
        return f"{self.unknown} at {self.time!r}"

    @cached_property
    def lag(self) -> Node:
        """It does not name t if the lag is constant."""
        rest = _without_time(self.time)
        return _TIME - self.time if rest is None else -rest


def with_delays_as_variables(
    key: str, text: str, tree: Node, unknowns: Collection[str], places: Collection[str], delays: dict[str, Delay]
) -> Node:
    """Return a source's tree with a variable for each delay, and add those to the `delays` by their names."""
    if tree.operation != DELAYED:
        arguments = [with_delays_as_variables(key, text, part, unknowns, places, delays) for part in tree.arguments]
        return Node(tree.operation, tuple(arguments), tree.value) if delays else tree
    (time,) = tree.arguments
    if tree.value not in unknowns:
        raise InputError(
            f"{key} = {shown(text)} delays {tree.value}, and only an unknown can be delayed; make that an unknown "
            "with order = 0 and diffusivity = 0"
        )
    inner: dict[str, Delay] = {}
    with_delays_as_variables(key, text, time, unknowns, places, inner)
    if inner or time.is_complex or not time.names.isdisjoint(places):
        raise InputError(f"{key} = {shown(text)} has a lag that is not a real formula in t and the parameters alone")
    delay = Delay(tree.value, time, key, text)
    delays[delay.name] = delay
    return variable(delay.name)
