"""Cancellation in the factors g of the known sources Σ g(t)·φ, as in 1 − cos(t) just after the start.

The rounding of such a factor is far above that of its value. While u is still nearly 0, no step could resolve it.
"""

from functools import lru_cache

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.model import Model
from gpufrac.formulas.rounding import rounding_bound
from gpufrac.formulas.tree import Node

_CANCELS = 1e3  # times its value, from which the rounding bound of a factor counts
_SHARES_OF_T = np.geomspace(1e-12, 0.1, 24)


@lru_cache(64)
def _bound(factor: Node) -> Node:
    return rounding_bound(factor, frozenset({"t"}))


def _cancelled_size(factor: Node, model: Model) -> Array:
    """Return for each row the largest size of the terms that cancel in a factor, or 0."""
    if "t" not in factor.names:
        return np.zeros(len(model))
    variables = {name: model.rows.columns[name][:, None] for name in factor.names - {"t"}}
    variables["t"] = model.equation.final_time * _SHARES_OF_T[None]
    bounds = np.abs(_bound(factor).evaluate(variables))
    cancels = np.isfinite(bounds) & (bounds > _CANCELS * np.abs(factor.evaluate(variables)))
    return np.asarray(np.where(cancels, bounds, 0.0).max(axis=1) * np.ones(len(model)))


def cancelled_sources(model: Model) -> BackendArray:
    """Return each φ times the size of what cancels in its g, as (rows, terms, modes); None if nothing does."""
    parts = [part for part in model.equation.source.parts if part.factors]
    sizes = np.array([_cancelled_size(factor, model) for part in parts for factor in part.factors or []])
    if not sizes.any():
        return None
    return model.equation.upload(sizes.T[..., None]) * model.shapes_of(parts)
