"""A problem made ready for a sweep; and the same on one backend, with its modes."""

import copy
import threading
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.errors import InputError
from gpufrac.formulas.quantities import Variant, evaluated, one_of
from gpufrac.operators.geometry import Geometry, locate_normal
from gpufrac.operators.operator import Operator
from gpufrac.operators.sparse.assembled import Assembled
from gpufrac.operators.stacked import Stacked
from gpufrac.problem.boundary import Joined, inflows
from gpufrac.problem.cases import Cases
from gpufrac.problem.datum import make_data
from gpufrac.problem.problem import Problem, is_nonlinear, parameters_of, system_names, terms_of, unknowns_of
from gpufrac.problem.reaction import Reaction
from gpufrac.problem.source import Source, analyse_source, probe_times
from gpufrac.problem.unknowns import StackedData, Unknown, side_by_side
from gpufrac.problem.variants import Variants
from gpufrac.stopwatch import Stopwatch

if TYPE_CHECKING:
    from gpufrac.operators.sparse.matrices import Matrices

Value = TypeVar("Value")

CACHE_VALUES = 2**16
"""A CPU transforms and reduces this many numbers at a time, so that its passes over them stay in cache."""


def shared_bytes(operator: Operator, itemsize: int = 8, shapes: int = 0) -> int:
    """What all batches of a process share: the eigenvectors, the spectrum, its weights, the data in space and modes."""
    return operator.resident_bytes() + field_bytes(operator, itemsize, shapes)


def field_bytes(operator: Operator, itemsize: int = 8, shapes: int = 0) -> int:
    return operator.points * itemsize * (8 + 3 * (2 + shapes))


class Equation:
    """On one grid. Its source is analysed, its data are checked in every variant, and its number type is settled.

    A field of a system holds one unknown after the other. `operator` acts on that, and `single` on one unknown.
    Data on the sides enter as a source b, the `boundary`. Then `source` is f + b, and `interior` is f alone.
    """

    def __init__(self, problem: Problem, variants: Variants) -> None:
        self.operator, self.final_time, self.variants = problem.operator, problem.T, variants
        self.parameters = parameters_of(problem)
        self.terms, self.system_names, self.single = terms_of(problem), system_names(problem), problem.operator
        self.terms.check(variants)
        self.unknowns = [self._moving(one) for one in unknowns_of(problem)]
        data, self.initial, self.velocity = self.unknowns[0].data
        self._act_by(self.single, [one.operator for one in self.unknowns])
        if self.system_names:
            self.initial = StackedData("initial", self.operator, [one.initial for one in self.unknowns])
            self.velocity = StackedData("velocity", self.operator, [one.velocity for one in self.unknowns])
        for formula in self.operator.formulas:
            formula.values(variants.crossed)
        self.reaction = Reaction(self.operator, self.unknowns, problem.T) if is_nonlinear(problem) else None
        self.source: Source = self.reaction or analyse_source(data, problem.T, variants)
        self.interior, self.boundary = self.source, None
        if of_sides := inflows(self.operator, self.unknowns, problem.T, variants):
            self.source = Joined([self.source, *of_sides])
            self.interior, self.boundary = self.source.parted()
        self.shapes = self.source.width if self.source.separable else 0
        self.field_names = self.initial.names | self.velocity.names | self.source.shape_names
        self.is_real, self.has_initial_data = self.operator.is_real, False  # real: the solution, in physical space
        for block in variants.blocks(self.field_names, self.operator.points):
            fields = self.fields(block.columns)
            self.is_real &= not np.iscomplexobj(fields)
            self.has_initial_data |= bool(fields[:, :2].any())
        self.has_only_initial_data = self.has_initial_data and not self.source.width  # as some theorems require
        if known := self.boundary if self.reaction else self.source:
            for variant, time in product(variants.some(known.sample_names, 3).variants(), probe_times(problem.T, 3)):
                self.is_real &= not np.iscomplexobj(known.samples(np.array([time]), variant))
        if self.reaction:
            self.is_real = self.reaction.data.check(problem.T, variants, self.is_real)

    def _act_by(self, single: Operator, own: Sequence[Operator]) -> None:
        self.operator = self.single = single
        self.singles = own  # of each unknown
        if self.system_names:
            self.operator = Stacked(single, {one.name: one.diffusivity for one in self.unknowns}, own)

    def recast(self, function: Callable[[Any], Operator]) -> Self:
        """With each of its operators in other coordinates."""
        other, single = copy.copy(self), function(self.single)
        other._act_by(single, [single if own is self.single else function(own) for own in self.singles])
        return other

    def with_common_modes(self) -> Self:
        """Where only unknowns that A does not act on have operators of their own."""
        other = copy.copy(self)
        other._act_by(self.single, [self.single] * len(self.singles))
        return other

    def _moving(self, unknown: Unknown) -> Unknown:
        """Without its velocity, if no order is above 1."""
        if unknown.terms.highest(self.variants.crossed).max() > 1:
            return unknown
        return replace(unknown, velocity=make_data(unknown.velocity.key, 0, self.single, self.parameters, False))

    @property
    def names(self) -> frozenset[str]:
        """All that the solution depends on, beside the scheme and the steps."""
        of_source = self.source.sample_names if self.reaction is None else self.source.data.names
        return self.field_names | of_source | self.operator.names | self.terms.names | {"alpha"}

    @property
    def shared_bytes(self) -> int:
        return shared_bytes(self.operator, self.dtype.itemsize, self.shapes)

    @property
    def shared_bytes_at_least(self) -> int:
        """Before the modes are found."""
        return shared_bytes(self.operator, shapes=self.shapes)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """Of the modes."""
        return np.dtype(float if self.is_real and not self.operator.complex_modes else complex)

    @cached_property
    def geometry(self) -> Geometry:
        """Of A in every variant, in arrays that broadcast to the `shape` of the variants."""
        operator, variants, unscaled = self.single, self.variants, self.single.unscaled
        if operator.shape_names and operator.skew_basis is None:
            blocks = variants.blocks(operator.shape_names, operator.modes)
            found = np.hstack([locate_normal(unscaled.spectra(block.columns)) for block in blocks])
        else:
            each = variants.every(operator.shape_names).variants()
            found = np.transpose([astuple(unscaled.at(variant).geometry) for variant in each])
        angle, of_range, radius = found.reshape(3, *variants.shape(operator.shape_names))
        if (scales := operator.scales(variants.crossed)) is not None:
            with np.errstate(over="ignore"):
                radius = radius * scales
            if np.isinf(radius).any():  # refused, by name
                operator.spectra(variants.every(operator.names).variant(int(radius.argmax())))
        return Geometry(angle, of_range, radius)

    def fields(self, variants: Variant) -> Array:
        """(variants, 2 + R, points): v, w and the shapes of the source. A single row if the variants do not matter."""
        shapes = self.source.shapes(variants)
        if not np.isfinite(shapes).all():
            row, term, point = np.argwhere(~np.isfinite(shapes))[0]
            raise self.source.data.not_finite(shapes[row, term, point], self.final_time, one_of(variants, row), point)
        velocities = side_by_side([one.velocities(variants) for one in self.unknowns])
        parts = (self.initial.fields(variants)[:, None], velocities[:, None], shapes)
        return np.concatenate(
            [np.broadcast_to(part, (max(map(len, parts)), *part.shape[1:])) for part in parts], axis=1
        )

    def typed(self, values: Array) -> Array:
        if self.is_real and np.iscomplexobj(values):
            if values.imag.any():
                raise InputError(
                    f"source = {self.source.data.description} is complex only at some times, or for some parameters; "
                    "make it return complex numbers at all times"
                )
            values = values.real
        return values.astype(self.dtype, copy=False)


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
        return self._once(key, cases, lambda: make(cases.distinct(names)[0]))

    def _once(self, key: Hashable, cases: Cases, make: Callable[[], Value]) -> Value:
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

        return self._once("spectra", cases, of_batch)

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
            threads = min(self.backend.threads, len(starts))
            if threads == 1:
                fill(starts)
            else:
                with ThreadPoolExecutor(threads) as pool:  # the context carries NumPy's error state
                    for share in [pool.submit(copy_context().run, fill, starts[i::threads]) for i in range(threads)]:
                        share.result()
        return result.reshape((*leading, result.shape[-1]))
