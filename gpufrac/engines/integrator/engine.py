"""The integrator as an engine: which cases it marches together, what they need, and how they are solved again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.convolution.marcher import Differentiator
from gpufrac.engines.integrator import chunks, planning
from gpufrac.engines.integrator.accuracy import LEVELS
from gpufrac.engines.integrator.drivers import Request
from gpufrac.engines.integrator.footprint import Footprint
from gpufrac.engines.interface import Budget, Chunk, Chunking, Engine, ModalMap, Needs, StepReport, measured_exponents
from gpufrac.engines.model import Model
from gpufrac.problem.axes import TOLERANCE, step_axis
from gpufrac.problem.cases import GRADING, Cases, rows_alike
from gpufrac.problem.equation import Equation
from gpufrac.problem.history import Times
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.source import probe_times
from gpufrac.problem.sweep import Sweep
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.radau import STAGED

_DEALT_CASES = 4096  # More make enough batches to even out.
_RUN = 8  # neighbouring cases, which take similar steps and so suit the lanes of one pack


def _is_convolved(equation: Equation, sweep: Sweep, cases: Cases) -> Array:
    """Return a mask of the cases on given steps that take their scheme's own weights, and not its rule."""
    if equation.reaction is None:
        is_uniform = equation.is_plain and GRADING not in cases.columns
        return np.asarray(is_uniform & cases.each(lambda scheme, order: scheme.kernel is not STAGED))
    has_no_rule = cases.each(lambda scheme, order: scheme.rule is None)
    return np.asarray(cases.each((sweep if GRADING in cases.columns else sweep.ungraded).is_convolved) | has_no_rule)


def _takes_source_at_zero(equation: Equation, sweep: Sweep) -> bool:
    orders = np.ravel(equation.terms.highest(equation.variants.crossed))
    if np.any(sweep.gradings == 1):
        sweep = sweep.ungraded
    schemes = [SCHEMES[name] for name in sweep.axes["scheme"]]
    return any(
        np.any(((one.theta(orders) > 0) | bool(one.corrections)) & sweep.supports(one, orders)) for one in schemes
    )


@dataclass(frozen=True, kw_only=True)
class Integrator(Engine):
    footprint: Footprint
    panel_nodes: int  # of each panel of representative eigenvalues; 0 marches every mode
    all_modes: int
    q: list[float]  # the exponents of the norms in space; empty if none are needed
    request: Request | None = None  # with a tolerance
    is_traced: bool = False  # See `traced.py`.
    is_convolved: bool = False  # The steps are uniform, and take the scheme's own weights.

    @staticmethod
    def check(equation: Equation, sweep: Sweep) -> None:
        if equation.reaction is not None:
            if not sweep.is_adaptive and _takes_source_at_zero(equation, sweep):
                equation.reaction.data.check_at_zero(equation.variants)
        elif not sweep.is_classic:
            source = equation.source
            times = probe_times(equation.final_time, 8)
            if not sweep.is_adaptive:
                times = np.r_[probe_times(equation.final_time, 3), equation.final_time]
            for block in equation.variants.blocks(source.sample_names, len(times) * source.width):
                source.samples(times, block.columns)

    @staticmethod
    def accepts(equation: Equation, cases: Cases) -> Array:
        return np.ones(len(cases), bool)

    @staticmethod
    def groups(equation: Equation, sweep: Sweep, cases: Cases, needs: Needs) -> Iterator[tuple[Engine, Cases]]:
        q = measured_exponents(equation, sweep) if needs.space_norms else []
        panel_nodes, marched, sets = planning.planned_representatives(equation, sweep, cases, needs)
        keys = [cases.positions[step_axis(sweep.axes)], np.ceil(cases.order), panel_nodes, sets]
        is_convolved = np.zeros(len(cases), bool)
        if not sweep.is_adaptive:
            is_convolved = _is_convolved(equation, sweep, cases)
            keys += [cases.positions["scheme"], is_convolved]
            if isinstance(sweep.history, Times):  # The steps that are nearest to given times depend on the grading.
                keys.append(cases.grading)
        for rows in rows_alike(*keys):
            first = rows[0]
            members = cases[rows]
            request = None
            if sweep.is_adaptive:
                p = sweep.axes["p"].tolist() if needs.time_norms else []
                request = Request(float(members.columns[TOLERANCE][0]), sweep.times(members)[:1], sweep.atol, p=p, q=q)
            footprint = planning.footprint_of(equation, sweep, members, needs, int(marched[first]), is_convolved[first])
            if footprint.is_compiled and sweep.is_adaptive and len(members) <= _DEALT_CASES:
                # Costs drift along an axis, so runs of cases are dealt out, and a few batches end together.
                members = members[np.argsort(np.arange(len(members)) // _RUN % 8, kind="stable")]
            engine = Integrator(
                footprint=footprint,
                panel_nodes=int(panel_nodes[first]),
                all_modes=equation.operator.modes,
                q=q,
                request=request,
                is_convolved=bool(is_convolved[first]),
            )
            yield engine, members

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
        chunking = self.footprint.chunking(cases, budget)
        if chunking is None:
            raise self.footprint.too_large(budget)
        return chunking

    def has_room(self, budget: Budget) -> bool:
        return self.without_shortcuts().footprint.chunking(1, budget) is not None

    def without_shortcuts(self) -> "Integrator":
        """Return the engine that marches every mode."""
        return replace(self, footprint=replace(self.footprint, modes=self.all_modes), panel_nodes=0)

    def refined(self) -> "Integrator":
        """Return the engine with the next tighter control. The last also marches every mode."""
        assert self.request is not None
        level = self.request.level + 1
        tighter = replace(self, footprint=planning.refined(self.footprint), request=replace(self.request, level=level))
        return tighter if level < LEVELS - 1 else tighter.without_shortcuts()

    def for_retry(self) -> Engine:
        return self.without_shortcuts() if self.request is None else self.refined()

    def traced(self, level: int) -> "Integrator":
        """Return the engine for the solves of a fit, with its control tightened that many times."""
        return self.refined().traced(level - 1) if level else replace(self, is_traced=True)

    def derivative(self, equation: ModalEquation, cases: Cases, chunking: Chunking) -> ModalMap:
        """Return NaN but for the paper's schemes on a linear equation, for which alone a theorem needs it."""
        if self.is_convolved and equation.reaction is None:
            return Differentiator(equation, cases, np.zeros((1, self.all_modes), equation.dtype), None, 0)
        return lambda modal: modal * np.nan

    def chunks(self, equation: ModalEquation, cases: Cases, chunking: Chunking, report: StepReport) -> Iterator[Chunk]:
        model = Model.of(equation, cases, self.panel_nodes)
        starts = range(0, cases.steps, chunking.steps)
        spans = (np.arange(start, min(start + chunking.steps, cases.steps)) + 1 for start in starts)
        if self.request is None:
            return chunks.on_given_steps(model, cases, self.is_convolved, self.q, spans, report)
        if self.is_traced:
            return chunks.traced(model, cases, self.request, spans, report)
        return chunks.to_tolerance(model, self.request, spans, report)
