"""An operator given by the user's own matrices."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.backend.interface import Backend
from gpufrac.checks import count, flag
from gpufrac.errors import InputError, notice
from gpufrac.files.loading import DataFile, as_numbers
from gpufrac.formulas.quantities import Variant, evaluated, quantity, settled
from gpufrac.inputs import Number, SparseMatrix, Values
from gpufrac.operators.basis import Basis
from gpufrac.operators.matrix.dense_basis import DenseBasis
from gpufrac.operators.matrix.mesh import Mesh
from gpufrac.operators.modified import Modified
from gpufrac.operators.operator import NoModesError, describe_array
from gpufrac.operators.sparse.assembled import Assembled

if TYPE_CHECKING:
    from gpufrac.operators.matrix.rounding import Rounding
    from gpufrac.operators.sparse.decomposition import Decomposition
    from gpufrac.operators.sparse.form import Form

MAX_SYMMETRIC = 8_000
MAX_GENERAL = 2_500
MAX_KEPT_VALUES = 200_000_000  # modes × unknowns


class Matrix(Modified, Assembled):
    """A = `matrix`, or A = −M⁻¹K from `stiffness` K and an optional `mass` M. Each is dense, sparse or a path.

    `points` holds a row of coordinates for each unknown. `modes` keeps only that many of the slowest modes.
    `drop_fixed` holds u at 0 on the nodes whose rows are those of the identity, zero or penalised.
    """

    def __init__(
        self,
        matrix: Values | SparseMatrix | None = None,
        *,
        stiffness: Values | SparseMatrix | None = None,
        mass: Values | SparseMatrix | None = None,
        points: Values | None = None,
        modes: Number | None = None,
        drop_fixed: bool = False,
        diffusivity: Number = 1.0,
        power: Number = 1.0,
        angle: Number = 0.0,
    ) -> None:
        from gpufrac.operators.matrix.digits import digits_of, symmetrised

        if (matrix is None) == (stiffness is None):
            raise InputError("give either `matrix`, which is A itself, or `stiffness` K, for A = −M⁻¹K; not both")
        if matrix is not None and mass is not None:
            raise InputError("`mass` goes with `stiffness`, for A = −M⁻¹K; give K as `stiffness`, not as `matrix`")
        super().__init__(diffusivity, power, angle)
        self._described: dict[str, str] = {}
        self._key = "stiffness" if matrix is None else "matrix"
        self._stiffness = self._square("stiffness", stiffness) if matrix is None else -self._square("matrix", matrix)
        self._points: int = self._stiffness.shape[0]
        self._mass = None if mass is None else self._read_mass(mass)
        drop = flag("drop_fixed", drop_fixed)
        self._settle_triangles(drop)
        whole = (self._stiffness, self._mass)
        self.free = self._settle_fixed_nodes(drop)
        self._unknowns: int = self._stiffness.shape[0]
        if modes is not None:
            self.keys = {**self.keys, "modes": [quantity("modes", modes, partial(count, most=self._unknowns))]}
        self._decompositions: dict[int | None, Decomposition] = {}  # by the kept modes; every variant shares them
        self._forms: list[Form] = []  # likewise, once it is made

        self._digits = digits_of(self._stiffness)
        symmetric = symmetrised(self._name(self._key), self._stiffness, self._digits, needed=modes is not None)
        self._hermitian = symmetric is not None
        self._stiffness, self._digits = symmetric or (self._stiffness, self._digits)
        if not self.grid_names:
            self._check_grid()
        if self._mass is not None:
            self._check_mass()
        self._nodes = np.empty((self.points, 0)) if points is None else self._read_nodes(points)
        self.variables = ("x", "y", "z")[: self._nodes.shape[1]]
        self._mesh = Mesh(self._nodes, *whole)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self._points,)

    @property
    def is_real(self) -> bool:
        matrices = (part for part in (self._stiffness, self._mass) if part is not None)
        return super().is_real and not any(map(np.iscomplexobj, matrices))

    @property
    def _kept(self) -> int | None:
        return int(settled(self.keys["modes"][0])) if "modes" in self.keys else None

    def _name(self, key: str) -> str:
        return next((file.name for file in self.files if file.key == key), key)

    def _load(self, key: str, value: Any, fit: Any, expected: str, keep_sparse: bool = False) -> Any:
        if isinstance(value, str) or DataFile.is_named_by(value):
            file = DataFile(key, value)
            self.files += (file,)
            self._described[key] = file.description
            return file.array(fit, expected, keep_sparse, as_points=key == "points")
        array = as_numbers(key, value, keep_sparse)
        fitted = fit(array)
        if fitted is None:
            raise InputError(f"{key} has shape {array.shape}; it needs {expected}")
        return fitted

    def _square(self, key: str, value: Any, diagonal: int = 0) -> Any:
        """A row or column of length `diagonal` stands for a diagonal matrix."""
        from scipy import sparse

        def square(array: Any) -> Any:
            if diagonal and array.shape in ((diagonal,), (diagonal, 1), (1, diagonal)):
                return sparse.diags_array((array.toarray() if sparse.issparse(array) else array).ravel())
            return array if array.ndim == 2 and array.shape[0] == array.shape[1] > 0 else None

        expected = "a square matrix" + f", or the {diagonal} values of its diagonal" * bool(diagonal)
        result = sparse.csr_array(self._load(key, value, square, expected, keep_sparse=True))
        result.sum_duplicates()
        result.eliminate_zeros()
        indices = (result.indices.astype(np.int64), result.indptr.astype(np.int64))
        self._described.setdefault(key, describe_array(result.data, *indices))
        return result

    def _read_mass(self, value: Any) -> Any:
        mass = self._square("mass", value, self.points)
        if mass.shape[0] != self.points:
            name = self._name("mass")
            raise InputError(f"{name} has {mass.shape[0]} rows; it needs {self.points}, as the stiffness has")
        return mass

    def _settle_triangles(self, drop: bool) -> None:
        """A triangular K may be meant, unless M is one too."""
        from gpufrac.operators.matrix import assembly

        name, triangular = self._name(self._key), assembly.is_triangle(self._stiffness)
        if self._mass is not None and assembly.is_triangle(self._mass):
            self._mass, decided = assembly.mirrored(self._mass), ""
            if triangular and drop:
                self._stiffness, decided = assembly.mirrored_but_for_fixed_rows(self._stiffness)
            elif triangular:
                self._stiffness = assembly.mirrored(self._stiffness)
            names = f"{name} and of " * triangular + self._name("mass")
            notice(f"only one triangle of {names} is stored; the other is taken as its mirror image{decided}")
        elif triangular and (self._key == "stiffness" or assembly.is_half_a_laplacian(self._stiffness)):
            notice(
                f"{name} is triangular, and is solved as it stands. If it is one triangle of a symmetric matrix, "
                "give K + Kᵀ − diag(K), or write `symmetric` for `general` in the first line of a Matrix Market file"
            )

    def _settle_fixed_nodes(self, drop: bool) -> Array | None:
        """The mask of the nodes that are left, if any are dropped."""
        from gpufrac.operators.matrix.assembly import fixed_nodes, looks_constrained

        name, (fixed, decided) = self._name(self._key), fixed_nodes(self._stiffness)
        rows = f"{name} has {fixed.sum():,} of {self.points:,} rows with a penalty or nothing off the diagonal"
        if not drop:
            if looks_constrained(self._stiffness, self._mass, fixed):
                notice(
                    f"{rows}, as at Dirichlet nodes. They are solved as unknowns, so u need not be 0 there; "
                    "set drop_fixed = true to hold it at 0"
                )
            return None
        if fixed.all() or not fixed.any():
            raise InputError(f"drop_fixed = true needs both fixed and free nodes, but {rows}; remove `drop_fixed`")
        for decision in decided:
            notice(f"{name} {decision}. If that is wrong, leave the fixed nodes out of the matrices")
        self._stiffness = self._stiffness[~fixed][:, ~fixed]
        self._mass = None if self._mass is None else self._mass[~fixed][:, ~fixed]
        self._described["drop_fixed"] = f"{fixed.sum()} nodes"
        return ~fixed

    def _check_mass(self) -> None:
        from gpufrac.operators.matrix.digits import digits_of, symmetrised
        from gpufrac.operators.sparse.pencil import is_positive_definite

        name = self._name("mass")
        symmetric = symmetrised(name, self._mass, digits_of(self._mass), needed=True)
        if symmetric is None or not is_positive_definite(symmetric[0]):
            raise InputError(
                f"{name} is not symmetric positive definite. Give it as assembled, without boundary conditions; "
                "or, if the stiffness has rows for Dirichlet nodes too, set drop_fixed = true"
            )
        self._mass = symmetric[0]

    def _read_nodes(self, points: Any) -> Array:
        def rows_of_nodes(array: Array) -> Array | None:
            for table in (array, array.T) if array.ndim == 2 else (array.reshape(-1, 1),):
                if len(table) == self.points and table.shape[1] <= 3 and not np.iscomplexobj(table):
                    return table
            return None

        nodes: Array = self._load("points", points, rows_of_nodes, f"{self.points} rows of 1 to 3 real coordinates")
        self._described.setdefault("points", describe_array(nodes))
        return nodes

    def _check_grid(self) -> None:
        name, size = self._name(self._key), self._unknowns
        most = min(MAX_SYMMETRIC, MAX_KEPT_VALUES // size)
        if self._kept is not None and not self._hermitian:
            raise InputError(f"modes = {self._kept} needs a symmetric problem, and {name} is not; remove `modes`")
        if self._kept is not None and self._kept > most:
            raise InputError(f"modes = {self._kept} is too many for {size:,} unknowns; keep at most {most:,}")

    @property
    def needs_modes(self) -> bool:
        return "modes" in self.keys or self.keys["power"] != [1]

    def prefers_modes(self, is_linear: bool) -> bool:
        return bool(self._unknowns <= MAX_GENERAL or self._stiffness.nnz > self._unknowns**2 / 100)

    def check_modes(self) -> None:
        most, kind = (MAX_SYMMETRIC, "symmetric") if self._hermitian else (MAX_GENERAL, "non-symmetric")
        if self._kept is None and self._unknowns > most:
            slowest = f", or set modes = {min(200, MAX_KEPT_VALUES // self._unknowns)}, say, to keep the slowest"
            raise NoModesError(
                f"{self._name(self._key)} has {self._unknowns:,} unknowns. `power` and the theory need all modes, and "
                f"a {kind} matrix may have {most:,} for that; use a coarser mesh{slowest * self._hermitian}"
            )

    @property
    def _rounding(self) -> "Rounding":
        from gpufrac.operators.matrix.rounding import Rounding

        return Rounding(self._name(self._key), self._stiffness, self._mass, self._hermitian, self._digits)

    def form(self, variant: Variant) -> "Form":
        from gpufrac.operators.sparse.form import Form

        if not self._forms:
            pencil = self._rounding.pencil
            sums = pencil.stiff(np.ones((pencil.size, 1)))[:, 0]
            self._forms.append(Form.of(pencil.stiffness, self._mass, sums, self.free, self._hermitian))
            if np.all(pencil.stiffness.diagonal().real < 0):
                self._doubt_sign("{} gives A a positive diagonal")
        return self._forms[0]

    def _doubt_sign(self, finding: str) -> None:
        other = "`stiffness`" if self._key == "matrix" else "`matrix`" if self._mass is None else "−K"
        notice(
            f"{finding.format(self._name(self._key))}: check its sign. `matrix` is A itself, while `stiffness` K "
            f"gives A = −M⁻¹K; you may have meant {other}"
        )

    def factors(self, variants: Variant) -> Array:
        diffusivity, angle = (evaluated(self.keys[key][0], variants).real.ravel() for key in ("diffusivity", "angle"))
        return diffusivity if self.keys["angle"] == [0] else diffusivity * np.exp(1j * angle)

    @property
    def node_weights(self) -> Array | None:
        if self._lumped_mass is None or self.free is None:
            return self._lumped_mass
        weights = np.zeros(self.points)
        weights[self.free] = self._lumped_mass
        return weights

    @property
    def _decomposition(self) -> "Decomposition":
        if self._kept not in self._decompositions:
            self._decompositions[self._kept] = self._decompose()
        return self._decompositions[self._kept]

    def find_modes(self) -> "Decomposition":
        return self._decomposition

    def _decompose(self) -> "Decomposition":
        from gpufrac.operators.matrix.slowest import slowest_modes
        from gpufrac.operators.sparse.decomposition import decompose

        self.check_modes()
        name, rounding = self._name(self._key), self._rounding
        if self._kept is None:
            found = decompose(name, rounding, self._hermitian)
        else:
            found = slowest_modes(name, rounding, self._kept)
        if found.values.real.max() <= 0 and found.values.real.min() < 0:
            self._doubt_sign("every mode of {} grows")
        return found

    def _positive_spectrum(self, powers: Array) -> Array:
        values, broken = self._decomposition.values, powers[powers % 1 != 0]
        if broken.size and np.any((values.real < 0) & (values.imag == 0)):
            raise InputError(
                f"power = {broken[0]:g} is not defined for {self._name(self._key)}, which gives A a positive "
                "eigenvalue; check its sign, or remove `power`"
            )
        return values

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
        return self._kept or self._unknowns

    @property
    def is_truncated(self) -> bool:
        return self.modes < self._unknowns

    @property
    def complex_modes(self) -> bool:
        found = self._decomposition
        return not super().is_real or np.iscomplexobj(found.values) or np.iscomplexobj(found.vectors)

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
        return DenseBasis(backend, self._decomposition, self._lumped_mass, self.free)

    def of_nodes(self, weights: Array) -> Array:
        return np.asarray((weights if self.free is None else weights[:, self.free]) @ self._decomposition.vectors)

    def integrating(self, fields: Array) -> Array:
        return self._mesh.integrating(fields, self._mass, self.free)

    def check_inside(self, place: Mapping[str, Array]) -> None:
        for point in np.transpose([place[name] for name in self.variables]):
            self._mesh.stencil(point)

    def stencil(self, point: Array) -> tuple[Array, dict[str, Array]]:
        weights, (nodes, shares) = np.zeros(self.points), self._mesh.stencil(point)
        weights[nodes] = shares
        return weights, {}

    def share_left_out(self, fields: Array) -> float:
        """‖f − Pf‖ / ‖f‖ in L², over all rows of `fields`, where P projects on the kept modes."""
        fields = fields if self.free is None else fields[:, self.free]
        if not fields.any():
            return 0.0
        columns = fields.T / np.abs(fields).max()
        lost = columns - self._decomposition.vectors @ (self._decomposition.inverse @ columns)
        lost_energy, energy = (np.vdot(x, x if self._mass is None else self._mass @ x).real for x in (lost, columns))
        return float(np.sqrt(lost_energy / energy))

    def description(self) -> dict[str, str]:
        modes = self.keys.get("modes", [self._unknowns])[0]
        return {"kind": "matrix", **self._described, "modes": str(modes)} | super().description()
