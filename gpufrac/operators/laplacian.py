"""The Laplacian on an interval, a rectangle or a box, diagonalised by fast transforms."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np

from cpu_fallback.numpy_backend import NumpyBackend
from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.checks import choice, known_keys, positive
from gpufrac.errors import InputError, shown
from gpufrac.formulas.parsing import uses_time, words
from gpufrac.formulas.quantities import Variant, evaluated, settled
from gpufrac.inputs import Number, Numbers
from gpufrac.operators.basis import Basis
from gpufrac.operators.box import MAX_POINTS, box_keys, check_in_box
from gpufrac.operators.modified import Modified
from gpufrac.operators.operator import UsesState, Written, arguments_among
from gpufrac.operators.wave_axis import TRANSFORMS, WaveAxis


def _waves(boundary: str, n: int, shares: Array) -> Array:
    """(points, n): the orthonormal eigenvectors of one axis, continued between the nodes to shares of its length."""
    j = np.arange(n)
    angles = np.pi * shares[:, None]
    if boundary == "dirichlet":  # exactly zero at both ends
        return np.asarray(math.sqrt(2 / (n + 1)) * np.sin((j + 1) * angles) * (shares[:, None] < 1))
    if boundary == "neumann":
        return np.asarray(np.sqrt(np.where(j, 2, 1) / n) * np.cos(j * angles))
    phases = 2 * np.where(2 * j > n, j - n, j) * angles
    return np.asarray((np.cos(phases) + np.sin(phases) * (2 * j != n)) / math.sqrt(n))


class Laplacian(Modified):
    """The Laplacian on an interval, a rectangle or a box: A = −diffusivity · exp(i·angle) · (−Δ)^power.

    Its boundary conditions are homogeneous and the same on every side. For other ones, see `Diffusion`. Any number may
    be a formula in alpha and the problem's parameters.

    Parameters
    ----------
    size : int or list of int
        The number of nodes on an interval. A list of two or three numbers gives a rectangle or a box.
    length : float or list of float, default 1.0
        The length of all axes, or of each.
    boundary : {"dirichlet", "neumann", "periodic"}, default "dirichlet"
        The boundary condition.
    discretization : {"spectral", "fd"}, default "spectral"
        Whether A has the exact eigenvalues, or those of second-order finite differences. A nonlinear equation on an
        interval is much quicker with "fd".
    diffusivity : float or str, default 1.0
        A positive factor. It may depend on t, and then reach 0.
    power : float or str, default 1.0
        A positive power; below 1 it gives the spectral fractional Laplacian.
    angle : float or str, default 0.0
        The angle in radians by which the spectrum is turned, from −π to π.
    origin : float or list of float, default 0.0
        The lower end of all axes, or of each.

    Examples
    --------
    >>> import gpufrac as gf
    >>> rod = gf.Laplacian(255)
    >>> plate = gf.Laplacian([64, 32], length=[2, 1], boundary="neumann")
    >>> plate.shape
    (64, 32)
    """

    _cached = (*Modified._cached, "shape", "points", "volume", "_coordinates")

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
        origin: Numbers = 0.0,
    ) -> None:
        self.arguments = arguments_among(locals())
        box = box_keys(size, length, origin)
        if not isinstance(boundary, str) or boundary.strip().lower() in ("robin", "transfer", "flux", "value", "mixed"):
            raise InputError(
                f"boundary = {shown(boundary)} must be one of: {', '.join(TRANSFORMS)}. For data or different "
                'boundary conditions, take kind = "diffusion" (gf.Diffusion), with left = { value = 1 }, say'
            )
        self._boundary = choice("boundary", boundary, TRANSFORMS)
        self._discretization = choice("discretization", discretization, ("spectral", "fd"))
        self.variables = ("x", "y", "z")[: len(box["size"])]
        self._check_uniform("diffusivity", diffusivity)
        self._varying = {"diffusivity": Written("diffusivity", str(diffusivity))} if uses_time(diffusivity) else {}
        super().__init__(1.0 if self._varying else diffusivity, power, angle)
        self.keys = {**self.keys, **box}
        if not self.grid_names:
            self._check_grid()

    def _check_uniform(self, key: str, diffusivity: Number) -> None:
        if isinstance(diffusivity, str) and {word.lower() for word in words(diffusivity)} & set(self.variables):
            raise InputError(f'{key} = {shown(diffusivity)} varies in space, which needs kind = "diffusion"')

    @property
    def varying(self) -> dict[str, Written]:
        return self._varying

    def with_diffusivity(self, diffusivity: float) -> Self:
        """Return the fixed operator with that number for its diffusivity."""
        other = self._with({"diffusivity": [diffusivity]})
        other._varying = {}
        return other

    @property
    def linear_part(self) -> Self:
        return self.with_diffusivity(0.0) if self.varies else self

    def with_state(self, uses_state: UsesState) -> Self:
        for key, text in self._varying.values():
            if uses_state(text):
                raise InputError(f'{key} = {shown(text)} depends on an unknown, which needs kind = "diffusion"')
        return super().with_state(uses_state)

    def with_coefficients(self, prefix: str, given: Any) -> Self:
        """The unknowns share their modes, so another diffusivity counts as one that varies."""
        table = known_keys(prefix, given, ("diffusivity",))
        if not table:
            return self
        key = f"{prefix}.diffusivity"
        diffusivity = table["diffusivity"]
        self._check_uniform(key, diffusivity)
        other = self.with_diffusivity(1.0)
        text = diffusivity if isinstance(diffusivity, str) else repr(positive(key, diffusivity))
        other._varying = {"diffusivity": Written(key, text)}
        return other

    def _check_grid(self) -> None:
        if self.points > MAX_POINTS:
            raise InputError(f"size = {list(self.shape)} gives more than {MAX_POINTS:,} unknowns; use a coarser grid")

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(settled(size)) for size in self.keys["size"])

    @cached_property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def _lengths(self) -> list[float]:
        return [settled(length) for length in self.keys["length"]]

    @property
    def _origins(self) -> list[float]:
        return [settled(origin) for origin in self.keys["origin"]]

    @property
    def _cells(self) -> list[int]:
        return [n + (self._boundary == "dirichlet") for n in self.shape]

    @cached_property
    def volume(self) -> float:
        return math.prod(side / cells for side, cells in zip(self._lengths, self._cells, strict=True))

    @property
    def wave_axes(self) -> list[WaveAxis]:
        sides = zip(self.shape, self._origins, self._lengths, strict=True)
        return [WaveAxis(n, start, side, self._boundary, self._discretization) for n, start, side in sides]

    def _positive_spectrum(self, powers: Array) -> Array:
        return np.ravel(reduce(np.add.outer, [axis.squares for axis in self.wave_axes]))

    @property
    def is_line(self) -> bool:
        has_three_points = self._discretization == "fd" and self.keys["power"] == [1] and len(self.variables) == 1
        return has_three_points and self.is_real and self._boundary != "periodic"

    def bands(self, variants: Variant) -> Array:
        bands = np.tile([1.0, 0.0, 1.0], (self.points, 1))
        bands[0, 0] = bands[-1, 2] = 0
        if self._boundary == "dirichlet":
            bands[:, 1] = bands[:, 0] + bands[:, 2] - 2
        diffusivity = evaluated(self.keys["diffusivity"][0], variants).real
        return np.asarray(np.reshape(diffusivity, (-1, 1, 1)) / self.volume**2 * bands)

    @cached_property
    def _coordinates(self) -> dict[str, Array]:
        """The nodes of each axis along a dimension of its own. They are shared, and so read-only."""
        offset = {"dirichlet": 1.0, "neumann": 0.5, "periodic": 0.0}[self._boundary]
        sides = zip(self.variables, self.shape, self._origins, self._lengths, self._cells, strict=True)
        coordinates = {}
        for name, n, start, side, cells in sides:
            nodes = start + np.arange(offset, n + offset) * side / cells
            nodes.flags.writeable = False
            coordinates[name] = nodes.reshape([n if other == name else 1 for other in self.variables])
        return coordinates

    def axes(self) -> dict[str, Array]:
        return {name: nodes.flatten() for name, nodes in self._coordinates.items()}

    def coordinates(self) -> dict[str, Array]:
        return dict(self._coordinates)

    def basis(self, backend: Backend) -> Basis:
        return _FastBasis(backend, self.volume, self.shape, TRANSFORMS[self._boundary])

    def of_nodes(self, weights: Array) -> Array:
        return np.asarray(self.basis(NumpyBackend()).to_modes(weights))

    @property
    def has_fluxes(self) -> bool:
        """Whether it has sides, and its action is the divergence of a flux."""
        return self._boundary != "periodic" and self.keys["power"] == [1] and self.is_real

    def outflow(self, axis: int, end: int) -> Array:
        """Return the weights of the modes in −∂u/∂n, summed over the side at that end of an axis."""
        factors = []
        for other, waves in enumerate(self.wave_axes):
            if other == axis:
                slopes = math.sqrt(2 / (waves.size + 1)) * waves.slopes * (self._boundary == "dirichlet")
                factors.append(slopes * (-1.0) ** np.arange(waves.size) if end else slopes)
            else:
                lengths = np.full(waves.size, waves.spacing)
                factors.append(NumpyBackend().transform(TRANSFORMS[self._boundary], lengths, 0, inverse=False))
        return np.ravel(reduce(np.multiply.outer, factors))

    def check_inside(self, place: Mapping[str, Array]) -> None:
        check_in_box(place, [(start, start + side) for start, side in zip(self._origins, self._lengths, strict=True)])

    def interpolating(self, place: Mapping[str, Array]) -> Array:
        weights = np.ones((len(place["x"]), 1))
        for name, n, start, side in zip(self.variables, self.shape, self._origins, self._lengths, strict=True):
            along = _waves(self._boundary, n, np.clip((place[name] - start) / side, 0, 1))
            weights = (weights[:, :, None] * along[:, None]).reshape(len(weights), -1)
        return weights

    def description(self) -> dict[str, str]:
        return (
            {
                "kind": "laplacian",
                "size": str(self.keys["size"]),
                "length": str(self.keys["length"]),
                **({} if all(start == 0 for start in self.keys["origin"]) else {"origin": str(self.keys["origin"])}),
                "boundary": self._boundary,
                "discretization": self._discretization,
            }
            | super().description()
            | dict(self._varying.values())
        )


class _FastBasis(Basis):
    def __init__(self, backend: Backend, volume: float, shape: tuple[int, ...], kind: str) -> None:
        super().__init__(backend, volume)
        self._shape = shape
        self._kind = kind

    def _transform(self, values: BackendArray, inverse: bool) -> BackendArray:
        if values.size == 0:
            return values
        fields = values.reshape((-1, *self._shape))
        for axis in range(1, fields.ndim):
            fields = self.backend.transform(self._kind, fields, axis, inverse)
        return self.backend.xp.ascontiguousarray(fields).reshape(values.shape)

    def to_modes(self, values: BackendArray) -> BackendArray:
        return self._transform(values, inverse=False)

    def to_space(self, modal: BackendArray) -> BackendArray:
        return self._transform(modal, inverse=True)
