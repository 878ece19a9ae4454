"""Stand-ins for the numbers and arrays of a kernel. Computing with one makes its target print an instruction."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from gpufrac.translator.signature import CaseArray, SharedArray, record_fields

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
LARGEST_ON_STACK = 64  # elements; larger local arrays lie in a workspace
Offset = np.int64  # the kind of a place in an array that may be too large for an int
Word = np.uint64  # the kind of a number whose bits are mixed; its sums and products wrap round


@dataclass(eq=False)
class Storage:
    """A flat piece of memory."""

    name: str
    kind: type = float
    space: Literal["variable", "stack", "case", "team", "shared", "column"] = "case"
    depth: int = 0  # the number of branches around the place where it was made
    is_scratch: bool = False  # Its stores need no mask.

    @property
    def is_uniform(self) -> bool:
        """Whether all lanes read the same copy."""
        return self.space in ("team", "shared")


class Room(NamedTuple):
    """The floats that the local arrays of a kernel take in each lane."""

    workspace_size: int
    row_size: int  # for each row of the arrays whose first length is not known


class Target(ABC):
    """Prints the instructions of one function. Operands are values or Python numbers."""

    longest_unrolled_loop = 1  # turns of a `loop` that are printed one by one

    def __init__(self, fuses: bool, team_size: int) -> None:
        self.fuses = fuses  # whether a product and a sum may be rounded once, together
        self.team_size = team_size
        self.depth = 0
        self.built_ins: dict[Any, Callable[..., Any]] = {}  # the functions that only this target knows how to print
        self.workspace_size = 0
        self.row_size = 0  # of all long arrays together

    def add_long_workspace(self) -> None:
        """Add the parameter that holds the local arrays whose first length is not known. Its length bounds theirs."""
        self._long_workspace, self._longest = self.argument(CaseArray((None,), is_spread=True))

    def long_array(self, row_size: int) -> tuple[Storage, "Value"]:
        """Return a storage with room for an array with that many floats in each row, and the offset of that room."""
        self.row_size += row_size
        return replace(self._long_workspace, depth=self.depth), self.pinned(self._longest) * (self.row_size - row_size)

    def pinned(self, count: "Value") -> "Value":
        """Return the same integer, such that what is computed from it stays at this place of the code."""
        return count

    def space_of(self, description: CaseArray | SharedArray) -> Literal["case", "team", "shared"]:
        if isinstance(description, SharedArray):
            return "shared"
        return "team" if self.team_size > 1 and not description.is_spread else "case"

    def local_array(self, size: int) -> tuple[Storage, int]:
        """Return a storage with room for that many floats, and the offset of that room."""
        if size <= LARGEST_ON_STACK:
            return self.declare(float, "stack", size), 0
        self.workspace_size += size
        return Storage("workspace", depth=self.depth), self.workspace_size - size

    @abstractmethod
    def argument(self, description: Any) -> Any:
        """Add a parameter to the function, and return its value, its storage, or the name of its subroutine."""

    @abstractmethod
    def declare(self, kind: type, space: Literal["variable", "stack"], size: int = 1) -> Storage: ...

    @abstractmethod
    def table(self, numbers: np.ndarray[Any, Any]) -> Storage:
        """Return the storage of constant floats or ints."""

    @abstractmethod
    def binary(self, sign: str, kind: type, left: Any, right: Any) -> "Value":
        """Return an arithmetic, logical or comparing operation, with both operands taken as that kind."""

    @abstractmethod
    def convert(self, kind: type, value: "Value") -> "Value": ...

    @abstractmethod
    def select(self, kind: type, condition: "Value", chosen: Any, otherwise: Any) -> "Value": ...

    @abstractmethod
    def function(self, name: str, *arguments: Any) -> "Value":
        """Return a function of floats, by its name in C's math.h."""

    def widest(self, number: "Value") -> "Value":
        """See `signature.widest`."""
        return number

    @abstractmethod
    def from_lane(self, number: "Value", by: int) -> "Value":
        """See `team.from_lane`. It is called only if a team has several lanes, as is the next."""

    @abstractmethod
    def of_first_lane(self, number: "Value") -> "Value": ...

    @abstractmethod
    def load(self, storage: Storage, offset: Any) -> "Value": ...

    @abstractmethod
    def store(self, storage: Storage, offset: Any, value: Any) -> None: ...

    def load_complex(self, storage: Storage, offset: Any) -> "Complex":
        return Complex(self.load(storage, offset), self.load(storage, offset + 1))

    def store_complex(self, storage: Storage, offset: Any, value: Any) -> None:
        self.store(storage, offset, value.real)
        self.store(storage, offset + 1, value.imag)

    @abstractmethod
    def branch(self, condition: "Value", body: Callable[[], None]) -> None: ...

    @abstractmethod
    def loop(self, start: Any, step: int, goes_on: Callable[["Value"], Any], body: Callable[["Value"], None]) -> None:
        """Print a loop. Both functions get its counter, whose `start` is the same for all cases."""

    @abstractmethod
    def call(self, subroutine: str, arguments: Sequence[Any]) -> None: ...


def kind_of(number: Any) -> type:
    if isinstance(number, Value):
        return number.kind
    if isinstance(number, Complex | complex):
        return complex
    if isinstance(number, bool | np.bool_):
        return bool
    if isinstance(number, int | np.integer):
        return int
    if isinstance(number, float):
        return float
    raise TypeError(f"a kernel cannot compute with {number!r}")


def index_kind(offset: Any) -> type:
    return Offset if kind_of(offset) is Offset else int


def common_kind(left: Any, right: Any) -> type:
    return max(kind_of(left), kind_of(right), key=(bool, int, Offset, Word, float, complex).index)


def _changes_nothing(sign: str, constant: Any, is_right: bool) -> bool:
    """Say whether an operation with this operand returns the other one, for every float including −0 and NaN."""
    if isinstance(constant, Value):
        return False
    if sign == "*":
        return bool(constant == 1)
    if sign == "+":
        return kind_of(constant) is int and bool(constant == 0)  # as in an index, or at the start of `sum`
    return is_right and sign == "/" and bool(constant == 1)


def _binary(sign: str, left: Any, right: Any) -> Any:
    kind = common_kind(left, right)
    if kind is complex:
        return NotImplemented
    if sign == "/":
        kind = float
    elif kind is bool and sign not in ("&", "|", "==", "!="):
        kind = int
    target = (left if isinstance(left, Value) else right).target
    if _changes_nothing(sign, right, is_right=True) and left.kind is kind:
        return left
    if _changes_nothing(sign, left, is_right=False) and right.kind is kind:
        return right
    return target.binary(sign, kind, left, right)


def _operator(sign: str) -> Callable[[Any, Any], Any]:
    return lambda value, other: _binary(sign, value, other)


def _reflected(sign: str) -> Callable[[Any, Any], Any]:
    return lambda value, other: _binary(sign, other, value)


@dataclass(eq=False)
class Value:
    """A float, an int, a word or a bool."""

    target: Target
    kind: type
    text: str  # its name in the printed code
    is_uniform: bool = False  # all lanes have the same, as for a loop's counter

    __array_ufunc__ = None  # so that NumPy's numbers leave an operation to this class
    __add__ = _operator("+")
    __sub__ = _operator("-")
    __mul__ = _operator("*")
    __truediv__ = _operator("/")
    __floordiv__ = _operator("//")
    __mod__ = _operator("%")
    __and__ = _operator("&")
    __or__ = _operator("|")
    __xor__ = _operator("^")
    __rshift__ = _operator(">>")
    __lt__ = _operator("<")
    __le__ = _operator("<=")
    __gt__ = _operator(">")
    __ge__ = _operator(">=")
    __eq__ = _operator("==")
    __ne__ = _operator("!=")
    __radd__ = _reflected("+")
    __rsub__ = _reflected("-")
    __rmul__ = _reflected("*")
    __rtruediv__ = _reflected("/")
    __rfloordiv__ = _reflected("//")
    __rmod__ = _reflected("%")
    __rand__ = _reflected("&")
    __ror__ = _reflected("|")

    def __neg__(self) -> Any:
        return self * -1

    def __bool__(self) -> bool:
        raise TypeError("this value is not known until the kernel runs")

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.kind)

    @property
    def real(self) -> "Value":
        return self

    @property
    def imag(self) -> float:
        return 0.0


@dataclass(eq=False)
class Complex:
    """A complex number, of which at least one part is a `Value`. Its arithmetic is in `operations.py`."""

    real: Any
    imag: Any

    dtype = np.dtype(complex)  # so that np.iscomplexobj knows it


def converted(kind: type, number: Any) -> Any:
    if kind_of(number) is kind:
        return number
    return number.target.convert(kind, number) if isinstance(number, Value) else kind(number)


@dataclass(eq=False)
class Record:
    """An instance of a dataclass, stored as one float for each field."""

    target: Target
    storage: Storage
    offset: Any
    element: type

    def read(self, name: str) -> Any:
        stored = self.target.load(self.storage, self._offset_of(name))
        return converted(record_fields(self.element)[name], stored)

    def write(self, name: str, value: Any) -> None:
        self.target.store(self.storage, self._offset_of(name), converted(float, value))

    def _offset_of(self, name: str) -> Any:
        return self.offset + list(record_fields(self.element)).index(name)


@dataclass(eq=False)
class View:
    """An array in some storage, or a part of one. Except on a grid, only its first length may be a `Value`."""

    target: Target
    storage: Storage
    offset: Any
    shape: tuple[Any, ...]
    strides: tuple[Any, ...]
    element: type

    @classmethod
    def whole(cls, target: Target, storage: Storage, offset: Any, shape: Sequence[Any], element: type) -> "View":
        """Return the view of an array in C order."""
        width = element_width(element)
        strides = tuple(width * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        return cls(target, storage, offset, tuple(shape), strides, element)

    def part(self, index: Any) -> "View":
        """Return the view at an index of ints, slices, and at most one leading `...`.

        A slice is constant, or else has only a start, which must lie within the axis.
        """
        index = index if isinstance(index, tuple) else (index,)
        missing = (slice(None),) * (len(self.shape) - len(index))
        index = (slice(None), *missing, *index[1:]) if index and index[0] is ... else index + missing
        if len(index) > len(self.shape):  # The `...` stood for no axis.
            index = index[1:]
        offset = self.offset
        shape = []
        strides = []
        for place, length, stride in zip(index, self.shape, self.strides, strict=True):
            if not isinstance(place, slice):
                is_from_end = not isinstance(place, Value) and place < 0
                offset = offset + (place + length if is_from_end else place) * stride
                continue
            if not any(isinstance(end, Value) for end in (length, place.start, place.stop)):
                kept = range(length)[place]
                offset = offset + kept.start * stride
                length = len(kept)
            elif place.stop is not None or (isinstance(place.start, int) and place.start < 0):
                raise TypeError("a slice that is not known until the kernel runs may have only a start")
            elif place.start is not None:
                offset = offset + place.start * stride
                length = length - place.start
            shape.append(length)
            strides.append(stride)
        return replace(self, offset=offset, shape=tuple(shape), strides=tuple(strides))

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.element)

    def __getitem__(self, index: Any) -> Any:
        part = self.part(index)
        return part if part.shape else part.read()

    def read(self) -> Any:
        """Return the number or the record that a view without axes holds, or else a NumPy array of its values."""
        if self.shape:
            values = np.empty(self.shape, object)
            for index in np.ndindex(*self.shape):
                values[index] = self.part(index).read()
            return values
        if self.element is complex:
            return self.target.load_complex(self.storage, self.offset)
        if self.element in (float, int):
            return self.target.load(self.storage, self.offset)
        return Record(self.target, self.storage, self.offset, self.element)

    def write(self, values: Any) -> None:
        """Store a number in every element, or an array that broadcasts to this shape."""
        values = values.read() if isinstance(values, View) else values
        if isinstance(values, np.ndarray):
            for index, value in np.ndenumerate(np.broadcast_to(values, self.shape)):
                self.part(index).write(value)
        elif self.shape:
            self._fill(values)
        elif self.element is complex:
            self.target.store_complex(self.storage, self.offset, values)
        else:
            self.target.store(self.storage, self.offset, converted(float, values))

    def _fill(self, value: Any) -> None:
        length = self.shape[0]
        if isinstance(length, Value) or math.prod(self.shape) > LARGEST_ON_STACK:
            self.target.loop(0, 1, lambda row: row < length, lambda row: self.part(row).write(value))
        else:
            for row in range(length):
                self.part(row).write(value)


def element_width(element: type) -> int:
    """Return the number of stored numbers in one element of an array."""
    if element in (float, int):
        return 1
    return 2 if element is complex else len(record_fields(element))


class Variable:
    """Holds a name's number while a branch or a loop may change it."""

    def __init__(self, target: Target, name: str, first: Any) -> None:
        self._target = target
        self._name = name
        self._kind = kind_of(first)
        kinds = [float, float] if self._kind is complex else [self._kind]
        self._parts = [target.declare(kind, "variable") for kind in kinds]
        self.write(first)

    def read(self) -> Any:
        parts = [self._target.load(part, 0) for part in self._parts]
        return Complex(*parts) if self._kind is complex else parts[0]

    def write(self, value: Any) -> None:
        if self._kind is complex:
            self._target.store(self._parts[0], 0, value.real)
            self._target.store(self._parts[1], 0, value.imag)
        elif kind_of(value) is self._kind:
            self._target.store(self._parts[0], 0, value)
        else:
            raise TypeError(f"{self._name} holds a {self._kind.__name__}, and is given a {kind_of(value).__name__}")
