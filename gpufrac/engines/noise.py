"""The noise of a batch on uniform steps, as both engines add it to the right side.

Step n gets ξ[n] = σ(t[n−1], u[n−1]) · (W(t[n]) − W(t[n−1])) / τ, which is Euler and Maruyama's rule. The fractional
integral of order γ of that is the y that solves ∂^γ y = ξ with y(0) = 0, by backward Euler. Each engine has its own way
to solve for y.
"""

import math
from collections.abc import Mapping

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.brownian import QUARTET, BrownianMotions
from gpufrac.backend.brownian_tree import draws_per_step, slot_count
from gpufrac.engines.interface import Needs
from gpufrac.files.per_sample import SAMPLE
from gpufrac.formulas.quantities import evaluated
from gpufrac.operators.diagonal import Diagonal
from gpufrac.problem.cases import ORDER, Cases
from gpufrac.problem.device_formulas import given_on_backend
from gpufrac.problem.equation import Equation
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.samples import SEED_BITS
from gpufrac.problem.source import down_rows
from gpufrac.schemes.compression import memory_rows
from gpufrac.schemes.euler import BE

# The fields that the noise holds for each case and step on (CPU, device). The increments take a whole quartet if no two
# cases share one. The others are its products, transforms and integral, which a device also keeps in its pool.
NOISE_ROWS = (QUARTET + 6, QUARTET + 16)
_VANISHING = 1e-10  # of the largest value of any mode at a node
_WORK_OF_A_DRAW = 1.0  # in plain mode-steps


def noise_needs(equation: Equation, steps: int) -> Needs:
    """Return what the noise costs beside the march, and beside its `NOISE_ROWS`."""
    noises = equation.noises
    streams = equation.operator.modes if equation.has_noise_in_modes else len(noises)
    case_bytes = 8 * QUARTET * slot_count(steps) * streams
    work = _WORK_OF_A_DRAW * draws_per_step(steps) * streams / equation.operator.modes
    if any(noise.integral != 0 for noise in noises):
        case_bytes += 3 * memory_rows(BE.kernel.window, steps) * equation.operator.modes * equation.dtype.itemsize
        work += 1
    return Needs(case_bytes=case_bytes, work=work)


def integral_cases(orders: Array, cases: Cases) -> Cases:
    """Return the cases of ∂^γ y = ξ for those orders γ. One whose order is 0 needs no integral, and is given 1."""
    solvable = np.where(orders > 0, orders, 1.0)
    return cases.changed(scheme=np.array(BE.name, object), alpha=solvable, **{ORDER: solvable})


class NoiseTerm:
    """Makes ξ for one unknown, a few steps at a time. `integral` holds each case's order γ."""

    def __init__(self, equation: ModalEquation, cases: Cases, place: int) -> None:
        """The `equation` has the transforms of one unknown, and `place` says which unknown this is."""
        noise = equation.unknowns[place].noise
        assert noise is not None
        self._equation = equation
        self._cases = cases
        self._strength = noise.strength
        self._is_field = noise.smoothness is not None
        self._done = 0
        self.integral = np.broadcast_to(evaluated(noise.integral, cases.columns).real, len(cases))

        # W(t) = √T·B(t/T) for a standard Brownian motion B on [0, 1].
        factors = np.full((1, 1), math.sqrt(cases.final_time) / cases.tau)
        streams = np.zeros(1)
        if noise.smoothness is not None:
            factors = factors * self._weights_of_modes(evaluated(noise.smoothness, cases.columns).real)
            streams = 1 + self._ranks_of_modes()  # Stream 0 is the one motion for all of space.
        self._factors = equation.backend.upload(factors[:, None])  # (1 or C, 1, streams)
        if self._is_field:
            self._factors = self._factors * self._signs_of_modes()
        key = equation.seed + (place << SEED_BITS)  # so that each unknown has other motions
        self._motions = BrownianMotions(equation.backend, key, cases.columns[SAMPLE], streams, cases.steps)

    def _weights_of_modes(self, smoothness: Array) -> Array:
        """Return |λ|^(−smoothness/2) times the coordinate of a mode with the norm 1 in L², as (1 or C, M)."""
        operator = self._equation.single
        sizes = np.abs(operator.spectra(self._cases.columns) if operator.names else operator.spectrum[None])
        is_zero = sizes == 0  # The operators give such an eigenvalue exactly.
        weights = np.where(is_zero, 0, np.where(is_zero, 1, sizes) ** (-smoothness.reshape(-1, 1) / 2))
        return np.asarray(weights / math.sqrt(operator.volume))

    def _ranks_of_modes(self) -> Array:
        """Return a number for each mode, which no parameter changes.

        On an interval and for a matrix, it is the place in the order of |λ|. A finer grid then only adds motions.
        """
        operator = self._equation.single
        if isinstance(operator, Diagonal) or len(operator.shape) > 1:
            return np.arange(operator.modes)
        sizes = np.abs(operator.unscaled_spectra(self._equation.variants.every(()).columns)[0])
        return np.argsort(np.argsort(sizes, kind="stable"))

    def _signs_of_modes(self) -> BackendArray:
        """Return the factors of modulus 1 that make each mode positive at the first node, unless it vanishes there.

        An eigensolver picks the signs at will, so a slightly other operator would otherwise get quite another path.
        """
        equation = self._equation
        first_node = np.zeros((1, 1, equation.single.points), equation.dtype)
        first_node[..., 0] = 1
        values = equation.backend.download(equation.to_modes(equation.backend.upload(first_node)))
        values = np.where(np.abs(values) > _VANISHING * np.abs(values).max(), values, 1)
        return equation.backend.upload(values / np.abs(values))

    def _strengths(self, times: Array, state: Mapping[str, BackendArray]) -> BackendArray:
        """Return σ on the backend, as (1 or C, 1 or times, 1 or points)."""
        equation = self._equation
        space = self._strength.operator.shape
        variants = down_rows(self._cases.columns, self._strength.names)
        fields = {name: values.reshape((*values.shape[:2], *space)) for name, values in state.items()}
        values = given_on_backend(equation.backend, self._strength, fields, times[None], variants)
        values = values.reshape((1,) * (2 + len(space) - values.ndim) + values.shape)
        if math.prod(values.shape[2:]) > 1:
            values = equation.xp.broadcast_to(values, (*values.shape[:2], *space))
        return values.reshape((*values.shape[:2], -1))

    def advance(self, count: int, state: Mapping[str, BackendArray] | None = None) -> BackendArray:
        """Return the modes of ξ at the next steps, as (C, 1 + count, M), with zeros in the first place.

        That is the layout of the convolution's source, whose first place is the start of the first step. If σ
        depends on the unknowns, there is one step, and `state` has each unknown at its start, as (C, 1, points).
        """
        equation = self._equation
        starts = self._cases.times(self._done + np.arange(count))
        self._done += count
        # The first place only needs a finite σ.
        strengths = self._strengths(starts if count == 1 else np.r_[starts[0], starts], state or {})
        rates = self._typed(self._motions.advance(count))  # dW/dt, once it has its factors
        if self._is_field and strengths.shape[2] == 1:
            rates *= self._factors * strengths
            return rates
        rates *= self._factors
        if self._is_field:
            return equation.to_modes(self._typed(equation.to_space(rates) * strengths))
        on_nodes = equation.xp.broadcast_to(strengths, (*strengths.shape[:2], equation.single.points))
        return rates * equation.to_modes(self._typed(on_nodes))

    def _typed(self, values: BackendArray) -> BackendArray:
        """Return a contiguous array with the number type of the modes."""
        if values.dtype != self._equation.dtype:
            values = values + 0j if self._equation.dtype.kind == "c" else values + 0.0
        return self._equation.xp.ascontiguousarray(values)
