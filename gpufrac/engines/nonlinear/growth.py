"""How quickly a disturbance of the solution may grow, from the eigenvalues of A + ∂f/∂u against the left side."""

import numpy as np

from gpufrac.arrays import Array

GROWING, MOVING = 1 - 1e-6, 1.8  # angles over π/2; beyond the second, a disturbance neither grows nor turns for long


def eigenvalues_against(blocks: Array, stiffness: Array) -> Array:
    """Of blocks (C, ..., n, n), with the rows of each unknown divided by its stiffness, (C, unknowns)."""
    scales = stiffness.repeat(blocks.shape[-1] // stiffness.shape[1], axis=1)
    scaled = blocks / scales.reshape(len(scales), *[1] * (blocks.ndim - 3), -1, 1)
    scaled = np.where(np.abs(scaled) < 1e150, scaled, 0)
    if blocks.shape[-1] == 1:
        return scaled[..., 0]
    if blocks.shape[-1] > 2:
        return np.linalg.eigvals(scaled)
    (a, b), (c, d) = np.moveaxis(scaled, (-2, -1), (0, 1))
    root = np.sqrt(((a - d) / 2) ** 2 + b * c + 0j)
    return np.stack([(a + d) / 2 + root, (a + d) / 2 - root], axis=-1)


def largest(eigenvalues: Array, orders: Array, share: float) -> Array:
    """Of (C, ...): the size of those ζ^order whose ζ lies within that angle of the real axis, as a share of π/2."""
    eigenvalues = eigenvalues.reshape(len(orders), -1)
    counts = np.abs(np.angle(eigenvalues)) < orders[:, None] * share * np.pi / 2
    return np.asarray((np.abs(eigenvalues) * counts).max(axis=1, initial=0))


def turning(eigenvalues: Array, orders: Array) -> Array:
    """Likewise, of those that oscillate as they grow."""
    is_turning = 0.5 * orders < np.abs(np.angle(eigenvalues)).T
    return largest(eigenvalues * is_turning.T, orders, GROWING)
