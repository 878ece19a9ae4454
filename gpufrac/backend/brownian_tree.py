"""The order in which a Brownian motion B on [0, 1] is drawn, so that every number of steps sees the same one.

B(1) is drawn first. Then cells are halved again and again: given the two ends of a cell of length h, its midpoint is
their mean plus √h/2 times a normal number. That is Lévy's construction. Each midpoint takes the normal number of its
place in this tree, so its value is the same whichever other points are drawn.

A time n/N that is no midpoint is followed down to a cell of the deepest level. Within that cell it is drawn from the
Brownian bridge, with a normal number that belongs to the fraction n/N in its lowest terms.

Only the midpoints of the cells round the present time are kept, each in the *slot* of its level.

With four steps, the first draws B(1), B(1/2) and B(1/4). The second draws nothing, since B(1/2) is still in its slot.
The third draws B(3/4) between B(1/2) and B(1), into the slot that held B(1/4). The fourth finds B(1).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpufrac.arrays import Array

MIN_LEVELS = 20  # There are more if a step is shorter than a cell of the last.

# The slots. Those of the levels follow, and then one for a time that is no midpoint. END comes just before the first
# level, so that t = 1 counts as the midpoint of level −1.
ZERO, PREVIOUS, END, FIRST_LEVEL = range(4)

# The columns of `Plan.draws`.
NUMERATOR, DENOMINATOR, LEFT, RIGHT, TARGET = range(5)
# The columns of `Plan.steps`.
START, STOP, FOUND = range(3)


class Plan(NamedTuple):
    """The draws that some steps need. A draw sets

        slot[TARGET] = (1 − share)·slot[LEFT] + share·slot[RIGHT] + deviation·normal(NUMERATOR, DENOMINATOR).

    For a point of the tree, the denominator is 0 and the numerator is its place: 2^level + the number of its cell.
    """

    steps: Array  # (steps, 3): the range of draws that each step adds, and the slot that then holds B at its end
    draws: Array  # (draws, 5)
    weights: Array  # (draws, 2): the share and the deviation


def _levels(steps: int) -> int:
    return max(MIN_LEVELS, (steps - 1).bit_length())


def slot_count(steps: int) -> int:
    return FIRST_LEVEL + _levels(steps) + 1


def draws_per_step(steps: int) -> int:
    """Return about how many normal numbers each step takes. It is 1 where the steps are a power of 2."""
    return 1 if steps & (steps - 1) == 0 else 2 + _levels(steps) - steps.bit_length()


def _slot_of(edge: Array, level: Array) -> Array:
    """Return the slot that holds B(edge / 2^level), if that is an end of a cell round the present time."""
    trailing_zeros = np.bitwise_count((edge & -edge) - 1)
    return np.where(edge == 0, ZERO, FIRST_LEVEL + level - 1 - trailing_zeros)


@lru_cache(maxsize=16)
def plan_of(steps: int, first: int, last: int) -> Plan:
    """Return the draws for the steps after `first` up to `last`, of so many. Those of all earlier steps are done."""
    levels = _levels(steps)
    n = np.arange(first + 1, last + 1)
    level = np.arange(levels + 1)
    # For each step and level: the cell that holds the step's end, and N times the share of that cell before it.
    cells, remainders = np.divmod(n[:, None] << level, steps)
    is_inside = remainders > 0
    is_new = (n[:, None] - 1) << level <= cells * steps  # No earlier step has ended inside that cell.

    row, level = np.nonzero(is_inside & is_new)
    cell = cells[row, level]
    is_midpoint = level < levels
    common = np.gcd(n[row], steps)
    draws = np.column_stack(
        [
            np.where(is_midpoint, 2**level + cell, n[row] // common),
            np.where(is_midpoint, 0, steps // common),
            _slot_of(cell, level),
            _slot_of(cell + 1, level),
            FIRST_LEVEL + level,
        ]
    )
    share = np.where(is_midpoint, 0.5, remainders[row, level] / steps)
    weights = np.column_stack([share, np.sqrt(share * (1 - share) * 0.5**level)])
    counts = np.bincount(row, minlength=len(n))
    if first == 0:  # B(1) comes before all.
        draws = np.vstack([[0, 0, ZERO, ZERO, END], draws])
        weights = np.vstack([[0, 1], weights])
        counts[0] += 1

    stops = np.cumsum(counts)
    found = END + is_inside.sum(axis=1)  # the slot of the last level with the step's end inside a cell
    return Plan(np.column_stack([stops - counts, stops, found]).astype(np.int32), draws.astype(np.int32), weights)
