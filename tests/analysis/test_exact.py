import numpy as np
import pytest
from helpers import assert_close
from precise import precise
from scipy.special import erfcx, rgamma

import gpufrac as gf
from gpufrac.analysis.exact import ExactSolution, ExactSteps, _hyperbola
from gpufrac.formulas.mittag_leffler import mittag_leffler
from gpufrac.formulas.parsing import parse
from gpufrac.formulas.pieces import Piece


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.05, 0.3, 0.5, 0.9, 1.0, 1.001, 1.5, 1.99])
@pytest.mark.parametrize("beyond_alpha", [None, 1, 3, 9])
def test_mittag_leffler_against_mpmath(alpha, beyond_alpha):
    sizes = np.r_[0, 1e-9, 0.04, 0.85, np.array([1.2, 4, 13, 44, 70]) ** alpha, 1.6, 1e2, 1e4, 1e7, 1e10]
    for beta in (1, 2) if beyond_alpha is None else (alpha + beyond_alpha,):
        for direction in (-1.0, -np.exp(0.7j * np.pi * (1 - alpha / 2))):
            expected = np.array([precise(size * direction, alpha, beta) for size in sizes])
            # Near α = 2 the phase |z|^(1/α) of a slowly damped wave is itself known only to rounding.
            phase_rounding = 1e-15 * sizes ** (1 / alpha) * np.abs(expected) * (alpha > 1.9)
            tolerance = 1e-12 * (np.abs(expected) + rgamma(beta) / (1 + sizes)) + phase_rounding * (sizes < 1e8)
            assert np.all(np.abs(mittag_leffler(sizes * direction, alpha, beta) - expected) <= tolerance)
            tabulated = mittag_leffler(np.tile(sizes, (300, 1)) * direction, alpha, beta, complex(direction))[0]
            assert np.all(np.abs(tabulated - expected) <= tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "alpha", [0.3, 1.5, *(pytest.param(one, marks=pytest.mark.slow) for one in (0.05, 0.9, 0.999, 1, 1.001, 1.9, 2))]
)
@pytest.mark.parametrize("power", [None, -0.9, 0.0, 8.0])
def test_the_exact_solution_is_right_in_each_mode_and_at_each_time(alpha, power):
    """The first time is the earliest that shares a hyperbola with the second, where the power is 8."""
    times = np.array([0.75, 1, 1e-9])
    beta = 1 if power is None else alpha + power + 1
    for direction in (-1.0, -np.exp(0.7j * np.pi * (1 - alpha / 2))):
        spectrum = direction * np.r_[0, 1e-9, np.array([0.5, 4, 13, 90]) ** alpha, -(3**alpha), 1e4]
        fields = np.zeros((3, len(spectrum)), spectrum.dtype)
        fields[0 if power is None else 2] = 1
        source = {} if power is None else {Piece(power): rgamma(power + 1)}
        with np.errstate(all="ignore"):
            found = ExactSolution(spectrum, fields, [source], alpha).at(times) / times[:, None] ** (beta - 1)
        arguments = times[:, None] ** alpha * spectrum
        expected = np.vectorize(precise)(arguments, alpha, beta)
        sizes = np.abs(expected) + rgamma(max(beta, 1)) / (1 + np.abs(arguments))
        assert np.all(np.abs(found - expected) <= 3e-13 * sizes)


def test_a_pole_on_a_node_costs_the_exact_solution_no_digits():
    nodes, _ = _hyperbola(0, is_check=False).rule(is_real=True)
    spectrum = nodes[:12] ** 0.8 * (1 + 1e-9)
    with np.errstate(all="ignore"):
        found = ExactSolution(spectrum, np.ones((2, 12), complex), [], 0.8).at(np.ones(1))[0]
    np.testing.assert_allclose(found, [precise(z, 0.8, 1) for z in spectrum], rtol=1e-13)


def test_an_exponential_keeps_its_digits_as_it_decays():
    found = gf.exact(gf.Problem(gf.Diagonal([-1, -200]), initial=1), 1, [0, 0.5, 1])
    np.testing.assert_allclose(found, np.exp(np.outer([0, 0.5, 1], [-1, -200])), rtol=1e-14)


def test_a_growing_mode():
    for size in (0.3, 3, 12):
        assert mittag_leffler(np.array([size * 1.0]), 0.5, 1)[0] == pytest.approx(erfcx(-size), rel=1e-12)


def test_ten_digits_from_512_steps():
    problem = gf.Problem(gf.Laplacian(31), T=0.2, initial="sin(pi*x)")
    assert gf.exact(problem, 0.5, 0.2)[15] == pytest.approx(0.12476774538616894, abs=1e-15)
    for scheme, steps in (("bdf4c", 512), ("bdf6c", 160)):
        assert gf.solve(problem, scheme, 0.5, steps).u[-1, 15] == pytest.approx(0.12476774538616894, abs=1e-10)


@pytest.mark.parametrize("alpha", [0.3, 1, 1.7])
@pytest.mark.parametrize("angle", [0, 0.2])
def test_exact_recovers_a_manufactured_solution(alpha, angle):
    # u = (1 + t + t³) sin(πx); the derivative of the linear part vanishes for α > 1.
    linear = "t^(1-alpha)/gamma(2-alpha)" if alpha <= 1 else "0"
    factor = f"exp({angle}j)" if angle else "1"
    source = f"({linear} + 6*t^(3-alpha)/gamma(4-alpha) + {factor}*pi^2*(1 + t + t^3)) * sin(pi*x)"
    problem = gf.Problem(gf.Laplacian(7, angle=angle), source=source, initial="sin(pi*x)", velocity="sin(pi*x)")
    t = np.array([0, 1e-3, 0.4, 3])
    assert_close(gf.exact(problem, alpha, t), np.outer(1 + t + t**3, np.sin(np.pi * np.arange(1, 8) / 8)), 1e-13)


@pytest.mark.parametrize("alpha", [0.1, 0.9, 1.5, 1.95])
def test_interpolation_in_time_keeps_the_digits(alpha):
    spectrum = -((np.pi * np.arange(1, 60)) ** 2)
    solution = ExactSolution(spectrum, np.ones((3, 59)), [{Piece(): 1.0, Piece(power=2.0): -3.0}], alpha)
    stream = ExactSteps(solution, 3000, 1.0, 1)
    found, expected = np.vstack([stream.rows(0, 1000), stream.rows(1000, 3000)]), solution.at(np.arange(1, 3001) / 3000)
    assert_close(found, expected, 2e-13)


def test_exact_says_when_it_is_not():
    with pytest.warns(gf.Notice, match="inaccurate"):
        gf.exact(gf.Problem(gf.Laplacian(3, angle=np.pi), source="cos(t) * sin(pi*x)"), 1, 0.25)


@pytest.mark.parametrize(("alpha", "beta"), [(2, 1), (2, -1), (1, 0), (0.6, -0.4), (0.35, 10), (1.4, 0.05)])
def test_the_mittag_leffler_function_of_formulas(alpha, beta):
    for x in (-np.array([0, 0.3, 0.95, 1.5, 6, 100, 1e5]), np.array([0.5, 2, 2j, -3 + 1j])):
        found = parse("f", f"mittag_leffler(x, {alpha}, {beta})", "x").evaluate({"x": x})
        expected = np.array([precise(z, alpha, beta) if z else rgamma(beta) for z in x])
        assert np.iscomplexobj(found) == np.iscomplexobj(x)
        assert np.all(np.abs(found - expected) <= 2e-12 * (np.abs(expected) + rgamma(max(beta, 1)) / (1 + np.abs(x))))


@pytest.mark.slow
def test_a_mittag_leffler_formula_as_reference_and_source():
    problem = gf.Problem(gf.Laplacian(7), initial="sin(pi*x)", source="mittag_leffler(-t^alpha, alpha) * 0")
    written, automatic = (
        gf.sweep(problem, "l1", [0.3, 0.8, 1.5], 400, reference=reference)["error_u"]
        for reference in ("mittag_leffler(-pi^2 * t^alpha, alpha) * sin(pi*x)", "auto")
    )
    np.testing.assert_allclose(written, automatic, rtol=1e-9)
