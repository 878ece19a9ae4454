"""Boundary data as a source: what flows into the cells beside each side of the domain."""

from collections.abc import Sequence
from functools import reduce
from operator import or_

import numpy as np

from gpufrac.arrays import Array
from gpufrac.formulas.features import Features
from gpufrac.formulas.pieces import Pieces
from gpufrac.formulas.quantities import Variant, evaluated, names_of, one_of
from gpufrac.formulas.tree import Node
from gpufrac.operators.diffusion.cells import cells_beside
from gpufrac.operators.diffusion.diffusion import Diffusion
from gpufrac.operators.operator import Operator
from gpufrac.problem.data import Data
from gpufrac.problem.source import Source, analyse_source
from gpufrac.problem.unknowns import Unknown
from gpufrac.problem.variants import Variants


def concatenate_variants(arrays: Sequence[Array], axis: int) -> Array:
    """Join arrays along an axis. Each has a row for each variant, or a single row that serves them all."""
    rows = max(map(len, arrays))
    full = [array if len(array) == rows else np.broadcast_to(array, (rows, *array.shape[1:])) for array in arrays]
    return np.concatenate(full, axis=axis)


class Inflow(Source):
    """The source that the boundary data of one unknown, on one side, add to the cells beside that side.

    `faces` is the boundary data as a source on the faces of the side, and the attribute `data` lives on those too.
    The whole field has `points` values, and those of the unknown start at the index `first`.
    """

    def __init__(self, faces: Source, unknown: Unknown, side: str, first: int, points: int) -> None:
        super().__init__(faces.data, faces.final_time)
        operator = unknown.operator
        assert isinstance(operator, Diffusion)
        self._faces = faces
        self._operator = operator
        self._diffusivity = unknown.diffusivity
        self._side = side
        self._points = points

        self._cells = first + cells_beside(operator.shape, side)

        # Whatever is the same on all faces has one shape, be it a table or a callable.
        self._is_uniform = not faces.separable and (len(self._cells) == 1 or faces.data.is_uniform)
        self.separable = faces.separable or self._is_uniform
        lift_names = operator.form_names | names_of(self._diffusivity)
        if self.separable:
            self.width = 1 if self._is_uniform else faces.width
            self.shape_names = faces.shape_names | lift_names
            self.sample_names = faces.sample_names
        else:
            self.width = points
            self.shape_names = frozenset()
            self.sample_names = faces.sample_names | lift_names

    @property
    def factors(self) -> list[Node] | None:
        return self._faces.factors

    def _lifts(self, variants: Variant) -> Array:
        """Return what a cell gains from a datum of 1 on its face, with shape (1 or variants, 1, faces)."""
        columns = {name: variants[name] for name in self._operator.form_names}
        count = max(map(np.size, columns.values()), default=1)
        lifts = []
        for row in range(count):
            lifts.append(self._operator.summary(one_of(columns, row)).lifts[self._side])
        diffusivity = evaluated(self._diffusivity, variants).real.reshape(-1, 1)
        return np.asarray(diffusivity * np.array(lifts))[:, None]

    def _in_cells(self, on_faces: Array, variants: Variant) -> Array:
        """Turn boundary data of shape (variants, k, faces) into source fields of shape (variants, k, points)."""
        values = self._lifts(variants) * on_faces
        fields = np.zeros((*values.shape[:2], self._points), values.dtype)
        fields[..., self._cells] = values
        return fields

    def samples(self, times: Array, variants: Variant) -> Array:
        samples = self._faces.samples(times, variants)
        if self.separable:
            return samples[..., : self.width]
        return self._in_cells(samples, variants)

    def shapes(self, variants: Variant) -> Array:
        if not self.separable:
            return np.empty((1, 0, self._points))
        on_faces = np.ones((1, 1, 1)) if self._is_uniform else self._faces.shapes(variants)
        return self._in_cells(on_faces, variants)

    def sketch(self, times: Array, variant: Variant) -> Array:
        sketch = self._faces.sketch(times, variant)
        if self.separable:
            return sketch[:, : self.width]
        return np.asarray(sketch * np.abs(self._lifts(variant)).max())

    def _find_features(self, variant: Variant, of_sketch: bool) -> Features:
        return self._faces.features(variant, of_sketch)

    def pieces(self, variant: Variant) -> list[Pieces] | None:
        return self._faces.pieces(variant)


def inflows(operator: Operator, unknowns: Sequence[Unknown], final_time: float, variants: Variants) -> list[Source]:
    """Return a source for each boundary datum that is not zero. The operator is that of all unknowns together."""
    sources: list[Source] = []
    for place, unknown in enumerate(unknowns):
        first = place * unknown.operator.points
        for side, datum in unknown.inflow_data.items():
            faces = analyse_source(datum, final_time, variants)
            if faces.width:
                sources.append(Inflow(faces, unknown, side=side, first=first, points=operator.points))
    return sources


def _part_text(data: Data) -> str:
    """Describe one part of a sum. Messages call the sum "source", so only the other parts need their key."""
    if data.key == "source":
        return data.description
    return f"{data.key} = {data.description}"


class _SumData(Data):
    """The data of a sum of sources. They are evaluated for one variant at a time."""

    def __init__(self, operator: Operator, parts: Sequence[Source]) -> None:
        description = "; ".join(_part_text(part.data) for part in parts if part.width)
        super().__init__("source", operator, description)
        self._parts = parts
        self.uses_time = any(part.data.uses_time for part in parts)
        for part in parts:
            self.names |= part.data.names | part.sample_names | part.shape_names

    @property
    def is_blind(self) -> bool:
        return any(part.data.is_blind for part in self._parts)

    def evaluate(self, times: Array, variant: Variant) -> Array:
        fields = sum(part.on_grid(times.ravel(), variant) for part in self._parts)
        return np.reshape(fields, (*times.shape, *self.operator.shape))


class Joined(Source):
    """A sum of sources. It is separable if all its parts are, and then has the terms of one after the other.

    A sum that holds only some parts of a `whole` has the operator of that, and is separable only if that is.
    """

    def __init__(self, parts: Sequence[Source], whole: "Joined | None" = None) -> None:
        if whole is None:
            operator = parts[0].data.operator
            separable = all(part.separable for part in parts)
        else:
            operator = whole.data.operator
            separable = whole.separable
        super().__init__(_SumData(operator, parts), parts[0].final_time)
        self._parts = parts
        self.separable = separable

        sample_names = frozenset(name for part in parts for name in part.sample_names)
        shape_names = frozenset(name for part in parts for name in part.shape_names)
        if separable:
            self.width = sum(part.width for part in parts)
            self.sample_names = sample_names
            self.shape_names = shape_names
        else:
            self.width = operator.points
            self.sample_names = sample_names | shape_names

    @property
    def parts(self) -> Sequence[Source]:
        return self._parts

    def parted(self) -> tuple[Source, Source]:
        """Split the sum into its first part and the rest."""
        first = Joined(self._parts[:1], whole=self)
        rest = Joined(self._parts[1:], whole=self)
        return first, rest

    def samples(self, times: Array, variants: Variant) -> Array:
        if self.separable:
            return concatenate_variants([part.samples(times, variants) for part in self._parts], axis=2)
        fields = (part.on_grid(times, variants) for part in self._parts)
        return np.asarray(reduce(np.add, fields))

    def shapes(self, variants: Variant) -> Array:
        if not self.separable:
            return super().shapes(variants)
        return concatenate_variants([part.shapes(variants) for part in self._parts], axis=1)

    def sketch(self, times: Array, variant: Variant) -> Array:
        """Return the sketches of the parts side by side, or a column of zeros if all parts are zero."""
        sketches = [part.sketch(times, variant) * self._scale(part, variant) for part in self._parts if part.width]
        if not sketches:
            return np.zeros((len(times), 1))
        return np.hstack(sketches)

    def _scale(self, part: Source, variant: Variant) -> Array | int:
        """Return the factor that gives each column of a part's sketch the size that it has in the sum's samples."""
        if part.separable and not self.separable:
            return np.asarray(np.abs(part.shapes(variant)[0]).max(axis=1))
        return 1

    def sizes(self, times: Array, variant: Variant) -> Array:
        return np.hstack([part.sizes(times, variant) for part in self._parts])

    def _find_features(self, variant: Variant, of_sketch: bool) -> Features:
        return reduce(or_, (part.features(variant, of_sketch) for part in self._parts))

    def pieces(self, variant: Variant) -> list[Pieces] | None:
        found = []
        for part in self._parts:
            pieces = part.pieces(variant)
            if pieces is None:
                return None
            found += pieces
        return found
