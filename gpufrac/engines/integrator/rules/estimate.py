"""The error estimate, from a solve and its check, and what to do about it. See "The estimate" in docs/method.md."""

from typing import NamedTuple

import numpy as np

from gpufrac.engines.integrator.rules.state import CaseState, Settings, UnknownState
from gpufrac.problem.cases import INACCURATE, OK, STOPPED
from gpufrac.translator.signature import Count, Flag, Real

DIFFERENCE_SAFETY = 2  # on the difference of the two solves
_TINY = np.finfo(float).tiny


class ErrorEstimate(NamedTuple):
    """The errors of one unknown, each over its `size`."""

    size: Real  # its largest norm, and atol / tolerance
    seen: Real  # in the difference of the solves
    forced: Real  # of steps that could not be made short enough
    shared: Real  # which any two solves have alike, so that no tighter control removes them

    @property
    def total(self) -> Real:
        return self.seen + self.forced + self.shared


def size_of(unknown: UnknownState, stopped: Flag, at_outputs: Real) -> Real:
    """Return the size against which errors count. What a stopped case did after its last output does not."""
    size = np.where(stopped, at_outputs, np.maximum(at_outputs, unknown.size))
    return np.maximum(size + unknown.size_floor, _TINY)


def error_estimate(unknown: UnknownState, stopped: Flag, size: Real, seen: Real, shared: Real) -> ErrorEstimate:
    """Return the estimate. Of a case that has stopped, it covers the outputs that both solves have reached."""
    forced = unknown.forced_error / size
    return ErrorEstimate(size, seen / size, np.where(stopped, 0.0, forced), np.where(stopped, 0.0, shared))


def status_of(stopped: Flag, error: Real, tolerance: float) -> Count:
    return np.where(stopped, STOPPED, np.where(error <= tolerance, OK, INACCURATE))


def _is_hopeless(settings: Settings, case: CaseState, shared: Real, tolerance: float) -> Flag:
    """Say whether no tighter control could reach the tolerance."""
    return (case.steps > settings.max_attempts / 4) | (shared > tolerance)


def has_failed(case: CaseState) -> Flag:
    """Say whether a case has stopped, and not because an event has ended it."""
    return case.stopped & ~case.has_ended


def time_reached(settings: Settings, case: CaseState) -> Real:
    return np.where(case.stopped, case.t, settings.final_time)


def is_stopped_by_diffusivity(case: CaseState) -> Flag:
    """Say whether a diffusivity is negative just after the time at which a case has stopped."""
    gap = case.t_negative - case.t
    return case.stopped & (gap > 0) & (gap < 0.01 * case.t + 1e3 * case.h_min)


def _may_go_further(solves: list[tuple[Settings, CaseState]], tolerance: float) -> Flag:
    """Say whether a tighter control, with room for shorter steps, could change where a nonlinear case has stopped."""
    kept, check = [time_reached(*solve) for solve in solves]
    disagree = np.abs(kept - check) > (10 * tolerance + 1e-9) * kept
    is_cramped = [case.stopped & (case.h_min > settings.min_step_share * case.t) for settings, case in solves]
    crawls = [case.has_crawled for _, case in solves]
    return (is_cramped[0] | is_cramped[1] | disagree) & ~(crawls[0] & crawls[1])


def is_final(solves: list[tuple[Settings, CaseState]], error: Real, shared: Real, tolerance: float) -> Flag:
    """Say whether a tighter control would gain nothing for a case. `solves` holds the kept one and its check."""
    (settings, kept), (_, check) = solves
    stopped = has_failed(kept) | has_failed(check)
    if settings.is_nonlinear:
        is_settled = (error <= tolerance) & ~(stopped & _may_go_further(solves, tolerance))
    else:
        is_settled = (error <= tolerance) | stopped
    return is_settled | _is_hopeless(settings, kept, shared, tolerance)
