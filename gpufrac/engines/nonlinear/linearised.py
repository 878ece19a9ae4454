"""Three ways to turn the residual of a step's equation into a correction. None needs to be exact."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.nonlinear.implicit import Implicit
from gpufrac.engines.nonlinear.rates import Evaluated, Rates
from gpufrac.engines.nonlinear.system import Coupled
from gpufrac.engines.stepping.shifts import Shifts
from gpufrac.problem.equation import Equation
from gpufrac.schemes.rules import radau

# In real numbers of a case's state.
_NEWTON_SIZE, _ORDINARY_NEWTON_SIZE, DENSE_SIZE = 16, 64, 1100


def real_size(equation: Equation) -> int:
    return len(equation.unknowns) * equation.single.modes * equation.dtype.itemsize // 8


def is_small(equation: Equation, has_callable: bool) -> bool:
    """Whether Newton's method pays. Without a transform, only a callable couples the components."""
    couples = has_callable and not equation.single.mixes_data
    return real_size(equation) <= (_ORDINARY_NEWTON_SIZE if couples else _NEWTON_SIZE)


@dataclass(frozen=True)
class Jacobians:
    """What the host knows of A + ∂f/∂u, for each case."""

    blocks: Array  # (C, stages, n, n): the matrix itself; or with n unknowns, one whose growth bounds its growth
    couplings: Array  # (C, unknowns, unknowns): the largest sizes of ∂f/∂u

    def __getitem__(self, cases: Array) -> "Jacobians":
        return Jacobians(self.blocks[cases], self.couplings[cases])

    def noise(self, sizes: Array, stiffness: Array) -> Array:
        """What the rounding of all unknowns does to each, in a step; all are (C, unknowns)."""
        own = np.diagonal(self.couplings, axis1=1, axis2=2)
        return np.asarray(8e-15 * (self.couplings @ sizes[..., None])[..., 0] / (stiffness + own))


def _solve(xp: Any, matrices: BackendArray, right: BackendArray) -> BackendArray:
    try:
        return xp.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:  # NumPy refuses all for one that is singular
        is_singular = np.linalg.slogdet(matrices)[0][:, None, None] == 0
        solved = np.linalg.solve(np.where(is_singular, np.eye(matrices.shape[1]), matrices), right)
        return np.where(is_singular, np.nan, solved)


def _as_real(system: Coupled, modal: BackendArray) -> BackendArray:
    """From (rows, k, M) to (C, n, k)."""
    xp, cases = system.equation.xp, len(modal) // system.count
    if modal.dtype.kind == "c":
        return xp.stack([modal.real, modal.imag], axis=3).transpose(0, 2, 3, 1).reshape((cases, -1, modal.shape[1]))
    return modal.swapaxes(1, 2).reshape((cases, -1, modal.shape[1]))


def _as_modes(system: Coupled, real: BackendArray) -> BackendArray:
    if system.equation.dtype.kind == "c":
        real = real[:, ::2] + 1j * real[:, 1::2]
    return real.reshape((len(system), -1, real.shape[2])).swapaxes(1, 2)


def _whole_matrices(system: Coupled, rates: Rates, at: Evaluated) -> BackendArray:
    """(C, stages, n, n): A + ∂f/∂u on the modes of all unknowns, as real numbers."""
    equation, count, xp = system.equation, system.count, system.equation.xp
    size, modes = real_size(equation), system.eigenvalues.shape[2]

    def make_units() -> tuple[BackendArray, BackendArray]:
        units = equation.backend.upload(np.eye(size).view(equation.dtype).reshape(size, count, modes))
        return units, equation.to_space(units)

    units, fields = equation.shared("unit modes", make_units)
    of_operator = system.eigenvalues.reshape((-1, 1, 1, count, modes)) * units
    if size == count and not equation.operator.mixes_data:  # real numbers, as for most ordinary equations
        return rates.slopes(at)[..., 0].transpose(0, 3, 1, 2) + of_operator[..., 0]
    changes = rates.along(at, fields)
    images = equation.to_modes(changes if changes.dtype == equation.dtype else changes + 0j) + of_operator
    return xp.ascontiguousarray(images).view(float).reshape((*images.shape[:3], size)).swapaxes(2, 3)


class Corrector(ABC):
    is_newton = False  # it is made anew for each residual, and needs no acceleration
    jacobians: Jacobians

    @abstractmethod
    def correction(self, implicit: Implicit, at: Evaluated, residual: BackendArray) -> BackendArray: ...

    @abstractmethod
    def of_cases(self, system: Coupled, cases: Array) -> Self: ...


@cache
def _places(size: int, stages: int) -> tuple[Array, Array]:
    """In a flat matrix over (component, stage): of `local`, (size, s, s), and of the Jacobians, (s, size, size)."""
    flat = np.arange((size * stages) ** 2).reshape(size, stages, size, stages)
    return np.einsum("iaib->iab", flat).ravel(), np.einsum("iaja->aij", flat).ravel()


def exact_jacobians(system: Coupled, matrices: BackendArray) -> Jacobians:
    blocks = system.equation.backend.download(matrices)
    sizes, count = np.abs(blocks[:, -1]), system.count
    if sizes.shape[1] > count:
        sizes = sizes.reshape(len(sizes), count, -1, count, sizes.shape[1] // count).max(axis=(2, 4))
    return Jacobians(blocks, sizes)


class Newton(Corrector):
    """One dense matrix for all stages of a case."""

    is_newton = True

    def correction(self, implicit: Implicit, at: Evaluated, residual: BackendArray) -> BackendArray:
        system, equation, stages = implicit.system, implicit.system.equation, implicit.local.stages
        xp, matrices, cases = equation.xp, _whole_matrices(system, implicit.rates, at), len(implicit)
        size, self.jacobians = matrices.shape[2], exact_jacobians(system, matrices)
        of_local, of_matrices = equation.shared(
            ("places", stages), lambda: tuple(map(equation.backend.upload, _places(size, stages)))
        )
        whole, local = xp.zeros((cases, (size * stages) ** 2)), implicit.local.matrix
        if size > system.count:
            local = xp.broadcast_to(local[:, None], (len(local), size // system.count, stages, stages))
        whole[:, of_local] = local.reshape((cases, -1))
        whole[:, of_matrices] -= matrices.reshape((cases, -1))
        right = _as_real(system, residual).reshape((cases, -1, 1))
        solved = _solve(xp, whole.reshape((cases, size * stages, -1)), right)
        return _as_modes(system, solved.reshape((cases, size, stages)))

    def of_cases(self, system: Coupled, cases: Array) -> Self:
        return copy.copy(self)


def _inverted(blocks: BackendArray) -> BackendArray:
    """Along axes 1 and 2, by Gauss and Jordan, in place."""
    for k in range(blocks.shape[1]):
        column = blocks[:, :, k].copy()
        blocks[:, :, k] = 0.0
        blocks[:, k, k] = 1.0
        row = blocks[:, k] / column[:, k : k + 1]
        blocks -= column[:, :, None] * row[:, None]
        blocks[:, k] = row
    return blocks


def pointwise(system: Coupled, rates: Rates, at: Evaluated) -> tuple[BackendArray, Jacobians]:
    """∂f/∂u at the last stage, (C, unknowns, unknowns, P). Of a complex f, the part that is analytic."""
    equation, count, xp = system.equation, system.count, system.equation.xp
    slopes = rates.slopes(at)[:, :, :, -1]
    sizes = xp.abs(slopes)
    if not equation.is_real:
        turned = rates.slopes(at, 1j)[:, :, :, -1]
        slopes, sizes = (slopes - 1j * turned) / 2, (xp.abs(slopes - 1j * turned) + xp.abs(slopes + 1j * turned)) / 2
    both = equation.backend.download(
        xp.stack([sizes.max(axis=3), (sizes if slopes.dtype.kind == "c" else slopes).max(axis=3)])
    )
    couplings, own = both[0], np.diagonal(both[1], axis1=1, axis2=2)
    # Above order 1, unknowns that decay alone may grow together.
    is_loose = system.by_case(system.cases.order > 1).any(axis=1, keepdims=True) & (count > 1)
    own = np.where(is_loose | system.by_case(system.signs < 0), np.diagonal(couplings, axis1=1, axis2=2), own)
    blocks = couplings.copy()
    blocks[:, np.arange(count), np.arange(count)] = own + system.by_case(system.own_growth)
    return slopes, Jacobians(blocks[:, None] * system.by_case(system.signs)[:, None, :, None], couplings)


class Modal(Corrector):
    """The modes apart, with the middle of the range of ∂f/∂u in space. If they are the components, with its values."""

    def __init__(self, implicit: Implicit, u: BackendArray) -> None:
        """At the last stage, where the unknowns have the modes u."""
        system, rates, xp = implicit.system, implicit.rates.at_last_stage(), implicit.system.equation.xp
        slopes, self.jacobians = pointwise(system, rates, system.evaluated(rates, u))
        if system.equation.operator.mixes_data:
            middle = (slopes.real.max(axis=3) + slopes.real.min(axis=3)) / 2
            if slopes.dtype.kind == "c":
                middle = middle + 0.5j * (slopes.imag.max(axis=3) + slopes.imag.min(axis=3))
            slopes = middle[..., None]
        local = system.equation.backend.upload(implicit.local.eigenvalues[:, None])
        own = (local - system.eigenvalues.swapaxes(1, 2)).reshape((len(implicit), system.count, 1, -1, local.shape[2]))
        if system.count == 1:
            self._inverse = 1 / (own - slopes[..., None])  # (C, unknowns, unknowns, M, shifts)
        else:
            identity = system.equation.backend.upload(np.eye(system.count)[..., None, None])
            self._inverse = _inverted(xp.ascontiguousarray(own * identity - slopes[..., None]))

    def correction(self, implicit: Implicit, at: Evaluated, residual: BackendArray) -> BackendArray:
        shifts, inverse = implicit.local.shifts, self._inverse
        parts = shifts.parted(residual)
        if implicit.system.count == 1:
            return shifts.joined(parts * inverse[:, 0, 0])
        solved = (inverse * parts.reshape((len(inverse), 1, *inverse.shape[2:]))).sum(axis=2)
        return shifts.joined(solved.reshape(parts.shape))

    def of_cases(self, system: Coupled, cases: Array) -> Self:
        own = copy.copy(self)
        own._inverse, own.jacobians = self._inverse[system.equation.backend.upload(cases)], self.jacobians[cases]
        return own


class Dense(Corrector):
    """For one case whose ∂f/∂u is large and varies widely in space: an inverse for each shift."""

    def __init__(self, implicit: Implicit, u: BackendArray) -> None:
        system, rates, equation = implicit.system, implicit.rates.at_last_stage(), implicit.system.equation
        matrix = _whole_matrices(system, rates, at := system.evaluated(rates, u))[0]
        self.jacobians, size = pointwise(system, rates, at)[1], matrix.shape[1]
        self._shifts = Shifts(radau(implicit.local.stages), True, equation.backend)
        local = implicit.local.eigenvalues[:, self._shifts.kept[implicit.local.shifts.kept]]
        identity, local = equation.backend.upload(np.eye(size)), local.repeat(size // system.count, axis=0)
        self._inverses = [
            _solve(equation.xp, identity * equation.backend.upload(own) - matrix, identity[None])[0] for own in local.T
        ]

    def correction(self, implicit: Implicit, at: Evaluated, residual: BackendArray) -> BackendArray:
        system = implicit.system
        parts = self._shifts.parted(_as_real(system, residual).swapaxes(1, 2))[0]
        solved = [inverse @ parts[:, place] for place, inverse in enumerate(self._inverses)]
        return _as_modes(system, self._shifts.joined(system.equation.xp.stack(solved, axis=1)[None]).swapaxes(1, 2))

    def of_cases(self, system: Coupled, cases: Array) -> Self:
        return self
