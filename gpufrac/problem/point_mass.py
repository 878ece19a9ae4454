"""delta(x − a) as a formula. The two nodes round a share a unit mass, so that its centre lies at a."""

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.formulas import hints
from gpufrac.formulas.derivative import derivative
from gpufrac.formulas.parsing import DELTA, has_delta
from gpufrac.formulas.tree import COMPONENT, ONE, ZERO, Group, Node, Table, apply, number, substituted, variable
from gpufrac.operators.diffusion.diffusion import Diffusion
from gpufrac.operators.laplacian import Laplacian

_SLACK = 1e-12  # of the length of an axis, by which a point may lie beyond its end


def _at_nodes(operator: Laplacian | Diffusion, axis: int, values: Array) -> Node:
    """Return a formula that has those values along an axis."""
    if np.allclose(values, values[0], rtol=1e-12, atol=0):
        return number(values[0])
    along = values.reshape([-1 if other == axis else 1 for other in range(len(operator.shape))])
    table = Table(Group(np.arange(operator.points)), np.broadcast_to(along, operator.shape).ravel())
    return Node("table", (variable(COMPONENT),), table)


def _shares(offset: Node, before: Node, after: Node) -> Node:
    """Return a node's share of a point that lies at an offset from it. Its neighbours are so far away."""
    return apply("max", ZERO, apply("min", ONE + offset / before, ONE - offset / after))


def _ends(operator: Laplacian | Diffusion, axis: int) -> tuple[float, float]:
    if isinstance(operator, Diffusion):
        return operator.cells.faces[axis][0], operator.cells.faces[axis][-1]
    waves = operator.wave_axes[axis]
    return waves.origin, waves.origin + waves.length


def _density(operator: Laplacian | Diffusion, axis: int, place: Node) -> Node:
    """Return the density of a unit mass at a place along an axis."""
    name = operator.variables[axis]
    nodes = operator.axes()[name]
    # Beyond the outermost node, the whole mass goes to that one, unless the boundary holds u at 0 or wraps round.
    offset = apply("min", apply("max", place, number(nodes[0])), number(nodes[-1])) - variable(name)
    if isinstance(operator, Diffusion):
        gaps = np.pad(np.diff(nodes), 1, "edge") if len(nodes) > 1 else np.ones(2)
        shares = _shares(offset, _at_nodes(operator, axis, gaps[:-1]), _at_nodes(operator, axis, gaps[1:]))
        return shares / _at_nodes(operator, axis, operator.cells.measures[axis])
    waves = operator.wave_axes[axis]
    spacing = number(waves.spacing)
    if waves.boundary == "dirichlet":
        offset = place - variable(name)
    if waves.boundary == "periodic":  # The first node also lies at the upper end.
        origin = number(waves.origin)
        length = number(waves.length)
        offset = origin + apply("mod", place - origin, length) - variable(name)
        return (_shares(offset, spacing, spacing) + _shares(offset - length, spacing, spacing)) / spacing
    return _shares(offset, spacing, spacing) / spacing


def _is_arithmetic_in(node: Node, name: str) -> bool:
    """Say whether only sums and products act on that name. A function such as mod has a constant slope too."""
    if name not in node.names or node.operation == "name":
        return True
    is_arithmetic = node.operation in ("+", "-", "*", "/", "negative", "positive")
    return is_arithmetic and all(_is_arithmetic_in(argument, name) for argument in node.arguments)


def _point_mass(argument: Node, operator: Laplacian | Diffusion, unknowns: frozenset[str]) -> Node:
    """Return the formula for delta(slope·x + rest), which is a mass of 1/|slope| where the argument is 0."""
    names = [name for name in operator.variables if name in argument.names]
    if not names and "t" in argument.names:
        raise InputError(f"has a point mass in time; {hints.NARROW_PULSE}")
    is_plain = len(names) == 1 and _is_arithmetic_in(argument, names[0]) and not has_delta(argument)
    slope = derivative(argument, names[0]) if is_plain else ZERO
    if slope == ZERO or names[0] in slope.names or argument.names & unknowns or argument.is_complex:
        raise InputError(
            "needs one coordinate less a place in each delta, as in delta(x - 0.3) or delta(x - 0.3)*delta(y - 0.5)"
        )
    axis = operator.variables.index(names[0])
    place = -substituted(argument, {names[0]: ZERO}) / slope
    density = _density(operator, axis, place) / apply("abs", slope)
    if isinstance(operator, Laplacian) and operator.wave_axes[axis].boundary == "periodic":
        return density

    low, high = _ends(operator, axis)
    slack = _SLACK * (high - low)
    is_inside = apply(">=", place, number(low - slack)) * apply("<=", place, number(high + slack))
    if place.names:
        return is_inside * density
    if is_inside.evaluate({}) != 1:
        at = float(place.evaluate({}))
        raise InputError(f"has a point mass at {names[0]} = {at:g}, outside the domain from {low:g} to {high:g}")
    return density


def with_point_masses(
    key: str, text: str, tree: Node, operator: Laplacian | Diffusion, unknowns: frozenset[str]
) -> Node:
    """Return the tree of a user's formula with each delta written out for the operator's grid."""

    def written_out(node: Node) -> Node:
        if node.operation == DELTA:
            return _point_mass(node.arguments[0], operator, unknowns)
        return Node(node.operation, tuple(map(written_out, node.arguments)), node.value)

    try:
        return written_out(tree) if has_delta(tree) else tree
    except InputError as error:
        raise InputError(f"{key} = {shown(text)} {error}") from None
