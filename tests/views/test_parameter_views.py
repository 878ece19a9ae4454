"""Parameters and probes in tables, exports and figures."""

import csv
from pathlib import Path

import numpy as np
import pytest
import xarray
from helpers import assert_close
from matplotlib.figure import Figure
from scipy.io import loadmat

import gpufrac as gf
from gpufrac.views.figures import KINDS

ODD = ["=1+1", "<b>$\\x$ 5% a/b;@é"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    parameters = {"D": [1, 0.01, 0.1], "β": [1, 2, 3], "y": 2}
    problem = gf.Problem(gf.Laplacian(7, diffusivity="D"), source="β*y", parameters=parameters)
    probes = {"centre": {"x": 0.5}, ODD[0]: {"integral": 1}, ODD[1]: {"index": 0}}
    output = tmp_path_factory.mktemp("parameters") / "r.h5"
    times = [0.001, 0.01, 0.1, 1]
    gf.sweep(problem, ["be", "explicit"], [0.5, 0.9], [10, 1000], times=times, probes=probes, output=output)
    return output


def rows_of(name):
    with open(name, encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_show_filters_by_parameter_and_explains_each_limit(path, cli):
    shown = cli("show", path, "--where", "D=0.1", "--where", "β=2:", "--alpha", 0.5, "--steps", 10).out
    centre = gf.load(path).history(scheme="be", alpha=0.5, steps=10, D=0.1, β=3).probes["centre"][-1]
    assert "Probes at t = 1, steps = 10, D = 0.1" in shown
    assert f"be 0.5 3 {centre:.4g}" in " ".join(shown.split())
    assert "explicit is unstable at alpha = 0.5, D = 0.1: at numerical radius 48.36" in shown
    assert "--where D=" in cli("show", path).out
    for condition, words in (("d=1", "Did you mean 'D'"), ("D=3", "it has D = 1, 0.01, 0.1"), ("D", "needs a name")):
        assert words in cli("show", path, "--where", condition).err


def test_csv_holds_the_curves_and_no_formula(path, cli):
    assert cli("export", path, "-o", "cases.csv").code == cli("export", path, "-o", "all.csv", "--history").code == 0
    expected = gf.load(path).history(scheme="be", alpha=0.9, steps=1000, D=0.01, β=2)
    case = {"scheme": "be", "alpha": "0.9", "steps": "1000", "D": "0.01", "β": "2.0"}
    for name, times in (("cases.csv", slice(-1, None)), ("all.csv", slice(None))):
        rows = [row for row in rows_of(name) if case.items() <= row.items()]
        assert [float(row["t"]) for row in rows] == expected.t[times].tolist()
        for probe, header in zip(ODD, ["'=1+1", "'<b>$\\x$ 5% a/b;'@é"], strict=True):
            assert [float(row[header]) for row in rows] == expected.probes[probe][times].tolist()


def test_a_complex_probe_has_two_columns(cli):
    problem = gf.Problem(gf.Diagonal(["-1 + 2j"]), initial=1)
    gf.sweep(problem, "be", 1, 1, probes={"a": {"index": 0}}, output="r.h5")
    assert cli("export", "r.h5", "-o", "r.csv").code == cli("show", "r.h5").code == 0
    assert [float(rows_of("r.csv")[0][f"a ({part})"]) for part in ("real", "imag")] == [0.25, 0.25]


def test_names_stay_text_in_the_other_exports(path, cli):
    assert [cli("export", path, "-o", f"r.{end}", "--where", "D=1").code for end in ("tex", "npz", "mat")] == [0] * 3
    assert r"\textless{}b\textgreater{}\$\textbackslash{}x\$ 5\% a/b" in Path("r.tex").read_text(encoding="ascii")
    for arrays in (np.load("r.npz"), loadmat("r.mat")):
        assert [name.strip() for name in arrays["history_steps_10_probe"]] == ["centre", *ODD]
        assert arrays["U03B2"].ravel().tolist() == [1, 2, 3]
        np.testing.assert_array_equal(
            arrays["history_steps_10_probes"], gf.load(path).sel(D=[1])["history/steps_10/probes"]
        )


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_xarray_opens_the_file(path, engine):
    with xarray.open_dataset(path, group="history/steps_1000", engine=engine) as history:
        found = history.probes.sel(scheme="be", alpha=0.5, D=1, β=2, probe=ODD[1]).values
    assert found.tolist() == gf.load(path).history(scheme="be", alpha=0.5, steps=1000, D=1, β=2).probes[ODD[1]].tolist()


def plotted(result, kind, **wanted):
    ax = result.plot(kind, ax=Figure().subplots(), **wanted)
    return ax, {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_probes_against_time(path):
    expected = gf.load(path).history(scheme="be", alpha=0.9, steps=1000, D=0.1, β=1)
    ax, lines = plotted(gf.load(path), "probes", of=ODD[1])
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_title()) == ("log", "log", "be, N = 1000, β = 1")
    np.testing.assert_array_equal(lines["α = 0.9, D = 0.1"], [expected.t, expected.probes[ODD[1]]])
    ax.figure.savefig(path.with_suffix(".png"))  # a name is no mathematics
    even = gf.sweep(gf.Problem(gf.Diagonal([-1]), initial=1), "be", 0.5, 500, history="all", probes={"a": {"index": 0}})
    assert plotted(even, "probes")[0].get_xscale() == "linear"


def test_a_statistic_or_a_probe_against_one_parameter_and_over_two(path):
    result = gf.load(path)
    best = result.sel(scheme="be", steps=1000, alpha=0.5, p=2, q=2)
    ax, lines = plotted(result, "parameter", of="norm_u", against="D")
    assert ax.get_xscale() == "log"
    np.testing.assert_array_equal(lines["α = 0.5, β = 2"], [[0.01, 0.1, 1], best["norm_u"][[1, 2, 0], 1]])
    ax, lines = plotted(result, "parameter", against="β", t=0.1, alpha=0.5)
    assert (ax.get_xscale(), ax.get_title()) == ("linear", "be, α = 0.5, N = 1000, t = 0.1")
    assert_close(lines["D = 1"][1], best.history(D=1, β=1, t=0.1).probes["centre"] * [1, 2, 3], 1e-14)
    ax = plotted(result, "parameter-map", of="ratio", against=["β", "D"])[0]
    np.testing.assert_array_equal(ax.collections[0].get_array(), best["ratio"][[1, 2, 0]])
    for wanted, words in (({"of": "center"}, "Did you mean 'centre'"), ({"against": "y"}, "Choose from: D, β, alpha")):
        with pytest.raises(gf.InputError, match=words):
            plotted(result, "parameter", **wanted)


@pytest.mark.slow
def test_the_report_draws_them_and_escapes_the_names(path, cli):
    assert cli("report", path).code == 0
    page = Path("r.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    for words in ("&lt;b&gt;", "centre against t", "centre against D", "centre against β", "Over two parameters"):
        assert words in page
    assert "ratio against" not in page  # The sweep asked for probes.
    assert (
        cli("report", path, "-o", "a.svg", "--figure", "parameter-map", "--against", "D,alpha", "--of", ODD[0]).code
        == 0
    )


@pytest.mark.slow
def test_other_figures_say_which_value_they_show():
    def sweep(diffusivity, **parameters):
        problem = gf.Problem(gf.Laplacian(7, diffusivity=diffusivity), source="t*x", initial="x", parameters=parameters)
        return gf.sweep(problem, ["be", "explicit"], [0.6, 1.4], [8, 16], history=3, constants=True, reference="auto")

    swept, plain = sweep("y", y=[0.1, 0.1001]), sweep(0.1)
    for kind in (name for name, own in KINDS.items() if not own.choices):
        (ours, _), (theirs, _) = plotted(swept, kind), plotted(plain, kind)
        assert ours.get_title() == f"{theirs.get_title()}, y = 0.1"
        for found, expected in zip(ours.lines, theirs.lines, strict=True):
            np.testing.assert_allclose(found.get_xydata(), expected.get_xydata(), rtol=1e-9)


def test_figures_take_the_values_that_have_something_to_show():
    problem = gf.Problem(gf.Laplacian(15, diffusivity="N"), source=1, parameters={"N": [100, 1e-4]})
    result = gf.sweep(problem, "explicit", 0.5, 256, probes={"a": {"x": 0.5}})
    assert plotted(result, "solution")[0].get_title() == "explicit, α = 0.5, steps = 256, N = 0.0001"
    assert plotted(result, "stability")[0].get_title() == "explicit, N = 100"
    assert list(plotted(result, "probes")[1]) == ["N = 0.0001"]


def test_a_real_probe_keeps_its_sign_beside_a_complex_one():
    probes = {"real": {"integral": -1}, "complex": {"integral": 1j}}
    result = gf.sweep(gf.Problem(gf.Diagonal([0]), initial=1), "be", 0.5, 2, probes=probes)
    assert plotted(result, "probes")[0].lines[0].get_ydata().tolist() == [-1, -1, -1]
    assert plotted(result, "probes", of="complex")[0].get_ylabel() == "|complex|"
