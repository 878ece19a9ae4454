"""L^q norms at every step, from the transforms of a few steps in each window.

In shapes, C counts the cases of a batch and M′ their marched modes. A block of those cases is taken to space at a
time. Each case has three fields, u, Au and dtu, which follow each other along an axis of length 3 × cases.
"""

import math
from collections import deque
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
VALUES_AT_ONCE = (2**18, 2**24)  # on a CPU, on a device

_SQUARE_TOLERANCE = 4 * TOLERANCE  # on the squared L² norms, against the kernel's
_SQUARE_ROUNDING = 1e-13  # of a square that is formed from the products of all pairs of nodes, over the largest
_COMBINED_SHARE = 4  # of the fields that fit at once, interpolated ones take one in so many

_SMOOTH_POWERS = {4, 6, 8}  # the q for which ‖u‖^q is as smooth as u
_POWER_NODES = 40  # from which those powers are interpolated
_POWER_ROUNDING = 2e-15  # of an interpolated power, over the largest

_MIN_POINTS_PER_MODE = 16  # for each marched mode; from there on a singular value decomposition pays
_NEGLIGIBLE_SINGULAR_VALUE = 2e-13  # over the least L² norm in its window


class SmoothNorms:
    """Takes the norms of u, Au and dtu for q ≠ 2 from the chunks of one batch.

    A step outside all windows is transformed to space by itself. Of a window only the nodes are, and the fields at
    its other steps are interpolated: u[n] = Σ_j ℓ_j(n) u[n_j].

    The attribute `wanted` lists the steps that the chunks must keep. `is_accurate`, (C,), tells whether a case's
    interpolation has passed every check so far.
    """

    def __init__(
        self,
        equation: ModalEquation,
        cases: Cases,
        exponents: Sequence[float],
        windows: list[Window],
        reduction: Reduction | None,
        modes: Modes,
    ) -> None:
        """`exponents` are the q other than 2. `reduction` leads from the marched `modes` to all, if those differ."""
        on_device = equation.backend.on_device
        points = equation.operator.points
        marched_modes = modes.eigenvalues.shape[1]
        self._equation = equation
        self._case_count = len(cases)
        self._exponents = exponents
        self._reduction = reduction
        self._modes = modes
        self._all_eigenvalues = equation.spectra(cases).eigenvalues
        self._pending_windows = deque(windows)
        self._fields_at_once = VALUES_AT_ONCE[on_device] // points
        has_few_modes = reduction is not None and points > _MIN_POINTS_PER_MODE * marched_modes
        self._compresses = has_few_modes and not on_device

        # These are masks over the steps 0 to N. A single step is one that no window holds.
        self._is_single = np.arange(cases.steps + 1) > 0
        self._is_node = np.zeros(cases.steps + 1, bool)
        for window in windows:
            self._is_single[window.first : window.stop] = False
            self._is_node[window.nodes] = True

        # u and dtu in the present window, at the first `_filled` of its nodes.
        self._at_nodes = equation.xp.empty((len(cases), 2, NODES, marched_modes), equation.dtype)
        self._filled = 0
        self._squares = np.empty((len(cases), 3, cases.steps + 1))  # the squared L² norms, from the kernel
        self.wanted = np.flatnonzero(self._is_single | self._is_node)
        self.is_accurate = np.ones(len(cases), bool)

    def add(self, first: int, kept: Array, marched: Marched) -> list[Measured]:
        """Take in a chunk that follows step `first` and has `kept` those steps. Return the norms that are known now.

        They are those of its single steps, and those of each window whose last node it holds.
        """
        steps = slice(first + 1, first + 1 + marched.sums.shape[2])
        self._squares[..., steps] = self._equation.backend.download(marched.sums)

        measured = []
        single_places = np.flatnonzero(self._is_single[kept])
        if len(single_places):
            norms = self._single_norms(marched, single_places)
            measured.append(Measured(steps=kept[single_places], norms=norms))

        node_places = np.flatnonzero(self._is_node[kept])
        while len(node_places):
            missing = NODES - self._filled
            self._store_nodes(marched, node_places[:missing])
            node_places = node_places[missing:]
            if self._filled == NODES:
                measured.append(self._finish_window())
        return measured

    def _single_norms(self, marched: Marched, places: Array) -> Array:
        """Return the norms, (3, C, q, steps), at some places among a chunk's kept steps, each from a transform."""
        modal = self._equation.xp.stack([self._at(marched.u, places), self._at(marched.dtu, places)], axis=1)
        blocks = self._case_blocks(len(places))
        return _by_kind([self._norms(self._in_space(modal[rows], rows)) for rows in blocks])

    def _store_nodes(self, marched: Marched, places: Array) -> None:
        """Keep u and dtu at some places among a chunk's kept steps as the next nodes of the present window."""
        nodes = slice(self._filled, self._filled + len(places))
        self._at_nodes[:, 0, nodes] = self._at(marched.u, places)
        self._at_nodes[:, 1, nodes] = self._at(marched.dtu, places)
        self._filled += len(places)

    def _finish_window(self) -> Measured:
        """Return the norms at every step of the present window, whose nodes are all stored, and go on to the next."""
        window = self._pending_windows.popleft()
        self._filled = 0
        norms = [self._window_norms(window, self._at_nodes[rows], rows) for rows in self._case_blocks(NODES)]
        return Measured(steps=np.arange(window.first, window.stop), norms=_by_kind(norms))

    def _at(self, field: BackendArray, places: Array) -> BackendArray:
        """Return a field, (C, kept steps, M′), at ascending places among those steps; as a view if they are a run."""
        first = int(places[0])
        last = int(places[-1])
        if last - first == len(places) - 1:
            return field[:, first : last + 1]
        return self._equation.xp.take(field, self._equation.backend.upload(places), axis=1)

    def _case_blocks(self, steps: int) -> Iterator[slice]:
        """Yield the blocks of cases whose fields at so many steps are formed together."""
        height = max(1, self._fields_at_once // (3 * steps))
        for first in range(0, self._case_count, height):
            yield slice(first, first + height)

    def _with_operator(self, modal: BackendArray, eigenvalues: BackendArray, rows: slice) -> BackendArray:
        """Return u, Au and dtu, (cases, 3, steps, modes), from u and dtu, (cases, 2, steps, modes).

        The `eigenvalues`, (1 or C, modes), are those of the whole batch, and `rows` are these cases among them.
        """
        if len(eigenvalues) > 1:
            eigenvalues = eigenvalues[rows]
        u = modal[:, 0]
        dtu = modal[:, 1]
        return self._equation.xp.stack([u, eigenvalues[:, None] * u, dtu], axis=1)

    def _in_space(self, marched: BackendArray, rows: slice) -> BackendArray:
        """Return the fields in space, (3 × cases, steps, points), from the marched u and dtu, (cases, 2, steps, M′)."""
        modal = marched if self._reduction is None else self._reduction.expand(marched)
        values = self._equation.to_space(self._with_operator(modal, self._all_eigenvalues, rows))
        return self._equation.xp.ascontiguousarray(values).reshape((-1, *values.shape[2:]))

    def _norms(self, values: BackendArray) -> Array:
        """Return on the host the norms, (fields, q, steps), of fields in space, (fields, steps, points)."""
        norms = self._equation.norms(values, self._exponents, values=values)
        return self._equation.backend.download(norms)

    def _combined_norms(self, matrix: Array, values: BackendArray) -> Array:
        """Return the norms of matrix @ field, (fields, q, steps), for each field of the values, (fields, K, points).

        The matrix is (steps, K), and only a few of its steps are formed at a time.
        """
        weights = self._equation.backend.upload(matrix)
        height = max(NODES, self._fields_at_once // (_COMBINED_SHARE * len(values)))
        norms = []
        for first in range(0, len(matrix), height):
            norms.append(self._norms(weights[first : first + height] @ values))
        return np.concatenate(norms, axis=2)

    def _window_norms(self, window: Window, marched: BackendArray, rows: slice) -> Array:
        """Return the norms at every step of a window, (3 × cases, q, steps), and check them.

        `marched`, (cases, 2, NODES, M′), holds u and dtu at its nodes for these `rows` of the batch. A case stays
        accurate if its L² norms are the kernel's, and the last Chebyshev coefficients of its fields are small.
        """
        interpolation = window.interpolation()
        matrix = interpolation.matrix
        tails = interpolation.tails
        fields = self._with_operator(marched, self._modes.eigenvalues, rows)
        self.is_accurate[rows] &= self._matches_kernel(window, fields, rows)
        if self._compresses:
            # Fewer combinations of the nodes hold the same fields, and need fewer transforms.
            basis = self._time_basis(window, fields, rows)
            marched = basis.T @ marched
            matrix = matrix @ basis
            tails = tails @ basis

        values = self._in_space(marched, rows)
        if _SMOOTH_POWERS.issuperset(self._exponents):
            norms = self._norms_from_powers(matrix, window.interpolation(_POWER_NODES), values)
        else:
            norms = self._combined_norms(matrix, values)

        errors = self._combined_norms(tails, values).max(axis=2)
        has_converged = errors <= TOLERANCE * norms.min(axis=2)  # (3 × cases, q)
        self.is_accurate[rows] &= has_converged.reshape(-1, 3 * len(self._exponents)).all(axis=1)
        return norms

    def _matches_kernel(self, window: Window, fields: BackendArray, rows: slice) -> Array:
        """Tell for each of these cases whether its interpolated modes have the kernel's L² norms at every step.

        From the `fields` at the nodes, (cases, 3, NODES, M′), the squares are ‖u[n]‖₂² = Σ_ij ℓ_i(n) ℓ_j(n) (u_i, u_j).
        """
        is_complex = fields.dtype.kind == "c"
        weighted = self._modes.weights * (fields.conj() if is_complex else fields)
        inner_products = (weighted @ fields.transpose(0, 1, 3, 2)).real
        interpolated = self._quadratic_forms(window.interpolation().matrix, inner_products)

        expected = self._squares[rows, :, window.first : window.stop]
        allowed = _SQUARE_TOLERANCE * expected + _SQUARE_ROUNDING * expected.max(axis=2, keepdims=True)
        return np.asarray(np.all(np.abs(interpolated - expected) <= allowed, axis=(1, 2)))

    def _quadratic_forms(self, matrix: Array, inner_products: BackendArray) -> Array:
        """Return ℓᵀGℓ on the host, (cases, 3, steps), for each row ℓ of the matrix and each G of the products."""
        backend = self._equation.backend
        if not backend.on_device:
            return np.asarray(np.einsum("...lk,lk->...l", matrix @ inner_products, matrix))
        inner_products = backend.xp.ascontiguousarray(inner_products)
        values_per_step = inner_products.size // NODES
        height = max(1, VALUES_AT_ONCE[True] // (_COMBINED_SHARE * values_per_step))
        forms = []
        for first in range(0, len(matrix), height):
            rows = backend.upload(matrix[first : first + height])
            forms.append(backend.download(((rows @ inner_products) * rows).sum(axis=-1)))
        return np.concatenate(forms, axis=-1)

    def _time_basis(self, window: Window, fields: Array, rows: slice) -> Array:
        """Return orthonormal functions of time, (NODES, rank), that span every mode of these cases at the nodes.

        They are the leading singular vectors of the `fields`, (cases, 3, NODES, M′), each of which is divided by its
        least L² norm in the window.
        """
        least_squares = self._squares[rows, :, window.first : window.stop].min(axis=2)
        scaled = fields / np.sqrt(least_squares)[..., None, None]
        if not np.isfinite(scaled).all():
            return np.eye(NODES)
        by_node = np.ascontiguousarray(np.moveaxis(scaled, 2, 0)).reshape(NODES, -1)
        by_node = by_node.view(float)  # real and imaginary parts count as modes
        triangle = np.linalg.qr(by_node.T, mode="r")
        _, singular_values, vectors = np.linalg.svd(triangle)
        is_significant = singular_values * math.sqrt(self._equation.operator.volume) > _NEGLIGIBLE_SINGULAR_VALUE
        rank = 1 + np.sum(is_significant)
        return np.asarray(vectors[:rank].T)

    def _norms_from_powers(self, matrix: Array, finer: Interpolation, values: BackendArray) -> Array:
        """Return the same as `_combined_norms`, by interpolating ‖u‖^q from the nodes of a `finer` interpolation.

        Where a power is small beside its largest, it has too few digits, and the field itself is formed.
        """
        q = np.array(self._exponents)[:, None]
        norms_at_nodes = self._combined_norms(matrix[finer.nodes], values)
        largest = norms_at_nodes.max(axis=2, keepdims=True)
        powers_at_nodes = (norms_at_nodes / np.where(largest > 0, largest, 1)) ** q
        powers = powers_at_nodes @ finer.matrix.T
        norms = largest * np.abs(powers) ** (1 / q)

        truncation = np.abs(powers_at_nodes @ finer.tails.T).max(axis=2, keepdims=True)
        rounding = np.where(largest > 0, _POWER_ROUNDING, 0.0)
        lebesgue_function = np.abs(finer.matrix).sum(axis=1)
        has_digits = (truncation + rounding) * lebesgue_function <= TOLERANCE * powers
        is_doubtful = ~has_digits.all(axis=1)  # (fields, steps)
        together = len(values) if self._equation.backend.on_device else 1  # A device saves launches, and a CPU work.
        for first in range(0, len(values), together):
            fields = slice(first, first + together)
            steps = is_doubtful[fields].any(axis=0)
            if steps.any():
                formed = self._combined_norms(matrix[steps], values[fields])
                norms[fields, :, steps] = np.where(is_doubtful[fields, None, steps], formed, norms[fields, :, steps])
        return np.asarray(norms)


def _by_kind(blocks: list[Array]) -> Array:
    """Join the norms of all blocks of cases, each (3 × cases, q, steps), into one array (3, C, q, steps)."""
    _, exponents, steps = blocks[0].shape
    by_case = np.concatenate(blocks).reshape(-1, 3, exponents, steps)
    return by_case.swapaxes(0, 1)
