"""The two stepping engines: which cases they march together, and their chunks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.interface import (
    JUST_BEFORE,
    Budget,
    Chunk,
    Chunking,
    Engine,
    ModalMap,
    Needs,
    Outcome,
    Stages,
    measured_exponents,
)
from gpufrac.engines.representatives import FIELD_TOLERANCE
from gpufrac.engines.stepping.adaptive import LEVELS, Outputs, Solves, stages_for
from gpufrac.engines.stepping.block_memory import STEPS
from gpufrac.engines.stepping.fixed import FixedMarch, exponentials, step_lengths
from gpufrac.engines.stepping.footprint import Footprint
from gpufrac.engines.stepping.planning import USUAL_STEPS, memory_terms, planned_rates, representatives_for
from gpufrac.engines.stepping.system import System
from gpufrac.problem.axes import TOLERANCE, step_axis
from gpufrac.problem.cases import GRADING, INACCURATE, OK, STOPPED, Cases, rows_alike
from gpufrac.problem.equation import Equation
from gpufrac.problem.history import Times, snapshot_count
from gpufrac.problem.modal import CACHE_VALUES, ModalEquation
from gpufrac.problem.source import probe_times
from gpufrac.problem.sweep import Sweep
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.compression import memory_rows

RESOLVED = 0.01  # by this share the solves may differ in Au and dtu at an output


def footprint_of(equation: Equation, sweep: Sweep, needs: Needs, cases: Cases, marched: int, **own: int) -> Footprint:
    is_nodal = measured_exponents(equation, sweep) != [2] or not equation.source.separable
    is_alone = not getattr(equation.single, "is_banded", True)
    return Footprint(
        needs + Needs(case_bytes=equation.operator.factor_bytes),
        cases.steps,
        snapshots=snapshot_count(sweep.history, cases.steps, cases.grading[0]),
        terms=equation.terms.count,
        points=equation.operator.points,
        modes=marched or equation.operator.modes,
        itemsize=equation.dtype.itemsize,
        shared_bytes=equation.shared_bytes,
        is_nodal=is_nodal,
        is_alone=is_alone,
        data_rows=(10 + 3 * equation.shapes) * bool(equation.field_names or equation.operator.names),
        is_compiled=False,
        **own,
    )


def _alike(
    equation: Equation, sweep: Sweep, cases: Cases, needs: Needs, *keys: Array
) -> Iterator[tuple[Cases, int, int]]:
    """Sets that can advance together, each with its nodes of representative eigenvalues and its marched modes."""
    nodes, marched, sets = np.zeros((3, len(cases)), np.int32)
    if sweep.representatives and not needs.has_fields:
        steps = 2 * USUAL_STEPS if sweep.is_adaptive else cases.columns["steps"]
        error = 4 * min(1e-8, sweep.axes[TOLERANCE].min()) if sweep.is_adaptive else 1e-14
        nodes, marched, sets = representatives_for(equation, cases, steps, error, sweep.on_device)
    for rows in rows_alike(cases.positions[step_axis(sweep.axes)], cases.order > 1, nodes, sets, *keys):
        yield cases[rows], int(nodes[rows[0]]), int(marched[rows[0]])


@dataclass(frozen=True)
class Stepping(Engine):
    footprint: Footprint
    nodes: int  # of each panel of representative eigenvalues; 0 marches every mode
    all_modes: int
    exponents: list[float]

    @property
    def modes(self) -> int:
        return self.footprint.modes

    def work(self) -> float:
        return self.footprint.work()

    def batch_size(self, on_device: bool) -> float:
        return self.footprint.batch_size(on_device)

    def lane_values(self) -> float:
        return self.footprint.lane_values()

    def chunking(self, cases: int, budget: Budget) -> Chunking:
        if (found := self.footprint.chunking(cases, budget)) is None:
            raise self.footprint.too_large(budget)
        return found

    def has_room(self, budget: Budget) -> bool:
        return replace(self.footprint, modes=self.all_modes).chunking(1, budget) is not None

    def plainer(self) -> Engine:
        return replace(self, footprint=replace(self.footprint, modes=self.all_modes), nodes=0)

    def derivative(self, equation: ModalEquation, cases: Cases, chunking: Chunking) -> ModalMap:
        """The theorem that needs it is for one term on uniform steps, without stages."""
        return lambda modal: modal * np.nan


class UniformBatches(Stepping):
    """Of a march that takes one step at a time."""

    def batch_size(self, on_device: bool) -> float:
        """On a CPU, the fields of a step should stay in cache; the memory term need not."""
        if on_device or self.footprint.is_alone:
            return super().batch_size(on_device)
        return max(1, CACHE_VALUES / self.footprint.stages / (self.footprint.modes + 16))

    def chunking(self, cases: int, budget: Budget) -> Chunking:
        found = super().chunking(cases, budget)
        most = found.steps if budget.on_device else max(8, 4 * CACHE_VALUES // (found.cases * self.footprint.modes))
        return replace(found, steps=min(found.steps, most), rows=min(found.steps, most))


def uniform_rates(cases: Cases) -> int:
    """The rows of the memory term of a scheme of the paper's."""
    return memory_rows(SCHEMES[cases.scheme[0]].kernel.window, cases.steps) + 2 * STEPS


def spans(steps: int, chunking: Chunking) -> Iterator[Array]:
    return (np.arange(first, min(first + chunking.steps, steps)) + 1 for first in range(0, steps, chunking.steps))


@dataclass(frozen=True)
class FixedSteps(Stepping):
    @staticmethod
    def check(equation: Equation, sweep: Sweep) -> None:
        if not (sweep.is_classic or sweep.is_adaptive or sweep.is_nonlinear):
            for block in equation.variants.blocks(equation.source.sample_names, 4 * equation.source.width):
                equation.source.samples(np.r_[probe_times(equation.final_time, 3), equation.final_time], block.columns)

    @staticmethod
    def accepts(equation: Equation, cases: Cases) -> Array:
        return np.full(len(cases), TOLERANCE not in cases.columns)

    @staticmethod
    def groups(equation: Equation, sweep: Sweep, cases: Cases, needs: Needs) -> Iterator[tuple[Engine, Cases]]:
        # The steps that are nearest to given times depend on the grading.
        keys = [cases.positions["scheme"], cases.grading * isinstance(sweep.history, Times)]
        for own, nodes, marched in _alike(equation, sweep, cases, needs, *keys):
            stages = SCHEMES[own.scheme[0]].rule().stages  # type: ignore[misc]
            rates = len(exponentials(own).rates) * memory_terms(equation)
            footprint = footprint_of(
                equation, sweep, needs, own, marched, steps=own.steps, solves=1, stages=stages, rates=rates
            )
            yield FixedSteps(footprint, nodes, equation.operator.modes, measured_exponents(equation, sweep)), own

    def chunks(self, equation: ModalEquation, cases: Cases, chunking: Chunking) -> Iterator[Chunk]:
        xp, system = equation.xp, System.of(equation, cases, self.nodes)
        march, weight = FixedMarch(system), cases.tau
        if GRADING in cases.columns:
            weight = equation.backend.upload(step_lengths(cases, np.arange(1, cases.steps + 1))[:, None])
        reliable, largest = xp.ones(len(cases), dtype=bool), system.sizes(system.fields[:, 0])
        for steps in spans(cases.steps, chunking):
            u, left, source = march.advance(steps)
            norms = system.norms(u, source, self.exponents, left, system.inflow(np.atleast_2d(cases.times(steps))))
            if cases.theta[0] and steps[0] == 1:  # f counts from step 0
                initial, start = xp.zeros_like(u[:, :1]), system.source(np.zeros((1, 1)))
                norms = xp.concatenate(
                    [system.norms(initial + system.fields[:, :1], start, self.exponents, initial), norms], axis=3
                )
            if system.reduced is not None:
                largest = xp.maximum(largest, norms[0, :, 0].max(axis=1))
                reliable &= system.reduced.error(u).max(axis=1) <= FIELD_TOLERANCE * largest
            times = cases.times(steps)
            yield Chunk(
                int(steps[0]) - 1, times, weight, steps, u, left, None, None, None, reliable, system.reduced, norms
            )


@dataclass(frozen=True)
class Adaptive(Stepping):
    times: Array  # of the outputs, from 0 to T
    level: int = 0

    @staticmethod
    def check(equation: Equation, sweep: Sweep) -> None:
        source, final_time = equation.source, equation.final_time
        if sweep.is_adaptive and not sweep.is_nonlinear:
            for block in equation.variants.blocks(source.sample_names, 8 * source.width):
                source.samples(probe_times(final_time, 8), block.columns)

    @staticmethod
    def accepts(equation: Equation, cases: Cases) -> Array:
        return np.ones(len(cases), bool)

    @staticmethod
    def groups(equation: Equation, sweep: Sweep, cases: Cases, needs: Needs) -> Iterator[tuple[Engine, Cases]]:
        times = np.r_[0, sweep.times(cases)[0]]
        for own, nodes, marched in _alike(equation, sweep, cases, needs):
            tolerance = own.columns[TOLERANCE][0]
            rates = planned_rates(equation, times[1], tolerance) * memory_terms(equation)
            stages = stages_for(equation, own, tolerance)
            footprint = footprint_of(
                equation, sweep, needs, own, marched, steps=USUAL_STEPS, solves=2, stages=stages, rates=rates
            )
            yield Adaptive(footprint, nodes, equation.operator.modes, measured_exponents(equation, sweep), times), own

    def plainer(self) -> Engine:
        """A tighter control, and in the end every mode."""
        tighter = replace(
            self, footprint=replace(self.footprint, rates=self.footprint.rates * 5 // 4), level=self.level + 1
        )
        return tighter if tighter.level < LEVELS - 1 else Stepping.plainer(tighter)

    def chunks(self, equation: ModalEquation, cases: Cases, chunking: Chunking) -> Iterator[Chunk | Stages]:
        system, tolerance = System.of(equation, cases, self.nodes), float(cases.columns[TOLERANCE][0])
        solves = Solves(system, self.times[None, 1:], tolerance, self.level, self.exponents)
        weight = equation.backend.upload(np.diff(self.times)[None, None])
        for steps in spans(cases.steps, chunking):
            found = yield from solves.advance(first := int(steps[0]) - 1, int(steps[-1]))
            estimates, stopped, times = solves.estimates(), solves.stopped, self.times[steps]
            status = np.where(stopped, STOPPED, np.where(estimates <= tolerance, OK, INACCURATE))
            is_final = (status != INACCURATE) | solves.is_hopeless(tolerance) | (self.level == LEVELS - 1)
            outcome = Outcome(status, solves.steps, estimates, solves.reached)
            left, norms = self._at_outputs(system, found, times)
            reliable = equation.backend.upload(is_final)
            yield Chunk(
                first, times, weight, steps, found.u, left, None, None, None, reliable, system.reduced, norms, outcome
            )

    def _at_outputs(self, system: System, found: Outputs, times: Array) -> tuple[BackendArray, BackendArray]:
        """The left side, and the norms. The tolerance is for u; where Au or the left side is in doubt, it has none."""
        xp, times = system.equation.xp, times[None] * (1 - JUST_BEFORE)
        source, inflow = system.source(times), system.inflow(times)
        norms, of_operator = (
            system.norms(found.u, source, self.exponents, inflow=inflow),
            system.applied(found.u) + inflow,
        )
        doubt, left = system.bounds(system.applied(found.difference)), of_operator + source
        for kind, field in ((1, of_operator), (2, left)):
            norms[kind] = xp.where((doubt <= RESOLVED * system.sizes(field))[:, None], norms[kind], np.nan)
        return left, norms
