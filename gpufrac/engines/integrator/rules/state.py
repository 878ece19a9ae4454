"""What the step control knows of a solve to a tolerance, and the constants that its rules share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpufrac.translator.signature import Count, Flag, Real

EPSILON = float(np.finfo(float).eps)
SAME_TIME = 64 * EPSILON  # Times that differ by this share are the same.
UNDERFLOW = 1e-280


@dataclass
class Settings:
    """What is the same for all cases of a solve."""

    final_time: Real
    stages: Real
    local_tolerance: Real  # for the error, over the size of the solution
    threshold: Real  # for the last Legendre coefficient of a step, likewise
    max_step_ratio: Real  # of a step over the one before
    min_step_share: Real  # No step is shorter than this share of its time.
    max_turn: Real  # the largest |ζ|·h, for a term exp(ζt) that grows
    motion_share: Real  # of a step's change, for its last coefficient
    wave_tail: Real  # As in `Accuracy`, like the next.
    wave_error: Real
    condition: Real  # of the operator's eigenvectors
    settled_time: Real  # by which the first rise of the solution is over
    max_wait: Real  # after which an error counts, although no output is near
    max_attempts: Count
    has_meshes: Flag  # Some cases have a mesh to follow.
    holds_steps: Flag  # A step of the same length as the last one saves a factorisation.
    is_nonlinear: Flag
    has_delays: Flag
    has_waves: Flag
    may_switch: Flag  # f may have a kink or a jump as an unknown changes.
    may_hide: Flag  # f may be different in a narrow range of an unknown.
    has_eigenvalues: Flag  # Those of the Jacobian are known, and not just a bound on them.
    is_opaque: Flag  # The Jacobian may not show how a disturbance moves, as with a callable or a delay.


@dataclass
class CaseState:
    h_next: Real
    h_min: Real  # for which the memory term is made
    h_max: Real
    highest_order: Real
    lowest_order: Real
    growing_cosine: Real  # See `growth.sector_cosines`.
    moving_cosine: Real
    time_scale: Real  # in which a disturbance may grow or turn
    patience: Count  # the attempts between two checks of its progress
    follows_mesh: Flag
    stopped: Flag
    t_negative: Real = 0.0  # the end of the latest attempt that had a negative diffusivity
    has_crawled: Flag = False  # It was stopped for want of progress.
    t: Real = 0.0  # where the next step starts; once the case has finished, where its last step did
    h_restart: Real = 1e300  # for the first step after a breakpoint
    after_breakpoint: Flag = True  # The start counts as one.
    last_breakpoint: Real = 0.0
    was_rejected: Flag = False
    finished: Flag = False
    rate_bound: Real = 0.0  # time_scale^−order, when it last rose by much
    rate_bound_since: Real = 0.0
    t_checked: Real = 0.0  # when progress was last checked
    t_event: Real = np.inf  # at which an event is due that sets an unknown or ends the case
    last_event: Real = 0.0  # of that kind
    crowded_events: Count = 0  # in a row
    has_ended: Flag = False  # It is `stopped` because an event says so.
    steps: Count = 0
    attempts: Count = 0
    outputs_found: Count = 0


@dataclass
class UnknownState:
    order: Real  # its highest
    size: Real  # its largest norm so far, or somewhat less
    error_scale: Real  # the size against which its errors count
    size_floor: Real  # atol / tolerance, which is added to its size
    response_size: Real  # of a linear equation: the size that its source will bring about, roughly
    known_noise: Real  # the most that cancellation within the known sources can do to it
    growth_rate: Real  # of a linear equation: the largest Re ζ of its terms exp(ζt)
    keeps_digits: Flag  # Its error scale follows it down into a trough.
    wave_decay: Real  # the largest Re ζ of its waves, but at most 0; −∞ if it has none
    drift: Real = 0.0  # the error that the rounding of their phases may have made
    largest_drift: Real = 0.0
    forced_error: Real = 0.0  # of the steps that had to be accepted, since none could be shorter
    has_moved: Flag = False
    unseen_growth: Real = 0.0  # the exponent by which a motion below its sure digits may have grown


class Step(NamedTuple):
    """A step that is proposed."""

    start: Real
    end: Real
    h: Real
    at_breakpoint: Flag  # It ends on one, or on T.
    is_shortest: Flag
    wait: Real  # from its start until an error counts: the next output, or the equation's own motion
    to_breakpoint: Real  # from its start


def power(base: Real, exponent: Real) -> Real:
    """Return base^exponent to about 14 digits. In vector code that is many times quicker than `**`."""
    return np.exp(exponent * np.log(base))
