"""One batch from start to finish, on whichever machine runs it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from gpufrac.analysis.initial_data import critical
from gpufrac.arrays import Array
from gpufrac.engines.convolution.engine import Method, Request, Solved, solve_batch
from gpufrac.engines.convolution.footprint import Chunking
from gpufrac.errors import InputError
from gpufrac.problem.axes import snapshot_steps
from gpufrac.problem.modal import Workspace
from gpufrac.recorders.errors import ErrorObserver
from gpufrac.recorders.norms import STATISTICS
from gpufrac.store import layout
from gpufrac.study.job import Job
from gpufrac.study.plan import Batch


@dataclass(frozen=True)
class Finished:
    index: Array  # (C, 3)
    values: dict[str, Array]  # rows of the root's variables, `status` among them
    snapshot_norms: Array  # (3, C, q, snapshots)


class Sink(Protocol):
    def snapshots(self, index: Array, first: int, values: Array) -> None: ...

    def finished(self, cases: Finished) -> None: ...


def run_batch(
    job: Job, space: Workspace, batch: Batch, budget: int, sink: Sink, progress: Callable[[int], None]
) -> None:
    """`progress` hears of case-steps, more than once for a case that is solved again; it may raise to stop the run."""
    waiting, exhausted = [batch], False
    while waiting:
        batch = waiting.pop()
        try:
            chunking = job.workload.chunking(batch, budget, space.backend.on_device)
        except InputError:
            if exhausted:
                raise MemoryError(f"backend {space.backend.name} has no room for even one case") from None
            raise
        if chunking.cases < len(batch.cases):
            waiting.append(batch[chunking.cases :])
            batch = batch[: chunking.cases]
        try:
            with np.errstate(all="ignore"), space.stopwatch("setup"):
                solved = _solve(job, space, batch, chunking, sink, progress)
                finished = _finish(job, space, batch, solved, progress)
        except MemoryError:
            exhausted, finished = True, None
        if finished is None:  # outside the handler, whose traceback keeps the arrays alive
            space.backend.release()
            budget = min(budget, chunking.bytes) // 2
            waiting.append(batch)
            continue
        if solved.reliable.any():
            sink.finished(finished)
        if not solved.reliable.all():
            waiting.append(replace(batch[~solved.reliable], method=Method(fused=bool(batch.method.nodes))))


def _solve(
    job: Job, space: Workspace, batch: Batch, chunking: Chunking, sink: Sink, progress: Callable[[int], None]
) -> Solved:
    cases, p, q = batch.cases, job.axes.p.tolist(), job.workload.q
    request = Request(
        p,
        q,
        snapshot_steps(job.workload.history, cases.steps),
        on_snapshots=lambda first, values: sink.snapshots(batch.index, first, values),
        on_progress=lambda steps: progress(0 if job.constants else steps * len(cases)),
    )
    observer = None
    if job.reference is not None:
        observer = ErrorObserver(job.reference, space, cases, (p, q), chunking, job.geometry)
    return solve_batch(space, cases, request, batch.method, chunking, observer)


def _finish(job: Job, space: Workspace, batch: Batch, solved: Solved, progress: Callable[[int], None]) -> Finished:
    batch, axes = batch[solved.reliable], job.axes
    found = {name: values[solved.reliable] for name, values in solved.statistics.items()}
    found["ratio"] = np.where(
        found["norm_f"] > 0, found["norm_dtu"] / found["norm_f"] + found["norm_Au"] / found["norm_f"], np.nan
    )
    overflow = ~np.all([np.isfinite(found[name]).all(axis=(1, 2)) for name in STATISTICS], axis=0)
    values = {name: array[..., : len(axes.q)] for name, array in found.items()}

    if job.setup.has_only_initial_data:
        strong, weak = (
            (found[f"{kind}_dtu"] + found[f"{kind}_Au"])[..., job.workload.q.index(2)] for kind in ("norm", "weak")
        )
        values["ratio_initial"] = (
            np.where(critical(batch.cases.alpha, axes.p), weak, strong) / job.data_norms[batch.index[:, 1]]
        )
    for array in values.values():
        array[overflow] = np.nan
    if job.constants:
        from gpufrac.analysis.constants import gain_bounds

        with space.stopwatch("constants"):
            values |= gain_bounds(
                space.backend,
                job.setup.operator,
                batch.cases,
                axes.p,
                lambda: progress(batch.cases.steps),
            )

    stable = job.stable[tuple(batch.index.T)]
    values["solved_by"] = np.full(len(stable), layout.SOLVERS.index(space.backend.name))
    values["marched_modes"] = np.full(len(stable), solved.marched_modes)
    values["status"] = np.where(overflow, layout.OVERFLOW, np.where(stable, layout.OK, layout.UNSTABLE))
    return Finished(batch.index, values, solved.snapshot_norms[:, solved.reliable, : len(axes.q)])
