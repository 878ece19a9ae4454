"""Adds the steps of a batch up to norms over time, on the host."""

from typing import NamedTuple

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.norms import weak_norms
from gpufrac.engines.integrator.drivers import Task
from gpufrac.engines.integrator.rules import time_norms as rules
from gpufrac.engines.integrator.time_norms import Totals
from gpufrac.engines.model import Model
from gpufrac.problem.cases import rows_alike

STEP_BYTES = 400  # that the host keeps of a step, for each q
_STEPS_AT_ONCE = 64  # whose norms are downloaded together


class _Measured(NamedTuple):
    """The steps that some cases took. The kinds of norms are u, Au, dtu and f."""

    cases: Array
    lengths: Array  # 0 for a step that was not accepted
    norms: BackendArray  # (4, cases, q, stages + 2): at the stages; and the onset and the overshoot of a layer


class Integrals:
    def __init__(self, task: Task) -> None:
        model = task.model
        self._task = task
        self._rule = rules.quadrature(task.accuracy.rule)
        self._to_start = model.equation.backend.upload(task.accuracy.rule.extrapolating[None])
        self._orders = model.by_case(model.rows.order).max(axis=1)
        self._totals = Totals.of_nothing(len(task.p), model.case_count, len(task.q))
        self._steps = np.zeros(model.case_count, int)
        self._waiting: list[_Measured] = []
        self._kept: list[tuple[Array, Array, Array]] = []  # the cases, lengths and norms of steps, for the weak norms

    def add(
        self,
        model: Model,
        cases: Array,
        lengths: Array,
        after_breakpoint: Array,
        u: BackendArray,
        changes: BackendArray,
        source: BackendArray,
        inflow: BackendArray,
    ) -> None:
        """Add a step of those cases, which starts from u. Its length is 0 for a case that has not taken it."""
        equation = model.equation
        norms = model.norms(u + changes, source, self._task.q, inflow=inflow)
        layers = equation.xp.zeros((*norms.shape[:3], 2))
        has_layer = after_breakpoint & (lengths > 0)
        if has_layer.any():
            layers = self._layers(model, u, changes, source, inflow) * equation.backend.upload(has_layer[:, None, None])
        self._waiting.append(_Measured(cases, lengths, equation.xp.concatenate([norms, layers], axis=3)))
        if len(self._waiting) >= _STEPS_AT_ONCE:
            self._take_in()

    def _layers(
        self, model: Model, u: BackendArray, changes: BackendArray, source: BackendArray, inflow: BackendArray
    ) -> BackendArray:
        """Return (4, cases, q, 2): the norms at the start of a step, and the overshoots of its layer."""
        xp = model.equation.xp
        q = self._task.q
        source = self._to_start @ source
        onsets = model.norms(u, source, q, inflow=None if isinstance(inflow, float) else self._to_start @ inflow)
        across = model.norms(self._to_start @ changes, source, q)[1]  # the change of Au
        is_wave = model.equation.backend.upload(model.by_case(model.rows.order).max(axis=1)[:, None, None] > 1)
        has_velocity = model.velocity_sizes()[:, None, None] > 0
        overshoots = xp.stack(rules.overshoots(xp, onsets, across, has_velocity, is_wave))
        return xp.concatenate([onsets, overshoots], axis=3)

    def _take_in(self) -> None:
        if not self._waiting:
            return
        equation = self._task.model.equation
        lengths = np.concatenate([steps.lengths for steps in self._waiting])
        counts = lengths > 0
        cases = np.concatenate([steps.cases for steps in self._waiting])[counts]
        values = equation.backend.download(equation.xp.concatenate([steps.norms for steps in self._waiting], axis=1))
        values = values.swapaxes(0, 1)[counts]
        lengths = lengths[counts]
        self._waiting = []
        with equation.stopwatch("norms"):
            self._add_to_totals(cases, np.log(lengths)[:, None, None], values)
        self._steps += np.bincount(cases, minlength=len(self._steps))
        is_kept = self._steps[cases] <= rules.WEAK_STEPS
        self._kept.append((cases[is_kept], lengths[is_kept], values[is_kept, 1:3, :, :-2]))

    def _add_to_totals(self, cases: Array, log_h: Array, values: Array) -> None:
        rule = self._rule
        totals = self._totals
        norms = np.ascontiguousarray(values[..., :-2])
        onsets = values[..., -2]
        has_layer = values[..., -2:].any(axis=(1, 2, 3))
        layered = cases[has_layer]
        overshoots = values[has_layer, ..., -1]
        layer = rules.layer_of(rule, norms[has_layer], onsets[has_layer], overshoots)
        for place, p in enumerate(self._task.p):
            if np.isinf(p):
                np.maximum.at(totals.integrals[place], cases, rules.log_peak(rule, norms, onsets))
                np.maximum.at(totals.doubts[place], layered, np.where(overshoots > 0, layer.height, -np.inf))
                continue
            integrals, of_kinks = rules.log_integrals(rule, norms, log_h, p)
            of_layers, weak = rules.log_layer_doubts(
                rule, layer, log_h[has_layer], self._orders[layered, None, None], p
            )
            np.logaddexp.at(totals.integrals[place], cases, integrals)
            np.logaddexp.at(totals.doubts[place], cases, of_kinks)
            np.logaddexp.at(totals.doubts[place], layered, of_layers)
            np.maximum.at(totals.weak_doubts[place], layered, weak)

    def totals(self) -> Totals:
        self._take_in()
        weak = self._totals.weak
        weak[...] = np.nan
        if not self._kept:
            return self._totals
        cases, lengths, norms = map(np.concatenate, zip(*self._kept, strict=True))
        kinds = slice(0 if norms[:, 0].any() else 1, None)  # Ordinary equations have no Au.
        for steps in rows_alike(cases):
            case = cases[steps[0]]
            if self._steps[case] <= rules.WEAK_STEPS:
                samples = rules.sampled(self._rule, np.moveaxis(norms[steps][:, kinds], 0, 2), self._rule.at_middles)
                weights = np.repeat(lengths[steps] / rules.SAMPLES, rules.SAMPLES)
                weak[:, case] = 0
                weak[:, case, kinds] = weak_norms(samples.reshape(*samples.shape[:2], -1), weights, self._task.p, 0.5)
        return self._totals
