"""From the text of a formula to its tree. Nothing is executed as code."""

import ast
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache, reduce

import numpy as np

from gpufrac.errors import InputError, shown, suggestion
from gpufrac.formulas import hints
from gpufrac.formulas.tree import FUNCTIONS, OPERATORS, Node, apply, number

MAX_LENGTH = 10_000
MAX_DEPTH = 150
FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")

_OPERATORS = {node: name for name, (_, node) in OPERATORS.items()}
_PASTED = str.maketrans(
    {"α": " alpha ", "π": " pi ", "Γ": " gamma ", "^": "**", "≤": "<=", "≥": ">=", "≠": "!=", "÷": "/"}
    | dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("\u200b\ufeff", "")
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")

_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*(?=(\s*\()?)")  # and the bracket after it, if any
_STAND_IN = re.compile(r"\b_(\d+)_\b")
DELTA = "delta"  # a point mass, which whoever has the grid must turn into a formula
LAPLACE = "laplace"  # Of an unknown u, it is the variable "laplace(u)".
DELAYED = "delayed"  # an unknown, the `value` of the node, at the time that its argument gives
KEYWORDS = ("and", "or", "not", "pi", "π", "inf", "infinity", "nan")

_PRODUCTS = "write every product with *, as in 2*pi*x*(1-x)"
_ALLOWED = "Here, use only numbers, names, + - * / ^, comparisons and functions"


class _ForeignSyntaxError(Exception):
    """Python's grammar allows it, but a formula's does not."""


class _CalledNameError(Exception):
    """A variable, a parameter or an unknown is followed by brackets."""

    def __init__(self, call: ast.Call) -> None:
        self.call = call


def _with_plain_powers(text: str) -> str:
    return re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda power: f"**({power[0].translate(_SUPERSCRIPTS)})", text)


def _is_call(word: re.Match[str]) -> bool:
    return bool(word[1]) and word[0].translate(_PASTED).strip().lower() in (*FUNCTIONS, DELTA, LAPLACE)


@lru_cache(maxsize=64)
def words(text: str) -> tuple[str, ...]:
    """What could be names of variables, as they are written."""
    found = _WORD.finditer(_with_plain_powers(text[: MAX_LENGTH + 1]))
    return tuple(dict.fromkeys(word[0] for word in found if not _is_call(word) and word[0].lower() not in KEYWORDS))


def called_words(text: str) -> set[str]:
    """Return those of the `words` that a bracket follows."""
    return {word[0] for word in _WORD.finditer(text[: MAX_LENGTH + 1]) if word[1] and not _is_call(word)}


def uses_time(value: object) -> bool:
    """Say whether a user's value is a formula in t. A capital T is left alone, since it could mean the final time."""
    return isinstance(value, str) and "t" in words(value)


def parse(
    key: str,
    text: str,
    variables: Collection[str],
    own: Sequence[str] = (),
    unknowns: Sequence[str] = (),
    may_have_delta: bool = False,
    may_have_delays: bool = False,
) -> Node:
    """`variables` may be written in any letter case, and the user's `own` names and `unknowns` only as they are."""
    tree = _parsed(key, text, tuple(variables), (*unknowns, *own), tuple(unknowns))
    if not may_have_delta and has_delta(tree):
        raise InputError(
            f"{key} = {shown(text)} has a point mass, which only initial data and sources on a `laplacian` or on "
            f"`diffusion` may have; {hints.NARROW_PULSE}"
        )
    if not may_have_delays and _has(tree, DELAYED):
        raise InputError(
            f"{key} = {shown(text)} has a delay, which only a source may have; make the delayed value an unknown "
            "with order = 0, and use that"
        )
    return tree


def _has(tree: Node, operation: str) -> bool:
    return tree.operation == operation or any(_has(argument, operation) for argument in tree.arguments)


def has_delta(tree: Node) -> bool:
    return _has(tree, DELTA)


@lru_cache(maxsize=64)
def _parsed(key: str, text: str, variables: Sequence[str], own: Sequence[str], unknowns: Sequence[str]) -> Node:
    # Python's grammar would refuse `lambda`, and would change some letters, so each of these has a stand-in.
    stand_ins = {name: f"_{place}_" for place, name in enumerate(own)}
    names = {name: name for name in variables} | {stand_in: name for name, stand_in in stand_ins.items()}
    try:
        if len(text) > MAX_LENGTH:
            raise InputError(f"is longer than {MAX_LENGTH:,} characters; give the values in a file instead")
        if _STAND_IN.search(text):
            raise SyntaxError
        code = _WORD.sub(
            lambda word: word[0] if _is_call(word) else stand_ins.get(word[0], word[0]), _with_plain_powers(text)
        )
        code = FORTRAN_EXPONENT.sub("e", " ".join(code.translate(_PASTED).split()))
        if "#" in code:
            raise InputError("holds a #; put comments outside the quotes")
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(code, mode="eval")
        return _convert(tree.body, names, unknowns, 0)
    except InputError as error:
        reason = str(error)
    except _CalledNameError as error:
        reason = _why_not_callable(error.call, names, unknowns)
    except _ForeignSyntaxError as error:
        reason = f"holds {error}. {hints.for_syntax(text) or _ALLOWED}"
    except (SyntaxError, ValueError):
        reason = f"is not a formula. {hints.for_syntax(text) or f'Check the brackets, and {_PRODUCTS}'}"
    except (RecursionError, MemoryError, OverflowError):
        reason = "is nested too deeply or holds a number beyond 1e308; simplify it"
    reason = _STAND_IN.sub(lambda found: names.get(found[0], found[0]), reason)
    raise InputError(f"{key} = {shown(text)} {reason}")


def _convert(tree: ast.expr, variables: Mapping[str, str], unknowns: Sequence[str], depth: int) -> Node:
    if depth > MAX_DEPTH:
        raise InputError(f"is nested more than {MAX_DEPTH} operations deep; group a long sum with brackets")

    def convert(*children: ast.expr) -> list[Node]:
        return [_convert(child, variables, unknowns, depth + 1) for child in children]

    def joined(operation: str, nodes: list[Node]) -> Node:
        if depth + len(nodes) > MAX_DEPTH:
            raise RecursionError
        return reduce(lambda left, right: apply(operation, left, right), nodes)

    match tree:
        case ast.Constant(value=int() | float() | complex() as value) if not isinstance(value, bool):
            return number(value)
        case ast.Name(id=written):
            # T is left alone: it could mean the final time.
            name = written if written == "T" else written.lower()
            if name == "pi":
                return number(np.pi)
            if name in variables:
                return Node("name", value=variables[name])
            hint = f"write {name}(x), and a power as {name}(x)^2" if name in FUNCTIONS else hints.for_name(name)
            if twin := next((own for own in variables.values() if own.lower() == name), None):
                hint = f"write {twin}: the letter case of your own names counts"
            allowed = f"here a formula may use only {', '.join([*variables.values(), 'pi'])}"
            raise InputError(f"uses the name {written!r}; {allowed}{f'. Instead, {hint}' if hint else ''}")
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            if not all(_is_condition(side) for side in (tree.left, tree.right)):
                raise InputError("needs brackets round each comparison beside & or |, as in (x > 0) & (x < 1)")
            return apply("and" if isinstance(tree.op, ast.BitAnd) else "or", *convert(tree.left, tree.right))
        case ast.BinOp() if type(tree.op) in _OPERATORS:
            return apply(_OPERATORS[type(tree.op)], *convert(tree.left, tree.right))
        case ast.UnaryOp() if type(tree.op) in _OPERATORS:
            return apply(_OPERATORS[type(tree.op)], *convert(tree.operand))
        case ast.BoolOp():
            return joined(_OPERATORS[type(tree.op)], convert(*tree.values))
        case ast.Compare() if all(type(test) in _OPERATORS for test in tree.ops):
            sides = convert(tree.left, *tree.comparators)
            return joined("*", [apply(_OPERATORS[type(test)], *sides[i : i + 2]) for i, test in enumerate(tree.ops)])
        case ast.Call(func=ast.Name(id=written), keywords=[]) if written.lower() == LAPLACE:
            return _laplacian(tree.args, variables)
        case ast.Call(func=ast.Name(id=written), args=[argument], keywords=[]) if written.lower() == DELTA:
            return apply(DELTA, *convert(argument))
        case ast.Call(func=ast.Name(id=written), args=[argument], keywords=[]) if variables.get(written) in unknowns:
            (time,) = convert(argument)
            if "t" not in time.names or not time.arguments or not time.names.isdisjoint(unknowns):
                raise _CalledNameError(tree)
            return Node(DELAYED, (time,), variables[written])
        case ast.Call(func=ast.Name(id=written), keywords=[]):
            if written.lower() in (*variables, "pi"):
                raise _CalledNameError(tree)
            return apply(_function_named(written, len(tree.args)), *convert(*tree.args))
        case ast.Call(func=ast.Constant() | ast.BinOp() | ast.UnaryOp() | ast.Compare() | ast.Call()):
            raise InputError(f"holds {shown(ast.unparse(tree))}; {_PRODUCTS}")
        case ast.Tuple():
            raise InputError("holds a stray comma; write decimals with a point, as in 0.5")
    raise _ForeignSyntaxError(shown(ast.unparse(tree)))


def _laplacian(arguments: Sequence[ast.expr], variables: Mapping[str, str]) -> Node:
    """Return the variable for the Laplacian of an unknown, if the formula may use it."""
    written = ", ".join(map(ast.unparse, arguments))
    name = f"{LAPLACE}({variables.get(written, written)})"
    if name not in variables.values():
        raise InputError(
            f"holds {LAPLACE}({written}); only a source may use that, and only with the name of an unknown. "
            "To take it of a formula, make that an unknown with order = 0"
        )
    return Node("name", value=name)


def _why_not_callable(call: ast.Call, names: Mapping[str, str], unknowns: Sequence[str]) -> str:
    """Tell a missing * from a name that is meant as a function, for which adding * would give another equation."""
    written = ast.unparse(call.func)
    name = names.get(written.lower(), written)
    used = {names.get(node.id.lower()) for part in call.args for node in ast.walk(part) if isinstance(node, ast.Name)}
    has_plain_arguments = all(isinstance(part, ast.Name) for part in call.args)
    holds = f"holds {shown(ast.unparse(call))}"
    if name in unknowns and has_plain_arguments and used <= {"t", "x", "y", "z"}:
        return f"{holds}; write the unknown as plain {name}, without arguments"
    if name in unknowns and "t" in used and used.isdisjoint(unknowns):
        return f"{holds}; write a delay as {name}(t - lag), without the coordinates"
    if name in unknowns and "t" in used:
        return f"{holds}, a delay that depends on an unknown. A lag may use only t and the parameters"
    if name in unknowns and used.isdisjoint(unknowns):
        return f"{holds}, which is {name} at another place or time; a source sees only {name} and {name}(t - lag)"
    if written.startswith("_") and name not in unknowns and has_plain_arguments:
        return f"calls {name}, which is not a function but a number; write the function's formula there, or {_PRODUCTS}"
    return f"calls {written}, which is not a function; {_PRODUCTS}"


def _function_named(written: str, arguments: int) -> str:
    name = written.lower()
    if name not in FUNCTIONS:
        hint = f"; {hints.FOR_FUNCTION[name]}" if name in hints.FOR_FUNCTION else f". {suggestion(written, FUNCTIONS)}"
        raise InputError(f"calls {written!r}, which is not a known function{hint}")
    expected = (2, 3) if name == "mittag_leffler" else (FUNCTIONS[name][1],)
    if arguments not in expected:
        raise InputError(f"gives {written} {arguments} arguments; it takes {' or '.join(map(str, expected))}")
    return name


def _is_condition(tree: ast.expr) -> bool:
    combined = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitAnd | ast.BitOr)
    return combined or isinstance(tree, ast.Compare | ast.BoolOp)


def constant(key: str, text: str) -> complex:
    """The value of a formula without variables, such as "2*pi"; a float unless it has an imaginary part."""
    try:
        value = complex(parse(key, text, ()).evaluate({}))
    except TypeError:
        raise InputError(f"{key} = {shown(text)} gives a complex number to a function of real numbers") from None
    return value if value.imag else value.real
