"""What a result keeps and shows of events, and of the time up to which a case is accurate."""

import csv
import math

import h5py
import numpy as np
import pytest
from helpers import assert_close

import gpufrac as gf

SAWTOOTH = """
[parameters]
rate = [1, 2.2, 4.7]

[problem]
source = "rate"

[events.full]
when = "u > 0.4"
set = { u = 0 }
keep = 8

[sweep]
alpha = 1
"""


@pytest.fixture
def result(cli, tmp_path):
    (tmp_path / "saw.toml").write_text(SAWTOOTH)
    assert cli("run", "saw.toml", "--backend", "numpy").code == 0
    return gf.load("saw.h5")


def test_counts_times_and_values_are_stored(result):
    assert result.attrs["format_version"] == 3
    assert result["full_count"].ravel().tolist() == [2, 5, 11]
    assert_close(result["full_time"].ravel(), 0.4 / result["rate"], 1e-12)
    assert result.sel(rate=1)["events/full/times"].ravel()[:3] == pytest.approx([0.4, 0.8, np.nan], nan_ok=True)
    case = result.history(rate=4.7)
    assert_close(case.events["full"], 0.4 / 4.7 * np.arange(1, 9), 1e-12)
    assert_close(case.event_values["full"]["u"], np.full(8, 0.4), 1e-12)
    with pytest.raises(KeyError, match="full_count"):
        result["full"]


def test_tables_exports_and_a_saved_selection_have_them(result, cli):
    shown = cli("show", "saw.h5")
    assert "full_count" in shown.out
    assert "the first 8 are kept" in " ".join((shown.out + shown.err).split())
    for ending in ("csv", "npz", "mat"):
        assert cli("export", "saw.h5", "-o", f"saw.{ending}").code == 0
    with open("saw.csv") as file:
        assert [row["full_count"] for row in csv.DictReader(file)] == ["2", "5", "11"]
    assert np.load("saw.npz")["events_full_times"].shape == (1, 1, 1, 3, 8)
    result.sel(rate=[2.2]).save("part.h5")
    assert len(gf.load("part.h5").history().events["full"]) == 5


def test_xarray_opens_the_group_of_an_event(result):
    xarray = pytest.importorskip("xarray")
    with xarray.open_dataset("saw.h5", group="events/full", engine="h5netcdf") as group:
        assert group["times"].sel(rate=1).count() == 2


@pytest.mark.slow
def test_the_bifurcation_diagram_has_a_dot_for_each_firing(result, cli):
    for of in ("full", "u", "full.t"):
        (dots,) = result.plot("bifurcation", of=of).lines
        assert dots.get_xdata().tolist() == [1] * 2 + [2.2] * 5 + [4.7] * 8
        assert dots.get_ydata()[:2] == pytest.approx([0.4, 0.4 if of == "u" else 0.8])
    with pytest.raises(gf.InputError, match="of = 'w' cannot be drawn"):
        result.plot("bifurcation", of="w")
    assert cli("report", "saw.h5").code == 0


def test_a_changed_event_cannot_be_resumed(result, cli, tmp_path):
    (tmp_path / "saw.toml").write_text(SAWTOOTH.replace("0.4", "0.5"))
    assert "events.full was" in cli("run", "saw.toml", "--resume").err


def test_one_solve_says_if_it_keeps_too_few():
    problem = gf.Problem(source=1, events={"full": {"when": "u > 0.3", "set": {"u": 0}, "keep": 2}})
    with pytest.warns(gf.Notice, match="full fires up to 3 times, of which the first 2 are kept"):
        gf.solve(problem, alpha=1, backend="numpy")


@pytest.mark.slow
def test_statistics_of_a_first_passage():
    events = {"half": {"when": "u < 0.5", "stop": True}}
    problem = gf.Problem(source="-k*u", initial=1, events=events, parameters={"k": {"uniform": [1, 2]}})
    result = gf.sweep(problem, alpha=1, samples=64)
    assert_close(result["half_time"].ravel(), math.log(2) / result["k"], 1e-8)
    assert result.statistics("half_time")["mean"].item() == pytest.approx(math.log(2) ** 2, rel=0.01)
    assert "half_time" in result._repr_html_()


@pytest.mark.slow
def test_a_fit_follows_resets():
    t = np.linspace(0.05, 1, 20)
    events = {"dose": {"when": "t > 0.42", "set": {"u": "u + dose"}}}
    problem = gf.Problem(source="-k*u", initial=1, events=events, parameters={"k": 1, "dose": 1})
    data = {"t": t, "u": np.exp(-2 * t) + 0.7 * (t > 0.42) * np.exp(-2 * (t - 0.42))}
    fit = gf.fit(problem, data, free={"k": [0.1, 5], "dose": [0, 3]}, alpha=1)
    assert [fit.values["k"], fit.values["dose"]] == pytest.approx([2, 0.7], rel=1e-5)


def test_a_file_without_time_accurate_resumes(tmp_path):
    problem = gf.Problem(source="-u^2", initial=1)
    options = {"alpha": [0.5, 0.7], "output": tmp_path / "old.h5", "backend": "numpy"}
    expected = gf.sweep(problem, **options)
    assert expected["time_accurate"].ravel().tolist() == [1, 1]
    u = expected["u"]
    with h5py.File(tmp_path / "old.h5", "r+") as file:
        del file["time_accurate"]
        file["status"][0, 1] = 0
    resumed = gf.sweep(problem, resume=True, **options)
    assert_close(resumed["u"], u, 1e-10)
    assert math.isnan(resumed.history(alpha=0.7).time_accurate)
