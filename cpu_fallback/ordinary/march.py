"""The steps of each case in turn."""

from typing import Any

import numpy as np

from cpu_fallback.compile_cache import cached_njit, helper
from cpu_fallback.ordinary.control import OUTPUTS, Proposal, conclude, judge, place_after, propose
from cpu_fallback.ordinary.formulas import run
from cpu_fallback.ordinary.step import CHANGES, EPSILON, SOURCE, Work, accept_step, open_step, solve_step
from cpu_fallback.ordinary.task import Control, Course, Formulas, Record, Rule, Setting, Terms


@helper
def _interpolate(rule: Rule, work: Work, values: Any, share: float, outputs: Any) -> None:
    x = 2 * min(share, 1.0) - 1
    for k in range(len(outputs)):
        change, cosine, following = 0.0, 1.0, x
        for degree in range(len(rule.of_cosines)):
            for a in range(len(rule.nodes)):
                change += cosine * rule.of_cosines[degree, a] * work.stages[CHANGES, k, a]
            cosine, following = following, 2 * x * following - cosine
        outputs[k] = values[k, 0] + change


@helper
def _set_times(formulas: Formulas, rule: Rule, work: Work, step: Proposal) -> None:
    """The source is taken from just before a break."""
    latest = step.end * (1 - 4 * EPSILON * step.at_break)
    for a in range(len(rule.nodes)):
        work.slots[formulas.inputs[-1], a] = min(step.start + (step.end - step.start) * rule.nodes[a], latest)
    run(formulas.code, formulas.phases[0], formulas.phases[1], work.slots)


@helper
def _record(record: Record, place: int, work: Work, values: Any) -> None:
    for k in range(len(values)):
        record.starts[place, k] = values[k, 0]
        for a in range(work.stages.shape[2]):
            record.stages[place, 0, k, a] = values[k, 0] + work.stages[CHANGES, k, a]
            record.stages[place, 1, k, a] = work.stages[SOURCE, k, a]


def _march(
    formulas: Formulas,
    rule: Rule,
    terms: Terms,
    setting: Setting,
    course: Course,
    control: Control,
    work: Work,
    record: Record,
    outputs: Any,
    first: int,
) -> int:
    """Until each case has its `outputs`, (C, times, K), or the record is full. Returns the steps in the record.

    Of most arrays of `control`, only each case's first row is kept up.
    """
    count, last, taken = len(work.local), first + outputs.shape[1], 0
    for case in range(len(outputs)):
        row = case * count
        values, origin = terms.values[row : row + count], course.starts[row, OUTPUTS]
        for slot in range(len(work.slots)):
            work.slots[slot] = formulas.constants[case, slot]
        while not control.stopped[row] and control.found[row] < last:
            if taken == len(record.cases):
                return taken
            step = propose(setting, course, control, row)
            h = step.end - step.start
            _set_times(formulas, rule, work, step)
            open_step(rule, terms, work, row, h)
            error = max(setting.iteration_error * (h / step.end if course.highest[row] > 1 else 1.0), EPSILON)
            converged = solve_step(formulas, work, values, control.sizes[row:], error)
            verdict = judge(rule, terms, work, setting, course, control, row, step, converged)
            if verdict.errors == np.inf:
                control.stopped[row] = True
                break
            accepted = verdict.errors <= (setting.slack if control.follows[row] else 1.0) or step.is_least
            if accepted:
                passed = place_after(course, row, OUTPUTS, step.end * (1 + 2 * setting.same * step.at_break)) - origin
                for place in range(control.found[row], min(passed, last)):
                    share = (course.times[origin + place] - step.start) / h
                    _interpolate(rule, work, values, share, outputs[case, place - first])
                    control.found[row] = place + 1
                if passed > last:  # it is taken again for the next outputs
                    break
                record.cases[taken], record.lengths[taken], record.is_fresh[taken] = case, h, control.is_fresh[row]
                _record(record, taken, work, values)
                accept_step(rule, terms, work, row, h)
                taken += 1
            conclude(setting, control, work, row, step, verdict, accepted)
    return taken


march = cached_njit(_march, nogil=True, error_model="numpy", _nrt=False)
