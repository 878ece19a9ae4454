"""The events of a batch in the array driver. `rules/events.py` finds them, on the host."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.arrays.stepper import Stepper
from gpufrac.engines.integrator.firings import event_states, firings_from
from gpufrac.engines.integrator.rules import events
from gpufrac.engines.integrator.rules.polynomial import chebyshev_rises
from gpufrac.engines.integrator.rules.state import CaseState, Settings, Step
from gpufrac.engines.interface import Firings
from gpufrac.engines.model import Model
from gpufrac.problem.watch import Margin, variables_of
from gpufrac.schemes.rules import Radau


@dataclass(frozen=True)
class _Curve:
    """One event along the open steps of some cases. Numbers are (cases, 1), and the gauges (cases, gauges)."""

    formulas: Margin
    variables: dict[str, Array]  # the parameters, and the doubts of the gauges' slopes
    start: Array
    h: Array
    at_start: Array
    coefficients: Array  # (stages, cases, gauges): of the Chebyshev polynomials from the first degree on
    log: Array  # (all cases, kept, 1 + gauges)
    cases: Array

    @property
    def pieces(self) -> int:
        return events.piece_count(len(self.coefficients))

    def _gauges(self, share: Array) -> tuple[Array, Array]:
        rises, slopes = chebyshev_rises(share, len(self.coefficients))
        values = self.at_start + (rises * self.coefficients).sum(axis=0)
        return values, (slopes * self.coefficients).sum(axis=0) / self.h

    def margin(self, share: Array) -> Any:
        variables = self.variables | {"t": self.start + share * self.h}
        for names, values in zip(variables_of(self.at_start.shape[1]), self._gauges(share), strict=False):
            variables |= dict(zip(names, values.T[..., None], strict=True))
        return Margin(*(tree.evaluate(variables) for tree in self.formulas))

    def record(self, is_kept: Array, number: Array, share: Array) -> None:
        rows = np.hstack([self.start + share * self.h, self._gauges(share)[0]])
        self.log[self.cases[is_kept[:, 0]], number[is_kept]] = rows[is_kept[:, 0]]


class Watcher:
    """Its methods take the `cases` that are still marched, and masks of those as (cases, 1)."""

    def __init__(self, model: Model, rule: Radau) -> None:
        watch = model.equation.watch
        assert watch is not None
        self._watch = watch
        self._rule = rule
        self._cases = model.rows[:: model.unknowns]
        weights, self._offsets = watch.gauges(self._cases)
        self._weights = model.equation.backend.upload(np.ascontiguousarray(weights.swapaxes(1, 2)))
        self._all_states = event_states(watch, self._cases)
        self._logs = [np.zeros((len(self._cases), event.keep, 1 + watch.gauge_count)) for event in watch.events]

    def _curves(self, stepper: Stepper, cases: Array, start: Array, h: Array, changes: BackendArray) -> list[_Curve]:
        model = stepper.model
        backend = model.equation.backend
        fields = model.of_whole_cases(backend.xp.concatenate([stepper.u, changes], axis=1))
        gauges = backend.download(fields @ model.space.rows_of(self._weights, cases)).real
        at_start = gauges[:, 0] + self._offsets[cases]
        coefficients = (self._rule.of_cosines[1:] @ gauges[:, 1:]).swapaxes(0, 1)
        doubts = events.doubt_of_slope(at_start, coefficients[-1], h, self._rule.stages)
        variables = {name: self._cases.columns[name][cases, None] for name in self._watch.names}
        variables |= dict(zip(variables_of(self._watch.gauge_count)[2], doubts.T[..., None], strict=True))
        each = zip(self._watch.margins, self._logs, strict=True)
        return [_Curve(margin, variables, start, h, at_start, coefficients, log, cases) for margin, log in each]

    def _open(self, cases: Array) -> None:
        self._marched = cases
        columns = vars(self._all_states).items()
        self._states = [
            events.EventState(**{name: values[cases, number, None] for name, values in columns})
            for number in range(len(self._logs))
        ]

    def search_given_step(
        self, stepper: Stepper, start: Array, h: Array, changes: BackendArray, is_live: Array
    ) -> None:
        cases = np.arange(len(self._cases))
        self._open(cases)
        pairs = zip(self._states, self._curves(stepper, cases, start, h, changes), strict=True)
        self._scans = [events.scan(event, curve, start, h, is_live, np.False_) for event, curve in pairs]

    def search(
        self,
        stepper: Stepper,
        cases: Array,
        control: tuple[Settings, CaseState],
        step: Step,
        changes: BackendArray,
        is_good: Array,
    ) -> Array:
        """Search the steps that are good enough, and return a mask of those that must be cut."""
        settings, case = control
        self._open(cases)
        self._scans = []
        acting_time = np.full(step.h.shape, np.inf)
        for event, curve in zip(self._states, self._curves(stepper, cases, step.start, step.h, changes), strict=True):
            found = events.scan(
                event, curve, step.start, step.h, is_good, event.is_due & events.reaches_due_time(case, step)
            )
            acting_time = np.minimum(acting_time, np.where(event.acts, found.first_time, np.inf))
            self._scans.append(found)
        return np.asarray(events.must_cut(settings, case, step, acting_time))

    def conclude(
        self, stepper: Stepper, ends: Array, stands: Array, due_until: Array | float = np.nan
    ) -> tuple[Array, Array]:
        """Keep what was found, once the steps that stand are accepted. Return masks of where an event acts or stops."""
        acts = np.zeros(stands.shape, bool)
        stops = np.zeros(stands.shape, bool)
        for number, (event, found) in enumerate(zip(self._states, self._scans, strict=True)):
            acts_now = events.conclude_event(event, found, stands, due_until)
            for name, values in vars(event).items():
                getattr(self._all_states, name)[self._marched, number, None] = values
            if acts_now.any() and self._watch.events[number].assignments:
                self._assign(stepper, number, ends, acts_now[:, 0])
            acts |= acts_now
            stops |= acts_now & event.stops
        return acts, stops

    def _assign(self, stepper: Stepper, number: int, ends: Array, mask: Array) -> None:
        model = stepper.model
        equation = model.equation
        u = equation.backend.download(model.in_space(stepper.u))
        variables = {name: values[self._marched, None, None] for name, values in self._cases.columns.items()}
        variables |= equation.single.flat_variables() | {"t": ends[..., None]}
        variables |= {unknown.name: u[:, place] for place, unknown in enumerate(equation.unknowns)}
        trees = self._watch.events[number].new_values([unknown.name for unknown in equation.unknowns])
        fields = np.stack([tree.evaluate(variables) + np.zeros_like(u[:, 0]) for tree in trees], axis=1)
        modes = model.in_modes(equation.basis.single.on_free_nodes(equation.backend.upload(fields)))
        stepper.reset(equation.xp.where(model.row_mask(mask), modes, stepper.u))

    def firings(self) -> list[Firings]:
        return firings_from(self._all_states, self._logs)
