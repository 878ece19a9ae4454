"""The increments of many Brownian motions, made on the backend that uses them. `brownian_tree.py` has the method.

One call of the generator gives four normal numbers, which serve four samples in a row, a *quartet*. Its counter holds
the point in time, the quartet, and the *stream*, which tells the motions of one sample apart. Its key holds the seed.
"""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.brownian_tree import (
    DENOMINATOR,
    FOUND,
    LEFT,
    NUMERATOR,
    PREVIOUS,
    RIGHT,
    START,
    STOP,
    TARGET,
    Plan,
    plan_of,
    slot_count,
)
from gpufrac.backend.interface import Backend
from gpufrac.backend.philox import normals
from gpufrac.translator.cache import source_digest
from gpufrac.translator.grid.signature import GridArray, GridKernel
from gpufrac.translator.grid_runner import lanes_for, run_on_cpu, run_on_device

QUARTET = 4
_NORMALS_AT_ONCE = 2**14  # counters, without a kernel
_FEW_STREAMS = 4  # With no more, the quartets lie along the columns, and so fill the lanes.


class Grid(NamedTuple):
    """The motions of a launch. Each point of its grid has the quartet and the stream of its row plus its column's."""

    key: Any  # (2,): two words
    of_rows: Any  # (rows, 2)
    of_columns: Any  # (2, columns)
    slots: Any  # (rows, slots, QUARTET, columns)
    increments: Any  # (rows, QUARTET, 1 + steps, columns); the first step is left as it is


def _bridge(row: Any, column: Any, slots: Any, draw: Any, weights: Any, found: Any) -> None:
    """Do one draw of a `Plan` for a quartet, with the normal numbers that were `found` for it."""
    for member in range(QUARTET):
        left = slots[row, draw[LEFT], member, column]
        right = slots[row, draw[RIGHT], member, column]
        slots[row, draw[TARGET], member, column] = left + weights[0] * (right - left) + weights[1] * found[member]


def _end_step(row: Any, column: Any, grid: Grid, step: int, slot: int) -> None:
    """Store the increments of a step, whose end lies in that slot."""
    for member in range(QUARTET):
        now = grid.slots[row, slot, member, column]
        grid.increments[row, member, step + 1, column] = now - grid.slots[row, PREVIOUS, member, column]
        grid.slots[row, PREVIOUS, member, column] = now


def walk(row: int, column: int, span: slice, grid: Grid, plan: Plan) -> None:
    """Take one quartet of one stream through a span of steps. This is the kernel."""
    key = (np.uint64(grid.key[0]), np.uint64(grid.key[1]))
    quartet = np.uint64(grid.of_rows[row, 0] + grid.of_columns[0, column])
    stream = np.uint64(grid.of_rows[row, 1] + grid.of_columns[1, column])
    for step in range(span.start, span.stop):
        for place in range(plan.steps[step, START], plan.steps[step, STOP]):
            draw = plan.draws[place]
            counter = (np.uint64(draw[NUMERATOR]), np.uint64(draw[DENOMINATOR]), quartet, stream)
            _bridge(row, column, grid.slots, draw, plan.weights[place], normals(counter, key))
        _end_step(row, column, grid, step, plan.steps[step, FOUND])


def _walk_with_numpy(grid: Grid, plan: Plan) -> None:
    """Do what `walk` does, at all points at once. The normal numbers are made for many draws at a time."""
    every = slice(None)
    key = tuple(grid.key.astype(np.uint64))
    quartets, streams = (grid.of_rows.T[:, :, None] + grid.of_columns[:, None]).astype(np.uint64)
    times = plan.draws[:, [NUMERATOR, DENOMINATOR], None, None].astype(np.uint64)
    height = max(1, _NORMALS_AT_ONCE // quartets.size)
    for step, (start, stop, slot) in enumerate(plan.steps.tolist()):
        for place in range(start, stop):
            if place % height == 0:
                block = times[place : place + height]
                found = np.stack(normals((block[:, 0], block[:, 1], quartets, streams), key), axis=1)
            _bridge(every, every, grid.slots, plan.draws[place], plan.weights[place], found[place % height])
        _end_step(every, every, grid, step, slot)


@cache
def kernel() -> GridKernel:
    this_file = Path(__file__)
    digest = source_digest(this_file, this_file.with_name("philox.py"), this_file.with_name("brownian_tree.py"))
    grid = Grid(
        key=GridArray((2,)),
        of_rows=GridArray(("rows", 2)),
        of_columns=GridArray((2, "columns")),
        slots=GridArray(("rows", "slots", QUARTET, "columns")),
        increments=GridArray(("rows", QUARTET, "increments", "columns")),
    )
    plan: Any = (GridArray(("steps", 3), int), GridArray(("draws", 5), int), GridArray(("draws", 2)))
    return GridKernel(
        key=f"{digest} Brownian motions",
        function=walk,
        arguments=(grid, Plan(*plan)),
        rows="rows",
        columns="columns",
        along="steps",
        registers=2,  # Each round of the generator waits for the one before, and a second register fills that time.
    )


class BrownianMotions:
    """Independent standard Brownian motions on [0, 1]: one for each sample and stream, on equal steps."""

    def __init__(self, backend: Backend, key: int, samples: Array, streams: Array, steps: int) -> None:
        """The `key` has 64 bits. The numbers of the `samples` and the `streams` have 32, and may repeat."""
        self._backend = backend
        self._steps = steps
        self._done = 0
        quartets, position = np.unique(samples // QUARTET, return_inverse=True)
        self._place_of_sample = backend.upload(position * QUARTET + samples % QUARTET)
        of_quartets = np.stack([quartets, np.zeros(len(quartets))])
        of_streams = np.stack([np.zeros(len(streams)), streams])
        self._streams_are_rows = len(streams) <= _FEW_STREAMS
        of_rows, of_columns = (of_streams, of_quartets) if self._streams_are_rows else (of_quartets, of_streams)
        self._grid = Grid(
            key=backend.upload(np.array([key % 2**32, key // 2**32], float)),
            of_rows=backend.upload(of_rows.T),
            of_columns=backend.upload(of_columns),
            slots=backend.xp.zeros((of_rows.shape[1], slot_count(steps), QUARTET, of_columns.shape[1])),
            increments=None,
        )

    def advance(self, count: int) -> BackendArray:
        """Return the increments of the next steps, as (samples, 1 + count, streams), with zeros in the first place."""
        backend = self._backend
        plan = plan_of(self._steps, self._done, self._done + count)
        self._done += count
        rows, _, _, columns = self._grid.slots.shape
        increments = backend.xp.empty((rows, QUARTET, 1 + count, columns))
        increments[:, :, 0] = 0
        grid = self._grid._replace(increments=increments)
        if backend.on_device:
            run_on_device(backend.xp, kernel(), [(grid, Plan(*map(backend.upload, plan)))])
        elif backend.name == "cpu":
            run_on_cpu(kernel(), (grid, plan), range(rows), range(columns), lanes_for(kernel()))
        else:
            _walk_with_numpy(grid, plan)
        by_quartet = increments.swapaxes(0, 3) if self._streams_are_rows else increments
        return backend.xp.take(by_quartet.reshape((-1, *by_quartet.shape[2:])), self._place_of_sample, axis=0)
