"""‖f[n]‖ at every step, without forming a separable source on the grid where that can be avoided."""

from collections.abc import Callable, Sequence

import numpy as np

from gpufrac.arrays import BackendArray
from gpufrac.backend.norms import lq_norms
from gpufrac.engines.interface import Chunk
from gpufrac.problem.cases import Cases
from gpufrac.problem.modal import CACHE_VALUES, ModalEquation


class SourceNorms:
    def __init__(self, equation: ModalEquation, cases: Cases, exponents: Sequence[float]) -> None:
        self._equation, self._exponents = equation, tuple(exponents)
        source = equation.source
        self._single = self._triangle = self._nodal = self._sample_rows = None
        first, self.position = cases.alike(source.sample_names | source.shape_names)
        if not source.separable or source.width == 0:
            return
        self._shapes = equation.modal_fields(cases)[:1, 2:]
        if source.shape_names:  # each of the two factors then needs a row for each variant of the source
            self._shapes = equation.modal_fields(cases)[:, 2:][
                equation.backend.upload(equation.field_rows(cases)[first])
            ]
            self._sample_rows = equation.backend.upload(cases.alike(source.sample_names)[1][first])
        if source.width == 1:
            self._single = self._cached("norms", lambda: equation.norms(self._shapes, exponents))
        elif self._exponents == (2,) and not source.shape_names:
            self._triangle = self._cached("triangle", self._triangular_factor)
        else:
            self._nodal = self._cached("nodal", lambda: equation.to_space(self._shapes))

    def _cached(self, name: str, make: Callable[[], BackendArray]) -> BackendArray:
        if self._equation.source.shape_names:
            return make()
        return self._equation.shared(("source", name, self._exponents), make)

    def _triangular_factor(self) -> BackendArray:
        """‖Σ g_r φ_r‖₂ = ‖R g‖ for the QR factorisation of the shapes; their Gram matrix would lose half the digits."""
        shapes = self._equation.backend.download(self._equation.basis.euclidean(self._shapes[0]))
        return self._equation.backend.upload(np.asarray(np.linalg.qr(shapes.T, mode="r")).T)

    def __call__(self, chunk: Chunk) -> BackendArray:
        """(variants, q, steps + 1)"""
        equation, xp, samples = self._equation, self._equation.xp, chunk.source
        operator = equation.operator
        if self._sample_rows is not None:
            samples = samples[self._sample_rows]
        if chunk.modal_source is not None:
            nodal = None if operator.is_truncated else samples
            return equation.norms(chunk.modal_source, self._exponents, values=nodal)
        if self._single is not None:
            return self._single * xp.abs(samples).transpose(0, 2, 1)
        if self._triangle is not None:
            return lq_norms(xp, samples @ self._triangle, [2], operator.volume)[0][:, None]
        if self._nodal is None:
            return xp.zeros((1, len(self._exponents), samples.shape[1]))
        values = len(self.position) * operator.points
        height = samples.shape[1] if equation.backend.on_device else max(1, 8 * CACHE_VALUES // values)
        pieces = (samples[:, first : first + height] for first in range(0, samples.shape[1], height))
        norms = [equation.norms(g @ self._shapes, self._exponents, values=g @ self._nodal) for g in pieces]
        return xp.concatenate(norms, axis=2)
