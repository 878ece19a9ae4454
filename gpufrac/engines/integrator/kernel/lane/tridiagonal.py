"""Solves (local − A − ∂f/∂u)·D = R on a line. In the eigenvectors of `local`, that is one system for each shift.

At a node, the system reads  B·x − b·x[before] − a·x[after] = r,  where B is a small block that couples the unknowns.
Each lane eliminates its *inner* nodes, which are all but its last. The last nodes of all lanes are then left with a
system of the same kind, which cyclic reduction solves. No rows are exchanged, so that all lanes take the same way.

A band holds the factors b and a of the two neighbours in a row of A, and the sum of that row. The lanes of a team form
a ring, so b must be 0 at the first node, and a at the last node and at all spare ones. If f depends on the
neighbours, b and a are blocks too. Otherwise they are diagonal, and only their diagonals are held.
"""

from typing import Any, NamedTuple

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.space import StageSystem
from gpufrac.translator.signature import Count, Real, loop
from gpufrac.translator.team import distances, from_lane, team_max

BEFORE, ROW_SUM, AFTER = range(3)
_INVERSE, _REACH, _SHARE = range(3)


class Factors(NamedTuple):
    """Blocks, for each shift. After the forward sweep z = inverse·(r + b·z[before]), an inner node has the value

    x = z + reach·(x at the previous lane's last node) + inverse·a·x[after].

    Here reach = inverse·b·reach[before], and share[after] = share·inverse·a; both start from the identity. Following
    that back, the lane's first node is Σ share·(z + reach·(x at the previous lane's last node)) + share[last]·x[last].
    """

    inner: Any  # (nodes, shifts, 3, K, K): the inverse, the reach and the share
    of_levels: Any  # (shifts, levels, 2, K, K): by which the reduction adds the equations before and after
    last_inverse: Any  # (shifts, K, K)
    neighbours: Any  # (nodes, 2, K, K): b and a, if they are blocks
    row_scales: Any  # (nodes, shifts, K), where terms take the derivatives of Au: one over the factor of A in a row


def _number_type(form: Form) -> type:
    return complex if form.stages > 1 else float


def room_for_factors(form: Form, nodes: Count) -> Factors:
    """The small arrays start at 0. Otherwise a GPU's compiler keeps their last values in registers between solves."""
    block = (form.size, form.size)
    kind = _number_type(form)
    return Factors(
        np.empty((nodes, form.shift_count, 3, *block), kind),
        np.zeros((form.shift_count, len(distances()), 2, *block), kind),
        np.zeros((form.shift_count, *block), kind),
        np.empty((nodes, 2, *block)) if form.has_neighbours else None,
        np.empty((nodes, form.shift_count, form.size), kind) if form.has_operator_link else None,
    )


def _band(form: Form, bands: Any, node: Count, place: int) -> Any:
    """Return one entry of the bands for each unknown of a node."""
    return np.array([bands[node * form.size + k, place] for k in range(form.size)])


def _diagonal(entries: Any) -> Any:
    size = len(entries)
    return np.array([[entries[row] if row == column else 0.0 for column in range(size)] for row in range(size)])


def _times(neighbour: Any, values: Any) -> Any:
    """Return b or a times a block or a vector."""
    if neighbour.ndim == 2:
        return neighbour @ values
    return neighbour[:, None] * values if len(values.shape) == 2 else neighbour * values


def _times_neighbour(block: Any, neighbour: Any) -> Any:
    """Return a block times b or a."""
    return block @ neighbour if neighbour.ndim == 2 else block * neighbour


def _inverted(block: Any, scales: Any) -> Any:
    """Return the inverse, by Gauss and Jordan. The `scales` of the rows keep the squares of the pivots in range."""
    inverse = block.copy()
    for k in range(len(block)):
        pivot = inverse[k, k] * scales[k]
        inverse[k, k] = 1.0
        if np.iscomplexobj(pivot):
            inverse[k] = inverse[k] * (np.conj(pivot) * (scales[k] / (pivot.real**2 + pivot.imag**2)))
        else:
            inverse[k] = inverse[k] * (scales[k] / pivot)
        for row in range(len(block)):
            if row != k:
                factor = inverse[row, k]
                inverse[row, k] = 0.0
                inverse[row] = inverse[row] - factor * inverse[k]
    return inverse


class _Node(NamedTuple):
    before: Any
    after: Any
    scales: Any  # (K,)
    block: Any  # B, without the shift
    of_operator: Any  # (K,): the part of its diagonal that is A's
    place: Count


def _with_slopes(form: Form, diagonal: Any, slopes: Any, first: int) -> Any:
    """Return a diagonal block plus the entries of the pattern, which start at that place among a node's slopes."""
    block = _diagonal(diagonal)
    for entry, place in enumerate(form.pattern):
        block[place] = block[place] + slopes[first + entry]
    return block


def _node(form: Form, bands: Any, system: StageSystem, slopes: Any, node: Count, factors: Factors) -> _Node:
    before = _band(form, bands, node, BEFORE)
    after = _band(form, bands, node, AFTER)
    diagonal = before + after - _band(form, bands, node, ROW_SUM)
    block = _diagonal(diagonal) if slopes is None else -_with_slopes(form, -diagonal, slopes[node], 0)
    if form.has_neighbours:
        before = _with_slopes(form, before, slopes[node], len(form.pattern))
        after = _with_slopes(form, after, slopes[node], 2 * len(form.pattern))
        factors.neighbours[node] = np.array([before, after])
    return _Node(before, after, 1 / (system.smallest + np.sum(np.abs(block), axis=1)), block, diagonal, node)


def _neighbour(form: Form, bands: Any, factors: Factors, node: Count, place: int) -> Any:
    """Return b or a, as `_node` has had it."""
    if form.has_neighbours:
        return np.array(factors.neighbours[node, int(place == AFTER)])
    return _band(form, bands, node, place)


def _symbol(form: Form, parts: Any, shift: Count) -> Any:
    return complex(parts[shift], parts[form.shift_count + shift]) if form.stages > 1 else parts[shift]


def _shifted_block(form: Form, system: StageSystem, node: _Node, shift: Count, factors: Factors) -> Any:
    """Return B. A row in which a link multiplies A is divided by that factor, so that b and a stay as they are."""
    block = node.block.copy()
    for k in range(form.size):
        block[k, k] += _symbol(form, system.symbols[k], shift)
        factor = 1.0
        for link in system.links:
            symbol = _symbol(form, link.symbols[link.site(form, node.place * form.size + k)], shift)
            if link.wiring.of_operator:
                factor = factor - symbol
            else:
                block[k, link.wiring.reads[k]] += symbol
        if form.has_operator_link:
            factors.row_scales[node.place, shift, k] = 1 / factor
            block[k, k] -= node.of_operator[k]
            block[k] = block[k] * (1 / factor)
            block[k, k] += node.of_operator[k]
    return block


def factorise(form: Form, bands: Any, system: StageSystem, slopes: Any, factors: Factors) -> Real:
    """Fill in the factors, with the `slopes` (nodes, entries) or with none.

    Without slopes, return the size of the largest pivot among the inner nodes, for a linear equation's refinement.
    """
    last = len(factors.inner) - 1
    # For each shift, what the sweep carries on: inverse·a, the reach and the share, and Σ share·reach.
    carried: Any = np.zeros((form.shift_count, 4, form.size, form.size), _number_type(form))
    carried[:, 1:3] = _diagonal([1.0] * form.size)
    largest = 0.0
    for place in loop(last):
        node = _node(form, bands, system, slopes, place, factors)
        for shift in loop(form.shift_count):
            onward, reach, share, total = np.array(carried[shift])
            pivot = _shifted_block(form, system, node, shift, factors) - _times(node.before, onward)
            inverse = _inverted(pivot, node.scales)
            onward = _times_neighbour(inverse, node.after)
            reach = _times_neighbour(inverse, node.before) @ reach
            factors.inner[place, shift] = np.array([inverse, reach, share])
            carried[shift] = np.array([onward, reach, share @ onward, total + share @ reach])
            if slopes is None:
                largest = np.maximum(largest, np.abs(pivot[0, 0].real) + np.abs(pivot[0, 0].imag))

    node = _node(form, bands, system, slopes, last, factors)
    for shift in loop(form.shift_count):
        onward, reach, share, total = np.array(carried[shift])
        before = _times(node.before, reach)
        after = _times(node.after, from_lane(share, 1))
        block = _shifted_block(form, system, node, shift, factors)
        block = block - _times(node.before, onward) - _times(node.after, from_lane(total, 1))
        for level, distance in enumerate(distances()):
            inverse = _inverted(block, node.scales)
            down = before @ from_lane(inverse, -distance)
            up = after @ from_lane(inverse, distance)
            factors.of_levels[shift, level] = np.array([down, up])
            block = block - down @ from_lane(after, -distance) - up @ from_lane(before, distance)
            before = down @ from_lane(before, -distance)
            after = up @ from_lane(after, distance)
        factors.last_inverse[shift] = _inverted(block, node.scales)
    return team_max(largest)


def _in_shift(form: Form, factors: Factors, right: Any, node: Count, shift: Count) -> Any:
    values = np.array([form.in_shift(right[node * form.size + k], shift) for k in range(form.size)])
    return values * factors.row_scales[node, shift] if form.has_operator_link else values


def substitute(form: Form, bands: Any, factors: Factors, right: Any) -> None:
    """Replace the right side, (n, s), by the solution."""
    last = len(factors.inner) - 1
    kind = _number_type(form)
    swept: Any = np.empty((len(factors.inner), form.shift_count, form.size), kind)
    carried: Any = np.zeros((form.shift_count, 2, form.size), kind)  # z and Σ share·z; later x, and x before the lane
    for node in loop(last):
        before = _neighbour(form, bands, factors, node, BEFORE)
        for shift in loop(form.shift_count):
            inner = factors.inner[node, shift]
            z = inner[_INVERSE] @ (_in_shift(form, factors, right, node, shift) + _times(before, carried[shift, 0]))
            swept[node, shift] = z
            carried[shift] = np.array([z, carried[shift, 1] + inner[_SHARE] @ z])

    stages = np.zeros((form.size, form.stages))
    for shift in loop(form.shift_count):
        x = _in_shift(form, factors, right, last, shift)
        x = x + _times(_neighbour(form, bands, factors, last, BEFORE), carried[shift, 0])
        x = x + _times(_neighbour(form, bands, factors, last, AFTER), from_lane(carried[shift, 1], 1))
        for level, distance in enumerate(distances()):
            down, up = np.array(factors.of_levels[shift, level])
            x = x + down @ from_lane(x, -distance) + up @ from_lane(x, distance)
        x = factors.last_inverse[shift] @ x
        carried[shift] = np.array([x, from_lane(x, -1)])
        _add_shift(form, stages, x, shift)
    _put(form, right, last, stages)

    for node in loop(last - 1, -1, -1):
        after = _neighbour(form, bands, factors, node, AFTER)
        stages[:] = 0.0
        for shift in loop(form.shift_count):
            inner = factors.inner[node, shift]
            of_next = inner[_INVERSE] @ _times(after, carried[shift, 0])
            x = swept[node, shift] + inner[_REACH] @ carried[shift, 1] + of_next
            carried[shift, 0] = x
            _add_shift(form, stages, x, shift)
        _put(form, right, node, stages)


def _add_shift(form: Form, stages: Any, x: Any, shift: Count) -> None:
    for k in range(form.size):
        stages[k] = form.with_shift(stages[k], x[k], shift)


def _put(form: Form, right: Any, node: Count, stages: Any) -> None:
    for k in range(form.size):
        right[node * form.size + k] = stages[k]
