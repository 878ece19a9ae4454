"""The sources of a batch as functions of the unknowns, and their derivatives. Fields are (C, unknowns, stages, P)."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.formulas.derivative import ZERO, derivative
from gpufrac.formulas.on_device import device_operations
from gpufrac.formulas.program import Program
from gpufrac.formulas.tree import OPERATIONS, Node, Operations, number
from gpufrac.problem.cases import Cases
from gpufrac.problem.equation import Equation
from gpufrac.problem.formula_data import COMPONENT, FormulaData
from gpufrac.problem.modal import ModalEquation

_STEADY, _TIMED, _VALUES, _SLOPES = range(4)  # phases of the program
_SWITCHES = {"abs", "sign", "floor", "ceil", "mod", "min", "minimum", "max", "maximum", "<", "<=", ">", ">="}
_PULSES = {"exp", "expm1", "cosh", "tanh", "erf", "erfc"}
_NUDGE = 1.5e-8  # of an unknown's size, for a difference quotient


@dataclass(frozen=True)
class Formulas:
    """Those among the sources, with their exact derivatives unless a callable needs differences anyway."""

    program: Program
    slopes: list[tuple[complex, int, int]]  # for each of its later results: the direction, the source, the unknown
    has_callable: bool  # that depends on an unknown
    may_switch: bool  # f may have a kink or a jump as an unknown changes
    may_hide: bool  # a formula may be different in a narrow range of an unknown

    @classmethod
    def of(cls, equation: Equation) -> "Formulas":
        names, sources = [one.name for one in equation.unknowns], [one.source for one in equation.unknowns]
        trees = [source.tree if isinstance(source, FormulaData) else ZERO for source in sources]
        has_callable = any(source.unknowns and not isinstance(source, FormulaData) for source in sources)
        slopes: dict[tuple[complex, int, int], Node] = {}
        for direction in () if has_callable else (1,) if equation.is_real else (1, 1j):
            for row, column in np.ndindex(len(names), len(names)):
                if (slope := derivative(trees[row], names[column], number(direction))) != ZERO:
                    slopes[direction, row, column] = slope
        steady = frozenset().union(*(tree.names for tree in trees)) - {"t", *names}
        program = Program(trees, list(slopes.values()), [steady, {"t"}, names])
        used = {operation for _, operation, _ in program.steps[_VALUES]} - (set() if equation.is_real else {"abs"})
        switches = not used.isdisjoint(_SWITCHES)
        return cls(
            program, list(slopes), has_callable, switches or has_callable, switches or not used.isdisjoint(_PULSES)
        )


@dataclass(frozen=True)
class Evaluated:
    u: BackendArray
    f: BackendArray
    slots: list[BackendArray]


class Rates:
    """Formulas run on the backend. Callables run on the host, once for each case and stage."""

    def __init__(self, equation: ModalEquation, cases: Cases) -> None:
        self._equation, backend, single = equation, equation.backend, equation.single
        self.formulas = equation.shared("formulas", lambda: Formulas.of(equation))
        self._dtype, self._program = np.dtype(float if equation.is_real else complex), self.formulas.program
        self._operations: Operations = OPERATIONS
        if backend.on_device:
            self._operations = device_operations(equation.xp, backend.upload, backend.download)
        self._names = [one.name for one in equation.unknowns]
        sources = {row: one.source for row, one in enumerate(equation.unknowns)}
        self._others = {row: source for row, source in sources.items() if not isinstance(source, FormulaData)}
        self._columns = {name: cases.columns[name][:, None] for name in equation.source.data.names}
        places = {name: np.broadcast_to(x, single.shape).ravel() for name, x in single.coordinates().items()}
        places[COMPONENT] = np.arange(float(single.points))
        known = {name: x[None, None] for name, x in places.items()} | {
            n: v[..., None] for n, v in self._columns.items()
        }
        known = {name: backend.upload(values) for name, values in known.items() if name in self._program.inputs}
        self.slots = self._program.run(_STEADY, self._program.constants, known, self._operations)
        self._times = np.zeros((1, 1))

    def __getitem__(self, cases: Array) -> "Rates":
        own, index = copy.copy(self), self._equation.backend.upload(cases)
        vars(own).pop("_forcing", None)
        own.slots = [one[index] if getattr(one, "ndim", 0) and len(one) > 1 else one for one in self.slots]
        own._columns = {name: values[cases] for name, values in self._columns.items()}
        own._times = self._times[cases] if len(self._times) > 1 else self._times
        return own

    def at(self, times: Array) -> "Rates":
        """At the stages' times, (1 or C, stages)."""
        own = copy.copy(self)
        vars(own).pop("_forcing", None)
        own._times = times
        if "t" in self._program.inputs:
            variables = {"t": self._equation.backend.upload(times[..., None])}
            own.slots = self._program.run(_TIMED, self.slots, variables, self._operations)
        return own

    def at_last_stage(self) -> "Rates":
        return self.at(self._times[:, -1:])

    def _called(self, row: int, state: dict[str, Array]) -> BackendArray:
        single = self._equation.single
        values = np.asarray(self._others[row].given(state, self._times, self._columns))
        values = np.broadcast_to(values, np.broadcast_shapes(values.shape, (1, 1, *single.shape)))
        if self._equation.is_real and np.iscomplexobj(values):  # a root of a negative number, say
            values = np.where(values.imag == 0, values.real, np.nan)
        return self._equation.backend.upload(values.reshape(*values.shape[:2], single.points))

    @cached_property
    def _forcing(self) -> dict[int, BackendArray]:
        return {row: self._called(row, {}) for row, source in self._others.items() if not source.unknowns}

    def evaluated(self, u: BackendArray) -> Evaluated:
        equation, program = self._equation, self._program
        variables = {name: u[:, row] for row, name in enumerate(self._names)}
        slots = program.run(_VALUES, self.slots, variables, self._operations)
        found = {row: slots[slot] for row, slot in enumerate(program.results)}
        if self._others:
            found |= self._forcing
        if self.formulas.has_callable:
            fields = equation.backend.download(u).reshape(*u.shape[:3], *equation.single.shape)
            state = {name: fields[:, row] for row, name in enumerate(self._names)}
            found |= {row: self._called(row, state) for row, source in self._others.items() if source.unknowns}
        f = equation.xp.empty(u.shape, self._dtype)
        for row, values in found.items():
            f[:, row] = values
        return Evaluated(u, equation.basis.single.on_free_nodes(f), slots)

    def _quotient(self, at: Evaluated, direction: BackendArray, sizes: BackendArray) -> BackendArray:
        """Along one direction, (unknowns, 1, P)."""
        xp = self._equation.xp
        nudges = (xp.abs(direction) * sizes).max(axis=3).max(axis=1)[:, None, :, None]
        nudges = _NUDGE * xp.where(nudges > 0, nudges, 1.0) / xp.maximum(xp.abs(direction).max(), 1e-100) ** 2
        return (self.evaluated(at.u + nudges * direction).f - at.f) / nudges

    def _sizes(self, at: Evaluated) -> BackendArray:
        sizes = self._equation.xp.abs(at.u)
        return sizes + 1e-3 * sizes.max(axis=3).max(axis=2)[..., None, None]

    def slopes(self, at: Evaluated, direction: Any = 1) -> BackendArray:
        """(C, sources, unknowns, stages, P): as each unknown moves alike at all points. 0 where it is not finite."""
        xp, count = self._equation.xp, len(self._names)
        slopes = xp.zeros((len(at.u), count, *at.u.shape[1:]), self._dtype)
        if self.formulas.has_callable:
            units, sizes = self._equation.backend.upload(direction * np.eye(count)[..., None, None]), self._sizes(at)
            for column in range(count):
                slopes[:, :, column] = self._quotient(at, units[column], sizes)
        else:
            slots = self._program.run(_SLOPES, at.slots, {}, self._operations)
            for (own, row, column), slot in zip(self.formulas.slopes, self._program.later, strict=True):
                if own == direction:
                    slopes[:, row, column] = slots[slot]
        return xp.where(xp.isfinite(slopes), slopes, 0.0)

    def row_sums(self, at: Evaluated, is_local: bool) -> tuple[BackendArray, BackendArray]:
        """Of the sizes of `slopes`; and the least that a callable shows, from the other side or for a rough change."""
        xp, points = self._equation.xp, self._equation.single.points
        sums = least = xp.abs(self.slopes(at)).sum(axis=2)
        for direction in [-1, (-1.0) ** np.arange(points)][: self.formulas.has_callable * (1 + is_local)]:
            least = xp.minimum(least, xp.abs(self.slopes(at, direction)).sum(axis=2))
        return sums, least

    def along(self, at: Evaluated, directions: BackendArray) -> BackendArray:
        """(C, stages, D, sources, P): the derivatives along D fields, (D, unknowns, P). A callable may mix points."""
        xp = self._equation.xp
        if self.formulas.has_callable:
            sizes = self._sizes(at)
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
