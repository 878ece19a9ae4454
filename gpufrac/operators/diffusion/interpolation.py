"""u at a point, from the cells round it and from the data of the sides.

Along each axis u is linear in the resistance, so it keeps its kink at a jump of the diffusivity.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from gpufrac.arrays import Array
from gpufrac.operators.diffusion.balance import Balance
from gpufrac.operators.diffusion.cells import SIDES


def _product(factors: Sequence[Array]) -> Array:
    return np.ravel(reduce(np.multiply.outer, factors, np.ones(())))


def _along_a_side(centres: Array, x: float) -> Array:
    """Linear, also beyond the last centre."""
    weights = np.zeros(len(centres))
    if len(centres) == 1:
        return weights + 1
    cell = int(np.clip(np.searchsorted(centres, x) - 1, 0, len(centres) - 2))
    share = (x - centres[cell]) / (centres[cell + 1] - centres[cell])
    weights[cell : cell + 2] = 1 - share, share
    return weights


def stencil(balance: Balance, point: Array) -> tuple[Array, dict[str, Array]]:
    """The weights of the cells, and those of the data on each side that is near."""
    cells, of_cells, of_sides = balance.cells, list[Array](), {}
    for axis, (x, faces, centres) in enumerate(zip(point.tolist(), cells.faces, cells.centres, strict=True)):
        knots = np.r_[faces[0], centres, faces[-1]]
        first = min(int(np.searchsorted(knots, x, "right")) - 1, len(centres))
        starts = [np.array([knots[first], x]) if k == axis else np.full(2, own) for k, own in enumerate(point)]
        lengths = np.diff([knots[first], x, knots[first + 1]])
        weights, is_long = np.zeros(len(knots)), lengths > 0
        parts = np.zeros(2)
        parts[is_long] = _resistances(balance, [own[is_long] for own in starts], axis, lengths[is_long])
        weights[first : first + 2] = parts[::-1] / parts.sum()
        for side, end in zip(SIDES[2 * axis :], (0, -1), strict=False):
            if weights[end]:
                others = [_along_a_side(*own) for own in zip(cells.centres, point, strict=True)]
                edge, on_side = balance.edges[side], _product(others[:axis] + others[axis + 1 :])
                of_sides[side] = weights[end] * edge.of_datum * _product([*of_cells, *others[axis + 1 :]])
                weights[-2 if end else 1] += weights[end] * (on_side @ edge.of_cell)
        of_cells.append(weights[1:-1])
    return _product(of_cells), of_sides


def _resistances(balance: Balance, starts: list[Array], axis: int, lengths: Array) -> Array:
    """Of stretches that cross one face at most. They keep just inside the sides, where the diffusivity may vanish."""
    cells = balance.cells
    place = [
        own if k == axis else np.clip(own, faces[0] + 1e-9 * widths[0], faces[-1] - 1e-9 * widths[-1])
        for k, (own, faces, widths) in enumerate(zip(starts, cells.faces, cells.widths, strict=True))
    ]
    before = np.minimum(lengths, cells.faces[axis][cells.holding(axis, starts[axis]) + 1] - starts[axis])
    beyond = [own + np.where(before < lengths, before, 0) if k == axis else own for k, own in enumerate(place)]
    rest = balance.resistances(beyond, axis, np.where(before < lengths, lengths - before, lengths))
    return np.asarray(balance.resistances(place, axis, before) + np.where(before < lengths, rest, 0))
