"""The ℓ^p(L^q) statistics of every case, and whether it overflowed."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpufrac.analysis.initial_data import critical, data_norms
from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.backend.norms import weak_norms
from gpufrac.engines.interface import Batch, Chunk, Chunking, Needs, measured_exponents
from gpufrac.engines.model import Model
from gpufrac.errors import InputError
from gpufrac.problem.axes import TOLERANCE
from gpufrac.problem.cases import OVERFLOW, PENDING, Cases
from gpufrac.problem.equation import Equation
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.sweep import Sweep
from gpufrac.recorders.interface import Found, Recorder, Recording, Variable, has_stopped
from gpufrac.recorders.series import keeper, moved, time_norms, within
from gpufrac.recorders.source_norms import SourceNorms

STATISTICS = {
    "norm_u": Variable(("p", "q"), "l^p(L^q) norm of u"),
    "norm_Au": Variable(("p", "q"), "l^p(L^q) norm of Au"),
    "norm_dtu": Variable(("p", "q"), "l^p(L^q) norm of the discrete derivative of u - v - t w"),
    "norm_f": Variable(("p", "q"), "l^p(L^q) norm of f"),
    "weak_Au": Variable(("p", "q"), "weak l^p(L^q) norm of Au"),
    "weak_dtu": Variable(("p", "q"), "weak l^p(L^q) norm of dtu"),
    "ratio": Variable(("p", "q"), "(norm_dtu + norm_Au) / norm_f"),
}


class Norms(Recorder):
    """Leaves later recorders `series`: the norms of u, Au and dtu at each step, (3, C, q, N + 1), on their `keeper`."""

    variables = STATISTICS | {
        "ratio_initial": Variable(("p",), "norms of dtu and Au in L^2 over the norm of the initial data")
    }

    def __init__(self, equation: Equation, sweep: Sweep) -> None:
        self._equation = equation
        self._axes = sweep.axes
        self._q = measured_exponents(equation, sweep)
        self._has_time_norms = sweep.norms
        self._from_step_zero = sweep.is_adaptive or sweep.history not in ("final", "none")
        has_theorem = sweep.has_theory and equation.operator.has_modes and not (equation.boundary or equation.noises)
        if not (equation.has_initial_data and has_theorem):
            self.variables = STATISTICS
        # Eight series: four, and the copies that sort them.
        step_bytes = 64 if sweep.is_classic else 160
        case_bytes = 200 * len(sweep.axes["p"])
        self.needs = Needs(
            space_norms=True,
            time_norms=sweep.norms,
            other_norms=self._q != [2],
            step_bytes=step_bytes * len(self._q),
            case_bytes=case_bytes * len(self._q),
        )

    @cached_property
    def _data_norms(self) -> Array:
        """The denominators of `ratio_initial`."""
        return data_norms(self._equation, self._axes["p"])

    def __getstate__(self) -> dict[str, Any]:
        """The denominators are found once, and not on every worker."""
        is_needed = self._has_time_norms and self._equation.has_only_initial_data and "ratio_initial" in self.variables
        return vars(self) | ({"_data_norms": self._data_norms} if is_needed else {})

    def start(self, equation: ModalEquation, batch: Batch, chunking: Chunking) -> Recording:
        cases = batch.cases
        p = self._axes["p"].tolist()
        q = self._q
        backend = keeper(equation.backend, cases)
        xp = backend.xp
        kept = partial(moved, backend=equation.backend, to=backend)
        spectra = equation.spectra(cases)
        of_source = SourceNorms(equation, cases, q)
        position = of_source.position
        series = xp.zeros((3, len(cases), len(q), cases.steps + 1))
        source_series = None
        weight = 0.0
        of_chosen_steps = None
        if self._from_step_zero:
            initial = equation.modal_fields(cases)[:, :1]
            rows = equation.backend.upload(equation.field_rows(cases)) if len(initial) > 1 else slice(None)
            series[0, ..., :1] = kept(equation.norms(initial, q)[rows])
            if equation.boundary is None and not equation.has_actions:
                series[1, ..., :1] = kept(equation.norms_of_operator(initial, q, spectra, rows))
            else:
                of_operator = spectra.applied(initial[rows]) + _first_inflow(equation, cases)
                series[1, ..., :1] = kept(equation.norms(of_operator, q))

        def observe(chunk: Chunk) -> None:
            nonlocal weight, source_series, position, of_chosen_steps
            of_chosen_steps = chunk.time_norms
            weight = kept(chunk.weight)
            of_chunk = series[..., chunk.span]
            of_f = kept(of_source(chunk) if chunk.norms is None else chunk.norms[3])
            span = slice(chunk.span.stop - of_f.shape[-1], chunk.span.stop)
            if source_series is None:
                position = position if chunk.norms is None else np.arange(len(cases))
                source_series = xp.zeros((int(position.max()) + 1, *series.shape[2:]))
            source_series[..., span] = of_f
            if chunk.norms is not None:
                of_chunk[...] = kept(chunk.norms[:3, ..., -of_chunk.shape[-1] :])
            elif chunk.squares is not None:
                if 2 in q:
                    of_chunk[:, :, q.index(2)] = xp.sqrt(kept(chunk.squares)).transpose(1, 0, 2)
                for steps, norms in chunk.measured:
                    for row, place in enumerate(place for place, exponent in enumerate(q) if exponent != 2):
                        series[:, :, place][:, :, backend.upload(steps)] = backend.upload(norms[:, :, row])
            else:
                of_chunk[0] = kept(equation.norms(chunk.u, q))
                of_chunk[2] = kept(equation.norms(chunk.dtu, q))
                of_chunk[1] = kept(equation.norms_of_operator(chunk.u, q, spectra))

        def counted_series() -> list[BackendArray]:
            """Return the norms of u, Au, dtu and f at the steps that count for each."""
            assert source_series is not None
            of_f = source_series[backend.upload(position)]
            return [
                series[0, ..., 1:],
                within(backend, series[1], cases.first_step, cases.short),
                within(backend, series[2], cases.first_step),
                within(backend, of_f, cases.first_source_step, cases.short),
            ]

        def finish(found: Found, _: object) -> Found:
            status = found["status"]
            is_cut_short = has_stopped(found, equation.final_time)
            norms = np.full((6, len(cases), len(p), len(q)), np.nan)
            if of_chosen_steps is not None:
                norms = of_chosen_steps(backend.download(series[:2, ..., 0]))
            elif TOLERANCE not in self._axes:
                counted = counted_series()
                if self._has_time_norms:
                    strong = [time_norms(xp, values, p, weight) for values in counted]
                    norms = backend.download(xp.stack(strong + _weak_norms(backend, counted[1:3], p, weight)))
                    is_finite = np.isfinite(norms).all(axis=(0, 2, 3))
                else:
                    each = xp.stack([xp.isfinite(values).all(axis=(1, 2)) for values in counted])
                    is_finite = backend.download(each).all(axis=0)
                status = np.where(~is_finite & (status != PENDING) & ~is_cut_short, OVERFLOW, status)
            norms[:, (status == OVERFLOW) | is_cut_short] = np.nan
            return self._statistics(equation, cases, norms) | {
                "status": status,
                "series": series[:, :, : len(self._axes["q"])],
            }

        return Recording(finish, observe)

    def _statistics(self, equation: ModalEquation, cases: Cases, norms: Array) -> Found:
        """`norms` holds all of STATISTICS but the ratio, (6, C, p, q)."""
        _, of_operator, of_derivative, of_source, weak_operator, weak_derivative = norms
        ratio = np.where(of_source > 0, of_derivative / of_source + of_operator / of_source, np.nan)
        if equation.noises:  # They drive the solution too, and have no norm in time.
            ratio[...] = np.nan
        found = dict(zip(STATISTICS, np.array([*norms, ratio])[..., : len(self._axes["q"])], strict=True))
        # A parameter may switch the source off for some cases.
        is_free = (of_source == 0).all(axis=2)
        if "ratio_initial" in self.variables and 2 in self._q and is_free.any():
            denominators = equation.shared("data norms", lambda: self._data_norms)  # so that no two threads find them
            is_weak = critical(cases.alpha, self._axes["p"])[..., None]
            sums = np.where(is_weak, weak_derivative + weak_operator, of_derivative + of_operator)
            found["ratio_initial"] = np.where(
                is_free, sums[..., self._q.index(2)] / equation.variants.pick(denominators, cases), np.nan
            )
        return found


def _first_inflow(equation: ModalEquation, cases: Cases) -> BackendArray:
    """Return the modes of b at t = 0, where it need not be defined, with the action of an operator that varies."""
    try:
        if equation.has_actions:
            model = Model.of(equation, cases)
            at_zero = np.zeros((1, 1))
            u = equation.xp.zeros((len(model), 1, 1)) + model.start()[:, :1]
            return model.of_whole_cases(model.parted(at_zero, u, model.source(at_zero, u), model.inflow(at_zero))[1])
        assert equation.boundary is not None
        return equation.to_modes(equation.upload(equation.boundary.on_grid(np.zeros(1), cases.columns)))
    except InputError:
        return np.nan


def _weak_norms(backend: Backend, series: list[BackendArray], exponents: Sequence[float], weight: Any) -> list[Any]:
    """Return the weak norms of each series, which are the largest (kτ)^(1/p)·aₖ for its values sorted downwards."""
    xp = backend.xp
    if not isinstance(weight, float):
        each = [weak_norms(backend.download(values), backend.download(weight), exponents) for values in series]
        return [backend.upload(norms.swapaxes(0, 1)) for norms in each]
    ascending = [xp.sort(values, axis=-1) for values in series]
    measure = weight * xp.arange(max(values.shape[-1] for values in series), 0.0, -1.0)
    by_exponent = []
    for p in exponents:
        factors = measure ** (1 / p)
        by_exponent.append([(values * factors[-values.shape[-1] :]).max(axis=-1) for values in ascending])
    return [xp.stack(norms, axis=1) for norms in zip(*by_exponent, strict=True)]
