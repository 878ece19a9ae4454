"""Where an operator lies in the complex plane, in the norm of L²."""

from dataclasses import dataclass

import numpy as np

from gpufrac.arrays import Array

# α = 2 − 2|φ|/π computed in floating point is on the edge of the sector, which is outside the theorems.
_ANGLE_ROUNDING = 1e-14


@dataclass(frozen=True)
class Geometry:
    sector_angle: float  # no eigenvalue has |arg λ| below this
    range_angle: float  # the same for the numerical range
    numerical_radius: float


def outside_sector(angle: float, alpha: Array | float) -> Array:
    return np.asarray(angle - alpha * np.pi / 2 > _ANGLE_ROUNDING * (angle < np.pi))


def locate(spectrum: Array, matrix: Array | None, condition: float) -> Geometry:
    """`matrix` is A in orthonormal coordinates, unless it is diagonal in some."""
    arguments = np.angle(-spectrum[spectrum != 0])
    if not arguments.size:
        return Geometry(np.pi, np.pi, 0.0)
    angle, radius = float(np.pi - np.abs(arguments).max()), float(np.abs(spectrum).max())
    if matrix is None:
        # The numerical range is the convex hull, which meets the positive axis if the spectrum spans over π.
        return Geometry(angle, angle if np.ptp(arguments) <= np.pi + _ANGLE_ROUNDING else 0.0, radius)

    from gpufrac.operators.numerical_range import numerical_radius, range_angle

    of_range = range_angle(matrix, spectrum, rounding=1e-14 * condition * radius)
    return Geometry(angle, min(angle, of_range), numerical_radius(matrix, spectrum))


def ray_angle(spectrum: Array) -> float | None:
    """The common argument of the non-zero eigenvalues, if they have one."""
    nonzero = spectrum[spectrum != 0]
    if not nonzero.size:
        return None
    directions = nonzero / np.abs(nonzero)
    return float(np.angle(directions[0])) if np.abs(directions - directions[0]).max() <= 1e-15 else None
