"""The size of the data, and from it the accuracy that their solves need."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpufrac.arrays import Array
from gpufrac.problem.axes import TOLERANCES
from gpufrac.problem.cases import rows_alike

_USUAL_ERROR = 0.03  # of a solve, as a share of its tolerance
_MOST_NOISE = 3e-5  # of the signal


@dataclass(frozen=True)
class Magnitudes:
    """The arrays have an element for each point after t = 0, since the solver has no part in the others."""

    experiment: Array
    name_of: Array
    values: Array
    scales: Array

    @cached_property
    def _parts(self) -> list[Array]:
        """The points of each name in each experiment."""
        return rows_alike(self.experiment, self.name_of)

    @cached_property
    def size(self) -> float:
        """The norm of the residuals of a model that is 0."""
        return math.hypot(*(np.linalg.norm(self.values[rows] / self.scales[rows]) for rows in self._parts)) or 1.0

    @cached_property
    def signal(self) -> float:
        """The norm of the weighted values without their baselines, which a model has no trouble to meet."""
        signals = []
        for rows in self._parts:
            values = self.values[rows]
            signals.append(np.linalg.norm(np.minimum(np.abs(values), np.ptp(values)) / self.scales[rows]))
        return math.hypot(*signals) or self.size

    def tolerance(self, wanted: float) -> float:
        """Return the tolerance of a solve that gives the residuals that accuracy.

        A tolerance is relative to the largest value of a solve, so uneven weights or a baseline need a smaller one.
        """
        of_experiments = (self.scales[rows] for rows in rows_alike(self.experiment))
        evenness = min(float(scales.min() / scales.max()) for scales in of_experiments)
        share = evenness * min(1, 10 * self.signal / self.size)
        return max(float(f"{wanted * share:.0e}") if share < 1 else wanted, TOLERANCES[0])

    def solver_error(self, tolerance: float) -> float:
        """Return roughly the norm of what a solve to that tolerance adds to the residuals."""
        sizes = (np.linalg.norm(np.abs(self.values[rows]).max() / self.scales[rows]) for rows in self._parts)
        return _USUAL_ERROR * tolerance * (math.hypot(*sizes) or 1.0)

    def noise(self, tolerance: float) -> float:
        """Return the change in the residuals below which a search may end: the solver's error, within a cap.

        That error is only a guess, and at a loose tolerance it would end a search far from any minimum.
        """
        return min(self.solver_error(tolerance), _MOST_NOISE * self.signal)
