"""The history of each case: u at some of its steps, and the norms in space there."""

from collections.abc import Iterator

import numpy as np

from gpufrac.arrays import Array, broadcast
from gpufrac.engines.interface import Batch, Chunk, Chunking, Needs
from gpufrac.problem.cases import Cases
from gpufrac.problem.equation import Equation
from gpufrac.problem.history import snapshot_steps
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.sweep import Sweep
from gpufrac.recorders.interface import Found, Piece, Recorder, Recording, Variable
from gpufrac.recorders.series import keeper

FIELD = "u"
_NORMS = {f"{name}_norm": Variable(("q", "time"), f"L^q norm of {name}") for name in ("u", "Au", "dtu")}


class Fields(Recorder):
    """This recorder hands over u in physical space, piece by piece. It needs no norms."""

    needs = Needs(snapshots=True, every_mode=True)

    @staticmethod
    def is_wanted(sweep: Sweep) -> bool:
        return sweep.keeps_fields

    def __init__(self, equation: Equation, sweep: Sweep) -> None:
        self._history = sweep.history
        dims = ("time", *equation.operator.axes())
        self.variables = {FIELD: Variable(dims, "solution", float if equation.is_real else complex)}

    def start(self, equation: ModalEquation, batch: Batch, chunking: Chunking) -> Recording:
        cases = batch.cases
        steps = snapshot_steps(self._history, cases.steps, cases.grading[0])

        def observe(chunk: Chunk) -> Iterator[Piece]:
            if chunk.first == steps[0] == 0:
                yield FIELD, 0, _initial_fields(equation, cases).repeat(np.count_nonzero(steps == 0), axis=1)
            start, stop = steps.searchsorted((chunk.span.start, chunk.span.stop)).tolist()
            if stop > start:
                with equation.stopwatch("transforms"):
                    modes = chunk.modes_at(steps[start:stop], equation)
                    values = equation.backend.download(equation.to_space(modes))
                yield FIELD, start, values

        return Recording(lambda found, on_case: {}, observe)


def _initial_fields(equation: ModalEquation, cases: Cases) -> Array:
    """Return u at t = 0, with the shape (cases, 1, points). It is the data as given, unless modes are left out."""
    if equation.operator.is_truncated:
        modes = equation.modal_fields(cases)[:, :1]
        fields = equation.backend.download(equation.to_space(modes))
    else:
        variants = cases.distinct(equation.field_names)[0]
        fields = equation.initial_fields(variants.columns)[:, None]
        fields = broadcast(fields, (len(variants), *fields.shape[1:]))
    return np.asarray(fields[equation.field_rows(cases)])


class HistoryNorms(Recorder):
    """This recorder keeps the norms in space at the steps of the history, from the `series` that `Norms` leaves."""

    variables = _NORMS

    @staticmethod
    def is_wanted(sweep: Sweep) -> bool:
        return sweep.history != "none"

    def __init__(self, equation: Equation, sweep: Sweep) -> None:
        self._history = sweep.history
        self.needs = Needs(snapshot_bytes=72 * len(sweep.axes["q"]))

    def start(self, equation: ModalEquation, batch: Batch, chunking: Chunking) -> Recording:
        cases = batch.cases
        steps = snapshot_steps(self._history, cases.steps, cases.grading[0])

        def finish(found: Found, _: object) -> Found:
            backend = keeper(equation.backend, cases)
            norms = backend.xp.take(found["series"], backend.upload(steps), axis=3)
            return dict(zip(_NORMS, backend.download(norms), strict=True))

        return Recording(finish)
