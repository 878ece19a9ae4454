"""The shape of a system, which is all that a march is compiled for. Its formulas and numbers come at the launch."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.integrator.jacobians import NEWTON_SIZE
from gpufrac.engines.integrator.shifts import Shifts
from gpufrac.problem.left_side.channels import Wiring
from gpufrac.schemes.rules import Radau
from gpufrac.translator.cache import source_digest
from gpufrac.translator.signature import Count, Kernel

MAX_UPDATES = 20_000  # of blocks, in one factorisation; more would take too long to compile

# The spaces that the kernel knows.
ORDINARY = "ordinary"
MODES = "modes"
LINE = "line"

Pattern = tuple[tuple[int, int], ...]
"""The rows and columns of the Jacobian's entries that may not be 0. The diagonal comes first."""


@dataclass(frozen=True)
class Elimination:
    """Gaussian elimination of a sparse matrix of blocks, as tables of block numbers. The pattern's blocks come first.

    Block i is the i-th on the diagonal. The pivots are taken there, in the order that couples the fewest others.
    """

    blocks: int  # with those that the elimination fills in
    pivots: Array
    # For the k-th pivot, the rows from starts[k] to starts[k + 1] of the following table.
    neighbour_starts: Array
    neighbours: Array  # a later row or column, its block below the pivot, and its block beside the pivot
    update_starts: Array
    updates: Array  # a block, and the two whose product is taken from it
    is_full: Array  # for each block, as 0 or 1: an update reaches it. Else one beside the diagonal is itself diagonal.


@lru_cache(64)
def eliminate(size: int, pattern: Pattern) -> Elimination | None:
    """Return the tables, or None if they would be too long."""
    numbers = {entry: number for number, entry in enumerate(pattern)}
    coupled: dict[int, set[int]] = {row: set() for row in range(size)}
    for row, column in pattern[size:]:
        coupled[row].add(column)
        coupled[column].add(row)

    def block(row: int, column: int) -> int:
        return numbers.setdefault((row, column), len(numbers))

    pivots = []
    neighbours: list[tuple[int, int, int]] = []
    updates: list[tuple[int, int, int]] = []
    starts = [(0, 0)]
    while coupled:
        pivot = min(coupled, key=lambda row: len(coupled[row]))
        others = sorted(coupled.pop(pivot))
        for row in others:
            coupled[row] = coupled[row].union(others) - {row, pivot}
            neighbours.append((row, block(row, pivot), block(pivot, row)))
            updates += [(block(row, column), block(row, pivot), block(pivot, column)) for column in others]
        if len(updates) > MAX_UPDATES:
            return None
        pivots.append(pivot)
        starts.append((len(neighbours), len(updates)))
    neighbour_starts, update_starts = np.array(starts).T.copy()
    is_full = np.isin(np.arange(len(numbers)), [block for block, _, _ in updates]).astype(int)
    spare = [(0, 0, 0)]  # so that no table is empty
    return Elimination(
        len(numbers),
        np.array(pivots),
        neighbour_starts,
        np.array(neighbours + spare),
        update_starts,
        np.array(updates + spare),
        is_full,
    )


def _offsets(reads: tuple[int, ...], width: int) -> Array:
    return np.asarray(width * (np.array(reads) - np.arange(len(reads))))


@dataclass(frozen=True)
class Form:
    """An ordinary equation counts as one point. A field has many, and their number comes at the launch."""

    unknowns: int
    width: int  # the real components of each at a point; a complex number has two, side by side
    is_complex: bool
    pattern: Pattern
    tracks: int  # the quantities that a step carries on: u, and its derivatives below the highest order
    rule: Radau
    has_roots: bool = False  # f takes a root, at which a chosen step may need the damped iteration.
    space: str = ORDINARY
    is_linear: bool = False
    in_teams: bool = False  # The lanes of a team share the points of a case.
    has_neighbours: bool = False  # On a line, f also depends on the unknowns at the two neighbouring nodes.
    has_actions: bool = False  # f includes the action of an operator that varies.
    algebraic: tuple[int, ...] = ()  # the unknowns whose order is 0
    channels: tuple[Wiring, ...] = ()  # all but the first
    delayed: tuple[int, ...] = ()  # the unknown of each delay
    event_sets: tuple[bool, ...] = ()  # for each event: whether it sets an unknown
    gauges: int = 0  # of the events

    @property
    def is_ordinary(self) -> bool:
        return self.space == ORDINARY

    @property
    def has_formulas(self) -> bool:
        """Whether its space has `Sources`."""
        return self.space != MODES

    @property
    def size(self) -> int:
        """The number of components at a point."""
        return self.unknowns * self.width

    @property
    def length(self) -> int | None:
        """The number of components in a lane, if the form settles it."""
        return self.size if self.is_ordinary else None

    def unknown_of(self, component: Count) -> Count:
        if self.unknowns == 1:
            return 0
        return component // self.width if self.is_ordinary else component % self.size

    @property
    def stages(self) -> int:
        return self.rule.stages

    @property
    def has_slope(self) -> bool:
        return self.tracks > 1

    @property
    def has_events(self) -> bool:
        return len(self.event_sets) > 0

    @property
    def has_links(self) -> bool:
        return any(wiring.is_link for wiring in self.channels)

    @property
    def has_operator_link(self) -> bool:
        return any(wiring.of_operator for wiring in self.channels)

    @property
    def may_damp(self) -> bool:
        """Whether the damped iteration can solve its steps."""
        return self.is_ordinary and not (self.is_complex or self.has_links or self.delayed)

    def component_read(self, wiring: Wiring, component: Count) -> Count:
        """Return the component whose derivatives a channel takes in the equation of one."""
        if not wiring.crosses:
            return component
        return component + _offsets(wiring.reads, self.width)[self.unknown_of(component)]

    @cached_property
    def link_entries(self) -> dict[Wiring, Array]:
        """For each channel and each component at a point: the entry of the pattern at which it acts."""
        return {
            wiring: np.array([self.pattern.index((row, self.component_read(wiring, row))) for row in range(self.size)])
            for wiring in self.channels
        }

    @property
    def delay_block(self) -> int:
        """The numbers that the delays bring for one point and stage: of each, its rest and then its share."""
        return len(self.delayed) * (self.width + 1)

    @property
    def has_eigenvalues(self) -> bool:
        return self.is_ordinary and self.size <= NEWTON_SIZE

    @property
    def slope_count(self) -> int:
        """The number of slopes at a point: the pattern, and then the same for the node before and for the one after."""
        return len(self.pattern) * (3 if self.has_neighbours else 1)

    @cached_property
    def is_algebraic(self) -> Array:
        """For each unknown, as 0 or 1."""
        return np.array([float(k in self.algebraic) for k in range(self.unknowns)])

    @cached_property
    def entries(self) -> Array:
        return np.array(self.pattern)

    @cached_property
    def elimination(self) -> Elimination:
        elimination = eliminate(self.size, self.pattern)
        assert elimination is not None
        return elimination

    @cached_property
    def shifts(self) -> Shifts:
        return Shifts(self.rule, is_real=True)

    @property
    def shift_count(self) -> int:
        return len(self.shifts.values)

    @cached_property
    def _to_shifts(self) -> Array:
        return np.stack([self.shifts.inverse.real, self.shifts.inverse.imag], axis=1)

    @cached_property
    def _to_stages(self) -> Array:
        return np.stack([self.shifts.vectors.T.real, -self.shifts.vectors.T.imag], axis=1)

    def in_shift(self, stages: Any, shift: Count) -> Any:
        """Return one coordinate of some values at the stages, in the eigenvectors of the rule's matrix."""
        if self.stages == 1:
            return stages[0]
        return complex(self._to_shifts[shift, 0] @ stages, self._to_shifts[shift, 1] @ stages)

    def with_shift(self, stages: Any, coordinate: Any, shift: Count) -> Any:
        """Return the values at the stages with one more such coordinate added."""
        if self.stages == 1:
            return stages + coordinate.real
        return stages + self._to_stages[shift, 0] * coordinate.real + self._to_stages[shift, 1] * coordinate.imag

    @cached_property
    def to_local(self) -> Array:
        """The real tables (s, 2·shifts, s) from the parts of the eigenvalues to each row of their matrix."""
        projectors = self.shifts.projectors.reshape(-1, self.stages, self.stages)
        return np.ascontiguousarray(np.concatenate([projectors.real, -projectors.imag]).swapaxes(0, 1))

    @cached_property
    def to_taylor(self) -> Array:
        """Likewise the tables (degrees, s, 2·shifts) to that matrix times each term of the Taylor polynomial."""
        of_taylor = self.shifts.of_taylor.swapaxes(1, 2)
        return np.ascontiguousarray(np.concatenate([of_taylor.real, -of_taylor.imag], axis=2))

    @cached_property
    def to_trend(self) -> Array:
        """The table (2, s) from the changes in a step of length 1 to u′ and roughly u″/2 at its end."""
        slopes = self.rule.slopes
        return np.array([slopes[-1], (slopes[-1] - slopes[-2]) / (1 - self.rule.nodes[-2]) / 2])

    @property
    def work(self) -> float:
        """The multiplications of one step at one point, roughly."""
        of_memory = 3000 * self.size * (1 + len(self.channels))
        if not self.is_ordinary:
            return of_memory
        blocks = 2 * (len(self.elimination.updates) + 2 * self.size)
        return blocks * self.stages**3 + of_memory + (20 * self.size**3 if self.has_eigenvalues else 0)

    def __repr__(self) -> str:
        rule = f"{type(self.rule).__name__}({self.stages})"
        return repr([rule if one.name == "rule" else getattr(self, one.name) for one in fields(self)])


@cache
def _code_digest() -> str:
    """Return a digest of all the source that may go into a kernel."""
    package = Path(__file__).parents[3]
    return source_digest(
        *(package / folder for folder in ("formulas", "schemes", "engines", "operators/sparse", "problem"))
    )


def make_kernel(
    function: Callable[..., None], constant: Any, *arguments: Any, fuses: bool = True, in_teams: bool = False
) -> Kernel:
    """Return the kernel of a function whose first argument is a constant. That one's `repr` must tell all about it."""
    key = f"{_code_digest()} {function.__module__}.{function.__name__} {constant!r} {in_teams}"
    is_in_modes = isinstance(constant, Form) and constant.space == MODES
    return Kernel(key, function, (constant, *arguments), fuses, in_teams, has_spare_registers=is_in_modes)
