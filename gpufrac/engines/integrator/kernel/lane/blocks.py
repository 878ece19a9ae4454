"""Newton's matrix local − ∂f/∂u for all stages at once, as a sparse matrix of s×s blocks.

No rows are exchanged, so that all lanes take the same way. The factors need not be exact, since the iteration corrects
them: a pivot that is nearly 0 is simply replaced.
"""

from typing import Any

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.space import StageSystem
from gpufrac.translator.signature import Real, loop

_LEAST_PIVOT = 1e-8  # of the smallest eigenvalue of `local`


def _eliminated(column: Any, eliminations: list[Any], first: int) -> Any:
    """Apply the eliminations from number `first` on. Each is the identity matrix, with one column replaced."""
    for k in range(first, len(eliminations)):
        at_pivot = column[k]
        column[k] = -0.0
        column = column + at_pivot * eliminations[k]
    return column


def _invert(form: Form, block: Any, least_pivot: Real) -> None:
    """Replace a block by its inverse, by Gauss and Jordan. It works on one column at a time, in registers."""
    eliminations: list[Any] = []
    for k in range(form.stages):
        column = _eliminated(np.array(block[:, k]), eliminations, 0)
        pivot = np.where(np.abs(column[k]) < least_pivot, least_pivot, column[k])
        column[k] = -1.0
        eliminations.append(column * (-1 / pivot))
    for k in range(form.stages):
        block[:, k] = _eliminated(eliminations[k].copy(), eliminations, k + 1)


def factorise(form: Form, system: StageSystem, slopes: Any, factors: Any) -> None:
    """Fill `factors` with L, U, and the inverses of U's diagonal blocks. `slopes` is (s, entries)."""
    tables = form.elimination
    for i in loop(form.size):
        factors[i] = system.local[i // form.width]
    for block in loop(form.size, tables.blocks):
        factors[block] = 0.0
    for entry in loop(len(form.entries)):
        for a in range(form.stages):
            factors[entry, a, a] -= slopes[a, entry]
    for link in system.links:
        for i in loop(form.size):
            factors[form.link_entries[link.wiring][i]] += link.matrices[i // form.width]

    for turn in loop(form.size):
        pivot = tables.pivots[turn]
        _invert(form, factors[pivot], _LEAST_PIVOT * system.smallest[pivot // form.width])
        for place in loop(tables.neighbour_starts[turn], tables.neighbour_starts[turn + 1]):
            block = tables.neighbours[place, 1]
            below = factors[block]
            if form.has_links or tables.is_full[block] > 0:
                for a in loop(form.stages):
                    below[a] = below[a] @ factors[pivot]
            else:
                for a in loop(form.stages):
                    below[a] = below[a, a] * factors[pivot, a]
        for place in loop(tables.update_starts[turn], tables.update_starts[turn + 1]):
            update = tables.updates[place]
            beside = factors[update[2]]
            if form.has_links or tables.is_full[update[2]] > 0:
                for a in loop(form.stages):
                    factors[update[0], a] -= factors[update[1], a] @ beside
            else:
                for a in loop(form.stages):
                    factors[update[0], a] -= factors[update[1], a] * _diagonal(form, beside)


def _diagonal(form: Form, block: Any) -> Any:
    return np.array([block[a, a] for a in range(form.stages)])


def substitute(form: Form, factors: Any, right: Any) -> None:
    """Replace the right side, (n, s), by the solution."""
    tables = form.elimination
    for turn in loop(form.size):
        pivot = tables.pivots[turn]
        for place in loop(tables.neighbour_starts[turn], tables.neighbour_starts[turn + 1]):
            neighbour = tables.neighbours[place]
            right[neighbour[0]] -= factors[neighbour[1]] @ right[pivot]
    for turn in loop(form.size - 1, -1, -1):
        pivot = tables.pivots[turn]
        for place in loop(tables.neighbour_starts[turn], tables.neighbour_starts[turn + 1]):
            neighbour = tables.neighbours[place]
            if form.has_links or tables.is_full[neighbour[2]] > 0:
                right[pivot] -= factors[neighbour[2]] @ right[neighbour[0]]
            else:
                right[pivot] -= _diagonal(form, factors[neighbour[2]]) * right[neighbour[0]]
        right[pivot] = factors[pivot] @ right[pivot]
