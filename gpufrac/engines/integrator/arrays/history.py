"""The memory term of a batch: what the earlier steps add to the fractional derivatives."""

from typing import Any

import numpy as np

from cpu_fallback.task import BLOCK
from gpufrac.arrays import Array, BackendArray
from gpufrac.problem.modal import CACHE_VALUES, ModalEquation
from gpufrac.schemes.compression import CompressedKernel
from gpufrac.schemes.rules import Radau, Responses

WAITING_ROWS = 32
BLOCK_STEPS = 2 * BLOCK


def _real_width(like: BackendArray) -> int:
    """Return the real numbers in a field. All factors of a memory term are real, so complex modes count as pairs."""
    return int(like.shape[-1] * like.dtype.itemsize // 8)


class History:
    """A state for each exponential, for steps of any length.

    The latest changes wait in rows of their own, and enter the states all in one product. The true states are
    decay·(the stored ones) + entryᵀ @ (the rows that wait).

    On the host, those rows lie below the states, so that one product reads both. A device keeps the two apart and reads
    each whole, since CuPy would copy a part of an array before a product.
    """

    def __init__(self, xp: Any, weights: BackendArray, like: BackendArray, rows_of_a_step: int) -> None:
        rows, self._rates = weights.shape
        width = _real_width(like)
        room = rows_of_a_step * max(1, min(WAITING_ROWS, width // 2) // rows_of_a_step)
        self._xp = xp
        self._dtype = like.dtype
        self._weights = weights[:, None]
        if xp is np:
            self._hold(xp.zeros((rows, self._rates + room, width)))
        else:
            self._states = xp.zeros((rows, self._rates, width))
            self._latest = xp.zeros((rows, room, width))
        self._decay = xp.ones((rows, 1, self._rates))
        self._entry = xp.zeros((rows, room, self._rates))
        self._waiting = 0

    def _hold(self, stored: Array) -> None:
        """Keep the states and the rows that wait in that one array."""
        self._stored = stored
        self._states = stored[:, : self._rates]
        self._latest = stored[:, self._rates :]

    def past(self, reading: BackendArray, u: BackendArray) -> BackendArray:
        """Return the memory term at the stages of a step that starts from u, (rows, stages, modes)."""
        rows, stages, rates = reading.shape
        weighted = reading * self._weights
        if self._xp is not np:
            past = (weighted * self._decay) @ self._states
            if self._waiting:  # The entry of a row that does not wait is 0.
                past += (weighted @ self._entry.swapaxes(1, 2)) @ self._latest
            return past.view(self._dtype)
        height = 8 if stages > 4 else stages  # BLAS multiplies eight rows sooner than six or seven.
        factors = self._xp.zeros((rows, height, rates + self._waiting))
        factors[:, :stages, :rates] = weighted * self._decay
        factors[:, :stages, rates:] = weighted @ self._entry[:, : self._waiting].swapaxes(1, 2)
        return (factors @ self._stored[:, : rates + self._waiting])[:, :stages].view(self._dtype)

    def add(self, responses: Responses, changes: BackendArray, u: BackendArray) -> None:
        """Take in a step from u. A row that stays where it is has z = 0, the decay 1 and the changes 0."""
        first = self._waiting
        last = first + changes.shape[1]
        self._decay *= responses.decay[:, None]
        self._entry[:, :first] *= responses.decay[:, None]
        self._entry[:, first:last] = responses.writing
        self._latest[:, first:last] = self._xp.ascontiguousarray(changes).view(float)
        self._waiting = last
        if last == self._entry.shape[1]:
            self._take_in_waiting()

    def _take_in_waiting(self) -> None:
        self._states *= self._decay.swapaxes(1, 2)
        self._states += self._entry.swapaxes(1, 2) @ self._latest
        self._decay[...] = 1.0
        self._entry[...] = 0.0
        self._waiting = 0

    def states(self) -> BackendArray:
        """Return the true states, (rows, rates, modes)."""
        if self._waiting:
            self._take_in_waiting()
        return self._states.view(self._dtype)

    def keep(self, rows: BackendArray) -> None:
        self._weights = self._weights[rows]
        if self._xp is np:
            self._hold(self._stored[rows])
        else:
            self._states = self._states[rows]
            self._latest = self._latest[rows]
        self._decay = self._decay[rows]
        self._entry = self._entry[rows]


class ShieldedHistory(History):
    """The same for a solution that may once have been far larger, as after a pulse or a singularity.

    A state that is slow for the step is near u − u(0), and would keep the rounding of that peak for ever. So it is held
    as its difference from u − u(0).
    """

    def __init__(self, xp: Any, weights: BackendArray, start: BackendArray, rule: Radau, matrix: BackendArray) -> None:
        """`matrix` is the rule's, on the backend."""
        super().__init__(xp, weights, start, rule.stages + 1)
        self._start = start
        self._rule = rule
        self._matrix = matrix
        self._is_slow = xp.ones(self._decay.shape)  # 1 or 0

    def past(self, reading: BackendArray, u: BackendArray) -> BackendArray:
        of_slow = reading @ (self._weights * self._is_slow).swapaxes(1, 2)
        return super().past(reading, u) + of_slow * (u - self._start)

    def add(self, responses: Responses, changes: BackendArray, u: BackendArray) -> None:
        xp = self._xp
        z = responses.z[:, None]
        was_slow = self._is_slow
        self._is_slow = xp.where(z > 0, xp.where(z < 1, 1.0, 0.0), was_slow)
        lags, loss = self._rule.lags(xp, responses, self._matrix)
        of_u = self._is_slow * loss + (was_slow - self._is_slow) * responses.decay[:, None]
        writing = xp.concatenate([xp.where(self._is_slow > 0, lags, responses.writing), of_u], axis=1)
        super().add(responses._replace(writing=writing), xp.concatenate([changes, u - self._start], axis=1), u)

    def keep(self, rows: BackendArray) -> None:
        super().keep(rows)
        self._start = self._start[rows]
        self._is_slow = self._is_slow[rows]


class UniformHistory:
    """Σ κ[n−j]·d[j] over j < n, on uniform steps. What lies before a block of steps is summed in one product."""

    def __init__(self, equation: ModalEquation, kernel: CompressedKernel, like: BackendArray) -> None:
        upload = equation.backend.upload
        window = kernel.window
        powers = np.vstack([kernel.powers[:BLOCK], kernel.powers * kernel.powers[BLOCK]])
        weights = np.hstack([kernel.head, kernel.tail @ powers[BLOCK - 1 : BLOCK_STEPS - 1].T])
        lags = window + np.arange(BLOCK_STEPS)[:, None] - np.arange(window)
        self._far = upload(np.concatenate([kernel.tail[:, None] * powers[:BLOCK_STEPS], weights[:, lags]], axis=2))
        self._decay = upload(powers[BLOCK_STEPS, :, None])
        self._entry = upload(powers[BLOCK_STEPS - 1 :: -1].T)
        # For each place in a block, the weights of all its steps, (places, rows, 1, steps). Later steps have none.
        lags = np.arange(BLOCK_STEPS)[:, None] - np.arange(BLOCK_STEPS)
        self._near = upload(np.where(lags > 0, weights[:, lags], 0).swapaxes(0, 1)[:, :, None])

        self._xp = equation.xp
        self._dtype = like.dtype
        self._width = _real_width(like)
        self._rates = powers.shape[1]
        self._place = 0  # in the block
        padded = self._width
        self._height = len(like)  # the rows whose block is closed at once
        if not equation.backend.on_device:
            padded = (-(-self._width // 8) | 1) * 8  # Rows a power of two apart would evict each other from the cache.
            self._height = max(1, CACHE_VALUES // ((self._rates + window) * padded))
        # The states of the exponentials come first, and then the window of the latest steps before the block.
        self._stored = self._xp.zeros((len(like), self._rates + window, padded))
        self._block = self._xp.zeros((len(like), BLOCK_STEPS, padded))
        self._sums = self._xp.zeros((len(like), BLOCK_STEPS, padded))

    def past(self) -> BackendArray:
        place = self._place
        before_block = self._sums[:, place : place + 1, : self._width]
        if not place:
            return before_block.copy().view(self._dtype)
        steps = place if self._xp is np else BLOCK_STEPS  # CuPy would copy a part of the block.
        in_block = self._near[place, :, :, :steps] @ self._block[:, :steps, : self._width]
        return (before_block + in_block).view(self._dtype)

    def add(self, differences: BackendArray) -> None:
        place = self._place
        self._block[:, place : place + 1, : self._width] = self._xp.ascontiguousarray(differences).view(float)
        self._place = (place + 1) % BLOCK_STEPS
        if not self._place:
            for first in range(0, len(self._stored), self._height):
                self._close_block(slice(first, first + self._height))

    def _close_block(self, rows: slice) -> None:
        """Move the block into the window, and the steps that it pushes out of the window into the states."""
        xp = self._xp
        states = self._stored[rows, : self._rates]
        window = self._stored[rows, self._rates :]
        block = self._block[rows]
        passing = max(0, BLOCK_STEPS - window.shape[1])  # steps of the block that find no room in the window
        if self._rates:
            states *= self._decay
            states += self._entry @ xp.concatenate([window[:, :BLOCK_STEPS], block[:, :passing]], axis=1)
        if window.shape[1] > BLOCK_STEPS:
            window[:, :-BLOCK_STEPS] = window[:, BLOCK_STEPS:].copy()
        window[:, -BLOCK_STEPS:] = block[:, passing:]
        self._sums[rows] = self._far[rows] @ self._stored[rows]
