"""How quickly a disturbance of the solution may grow, from the eigenvalues of A + ∂f/∂u against the left side."""

import numpy as np

from gpufrac.arrays import Array

_DECAYING = 0.9 * np.pi  # beyond this angle, a disturbance neither grows nor turns for long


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


def largest(eigenvalues: Array, orders: Array) -> tuple[Array, Array]:
    """Of (C, n): the size of those that grow at these orders, and of all that do not just decay."""
    sizes, angles = np.abs(eigenvalues), np.abs(np.angle(eigenvalues))
    grows = angles < orders[:, None] * (np.pi / 2 - 1e-6)
    return (sizes * grows).max(axis=1), (sizes * (grows | (angles < _DECAYING))).max(axis=1)
