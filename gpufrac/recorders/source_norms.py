"""‖f[n]‖ at every step, without forming a separable source on the grid where that can be avoided."""

from collections.abc import Callable, Sequence

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.norms import lq_norms
from gpufrac.engines.convolution.evolution import SourceChunk
from gpufrac.problem.cases import Cases
from gpufrac.problem.modal import CACHE_VALUES, Modes, Workspace


class SourceNorms:
    def __init__(self, space: Workspace, cases: Cases, modes: Modes, exponents: Sequence[float]) -> None:
        self._space, self._exponents = space, tuple(exponents)
        source = space.setup.source
        self.position: Array = cases.distinct_alphas(source.samples_use_alpha or source.shapes_use_alpha)[1]
        self._shapes = modes.fields[:, 2:] if source.shapes_use_alpha else modes.fields[:1, 2:]
        self._single = self._triangle = self._nodal = None
        if not source.separable or source.width == 0:
            return
        if source.width == 1:
            self._single = self._cached("norms", lambda: space.norms(self._shapes, exponents))
        elif self._exponents == (2,) and not source.shapes_use_alpha:
            self._triangle = self._cached("triangle", self._triangular_factor)
        else:
            self._nodal = self._cached("nodal", lambda: space.to_space(self._shapes))

    def _cached(self, name: str, make: Callable[[], BackendArray]) -> BackendArray:
        if self._space.setup.source.shapes_use_alpha:
            return make()
        return self._space.shared(("source", name, self._exponents), make)

    def _triangular_factor(self) -> BackendArray:
        """‖Σ g_r φ_r‖₂ = ‖R g‖ for the QR factorisation of the shapes; their Gram matrix would lose half the digits."""
        shapes = self._space.backend.download(self._space.basis.euclidean(self._shapes[0]))
        return self._space.backend.upload(np.asarray(np.linalg.qr(shapes.T, mode="r")).T)

    def __call__(self, chunk: SourceChunk) -> BackendArray:
        """(α, q, steps + 1)"""
        space, xp, samples = self._space, self._space.xp, chunk.samples
        operator = space.setup.operator
        if chunk.modal is not None:
            return space.norms(chunk.modal, self._exponents, values=None if operator.is_truncated else samples)
        if self._single is not None:
            return self._single * xp.abs(samples).transpose(0, 2, 1)
        if self._triangle is not None:
            return lq_norms(xp, samples @ self._triangle, [2], operator.volume)[0][:, None]
        if self._nodal is None:
            return xp.zeros((1, len(self._exponents), samples.shape[1]))
        values = len(self.position) * operator.points
        height = samples.shape[1] if space.backend.on_device else max(1, 8 * CACHE_VALUES // values)
        pieces = (samples[:, first : first + height] for first in range(0, samples.shape[1], height))
        norms = [space.norms(g @ self._shapes, self._exponents, values=g @ self._nodal) for g in pieces]
        return xp.concatenate(norms, axis=2)
