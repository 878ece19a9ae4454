"""Sparse matrices from lists of entries `i j v`, and graph Laplacians from lists of edges."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError
from gpufrac.files.layout import looks_numeric
from gpufrac.files.limits import check_size
from gpufrac.files.names import index_columns, numbers_rows
from gpufrac.files.reading import Fitted, Reading, counts_up, real_if_possible


def fitted_matrix(table: Reading, key: str, fit: Callable[[Any], Fitted | None]) -> Fitted | None:
    """What `fit` makes of the table as it stands, or else of the matrix that it lists."""
    lettered = [table.header[column].lower() for column in table.columns[:3] if table.header] == ["i", "j", "k"]
    dense = None if index_columns(table.header) and not lettered else fit(table.numbers())
    if table.guesses:
        return dense if dense is None or _labels_agree(table) else None
    try:
        listed = _listed_matrix(table, key)
    except InputError:
        if dense is None:
            raise
        listed = None
    if listed is None:
        return dense
    if dense is None:
        table.doubts, table.numbered = listed.doubts, False
        return fit(listed.values)
    table.doubts.append('the table was read as a dense matrix; if it is a list, head it "i j v" or "source target"')
    return dense


def _labels_agree(table: Reading) -> bool:
    """Rows and columns of a matrix have the same labels. Otherwise they are values, and the corner is damaged."""
    first = table.columns[0]
    if not (table.header and any(looks_numeric(table.header[column]) for column in table.columns)):
        return True
    across = table.column_coordinates(table.columns)
    return across is not None and (np.array_equal(table.values[:, first - 1], across) if first else counts_up(across))


def _listed_entries(table: Reading) -> Array | None:
    """Two columns of indices and up to two of values, if the table is such a list."""
    if not table.is_table or hasattr(table.values, "tocsr"):
        return None
    named, columns = index_columns(table.header), table.columns
    names = [name.lower() for name in table.header]
    if named:
        weights = [column for column, name in enumerate(names) if name == "weight"]
        rest = [column for column in columns if column not in named[0] and not numbers_rows(names[column])]
        blank = [column for column in table.labels if names[column] in ("v", "x", "val", "value", "data")]
        columns = [*named[0], *(weights or rest or blank)]
    elif len(columns) > 3 and _numbers_the_entries(table):
        columns = columns[1:]
    too_wide = len(columns) > 4 or (len(columns) == 4 and bool(names) and not names[columns[3]].startswith("im"))
    if not named:
        plausible = len(columns) > 1 and table.shape[0] > 1 and _are_indices(table.values[:, columns[:2]])
        return table.take(columns) if plausible and not too_wide else None
    if too_wide:
        raise InputError("has several columns beside its indices; keep one, or two headed real and imag")
    entries = table.take(columns)
    if not _are_indices(entries[:, :2]):
        raise InputError(f"needs whole numbers from 0 or 1 in {table.name(columns[0])} and {table.name(columns[1])}")
    return entries


def _listed_matrix(table: Reading, key: str) -> Reading | None:
    """`key` says whether edges make sense."""
    if (entries := _listed_entries(table)) is None:
        return None
    named, doubts, width = index_columns(table.header), list(table.doubts), entries.shape[1]
    entries, declared = _without_first_line(entries, table, doubts)
    indices = entries[:, :2].real
    base = int(indices.min() > 0)
    size = int(indices.max()) + 1 - base
    if size > (declared or size):
        raise InputError(f"has an index beyond the size {declared} that its first line declares; correct that line")
    size = declared or size
    check_size((size, size), sparse=True)
    row, column = indices.T.astype(np.int64) - base
    unused = size - len(np.unique(indices))
    # With nothing to announce it, a list must look like a matrix, or any table of whole numbers would pass.
    if unused and not (named or declared) and (width > 2 or unused > len(row)):
        return None
    values = real_if_possible(entries[:, 2:] @ np.array([1, 1j])[: width - 2]) if width > 2 else np.ones(len(row))

    diagonal = len(np.unique(row[row == column]))
    like_weights = key == "stiffness" and diagonal < size and not np.iscomplexobj(values) and bool(np.all(values > 0))
    if width == 2 or (named[1] if named else like_weights and not diagonal):
        if key == "mass" and not named:
            return None
        matrix, said = _laplacian(key, row, column, values, size)
        if width > 2 and "weight" not in map(str.lower, table.header):
            weights = table.name(table.used[2 - width])
            doubts.append(f"{weights} was taken for the weights; head it weight to confirm that, or remove it")
    elif like_weights and not named:
        raise InputError('could list entries or weighted edges; start it with "i j v" or "source target weight"')
    else:
        matrix, said = _entries(row, column, values, size)
    if said or unused or not named:
        said = said or f"the rows were read as entries i j v of a {size} × {size} matrix"
        doubts.append(f"{said}; indices were counted from {base}" + (f", and {unused} never occur" if unused else ""))
    return Reading(matrix, doubts=doubts)


def _numbers_the_entries(table: Reading) -> bool:
    first, second = table.values[:, table.columns[:2]].T
    unnamed = bool(table.header) and not table.header[table.columns[0]]
    return unnamed or (counts_up(first) and not np.array_equal(first, second))


def _are_indices(values: Array) -> bool:
    return bool(np.all(np.isfinite(values)) and np.all((values == np.round(values.real)) & (values.real >= 0)))


def _without_first_line(entries: Array, table: Reading, doubts: list[str]) -> tuple[Array, int | None]:
    """The first line may be `n n nnz`, or a data frame's header 0 1 2."""
    first, rest, numbered = entries[0], entries[1:], table.numbered
    if not len(rest):
        return entries, None
    headed = index_columns(table.header) is not None and "nnz" not in map(str.lower, table.header)
    indices = rest[:, :2].real
    if numbered and len(first) > 2 and (indices.min() > 0 or (indices == (0, 1)).all(axis=1).any()):
        doubts.append("the first line was taken for the labels of the columns")
        return rest, None
    if numbered:
        doubts.append("the first line was read as data, though it could be a data frame's header")
    if not headed and len(first) == 2 and first[1] == len(rest) and first[0].real >= indices.max():
        raise InputError('starts with what could be an edge or the counts of nodes and edges; head it "source target"')
    if len(first) != 3 or first[0] != first[1] or first[0].real < indices.max() or not _are_indices(first[2:]):
        return entries, None
    if first[2] == len(rest):
        doubts.append("the first line was taken for the size and the number of entries; if it is an entry, move it")
        return rest, int(first[0].real)
    if not headed and indices[0].max() < first[0].real - 1 and first[2].real >= first[0].real:
        raise InputError(
            f"holds {len(rest):,} entries where its first line seems to claim {int(first[2].real):,}; it may be cut "
            'short. If that line is an entry, put the header "i j v" above it'
        )
    return entries, None


def _entries(row: Array, column: Array, values: Array, size: int) -> tuple[Any, str]:
    from scipy import sparse

    matrix = sparse.csr_array((values, (row, column)), shape=(size, size))
    return matrix, "the rows were read as entries i j v, and repeated ones added" if matrix.nnz < len(row) else ""


def _laplacian(key: str, row: Array, column: Array, weights: Array, size: int) -> tuple[Any, str]:
    """D − W of an undirected graph, whose edges may be listed in one direction or in both."""
    from scipy import sparse

    if key != "stiffness":
        raise InputError(
            "lists the edges of a graph; give it as `stiffness`, for A = −(its Laplacian). "
            'If it lists the entries of a matrix, start it with the header "i j v"'
        )
    low, high = np.minimum(row, column), np.maximum(row, column)
    _, first, edge = np.unique(low * size + high, return_index=True, return_inverse=True)
    if len(clashes := np.flatnonzero(weights != weights[first][edge])):
        raise InputError(
            f"gives one edge the weights {weights[first][edge][clashes[0]]:g} and {weights[clashes[0]]:g}; list it "
            "once. For a directed graph, give the entries i j v of its Laplacian"
        )
    first = first[low[first] != high[first]]  # a loop cancels
    upper = sparse.csr_array((weights[first], (low[first], high[first])), shape=(size, size))
    matrix = sparse.diags_array((upper + upper.T).sum(axis=1)) - upper - upper.T
    return matrix.tocsr(), f"{len(first)} undirected edges, each counted once, gave a Laplacian of {size} nodes"
