"""One rational Krylov space for a Hermitian K ≥ 0 and a few data, with a real pole in each decade of the spectrum.

A solution is a sum of (z + M⁻¹K)⁻¹·datum over points z of a contour. The space is grown until, at every such z, the
part of it that has only three quarters of the solves gives the same as the whole.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cpu_fallback.numpy_backend import NumpyBackend
from gpufrac.arrays import Array
from gpufrac.operators.product_basis import transformed
from gpufrac.operators.sparse.decomposition import refine
from gpufrac.operators.sparse.form import Form
from gpufrac.operators.sparse.matrices import Matrices
from gpufrac.operators.sparse.pencil import Pencil

MAX_DATA = 16  # independent ones
_DEPENDENT = 1e-13  # of a vector, outside the space
_FIRST_SOLVES = (11, 32)  # with each pole: at least, and at most
_PASSES = 8
_LOWEST_POLE = 1e-14  # of the radius
_SMALL_PRODUCT = 1e-3  # of a datum: a smaller product with A is right only to rounding of that size
_SOLVE_ERROR = 1e-11
_VALUES_AT_ONCE = 2**22


class TooManyVectorsError(Exception):
    pass


class _Space:
    """Orthonormal rows."""

    def __init__(self, room: int, size: int, dtype: np.dtype, weighted: Callable[[Array], Array]) -> None:
        self._rows, self.count, self.weighted = np.empty((room, size), dtype), 0, weighted  # untouched pages are free

    @property
    def rows(self) -> Array:
        return self._rows[: self.count]

    def products(self, weighted: Array) -> Array:
        """(k, count), of M times k fields."""
        return np.asarray((weighted.conj() @ self.rows.T).conj())

    def add(self, vectors: Iterable[Array]) -> Array:
        """Returns what is new in them."""
        first = self.count
        for vector in vectors:
            if not (largest := np.abs(vector).max()) or self.count == len(vector):
                continue
            vector = vector / largest
            before = np.vdot(vector, weighted := self.weighted(vector)).real
            for _ in range(2):
                vector = vector - self.products(weighted) @ self.rows
                weighted = self.weighted(vector)
            if not (after := np.vdot(vector, weighted).real) <= _DEPENDENT**2 * before:
                if self.count == len(self._rows) or not np.isfinite(after):
                    raise TooManyVectorsError
                self._rows[self.count], self.count = vector / np.sqrt(after), self.count + 1
        return self._rows[first : self.count]

    def follow(self, latest: list[Array], function: Callable[[Array], Array]) -> list[Array]:
        """Adds the image of each, and returns what is new in it; or if nothing is, the vector itself."""
        added = (self.add([function(vector)]) for vector in latest)
        return [new[0].copy() if len(new) else vector for new, vector in zip(added, latest, strict=True)]

    def turn(self, mixing: Array) -> None:
        """Row k becomes Σ_j mixing[j, k]·row j."""
        width = max(1, _VALUES_AT_ONCE // max(1, self.count))
        for first in range(0, self._rows.shape[1], width):
            self.rows[:, first : first + width] = mixing.T @ self.rows[:, first : first + width]


@dataclass(frozen=True)
class Reduction:
    values: Array  # of M⁻¹K, projected
    vectors: Array  # (modes, points)
    error: float


def _fewer(solves: int) -> int:
    return 3 * solves // 4


def _gains(points: Array, poles: Array) -> Array:
    """(z, poles): the logarithm of the factor by which a solve with each pole lowers the error at each z."""
    roots, own = np.sqrt(points)[:, None], np.sqrt(poles)
    return np.asarray(-np.log(np.abs((roots - own) / (roots + own)) + 1e-300))


def _errors(values: Array, data: Array, poles: dict[float, int], points: Array) -> Array:
    """At each z: of u and of Au, relatively. `data` holds their modes. The smaller space lies within the whole."""
    space = _Space(len(values), len(values), data.dtype, lambda vector: vector)
    latest = space.follow(list(space.add(data)), values.__mul__)
    for pole, solves in poles.items():
        for _ in range(_fewer(solves)):
            latest = space.follow(latest, (1 / (pole + values)).__mul__)
    if space.count == len(values):
        return np.zeros(len(points))
    own_values, mixing = np.linalg.eigh((space.rows.conj() * values) @ space.rows.T)
    vectors, errors = mixing.T @ space.rows, np.zeros(len(points))
    whole_shifts, own_shifts = points[:, None] + values, points[:, None] + own_values
    for datum in data / np.abs(data).max(axis=1, keepdims=True):
        whole, own = datum / whole_shifts, np.zeros((len(points), len(values)), complex)
        for _ in range(3 if values.max() > 1e7 * np.abs(points).min() else 2):  # for the rounding of slow eigenvalues
            modal = transformed(np, datum - whole_shifts * own, [vectors.conj().T])
            own += transformed(np, modal / own_shifts, [vectors])
        misses, sizes, products = (np.linalg.norm(one, axis=1) for one in (whole - own, whole, whole * values))
        # A·u = z·u − datum in both spaces.
        of_products = np.abs(points) * misses / np.maximum(products, _SMALL_PRODUCT * np.linalg.norm(datum))
        errors = np.maximum(errors, np.maximum(misses / sizes, of_products))
    return errors


class _Growth:
    def __init__(self, form: Form, fields: Iterable[Array], room: int) -> None:
        self._matrices = Matrices([form], np.ones(1), np.zeros(1, int), NumpyBackend())
        self._radius = form.enclosure.radius
        self.space = space = _Space(room, form.pattern.size, form.entries.dtype, form.mass.times)
        self._data: list[Array] = []
        for field in fields:
            self._data += [field] * len(space.add([field]))
            if space.count > MAX_DATA:
                raise TooManyVectorsError
        if not space.count:
            self._data = [space.add([np.abs(form.entries[form.pattern.diagonal])])[0].copy()]
        self._latest = space.follow(list(space.rows.copy()), lambda row: self._matrices.applied(row[None, None])[0, 0])
        self.poles: dict[float, int] = {}
        self._projected = np.zeros((0, 0), form.entries.dtype)

    def extend(self, pole: float, solves: int) -> None:
        self.poles[pole], shift = self.poles.get(pole, 0) + solves, np.array([[pole]])
        for _ in range(solves):
            self._latest = self.space.follow(
                self._latest, lambda row: self._matrices.solved(shift, row[None, None], _SOLVE_ERROR)[0, 0]
            )

    def _project(self, first: int) -> None:
        """From that row on. Of two entries that mirror each other, that of the earlier row is kept."""
        space, height = self.space, max(1, _VALUES_AT_ONCE // self.space.rows.shape[1])
        projected = np.zeros((space.count, space.count), space.rows.dtype)
        projected[:first, :first] = self._projected[:first, :first]
        for start in range(first, space.count, height):
            part = slice(start, start + height)
            projected[:, part] = space.products(self._matrices.stiff(space.rows[None, part])[0]).T
        projected[first:, :first] = projected[:first, first:].conj().T
        self._projected = np.tril(projected, -1) + np.tril(projected, -1).conj().T + np.diag(projected.diagonal().real)

    def descend(self, points: Array, target: float, room: int) -> None:
        """Down to the slowest mode that the data hold, or to the least z."""
        pole, least_shift = self._radius / 3, np.abs(points).min()
        most = min(_FIRST_SOLVES[1], room // (len(self._latest) * (3 + int(np.log10(max(pole / least_shift, 1))))))
        while True:
            near = points[np.abs(np.log10(np.abs(points) / pole)) <= 0.5]
            gain = _gains(near, pole * 10.0 ** np.arange(-2, 3)).sum(axis=1).min(initial=np.inf)
            self.extend(pole, max(_FIRST_SOLVES[0], min(most, int(-np.log(target) / gain) + 1)))
            if self.space.count == len(self._projected):
                return
            self._project(len(self._projected))
            slowest = np.linalg.eigvalsh(self._projected)[0]
            if pole <= max(3 * slowest, least_shift, 10 * _LOWEST_POLE * self._radius):
                return
            pole /= 10

    def diagonalise(self) -> tuple[Array, Array]:
        """Returns the eigenvalues and the modes of the data. Smooth rows have exact products, so it projects twice."""
        self._project(len(self._projected))
        self.space.turn(np.linalg.eigh(self._projected)[1])
        self._project(0)
        values, mixing = np.linalg.eigh(self._projected)
        refine(Pencil(sparse.csr_array(self._projected), None, np.zeros(len(values))), values, mixing)
        self.space.turn(mixing)
        self._projected = np.diag(values).astype(mixing.dtype)
        return np.maximum(values, 0), self.space.products(self.space.weighted(np.array(self._data)))


def _more_solves(poles: dict[float, int], points: Array, excess: Array) -> dict[float, int]:
    """For the poles beside each z that is off by that factor, from the rate at which a round of solves gains there."""
    gains = _gains(points, np.array(list(poles)))
    is_near = gains >= 0.4 * gains.max(axis=1, keepdims=True)
    wanted = (np.log(3 * excess) / (gains * is_near).sum(axis=1))[:, None] * is_near * (excess > 1)[:, None]
    counts = np.ceil(np.minimum(4 / 3 * wanted.max(axis=0) + 1, list(poles.values()))) * wanted.any(axis=0)
    return {pole: int(count) for pole, count in zip(poles, counts, strict=True) if count}


def reduce(form: Form, fields: Iterable[Array], points: Array, target: float, room: int) -> Reduction:
    """`points` holds the z. It stops short of the `target` if rounding, or the `room` for vectors, allows no more."""
    growth = _Growth(form, fields, room)
    radius, before = form.enclosure.radius, np.inf
    points = np.r_[points, 1j * np.geomspace(min(np.abs(points).min(), radius), 10 * radius, 100)]
    growth.descend(points, target, room)
    for turn in range(_PASSES + 1):
        values, data = growth.diagonalise()
        error = float((errors := _errors(values, data, growth.poles, points)).max())
        more = _more_solves(growth.poles, points, np.maximum(errors / target, 1))
        is_stuck = before / 3 < error < 1e-9 or growth.space.count + len(data) * sum(more.values()) > room
        if error <= target or is_stuck or turn == _PASSES:
            break
        for pole, solves in more.items():
            growth.extend(pole, solves)
        before = error
    return Reduction(values, growth.space.rows, error)
