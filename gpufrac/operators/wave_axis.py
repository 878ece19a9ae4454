"""One axis of a Laplacian: the numbers of its waves, and how they give derivatives.

With "fd", the numbers are those that make the derivatives equal to central differences.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpufrac.arrays import Array

# The Hartley transform serves a periodic axis because eigenvalues are even in k; it keeps real fields real.
TRANSFORMS = {"dirichlet": "sine", "neumann": "cosine", "periodic": "hartley"}


class Recipe(NamedTuple):
    """The way from the modes along an axis to a derivative on the nodes, as steps that are taken in this order."""

    picks: Array | None  # the mode that each place takes
    factors: Array
    transform: str  # whose inverse follows
    kept: slice = slice(None)
    signs: Array | None = None  # of the nodes


@dataclass(frozen=True)
class WaveAxis:
    size: int
    origin: float
    length: float
    boundary: str
    discretization: str

    @property
    def spacing(self) -> float:
        return self.length / (self.size + (self.boundary == "dirichlet"))

    @property
    def _numbers(self) -> Array:
        """The exact wave numbers. On a periodic axis, those of the second half are negative."""
        half_waves = np.arange(float(self.size))
        if self.boundary == "dirichlet":
            half_waves += 1
        if self.boundary == "periodic":
            half_waves = 2 * np.where(2 * half_waves > self.size, half_waves - self.size, half_waves)
        return np.asarray(half_waves * np.pi / self.length)

    @property
    def squares(self) -> Array:
        """The eigenvalues of −∂²/∂x²."""
        k = self._numbers
        h = self.spacing
        return np.asarray((2 / h * np.sin(k * h / 2) if self.discretization == "fd" else k) ** 2)

    @property
    def slopes(self) -> Array:
        """The factor k in (sin kx)′ = k·cos kx. The shortest periodic wave has no slope at the nodes."""
        k = self._numbers
        h = self.spacing
        slopes = np.sin(k * h) / h if self.discretization == "fd" else k
        return np.where((self.boundary == "periodic") & (2 * np.arange(self.size) == self.size), 0, slopes)

    @property
    def mirrored(self) -> Array:
        """The place of the wave −k for each k, on a periodic axis."""
        return -np.arange(self.size) % self.size

    def recipe(self, order: int) -> Recipe:
        """Return the way to the derivative of order 0, 1 or 2."""
        transform = TRANSFORMS[self.boundary]
        if order != 1:
            return Recipe(None, -self.squares if order else np.ones(self.size), transform)
        mirrored = self.mirrored
        if self.boundary == "periodic":  # (cos kx + sin kx)′ is k times the wave −k.
            return Recipe(mirrored, self.slopes[mirrored], transform)
        if self.boundary == "neumann":  # At node j of n, the sine of the wave k is (−1)^j times the cosine of n − k.
            return Recipe(mirrored, -self.slopes[mirrored], transform, signs=(-1.0) ** np.arange(self.size))
        # The cosines are even waves on a periodic axis of twice the length, whose first half has the nodes.
        each = np.arange(self.size)
        picks = np.r_[0, each, 0, each[::-1]]
        return Recipe(picks, np.r_[0, self.slopes, 0, self.slopes[::-1]], "hartley", slice(1, self.size + 1))
