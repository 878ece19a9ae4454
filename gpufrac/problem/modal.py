"""An equation on one backend: its modes, transforms and norms, and what its batches share."""

import copy
import threading
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.formulas.quantities import Variant, evaluated
from gpufrac.operators.sparse.assembled import Assembled
from gpufrac.problem.cases import Cases
from gpufrac.problem.data import Data
from gpufrac.problem.device_formulas import device_values
from gpufrac.problem.equation import Equation
from gpufrac.problem.source import GeneralSource, Source, down_rows
from gpufrac.stopwatch import Stopwatch

if TYPE_CHECKING:
    from gpufrac.operators.sparse.matrices import Matrices

Value = TypeVar("Value")

CACHE_VALUES = 2**16
"""A CPU transforms and reduces this many numbers at a time, so that its passes over them stay in cache."""

# A dense transform needs many rows at once to reach the speed of a matrix product.
_DENSE_BLOCK_VALUES = 2**23
_MIN_DENSE_ROWS = 4
_MAX_DENSE_ROWS = 256
_MIN_BLOCKS_PER_THREAD = 4  # fewer would not pay for a thread


@dataclass(frozen=True)
class Spectra:
    """The operator A of each case in a batch of C cases with M modes, as eigenvalues or as sparse matrices."""

    unscaled: BackendArray  # (C, M), or (1, M) where the spectra differ by no more than a factor
    scales: BackendArray = None  # (C, 1): that factor, if there is one
    matrices: "Matrices | None" = None  # for an equation on the nodes; the eigenvalues are then only an outline

    @property
    def eigenvalues(self) -> BackendArray:
        """The eigenvalues of each case, with shape (1 or C, M)."""
        return self.unscaled if self.scales is None else self.scales * self.unscaled

    def applied(self, u: BackendArray) -> BackendArray:
        """Return each case's A times its k fields, which come with shape (1 or C, k, M)."""
        if self.matrices is None:
            return self.eigenvalues[:, None] * u
        points = self.matrices.pattern.size
        _, field_count, width = u.shape
        if width == points:
            return self.matrices.applied(u)

        # In a system, each unknown of each case has a matrix, and gets a row of its own.
        case_count = max(len(u), len(self.matrices) * points // width)
        if len(u) < case_count:
            u = self.matrices.backend.xp.broadcast_to(u, (case_count, field_count, width))
        by_unknown = u.reshape((case_count, field_count, -1, points)).swapaxes(1, 2)
        products = self.matrices.applied(by_unknown.reshape((-1, field_count, points)))
        by_field = products.reshape(by_unknown.shape).swapaxes(1, 2)
        return by_field.reshape((-1, field_count, width))


class ModalEquation(Equation):
    """An equation on one backend, with the transforms between its nodes and its modes.

    It also caches values that its batches share, and several threads may use it at once.
    """

    def __init__(self, equation: Equation, backend: Backend, stopwatch: Stopwatch | None = None) -> None:
        vars(self).update(vars(equation))
        self.backend = backend
        self.xp = backend.xp
        self.stopwatch = stopwatch or Stopwatch()
        self.basis = self.operator.basis(backend)
        self._shared: dict[Hashable, Any] = {}
        self._held: dict[int, dict[Hashable, Any]] = {}  # by the id of a batch's cases
        self._lock = threading.RLock()

    def of_one_unknown(self) -> "ModalEquation":
        """Return a copy whose transforms and norms act on the field of one unknown of a system."""
        other = copy.copy(self)
        other.operator = self.single
        other.basis = self.basis.single
        return other

    def shared(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Return the value under a key, which is made once and serves every batch."""
        with self._lock:
            if key not in self._shared:
                self._shared[key] = make()
            value: Value = self._shared[key]
            return value

    @contextmanager
    def holding(self, cases: Cases) -> Iterator[None]:
        """Open a context in which the engine and the recorders of these cases share what `for_each` and `once` make."""
        self._held[id(cases)] = {}
        try:
            yield
        finally:
            del self._held[id(cases)]

    def for_each(self, key: Hashable, names: Collection[str], cases: Cases, make: Callable[[Cases], Value]) -> Value:
        """Return what `make` gives for the cases that differ in the names. Without names, it serves every batch."""
        if not names:
            return self.shared(key, lambda: make(cases[:1]))
        return self.once(key, cases, lambda: make(cases.distinct(names)[0]))

    def once(self, key: Hashable, cases: Cases, make: Callable[[], Value]) -> Value:
        """Return the value under a key, which is made once while these cases are held, and otherwise every time."""
        held = self._held.get(id(cases), {})
        if key not in held:
            held[key] = make()
        value: Value = held[key]
        return value

    def modal_fields(self, cases: Cases) -> BackendArray:
        """Return the modes of v, w and the R shapes of the source, with shape (K, 2 + R, M).

        There is a row for each of the K variants of the batch in which they differ.
        """

        def transform(distinct: Cases) -> BackendArray:
            return self.to_modes(self.upload(self.fields(distinct.columns)))

        return self.for_each("fields", self.field_names, cases, transform)

    def field_rows(self, cases: Cases) -> Array:
        """Return each case's row in the `modal_fields` of its batch."""
        _, rows = cases.alike(self.field_names)
        return rows

    def spectra(self, cases: Cases) -> Spectra:
        """Return the operator of each case in a batch."""
        return self.once("spectra", cases, lambda: self._make_spectra(cases))

    def _make_spectra(self, cases: Cases) -> Spectra:
        """Find the spectra of a batch. Each is evaluated once for all cases in which it differs only by a factor."""
        operator = self.operator
        unscaled = self.for_each("unscaled", operator.shape_names, cases, self._unscaled_spectra)
        scales = operator.scales(cases.columns)
        if len(unscaled) > 1:
            _, rows = cases.alike(operator.shape_names)
            unscaled = unscaled[self.backend.upload(rows)]
        matrices = None if operator.has_modes else self._matrices(cases)
        if scales is None:
            return Spectra(unscaled, matrices=matrices)
        return Spectra(unscaled, scales=self.backend.upload(scales[:, None]), matrices=matrices)

    def _unscaled_spectra(self, cases: Cases) -> BackendArray:
        """Return the eigenvalues without their factor, on the backend, with shape (1 or cases, M)."""
        spectra = self.operator.unscaled_spectra(cases.columns)
        if self.operator.has_modes:
            spectra = spectra.astype(self.dtype, copy=False)
        return self.backend.upload(spectra)

    def _matrices(self, cases: Cases) -> "Matrices":
        """Return the sparse matrix of each unknown of each case, with those of one case next to each other."""
        from gpufrac.operators.sparse.matrices import Matrices

        distinct, position = cases.distinct(self.operator.names)
        forms = []
        factors = []
        for variant in distinct.variants():
            for unknown in self.unknowns:
                operator = unknown.operator
                assert isinstance(operator, Assembled)
                forms.append(operator.form(variant))
                factors.append(operator.factors(variant)[0] * evaluated(unknown.diffusivity, variant).real)
        unknown_count = len(self.unknowns)
        rows = unknown_count * position[:, None] + np.arange(unknown_count)
        return Matrices(forms, np.array(factors), rows.ravel(), self.backend)

    def upload(self, values: Array) -> BackendArray:
        """Move values to the backend, in the number type of the modes."""
        return self.backend.upload(self.typed(values))

    def values(self, data: Data, times: Array, variant: Variant) -> BackendArray:
        """Return the checked values of data on the backend, with shape (*times, points)."""
        values = device_values(self.backend, data, times, variant)
        if values is None:
            return self.upload(data.values(times, variant))
        if values.dtype == self.dtype:
            return values
        return values + 0j  # a device evaluates only real formulas

    def samples(self, source: Source, times: Array, variants: Variant) -> BackendArray:
        """Return the samples of a source on the backend, with shape (variants, times, width)."""
        if isinstance(source, GeneralSource):
            return self.values(source.data, np.atleast_2d(times), down_rows(variants, source.sample_names))
        return self.upload(source.samples(times, variants))

    def to_modes(self, values: BackendArray) -> BackendArray:
        """Transform fields of shape (..., points) to their modes, (..., M)."""
        with self.stopwatch("transforms"):
            return self._by_rows(self.basis.to_modes, values)

    def to_space(self, modal: BackendArray) -> BackendArray:
        """Transform modes of shape (..., M) to fields on the nodes, (..., points)."""
        with self.stopwatch("transforms"):
            values = self._by_rows(self.basis.to_space, modal)
        return values.real if self.is_real else values

    def norms(
        self, modal: BackendArray, exponents: Sequence[float], values: BackendArray = None, factor: BackendArray = None
    ) -> BackendArray:
        """Return the L^q norms in space of modes of shape (cases, steps, M), with shape (cases, exponents, steps).

        `values` may give the same fields on the nodes, which saves a transform. With a `factor` for each mode, the
        norms are those of the products.
        """

        def norms_of_rows(modes: BackendArray, nodal: BackendArray = None) -> BackendArray:
            if factor is not None:
                modes = modes * factor
            if nodal is None and any(q != 2 for q in exponents):
                with self.stopwatch("transforms"):
                    nodal = self.basis.to_space(modes)
            return self.basis.norms(modes, exponents, nodal)

        arrays = [modal] if values is None else [modal, values]
        with self.stopwatch("norms"):
            return self._by_rows(norms_of_rows, *arrays).transpose(0, 2, 1)

    def norms_of_operator(
        self, modal: BackendArray, exponents: Sequence[float], spectra: Spectra, rows: BackendArray = slice(None)
    ) -> BackendArray:
        """Return the L^q norms in space of each case's A times its fields, with shape (cases, exponents, steps).

        The modes have shape (K, steps, M), and `rows` says which of the K each case takes.
        """
        if spectra.matrices is not None:
            return self.norms(spectra.applied(modal[rows]), exponents)
        if len(spectra.unscaled) == 1:
            norms = self.norms(modal, exponents, factor=spectra.unscaled)[rows]
        else:
            norms = self.norms(modal[rows] * spectra.unscaled[:, None], exponents)
        return norms if spectra.scales is None else norms * spectra.scales[:, None]

    def _block_height(self) -> int:
        """Return the number of fields that a CPU transforms at a time."""
        points = self.operator.points
        min_height = 1
        if self.operator.resident_bytes():  # it keeps eigenvectors, so its transform is dense
            min_height = min(_MAX_DENSE_ROWS, max(_MIN_DENSE_ROWS, _DENSE_BLOCK_VALUES // points))
        return max(min_height, CACHE_VALUES // points)

    def _by_rows(self, function: Callable[..., BackendArray], *arrays: BackendArray) -> BackendArray:
        """Apply a function of (rows, width) arrays to arrays with any leading axes, which the result has too."""
        leading = arrays[0].shape[:-1]
        flat = [array.reshape((-1, array.shape[-1])) for array in arrays]
        height = self._block_height()
        if self.backend.on_device or len(flat[0]) <= height:
            result = function(*flat)
        else:
            result = _by_blocks(function, flat, height=height, max_threads=self.backend.threads)
        return result.reshape((*leading, result.shape[-1]))


def _by_blocks(function: Callable[..., Array], arrays: list[Array], height: int, max_threads: int) -> Array:
    """Apply a function to `height` rows of some (rows, width) arrays at a time, on several threads if that pays."""

    def apply(start: int) -> Array:
        blocks = [array[start : start + height] for array in arrays]
        return function(*blocks)

    first = apply(0)  # this tells the width and the type of the result
    result = np.empty((len(arrays[0]), first.shape[1]), first.dtype)
    result[:height] = first

    def fill(starts: range) -> None:
        for start in starts:
            result[start : start + height] = apply(start)

    starts = range(height, len(result), height)
    threads = min(max_threads, len(starts) // _MIN_BLOCKS_PER_THREAD)
    if threads <= 1:
        fill(starts)
        return result
    with ThreadPoolExecutor(threads) as pool:
        # The context carries NumPy's error state.
        futures = [pool.submit(copy_context().run, fill, starts[thread::threads]) for thread in range(threads)]
        for future in futures:
            future.result()
    return result
