"""Structure in a formula: a short sum of products g(t)·φ(x)."""

from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from functools import partial, reduce

from gpufrac.formulas.tree import Node, apply, by_component, component_count, number, of_component

MAX_TERMS = 12
_MAX_OPERATIONS = 5000  # multiplying out can make a formula grow exponentially
ONE, _ZERO = number(1), number(0)

Terms = list[tuple[Node, Node]]  # (g, φ); alpha and parameters go with g where they can


class _NoSuchFormError(Exception):
    pass


def separate(formula: Node, coordinates: Collection[str]) -> Terms | None:
    """Return a formula as a short sum of products g(t)·φ(x), if it is one."""
    space = frozenset(coordinates)
    if "t" in formula.names and component_count(formula):
        with suppress(_NoSuchFormError):
            return _terms_by_component(formula, space)
    with suppress(_NoSuchFormError):
        return _terms(formula, space)
    return None


def is_product(formula: Node, coordinates: Collection[str]) -> bool:
    """Say whether a formula is written as a product of factors in space alone and factors without space.

    Separating such a one only changes the order of its factors.
    """
    if formula.names.isdisjoint(coordinates) or formula.names.issubset(coordinates):
        return True
    is_multiplication = formula.operation in ("*", "/", "negative")
    return is_multiplication and all(is_product(factor, coordinates) for factor in formula.arguments)


def _terms_by_component(formula: Node, space: frozenset[str]) -> Terms:
    """Separate each formula of a list on its own, and join the terms that have the same g."""
    count = component_count(formula)
    shapes: dict[Node, list[Node]] = defaultdict(lambda: [_ZERO] * count)
    for component in range(count):
        for g, phi in _terms(of_component(formula, component), space):
            if g == _ZERO:
                continue
            factor, shape = (g, phi) if g.names else (ONE, _times(g, phi))
            earlier = shapes[factor][component]
            shapes[factor][component] = shape if earlier == _ZERO else apply("+", earlier, shape)
        if len(shapes) > MAX_TERMS:
            raise _NoSuchFormError
    return [(g, by_component(trees)) for g, trees in shapes.items()]


def _times(left: Node, right: Node) -> Node:
    return right if left == ONE else left if right == ONE else apply("*", left, right)


def _merged(terms: Terms) -> Terms:
    """Add up terms that share a factor."""
    if sum(g.size + phi.size for g, phi in terms) > _MAX_OPERATIONS:
        raise _NoSuchFormError
    if len(terms) == 1:
        return terms
    for _ in range(2):
        by_factor: dict[Node, Node] = {}
        for shared, other in terms:
            by_factor[shared] = apply("+", by_factor[shared], other) if shared in by_factor else other
        terms = [(other, shared) for shared, other in by_factor.items()]
    if len(terms) > MAX_TERMS:
        raise _NoSuchFormError
    return terms


def _product(left: Terms, right: Terms) -> Terms:
    return _merged([(_times(g, h), _times(phi, psi)) for g, phi in left for h, psi in right])


def _negated(terms: Terms) -> Terms:
    return [(g, apply("negative", phi)) if g == ONE else (apply("negative", g), phi) for g, phi in terms]


def _single(node: Node, space: frozenset[str]) -> tuple[Node, Node]:
    terms = _terms(node, space)
    if len(terms) != 1:
        raise _NoSuchFormError
    return terms[0]


def _summands(node: Node, space: frozenset[str]) -> tuple[Node, Node]:
    """a(t) and b(x) of a node that is a(t) + b(x)."""
    in_time = in_space = _ZERO
    for g, phi in _terms(node, space):
        if not phi.names:
            in_time = apply("+", in_time, _times(g, phi))
        elif "t" not in g.names:
            in_space = apply("+", in_space, _times(g, phi))
        else:
            raise _NoSuchFormError
    return in_time, in_space


def _terms(node: Node, space: frozenset[str]) -> Terms:
    if not node.names & space:
        return [(node, ONE)]
    if node.names <= space:
        return [(ONE, node)]
    try:
        return _expanded(node, space)
    except _NoSuchFormError:
        if "t" in node.names:
            raise
        return [(ONE, node)]


def _expanded(node: Node, space: frozenset[str]) -> Terms:
    terms = partial(_terms, space=space)
    match node.operation, node.arguments:
        case "+", (left, right):
            return _merged(terms(left) + terms(right))
        case "-", (left, right):
            return _merged(terms(left) + _negated(terms(right)))
        case "*", (left, right):
            return _product(terms(left), terms(right))
        case "/", (left, right):
            g, phi = (factor if factor == ONE else apply("/", ONE, factor) for factor in _single(right, space))
            return _product(terms(left), [(g, phi)])
        case "negative", (inner,):
            return _negated(terms(inner))
        case "positive", (inner,):
            return terms(inner)
    if "t" not in node.names:
        raise _NoSuchFormError
    match node.operation, node.arguments:
        case "^", (base, exponent) if exponent.operation == "number" and exponent.value in (1, 2, 3, 4):
            return reduce(_product, [terms(base)] * int(exponent.value.real))
        case "exp", (inner,):
            a, b = _summands(inner, space)
            return [(apply("exp", a), apply("exp", b))]
        case "sin", (inner,):
            a, b = _summands(inner, space)
            return [(apply("sin", a), apply("cos", b)), (apply("cos", a), apply("sin", b))]
        case "cos", (inner,):
            a, b = _summands(inner, space)
            return [(apply("cos", a), apply("cos", b)), *_negated([(apply("sin", a), apply("sin", b))])]
        case "where", (test, chosen, otherwise) if not test.names & space or "t" not in test.names:
            masked, in_time = [], not test.names & space
            for branch, order in ((chosen, 1), (otherwise, -1)):
                for g, phi in terms(branch) if branch != _ZERO else []:
                    mask = apply("where", test, *(g if in_time else phi, _ZERO)[::order])
                    masked.append((mask, phi) if in_time else (g, mask))
            return _merged(masked)
    raise _NoSuchFormError
