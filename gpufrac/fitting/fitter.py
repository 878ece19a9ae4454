"""A fit from its request to its result: the solve of the best case, with the fit beside it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, Notice
from gpufrac.fitting.budget import check_disk, share_memory
from gpufrac.fitting.curves import most_curve_points
from gpufrac.fitting.model import Model
from gpufrac.fitting.recipe import recipe_of
from gpufrac.fitting.record import recorded
from gpufrac.fitting.request import Request, checked_task
from gpufrac.fitting.search import Search
from gpufrac.fitting.set_up import Statement
from gpufrac.fitting.solver import FullSolve, Solver
from gpufrac.problem.problem import Problem, input_files, on_grid, remade, system_names
from gpufrac.problem.sweep import Sweep, make_sweep
from gpufrac.store.output import check_not_an_input, replacing, sole_writer
from gpufrac.store.reading import MemoryReader
from gpufrac.store.skeleton import write_skeleton
from gpufrac.store.view import View
from gpufrac.study.parts import check_names
from gpufrac.study.progress import activity
from gpufrac.study.resources import limits
from gpufrac.study.result import view_of
from gpufrac.study.runner import Settings, run

_KEPT_VALUES = 10**7  # of the fields; beyond that the solution has only its probes


class Fitter:
    """One fit, from its request to its result.

    Making one checks the request, shares out the memory, sets the model up and checks the disk. So a fit that would
    run out of room after its search is refused before it.
    """

    def __init__(self, problem: Problem, request: Request, settings: Settings) -> None:
        self._request = request
        self._task = task = checked_task(problem, request)
        self._settings = settings
        guessed, sweep = self._first_experiment(task.free.guess)
        check_names(sweep)
        on_first_grid = on_grid(guessed, sweep.variants.first)
        self._files = input_files(on_first_grid)
        check_not_an_input(settings.output, (file.path for file in [*self._files, *task.measurements.files]))

        field_size = on_first_grid.operator.points * max(1, len(system_names(problem))) if sweep.fields else 0
        _, memory, bound = limits(settings.threads, settings.memory)
        solution_values = (field_size + len(task.statement.probes)) * int(sweep.counts[0])
        self._budget = share_memory(memory, task.data, task.free, solution_values)
        if bound is not None:
            self._settings = replace(settings, memory=self._budget.solver_bytes)
        last_solve = self._set_up_model(keeps_fields=sweep.fields)
        self._recipe = "" if settings.output is None else recipe_of(task.statement, self._files)
        self._check_room(last_solve, memory)

    def _set_up_model(self, keeps_fields: bool) -> FullSolve:
        """Make the model with α = 1 among its values, or without if the problem means nothing there."""
        task = self._task
        for has_classical in (True, False) if task.free.is_alpha.any() else (False,):
            free = replace(task.free, has_classical=has_classical)
            try:
                solver = Solver(
                    task.statement, free, task.data.experiments, task.data, task.solve_tolerance, self._settings
                )
                last_solve = solver.full_solve(keeps_fields)
                break
            except InputError as error:
                if not has_classical:
                    within = " and the conditions in the data" if task.data.experiments.conditions else ""
                    raise InputError(f"within the bounds of `free`{within}, {error}") from None
        solver.set_up.check_smooth()
        try:
            self._model = Model(solver, task.data)
        except InputError as error:
            raise InputError(f"in {task.measurements.title}, {error}") from None
        self._task = replace(task, free=replace(free, jumps=solver.set_up.jumps))
        self._files += [data.file for data in solver.set_up.probe_data if data.file]
        return last_solve

    def _check_room(self, last_solve: FullSolve, memory: int) -> None:
        data = self._task.data
        try:
            self._model.solver.check_memory(last_solve)
        except InputError as error:
            kept = checks.size_text(memory - self._budget.solver_bytes)
            raise InputError(
                f"a fit of {len(data):,} points takes {kept} of the memory; beside that, {error}"
            ) from None
        if self._settings.output is not None:
            curves_at_most = len(data) if data.coordinates else len(data.experiments) * len(data.names)
            curve_points = most_curve_points(curves_at_most)
            other_bytes = last_solve.result_bytes + len(self._recipe)
            check_disk(self._settings.output, data, self._task.free, curve_points, other_bytes)

    def _first_experiment(self, values: Array) -> tuple[Problem, Sweep]:
        """Return the problem of the first experiment with those free values, and its sweep at the measured times."""
        task = self._task
        request = self._request
        times = np.unique(task.data.times[task.data.of_experiment(0)])
        parameters = dict(zip(task.free.parameters, values[task.free.slots[0]].tolist(), strict=True))
        parameters |= task.data.experiments.conditions_of(0)
        axes = {"alpha": parameters.pop("alpha", task.statement.alpha), "tolerance": task.solve_tolerance}
        problem = remade(task.statement.problem, times[-1] or task.data.times.max(), parameters)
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

    def fit(self, count_solves: Callable[[int], None]) -> tuple[View, list[str]]:
        """Return the result, in memory, and the notices."""
        task = self._task
        self._model.solver.count_solves = count_solves
        search = Search(
            model=self._model,
            task=task,
            is_tolerance_given=self._request.tolerance is not None,
            points_at_once=self._budget.points_at_once,
        )
        found = search.run()
        stored = recorded(task, self._model, found, self._recipe)
        with warnings.catch_warnings(record=True, action="always", category=Notice) as caught:
            result = run(
                *self._first_experiment(found.best.values), replace(self._settings, output=None, progress=False)
            )
        reader = view_of(result).reader
        assert isinstance(reader, MemoryReader)
        notices = [*(str(warning.message) for warning in caught), *stored.remarks]
        return View(reader.with_more(stored.entries(), stored.attrs(reader.attrs))), list(dict.fromkeys(notices))

    @property
    def statement(self) -> Statement:
        return self._task.statement


@contextmanager
def fitted(problem: Problem, request: Request, settings: Settings) -> Iterator[tuple[View, list[str], Statement]]:
    """Fit, and yield the result with its notices and the model that was fitted.

    Any output is locked throughout, and is written after the block. So the block can show the values before a full
    disk has a chance to lose them.
    """
    output = settings.output
    with nullcontext() if output is None else sole_writer(output, settings.overwrite) as lock:
        fitter = Fitter(problem, request, settings)
        with activity("fitting", settings.progress, unit="solves") as count_solves:
            view, notices = fitter.fit(count_solves)
        try:
            yield view, notices, fitter.statement
        finally:
            if output is not None and lock is not None:
                assert isinstance(view.reader, MemoryReader)
                lock.confirm()
                with replacing(output) as temporary:
                    write_skeleton(temporary, view.reader.filled(), view.attrs)
