"""The sources of a batch as functions of the unknowns, with their derivatives.

Fields are (cases, unknowns, stages, points). Formulas run on the backend. Callables run on the host, once for each case
and stage.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.formulas.approach import approach, at_start
from gpufrac.formulas.derivative import ZERO, derivative
from gpufrac.formulas.on_device import device_operations
from gpufrac.formulas.program import Program, Values
from gpufrac.formulas.rounding import rounding_bound
from gpufrac.formulas.tree import COMPONENT, OPERATIONS, Node, Operations, number
from gpufrac.problem.cases import Cases
from gpufrac.problem.equation import Equation
from gpufrac.problem.formula_data import FormulaData
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.source import probe_times

STEADY, TIMED, VALUES, SLOPES = range(4)  # the phases of a program
_SWITCHES = {"abs", "sign", "floor", "ceil", "mod", "min", "minimum", "max", "maximum", "<", "<=", ">", ">="}
_SWITCHES |= {"atan2", "arctan2"}  # They jump across the negative axis.
_PULSES = {"exp", "expm1", "cosh", "tanh", "erf", "erfc"}
_ROOTS = {"sqrt", "cbrt", "^"}  # A small whole power is a product in a program.
_KEPT_SIZE = 500  # operations
_NUDGE = 1.5e-8  # of an unknown's size, for a difference quotient


@dataclass(frozen=True, eq=False)
class Formulas:
    """Sources as programs. A source that is no formula counts as 0 here."""

    program: Program  # Its results are the sources, and its later results their exact derivatives.
    slopes: list[tuple[complex, int, int]]  # for each derivative: the direction, the source and the unknown
    rounding: Program  # Its results bound the rounding errors of the sources.
    approach: Program  # Its results say how far a step has come towards an abrupt change of each source.
    is_abrupt: bool  # Some source has such a change.
    has_callable: bool  # that depends on an unknown, so that all derivatives are difference quotients
    has_roots: bool  # of an unknown, so that a slope may be unbounded
    may_switch: bool  # f may have a kink or a jump as an unknown changes.
    may_hide: bool  # A formula may be different in a narrow range of an unknown. Of a callable, that is not assumed.

    @classmethod
    def of(cls, equation: Equation) -> "Formulas":
        """Return those of a nonlinear equation, which is analysed once."""
        if equation.reaction not in _ANALYSED:
            _ANALYSED[equation.reaction] = cls._analysed(equation)
        return _ANALYSED[equation.reaction]

    @classmethod
    def _analysed(cls, equation: Equation) -> "Formulas":
        sources = [unknown.source for unknown in equation.unknowns]
        return cls.of_trees(
            [source.tree if isinstance(source, FormulaData) else ZERO for source in sources],
            [unknown.name for unknown in equation.unknowns],
            is_real=equation.is_real,
            has_callable=any(source.unknowns and not isinstance(source, FormulaData) for source in sources),
        )

    @classmethod
    def of_trees(cls, trees: list[Node], names: list[str], is_real: bool, has_callable: bool = False) -> "Formulas":
        """Return the programs for the sources of the unknowns with those names. Short ones are kept for later calls."""
        arguments = (tuple(trees), tuple(names), is_real, has_callable)
        if any(COMPONENT in tree.names for tree in trees) or sum(tree.size for tree in trees) > _KEPT_SIZE:
            return cls._programs(*arguments)
        return _recent_formulas(repr(trees), *arguments)

    @classmethod
    def _programs(cls, trees: Sequence[Node], names: Sequence[str], is_real: bool, has_callable: bool) -> "Formulas":
        slopes: dict[tuple[complex, int, int], Node] = {}
        directions = [1] if is_real else [1, 1j]
        for direction in [] if has_callable else directions:
            for row, column in np.ndindex(len(names), len(names)):
                slope = derivative(trees[row], names[column], number(direction))
                if slope != ZERO:
                    slopes[direction, row, column] = slope
        varying = frozenset(["t", *names])
        phases = [frozenset().union(*(tree.names for tree in trees)) - varying, {"t"}, names]
        program = Program(trees, list(slopes.values()), phases)
        rounding = Program([rounding_bound(tree, varying) for tree in trees], [], phases)
        approaches = [approach(tree, frozenset(names)) if is_real else ZERO for tree in trees]

        used = {operation for _, operation, _ in program.steps[VALUES]}
        if not is_real:
            used.discard("abs")  # A complex number seldom passes through 0.
        switches = not used.isdisjoint(_SWITCHES)
        return cls(
            program=program,
            slopes=list(slopes),
            rounding=rounding,
            approach=Program(approaches, [], [*phases[:-1], [*names, *map(at_start, names)]]),
            is_abrupt=any(tree != ZERO for tree in approaches),
            has_callable=has_callable,
            has_roots=not used.isdisjoint(_ROOTS),
            may_switch=switches or has_callable,
            may_hide=switches or not used.isdisjoint(_PULSES),
        )


@lru_cache(32)
def _recent_formulas(text: str, *arguments: Any) -> Formulas:
    """Keep the programs for a loop of solves. The text tells apart numbers that compare equal, such as 0 and −0."""
    return Formulas._programs(*arguments)


_ANALYSED: WeakKeyDictionary[Any, Formulas] = (
    WeakKeyDictionary()
)  # by the reaction, which all copies of an equation share


@dataclass(frozen=True)
class Evaluation:
    u: BackendArray
    f: BackendArray
    slots: Values  # of the program, from which the derivatives go on


class RightSide:
    """f for some cases, at the times that `at` has set."""

    def __init__(self, equation: ModalEquation, cases: Cases) -> None:
        backend = equation.backend
        self._equation = equation
        self.formulas = Formulas.of(equation)
        self._dtype = np.dtype(float if equation.is_real else complex)
        self._operations: Operations = OPERATIONS
        if backend.on_device:
            self._operations = device_operations(equation.xp, backend.upload, backend.download)
        self._names = [unknown.name for unknown in equation.unknowns]
        sources = enumerate(unknown.source for unknown in equation.unknowns)
        self._host_sources = {row: source for row, source in sources if not isinstance(source, FormulaData)}
        self._columns = {name: cases.columns[name][:, None] for name in equation.source.data.names}
        self._times = np.zeros((1, 1))

        steady = self._steady_variables()
        self._slots, self._rounding_slots, self._approach_slots = (
            program.run(STEADY, program.constants, steady, self._operations)
            for program in (self.formulas.program, self.formulas.rounding, self.formulas.approach)
        )

    def _steady_variables(self) -> dict[str, BackendArray]:
        """Return the coordinates and the parameters that the formulas use."""
        places = self._equation.single.flat_variables()
        variables = {name: x[None, None] for name, x in places.items()}
        variables |= {name: values[..., None] for name, values in self._columns.items()}
        used = self.formulas.program.inputs.keys() | self.formulas.rounding.inputs.keys()
        used |= self.formulas.approach.inputs.keys()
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
        other._rounding_slots = of_cases(self._rounding_slots)
        other._approach_slots = of_cases(self._approach_slots)
        other._columns = {name: values[cases] for name, values in self._columns.items()}
        other._times = self._times[cases] if len(self._times) > 1 else self._times
        return other

    def at(self, times: Array) -> "RightSide":
        """Return the right side at the times of some stages, (1 or cases, stages)."""
        other = self._copy()
        other._times = times
        program = self.formulas.program
        if "t" in program.inputs:
            variables = {"t": self._equation.backend.upload(times[..., None])}
            other._slots = program.run(TIMED, self._slots, variables, self._operations)
        return other

    def at_last_stage(self) -> "RightSide":
        return self.at(self._times[:, -1:])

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

    def _variables(self, u: BackendArray) -> dict[str, BackendArray]:
        return {name: u[:, row] for row, name in enumerate(self._names)}

    def evaluate(self, u: BackendArray) -> Evaluation:
        equation = self._equation
        program = self.formulas.program
        slots = program.run(VALUES, self._slots, self._variables(u), self._operations)
        sources = {row: slots[slot] for row, slot in enumerate(program.results)}
        if self._host_sources:
            sources |= self._forcing
        if self.formulas.has_callable:
            state = self._variables(equation.backend.download(u).reshape(*u.shape[:3], *equation.single.shape))
            sources |= {row: self._on_host(row, state) for row, one in self._host_sources.items() if one.unknowns}
        f = equation.xp.empty(u.shape, self._dtype)
        for row, values in sources.items():
            f[:, row] = values
        return Evaluation(u, equation.basis.single.on_free_nodes(f), slots)

    def _results(
        self, program: Program, steady: Values, times: Array, variables: dict[str, BackendArray], shape: tuple[int, ...]
    ) -> BackendArray:
        """Return the results of a program for each source, with 0 where they are not finite."""
        xp = self._equation.xp
        slots = steady
        if "t" in program.inputs:
            slots = program.run(TIMED, slots, {"t": self._equation.backend.upload(times[..., None])}, self._operations)
        slots = program.run(VALUES, slots, variables, self._operations)
        results = xp.empty(shape)
        for row, slot in enumerate(program.results):
            results[:, row] = slots[slot]
        return xp.where(xp.isfinite(results), results, 0.0)

    def rounding_bounds(self, time: Array, u: BackendArray) -> BackendArray:
        """Return (cases, unknowns): the mean over space of each formula's `rounding_bound`, at one time."""
        bounds = self._results(self.formulas.rounding, self._rounding_slots, time, self._variables(u), u.shape)
        return bounds.sum(axis=3)[:, :, 0] / u.shape[3]

    def approaches(self, start: BackendArray, u: BackendArray) -> BackendArray:
        """Return (cases,): the largest `approach` of any source, from the start of a step to its stages."""
        variables = self._variables(u) | {at_start(name): values for name, values in self._variables(start).items()}
        shares = self._results(self.formulas.approach, self._approach_slots, self._times, variables, u.shape)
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
        """Return the difference quotient along one direction, (unknowns, 1, points)."""
        xp = self._equation.xp
        nudges = (xp.abs(direction) * sizes).max(axis=3).max(axis=1)[:, None, :, None]
        nudges = _NUDGE * xp.where(nudges > 0, nudges, 1.0) / xp.maximum(xp.abs(direction).max(), 1e-100) ** 2
        return (self.evaluate(at.u + nudges * direction).f - at.f) / nudges

    def _nudge_sizes(self, at: Evaluation) -> BackendArray:
        sizes = self._equation.xp.abs(at.u)
        return sizes + 1e-3 * sizes.max(axis=3).max(axis=2)[..., None, None]

    def slopes(self, at: Evaluation, direction: Any = 1) -> BackendArray:
        """Return ∂f/∂u as each unknown moves alike at all points: (cases, sources, unknowns, stages, points).

        It is 0 where it is not finite.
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
            program = self.formulas.program
            slots = program.run(SLOPES, at.slots, {}, self._operations)
            for (along, row, column), slot in zip(self.formulas.slopes, program.later, strict=True):
                if along == direction:
                    slopes[:, row, column] = slots[slot]
        return xp.where(xp.isfinite(slopes), slopes, 0.0)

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
