"""A source as the solver uses it: samples in time, and where possible a few fixed shapes that they multiply."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np

from gpufrac.arrays import Array, spread
from gpufrac.formulas.features import Features, find_features
from gpufrac.formulas.separation import ONE, Powers, powers_of_time, separate
from gpufrac.formulas.tree import Node
from gpufrac.problem.data import CallableData, Data, FormulaData

# A separated form is refused if its terms cancel by more than this.
_MAX_CANCELLATION = 100
_SURVEY_PIECES = 256
GOLDEN = 0.6180339887498949


def probe_times(final_time: float, count: int) -> Array:
    """Times in (0, T) that no regular grid holds."""
    return np.asarray(final_time * np.sort(np.arange(1, count + 1) * GOLDEN % 1))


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
    samples_use_alpha: bool
    shapes_use_alpha = False
    width: int  # of a sample

    def __init__(self, data: Data, final_time: float) -> None:
        self.data, self.final_time = data, final_time
        self._features: dict[tuple[float, bool], Features] = {}

    @abstractmethod
    def samples(self, times: Array, alphas: Array) -> Array:
        """(α, times, width), all finite."""

    @abstractmethod
    def sketch(self, times: Array, alpha: float) -> Array:
        """(times, columns): a few columns of the samples, which show the course in time. They need not be finite."""

    @abstractmethod
    def _find_features(self, alpha: float, of_sketch: bool) -> Features: ...

    def shapes(self, alpha: float) -> Array:
        """(terms, points)"""
        return np.empty((0, self.data.operator.points))

    def powers(self, alpha: float) -> list[Powers] | None:
        """The factor of each shape as a sum of powers of t, if all are."""
        return None

    def features(self, alpha: float, of_sketch: bool = False) -> Features:
        """Those `of_sketch` come from a brief search, which may be incomplete where the full one is not."""
        key = (alpha * self.samples_use_alpha, of_sketch)
        if key not in self._features:
            self._features[key] = self._find_features(alpha, of_sketch)
        return self._features[key]

    def has_features(self, alpha: float) -> bool:
        return bool(len(self.features(alpha, of_sketch=True).between(0, self.final_time)))

    def outline(self, alpha: float) -> Outline:
        pieces = 16 if isinstance(self.data, CallableData) else _SURVEY_PIECES
        times, lengths = survey(np.linspace(0, self.final_time, pieces + 1), self.features(alpha, of_sketch=True))
        return Outline(times, lengths, np.nan_to_num(self.sketch(times, alpha), posinf=0, neginf=0))

    def telling_times(self, alpha: float, count: int) -> Array:
        """A few times that stand for all. Where the source has features, they lie as thickly as it is large."""
        if not self.has_features(alpha):
            return probe_times(self.final_time, count)
        outline = self.outline(alpha)
        mass = np.cumsum(outline.lengths * np.abs(outline.values).sum(axis=1))
        return np.asarray(outline.times[np.searchsorted(mass, mass[-1] * (np.arange(count) + 0.5) / count)])

    def typical(self, alpha: float) -> Array:
        """(width,): the mean size of each column of the samples."""
        outline = self.outline(alpha)
        sizes = outline.lengths @ np.abs(outline.values) / self.final_time
        if self.separable:
            return np.asarray(sizes)
        # The sketch may miss a source that is narrow in space, so a few whole fields count as well.
        times, lengths = survey(np.linspace(0, self.final_time, 17), self.features(alpha))
        chosen = spread(np.arange(len(times)), 64)
        peaks = [np.abs(self.data.values(time[None], alpha)).max() for time in times[chosen]]
        return np.full(self.width, max(sizes.max(), lengths[chosen] @ peaks / self.final_time))


class GeneralSource(Source):
    """Samples are whole fields."""

    separable = False

    def __init__(self, data: Data, final_time: float) -> None:
        super().__init__(data, final_time)
        self.samples_use_alpha = data.uses_alpha
        self.width = data.operator.points

    def samples(self, times: Array, alphas: Array) -> Array:
        fields = [self.data.values(times, alpha) for alpha in alphas]
        return fields[0][None] if len(fields) == 1 else np.stack(fields)

    def sketch(self, times: Array, alpha: float) -> Array:
        return self.data.at_nodes(times, alpha, self.data.telling_nodes)

    def _find_features(self, alpha: float, of_sketch: bool) -> Features:
        return self.data.features(self.final_time, alpha, self.data.telling_nodes if of_sketch else None)


class SeparableSource(Source):
    """f = Σ g(t)·φ(x). Samples are the values of the g."""

    separable = True

    def __init__(self, data: Data, final_time: float, factors: list[Node], shapes: list[Data]) -> None:
        super().__init__(data, final_time)
        self._factors, self._shapes = factors, shapes
        self.samples_use_alpha = any("alpha" in factor.names for factor in factors)
        self.shapes_use_alpha = any(shape.uses_alpha for shape in shapes)
        self.width = len(factors)

    def _unchecked(self, times: Array, alphas: Array) -> Array:
        variables = {"t": times[None, :], "alpha": alphas[:, None]}
        columns = [np.broadcast_to(g.evaluate(variables), (len(alphas), len(times))) for g in self._factors]
        return np.stack(columns, axis=-1) if columns else np.empty((len(alphas), len(times), 0))

    def samples(self, times: Array, alphas: Array) -> Array:
        values = self._unchecked(times, alphas)
        if not np.isfinite(values).all():
            which, row, term = np.argwhere(~np.isfinite(values))[0]
            raise self.data.not_finite(values[which, row, term], times[row], alphas[which])
        return values

    def sketch(self, times: Array, alpha: float) -> Array:
        return np.asarray(self._unchecked(times, np.array([alpha]))[0])

    def _find_features(self, alpha: float, of_sketch: bool) -> Features:
        found = (find_features(g, self.final_time, {"alpha": alpha}, of_sketch) for g in self._factors)
        return reduce(or_, found, Features())

    def shapes(self, alpha: float) -> Array:
        fields = [shape.unchecked(np.zeros(1), alpha) for shape in self._shapes]
        return np.concatenate(fields) if fields else super().shapes(alpha)

    def powers(self, alpha: float) -> list[Powers] | None:
        found = [powers for g in self._factors if (powers := powers_of_time(g, alpha)) is not None]
        return found if len(found) == self.width else None


def analyse_source(data: Data, final_time: float, alphas: Array) -> Source:
    if not (data.uses_time or data.uses_alpha):
        terms_of_constant = ([ONE], [data]) if data.field(alphas[0]).any() else ([], [])
        return SeparableSource(data, final_time, *terms_of_constant)
    if isinstance(data, FormulaData) and (terms := separate(data.tree)) is not None:
        shapes: list[Data] = [FormulaData(data.key, data.operator, data.description, phi) for _, phi in terms]
        source = SeparableSource(data, final_time, [g for g, _ in terms], shapes)
        with np.errstate(all="ignore"):
            if all(_agrees(source, alpha) for alpha in spread(np.sort(alphas), 5 if data.uses_alpha else 1)):
                return source
    return GeneralSource(data, final_time)


def _agrees(source: SeparableSource, alpha: float) -> bool:
    """Whether the separated form is as good as the formula: it may overflow or cancel where the formula does not.

    A term is largest at the node where its shape is, so those nodes are compared over the whole course of the factors.
    """
    data, final_time = source.data, source.final_time
    data.at_nodes(np.array([final_time]), alpha, np.zeros(1, int))  # what cannot be evaluated fails here, by name
    shapes = source.shapes(alpha)
    if not np.isfinite(shapes).all():
        return False
    nodes = np.union1d(np.abs(shapes).argmax(axis=1), spread(data.telling_nodes, 16))
    times, lengths = survey(np.linspace(0, final_time, _SURVEY_PIECES + 1), source.features(alpha, of_sketch=True))
    times, lengths = np.r_[0, times, final_time], np.r_[0, lengths, 0]
    direct = data.at_nodes(times, alpha, nodes)
    defined = np.isfinite(direct).all(axis=1)
    direct, factors, shapes = direct[defined], source.sketch(times[defined], alpha), shapes[:, nodes]
    sizes = np.abs(direct).max(axis=1)
    # Where the source passes through zero, its mean size sets the scale; its peak may be a pulse that no step meets.
    scale = np.maximum(sizes, lengths[defined] @ sizes / final_time)[:, None]
    is_equal = np.abs(factors @ shapes - direct) <= 1e-13 * scale + _rounding_of(data, times[defined], alpha, nodes)
    return bool(np.all(is_equal & (np.abs(factors) @ np.abs(shapes) <= _MAX_CANCELLATION * scale)))


def _rounding_of(data: Data, times: Array, alpha: float, nodes: Array) -> Array:
    """What a few units in the last place of t do to a formula; no way of evaluating it is better than that."""
    moved = data.at_nodes(times * (1 + 2**-50), alpha, nodes) - data.at_nodes(times, alpha, nodes)
    return np.asarray(np.nan_to_num(np.abs(moved), posinf=0).max(axis=1, keepdims=True))
