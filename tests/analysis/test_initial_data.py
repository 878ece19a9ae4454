import mpmath
import numpy as np
import pytest
from helpers import ROUGH
from scipy import integrate, special

import gpufrac as gf


def one_mode_norm(graph, theta, p):
    """‖1‖_(θ,p) where ‖1‖_D = graph, in closed form."""
    if p == np.inf:
        return graph**theta * (1 - theta) ** ((1 - theta) / 2) * theta ** (theta / 2)
    return graph**theta * (special.beta(p * (1 - theta) / 2, p * theta / 2) / 2) ** (1 / p)


def data_norm(result, p, kind="norm"):
    case = result.sel(p=p, q=2)
    return ((case[f"{kind}_Au"] + case[f"{kind}_dtu"]) / case["ratio_initial"]).item()


def test_each_range_of_p_uses_its_own_norm():
    graph, operator = np.hypot(1, 40), gf.Diagonal([-40])
    slow = gf.sweep(gf.Problem(operator, initial=3), "be", 0.4, 50, p=[1, 2.5, 2.6, 7, 100, np.inf])
    assert data_norm(slow, 1) == pytest.approx(3)
    assert data_norm(slow, 2.5, "weak") == pytest.approx(3)
    for p in (2.6, 7, 100, np.inf):
        assert data_norm(slow, p) == pytest.approx(3 * one_mode_norm(graph, 1 - 1 / (0.4 * p), p), rel=1e-9)

    wave = gf.sweep(gf.Problem(operator, initial=3, velocity=2), "be", 1.5, 50, p=[1, 2, 5, np.inf])
    for p, kind in ((1, "norm"), (2, "weak"), (5, "norm"), (np.inf, "norm")):
        of_velocity = one_mode_norm(graph, 1 - 1 / 1.5 - 1 / (1.5 * p), p) if p > 2 else 1
        expected = 3 * one_mode_norm(graph, 1 - 1 / (1.5 * p), p) + 2 * of_velocity
        assert data_norm(wave, p, kind) == pytest.approx(expected, rel=1e-11)


def test_the_k_functional_of_a_non_normal_matrix_by_minimisation():
    matrix, v = np.array([[-1.0, 30], [0, -20]]), np.array([1.0, 2])
    graph = np.eye(2) + matrix.T @ matrix

    def integrand(logarithm):
        s = np.exp(logarithm)
        b = np.linalg.solve(np.eye(2) + s**2 * graph, v)
        return (np.sum((v - b) ** 2) + s**2 * b @ graph @ b) ** 2 / s**2  # (K / s^θ)^p for θ = 1/2, p = 4

    result = gf.sweep(gf.Problem(gf.Matrix(matrix), initial=v), "be", 0.5, 20, p=4)
    assert data_norm(result, 4) == pytest.approx(integrate.quad(integrand, -30, 30, limit=200)[0] ** 0.25, rel=1e-8)


def test_the_weak_norm_stays_bounded_where_the_strong_one_grows():
    # Equal mass in every octave of the spectrum is the worst case of the theorem.
    problem = gf.Problem(gf.Diagonal(-np.geomspace(1, 1e8, 60)), initial=1)
    result = gf.sweep(problem, "be", 0.5, [16, 128, 1024, 8192], p=2)
    weak, strong = result["ratio_initial"].ravel(), result["norm_Au"].ravel()
    assert np.all(np.diff(weak) <= 0)
    growth = np.diff(strong**2)  # like log(1/τ)
    assert growth == pytest.approx(np.full(3, growth[1]), rel=0.1)
    assert strong[-1] > 1.3 * strong[0]


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_the_ratio_is_bounded_for_rough_data(alpha):
    problem = gf.Problem(gf.Laplacian(1023), initial=ROUGH, velocity=ROUGH)
    ratios = gf.sweep(problem, "be", alpha, [64, 512, 4096], p=[1, 2, 4, np.inf], q=3)["ratio_initial"][0, 0]
    assert np.all((ratios > 0) & (ratios < 3))


def test_the_ratio_is_undefined_with_a_source_and_absent_without_data():
    assert np.isnan(gf.sweep(gf.Problem(gf.Diagonal([-1]), initial=1, source=1), "be", 0.5, 4)["ratio_initial"]).all()
    assert "ratio_initial" not in gf.sweep(gf.Problem(gf.Diagonal([-1]), source=1), "be", 0.5, 4)


@pytest.mark.parametrize("p", [8, 8.5, 1000, 1001, 1e4, 1e6, 1e8, 1e11, 1e13, np.inf])
@pytest.mark.parametrize("alpha", [1.02, 1.5, 1.97])
def test_the_norm_of_the_data_has_its_digits_at_any_p(alpha, p):
    graph = np.hypot(1, 40)

    def exact(theta):
        if p == np.inf:
            return one_mode_norm(graph, theta, p)
        with mpmath.workdps(40):
            return float(graph**theta * (mpmath.beta(p * (1 - theta) / 2, p * theta / 2) / 2) ** (1 / mpmath.mpf(p)))

    result = gf.sweep(gf.Problem(gf.Diagonal([-40]), initial=3, velocity=2), "be", alpha, 8, p=p)
    theta = 1 - 1 / (mpmath.mpf(alpha) * p) if p < np.inf else 1
    of_velocity = exact(theta - 1 / alpha) if (alpha - 1) * p > 1 else 1
    assert data_norm(result, p) == pytest.approx(3 * exact(theta) + 2 * of_velocity, rel=1e-10)
