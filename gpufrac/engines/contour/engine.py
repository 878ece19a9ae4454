"""The contour as an engine. It leaves to the integrator what it cannot take, and what misses its tolerance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.contour import planning
from gpufrac.engines.contour.checked import CheckedInversion, Request
from gpufrac.engines.contour.footprint import Footprint
from gpufrac.engines.integrator.chunks import at_outputs
from gpufrac.engines.integrator.engine import Integrator
from gpufrac.engines.interface import Budget, Chunk, Chunking, Engine, ModalMap, Needs, StepReport, measured_exponents
from gpufrac.engines.model import Model
from gpufrac.problem.axes import TOLERANCE
from gpufrac.problem.cases import OK, Cases, rows_alike
from gpufrac.problem.equation import Equation
from gpufrac.problem.history import snapshot_count
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.sweep import Sweep


class _Fallback:
    """The integrator for some cases. It is planned only once it is needed, or is sent to a worker."""

    def __init__(self, equation: Equation, sweep: Sweep, cases: Cases, needs: Needs) -> None:
        self._groups: Callable[[], Iterator[tuple[Engine, Cases]]]
        self._groups = partial(Integrator.groups, equation, sweep, cases, needs)

    @cached_property
    def engine(self) -> Integrator:
        with np.errstate(all="ignore"):
            first, *others = [engine for engine, _ in self._groups()]
        assert isinstance(first, Integrator)
        return first.without_shortcuts() if others else first  # Only their representatives part these cases.

    def __getstate__(self) -> dict[str, Any]:
        return {"engine": self.engine}


def _footprint(
    equation: Equation, sweep: Sweep, needs: Needs, request: Request, *, pieces: int, modes: int, q: list[float]
) -> Footprint:
    outputs = len(request.times)
    return Footprint(
        needs=needs,
        outputs=outputs,
        snapshots=snapshot_count(sweep.history, outputs, 1.0),
        nodes=(request.kept.count + request.check.count) * (1 if equation.dtype.kind == "f" else 2),
        delays=len(request.delays),
        fields=2 + pieces,
        terms=equation.terms.count,
        points=equation.operator.points,
        modes=modes or equation.operator.modes,
        itemsize=equation.dtype.itemsize,
        data_rows=10 + 3 * equation.shapes if equation.field_names or equation.operator.names else 0,
        is_nodal=bool(needs.every_mode or needs.has_fields or set(q) - {2}),
        factor_bytes=equation.operator.factor_bytes,
    )


@dataclass(frozen=True, kw_only=True)
class Contour(Engine):
    request: Request
    footprint: Footprint
    panel_nodes: int  # of each panel of representative eigenvalues; 0 takes every mode
    q: list[float]  # the exponents of the norms in space; empty if none are needed
    fallback: _Fallback

    @staticmethod
    def accepts(equation: Equation, cases: Cases) -> Array:
        return np.full(len(cases), equation.reaction is None and TOLERANCE in cases.columns)

    @staticmethod
    def groups(equation: Equation, sweep: Sweep, cases: Cases, needs: Needs) -> Iterator[tuple[Engine, Cases]]:
        q = measured_exponents(equation, sweep) if needs.space_norms else []
        needs_steps = np.ones(len(cases), bool)
        requests = planning.requests(equation, sweep, cases) if planning.may_serve(equation, sweep, needs) else ()
        for request, pieces, rows in requests:
            needs_steps[rows] = False
            taken = cases[rows]
            panel_nodes, marched, sets = planning.representatives(equation, sweep, taken, needs, request)
            for alike in rows_alike(panel_nodes, sets):
                members = taken[alike]
                modes = int(marched[alike[0]])
                engine = Contour(
                    request=request,
                    footprint=_footprint(equation, sweep, needs, request, pieces=pieces, modes=modes, q=q),
                    panel_nodes=int(panel_nodes[alike[0]]),
                    q=q,
                    fallback=_Fallback(equation, sweep, members, needs),
                )
                yield engine, members
        if needs_steps.any():
            yield from Integrator.groups(equation, sweep, cases[needs_steps], needs)

    @property
    def modes(self) -> int:
        return self.footprint.modes

    def work(self) -> float:
        return self.footprint.work()

    def batch_size(self, on_device: bool) -> float:
        return self.footprint.batch_size(on_device)

    def chunking(self, cases: int, budget: Budget) -> Chunking:
        chunking = self.footprint.chunking(cases, budget)
        if chunking is None:  # The steps may still fit. If not, they say which memory is short.
            return replace(self.fallback.engine.chunking(cases, budget), without_shortcuts=True)
        return chunking

    def has_room(self, budget: Budget) -> bool:
        return self.footprint.chunking(1, budget) is not None and self.fallback.engine.has_room(budget)

    def for_retry(self) -> Engine:
        return self.fallback.engine

    def derivative(self, equation: ModalEquation, cases: Cases, chunking: Chunking) -> ModalMap:
        """Return NaN. Only the theorems on the paper's schemes need the derivative of an error."""
        return lambda modal: modal * np.nan

    def chunks(self, equation: ModalEquation, cases: Cases, chunking: Chunking, report: StepReport) -> Iterator[Chunk]:
        if chunking.without_shortcuts:
            yield from self.fallback.engine.chunks(equation, cases, chunking, report)
            return
        upload = equation.backend.upload
        times = self.request.times
        model = Model.of(equation, cases, self.panel_nodes)
        weight = upload(np.diff(times, prepend=0)[None, None])
        with equation.stopwatch("march"):
            solve = CheckedInversion(model, self.request, report)
        for first in range(0, len(times), chunking.steps):
            last = min(first + chunking.steps, len(times))
            with equation.stopwatch("march"):
                found = solve.advance(first, last)
            outcome = solve.outcome()
            left, norms = at_outputs(model, found, times[first:last], self.q) if self.q else (None, None)
            yield Chunk(
                first=first,
                times=times[first:last],
                weight=weight,
                kept=np.arange(first, last) + 1,
                u=found.u,
                dtu=left,
                reliable=upload(outcome.status == OK),
                reduction=model.space.reduced,
                norms=norms,
                outcome=outcome,
                is_inverted=True,
            )
