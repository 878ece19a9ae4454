"""The operator of a system: a multiple of A for each unknown, whose fields and modes lie one after the other."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.backend.norms import lq_norms
from gpufrac.formulas.quantities import Quantity, Variant, evaluated, names_of
from gpufrac.operators.basis import Basis
from gpufrac.operators.operator import Operator

UNKNOWN_AXIS = "unknown"


def joined_norms(xp: Any, norms: BackendArray, exponents: Sequence[float]) -> BackendArray:
    """From those of each unknown, (..., q, unknowns), to those over all, (..., q)."""
    return xp.stack([lq_norms(xp, norms[..., place, :], [q])[0] for place, q in enumerate(exponents)], axis=-1)


class Stacked(Operator):
    def __init__(self, single: Operator, diffusivities: Mapping[str, Quantity], own: Sequence[Operator]) -> None:
        """`own` has the operator of each unknown. They differ in their sides at most, and then have no modes."""
        self.single, self._diffusivities, self._own = single, diffusivities, own
        self.keys = {"factors": [*single.formulas, *diffusivities.values()]}
        self.names = names_of(*self.formulas).union(*(one.names for one in own))
        self.variables, self.mixes_data, self.has_modes = single.variables, single.mixes_data, single.has_modes
        self.factor_bytes = single.factor_bytes

    @property
    def shape_names(self) -> frozenset[str]:
        return self.names

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self._diffusivities), *self.single.shape)

    @property
    def is_real(self) -> bool:
        return self.single.is_real

    @property
    def complex_modes(self) -> bool:
        return self.single.complex_modes

    @property
    def volume(self) -> float:
        return self.single.volume

    @property
    def modes(self) -> int:
        return len(self._diffusivities) * self.single.modes

    @property
    def condition(self) -> float:
        return self.single.condition

    def resident_bytes(self) -> int:
        return self.single.resident_bytes()

    def spectra(self, variants: Variant) -> Array:
        spectra = (one.spectra(variants) if one.names else one.spectrum[None] for one in self._own)
        factors = (evaluated(factor, variants).real.reshape(-1, 1) for factor in self._diffusivities.values())
        parts = (factor * own for factor, own in zip(factors, spectra, strict=True))
        return np.hstack(np.broadcast_arrays(*parts))

    def description(self) -> dict[str, str]:
        return self.single.description()

    def axes(self) -> dict[str, Array]:
        return {UNKNOWN_AXIS: np.array(list(self._diffusivities))} | self.single.axes()

    def coordinates(self) -> dict[str, Array]:
        return self.single.coordinates()

    def edges(self) -> Array | None:
        return self.single.edges()

    def basis(self, backend: Backend) -> Basis:
        return _StackedBasis(self.single.basis(backend), len(self._diffusivities))


class _StackedBasis(Basis):
    def __init__(self, single: Basis, count: int) -> None:
        super().__init__(single.backend, single.volume)
        self._single, self._count = single, count

    @property
    def single(self) -> Basis:
        return self._single

    def _parted(self, values: BackendArray) -> BackendArray:
        return values.reshape((-1, values.shape[-1] // self._count))

    def to_modes(self, values: BackendArray) -> BackendArray:
        return self._single.to_modes(self._parted(values)).reshape((*values.shape[:-1], -1))

    def to_space(self, modal: BackendArray) -> BackendArray:
        return self._single.to_space(self._parted(modal)).reshape((*modal.shape[:-1], -1))

    def euclidean(self, modal: BackendArray) -> BackendArray:
        return self._single.euclidean(self._parted(modal)).reshape((*modal.shape[:-1], -1))

    def norms(self, modal: BackendArray, exponents: Sequence[float], values: BackendArray) -> BackendArray:
        each = self._single.norms(self._parted(modal), exponents, None if values is None else self._parted(values))
        return joined_norms(self.backend.xp, each.reshape((len(modal), self._count, -1)).swapaxes(1, 2), exponents)
