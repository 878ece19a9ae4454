"""What is settled for the integrator before any batch: the modes to march, and the sizes that memory depends on."""

import math
from dataclasses import replace

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.formulas import Formulas
from gpufrac.engines.integrator.accuracy import accuracies, stages_for
from gpufrac.engines.integrator.arrays.anderson import DEPTH
from gpufrac.engines.integrator.arrays.given_solver import GUESS_STEPS
from gpufrac.engines.integrator.arrays.history import BLOCK_STEPS, WAITING_ROWS
from gpufrac.engines.integrator.arrays.integrals import STEP_BYTES
from gpufrac.engines.integrator.footprint import Footprint
from gpufrac.engines.integrator.given_steps import exponentials_for, rule_of
from gpufrac.engines.integrator.jacobians import DENSE_SIZE, is_small, real_size
from gpufrac.engines.integrator.kernel.form import ORDINARY, eliminate
from gpufrac.engines.integrator.kernel.scope import most_modes, pattern_of, space_of
from gpufrac.engines.integrator.onset import FIRST_STEP_SHARE, Onset, pulse_steps
from gpufrac.engines.integrator.rules.state import SAME_TIME
from gpufrac.engines.integrator.rules.time_norms import WEAK_STEPS
from gpufrac.engines.interface import Needs, measured_exponents
from gpufrac.engines.memory.power_law import Exponentials
from gpufrac.engines.memory.varying_order import SLOW_RATES
from gpufrac.engines.noise import NOISE_ROWS, noise_needs
from gpufrac.engines.representative_costs import choose_representatives
from gpufrac.problem.axes import TOLERANCE
from gpufrac.problem.cases import ORDER, Cases
from gpufrac.problem.equation import Equation
from gpufrac.problem.history import snapshot_count
from gpufrac.problem.lags import longest_lags
from gpufrac.problem.sweep import LEAST_STEP, Sweep
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.compression import memory_rows

USUAL_STEPS = 100  # of a solve to a tolerance
_STEP_EFFORT = 40  # of a step of one mode, in plain mode-steps
_MORE_RATES = 40  # for a nonlinear equation, as a guess: its first step is shorter, and later ones may be
_STEPS_OF_A_LAG = 50  # as a guess
_STEP_ROWS = 150  # fields that a step holds beside the states
_PIECE_BYTES = 300  # that the kernel needs of a step for a weak norm
_SPARE_LANES = 7  # The arrays of a batch are those of up to so many more cases.


def representatives_for(equation: Equation, cases: Cases, steps: Array | int, error: float, on_device: bool) -> Array:
    """Return what `choose_representatives` does, for that many steps. `error` is a loose bound on theirs."""
    operator = equation.operator
    has_orthogonal_modes = operator.has_modes and operator.skew_basis is None
    may_grow = equation.terms.has_negative_weight or equation.highest_order > 2
    if equation.reaction is not None or not has_orthogonal_modes or may_grow:
        return np.zeros((3, len(cases)), np.int32)
    # A step has a fixed cost, so all orders up to 1 take the same nodes and share a batch.
    planned = cases.changed(steps=_STEP_EFFORT * np.asarray(steps), **{ORDER: np.maximum(cases.order, 1)})
    return choose_representatives(equation, planned, "none", -np.log(error), on_device)


def planned_representatives(equation: Equation, sweep: Sweep, cases: Cases, needs: Needs) -> Array:
    if not sweep.representatives or needs.has_fields:
        return np.zeros((3, len(cases)), np.int32)
    if not sweep.is_adaptive:
        return representatives_for(equation, cases, cases.columns["steps"], 1e-14, sweep.on_device)
    error = 4 * min(1e-8, sweep.axes[TOLERANCE].min())
    return representatives_for(equation, cases, 2 * USUAL_STEPS, error, sweep.on_device)


def _memory_tracks(equation: Equation) -> int:
    """Return how many tracks may have a memory, in all channels. Twice as many rates count as two."""
    tracks = math.ceil(equation.highest_order)
    further = sum(2 if channel.wiring.order_varies else 1 for channel in equation.channels[1:])
    return (tracks if equation.terms.count > 1 else 1) + tracks * further


def _time_needs(equation: Equation, cases: Cases, stages: int, steps: int) -> Needs:
    """Return what links, delays and events hold, for a solve with that many steps."""
    links = sum(channel.wiring.in_space for channel in equation.channels)
    needs = Needs(state_rows=links * stages * (6 * stages + 4 * SLOW_RATES))
    if equation.delays:
        share = min(1.0, longest_lags(equation.delays, cases, equation.final_time).max() / equation.final_time)
        needs += Needs(state_rows=4 * (stages + 1) * math.ceil(share * steps + _STEPS_OF_A_LAG))
    if equation.watch is not None:
        kept = len(equation.events) * max(event.keep for event in equation.events)
        needs += Needs(case_bytes=64 * kept * (1 + equation.watch.gauge_count))
    return needs


def planned_rates(equation: Equation, first_output: float, tolerance: float) -> int:
    """Return the states of one solve to a tolerance for each mode, judged by a few variants."""
    accuracy, _ = accuracies(tolerance, level=0)
    source = equation.source
    steps = [FIRST_STEP_SHARE * accuracy.local_tolerance * first_output]
    for variant in equation.variants.some(source.sample_names, 3).variants():
        first = Onset.of(source, variant, first_output).first_step(accuracy.local_tolerance)
        features = source.features(variant)
        breakpoints = features.breaks[features.breaks > 0]
        marks = features.marks[features.marks > min(first, steps[0])]
        steps += [first, *SAME_TIME * breakpoints[:1], *pulse_steps(marks)[:1]]
    geometry = equation.geometry
    orders = equation.terms.highest(equation.variants.crossed)
    speeds = np.where(geometry.sector_angle < 0.51 * np.pi * orders, geometry.numerical_radius ** (1 / orders), 0)
    h_min = max(min(*steps, 0.1 / speeds.max(initial=1e-300)), LEAST_STEP)
    rates = len(Exponentials(equation.final_time, h_min, accuracy.spacing).rates)
    return (rates if equation.reaction is None else rates + _MORE_RATES) * _memory_tracks(equation)


def iteration_needs(equation: Equation, stages: int) -> Needs:
    """Return what solving the steps of a nonlinear equation costs beside a linear march."""
    if equation.reaction is None:
        return Needs()
    formulas = Formulas.of(equation)
    unknowns = len(equation.unknowns)
    size = real_size(equation)
    points_per_mode = -(-equation.single.points // equation.single.modes)
    rows = stages * (points_per_mode * (formulas.program.size // unknowns + 8) + 2 * GUESS_STEPS + 16)
    rows += points_per_mode * (formulas.rounding.size // unknowns)
    if is_small(equation, formulas.has_callable):
        return Needs(state_rows=rows + stages * size * (4 * stages + 6 * points_per_mode), work=3)
    dense = (16 * stages + 96 + 32 * points_per_mode) * size**2 if size <= DENSE_SIZE else 0
    rows += stages * (3 * DEPTH + 4 * unknowns) + 4 * unknowns * points_per_mode
    return Needs(state_rows=rows, batch_bytes=dense, work=3)


def reference_rows(equation: Equation, first_output: float, tolerance: float) -> int:
    """Return the fields that a solve and its check hold for each case."""
    of_iteration = 0 if equation.reaction is None else iteration_needs(equation, 7).state_rows + _STEP_ROWS
    return 3 * (planned_rates(equation, first_output, tolerance) + 2 * WAITING_ROWS) + _STEP_ROWS + of_iteration


def _kernel_needs(equation: Equation, stages: int) -> Needs:
    """Return what the kernel holds beside the arrays that the array driver would hold too: Newton's matrix."""
    if space_of(equation) != ORDINARY:
        return Needs()
    elimination = eliminate(real_size(equation), pattern_of(equation))
    assert elimination is not None
    case_bytes = 8 * elimination.blocks * stages * (stages + 2)
    return Needs(case_bytes=case_bytes, batch_bytes=_SPARE_LANES * case_bytes)


def _logged_step_bytes(equation: Equation, exponents: int, stages: int) -> int:
    """Return what the kernel's `StepLog` keeps of a step in both solves. The check has one stage less."""
    kinds = 2 if space_of(equation) == ORDINARY else 4
    return _PIECE_BYTES + sum(8 * (1 + exponents * kinds * (count + 2)) for count in (stages, stages - 1))


def footprint_of(
    equation: Equation, sweep: Sweep, cases: Cases, needs: Needs, marched_modes: int, is_convolved: bool
) -> Footprint:
    """Return the footprint of cases that advance together. 0 `marched_modes` stands for all."""
    q = measured_exponents(equation, sweep)
    kernel_modes = most_modes(equation, sweep.is_adaptive, q if needs.time_norms else ()) * len(equation.unknowns)
    is_compiled = kernel_modes > 0
    log_bytes = 0
    if sweep.is_adaptive:
        tolerance = cases.columns[TOLERANCE][0]
        stages = stages_for(equation, cases, tolerance)
        rates = planned_rates(equation, sweep.times(cases)[0, 0], tolerance)
        if needs.time_norms:
            in_kernel = _logged_step_bytes(equation, len(q), stages) if is_compiled else 0
            log_bytes = WEAK_STEPS * max(in_kernel, STEP_BYTES * len(q))
            needs += Needs(batch_bytes=_SPARE_LANES * log_bytes)
    elif is_convolved:
        stages = 1
        rates = memory_rows(SCHEMES[cases.scheme[0]].kernel.window, cases.steps) + 2 * BLOCK_STEPS
        if equation.reaction is None:
            rates *= 1 + needs.marches
    else:
        stages = rule_of(cases).stages
        rates = len(exponentials_for(cases).rates) * _memory_tracks(equation)

    needs += iteration_needs(equation, stages) + Needs(case_bytes=equation.operator.factor_bytes)
    needs += _time_needs(equation, cases, stages, USUAL_STEPS if sweep.is_adaptive else cases.steps)
    if equation.noises:
        needs += noise_needs(equation, cases.steps) + Needs(fields=NOISE_ROWS[sweep.on_device] + stages)
    if is_compiled:
        needs += _kernel_needs(equation, stages)
    has_varying_data = bool(equation.field_names or equation.operator.names)
    return Footprint(
        needs=needs,
        outputs=cases.steps,
        snapshots=snapshot_count(sweep.history, cases.steps, cases.grading[0]),
        steps=USUAL_STEPS if sweep.is_adaptive else cases.steps,
        solves=2 if sweep.is_adaptive else 1,
        stages=stages,
        rates=rates,
        terms=equation.terms.count,
        unknowns=len(equation.unknowns),
        points=equation.operator.points,
        modes=marched_modes or equation.operator.modes,
        itemsize=equation.dtype.itemsize,
        shared_bytes=equation.shared_bytes,
        data_rows=10 + 3 * equation.shapes if has_varying_data else 0,
        is_nodal=q != [2] or not equation.source.separable,
        is_alone=not getattr(equation.single, "is_banded", True),
        is_nonlinear=equation.reaction is not None,
        has_light_steps=not sweep.is_adaptive and (is_convolved or equation.reaction is not None),
        kernel_modes=kernel_modes,
        log_bytes=log_bytes,
    )


def refined(footprint: Footprint) -> Footprint:
    """Return the footprint at the next tighter level, which has more rates."""
    return replace(footprint, rates=footprint.rates * 5 // 4 + (2 * _MORE_RATES if footprint.is_nonlinear else 0))
