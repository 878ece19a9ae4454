"""Which eigenvalues are zero but for the rounding of a matrix's entries.

A bound on how far rounding can move an eigenvalue does not decide that: on a fine mesh it exceeds the slowest true
one. The row sums do, since they are zero but for boundary and reaction terms.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gpufrac.arrays import Array
from gpufrac.errors import notice
from gpufrac.operators.matrix.digits import Digits
from gpufrac.operators.sparse.pencil import EPSILON, Pencil, row_sums

_ASSEMBLY = 64 * EPSILON  # how far one row's sum may be off in double precision
_GAP = 100  # from a zero eigenvalue to the next
_NEGLIGIBLE = 1e-5  # of the next eigenvalue: double rounding up to this is removed without a notice
_WATCHED_MODES = 16


class Rounding:
    """`pencil` has rows that sum to exactly zero in each connected part where all do so within their rounding."""

    def __init__(self, name: str, stiffness: Any, mass: Any, hermitian: bool, digits: Digits) -> None:
        self._name, self._hermitian, self._digits = name, hermitian, digits
        self._errors = digits.errors(stiffness)
        self._row_errors = self._errors.sum(axis=1)
        sums, sizes = row_sums(stiffness), abs(stiffness).sum(axis=1)
        self._precision = self._row_errors.sum() / (sizes.sum() or 1)
        # A row of two entries that differ by one unit is no rounding, hence 0.999.
        balanced = np.abs(sums) <= 0.999 * self._row_errors + _ASSEMBLY * sizes
        if digits == Digits() and np.all(np.abs(stiffness.data) < 2**53) and not np.any(stiffness.data.real % 1):
            balanced = sums == 0  # short whole numbers were never rounded
        part = connected_components(self._errors, directed=False)[1]
        closed = np.bincount(part, ~balanced) == 0
        floating = closed & ~self._reacts(stiffness, part, sums.real, sizes)
        self._floating_parts, self._floats = int(floating.sum()), floating[part, None]
        self._first_of_part = np.unique(part, return_index=True)[1][part]
        self._noise = np.where(balanced & ~closed[part], sums, 0)
        self._sums_are_exact = balanced.any() and not sums[balanced].any()
        self._unbalanced_errors = np.where(balanced, 0, np.minimum(self._row_errors, 0.9 * np.abs(sums)))
        is_stencil = digits.decimals <= 0 and self._sums_are_exact and balanced.mean() > 1 / 2  # whole, so not rounded
        # Unlike the noise of a balanced row, the error of a reaction or Robin term does not show in its sum.
        self._hidden_errors = self._row_errors * ~balanced * (self._precision > _ASSEMBLY and not is_stencil)

        coarse = np.abs(sums) > _ASSEMBLY * sizes
        found = f"the rows of {name} sum to zero within the {digits} of its entries"
        if np.any(coarse & floating[part]):
            notice(
                f"{found}, so its diagonal was adjusted to give the eigenvalue 0, as with a Neumann boundary. "
                "A reaction or Robin term below that rounding is lost; write the matrix with 17 digits to keep it"
            )
        if np.any(coarse & (closed & ~floating)[part]):
            notice(f"{found}, but lean to one side, so the sums were kept as a reaction term")
        excess = self._on_diagonal(sums) * floating[part]
        self._removed_in_silence = np.zeros(len(sums)) if np.any(coarse & floating[part]) else excess
        if excess.any():
            stiffness = sparse.csr_array(stiffness - sparse.diags_array(excess))
            excess = self._on_diagonal(row_sums(stiffness)) * floating[part]
        self.pencil = Pencil(stiffness, mass, excess)

    def _on_diagonal(self, sums: Array) -> Array:
        return sums.real if self._hermitian else sums

    def _reacts(self, stiffness: Any, part: Array, sums: Array, sizes: Array) -> Array:
        """For each part, whether its row sums add up to more than rounding would give by chance."""
        allowed = (2 * EPSILON + self._digits.relative) * np.bincount(part, sizes)
        if self._digits.significant < 16 or self._digits.decimals < 16:
            entries = sparse.coo_array(stiffness)
            # Equal entries have equal errors; others have independent ones.
            kind = np.unique(np.abs(entries.data), return_inverse=True)[1]
            by_kind = sparse.csr_array(
                (self._digits.half_units(entries.data), (part[entries.row], kind)), (len(allowed), entries.nnz)
            )
            allowed += 5 * np.sqrt(by_kind.power(2).sum(axis=1) / 3)
        integers_on_one_side = (self._digits.decimals == 0) & (np.bincount(part, sums < 0.5) == 0)
        return np.asarray((np.bincount(part, sums) > allowed) | integers_on_one_side)

    def zeros(self, values: Array, right: Array, left: Array | None = None, tell: bool = True) -> Array:
        """A mask of `values`. The columns of `left` and `right` have leftᵀ M right = 1; a Hermitian K needs one."""
        sizes = np.abs(values)
        order = np.argsort(sizes, kind="stable")
        crude = (self._row_errors @ np.abs(right if left is None else left)) * np.abs(right).max(axis=0)
        slow = order[(sizes <= crude)[order] | (np.arange(len(order)) < max(_WATCHED_MODES, self._floating_parts))]
        right = right[:, slow]
        left = right.conj() if left is None else left[:, slow]
        moved = self._noise @ (left * right)
        unknown = self._unbalanced_errors @ np.abs(left * right)
        reach = np.sum(np.abs(left) * (self._errors @ np.abs(right)), axis=0)
        # Without the noise of the row sums, is what is left of the eigenvalue within the other errors?
        within = np.abs(values[slow] - moved) <= np.minimum(reach, unknown + self._across(left, right) + 1e-7 * reach)
        within &= sizes[slow] <= reach

        is_zero = np.zeros(len(values), bool)
        if within.any():
            suspects = sizes[slow[within]]
            following = np.r_[suspects[1:], sizes[sizes > suspects[-1]].min(initial=np.inf)]
            is_zero[slow] = within & (sizes[slow] <= suspects[following > _GAP * suspects].max(initial=0))
            is_zero[slow] |= within & (values[slow].real < 0) & (np.abs(values[slow].imag) < sizes[slow] / 2)
        # Each floating part has a null vector, but a search for some of the modes need not have found it yet.
        first = right[:, : self._floating_parts]
        variation = np.abs(first - self._floats * first[self._first_of_part]).max(axis=0) / np.abs(first).max(axis=0)
        is_zero[slow[: self._floating_parts]] |= (variation < 1e-3) | (len(values) == len(right))
        if tell:
            hidden = self._hidden_errors @ np.abs(left * right)
            doubt = ~is_zero[slow] * (np.abs(moved) + np.maximum(hidden, within * unknown * (not self._sums_are_exact)))
            lost = is_zero[slow] * np.abs(within * values[slow] + self._removed_in_silence @ (left * right))
            beyond_double = within & (lost * self._precision > _ASSEMBLY * reach)
            noticeable = lost > _NEGLIGIBLE * sizes[~is_zero].min(initial=np.inf)
            self._tell(sizes[slow], lost[beyond_double | noticeable], doubt)
        return is_zero

    def _across(self, left: Array, right: Array) -> Array:
        """How far errors that keep the row sums can move each eigenvalue."""
        squares, rows = np.abs(right) ** 2, self._row_errors[:, None]
        # Σ_j error_ij |v_j − v_i|²
        jumps = np.abs(self._errors @ squares - 2 * (right.conj() * (self._errors @ right)).real + rows * squares)
        return np.asarray(np.sum(jumps / 2 if self._hermitian else np.abs(left) * np.sqrt(rows * jumps), axis=0))

    def _tell(self, sizes: Array, lost: Array, doubt: Array) -> None:
        rounding = f"the rounding of its entries to {self._digits}"
        doubtful = np.flatnonzero(doubt > max(1e-9, 1000 * self._precision) * sizes)
        if lost.size:
            notice(
                f"{self._name} has eigenvalues of up to {lost.max():.1e} in size that are within "
                f"{rounding}, and were taken as 0"
            )
        if doubtful.size:
            notice(
                f"{self._name} has an eigenvalue of size {sizes[doubtful[0]]:.6g}, which {rounding} may have moved by "
                f"{doubt[doubtful[0]]:.0e}. The matrix is solved as it stands; expect no more digits than that"
            )
