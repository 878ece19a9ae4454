"""One solve to a tolerance, without its check or its norms, that tells its mesh or follows a given one.

Cases on one mesh differ smoothly in their parameters, so their differences hold no noise from the control. A case
leaves its mesh only where a step is far too long for it, as when a switch of its source has moved.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.interface import Batch, Chunk, Chunking, Outcome, Stages
from gpufrac.engines.nonlinear.adaptive import NonlinearSolves
from gpufrac.engines.nonlinear.system import Coupled
from gpufrac.engines.stepping.adaptive import LEVELS, Solves, settings, stages_for
from gpufrac.engines.stepping.course import Course, Schedule
from gpufrac.engines.stepping.engine import Adaptive, spans
from gpufrac.engines.stepping.system import System
from gpufrac.problem.axes import TOLERANCE
from gpufrac.problem.cases import OK, STOPPED, Cases, rows_alike
from gpufrac.problem.modal import ModalEquation

MESH = "given mesh"  # a column of objects: the `Mesh` that a case follows, or None


@dataclass(frozen=True)
class Mesh:
    ends: Array  # of the steps
    breaks: Array  # the last is T

    def is_same(self, other: "Mesh | None") -> bool:
        return other is not None and np.array_equal(self.ends, other.ends)

    def through(self, breaks: Array) -> Array:
        """The ends, stretched so that they meet breaks that have moved a little."""
        if len(breaks) != len(self.breaks):
            return self.ends
        return np.sort(self.ends + np.interp(self.ends, np.r_[0, self.breaks], np.r_[0, breaks - self.breaks]))


@dataclass(frozen=True)
class _Traces(Outcome):
    mesh: Array


def _breaks(course: Course, row: int) -> Array:
    return course.breaks.times[slice(*course.breaks.span(np.array([row]))[:, 0])]


def _meshes(course: Course, taken: Sequence[tuple[Array, Array]], rows: Array) -> Array:
    found = np.full(len(course.system), None)
    if taken:
        owners, lengths = map(np.concatenate, zip(*taken, strict=True))
        for own in rows_alike(owners):
            found[owners[own[0]]] = Mesh(np.cumsum(lengths[own]), _breaks(course, owners[own[0]]))
    return np.asarray(found[rows])


@dataclass(frozen=True)
class Traced(Adaptive):
    levels = range(LEVELS)  # of ever tighter control

    @classmethod
    def instead_of(cls, batch: Batch, level: int) -> Batch:
        """Of a batch that is solved to a tolerance."""
        engine = batch.engine
        for _ in range(level):
            engine = engine.plainer()
        assert isinstance(engine, Adaptive)
        return replace(batch, engine=cls(*(getattr(engine, one.name) for one in fields(engine))))

    def chunks(self, equation: ModalEquation, cases: Cases, chunking: Chunking) -> Iterator[Chunk | Stages]:
        system: System = (Coupled if equation.reaction else System).of(equation, cases, self.nodes)
        solves, count = NonlinearSolves if equation.reaction else Solves, len(system) // len(cases)
        course = solves.plotted(system, self.times[None, 1:], self.level)
        if any(given := cases.columns[MESH]):
            ends = [one.through(_breaks(course, row * count)) if one else np.empty(0) for row, one in enumerate(given)]
            course.meshes = Schedule(ends, np.arange(len(cases)).repeat(count))
        tolerance = float(cases.columns[TOLERANCE][0])
        setting, _ = settings(tolerance, self.level, stages_for(equation, cases, tolerance))
        march = solves.march(course, setting, (), False)
        control, rows, reliable = march.control, np.arange(0, len(system), count), equation.xp.ones(len(cases), bool)
        control.taken = taken = list[tuple[Array, Array]]()
        for steps in spans(cases.steps, chunking):
            u = yield from march.advance(first := int(steps[0]) - 1, int(steps[-1]))
            status, meshes = np.where(control.stopped, STOPPED, OK)[rows], _meshes(course, taken, rows)
            outcome = _Traces(status, control.steps[rows], np.full(len(cases), np.nan), control.times[rows], meshes)
            u, times = system.whole(u) if equation.reaction else u, self.times[steps]
            yield Chunk(first, times, 0.0, steps, u, None, None, None, None, reliable, system.reduced, None, outcome)
