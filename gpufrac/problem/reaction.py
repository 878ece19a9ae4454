"""Sources that depend on the unknowns, as far as they can be known before the solution is."""

from collections.abc import Sequence
from functools import reduce
from operator import or_

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.formulas.features import Features
from gpufrac.formulas.quantities import Variant, element, variant_text
from gpufrac.operators.operator import Operator
from gpufrac.problem.data import Data
from gpufrac.problem.source import GOLDEN, GeneralSource
from gpufrac.problem.unknowns import Unknown, side_by_side
from gpufrac.problem.variants import Variants

_VALUES_AT_ONCE = 2**16
_SOON = GOLDEN * 1e-9  # of the final time


class AtInitialData(Data):
    """The sources with the unknowns held at their initial data. That shows their course in time.

    The solution may never come where this is not finite, so it then counts as 0.
    """

    def __init__(self, operator: Operator, unknowns: Sequence[Unknown]) -> None:
        self._unknowns, self._sources = unknowns, [one.source for one in unknowns]
        super().__init__("source", operator, "; ".join(source.description for source in self._sources))
        self.uses_time = any(source.uses_time for source in self._sources)
        self.names = frozenset().union(*(one.source.names | one.initial.names for one in unknowns))

    @property
    def is_blind(self) -> bool:
        return any(source.is_blind for source in self._sources)

    def _each(self, times: Array, variant: Variant, may_fail: bool = True, dtype: type = float) -> list[Array]:
        """(*times, points) for each unknown."""
        single, own, state = self._sources[0].operator, self._own(variant), {}
        for one in self._unknowns:
            values = one.initial.unchecked(np.zeros(()), own)
            state[one.name] = values.reshape(values.shape[:-1] + single.shape) + dtype()
        leading = np.broadcast_shapes(times.shape, *(values.shape for values in own.values()))
        found = (source.given(state, times, own, may_fail) for source in self._sources)
        return [np.broadcast_to(values, leading + single.shape).reshape(*leading, single.points) for values in found]

    def evaluate(self, times: Array, variant: Variant) -> Array:
        values = side_by_side(self._each(times, variant))
        return np.where(np.isfinite(values), values, 0).reshape(values.shape[:-1] + self.operator.shape)

    def at_nodes(self, times: Array, variant: Variant, nodes: Array) -> Array:
        blocks = np.array_split(times, 1 + len(times) * self.operator.points // _VALUES_AT_ONCE)
        return np.concatenate([self.unchecked(block, variant)[:, nodes] for block in blocks])

    def features(self, final_time: float, variant: Variant, nodes: Array | None = None) -> Features:
        found = (
            source.features(final_time, variant, None if nodes is None else source.telling_nodes)
            for source in self._sources
        )
        return reduce(or_, found)

    def check(self, final_time: float, variants: Variants, is_real: bool) -> bool:
        """Refuse a source that is finite neither at t = 0 nor just after. Returns whether the problem is real."""
        for block in variants.blocks(self.names, 2 * self.operator.points):
            own = {name: values[:, None] for name, values in block.columns.items()}
            soon = self._each(np.array([_SOON * final_time]), own, False, float if is_real else complex)
            if is_real and any(map(np.iscomplexobj, soon)):
                return self.check(final_time, variants, False)
            for place, values in enumerate(soon):
                if not np.isfinite(values).all():
                    self._refuse(place, np.where(np.isfinite(values), 0, self._each(np.zeros(1), own)[place]), own)
        return is_real

    def check_at_zero(self, variants: Variants) -> None:
        """For the schemes that use f there."""
        for block in variants.blocks(self.names, 2 * self.operator.points):
            own = {name: values[:, None] for name, values in block.columns.items()}
            for place, values in enumerate(self._each(np.zeros(1), own)):
                self._refuse(place, values, own, ", or keep to be, bdf2, radau5, or l1 for orders up to 1")

    def _refuse(self, place: int, values: Array, variants: Variant, other_fix: str = "") -> None:
        if np.isfinite(values).all():
            return
        source, (*row, point) = self._sources[place], np.argwhere(~np.isfinite(values))[0]
        at, shape = element(self._own(variants), values.shape[:-1], tuple(row)), source.operator.shape
        where = {"t": 0} if source.uses_time else {}
        where |= {name: np.broadcast_to(x, shape).flat[point] for name, x in source.operator.coordinates().items()}
        where |= {one.name: one.initial.fields(at)[0, point] for one in self._unknowns if one.name in source.unknowns}
        where |= at
        raise InputError(
            f"{source.key} = {shown(source.description)} is not finite at the initial data (it is "
            f"{values[*row, point]}{' at ' * bool(where)}{variant_text(where, where)}); change `initial`, or guard the "
            f"source with max(...) or where(...){other_fix}"
        )


class Reaction(GeneralSource):
    data: AtInitialData

    def __init__(self, operator: Operator, unknowns: Sequence[Unknown], final_time: float) -> None:
        super().__init__(AtInitialData(operator, unknowns), final_time)
        if not self.data.uses_time:  # so that its course is found once for all variants
            self.sample_names = frozenset()
        self._count, single = len(unknowns), unknowns[0].source
        self._nodes = np.add.outer(single.operator.points * np.arange(self._count), single.telling_nodes).ravel()

    def sizes(self, times: Array, variant: Variant) -> Array:
        """For each unknown."""
        values = self.data.at_nodes(times, variant, self._nodes)
        return np.asarray(np.abs(values).reshape(len(times), self._count, -1).max(axis=2))
