"""How much memory and work a batch takes, and how to cut it into chunks that fit.

These are estimates. Work is counted in mode-steps: one mode, marched by one step. Memory is counted in rows, each of
which holds one field at one step; the counts allow for copies and temporaries.
"""

from dataclasses import dataclass

from cpu_fallback.task import BLOCK, MEMORY
from gpufrac.engines.convolution.smooth_norms import VALUES_AT_ONCE
from gpufrac.engines.convolution.windows import NODES
from gpufrac.engines.interface import Budget, Chunking, Needs
from gpufrac.engines.noise import NOISE_ROWS, noise_needs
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

# However large the batch, the sizes above leave a chunk so many steps.
_MIN_FIELD_STEPS = 32  # kept ones, under _FIELD_VALUES
_MIN_SERIES_STEPS = 256  # under _SERIES_VALUES
_MIN_LAUNCH_STEPS = 64  # under _LAUNCH_WORK
_RECORDER_FIELDS = 4  # that count under _FIELD_VALUES in place of one, if a recorder holds any

_SHARING_CASES = 16  # a general source, or a recorder's work for a variant, is done once for at least so many cases
_FUSED_SHARING_CASES = 4 * _SHARING_CASES  # likewise, where the kernel adds up the norms

# What is tried where memory is short.
_ROW_LIMITS = (1024, 256, 64, 32)  # on the kept steps of a chunk, before a batch gets fewer cases
_LAST_ROW_LIMITS = (16, BLOCK)  # after those, for a single case
_STEPS_PER_ROW = 64  # for each kept step, in a chunk that does not keep all
_MIN_SLAB = 4096  # modes

# Work, in mode-steps.
_WORK_PER_STEP = 32  # of a case, beside its modes
_WORK_PER_KEPT_MODE = 4  # more for each mode and step, if every step leaves the kernel
_WORK_PER_WINDOW_POINT = 0.5  # for each step, if windows give its norms
_WORK_PER_SNAPSHOT_VALUE = 2

# Rows on (CPU, device). They differ because a device transforms a whole chunk at once, through padded copies.
_KEPT_STEP_ROWS = (4, 16)  # for each kept step that is taken to space
_SOURCE_STEP_ROWS = (7, 16)  # for each step of a general source
_WINDOW_COPIES = (5, 12)  # of each row that windows take to space

# Rows of a case or of a dataset.
_START_ROWS = 4  # the initial data of a case
_SHARED_DATA_ROWS = 6  # the data, where all cases share them
_DATA_ROWS = 10  # likewise where they vary, beside the shapes of the source
_DATA_ROWS_PER_SHAPE = 3
_REPRESENTATIVE_ROWS = 16  # while representatives are made, beside the shapes of the source
_REPRESENTATIVE_ROWS_PER_SHAPE = 5
_OPERATOR_ROWS = 10  # where the operator varies: its eigenvalues, their weights, and the Av and Aw of a starting rule
_HOST_OPERATOR_ROWS = 3  # the host's part of those
_STARTING_SOURCE_ROWS = 16  # likewise, the samples that a starting rule takes of a general source
_STARTING_CHUNK_STEPS = 64  # the most steps of a first chunk that has such a rule

# Rows for each step of a chunk.
_OUTPUT_ROWS = 2  # u and dtu at a kept step
_CHECKED_OUTPUT_ROWS = 12  # the same with the check of representatives
_WINDOW_OUTPUT_ROWS = 6  # more for a kept step, where there are windows
_HOST_SNAPSHOT_ROWS = 3  # for a snapshot that comes back from a device
_SEPARABLE_STEP_ROWS = 6  # on a device, for a source with several shapes

_SCRATCH_ROWS = 10  # for a batch of any size; each is at least CACHE_VALUES long

# Bytes beside the rows.
_FIT_BYTES = 48  # for each weight κ to which the exponentials of a kernel are fitted
_MIN_FITTED_WEIGHTS = 8  # for each row of memory
_MAX_FITTED_WEIGHTS = 100
_AMPLITUDE_COPIES = 4
_CHUNK_STEP_BYTES = 96  # for each case and step of a chunk, beside its amplitudes
_MARCH_STEP_BYTES = 24  # for each step of the march, in a batch of any size
_SQUARES_BYTES = 24  # for each case and step: the three squared norms that windows are checked against
_WINDOW_SERIES_BYTES = 32  # for each case, step and series that windows keep
_WINDOW_SERIES = 4  # beside one for each shape of the source


def _whole_blocks(steps: int) -> int:
    """Round a number of steps down to a multiple of the kernel's block, but to no less than one block."""
    return max(BLOCK, steps // BLOCK * BLOCK)


@dataclass(frozen=True, kw_only=True)
class Footprint:
    """The sizes that decide how much memory and work each case of a group takes.

    Its methods describe a batch by its number of `cases`, the `steps` of a chunk, the `rows` that a chunk keeps of
    those, and the `slab` of modes that is in memory at a time, which is None for all.
    """

    needs: Needs
    steps: int  # of the whole march
    memory_rows: int  # numbers that a mode keeps of its past
    snapshots: int
    points: int
    all_modes: int  # of the operator
    itemsize: int
    shared_bytes: int
    has_general_source: bool  # one that is not separable
    source_shapes: int  # of a separable one
    has_noise: bool
    data_varies: bool  # the data, or a general source, depend on α or on a parameter
    operator_varies: bool
    keeps_every_step: bool  # otherwise the kernel reduces the steps to L² norms, and only snapshots leave it
    representative_modes: int  # their number if those are marched, or else 0

    @classmethod
    def of(
        cls,
        equation: Equation,
        needs: Needs,
        *,
        steps: int,
        memory_rows: int,
        snapshots: int,
        keeps_every_step: bool,
        representative_modes: int,
    ) -> "Footprint":
        """Return the footprint of a march, with the sizes that the equation sets."""
        operator = equation.operator
        has_general_source = not equation.source.separable
        general_source_varies = has_general_source and bool(equation.source.sample_names)
        return cls(
            needs=needs + noise_needs(equation, steps) if equation.noises else needs,
            steps=steps,
            memory_rows=memory_rows,
            snapshots=snapshots,
            points=operator.points,
            all_modes=operator.modes,
            itemsize=equation.dtype.itemsize,
            shared_bytes=equation.shared_bytes,
            has_general_source=has_general_source,
            source_shapes=equation.shapes,
            has_noise=bool(equation.noises),
            data_varies=bool(equation.field_names) or general_source_varies,
            operator_varies=bool(operator.names),
            keeps_every_step=keeps_every_step,
            representative_modes=representative_modes,
        )

    @property
    def modes(self) -> int:
        """So many modes are marched for each case."""
        return self.representative_modes or self.all_modes

    @property
    def _has_data_per_case(self) -> bool:
        """Each case may have a dataset to itself. Those that march representatives all share one."""
        return self.data_varies and not self.representative_modes

    @property
    def _has_windows(self) -> bool:
        """The norms for q ≠ 2 come from windows."""
        return bool(self.needs.other_norms) and not self.keeps_every_step

    @property
    def _has_field_per_step(self) -> bool:
        """Each step of a chunk takes a whole field, of the solution, the source or the noise."""
        return self.keeps_every_step or self.has_general_source or self.has_noise

    @property
    def _snapshot_values(self) -> int:
        """So many numbers are formed for each snapshot."""
        return self.points if self.needs.every_mode or self._has_field_per_step else self.modes

    @property
    def _row_bytes(self) -> int:
        """A field in space takes so many bytes."""
        return self.points * self.itemsize

    @property
    def _marched_row_bytes(self) -> int:
        """The marched modes of a field take so many bytes."""
        return self.modes * self.itemsize

    def work(self) -> float:
        """Return the work of one case with its recorders, in mode-steps."""
        per_mode = 1.0
        if self.keeps_every_step:
            per_mode += _WORK_PER_KEPT_MODE
        per_mode += self.needs.work

        per_step = (self.modes + _WORK_PER_STEP) * per_mode
        if self._has_windows:
            per_step += _WORK_PER_WINDOW_POINT * self.points
        per_step += self.needs.later_work
        return self.steps * per_step + _WORK_PER_SNAPSHOT_VALUE * self.snapshots * self._snapshot_values

    def batch_size(self, on_device: bool) -> float:
        """Return the number of cases that suits a batch, memory allowing."""
        by_work = _BATCH_WORK[on_device] / self.work()
        by_series = _BATCH_SERIES[on_device] / self.steps
        size = min(by_work, by_series)
        shares_work = self.has_general_source or self.needs.by_variant
        if shares_work and not self.needs.later_work:
            return max(size, _SHARING_CASES if self.keeps_every_step else _FUSED_SHARING_CASES)
        return size

    def _prepared_bytes(self, steps: int) -> int:
        """Return the host's bytes for each case: its kernel's fit, its recorders' share and a chunk's amplitudes."""
        fitted_weights = max(self.steps, _MIN_FITTED_WEIGHTS * self.memory_rows)
        fitted_weights = min(fitted_weights, _MAX_FITTED_WEIGHTS * self.memory_rows)
        of_fit = _FIT_BYTES * fitted_weights
        amplitudes = self.source_shapes + 2  # a starting rule adds Av and Aw
        of_each_step = _AMPLITUDE_COPIES * amplitudes * self.itemsize + _CHUNK_STEP_BYTES
        return of_fit + self.needs.case_bytes + steps * of_each_step

    @property
    def _varying_data_bytes(self) -> int:
        """So many bytes hold v, w and the source's shapes, in space and as modes, where a case has them to itself."""
        return (_DATA_ROWS + _DATA_ROWS_PER_SHAPE * self.source_shapes) * self._row_bytes

    def _peak_bytes(self, cases: int, *, per_case: int, per_dataset: int) -> int:
        """Return the bytes of a batch during its march, or those of its recorders afterwards if they are more."""
        datasets = cases if self._has_data_per_case else 1
        scratch = _SCRATCH_ROWS * max(self.points, CACHE_VALUES) * self.itemsize
        series = _MARCH_STEP_BYTES * (self.steps + 1)
        marching = cases * per_case + datasets * per_dataset + scratch + series + self.needs.batch_bytes
        afterwards = self.needs.later_bytes + self.needs.later_step_bytes * self.steps
        return max(marching, afterwards)

    def _case_bytes(self, *, steps: int, rows: int, slab: int | None, on_device: bool) -> int:
        """Return the bytes that each case of a batch takes."""
        needs = self.needs
        marched_row = self._marched_row_bytes

        # The state of its marches, and its initial data.
        state_rows = (1 + needs.marches) * (MEMORY + self.memory_rows) + needs.state_rows
        state_row = 2 * slab * self.itemsize if slab else marched_row
        total = state_rows * state_row + _START_ROWS * marched_row

        # What its recorders collect, and what the host prepares.
        total += needs.step_bytes * (self.steps + 1)
        total += needs.snapshot_bytes * self.snapshots
        total += self._prepared_bytes(steps)

        # Its eigenvalues, their weights, and the shapes and source of its starting rule.
        if self.operator_varies:
            total += (_OPERATOR_ROWS + self.source_shapes) * marched_row
            if self.has_general_source:
                total += (min(steps, _STARTING_CHUNK_STEPS) + _STARTING_SOURCE_ROWS) * marched_row

        if self.has_noise:  # It also gives the case a copy of the source's shapes.
            total += ((steps + 1) * NOISE_ROWS[on_device] + self.source_shapes) * self._row_bytes

        # The kept steps of a chunk, as marched modes and in space.
        marched_rows = _CHECKED_OUTPUT_ROWS if self.representative_modes else _OUTPUT_ROWS
        rows_in_space = needs.fields
        if needs.every_mode or self.keeps_every_step:
            rows_in_space += _KEPT_STEP_ROWS[on_device]
        total += rows * (marched_rows * marched_row + rows_in_space * self._row_bytes)

        # The steps that wait for the rest of their window, and the series of the source and the norms.
        if self._has_windows:
            waiting_rows = 2 * _OUTPUT_ROWS * NODES  # with a copy
            total += (waiting_rows + _WINDOW_OUTPUT_ROWS * rows) * marched_row
            total += _WINDOW_SERIES_BYTES * (self.source_shapes + _WINDOW_SERIES) * (self.steps + 1)
        return total

    def _dataset_bytes(self, *, steps: int, on_device: bool) -> int:
        """Return the bytes that each dataset of a batch takes: its data, and its source over a chunk."""
        row = self._row_bytes
        total = self._varying_data_bytes if self._has_data_per_case else _SHARED_DATA_ROWS * self._marched_row_bytes
        if self.representative_modes and (self.data_varies or self.operator_varies):
            # The batch may have to make representatives for itself.
            total += (_REPRESENTATIVE_ROWS + _REPRESENTATIVE_ROWS_PER_SHAPE * self.source_shapes) * row
        if self.has_general_source:
            total += (steps + 1) * _SOURCE_STEP_ROWS[on_device] * row
        elif on_device and self.source_shapes > 1 and (self.keeps_every_step or self._has_data_per_case):
            total += (steps + 1) * _SEPARABLE_STEP_ROWS * row
        return total

    def _window_bytes(self, *, cases: int, rows: int, on_device: bool) -> int:
        """Return the bytes of the few cases' fields that windows take to space at a time, with their copies."""
        if not self._has_windows:
            return 0
        of_one_case = 3 * max(NODES, rows) * self.points
        at_once = min(cases * of_one_case, VALUES_AT_ONCE[on_device])
        return _WINDOW_COPIES[on_device] * max(of_one_case, at_once) * self.itemsize

    def _bytes(self, *, cases: int, steps: int, rows: int, slab: int | None, on_device: bool) -> int:
        """Return the bytes of a whole batch."""
        per_case = self._case_bytes(steps=steps, rows=rows, slab=slab, on_device=on_device)
        per_dataset = self._dataset_bytes(steps=steps, on_device=on_device)
        of_windows = self._window_bytes(cases=cases, rows=rows, on_device=on_device)
        return self._peak_bytes(cases, per_case=per_case, per_dataset=per_dataset) + of_windows

    def _host_bytes(self, *, cases: int, steps: int, rows: int, slab: int | None) -> int:
        """Return the part of a device's batch that the host holds: what it evaluates, and what comes back."""
        needs = self.needs
        row = self._row_bytes

        per_case = self._prepared_bytes(steps)
        per_case += needs.snapshot_bytes * self.snapshots
        per_case += needs.fields * rows * row
        if needs.every_mode:
            per_case += _HOST_SNAPSHOT_ROWS * min(rows, self.snapshots) * row
        if self._has_windows:
            per_case += _SQUARES_BYTES * (self.steps + 1)
        if self.operator_varies:
            per_case += _HOST_OPERATOR_ROWS * self._marched_row_bytes
        if slab:  # the state, on its way to and from the file
            state_rows = MEMORY + self.memory_rows + needs.state_rows
            per_case += 2 * state_rows * slab * self.itemsize

        per_dataset = 0
        if self._has_data_per_case:
            per_dataset += self._varying_data_bytes
        if self.has_general_source:
            per_dataset += (steps + 1) * _SOURCE_STEP_ROWS[False] * row  # as on a CPU
        return self._peak_bytes(cases, per_case=per_case, per_dataset=per_dataset)

    def chunking(self, cases: int, budget: Budget) -> Chunking | None:
        """Return the first way to march up to that many cases that fits the budget, or None if none does.

        Shorter chunks are tried first, then fewer cases, and at last ever narrower slabs of the modes of one case.
        """
        while True:
            row_limits = [self._max_chunk_steps(budget.on_device), *_ROW_LIMITS]
            if cases == 1:
                row_limits += _LAST_ROW_LIMITS
            for max_rows in row_limits:
                chunking = self._chunking_within(budget, cases=cases, max_rows=max_rows, slab=None)
                if chunking is not None:
                    return chunking
            if cases == 1:
                break
            cases = cases * 3 // 4

        slab = self.modes // 2
        while slab >= _MIN_SLAB:
            chunking = self._chunking_within(budget, cases=1, max_rows=BLOCK, slab=slab)
            if chunking is not None:
                return chunking
            slab //= 2
        return None

    def _chunking_within(self, budget: Budget, *, cases: int, max_rows: int, slab: int | None) -> Chunking | None:
        """Return the chunks that suit so many cases and keep at most `max_rows` steps, if they fit the budget."""
        steps, rows = self._chunk_size(cases=cases, max_rows=max_rows, on_device=budget.on_device)
        if budget.host_bytes is not None:
            host_bytes = self._host_bytes(cases=cases, steps=steps, rows=rows, slab=slab)
            if host_bytes > budget.host_bytes:
                return None
        size = self._bytes(cases=cases, steps=steps, rows=rows, slab=slab, on_device=budget.on_device)
        if size > budget.bytes:
            return None
        return Chunking(cases=cases, steps=steps, rows=rows, slab=slab, bytes=size)

    def _max_chunk_steps(self, on_device: bool) -> int:
        """Return the steps of the whole march, rounded up to blocks, or those of the longest launch if it is less."""
        return min(_whole_blocks(self.steps + BLOCK - 1), _LAUNCH_STEPS[on_device])

    def _chunk_size(self, *, cases: int, max_rows: int, on_device: bool) -> tuple[int, int]:
        """Return the steps of a chunk that suit so many cases, and how many of them it may keep."""
        fields = cases if self.keeps_every_step or self._has_data_per_case or self.has_noise else 1
        if self.needs.fields:
            fields *= _RECORDER_FIELDS
        field_steps = _FIELD_VALUES[on_device] // (fields * self._snapshot_values)
        rows = min(_whole_blocks(max(_MIN_FIELD_STEPS, field_steps)), max_rows)

        if self._has_field_per_step:
            steps = rows
        else:
            series_steps = _whole_blocks(max(_MIN_SERIES_STEPS, _SERIES_VALUES[on_device] // cases))
            steps = min(series_steps, _STEPS_PER_ROW * max_rows)
        launch_steps = _whole_blocks(max(_MIN_LAUNCH_STEPS, _LAUNCH_WORK[on_device] // (cases * self.modes)))
        steps = min(steps, launch_steps, self._max_chunk_steps(on_device))
        if self.keeps_every_step:
            return steps, steps

        wanted_rows = self.snapshots
        if self.representative_modes:
            wanted_rows += CHECKED_STEPS
        if self._has_windows:
            wanted_rows += 2 * NODES
        return steps, min(rows, steps, wanted_rows)

    def too_large(self, budget: Budget) -> InputError:
        """Return the error for a case that does not fit the budget even in its shortest chunks."""
        steps = BLOCK if self._has_field_per_step else min(self.steps + BLOCK, _STEPS_PER_ROW * BLOCK)
        rows = BLOCK if self.keeps_every_step or self.representative_modes else min(BLOCK, self.snapshots)
        slab = 2 * _MIN_SLAB if self.modes > 4 * _MIN_SLAB else None
        smallest = SmallestBatch(
            bytes=self._bytes(cases=1, steps=steps, rows=rows, slab=slab, on_device=budget.on_device),
            host_bytes=self._host_bytes(cases=1, steps=steps, rows=rows, slab=slab),
            shared_bytes=self.shared_bytes,
        )

        # What neither the output nor the fixed scratch takes is due to the size of the problem.
        causes = output_causes(self.needs, self.snapshots)
        of_output = sum(cause.bytes for cause in causes)
        of_scratch = _SCRATCH_ROWS * CACHE_VALUES * self.itemsize
        of_size = Cause(
            bytes=self.shared_bytes + smallest.bytes - of_output - of_scratch,
            subject=f"size = {self.points:,} unknowns with steps = {self.steps:,}",
            fix="use a smaller size or fewer steps",
        )
        return too_large(smallest, budget, [of_size, *causes])
