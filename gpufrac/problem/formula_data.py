"""Data from a formula, or from a list with one for each component."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from gpufrac.arrays import Array, broadcast
from gpufrac.errors import InputError, shown
from gpufrac.files.loading import as_numbers
from gpufrac.formulas.features import Features, find_features
from gpufrac.formulas.magnitude import is_moderate
from gpufrac.formulas.quantities import Variant
from gpufrac.formulas.tree import COMPONENT, Node, apply, branches, by_component, number, of_component
from gpufrac.operators.diagonal import is_worded
from gpufrac.operators.operator import Operator
from gpufrac.problem.data import Data

__all__ = ["COMPONENT", "MAX_FORMULAS", "FormulaData", "one_for_all"]

MAX_FORMULAS = 1000  # in a list
_TRIAL_VALUES = np.array([1e-6, 1e-3, 1e3, -1e-6, -1e-3, -1, -1e3])  # of the unknowns, in the search for features


def _parts_without(node: Node, unknowns: frozenset[str]) -> Iterator[Node]:
    """Yield the largest parts of a formula that hold no unknown."""
    if node.names.isdisjoint(unknowns):
        yield node
    else:
        for argument in node.arguments:
            yield from _parts_without(argument, unknowns)


def _implied_comparisons(node: Node, unknowns: frozenset[str]) -> Iterator[Node]:
    """Yield the comparisons that min and max make of unknowns."""
    if node.operation.startswith(("min", "max")) and not node.names.isdisjoint(unknowns):
        yield apply("<", *node.arguments)
    for argument in node.arguments:
        yield from _implied_comparisons(argument, unknowns)


class FormulaData(Data):
    """A datum that is given by the `tree` of a formula, or of a list of formulas."""

    def __init__(
        self, key: str, operator: Operator, description: str, tree: Node, unknowns: Sequence[str] = ()
    ) -> None:
        super().__init__(key, operator, description)
        self.tree = tree
        self.unknowns = tree.names & set(unknowns)
        self.places = (*operator.variables, COMPONENT)  # the variables that change from node to node
        self.uses_time = "t" in tree.names
        self.names = tree.names - {"t", *self.places, *unknowns}

    def of_component(self, index: int) -> Node:
        """Return the formula of one component, as a plain tree without tables or the variable COMPONENT."""
        return of_component(self.tree, index)

    def evaluate(self, times: Array, variant: Variant) -> Array:
        return self.given({}, times, variant)

    def is_moderate(self, final_time: float, axes: Mapping[str, Array]) -> bool:
        """Say whether the tree shows that the data are real and moderate up to that time, for all the axes."""
        ranges = {**axes, **self.operator.coordinates()}
        magnitudes = {name: float(np.abs(ranges[name]).max()) for name in self.tree.names.intersection(ranges)}
        return is_moderate(self.tree, magnitudes | {"t": final_time})

    def given(self, state: Mapping[str, Array], times: Array, variant: Variant, may_fail: bool = True) -> Array:
        if self.tree.operation == "number":
            return np.asarray(self.tree.value)
        variables = {**self.variables(times, variant), **state}
        if not may_fail:
            self._check_comparisons(variables)
        return self._evaluated(self.tree, variables)

    def _check_comparisons(self, variables: Mapping[str, Any]) -> None:
        """Refuse the min or max of complex unknowns, which NumPy would order by their real parts."""
        for branch, restricted in branches(self.tree, variables):
            for comparison in _implied_comparisons(branch, self.unknowns):
                self._evaluated(comparison, restricted)

    def variables(self, times: Array, variant: Variant) -> dict[str, Array]:
        """Return the values of all variables but the unknowns, each of which broadcasts to (*times, *space)."""
        with_space_axes = (..., *[None] * len(self.operator.shape))
        uniform = {"t": times, **self._own(variant)}
        return {name: values[with_space_axes] for name, values in uniform.items()} | self.coordinates(None)

    def coordinates(self, nodes: Array | None) -> dict[str, Array]:
        """Return the values of the `places` at the given nodes, or on the whole grid."""
        shape = self.operator.shape
        on_grid = self.operator.coordinates()
        if COMPONENT in self.tree.names:
            on_grid = on_grid | {COMPONENT: np.arange(float(self.operator.points)).reshape(shape)}
        if nodes is None:
            return on_grid
        return {name: broadcast(values, shape).flat[nodes] for name, values in on_grid.items()}

    def at_nodes(self, times: Array, variant: Variant, nodes: Array) -> Array:
        """Return the values as (times, nodes). For many variants, their values and the nodes may have leading axes."""
        variables = {"t": times[:, None], **variant, **self.coordinates(nodes)}
        shape = np.broadcast_shapes((len(times), 1), nodes.shape)
        return broadcast(self._evaluated(self.tree, variables), shape)

    def features(self, final_time: float, variant: Variant, nodes: Array | None = None) -> Features:
        """Find the breaks and marks in time, at all nodes, or by a brief search at the given ones.

        Those that depend on the unknowns cannot be known. Trial values for them give marks, which may catch some.
        """
        fixed = {**variant, **self.coordinates(nodes)}

        def find(tree: Node, variables: Mapping[str, Any]) -> Features:
            return find_features(tree, final_time, variables, briefly=nodes is not None)

        with_ones = fixed | dict.fromkeys(self.unknowns, 1.0)
        at_one = find(self.tree, with_ones)
        if not (self.unknowns and self.uses_time):
            return at_one
        certain = Features.union(
            find(part, restricted)
            for branch, restricted in branches(self.tree, with_ones)
            for part in dict.fromkeys(_parts_without(branch, self.unknowns))
        )
        trials = _TRIAL_VALUES.reshape(-1, *[1] * (1 + len(self.operator.shape)))
        at_trials = find(self.tree, fixed | dict.fromkeys(self.unknowns, trials))
        possible = (at_one | Features(at_trials.breaks)).between(0, final_time)
        return certain | Features(marks=np.setdiff1d(possible, certain.breaks), complete=at_one.complete)

    def _evaluated(self, tree: Node, variables: Mapping[str, Any]) -> Array:
        try:
            return np.asarray(tree.evaluate(variables))
        except TypeError:
            raise InputError(
                f"{self.key} = {shown(self.description)} compares a complex number, or gives one to a function "
                "of real numbers; take real(...) or abs(...) first"
            ) from None


def one_for_all(key: str, items: Sequence[Any], operator: Operator, parse: Callable[[str, str], Node]) -> Node | None:
    """Return one tree for a list of formulas and numbers, or None if they are all constant."""
    trees = {place: parse(f"{key}[{place}]", item) for place, item in enumerate(items) if is_worded(item)}
    if not any(tree.names for tree in trees.values()):
        return None
    if len(items) != operator.points or len(items) > MAX_FORMULAS:
        raise InputError(
            f"{key} = {shown(items)} has {len(items):,} formulas; it needs one for each of the {operator.points:,} "
            f"components, and may have {MAX_FORMULAS:,}"
        )
    numbers = as_numbers(key, [0 if place in trees else item for place, item in enumerate(items)]).tolist()
    return by_component([trees.get(place) or number(value) for place, value in enumerate(numbers)])
