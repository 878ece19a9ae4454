"""How much memory and work a batch takes, and how to cut it into chunks that fit."""

import math
from dataclasses import dataclass, replace

from gpufrac.engines.interface import Budget, Chunking, Needs
from gpufrac.engines.shortage import Cause, SmallestBatch, output_causes, too_large
from gpufrac.engines.stepping.memory import WAITING_ROWS
from gpufrac.errors import InputError
from gpufrac.problem.modal import CACHE_VALUES

# Sizes that suit each kind of backend, memory allowing: (CPU, device).
_STATE_VALUES = (2**20, 2**28)  # of a batch's memory terms, so that a CPU keeps them in cache
_CHUNK_VALUES = (2**22, 2**26)  # cases × outputs × modes
_BATCH_WORK = (1e9, 1e11)  # in plain mode-steps: some seconds, which is what a kill can lose
_CHUNK_STEPS = 1024
_OUTPUT_BYTES = 64  # of the engine itself, for each case and output


@dataclass(frozen=True)
class Footprint:
    needs: Needs
    outputs: int  # steps that the recorders see
    snapshots: int  # of those, that the history keeps
    steps: int  # that are taken, as a guess where they are chosen
    solves: int
    stages: int
    rates: int  # of the memory terms of one solve
    terms: int
    points: int
    modes: int  # that are marched
    itemsize: int
    shared_bytes: int
    is_nodal: bool  # every step's source or norms need the grid
    is_alone: bool  # each case has sparse factors, so a batch would gain nothing
    data_rows: int  # of the grid's size, where each case has its own data or spectrum
    is_compiled: bool  # the backend `cpu` has a kernel for its march

    def work(self) -> float:
        marching = self.steps * self.solves * (self.modes + 32) * self.rates * (1 + self.stages) / 30
        return (marching + self.outputs * self.modes) * (1 + self.needs.work) + 2 * self.outputs * self._seen

    @property
    def _seen(self) -> int:
        """Values of an output."""
        return self.points if self.needs.every_mode or self.needs.has_fields or self.is_nodal else self.modes

    def batch_size(self, on_device: bool) -> float:
        if self.is_alone:
            return 1
        return max(
            1, min(_STATE_VALUES[on_device] / (self.rates * (self.modes + 16)), _BATCH_WORK[on_device] / self.work())
        )

    def lane_values(self) -> float:
        if self.is_alone or self.is_compiled:
            return math.inf
        return (1 + self.stages) / 2 * (16 + (self.points if self.is_nodal else self.modes))

    def _bytes(self, cases: int, outputs: int, on_device: bool) -> int:
        """It bounds the host's part of a device's batch too."""
        needs, row, grid_row = self.needs, self.modes * self.itemsize, self.points * self.itemsize
        padded = 16 if on_device else 6  # copies that a transform makes
        # The states of each solve, and one copy while they are renewed.
        per_case = (self.solves + 1) * (self.rates + 2 * WAITING_ROWS) * row + needs.state_rows * row
        per_case += (14 * self.stages + 24) * row + self.is_nodal * padded * self.stages * grid_row
        per_case += 8 * self.rates * (self.solves * WAITING_ROWS + 8 * self.stages + 16) + 400 * self.terms
        per_case += needs.case_bytes + (needs.step_bytes + _OUTPUT_BYTES) * (self.outputs + 1)
        per_case += needs.snapshot_bytes * self.snapshots
        per_case += self.data_rows * grid_row
        stages = self.stages if self.solves == 1 else 1  # whose source is sampled for a whole chunk
        per_case += outputs * ((12 + stages) * row + needs.fields * grid_row + 64 * stages)
        per_case += (
            outputs * (self._seen > self.modes or self.is_nodal or needs.every_mode) * padded * stages * grid_row
        )
        return cases * per_case + 16 * max(self.points, CACHE_VALUES) * self.itemsize + needs.batch_bytes

    def chunking(self, cases: int, budget: Budget) -> Chunking | None:
        """For up to that many cases; None if not even the smallest fits."""
        while True:
            most = max(
                8, _CHUNK_VALUES[budget.on_device] // (cases * self._seen * (self.stages if self.solves == 1 else 1))
            )
            for outputs in (most, 128, 32) + ((8, 1) if cases == 1 else ()):
                outputs = min(outputs, most, self.outputs, _CHUNK_STEPS)
                size = self._bytes(cases, outputs, budget.on_device)
                if size <= budget.bytes and self._host_bytes(cases, outputs) <= (budget.host_bytes or size):
                    return Chunking(cases, outputs, outputs, None, size)
            if cases == 1:
                return None
            cases = cases * 3 // 4

    def _host_bytes(self, cases: int, outputs: int) -> int:
        """The part of a device's batch that the host holds: all but the states."""
        states = cases * (self.solves + 1) * self.rates * self.modes * self.itemsize
        return self._bytes(cases, outputs, False) - states

    def too_large(self, budget: Budget) -> InputError:
        needed = self._bytes(1, 1, budget.on_device)
        batch = SmallestBatch(needed, self._host_bytes(1, 1), self.shared_bytes)
        per_output = self.needs.step_bytes + _OUTPUT_BYTES
        if self.solves == 1:
            of_steps = Cause(per_output * self.outputs, f"steps = {self.outputs:,}", "take fewer steps")
            causes = [of_steps, *output_causes(self.needs, self.snapshots)]
        else:
            causes = output_causes(self.needs, self.snapshots, per_output)
        of_smallest_grid = replace(self, points=1, modes=1, shared_bytes=0)._bytes(1, 1, budget.on_device)
        of_grid = self.shared_bytes + needed - of_smallest_grid
        causes.append(Cause(of_grid, f"size = {self.points:,} unknowns", "use a smaller size"))
        return too_large(batch, budget, causes)
