"""`sweep` and `solve`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.inputs import Axis, Columns, Datum, Distribution, FilePath, Number, Probes
from gpufrac.interrupts import repeating_lost_interrupts
from gpufrac.problem.problem import Problem, data_per_sample, parameters_of, terms_of
from gpufrac.problem.samples import is_sampled
from gpufrac.problem.sweep import Sweep, make_study, make_sweep
from gpufrac.schemes import SCHEMES
from gpufrac.study.result import Result
from gpufrac.study.runner import Settings, run
from gpufrac.study.single import solve_case
from gpufrac.study.solution import Solution

if TYPE_CHECKING:
    from distributed import Client


def check_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"problem = {shown(problem)} must be a gf.Problem, as in gf.Problem(gf.Laplacian(255))")
    return problem


def check_single(problem: Problem, /, **values: object) -> None:
    of_data = {array.key: array for array in data_per_sample(check_problem(problem))}
    for key, value in (values | parameters_of(problem).given | of_data).items():
        if is_sampled(value):
            raise InputError(f"{key} must be a single value here, and it differs by sample; use gf.sweep for samples")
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
    scheme = SCHEMES[request.axes["scheme"][0]]
    alpha = request.axes["alpha"]
    if request.has_theory and alpha[0] > scheme.max_alpha:
        raise InputError(
            f"scheme = {scheme.name!r} does not support alpha = {alpha[0]:g}; it needs alpha <= {scheme.max_alpha:g}"
        )
    if request.has_theory and not request.has_noise:
        return request
    order = np.atleast_1d(terms_of(problem).highest_in_effect({"alpha": alpha}))
    if request.has_noise and not scheme.takes_noise(order).all():
        raise InputError(f"scheme = {scheme.name!r} does not support noise at the order {order[0]:g}; take be")
    if not request.supports(scheme, order).all():
        if not request.has_plain_memory or order[0] > 2:
            asked = "an order above 2" if order[0] > 2 else "other kernels, terms that vary, `of`, delays or events"
            limit = " at an order above 1" * bool(scheme.rule is not None and order[0] <= 2)
            raise InputError(f"scheme = {scheme.name!r} does not support {asked}{limit}; take radau5 or be")
        if request.is_nonlinear and scheme.averages_source:
            asked = "an operator that varies" if problem.operator.varies else "a source in u, or a system"
            raise InputError(f"scheme = {scheme.name!r} does not support {asked}; take l1")
        if terms_of(problem).is_algebraic and scheme.rule is None:
            raise InputError(
                f"scheme = {scheme.name!r} does not support an unknown with order = 0; take be, l1 or radau5"
            )
        asked = "`terms`" if request.grading == 1 else f"grading = {request.grading!r}"
        limit = " at an order above 1" * (scheme.rule is not None)
        raise InputError(f"scheme = {scheme.name!r} does not support {asked}{limit}; take radau5 or be")
    return request


def sweep(
    problem: Problem,
    scheme: str | Sequence[str] | Array | None = None,
    alpha: Axis | Distribution | None = None,
    steps: Axis | None = None,
    *,
    tau: Axis | None = None,
    tolerance: Axis | None = None,
    atol: Number | Mapping[str, Number] = 0,
    grading: Number | None = None,
    p: Axis = 2,
    q: Axis = 2,
    samples: Number | Columns | FilePath | None = None,
    seed: Number = 0,
    history: int | str = 33,
    times: Axis | FilePath | None = None,
    probes: Probes | None = None,
    fields: bool = True,
    norms: bool = True,
    constants: bool = False,
    reference: Datum = None,
    sensitivity: bool = False,
    representatives: bool = True,
    output: FilePath | None = None,
    overwrite: bool = False,
    resume: bool = False,
    backend: str | None = None,
    threads: int | None = None,
    memory: Number | None = None,
    client: Client | None = None,
    progress: bool | None = None,
) -> Result:
    """Solve every combination of `scheme`, `alpha`, `tolerance` (or `steps`, or `tau`) and the problem's parameters.

    Without `scheme` and steps, each case is solved to a tolerance of 1e-8. An *axis* below is a value, a list, or a
    range such as ``{"start": 16, "stop": 1024, "num": 7, "scale": "log"}``.

    Parameters
    ----------
    problem : Problem
        The equation and its data.
    scheme : str or list of str, optional
        With fixed steps: "be", "bdf2", "l1", "explicit", "cn" or "pcdg" from the paper; the corrected "bdf2c" to
        "bdf6c", "cnc" or "l1c"; or "radau5". With a tolerance it is "radau", and may be left out.
    alpha : axis or distribution
        The order of the time derivative, from 0 to 2. It may be left out if the problem does not use it. A
        distribution, such as ``{"uniform": [0.5, 0.9]}``, is drawn for each sample.
    steps, tau : axis, optional
        The number of fixed steps, or their length.
    tolerance : axis, optional
        In place of fixed steps, the error to stay below, over the size of the solution: from 1e-2 to 1e-12.
    atol : float or dict, default 0
        An absolute tolerance: the error may be `tolerance` · size + `atol`. A dict has one for each unknown.
    grading : float or str, optional
        With fixed steps, step n of N ends at T·(n/N)^grading. It may be a formula in alpha.
    p, q : axis, default 2
        The exponents of the norms in time and in space, from 1 to inf. One solve serves all of them.
    samples : int, dict, DataFrame or path, optional
        The number of joint draws from the distributions, or of paths of the noise. Or a table of cases, in which each
        column replaces alpha or a parameter. They run along the last case axis, "sample".
    seed : int, default 0
        The same seed gives the same draws and paths, on any backend.
    history : int or {"all", "final", "none"}, default 33
        The number of evenly spaced times at which the solution is kept.
    times : axis or path, optional
        The times at which it is kept, in place of `history`.
    probes : dict, optional
        Curves to keep at those times, by name: ``{"x": 0.5}`` for a point, ``{"integral": "x^2"}`` for an integral
        with that weight, ``{"index": 3}`` for a component, ``{"flux": "right"}`` for what leaves through a side, or
        ``{"formula": "2*other"}``. In a system, "of" names the unknown.
    fields : bool, default True
        False keeps the probes and the norms, but not the solution itself.
    norms : bool, default True
        False skips the norms over time, which are then NaN. Most linear equations are much quicker so.
    constants : bool, default False
        Add bounds on the constants of maximal regularity.
    reference : str, dict or callable, optional
        Add errors and observed orders: against the exact solution for "auto", or against a formula or a callable.
    sensitivity : bool, default False
        Draw the samples for `Result.sensitivity`. With d distributions, that solves d + 2 cases for each.
    representatives : bool, default True
        False solves for every mode, where a few representative eigenvalues would do.
    output : str or path, optional
        The HDF5 file to write. Without it, the result stays in memory.
    overwrite : bool, default False
        Replace the output if it exists.
    resume : bool, default False
        Solve only the cases that the output still lacks.
    backend : {"auto", "cuda", "cpu", "numpy"}, optional
        Where to compute. The default is the environment variable GPUFRAC_BACKEND, or "auto".
    threads : int, optional
        The most threads to use. The default is every core.
    memory : str or int, optional
        A bound on the working set, such as "2GB". The default is half of what is free.
    client : distributed.Client, optional
        A Dask client, whose workers solve the cases.
    progress : bool, optional
        Whether to show progress. By default, work of over a second shows it in a terminal or a notebook.

    Returns
    -------
    Result
        The arrays of all cases, by name.

    Examples
    --------
    BDF2 with a corrected start has order 2 on these data, and the L1 scheme has order 1.

    >>> import gpufrac as gf
    >>> rod = gf.Problem(gf.Laplacian(63), initial="sin(pi*x)")
    >>> result = gf.sweep(rod, scheme=["bdf2c", "l1"], alpha=0.5, steps=[512, 1024], reference="auto")
    >>> result.sel(alpha=0.5, steps=1024, q=2)["order_final"].round(1)
    array([2., 1.])
    """
    axes = {"scheme": scheme, "alpha": alpha, "steps": steps, "tau": tau, "tolerance": tolerance, "p": p, "q": q}
    options = _output(history, 33, times=times, probes=probes, fields=fields, norms=norms, grading=grading, atol=atol)
    options |= {"constants": constants, "reference": reference, "representatives": representatives}
    options |= {"samples": samples, "seed": seed, "sensitivity": sensitivity}
    problem, request = make_study(check_problem(problem), axes, **options)
    path = None if output is None else checks.path("output", output)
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
    seed: Number = 0,
    history: int | str = "all",
    times: Axis | FilePath | None = None,
    probes: Probes | None = None,
    fields: bool = True,
    backend: str | None = None,
    threads: int | None = None,
    memory: Number | None = None,
) -> Solution:
    """Solve one case.

    Without `scheme` and steps, it is solved to a tolerance of 1e-8, and `error_estimate` says how right it is.

    Parameters
    ----------
    problem : Problem
        The equation and its data. Each of its parameters must have a single value.
    scheme : str, optional
        With fixed steps, the name of the scheme, such as "l1"; `sweep` lists them.
    alpha : float
        The order of the time derivative, from 0 to 2. It may be left out if the problem does not use it.
    steps : int, optional
        The number of fixed steps.
    tau : float, optional
        Their length, in place of `steps`.
    tolerance : float, optional
        In place of fixed steps, the error to stay below, over the size of the solution: from 1e-2 to 1e-12.
    atol : float or dict, default 0
        An absolute tolerance: the error may be `tolerance` · size + `atol`. A dict has one for each unknown.
    grading : float or str, optional
        With fixed steps, step n of N ends at T·(n/N)^grading. It may be a formula in alpha.
    seed : int, default 0
        With noise, the path is that of sample 0 in a sweep with this seed.
    history : int or {"all", "final"}, default "all"
        The number of evenly spaced times at which the solution is kept. With a tolerance, "all" means 101.
    times : array_like, dict or path, optional
        The times at which it is kept, in place of `history`.
    probes : dict, optional
        Curves to keep at those times, by name: ``{"x": 0.5}`` for a point, ``{"integral": "x^2"}`` for an integral
        with that weight, ``{"index": 3}`` for a component, ``{"flux": "right"}`` for what leaves through a side, or
        ``{"formula": "2*other"}``. In a system, "of" names the unknown.
    fields : bool, default True
        False keeps only the probes.
    backend : {"auto", "cuda", "cpu", "numpy"}, optional
        Where to compute. The default is the environment variable GPUFRAC_BACKEND, or "auto".
    threads : int, optional
        The most threads to use. The default is every core.
    memory : str or int, optional
        A bound on the working set, such as "2GB". The default is half of what is free.

    Returns
    -------
    Solution
        The times `t`, the solution `u`, the `probes` and the `status`.

    Examples
    --------
    >>> import gpufrac as gf
    >>> logistic = gf.Problem(T=10, source="u*(1 - u)", initial=0.01)
    >>> solution = gf.solve(logistic, alpha=0.7)
    >>> solution.status, solution.t.shape
    ('ok', (101,))
    >>> bool(solution.error_estimate < 1e-8)
    True
    """
    axes = {"scheme": scheme, "alpha": alpha, "steps": steps, "tau": tau, "tolerance": tolerance}
    options = _output(history, "all", times=times, probes=probes, fields=fields, grading=grading, atol=atol)
    request = single_case(problem, axes, norms=False, seed=seed, **options)
    if request.history == "none":
        raise InputError('history = "none" keeps no solution; give "final" or a number, or use gf.sweep for the norms')
    if not (fields or probes):
        raise InputError("fields = False keeps no solution without `probes`; add some, or use gf.sweep for the norms")
    with repeating_lost_interrupts():
        return solve_case(problem, request, backend=backend, threads=threads, memory=memory)
