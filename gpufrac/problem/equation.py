"""A problem made ready for a sweep; and the same on one backend, with its modes."""

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.errors import InputError
from gpufrac.operators.operator import Operator
from gpufrac.problem.cases import Cases
from gpufrac.problem.data import make_data
from gpufrac.problem.problem import Problem, data_of
from gpufrac.problem.source import analyse_source, probe_times
from gpufrac.stopwatch import Stopwatch

Value = TypeVar("Value")

CACHE_VALUES = 2**16
"""A CPU transforms and reduces this many numbers at a time, so that its passes over them stay in cache."""


def shared_bytes(operator: Operator, itemsize: int = 8, terms: int = 0) -> int:
    """What all batches of a process share: the eigenvectors, the spectrum, its weights, the data in space and modes."""
    return operator.resident_bytes() + operator.points * itemsize * (8 + 3 * (2 + terms))


class Equation:
    """Its source is analysed, its data are checked, and its number type is settled."""

    def __init__(self, problem: Problem, alphas: Array) -> None:
        self.operator, self.final_time = problem.operator, problem.T
        data, self.initial, velocity = data_of(problem)
        self.source = analyse_source(data, problem.T, alphas)
        self.terms = self.source.width if self.source.separable else 0
        self.velocity = velocity if alphas.max() > 1 else make_data("velocity", 0, self.operator, in_time=False)
        self.fields_use_alpha = self.initial.uses_alpha or self.velocity.uses_alpha or self.source.shapes_use_alpha
        self.is_real, self.has_initial_data = self.operator.is_real, False  # real: the solution, in physical space
        for alpha in alphas if self.fields_use_alpha else alphas[:1]:
            fields = self.fields(alpha)
            self.is_real &= not np.iscomplexobj(fields)
            self.has_initial_data |= bool(fields[:2].any())
        self.has_only_initial_data = self.has_initial_data and not self.source.width  # as some theorems require
        for time in probe_times(problem.T, 3):
            self.is_real &= not np.iscomplexobj(self.source.samples(np.array([time]), alphas[:1]))
        self.responses = int(fields.any(axis=1).sum())  # how many of v, w and the shapes of the source are not zero

    @property
    def shared_bytes(self) -> int:
        return shared_bytes(self.operator, self.dtype.itemsize, self.terms)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """Of the modes."""
        return np.dtype(float if self.is_real and not self.operator.complex_modes else complex)

    @cached_property
    def sorted_sizes(self) -> Array:
        """|λ|, ascending."""
        return np.sort(np.abs(self.operator.spectrum))

    def fields(self, alpha: float) -> Array:
        """Rows: v, w and the shapes of the source."""
        unused = self.velocity.uses_alpha and alpha <= 1
        velocity = np.zeros(self.operator.points) if unused else self.velocity.field(alpha)
        shapes = self.source.shapes(alpha)
        if not np.isfinite(shapes).all():
            row, point = np.argwhere(~np.isfinite(shapes))[0]
            raise self.source.data.not_finite(shapes[row, point], self.final_time, alpha, point)
        return np.vstack([self.initial.field(alpha), velocity, shapes])

    def typed(self, values: Array) -> Array:
        if self.is_real and np.iscomplexobj(values):
            if values.imag.any():
                raise InputError(
                    f"source = {self.source.data.description} is complex only at some times; "
                    "make it return complex numbers at all times"
                )
            values = values.real
        return values.astype(self.dtype, copy=False)


@dataclass(frozen=True)
class Modes:
    """What the kernel marches. K is 1, or the number of distinct α in a batch where the data depend on α."""

    eigenvalues: BackendArray  # (M,)
    fields: BackendArray  # (K, 2 + R, M): v, w and the shapes of the source
    weights: BackendArray = None  # (2, M): of |u|² in ‖u‖₂² and in ‖Au‖₂², if the kernel is to add those up


class ModalEquation(Equation):
    def __init__(self, equation: Equation, backend: Backend, stopwatch: Stopwatch | None = None) -> None:
        vars(self).update(vars(equation))
        self.backend, self.xp, self.stopwatch = backend, backend.xp, stopwatch or Stopwatch()
        self.basis, spectrum = self.operator.basis(backend), self.operator.spectrum
        self.eigenvalues = backend.upload(spectrum.astype(self.dtype, copy=False))
        with np.errstate(over="ignore"):
            squares = np.stack([np.ones(len(spectrum)), np.abs(spectrum) ** 2])
            self.square_weights = backend.upload(self.operator.volume * squares)
        self._shared: dict[Hashable, Any] = {}
        self._held: dict[int, Modes] = {}
        self._lock = threading.RLock()

    def shared(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """A value that is made once and serves every batch."""
        with self._lock:
            if key not in self._shared:
                self._shared[key] = make()
            value: Value = self._shared[key]
            return value

    @contextmanager
    def holding(self, cases: Cases) -> Iterator[None]:
        """Within it, the engine and the recorders of these cases share one transform of their data."""
        self._held[id(cases)] = self.modes(cases)
        try:
            yield
        finally:
            del self._held[id(cases)]

    def modes(self, cases: Cases) -> Modes:
        def transformed() -> Modes:
            alphas = cases.distinct_alphas(self.fields_use_alpha)[0]
            fields = self.to_modes(self.upload(np.stack([self.fields(alpha) for alpha in alphas])))
            return Modes(self.eigenvalues, fields)

        return self._held.get(id(cases)) or (
            transformed() if self.fields_use_alpha else self.shared("modes", transformed)
        )

    def field_rows(self, cases: Cases) -> Array:
        """Each case's row of the `fields` of its batch."""
        return cases.distinct_alphas(self.fields_use_alpha)[1]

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
        self, modal: BackendArray, exponents: Sequence[float], apply_operator: bool = False, values: BackendArray = None
    ) -> BackendArray:
        """Space norms of (cases, steps, modes), or of A times it, as (cases, q, steps)."""

        def of_rows(rows: list[BackendArray]) -> BackendArray:
            fields = rows[0] * self.eigenvalues if apply_operator else rows[0]
            nodal = rows[1] if len(rows) > 1 else None
            if nodal is None and any(q != 2 for q in exponents):
                with self.stopwatch("transforms"):
                    nodal = self.basis.to_space(fields)
            return self.basis.norms(fields, exponents, nodal)

        with self.stopwatch("norms"):
            return self._by_rows(of_rows, [modal] if values is None else [modal, values]).transpose(0, 2, 1)

    def _by_rows(self, function: Callable[[list[BackendArray]], BackendArray], arrays: list[BackendArray]) -> Any:
        """Apply a function of (rows, width) arrays to arrays with any leading axes."""
        leading = arrays[0].shape[:-1]
        flat = [array.reshape((-1, array.shape[-1])) for array in arrays]
        # A dense transform needs many rows at once to reach the speed of a matrix product.
        height = max(256 if self.operator.resident_bytes() else 1, CACHE_VALUES // self.operator.points)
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
