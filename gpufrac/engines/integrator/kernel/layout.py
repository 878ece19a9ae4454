"""Lays a batch out as the arguments that the marches share."""

from collections.abc import Sequence

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.kernel.form import LINE, Form
from gpufrac.engines.integrator.kernel.lane.arguments import History, Lumping, Terms
from gpufrac.engines.integrator.kernel.lane.responses import prepared_size
from gpufrac.engines.integrator.kernel.scope import form_of, most_modes
from gpufrac.engines.memory_kernel import (
    Exponentials,
    Term,
    lumping_threshold,
    spacing_count,
    unit_symbols,
)
from gpufrac.engines.model import Model
from gpufrac.problem.cases import number_groups, rows_alike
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
        self.form: Form = form_of(model.equation, rule, bool(np.any(model.rows.order > 1)), model.space.modes)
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

    def terms(self, terms: Term) -> Terms:
        symbols = unit_symbols(terms, self.form.rule, self.form.shifts.values).astype(complex)
        by_case = symbols.reshape(self.model.case_count, self.model.unknowns, *symbols.shape[1:]).swapaxes(1, 2)
        return Terms(Term(*map(self.of_unknowns, terms)), self.runner.pack(np.ascontiguousarray(by_case).view(float)))

    def history(self, terms: Term, h_min: Array, spacing: float, is_shielded: bool) -> History:
        """Return the history at t = 0. Each case has the rates that its own shortest step needs."""
        form = self.form
        rates, weights = self._exponentials(terms, h_min, spacing)
        last = np.count_nonzero(rates, axis=1)[:, None]  # The first rate is 0, as the spare ones are.
        start = self.as_components(self.model.start()[:, : form.tracks])
        return History(
            values=self.runner.spread(start),
            initial=self.runner.spread(start),
            rates=self.runner.pack(rates),
            weights=self.of_unknowns(weights),
            weights_apart=self.runner.empty(rates.shape[1], form.tracks, form.unknowns, 2),
            lumping=self.runner.pack_records(Lumping(lumping_threshold(spacing), last, fastest=last)),
            states=self.runner.zeros(self.components * form.tracks * rates.shape[1], is_spread=True),
            prepared=self.runner.scratch(rates.shape[1], prepared_size(form.rule)),
            h_before=self.runner.zeros(1),
            is_shielded=int(is_shielded),
        )

    def _exponentials(self, terms: Term, h_min: Array, spacing: float) -> tuple[Array, Array]:
        """Return the rates, (cases, rates), and their weights, (rows, rates, tracks)."""
        model = self.model
        final_time = model.equation.final_time
        if not terms.has_memory.any():
            return np.zeros((1, 0)), np.zeros((len(model), 0, self.form.tracks))
        groups = rows_alike(spacing_count(final_time, h_min, spacing))
        of_groups = [(cases, Exponentials(final_time, h_min[cases[0]], spacing)) for cases in groups]
        most = max(len(exponentials.rates) for _, exponentials in of_groups)
        rates = np.zeros((model.case_count, most))
        found = np.zeros((len(model), most, self.form.tracks))
        numbers = np.hstack(terms)
        for cases, exponentials in of_groups:
            count = len(exponentials.rates)
            rows = model.rows_of_cases(cases)
            first_rows, position = number_groups(*numbers[rows].T)
            distinct_terms = terms.at(rows[first_rows])
            rates[cases, :count] = exponentials.rates
            for track in range(self.form.tracks):
                of_track = exponentials.of_terms(distinct_terms, of_slope=bool(track))
                if of_track is not None:
                    found[rows, :count, track] = of_track[position]
        return rates, found
