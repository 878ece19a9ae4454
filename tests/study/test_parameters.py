"""Parameters as axes: their numbers, their names and their cost."""

from itertools import product

import direct
import numpy as np
import pytest
from helpers import ROUGH, assert_close
from hypothesis import given, settings
from hypothesis import strategies as st
from separate_runs import POINTS, SKEW, SWEEPS, assert_same_case, compare

import gpufrac as gf
from cpu_fallback.numpy_backend import NumpyBackend
from gpufrac.operators.sparse import decomposition


@pytest.mark.slow
@pytest.mark.parametrize("name", ["scale and rate", "shapes", "general source"])
def test_a_parameter_sweep_equals_separate_runs(backend, name):
    compare(name, ["l1", "bdf2", "bdf3c"], [0.6, 1.3], 20, backend=backend)


@pytest.mark.slow
@pytest.mark.parametrize("name", SWEEPS)
def test_every_kind_of_parameter_with_every_kind_of_scheme(backend, name):
    schemes = ["be", "bdf3c"] if name == "finer run" else ["be", "bdf2", "cn", "pcdg", "bdf4c", "l1c"]
    compare(name, schemes, [0.4, 1.2], [12, 80], backend=backend)


@settings(max_examples=10)
@given(
    scheme=st.sampled_from(["be", "bdf2", "l1"]),
    alpha=st.floats(0.05, 1.9),
    rates=st.lists(st.integers(-30, 30), min_size=1, max_size=4, unique=True),
    exponents=st.lists(st.integers(-6, 6), min_size=1, max_size=3, unique=True),
)
def test_random_parameters_against_the_direct_transcription(scheme, alpha, rates, exponents):
    operator, steps = gf.Diagonal(["-10^e", "-1"]), 21
    problem = gf.Problem(operator, source="cos(r*t)", initial="r", parameters={"r": rates, "e": exponents})
    result = gf.sweep(problem, scheme, alpha, steps, history="all")
    for r, e in product(rates, exponents):
        f = np.cos(r * np.linspace(0, 1, steps + 1))[:, None] * np.ones(2)
        expected = direct.diagonal(scheme, alpha, 1, np.array([-(10.0**e), -1]), f, np.full(2, r), np.zeros(2))[0]
        assert_close(result.history(r=r, e=e).u, expected, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"diffusivity": "k"}, {"power": "k/2"}, {}], ids=["scale", "power", "data"])
def test_representatives_serve_parameters(backend, keys):
    initial = ROUGH if keys else "x < 1/(1 + k)"
    problem = gf.Problem(gf.Laplacian(16_383, **keys), source="cos(k*t)*x", initial=initial, parameters={"k": [1, 2]})
    options = {"probes": POINTS, "history": 3, "fields": False}
    found = gf.sweep(problem, "bdf2c", [0.5, 0.7], 400, backend=backend, **options)
    assert found["marched_modes"].max() < 600
    assert_same_case(found, gf.sweep(problem, "bdf2c", [0.5, 0.7], 400, representatives=False, **options), 1e-11)


def test_the_norm_of_initial_data_on_a_crowded_spectrum():
    def sweep(diffusivity, **parameters):
        problem = gf.Problem(gf.Laplacian([40, 31], diffusivity=diffusivity), initial=ROUGH, parameters=parameters)
        return gf.sweep(problem, "be", [0.3, 0.9], 4, p=[2, 6, np.inf], history="none")["ratio_initial"]

    values = [1e-5, 0.02, 30]
    expected = np.stack([sweep(value) for value in values], axis=3)
    np.testing.assert_allclose(sweep("D", D=values), expected, rtol=1e-12)


def test_cases_are_marched_together_and_nothing_is_transformed_again(monkeypatch):
    calls = {"decompose": 0, "march": 0, "transform": 0}

    def count_calls(home, name):
        original = getattr(home, name)

        def counting(*arguments, **keywords):
            calls[name] += 1
            return original(*arguments, **keywords)

        monkeypatch.setattr(home, name, counting)

    for home, name in ((decomposition, "decompose"), (NumpyBackend, "march"), (NumpyBackend, "transform")):
        count_calls(home, name)

    def cost(kind, first, count):
        calls.update(dict.fromkeys(calls, 0))
        parameters = {name: np.linspace(1, 2, count) for name in ("D", "s", "rate")}
        problem = gf.Problem(
            kind(first, diffusivity="D", power="s"), source="exp(-rate*t)", initial=1, parameters=parameters
        )
        probes = {"sum": {"integral": 1}}
        gf.sweep(problem, "be", 0.5, 16, probes=probes, fields=False, backend="numpy", threads=1)
        return dict(calls)

    assert cost(gf.Laplacian, 15, 6) == cost(gf.Laplacian, 15, 1) == {"decompose": 0, "march": 1, "transform": 2}
    assert cost(gf.Matrix, SKEW + SKEW.T, 6) == {"decompose": 1, "march": 1, "transform": 0}


def test_finite_differences_have_order_two_in_space():
    operator = gf.Laplacian("n - 1", discretization="fd")
    problem = gf.Problem(operator, T=0.1, initial="sin(pi*x)", parameters={"n": [8, 16, 32, 64]})
    exact = "mittag_leffler(-pi^2 * t^alpha, alpha) * sin(pi*x)"
    errors = gf.sweep(problem, "bdf4c", [0.5, 1.3], 256, reference=exact, fields=False)["error_final"][0, :, 0, :, 0]
    np.testing.assert_allclose(np.log2(errors[:, :-1] / errors[:, 1:]), 2, atol=0.02)


def test_orders_in_time_for_each_value():
    problem = gf.Problem(gf.Laplacian(5, diffusivity="D"), initial="x", parameters={"D": [0.01, 1]})
    orders = gf.sweep(problem, ["be", "bdf2c"], 0.5, [64, 128], reference="auto").sel(steps=128, q=2, alpha=0.5)
    np.testing.assert_allclose(orders["order_final"], [[1, 1], [2, 2]], atol=0.03)


def test_the_theory_gains_the_dimensions_that_it_depends_on():
    operator = gf.Laplacian(7, diffusivity="D", angle="phi")
    problem = gf.Problem(operator, source="rate", parameters={"rate": [1, 2], "phi": [0, 1], "D": [1e-3, 1]})
    result = gf.sweep(problem, "explicit", [0.5, 1.5], 100)
    dataset = result.to_xarray()
    assert dataset.max_tau.dims == ("scheme", "alpha", "phi", "D")
    assert (dataset.sector_bound.dims, dataset.numerical_radius.dims) == (("alpha", "phi"), ("phi", "D"))
    assert_close(result["sector_angle"], [np.pi, np.pi - 1], 1e-15)
    assert result.sel(alpha=0.5, phi=0, D=1e-3)["max_tau"] == pytest.approx((2**0.5 / (1e-3 * 49 * np.pi**2)) ** 2)
    assert result.sel(scheme="explicit", steps=100, rate=1, D=1e-3)["status"].tolist() == [[1, 1], [1, 2]]


def test_the_theory_functions_take_constants_and_alpha():
    problem = gf.Problem(gf.Diagonal(["-k^alpha"]), initial="k", parameters={"k": 3})
    assert_close(gf.max_tau(problem, "explicit", [0.5, 1]), [2 / 3, 2 / 3], 1e-14)
    assert_close(gf.exact(problem, 1, [1]), [[3 * np.exp(-3)]], 1e-13)
    assert gf.worst_source(problem, "be", 0.5, 4).shape == (5, 1)
    with pytest.raises(gf.InputError, match="needs a single value of alpha"):
        gf.numerical_radius(problem)


def test_constants_serve_wherever_a_number_does():
    parameters = {"H": 0.25, "N": 8, "L": "N/4", "k": {"start": "H", "stop": "2*H", "num": "L"}}
    problem = gf.Problem(gf.Laplacian("N - 1", length="L"), T="1/H", source="k", parameters=parameters)
    found = gf.sweep(problem, "be", "2*H", ["N"], times=["L", "1/H"]).history(k=0.5)
    expected = gf.solve(gf.Problem(gf.Laplacian(7, length=2), T=4, source=0.5), "be", 0.5, 8, times=[2, 4])
    np.testing.assert_array_equal(found.u, expected.u)
    assert found.parameters == {"H": 0.25, "N": 8, "L": 2, "k": 0.5}


@pytest.mark.parametrize(
    "source",
    [
        lambda t, x, r, lambda_: r * t + lambda_ * x,
        lambda lambda_, x, r, t: r * t + lambda_ * x,
        lambda s, y, *, lambda_, r=0: r * s + lambda_ * y,
        lambda t, x, unused=5, r=1, lambda_=1: r * t + lambda_ * x,
        lambda t, alpha, x, r, lambda_: r * t + lambda_ * x * alpha / 0.5,
    ],
)
def test_a_callable_receives_what_it_names(source):
    def sweep(source, initial):
        problem = gf.Problem(gf.Laplacian(3), source=source, initial=initial, parameters={"r": [2, 3], "lambda": 7})
        return gf.sweep(problem, "be", 0.5, 4)

    assert_same_case(sweep(source, lambda r: r), sweep("r*t + lambda*x", "r"))


def test_letter_case_and_odd_names():
    parameters = {"r": [1, 2], "R": [3, 4], "P": [5], "y": [6], "k1d2": 7, "β": [8], "lambda": [9], "e": 10, "D_α": 11}
    initial = "r + 10*R + 1e2*P + 1d3*y + 1e4*k1d2 + 1e5*β + 1e6*lambda + 1e7*e + 1e8*D_α²/D_α + 0*X*ALPHA"
    result = gf.sweep(gf.Problem(gf.Laplacian(3), initial=initial, parameters=parameters), "be", 0.5, 2)
    solution = result.sel(lambda_=9, P=5, Q=2).history(r=2, R=3, y=6, x=0.5, t=0)
    assert (solution.u.item(), list(solution.coords)) == (1_209_876_532, ["x"])


@pytest.mark.parametrize(
    ("source", "values", "fragile"),
    [
        ("(exp(k*(x - t)) - 1)^2 / k", [-2, 1e-9, *range(1, 15)], 1e-9),
        ("(x + 1e4 - k - t)^4", [1, 2, 1e4, *range(10**6, 10**6 + 14)], 1e4),
        ("exp(-(1 + t - x) / (k^2 + 0.001))", range(-3, 14), 0),
    ],
)
def test_a_source_is_split_only_if_that_is_safe_for_every_value(source, values, fragile):
    found = gf.sweep(gf.Problem(gf.Laplacian(15), source=source, parameters={"k": values}), "be", 0.5, 8)
    t, x = np.linspace(0, 1, 9)[1:, None], np.arange(1, 16) / 16
    samples = {
        1e-9: (np.exp(1e-9 * (x - t)) - 1) ** 2 / 1e-9,
        1e4: (x - t) ** 4,
        0: np.exp(-(1 + t - x) / 0.001),
    }[fragile]
    assert found.sel(k=fragile)["norm_f"].item() == pytest.approx(np.linalg.norm(samples) / 128**0.5, rel=1e-10, abs=0)


def test_a_value_that_switches_the_source_off_has_ratio_initial():
    def sweep(**keys):
        return gf.sweep(gf.Problem(gf.Laplacian(5), initial="x", **keys), "be", 0.7, 8)["ratio_initial"].ravel()

    np.testing.assert_allclose(sweep(source="sin(k*x)", parameters={"k": [1, 0]}), [np.nan, *sweep()], rtol=1e-13)
