"""Reads the user's matrices and nodes, completes stored triangles and drops fixed nodes."""

from typing import Any

import numpy as np
from scipy import sparse

from gpufrac.arrays import Array
from gpufrac.checks import flag
from gpufrac.errors import InputError, notice
from gpufrac.files.loading import DataFile, as_numbers
from gpufrac.inputs import SparseMatrix, Values
from gpufrac.operators.matrix import assembly
from gpufrac.operators.matrix.digits import digits_of, symmetrised
from gpufrac.operators.operator import describe_array
from gpufrac.operators.sparse.pencil import is_positive_definite


class GivenMatrices:
    def __init__(self, key: str, value: Any, mass: Values | SparseMatrix | None, drop_fixed: bool) -> None:
        """`value` is A under the key `matrix`, and K under `stiffness`."""
        self.key = key
        self.files: tuple[DataFile, ...] = ()
        self.described: dict[str, str] = {}
        square = self._square(key, value)
        self.stiffness = -square if key == "matrix" else square
        self.size: int = square.shape[0]  # with the fixed nodes
        self.mass = None if mass is None else self._read_mass(mass)
        drop = flag("drop_fixed", drop_fixed)
        self._settle_triangles(drop)
        self.whole = (self.stiffness, self.mass)
        self.free = self._settle_fixed_nodes(drop)

    def name(self, key: str) -> str:
        return next((file.name for file in self.files if file.key == key), key)

    def _load(self, key: str, value: Any, fit: Any, expected: str, keep_sparse: bool = False) -> Any:
        if isinstance(value, str) or DataFile.is_named_by(value):
            file = DataFile(key, value)
            self.files += (file,)
            self.described[key] = file.description
            return file.array(fit, expected, keep_sparse, as_points=key == "points")
        array = as_numbers(key, value, keep_sparse)
        fitted = fit(array)
        if fitted is None:
            raise InputError(f"{key} has shape {array.shape}; it needs {expected}")
        return fitted

    def _square(self, key: str, value: Any, diagonal: int = 0) -> Any:
        """A row or column of length `diagonal` stands for a diagonal matrix."""

        def square(array: Any) -> Any:
            if diagonal and array.shape in ((diagonal,), (diagonal, 1), (1, diagonal)):
                return sparse.diags_array((array.toarray() if sparse.issparse(array) else array).ravel())
            return array if array.ndim == 2 and array.shape[0] == array.shape[1] > 0 else None

        expected = "a square matrix" + f", or the {diagonal} values of its diagonal" * bool(diagonal)
        result = sparse.csr_array(self._load(key, value, square, expected, keep_sparse=True))
        result.sum_duplicates()
        result.eliminate_zeros()
        indices = (result.indices.astype(np.int64), result.indptr.astype(np.int64))
        self.described.setdefault(key, describe_array(result.data, *indices))
        return result

    def _read_mass(self, value: Any) -> Any:
        mass = self._square("mass", value, self.size)
        if mass.shape[0] != self.size:
            name = self.name("mass")
            raise InputError(f"{name} has {mass.shape[0]} rows; it needs {self.size}, as the stiffness has")
        return mass

    def _settle_triangles(self, drop: bool) -> None:
        """A triangular K may be meant, unless M is one too."""
        name, triangular = self.name(self.key), assembly.is_triangle(self.stiffness)
        if self.mass is not None and assembly.is_triangle(self.mass):
            self.mass, decided = assembly.mirrored(self.mass), ""
            if triangular and drop:
                self.stiffness, decided = assembly.mirrored_but_for_fixed_rows(self.stiffness)
            elif triangular:
                self.stiffness = assembly.mirrored(self.stiffness)
            names = f"{name} and of " * triangular + self.name("mass")
            notice(f"only one triangle of {names} is stored; the other is taken as its mirror image{decided}")
        elif triangular and (self.key == "stiffness" or assembly.is_half_a_laplacian(self.stiffness)):
            notice(
                f"{name} is triangular, and is solved as it stands. If it is one triangle of a symmetric matrix, "
                "give K + Kᵀ − diag(K), or write `symmetric` for `general` in the first line of a Matrix Market file"
            )

    def _settle_fixed_nodes(self, drop: bool) -> Array | None:
        """The mask of the nodes that are left, if any are dropped."""
        name, (fixed, decided) = self.name(self.key), assembly.fixed_nodes(self.stiffness)
        rows = f"{name} has {fixed.sum():,} of {self.size:,} rows with a penalty or nothing off the diagonal"
        if not drop:
            if assembly.looks_constrained(self.stiffness, self.mass, fixed):
                notice(
                    f"{rows}, as at Dirichlet nodes. They are solved as unknowns, so u need not be 0 there; "
                    "set drop_fixed = true to hold it at 0"
                )
            return None
        if fixed.all() or not fixed.any():
            raise InputError(f"drop_fixed = true needs both fixed and free nodes, but {rows}; remove `drop_fixed`")
        for decision in decided:
            notice(f"{name} {decision}. If that is wrong, leave the fixed nodes out of the matrices")
        self.stiffness = self.stiffness[~fixed][:, ~fixed]
        self.mass = None if self.mass is None else self.mass[~fixed][:, ~fixed]
        self.described["drop_fixed"] = f"{fixed.sum()} nodes"
        return ~fixed

    def symmetric_mass(self) -> Any:
        name = self.name("mass")
        symmetric = symmetrised(name, self.mass, digits_of(self.mass), needed=True)
        if symmetric is None or not is_positive_definite(symmetric[0]):
            raise InputError(
                f"{name} is not symmetric positive definite. Give it as assembled, without boundary conditions; "
                "or, if the stiffness has rows for Dirichlet nodes too, set drop_fixed = true"
            )
        return symmetric[0]

    def read_nodes(self, points: Values) -> Array:
        def rows_of_nodes(array: Array) -> Array | None:
            for table in (array, array.T) if array.ndim == 2 else (array.reshape(-1, 1),):
                if len(table) == self.size and table.shape[1] <= 3 and not np.iscomplexobj(table):
                    return table
            return None

        nodes: Array = self._load("points", points, rows_of_nodes, f"{self.size} rows of 1 to 3 real coordinates")
        self.described.setdefault("points", describe_array(nodes))
        return nodes
