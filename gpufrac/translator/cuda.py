"""Prints a kernel as CUDA C, with one case to a thread, or to a warp if it runs in teams."""

import math
import re
from collections.abc import Callable, Sequence
from itertools import count
from typing import Any, Literal

import numpy as np

from gpufrac.translator.reader import translate
from gpufrac.translator.signature import CaseArray, Kernel, SharedArray, Subroutine
from gpufrac.translator.values import (
    COMPARISONS,
    Offset,
    Room,
    Storage,
    Target,
    Value,
    View,
    Word,
    converted,
    index_kind,
)

ENTRY = "run_cases"
WARP = 32  # cases in a pack, so that a warp reads each element of their arrays in one piece
_THREADS = 64  # in a block, unless that is one team
# With spare registers, a short loop of plain arithmetic is unrolled: the loads of several turns then wait together.
_TURNS_TOGETHER = 4
_LONGEST_SHORT_LOOP = 160  # lines
_NOT_PLAIN = re.compile(r"^(#pragma|if \(v|__sync|subroutine)|__shfl|\b(exp|log|pow)")
_TYPES = {float: "double", int: "int", Offset: "long long", Word: "unsigned long long", bool: "bool"}
_SIGNS = {"//": "/", "&": "&&", "|": "||"}


def _literal(kind: type, number: Any) -> str:
    if kind is Word:
        return f"{number}ULL"
    if kind is not float:
        return str(kind(number)).lower()
    if math.isfinite(number):
        return repr(float(number))
    return f"__longlong_as_double({np.float64(number).view(np.int64)}LL)"


def block_size(in_teams: bool) -> int:
    return WARP if in_teams else _THREADS


class CudaTarget(Target):
    def __init__(self, name: str, fuses: bool, is_subroutine: bool, in_teams: bool = False) -> None:
        super().__init__(fuses, WARP if in_teams else 1)
        self.has_spare_registers = False
        self._function_name = name
        self._is_subroutine = is_subroutine
        self._numbers = count()
        self._subroutines = count()
        self._globals: list[str] = []
        self._tables: dict[bytes, Storage] = {}
        self._parameters: list[str] = []
        self._lines: list[str] = []
        self._strides = {"workspace": "1" if is_subroutine else str(WARP)}  # between the elements of one case

    def source(self) -> str:
        parameters = ", ".join(self._parameters)
        if self._is_subroutine:
            head = [f"__device__ __forceinline__ void {self._function_name}({parameters}) {{"]
            if self.workspace_size:
                head.append(f"double workspace[{self.workspace_size}];")
        else:
            head = [
                f"__global__ void {self._function_name}(int lanes, double* __restrict__ workspace, {parameters}) {{",
                f"const long long thread = (long long)blockIdx.x * {block_size(self.team_size > 1)} + threadIdx.x;",
                "if (thread >= lanes) return;",
                self._to_first_element("workspace", str(self.workspace_size)),
            ]
        return "\n".join([*self._globals, *head, *self._lines, "}\n"])

    @staticmethod
    def _to_first_element(array: str, size: str) -> str:
        return f"{array} += thread / {WARP} * {WARP} * {size} + thread % {WARP};"

    def _name(self) -> str:
        return f"v{next(self._numbers)}"

    def _text(self, kind: type, operand: Any) -> str:
        return str(converted(kind, operand).text) if isinstance(operand, Value) else _literal(kind, operand)

    def _new(self, kind: type, expression: str) -> Value:
        name = self._name()
        self._lines.append(f"const {_TYPES[kind]} {name} = {expression};")
        return Value(self, kind, name)

    def argument(self, description: Any) -> Any:
        name = self._name()
        if isinstance(description, Subroutine):
            return f"subroutine{next(self._subroutines)}"
        if not isinstance(description, CaseArray | SharedArray):
            self._parameters.append(f"{_TYPES[description]} {name}")
            return Value(self, description, name)
        space = self.space_of(description)
        self._parameters.append(f"double* {name}" if space == "team" else f"double* __restrict__ {name}")
        length = self.argument(int)
        if space == "team":
            self._lines.append(f"{name} += thread / {WARP} * {self.argument(int).text};")
        elif space == "case" and self._is_subroutine:
            self._strides[name] = self.argument(int).text
        elif space == "case":
            self._strides[name] = str(WARP)
            self._lines.append(self._to_first_element(name, self.argument(int).text))
        return Storage(name, space=space), length

    def declare(self, kind: type, space: Literal["variable", "stack"], size: int = 1) -> Storage:
        name = self._name()
        self._lines.append(f"{_TYPES[kind]} {name}[{max(size, 1)}];")
        return Storage(name, kind, space)

    def pinned(self, count: Value) -> Value:
        """Otherwise the compiler finds the addresses of all local arrays at once, and they fill the registers."""
        name = self._name()
        self._lines += [f"int {name} = {count.text};", f'asm volatile("" : "+r"({name}));']
        return Value(self, int, name)

    def table(self, numbers: np.ndarray[Any, Any]) -> Storage:
        kind = float if numbers.dtype.kind == "f" else int
        key = numbers.dtype.kind.encode() + numbers.tobytes()
        if key not in self._tables:
            name = f"{self._function_name}_table{len(self._tables)}"
            items = ", ".join(_literal(kind, number) for number in numbers.flat)
            self._globals.append(f"__device__ const {_TYPES[kind]} {name}[] = {{{items}}};")
            self._tables[key] = Storage(name, kind, "shared")
        return self._tables[key]

    def _element(self, storage: Storage, offset: Any) -> str:
        stride = f" * {self._strides[storage.name]}" if storage.space == "case" else ""
        return f"{storage.name}[{self._text(index_kind(offset), offset)}{stride}]"

    def load(self, storage: Storage, offset: Any) -> Value:
        return self._new(storage.kind, self._element(storage, offset))

    def store(self, storage: Storage, offset: Any, value: Any) -> None:
        if storage.space == "team":  # All lanes store the same number, once none needs the old one any more.
            self._lines.append("__syncwarp();")
        self._lines.append(f"{self._element(storage, offset)} = {self._text(storage.kind, value)};")

    def binary(self, sign: str, kind: type, left: Any, right: Any) -> Value:
        left = self._text(kind, left)
        right = self._text(kind, right)
        if sign == "*" and kind is float and not self.fuses:
            return self._new(float, f"__dmul_rn({left}, {right})")
        printed = sign if kind is Word else _SIGNS.get(sign, sign)
        return self._new(bool if sign in COMPARISONS else kind, f"{left} {printed} {right}")

    def convert(self, kind: type, value: Value) -> Value:
        return self._new(kind, f"({_TYPES[kind]}){value.text}")

    def select(self, kind: type, condition: Value, chosen: Any, otherwise: Any) -> Value:
        return self._new(kind, f"{condition.text} ? {self._text(kind, chosen)} : {self._text(kind, otherwise)}")

    def function(self, name: str, *arguments: Any) -> Value:
        return self._new(float, f"{name}({', '.join(self._text(float, argument) for argument in arguments)})")

    def from_lane(self, number: Value, by: int) -> Value:
        return self._new(number.kind, f"__shfl_sync(~0u, {number.text}, (threadIdx.x + {by % WARP}) % {WARP})")

    def of_first_lane(self, number: Value) -> Value:
        return self._new(number.kind, f"__shfl_sync(~0u, {number.text}, 0)")

    def branch(self, condition: Value, body: Callable[[], None]) -> None:
        self._lines.append(f"if ({condition.text}) {{")
        body()
        self._lines.append("}")

    def loop(self, start: Any, step: int, goes_on: Callable[[Value], Any], body: Callable[[Value], None]) -> None:
        counter = Value(self, int, self._name())
        first = self._text(int, start)
        head = len(self._lines)
        self._lines.append(f"for (int {counter.text} = {first};; {counter.text} += {step}) {{")
        self._lines.append(f"if (!{self._text(bool, goes_on(counter))}) break;")
        body(counter)
        turns = self._turns_together(self._lines[head + 1 :])
        self._lines[head] = f"#pragma unroll {turns}\n{self._lines[head]}"
        self._lines.append("}")

    def _turns_together(self, body: list[str]) -> int:
        is_short = len(body) <= _LONGEST_SHORT_LOOP and not any(map(_NOT_PLAIN.search, body))
        return _TURNS_TOGETHER if is_short and self.has_spare_registers else 1

    def call(self, subroutine: str, arguments: Sequence[Any]) -> None:
        texts = []
        for argument in arguments:
            if isinstance(argument, View):
                texts.append(f"&{self._element(argument.storage, argument.offset)}")
                texts.append(self._text(int, argument.shape[0]))
                texts.append(self._strides.get(argument.storage.name, "1"))
            else:
                texts.append(self._text(int, argument))
        self._lines.append(f"{subroutine}({', '.join(texts)});")


def cuda_source(kernel: Kernel, subroutines: Sequence[Kernel] = ()) -> tuple[str, Room]:
    """Return the source of a kernel with its subroutines, and the room that it needs."""
    parts = []
    for number, subroutine in enumerate(subroutines):
        target = CudaTarget(f"subroutine{number}", subroutine.fuses, is_subroutine=True)
        translate(subroutine, target, is_subroutine=True)
        parts.append(target.source())
    target = CudaTarget(ENTRY, kernel.fuses, is_subroutine=False, in_teams=kernel.in_teams)
    target.has_spare_registers = kernel.has_spare_registers
    translate(kernel, target)
    return "".join([*parts, target.source()]), Room(target.workspace_size, target.row_size)
