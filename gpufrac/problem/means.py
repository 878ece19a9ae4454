"""The mean of a source over each step, by adaptive quadrature between the features of its formula or table."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.formulas.quantities import Variant, variant_text
from gpufrac.problem.source import Source

_TOLERANCE = 1e-14
_NODES = 17
_VALUES_PER_CALL = 2**18
_MAX_SPLITS_PER_PIECE = 20_000
_NEAR_ZERO = 1e-17  # of the first piece: where it is sampled in place of t = 0
_EARLIEST = 1e-260  # before this time, a power law stands in for the source
# In units in the last place of t:
_SAME = 64  # times this close are the same time
_REACH = 2**20  # this close to a singularity, a power law stands in for the source


def _clenshaw_curtis(points: int) -> tuple[Array, Array]:
    """Nodes and weights on (0, 1)."""
    nodes = -np.cos(np.linspace(0, np.pi, points))
    moments = [0 if degree % 2 else 1 / (1 - degree**2) for degree in range(points)]
    return (nodes + 1) / 2, np.linalg.solve(chebyshev.chebvander(nodes, points - 1).T, moments)


_POSITIONS, _WEIGHTS = _clenshaw_curtis(_NODES)
_ERROR_WEIGHTS = _WEIGHTS.copy()
_ERROR_WEIGHTS[::2] -= _clenshaw_curtis(_NODES // 2 + 1)[1]
# A second null rule, odd where the first is even: two jumps in one interval can cancel in either alone.
_ODD_WEIGHTS = np.linalg.inv(chebyshev.chebvander(2 * _POSITIONS - 1, _NODES - 1))[-2]


@dataclass(frozen=True)
class Tail:
    """The stretch beside a singularity in which floating-point times are too sparse for quadrature."""

    start: float
    stop: float
    integral: Array  # (width,)
    uncertainty: float  # relative to the integral of |f| from 0 to T


class Averager:
    """For one variant."""

    def __init__(self, source: Source, variant: Variant) -> None:
        self._source, self._variant = source, variant
        self._features, self._typical = source.features(variant), source.typical(variant)
        self._whole = self._typical * source.final_time + np.finfo(float).tiny  # ∫|f|, roughly

    def _sample(self, times: Array) -> Array:
        return np.asarray(self._source.samples(times.ravel(), self._variant)[0].reshape(*times.shape, -1))

    def _diverges(self, time: float) -> InputError:
        at = variant_text({"t": float(f"{time:.6g}"), **self._variant}, {"t", *self._source.sample_names})
        return InputError(
            f"the mean of source = {shown(self._source.data.description)} does not converge near {at}, and "
            "pcdg needs it. The source is not integrable there, is too singular, or oscillates without end; smooth it"
        )

    def _cut(self, edges: Array) -> tuple[Array, Array]:
        """The edges, each moved on to a break that differs from it only by rounding; and these with the breaks."""
        breaks = self._features.breaks
        slack = _SAME * np.spacing(edges)
        after = np.searchsorted(breaks, edges - slack)
        same = after < np.searchsorted(breaks, edges + slack, "right")
        edges = edges.copy()
        edges[same] = breaks[after[same]]
        return edges, np.union1d(edges, breaks[(breaks > edges[0]) & (breaks < edges[-1])])

    def tails(self, edges: Array) -> list[Tail]:
        """One for each side of a break after t = 0 on which the source is unbounded."""
        cuts = self._cut(edges)[1]
        times, gaps = np.r_[cuts[:-1], cuts[1:]], np.r_[np.diff(cuts), -np.diff(cuts)]
        unit = np.spacing(times)
        tested = np.isin(times, self._features.breaks) & (times > 0) & (np.abs(gaps) >= _SAME * unit)
        times, gaps, unit = times[tested], gaps[tested], unit[tested]
        outer = np.minimum(_REACH * unit, 2 ** np.floor(np.log2(np.abs(gaps) / 2)))
        inner = np.maximum(outer / 1024, 4 * unit)
        offsets = np.sign(gaps)[:, None] * np.stack([outer, inner, outer / 2, inner / 2], axis=1)

        found, group = [], max(1, _VALUES_PER_CALL // (2 * len(self._typical)))
        for first in range(0, len(times), group):
            part = slice(first, first + group)
            far, near = np.abs(self._sample(times[part, None] + offsets[part, :2])).transpose(1, 0, 2)
            unbounded = (near > 1.5 * far) & (near * inner[part, None] > 1e-15 * self._whole)
            for row in np.flatnonzero(unbounded.any(axis=1)).tolist():
                found.append(self._tail(times[first + row], offsets[first + row], unbounded[row]))
        return [tail for tail in found if tail is not None]

    def _tail(self, time: float, offsets: Array, unbounded: Array) -> Tail | None:
        values = self._sample(time + offsets)
        with np.errstate(all="ignore"):
            exponents = np.log2(np.abs(values[:2] / values[2:]))  # as seen from each of the two distances
        unbounded = unbounded & np.all(exponents < -0.03, axis=0)
        if not unbounded.any():  # a jump that lies a little beside its break
            return None
        powers = np.where(unbounded, 1 + exponents, 1)
        if np.any(powers < 1e-3):
            raise self._diverges(time)
        integrals = abs(offsets[0]) * values[0] / powers
        doubt = np.abs(integrals[0] - integrals[1]) + 4 * np.spacing(time) * np.abs(values[0])
        start, stop = sorted((time, time + offsets[0]))
        return Tail(start, stop, integrals[0], float((doubt / (self._whole + np.abs(integrals[0]))).max()))

    def means(self, edges: Array) -> Array:
        """Between consecutive `edges`, as (steps, width)."""
        tails = self.tails(edges)
        edges = self._cut(edges)[0]
        cuts = np.union1d(edges, self._features.between(edges[0], edges[-1]))
        for tail in tails:
            cuts = np.union1d(cuts[(cuts < tail.start) | (cuts > tail.stop)], [tail.start, tail.stop])
        ordinary = ~np.isin(cuts[:-1], [tail.start for tail in tails]) & (np.diff(cuts) > np.spacing(cuts[:-1]))
        left, right = cuts[:-1][ordinary], cuts[1:][ordinary]
        integrals = self._integrals(edges, left, right)
        for tail in tails:
            integrals[np.searchsorted(edges, tail.start, "right") - 1] += tail.integral
        return np.asarray(integrals / np.diff(edges)[:, None])

    def _integrals(self, edges: Array, left: Array, right: Array) -> Array:
        """Over the pieces from `left` to `right`, added up for each step."""
        typical, step = self._typical, edges[1] - edges[0]
        totals = np.zeros((len(edges) - 1, len(typical)))
        group = max(1, _VALUES_PER_CALL // (_NODES * len(typical)))
        pending, budget = [(left, right)], len(left) * _MAX_SPLITS_PER_PIECE + 200 * len(typical)
        mass, lost = self._whole.max(), (0.0, 0.0)  # the worst noise, and its time
        while pending:
            left, right = pending.pop()
            if len(left) > group:
                pending.append((left[group:], right[group:]))
                left, right = left[:group], right[:group]
            width = (right - left)[:, None]
            # The ends are sampled from just inside, where a jump or a singularity at an edge does not count.
            first = np.where(left > 0, np.nextafter(left, np.inf), _NEAR_ZERO * right)
            values = self._sample(
                np.clip(left[:, None] + width * _POSITIONS, first[:, None], np.nextafter(right, 0)[:, None])
            )
            integral = width * (_WEIGHTS @ values)
            error = width * np.maximum(np.abs(_ERROR_WEIGHTS @ values), np.abs(_ODD_WEIGHTS @ values) / 100)
            # Rounding of t itself limits what a narrow interval can resolve.
            noise = np.abs(values - values[:, :1]).max(axis=1) * 4 * np.spacing(right)[:, None]
            rough = np.any(error > _TOLERANCE * np.maximum(typical * step, np.abs(integral)) + noise, axis=1)
            for row in np.flatnonzero((left == 0) & (right < _EARLIEST)):
                integral[row], rough[row] = self._from_zero(right[row], values[row]), False
            mass += np.abs(integral[~rough]).sum(axis=0).max()
            kept_noise = np.where(rough, 0, noise.max(axis=1))
            lost = max(lost, (kept_noise.max(), left[kept_noise.argmax()]))

            totals = totals.astype(np.result_type(totals, integral), copy=False)
            np.add.at(totals, np.searchsorted(edges, left[~rough], "right") - 1, integral[~rough])
            if rough.any():
                budget -= int(rough.sum())
                left, right = left[rough], right[rough]
                if budget < 0 or width.min() < _EARLIEST / 100:
                    raise self._diverges(left[0])
                middle = np.where(left > 0, (left + right) / 2, right / 8)
                pending.append((np.r_[left, middle], np.r_[middle, right]))
        if lost[0] > 0.005 * mass:  # as at a pole of a callable
            raise self._diverges(lost[1])
        return totals

    def _from_zero(self, stop: float, values: Array) -> Array:
        """The integral of the power of t through the samples of the first piece."""
        with np.errstate(all="ignore"):
            logarithms = np.log(np.abs(values[[0, _NODES // 2]] / values[-1]))
            powers = 1 + np.nan_to_num(logarithms / np.log([[_NEAR_ZERO], [0.5]]), posinf=0, neginf=0)
            integrals = stop * values[-1] / powers
        if powers.min() < 1e-3 or np.any(np.abs(integrals[0] - integrals[1]) > 1e-12 * self._whole):
            raise self._diverges(0)
        return np.asarray(integrals[0])
