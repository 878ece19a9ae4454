"""A batch as these engines see it: Σ weight·∂^order u = λu + b + f in each marched mode, or on the nodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.representatives import Representatives, marched_modes
from gpufrac.problem.cases import Cases
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.source import Source

if TYPE_CHECKING:
    from gpufrac.operators.sparse.matrices import Matrices

_SAFE = (1e-250, 1e300)  # for sums of squares


@dataclass(frozen=True)
class System:
    equation: ModalEquation
    cases: Cases
    orders: Array  # (C, terms)
    weights: Array
    eigenvalues: BackendArray  # (1 or C, 1, M); on the nodes, any number of points that outline them
    fields: BackendArray  # (1 or C, 2 + R, M): v, w and the shapes of the source
    reduced: Representatives | None
    matrices: "Matrices | None"  # on the nodes

    @classmethod
    def of(cls, equation: ModalEquation, cases: Cases, nodes: int) -> "System":
        """With `nodes` in each panel of representative eigenvalues; 0 marches every mode."""
        modes, reduced = marched_modes(equation, cases, nodes)
        fields = modes.fields
        if len(fields) > 1:
            fields = fields[equation.backend.upload(equation.field_rows(cases))]
        distinct, position = cases.distinct(equation.terms.names)
        orders, weights = equation.terms.nodes(distinct.columns)[:, position]
        return cls(
            equation,
            cases,
            orders,
            weights,
            modes.eigenvalues[:, None],
            fields,
            reduced,
            equation.spectra(cases).matrices,
        )

    def __len__(self) -> int:
        return len(self.cases)

    def __getitem__(self, rows: Array) -> "System":
        eigenvalues, fields = (self.rows_of(values, rows) for values in (self.eigenvalues, self.fields))
        terms = self.orders[rows], self.weights[rows]
        matrices = None if self.matrices is None else self.matrices[rows]
        return System(self.equation, self.cases[rows], *terms, eigenvalues, fields, self.reduced, matrices)

    def rows_of(self, values: BackendArray, rows: Array) -> BackendArray:
        """Of an array with a row for each case, or one for all."""
        return values if len(values) == 1 else values[self.equation.backend.upload(rows)]

    def whole(self, modal: BackendArray) -> BackendArray:
        """From what is marched to every mode of each case."""
        return modal if self.reduced is None else self.reduced.expand(modal)

    def start(self) -> BackendArray:
        """(C, 2, M): v and w, with 0 for a velocity that does not count."""
        counts = np.stack([np.ones(len(self)), self.cases.second], axis=1)
        return self.fields[:, :2] * self.equation.backend.upload(counts[..., None])

    def applied(self, u: BackendArray) -> BackendArray:
        """A·u, for (1 or C, k, M)."""
        return self.eigenvalues * u if self.matrices is None else self.matrices.applied(u)

    def solved(self, shifts: Array, parts: BackendArray, accuracy: float = 0.0) -> BackendArray:
        """(shift − A)⁻¹·parts, for (C, shifts) and (C, M, shifts). It is right to rounding, or to that `accuracy`."""
        if self.matrices is None:
            return parts / (self.equation.backend.upload(shifts[:, None]) - self.eigenvalues.swapaxes(1, 2))
        return np.ascontiguousarray(self.matrices.solved(shifts, parts.swapaxes(1, 2), accuracy).swapaxes(1, 2))

    @property
    def damping(self) -> BackendArray:
        """What A adds at least to the left side, in each mode."""
        return self.equation.xp.abs(self.eigenvalues) if self.matrices is None else 0.0

    def stiffness(self, times: Array) -> Array:
        """For each case, the size of the left side on that scale of time: Σ |weight|·t^−order."""
        return np.asarray((np.abs(self.weights) * times[:, None] ** -self.orders).sum(axis=1))

    def source(self, times: Array) -> BackendArray:
        """f as (1 or C, k, M), at times (1 or C, k)."""
        return self._at(self.equation.interior, times)

    def inflow(self, times: Array) -> BackendArray:
        """Likewise b, from the data on the sides; or 0."""
        return 0.0 if self.equation.boundary is None else self._at(self.equation.boundary, times)

    def _at(self, part: Source, times: Array) -> BackendArray:
        if part.data.uses_time:
            return self._sampled(part, times)
        if part not in self._steady:
            self._steady[part] = self._sampled(part, np.zeros((1, 1)))
        steady = self._steady[part]
        return self.equation.xp.broadcast_to(steady, (len(steady), times.shape[1], steady.shape[2]))

    @cached_property
    def _steady(self) -> dict[Source, BackendArray]:
        return {}

    def _sampled(self, part: Source, times: Array) -> BackendArray:
        with self.equation.stopwatch("source"):
            return self.modes_from(part, self.equation.samples(part, times, self.cases.columns))

    def modes_from(self, part: Source, samples: BackendArray) -> BackendArray:
        """Those of f or of b."""
        equation = self.equation
        if not part.width:
            return equation.xp.zeros((1, samples.shape[1], self.fields.shape[2]), equation.dtype)
        if not part.separable:
            return equation.to_modes(samples)
        shapes = self.fields[:, 2 : 2 + part.width] if part is equation.interior else self.fields[:, -part.width :]
        return samples * shapes if part.width == 1 else samples @ shapes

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
        self,
        u: BackendArray,
        source: BackendArray,
        exponents: Sequence[float],
        left: BackendArray = None,
        inflow: BackendArray = None,
    ) -> BackendArray:
        """Of u, Au + b, the left side and f, as (4, C, q, k), from modes (C, k, M). By default the equation holds."""
        equation, xp, fields = self.equation, self.equation.xp, [u, self.applied(u)]
        if inflow is not None and equation.boundary is not None:
            fields[1] = fields[1] + inflow
        if equation.source.width or left is not None:
            fields += [fields[1] + source if left is None else left, source]
        norms = xp.zeros((4, len(u), len(exponents), u.shape[1]))
        with equation.stopwatch("norms"):
            for kind, field in enumerate(fields):
                norms[kind] = self.sizes(field)[:, None] if exponents == [2] else equation.norms(field, exponents)
        if len(fields) == 2:
            norms[2] = norms[1]
        return norms
