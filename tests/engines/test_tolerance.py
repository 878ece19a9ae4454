"""`radau` with a tolerance: a case that is ok is within it."""

import laplace
import numpy as np
import pytest
from helpers import ROUGH, assert_close, error_of
from laplace import Piece
from random_problems import random_trial
from scipy import integrate, linalg
from scipy.special import erfcx, gamma

import gpufrac as gf

pytestmark = pytest.mark.usefixtures("by_steps")

DECADES = np.geomspace(1e-6, 1, 25)


def check_trials(seeds, several_terms):
    trials = [random_trial(seed, several_terms) for seed in seeds]
    outcomes = [(trial.tolerance, *trial.outcome()) for trial in trials]
    is_ok = np.array([found.status == "ok" for _, found, _ in outcomes])
    tolerances, estimates, errors = np.transpose([(own, found.error_estimate, error) for own, found, error in outcomes])
    assert np.array(seeds)[is_ok & ~(errors <= tolerances)].tolist() == []
    assert np.all(estimates[is_ok] <= tolerances[is_ok])
    assert is_ok.mean() >= 0.98
    # The inversion is itself good to about 1e-13.
    assert np.mean(errors > estimates + 1e-13) <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize("several_terms", [False, True])
def test_a_few_random_problems(several_terms):
    check_trials(range(1000, 1006), several_terms)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seeds", "several_terms"),
    [
        (range(200), False),
        (range(200, 400), False),
        (range(200), True),
    ],
)
def test_random_problems(seeds, several_terms):
    check_trials(seeds, several_terms)


def test_the_default_is_simply_right(backend):
    problem = gf.Problem(gf.Laplacian(15), source="t^0.3 * x", initial=ROUGH)
    found = gf.solve(problem, alpha=0.5, backend=backend)
    assert (found.scheme, found.status, found.tolerance, found.time_reached) == ("radau", "ok", 1e-8, 1)
    assert 10 < found.steps_taken == found.steps < 150
    np.testing.assert_array_equal(found.t, np.arange(101) / 100)
    assert error_of(found, gf.exact(problem, 0.5, found.t)) <= found.error_estimate <= 1e-8


@pytest.mark.slow
def test_twelve_decades_at_the_tightest_tolerance():
    times = np.geomspace(1e-6, 1e6, 25)
    found = gf.solve(gf.Problem(gf.Diagonal([-1]), 1e6, initial=1), alpha=0.5, tolerance=1e-12, times=times)
    np.testing.assert_array_equal(found.t, np.unique([*times]))
    assert found.status == "ok"
    assert np.abs(found.u[:, 0] - erfcx(np.sqrt(times))).max() <= 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9, 1.3, 1.8])
@pytest.mark.parametrize("tolerance", [1e-10, 9e-11, 1e-12])
def test_either_number_of_stages_meets_a_tight_tolerance(alpha, tolerance):
    problem = gf.Problem(gf.Laplacian(15), source="t^0.3 * x", initial=ROUGH)
    found = gf.solve(problem, alpha=alpha, tolerance=tolerance, times=DECADES)
    assert found.status == "ok"
    assert error_of(found, gf.exact(problem, alpha, found.t)) <= tolerance / 4


def test_bagley_torvik():
    terms = [{"order": 2}, {"order": 1.5}]
    problem = gf.Problem(gf.Diagonal([-1]), 30, source="where(t < 1, 8, 0)", terms=terms)
    found = gf.solve(problem, tolerance=1e-10, times=[2, 30])
    assert found.status == "ok"
    np.testing.assert_allclose(found.u[:, 0], [4.425462195857781, 0.03587938288263892], rtol=1e-9)


def test_a_first_derivative_beside_a_fractional_one(backend):
    terms = [{"order": 1}, {"order": "alpha", "weight": "beta"}]
    problem = gf.Problem(gf.Diagonal([-3]), 30, initial=1, terms=terms, parameters={"beta": [0, 0.7]})
    result = gf.sweep(problem, alpha=0.4, tolerance=1e-10, times=[0.5, 30], backend=backend)
    np.testing.assert_allclose(result.history(beta=0.7).u[:, 0], [0.35817462502433994, 0.03972412522913151], rtol=1e-9)
    np.testing.assert_allclose(result.history(beta=0).u[:, 0], np.exp([-1.5, -90]), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weight", "of_logarithm"),
    [
        (1, lambda y: np.expm1(y) / y),
        ("6*order*(1-order)", lambda y: 6 * ((y - 2) * np.exp(y) + y + 2) / y**3),
        ("order < 0.3", lambda y: np.expm1(0.3 * y) / y),
        ("exp(-2e5*(order - 0.61)^2)", lambda y: np.sqrt(np.pi / 2e5) * np.exp(0.61 * y + y * y / 8e5)),
    ],
)
def test_a_distributed_order(weight, of_logarithm):
    """∫ weight·z^order in closed form, as a function of log z."""
    times = np.array([1e-9, 1e-3, 30, 1e4])
    problem = gf.Problem(gf.Diagonal([-2]), 1e4, initial=1, terms=[{"order": [0, 1], "weight": weight}])
    found = gf.solve(problem, tolerance=1e-11, times=times)
    exact = [laplace.inverse(lambda z: 1 / z / (1 + 2 / of_logarithm(np.log(z))), [], [], t) for t in times]
    assert found.status == "ok"
    assert np.abs(found.u[:, 0] - exact).max() <= 1e-11


def test_a_distributed_order_across_one_keeps_a_manufactured_solution():
    """u = 1 + t + t³, and the weight Γ(4 − order) leaves 6 ∫ t^(3 − order); t counts only below order 1."""
    source = (
        "6 * (t^2.5 - t^1.5) / log(t)"
        " + ((t^0.5 * 3.75 - 2) * log(t)^2 - (4*t^0.5 - 3) * log(t) + 2*(t^0.5 - 1)) / log(t)^3"
    )
    terms = [{"order": [0.5, 1.5], "weight": "gamma(4 - order)"}]
    found = gf.solve(gf.Problem(gf.Diagonal([0]), 0.5, source=source, initial=1, velocity=1, terms=terms))
    assert error_of(found, 1 + found.t + found.t**3) <= 1e-8


def test_undamped_waves(backend):
    problem = gf.Problem(gf.Diagonal([-1, -400]), 2, initial=[1, 0.5], velocity=[2, 0])
    found = gf.solve(problem, alpha=2, backend=backend)
    assert error_of(found, np.transpose([np.cos(found.t) + 2 * np.sin(found.t), np.cos(20 * found.t) / 2])) <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha", "spectrum", "initial"),
    [
        (2, [-1, -1e5], [1, 3e-5]),  # a wave that long steps would damp
        (1, [-1, 300j], [1, 3e-5]),
        (0.5, [-1, 8], [1, 1e-27]),  # growth from almost nothing
        (0.1, [-1, 1.5], [1, 1e-25]),
    ],
)
def test_what_two_solves_could_miss_alike(alpha, spectrum, initial):
    problem = gf.Problem(gf.Diagonal(spectrum), initial=initial)
    found = gf.solve(problem, alpha=alpha, tolerance=1e-5, times=[0, 1])
    assert found.status == "ok"
    assert error_of(found, gf.exact(problem, alpha, found.t)) <= 1e-5


@pytest.mark.parametrize("alpha", [0.3, 1.5])
@pytest.mark.parametrize(("centre", "width"), [(0.4321, 1e-6), (1e-11, 1e-12)])
def test_a_narrow_smooth_pulse_is_found(alpha, centre, width):
    source = f"exp(-((t - {centre}) / {width})^2) / {width * np.sqrt(np.pi)}"
    found = gf.solve(gf.Problem(gf.Diagonal([0]), source=source, initial=1), alpha=alpha, history="final")
    assert found.status == "ok"
    assert found.u.item() == pytest.approx(1 + (1 - centre) ** (alpha - 1) / gamma(alpha), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.05, 1.05])
def test_a_solution_or_slope_that_starts_from_infinity(backend, alpha):
    problem = gf.Problem(gf.Diagonal([-1, -1e3]), source="t^-0.7")
    found = gf.solve(problem, alpha=alpha, times=[0.1, 1], backend=backend)
    assert found.status == "ok"
    assert error_of(found, gf.exact(problem, alpha, found.t)) <= 1e-8


@pytest.mark.slow
def test_a_table_and_a_callable():
    knots, values = [0, 0.3, 0.3001, 0.3002, 1], [0, 0, 1e4, 0, 0]
    exact = laplace.solution(
        [(0.7, 1)], -2, [0.5, 1], pieces=[Piece(1e8 * f, t, 1) for f, t in zip([1, -2, 1], knots[1:], strict=False)]
    )
    for source, breaks in (({"times": knots, "values": values}, None), (lambda t: np.interp(t, knots, values), knots)):
        found = gf.solve(gf.Problem(gf.Diagonal([-2]), source=source, breaks=breaks), alpha=0.7, times=[0.5, 1])
        assert found.status == "ok"
        assert error_of(found, exact) <= 1e-6  # the inversion's three terms cancel


def test_a_callable_without_breaks_is_announced():
    problem = gf.Problem(gf.Diagonal([-2]), source=lambda t: float(t > 0.37))
    with pytest.warns(gf.Notice, match="radau may miss a short pulse"):
        found = gf.solve(problem, alpha=0.6, tolerance=1e-6, times=[0.2, 1])
    assert error_of(found, laplace.solution([(0.6, 1)], -2, found.t, pieces=[Piece(delay=0.37)])) <= 1e-6


def test_outputs_at_a_jump_and_just_after():
    times = [0.3, 0.1 + 0.2, 0.3 + 1e-6, 1]
    found = gf.solve(gf.Problem(gf.Diagonal([-1]), source="t >= 0.3"), alpha=0.1, tolerance=1e-7, times=times)
    assert found.status == "ok"
    assert error_of(found, laplace.solution([(0.1, 1)], -1, [0, 0, times[2] - 0.3, 0.7], pieces=[Piece()])) <= 1e-7


@pytest.mark.slow
def test_a_source_that_is_not_separable(backend):
    """f = sin(πx)·(2 t^(2−α) / Γ(3−α) + π² t²), written so that it does not split."""
    source = "sin(pi*x + 0*sin(t*x)) * (2 * t^(2-alpha) / gamma(3-alpha) + pi^2 * t^2)"
    problem = gf.Problem(gf.Laplacian(7), source=source)
    result = gf.sweep(problem, alpha=[0.4, 1.6], reference="t^2 * sin(pi*x)", p=np.inf, q=[2, 3], backend=backend)
    assert np.all(result["status"] == 1)
    assert result["error_u"].max() <= 1e-8 * 0.7


def test_a_non_normal_matrix():
    matrix = np.array([[-1, 50, 0], [0, -2, 3], [0, -3, -2]])
    found = gf.solve(gf.Problem(gf.Matrix(matrix), 3, initial=[1, 1, 1]), alpha=1, tolerance=1e-10, history=7)
    assert found.status == "ok"
    assert error_of(found, [linalg.expm(t * matrix).sum(axis=1) for t in found.t]) <= 1e-10


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_data_of_any_size(scale):
    result = gf.sweep(gf.Problem(gf.Diagonal([-1]), initial=scale, source=f"0*{scale}"), alpha=0.5)
    assert result["status"].item() == 1
    assert_close(result.history().u[:, 0] / scale, erfcx(np.sqrt(result.history().t)), 1e-8)
    assert result["norm_u"].item() / scale == pytest.approx(
        integrate.quad(lambda t: erfcx(t**0.5) ** 2, 0, 1)[0] ** 0.5
    )


def test_nothing_stays_nothing():
    found = gf.solve(gf.Problem(gf.Laplacian(3)), alpha=1.5)
    assert (found.status, found.u.any()) == ("ok", False)


@pytest.mark.slow
def test_a_case_does_not_depend_on_its_batch_or_its_chunks(backend):
    data = {"source": "sin(k*t) * x * (t < 0.6)", "initial": ROUGH}
    problem = gf.Problem(gf.Laplacian(7), **data, parameters={"k": [1, 30]})
    result = gf.sweep(problem, alpha=[0.2, 0.9, 1.7], tolerance=1e-5, history=2500, backend=backend)
    assert len(np.unique(result["steps_taken"])) > 3
    for alpha, k in ((0.2, 30), (1.7, 1)):
        one = gf.Problem(gf.Laplacian(7), **data, parameters={"k": k})
        alone = gf.solve(one, alpha=alpha, tolerance=1e-5, history=2500, backend=backend)
        assert result.history(alpha=alpha, k=k).steps_taken == alone.steps_taken
        assert_close(result.history(alpha=alpha, k=k).u, alone.u, 1e-12)


def test_the_grid_hardly_matters(backend):
    problem = gf.Problem(gf.Laplacian([63, 63]), source="x*(1-x)", initial=ROUGH)
    times, probes = [1e-6, 1e-3, 1], {"centre": {"x": 0.5, "y": 0.5}}
    result = gf.sweep(problem, alpha=0.6, times=times, probes=probes, backend=backend)
    found, exact = result.history(), gf.exact(problem, 0.6, times)
    assert result["marched_modes"].item() < 300
    assert np.linalg.norm(found.u - exact, axis=(1, 2)).max() <= 1e-8 * np.linalg.norm(exact[0])
    np.testing.assert_allclose(found.probes["centre"], found.u[:, 31, 31], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("centre", "width", "tolerance"), [(43632, 0.1, 1e-2), (100, 1e-4, 1e-4), (87, 1e-5, 1e-7)])
def test_a_pulse_shorter_than_the_first_step(backend, centre, width, tolerance):
    formula = {"source": f"exp(-((t - {centre}) / {width})^2) / {width * np.sqrt(np.pi)}"}
    function = {
        "source": lambda t: np.exp(-(((t - centre) / width) ** 2)) / width / np.sqrt(np.pi),
        "breaks": [centre - 6 * width, centre + 6 * width],
    }
    for data in (formula, function):
        problem = gf.Problem(gf.Diagonal([-1 / 86400]), 86400, initial=1, **data)
        found = gf.solve(problem, alpha=1, tolerance=tolerance, history="final", backend=backend)
        assert found.status == "ok"
        assert found.u.item() == pytest.approx(np.exp(-1) + np.exp(centre / 86400 - 1), abs=tolerance)


@pytest.mark.slow
def test_negative_weights_that_hardly_matter_cost_little():
    terms = [{"order": 1}, {"order": "alpha", "weight": -0.5}]
    found = gf.solve(gf.Problem(gf.Diagonal([-1]), initial=1, terms=terms), alpha=1)
    assert error_of(found, np.exp(-2 * found.t)) <= 1e-8
    terms = [{"order": 1.2}, {"order": 0.5, "weight": -0.01}]
    found = gf.solve(gf.Problem(gf.Laplacian(255), initial="x*(1-x)", terms=terms))
    assert (found.status, found.steps_taken < 200) == ("ok", True)


@pytest.mark.slow
def test_exact_turns_to_radau():
    problem = gf.Problem(gf.Diagonal([-2, -1 + 1j]), source="sin(3*t)", initial=1)
    times, pieces = np.array([[2.5, 0], [1e-4, 2.5]]), [Piece(0.5j * sign, rate=-3j * sign) for sign in (1, -1)]
    exact = [laplace.solution([(1.2, 1)], own, times.ravel(), 1, pieces=pieces) for own in (-2, -1 + 1j)]
    assert_close(gf.exact(problem, 1.2, times), np.transpose(exact).reshape(2, 2, 2), 1e-12)
    several = gf.Problem(gf.Diagonal([-3]), 30, initial=1, terms=[{"order": 1}, {"order": 0.4, "weight": 0.7}])
    assert gf.exact(several, t=0.5).item() == pytest.approx(0.35817462502433994, rel=1e-12)
