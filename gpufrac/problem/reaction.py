"""Sources that depend on the unknowns, as far as they can be known before the solution is."""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.formulas.features import Features
from gpufrac.formulas.quantities import Variant, element, variant_text
from gpufrac.operators.operator import Operator
from gpufrac.problem.data import Data, common_shape, coordinates_of_node
from gpufrac.problem.formula_data import FormulaData
from gpufrac.problem.source import GOLDEN, GeneralSource, finite_or_zero
from gpufrac.problem.unknowns import Unknown, side_by_side
from gpufrac.problem.variants import Variants

_VALUES_AT_ONCE = 2**16
JUST_AFTER_START = GOLDEN * 1e-9  # as a share of the final time


def _data_in_operators(unknowns: Sequence[Unknown]) -> list[Data]:
    """Return the coefficients that vary, and the boundary data that do not enter as the source b."""
    data: list[Data] = []
    for unknown in unknowns:
        data += unknown.coefficients.values()
        data += [] if unknown.inflow_data else unknown.conditions.values()
    return data


def _terms_and_lags(unknown: Unknown) -> list[Data]:
    """Return the orders and weights that vary, and the lags. They may switch, but drive nothing, as 2/t shows."""
    trees = [(value.key, value.text, value.tree) for value in unknown.terms.varying]
    trees += [(delay.key, delay.text, delay.lag) for delay in unknown.source.delays.values()]
    return [FormulaData(key, unknown.source.operator, text, tree) for key, text, tree in trees]


def _with_trial_values(data: Data, state: dict[str, Array]) -> dict[str, Array]:
    """Return the state with 1 for whatever else of the unknowns the data use."""
    return dict.fromkeys(data.unknowns, np.ones(())) | state


class AtInitialData(Data):
    """The sources of all unknowns, with the unknowns held at their initial data. That shows their course in time.

    The solution may never come where this is not finite, so such a value counts as 0.
    """

    def __init__(self, operator: Operator, unknowns: Sequence[Unknown], names: frozenset[str]) -> None:
        """The right side also depends on those further `names`."""
        self._unknowns = unknowns
        self._sources = [unknown.source for unknown in unknowns]
        description = "; ".join(source.description for source in self._sources)
        super().__init__("source", operator, description)
        self.in_operators = _data_in_operators(unknowns)
        self._others = [*self.in_operators, *(data for unknown in unknowns for data in _terms_and_lags(unknown))]
        self.uses_time = any(data.uses_time for data in (*self._sources, *self._others))
        self.names = names.union(*(data.names for data in self._others))
        for unknown in unknowns:
            self.names |= unknown.source.names | unknown.initial.names
        # Derivatives and algebraic unknowns are not known here, so `engines/start.py` checks such sources.
        self._is_known = not any(unknown.source.derivatives or unknown.terms.is_algebraic for unknown in unknowns)
        self._is_known &= not any(unknown.source.delays for unknown in unknowns)

    @property
    def is_blind(self) -> bool:
        return any(data.is_blind for data in (*self._sources, *self.in_operators))

    def _source_values(self, times: Array, variant: Variant, may_fail: bool = True, dtype: type = float) -> list[Array]:
        """Return the unchecked source of each unknown, with shape (*times, points of one unknown).

        The sources receive the initial data as numbers of at least that `dtype`.
        """
        single = self._sources[0].operator
        used = self._own(variant)
        zero = dtype()  # adding it promotes real initial data where the problem is complex
        state = {}
        for unknown in self._unknowns:
            initial = unknown.initial.unchecked(np.zeros(()), used)
            state[unknown.name] = initial.reshape(initial.shape[:-1] + single.shape) + zero

        leading = common_shape(times, used)
        fields = []
        for source in self._sources:
            values = source.given(_with_trial_values(source, state), times, used, may_fail)
            values = np.broadcast_to(values, leading + single.shape)
            fields.append(values.reshape(*leading, single.points))
        return fields

    def evaluate(self, times: Array, variant: Variant) -> Array:
        values = side_by_side(self._source_values(times, variant))
        values = np.where(np.isfinite(values), values, 0)
        return values.reshape(values.shape[:-1] + self.operator.shape)

    def at_nodes(self, times: Array, variant: Variant, nodes: Array) -> Array:
        block_count = 1 + len(times) * self.operator.points // _VALUES_AT_ONCE
        blocks = np.array_split(times, block_count)
        return np.concatenate([self.unchecked(block, variant)[:, nodes] for block in blocks])

    def features(self, final_time: float, variant: Variant, nodes: Array | None = None) -> Features:
        """Return the features of all the sources and operators. A brief search takes the `telling_nodes` of each."""
        found = []
        for source in (*self._sources, *self._others):
            searched = None if nodes is None else source.telling_nodes
            found.append(source.features(final_time, variant, searched))
        return reduce(or_, found)

    def _blocks(self, variants: Variants) -> Iterator[dict[str, Array]]:
        """Yield all variants that matter, a block at a time, as columns of shape (variants, 1)."""
        for block in variants.blocks(self.names, 2 * self.operator.points):
            yield {name: values[:, None] for name, values in block.columns.items()}

    def check(self, final_time: float, variants: Variants, is_real: bool) -> bool:
        """Refuse a source that is finite neither at t = 0 nor just after, and return whether the problem is real.

        `is_real` says whether the rest of the problem is.
        """
        soon = np.array([JUST_AFTER_START * final_time])
        dtype = float if is_real else complex
        for columns in self._blocks(variants):
            fields = self._source_values(soon, columns, may_fail=False, dtype=dtype)
            if is_real and any(map(np.iscomplexobj, fields)):
                return self.check(final_time, variants, is_real=False)
            for place, values in enumerate(fields):
                is_finite = np.isfinite(values)
                if not is_finite.all():
                    at_zero = self._source_values(np.zeros(1), columns)[place]
                    self._check_finite(place, np.where(is_finite, 0, at_zero), columns)
        return is_real

    def check_at_zero(self, variants: Variants) -> None:
        """Refuse a source that is not finite at t = 0, for the schemes that use it there."""
        other_fix = ", or keep to be, bdf2, radau5, or l1 for orders up to 1"
        for columns in self._blocks(variants):
            for place, values in enumerate(self._source_values(np.zeros(1), columns)):
                self._check_finite(place, values, columns, other_fix=other_fix)

    def _check_finite(self, place: int, values: Array, variants: Variant, other_fix: str = "") -> None:
        """Refuse the source of the unknown at that place, unless its values at t = 0 are all finite."""
        if np.isfinite(values).all() or not self._is_known:
            return
        source = self._sources[place]
        *row, point = np.argwhere(~np.isfinite(values))[0]
        variant = element(self._own(variants), values.shape[:-1], tuple(row))

        where: dict[str, Any] = {}
        if source.uses_time:
            where["t"] = 0
        where |= coordinates_of_node(source.operator, point)
        for unknown in self._unknowns:
            if unknown.name in source.unknowns:
                where[unknown.name] = unknown.initial.fields(variant)[0, point]
        where |= variant
        at = f" at {variant_text(where, where)}" if where else ""
        raise InputError(
            f"{source.key} = {shown(source.description)} is not finite at the initial data "
            f"(it is {values[*row, point]}{at}); "
            f"change `initial`, or guard the source with max(...) or where(...){other_fix}"
        )


class Reaction(GeneralSource):
    """The source of a nonlinear equation or a system, taken at the initial data."""

    data: AtInitialData

    def __init__(
        self, operator: Operator, unknowns: Sequence[Unknown], final_time: float, names: frozenset[str]
    ) -> None:
        super().__init__(AtInitialData(operator, unknowns, names), final_time)
        if not self.data.uses_time:
            self.sample_names = frozenset()  # so that its course is found once for all variants
        self._unknown_count = len(unknowns)
        first_source = unknowns[0].source
        starts = first_source.operator.points * np.arange(self._unknown_count)
        self._nodes = np.add.outer(starts, first_source.telling_nodes).ravel()

    def sizes(self, times: Array, variant: Variant) -> Array:
        """Return the largest magnitude of each source at a few nodes, and of what varies in time in the operators."""
        values = self.data.at_nodes(times, variant, self._nodes)
        sizes = [np.abs(values).reshape(len(times), self._unknown_count, -1).max(axis=2)]
        for data in self.data.in_operators:
            if isinstance(data, FormulaData) and data.uses_time:
                at_ones = data.at_nodes(times, _with_trial_values(data, dict(variant)), data.telling_nodes)
                sizes.append(np.abs(finite_or_zero(at_ones)).max(axis=1, keepdims=True))
        return np.hstack(sizes)
