"""How far a step has come towards a value of an unknown at which a formula changes abruptly, as another tree.

The rate u/(K + u) is near 1 on both sides of u = 0, so no stage of a long step across 0 shows what happens there. Its
denominator does: it has changed its sign. Each denominator, and each function that saturates, has such a *distance*.
"""

from collections.abc import Iterator

from gpufrac.formulas.tree import FUNCTIONS, ONE, ZERO, Node, apply, substituted

_SATURATING = {"tanh", "cosh", "erf", "erfc", "atan", "arctan"}
_EXPONENTIAL = {"exp", "expm1"}
_ALGEBRAIC = {"sqrt", "cbrt", "abs", "sign", "hypot", "min", "minimum", "max", "maximum", "where"}
_TRANSCENDENTAL = FUNCTIONS.keys() - _ALGEBRAIC


def at_start(name: str) -> str:
    """Return the variable for an unknown's value at the start of the step."""
    return f"{name} at the start"


def _factors(node: Node) -> Iterator[Node]:
    """Yield the formulas whose zeros are those of this one."""
    if node.operation == "*":
        for argument in node.arguments:
            yield from _factors(argument)
    elif node.operation in ("^", "/", "sqrt", "negative"):
        yield from _factors(node.arguments[0])
    else:
        yield node


def _is_transcendental(node: Node, names: frozenset[str]) -> bool:
    if node.names.isdisjoint(names):
        return False
    return node.operation in _TRANSCENDENTAL or any(_is_transcendental(one, names) for one in node.arguments)


def _is_negative(exponent: Node) -> bool:
    return exponent.operation == "negative" if exponent.names else bool(exponent.evaluate({}).real < 0)


def _distances_of_operation(node: Node, unknowns: frozenset[str]) -> Iterator[Node]:
    first = node.arguments[0]
    last = node.arguments[-1]
    if node.operation == "/":
        # A quotient such as v/(1 − exp(−v)) or sin(u)/u may be smooth through the zero of its denominator.
        yield from (factor for factor in _factors(last) if not _is_transcendental(node, factor.names & unknowns))
    elif node.operation == "^" and _is_negative(last):
        yield from _factors(first)
    elif node.operation in _SATURATING:
        yield apply("+", ONE, apply("*", first, first))
    elif node.operation in _EXPONENTIAL:
        yield apply("+", ONE, apply("abs", first))


def _distances(node: Node, unknowns: frozenset[str]) -> Iterator[Node]:
    """Yield those of all operations. A `where` may keep its branches from their poles, so they have none."""
    if node.arguments and not node.names.isdisjoint(unknowns) and node.operation != "where":
        yield from (one for one in _distances_of_operation(node, unknowns) if not one.names.isdisjoint(unknowns))
        for argument in node.arguments:
            yield from _distances(argument, unknowns)


def _least(nodes: list[Node]) -> Node:
    half = len(nodes) // 2
    return apply("min", _least(nodes[:half]), _least(nodes[half:])) if half else nodes[0]


def approach(node: Node, unknowns: frozenset[str]) -> Node:
    """Return a formula for the largest share that a distance has lost since the start of the step, or ZERO.

    A share above 1 shows a pole that the step has crossed.
    """
    if node.operation == "list":
        components, *branches = node.arguments
        of_branches = [approach(branch, unknowns) for branch in branches]
        return ZERO if set(of_branches) == {ZERO} else Node("list", (components, *of_branches), node.value)
    earlier = {name: Node("name", value=at_start(name)) for name in node.names & unknowns}
    ratios = [apply("real", apply("/", one, substituted(one, earlier))) for one in _distances(node, unknowns)]
    return apply("-", ONE, _least(ratios)) if ratios else ZERO
