"""Derivatives by the free values, from differences.

No experiment takes two values of one parameter. So all the values of a local parameter are shifted at once, and a
Jacobian takes as many solves of each experiment as there are parameters, however many groups there are.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gpufrac.arrays import Array
from gpufrac.fitting.objective import Trial

# The sizes of a shift, as shares of the reach.
_CENTRAL_SHARE = 1e-4
_FORWARD_SHARES = (1e-6, 1e-4)


@dataclass(frozen=True)
class Shifts:
    """The values of a trial, and then the same with one parameter after the other shifted, to one side or to both."""

    sets: Array  # (1 + sides · shifted parameters, values)
    steps: Array  # (sides, values), with 0 for a value that is held
    parameters: Array  # the places of those that are shifted

    def slopes(self, outputs: Array, slots: Array) -> Array:
        """Return the derivatives of some outputs of one group by its values, as (points, parameters).

        `outputs` holds them for each of the `sets`, and `slots` the places of the group's values.
        """
        sides = len(self.steps)
        steps = self.steps[:, slots[self.parameters], None]
        changes = (outputs[1:] - outputs[0]).reshape(sides, len(self.parameters), outputs.shape[1])
        with np.errstate(all="ignore"):
            quotients = np.where(steps == 0, 0, changes / steps)
            found = quotients[0]
            if sides == 2:  # This is the slope of the parabola. A side without a solution leaves the other.
                both = (quotients[0] * steps[1] - quotients[1] * steps[0]) / (steps[1] - steps[0])
                found = np.where(np.isnan(both), np.fmin(*quotients), both)
        slopes = np.zeros((outputs.shape[1], len(slots)))
        slopes[:, self.parameters] = found.T
        return slopes


def shifts_of(trial: Trial, is_central: bool) -> Shifts:
    """Return shifts of the moving values that stay within the bounds."""
    free = trial.objective.free
    values = trial.values
    low, high = free.bounds_near(values)
    share = _CENTRAL_SHARE if is_central else np.clip(0.1 * np.sqrt(trial.objective.tolerance), *_FORWARD_SHARES)
    step = np.where(trial.moving, np.maximum(share * trial.reach, 1e-12 * np.abs(values)), 0)
    step = np.where(values + 2 * step < high, step, -step)
    shifted = [values + step]
    if is_central:
        has_room = (values - step > low) & (values - step < high)
        shifted.append(values + np.where(has_room, -step, 2 * step))
    parameters = np.unique(free.parameter_of[trial.moving])
    is_shifted = free.parameter_of == parameters[:, None]
    sets = np.vstack([values, *(np.where(is_shifted, side, values) for side in shifted)])
    return Shifts(sets, np.array(shifted) - values, parameters)


def group_spans(groups: Array) -> Iterator[tuple[int, slice]]:
    """Yield each group with the span of its points, from the ascending groups of all points."""
    edges = [0, *(np.flatnonzero(np.diff(groups)) + 1).tolist(), len(groups)]
    for start, stop in pairwise(edges):
        yield groups.item(start), slice(start, stop)


def _triangle(matrix: Array) -> Array:
    """Return the square R of a QR decomposition. With fewer rows than columns, its last rows are 0."""
    size = matrix.shape[1]
    triangle = np.zeros((size, size))
    triangle[: len(matrix)] = np.linalg.qr(matrix, mode="r")
    return triangle


def rotated_jacobian(trial: Trial, shifts: Shifts, residuals: Array) -> Array:
    """Return QᵀJ as `Trial` describes it, from the residuals for each set of the shifts.

    Each group is reduced to a small triangle of its own first, so no array has a column for each value and a row for
    each point.
    """
    free = trial.objective.free
    spans = group_spans(trial.objective.data.groups) if free.local else [(0, slice(None))]
    blocks = []
    for group, span in spans:
        slots = free.slots[group]
        both = np.column_stack([residuals[0, span], shifts.slopes(residuals[:, span], slots)])
        block = np.zeros((1 + len(slots), 1 + len(free)))
        block[:, np.r_[0, 1 + slots]] = _triangle(np.nan_to_num(both, posinf=0, neginf=0))
        blocks.append(block)
    triangle = _triangle(np.vstack(blocks)) if free.local else blocks[0]
    return triangle[:, 1:] if triangle[0, 0] >= 0 else -triangle[:, 1:]
