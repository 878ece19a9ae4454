"""The keys `atol` of [sweep] and `norms` of [output]."""

import csv
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, SMALL_SWEEP
from scipy.special import erfcx

import gpufrac as gf
from gpufrac.problem.sweep import make_sweep

NORMS = ("norm_u", "norm_Au", "norm_dtu", "norm_f", "weak_Au", "weak_dtu", "ratio")
RELAXATION = gf.Problem(gf.Diagonal([-1]), initial=1)
HEAT = gf.Problem(gf.Laplacian(7), source="cos(5*t) * x*(1-x)", initial="sin(pi*x)")
PAIR = gf.Problem(unknowns={"u": {"source": "-u", "initial": 1}, "V": {"source": "-30*V", "initial": 1e-9}})
FIXED = {"scheme": "be", "steps": 16}
ADAPTIVE = {"tolerance": 1e-4}


@pytest.mark.parametrize(
    ("problem", "atol", "expected"),
    [
        (RELAXATION, 0, ()),
        (RELAXATION, np.float64(1e-6), (1e-6,)),
        (RELAXATION, "1/1000", (1e-3,)),
        (RELAXATION, {"u": 1e-6}, (1e-6,)),
        (gf.Problem(source=["-u", "-2*u"], initial=[1, 2]), 1e-6, (1e-6,)),
        (PAIR, 1e-6, (1e-6, 1e-6)),
        (PAIR, {"V": 1e-6}, (0, 1e-6)),
        (PAIR, {"V": 1e-6, "u": 1e-3}, (1e-3, 1e-6)),
        (PAIR, {"V": 0}, ()),
        (PAIR, {}, ()),
        (gf.Problem(gf.Diagonal([-1]), parameters={"noise": 0.5}), {"u": "noise/2"}, (0.25,)),
    ],
)
def test_atol_has_a_value_for_each_unknown(problem, atol, expected):
    assert make_sweep(problem, {"alpha": 0.5}, atol=atol).atol == expected


@pytest.mark.parametrize("function", [gf.sweep, gf.solve])
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"atol": -1e-6}, "atol = -1e-06 is negative; give 0"),
        ({"atol": np.nan}, "atol = nan must be a finite number"),
        ({"atol": np.inf}, "atol = inf must be a finite number"),
        ({"atol": True}, "atol = True is not a real number"),
        ({"atol": "small"}, "atol = 'small'"),
        ({"atol": [1e-6, 1e-9]}, r"atol = \[1e-06, 1e-09\] cannot be a list; .* \{ u = 1e-12 \}"),
        ({"atol": {"v": 1e-6}}, "atol.v = 1e-06 names no unknown. Did you mean 'V'"),
        ({"atol": {"V": -1}}, "atol.V = -1 is negative"),
        ({"atol": {"V": [1, 2]}}, r"atol.V = \[1, 2\] must be a single number"),
        ({"atol": 1e-6} | FIXED, "atol = 1e-06 is for a tolerance, .* remove it"),
    ],
)
def test_a_bad_atol_is_refused(function, keys, message):
    with pytest.raises(gf.InputError, match=message):
        function(PAIR, alpha=0.5, **keys)


def test_atol_may_not_follow_an_axis():
    problem = gf.Problem(gf.Diagonal([-1]), initial="k", parameters={"k": [1, 2]})
    with pytest.raises(gf.InputError, match="atol = '1e-6\\*k' may use only constants"):
        gf.sweep(problem, alpha=0.5, atol="1e-6*k")


def test_an_atol_of_zero_changes_nothing():
    plain = gf.sweep(RELAXATION, alpha=0.5, **FIXED)
    with_zero = gf.sweep(RELAXATION, alpha=0.5, atol={"u": 0}, norms=True, **FIXED)
    assert with_zero.attrs["definition"] == plain.attrs["definition"]
    assert with_zero.attrs["format_version"] == 1
    assert with_zero.attrs.keys().isdisjoint({"atol", "norms"})


@pytest.mark.parametrize(("atol", "stored"), [(1e-6, 1e-6), ({"V": 1e-6}, '{"u": 0.0, "V": 1e-06}')])
def test_a_result_records_atol(cli, atol, stored):
    gf.sweep(PAIR, alpha=0.5, atol=atol, output="r.h5", **ADAPTIVE)
    with xr.open_dataset("r.h5") as root:
        assert root.attrs["atol"] == stored
        assert root.attrs["format_version"] == 3
        assert "atol" in root.error_estimate.attrs["long_name"]
    assert f"atol = {stored}" in cli("show", "r.h5").out


def test_a_file_of_format_version_3_opens_whole(cli):
    path = ROOT / "tests" / "formats" / "version-3.h5"
    stored = gf.load(path)
    assert stored.attrs["format_version"] == 3
    assert json.loads(stored.attrs["atol"]) == {"u": 0, "v": 1e-14}
    solution = stored.history(alpha=0.5)
    assert solution["v"] == pytest.approx(3 * erfcx(2 * np.sqrt(solution.t)), abs=3e-6)
    assert cli("show", path).code == 0
    assert cli("export", path, "-o", "r.npz").code == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "now", "message"),
    [
        ({"atol": 1e-6}, {"atol": 1e-7}, "atol was 1e-06 and is now 1e-07"),
        ({"atol": 1e-6}, {"atol": {"V": 1e-6}}, "atol was 1e-06 and is now .*V"),
        ({}, {"atol": 1e-6}, "atol was absent and is now 1e-06"),
        ({"atol": 1e-6}, {}, "atol was 1e-06 and is now absent"),
        ({"norms": False}, {}, "norms was false and is now absent"),
        ({}, {"norms": False}, "norms was absent and is now false"),
    ],
)
def test_resuming_needs_the_same_keys(tmp_path, before, now, message):
    keys = {"alpha": 0.5, "output": tmp_path / "r.h5", "resume": True} | ADAPTIVE
    gf.sweep(PAIR, **keys, **before)
    gf.sweep(PAIR, **keys, **before)
    with pytest.raises(gf.InputError, match=message):
        gf.sweep(PAIR, **keys, **now)


def test_a_sweep_file_takes_both_keys(cli):
    text = "[problem]\nsource = '-u'\ninitial = 1\n[sweep]\nalpha = 0.5\nATOL = { u = 1e-5 }\n[output]\nnorms = false\n"
    Path("s.toml").write_text(text)
    assert cli("run", "s.toml").code == 0
    attrs = gf.load("s.h5").attrs
    assert attrs["atol"] == 1e-5
    assert not attrs["norms"]
    Path("s.toml").write_text(text.replace("false", "'no'"))
    assert "norms = 'no' must be true or false" in cli("run", "s.toml", "--overwrite").err


def test_parameters_may_have_the_names_of_the_keys():
    problem = gf.Problem(gf.Diagonal([-1]), initial="atol + norms", parameters={"atol": [1, 2], "norms": 3})
    assert gf.sweep(problem, alpha=0.5, atol=1e-3, **ADAPTIVE)["atol"].tolist() == [1, 2]


@pytest.mark.slow
def test_a_fit_leaves_atol_out_and_follows_norms(cli):
    times = np.linspace(0.2, 1, 5)
    Path("f.toml").write_text(f"""
        [parameters]
        k = 2
        [problem]
        initial = "k"
        [operator]
        kind = "diagonal"
        eigenvalues = [-1]
        [sweep]
        alpha = 0.5
        atol = 1e-3
        [output]
        probes = {{ first = {{ index = 0 }} }}
        norms = false
        [fit]
        data = {{ t = {times.tolist()}, first = {erfcx(np.sqrt(times)).tolist()} }}
        free = {{ k = [0.1, 5] }}
        starts = 1
    """)
    outcome = cli("fit", "f.toml")
    assert outcome.code == 0, outcome.err
    assert "atol = 0.001 is left out" in outcome.err
    attrs = gf.load("f.h5").attrs
    assert "atol" not in attrs
    assert not attrs["norms"]
    assert cli("report", "f.h5").code == 0


@pytest.mark.slow
@pytest.mark.parametrize("problem", [RELAXATION, gf.Problem(source="-u", initial=1)], ids=["linear", "source in u"])
def test_atol_saves_steps_and_is_met(by_steps, backend, problem):
    keys = {"alpha": 0.5, "tolerance": 1e-11, "history": 5, "backend": backend}
    strict = gf.solve(problem, **keys)
    loose = gf.solve(problem, atol=1e-4, **keys)
    assert loose.status == "ok"
    assert loose.error_estimate <= 1e-11
    assert np.abs(loose.u.ravel() - erfcx(np.sqrt(loose.t))).max() <= 1e-4
    assert loose.steps_taken < strict.steps_taken


@pytest.mark.slow
def test_atol_of_one_unknown_leaves_the_other_its_tolerance():
    unknowns = {"u": {"source": "-u", "initial": 1}, "v": {"source": "1e-9 * 200*cos(200*t)", "order": 1}}
    problem = gf.Problem(unknowns=unknowns)
    keys = {"alpha": 0.5, "tolerance": 1e-9, "history": 5, "backend": "numpy"}
    strict = gf.solve(problem, **keys)
    loose = gf.solve(problem, atol={"v": 1e-6}, **keys)
    assert loose.status == "ok"
    assert np.abs(loose["u"] - erfcx(np.sqrt(loose.t))).max() <= 1e-9
    assert np.abs(loose["v"] - 1e-9 * np.sin(200 * loose.t)).max() <= 1e-6
    assert loose.steps_taken < strict.steps_taken


@pytest.mark.slow
@pytest.mark.parametrize("steps", [FIXED | {"constants": True}, FIXED | {"grading": 2}, ADAPTIVE])
@pytest.mark.parametrize("source", [0, "cos(5*t) * x*(1-x)"])
def test_without_norms_they_are_nan_and_the_rest_stays(by_steps, backend, steps, source):
    problem = gf.Problem(gf.Laplacian(7), source=source, initial="sin(pi*x)")
    q = 2 if steps == ADAPTIVE else [2, 4]  # To a tolerance, the norms over time for q = 4 would change the driver.
    keys = {"alpha": 0.5, "q": q, "history": 5, "reference": "auto", "backend": backend} | steps
    full = gf.sweep(problem, **keys)
    lean = gf.sweep(problem, norms=False, **keys)
    assert [name for name in lean if name != "by_contour"] == full.keys()
    for name in full:
        if name in (*NORMS, "ratio_initial"):
            assert np.isnan(lean[name]).all(), name
        else:
            np.testing.assert_allclose(lean[name], full[name], rtol=1e-6, atol=1e-12, err_msg=name)
    group = "history/tolerance_0.0001" if steps == ADAPTIVE else "history/steps_16"
    for name in ("u", "u_norm", "Au_norm", "dtu_norm"):
        np.testing.assert_allclose(lean[f"{group}/{name}"], full[f"{group}/{name}"], rtol=1e-9, atol=1e-13)


def test_without_norms_an_overflow_is_still_seen():
    result = gf.sweep(gf.Problem(gf.Diagonal([-1e9]), initial=1), "explicit", 0.5, 200, norms=False)
    assert result.history().status == "overflow"


@pytest.mark.slow
@pytest.mark.parametrize("history", [5, "none"])
@pytest.mark.parametrize("steps", [FIXED, ADAPTIVE])
def test_the_commands_leave_missing_norms_out(cli, steps, history):
    problem = gf.Problem(gf.Laplacian(7, diffusivity="D"), initial="sin(pi*x)", parameters={"D": [1, 2]})
    with warnings.catch_warnings(action="error", category=gf.Notice):
        gf.sweep(problem, alpha=[0.4, 0.8], norms=False, history=history, output="r.h5", **steps)
    shown = cli("show", "r.h5").out
    assert "made with norms = false" in cli("show", "r.h5", "--all").out
    assert "0.8" in shown
    assert cli("export", "r.h5", "-o", "r.tex").code == 0
    assert cli("report", "r.h5").code == 0
    page = Path("r.html").read_text(encoding="utf-8")
    for text in (shown, Path("r.tex").read_text(), page):
        assert not any(words in text for words in ("Norms", "norm_u", "ratio_initial", "resolve", "Regularity"))
    assert "Decay of" not in page
    decay = cli("report", "r.h5", "-o", "decay.png", "--figure", "decay")
    assert (decay.code == 0) == (history == 5)
    assert ("u_norm against D" in page) == (history == 5)

    assert cli("export", "r.h5", "-o", "r.csv").code == 0
    assert set(NORMS) <= set(next(csv.reader(Path("r.csv").read_text().splitlines())))


def test_the_summary_of_a_large_sweep_leaves_missing_norms_out(cli):
    text = SMALL_SWEEP.replace("[0.3, 1.5]", "{ start = 0.1, stop = 0.9, num = 20 }")
    Path("s.toml").write_text(text + "[output]\nnorms = false\n")
    assert cli("run", "s.toml").code == 0
    shown = cli("show", "s.h5").out
    assert "\nCases\n" in shown
    assert "Solution at t = 1" in shown
    assert "ratio" not in shown
    assert "norm_" not in shown


@pytest.mark.parametrize(
    ("kind", "of"), [("ratio", None), ("ratio-map", None), ("parameter", "norm_u"), ("parameter", None)]
)
def test_a_figure_of_missing_norms_says_why_it_cannot_be_drawn(kind, of):
    result = gf.sweep(HEAT, alpha=[0.4, 0.8], norms=False, history="none", **FIXED)
    with pytest.raises(gf.InputError, match="needs the norms over time, and this result was made with norms = false"):
        result.plot(kind, of=of)
