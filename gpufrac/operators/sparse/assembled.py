"""Operators that have sparse matrices, and the same operators in other coordinates than their modes."""

import copy
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.formulas.quantities import Variant, one_of
from gpufrac.operators.basis import Basis
from gpufrac.operators.operator import Operator

if TYPE_CHECKING:
    from gpufrac.operators.sparse.enclosure import Enclosure
    from gpufrac.operators.sparse.form import Form, Mass


class Assembled(Operator):
    """A = −factor·M⁻¹K."""

    free: Array | None = None  # a mask, if some nodes are held at 0

    @abstractmethod
    def form(self, variant: Variant) -> "Form": ...

    def enclosure(self, variant: Variant) -> "Enclosure":
        """Return a region that holds the spectrum of −M⁻¹K."""
        return self.form(variant).enclosure

    @property
    def form_names(self) -> frozenset[str]:
        """Those that K depends on."""
        return frozenset()

    def factors(self, variants: Variant) -> Array:
        return np.ones(1)

    @property
    @abstractmethod
    def node_weights(self) -> Array | None:
        """Of each node in a norm with q ≠ 2, if not 1."""

    @abstractmethod
    def stencil(self, point: Array) -> tuple[Array, dict[str, Array]]:
        """The weights of the nodal values in u at the point, and those of the data on each side that is near."""

    @abstractmethod
    def check_modes(self) -> None:
        """Raise NoModesError where it is evident that there are none."""

    @abstractmethod
    def find_modes(self) -> object:
        """Or raise NoModesError."""

    @property
    def needs_modes(self) -> bool:
        """Whether only they define it."""
        return False

    @abstractmethod
    def prefers_modes(self, is_linear: bool) -> bool:
        """Whether finding them all is the quickest route, if it has any."""


class Recast(Operator):
    """Its nodes are those of the `given` operator."""

    def __init__(self, given: Assembled) -> None:
        self.given, self.keys, self.files, self.variables = given, given.keys, given.files, given.variables
        self.names = given.names

    def _of(self, given: Assembled) -> Self:
        other = copy.copy(self)
        for cached in ("spectrum", "geometry"):
            vars(other).pop(cached, None)
        Recast.__init__(other, given)
        return other

    def at(self, variant: Variant) -> Self:
        return self if self.names.isdisjoint(variant) else self._of(self.given.at(variant))

    @property
    def unscaled(self) -> Self:
        return self if self.given.unscaled is self.given else self._of(self.given.unscaled)

    def scales(self, variants: Variant) -> Array | None:
        return self.given.scales(variants)

    @property
    def shape_names(self) -> frozenset[str]:
        return self.given.shape_names

    @property
    def shape(self) -> tuple[int, ...]:
        return self.given.shape

    @property
    def is_real(self) -> bool:
        return self.given.is_real

    @property
    def is_truncated(self) -> bool:
        return False

    def description(self) -> dict[str, str]:
        return self.given.description()

    def axes(self) -> dict[str, Array]:
        return self.given.axes()

    def coordinates(self) -> dict[str, Array]:
        return self.given.coordinates()

    def edges(self) -> Array | None:
        return self.given.edges()

    def integrating(self, fields: Array) -> Array:
        return self.given.integrating(fields)

    def check_inside(self, place: Mapping[str, Array]) -> None:
        self.given.check_inside(place)


class OnNodes(Recast):
    """Its "modes" are its nodes, and its "spectrum" is the outline of a region that holds the true one."""

    mixes_data = has_modes = False

    def __init__(self, given: Assembled, variant: Variant, factor_bytes: int, is_banded: bool) -> None:
        """`factor_bytes` is what the factors of one case take."""
        super().__init__(given)
        form = given.form(variant)
        self._mass, self.is_hermitian, self.factor_bytes = form.mass, form.is_hermitian, factor_bytes
        self.is_banded = is_banded
        self._is_line = form.is_line

    @property
    def is_line(self) -> bool:
        return self._is_line

    def spectra(self, variants: Variant) -> Array:
        from gpufrac.operators.sparse.enclosure import outlines_of  # SciPy's sparse matrices take a while to import.

        given = self.given
        count = max((np.size(variants[name]) for name in given.form_names), default=1)
        outlines = outlines_of([given.enclosure(one_of(variants, row)) for row in range(count)])
        return np.asarray(given.factors(variants)[:, None] * (outlines if outlines.imag.any() else outlines.real))

    def of_nodes(self, weights: Array) -> Array:
        return weights

    def basis(self, backend: Backend) -> Basis:
        assert self.is_line or not backend.on_device
        basis = _NodalBasis(backend, self._mass, self.given.free)
        if self.given.node_weights is not None:
            basis.node_weight = backend.upload(self.given.node_weights)
        return basis


class _NodalBasis(Basis):
    def __init__(self, backend: Backend, mass: "Mass", free: Array | None) -> None:
        super().__init__(backend)
        self._mass = mass
        self._roots = backend.upload(np.sqrt(mass.diagonal)) if mass.entries is None else None
        self._free = None if free is None else backend.upload(free)

    def to_modes(self, values: BackendArray) -> BackendArray:
        return self.on_free_nodes(values)

    def on_free_nodes(self, values: BackendArray) -> BackendArray:
        return values if self._free is None else self.backend.xp.where(self._free, values, 0.0)

    def euclidean(self, modal: BackendArray) -> BackendArray:
        return self._mass.euclidean(modal) if self._roots is None else modal * self._roots

    def norms(self, modal: BackendArray, exponents: Sequence[float], values: BackendArray) -> BackendArray:
        return super().norms(modal, exponents, modal)
