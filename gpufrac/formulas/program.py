"""Formulas that are evaluated many times, as one list of array operations in which nothing is computed twice."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpufrac.formulas.portable import is_complex
from gpufrac.formulas.tree import GUARDED, MOST_PRODUCTS, Group, Node, Operations, Partition, Table, apply, number

Values = list[Any]
"""One for each slot of a program."""


def _simplified(node: Node) -> Node:
    """One operation, whose arguments are simplified already."""
    first, last = node.arguments[0], node.arguments[-1]
    if node.operation == GUARDED:
        return first
    if not node.names:
        return number(np.asarray(node.evaluate({})).item())
    if node.operation == "where" and not first.names:
        return node.arguments[1 if first.value else 2] if first.value == first.value else first
    if node.operation != "^" or last.value not in range(MOST_PRODUCTS + 1):
        return node
    if (power := int(last.value.real)) < 2:
        return first if power else number(1)
    half = _simplified(apply("^", first, number(power // 2)))
    return apply("*", apply("*", half, half), first) if power % 2 else apply("*", half, half)


class ListOperations:
    """The steps that a list of formulas needs, for the array namespace `xp`. The components lie along the last axis."""

    def __init__(self, xp: Any, upload: Callable[[Any], Any]) -> None:
        self._xp = xp
        self._upload = upload
        self._uploaded: WeakKeyDictionary[Group, Any] = WeakKeyDictionary()

    def by_name(self) -> dict[str, Callable[..., Any]]:
        """Return the functions under the names that the steps of a program give them."""
        return {"restrict": self._restrict, "table": self._table, "list": self._join}

    def _index(self, group: Group) -> Any:
        if group.as_slice is not None:
            return group.as_slice
        if group not in self._uploaded:
            self._uploaded[group] = self._upload(group.components)
        return self._uploaded[group]

    def _restrict(self, group: Group, values: Any) -> Any:
        is_uniform = np.shape(values)[-1:] in ((), (1,))
        return values if is_uniform else values[..., self._index(group)]

    def _table(self, table: Table, components: Any) -> Any:
        return self._upload(table.numbers.reshape(components.shape))

    def _join(self, partition: Partition, components: Any, *branches: Any) -> Any:
        leading = np.broadcast_shapes(*{np.shape(values)[:-1] for values in (components, *branches)})
        dtype = complex if any(map(is_complex, branches)) else float
        joined = self._xp.empty((*leading, components.shape[-1]), dtype)
        for group, values in zip(partition.groups, branches, strict=True):
            joined[..., self._index(group)] = values
        return joined


_LISTS_ON_HOST = ListOperations(np, np.asarray).by_name()


class Program:
    """Variables come in `phases`, from those that never change to those that change most often.

    An operation runs in the last phase whose variables it uses. Those that only the `later` formulas need come in a
    phase of their own, after all others.

    For a list of formulas, the last axis of each variable must hold all components in their order, or have the
    length 1. The steps of a branch then run on its own components, between steps of `ListOperations`. Those take a
    `Group`, a `Table` or a `Partition` from the `constants` as their first argument.
    """

    def __init__(self, formulas: Sequence[Node], later: Sequence[Node], phases: Sequence[Collection[str]]) -> None:
        self._phases = phases
        self.steps: list[list[tuple[int, str, tuple[int, ...]]]] = [[] for _ in range(len(phases) + 1)]
        self.inputs: dict[str, int] = {}
        self.constants: Values = []  # None in the other slots
        self._shares: dict[Group | None, float] = {None: 1.0}  # of all components
        self._fields = 0.0  # that the results of all steps add up to
        # By the slots of the arguments, since comparing whole trees would take time that is quadratic in their size.
        self._slots: dict[tuple[Any, ...], int] = {}
        self._seen: dict[tuple[int, Group | None], tuple[Node, Node, int]] = {}
        self.results = [self._add(formula, None, is_later=False)[1] for formula in formulas]
        self.later = [self._add(formula, None, is_later=True)[1] for formula in later]
        self._seen = {}

    def _add(self, node: Node, group: Group | None, is_later: bool, is_simplified: bool = False) -> tuple[Node, int]:
        """Add the steps that evaluate a node on a group, or on all components. Return it simplified, and its slot."""
        if (id(node), group) not in self._seen:
            added = [
                self._add(argument, argument_group, is_later, is_simplified)
                for argument, argument_group in zip(node.arguments, self._groups(node, group), strict=True)
            ]
            rebuilt = Node(node.operation, tuple(argument for argument, _ in added), node.value)
            simpler = _simplified(rebuilt) if added and not is_simplified else rebuilt
            if simpler is rebuilt:
                slot = self._slot(rebuilt, tuple(slot for _, slot in added), group, is_later)
            else:
                simpler, slot = self._add(simpler, group, is_later, is_simplified=True)
            entry = (node, simpler, slot)  # which keeps both nodes alive, so that no other takes their ids
            self._seen[id(node), group] = entry
            self._seen[id(simpler), group] = entry
        return self._seen[id(node), group][1:]

    def _groups(self, node: Node, group: Group | None) -> list[Group | None]:
        """Return the group on which each argument of a node is evaluated, and note the shares of new groups."""
        if node.operation != "list":
            return [group] * len(node.arguments)
        for of_branch in node.value.groups:
            self._shares[of_branch] = len(of_branch.components) / len(node.value.branch_of)
        return [group, *node.value.groups]

    def _slot(self, node: Node, arguments: tuple[int, ...], group: Group | None, is_later: bool) -> int:
        """Return the slot of a node whose arguments are in the given slots."""
        if node.operation == "number":
            return self._constant(repr(node.value), node.value)
        operation = node.operation
        if operation == "name":
            if group is None:
                return self._input(node.value)
            operation = "restrict"
            arguments = (self._constant(group, group), self._input(node.value))
        elif operation in ("table", "list"):
            arguments = (self._constant(node.value, node.value), *arguments)
        if (operation, arguments) not in self._slots:
            slot = self._new_slot(None)
            self._slots[operation, arguments] = slot
            phase = max(place for place, names in enumerate(self._phases) if not node.names.isdisjoint(names))
            if is_later and phase == len(self._phases) - 1:
                phase += 1
            self.steps[phase].append((slot, operation, arguments))
            self._fields += self._shares[group]
        return self._slots[operation, arguments]

    def _new_slot(self, value: Any) -> int:
        self.constants.append(value)
        return len(self.constants) - 1

    def _constant(self, key: Any, value: Any) -> int:
        if ("constant", key) not in self._slots:
            self._slots["constant", key] = self._new_slot(value)
        return self._slots["constant", key]

    def _input(self, name: str) -> int:
        if name not in self.inputs:
            self.inputs[name] = self._new_slot(None)
        return self.inputs[name]

    def run(self, phase: int, values: Values, variables: Mapping[str, Any], operations: Operations) -> Values:
        """Run a phase from the `values` of the phase before, or the first from the `constants`."""
        values = values.copy()
        for name in variables.keys() & self.inputs.keys():
            values[self.inputs[name]] = variables[name]
        for slot, operation, arguments in self.steps[phase]:
            function = operations.get(operation) or _LISTS_ON_HOST[operation]
            values[slot] = function(*[values[argument] for argument in arguments])
        return values

    @property
    def size(self) -> int:
        """Return how many arrays over all components would take as much memory as the results of its steps."""
        return math.ceil(self._fields)
