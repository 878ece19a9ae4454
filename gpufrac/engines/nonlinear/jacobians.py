"""The derivative of a nonlinear batch's right side, A + ∂f/∂u: whole where a case is small, and else point by point."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.nonlinear.rates import Evaluated, Rates
from gpufrac.engines.nonlinear.system import Coupled
from gpufrac.problem.equation import Equation

NOISE = 8e-15  # of each term of a source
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
    samples: Array  # (C, k, unknowns, unknowns), with such a bound: ∂f/∂u in the mean, and where its trace is largest

    def __getitem__(self, cases: Array) -> "Jacobians":
        return Jacobians(self.blocks[cases], self.couplings[cases], self.samples[cases])

    def __setitem__(self, cases: Array, other: "Jacobians") -> None:
        self.blocks[cases], self.couplings[cases], self.samples[cases] = other.blocks, other.couplings, other.samples

    @cached_property
    def row_sums(self) -> Array:
        """Of the couplings, for each unknown of each case."""
        return np.ravel(self.couplings.sum(axis=2))

    def noise(self, sizes: Array, stiffness: Array) -> Array:
        """What the rounding of all unknowns does to each, in a step; all are (C, unknowns)."""
        own = np.diagonal(self.couplings, axis1=1, axis2=2)
        return np.asarray(NOISE * (self.couplings @ sizes[..., None])[..., 0] / (stiffness + own))


def whole_matrices(system: Coupled, rates: Rates, at: Evaluated) -> BackendArray:
    """(C, stages, n, n): A + ∂f/∂u on the modes of all unknowns, as real numbers."""
    equation, count, xp = system.equation, system.count, system.equation.xp
    size, modes = real_size(equation), system.fields.shape[2]

    def make_units() -> tuple[BackendArray, BackendArray]:
        units = equation.backend.upload(np.eye(size).view(equation.dtype).reshape(size, count, modes))
        return units, equation.to_space(units)

    units, fields = equation.shared("unit modes", make_units)
    if system.matrices is None:
        of_operator = system.eigenvalues.reshape((-1, 1, 1, count, modes)) * units
    else:
        of_operator = system.applied(np.tile(units.swapaxes(0, 1), (len(system) // count, 1, 1)))
        of_operator = of_operator.reshape(-1, 1, count, size, modes).swapaxes(2, 3)
    if size == count and not equation.operator.mixes_data:  # real numbers, as for most ordinary equations
        return rates.slopes(at)[..., 0].transpose(0, 3, 1, 2) + of_operator[..., 0]
    changes = rates.along(at, fields)
    images = equation.to_modes(changes if changes.dtype == equation.dtype else changes + 0j) + of_operator
    return xp.ascontiguousarray(images).view(float).reshape((*images.shape[:3], size)).swapaxes(2, 3)


def exact_jacobians(system: Coupled, matrices: BackendArray) -> Jacobians:
    blocks = system.equation.backend.download(matrices)
    sizes, count = np.abs(blocks[:, -1]), system.count
    if sizes.shape[1] > count:
        sizes = sizes.reshape(len(sizes), count, -1, count, sizes.shape[1] // count).max(axis=(2, 4))
    return Jacobians(blocks, sizes, np.zeros((len(sizes), 0, count, count)))


def pointwise(system: Coupled, rates: Rates, at: Evaluated) -> tuple[BackendArray, Jacobians]:
    """∂f/∂u at the last stage, (C, unknowns, unknowns, P). Of a complex f, the part that is analytic."""
    equation, count, xp = system.equation, system.count, system.equation.xp
    download, slopes, diagonal = equation.backend.download, rates.slopes(at)[:, :, :, -1], np.arange(count)
    sizes, signs = xp.abs(slopes), system.by_case(system.signs)
    if not equation.is_real:
        turned = 1j * rates.slopes(at, 1j)[:, :, :, -1]
        slopes, sizes = (slopes - turned) / 2, (xp.abs(slopes - turned) + xp.abs(slopes + turned)) / 2
    couplings, highest = download(xp.stack([sizes.max(axis=3), (slopes if equation.is_real else sizes).max(axis=3)]))
    # Above order 1, what would decay oscillates.
    is_loose = system.by_case(system.cases.order > 1).any(axis=1, keepdims=True) | (signs < 0)
    bounding, of_operator = couplings.copy(), system.by_case(system.own_growth)
    own = np.where(is_loose, couplings[:, diagonal, diagonal], highest[:, diagonal, diagonal])
    bounding[:, diagonal, diagonal] = own + of_operator
    samples = np.zeros((len(couplings), 0, count, count))
    if count > 1 or not equation.is_real:
        points = xp.stack([slopes.real[:, k, k] for k in range(count)]).sum(axis=0).argmax(axis=1)
        both = [slopes.sum(axis=3) / slopes.shape[3], slopes[xp.arange(len(slopes)), :, :, points]]
        samples = download(xp.stack(both, axis=1))
        samples[..., diagonal, diagonal] += (signs * np.minimum(of_operator, 0))[:, None]
    return slopes, Jacobians(bounding[:, None] * signs[:, None, :, None], couplings, samples)
