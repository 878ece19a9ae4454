"""Results with a tolerance, a grading or several terms: their files, resuming, memory, Dask and every view."""

import csv
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import xarray as xr
from helpers import ROUGH, assert_close

import gpufrac as gf
from gpufrac.store.writer import Writer
from gpufrac.study.cluster import connected

PROBLEM = gf.Problem(gf.Laplacian(7), source="cos(k*t) * x", initial=ROUGH, parameters={"k": [1, 5]})
SWEEP = """
[parameters]
r = [-1, 300]

[problem]
initial = 1e280
{terms}

[operator]
kind = "diagonal"
eigenvalues = [-2, "r"]

[sweep]
alpha = [0.9, 1]
{steps}

[output]
times = [0, 0.001, 0.01, 0.1, 1]
probes = {{ first = {{ index = 0 }} }}

[analysis]
reference = "auto"
"""
KINDS = {
    "tolerance": ("", "tolerance = [1e-3, 2.5e-5]"),
    "graded": ("", 'scheme = ["l1", "radau5", "cn"]\nsteps = [8, 16]\ngrading = "2/alpha"'),
    "terms": ('terms = [{ order = "alpha" }, { order = [0, 0.5] }]', 'scheme = ["be", "cn"]\nsteps = [8, 16]'),
}


@pytest.mark.slow
def test_the_file_opens_in_xarray(tmp_path):
    gf.sweep(PROBLEM, alpha=[0.5, 2], tolerance=[1e-3, 1e-5], times=[1e-4, 0.5], output=tmp_path / "r.h5")
    with xr.open_dataset(tmp_path / "r.h5") as root:
        assert root.ratio.dims == ("scheme", "alpha", "tolerance", "k", "p", "q")
        assert (root.attrs["format_version"], root.steps_taken.dtype) == (2, np.int64)
        assert root.status.flag_meanings.split()[5:] == ["inaccurate", "stopped"]
        assert (root.error_estimate <= root.tolerance).all()
        assert (root.time_reached == 1).all()
        assert (root.steps_taken.diff("tolerance") > 0).all()
    with xr.open_dataset(tmp_path / "r.h5", group="history/tolerance_1e-05") as history:
        assert history.time.values.tolist() == [1e-4, 0.5]
        found = gf.load(tmp_path / "r.h5").history(alpha=2, tolerance=1e-5, k=5, t=0.5)
        np.testing.assert_array_equal(history.u.sel(alpha=2, k=5, time=0.5), found.u)


@pytest.mark.slow
def test_a_grading_that_varies_stores_each_case_s_times(tmp_path):
    gf.sweep(PROBLEM, "l1", [0.5, 0.8], 4, grading="k/alpha", output=tmp_path / "r.h5")
    with xr.open_dataset(tmp_path / "r.h5", group="history/steps_4") as history:
        assert history.t.dims == ("alpha", "k", "time")
        np.testing.assert_allclose(history.t.sel(alpha=0.5, k=5), (np.arange(5) / 4) ** 10)


@pytest.mark.slow
def test_radau5_beside_the_paper_s_schemes():
    result = gf.sweep(PROBLEM, ["be", "radau5"], 0.5, 16, constants=True)
    assert result.attrs["format_version"] == 2
    assert np.all(result["steps_taken"] == 16)
    assert np.isnan(result["gain_Au_lower"]).all(axis=(1, 2, 3, 4)).tolist() == [False, True]
    np.testing.assert_array_equal(result["norm_u"][:1], gf.sweep(PROBLEM, "be", 0.5, 16)["norm_u"])


@pytest.mark.parametrize("kind", [pytest.param(kind, marks=pytest.mark.slow) for kind in KINDS])
def test_every_view(cli, kind):
    Path("a.toml").write_text(SWEEP.format(terms=KINDS[kind][0], steps=KINDS[kind][1]))
    commands = [
        "run a.toml --dry-run",
        "run a.toml",
        "show a.h5 --all",
        "report a.h5",
        "export a.h5 -o h.csv --history",
    ]
    for command in [*commands, *(f"export a.h5 -o a.{ending}" for ending in ("csv", "tex", "npz", "mat"))]:
        outcome = cli(*command.split())
        assert outcome.code == 0, outcome.err
        assert max(map(len, outcome.out.splitlines()), default=0) <= 80
    assert all(name.isidentifier() for name in scipy.io.loadmat("a.mat"))
    with open("h.csv") as file:
        rows = [row for row in csv.DictReader(file) if (row["alpha"], row["r"]) == ("0.9", "-1.0")]
    result = gf.load("a.h5")
    first = {name: result.coords[name][0] for name in ("scheme", "tolerance" if kind == "tolerance" else "steps")}
    found = result.history(alpha=0.9, r=-1, **first)
    assert [(float(row["t"]), float(row["first"])) for row in rows[: len(found.t)]] == [
        *zip(found.t, found.u[:, 0], strict=True)
    ]
    if kind == "tolerance":
        text = cli("show", "a.h5", "--tolerance", "1e-3").out
        assert all(words in text for words in ("2 ok, 2 stopped", "error_estimate", "time_reached", "tol=0.001"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "steps", [{"tolerance": [1e-3, 1e-4]}, {"scheme": "l1", "steps": [8, 9], "grading": 2}], ids=str
)
def test_resuming(tmp_path, monkeypatch, steps):
    options, finished = {"alpha": [0.5, 0.7], "threads": 1, **steps}, Writer.finished
    whole = gf.sweep(PROBLEM, **options)

    def only_once(self, *arguments):
        finished(self, *arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Writer, "finished", only_once)
        gf.sweep(PROBLEM, **options, output=tmp_path / "r.h5")
    assert np.sum(gf.load(tmp_path / "r.h5")["status"] == 0) == 4
    changed = {"tolerance": 1e-3} if "tolerance" in steps else {"grading": 3}
    for other in (options | changed, {"alpha": [0.5, 0.7], "scheme": "be", "steps": [8, 9]}):
        with pytest.raises(gf.InputError, match="cannot be resumed"):
            gf.sweep(PROBLEM, **other, output=tmp_path / "r.h5", resume=True)
    resumed = gf.sweep(PROBLEM, **options, output=tmp_path / "r.h5", resume=True)
    for name in whole:
        np.testing.assert_array_equal(resumed[name], whole[name], err_msg=name)


@pytest.mark.slow
def test_resuming_notices_a_changed_callable(tmp_path):
    def run(height):
        problem = gf.Problem(gf.Diagonal([-1]), source=lambda t: height * (0.3 < t < 0.3001), breaks=[0.3, 0.3001])
        gf.sweep(problem, alpha=0.5, tolerance=1e-2, output=tmp_path / "r.h5", resume=True)

    run(1)
    with pytest.raises(gf.InputError, match="callable"):
        run(2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"tolerance": 1e-4, "q": [2, 3]},
        {"tolerance": 1e-3, "history": 300, "fields": False},
        {"scheme": "radau5", "steps": 300, "grading": 3},
        {"scheme": "l1", "steps": 40, "grading": 3, "reference": "auto"},
    ],
    ids=str,
)
def test_the_memory_bound_holds(tmp_path, options):
    problem = gf.Problem(gf.Laplacian(1023), source="exp(-t*x)", initial=ROUGH)
    gf.sweep(gf.Problem(gf.Laplacian(3), initial=1), alpha=0.5, tolerance=1e-2)
    tracemalloc.start()
    try:
        result = gf.sweep(problem, alpha=np.linspace(0.3, 0.9, 4), **options, memory="50MB", output=tmp_path / "r.h5")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.all(result["status"] == 1)
    assert 5e6 < peak < 50e6


def test_a_case_too_large_is_refused():
    with pytest.raises(gf.InputError, match=r"size = 20,000 unknowns .* raise --memory"):
        gf.sweep(gf.Problem(gf.Laplacian(20_000), source="exp(-t*x)"), alpha=0.5, memory="30MB")


@pytest.mark.slow
def test_dask_gives_the_same():
    problem = gf.Problem(
        gf.Laplacian(7), initial=ROUGH, terms=[{"order": "alpha"}, {"order": [0, 0.4], "weight": "order"}]
    )
    options = {"alpha": [0.5, 0.9, 1.5], "tolerance": [1e-4, 1e-6], "times": [1e-3, 1]}
    with connected("local", 2) as client:
        remote, local = gf.sweep(problem, **options, client=client), gf.sweep(problem, **options)
    np.testing.assert_array_equal(remote["steps_taken"], local["steps_taken"])
    for name in ("norm_u", "history/tolerance_1e-06/u"):
        assert_close(remote[name], local[name], 1e-12)
