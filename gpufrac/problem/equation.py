"""A problem made ready for a sweep."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError
from gpufrac.formulas.quantities import Variant, one_of
from gpufrac.operators.geometry import Geometry, locate_normal
from gpufrac.operators.operator import Operator
from gpufrac.operators.stacked import Stacked
from gpufrac.problem.boundary import Joined, inflows
from gpufrac.problem.datum import make_data
from gpufrac.problem.problem import Problem, is_nonlinear, parameters_of, system_names, terms_of, unknowns_of
from gpufrac.problem.reaction import Reaction
from gpufrac.problem.source import Source, analyse_source, probe_times
from gpufrac.problem.unknowns import StackedData, Unknown, side_by_side
from gpufrac.problem.variants import Variants

_KEPT_VALUES = 2**14  # of data that no variant changes; a small solve would spend a tenth of its time on them


def shared_bytes(operator: Operator, itemsize: int = 8, shapes: int = 0) -> int:
    """What all batches of a process share: the eigenvectors, the spectrum, its weights, the data in space and modes."""
    return operator.resident_bytes() + field_bytes(operator, itemsize, shapes)


def field_bytes(operator: Operator, itemsize: int = 8, shapes: int = 0) -> int:
    return operator.points * itemsize * (8 + 3 * (2 + shapes))


class Equation:
    """On one grid. Its source is analysed, its data are checked in every variant, and its number type is settled.

    A field of a system holds one unknown after the other. `operator` acts on that, and `single` on one unknown.
    Data on the sides enter as a source b, the `boundary`. Then `source` is f + b, and `interior` is f alone.
    """

    _kept_fields: Array | None = None

    def __init__(self, problem: Problem, variants: Variants) -> None:
        self.operator, self.final_time, self.variants = problem.operator, problem.T, variants
        self.parameters = parameters_of(problem)
        self.terms, self.system_names, self.single = terms_of(problem), system_names(problem), problem.operator
        self.terms.check(variants)
        self.unknowns = [self._moving(one) for one in unknowns_of(problem)]
        data, self.initial, self.velocity = self.unknowns[0].data
        self._act_by(self.single, [one.operator for one in self.unknowns])
        if self.system_names:
            self.initial = StackedData("initial", self.operator, [one.initial for one in self.unknowns])
            self.velocity = StackedData("velocity", self.operator, [one.velocity for one in self.unknowns])
        for formula in self.operator.formulas:
            formula.values(variants.crossed)
        self.reaction = Reaction(self.operator, self.unknowns, problem.T) if is_nonlinear(problem) else None
        self.source: Source = self.reaction or analyse_source(data, problem.T, variants)
        self.interior, self.boundary = self.source, None
        if of_sides := inflows(self.operator, self.unknowns, problem.T, variants):
            self.source = Joined([self.source, *of_sides])
            self.interior, self.boundary = self.source.parted()
        self.shapes = self.source.width if self.source.separable else 0
        self.field_names = self.initial.names | self.velocity.names | self.source.shape_names
        self.is_real, self.has_initial_data = self.operator.is_real, False  # real: the solution, in physical space
        for block in variants.blocks(self.field_names, self.operator.points):
            fields = self.fields(block.columns)
            self.is_real &= not np.iscomplexobj(fields)
            self.has_initial_data |= bool(fields[:, :2].any())
        self.has_only_initial_data = self.has_initial_data and not self.source.width  # as some theorems require
        if known := self.boundary if self.reaction else self.source:
            for variant, time in product(variants.some(known.sample_names, 3).variants(), probe_times(problem.T, 3)):
                self.is_real &= not np.iscomplexobj(known.samples(np.array([time]), variant))
        if self.reaction:
            self.is_real = self.reaction.data.check(problem.T, variants, self.is_real)

    def _act_by(self, single: Operator, own: Sequence[Operator]) -> None:
        self.operator = self.single = single
        self.singles = own  # of each unknown
        if self.system_names:
            self.operator = Stacked(single, {one.name: one.diffusivity for one in self.unknowns}, own)

    def recast(self, function: Callable[[Any], Operator]) -> Self:
        """With each of its operators in other coordinates."""
        other, single = copy.copy(self), function(self.single)
        other._act_by(single, [single if own is self.single else function(own) for own in self.singles])
        return other

    def with_common_modes(self) -> Self:
        """Where only unknowns that A does not act on have operators of their own."""
        other = copy.copy(self)
        other._act_by(self.single, [self.single] * len(self.singles))
        return other

    def _moving(self, unknown: Unknown) -> Unknown:
        """Without its velocity, if no order is above 1."""
        if unknown.terms.highest(self.variants.crossed).max() > 1:
            return unknown
        return replace(unknown, velocity=make_data(unknown.velocity.key, 0, self.single, self.parameters, False))

    @property
    def names(self) -> frozenset[str]:
        """All that the solution depends on, beside the scheme and the steps."""
        of_source = self.source.sample_names if self.reaction is None else self.source.data.names
        return self.field_names | of_source | self.operator.names | self.terms.names | {"alpha"}

    @property
    def shared_bytes(self) -> int:
        return shared_bytes(self.operator, self.dtype.itemsize, self.shapes)

    @property
    def shared_bytes_at_least(self) -> int:
        """Before the modes are found."""
        return shared_bytes(self.operator, shapes=self.shapes)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """Of the modes."""
        return np.dtype(float if self.is_real and not self.operator.complex_modes else complex)

    @cached_property
    def geometry(self) -> Geometry:
        """Of A in every variant, in arrays that broadcast to the `shape` of the variants."""
        operator, variants, unscaled = self.single, self.variants, self.single.unscaled
        if operator.shape_names and operator.skew_basis is None:
            blocks = variants.blocks(operator.shape_names, operator.modes)
            found = np.hstack([locate_normal(unscaled.spectra(block.columns)) for block in blocks])
        else:
            each = variants.every(operator.shape_names).variants()
            found = np.transpose([astuple(unscaled.at(variant).geometry) for variant in each])
        angle, of_range, radius = found.reshape(3, *variants.shape(operator.shape_names))
        if (scales := operator.scales(variants.crossed)) is not None:
            with np.errstate(over="ignore"):
                radius = radius * scales
            if np.isinf(radius).any():  # refused, by name
                operator.spectra(variants.every(operator.names).variant(int(radius.argmax())))
        return Geometry(angle, of_range, radius)

    def fields(self, variants: Variant) -> Array:
        """(variants, 2 + R, points): v, w and the shapes of the source. A single row if the variants do not matter."""
        if self._kept_fields is None:
            fields = self._fields(variants)
            if self.field_names or fields.size > _KEPT_VALUES:
                return fields
            self._kept_fields = fields
        return self._kept_fields.copy()

    def _fields(self, variants: Variant) -> Array:
        shapes = self.source.shapes(variants)
        if not np.isfinite(shapes).all():
            row, term, point = np.argwhere(~np.isfinite(shapes))[0]
            raise self.source.data.not_finite(shapes[row, term, point], self.final_time, one_of(variants, row), point)
        velocities = side_by_side([one.velocities(variants) for one in self.unknowns])
        parts = (self.initial.fields(variants)[:, None], velocities[:, None], shapes)
        return np.concatenate(
            [np.broadcast_to(part, (max(map(len, parts)), *part.shape[1:])) for part in parts], axis=1
        )

    def typed(self, values: Array) -> Array:
        if self.is_real and np.iscomplexobj(values):
            if values.imag.any():
                raise InputError(
                    f"source = {self.source.data.description} is complex only at some times, or for some parameters; "
                    "make it return complex numbers at all times"
                )
            values = values.real
        return values.astype(self.dtype, copy=False)
