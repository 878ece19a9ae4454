"""A sweep from its checked request to its result."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.backend.choice import requested_name
from gpufrac.errors import InputError, notice
from gpufrac.operators.matrix.matrix import Matrix
from gpufrac.problem.axes import Axes, History
from gpufrac.problem.problem import Problem
from gpufrac.stopwatch import Stopwatch
from gpufrac.store.layout import PENDING
from gpufrac.store.output import check_writable, sole_writer
from gpufrac.store.reading import FileReader, MemoryReader
from gpufrac.store.writing import FileStore, MemoryStore, Store
from gpufrac.study import contents
from gpufrac.study.execution import Sink
from gpufrac.study.job import Job, check_size, make_job
from gpufrac.study.local import LocalExecutor
from gpufrac.study.plan import Plan
from gpufrac.study.progress import Progress, activity
from gpufrac.study.resources import DEFAULT_MEMORY_SHARE, available_memory, available_threads, blas_threads
from gpufrac.study.result import Result, View
from gpufrac.study.writer import Writer
from gpufrac.views.cautions import stored_cautions
from gpufrac.views.outcomes import doubtful_errors, explain_instability

MAX_THREADS = 4096
# Smaller matrices are decomposed on one thread, so that their rounding does not depend on the thread count.
_THREADED_MATRIX = 1500


@dataclass(frozen=True)
class Study:
    """What to compute."""

    problem: Problem
    axes: Axes
    history: History
    constants: bool
    reference: Any
    representatives: bool
    text: str = ""  # of the sweep file


@dataclass(frozen=True)
class Settings:
    """How and where to compute it. None of this changes the numbers."""

    output: Path | None = None
    overwrite: bool = False
    resume: bool = False
    backend: str | None = None
    threads: Any = None
    memory: Any = None
    client: Any = None
    scheduler: str | None = None
    progress: bool = False


class Executor(Protocol):
    backend: str
    device: str

    def plan(self, job: Job, pending: Array) -> Plan: ...

    def run(self, job: Job, plan: Plan, sink: Sink, progress: Progress, stopwatch: Stopwatch) -> None: ...


@dataclass(frozen=True)
class Prepared:
    """A sweep that has passed every check. Nothing has been written yet."""

    job: Job
    executor: Executor
    plan: Plan
    attrs: dict[str, Any]
    resuming: bool


@contextmanager
def prepared(study: Study, settings: Settings) -> Iterator[Prepared]:
    output, problem = settings.output, study.problem
    if settings.resume and (settings.overwrite or output is None):
        raise InputError("resume needs an output file, and cannot go with overwrite; choose one of the two")
    threads = (
        available_threads() if settings.threads is None else checks.count("threads", settings.threads, MAX_THREADS)
    )
    bound = None if settings.memory is None else checks.byte_count("memory", settings.memory)
    memory = min(bound, available_memory()) if bound else int(DEFAULT_MEMORY_SHARE * available_memory())
    check_size(problem, study.axes, memory)

    with ExitStack() as stack:
        executor: Executor
        if settings.client is None and settings.scheduler is None:
            executor = LocalExecutor(settings.backend, threads, memory, bound)
        else:
            from gpufrac.study.cluster import ClusterExecutor, connected, is_local, local_workers
            from gpufrac.study.worker import Terms

            terms = Terms(requested_name(settings.backend), bound, bound)
            if is_local(settings.scheduler):
                workers = local_workers(terms.backend, threads) if settings.threads is None else threads
                terms = Terms(terms.backend, memory // workers, bound and bound // workers, workers)
            client = settings.client or stack.enter_context(connected(str(settings.scheduler), terms.local_workers))
            executor = ClusterExecutor(client, terms, memory)

        is_matrix, points = isinstance(problem.operator, Matrix), problem.operator.points
        with (
            activity(f"decomposing the matrix of {points:,} unknowns", settings.progress and is_matrix),
            blas_threads(threads if is_matrix and points >= _THREADED_MATRIX else 1),
            np.errstate(all="ignore"),
        ):
            job = make_job(problem, study.axes, study.history, study.constants, study.reference, study.representatives)
            attrs = contents.attributes(problem, job, executor.backend, executor.device, study.text, output is not None)

        pending, resuming = job.applicable, settings.resume and output is not None and output.exists()
        if resuming and output is not None:
            existing = View(FileReader(output))
            contents.check_resumable(existing, attrs, job)
            pending = existing.read("status") == PENDING
        plan = executor.plan(job, pending)
        yield Prepared(job, executor, plan, attrs, resuming)


def warnings_before(ready: Prepared) -> list[str]:
    job = ready.job
    lines = explain_instability(contents.coordinates(job), job.max_tau, job.applicable & ~job.stable, ready.attrs)
    return lines + stored_cautions(ready.attrs, list(job.axes.scheme))


def run(study: Study, settings: Settings) -> Result:
    output, stopwatch = settings.output, Stopwatch()
    confirm_lock: Callable[[], None] = lambda: None  # noqa: E731
    with ExitStack() as stack:
        with stopwatch("setup"):
            if output is not None:
                check_writable(output, overwrite=True)
                confirm_lock = stack.enter_context(sole_writer(output)).confirm
                check_writable(output, settings.overwrite or settings.resume, "--resume or --overwrite")
            ready = stack.enter_context(prepared(study, settings))
            if not ready.resuming:
                contents.check_room(ready.job, output)
            for line in warnings_before(ready):
                notice(line)
            entries = contents.entries(ready.job)

        store: Store
        with stopwatch("writing"):
            if output is None:
                store = MemoryStore(entries)
            else:
                confirm_lock()
                store = FileStore(output, entries) if ready.resuming else FileStore.create(output, entries, ready.attrs)
                stack.callback(store.close)
        progress = Progress(ready.plan.batches, settings.progress)
        stack.callback(progress.close)
        try:
            if ready.plan.batches:
                with closing(Writer(store, study.axes, stopwatch, confirm_lock)) as writer:
                    ready.executor.run(ready.job, ready.plan, writer, progress, stopwatch)
        except InputError:
            confirm_lock()  # or the file is another run's by now
            # The data failed between the points that were checked. An empty file would only block the corrected run.
            if output is not None and not ready.resuming and not FileReader(output).read("solved_by").any():
                output.unlink()
            raise
    reader = (
        MemoryReader(entries, store.arrays, ready.attrs)
        if isinstance(store, MemoryStore)
        else FileReader(Path(str(output)))
    )
    view = View(reader)
    for line in doubtful_errors(view):
        notice(line)
    return Result(view, timings=dict(stopwatch.seconds))
