"""The trapezoidal rule for Bromwich's integral on a hyperbola, and the choice of that hyperbola.

The contour and the form of its errors are those of Weideman and Trefethen, "Parabolic and hyperbolic contours for
computing the Bromwich integral", Math. Comp. 76 (2007). Time is measured in units of the last output time.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpufrac.arrays import Array, BackendArray

EPSILON = float(np.finfo(float).eps)

# The choice tries every combination of these.
_SCALES = 0.1 * 1.5 ** np.arange(18.0)
_EDGE_SHARES = np.array([0.99, 0.95, 0.88, 0.78, 0.65, 0.5, 0.35])  # of the widest angle that holds all singularities
_ANGLE_SHARES = np.linspace(0.4, 0.9, 9)  # of the edge


@dataclass(frozen=True)
class Hyperbola:
    """The curve z(u) = scale·(1 + sin(iu − angle)), with nodes at u = ±(k + ½)·spacing for 0 ≤ k < count.

    A larger angle gives a narrower hyperbola, and π/2 gives the negative real axis. The rule is accurate if all
    singularities lie within the hyperbola with the angle `edge`, except for simple poles that are corrected for.
    """

    scale: float
    angle: float
    edge: float
    spacing: float
    count: int

    @cached_property
    def _upper_half(self) -> tuple[Array, Array]:
        arguments = 1j * self.spacing * (np.arange(self.count) + 0.5) - self.angle
        return self.scale * (1 + np.sin(arguments)), self.scale * self.spacing / (2 * np.pi) * np.cos(arguments)

    def rule(self, is_real: bool) -> tuple[Array, Array]:
        """Return the nodes z and the weights w with g(t) ≈ Σ w·exp(zt)·G(z).

        For a real g these are the nodes above the real axis, and g is the real part of the sum.
        """
        nodes, weights = self._upper_half
        if is_real:
            return nodes, 2 * weights
        return np.concatenate([nodes, nodes.conj()]), np.concatenate([weights, weights.conj()])

    def missed_shares(self, xp: Any, poles: BackendArray) -> BackendArray:
        """Return the share of the term residue·exp(pole·t) that the rule misses, for each simple pole.

        For a pole at z(u), summing the rule in closed form gives 1/(1 + exp(−2πiu/spacing)), at any time. That is
        near 1 outside the hyperbola, and near 0 inside. Poles within the edge count with the other singularities,
        whose terms may cancel theirs, and get 0.
        """
        arguments = xp.arcsin(poles / self.scale - 1)  # iu − angle
        shares = 1 / (1 + xp.exp(-2 * np.pi / self.spacing * (arguments + self.angle)))
        return xp.where(arguments.real > -self.edge, shares, 0.0)


def _log_size(vertex: Array, degree: float) -> Array:
    """Return the logarithm of the integrand's size at a real z, for a solution that grows like t^degree at most."""
    return np.asarray(vertex + np.maximum(0, math.lgamma(degree + 1) - degree * np.log(vertex)))


def choose_hyperbola(
    *, first_time: float, accuracy: float, degree: float, enclosed: Array, is_check: bool = False
) -> Hyperbola | None:
    """Return the hyperbola with the fewest nodes that reaches an accuracy from the first time to 1.

    It holds the negative real axis and the `enclosed` points; None says that no hyperbola can. A check is chosen among
    other scales and angles, so that it shares neither with the hyperbola that it checks.

    The error has four parts. With the spacing h and the last node at u = reach, they are

    - from the singularities: exp(−2π·(edge − angle)/h), times the integrand's size on the edge;
    - from the growth of exp(zt): exp(scale − 2π·angle/h);
    - from the ends: exp(first_time·scale·(1 − sin(angle)·cosh(reach)));
    - from rounding: ε times the integrand's size on the hyperbola itself.
    """
    digits = -math.log(accuracy)
    scales = _SCALES[:, None, None] * (1.22 if is_check else 1)
    widest = -np.arcsin(enclosed / scales - 1 + 0j).real.max(axis=2, keepdims=True, initial=-np.pi / 2)
    edges = np.maximum(widest, 1e-3) * _EDGE_SHARES[:, None]
    angles = edges * (_ANGLE_SHARES - (0.03 if is_check else 0))

    for_singularities = (edges - angles) / (digits + _log_size(scales * (1 - np.sin(edges)), degree))
    spacings = 2 * np.pi * np.minimum(for_singularities, angles / (digits + scales))
    sines = np.sin(angles)
    counts = np.arccosh((1 + digits / (first_time * scales)) / sines) / spacings

    # Rounding gets half of the digits that are to spare. Even at its best, the size grows with the degree.
    allowed_log_size = max(math.log(accuracy / EPSILON) / 2, 1.2 + 0.4 * degree)
    is_sound = (widest > 1e-3) & (_log_size(scales * (1 - sines), degree) <= allowed_log_size)
    if not is_sound.any():
        return None
    best = np.unravel_index(np.where(is_sound, counts, np.inf).argmin(), counts.shape)
    return Hyperbola(
        scale=scales.item(best[0]),
        angle=angles.item(best),
        edge=edges.item(*best[:2], 0),
        spacing=spacings.item(best),
        count=math.ceil(counts[best]),
    )
