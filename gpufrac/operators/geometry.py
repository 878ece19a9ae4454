"""Where an operator lies in the complex plane, in the norm of L²."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufrac.arrays import Array

# α = 2 − 2|φ|/π computed in floating point is on the edge of the sector, which is outside the theorems.
_ANGLE_ROUNDING = 1e-14


@dataclass(frozen=True)
class Geometry:
    """Numbers; or for several operators, arrays that broadcast together."""

    sector_angle: Any  # no eigenvalue has |arg λ| below this
    range_angle: Any  # the same for the numerical range
    numerical_radius: Any


def outside_sector(angle: Array | float, alpha: Array | float) -> Array:
    return np.asarray(angle - alpha * np.pi / 2 > _ANGLE_ROUNDING * (angle < np.pi))


def locate_normal(spectra: Array) -> Array:
    """The three members of a `Geometry`, for each row of eigenvalues of an operator with orthogonal modes."""
    arguments, counts = np.angle(-spectra), spectra != 0
    highest, lowest = (np.max(sign * arguments, axis=1, where=counts, initial=-np.inf) for sign in (1, -1))
    angle = np.pi - np.maximum(0, np.maximum(highest, lowest))
    # The numerical range is the convex hull, which meets the positive axis if the spectrum spans over π.
    of_range = np.where(highest + lowest <= np.pi + _ANGLE_ROUNDING, angle, 0)
    return np.array([angle, of_range, np.abs(spectra).max(axis=1)])


def locate(spectrum: Array, matrix: Array | None, condition: float) -> Geometry:
    """`matrix` is A in orthonormal coordinates, unless it is diagonal in some."""
    if matrix is None and spectrum.dtype.kind == "f" and spectrum.max() <= 0:
        return Geometry(np.pi, np.pi, abs(spectrum.min().item()))
    angle, of_range, radius = locate_normal(spectrum[None])[:, 0].tolist()
    if matrix is None or not radius:
        return Geometry(angle, of_range, radius)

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
