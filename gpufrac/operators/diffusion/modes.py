"""The modes of a balance: those of each axis alone where it separates, along the axes without flow."""

from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from gpufrac.arrays import Array
from gpufrac.operators.diffusion.balance import Balance
from gpufrac.operators.operator import NoModesError
from gpufrac.operators.sparse.by_lines import Lines
from gpufrac.operators.sparse.decomposition import Decomposition, decompose
from gpufrac.operators.sparse.pencil import Pencil, row_sums

_SAME = 1e-14


class ExactSums:
    """A connected K whose row sums are known, so that nothing need be guessed of its rounding."""

    def __init__(self, stiffness: Any, volumes: Array, sums: Array) -> None:
        self.pencil = Pencil(stiffness, sparse.diags_array(volumes, format="csr"), row_sums(stiffness) - sums)
        self._is_sealed = not sums.any()

    def zeros(self, values: Array, right: Array, left: Array | None = None) -> Array:
        return np.asarray((np.arange(len(values)) == np.abs(values).argmin()) & self._is_sealed)


def _line(values: Array, axis: int) -> Array:
    """Along an axis, through the first cell."""
    return np.asarray(np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)[:, 0])


def lines_of(balance: Balance) -> list[Array] | None:
    """For each axis, (3, cells): the lower and upper entries and the row sums of a K of its own; if there are such."""
    cells, decay, lines = balance.cells, balance.decay, []
    decays = [_line(decay, axis) - decay.flat[0] * (axis > 0) for axis in range(decay.ndim)]
    if np.abs(reduce(np.add.outer, decays) - decay).max() > _SAME * np.abs(decay).max():
        return None
    for axis, couplings in enumerate(balance.couplings):
        rates = [own / cells.volumes for own in (couplings.lower, couplings.upper, couplings.sums)]
        if any(np.any(np.abs(own - cells.along(axis, _line(own, axis))) > _SAME * np.abs(own)) for own in rates):
            return None
        lower, upper, sums = (_line(own, axis) for own in rates)
        lines.append(np.array([lower, upper, sums + decays[axis]]) * cells.measures[axis])
    return lines


def modes_of_line(line: Array, measures: Array) -> Decomposition:
    upper, sums = line[1, :-1], line[2]
    diagonal = sums - np.r_[upper, 0] - np.r_[0, upper]
    stiffness = sparse.diags_array([upper, diagonal, upper], offsets=[-1, 0, 1], shape=(len(sums),) * 2, format="csr")
    return decompose("the operator", ExactSums(stiffness, measures, sums), hermitian=True, is_strict=True)


def lines_with_flow(balance: Balance, lines: list[Array], most: int) -> Lines | None:
    """If it runs along one axis alone, and each of the others has no more than that many cells."""
    cells = balance.cells
    carrying = [axis for axis, peclet in enumerate(balance.peclets) if peclet]
    others = [axis for axis in range(len(lines)) if axis not in carrying]
    if len(carrying) != 1 or not others or any(cells.shape[axis] > most for axis in others):
        return None
    lower, upper, sums = lines[axis := carrying[0]]
    try:
        across = [modes_of_line(lines[other], cells.measures[other]) for other in others]
    except NoModesError:
        return None
    return Lines(cells.shape, axis, np.array([lower, sums - lower - upper, upper]), cells.measures[axis], across)


def modes_of(balance: Balance, lines: list[Array] | None) -> list[Decomposition]:
    """For each axis, or for all at once."""
    if lines is not None:
        return [modes_of_line(*own) for own in zip(lines, balance.cells.measures, strict=True)]
    form = balance.form
    whole = ExactSums(form.pattern.matrix(form.entries), form.mass.diagonal, form.sums)
    return [decompose("the operator", whole, hermitian=True, is_strict=True)]
