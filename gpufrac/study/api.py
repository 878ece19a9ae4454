"""`sweep` and `solve`."""

import os
from pathlib import Path
from typing import Any

from gpufrac import checks
from gpufrac.errors import InputError, notice, shown
from gpufrac.interrupts import repeating_lost_interrupts
from gpufrac.problem.axes import check_history, make_axes
from gpufrac.problem.problem import Problem
from gpufrac.schemes import SCHEMES
from gpufrac.study.result import Result, Solution, solution_of, view_of
from gpufrac.study.runner import Settings, Study, run


def check_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"problem = {shown(problem)} must be a gf.Problem, as in gf.Problem(gf.Laplacian(255))")
    return problem


def make_study(
    problem: Problem,
    scheme: Any,
    alpha: Any,
    steps: Any = None,
    tau: Any = None,
    p: Any = 2,
    q: Any = 2,
    history: Any = 33,
    constants: Any = False,
    reference: Any = None,
    representatives: Any = True,
    text: str = "",
) -> Study:
    axes = make_axes(check_problem(problem).T, scheme, alpha, steps, tau, p, q)
    constants, representatives = checks.flag("constants", constants), checks.flag("representatives", representatives)
    return Study(problem, axes, check_history(history), constants, reference, representatives, text)


def single_case(problem: Problem, scheme: Any, alpha: Any, steps: Any, tau: Any, history: Any = "all") -> Study:
    for key, value in (("scheme", scheme), ("alpha", alpha), ("steps", steps), ("tau", tau)):
        if not checks.is_single(value):
            raise InputError(f"{key} = {shown(value)} must be a single value here; use gf.sweep for several")
    study = make_study(problem, scheme, alpha, steps, tau, history=history)
    if study.axes.alpha[0] > (most := SCHEMES[study.axes.scheme[0]].max_alpha):
        raise InputError(f"scheme = {scheme!r} has no form for alpha = {alpha}; it needs alpha <= {most:g}")
    return study


def sweep(
    problem: Problem,
    scheme: Any,
    alpha: Any,
    steps: Any = None,
    *,
    tau: Any = None,
    p: Any = 2,
    q: Any = 2,
    history: int | str = 33,
    constants: bool = False,
    reference: Any = None,
    representatives: bool = True,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    backend: str | None = None,
    threads: int | None = None,
    memory: int | str | None = None,
    client: Any = None,
    progress: bool = False,
) -> Result:
    """Solve every combination of `scheme`, `alpha` and `steps` (or `tau`), and take norms for every `p` and `q`.

    Each axis is a value, a list, or a range {"start": ..., "stop": ..., "num": ...}. The result stays in memory unless
    `output` names an HDF5 file. The other keywords are the keys of a sweep file and the options of `gpufrac run`.
    """
    study = make_study(problem, scheme, alpha, steps, tau, p, q, history, constants, reference, representatives)
    path = None if output is None else Path(output)
    with repeating_lost_interrupts():
        return run(study, Settings(path, overwrite, resume, backend, threads, memory, client, progress=progress))


def solve(
    problem: Problem,
    scheme: str,
    alpha: float,
    steps: int | None = None,
    *,
    tau: float | None = None,
    history: int | str = "all",
    backend: str | None = None,
    threads: int | None = None,
    memory: int | str | None = None,
) -> Solution:
    """Solve one case, and return its times `t` and solution `u`."""
    study = single_case(problem, scheme, alpha, steps, tau, history)
    if study.history == "none":
        raise InputError('history = "none" keeps no solution; give "final" or a number, or use gf.sweep for the norms')
    with repeating_lost_interrupts():
        solution = solution_of(view_of(run(study, Settings(backend=backend, threads=threads, memory=memory))))
    if solution.status == "overflow":
        notice("the solution left the floating-point range")
    return solution
