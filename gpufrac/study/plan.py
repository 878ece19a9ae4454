"""How to cut the cases into batches that fit in memory and keep every thread busy."""

import math
from dataclasses import dataclass

import numpy as np

from gpufrac.engines.interface import Batch, Budget

_WORTH_SHARING = 2_000_000  # mode-steps; less work is not spread over threads


@dataclass(frozen=True)
class Plan:
    batches: list[Batch]
    lanes: int  # batches that run at once
    budget: Budget  # for each of them
    bytes: int  # that they take together, at the peak


def table_bytes(groups: list[Batch]) -> int:
    """Of the cases themselves: in their batches, and once more while those are cut."""
    tables = (table for group in groups for table in (group.cases.columns, group.cases.positions))
    return 2 * sum(column.nbytes for table in tables for column in table.values())


def make_plan(groups: list[Batch], memory: int, lanes: int, host_bytes: int | None = None, fixed: bool = False) -> Plan:
    """`memory` serves `lanes` batches at once. If it is a device's, each of them may take `host_bytes` on the host.

    Unless the lanes are `fixed`, fewer are used where a case needs more than its share.
    """
    while lanes > 1 and not fixed and not all(group.engine.has_room(Budget(memory // lanes)) for group in groups):
        lanes //= 2
    budget, total = Budget(memory // lanes, host_bytes), sum(group.engine.work() * len(group) for group in groups)
    batches, sizes = [], []
    for group in groups:
        engine, count, cost = group.engine, len(group), group.engine.work()
        most = min(count, engine.batch_size(budget.on_device), math.ceil(total / lanes / cost))
        chunking = engine.chunking(int(max(1, most)), budget)
        pieces = math.ceil(count / chunking.cases)
        if count * cost > total / (4 * lanes) and total > _WORTH_SHARING:
            pieces = min(count, lanes * math.ceil(pieces / lanes))
        batches += [
            Batch(engine, group.cases[rows].in_order(), group.part) for rows in np.array_split(np.arange(count), pieces)
        ]
        sizes += [chunking.bytes] * min(pieces, lanes)
    # The longest first; but a part's batches stay together, so that few parts are in memory at once.
    batches.sort(key=lambda batch: -batch.engine.work() * len(batch))
    turns = {part: turn for turn, part in enumerate(dict.fromkeys(batch.part for batch in batches))}
    batches.sort(key=lambda batch: turns[batch.part])
    return Plan(batches, max(1, min(lanes, len(batches))), budget, sum(sorted(sizes, reverse=True)[:lanes]))
