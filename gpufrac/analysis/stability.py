"""Whether the conditions of the theorems hold: sector angles, the sector bound, and limits on the step."""

from dataclasses import dataclass

import numpy as np

from gpufrac.arrays import Array
from gpufrac.operators.operator import Operator
from gpufrac.schemes.scheme import Scheme

# α = 2 − 2|φ|/π computed in floating point is on the edge of the sector, which is outside the theorems.
_ANGLE_ROUNDING = 1e-14
# A search for the supremum takes about 100 singular value decompositions for each α.
_SUPREMUM_WORK = 3e8


@dataclass(frozen=True)
class Geometry:
    """Where an operator lies in the complex plane, in the norm of L²."""

    sector_angle: float  # no eigenvalue has |arg λ| below this
    range_angle: float  # the same for the numerical range
    numerical_radius: float


def dense_form(operator: Operator) -> Array | None:
    """A in orthonormal coordinates, unless it is diagonal in some."""
    vectors = operator.skew_basis
    if vectors is None:
        return None
    matrix = np.linalg.solve(vectors.T, (vectors * operator.spectrum).T).T
    return np.asarray(matrix.real if operator.is_real else matrix)


def geometry(operator: Operator) -> Geometry:
    spectrum = operator.spectrum
    arguments = np.angle(-spectrum[spectrum != 0])
    if not arguments.size:
        return Geometry(np.pi, np.pi, 0.0)
    angle, radius = float(np.pi - np.abs(arguments).max()), float(np.abs(spectrum).max())
    matrix = dense_form(operator)
    if matrix is None:
        # The numerical range is the convex hull, which meets the positive axis if the spectrum spans over π.
        return Geometry(angle, angle if np.ptp(arguments) <= np.pi + _ANGLE_ROUNDING else 0.0, radius)

    from gpufrac.operators.numerical_range import numerical_radius, range_angle

    of_range = range_angle(matrix, spectrum, rounding=1e-14 * operator.condition * radius)
    return Geometry(angle, min(angle, of_range), numerical_radius(matrix, spectrum))


def outside_sector(angle: float, alpha: Array) -> Array:
    return np.asarray(angle - alpha * np.pi / 2 > _ANGLE_ROUNDING * (angle < np.pi))


def max_tau(scheme: Scheme, alpha: Array, where: Geometry) -> Array:
    """inf where any step will do, 0 where none will, NaN where the scheme has no form."""
    limit = np.zeros(len(alpha))
    sectorial = outside_sector(where.sector_angle, alpha)
    limit[sectorial] = scheme.limit(alpha[sectorial], where.sector_angle)
    if where.range_angle < where.sector_angle:
        conditional = sectorial & np.isfinite(limit)
        limit[conditional] = 0
        conditional &= outside_sector(where.range_angle, alpha)
        limit[conditional] = scheme.limit(alpha[conditional], where.range_angle)
    with np.errstate(all="ignore"):
        return np.where(alpha <= scheme.max_alpha, (limit / where.numerical_radius) ** (1 / alpha), np.nan)


def _distance_bound(angle: float, alpha: Array) -> Array:
    """sup |z| / dist(z, set) over the sector, for a set outside the given angle."""
    gap = np.clip(angle - alpha * np.pi / 2, 1e-300, np.pi / 2)
    return np.where(outside_sector(angle, alpha), 1 / np.sin(gap), np.inf)


def sector_bound(operator: Operator, alpha: Array, where: Geometry) -> tuple[Array, bool]:
    """sup ‖z(z−A)⁻¹‖ over |arg z| < απ/2, and True; for a large non-normal A, an upper bound and False."""
    if where.numerical_radius == 0:
        return np.ones(len(alpha)), True
    of_spectrum = _distance_bound(where.sector_angle, alpha)
    if operator.skew_basis is None:
        return of_spectrum, True
    bound = np.minimum(operator.condition * of_spectrum, _distance_bound(where.range_angle, alpha))
    undecided = np.isfinite(bound) & (bound > of_spectrum * (1 + 1e-9))
    if undecided.sum() * max(operator.modes, 60) ** 3 > _SUPREMUM_WORK:
        return bound, False

    from gpufrac.operators.numerical_range import resolvent_supremum

    matrix = np.asarray(dense_form(operator))
    for index in np.flatnonzero(undecided):
        bound[index] = resolvent_supremum(matrix, operator.spectrum, alpha[index] * np.pi / 2)
    return bound, True
