"""A formula as a small tree of known operations, evaluated with NumPy.

A list with a formula for each component is one tree too. Formulas that differ only in their numbers share a branch,
which holds those numbers in tables. If there are several branches, the root is a "list" node, and each branch is
evaluated only on its own components.
"""

import ast
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from gpufrac import special
from gpufrac.arrays import Array
from gpufrac.formulas import portable
from gpufrac.formulas.mittag_leffler import of_any_orders

COMPONENT = "the component"  # the variable that picks one of a list of formulas
GUARDED = "guarded"  # an operation that changes no value, and whose derivative is 0 wherever it would not be finite
# Two operations that no user can write. They do what `where` could, in a quarter of the time.
IF_POSITIVE = "if positive"  # its second argument where the first is above 0, and else 0
IF_FINITE = "if finite"  # its argument where that is finite, and else 0
MOST_PRODUCTS = 16  # a whole power up to this one is multiplied out, which is many times faster


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    """Comparisons give 0.0 or 1.0, so that they add and subtract as numbers do."""
    return lambda *values: np.asarray(test(*values), dtype=float)


def _ordering(test: Callable[..., Any]) -> Callable[..., Any]:
    def compare(left: Any, right: Any) -> Any:
        if np.iscomplexobj(left) or np.iscomplexobj(right):
            raise TypeError("complex numbers have no order")
        return np.where(np.isnan(left) | np.isnan(right), np.nan, test(left, right))

    return compare


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    values = np.where(condition != 0, chosen, otherwise)
    return np.where(np.isnan(condition), np.nan, values) if np.isnan(condition).any() else values


_ELEMENTARY = "sin cos tan sinh cosh tanh exp expm1 log log2 log10 sqrt cbrt abs sign floor ceil real imag conj"
_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
# name: (function, number of arguments)
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _ELEMENTARY.split()},
    **{prefix + name: (getattr(np, "arc" + name), 1) for name in _INVERSES for prefix in ("arc", "a")},
    **{name: (getattr(special, name), 1) for name in ("gamma", "erf", "erfc", "erfcx")},
    **dict.fromkeys(("arctan2", "atan2"), (np.arctan2, 2)),
    **dict.fromkeys(("min", "minimum"), (np.minimum, 2)),
    **dict.fromkeys(("max", "maximum"), (np.maximum, 2)),
    "ln": (np.log, 1),
    "log1p": (partial(portable.log1p, np), 1),
    "hypot": (np.hypot, 2),
    "mod": (np.mod, 2),
    "where": (_where, 3),
    "mittag_leffler": (of_any_orders, 3),
}
# name: (function, its node in Python's grammar)
OPERATORS: dict[str, tuple[Callable[..., Any], type]] = {
    "+": (np.add, ast.Add),
    "-": (np.subtract, ast.Sub),
    "*": (np.multiply, ast.Mult),
    "/": (np.divide, ast.Div),
    "^": (np.power, ast.Pow),
    "negative": (np.negative, ast.USub),
    "positive": (np.positive, ast.UAdd),
    "not": (_truth(np.logical_not), ast.Not),
    "and": (_truth(np.logical_and), ast.And),
    "or": (_truth(np.logical_or), ast.Or),
    "==": (_truth(np.equal), ast.Eq),
    "!=": (_truth(np.not_equal), ast.NotEq),
    "<": (_ordering(np.less), ast.Lt),
    "<=": (_ordering(np.less_equal), ast.LtE),
    ">": (_ordering(np.greater), ast.Gt),
    ">=": (_ordering(np.greater_equal), ast.GtE),
}
Operations = Mapping[str, Callable[..., Any]]
OPERATIONS: Operations = {
    **{name: function for name, (function, _) in (*OPERATORS.items(), *FUNCTIONS.items())},
    IF_POSITIVE: partial(portable.if_positive, np),
    IF_FINITE: partial(portable.if_finite, np),
}


@dataclass(frozen=True, eq=False)
class Group:
    """The components of a list whose formulas share a branch, in rising order."""

    components: Array

    @cached_property
    def as_slice(self) -> slice | None:
        """Return a slice that picks the components without a copy, if they are evenly spaced."""
        gaps = set(np.diff(self.components).tolist())
        if len(gaps) > 1:
            return None
        return slice(int(self.components[0]), int(self.components[-1]) + 1, max(gaps, default=1))


@dataclass(frozen=True, eq=False)
class Table:
    """A number for each component of a group."""

    group: Group
    numbers: Array

    def at(self, components: Any) -> Any:
        """Return the numbers of some components, which must all belong to the group."""
        return self.numbers[np.searchsorted(self.group.components, components)]


@dataclass(frozen=True, eq=False)
class Partition:
    """The groups into which the components of a list fall, one for each branch."""

    groups: tuple[Group, ...]

    @cached_property
    def branch_of(self) -> Array:
        """Return the position of each component's branch."""
        branches = np.empty(sum(len(group.components) for group in self.groups), int)
        for branch, group in enumerate(self.groups):
            branches[group.components] = branch
        return branches


@dataclass(frozen=True)
class Node:
    """A number (`operation` is "number"), a variable ("name"), or an operation on its arguments.

    Two more kinds have the variable COMPONENT as their first argument. The `value` of a "table" is a `Table`. That of
    a "list" is a `Partition`, and its other arguments are its branches.

    Arithmetic on nodes builds a tree, and leaves out the terms that are 0 and the factors that are 1.
    """

    operation: str
    arguments: tuple["Node", ...] = ()
    value: Any = None

    @cached_property
    def names(self) -> frozenset[str]:
        if self.operation == "name":
            return frozenset([self.value])
        return frozenset().union(*[argument.names for argument in self.arguments])

    @cached_property
    def is_complex(self) -> bool:
        """Whether it holds a complex number; real arguments never give one."""
        if self.operation == "table":
            return bool(np.iscomplexobj(self.value.numbers))
        return isinstance(self.value, complex) or any(argument.is_complex for argument in self.arguments)

    @cached_property
    def size(self) -> int:
        return 1 + sum(argument.size for argument in self.arguments)

    def __add__(self, other: "Node") -> "Node":
        if ZERO in (self, other):
            return other if self == ZERO else self
        return apply("+", self, other)

    def __neg__(self) -> "Node":
        return ZERO if self == ZERO else apply("negative", self)

    def __sub__(self, other: "Node") -> "Node":
        return self + -other if ZERO in (self, other) else apply("-", self, other)

    def __mul__(self, other: "Node") -> "Node":
        if ZERO in (self, other):
            return ZERO
        if ONE in (self, other):
            return other if self == ONE else self
        return apply("*", self, other)

    def __truediv__(self, other: "Node") -> "Node":
        return self if self == ZERO or other == ONE else apply("/", self, other)

    def bound(self, values: Mapping[str, float]) -> "Node":
        """With numbers in place of those names."""
        if self.names.isdisjoint(values):
            return self
        if self.operation == "name":
            return number(values[self.value])
        return Node(self.operation, tuple(argument.bound(values) for argument in self.arguments), self.value)

    def evaluate(self, variables: Mapping[str, Any]) -> Any:
        if not self.arguments:
            return self._evaluate(variables)
        with np.errstate(all="ignore"):
            return self._evaluate(variables)

    def _evaluate(self, variables: Mapping[str, Any]) -> Any:
        if self.operation == "number":
            return self.value
        if self.operation == "name":
            return variables[self.value]
        if self.operation == "table":
            return self.value.at(variables[COMPONENT])
        if self.operation == "list":
            return _evaluate_list(self, variables)
        return OPERATIONS[self.operation](*[argument._evaluate(variables) for argument in self.arguments])


def number(value: complex) -> Node:
    return Node("number", value=value if isinstance(value, complex) else float(value))


def apply(operation: str, *arguments: Node) -> Node:
    return Node(operation, arguments)


def variable(name: str) -> Node:
    return Node("name", value=name)


ZERO = number(0)
ONE = number(1)


def substituted(node: Node, trees: Mapping[str, Node]) -> Node:
    """Return the formula with trees in place of those names. Parts that it shares stay shared."""
    done: dict[int, Node] = {}

    def replaced(part: Node) -> Node:
        if part.names.isdisjoint(trees):
            return part
        if part.operation == "name":
            return trees[part.value]
        if id(part) not in done:
            done[id(part)] = Node(part.operation, tuple(map(replaced, part.arguments)), part.value)
        return done[id(part)]

    return replaced(node)


def _on_flat_grid(node: Node, variables: Mapping[str, Any]) -> tuple[dict[str, Array], tuple[int, ...]]:
    """Join the axes that COMPONENT has into one last axis, in all variables of a list, and return their shape too.

    The last axis has the length 1 in a variable that does not change along them.
    """
    arrays = {name: np.asarray(variables[name]) for name in node.names}
    shape = np.broadcast_shapes(*(values.shape for values in arrays.values()))
    grid = shape[len(shape) - arrays[COMPONENT].ndim :]
    flat = {}
    for name, values in arrays.items():
        leading = values.shape[: max(0, values.ndim - len(grid))]
        is_uniform = all(length == 1 for length in values.shape[len(leading) :])
        if is_uniform and name != COMPONENT:
            flat[name] = values.reshape(*leading, 1)
        else:
            flat[name] = np.broadcast_to(values, leading + grid).reshape(*leading, math.prod(grid))
    return flat, grid


def _split(node: Node, flat: Mapping[str, Array]) -> Iterator[tuple[Node, Array, dict[str, Array]]]:
    """Yield each branch that is needed, its places along the last axis of the variables, and their values there."""
    branch_at = node.value.branch_of[flat[COMPONENT].astype(int)]
    order = np.argsort(branch_at, kind="stable")
    needed, starts = np.unique(branch_at[order], return_index=True)
    for position, (start, stop) in zip(needed, pairwise([*starts, len(order)]), strict=True):
        branch = node.arguments[1 + position]
        places = order[start:stop]
        variables = {
            name: flat[name] if flat[name].shape[-1] == 1 else flat[name][..., places] for name in branch.names
        }
        yield branch, places, variables


def _evaluate_list(node: Node, variables: Mapping[str, Any]) -> Array:
    flat, grid = _on_flat_grid(node, variables)
    leading = np.broadcast_shapes(*(values.shape[:-1] for values in flat.values()))
    found = [(places, branch._evaluate(restricted)) for branch, places, restricted in _split(node, flat)]
    is_complex = any(np.iscomplexobj(values) for _, values in found)
    joined = np.empty((*leading, math.prod(grid)), complex if is_complex else float)
    for places, values in found:
        joined[..., places] = values
    return joined.reshape(leading + grid)


def branches(node: Node, variables: Mapping[str, Any]) -> Iterator[tuple[Node, Mapping[str, Any]]]:
    """Yield each branch of a list with the variables at its components. Any other tree is its only branch.

    The variables need not include t.
    """
    if node.operation != "list":
        yield node, variables
        return
    flat, _ = _on_flat_grid(node, {"t": 0.0, **variables})
    for branch, _, restricted in _split(node, flat):
        yield branch, {name: values for name, values in restricted.items() if name in variables}


def _folded(node: Node) -> Node:
    """Replace each part without variables by its value, so that -3 and 2*pi count as numbers."""
    if not node.arguments:
        return node
    if node.names:
        return apply(node.operation, *map(_folded, node.arguments))
    try:
        return number(np.asarray(node.evaluate({})).item())
    except TypeError:  # It orders complex numbers, which is refused by name when the list is evaluated.
        return node


def _shape(node: Node) -> Hashable:
    """Return a key that is equal for trees which differ only in their numbers.

    Real and complex numbers differ in shape. So do small whole powers, which are smooth and are multiplied out.
    """
    if node.operation == "number":
        return isinstance(node.value, complex)
    exponent = node.arguments[1].value if node.operation == "^" else None
    whole_power = exponent if exponent in range(MOST_PRODUCTS + 1) else None
    return node.operation, node.value, whole_power, *map(_shape, node.arguments)


def _with_tables(trees: Sequence[Node], group: Group) -> Node:
    """Merge trees of one shape, with a table wherever their numbers differ."""
    first = trees[0]
    if first.arguments:
        columns = zip(*(tree.arguments for tree in trees), strict=True)
        return apply(first.operation, *(_with_tables(column, group) for column in columns))
    if all(tree == first for tree in trees):
        return first
    table = Table(group, np.array([tree.value for tree in trees]))
    return Node("table", (Node("name", value=COMPONENT),), table)


def by_component(trees: Sequence[Node]) -> Node:
    """Return one tree for a list of plain trees, which costs as much to evaluate as they do on one component each."""
    trees = [_folded(tree) for tree in trees]
    by_shape: dict[Hashable, list[int]] = {}
    for component, tree in enumerate(trees):
        by_shape.setdefault(_shape(tree), []).append(component)
    groups = tuple(Group(np.array(components)) for components in by_shape.values())
    merged = [_with_tables([trees[component] for component in group.components], group) for group in groups]
    if len(merged) == 1:
        return merged[0]
    return Node("list", (Node("name", value=COMPONENT), *merged), Partition(groups))


def of_component(node: Node, component: int) -> Node:
    """Return the plain tree of one component of a list. A tree that is no list is returned as it is."""
    if COMPONENT not in node.names:
        return node
    if node.operation == "table":
        return number(node.value.at(component).item())
    if node.operation == "list":
        return of_component(node.arguments[1 + node.value.branch_of[component]], component)
    return apply(node.operation, *(of_component(argument, component) for argument in node.arguments))


def component_count(node: Node) -> int:
    """Return the length of the list that a tree stands for, or 0 if it is the same for all components."""
    if COMPONENT not in node.names:
        return 0
    if node.operation == "list":
        return len(node.value.branch_of)
    if node.operation == "table":
        return len(node.value.numbers)
    return max(map(component_count, node.arguments), default=0)
