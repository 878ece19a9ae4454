"""The value of the model at each point, for any list of experiments and of free values."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.choice import assign
from gpufrac.engines.integrator.engine import Integrator
from gpufrac.engines.interface import Batch
from gpufrac.errors import InputError
from gpufrac.fitting.bundles import Bundle, bundles_of
from gpufrac.fitting.points import Points
from gpufrac.fitting.set_up import ROW
from gpufrac.fitting.solver import Solver
from gpufrac.problem.axes import TOLERANCE
from gpufrac.problem.cases import INACCURATE, OK, Cases, rows_alike
from gpufrac.problem.sweep import Sweep
from gpufrac.recorders.interface import Piece
from gpufrac.recorders.probes import PROBE_VALUES

# The tolerance of a second opinion is tighter by one factor. Where rounding would spoil that, it is looser by another.
_TIGHTER = 100
_LOOSER = 10
_TIGHTEST = 1e-11

_REAL = 1e-9  # of a curve; a smaller imaginary part is rounding


@dataclass(frozen=True)
class Effort:
    """How well to solve. A checked solve is an ordinary one, which neither reports its time steps nor follows any."""

    tolerance: float
    level: int = 0  # of ever tighter control
    is_checked: bool = False


@dataclass(frozen=True)
class Solved:
    values: Array  # at the points of one case after the other; NaN where there is no solution
    meshes: Array  # the time steps of each case
    is_inaccurate: Array  # a mask of the cases whose check has failed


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


class Model:
    """The problem as a function from free values to its values at some points. Making one checks those points.

    `probe_of` and `time_of` say where each point lies in the output of its bundle.
    """

    def __init__(self, solver: Solver, points: Points) -> None:
        """The points must not lie beyond the final times that the solver was set up for."""
        self.solver = solver
        self.points = points
        self._bundles: list[Bundle] = []
        for set_up, numbers in solver.set_ups:
            self._bundles += bundles_of(set_up, points, np.intersect1d(numbers, points.experiment_numbers).tolist())
        self._bundle_of = np.zeros(len(solver.experiments), int)
        self.probe_of = np.zeros(len(points), int)
        self.time_of = np.zeros(len(points), int)
        for number, bundle in enumerate(self._bundles):
            self._bundle_of[bundle.experiments] = number
            self.probe_of[bundle.rows] = bundle.probe_of
            self.time_of[bundle.rows] = bundle.time_of

    @cached_property
    def has_formulas(self) -> bool:
        """Whether a point is of a formula probe, which may magnify the solver's error, as log(u) does for a tiny u."""
        probes = self.solver.set_up.sweep.probes
        return any("formula" in probes.get(name, ()) for name in self.points.names)

    def second_opinion(self, tolerance: float) -> Effort:
        """Return the effort of a checked solve to set beside one with that tolerance.

        The check of a solve does not see what a formula makes of its error. A solve with another tolerance does.
        """
        if self.has_formulas:
            tighter = tolerance / _TIGHTER
            tolerance = tighter if tighter >= _TIGHTEST else _LOOSER * tolerance
        return Effort(tolerance, is_checked=True)

    def solve(self, values: Array, experiments: Array, effort: Effort, meshes: Array | None = None) -> Solved:
        """Solve some cases, each with its experiment and a row of values of the free parameters.

        A case that has a mesh follows it.
        """
        collector = _Collector(self, experiments)
        columns = dict(zip(self.solver.free.parameters, values.T, strict=True))
        columns |= {name: of_all[experiments] for name, of_all in self.solver.experiments.conditions.items()}
        bundles = self._bundle_of[experiments]
        for rows in rows_alike(bundles, *(columns[name] for name in self.solver.set_up.moving_grid)):
            bundle = self._bundles[bundles[rows[0]]]
            sweep = replace(bundle.sweep, axes=bundle.sweep.axes | {TOLERANCE: np.array([effort.tolerance])})
            chosen = {name: column[rows] for name, column in columns.items()}
            with np.errstate(all="ignore"):
                cases = bundle.set_up.cases(sweep, chosen, rows, None if meshes is None else meshes[rows])
                self._solve(bundle, sweep, cases, effort, collector)
            self.solver.count_solves(len(rows))
        return collector.solved

    def _solve(self, bundle: Bundle, sweep: Sweep, cases: Cases, effort: Effort, collector: _Collector) -> None:
        """Solve cases on one grid. If the problem refuses some, each half is tried alone."""
        try:
            part = bundle.part or bundle.part_for(bundle.set_up.equation_at(cases.variant(0)))
            batches = [_with_effort(batch, effort) for batch in assign(part.equation, sweep, cases, part.needs, 0)]
            self.solver.run(part, batches, collector)
        except InputError as error:
            self.solver.failure = error
            if len(cases) > 1:
                for half in np.array_split(np.arange(len(cases)), 2):
                    self._solve(bundle, sweep, cases[half], effort, collector)


def _with_effort(batch: Batch, effort: Effort) -> Batch:
    if effort.is_checked:
        return batch
    assert isinstance(batch.engine, Integrator)
    return replace(batch, engine=batch.engine.traced(effort.level))
