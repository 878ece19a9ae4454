"""What the solver knows of an operator."""

import copy
import hashlib
import math
from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gpufrac.arrays import Array
from gpufrac.backend.interface import Backend
from gpufrac.errors import InputError, shown
from gpufrac.files.loading import DataFile
from gpufrac.files.per_sample import PerSample
from gpufrac.formulas.quantities import Formula, Quantity, Variant, bound, evaluated, names_of, settled
from gpufrac.formulas.tree import COMPONENT
from gpufrac.operators.basis import Basis
from gpufrac.operators.geometry import Geometry, locate

NODE_KEYS = ("size", "length", "origin", "faces")
_GRID_KEYS = (*NODE_KEYS, "modes")
_SCALE_KEY = "diffusivity"
_PUBLIC_MEMBERS = ("shape", "coordinates", "spectrum")


class NoModesError(InputError):
    """The operator cannot be split into modes. A sweep then takes another route; the theory cannot."""


class Written(NamedTuple):
    """A formula as the user wrote it."""

    key: str
    text: str


UsesState = Callable[[Any], bool]
"""Says whether a user's value is a formula in the unknowns or their derivatives."""


def arguments_among(variables: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of a constructor, from the `locals()` of its first line."""
    return {name: value for name, value in variables.items() if name not in ("self", "__class__")}


def _public(names: Iterable[str]) -> list[str]:
    return [name for name in names if name in _PUBLIC_MEMBERS or name.startswith("__")]


class _OperatorType(ABCMeta):
    """Keeps the solver's own members out of `help`."""

    def __dir__(cls) -> list[str]:
        return _public(super().__dir__())


class Operator(metaclass=_OperatorType):
    """The operator A. Only the constructors of its subclasses and the `_PUBLIC_MEMBERS` are for users.

    A key may be a formula in alpha and parameters. What depends on such a key is refused until `at` gives it a value.

    An operator *varies* if it depends on t or on the unknowns. `problem/space/` then writes its action as formulas, and
    its `linear_part` is 0.
    """

    keys: Mapping[str, list[Quantity]]  # those that take numbers
    arguments: dict[str, Any]  # of its constructor, from which a result file can make it again
    files: tuple[DataFile, ...] = ()
    variables: tuple[str, ...] = ()  # the coordinates that formulas may use
    mixes_data = True  # its modes are not its unknowns, so a transform leaves rounding in each
    taken: tuple[str, ...] = ()  # other words that have a meaning in its keys, as j in "-j"
    has_modes = True  # otherwise it is marched on its nodes
    basis_error = 0.0  # estimated, where its modes are those of a reduced basis
    factor_bytes = 0  # of one case, on the nodes
    _cached: tuple[str, ...] = ("names", "spectrum", "geometry", "_unscaled")  # the properties that other keys outdate

    @property
    def formulas(self) -> list[Formula]:
        return [one for values in self.keys.values() for one in values if isinstance(one, Formula)]

    @property
    def texts(self) -> Iterator[tuple[str, str, tuple[str, ...]]]:
        """Each formula's key and text, and the coordinates that it may use."""
        return ((one.key, one.text, ()) for one in self.formulas)

    @property
    def varying(self) -> dict[str, Written]:
        """The coefficients that depend on t or on the unknowns, by their roles."""
        return {}

    @property
    def varies(self) -> bool:
        return bool(self.varying)

    @property
    def linear_part(self) -> Self:
        return self

    def with_state(self, uses_state: UsesState) -> Self:
        """Return the operator, told which of its formulas depend on the unknowns. Only a problem knows their names."""
        for formula in self.formulas:
            if uses_state(formula.text):
                raise InputError(
                    f"{formula.key} = {shown(formula.text)} depends on an unknown; only the coefficients and the sides "
                    'of kind = "diffusion" (gf.Diffusion) may'
                )
        return self

    def with_coefficients(self, prefix: str, given: Any) -> Self:
        """Return the operator with an unknown's own coefficients, whose table has the key `prefix`."""
        raise InputError(f'{prefix} = {shown(given)} needs an operator of kind = "diffusion" or "laplacian"')

    def check_fixed(self) -> None:
        """Refuse an operator that varies, where its spectrum is needed."""
        if self.varying:
            key, text = next(iter(self.varying.values()))
            raise NoModesError(f"this needs a fixed operator, and {key} = {shown(text)} changes as the solution goes")

    @property
    def side_data(self) -> list[Any]:
        return []

    @property
    def per_sample(self) -> list[PerSample]:
        """The coefficients that have a row for each sample."""
        return []

    @cached_property
    def names(self) -> frozenset[str]:
        return names_of(*self.formulas)

    @property
    def grid_names(self) -> frozenset[str]:
        """Those that change the nodes or the basis."""
        if not self.names:
            return self.names
        return names_of(*(one for one in self.formulas if one.key in _GRID_KEYS))

    @property
    def shape_names(self) -> frozenset[str]:
        """Those that change the spectrum by more than a positive factor."""
        if not self.names:
            return self.names
        return names_of(*(one for one in self.formulas if one.key != _SCALE_KEY))

    def at(self, variant: Variant) -> Self:
        """With numbers for those of its names that the variant has."""
        if self.names.isdisjoint(variant):
            return self
        return self._with(self._bound_keys(variant))

    def _bound_keys(self, variant: Variant) -> dict[str, list[Quantity]]:
        return {key: [bound(one, variant) for one in values] for key, values in self.keys.items()}

    def _with(self, keys: Mapping[str, list[Quantity]]) -> Self:
        other = copy.copy(self)
        for cached in self._cached:
            vars(other).pop(cached, None)
        other.keys = {**self.keys, **keys}
        if self.grid_names and not other.grid_names:
            other._check_grid()
        return other

    def _check_grid(self) -> None:
        """Refuse keys of the grid that do not go together."""

    def scales(self, variants: Variant) -> Array | None:
        """The factor from the spectrum of `unscaled` to its own; None unless that varies."""
        (scale,) = self.keys.get(_SCALE_KEY, [1.0])
        return evaluated(scale, variants).real if isinstance(scale, Formula) else None

    @cached_property
    def _unscaled(self) -> Self:
        return self._with({_SCALE_KEY: [1.0]})

    @property
    def unscaled(self) -> Self:
        return self._unscaled if names_of(*self.keys.get(_SCALE_KEY, [])) else self

    def unscaled_spectra(self, variants: Variant) -> Array:
        """A single row where no name changes more than the scale."""
        return self.unscaled.spectra(variants) if self.shape_names else self.unscaled.spectrum[None]

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of a field, such as an array of initial values."""

    @property
    @abstractmethod
    def is_real(self) -> bool:
        """Whether it maps real fields to real fields, in every variant."""

    @property
    def volume(self) -> float:
        """Of a cell."""
        return 1.0

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def modes(self) -> int:
        return self.points

    @property
    def is_line(self) -> bool:
        """Whether it is known as a real tridiagonal matrix, through its `Matrices` or else through `bands`."""
        return False

    def bands(self, variants: Variant) -> Array:
        """Return what `Matrices.bands` does, for a line that has modes."""
        raise NotImplementedError

    @property
    def is_truncated(self) -> bool:
        """Whether data are projected on fewer modes than there are unknowns."""
        return self.modes < self.points

    @abstractmethod
    def spectra(self, variants: Variant) -> Array:
        """(variants, modes), for variants in flat arrays; a single row if it has no names."""

    @cached_property
    def spectrum(self) -> Array:
        """The eigenvalues of A, as a flat array. For a matrix, the first use decomposes it."""
        self.check_fixed()
        for formula in self.formulas:
            settled(formula)
        return np.asarray(self.spectra({})[0])

    @abstractmethod
    def description(self) -> dict[str, str]:
        """Text for each key, which changes whenever the operator does."""

    def basis(self, backend: Backend) -> Basis:
        return Basis(backend, self.volume)

    def axes(self) -> dict[str, Array]:
        """The space dimensions of a stored history."""
        return {"index": np.arange(self.points)}

    def coordinates(self) -> dict[str, Array]:
        """Return the places at which data are sampled and the solution is stored.

        Returns
        -------
        dict
            An array for each of "x", "y" and "z" that the operator has. They broadcast to `shape`.

        Examples
        --------
        >>> import gpufrac as gf
        >>> gf.Laplacian(3).coordinates()
        {'x': array([0.25, 0.5 , 0.75])}
        """
        return {}

    def edges(self) -> Array | None:
        """Return the pairs of nodes that are neighbours, (edges, 2), if the nodes form a mesh and not a grid."""
        return None

    def flat_variables(self) -> dict[str, Array]:
        """Return the value of each variable of space at each point, and the number of that point."""
        places = {name: np.broadcast_to(x, self.shape).ravel() for name, x in self.coordinates().items()}
        return places | {COMPONENT: np.arange(float(self.points))}

    def of_nodes(self, weights: Array) -> Array:
        """From weights of the nodal values, (rows, points), to weights of the modes that give the same sums."""
        return weights

    def integrating(self, fields: Array) -> Array:
        """The weights of the nodal values of u in the integral of each field times u."""
        return self.volume * fields

    def flat_coordinates(self) -> dict[str, float]:
        """Return the coordinates that are the same at all nodes, as z is in a planar mesh."""
        return {}

    def check_inside(self, place: Mapping[str, Array]) -> None:
        """Refuse points at which u cannot be interpolated. `place` has a flat array for each of `variables`."""

    def interpolating(self, place: Mapping[str, Array]) -> Array:
        """(points, modes): the weights of the modes in u at those points."""
        raise NotImplementedError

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
        vectors = self.skew_basis
        if vectors is None:
            return None
        matrix = np.linalg.solve(vectors.T, (vectors * self.spectrum).T).T
        return np.asarray(matrix.real if self.is_real else matrix)

    @cached_property
    def geometry(self) -> Geometry:
        return locate(self.spectrum, self.dense_form(), self.condition)

    def __dir__(self) -> list[str]:
        """Keep the solver's own members out of tab completion."""
        return _public(super().__dir__())

    def __repr__(self) -> str:
        keys = ", ".join(f"{key}={value}" for key, value in self.description().items() if key != "kind")
        return f"{type(self).__name__}({keys})"


def describe_array(*arrays: Array) -> str:
    if len(arrays) == 1 and arrays[0].size <= 8:
        return str(arrays[0].tolist())
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).tobytes())
    return f"array with SHA-256 {digest.hexdigest()[:16]}"


def describe_samples(given: PerSample) -> str:
    """Return text for an array with a row for each sample, which changes whenever the array does."""
    return f"{{ samples = {given.file.description if given.file else describe_array(given.values)} }}"
