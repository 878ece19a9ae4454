"""The value of the model at each point, for any list of experiments and of free values."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpufrac.arrays import Array
from gpufrac.backend.auto import INTEGRATOR, Demand
from gpufrac.backend.choice import requested_name
from gpufrac.engines.choice import assign, needs_host
from gpufrac.engines.integrator.engine import Integrator
from gpufrac.engines.integrator.kernel.scope import most_modes
from gpufrac.engines.interface import Batch
from gpufrac.errors import InputError
from gpufrac.fitting.bundles import Bundle, bundles_of
from gpufrac.fitting.free import Free
from gpufrac.fitting.points import Experiments, Points
from gpufrac.fitting.set_up import ROW, SetUp, Statement
from gpufrac.problem.axes import TOLERANCE
from gpufrac.problem.cases import INACCURATE, OK, Cases, rows_alike
from gpufrac.problem.problem import remade
from gpufrac.problem.sweep import Sweep
from gpufrac.recorders.choice import recorders_for
from gpufrac.recorders.interface import Piece
from gpufrac.recorders.probes import PROBE_VALUES
from gpufrac.stopwatch import Stopwatch
from gpufrac.study.contents import make_layout
from gpufrac.study.demand import is_held_by_host
from gpufrac.study.local import LocalExecutor
from gpufrac.study.parts import Part
from gpufrac.study.progress import Progress
from gpufrac.study.resources import limits
from gpufrac.study.runner import Settings

_REAL = 1e-9  # of a curve; a smaller imaginary part is rounding
_INSTANT = 1e-9  # the final time of a solve whose points all lie at t = 0
_SAME_HORIZON = 4  # Experiments whose lengths differ by less than this factor may be solved to the same time.


@dataclass(frozen=True)
class Effort:
    """How well to solve."""

    tolerance: float
    level: int = 0  # of ever tighter control
    is_checked: bool = False  # as an ordinary solve is; such a one neither tells its mesh nor follows one


@dataclass(frozen=True)
class Solved:
    values: Array  # at the points of one case after the other; NaN where there is no solution
    meshes: Array  # of each case
    is_inaccurate: Array  # a mask of the cases whose check has failed


@dataclass(frozen=True)
class FullSolve:
    """One case as it is solved for the result, with its norms and its check."""

    part: Part
    batches: list[Batch]
    result_bytes: int


class _Collector:
    """The sink of the batches, which takes from each case the points of its experiment."""

    def __init__(self, model: "Model", experiments: Array) -> None:
        self._model = model
        self._experiments = experiments
        starts, stops = np.searchsorted(model.points.experiment, [experiments, experiments + 1])
        self._offsets = np.r_[0, np.cumsum(stops - starts)]  # of each case among the values
        self.solved = Solved(
            values=np.full(self._offsets[-1], np.nan),
            meshes=np.full(len(experiments), None),
            is_inaccurate=np.zeros(len(experiments), bool),
        )

    def piece(self, cases: Cases, piece: Piece) -> None:
        raise NotImplementedError("a fit records nothing that comes in pieces")

    def finished(self, cases: Cases, values: dict[str, Array]) -> None:
        model = self._model
        rows = cases.positions[ROW]
        is_inaccurate = values["status"] == INACCURATE
        self.solved.meshes[rows] = values.get("mesh")
        self.solved.is_inaccurate[rows] = is_inaccurate
        # A case that stops after the last point of its experiment has done all that was asked.
        reached = np.where((values["status"] == OK) | is_inaccurate, np.inf, values["time_reached"])
        for members in rows_alike(self._experiments[rows]):
            span = model.points.of_experiment(self._experiments[rows[members[0]]])
            curves = _real(values[PROBE_VALUES][members[:, None], model.probe_of[span], model.time_of[span]])
            curves[np.isinf(curves) | (model.points.times[span] > reached[members, None])] = np.nan
            for start, curve in zip(self._offsets[rows[members]].tolist(), curves, strict=True):
                self.solved.values[start : start + len(curve)] = curve


def _real(curves: Array) -> Array:
    """Return the real part of each row, with NaN where the imaginary part is more than rounding."""
    if not np.iscomplexobj(curves):
        return curves
    sizes = np.fmax.reduce(np.abs(curves), axis=1, keepdims=True)
    return np.where(np.abs(curves.imag) <= _REAL * sizes, curves.real, np.nan)


def _sharing_a_set_up(statement: Statement, experiments: Experiments, points: Points) -> Iterator[Array]:
    """Yield the numbers of experiments that have about the same length, and the same conditions for the grid."""
    numbers = points.experiment_numbers
    ends = np.maximum.reduceat(points.times, np.searchsorted(points.experiment, numbers))
    ends = np.where(ends > 0, ends, ends.max() or _INSTANT)
    horizons = np.floor(np.log(ends.max() / ends) / np.log(_SAME_HORIZON))
    conditions = {name: values[numbers] for name, values in experiments.conditions.items()}
    as_axes = {name: values[:1] for name, values in conditions.items() if name != "alpha"}
    operator = remade(statement.problem, None, as_axes).operator if as_axes else statement.problem.operator
    for rows in rows_alike(horizons, *(values for name, values in conditions.items() if name in operator.grid_names)):
        yield numbers[np.sort(rows)]


class Model:
    """Making one checks the problem near the bounds. `at` then gives one that can solve.

    `probe_of` and `time_of` give the place of each point in the output of its bundle.
    """

    def __init__(
        self,
        statement: Statement,
        free: Free,
        experiments: Experiments,
        points: Points,
        tolerance: float,
        settings: Settings,
    ) -> None:
        """Set the experiments up, for that tolerance or a larger one."""
        self._free = free
        self._experiments = experiments
        self.count_solves: Callable[[int], None] = lambda solves: None
        self.failure: InputError | None = None  # the latest
        threads, memory, bound = limits(settings.threads, settings.memory)
        self._set_ups: list[tuple[SetUp, Array]] = []  # each with its experiments
        for numbers in _sharing_a_set_up(statement, experiments, points):
            conditions = {name: values[numbers] for name, values in experiments.conditions.items()}
            times = np.unique(points.times[np.isin(points.experiment, numbers)])
            times = times if times[-1] > 0 else np.r_[times, points.times.max() or _INSTANT]
            self._set_ups.append((SetUp(statement, free, conditions, times, tolerance, memory), numbers))
        self.set_up, _ = self._set_ups[0]  # It stands for all of them.
        self._open_executor(requested_name(settings.backend), threads, memory, bound)

    def _open_executor(self, backend: str, threads: int, memory: int, bound: int | None) -> None:
        self._executor = LocalExecutor(backend, threads, memory, bound, Stopwatch())
        equation = self.set_up.equation
        if backend == "auto":
            transforms = equation.operator.has_modes and equation.reaction is not None
            cases = (1 + len(self._free.parameters)) * len(self._experiments)
            width = cases * equation.operator.modes if transforms else 0
            # A fit solves so often that a compiled kernel always pays.
            saving = np.inf if most_modes(equation, is_adaptive=True) else 0
            self._executor.settle(Demand(width, np.inf, INTEGRATOR, saving, is_held_by_host(equation)))
        if needs_host(equation, self.set_up.sweep) and "cuda" in self._executor.backend:
            self._executor.move_to_host()  # The solve of the result says so.

    def at(self, points: Points) -> "Model":
        """Return the model that solves for these points, which must not lie beyond those that it was set up for."""
        other = copy.copy(self)
        other._aim_at(points)
        return other

    def _aim_at(self, points: Points) -> None:
        self.points = points
        self._bundles: list[Bundle] = []
        for set_up, numbers in self._set_ups:
            self._bundles += bundles_of(set_up, points, np.intersect1d(numbers, points.experiment_numbers).tolist())
        self._bundle_of = np.zeros(len(self._experiments), int)
        self.probe_of = np.zeros(len(points), int)
        self.time_of = np.zeros(len(points), int)
        for number, bundle in enumerate(self._bundles):
            self._bundle_of[bundle.experiments] = number
            self.probe_of[bundle.rows] = bundle.probe_of
            self.time_of[bundle.rows] = bundle.time_of

    @property
    def gains_by_batches(self) -> bool:
        """Whether further cases cost less than the first."""
        return not self.set_up.moving_grid and self.set_up.equation.reaction is None

    def full_solve(self, keeps_fields: bool) -> FullSolve:
        """Set one case up as the best will be solved in the end."""
        set_up = self.set_up
        equation = set_up.equation
        sweep = replace(set_up.sweep, fields=keeps_fields)
        part = Part(equation, recorders_for(equation, sweep))
        case = set_up.cases(sweep, equation.variants.every(()).columns, rows=np.arange(1))
        with np.errstate(all="ignore"):
            batches = list(assign(equation, sweep, case, part.needs, 0))
        return FullSolve(part, batches, make_layout([part], sweep).case_bytes(case.steps + 1))

    def check_memory(self, solve: FullSolve) -> None:
        self._executor.plan([solve.part], solve.batches)

    def solve(self, values: Array, experiments: Array, effort: Effort, meshes: Array | None = None) -> Solved:
        """Solve some cases, each with its experiment and a row of values of the free parameters.

        A case that has a mesh follows it.
        """
        collector = _Collector(self, experiments)
        columns = dict(zip(self._free.parameters, values.T, strict=True))
        columns |= {name: of_all[experiments] for name, of_all in self._experiments.conditions.items()}
        bundles = self._bundle_of[experiments]
        for rows in rows_alike(bundles, *(columns[name] for name in self.set_up.moving_grid)):
            bundle = self._bundles[bundles[rows[0]]]
            sweep = replace(bundle.sweep, axes=bundle.sweep.axes | {TOLERANCE: np.array([effort.tolerance])})
            chosen = {name: column[rows] for name, column in columns.items()}
            with np.errstate(all="ignore"):
                cases = bundle.set_up.cases(sweep, chosen, rows, None if meshes is None else meshes[rows])
                self._solve(bundle, sweep, cases, effort, collector)
            self.count_solves(len(rows))
        return collector.solved

    def _solve(self, bundle: Bundle, sweep: Sweep, cases: Cases, effort: Effort, collector: _Collector) -> None:
        """Solve cases on one grid. If the problem refuses some, each half is tried alone."""
        try:
            part = bundle.part or bundle.part_for(bundle.set_up.equation_at(cases.variant(0)))
            batches = [_with_effort(batch, effort) for batch in assign(part.equation, sweep, cases, part.needs, 0)]
            self._executor.run([part], self._executor.plan([part], batches), collector, Progress([], shown=False))
        except InputError as error:
            self.failure = error
            if len(cases) > 1:
                for half in np.array_split(np.arange(len(cases)), 2):
                    self._solve(bundle, sweep, cases[half], effort, collector)


def _with_effort(batch: Batch, effort: Effort) -> Batch:
    if effort.is_checked:
        return batch
    assert isinstance(batch.engine, Integrator)
    return replace(batch, engine=batch.engine.traced(effort.level))
