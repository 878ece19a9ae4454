"""A fit from its request to its result: the solve of the best case, with the fit beside it."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.engines.integrator.accuracy import LEVELS
from gpufrac.errors import InputError, Notice, shown
from gpufrac.fitting.budget import check_disk, share_memory
from gpufrac.fitting.data import Data, read_data
from gpufrac.fitting.free import read_free
from gpufrac.fitting.model import Effort, FullSolve, Model
from gpufrac.fitting.objective import Objective, Trial
from gpufrac.fitting.search import ROUGH_TOLERANCE, Minimum, exact_minima, of_kind, rough_minima
from gpufrac.fitting.uncertainty import information, of_classical, remarks, uncertainty
from gpufrac.problem.axes import USUAL_TOLERANCE, check_tolerance
from gpufrac.problem.probes import probe_tables
from gpufrac.problem.problem import (
    Problem,
    data_per_sample,
    input_files,
    is_nonlinear,
    noises_of,
    on_grid,
    parameters_of,
    remade,
    system_names,
)
from gpufrac.problem.sweep import make_sweep
from gpufrac.store.fit import StoredFit
from gpufrac.store.output import check_not_an_input, replacing, sole_writer
from gpufrac.store.reading import MemoryReader
from gpufrac.store.skeleton import write_skeleton
from gpufrac.store.view import View
from gpufrac.study.parts import check_names
from gpufrac.study.progress import activity
from gpufrac.study.resources import limits
from gpufrac.study.result import view_of
from gpufrac.study.runner import Settings, run
from gpufrac.study.solution import Solution, solution_of

USUAL_STARTS, MAX_STARTS = 6, 200
_SOLVER_SHARE = 1e-3  # of the scatter of one point, for the solver's error at all points
_SMOOTH_ITERATION = 1e-7  # a tolerance; at a larger one, what an iteration leaves would show in differences
_EVEN_TIMES = 2000  # along a curve, so that a figure has one for each pixel
_GEOMETRIC_TIMES = 500
_EARLIEST_SHARE = 0.01  # of the first measured time, at which the geometric times begin
_KEPT_VALUES = 10**7  # of the fields; beyond that the solution has only its probes
_DISAGREEMENT = "two solves of the best case disagree by more than the standard errors allow for"


@dataclass(frozen=True)
class Request:
    """As the user gave it."""

    data: Any
    free: Any
    probes: Any = None
    weights: Any = "absolute"
    alpha: Any = None
    tolerance: Any = None
    starts: Any = USUAL_STARTS
    fields: Any = True
    norms: bool = True
    text: str = ""  # of the sweep file


class _Found(NamedTuple):
    objective: Objective  # with which the search ended
    minima: list[Minimum]
    failed: int  # points of the survey without a solution
    residuals: Array  # of the best fit
    view: View  # the ordinary solve of the best case
    notices: list[str]


def measurable(problem: Problem, probes: Any) -> dict[str, dict[str, Any]]:
    """The probes, and each unknown that is a single number."""
    found, operator, names = probe_tables(probes, problem), problem.operator, system_names(problem)
    if not operator.grid_names and operator.points == 1:
        return {name: {"index": 0} | ({"of": name} if names else {}) for name in names or ("u",)} | found
    if not found:
        place = "x = 0.5" if operator.variables == ("x",) else "integral = 1" if operator.variables else "index = 0"
        raise InputError(f"a fit needs `probes` that say what was measured, such as probes = {{ c = {{ {place} }} }}")
    return found


def _curve_times(measured: Array) -> Array:
    """Return enough times for a true line on a linear or a logarithmic axis, also before the first measurement."""
    first, last = measured[measured > 0][[0, -1]]
    even = np.linspace(0, last, _EVEN_TIMES)
    geometric = np.geomspace(_EARLIEST_SHARE * first, last, _GEOMETRIC_TIMES)
    return np.unique(np.r_[even, geometric, first].clip(0, last))


def _measured_curves(solution: Solution, data: Data) -> Array:
    return np.array(
        [solution.probes[name] if name in solution.probes else solution[name].ravel() for name in data.names]
    ).real


class Fitter:
    """Making one checks the request, shares out the memory, checks the disk and sets the model up."""

    def __init__(self, problem: Problem, request: Request, settings: Settings) -> None:
        self._problem, self._request, self._settings = problem, request, settings
        for key in [array.key for array in data_per_sample(problem)] + [noise.key for noise in noises_of(problem)]:
            raise InputError(f"{key} differs by sample, and a fit solves one case; fit a problem without that")
        parameters, probes = parameters_of(problem), measurable(problem, request.probes)
        self._free = free = read_free(request.free, parameters, request.alpha)
        self._starts = checks.count("starts", request.starts, MAX_STARTS)
        if not checks.is_single(given := USUAL_TOLERANCE if request.tolerance is None else request.tolerance):
            raise InputError(f"tolerance = {shown(given)} must be a single value in a fit")
        self._data = data = read_data(request.data, list(probes), request.weights)
        if len(data) < len(free.names):
            raise InputError(
                f"{data.file.name if data.file else 'data'} has {len(data)} measured point{'s' * (len(data) != 1)}, "
                f"fewer than the {len(free.names)} free parameters; measure more, or hold some fixed"
            )
        wanted = check_tolerance(parameters.resolved("tolerance", given))
        self._tolerances = [data.tolerance(own) for own in (max(wanted, ROUGH_TOLERANCE), wanted)]
        guessed, sweep = self._single(free.guess)
        check_names(sweep)
        on_first_grid = on_grid(guessed, sweep.variants.first)
        inputs = [*input_files(on_first_grid), *filter(None, [data.file])]
        check_not_an_input(settings.output, (file.path for file in inputs))
        field_size = on_first_grid.operator.points * max(1, len(system_names(problem)))
        self._set_up_within_limits(probes, kept_field_size=field_size if sweep.fields else 0)

    def _set_up_within_limits(self, probes: Mapping[str, Any], kept_field_size: int) -> None:
        """Make the model, and refuse the fit now if the memory or the disk would run out after the search."""
        data = self._data
        settings = self._settings
        _, memory, bound = limits(settings.threads, settings.memory)
        self._budget = share_memory(memory, data, len(self._free.names), kept_field_size * len(data.outputs))
        if bound is not None:
            self._settings = replace(settings, memory=self._budget.solver_bytes)
        last_solve = self._make_model(probes, keeps_fields=kept_field_size > 0)
        try:
            self._model.check_memory(last_solve)
        except InputError as error:
            kept = checks.size_text(memory - self._budget.solver_bytes)
            raise InputError(
                f"a fit of {len(data):,} points takes {kept} of the memory; beside that, {error}"
            ) from None
        if settings.output is not None:
            check_disk(settings.output, data, _EVEN_TIMES + _GEOMETRIC_TIMES, last_solve.result_bytes)

    def _make_model(self, probes: Mapping[str, Any], keeps_fields: bool) -> FullSolve:
        """Make the model with α = 1 among its values, or without if the problem means nothing there."""
        data = self._data
        axes = {"alpha": self._request.alpha, "tolerance": self._tolerances[1]}
        for has_classical in (True, False) if self._free.is_alpha.any() else (False,):
            free = replace(self._free, has_classical=has_classical)
            try:
                self._model = Model(self._problem, free, probes, data.names, data.outputs, axes, self._settings)
                last_solve = self._model.full_solve(keeps_fields)
                break
            except InputError as error:
                if not has_classical:
                    raise InputError(f"within the bounds of `free`, {error}") from None
        self._model.check_smooth()
        self._free = replace(free, jumps_at_one=self._model.has_velocity)
        return last_solve

    def _single(self, values: Array) -> tuple[Problem, Any]:
        """The problem with those values, and its sweep at the measured times."""
        request, times = self._request, self._data.outputs
        own = dict(zip(self._free.names, values.tolist(), strict=True))
        axes = {"alpha": own.pop("alpha", request.alpha), "tolerance": self._tolerances[1]}
        problem = remade(self._problem, times[-1], own)
        sweep = make_sweep(
            problem,
            axes,
            times=times,
            probes=request.probes,
            fields=request.fields,
            norms=request.norms,
            text=request.text,
        )
        points = on_grid(problem, sweep.variants.first).operator.points
        return problem, replace(sweep, fields=points == 1 or (sweep.fields and points * len(times) <= _KEPT_VALUES))

    def _objective(self, effort: Effort) -> Objective:
        return Objective(self._model, self._data, self._free, effort, self._budget.cases_at_once)

    def _no_solution(self) -> InputError:
        reason = self._model.failure or "it blows up, leaves the domain of its source, or is complex"
        return InputError(
            f"the problem has no solution at any start ({reason}); give better guesses or narrower bounds"
        )

    def _checked(self, values: Array) -> tuple[View, list[str]]:
        """The ordinary solve of that case, with its estimate; and its notices."""
        with warnings.catch_warnings(record=True, action="always", category=Notice) as caught:
            view = view_of(run(*self._single(values), replace(self._settings, output=None, progress=False)))
        return view, [str(one.message) for one in caught]

    def _efforts(self, rough: Objective, minima: Sequence[Minimum]) -> list[Effort]:
        """Unless the user gave a tolerance, the first is no finer than the scatter of the data needs."""
        loose, tight = self._tolerances
        scatter = np.sqrt(min((one.trial.squares for one in minima), default=0) / len(self._data))
        enough = min(loose / 10, loose * _SOLVER_SHARE * scatter / rough.noise)
        enough = min(enough, _SMOOTH_ITERATION) if is_nonlinear(self._problem) else enough
        is_enough = self._request.tolerance is None and enough > 10 * tight and scatter > 10 * rough.noise
        return [Effort(float(enough))] * bool(is_enough) + [Effort(tight, level) for level in range(LEVELS)]

    def _search(self) -> _Found:
        """With ever tighter control, until the ordinary solve agrees with the curves that were fitted."""
        minima, failed = rough_minima(rough := self._objective(Effort(self._tolerances[0])), self._starts)
        for effort in self._efforts(rough, minima):
            objective = self._objective(effort)
            minima = exact_minima(objective, minima, rough.noise)
            of_users_model = of_kind(minima, is_classical=False)
            if not of_users_model:
                raise self._no_solution()
            best = of_users_model[0].trial
            view, notices = self._checked(best.values)
            checked = self._data.residuals(_measured_curves(solution_of(view), self._data))
            allowed = max(0.01 * np.sqrt(best.squares / len(self._data)), 30 * objective.noise)
            residuals = objective.residuals(best)
            if np.linalg.norm(checked - residuals) <= allowed:
                break
        else:
            notices.append(_DISAGREEMENT)
        return _Found(objective, minima, failed, residuals, view, notices)

    def _curves(self, objective: Objective, trials: Sequence[Trial]) -> Mapping[str, Array]:
        times = _curve_times(self._data.outputs)
        curves = self._model.at(times).solve(np.array([one.values for one in trials]), objective.effort).values
        return {
            "time": times,
            "curve": curves[0],
            "classical_curve": curves[1] if len(trials) > 1 else curves[0] * np.nan,
        }

    def fit(self, count_solves: Callable[[int], None]) -> tuple[View, list[str]]:
        """Return the result, in memory, and the notices."""
        self._model.count_solves = count_solves
        data, free = self._data, self._free
        objective, minima, failed, residuals, view, notices = self._search()
        own, classical = of_kind(minima, False), [one.trial for one in of_kind(minima, True)[:1]]
        best = own[0].trial
        objective.differentiate([best], is_central=True)
        found = uncertainty(objective, best)
        lines = list(remarks(objective, own, found, residuals))
        lines += of_classical(objective, next(iter(classical), None)) if free.is_alpha.any() else []
        lines += [_DISAGREEMENT] * (_DISAGREEMENT in notices)
        stored = StoredFit(
            parameter=np.array(free.names),
            value=best.values,
            error=found.errors,
            low=free.low,
            high=free.high,
            classical=classical[0].values if classical else best.values * np.nan,
            correlation=found.correlation,
            column=np.array(data.names)[data.columns],
            t=data.times,
            measured=data.values,
            fitted=data.values - residuals * data.scales,
            scale=data.scales,
            series=np.array(data.names),
            **self._curves(objective, [best, *classical]),
            minimum_value=np.array([one.trial.values for one in own]),
            minimum_squares=np.array([one.trial.squares for one in own]),
            minimum_starts=np.array([one.starts for one in own]),
            data=data.file.description if data.file else "arrays",
            weights=data.weights,
            delta_aic=information(objective, classical[0]) - information(objective, best) if classical else None,
            failed=failed,
            remarks=lines,
            units=data.units,
        )
        assert isinstance(view.reader, MemoryReader)
        return View(view.reader.with_more(stored.entries(), stored.attrs())), list(dict.fromkeys(notices + lines))


@contextmanager
def fitted(problem: Problem, request: Request, settings: Settings) -> Iterator[tuple[View, list[str]]]:
    """Fit, and yield the result with its notices. Any output is locked throughout, and is written after the block.

    So the block can show the values before a full disk has a chance to lose them.
    """
    output = settings.output
    with nullcontext() if output is None else sole_writer(output, settings.overwrite) as lock:
        fitter = Fitter(problem, request, settings)
        with activity("fitting", settings.progress, unit="solves") as count_solves:
            view, notices = fitter.fit(count_solves)
        try:
            yield view, notices
        finally:
            if output is not None and lock is not None:
                assert isinstance(view.reader, MemoryReader)
                lock.confirm()
                with replacing(output) as temporary:
                    write_skeleton(temporary, view.reader.filled(), view.attrs)
