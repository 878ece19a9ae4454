"""One case from its request to its `Solution`, without the plan, the store and the norms of a sweep."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpufrac.analysis.stability import max_tau_of_case
from gpufrac.arrays import Array
from gpufrac.backend.auto import choose
from gpufrac.backend.choice import open_backend, requested_name
from gpufrac.backend.interface import Backend, released_afterwards
from gpufrac.engines.choice import assign, needs_host
from gpufrac.engines.interface import Batch, Budget
from gpufrac.errors import notice
from gpufrac.inputs import Number
from gpufrac.operators.geometry import Geometry
from gpufrac.operators.operator import Operator
from gpufrac.operators.stacked import UNKNOWN_AXIS
from gpufrac.problem.axes import STEP_AXIS, STEP_COUNT, TOLERANCE
from gpufrac.problem.cases import STABLE, STATUS, Cases
from gpufrac.problem.equation import Equation
from gpufrac.problem.history import History, snapshot_count
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.problem import Problem
from gpufrac.problem.sweep import Sweep
from gpufrac.recorders.events import Events, count_and_time
from gpufrac.recorders.interface import Piece, Recorder
from gpufrac.recorders.outcomes import BY_CONTOUR, NEGATIVE_DIFFUSIVITY, TIME_ACCURATE, Outcomes
from gpufrac.recorders.overflow import Overflow
from gpufrac.recorders.probes import PROBE_VALUES, Probes
from gpufrac.recorders.snapshots import Fields
from gpufrac.schemes import SCHEMES
from gpufrac.stopwatch import Stopwatch
from gpufrac.study.cautions import warning_attributes
from gpufrac.study.contents import every_case, with_step_limits
from gpufrac.study.demand import demand_of
from gpufrac.study.execution import run_batch, unheard
from gpufrac.study.local import STEPS_ON_HOST, device_memory
from gpufrac.study.parts import Part, check_names, grids_of, make_equations
from gpufrac.study.resources import blas_threads, check_room, check_size, limits, setup_threads
from gpufrac.study.solution import Solution, event_members
from gpufrac.views.outcomes import (
    explain_unstable_case,
    inaccurate_text,
    stopped_text,
    stored_cautions,
    unkept_text,
    unstable_text,
)

_RECORDERS: tuple[type[Recorder], ...] = (Overflow, Outcomes, Probes, Events, Fields)


class _Collector:
    """This sink keeps the fields and the other values of one case."""

    def __init__(self, equation: Equation, sweep: Sweep) -> None:
        self.times = sweep.snapshot_times(equation.final_time, int(sweep.counts[0])).flatten()
        self.values: dict[str, Array] = {}
        if sweep.fields:
            shape = (len(self.times), *map(len, equation.operator.axes().values()))
            self.fields = np.full(shape, math.nan if equation.is_real else complex(math.nan, math.nan))
        else:
            self.fields = np.empty((len(self.times), 0))

    def piece(self, cases: Cases, piece: Piece) -> None:
        _, first, values = piece
        snapshots = values[0].reshape(-1, *self.fields.shape[1:])
        self.fields[first : first + len(snapshots)] = snapshots

    def finished(self, cases: Cases, values: dict[str, Array]) -> None:
        self.values = {name: rows[0] for name, rows in values.items()}


def solve_case(
    problem: Problem, sweep: Sweep, *, backend: str | None, threads: Number | None, memory: Number | None
) -> Solution:
    """Solve the only case of a request whose scheme is supported, and give the notices that a sweep would give.

    Parameters
    ----------
    problem, sweep
        The equation, and a request with one value on each axis.
    backend, threads, memory
        The options of those names, as the user gave them.
    """
    cores, host_memory, bound = limits(threads, memory)
    check_names(sweep)
    (grid,) = grids_of(problem, sweep)
    check_size(grid.problem.operator, sweep, host_memory)
    name = requested_name(backend)
    opened = open_backend("numpy" if name == "auto" else name)

    with blas_threads(setup_threads(grid.problem.operator, cores)), np.errstate(all="ignore"):
        (equation,) = make_equations([grid], sweep, host_memory)
        part = Part(equation, [kind(equation, sweep) for kind in _RECORDERS if kind.is_wanted(sweep)])
        if opened.on_device and needs_host(equation, sweep):
            notice(STEPS_ON_HOST)
            opened = open_backend("numpy")
        case, warnings = _examined_case(problem, sweep, part)
        batch = _batch(part, sweep, case, opened)
        if name == "auto" and not needs_host(equation, sweep):
            opened = open_backend(choose(demand_of([part], [batch], cores)).name)
            if opened.on_device:
                batch = _batch(part, sweep, case, opened)

    budget = _budget(equation, opened, host_memory, bound)
    batch.engine.chunking(1, budget)  # A case that cannot fit is refused before its solution takes any memory.
    check_room(lambda history: _solution_bytes(equation, sweep, history), sweep, output=None)
    for line in warnings:
        notice(line)

    collector = _Collector(equation, sweep)
    stopwatch = Stopwatch()
    opened.threads = cores
    with released_afterwards(opened), blas_threads(1):
        _integrate(part, batch, backend=opened, budget=budget, sink=collector, stopwatch=stopwatch)

    solution = _solution(equation, sweep, collector)
    for line in _warnings_after(solution, equation, collector.values):
        notice(line)
    return solution


def _examined_case(problem: Problem, sweep: Sweep, part: Part) -> tuple[Cases, list[str]]:
    """Return the case with its stability, and what the user should hear before it is solved."""
    equation = part.equation
    case = every_case(problem, sweep)
    warnings = []
    if sweep.has_theory and equation.operator.has_modes:
        scheme = SCHEMES[case.scheme[0]]
        alpha = case.alpha.item()
        tau = case.columns[STEP_AXIS].item()
        if equation.single.names:
            geometry = Geometry(*(measure.item() for measure in vars(equation.geometry).values()))
        else:
            geometry = equation.single.geometry
        limit = max_tau_of_case(scheme, alpha, geometry)
        if not tau < limit:
            case = replace(case, columns=case.columns | {STABLE: np.array([False])})
        if tau >= limit:
            warnings = explain_unstable_case(
                scheme, alpha=alpha, tau=tau, limit=limit, geometry=geometry, final_time=problem.T
            )
    else:
        if equation.single.names:
            equation.single.spectra(equation.variants.first)  # This refuses a factor that overflows the eigenvalues.
        case = with_step_limits(case, part, sweep)
    found = warning_attributes([part], sweep, [case])
    if found:
        warnings += stored_cautions(found, sweep.axes["scheme"].tolist())
    return case, warnings


def _batch(part: Part, sweep: Sweep, case: Cases, backend: Backend) -> Batch:
    if backend.on_device:
        sweep = replace(sweep, on_device=True)
    return next(assign(part.equation, sweep, case, part.needs, 0))


def _budget(equation: Equation, backend: Backend, host_memory: int, bound: int | None) -> Budget:
    """Return the memory that the case may take beside the operator and the data."""
    on_host = host_memory - equation.shared_bytes
    if not backend.on_device:
        return Budget(on_host)
    return Budget(device_memory(backend, bound) - equation.shared_bytes, on_host)


def _solution_bytes(equation: Equation, sweep: Sweep, history: History) -> int:
    """Return the size of the solution, with that history in place of the one that was asked for."""
    if history != sweep.history:
        sweep = replace(sweep, history=history)
    steps = int(sweep.counts[0])
    time_bytes = 8
    time_bytes += 16 * len(sweep.probes)
    if sweep.fields:
        time_bytes += equation.operator.points * (8 if equation.is_real else 16)
    return snapshot_count(history, steps, sweep.gradings.item()) * time_bytes


def _integrate(
    part: Part, batch: Batch, *, backend: Backend, budget: Budget, sink: _Collector, stopwatch: Stopwatch
) -> None:
    """Put the equation on the backend, solve the case, and let go of the backend's arrays."""
    equation = ModalEquation(part.equation, backend, stopwatch)
    try:
        run_batch(equation, part.recorders, batch, budget, sink, unheard)
    finally:
        vars(equation).clear()  # What it shares refers back to it, so it would wait for the garbage collector.


def _coordinates(operator: Operator) -> dict[str, Array]:
    """Return copies of the axes in space, and for numbered nodes also of their places."""
    coordinates = {name: values for name, values in operator.axes().items() if name != UNKNOWN_AXIS}
    if "index" in coordinates:
        coordinates |= operator.coordinates()
    return {name: values.copy() for name, values in coordinates.items()}


def _solution(equation: Equation, sweep: Sweep, collected: _Collector) -> Solution:
    values = collected.values
    status = STATUS[values["status"]]
    steps_taken = int(values.get("steps_taken", sweep.counts[0]))
    time_reached = math.nan if status == "overflow" else equation.final_time
    probes = np.array(values.get(PROBE_VALUES, ()), order="C")
    return Solution(
        scheme=str(sweep.axes["scheme"][0]),
        alpha=float(sweep.axes["alpha"][0]),
        steps=steps_taken if sweep.is_adaptive else int(sweep.axes[STEP_COUNT][0]),
        status=status,
        t=collected.times,
        u=collected.fields,
        coords=_coordinates(equation.operator) if sweep.fields else {},
        probes=dict(zip(sweep.probes, probes, strict=True)),
        parameters=dict(equation.parameters.constants),
        steps_taken=steps_taken,
        tolerance=float(sweep.axes[TOLERANCE][0]) if sweep.is_adaptive else math.nan,
        error_estimate=float(values.get("error_estimate", math.nan)),
        time_reached=float(values.get("time_reached", time_reached)),
        unknowns=equation.system_names if sweep.fields else (),
        by_contour=bool(values.get(BY_CONTOUR, False)),
        edges=equation.operator.edges() if sweep.fields else None,
        time_accurate=float(values.get(TIME_ACCURATE, math.nan)),
        **event_members(values.__getitem__, sweep.events, list(equation.watch.quantities) if equation.watch else []),
    )


def _warnings_after(solution: Solution, equation: Equation, values: dict[str, Array]) -> Iterator[str]:
    for name, times in solution.events.items():
        count = int(values[count_and_time(name)[0]])
        if count > len(times):
            yield unkept_text(name, count, len(times))
    if solution.status == "inaccurate":
        yield inaccurate_text(count=1, largest_error=solution.error_estimate, accurate_until=solution.time_accurate)
    elif solution.status == "stopped":
        yield stopped_text(1, solution.time_reached, bool(values.get(NEGATIVE_DIFFUSIVITY)), bool(equation.events))
    elif solution.status == "unstable" and equation.reaction is not None:
        yield unstable_text(count=1, may_grow=not equation.operator.has_modes)
    elif solution.status == "overflow":
        yield "the solution left the floating-point range"
