"""How much memory and work a batch of the integrator takes, and how to cut it into chunks that fit."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from gpufrac.engines.integrator.arrays.history import WAITING_ROWS
from gpufrac.engines.interface import Budget, Chunking, Needs
from gpufrac.engines.shortage import Cause, SmallestBatch, output_causes, too_large
from gpufrac.errors import InputError
from gpufrac.problem.modal import CACHE_VALUES
from gpufrac.translator.cuda import WARP


class _Suitable(NamedTuple):
    """Sizes that suit one kind of backend, memory allowing."""

    state_values: int  # of a batch's memory terms
    chunk_values: int  # cases × outputs × modes
    batch_work: float  # in plain mode-steps: some seconds, which is what a kill can lose
    transform_copies: int  # of a field


_ON_CPU = _Suitable(state_values=2**20, chunk_values=2**22, batch_work=1e9, transform_copies=6)
_ON_DEVICE = _Suitable(state_values=2**28, chunk_values=2**26, batch_work=1e11, transform_copies=16)
_CHUNK_STEPS = 1024
_COMPILED_CHUNK_STEPS = 2**16  # Each chunk takes launches of its own.
_OUTPUT_BYTES = 64  # of the engine itself, for each case and output


@dataclass(frozen=True, kw_only=True)
class Footprint:
    needs: Needs
    outputs: int  # the steps or times that the recorders see
    snapshots: int  # those of them that the history keeps
    steps: int  # that are taken, as a guess where they are chosen
    solves: int
    stages: int
    rates: int  # the states of one solve, for each mode
    terms: int
    unknowns: int
    points: int
    modes: int  # that are marched
    itemsize: int
    shared_bytes: int
    data_rows: int  # of the grid's size, where each case has its own data or spectrum
    is_nodal: bool  # Every step's source or norms need the grid.
    is_alone: bool  # Each case has sparse factors, so a batch would gain nothing.
    is_nonlinear: bool
    has_light_steps: bool  # The memory term is a small part of a step, so a step's own fields should stay in cache.
    kernel_modes: int  # the most that the kernel takes
    log_bytes: int  # of each case, for its norms over time

    @property
    def is_compiled(self) -> bool:
        """Whether the kernel takes it, on any backend but `numpy`."""
        return self.modes <= self.kernel_modes

    @property
    def _output_values(self) -> int:
        return self.points if self.needs.every_mode or self.needs.has_fields or self.is_nodal else self.modes

    @property
    def _sampled_stages(self) -> int:
        """The stages of each step whose source is sampled for a whole chunk."""
        return self.stages if self.solves == 1 else 1

    def work(self) -> float:
        marching = self.steps * self.solves * (self.modes + 32) * self.rates * (1 + self.stages) / 30
        return (marching + self.outputs * self.modes) * (1 + self.needs.work) + 2 * self.outputs * self._output_values

    def batch_size(self, on_device: bool) -> float:
        if self.is_alone:
            return 1
        if self.has_light_steps and not on_device:
            return max(1, CACHE_VALUES / self.stages / (self.modes + 16))
        suitable = _ON_DEVICE if on_device else _ON_CPU
        return max(1, min(suitable.state_values / (self.rates * (self.modes + 16)), suitable.batch_work / self.work()))

    def lane_values(self) -> float:
        if self.is_alone or self.is_compiled:
            return math.inf
        return (1 + self.stages) / 2 * (16 + (self.points if self.is_nodal else self.modes))

    def _array_driver_bytes(self) -> int:
        """Return the bytes of one case's march in the array driver. They bound the kernel's on a CPU."""
        field = self.modes * self.itemsize
        # Each solve has its states, and there is one copy while they are renewed.
        total = (self.solves + 1) * (self.rates + 2 * WAITING_ROWS) * field
        total += (14 * self.stages + 24) * field  # of a step
        total += 8 * self.rates * (self.solves * WAITING_ROWS + 8 * self.stages + 16)  # of weights
        return total + self.log_bytes

    def _kernel_bytes(self) -> int:
        """Return the bytes of one case's march in the kernel on a device."""
        modes = self.modes + (2 * WARP if self.modes > 8 else 0)  # with spare ones, if it has a team
        of_fields = (self.solves * (self.rates + 8) + 30 * self.stages + 60) * modes * self.itemsize
        return of_fields + 8 * self.solves * self.rates * (self.stages + 3 + 3 * self.unknowns) + self.log_bytes

    def _case_bytes(self, outputs: int, on_device: bool) -> int:
        """Return the bytes of one case, with that many outputs in a chunk."""
        march = self._kernel_bytes() if on_device and self.is_compiled else self._array_driver_bytes()
        return march + self._bytes_beside_march(outputs, on_device)

    def _bytes_beside_march(self, outputs: int, on_device: bool) -> int:
        needs = self.needs
        field = self.modes * self.itemsize
        on_grid = self.points * self.itemsize
        transformed = (_ON_DEVICE if on_device else _ON_CPU).transform_copies * on_grid

        total = needs.state_rows * field + 400 * self.terms
        if self.is_nodal:
            total += self.stages * transformed
        total += needs.case_bytes + self.data_rows * on_grid
        total += (needs.step_bytes + _OUTPUT_BYTES) * (self.outputs + 1) + needs.snapshot_bytes * self.snapshots

        of_output = (12 + self._sampled_stages) * field + needs.fields * on_grid + 64 * self._sampled_stages
        if self._output_values > self.modes or self.is_nodal or needs.every_mode:
            of_output += self._sampled_stages * transformed
        return total + outputs * of_output

    def _bytes(self, cases: int, outputs: int, on_device: bool) -> int:
        """Return the bytes of a batch. They bound the host's part of a device's batch too."""
        of_batch = 16 * max(self.points, CACHE_VALUES) * self.itemsize + self.needs.batch_bytes
        return cases * self._case_bytes(outputs, on_device) + of_batch

    def _host_bytes(self, cases: int, outputs: int) -> int:
        """Return the part of a device's batch that the host holds: all but the states, or but the kernel's march."""
        on_device = (self.solves + 1) * self.rates * self.modes * self.itemsize
        if self.is_compiled:  # The host lays out the rates and their weights.
            on_device = self._array_driver_bytes() - 32 * self.rates * (1 + self.unknowns)
        return self._bytes(cases, outputs, on_device=False) - cases * on_device

    def _suitable_outputs(self, cases: int, on_device: bool) -> int:
        values = (_ON_DEVICE if on_device else _ON_CPU).chunk_values
        outputs = max(8, values // (cases * self._output_values * self._sampled_stages))
        if self.has_light_steps and not on_device and not self.is_compiled:
            outputs = min(outputs, max(8, 4 * CACHE_VALUES // (cases * self.modes)))
        return min(outputs, self.outputs, _COMPILED_CHUNK_STEPS if self.is_compiled else _CHUNK_STEPS)

    def chunking(self, cases: int, budget: Budget) -> Chunking | None:
        """Return the chunking for up to that many cases; None if not even the smallest fits."""
        while True:
            most = self._suitable_outputs(cases, budget.on_device)
            for limit in (most, _CHUNK_STEPS, 128, 32) if cases > 1 else (most, _CHUNK_STEPS, 128, 32, 8, 1):
                outputs = min(limit, most)
                size = self._bytes(cases, outputs, budget.on_device)
                if size <= budget.bytes and self._host_bytes(cases, outputs) <= (budget.host_bytes or size):
                    return Chunking(cases=cases, steps=outputs, rows=outputs, slab=None, bytes=size)
            if cases == 1:
                return None
            cases = cases * 3 // 4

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
