"""Lays a batch out as the arguments that the marches share."""

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.engines.integrator.kernel.form import Form, fits_kernel, form_of
from gpufrac.engines.integrator.kernel.formulas import CompiledSources
from gpufrac.engines.integrator.kernel.lane.arguments import History, Lumping, Sources, Terms
from gpufrac.engines.integrator.kernel.lane.responses import prepared_size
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

_WORK_OF_A_LAUNCH = 2e8  # multiplications of one case: a fraction of a second, so that Ctrl-C is soon heard


def runs_in_kernel(model: Model) -> bool:
    equation = model.equation
    return equation.backend.name != "numpy" and equation.shared("fits kernel", lambda: fits_kernel(equation))


def _runner(backend: Backend, cases: int) -> Runner:
    return CudaRunner(backend.xp, cases) if backend.on_device else CpuRunner(cases)


class BatchLayout:
    def __init__(self, model: Model, rule: Radau) -> None:
        equation = model.equation
        self.model = model
        self.form: Form = form_of(equation, rule, has_slope=bool(np.any(model.rows.order > 1)))
        self.runner = _runner(equation.backend, model.case_count)
        self.steps_of_a_launch = max(1, int(_WORK_OF_A_LAUNCH / self.form.work))
        compiled = equation.shared("compiled sources", lambda: CompiledSources(equation))
        slots = compiled.slots(model.rows[:: model.unknowns], rule.stages)
        self.sources = Sources(self.runner.pack(slots), *compiled.subroutines, int(compiled.is_abrupt))

    def of_unknowns(self, values: Array) -> Packed:
        """Pack (rows, ...) as each case's (..., K)."""
        by_case = values.reshape(self.model.case_count, self.model.unknowns, *values.shape[1:])
        return self.runner.pack(np.moveaxis(by_case, 1, -1))

    def components(self, fields: BackendArray) -> Array:
        """Return fields (rows, k, modes) on the host, as (cases, k, n)."""
        model = self.model
        whole = model.equation.backend.download(model.of_whole_cases(fields))
        reals = np.ascontiguousarray(whole, model.equation.dtype).view(float)
        return np.broadcast_to(reals, (model.case_count, *reals.shape[1:]))

    def as_fields(self, values: BackendArray) -> BackendArray:
        """Turn (cases, k, n) on the backend into fields (rows, k, modes)."""
        model = self.model
        by_unknown = values.reshape((*values.shape[:2], model.unknowns, -1)).swapaxes(1, 2)
        fields = model.equation.xp.ascontiguousarray(by_unknown).reshape((len(model), values.shape[1], -1))
        return fields.view(model.equation.dtype)

    def terms(self, terms: Term) -> Terms:
        symbols = unit_symbols(terms, self.form.rule, self.form.shifts.values).astype(complex)
        by_case = symbols.reshape(self.model.case_count, self.model.unknowns, *symbols.shape[1:]).swapaxes(1, 2)
        return Terms(Term(*map(self.of_unknowns, terms)), self.runner.pack(np.ascontiguousarray(by_case).view(float)))

    def history(self, terms: Term, h_min: Array, spacing: float, is_shielded: bool) -> History:
        """Return the history at t = 0. Each case has the rates that its own shortest step needs."""
        form = self.form
        rates, weights = self._exponentials(terms, h_min, spacing)
        last = np.count_nonzero(rates, axis=1)[:, None]  # The first rate is 0, as the spare ones are.
        start = self.components(self.model.start())[:, : form.tracks]
        return History(
            values=self.runner.pack(start),
            initial=self.runner.pack(start),
            rates=self.runner.pack(rates),
            weights=self.of_unknowns(weights),
            weights_apart=self.runner.empty(rates.shape[1], form.tracks, form.unknowns, 2),
            lumping=self.runner.pack_records(Lumping(lumping_threshold(spacing), last, fastest=last)),
            states=self.runner.zeros(rates.shape[1], form.tracks, form.size),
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
        most = len(Exponentials(final_time, h_min.min(), spacing).rates)
        rates = np.zeros((model.case_count, most))
        found = np.zeros((len(model), most, self.form.tracks))
        numbers = np.hstack(terms)
        for cases in rows_alike(spacing_count(final_time, h_min, spacing)):
            exponentials = Exponentials(final_time, h_min[cases[0]], spacing)
            count = len(exponentials.rates)
            rows = model.rows_of_cases(cases)
            first_rows, position = number_groups(*numbers[rows].T)
            distinct_terms = Term(*np.hsplit(numbers[rows[first_rows]], len(terms)))
            rates[cases, :count] = exponentials.rates
            for track in range(self.form.tracks):
                of_track = exponentials.of_terms(distinct_terms, of_slope=bool(track))
                if of_track is not None:
                    found[rows, :count, track] = of_track[position]
        return rates, found
