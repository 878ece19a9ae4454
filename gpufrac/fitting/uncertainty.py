"""Standard errors and correlations at a minimum, from the covariance s²·(JᵀJ)⁻¹."""

from dataclasses import dataclass

import numpy as np

from gpufrac.arrays import Array
from gpufrac.fitting.objective import Trial
from gpufrac.store.fit import akaike

_FLAT = 1e-6  # a share of the model's size, or of a column of the Jacobian, that differences cannot tell from 0
_IN_VALLEY = 1e-3  # of a flat direction


@dataclass(frozen=True)
class Uncertainty:
    errors: Array  # inf for a value that the data leave open
    correlation: Array
    variance: float  # s², of a weighted residual; NaN with as many points as values
    is_idle: Array  # a mask of the values that have no effect on the model
    is_open: Array  # a mask of those that lie in a flat valley
    root: Array  # (directions, values): RᵀR is (JᵀJ)⁻¹ in the directions that the data determine
    valleys: Array  # (directions, values): unit vectors along the flat valleys, for values times their `sizes`
    sizes: Array  # the norm of each column of J; inf for an idle value
    reach: Array

    def errors_of(self, quantities: Array, slopes: Array, slots: Array) -> Array:
        """Return the standard errors of some quantities, from their derivatives by the values at `slots`.

        `slopes` is (quantities, slots). An error is inf if its quantity changes where the data see no change.
        """
        root = np.asarray(np.linalg.qr(self.root[:, slots], mode="r"))  # It gives the same norms with fewer rows.
        errors = np.sqrt(self.variance) * np.linalg.norm(slopes @ root.T, axis=1)
        scaled = slopes / self.sizes[slots]
        along_valleys = np.linalg.norm(scaled @ self.valleys[:, slots].T, axis=1)
        by_idle = np.abs(slopes * self.reach[slots])[:, self.is_idle[slots]].sum(axis=1)
        is_open = along_valleys > _IN_VALLEY * np.linalg.norm(scaled, axis=1)
        return np.where(is_open | (by_idle > _FLAT * np.abs(quantities)), np.inf, errors)


def uncertainty_at(best: Trial) -> Uncertainty:
    """Return the uncertainty at a minimum that has its Jacobian."""
    assert best.rotated_jacobian is not None
    count = len(best.values)
    spare = best.objective.spare
    variance = best.squares / spare if spare else np.nan
    norms = np.linalg.norm(best.rotated_jacobian, axis=0)
    is_idle = norms * best.reach < _FLAT**1.5 * best.objective.signals
    sizes = np.where(is_idle, np.inf, norms)

    _, singular_values, vectors = np.linalg.svd((best.rotated_jacobian / sizes)[:, ~is_idle], full_matrices=False)
    directions = np.zeros((len(vectors), count))
    directions[:, ~is_idle] = vectors
    is_flat = singular_values < _FLAT
    valleys = directions[is_flat]
    is_open = np.linalg.norm(valleys, axis=0) > _IN_VALLEY
    root = directions[~is_flat] / singular_values[~is_flat, None] / sizes

    # In the limit of a flat valley, the correlations along it are ±1.
    along_valleys = valleys * is_open / np.maximum(singular_values[is_flat, None], 1e-6 * _FLAT) / sizes
    covariance = root.T @ root + along_valleys.T @ along_valleys
    spreads = np.where(is_idle, np.nan, np.sqrt(covariance.diagonal()))
    correlation = np.clip(covariance / np.outer(spreads, spreads), -1, 1)
    np.fill_diagonal(correlation, 1)
    errors = np.where(is_idle | is_open, np.inf, spreads * np.sqrt(variance))
    return Uncertainty(errors, correlation, variance, is_idle, is_open, root, valleys, sizes, best.reach)


def classical_excess(best: Trial, classical: Trial) -> float:
    """Return the AIC of the classical model less that of the user's.

    No fit counts as closer than the solver's own error, and a value that a model ignores does not count.
    """
    points = len(best.objective.data)

    def criterion(trial: Trial) -> float:
        used = trial.moving if trial.rotated_jacobian is None else trial.rotated_jacobian.any(axis=0)
        return akaike(max(trial.squares, best.objective.noise**2), points, int(used.sum()))

    return criterion(classical) - criterion(best)
