"""Matrix Market files. SciPy's reader is not used: it reads 1.5D+02 as 1.5 and 2,5 as 2, without a word."""

import re
from functools import partial
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.files.limits import check_size
from gpufrac.files.text import parse_row
from gpufrac.files.variables import Variable

BANNER = re.compile(r"^[ \t]*%%? ?MatrixMarket\b(.*)$", re.I | re.M)
_PARTS = {"real": 1, "double": 1, "integer": 1, "complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "hermitian", "skew-symmetric")


def matrix_market_variable(text: str) -> Variable:
    banner = BANNER.search(text)
    words = banner[1].lower().split() if banner else []
    if (
        len(words) != 4
        or words[1] not in ("coordinate", "array")
        or words[2] not in _PARTS
        or words[3] not in _SYMMETRIES
    ):
        raise InputError("does not start as Matrix Market files do: %%MatrixMarket matrix coordinate real general")
    listed, parts, symmetry = words[1] == "coordinate", _PARTS[words[2]], words[3]
    numbered = enumerate(text.split("\n"), 1)
    lines = [(number, line) for number, line in numbered if line.strip() and line.lstrip()[0] != "%"]
    if not lines or not re.fullmatch(r"\s*\d{1,30}" + r"\s+\d{1,30}" * (1 + listed) + r"\s*", lines[0][1]):
        found = shown(lines[0][1]) if lines else "nothing"
        raise InputError(f"has {found} where its {2 + listed} sizes belong; it may be cut short")
    rows, columns, *declared = map(int, lines.pop(0)[1].split())
    check_size((rows, columns), sparse=listed)
    if symmetry != "general" and rows != columns:
        raise InputError(f"is marked {symmetry} but has {rows} rows and {columns} columns; correct its header")
    below = int(symmetry == "skew-symmetric")
    expected = (
        declared[0] if listed else rows * columns if symmetry == "general" else rows * (rows + 1 - 2 * below) // 2
    )
    if len(lines) != expected:
        raise InputError(f"holds {len(lines):,} entries where its header claims {expected:,}; it may be cut short")
    return Variable(partial(_matrix, lines, rows, columns, listed, parts, symmetry), (rows, columns))


def _matrix(lines: list[tuple[int, str]], rows: int, columns: int, listed: bool, parts: int, symmetry: str) -> Any:
    from scipy import sparse

    expected, below = len(lines), int(symmetry == "skew-symmetric")
    entries = _entries(lines, 2 * listed + parts)
    values = np.ones(expected) if not parts else entries[:, -1] if parts == 1 else entries[:, -2] + 1j * entries[:, -1]
    if listed:
        positions = entries[:, :2]
        wrong = np.any((positions < 1) | (positions > (rows, columns)) | (positions % 1 != 0), axis=1)
        if wrong.any():
            number, line = lines[int(np.argmax(wrong))]
            raise InputError(f"has {shown(line)} on line {number}, outside its {rows} × {columns}; indices start at 1")
        row, column = positions.T.astype(np.int64) - 1
    else:
        column, row = np.divmod(np.arange(expected), rows) if symmetry == "general" else np.triu_indices(rows, below)
    matrix = sparse.csr_array((values, (row, column)), shape=(rows, columns))
    if symmetry == "general":
        return matrix
    off_diagonal = matrix - sparse.diags_array(matrix.diagonal())
    if abs(off_diagonal).multiply(abs(off_diagonal).T).count_nonzero():
        raise InputError(f'is marked {symmetry} but lists both triangles; mark it "general", or keep one triangle')
    return matrix + (off_diagonal.conj() if symmetry == "hermitian" else (-1) ** below * off_diagonal).T


def _entries(lines: list[tuple[int, str]], width: int) -> Array:
    try:
        entries = np.loadtxt([line for _, line in lines], ndmin=2, comments=None) if lines else np.empty((0, width))
        if entries.shape[1] == width and np.isfinite(entries).all():
            return entries
    except ValueError:
        pass
    rows = []
    for number, line in lines:
        rows.append(parse_row(line.replace(",", ".").split(), f"on line {number}"))
        if len(rows[-1]) != width or np.iscomplexobj(rows[-1]) or not np.isfinite(rows[-1]).all():
            raise InputError(f"has {shown(line)} on line {number}; each entry needs {width} finite real numbers")
    return np.array(rows)
