"""Anderson's acceleration of an iteration D ← D + correction, for each case on its own."""

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend

DEPTH = 8


class Anderson:
    """It mixes the latest iterates with real weights, so f need not be analytic."""

    def __init__(self, backend: Backend, cases: int, scales: BackendArray) -> None:
        """`scales`, (rows, 1, 1), makes the unknowns comparable."""
        self._backend, self._scales, self._count = backend, scales, 0
        self._latest: list[BackendArray] = []  # the correction and the iterate, as (C, N) real numbers
        self._changes: list[BackendArray] = []  # of both, (C, DEPTH, N)
        self._products, self._counts = np.zeros((cases, DEPTH, DEPTH)), np.zeros((cases, DEPTH), bool)
        self._was_sound = np.ones(cases, bool)

    def mixed(self, iterate: BackendArray, correction: BackendArray, is_sound: Array) -> BackendArray:
        """`iterate` has had the correction. A case that is not sound takes it as it is, and starts afresh."""
        xp, cases, before, was_sound = self._backend.xp, len(is_sound), self._latest, self._was_sound
        both = (correction * self._scales, iterate)
        self._latest = [xp.ascontiguousarray(values).view(float).reshape((cases, -1)) for values in both]
        self._was_sound = is_sound
        if not before:
            return iterate
        self._changes = self._changes or [xp.empty((cases, DEPTH, own.shape[1])) for own in before]
        slot, self._count = self._count % DEPTH, self._count + 1
        for changes, new, old in zip(self._changes, self._latest, before, strict=True):
            changes[:, slot] = new - old
        used = min(self._count, DEPTH)
        of_corrections, of_iterates = (changes[:, :used] for changes in self._changes)
        pair = xp.stack([of_corrections[:, slot], self._latest[0]], axis=1)
        newest, wanted = self._backend.download(pair @ of_corrections.swapaxes(1, 2)).swapaxes(0, 1)
        self._products[:, slot, :used] = self._products[:, :used, slot] = newest
        self._counts[:, slot] = was_sound & (newest[:, slot] > 1e-280) & (newest[:, slot] < 1e280)
        self._counts &= (is_sound & np.isfinite(wanted).all(axis=1))[:, None]
        weights = self._backend.upload(self._least_squares(wanted)[:, None])
        return iterate - (weights @ of_iterates).view(iterate.dtype).reshape(iterate.shape)

    def _least_squares(self, wanted: Array) -> Array:
        used = wanted.shape[1]
        products, counts = self._products[:, :used, :used], self._counts[:, :used]
        scales = np.where(counts, np.diagonal(products, axis1=1, axis2=2), np.inf) ** -0.5
        matrices = np.where(counts[:, None] & counts[..., None], products * scales[:, None] * scales[..., None], 0)
        right = np.where(counts, wanted * scales, 0)[..., None]
        return np.asarray(np.linalg.solve(matrices + 1e-12 * np.eye(used), right)[..., 0] * scales)

    def keep(self, cases: Array, rows: Array) -> None:
        index, self._scales = self._backend.upload(cases), self._scales[self._backend.upload(rows)]
        self._latest, self._changes = ([values[index] for values in own] for own in (self._latest, self._changes))
        self._products, self._counts, self._was_sound = (
            self._products[cases],
            self._counts[cases],
            self._was_sound[cases],
        )
