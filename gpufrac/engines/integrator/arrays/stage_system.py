"""The equation of one step for the departures D of its stages from a base, which are (rows, stages, modes):

    local·D = A·D + known + f(base + D).

`local` is the left side within the step. A linear equation's f is part of what is known.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.arrays.links import Link
from gpufrac.engines.integrator.shifts import ShiftTransform
from gpufrac.engines.model import Model
from gpufrac.engines.right_side import RightSide


@dataclass(frozen=True)
class Local:
    model: Model
    transform: ShiftTransform
    eigenvalues: Array  # (rows, shifts), without the links
    links: tuple[Link, ...] = ()

    @property
    def stages(self) -> int:
        return self.transform.shifts.rule.stages

    @cached_property
    def sizes(self) -> Array:
        """The size of each row's smallest eigenvalue."""
        of_links = sum(link.symbols for link in self.links if link.wiring.is_of_itself)
        return np.asarray(np.abs(self.eigenvalues[..., None] + of_links).min(axis=(1, 2)))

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
            product = self._diagonal * departures
        else:
            product = self.matrix @ departures - self.model.space.apply(departures)
        for link in self.links:
            product = product + link.apply(self.model, departures)
        return product

    def of_cases(self, cases: Array) -> "Local":
        rows = self.model.rows_of_cases(cases)
        links = tuple(link.of_rows(self.model, rows) for link in self.links)
        return Local(self.model.of_cases(cases), self.transform, self.eigenvalues[rows], links)

    def solve(self, right: BackendArray, accuracy: float = 0.0) -> BackendArray:
        """Return (local − A)⁻¹·right, to rounding or to that accuracy. A linear equation has no links."""
        parts = self.model.space.solve(self.eigenvalues, self.transform.to_shifts(right), accuracy)
        return self.transform.to_stages(parts)


@dataclass(frozen=True)
class StageSystem:
    local: Local
    known: BackendArray
    u: BackendArray  # at the start of the step, (rows, 1, modes)
    tangent: BackendArray  # what the derivatives of u add to it at the stages; None up to order 1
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
            local=self.local.of_cases(cases),
            known=self.known[index],
            u=self.u[index],
            tangent=None if self.tangent is None else self.tangent[index],
            right_side=self.right_side[cases],
        )
