"""Batches from start to finish, on whichever machine runs them: here the engine's chunks meet the recorders."""

import math
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Protocol

import numpy as np

from cpu_fallback.task import BLOCK, MarchTask
from gpufrac.arrays import Array
from gpufrac.engines.interface import Batch, Budget, Chunking
from gpufrac.errors import InputError
from gpufrac.problem.axes import TOLERANCE
from gpufrac.problem.cases import OK, PENDING, STABLE, UNSTABLE, Cases
from gpufrac.problem.modal import ModalEquation
from gpufrac.recorders.interface import Piece, Recorder
from gpufrac.store.layout import SOLVERS
from gpufrac.study.pacing import OverrunError, Pace, Report, Speedometer

_REPORTS = 16  # of a march against the clock, at least

Count = Callable[[int], None]
"""Hears of case-steps, more than once for a case that is solved again. It may raise to stop the run."""


class Sink(Protocol):
    def piece(self, cases: Cases, piece: Piece) -> None: ...

    def finished(self, cases: Cases, values: dict[str, Array]) -> None: ...


class _Nowhere:
    """The sink of a trial."""

    def piece(self, cases: Cases, piece: Piece) -> None:
        pass

    def finished(self, cases: Cases, values: dict[str, Array]) -> None:
        pass


def unheard(*news: object) -> None:
    """A `Count` or a `Report` for a caller that does not listen."""


@dataclass(frozen=True)
class _March:
    batch: Batch
    chunking: Chunking
    progress: Count  # With a tolerance, the output times stand for the steps here.
    on_steps: Report = unheard  # hears of the steps that were really taken, and of any later work


def run_batch(
    equation: ModalEquation,
    recorders: list[Recorder],
    batch: Batch,
    budget: Budget,
    sink: Sink,
    progress: Count,
    pace: Pace | None = None,
    turn_seconds: float = math.inf,
) -> list[Batch]:
    """Solve a batch, in parts where the memory or the `pace` asks for that.

    No further part begins after `turn_seconds`. Returns the cases that are then left.
    """
    waiting = [batch]
    is_exhausted = False
    turn_end = perf_counter() + turn_seconds
    while waiting:
        batch = waiting.pop()
        try:
            chunking = batch.engine.chunking(pace.next_size(len(batch)) if pace else len(batch), budget)
        except InputError:
            if is_exhausted:
                raise MemoryError(f"backend {equation.backend.name} has no room for even one case") from None
            raise
        if chunking.cases < len(batch):
            waiting.append(batch[chunking.cases :])
            batch = batch[: chunking.cases]
        march = _March(batch, chunking, progress)
        has_memory = True
        try:
            if pace is None:
                (values,) = _side_by_side(equation, recorders, [march], sink)
            else:
                values = _paced(equation, recorders, march, budget, sink, pace)
        except OverrunError:
            waiting.append(batch)
        except MemoryError:
            has_memory = False
        else:
            waiting += _delivered(batch, values, sink)
        if not has_memory:  # outside the handler, whose traceback keeps the arrays alive
            is_exhausted = True
            equation.backend.release()
            budget = replace(budget, bytes=min(budget.bytes, chunking.bytes) // 2)
            waiting.append(batch)
        elif perf_counter() > turn_end:
            break
    return waiting


def _paced(
    equation: ModalEquation, recorders: list[Recorder], march: _March, budget: Budget, sink: Sink, pace: Pace
) -> dict[str, Array]:
    """March a batch against the clock. Raises OverrunError if it should give way to smaller ones."""
    batch = march.batch
    spare = replace(budget, bytes=budget.bytes - march.chunking.bytes)
    has_room_for_a_trial = batch.engine.has_room(spare)
    speedometer = Speedometer()
    done = 0

    def single_case(row: int, on_steps: Report) -> None:
        trial = _March(batch[row : row + 1], batch.engine.chunking(1, spare), unheard, on_steps)
        _side_by_side(equation, recorders, [_reporting_often(equation, trial)], _Nowhere())

    def on_progress(count: int) -> None:
        nonlocal done
        done += count
        march.progress(count)

    def on_steps(steps: int, rows: Array) -> None:
        speedometer.report(steps, rows)
        if done < len(batch) * batch.cases.steps / 2:  # Beyond its middle, a batch is best left to finish.
            pace.check(len(batch), speedometer, partial(single_case, int(rows[-1])) if has_room_for_a_trial else None)

    watched = replace(march, progress=on_progress, on_steps=on_steps)
    start = perf_counter()
    (values,) = _side_by_side(equation, recorders, [_reporting_often(equation, watched)], sink)
    pace.learn(len(batch), perf_counter() - start)
    return values


def _reporting_often(equation: ModalEquation, march: _March) -> _March:
    """Return the march in short chunks if its source may cost anything, since fixed steps report only by chunk."""
    cases = march.batch.cases
    if equation.source.separable or equation.backend.on_device or TOLERANCE in cases.columns:
        return march
    steps = min(march.chunking.steps, BLOCK * max(2, cases.steps // (_REPORTS * BLOCK)))
    return replace(march, chunking=replace(march.chunking, steps=steps, rows=min(march.chunking.rows, steps)))


def run_convoy(
    equation: ModalEquation,
    recorders: list[Recorder],
    members: Sequence[tuple[Batch, Count]],
    budget: Budget,
    sink: Sink,
) -> None:
    """Batches that fit the budget together, in shared launches. Whatever does not succeed so is run alone."""
    sized = [_March(batch, batch.engine.chunking(len(batch), budget), progress) for batch, progress in members]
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
    done = values["status"] != PENDING
    if done.all():
        sink.finished(batch.cases, values)
        return []
    if done.any():
        sink.finished(batch.cases[done], {name: rows[done] for name, rows in values.items()})
    return [replace(batch[~done], engine=batch.engine.for_retry())]


def _side_by_side(
    equation: ModalEquation, recorders: list[Recorder], marches: Sequence[_March], sink: Sink
) -> list[dict[str, Array]]:
    """Each batch goes on until it needs the kernel; then all that do are launched together."""
    found: dict[int, dict[str, Array]] = {}
    with ExitStack() as stack, np.errstate(all="ignore"), equation.stopwatch("setup"):
        running = {}
        for place, march in enumerate(marches):
            stack.enter_context(equation.holding(march.batch.cases))
            running[place] = stack.enter_context(closing(_record(equation, recorders, march, sink)))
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
    return [found[place] for place in range(len(marches))]


def _record(
    equation: ModalEquation, recorders: list[Recorder], march: _March, sink: Sink
) -> Generator[MarchTask, None, dict[str, Array]]:
    cases = march.batch.cases
    backend = equation.backend

    every_row = np.arange(len(cases))

    def report(*, progress: int, work: int, rows: Array = every_row) -> None:
        march.progress(progress)
        march.on_steps(work, rows)

    def report_steps(steps: int, rows: Array) -> None:
        report(progress=0, work=steps, rows=rows)

    recordings = [recorder.start(equation, march.batch, march.chunking) for recorder in recorders]
    marching_counts = not any(recorder.needs.later_work for recorder in recorders)
    for item in march.batch.engine.chunks(equation, cases, march.chunking, report_steps):
        if isinstance(item, MarchTask):
            yield item
            continue
        chunk = item
        with equation.stopwatch("norms"):
            for piece in (piece for recording in recordings for piece in recording.observe(chunk) or ()):
                sink.piece(cases, piece)
        steps = chunk.times.shape[-1] * len(cases)
        report(progress=steps if marching_counts else 0, work=steps)

    reliable = backend.download(chunk.reliable)
    outcome = chunk.outcome.by_name() if chunk.outcome else {"status": np.where(cases.columns[STABLE], OK, UNSTABLE)}
    found = outcome | {
        "status": np.where(reliable, outcome["status"], PENDING),
        "solved_by": np.full(len(cases), SOLVERS.index(backend.name)),
        "marched_modes": np.full(len(cases), chunk.u.shape[-1]),
    }
    stored = {*found, *(name for recorder in recorders for name in recorder.variables)}
    with equation.stopwatch("norms"):
        for recording in recordings:
            found |= recording.finish(found, lambda: report(progress=cases.steps, work=cases.steps))
    return {name: rows for name, rows in found.items() if name in stored}
