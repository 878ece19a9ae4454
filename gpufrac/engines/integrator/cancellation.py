"""Cancellation in the factors g of the known sources Σ g(t)·φ, as in 1 − cos(t) just after the start.

The rounding of such a factor is far above that of its value. While u is still nearly 0, no step could resolve it.
"""

from functools import lru_cache

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.model import Model
from gpufrac.formulas.rounding import rounding_bound
from gpufrac.formulas.tree import Node
from gpufrac.operators.diffusion.cells import axis_and_end
from gpufrac.operators.diffusion.diffusion import Diffusion
from gpufrac.problem.formula_data import FormulaData

_CANCELS = 1e3  # times its value, from which the rounding bound of a factor counts
_SHARES_OF_T = np.geomspace(1e-12, 0.1, 24)


@lru_cache(64)
def _bound(factor: Node) -> Node:
    return rounding_bound(factor, frozenset({"t"}))


def _cancelled_size(factor: Node, model: Model) -> Array:
    """Return for each row the largest size of the terms that cancel in a factor, or 0."""
    if "t" not in factor.names:
        return np.zeros(len(model))
    columns = model.rows.columns
    # Boundary data may also use coordinates and unknowns, for which any value will do.
    variables = {name: columns[name][:, None] if name in columns else np.ones(1) for name in factor.names}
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


def cancelled_on_sides(model: Model) -> Array:
    """Return for each row what the terms that cancel in the boundary data of a varying operator could add to its norm.

    A value passes its error on, at most. A flux adds its error to the mean until T.
    """
    equation = model.equation
    effects = np.zeros(len(model))
    for place, unknown in enumerate(equation.unknowns):
        operator = unknown.full_operator
        if not (unknown.has_action and isinstance(operator, Diffusion)):
            continue
        is_its_row = np.arange(len(model)) % model.unknowns == place
        for side, datum in unknown.conditions.items():
            effect = _cancelled_size(datum.tree, model) if isinstance(datum, FormulaData) else 0.0
            if operator.sides[side].is_flux:
                depth = np.ptp(operator.cells.faces[axis_and_end(side)[0]])
                effect = effect / (depth * model.stiffness(np.full(len(model), equation.final_time)))
            effects += is_its_row * effect * np.sqrt(operator.cells.volumes.sum())
    return effects
