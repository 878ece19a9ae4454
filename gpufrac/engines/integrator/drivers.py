"""What both drivers offer: a march to a tolerance, and a march on given steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.accuracy import Accuracy
from gpufrac.engines.integrator.constraints import StepConstraints
from gpufrac.engines.integrator.rules.state import CaseState, Settings, UnknownState
from gpufrac.engines.integrator.time_norms import Totals
from gpufrac.engines.interface import Firings, StepReport
from gpufrac.engines.model import Model


@dataclass(frozen=True)
class Request:
    """What is asked of a batch that is solved to a tolerance."""

    tolerance: float
    times: Array  # (1 or cases, outputs): those after 0, of which the last is T
    atol: Sequence[float] = ()  # for each unknown; empty if all are 0
    level: int = 0  # how often the control has been tightened
    p: Sequence[float] = ()  # the exponents of the norms over time, if any are wanted
    q: Sequence[float] = ()  # and of those in space


@dataclass(frozen=True)
class Task:
    """One solve of a batch to a tolerance."""

    model: Model
    constraints: StepConstraints
    accuracy: Accuracy
    report: StepReport
    p: Sequence[float]  # as in `Request`
    q: Sequence[float]
    keeps_lengths: bool = False  # of its steps


class State(NamedTuple):
    """The step control of all cases, on the host."""

    settings: Settings
    case: CaseState
    unknown: UnknownState


class March(Protocol):
    def advance(self, first: int, last: int) -> BackendArray:
        """Return u at the outputs from `first` to before `last`, as (rows, outputs, modes); NaN after a stop."""

    def state(self) -> State: ...

    def totals(self) -> Totals:
        """Return what the norms over time have added up to, once the last output is reached."""

    def lengths(self) -> list[Array]:
        """Return the lengths of each case's steps so far."""

    def firings(self) -> list[Firings]:
        """Return those of each event so far."""


class Steps(NamedTuple):
    """Some given steps of a batch. Each field is (1 or rows, steps, modes)."""

    u: BackendArray
    left: BackendArray  # the left side, as the scheme has it
    source: BackendArray
    inflow: BackendArray  # or 0


class Fate(NamedTuple):
    """How each nonlinear case on given steps has fared so far."""

    steps: Array
    stopped: Array
    outgrown: Array  # Some step was too long for a growing disturbance.
    is_negative: Array  # It has stopped because a diffusivity is negative.
    has_ended: Array  # It has stopped because an event says so.


class GivenMarch(Protocol):
    @property
    def first_source(self) -> BackendArray:
        """f at t = 0, if the scheme takes it; else None. It is known after the first steps."""

    def advance(self, steps: Array, noise: BackendArray = None) -> Steps:
        """Take the steps with those numbers, which follow the previous ones.

        `noise`, (rows, steps, modes), is added to the right side of each.
        """

    def fate(self) -> Fate: ...

    def firings(self) -> list[Firings]: ...
