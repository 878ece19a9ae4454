"""What a recorder is: the variables that it declares, and how it watches a batch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpufrac.arrays import Array
from gpufrac.engines.interface import Batch, Chunk, Chunking, Needs
from gpufrac.problem.cases import STOPPED
from gpufrac.problem.data import Data
from gpufrac.problem.equation import Equation
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.sweep import Sweep

Found = dict[str, Any]
"""Arrays with a row for each case, by name. Those that are no variable serve later recorders."""

Piece = tuple[str, int, Array]
"""Part of a variable that is too large to wait: its name, its first snapshot, and values (C, snapshots, ...)."""


@dataclass(frozen=True)
class Variable:
    dims: tuple[str, ...]  # of the values of one case; with "time" among them, it is part of the history
    meaning: str
    dtype: DTypeLike = float


@dataclass(frozen=True)
class Recording:
    """A recorder at work on one batch.

    `finish` gets `status`, which is pending for a case that will be solved again, any `Outcome`, and what earlier
    recorders found.
    If it has `later_work`, it calls its second argument after each case.
    """

    finish: Callable[[Found, Callable[[], None]], Found]
    observe: Callable[[Chunk], Iterable[Piece] | None] = lambda chunk: None


def has_stopped(found: Found, final_time: float) -> Array:
    """Return a mask of the cases that have not reached T, because they have failed or an event has ended them."""
    return np.asarray((found["status"] == STOPPED) | (found.get("time_reached", final_time) < final_time))


class Recorder(ABC):
    """Made once for a sweep, and sent to every worker."""

    variables: Mapping[str, Variable] = {}  # A name with a slash lies in a group, like that of a coordinate.
    coordinates: Mapping[str, Array] = {}  # of the dimensions that only its variables have
    definition: Mapping[str, str] = {}  # text that changes whenever what it records does, beside the sweep's options
    data: Sequence[Data] = ()  # the user's, beside those of the problem
    needs = Needs()

    @staticmethod
    def is_wanted(sweep: Sweep) -> bool:
        return True

    @abstractmethod
    def __init__(self, equation: Equation, sweep: Sweep) -> None: ...

    @abstractmethod
    def start(self, equation: ModalEquation, batch: Batch, chunking: Chunking) -> Recording: ...

    def compare(self, read: Callable[[str], Array]) -> dict[str, Array]:
        """Variables that set the step sizes against each other. They, and those read, are (cases, tau, ...)."""
        return {}
