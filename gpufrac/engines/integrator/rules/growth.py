"""The limits that growth puts on the steps of a nonlinear equation.

A step that is long for a small disturbance damps it, in any two solves alike, though it might have grown. So:

- no step may be long for a growing eigenvalue of the Jacobian;
- where the eigenvalues have only a bound, which may be far too high, steps beyond it lengthen so slowly that growth
  shows;
- an unknown that grows again from a trough, where it had lost its digits, makes its case doubtful.

The eigenvalues here are those of the Jacobian with each row divided by the stiffness on the scale h / max_turn. One of
size 1 belongs to a term exp(ζt) that the step just resolves.
"""

from typing import NamedTuple

import numpy as np

from gpufrac.engines.integrator.rules.state import CaseState, Settings, Step, UnknownState, power
from gpufrac.translator.signature import Flag, Real

# Angles of ζ. Within the first a disturbance grows, and beyond the second it neither grows nor turns for long.
GROWING_ANGLE = (1 - 1e-6) * np.pi / 2
MOVING_ANGLE = 0.9 * np.pi
RISE = 4  # of the bound, from which on a new disturbance may grow
MAX_UNSEEN_GROWTH = 2.0  # an exponent
LARGEST_EIGENVALUE = 1e150  # A larger entry of the scaled Jacobian counts as 0, so that its square stays finite.


def sector_cosines(lowest_order: Real, highest_order: Real) -> tuple[Real, Real]:
    """Return the cosines of the angles within which an eigenvalue ζ^order grows, and within which it moves."""
    moving = np.maximum(highest_order, 1) * MOVING_ANGLE
    return np.cos(lowest_order * GROWING_ANGLE), np.where(moving < np.pi, np.cos(moving), -2.0)


def size_in_sector(eigenvalue: Real, cosine: Real) -> Real:
    """Return the eigenvalue's size if its angle's cosine is above the given one, and else 0."""
    size = np.sqrt(eigenvalue.real * eigenvalue.real + eigenvalue.imag * eigenvalue.imag)
    return np.where(eigenvalue.real > cosine * size, size, 0.0)


def size_of_sample(case: CaseState, eigenvalue: Real) -> Real:
    """Return the size of an eigenvalue of a field's ∂f/∂u at some place, if it grows and oscillates, and else 0.

    A pattern may be stable where its samples are not, but seldom where they oscillate.
    """
    size = size_in_sector(eigenvalue, case.growing_cosine)
    return np.where(eigenvalue.real < np.cos(0.5 * case.lowest_order) * size, size, 0.0)


class Growth(NamedTuple):
    """What the Jacobian of a step says. The last two are as in `CaseState`, if the step is accepted."""

    time_scale: Real  # in which a disturbance may grow or turn
    h_growth: Real  # the longest step that growth allows
    exponent: Real  # by which a disturbance may grow in this step
    rate_bound: Real
    rate_bound_since: Real


def limit_growth(settings: Settings, case: CaseState, step: Step, growing: Real, moving: Real) -> Growth:
    """Return the limits, from the largest sizes of the eigenvalues that grow, and of those that move."""
    log_time_scale = np.log(step.h / settings.max_turn) - np.log(moving) / case.highest_order
    time_scale = np.exp(log_time_scale)
    h_growth = step.h * power(growing, -1 / case.highest_order)
    exponent = settings.max_turn * step.h / h_growth if settings.has_eigenvalues else np.inf

    # With several orders, the eigenvalues give only a bound too.
    is_bound = np.where(settings.has_eigenvalues, case.highest_order != case.lowest_order, True)
    rate = np.exp(-case.highest_order * log_time_scale)
    has_risen = rate > RISE * case.rate_bound
    since = np.where(has_risen, step.start, case.rate_bound_since)
    slowly = np.maximum(settings.max_turn * time_scale, (settings.max_step_ratio - 1) / 12 * (step.start - since))
    h_growth = np.where(is_bound, np.minimum(slowly, h_growth), h_growth)
    return Growth(time_scale, h_growth, exponent, np.where(has_risen, rate, case.rate_bound), since)


def conclude_growth(case: CaseState, growth: Growth, accepted: Flag) -> None:
    case.time_scale = np.where(accepted, growth.time_scale, case.time_scale)
    case.rate_bound = np.where(accepted, growth.rate_bound, case.rate_bound)
    case.rate_bound_since = np.where(accepted, growth.rate_bound_since, case.rate_bound_since)
    case.h_next = np.where(accepted, np.minimum(case.h_next, growth.h_growth), case.h_next)


def watch_trough(
    settings: Settings,
    case: CaseState,
    unknown: UnknownState,
    growth: Growth,
    scaled_diagonal: Real,
    motion: Real,
    accepted: Flag,
) -> None:
    """Add up the growth that an unknown undergoes while its motion is below its sure digits.

    `scaled_diagonal` is its entry of the scaled Jacobian. With too much growth, its whole size counts as error.
    At the tighter levels an unknown that can sink without end `keeps_digits`, and so stays clear of this.
    """
    depth = np.minimum(100 * settings.threshold, 1e-3)
    has_moved = unknown.has_moved | (accepted & (motion > depth))
    total = np.where(accepted, 0.0, unknown.unseen_growth)
    if np.any(motion <= depth):
        growing = np.where(unknown.order > 0, np.maximum(scaled_diagonal, 0.0), 0.0)
        by_itself = settings.max_turn * power(growing, 1 / case.highest_order)
        exponent = np.minimum(by_itself, growth.exponent)
        is_unseen = has_moved & (motion <= depth * np.minimum(np.maximum(exponent, 1e-3), 1.0))
        total = np.where(accepted & is_unseen, unknown.unseen_growth + exponent, total)
    unknown.has_moved = has_moved
    unknown.unseen_growth = total
    unknown.forced_error = np.maximum(unknown.forced_error, np.where(total > MAX_UNSEEN_GROWTH, unknown.size, 0.0))
