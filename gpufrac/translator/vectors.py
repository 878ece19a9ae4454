"""Prints a kernel as LLVM's vector code, with one case in each lane.

All lanes run every instruction. Inside a branch, a mask says which of them may store their results. The
lanes of a team always take the same way, and need none.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any, Literal

import numpy as np

from gpufrac.translator import elementary
from gpufrac.translator.signature import CaseArray, SharedArray, Subroutine
from gpufrac.translator.values import COMPARISONS, Offset, Storage, Target, Value, View, Word, converted, index_kind

ENTRY = "entry"
_TYPES = {float: "double", int: "i32", Offset: "i64", Word: "i64", bool: "i1"}
_SUFFIXES = {float: "f64", int: "i32"}
_OF_FLOATS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_OF_FLOATS |= {"<": "fcmp olt", "<=": "fcmp ole", ">": "fcmp ogt", ">=": "fcmp oge", "==": "fcmp oeq", "!=": "fcmp une"}
_OF_INTS = {"+": "add nsw", "-": "sub nsw", "*": "mul nsw", "//": "udiv", "%": "urem", "&": "and", "|": "or"}
_OF_INTS |= {"<": "icmp slt", "<=": "icmp sle", ">": "icmp sgt", ">=": "icmp sge", "==": "icmp eq", "!=": "icmp ne"}
_OF_WORDS = {"+": "add", "*": "mul", "&": "and", "|": "or", "^": "xor", ">>": "lshr"}
_OF_KINDS: dict[Any, dict[str, str]] = {float: _OF_FLOATS, Word: _OF_WORDS}
_CONVERSIONS = {(int, float): "sitofp", (bool, float): "uitofp", (bool, int): "zext", (float, int): "fptosi"}
_CONVERSIONS |= {(int, Offset): "sext", (int, Word): "zext", (float, Word): "fptoui", (Word, float): "uitofp"}
_INSTRUCTIONS = ("sqrt", "fabs", "floor", "ceil", "copysign")  # The processor has these functions.


def _literal(kind: type, number: Any) -> str:
    if kind is float:
        return "0x" + struct.pack(">d", float(number)).hex()
    return str(kind(number)).lower()


def _is_uniform(*operands: Any) -> bool:
    return all(operand.is_uniform for operand in operands if isinstance(operand, Value))


class VectorTarget(Target):
    """The function takes one pack of cases. An array of theirs holds each element for all lanes side by side."""

    longest_unrolled_loop = 2

    def __init__(self, lanes: int, fuses: bool, is_subroutine: bool, in_teams: bool) -> None:
        super().__init__(fuses, lanes if in_teams else 1)
        self.library_calls: set[str] = set()
        self._lanes = lanes
        self._is_subroutine = is_subroutine
        self._numbers = count()
        self._globals: dict[str, None] = {}  # a set that keeps its order
        self._tables: dict[bytes, Storage] = {}
        self._parameters: list[tuple[str, str]] = []
        self._stack = ["%spare = alloca double", "store double 0.0, ptr %spare"]
        self._lines: list[str] = []
        self._mask = Value(self, bool, self._operand(bool, True, is_uniform=False))

    def source(self) -> str:
        """Return the module. A kernel's entry takes its workspace, and one 64-bit word for each parameter."""
        if self._is_subroutine:
            head = ", ".join(f"{kind} {name}" for kind, name in self._parameters)
            workspace = f"%workspace = alloca [{self.workspace_size} x {self._type(float)}], align 64"
            body = [f"define void @{ENTRY}({head}) nounwind {{", workspace, *self._stack, *self._lines, "ret void }"]
            return "\n".join([*self._globals, *body])
        head = "".join(f", {kind}{' noalias' if kind == 'ptr' else ''} {name}" for kind, name in self._parameters)
        body = [f"define void @one_pack(ptr noalias %workspace{head}) nounwind {{", *self._stack, *self._lines]
        body += ["ret void }", f"define void @{ENTRY}(ptr %workspace, ptr %words) nounwind {{"]
        for place, (kind, name) in enumerate(self._parameters):
            body.append(f"{name}.word = getelementptr i64, ptr %words, i32 {place}")
            body.append(f"{name} = load {kind}, ptr {name}.word")
        body += [f"call void @one_pack(ptr %workspace{head})", "ret void }"]
        return "\n".join([*self._globals, *body])

    # Text

    def _name(self) -> str:
        return f"%v{next(self._numbers)}"

    def _emit(self, instruction: str) -> str:
        name = self._name()
        self._lines.append(f"{name} = {instruction}")
        return name

    def _type(self, kind: type, is_uniform: bool = False) -> str:
        """A uniform int is as wide as an address, so that LLVM can step through arrays without widening it."""
        if is_uniform:
            return _TYPES[Offset if kind is int else kind]
        return f"<{self._lanes} x {_TYPES[kind]}>"

    def _uniform(self, kind: type, text: str) -> Value:
        """Return a uniform value from a number as a lane or an array holds it."""
        return Value(self, kind, self._emit(f"sext i32 {text} to i64") if kind is int else text, is_uniform=True)

    def _splat(self, element_type: str, text: str) -> str:
        return "<" + ", ".join([f"{element_type} {text}"] * self._lanes) + ">"

    def _operand(self, kind: type, operand: Any, is_uniform: bool) -> str:
        """Return the text of an operand as that kind, for one lane or for all."""
        if not isinstance(operand, Value):
            return _literal(kind, operand) if is_uniform else self._splat(_TYPES[kind], _literal(kind, operand))
        operand = converted(kind, operand)
        if is_uniform or not operand.is_uniform:
            return str(operand.text)
        vector = self._type(kind)
        text = self._emit(f"trunc i64 {operand.text} to i32") if kind is int else operand.text
        first = self._emit(f"insertelement {vector} undef, {_TYPES[kind]} {text}, i32 0")
        return self._emit(f"shufflevector {vector} {first}, {vector} undef, {self._type(int)} zeroinitializer")

    def _typed(self, kind: type, operand: Any, is_uniform: bool = False) -> tuple[str, str]:
        return self._type(kind, is_uniform), self._operand(kind, operand, is_uniform)

    def _invoke(self, result: str, function: str, *arguments: tuple[str, str], attributes: str = "") -> str:
        self._globals[f"declare {result} @{function}({', '.join(kind for kind, _ in arguments)}){attributes}"] = None
        call = f"call {result} @{function}({', '.join(map(' '.join, arguments))})"
        if result == "void":
            self._lines.append(call)
            return ""
        return self._emit(call)

    # Arguments and memory

    def _parameter(self, kind: str) -> str:
        self._parameters.append((kind, self._name()))
        return self._parameters[-1][1]

    def argument(self, description: Any) -> Any:
        if isinstance(description, Subroutine):
            return self._parameter("ptr")
        if not isinstance(description, CaseArray | SharedArray):
            return Value(self, description, self._parameter(self._type(description, is_uniform=True)), is_uniform=True)
        storage = Storage(self._parameter("ptr")[1:], space=self.space_of(description))
        return storage, self.argument(int)

    def declare(self, kind: type, space: Literal["variable", "stack"], size: int = 1) -> Storage:
        name = self._name()
        room = self._type(kind) if space == "variable" else f"[{size} x {self._type(kind)}]"
        self._stack.append(f"{name} = alloca {room}")
        return Storage(name[1:], kind, space, self.depth)

    def table(self, numbers: np.ndarray[Any, Any]) -> Storage:
        kind = float if numbers.dtype.kind == "f" else int
        key = numbers.dtype.kind.encode() + numbers.tobytes()
        if key not in self._tables:
            name = f"@table{len(self._tables)}"
            items = ", ".join(f"{_TYPES[kind]} {_literal(kind, number)}" for number in numbers.flat)
            self._globals[f"{name} = private constant [{numbers.size} x {_TYPES[kind]}] [{items}]"] = None
            self._tables[key] = Storage(name, kind, "shared")
        return self._tables[key]

    def _lane_numbers(self) -> Value:
        return Value(self, int, "<" + ", ".join(f"i32 {lane}" for lane in range(self._lanes)) + ">")

    def _address(self, storage: Storage, offset: Any) -> str:
        """Return the address of an element, or of one for each lane if their offsets differ."""
        base = storage.name if storage.name.startswith("@") else f"%{storage.name}"
        if storage.space == "variable":
            return base
        offset = self._agreed(offset)
        if _is_uniform(offset):
            element = self._type(storage.kind) if storage.space in ("stack", "case") else _TYPES[storage.kind]
            index = self._typed(index_kind(offset), offset, is_uniform=True)
            return self._emit(f"getelementptr {element}, ptr {base}, {' '.join(index)}")
        if storage.space != "shared":
            offset = offset * self._lanes + self._lane_numbers()
        return self._emit(f"getelementptr {_TYPES[storage.kind]}, ptr {base}, {' '.join(self._typed(int, offset))}")

    def _scattered(self, action: str, storage: Storage, offset: Value) -> tuple[str, list[tuple[str, str]]]:
        """Return the intrinsic that reaches a different element in each lane, and the arguments that it always has.

        A lane that is left out reaches a spare place. Without AVX-512, a mask would cost a branch for each lane.
        """
        name = f"llvm.masked.{action}.v{self._lanes}{_SUFFIXES[storage.kind]}.v{self._lanes}p0"
        pointers = f"<{self._lanes} x ptr>"
        spare = self._emit(f"getelementptr double, ptr %spare, {self._type(int)} zeroinitializer")
        wanted = self._address(storage, offset)
        mask = " ".join(self._typed(bool, self._mask))
        addresses = self._emit(f"select {mask}, {pointers} {wanted}, {pointers} {spare}")
        return name, [(pointers, addresses), ("i32", "4"), self._typed(bool, True)]

    def load(self, storage: Storage, offset: Any) -> Value:
        offset = self._agreed(offset)
        if _is_uniform(offset):
            element = _TYPES[storage.kind] if storage.is_uniform else self._type(storage.kind)
            text = self._emit(f"load {element}, ptr {self._address(storage, offset)}, align 1")
            return self._uniform(storage.kind, text) if storage.is_uniform else Value(self, storage.kind, text)
        gather, arguments = self._scattered("gather", storage, offset)
        vector = self._type(storage.kind)
        return Value(self, storage.kind, self._invoke(vector, gather, *arguments, (vector, "zeroinitializer")))

    def store(self, storage: Storage, offset: Any, value: Any) -> None:
        offset = self._agreed(offset)
        if storage.is_uniform:
            value = self._agreed(value)
        if not _is_uniform(offset):
            scatter, arguments = self._scattered("scatter", storage, offset)
            self._invoke("void", scatter, self._typed(storage.kind, value), *arguments)
            return
        instruction = "store"
        if storage.depth < self.depth and not storage.is_scratch:  # The lanes that are left out keep what they have.
            value = self.select(storage.kind, self._mask, value, self.load(storage, offset))
            if storage.space == "case" or isinstance(offset, Value):  # It cannot live in a register.
                instruction = "store volatile"  # or LLVM would make AVX's masked store of it, which is slow on AMD
        stored = " ".join(self._typed(storage.kind, value, storage.is_uniform))
        self._lines.append(f"{instruction} {stored}, ptr {self._address(storage, offset)}, align 1")

    # Arithmetic

    def binary(self, sign: str, kind: type, left: Any, right: Any) -> Value:
        is_uniform = _is_uniform(left, right)
        instruction = _OF_KINDS.get(kind, _OF_INTS)[sign]
        if kind is float and self.fuses and sign not in COMPARISONS:
            instruction += " contract"
        operands = f"{' '.join(self._typed(kind, left, is_uniform))}, {self._operand(kind, right, is_uniform)}"
        return Value(self, bool if sign in COMPARISONS else kind, self._emit(f"{instruction} {operands}"), is_uniform)

    def convert(self, kind: type, value: Value) -> Value:
        if kind is bool:
            return self.binary("!=", value.kind, value, 0)
        result = self._type(kind, value.is_uniform)
        if result == self._type(value.kind, value.is_uniform):
            return Value(self, kind, value.text, value.is_uniform)
        operand = " ".join(self._typed(value.kind, value, value.is_uniform))
        text = self._emit(f"{_CONVERSIONS[value.kind, kind]} {operand} to {result}")
        if value.kind is float:  # A lane that is left out may hold a float beyond the ints.
            text = self._emit(f"freeze {result} {text}")
        return Value(self, kind, text, value.is_uniform)

    def select(self, kind: type, condition: Value, chosen: Any, otherwise: Any) -> Value:
        is_uniform = _is_uniform(condition, chosen, otherwise)
        operands = [
            self._typed(bool, condition, is_uniform),
            self._typed(kind, chosen, is_uniform),
            self._typed(kind, otherwise, is_uniform),
        ]
        return Value(self, kind, self._emit(f"select {', '.join(map(' '.join, operands))}"), is_uniform)

    def function(self, name: str, *arguments: Any) -> Value:
        vector = self._type(float)
        operands = [self._typed(float, argument) for argument in arguments]
        if name in ("exp", "log"):
            value: Value = getattr(elementary, name)(self, Value(self, float, operands[0][1]))
            return value
        if name in _INSTRUCTIONS:
            return Value(self, float, self._invoke(vector, f"llvm.{name}.v{self._lanes}f64", *operands))
        self.library_calls.add(name)
        if _is_uniform(*arguments):
            return Value(
                self, float, self._in_library(name, [self._typed(float, one, True) for one in arguments]), True
            )
        result = "undef"
        for lane in range(self._lanes):
            numbers = [("double", self._emit(f"extractelement {vector} {text}, i32 {lane}")) for _, text in operands]
            number = self._in_library(name, numbers)
            result = self._emit(f"insertelement {vector} {result}, double {number}, i32 {lane}")
        return Value(self, float, result)

    def _in_library(self, name: str, numbers: list[tuple[str, str]]) -> str:
        return self._invoke("double", name, *numbers, attributes=" nobuiltin nounwind memory(none)")

    def widest(self, number: Value) -> Value:
        if self.team_size > 1:
            return self.of_first_lane(number)
        counts = self._typed(int, self.select(int, self._mask, number, 0))
        return self._uniform(int, self._invoke("i32", f"llvm.vector.reduce.smax.v{self._lanes}i32", counts))

    def _on_bits(self, x: Value, *steps: tuple[str, int]) -> Value:
        """Return the float whose bits are those of x after some integer instructions."""
        words = f"<{self._lanes} x i64>"
        text = self._emit(f"bitcast {self._type(float)} {x.text} to {words}")
        for instruction, operand in steps:
            text = self._emit(f"{instruction} {words} {text}, {self._splat('i64', str(operand))}")
        return Value(self, float, self._emit(f"bitcast {words} {text} to {self._type(float)}"))

    def power_of_two(self, exponent: Value) -> Value:
        # Beside 2^52, a whole number lands in the lowest bits.
        return self._on_bits(exponent + (2.0**52 + 1023), ("shl", 52))

    def split(self, x: Value) -> tuple[Value, Value]:
        mantissa = self._on_bits(x, ("and", 2**52 - 1), ("or", 1023 << 52))
        return mantissa, self._on_bits(x, ("lshr", 52), ("or", (1023 + 52) << 52)) - (2.0**52 + 1023)

    # Teams

    def from_lane(self, number: Value, by: int) -> Value:
        if number.is_uniform:
            return number
        vector = self._type(number.kind)
        places = ", ".join(f"i32 {(lane + by) % self._lanes}" for lane in range(self._lanes))
        text = self._emit(f"shufflevector {vector} {number.text}, {vector} undef, {self._type(int)} <{places}>")
        return Value(self, number.kind, text)

    def of_first_lane(self, number: Value) -> Value:
        if number.is_uniform:
            return number
        text = self._emit(f"extractelement {self._type(number.kind)} {number.text}, i32 0")
        return self._uniform(number.kind, text)

    def _agreed(self, number: Any) -> Any:
        """Return a number on which the lanes of a team must agree as a uniform one."""
        return self.of_first_lane(number) if self.team_size > 1 and isinstance(number, Value) else number

    # Control

    @contextmanager
    def _guarded(self, condition: Value, then: str | None = None) -> Iterator[None]:
        """Print a block that runs if any lane meets the condition, and goes on at the label `then`, if there is one."""
        inside = self._name()
        after = self._name()
        outer_mask = self._mask
        outer_depth = self.depth
        condition = self._agreed(condition)
        test = condition.text
        if not condition.is_uniform:
            self._mask = self.select(bool, outer_mask, condition, False)
            self.depth += 1
            test = self._invoke("i1", f"llvm.vector.reduce.or.v{self._lanes}i1", self._typed(bool, self._mask))
        self._lines += [f"br i1 {test}, label {inside}, label {after}", f"{inside[1:]}:"]
        yield
        self._lines += [f"br label {then or after}", f"{after[1:]}:"]
        self._mask = outer_mask
        self.depth = outer_depth

    def branch(self, condition: Value, body: Callable[[], None]) -> None:
        with self._guarded(condition):
            body()

    def loop(self, start: Any, step: int, goes_on: Callable[[Value], Any], body: Callable[[Value], None]) -> None:
        start = self._agreed(start)
        if not _is_uniform(start):
            raise TypeError("a loop must start at the same count in all cases")
        home = self._name()
        top = self._name()
        self._stack.append(f"{home} = alloca i64")
        self._lines += [f"store i64 {self._operand(int, start, True)}, ptr {home}", f"br label {top}", f"{top[1:]}:"]
        counter = Value(self, int, self._emit(f"load i64, ptr {home}"), is_uniform=True)
        with self._guarded(converted(bool, goes_on(counter)), then=top):
            body(counter)
            self._lines.append(f"store i64 {(counter + step).text}, ptr {home}")

    def call(self, subroutine: str, arguments: Sequence[Any]) -> None:
        texts = []
        for argument in arguments:
            if isinstance(argument, View):
                texts.append(f"ptr {self._address(argument.storage, argument.offset)}")
                argument = argument.shape[0]
            argument = self._agreed(argument)
            if not _is_uniform(argument):
                raise TypeError("a subroutine's int must be the same in all cases")
            texts.append(f"i64 {self._operand(int, argument, True)}")
        self._lines.append(f"call void {subroutine}({', '.join(texts)})")
