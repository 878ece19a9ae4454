"""Measures a step of a batch, and applies the rules of the step control to all its cases at once."""

import copy
from typing import Any, NamedTuple

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.transfers import download_together
from gpufrac.engines.integrator.arrays.iteration import Solved
from gpufrac.engines.integrator.drivers import State, Task
from gpufrac.engines.integrator.jacobians import Jacobians, eigenvalues_against
from gpufrac.engines.integrator.rules import control, growth, waves
from gpufrac.engines.integrator.rules.state import Step
from gpufrac.engines.integrator.schedule import Schedule, Schedules
from gpufrac.engines.model import Model


class _Search(NamedTuple):
    """A schedule for some cases, as the rules use it."""

    schedule: Schedule
    cases: Array  # (cases, 1)

    def after(self, times: Array, skipped: int = 0) -> Array:
        return self.schedule.after(self.cases, times, skipped)


class Verdict(NamedTuple):
    error: Array  # (cases, 1), like `accepted`
    accepted: Array
    measures: control.Measures
    judgement: control.Judgement
    limits: growth.Growth | None = None  # of a nonlinear equation, like the next
    scaled_diagonal: Array | None = None


def _of_rows(record: Any, rows: Array) -> Any:
    return type(record)(**{name: values[rows] for name, values in vars(record).items()})


def _largest_in_sector(eigenvalues: Array, cosines: Array) -> Array:
    sizes = growth.size_in_sector(eigenvalues.reshape(len(cosines), -1), cosines)
    return np.asarray(sizes.max(axis=1, keepdims=True, initial=0))


def _measures(model: Model, sizes: Array) -> control.Measures:
    """Return the measures of a step, from the sizes of its tails, its change and its end."""
    return control.Measures(
        tail=model.by_case(sizes[:, :-2, 1].max(axis=1)),
        change=model.by_case(sizes[:, -2, 0]),
        end_size=model.by_case(sizes[:, -1, 0]),
    )


class Controller:
    """`case` and `unknown` hold the state of the `cases` that are still marched."""

    def __init__(self, task: Task) -> None:
        model = task.model
        accuracy = task.accuracy
        upload = model.equation.backend.upload
        self._task = task
        self.settings = task.constraints.settings(accuracy)
        self._all_cases, self._all_unknowns = task.constraints.initial_state(accuracy)
        self._select(np.arange(model.case_count))
        self._to_tails = upload(accuracy.to_tails)
        self._to_start = upload(accuracy.rule.extrapolating[None])
        self._forcing_sizes = np.zeros((model.case_count, model.unknowns))
        if model.right_side is not None:
            self._forcing_sizes = np.where(
                self.unknown.keeps_digits, 0, model.right_side.forcing_sizes(model.case_count)
            )

        found = task.constraints.waves
        self._waves = upload(np.stack([found.speeds, found.real_parts], axis=1)) if self.settings.has_waves else None

    def _select(self, cases: Array) -> None:
        self.cases = cases
        self.case = _of_rows(self._all_cases, cases)
        self.unknown = _of_rows(self._all_unknowns, cases)
        self._schedules = Schedules(*(_Search(one, cases[:, None]) for one in self._task.constraints.schedules))

    def state(self) -> State:
        for whole, part in ((self._all_cases, self.case), (self._all_unknowns, self.unknown)):
            for name, values in vars(part).items():
                getattr(whole, name)[self.cases] = values
        return State(self.settings, self._all_cases, self._all_unknowns)

    def keep(self, places: Array) -> None:
        """Go on with only those of the present cases."""
        self.state()
        self._select(self.cases[places])

    def propose(self) -> Step:
        return control.propose(self.settings, self.case, self._schedules)

    # Measuring

    def _stiffness(self, model: Model, times: Array) -> Array:
        return model.by_case(model.stiffness(model.for_rows(times)))

    def _importance(self, model: Model, step: Step, stiffness: Array) -> BackendArray:
        """Return (rows, 1, modes); on the nodes, that of the worst mode."""
        xp = model.equation.xp
        upload = model.equation.backend.upload
        later = self._stiffness(model, np.maximum(step.wait, step.h))
        fade = control.fading(self.settings, self.case, self.unknown.order, step, stiffness, later)
        times = [] if self._waves is None else [step.h, step.wait, self.settings.final_time - step.start]
        table = np.empty((len(fade) + len(times), *stiffness.shape))  # one upload for all
        for row, values in zip(table, [*fade, *times], strict=True):
            row[...] = values
        columns = list(upload(table.reshape(len(table), -1, 1, 1)))
        fade = control.Fading(*columns[: len(fade)])
        damping = model.space.eigenvalue_sizes
        importance = control.importance(xp, fade, damping)
        if self._waves is not None:
            found = self._waves[upload(model.rows_of_cases(self.cases))]
            wave = (found[:, :1], found[:, 1:])
            stages = self._task.accuracy.rule.stages
            of_waves = waves.importance(xp, self.settings, stages, wave, damping, fade, columns[len(fade) :])
            importance = xp.maximum(importance, of_waves)
        return importance if model.space.matrices is None else importance.max(axis=2, keepdims=True)

    def _sizes(
        self,
        model: Model,
        importance: BackendArray,
        u: BackendArray,
        changes: BackendArray,
        unseen: BackendArray = None,
    ) -> BackendArray:
        """Measure the tails, the change and the end of a step from u. `unseen` is an error that they do not show."""
        xp = model.equation.xp
        tails = self._to_tails @ changes
        if unseen is not None:
            tails = xp.concatenate([tails, unseen], axis=1)
        fields = xp.concatenate([tails * importance, changes[:, -1:], u + changes[:, -1:]], axis=1)
        return model.space.measures(fields)

    def _unseen_switch(self, model: Model, step: Step, u: BackendArray, source: BackendArray, resistance: Array) -> Any:
        """Return what a switch of f before the first stage may have done to u."""
        xp = model.equation.xp
        first_node = float(self._task.accuracy.rule.nodes[0])
        jumps = model.source(control.time_after_start(step, first_node), u) - self._to_start @ source
        resistance = model.equation.backend.upload(resistance.reshape(-1, 1, 1)) + model.space.damping
        effects = jumps * control.unseen_share(first_node, resistance)
        return xp.where(xp.isfinite(effects), effects, 0.0)

    def _growth(self, model: Model, step: Step, jacobians: Jacobians) -> tuple[growth.Growth, Array]:
        """Return the limits of growth, and each unknown's largest diagonal entry of the scaled Jacobian."""
        case = self.case
        stiffness = model.by_case(
            model.signs * model.stiffness_of_outline(model.for_rows(step.h / self.settings.max_turn))
        )
        blocks = jacobians.blocks[:, -1]
        is_algebraic = model.equation.is_algebraic
        eigenvalues = eigenvalues_against(blocks, stiffness, is_algebraic)
        moving = _largest_in_sector(eigenvalues, case.moving_cosine)
        if self.settings.has_eigenvalues:
            growing = _largest_in_sector(eigenvalues, case.growing_cosine)
        else:
            of_samples = eigenvalues_against(jacobians.samples, stiffness, is_algebraic).reshape(len(blocks), -1)
            growing = growth.size_of_sample(case, of_samples).max(axis=1, keepdims=True, initial=0)
        diagonal = blocks.diagonal(axis1=1, axis2=2).reshape(*stiffness.shape, -1) / stiffness[..., None]
        return growth.limit_growth(self.settings, case, step, growing, moving), diagonal.max(axis=2)

    def _formula_noise(self, model: Model, bounds: Array) -> Array:
        """Return the L² norms of the bounds on the rounding of f, from their means."""
        volume = model.equation.single.volume * model.space.modes
        return np.asarray((bounds + self._forcing_sizes[self.cases]) * np.sqrt(volume))

    def _approach(self, model: Model, times: Array, u: BackendArray, changes: BackendArray) -> BackendArray:
        assert model.right_side is not None
        equation = model.equation
        typical = self.settings.condition * self.unknown.size / np.sqrt(equation.single.volume * model.space.modes)
        stages = model.in_space(u + changes)
        start = control.start_of_approach(
            equation.xp, model.in_space(u), stages, equation.backend.upload(typical[..., None, None])
        )
        return model.right_side.at(times).approaches(start, stages)

    # Judging

    def judge_linear(self, model: Model, step: Step, u: BackendArray, changes: BackendArray) -> Verdict:
        importance = self._importance(model, step, self._stiffness(model, step.h))
        measures = _measures(model, model.equation.backend.download(self._sizes(model, importance, u, changes)))
        judgement = control.judge_linear(self.settings, self.unknown, step, measures)
        return Verdict(judgement.error, control.is_accepted(self.case, step, judgement.error), measures, judgement)

    def judge_nonlinear(
        self, model: Model, step: Step, times: Array, u: BackendArray, changes: BackendArray, solved: Solved
    ) -> Verdict:
        settings = self.settings
        stiffness = self._stiffness(model, step.h)
        resistance = stiffness + solved.jacobians.self_couplings
        limits, scaled_diagonal = self._growth(model, step, solved.jacobians)
        unseen = self._unseen_switch(model, step, u, solved.source, resistance) if settings.may_switch else None
        assert model.right_side is not None
        wanted = {
            "sizes": self._sizes(model, self._importance(model, step, stiffness), u, changes, unseen),
            "rounding": model.right_side.rounding_bounds(times[:, -1:], model.in_space(u + changes[:, -1:])),
        }
        if model.right_side.formulas.is_abrupt:
            wanted["approach"] = self._approach(model, times, u, changes)
        found = download_together(model.equation.backend, wanted)

        measures = _measures(model, found["sizes"])
        inputs = solved.jacobians.inputs(self.unknown.error_scale)
        rough_inputs = solved.jacobians.rough_inputs(self.unknown.error_scale, stiffness)
        noise = control.rounding_noise(inputs, self._formula_noise(model, found["rounding"]), resistance, rough_inputs)
        judgement = control.judge_nonlinear(settings, self.case, self.unknown, step, measures, noise, limits.time_scale)
        worst = judgement.error.max(axis=1, keepdims=True)
        if "approach" in found:
            approach = found["approach"][:, None]
            worst = np.maximum(worst, control.error_of_approach(settings, self.case, step, approach))
        error = control.error_of_nonlinear_step(
            settings, self.case, step, worst, solved.converged[:, None], limits.h_growth, limits.time_scale
        )
        return Verdict(error, control.is_accepted(self.case, step, error), measures, judgement, limits, scaled_diagonal)

    def conclude(self, step: Step, verdict: Verdict, counts: Array) -> None:
        """Conclude the step for the cases where it `counts`. The others will try the same step again, or have ended."""
        settings = self.settings
        case = copy.copy(self.case)
        accepted = verdict.accepted & counts
        control.conclude_step(settings, case, step, verdict.error, accepted)
        control.conclude_unknown(self.unknown, verdict.judgement, verdict.error, accepted)
        if verdict.limits is not None:
            growth.conclude_growth(case, verdict.limits, accepted)
            motion = verdict.judgement.motion
            growth.watch_trough(settings, case, self.unknown, verdict.limits, verdict.scaled_diagonal, motion, accepted)
        if self._waves is not None:
            waves.add_drift(self.unknown, step, verdict.judgement, accepted)
        if not counts.all():
            for name, before in vars(self.case).items():
                if getattr(case, name) is not before:
                    setattr(case, name, np.where(counts, getattr(case, name), before))
        self.case = case
