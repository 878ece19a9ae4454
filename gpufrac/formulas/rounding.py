"""A bound on what cancellation within a formula adds to its rounding error, as another tree.

The variables count as exact here, since the step control adds their rounding by itself.
"""

from gpufrac.formulas.derivative import derivative
from gpufrac.formulas.tree import GUARDED, ONE, ZERO, Node, apply, substituted

_ARGUMENT = "the argument"  # a name that no formula can have
# These are exact; or their rounding equals a relative change of a variable, which no cancellation magnifies by itself.
_WITHOUT_ROUNDING = {"*", "/", "negative", "positive", "abs", "min", "minimum", "max", "maximum", "where"}
_WITHOUT_ROUNDING |= {"real", "imag", "conj", "sign", "floor", "ceil", "mod", GUARDED}
_WITHOUT_ROUNDING |= {"not", "and", "or", "==", "!=", "<", "<=", ">", ">="}


def _slope_in_argument(node: Node, place: int) -> Node:
    arguments = list(node.arguments)
    arguments[place] = Node("name", value=_ARGUMENT)
    slope = derivative(Node(node.operation, tuple(arguments), node.value), _ARGUMENT)
    return substituted(slope, {_ARGUMENT: node.arguments[place]})


def rounding_bound(node: Node, varying: frozenset[str]) -> Node:
    """Return a formula for the noise of this one as the `varying` names change, in units of the machine epsilon.

    Each sum and each function rounds its own value, and passes on the errors of its arguments times its slopes. So the
    bound is near 1 for 1 − cos(t), however small that is.
    """
    if node.operation == "name" or node.names.isdisjoint(varying):
        return ZERO
    if node.operation == "list":
        components, *branches = node.arguments
        return Node("list", (components, *(rounding_bound(branch, varying) for branch in branches)), node.value)
    bound = ZERO if node.operation in _WITHOUT_ROUNDING else apply("abs", node)
    for place, argument in enumerate(node.arguments):
        passed_on = rounding_bound(argument, varying)
        if passed_on != ZERO and node.operation not in ("+", "-"):
            slope = _slope_in_argument(node, place)
            if slope != ONE:
                passed_on = ZERO if slope == ZERO else apply("*", apply("abs", slope), passed_on)
        if passed_on != ZERO:
            bound = passed_on if bound == ZERO else apply("+", bound, passed_on)
    return bound
