"""What a sweep asks of a backend, for `auto` to choose by."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np

from gpufrac.arrays import Array
from gpufrac.backend.auto import MARCH, ORDINARY, Demand
from gpufrac.engines.choice import device_threads, is_kernel_cached, runs_whole_solves
from gpufrac.engines.interface import Batch
from gpufrac.problem.axes import TOLERANCE
from gpufrac.problem.data import CallableData
from gpufrac.problem.equation import Equation
from gpufrac.study.parts import Part
from gpufrac.study.plan import CONVOY_WORK

# Seconds, as measured on one core of an EPYC.
_OF_WORK = 2.5e-9  # a plain mode-step
_NUMPY_STEP, _NUMPY_MODE = 8e-6, 9e-9  # what NumPy adds to a step of a march, and to each mode in it
_NUMPY_SOLVE = 0.4  # likewise to a usual solve of an ordinary equation to a tolerance
_NUMPY_CASE = 0.01  # and to each case in it
_USUAL_UNKNOWNS = 5  # up to which those two hold
_USUAL_SOLVE_STEPS = 1500  # the given steps that NumPy takes in the time of such a solve
_GAIN_MARCHES = 4  # of a case with `constants`


def demand_of(parts: Sequence[Part], groups: Sequence[Batch], threads: int) -> Demand:
    if not groups:
        return Demand()
    work = np.array([group.engine.work() * len(group) for group in groups])
    width = _median_threads(parts, groups, work)

    savings: dict[str, float] = defaultdict(float)
    for group in groups:
        kernel, saving = _saving(parts[group.part], group)
        savings[kernel] += saving
    kernel, saving = max(savings.items(), key=lambda item: item[1])
    is_held = all(is_held_by_host(part.equation) for part in parts)
    is_cached = None
    if kernel == ORDINARY:
        first = next(filter(runs_whole_solves, groups))
        is_cached = partial(is_kernel_cached, parts[first.part].equation, first)
    return Demand(int(width), _OF_WORK * float(work.sum()) / threads, kernel, saving, is_held, is_cached)


def _device_threads(equation: Equation, group: Batch) -> float:
    """Return the threads of the largest batch that a device would cut from a group."""
    return min(len(group), group.engine.batch_size(on_device=True)) * device_threads(equation, group)


def _median_threads(parts: Sequence[Part], groups: Sequence[Batch], work: Array) -> float:
    """Return the threads of the launch in which the middle of the work is done. Small batches share their launches."""
    widths = np.array([_device_threads(parts[group.part].equation, group) for group in groups])
    if len(groups) == 1:
        return float(widths[0])
    for part in {group.part for group in groups}:
        shares = np.array([group.part == part and group.engine.yields_tasks for group in groups])
        if work[shares].sum() <= CONVOY_WORK:
            widths[shares] = widths[shares].sum()
    order = np.argsort(-widths)
    return float(widths[order][np.searchsorted(np.cumsum(work[order]), work.sum() / 2)])


def is_held_by_host(equation: Equation) -> bool:
    """Say whether the host's work for each case would keep a device waiting, however many cases there are.

    It calls a callable that depends on the unknowns for each case and stage.
    """
    return any(isinstance(one.source, CallableData) and one.source.unknowns for one in equation.unknowns)


def _saving(part: Part, group: Batch) -> tuple[str, float]:
    """The compiled kernel that serves it, and the seconds that this saves."""
    needs = part.needs
    count = len(group)
    steps = group.cases.steps
    if runs_whole_solves(group):
        solves = 1 if TOLERANCE in group.cases.columns else steps / _USUAL_SOLVE_STEPS
        if needs.state_rows:  # of a reference
            solves += 1
        size = max(1, group.engine.modes / _USUAL_UNKNOWNS)
        return ORDINARY, solves * size * (_NUMPY_SOLVE + _NUMPY_CASE * count)
    if not group.engine.yields_tasks:
        return MARCH, 0.0
    per_mode = _NUMPY_MODE * part.equation.dtype.itemsize / 8
    saving = (1 + needs.marches) * steps * (_NUMPY_STEP + per_mode * count * group.engine.modes)
    return MARCH, saving + bool(needs.later_work) * count * gain_saving(part.equation.operator.modes, steps)


def gain_saving(modes: int, steps: int) -> float:
    return _GAIN_MARCHES * steps * (_NUMPY_STEP + _NUMPY_MODE * modes)
