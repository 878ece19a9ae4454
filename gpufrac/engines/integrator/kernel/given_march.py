"""A batch on given steps, in the kernel."""

from functools import lru_cache
from typing import Any

import numpy as np

from cpu_fallback.task import BLOCK
from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator import given_steps
from gpufrac.engines.integrator.drivers import Fate, Steps
from gpufrac.engines.integrator.kernel.events import firings_of, make_events
from gpufrac.engines.integrator.kernel.form import Form, make_kernel
from gpufrac.engines.integrator.kernel.lane import on_given_steps
from gpufrac.engines.integrator.kernel.lane.arguments import History, Terms
from gpufrac.engines.integrator.kernel.lane.on_given_steps import FIELDS, CaseFate, Convolution, GivenSteps
from gpufrac.engines.integrator.kernel.layout import BatchLayout
from gpufrac.engines.integrator.kernel.left_side import LeftSideLayout
from gpufrac.engines.integrator.kernel.reports import LaunchReports
from gpufrac.engines.integrator.kernel.spaces import described_space, make_space
from gpufrac.engines.integrator.known_sources import KnownSources
from gpufrac.engines.integrator.rules import newton
from gpufrac.engines.interface import Firings, StepReport
from gpufrac.engines.memory.power_law import EXACT_SPACING
from gpufrac.engines.model import Model
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.rules import radau
from gpufrac.translator.signature import Kernel


@lru_cache(64)
def given_kernel(form: Form, is_convolved: bool) -> Kernel:
    march: Any = on_given_steps.march_by_scheme if is_convolved else on_given_steps.march_by_rule
    memory = [Convolution.described(form)] if is_convolved else [Terms.described(form), History.described(form)]
    return make_kernel(march, form, described_space(form), *memory, GivenSteps.described(form), in_teams=form.in_teams)


class KernelGivenMarch:
    def __init__(self, model: Model, is_convolved: bool, report: StepReport) -> None:
        """If it `is_convolved`, the steps are uniform and take the scheme's own weights; otherwise its rule."""
        rows = model.rows
        self._model = model
        self._report = LaunchReports(report, model.case_count)
        self._layout = BatchLayout(model, radau(1) if is_convolved else given_steps.rule_of(rows))
        layout = self._layout
        runner = layout.runner
        self._kernel = given_kernel(layout.form, is_convolved)
        self._memory = self._convolution() if is_convolved else self._terms_and_history()
        self._space = make_space(layout)
        self._known = KnownSources(model, is_convolved)

        carried = runner.zeros(layout.components, 2, is_spread=True)
        if rows.theta.any():
            right = self._known.first_right_side()
            carried = layout.spread(model.equation.xp.concatenate([right, right], axis=1))
        self._given = GivenSteps(
            final_time=rows.final_time,
            steps=rows.steps,
            first=None,
            count=None,
            forcing=None,
            fields=None,
            fate=runner.pack_records(CaseFate(grading=rows.grading[:: model.unknowns, None])),
            orders=layout.of_unknowns(rows.order),
            signs=layout.of_unknowns(model.signs),
            thetas=layout.of_unknowns(rows.theta),
            tolerances=layout.of_unknowns(newton.tolerance_in_given_step(rows.steps, rows.order)),
            largest=runner.zeros(model.unknowns),
            carried=carried,
            events=make_events(layout),
        )

    @property
    def first_source(self) -> BackendArray:
        return self._known.first_source

    def _terms_and_history(self) -> tuple[Any, ...]:
        model = self._model
        first_steps = given_steps.first_steps(model.rows[:: model.unknowns])
        is_shielded = given_steps.needs_shield(model)
        left_side = LeftSideLayout(self._layout, given_steps.centred(model), first_steps, EXACT_SPACING, is_shielded)
        return left_side.terms_and_history()

    def _convolution(self) -> tuple[Any, ...]:
        model = self._model
        layout = self._layout
        runner = layout.runner
        weights = given_steps.convolution_weights(model.rows)
        rates = weights.tail.shape[1]
        window = weights.window if rates else weights.head.shape[1] - 1
        corrections = given_steps.starting_corrections(model)
        memory = Convolution(
            values=layout.spread(model.start() * model.equation.backend.upload(np.array([[1], [model.rows.tau]]))),
            head=layout.of_unknowns(weights.head[:, : window + 1]),
            tail=layout.of_unknowns(weights.tail),
            # The decay over a block is exact, and that over one step is not.
            losses=runner.upload(-np.expm1(np.log(weights.powers[BLOCK]) / BLOCK)),
            window=runner.zeros(window * layout.components, is_spread=True),
            states=runner.zeros(rates * layout.components, is_spread=True),
            corrections=layout.spread_in_turn(corrections) if corrections.shape[1] else runner.zeros(0, is_spread=True),
            first_step=SCHEMES[model.rows.scheme[0]].first_step,
            is_explicit=int(model.rows.theta[0] == 1),
        )
        return (memory,)

    def advance(self, steps: Array, noise: BackendArray = None) -> Steps:
        equation = self._model.equation
        source, inflow, forcing = self._known.sample(steps, noise)
        has_forcing = equation.boundary is not None or (equation.reaction is None and equation.source.width > 0)
        has_forcing |= noise is not None
        stages = self._layout.form.stages
        parts = []
        for first in range(0, len(steps), self._layout.steps_of_a_launch):
            some = steps[first : first + self._layout.steps_of_a_launch]
            at_stages = slice(first * stages, (first + len(some)) * stages)
            parts.append(self._launch(some, forcing[:, at_stages] if has_forcing else None))
        u, left, *nonlinear = (
            equation.xp.concatenate(each, axis=1) if len(parts) > 1 else each[0] for each in zip(*parts, strict=True)
        )
        return Steps(u, left, nonlinear[0] if nonlinear else self._known.at_ends(source), self._known.at_ends(inflow))

    def _launch(self, steps: Array, forcing: BackendArray) -> list[BackendArray]:
        """Take some steps, and return u, the left side and a nonlinear f."""
        layout = self._layout
        form = layout.form
        runner = layout.runner
        with self._model.equation.stopwatch("march"):
            given = self._given._replace(
                first=int(steps[0]),
                count=len(steps),
                forcing=runner.zeros(0, is_spread=True)
                if forcing is None
                else layout.spread_in_turn(forcing, form.stages),
                fields=runner.empty(len(steps) * layout.components, FIELDS, is_spread=True),
            )
            runner.launch(self._kernel, (form, self._space, *self._memory, given), self._report)
            fields = runner.gather(given.fields)
            return [layout.as_fields(fields[..., kind]) for kind in range(FIELDS - 1 if form.is_linear else FIELDS)]

    def fate(self) -> Fate:
        fate = self._layout.runner.download_records(self._given.fate, CaseFate)
        return Fate(
            fate.steps[:, 0], fate.stopped[:, 0], fate.outgrown[:, 0], fate.is_negative[:, 0], fate.has_ended[:, 0]
        )

    def firings(self) -> list[Firings]:
        return firings_of(self._layout, self._given.events)
