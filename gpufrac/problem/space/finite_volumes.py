"""The balance of a cell, div(diffusivity·grad u − flow·u) − decay·u, and the derivatives of u, as formulas.

This is the scheme of `operators/diffusion/balance.py`, whose resistances and speeds it takes where they are fixed. A
coefficient that varies is taken at the face, with the unknowns interpolated there. A formula for an *inner* face stands
for the upper face of each cell, and the lower one is that formula shifted. So both cells see the same flux.

A diffusivity in the unknown itself is the mean (D(a) + 2D(m) + D(b))/4, for the values a and b at the two ends of a
*segment*, such as two centres, and m between them. D(m) alone would let a flux grow as a dry cell fills, and a long
step would have several roots.

On a side, a coefficient may depend on the values that the condition itself determines. Those are then
*estimated* from two cells, which keeps the order 2.

A side is named by its axis and its `end`, which is 0 for the lower side and −1 for the upper one.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from gpufrac.arrays import Array
from gpufrac.formulas.parsing import LAPLACE
from gpufrac.formulas.quantities import Variant
from gpufrac.formulas.tree import GUARDED, IF_POSITIVE, ONE, ZERO, Node, apply, number, substituted, variable
from gpufrac.operators.diffusion.cells import COORDINATES, SIDES, axis_and_end
from gpufrac.operators.diffusion.diffusion import Diffusion
from gpufrac.problem.derivatives import Derivative
from gpufrac.problem.formula_data import FormulaData
from gpufrac.problem.space.sign import clipped, is_negative
from gpufrac.problem.space.stencil import Stencil
from gpufrac.problem.unknowns import Unknown

_HALF = number(0.5)
_HUGE = number(1e300)
_TINY = number(1e-300)  # keeps 0/0 away where a diffusivity vanishes


class OnFace(NamedTuple):
    """An unknown on a face."""

    value: Node
    slope: Node  # along the axis that crosses the face


State = Callable[[str], OnFace]
"""Gives each unknown on some face, by its name."""


def _replaced(state: State, name: str, value: Node, wanted: str) -> OnFace:
    """Return the wanted unknown of a state, in which the one with that name has another value."""
    return state(wanted)._replace(value=value) if wanted == name else state(wanted)


def _mean(diffusivities: list[Node]) -> Node:
    """Return the diffusivity of a segment, from its values in the middle and at any ends."""
    middle, *at_ends = map(clipped, diffusivities)
    return _HALF * middle + number(0.25) * sum(at_ends, ZERO) if at_ends else middle


class FiniteVolumes:
    def __init__(self, unknowns: Sequence[Unknown], stencil: Stencil) -> None:
        self._unknowns = {unknown.name: unknown for unknown in unknowns}
        self._stencil = stencil
        self._cells = self._operator(unknowns[0].name).cells
        self._axes = range(len(stencil.shape))
        # Equal parts are made once, so that they are also differentiated once.
        for method in ("_inner", "_estimated", "_condition", "_cell_slope"):
            setattr(self, method, cache(getattr(self, method)))

    def _operator(self, name: str) -> Diffusion:
        operator = self._unknowns[name].full_operator
        assert isinstance(operator, Diffusion)
        return operator

    # The grid

    def _half(self, axis: int) -> Node:
        """Return half the width of a cell."""
        return self._stencil.field(f"half width {axis}", self._stencil.along(axis, self._cells.widths[axis] / 2))

    def _gap(self, axis: int) -> Node:
        """Return the distance between the centres round an inner face."""
        return self._half(axis) + self._stencil.shifted(self._half(axis), axis, 1)

    def _place(self, axis: int, offset: float) -> Node:
        """Return the coordinate that lies so many half widths above a cell's centre."""
        return variable(COORDINATES[axis]) + number(offset) * self._half(axis)

    def _area(self, side: str) -> Node:
        """Return the area of each cell's face towards a side."""
        axis, end = axis_and_end(side)
        return self._stencil.field(f"area towards {side}", np.delete(self._cells.areas(axis), -1 - end, axis))

    def _on_both_faces(self, axis: int, inner: Node, on_side: Callable[[str], Node]) -> list[Node]:
        """Return a quantity on the lower and on the upper face of each cell."""
        faces = zip(SIDES[2 * axis :], (self._stencil.shifted(inner, axis, -1), inner), strict=False)
        return [apply("where", self._stencil.is_at(side), on_side(side), inside) for side, inside in faces]

    def _difference(self, axis: int, inner: Node, on_side: Callable[[str], Node]) -> Node:
        """Return the derivative along an axis of a quantity on the faces."""
        lower, upper = self._on_both_faces(axis, inner, on_side)
        return (upper - lower) * (_HALF / self._half(axis))

    def _divergence(self, axis: int, inner: Node, on_side: Callable[[str], Node]) -> Node:
        """Return what a flux along an axis takes from each cell, over its volume."""
        through_inner = self._area(SIDES[2 * axis + 1]) * inner
        lower, upper = self._on_both_faces(axis, through_inner, lambda side: self._area(side) * on_side(side))
        return (upper - lower) * self._stencil.field("inverse volume", 1 / self._cells.volumes)

    # The unknowns on the faces

    def _inner(self, name: str, axis: int) -> OnFace:
        u = variable(name)
        rise = self._stencil.shifted(u, axis, 1) - u
        return OnFace(u + rise * (self._half(axis) / self._gap(axis)), rise * (ONE / self._gap(axis)))

    def _with_value(self, name: str, side: str, value: Node) -> OnFace:
        """Return the unknown on a side at which it has that value."""
        axis, end = axis_and_end(side)
        return OnFace(value, (value - variable(name)) * (number(1 if end else -1) / self._half(axis)))

    def _needs_estimate(self, name: str, side: str) -> bool:
        """Say whether an unknown has no condition, or one that needs the values on the side before it can give them."""
        unknown = self._unknowns[name]
        condition = self._operator(name).sides[side]
        if not unknown.conditions or condition.uses_state:
            return True
        if condition.is_wall or not (condition.is_flux or condition.transfer):
            return False
        return any(unknown.coefficients[role].unknowns for role in {"diffusivity", side} & unknown.coefficients.keys())

    def _estimated(self, name: str, side: str) -> OnFace:
        """Return the unknown on a side as all formulas there take it: from its condition, or else from two cells."""
        axis, end = axis_and_end(side)
        if not self._needs_estimate(name, side):
            return self.on_side(name, side)
        slope = self._inner(name, axis).slope
        if end:
            slope = self._stencil.shifted(slope, axis, -1)
        return OnFace(variable(name) + slope * (number(1 if end else -1) * self._half(axis)), slope)

    def on_side(self, name: str, side: str) -> OnFace:
        """Return the unknown on a side, as its condition has it. One without conditions is extrapolated."""
        if not self._unknowns[name].conditions:
            return self._estimated(name, side)
        condition = self._operator(name).sides[side]
        if not (condition.is_flux or condition.transfer):
            return self._with_value(name, side, apply(GUARDED, self._datum(name, side)))
        value, diffusing_out = self._condition(name, side)
        on_side = self._with_value(name, side, value)
        if condition.is_wall:
            return on_side
        # The mean slope of the half cell would leave a second derivative without any order there.
        diffusivity = self._diffusivity_on_side(name, side)
        slope = (-diffusing_out if axis_and_end(side)[1] else diffusing_out) / diffusivity
        return OnFace(value, apply("where", apply(IF_POSITIVE, diffusivity, ONE), slope, on_side.slope))

    def _cell_slope(self, name: str, axis: int, is_estimated: bool = False) -> Node:
        on_side = self._estimated if is_estimated else self.on_side
        return self._difference(axis, self._inner(name, axis).value, lambda side: on_side(name, side).value)

    def derivative(self, derivative: Derivative) -> Node:
        """Return a derivative of an unknown, in the cells."""
        name = derivative.unknown

        def slope_on_side(side: str) -> Node:
            return self.on_side(name, side).slope

        if derivative.axes == LAPLACE:
            return sum(
                (self._divergence(axis, self._inner(name, axis).slope, slope_on_side) for axis in self._axes), ZERO
            )
        first, *others = sorted(map(COORDINATES.index, derivative.axes))
        if not others:
            return self._cell_slope(name, first)
        if others == [first]:
            return self._difference(first, self._inner(name, first).slope, slope_on_side)
        return self._mixed_derivative(name, first, others[0])

    def _mixed_derivative(self, name: str, first: int, second: int) -> Node:
        """Difference the slope along the second axis across the first. Beside a side, the difference is one-sided."""
        shifted = self._stencil.shifted
        slope = self._cell_slope(name, second)
        onward = (shifted(slope, first, 1) - slope) / self._gap(first)
        backward = shifted(onward, first, -1)
        lower, upper = self._on_both_faces(first, onward, lambda side: backward if axis_and_end(side)[1] else onward)
        return _HALF * (lower + upper)

    # The coefficients

    def in_cells(self, formula: FormulaData) -> Node:
        """Return a user's formula with differences for the derivatives that it names."""
        return substituted(formula.tree, {name: self.derivative(one) for name, one in formula.derivatives.items()})

    def _on_face(self, formula: FormulaData, axis: int, offset: float, state: State, is_inner: bool = False) -> Node:
        """Return a user's formula for a state on a face across an axis, at the `_place` with that offset."""
        trees = {name: state(name).value for name in formula.unknowns & self._unknowns.keys()}
        for name, (unknown, coordinate) in formula.derivatives.items():
            other = COORDINATES.index(coordinate)
            if other == axis:
                trees[name] = state(unknown).slope
                continue
            slope = self._cell_slope(unknown, other, is_estimated=True)
            rise = self._stencil.shifted(slope, axis, 1) - slope if is_inner else ZERO
            trees[name] = slope + rise * (self._half(axis) / self._gap(axis))
        place = self._place(axis, offset)
        if offset > 1:  # It lies in the next cell.
            place = self._stencil.shifted(self._place(axis, offset - 2), axis, 1)
        return substituted(formula.tree, trees | {COORDINATES[axis]: place})

    def _on_inner_face(self, formula: FormulaData, axis: int) -> Node:
        return self._on_face(formula, axis, 1, partial(self._inner, axis=axis), is_inner=True)

    def _on_estimated_side(self, formula: FormulaData, side: str) -> Node:
        axis, end = axis_and_end(side)
        return self._on_face(formula, axis, 1 if end else -1, partial(self._estimated, side=side))

    def _fixed(self, name: str, label: str, pick: Callable[[Diffusion], Array]) -> Node:
        """Return a field that is taken from the unknown's operator in each variant."""
        operator = self._operator(name)
        return self._stencil.field_by_variant(
            f"{label} of {name}", partial(_picked, operator, pick), operator.form_names
        )

    def _resistance(self, name: str, side: str) -> Node:
        """Return the fixed resistance of each cell's half towards a side."""
        return self._fixed(name, f"resistance towards {side}", partial(_resistances, side))

    def _speed(self, name: str, side: str) -> Node:
        """Return the fixed speed on each cell's face towards a side."""
        return self._fixed(name, f"speed towards {side}", partial(_speeds, side))

    def _datum(self, name: str, side: str) -> Node:
        datum = self._unknowns[name].conditions.get(side)
        if datum is None:
            return ZERO
        if isinstance(datum, FormulaData):
            return self._on_estimated_side(datum, side)
        return self._stencil.side_data(f"datum of {name} on {side}", datum, side)

    def _on_segment(
        self, name: str, axis: int, offset: float, state: State, ends: tuple[Node, Node], is_inner: bool = False
    ) -> list[Node]:
        """Return a varying diffusivity in a state. If it uses its own unknown, add its values with that at the ends."""
        formula = self._unknowns[name].coefficients["diffusivity"]
        states = [state]
        if name in formula.tree.names:
            states += [partial(_replaced, state, name, end) for end in ends]
        return [self._on_face(formula, axis, offset, one, is_inner) for one in states]

    def _inner_diffusivities(self, name: str, axis: int) -> list[list[Node]]:
        """Return the diffusivities for an inner face, or for its two half cells if they also depend on the place."""
        formula = self._unknowns[name].coefficients["diffusivity"]
        offsets = (0.5, 1.5) if COORDINATES[axis] in formula.tree.names else (1,)
        ends = (variable(name), self._stencil.shifted(variable(name), axis, 1))
        state = partial(self._inner, axis=axis)
        return [self._on_segment(name, axis, offset, state, ends, is_inner=True) for offset in offsets]

    def _diffusivity_on_side(self, name: str, side: str) -> Node:
        formula = self._unknowns[name].coefficients.get("diffusivity")
        if formula is None:
            return self._fixed(name, f"diffusivity on {side}", partial(_on_side, "diffusivity", side))
        return apply(GUARDED, self._on_estimated_side(formula, side))

    def _side_diffusivities(self, name: str, side: str, on_side: OnFace | None = None) -> list[Node]:
        """Return the diffusivities for the half cell at a side, on which the unknown is as given or as estimated."""
        axis, end = axis_and_end(side)
        formula = self._unknowns[name].coefficients["diffusivity"]
        if on_side is None:
            on_side = self._estimated(name, side) if formula.unknowns else OnFace(ZERO, ZERO)

        def halfway(other: str) -> OnFace:
            value, slope = on_side if other == name else self._estimated(other, side)
            return OnFace(_HALF * (variable(other) + value), slope)

        middle, *at_ends = self._on_segment(name, axis, 0.5 if end else -0.5, halfway, (variable(name), on_side.value))
        # In fast diffusion, such as 1/sqrt(u), it is infinite on a side that is held at 0.
        return [middle, *(apply("where", apply("<", value, _HUGE), value, middle) for value in at_ends)]

    # The fluxes

    def _side_conductance(self, name: str, side: str, on_side: OnFace | None = None) -> Node:
        if "diffusivity" not in self._unknowns[name].coefficients:
            return ONE / self._resistance(name, side)
        return _mean(self._side_diffusivities(name, side, on_side)) * (ONE / self._half(axis_and_end(side)[0]))

    def _transfer(self, name: str, side: str) -> Node:
        formula = self._unknowns[name].coefficients.get(side)
        if formula is None:
            return self._fixed(name, f"transfer on {side}", partial(_on_side, side, side))
        return apply(GUARDED, self._on_estimated_side(formula, side))

    def _condition(self, name: str, side: str) -> tuple[Node, Node]:
        """Return the value of an unknown on a side, and what diffuses out through a unit of area there."""
        u = variable(name)
        condition = self._operator(name).sides[side]
        if condition.is_wall:
            return u, ZERO
        datum = apply(GUARDED, self._datum(name, side))
        if condition.is_flux:
            conductance = self._side_conductance(name, side)
            return u + apply("where", apply(">", conductance, ZERO), datum / conductance, ZERO), -datum
        conductance = self._side_conductance(name, side, self._with_value(name, side, datum))
        if condition.transfer is None:
            return datum, conductance * (u - datum)

        transfer = self._transfer(name, side)
        diffusivity = self._unknowns[name].coefficients.get("diffusivity")
        if diffusivity is not None and diffusivity.derivatives:  # Its conductance depends on the very slope sought.
            value = self._estimated(name, side).value
            return value, transfer * (value - datum)

        # A first value from the datum lets something enter a cell in which the diffusivity is still 0.
        first = u + (datum - u) * (transfer / (conductance + transfer + _TINY))
        conductance = self._side_conductance(name, side, self._with_value(name, side, first))
        rise = (datum - u) * (transfer / (conductance + transfer + _TINY))
        return u + rise, -(conductance * rise)

    def _inner_flux(self, name: str, axis: int) -> Node:
        """Return what crosses a unit of area of an inner face, along the axis."""
        lower_side, upper_side = SIDES[2 * axis : 2 * axis + 2]
        shifted = self._stencil.shifted
        coefficients = self._unknowns[name].coefficients
        u = variable(name)
        rise = shifted(u, axis, 1) - u
        value = self._inner(name, axis).value
        if "diffusivity" not in coefficients:
            above = self._resistance(name, upper_side)
            conductance = ONE / (above + shifted(self._resistance(name, lower_side), axis, 1))
            value = u + rise * (above * conductance)
        else:
            means = [_mean(values) for values in self._inner_diffusivities(name, axis)]
            conductance = means[0] * (ONE / self._gap(axis))
            if len(means) == 2:  # The resistances of the two half cells add up.
                here, there = means
                half = self._half(axis)
                conductance = here * (there / (half * there + shifted(half, axis, 1) * here + _TINY))
        flow = coefficients.get(f"flow {COORDINATES[axis]}")
        speed = self._speed(name, upper_side) if flow is None else apply(GUARDED, self._on_inner_face(flow, axis))
        return speed * value - conductance * rise

    def _side_flux(self, name: str, side: str) -> Node:
        """Return what crosses a unit of area of a side, along the axis."""
        axis, end = axis_and_end(side)
        value, diffusing_out = self._condition(name, side)
        flow = self._unknowns[name].coefficients.get(f"flow {COORDINATES[axis]}")
        # It takes the same values as a `transfer`, so that one with its formula closes the side.
        speed = self._speed(name, side) if flow is None else apply(GUARDED, self._on_estimated_side(flow, side))
        return speed * value + (diffusing_out if end else -diffusing_out)

    def outflow(self, name: str, side: str) -> Node:
        """Return what leaves through a side, from each cell beside it."""
        flux = self._area(side) * self._side_flux(name, side)
        return flux if axis_and_end(side)[1] else -flux

    def action(self, name: str) -> Node:
        """Return Au, with the inflow at the boundary."""
        formula = self._unknowns[name].coefficients.get("decay")
        decay = self._fixed(name, "decay", _decays) if formula is None else self.in_cells(formula)
        on_side = partial(self._side_flux, name)
        losses = (self._divergence(axis, self._inner_flux(name, axis), on_side) for axis in self._axes)
        return -sum(losses, decay * variable(name))

    def has_negative_diffusivity(self, name: str) -> Node:
        """Return a formula that is positive in the cells with a face at which the diffusivity is negative."""
        if "diffusivity" not in self._unknowns[name].coefficients:
            return ZERO

        def on_side(side: str) -> Node:
            if self._operator(name).sides[side].is_flux:  # What passes there does not depend on the diffusivity.
                return ZERO
            return is_negative(self._side_diffusivities(name, side, self.on_side(name, side))[0])

        total = ZERO
        for axis in self._axes:
            inner = sum((is_negative(middle) for middle, *_ in self._inner_diffusivities(name, axis)), ZERO)
            total = sum(self._on_both_faces(axis, inner, on_side), total)
        return total


# The fixed fields. They are no methods, so that a `Stencil` can go to another process.


def _picked(operator: Diffusion, pick: Callable[[Diffusion], Array], variant: Variant) -> Array:
    return pick(operator.at(variant))


def _resistances(side: str, operator: Diffusion) -> Array:
    axis, end = axis_and_end(side)
    passage = operator.balance.passages[axis]
    return np.moveaxis(passage.above if end else passage.below, 0, axis)


def _speeds(side: str, operator: Diffusion) -> Array:
    axis, end = axis_and_end(side)
    return np.moveaxis(np.delete(operator.balance.passages[axis].speeds, -1 - end, 0), 0, axis)


def _decays(operator: Diffusion) -> Array:
    return operator.balance.decay


def _on_side(role: str, side: str, operator: Diffusion) -> Array:
    """Return the values on a side of one of the operator's `coefficients`."""
    axis, end = axis_and_end(side)
    cells = operator.cells
    return operator.coefficients[role].values(cells, cells.place(axis, cells.faces[axis][[end]]), across=axis)
