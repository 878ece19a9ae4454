"""The equations of all experiments of a fit, and the backend that solves their batches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpufrac.arrays import Array
from gpufrac.backend.auto import INTEGRATOR, Demand
from gpufrac.backend.choice import requested_name
from gpufrac.engines.choice import assign, needs_host
from gpufrac.engines.integrator.kernel.scope import most_modes
from gpufrac.engines.interface import Batch
from gpufrac.errors import InputError
from gpufrac.fitting.free import Free
from gpufrac.fitting.points import Experiments, Points
from gpufrac.fitting.set_up import SetUp, Statement
from gpufrac.problem.cases import rows_alike
from gpufrac.problem.problem import remade
from gpufrac.recorders.choice import recorders_for
from gpufrac.stopwatch import Stopwatch
from gpufrac.study.contents import make_layout
from gpufrac.study.demand import is_held_by_host
from gpufrac.study.execution import Sink, unheard
from gpufrac.study.local import LocalExecutor
from gpufrac.study.parts import Part
from gpufrac.study.progress import Progress
from gpufrac.study.resources import limits
from gpufrac.study.runner import Settings

_INSTANT = 1e-9  # the final time of a solve whose points all lie at t = 0
_SAME_HORIZON = 4  # Experiments whose lengths differ by less than this factor may be solved to the same time.


@dataclass(frozen=True)
class FullSolve:
    """One case as it is solved for the result, with its norms and its check."""

    part: Part
    batches: list[Batch]
    result_bytes: int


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


class Solver:
    """Holds a set-up for each kind of experiment. Making one checks the problem near the bounds."""

    def __init__(
        self,
        statement: Statement,
        free: Free,
        experiments: Experiments,
        points: Points,
        tolerance: float,
        settings: Settings,
    ) -> None:
        """Set the experiments up, for that tolerance or a larger one. Their `points` give their final times."""
        self.free = free
        self.experiments = experiments
        self.count_solves: Callable[[int], None] = unheard
        self.failure: InputError | None = None  # the latest
        threads, memory, bound = limits(settings.threads, settings.memory)
        self.set_ups: list[tuple[SetUp, Array]] = []  # each with its experiments
        for numbers in _sharing_a_set_up(statement, experiments, points):
            conditions = {name: values[numbers] for name, values in experiments.conditions.items()}
            times = np.unique(points.times[np.isin(points.experiment, numbers)])
            times = times if times[-1] > 0 else np.r_[times, points.times.max() or _INSTANT]
            self.set_ups.append((SetUp(statement, free, conditions, times, tolerance, memory), numbers))
        self.set_up, _ = self.set_ups[0]  # It stands for all of them.
        self._open_executor(requested_name(settings.backend), threads, memory, bound)

    def _open_executor(self, backend: str, threads: int, memory: int, bound: int | None) -> None:
        self._executor = LocalExecutor(backend, threads, memory, bound, Stopwatch())
        equation = self.set_up.equation
        if backend == "auto":
            transforms = equation.operator.has_modes and equation.reaction is not None
            cases = (1 + len(self.free.parameters)) * len(self.experiments)
            width = cases * equation.operator.modes if transforms else 0
            # A fit solves so often that a compiled kernel always pays.
            saving = np.inf if most_modes(equation, is_adaptive=True) else 0
            self._executor.settle(Demand(width, np.inf, INTEGRATOR, saving, is_held_by_host(equation)))
        if needs_host(equation, self.set_up.sweep) and "cuda" in self._executor.backend:
            self._executor.move_to_host()  # The solve of the result says so.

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

    def run(self, part: Part, batches: list[Batch], sink: Sink) -> None:
        self._executor.run([part], self._executor.plan([part], batches), sink, Progress([], shown=False))
