"""Initial data and sources: what they share, and those from an array, a table or a callable."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.files.loading import DataFile
from gpufrac.formulas.features import Features
from gpufrac.formulas.mittag_leffler import ALPHAS, BETAS
from gpufrac.formulas.quantities import Variant, element
from gpufrac.operators.diagonal import NoOperator
from gpufrac.operators.operator import Operator
from gpufrac.problem.callables import STATE, UserFunction, is_bound, takes_state
from gpufrac.problem.parameters import Parameters

_TELLING_NODES = 64


class Data(ABC):
    """`times` and the values in a `variant` may be arrays of any shapes that broadcast together."""

    uses_time = False
    is_uniform = False  # it is known to have the same value at all nodes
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
        if self.key.endswith(("source", "value", "flux")) and time == 0 and self.uses_time:
            fix += ", or keep to schemes that do not use f at t = 0: be, bdf2, pcdg, and l1 for alpha ≤ 1"
        if "mittag_leffler" in self.description.lower():
            fix += "; mittag_leffler needs {} <= alpha <= {} and {} <= beta <= {}".format(*ALPHAS, *BETAS)
        at = f" at {where}" if where else ""
        return InputError(f"{self.key} = {shown(self.description)} is not finite{at} (it is {value}); {fix}")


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
        self.is_uniform = fields.size == len(times)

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
