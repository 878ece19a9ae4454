"""A better start for Newton's method on a line, where it has cycled or has found an unstable root.

The stages start where u stands, and follow dD/ds = R(D) in a pseudo-time s, where R is the residual of the step. That
motion comes to rest at a stable root. Each move δ is a linearised backward Euler step,

    (local − A − ∂f/∂u + σ)·δ = R(D),

whose *drag* σ is one over its length in s. The drag falls while the linearisation holds. At 0, δ is Newton's step.
"""

from typing import Any

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.iteration import largest_of_each_unknown, linearise
from gpufrac.engines.integrator.kernel.lane.line import Line
from gpufrac.engines.integrator.kernel.lane.space import StageSystem
from gpufrac.translator.signature import Flag, Real, loop

_MAX_MOVES = 2000  # A front may take several moves for each node that it crosses.
_LAST_DRAG = 0.01  # times the left side within the step, like every drag here
_MISS = 0.1  # of a move, that its linearisation may be off
_SMALL_MOVE = 0.01  # of an unknown's size; a smaller move counts as one of this size


def _try_move(form: Form, line: Line, system: StageSystem, drag: Real, departures: Any, trial: Any) -> Real:
    """Fill in the departures after a move. Return by what share of it the linearisation is off, or NaN."""
    _, move, slopes = linearise(form, line, system, departures)
    for node in loop(len(slopes)):
        for k in range(form.size):  # The diagonal entries come first.
            slopes[node, :, k] -= drag * system.smallest[k]
    factors = line.room_for_factors()
    line.factorise(system, slopes, line.room_for_slopes(), factors)
    line.substitute(factors, move)
    for i in loop(len(trial)):
        trial[i] = departures[i] + move[i]

    stages, miss, _ = linearise(form, line, system, trial)
    for i in loop(len(miss)):
        miss[i] -= drag * system.smallest[form.unknown_of(i)] * move[i]
    line.substitute(factors, miss)
    sizes = largest_of_each_unknown(form, stages)
    moves = largest_of_each_unknown(form, move)
    misses = largest_of_each_unknown(form, miss)
    worst: Real = 0.0
    for k in range(form.size):
        # An unknown that is still 0 is moved only by the miss.
        worst = np.maximum(worst, np.where(sizes[k] == 0, 0.0, misses[k] / (moves[k] + _SMALL_MOVE * sizes[k])))
    return worst


def relax(form: Form, line: Line, system: StageSystem, departures: Any) -> None:
    """Move the departures until Newton's method can take over, or until the moves are used up."""
    trial = np.empty((len(departures), form.stages))
    drag: Real = 1.0
    moves = 0
    goes_on: Flag = True
    while goes_on:
        miss = _try_move(form, line, system, drag, departures, trial)
        if miss <= _MISS:
            for i in loop(len(departures)):
                departures[i] = trial[i]
            drag *= np.where(miss < _MISS / 4, 0.25, 0.7)
        else:
            drag *= 3.0
        moves += 1
        goes_on = (drag > _LAST_DRAG) & np.isfinite(drag) & (moves < _MAX_MOVES)
