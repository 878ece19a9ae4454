"""What the lanes of a *team* say to each other.

A kernel that runs `in_teams` gives each case all the lanes of a SIMD register, or a warp of a GPU. Each lane has its
own part of the arrays that are *spread*, and its own local arrays and numbers. The team shares all other arrays. Every
condition of a branch or a loop, every index, and every number that goes into a shared array must be the same in all
its lanes.

In any other kernel, and in Python, a team is one lane.
"""

import numpy as np

from gpufrac.translator.signature import Real


def team_size() -> int:
    """Return the number of lanes in a team. It is a power of 2, and is known while translating."""
    return 1


def from_lane(number: Real, by: int) -> Real:
    """Return the number of the lane that is so many places further on. The last lane is followed by the first."""
    return number


def of_first_lane(number: Real) -> Real:
    return number


def distances() -> list[int]:
    """Return 1, 2, 4 and so on, up to half a team."""
    return [2**level for level in range(team_size().bit_length() - 1)]


def team_sum(number: Real) -> Real:
    for distance in distances():
        number = number + from_lane(number, distance)
    return of_first_lane(number)  # The lanes have rounded differently.


def team_max(number: Real) -> Real:
    """Return the largest number of the team, or NaN if any is."""
    for distance in distances():
        number = np.maximum(number, from_lane(number, distance))
    return of_first_lane(number)
