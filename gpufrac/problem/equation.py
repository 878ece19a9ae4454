"""A problem made ready for a sweep."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gpufrac.arrays import Array, is_finite
from gpufrac.errors import InputError
from gpufrac.files.per_sample import SAMPLE
from gpufrac.formulas.quantities import Variant, one_of
from gpufrac.formulas.tree import ZERO
from gpufrac.operators.geometry import Geometry, locate_normal
from gpufrac.operators.operator import Operator
from gpufrac.operators.stacked import Stacked
from gpufrac.problem.boundary import Joined, concatenate_variants, inflows
from gpufrac.problem.data import Data
from gpufrac.problem.datum import make_data
from gpufrac.problem.formula_data import FormulaData
from gpufrac.problem.lags import check_delays, delays_of
from gpufrac.problem.left_side.channels import channels_of
from gpufrac.problem.noise_checks import check_noise
from gpufrac.problem.problem import Problem, events_of, is_nonlinear, parameters_of, system_names, terms_of, unknowns_of
from gpufrac.problem.reaction import Reaction
from gpufrac.problem.source import Source, analyse_source, probe_times
from gpufrac.problem.space.terms import space_terms
from gpufrac.problem.term_checks import check_terms_together, check_varying_terms
from gpufrac.problem.unknowns import StackedData, Unknown, side_by_side
from gpufrac.problem.variants import Variants
from gpufrac.problem.watch import Watch

# Data that no variant changes are kept up to this many values; a small solve would spend a tenth of its time on them.
_MAX_KEPT_VALUES = 2**14
_INITIAL_FIELDS = 2  # v and w, which come first among an equation's `fields`
# The memory that batches share is estimated in arrays of the grid's size:
_ARRAYS_PER_OPERATOR = 8
_ARRAYS_PER_FIELD = 3
# A source is sampled this often to see whether it is complex.
_SAMPLED_VARIANTS = 3
_SAMPLED_TIMES = 3


def shared_bytes(operator: Operator, itemsize: int = 8, shapes: int = 0) -> int:
    """Estimate the bytes that all batches of a process share: those of the eigenvectors, and the `field_bytes`."""
    return operator.resident_bytes() + field_bytes(operator, itemsize, shapes)


def field_bytes(operator: Operator, itemsize: int = 8, shapes: int = 0) -> int:
    """Estimate the bytes of the spectrum, its weights, and the data in space and in modes.

    A number takes `itemsize` bytes, and `shapes` counts the terms of a separable source.
    """
    arrays = _ARRAYS_PER_OPERATOR + _ARRAYS_PER_FIELD * (_INITIAL_FIELDS + shapes)
    return operator.points * itemsize * arrays


def _is_zero(data: Data) -> bool:
    """Say whether the data are given as the number 0."""
    return isinstance(data, FormulaData) and data.tree == ZERO


class Equation:
    """A problem on one grid, with its source analysed, its data checked in every variant, and its number type settled.

    A field of a system holds one unknown after the other. `operator` acts on such a field, and `single` on one unknown.
    `singles` holds the operator of each unknown, which differs from `single` where its boundary conditions do.

    Boundary data enter as a source b, the `boundary`. Then `source` is f + b, and `interior` is f alone. `reaction` is
    f where that depends on the unknowns, and None for a linear equation.

    The operators here are the linear parts. What varies of them is in `space_terms`, like the derivatives in sources.
    """

    operator: Operator
    single: Operator
    singles: Sequence[Operator]
    reaction: Reaction | None
    watch: Watch | None = None  # for the `events`; `make_equations` sets it, since it needs the probes
    _kept_fields: Array | None = None

    def __init__(self, problem: Problem, variants: Variants, seed: int = 0) -> None:
        """The `seed` chooses the paths of any noise."""
        self.seed = seed
        self.final_time = problem.T
        self.variants = variants
        self.parameters = parameters_of(problem)
        self.system_names = system_names(problem)
        self.terms = terms_of(problem)
        for unknown in unknowns_of(problem):
            check_varying_terms(unknown, problem.T, variants)
        self.terms.check(variants)
        self.highest_order = float(self.terms.highest(variants.crossed).max())
        self.is_plain = self.terms.is_plain and self.highest_order <= 2  # the paper's left side

        self.unknowns = [self._without_unused_velocity(unknown, problem.operator) for unknown in unknowns_of(problem)]
        self.channels = channels_of({unknown.name: unknown.terms for unknown in self.unknowns})
        self.delays = delays_of(self.unknowns)
        self.events = events_of(problem)
        check_terms_together(self.unknowns, variants)
        check_delays(self.unknowns, problem.T, variants)
        single = problem.operator.linear_part
        operators = [unknown.operator for unknown in self.unknowns]
        self._set_operators(single, [single if one is problem.operator else one.linear_part for one in operators])
        self.space_terms = space_terms(self.unknowns, problem.operator)
        self.is_algebraic = np.array([unknown.terms.is_algebraic for unknown in self.unknowns])
        self.initial = self.unknowns[0].initial
        self.velocity = self.unknowns[0].velocity
        if self.system_names:
            self.initial = StackedData("initial", self.operator, [unknown.initial for unknown in self.unknowns])
            self.velocity = StackedData("velocity", self.operator, [unknown.velocity for unknown in self.unknowns])
        for formula in self.operator.formulas:
            formula.values(variants.crossed)  # refuses a value that is out of range in any variant

        self.reaction = None
        if is_nonlinear(problem):
            self.reaction = Reaction(self.operator, self.unknowns, problem.T, self._names_of_space_terms())
        self.source: Source = self.reaction or analyse_source(self.unknowns[0].source, problem.T, variants)
        self.interior = self.source
        self.boundary: Source | None = None
        boundary_sources = inflows(self.operator, self.unknowns, problem.T, variants)
        if boundary_sources:
            self.source = Joined([self.source, *boundary_sources])
            self.interior, self.boundary = self.source.parted()
        self.shapes = self.source.width if self.source.separable else 0  # their number, R
        self.field_names = self.initial.names | self.velocity.names | self.source.shape_names

        self.is_real = self.operator.is_real  # whether the solution is real, in physical space
        self.has_initial_data = False
        self._check_fields()
        self._check_other_data()
        self._check_source()
        self.noises = [unknown.noise for unknown in self.unknowns if unknown.noise is not None]
        if self.noises:
            self.is_real &= check_noise(self.unknowns, problem.T, variants)
        # Some theorems require this.
        self.has_only_initial_data = self.has_initial_data and not (self.source.width or self.noises)

    def _names_of_space_terms(self) -> frozenset[str]:
        """Return alpha and the parameter axes, as far as the `space_terms` use them."""
        terms = self.space_terms
        if terms is None:
            return frozenset()
        of_fields = frozenset() if terms.stencil is None else terms.stencil.names
        of_data = (datum.names for unknown in self.unknowns for datum in unknown.conditions.values())
        return of_fields.union(terms.names & self.variants.values.keys(), *of_data)

    @property
    def has_actions(self) -> bool:
        """Whether an operator that varies acts on some unknown."""
        return self.space_terms is not None and self.space_terms.has_actions

    def with_initial(self, initial: Data) -> Self:
        """Return the same equation with other initial data for all its unknowns."""
        other = copy.copy(self)
        other.initial = initial
        other.field_names = self.field_names | initial.names
        other._kept_fields = None
        return other

    def with_watch(self, watch: Watch) -> Self:
        other = copy.copy(self)
        other.watch = watch
        return other

    def _without_unused_velocity(self, unknown: Unknown, operator: Operator) -> Unknown:
        """Return the unknown with a velocity of 0 if none of its orders is above 1 in any variant."""
        if unknown.terms.highest(self.variants.crossed).max() > 1 or _is_zero(unknown.velocity):
            return unknown
        zero = make_data(unknown.velocity.key, 0, operator, self.parameters, in_time=False)
        return replace(unknown, velocity=zero)

    def _set_operators(self, single: Operator, singles: Sequence[Operator]) -> None:
        """Set the common operator and that of each unknown, and from them the operator of a whole field."""
        self.single = single
        self.singles = singles
        if self.system_names:
            diffusivities = {unknown.name: unknown.diffusivity for unknown in self.unknowns}
            self.operator = Stacked(single, diffusivities, singles)
        else:
            self.operator = single

    def _check_fields(self) -> None:
        """Evaluate the `fields` in every variant, and note whether any is complex and whether v or w is not zero."""
        for block in self.variants.blocks(self.field_names, self.operator.points):
            fields = self.fields(block.columns)
            if fields.dtype.kind == "c":
                self.is_real = False
            if np.count_nonzero(fields[:, :_INITIAL_FIELDS]):
                self.has_initial_data = True

    def _check_other_data(self) -> None:
        """Do the same for the higher derivatives at t = 0. A `past` or an event may also make the solution complex."""
        for unknown in self.unknowns:
            for data in unknown.higher:
                for block in self.variants.blocks(data.names, data.operator.points):
                    fields = data.fields(block.columns)
                    self.is_real &= fields.dtype.kind != "c"
                    self.has_initial_data |= bool(fields.any())
            if unknown.past is not None:
                self.is_real &= unknown.past.unchecked(np.zeros(1), self.variants.first).dtype.kind != "c"
        self.is_real &= not any(tree.is_complex for event in self.events for tree in event.assignments.values())

    def _check_source(self) -> None:
        """Sample the source, which refuses values that are not finite, and note whether it is complex."""
        linear_part = self.source if self.reaction is None else self.boundary
        if linear_part is not None and not linear_part.is_finite_and_real:
            times = probe_times(self.final_time, _SAMPLED_TIMES)
            for variant in self.variants.some(linear_part.sample_names, _SAMPLED_VARIANTS).variants():
                for time in times:
                    if np.iscomplexobj(linear_part.samples(np.array([time]), variant)):
                        self.is_real = False
        if self.reaction is not None:
            self.is_real = self.reaction.data.check(self.final_time, self.variants, self.is_real)

    def recast(self, function: Callable[[Any], Operator]) -> Self:
        """Return the same equation in other coordinates, with a function applied once to each of its operators."""
        other = copy.copy(self)
        single = function(self.single)
        singles = [single if operator is self.single else function(operator) for operator in self.singles]
        other._set_operators(single, singles)
        return other

    def with_common_modes(self) -> Self:
        """Return the equation with one operator for all unknowns.

        That is the same equation only if A does not act on any unknown that has an operator of its own.
        """
        other = copy.copy(self)
        other._set_operators(self.single, [self.single] * len(self.singles))
        return other

    @property
    def names(self) -> frozenset[str]:
        """Alpha and the parameter axes on which the solution depends."""
        source_names = self.source.sample_names if self.reaction is None else self.source.data.names
        names = self.field_names | source_names | self.operator.names | self.terms.names | {"alpha"}
        names = names.union(*(data.names for unknown in self.unknowns for data in unknown.all_data))
        names |= frozenset() if self.watch is None else self.watch.names
        return names.union(*(noise.names | {SAMPLE} for noise in self.noises))

    @property
    def has_multiplicative_noise(self) -> bool:
        """Whether the strength of some noise depends on an unknown."""
        return any(noise.is_multiplicative for noise in self.noises)

    @property
    def has_noise_in_modes(self) -> bool:
        """Whether some noise has a Brownian motion for each mode."""
        return any(noise.smoothness is not None for noise in self.noises)

    @property
    def shared_bytes(self) -> int:
        """The bytes that all batches of a process share."""
        return shared_bytes(self.operator, self.dtype.itemsize, self.shapes)

    @property
    def shared_bytes_at_least(self) -> int:
        """A lower bound on `shared_bytes`, which is known before the modes are found."""
        return shared_bytes(self.operator, shapes=self.shapes)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """The number type of the modes, which may be complex where the solution is real."""
        return np.dtype(float if self.is_real and not self.operator.complex_modes else complex)

    @cached_property
    def geometry(self) -> Geometry:
        """Where A lies in the complex plane in every variant, in arrays that broadcast to the variants' `shape`."""
        operator = self.single
        variants = self.variants
        shape = variants.shape(operator.shape_names)
        sector_angle, range_angle, radius = self._unscaled_geometry().reshape(3, *shape)
        scales = operator.scales(variants.crossed)
        if scales is not None:
            with np.errstate(over="ignore"):
                radius = radius * scales
            if np.isinf(radius).any():
                variant = variants.every(operator.names).variant(int(radius.argmax()))
                operator.spectra(variant)  # refuses the overflow, and names its cause
        return Geometry(sector_angle, range_angle, radius)

    def _unscaled_geometry(self) -> Array:
        """Return the three members of a `Geometry` for A without its scale, with shape (3, variants).

        The variants are those that change the spectrum by more than a factor.
        """
        operator = self.single
        unscaled = operator.unscaled
        if operator.shape_names and operator.skew_basis is None:
            blocks = self.variants.blocks(operator.shape_names, operator.modes)
            return np.hstack([locate_normal(unscaled.spectra(block.columns)) for block in blocks])
        variants = self.variants.every(operator.shape_names).variants()
        return np.array([list(vars(unscaled.at(variant).geometry).values()) for variant in variants]).T

    def fields(self, variants: Variant) -> Array:
        """Return v, w and the R shapes of the source, with shape (variants, 2 + R, points).

        There is a single row if the variants do not matter.
        """
        if self._kept_fields is None:
            fields = self._evaluate_fields(variants)
            if self.field_names or fields.size > _MAX_KEPT_VALUES:
                return fields
            self._kept_fields = fields
        return self._kept_fields.copy()

    def initial_fields(self, variants: Variant) -> Array:
        """Return v with shape (variants, points), or a single row if the variants do not matter."""
        if self._kept_fields is None:
            return self.initial.fields(variants)
        return self._kept_fields[:, 0].copy()

    def _evaluate_fields(self, variants: Variant) -> Array:
        """Evaluate the `fields` anew, and refuse any that is not finite."""
        shapes = self.source.shapes(variants)
        if not is_finite(shapes):
            row, term, point = np.argwhere(~np.isfinite(shapes))[0]
            value = shapes[row, term, point]
            raise self.source.data.not_finite(value, time=self.final_time, variant=one_of(variants, row), point=point)
        if _is_zero(self.velocity):
            velocity = np.zeros((1, self.operator.points))
        else:
            velocity = side_by_side([unknown.velocities(variants) for unknown in self.unknowns])
        initial = self.initial.fields(variants)
        return concatenate_variants([initial[:, None], velocity[:, None], shapes], axis=1)

    def typed(self, values: Array) -> Array:
        """Convert values to the number type of the modes. In a real equation, refuse those with an imaginary part."""
        if self.is_real and values.dtype.kind == "c":
            if values.imag.any():
                raise InputError(
                    f"source = {self.source.data.description} is complex only at some times, or for some parameters; "
                    "make it return complex numbers at all times"
                )
            values = values.real
        return values.astype(self.dtype, copy=False)
