"""A source as the solver uses it: samples in time, and where possible a few fixed shapes that they multiply."""

import numpy as np

from gpufrac.arrays import Array
from gpufrac.formulas.separation import ONE, Powers, powers_of_time, separate
from gpufrac.formulas.tree import Node
from gpufrac.problem.data import Data, FormulaData

# A separated form is refused if its terms cancel by more than this.
_MAX_CANCELLATION = 100


def probe_times(final_time: float, count: int) -> Array:
    """Times in (0, T) that no regular grid holds."""
    return np.asarray(final_time * np.sort(np.arange(1, count + 1) * 0.6180339887498949 % 1))


class GeneralSource:
    """Samples are whole fields."""

    separable = False
    shapes_use_alpha = False

    def __init__(self, data: Data) -> None:
        self.data = data
        self.samples_use_alpha = data.uses_alpha
        self.width = data.operator.points

    def samples(self, times: Array, alphas: Array) -> Array:
        """(α, times, width)"""
        fields = [self.data.values(times, alpha) for alpha in alphas]
        return fields[0][None] if len(fields) == 1 else np.stack(fields)

    def shapes(self, alpha: float) -> Array:
        return np.empty((0, self.width))

    def powers(self, alpha: float) -> list[Powers] | None:
        return None


class SeparableSource:
    """f = Σ g(t)·φ(x). Samples are the values of the g."""

    separable = True

    def __init__(self, data: Data, factors: list[Node], shapes: list[Data]) -> None:
        self.data, self._factors, self._shapes = data, factors, shapes
        self.samples_use_alpha = any("alpha" in factor.names for factor in factors)
        self.shapes_use_alpha = any(shape.uses_alpha for shape in shapes)
        self.width = len(factors)

    def unchecked(self, times: Array, alphas: Array) -> Array:
        variables = {"t": times[None, :], "alpha": alphas[:, None]}
        columns = [np.broadcast_to(g.evaluate(variables), (len(alphas), len(times))) for g in self._factors]
        return np.stack(columns, axis=-1) if columns else np.empty((len(alphas), len(times), 0))

    def samples(self, times: Array, alphas: Array) -> Array:
        values = self.unchecked(times, alphas)
        if not np.isfinite(values).all():
            which, row, term = np.argwhere(~np.isfinite(values))[0]
            raise self.data.not_finite(values[which, row, term], times[row], alphas[which])
        return values

    def shapes(self, alpha: float) -> Array:
        """(width, points)"""
        fields = [shape.unchecked(np.zeros(1), alpha) for shape in self._shapes]
        return np.concatenate(fields) if fields else np.empty((0, self.data.operator.points))

    def powers(self, alpha: float) -> list[Powers] | None:
        """Each g as a sum of powers of t, if all are."""
        found = [powers for g in self._factors if (powers := powers_of_time(g, alpha)) is not None]
        return found if len(found) == self.width else None


Source = GeneralSource | SeparableSource


def analyse_source(data: Data, final_time: float, alphas: Array) -> Source:
    times = probe_times(final_time, 6)
    probed = alphas[:: max(1, len(alphas) // 3)] if data.uses_alpha else alphas[:1]
    if not (data.uses_time or data.uses_alpha):
        return SeparableSource(data, [ONE], [data]) if data.field(alphas[0]).any() else SeparableSource(data, [], [])
    if isinstance(data, FormulaData) and (terms := separate(data.tree)) is not None:
        shapes: list[Data] = [FormulaData(data.key, data.operator, data.description, phi) for _, phi in terms]
        source = SeparableSource(data, [g for g, _ in terms], shapes)
        if all(_agrees(source, np.r_[1e-6 * final_time, times, final_time], alpha) for alpha in probed):
            return source
    return GeneralSource(data)


def _agrees(source: SeparableSource, times: Array, alpha: float) -> bool:
    """Whether the separated form is as good as the formula: it may overflow or cancel where the formula does not."""
    fields = (source.data.unchecked(times[row : row + 1], alpha)[0] for row in range(len(times)))
    largest = worst_error = worst_terms = 0.0
    with np.errstate(all="ignore"):
        first = source.data.unchecked(times[:1], alpha)  # a formula that cannot be evaluated fails here, by name
        shapes, samples = source.shapes(alpha), source.unchecked(times, np.array([alpha]))[0]
        if not (np.isfinite(shapes).all() and np.isfinite(first).all()):
            return False
        for direct, factors in zip(fields, samples, strict=True):
            if np.isfinite(direct).all():
                largest = max(largest, np.abs(direct).max())
                worst_error = np.maximum(worst_error, np.abs(factors @ shapes - direct).max())
                worst_terms = np.maximum(worst_terms, (np.abs(factors) @ np.abs(shapes)).max())
    return bool(worst_error <= 1e-13 * largest and worst_terms <= _MAX_CANCELLATION * largest)
