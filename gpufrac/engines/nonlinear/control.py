"""The choice of steps for a nonlinear batch. The unknowns of a case are judged one by one, and step together.

A step that is long for a small disturbance damps it, in any two solves alike, though it might have grown. So:

- no step may be long for a growing eigenvalue of the Jacobian;
- where those have only a bound, which may be far too high, steps beyond it lengthen so slowly that growth shows;
- a step that is long for any eigenvalue that does not just decay must resolve its own change, however small that is.
"""

from dataclasses import replace

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.nonlinear.course import NonlinearCourse
from gpufrac.engines.nonlinear.growth import GROWING, MOVING, eigenvalues_against, largest, turning
from gpufrac.engines.nonlinear.iteration import Solved
from gpufrac.engines.nonlinear.jacobians import NOISE
from gpufrac.engines.nonlinear.system import Coupled
from gpufrac.engines.nonlinear.troughs import UNDERFLOW, Troughs
from gpufrac.engines.stepping.control import Controller, Proposal, Setting, Verdict
from gpufrac.engines.stepping.course import SAME

PATIENCE, PROGRESS = 1000, 1e-3  # in that many attempts a case must gain this share of its time, or pass a break
ITERATION_SHARE = 0.01  # of the aim, for the error that the iteration leaves in a step
RISE = 4  # of the bound, from which on a new disturbance may grow
STRIDE = 0.25  # of an unknown's size, in a step, if a formula may hide something in a narrow range of it
MOTION_FLOOR = 2e-13  # of an unknown's size; a smaller motion need not be resolved


def input_share(setting: Setting) -> float:
    """Times the noise of rounding: no unknown can be more accurate than those that drive it."""
    return max(1.0, 0.1 * setting.aim / NOISE)


def motion_share(setting: Setting) -> float:
    """Of a step's change, for its last coefficient."""
    return float(min(1e-3, setting.threshold ** (1 / 3)))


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
        formulas = course.system.rates.formulas
        self.troughs = Troughs(self.sizes, setting.threshold)
        self.is_always_rough = formulas.may_switch
        self._is_opaque = formulas.has_callable and not course.has_eigenvalues  # it may couple points in any way

    def propose(self, cases: Array) -> Proposal:
        """An error fades only until the equation's own motion takes it up."""
        proposal = super().propose(cases)
        return replace(proposal, waits=np.minimum(proposal.waits, np.maximum(self.scales[cases], proposal.lengths)))

    def _allowed(self, proposal: Proposal, size: Array, present: Array, change: Array) -> Array:
        setting, course, rows = self.setting, self.course, proposal.cases
        gauges = np.where(course.keeps_digits[rows], present, np.maximum(size, present))
        size = np.maximum(self.troughs.gauges[rows], gauges)
        self._motions = gauges, (change if course.has_eigenvalues else present) / np.maximum(size, UNDERFLOW)
        allowed = setting.threshold * size
        if self.is_always_rough:  # across a kink, the error is as large as the last coefficient
            # Above order 1 an error is carried to T, and so is the solution while it is young.
            powers, ages = np.maximum(course.system.cases.order[rows] - 1, 0), 10 * proposal.ends / course.final_time
            carried = np.minimum(change * (course.final_time / proposal.lengths) ** powers, size / ages**powers)
            allowed = setting.aim * np.maximum(size, carried)
        allowed = np.maximum(allowed, input_share(setting) * self._noise)
        of_motion = motion_share(setting) * change + MOTION_FLOOR * course.system.equation.operator.condition * size
        is_long = (proposal.lengths > setting.turn / 2 * self._noted[0]) | self._is_opaque
        return np.where(is_long & ~self.is_fresh[rows], np.minimum(allowed, of_motion + self._noise), allowed)

    def _limits(self, system: Coupled, proposal: Proposal, solved: Solved) -> Array:
        """The longest step that growth allows. It also notes what `conclude` keeps of an accepted step."""
        rows, course, turn = proposal.cases, self.course, self.setting.turn
        unit, highest, lowest = proposal.lengths / turn, course.highest[rows], course.lowest[rows]
        stiffness, every = system.by_case(system.signs * system.stiffness(unit)), slice(None, None, system.count)
        eigenvalues = eigenvalues_against(solved.jacobians.blocks[:, -1], stiffness)
        moving = largest(eigenvalues, np.maximum(highest[every], 1), MOVING)
        if course.has_eigenvalues:
            growing = largest(eigenvalues, lowest[every], GROWING)
        else:  # a pattern may be stable where its samples are not, but seldom where they oscillate
            growing = turning(eigenvalues_against(solved.jacobians.samples, stiffness), lowest[every])
        scales, limits = (own.repeat(system.count) ** (-1 / highest) for own in (moving, growing))
        scales, limits = unit * scales, proposal.lengths * limits
        own = (
            np.diagonal(solved.jacobians.blocks[:, -1], axis1=1, axis2=2).reshape(len(rows), -1) * system.signs[:, None]
        )
        growth = turn * np.maximum(own.max(axis=1) / np.abs(stiffness).ravel(), 0) ** (1 / highest)
        growth = np.minimum(growth, turn * proposal.lengths / limits) if course.has_eigenvalues else growth
        bounds, since = self.bounds[rows], self.since[rows]
        if self._is_bounded.any():
            latest = scales**-highest
            has_risen = latest > RISE * bounds
            bounds, since = np.where(has_risen, latest, bounds), np.where(has_risen, proposal.starts, since)
            slowly = np.maximum(turn * scales, (self.setting.growth - 1) / 12 * (proposal.starts - since))
            limits = np.where(self._is_bounded[rows], np.minimum(slowly, limits), limits)
        self._noted = scales, bounds, since, limits, growth
        return np.asarray(limits)

    def _unseen(self, system: Coupled, proposal: Proposal, solved: Solved, start: BackendArray) -> BackendArray:
        """What a switch of f before the first stage may have done to u."""
        if not self.is_always_rough:
            return None
        xp, upload, rule = system.equation.xp, system.equation.backend.upload, self.setting.rule
        at_start = system.source_at(proposal.starts[:: system.count, None] * (1 + SAME), start)
        own = np.diagonal(solved.jacobians.couplings, axis1=1, axis2=2).ravel() + system.stiffness(proposal.lengths)
        jumps = at_start - upload(rule.extrapolating[None]) @ solved.source
        effects = float(rule.nodes[0]) * jumps / (upload(own[:, None, None]) + system.damping)
        return xp.where(xp.isfinite(effects), effects, 0.0)

    def judged(
        self, system: Coupled, proposal: Proposal, solved: Solved, changes: BackendArray, start: BackendArray
    ) -> Verdict:
        rows, h, stages = proposal.cases, proposal.lengths, self.setting.rule.stages
        self._noise = solved.jacobians.noise(
            *map(system.by_case, (self.troughs.gauges[rows], system.stiffness(h)))
        ).ravel()
        excess = h / self._limits(system, proposal, solved)
        verdict = self.judge(system, proposal, changes, start, self._unseen(system, proposal, solved, start))
        errors = verdict.errors
        if system.rates.formulas.may_hide:
            counts = (proposal.ends > self.course.settled) & ~self.is_fresh[rows] & ~proposal.is_least
            counts &= verdict.strides * self.troughs.gauges[rows] > 1e3 * self._noise
            errors = np.where(counts, np.maximum(errors, (verdict.strides / STRIDE) ** stages), errors)
        errors = system.shared(np.maximum, errors)
        has_failed = ~solved.converged.repeat(system.count) | ~np.isfinite(errors)
        errors = np.where(excess > 1.25, np.maximum(errors, np.minimum(excess, 1e3) ** stages), errors)
        errors = np.where(has_failed, 3.0**stages, errors)
        # Only beside a break may the least step be too long; elsewhere that is a blow-up.
        near = 1e3 * h
        is_rough = proposal.starts - self.last_break[rows] < near
        is_rough |= self.course.breaks.after(rows, proposal.starts) - proposal.starts < near
        errors[proposal.is_least & (errors > 1) & (has_failed | (excess > 1.25) | ~is_rough)] = np.inf
        return replace(verdict, errors=errors, accepted=(errors <= 1) | (proposal.is_least & np.isfinite(errors)))

    @property
    def is_stuck(self) -> Array:
        return np.asarray(self.stopped & (self.attempts >= PATIENCE) & (self.attempts % PATIENCE == 0))

    def conclude(self, proposal: Proposal, verdict: Verdict, counts: Array) -> None:
        super().conclude(proposal, verdict, counts)
        accepted = counts & verdict.accepted
        scales, bounds, since, limits, growth, gauges, motions = (
            own[accepted] for own in (*self._noted, *self._motions)
        )
        rows = proposal.cases[accepted]
        self.troughs.gauges[rows] = gauges
        self.doubts[rows] = np.maximum(self.doubts[rows], self.sizes[rows] * self.troughs.passed(rows, motions, growth))
        self.scales[rows], self.bounds[rows], self.since[rows] = scales, bounds, since
        self.wish[rows] = np.minimum(self.wish[rows], limits)
        self.last_break[rows] = np.where(self.is_fresh[rows], self.times[rows], self.last_break[rows])
        if len(due := proposal.cases[counts & (self.attempts[proposal.cases] % PATIENCE == 0)]):
            times, before = self.times[due], self.checked[due]
            is_stuck = (times - before < PROGRESS * times) & (self.last_break[due] <= before)
            self.stopped[due] |= is_stuck & ~self.finished[due]
            self.checked[due] = times
