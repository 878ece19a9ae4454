"""The polynomial of a step, as u at its start plus a sum of Chebyshev's polynomials that start from 0."""

from typing import Any

import numpy as np

from gpufrac.translator.signature import Real


def chebyshev_rises(share: Real, stages: int) -> tuple[Any, Any]:
    """Return T_n(2·share − 1) − T_n(−1) for n = 1 to `stages`, and their derivatives in the share."""
    x = 2 * share - 1
    values = [1 + 0 * x, x]
    slopes = [0 * x, 2 + 0 * x]
    for _ in range(stages - 1):
        slopes.append(4 * values[-1] + 2 * x * slopes[-1] - slopes[-2])
        values.append(2 * x * values[-1] - values[-2])
    return np.array([values[n] - (-1) ** n for n in range(1, stages + 1)]), np.array(slopes[1:])
