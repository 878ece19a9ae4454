"""How to cut the cases into batches that fit in memory and keep every thread busy."""

import math
from bisect import bisect
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.interface import Batch, Budget, Chunking
from gpufrac.errors import InputError

_WORTH_SHARING = 2_000_000  # mode-steps; less work is not spread over threads
_LANE_VALUES = 2**14  # in a step from Python, for each thread; with fewer, they wait for its lock and lose time
CONVOY_WORK = 1e10  # mode-steps: a second or two, which is what a kill can lose
_CONVOY_BATCHES = 64


@dataclass(frozen=True)
class Plan:
    batches: list[Batch]
    lanes: int  # batches that run at once
    budget: Budget  # for each of them
    bytes: int  # that they take together, at the peak
    joined: frozenset[int] = frozenset()  # the batches that share their launches with the one before
    is_paced: bool = False  # a batch that runs over its time is split, since finished cases survive a kill

    @property
    def convoys(self) -> list[list[Batch]]:
        starts = [place for place in range(len(self.batches) + 1) if place not in self.joined]
        return [self.batches[first:last] for first, last in pairwise(starts)]


def table_bytes(groups: list[Batch]) -> int:
    """Of the cases themselves: in their batches, and once more while those are cut."""
    tables = (table for group in groups for table in (group.cases.columns, group.cases.positions))
    return 2 * sum(column.nbytes for table in tables for column in table.values())


def _are_served(lanes: int, groups: list[Batch], works: Array) -> bool:
    """Whether Python, which runs on one thread at a time, can keep so many busy."""
    shares = works / works.sum()
    values = [
        group.engine.lane_values() * max(1, min(len(group) / max(1, share * lanes), group.engine.batch_size(False)))
        for group, share in zip(groups, shares, strict=True)
    ]
    return bool(lanes * _LANE_VALUES * np.sum(shares / values) <= 1)


def make_plan(groups: list[Batch], memory: int, lanes: int, host_bytes: int | None = None, fixed: bool = False) -> Plan:
    """`memory` serves `lanes` batches at once. If it is a device's, each of them may take `host_bytes` on the host.

    Unless the lanes are `fixed`, fewer are used where a case needs more than its share, or where they would wait.
    """
    works = np.array([group.engine.work() * len(group) for group in groups])
    if not fixed:
        lanes = 1 + bisect(range(2, lanes + 1), False, key=lambda count: not _are_served(count, groups, works))
    while lanes > 1 and not fixed and not all(group.engine.has_room(Budget(memory // lanes)) for group in groups):
        lanes //= 2
    budget, total = Budget(memory // lanes, host_bytes), works.sum()
    batches, sizes = [], []
    for number, group in enumerate(groups):
        engine, count, cost = group.engine, len(group), group.engine.work()
        most = min(count, engine.batch_size(budget.on_device), math.ceil(total / lanes / cost))
        chunking = engine.chunking(int(max(1, most)), budget)
        pieces = math.ceil(count / chunking.cases)
        if count * cost > total / (4 * lanes) and total > _WORTH_SHARING:
            pieces = min(count, lanes * math.ceil(pieces / lanes))
        for rows in np.array_split(np.arange(count), pieces):
            batches.append(Batch(engine, group.cases[rows].in_order(), group.part, number))
        sizes += [chunking.bytes] * min(pieces, lanes)
    # The longest first; but a part's batches stay together, so that few parts are in memory at once.
    batches.sort(key=lambda batch: -batch.engine.work() * len(batch))
    turns = {part: turn for turn, part in enumerate(dict.fromkeys(batch.part for batch in batches))}
    batches.sort(key=lambda batch: turns[batch.part])
    return Plan(batches, max(1, min(lanes, len(batches))), budget, sum(sorted(sizes, reverse=True)[:lanes]))


def with_convoys(plan: Plan) -> Plan:
    """For a device: small batches run side by side, as far as they fit its budget together."""
    budget, joined, peak = plan.budget, set(), plan.bytes
    share = replace(budget, host_bytes=(budget.host_bytes or 0) // _CONVOY_BATCHES)
    part, load = None, np.zeros(3)  # of the open convoy: its batches, work and bytes
    for place, batch in enumerate(plan.batches):
        chunking = batch.engine.chunking(len(batch), budget)
        if not (batch.engine.yields_tasks and chunking.cases == len(batch) and _is_kept(batch, chunking, share)):
            part = None
            continue
        own = np.array([1, batch.engine.work() * len(batch), chunking.bytes])
        if part == batch.part and np.all(load + own <= (_CONVOY_BATCHES, CONVOY_WORK, budget.bytes)):
            joined.add(place)
            own += load
        part, load, peak = batch.part, own, max(peak, int(own[2]))
    return replace(plan, bytes=peak, joined=frozenset(joined))


def _is_kept(batch: Batch, chunking: Chunking, budget: Budget) -> bool:
    try:
        return batch.engine.chunking(len(batch), budget) == chunking
    except InputError:
        return False
