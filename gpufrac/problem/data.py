"""Initial data and sources, from a formula, a number, an array, a table or a callable."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial, reduce
from itertools import pairwise
from operator import or_
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.checks import known_keys
from gpufrac.errors import InputError, shown
from gpufrac.files.fields import field_or_table
from gpufrac.files.loading import DataFile, as_numbers
from gpufrac.formulas.features import Features, find_features
from gpufrac.formulas.mittag_leffler import ALPHAS, BETAS
from gpufrac.formulas.quantities import Variant, element
from gpufrac.formulas.tree import Node, apply, number
from gpufrac.operators.diagonal import NoOperator, is_worded
from gpufrac.operators.laplacian import Laplacian
from gpufrac.operators.operator import Operator, describe_array
from gpufrac.problem.callables import STATE, UserFunction, is_bound, takes_state
from gpufrac.problem.parameters import Parameters

COMPONENT = "the component"  # the variable that picks one of a list of formulas
MAX_FORMULAS = 1000  # in such a list
_TELLING_NODES = 64
_FILE_ENDINGS = (".csv", ".txt", ".dat", ".npy", ".npz", ".mat", ".h5", ".hdf5", ".mtx", ".xlsx", ".gz")


class Data(ABC):
    """`times` and the values in a `variant` may be arrays of any shapes that broadcast together."""

    uses_time = False
    names: frozenset[str] = frozenset()  # alpha and the parameter axes, as far as it uses them
    unknowns: frozenset[str] = frozenset()  # that a source uses
    file: DataFile | None = None

    def __init__(self, key: str, operator: Operator, description: str) -> None:
        self.key, self.operator, self.description = key, operator, description

    @property
    def is_blind(self) -> bool:
        """Whether it may do anything between two times at which it is evaluated."""
        return False

    @abstractmethod
    def evaluate(self, times: Array, variant: Variant) -> Array:
        """Anything that broadcasts to (*times, *space). It need not be finite. `variant` holds only its own names."""

    def given(self, state: Mapping[str, Array], times: Array, variant: Variant, may_fail: bool = True) -> Array:
        """`evaluate`, with the field of each unknown, which broadcasts to (*times, *space)."""
        return self.evaluate(times, self._own(variant))

    def _own(self, variant: Variant) -> dict[str, Array]:
        return {name: np.asarray(values) for name, values in variant.items() if name in self.names}

    def unchecked(self, times: Array, variant: Variant) -> Array:
        own = self._own(variant)
        leading = np.broadcast_shapes(times.shape, *(values.shape for values in own.values()))
        values = np.broadcast_to(self.evaluate(times, own), (*leading, *self.operator.shape))
        return values.reshape(*leading, self.operator.points)

    def values(self, times: Array, variant: Variant) -> Array:
        """(*times, points), all finite."""
        values = self.unchecked(times, variant)
        if not np.isfinite(values).all():
            *row, point = np.argwhere(~np.isfinite(values))[0]
            at = element({"t": times, **self._own(variant)}, values.shape[:-1], tuple(row))
            raise self.not_finite(values[*row, point], at["t"], at, point)
        return values

    def at_nodes(self, times: Array, variant: Variant, nodes: Array) -> Array:
        """(times, nodes) of one variant, unchecked."""
        rows = [self.unchecked(time[None], variant)[0, nodes] for time in times]
        return np.array(rows).reshape(len(times), len(nodes))

    @cached_property
    def telling_nodes(self) -> Array:
        """A few nodes at which to follow the data in time. The stride keeps them off any one line of a grid."""
        points = self.operator.points
        if points <= _TELLING_NODES:
            return np.arange(points)
        return np.unique((np.arange(_TELLING_NODES) * (np.sqrt(2) - 1) % 1 * points).astype(int))

    def features(self, final_time: float, variant: Variant, nodes: Array | None = None) -> Features:
        """In time, at all nodes; or from a brief search at the given ones."""
        return Features()

    def check_covers(self, final_time: float) -> None:  # noqa: B027
        """Refuse data that are not defined from 0 to T."""

    def fields(self, variants: Variant) -> Array:
        """(variants, points) at t = 0; a single row if they do not matter."""
        return self.values(np.zeros(1), variants)

    def not_finite(self, value: Any, time: float, variant: Variant, point: int | None = None) -> InputError:
        place: dict[str, Any] = {"t": time} if self.uses_time else {}
        if point is not None:
            for name, nodes in self.operator.coordinates().items():
                place[name] = np.broadcast_to(nodes, self.operator.shape).flat[point]
        place |= self._own(variant)
        where = ", ".join(f"{name} = {coordinate:.6g}" for name, coordinate in place.items())
        fix = "guard it with where(...)"
        if self.key.endswith("source") and time == 0 and self.uses_time:
            fix += ", or keep to schemes that do not use f at t = 0: be, bdf2, pcdg, and l1 for alpha ≤ 1"
        if "mittag_leffler" in self.description.lower():
            fix += "; mittag_leffler needs {} <= alpha <= {} and {} <= beta <= {}".format(*ALPHAS, *BETAS)
        at = f" at {where}" if where else ""
        return InputError(f"{self.key} = {shown(self.description)} is not finite{at} (it is {value}); {fix}")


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
        space = (..., *[None] * len(self.operator.shape))
        variables = {name: values[space] for name, values in {"t": times, **self._own(variant)}.items()}
        variables |= {**self.coordinates(None), **state}
        for test in _extremes(self.tree, self.unknowns) if not may_fail else ():  # NumPy would order complex numbers
            self._with(variables, test)
        return self._with(variables)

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
        """Those that depend on the unknowns cannot be known. With 1 for each, a product with one shows marks."""
        variables = {**variant, **self.coordinates(nodes), **dict.fromkeys(self.unknowns, 1.0)}
        find = partial(find_features, final_time=final_time, variables=variables, briefly=nodes is not None)
        whole = find(self.tree)
        if not self.unknowns:
            return whole
        known = reduce(or_, map(find, dict.fromkeys(_free_parts(self.tree, self.unknowns))), Features())
        return known | Features(marks=np.setdiff1d(whole.between(0, final_time), known.breaks), complete=whole.complete)

    def _with(self, variables: Mapping[str, Any], tree: Node | None = None) -> Array:
        try:
            return np.asarray((tree or self.tree).evaluate(variables))
        except TypeError:
            raise InputError(
                f"{self.key} = {shown(self.description)} compares a complex number, or gives one to a function "
                "of real numbers; take real(...) or abs(...) first"
            ) from None


class ArrayData(Data):
    def __init__(self, key: str, operator: Operator, description: str, array: Array) -> None:
        super().__init__(key, operator, description)
        self._array = array

    def evaluate(self, times: Array, variant: Variant) -> Array:
        return self._array


class TableData(Data):
    """Fields at given times, joined by straight lines."""

    uses_time = True

    def __init__(self, key: str, operator: Operator, description: str, times: Array, fields: Array) -> None:
        super().__init__(key, operator, description)
        name = f"{key} = {description}"
        if times.ndim != 1 or len(times) < 2 or np.iscomplexobj(times) or np.any(np.diff(times) <= 0):
            raise InputError(f"{name} needs two or more real times that increase; they are {shown(times.tolist())}")
        if len(fields) != len(times) or fields.size not in (len(times), len(times) * operator.points):
            raise InputError(f"{name} has values of shape {fields.shape}; it needs {(len(times), *operator.shape)}")
        space = operator.shape if fields.size > len(times) else [1] * len(operator.shape)
        self.times, self._fields = times, fields.reshape(len(times), *space)

    def check_covers(self, final_time: float) -> None:
        slack = 1e-12 * final_time
        if self.times[0] > slack or self.times[-1] < final_time - slack:
            raise InputError(
                f"{self.key} = {self.description} covers t = {self.times[0]:.15g} to {self.times[-1]:.15g}, but the "
                f"problem runs from 0 to T = {final_time:.15g}. A table is never extrapolated: add rows, or lower T"
            )

    def _interpolated(self, times: Array, fields: Array) -> Array:
        row = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self.times) - 2)
        share = np.clip((times - self.times[row]) / (self.times[row + 1] - self.times[row]), 0, 1)
        share = share.reshape(*times.shape, *[1] * (fields.ndim - 1))
        return np.asarray((1 - share) * fields[row] + share * fields[row + 1])

    def evaluate(self, times: Array, variant: Variant) -> Array:
        return self._interpolated(times, self._fields)

    def at_nodes(self, times: Array, variant: Variant, nodes: Array) -> Array:
        columns = self._fields.reshape(len(self.times), -1)
        return self._interpolated(times, columns[:, nodes % columns.shape[1]])

    @cached_property
    def telling_nodes(self) -> Array:
        """Where the table changes most."""
        change = sum(np.abs(after - before) for before, after in pairwise(self._fields))
        return np.argsort(np.ravel(change))[-_TELLING_NODES:]

    def features(self, final_time: float, variant: Variant, nodes: Array | None = None) -> Features:
        return Features(self.times)


class CallableData(Data):
    """Nothing is known of it between its calls, except the `breaks` that the user may list."""

    breaks: Array | None = None

    def __init__(
        self,
        key: str,
        operator: Operator,
        function: Callable[..., Any],
        parameters: Parameters,
        in_time: bool,
        unknowns: Sequence[str] = (),
    ) -> None:
        super().__init__(key, operator, f"callable {getattr(function, '__name__', type(function).__name__)}")
        self._takes_state = key == "source" and is_ordinary_function(function, operator, parameters)
        variables = ("t",) * in_time + operator.variables + (STATE,) * self._takes_state
        unknowns = [name for name in unknowns if not is_bound(function, name, len(variables))]
        self._function = UserFunction(key, function, variables, (*unknowns, *parameters.names))
        self.unknowns = frozenset(unknowns if self._takes_state else self._function.names & set(unknowns))
        self.names = self._function.names - parameters.constants.keys() - self.unknowns
        self.uses_time, self._constants = (
            in_time and (self._function.takes("t") or not self.unknowns),
            parameters.constants,
        )

    @property
    def is_blind(self) -> bool:
        return self.uses_time and self.breaks is None

    def evaluate(self, times: Array, variant: Variant) -> Array:
        """With arbitrary values for any unknowns, which serve to tell one callable from another."""
        phases = np.add.outer(1e3 * times, np.arange(self.operator.points).reshape(self.operator.shape))
        state = {name: 0.7 + np.sin(phases + place) for place, name in enumerate(sorted(self.unknowns))}
        return self.given(state, times, variant)

    def given(self, state: Mapping[str, Array], times: Array, variant: Variant, may_fail: bool = True) -> Array:
        shape, numbers = self.operator.shape, {"t": times, **self._own(variant)}
        fields = {name: values for name, values in state.items() if name in self.unknowns}
        leading = (values.shape[: values.ndim - len(shape)] for values in fields.values())
        calls = np.broadcast_shapes(*(values.shape for values in numbers.values()), *leading)
        columns = {name: np.broadcast_to(values, calls).flat for name, values in numbers.items()}
        # Copies, since the callable may write to them.
        rows = {name: np.array(np.broadcast_to(own, calls + shape)).reshape(-1, *shape) for name, own in fields.items()}
        if self._takes_state:
            rows = {STATE: rows["u"].reshape(-1, self.operator.points)}
        fixed = self._constants | {name: np.broadcast_to(x, shape) for name, x in self.operator.coordinates().items()}
        every: dict[str, Any] = {**columns, **rows}
        with np.errstate(all="ignore"):
            own = (fixed | dict(zip(every, values, strict=True)) for values in zip(*every.values(), strict=True))
            found = [self._function(variables, shape, may_fail and bool(fields)) for variables in own]
        return np.stack(found).reshape(calls + shape) if found else np.zeros(())

    def features(self, final_time: float, variant: Variant, nodes: Array | None = None) -> Features:
        return Features() if self.breaks is None else Features(self.breaks)


def is_ordinary_function(source: Any, operator: Operator, parameters: Parameters) -> bool:
    """Whether it is called as f(t, y)."""
    return callable(source) and isinstance(operator, NoOperator) and takes_state(source, parameters.names)


def _by_component(trees: Sequence[Node], first: int = 0) -> Node:
    if all(tree == trees[0] for tree in trees):
        return trees[0]
    half = len(trees) // 2
    test = apply("<", Node("name", value=COMPONENT), number(first + half))
    return apply("where", test, _by_component(trees[:half], first), _by_component(trees[half:], first + half))


def _listed(key: str, items: Sequence[Any], operator: Operator, parse: Callable[[str, str], Node]) -> Node | None:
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


def make_data(
    key: str, value: Any, operator: Operator, parameters: Parameters, in_time: bool, unknowns: Sequence[str] = ()
) -> Data:
    """`in_time` says whether the data may depend on t. A source may depend on the `unknowns`."""
    parse = partial(parameters.formula, variables=(*operator.variables, *("t",) * in_time, "alpha"), unknowns=unknowns)
    is_list = isinstance(value, list | tuple) and not isinstance(operator, Laplacian)
    if is_list and (tree := _listed(key, value, operator, parse)):
        return FormulaData(key, operator, str(list(value)), tree, unknowns)
    if isinstance(value, str):
        if value.lower().endswith(_FILE_ENDINGS):
            raise InputError(f'{key} = {shown(value)} is read as a formula; write {key} = {{ file = "{value}" }}')
        return FormulaData(key, operator, value, parse(key, value), unknowns)
    if callable(value):
        return CallableData(key, operator, value, parameters, in_time, unknowns)
    if in_time and isinstance(value, Mapping) and "values" in map(str.lower, map(str, value)):
        table = known_keys(key, value, ("times", "values"))
        times, fields = (as_numbers(f"{key}.{name}", table.get(name, [])) for name in ("times", "values"))
        return TableData(key, operator, describe_array(times, fields), times, np.atleast_1d(fields))
    if DataFile.is_named_by(value):
        file = DataFile(key, value)
        file_times, fields = field_or_table(file, operator.shape, in_time)
        data: Data
        if file_times is None:
            data = ArrayData(key, operator, file.description, fields)
        else:
            data = TableData(key, operator, file.description, file_times, fields)
        data.file = file
        return data
    array = as_numbers(key, 0 if value is None else parameters.resolved(key, value))
    if array.ndim == 0:
        return FormulaData(key, operator, repr(array.item()), number(array.item()))
    if array.shape not in (operator.shape, (operator.points,)):
        raise InputError(f"{key} has shape {array.shape}; it needs one value for each unknown, {operator.shape}")
    return ArrayData(key, operator, describe_array(array), array.reshape(operator.shape))
