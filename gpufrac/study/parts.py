"""A sweep in parts, one for each grid. There is only one, unless a parameter changes the grid."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from operator import add

from gpufrac.engines.choice import ENGINES
from gpufrac.engines.interface import Needs
from gpufrac.engines.start import with_settled_start
from gpufrac.errors import InputError, shown
from gpufrac.files.loading import DataFile
from gpufrac.formulas.quantities import naming
from gpufrac.operators.operator import NODE_KEYS
from gpufrac.operators.sparse.assembled import Assembled
from gpufrac.problem.axes import parameter_axes
from gpufrac.problem.equation import Equation
from gpufrac.problem.gauges import make_watch
from gpufrac.problem.history import Times
from gpufrac.problem.problem import Problem, input_files, on_grid
from gpufrac.problem.sweep import Sweep
from gpufrac.problem.variants import Variants
from gpufrac.recorders.choice import RECORDERS, recorders_for
from gpufrac.recorders.events import EVENTS, TIMES, VALUES, count_and_time
from gpufrac.recorders.interface import Recorder
from gpufrac.recorders.outcomes import TIME_ACCURATE
from gpufrac.recorders.probes import Probes
from gpufrac.store.layout import GEOMETRY
from gpufrac.study.routes import routed

MAX_GRIDS = 10_000

# Beside the variables of the recorders: what a result, or an export of it, may come to hold.
_STORED = (
    *("status", "solved_by", "marched_modes", "max_tau", "sector_bound", "ratio_initial", "history", "probes"),
    *("by_contour", "negative_diffusivity", "grading", "sweep_file", "definition", *GEOMETRY),
)
_RESERVED = frozenset(_STORED).union(*(kind.variables for kind in RECORDERS))


@dataclass(frozen=True)
class Grid:
    problem: Problem
    variants: Variants  # with one value for each name that changes the grid
    place: dict[str, int]  # the position of that value, under the name of its axis


@dataclass(frozen=True)
class Part:
    """What a worker needs, beside a batch."""

    equation: Equation
    recorders: list[Recorder]

    @cached_property
    def needs(self) -> Needs:
        needs = [recorder.needs for recorder in self.recorders if recorder.needs is not Recorder.needs]
        return reduce(add, needs) if needs else Recorder.needs


def check_names(sweep: Sweep) -> None:
    """Users' names stand beside those of the result, in its file, its tables and its figures."""
    reserved = _RESERVED.union(*map(count_and_time, sweep.events), (EVENTS, TIMES, VALUES) if sweep.events else ())
    if sweep.is_adaptive and sweep.is_nonlinear:
        reserved |= {TIME_ACCURATE}
    for name in reserved.intersection([*parameter_axes(sweep.axes), *sweep.sampled]):
        raise InputError(
            f"parameter {name} = {shown(sweep.variants.values[name].tolist())} clashes with a variable of the result; "
            f"rename it, to {name}_0 say"
        )
    axes = (*sweep.axes, *sweep.sampled, "t", "time")
    for name in (name for name in sweep.probes if name in axes or name in reserved):
        meaning = "an axis" if name in axes else "a variable"
        raise InputError(
            f"probes.{name} = {shown(sweep.probes[name])} clashes with {meaning} of the result; rename it, to "
            f"{name}_0 say"
        )


def check_grid_count(problem: Problem, sweep: Sweep) -> None:
    dims = sweep.variants.dims(problem.operator.grid_names)
    count = math.prod(len(sweep.variants.axes[dim]) for dim in dims)
    if count > MAX_GRIDS:
        raise InputError(f"{' × '.join(dims)} gives {count:,} grids, and a sweep may have {MAX_GRIDS:,}")


def grids_of(problem: Problem, sweep: Sweep) -> Iterator[Grid]:
    variants = sweep.variants
    dims = variants.dims(problem.operator.grid_names)
    if not dims:
        yield Grid(problem, variants, {})
        return
    shape = [len(variants.axes[dim]) for dim in dims]
    moving = [one for one in problem.operator.formulas if one.key in NODE_KEYS and max(variants.shape(one.names)) > 1]
    if moving and sweep.keeps_fields:
        keys = " and ".join(dict.fromkeys(f"{one.key} = {shown(one.text)}" for one in moving))
        raise InputError(
            f"{keys} changes the grid from case to case, so no fields can be stored; set fields = false in [output]"
        )
    for position in product(*map(range, shape)):
        place = dict(zip(dims, position, strict=True))
        of_grid = variants.at(place)
        with naming(of_grid.first, problem.operator.grid_names):
            placed = on_grid(problem, of_grid.first)
        yield Grid(placed, of_grid, place)


def make_equations(grids: Sequence[Grid], sweep: Sweep, memory: int) -> list[Equation]:
    """Each on its route. What one keeps of the `memory` is not there for the next."""
    equations = []
    for grid in grids:
        with naming(grid.variants.first, grid.place):
            equation = Equation(grid.problem, grid.variants, sweep.seed)
            for engine in ENGINES:
                engine.check(equation, sweep)
            if isinstance(equation.single, Assembled) and sweep.probes:
                Probes(equation, sweep)  # so that a bad one need not wait for the set-up
            equation = with_settled_start(routed(equation, sweep, memory))
            equations.append(equation.with_watch(make_watch(equation, sweep.probes)) if equation.events else equation)
            memory -= equations[-1].operator.resident_bytes()
    return equations


def make_parts(grids: Sequence[Grid], equations: Sequence[Equation], sweep: Sweep) -> list[Part]:
    parts = []
    for grid, equation in zip(grids, equations, strict=True):
        with naming(grid.variants.first, grid.place):
            parts.append(Part(equation, recorders_for(equation, sweep)))
    return parts


def files_read(grid: Grid, part: Part, sweep: Sweep) -> list[DataFile]:
    of_times = [sweep.history.file] if isinstance(sweep.history, Times) and sweep.history.file else []
    return [
        *input_files(grid.problem),
        *(data.file for recorder in part.recorders for data in recorder.data if data.file),
        *of_times,
        *(sweep.samples.files if sweep.samples is not None else ()),
    ]


def shared_bytes(parts: Sequence[Part], lanes: int) -> int:
    """What a process holds beside its batches: a part on its backend for each lane, and the operators of the rest."""
    equations = sorted((part.equation for part in parts), key=lambda equation: -equation.shared_bytes)
    waiting = (equation.operator for equation in equations[lanes:])
    return sum(equation.shared_bytes for equation in equations[:lanes]) + sum(
        operator.resident_bytes() + 16 * operator.points for operator in waiting
    )
