"""Which equations the kernel solves, and in which form. The array driver takes all others."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from gpufrac.engines.formulas import Formulas
from gpufrac.engines.integrator.jacobians import NEWTON_SIZE, real_size
from gpufrac.engines.integrator.kernel.form import LINE, MODES, ORDINARY, Form, Pattern, eliminate
from gpufrac.formulas.derivative import derivative
from gpufrac.formulas.tree import COMPONENT, ONE, Node
from gpufrac.operators.diagonal import NoOperator
from gpufrac.problem.equation import Equation
from gpufrac.problem.formula_data import FormulaData
from gpufrac.schemes.rules import Radau

# Beyond these, the array driver does as well, or compiling would take too long.
MAX_COMPONENTS = 16  # of each unknown of an ordinary equation
MAX_SIZE = 256  # real numbers in such a case
MAX_OPERATIONS = 20_000  # in all formulas
MAX_MODES = 4096  # that are marched
MAX_NODES = 2**17  # of a line
MAX_UNKNOWNS_ON_LINE = 4
MAX_CHANNELS = 8
MAX_GAUGES = 64
_DENSE_SIZE = 4  # Up to it, all systems count as fully coupled, and so share their kernels.
_MODES_IN_A_LANE = 8  # More get a team.

_shared_form = lru_cache(64)(Form)  # so that its tables are made once


def _width(equation: Equation) -> int:
    """Return the real components of one unknown at a point."""
    parts = equation.dtype.itemsize // 8
    return parts * equation.single.points if space_of(equation) == ORDINARY else parts


def pattern_of(equation: Equation) -> Pattern:
    """Return the entries by the names in each source, so that no value of a parameter changes them."""
    width = _width(equation)
    parts = equation.dtype.itemsize // 8
    size = len(equation.unknowns) * width
    places = {unknown.name: place for place, unknown in enumerate(equation.unknowns)}
    entries = set(np.ndindex(size, size)) if size <= _DENSE_SIZE else set()
    for row, unknown in enumerate(equation.unknowns):
        used = unknown.source.unknowns.union(delay.unknown for delay in unknown.source.delays.values())
        used |= {term.kind.of or unknown.name for term in unknown.terms.all}
        for column in map(places.__getitem__, used & places.keys()):
            for first in range(0, width, parts):
                for i, j in np.ndindex(parts, parts):
                    entries.add((row * width + first + i, column * width + first + j))
    diagonal = [(row, row) for row in range(size)]
    return (*diagonal, *sorted(entries.difference(diagonal)))


def space_of(equation: Equation) -> str:
    """Return the space in which the kernel would solve the equation."""
    if equation.reaction is None:
        return MODES if equation.operator.has_modes else LINE
    return ORDINARY if isinstance(equation.single, NoOperator) else LINE


def formula_trees(equation: Equation) -> list[Node] | None:
    """Return the source of each unknown, or None unless all are formulas."""
    sources = [unknown.source for unknown in equation.unknowns]
    trees = [source.tree for source in sources if isinstance(source, FormulaData)]
    return trees if len(trees) == len(sources) else None


def _are_short(trees: Iterable[Node], copies: int = 1) -> bool:
    return copies * sum(tree.size for tree in trees) <= MAX_OPERATIONS


def _has_list(tree: Node) -> bool:
    return COMPONENT in tree.names and (tree.operation in ("list", "table") or any(map(_has_list, tree.arguments)))


def _has_pointwise_formulas(equation: Equation) -> bool:
    """Say whether the sources are formulas that are the same at all nodes."""
    trees = formula_trees(equation)
    return trees is not None and _are_short(trees) and not any(map(_has_list, trees))


def _needs_pivoting(equation: Equation) -> bool:
    """Say whether some constraint leaves its own unknown out, as w = w + v − 1 does. The kernel exchanges no rows."""
    for unknown in equation.unknowns:
        has_operator = unknown.diffusivity != 0 and not isinstance(equation.single, NoOperator)
        if unknown.terms.is_algebraic and isinstance(unknown.source, FormulaData) and not has_operator:
            is_differentiated = any(one.unknown == unknown.name for one in unknown.source.derivatives.values())
            if not is_differentiated and derivative(unknown.source.tree, unknown.name) == ONE:
                return True
    return False


def _fits_in_time(equation: Equation) -> bool:
    """Say whether the kernel takes the equation's channels, delays and events."""
    pasts = [unknown.past for unknown in equation.unknowns if unknown.past is not None]
    if not all(isinstance(past, FormulaData) for past in pasts) or len(equation.channels) > MAX_CHANNELS:
        return False
    if equation.watch is not None and equation.watch.gauge_count > MAX_GAUGES:
        return False
    has_moving_sides = equation.boundary is not None and equation.boundary.data.uses_time
    takes_operator = any(channel.wiring.of_operator for channel in equation.channels)
    return not (takes_operator and (has_moving_sides or equation.space_terms is not None))


def _fits_ordinary(equation: Equation) -> bool:
    trees = formula_trees(equation)
    points = equation.single.points
    size = real_size(equation)
    if trees is None or points > MAX_COMPONENTS or size > (NEWTON_SIZE if equation.is_algebraic.any() else MAX_SIZE):
        return False
    return _are_short(trees, points) and eliminate(size, pattern_of(equation)) is not None


def _fits_line(equation: Equation) -> bool:
    if not equation.is_real or not all(operator.is_line for operator in equation.singles):
        return False
    if equation.reaction is None:
        return True
    if len(equation.unknowns) > MAX_UNKNOWNS_ON_LINE or real_size(equation) <= NEWTON_SIZE:
        return False
    if not _has_pointwise_formulas(equation):
        return False
    terms = equation.space_terms
    if terms is None:
        has_damping = not (equation.delays or equation.terms.are_linked)  # in the array driver
        return not (has_damping and Formulas.of(equation).has_roots)
    return _are_short(terms.actions) and (terms.stencil is None or not terms.stencil.timed(terms.names))


def _can_sample(equation: Equation) -> bool:
    """Say whether the kernel can find a field's known sources at the times that it chooses."""
    interior, *inflows = equation.source.parts
    is_general = equation.reaction is None and interior.factors is None
    if is_general and (space_of(equation) == MODES or not _has_pointwise_formulas(equation)):
        return False
    return all(inflow.factors is not None for inflow in inflows)


def most_modes(equation: Equation, is_adaptive: bool, q: Sequence[float] = ()) -> int:
    """Return how many marched modes or nodes of each unknown the kernel takes; 0 if it cannot solve the equation.

    `q` has the exponents of the norms in space that a solve to a tolerance must take at every step.
    """
    space = space_of(equation)
    if _needs_pivoting(equation) or not _fits_in_time(equation):
        return 0
    if space == ORDINARY:
        return MAX_COMPONENTS if _fits_ordinary(equation) else 0
    if is_adaptive and not _can_sample(equation):
        return 0
    if space == LINE:
        return MAX_NODES if _fits_line(equation) else 0
    needs_transforms = equation.operator.mixes_data and any(exponent != 2 for exponent in q)
    if is_adaptive and (needs_transforms or equation.operator.skew_basis is not None):
        return 0
    return MAX_MODES


def takes_teams(equation: Equation, modes: int) -> bool:
    space = space_of(equation)
    return space == LINE or (space == MODES and modes > _MODES_IN_A_LANE)


def form_of(equation: Equation, rule: Radau, tracks: int, modes: int) -> Form:
    """Return the form of an equation with that many marched modes or nodes."""
    space = space_of(equation)
    names = [unknown.name for unknown in equation.unknowns]
    return _shared_form(
        unknowns=len(equation.unknowns),
        width=_width(equation),
        is_complex=equation.dtype.kind == "c",
        pattern=pattern_of(equation),
        tracks=tracks,
        rule=rule,
        has_roots=space == ORDINARY and Formulas.of(equation).has_roots,
        space=space,
        is_linear=equation.reaction is None,
        in_teams=takes_teams(equation, modes),
        has_neighbours=equation.space_terms is not None,
        has_actions=equation.has_actions,
        algebraic=tuple(np.flatnonzero(equation.is_algebraic).tolist()),
        channels=tuple(channel.wiring for channel in equation.channels[1:]),
        delayed=tuple(names.index(delay.unknown) for delay in equation.delays),
        event_sets=tuple(bool(event.assignments) for event in equation.events),
        gauges=0 if equation.watch is None else max(1, equation.watch.gauge_count),
    )
