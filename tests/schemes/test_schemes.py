import direct
import mpmath
import numpy as np
import pytest
from helpers import ROUGH, assert_close
from hypothesis import given
from hypothesis import strategies as st

import gpufrac as gf
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.compression import compress


def cubic(eigenvalue=-1.0):
    """u = t³"""
    return gf.Problem(gf.Diagonal([eigenvalue]), source=f"6*t^(3-alpha)/gamma(4-alpha) - ({eigenvalue})*t^3")


@pytest.mark.parametrize(
    ("scheme", "alpha", "order"),
    [
        (name, alpha, order)
        for name, order in {"be": 1, "explicit": 1, "bdf2": 2, "cn": 2}.items()
        for alpha in (0.3, 1, 1.6)
    ]
    + [("l1", 0.4, 1.6), ("l1", 0.8, 1.2), ("l1", 1.4, 1.6), ("l1", 1.8, 1.2)],
)
def test_orders_on_a_smooth_solution(scheme, alpha, order):
    coarse, fine = (abs(gf.solve(cubic(), scheme, alpha, steps).u[-1, 0] - 1) for steps in (4000, 8000))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.05)
    assert SCHEMES[scheme].order(alpha) == pytest.approx(order)


def test_pcdg_is_l1_for_a_constant_source():
    problem = gf.Problem(gf.Laplacian(15), source="x^2", initial=ROUGH)
    result = gf.sweep(problem, ["pcdg", "l1"], [0.3, 1, 1.5], 50, p=[1, 3], q=[2, 4])
    assert_close(result["ratio"][0, :2], result["ratio"][1, :2], 1e-14)
    assert result["status"][:, 2, 0].tolist() == [4, 1]
    assert np.isnan(result["ratio"][0, 2]).all()


@pytest.mark.parametrize(
    ("source", "integral"),
    [
        ("cos(9*t)", lambda t: np.sin(9 * t) / 9),
        ("t^(-0.2)", lambda t: t**0.8 / 0.8),
        ("t^(-0.9)", lambda t: t**0.1 / 0.1),
        ("sqrt(t)", lambda t: t**1.5 / 1.5),
        ("where(t < 0.3337, 1, -2)", lambda t: np.minimum(t, 0.3337) - 2 * np.maximum(t - 0.3337, 0)),
        ("t > 0.5", lambda t: np.maximum(t - 0.5, 0)),
        ("(t > 0.51) * (t < 0.54)", lambda t: np.clip(t, 0.51, 0.54)),
        (lambda t: abs(t - 0.42), lambda t: (t - 0.42) * abs(t - 0.42) / 2),
    ],
)
def test_pcdg_takes_the_mean_of_the_source(source, integral):
    means = np.r_[0, np.diff(integral(np.linspace(0, 1, 21))) * 20][:, None]
    expected = direct.diagonal("pcdg", 0.6, 1, [-2.0], means, np.zeros(1), np.zeros(1))[0]
    assert_close(gf.solve(gf.Problem(gf.Diagonal([-2]), source=source), "pcdg", 0.6, 20).u, expected, 1e-12)


def test_pcdg_follows_a_moving_jump():
    found = gf.solve(gf.Problem(gf.Laplacian(30, diffusivity=1e-30), source="x < t"), "pcdg", 1, 7)
    assert_close(found.u[-1], 1 - found.coords["x"], 1e-12)


def test_a_source_that_is_not_integrable_is_refused():
    with pytest.raises(gf.InputError, match=r"source.*(integrable|not finite)"):
        gf.solve(gf.Problem(gf.Diagonal([-1]), source="1/t"), "pcdg", 0.5, 8)


def test_the_source_is_sampled_only_where_the_scheme_needs_it():
    early, late = (gf.Problem(gf.Laplacian(3), source=text) for text in ("(t*x)^(-0.2)", "(1 - t)^(-0.2)"))
    assert np.all(gf.sweep(early, ["be", "bdf2", "l1"], 0.5, 20)["status"] == 1)
    assert np.isfinite(gf.sweep(late, "explicit", 1.5, 20)["ratio"]).all()
    assert np.all(gf.sweep(gf.Problem(gf.Diagonal([-1]), source="t^(alpha-1)"), "l1", [0.5, 1.5], 20)["status"] == 1)
    with pytest.raises(gf.InputError, match="not finite at t = 0"):
        gf.sweep(early, ["be", "cn"], 0.5, 20)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["be", "l1", *(f"bdf{k}c" for k in range(2, 7))])
@given(alpha=st.floats(1e-3, 1.999), steps=st.integers(300, 10**8))
def test_the_compressed_kernel_is_right_between_its_samples(scheme, alpha, steps):
    kernel = SCHEMES[scheme].kernel
    compressed = compress([(kernel, np.array([alpha]))], steps)
    beyond = np.unique(np.geomspace(1, steps - compressed.window, 333).astype(int)) - 1
    found = compressed.tail[0] @ np.exp(np.log(compressed.powers[8])[:, None] / 8 * beyond)
    expected = kernel.weights(np.array([alpha]), beyond + compressed.window + 1)[0]
    np.testing.assert_allclose(found, expected, rtol=3e-13, atol=2e-17)


@pytest.mark.parametrize("alpha", [0.01, 0.5, 0.999999, 1.3])
def test_far_weights_against_high_precision(alpha):
    lags = np.array([1, 64, 65, 1000, 10**9])
    with mpmath.workdps(50):
        a = int(np.ceil(alpha)) - mpmath.mpf(alpha)
        binomial = [mpmath.rf(a, j) / mpmath.factorial(j) for j in lags.tolist()]
        l1 = [((j + 1) ** a - j**a) / mpmath.gamma(1 + a) for j in lags.tolist()]
    for name, expected in (("be", binomial), ("l1", l1)):
        np.testing.assert_allclose(
            SCHEMES[name].kernel.weights(np.array([alpha]), lags)[0], np.array(expected, float), 1e-14
        )


@pytest.mark.parametrize("alpha", [0.4, 1.0, 1.7])
def test_generating_functions_are_the_papers(alpha):
    for xi in (0.1, -0.3 + 0.2j, 0.7j, np.exp(2.5j), 0.99):
        if alpha <= 1:
            l1 = (1 - xi) ** 2 / xi * mpmath.polylog(alpha - 1, xi) / mpmath.gamma(2 - alpha)
        else:
            l1 = 2 * (1 - xi) ** 3 / (xi * (1 + xi)) * mpmath.polylog(alpha - 2, xi) / mpmath.gamma(3 - alpha)
        expected = {
            "be": (1 - xi) ** alpha,
            "bdf2": (1.5 - 2 * xi + xi**2 / 2) ** alpha,
            "explicit": (1 - xi) ** alpha / xi,
            "cn": (1 - xi) ** alpha / (1 - alpha / 2 + alpha / 2 * xi),
            "l1": complex(l1),
        }
        for scheme, value in expected.items():
            assert gf.generating_function(scheme, alpha, xi) == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize(("k", "steps"), [(3, 1), (3, 2), (3, 3), (4, 2), (4, 3), (4, 4), (4, 9)])
def test_a_corrected_scheme_samples_the_source_only_at_its_steps(k, steps):
    source = np.cos(5 * np.arange(steps + 1) / steps)
    used = source[:k]
    taylor = np.r_[np.polynomial.polynomial.polyfit(np.arange(len(used)), used, len(used) - 1), 0, 0]
    derivatives = taylor[: k - 1] * [1, 1, 2][: k - 1]
    extra = dict(enumerate(derivatives @ np.array(direct.BDF_CORRECTIONS[k]), 1))
    expected = direct.diagonal(f"bdf{k}", 0.6, 1, [-2.0], source[:, None], np.zeros(1), np.zeros(1), extra)[0]
    assert_close(gf.solve(gf.Problem(gf.Diagonal([-2]), source="cos(5*t)"), f"bdf{k}c", 0.6, steps).u, expected, 1e-13)


@pytest.mark.parametrize("scheme", ["be", "l1", "bdf4c"])
def test_a_kernel_has_the_same_weights_alone_as_in_a_batch(scheme):
    kernel = SCHEMES[scheme].kernel
    alpha = np.random.default_rng(0).uniform(0.01, 1.99, 40)
    together = compress([(kernel, alpha)], 500)
    for row in range(0, 40, 7):
        alone = compress([(kernel, alpha[row : row + 1])], 500)
        np.testing.assert_array_equal(alone.head[0], together.head[row])
        np.testing.assert_array_equal(alone.tail[0], together.tail[row])
