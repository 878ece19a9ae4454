"""A source as the solver uses it: samples in time, and where possible a few fixed shapes that they multiply."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np

from gpufrac.arrays import Array, is_finite, spread
from gpufrac.formulas.features import NO_FEATURES, Features, find_features
from gpufrac.formulas.pieces import Pieces, pieces_of
from gpufrac.formulas.quantities import Variant, one_of
from gpufrac.formulas.separation import ONE, is_product, separate
from gpufrac.formulas.tree import Node
from gpufrac.problem.data import CallableData, Data, SampleData
from gpufrac.problem.formula_data import FormulaData
from gpufrac.problem.variants import Variants

GOLDEN = 0.6180339887498949  # (√5 − 1)/2, whose multiples stay clear of every regular grid

_SURVEY_PIECES = 256  # a survey cuts (0, T) into this many equal pieces, and again at the features
_COSTLY_SURVEY_PIECES = 16  # the same where each time costs a whole field
_MAX_WHOLE_FIELDS = 64  # that are evaluated to find the typical size of a source
_MIN_PIECE_ULPS = 64  # a survey skips a piece that spans no more units in the last place of t
_MAX_CACHED_FEATURES = 10_000

# A separated form is compared with its formula before it is used.
_COMPARED_VARIANTS = 5  # over the whole course in time
_COMPARED_TIMES = 12  # in every variant
_COMPARED_NODES = 16  # beside those at which the shapes are largest
_VALUES_PER_COMPARISON = 256  # roughly, for each variant, without its shapes
_MAX_CANCELLATION = 100  # the form is refused if its terms cancel by more than this factor
_RELATIVE_TOLERANCE = 1e-13
_ABSOLUTE_TOLERANCE = 1e-300
_TIME_PERTURBATION = 2**-50  # a few units in the last place, as a share of t


def probe_times(final_time: float, count: int) -> Array:
    """Return `count` ascending times in (0, T) that no regular grid holds."""
    shares = (np.arange(1, count + 1) * GOLDEN) % 1
    return np.asarray(final_time * np.sort(shares))


def down_rows(variants: Variant, names: Collection[str]) -> dict[str, Array]:
    """Return the named values of the variants as columns of shape (variants, 1), which broadcast against times."""
    return {name: np.reshape(values, (-1, 1)) for name, values in variants.items() if name in names}


def survey(edges: Array, features: Features) -> tuple[Array, Array]:
    """Cut the intervals between the edges at the features, and return a time inside each piece and its length."""
    cuts = np.union1d(edges, features.between(edges[0], edges[-1]))
    lengths = np.diff(cuts)
    times = cuts[:-1] + GOLDEN * lengths
    is_wide = lengths > _MIN_PIECE_ULPS * np.spacing(cuts[1:])
    return times[is_wide], lengths[is_wide]


def _survey_whole(final_time: float, pieces: int, features: Features) -> tuple[Array, Array]:
    """Return the `survey` of (0, T), starting from equal pieces."""
    return survey(np.linspace(0, final_time, pieces + 1), features)


def finite_or_zero(values: Array) -> Array:
    """Return the values with 0 in place of NaN and infinity."""
    return np.nan_to_num(values, posinf=0, neginf=0)


@dataclass(frozen=True)
class Outline:
    """A source's course in time, sampled at times that miss none of its features."""

    times: Array
    lengths: Array  # of the piece that each time stands for
    values: Array  # (times, columns): the source's `sketch`, with 0 for what is not finite


class Source(ABC):
    """A source f(t, x), in the form in which the solver samples it.

    A separable source is a sum Σ g(t)·φ(x). Its sample at one time holds the factors g, and the φ are its shapes.
    The sample of any other source is a whole field.
    """

    separable: bool
    sample_names: frozenset[str]  # alpha and the parameter axes, as far as the samples use them
    shape_names: frozenset[str] = frozenset()  # the same for the shapes
    is_finite_and_real = False  # The samples are known to be so at all times, in every variant.
    width: int  # the number of values in a sample; a source that is zero has none

    def __init__(self, data: Data, final_time: float) -> None:
        self.data = data
        self.final_time = final_time
        self._features: dict[tuple[float, ...], Features] = {}

    @abstractmethod
    def samples(self, times: Array, variants: Variant) -> Array:
        """Return the samples with shape (variants, times, width), and refuse any that is not finite.

        The variants are a single one or flat arrays. The times are flat, or have a row for each variant.
        """

    @abstractmethod
    def sketch(self, times: Array, variant: Variant) -> Array:
        """Return a few columns of the samples, which show the course in time, with shape (times, columns).

        They need not be finite.
        """

    @abstractmethod
    def _find_features(self, variant: Variant, of_sketch: bool) -> Features:
        """Search for the features that `features` returns and caches."""

    @property
    def parts(self) -> Sequence["Source"]:
        """The sources that it adds up: f, and then the inflow of each boundary datum."""
        return [self]

    @property
    def factors(self) -> list[Node] | None:
        """The factors g as formulas, or None unless it is a sum of such products."""
        return None

    def sizes(self, times: Array, variant: Variant) -> Array:
        """Return the magnitude of each part of the source that counts on its own, with shape (times, parts).

        What is not finite counts as 0.
        """
        sizes = np.abs(finite_or_zero(self.sketch(times, variant)))
        if not self.separable:
            sizes = sizes.max(axis=1, keepdims=True)
        return np.asarray(sizes)

    def shapes(self, variants: Variant) -> Array:
        """Return the unchecked shapes φ as (variants, terms, points), with one row if the variants do not matter."""
        return np.empty((1, 0, self.data.operator.points))

    def on_grid(self, times: Array, variants: Variant) -> Array:
        """Return the source as whole fields, with shape (variants, times, points)."""
        samples = self.samples(times, variants)
        if self.separable:
            return np.asarray(samples @ self.shapes(variants))
        return samples

    def pieces(self, variant: Variant) -> list[Pieces] | None:
        """Return the factor of each shape as pieces with known Laplace transforms, or None unless all have such."""
        return None

    def features(self, variant: Variant, of_sketch: bool = False) -> Features:
        """Return the times at which the source jumps, is singular or changes quickly.

        Those `of_sketch` come from a brief search, which may be incomplete where the full one is not.
        """
        values = [variant[name] for name in sorted(self.sample_names)]
        key = (of_sketch, *values)
        features = self._features.get(key)
        if features is None:
            if len(self._features) > _MAX_CACHED_FEATURES:
                self._features.clear()
            features = self._find_features(variant, of_sketch)
            self._features[key] = features
        return features

    def has_features(self, variant: Variant) -> bool:
        """Say whether a brief search finds any feature strictly between 0 and T."""
        features = self.features(variant, of_sketch=True)
        return len(features.between(0, self.final_time)) > 0

    def outline(self, variant: Variant) -> Outline:
        """Return the course of the source from 0 to T."""
        pieces = _COSTLY_SURVEY_PIECES if isinstance(self.data, CallableData) else _SURVEY_PIECES
        times, lengths = _survey_whole(self.final_time, pieces, self.features(variant, of_sketch=True))
        return Outline(times, lengths, finite_or_zero(self.sketch(times, variant)))

    def telling_times(self, variant: Variant, count: int) -> Array:
        """Return `count` times that stand for all. If the source has features, they lie as thickly as it is large."""
        if not self.has_features(variant):
            return probe_times(self.final_time, count)
        outline = self.outline(variant)
        mass = np.cumsum(outline.lengths * np.abs(outline.values).sum(axis=1))
        quantiles = mass[-1] * (np.arange(count) + 0.5) / count
        return np.asarray(outline.times[np.searchsorted(mass, quantiles)])

    def typical(self, variant: Variant) -> Array:
        """Estimate the mean magnitude over time of each column of the samples, with shape (width,)."""
        outline = self.outline(variant)
        sizes = outline.lengths @ np.abs(outline.values) / self.final_time
        if self.separable:
            return np.asarray(sizes)
        # The sketch may miss a source that is narrow in space, so a few whole fields count as well.
        times, lengths = _survey_whole(self.final_time, _COSTLY_SURVEY_PIECES, self.features(variant))
        chosen = spread(np.arange(len(times)), _MAX_WHOLE_FIELDS)
        peaks = [np.abs(self.data.values(time[None], variant)).max() for time in times[chosen]]
        mean_peak = lengths[chosen] @ peaks / self.final_time
        return np.full(self.width, max(sizes.max(), mean_peak))


class GeneralSource(Source):
    """A source that is not separated, so that its samples are whole fields."""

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
        nodes = self.data.telling_nodes if of_sketch else None
        return self.data.features(self.final_time, variant, nodes)


class SeparableSource(Source):
    """A source f = Σ g(t)·φ(x), whose samples are the values of the factors g."""

    separable = True

    def __init__(self, data: Data, final_time: float, factors: list[Node], shapes: list[Data]) -> None:
        super().__init__(data, final_time)
        self._factors = factors
        self._shapes = shapes
        self.sample_names = frozenset(name for factor in factors for name in factor.names) - {"t"}
        self.shape_names = frozenset(name for shape in shapes for name in shape.names)
        self.width = len(factors)

    @property
    def factors(self) -> list[Node]:
        return self._factors

    def unchecked(self, times: Array, variants: Variant) -> Array:
        """Return the factors with shape (variants, times, terms), whether they are finite or not."""
        variables = {"t": times if times.ndim == 2 else times[None], **down_rows(variants, self.sample_names)}
        columns = [factor.evaluate(variables) for factor in self._factors]
        leading = np.broadcast(*variables.values()).shape
        values = np.empty((*leading, self.width), np.result_type(float, *columns))
        for term, column in enumerate(columns):
            values[..., term] = column
        return values

    def samples(self, times: Array, variants: Variant) -> Array:
        values = self.unchecked(times, variants)
        if not is_finite(values):
            row, step, term = np.argwhere(~np.isfinite(values))[0]
            time = np.broadcast_to(times, values.shape[:2])[row, step]
            raise self.data.not_finite(values[row, step, term], time, one_of(variants, row))
        return values

    def sketch(self, times: Array, variant: Variant) -> Array:
        return np.asarray(self.unchecked(times, variant)[0])

    def _find_features(self, variant: Variant, of_sketch: bool) -> Features:
        found = (find_features(factor, self.final_time, variant, briefly=of_sketch) for factor in self._factors)
        return reduce(or_, found, NO_FEATURES)

    def shapes(self, variants: Variant) -> Array:
        if not self._shapes:
            return super().shapes(variants)
        fields = [shape.unchecked(np.zeros(1), variants) for shape in self._shapes]
        if len(fields) == 1:
            return fields[0][:, None]
        return np.stack(np.broadcast_arrays(*fields), axis=1)

    def pieces(self, variant: Variant) -> list[Pieces] | None:
        of_factors = [pieces_of(factor, variant) for factor in self._factors]
        found = [pieces for pieces in of_factors if pieces is not None]
        return found if len(found) == self.width else None


def analyse_source(data: Data, final_time: float, variants: Variants) -> Source:
    """Return the data as a separable source where that is possible and as accurate, and else as a general one."""
    if isinstance(data, SampleData) or not (data.uses_time or data.names):
        shapes = [data] if data.names or data.fields({}).any() else []
        source: Source = SeparableSource(data, final_time, factors=[ONE] * len(shapes), shapes=shapes)
        source.is_finite_and_real = True
        return source
    if not isinstance(data, FormulaData):
        return GeneralSource(data, final_time)

    is_moderate = data.is_moderate(final_time, variants.values)
    source = _separated(data, final_time, variants, is_moderate) or GeneralSource(data, final_time)
    source.is_finite_and_real = is_moderate
    return source


def _separated(data: FormulaData, final_time: float, variants: Variants, is_moderate: bool) -> SeparableSource | None:
    """Return a formula as a separable source, or None if it has no such form that is as accurate."""
    terms = separate(data.tree, data.places)
    if terms is None:
        return None
    factors = [factor for factor, _ in terms]
    shapes: list[Data] = [FormulaData(data.key, data.operator, data.description, shape) for _, shape in terms]
    source = SeparableSource(data, final_time, factors=factors, shapes=shapes)
    if is_moderate and is_product(data.tree, data.places):  # Nothing can then cancel or overflow.
        return source
    with np.errstate(all="ignore"):
        return source if _always_agrees(source, variants) else None


def _always_agrees(source: SeparableSource, variants: Variants) -> bool:
    """Say whether a separated form is as good as its formula in the whole sweep.

    The two are compared over the whole course of the factors in a few variants, and at a few times in every variant.
    """
    data = source.data
    final_time = source.final_time
    few = variants.some(data.names, _COMPARED_VARIANTS)
    telling_times = []
    for variant in few.variants():
        # A formula that cannot be evaluated fails here, with an error that names it.
        data.at_nodes(np.array([final_time]), variant, np.zeros(1, int))
        times, lengths = _survey_whole(final_time, _SURVEY_PIECES, source.features(variant, of_sketch=True))
        if not _agrees(source, variant, times, lengths):
            return False
        telling_times.append(source.telling_times(variant, _COMPARED_TIMES))
    if len(few) == math.prod(variants.shape(data.names)):
        return True

    times = spread(np.unique(np.concatenate(telling_times)), _COMPARED_TIMES)
    lengths = np.full(len(times), final_time / len(times))
    width = _VALUES_PER_COMPARISON
    if source.shape_names:
        width += data.operator.points
    return all(_agrees(source, block.columns, times, lengths) for block in variants.blocks(data.names, width))


def _agrees(source: SeparableSource, variants: Variant, times: Array, lengths: Array) -> bool:
    """Say whether a separated form is as good as its formula at 0, at T and at the given times.

    It may overflow or cancel where the formula does not. Each time stands for a piece of (0, T) with the given length.
    """
    data = source.data
    shapes = source.shapes(variants)
    if not np.isfinite(shapes).all():
        return False

    # A term is largest at the node where its shape is, so those nodes are compared, with a few others.
    peak_nodes = np.abs(shapes).argmax(axis=2)
    other_nodes = np.tile(spread(data.telling_nodes, _COMPARED_NODES), (len(shapes), 1))
    nodes = np.hstack([peak_nodes, other_nodes])[:, None]
    shapes = np.take_along_axis(shapes, nodes, axis=2)

    # From here on, the axes are (variants, times, nodes).
    columns = {name: values[..., None] for name, values in down_rows(variants, data.names).items()}
    nodes = np.broadcast_to(nodes, (np.size(variants["alpha"]), *nodes.shape[1:]))
    times = np.r_[0, times, source.final_time]
    lengths = np.r_[0, lengths, 0]
    direct = data.at_nodes(times, columns, nodes)
    factors = source.unchecked(times, variants)

    undefined = ~np.isfinite(direct).all(axis=2, keepdims=True)
    sizes = np.where(undefined, 0, np.abs(direct).max(axis=2, keepdims=True))
    # Where the source passes through zero, its mean size sets the scale; its peak may be a pulse that no step meets.
    mean_size = (lengths @ sizes)[:, None] / source.final_time
    scale = np.maximum(sizes, mean_size)
    cancels_little = np.abs(factors) @ np.abs(shapes) <= _MAX_CANCELLATION * scale
    if not np.all(undefined | cancels_little):
        return False

    error = np.abs(factors @ shapes - direct)
    excess = np.where(undefined, 0, error - _RELATIVE_TOLERANCE * scale - _ABSOLUTE_TOLERANCE)
    if np.all(excess <= 0):
        return True
    # No way of evaluating a formula is better than what a few units in the last place of t do to it.
    perturbed = data.at_nodes(times * (1 + _TIME_PERTURBATION), columns, nodes)
    sensitivity = np.nan_to_num(np.abs(perturbed - direct), posinf=0)
    return bool(np.all(excess <= sensitivity.max(axis=2, keepdims=True)))
