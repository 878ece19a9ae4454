"""How exact the entries of a matrix are, told from their values, and whether it is symmetric to that rounding."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from gpufrac.arrays import Array
from gpufrac.errors import notice
from gpufrac.operators.sparse.pencil import EPSILON

_SINGLE = float(np.finfo(np.float32).eps)
_HARMLESS_ASYMMETRY = 2e-12
_TOLERATED_ASYMMETRY = 1e-9  # where the matrix would otherwise be refused


@dataclass(frozen=True)
class Digits:
    """An entry is off by half a unit of its last printed place, and by `relative` times its size."""

    significant: float = np.inf  # as in %g and %e
    decimals: float = np.inf  # as in %f
    relative: float = 0.0  # beyond double precision

    def last_place(self, sizes: Array) -> Array:
        """As a power of ten."""
        return np.asarray(np.maximum(_exponents(sizes) + 1 - self.significant, -self.decimals))

    def half_units(self, values: Array) -> Array:
        if np.iscomplexobj(values):
            return np.asarray(self.half_units(values.real) + self.half_units(values.imag))
        if np.isinf(self.decimals):
            return np.zeros(len(values))
        return np.asarray(10.0 ** self.last_place(np.abs(values)) / 2)

    def errors(self, matrix: Any) -> Any:
        """A bound for each entry, which allows for the arithmetic that assembled it."""
        bounds = self.half_units(matrix.data) + (self.relative + 8 * EPSILON) * np.abs(matrix.data)
        return sparse.csr_array((bounds, matrix.indices, matrix.indptr), matrix.shape)

    def __str__(self) -> str:
        return f"{min(self.significant, -np.log10(self.relative + EPSILON)):.0f} digits"


def _exponents(sizes: Array) -> Array:
    return np.asarray(np.floor(np.log10(np.maximum(sizes, 1e-290)) + 1e-15))


def _distinct_sizes(values: Array) -> Array:
    sizes = np.unique(np.abs(np.r_[values.real, values.imag] if np.iscomplexobj(values) else values))
    return np.asarray(sizes[sizes > 1e-290])


def _own_last_place(sizes: Array) -> Array:
    """The power of ten of the last digit that is not zero; of the 16th if 15 do not give the number."""
    place = _exponents(sizes) - 14
    scaled = sizes * 10.0**-place
    whole = np.rint(scaled).astype(np.int64)
    is_long, sixteenth = np.abs(scaled - whole) > 2 * EPSILON * scaled, place - 1
    for zeros in (8, 4, 2, 1):
        divisible = whole % 10**zeros == 0
        whole[divisible] //= 10**zeros
        place[divisible] += zeros
    return np.where(is_long, sixteenth, place)


def digits_of(matrix: Any) -> Digits:
    """The longest entries show the format. Short couplings are exact, and so is what their diagonal adds to them."""
    entries = sparse.coo_array(matrix)
    couplings = _distinct_sizes(entries.data[entries.row != entries.col])
    if not np.any(np.frexp(couplings)[0] * 2**12 % 1):  # short in binary
        return Digits()
    sizes = np.r_[couplings, _distinct_sizes(matrix.diagonal())]
    own = _own_last_place(sizes)
    printed = Digits(np.max(_exponents(sizes) + 1 - own), -own.min())
    is_long = printed.significant >= (4 if printed.decimals >= 6 else 6)
    if not (is_long and np.any(own[: len(couplings)] <= printed.last_place(couplings) + 2)):
        printed = Digits()
    with np.errstate(over="ignore"):
        fit_single = np.all(np.abs(sizes.astype(np.float32) - sizes) <= 0.501 * 10.0**own)
    small_integers = own.min() >= 0 and sizes.min() < 2**24
    long_couplings = np.max(_exponents(couplings) + 1 - own[: len(couplings)]) >= 7
    if fit_single and long_couplings and printed.significant >= 8 and not small_integers:
        return replace(printed, relative=2 * _SINGLE)
    return printed


def symmetrised(name: str, matrix: Any, digits: Digits, needed: bool) -> tuple[Any, Digits] | None:
    """The Hermitian part, if the rest is rounding; and the digits, of which that rest may show some to be noise."""
    defect = sparse.coo_array(matrix - matrix.conj().T)
    if not defect.nnz:
        return matrix, digits
    mean = sparse.csr_array(matrix / 2 + matrix.conj().T / 2)
    # Entry by entry against the diagonal, so that a few huge rows hide nothing.
    roots, entries = np.sqrt(np.abs(matrix.diagonal())), mean[defect.row, defect.col]
    scale, sizes = np.maximum(roots[defect.row] * roots[defect.col], np.abs(entries)), np.abs(defect.data)
    unexplained = np.where(sizes > 2.01 * digits.half_units(entries) + digits.relative * scale, sizes, 0)
    if np.any(unexplained > (_TOLERATED_ASYMMETRY if needed else _HARMLESS_ASYMMETRY) * scale):
        return None
    if np.any(sizes > _HARMLESS_ASYMMETRY * scale):
        notice(f"{name} is symmetric only to {np.max(sizes / scale):.0e} of its diagonal, and is taken as symmetric")
    by_row = np.bincount(defect.row, unexplained)[defect.row] / abs(matrix).sum(axis=1)[defect.row].clip(scale)
    noise = max(np.max(unexplained / scale), by_row.max())
    return mean, replace(digits, relative=max(digits.relative, 2 * noise if noise > 8 * EPSILON else 0))
