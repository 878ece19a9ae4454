"""The marching kernel, compiled.

One group of LANES doubles (as many real modes, or half as many complex ones) is marched through many steps with its
whole state in the first-level cache.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from cpu_fallback.compile_cache import cached_njit
from cpu_fallback.lanes import (
    LANES,
    TILE,
    across,
    add,
    fma,
    fma_tile,
    load,
    mul,
    parts,
    peek,
    poke,
    prefetch,
    scaled_tile,
    splat,
    store,
    store_tile,
    times_i,
    zero_tile,
    zeros,
)
from cpu_fallback.task import BLOCK, INERTIA, MEMORY, SCALE, SECOND, SLOPE, THETA, VALUE

# Steps between two visits to a group's state in main memory.
_SPAN = 256
# A group touches a cache line or two in each of many rows, a pattern that hardware does not foresee.
_AHEAD = 2 * LANES

# Offsets into the scratch array. A factor takes two vectors: its real parts, then its imaginary parts.
_INVERSE, _BY_MEMORY, _BY_PREDICTOR, _BY_PREVIOUS, _KEEP, _SLOW, _WEIGHTS = (2 * LANES * i for i in range(7))
_EDGE, _ONE_MINUS_THETA = 14 * LANES, 15 * LANES
_HISTORY, _FORCING, _U, _DTU = (16 * LANES + BLOCK * LANES * i for i in range(4))
_SUMS = _DTU + BLOCK * LANES
_STATE = _SUMS + 3 * _SPAN * LANES
_MEMORY = _STATE + MEMORY * LANES


def scratch(state_rows: int, shapes: int) -> Any:
    """Working memory for one thread, aligned to a cache line."""
    size = _STATE + state_rows * (LANES + 2 * BLOCK + 1) + 2 * shapes * (LANES + _SPAN)
    raw = np.empty(size + LANES)
    return raw[-raw.ctypes.data % 64 // 8 :][:size]


def _inlined(function: Callable[..., Any]) -> Any:
    return numba.njit(forceinline=True, error_model="numpy", _nrt=False)(function)


def _compiled(function: Callable[..., Any]) -> Any:
    return cached_njit(function, nogil=True, error_model="numpy", _nrt=False)


@_inlined
def _read(array: Any, offset: int, count: int, work: Any) -> Any:
    """Load `count` doubles; the other lanes are zero."""
    if count == LANES:
        prefetch(array, offset + _AHEAD)
        return load(array, offset)
    store(work, _EDGE, zeros())
    for lane in range(LANES - 1):
        if lane < count:
            poke(work, _EDGE + lane, peek(array, offset + lane))
    return load(work, _EDGE)


@_inlined
def _write(array: Any, offset: int, count: int, work: Any, vector: Any) -> None:
    if count == LANES:
        prefetch(array, offset + _AHEAD)
        store(array, offset, vector)
        return
    store(work, _EDGE, vector)
    for lane in range(LANES - 1):
        if lane < count:
            poke(array, offset + lane, peek(work, _EDGE + lane))


@_inlined
def _scaled(work: Any, factor: int, vector: Any, addend: Any, width: int) -> Any:
    """factor · vector + addend, for a factor that differs from mode to mode."""
    if width == 2:
        addend = fma(load(work, factor + LANES), times_i(vector), addend)
    return fma(load(work, factor), vector, addend)


@_inlined
def _product(tile: Any, matrix: Any, at: int, stride: int, work: Any, rows: int, count: int) -> Any:
    """tile[i] += Σ_k matrix[at + k·stride + i] · (vector k of `rows`), in registers."""
    for k in range(count):
        tile = fma_tile(matrix, at + k * stride, load(work, rows + k * LANES), tile)
    return tile


@_inlined
def _set_factor(work: Any, factor: int, lane: int, value: Any) -> None:
    poke(work, factor + lane, value.real)
    poke(work, factor + LANES + lane, value.imag)


@_inlined
def _prepare_group(
    work: Any, eigenvalues: Any, weights: Any, rule: Any, case: int, first: int, count: int, kappa: float
) -> None:
    own, inertia, theta = min(case, eigenvalues.shape[0] - 1), rule[case, INERTIA], rule[case, THETA]
    for at in range(0, _EDGE, LANES):
        store(work, at, zeros())
    for lane in range(count):
        mode = (first + lane) // parts(eigenvalues)
        lam = eigenvalues[own, mode]
        diagonal = inertia * kappa - (1 - theta) * lam
        inverse = 1 / diagonal if diagonal != 0 else np.nan
        by_predictor = (1 - theta) * lam * inverse
        # u = predictor + d cancels in a stiff mode, and the closed form for u drifts in a slow one.
        stiff = abs(by_predictor) > 0.5
        _set_factor(work, _INVERSE, lane, inverse)
        _set_factor(work, _BY_MEMORY, lane, -inertia * inverse)
        _set_factor(work, _BY_PREDICTOR, lane, by_predictor)
        _set_factor(work, _BY_PREVIOUS, lane, theta * lam * inverse)
        _set_factor(work, _KEEP, lane, inertia * inverse * kappa if stiff else 1.0)
        _set_factor(work, _SLOW, lane, 0.0 if stiff else by_predictor)
        if weights.size:
            poke(work, _WEIGHTS + lane, weights[own, 0, mode])
            poke(work, _WEIGHTS + LANES + lane, weights[own, 1, mode])


@_inlined
def _stage_amplitudes(work: Any, staged: int, amplitudes: Any, first_step: int, steps: int) -> None:
    """Transpose a span's amplitudes to (block, real coefficient, step), with zeros past the last step."""
    coefficients = parts(amplitudes) * amplitudes.shape[2]
    for step in range(steps + -steps % BLOCK):
        at = staged + (step - step % BLOCK) * coefficients + step % BLOCK
        for k in range(coefficients):
            value = peek(amplitudes, (first_step + step) * coefficients + k) if step < steps else 0.0
            poke(work, at + k * BLOCK, value)


@_inlined
def _separable_forcing(work: Any, staged: int, shapes: int, coefficients: int) -> None:
    for row in range(0, BLOCK, TILE):
        tile = _product(zero_tile(), work, staged + row, BLOCK, work, shapes, coefficients)
        store_tile(work, _FORCING + row * LANES, tile)


@_inlined
def _add_source(work: Any, source: Any, at: int, count: int, size: int, rule: Any, rule_at: int) -> None:
    width, before = parts(source), _read(source, at, count, work)
    for i in range(size):
        now = _read(source, at + (i + 1) * width * source.shape[2], count, work)
        mixed = fma(splat(rule, rule_at + THETA), before, mul(splat(work, _ONE_MINUS_THETA), now))
        store(work, _FORCING + i * LANES, _scaled(work, _INVERSE, mixed, load(work, _FORCING + i * LANES), width))
        before = now


@_inlined
def _recall(work: Any, readout: int, head: Any, head_at: int, terms: int, window: int, oldest: int) -> None:
    """What all earlier blocks add to the memory term of each step of this block."""
    ring = _MEMORY + terms * LANES
    for row in range(0, BLOCK, TILE):
        tile = _product(zero_tile(), work, readout + row, BLOCK, work, _MEMORY, terms)
        position = oldest
        for age in range(window, 0, -BLOCK):
            tile = _product(tile, head, head_at + age + row, -1, work, ring + position * LANES, BLOCK)
            position = position + BLOCK if position + BLOCK < window else 0
        store_tile(work, _HISTORY + row * LANES, tile)


@_inlined
def _absorb(work: Any, absorb: int, terms: int, leaving: int) -> None:
    """Move the block that leaves the ring into the exponential sums."""
    whole = terms - terms % TILE
    for term in range(0, whole, TILE):
        at, matrix = _MEMORY + term * LANES, absorb + term * (BLOCK + 1)
        tile = scaled_tile(work, matrix, at)
        store_tile(work, at, _product(tile, work, matrix + TILE, TILE, work, leaving, BLOCK))
    for term in range(whole, terms):
        at, matrix = _MEMORY + term * LANES, absorb + whole * (BLOCK + 1) + term - whole
        total = mul(splat(work, matrix), load(work, at))
        for k in range(BLOCK):
            total = fma(splat(work, matrix + TILE * (k + 1)), load(work, leaving + k * LANES), total)
        store(work, at, total)


@_inlined
def _step(i: int, carried: Any, block: Any) -> Any:
    """Step i of a block. It carries u, its slope and its last difference to the next."""
    u, slope, d = carried
    work, ring, head, head_at, rule, rule_at, width = block
    history = load(work, _HISTORY + i * LANES)
    for j in range(i - 1):
        history = fma(splat(head, head_at + i - j), load(work, ring + j * LANES), history)
    if i:
        history = fma(splat(head, head_at + 1), d, history)
    common = _scaled(work, _BY_PREVIOUS, u, load(work, _FORCING + i * LANES), width)
    common = _scaled(work, _BY_MEMORY, history, common, width)
    predictor = add(u, slope)
    d = _scaled(work, _BY_PREDICTOR, predictor, common, width)
    u = _scaled(work, _KEEP, predictor, _scaled(work, _SLOW, predictor, common, width), width)
    slope = fma(splat(rule, rule_at + SECOND), d, slope)
    store(work, ring + i * LANES, d)
    store(work, _U + i * LANES, u)
    store(work, _DTU + i * LANES, mul(splat(rule, rule_at + SCALE), fma(splat(head, head_at), d, history)))
    return u, slope, d


@_inlined
def _solve_block(work: Any, ring: int, head: Any, head_at: int, rule: Any, rule_at: int, width: int) -> None:
    """The only sequential part: BLOCK steps, written out because LLVM does not unroll their loop for every CPU."""
    block = work, ring, head, head_at, rule, rule_at, width
    carried = load(work, _STATE + VALUE * LANES), load(work, _STATE + SLOPE * LANES), zeros()
    carried = _step(3, _step(2, _step(1, _step(0, carried, block), block), block), block)
    u, slope, _ = _step(7, _step(6, _step(5, _step(4, carried, block), block), block), block)
    store(work, _STATE + VALUE * LANES, u)
    store(work, _STATE + SLOPE * LANES, slope)


@_inlined
def _add_squares(work: Any, sums: int) -> None:
    plain, by_eigenvalue = load(work, _WEIGHTS), load(work, _WEIGHTS + LANES)
    for i in range(BLOCK):
        at = sums + 3 * i * LANES
        u, dtu = load(work, _U + i * LANES), load(work, _DTU + i * LANES)
        square = mul(u, u)
        store(work, at, fma(plain, square, load(work, at)))
        store(work, at + LANES, fma(by_eigenvalue, square, load(work, at + LANES)))
        store(work, at + 2 * LANES, fma(plain, mul(dtu, dtu), load(work, at + 2 * LANES)))


@_compiled
def march(
    work: Any,
    cases: tuple[int, int],
    modes: tuple[int, int],
    done: int,
    eigenvalues: Any,
    rule: Any,
    head: Any,
    tail: Any,
    powers: Any,
    state: Any,
    dataset: Any,
    amplitudes: Any,
    shapes: Any,
    source: Any,
    slots: Any,
    u: Any,
    dtu: Any,
    weights: Any,
    sums: Any,
) -> None:
    """Advance a range of cases and modes of a `MarchTask`. An array that the task lacks is empty."""
    width = parts(state)
    steps, terms, window, rows = slots.size, tail.shape[1], head.shape[1] - BLOCK, state.shape[1]
    products, stride = shapes.shape[1], width * state.shape[2]
    coefficients, local_shapes = width * products, _STATE + rows * LANES
    staged = local_shapes + coefficients * LANES
    readout = staged + coefficients * _SPAN
    absorb = readout + terms * BLOCK
    for term in range(terms):  # by tiles of terms: the decay over a block, then a column for each step
        for k in range(BLOCK + 1):
            poke(work, absorb + (term - term % TILE) * (BLOCK + 1) + TILE * k + term % TILE, powers[BLOCK - k, term])

    for case in range(cases[0], cases[1]):
        head_at, rule_at, data = case * head.shape[1], case * rule.shape[1], dataset[case]
        poke(work, _ONE_MINUS_THETA, 1 - rule[case, THETA])
        for term in range(terms):
            for i in range(BLOCK):
                poke(work, readout + term * BLOCK + i, tail[case, term] * powers[i, term])
        for start in range(0, steps, _SPAN):
            stop = min(steps, start + _SPAN)
            _stage_amplitudes(work, staged, amplitudes, case * steps + start, stop - start)
            if weights.size:
                for i in range(3 * min(_SPAN, stop - start + BLOCK)):
                    store(work, _SUMS + i * LANES, zeros())
            for first in range(width * modes[0], width * modes[1], LANES):
                count = min(LANES, width * modes[1] - first)
                _prepare_group(work, eigenvalues, weights, rule, case, first, count, head[case, 0])
                for row in range(rows):
                    store(work, _STATE + row * LANES, _read(state, (case * rows + row) * stride + first, count, work))
                for row in range(products):
                    shape = _read(shapes, (data * products + row) * stride + first, count, work)
                    shape = _scaled(work, _INVERSE, shape, zeros(), width)
                    store(work, local_shapes + width * row * LANES, shape)
                    if width == 2:  # for the amplitude's imaginary part
                        store(work, local_shapes + (2 * row + 1) * LANES, times_i(shape))

                oldest = (done + start) % window
                for block in range(start, stop, BLOCK):
                    size = min(BLOCK, stop - block)
                    _separable_forcing(work, staged + coefficients * (block - start), local_shapes, coefficients)
                    if source.size:
                        source_at = (data * (steps + 1) + block) * stride + first
                        _add_source(work, source, source_at, count, size, rule, rule_at)

                    ring = _MEMORY + (terms + oldest) * LANES
                    _recall(work, readout, head, head_at, terms, window, oldest)
                    _absorb(work, absorb, terms, ring)
                    _solve_block(work, ring, head, head_at, rule, rule_at, width)
                    oldest = oldest + BLOCK if oldest + BLOCK < window else 0

                    if weights.size:
                        _add_squares(work, _SUMS + 3 * (block - start) * LANES)
                    if u.size:
                        for i in range(size):
                            slot = slots[block + i]
                            if slot >= 0:
                                at = (case * u.shape[1] + slot) * stride + first
                                _write(u, at, count, work, load(work, _U + i * LANES))
                                _write(dtu, at, count, work, load(work, _DTU + i * LANES))

                for row in range(rows):
                    _write(state, (case * rows + row) * stride + first, count, work, load(work, _STATE + row * LANES))
            if weights.size:
                for i in range(stop - start):
                    for kind in range(3):
                        sums[case, kind, start + i] += across(load(work, _SUMS + (3 * i + kind) * LANES))
