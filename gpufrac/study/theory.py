"""The theory as functions: what a sweep computes for its cases, for one operator or problem."""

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
from gpufrac.inputs import Number, Numbers
from gpufrac.operators.diagonal import Diagonal
from gpufrac.operators.operator import NoModesError, Operator
from gpufrac.operators.sparse.assembled import Assembled
from gpufrac.problem.axes import TOLERANCES, check_alpha, check_exponent, check_scheme
from gpufrac.problem.cases import Cases
from gpufrac.problem.equation import Equation
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.problem import Problem, alpha_left_out, is_nonlinear, on_grid, terms_of, until
from gpufrac.problem.variants import Variants
from gpufrac.schemes import SCHEMES
from gpufrac.study.api import check_problem, check_single, single_case, sweep
from gpufrac.study.demand import gain_saving
from gpufrac.study.result import solution_of, view_of


def _operator(given: object) -> Operator:
    return given if isinstance(given, Operator) else check_problem(given).operator


def _check_one_term(given: object) -> None:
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
    """The smallest |arg λ| over the non-zero eigenvalues; π for a self-adjoint A ≤ 0."""
    return float(_operator(operator).geometry.sector_angle)


def numerical_radius(operator: Operator | Problem) -> float:
    """The largest |⟨Au, u⟩| over ‖u‖₂ = 1; for a non-normal A, a close upper bound."""
    return float(_operator(operator).geometry.numerical_radius)


def sector_bound(operator: Operator | Problem, alpha: Numbers) -> Any:
    """sup ‖z(z−A)⁻¹‖ over |arg z| < απ/2, or inf. For a large non-normal A it is an upper bound."""
    return _for_each(operator, alpha, lambda own, alphas: stability.sector_bound(own, alphas)[0])


def max_tau(operator: Operator | Problem, scheme: str, alpha: Numbers) -> Any:
    """The bound that the step must stay below: inf if there is none, 0 if no step works."""
    chosen = SCHEMES[check_scheme(scheme)]
    return _for_each(operator, alpha, lambda own, alphas: stability.max_tau(chosen, alphas, own.geometry))


def generating_function(scheme: str, alpha: Number, xi: ArrayLike) -> Any:
    """δ(ξ) for |ξ| ≤ 1, with which the scheme reads (τ^−α δ(ξ) − A) u(ξ) = f(ξ). For `be` it is (1−ξ)^α."""
    chosen, alpha = SCHEMES[check_scheme(scheme)], check_alpha(alpha)
    points = as_numbers("xi", xi).astype(complex)
    if np.any(np.abs(points) > 1 + 1e-12):
        raise InputError(f"xi = {shown(xi)} must lie in the closed unit disc")
    with np.errstate(all="ignore"):
        values = chosen.generating_function(alpha, points)
    return (values if alpha <= chosen.max_alpha else np.nan * values)[()]


def _solved(problem: Problem, alpha: float, times: Array) -> Array:
    """Solve to the tightest tolerance."""
    problem, least = until(problem, float(times.max()) or problem.T), TOLERANCES[0]
    result = sweep(
        problem, alpha=alpha, tolerance=least, times=np.unique(times), norms=False, backend="numpy", threads=1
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
    """The solution of the space-discrete problem at time `t`, or at each of several times; by default at T.

    It comes from Mittag-Leffler functions if the equation has one term and the source is a sum of terms t^γ·φ(x).
    Otherwise it is solved to a tolerance of 1e-12, with a notice if that is missed.
    """
    check_single(problem, alpha=alpha)
    times = as_numbers("t", problem.T if t is None else t)
    if np.iscomplexobj(times) or np.any(times < 0):
        raise InputError(f"t = {shown(t)} must be real and not negative")
    variant = {"alpha": alpha_left_out(problem) if alpha is None else check_alpha(alpha, up_to_two=True)}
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
    """The source that attains `gain_Au_lower`, or `gain_dtu_lower`, as its values at steps 0..N: (N + 1, *space).

    Only the operator and T of the problem matter. For `pcdg`, row n is the value throughout step n.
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
