"""The sources of a batch as functions of the unknowns, with their derivatives.

Fields are (cases, unknowns, stages, points). Formulas run on the backend. Callables run on the host, once for each case
and stage.
"""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.formulas import SLOPES, STEADY, TIMED, VALUES, Formulas
from gpufrac.engines.further_variables import further_variables
from gpufrac.engines.past import Delayed, Past
from gpufrac.formulas.approach import at_start
from gpufrac.formulas.on_device import device_operations
from gpufrac.formulas.program import Program, Values
from gpufrac.formulas.tree import OPERATIONS, Operations
from gpufrac.problem.cases import Cases
from gpufrac.problem.formula_data import FormulaData
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.source import probe_times

_NUDGE = 1.5e-8  # of an unknown's size, for a difference quotient


@dataclass(frozen=True)
class Evaluation:
    u: BackendArray
    f: BackendArray
    slots: Values  # of the program, from which the derivatives go on
    further: list[BackendArray] = field(default_factory=list)  # the values of the further variables
    with_slopes: Values = field(default_factory=list)  # the slots after the derivatives, once those are asked for


class FurtherSlope(NamedTuple):
    """The derivative of one source in one of the further variables."""

    row: int
    place: int  # among those variables
    values: BackendArray  # (cases, stages, points)


class RightSide:
    """f for some cases, at the times that `at` has set."""

    def __init__(self, equation: ModalEquation, cases: Cases) -> None:
        backend = equation.backend
        self._equation = equation
        self.formulas = Formulas.of(equation)
        self.further = further_variables(equation, cases)
        self._dtype = np.dtype(float if equation.is_real else complex)
        self._operations: Operations = OPERATIONS
        if backend.on_device:
            self._operations = device_operations(equation.xp, backend.upload, backend.download)
        self._names = [unknown.name for unknown in equation.unknowns]
        sources = enumerate(unknown.source for unknown in equation.unknowns)
        self._host_sources = {row: source for row, source in sources if not isinstance(source, FormulaData)}
        self._columns = {name: cases.columns[name][:, None] for name in equation.source.data.names}
        self._times = np.zeros((1, 1))
        self._stencil = None if equation.space_terms is None else equation.space_terms.stencil
        self._idle_rows: list[int] = []
        self.past = Past(equation, cases) if equation.delays else None
        self.cases = np.arange(len(cases))  # their numbers in that past
        self._delayed: list[Delayed] = []  # at the times

        steady = self._steady_variables(cases)
        self._steady_slots = {
            program: program.run(STEADY, program.constants, steady, self._operations)
            for program in self.formulas.programs
        }
        self._slots = self._steady_slots.pop(self.formulas.program)

    def _steady_variables(self, cases: Cases) -> dict[str, BackendArray]:
        """Return the coordinates, the parameters and the fields that the formulas use."""
        used = {name for program in self.formulas.programs for name in program.inputs}
        places = self._equation.single.flat_variables()
        variables = {name: x[None, None] for name, x in places.items()}
        variables |= {name: values[..., None] for name, values in self._columns.items()}
        if self._stencil is not None:
            variables |= {name: values[:, None] for name, values in self._stencil.steady_values(used, cases).items()}
        return {name: self._equation.backend.upload(values) for name, values in variables.items() if name in used}

    def _copy(self) -> "RightSide":
        other = copy.copy(self)
        vars(other).pop("_forcing", None)
        return other

    def __getitem__(self, cases: Array) -> "RightSide":
        index = self._equation.backend.upload(cases)

        def of_cases(slots: Values) -> Values:
            return [slot[index] if getattr(slot, "ndim", 0) and len(slot) > 1 else slot for slot in slots]

        other = self._copy()
        other._slots = of_cases(self._slots)
        other._steady_slots = {program: of_cases(slots) for program, slots in self._steady_slots.items()}
        other._columns = {name: values[cases] for name, values in self._columns.items()}
        other._times = self._times[cases] if len(self._times) > 1 else self._times
        other.further = None if self.further is None else self.further[cases]
        other.cases = self.cases[cases]
        other._delayed = [Delayed(*(None if part is None else part[index] for part in one)) for one in self._delayed]
        return other

    def _timed(self, program: Program, slots: Values, times: Array) -> Values:
        """Return the slots of a program after the phase that depends on time alone."""
        variables = {"t": times[..., None]} if "t" in program.inputs else {}
        if self._stencil is not None:
            variables |= self._stencil.timed_values(program.inputs, times, self._columns)
        if not variables:
            return slots
        uploaded = {name: self._equation.backend.upload(values) for name, values in variables.items()}
        return program.run(TIMED, slots, uploaded, self._operations)

    def at(self, times: Array) -> "RightSide":
        """Return the right side at the times of some stages, (1 or cases, stages)."""
        other = self._copy()
        other._times = times
        other._slots = self._timed(self.formulas.program, self._slots, times)
        other._delayed = [] if self.past is None else self.past.read(self.cases, times)
        return other

    def with_past(self, past: Past) -> "RightSide":
        other = self._copy()
        other.past = past
        return other

    def at_last_stage(self) -> "RightSide":
        return self.at(self._times[:, -1:])

    def of_constraints(self) -> "RightSide":
        """Return the right side with 0 for all but the algebraic unknowns."""
        other = self._copy()
        other._idle_rows = np.flatnonzero(~self._equation.is_algebraic).tolist()
        return other

    # Values

    def _on_host(self, row: int, state: dict[str, Array]) -> BackendArray:
        single = self._equation.single
        values = np.asarray(self._host_sources[row].given(state, self._times, self._columns))
        values = np.broadcast_to(values, np.broadcast_shapes(values.shape, (1, 1, *single.shape)))
        if self._equation.is_real and np.iscomplexobj(values):  # a root of a negative number, say
            values = np.where(values.imag == 0, values.real, np.nan)
        return self._equation.backend.upload(values.reshape(*values.shape[:2], single.points))

    @cached_property
    def _forcing(self) -> dict[int, BackendArray]:
        """The sources that are no formulas and do not depend on an unknown."""
        return {row: self._on_host(row, {}) for row, source in self._host_sources.items() if not source.unknowns}

    def _unknowns(self, u: BackendArray) -> dict[str, BackendArray]:
        return {name: u[:, row] for row, name in enumerate(self._names)}

    def _variables(self, u: BackendArray) -> dict[str, BackendArray]:
        return self._unknowns(u) | self._delay_inputs(u)

    def _delay_inputs(self, u: BackendArray) -> dict[str, BackendArray]:
        if self.past is None:
            return {}
        values = []
        for delayed, row in zip(self._delayed, self.past.places, strict=True):
            rest = delayed.known if delayed.others is None else delayed.known + delayed.others @ u[:, row]
            values += [rest, delayed.shares]
        return dict(zip(self.formulas.inputs, values, strict=True))

    def _further_values(self, u: BackendArray, modes: BackendArray = None) -> list[BackendArray]:
        return [] if self.further is None else self.further.values(u, modes)

    def _all_variables(self, u: BackendArray, further: list[BackendArray]) -> dict[str, BackendArray]:
        return self._variables(u) | dict(zip(self.formulas.variables[len(self._names) :], further, strict=True))

    def _sources(self, u: BackendArray, of_formulas: list[BackendArray]) -> BackendArray:
        """Return f, from the results of a program and the sources that are no formulas."""
        equation = self._equation
        of_host = self._forcing if self._host_sources else {}
        if self.formulas.has_callable:
            fields = equation.backend.download(u).reshape(*u.shape[:3], *equation.single.shape)
            state = self._unknowns(fields)
            callables = [row for row, source in self._host_sources.items() if source.unknowns]
            of_host = of_host | {row: self._on_host(row, state) for row in callables}
        f = equation.xp.empty(u.shape, self._dtype)
        for row, values in enumerate(of_formulas):
            f[:, row] = values + of_host[row] if row in of_host else values
        for row in self._idle_rows:
            f[:, row] = 0.0
        return equation.basis.single.on_free_nodes(f)

    def _evaluate(self, u: BackendArray, further: list[BackendArray]) -> Evaluation:
        program = self.formulas.program
        slots = program.run(VALUES, self._slots, self._all_variables(u, further), self._operations)
        return Evaluation(u, self._sources(u, [slots[slot] for slot in program.results]), slots, further)

    def evaluate(self, u: BackendArray, modes: BackendArray = None) -> Evaluation:
        """Return f for u in space. Its `modes` may save a transform."""
        return self._evaluate(u, self._further_values(u, modes))

    def _run(self, program: Program, times: Array, variables: dict[str, BackendArray]) -> list[BackendArray]:
        """Return the results of a program other than that of f."""
        slots = self._timed(program, self._steady_slots[program], times)
        slots = program.run(VALUES, slots, variables, self._operations)
        return [slots[slot] for slot in program.results]

    def without_actions(self, u: BackendArray, modes: BackendArray = None) -> Evaluation:
        """Return the sources alone, without the action of an operator that varies."""
        program = self.formulas.without_actions
        assert program is not None
        has_further = not program.inputs.keys().isdisjoint(self.formulas.variables[len(self._names) :])
        variables = self._all_variables(u, self._further_values(u, modes)) if has_further else self._variables(u)
        return Evaluation(u, self._sources(u, self._run(program, self._times, variables)), [])

    def has_negative_diffusivity(self, u: BackendArray, nudges: Array) -> Array:
        """Say for each unknown of each case whether it has one, both above and below u by the `nudges`.

        Those have the same shape as the result, (cases, unknowns).
        """
        program = self.formulas.faults
        assert program is not None
        backend = self._equation.backend
        faults = backend.xp.ones(u.shape)
        for sign in (1, -1):
            nudged = u + backend.upload(sign * nudges[..., None, None])
            variables = {} if self._stencil is None else self._all_variables(nudged, self._further_values(nudged))
            for row, values in enumerate(self._run(program, self._times, variables)):
                faults[:, row] *= values
        return np.asarray(backend.download(faults.max(axis=3).max(axis=2)) > 0)

    def _results(
        self, program: Program, times: Array, variables: dict[str, BackendArray], shape: tuple[int, ...]
    ) -> BackendArray:
        """Return the results of a program for each source, with 0 where they are not finite."""
        xp = self._equation.xp
        results = xp.empty(shape)
        for row, values in enumerate(self._run(program, times, variables)):
            results[:, row] = values
        return xp.where(xp.isfinite(results), results, 0.0)

    def rounding_bounds(self, time: Array, u: BackendArray) -> BackendArray:
        """Return (cases, unknowns): the mean over space of each formula's `rounding_bound`, at one time."""
        variables = (self if self.past is None else self.at(time))._variables(u)
        bounds = self._results(self.formulas.rounding, time, variables, u.shape)
        return bounds.sum(axis=3)[:, :, 0] / u.shape[3]

    def approaches(self, start: BackendArray, u: BackendArray) -> BackendArray:
        """Return (cases,): the largest `approach` of any source, from the start of a step to its stages."""
        variables = self._variables(u) | {at_start(name): values for name, values in self._unknowns(start).items()}
        shares = self._results(self.formulas.approach, self._times, variables, u.shape)
        return shares.reshape((len(u), -1)).max(axis=1)

    def forcing_sizes(self, cases: int) -> Array:
        """Return (cases, unknowns): the usual size of each source that is no formula, where all unknowns are 0.

        It stands in for the rounding bound, which such a source does not have.
        """
        equation = self._equation
        sizes = np.zeros((cases, len(self._names)))
        timed = [row for row, source in self._host_sources.items() if source.uses_time]
        if timed:
            probed = self.at(probe_times(equation.final_time, 5)[None])
            zeros = dict.fromkeys(self._names, np.zeros((cases, 5, *equation.single.shape), self._dtype))
            for row in timed:
                values = np.abs(equation.backend.download(probed._on_host(row, zeros)))
                sizes[:, row] = np.where(np.isfinite(values), values, 0).mean(axis=(1, 2))
        return sizes

    # Derivatives

    def _quotient(self, at: Evaluation, direction: BackendArray, sizes: BackendArray) -> BackendArray:
        """Return the difference quotient along one direction, (unknowns, 1, points). The further variables stay."""
        xp = self._equation.xp
        nudges = (xp.abs(direction) * sizes).max(axis=3).max(axis=1)[:, None, :, None]
        nudges = _NUDGE * xp.where(nudges > 0, nudges, 1.0) / xp.maximum(xp.abs(direction).max(), 1e-100) ** 2
        return (self._evaluate(at.u + nudges * direction, at.further).f - at.f) / nudges

    def _nudge_sizes(self, at: Evaluation) -> BackendArray:
        sizes = self._equation.xp.abs(at.u)
        return sizes + 1e-3 * sizes.max(axis=3).max(axis=2)[..., None, None]

    def slopes(self, at: Evaluation, direction: Any = 1) -> BackendArray:
        """Return ∂f/∂u as each unknown moves alike at all points: (cases, sources, unknowns, stages, points).

        It is 0 where it is not finite. The further variables count as fixed.
        """
        xp = self._equation.xp
        count = len(self._names)
        slopes = xp.zeros((len(at.u), count, *at.u.shape[1:]), self._dtype)
        if self.formulas.has_callable:
            units = self._equation.backend.upload(direction * np.eye(count)[..., None, None])
            sizes = self._nudge_sizes(at)
            for column in range(count):
                slopes[:, :, column] = self._quotient(at, units[column], sizes)
        else:
            for row, column, values in self._exact_slopes(at, direction):
                if column < count:
                    slopes[:, row, column] = values
        return xp.where(xp.isfinite(slopes), slopes, 0.0)

    def _exact_slopes(self, at: Evaluation, direction: Any) -> list[tuple[int, int, BackendArray]]:
        """Return the source, the variable and the values of each derivative of the formulas."""
        program = self.formulas.program
        if not at.with_slopes:
            at.with_slopes.extend(program.run(SLOPES, at.slots, {}, self._operations))
        keyed = zip(self.formulas.slopes, program.later, strict=True)
        return [(row, column, at.with_slopes[slot]) for (along, row, column), slot in keyed if along == direction]

    def further_slopes(self, at: Evaluation, direction: Any = 1) -> list[FurtherSlope]:
        """Return the derivatives in the further variables, with 0 where they are not finite."""
        xp = self._equation.xp
        count = len(self._names)
        slopes = []
        for row, column, values in [] if self.further is None else self._exact_slopes(at, direction):
            if column >= count:
                whole = xp.zeros(at.u[:, 0].shape, self._dtype) + values
                slopes.append(FurtherSlope(row, column - count, xp.where(xp.isfinite(whole), whole, 0.0)))
        return slopes

    def row_sums(self, at: Evaluation, is_pointwise: bool) -> tuple[BackendArray, BackendArray]:
        """Return Σ |∂f/∂u| for each source, and the least that a callable shows of it.

        A callable is also nudged the other way. If its derivative is taken as `is_pointwise`, it is nudged roughly too.
        """
        xp = self._equation.xp
        sums = xp.abs(self.slopes(at)).sum(axis=2)
        least = sums
        if self.formulas.has_callable:
            rough = (-1.0) ** np.arange(self._equation.single.points)
            for direction in [-1, rough] if is_pointwise else [-1]:
                least = xp.minimum(least, xp.abs(self.slopes(at, direction)).sum(axis=2))
        return sums, least

    def along(self, at: Evaluation, directions: BackendArray) -> BackendArray:
        """Return the derivatives along some fields, (fields, unknowns, points). A callable may mix the points.

        The result is (cases, stages, fields, sources, points).
        """
        changes = self._along_unknowns(at, directions)
        if self.further is None:
            return changes
        # A direction takes the place of a stage here, and all cases have it.
        moved = self.further.values(directions.swapaxes(0, 1)[None])
        for unit in (1,) if self._equation.is_real else (1, 1j):
            for row, place, slopes in self.further_slopes(at, unit):
                part = moved[place].real if unit == 1 else moved[place].imag
                changes[:, :, :, row] += slopes[:, :, None] * part[:, None]
        return changes

    def _along_unknowns(self, at: Evaluation, directions: BackendArray) -> BackendArray:
        """Return what `along` does, with the further variables fixed."""
        xp = self._equation.xp
        if self.formulas.has_callable:
            sizes = self._nudge_sizes(at)
            each = [self._quotient(at, directions[place][:, None], sizes) for place in range(len(directions))]
            changes = xp.stack(each, axis=1).transpose(0, 3, 1, 2, 4)
            return xp.where(xp.isfinite(changes), changes, 0.0)
        parts = [(1, directions)] if self._equation.is_real else [(1, directions.real), (1j, directions.imag)]
        changes = 0.0
        for unit, part in parts:
            slopes = self.slopes(at, unit).transpose(2, 0, 3, 1, 4)
            for column in range(len(self._names)):
                changes = changes + slopes[column][:, :, None] * part[:, column : column + 1]
        return changes
