"""An operator given by the user's own matrices."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.checks import count
from gpufrac.errors import InputError, notice
from gpufrac.problem.basis import Basis
from gpufrac.problem.files.loading import DataFile, as_numbers
from gpufrac.problem.operator import Modifiers, Operator, describe_array

if TYPE_CHECKING:
    from gpufrac.problem.decomposition import Decomposition

MAX_SYMMETRIC = 8_000
MAX_GENERAL = 2_500
MAX_KEPT_VALUES = 200_000_000  # modes × unknowns


class Matrix(Operator):
    """A = `matrix`, or A = −M⁻¹K from `stiffness` K and an optional `mass` M. Each is dense, sparse or a path.

    `points` holds a row of coordinates for each unknown. `modes` keeps only that many of the slowest modes.
    """

    def __init__(
        self,
        matrix: Any = None,
        *,
        stiffness: Any = None,
        mass: Any = None,
        points: Any = None,
        modes: int | None = None,
        diffusivity: float = 1.0,
        power: float = 1.0,
        angle: float = 0.0,
    ) -> None:
        from gpufrac.problem.decomposition import is_hermitian, is_positive_definite

        if (matrix is None) == (stiffness is None):
            raise InputError("give either `matrix`, which is A itself, or `stiffness` K, for A = −M⁻¹K; not both")
        if matrix is not None and mass is not None:
            raise InputError("`mass` goes with `stiffness`, for A = −M⁻¹K; give K as `stiffness`, not as `matrix`")
        self._modifiers = Modifiers(diffusivity, power, angle)
        self._described: dict[str, str] = {}
        self._key = "stiffness" if matrix is None else "matrix"
        self._stiffness = self._square("stiffness", stiffness) if matrix is None else -self._square("matrix", matrix)
        self.shape = (self._stiffness.shape[0],)
        self._kept = None if modes is None else count("modes", modes, self.points)
        self._hermitian = is_hermitian(self._stiffness)
        self._check_size()

        self._mass = None if mass is None else self._square("mass", mass)
        if self._mass is not None:
            name = self._name("mass")
            if self._mass.shape[0] != self.points:
                raise InputError(f"{name} has {self._mass.shape[0]} rows; it needs {self.points}, as the stiffness has")
            if not (is_hermitian(self._mass) and is_positive_definite(self._mass)):
                raise InputError(
                    f"{name} is not symmetric positive definite. "
                    "Remove the rows and columns of fixed boundary nodes instead of setting them to zero"
                )
        self._nodes = np.empty((self.points, 0)) if points is None else self._read_nodes(points)
        self.variables = ("x", "y", "z")[: self._nodes.shape[1]]
        has_complex = any(np.iscomplexobj(part) for part in (self._stiffness, self._mass) if part is not None)
        self.is_real = self._modifiers.angle == 0 and not has_complex

    def _name(self, key: str) -> str:
        return next((file.name for file in self.files if file.key == key), key)

    def _load(self, key: str, value: Any, fit: Any, expected: str, keep_sparse: bool = False) -> Any:
        if isinstance(value, str) or DataFile.is_named_by(value):
            file = DataFile(key, value)
            self.files += (file,)
            self._described[key] = file.description
            return file.array(fit, expected, keep_sparse, "xyz" if key == "points" else ())
        array = as_numbers(key, value, keep_sparse)
        fitted = fit(array)
        if fitted is None:
            raise InputError(f"{key} has shape {array.shape}; it needs {expected}")
        return fitted

    def _square(self, key: str, value: Any) -> Any:
        from scipy import sparse

        def square(array: Any) -> Any:
            return array if array.ndim == 2 and array.shape[0] == array.shape[1] > 0 else None

        result = sparse.csr_array(self._load(key, value, square, "a square matrix", keep_sparse=True))
        result.sum_duplicates()
        result.eliminate_zeros()
        indices = (result.indices.astype(np.int64), result.indptr.astype(np.int64))
        self._described.setdefault(key, describe_array(result.data, *indices))
        return result

    def _read_nodes(self, points: Any) -> Array:
        def rows_of_nodes(array: Array) -> Array | None:
            for table in (array, array.T) if array.ndim == 2 else (array.reshape(-1, 1),):
                if len(table) == self.points and table.shape[1] <= 3 and not np.iscomplexobj(table):
                    return table
            return None

        nodes: Array = self._load("points", points, rows_of_nodes, f"{self.points} rows of 1 to 3 real coordinates")
        self._described.setdefault("points", describe_array(nodes))
        return nodes

    def _check_size(self) -> None:
        name = self._name(self._key)
        if self._kept is not None and not self._hermitian:
            raise InputError(f"modes = {self._kept} needs a symmetric problem, and {name} is not; remove `modes`")
        if self._kept is not None and (self._kept * self.points > MAX_KEPT_VALUES or self._kept > MAX_SYMMETRIC):
            most = min(MAX_SYMMETRIC, MAX_KEPT_VALUES // self.points)
            raise InputError(f"modes = {self._kept} is too many for {self.points:,} unknowns; keep at most {most:,}")
        limit = MAX_SYMMETRIC if self._hermitian else MAX_GENERAL
        if self._kept is None and self.points > limit:
            kind = "symmetric" if self._hermitian else "non-symmetric"
            fix = "set modes = 200, say, to keep the slowest modes" if self._hermitian else "use a coarser mesh"
            raise InputError(f"{name} has {self.points:,} unknowns, and a {kind} matrix may have {limit:,}; {fix}")

    @cached_property
    def _decomposition(self) -> "Decomposition":
        from gpufrac.problem.decomposition import decompose, slowest_modes

        name = self._name(self._key)
        if self._kept is None:
            found = decompose(name, self._stiffness, self._mass, self._hermitian)
        else:
            found = slowest_modes(name, self._stiffness, self._mass, self._kept)
        if found.values.real.max() <= 0 and found.values.real.min() < 0:
            other = "stiffness" if self._key == "matrix" else "matrix"
            notice(
                f"every mode of {name} grows: check its sign. `matrix` is A itself, while `stiffness` K gives "
                f"A = −M⁻¹K; you may have meant `{other}`"
            )
        return found

    @cached_property
    def spectrum(self) -> Array:
        values, power = self._decomposition.values, self._modifiers.power
        if not power.is_integer() and np.any((values.real < 0) & (values.imag == 0)):
            raise InputError(
                f"power = {power:g} is not defined for {self._name(self._key)}, which gives A a positive eigenvalue; "
                "check its sign, or remove `power`"
            )
        return self._modifiers.apply(values)

    @cached_property
    def _lumped_mass(self) -> Array | None:
        if self._mass is None:
            return None
        sums, diagonal = self._mass.sum(axis=1).real, self._mass.diagonal().real
        if np.all(sums > 1e-10 * diagonal):
            return np.asarray(sums)
        notice("the row sums of the mass matrix are not all positive, so norms with q ≠ 2 use its scaled diagonal")
        return np.asarray(diagonal * sums.sum() / diagonal.sum())

    @property
    def modes(self) -> int:
        return self._kept or self.points

    @property
    def complex_modes(self) -> bool:
        return np.iscomplexobj(self.spectrum) or np.iscomplexobj(self._decomposition.vectors)

    @property
    def skew_basis(self) -> Array | None:
        return self._decomposition.skew

    @property
    def condition(self) -> float:
        return self._decomposition.condition

    def resident_bytes(self) -> int:
        return self.points * self.modes * (16 if self._hermitian and self.is_real else 48)

    def coordinates(self) -> dict[str, Array]:
        return dict(zip(self.variables, self._nodes.T, strict=True))

    def basis(self, backend: Backend) -> Basis:
        return _DenseBasis(backend, self._decomposition, self._lumped_mass)

    def share_left_out(self, fields: Array) -> float:
        """‖f − Pf‖ / ‖f‖ in L², over all rows of `fields`, where P projects on the kept modes."""
        if not fields.any():
            return 0.0
        columns = fields.T / np.abs(fields).max()
        lost = columns - self._decomposition.vectors @ (self._decomposition.inverse @ columns)
        lost_energy, energy = (np.vdot(x, x if self._mass is None else self._mass @ x).real for x in (lost, columns))
        return float(np.sqrt(lost_energy / energy))

    def description(self) -> dict[str, str]:
        return {"kind": "matrix", **self._described, "modes": str(self.modes)} | self._modifiers.description()


class _DenseBasis(Basis):
    def __init__(self, backend: Backend, found: "Decomposition", lumped_mass: Array | None) -> None:
        super().__init__(backend)
        self._vectors, self._inverse = backend.upload(found.vectors), backend.upload(found.inverse)
        self._skew = None if found.skew is None else backend.upload(found.skew)
        if lumped_mass is not None:
            self.node_weight = backend.upload(lumped_mass)

    def _apply(self, matrix: BackendArray, fields: BackendArray) -> BackendArray:
        if fields.dtype.kind == "c" and matrix.dtype.kind != "c":
            return self._apply(matrix, fields.real) + 1j * self._apply(matrix, fields.imag)
        rows = self.backend.xp.ascontiguousarray(fields).reshape((-1, matrix.shape[1]))
        return (rows @ matrix.T).reshape((*fields.shape[:-1], matrix.shape[0]))

    def to_modes(self, values: BackendArray) -> BackendArray:
        return self._apply(self._inverse, values)

    def to_space(self, modal: BackendArray) -> BackendArray:
        return self._apply(self._vectors, modal)

    def euclidean(self, modal: BackendArray) -> BackendArray:
        return modal if self._skew is None else self._apply(self._skew, modal)
