"""Initial data and sources: what they share, and those from an array, a table or a callable."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from gpufrac.arrays import Array, broadcast, is_finite
from gpufrac.errors import InputError, shown
from gpufrac.files.loading import DataFile
from gpufrac.files.per_sample import SAMPLE, PerSample
from gpufrac.formulas.features import Features
from gpufrac.formulas.mittag_leffler import ALPHAS, BETAS
from gpufrac.formulas.quantities import Variant, element
from gpufrac.operators.diagonal import NoOperator
from gpufrac.operators.operator import Operator, describe_samples
from gpufrac.problem.callables import STATE, UserFunction, is_bound, takes_state
from gpufrac.problem.delay import Delay
from gpufrac.problem.derivatives import Derivative
from gpufrac.problem.parameters import Parameters

_TELLING_NODES = 64  # the most nodes at which data are followed in time
_NODE_STRIDE = np.sqrt(2) - 1  # as a share of all nodes; it is irrational, which keeps them off any one line of a grid
_TIME_ROUNDING = 1e-12  # a table may miss 0 and T by this share of T
# Where a callable needs a state and none is known, it gets offset + sin(frequency·t + phase). Both are arbitrary.
_TRIAL_OFFSET = 0.7
_TRIAL_FREQUENCY = 1e3


class Data(ABC):
    """One datum of a problem on the nodes of an operator's grid: a source, initial data or boundary data.

    The times and the values in a variant may be arrays of any shapes that broadcast together. In the shapes below,
    `*times` stands for their common shape, `*space` for the shape of the grid, and `points` for its number of nodes.
    """

    uses_time = False
    is_uniform = False  # it is known to have the same value at all nodes
    names: frozenset[str] = frozenset()  # alpha and the parameter axes, as far as it uses them
    unknowns: frozenset[str] = frozenset()  # those that it uses, and the names of their `derivatives` and `delays`
    derivatives: Mapping[str, Derivative] = {}
    delays: Mapping[str, Delay] = {}
    file: DataFile | None = None

    def __init__(self, key: str, operator: Operator, description: str) -> None:
        self.key = key
        self.operator = operator
        self.description = description

    @property
    def is_blind(self) -> bool:
        """Whether the data may do anything between two times at which they are evaluated."""
        return False

    @abstractmethod
    def evaluate(self, times: Array, variant: Variant) -> Array:
        """Return values that broadcast to (*times, *space), and need not be finite.

        The variant holds only the names that the data use.
        """

    def given(self, state: Mapping[str, Array], times: Array, variant: Variant, may_fail: bool = True) -> Array:
        """Evaluate the data for a given field of each unknown. Fields and result broadcast to (*times, *space).

        If it `may_fail`, a callable gives NaN outside its domain in place of an error.
        """
        return self.evaluate(times, self._own(variant))

    def _own(self, variant: Variant) -> dict[str, Array]:
        """Return the entries of a variant that the data use, as arrays."""
        return {name: np.asarray(values) for name, values in variant.items() if name in self.names}

    def unchecked(self, times: Array, variant: Variant) -> Array:
        """Return the values with shape (*times, points), whether they are finite or not."""
        used = self._own(variant)
        leading = common_shape(times, used)
        values = broadcast(self.evaluate(times, used), (*leading, *self.operator.shape))
        return values.reshape(*leading, self.operator.points)

    def values(self, times: Array, variant: Variant) -> Array:
        """Return the values with shape (*times, points), and refuse any that is not finite."""
        values = self.unchecked(times, variant)
        if not is_finite(values):
            *row, point = np.argwhere(~np.isfinite(values))[0]
            at = element({"t": times, **self._own(variant)}, values.shape[:-1], tuple(row))
            raise self.not_finite(values[*row, point], time=at["t"], variant=at, point=point)
        return values

    def at_nodes(self, times: Array, variant: Variant, nodes: Array) -> Array:
        """Return the unchecked values of one variant at some nodes, with shape (times, nodes)."""
        rows = [self.unchecked(time[None], variant)[0, nodes] for time in times]
        return np.array(rows).reshape(len(times), len(nodes))

    @cached_property
    def telling_nodes(self) -> Array:
        """The indices of a few nodes, scattered over the grid, at which to follow the data in time."""
        points = self.operator.points
        if points <= _TELLING_NODES:
            return np.arange(points)
        shares = (np.arange(_TELLING_NODES) * _NODE_STRIDE) % 1
        return np.unique((shares * points).astype(int))

    def features(self, final_time: float, variant: Variant, nodes: Array | None = None) -> Features:
        """Return the times at which the data jump, are singular or change quickly.

        The search covers all nodes. If some are given, it is a brief one at those alone.
        """
        return Features()

    def check_covers(self, final_time: float) -> None:  # noqa: B027
        """Refuse data that are not defined from 0 to T."""

    def fields(self, variants: Variant) -> Array:
        """Return the values at t = 0 with shape (variants, points), or a single row if the variants do not matter."""
        return self.values(np.zeros(1), variants)

    def not_finite(self, value: Any, time: float, variant: Variant, point: int | None = None) -> InputError:
        """Return the error for a value that is not finite, which says where that is and what may help."""
        place: dict[str, Any] = {}
        if self.uses_time:
            place["t"] = time
        if point is not None:
            place |= coordinates_of_node(self.operator, point)
        place |= self._own(variant)
        where = ", ".join(f"{name} = {coordinate:.6g}" for name, coordinate in place.items())
        at = f" at {where}" if where else ""

        fix = "guard it with where(...)"
        if self.key.endswith(("source", "value", "flux")) and time == 0 and self.uses_time:
            fix += ", or keep to schemes that do not use f at t = 0: be, bdf2, pcdg, and l1 for alpha ≤ 1"
        if "mittag_leffler" in self.description.lower():
            fix += f"; mittag_leffler needs {ALPHAS[0]} <= alpha <= {ALPHAS[1]} and {BETAS[0]} <= beta <= {BETAS[1]}"
        return InputError(f"{self.key} = {shown(self.description)} is not finite{at} (it is {value}); {fix}")


class ArrayData(Data):
    """Data that are one fixed array of the grid's shape."""

    def __init__(self, key: str, operator: Operator, description: str, array: Array) -> None:
        super().__init__(key, operator, description)
        self._array = array

    def evaluate(self, times: Array, variant: Variant) -> Array:
        return self._array


class SampleData(Data):
    """Data that are one fixed array for each sample."""

    names = frozenset([SAMPLE])

    def __init__(self, key: str, operator: Operator, given: PerSample) -> None:
        super().__init__(key, operator, describe_samples(given))
        self.file = given.file
        self._fields = given.fields(operator.shape)

    def evaluate(self, times: Array, variant: Variant) -> Array:
        return np.asarray(self._fields[np.asarray(variant[SAMPLE], int)])


class TableData(Data):
    """Data that are given at some times, as a field or one number for each, and interpolated linearly between them."""

    uses_time = True

    def __init__(self, key: str, operator: Operator, description: str, times: Array, fields: Array) -> None:
        super().__init__(key, operator, description)
        name = f"{key} = {description}"
        if times.ndim != 1 or len(times) < 2 or np.iscomplexobj(times) or np.any(np.diff(times) <= 0):
            raise InputError(f"{name} needs two or more real times that increase; they are {shown(times.tolist())}")
        if len(fields) != len(times) or fields.size not in (len(times), len(times) * operator.points):
            raise InputError(f"{name} has values of shape {fields.shape}; it needs {(len(times), *operator.shape)}")
        self.times = times
        self.is_uniform = fields.size == len(times)
        space = (1,) * len(operator.shape) if self.is_uniform else operator.shape
        self._fields = fields.reshape(len(times), *space)

    def check_covers(self, final_time: float) -> None:
        slack = _TIME_ROUNDING * final_time
        if self.times[0] > slack or self.times[-1] < final_time - slack:
            raise InputError(
                f"{self.key} = {self.description} covers t = {self.times[0]:.15g} to {self.times[-1]:.15g}, but the "
                f"problem runs from 0 to T = {final_time:.15g}. A table is never extrapolated: add rows, or lower T"
            )

    def _interpolated(self, times: Array, fields: Array) -> Array:
        """Interpolate an array with a row for each time of the table. The result has shape (*times, *row)."""
        row = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self.times) - 2)
        before = self.times[row]
        after = self.times[row + 1]
        share = np.clip((times - before) / (after - before), 0, 1)
        share = share.reshape(times.shape + (1,) * (fields.ndim - 1))
        return np.asarray((1 - share) * fields[row] + share * fields[row + 1])

    def evaluate(self, times: Array, variant: Variant) -> Array:
        return self._interpolated(times, self._fields)

    def at_nodes(self, times: Array, variant: Variant, nodes: Array) -> Array:
        columns = self._fields.reshape(len(self.times), -1)
        chosen = nodes % columns.shape[1]  # a uniform table has one column for all nodes
        return self._interpolated(times, columns[:, chosen])

    @cached_property
    def telling_nodes(self) -> Array:
        """The indices of the nodes at which the table changes most."""
        variation = sum(np.abs(after - before) for before, after in pairwise(self._fields))
        return np.argsort(np.ravel(variation))[-_TELLING_NODES:]

    def features(self, final_time: float, variant: Variant, nodes: Array | None = None) -> Features:
        return Features(self.times)


class CallableData(Data):
    """Data from a Python function. Nothing is known of them between calls, except the `breaks` that a user may list."""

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
        function_name = getattr(function, "__name__", type(function).__name__)
        super().__init__(key, operator, f"callable {function_name}")
        self._constants = parameters.constants
        self._takes_state = key in ("source", "noise") and is_ordinary_function(function, operator, parameters)

        variables = operator.variables
        if in_time:
            variables = ("t", *variables)
        if self._takes_state:
            variables = (*variables, STATE)
        unknowns = [name for name in unknowns if not is_bound(function, name, len(variables))]
        self._function = UserFunction(key, function, variables, parameters=(*unknowns, *parameters.names))

        if self._takes_state:
            self.unknowns = frozenset(unknowns)
        else:
            self.unknowns = self._function.names & set(unknowns)
        self.names = self._function.names - parameters.constants.keys() - self.unknowns
        self.uses_time = in_time and (self._function.takes("t") or not self.unknowns)

    @property
    def is_blind(self) -> bool:
        return self.uses_time and self.breaks is None

    def evaluate(self, times: Array, variant: Variant) -> Array:
        """Evaluate the function with arbitrary values for any unknowns, which serve to tell one from another."""
        node_numbers = np.arange(self.operator.points).reshape(self.operator.shape)
        phases = np.add.outer(_TRIAL_FREQUENCY * times, node_numbers)
        state = {name: _TRIAL_OFFSET + np.sin(phases + place) for place, name in enumerate(sorted(self.unknowns))}
        return self.given(state, times, variant)

    def given(self, state: Mapping[str, Array], times: Array, variant: Variant, may_fail: bool = True) -> Array:
        """Call the function once for each time and variant, and stack the results to shape (*times, *space)."""
        space = self.operator.shape
        scalars = {"t": times, **self._own(variant)}
        fields = {name: values for name, values in state.items() if name in self.unknowns}
        shapes = [values.shape for values in scalars.values()]
        shapes += [values.shape[: values.ndim - len(space)] for values in fields.values()]
        leading = np.broadcast_shapes(*shapes)

        varying = self._values_by_call(scalars, fields, leading)
        coordinates = {name: np.broadcast_to(axis, space) for name, axis in self.operator.coordinates().items()}
        fixed = self._constants | coordinates
        may_fail = may_fail and bool(fields)  # only an unknown can lead the function out of its domain
        results = []
        with np.errstate(all="ignore"):
            for values in zip(*varying.values(), strict=True):
                variables = fixed | dict(zip(varying, values, strict=True))
                results.append(self._function(variables, space, may_fail))
        if not results:
            return np.zeros(())
        return np.stack(results).reshape(leading + space)

    def _values_by_call(
        self, scalars: Mapping[str, Array], fields: Mapping[str, Array], leading: tuple[int, ...]
    ) -> dict[str, Any]:
        """Return a sequence for each variable, with an item for each call. The calls form an array of that shape."""
        space = self.operator.shape
        numbers = {name: np.broadcast_to(values, leading).flat for name, values in scalars.items()}
        states = {}
        for name, values in fields.items():
            copied = np.array(np.broadcast_to(values, leading + space))  # since the function may write to it
            states[name] = copied.reshape(-1, *space)
        if self._takes_state:
            states = {STATE: states["u"].reshape(-1, self.operator.points)}
        return {**numbers, **states}

    def features(self, final_time: float, variant: Variant, nodes: Array | None = None) -> Features:
        return Features() if self.breaks is None else Features(self.breaks)


def is_ordinary_function(source: Any, operator: Operator, parameters: Parameters) -> bool:
    """Say whether a source is called as the f(t, y) of an ordinary equation."""
    return callable(source) and isinstance(operator, NoOperator) and takes_state(source, parameters.names)


def common_shape(times: Array, variant: Mapping[str, Array]) -> tuple[int, ...]:
    """Return the shape to which the times and the arrays of a variant broadcast."""
    if not variant:
        return times.shape
    shapes = [values.shape for values in variant.values()]
    return np.broadcast_shapes(times.shape, *shapes)


def coordinates_of_node(operator: Operator, point: int) -> dict[str, Any]:
    """Return the coordinates of the node that has that index in a flattened field."""
    return {name: np.broadcast_to(axis, operator.shape).flat[point] for name, axis in operator.coordinates().items()}
