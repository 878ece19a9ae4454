"""The modes nearest zero of a large Hermitian problem: found by Lanczos, refined by residuals, counted by inertia."""

import numpy as np
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigsh, splu

from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice
from gpufrac.operators.matrix.rounding import Rounding
from gpufrac.operators.sparse.decomposition import ACCURACY, Decomposition, decompose, judge, orthonormal, refine
from gpufrac.operators.sparse.pencil import EPSILON, symmetric_factors

_REPEATED = 1e-6  # eigenvalues closer than this, relatively, count as one
_SEARCHES = 40
_FEW_RESTARTS, _MANY_RESTARTS = 30, 10_000  # of Lanczos: while the shift is on trial, and for a tight cluster
_PATIENCE = 8  # steps of refinement in which the error must fall to a third


def slowest_modes(name: str, rounding: Rounding, count: int) -> Decomposition:
    pencil = rounding.pencil
    total = count + 4 + count // 20  # the spare modes show the gap behind the kept ones
    if 3 * total + 20 >= pencil.size:
        every = decompose(name, rounding, hermitian=True)
        order = np.argsort(np.abs(every.values), kind="stable")
        values, vectors, is_complete = every.values[order], every.vectors[:, order[:count]], True
    else:
        search = _Search(name, rounding, count, total)
        is_complete = search.run()
        values, vectors = np.where(rounding.zeros(search.values, search.vectors), 0, search.values), search.vectors
        judge(name, search.error, values)
    sizes = np.abs(values)
    same = np.flatnonzero(np.abs(sizes - sizes[count - 1]) <= _REPEATED * sizes[count - 1])
    if same[-1] >= count or not is_complete:
        choices = [f"modes = {end}" for end in (same[0], (same[-1] + 1) * is_complete) if end]
        notice(
            f"modes = {count} cuts through a repeated eigenvalue of {name}, of size {sizes[count - 1]:.6g}, so the "
            f"results depend on an arbitrary choice among its modes; set {' or '.join(choices) or 'more modes'}"
        )
    return orthonormal(pencil, values[:count], np.ascontiguousarray(vectors[:, :count]))


class _Search:
    """Holds up to `total` Ritz pairs, slowest first, and the `error` of the first `count`."""

    def __init__(self, name: str, rounding: Rounding, count: int, total: int) -> None:
        self._name, self._rounding, self._pencil = name, rounding, rounding.pencil
        self._count, self._total, self._random = count, total, np.random.default_rng(0)
        mass = self._pencil.mass
        rates = np.abs(self._pencil.stiffness.diagonal() / (1 if mass is None else mass.diagonal()))
        # Just off zero, which may be an eigenvalue.
        self._restart(1e-9 * (np.median(rates[rates > 0]) if rates.any() else abs(self._pencil.stiffness).max() or 1))

    def _restart(self, shift: float) -> None:
        shifted = self._pencil.shifted(shift)
        found = symmetric_factors(shifted) if np.all(shifted.diagonal().real > 0) else None
        self._is_definite = found is not None and bool(np.all(found[1] > 0))
        self._solve = (found[0] if found and self._is_definite else splu(shifted)).solve
        self._shift, self.error = shift, np.inf
        self.values, self.vectors = np.empty(0), np.empty((self._pencil.size, 0), shifted.dtype)

    def run(self) -> bool:
        """Whether all modes of the last kept eigenvalue are among those found. All slower ones are."""
        best, wanted, restarts = 0, self._total, _FEW_RESTARTS
        for _ in range(_SEARCHES):
            columns, gave_up = self._lanczos(wanted, restarts)
            self._project(np.hstack([self.vectors, columns]))
            if wanted := self._total - len(self.values):
                continue
            sizes, resolution = self._sizes()
            if 0 < sizes[-1] < resolution[-1]:
                break
            # A shift above the modes hardly tells them apart, and one below the resolution is lost in rounding.
            if self._shift > max(sizes[-1], 100 * resolution.max()) and sizes[-1]:
                self._restart(max(sizes[-1] / 100, 10 * resolution.max()))
                wanted = self._total
                continue
            converged = self._converge(bool(sizes[-1])) < ACCURACY / 10
            if self.error > ACCURACY and (converged.sum() > best or (gave_up and restarts == _FEW_RESTARTS)):
                # Modes near zero spoil a run of Lanczos for the others, so those are sought again without them.
                best, wanted, restarts = converged.sum(), int(np.sum(~converged)), _MANY_RESTARTS
                self.values, self.vectors = self.values[converged], self.vectors[:, converged]
                continue
            missing, is_complete = self._missing()
            if missing == 0:
                return is_complete
            if missing < 0 or self.error > ACCURACY:
                break
            best, wanted = 0, min(missing + 1, self._total)
        raise InputError(
            f"the slowest {self._count} modes of {self._name} could not be told from the others, so that some might "
            "be skipped. It is too ill-conditioned for `modes`; use a coarser or more even mesh"
        )

    def _outside(self, columns: Array) -> Array:
        """Without their parts along the modes found."""
        if not self.values.size:
            return columns
        return np.asarray(columns - self.vectors @ (self._pencil.weighted(columns).conj().T @ self.vectors).conj().T)

    def _lanczos(self, wanted: int, restarts: int) -> tuple[Array, bool]:
        """Further modes, and whether it gave up. Only rounding shows it a second mode of a repeated eigenvalue."""
        pencil, dtype = self._pencil, self.vectors.dtype

        def solve(load: Array) -> Array:
            """Scaled, since ARPACK's tolerance is absolute for small eigenvalues."""
            return self._outside(self._solve(load * (1e9 * self._shift)))

        inverse = LinearOperator(pencil.stiffness.shape, solve, dtype=dtype)
        start = self._outside(self._random.standard_normal(pencil.size).astype(dtype))
        try:
            stiffness = pencil.stiffness.astype(dtype)
            found = eigsh(stiffness, wanted, pencil.mass, -self._shift, v0=start, maxiter=restarts, OPinv=inverse)[1]
        except ArpackNoConvergence as error:
            found = error.eigenvectors
        except ArpackError:
            found = self.vectors[:, :0]
        columns = np.hstack([found, self._random.standard_normal((pencil.size, max(0, wanted - found.shape[1])))])
        # One more solve removes traces of very stiff modes, which would swamp the products with K.
        return solve(pencil.weighted(self._outside(columns))), found.shape[1] < wanted

    def _project(self, columns: Array) -> None:
        """Rayleigh–Ritz in the span of the columns."""
        for _ in range(2):
            gram = columns.conj().T @ self._pencil.weighted(columns)
            lengths = np.sqrt(gram.diagonal().real)
            weights, mixing = np.linalg.eigh(gram / lengths / lengths[:, None])
            independent = weights > 1e-12
            columns = columns @ (mixing[:, independent] / np.sqrt(weights[independent]) / lengths[:, None])
            if weights[0] > 0.1:
                break
        values, mixing = np.linalg.eigh(columns.conj().T @ self._pencil.stiff(columns))
        vectors = columns @ mixing
        refine(self._pencil, values, vectors)
        order = np.argsort(np.abs(values), kind="stable")[: self._total]
        self.values, self.vectors = values[order], vectors[:, order]

    def _converge(self, has_gap: bool) -> Array:
        """Each mode's error after inverse iteration on exact residuals, which inexact factors only slow down."""
        history = [np.inf] * _PATIENCE
        while True:
            correction = self._outside(self._solve(self._pencil.residual(self.values, self.vectors)))
            sizes = np.abs(self.values)
            if has_gap:  # a step removes only the share gap / (μ + shift) of the nearest mode that is not held
                wrong = correction * ((sizes[-1] + self._shift) / np.maximum(sizes[-1] - sizes, sizes[-1] / 100))
            else:  # a turn towards another null vector is no error
                wrong = self._solve(self._pencil.stiff(correction))
            errors = np.abs(wrong).max(axis=0) / np.abs(self.vectors).max(axis=0)
            self.error = float(errors[: self._count].max())
            if not ACCURACY / 20 < self.error < history[-_PATIENCE] / 3:
                return np.asarray(errors)
            history.append(self.error)
            self._project(self.vectors - correction)

    def _sizes(self) -> tuple[Array, Array]:
        """Each |μ|, and how far the rounding of a factorisation may move it."""
        sizes = np.where(self._rounding.zeros(self.values, self.vectors, tell=False), 0, np.abs(self.values))
        magnitudes = np.abs(self.vectors)
        return sizes, 4 * EPSILON * np.sum(magnitudes * (abs(self._pencil.stiffness) @ magnitudes), axis=0)

    def _missing(self) -> tuple[int, bool]:
        """How many modes were skipped, or −1 if counting fails; and whether the count reached past the kept ones."""
        (sizes, resolution), last = self._sizes(), self._count - 1
        margin = _REPEATED * sizes + resolution
        gaps = last + np.flatnonzero((np.diff(sizes) > margin[1:])[last:])
        if gaps.size:
            # Not the middle of the gap, where a regular mesh may give a zero pivot.
            bound = 0.618 * np.abs(self.values[gaps[0]]) + 0.382 * sizes[gaps[0] + 1]
        elif sizes[last] == 0:
            return 0, False
        else:
            bound = sizes[last] - margin[last]
        below = self._pencil.count_below(bound)
        beyond = 0 if self._is_definite and bound > self._shift else self._pencil.count_below(-bound)
        if bound <= 0 or below is None or beyond is None:
            return -1, False
        return max(-1, below - beyond - int(np.sum(sizes < bound))), bool(gaps.size)
