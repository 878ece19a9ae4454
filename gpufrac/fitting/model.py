"""The measured curves of the problem, for any list of values of its free parameters, in one batch."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.backend.auto import INTEGRATOR, Demand
from gpufrac.backend.choice import requested_name
from gpufrac.engines.choice import assign, needs_host
from gpufrac.engines.integrator.engine import Integrator
from gpufrac.engines.integrator.kernel.scope import most_modes
from gpufrac.engines.integrator.traced import MESH, Mesh
from gpufrac.engines.interface import Batch
from gpufrac.errors import InputError
from gpufrac.fitting.free import Free
from gpufrac.fitting.staircases import staircases
from gpufrac.operators.operator import NODE_KEYS
from gpufrac.problem.axes import STEP_COUNT, TOLERANCE
from gpufrac.problem.cases import OK, ORDER, STABLE, Cases, rows_alike
from gpufrac.problem.history import make_times
from gpufrac.problem.problem import Problem, on_grid, remade, terms_of
from gpufrac.problem.sweep import make_sweep
from gpufrac.problem.variants import Variants
from gpufrac.recorders.choice import recorders_for
from gpufrac.recorders.interface import Piece
from gpufrac.recorders.probes import PROBE_VALUES, Probes
from gpufrac.stopwatch import Stopwatch
from gpufrac.study.contents import make_layout
from gpufrac.study.demand import is_held_by_host
from gpufrac.study.local import LocalExecutor
from gpufrac.study.parts import Grid, Part, make_equations
from gpufrac.study.progress import Progress
from gpufrac.study.resources import blas_threads, check_size, limits
from gpufrac.study.runner import Settings

_ROW = "row of the batch"
_REAL = 1e-9  # of a curve; a smaller imaginary part is rounding


@dataclass(frozen=True)
class Effort:
    tolerance: float
    level: int = 0  # of ever tighter control


@dataclass(frozen=True)
class FullSolve:
    part: Part
    groups: list[Batch]
    result_bytes: int


@dataclass
class Curves:
    values: Array  # (cases, names, times); NaN for a case that has no solution
    meshes: Array
    places: list[int] = field(default_factory=list)  # of the names, among the probes

    def piece(self, cases: Cases, piece: Piece) -> None:
        raise NotImplementedError

    def finished(self, cases: Cases, values: dict[str, Array]) -> None:
        curves, rows = values[PROBE_VALUES][:, self.places], cases.positions[_ROW]
        is_real = np.abs(curves.imag).max(axis=(1, 2)) <= _REAL * np.abs(curves).max(axis=(1, 2))
        is_good = (values["status"] == OK) & is_real & np.isfinite(curves).all(axis=(1, 2))
        self.values[rows[is_good]], self.meshes[rows] = curves.real[is_good], values["mesh"]


def _traced(batch: Batch, level: int) -> Batch:
    assert isinstance(batch.engine, Integrator)
    return replace(batch, engine=batch.engine.traced(level))


class Model:
    """Making one checks the problem near the bounds."""

    def __init__(
        self,
        problem: Problem,
        free: Free,
        probes: Mapping[str, Any],
        names: Sequence[str],
        times: Array,
        axes: Mapping[str, Any],
        settings: Settings,
    ) -> None:
        """`names` are the probes that count, and `axes` holds alpha, unless it is free, and the least tolerance."""
        own = free.axes()
        if "alpha" in own:
            alphas = own.pop("alpha")
            axes = {**axes, "alpha": np.union1d(alphas, 1) if free.has_classical else alphas}
        self._problem, self._free, self._places = (
            remade(problem, times[-1], own),
            free,
            list(map([*probes].index, names)),
        )
        sweep = make_sweep(self._problem, axes, times=times, probes=probes, fields=False)
        self._sweep, self._times = replace(sweep, lists_all_variants=False), times
        threads, self._memory, bound = limits(settings.threads, settings.memory)
        backend = requested_name(settings.backend)
        self._executor = LocalExecutor(backend, threads, self._memory, bound, Stopwatch())
        self._grid_names = [name for name in sweep.variants.axes if name in self._problem.operator.grid_names]
        self._moving_grid = [name for name in self._grid_names if name in free.names]
        self.count_solves: Callable[[int], None] = lambda solves: None
        self.failure: InputError | None = None  # the latest
        with np.errstate(all="ignore"):
            self._part = self._made(dict(zip(free.names, free.guess.tolist(), strict=True)))
        if backend == "auto":  # a fit solves so often that a compiled kernel always pays
            equation = self._part.equation
            width = (
                (1 + len(free.names)) * equation.operator.modes * equation.operator.has_modes * bool(equation.reaction)
            )
            saving = np.inf if most_modes(equation, is_adaptive=True) else 0
            self._executor.settle(Demand(width, np.inf, INTEGRATOR, saving, is_held_by_host(equation)))
        if needs_host(self._part.equation, self._sweep) and "cuda" in self._executor.backend:
            self._executor.move_to_host()  # the solve of the result says so

    @property
    def has_velocity(self) -> bool:
        equation = self._part.equation
        return any(one.velocity.names or one.velocity.fields({}).any() for one in equation.unknowns)

    def check_smooth(self) -> None:
        equation, free = self._part.equation, frozenset(self._free.names)
        data = [*(datum for one in equation.unknowns for datum in one.data), *self._part.recorders[0].data]
        moving = (one.names for one in self._problem.operator.formulas if one.key in NODE_KEYS)
        for fault in staircases(data, free, free & frozenset().union(*moving)):
            raise InputError(fault)

    def full_solve(self, keeps_fields: bool) -> FullSolve:
        """Set one case up as the best will be solved in the end, with its norms and its check."""
        sweep = replace(self._sweep, fields=keeps_fields)
        equation = self._part.equation
        part = Part(equation, recorders_for(equation, sweep))
        values = np.array([[equation.variants.first[name] for name in self._free.names]])
        case = self._with_orders(self._cases(values, (), sweep.axes[TOLERANCE][0]))
        with np.errstate(all="ignore"):
            groups = list(assign(equation, sweep, case, part.needs, 0))
        return FullSolve(part, groups, make_layout([part], sweep).case_bytes(len(self._times)))

    def check_memory(self, solve: FullSolve) -> None:
        self._executor.plan([solve.part], solve.groups)

    @property
    def gains_by_batches(self) -> bool:
        """Whether further cases cost less than the first."""
        return not self._moving_grid and self._part.equation.reaction is None

    def _made(self, variant: Mapping[str, float]) -> Part:
        """On the grid of that variant."""
        fixed = {name: np.array([variant[name]]) for name in self._grid_names if name in variant}
        variants = Variants(self._sweep.variants.axes | fixed)
        grid = Grid(on_grid(self._problem, variants.first), variants, dict.fromkeys(fixed, 0))
        check_size(grid.problem.operator, self._sweep, self._memory)
        with blas_threads(1):
            (equation,) = make_equations([grid], self._sweep, self._memory)
        return Part(equation, [Probes(equation, self._sweep)])

    def at(self, times: Array) -> "Model":
        """With other times, which end in the same."""
        other = copy.copy(self)
        history = replace(make_times(times, times[-1]), is_exact=True)
        other._sweep, other._times, equation = replace(self._sweep, history=history), times, self._part.equation
        other._part = Part(equation, [Probes(equation, other._sweep)])
        return other

    def _cases(self, values: Array, meshes: Sequence[Mesh | None], tolerance: float) -> Cases:
        sweep, count = self._sweep, len(values)
        columns = {"scheme": sweep.axes["scheme"], "alpha": sweep.axes["alpha"][0], TOLERANCE: tolerance}
        columns |= dict(zip(self._free.names, values.T, strict=True))
        columns |= {STABLE: True, STEP_COUNT: sweep.counts[0], MESH: np.array(meshes or [None], object)}
        columns = {name: np.broadcast_to(own, count) for name, own in columns.items()}
        return Cases(self._problem.T, columns, {TOLERANCE: np.zeros(count, int), _ROW: np.arange(count)})

    def _with_orders(self, cases: Cases) -> Cases:
        if not self._sweep.has_terms:
            return cases
        orders = np.broadcast_to(terms_of(self._problem).highest_in_effect(cases.columns), len(cases))
        return replace(cases, columns=cases.columns | {ORDER: orders})

    def _by_grid(self, cases: Cases) -> Iterator[Cases]:
        keys = (cases.columns[name] for name in self._moving_grid)
        return (cases[rows] for rows in rows_alike(np.zeros(len(cases)), *keys))

    def _solve(self, cases: Cases, effort: Effort, found: Curves) -> None:
        """Values that the problem refuses spare the others."""
        try:
            part = self._made(cases.variant(0)) if self._moving_grid else self._part
            sweep = replace(self._sweep, axes=self._sweep.axes | {TOLERANCE: np.array([effort.tolerance])})
            cases = self._with_orders(cases)
            groups = [_traced(batch, effort.level) for batch in assign(part.equation, sweep, cases, part.needs, 0)]
            self._executor.run([part], self._executor.plan([part], groups), found, Progress([], shown=False))
        except InputError as error:
            self.failure = error
            for half in np.array_split(np.arange(len(cases)), 2) if len(cases) > 1 else ():
                self._solve(cases[half], effort, found)

    def solve(self, values: Array, effort: Effort, meshes: Sequence[Mesh | None] = ()) -> Curves:
        """`values` is (cases, free names). A case that has a mesh follows it."""
        shape = (len(values), len(self._places), len(self._times))
        found = Curves(np.full(shape, np.nan), np.full(len(values), None), self._places)
        with np.errstate(all="ignore"):
            for cases in self._by_grid(self._cases(values, meshes, effort.tolerance)):
                self._solve(cases, effort, found)
                self.count_solves(len(cases))
        return found
