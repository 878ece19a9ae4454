"""Criteria, bands and profile intervals against lmfit and closed forms; and fits that come back from their files."""

import json
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from closed_forms import DECAY, FREE, TIMES, heard, noisy, relaxation
from matplotlib.figure import Figure
from scipy import optimize, sparse, stats

import gpufrac as gf

LINE = gf.Problem(source="slope", initial="start", parameters={"slope": 1, "start": 1})
LINE_FREE = {"slope": [-9, 9], "start": [-9, 9]}
POINTS = {"t": np.arange(6.0), "u": np.array([1.1, 2.9, 5.2, 6.8, 9.3, 10.7])}


def line(data=POINTS, **keys):
    return gf.fit(LINE, data, **{"free": LINE_FREE, "alpha": 1, "starts": 1} | keys)


def half_width(bands, prefix=""):
    return (bands[f"{prefix}high"] - bands[f"{prefix}low"]) / 2


@pytest.mark.slow
@pytest.mark.parametrize("weights", ["absolute", "relative", "1/sqrt(abs(measured) + t/10)"])
def test_errors_criteria_bands_and_intervals_agree_with_lmfit(weights):
    import lmfit

    data = {name: values[8::2] for name, values in noisy(size=0.06).items()}
    t, u = data.values()
    rule = {"absolute": lambda u, t: 1 + 0 * u, "relative": lambda u, t: 1 / u}.get(
        weights, lambda u, t: (u + t / 10) ** -0.5
    )
    fit = gf.fit(DECAY, data, FREE | {"A": [0.1, 30]}, weights=weights)
    theirs = lmfit.Model(relaxation).fit(u, t=t, weights=rule(u, t), alpha=0.6, k=2, A=3)
    assert fit.values == pytest.approx(theirs.best_values, rel=1e-3)
    assert fit.errors == pytest.approx({name: one.stderr for name, one in theirs.params.items()}, rel=0.005)
    assert (fit.aic, fit.bic) == pytest.approx((theirs.aic, theirs.bic), abs=1e-3)

    times = np.array([300, 0, 0.5, 0.5, 7])
    bands = fit.predict(times, level=0.9)["u"]
    expected = theirs.eval_uncertainty(t=times, sigma=0.9, dscale=1e-3)
    np.testing.assert_allclose(bands["value"], relaxation(times, **fit.values), rtol=1e-7)
    np.testing.assert_allclose(half_width(bands), expected, rtol=0.005)
    scatter = stats.t.ppf(0.95, len(t) - 3) * np.sqrt(theirs.redchi) / rule(bands["value"], times)
    np.testing.assert_allclose(half_width(bands, "new_"), np.hypot(expected, scatter), rtol=0.005)

    for name, ((_, low), (_, best), (_, high)) in theirs.conf_interval(sigmas=[0.95]).items():
        np.testing.assert_allclose(np.subtract(fit.interval(name), best), [low - best, high - best], rtol=0.005)
    low, high = np.subtract(fit.interval("k"), fit.values["k"])
    assert high > -1.1 * low  # The standard error alone would not do here.


@pytest.mark.slow
def test_bands_and_intervals_of_groups_agree_with_scipy():
    tables = [noisy(k=k, size=0.05, seed=seed) for seed, k in enumerate((0.5, 4))]
    fit = gf.fit(DECAY, tables, FREE, group="file", local=["k"])

    def residuals(alpha, first, second, A):
        return np.concatenate(
            [one["u"] - relaxation(TIMES, alpha, k, A) for one, k in zip(tables, (first, second), strict=True)]
        )

    best = optimize.least_squares(lambda values: residuals(*values), [0.6, 0.5, 4, 3], "3-point", xtol=1e-14)
    variance = 2 * best.cost / 56
    quantile = stats.t.ppf(0.975, 56)
    covariance = variance * np.linalg.inv(best.jac.T @ best.jac)
    expected = quantile * np.sqrt(np.einsum("ij,jk,ik->i", best.jac, covariance, best.jac))
    bands = fit.predict(TIMES)
    np.testing.assert_allclose(np.r_[half_width(bands["u[1]"]), half_width(bands["u[2]"])], expected, rtol=1e-3)
    np.testing.assert_allclose(fit.predict(TIMES, group=2)["u"]["high"], bands["u[2]"]["high"], rtol=1e-6)
    for end in fit.interval("k[2]"):
        held = optimize.least_squares(lambda rest, k=end: residuals(*rest[:2], k, rest[2]), [0.6, 0.5, 3])
        assert np.sqrt(2 * (held.cost - best.cost) / variance) == pytest.approx(quantile, rel=1e-3)

    ax = fit.plot(Figure().subplots(), of="u[2]")
    t, u = ax.collections[0].get_paths()[0].vertices.T
    assert np.ptp(u[t == TIMES[-1]]) / 2 == pytest.approx(expected[-1], rel=2e-3)
    assert ax.get_title().startswith(f"2: α = {fit.values['alpha']:.4g}, k = {fit.values['k[2]']:.4g}")
    assert len({line.get_color() for line in fit.plot(Figure().subplots()).lines}) == 2


def test_a_straight_line_has_the_textbook_bands():
    fit = line()
    t, u = POINTS.values()
    found = stats.linregress(t, u)
    scatter = np.sqrt(np.sum((u - found.intercept - found.slope * t) ** 2) / 4)
    quantile = stats.t.ppf(0.975, 4)
    leverage = 1 / 6 + (np.array([0, 20]) - t.mean()) ** 2 / np.sum((t - t.mean()) ** 2)
    bands = fit.predict([0, 20])["u"]
    np.testing.assert_allclose(half_width(bands), quantile * scatter * np.sqrt(leverage), rtol=1e-5)
    np.testing.assert_allclose(half_width(bands, "new_"), quantile * scatter * np.sqrt(1 + leverage), rtol=1e-5)
    assert fit.predict(0)["u"]["value"] == pytest.approx([found.intercept])
    ends = found.slope + quantile * found.stderr * np.array([-1, 1])
    assert fit.interval("slope") == pytest.approx(ends, rel=1e-5)
    assert f"{ends[0]:.3f} to {ends[1]:.3f}" in repr(fit)


def test_a_new_measurement_has_the_sigma_of_its_neighbours():
    fit = line(POINTS | {"u_sigma": [1, 1, 1, 3, 3, 3]})
    bands = fit.predict([1, 2.5, 9])["u"]
    scatter = stats.t.ppf(0.975, 4) * np.linalg.norm(fit.residuals) / 2
    np.testing.assert_allclose(
        half_width(bands, "new_") ** 2 - half_width(bands) ** 2, (scatter * np.array([1, 2, 3])) ** 2, rtol=1e-6
    )


def test_a_new_condition_takes_the_sigmas_of_the_nearest_experiment():
    data = [{"t": POINTS["t"], "u": POINTS["u"] + start, "start": start, "u_sigma": start} for start in (1, 100)]
    fit = line(data, free={"slope": [0, 9]}, group="file")
    assert len(fit.plot(Figure().subplots(), of="u[2]").lines[0].get_xdata()) == 6
    fit = line(data, free={"slope": [0, 9]})
    expected = half_width(fit.predict(2)["u[start=100]"], "new_")
    assert half_width(fit.predict(2, start=90)["u"], "new_") == pytest.approx(expected, rel=1e-6)


def test_a_new_measurement_on_a_profile_has_the_sigma_of_its_place():
    problem = gf.Problem(gf.Laplacian(7), initial="A*sin(pi*x)", parameters={"A": 1})
    sigmas = np.array([0.001, 0.1, 0.01])
    data = {"t": 0.1, "x": [0.1, 0.5, 0.8], "u": [0.116, 0.35, 0.22], "u_sigma": sigmas}
    fit = gf.fit(problem, data, {"A": [0.1, 9]}, alpha=1, starts=1)
    bands = fit.predict([0.1, 0.2], x=[0.1, 0.45, 0.8])["u"]
    scatter = stats.t.ppf(0.975, 2) * np.linalg.norm(fit.residuals) / np.sqrt(2)
    np.testing.assert_allclose(
        np.sqrt(half_width(bands, "new_") ** 2 - half_width(bands) ** 2), [scatter * sigmas] * 2, rtol=1e-6
    )


@pytest.mark.slow
def test_a_formula_that_magnifies_the_error_of_a_tiny_unknown():
    problem = gf.Problem(source="-k*u", initial=1, parameters={"k": 1})
    keys = {"free": {"k": [0.1, 10]}, "probes": {"decades": {"formula": "log10(abs(u))"}}, "alpha": 1}
    wiggle = 0.02 * (-1) ** np.arange(6)
    fit, notices = heard(problem, {"t": np.arange(6), "decades": wiggle - np.arange(6)}, **keys)
    assert notices == ""
    with pytest.warns(gf.Notice, match="from t = 20 on, the solver's error shows in decades"):
        values = fit.predict([30, 6, 20])["decades"]["value"]
    np.testing.assert_allclose(values, [np.nan, -6 * fit.values["k"] / np.log(10), np.nan], rtol=1e-4)
    _, notices = heard(problem, {"t": 4 * np.arange(6), "decades": wiggle - 4 * np.arange(6)}, **keys)
    assert "two solves of the best case disagree" in notices


@pytest.mark.slow
def test_an_interval_lets_sparse_groups_change_their_valley():
    """The end comes from a profile of the closed form, with many starts for each group."""
    data = Path(__file__).with_name("sparse_groups.csv")
    free = {"alpha": [0.1, 1], "k": [1e-3, 100], "A": [0.1, 1000]}
    fit = gf.fit(DECAY, data, free, group="id", local=["k", "A"], weights="relative")
    assert fit.interval("alpha")[1] == pytest.approx(0.7846, abs=2e-4)


def test_a_weight_of_zero_leaves_a_point_out():
    fit = line(weights="t > 1")
    assert list(fit.values.values()) == pytest.approx(np.polyfit(POINTS["t"][2:], POINTS["u"][2:], 1), rel=1e-6)
    assert len(fit.residuals) == 4


def test_a_band_is_infinite_only_where_the_data_leave_the_curve_open():
    problem = gf.Problem(source="a + b + late*(t > 8)", initial=1, parameters={"a": 1, "b": 1, "late": 1})
    fit = gf.fit(problem, POINTS, {"a": [0, 5], "b": [0, 5], "late": [0, 5]}, alpha=1, starts=1)
    assert np.isfinite(half_width(fit.predict([3, 7, 9])["u"])).tolist() == [True, True, False]
    with pytest.warns(gf.Notice, match="interval of late reaches its upper bound, 5"):
        assert fit.interval("late") == (0, 5)


def test_a_prediction_beyond_a_blow_up_says_so():
    t = np.linspace(0.1, 1, 6)
    problem = gf.Problem(source="c*u^2", initial=1, parameters={"c": 0.4})
    fit = gf.fit(problem, {"t": t, "u": 1 / (1 - t / 2)}, {"c": [0.1, 0.9]}, alpha=1, starts=1)
    with pytest.warns(gf.Notice, match="no value at t = 3"):
        values = fit.predict([1.5, 3])["u"]["value"]
    np.testing.assert_allclose(values, [4, np.nan], rtol=1e-5)
    assert fit.interval("c") == pytest.approx([0.5, 0.5], rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict([-1]), "before the start"),
        (lambda fit: fit.predict([]), "must be a real number, or a list"),
        (lambda fit: fit.predict([1], level=95), "level = 95 must lie between 0 and 1"),
        (lambda fit: fit.predict([1], slope=2), "cannot be set, since it was fitted"),
        (lambda fit: fit.predict([1], x=2), "neither a parameter nor a coordinate"),
        (lambda fit: fit.predict([1], group="a"), "has no groups"),
        (lambda fit: fit.interval("slop"), "Did you mean 'slope'"),
        (lambda fit: gf.compare(fit), "two fits or more"),
        (lambda fit: gf.compare([fit, fit]), "argument 1 of compare is of type list"),
        (lambda fit: gf.compare(fit, line(weights="t > 0")), "same data, and fit 2 has 5 points"),
        (
            lambda fit: gf.compare(fit, line(POINTS | {"t": POINTS["t"] + 1})),
            "same data, and fit 2 has the value 1.1 at t = 1",
        ),
        (lambda fit: gf.compare(fit, fit, line(weights="relative")), "same weights, and fit 3"),
    ],
)
def test_bad_questions(call, message):
    with pytest.raises(gf.InputError, match=message):
        call(line())


def test_fits_are_compared_whatever_the_order_of_rows_and_the_groups():
    grouped = {name: values[::-1] for name, values in POINTS.items()} | {"half": [*"aaabbb"]}
    fits = [line(), line(free={"slope": [0, 9]}), line(grouped, group="half", local=["start"])]
    table = gf.compare(*fits)
    aic = np.array([6 * np.log(np.mean(fit.residuals**2)) + 2 * len(fit.values) for fit in fits])
    np.testing.assert_allclose(table["delta_aic"], aic - aic.min(), atol=1e-6)
    np.testing.assert_allclose(table["weight"], np.exp(-aic / 2) / np.exp(-aic / 2).sum(), rtol=1e-6)
    assert "3: slope, start[]" in repr(table)
    assert "<td>2: slope</td>" in table._repr_html_()


def assert_same_fit(restored, fit, name):
    assert (restored.values, restored.errors, restored.aic, restored.bic) == (fit.values, fit.errors, fit.aic, fit.bic)
    assert repr(restored) == repr(fit)
    np.testing.assert_equal(restored.predict([0.5, 9]), fit.predict([0.5, 9]))
    assert restored.interval(name) == fit.interval(name)


@pytest.mark.slow
def test_groups_conditions_and_profiles_come_back_from_a_file(cli):
    slab = gf.Diffusion(faces=np.linspace(0, 1, 21) ** 2, diffusivity="D", left={"value": "c"}, right={"flux": 0})
    problem = gf.Problem(slab, parameters={"D": 1, "c": 1})
    t, x, c = (grid.ravel() for grid in np.meshgrid([1, 2], [0.1, 0.3, 0.5, 0.8], [1, 2]))
    data = {
        "t (h)": t,
        "x (cm)": x,
        "c (mM)": c,
        "u (mM)": c * np.exp(-x / np.sqrt(t)),
        "run": np.where(c > 1, "=1+1", "01"),
    }
    fit = gf.fit(problem, data, {"D": [0.01, 10]}, alpha=0.5, group="run", local=["D"], output="fit.h5")
    result = gf.load("fit.h5")
    assert_same_fit(result.fit, fit, "D[01]")
    result.save("copy.h5")
    assert_same_fit(gf.load("copy.h5").fit, pickle.loads(pickle.dumps(fit)), "D[=1+1]")
    assert (result.attrs["format_version"], result.fit.group_values("01")["c"]) == (3, 1)

    points = result.to_dataframe(history=True)
    assert points[["group", "x", "condition_c", "unit", "x_unit"]].values.tolist()[1] == ["=1+1", 0.1, 2, "mM", "cm"]
    for name, *options in (["a.csv"], ["b.csv", "--history"], ["a.tex"], ["a.npz"], ["a.mat"]):
        assert cli("export", "fit.h5", "-o", name, *options).code == 0
    assert ",'=1+1," in Path("b.csv").read_text()
    assert cli("report", "fit.h5").code == cli("show", "fit.h5", "--all").code == 0
    with result.to_xarray("fit") as stored:
        assert stored.curve.shape == stored.abscissa.shape == (4, 150)


@pytest.mark.slow
def test_a_model_with_a_sparse_matrix_and_a_data_file_comes_back(tmp_path):
    (tmp_path / "old").mkdir()
    np.savetxt(tmp_path / "old" / "v.txt", [1, 2, 0.5])
    matrix = gf.Matrix(sparse.diags_array([[1.0, 1], [-2.0] * 3, [1.0, 1]], offsets=[-1, 0, 1]), diffusivity="D")
    problem = gf.Problem(matrix, initial={"file": tmp_path / "old" / "v.txt"}, parameters={"D": 1})
    data = {"t": [1, 2, 3], "c": [0.8, 0.55, 0.5]}
    fit = gf.fit(
        problem, data, {"D": [0.1, 9]}, probes={"c": {"index": 1}}, alpha=0.5, output=tmp_path / "old" / "fit.h5"
    )
    expected = fit.predict(9)
    assert_same_fit(gf.load(tmp_path / "old" / "fit.h5").fit, fit, "D")
    shutil.move(tmp_path / "old", tmp_path / "new")
    np.testing.assert_equal(gf.load(tmp_path / "new" / "fit.h5").fit.predict(9), expected)
    np.savetxt(tmp_path / "new" / "v.txt", [1, 2, 0.6])
    with pytest.raises(gf.InputError, match=r"v\.txt, which is gone or has changed"):
        gf.load(tmp_path / "new" / "fit.h5").fit.predict(9)


def test_a_callable_serves_only_the_fit_that_was_returned(tmp_path):
    problem = gf.Problem(gf.Diagonal([0]), source=lambda t, slope: slope + 0 * t, initial=1, parameters={"slope": 1})
    fit = gf.fit(problem, POINTS, {"slope": [0, 9]}, alpha=1, starts=1, output=tmp_path / "fit.h5")
    restored = gf.load(tmp_path / "fit.h5").fit
    assert (restored.values, restored.aic) == (fit.values, fit.aic)
    assert fit.predict(10)["u"]["value"] == pytest.approx([1 + 10 * fit.values["slope"]])
    with pytest.raises(gf.InputError, match="its model has a callable"):
        restored.predict(10)


def test_a_model_that_has_changed_or_is_damaged_is_refused(tmp_path):
    line(output=tmp_path / "fit.h5")
    for change, message in (({"source": "2*slope"}, "now gives a sum of squares"), ({"sauce": 1}, "model is damaged")):
        with h5py.File(tmp_path / "fit.h5", "r+") as file:
            recipe = json.loads(file.attrs["fit_model"])
            file.attrs["fit_model"] = json.dumps(recipe | {"problem": recipe["problem"] | change})
        with pytest.raises(gf.InputError, match=message):
            gf.load(tmp_path / "fit.h5").fit.predict(1)


def test_the_file_of_a_sweep_has_no_fit(tmp_path):
    gf.sweep(LINE, alpha=1, output=tmp_path / "sweep.h5")
    with pytest.raises(gf.InputError, match="holds a sweep and no fit"):
        _ = gf.load(tmp_path / "sweep.h5").fit
