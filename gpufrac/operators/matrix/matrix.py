"""An operator given by the user's own matrices."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from gpufrac.arrays import Array
from gpufrac.backend.interface import Backend
from gpufrac.checks import count
from gpufrac.errors import InputError, notice
from gpufrac.formulas.quantities import Variant, evaluated, quantity, settled
from gpufrac.inputs import Number, SparseMatrix, Values
from gpufrac.operators.basis import Basis
from gpufrac.operators.matrix.cells import FLAT
from gpufrac.operators.matrix.dense_basis import DenseBasis
from gpufrac.operators.matrix.mesh import Mesh
from gpufrac.operators.modified import Modified
from gpufrac.operators.operator import NoModesError, arguments_among
from gpufrac.operators.sparse.assembled import Assembled

if TYPE_CHECKING:
    from gpufrac.operators.matrix.rounding import Rounding
    from gpufrac.operators.sparse.decomposition import Decomposition
    from gpufrac.operators.sparse.form import Form

MAX_SYMMETRIC = 8_000
MAX_GENERAL = 2_500
MAX_KEPT_VALUES = 200_000_000  # modes × unknowns


class Matrix(Modified, Assembled):
    """An operator from your own matrices: A = `matrix`, or A = −M⁻¹K from finite elements or a graph.

    Each matrix is an array, a SciPy sparse matrix or the path of a file, and may be complex.

    Parameters
    ----------
    matrix : array_like, sparse matrix or path, optional
        A itself, whose eigenvalues should lie on the left. Give either this or `stiffness`.
    stiffness : array_like, sparse matrix or path, optional
        The stiffness matrix K, or the Laplacian of a graph.
    mass : array_like, sparse matrix or path, optional
        The mass matrix M, which must be symmetric and positive definite. A lumped one may be a vector.
    points : array_like or path, optional
        A row of one to three coordinates for each unknown. Formulas, probes and figures then have x, y and z.
    modes : int, optional
        Keep only this many of the slowest modes of a symmetric problem.
    drop_fixed : bool, default False
        Hold u at 0 on the Dirichlet nodes, whose rows of K are those of the identity, zero or penalised.
    diffusivity, power, angle : float or str, default 1.0, 1.0 and 0.0
        With these, the operator becomes −diffusivity · exp(i·angle) · (−A)^power.

    Examples
    --------
    >>> import gpufrac as gf
    >>> exchange = gf.Problem(gf.Matrix([[-1, 1], [1, -1]]), initial=[1, 0])
    >>> gf.solve(exchange, alpha=0.5).u[-1].round(4)
    array([0.6277, 0.3723])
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
        self.arguments = arguments_among(locals())
        from gpufrac.operators.matrix.digits import digits_of, symmetrised
        from gpufrac.operators.matrix.given import GivenMatrices

        if (matrix is None) == (stiffness is None):
            raise InputError("give either `matrix`, which is A itself, or `stiffness` K, for A = −M⁻¹K; not both")
        if matrix is not None and mass is not None:
            raise InputError("`mass` goes with `stiffness`, for A = −M⁻¹K; give K as `stiffness`, not as `matrix`")
        super().__init__(diffusivity, power, angle)
        self._key = "stiffness" if matrix is None else "matrix"
        given = GivenMatrices(self._key, stiffness if matrix is None else matrix, mass, drop_fixed)
        self._name = given.name(self._key)
        self._points = given.size
        self.free = given.free
        self._unknowns: int = given.stiffness.shape[0]
        if modes is not None:
            self.keys = {**self.keys, "modes": [quantity("modes", modes, partial(count, most=self._unknowns))]}
        self._decompositions: dict[int | None, Decomposition] = {}  # by the kept modes; every variant shares them
        self._forms: list[Form] = []  # likewise, once it is made

        self._digits = digits_of(given.stiffness)
        symmetric = symmetrised(self._name, given.stiffness, self._digits, needed=modes is not None)
        self._hermitian = symmetric is not None
        self._stiffness, self._digits = symmetric or (given.stiffness, self._digits)
        if not self.grid_names:
            self._check_grid()
        self._mass = None if given.mass is None else given.symmetric_mass()
        self._nodes = np.empty((self.points, 0)) if points is None else given.read_nodes(points)
        self.files = given.files
        self._described = given.described
        self.variables = ("x", "y", "z")[: self._nodes.shape[1]]
        self._mesh = Mesh(self._nodes, *given.whole)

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

    def _check_grid(self) -> None:
        name = self._name
        size = self._unknowns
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
                f"{self._name} has {self._unknowns:,} unknowns. `power` and the theory need all modes, and "
                f"a {kind} matrix may have {most:,} for that; use a coarser mesh{slowest * self._hermitian}"
            )

    @property
    def _rounding(self) -> Rounding:
        from gpufrac.operators.matrix.rounding import Rounding

        return Rounding(self._name, self._stiffness, self._mass, self._hermitian, self._digits)

    def form(self, variant: Variant) -> Form:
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
            f"{finding.format(self._name)}: check its sign. `matrix` is A itself, while `stiffness` K "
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
    def _decomposition(self) -> Decomposition:
        if self._kept not in self._decompositions:
            self._decompositions[self._kept] = self._decompose()
        return self._decompositions[self._kept]

    def find_modes(self) -> Decomposition:
        return self._decomposition

    def _decompose(self) -> Decomposition:
        from gpufrac.operators.matrix.slowest import slowest_modes
        from gpufrac.operators.sparse.decomposition import decompose

        self.check_modes()
        name = self._name
        rounding = self._rounding
        if self._kept is None:
            found = decompose(name, rounding, self._hermitian)
        else:
            found = slowest_modes(name, rounding, self._kept)
        if found.values.real.max() <= 0 and found.values.real.min() < 0:
            self._doubt_sign("every mode of {} grows")
        return found

    def _positive_spectrum(self, powers: Array) -> Array:
        values = self._decomposition.values
        broken = powers[powers % 1 != 0]
        if broken.size and np.any((values.real < 0) & (values.imag == 0)):
            raise InputError(
                f"power = {broken[0]:g} is not defined for {self._name}, which gives A a positive "
                "eigenvalue; check its sign, or remove `power`"
            )
        return values

    @cached_property
    def _lumped_mass(self) -> Array | None:
        if self._mass is None:
            return None
        sums = self._mass.sum(axis=1).real
        diagonal = self._mass.diagonal().real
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

    def edges(self) -> Array | None:
        return self._mesh.edges if len(self.variables) > 1 else None

    def basis(self, backend: Backend) -> Basis:
        return DenseBasis(backend, self._decomposition, self._lumped_mass, self.free)

    def of_nodes(self, weights: Array) -> Array:
        return np.asarray((weights if self.free is None else weights[:, self.free]) @ self._decomposition.vectors)

    def integrating(self, fields: Array) -> Array:
        return self._mesh.integrating(fields, self._mass, self.free)

    def flat_coordinates(self) -> dict[str, float]:
        extents = np.ptp(self._nodes, axis=0)
        is_flat = extents <= FLAT * extents.max(initial=0)
        return {name: float(self._nodes[0, axis]) for axis, name in enumerate(self.variables) if is_flat[axis]}

    def check_inside(self, place: Mapping[str, Array]) -> None:
        for point in np.transpose([place[name] for name in self.variables]):
            self._mesh.stencil(point)

    def stencil(self, point: Array) -> tuple[Array, dict[str, Array]]:
        weights = np.zeros(self.points)
        (nodes, shares) = self._mesh.stencil(point)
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
