"""How much memory a batch takes, and how to cut it into chunks that fit."""

from dataclasses import dataclass

from cpu_fallback.task import BLOCK, MEMORY
from gpufrac.checks import size_text
from gpufrac.errors import InputError
from gpufrac.solver.representatives import CHECKED_STEPS
from gpufrac.solver.workspace import CACHE_VALUES

# Sizes that suit each kind of backend, memory allowing: (CPU, device).
_FIELD_VALUES = (2**21, 2**26)  # cases × steps × points of one field over a chunk
_SERIES_VALUES = (2**18, 2**24)  # cases × steps of a chunk that keeps no fields
_LAUNCH_WORK = (10**8, 10**9)  # mode-steps, so that a launch ends within a second
_SPARSE_STEPS = 64  # for each kept step, in a chunk that is short of memory
_MIN_SLAB = 4096
GAIN_VALUES = 2**18  # modes × steps of the impulse responses that are held at once


@dataclass(frozen=True)
class Demand:
    """What a kind of batch asks for."""

    points: int
    modes: int  # marched
    itemsize: int
    steps: int
    memory_rows: int
    exponents: int  # in space
    time_exponents: int
    snapshots: int
    source_terms: int | None  # None for a general source
    source_per_case: bool  # the source or the data depend on α
    reduced: bool  # the modes are representatives
    fields: bool  # every step leaves the kernel
    observers: int  # further marches beside the main one
    observer_rows: int  # their state, beyond that of one more march like the main one
    constants: bool
    on_device: bool


@dataclass(frozen=True)
class Chunking:
    cases: int
    steps: int  # in a chunk
    rows: int  # kept steps in a chunk
    slab: int | None  # modes in memory at a time; None for all
    bytes: int


def shared_bytes(points: int, itemsize: int, source_terms: int | None) -> int:
    """What all batches of a process share: the spectrum, its weights, the data in space and in modes."""
    return points * itemsize * (8 + 3 * (2 + (source_terms or 0)))


def _bytes(demand: Demand, cases: int, steps: int, rows: int, slab: int | None) -> int:
    row, marched_row = demand.points * demand.itemsize, demand.modes * demand.itemsize
    terms, marches = demand.source_terms or 0, 2 if demand.observers else 1
    datasets = cases if demand.source_per_case else 1

    state = (
        (marches * (MEMORY + demand.memory_rows) + demand.observer_rows)
        * (2 * slab if slab else demand.modes)
        * demand.itemsize
    )
    series = (8 + 2 * demand.observers) * demand.exponents * (demand.steps + 1) * 8  # with the copies that sort them
    fit = 48 * min(max(demand.steps, 8 * demand.memory_rows), 100 * demand.memory_rows)
    results = 200 * demand.exponents * demand.time_exponents
    per_case = state + series + fit + results + 4 * marched_row + 32 * demand.observers * row
    per_case += steps * (4 * (terms + 2) * demand.itemsize + 96)
    # A device transforms a whole chunk at once, through padded copies.
    kept = (16 if demand.on_device else 4) * row if demand.snapshots or demand.fields else 0
    per_case += rows * (kept + 4 * demand.observers * row + (12 if demand.reduced else 2) * marched_row)

    per_dataset = (10 + 3 * terms) * row if demand.source_per_case else 6 * marched_row
    if demand.source_terms is None:
        per_dataset += (steps + 1) * row * (16 if demand.on_device else 7)
    elif demand.on_device and terms > 1 and (demand.fields or demand.source_per_case):
        per_dataset += (steps + 1) * row * 6
    scratch = 10 * max(row, CACHE_VALUES * demand.itemsize) + 24 * (demand.steps + 1)
    gains = demand.constants * demand.itemsize * (12 * GAIN_VALUES + 400 * demand.steps)  # after the march
    return max(cases * per_case + datasets * per_dataset + scratch, gains)


def _blocks(steps: int) -> int:
    return max(BLOCK, steps // BLOCK * BLOCK)


def choose_chunking(demand: Demand, cases: int, budget: int) -> Chunking | None:
    """The chunking of up to `cases` cases that fits the budget; None if not even the smallest does."""
    dense = demand.fields or demand.source_terms is None
    longest = _blocks(demand.steps + BLOCK - 1)

    def fitted(cases: int, most: int, slab: int | None = None) -> Chunking | None:
        wide = (cases if demand.fields or demand.source_per_case else 1) * (4 if demand.observers else 1)
        rows = _blocks(max(32, _FIELD_VALUES[demand.on_device] // (wide * demand.points)))
        steps = min(longest, rows if dense else _blocks(max(256, _SERIES_VALUES[demand.on_device] // cases)))
        steps = min(steps, _blocks(max(64, _LAUNCH_WORK[demand.on_device] // (cases * demand.modes))))
        steps, rows = min(steps, most if dense else _SPARSE_STEPS * most), min(rows, most)
        rows = steps if demand.fields else min(rows, steps, demand.snapshots + CHECKED_STEPS * demand.reduced)
        size = _bytes(demand, cases, steps, rows, slab)
        return Chunking(cases, steps, rows, slab, size) if size <= budget else None

    while True:
        for most in (longest, 1024, 256, 64, 32) + ((16, BLOCK) if cases == 1 else ()):
            if found := fitted(cases, most):
                return found
        if cases == 1:
            break
        cases = cases * 3 // 4
    slab = demand.modes // 2
    while slab >= _MIN_SLAB:
        if found := fitted(1, BLOCK, slab):
            return found
        slab //= 2
    return None


def smallest_bytes(demand: Demand) -> int:
    dense = demand.fields or demand.source_terms is None
    steps = BLOCK if dense else min(demand.steps + BLOCK, _SPARSE_STEPS * BLOCK)
    rows = BLOCK if demand.fields or demand.reduced else min(BLOCK, demand.snapshots)
    return _bytes(demand, 1, steps, rows, 2 * _MIN_SLAB if demand.modes > 4 * _MIN_SLAB else None)


def too_large(demand: Demand, shared: int, budget: int) -> InputError:
    needed = 1.02 * (shared + smallest_bytes(demand))
    return InputError(
        f"size = {demand.points:,} unknowns with steps = {demand.steps:,} needs {size_text(needed)} of memory for one "
        f"case, and {size_text(budget)} is allowed; use a smaller size or fewer steps, or raise --memory"
    )
