"""The equation of one step for the departures D of its stages from a base, which are (rows, stages, modes):

    local·D = A·D + known + f(base + D).

`local` is the left side within the step. A linear equation's f is part of what is known.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.shifts import ShiftTransform
from gpufrac.engines.model import Model
from gpufrac.engines.right_side import RightSide


@dataclass(frozen=True)
class Local:
    model: Model
    transform: ShiftTransform
    eigenvalues: Array  # (rows, shifts)

    @property
    def stages(self) -> int:
        return self.transform.shifts.rule.stages

    @cached_property
    def sizes(self) -> Array:
        """The size of each row's smallest eigenvalue."""
        return np.asarray(np.abs(self.eigenvalues).min(axis=1))

    @cached_property
    def matrix(self) -> BackendArray:
        """The real matrices (rows, stages, stages)."""
        flat = (self.eigenvalues @ self.transform.shifts.projectors).real
        return self.model.equation.backend.upload(flat.reshape(-1, self.stages, self.stages))

    @cached_property
    def _diagonal(self) -> BackendArray:
        is_diagonal = self.stages == 1 and self.model.space.matrices is None
        return self.matrix - self.model.space.eigenvalues if is_diagonal else None

    def apply(self, departures: BackendArray) -> BackendArray:
        """Return (local − A)·D."""
        if self._diagonal is not None:
            return self._diagonal * departures
        return self.matrix @ departures - self.model.space.apply(departures)

    def solve(self, right: BackendArray, accuracy: float = 0.0) -> BackendArray:
        """Return (local − A)⁻¹·right, to rounding or to that accuracy."""
        parts = self.model.space.solve(self.eigenvalues, self.transform.to_shifts(right), accuracy)
        return self.transform.to_stages(parts)


@dataclass(frozen=True)
class StageSystem:
    local: Local
    known: BackendArray
    u: BackendArray  # at the start of the step, (rows, 1, modes)
    tangent: BackendArray  # what the slope adds to u at the stages; None without a slope
    right_side: RightSide | None = None  # at the stages' times

    @property
    def model(self) -> Model:
        return self.local.model

    @cached_property
    def base(self) -> BackendArray:
        return self.u if self.tangent is None else self.u + self.tangent

    @property
    def retreat(self) -> BackendArray:
        """The departures that leave u where it is; None for 0."""
        return None if self.tangent is None else 0 - self.tangent

    def changes(self, departures: BackendArray) -> BackendArray:
        """Return the changes of u from the start of the step."""
        return departures if self.tangent is None else departures + self.tangent

    def of_cases(self, cases: Array) -> "StageSystem":
        assert self.right_side is not None
        rows = self.model.rows_of_cases(cases)
        index = self.model.equation.backend.upload(rows)
        return StageSystem(
            local=replace(self.local, model=self.model.of_cases(cases), eigenvalues=self.local.eigenvalues[rows]),
            known=self.known[index],
            u=self.u[index],
            tangent=None if self.tangent is None else self.tangent[index],
            right_side=self.right_side[cases],
        )
