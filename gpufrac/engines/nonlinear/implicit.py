"""The equation of one step for its departures D, which are (rows, stages, M):  local·D = λD + f(base + D) + known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.nonlinear.rates import Rates
from gpufrac.engines.nonlinear.system import Coupled
from gpufrac.engines.stepping.shifts import Shifts
from gpufrac.engines.stepping.step import Opening, Stepper


@dataclass(frozen=True)
class Local:
    """The left side within a step."""

    shifts: Shifts
    eigenvalues: Array  # (rows, shifts)
    matrix: BackendArray  # (rows, stages, stages)
    diagonal: BackendArray  # with one stage and with modes: that less λ

    @classmethod
    def of(cls, system: Coupled, shifts: Shifts, eigenvalues: Array) -> "Local":
        matrix = (eigenvalues @ shifts.projectors).real.reshape(len(eigenvalues), *[len(shifts.vectors)] * 2)
        matrix = system.equation.backend.upload(matrix)
        is_diagonal = matrix.shape[1] == 1 and system.matrices is None
        return cls(shifts, eigenvalues, matrix, matrix - system.eigenvalues if is_diagonal else None)

    @property
    def stages(self) -> int:
        return len(self.shifts.vectors)

    @cached_property
    def sizes(self) -> Array:
        return np.asarray(np.abs(self.eigenvalues).min(axis=1))


@dataclass(frozen=True)
class Implicit:
    system: Coupled
    rates: Rates  # at the stages' times
    local: Local
    base: BackendArray
    known: BackendArray
    retreat: BackendArray  # departures that leave u where it is; None for 0

    @classmethod
    def of(cls, system: Coupled, stepper: Stepper, opening: Opening, times: Array) -> "Implicit":
        local, line = Local.of(system, stepper.shifts, opening.local), opening.line
        base, retreat = (stepper.u, None) if line is None else (stepper.u + line, 0 - line)
        return cls(system, system.rates.at(times), local, base, opening.right, retreat)

    def __len__(self) -> int:
        return len(self.system) // self.system.count

    def __getitem__(self, cases: Array) -> "Implicit":
        rows = self.system.rows_of_cases(cases)
        index = self.system.equation.backend.upload(rows)
        diagonal, retreat = (None if own is None else own[index] for own in (self.local.diagonal, self.retreat))
        local = Local(self.local.shifts, self.local.eigenvalues[rows], self.local.matrix[index], diagonal)
        return Implicit(self.system[rows], self.rates[cases], local, self.base[index], self.known[index], retreat)

    def linear(self, departures: BackendArray) -> BackendArray:
        """(local − λ)·D"""
        if self.local.diagonal is not None:
            return self.local.diagonal * departures
        return self.local.matrix @ departures - self.system.applied(departures)
