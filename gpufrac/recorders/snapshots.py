"""The history of each case: the norms at some of its steps, and u there."""

from collections.abc import Iterator

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.interface import Batch, Chunk, Chunking, Needs
from gpufrac.problem.equation import Equation
from gpufrac.problem.history import snapshot_steps
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.sweep import Sweep
from gpufrac.recorders.interface import Found, Piece, Recorder, Recording, Variable
from gpufrac.recorders.series import keeper

_NORMS = {f"{name}_norm": Variable(("q", "time"), f"L^q norm of {name}") for name in ("u", "Au", "dtu")}


class Snapshots(Recorder):
    variables = _NORMS

    @staticmethod
    def is_wanted(sweep: Sweep) -> bool:
        return sweep.history != "none"

    def __init__(self, equation: Equation, sweep: Sweep) -> None:
        self._history, self._fields = sweep.history, sweep.fields
        self.needs = Needs(snapshots=sweep.fields, every_mode=sweep.fields, snapshot_bytes=72 * len(sweep.axes["q"]))
        if sweep.fields:
            dims = ("time", *equation.operator.axes())
            self.variables = {"u": Variable(dims, "solution", float if equation.is_real else complex)} | _NORMS

    def start(self, equation: ModalEquation, batch: Batch, chunking: Chunking) -> Recording:
        backend, cases = equation.backend, batch.cases
        steps = snapshot_steps(self._history, cases.steps, cases.grading[0])

        def initial() -> Array:
            if equation.operator.is_truncated:
                return backend.download(equation.to_space(equation.modal_fields(cases)[:, :1]))
            variants = cases.distinct(equation.field_names)[0]
            fields = equation.initial.fields(variants.columns)[:, None]
            return np.broadcast_to(fields, (len(variants), *fields.shape[1:]))

        def observe(chunk: Chunk) -> Iterator[Piece]:
            if chunk.first == steps[0] == 0:
                yield "u", 0, initial()[equation.field_rows(cases)].repeat(np.sum(steps == 0), axis=1)
            start, stop = np.searchsorted(steps, (chunk.span.start, chunk.span.stop)).tolist()
            if stop > start:
                with equation.stopwatch("transforms"):
                    values = backend.download(equation.to_space(chunk.modes_at(steps[start:stop], equation)))
                yield "u", start, values

        def finish(found: Found, _: object) -> Found:
            home = keeper(backend, cases)
            norms = home.download(home.xp.take(found["series"], home.upload(steps), axis=3))
            return dict(zip(_NORMS, norms, strict=True))

        return Recording(finish, observe) if self._fields else Recording(finish)
