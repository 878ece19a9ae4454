"""The choice of steps, for each case on its own.

A step is judged by the last Legendre coefficients of its polynomial. In each mode they count by what remains of such an
error at the next output, so an initial layer or a stiff transient that no output sees costs few steps.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.stepping.course import SAME, Course
from gpufrac.engines.stepping.system import System
from gpufrac.problem.axes import MAX_ATTEMPTS
from gpufrac.problem.sweep import LEAST_STEP
from gpufrac.schemes.rules import Radau

_EPSILON = np.finfo(float).eps
SLACK = 30  # times the threshold, which a step of a given mesh may reach
_DRIFT = 64 * _EPSILON  # of a wave, over the way that it has travelled; about what was measured at α = 2
_QUANTA = 8  # sizes of a step in each octave, so that rounding seldom changes a mesh


@dataclass(frozen=True)
class Setting:
    rule: Radau
    aim: float  # for the error, over the size of the solution
    growth: float  # from one step to the next, at most
    floor: float  # no step is shorter than this share of its time

    @property
    def threshold(self) -> float:
        """For the last coefficient; the error is near the next one."""
        return float(self.aim ** (self.rule.stages / (self.rule.stages + 1)))

    @property
    def spacing(self) -> float:
        """Of the logarithms of the memory's rates."""
        return max(0.27, math.pi**2 / math.log(1e3 / self.aim))

    @property
    def turn(self) -> float:
        """The largest |ζ|h of a step, for a term exp(ζt) that grows."""
        return float((self.aim / self.wave_constants[1] / 100) ** (0.5 / self.rule.stages))

    @property
    def wave_constants(self) -> tuple[float, float]:
        """With z = |ζ|h, a step's last coefficient of exp(ζt) is the first times z^s, and its error the second z^2s."""
        s, factorial = self.rule.stages, math.factorial
        coefficient = factorial(s) / factorial(2 * s)
        return coefficient, coefficient * factorial(s - 1) / factorial(2 * s - 1)


@dataclass(frozen=True)
class Proposal:
    """For the cases that are still marched."""

    cases: Array
    starts: Array
    ends: Array
    at_break: Array  # it ends on one, or on T
    is_least: Array  # no shorter step is possible
    waits: Array  # from its start to the next output

    @cached_property
    def lengths(self) -> Array:
        return np.asarray(self.ends - self.starts)

    def times(self, nodes: Array) -> Array:
        """The source is taken from just before a break."""
        latest = self.ends * (1 - 4 * _EPSILON * self.at_break)
        return np.asarray(np.minimum(self.starts[:, None] + self.lengths[:, None] * nodes, latest[:, None]))


@dataclass(frozen=True)
class Verdict:
    errors: Array  # over the threshold; inf where the step is not finite
    accepted: Array
    sizes: Array  # of the solution so far, with this step
    tails: Array  # the errors, in the units of u
    strides: Array  # the step's change of u, over its size


class Controller:
    """Its arrays have a row for each case of the batch."""

    safety = 0.9  # of the step that would just meet the threshold
    is_always_rough = False  # any step may hold a break
    taken: list[tuple[Array, Array]] | None = None  # if wanted: the rows and the lengths of accepted steps

    def __init__(self, course: Course, setting: Setting) -> None:
        self.course, self.setting, count = course, setting, len(course.system)
        backend, stages = course.system.equation.backend, setting.rule.stages
        self.wish, self.restart = course.first_steps(setting.aim), np.full(count, np.inf)
        self.longest = course.longest_steps(setting.turn)
        self.least = course.least_steps(self.wish)
        self.times, self.sizes, self.doubts = np.zeros(count), course.initial_size.copy(), np.zeros(count)
        self.steps, self.attempts = np.zeros((2, count), int)
        self.is_fresh, self.was_rejected = np.ones(count, bool), np.zeros(count, bool)  # fresh: at 0 or a break
        self.finished, self.stopped = np.zeros(count, bool), self.longest < LEAST_STEP
        self.follows = np.full(count, course.meshes is not None)  # its given mesh, so far
        # The one before the last guards against a coefficient that passes through zero.
        self.tails = backend.upload(setting.rule.analysis[-2:] * [[setting.threshold ** (1 / stages) / 2], [1]])
        waves, matrices = course.waves, course.system.matrices
        self._holds_steps = matrices is not None and matrices.are_costly  # a step of the same length reuses its factors
        self._waves = backend.upload(np.stack([waves.speeds, waves.rates], axis=1)) if waves.speeds.any() else None
        # Every step rounds a wave's phase the same way, so two solves may agree and both be off.
        self.drifts, self._drift = np.zeros((2, count))  # the largest so far, and the present one
        self._fading = np.minimum(np.max(waves.rates, axis=1, where=waves.speeds > 0, initial=-np.inf), 0)

    def propose(self, cases: Array) -> Proposal:
        course, starts = self.course, self.times[cases]
        least = np.maximum(self.least[cases], self.setting.floor * starts)
        barriers, marks = course.breaks.after(cases, starts), course.marks.after(cases, starts, skipped=1)
        marks = np.where(starts > 0, marks, np.inf)
        lengths = np.maximum(np.minimum(np.minimum(self.wish[cases], self.longest[cases]), marks - starts), least)
        left, is_least = barriers - starts, lengths <= least
        at_break = (left <= lengths) | (left < 2 * least)
        ends = np.where(at_break, barriers, starts + np.minimum(lengths, left / 2))
        if course.meshes is not None:
            given = course.meshes.after(cases, starts * (1 + SAME))
            self.follows[cases] = follows = self.follows[cases] & (given <= barriers * (1 + SAME))
            at_break = np.where(follows, given >= barriers * (1 - SAME), at_break)
            ends = np.where(follows, np.where(at_break, barriers, given), ends)
            is_least = np.where(follows, ends - starts < 2 * least, is_least)
        waits = course.outputs.after(cases, starts * (1 + SAME * self.is_fresh[cases])) - starts
        return Proposal(cases, starts, ends, at_break, is_least | (left < 2 * least), waits)

    def _importance(self, system: System, proposal: Proposal) -> BackendArray:
        """(C, 1, M): what an error of this step amounts to at the next output. On the nodes, in the worst mode."""
        xp, upload, h = system.equation.xp, system.equation.backend.upload, proposal.lengths
        waits, is_fresh = np.maximum(proposal.waits, h), self.is_fresh[proposal.cases] | self.is_always_rough
        remaining = self.course.final_time - proposal.starts
        # Just after a break nothing is smooth, so the slope is no better than u, and carries the error on.
        carried = np.where(is_fresh, (remaining / waits) ** np.maximum(system.cases.order - 1, 0), 1)
        columns = (system.stiffness(h), system.stiffness(waits), h / waits, carried, np.where(is_fresh, np.inf, 1))
        every = np.array([*columns, h, proposal.waits, remaining])
        now, later, share, carried, most, *of_waves = upload(every[..., None, None])
        sizes = xp.abs(system.eigenvalues)
        fading = ((now + sizes) / (later + sizes)) * (later / (later + sizes)) * (share * carried)
        importance = xp.maximum(xp.minimum(fading, most), share)
        if self._waves is not None:
            waves = self._waves[upload(proposal.cases)]
            kick = xp.minimum((now + sizes) / sizes * of_waves[0] * waves[:, :1], most)
            importance = xp.maximum(importance, self._of_waves(xp, waves, kick, *of_waves))
        return importance if system.matrices is None else importance.max(axis=2, keepdims=True)

    def _of_waves(self, xp: Any, waves: BackendArray, kick: Any, h: Any, waits: Any, remaining: Any) -> BackendArray:
        """An error starts a wave of `kick` times its size. The errors of all steps that a wave lasts add up."""
        setting, (of_coefficient, of_error) = self.setting, self.setting.wave_constants
        speeds, rates = waves[:, :1], xp.minimum(waves[:, 1:], 0.0)
        powers = xp.minimum(xp.maximum(speeds * h, 1e-30), 100.0) ** setting.rule.stages
        steps = 1 + remaining / (1 - rates * remaining) / h
        lost = xp.minimum(steps * powers * (of_error / of_coefficient), 10 + 1 / (of_coefficient * powers))
        weights = xp.maximum(lost * (setting.threshold / max(setting.aim, 1e-13)), xp.where(speeds * h < 1, kick, 1.0))
        return xp.where(speeds * remaining > 1, weights * xp.exp(rates * waits), 0.0)

    def judge(
        self,
        system: System,
        proposal: Proposal,
        changes: BackendArray,
        start: BackendArray,
        unseen: BackendArray = None,
    ) -> Verdict:
        """Of a step with these changes of u from its start. `unseen` is an error that they do not show."""
        xp, cases, h = system.equation.xp, proposal.cases, proposal.lengths
        tails = self.tails @ changes if unseen is None else xp.concatenate([self.tails @ changes, unseen], axis=1)
        tails = tails * self._importance(system, proposal)
        measures = system.measures(xp.concatenate([tails, changes[:, -1:], start + changes[:, -1:]], axis=1))
        (*_, change, size), (*tails, _, _) = system.equation.backend.download(measures).T
        tail = reduce(np.maximum, tails)
        # A singular source makes u large where no output looks; growth, unlike that, lasts.
        is_growing = self.course.growth[cases] * proposal.ends > 1
        lasting = size * np.where(is_growing, 1, np.minimum(1, 100 * h / proposal.waits))
        size, present = np.maximum(self.sizes[cases], lasting), size
        allowed = self._allowed(proposal, size, present, change)
        noise = np.minimum(4 * _EPSILON * proposal.ends / h, 1e-9) * change  # from rounding the stages' times
        errors = np.where(np.isfinite(tail + size), tail / (allowed + noise + 1e-300), np.inf)
        errors[(proposal.starts == 0) & np.isfinite(errors)] = 0
        return Verdict(
            errors,
            (errors <= 1) | (proposal.is_least & np.isfinite(errors)),
            size,
            tail,
            change / np.maximum(size, present),
        )

    def _allowed(self, proposal: Proposal, size: Array, present: Array, change: Array) -> Array:
        """Of the error, from the size of u so far, its size at the end of the step, and its change."""
        return np.asarray(self.setting.threshold * np.maximum(size, 0.01 * self.course.forced_size[proposal.cases]))

    def lenient(self, proposal: Proposal, verdict: Verdict) -> Verdict:
        """With the steps of a given mesh."""
        if self.course.meshes is None:
            return verdict
        return replace(verdict, accepted=verdict.accepted | (self.follows[proposal.cases] & (verdict.errors <= SLACK)))

    def conclude(self, proposal: Proposal, verdict: Verdict, counts: Array) -> None:
        """For the rows that `counts`; the others will try the same step again."""
        setting, cases, h = self.setting, proposal.cases[counts], proposal.lengths[counts]
        errors, accepted, ends = verdict.errors[counts], verdict.accepted[counts], proposal.ends[counts]
        is_fresh, at_break, wish = self.is_fresh[cases], proposal.at_break[counts] & accepted, self.wish[cases]

        powers = np.where(is_fresh & ~accepted, 1.5, setting.rule.stages)  # of h in the error
        factors = 2 ** (np.floor(_QUANTA * np.log2(self.safety * np.maximum(errors, 1e-30) ** (-1 / powers))) / _QUANTA)
        if self._holds_steps:
            factors = np.where(accepted & (factors < 2), 1, factors)
        most = np.where(self.was_rejected[cases] & ~is_fresh, 1, setting.growth)
        lengths = h * np.minimum(np.maximum(factors, np.where(is_fresh, 1e-3, 0.2)), most)
        lengths = np.where(factors > most, np.maximum(lengths, np.minimum(wish, h * factors)), lengths)
        self.restart[cases] = np.where(is_fresh & accepted & (ends > h), lengths, self.restart[cases])
        self.wish[cases] = np.where(at_break, np.minimum(self.restart[cases], 1e300), lengths)

        is_last = at_break & (ends >= self.course.final_time * (1 - SAME))
        self.times[cases] = np.where(accepted & ~is_last, ends, self.times[cases])
        self.sizes[cases] = np.where(accepted, verdict.sizes[counts], self.sizes[cases])
        self.doubts[cases] += np.where(accepted & (errors > 1), verdict.tails[counts], 0)
        if self._waves is not None:
            added = (
                self._drift[cases] * np.exp(self._fading[cases] * h)
                + _DRIFT * (verdict.strides * verdict.sizes)[counts]
            )
            self._drift[cases] = np.where(accepted, added, self._drift[cases])
            self.drifts = np.fmax(self.drifts, self._drift * (self._fading > -np.inf))
        self.is_fresh[cases], self.was_rejected[cases] = np.where(accepted, at_break, is_fresh), ~accepted
        self.follows[cases] &= accepted
        if self.taken is not None:
            self.taken.append((cases[accepted], h[accepted]))
        self.steps[cases] += accepted
        self.attempts[cases] += 1
        self.finished[cases] = is_last
        self.stopped[cases] = ~is_last & ((self.attempts[cases] >= MAX_ATTEMPTS) | np.isinf(errors))
