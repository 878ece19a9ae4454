"""What a sweep asks of a backend, for `auto` to choose by."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gpufrac.arrays import Array
from gpufrac.backend.auto import CONVOLUTION, INTEGRATOR, THREADS_OF_A_CORE, Demand
from gpufrac.engines.choice import device_threads, is_kernel_cached, runs_whole_solves, steps_from_python
from gpufrac.engines.interface import Batch
from gpufrac.problem.axes import TOLERANCE
from gpufrac.problem.data import CallableData
from gpufrac.problem.equation import Equation
from gpufrac.study.parts import Part
from gpufrac.study.plan import CONVOY_WORK

# Seconds, as measured on one core of an EPYC.
_OF_WORK = 2.5e-9  # a plain mode-step
_NUMPY_STEP, _NUMPY_MODE = 8e-6, 9e-9  # what NumPy adds to a step of a march, and to each mode in it
_INTEGRATOR_STEP = 3e-4  # what it adds to a given step of the integrator
_INTEGRATOR_MODE = 1e-6  # and to each mode or unknown in that
_GAIN_MARCHES = 4  # of a case with `constants`
_FROM_PYTHON = 16  # So many times longer than its work suggests does a step take that Python drives.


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
    seconds = _OF_WORK * work * [_FROM_PYTHON if steps_from_python(group) else 1 for group in groups]
    speed_up = math.sqrt(threads)  # Threads take turns at Python's part, so that 16 are about 4 times as fast as one.
    demand = Demand(int(width), float(seconds.sum()) / speed_up, kernel, saving, is_held)
    longest = groups[int(seconds.argmax())]
    if longest.engine.yields_tasks or runs_whole_solves(longest):
        demand = replace(demand, least_threads=THREADS_OF_A_CORE * threads)
    if kernel == CONVOLUTION:
        return demand
    first = next(filter(runs_whole_solves, groups))
    return replace(demand, is_cached=partial(is_kernel_cached, parts[first.part].equation, first))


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
    """Return the compiled kernel that serves a batch, and the seconds that it saves.

    Nothing bounds the steps of a solve to a tolerance: oscillations or a front can make NumPy take minutes, while
    compiling costs seconds, once. So such a solve always takes the kernel.
    """
    needs = part.needs
    count = len(group)
    steps = group.cases.steps
    if part.equation.noises:  # NumPy takes each draw of each step in turn.
        return INTEGRATOR if runs_whole_solves(group) else CONVOLUTION, math.inf
    if runs_whole_solves(group):
        has_reference = bool(needs.state_rows)
        if TOLERANCE in group.cases.columns or has_reference:
            return INTEGRATOR, math.inf
        return INTEGRATOR, steps * (_INTEGRATOR_STEP + _INTEGRATOR_MODE * count * group.engine.modes)
    if not group.engine.yields_tasks:
        return CONVOLUTION, 0.0
    per_mode = _NUMPY_MODE * part.equation.dtype.itemsize / 8
    saving = (1 + needs.marches) * steps * (_NUMPY_STEP + per_mode * count * group.engine.modes)
    return CONVOLUTION, saving + bool(needs.later_work) * count * gain_saving(part.equation.operator.modes, steps)


def gain_saving(modes: int, steps: int) -> float:
    return _GAIN_MARCHES * steps * (_NUMPY_STEP + _NUMPY_MODE * modes)
