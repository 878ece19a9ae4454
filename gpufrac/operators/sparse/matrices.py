"""The operators of a batch on the nodes, one for each row: their products, and the solves of a step."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.operators.sparse.factors import Solve
from gpufrac.operators.sparse.form import Form, line_product
from gpufrac.operators.sparse.pencil import EPSILON
from gpufrac.operators.sparse.refinement import is_lost_in_rounding, needs_refinement

_SAME_SHIFT = 1e-9  # refinement makes up for such a difference
_SAME_SLOPES = 0.05  # of the shift

Further = tuple[Array, Array]
"""For each shift: entries that couple the unknowns node by node, (cases, unknowns, unknowns, s, 1 or points), and the
factors of A, (rows, s, 1 or points)."""


class Matrices:
    """A = −factor·M⁻¹K. The rows share a pattern and M; in a system, those of a case follow each other."""

    def __init__(self, forms: Sequence[Form], factors: Array, position: Array, backend: Backend) -> None:
        """`position` has each row's place among the forms and their factors. Only a line may be on a device."""
        self.backend = backend
        self.pattern, self.mass = forms[0].pattern, forms[0].mass
        self.is_hermitian = all(form.is_hermitian for form in forms)
        self.lines = forms[0].lines if len(forms) == 1 and factors[0] == 1 else None
        self._position = position if len(forms) > 1 else position[:1]
        self.entries = (factors[:, None] * [form.entries for form in forms])[self._position]
        self._balanced = (factors[:, None] * [form.balanced for form in forms])[self._position]
        self._leaks = (np.abs(factors) * [form.leak for form in forms])[self._position]
        self._latest: dict[int, Shifted] = {}  # by the number of shifts, so that two solves keep one each

    def __len__(self) -> int:
        return len(self._position)

    def __getitem__(self, rows: Array) -> Self:
        if len(self._position) == 1 or np.array_equal(rows, np.arange(len(self._position))):
            return self
        other = self._copy()
        other._position = self._position[rows]
        other.entries = self.entries[rows]
        other._balanced = self._balanced[rows]
        other._leaks = self._leaks[rows]
        return other

    def jolted(self) -> Self:
        """With a decay as large as rounding may give a flow, which shows where a slow mode has nothing else."""
        other = self._copy()
        other._balanced = self._balanced.copy()
        other._balanced[:, self.pattern.diagonal] += self._leaks[:, None] * self.mass.diagonal
        return other

    @property
    def are_costly(self) -> bool:
        """To factorise, beside the rest of a step."""
        return self.lines is None and not self.pattern.structure().is_banded

    @cached_property
    def bands(self) -> Array:
        """On a line, A as (1 or rows, points, 3): the factor of the previous node, the sum, and that of the next."""
        pattern = self.pattern
        bands = np.zeros((len(self._balanced), pattern.size, 3))
        bands[:, pattern.rows, 1 + pattern.columns - pattern.rows] = self._balanced.real
        bands[..., 1] += np.where(pattern.is_balanced, 0, bands[..., 0] + bands[..., 2])
        return np.asarray(bands / -self.mass.diagonal[:, None])

    def _copy(self) -> Self:
        other = copy.copy(self)
        other._latest = {}
        for cached in ("bands", "_bands_on_device"):
            vars(other).pop(cached, None)
        return other

    def stiff(self, u: Array) -> Array:
        """factor·K·u, for fields (1 or rows, k, points)."""
        return self.pattern.product(self._balanced, u)

    @cached_property
    def _bands_on_device(self) -> BackendArray:
        return self.backend.upload(np.moveaxis(self.bands, 2, 0)[:, :, None])

    def applied(self, u: BackendArray) -> BackendArray:
        if not self.backend.on_device:
            return -self.mass.solve(self.stiff(u))
        bands = self._bands_on_device
        return line_product(u, before=bands[0, ..., 1:], sums=bands[1], after=bands[2, ..., :-1])

    def shifted(self, shifts: Array, slopes: Array | None = None, further: Further | None = None) -> "Shifted":
        """The latest factors, if they still serve. `shifts` is (rows, s), and has the type of the fields."""
        if further is not None:
            return Shifted(self, shifts, slopes, further)
        if (latest := self._latest.pop(shifts.shape[1], None)) is None or not latest.serves(shifts, slopes):
            del latest  # before the next takes as much memory
            latest = Shifted(self, shifts, slopes)
        self._latest[shifts.shape[1]] = latest
        return latest

    def solved(self, shifts: Array, right: Array, accuracy: float = 0.0) -> Array:
        """(shift − A)⁻¹·right, for (rows, s, points).

        Factors are right to the rounding of the largest eigenvalue, so for a long step the solution is refined.
        """
        shifts = shifts.astype(np.result_type(shifts, right, self.entries))
        factors = self.shifted(shifts)
        right = np.broadcast_to(right.astype(shifts.dtype, copy=False), (*shifts.shape, right.shape[2]))
        found = factors.solve(self.mass.times(right))
        doubts = factors.doubts + np.abs(factors.shifts / shifts - 1).max(axis=1)
        solves = 1
        is_rough = needs_refinement(solves, doubts, 1.0, 1.0, accuracy)
        while is_rough.any():
            correction = factors.solve(self.mass.times(right - shifts[..., None] * found) - self.stiff(found))
            found += correction if is_rough.all() else np.where(is_rough[:, None, None], correction, 0)
            solves += 1
            changes, sizes = (np.abs(fields).max(axis=(1, 2)) for fields in (correction, found))
            goes_on = needs_refinement(solves, doubts, changes, sizes, accuracy)
            found[is_rough & ~goes_on & is_lost_in_rounding(doubts, changes, sizes)] = np.nan
            is_rough &= goes_on
        return found


class Shifted:
    """The factors of M·(shift − A − slopes), for each case and shift.

    `slopes`, (cases, unknowns, unknowns, points), couples the rows of a case node by node. Only beside them may it
    have `further` entries.
    """

    def __init__(self, matrices: Matrices, shifts: Array, slopes: Array | None, further: Further | None = None) -> None:
        self._further = further
        self.shifts, self.slopes, self._count = shifts, slopes, 1 if slopes is None else slopes.shape[1]
        rates = np.abs(matrices.entries[:, matrices.pattern.diagonal] / matrices.mass.diagonal).max(axis=1)
        # SuperLU keeps to the diagonal where it can, which may lose digits without symmetry.
        growth = 1e4 * (matrices.are_costly and not matrices.is_hermitian)
        self.doubts = EPSILON * (rates / np.abs(shifts).min(axis=1) + growth)
        if slopes is None and matrices.lines is not None:
            self._solve = matrices.lines.factorised(shifts.ravel())
        else:
            self._solve = self._factorised(matrices)

    def _stiffness(self, matrices: Matrices) -> Array:
        """Return the entries of K with the factors of A, as (1 or rows, 1 or s, entries)."""
        if self._further is None:
            return np.asarray(matrices.entries[:, None])
        factors = self._further[1]
        return np.asarray(
            matrices.entries[:, None] * (factors[..., matrices.pattern.rows] if factors.shape[2] > 1 else factors)
        )

    def _couplings(self) -> Array:
        """Return the slopes less any further entries, as (cases, unknowns, unknowns, 1 or s, points)."""
        assert self.slopes is not None
        return np.asarray(self.slopes[:, :, :, None] - (0 if self._further is None else self._further[0]))

    def _factorised(self, matrices: Matrices) -> Solve:
        pattern, mass, shifts, slopes, count = matrices.pattern, matrices.mass, self.shifts, self.slopes, self._count
        places, weights = (pattern.diagonal, mass.diagonal) if mass.entries is None else (slice(None), mass.entries)
        entries = np.empty((*shifts.shape, len(pattern.columns)), shifts.dtype)
        entries[...] = self._stiffness(matrices)
        entries[..., places] += shifts[..., None] * weights
        blocks = [entries[k::count] for k in range(count)]
        if slopes is not None:
            coupled = self._couplings()[..., pattern.columns[places]] * -weights
            for k, block in enumerate(blocks):
                block[..., places] += coupled[:, k, k]
            shape = (len(slopes), shifts.shape[1], len(weights))
            blocks += [np.broadcast_to(coupled[:, k, j], shape) for k, j in np.ndindex(count, count) if k != j]
        values = entries if count == 1 else np.concatenate(blocks, axis=2)
        return pattern.structure(count, mass.entries is not None).factorised(values.reshape(-1, values.shape[2]))

    def serves(self, shifts: Array, slopes: Array | None) -> bool:
        if (shifts.shape, shifts.dtype, slopes is None) != (self.shifts.shape, self.shifts.dtype, self.slopes is None):
            return False
        if not np.all(np.abs(shifts - self.shifts) <= _SAME_SHIFT * np.abs(shifts)):
            return False
        if slopes is None or self.slopes is None:
            return True
        moved = np.abs(slopes - self.slopes).sum(axis=2).max(axis=2).ravel()
        return bool(np.all(moved <= _SAME_SLOPES * np.abs(shifts).min(axis=1)))

    def solve(self, weighted: Array) -> Array:
        """From M times the right sides, (rows, s, points)."""
        rows, shifts, points = weighted.shape
        right = weighted.reshape(-1, self._count, shifts, points).transpose(0, 2, 3, 1)
        found = self._solve(right.reshape(-1, points * self._count)).reshape(right.shape)
        return found.transpose(0, 3, 1, 2).reshape(rows, shifts, points)
