"""A problem made ready for a sweep: its source analysed, its data checked, its number type settled."""

from functools import cached_property
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError
from gpufrac.operators.operator import Operator
from gpufrac.problem.data import make_data
from gpufrac.problem.problem import Problem, data_of
from gpufrac.problem.source import analyse_source, probe_times


def shared_bytes(operator: Operator, itemsize: int = 8, terms: int = 0) -> int:
    """What all batches of a process share: the eigenvectors, the spectrum, its weights, the data in space and modes."""
    return operator.resident_bytes() + operator.points * itemsize * (8 + 3 * (2 + terms))


class Equation:
    def __init__(self, problem: Problem, alphas: Array) -> None:
        self.operator, self.final_time = problem.operator, problem.T
        data, self.initial, velocity = data_of(problem)
        self.source = analyse_source(data, problem.T, alphas)
        self.terms = self.source.width if self.source.separable else 0
        self.velocity = velocity if alphas.max() > 1 else make_data("velocity", 0, self.operator, in_time=False)
        self.fields_use_alpha = self.initial.uses_alpha or self.velocity.uses_alpha or self.source.shapes_use_alpha
        self.is_real, self.has_initial_data = self.operator.is_real, False  # real: the solution, in physical space
        for alpha in alphas if self.fields_use_alpha else alphas[:1]:
            fields = self.fields(alpha)
            self.is_real &= not np.iscomplexobj(fields)
            self.has_initial_data |= bool(fields[:2].any())
        for time in probe_times(problem.T, 3):
            self.is_real &= not np.iscomplexobj(self.source.samples(np.array([time]), alphas[:1]))
        self.responses = int(fields.any(axis=1).sum())  # how many of v, w and the shapes of the source are not zero

    @property
    def has_only_initial_data(self) -> bool:
        """As the theorems on initial data require."""
        return self.has_initial_data and self.source.width == 0

    @property
    def shared_bytes(self) -> int:
        return shared_bytes(self.operator, self.dtype.itemsize, self.terms)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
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
