"""The norms over time of one case, from its log of steps, for one p."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpufrac.engines.integrator.kernel.lane.step_log import ONSET, OVERSHOOT, StepLog
from gpufrac.engines.integrator.rules import time_norms as rules
from gpufrac.engines.integrator.rules.state import CaseState, power
from gpufrac.schemes.rules import radau
from gpufrac.translator.signature import CaseArray, Count, Flag, Real, loop, widest

# Each search for a weak norm finds it to within this share. The coarse ones give the fine ones a good start.
_WEAK_ACCURACIES = np.array([0.2, 0.03, 0.003, 0.0003])


@dataclass
class Total:
    """As in `Totals`, for one kind and one q."""

    integral: Real = -np.inf
    doubt: Real = -np.inf
    weak_doubt: Real = -np.inf
    weak: Real = np.nan
    steps: Count = 0  # that it holds


class Pieces(NamedTuple):
    """Room for a weak norm. In each piece of each step, the norm is taken as a straight line."""

    lines: Any  # (steps, 2, pieces): a and b, where a − b·λ is the share of the piece that lies above λ
    ranges: Any  # (steps, 2): the least and the largest norm

    @classmethod
    def described(cls) -> "Pieces":
        return cls(CaseArray((None, 2, rules.SAMPLES), is_scratch=True), CaseArray((None, 2), is_scratch=True))


class Variant(NamedTuple):
    """What the kernel is compiled for."""

    stages: int
    kinds: int  # in the log. The second, and of four the third, also have weak norms.
    p: float | None  # 2 or inf; None for any other, which is given at the launch


def add_up(
    variant: Variant, log: StepLog, pieces: Pieces, case: CaseState, totals: Any, any_p: Real, is_final: Count
) -> None:
    """Add the log to the totals, (q, kinds), if it is full or `is_final`."""
    rule = rules.quadrature(radau(variant.stages))
    p = any_p if variant.p is None else variant.p
    for number in loop(len(log.q)):
        count = case.steps - totals[number, 0].steps
        if (count == log.period) | (is_final > 0):
            for place in loop(count):
                log_h = np.log(log.lengths[place])
                for kind in loop(variant.kinds):
                    total = totals[number, kind]
                    entry = log.norms[place * len(log.q) + number, kind]
                    if variant.p == np.inf:
                        _add_peak(rule, total, entry)
                    else:
                        _add_step(rule, total, entry, log_h, case.highest_order, p)
            if variant.p != np.inf:
                for kind in loop(1, 1 + variant.kinds // 2):
                    if case.steps > log.period:
                        totals[number, kind].weak = np.nan
                    elif count > 0:
                        totals[number, kind].weak = _weak_norm(rule, log, pieces, number, kind, count, p)
            for kind in loop(variant.kinds):
                totals[number, kind].steps = case.steps


def _add_peak(rule: rules.Quadrature, total: Total, entry: Any) -> None:
    total.integral = np.maximum(total.integral, rules.log_peak(rule, entry[:ONSET], entry[ONSET]))
    if entry[OVERSHOOT] > 0:
        layer = rules.layer_of(rule, np.array(entry[:ONSET]), entry[ONSET], entry[OVERSHOOT])
        total.doubt = np.maximum(total.doubt, layer.height)


def _add_step(rule: rules.Quadrature, total: Total, entry: Any, log_h: Real, order: Real, p: Real) -> None:
    norms = np.array(entry[:ONSET])
    integral, of_kink = rules.log_integrals(rule, norms, log_h, p)
    total.integral = np.logaddexp(total.integral, integral)
    if of_kink > -np.inf:
        total.doubt = np.logaddexp(total.doubt, of_kink)
    if entry[ONSET] + entry[OVERSHOOT] > 0:
        layer = rules.layer_of(rule, norms, entry[ONSET], entry[OVERSHOOT])
        strong, weak = rules.log_layer_doubts(rule, layer, log_h, order, p)
        total.doubt = np.logaddexp(total.doubt, strong)
        total.weak_doubt = np.maximum(total.weak_doubt, weak)


def _root(x: Real, p: Real) -> Real:
    return np.sqrt(x) if p == 2 else power(x, 1 / p)


def _time_above(log: StepLog, count: Count, pieces: Pieces, level: Real) -> Real:
    """Return for how long the norm is at the level or above."""
    time: Real = 0.0
    for place in loop(widest(count)):
        is_above = pieces.ranges[place, 0] >= level
        time += np.where(is_above, log.lengths[place], 0.0)
        if ~is_above & (pieces.ranges[place, 1] >= level):
            lines = pieces.lines[place]
            time += np.sum(np.clip(lines[0] - level * lines[1], 0.0, 1.0)) * (log.lengths[place] / rules.SAMPLES)
    return time


def _cut_into_pieces(rule: rules.Quadrature, norms: Any, pieces: Pieces, place: Count, exists: Flag) -> None:
    """Fill in one step's pieces. A step that does not exist lies below every level."""
    samples = np.where(exists, rules.sampled(rule, np.array(norms), rule.at_edges), 0.0)
    tops = np.maximum(samples[:-1], samples[1:])
    slopes = 1 / (np.abs(samples[:-1] - samples[1:]) + 1e-12 * np.abs(tops) + 1e-300)
    pieces.lines[place] = np.array([tops * slopes, slopes])
    pieces.ranges[place] = np.array([np.min(samples), np.max(samples)])


def _weak_norm(
    rule: rules.Quadrature, log: StepLog, pieces: Pieces, number: Count, kind: Count, count: Count, p: Real
) -> Real:
    """Return the largest λ·μ(λ)^(1/p), where μ(λ) is the time for which the norm is at least λ.

    μ falls. So once a value W is known, no level from λ up to W / μ(λ)^(1/p) can give more, and the search jumps there.
    """
    duration = 0.0
    lowest = np.inf
    best = 0.0
    for place in loop(widest(count)):
        _cut_into_pieces(rule, log.norms[place * len(log.q) + number, kind, :ONSET], pieces, place, place < count)
    for place in loop(count):
        duration += log.lengths[place]
        lowest = np.minimum(lowest, pieces.ranges[place, 0])
        # Beside its peak, a step is above half of that for half a piece.
        best = np.maximum(best, pieces.ranges[place, 1] / 2 * _root(log.lengths[place] / (2 * rules.SAMPLES), p))
    best = np.maximum(best, lowest * _root(duration, p))
    best_level = np.maximum(lowest, 0.0)

    for search in loop(len(_WEAK_ACCURACIES)):
        margin = 1 + _WEAK_ACCURACIES[search]
        is_last: Flag = search == len(_WEAK_ACCURACIES) - 1  # It looks only beside the best level.
        level = np.where(is_last, best_level, best * margin / _root(duration, p))
        end = np.where(is_last, best_level * (1 + _WEAK_ACCURACIES[-2]), np.inf)
        while (level < end) & (level > 1e-300):
            root = _root(_time_above(log, count, pieces, level), p)
            best_level = np.where(level * root > best, level, best_level)
            best = np.maximum(best, level * root)
            level = best * margin / root
    return best
