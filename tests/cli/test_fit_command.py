"""`gpufrac fit`, and its file in the other commands."""

import csv
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.io import loadmat
from scipy.special import erfcx

import gpufrac as gf

SWEEP = """
[problem]
source = "-k*u"
initial = 2
[output]
probes = { "=c<b>" = { index = 0 } }
[fit]
data = "measured.csv"
free = { alpha = [0, 1], k = [0.01, 100] }
"""
TIMES = np.linspace(5, 0, 11)


@pytest.fixture
def folder(cli):
    Path("in").mkdir()
    Path("in/s.toml").write_text(SWEEP)
    rows = "".join(f"{t},{2 * erfcx(3 * np.sqrt(t))}\n" for t in TIMES)
    Path("in/measured.csv").write_text("t (s),=c<b>\n" + rows)


@pytest.mark.slow
def test_from_the_file_to_the_report(cli, folder):
    fitted = cli("fit", "in/s.toml", "-o", "fit.h5")
    assert (fitted.code, "0.5000000" in fitted.out) == (0, True)
    shown = cli("show", "fit.h5").out
    assert fitted.out in shown
    assert max(map(len, shown.splitlines())) <= 80
    assert "Steps and accuracy" in cli("show", "fit.h5", "--all").out
    for name, *options in (["a.csv"], ["b.csv", "--history"], ["a.tex"], ["a.npz"], ["a.mat"]):
        assert cli("export", "fit.h5", "-o", name, *options).code == 0
    values, points = (list(csv.DictReader(Path(name).read_text().splitlines())) for name in ("a.csv", "b.csv"))
    assert {row["parameter"]: float(row["value"]) for row in values} == pytest.approx({"alpha": 0.5, "k": 3})
    assert [(row["column"], float(row["t"])) for row in points] == [("'=c<b>", t) for t in TIMES]
    assert "Fitted values" in Path("a.tex").read_text()
    result = gf.load("fit.h5")
    for stored in (np.load("a.npz")["fit_value"], loadmat("a.mat")["fit_value"].ravel(), result["fit/value"]):
        np.testing.assert_allclose(stored, [0.5, 3])
    curves = result.to_xarray("fit")
    np.testing.assert_allclose(curves.curve[0], 2 * erfcx(3 * np.sqrt(curves.time)), rtol=1e-7)
    curves.close()
    assert cli("report", "fit.h5").code == cli("report", "fit.h5", "-o", "a.svg", "--figure", "fit").code == 0
    page = Path("fit.html").read_text()
    assert ("Data and fit" in page, "Correlations" in page, "<b>" in page) == (True, True, False)
    assert "exists already" in cli("fit", "in/s.toml", "-o", "fit.h5").err
    with h5py.File("fit.h5", "r+") as file:
        del file["fit/error"]
    assert "its fit lacks error" in cli("show", "fit.h5").err


def test_the_figure_draws_data_curve_and_residuals():
    values = 2 * erfcx(3 * np.sqrt(TIMES)) + 0.01 * np.cos(40 * TIMES)
    problem = gf.Problem(source="-k*u", initial=2, parameters={"k": 1})
    fit = gf.fit(problem, {"t": TIMES, "u": values}, {"k": [0.1, 9]}, alpha=0.5)
    ax = fit.plot(Figure().subplots())
    (data, curve), below = ax.lines, ax.figure.axes[1]
    np.testing.assert_array_equal(data.get_xydata().T, [TIMES, values])
    np.testing.assert_allclose(curve.get_ydata(), 2 * erfcx(fit.values["k"] * np.sqrt(curve.get_xdata())), rtol=1e-4)
    np.testing.assert_array_equal(below.lines[0].get_ydata(), fit.residuals)


@pytest.mark.parametrize(
    ("command", "old", "new", "words"),
    [
        (["fit"], "free =", "# free =", "has no free in [fit]"),
        (["fit"], "free =", "bounds =", "unknown key bounds"),
        (["fit"], "[output]", "[sweep]\nsteps = 8\n[output]", "steps = 8 is not for a fit"),
        (["fit"], "[output]", "[parameters]\nk = [1, 2]\n[output]", "k = [1, 2] must be a single value"),
        (["fit"], "k = [", "m = [1, 2], k = [", "parameter m"),
        (["fit", "-o", "in/measured.csv", "--overwrite"], "", "", "own input files"),
        (["run"], "", "", "use `gpufrac fit`"),
    ],
)
def test_bad_files(cli, folder, command, old, new, words):
    Path("in/s.toml").write_text(SWEEP.replace(old, new))
    refused = cli(*command, "in/s.toml")
    assert (refused.code, words in refused.err) == (2, True), refused.err


def test_a_list_of_files_beside_the_sweep_file(cli, folder):
    np.savetxt("in/half.csv", np.c_[TIMES, erfcx(2 * np.sqrt(TIMES))], header="t u")
    Path("in/s.toml").write_text(
        SWEEP.replace("initial = 2", 'initial = "dose"')
        .replace("alpha = [0, 1], ", "")
        .replace('"measured.csv"', '["measured.csv", { file = "half.csv", dose = 1 }]')
        + 'group = "file"\nlocal = ["k"]\nstarts = 1\n[parameters]\ndose = 2\nalpha = 0.5\n'
    )
    assert cli("fit", "in/s.toml").code == 0
    assert gf.load("s.h5").fit.values == pytest.approx({"k[measured]": 3, "k[half]": 2}, rel=1e-6)
