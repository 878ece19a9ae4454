"""The two engines for nonlinear equations and systems: which cases they march together, and their chunks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.interface import JUST_BEFORE, Chunk, Chunking, Engine, Needs, Outcome, Stages, measured_exponents
from gpufrac.engines.nonlinear.adaptive import NonlinearSolves
from gpufrac.engines.nonlinear.anderson import DEPTH
from gpufrac.engines.nonlinear.by_rule import RuleMarch
from gpufrac.engines.nonlinear.compiled import is_compilable
from gpufrac.engines.nonlinear.given_steps import HISTORY
from gpufrac.engines.nonlinear.jacobians import DENSE_SIZE, is_small, real_size
from gpufrac.engines.nonlinear.rates import Formulas
from gpufrac.engines.nonlinear.system import Coupled
from gpufrac.engines.nonlinear.uniform import UniformMarch
from gpufrac.engines.stepping.adaptive import LEVELS, Outputs
from gpufrac.engines.stepping.engine import RESOLVED, Adaptive, UniformBatches, footprint_of, spans, uniform_rates
from gpufrac.engines.stepping.fixed import exponentials, step_lengths
from gpufrac.engines.stepping.planning import USUAL_STEPS, memory_terms, planned_rates
from gpufrac.problem.axes import STEP_AXIS, TOLERANCE
from gpufrac.problem.cases import GRADING, INACCURATE, OK, STOPPED, Cases, rows_alike
from gpufrac.problem.equation import Equation
from gpufrac.problem.history import Times
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.sweep import Sweep
from gpufrac.schemes import SCHEMES

_MORE_RATES = 40  # than a linear equation has, as a guess: the first step is shorter, and later ones may be
_DEALT_CASES = 4096  # more make enough batches to even out


def iteration_needs(equation: Equation, stages: int) -> Needs:
    """What solving the steps costs beside a linear march."""
    formulas, count, size = Formulas.of(equation), len(equation.unknowns), real_size(equation)
    on_grid = -(-equation.single.points // equation.single.modes)
    rows = stages * (on_grid * (formulas.program.size // count + 8) + 2 * HISTORY + 16)
    if is_small(equation, formulas.has_callable):
        return Needs(state_rows=rows + stages * size * (4 * stages + 6 * on_grid), work=3)
    dense = (16 * stages + 96 + 32 * on_grid) * size**2 if size <= DENSE_SIZE else 0
    return Needs(state_rows=rows + stages * (3 * DEPTH + 4 * count) + 4 * count * on_grid, batch_bytes=dense, work=3)


@dataclass(frozen=True)
class NonlinearFixed(UniformBatches):
    is_convolved: bool

    @staticmethod
    def check(equation: Equation, sweep: Sweep) -> None:
        if equation.reaction is None or sweep.is_adaptive:
            return
        orders = np.ravel(equation.terms.highest(equation.variants.crossed))
        sweep = sweep.ungraded if np.any(sweep.gradings == 1) else sweep
        for scheme in map(SCHEMES.__getitem__, sweep.axes["scheme"]):
            if np.any(((scheme.theta(orders) > 0) | bool(scheme.corrections)) & sweep.has_form(scheme, orders)):
                equation.reaction.data.check_at_zero(equation.variants)
                return

    @staticmethod
    def accepts(equation: Equation, cases: Cases) -> Array:
        return np.full(len(cases), equation.reaction is not None and TOLERANCE not in cases.columns)

    @staticmethod
    def groups(equation: Equation, sweep: Sweep, cases: Cases, needs: Needs) -> Iterator[tuple[Engine, Cases]]:
        is_convolved = cases.each((sweep if GRADING in cases.columns else sweep.ungraded).is_convolved)
        timed = cases.grading * isinstance(sweep.history, Times)
        for rows in rows_alike(
            cases.positions[STEP_AXIS], cases.positions["scheme"], is_convolved, cases.order > 1, timed
        ):
            own, scheme = cases[rows], SCHEMES[cases.scheme[rows[0]]]
            if is_convolved[rows[0]] or scheme.rule is None:
                stages, rates = 1, uniform_rates(own)
            else:
                stages, rates = scheme.rule().stages, len(exponentials(own).rates) * memory_terms(equation)
            sizes = {"steps": own.steps, "solves": 1, "stages": stages, "rates": rates}
            footprint = footprint_of(equation, sweep, needs + iteration_needs(equation, stages), own, 0, **sizes)
            exponents = measured_exponents(equation, sweep)
            yield NonlinearFixed(footprint, 0, equation.operator.modes, exponents, bool(is_convolved[rows[0]])), own

    def chunks(self, equation: ModalEquation, cases: Cases, chunking: Chunking) -> Iterator[Chunk]:
        xp, system, weight = equation.xp, Coupled.of(equation, cases), cases.tau
        march = UniformMarch(system) if self.is_convolved else RuleMarch(system)
        if GRADING in cases.columns:
            weight = equation.backend.upload(step_lengths(cases, np.arange(1, cases.steps + 1))[:, None])
        reliable = xp.ones(len(cases), dtype=bool)
        for steps in spans(cases.steps, chunking):
            u, left, source = (
                xp.empty((len(system), len(steps), system.fields.shape[2]), equation.dtype) for _ in "ulf"
            )
            with equation.stopwatch("march"):
                for place, n in enumerate(steps.tolist()):
                    found = march.step(n) if march.solver.is_live.any() else (np.nan,) * 3
                    u[:, place : place + 1], left[:, place : place + 1], source[:, place : place + 1] = found
            norms = system.norms(
                u, source, self.exponents, left, system.inflow(np.atleast_2d(system.cases.times(steps)))
            )
            if march.first_source is not None and steps[0] == 1:  # f counts from step 0
                initial = system.start()[:, :1]
                norms = xp.concatenate(
                    [system.norms(initial, march.first_source, self.exponents, 0 * initial), norms], axis=3
                )
            fields, norms = (system.whole(u), system.whole(left)), system.joined_norms(norms, self.exponents)
            first, times, outcome = int(steps[0]) - 1, cases.times(steps), march.solver.outcome()
            yield Chunk(first, times, weight, steps, *fields, None, None, None, reliable, None, norms, outcome)


@dataclass(frozen=True)
class NonlinearAdaptive(Adaptive):
    @staticmethod
    def check(equation: Equation, sweep: Sweep) -> None:
        return

    @staticmethod
    def accepts(equation: Equation, cases: Cases) -> Array:
        return np.full(len(cases), equation.reaction is not None)

    @staticmethod
    def groups(equation: Equation, sweep: Sweep, cases: Cases, needs: Needs) -> Iterator[tuple[Engine, Cases]]:
        times, needs = np.r_[0, sweep.times(cases)[0]], needs + iteration_needs(equation, 7)
        for rows in rows_alike(cases.positions[TOLERANCE], cases.order > 1):
            own, exponents = cases[rows], measured_exponents(equation, sweep)
            rates = (planned_rates(equation, times[1], own.columns[TOLERANCE][0]) + _MORE_RATES) * memory_terms(
                equation
            )
            footprint = footprint_of(equation, sweep, needs, own, 0, steps=USUAL_STEPS, solves=2, stages=7, rates=rates)
            footprint = replace(footprint, is_compiled=is_compilable(equation))
            if footprint.is_compiled and len(own) <= _DEALT_CASES:
                # Costs drift along an axis, so runs of 8 cases are dealt out, and a few batches end together.
                own = own[np.argsort(np.arange(len(own)) // 8 % 8, kind="stable")]
            yield NonlinearAdaptive(footprint, 0, equation.operator.modes, exponents, times), own

    def plainer(self) -> Engine:
        footprint = replace(self.footprint, rates=self.footprint.rates * 5 // 4 + 2 * _MORE_RATES)
        return replace(self, footprint=footprint, level=self.level + 1)

    def chunks(self, equation: ModalEquation, cases: Cases, chunking: Chunking) -> Iterator[Chunk | Stages]:
        system, tolerance = Coupled.of(equation, cases), float(cases.columns[TOLERANCE][0])
        solves = NonlinearSolves(system, self.times[None, 1:], tolerance, self.level, self.exponents)
        weight, every = equation.backend.upload(np.diff(self.times)[None, None]), slice(None, None, system.count)
        for steps in spans(cases.steps, chunking):
            found = yield from solves.advance(first := int(steps[0]) - 1, int(steps[-1]))
            estimates, stopped = system.by_case(solves.estimates()).max(axis=1), solves.stopped[every]
            status = np.where(stopped, STOPPED, np.where(estimates <= tolerance, OK, INACCURATE))
            is_settled = (estimates <= tolerance) & ~(stopped & solves.may_go_further(tolerance)[every])
            is_final = (
                is_settled | system.by_case(solves.is_hopeless(tolerance)).any(axis=1) | (self.level == LEVELS - 1)
            )
            outcome, times = Outcome(status, solves.steps[every], estimates, solves.reached[every]), self.times[steps]
            left, norms = self._measured(system, found, times)
            fields, reliable = (system.whole(found.u), system.whole(left)), equation.backend.upload(is_final)
            yield Chunk(first, times, weight, steps, *fields, None, None, None, reliable, None, norms, outcome)

    def _measured(self, system: Coupled, found: Outputs, times: Array) -> tuple[BackendArray, BackendArray]:
        """The left side, and the norms. The tolerance is for u; where Au or the left side is in doubt, it has none."""
        xp, times = system.equation.xp, times[None] * (1 - JUST_BEFORE)
        source, checked = (system.source_at(times, u) for u in (found.u, found.u - found.difference))
        of_operator, inflow = system.applied(found.difference), system.inflow(times)
        doubts = system.norms(found.difference, source - checked, [2], of_operator + source - checked)
        sizes, norms = (system.norms(found.u, source, own, inflow=inflow) for own in ([2], self.exponents))
        is_resolved = system.joined_norms(doubts, [2]) <= RESOLVED * system.joined_norms(sizes, [2])
        norms = system.joined_norms(norms, self.exponents)
        norms[1:] = xp.where(is_resolved[1:], norms[1:], np.nan)
        return system.applied(found.u) + inflow + source, norms
