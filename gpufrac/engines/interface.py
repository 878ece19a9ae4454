"""What an engine is asked, and what it yields. Recorders and the planner know no more of engines than this."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from operator import add
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from cpu_fallback.task import MarchTask
from gpufrac.arrays import Array, BackendArray
from gpufrac.problem.cases import Cases
from gpufrac.problem.equation import Equation
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.sweep import Sweep

JUST_BEFORE = 4 * np.finfo(float).eps  # a share of an output time; with a tolerance, data that jump count from before

ModalMap = Callable[[BackendArray], BackendArray]

StepReport = Callable[[int, Array], None]
"""Hears of steps that were taken within a chunk, added over the cases, and of the rows of those cases.

It may raise to stop the march.
"""


def measured_exponents(equation: Equation, sweep: Sweep) -> list[float]:
    """Return the sweep's q, and 2 if `ratio_initial` needs it."""
    exponents: list[float] = sweep.axes["q"].tolist()
    if sweep.has_theory and equation.has_only_initial_data and 2 not in exponents:
        exponents.append(2.0)
    return exponents


@dataclass(frozen=True)
class Needs:
    """What a recorder needs of the chunks, and what it costs beside the march. Those of several recorders add up."""

    space_norms: int = 0  # of u, Au, dtu and f, at every step or output time
    time_norms: int = 0  # their norms over time
    every_step: int = 0  # u and dtu at every step; otherwise only their sums of squares
    other_norms: int = 0  # likewise, unless the engine has another way to their norms for q ≠ 2
    snapshots: int = 0  # u at the steps of the history
    every_mode: int = 0  # of that; otherwise only sums over its modes
    by_variant: int = 0  # part of its work serves all cases of a batch that differ only in their scheme
    work: float = 0  # in plain marches
    marches: int = 0  # that it runs beside the engine's own, and like it
    state_rows: int = 0  # of any other march, for each case and mode
    fields: int = 0  # held for each case and each step of a chunk
    batch_bytes: int = 0  # for a batch of any size
    step_bytes: int = 0  # on the backend, for each case and step
    case_bytes: int = 0  # on the host, for each case
    snapshot_bytes: int = 0  # on the host, for each case and snapshot
    later_bytes: int = 0  # once the march is over
    later_step_bytes: int = 0  # likewise, for each step
    later_work: float = 0  # likewise, in mode-steps for each case and step
    # For the message if memory is short. These bytes are among those above.
    probes: int = 0
    probe_weight_bytes: int = 0
    probe_snapshot_bytes: int = 0

    def __add__(self, other: "Needs") -> "Needs":
        return Needs(*map(add, vars(self).values(), vars(other).values()))

    @property
    def has_fields(self) -> bool:
        return bool(self.every_step or self.other_norms)


@dataclass(frozen=True)
class Budget:
    """The memory of one batch, beside what all share."""

    bytes: int
    host_bytes: int | None = None  # where `bytes` are a device's: what the host may hold meanwhile

    @property
    def on_device(self) -> bool:
        return self.host_bytes is not None


@dataclass(frozen=True)
class Chunking:
    cases: int
    steps: int  # in a chunk
    rows: int  # kept steps in a chunk
    slab: int | None  # modes in memory at a time; None for all
    bytes: int
    without_shortcuts: bool = False  # Only the engine without its shortcuts fits.


class Reduction(Protocol):
    def expand(self, marched: BackendArray) -> BackendArray:
        """Every mode, (C, steps, M), from the marched ones."""

    def contract(self, weights: BackendArray) -> BackendArray:
        """From weights of every mode, (rows, M), to weights of the marched ones that give the same sums."""


class Firings(NamedTuple):
    """Of one event in each case of a batch. The places of firings that have not happened hold NaN."""

    counts: Array  # (cases,)
    times: Array  # (cases, kept)
    gauges: Array  # (cases, kept, gauges), before the event has set anything
    last_time: Array  # (cases,)


@dataclass(frozen=True)
class Outcome:
    """Of each case of a batch that is nonlinear, or whose steps are chosen for a tolerance."""

    status: Array
    steps_taken: Array
    error_estimate: Array
    time_reached: Array
    # Whether a negative diffusivity has stopped the case. Only an equation whose operator varies has this.
    negative_diffusivity: Array | None = field(default=None, kw_only=True)
    # The time up to which it meets its tolerance. Only a nonlinear equation has this.
    time_accurate: Array | None = field(default=None, kw_only=True)

    def by_name(self) -> dict[str, Array]:
        return {name: values for name, values in vars(self).items() if values is not None}


class Measured(NamedTuple):
    """The norms for every q but 2, at some steps of this chunk or of earlier ones."""

    steps: Array
    norms: Array  # (3, C, q, steps): of u, Au and dtu


@dataclass(frozen=True, kw_only=True)
class Chunk:
    """Some steps of the C cases of a batch; with a tolerance, some outputs. The next chunk may overwrite its arrays."""

    first: int  # the step before them
    times: Array  # (steps,); with a grading, (C, steps)
    weight: BackendArray  # of the batch's N steps in an integral over time: a float, or (1 or C, 1, N)
    kept: Array  # the steps that `u` and `dtu` hold
    u: BackendArray  # (C, kept, marched modes)
    dtu: BackendArray  # With a tolerance, it is None if no norms are needed.
    reliable: BackendArray  # (C,): False where the steps so far cannot be trusted, and the case needs a retry
    squares: BackendArray = None  # (C, 3, steps): ‖u‖₂², ‖Au‖₂², ‖dtu‖₂². Without them, every step and mode is kept.
    source: BackendArray = None  # (variants in which f differs, 1 + steps, width): its samples from step `first` on
    modal_source: BackendArray = None  # their modes, unless the source is separable
    reduction: Reduction | None = None  # where the marched modes are not the operator's
    norms: BackendArray = None  # (4, C, q, steps or 1 + steps): of u, Au, dtu and f, for `squares` and the source
    outcome: Outcome | None = None  # so far
    firings: Sequence[Firings] = ()  # so far, of each event
    is_inverted: bool = False  # u comes from a contour, and not from steps.
    measured: Sequence[Measured] = ()  # beside `squares`
    # With a tolerance, to be called after the last chunk. From the norms of u and Au at t = 0, (2, C, q), it gives the
    # norms over time of u, Au, dtu and f, and the weak ones of Au and dtu, (6, C, p, q).
    time_norms: Callable[[Array], Array] | None = None

    @property
    def span(self) -> slice:
        return slice(self.first + 1, self.first + 1 + self.times.shape[-1])

    def marched_at(self, steps: Array, equation: ModalEquation) -> BackendArray:
        """u at some of the kept steps."""
        if len(steps) == len(self.kept) and (steps == self.kept).all():
            return self.u
        return equation.xp.take(self.u, equation.backend.upload(np.searchsorted(self.kept, steps)), axis=1)

    def modes_at(self, steps: Array, equation: ModalEquation) -> BackendArray:
        """The same with every mode."""
        u = self.marched_at(steps, equation)
        return u if self.reduction is None else self.reduction.expand(u)


class Engine(Protocol):
    """One way of marching, set up for cases that can advance together. It travels to workers with each batch."""

    yields_tasks: ClassVar[bool] = False  # of the marching kernel, so that its batches can share launches

    @staticmethod
    def check(equation: Equation, sweep: Sweep) -> None:
        """Refuse data that it could not march, before any work."""
        return

    @staticmethod
    def accepts(equation: Equation, cases: Cases) -> Array:
        """A mask of the cases that it can march."""

    @staticmethod
    def groups(equation: Equation, sweep: Sweep, cases: Cases, needs: Needs) -> Iterator[tuple["Engine", Cases]]:
        """The cases in sets that can advance together, each in the order in which to cut it into batches."""

    @property
    def modes(self) -> int:
        """That it marches for each case."""

    def work(self) -> float:
        """Of one case with its recorders, in plain mode-steps; roughly."""

    def batch_size(self, on_device: bool) -> float:
        """The number of cases that suits it, memory allowing."""

    def lane_values(self) -> float:
        """Of one case in each step that is taken from Python; infinite where compiled code does the work."""
        return np.inf

    def chunking(self, cases: int, budget: Budget) -> Chunking:
        """For up to that many cases. Raises InputError if not even one fits."""

    def has_room(self, budget: Budget) -> bool:
        """Whether one case runs at full speed within the budget, also if it has to be solved again."""

    def chunks(
        self, equation: ModalEquation, cases: Cases, chunking: Chunking, report: StepReport
    ) -> Iterator[Chunk | MarchTask]:
        """March a batch. The caller launches each task before it asks for more."""

    def for_retry(self) -> "Engine":
        """Return the engine for the cases that the last chunk does not call reliable."""

    def derivative(self, equation: ModalEquation, cases: Cases, chunking: Chunking) -> ModalMap:
        """What dtu is to u, for any modes (C, steps, M) that start from zero; to be called on each chunk in turn."""


@dataclass(frozen=True)
class Batch:
    engine: Engine
    cases: Cases
    part: int = 0  # of the sweep: which of its grids the cases are on
    group: int = 0  # of the plan: the batches of one group share an engine, and so a speed

    def __len__(self) -> int:
        return len(self.cases)

    def __getitem__(self, rows: Array | slice) -> "Batch":
        return replace(self, cases=self.cases[rows])
