"""The mean of a source over each step, by adaptive quadrature: it may jump, or be singular at t = 0."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from gpufrac.arrays import Array
from gpufrac.errors import InputError

_TOLERANCE = 1e-14
_NODES = 17
_VALUES_PER_CALL = 2**18
_MAX_SPLITS_PER_STEP = 20_000


def _clenshaw_curtis(points: int) -> tuple[Array, Array]:
    """Nodes and weights on (0, 1)."""
    nodes = -np.cos(np.linspace(0, np.pi, points))
    moments = [0 if degree % 2 else 1 / (1 - degree**2) for degree in range(points)]
    return (nodes + 1) / 2, np.linalg.solve(chebyshev.chebvander(nodes, points - 1).T, moments)


_POSITIONS, _WEIGHTS = _clenshaw_curtis(_NODES)
_ERROR_WEIGHTS = _WEIGHTS.copy()
_ERROR_WEIGHTS[::2] -= _clenshaw_curtis(_NODES // 2 + 1)[1]
# A second null rule, odd where the first is even: two jumps in one interval can cancel in either alone.
_ODD_WEIGHTS = np.linalg.inv(chebyshev.chebvander(2 * _POSITIONS - 1, _NODES - 1))[-2]


def step_means(name: str, sample: Callable[[Array], Array], edges: Array, typical: Array) -> Array:
    """Means between consecutive `edges`, as (steps, width). `typical` is the usual size of each column of `sample`."""
    steps, step = len(edges) - 1, edges[1] - edges[0]
    means = np.zeros((steps, len(typical)))
    group = max(1, _VALUES_PER_CALL // (_NODES * len(typical)))
    pending = [(np.arange(steps), edges[:-1], edges[1:])]
    budget = steps * _MAX_SPLITS_PER_STEP + 200 * len(typical)
    while pending:
        owner, left, right = pending.pop()
        if len(owner) > group:
            pending.append((owner[group:], left[group:], right[group:]))
            owner, left, right = owner[:group], left[:group], right[:group]
        width = right - left
        times = left[:, None] + width[:, None] * _POSITIONS
        # The ends are sampled from just inside, where a jump or a singularity at a step's edge does not count.
        times[:, 0] = np.where(left > 0, np.nextafter(left, np.inf), 1e-17 * width)
        times[:, -1] = np.nextafter(right, 0)
        values = sample(times.ravel()).reshape(len(owner), _NODES, -1)
        share = (width / step)[:, None]
        integral = share * (_WEIGHTS @ values)
        error = share * np.maximum(np.abs(_ERROR_WEIGHTS @ values), np.abs(_ODD_WEIGHTS @ values) / 100)
        # Rounding of t itself limits what a narrow interval can resolve.
        noise = np.abs(values - values[:, :1]).max(axis=1) * (4 * np.spacing(right) / step)[:, None]
        rough = np.any(error > _TOLERANCE * np.maximum(typical, np.abs(integral)) + noise, axis=1)

        means = means.astype(np.result_type(means, integral), copy=False)
        np.add.at(means, owner[~rough], integral[~rough] * (step / np.diff(edges))[owner[~rough], None])
        if rough.any():
            budget -= int(rough.sum())
            owner, left, right = owner[rough], left[rough], right[rough]
            if budget < 0 or width.min() < 1e-280:
                raise InputError(
                    f"the mean of {name} over the step at t = {left[0]:.6g} does not converge, and pcdg needs it. "
                    "The source must be integrable there; smooth it, or use l1"
                )
            middle = np.where(left > 0, (left + right) / 2, right / 8)
            pending.append((np.tile(owner, 2), np.r_[left, middle], np.r_[middle, right]))
    return means
