"""The convolution's kernel for one mode of one case, which the translator prints for a CPU and for a GPU.

`cpu_fallback/task.py` states its equation and its arrays. The cost lies in the memory term Σ_j κ[n−j] d[j]. The recent
differences d wait in a ring, and the older ones in sums of exponentials. One pass over both serves BLOCK steps.
"""

from typing import Any, NamedTuple

import numpy as np

from cpu_fallback.task import BLOCK, INERTIA, MEMORY, SCALE, SECOND, SLOPE, THETA, VALUE, MarchTask
from gpufrac.arrays import Array
from gpufrac.translator.grid.signature import nearby, shares

Number = Any  # real or complex, as the task is

# The state is read a few rows at a time, a *tile*. A CPU holds one in its registers, and a GPU loads its rows at once.
_TILE = 4  # rows of the ring


class Factors(NamedTuple):
    """The equation of a step, solved. With the predictor p = u + slope, and the memory h of the earlier steps,

    c = by_forcing·F + by_previous·u + by_memory·h,      d = by_predictor·p + c,      next u = keep·p + (slow·p + c).
    """

    by_forcing: Number
    by_previous: Number
    by_memory: Number
    by_predictor: Number
    keep: Number
    slow: Number


class Tuning(NamedTuple):
    """What a variant of the kernel knows when it is compiled."""

    is_plain: bool  # All cases have θ = 0 and first differences, which shortens each step.
    tiles: tuple[int, ...]  # how many sums are taken together; the later counts, down to 1, take those that are left


def march(case: int, mode: int, span: slice, task: MarchTask, has_source: bool, tuning: Tuning) -> None:
    """Advance one mode of one case through a span of a task's steps."""
    spectrum = np.minimum(case, len(task.eigenvalues) - 1)
    kappa = task.head[case]
    rule = task.rule[case]
    factors = _factors(task.eigenvalues[spectrum, mode], rule, kappa[0])

    with nearby(task.state[case, :, mode]) as state:
        sums = state[MEMORY:]  # the exponential sums, and then the ring
        ring = sums[len(task.tail[case]) :]
        u = state[VALUE]
        slope = state[SLOPE]
        for first in range(span.start, span.stop, BLOCK):
            oldest = (task.done + first) % len(ring)
            memory, leaving = _recall_ring(ring, oldest, kappa)
            _recall_and_feed_sums(memory, leaving, sums, task.tail[case], task.powers, tuning.tiles)
            forcing = _forcing(task, case, mode, first, has_source, factors.by_forcing)

            # Only this part is sequential. Its differences take the place of those that have left the ring.
            vacated = ring[oldest:]
            differences = np.empty(BLOCK, state.dtype)
            values = np.empty(BLOCK, state.dtype)
            derivatives = np.empty(BLOCK, state.dtype)
            for i in range(BLOCK):
                history = memory[i]
                for j in range(i):
                    history = history + kappa[i - j] * differences[j]
                known = forcing[i] if tuning.is_plain else forcing[i] + factors.by_previous * u
                common = known + factors.by_memory * history
                predictor = u if tuning.is_plain else u + slope
                d = factors.by_predictor * predictor + common
                u = factors.keep * predictor + (factors.slow * predictor + common)
                if not tuning.is_plain:
                    slope = slope + rule[SECOND] * d
                vacated[i] = d
                differences[i] = d
                values[i] = u
                derivatives[i] = rule[SCALE] * (kappa[0] * d + history)

            _store_outputs(task, case, mode, first, values, derivatives)
            if task.sums is not None:
                _add_squares(task.sums[case], task.weights[spectrum, :, mode], first, values, derivatives)
        state[VALUE] = u
        state[SLOPE] = slope


def _square(number: Number) -> Number:
    return number.real**2 + number.imag**2 if np.iscomplexobj(number) else number**2


def _factors(eigenvalue: Number, rule: Array, leading: float) -> Factors:
    """Return the factors of a mode, for a kernel with κ[0] = `leading`."""
    inertia = rule[INERTIA]
    theta = rule[THETA]
    inverse = 1 / (inertia * leading - (1 - theta) * eigenvalue)
    by_predictor = (1 - theta) * eigenvalue * inverse
    # u = predictor + d cancels in a stiff mode, and the closed form for u drifts in a slow one.
    is_stiff = _square(by_predictor) > 0.25
    return Factors(
        by_forcing=inverse,
        by_previous=theta * eigenvalue * inverse,
        by_memory=-inertia * inverse,
        by_predictor=by_predictor,
        keep=inertia * inverse * leading if is_stiff else 1.0,
        slow=0.0 if is_stiff else by_predictor,
    )


def _recall_ring(ring: Array, oldest: int, kappa: Array) -> tuple[Array, Array]:
    """Return what the ring gives to the memory term of each step of a block, and its oldest block of differences."""
    window = len(ring)
    memory = np.empty(BLOCK, ring.dtype)
    leaving = np.empty(BLOCK, ring.dtype)
    for start in range(0, BLOCK, _TILE):
        tile = [ring[oldest:][start + k] for k in range(_TILE)]
        for k in range(_TILE):
            leaving[start + k] = tile[k]
        _recall_tile(memory, tile, kappa[window - start - _TILE :], is_first=start == 0)
    for start in range(BLOCK, window, _TILE):
        place = oldest + start if oldest + start < window else oldest + start - window
        tile = [ring[place:][k] for k in range(_TILE)]
        _recall_tile(memory, tile, kappa[window - start - _TILE :], is_first=False)
    return memory, leaving


def _recall_tile(memory: Array, tile: list[Number], kappa: Array, is_first: bool) -> None:
    """Add what some differences in a row give. `kappa[1]` weighs the last of them in the first step of the block."""
    for i in range(BLOCK):
        total = 0 if is_first else memory[i]
        for k in range(_TILE):
            total = total + kappa[_TILE + i - k] * tile[k]
        memory[i] = total


def _recall_and_feed_sums(
    memory: Array, leaving: Array, sums: Array, tail: Array, powers: Array, tiles: tuple[int, ...]
) -> None:
    """Add what the sums of exponentials give to the memory term, and move the leaving differences into them."""
    start = 0
    for count in tiles:
        stop = len(tail) - (len(tail) - start) % count
        for q in range(start, stop, count):
            _recall_sums(memory, sums[q:], tail[q:], powers[:, q:], count)
            _feed_sums(leaving, sums[q:], powers[:, q:], count)
        start = stop


def _recall_sums(memory: Array, sums: Array, tail: Array, powers: Array, count: int) -> None:
    """Add Σ_k r_k^i · tail[k] · sums[k] to step i, over the first `count` sums."""
    weighted = [tail[k] * sums[k] for k in range(count)]
    for i in range(BLOCK):
        total = memory[i]
        for k in range(count):
            total = total + (weighted[k] if i == 0 else powers[i, k] * weighted[k])
        memory[i] = total


def _feed_sums(leaving: Array, sums: Array, powers: Array, count: int) -> None:
    """Let the first `count` sums decay for a block, and add each leaving difference with the decay since its step."""
    fed = [powers[BLOCK, k] * sums[k] + leaving[-1] for k in range(count)]
    for age in range(1, BLOCK):
        difference = leaving[-1 - age]
        fed = [fed[k] + powers[age, k] * difference for k in range(count)]
    for k in range(count):
        sums[k] = fed[k]


def _forcing(task: MarchTask, case: int, mode: int, first: int, has_source: bool, factor: Number) -> Array:
    """Return the factor times F, for the steps of a block. Beyond the task's last step, F is 0."""
    steps_left = len(task.slots) - first
    dataset = task.dataset[case]
    amplitudes = task.amplitudes[case, first:]
    forcing = np.zeros(BLOCK, amplitudes.dtype)
    for product in range(amplitudes.shape[1]):
        shape = factor * task.shapes[dataset, product, mode]
        for i in range(BLOCK):
            if i < steps_left:
                forcing[i] += amplitudes[i, product] * shape
    if has_source:
        theta = task.rule[case, THETA]
        source = task.source[dataset, first:, mode]
        before = source[0]
        for i in range(BLOCK):
            if i < steps_left:
                now = source[i + 1]
                forcing[i] += factor * ((1 - theta) * now + theta * before)
                before = now
    return forcing


def _store_outputs(task: MarchTask, case: int, mode: int, first: int, values: Array, derivatives: Array) -> None:
    """Store u and dtu of those steps of a block that have a slot."""
    slots = task.slots[first:]
    if task.u.shape[1] > 0:
        for i in range(BLOCK):
            if i < len(slots):
                slot = slots[i]
                if slot >= 0:
                    task.u[case, slot, mode] = values[i]
                    task.dtu[case, slot, mode] = derivatives[i]


def _add_squares(totals: Array, weights: Array, first: int, values: Array, derivatives: Array) -> None:
    """Add this mode's shares of ‖u‖², ‖Au‖² and ‖dtu‖², for the steps of a block."""
    plain = weights[0]
    by_eigenvalue = weights[1]
    with shares(totals, first, BLOCK) as share:
        for i in range(BLOCK):
            square = _square(values[i])
            share[0, i] += plain * square
            share[1, i] += by_eigenvalue * square
            share[2, i] += plain * _square(derivatives[i])
