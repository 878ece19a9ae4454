"""What is known of a nonlinear batch before its first step."""

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.nonlinear.growth import eigenvalues_against
from gpufrac.engines.nonlinear.jacobians import is_small, pointwise
from gpufrac.engines.nonlinear.system import Coupled
from gpufrac.engines.nonlinear.troughs import can_sink
from gpufrac.engines.stepping.course import FIRST_SHARE, Course
from gpufrac.problem.sweep import LEAST_STEP

_ROOM = (1e-2, 1e-10, 1e-18, 1e-26)  # the least step over the first, at each level


class NonlinearCourse(Course):
    system: Coupled

    def __init__(self, system: Coupled, outputs: Array, level: int) -> None:
        super().__init__(system, outputs.repeat(system.count, axis=0) if len(outputs) > 1 else outputs)
        self.level, self.growth = level, np.zeros(len(system))
        self.highest = system.shared(np.maximum, system.cases.order)
        self.lowest = system.shared(np.minimum, np.where(system.weights != 0, system.orders, 2).min(axis=1))
        self.has_eigenvalues = is_small(system.equation, system.rates.formulas.has_callable)
        self.first_scale, self.settled = self._first_scale(), self._first_output / 64  # a time, after the first rise
        self.keeps_digits = can_sink(system) if level else np.zeros(len(system), bool)

    def _first_scale(self) -> Array:
        """The time in which f may change u by much, by its derivative at the start."""
        system, times = self.system, np.full(len(self.system), self._first_output)
        rates = system.rates.at(times[:1, None] / 64)
        couplings = pointwise(system, rates, system.evaluated(rates, system.start()[:, :1]))[1].couplings
        for _ in range(1 if np.all(self.highest == self.lowest) else 4):
            sizes = np.abs(eigenvalues_against(couplings, system.by_case(system.stiffness(times)))).max(axis=1)
            times = np.maximum(times * np.maximum(sizes.repeat(system.count), 1) ** (-1 / self.highest), LEAST_STEP)
        return times

    def _response_sizes(self, variants: list[dict[str, float]]) -> tuple[Array, Array]:
        return np.zeros(len(self.system)), self.initial_size

    def _has_unknown_growth(self) -> Array:
        return np.ones(len(self.system), bool)

    def _growing_speeds(self) -> Array:
        """f may hold back what A alone would let grow."""
        return np.zeros(len(self.system))

    def first_steps(self, aim: float) -> Array:
        steps = np.minimum(super().first_steps(aim), FIRST_SHARE / 10 * aim * self.first_scale)
        return np.asarray(np.maximum(self.system.shared(np.minimum, steps), LEAST_STEP))

    def least_steps(self, first_steps: Array) -> Array:
        steps = np.minimum(super().least_steps(first_steps), _ROOM[self.level] * first_steps)
        return np.asarray(np.maximum(steps, LEAST_STEP))

    def longest_steps(self, turn: float) -> Array:
        return self.system.shared(np.minimum, super().longest_steps(turn))
