"""The marching kernel in plain NumPy."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.task import BLOCK, INERTIA, MEMORY, SCALE, SECOND, SLOPE, THETA, VALUE, MarchTask

Array = NDArray[Any]

# Large enough to hide the cost of a NumPy call, small enough to stay in cache.
_TILE_VALUES = 8192
# Steps between two updates of the exponential sums, each of which costs NumPy several passes over them.
_STRETCH = 4 * BLOCK


def march(task: MarchTask) -> None:
    cases, _, modes = task.state.shape
    width = min(modes, _TILE_VALUES)
    height = max(1, _TILE_VALUES // width)
    with np.errstate(all="ignore"):
        for case in range(0, cases, height):
            for mode in range(0, modes, width):
                _Tile(task, slice(case, case + height), slice(mode, mode + width)).march()


def _by_case(rows: Array) -> Array:
    """(rows, cases, modes) as real (cases, rows, modes): κ is real, so a complex mode counts as two."""
    return rows.view(np.float64).transpose(1, 0, 2)


def _aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """Zeros that start on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return np.asarray(raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape))


class _Tile:
    """Some modes of some cases. The memory term is kept in units of κ[0], which saves a pass."""

    def __init__(self, task: MarchTask, cases: slice, modes: slice) -> None:
        self.task, self.cases, self.modes = task, cases, modes
        self.terms, self.window = task.tail.shape[1], task.head.shape[1] - BLOCK
        state = task.state[cases, :, modes].transpose(1, 0, 2)
        self.u, self.slope = state[VALUE].copy(), state[SLOPE].copy()

        # Rows of `past`: the exponential sums, the window in order of time, then a row for each step of this
        # stretch, which collects its memory term until the step is solved, and then holds its difference.
        self.known = self.terms + self.window
        self.past = _aligned((self.known + _STRETCH, *self.u.shape), self.u.dtype)
        self.past[: self.known] = state[self._state_rows(task.done)]
        self.history, self.values, self.forcing = _aligned((3, BLOCK, *self.u.shape), self.u.dtype)
        self.change = _aligned((self.terms, self.u.nbytes // 8), float)
        self.product = _aligned(self.u.shape, self.u.dtype)
        self._prepare_memory()
        self._prepare_step()

    def _state_rows(self, done: int) -> Array:
        ring = self.terms + (done + np.arange(self.window)) % self.window
        return np.asarray(MEMORY + np.concatenate([np.arange(self.terms), ring]))

    def _prepare_memory(self) -> None:
        """`recall[c, i]` takes the rows of `past` to the memory term of step i of a stretch."""
        task = self.task
        head, tail = (weights[self.cases] / task.head[self.cases, :1] for weights in (task.head, task.tail))
        offsets = np.arange(_STRETCH)[:, None]
        self.powers = task.powers[offsets[:, 0] % BLOCK] * task.powers[BLOCK] ** (offsets // BLOCK)
        kappa = np.hstack([head, np.einsum("cq,iq->ci", tail, self.powers[BLOCK - 1 :])])
        lags = np.maximum(self.window + offsets - np.arange(self.window + _STRETCH), 0)
        self.recall = np.concatenate([self.powers * tail[:, None], kappa[:, lags]], axis=2)
        # Inside a block: κ[i], ..., κ[1] for the steps before, and 1 for what the earlier blocks left in row i.
        self.inside = np.hstack([head[:, BLOCK - 1 : 0 : -1], np.ones((len(head), 1))])[:, None]

    def _prepare_step(self) -> None:
        task, rule, leading = self.task, self.task.rule[self.cases], self.task.head[self.cases, :1]
        own = self.cases if len(task.eigenvalues) > 1 else slice(None)
        theta, inertia, lam = rule[:, THETA, None], rule[:, INERTIA, None] * leading, task.eigenvalues[own, self.modes]
        inverse = 1 / (inertia - (1 - theta) * lam)
        by_predictor = (1 - theta) * lam * inverse
        # u = predictor + d cancels in a stiff mode, and the closed form for u drifts in a slow one.
        stiff = np.abs(by_predictor) > 0.5

        def spread(factor: Array) -> Array:
            """NumPy is quicker on aligned operands of one shape than on broadcast ones."""
            (whole := _aligned(self.u.shape, self.u.dtype))[...] = factor
            return whole

        self.theta, self.inverse, self.scale = theta, inverse, spread(rule[:, SCALE, None] * leading)
        self.by_memory, self.by_predictor = spread(-inertia * inverse), spread(by_predictor)
        self.keep, self.slow = spread(np.where(stiff, inertia * inverse, 1)), spread(np.where(stiff, 0, by_predictor))
        self.by_previous = spread(theta * lam * inverse) if theta.any() else None
        self.second = spread(rule[:, SECOND, None]) if rule[:, SECOND].any() else None
        self.shapes = (task.shapes[:, :, self.modes][task.dataset[self.cases]] * inverse[:, None]).transpose(1, 0, 2)
        if task.sums is not None:
            self.weights = np.repeat(task.weights[own, :, self.modes], self.u.itemsize // 8, axis=2)

    def march(self) -> None:
        task, steps = self.task, len(self.task.slots)
        for start in range(0, steps, _STRETCH):
            stop = min(steps, start + _STRETCH)
            older, ahead = self.past[: self.known], self.past[self.known :]
            np.matmul(self.recall[:, :, : self.known], _by_case(older), out=_by_case(ahead))
            for first in range(start, stop, BLOCK):
                span = slice(first, min(stop, first + BLOCK))
                self._gather_forcing(span)
                self._record(span, self._solve_block(first - start, span.stop - first))
            self._absorb(-((start - stop) // BLOCK))
        state = task.state[self.cases, :, self.modes].transpose(1, 0, 2)
        state[VALUE], state[SLOPE] = self.u, self.slope
        state[self._state_rows(task.done + steps)] = self.past[: self.known]

    def _gather_forcing(self, span: slice) -> None:
        task, forcing = self.task, self.forcing[: span.stop - span.start]
        amplitudes = task.amplitudes[self.cases, span].T[..., None]
        if len(amplitudes):
            np.multiply(amplitudes[0], self.shapes[0], out=forcing)
        else:
            forcing.fill(0)
        for amplitude, shape in zip(amplitudes[1:], self.shapes[1:], strict=True):
            forcing += amplitude * shape
        if task.source is not None:
            rows = task.source[:, span.start : span.stop + 1, self.modes][task.dataset[self.cases]].transpose(1, 0, 2)
            mixed = rows[1:] if self.by_previous is None else (1 - self.theta) * rows[1:] + self.theta * rows[:-1]
            forcing += self.inverse * mixed

    def _solve_block(self, offset: int, size: int) -> Array:
        """Returns the differences d of the block."""
        known, u = self.known + offset, self.u
        d, product = self.past[known : known + BLOCK], self.product
        real_d, real_history = _by_case(d), _by_case(self.history)
        if offset:
            recent = slice(self.known, known)
            np.matmul(self.recall[:, offset : offset + BLOCK, recent], _by_case(self.past[recent]), out=real_history)
            d += self.history
        self.history[0] = d[0]
        for i in range(size):
            if i:
                np.matmul(self.inside[:, :, -i - 1 :], real_d[:, : i + 1], out=real_history[:, i : i + 1])
            common, difference = self.forcing[i], d[i]
            common += np.multiply(self.by_memory, self.history[i], out=product)
            if self.by_previous is not None:
                common += np.multiply(self.by_previous, u, out=product)
            predictor = u if self.second is None else u + self.slope
            np.multiply(self.by_predictor, predictor, out=difference)
            difference += common
            common += np.multiply(self.slow, predictor, out=product)
            u = np.multiply(self.keep, predictor, out=self.values[i])
            u += common
            if self.second is not None:
                self.slope += np.multiply(self.second, difference, out=product)
        self.u = u
        return d[:size]

    def _absorb(self, blocks: int) -> None:
        """Move the steps that have left the window into the exponential sums."""
        terms, count = self.terms, blocks * BLOCK
        rows = self.past.view(np.float64).reshape(len(self.past), -1)
        # r^count is rounded, and multiplying by it again and again would drift; r^count − 1 has digits to spare.
        shrink = np.expm1(blocks * np.log(self.task.powers[BLOCK]))
        rows[:terms] += np.multiply(rows[:terms], shrink[:, None], out=self.change)
        rows[:terms] += np.matmul(self.powers[count - 1 :: -1].T.copy(), rows[terms : terms + count], out=self.change)
        rows[terms : self.known] = rows[terms + count : self.known + count]

    def _record(self, span: slice, d: Array) -> None:
        task, u, dtu = self.task, self.values[: len(d)], self.history[: len(d)]
        dtu += d
        dtu *= self.scale
        for row, slot in enumerate(task.slots[span].tolist()):
            if slot >= 0:
                task.u[self.cases, slot, self.modes], task.dtu[self.cases, slot, self.modes] = u[row], dtu[row]
        if task.sums is not None:
            squares = dtu.view(np.float64)
            task.sums[self.cases, 2:, span] += self._weighted(self.weights[:, :1], np.square(squares, out=squares))
            task.sums[self.cases, :2, span] += self._weighted(self.weights, np.square(u.view(np.float64), out=squares))

    @staticmethod
    def _weighted(weights: Array, squares: Array) -> Array:
        """From (E, sums, modes) and (steps, cases, modes) to (cases, sums, steps)."""
        if len(weights) > 1:
            return np.asarray(weights @ squares.transpose(1, 2, 0))
        flat = weights[0] @ squares.reshape(-1, squares.shape[-1]).T
        return np.asarray(flat.reshape(len(flat), len(squares), -1).transpose(2, 0, 1))
