"""The memory term on uniform steps: Σ κ[n−j] d[j] over j < n."""

import numpy as np

from cpu_fallback.task import BLOCK
from gpufrac.arrays import BackendArray
from gpufrac.problem.modal import CACHE_VALUES, ModalEquation
from gpufrac.schemes.compression import CompressedKernel

STEPS = 2 * BLOCK


class BlockMemory:
    """What lies before a block of steps is summed for all of them in one product."""

    def __init__(self, equation: ModalEquation, kernel: CompressedKernel, like: BackendArray) -> None:
        upload, self._xp, self._dtype, window = equation.backend.upload, equation.xp, like.dtype, kernel.window
        powers = np.vstack([kernel.powers[:BLOCK], kernel.powers * kernel.powers[BLOCK]])
        weights = np.hstack([kernel.head, kernel.tail @ powers[BLOCK - 1 : STEPS - 1].T])
        lags = window + np.arange(STEPS)[:, None] - np.arange(window)
        self._far = upload(np.concatenate([kernel.tail[:, None] * powers[:STEPS], weights[:, lags]], axis=2))
        self._near = upload(weights[:, None, STEPS - 1 : 0 : -1])
        self._decay, self._entry = upload(powers[STEPS, :, None]), upload(powers[STEPS - 1 :: -1].T)
        self._width = like.shape[2] * like.dtype.itemsize // 8  # all factors are real, so complex modes are pairs
        width = (-(-self._width // 8) | 1) * 8  # rows a power of two apart would evict each other from the cache
        # The states of the exponentials, then the window of the latest steps, then the block.
        self._rates, self._block, self._place = powers.shape[1], powers.shape[1] + window, 0
        self._rows = self._xp.zeros((len(like), self._block + STEPS, width))
        self._sums = self._xp.zeros((len(like), STEPS, width))
        self._height = len(like) if equation.backend.on_device else max(1, CACHE_VALUES // (self._block * width))

    def past(self) -> BackendArray:
        place, sums = self._place, self._sums[:, self._place : self._place + 1, : self._width]
        if place:
            sums = sums + self._near[:, :, -place:] @ self._rows[:, self._block : self._block + place, : self._width]
        return (sums if place else sums.copy()).view(self._dtype)

    def add(self, differences: BackendArray) -> None:
        row, self._place = self._block + self._place, (self._place + 1) % STEPS
        self._rows[:, row : row + 1, : self._width] = self._xp.ascontiguousarray(differences).view(float)
        if self._place:
            return
        for first in range(0, len(self._rows), self._height):
            part = slice(first, first + self._height)
            states, latest = self._rows[part, : self._rates], self._rows[part, self._rates :]
            if self._rates:
                states *= self._decay
                states += self._entry @ latest[:, :STEPS]
            latest[:, :-STEPS] = latest[:, STEPS:].copy()
            self._sums[part] = self._far[part] @ self._rows[part, : self._block]
