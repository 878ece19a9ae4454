"""Real ordinary equations of formulas on the `cpu` backend: the same march as `NonlinearMarch`, but compiled."""

from collections.abc import Generator, Sequence

import numpy as np

from cpu_fallback.ordinary import task
from gpufrac.arrays import Array
from gpufrac.engines.interface import Stages
from gpufrac.engines.nonlinear import control as rules
from gpufrac.engines.nonlinear.jacobians import is_small
from gpufrac.engines.nonlinear.rates import Formulas
from gpufrac.engines.nonlinear.system import Coupled
from gpufrac.engines.nonlinear.troughs import MOST_GROWTH
from gpufrac.engines.stepping.control import SLACK
from gpufrac.engines.stepping.course import SAME
from gpufrac.engines.stepping.memory import Exponentials
from gpufrac.engines.stepping.shifts import Shifts
from gpufrac.formulas.tree import OPERATIONS
from gpufrac.operators.diagonal import NoOperator
from gpufrac.operators.stacked import joined_norms
from gpufrac.problem.axes import MAX_ATTEMPTS
from gpufrac.problem.equation import Equation
from gpufrac.problem.formula_data import FormulaData

_RECORDED = 2048  # steps that are handed on together
_CODES = {OPERATIONS[name]: code for code, name in enumerate(task.OPERATIONS)}  # by function, since some have two names


def is_compilable(equation: Equation) -> bool:
    is_ordinary = isinstance(equation.single, NoOperator) and equation.single.points == 1 and is_small(equation, False)
    has_formulas = all(isinstance(one.source, FormulaData) for one in equation.unknowns)
    return bool(equation.reaction and is_ordinary and equation.is_real and has_formulas) and _takes(
        Formulas.of(equation)
    )


def _takes(formulas: Formulas) -> bool:
    program = formulas.program
    return (
        not formulas.may_switch
        and not any(isinstance(value, complex) for value in program.constants)
        and all(OPERATIONS[operation] in _CODES for steps in program.steps[1:] for _, operation, _ in steps)
    )


def can_compile(system: Coupled) -> bool:
    equation = system.equation
    return equation.backend.name == "cpu" and equation.shared("compilable", lambda: is_compilable(equation))


def _formulas(system: Coupled) -> task.Formulas:
    formulas, names = system.rates.formulas, [*(one.name for one in system.equation.unknowns), "t"]
    program, steady = formulas.program, system.rates.slots
    constants = np.zeros((len(system) // system.count, len(steady) + len(names)))
    for slot, values in enumerate(steady):
        constants[:, slot] = 0 if values is None else np.ravel(values)
    code = [
        [_CODES[OPERATIONS[operation]], slot, *(3 * arguments)[:3]]
        for steps in program.steps[1:]
        for slot, operation, arguments in steps
    ]
    inputs = [program.inputs.get(name, len(steady) + place) for place, name in enumerate(names)]
    slopes = [(row, column, slot) for (_, row, column), slot in zip(formulas.slopes, program.later, strict=True)]
    phases = np.cumsum([0, *map(len, program.steps[1:])])
    whole = (np.reshape(code, (-1, 5)), phases, inputs, program.results, np.reshape(slopes, (-1, 3)))
    return task.Formulas(constants, *(np.array(values, np.int64) for values in whole))


def _setting(control: rules.NonlinearController) -> task.Setting:
    setting, course = control.setting, control.course
    return task.Setting(
        final_time=float(course.final_time),
        threshold=setting.threshold,
        iteration_error=float(rules.ITERATION_SHARE * setting.aim),
        growth=float(setting.growth),
        floor=float(setting.floor),
        turn=setting.turn,
        safety=control.safety,
        rise=float(rules.RISE),
        motion_share=rules.motion_share(setting),
        motion_floor=rules.MOTION_FLOOR,
        input_share=rules.input_share(setting),
        depth=control.troughs.depth,
        most_growth=MOST_GROWTH,
        stride=rules.STRIDE if course.system.rates.formulas.may_hide else np.inf,
        settled=course.settled,
        same=float(SAME),
        slack=float(SLACK),
        most_attempts=MAX_ATTEMPTS,
        patience=rules.PATIENCE,
        progress=rules.PROGRESS,
    )


def _contiguous(*arrays: Array) -> list[Array]:
    """Numba compiles anew for any other kind of array."""
    return [np.array(values, order="C") for values in arrays]


class CompiledMarch:
    def __init__(self, control: rules.NonlinearController, exponents: Sequence[float], is_check: bool) -> None:
        from cpu_fallback.ordinary.step import room

        self.control, self._exponents, self._is_check = control, exponents, is_check
        course, setting, system = control.course, control.setting, control.course.system
        rule, count, orders, rows = setting.rule, system.count, system.orders, np.arange(len(system))
        shifts = Shifts(rule, True, system.equation.backend)
        least = control.least[~control.stopped].min(initial=course.final_time)
        exponentials = Exponentials(course.final_time, least, setting.spacing)
        kinds = [system.weights * members * (orders % 1 != 0) for members in (orders < 1, orders > 1)]
        weights = np.stack([exponentials.weights(orders - (orders > 1), own) for own in kinds], axis=1)
        rates = exponentials.rates[: None if weights.any() else 0]
        local = system.weights[..., None] * rule.local(orders, rule.shifts[shifts.kept])
        of_memory = (rates, weights[..., : len(rates)], np.zeros((len(rows), 2, len(rates))), system.start()[..., 0])
        schedules = (course.outputs, course.breaks, course.marks, course.meshes or course.marks)
        offsets = np.cumsum([0, *(len(one.times) for one in schedules[:-1])])
        spans = np.stack([one.span(rows) for one in schedules], axis=2) + offsets
        limits = (control.least, control.longest, course.highest, course.lowest, course.keeps_digits)
        self._found, formulas = np.zeros(len(rows), int), _formulas(system)
        others = (control.troughs.gauges, control.troughs.has_moved, control.troughs.growth, self._found)
        self._state = task.Control._make(
            [*(getattr(control, name) for name in task.Control._fields[: -len(others)]), *others]
        )
        self._task = (
            formulas,
            task.Rule(
                *_contiguous(
                    rule.nodes, rule.polynomials, rule.slopes, rule.of_cosines, control.tails, shifts.projectors
                )
            ),
            task.Terms(*_contiguous(orders, system.weights, local, system.cases.order, system.signs, *of_memory)),
            _setting(control),
            task.Course(*_contiguous(np.concatenate([one.times for one in schedules]), *spans, *limits)),
            self._state,
            room(count, rule.stages, formulas.constants.shape[1], len(rates)),
        )

    def advance(self, first: int, last: int) -> Generator[Stages, None, Array]:
        """As `March.advance`."""
        from cpu_fallback.ordinary.march import march

        system, stages, state = self.control.course.system, self.control.setting.rule.stages, self._state
        count, taken = system.count, _RECORDED
        outputs = np.full((len(system) // count, last - first, count), np.nan)
        while taken == _RECORDED:
            shapes = ((), int), ((), float), ((), bool), ((count,), float), ((2, count, stages), float)
            record = task.Record(*(np.empty((_RECORDED, *shape), dtype) for shape, dtype in shapes))
            with system.equation.stopwatch("march"):
                taken = march(*self._task, record, outputs, first)
            if taken and self.control.taken is not None:
                self.control.taken.append((record.cases[:taken] * count, record.lengths[:taken]))
            if taken and self._exponents:
                yield self._measured(task.Record(*(values[:taken] for values in record)))
        for values in (state.times, state.steps, state.attempts, state.stopped):
            system.by_case(values)[:] = values[::count, None]
        return outputs.swapaxes(1, 2).reshape(len(system), -1, 1)

    def _measured(self, record: task.Record) -> Stages:
        rule, exponents = self.control.setting.rule, self._exponents

        def norms(values: Array) -> Array:
            """From u and f, (n, 2, unknowns, k), to those of u, Au, the left side and f, (n, 4, q, k)."""
            each = np.ascontiguousarray(values.swapaxes(1, 2).swapaxes(0, 1)).transpose(1, 2, 3, 0)[..., None, :]
            found = joined_norms(np, np.broadcast_to(each, (*each.shape[:3], len(exponents), each.shape[4])), exponents)
            return np.asarray(found.swapaxes(2, 3)[:, [0, 0, 1, 1]] * np.array([1, 0, 1, 1])[:, None, None])

        fresh, onsets = record.is_fresh, np.zeros((len(record.cases), 4, len(exponents)))
        at_start = np.stack([record.starts[fresh], record.stages[fresh, 1] @ rule.extrapolating], axis=1)
        onsets[fresh] = norms(at_start[..., None])[..., 0]
        return Stages(self._is_check, rule, record.cases, record.lengths, norms(record.stages), onsets, 0 * onsets)
