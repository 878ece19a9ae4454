"""The equation of some experiments of a fit, checked near the bounds of the free values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.integrator.traced import MESH
from gpufrac.errors import InputError
from gpufrac.fitting.free import Free
from gpufrac.fitting.staircases import staircases
from gpufrac.operators.operator import NODE_KEYS
from gpufrac.problem.axes import STEP_COUNT, TOLERANCE
from gpufrac.problem.cases import ORDER, STABLE, Cases
from gpufrac.problem.data import Data
from gpufrac.problem.equation import Equation
from gpufrac.problem.problem import Problem, on_grid, remade, terms_of
from gpufrac.problem.sweep import Sweep, make_sweep
from gpufrac.problem.variants import Variants
from gpufrac.recorders.probes import Probes
from gpufrac.study.parts import Grid, make_equations
from gpufrac.study.resources import blas_threads, check_size

ROW = "row of the batch"  # the name of a position of the cases


@dataclass(frozen=True)
class Statement:
    """The model as the user stated it."""

    problem: Problem
    probes: Mapping[str, Any]  # with each unknown that is a single number
    alpha: float | None  # as the user gave it; a free alpha or a condition takes its place


class SetUp:
    """What the experiments share that are solved to the same final time, on the same grid."""

    def __init__(
        self,
        statement: Statement,
        free: Free,
        conditions: Mapping[str, Array],
        times: Array,
        tolerance: float,
        memory: int,
    ) -> None:
        """Check the problem for the free values and the `conditions` of the experiments, with outputs at `times`."""
        axes = free.axes() | {name: np.unique([values.min(), values.max()]) for name, values in conditions.items()}
        alpha: Any = axes.pop("alpha", statement.alpha)
        if free.has_classical:
            alpha = np.union1d(alpha, 1)
        self._problem = remade(statement.problem, times[-1], axes)
        sweep = make_sweep(
            self._problem, {"alpha": alpha, TOLERANCE: tolerance}, times=times, probes=statement.probes, fields=False
        )
        self.sweep = replace(sweep, lists_all_variants=False)
        self._memory = memory
        self._free_names = frozenset(free.parameters)
        self._grid_names = [name for name in sweep.variants.axes if name in self._problem.operator.grid_names]
        self.moving_grid = [name for name in self._grid_names if name in self._free_names]
        with np.errstate(all="ignore"):
            self.equation = self.equation_at(dict(zip(free.parameters, free.of_one_group.guess.tolist(), strict=True)))

    def equation_at(self, variant: Mapping[str, float]) -> Equation:
        """Make the equation on the grid of that variant."""
        fixed = {name: np.array([variant[name]]) for name in self.moving_grid}
        variants = Variants(self.sweep.variants.axes | fixed)
        grid = Grid(on_grid(self._problem, variants.first), variants, dict.fromkeys(self._grid_names, 0))
        check_size(grid.problem.operator, self.sweep, self._memory)
        with blas_threads(1):
            (equation,) = make_equations([grid], self.sweep, self._memory)
        return equation

    @property
    def jumps(self) -> tuple[int, ...]:
        """The orders above which an initial derivative that is not 0 starts to count."""
        orders = set()
        for unknown in self.equation.unknowns:
            _, *derivatives = unknown.initial_data
            orders |= {order for order, datum in enumerate(derivatives, 1) if datum.names or datum.fields({}).any()}
        return tuple(sorted(orders))

    @cached_property
    def probe_data(self) -> Sequence[Data]:
        """The weights of the user's integrals."""
        return Probes(self.equation, self.sweep).data

    def check_smooth(self) -> None:
        """Refuse a model that changes in steps as a free value moves."""
        data = [datum for unknown in self.equation.unknowns for datum in unknown.data]
        data += self.probe_data
        of_nodes = [formula.names for formula in self._problem.operator.formulas if formula.key in NODE_KEYS]
        for fault in staircases(data, self._free_names, self._free_names & frozenset().union(*of_nodes)):
            raise InputError(fault)

    def cases(self, sweep: Sweep, columns: Mapping[str, Array], rows: Array, meshes: Array | None = None) -> Cases:
        """Return cases of a sweep like `self.sweep`, which have those values of the free names and the conditions."""
        every = {
            "scheme": sweep.axes["scheme"],
            "alpha": sweep.axes["alpha"][0],
            TOLERANCE: sweep.axes[TOLERANCE],
            **columns,
            STABLE: True,
            STEP_COUNT: sweep.counts[0],
            MESH: np.array(None) if meshes is None else meshes,
        }
        broadcast = {name: np.broadcast_to(values, len(rows)) for name, values in every.items()}
        if sweep.has_terms:
            broadcast[ORDER] = np.broadcast_to(terms_of(self._problem).highest_in_effect(broadcast), len(rows))
        return Cases(self._problem.T, broadcast, {TOLERANCE: np.zeros(len(rows), int), ROW: rows})
