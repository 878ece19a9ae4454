"""A file that a release wrote opens, and one that it left unfinished resumes."""

import csv
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import ROOT

import gpufrac as gf

FORMATS = ROOT / "tests" / "formats"
FIT = FORMATS / "fit-0.2.0.h5"

# What release 0.2.0 found.
NAMES = ["alpha", "k", "dose"]
VALUES = [0.4967750313585615, 0.814491578203954, 10.076388401862276]
ERRORS = [0.004138081274674359, 0.016163768726628818, 0.09036174781289003]
TIMES = [0, 0.25, 0.5, 1, 2, 4, 8, 16]
MEASURED = [10.1, 6.641, 5.864, 4.857, 3.981, 3.066, 2.277, 1.697]


def arrays_of(path):
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        return {name: file[name][()] for name in names if isinstance(file[name], h5py.Dataset)}


def column_of(path, name):
    return [float(row[name]) for row in csv.DictReader(Path(path).read_text().splitlines())]


def resumed(cli, unfinished):
    """The arrays of that file, of a resumed copy, and of a fresh run."""
    sweep_file = unfinished.with_suffix(".toml")
    shutil.copy(unfinished, "old.h5")
    assert cli("run", sweep_file, "-o", "old.h5", "--resume").code == 0
    assert cli("run", sweep_file, "-o", "fresh.h5").code == 0
    return map(arrays_of, (unfinished, "old.h5", "fresh.h5"))


@pytest.mark.slow
def test_finished_cases_of_0_1_stay_and_pending_ones_equal_a_fresh_run(cli):
    before, after, fresh = resumed(cli, FORMATS / "unfinished-0.1.0.h5")
    assert (before["status"] == [0, 1, 1]).all()  # along steps = 8, 16, 32
    assert (after["status"] == 1).all()
    assert {"history/steps_8/u", "order_final", "gain_Au_lower"} <= set(before)

    for name, old in before.items():
        pending = np.zeros(old.shape, bool)
        if name.startswith("history/"):
            pending[...] = name.startswith("history/steps_8/") and old.ndim > 1
        elif old.ndim >= 3:  # the order at 16 steps waits for the error at 8
            pending[:, :, : 2 if name.startswith("order_") else 1] = True
        np.testing.assert_array_equal(after[name][~pending], old[~pending], err_msg=name, strict=True)
        if pending.any():
            tolerance = 1e-10 if name.startswith("order_") else 1e-12
            np.testing.assert_allclose(after[name][pending], fresh[name][pending], rtol=tolerance, err_msg=name)


@pytest.mark.slow
def test_finished_cases_of_0_2_stay_and_pending_ones_equal_a_fresh_run(cli):
    before, after, fresh = resumed(cli, FORMATS / "unfinished-0.2.0.h5")
    is_pending = before["status"] == 0  # along scheme, alpha, tolerance and D
    assert is_pending.ravel().tolist() == [True, True, False, False, True, True, True, True]
    assert (after["status"] == 1).all()
    assert {"history/tolerance_1e-08/probes", "error_estimate", "D"} <= set(before)
    pending_in = {
        "": is_pending,
        "history/tolerance_0.0001": is_pending[:, :, 0],
        "history/tolerance_1e-08": is_pending[:, :, 1],
    }

    for name, old in before.items():
        if old.ndim < 3:  # an axis, or a property of the operator
            np.testing.assert_array_equal(after[name], old, err_msg=name, strict=True)
            continue
        group = name.rpartition("/")[0]
        pending = pending_in[group]
        np.testing.assert_array_equal(after[name][~pending], old[~pending], err_msg=name, strict=True)
        np.testing.assert_allclose(
            after[name][pending], fresh[name][pending], rtol=1e-10, atol=1e-13, equal_nan=False, err_msg=name
        )


def test_a_fit_loads_whole():
    result = gf.load(FIT)
    assert result["fit/parameter"].tolist() == NAMES
    assert result["fit/value"].tolist() == VALUES
    assert result["fit/error"].tolist() == ERRORS
    assert result.attrs["sweep_file"] == FIT.with_suffix(".toml").read_text()
    for name, stored in arrays_of(FIT).items():
        is_text = stored.dtype.kind in "OS"
        np.testing.assert_array_equal(result[name], stored.astype(str) if is_text else stored, err_msg=name)

    best = result.history()
    assert [best.alpha, best.parameters["k"], best.parameters["dose"]] == VALUES
    assert best.t.tolist() == TIMES
    np.testing.assert_allclose(best.u, MEASURED, rtol=0.015)


def test_a_fit_comes_back_without_its_model():
    fit = gf.load(FIT).fit
    assert (list(fit.values.values()), list(fit.errors.values())) == (VALUES, ERRORS)
    assert fit.aic == pytest.approx(8 * np.log(np.mean(fit.residuals**2)) + 6)
    assert gf.compare(fit, fit)["weight"].tolist() == [0.5, 0.5]
    with pytest.raises(gf.InputError, match=r"release 0\.2, which kept no model; fit again"):
        fit.predict([1])


def test_a_fit_is_shown(cli):
    shown = cli("show", FIT, "--all")
    assert shown.code == 0
    assert {"0.4968", "0.8145", "10.076"} <= set(shown.out.split())


@pytest.mark.slow
def test_a_fit_is_exported(cli):
    assert cli("export", FIT, "-o", "values.csv").code == 0
    assert column_of("values.csv", "value") == VALUES
    assert column_of("values.csv", "error") == ERRORS

    assert cli("export", FIT, "-o", "points.csv", "--history").code == 0
    assert column_of("points.csv", "t") == TIMES
    assert column_of("points.csv", "measured") == MEASURED

    assert cli("export", FIT, "-o", "all.npz").code == 0
    with np.load("all.npz") as arrays:
        assert arrays["fit_value"].tolist() == VALUES

    assert cli("export", FIT, "-o", "table.tex").code == 0
    assert "0.4968" in Path("table.tex").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_fit_is_reported(cli):
    assert cli("report", FIT, "-o", "fit.html").code == 0
    assert "0.4968" in Path("fit.html").read_text(encoding="utf-8")

    assert cli("report", FIT, "-o", "fit.png", "--figure", "fit").code == 0
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
