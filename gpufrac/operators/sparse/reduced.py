"""An operator in a reduced basis that holds the solutions of one sweep."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gpufrac.arrays import Array
from gpufrac.backend.interface import Backend
from gpufrac.formulas.quantities import Variant
from gpufrac.operators.basis import Basis
from gpufrac.operators.geometry import Geometry, locate_normal
from gpufrac.operators.product_basis import ProductBasis, transformed
from gpufrac.operators.sparse.assembled import Assembled, Recast

if TYPE_CHECKING:
    from gpufrac.operators.sparse.krylov import Reduction


class Reduced(Recast):
    def __init__(self, given: Assembled, variant: Variant, found: "Reduction") -> None:
        super().__init__(given)
        form = given.form(variant)
        self._found, self._mass, self._radius, self.basis_error = found, form.mass, form.enclosure.radius, found.error

    @property
    def modes(self) -> int:
        return len(self._found.values)

    def resident_bytes(self) -> int:
        return int(self._found.vectors.nbytes)

    def spectra(self, variants: Variant) -> Array:
        return np.asarray(-self.given.factors(variants)[:, None] * self._found.values)

    @cached_property
    def geometry(self) -> Geometry:
        """The radius is a bound for the whole operator, whose fastest modes the basis need not hold."""
        return Geometry(*locate_normal(-self.given.factors({})[:, None] * self._radius)[:, 0].tolist())

    def basis(self, backend: Backend) -> Basis:
        mass = self._mass.diagonal if self._mass.entries is None else self._mass.matrix
        return ProductBasis(backend, [self._found.vectors], mass, self.given.node_weights)

    def of_nodes(self, weights: Array) -> Array:
        return np.asarray(transformed(np, weights, [self._found.vectors.T]))
