"""One solve of a batch to a tolerance, in the kernel."""

from functools import lru_cache

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.drivers import State, Task
from gpufrac.engines.integrator.kernel.delays import with_room
from gpufrac.engines.integrator.kernel.events import firings_of, make_events
from gpufrac.engines.integrator.kernel.form import Form, make_kernel
from gpufrac.engines.integrator.kernel.lane import time_norms, to_tolerance
from gpufrac.engines.integrator.kernel.lane.arguments import History, Terms
from gpufrac.engines.integrator.kernel.lane.controls import Control, Cursor, Search
from gpufrac.engines.integrator.kernel.lane.fields import Forcing
from gpufrac.engines.integrator.kernel.lane.step_log import StepLog, logged_kinds
from gpufrac.engines.integrator.kernel.lane.time_norms import Pieces, Total
from gpufrac.engines.integrator.kernel.lane.to_tolerance import Outputs
from gpufrac.engines.integrator.kernel.layout import BatchLayout
from gpufrac.engines.integrator.kernel.left_side import LeftSideLayout
from gpufrac.engines.integrator.kernel.reports import LaunchReports
from gpufrac.engines.integrator.kernel.spaces import described_space, make_forcing, make_space
from gpufrac.engines.integrator.rules.state import CaseState, UnknownState
from gpufrac.engines.integrator.rules.time_norms import SAMPLES, WEAK_STEPS
from gpufrac.engines.integrator.schedule import Schedule, Schedules
from gpufrac.engines.integrator.time_norms import Totals
from gpufrac.engines.interface import Firings
from gpufrac.translator.runner import Packed
from gpufrac.translator.signature import CaseArray, Kernel, record_fields

_FIRST_ROOM = 500  # steps in the log
_ENDLESS = 2**30


@lru_cache(64)
def march_kernel(form: Form) -> Kernel:
    return make_kernel(
        to_tolerance.march,
        form,
        described_space(form),
        None if form.is_ordinary else Forcing.described(form),
        Terms.described(form),
        History.described(form),
        Control.described(form),
        StepLog.described(form.stages, logged_kinds(form)),
        Outputs(CaseArray((None,), is_spread=True), int, int),
        int,
        in_teams=form.in_teams,
    )


@lru_cache(64)
def _norms_kernel(form: Form, p: float) -> Kernel:
    kinds = logged_kinds(form)
    return make_kernel(
        time_norms.add_up,
        time_norms.Variant(form.stages, kinds, p if p in (2, np.inf) else None),
        StepLog.described(form.stages, kinds),
        Pieces.described(),
        CaseArray((), CaseState),
        CaseArray((None, kinds), Total),
        float,
        int,
        in_teams=form.in_teams,
    )


class KernelMarch:
    def __init__(self, task: Task) -> None:
        model = task.model
        accuracy = task.accuracy
        self._task = task
        self._layout = BatchLayout(model, accuracy.rule)
        self._runner = self._layout.runner
        form = self._layout.form
        self._space = make_space(self._layout, task.constraints.waves)
        self._forcing = None if form.is_ordinary else make_forcing(self._layout)
        self._report = LaunchReports(task.report, model.case_count)
        self._settings = task.constraints.settings(accuracy)
        self._case, unknown = task.constraints.initial_state(accuracy)
        h_min = np.where(self._case.stopped, model.equation.final_time, self._case.h_min)[:, 0]
        left_side = LeftSideLayout(self._layout, model, h_min, accuracy.spacing, model.may_peak)
        self._terms, self._history = left_side.terms_and_history()
        self._controls = Control(
            settings=self._runner.pack_records(self._settings),
            case=self._runner.pack_records(self._case),
            unknowns=self._runner.pack_records(unknown, model.unknowns),
            signs=self._layout.of_unknowns(model.signs),
            to_tails=self._runner.pack(accuracy.to_tails[None]),
            schedules=Schedules(*map(self._search, task.constraints.schedules)),
            trends=self._runner.zeros(self._layout.components, 2, is_spread=True),
            events=make_events(self._layout),
        )
        self._q = list(task.q) if task.p else []
        velocities = np.zeros(1)
        if task.p and form.has_slope:
            velocities = model.equation.backend.download(model.velocity_sizes())
        self._log = StepLog(
            lengths=self._runner.empty(_FIRST_ROOM),
            norms=self._runner.empty(_FIRST_ROOM * len(self._q), logged_kinds(form), form.stages + 2),
            q=self._runner.upload(np.array(self._q, float)),
            has_velocity=self._runner.pack(velocities[:, None]),
            period=_ENDLESS if task.keeps_lengths else WEAK_STEPS,
        )
        if not task.p and not task.keeps_lengths:  # Nobody reads the log, so it need not pause the march.
            self._log = self._log._replace(lengths=self._runner.empty(2), period=1)
        shape = (1, len(self._q), logged_kinds(form), len(record_fields(Total)))
        nothing = np.broadcast_to(list(vars(Total()).values()), shape)
        self._totals = [self._runner.pack(nothing) for _ in task.p]

    def _search(self, schedule: Schedule) -> Search:
        starts = schedule.starts[:, None]
        return Search(self._runner.upload(schedule.times), self._runner.pack_records(Cursor(starts, starts)))

    def advance(self, first: int, last: int) -> BackendArray:
        layout = self._layout
        values = self._runner.empty((last - first) * layout.components, is_spread=True)
        values.values[...] = np.nan
        kernel = march_kernel(layout.form)
        while self._is_live(last).any():
            self._report.live_cases = np.flatnonzero(self._is_live(last))
            state = (self._space, self._forcing, self._terms, self._history, self._controls, self._log)
            with self._task.model.equation.stopwatch("march"):
                arguments = (layout.form, *state, Outputs(values, first, last), layout.steps_of_a_launch)
                self._runner.launch(kernel, arguments, self._report)
                self._case = self._runner.download_records(self._controls.case, CaseState)
            if self._log.period > 1:
                self._make_room()
            if layout.form.delayed:
                sources = self._space.sources
                self._space = self._space._replace(sources=sources._replace(delays=with_room(layout, sources.delays)))
        if self._case.stopped.any():
            self._check_sources()
        return layout.as_fields(self._runner.gather(values))

    def _check_sources(self) -> None:
        """Refuse a known source that is not finite in the last step of a case."""
        model = self._task.model
        if self._forcing is not None:
            times = self._runner.download(self._forcing.times)
            model.inflow(times)
            if model.right_side is None:
                model.source(times)

    def _is_live(self, last: int) -> Array:
        return np.asarray(~self._case.stopped & (self._case.outputs_found < last))

    def _make_room(self) -> None:
        """Empty the logs that hold a whole period, or make all logs longer if one is full before that."""
        log = self._log
        room = log.lengths.length
        if room == log.period:
            if np.any(self._case.steps % room == 0):
                self._add_up(is_final=False)
        elif self._case.steps.max() >= room:
            longer = min(4 * room, log.period)
            self._log = log._replace(
                lengths=self._lengthened(log.lengths, longer), norms=self._lengthened(log.norms, longer * len(self._q))
            )

    def _lengthened(self, packed: Packed, length: int) -> Packed:
        longer = self._runner.like(packed, length)
        longer.values[:, : packed.values.shape[1]] = packed.values
        return longer

    def _add_up(self, is_final: bool) -> None:
        steps = min(self._case.steps.max(), WEAK_STEPS)
        pieces = Pieces(self._runner.scratch(steps, 2, SAMPLES), self._runner.scratch(steps, 2))
        with self._task.model.equation.stopwatch("norms"):
            for p, totals in zip(self._task.p, self._totals, strict=True):
                kernel = _norms_kernel(self._layout.form, p)
                self._runner.launch(kernel, (None, self._log, pieces, self._controls.case, totals, p, int(is_final)))

    def state(self) -> State:
        return State(self._settings, self._case, self._runner.download_records(self._controls.unknowns, UnknownState))

    def firings(self) -> list[Firings]:
        return firings_of(self._layout, self._controls.events)

    def totals(self) -> Totals:
        self._add_up(is_final=True)
        totals = Totals.of_nothing(len(self._task.p), self._runner.cases, len(self._q))
        # An ordinary equation has no Au, and its left side is f.
        logged_as = {0: 0, 2: 1, 3: 1} if self._layout.form.is_ordinary else {0: 0, 1: 1, 2: 2, 3: 3}
        for place, packed in enumerate(self._totals):
            found = self._runner.download_records(packed, Total)  # (cases, q, kinds)
            for kind, logged in logged_as.items():
                totals.integrals[place, :, kind] = found.integral[..., logged]
                totals.doubts[place, :, kind] = found.doubt[..., logged]
                totals.weak_doubts[place, :, kind] = found.weak_doubt[..., logged]
            totals.weak[place, :, 0] = found.weak[..., 1] if 1 in logged_as else 0 * found.weak[..., 1]
            totals.weak[place, :, 1] = found.weak[..., logged_as[2]]
        return totals

    def lengths(self) -> list[Array]:
        logged = self._runner.download(self._log.lengths)
        return [row[:steps].copy() for row, steps in zip(logged, self._case.steps[:, 0], strict=True)]
