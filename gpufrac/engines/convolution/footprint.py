"""How much memory a batch takes, and how to cut it into chunks that fit."""

from dataclasses import dataclass

from cpu_fallback.task import BLOCK, MEMORY
from gpufrac.checks import size_text
from gpufrac.engines.convolution.representatives import CHECKED_STEPS
from gpufrac.errors import InputError
from gpufrac.problem.modal import CACHE_VALUES

# Sizes that suit each kind of backend, memory allowing: (CPU, device).
_FIELD_VALUES = (2**21, 2**26)  # cases × steps × points of one field over a chunk
_SERIES_VALUES = (2**18, 2**24)  # cases × steps of a chunk that keeps no fields
_LAUNCH_WORK = (10**8, 10**9)  # mode-steps, so that a launch ends within a second
_LAUNCH_STEPS = (2**21, 2**16)  # likewise for a few modes, whose steps no device can take in parallel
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


def _prepared_bytes(demand: Demand, steps: int) -> int:
    """For each case, on the host: the fit of its kernel, its results, its reference and a chunk's amplitudes."""
    fit = 48 * min(max(demand.steps, 8 * demand.memory_rows), 100 * demand.memory_rows)
    results = 200 * demand.exponents * demand.time_exponents
    amplitudes = steps * (4 * ((demand.source_terms or 0) + 2) * demand.itemsize + 96)
    return fit + results + 32 * demand.observers * demand.points * demand.itemsize + amplitudes


def _with_scratch(demand: Demand, size: int) -> int:
    scratch = 10 * max(demand.points, CACHE_VALUES) * demand.itemsize + 24 * (demand.steps + 1)
    gains = demand.constants * demand.itemsize * (12 * GAIN_VALUES + 400 * demand.steps)  # after the march
    return max(size + scratch, gains)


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
    per_case = state + series + 4 * marched_row + _prepared_bytes(demand, steps)
    # A device transforms a whole chunk at once, through padded copies.
    kept = (16 if demand.on_device else 4) * row if demand.snapshots or demand.fields else 0
    per_case += rows * (kept + 4 * demand.observers * row + (12 if demand.reduced else 2) * marched_row)

    per_dataset = (10 + 3 * terms) * row if demand.source_per_case else 6 * marched_row
    if demand.source_terms is None:
        per_dataset += (steps + 1) * row * (16 if demand.on_device else 7)
    elif demand.on_device and terms > 1 and (demand.fields or demand.source_per_case):
        per_dataset += (steps + 1) * row * 6
    return _with_scratch(demand, cases * per_case + datasets * per_dataset)


def _host_bytes(demand: Demand, cases: int, steps: int, rows: int, slab: int | None) -> int:
    """The part of a device's batch that the host holds: what it evaluates, and what comes back."""
    row, terms = demand.points * demand.itemsize, demand.source_terms or 0
    per_case = _prepared_bytes(demand, steps) + 72 * demand.exponents * demand.snapshots
    per_case += (3 * min(rows, demand.snapshots) + 4 * demand.observers * rows) * row
    per_case += 2 * (MEMORY + demand.memory_rows + demand.observer_rows) * (slab or 0) * demand.itemsize
    per_dataset = (10 + 3 * terms) * row * demand.source_per_case
    if demand.source_terms is None:
        per_dataset += 7 * (steps + 1) * row
    return _with_scratch(demand, cases * per_case + (cases if demand.source_per_case else 1) * per_dataset)


def _blocks(steps: int) -> int:
    return max(BLOCK, steps // BLOCK * BLOCK)


def choose_chunking(demand: Demand, cases: int, budget: int, host_budget: int | None = None) -> Chunking | None:
    """The chunking of up to `cases` cases that fits the budget; None if not even the smallest does.

    Where the budget is a device's, `host_budget` bounds what the host holds meanwhile.
    """
    dense = demand.fields or demand.source_terms is None
    longest = min(_blocks(demand.steps + BLOCK - 1), _LAUNCH_STEPS[demand.on_device])

    def fitted(cases: int, most: int, slab: int | None = None) -> Chunking | None:
        wide = (cases if demand.fields or demand.source_per_case else 1) * (4 if demand.observers else 1)
        rows = _blocks(max(32, _FIELD_VALUES[demand.on_device] // (wide * demand.points)))
        steps = min(longest, rows if dense else _blocks(max(256, _SERIES_VALUES[demand.on_device] // cases)))
        steps = min(steps, _blocks(max(64, _LAUNCH_WORK[demand.on_device] // (cases * demand.modes))))
        steps, rows = min(steps, most if dense else _SPARSE_STEPS * most), min(rows, most)
        rows = steps if demand.fields else min(rows, steps, demand.snapshots + CHECKED_STEPS * demand.reduced)
        if host_budget is not None and _host_bytes(demand, cases, steps, rows, slab) > host_budget:
            return None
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


def too_large(demand: Demand, shared: int, budget: int, host_budget: int | None) -> InputError:
    """The budgets are for the batch alone."""
    dense = demand.fields or demand.source_terms is None
    steps = BLOCK if dense else min(demand.steps + BLOCK, _SPARSE_STEPS * BLOCK)
    rows = BLOCK if demand.fields or demand.reduced else min(BLOCK, demand.snapshots)
    smallest = (demand, 1, steps, rows, 2 * _MIN_SLAB if demand.modes > 4 * _MIN_SLAB else None)
    needed, kind, fix = _bytes(*smallest), "memory", "raise --memory"
    if host_budget is not None and needed <= budget:
        needed, budget, kind = _host_bytes(*smallest), host_budget, "the host's memory"
    elif demand.on_device:
        kind, fix = "the device's memory", "raise --memory if it is the limit, or use --backend cpu"
    return InputError(
        f"size = {demand.points:,} unknowns with steps = {demand.steps:,} needs {size_text(1.02 * (shared + needed))} "
        f"of {kind} for one case, and {size_text(shared + budget)} is allowed; use a smaller size or fewer steps, or "
        f"{fix}"
    )
