"""u at a point, from the cells round it and from the data of the sides.

Along each axis u is linear in the resistance, so it keeps its kink at a jump of the diffusivity.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import permutations

import numpy as np

from gpufrac.arrays import Array
from gpufrac.operators.diffusion.balance import Balance
from gpufrac.operators.diffusion.cells import SIDES


def _product(factors: Sequence[Array]) -> Array:
    return np.asarray(reduce(np.multiply.outer, factors, np.ones(())))


def _weights(balance: Balance, point: Array, axis: int, knots: Array) -> Array:
    """Of the two nearest knots along that axis, also beyond the last."""
    weights = np.zeros(len(knots))
    x = point[axis]
    if len(knots) == 1:
        return weights + 1
    first = int(np.clip(np.searchsorted(knots, x, "right") - 1, 0, len(knots) - 2))
    places = np.sort([x, *knots[first : first + 2]])
    is_long = np.diff(places) > 0
    parts = np.zeros(2)
    starts = [(places[:2] if k == axis else np.full(2, along))[is_long] for k, along in enumerate(point)]
    parts[is_long] = _resistances(balance, starts, axis, np.diff(places)[is_long])
    if knots[0] <= x <= knots[-1]:
        weights[first : first + 2] = parts[::-1] / parts.sum()
    else:
        inward = 1 if x < knots[0] else -1
        beyond = min(1, parts[::inward][0] / parts[::inward][1])
        weights[::inward][:2] = 1 + beyond, -beyond
    return weights


def inner_weights(balance: Balance, points: Array) -> Array:
    """Return the weights of the cells in u at many points of an interval, as (points, cells).

    The points lie between the outermost centres, so the sides have no part in them.
    """
    (centres,) = balance.cells.centres
    before = np.searchsorted(centres, points) - 1
    starts = np.array([centres[before], points])
    lengths = np.array([points - centres[before], centres[before + 1] - points])
    resistances = np.zeros(lengths.shape)  # from the centre before each point, and to the one after it
    resistances[lengths > 0] = _resistances(balance, [starts[lengths > 0]], 0, lengths[lengths > 0])
    weights = np.zeros((len(points), len(centres)))
    weights[np.arange(len(points)), [before + 1, before]] = resistances / resistances.sum(axis=0)
    return weights


def extrapolating(balance: Balance, point: Array) -> Array:
    """Return the weights of the cells in u at the point, without any help from the sides."""
    return _product([_weights(balance, point, k, centres) for k, centres in enumerate(balance.cells.centres)]).ravel()


def stencil(balance: Balance, point: Array) -> tuple[Array, dict[str, Array]]:
    """The weights of the cells, and those of the data on each side that is near."""
    cells = balance.cells
    axes = range(len(point))
    across = [_weights(balance, point, k, np.r_[cells.faces[k][0], cells.centres[k], cells.faces[k][-1]]) for k in axes]
    inner = [weights[1:-1] for weights in across]
    of_cells = _product(inner)
    of_sides = dict[str, Array]()
    gaps = np.array([weights.sum() for weights in inner])
    near = [k for k in axes if across[k][[0, -1]].any()]
    if not near:
        return of_cells.ravel(), of_sides
    along = [_weights(balance, point, k, cells.centres[k]) if near != [k] else inner[k] for k in axes]
    # The side that comes first gives the value in a corner. The nearer it is, the more that order counts.
    orders = list(permutations(near))
    shares = np.array([np.prod((gaps[list(order)] + 1e-20) ** np.arange(len(near))) for order in orders])
    for order, share in zip(orders, shares / shares.sum(), strict=True):
        for place, axis in enumerate(order):
            on_side = share * _product([inner[k] if k in order[:place] else along[k] for k in axes if k != axis])
            for side, end in zip(SIDES[2 * axis :], (0, -1), strict=False):
                weight = across[axis][end]
                if weight:
                    edge = balance.edges[side]
                    of_sides[side] = of_sides.get(side, 0) + weight * on_side.ravel() * edge.of_datum
                    np.moveaxis(of_cells, axis, 0)[end] += weight * on_side * edge.of_cell.reshape(on_side.shape)
    return of_cells.ravel(), of_sides


def _resistances(balance: Balance, starts: list[Array], axis: int, lengths: Array) -> Array:
    """Return the resistances of stretches that cross one face at most, up to a common factor.

    They keep just inside the sides, where the diffusivity may vanish.
    """
    if balance.is_uniform:
        return lengths
    cells = balance.cells
    place = [
        start if k == axis else np.clip(start, faces[0] + 1e-9 * widths[0], faces[-1] - 1e-9 * widths[-1])
        for k, (start, faces, widths) in enumerate(zip(starts, cells.faces, cells.widths, strict=True))
    ]
    before = np.minimum(lengths, cells.faces[axis][cells.holding(axis, starts[axis]) + 1] - starts[axis])
    beyond = [start + np.where(before < lengths, before, 0) if k == axis else start for k, start in enumerate(place)]
    rest = balance.resistances(beyond, axis, np.where(before < lengths, lengths - before, lengths))
    return np.asarray(balance.resistances(place, axis, before) + np.where(before < lengths, rest, 0))
