"""A source as the solver uses it: samples in time, and where possible a few fixed shapes that they multiply."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np

from gpufrac.arrays import Array, spread
from gpufrac.formulas.features import Features, find_features
from gpufrac.formulas.quantities import Variant, one_of
from gpufrac.formulas.separation import ONE, Powers, powers_of_time, separate
from gpufrac.formulas.tree import Node
from gpufrac.problem.data import CallableData, Data
from gpufrac.problem.formula_data import FormulaData
from gpufrac.problem.variants import Variants

# A separated form is refused if its terms cancel by more than this.
_MAX_CANCELLATION = 100
_SURVEY_PIECES, _TELLING_TIMES = 256, 12
_KEPT_FEATURES = 10_000
GOLDEN = 0.6180339887498949


def probe_times(final_time: float, count: int) -> Array:
    """Times in (0, T) that no regular grid holds."""
    return np.asarray(final_time * np.sort(np.arange(1, count + 1) * GOLDEN % 1))


def down_rows(variants: Variant, names: Collection[str]) -> dict[str, Array]:
    return {name: np.reshape(values, (-1, 1)) for name, values in variants.items() if name in names}


def survey(edges: Array, features: Features) -> tuple[Array, Array]:
    """A time inside each piece into which the features cut the intervals between `edges`, and that piece's length."""
    cuts = np.union1d(edges, features.between(edges[0], edges[-1]))
    lengths = np.diff(cuts)
    wide = lengths > 64 * np.spacing(cuts[1:])
    return (cuts[:-1] + GOLDEN * lengths)[wide], lengths[wide]


@dataclass(frozen=True)
class Outline:
    """A source's course in time, at times that miss none of its features."""

    times: Array
    lengths: Array  # of the piece that each time stands for
    values: Array  # (times, columns): its `sketch`, with 0 for what is not finite


class Source(ABC):
    separable: bool
    sample_names: frozenset[str]  # alpha and the parameter axes, as far as the samples use them
    shape_names: frozenset[str] = frozenset()
    width: int  # of a sample

    def __init__(self, data: Data, final_time: float) -> None:
        self.data, self.final_time = data, final_time
        self._features: dict[tuple[float, ...], Features] = {}

    @abstractmethod
    def samples(self, times: Array, variants: Variant) -> Array:
        """(variants, times, width), all finite, for one variant or flat arrays of them. Each may have own times."""

    @abstractmethod
    def sketch(self, times: Array, variant: Variant) -> Array:
        """(times, columns): a few columns of the samples, which show the course in time. They need not be finite."""

    @abstractmethod
    def _find_features(self, variant: Variant, of_sketch: bool) -> Features: ...

    def sizes(self, times: Array, variant: Variant) -> Array:
        """(times, parts): of each part that counts on its own, with 0 for what is not finite."""
        sizes = np.abs(np.nan_to_num(self.sketch(times, variant), posinf=0, neginf=0))
        return np.asarray(sizes if self.separable else sizes.max(axis=1, keepdims=True))

    def shapes(self, variants: Variant) -> Array:
        """(variants, terms, points), unchecked; a single row if they do not matter."""
        return np.empty((1, 0, self.data.operator.points))

    def on_grid(self, times: Array, variants: Variant) -> Array:
        """The `samples` as whole fields."""
        samples = self.samples(times, variants)
        return samples @ self.shapes(variants) if self.separable else samples

    def powers(self, variant: Variant) -> list[Powers] | None:
        """The factor of each shape as a sum of powers of t, if all are."""
        return None

    def features(self, variant: Variant, of_sketch: bool = False) -> Features:
        """Those `of_sketch` come from a brief search, which may be incomplete where the full one is not."""
        key = (of_sketch, *(variant[name] for name in sorted(self.sample_names)))
        if (found := self._features.get(key)) is None:
            if len(self._features) > _KEPT_FEATURES:
                self._features.clear()
            found = self._features[key] = self._find_features(variant, of_sketch)
        return found

    def has_features(self, variant: Variant) -> bool:
        return bool(len(self.features(variant, of_sketch=True).between(0, self.final_time)))

    def outline(self, variant: Variant) -> Outline:
        pieces = 16 if isinstance(self.data, CallableData) else _SURVEY_PIECES
        times, lengths = survey(np.linspace(0, self.final_time, pieces + 1), self.features(variant, of_sketch=True))
        return Outline(times, lengths, np.nan_to_num(self.sketch(times, variant), posinf=0, neginf=0))

    def telling_times(self, variant: Variant, count: int) -> Array:
        """A few times that stand for all. Where the source has features, they lie as thickly as it is large."""
        if not self.has_features(variant):
            return probe_times(self.final_time, count)
        outline = self.outline(variant)
        mass = np.cumsum(outline.lengths * np.abs(outline.values).sum(axis=1))
        return np.asarray(outline.times[np.searchsorted(mass, mass[-1] * (np.arange(count) + 0.5) / count)])

    def typical(self, variant: Variant) -> Array:
        """(width,): the mean size of each column of the samples."""
        outline = self.outline(variant)
        sizes = outline.lengths @ np.abs(outline.values) / self.final_time
        if self.separable:
            return np.asarray(sizes)
        # The sketch may miss a source that is narrow in space, so a few whole fields count as well.
        times, lengths = survey(np.linspace(0, self.final_time, 17), self.features(variant))
        chosen = spread(np.arange(len(times)), 64)
        peaks = [np.abs(self.data.values(time[None], variant)).max() for time in times[chosen]]
        return np.full(self.width, max(sizes.max(), lengths[chosen] @ peaks / self.final_time))


class GeneralSource(Source):
    """Samples are whole fields."""

    separable = False

    def __init__(self, data: Data, final_time: float) -> None:
        super().__init__(data, final_time)
        self.sample_names = data.names
        self.width = data.operator.points

    def samples(self, times: Array, variants: Variant) -> Array:
        return self.data.values(np.atleast_2d(times), down_rows(variants, self.sample_names))

    def sketch(self, times: Array, variant: Variant) -> Array:
        return self.data.at_nodes(times, variant, self.data.telling_nodes)

    def _find_features(self, variant: Variant, of_sketch: bool) -> Features:
        return self.data.features(self.final_time, variant, self.data.telling_nodes if of_sketch else None)


class SeparableSource(Source):
    """f = Σ g(t)·φ(x). Samples are the values of the g."""

    separable = True

    def __init__(self, data: Data, final_time: float, factors: list[Node], shapes: list[Data]) -> None:
        super().__init__(data, final_time)
        self._factors, self._shapes = factors, shapes
        self.sample_names = frozenset().union(*(factor.names for factor in factors)) - {"t"}
        self.shape_names = frozenset().union(*(shape.names for shape in shapes))
        self.width = len(factors)

    def unchecked(self, times: Array, variants: Variant) -> Array:
        variables = {"t": np.atleast_2d(times), **down_rows(variants, self.sample_names)}
        columns = [g.evaluate(variables) for g in self._factors]
        values = np.empty((*np.broadcast(*variables.values()).shape, self.width), np.result_type(float, *columns))
        for term, column in enumerate(columns):
            values[..., term] = column
        return values

    def samples(self, times: Array, variants: Variant) -> Array:
        values = self.unchecked(times, variants)
        if not np.isfinite(values).all():
            which, row, term = np.argwhere(~np.isfinite(values))[0]
            time = np.broadcast_to(times, values.shape[:2])[which, row]
            raise self.data.not_finite(values[which, row, term], time, one_of(variants, which))
        return values

    def sketch(self, times: Array, variant: Variant) -> Array:
        return np.asarray(self.unchecked(times, variant)[0])

    def _find_features(self, variant: Variant, of_sketch: bool) -> Features:
        found = (find_features(g, self.final_time, variant, of_sketch) for g in self._factors)
        return reduce(or_, found, Features())

    def shapes(self, variants: Variant) -> Array:
        fields = np.broadcast_arrays(*(shape.unchecked(np.zeros(1), variants) for shape in self._shapes))
        return np.stack(fields, axis=1) if fields else super().shapes(variants)

    def powers(self, variant: Variant) -> list[Powers] | None:
        found = [powers for g in self._factors if (powers := powers_of_time(g, variant)) is not None]
        return found if len(found) == self.width else None


def analyse_source(data: Data, final_time: float, variants: Variants) -> Source:
    if not (data.uses_time or data.names):
        terms_of_constant = ([ONE], [data]) if data.fields({}).any() else ([], [])
        return SeparableSource(data, final_time, *terms_of_constant)
    if isinstance(data, FormulaData) and (terms := separate(data.tree, data.places)) is not None:
        shapes: list[Data] = [FormulaData(data.key, data.operator, data.description, phi) for _, phi in terms]
        source = SeparableSource(data, final_time, [g for g, _ in terms], shapes)
        with np.errstate(all="ignore"):
            if _always_agrees(source, variants):
                return source
    return GeneralSource(data, final_time)


def _always_agrees(source: SeparableSource, variants: Variants) -> bool:
    """Over the whole course of the factors in a few variants, and at a few times in every one."""
    data, final_time, telling = source.data, source.final_time, []
    for variant in (few := variants.some(data.names, 5)).variants():
        data.at_nodes(np.array([final_time]), variant, np.zeros(1, int))  # what cannot be evaluated fails here, by name
        features = source.features(variant, of_sketch=True)
        if not _agrees(source, variant, *survey(np.linspace(0, final_time, _SURVEY_PIECES + 1), features)):
            return False
        telling.append(source.telling_times(variant, _TELLING_TIMES))
    if len(few) == math.prod(variants.shape(data.names)):
        return True
    times = spread(np.unique(np.concatenate(telling)), _TELLING_TIMES)
    lengths, width = np.full(len(times), final_time / len(times)), data.operator.points * bool(source.shape_names)
    return all(_agrees(source, block.columns, times, lengths) for block in variants.blocks(data.names, 256 + width))


def _agrees(source: SeparableSource, variants: Variant, times: Array, lengths: Array) -> bool:
    """Whether the separated form is as good as the formula: it may overflow or cancel where the formula does not.

    A term is largest at the node where its shape is, so those nodes are compared. Arrays are (variants, times, nodes).
    """
    data, final_time, shapes = source.data, source.final_time, source.shapes(variants)
    if not np.isfinite(shapes).all():
        return False
    others = spread(data.telling_nodes, 16)
    nodes = np.hstack([np.abs(shapes).argmax(axis=2), np.tile(others, (len(shapes), 1))])[:, None]
    shapes = np.take_along_axis(shapes, nodes, axis=2)
    own = {name: values[..., None] for name, values in down_rows(variants, data.names).items()}
    nodes = np.broadcast_to(nodes, (np.size(variants["alpha"]), *nodes.shape[1:]))
    times, lengths = np.r_[0, times, final_time], np.r_[0, lengths, 0]
    direct, factors = data.at_nodes(times, own, nodes), source.unchecked(times, variants)
    undefined = ~np.isfinite(direct).all(axis=2, keepdims=True)
    sizes = np.where(undefined, 0, np.abs(direct).max(axis=2, keepdims=True))
    # Where the source passes through zero, its mean size sets the scale; its peak may be a pulse that no step meets.
    scale = np.maximum(sizes, (lengths @ sizes)[:, None] / final_time)
    if not np.all(undefined | (np.abs(factors) @ np.abs(shapes) <= _MAX_CANCELLATION * scale)):
        return False
    excess = np.where(undefined, 0, np.abs(factors @ shapes - direct) - 1e-13 * scale - 1e-300)
    if np.all(excess <= 0):
        return True
    # What a few units in the last place of t do to a formula; no way of evaluating it is better than that.
    moved = np.nan_to_num(np.abs(data.at_nodes(times * (1 + 2**-50), own, nodes) - direct), posinf=0)
    return bool(np.all(excess <= moved.max(axis=2, keepdims=True)))
