"""The standard error of the model at any points, by linear propagation from the free values."""

import numpy as np

from gpufrac.arrays import Array
from gpufrac.fitting.differences import group_spans, shifts_of
from gpufrac.fitting.model import Effort, Model
from gpufrac.fitting.objective import Trial
from gpufrac.fitting.uncertainty import Uncertainty


def with_errors(
    model: Model, groups: Array, best: Trial, uncertainty: Uncertainty, effort: Effort, meshes: Array, is_central: bool
) -> tuple[Array, Array]:
    """Return the best model at its points, and its standard error there, which is √(gᵀCg) for the gradient g.

    `groups` holds the group of every experiment, and `meshes` the steps on which to take differences.
    """
    free = best.objective.free
    shifts = shifts_of(best, is_central)
    numbers = model.points.experiment_numbers
    sets = len(shifts.sets)
    values = shifts.sets[:, free.slots_of(groups[numbers])].reshape(sets * len(numbers), -1)
    solved = model.solve(values, np.tile(numbers, sets), effort, np.tile(meshes[numbers], sets))
    outputs = solved.values.reshape(sets, -1)
    errors = np.zeros(outputs.shape[1])
    for group, span in group_spans(groups[model.points.experiment]):
        (slots,) = free.slots_of(np.array([group]))
        errors[span] = uncertainty.errors_of(outputs[0, span], shifts.slopes(outputs[:, span], slots), slots)
    return outputs[0], errors
