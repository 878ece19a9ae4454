"""Batches from start to finish, on whichever machine runs them: here the engine's chunks meet the recorders."""

from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Protocol

import numpy as np

from cpu_fallback.task import MarchTask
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
            (values,) = _side_by_side(equation, recorders, [(batch, chunking, progress)], sink)
        except MemoryError:
            exhausted, values = True, None
        if values is None:  # outside the handler, whose traceback keeps the arrays alive
            equation.backend.release()
            budget = replace(budget, bytes=min(budget.bytes, chunking.bytes) // 2)
            waiting.append(batch)
            continue
        waiting += _delivered(batch, values, sink)


def run_convoy(
    equation: ModalEquation,
    recorders: list[Recorder],
    members: Sequence[tuple[Batch, Count]],
    budget: Budget,
    sink: Sink,
) -> None:
    """Batches that fit the budget together, in shared launches. Whatever does not succeed so is run alone."""
    sized = [(batch, batch.engine.chunking(len(batch), budget), progress) for batch, progress in members]
    try:
        found = _side_by_side(equation, recorders, sized, sink)
    except MemoryError:
        found = []
    left = [[batch] for batch, _ in members]
    if found:
        left = [_delivered(batch, values, sink) for (batch, _), values in zip(members, found, strict=True)]
    else:
        equation.backend.release()
    for batches, (_, progress) in zip(left, members, strict=True):
        for batch in batches:
            run_batch(equation, recorders, batch, budget, sink, progress)


def _delivered(batch: Batch, values: dict[str, Array], sink: Sink) -> list[Batch]:
    """Returns what has to be solved again."""
    if (done := values["status"] != PENDING).any():
        sink.finished(batch.cases[done], {name: rows[done] for name, rows in values.items()})
    return [] if done.all() else [replace(batch[~done], engine=batch.engine.plainer())]


def _side_by_side(
    equation: ModalEquation, recorders: list[Recorder], members: Sequence[tuple[Batch, Chunking, Count]], sink: Sink
) -> list[dict[str, Array]]:
    """Each batch goes on until it needs the kernel; then all that do are launched together."""
    found: dict[int, dict[str, Array]] = {}
    with ExitStack() as stack, np.errstate(all="ignore"), equation.stopwatch("setup"):
        running = {}
        for place, (batch, chunking, progress) in enumerate(members):
            stack.enter_context(equation.holding(batch.cases))
            running[place] = stack.enter_context(closing(_record(equation, recorders, batch, chunking, sink, progress)))
        while running:
            tasks = []
            for place in list(running):
                try:
                    tasks.append(next(running[place]))
                except StopIteration as end:
                    found[place] = end.value
                    del running[place]
            if tasks:
                with equation.stopwatch("march"):
                    equation.backend.march(*tasks)
    return [found[place] for place in range(len(members))]


def _record(
    equation: ModalEquation, recorders: list[Recorder], batch: Batch, chunking: Chunking, sink: Sink, progress: Count
) -> Generator[MarchTask, None, dict[str, Array]]:
    cases, backend = batch.cases, equation.backend
    recordings = [recorder.start(equation, batch, chunking) for recorder in recorders]
    marching_counts = not any(recorder.needs.later_work for recorder in recorders)
    for item in batch.engine.chunks(equation, cases, chunking):
        if isinstance(item, MarchTask):
            yield item
            continue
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
