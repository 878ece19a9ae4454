"""What one accepted step adds to the norms over time, and to what those may miss.

`norms` holds a norm in space at each stage, along its last axis. Sums are kept as logarithms, since a p-th power may
leave the range of floats.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from gpufrac.arrays import Array
from gpufrac.engines.integrator.rules.state import power
from gpufrac.schemes.rules import Radau
from gpufrac.translator.signature import Flag, Real

WEAK_STEPS = 2000  # A weak norm needs all steps at once; beyond this many it is NaN.
SAMPLES = 16  # pieces of each step, for a weak norm
_SMOOTH = 1e-3  # A larger last Legendre coefficient shows a step that is no polynomial.
_TINY = float(np.finfo(float).tiny)


class Sampler(NamedTuple):
    """Two ways from the stages to some shares of a step, each (stages, shares)."""

    by_polynomial: Array
    by_nearest_stage: Array


class Quadrature(NamedTuple):
    """The tables of a Radau rule for values at its stages."""

    weights: Array
    to_legendre: Array  # (stages, coefficients)
    first_node: float
    at_start: Sampler
    for_peaks: Sampler
    peak_reach: Array  # for each inner one of those samples: how far from it the vertex of a parabola may lie
    at_middles: Sampler  # of the pieces
    at_edges: Sampler


@cache
def quadrature(rule: Radau) -> Quadrature:
    to_legendre = np.linalg.inv(legendre.legvander(2 * rule.nodes - 1, rule.stages - 1)).T

    def sampler(shares: Array) -> Sampler:
        polynomials = legendre.legvander(2 * shares - 1, rule.stages - 1).T
        nearest = np.abs(shares[:, None] - rule.nodes).argmin(axis=1)
        return Sampler(to_legendre @ polynomials, np.eye(rule.stages)[:, nearest])

    edges = np.linspace(0, 1, SAMPLES + 1)
    return Quadrature(
        weights=rule.matrix[-1],
        to_legendre=to_legendre,
        first_node=float(rule.nodes[0]),
        at_start=sampler(np.zeros(1)),
        for_peaks=sampler(np.linspace(0, 1, 2 * SAMPLES + 1)),
        peak_reach=np.r_[1, np.full(2 * SAMPLES - 3, 0.5), 1],
        at_middles=sampler((edges[:-1] + edges[1:]) / 2),
        at_edges=sampler(edges),
    )


def sampled(rule: Quadrature, norms: Any, sampler: Sampler) -> Any:
    """Return samples of the polynomial through the stages; or where it is none, those of the nearest stage."""
    is_smooth = np.abs(norms @ rule.to_legendre[:, -1]) <= _SMOOTH * (norms @ rule.to_legendre[:, 0])
    return np.where(is_smooth[..., None], norms @ sampler.by_polynomial, norms @ sampler.by_nearest_stage)


def log_peak(rule: Quadrature, norms: Any, onset: Real) -> Real:
    """Return the logarithm of the largest norm in the step, by a parabola through the highest of some samples."""
    values = sampled(rule, norms, rule.for_peaks)
    before = values[..., :-2]
    here = values[..., 1:-1]
    after = values[..., 2:]
    slope = (after - before) / 2
    bend = 2 * here - before - after
    vertices = np.where((np.abs(slope) <= rule.peak_reach * bend) & (bend > 0), here + slope * (slope / bend) / 2, 0.0)
    return np.log(np.maximum(np.maximum(np.max(values, axis=-1), np.max(vertices, axis=-1)), onset))


def log_integrals(rule: Quadrature, norms: Any, log_h: Real, p: Real) -> tuple[Real, Real]:
    """Return the logarithms of ∫ norm^p dt over the step, and of what a kink of the norm may add to it."""
    largest = np.maximum(np.max(norms, axis=-1), _TINY)
    shares = norms * (1 / largest)[..., None]
    powers = shares * shares if p == 2 else power(shares, p)
    log_scale = log_h + p * np.log(largest)
    mean = powers @ rule.weights
    tail = powers @ rule.to_legendre[:, -2:]
    has_kink = np.abs(shares @ rule.to_legendre[:, -1]) > _SMOOTH
    of_kink = np.where(has_kink, np.sum(tail * tail, axis=-1) / mean / 2, 0.0)
    return np.log(mean) + log_scale, np.log(of_kink) + log_scale


class Layer(NamedTuple):
    """What a step from 0 or a breakpoint may have jumped over before its first stage. All are logarithms."""

    height: Real
    fall: Real  # from there to where the stages start


def overshoots(xp: Any, onsets: Any, across: Real, has_velocity: Flag, is_wave: Flag) -> list[Real]:
    """Return by how much the norms of u, Au, dtu and f may rise within a layer, above both its ends.

    `onsets` holds the four at its start, and `across` is the norm of the change of Au. Up to order 1, each mode moves
    one way within the layer. Only a velocity takes one further than f does.
    """
    free = xp.where(has_velocity, across, 0.0)
    forced = xp.minimum(xp.minimum(across, 2 * onsets[3]), xp.where(is_wave, np.inf, onsets[1]))
    return [0 * free, xp.maximum(free, forced), free, 0 * free]


def layer_of(rule: Quadrature, norms: Any, onset: Real, overshoot: Real) -> Layer:
    """Return the layer, from the norm at the start of the step, and by how much it may rise above both its ends."""
    seen = np.maximum(sampled(rule, norms, rule.at_start)[..., 0], _TINY)
    height = np.log(np.maximum(onset, seen) + overshoot)
    return Layer(height, height - np.log(seen))


def log_layer_doubts(rule: Quadrature, layer: Layer, log_h: Real, order: Real, p: Real) -> tuple[Real, Real]:
    """Return what a layer that falls like t^−order may add: to the integral, and to a weak norm's p-th power."""
    weak = p * layer.height + log_h + np.log(rule.first_node) - layer.fall * np.minimum(1 / order, p)
    return weak + np.log(p * layer.fall), np.where(layer.fall > 0.01, weak, -np.inf)
