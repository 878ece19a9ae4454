"""Norms over time on steps chosen for a tolerance. Each solve gives them, and they count where the two agree."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from gpufrac.arrays import Array
from gpufrac.engines.interface import Stages
from gpufrac.problem.cases import rows_alike
from gpufrac.schemes.rules import Radau

WEAK_STEPS = 2000  # a weak norm needs all steps at once; beyond this many it is NaN
STEP_BYTES = 400  # for each of them and each q
_AGREEMENT, _WEAK_AGREEMENT = 1e-5, 3e-3  # or ten times the tolerance
_SAMPLES = 16  # of each step, for peaks and weak norms
_SMOOTH = 1e-3  # a larger last coefficient shows a step that is no polynomial


def weak_norms(values: Array, weights: Array, exponents: Sequence[float], offset: float = 0) -> Array:
    """(p, ...): max over k of (the weight of the k largest values)^(1/p) times the k-th, along the last axis.

    That share of the k-th's own weight is left out.
    """
    order = np.argsort(values, axis=-1)[..., ::-1]
    values = np.take_along_axis(values, order, -1)
    weights = (
        weights[order] if weights.ndim == 1 else np.take_along_axis(np.broadcast_to(weights, order.shape), order, -1)
    )
    measure = np.cumsum(weights, axis=-1) - offset * weights
    return np.array([(values * measure ** (1 / p)).max(axis=-1) for p in exponents])


@cache
def _analysis(rule: Radau) -> Array:
    """From values at the stages to Legendre coefficients."""
    return np.asarray(np.linalg.inv(legendre.legvander(2 * rule.nodes - 1, rule.stages - 1)).T)


@cache
def _samplers(rule: Radau, count: int, offset: float) -> tuple[Array, Array]:
    """At `count` even shares of a step: the Legendre polynomials, and the nearest stages."""
    shares = np.linspace(offset / count, 1 - offset / count, count)
    return legendre.legvander(2 * shares - 1, rule.stages - 1).T, np.abs(shares[:, None] - rule.nodes).argmin(axis=1)


def _sampled(rule: Radau, norms: Array, count: int, offset: float = 0) -> Array:
    """The polynomial through the stages, from the start of the step on; or where it is none, the nearest stage."""
    coefficients, (polynomials, nearest) = np.tensordot(norms, _analysis(rule), 1), _samplers(rule, count, offset)
    is_smooth = np.abs(coefficients[..., -1:]) <= _SMOOTH * coefficients[..., :1]
    return np.where(is_smooth, np.tensordot(coefficients, polynomials, 1), norms[..., nearest])


def _peaks(rule: Radau, norms: Array) -> Array:
    """Of each step, by a parabola through the highest of some samples."""
    values = _sampled(rule, norms, 2 * _SAMPLES + 1)
    middle = np.clip(values.argmax(axis=-1), 1, 2 * _SAMPLES - 1)[..., None]
    before, here, after = (np.take_along_axis(values, middle + shift, -1)[..., 0] for shift in (-1, 0, 1))
    slope, bend = (after - before) / 2, 2 * here - before - after
    vertex = np.where(np.abs(slope) < bend, here + slope * (slope / bend) / 2, 0)
    return np.asarray(np.fmax(values.max(axis=-1), vertex))


class Integrals:
    def __init__(self, orders: Array, p: Sequence[float], q_count: int) -> None:
        self._p, self._orders, cases = list(p), orders, len(orders)
        # Logarithms of the integrals of norm^p; for p = inf, of the peak.
        self._totals = np.full((2, len(self._p), cases, 4, q_count), -np.inf)
        # Likewise of what both solves may miss: in the integrals, and as a weak norm's p-th power.
        self._doubts = np.full(self._totals.shape, -np.inf)
        self._steps = np.zeros((2, cases), int)
        self._kept: tuple[list[tuple[Array, Array, Array]], ...] = ([], [])
        self._rules: dict[int, Radau] = {}

    def add(self, stages: Stages) -> None:
        solve, rule, norms = int(stages.is_check), stages.rule, stages.norms
        largest = np.maximum(norms.max(axis=-1), np.finfo(float).tiny)
        for totals, p in zip(self._totals[solve], self._p, strict=True):
            if np.isinf(p):
                np.maximum.at(totals, stages.cases, np.log(np.maximum(_peaks(rule, norms), stages.onsets)))
                continue
            within = (norms / largest[..., None]) ** p @ rule.matrix[-1] * stages.lengths[:, None, None]
            np.logaddexp.at(totals, stages.cases, np.log(within) + p * np.log(largest))
        if not solve:
            self._add_doubts(stages, largest)
        self._steps[solve] += np.bincount(stages.cases, minlength=self._steps.shape[1])
        kept, self._rules[solve] = self._steps[solve, stages.cases] <= WEAK_STEPS, rule
        self._kept[solve].append((stages.cases[kept], stages.lengths[kept], norms[kept, 1:3]))

    def _add_doubts(self, stages: Stages, largest: Array) -> None:
        """From a kink of the norm within a step, and from a layer before the first stage, which falls like t^−order."""
        rule, shares, lengths = stages.rule, stages.norms / largest[..., None], np.log(stages.lengths)[:, None, None]
        fresh = np.flatnonzero(stages.onsets.any(axis=(1, 2)) | stages.overshoots.any(axis=(1, 2)))
        cases, onsets, overshoots = stages.cases[fresh], stages.onsets[fresh], stages.overshoots[fresh]
        seen = np.maximum(_sampled(rule, stages.norms[fresh], 1)[..., 0], np.finfo(float).tiny)
        height = np.log(np.maximum(onsets, seen) + overshoots)
        fall, before = height - np.log(seen), lengths[fresh] + np.log(rule.nodes[0])
        for (strong, weak), p in zip(self._doubts.swapaxes(0, 1), self._p, strict=True):
            if np.isinf(p):
                np.maximum.at(strong, cases, np.where(overshoots > 0, height, -np.inf))
                continue
            mean, *_, other, last = np.moveaxis(shares**p @ _analysis(rule), -1, 0)
            kinks = np.where(np.abs(shares @ _analysis(rule)[:, -1]) > _SMOOTH, (other**2 + last**2) / mean / 2, 0)
            np.logaddexp.at(strong, stages.cases, np.log(kinks) + lengths + p * np.log(largest))
            layer = p * height + before - fall * np.minimum(1 / self._orders[cases, None, None], p)
            np.logaddexp.at(strong, cases, layer + np.log(p * fall))
            np.maximum.at(weak, cases, np.where(fall > 0.01, layer, -np.inf))

    def _weak(self, solve: int) -> Array:
        """(p, C, 2, q), of Au and dtu."""
        found = np.full(self._totals[solve, :, :, 1:3].shape, np.nan)
        if not self._kept[solve]:
            return found
        cases, lengths, norms = map(np.concatenate, zip(*self._kept[solve], strict=True))
        kinds = slice(int(not norms[:, 0].any()), None)  # ordinary equations have no Au
        for rows in rows_alike(cases):
            if self._steps[solve, case := cases[rows[0]]] <= WEAK_STEPS:
                values = _sampled(self._rules[solve], norms[rows][:, kinds], _SAMPLES, 0.5)
                values = np.moveaxis(values, 0, 2).reshape(*values.shape[1:3], -1)
                found[:, case] = 0
                found[:, case, kinds] = weak_norms(values, np.repeat(lengths[rows] / _SAMPLES, _SAMPLES), self._p, 0.5)
        return found

    def norms(self, initial: Array, tolerance: float) -> Array:
        """(6, C, p, q): of u, Au, dtu and f, and the weak ones of Au and dtu. `initial` has ‖v‖ and ‖Av‖, (2, C, q)."""
        is_peak = np.isinf(p := np.array(self._p))
        powers = np.where(is_peak, 1, p)[:, None, None, None]
        strong = np.exp(self._totals / powers)
        strong[:, is_peak, :, :2] = np.maximum(strong[:, is_peak, :, :2], initial.swapaxes(0, 1))
        weak = np.array([self._weak(solve) for solve in (0, 1)])
        weak[:, is_peak] = strong[:, is_peak, :, 1:3]
        own, check = np.concatenate([strong, weak], axis=3)
        allowed = np.maximum([_AGREEMENT] * 4 + [_WEAK_AGREEMENT] * 2, min(10 * tolerance, 0.01))[:, None]
        most = np.where(is_peak[:, None, None, None], self._doubts[0], np.logaddexp(self._totals[0], self._doubts[0]))
        most_weak = np.where(is_peak[:, None, None, None], most, self._doubts[1])[:, :, 1:3]
        most = np.exp(np.concatenate([most, most_weak], axis=2) / powers)
        return np.asarray(
            np.where(np.maximum(np.abs(own - check), most - own) <= allowed * own, own, np.nan).transpose(2, 1, 0, 3)
        )
