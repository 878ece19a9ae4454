"""The choice of steps for a nonlinear batch. The unknowns of a case are judged one by one, and step together.

A step that is long for a growing disturbance damps it, in any two solves alike. Where the Jacobian's eigenvalues are
known, no step may be that long. Elsewhere they have only a bound, which may be far too high. Steps then lengthen so
slowly, once they pass it, that a disturbance has time to show.
"""

from dataclasses import replace

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.nonlinear.growth import eigenvalues_against, largest
from gpufrac.engines.nonlinear.iteration import Solved
from gpufrac.engines.nonlinear.linearised import is_small, pointwise
from gpufrac.engines.nonlinear.system import Coupled
from gpufrac.engines.stepping.control import Controller, Proposal, Setting, Verdict
from gpufrac.engines.stepping.course import FIRST_SHARE, Course
from gpufrac.problem.sweep import LEAST_STEP

_ROOM = (1e-2, 1e-10, 1e-18, 1e-26)  # the least step over the first, at each level
PATIENCE, PROGRESS = 1000, 1e-5  # in that many attempts a case must gain this share of its time, or pass a break
ITERATION_SHARE = 0.01  # of the aim, for the error that the iteration leaves in a step
RISE = 4  # of the bound, from which on a new disturbance may grow


class NonlinearCourse(Course):
    system: Coupled

    def __init__(self, system: Coupled, outputs: Array, level: int) -> None:
        super().__init__(system, outputs.repeat(system.count, axis=0) if len(outputs) > 1 else outputs)
        self.level, self.growth = level, np.zeros(len(system))
        self.highest = system.shared(np.maximum, system.cases.order)
        self.lowest = system.shared(np.minimum, np.where(system.weights != 0, system.orders, 2).min(axis=1))
        self.has_eigenvalues = is_small(system.equation, system.rates.formulas.has_callable)
        self.first_scale = self._first_scale()

    def _first_scale(self) -> Array:
        """The time in which f may change u by much, by its derivative at the start."""
        system, times = self.system, np.full(len(self.system), self._first_output)
        rates = system.rates.at(times[:1, None] / 64)
        couplings = pointwise(system, rates, system.evaluated(rates, system.start()[:, :1]))[1].couplings
        for _ in range(1 if np.all(self.highest == self.lowest) else 4):
            sizes = np.abs(eigenvalues_against(couplings, system.by_case(system.stiffness(times)))).max(axis=1)
            times = np.maximum(times * np.maximum(sizes.repeat(system.count), 1) ** (-1 / self.highest), LEAST_STEP)
        return times

    def _response_sizes(self, variants: list[dict[str, float]]) -> tuple[Array, Array]:
        return np.zeros(len(self.system)), self.initial_size

    def _has_unknown_growth(self) -> Array:
        return np.ones(len(self.system), bool)

    def _growing_speeds(self) -> Array:
        """f may hold back what A alone would let grow."""
        return np.zeros(len(self.system))

    def first_steps(self, aim: float) -> Array:
        steps = np.minimum(super().first_steps(aim), FIRST_SHARE / 10 * aim * self.first_scale)
        return np.asarray(np.maximum(self.system.shared(np.minimum, steps), LEAST_STEP))

    def least_steps(self, first_steps: Array) -> Array:
        steps = np.minimum(super().least_steps(first_steps), _ROOM[self.level] * first_steps)
        return np.asarray(np.maximum(steps, LEAST_STEP))

    def longest_steps(self, turn: float) -> Array:
        return self.system.shared(np.minimum, super().longest_steps(turn))


class NonlinearController(Controller):
    course: NonlinearCourse
    safety = 0.7  # errors change more abruptly from step to step

    def __init__(self, course: NonlinearCourse, setting: Setting) -> None:
        super().__init__(course, setting)
        rows = len(course.system)
        self.scales = course.first_scale.copy()  # of time, in which a disturbance may grow or turn
        self.bounds, self.since = np.zeros((2, rows))  # of the Jacobian, and the time at which it last rose
        self.checked, self.last_break = np.zeros((2, rows))
        self._is_bounded = (course.highest != course.lowest) | (not course.has_eigenvalues)

    def propose(self, cases: Array) -> Proposal:
        """An error fades only until the equation's own motion takes it up."""
        proposal = super().propose(cases)
        return replace(proposal, waits=np.minimum(proposal.waits, np.maximum(self.scales[cases], proposal.lengths)))

    def _least_size(self, cases: Array, present: Array) -> Array:
        return np.asarray(np.maximum(present, self._noise / self.setting.threshold))

    def _limits(self, system: Coupled, proposal: Proposal, solved: Solved) -> Array:
        """The longest step that growth allows. It also notes what `conclude` keeps of an accepted step."""
        rows, course, turn = proposal.cases, self.course, self.setting.turn
        unit, highest, lowest = proposal.lengths / turn, course.highest[rows], course.lowest[rows]
        stiffness = system.stiffness(unit)
        eigenvalues = eigenvalues_against(solved.jacobians.blocks[:, -1], system.by_case(system.signs * stiffness))
        growing, moving = (own.repeat(system.count) for own in largest(eigenvalues, lowest[:: system.count]))
        scales, limits = unit * moving ** (-1 / highest), proposal.lengths * growing ** (-1 / highest)
        bounds, since = self.bounds[rows], self.since[rows]
        if self._is_bounded.any():
            latest = scales**-highest
            has_risen = latest > RISE * bounds
            bounds, since = np.where(has_risen, latest, bounds), np.where(has_risen, proposal.starts, since)
            slowly = np.maximum(turn * scales, (self.setting.growth - 1) / 12 * (proposal.starts - since))
            slowly = np.minimum(slowly, limits) if course.has_eigenvalues else slowly
            limits = np.where(self._is_bounded[rows], slowly, limits)
        self._noted = scales, bounds, since, limits
        return np.asarray(limits)

    def judged(
        self, system: Coupled, proposal: Proposal, solved: Solved, changes: BackendArray, start: BackendArray
    ) -> Verdict:
        rows, h, stages = proposal.cases, proposal.lengths, self.setting.rule.stages
        self._noise = solved.jacobians.noise(*map(system.by_case, (self.sizes[rows], system.stiffness(h)))).ravel()
        verdict = self.judge(system, proposal, changes, start)
        errors, excess = system.shared(np.maximum, verdict.errors), h / self._limits(system, proposal, solved)
        has_failed = ~solved.converged.repeat(system.count) | ~np.isfinite(errors)
        errors = np.where(excess > 1.25, np.maximum(errors, np.minimum(excess, 1e3) ** stages), errors)
        errors = np.where(has_failed, 3.0**stages, errors)
        # Only beside a break may the least step be too long; elsewhere that is a blow-up.
        near = 1e3 * h
        is_rough = proposal.starts - self.last_break[rows] < near
        is_rough |= self.course.breaks.after(rows, proposal.starts) - proposal.starts < near
        errors[proposal.is_least & (errors > 1) & (has_failed | (excess > 1.25) | ~is_rough)] = np.inf
        return replace(verdict, errors=errors, accepted=(errors <= 1) | (proposal.is_least & np.isfinite(errors)))

    def conclude(self, proposal: Proposal, verdict: Verdict, counts: Array) -> None:
        super().conclude(proposal, verdict, counts)
        accepted = counts & verdict.accepted
        rows, (scales, bounds, since, limits) = proposal.cases[accepted], (own[accepted] for own in self._noted)
        self.scales[rows], self.bounds[rows], self.since[rows] = scales, bounds, since
        self.wish[rows] = np.minimum(self.wish[rows], limits)
        self.last_break[rows] = np.where(self.is_fresh[rows], self.times[rows], self.last_break[rows])
        if len(rows := proposal.cases[counts & (self.attempts[proposal.cases] % PATIENCE == 0)]):
            times, before = self.times[rows], self.checked[rows]
            is_stuck = (times - before < PROGRESS * times) & (self.last_break[rows] <= before)
            self.stopped[rows] |= is_stuck & ~self.finished[rows]
            self.checked[rows] = times
