"""The theory as functions: what a sweep computes for its cases, for one operator or problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cpu_fallback.numpy_backend import NumpyBackend
from gpufrac import checks
from gpufrac.analysis import stability
from gpufrac.analysis.constants import MAX_STEPS, OUTPUTS, Gain
from gpufrac.analysis.exact import ExactSolution
from gpufrac.analysis.reference import has_closed_form
from gpufrac.arrays import Array
from gpufrac.backend.auto import Demand, choose
from gpufrac.backend.choice import open_backend, requested_name
from gpufrac.backend.interface import released_afterwards
from gpufrac.errors import InputError, shown
from gpufrac.files.loading import as_numbers
from gpufrac.formulas.mittag_leffler import ALPHAS, BETAS, of_any_orders
from gpufrac.inputs import Number, Numbers
from gpufrac.operators.diagonal import Diagonal
from gpufrac.operators.operator import NoModesError, Operator
from gpufrac.operators.sparse.assembled import Assembled
from gpufrac.problem.axes import TOLERANCES, check_alpha, check_exponent, check_scheme
from gpufrac.problem.cases import Cases
from gpufrac.problem.equation import Equation
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.problem import Problem, alpha_left_out, is_nonlinear, noises_of, on_grid, terms_of, until
from gpufrac.problem.variants import Variants
from gpufrac.schemes import SCHEMES
from gpufrac.study.api import check_problem, check_single, single_case, sweep
from gpufrac.study.demand import gain_saving
from gpufrac.study.result import view_of
from gpufrac.study.solution import solution_of


def _operator(given: object) -> Operator:
    return given if isinstance(given, Operator) else check_problem(given).operator


def _check_one_term(given: object) -> None:
    _operator(given).check_fixed()
    if isinstance(given, Problem) and is_nonlinear(given):
        raise InputError(
            "a system, or a source in u, has no such theorem; give its operator alone, for the linear part"
        )
    if isinstance(given, Problem) and not terms_of(given).is_plain:
        raise InputError(f"terms = {shown(str(terms_of(given)))} has no such theorem; the paper's are for ∂^α u alone")


def _for_each(of: object, alpha: Numbers, function: Callable[[Operator, Array], Array]) -> Any:
    """A number for one α, and an array for several."""
    _check_one_term(of)
    operator, given = _operator(of), np.asarray(alpha)
    alphas = np.array([check_alpha(value) for value in given.ravel().tolist()])
    if "alpha" in operator.names:
        values = np.array([function(operator.at({"alpha": one}), np.array([one])) for one in alphas.tolist()])
    else:
        values = function(operator, alphas)
    return values.reshape(given.shape)[()]


def sector_angle(operator: Operator | Problem) -> float:
    """Return the smallest angle ``|arg λ|`` of a non-zero eigenvalue λ.

    Parameters
    ----------
    operator : Laplacian, Diffusion, Diagonal, Matrix or Problem
        The operator A, or a problem that has it.

    Returns
    -------
    float
        The angle in radians. It is π for a self-adjoint A ≤ 0, and the theorems need it to exceed απ/2.

    Examples
    --------
    >>> import gpufrac as gf
    >>> round(gf.sector_angle(gf.Diagonal([-1, -1 + 1j])), 4)
    2.3562
    """
    return float(_operator(operator).geometry.sector_angle)


def numerical_radius(operator: Operator | Problem) -> float:
    """Return the largest ``|⟨Au, u⟩|`` over all u of norm 1 in L².

    Parameters
    ----------
    operator : Laplacian, Diffusion, Diagonal, Matrix or Problem
        The operator A, or a problem that has it.

    Returns
    -------
    float
        The radius. For a non-normal matrix it is a close upper bound.

    Examples
    --------
    >>> import gpufrac as gf
    >>> gf.numerical_radius(gf.Diagonal([-1, -3 + 4j]))
    5.0
    """
    return float(_operator(operator).geometry.numerical_radius)


def sector_bound(operator: Operator | Problem, alpha: Numbers) -> Any:
    """Return the supremum of ‖z(z − A)⁻¹‖ over the sector ``|arg z|`` < απ/2.

    Parameters
    ----------
    operator : Laplacian, Diffusion, Diagonal, Matrix or Problem
        The operator A, or a problem that has it.
    alpha : float or array_like
        The order of the time derivative.

    Returns
    -------
    float or ndarray
        The bound for each α, or inf if the spectrum reaches the sector. For a large non-normal matrix it is an upper
        bound.

    Examples
    --------
    >>> import gpufrac as gf
    >>> gf.sector_bound(gf.Laplacian(31), alpha=[0.5, 1.5]).round(4)
    array([1.    , 1.4142])
    """
    return _for_each(operator, alpha, lambda own, alphas: stability.sector_bound(own, alphas)[0])


def max_tau(operator: Operator | Problem, scheme: str, alpha: Numbers) -> Any:
    """Return the bound that the step of a scheme must stay below to be stable.

    Parameters
    ----------
    operator : Laplacian, Diffusion, Diagonal, Matrix or Problem
        The operator A, or a problem that has it.
    scheme : str
        The name of a scheme with fixed steps, such as "cn".
    alpha : float or array_like
        The order of the time derivative.

    Returns
    -------
    float or ndarray
        The bound for each α. It is inf if there is none, and 0 if no step works.

    Examples
    --------
    >>> import gpufrac as gf
    >>> gf.max_tau(gf.Diagonal([-100]), "explicit", alpha=[0.5, 1]).round(6)
    array([0.0002, 0.02  ])
    """
    chosen = SCHEMES[check_scheme(scheme)]
    return _for_each(operator, alpha, lambda own, alphas: stability.max_tau(chosen, alphas, own.geometry))


def generating_function(scheme: str, alpha: Number, xi: ArrayLike) -> Any:
    """Return the δ(ξ) with which a scheme reads (τ^−α δ(ξ) − A) u(ξ) = f(ξ).

    For "be" and "bdf2", it is the α-th power of the paper's δ.

    Parameters
    ----------
    scheme : str
        The name of a scheme with fixed steps, such as "cn".
    alpha : float
        The order of the time derivative.
    xi : array_like
        Points ξ in the closed unit disc.

    Returns
    -------
    complex or ndarray
        The values, in the shape of `xi`.

    Examples
    --------
    >>> import gpufrac as gf
    >>> complex(gf.generating_function("be", 0.5, xi=0.75))  # (1 − ξ)^α
    (0.5+0j)
    """
    chosen, alpha = SCHEMES[check_scheme(scheme)], check_alpha(alpha)
    points = as_numbers("xi", xi).astype(complex)
    if np.any(np.abs(points) > 1 + 1e-12):
        raise InputError(f"xi = {shown(xi)} must lie in the closed unit disc")
    with np.errstate(all="ignore"):
        values = chosen.generating_function(alpha, points)
    return (values if alpha <= chosen.max_alpha else np.nan * values)[()]


def mittag_leffler(z: ArrayLike, alpha: ArrayLike, beta: ArrayLike = 1) -> Any:
    """Return the Mittag-Leffler function E_{α,β}(z), the sum of zᵏ / Γ(αk + β) over k ≥ 0.

    The solution of ∂_t^α u = λu with u(0) = 1 is E_{α,1}(λt^α). The three arguments broadcast together.

    Parameters
    ----------
    z : array_like
        Real or complex arguments.
    alpha : array_like
        The first parameter, from 0.05 to 2.
    beta : array_like, default 1
        The second parameter, from −1 to 10.

    Returns
    -------
    float, complex or ndarray
        The values. They are real if `z` is.

    Examples
    --------
    >>> import gpufrac as gf
    >>> gf.mittag_leffler([0, -1], alpha=0.5).round(6)
    array([1.      , 0.427584])
    """
    arguments = np.asarray(z)
    if arguments.dtype.kind not in "biufc":
        raise InputError(f"z = {shown(z)} must be a number, or an array of numbers")
    orders = []
    for key, given, (low, high) in (("alpha", alpha, ALPHAS), ("beta", beta, BETAS)):
        values = as_numbers(key, given)
        if np.iscomplexobj(values) or np.any((values < low) | (values > high)):
            raise InputError(f"{key} = {shown(given)} must be real, and lie from {low} to {high}")
        orders.append(values)
    shapes = [array.shape for array in (arguments, *orders)]
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"z, alpha and beta have the shapes {shapes}; give arrays that broadcast together") from None
    return of_any_orders(arguments, *orders)[()]


def _solved(problem: Problem, alpha: float, times: Array) -> Array:
    """Solve to the tightest tolerance."""
    problem, least = until(problem, float(times.max()) or problem.T), TOLERANCES[0]
    result = sweep(
        problem,
        alpha=alpha,
        tolerance=least,
        times=np.unique(times),
        norms=False,
        backend="numpy",
        threads=1,
        progress=False,
    )
    solution = solution_of(view_of(result))
    return np.asarray(solution.u[np.searchsorted(solution.t, times)])


def _has_modes(operator: Operator) -> bool:
    try:
        if isinstance(operator, Assembled):
            operator.find_modes()
    except NoModesError:
        return False
    return True


def exact(problem: Problem, alpha: Number | None = None, t: Numbers | None = None) -> Array:
    """Return the solution of the space-discrete problem, without an error in time.

    It comes from Mittag-Leffler functions if the equation has one term and the source is a sum of terms t^γ·φ(x).
    Otherwise it is solved to a tolerance of 1e-12, with a notice if that is missed.

    Parameters
    ----------
    problem : Problem
        The equation and its data. Each of its parameters must have a single value.
    alpha : float
        The order of the time derivative. It may be left out if the problem does not use it.
    t : float or array_like, optional
        The times. The default is T.

    Returns
    -------
    ndarray
        The solution, with the shape of `t` followed by that of a field.

    Examples
    --------
    >>> import gpufrac as gf
    >>> rod = gf.Problem(gf.Laplacian(3), initial="sin(pi*x)")
    >>> gf.exact(rod, alpha=0.5, t=1).round(4)
    array([0.0402, 0.0569, 0.0402])
    """
    check_single(problem, alpha=alpha)
    for noise in noises_of(problem):
        raise InputError(f"{noise.key} leaves no exact solution; remove it, or use gf.solve for one path")
    times = as_numbers("t", problem.T if t is None else t)
    if np.iscomplexobj(times) or np.any(times < 0):
        raise InputError(f"t = {shown(t)} must be real and not negative")
    variant = {"alpha": alpha_left_out(problem, Variants({})) if alpha is None else check_alpha(alpha, most=2)}
    placed = on_grid(problem, variant)
    equation = Equation(placed, Variants({"alpha": np.array([variant["alpha"]])}))
    if not (has_closed_form(equation) and _has_modes(placed.operator)):
        return (
            _solved(problem, variant["alpha"], times)
            if times.size
            else np.empty((*times.shape, *equation.operator.shape))
        )
    pieces = equation.source.pieces(variant) or []
    equation = ModalEquation(equation, NumpyBackend())
    fields = equation.to_modes(equation.upload(equation.fields(variant)[0]))
    with np.errstate(all="ignore"):
        modal = ExactSolution(equation.operator.at(variant).spectrum, fields, pieces, variant["alpha"]).at(
            times.ravel()
        )
    return np.array(equation.to_space(modal)).reshape(times.shape + equation.operator.shape)


def worst_source(
    problem: Problem,
    scheme: str,
    alpha: Number,
    steps: Number,
    *,
    p: Number = 2,
    gain: str = "Au",
    backend: str | None = None,
) -> Array:
    """Return the source that attains the lower bound on a constant of maximal regularity.

    Parameters
    ----------
    problem : Problem
        Only its operator and its T matter.
    scheme : str
        The name of a scheme with fixed steps, such as "cn".
    alpha : float
        The order of the time derivative.
    steps : int
        The number N of steps.
    p : float, default 2
        The exponent of the norm in time.
    gain : {"Au", "dtu"}, default "Au"
        Whether the source is to make ‖Au‖/‖f‖ large, as in `gain_Au_lower`, or the same for the derivative.
    backend : {"auto", "cuda", "cpu", "numpy"}, optional
        Where to compute.

    Returns
    -------
    ndarray
        Its values at the steps 0 to N, each a field. For "pcdg", row n is the value throughout step n.

    Examples
    --------
    >>> import gpufrac as gf
    >>> gf.worst_source(gf.Problem(gf.Laplacian(15)), "be", alpha=1.5, steps=32).shape
    (33, 15)
    """
    _check_one_term(problem)
    steps = checks.count("steps", steps, MAX_STEPS)
    axes = single_case(
        Problem(Diagonal(0), check_problem(problem).T), {"scheme": scheme, "alpha": alpha, "steps": steps}
    ).axes
    output = OUTPUTS[checks.choice("gain", gain, [name.lower() for name in OUTPUTS]) == "dtu"]
    case = Cases.every(problem.T, axes)
    operator, name = problem.operator.at(case.variant(0)), requested_name(backend)
    opened = open_backend(choose(Demand(saving=gain_saving(operator.modes, steps))).name if name == "auto" else name)

    def search() -> tuple[Any, int]:
        found = Gain(opened, operator, case, output)
        return found.bounds(check_exponent("p", p))[0], found.first_input

    with np.errstate(all="ignore"), released_afterwards(opened):
        witness, first = search()
    if np.isnan(witness.gain):
        raise InputError(f"scheme = {scheme!r} overflows at alpha = {alpha} and steps = {steps}; see gf.max_tau")
    modal = np.zeros((case.steps + 1, operator.modes), witness.source.dtype)
    modal[first : first + witness.source.shape[1], witness.modes] = witness.source.T
    values = operator.basis(NumpyBackend()).to_space(modal)
    return np.asarray(values / (np.abs(values).max() or 1)).reshape(-1, *operator.shape)
