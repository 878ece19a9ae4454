"""An operator's eigenvectors, as transforms and norms on one backend."""

from collections.abc import Sequence
from typing import Any

from gpufrac.arrays import BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.backend.norms import lq_norms, stacked_norms


class Basis:
    """The unit vectors. Arrays hold a field along their last axis, flattened in C order."""

    def __init__(self, backend: Backend, volume: float = 1.0) -> None:
        self.backend = backend
        self.volume = volume  # ‖u‖₂² = volume · Σ|euclidean(u)|²
        self.node_weight: Any = volume

    @property
    def single(self) -> "Basis":
        """That of one unknown of a system."""
        return self

    def to_modes(self, values: BackendArray) -> BackendArray:
        return values

    def to_space(self, modal: BackendArray) -> BackendArray:
        return modal

    def on_free_nodes(self, values: BackendArray) -> BackendArray:
        """With 0 at any that are held fixed, where the values need not be finite."""
        return values

    def euclidean(self, modal: BackendArray) -> BackendArray:
        """Coordinates in an orthonormal basis."""
        return modal

    def norms(self, modal: BackendArray, exponents: Sequence[float], values: BackendArray) -> BackendArray:
        """Space norms of (rows, modes) as (rows, q). The nodal `values` of the same fields are needed for q ≠ 2."""
        xp, others = self.backend.xp, [q for q in exponents if q != 2]
        if not others:
            return stacked_norms(xp, self.euclidean(modal), exponents, self.volume)
        # The scaled field serves q = 2 as well, unless a mass matrix sets that norm apart.
        if isinstance(self.node_weight, float) or len(others) == len(exponents):
            return stacked_norms(xp, values, exponents, self.node_weight)
        found = dict(zip(others, lq_norms(xp, values, others, self.node_weight), strict=True))
        found[2] = lq_norms(xp, self.euclidean(modal), [2], self.volume)[0]
        return xp.stack([found[q] for q in exponents], axis=1)
