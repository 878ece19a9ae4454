"""Data from a formula, or from a list with one for each component."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.files.loading import as_numbers
from gpufrac.formulas.features import Features, find_features
from gpufrac.formulas.quantities import Variant
from gpufrac.formulas.tree import Node, apply, number
from gpufrac.operators.diagonal import is_worded
from gpufrac.operators.operator import Operator
from gpufrac.problem.data import Data

COMPONENT = "the component"  # the variable that picks one of a list of formulas
MAX_FORMULAS = 1000  # in such a list
_TRIALS = np.array([1e-6, 1e-3, 1e3, -1e-6, -1e-3, -1, -1e3])


def _free_parts(node: Node, unknowns: frozenset[str]) -> Iterator[Node]:
    """The largest that hold no unknown."""
    if node.names.isdisjoint(unknowns):
        yield node
    else:
        for argument in node.arguments:
            yield from _free_parts(argument, unknowns)


def _extremes(node: Node, unknowns: frozenset[str]) -> Iterator[Node]:
    """The comparisons that min and max make of unknowns."""
    if node.operation.startswith(("min", "max")) and not node.names.isdisjoint(unknowns):
        yield apply("<", *node.arguments)
    for argument in node.arguments:
        yield from _extremes(argument, unknowns)


class FormulaData(Data):
    def __init__(
        self, key: str, operator: Operator, description: str, tree: Node, unknowns: Sequence[str] = ()
    ) -> None:
        super().__init__(key, operator, description)
        self.tree, self.unknowns, self.places = tree, tree.names & set(unknowns), (*operator.variables, COMPONENT)
        self.uses_time, self.names = "t" in tree.names, tree.names - {"t", *self.places, *unknowns}

    def evaluate(self, times: Array, variant: Variant) -> Array:
        return self.given({}, times, variant)

    def given(self, state: Mapping[str, Array], times: Array, variant: Variant, may_fail: bool = True) -> Array:
        variables = {**self.variables(times, variant), **state}
        for test in _extremes(self.tree, self.unknowns) if not may_fail else ():  # NumPy would order complex numbers
            self._with(variables, test)
        return self._with(variables)

    def variables(self, times: Array, variant: Variant) -> dict[str, Array]:
        """Each broadcasts to (*times, *space)."""
        space = (..., *[None] * len(self.operator.shape))
        own = {name: values[space] for name, values in {"t": times, **self._own(variant)}.items()}
        return own | self.coordinates(None)

    def coordinates(self, nodes: Array | None) -> dict[str, Array]:
        every, shape = self.operator.coordinates(), self.operator.shape
        if COMPONENT in self.tree.names:
            every = every | {COMPONENT: np.arange(float(self.operator.points)).reshape(shape)}
        return (
            every if nodes is None else {name: np.broadcast_to(axis, shape).flat[nodes] for name, axis in every.items()}
        )

    def at_nodes(self, times: Array, variant: Variant, nodes: Array) -> Array:
        """For many variants, their values and the nodes may have leading axes."""
        values = self._with({"t": times[:, None], **variant, **self.coordinates(nodes)})
        return np.broadcast_to(values, np.broadcast_shapes((len(times), 1), nodes.shape))

    def features(self, final_time: float, variant: Variant, nodes: Array | None = None) -> Features:
        """Those that depend on the unknowns cannot be known. Trial values of them give marks, which may catch them."""

        def find(tree: Node, trial: Any = 1.0) -> Features:
            variables = {**variant, **self.coordinates(nodes), **dict.fromkeys(self.unknowns, trial)}
            return find_features(tree, final_time, variables, briefly=nodes is not None)

        whole = find(self.tree)
        if not (self.unknowns and self.uses_time):
            return whole
        known = reduce(or_, map(find, dict.fromkeys(_free_parts(self.tree, self.unknowns))), Features())
        tried = find(self.tree, _TRIALS.reshape(-1, *[1] * (1 + len(self.operator.shape))))
        marks = (whole | Features(tried.breaks)).between(0, final_time)
        return known | Features(marks=np.setdiff1d(marks, known.breaks), complete=whole.complete)

    def _with(self, variables: Mapping[str, Any], tree: Node | None = None) -> Array:
        try:
            return np.asarray((tree or self.tree).evaluate(variables))
        except TypeError:
            raise InputError(
                f"{self.key} = {shown(self.description)} compares a complex number, or gives one to a function "
                "of real numbers; take real(...) or abs(...) first"
            ) from None


def _by_component(trees: Sequence[Node], first: int = 0) -> Node:
    if all(tree == trees[0] for tree in trees):
        return trees[0]
    half = len(trees) // 2
    test = apply("<", Node("name", value=COMPONENT), number(first + half))
    return apply("where", test, _by_component(trees[:half], first), _by_component(trees[half:], first + half))


def one_for_all(key: str, items: Sequence[Any], operator: Operator, parse: Callable[[str, str], Node]) -> Node | None:
    """One formula for a list of them; None if they are all constant."""
    trees = {place: parse(f"{key}[{place}]", item) for place, item in enumerate(items) if is_worded(item)}
    if not any(tree.names for tree in trees.values()):
        return None
    if len(items) != operator.points or len(items) > MAX_FORMULAS:
        raise InputError(
            f"{key} = {shown(items)} has {len(items):,} formulas; it needs one for each of the {operator.points:,} "
            f"components, and may have {MAX_FORMULAS:,}"
        )
    numbers = as_numbers(key, [0 if place in trees else item for place, item in enumerate(items)]).tolist()
    return _by_component([trees.get(place) or number(value) for place, value in enumerate(numbers)])
