"""A sweep from its request to its result."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.backend.choice import requested_name
from gpufrac.checks import size_text
from gpufrac.engines.choice import assign, needs_host
from gpufrac.engines.interface import Batch
from gpufrac.errors import InputError, notice
from gpufrac.inputs import Number
from gpufrac.operators.matrix.matrix import Matrix
from gpufrac.problem.axes import product_text
from gpufrac.problem.cases import PENDING, Cases
from gpufrac.problem.problem import Problem
from gpufrac.problem.sweep import Sweep
from gpufrac.recorders.outcomes import TIME_ACCURATE
from gpufrac.stopwatch import Stopwatch
from gpufrac.store.layout import mesh_entries
from gpufrac.store.output import check_not_an_input, sole_writer
from gpufrac.store.reading import FileReader, MemoryReader
from gpufrac.store.view import View
from gpufrac.store.writer import Writer
from gpufrac.store.writing import FileStore, MemoryStore, Store
from gpufrac.study import contents
from gpufrac.study.cautions import warning_attributes
from gpufrac.study.demand import demand_of
from gpufrac.study.local import STEPS_ON_HOST, LocalExecutor
from gpufrac.study.parts import (
    check_grid_count,
    check_names,
    files_read,
    grids_of,
    make_equations,
    make_parts,
    shared_bytes,
)
from gpufrac.study.plan import table_bytes
from gpufrac.study.progress import Progress, activity
from gpufrac.study.refusals import naming_the_sample
from gpufrac.study.resources import blas_threads, check_room, check_size, is_large_matrix, limits, setup_threads
from gpufrac.study.result import Result
from gpufrac.study.resuming import check_resumable, signatures
from gpufrac.study.routes import route_text, with_known_theory
from gpufrac.views.outcomes import warnings_after, warnings_before

if TYPE_CHECKING:
    from gpufrac.study.cluster import ClusterExecutor


@dataclass(frozen=True)
class Settings:
    """How and where to compute a sweep. None of this changes the numbers."""

    output: Path | None = None
    overwrite: bool = False
    resume: bool = False
    backend: str | None = None
    threads: Number | None = None
    memory: Number | None = None
    client: Any = None
    progress: bool | None = False  # None shows it for long work in a terminal or a notebook.
    scheduler: str | None = None


def _examine(problem: Problem, sweep: Sweep, memory: int) -> None:
    """Make those checks of a `Runner` that a value of alpha or of a parameter may fail."""
    with np.errstate(all="ignore"):
        grids = list(grids_of(problem, sweep))
        parts = make_parts(grids, make_equations(grids, sweep, memory), sweep)
        contents.theory(problem.operator, sweep, grids, parts)
        warning_attributes(parts, sweep, contents.by_grid(contents.every_case(problem, sweep), grids))


class Runner:
    """Making one checks and plans the sweep, and writes nothing. What it opens goes on the `stack`."""

    def __init__(self, problem: Problem, sweep: Sweep, settings: Settings, stack: ExitStack) -> None:
        output = settings.output
        if settings.resume and (settings.overwrite or output is None):
            raise InputError("resume needs an output file, and cannot go with overwrite; choose one of the two")
        threads, memory, bound = limits(settings.threads, settings.memory)
        check_names(sweep)
        check_grid_count(problem, sweep)
        examine = partial(_examine, problem, memory=memory)
        with naming_the_sample(sweep, examine):
            grids = list(grids_of(problem, sweep))
        largest = max((grid.problem.operator for grid in grids), key=lambda operator: operator.points)
        check_size(largest, sweep, memory)
        self._sweep = sweep
        self._settings = settings
        self._stack = stack
        self.stopwatch = Stopwatch()
        backend = requested_name(settings.backend)
        self._executor = executor = self._open_executor(backend, threads, memory, bound)

        is_matrix = is_large_matrix(largest) or isinstance(largest, Matrix)
        with (
            activity(f"preparing the matrix of {largest.points:,} unknowns", is_matrix and settings.progress),
            blas_threads(setup_threads(largest, threads)),
            np.errstate(all="ignore"),
            naming_the_sample(sweep, examine),
        ):
            equations = make_equations(grids, sweep, memory)
            self._sweep = sweep = with_known_theory(sweep, equations)
            self._parts = parts = make_parts(grids, equations, sweep)
            if any(needs_host(equation, sweep) for equation in equations) and "cuda" in executor.backend:
                notice(STEPS_ON_HOST)
                executor.move_to_host()
            check_not_an_input(output, (file.path for file in files_read(grids[0], parts[0], sweep)))
            self._layout = contents.make_layout(parts, sweep)
            theory = contents.theory(problem.operator, sweep, grids, parts)
            every, root = contents.cases_and_root(problem, sweep, self._layout, theory.get("max_tau"))
            self._entries = root | theory
            cases = contents.by_grid(every, grids)
            if "max_tau" not in theory:
                cases = [contents.with_step_limits(some, part, sweep) for part, some in zip(parts, cases, strict=True)]
            self._attrs = contents.attributes(problem, sweep, grids, parts) | warning_attributes(parts, sweep, cases)
            self._attrs |= {} if output is None else signatures(parts, sweep)
            self._resuming = settings.resume and output is not None and output.exists()
            pending = self._pending_in(output) if self._resuming and output is not None else None
            del every
            groups = self._groups(cases, pending)
            reason = ""
            if backend == "auto":
                was_on_device = "cuda" in executor.backend
                reason = self._settle(groups, threads)
                groups = groups if was_on_device == ("cuda" in executor.backend) else self._groups(cases, pending)
            del cases  # the groups hold them again
        self._attrs |= contents.machine_attributes(executor.backend, executor.device, reason)
        if "route" in self._attrs:
            self._attrs["route"] = route_text(equations, on_device="cuda" in executor.backend)
        self.plan = replace(executor.plan(parts, groups, self._layout), is_paced=output is not None)

    def _pending_in(self, output: Path) -> tuple[Array, Sequence[str]]:
        """Check that a file can be resumed. Return a mask of the cases that are left, and its dimensions."""
        existing = View(FileReader(output))
        check_resumable(existing, self._attrs, self._sweep)
        if TIME_ACCURATE not in existing.entries:  # Release 0.2 has left no room for it.
            self._entries.pop(TIME_ACCURATE, None)
        return existing.read("status") == PENDING, existing.case_dims

    def _groups(self, cases: list[Cases], pending: tuple[Array, Sequence[str]] | None) -> list[Batch]:
        """`pending` holds a mask of the cases that are left, and its dimensions."""
        sweep = replace(self._sweep, on_device="cuda" in self._executor.backend)
        groups = [
            group
            for number, (part, of_part) in enumerate(zip(self._parts, cases, strict=True))
            for group in assign(part.equation, sweep, of_part, part.needs, number)
        ]
        if pending is not None:
            groups = [group[group.cases.pick(pending[0], *pending[1])] for group in groups]
        return [group for group in groups if len(group)]

    def _settle(self, groups: list[Batch], threads: int) -> str:
        if not any(needs_host(part.equation, self._sweep) for part in self._parts):
            return self._executor.settle(demand_of(self._parts, groups, threads))
        self._executor.move_to_host()
        return "this operator steps with factorisations, which need neither a GPU nor a compiled kernel"

    def _open_executor(
        self, backend: str, threads: int, memory: int, bound: int | None
    ) -> "LocalExecutor | ClusterExecutor":
        settings = self._settings
        if settings.client is None and settings.scheduler is None:
            return LocalExecutor(backend, threads, memory, bound, self.stopwatch)
        from gpufrac.study.cluster import ClusterExecutor, connected, is_local, local_workers
        from gpufrac.study.worker import Terms

        terms = Terms(backend, bound, bound)
        if is_local(settings.scheduler):
            workers = local_workers(terms.backend, threads) if settings.threads is None else threads
            terms = Terms(terms.backend, memory // workers, bound and bound // workers, workers)
        client = settings.client or self._stack.enter_context(connected(str(settings.scheduler), terms.local_workers))
        return ClusterExecutor(client, terms, memory)

    def check_room(self) -> None:
        if not self._resuming:
            check_room(self._layout.file_bytes, self._sweep, self._settings.output)

    def unsolved(self) -> View:
        """Return the result as it is before any case is solved, without a history. Its NaN take no memory."""
        arrays = {
            name: np.broadcast_to(np.nan, entry.shape) if entry.values is None else entry.values
            for name, entry in self._entries.items()
        }
        return View(MemoryReader(self._entries, arrays, self._attrs))

    def warnings(self) -> list[str]:
        return warnings_before(self.unsolved())

    def forecast(self) -> Iterator[str]:
        equations = [part.equation for part in self._parts]
        plan = self.plan
        names, sizes = product_text(self._sweep.axes)
        total = np.prod(self._entries["status"].shape)
        pending = sum(map(len, plan.batches))
        yield f"cases:     {total:,} ({names} = {sizes}), {pending:,} to solve"
        points = sorted({equation.operator.points for equation in equations})
        unknowns = f"{points[0]:,}" + f" to {points[-1]:,}" * (len(points) > 1)
        unknowns += f" on {len(equations):,} grids" * (len(equations) > 1)
        yield f"unknowns:  {unknowns}, {'real' if all(equation.is_real for equation in equations) else 'complex'}"
        yield f"route:     {route_text(equations, 'cuda' in self._executor.backend)}"
        yield f"backend:   {self._executor.backend} on {self._executor.device}"
        if "backend_reason" in self._attrs:
            yield f"because:   {self._attrs['backend_reason']}"
        yield f"batches:   {len(plan.batches):,}, {plan.lanes} at a time"
        memory = shared_bytes(self._parts, plan.lanes) + table_bytes(plan.batches) + plan.bytes
        yield f"memory:    about {size_text(memory)}, beside Python and its libraries"
        yield f"file size: {size_text(self._layout.file_bytes(self._sweep.history))}"

    def solve(self, confirm_lock: Callable[[], None]) -> View:
        output = self._settings.output
        stopwatch = self.stopwatch
        entries = self._entries | self._layout.histories(self._parts[0].equation.final_time)
        if not self._resuming and self._sweep.fields and self._sweep.history != "none":
            entries |= mesh_entries(self._parts[0].equation.operator.edges())
        store: Store
        with stopwatch("writing"):
            if output is None:
                store = in_memory = MemoryStore(entries)
            else:
                confirm_lock()
                store = FileStore(output, entries) if self._resuming else FileStore.create(output, entries, self._attrs)
                self._stack.callback(store.close)
        try:
            if self.plan.batches:
                with (
                    closing(Progress(self.plan.batches, self._settings.progress)) as progress,
                    closing(Writer(store, self._parts[0].recorders, stopwatch, confirm_lock)) as writer,
                ):
                    self._executor.run(self._parts, self.plan, writer, progress)
        except InputError:
            confirm_lock()  # or the file is another run's by now
            # The data failed between the points that were checked. An empty file would only block the corrected run.
            if output is not None and not self._resuming and not FileReader(output).read("solved_by").any():
                output.unlink()
            raise
        return View(MemoryReader(entries, in_memory.arrays, self._attrs) if output is None else FileReader(output))


def run(problem: Problem, sweep: Sweep, settings: Settings) -> Result:
    output = settings.output
    start = time.perf_counter()
    confirm_lock: Callable[[], None] = lambda: None  # noqa: E731
    with ExitStack() as stack:
        if output is not None:
            may_exist = settings.overwrite or settings.resume
            confirm_lock = stack.enter_context(sole_writer(output, may_exist, "--resume or --overwrite")).confirm
        runner = Runner(problem, sweep, settings, stack)
        runner.check_room()
        for line in runner.warnings():
            notice(line)
        runner.stopwatch.seconds["setup"] = time.perf_counter() - start
        view = runner.solve(confirm_lock)
    for line in warnings_after(view):
        notice(line)
    return Result(view, timings=dict(runner.stopwatch.seconds))
