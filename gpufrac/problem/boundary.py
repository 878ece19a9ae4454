"""The data on the sides as a source: what flows into the cells beside them."""

from collections.abc import Sequence
from functools import reduce
from operator import or_

import numpy as np

from gpufrac.arrays import Array
from gpufrac.formulas.features import Features
from gpufrac.formulas.quantities import Variant, evaluated, names_of, one_of
from gpufrac.formulas.separation import Powers
from gpufrac.operators.diffusion.cells import axis_and_end
from gpufrac.operators.diffusion.diffusion import Diffusion
from gpufrac.operators.operator import Operator
from gpufrac.problem.data import Data
from gpufrac.problem.source import Source, analyse_source
from gpufrac.problem.unknowns import Unknown
from gpufrac.problem.variants import Variants


def _side_by_side(arrays: Sequence[Array], axis: int) -> Array:
    """Joined along that axis, and broadcast along the first."""
    rows = max(map(len, arrays))
    return np.concatenate([np.broadcast_to(own, (rows, *own.shape[1:])) for own in arrays], axis=axis)


class Inflow(Source):
    """Through one side of one unknown. Its `data` are those on the faces."""

    def __init__(self, faces: Source, unknown: Unknown, side: str, first: int, points: int) -> None:
        """That unknown's cells start at `first`, in a field of that many `points`."""
        super().__init__(faces.data, faces.final_time)
        operator = unknown.operator
        assert isinstance(operator, Diffusion)
        self._faces, self._operator, self._factor, self._side = faces, operator, unknown.diffusivity, side
        axis, end = axis_and_end(side)
        self._cells = first + np.take(np.arange(operator.points).reshape(operator.shape), end, axis).ravel()
        self._points, self._lift_names = points, operator.form_names | names_of(self._factor)
        # Whatever is the same on all faces has one shape, be it a table or a callable.
        self._is_uniform = not faces.separable and (len(self._cells) == 1 or faces.data.is_uniform)
        self.separable = faces.separable or self._is_uniform
        self.width = 1 if self._is_uniform else faces.width if faces.separable else points
        self.shape_names = faces.shape_names | self._lift_names if self.separable else frozenset()
        self.sample_names = faces.sample_names | (frozenset() if self.separable else self._lift_names)

    def _lifts(self, variants: Variant) -> Array:
        """(1 or variants, 1, faces)"""
        own = {name: variants[name] for name in self._operator.form_names}
        each = (self._operator.at(one_of(own, row)) for row in range(max(map(np.size, own.values()), default=1)))
        lifts = np.array([operator.balance.edges[self._side].lift for operator in each])
        return np.asarray(evaluated(self._factor, variants).real.reshape(-1, 1) * lifts)[:, None]

    def _in_cells(self, on_faces: Array, variants: Variant) -> Array:
        values = self._lifts(variants) * on_faces
        fields = np.zeros((*values.shape[:2], self._points), values.dtype)
        fields[..., self._cells] = values
        return fields

    def samples(self, times: Array, variants: Variant) -> Array:
        samples = self._faces.samples(times, variants)
        return samples[..., : self.width] if self.separable else self._in_cells(samples, variants)

    def shapes(self, variants: Variant) -> Array:
        if not self.separable:
            return np.empty((1, 0, self._points))
        return self._in_cells(np.ones((1, 1, 1)) if self._is_uniform else self._faces.shapes(variants), variants)

    def sketch(self, times: Array, variant: Variant) -> Array:
        sketch = self._faces.sketch(times, variant)
        return sketch[:, : self.width] if self.separable else sketch * np.abs(self._lifts(variant)).max()

    def _find_features(self, variant: Variant, of_sketch: bool) -> Features:
        return self._faces.features(variant, of_sketch)

    def powers(self, variant: Variant) -> list[Powers] | None:
        return self._faces.powers(variant)


def inflows(operator: Operator, unknowns: Sequence[Unknown], final_time: float, variants: Variants) -> list[Source]:
    """Those that are not zero. `operator` is that of all unknowns."""
    return [
        Inflow(faces, one, side, place * one.operator.points, operator.points)
        for place, one in enumerate(unknowns)
        for side, datum in one.sides.items()
        if (faces := analyse_source(datum, final_time, variants)).width
    ]


class _Sum(Data):
    def __init__(self, operator: Operator, parts: Sequence[Source]) -> None:
        texts = (f"{one.data.key} = " * (one.data.key != "source") + one.data.description for one in parts if one.width)
        super().__init__("source", operator, "; ".join(texts))
        self._parts, self.uses_time = parts, any(one.data.uses_time for one in parts)
        self.names = frozenset().union(*(one.data.names | one.sample_names | one.shape_names for one in parts))

    @property
    def is_blind(self) -> bool:
        return any(one.data.is_blind for one in self._parts)

    def evaluate(self, times: Array, variant: Variant) -> Array:
        """Of one variant."""
        fields = sum(one.on_grid(times.ravel(), variant) for one in self._parts)
        return np.reshape(fields, (*times.shape, *self.operator.shape))


class Joined(Source):
    """A sum. It is separable if all its parts are, and then has the terms of one after the other."""

    def __init__(self, parts: Sequence[Source], whole: "Joined | None" = None) -> None:
        """It has the form of the `whole`, of which it holds some parts."""
        super().__init__(_Sum((whole or parts[0]).data.operator, parts), parts[0].final_time)
        self._parts, self.separable = parts, whole.separable if whole else all(one.separable for one in parts)
        self.sample_names = frozenset().union(*(one.sample_names for one in parts))
        shape_names = frozenset().union(*(one.shape_names for one in parts))
        self.width = sum(one.width for one in parts) if self.separable else self.data.operator.points
        if self.separable:
            self.shape_names = shape_names
        else:
            self.sample_names |= shape_names

    def parted(self) -> tuple[Source, Source]:
        """The first part, and the rest."""
        return Joined(self._parts[:1], self), Joined(self._parts[1:], self)

    def samples(self, times: Array, variants: Variant) -> Array:
        if self.separable:
            return _side_by_side([one.samples(times, variants) for one in self._parts], axis=2)
        return np.asarray(reduce(np.add, (one.on_grid(times, variants) for one in self._parts)))

    def shapes(self, variants: Variant) -> Array:
        if not self.separable:
            return super().shapes(variants)
        return _side_by_side([one.shapes(variants) for one in self._parts], axis=1)

    def sketch(self, times: Array, variant: Variant) -> Array:
        def peaks(part: Source) -> Array | int:
            return np.abs(part.shapes(variant)[0]).max(axis=1) if part.separable and not self.separable else 1

        return np.hstack(
            [one.sketch(times, variant) * peaks(one) for one in self._parts if one.width] or [times[:, None] * 0]
        )

    def sizes(self, times: Array, variant: Variant) -> Array:
        return np.hstack([one.sizes(times, variant) for one in self._parts])

    def _find_features(self, variant: Variant, of_sketch: bool) -> Features:
        return reduce(or_, (one.features(variant, of_sketch) for one in self._parts))

    def powers(self, variant: Variant) -> list[Powers] | None:
        found = [own for one in self._parts if (own := one.powers(variant)) is not None]
        return [powers for own in found for powers in own] if len(found) == len(self._parts) else None
