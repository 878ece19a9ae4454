"""The exact derivative of a formula, as another tree."""

import math

from gpufrac.formulas.tree import GUARDED, IF_FINITE, IF_POSITIVE, ONE, ZERO, Node, apply, number

_FLAT = {"sign", "floor", "ceil", "not", "and", "or", "==", "!=", "<", "<=", ">", ">="}
_LINEAR = {"negative", "positive", "real", "imag", "conj"}
_STEP = 1e-6  # of a central difference, for the two functions whose derivatives are no formulas


def _difference(node: Node, place: int) -> Node:
    """Return the central difference with respect to one argument."""
    argument = node.arguments[place]
    step = number(_STEP) * (ONE + apply("abs", argument))
    after, before = (
        apply(node.operation, *node.arguments[:place], apply(sign, argument, step), *node.arguments[place + 1 :])
        for sign in "+-"
    )
    return (after - before) / (number(2) * step)


def _slope(node: Node) -> Node:
    """Return the derivative of an analytic function of one argument."""
    (a,) = node.arguments
    gauss = number(2 / math.sqrt(math.pi))
    bell = gauss * apply("exp", -(a * a))
    rest = ONE - a * a
    slopes = {
        "sin": apply("cos", a),
        "cos": -apply("sin", a),
        "tan": ONE + node * node,
        "sinh": apply("cosh", a),
        "cosh": apply("sinh", a),
        "tanh": ONE - node * node,
        "exp": node,
        "expm1": apply("exp", a),
        **dict.fromkeys(("log", "ln"), ONE / a),
        "log2": number(1 / math.log(2)) / a,
        "log10": number(1 / math.log(10)) / a,
        "log1p": ONE / (ONE + a),
        "sqrt": number(0.5) / node,
        "cbrt": number(1 / 3) / (node * node),
        "asin": ONE / apply("sqrt", rest),
        "acos": number(-1) / apply("sqrt", rest),
        "atan": ONE / (ONE + a * a),
        "asinh": ONE / apply("cosh", node),
        "acosh": ONE / apply("sinh", node),
        "atanh": ONE / rest,
        "erf": bell,
        "erfc": -bell,
        "erfcx": number(2) * (a * node) - gauss,
    }
    name = node.operation.replace("arc", "a")
    return slopes[name] if name in slopes else _difference(node, 0)


def _of_power(node: Node, of_base: Node, of_exponent: Node) -> Node:
    base, exponent = node.arguments
    logarithmic = apply("where", apply("==", node, ZERO), ZERO, node * apply("log", base))
    return exponent * apply("^", base, apply("-", exponent, ONE)) * of_base + logarithmic * of_exponent


def _by_chain_rule(node: Node, changes: list[Node]) -> Node:
    """Return the derivative of an operation, from those of its arguments."""
    a = node.arguments[0]
    b = node.arguments[-1]
    da = changes[0]
    db = changes[-1]
    match node.operation:
        case "list":
            return Node("list", (a, *changes[1:]), node.value)
        case "+":
            return da + db
        case "-":
            return da - db
        case "*":
            return da * b + a * db
        case "/":
            return (da - node * db) / b
        case "^":
            return _of_power(node, da, db)
        case "abs":
            return apply("real", apply("conj", a) * da) / apply("max", node, number(1e-300))
        case "min" | "minimum" | "max" | "maximum":
            return apply("where", apply("==", node, a), da, db)
        case "where":
            return apply("where", a, *changes[1:])
        case "hypot":
            return (a * da + b * db) / apply("max", node, number(1e-300))
        case "atan2" | "arctan2":
            return (b * da - a * db) / (a * a + b * b)
        case "mod":
            return da - apply("floor", a / b) * db
        case "mittag_leffler":
            return sum((_difference(node, place) * change for place, change in enumerate(changes)), ZERO)
    if node.operation == GUARDED:
        return apply(IF_FINITE, da)
    if node.operation == IF_POSITIVE:
        return apply(IF_POSITIVE, a, db)
    return apply(node.operation, da) if node.operation in _LINEAR else _slope(node) * da


def derivative(node: Node, name: str, direction: Node = ONE) -> Node:
    """Return it as that variable moves in a direction of the complex plane, which abs, real, imag and conj need."""
    done: dict[int, Node] = {}  # for the parts that the tree shares

    def of(part: Node) -> Node:
        if name not in part.names or part.operation in _FLAT:
            return ZERO
        if part.operation == "name":
            return direction
        if id(part) not in done:
            changes = [of(argument) for argument in part.arguments]
            done[id(part)] = ZERO if all(change == ZERO for change in changes) else _by_chain_rule(part, changes)
        return done[id(part)]

    return of(node)
