"""A nonlinear batch on steps that are chosen for a tolerance. Its arrays have a row for each unknown of each case."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.interface import Stages
from gpufrac.engines.nonlinear.compiled import CompiledMarch, can_compile
from gpufrac.engines.nonlinear.control import ITERATION_SHARE, NonlinearController
from gpufrac.engines.nonlinear.course import NonlinearCourse
from gpufrac.engines.nonlinear.implicit import Implicit
from gpufrac.engines.nonlinear.iteration import BRIEF, ROUNDING, Goal, first_corrector, solve
from gpufrac.engines.nonlinear.system import Coupled
from gpufrac.engines.stepping.adaptive import March, Marching, Solves
from gpufrac.engines.stepping.control import Proposal, Setting, Verdict
from gpufrac.engines.stepping.course import Course
from gpufrac.engines.stepping.step import Step
from gpufrac.engines.stepping.system import System
from gpufrac.operators.stacked import joined_norms


class NonlinearMarch(March):
    control: NonlinearController

    def __init__(self, control: NonlinearController, exponents: Sequence[float], is_check: bool) -> None:
        super().__init__(control, exponents, is_check)
        self._largest = np.zeros(len(self._cases))

    def _judged(self, proposal: Proposal, inflow: BackendArray, is_live: Array) -> tuple[Step, BackendArray, Verdict]:
        stepper, system, rows, h = self._stepper, self._stepper.system, proposal.cases, proposal.lengths
        assert isinstance(system, Coupled)
        xp, every = system.equation.xp, slice(None, None, system.count)
        opening = stepper.opening(h, inflow)
        implicit = Implicit.of(system, stepper, opening, proposal.times(self._rule.nodes)[every])
        guess = xp.zeros((len(rows), self._rule.stages, stepper.u.shape[2]), system.equation.dtype)
        # Above order 1, an error of the departures is one of the slope, and lasts.
        errors = ITERATION_SHARE * self.control.setting.aim * np.where(system.cases.order > 1, h / proposal.ends, 1)
        goal = Goal(np.maximum(errors, ROUNDING / 4), self._largest[rows])
        solved = solve(implicit, first_corrector(implicit, guess), guess, goal, is_live[every], BRIEF)
        step = opening.solved(solved.departures)
        verdict = self.control.judged(system, proposal, solved, step.changes, stepper.u)
        self._largest[rows] = np.where(verdict.accepted, np.maximum(goal.largest, solved.sizes), goal.largest)
        return step, solved.source, verdict

    def _handed_on(self) -> Iterator[Stages]:
        count = self.control.course.system.count

        def joined(norms: Array) -> Array:
            """From (n·unknowns, 4, q, ...)."""
            each = np.moveaxis(norms.reshape(-1, count, *norms.shape[1:]), (3, 1), (-2, -1))
            return norms if count == 1 else np.moveaxis(np.asarray(joined_norms(np, each, self._exponents)), -1, 2)

        for own in super()._handed_on():
            norms = map(joined, (own.norms, own.onsets, own.overshoots))
            yield Stages(own.is_check, own.rule, own.cases[::count] // count, own.lengths[::count], *norms)


class NonlinearSolves(Solves):
    _course: NonlinearCourse

    @staticmethod
    def plotted(system: System, outputs: Array, level: int) -> Course:
        assert isinstance(system, Coupled)
        return NonlinearCourse(system, outputs, level)

    @staticmethod
    def march(course: Course, setting: Setting, exponents: Sequence[float], is_check: bool) -> Marching:
        assert isinstance(course, NonlinearCourse)
        # Only the general march shields its memory from the rounding of a pulse, which the last levels may need.
        is_compiled = can_compile(course.system) and (
            course.level < 2 or not course.system.equation.source.data.uses_time
        )
        return (CompiledMarch if is_compiled else NonlinearMarch)(
            NonlinearController(course, setting), exponents, is_check
        )

    def may_go_further(self, tolerance: float) -> Array:
        """Whether a tighter control, with room for shorter steps, could change where a case has stopped."""
        kept, check = (np.where(own.stopped, own.times, self._course.final_time) for own in self._controls)
        is_cramped = [own.stopped & (own.least > own.setting.floor * own.times) for own in self._controls]
        is_stuck = [own.is_stuck for own in self._controls if isinstance(own, NonlinearController)]
        disagree = np.abs(kept - check) > (10 * tolerance + 1e-9) * kept
        return np.asarray((np.any(is_cramped, axis=0) | disagree) & ~np.all(is_stuck, axis=0))
