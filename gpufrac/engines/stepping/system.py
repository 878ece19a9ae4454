"""A batch as these engines see it: Σ weight·∂^order u = λu + f in each marched mode."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.representatives import Representatives, marched_modes
from gpufrac.problem.cases import Cases
from gpufrac.problem.equation import ModalEquation

_SAFE = (1e-250, 1e300)  # for sums of squares


@dataclass(frozen=True)
class System:
    equation: ModalEquation
    cases: Cases
    orders: Array  # (C, terms)
    weights: Array
    eigenvalues: BackendArray  # (1 or C, 1, M)
    fields: BackendArray  # (1 or C, 2 + R, M): v, w and the shapes of the source
    reduced: Representatives | None

    @classmethod
    def of(cls, equation: ModalEquation, cases: Cases, nodes: int) -> "System":
        """With `nodes` in each panel of representative eigenvalues; 0 marches every mode."""
        modes, reduced = marched_modes(equation, cases, nodes)
        fields = modes.fields
        if len(fields) > 1:
            fields = fields[equation.backend.upload(equation.field_rows(cases))]
        distinct, position = cases.distinct(equation.terms.names)
        orders, weights = equation.terms.nodes(distinct.columns)[:, position]
        return cls(equation, cases, orders, weights, modes.eigenvalues[:, None], fields, reduced)

    def __len__(self) -> int:
        return len(self.cases)

    def __getitem__(self, rows: Array) -> "System":
        eigenvalues, fields = (self.rows_of(values, rows) for values in (self.eigenvalues, self.fields))
        terms = self.orders[rows], self.weights[rows]
        return System(self.equation, self.cases[rows], *terms, eigenvalues, fields, self.reduced)

    def rows_of(self, values: BackendArray, rows: Array) -> BackendArray:
        """Of an array with a row for each case, or one for all."""
        return values if len(values) == 1 else values[self.equation.backend.upload(rows)]

    def whole(self, modal: BackendArray) -> BackendArray:
        """From what is marched to every mode of each case."""
        return modal if self.reduced is None else self.reduced.expand(modal)

    def stiffness(self, times: Array) -> Array:
        """For each case, the size of the left side on that scale of time: Σ |weight|·t^−order."""
        return np.asarray((np.abs(self.weights) * times[:, None] ** -self.orders).sum(axis=1))

    def source(self, times: Array) -> BackendArray:
        """(1 or C, k, M) at times (1 or C, k)."""
        if self.equation.source.data.uses_time:
            return self._sampled(times)
        steady = self._steady_source
        return self.equation.xp.broadcast_to(steady, (len(steady), times.shape[1], steady.shape[2]))

    @cached_property
    def _steady_source(self) -> BackendArray:
        return self._sampled(np.zeros((1, 1)))

    def _sampled(self, times: Array) -> BackendArray:
        equation = self.equation
        if not equation.source.width:
            return equation.xp.zeros((1, times.shape[1], self.fields.shape[2]), equation.dtype)
        with equation.stopwatch("source"):
            samples = equation.upload(equation.source.samples(times, self.cases.columns))
            if not equation.source.separable:
                return equation.to_modes(samples)
            return samples * self.fields[:, 2:] if equation.source.width == 1 else samples @ self.fields[:, 2:]

    @cached_property
    def _of_squares(self) -> BackendArray:
        """(M, 2): the weights of the modes' squares in `measures`; for complex modes, of their two parts."""
        equation, xp, modes = self.equation, self.equation.xp, self.fields.shape[2]
        weights = xp.ones(modes) * (equation.basis.volume if self.reduced is None else self.reduced.modes.weights)
        both = xp.stack([weights, xp.abs(weights)], axis=1)
        return both if equation.dtype.kind == "f" else xp.stack([both, both], axis=1).reshape((-1, 2))

    def measures(self, modal: BackendArray) -> BackendArray:
        """(..., 2): the L² norm along the last axis, and a bound that representatives' weights cannot cancel in."""
        xp, weights = self.equation.xp, self._of_squares
        parts = xp.ascontiguousarray(self.equation.basis.euclidean(modal)).view(float).reshape((-1, len(weights)))
        # Deciding whether the squares are in range would stall a GPU.
        if xp is np:
            is_even = self.reduced is None and parts.shape[1] > 16
            squares = np.vecdot(parts, parts)[:, None] * weights[0] if is_even else np.abs((parts * parts) @ weights)
            if _SAFE[0] < squares.min() <= squares.max() < _SAFE[1]:
                return np.sqrt(squares).reshape((*modal.shape[:-1], 2))
        largest = xp.abs(parts).max(axis=1)[:, None]
        parts = parts / xp.where(largest > 0, largest, 1.0)
        return (largest * xp.sqrt(xp.abs((parts * parts) @ weights))).reshape((*modal.shape[:-1], 2))

    def sizes(self, modal: BackendArray) -> BackendArray:
        return self.measures(modal)[..., 0]

    def bounds(self, modal: BackendArray) -> BackendArray:
        return self.measures(modal)[..., 1]

    def norms(
        self, u: BackendArray, source: BackendArray, exponents: Sequence[float], left: BackendArray = None
    ) -> BackendArray:
        """Of u, Au, the left side and f, as (4, C, q, k), from modes (C, k, M). The left side is Au + f by default."""
        equation, xp, fields = self.equation, self.equation.xp, [u, self.eigenvalues * u]
        if equation.source.width or left is not None:
            fields += [fields[1] + source if left is None else left, source]
        norms = xp.zeros((4, len(u), len(exponents), u.shape[1]))
        with equation.stopwatch("norms"):
            for kind, field in enumerate(fields):
                norms[kind] = self.sizes(field)[:, None] if exponents == [2] else equation.norms(field, exponents)
        if len(fields) == 2:
            norms[2] = norms[1]
        return norms
