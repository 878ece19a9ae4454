"""Diffusion, flow and decay by finite volumes, with boundary conditions."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gpufrac.arrays import Array
from gpufrac.backend.interface import Backend
from gpufrac.checks import choice, is_single, known_keys
from gpufrac.errors import InputError, shown
from gpufrac.files.per_sample import PerSample
from gpufrac.formulas.quantities import Variant, names_of
from gpufrac.inputs import Axis, Datum, FilePath, Numbers, Values
from gpufrac.operators.basis import Basis
from gpufrac.operators.box import check_in_box
from gpufrac.operators.diffusion.cells import COORDINATES, GEOMETRIES, SIDES, Cells
from gpufrac.operators.diffusion.coefficient import Coefficient
from gpufrac.operators.diffusion.grid import Grid
from gpufrac.operators.diffusion.sides import Side
from gpufrac.operators.operator import NoModesError, UsesState, Written, arguments_among
from gpufrac.operators.product_basis import ProductBasis, transformed
from gpufrac.operators.sparse.assembled import Assembled

if TYPE_CHECKING:
    from gpufrac.operators.diffusion.balance import Balance, Summary
    from gpufrac.operators.sparse.decomposition import Decomposition
    from gpufrac.operators.sparse.enclosure import Enclosure
    from gpufrac.operators.sparse.form import Form

_QUICK_MODES, _MAX_MODES = 1000, 2500  # of one axis, or of all where they do not separate
_KEPT_CELLS = 2**20  # of the variants that stay assembled
_KEPT_SUMMARIES = 2**17
_KEPT_WEIGHTS = 2**12  # of the stencils of one variant, beside the latest
_CACHED = ("names", "spectrum", "geometry", "cells", "balance", "_form", "_lines", "_modes", "_stencils")
_BY_VARIANT = ("_variants", "_summaries")


def _flows(key: str, given: Any, variables: tuple[str, ...]) -> list[Coefficient]:
    is_list = isinstance(given, list | tuple | np.ndarray) and not is_single(given)
    if len(variables) == 1:
        return [Coefficient(key, given[0] if is_list and len(given) == 1 else given, variables)]
    if is_list and len(given) == len(variables):
        return [Coefficient(f"{key}[{axis}]", component, variables) for axis, component in enumerate(given)]
    if is_single(given):
        common = Coefficient(key, given, variables)
        if common.is_zero:
            return [common] * len(variables)
    example = [1, 0, 0][: len(variables)]
    raise InputError(f"{key} = {shown(given)} needs a component for each of the {len(variables)} axes, as in {example}")


class Diffusion(Assembled):
    """Diffusion with flow, decay and boundary data: Au = div(diffusivity·grad u − flow·u) − decay·u.

    It is discretised by finite volumes of order 2, and u is stored at the centres of the cells. A coefficient is a
    number, a formula in the coordinates and the problem's parameters, an array with a value for each cell, or a file.
    ``{"samples": array or path}`` gives one for each sample, along the first axis. A formula may also use t, the
    unknowns and their first derivatives, as in "1 + u^2" or "chi*v_x".

    Parameters
    ----------
    size : int or list of int
        The number of cells on an interval. A list of two or three numbers gives a rectangle or a box.
    origin, length : float or list of float, default 0 and 1
        The lower end and the length, of all axes or of each.
    faces : array_like, dict or path, optional
        The edges of uneven cells on an interval, in place of `size`, `origin` and `length`.
    geometry : {"cartesian", "cylinder", "sphere"}, default "cartesian"
        In a cylinder or a sphere, x is the radius. A radius of 0 takes no boundary condition.
    diffusivity : coefficient, default 1.0
        It must be positive. One that depends on t or on the unknowns may reach 0.
    flow : coefficient or list of coefficients, default 0.0
        The velocity, with a component for each axis.
    decay : coefficient, default 0.0
        The rate of a first-order loss.
    left, right, bottom, top, front, back : float, str or dict, default 0
        The boundary conditions at the lower and the upper end of x, y and z. With the outward normal n,
        ``{"value": g}`` or just g means u = g, ``{"flux": g}`` means diffusivity·∂u/∂n = g, and
        ``{"transfer": k, "value": g}`` means diffusivity·∂u/∂n = k·(g − u). Both g and k may depend on t and on
        the unknowns.

    Examples
    --------
    A pulse enters a column, and leaves it freely.

    >>> import gpufrac as gf
    >>> column = gf.Diffusion(100, diffusivity=0.05, flow=1, left="t < 0.2", right={"flux": 0})
    >>> solution = gf.solve(gf.Problem(column, T=2), alpha=0.8, probes={"outlet": {"x": 1}})
    >>> solution.status, solution["outlet"].shape
    ('ok', (101,))
    """

    def __init__(
        self,
        size: Numbers | None = None,
        *,
        origin: Numbers | None = None,
        length: Numbers | None = None,
        faces: Axis | FilePath | None = None,
        geometry: str = "cartesian",
        diffusivity: Values = 1.0,
        flow: Values = 0.0,
        decay: Values = 0.0,
        left: Datum = None,
        right: Datum = None,
        bottom: Datum = None,
        top: Datum = None,
        front: Datum = None,
        back: Datum = None,
    ) -> None:
        self.arguments = arguments_among(locals())
        self._grid = Grid(size, origin, length, faces)
        self._geometry = choice("geometry", geometry, GEOMETRIES)
        self.keys = self._grid.keys
        self.variables = COORDINATES[: self._grid.dimensions]
        if self._geometry != "cartesian" and len(self.variables) > 1:
            raise InputError(f"geometry = {geometry!r} is for an interval of radii; give one size, not {shown(size)}")
        self._set_coefficients("", {"diffusivity": diffusivity, "flow": flow, "decay": decay})
        self._sides = {name: Side(f"{name}.value") for name in SIDES[: 2 * len(self.variables)]}
        self.given_sides: dict[str, str] = {}  # of the sides that have a condition: its key and its value
        self._set_sides("", dict(zip(SIDES, (left, right, bottom, top, front, back), strict=True)))
        if not self.grid_names:
            self._check_grid()

    def _set_coefficients(self, prefix: str, given: Mapping[str, Any]) -> None:
        if "diffusivity" in given:
            self._diffusivity = Coefficient(f"{prefix}diffusivity", given["diffusivity"], self.variables, True)
        if "flow" in given:
            self._flows = _flows(f"{prefix}flow", given["flow"], self.variables)
        if "decay" in given:
            self._decay = Coefficient(f"{prefix}decay", given["decay"], self.variables)

    def _set_sides(self, prefix: str, given: Mapping[str, Any]) -> None:
        for name, value in given.items():
            if value is None:
                continue
            self.given_sides = self.given_sides | {name: f"{prefix}{name} = {shown(value)}"}
            if name not in self._sides:
                domain = ("an interval", "a rectangle")[len(self.variables) - 1]
                raise InputError(
                    f"{self.given_sides[name]} is not a side of {domain}, which has: {', '.join(self._sides)}"
                )
            self._sides = self._sides | {name: Side.of(prefix + name, value, self.variables)}
        self.files = tuple(filter(None, (self._grid.file, *(one.file for one in self._coefficients))))

    def _fresh(self) -> Self:
        other = copy.copy(self)
        for cached in (*_CACHED, *_BY_VARIANT):
            vars(other).pop(cached, None)
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _BY_VARIANT}

    def with_sides(self, prefix: str, given: Mapping[str, Any]) -> Self:
        """For an unknown of a system, whose keys start so."""
        other = self._fresh()
        other._set_sides(prefix, given)
        return other

    def with_coefficients(self, prefix: str, given: Any) -> Self:
        other = self._fresh()
        other._set_coefficients(f"{prefix}.", known_keys(prefix, given, ("diffusivity", "flow", "decay")))
        other._set_sides("", {})
        return other

    def with_state(self, uses_state: UsesState) -> Self:
        super().with_state(uses_state)
        if not any(map(uses_state, (*self.side_data, *(one.text for one in self._coefficients)))):
            return self
        other = self._fresh()
        other._diffusivity = self._diffusivity.with_state(uses_state)
        other._flows = [one.with_state(uses_state) for one in self._flows]
        other._decay = self._decay.with_state(uses_state)
        other._sides = {name: side.with_state(uses_state) for name, side in self._sides.items()}
        return other

    def walled(self) -> Self:
        """For an unknown that A does not act on, which no side holds."""
        return self.with_sides("", {name: {"flux": 0} for name in self._sides})

    def held(self) -> Self:
        """Return the operator with a value on every side but the walls. Its stencils weigh the values of u there."""
        return self.with_sides("", {name: 0 for name, side in self.sides.items() if not side.is_wall})

    def has_matrix_of(self, other: object) -> bool:
        """Of one that differs in its sides or its coefficients alone."""
        if not isinstance(other, Diffusion):
            return False
        has_same_sides = all(side.kind == other.sides[name].kind for name, side in self.sides.items())
        descriptions = [[one.description for one in operator._coefficients] for operator in (self, other)]
        return has_same_sides and descriptions[0] == descriptions[1]

    @property
    def sides(self) -> dict[str, Side]:
        """Nothing passes through a radius of 0."""
        if self._geometry == "cartesian" or self.cells.faces[0][0]:
            return self._sides
        if "left" in self.given_sides and not self._sides["left"].is_wall:
            raise InputError(
                f"{self.given_sides['left']} is not a side: a radius of 0 is the centre of the {self._geometry}, "
                "and needs no condition. Remove it, or give the inner radius as `origin`"
            )
        return self._sides | {"left": Side("", is_flux=True)}

    @property
    def side_data(self) -> list[Any]:
        """As they were given."""
        return [side.datum for side in self._sides.values()]

    @property
    def coefficients(self) -> dict[str, Coefficient]:
        """By their roles: "diffusivity", "flow x" and so on, "decay", and the name of each side that has a transfer."""
        flows = {f"flow {name}": one for name, one in zip(self.variables, self._flows, strict=True)}
        transfers = {name: side.transfer for name, side in self._sides.items() if side.transfer}
        return {"diffusivity": self._diffusivity, **flows, "decay": self._decay, **transfers}

    @property
    def _coefficients(self) -> list[Coefficient]:
        return list(self.coefficients.values())

    @property
    def varying(self) -> dict[str, Written]:
        return {role: Written(one.key, one.description) for role, one in self.coefficients.items() if one.varies}

    @property
    def varies(self) -> bool:
        return any(one.varies for one in self._coefficients) or any(side.uses_state for side in self._sides.values())

    def factors(self, variants: Variant) -> Array:
        return np.zeros(1) if self.varies else np.ones(1)

    @property
    def per_sample(self) -> list[PerSample]:
        return [one.per_sample for one in self._coefficients if one.per_sample is not None]

    @property
    def texts(self) -> Iterator[tuple[str, str, tuple[str, ...]]]:
        yield from super().texts
        yield from ((one.key, one.text, self.variables) for one in self._coefficients if one.text and not one.varies)

    @property
    def form_names(self) -> frozenset[str]:
        return frozenset().union(*(one.names for one in self._coefficients))

    @cached_property
    def names(self) -> frozenset[str]:
        return names_of(*self.formulas) | self.form_names

    @property
    def grid_names(self) -> frozenset[str]:
        """On an interval, cases with different coefficients step in one batch."""
        return self.names if len(self.variables) > 1 else names_of(*self.formulas)

    @property
    def shape_names(self) -> frozenset[str]:
        return self.names

    @cached_property
    def _variants(self) -> dict[tuple[Any, ...], Self]:
        return {}

    def at(self, variant: Variant) -> Self:
        used = {name: float(variant[name]) for name in sorted(self.names) if name in variant}
        if not used:
            return self
        key = tuple(used.items())
        other = self._variants.get(key)
        if other is None:
            other = self._fresh()
            other._diffusivity = self._diffusivity.at(used)
            other._decay = self._decay.at(used)
            other._flows = [one.at(used) for one in self._flows]
            other._sides = {name: side.at(used) for name, side in self._sides.items()}
            other = other._with(self._bound_keys(used))
            if not names_of(*self.formulas):
                other.cells = self.cells
            if not other.grid_names:
                other._check_grid()
            if not (other.names or self.grid_names):
                if len(self._variants) * (self.points + 100) > _KEPT_CELLS:
                    self._variants.clear()
                self._variants[key] = other
        return other

    def _check_grid(self) -> None:
        """A few points show most faults of the coefficients at once; the rest show when the cells are assembled."""
        cells = self.cells
        _ = self.sides  # which refuses a condition at the centre of a sphere
        few = [cells.along(axis, x[:: 1 + len(x) // 16]) for axis, x in enumerate(cells.centres)]
        for one in (self._diffusivity, *self._flows, self._decay):
            if not one.names:
                one.values(cells, few)

    @cached_property
    def cells(self) -> Cells:
        return self._grid.cells(self.keys, self._geometry)

    @cached_property
    def balance(self) -> Balance:
        from gpufrac.operators.diffusion.balance import Balance

        return Balance(self.cells, self._diffusivity, self._flows, self._decay, self.sides)

    @cached_property
    def _summaries(self) -> dict[tuple[float, ...], Summary]:
        return {}

    def summary(self, variant: Variant) -> Summary:
        """Return that of one variant. Each check of a sweep goes through all variants, and only the first assembles."""
        from gpufrac.operators.diffusion.balance import Summary

        key = tuple([float(variant[name]) for name in sorted(self.names)])
        summary = self._summaries.get(key)
        if summary is None:
            balance = self.at(variant).balance
            lifts = {side: edge.lift for side, edge in balance.edges.items()}
            enclosure = balance.form.enclosure if self.names else None
            summary = Summary(lifts, max(balance.peclets), balance.false_decay, enclosure)
            if len(self._summaries) < _KEPT_SUMMARIES:
                self._summaries[key] = summary
        return summary

    def enclosure(self, variant: Variant) -> Enclosure:
        kept = self.summary(variant).enclosure if self.names else None
        return kept or super().enclosure(variant)

    def form(self, variant: Variant) -> Form:
        return self.at(variant)._form

    @cached_property
    def _form(self) -> Form:
        from gpufrac.operators.diffusion.modes import lines_with_flow

        form = self.balance.form
        if len(self.variables) > 1 and not form.is_hermitian and self._lines is not None:
            form.lines = lines_with_flow(self.balance, self._lines, _QUICK_MODES)
        return form

    @property
    def shape(self) -> tuple[int, ...]:
        return self._grid.shape(self.keys)

    @property
    def is_real(self) -> bool:
        return True

    @property
    def node_weights(self) -> Array:
        return self.cells.volumes.ravel()

    def axes(self) -> dict[str, Array]:
        return dict(zip(self.variables, self.cells.centres, strict=True))

    def coordinates(self) -> dict[str, Array]:
        return dict(zip(self.variables, self.cells.place(), strict=True))

    def integrating(self, fields: Array) -> Array:
        return fields * self.node_weights

    def check_inside(self, place: Mapping[str, Array]) -> None:
        check_in_box(place, [(faces[0], faces[-1]) for faces in self.cells.faces])

    def stencil(self, point: Array) -> tuple[Array, dict[str, Array]]:
        from gpufrac.operators.diffusion.interpolation import stencil

        key = point.tobytes()
        if key not in self._stencils:
            if len(self._stencils) * self.points > _KEPT_WEIGHTS:
                self._stencils.clear()
            self._stencils[key] = stencil(self.balance, self._inside(point))
        return self._stencils[key]

    @cached_property
    def _stencils(self) -> dict[bytes, tuple[Array, dict[str, Array]]]:
        """A probe asks for the weights of the cells, and later for those of the sides."""
        return {}

    def is_inner(self, x: float) -> bool:
        """Say whether the operator is on an interval, and the point lies between its outermost centres."""
        return len(self.variables) == 1 and bool(self.cells.centres[0][0] < x < self.cells.centres[0][-1])

    def inner_weights(self, points: Array) -> Array:
        """Return the stencils of many such points at once, as (points, cells)."""
        from gpufrac.operators.diffusion.interpolation import inner_weights

        return inner_weights(self.balance, points)

    def extrapolating(self, point: Array) -> Array:
        from gpufrac.operators.diffusion.interpolation import extrapolating

        return extrapolating(self.balance, self._inside(point))

    def _inside(self, point: Array) -> Array:
        return np.array([np.clip(x, faces[0], faces[-1]) for x, faces in zip(point, self.cells.faces, strict=True)])

    @cached_property
    def _lines(self) -> list[Array] | None:
        from gpufrac.operators.diffusion.modes import lines_of

        return lines_of(self.balance)

    @property
    def _sizes(self) -> tuple[int, ...]:
        """Of the matrices to decompose."""
        return (self.points,) if self._lines is None else self.shape

    def prefers_modes(self, is_linear: bool) -> bool:
        """On an interval, a step's exact Jacobian costs less than a transform."""
        return not self.names and max(self._sizes) <= _QUICK_MODES and (is_linear or len(self.variables) > 1)

    def check_modes(self) -> None:
        self.check_fixed()
        if self.names:
            raise NoModesError(f"this needs a single value of {' and '.join(sorted(self.names))} in the operator")
        if any(self.balance.peclets):
            raise NoModesError("this needs the modes of the operator, and with a `flow` it is solved without them")
        if max(self._sizes) > _MAX_MODES:
            raise NoModesError(f"this needs all modes, and size = {list(self.shape)} has too many; take fewer cells")

    @cached_property
    def _modes(self) -> list[Decomposition]:
        from gpufrac.operators.diffusion.modes import modes_of

        self.check_modes()
        return modes_of(self.balance, self._lines)

    def find_modes(self) -> list[Decomposition]:
        return self._modes

    def spectra(self, variants: Variant) -> Array:
        return -np.ravel(reduce(np.add.outer, (modes.values for modes in self._modes)))[None]

    def resident_bytes(self) -> int:
        return sum(16 * size**2 for size in self._sizes)

    def basis(self, backend: Backend) -> Basis:
        vectors = [np.ascontiguousarray(modes.vectors.T) for modes in self._modes]
        return ProductBasis(backend, vectors, self.node_weights, self.node_weights)

    def of_nodes(self, weights: Array) -> Array:
        return np.asarray(transformed(np, weights, [modes.vectors for modes in self._modes]))

    def description(self) -> dict[str, str]:
        keys = {"kind": "diffusion", **self._grid.description(self.keys), "geometry": self._geometry}
        return keys | {one.key: one.description for one in self._coefficients}
