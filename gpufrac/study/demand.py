"""What a sweep asks of a backend, for `auto` to choose by."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from gpufrac.backend.auto import MARCH, ORDINARY, Demand
from gpufrac.engines.choice import has_compiled_march
from gpufrac.engines.interface import Batch
from gpufrac.problem.axes import TOLERANCE
from gpufrac.problem.data import CallableData
from gpufrac.problem.equation import Equation
from gpufrac.study.parts import Part
from gpufrac.study.plan import CONVOY_WORK

# Seconds, as measured on one core of an EPYC.
_OF_WORK = 2.5e-9  # a plain mode-step
_NUMPY_STEP, _NUMPY_MODE = 8e-6, 9e-9  # what NumPy adds to a step of a march, and to each mode in it
_NUMPY_SOLVE, _NUMPY_CASE = 0.4, 0.01  # likewise to a usual solve of an ordinary equation, and to each case in it
_GAIN_MARCHES = 4  # of a case with `constants`


def demand_of(parts: Sequence[Part], groups: Sequence[Batch], threads: int) -> Demand:
    if not groups:
        return Demand()
    work = np.array([group.engine.work() * len(group) for group in groups])
    widths = np.array([min(len(group), group.engine.batch_size(True)) * group.engine.modes for group in groups])
    for part in {group.part for group in groups}:
        shares = np.array([group.part == part and group.engine.yields_tasks for group in groups])
        if work[shares].sum() <= CONVOY_WORK:
            widths[shares] = widths[shares].sum()
    order = np.argsort(-widths)
    width = widths[order][np.searchsorted(np.cumsum(work[order]), work.sum() / 2)]

    savings: dict[str, float] = defaultdict(float)
    for group in groups:
        kernel, saving = _saving(parts[group.part], group)
        savings[kernel] += saving
    kernel, saving = max(savings.items(), key=lambda item: item[1])
    is_held = all(is_held_by_host(part.equation) for part in parts)
    return Demand(int(width), _OF_WORK * float(work.sum()) / threads, kernel, saving, is_held)


def is_held_by_host(equation: Equation) -> bool:
    """Say whether the host's work for each case would keep a device waiting, however many cases there are.

    The host controls the steps and the iteration of each case, which for a small ordinary system costs as much as its
    whole solve on the CPU. It also calls a callable that depends on the unknowns, for each case and stage.
    """
    if equation.reaction is None:
        return False
    calls_python = any(isinstance(one.source, CallableData) and one.source.unknowns for one in equation.unknowns)
    return calls_python or has_compiled_march(equation)


def _saving(part: Part, group: Batch) -> tuple[str, float]:
    """The compiled kernel that serves it, and the seconds that this saves."""
    needs, count, steps = part.needs, len(group), group.cases.steps
    if (TOLERANCE in group.cases.columns or needs.state_rows) and has_compiled_march(part.equation):
        return ORDINARY, _NUMPY_SOLVE + _NUMPY_CASE * count
    if not group.engine.yields_tasks:
        return MARCH, 0.0
    per_mode = _NUMPY_MODE * part.equation.dtype.itemsize / 8
    saving = (1 + needs.marches) * steps * (_NUMPY_STEP + per_mode * count * group.engine.modes)
    return MARCH, saving + bool(needs.later_work) * count * gain_saving(part.equation.operator.modes, steps)


def gain_saving(modes: int, steps: int) -> float:
    return _GAIN_MARCHES * steps * (_NUMPY_STEP + _NUMPY_MODE * modes)
