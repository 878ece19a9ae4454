"""How much memory and work a batch takes, and how to cut it into chunks that fit."""

from dataclasses import dataclass

from cpu_fallback.task import BLOCK, MEMORY
from gpufrac.engines.convolution.smooth_norms import VALUES_AT_ONCE
from gpufrac.engines.convolution.windows import NODES
from gpufrac.engines.interface import Budget, Chunking, Needs
from gpufrac.engines.representatives import CHECKED_STEPS
from gpufrac.engines.shortage import Cause, SmallestBatch, output_causes, too_large
from gpufrac.errors import InputError
from gpufrac.problem.equation import Equation
from gpufrac.problem.modal import CACHE_VALUES

# Sizes that suit each kind of backend, memory allowing: (CPU, device).
_BATCH_WORK = (2e8, 2e10)  # mode-steps: about a second, which is what a kill can lose
_BATCH_SERIES = (2**17, 2**26)  # cases × steps, so that a CPU reduces them in cache
_FIELD_VALUES = (2**21, 2**26)  # cases × steps × points of one field over a chunk
_SERIES_VALUES = (2**18, 2**24)  # cases × steps of a chunk that keeps no fields
_LAUNCH_WORK = (10**8, 10**9)  # mode-steps, so that a launch ends within a second
_LAUNCH_STEPS = (2**21, 2**16)  # likewise for a few modes, whose steps no device can take in parallel
_SHARING_CASES = 16  # a general source, or a recorder's work for a variant, is done once for at least so many cases
_SPARSE_STEPS = 64  # for each kept step, in a chunk that is short of memory
_MIN_SLAB = 4096


def _blocks(steps: int) -> int:
    return max(BLOCK, steps // BLOCK * BLOCK)


@dataclass(frozen=True)
class Footprint:
    needs: Needs
    steps: int
    memory_rows: int
    snapshots: int
    points: int
    all_modes: int
    itemsize: int
    shared_bytes: int
    general: bool  # the source is not separable
    terms: int  # of a separable one
    data_varies: bool  # the data, or a general source, depend on α or on a parameter
    operator_varies: bool
    fields: bool = True  # every step leaves the kernel; otherwise it reduces to L² norms, and only snapshots do
    reduced: int = 0  # the number of representative modes, if those are marched

    @classmethod
    def of(cls, equation: Equation, needs: Needs, steps: int, memory_rows: int, snapshots: int) -> "Footprint":
        operator, general = equation.operator, not equation.source.separable
        sizes = (operator.points, operator.modes, equation.dtype.itemsize, equation.shared_bytes)
        varying = bool(equation.field_names or (general and equation.source.sample_names)), bool(operator.names)
        return cls(needs, steps, memory_rows, snapshots, *sizes, general, equation.shapes, *varying)

    @property
    def data_per_case(self) -> bool:
        return self.data_varies and not self.reduced

    @property
    def _has_windows(self) -> bool:
        return bool(self.needs.other_norms) and not self.fields

    @property
    def _snapshot_values(self) -> int:
        return self.points if self.needs.every_mode or self.fields or self.general else self.modes

    @property
    def modes(self) -> int:
        return self.reduced or self.all_modes

    def work(self) -> float:
        marching = (self.modes + 32) * (1 + 4 * self.fields + self.needs.work) + self._has_windows * self.points / 2
        return self.steps * (marching + self.needs.later_work) + 2 * self.snapshots * self._snapshot_values

    def batch_size(self, on_device: bool) -> float:
        most = min(_BATCH_WORK[on_device] / self.work(), _BATCH_SERIES[on_device] / self.steps)
        shares = (self.general or self.needs.by_variant) and not self.needs.later_work
        return max(most, _SHARING_CASES * (1 if self.fields else 4)) if shares else most

    def _prepared_bytes(self, steps: int) -> int:
        """For each case, on the host: the fit of its kernel, its recorders' share and a chunk's amplitudes."""
        fit = 48 * min(max(self.steps, 8 * self.memory_rows), 100 * self.memory_rows)
        return fit + self.needs.case_bytes + steps * (4 * (self.terms + 2) * self.itemsize + 96)

    def _total(self, cases: int, per_case: int, per_dataset: int) -> int:
        scratch = 10 * max(self.points, CACHE_VALUES) * self.itemsize + 24 * (self.steps + 1) + self.needs.batch_bytes
        marching = cases * per_case + (cases if self.data_per_case else 1) * per_dataset + scratch
        return max(marching, self.needs.later_bytes + self.needs.later_step_bytes * self.steps)

    def _bytes(self, cases: int, steps: int, rows: int, slab: int | None, on_device: bool) -> int:
        needs, row, marched_row = self.needs, self.points * self.itemsize, self.modes * self.itemsize
        state_rows = (1 + needs.marches) * (MEMORY + self.memory_rows) + needs.state_rows
        per_case = state_rows * (2 * slab * self.itemsize if slab else marched_row) + 4 * marched_row
        per_case += (
            needs.step_bytes * (self.steps + 1) + needs.snapshot_bytes * self.snapshots + self._prepared_bytes(steps)
        )
        if self.operator_varies:  # its eigenvalues, their weights, and the shapes and source of its starting rule
            per_case += (10 + self.terms + self.general * (min(steps, 64) + 16)) * marched_row
        # A device transforms a whole chunk at once, through padded copies.
        kept = (16 if on_device else 4) * row if needs.every_mode or self.fields else 0
        per_case += rows * (kept + needs.fields * row + (12 if self.reduced else 2) * marched_row)

        per_dataset = (10 + 3 * self.terms) * row if self.data_per_case else 6 * marched_row
        in_space = 0
        if self._has_windows:  # the steps that wait for the rest of their window; a few cases' fields, and their copies
            per_case += (4 * NODES + 6 * rows) * marched_row + 32 * (self.terms + 4) * (self.steps + 1)
            least = 3 * max(NODES, rows) * self.points
            in_space = (12 if on_device else 5) * max(least, min(cases * least, VALUES_AT_ONCE[on_device]))
        if self.reduced and (self.data_varies or self.operator_varies):  # the batch may make its own representatives
            per_dataset += (16 + 5 * self.terms) * row
        if self.general:
            per_dataset += (steps + 1) * row * (16 if on_device else 7)
        elif on_device and self.terms > 1 and (self.fields or self.data_per_case):
            per_dataset += (steps + 1) * row * 6
        return self._total(cases, per_case, per_dataset) + in_space * self.itemsize

    def _host_bytes(self, cases: int, steps: int, rows: int, slab: int | None) -> int:
        """The part of a device's batch that the host holds: what it evaluates, and what comes back."""
        needs, row = self.needs, self.points * self.itemsize
        per_case = self._prepared_bytes(steps) + needs.snapshot_bytes * self.snapshots
        per_case += (3 * min(rows, self.snapshots) * bool(needs.every_mode) + needs.fields * rows) * row
        per_case += 24 * (self.steps + 1) * self._has_windows
        per_case += 3 * self.operator_varies * self.modes * self.itemsize
        per_case += 2 * (MEMORY + self.memory_rows + needs.state_rows) * (slab or 0) * self.itemsize
        per_dataset = (10 + 3 * self.terms) * row * self.data_per_case + 7 * (steps + 1) * row * self.general
        return self._total(cases, per_case, per_dataset)

    def chunking(self, cases: int, budget: Budget) -> Chunking | None:
        """For up to that many cases; None if not even the smallest fits."""
        dense, on_device = self.fields or self.general, budget.on_device
        longest = min(_blocks(self.steps + BLOCK - 1), _LAUNCH_STEPS[on_device])

        def fitted(cases: int, most: int, slab: int | None = None) -> Chunking | None:
            wide = (cases if self.fields or self.data_per_case else 1) * (4 if self.needs.fields else 1)
            rows = _blocks(max(32, _FIELD_VALUES[on_device] // (wide * self._snapshot_values)))
            steps = min(longest, rows if dense else _blocks(max(256, _SERIES_VALUES[on_device] // cases)))
            steps = min(steps, _blocks(max(64, _LAUNCH_WORK[on_device] // (cases * self.modes))))
            steps, rows = min(steps, most if dense else _SPARSE_STEPS * most), min(rows, most)
            wanted = self.snapshots + CHECKED_STEPS * bool(self.reduced) + 2 * NODES * self._has_windows
            rows = steps if self.fields else min(rows, steps, wanted)
            if budget.host_bytes is not None and self._host_bytes(cases, steps, rows, slab) > budget.host_bytes:
                return None
            size = self._bytes(cases, steps, rows, slab, on_device)
            return Chunking(cases, steps, rows, slab, size) if size <= budget.bytes else None

        while True:
            for most in (longest, 1024, 256, 64, 32) + ((16, BLOCK) if cases == 1 else ()):
                if found := fitted(cases, most):
                    return found
            if cases == 1:
                break
            cases = cases * 3 // 4
        slab = self.modes // 2
        while slab >= _MIN_SLAB:
            if found := fitted(1, BLOCK, slab):
                return found
            slab //= 2
        return None

    def too_large(self, budget: Budget) -> InputError:
        steps = BLOCK if self.fields or self.general else min(self.steps + BLOCK, _SPARSE_STEPS * BLOCK)
        rows = BLOCK if self.fields or self.reduced else min(BLOCK, self.snapshots)
        smallest = (1, steps, rows, 2 * _MIN_SLAB if self.modes > 4 * _MIN_SLAB else None)
        needed = self._bytes(*smallest, budget.on_device)
        batch = SmallestBatch(needed, self._host_bytes(*smallest), self.shared_bytes)
        causes = output_causes(self.needs, self.snapshots)
        of_output = sum(cause.bytes for cause in causes)
        of_scratch = 10 * CACHE_VALUES * self.itemsize
        subject = f"size = {self.points:,} unknowns with steps = {self.steps:,}"
        rest = Cause(self.shared_bytes + needed - of_output - of_scratch, subject, "use a smaller size or fewer steps")
        return too_large(batch, budget, [rest, *causes])
