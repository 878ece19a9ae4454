"""The numerical range and the resolvent of a non-normal matrix, in the Euclidean norm."""

import numpy as np
from scipy import linalg

from gpufrac.arrays import Array


def _hermitian_part(matrix: Array) -> Array:
    return np.asarray((matrix + matrix.conj().T) / 2)


def range_angle(matrix: Array, spectrum: Array, rounding: float) -> float:
    """The largest φ for which the numerical range avoids the sector |arg z| < φ, or 0 if none is found.

    If −e^{−iψ}A = H + iS with H positive definite, the arguments of the range are π + ψ + arctan(eig(S, H)).
    """
    arguments = np.angle(-spectrum[spectrum != 0])
    middle = (arguments.min() + arguments.max()) / 2
    for turn in (middle, 0.0, float(np.angle(-spectrum.sum())), middle - np.pi / 4, middle + np.pi / 4):
        turned = -matrix * np.exp(-1j * turn) if turn else -matrix
        # A zero eigenvalue makes H singular, and rounding then decides its sign.
        positive = _hermitian_part(turned) + rounding * np.any(spectrum == 0) * np.eye(len(matrix))
        try:
            slopes = linalg.eigvalsh(_hermitian_part(-1j * turned), positive)
        except linalg.LinAlgError:
            continue
        return max(0.0, float(np.pi - np.abs(turn + np.arctan(slopes[[0, -1]])).max()))
    return 0.0


def numerical_radius(matrix: Array, spectrum: Array) -> float:
    """An upper bound, from a polygon of supporting lines that is refined where it lies farthest out."""
    norm = float(np.linalg.norm(matrix, 2))
    dominant = spectrum[np.argmax(np.abs(spectrum))]
    support: dict[float, float] = {}

    def add_lines(angle: float) -> None:
        extremes = np.linalg.eigvalsh(_hermitian_part(matrix * np.exp(-1j * angle)))
        support[angle % (2 * np.pi)], support[(angle + np.pi) % (2 * np.pi)] = extremes[-1], -extremes[0]

    if norm <= abs(dominant) * (1 + 1e-9):
        return norm
    for offset in (0, 0.01, -0.01, np.pi / 2):
        add_lines(np.angle(dominant) + offset)
    for _ in range(max(4, min(60, int(2e10 / len(matrix) ** 3)))):
        angles = np.array(sorted(support))
        heights = np.array([support[angle] for angle in angles])
        gaps = np.diff(np.r_[angles, angles[0] + 2 * np.pi])
        corners = np.hypot(heights, (np.roll(heights, -1) - heights * np.cos(gaps)) / np.sin(gaps))
        farthest = int(np.argmax(corners))
        if corners[farthest] <= heights.max() * (1 + 1e-9):
            break
        add_lines(angles[farthest] + gaps[farthest] / 2)
    return min(norm, float(corners[farthest]))


def resolvent_supremum(matrix: Array, spectrum: Array, half_angle: float) -> float:
    """sup ‖z(z−A)⁻¹‖ over a sector free of eigenvalues. It is reached on the edges, which are searched in log|z|."""
    from scipy.optimize import minimize_scalar

    def negative_norm(logarithm: float, sign: int) -> float:
        z = np.exp(logarithm + 1j * sign * half_angle)
        return -1 / float(linalg.svdvals(np.eye(len(matrix)) - matrix / z)[-1])

    sizes = np.log(np.abs(spectrum[spectrum != 0]))
    best = 1.0
    for sign in (1, -1) if np.iscomplexobj(matrix) else (1,):
        # An eigenvalue near the edge makes a peak narrower than any grid.
        nearest = np.argsort(np.abs(np.angle(spectrum[spectrum != 0] * np.exp(-1j * sign * half_angle))))[:8]
        lowest = sizes.min() - (14 if np.any(spectrum == 0) else 4)
        grid = np.unique(np.r_[np.arange(lowest, sizes.max() + 6, 0.4), sizes[nearest]])
        values = np.array([negative_norm(point, sign) for point in grid])
        for peak in np.argsort(values)[:3]:
            bounds = (grid[max(peak - 1, 0)], grid[min(peak + 1, len(grid) - 1)])
            found = minimize_scalar(negative_norm, bounds=bounds, args=(sign,), options={"xatol": 1e-5})
            best = max(best, -found.fun, -values[peak])
    return best
