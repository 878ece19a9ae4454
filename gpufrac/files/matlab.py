"""MATLAB files before version 7.3.

SciPy reads the values. It cannot list the fields of a struct without loading them all, nor list a file that holds an
object such as a `string`, so the names and shapes are taken from the headers here.
"""

import math
import struct
import zlib
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from typing import IO, Any

from gpufrac.files.limits import MAX_NESTING, MAX_STRUCTS, check_size
from gpufrac.files.variables import Variable, Variables, checked, struct_names, unreadable

_COMPRESSED = 15
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_PIECE = 1 << 20


def version_4_variables(path: Path) -> Variables:
    from scipy.io import whosmat

    return {
        name: Variable(partial(_read, path, name, shape, kind == "sparse"), shape)
        for name, shape, kind in whosmat(path, appendmat=False)
        if kind != "char"
    }


def version_5_variables(path: Path) -> Variables:
    variables: Variables = {}
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while tag := file.read(8):
            kind, size = struct.unpack(order + "II", tag)
            end = file.tell() + size
            stream = _Stream(file, order, compressed=kind == _COMPRESSED)
            if kind == _COMPRESSED:
                stream.integers(2)  # the tag of the array inside
            variables |= _listed(path, stream, "")
            file.seek(end)
    return variables


class _Stream:
    """One variable's bytes, unpacked only as far as they are wanted."""

    def __init__(self, file: IO[bytes], order: str, compressed: bool) -> None:
        self._file, self.order = file, order
        self._inflater = zlib.decompressobj() if compressed else None
        self.position = 0

    def read(self, size: int) -> bytes:
        if size > _PIECE:
            raise ValueError("a header is too long")
        data = self._file.read(size) if self._inflater is None else b""
        while len(data) < size:
            if self._inflater is None or self._inflater.eof:
                raise EOFError("a variable ends early")
            packed = self._inflater.unconsumed_tail or self._file.read(1 << 16)
            more = self._inflater.decompress(packed, size - len(data))
            if not (packed or more):
                raise EOFError("a variable ends early")
            data += more
        self.position += size
        return data

    def skip_to(self, position: int) -> None:
        while self.position < position:
            self.read(min(_PIECE, position - self.position))

    def integers(self, count: int) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{count}I", self.read(4 * count))

    def element(self) -> bytes:
        (kind,) = self.integers(1)
        if kind >> 16:  # up to four bytes share the tag
            return self.read(4)[: kind >> 16]
        (size,) = self.integers(1)
        return self.read(size + -size % 8)[:size]

    def integer_element(self) -> tuple[int, ...]:
        data = self.element()
        return struct.unpack(f"{self.order}{len(data) // 4}I", data)


def _listed(path: Path, stream: _Stream, field: str) -> Variables:
    """`field` is the full name of a struct's field, which has none in its own header."""
    kind = stream.integer_element()[0] & 0xFF
    shape = () if kind == _OPAQUE else stream.integer_element()
    name = stream.element().decode("latin-1")
    name = field or name
    if not name or kind in (_CHAR, _FUNCTION):  # MATLAB keeps the contents of objects in a variable without a name
        return {}
    if kind == _OPAQUE:
        stream.element()
        class_name = stream.element().decode("latin-1")
        return {} if class_name == "string" else unreadable(name, f"a {class_name}")
    if kind in (_CELL, _OBJECT):
        return unreadable(name, "a cell" if kind == _CELL else "an object")
    if kind != _STRUCT:
        return {name: Variable(partial(_read, path, name, shape, kind == _SPARSE), shape, inner=bool(field))}
    if name.count(".") >= MAX_NESTING:
        return unreadable(name, f"a struct within {MAX_NESTING} others")

    if math.prod(shape) > MAX_STRUCTS:
        return unreadable(name, f"an array of more than {MAX_STRUCTS:,} structs")

    (length,) = stream.integer_element()
    names = stream.element().decode("latin-1")
    fields = [names[start : start + length].split("\0")[0] for start in range(0, len(names), length or 1)]
    variables: Variables = {}
    end = stream.position
    for element, field in product(struct_names(name, math.prod(shape)), fields):
        stream.skip_to(end)
        field_size = stream.integers(2)[1]
        end = stream.position + field_size
        if field_size:
            variables |= _listed(path, stream, f"{element}.{field}")
    return variables


def _read(path: Path, name: str, shape: tuple[int, ...], is_sparse: bool) -> Any:
    from scipy.io import loadmat

    check_size(shape, is_sparse)
    parts = name.split(".")
    outer = parts[0].partition("(")[0]
    value = loadmat(path, variable_names=[outer], appendmat=False)[outer]
    for struct_name, field in pairwise(parts):
        number = int(struct_name.partition("(")[2].rstrip(")") or 1)
        value = value[field.partition("(")[0]].ravel(order="F")[number - 1]
    return checked(value)
