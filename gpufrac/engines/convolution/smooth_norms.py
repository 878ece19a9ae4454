"""L^q norms at every step, from the transforms of a few steps in each window."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.convolution.marcher import Marched
from gpufrac.engines.convolution.windows import NODES, Interpolation, Window
from gpufrac.engines.interface import Measured, Reduction
from gpufrac.engines.representatives import Modes
from gpufrac.problem.cases import Cases
from gpufrac.problem.modal import ModalEquation

TOLERANCE = 1e-11  # on an estimate of the error of each norm at each step
_ROUNDING = 1e-13  # of a square that is formed from the products of all pairs of nodes, over the largest
VALUES_AT_ONCE = (2**18, 2**24)  # on a CPU, on a device
_POWER_NODES = 40
_POLYNOMIAL = {4, 6, 8}  # the q for which ‖u‖^q is as smooth as u
_NEGLIGIBLE = 2e-13  # a singular value, over the least L² norm in its window
_COMPRESSING = 16  # points for each marched mode, from which a singular value decomposition pays


class SmoothNorms:
    def __init__(
        self,
        equation: ModalEquation,
        cases: Cases,
        exponents: Sequence[float],
        windows: list[Window],
        reduction: Reduction | None,
        modes: Modes,
    ) -> None:
        """`exponents` are those other than 2."""
        self._equation, self._exponents, self._reduction = equation, exponents, reduction
        self._eigenvalues, self._windows = equation.spectra(cases).eigenvalues, windows[::-1]
        self._modes, points = modes, equation.operator.points
        self._at_once = VALUES_AT_ONCE[equation.backend.on_device] // points  # fields
        self._is_single, self._is_node = np.arange(cases.steps + 1) > 0, np.zeros(cases.steps + 1, bool)
        for window in windows:
            self._is_single[window.first : window.stop], self._is_node[window.nodes] = False, True
        # u and dtu in the present window, at the first `_filled` of its nodes.
        self._at_nodes = equation.xp.empty((len(cases), 2, NODES, modes.eigenvalues.shape[1]), equation.dtype)
        self._filled = 0
        is_few = reduction is not None and points > _COMPRESSING * modes.eigenvalues.shape[1]
        self._compresses = is_few and not equation.backend.on_device
        self._squares = np.empty((len(cases), 3, cases.steps + 1))  # from the kernel
        self.wanted = np.flatnonzero(self._is_single | self._is_node)
        self.is_accurate = np.ones(len(cases), bool)

    def add(self, first: int, kept: Array, marched: Marched) -> Iterator[Measured]:
        """From a chunk that follows step `first` and has kept those steps: the norms that are known now."""
        equation = self._equation
        self._squares[..., first + 1 : first + 1 + marched.sums.shape[2]] = equation.backend.download(marched.sums)
        if len(single := np.flatnonzero(self._is_single[kept])):
            fields = equation.xp.stack([self._at(field, single) for field in marched[:2]], axis=1)
            norms = [self._norms(self._in_space(fields[rows], rows)) for rows in self._blocks(len(single))]
            yield Measured(kept[single], _by_kind(norms))
        nodes = np.flatnonzero(self._is_node[kept])
        while len(nodes):
            taken, nodes = np.split(nodes, [NODES - self._filled])
            for kind, field in enumerate(marched[:2]):
                self._at_nodes[:, kind, self._filled : self._filled + len(taken)] = self._at(field, taken)
            self._filled = (self._filled + len(taken)) % NODES
            if not self._filled:
                window = self._windows.pop()
                norms = [self._in_window(window, self._at_nodes[rows], rows) for rows in self._blocks(NODES)]
                yield Measured(np.arange(window.first, window.stop), _by_kind(norms))

    def _at(self, field: BackendArray, places: Array) -> BackendArray:
        if places[-1] - places[0] == len(places) - 1:
            return field[:, int(places[0]) : int(places[-1]) + 1]
        return self._equation.xp.take(field, self._equation.backend.upload(places), axis=1)

    def _blocks(self, steps: int) -> Iterator[slice]:
        """Of cases whose fields at so many steps are formed together."""
        height = max(1, self._at_once // (3 * steps))
        return (slice(first, first + height) for first in range(0, len(self.is_accurate), height))

    def _with_operator(self, modal: BackendArray, eigenvalues: BackendArray, rows: slice) -> BackendArray:
        """From u and dtu, (cases, 2, steps, modes), to u, Au and dtu."""
        own = eigenvalues[rows if len(eigenvalues) > 1 else slice(None), None]
        return self._equation.xp.stack([modal[:, 0], own * modal[:, 0], modal[:, 1]], axis=1)

    def _in_space(self, marched: BackendArray, rows: slice) -> BackendArray:
        """(3 × cases, steps, points)"""
        modal = marched if self._reduction is None else self._reduction.expand(marched)
        values = self._equation.to_space(self._with_operator(modal, self._eigenvalues, rows))
        return self._equation.xp.ascontiguousarray(values).reshape((-1, *values.shape[2:]))

    def _norms(self, values: BackendArray) -> Array:
        """(fields, q, steps), on the host."""
        return self._equation.backend.download(self._equation.norms(values, self._exponents, values=values))

    def _combined(self, matrix: Array, values: BackendArray) -> Array:
        """The norms of combinations of the rows of each field."""
        weights, height = self._equation.backend.upload(matrix), max(NODES, self._at_once // (4 * len(values)))
        parts = (weights[first : first + height] @ values for first in range(0, len(matrix), height))
        return np.concatenate([self._norms(part) for part in parts], axis=2)

    def _span(self, window: Window, fields: Array, rows: slice) -> Array:
        """(NODES, rank): orthonormal courses in time that hold all of these cases' modes."""
        least = np.sqrt(self._squares[rows, :, window.first : window.stop].min(axis=2))[..., None, None]
        scaled = fields / least
        if not np.isfinite(scaled).all():
            return np.eye(NODES)
        columns = np.ascontiguousarray(np.moveaxis(scaled, 2, 0)).reshape(NODES, -1).view(float)
        _, sizes, courses = np.linalg.svd(np.linalg.qr(columns.T, mode="r"))
        return np.asarray(courses[: 1 + np.sum(sizes * math.sqrt(self._equation.operator.volume) > _NEGLIGIBLE)].T)

    def _has_true_squares(self, window: Window, fields: BackendArray, rows: slice) -> Array:
        """For each case: whether the interpolated modes have the kernel's L² norms at every step."""
        weighted = self._modes.weights * (fields.conj() if fields.dtype.kind == "c" else fields)
        products = self._equation.backend.download(weighted @ fields.transpose(0, 1, 3, 2)).real
        matrix, true = window.interpolation().matrix, self._squares[rows, :, window.first : window.stop]
        found = np.einsum("...lk,lk->...l", matrix @ products, matrix)
        allowed = 4 * TOLERANCE * true + _ROUNDING * true.max(axis=2, keepdims=True)
        return np.asarray(np.all(np.abs(found - true) <= allowed, axis=(1, 2)))

    def _in_window(self, window: Window, marched: BackendArray, rows: slice) -> Array:
        matrix, tails = window.interpolation().matrix, window.interpolation().tails
        fields = self._with_operator(marched, self._modes.eigenvalues, rows)
        self.is_accurate[rows] &= self._has_true_squares(window, fields, rows)
        if self._compresses:
            span = self._span(window, fields, rows)
            marched, matrix, tails = span.T @ marched, matrix @ span, tails @ span
        values = self._in_space(marched, rows)
        if _POLYNOMIAL.issuperset(self._exponents):
            norms = self._from_powers(matrix, window.interpolation(_POWER_NODES), values)
        else:
            norms = self._combined(matrix, values)
        holds = self._combined(tails, values).max(axis=2) <= TOLERANCE * norms.min(axis=2)
        self.is_accurate[rows] &= holds.reshape(-1, 3 * len(self._exponents)).all(axis=1)
        return norms

    def _from_powers(self, matrix: Array, finer: Interpolation, values: BackendArray) -> Array:
        """Where a power is small beside its largest, it has too few digits, and the field itself is formed."""
        q, at_nodes = np.array(self._exponents)[:, None], self._combined(matrix[finer.nodes], values)
        largest = at_nodes.max(axis=2, keepdims=True)
        powers = (at_nodes / np.where(largest > 0, largest, 1)) ** q
        error = np.abs(powers @ finer.tails.T).max(axis=2, keepdims=True) + 2e-15 * (largest > 0)
        powers = powers @ finer.matrix.T
        is_doubtful = ~(error * np.abs(finer.matrix).sum(axis=1) <= TOLERANCE * powers).all(axis=1)
        norms = largest * np.abs(powers) ** (1 / q)
        for field in np.flatnonzero(is_doubtful.any(axis=1)).tolist():
            norms[field][:, is_doubtful[field]] = self._combined(matrix[is_doubtful[field]], values[field : field + 1])
        return np.asarray(norms)


def _by_kind(blocks: list[Array]) -> Array:
    """From (3 × cases, q, steps) for each block of cases to (3, C, q, steps)."""
    return np.concatenate(blocks).reshape(-1, 3, *blocks[0].shape[1:]).swapaxes(0, 1)
