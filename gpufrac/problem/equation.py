"""A problem made ready for a sweep: its source analysed, its data checked, its number type settled."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError
from gpufrac.operators.operator import Operator
from gpufrac.problem.data import Data
from gpufrac.problem.problem import Problem, data_of
from gpufrac.problem.source import Source, analyse_source, probe_times


@dataclass(frozen=True)
class Setup:
    operator: Operator
    final_time: float
    source: Source
    initial: Data
    velocity: Data
    has_initial_data: bool = False
    responses: int = 0  # how many of v, w and the shapes of the source are not zero
    is_real: bool = False  # the solution, in physical space

    @property
    def has_only_initial_data(self) -> bool:
        """As the theorems on initial data require."""
        return self.has_initial_data and self.source.width == 0

    @property
    def fields_use_alpha(self) -> bool:
        return self.initial.uses_alpha or self.velocity.uses_alpha or self.source.shapes_use_alpha

    @cached_property
    def dtype(self) -> Any:
        """Of the modes."""
        return np.dtype(float if self.is_real and not self.operator.complex_modes else complex)

    @cached_property
    def sorted_sizes(self) -> Array:
        """|λ|, ascending."""
        return np.sort(np.abs(self.operator.spectrum))

    def fields(self, alpha: float) -> Array:
        """Rows: v, w and the shapes of the source."""
        unused = self.velocity.uses_alpha and alpha <= 1
        velocity = np.zeros(self.operator.points) if unused else self.velocity.field(alpha)
        shapes = self.source.shapes(alpha)
        if not np.isfinite(shapes).all():
            row, point = np.argwhere(~np.isfinite(shapes))[0]
            raise self.source.data.not_finite(shapes[row, point], self.final_time, alpha, point)
        return np.vstack([self.initial.field(alpha), velocity, shapes])

    def typed(self, values: Array) -> Array:
        if self.is_real and np.iscomplexobj(values):
            if values.imag.any():
                raise InputError(
                    f"source = {self.source.data.description} is complex only at some times; "
                    "make it return complex numbers at all times"
                )
            values = values.real
        return values.astype(self.dtype, copy=False)


def make_setup(problem: Problem, alphas: Array) -> Setup:
    data, initial, velocity = data_of(problem)
    source = analyse_source(data, problem.T, alphas)
    if alphas.max() <= 1:
        velocity = data_of(Problem(problem.operator))[2]
    provisional = Setup(problem.operator, problem.T, source, initial, velocity)
    is_real, has_initial_data = problem.operator.is_real, False
    for alpha in alphas if provisional.fields_use_alpha else alphas[:1]:
        fields = provisional.fields(alpha)
        is_real &= not np.iscomplexobj(fields)
        has_initial_data |= bool(fields[:2].any())
    for time in probe_times(problem.T, 3):
        is_real &= not np.iscomplexobj(source.samples(np.array([time]), alphas[:1]))
    responses = int(fields.any(axis=1).sum())
    return replace(provisional, has_initial_data=has_initial_data, responses=responses, is_real=is_real)
