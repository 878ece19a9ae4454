"""An equation on one backend: its modes, transforms and norms, and what its batches share."""

import copy
import threading
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass
from itertools import product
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


@dataclass(frozen=True)
class Spectra:
    """Those of a batch of C cases."""

    unscaled: BackendArray  # (C, M), or (1, M) where they differ by no more than a factor
    scales: BackendArray = None  # (C, 1), if any
    matrices: "Matrices | None" = None  # on the nodes; the eigenvalues are then only an outline

    @property
    def eigenvalues(self) -> BackendArray:
        return self.unscaled if self.scales is None else self.scales * self.unscaled

    def applied(self, u: BackendArray) -> BackendArray:
        """Each case's A times its fields, (1 or C, k, M)."""
        if self.matrices is None:
            return self.eigenvalues[:, None] * u
        points = self.matrices.pattern.size
        if u.shape[2] == points:
            return self.matrices.applied(u)
        parted = np.broadcast_to(u, (max(len(u), len(self.matrices) * points // u.shape[2]), *u.shape[1:]))
        parted = parted.reshape(len(parted), u.shape[1], -1, points).swapaxes(1, 2)
        found = self.matrices.applied(parted.reshape(-1, u.shape[1], points))
        return found.reshape(parted.shape).swapaxes(1, 2).reshape(-1, *u.shape[1:])


class ModalEquation(Equation):
    def __init__(self, equation: Equation, backend: Backend, stopwatch: Stopwatch | None = None) -> None:
        vars(self).update(vars(equation))
        self.backend, self.xp, self.stopwatch = backend, backend.xp, stopwatch or Stopwatch()
        self.basis = self.operator.basis(backend)
        self._shared: dict[Hashable, Any] = {}
        self._held: dict[int, dict[Hashable, Any]] = {}
        self._lock = threading.RLock()

    def of_one_unknown(self) -> "ModalEquation":
        """For its transforms and norms."""
        own = copy.copy(self)
        own.operator, own.basis = self.single, self.basis.single
        return own

    def shared(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """A value that is made once and serves every batch."""
        with self._lock:
            if key not in self._shared:
                self._shared[key] = make()
            value: Value = self._shared[key]
            return value

    @contextmanager
    def holding(self, cases: Cases) -> Iterator[None]:
        """Within it, the engine and the recorders of these cases share what `for_each` makes."""
        self._held[id(cases)] = {}
        try:
            yield
        finally:
            del self._held[id(cases)]

    def for_each(self, key: Hashable, names: Collection[str], cases: Cases, make: Callable[[Cases], Value]) -> Value:
        """What `make` gives for the cases that differ in those names. Without names, it serves every batch."""
        if not names:
            return self.shared(key, lambda: make(cases[:1]))
        return self.once(key, cases, lambda: make(cases.distinct(names)[0]))

    def once(self, key: Hashable, cases: Cases, make: Callable[[], Value]) -> Value:
        """While these cases are held."""
        held = self._held.get(id(cases), {})
        if key not in held:
            held[key] = make()
        value: Value = held[key]
        return value

    def modal_fields(self, cases: Cases) -> BackendArray:
        """The modes of `fields`, (K, 2 + R, M), for the K variants of a batch in which they differ."""
        return self.for_each(
            "fields", self.field_names, cases, lambda own: self.to_modes(self.upload(self.fields(own.columns)))
        )

    def field_rows(self, cases: Cases) -> Array:
        """Each case's row of the `modal_fields` of its batch."""
        return cases.alike(self.field_names)[1]

    def spectra(self, cases: Cases) -> Spectra:
        operator, upload = self.operator, self.backend.upload

        def unscaled(own: Cases) -> BackendArray:
            spectra = operator.unscaled_spectra(own.columns)
            return upload(spectra.astype(self.dtype, copy=False) if operator.has_modes else spectra)

        def of_batch() -> Spectra:
            rows, scales = (
                self.for_each("unscaled", operator.shape_names, cases, unscaled),
                operator.scales(cases.columns),
            )
            if len(rows) > 1:
                rows = rows[upload(cases.alike(operator.shape_names)[1])]
            matrices = None if operator.has_modes else self._matrices(cases)
            return Spectra(rows, None if scales is None else upload(scales[:, None]), matrices)

        return self.once("spectra", cases, of_batch)

    def _matrices(self, cases: Cases) -> "Matrices":
        from gpufrac.operators.sparse.matrices import Matrices

        (distinct, position), forms, factors = cases.distinct(self.operator.names), [], []
        for variant, one in product(distinct.variants(), self.unknowns):
            assert isinstance(one.operator, Assembled)
            forms.append(one.operator.form(variant))
            factors.append(one.operator.factors(variant)[0] * evaluated(one.diffusivity, variant).real)
        count = len(self.unknowns)
        return Matrices(forms, np.array(factors), np.ravel(count * position[:, None] + np.arange(count)))

    def upload(self, values: Array) -> BackendArray:
        return self.backend.upload(self.typed(values))

    def values(self, data: Data, times: Array, variant: Variant) -> BackendArray:
        """`Data.values` on the backend."""
        if (values := device_values(self.backend, data, times, variant)) is None:
            return self.upload(data.values(times, variant))
        return values if values.dtype == self.dtype else values + 0j

    def samples(self, source: Source, times: Array, variants: Variant) -> BackendArray:
        """`Source.samples` on the backend."""
        if isinstance(source, GeneralSource):
            return self.values(source.data, np.atleast_2d(times), down_rows(variants, source.sample_names))
        return self.upload(source.samples(times, variants))

    def to_modes(self, values: BackendArray) -> BackendArray:
        with self.stopwatch("transforms"):
            return self._by_rows(lambda rows: self.basis.to_modes(rows[0]), [values])

    def to_space(self, modal: BackendArray) -> BackendArray:
        with self.stopwatch("transforms"):
            values = self._by_rows(lambda rows: self.basis.to_space(rows[0]), [modal])
        return values.real if self.is_real else values

    def norms(
        self, modal: BackendArray, exponents: Sequence[float], values: BackendArray = None, factor: BackendArray = None
    ) -> BackendArray:
        """Space norms of (cases, steps, modes), or of a factor for each mode times it, as (cases, q, steps)."""

        def of_rows(rows: list[BackendArray]) -> BackendArray:
            fields = rows[0] if factor is None else rows[0] * factor
            nodal = rows[1] if len(rows) > 1 else None
            if nodal is None and any(q != 2 for q in exponents):
                with self.stopwatch("transforms"):
                    nodal = self.basis.to_space(fields)
            return self.basis.norms(fields, exponents, nodal)

        with self.stopwatch("norms"):
            return self._by_rows(of_rows, [modal] if values is None else [modal, values]).transpose(0, 2, 1)

    def norms_of_operator(
        self, modal: BackendArray, exponents: Sequence[float], spectra: Spectra, rows: BackendArray = slice(None)
    ) -> BackendArray:
        """The same of each case's A times its row of `modal`."""
        if spectra.matrices is not None:
            return self.norms(spectra.applied(modal[rows]), exponents)
        if len(spectra.unscaled) == 1:
            norms = self.norms(modal, exponents, factor=spectra.unscaled)[rows]
        else:
            norms = self.norms(modal[rows] * spectra.unscaled[:, None], exponents)
        return norms if spectra.scales is None else norms * spectra.scales[:, None]

    def _by_rows(self, function: Callable[[list[BackendArray]], BackendArray], arrays: list[BackendArray]) -> Any:
        """Apply a function of (rows, width) arrays to arrays with any leading axes."""
        leading = arrays[0].shape[:-1]
        flat = [array.reshape((-1, array.shape[-1])) for array in arrays]
        # A dense transform needs many rows at once to reach the speed of a matrix product.
        least = min(256, max(4, 2**23 // self.operator.points)) if self.operator.resident_bytes() else 1
        height = max(least, CACHE_VALUES // self.operator.points)
        if self.backend.on_device or len(flat[0]) <= height:
            result = function(flat)
        else:
            first = function([array[:height] for array in flat])
            result = np.empty((len(flat[0]), first.shape[1]), first.dtype)
            result[:height] = first

            def fill(starts: range) -> None:
                for start in starts:
                    result[start : start + height] = function([array[start : start + height] for array in flat])

            starts = range(height, len(result), height)
            threads = min(self.backend.threads, len(starts) // 4)  # fewer blocks would not pay for a thread
            if threads <= 1:
                fill(starts)
            else:
                with ThreadPoolExecutor(threads) as pool:  # the context carries NumPy's error state
                    for share in [pool.submit(copy_context().run, fill, starts[i::threads]) for i in range(threads)]:
                        share.result()
        return result.reshape((*leading, result.shape[-1]))
