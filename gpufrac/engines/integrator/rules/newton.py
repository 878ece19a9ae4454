"""When the iteration for the stages of a step has converged, and when it is given up.

If corrections shrink by the ratio r, the error that the latest leaves is r/(1 − r) times its size. Each unknown must
pass on its own. See "Newton's method" in docs/method.md.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpufrac.engines.integrator.rules.control import NOISE
from gpufrac.engines.integrator.rules.state import EPSILON, Step
from gpufrac.translator.signature import Count, Flag, Real

ROUNDING = 4 * EPSILON
NOISE_SHARE = 1e-13  # of the largest size so far; below it, corrections that no longer shrink are rounding
FIRST_ITERATIONS = 3  # in which corrections may still grow or stall
_ITERATION_SHARE = 0.01  # of the local tolerance, for the error that the iteration leaves in a step
_TOTAL_ERROR = 1e-13  # that the iteration may leave in a whole solve on given steps
_WANDERING = 8  # iterations
_STRIDE = 0.25  # of an unknown's size
_STALE = 0.15  # If an entry of Newton's matrix has changed by this share, the matrix is factorised again.


@dataclass(frozen=True)
class Effort:
    """How hard to try."""

    iterations: int  # of Newton's method, at most
    accelerated_iterations: int  # with a rough Jacobian, in each round
    rounds: int  # each of which takes that Jacobian anew
    exact_rounds: int  # likewise, with a dense or a sparse one
    motion: float  # The size against which errors count is at most this times the first correction.
    is_patient: bool  # with corrections that grow


# A step that is chosen can be shortened, and a given one cannot.
BRIEF = Effort(iterations=12, accelerated_iterations=25, rounds=1, exact_rounds=4, motion=1e3, is_patient=False)
THOROUGH = Effort(iterations=80, accelerated_iterations=50, rounds=4, exact_rounds=40, motion=np.inf, is_patient=True)


def iterations_for_front(effort: Effort, cells: Real) -> Real:
    """Return the further iterations of a step with `SpaceTerms`, on a grid that is so many cells across.

    A front that runs into cells without diffusivity gains one cell in each iteration.
    """
    return cells if effort.is_patient else 0


def longest_stride(count: Count, size: Real, correction: Real) -> Real:
    """Return the longest move of an iteration in a given step with `SpaceTerms`, for an unknown of that size.

    With a diffusivity such as exp(8u), a whole correction may overshoot so far that all later ones seem small. An
    unknown that is still as good as 0 has no size to go by.
    """
    has_no_size = size <= np.where(count == 1, 1e-6 * correction, 0.0)
    return np.where(has_no_size, np.inf, _STRIDE * size)


def tolerance_in_chosen_step(local_tolerance: Real, order: Real, step: Step) -> Real:
    """Return the relative error that the iteration may leave. Above order 1 it is an error of the slope, and lasts."""
    share = np.where(order > 1, step.h / step.end, 1.0)
    return np.maximum(_ITERATION_SHARE * local_tolerance * share, ROUNDING / 4)


def tolerance_of_linear_solve(local_tolerance: Real) -> Real:
    """Return the relative error that the factors of a linear equation may leave in a step."""
    return _ITERATION_SHARE * local_tolerance


def staleness(slope: Real, factored: Real, stiffness: Real) -> Real:
    """Return a number that is positive if an entry of ∂f/∂u has moved too far from the one that was factorised.

    `stiffness` is the size of the left side within the step if the entry lies on the diagonal, and else 0.
    """
    return np.abs(slope - factored) - _STALE * (np.abs(factored) + stiffness)


def tolerance_in_given_step(steps: int, order: Real) -> Real:
    """Return the relative error that the iteration may leave. Over N steps it adds up to N^order times its size."""
    return np.maximum(_TOTAL_ERROR * float(steps) ** -order, ROUNDING)


class Progress(NamedTuple):
    """The largest sizes among the stages of one unknown, after an iteration."""

    correction: Real
    previous_correction: Real  # 0 if there was none
    first_correction: Real
    size: Real
    distance: Real  # the correction, times the factor by which the iteration may overrate ∂f/∂u


def _size_to_resolve(progress: Progress, tracks: int) -> Real:
    """Return the size whose rounding the iteration may leave.

    Above order 2 it is that of the departures. Even the rounding of u would spoil the derivatives in a short step.
    """
    if tracks <= 2:
        return progress.size
    first = progress.first_correction
    return np.where(first > 0, np.minimum(progress.size, BRIEF.motion * first), progress.size)


def has_converged(
    effort: Effort, count: Count, is_newton: bool, progress: Progress, tolerance: Real, coupling: Real, tracks: int
) -> Flag:
    """Say whether one unknown is within its tolerance after `count` iterations.

    `coupling` is Σ |∂f/∂u| over the smallest eigenvalue of the step's left side. It stands in for the ratio at first,
    since a ∂f/∂u that is far too large would make any correction small. An accelerated iteration may jump, so its
    ratio is trusted less than Newton's.
    """
    ratio = progress.correction / progress.previous_correction
    least = np.where((count == 2) | is_newton, 1e-3, 1.0)
    gain = np.where(ratio < 0.999, np.maximum(ratio / (1 - ratio), least), 1e3)
    gain = np.maximum(coupling, 0.1) if count == 1 else gain
    motion = np.where(progress.first_correction > 0, effort.motion * progress.first_correction, np.inf)
    size = _size_to_resolve(progress, tracks)
    allowed = np.maximum(tolerance * np.minimum(size, motion), ROUNDING / 4 * size)
    is_rounding = (count > 1) & (progress.distance <= ROUNDING * size)
    return (progress.distance * gain <= allowed) | is_rounding


def has_reached_noise(count: Count, progress: Progress, inputs: Real, largest: Real) -> Flag:
    """Say whether the corrections of one unknown have stalled at the level of rounding.

    `inputs` is Σ |∂f/∂u|·|u| over what resists a change, and `largest` is the largest size so far.
    """
    noise = np.maximum(NOISE * inputs, NOISE_SHARE * largest) * np.where(count < 10, 1.0, 100.0)
    has_stalled = (count > FIRST_ITERATIONS) & (progress.correction > 0.5 * progress.previous_correction)
    return has_stalled & (progress.distance <= noise)


def is_diverging(effort: Effort, count: Count, progress: Progress) -> Flag:
    has_grown = progress.correction > np.maximum(2 * progress.previous_correction, 0.1 * progress.size)
    return has_grown & (progress.previous_correction > 0) & (count > FIRST_ITERATIONS) & (not effort.is_patient)


def is_outgrown(eigenvalue: Real) -> Flag:
    """Say whether a disturbance grows too quickly for a given step, which then turns its sign.

    The eigenvalue is one of the Jacobian, with each row divided by the smallest eigenvalue of the step's left side.
    """
    return eigenvalue.real > 1


def has_crossed_pole(approach: Real) -> Flag:
    """Say whether a given step has found a root beyond a pole of f. That root does not continue the solution."""
    return approach > 1


def continues_solution(converged: Flag, outgrown: Flag, count: Count) -> Flag:
    """Say whether a given step is solved. A root that growth has passed is none, if the iteration had to search."""
    return converged & ~(outgrown & (count > _WANDERING))
