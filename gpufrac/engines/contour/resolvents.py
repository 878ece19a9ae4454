"""The sum of a rule over its nodes, which needs (P(z) − A)⁻¹ at each: in modes, or by sparse factors."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.contour.transform import Poles, Transform

if TYPE_CHECKING:
    from gpufrac.operators.sparse.matrices import Matrices

# So many values of the transform are formed at a time, for cases × nodes × modes.
BLOCK_VALUES = 2**15
BLOCK_VALUES_ON_DEVICE = 2**22
_MAX_SQUARED = 1e100  # a scaled eigenvalue whose square is surely in range


class Sum(NamedTuple):
    u: BackendArray  # (cases, times, modes)
    spread: BackendArray  # (cases, modes): of u, if each term changes by its rounding weight; None if not asked for


class Resolvent(Protocol):
    def summed(self, nodes: Array, weights: Array, rounding_weights: Array | None) -> Sum:
        """Return Σ weights·U(z) over the nodes, for weights (times, nodes), or its real part for a real solution."""

    def poles(self) -> Iterator[Poles]:
        """Yield the poles that a hyperbola need not enclose."""


class InModes:
    def __init__(self, transform: Transform, eigenvalues: BackendArray) -> None:
        """`eigenvalues` is (1 or cases, modes)."""
        backend = transform.backend
        xp = backend.xp
        self._transform = transform
        self._eigenvalues = eigenvalues / backend.upload(transform.stiffness)
        self._fields = xp.broadcast_to(transform.fields, (len(self._eigenvalues), *transform.fields.shape[1:]))
        self._has_poles = transform.terms.order.shape[1] == 1
        self._has_real_form = False
        if transform.is_real:
            signed = self._eigenvalues * backend.upload(transform.terms.weight[:, :1])
            top, radius = backend.download(xp.stack([signed.max(), xp.abs(self._eigenvalues).max()]))
            self._has_poles &= bool(top > 0 or transform.terms.order.max() > 1)
            self._has_real_form = bool(radius < _MAX_SQUARED)

    def poles(self) -> Iterator[Poles]:
        transform = self._transform
        xp = transform.backend.xp
        if self._has_poles:
            yield from transform.poles_of_modes(self._eigenvalues)
        for place, right in transform.poles_of_source():
            symbol, _ = transform.at(place)
            gaps = symbol - self._eigenvalues
            residue = right / gaps
            yield Poles(place, residue, xp.abs(residue) * (1 + xp.abs(symbol / gaps)))

    def _blocks(self, nodes: int) -> Iterator[tuple[slice, slice]]:
        """Yield some cases and some modes at a time."""
        cases, modes = self._eigenvalues.shape
        values = BLOCK_VALUES_ON_DEVICE if self._transform.backend.on_device else BLOCK_VALUES
        width = -(-modes // -(-modes * nodes // values))
        height = max(1, values // (nodes * width))
        for first_case, first_mode in product(range(0, cases, height), range(0, modes, width)):
            yield slice(first_case, first_case + height), slice(first_mode, first_mode + width)

    def summed(self, nodes: Array, weights: Array, rounding_weights: Array | None) -> Sum:
        transform = self._transform
        xp = transform.backend.xp
        upload = transform.backend.upload
        symbol, numerators = transform.at(upload(nodes[None]))
        form = _RealForm if self._has_real_form else _ComplexForm
        add_up = form(transform, symbol, numerators, weights)

        cases, modes = self._eigenvalues.shape
        u = xp.empty((cases, len(weights), modes), float if transform.is_real else complex)
        if rounding_weights is not None:
            sizes = xp.abs(numerators) * upload(rounding_weights)
            largest = xp.maximum(sizes.max(axis=2), np.finfo(float).tiny)[..., None]
            squares = (sizes / largest) ** 2
            variances = xp.empty(self._fields.shape)
        for rows, columns in self._blocks(len(nodes)):
            eigenvalues = self._eigenvalues[rows, None, columns]
            u[rows, :, columns], inverse_squares = add_up(rows, eigenvalues, self._fields[rows, :, columns])
            if rounding_weights is not None:
                variances[rows, :, columns] = squares[rows] @ inverse_squares
        if rounding_weights is None:
            return Sum(u, None)
        return Sum(u, (xp.sqrt(variances) * largest * xp.abs(self._fields)).sum(axis=1))


class _ComplexForm:
    """This forms the sum as it is written, and returns it with 1/|P − λ|², (cases, nodes, modes)."""

    def __init__(self, transform: Transform, symbol: BackendArray, numerators: BackendArray, weights: Array) -> None:
        self._transform = transform
        self._symbol = symbol[..., None]
        self._numerators = numerators.swapaxes(1, 2)
        self._weights = transform.backend.upload(weights)

    def __call__(self, rows: slice, eigenvalues: BackendArray, fields: BackendArray) -> tuple[BackendArray, ...]:
        inverses = 1 / (self._symbol[rows] - eigenvalues)
        values = self._numerators[rows] @ (fields + 0j)
        values *= inverses
        u = self._weights @ values
        return u.real if self._transform.is_real else u, self._transform.backend.xp.abs(inverses) ** 2


class _RealForm:
    """This gives the same in real arithmetic, from N/(P − λ) = (N·conj P − N·λ) / |P − λ|²."""

    def __init__(self, transform: Transform, symbol: BackendArray, numerators: BackendArray, weights: Array) -> None:
        xp = transform.backend.xp
        self._xp = xp
        self._real = symbol.real[..., None].copy()
        self._squares = symbol.imag[..., None] ** 2
        both = xp.concatenate([numerators * symbol.conj()[:, None], -1 * numerators], axis=1).swapaxes(1, 2)
        self._numerators = xp.concatenate([both.real, both.imag], axis=1)
        self._weights = transform.backend.upload(np.hstack([weights.real, -weights.imag]))

    def __call__(self, rows: slice, eigenvalues: BackendArray, fields: BackendArray) -> tuple[BackendArray, ...]:
        xp = self._xp
        squares = self._real[rows] - eigenvalues
        squares *= squares
        squares += self._squares[rows]
        inverse_squares = 1 / squares
        values = self._numerators[rows] @ xp.concatenate([fields, eigenvalues * fields], axis=1)
        by_part = values.reshape((len(values), 2, *inverse_squares.shape[1:]))
        by_part *= inverse_squares[:, None]
        return self._weights @ values, inverse_squares


class ByFactors:
    """This serves a single case on the host. It keeps U at every node, since each takes a factorisation."""

    def __init__(self, transform: Transform, matrices: "Matrices", report: Callable[[], None]) -> None:
        self._transform = transform
        self._matrices = matrices
        self._report = report
        self._values: Array | None = None

    def _solved(self, symbol: Array, right: Array) -> Array:
        stiffness = self._transform.stiffness
        self._report()
        return np.asarray(self._matrices.solved(stiffness * symbol, stiffness * right[:, None])[:, 0])

    def poles(self) -> Iterator[Poles]:
        for place, right in self._transform.poles_of_source():
            residue = self._solved(self._transform.at(place)[0], right)
            yield Poles(place, residue, np.abs(residue))

    def summed(self, nodes: Array, weights: Array, rounding_weights: Array | None) -> Sum:
        transform = self._transform
        symbol, numerators = transform.at(nodes[None])
        if self._values is None:
            self._values = numerators[0].T @ transform.fields[0]
            for node, right in enumerate(self._values):
                self._values[node] = self._solved(symbol[:, node, None], right[None])[0]
        u = weights @ self._values
        spread = None
        if rounding_weights is not None:
            spread = np.zeros((1, u.shape[1]))
            for size, values in zip(rounding_weights, self._values, strict=True):
                spread = np.hypot(spread, size * np.abs(values))
        return Sum((u.real if transform.is_real else u)[None], spread)
