"""A batch as these engines see it: Σ weight·∂^order u = λu + f in each marched mode."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.norms import lq_norms
from gpufrac.engines.representatives import Representatives, marched_modes
from gpufrac.problem.cases import Cases
from gpufrac.problem.equation import ModalEquation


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

    def stiffness(self, times: Array) -> Array:
        """For each case, the size of the left side on that scale of time: Σ |weight|·t^−order."""
        return np.asarray((np.abs(self.weights) * times[:, None] ** -self.orders).sum(axis=1))

    def source(self, times: Array) -> BackendArray:
        """(1 or C, k, M) at times (1 or C, k)."""
        equation = self.equation
        if not equation.source.width:
            return equation.xp.zeros((1, times.shape[1], self.fields.shape[2]), equation.dtype)
        with equation.stopwatch("source"):
            samples = equation.upload(equation.source.samples(times, self.cases.columns))
            return samples @ self.fields[:, 2:] if equation.source.separable else equation.to_modes(samples)

    @cached_property
    def _roots(self) -> tuple[BackendArray, BackendArray]:
        """Of the representatives' weights, and their signs."""
        assert self.reduced is not None
        xp, weights = self.equation.xp, self.reduced.modes.weights
        return xp.sqrt(xp.abs(weights)), xp.where(weights < 0, -1.0, 1.0)

    def bounds(self, modal: BackendArray) -> BackendArray:
        """L² norms along the last axis; for representatives, a little more, so that nothing cancels."""
        equation = self.equation
        if self.reduced is None:
            return lq_norms(equation.xp, equation.basis.euclidean(modal), [2], equation.basis.volume)[0]
        return lq_norms(equation.xp, modal * self._roots[0], [2])[0]

    def sizes(self, modal: BackendArray) -> BackendArray:
        """L² norms along the last axis."""
        xp, bounds = self.equation.xp, self.bounds(modal)
        if self.reduced is None:
            return bounds
        shares = xp.abs(modal * self._roots[0]) / xp.where(bounds > 0, bounds, 1.0)[..., None]
        return bounds * xp.sqrt(xp.abs((shares * shares) @ self._roots[1]))

    def norms(
        self, u: BackendArray, source: BackendArray, exponents: Sequence[float], left: BackendArray = None
    ) -> BackendArray:
        """Of u, Au, the left side and f, as (4, C, q, k), from modes (C, k, M). The left side is Au + f by default."""
        equation, xp, fields = self.equation, self.equation.xp, [u, self.eigenvalues * u]
        if equation.source.width or left is not None:
            fields += [fields[1] + source if left is None else left, source]
        with equation.stopwatch("norms"):
            if list(exponents) == [2]:
                norms = [self.sizes(field)[:, None] for field in fields]
            else:
                norms = [equation.norms(field, exponents) for field in fields]
            norms += [norms[1], xp.zeros_like(norms[0])] if len(norms) == 2 else []
            return xp.stack([xp.broadcast_to(own, norms[0].shape) for own in norms])
