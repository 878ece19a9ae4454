"""Lays a batch out as the arguments that the marches share."""

from collections.abc import Sequence

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.kernel.form import LINE, Form
from gpufrac.engines.integrator.kernel.formulas import CompiledPointwise, CompiledSources, compile_field
from gpufrac.engines.integrator.kernel.lane.arguments import Pointwise
from gpufrac.engines.integrator.kernel.scope import form_of, most_modes
from gpufrac.engines.model import Model
from gpufrac.formulas.tree import Node
from gpufrac.schemes.rules import Radau
from gpufrac.translator.runner import CpuRunner, CudaRunner, Packed, Runner

_WORK_OF_A_LAUNCH = 2e8  # multiplications in one lane: a fraction of a second, so that Ctrl-C is soon heard


def runs_in_kernel(model: Model, is_adaptive: bool, q: Sequence[float] = ()) -> bool:
    """Say whether the kernel marches a batch. The other arguments are those of `most_modes`."""
    equation = model.equation
    if equation.backend.name == "numpy":
        return False
    most = equation.shared(("most modes", is_adaptive, *q), lambda: most_modes(equation, is_adaptive, q))
    return model.space.modes <= most


class BatchLayout:
    """Each lane holds `points` adjacent points of its case, which are so many `components`."""

    def __init__(self, model: Model, rule: Radau) -> None:
        backend = model.equation.backend
        self.model = model
        self.form: Form = form_of(model.equation, rule, model.tracks, model.space.modes)
        form = self.form
        self.runner: Runner
        if backend.on_device:
            self.runner = CudaRunner(backend.xp, model.case_count, in_teams=form.in_teams)
        else:
            self.runner = CpuRunner(model.case_count, in_teams=form.in_teams)
        self._all_points = 1 if form.is_ordinary else model.space.modes
        self._takes_transforms = form.space == LINE and model.equation.operator.has_modes
        self.points = max(-(-self._all_points // self.runner.team_size), 2 if form.space == LINE else 1)
        self.components = self.points * form.size
        self.runner.longest = self.components + 2 * form.size * form.has_neighbours  # See `Line._with_halo`.
        self.steps_of_a_launch = max(1, int(_WORK_OF_A_LAUNCH / (form.work * self.points)))

    def of_unknowns(self, values: Array) -> Packed:
        """Pack (rows, ...) as each case's (..., K)."""
        by_case = values.reshape(self.model.case_count, self.model.unknowns, *values.shape[1:])
        return self.runner.pack(np.moveaxis(by_case, 1, -1))

    def by_lane(self, values: BackendArray) -> BackendArray:
        """Turn (cases, all points, ...) into (cases, lanes, points, ...), with zeros for spare points."""
        xp = np if isinstance(values, np.ndarray) else self.model.equation.xp
        lanes = self.runner.team_size
        if lanes * self.points > self._all_points:
            spare = xp.zeros((len(values), lanes * self.points - self._all_points, *values.shape[2:]))
            values = xp.concatenate([values, spare], axis=1)
        return values.reshape((len(values), lanes, self.points, *values.shape[2:]))

    def as_components(self, fields: BackendArray) -> BackendArray:
        """Turn fields (1 or rows, k, modes) into (1 or cases, lanes, n, k)."""
        equation = self.model.equation
        form = self.form
        if self._takes_transforms:
            fields = equation.to_space(fields)
        if fields.dtype != equation.dtype:
            fields = fields + 0j
        count = fields.shape[1]
        cases = len(fields) // form.unknowns
        reals = equation.xp.ascontiguousarray(fields).view(float)
        by_point = reals.reshape((cases, form.unknowns, count, self._all_points, form.width)).transpose(0, 3, 1, 4, 2)
        return self.by_lane(by_point).reshape((cases, self.runner.team_size, self.components, count))

    def spread(self, fields: BackendArray) -> Packed:
        """Pack fields (1 or rows, k, modes) as (n, k)."""
        return self.runner.spread(self.as_components(fields))

    def spread_in_turn(self, fields: BackendArray, *together: int) -> Packed:
        """Pack fields (1 or rows, k, modes) one after the other, as (k·n,); or so many `together`, in columns."""
        components = self.as_components(fields)
        turns = fields.shape[1] // int(np.prod(together))
        in_turn = components.reshape((*components.shape[:3], turns, *together)).swapaxes(2, 3)
        return self.runner.spread(in_turn.reshape((*components.shape[:2], turns * self.components, *together)))

    def as_fields(self, values: BackendArray) -> BackendArray:
        """Turn (cases, lanes, k·n) on the backend into fields (rows, k, modes)."""
        model = self.model
        equation = model.equation
        form = self.form
        cases, lanes, _ = values.shape
        by_point = values.reshape((cases, lanes, -1, self.points, form.unknowns, form.width))
        by_unknown = equation.xp.ascontiguousarray(by_point.transpose(0, 4, 2, 1, 3, 5))
        fields = by_unknown.reshape((len(model), by_point.shape[2], -1)).view(equation.dtype)
        fields = equation.xp.ascontiguousarray(fields[:, :, : model.space.modes])
        return equation.to_modes(fields) if self._takes_transforms else fields

    def places(self) -> dict[str, Array]:
        """Return the variables of space of a line, and none otherwise."""
        equation = self.model.equation
        return equation.shared("places in space", equation.single.flat_variables) if self.form.space == LINE else {}

    def slots(self, compiled: CompiledSources | CompiledPointwise, places: dict[str, Array], spare: int = 0) -> Packed:
        """Return the slots of some subroutines, with so many `spare` ones at the end."""
        model = self.model
        is_free = np.ones(self._all_points, bool) if not places else model.space.point_weights()[:, 0] > 0
        shared, blocks = compiled.slots(model.rows[:: model.unknowns], places, is_free)
        of_lanes = (len(shared), self.runner.team_size)
        in_every_lane = np.broadcast_to(shared[:, None], (*of_lanes, shared.shape[1]))
        of_nodes = self.by_lane(blocks).reshape(*of_lanes, -1 if blocks.size else 0)
        return self.runner.spread(np.concatenate([in_every_lane, of_nodes, np.zeros((*of_lanes, spare))], axis=2))

    def pointwise(self, compiled: CompiledPointwise, places: dict[str, Array]) -> Pointwise:
        return Pointwise(self.slots(compiled, places), compiled.subroutine)

    def field(self, trees: Sequence[Node]) -> Pointwise:
        """Return what gives all components, from a formula in the unknowns for each unknown."""
        return self.pointwise(compile_field(self.model.equation, self.form, trees, self.places()), self.places())
