"""The text that Octave's `save` writes: for each variable, lines of `# key: value` and then its numbers."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError
from gpufrac.files.limits import MAX_NESTING, MAX_STRUCTS, check_size
from gpufrac.files.text import parse_row
from gpufrac.files.variables import Variable, Variables, struct_names, unreadable

_START = re.compile(r"^[#%] name: (.+)\n[#%] type: (?:global )?(.+)$", re.M)


@dataclass(frozen=True)
class _Block:
    name: str
    kind: str
    keys: dict[str, str]
    body: str

    @property
    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.keys:
            return tuple(map(int, self.body.split(maxsplit=32)[: int(self.keys["ndims"])]))
        if "range" in self.kind:
            return range_shape(*map(float, self.body.split()[:3]))
        return tuple(int(self.keys.get(key, self.keys.get("size", 1))) for key in ("rows", "columns"))

    @property
    def children(self) -> int:
        """How many of the next blocks belong to this one."""
        if self.kind == "cell":
            return math.prod(self.shape)
        holds_fields = self.kind in ("scalar struct", "struct", "class", "function handle")
        return int(self.keys.get("length", 0)) if holds_fields else int(self.kind == "lazy_index")


def range_shape(base: float, limit: float, step: float) -> tuple[int, int]:
    # With a step of 0, the limit is the count. Otherwise rounding may leave it just short of the last value.
    return 1, max(0, math.floor((limit - base) / step * (1 + 1e-14) + 1) if step else int(limit))


def range_values(base: float, limit: float, step: float) -> Array:
    check_size(shape := range_shape(base, limit, step))
    values = base + step * np.arange(shape[1])[None]
    return values.clip(min(base, limit), max(base, limit)) if step else values


def octave_variables(text: str) -> Variables | None:
    """None for any other text."""
    if not _START.search(text[:4096]):
        return None
    _, *parts = _START.split(text)
    blocks = []
    for name, kind, rest in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        keys = dict(re.findall(r"^[#%] (\w+): *(.*)", rest, re.M))
        blocks.append(_Block(name.strip(), kind.strip(), keys, re.sub(r"(?m)^[#%].*", "", rest)))
    # Anyone's comments may give a name and a type.
    sized = blocks[0].keys.keys() & {"rows", "ndims", "size", "length", "elements"}
    if not (sized or re.fullmatch(r"(\w+ )*(scalar|bool|function handle)|(double_)?range|lazy_index", blocks[0].kind)):
        return None
    return _listed(iter(blocks), len(blocks), "")


def _of_struct_array(blocks: Iterator[_Block], array: _Block, name: str) -> Variables:
    """Each field is saved as a cell, which holds its value in every struct."""
    variables: Variables = {}
    for field in islice(blocks, array.children):
        for element in struct_names(name, field.children):
            variables |= _listed(blocks, 1, f"{element}.", field.name)
    return variables


def _listed(blocks: Iterator[_Block], count: int, prefix: str, field: str = "") -> Variables:
    """A `field` stands for the name of a block, which has none in a cell."""
    if prefix.count(".") > MAX_NESTING:
        raise InputError(f"nests structs or cells more than {MAX_NESTING} deep; save the array on its own")
    variables: Variables = {}
    for block in islice(blocks, count):
        name = prefix + (field or block.name)
        if block.kind == "struct" and math.prod(block.shape) <= MAX_STRUCTS:
            variables |= _of_struct_array(blocks, block, name)
            continue
        members = _listed(blocks, block.children, name + ".") if block.children else {}
        if block.kind == "scalar struct":
            variables |= members
        elif block.kind == "lazy_index":
            variables[name] = replace(members[name + ".index_value"], inner=bool(prefix))
        elif re.search(r"(matrix|scalar|range|bool)$", block.kind):
            variables[name] = Variable(partial(_array, block), block.shape, bool(prefix))
        elif not re.search(r"string|handle", block.kind):
            kind = f"an array of more than {MAX_STRUCTS:,} structs" if block.kind == "struct" else f"a {block.kind}"
            variables |= unreadable(name, kind)
    return variables


def _numbers(block: _Block, count: int) -> Array:
    # A complex number is written (1,2).
    cells = re.sub(r"\(([^,]+),([^)]+)\)", r"\1+\2j", block.body).replace("NA", "nan").split()
    cells = cells[int(block.keys.get("ndims", 0)) :]
    if len(cells) != count:
        raise InputError(
            f"holds {len(cells):,} numbers for {block.name} where its header claims {count:,}; it may be cut short"
        )
    return parse_row(cells, f"in {block.name}")


def _array(block: _Block) -> Any:
    from scipy import sparse

    shape, kind = block.shape, block.kind
    check_size(shape, sparse=bool(re.search("sparse|diagonal|permutation", kind)))
    if "range" in kind:
        return range_values(*_numbers(block, 3))
    if "diagonal" in kind:
        return sparse.diags_array(_numbers(block, min(shape)), shape=shape)
    if "permutation" in kind:
        places = (_numbers(block, shape[0]).astype(int) - 1, np.arange(shape[0]))
        return sparse.coo_array((np.ones(shape[0]), places if block.keys["orient"] == "c" else places[::-1]), shape)
    if "sparse" in kind:
        entries = _numbers(block, 3 * int(block.keys["nnz"])).reshape(-1, 3)
        return sparse.coo_array((entries[:, 2], tuple(entries[:, :2].real.T.astype(np.int64) - 1)), shape)
    return _numbers(block, math.prod(shape)).reshape(shape, order="F" if "ndims" in block.keys else "C")
