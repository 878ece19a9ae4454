"""`sweep` and `solve`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.inputs import Axis, Datum, FilePath, Number, Probes
from gpufrac.interrupts import repeating_lost_interrupts
from gpufrac.problem.problem import Problem, parameters_of, terms_of
from gpufrac.problem.sweep import Sweep, make_sweep
from gpufrac.schemes import SCHEMES
from gpufrac.study.result import Result, Solution
from gpufrac.study.runner import Settings, run
from gpufrac.study.single import solve_case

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


def single_case(problem: Problem, axes: dict[str, Any], **options: Any) -> Sweep:
    check_single(problem, **axes)
    request = make_sweep(problem, axes, **options)
    if request.grading != 1 and np.all(request.gradings == 1):
        request = request.ungraded
    scheme, alpha = SCHEMES[request.axes["scheme"][0]], request.axes["alpha"]
    if request.has_theory and alpha[0] > scheme.max_alpha:
        raise InputError(
            f"scheme = {scheme.name!r} has no form for alpha = {axes['alpha']}; it needs alpha <= {scheme.max_alpha:g}"
        )
    if request.has_theory:
        return request
    order = np.atleast_1d(terms_of(problem).highest({"alpha": alpha}))
    if not request.has_form(scheme, order).all():
        if request.is_nonlinear and scheme.averages_source:
            raise InputError(f"scheme = {scheme.name!r} has no form for a source in u, or for a system; take l1")
        asked = "`terms`" if request.grading == 1 else f"grading = {request.grading!r}"
        limit = " at an order above 1" * (scheme.rule is not None)
        raise InputError(f"scheme = {scheme.name!r} has no form for {asked}{limit}; take radau5 or be")
    return request


def sweep(
    problem: Problem,
    scheme: str | Sequence[str] | Array | None = None,
    alpha: Axis | None = None,
    steps: Axis | None = None,
    *,
    tau: Axis | None = None,
    tolerance: Axis | None = None,
    atol: Number | Mapping[str, Number] = 0,
    grading: Number | None = None,
    p: Axis = 2,
    q: Axis = 2,
    history: int | str = 33,
    times: Axis | FilePath | None = None,
    probes: Probes | None = None,
    fields: bool = True,
    norms: bool = True,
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
    """Solve every combination of `scheme`, `alpha`, `tolerance` (or `steps`, or `tau`) and the problem's parameters.

    Without `scheme` and steps, it is `radau` at a tolerance of 1e-8. The keywords are the keys of a sweep file and the
    options of `gpufrac run`.

    Parameters
    ----------
    problem
        The equation and its data.
    scheme, alpha, steps, tau, tolerance
        The axes. Each is a value, a list, or a range {"start": ..., "stop": ..., "num": ...}.
    atol
        With a tolerance, the error of each unknown may be `tolerance` · size + `atol`. It is a number, or a dict with
        a number for each unknown.
    grading
        With fixed steps, step n of N ends at T·(n/N)^grading.
    p, q
        The exponents of the norms in time and in space. One solve serves all of them.
    history, times
        The number of evenly spaced snapshots, or "all", "final" or "none"; or in its place, their times.
    probes
        The values at points and the integrals to keep at those times, by name.
    fields, norms
        False leaves out the solution itself, or the norms over time, which are then NaN.
    constants, reference
        These add bounds on the regularity constants, and errors against "auto", a formula or a callable.
    representatives
        False marches every mode.
    output, overwrite, resume
        The HDF5 file, and what to do if it exists. Without `output`, the result stays in memory.
    backend, threads, memory, client, progress
        Where to compute, within which limits, and whether to show a progress bar.

    Returns
    -------
    Result
        The arrays of all cases, by name.
    """
    axes = {"scheme": scheme, "alpha": alpha, "steps": steps, "tau": tau, "tolerance": tolerance, "p": p, "q": q}
    options = _output(history, 33, times=times, probes=probes, fields=fields, norms=norms, grading=grading, atol=atol)
    options |= {"constants": constants, "reference": reference, "representatives": representatives}
    request = make_sweep(check_problem(problem), axes, **options)
    path = None if output is None else Path(output)
    with repeating_lost_interrupts():
        return run(problem, request, Settings(path, overwrite, resume, backend, threads, memory, client, progress))


def solve(
    problem: Problem,
    scheme: str | None = None,
    alpha: Number | None = None,
    steps: Number | None = None,
    *,
    tau: Number | None = None,
    tolerance: Number | None = None,
    atol: Number | Mapping[str, Number] = 0,
    grading: Number | None = None,
    history: int | str = "all",
    times: Axis | FilePath | None = None,
    probes: Probes | None = None,
    fields: bool = True,
    backend: str | None = None,
    threads: int | None = None,
    memory: Number | None = None,
) -> Solution:
    """Solve one case, and return its times `t`, solution `u` and `probes`.

    Without `scheme` and steps, it is `radau` at a tolerance of 1e-8, and `error_estimate` says how right it is.

    Parameters
    ----------
    problem
        The equation and its data. Each of its parameters must have a single value.
    scheme, alpha
        The name of the scheme, and the order of the time derivative.
    steps, tau, grading
        For fixed steps, their number or their length. Step n of N ends at T·(n/N)^grading.
    tolerance, atol
        In place of fixed steps, the error of each unknown may be `tolerance` · size + `atol`. `atol` is a number, or
        a dict with a number for each unknown.
    history, times
        The number of evenly spaced snapshots, or "all" or "final"; or in its place, their times.
    probes
        The values at points and the integrals to keep at those times, by name.
    fields
        False keeps only the probes.
    backend, threads, memory
        Where to compute, and within which limits.

    Returns
    -------
    Solution
        The history of the case, with its `status`.
    """
    axes = {"scheme": scheme, "alpha": alpha, "steps": steps, "tau": tau, "tolerance": tolerance}
    options = _output(history, "all", times=times, probes=probes, fields=fields, grading=grading, atol=atol)
    request = single_case(problem, axes, norms=False, **options)
    if request.history == "none":
        raise InputError('history = "none" keeps no solution; give "final" or a number, or use gf.sweep for the norms')
    if not (fields or probes):
        raise InputError("fields = False keeps no solution without `probes`; add some, or use gf.sweep for the norms")
    with repeating_lost_interrupts():
        return solve_case(problem, request, backend=backend, threads=threads, memory=memory)
