"""Fits against closed forms, Laplace inversion and SciPy."""

import re

import laplace
import numpy as np
import pytest
from closed_forms import DECAY, FREE, TIMES, heard, noisy, relaxation
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy.special import gamma

import gpufrac as gf


@pytest.mark.slow
@pytest.mark.parametrize("weights", ["absolute", "relative"])
def test_a_relaxation_over_seven_decades(weights):
    t, problem = np.geomspace(1e-3, 1e4, 50), gf.Problem(source="-u/s^alpha", initial="G", parameters={"G": 1, "s": 1})
    data = {"t": t, "u": relaxation(t, 0.62, 2.5**-0.62, 1.3e8)}
    fit, notices = heard(problem, data, {"alpha": [0.05, 1], "G": [1e6, 1e10], "s": [1e-3, 1e3]}, weights=weights)
    assert fit.values == pytest.approx({"alpha": 0.62, "G": 1.3e8, "s": 2.5}, rel=1e-6)
    assert (notices, fit.solution.status) == ("", "ok")
    np.testing.assert_allclose(fit.solution.u, data["u"], rtol=1e-6)


@pytest.mark.slow
def test_a_breakthrough_curve():
    """The data come from the Laplace transform of the same cells."""
    size, d, t = 40, 0.04, np.geomspace(0.4, 20, 30)
    up, down = d * size**2 + size / 2, d * size**2 - size / 2
    matrix = up * np.eye(size, k=-1) + down * np.eye(size, k=1)
    matrix -= np.diag(matrix.sum(axis=0) + size * (np.arange(size) == size - 1))

    def outlet(z):
        shifted = (z + 0.3 * z**0.6)[:, None, None] * np.eye(size) - matrix
        return np.linalg.solve(shifted, size * np.eye(size, 1))[:, -1, 0] / z

    values = [(laplace.inverse(outlet, [], [], one) - laplace.inverse(outlet, [], [], one - 0.2)).real for one in t]
    column = gf.Diffusion(size, diffusivity="D", flow=1, left={"transfer": 1, "value": "t < 0.2"}, right={"flux": 0})
    terms = [{"order": 1}, {"order": "alpha", "weight": "beta"}]
    free = {"alpha": [0.05, 1], "D": [0.015, 2], "beta": [0.01, 10]}
    problem = gf.Problem(column, terms=terms, parameters={"D": 1, "beta": 1})
    fit = gf.fit(problem, {"t": t, "c": values}, free, probes={"c": {"x": 1}})
    assert fit.values == pytest.approx({"alpha": 0.6, "D": d, "beta": 0.3}, rel=1e-6)


@pytest.mark.slow
def test_a_nonlinear_system_with_one_unknown_unobserved():
    """The data come from the power series in t^α."""
    alpha, rate, loss, t = 0.7, 0.9, 0.4, np.linspace(0.02, 0.6, 25)
    s, i = [1.0], [0.5]
    for n in range(150):
        meeting, factor = rate * np.dot(s, i[::-1]), gamma(n * alpha + 1) / gamma((n + 1) * alpha + 1)
        s, i = [*s, -meeting * factor], [*i, (meeting - loss * i[-1]) * factor]
    assert abs(i[-1]) * t[-1] ** (150 * alpha) < 1e-14
    unknowns = {"S": {"source": "-b*S*I", "initial": 1}, "I": {"source": "b*S*I - g*I", "initial": 0.5}}
    problem = gf.Problem(unknowns=unknowns, parameters={"b": 3, "g": 1})
    data = {"t": t, "I": np.polyval(i[::-1], t**alpha)}
    fit = gf.fit(problem, data, {"alpha": [0.1, 1], "b": [0.05, 20], "g": [0.01, 10]})
    assert fit.values == pytest.approx({"alpha": alpha, "b": rate, "g": loss}, rel=1e-6)
    np.testing.assert_allclose(fit.solution["S"], np.polyval(s[::-1], t**alpha), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("weights", ["absolute", "relative", "sigma"])
def test_errors_and_aic_agree_with_scipy(weights):
    data = noisy(alpha=0.9, size=0.002)
    sigma = {"absolute": np.ones(30), "relative": data["u"], "sigma": np.linspace(0.001, 0.004, 30)}[weights]
    given = data | ({"u_sigma": sigma} if weights == "sigma" else {})
    fit = gf.fit(DECAY, given, FREE, weights=weights.replace("sigma", "relative"))
    values, covariance = optimize.curve_fit(relaxation, TIMES, data["u"], [0.9, 2, 3], sigma, xtol=1e-12, ftol=1e-12)
    errors = np.sqrt(covariance.diagonal())
    np.testing.assert_array_less(np.abs(list(fit.values.values()) - values), 0.01 * errors)
    np.testing.assert_allclose(list(fit.errors.values()), errors, rtol=1e-3)
    np.testing.assert_allclose(fit.correlation, covariance / np.outer(errors, errors), atol=1e-3)
    residuals = (data["u"] - relaxation(TIMES, *values)) / sigma
    np.testing.assert_allclose(fit.residuals, residuals, atol=0.01 * residuals.std())
    plain = lambda t, k, A: A * np.exp(-k * t)  # noqa: E731
    misses = (data["u"] - plain(TIMES, *optimize.curve_fit(plain, TIMES, data["u"], [2, 3], sigma)[0])) / sigma
    assert fit.delta_aic == pytest.approx(30 * np.log(misses @ misses / (residuals @ residuals)) - 2, abs=0.1)


@pytest.mark.slow
@settings(max_examples=6)
@given(st.floats(0.2, 1.6), st.floats(-1, 0.7), st.floats(-9, 9))
def test_exact_data_give_back_any_values_on_any_scale(alpha, log_k, log_size):
    truth, t = {"alpha": alpha, "k": 10**log_k, "A": 10**log_size}, TIMES[:-4]
    free = {"alpha": [0.1, 1.7], "k": [0, 10], "A": [0, 1000 * truth["A"]]}
    assert gf.fit(DECAY, {"t": t, "u": relaxation(t, **truth)}, free).values == pytest.approx(truth, rel=1e-6)


@pytest.mark.slow
def test_the_same_input_gives_the_same_fit():
    first, second = (gf.fit(DECAY, noisy(), FREE) for _ in range(2))
    assert (first.values, first.errors) == (second.values, second.errors)


@pytest.mark.slow
def test_every_backend(backend):
    t = np.linspace(0, 0.5, 12)
    problem = gf.Problem(gf.Laplacian(7, diffusivity="D"), initial="sin(pi*x)", parameters={"D": 1})
    data = {"t": t, "centre": relaxation(t, 0.5, 0.3 * np.pi**2, 1)}
    fit = gf.fit(problem, data, {"D": [0.01, 10]}, probes={"centre": {"x": 0.5}}, alpha=0.5, starts=1, backend=backend)
    assert fit.values["D"] == pytest.approx(0.3, rel=1e-7)
    assert np.isnan(fit.delta_aic)


def test_a_parameter_that_changes_the_grid():
    t = np.linspace(0.1, 1, 6)
    problem = gf.Problem(gf.Laplacian(5, length="L"), initial="sin(pi*x/L)", parameters={"L": 2.5})
    data = {"t": t, "c": relaxation(t, 0.7, (np.pi / 3) ** 2, 1)}
    fit = gf.fit(problem, data, {"L": [1, 5]}, probes={"c": {"x": "L/2"}}, alpha=0.7, starts=1)
    assert fit.values["L"] == pytest.approx(3, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["t < end", "(t < end) - 0*u"])
def test_a_jump_that_a_parameter_moves(source):
    """On a mesh that stood still, its column of the Jacobian would be 0."""
    t = np.linspace(0.05, 3, 30)
    model = lambda t, end: (t**0.6 - np.maximum(t - end, 0) ** 0.6) / gamma(1.6)  # noqa: E731
    values = model(t, 1.2) + 0.01 * np.random.default_rng(1).normal(size=30)
    problem = gf.Problem(source=source, parameters={"end": 1.22})
    fit = gf.fit(problem, {"t": t, "u": values}, {"end": [0.5, 2]}, alpha=0.6, starts=1)
    (end,), ((variance,),) = optimize.curve_fit(model, t, values, [1.2])
    assert (fit.values["end"], fit.errors["end"]) == pytest.approx((end, np.sqrt(variance)), rel=1e-3)


@pytest.mark.slow
def test_a_switch_in_the_unknown_that_a_parameter_moves():
    t = np.linspace(0.1, 2, 20)
    model = lambda t, level: np.where(t < level, t, level + 3 * (t - level))  # noqa: E731
    values = model(t, 0.75) + 0.01 * np.random.default_rng(1).normal(size=20)
    problem = gf.Problem(source="where(u < level, 1, 3)", parameters={"level": 0.72})
    fit = gf.fit(problem, {"t": t, "u": values}, {"level": [0.2, 1.5]}, alpha=1, starts=1)
    (level,), ((variance,),) = optimize.curve_fit(model, t, values, [0.75])
    assert (fit.values["level"], fit.errors["level"]) == pytest.approx((level, np.sqrt(variance)), rel=1e-2)


def test_starts_that_blow_up_are_dropped():
    t, problem = np.linspace(0.1, 1, 10), gf.Problem(source="c*u^2", initial=1, parameters={"c": 50})
    fit = gf.fit(problem, {"t": t, "u": 1 / (1 - 0.5 * t)}, {"c": [0.01, 100]}, alpha=1)
    assert fit.values["c"] == pytest.approx(0.5, rel=1e-7)
    assert "had no solution" in " ".join(repr(fit).split())
    with pytest.raises(gf.InputError, match="no solution at any start"):
        gf.fit(problem, {"t": t, "u": t}, {"c": [10, 100]}, alpha=1)


@pytest.mark.slow
def test_classical_data_need_no_fractional_model():
    fit, notices = heard(DECAY, {"t": TIMES, "u": 3 * np.exp(-2 * TIMES)}, FREE)
    assert (fit.values["alpha"], fit.delta_aic) == (pytest.approx(1, abs=1e-7), -2)
    assert "alpha sits on its upper bound" in notices
    assert "classical model is enough" in " ".join(repr(fit).split())


def test_a_value_on_a_bound():
    fit, notices = heard(DECAY, noisy(), FREE | {"k": [2.5, 10]})
    assert fit.values["k"] == 2.5
    assert "k sits on its lower bound, 2.5" in notices
    held = optimize.curve_fit(lambda t, alpha, A: relaxation(t, alpha, 2.5, A), TIMES, noisy()["u"], [0.6, 3])[0]
    assert [fit.values["alpha"], fit.values["A"]] == pytest.approx(held, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("rate", ["a*b", "(a + b)"])
def test_parameters_that_cannot_be_separated(rate):
    problem = gf.Problem(source=f"-{rate}*u + 0*c", initial=3, parameters={"a": 1, "b": 1, "c": 1})
    fit, notices = heard(problem, noisy(), {"alpha": [0.1, 1], "a": [0.1, 5], "b": [0.01, 10], "c": [0, 2]})
    assert "cannot separate a and b" in notices
    assert "c has no effect" in notices
    assert "minima" not in notices
    assert [fit.errors[name] for name in "abc"] == [np.inf] * 3
    assert fit.correlation[1, 2] == pytest.approx(-1)
    covariance = optimize.curve_fit(lambda t, alpha, k: relaxation(t, alpha, k, 3), TIMES, noisy()["u"], [0.6, 2])[1]
    assert fit.errors["alpha"] == pytest.approx(np.sqrt(covariance[0, 0] * 28 / 26), rel=1e-3)


@pytest.mark.slow
def test_different_minima():
    twins = gf.Problem(source="-k^2*u", initial=3, parameters={"k": 1})
    assert re.search(
        r"different minima.* k = -?1\.41\d fits as well", heard(twins, noisy(), {"k": [-3, 3]}, alpha=0.6)[1]
    )
    t, spring = np.linspace(0, 10, 40), gf.Problem(source="-w^2*u", initial=1, parameters={"w": 1})
    fit, notices = heard(spring, {"t": t, "u": np.cos(3 * t)}, {"w": [0.5, 5]}, alpha=2)
    assert fit.values["w"] == pytest.approx(3, rel=1e-7)
    assert "found worse ones" in notices


@pytest.mark.slow
def test_a_model_that_misses_and_sigmas_that_are_too_small():
    assert "follow a trend" in heard(DECAY, noisy(), {"k": [0.1, 10], "A": [1, 5]}, alpha=1)[1]
    assert "times the given sigmas" in heard(DECAY, noisy() | {"u_sigma": np.full(30, 0.001)}, FREE)[1]
    assert heard(DECAY, noisy() | {"u_sigma": np.full(30, 0.01)}, FREE)[1] == ""


def test_as_many_points_as_values():
    fit, notices = heard(DECAY, {"t": [0, 1], "u": [2, 2 * np.exp(-3)]}, {"k": [0, 9], "A": [1, 5]}, alpha=1)
    assert fit.values == pytest.approx({"k": 3, "A": 2}, rel=1e-6)
    assert np.isnan(list(fit.errors.values())).all()
    assert "no standard errors" in notices


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"free": {}}, "must give bounds for 1 to 16 names"),
        ({"free": {"K": [0, 1]}}, "free names 'K'.*Did you mean 'k'"),
        ({"free": {"k": 1}}, "free.k = 1 must be two bounds"),
        ({"free": {"k": [2, 1]}}, "a lower and then a higher bound"),
        ({"free": {"k": [0, np.inf]}}, "free.k = inf"),
        ({"free": {"alpha": [0.5, 5]}}, "between 0 and 4"),
        ({"alpha": [0.3, 0.5]}, "must be a single value in a fit"),
        ({"weights": "log"}, "absolute, relative"),
        ({"starts": 0}, "starts = 0"),
        ({"tolerance": 1}, "tolerance = 1 is out of range"),
        ({"data": {"t": [1, 2], "u": [1, 2]}}, "2 measured points, fewer than the 3 free values"),
        ({"problem": gf.Problem(gf.Laplacian(7), initial="k*A", parameters={"k": 1, "A": 1})}, "needs `probes`"),
        (
            {
                "problem": gf.Problem(gf.Diffusion(7, diffusivity="k"), initial=1, parameters={"k": 1}),
                "free": {"k": [-1, 2], "alpha": [0.1, 1]},
                "probes": {"c": {"x": 0.5}},
                "data": {"t": [1, 2, 3], "c": [1, 2, 3]},
            },
            "within the bounds of `free`.* diffusivity = 'k' must be greater than 0",
        ),
    ],
)
def test_bad_requests(changes, message):
    with pytest.raises(gf.InputError, match=message):
        gf.fit(**{"problem": DECAY, "data": noisy(), "free": FREE} | changes)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_velocity_makes_the_model_jump_at_one(seed):
    t = np.linspace(0.25, 10, 30)
    data = {"t": t, "u": np.exp(-0.5 * t) + 0.01 * np.random.default_rng(seed).normal(size=30)}
    problem = gf.Problem(source="-k*u", initial=1, velocity=-0.5, parameters={"k": 1})
    both, below = (gf.fit(problem, data, {"alpha": [0.5, high], "k": [0.01, 100]}) for high in (2, 1))
    assert both.values == pytest.approx(below.values, rel=1e-4)
    assert both.errors == pytest.approx(below.errors, rel=1e-2)
    assert both.delta_aic >= -2 - 1e-3


@pytest.mark.slow
def test_columns_of_very_different_sizes():
    noise = 1 + 0.02 * np.random.default_rng(1).normal(size=(2, 30))

    def fit(large, small):
        unknowns = {"n": {"source": "-k*n", "initial": large}, "c": {"source": "-m*c", "initial": small}}
        data = {"n": relaxation(TIMES, 0.7, 0.3, large) * noise[0], "c": relaxation(TIMES, 0.7, 2, small) * noise[1]}
        free = {"alpha": [0.1, 1], "k": [0.01, 100], "m": [0.01, 100]}
        problem = gf.Problem(unknowns=unknowns, parameters={"k": 1, "m": 1})
        return gf.fit(problem, {"t": TIMES} | data, free, weights="relative", starts=2)

    uneven, even = fit(1e9, 1e-6), fit(1, 1)
    assert uneven.values == pytest.approx(even.values, rel=1e-4)
    assert uneven.delta_aic == pytest.approx(even.delta_aic, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(("baseline", "tolerance"), [(1013.25, 1e-3), (1e8, None)])
def test_a_small_signal_on_a_baseline(baseline, tolerance):
    data, plain = noisy(0.9), gf.fit(DECAY, noisy(0.9), FREE)
    problem = gf.Problem(source=f"-k*(u - {baseline})", initial=f"A + {baseline}", parameters={"k": 1, "A": 1})
    fit = gf.fit(problem, data | {"u": data["u"] + baseline}, FREE, tolerance=tolerance)
    assert fit.values == pytest.approx(plain.values, rel=2e-4)
    assert fit.delta_aic == pytest.approx(plain.delta_aic, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "bounds"), [(1, [0, 1e12]), (1, [-1e15, 1e15]), (1e12, [-1, 1])])
def test_bounds_that_are_far_too_wide(unit, bounds):
    data, plain = noisy(), gf.fit(DECAY, noisy(), FREE)
    problem = gf.Problem(source="-k*u", initial="A", parameters={"k": 1 / unit, "A": 1})
    fit = gf.fit(problem, data | {"t": TIMES * unit}, FREE | {"k": bounds, "A": np.multiply(bounds, unit)})
    assert (fit.values["alpha"], fit.values["A"]) == pytest.approx((plain.values["alpha"], plain.values["A"]), rel=1e-4)
    assert fit.delta_aic == pytest.approx(plain.delta_aic, abs=0.3)


@pytest.mark.slow
def test_a_bound_that_holds_the_classical_model_back():
    data = noisy(k=0.2)
    fit, notices = heard(DECAY, data, FREE | {"k": [0.15, 10]})
    assert fit.values["k"] == pytest.approx(0.2, rel=0.05)
    assert "with alpha = 1, k sits on its bound 0.15" in notices


def test_a_point_at_zero_may_be_pinned():
    data = {"t": np.r_[0, TIMES], "u": np.r_[3, noisy()["u"]], "u_sigma": np.r_[1e-12, np.full(30, 0.01)]}
    covariance = optimize.curve_fit(lambda t, alpha, k: relaxation(t, alpha, k, 3), TIMES, noisy()["u"], [0.6, 2])[1]
    fit = gf.fit(DECAY, data, FREE)
    assert [fit.errors["alpha"], fit.errors["k"]] == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-2)


@pytest.mark.parametrize(("length", "initial"), [("L", "x < 0.3"), (1, "x < L/4")])
def test_a_jump_may_not_move_across_the_nodes(length, initial):
    problem = gf.Problem(gf.Diffusion(40, length=length), initial=initial, parameters={"L": 1})
    with pytest.raises(gf.InputError, match=r"initial has a jump that L would move across the nodes.*tanh"):
        gf.fit(problem, {"t": [1, 2], "c": [2, 1]}, {"L": [0.7, 3]}, probes={"c": {"x": 0.6}}, alpha=1)
