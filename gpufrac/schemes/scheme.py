"""A scheme as data.

With m = ceil(α), e = u − v − t·w and d = ∇^m e, every scheme is

    τ^−α Σ_j κ[n−j] d[j] = (1−θ)(A u[n] + f[n]) + θ (A u[n−1] + f[n−1]) + starting corrections.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.schemes.rules import Radau


@dataclass(frozen=True)
class Kernel:
    weights: Callable[[Array, Array], Array]  # (α, lags) -> κ, one row for each α
    series: Callable[[float, Array], Array]  # (α, ξ) -> (1−ξ)^m Σ κ[j] ξ^j
    window: int = 8  # beyond this lag, κ is a sum of decaying exponentials


def stencil_size(derivatives: int) -> int:
    """One more sample than the order needs, except for f(0) alone, which is exact."""
    return derivatives + (derivatives > 1)


@cache
def _derivative_weights(size: int) -> Array:
    """Row k has the weights of f(0), f(1), ... in the k-th derivative at 0 of the polynomial through them."""
    return np.linalg.inv([[j**k / math.factorial(k) for k in range(size)] for j in range(size)])


def implicit(alpha: Array) -> Array:
    return np.zeros(alpha.shape)


def no_limit(alpha: Array, angle: float) -> Array:
    return np.full(alpha.shape, np.inf)


@dataclass(frozen=True)
class Scheme:
    name: str
    kernel: Kernel
    order: Callable[[float], float]  # on smooth solutions; a corrected scheme keeps it on rough data
    theta: Callable[[Array], Array] = implicit
    # (α, φ) -> the bound on τ^α·r(A), for an operator outside the sector of angle φ > απ/2
    limit: Callable[[Array, Any], Array] = no_limit
    # (α, φ) -> the τ^α·|λ| beyond which a mode on the ray of angle φ is stable again
    recovery: Callable[[Array, float], Array] = no_limit
    # α -> c[α, l, n−1]: step n gains Σ_l c · τ^l ∂_t^l (Av + t·Aw + f) at t = 0
    corrections: Callable[[Array], Array] | None = None
    first_step: int = 1  # e is zero before this step
    averages_source: bool = False  # f[n] is the mean of f over step n
    max_alpha: float = 2.0
    rule: Callable[[], Radau] | None = None  # for a step of any length, and for several terms

    def takes_noise(self, order: Array) -> Array:
        """Return a mask of the orders at which every step takes the right side at its end alone, as noise needs."""
        return np.asarray((self.theta(order) == 0) & (self.first_step == 1))

    def takes_any_steps(self, order: Array, is_graded: bool) -> Array:
        """Whether it has a form for several terms with that highest order, or for a grading.

        A form that takes the right side at both ends of a step is only for equal steps, and orders up to 2.
        """
        return np.asarray((self.rule is not None) & ((self.theta(order) == 0) | ((order <= 2) & (not is_graded))))

    def starting_weights(self, alpha: Array, steps: int) -> tuple[Array, Array]:
        """The corrections as weights of f[0], f[1], ..., (α, step, sample), and of Av and τ·Aw, (α, step, 2)."""
        assert self.corrections is not None
        weights = self.corrections(alpha).transpose(0, 2, 1)
        derivatives = weights.shape[2]
        size = min(stencil_size(derivatives), steps + 1)  # the stencil must end by T
        of_data = np.zeros((*weights.shape[:2], 2))
        of_data[..., : min(derivatives, 2)] = weights[..., :2]
        return weights[..., :size] @ _derivative_weights(size)[:derivatives], of_data

    def generating_function(self, alpha: float, xi: Array) -> Array:
        """δ(ξ), with which the scheme reads (τ^−α δ(ξ) − A) u(ξ) = f(ξ)."""
        theta = self.theta(np.array([alpha]))[0]
        return np.asarray(self.kernel.series(alpha, xi) / (1 - theta + theta * xi))


def horner(x: Array, coefficients: Array) -> Array:
    """Return Σ coefficients[j]·x^j. NumPy's `polyval` takes longer to set up than a short polynomial to evaluate."""
    *lower, highest = coefficients.tolist()
    total = np.full(np.shape(x), highest, np.result_type(x, highest))
    for coefficient in reversed(lower):
        total *= x
        total += coefficient
    return total


def bisect(increasing: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Roots of an increasing function, for many parameters at once."""
    for _ in range(64):
        middle = (low + high) / 2
        above = increasing(middle) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return np.asarray((low + high) / 2)
