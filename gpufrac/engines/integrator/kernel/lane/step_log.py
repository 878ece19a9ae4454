"""A log of the accepted steps of one case, from which `time_norms.py` makes the norms over time."""

from typing import Any, NamedTuple

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.attempt import Attempt
from gpufrac.engines.integrator.kernel.lane.space import Space
from gpufrac.engines.integrator.kernel.lane.space_norms import lebesgue_norms
from gpufrac.engines.integrator.kernel.lane.step import implied_sources
from gpufrac.engines.integrator.rules.state import CaseState
from gpufrac.engines.integrator.rules.time_norms import overshoots
from gpufrac.translator.signature import CaseArray, Count, Flag, SharedArray, loop

ONSET = -2  # the places in an entry of the log that follow the stages
OVERSHOOT = -1


def logged_kinds(form: Form) -> int:
    """Return the kinds of norms: of u, Au + b, the left side and f. An ordinary equation needs those of u and f."""
    return 2 if form.is_ordinary else 4


class StepLog(NamedTuple):
    """Step n lies at the place n % period. The host makes more room, or empties the log, whenever it is full."""

    lengths: Any  # (room,)
    norms: Any  # (room·q, kinds, s + 2): at the stages; and in a step from a breakpoint, those of its layer, or else 0
    q: Any  # the exponents of the norms in space
    has_velocity: Any  # (1,), as 0 or 1
    period: Any

    @classmethod
    def described(cls, stages: int, kinds: int) -> "StepLog":
        return cls(CaseArray((None,)), CaseArray((None, kinds, stages + 2)), SharedArray(), CaseArray((1,)), int)


def is_full(log: StepLog, case: CaseState) -> Flag:
    """Say whether the latest step took the last place."""
    return (case.steps + log.period - 1) % log.period + 1 >= len(log.lengths)


def record_step(form: Form, space: Space, log: StepLog, case: CaseState, attempt: Attempt) -> None:
    place = case.steps % log.period
    log.lengths[place] = attempt.step.h
    if len(log.q) > 0:
        values = _values(form, space, attempt)
        for number in loop(len(log.q)):
            norms = np.zeros((logged_kinds(form), form.stages + 2))
            for kind in loop(len(norms)):
                norms[kind, : values.shape[2]] = lebesgue_norms(form, space, values[:, kind], log.q[number])
            if not form.is_ordinary:
                is_wave = case.highest_order > 1
                found = overshoots(np, norms[:, ONSET], norms[1, OVERSHOOT], log.has_velocity[0] > 0, is_wave)
                norms[:, OVERSHOOT] = np.array(found)
            norms[:, ONSET:] = np.where(case.after_breakpoint, norms[:, ONSET:], 0.0)
            log.norms[place * len(log.q) + number] = norms


def _with_start(form: Form, at_stages: Any, row: Any) -> None:
    row[: form.stages] = at_stages
    row[form.stages] = form.rule.extrapolating @ at_stages


def _count_actions_with_operator(form: Form, space: Space, attempt: Attempt, values: Any) -> None:
    """Move the action of an operator that varies from f to b, among the `_values`."""
    actions = np.empty((len(values), form.stages))
    for a in loop(form.stages):
        sources = space.without_actions(attempt.times[a], values[:, 0, a], a)
        for i in loop(len(values)):
            actions[i, a] = values[i, 3, a] - sources[i]
            values[i, 3, a] = sources[i]
    for i in loop(len(values)):
        _with_start(form, np.array(values[i, 3, : form.stages]), values[i, 3])
        _with_start(form, values[i, 1, : form.stages] + actions[i], values[i, 1])


def _values(form: Form, space: Space, attempt: Attempt) -> Any:
    """Return the fields, (n, kinds, columns), at the stages and at the start of the step.

    A field has one more column. There, u holds the change across the layer, and so the next kind holds that of Au.
    """
    system = attempt.system
    count: Count = len(system.u)
    f = attempt.source if form.is_linear else implied_sources(form, space, system, attempt.departures)
    values = np.empty((count, logged_kinds(form), form.stages + (1 if form.is_ordinary else 2)))
    for i in loop(count):
        _with_start(form, f[i], values[i, -1])
        values[i, 0, : form.stages] = system.u[i] + attempt.changes[i]
        values[i, 0, form.stages] = system.u[i]
        if not form.is_ordinary:
            _with_start(form, attempt.inflow[i], values[i, 1])
            values[i, :, -1] = np.array([form.rule.extrapolating @ attempt.changes[i], 0.0, 0.0, 0.0])
    if form.has_actions:
        _count_actions_with_operator(form, space, attempt, values)
    if not form.is_ordinary:
        space.add_product(values[:, 0], values[:, 1])
        for i in loop(count):
            values[i, 2] = values[i, 1] + values[i, 3]
    return values
