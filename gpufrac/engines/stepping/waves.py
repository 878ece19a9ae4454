"""The terms exp(ζt) that a mode can hold, where Σ weight·ζ^order = λ.

Steps that are long for such a term damp it, in any two solves alike. So they are known beforehand, and not left to the
comparison. For one term ζ is exact; for several, its size is estimated and its angle is bounded.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.stepping.system import System

_DAMPED = 0.8 * np.pi  # beyond this angle, the term is gone before it has turned
_LOG_SPEEDS = np.linspace(-330, 330, 1321)


@dataclass(frozen=True)
class Waves:
    speeds: Array  # (C, M): |ζ|, or 0 where there is no such term or nothing excites it
    rates: Array  # Re ζ
    own_speed: Array  # (C,): |ζ| at most, of such terms where the left side alone may vanish
    is_bound: Array  # (C,): the rates may be far too high


def _speeds(system: System, sizes: Array) -> Array:
    """Where Σ |weight|·r^order = |λ|."""
    if system.orders.shape[1] == 1:
        return np.asarray(np.minimum((sizes / np.abs(system.weights)) ** (1 / system.orders), 1e150))
    speeds = []
    for orders, weights, own in zip(system.orders, np.abs(system.weights), sizes, strict=True):
        levels = np.logaddexp.reduce(np.log(weights) + _LOG_SPEEDS[:, None] * orders, axis=1)
        speeds.append(np.exp(np.interp(np.log(own), levels, _LOG_SPEEDS)))
    return np.array(speeds)


def _own_speed(orders: Array, weights: Array) -> Array:
    """Beyond it, the higher terms outweigh any of the other sign, and any that is a quarter turn behind."""
    speeds = np.zeros(len(orders))
    gaps = np.where(weights != 0, orders, 0).max(axis=1, keepdims=True) - orders
    against = (weights < 0) | ((gaps > 1.5) & (weights != 0))
    for row in np.flatnonzero(against.any(axis=1)).tolist():
        sizes = np.abs(weights[row]) * np.exp(np.minimum(-_LOG_SPEEDS[:, None] * gaps[row], 600))
        rivals = 2 * sizes @ against[row] >= sizes @ ~against[row]
        speeds[row] = np.exp(_LOG_SPEEDS[rivals].max(initial=-np.inf))
    return speeds


def _merged(orders: Array, weights: Array) -> Array:
    """The weights, with those of equal orders added up, where their signs may differ."""
    weights = weights.copy()
    for row in np.flatnonzero((weights < 0).any(axis=1)).tolist():
        _, first, position = np.unique(orders[row], return_index=True, return_inverse=True)
        weights[row] = np.bincount(first[position], weights[row], len(position))
    return weights


def _deflection(system: System, highest: Array, speeds: Array) -> Array:
    """By what angle the other terms may turn the highest, at those speeds and beyond."""
    shares = []
    for orders, weights, is_top, own in zip(system.orders, np.abs(system.weights), highest, speeds, strict=True):
        logarithms = np.log(weights * ~is_top / weights[is_top].sum()) + _LOG_SPEEDS[:, None] * (
            orders - orders[is_top][0]
        )
        shares.append(np.exp(np.interp(np.log(own), _LOG_SPEEDS, np.logaddexp.reduce(logarithms, axis=1))))
    return np.where(np.array(shares) < 0.5, np.arcsin(shares), np.pi)


def find_waves(system: System) -> Waves:
    system = replace(system, weights=_merged(system.orders, system.weights))
    download, orders, top = system.equation.backend.download, system.orders, system.cases.order[:, None]
    highest = orders == np.where(system.weights != 0, orders, 0).max(axis=1, keepdims=True)
    sign = np.sign((system.weights * highest).sum(axis=1, keepdims=True))
    eigenvalues, weights = sign * download(system.eigenvalues)[:, 0], sign * system.weights
    is_mixed = (weights < 0).any(axis=1, keepdims=True)
    # With positive weights, the left side turns by at most the highest order times the angle of ζ.
    angles = np.abs(np.angle(eigenvalues)) / top
    if (is_unsure := is_mixed & (top > 1)).any():
        deflection = _deflection(system, highest, _speeds(system, np.abs(eigenvalues)))
        angles = np.where(is_unsure, np.maximum(angles - deflection / top, 0), angles)
    is_known = system.matrices is None and system.equation.source.separable
    excited = download(system.fields).any(axis=1) if is_known else True
    counts = (angles < _DAMPED) & (eigenvalues != 0) & excited
    speeds = np.where(counts, _speeds(system, np.abs(eigenvalues)), 0) if counts.any() else np.zeros(counts.shape)
    is_bound = is_mixed[:, 0] | ((orders.shape[1] > 1) & np.iscomplexobj(eigenvalues))
    return Waves(speeds, speeds * np.cos(angles), _own_speed(orders, weights), is_bound)
