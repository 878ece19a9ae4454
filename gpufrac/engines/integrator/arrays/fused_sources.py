"""The formulas of a large batch on a device, with one launch for their values and one for their slopes.

A kernel takes the steps of a `Program` at one point. What is steady comes from the slots of the `RightSide`, and
numbers come at the launch, so only the operations and their order go into the code.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.transfers import as_floats
from gpufrac.engines.formulas import TIMED
from gpufrac.engines.integrator.arrays.point_kernels import are_kernels_worthwhile, launch, point_kernel
from gpufrac.engines.integrator.kernel.subroutines import FUNCTIONS
from gpufrac.engines.model import Model
from gpufrac.engines.right_side import Evaluation, RightSide
from gpufrac.formulas.portable import is_complex
from gpufrac.formulas.program import Program, Values
from gpufrac.translator.signature import SharedArray

_MAX_INPUTS = 100  # of a kernel, whose arguments must fit in 4 KiB
_MAX_STEPS = 2000  # of a program; a longer one would take too long to compile

_Step = tuple[int, str, tuple[int, ...]]


class _Operand(NamedTuple):
    """One variable within an array of floats: where it starts, and its strides along (cases, stages, points)."""

    numbers: BackendArray
    first: Any
    strides: tuple[Any, Any, Any]


_OPERAND = _Operand(SharedArray(), int, (int, int, int))


class _Row(NamedTuple):
    """One row of fields with the shape (1 or cases, rows, 1 or stages, 1 or points)."""

    fields: BackendArray
    row: int

    def as_operand(self, xp: Any) -> _Operand:
        cases, rows, stages, points = self.fields.shape
        parts = 2 if is_complex(self.fields) else 1
        of_row = stages * points * parts
        strides = (rows * of_row if cases > 1 else 0, points * parts if stages > 1 else 0, parts if points > 1 else 0)
        return _Operand(as_floats(xp, self.fields), self.row * of_row, strides)


@dataclass(frozen=True)
class _Plan:
    """What a kernel computes. Each input is its slot, and whether it is complex."""

    numbers: tuple[tuple[int, bool], ...]
    operands: tuple[tuple[int, bool], ...]
    steps: tuple[_Step, ...]
    results: tuple[int | None, ...]  # the slot of each row of the results, or None for 0
    is_complex: bool
    is_cleaned: bool  # A result that is not finite becomes 0.


def _at_point(plan: _Plan, place: Any, stages: Any, points: Any, numbers: Any, operands: Any, results: Any) -> None:
    """Fill in the results, (cases, rows, stages, points), at one place among (cases, stages, points)."""
    point = place % points
    stage = place // points % stages
    case = place // (points * stages)

    values: dict[int, Any] = dict()  # noqa: C408  (The translator knows no literal for it.)
    for (slot, has_two_parts), (real, imaginary) in zip(plan.numbers, numbers, strict=True):
        values[slot] = complex(real, imaginary) if has_two_parts else real
    for (slot, has_two_parts), (array, first, strides) in zip(plan.operands, operands, strict=True):
        at = first + case * strides[0] + stage * strides[1] + point * strides[2]
        values[slot] = complex(array[at], array[at + 1]) if has_two_parts else array[at]
    for slot, operation, arguments in plan.steps:
        values[slot] = FUNCTIONS[operation](*[values[argument] for argument in arguments])

    for row, result in enumerate(plan.results):
        value = 0.0 if result is None else values[result]
        if plan.is_cleaned:
            value = np.where(np.isfinite(value.real) & np.isfinite(value.imag), value, 0.0)
        at = ((case * len(plan.results) + row) * stages + stage) * points + point
        if plan.is_complex:
            results[2 * at] = value.real
            results[2 * at + 1] = value.imag
        else:
            results[at] = value


def _steps_and_inputs(program: Program, results: Sequence[int | None]) -> tuple[list[_Step], list[int]]:
    """Return the steps beyond the steady ones that lead to those results, and the slots from which they start."""
    needed = {slot for slot in results if slot is not None}
    steps = []
    for step in reversed([step for phase in program.steps[TIMED:] for step in phase]):
        slot, _, arguments = step
        if slot in needed:
            needed.remove(slot)
            needed.update(arguments)
            steps.append(step)
    return steps[::-1], sorted(needed)


def _fits_kernel(program: Program) -> bool:
    """Say whether a kernel can take a program. It must be small, and use only the operations of `FUNCTIONS`."""
    steps, inputs = _steps_and_inputs(program, [*program.results, *program.later])
    is_small = len(steps) <= _MAX_STEPS and len(inputs) <= _MAX_INPUTS
    return is_small and all(operation in FUNCTIONS for _, operation, _ in steps)


class FusedRightSide(RightSide):
    """The same f as a `RightSide` whose times have not been set yet."""

    def __init__(self, stepwise: RightSide) -> None:
        vars(self).update(vars(stepwise))

    def at(self, times: Array) -> RightSide:
        other = self._copy()
        other._times = times
        other._slots = self._with_times(self.formulas.program, self._slots, times)
        return other

    def _with_times(self, program: Program, slots: Values, times: Array) -> Values:
        slots = slots.copy()
        if "t" in program.inputs:
            slots[program.inputs["t"]] = self._equation.backend.upload(times[..., None])
        return slots

    def _unknowns(self, u: BackendArray) -> dict[str, _Row]:
        u = self._equation.xp.ascontiguousarray(u)
        return {name: _Row(u, row) for row, name in enumerate(self._names)}

    def _fill(
        self,
        results: BackendArray,
        program: Program,
        wanted: Sequence[int | None],
        *,
        slots: Values,
        variables: Mapping[str, _Row],
        is_cleaned: bool,
    ) -> None:
        """Compute the `wanted` slots of a program in one launch, as the rows of (cases, ..., stages, points)."""
        xp = self._equation.xp
        steps, inputs = _steps_and_inputs(program, wanted)
        by_slot = {slot: variables[name] for name, slot in program.inputs.items() if name in variables}
        numbers = {slot: slots[slot] for slot in inputs if isinstance(slots[slot], float | complex)}
        rows = {slot: by_slot.get(slot) or _Row(slots[slot][:, None], 0) for slot in inputs if slot not in numbers}
        plan = _Plan(
            numbers=tuple((slot, is_complex(number)) for slot, number in numbers.items()),
            operands=tuple((slot, is_complex(row.fields)) for slot, row in rows.items()),
            steps=tuple(steps),
            results=tuple(wanted),
            is_complex=is_complex(results),
            is_cleaned=is_cleaned,
        )
        described = (int, int, ((float, float),) * len(numbers), (_OPERAND,) * len(rows), SharedArray())
        stages, points = results.shape[-2:]
        launch(
            self._equation,
            point_kernel(_at_point, plan, *described),
            len(results) * stages * points,
            stages,
            points,
            tuple((number.real, number.imag) for number in numbers.values()),
            tuple(row.as_operand(xp) for row in rows.values()),
            as_floats(xp, results),
        )

    def evaluate(self, u: BackendArray, modes: BackendArray = None) -> Evaluation:
        program = self.formulas.program
        f = self._equation.xp.empty(u.shape, self._dtype)
        self._fill(f, program, program.results, slots=self._slots, variables=self._variables(u), is_cleaned=False)
        for row, values in self._forcing.items():
            f[:, row] = values
        return Evaluation(u, self._equation.basis.single.on_free_nodes(f), self._slots)

    def slopes(self, at: Evaluation, direction: Any = 1) -> BackendArray:
        program = self.formulas.program
        count = len(self._names)
        of_entries = dict(zip(self.formulas.slopes, program.later, strict=True))
        wanted = [of_entries.get((direction, row, column)) for row in range(count) for column in range(count)]
        slopes = self._equation.xp.empty((len(at.u), count, *at.u.shape[1:]), self._dtype)
        self._fill(slopes, program, wanted, slots=at.slots, variables=self._variables(at.u), is_cleaned=True)
        return slopes

    def _results(
        self, program: Program, times: Array, variables: dict[str, _Row], shape: tuple[int, ...]
    ) -> BackendArray:
        results = self._equation.xp.empty(shape)
        slots = self._with_times(program, self._steady_slots[program], times)
        self._fill(results, program, program.results, slots=slots, variables=variables, is_cleaned=True)
        return results


def with_fused_sources(model: Model) -> Model:
    """Return the model with kernels for its formulas, if it is a large one on a device and they can have any."""
    if model.right_side is None or not are_kernels_worthwhile(model):
        return model
    formulas = model.right_side.formulas
    is_pointwise = not (formulas.has_callable or formulas.inputs or formulas.space_terms is not None)
    if not (is_pointwise and all(map(_fits_kernel, formulas.programs))):
        return model
    return replace(model, right_side=FusedRightSide(model.right_side))
