"""The further variables of `SpaceTerms`, on a backend. Each is a linear map of one unknown's field."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import Self

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.formulas.parsing import LAPLACE
from gpufrac.operators.laplacian import Laplacian
from gpufrac.operators.wave_axis import Recipe
from gpufrac.problem.cases import Cases
from gpufrac.problem.derivatives import OPERATOR
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.space.stencil import Stencil


class FurtherVariables(ABC):
    """Each list has an item for each variable."""

    names: list[str]
    columns: list[int]  # the place of its unknown
    gains: list[float]  # about the most by which it multiplies the size of a field
    of_uniform_field: float  # what any of them makes of a field of ones

    @abstractmethod
    def values(self, u: BackendArray, modes: BackendArray = None) -> list[BackendArray]:
        """Return them as (cases, k, points), from u as (cases, unknowns, k, points). Its `modes` save a transform."""

    def __getitem__(self, cases: Array) -> Self:
        return self


class Neighbours(FurtherVariables):
    """The unknowns in other cells. `cells` holds the numbers of those."""

    of_uniform_field = 1.0

    def __init__(self, equation: ModalEquation, stencil: Stencil, names: Sequence[str]) -> None:
        neighbours = stencil.neighbours(names).values()
        self.names = list(names)
        self.columns = [stencil.unknowns.index(neighbour.quantity) for neighbour in neighbours]
        self.gains = [1.0] * len(names)
        self.cells = [stencil.cells(neighbour.offset) for neighbour in neighbours]
        self._xp = equation.xp
        self._cells = [equation.backend.upload(cells) for cells in self.cells]

    def values(self, u: BackendArray, modes: BackendArray = None) -> list[BackendArray]:
        pairs = zip(self.columns, self._cells, strict=True)
        return [self._xp.take(u[:, column], cells, axis=2) for column, cells in pairs]


class Derivatives(FurtherVariables):
    """The derivatives on a Laplacian, by its transforms.

    `symbols` holds the factor by which each multiplies the modes, as (1 or cases, modes), or None if it mixes them. On
    a periodic grid none does, once the waves along the `odd_axes` are complex exponentials.
    """

    of_uniform_field = 0.0

    def __init__(self, equation: ModalEquation, cases: Cases) -> None:
        operator = equation.single
        assert isinstance(operator, Laplacian)
        assert equation.space_terms is not None
        derivatives = equation.space_terms.derivatives
        places = {unknown.name: place for place, unknown in enumerate(equation.unknowns)}
        self._equation = equation.of_one_unknown()
        self._operator = operator
        self.names = list(derivatives)
        self.columns = [places[derivative.unknown] for derivative in derivatives.values()]
        # The order along each axis, for those that are no sum over the axes.
        self._orders = [
            None if axes in (LAPLACE, OPERATOR) else [axes.count(name) for name in operator.variables]
            for _, axes in derivatives.values()
        ]
        symbols = [self._symbol(one.axes, cases) for one in derivatives.values()]
        self.gains = [float(np.abs(symbol).max()) for symbol in symbols]
        is_periodic = operator.wave_axes[0].boundary == "periodic"
        odd = [{axis for axis, order in enumerate(orders or []) if order == 1} for orders in self._orders]
        self.odd_axes = sorted(set().union(*odd)) if is_periodic else []
        self.symbols = [
            None if axes and not is_periodic else equation.backend.upload(symbol)
            for axes, symbol in zip(odd, symbols, strict=True)
        ]
        self._is_even = [not axes for axes in odd]

    def _symbol(self, axes: str, cases: Cases) -> Array:
        operator = self._operator
        if axes == OPERATOR:
            return operator.with_diffusivity(1.0).spectra(cases.columns)
        if axes == LAPLACE:
            return -np.ravel(reduce(np.add.outer, [waves.squares for waves in operator.wave_axes]))[None]
        factors = []
        for name, waves in zip(operator.variables, operator.wave_axes, strict=True):
            factors.append((np.ones(waves.size), 1j * waves.slopes, -waves.squares)[axes.count(name)])
        return np.ravel(reduce(np.multiply.outer, factors))[None]

    def __getitem__(self, cases: Array) -> Self:
        index = self._equation.backend.upload(cases)
        other = copy.copy(self)
        other.symbols = [one if one is None or len(one) == 1 else one[index] for one in self.symbols]
        return other

    def values(self, u: BackendArray, modes: BackendArray = None) -> list[BackendArray]:
        equation = self._equation
        if modes is None:
            modes = equation.to_modes(equation.xp.ascontiguousarray(u))
        modes = modes.reshape(u.shape)
        values = []
        for column, orders, symbol, is_even in zip(
            self.columns, self._orders, self.symbols, self._is_even, strict=True
        ):
            if is_even and symbol is not None:
                values.append(equation.to_space(modes[:, column] * symbol[:, None]))
            else:
                assert orders is not None
                values.append(self._axis_by_axis(modes[:, column], orders))
        return values

    def _along(self, axis: int, values: Array) -> BackendArray:
        """Upload values so that they run along an axis of fields with the shape (rows, *grid)."""
        return self._equation.backend.upload(values.reshape(-1, *[1] * (len(self._operator.shape) - 1 - axis)))

    def _followed(self, recipe: Recipe, axis: int, fields: BackendArray) -> BackendArray:
        backend = self._equation.backend
        if recipe.picks is not None:
            fields = backend.xp.take(fields, backend.upload(recipe.picks), axis=1 + axis)
        fields = backend.transform(recipe.transform, fields * self._along(axis, recipe.factors), 1 + axis, True)
        fields = fields[(slice(None),) * (1 + axis) + (recipe.kept,)]
        return fields if recipe.signs is None else fields * self._along(axis, recipe.signs)

    def _axis_by_axis(self, modes: BackendArray, orders: Sequence[int]) -> BackendArray:
        xp = self._equation.xp
        fields = xp.ascontiguousarray(modes).reshape((-1, *self._operator.shape))
        with self._equation.stopwatch("transforms"):
            for axis, (waves, order) in enumerate(zip(self._operator.wave_axes, orders, strict=True)):
                fields = self._followed(waves.recipe(order), axis, fields)
        return xp.ascontiguousarray(fields).reshape(modes.shape)

    def exchanged(self, parts: BackendArray, to_exponentials: bool) -> BackendArray:
        """Turn (rows, modes, k) from Hartley's waves along the `odd_axes` into complex exponentials, or back.

        That is cos kx + sin kx = [(1 − i)·exp(ikx) + (1 + i)·exp(−ikx)] / 2.
        """
        backend = self._equation.backend
        share = (1 - 1j) / 2 if to_exponentials else (1 + 1j) / 2
        fields = backend.xp.ascontiguousarray(parts).reshape((len(parts), *self._operator.shape, -1))
        for axis in self.odd_axes:
            mirrored = backend.xp.take(fields, backend.upload(self._operator.wave_axes[axis].mirrored), axis=1 + axis)
            fields = share * fields + share.conjugate() * mirrored
        return fields.reshape(parts.shape)


def further_variables(equation: ModalEquation, cases: Cases) -> FurtherVariables | None:
    terms = equation.space_terms
    if terms is None:
        return None
    stencil = terms.stencil
    if stencil is None:
        return Derivatives(equation, cases)
    return equation.shared("neighbours", lambda: Neighbours(equation, stencil, terms.further))
