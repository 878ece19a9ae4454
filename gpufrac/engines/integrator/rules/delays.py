"""How long a step may be whose delays read shorter ones. It could otherwise pass a pulse that those have found."""

import numpy as np

from gpufrac.engines.integrator.rules.state import CaseState, Settings, Step
from gpufrac.translator.signature import Real

_STRAINED = 1e-3  # of the allowed error; a step below it was short for some other reason
_LONGER = 4  # The stages of a step that is so much longer lie as close as the ends of the shorter ones.


def longest_reading(case: CaseState, step: Step, error: Real) -> Real:
    """Return the longest stretch of time, with this step in it, that a later step may read at once."""
    is_telling = (error > _STRAINED) | (step.end >= case.t_event)
    return np.where(is_telling, _LONGER * step.h, np.inf)


def next_length(settings: Settings, case: CaseState) -> Real:
    """Return the length that the control wants, within T, beyond which a lag may not be defined."""
    return np.minimum(case.h_next, settings.final_time - case.t)


def allowed_share(first: Real, last: Real, start: Real, h: Real, longest: Real) -> Real:
    """Return the share that may be taken of a step whose delay reads from `first` to `last`.

    It must end before the earlier step from `start` on, or keep to that one's `longest_reading`.
    """
    is_read = (start < np.maximum(first, last)) & (start + h > np.minimum(first, last))
    gap = np.maximum(start - first, first - (start + h))
    return np.where(is_read, np.minimum(np.maximum(gap, longest) / np.abs(last - first), 1.0), 1.0)
