"""`sweep` and `solve`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice, shown
from gpufrac.inputs import Axis, Datum, FilePath, Number, Probes
from gpufrac.interrupts import repeating_lost_interrupts
from gpufrac.problem.problem import Problem, parameters_of
from gpufrac.problem.sweep import Sweep, make_sweep
from gpufrac.schemes import SCHEMES
from gpufrac.study.result import Result, Solution, solution_of, view_of
from gpufrac.study.runner import Settings, run

if TYPE_CHECKING:
    from distributed import Client


def check_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"problem = {shown(problem)} must be a gf.Problem, as in gf.Problem(gf.Laplacian(255))")
    return problem


def check_single(problem: Problem, /, **values: object) -> None:
    for key, value in (values | parameters_of(check_problem(problem)).given).items():
        if not checks.is_single(value):
            raise InputError(
                f"{key} = {shown(value)} must be a single value here, not a list; use gf.sweep for several"
            )


def _output(history: int | str, usual: int | str, **others: Any) -> dict[str, Any]:
    """The usual `history` gives way to `times`."""
    is_left = others["times"] is not None and checks.is_single(history) and history == usual
    return others if is_left else others | {"history": history}


def single_case(
    problem: Problem, scheme: str, alpha: Number, steps: Number | None, tau: Number | None, **options: Any
) -> Sweep:
    check_single(problem, **(axes := {"scheme": scheme, "alpha": alpha, "steps": steps, "tau": tau}))
    request = make_sweep(problem, axes, **options)
    if request.axes["alpha"][0] > (most := SCHEMES[request.axes["scheme"][0]].max_alpha):
        raise InputError(f"scheme = {scheme!r} has no form for alpha = {alpha}; it needs alpha <= {most:g}")
    return request


def _run(problem: Problem, request: Sweep, settings: Settings) -> Result:
    with repeating_lost_interrupts():
        return run(problem, request, settings)


def sweep(
    problem: Problem,
    scheme: str | Sequence[str] | Array,
    alpha: Axis,
    steps: Axis | None = None,
    *,
    tau: Axis | None = None,
    p: Axis = 2,
    q: Axis = 2,
    history: int | str = 33,
    times: Axis | FilePath | None = None,
    probes: Probes | None = None,
    fields: bool = True,
    constants: bool = False,
    reference: Datum = None,
    representatives: bool = True,
    output: FilePath | None = None,
    overwrite: bool = False,
    resume: bool = False,
    backend: str | None = None,
    threads: int | None = None,
    memory: Number | None = None,
    client: "Client | None" = None,
    progress: bool = False,
) -> Result:
    """Solve every combination of `scheme`, `alpha`, `steps` (or `tau`) and the problem's parameters.

    Each axis is a value, a list, or a range {"start": ..., "stop": ..., "num": ...}, and norms are taken for every `p`
    and `q`. The result stays in memory unless `output` names an HDF5 file. The other keywords are the keys of a sweep
    file and the options of `gpufrac run`.
    """
    axes = {"scheme": scheme, "alpha": alpha, "steps": steps, "tau": tau, "p": p, "q": q}
    options = _output(history, 33, times=times, probes=probes, fields=fields)
    options |= {"constants": constants, "reference": reference, "representatives": representatives}
    request = make_sweep(check_problem(problem), axes, **options)
    path = None if output is None else Path(output)
    return _run(problem, request, Settings(path, overwrite, resume, backend, threads, memory, client, progress))


def solve(
    problem: Problem,
    scheme: str,
    alpha: Number,
    steps: Number | None = None,
    *,
    tau: Number | None = None,
    history: int | str = "all",
    times: Axis | FilePath | None = None,
    probes: Probes | None = None,
    fields: bool = True,
    backend: str | None = None,
    threads: int | None = None,
    memory: Number | None = None,
) -> Solution:
    """Solve one case, and return its times `t`, solution `u` and `probes`."""
    request = single_case(
        problem, scheme, alpha, steps, tau, **_output(history, "all", times=times, probes=probes, fields=fields)
    )
    if request.history == "none":
        raise InputError('history = "none" keeps no solution; give "final" or a number, or use gf.sweep for the norms')
    if not (fields or probes):
        raise InputError("fields = False keeps no solution without `probes`; add some, or use gf.sweep for the norms")
    solution = solution_of(view_of(_run(problem, request, Settings(backend=backend, threads=threads, memory=memory))))
    if solution.status == "overflow":
        notice("the solution left the floating-point range")
    return solution
