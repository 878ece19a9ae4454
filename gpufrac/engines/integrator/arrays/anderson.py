"""Anderson's acceleration of an iteration D ← D + correction, for each case on its own.

The next iterate is the mixture of the latest ones whose corrections mix to the smallest. The weights are real, so f
need not be analytic.
"""

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend

DEPTH = 8  # iterates that are mixed
_SAFE_SQUARE = 1e280
_REGULARISATION = 1e-12


class Anderson:
    """An iteration asks for the `products` of its correction, and then for the iterate that is `mixed` by them."""

    def __init__(
        self, backend: Backend, scales: BackendArray, correction: BackendArray, iterate: BackendArray, is_sound: Array
    ) -> None:
        """Start from the first iterate that has had a correction. `scales`, (rows, 1, 1), makes unknowns comparable."""
        cases = len(is_sound)
        self._backend = backend
        self._scales = scales
        self._count = 0
        self._products = np.zeros((cases, DEPTH, DEPTH))  # of the changes of the corrections
        self._is_usable = np.zeros((cases, DEPTH), bool)
        self._was_sound = is_sound
        self._latest = [self._as_rows(correction * scales), self._as_rows(iterate)]
        self._changes: list[BackendArray] = []  # of those two from one iteration to the next, (cases, slots, numbers)

    def _as_rows(self, fields: BackendArray) -> BackendArray:
        """Return (cases, real numbers)."""
        return self._backend.xp.ascontiguousarray(fields).view(float).reshape((len(self._was_sound), -1))

    def _make_room(self) -> None:
        """Provide a slot for the next changes.

        CuPy would copy a part of an array before a product. So a device reads all its slots, and adds more as needed.
        """
        xp = self._backend.xp
        if not self._changes:
            slots = 1 if self._backend.on_device else DEPTH
            self._changes = [xp.empty((len(values), slots, values.shape[1])) for values in self._latest]
        elif self._count == self._changes[0].shape[1] < DEPTH:
            self._changes = [xp.concatenate([changes, xp.zeros_like(changes)], axis=1) for changes in self._changes]

    def _note(self, kind: int, fields: BackendArray) -> BackendArray:
        """Store the change of the correction (0) or of the iterate (1), and return all changes of that kind."""
        latest = self._as_rows(fields)
        self._changes[kind][:, self._count % DEPTH] = latest - self._latest[kind]
        self._latest[kind] = latest
        return self._changes[kind] if self._backend.on_device else self._changes[kind][:, : self._count + 1]

    def products(self, correction: BackendArray) -> BackendArray:
        """Return (cases, slots, 2): the products of the changes with the newest one, and with the correction."""
        xp = self._backend.xp
        self._make_room()
        changes = self._note(0, correction * self._scales)
        pair = [changes[:, self._count % DEPTH], self._latest[0]]
        if self._backend.on_device:
            return changes @ xp.stack(pair, axis=2)
        return (xp.stack(pair, axis=1) @ changes.swapaxes(1, 2)).swapaxes(1, 2)

    def mixed(self, iterate: BackendArray, products: Array, is_sound: Array) -> BackendArray:
        """Return the next iterate, from one that has had the correction. A case that is not sound starts afresh."""
        changes = self._note(1, iterate)
        slot = self._count % DEPTH
        self._count += 1
        newest = products[..., 0]
        wanted = products[..., 1]
        used = newest.shape[1]
        self._products[:, slot, :used] = newest
        self._products[:, :used, slot] = newest
        is_in_range = (newest[:, slot] > 1 / _SAFE_SQUARE) & (newest[:, slot] < _SAFE_SQUARE)
        self._is_usable[:, slot] = self._was_sound & is_in_range
        is_finite = np.isfinite(wanted).all(axis=1, where=self._is_usable[:, :used])
        self._is_usable &= (is_sound & is_finite)[:, None]
        self._was_sound = is_sound
        weights = self._backend.upload(self._least_squares(wanted)[:, None])
        return iterate - (weights @ changes).view(iterate.dtype).reshape(iterate.shape)

    def _least_squares(self, wanted: Array) -> Array:
        """Return the weights, by the normal equations with their diagonal scaled to 1."""
        used = wanted.shape[1]
        products = self._products[:, :used, :used]
        is_usable = self._is_usable[:, :used]
        scales = np.where(is_usable, np.diagonal(products, axis1=1, axis2=2), np.inf) ** -0.5
        both_usable = is_usable[:, None] & is_usable[..., None]
        matrices = np.where(both_usable, products * scales[:, None] * scales[..., None], 0)
        right = np.where(is_usable, wanted * scales, 0)[..., None]
        return np.asarray(np.linalg.solve(matrices + _REGULARISATION * np.eye(used), right)[..., 0] * scales)

    def keep(self, cases: Array, rows: Array) -> None:
        index = self._backend.upload(cases)
        self._scales = self._scales[self._backend.upload(rows)]
        self._latest = [values[index] for values in self._latest]
        self._changes = [values[index] for values in self._changes]
        self._products = self._products[cases]
        self._is_usable = self._is_usable[cases]
        self._was_sound = self._was_sound[cases]
