"""Formulas that are evaluated many times, as one list of array operations in which nothing is computed twice."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from gpufrac.formulas.tree import Node, Operations, apply, number

_MOST_PRODUCTS = 16  # a whole power up to this one is multiplied out, which is many times faster

Values = list[Any]
"""One for each slot of a program."""


def _simplified(node: Node) -> Node:
    """One operation, whose arguments are simplified already."""
    first, last = node.arguments[0], node.arguments[-1]
    if not node.names:
        return number(np.asarray(node.evaluate({})).item())
    if node.operation == "where" and not first.names:
        return node.arguments[1 if first.value else 2] if first.value == first.value else first
    if node.operation != "^" or last.value not in range(_MOST_PRODUCTS + 1):
        return node
    if (power := int(last.value.real)) < 2:
        return first if power else number(1)
    half = _simplified(apply("^", first, number(power // 2)))
    return apply("*", apply("*", half, half), first) if power % 2 else apply("*", half, half)


class Program:
    """Variables come in `phases`, from those that never change to those that change most often.

    An operation runs in the last phase whose variables it uses. Those that only the `later` formulas need come in a
    phase of their own, after all others.
    """

    def __init__(self, formulas: Sequence[Node], later: Sequence[Node], phases: Sequence[Collection[str]]) -> None:
        self._phases = phases
        self.steps: list[list[tuple[int, str, tuple[int, ...]]]] = [[] for _ in range(len(phases) + 1)]
        self.inputs: dict[str, int] = {}
        self.constants: Values = []  # None in the other slots
        # By the slots of the arguments, since comparing whole trees would take time that is quadratic in their size.
        self._slots: dict[tuple[Any, ...], int] = {}
        self._seen: dict[int, tuple[Node, Node, int]] = {}
        self.results = [self._add(formula, False)[1] for formula in formulas]
        self.later = [self._add(formula, True)[1] for formula in later]
        self._seen = {}

    def _add(self, node: Node, is_later: bool, is_simplified: bool = False) -> tuple[Node, int]:
        """The simplified node, and its slot."""
        if id(node) not in self._seen:
            added = [self._add(argument, is_later, is_simplified) for argument in node.arguments]
            own = Node(node.operation, tuple(argument for argument, _ in added), node.value)
            if added and not is_simplified and (simpler := _simplified(own)) is not own:
                own, slot = self._add(simpler, is_later, True)
            else:
                slot = self._slot(own, tuple(slot for _, slot in added), is_later)
            self._seen[id(node)] = self._seen[id(own)] = (node, own, slot)  # which keeps both alive
        return self._seen[id(node)][1:]

    def _slot(self, node: Node, arguments: tuple[int, ...], is_later: bool) -> int:
        if (key := (node.operation, repr(node.value), arguments)) not in self._slots:
            self._slots[key] = slot = len(self.constants)
            self.constants.append(node.value if node.operation == "number" else None)
            if node.operation == "name":
                self.inputs[node.value] = slot
            elif arguments:
                phase = max(place for place, names in enumerate(self._phases) if not node.names.isdisjoint(names))
                is_last = is_later and phase == len(self._phases) - 1
                self.steps[phase + is_last].append((slot, node.operation, arguments))
        return self._slots[key]

    def run(self, phase: int, values: Values, variables: Mapping[str, Any], operations: Operations) -> Values:
        """From the `values` of the phase before; for the first, from the `constants`."""
        values = values.copy()
        for name in variables.keys() & self.inputs.keys():
            values[self.inputs[name]] = variables[name]
        for slot, operation, arguments in self.steps[phase]:
            values[slot] = operations[operation](*[values[argument] for argument in arguments])
        return values

    @property
    def size(self) -> int:
        """Arrays that it holds at once."""
        return sum(map(len, self.steps))
