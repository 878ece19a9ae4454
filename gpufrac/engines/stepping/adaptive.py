"""A batch on steps that are chosen for a tolerance, solved twice so that its error can be estimated."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.interface import Stages
from gpufrac.engines.stepping.control import Controller, Proposal, Setting, Verdict
from gpufrac.engines.stepping.course import SAME, Course
from gpufrac.engines.stepping.memory import Exponentials
from gpufrac.engines.stepping.step import Step, Stepper
from gpufrac.engines.stepping.system import System
from gpufrac.problem.axes import MAX_ATTEMPTS
from gpufrac.problem.cases import Cases
from gpufrac.problem.equation import Equation
from gpufrac.schemes.rules import radau

LEVELS = 4  # of ever tighter control
STEPS_AT_ONCE = 64  # whose norms are handed on together
_TINY = np.finfo(float).tiny
_SAFETY = 2  # on the difference of the solves
_SOLVE_SHARE = 0.01  # of the aim, for the error of a solve on the nodes
_TIGHT = 1e-10  # a tolerance
_IDLE_SHARE = 0.2  # of a batch, before the cases that have ended are dropped


def stages_for(equation: Equation, cases: Cases, tolerance: float) -> int:
    """Where a stage costs little, an eighth saves a quarter of the steps.

    It also rounds five times as much, which adds up in a mode that turns or grows, and alike in both solves.
    """
    if tolerance >= _TIGHT or equation.reaction is not None or not equation.operator.has_modes:
        return 7
    only_decays = cases.order.max() <= 1 and np.min(equation.geometry.range_angle) == np.pi
    return 8 if only_decays and not equation.terms.has_negative_weight else 7


def settings(tolerance: float, level: int, stages: int = 7) -> tuple[Setting, Setting]:
    """For the solve that is kept, and for its check. They share no node, step or rate."""
    aim, growth = tolerance / 30**level, 1 + 3 / 2**level
    return (
        Setting(radau(stages), max(aim / 16, 1e-15), growth, 2 * SAME),
        Setting(radau(stages - 1), max(aim / 3, 1e-14), 1.1 * growth, 32 * SAME),
    )


class Marching(Protocol):
    @property
    def control(self) -> Controller: ...

    def advance(self, first: int, last: int) -> Generator[Stages, None, BackendArray]: ...


class March:
    def __init__(self, control: Controller, exponents: Sequence[float], is_check: bool) -> None:
        """It measures the stages in those norms, if any."""
        self.control, course, setting = control, control.course, control.setting
        self._course, self._rule, self._exponents, self._is_check = course, setting.rule, exponents, is_check
        self._cases = np.arange(len(course.system))  # that are still marched
        least = control.least[~control.stopped].min(initial=course.final_time)
        exponentials = Exponentials(course.final_time, least, setting.spacing)
        system = course.jolted() if is_check else course.system
        self._stepper = Stepper(system, setting.rule, exponentials, system.equation.source.data.uses_time)
        self._found = np.zeros(len(self._cases), int)  # outputs
        self._measured: list[tuple[Array, Array, BackendArray]] = []

    def advance(self, first: int, last: int) -> Generator[Stages, None, BackendArray]:
        """Returns u at those outputs, (C, last − first, M); NaN where a case has stopped."""
        control, equation = self.control, self._course.system.equation
        # One more row takes what is of no output.
        outputs = equation.xp.zeros((len(self._found), last - first + 1, self._stepper.u.shape[2]), equation.dtype)
        outputs += np.nan
        while (~control.stopped & (self._found < last)).any():
            has_ended = (control.finished | control.stopped)[self._cases]
            if np.count_nonzero(has_ended) > _IDLE_SHARE * len(has_ended):
                self._stepper.keep(rows := np.flatnonzero(~has_ended))
                self._cases, has_ended = self._cases[rows], has_ended[rows]
            with equation.stopwatch("march"):
                self._attempt(outputs, first, last, ~has_ended)
            if len(self._measured) >= STEPS_AT_ONCE:
                yield from self._handed_on()
        yield from self._handed_on()
        return outputs[:, :-1]

    def _judged(self, proposal: Proposal, inflow: BackendArray, is_live: Array) -> tuple[Step, BackendArray, Verdict]:
        """The step, f at its stages, and the verdict on it."""
        stepper, accuracy = self._stepper, _SOLVE_SHARE * self.control.setting.aim
        source = stepper.system.source(proposal.times(self._rule.nodes))
        step = stepper.attempt(proposal.lengths, source if isinstance(inflow, float) else source + inflow, accuracy)
        return step, source, self.control.judge(stepper.system, proposal, step.changes, stepper.u)

    def _attempt(self, outputs: BackendArray, first: int, last: int, is_live: Array) -> None:
        stepper, system, control = self._stepper, self._stepper.system, self.control
        proposal, is_fresh = control.propose(self._cases), control.is_fresh[self._cases]
        inflow = 0.0 if system.equation.boundary is None else system.inflow(proposal.times(self._rule.nodes))
        step, source, verdict = self._judged(proposal, inflow, is_live)
        verdict = control.lenient(proposal, verdict)
        passed = self._course.outputs.count(self._cases, proposal.ends * (1 + 2 * SAME * proposal.at_break))
        is_good = verdict.accepted & is_live
        self._interpolate(outputs, first, np.where(is_good, np.minimum(passed, last), 0), proposal, step.changes)
        # A step that holds outputs of the next chunk is taken again then.
        accepted = is_good & (passed <= last)
        control.conclude(proposal, verdict, is_live & (accepted | ~is_good))
        if not accepted.any():
            return
        if self._exponents:
            norms = system.norms(stepper.u + step.changes, source, self._exponents, inflow=inflow)
            onsets = system.equation.xp.zeros((*norms.shape[:3], 2))
            if (is_fresh := is_fresh & accepted).any():
                onsets = self._onsets(source, inflow, step.changes)
                onsets = onsets * system.equation.backend.upload(is_fresh[:, None, None])
            self._measured.append(
                (self._cases, proposal.lengths * accepted, system.equation.xp.concatenate([norms, onsets], axis=3))
            )
        stepper.accept(step, accepted)

    def _onsets(self, source: BackendArray, inflow: BackendArray, changes: BackendArray) -> BackendArray:
        """(4, C, q, 2): the `onsets` and `overshoots` of `Stages`."""
        system, xp = self._stepper.system, self._stepper.system.equation.xp
        upload, is_wave = system.equation.backend.upload, system.cases.order > 1
        source = (back := upload(self._rule.extrapolating[None])) @ source
        inflow = None if isinstance(inflow, float) else back @ inflow
        onsets = system.norms(self._stepper.u, source, self._exponents, inflow=inflow)
        layers = system.norms(back @ changes, source, self._exponents)
        # Up to order 1, each mode moves one way within the layer. Only a velocity takes one further than f does.
        free = layers[1] * upload(is_wave[:, None, None]) * (system.sizes(system.fields[:, 1:2]) > 0)[:, None]
        forced = xp.minimum(
            xp.minimum(layers[1], 2 * onsets[3]), xp.where(upload(is_wave[:, None, None]), np.inf, onsets[1])
        )
        overshoots = xp.stack([0 * free, xp.maximum(free, forced), free, 0 * free])
        return xp.concatenate([onsets, overshoots], axis=3)

    def _interpolate(
        self, outputs: BackendArray, first: int, passed: Array, proposal: Proposal, changes: BackendArray
    ) -> None:
        """The outputs up to `passed`, from the polynomial of the step."""
        upload, found = self._course.system.equation.backend.upload, self._found[self._cases]
        if not len(rows := np.flatnonzero(passed > found)):
            return
        cases, last = self._cases[rows, None], passed[rows, None]
        places = found[rows, None] + np.arange((passed - found).max())
        times = self._course.outputs.at(cases, np.minimum(places, last - 1))
        shares = np.minimum((times - proposal.starts[rows, None]) / proposal.lengths[rows, None], 1)
        weights = self._rule.interpolating(shares)
        index, slots = upload(rows), np.where(places < last, places - first, outputs.shape[1] - 1)
        outputs[upload(cases), upload(slots)] = self._stepper.u[index] + upload(weights) @ changes[index]
        self._found[cases] = last

    def _handed_on(self) -> Iterator[Stages]:
        if not self._measured:
            return
        equation, (cases, lengths, norms) = self._course.system.equation, zip(*self._measured, strict=True)
        self._measured, counts = [], np.concatenate(lengths) > 0
        values = equation.backend.download(equation.xp.concatenate(norms, axis=1)).swapaxes(0, 1)[counts]
        rows, steps = (np.concatenate(own)[counts] for own in (cases, lengths))
        yield Stages(self._is_check, self._rule, rows, steps, values[..., :-2], values[..., -2], values[..., -1])


@dataclass(frozen=True)
class Outputs:
    """(C, times, M)"""

    u: BackendArray
    difference: BackendArray  # from the check


class Solves:
    def __init__(
        self, system: System, outputs: Array, tolerance: float, level: int = 0, exponents: Sequence[float] = ()
    ) -> None:
        """`outputs` holds times after 0, (1 or C, k), of which the last is T."""
        self._course = course = self.plotted(system, outputs, level)
        kept, check = settings(tolerance, level, stages_for(system.equation, system.cases, tolerance))
        self._marches = [self.march(course, kept, exponents, False), self.march(course, check, exponents, True)]
        self._controls = [march.control for march in self._marches]
        self._errors, self._sizes = np.zeros(len(system)), course.initial_size

    @staticmethod
    def plotted(system: System, outputs: Array, level: int) -> Course:
        return Course(system, outputs)

    @staticmethod
    def march(course: Course, setting: Setting, exponents: Sequence[float], is_check: bool) -> Marching:
        return March(Controller(course, setting), exponents, is_check)

    def advance(self, first: int, last: int) -> Generator[Stages, None, Outputs]:
        system, download = self._course.system, self._course.system.equation.backend.download
        u = yield from self._marches[0].advance(first, last)
        difference = u - (yield from self._marches[1].advance(first, last))
        u = u + 0 * difference  # NaN where either has stopped
        errors = _SAFETY * system.bounds(difference)
        if system.reduced is not None:
            errors += system.reduced.error(u)
        self._errors = np.fmax(self._errors, np.fmax.reduce(download(errors), axis=1))
        self._sizes = np.fmax(self._sizes, np.fmax.reduce(download(system.sizes(u)), axis=1))
        return Outputs(u, difference)

    def outputs(self, first: int, last: int) -> Outputs:
        """`advance`, for a caller that wants no norms."""
        steps = self.advance(first, last)
        while True:
            try:
                next(steps)
            except StopIteration as end:
                found: Outputs = end.value
                return found

    @property
    def stopped(self) -> Array:
        return np.asarray(self._controls[0].stopped | self._controls[1].stopped)

    @property
    def steps(self) -> Array:
        return self._controls[0].steps

    @property
    def reached(self) -> Array:
        ends = [np.where(control.stopped, control.times, self._course.final_time) for control in self._controls]
        return np.asarray(np.minimum(*ends))

    @property
    def sizes(self) -> Array:
        """The largest norm of u so far, or somewhat less. What a case did after its last output does not count."""
        return np.where(self.stopped, self._sizes, np.maximum(self._sizes, self._controls[0].sizes))

    def is_hopeless(self, tolerance: float) -> Array:
        """Whether no tighter control could reach it."""
        is_long = self.steps > MAX_ATTEMPTS / 4
        return np.asarray(is_long | (self._shared_errors() > tolerance))

    def _shared_errors(self) -> Array:
        sizes = np.maximum(self.sizes, _TINY)
        return np.asarray(self._controls[0].drifts / sizes + self._course.shared_errors(sizes))

    def hidden_errors(self) -> Array:
        """Those that the difference does not show, over `sizes`."""
        sizes = np.maximum(self.sizes, _TINY)
        return np.where(self.stopped, 0, self._controls[0].doubts / sizes + self._shared_errors())

    def estimates(self) -> Array:
        return np.asarray(self._errors / np.maximum(self.sizes, _TINY) + self.hidden_errors())
