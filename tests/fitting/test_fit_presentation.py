"""A fit's curve and table say what is so, and the classical model is never in the way."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from pymittagleffler import mittag_leffler
from scipy.special import gamma

import gpufrac as gf


def relaxation(alpha, rate, times):
    return mittag_leffler(-rate * np.asarray(times) ** alpha, alpha, 1).real


def drawn_curve(alpha, rate, times):
    problem = gf.Problem(gf.Diagonal(["-k"]), initial=1, parameters={"k": rate})
    data = {"t": times, "u": relaxation(alpha, rate, times)}
    fit = gf.fit(problem, data, {"k": [0.9 * rate, 1.1 * rate]}, alpha=alpha, starts=1)
    return fit.plot(Figure().subplots()).lines[1].get_xydata().T


def test_the_curve_is_true_before_the_first_measurement():
    t, u = drawn_curve(0.4, 3, np.array([0, 0.25, 0.5, 1, 2, 4, 8, 12, 24, 48]))
    assert np.interp(0.1, t, u) == pytest.approx(0.396, abs=5e-4)
    times = np.geomspace(0.005, 48, 999)
    np.testing.assert_allclose(np.interp(times, t, u), relaxation(0.4, 3, times), atol=1e-4)


def test_the_curve_follows_many_oscillations():
    t, u = drawn_curve(2, 1, np.linspace(0, 300, 12))
    times = np.linspace(0, 300, 9999)
    np.testing.assert_allclose(np.interp(times, t, u), np.cos(times), atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [[0.1, 0.9], [0.1, 1]])
@pytest.mark.parametrize(
    "keys", [{"terms": [{"order": 1}, {"order": "1 - alpha"}]}, {"source": "gamma(1 - alpha) * t"}], ids=str
)
def test_a_problem_that_means_nothing_at_alpha_one(keys, bounds):
    problem = gf.Problem(gf.Diagonal([-1]), T=4, initial=1, **keys)
    truth = gf.solve(problem, alpha=0.6, times=[0.5, 1, 2, 4])
    fit = gf.fit(problem, {"t": truth.t, "u": truth.u.ravel()}, {"alpha": bounds}, starts=2)
    assert fit.values["alpha"] == pytest.approx(0.6, rel=1e-6)
    assert np.isnan(fit.delta_aic)


def test_the_table_shows_the_bounds_only_where_an_interval_reaches_them():
    data = {"t": [1, 2, 3], "u": relaxation(0.5, 1, [1, 2, 3]) + np.array([0.002, -0.003, 0.001])}
    problem = gf.Problem(gf.Diagonal([-1]), initial=1)
    wide, narrow = (" ".join(repr(gf.fit(problem, data, {"alpha": [low, 0.9]})).split()) for low in (0.1, 0.49))
    assert ("std. error 95% interval" in wide, "search bounds" in wide) == (True, False)
    assert ("95% interval search bounds" in narrow, "0.49 to 0.9" in narrow) == (True, True)


def test_a_source_that_is_not_integrable_at_alpha_one():
    """It is the fractional derivative of a unit step, times Γ(1 − α), so u is that multiple of the relaxation."""
    times = np.array([0.5, 1, 2, 4])
    data = {"t": times, "u": gamma(0.6) * relaxation(0.4, 1, times)}
    fit = gf.fit(gf.Problem(gf.Diagonal([-1]), source="t^(-alpha)"), data, {"alpha": [0.1, 0.6]}, starts=1)
    assert fit.values["alpha"] == pytest.approx(0.4, rel=1e-6)


def test_a_trend_that_only_two_short_columns_show_together_gets_a_notice():
    t = np.linspace(0.2, 6, 16)
    system = gf.Problem(unknowns={"a": {"source": "-k*a", "initial": 1}, "b": {"source": "k*a"}}, parameters={"k": 1})
    slow = gf.mittag_leffler(-np.sqrt(t), 0.5)
    with pytest.warns(gf.Notice, match="the residuals of a and b follow a trend"):
        gf.fit(system, {"t": t, "a": slow, "b": 1 - slow}, {"k": [0.01, 10]}, alpha=1, starts=1, backend="numpy")
