"""The Laplacian on an interval, a rectangle or a box, diagonalised by fast transforms."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.checks import choice, count, is_single, positive
from gpufrac.errors import InputError, shown
from gpufrac.inputs import Number, Numbers
from gpufrac.operators.basis import Basis
from gpufrac.operators.operator import Modifiers, Operator

MAX_POINTS = 2**31 - 1

# The Hartley transform serves a periodic axis because eigenvalues are even in k; it keeps real fields real.
_TRANSFORMS = {"dirichlet": "sine", "neumann": "cosine", "periodic": "hartley"}


def _as_list(value: Any) -> list[Any]:
    return [value] if is_single(value) or isinstance(value, dict) else list(value)


class Laplacian(Operator):
    """A = −diffusivity · exp(i·angle) · (−Δ)^power, with `size` unknowns per axis."""

    def __init__(
        self,
        size: Numbers,
        *,
        length: Numbers = 1.0,
        boundary: str = "dirichlet",
        discretization: str = "spectral",
        diffusivity: Number = 1.0,
        power: Number = 1.0,
        angle: Number = 0.0,
    ) -> None:
        self.shape = tuple(count("size", value, MAX_POINTS) for value in _as_list(size))
        if not 1 <= len(self.shape) <= 3:
            raise InputError(f"size = {shown(size)} must be one number, or a list of 2 or 3")
        if self.points > MAX_POINTS:
            raise InputError(f"size = {shown(size)} gives more than {MAX_POINTS:,} unknowns; use a coarser grid")
        lengths = [positive("length", value) for value in _as_list(length)]
        if len(lengths) not in (1, len(self.shape)):
            raise InputError(f"length = {shown(length)} must be one number, or one for each axis of size = {size}")
        if not 1e-50 <= min(lengths) <= max(lengths) <= 1e50:
            raise InputError(f"length = {shown(length)} must lie between 1e-50 and 1e50; choose another unit")
        self._lengths = lengths * (len(self.shape) // len(lengths))
        self._boundary = choice("boundary", boundary, _TRANSFORMS)
        self._discretization = choice("discretization", discretization, ("spectral", "fd"))
        self._modifiers = Modifiers(diffusivity, power, angle)
        self._cells = [n + (self._boundary == "dirichlet") for n in self.shape]
        self.variables = ("x", "y", "z")[: len(self.shape)]
        self.volume = math.prod(side / cells for side, cells in zip(self._lengths, self._cells, strict=True))
        self.is_real = self._modifiers.angle == 0

    @cached_property
    def spectrum(self) -> Array:
        total = np.zeros(())
        for n, side, cells in zip(self.shape, self._lengths, self._cells, strict=True):
            j = np.arange(n)
            half_waves = {"dirichlet": j + 1, "neumann": j, "periodic": 2 * np.minimum(j, n - j)}[self._boundary]
            k, h = half_waves * np.pi / side, side / cells
            total = np.add.outer(total, (2 / h * np.sin(k * h / 2) if self._discretization == "fd" else k) ** 2)
        return self._modifiers.apply(total.ravel())

    def axes(self) -> dict[str, Array]:
        offset = {"dirichlet": 1.0, "neumann": 0.5, "periodic": 0.0}[self._boundary]
        sides = zip(self.variables, self.shape, self._lengths, self._cells, strict=True)
        return {name: (np.arange(n) + offset) * side / cells for name, n, side, cells in sides}

    def coordinates(self) -> dict[str, Array]:
        return dict(zip(self.variables, np.meshgrid(*self.axes().values(), indexing="ij", sparse=True), strict=True))

    def basis(self, backend: Backend) -> Basis:
        return _FastBasis(backend, self.volume, self.shape, _TRANSFORMS[self._boundary])

    def description(self) -> dict[str, str]:
        return {
            "kind": "laplacian",
            "size": str(list(self.shape)),
            "length": str(self._lengths),
            "boundary": self._boundary,
            "discretization": self._discretization,
        } | self._modifiers.description()


class _FastBasis(Basis):
    def __init__(self, backend: Backend, volume: float, shape: tuple[int, ...], kind: str) -> None:
        super().__init__(backend, volume)
        self._shape, self._kind = shape, kind

    def _transform(self, values: BackendArray, inverse: bool) -> BackendArray:
        if values.size == 0:
            return values
        fields = values.reshape((-1, *self._shape))
        for axis in range(1, fields.ndim):
            fields = self.backend.transform(self._kind, fields, axis, inverse)
        return fields.reshape(values.shape)

    def to_modes(self, values: BackendArray) -> BackendArray:
        return self._transform(values, inverse=False)

    def to_space(self, modal: BackendArray) -> BackendArray:
        return self._transform(modal, inverse=True)
