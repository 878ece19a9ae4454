"""What the solver knows of an operator, and the simplest one."""

import hashlib
import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from gpufrac.arrays import Array
from gpufrac.backend.interface import Backend
from gpufrac.checks import positive, real
from gpufrac.errors import InputError, shown
from gpufrac.files.loading import DataFile, as_numbers, vector_shaped
from gpufrac.inputs import Number, Values
from gpufrac.operators.basis import Basis
from gpufrac.operators.geometry import Geometry, locate


class Operator(ABC):
    """Only the constructors of its subclasses are public."""

    shape: tuple[int, ...]  # of a field in physical space
    is_real: bool  # maps real fields to real fields
    files: tuple[DataFile, ...] = ()
    variables: tuple[str, ...] = ()  # the coordinates that formulas may use
    volume = 1.0  # of a cell

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def modes(self) -> int:
        return self.points

    @property
    def is_truncated(self) -> bool:
        """Whether data are projected on fewer modes than there are unknowns."""
        return self.modes < self.points

    @property
    @abstractmethod
    def spectrum(self) -> Array:
        """The eigenvalue of each mode."""

    @abstractmethod
    def description(self) -> dict[str, str]:
        """Text for each key, which changes whenever the operator does."""

    def basis(self, backend: Backend) -> Basis:
        return Basis(backend, self.volume)

    def axes(self) -> dict[str, Array]:
        """The space dimensions of a stored history."""
        return {"index": np.arange(self.points)}

    def coordinates(self) -> dict[str, Array]:
        """The value of each of `variables`, broadcastable to `shape`."""
        return {}

    def resident_bytes(self) -> int:
        """Memory that the eigenvectors take."""
        return 0

    @property
    def complex_modes(self) -> bool:
        return not self.is_real

    @property
    def skew_basis(self) -> Array | None:
        """The eigenvectors in orthonormal coordinates, where they are not orthonormal themselves."""
        return None

    @property
    def condition(self) -> float:
        """The condition number of `skew_basis`."""
        return 1.0

    def dense_form(self) -> Array | None:
        """A in orthonormal coordinates, unless it is diagonal in some."""
        if (vectors := self.skew_basis) is None:
            return None
        matrix = np.linalg.solve(vectors.T, (vectors * self.spectrum).T).T
        return np.asarray(matrix.real if self.is_real else matrix)

    @cached_property
    def geometry(self) -> Geometry:
        return locate(self.spectrum, self.dense_form(), self.condition)

    def __repr__(self) -> str:
        keys = ", ".join(f"{key}={value}" for key, value in self.description().items() if key != "kind")
        return f"{type(self).__name__}({keys})"


class Modifiers:
    """A = −diffusivity · exp(i·angle) · L^power, for a positive L."""

    def __init__(self, diffusivity: Number, power: Number, angle: Number) -> None:
        self.diffusivity = positive("diffusivity", diffusivity)
        self.power = positive("power", power)
        self.angle = real("angle", angle)
        if abs(self.angle) > math.pi:
            raise InputError(f"angle = {shown(angle)} must be in radians, from −π to π")

    def apply(self, positive_spectrum: Array) -> Array:
        with np.errstate(all="ignore"):
            spectrum = -self.diffusivity * positive_spectrum**self.power
            if not np.isfinite(spectrum).all():
                raise InputError(
                    f"power = {self.power:g} and diffusivity = {self.diffusivity:g} give eigenvalues beyond 1e308 "
                    "on this grid; lower them, or rescale the lengths"
                )
            return np.asarray(spectrum * np.exp(1j * self.angle) if self.angle else spectrum)

    def description(self) -> dict[str, str]:
        return {"diffusivity": repr(self.diffusivity), "power": repr(self.power), "angle": repr(self.angle)}


def describe_array(*arrays: Array) -> str:
    if len(arrays) == 1 and arrays[0].size <= 8:
        return str(arrays[0].tolist())
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).tobytes())
    return f"array with SHA-256 {digest.hexdigest()[:16]}"


class Diagonal(Operator):
    """A diagonal A with the given eigenvalues: numbers, strings such as "-3+4j", or {"file": path}."""

    def __init__(self, eigenvalues: Values) -> None:
        if DataFile.is_named_by(eigenvalues):
            self.files = (DataFile("eigenvalues", eigenvalues),)
            self._eigenvalues = self.files[0].array(vector_shaped, "one row or one column of numbers")
        else:
            self._eigenvalues = np.atleast_1d(as_numbers("eigenvalues", eigenvalues))
            if self._eigenvalues.ndim != 1 or not self._eigenvalues.size:
                raise InputError(f"eigenvalues = {shown(eigenvalues)} must be a flat list, such as [-1, -100]")
        self.shape = self._eigenvalues.shape
        self.is_real = not np.iscomplexobj(self._eigenvalues)

    @property
    def spectrum(self) -> Array:
        return self._eigenvalues

    def description(self) -> dict[str, str]:
        eigenvalues = self.files[0].description if self.files else describe_array(self._eigenvalues)
        return {"kind": "diagonal", "eigenvalues": eigenvalues}
