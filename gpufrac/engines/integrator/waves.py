"""The terms exp(ζt) that a mode can hold, where Σ weight·ζ^order = λ.

Steps that are long for such a term damp it, in any two solves alike. So the terms are found beforehand, and not left to
the comparison. For one derivative ζ is exact. For several, its size is estimated and its angle is bounded.
"""

from dataclasses import dataclass

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.memory import power_law
from gpufrac.engines.memory.power_law import LOG_SPEEDS
from gpufrac.engines.model import Model

_DAMPED_ANGLE = 0.8 * np.pi  # Beyond it, the term is gone before it has turned.


@dataclass(frozen=True)
class Waves:
    speeds: Array  # (rows, modes): |ζ|, or 0 where there is no such term or nothing excites it
    real_parts: Array  # Re ζ
    free_speed: Array  # (rows,): a bound on |ζ| of the terms for which the left side alone may vanish
    is_bound: Array  # (rows,): the real parts may be far too high


def _free_speed(orders: Array, weights: Array) -> Array:
    """Return the speed beyond which the higher terms outweigh any of the other sign, or a quarter turn behind."""
    speeds = np.zeros(len(orders))
    gaps = np.where(weights != 0, orders, 0).max(axis=1, keepdims=True) - orders
    against = (weights < 0) | ((gaps > 1.5) & (weights != 0))
    for row in np.flatnonzero(against.any(axis=1)).tolist():
        sizes = np.abs(weights[row]) * np.exp(np.minimum(-LOG_SPEEDS[:, None] * gaps[row], 600))
        may_cancel = 2 * sizes @ against[row] >= sizes @ ~against[row]
        speeds[row] = np.exp(LOG_SPEEDS[may_cancel].max(initial=-np.inf))
    return speeds


def _merged(orders: Array, weights: Array) -> Array:
    """Return the weights with those of equal orders added up, where their signs may differ."""
    weights = weights.copy()
    for row in np.flatnonzero((weights < 0).any(axis=1)).tolist():
        _, first, position = np.unique(orders[row], return_index=True, return_inverse=True)
        weights[row] = np.bincount(first[position], weights[row], len(position))
    return weights


def _deflection(model: Model, speeds: Array) -> Array:
    """Return the angle by which the other terms may turn the highest, at those speeds and beyond."""
    shares = []
    for orders, weights, row_speeds in zip(model.terms.order, np.abs(model.terms.weight), speeds, strict=True):
        highest = orders[weights != 0].max()
        relative = np.where(orders == highest, 0, weights) / weights[orders == highest].sum()
        logarithms = np.log(relative) + LOG_SPEEDS[:, None] * (orders - highest)
        shares.append(np.exp(np.interp(np.log(row_speeds), LOG_SPEEDS, np.logaddexp.reduce(logarithms, axis=1))))
    return np.where(np.array(shares) < 0.5, np.arcsin(shares), np.pi)


def find_waves(model: Model) -> Waves:
    model = model.with_weights(_merged(model.terms.order, model.terms.weight))
    download = model.equation.backend.download
    highest = model.rows.order[:, None]
    eigenvalues = model.signs[:, None] * download(model.space.eigenvalues)[:, 0]
    weights = model.signs[:, None] * model.terms.weight
    has_mixed_signs = np.asarray((weights < 0).any(axis=1, keepdims=True))

    # With positive weights, the left side turns by at most the highest order times the angle of ζ.
    angles = np.where(model.is_algebraic[:, None], np.pi, np.abs(np.angle(eigenvalues)) / highest)
    is_unsure = has_mixed_signs & (highest > 1)
    if is_unsure.any():
        deflection = _deflection(model, power_law.speeds(model.terms, np.abs(eigenvalues)))
        angles = np.where(is_unsure, np.maximum(angles - deflection / highest, 0), angles)

    counts = (angles < _DAMPED_ANGLE) & (eigenvalues != 0)
    if model.space.matrices is None and model.equation.source.separable:
        is_excited = download(model.fields).any(axis=1)
        counts = counts & (is_excited if model.higher is None else is_excited | download(model.higher).any(axis=1))
    speeds = (
        np.where(counts, power_law.speeds(model.terms, np.abs(eigenvalues)), 0)
        if counts.any()
        else np.zeros(counts.shape)
    )
    is_bound = has_mixed_signs[:, 0] | ((model.terms.order.shape[1] > 1) & np.iscomplexobj(eigenvalues))
    return Waves(speeds, speeds * np.cos(angles), _free_speed(model.terms.order, weights), is_bound)
