"""The residuals and their derivatives, for many trials at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.traced import Mesh
from gpufrac.fitting.data import Data
from gpufrac.fitting.free import Free
from gpufrac.fitting.model import Effort, Model

_CENTRAL_STEP, _LEAST_STEP = 1e-4, 1e-6


@dataclass
class Trial:
    values: Array
    moving: Array  # a mask; the classical model holds alpha
    residuals: Array  # NaN if there is no solution
    mesh: Mesh | None
    reach: Array  # the change of each value that would alter the model by its own size, roughly
    jacobian: Array | None = None  # (points, values), with 0 for one that is held

    @property
    def squares(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.nan_to_num(self.residuals @ self.residuals, nan=np.inf, posinf=np.inf))


class Objective:
    def __init__(self, model: Model, data: Data, free: Free, effort: Effort) -> None:
        self._model, self.data, self.free, self.effort = model, data, free, effort
        self.noise = data.noise(effort.tolerance)

    def trials(self, values: Array, moving: Sequence[Array], before: Sequence[Trial | None] = ()) -> list[Trial]:
        """Each on steps of its own. It learns its reach from the trial `before`."""
        curves = self._model.solve(values, self.effort)
        with np.errstate(over="ignore"):
            residuals = self.data.residuals(curves.values)
        each = zip(values, moving, residuals, curves.meshes, before or [None] * len(values), strict=True)
        return [Trial(own, mask, misses, mesh, self._reach(own, last)) for own, mask, misses, mesh, last in each]

    def _reach(self, values: Array, before: Trial | None) -> Array:
        widths = self.free.high - self.free.low
        if before is None or before.jacobian is None:
            reach = np.where(values == 0, 1e-3 * widths, np.abs(values))
        else:
            with np.errstate(divide="ignore", over="ignore"):
                reach = self.data.size / np.linalg.norm(before.jacobian, axis=0)
            reach = np.maximum(np.minimum(reach, 10 * before.reach), np.abs(values) / 10)
        return np.asarray(np.minimum(np.where(self.free.is_logarithmic, np.abs(values), reach), widths))

    def differentiate(self, trials: Sequence[Trial], is_central: bool = False) -> None:
        """By differences on the frozen mesh of each. They stay within the bounds."""
        free, count = self.free, len(self.free.names)
        share = _CENTRAL_STEP if is_central else max(0.1 * np.sqrt(self.effort.tolerance), _LEAST_STEP)
        blocks, offsets = [], []
        for trial in trials:
            step = np.maximum(share * trial.reach, 1e-12 * np.abs(trial.values))
            step = np.where(trial.values + 2 * step < free.high, step, -step)
            has_room = (trial.values - step > free.low) & (trial.values - step < free.high)
            steps = np.array([step, np.where(has_room, -step, 2 * step)][: 1 + is_central])
            offsets.append(((trial.values + steps) - trial.values)[:, trial.moving, None])
            moved = trial.values + steps[:, trial.moving, None] * np.eye(count)[trial.moving]
            blocks.append(np.vstack([trial.values, moved.reshape(-1, count)]))
        meshes = [trial.mesh for trial, block in zip(trials, blocks, strict=True) for _ in block]
        residuals = self.data.residuals(self._model.solve(np.vstack(blocks), self.effort, meshes).values)
        parts = np.split(residuals, np.cumsum(list(map(len, blocks)))[:-1])
        for trial, own, steps in zip(trials, parts, offsets, strict=True):
            slopes = (own[1:] - own[0]).reshape(*steps.shape[:2], len(self.data)) / steps
            if is_central:  # the slope of the parabola; a side without a solution leaves the other
                both = (slopes[0] * steps[1] - slopes[1] * steps[0]) / (steps[1] - steps[0])
                slopes[0] = np.where(np.isnan(both), np.fmin(*slopes), both)
            trial.jacobian = np.zeros((len(self.data), count))
            trial.jacobian[:, trial.moving] = np.nan_to_num(slopes[0].T, posinf=0, neginf=0)
