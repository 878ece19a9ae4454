"""The choice of steps for one case, by the rules of `NonlinearController` for A = 0. Its first row stands for it."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cpu_fallback.compile_cache import helper
from cpu_fallback.ordinary.step import CHANGES, EPSILON, Work, noise
from cpu_fallback.ordinary.task import Control, Course, Rule, Setting, Terms

OUTPUTS, _BREAKS, _MARKS, _MESH = range(4)


class Proposal(NamedTuple):
    start: float
    end: float
    waits: float  # until the next output, or until the equation's own motion takes an error up
    left: float  # until the next break
    at_break: bool
    is_least: bool


class Verdict(NamedTuple):
    errors: float  # over the threshold; inf stops the case
    limit: float  # of the step, for growth
    scale: float
    bound: float
    since: float


@helper
def place_after(course: Course, row: int, schedule: int, time: float) -> Any:
    """The place of the schedule's first time after that one."""
    low, high = course.starts[row, schedule], course.ends[row, schedule]
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if course.times[middle] <= time else (low, middle)
    return low


@helper
def _stiffness(terms: Terms, row: int, time: float) -> Any:
    total = 0.0
    for term in range(terms.orders.shape[1]):
        total += abs(terms.weights[row, term]) * time ** -terms.orders[row, term]
    return total


@helper
def _errors(
    rule: Rule,
    terms: Terms,
    work: Work,
    setting: Setting,
    course: Course,
    control: Control,
    row: int,
    step: Proposal,
    scale: float,
) -> Any:
    """The error over the threshold. It notes the first four rows of `work.judged`."""
    start, h, is_fresh, worst = step.start, step.end - step.start, control.is_fresh[row], 0.0
    waits, wait, found = step.waits, max(step.waits, h), work.judged
    for k in range(len(work.local)):
        importance = 1.0 if wait == h else work.stiffness[k] / _stiffness(terms, row + k, wait) * (h / wait)
        if not is_fresh:
            importance = min(importance, 1.0)
        elif terms.highest[row + k] > 1:
            importance *= ((setting.final_time - start) / wait) ** (terms.highest[row + k] - 1)
        changes, first, second = work.stages[CHANGES, k], 0.0, 0.0
        for a in range(len(changes)):
            first, second = first + rule.tails[0, a] * changes[a], second + rule.tails[1, a] * changes[a]
        present = abs(terms.values[row + k, 0] + changes[-1])
        found[0, k] = max(control.sizes[row + k], present * min(1.0, 100 * h / waits))
        found[1, k] = max(abs(first), abs(second)) * max(importance, h / wait)
        found[2, k] = present if course.keeps_digits[row + k] else max(found[0, k], present)
        size, change = max(control.gauges[row + k], found[2, k]), abs(changes[-1])
        rounding, found[3, k] = noise(work, k, control.gauges[row:]), change / max(size, 1e-280)
        allowed = max(setting.threshold * size, setting.input_share * rounding)
        if h > setting.turn / 2 * scale and not is_fresh:
            allowed = min(allowed, setting.motion_share * change + setting.motion_floor * size + rounding)
        if not np.isfinite(found[1, k] + present):
            return np.inf
        worst = max(worst, found[1, k] / (allowed + min(4 * EPSILON * step.end / h, 1e-9) * change + 1e-300))
        if step.end > setting.settled and not (is_fresh or step.is_least) and change > 1e3 * rounding:
            worst = max(worst, (change / (setting.stride * max(found[0, k], present))) ** len(changes))
    return worst * (start > 0)


@partial(helper, allocates=True)
def _eigenvalues_into_first_row(matrix: Any) -> None:
    for k, value in enumerate(np.linalg.eigvals(matrix)):
        matrix[0, k] = value


@helper
def _growth(
    terms: Terms, jacobian: Any, row: int, unit: float, orders: tuple[float, float], scaled: Any
) -> tuple[float, float]:
    """As `growth.largest`, of those that grow at the lowest order, and of those that move at the highest."""
    count, growing, moving = len(jacobian), 0.0, 0.0
    for k in range(count):
        factor = terms.signs[row + k] / _stiffness(terms, row + k, unit)
        for other in range(count):
            entry = factor * jacobian[k, other]
            scaled[k, other] = entry if abs(entry) < 1e150 else 0.0
    eigenvalues = scaled[0]
    if count > 2:
        _eigenvalues_into_first_row(scaled)
    else:
        a, d = scaled[0, 0], scaled[-1, -1]
        root = np.sqrt((a - d) * (a - d) / 4 + (count - 1) * scaled[0, -1] * scaled[-1, 0])
        eigenvalues[0], eigenvalues[-1] = (a + d) / 2 + root, (a + d) / 2 - root
    for value in eigenvalues:
        angle = abs(math.atan2(value.imag, value.real))
        growing = max(growing, abs(value) * (angle < orders[0] * (1 - 1e-6) * np.pi / 2))
        moving = max(moving, abs(value) * (angle < max(orders[1], 1) * 0.9 * np.pi))
    return growing, moving


@helper
def propose(setting: Setting, course: Course, control: Control, row: int) -> Proposal:
    start = control.times[row]
    least, barrier = (
        max(course.least[row], setting.floor * start),
        course.times[place_after(course, row, _BREAKS, start)],
    )
    mark = course.times[place_after(course, row, _MARKS, start) + 1] if start > 0 else np.inf
    length, left = max(min(control.wish[row], course.longest[row], mark - start), least), barrier - start
    at_break, is_least = left <= length or left < 2 * least, length <= least or left < 2 * least
    end = barrier if at_break else start + min(length, left / 2)
    if control.follows[row]:
        given = course.times[place_after(course, row, _MESH, start * (1 + setting.same))]
        control.follows[row] = given <= barrier * (1 + setting.same)
        if control.follows[row]:
            at_break = given >= barrier * (1 - setting.same)
            end = barrier if at_break else given
            is_least = end - start < 2 * least or left < 2 * least
    output = course.times[place_after(course, row, OUTPUTS, start * (1 + setting.same * control.is_fresh[row]))]
    return Proposal(start, end, min(output - start, max(control.scales[row], end - start)), left, at_break, is_least)


@helper
def judge(
    rule: Rule,
    terms: Terms,
    work: Work,
    setting: Setting,
    course: Course,
    control: Control,
    row: int,
    step: Proposal,
    converged: bool,
) -> Verdict:
    h, highest, lowest, stages = step.end - step.start, course.highest[row], course.lowest[row], len(rule.nodes)
    errors, limit, scale, bound, since = np.inf, np.inf, np.inf, control.bounds[row], control.since[row]
    if converged:
        growing, moving = _growth(terms, work.jacobian, row, h / setting.turn, (lowest, highest), work.scaled)
        scale, limit = h / setting.turn * moving ** (-1 / highest), h * growing ** (-1 / highest)
        errors = _errors(rule, terms, work, setting, course, control, row, step, scale)
        for k in range(len(work.local)):
            own = terms.signs[row + k] * work.jacobian[k, k] / work.stiffness[k]
            work.judged[4, k] = min(own ** (1 / highest), setting.turn * h / limit) if own > 0 and growing > 0 else 0.0
        if highest != lowest:
            if scale**-highest > setting.rise * bound:
                bound, since = scale**-highest, step.start
            limit = min(limit, max(setting.turn * scale, (setting.growth - 1) / 12 * (step.start - since)))
    has_failed = errors == np.inf or h > 1.25 * limit
    if has_failed:
        errors = 3.0**stages if errors == np.inf else max(errors, min(h / limit, 1e3) ** stages)
    is_rough = min(step.start - control.last_break[row], step.left) < 1e3 * h
    ends = step.is_least and errors > 1 and (has_failed or not is_rough)
    return Verdict(np.inf if ends else errors, limit, scale, bound, since)


@helper
def _pass_trough(setting: Setting, control: Control, row: int, motion: float, growth: float) -> None:
    control.has_moved[row] |= motion > setting.depth
    is_unseen = control.has_moved[row] and motion <= setting.depth * min(max(growth, 1e-3), 1.0)
    control.growth[row] = control.growth[row] + growth if is_unseen else 0.0
    if control.growth[row] > setting.most_growth:
        control.doubts[row] = max(control.doubts[row], control.sizes[row])


@helper
def conclude(
    setting: Setting, control: Control, work: Work, row: int, step: Proposal, verdict: Verdict, accepted: bool
) -> None:
    h, is_fresh = step.end - step.start, control.is_fresh[row]
    power = 1.5 if is_fresh and not accepted else 1.0 * work.local.shape[1]
    factor = 2 ** (np.floor(8 * np.log2(setting.safety * max(verdict.errors, 1e-30) ** (-1 / power))) / 8)
    most = 1.0 if control.was_rejected[row] and not is_fresh else setting.growth
    length = h * min(max(factor, 1e-3 if is_fresh else 0.2), most)
    length = max(length, min(control.wish[row], h * factor)) if factor > most else length
    control.was_rejected[row], control.wish[row] = not accepted, length
    control.attempts[row] += 1
    control.follows[row] &= accepted
    if accepted:
        for k in range(len(work.local)):
            control.sizes[row + k], control.gauges[row + k] = work.judged[0, k], work.judged[2, k]
            control.doubts[row + k] += work.judged[1, k] * (verdict.errors > 1)
            _pass_trough(setting, control, row + k, work.judged[3, k], work.judged[4, k])
        control.restart[row] = length if is_fresh and step.start > 0 else control.restart[row]
        control.wish[row] = min(min(control.restart[row], 1e300) if step.at_break else length, verdict.limit)
        control.scales[row], control.bounds[row], control.since[row] = verdict.scale, verdict.bound, verdict.since
        control.finished[row] = step.at_break and step.end >= setting.final_time * (1 - setting.same)
        control.times[row], control.is_fresh[row] = step.start if control.finished[row] else step.end, step.at_break
        control.last_break[row] = step.end if step.at_break else control.last_break[row]
        control.steps[row] += 1
    is_stuck = control.attempts[row] >= setting.most_attempts
    if control.attempts[row] % setting.patience == 0:
        before, control.checked[row] = control.checked[row], control.times[row]
        is_stuck |= step.start - before < setting.progress * step.start and control.last_break[row] <= before
    control.stopped[row] = is_stuck and not control.finished[row]
