"""What a search minimises, and a trial of some values."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpufrac.arrays import Array
from gpufrac.fitting.data import Data
from gpufrac.fitting.free import Free


@dataclass(frozen=True, eq=False)
class Objective:
    """The sum of the squared residuals of all groups, or of one group alone, as a function of the free values."""

    data: Data
    free: Free
    tolerance: float  # of its solves

    @cached_property
    def noise(self) -> float:
        """The norm of what the solver's errors may add to the residuals."""
        return self.data.magnitudes.noise(self.tolerance)

    @property
    def spare(self) -> int:
        """The degrees of freedom."""
        return len(self.data) - len(self.free)

    @cached_property
    def slots(self) -> Array:
        """The places of the values that each experiment takes, as (experiments, parameters)."""
        return self.free.slots_of(self.data.experiments.groups[self.data.experiment_numbers])

    @cached_property
    def of_groups(self) -> list["Objective"]:
        """The objective of each group alone, in which all its values are free."""
        groups = range(len(self.free.slots))
        return [Objective(self.data.of_group(group), self.free.of_one_group, self.tolerance) for group in groups]

    @cached_property
    def signals(self) -> Array:
        """The signal of the data on which each value acts."""
        signals = np.full(len(self.free), self.data.magnitudes.signal)
        if self.free.local:
            for alone, slots in zip(self.of_groups, self.free.slots, strict=True):
                signals[slots[self.free.is_local[slots]]] = alone.data.magnitudes.signal
        return signals

    def trial(
        self, values: Array, *, is_classical: bool = False, held: Array | None = None, before: "Trial | None" = None
    ) -> "Trial":
        """Return a trial that has yet to be evaluated. It learns its reach from the trial `before`."""
        moving = np.ones(len(values), bool) if held is None else ~held
        if is_classical:
            values = np.where(self.free.is_alpha, 1.0, values)
            moving = moving & ~self.free.is_alpha
        return Trial(self, values, moving, is_classical, self._reach(values, before))

    def _reach(self, values: Array, before: "Trial | None") -> Array:
        widths = self.free.high - self.free.low
        if before is None or before.rotated_jacobian is None:
            reach = np.where(values == 0, 1e-3 * widths, np.abs(values))
        else:
            with np.errstate(divide="ignore", over="ignore"):
                reach = self.signals / np.linalg.norm(before.rotated_jacobian, axis=0)
            reach = np.maximum(np.minimum(reach, 10 * before.reach), np.abs(values) / 10)
        return np.asarray(np.minimum(np.where(self.free.is_logarithmic, np.abs(values), reach), widths))


@dataclass(eq=False)
class Trial:
    """Some values, and how well they fit. Its size does not grow with the number of points.

    The residuals r and their Jacobian J are kept as the triangle R of [r J] = QR. A rotation by Qᵀ changes no sum of
    squares, so R gives the same steps and the same covariance as r and J would.
    """

    objective: Objective
    values: Array
    moving: Array  # a mask of the values that a descent may change
    is_classical: bool  # It holds α at 1.
    reach: Array  # the change of each value that would alter the model by its own size, roughly
    squares: float = np.inf  # of the residuals; inf if there is no solution
    meshes: Array | None = None  # of each experiment
    rotated_jacobian: Array | None = None  # QᵀJ, (1 + values, values), with 0 for one that is held

    @property
    def is_solved(self) -> bool:
        return self.squares < np.inf

    @property
    def rotated_residuals(self) -> Array:
        """Qᵀr, which is ‖r‖ and then zeros."""
        return np.append(np.sqrt(self.squares), np.zeros(len(self.values)))

    def moved_to(self, values: Array) -> "Trial":
        """Return the next trial of a descent."""
        return self.objective.trial(values, is_classical=self.is_classical, held=~self.moving, before=self)

    def by_group(self) -> list["Trial"]:
        """Return a trial of each group alone, with the same values, of which only the local ones move."""
        free = self.objective.free
        moving = self.moving & free.is_local
        return [
            Trial(alone, self.values[slots], moving[slots], self.is_classical, self.reach[slots])
            for alone, slots in zip(self.objective.of_groups, free.slots, strict=True)
        ]

    def with_groups(self, parts: Sequence["Trial"]) -> "Trial":
        """Return the next trial, from trials like those of `by_group`."""
        return self.moved_to(self.objective.free.joined(np.array([part.values for part in parts])))
