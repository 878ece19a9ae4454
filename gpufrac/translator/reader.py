"""Walks through a function's syntax tree as Python would, with stand-ins for what is not known yet."""

import ast
import builtins
import inspect
import math
import operator
import textwrap
from collections import ChainMap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from gpufrac.translator import team
from gpufrac.translator.operations import FUNCTIONS, OPERATORS, is_unknown
from gpufrac.translator.signature import (
    CaseArray,
    Kernel,
    SharedArray,
    Subroutine,
    rebuilt,
    record_fields,
    scratch,
    widest,
)
from gpufrac.translator.values import Complex, Record, Target, Value, Variable, View, converted, element_width

LONGEST_UNROLLED = 8  # turns of a `range`
_NUMBERS = (Value, Complex, bool, int, float, complex, np.generic)


@dataclass(frozen=True)
class _External:
    """Stands for a subroutine."""

    name: str


class _Return(Exception):
    """Carries a function's result out of its body."""


@cache
def _parsed(function: FunctionType) -> tuple[list[ast.stmt], inspect.Signature]:
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(function))).body
    assert isinstance(definition, ast.FunctionDef)
    return definition.body, inspect.signature(function)


@cache
def _assigned_names(statement: ast.stmt) -> tuple[str, ...]:
    names = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
    return tuple(dict.fromkeys(name.id for name in names if isinstance(name.ctx, ast.Store)))


@cache
def _rebound_names(statement: ast.stmt) -> frozenset[str]:
    """Return the names that it assigns other than by `+=` and the like, which change an array in place."""
    in_place = {node.target for node in ast.walk(statement) if isinstance(node, ast.AugAssign)}
    names = (node for node in ast.walk(statement) if isinstance(node, ast.Name) and node not in in_place)
    return frozenset(name.id for name in names if isinstance(name.ctx, ast.Store))


def _contents(names: dict[str, Any]) -> dict[str, list[Any]]:
    """Return the items of the lists and arrays that exist only while translating."""
    lists = {name: value for name, value in names.items() if isinstance(value, list)}
    arrays = {name: value.flat for name, value in names.items() if isinstance(value, np.ndarray) and is_unknown(value)}
    return {name: list(items) for name, items in (lists | arrays).items()}


def _outside_subset(node: ast.AST) -> SyntaxError:
    return SyntaxError(f"a kernel cannot hold this: {ast.unparse(node)}")


def translate(kernel: Kernel, target: Target, is_subroutine: bool = False) -> None:
    """Print the kernel's parameters and its body through the target."""
    arguments = [_stand_in(target, description) for description in kernel.arguments]
    if not is_subroutine:
        target.add_long_workspace()
    with np.errstate(all="ignore"):
        call(target, kernel.function, *arguments)


def _stand_in(target: Target, description: Any) -> Any:
    if isinstance(description, tuple):
        return rebuilt(description, [_stand_in(target, item) for item in description])
    if isinstance(description, CaseArray):
        storage, length = target.argument(description)
        storage.is_scratch = description.is_scratch
        shape = [length if one is None else one for one in description.shape]
        return View.whole(target, storage, 0, shape, description.element)[()]
    if isinstance(description, SharedArray):
        storage, length = target.argument(description)
        return View.whole(target, storage, 0, [length], float)
    if isinstance(description, Subroutine):
        return _External(target.argument(description))
    return target.argument(description) if description is int or description is float else description


def call(target: Target, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
    """Print a call, and return what stands for its result."""
    if function in target.built_ins:
        return target.built_ins[function](*arguments, **keywords)
    if isinstance(function, MethodType):
        return call(target, function.__func__, function.__self__, *arguments, **keywords)
    if function is np.zeros or function is np.empty or function is scratch:
        return _local_array(target, function, *arguments)
    if function is widest and is_unknown(arguments):
        return target.widest(*arguments)
    if function is team.team_size:
        return target.team_size
    if function in (team.from_lane, team.of_first_lane) and target.team_size > 1:
        return _across_lanes(getattr(target, function.__name__), *arguments)
    if isinstance(function, FunctionType):
        return _Frame(target, function).inlined(arguments, keywords)
    if isinstance(function, _External):
        return target.call(function.name, arguments)
    if function in FUNCTIONS and is_unknown(arguments):
        return FUNCTIONS[function](*arguments, **keywords)
    if function is np.where:  # It would wrap a number in an array.
        return np.where(*arguments)[()]
    if function is operator.invert and isinstance(arguments[0], bool):
        return not arguments[0]
    return function(*arguments, **keywords)


def _across_lanes(move: Any, numbers: Any, *how: int) -> Any:
    """Move a number, or each number of an array, between the lanes of a team."""
    numbers = numbers.read() if isinstance(numbers, View) else numbers
    if isinstance(numbers, np.ndarray):
        return np.frompyfunc(lambda number: _across_lanes(move, number, *how), 1, 1)(numbers)
    if isinstance(numbers, Complex):
        return Complex(_across_lanes(move, numbers.real, *how), _across_lanes(move, numbers.imag, *how))
    return move(numbers, *how) if isinstance(numbers, Value) else numbers


def _local_array(target: Target, maker: Any, shape: Any, element: Any = float) -> View:
    if isinstance(element, np.dtype):
        element = {"f": float, "c": complex}[element.kind]
    shape = shape if isinstance(shape, tuple) else (shape,)
    offset: Any
    if isinstance(shape[0], Value):
        storage, offset = target.long_array(math.prod(shape[1:]) * element_width(element))
    else:
        storage, offset = target.local_array(math.prod(shape) * element_width(element))
    storage.is_scratch = maker is scratch
    array = View.whole(target, storage, offset, shape, element)
    if maker is np.zeros:
        array.write(0.0)
    return array


class _Frame:
    """One call of a function, with its local names."""

    def __init__(self, target: Target, function: FunctionType) -> None:
        self._target = target
        self._function = function
        self._locals: dict[str, Any] = {}
        self._globals = ChainMap(function.__globals__, vars(builtins))

    def inlined(self, arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
        body, signature = _parsed(self._function)
        bound = signature.bind(*arguments, **keywords)
        bound.apply_defaults()
        self._locals = dict(bound.arguments)
        try:
            self._run(body)
        except _Return as returned:
            return returned.args[0]
        return None

    # Statements

    def _run(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            try:
                self._execute(statement)
            except (TypeError, ValueError, LookupError, AttributeError) as error:
                error.add_note(f"in {self._function.__qualname__}: {ast.unparse(statement).splitlines()[0]}")
                raise

    def _execute(self, statement: ast.stmt) -> None:
        match statement:
            case ast.Expr(value):
                self._value(value)
            case ast.Assign([place], value) | ast.AnnAssign(place, _, ast.expr() as value):
                self._assign(place, self._value(value))
            case ast.AugAssign(place, sign, value):
                before = self._value(place)
                after = self._apply(sign, before, self._value(value))
                if isinstance(before, View):
                    before.write(after)
                else:
                    self._assign(place, after)
            case ast.Return(value):
                raise _Return(None if value is None else self._value(value))
            case ast.If():
                self._if(statement)
            case ast.While(test, body, []):
                with self._in_variables(statement):
                    self._target.loop(0, 1, lambda _: self._value(test), lambda _: self._block(body))
            case ast.For(orelse=[]):
                self._for(statement)
            case ast.With([ast.withitem(ast.Call(function) as context, ast.expr() as place)], body) if (
                self._value(function) in self._target.built_ins
            ):
                with self._value(context) as held:
                    self._assign(place, held)
                    self._run(body)
            case _:
                raise _outside_subset(statement)

    @contextmanager
    def _in_variables(self, statement: ast.stmt) -> Iterator[None]:
        """Keep the numbers that a statement assigns in variables, for it may run any number of times."""
        variables = {}
        for name in _assigned_names(statement):
            held = self._locals.get(name)
            if isinstance(held, _NUMBERS):
                variables[name] = Variable(self._target, name, held)
            elif not isinstance(held, Variable | View) or (
                isinstance(held, View) and name in _rebound_names(statement)
            ):
                self._locals.pop(name, None)  # What it holds would be out of date.
        self._locals |= variables
        yield
        self._locals |= {name: variable.read() for name, variable in variables.items()}

    def _block(self, statements: list[ast.stmt], **names: Any) -> None:
        """Run the body of a branch or a loop that is decided when the kernel runs."""
        outer = self._locals
        before = _contents(outer)
        self._locals = outer | names
        try:
            self._run(statements)
        except _Return:
            raise SyntaxError(f"{self._function.__qualname__} returns from inside a branch or a loop") from None
        self._locals = outer
        for name, items in _contents(outer).items():
            if list(map(id, items)) != list(map(id, before[name])):
                raise SyntaxError(f"{name} changes inside a branch or a loop, so it must come from np.empty")

    def _if(self, statement: ast.If) -> None:
        condition = self._value(statement.test)
        if not isinstance(condition, Value):
            self._run(statement.body if condition else statement.orelse)
            return
        condition = converted(bool, condition)
        with self._in_variables(statement):
            self._target.branch(condition, lambda: self._block(statement.body))
            if statement.orelse:
                self._target.branch(condition == False, lambda: self._block(statement.orelse))  # noqa: E712

    def _for(self, statement: ast.For) -> None:
        match statement:
            case ast.For(ast.Name(name), ast.Call(ast.Name("range" | "loop" as kind), ends)):
                limits = [self._value(end) for end in ends]
                self._locals.pop(name, None)
                longest = LONGEST_UNROLLED if kind == "range" else self._target.longest_unrolled_loop
                if is_unknown(limits) or len(range(*limits)) > longest:
                    self._counting_loop(statement, name, limits)
                    return
        for item in self._value(statement.iter):
            self._assign(statement.target, item)
            self._run(statement.body)
        if isinstance(statement.target, ast.Name):
            self._locals.pop(statement.target.id, None)

    def _counting_loop(self, statement: ast.For, name: str, limits: list[Any]) -> None:
        start, stop, step = (0, limits[0], 1) if len(limits) == 1 else (*limits, 1)[:3]
        compare = operator.lt if step > 0 else operator.gt

        def body(counter: Value) -> None:
            self._block(statement.body, **{name: counter})

        with self._in_variables(statement):
            self._target.loop(start, step, lambda counter: compare(counter, stop), body)

    def _assign(self, place: ast.expr, value: Any) -> None:
        match place:
            case ast.Name(name) if isinstance(self._locals.get(name), Variable):
                self._locals[name].write(value)
            case ast.Name(name):
                self._locals[name] = value
            case ast.Tuple(places):
                for one, item in zip(places, value, strict=True):
                    self._assign(one, item)
            case ast.Attribute(owner, name):
                self._value(owner).write(name, value)
            case ast.Subscript(owner, index):
                container = self._value(owner)
                if isinstance(container, View):
                    container.part(self._value(index)).write(value)
                else:
                    container[self._value(index)] = value  # a list that exists only while translating
            case _:
                raise _outside_subset(place)

    # Expressions

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                if name not in self._locals and name in self._function.__code__.co_varnames:
                    raise SyntaxError(f"{name} has no sure value here, since a branch or a loop assigns it")
                found = self._locals[name] if name in self._locals else self._globals[name]
                return found.read() if isinstance(found, Variable) else found
            case ast.Tuple(items):
                return tuple(self._values(items))
            case ast.List(items):
                return self._values(items)
            case ast.ListComp(element, [ast.comprehension(place, source, [])]):
                return self._comprehension(element, place, source)
            case ast.Slice(lower, upper, None):
                return slice(lower and self._value(lower), upper and self._value(upper))
            case ast.Attribute(owner, name):
                return self._attribute(self._value(owner), name)
            case ast.Subscript(owner, index):
                return self._item(self._value(owner), self._value(index))
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
                return self._apply(sign, self._value(left), self._value(right))
            case ast.UnaryOp(sign, operand):
                return self._apply(sign, self._value(operand))
            case ast.BoolOp(sign, operands):
                return self._logical(sign, operands)
            case ast.IfExp(test, chosen, otherwise):
                condition = self._value(test)
                if isinstance(condition, Value):
                    return FUNCTIONS[np.where](condition, self._value(chosen), self._value(otherwise))
                return self._value(chosen if condition else otherwise)
            case ast.Call(function, arguments, keywords):
                named = {str(keyword.arg): self._value(keyword.value) for keyword in keywords}
                return call(self._target, self._value(function), *self._values(arguments), **named)
        raise _outside_subset(node)

    def _values(self, nodes: list[ast.expr]) -> list[Any]:
        values: list[Any] = []
        for node in nodes:
            values.extend(self._value(node.value) if isinstance(node, ast.Starred) else [self._value(node)])
        return values

    def _comprehension(self, element: ast.expr, place: ast.expr, source: ast.expr) -> list[Any]:
        items = self._value(source)
        outer = self._locals
        self._locals = {name: value for name, value in outer.items() if name not in _assigned_names(place)}
        values = []
        for item in items:
            self._assign(place, item)
            values.append(self._value(element))
        self._locals = outer
        return values

    def _logical(self, sign: ast.boolop, operands: list[ast.expr]) -> Any:
        """Return `and` or `or`. As in Python, a constant that decides it spares the operands after it."""
        result = self._value(operands[0])
        for operand in operands[1:]:
            if isinstance(result, Value):
                result = self._apply(sign, result, self._value(operand))
            elif bool(result) == isinstance(sign, ast.And):
                result = self._value(operand)
        return result

    def _apply(self, sign: ast.AST, *operands: Any) -> Any:
        return call(self._target, OPERATORS[type(sign)], *operands)

    def _attribute(self, owner: Any, name: str) -> Any:
        if isinstance(owner, Record) and name in record_fields(owner.element):
            return owner.read(name)
        if isinstance(owner, Record):  # a property
            return call(self._target, getattr(owner.element, name).fget, owner)
        return getattr(owner, name)

    def _item(self, container: Any, index: Any) -> Any:
        if isinstance(container, _NUMBERS):  # `x[..., None]` makes an array broadcast, and a number already does.
            return container
        if isinstance(container, np.ndarray) and is_unknown(container) and is_unknown(index):
            stored = _local_array(self._target, np.empty, container.shape)
            stored.write(container)
            container = stored
        elif isinstance(container, np.ndarray) and is_unknown(index):
            storage = self._target.table(container)
            container = View.whole(self._target, storage, 0, container.shape, storage.kind)
        item = container[index]
        return item[()] if isinstance(item, np.ndarray) and not item.ndim else item
