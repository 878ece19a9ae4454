"""Fits of groups, conditions and profiles, against closed forms and SciPy."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from closed_forms import DECAY, FREE, TIMES, heard, noisy, relaxation
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import optimize
from scipy.special import erfc

import gpufrac as gf
from gpufrac.fitting.model import Model

SOILS = {"sand": (5, 2, 4), "01": (0.3, 7, 300), "NA": (0.04, 0.5, 2000)}  # the rate, the amplitude, the last time
TRUTH = {"alpha": 0.65} | {
    f"{name}[{soil}]": of[place] for place, name in enumerate("kA") for soil, of in SOILS.items()
}
ROD = gf.Problem(gf.Laplacian(15, diffusivity="D"), initial="sin(pi*x) + b*sin(2*pi*x)", parameters={"D": 1, "b": 1})
ROD_FREE = {"alpha": [0.1, 1], "D": [1e-3, 1], "b": [-2, 2]}


def soil_rows(soil):
    rate, amplitude, last = SOILS[soil]
    t = np.geomspace(last / 200, last, 9)
    return list(zip(t.tolist(), relaxation(t, 0.65, rate, amplitude).tolist(), strict=True))


def long_table(folder):
    rows = sorted((t, soil, u) for soil in SOILS for t, u in soil_rows(soil))
    (folder / "all.csv").write_text("soil,t (h),u\n" + "".join(f"{soil},{t},{u}\n" for t, soil, u in rows))
    return folder / "all.csv", "soil"


def data_frame(folder):
    return pd.DataFrame(
        [(soil, *row, "note") for soil in SOILS for row in soil_rows(soil)], columns=[*"stu", "remark"]
    ), "s"


def files(folder):
    for soil in SOILS:
        np.savetxt(folder / f"{soil}.txt", soil_rows(soil), header="t u")
    return [folder / f"{soil}.txt" for soil in SOILS], "file"


def sheets(folder):
    book = openpyxl.Workbook()
    for soil in SOILS:
        sheet = book.create_sheet(soil)
        for row in [("time", "u"), *soil_rows(soil)]:
            sheet.append(row)
    book.save(folder / "all.xlsx")
    return folder / "all.xlsx", "sheet"


def arrays(folder):
    t, u = np.vstack([soil_rows(soil) for soil in SOILS]).T
    np.savez(folder / "all.npz", t=t, u=u, soil=np.repeat(list(SOILS), 9))
    return folder / "all.npz", "soil"


def rod(t, x, alpha, D, b):
    return sum(relaxation(t, alpha, D * (n * np.pi) ** 2, size) * np.sin(n * np.pi * x) for n, size in ((1, 1), (2, b)))


def profiles(**values):
    t, x = (grid.ravel() for grid in np.meshgrid([0.1, 1, 5], np.linspace(0.05, 0.93, 8)))
    return {"t (s)": t, "x (mm)": x, "u": rod(t, x, **values)}


@pytest.mark.slow
@pytest.mark.parametrize("saved", [long_table, data_frame, files, sheets, arrays])
def test_exact_data_give_back_shared_and_local_values(tmp_path, saved):
    data, group = saved(tmp_path)
    fit, notices = heard(DECAY, data, FREE, group=group, local=["k", "A"])
    assert fit.values == pytest.approx(TRUTH, rel=1e-6)
    assert fit.group_values("01") == pytest.approx({"alpha": 0.65, "k": 0.3, "A": 7}, rel=1e-6)
    assert [line for line in notices.splitlines() if "alpha = 1" not in line] == []


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 10**6), st.integers(2, 6), st.sampled_from([["k"], ["A"], ["alpha", "k"], ["alpha", "k", "A"]]))
def test_any_choice_of_local_values_agrees_with_scipy(seed, count, local):
    rng = np.random.default_rng(seed)
    ranges = {"alpha": (0.4, 0.9), "k": (0.2, 5), "A": (1, 8)}
    truths = [rng.uniform(*ranges[name], count if name in local else 1) for name in FREE]
    group = rng.permutation(np.repeat(np.arange(count), 15))
    group = np.argsort(pd.unique(group))[group]  # numbered as they first appear
    t = 10 ** rng.uniform(-2, 1.5, len(group))

    def model(t, *flat):
        values = [np.resize(part, count) for part in np.split(flat, np.cumsum(list(map(len, truths)))[:-1])]
        return np.array(
            [relaxation([time], *(of[label] for of in values))[0] for time, label in zip(t, group, strict=True)]
        )

    u = model(t, *np.concatenate(truths)) + 0.01 * rng.normal(size=len(t))
    fit = gf.fit(DECAY, {"t": t, "u": u, "run": group}, FREE, group="run", local=local)
    values, covariance = optimize.curve_fit(model, t, u, np.concatenate(truths))
    errors = np.sqrt(covariance.diagonal())
    np.testing.assert_array_less(np.abs(list(fit.values.values()) - values), 0.02 * errors)
    np.testing.assert_allclose(list(fit.errors.values()), errors, rtol=2e-3)
    np.testing.assert_allclose(fit.correlation, covariance / np.outer(errors, errors), atol=2e-3)
    np.testing.assert_allclose(fit.residuals, u - model(t, *values), atol=2e-4)


@pytest.mark.slow
def test_the_solves_grow_with_the_groups_and_the_batches_do_not(monkeypatch):
    batches = []
    solve = Model.solve
    monkeypatch.setattr(
        Model, "solve", lambda self, values, *rest: batches.append(len(values)) or solve(self, values, *rest)
    )
    counts = []
    for groups in (2, 40):
        batches.clear()
        gf.fit(DECAY, [noisy(seed=seed) for seed in range(groups)], FREE, group="file", local=["k", "A"])
        counts.append((sum(batches), len(batches)))
    (few_solves, few_batches), (solves, many_batches) = counts
    assert solves < 25 * few_solves
    assert many_batches < 3 * few_batches


@pytest.mark.slow
def test_each_group_finds_its_own_minimum_among_many():
    t = np.linspace(0, 6, 40)
    frequencies = np.linspace(0.7, 3.8, 12)
    spring = gf.Problem(source="-w^2*u", initial="A", parameters={"w": 1, "A": 1})
    data = [{"t": t, "u": 2 * np.cos(w * t)} for w in frequencies]
    fit = gf.fit(spring, data, {"w": [0.5, 4], "A": [0.5, 5]}, alpha=2, group="file", local="w")
    np.testing.assert_allclose(list(fit.values.values()), [*frequencies, 2], rtol=1e-6)


@pytest.mark.slow
def test_shared_values_settle_what_a_group_alone_cannot():
    """Alone, a group fits as well with its two rates swapped and another volume."""
    t = np.linspace(0.3, 12, 14)
    rates = [(2, 0.3), (0.2, 0.9), (1.2, 0.1), (0.15, 0.5), (3, 0.6)]
    unknowns = {"gut": {"source": "-a*gut", "initial": 1}, "c": {"source": "a*gut/V - e*c"}}
    problem = gf.Problem(unknowns=unknowns, parameters={"a": 1, "e": 0.5, "V": 1})
    data = [{"t": t, "c": a / (2 * (a - e)) * (np.exp(-e * t) - np.exp(-a * t))} for a, e in rates]
    fit = gf.fit(
        problem, data, {"a": [0.05, 5], "e": [0.05, 5], "V": [0.1, 50]}, alpha=1, group="file", local=["a", "e"]
    )
    np.testing.assert_allclose(list(fit.values.values()), [*np.transpose(rates).ravel(), 2], rtol=1e-6)


@pytest.mark.slow
def test_conditions_from_a_column_a_single_value_a_key_and_the_problem(tmp_path):
    problem = gf.Problem(source="-k*exp(-E/temp)*u", initial=1, parameters={"k": 1, "E": 1, "temp": 4})
    curves = {temp: relaxation(TIMES, 0.7, 3 * np.exp(-2 / temp), 1) for temp in (0.5, 1, 2, 3, 4, 5)}
    np.savetxt(tmp_path / "a.csv", np.c_[TIMES, curves[3]], header="t u")
    np.savetxt(tmp_path / "b.csv", np.c_[TIMES, curves[5], np.full(30, 5)], header="t u kelvin")
    data = [
        {"t": np.tile(TIMES, 2), "Temp (K)": np.repeat([0.5, 1], 30), "u": np.r_[curves[0.5], curves[1]]},
        {"t": TIMES, "temp": 2, "u": curves[2]},
        {"file": tmp_path / "a.csv", "temp": 3},
        {"t": TIMES, "u": curves[4]},
        {"file": tmp_path / "b.csv", "temp": "kelvin"},
    ]
    fit = gf.fit(problem, data, {"alpha": [0.1, 1], "k": [0.1, 10], "E": [0.1, 10]})
    assert fit.values == pytest.approx({"alpha": 0.7, "k": 3, "E": 2}, rel=1e-6)
    assert list(fit.predict(1)) == [f"u[temp={temp}]" for temp in curves]
    np.testing.assert_allclose(
        fit.predict(TIMES, temp=9)["u"]["value"], relaxation(TIMES, 0.7, 3 * np.exp(-2 / 9), 1), rtol=1e-6
    )
    assert "The data set temp (K)" in repr(fit)


def test_alpha_may_be_a_condition():
    data = [{"t": TIMES, "u": relaxation(TIMES, alpha, 2, 1), "α": alpha} for alpha in (0.4, 1.3)]
    assert gf.fit(DECAY, data, {"k": [0.1, 10]}, starts=1).values["k"] == pytest.approx(2, rel=1e-7)


@pytest.mark.slow
def test_a_condition_that_changes_the_domain():
    problem = gf.Problem(
        gf.Laplacian(7, length="L", diffusivity="D"), initial="sin(pi*x/L)", parameters={"L": 1, "D": 1}
    )
    data = [
        {"t": TIMES, "L": L, "x": 0.8 * L, "u": relaxation(TIMES, 0.5, 0.3 * (np.pi / L) ** 2, np.sin(0.8 * np.pi))}
        for L in (1, 5)
    ]
    assert gf.fit(problem, data, {"D": [0.01, 10]}, alpha=0.5).values["D"] == pytest.approx(0.3, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("last", [0.19, 0.45])
def test_an_experiment_may_blow_up_after_its_data(last):
    problem = gf.Problem(source="c*u^2", initial="A", parameters={"c": 0.3, "A": 1})
    times = {2: np.linspace(0.05, last, 6), 0.5: np.linspace(0.1, 1.5, 6)}
    data = [{"t": t, "A": A, "u": A / (1 - A * t)} for A, t in times.items()]
    assert gf.fit(problem, data, {"c": [0.1, 3]}, alpha=1).values["c"] == pytest.approx(1, rel=1e-6)


@pytest.mark.slow
def test_profiles(backend):
    truth = {"alpha": 0.7, "D": 0.05, "b": -0.4}
    fit = gf.fit(ROD, profiles(**truth), ROD_FREE, starts=2, backend=backend)
    assert fit.values == pytest.approx(truth, rel=1e-6)
    later = fit.predict([20, 2], x=[0.2, 0.5, 0.7])["u"]
    np.testing.assert_allclose(
        later["value"], [[rod([t], x, **truth)[0] for x in later["x"]] for t in (20, 2)], rtol=1e-6
    )
    ax = fit.plot(Figure().subplots())
    x, u = ax.lines[3].get_xydata().T
    np.testing.assert_allclose(u, rod(np.ones(len(x)), x, **truth), atol=1e-6)
    assert [text.get_text() for text in ax.get_legend().get_texts()][:3] == ["t = 0.1 s", "t = 1 s", "t = 5 s"]
    assert ax.figure.axes[1].get_xlabel() == "x (mm)"


@pytest.mark.slow
def test_profiles_in_a_half_space_from_a_file_for_each_time(tmp_path):
    x = np.r_[0, 0.001, np.linspace(0.02, 1, 40)]
    for t in (1, 3):
        np.savetxt(tmp_path / f"{t}.csv", np.c_[x, 2 * erfc(x / np.sqrt(4 * 0.04 * t))], header="depth conc")
    data = [{"file": tmp_path / f"{t}.csv", "t": t, "x": "depth", "column": "conc"} for t in (1, 3)]
    slab = gf.Diffusion(600, length=3, diffusivity="D", left="c", right={"flux": 0})
    fit = gf.fit(gf.Problem(slab, parameters={"D": 1, "c": 1}), data, {"D": [1e-3, 1], "c": [0.1, 10]}, alpha=1)
    assert fit.values == pytest.approx({"D": 0.04, "c": 2}, rel=1e-4)  # The grid leaves the rest.


@pytest.mark.slow
def test_scattered_points_of_a_system_on_a_square_beside_a_formula_probe():
    t, x, y = np.random.default_rng(0).uniform(0.1, 0.9, (3, 250))
    shape = "sin(pi*x)*sin(pi*y)"
    unknowns = {"a": {"initial": shape, "diffusivity": "D"}, "b": {"initial": shape, "diffusivity": "2*D"}}
    problem = gf.Problem(gf.Laplacian([3, 3]), unknowns=unknowns, parameters={"D": 1, "gain": 1})
    probes = {"centre": {"x": 0.5, "y": 0.5, "of": "a"}, "signal": {"formula": "gain*centre"}}
    data = [
        {"t": t, "x": x, "y": y, "b": relaxation(t, 0.6, 0.4 * np.pi**2, np.sin(np.pi * x) * np.sin(np.pi * y))},
        {"t": t[:5], "signal": relaxation(t[:5], 0.6, 0.2 * np.pi**2, 7)},
    ]
    fit = gf.fit(problem, data, {"D": [0.01, 1], "gain": [1, 10]}, probes=probes, alpha=0.6, starts=1)
    assert fit.values == pytest.approx({"D": 0.1, "gain": 7}, rel=1e-6)
    assert len(fit.plot(Figure().subplots(), of="b").lines[0].get_xdata()) == 250


def delayed(t, rate, lag):
    """u′ = −rate·u(t − lag) with the past 1, by the method of steps."""
    from scipy.special import factorial

    return sum((-rate) ** n * np.maximum(t - (n - 1) * lag, 0) ** n / factorial(n) for n in range(12))


LATER = np.linspace(0.2, 4, 20)
MEMORIES = {
    "delay": ({"source": "-a*u(t - b)"}, delayed(LATER, 0.8, 0.7)),
    "varying coefficient": (
        {"source": "-u", "terms": [{"order": 1, "weight": "a + b*t"}]},
        (1 + 0.7 * LATER / 0.8) ** (-1 / 0.7),
    ),
    "order above 2": (
        {"initial": 1, "derivatives": [0, "a"], "terms": [{"order": "2 + b"}], "source": "1"},
        1 + 0.4 * LATER**2 + LATER**2.7 / 4.170651783796603,
    ),
    "event": (
        {"source": "-a*u", "events": {"dose": {"when": "t > 1.5", "set": {"u": "u + b"}}}},
        np.exp(-0.8 * LATER) + 0.7 * (LATER > 1.5) * np.exp(-0.8 * (LATER - 1.5)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MEMORIES)
def test_other_memories_in_groups(name):
    keys, values = MEMORIES[name]
    problem = gf.Problem(**{"initial": 1} | keys, parameters={"a": 1, "b": 0.5})
    data = [{"t": LATER[part], "u": values[part]} for part in (slice(None, None, 2), slice(1, None, 2))]
    fit = gf.fit(problem, data, {"a": [0.3, 2], "b": [0.3, 0.95]}, alpha=1, group="file", local=["b"], starts=2)
    assert list(fit.values.values()) == pytest.approx([0.8, 0.7, 0.7], rel=1e-6)


@pytest.mark.slow
def test_an_order_above_two():
    problem = gf.Problem(source="-u", initial=1, terms=[{"order": "alpha"}])
    fit = gf.fit(problem, {"t": LATER, "u": relaxation(LATER, 2.4, 1, 1)}, {"alpha": [0.5, 3]})
    assert fit.values["alpha"] == pytest.approx(2.4, rel=1e-7)


def test_the_values_serve_as_parameters():
    fit = gf.fit(DECAY, noisy(), FREE, starts=1)
    later = gf.Problem(T=100, source="-k*u", initial="A", parameters=fit.values)
    np.testing.assert_allclose(gf.solve(later, times=[50, 100]).u, relaxation([50, 100], **fit.values), rtol=1e-7)
    assert gf.sweep(later, alpha=[0.3, 1])["alpha"].tolist() == [0.3, 1]
    assert gf.fit(later, noisy(), {"k": [0.1, 10]}, starts=1).solution.alpha == fit.values["alpha"]
    with pytest.raises(gf.InputError, match=r"k\[sand\].*group_values"):
        gf.Problem(source="-k*u", parameters={"k[sand]": 1})


def test_labels_that_look_like_a_slip_get_a_notice():
    data = {"t": 1, "u": [0.5] * 5, "soil": ["sand", "Sand", "1.0", "10", "01"]}
    _, notices = heard(DECAY, data, {"k": [0.1, 9]}, alpha=1, group="soil", starts=1)
    assert notices == "'sand' and 'Sand' are fitted as two groups; if they are one, spell them alike"


LONG = {"soil": [*"aaab"], "t": [1, 2, 3, 1], "u": [3, 2, 1, 2]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"local": ["K"]}, "local names 'K', which is not free.*Did you mean 'k'"),
        ({"local": ["A"], "free": {"k": [0, 1]}}, "local names 'A', which is not free"),
        ({"local": 3}, "local = 3 must be a list"),
        ({"local": ["k", "A"]}, "the group 'b' has 1 measured point, fewer than its 2 local values, k and A"),
        ({"group": None}, "local = .* needs groups"),
        ({"group": "soils"}, "no column for group = 'soils'. Did you mean 'soil'"),
        ({"group": ["soil"]}, "must be the name of a column"),
        ({"group": "sheet"}, "needs an Excel workbook"),
        ({"data": []}, "must list from 1 to"),
        ({"data": [LONG, 3.5]}, "data = .* must be"),
        ({"data": [LONG, {"t": [1], "u": [1]}]}, "table 2 of data has no column for group"),
        ({"data": LONG | {"soil": ["a", "a", None, "b"]}}, "a gap in the array soil in row 3"),
        ({"data": LONG | {"temp": [1, 1, 1, 2]}}, "array temp, which matches no probe or unknown, and no parameter"),
        ({"data": LONG | {"k": [1, 1, 1, 2]}}, "array k, which would set k, but k is free"),
        ({"data": LONG | {"A": [1, 1, np.nan, 2]}, "free": {"k": [0, 1]}}, "a gap in the array A in row 3"),
        (
            {"data": {"soil": np.arange(1001), "t": 1, "u": np.ones(1001)}},
            "1,002 free values, and a fit may have 1,000",
        ),
        ({"weights": "1/measure"}, "weights = .*measure"),
        ({"weights": "sqrt(2 - measured)"}, "has no value for measured = 3 at t = 1"),
        ({"weights": 2}, "weights = 2 is not known"),
    ],
)
def test_bad_groups_and_conditions(changes, message):
    keys = {"data": LONG, "free": {"k": [0, 1], "A": [1, 5]}, "group": "soil", "local": ["k"], "alpha": 1}
    with pytest.raises(gf.InputError, match=message):
        gf.fit(DECAY, **keys | changes)


@pytest.mark.parametrize(
    ("columns", "probes", "message"),
    [
        (
            {"x": [0.2, 0.4, 1.5, 0.1], "u": [1, 2, 3, 4]},
            None,
            "u is wanted at a point where x = 1.5 is outside the domain",
        ),
        ({"u": [1, 2, 3, 4]}, None, "has no column for x"),
        ({"u": [1, 2, 3, 4]}, {"c": {"x": 0.5}}, "has no column for x"),
        ({"x": 0.2, "c": [1, 2, 3, 4]}, {"c": {"x": 0.5}}, "c is a probe, which does not move with x"),
        ({"x": [0.2, None, 0.3, 0.4], "u": [1, 2, 3, 4]}, None, "a gap in the array x in row 2"),
    ],
)
def test_bad_points(columns, probes, message):
    with pytest.raises(gf.InputError, match=message):
        gf.fit(ROD, {"t": [1, 2, 3, 4]} | columns, ROD_FREE, probes=probes)
