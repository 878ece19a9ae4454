"""How a kernel describes its arguments."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Annotated, Any

import numpy as np

# The types of a record's fields. Each is one number in a kernel, and an array with one for each case outside it.
Real = Annotated[Any, float]
Flag = Annotated[Any, bool]
Count = Annotated[Any, int]

_MOST = 2**30  # of any count

loop = range
"""A range that stays a loop, where a short `range` is unrolled. Only on a CPU are one or two turns unrolled too."""


def scratch(shape: int | tuple[int, ...]) -> Any:
    """Return an array like `np.empty`, whose stores a CPU also makes in the lanes that a branch has left out.

    That saves masking them. Those lanes must not need the array, or must compute again what it holds.
    """
    return np.empty(shape)


def widest(count: Count) -> Count:
    """Return the count, or on a CPU the largest among the lanes, so that a loop up to it needs no mask of its own.

    The further turns of that loop must stay within the arrays, and must not change the case's result.
    """
    return count


def narrowest(count: Count) -> Count:
    """Return the count, or on a CPU the least among the lanes."""
    return _MOST - widest(_MOST - count)


class Argument:
    """The description of an argument that is given at the launch, and is no number."""


@dataclass(frozen=True)
class CaseArray(Argument):
    """An array of which each case has a copy. A first length of None is given at the launch.

    Its elements are floats, or records: instances of a dataclass with fields of the three types above. With the shape
    `()` it is one record.
    """

    shape: tuple[int | None, ...]
    element: type = float
    is_scratch: bool = False  # as for the function `scratch`
    is_spread: bool = False  # Each lane of a team has a copy. Otherwise the team shares one.


@dataclass(frozen=True)
class SharedArray(Argument):
    """A flat array of floats that all cases read. On a GPU, each case may also write elements that are its alone."""


@dataclass(frozen=True)
class Subroutine(Argument):
    """A function that is translated on its own, so that it can change without its caller.

    It takes arrays of floats and ints. On a CPU it runs in all lanes, also in those that a branch has left out. So it
    may write only to scratch arrays, and must end for any input. It knows of no team, so its arrays must be spread.
    """

    arguments: tuple[CaseArray | type, ...]


@dataclass(frozen=True)
class Kernel:
    """A function with a description of each argument: one of the classes above, `int`, `float`, or a tuple of those.

    Any other argument is a constant. Kernels with the same `key` must give the same code, since it names the cache's
    file.
    """

    key: str
    function: Callable[..., None] = field(compare=False)
    arguments: tuple[Any, ...] = field(compare=False)
    fuses: bool = True  # whether a product and a sum may be rounded once, together; NumPy never does that
    in_teams: bool = False  # See `team.py`.
    has_spare_registers: bool = False  # on a GPU, which may then unroll its short loops


def record_fields(record: type) -> dict[str, type]:
    """Return the kind of number in each field of a record, in the order in which they are stored."""
    return {one.name: one.type.__metadata__[0] for one in fields(record)}  # type: ignore[union-attr]


def is_given_at_launch(description: Any) -> bool:
    return isinstance(description, Argument) or description is int or description is float


def launch_arguments(descriptions: tuple[Any, ...], given: tuple[Any, ...]) -> list[tuple[Any, Any]]:
    """Pair each description with its value, through any tuples, and leave out the constants, which may be None."""
    pairs = []
    for description, value in zip(descriptions, given, strict=True):
        if is_given_at_launch(description):
            pairs.append((description, value))
        elif isinstance(description, tuple) and value is not None:
            pairs += launch_arguments(description, value)
    return pairs


def rebuilt(like: tuple[Any, ...], items: list[Any]) -> tuple[Any, ...]:
    """Return the items in a tuple of the same class, which may be a named one."""
    return like._make(items) if hasattr(like, "_make") else tuple(items)
