"""The step control: which step to try, whether to accept it, and how long the next one is.

A step is judged by the last Legendre coefficients of its polynomial, its *tail*. The tail counts by what will remain of
such an error at the next output, so an initial layer or a stiff transient that no output sees costs few steps. The
unknowns of a system are judged one by one, and step together. See "The step control" in docs/method.md.

An `error` here is always a ratio to what is allowed. So 1 is just accepted, and inf says that no step can help.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpufrac.engines.integrator.rules.state import (
    EPSILON,
    SAME_TIME,
    UNDERFLOW,
    CaseState,
    Settings,
    Step,
    UnknownState,
    power,
)
from gpufrac.translator.signature import Flag, Real

# Shares of the step that would just meet the threshold. A nonlinear equation's errors change more abruptly.
LINEAR_SAFETY = 0.9
NONLINEAR_SAFETY = 0.7
LEVELS_PER_OCTAVE = 8  # of the length of a step
MIN_FACTOR = 0.2
MIN_FACTOR_AFTER_BREAKPOINT = 1e-3
MESH_SLACK = 30  # times the threshold, which a step of a given mesh may reach
PATIENCE = 1000  # attempts, in which a nonlinear case must pass a breakpoint,
PROGRESS = 1e-3  # or gain this share of its time
PATIENCE_IN_TROUGH = 20_000  # Following a quick decay down to 1e-280 takes thousands of steps, and no time.
MAX_STRIDE = 0.25  # of an unknown's size in one step, if f may hide something in a narrow range of it
MAX_APPROACH = 0.6  # of the distance to an abrupt change of f, in one step
MOTION_FLOOR = 2e-13  # of an unknown's size; a smaller motion need not be resolved
NOISE = 8e-15  # the relative rounding error of a term of f
NOISE_MARGIN = 1e4  # A tail that is this far below its limit lets the steps grow at full speed.
GROWTH_SLACK = 1.25  # times the step that growth allows, beyond which a step is rejected
NEARBY = 1e3  # steps; within so many of a breakpoint, a failure of the shortest step shows no blow-up
LASTING_STEPS = 100  # A size counts in full if the next output is within so many steps.
RESPONSE_SHARE = 0.01  # of the size that a linear equation's source will bring about, which counts from the start
ORDER_AFTER_BREAKPOINT = 1.5  # of the error in h, where the solution is like a power of t
WORTH_A_FACTORISATION = 1.99  # as a ratio of steps; just under 2, which is one of the levels
SHORTENING_ON_FAILURE = 3.0
MAX_TIME_ROUNDING = 1e-9  # of a step's change, that the rounding of its times may excuse


def shortest_step(settings: Settings, case: CaseState) -> Real:
    return np.maximum(case.h_min, settings.min_step_share * case.t)


def propose(settings: Settings, case: CaseState, schedules: Any) -> Step:
    """Return the next step to try. It ends on the next breakpoint, or well before it.

    `schedules` has the case's `breakpoints`, `marks`, `mesh` and `outputs`. Marks lie across a pulse of the source, and
    a step may pass only one of them.
    """
    start = case.t
    h_min = shortest_step(settings, case)
    barrier = np.minimum(schedules.breakpoints.after(start), case.t_event)
    second_mark = np.where(start > 0, schedules.marks.after(start, skipped=1), np.inf)
    h = np.maximum(np.minimum(np.minimum(case.h_next, case.h_max), second_mark - start), h_min)

    left = barrier - start
    is_cramped = left < 2 * h_min
    is_shortest = h <= h_min
    at_breakpoint = (left <= h) | is_cramped
    end = np.where(at_breakpoint, barrier, start + np.minimum(h, left / 2))
    if settings.has_meshes:
        given = schedules.mesh.after(start * (1 + SAME_TIME))
        follows = case.follows_mesh & (given <= barrier * (1 + SAME_TIME))
        case.follows_mesh = follows
        at_breakpoint = np.where(follows, given >= barrier * (1 - SAME_TIME), at_breakpoint)
        end = np.where(follows, np.where(at_breakpoint, barrier, given), end)
        is_shortest = np.where(follows, end - start < 2 * h_min, is_shortest)

    h = end - start
    output = schedules.outputs.after(np.where(case.after_breakpoint, start * (1 + SAME_TIME), start))
    # An error fades only until the equation's own motion takes it up.
    wait = np.minimum(output - start, np.maximum(np.minimum(case.time_scale, settings.max_wait), h))
    return Step(start, end, h, at_breakpoint, is_shortest | is_cramped, wait, left)


def stage_times(step: Step, nodes: Any) -> Real:
    """Return the times at which f is taken. At a breakpoint, it is taken from just before."""
    latest = np.where(step.at_breakpoint, step.end * (1 - 4 * EPSILON), step.end)
    return np.minimum(step.start + step.h * nodes, latest)


def time_after_start(step: Step, first_node: float) -> Real:
    """Return a time just after the start of the step. In the first step it is a stage's, since f may not exist at 0."""
    return np.where(step.start > 0, step.start * (1 + SAME_TIME), step.h * first_node)


def last_output_time(step: Step) -> Real:
    """Return the time up to which outputs belong to this step. One that only rounding puts after a breakpoint does."""
    return np.where(step.at_breakpoint, step.end * (1 + 2 * SAME_TIME), step.end)


class Fading(NamedTuple):
    """How an error of one unknown fares until it counts. Stiffness is the size of the left side on a scale of time."""

    stiffness_now: Real
    stiffness_later: Real
    share: Real  # of the wait that the step takes
    carried: Real  # by the slope, up to T
    most: Real  # the largest importance; only where nothing is smooth can an error grow beyond itself


def _carried(ratio: Real, order: Real) -> Real:
    """Return by how much the slope carries a change on, while the time grows by that ratio. Up to order 1 it is 1."""
    factor = 1.0
    if np.any(order > 1):
        factor = power(ratio, np.maximum(order - 1, 0.0))
    return factor


def fading(settings: Settings, case: CaseState, order: Real, step: Step, now: Real, later: Real) -> Fading:
    """Return the fading, from the stiffnesses on the scales of h and of max(h, wait)."""
    wait = np.maximum(step.wait, step.h)
    is_rough = case.after_breakpoint | settings.may_switch
    # Where nothing is smooth, the slope is no better than u, and carries the error on.
    carried = _carried((settings.final_time - step.start) / wait, np.where(is_rough, order, 1.0))
    return Fading(now, later, step.h / wait, carried, np.where(is_rough, np.inf, 1.0))


def importance(xp: Any, fade: Fading, damping: Real) -> Real:
    """Return what an error of this step amounts to when it counts, in a mode with |λ| = damping."""
    later = fade.stiffness_later + damping
    remains = ((fade.stiffness_now + damping) / later) * (fade.stiffness_later / later) * (fade.share * fade.carried)
    return xp.maximum(xp.minimum(remains, fade.most), fade.share)


def unseen_share(first_node: float, stiffness: Real) -> Real:
    """Return what a jump of f by 1 may have done to u, if it lay before the first stage."""
    return first_node / stiffness


class Measures(NamedTuple):
    """The norms of one unknown in a step."""

    tail: Real  # times its importance
    change: Real
    end_size: Real


class Noise(NamedTuple):
    """What rounding does to one unknown in a step. No tail can be asked to be smaller."""

    of_inputs: Real  # from the rounding of all unknowns
    of_formula: Real  # from cancellation within f
    of_derivatives: Real  # in space, which magnify the rounding of all unknowns


def rounding_noise(inputs: Real, formula: Real, stiffness: Real, rough_inputs: Real) -> Noise:
    """Return the noise, from Σ |∂f/∂u|·(error scale of u), f's own rounding bound, and what resists a change.

    `rough_inputs` is inputs / stiffness once more, but for changes that differ from point to point.
    """
    of_inputs = NOISE * inputs / stiffness
    return Noise(of_inputs, NOISE * formula / stiffness, np.maximum(NOISE * rough_inputs - of_inputs, 0.0))


class Judgement(NamedTuple):
    """Of one unknown in a step. Its sizes hold if the step is accepted."""

    error: Real  # over what is allowed; inf if the step is not finite
    tail: Real
    size: Real
    error_scale: Real
    motion: Real  # over the error scale
    travelled: Real  # its change, as far as that counts towards its size


def _travelled(measures: Measures, size: Real) -> Real:
    return measures.change * (size / np.maximum(size, measures.end_size))


def _size_with(unknown: UnknownState, step: Step, end_size: Real) -> Real:
    """Return the size so far. A singular source makes u large where no output looks; growth, unlike that, lasts."""
    is_growing = unknown.growth_rate * step.end > 1
    lasting = np.where(is_growing, end_size, end_size * np.minimum(LASTING_STEPS * step.h / step.wait, 1.0))
    return np.maximum(unknown.size, lasting)


def _tail_over(settings: Settings, allowed: Real, step: Step, measures: Measures, size: Real) -> Real:
    """Return the error over what is allowed. The first step is so short that its error is forgotten."""
    rounding = 4 * EPSILON * step.end / step.h
    # Just after a kink returns, a delay reads a time that has lost most of its digits.
    of_rounded_times = (
        np.where(settings.has_delays, 4 * rounding, np.minimum(rounding, MAX_TIME_ROUNDING)) * measures.change
    )
    error = np.where(step.start > 0, measures.tail / (allowed + of_rounded_times + 1e-300), 0.0)
    return np.where(np.isfinite(measures.tail + size), error, np.inf)


def judge_linear(settings: Settings, unknown: UnknownState, step: Step, measures: Measures) -> Judgement:
    size = _size_with(unknown, step, measures.end_size)
    allowed = settings.threshold * (np.maximum(size, RESPONSE_SHARE * unknown.response_size) + unknown.size_floor)
    error = _tail_over(settings, np.maximum(allowed, unknown.known_noise), step, measures, size)
    return Judgement(error, measures.tail, size, size, 0.0, _travelled(measures, size))


def _allowed_across_a_kink(settings: Settings, order: Real, step: Step, change: Real, scale: Real) -> Real:
    """Return the allowed tail where f may switch, so that the error may be as large as the tail.

    Above order 1 an error is carried to T, and so is the solution while it is young.
    """
    carried_change = change * _carried(settings.final_time / step.h, order)
    carried_scale = scale * _carried(settings.final_time / (10 * step.end), order)
    return settings.local_tolerance * np.maximum(scale, np.minimum(carried_change, carried_scale))


def _allowed_by_noise(settings: Settings, noise: Noise) -> Real:
    """Return the tail that rounding excuses.

    No unknown can be more accurate than those that drive it. And one that starts from 0 may be far smaller than the
    terms that cancel in its source, as in 1 − cos(t).
    """
    margin = np.maximum(0.1 * settings.local_tolerance / NOISE, 1.0)
    return np.maximum(margin * noise.of_inputs, np.minimum(margin, NOISE_MARGIN) * noise.of_formula)


def judge_nonlinear(
    settings: Settings,
    case: CaseState,
    unknown: UnknownState,
    step: Step,
    measures: Measures,
    noise: Noise,
    time_scale: Real,
) -> Judgement:
    """Judge one unknown. `time_scale` is that of the Jacobian in this step."""
    size = _size_with(unknown, step, measures.end_size)
    largest = np.maximum(size, measures.end_size)
    error_scale = np.where(unknown.keeps_digits, measures.end_size, largest)
    scale = np.maximum(unknown.error_scale, error_scale)

    allowed = settings.threshold * (scale + unknown.size_floor)
    if settings.may_switch:
        allowed = _allowed_across_a_kink(settings, unknown.order, step, measures.change, scale + unknown.size_floor)
    allowed = np.maximum(allowed, _allowed_by_noise(settings, noise))
    # An algebraic unknown shows the noise of a derivative at once, while a derivative in time averages it out.
    allowed = np.maximum(allowed, np.where(unknown.order > 0, 0.0, noise.of_derivatives))

    # A step that is long for a disturbance would damp it, so it must resolve its own change, however small that is.
    rounding = noise.of_inputs + noise.of_formula + noise.of_derivatives
    of_motion = settings.motion_share * measures.change + MOTION_FLOOR * settings.condition * scale + rounding
    is_long = (step.h > settings.max_turn / 2 * time_scale) | settings.is_opaque
    holds_disturbance = unknown.order > 0  # An algebraic unknown only follows the others.
    allowed = np.where(is_long & holds_disturbance & ~case.after_breakpoint, np.minimum(allowed, of_motion), allowed)
    error = _tail_over(settings, np.maximum(allowed, unknown.known_noise), step, measures, size)

    if settings.may_hide:
        stride = measures.change / (largest + unknown.size_floor)
        counts = (step.end > settings.settled_time) & ~case.after_breakpoint & ~step.is_shortest
        counts = counts & (stride * unknown.error_scale > 1e3 * (rounding + unknown.known_noise))
        error = np.where(counts, np.maximum(error, power(stride / MAX_STRIDE, settings.stages)), error)

    moved = measures.change if settings.has_eigenvalues else measures.end_size
    motion = moved / np.maximum(scale, UNDERFLOW)
    return Judgement(error, measures.tail, size, error_scale, motion, _travelled(measures, size))


def start_of_approach(xp: Any, start: Real, u: Real, size: Real) -> Real:
    """Return the start of a step, or u itself where the motion between them is only rounding beside `size`."""
    return xp.where(xp.abs(u - start) > MOTION_FLOOR * size, start, u)


def error_of_approach(settings: Settings, case: CaseState, step: Step, approach: Real) -> Real:
    """Return an error that lets the steps near an abrupt change of f only by shares, so that some stage meets it.

    A shortest step stops the case if it crosses a pole, or if a tighter level would have room for a shorter one.
    """
    error = power(np.clip(approach / MAX_APPROACH, 1e-9, 1e3), settings.stages)
    limit = np.where(case.h_min > settings.min_step_share * step.start, MAX_APPROACH, 1.0)
    of_shortest = np.where(approach > limit, np.inf, 0.0)
    return np.where(step.start > 0, np.where(step.is_shortest, of_shortest, error), 0.0)


def is_solved(case: CaseState, step: Step, converged: Flag, is_negative: Flag) -> Flag:
    """Say whether a step counts as solved. It does not if it ends with a negative diffusivity, which the case notes."""
    case.t_negative = np.where(converged & is_negative, step.end, case.t_negative)
    return converged & ~is_negative


def error_of_nonlinear_step(
    settings: Settings, case: CaseState, step: Step, worst: Real, converged: Flag, h_growth: Real, time_scale: Real
) -> Real:
    """Return the error of a whole step from that of its worst unknown; inf stops the case.

    A failure, or a step that is longer than the `h_growth` that growth allows, counts as an error that shortens it.
    """
    has_failed = ~converged | ~np.isfinite(worst)
    excess = step.h / h_growth
    outgrows = excess > GROWTH_SLACK
    error = worst
    if np.any(has_failed | outgrows):
        shortening = np.where(has_failed, SHORTENING_ON_FAILURE, np.minimum(excess, 1e3))
        as_error = power(shortening, settings.stages)
        error = np.where(has_failed, as_error, np.where(outgrows, np.maximum(worst, as_error), worst))

    # Even the shortest step is too long beside a breakpoint, or across a switch. Otherwise that shows a blow-up.
    distance = np.minimum(step.start - case.last_breakpoint, step.to_breakpoint)
    is_only_rough = (distance < NEARBY * step.h) | (time_scale > NEARBY * step.h)
    is_the_end = step.is_shortest & (error > 1) & (has_failed | outgrows | ~is_only_rough)
    return np.where(is_the_end, np.inf, error)


def is_accepted(case: CaseState, step: Step, error: Real) -> Flag:
    limit = np.where(case.follows_mesh, MESH_SLACK, 1.0)
    return (error <= limit) | (step.is_shortest & np.isfinite(error))


def step_factor(settings: Settings, error: Real, order: Real) -> Real:
    """Return the ratio of the next step to this one, for an error that scales like h^order.

    The ratio is rounded down to a power of 2^(1/8), so that rounding errors seldom give two backends different meshes.
    """
    safety = math.log(NONLINEAR_SAFETY) if settings.is_nonlinear else math.log(LINEAR_SAFETY)
    level = math.log(2) / LEVELS_PER_OCTAVE
    ideal = safety - np.log(np.maximum(error, 1e-30)) / order
    return np.exp(np.floor(ideal / level) * level)


def _next_length(settings: Settings, case: CaseState, step: Step, error: Real, accepted: Flag) -> Real:
    order = np.where(case.after_breakpoint & ~accepted, ORDER_AFTER_BREAKPOINT, settings.stages)
    factor = step_factor(settings, error, order)
    if settings.holds_steps:
        factor = np.where(accepted & (factor < WORTH_A_FACTORISATION), 1.0, factor)
    least = np.where(case.after_breakpoint, MIN_FACTOR_AFTER_BREAKPOINT, MIN_FACTOR)
    most = np.where(case.was_rejected & ~case.after_breakpoint, 1.0, settings.max_step_ratio)
    h = step.h * np.minimum(np.maximum(factor, least), most)
    # A step that a mark or a breakpoint has cut short need not hold the next one back.
    return np.where(factor > most, np.maximum(h, np.minimum(case.h_next, step.h * factor)), h)


def conclude_step(settings: Settings, case: CaseState, step: Step, error: Real, accepted: Flag) -> None:
    """Move the case on to the end of an accepted step, and choose the length of the next attempt."""
    h = _next_length(settings, case, step, error, accepted)
    at_breakpoint = step.at_breakpoint & accepted
    case.h_restart = np.where(case.after_breakpoint & accepted & (step.start > 0), h, case.h_restart)
    case.h_next = np.where(at_breakpoint, case.h_restart, h)

    finished = at_breakpoint & (step.end >= settings.final_time * (1 - SAME_TIME))
    case.t = np.where(accepted & ~finished, step.end, case.t)
    case.last_breakpoint = np.where(at_breakpoint, case.t, case.last_breakpoint)
    case.after_breakpoint = np.where(accepted, at_breakpoint, case.after_breakpoint)
    case.was_rejected = ~accepted
    case.follows_mesh = case.follows_mesh & accepted
    case.steps = case.steps + accepted
    case.attempts = case.attempts + 1
    case.finished = finished

    gives_up = (case.attempts >= settings.max_attempts) | (error == np.inf)
    if settings.is_nonlinear:
        is_due = case.attempts % case.patience == 0
        is_crawling = (case.t - case.t_checked < PROGRESS * case.t) & (case.last_breakpoint <= case.t_checked)
        case.has_crawled = is_due & is_crawling & ~gives_up & ~finished
        gives_up = gives_up | case.has_crawled
        case.t_checked = np.where(is_due, case.t, case.t_checked)
    case.stopped = gives_up & ~finished


def conclude_unknown(unknown: UnknownState, judgement: Judgement, error: Real, accepted: Flag) -> None:
    """Keep the sizes of an accepted step. `error` is that of the whole step."""
    unknown.size = np.where(accepted, judgement.size, unknown.size)
    unknown.error_scale = np.where(accepted, judgement.error_scale, unknown.error_scale)
    unknown.forced_error = unknown.forced_error + np.where(accepted & (error > 1), judgement.tail, 0.0)
