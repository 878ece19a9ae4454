"""The marching kernel in plain NumPy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.task import BLOCK, INERTIA, MEMORY, SCALE, SECOND, SLOPE, THETA, VALUE, MarchTask

Array = NDArray[Any]

# Large enough to hide the cost of a NumPy call, small enough to stay in cache.
_TILE_VALUES = 4096


def march(task: MarchTask) -> None:
    cases, _, modes = task.state.shape
    width = min(modes, _TILE_VALUES)
    height = max(1, _TILE_VALUES // width)
    with np.errstate(all="ignore"):
        for case in range(0, cases, height):
            for mode in range(0, modes, width):
                _march_tile(task, slice(case, case + height), slice(mode, mode + width))


def _real(values: Array) -> Array:
    """The memory kernel is real, so it acts on real and imaginary parts as on twice the modes."""
    return values.view(np.float64)


def _march_tile(task: MarchTask, cases: slice, modes: slice) -> None:
    head, tail, rule = task.head[cases], task.tail[cases], task.rule[cases]
    count, terms = tail.shape
    window = head.shape[1] - BLOCK
    steps = len(task.slots)
    theta, second = rule[:, THETA, None], rule[:, SECOND, None]
    lam = task.eigenvalues[modes]

    inertia = rule[:, INERTIA, None]
    implicit = (1 - theta) * lam
    inverse = 1 / (inertia * head[:, :1] - implicit)
    by_memory, by_predictor, by_previous = inertia * inverse, implicit * inverse, theta * lam * inverse
    # u = predictor + d cancels in a stiff mode, and the closed form for u drifts in a slow one.
    stiff = np.abs(by_predictor) > 0.5
    keep = np.where(stiff, by_memory * head[:, :1], 1)
    slow = np.where(stiff, 0, by_predictor)
    has_theta, has_second = theta.any(), second.any()

    u, slope = task.state[cases, VALUE, modes].copy(), task.state[cases, SLOPE, modes].copy()
    memory = task.state[cases, MEMORY:, modes].copy()
    sums_of_old, ring = _real(memory)[:, :terms], _real(memory)[:, terms:]
    readout = np.empty((count, BLOCK, terms + window))
    readout[:, :, :terms] = task.powers[:BLOCK] * tail[:, None, :]
    absorb = np.ascontiguousarray(task.powers[BLOCK - 1 :: -1].T)
    decay = task.powers[BLOCK, :, None]
    backwards = np.ascontiguousarray(head[:, None, BLOCK - 1 :: -1])
    shapes = task.shapes[:, :, modes][task.dataset[cases]]
    history, u_block = np.zeros((2, count, BLOCK, u.shape[1]), u.dtype)

    for first in range(0, steps, BLOCK):
        size = min(BLOCK, steps - first)
        span = slice(first, first + size)
        oldest = (task.done + first) % window
        age = window - (np.arange(window) - oldest) % window
        readout[:, :, terms:] = head[:, np.arange(BLOCK)[:, None] + age]
        np.matmul(readout, _real(memory), out=_real(history))
        sums_of_old *= decay
        sums_of_old += absorb @ ring[:, oldest : oldest + BLOCK]
        d = memory[:, terms + oldest : terms + oldest + BLOCK]

        forcing = task.amplitudes[cases, span] @ shapes
        if task.source is not None:
            rows = task.source[:, first : first + size + 1, modes][task.dataset[cases]]
            forcing += (1 - theta[..., None]) * rows[:, 1:] + theta[..., None] * rows[:, :-1]
        forcing *= inverse[:, None]

        for i in range(size):
            if i:
                history[:, i] += (backwards[:, :, -i - 1 : -1] @ _real(d)[:, :i]).view(u.dtype)[:, 0]
            common = forcing[:, i] - by_memory * history[:, i]
            if has_theta:
                common += by_previous * u
            predictor = u + slope if has_second else u
            np.add(by_predictor * predictor, common, out=d[:, i])
            common += slow * predictor
            u = np.add(keep * predictor, common, out=u_block[:, i])
            if has_second:
                slope += second * d[:, i]

        dtu = head[:, :1, None] * d[:, :size]
        dtu += history[:, :size]
        dtu *= rule[:, SCALE, None, None]
        _record(task, cases, span, modes, u_block[:, :size], dtu)

    task.state[cases, VALUE, modes], task.state[cases, SLOPE, modes] = u, slope
    task.state[cases, MEMORY:, modes] = memory


def _record(task: MarchTask, cases: slice, span: slice, modes: slice, u: Array, dtu: Array) -> None:
    slots = task.slots[span]
    wanted = slots >= 0
    if wanted.any():
        task.u[cases, slots[wanted], modes] = u[:, wanted]
        task.dtu[cases, slots[wanted], modes] = dtu[:, wanted]
    if task.sums is not None:
        weights = np.repeat(task.weights[:, modes], u.itemsize // 8, axis=1)
        task.sums[cases, :2, span] += (np.square(_real(u)) @ weights.T).transpose(0, 2, 1)
        task.sums[cases, 2, span] += np.square(_real(dtu)) @ weights[0]
