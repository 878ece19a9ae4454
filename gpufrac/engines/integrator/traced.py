"""One solve to a tolerance, without its check or its norms, that tells its mesh or follows a given one. Fits use it.

Cases on one mesh differ smoothly in their parameters, so their differences hold no noise from the control. A case
leaves its mesh only where a step is far too long for it, as when a switch of its source has moved.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.drivers import Request
from gpufrac.engines.integrator.integrate import plan_solves, start_march
from gpufrac.engines.integrator.rules.estimate import has_failed, time_reached
from gpufrac.engines.interface import Outcome, StepReport
from gpufrac.engines.model import Model
from gpufrac.problem.cases import OK, STOPPED

MESH = "given mesh"  # a column of objects: the `Mesh` that a case follows, or None


@dataclass(frozen=True)
class Mesh:
    ends: Array  # of the steps
    breakpoints: Array  # The last is T.

    def is_same(self, other: "Mesh | None") -> bool:
        return other is not None and np.array_equal(self.ends, other.ends)

    def through(self, breakpoints: Array) -> Array:
        """Return the ends, stretched so that they meet breakpoints that have moved a little."""
        if len(breakpoints) != len(self.breakpoints):
            return self.ends
        moves = np.interp(self.ends, np.r_[0, self.breakpoints], np.r_[0, breakpoints - self.breakpoints])
        return np.sort(self.ends + moves)


@dataclass(frozen=True)
class _OutcomeWithMesh(Outcome):
    mesh: Array


class TracedSolve:
    def __init__(self, model: Model, request: Request, meshes: Array, report: StepReport) -> None:
        task, _ = plan_solves(model, request, report)
        self._breakpoints = [task.constraints.schedules.breakpoints.of_case(case) for case in range(model.case_count)]
        if any(meshes):
            pairs = zip(meshes, self._breakpoints, strict=True)
            task.constraints.follow([mesh.through(times) if mesh else np.empty(0) for mesh, times in pairs])
        self._march = start_march(replace(task, keeps_lengths=True))

    def advance(self, first: int, last: int) -> BackendArray:
        return self._march.advance(first, last)

    def outcome(self) -> Outcome:
        state = self._march.state()
        case = state.case
        meshes = np.full(len(self._breakpoints), None)
        for place, lengths in enumerate(self._march.lengths()):
            if len(lengths):
                meshes[place] = Mesh(np.cumsum(lengths), self._breakpoints[place])
        return _OutcomeWithMesh(
            status=np.where(has_failed(case)[:, 0], STOPPED, OK),
            steps_taken=case.steps[:, 0].copy(),
            error_estimate=np.full(len(meshes), np.nan),
            time_reached=time_reached(state.settings, case)[:, 0],
            mesh=meshes,
        )
