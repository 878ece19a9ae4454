"""One batch from start to finish, on whichever machine runs it: here the engine's chunks meet the recorders."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.interface import Batch, Budget, Chunking, Stages
from gpufrac.errors import InputError
from gpufrac.problem.cases import OK, PENDING, STABLE, UNSTABLE, Cases
from gpufrac.problem.modal import ModalEquation
from gpufrac.recorders.interface import Piece, Recorder
from gpufrac.store.layout import SOLVERS

Count = Callable[[int], None]
"""Hears of case-steps, more than once for a case that is solved again. It may raise to stop the run."""


class Sink(Protocol):
    def piece(self, cases: Cases, piece: Piece) -> None: ...

    def finished(self, cases: Cases, values: dict[str, Array]) -> None: ...


def run_batch(
    equation: ModalEquation, recorders: list[Recorder], batch: Batch, budget: Budget, sink: Sink, progress: Count
) -> None:
    waiting, exhausted = [batch], False
    while waiting:
        batch = waiting.pop()
        try:
            chunking = batch.engine.chunking(len(batch), budget)
        except InputError:
            if exhausted:
                raise MemoryError(f"backend {equation.backend.name} has no room for even one case") from None
            raise
        if chunking.cases < len(batch):
            waiting.append(batch[chunking.cases :])
            batch = batch[: chunking.cases]
        try:
            with np.errstate(all="ignore"), equation.stopwatch("setup"), equation.holding(batch.cases):
                values = _record(equation, recorders, batch, chunking, sink, progress)
        except MemoryError:
            exhausted, values = True, None
        if values is None:  # outside the handler, whose traceback keeps the arrays alive
            equation.backend.release()
            budget = replace(budget, bytes=min(budget.bytes, chunking.bytes) // 2)
            waiting.append(batch)
            continue
        if (done := values["status"] != PENDING).any():
            sink.finished(batch.cases[done], {name: rows[done] for name, rows in values.items()})
        if not done.all():
            waiting.append(replace(batch[~done], engine=batch.engine.plainer()))


def _record(
    equation: ModalEquation, recorders: list[Recorder], batch: Batch, chunking: Chunking, sink: Sink, progress: Count
) -> dict[str, Array]:
    cases, backend = batch.cases, equation.backend
    recordings = [recorder.start(equation, batch, chunking) for recorder in recorders]
    marching_counts = not any(recorder.needs.later_work for recorder in recorders)
    for item in batch.engine.chunks(equation, cases, chunking):
        with equation.stopwatch("norms"):
            if isinstance(item, Stages):
                for recording in recordings:
                    recording.integrate(item)
                progress(0)
                continue
            chunk = item
            for piece in (piece for recording in recordings for piece in recording.observe(chunk) or ()):
                sink.piece(cases, piece)
        progress(marching_counts * chunk.times.shape[-1] * len(cases))

    reliable = backend.download(chunk.reliable)
    outcome = vars(chunk.outcome) if chunk.outcome else {"status": np.where(cases.columns[STABLE], OK, UNSTABLE)}
    found = outcome | {
        "status": np.where(reliable, outcome["status"], PENDING),
        "solved_by": np.full(len(cases), SOLVERS.index(backend.name)),
        "marched_modes": np.full(len(cases), chunk.u.shape[-1]),
    }
    stored = {*found, *(name for recorder in recorders for name in recorder.variables)}
    with equation.stopwatch("norms"):
        for recording in recordings:
            found |= recording.finish(found, lambda: progress(cases.steps))
    return {name: rows for name, rows in found.items() if name in stored}
