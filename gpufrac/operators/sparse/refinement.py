"""When to refine the solution of a step on the nodes. The kernel calls these rules too, with numbers for arrays.

Factors are right to the rounding of the largest eigenvalue. The *doubt* is that rounding over the step's shift.
"""

import numpy as np

from gpufrac.translator.signature import Count, Flag, Real

_TO_ROUNDING = 1e-13  # the relative error of a solve, unless a tolerance allows more
_REFINEMENTS = 12


def needs_refinement(solves: Count, doubt: Real, change: Real, size: Real, accuracy: Real) -> Flag:
    """Say whether to refine a solution of that size, to which the latest of so many solves has made that change."""
    accuracy = np.maximum(accuracy, _TO_ROUNDING)
    return (doubt > accuracy) & (change > np.sqrt(accuracy) * size) & (solves <= _REFINEMENTS)


def is_lost_in_rounding(doubt: Real, change: Real, size: Real) -> Flag:
    """Say whether the shift is so small that the last refinement still changed much."""
    return (doubt > 0.1) & (change > 1e-3 * size)
