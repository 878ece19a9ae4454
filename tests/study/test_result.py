"""The result file, and the object that reads it."""

import re
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, assert_same_results, run_file
from hypothesis import given
from hypothesis import strategies as st

import gpufrac as gf
from gpufrac.problem.history import snapshot_steps
from gpufrac.store import reading


def sweep(angle=0.0, **options):
    problem = gf.Problem(gf.Laplacian([4, 3], angle=angle), T=2, source="t*x", initial="y")
    alphas = {"start": 0.1, "stop": 1.9, "num": 19}
    return gf.sweep(problem, ["l1", "pcdg"], alphas, [40, 10], p=[2, "inf"], q=[3, 2], **options)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
@pytest.mark.parametrize("angle", [0, 0.1])
def test_xarray_opens_the_file(tmp_path, engine, angle):
    result = sweep(angle, output=tmp_path / "r.h5", reference="auto")
    options = {"engine": engine} | ({"auto_complex": True} if engine == "netcdf4" else {})
    with xr.open_dataset(tmp_path / "r.h5", **options) as root:
        assert (root.attrs["format"], root.attrs["format_version"], root.attrs["backend"]) == ("gpufrac", 1, "cpu")
        assert root.ratio.dims == ("scheme", "alpha", "tau", "p", "q")
        assert root.error_final.dims == ("scheme", "alpha", "tau", "q")
        assert (root.steps.dims, root.steps.values.tolist(), root.tau.values.tolist()) == (
            ("tau",),
            [40, 10],
            [0.05, 0.2],
        )
        assert root.status.attrs["flag_meanings"] == "pending ok unstable overflow not_applicable"
        assert root.ratio.sel(scheme="l1", alpha=0.3, p=np.inf, q=2)[1] == result["ratio"][0, 2, 1, 1, 1]
        xr.testing.assert_equal(root, result.to_xarray())
    with xr.open_dataset(tmp_path / "r.h5", group="history/steps_40", **options) as history:
        assert history.u.dims == ("scheme", "alpha", "time", "x", "y")
        assert history.u_norm.dims == ("scheme", "alpha", "q", "time")
        assert history.u.dtype == (complex if angle else float)
        np.testing.assert_array_equal(
            history.u.sel(scheme="l1", alpha=1.0), result.history(scheme="l1", alpha=1, steps=40).u
        )
        assert history.u.sel(scheme="pcdg", alpha=1.5).isnull().all()


def test_memory_and_file_hold_the_same(tmp_path):
    stored, held = sweep(output=tmp_path / "r.h5"), sweep()
    assert_same_results(gf.load(tmp_path / "r.h5"), held, 0)
    for result in (stored, held):
        history = result.sel(scheme="l1", alpha=[0.5, 0.3]).to_xarray("history/steps_10")
        np.testing.assert_array_equal(history.u, held["history/steps_10/u"][0, [4, 2]])
    assert [path.name for path in tmp_path.iterdir()] == ["r.h5"]


@pytest.mark.parametrize(
    ("history", "times"), [(3, [0, 1, 2]), ("final", [2]), ("ALL", np.arange(11) / 5), (99, np.arange(11) / 5)]
)
def test_history_settings(history, times):
    found, whole = (sweep(history=setting).history(scheme="l1", alpha=0.5, steps=10) for setting in (history, "all"))
    np.testing.assert_allclose(found.t, times)
    np.testing.assert_array_equal(found.u, whole.u[np.round(found.t * 5).astype(int)])


@given(count=st.integers(2, 500), steps=st.integers(1, 10**9))
def test_snapshots_are_distinct_and_include_both_ends(count, steps):
    kept = snapshot_steps(count, steps)
    assert (kept[0], kept[-1], len(kept)) == (0, steps, min(count, steps + 1))
    assert 1 <= np.diff(kept).min() >= np.diff(kept).max() - 1


def test_selection_by_value(tmp_path):
    result = sweep(output=tmp_path / "r.h5")
    ratio = result["ratio"]
    assert result.sel(scheme="L1", alpha=0.1 + 0.2, steps=10, p=np.inf, q=2)["ratio"] == ratio[0, 2, 1, 1, 1]
    np.testing.assert_array_equal(result.sel(alpha=slice(0.3, 0.5), tau=0.05)["ratio"], ratio[:, 2:5, 0])
    np.testing.assert_array_equal(result.sel(alpha=[0.9, 0.2]).sel(alpha=0.2)["ratio"], ratio[:, 1])
    line = result.history(scheme="l1", alpha=0.5, steps=10, t=slice(1, None), x=0.4)
    np.testing.assert_array_equal(line.u, result["history/steps_10/u"][0, 4, 5:, 1:2])
    assert line.coords["x"].tolist() == [0.4]
    with pytest.raises(gf.InputError, match=r"alpha = 0\.31 is not in this result; the nearest is 0\.3"):
        result.sel(alpha=0.31)
    with pytest.raises(gf.InputError, match="choose scheme"):
        result.history()
    with pytest.raises(KeyError, match="Did you mean 'norm_Au'"):
        result["norm_au"]
    assert "76 cases: 58 ok, 18 not_applicable" in repr(result)
    assert "0.1 to 1.9 (19 values)" in repr(result)


@given(st.data())
def test_scattered_reads(monkeypatch, data):
    monkeypatch.setattr(reading, "_WASTED_VALUES", 0)
    array = np.arange(5 * 6 * 7).reshape(5, 6, 7)
    index = [np.array(data.draw(st.lists(st.integers(0, size - 1), min_size=1, max_size=5))) for size in array.shape]
    np.testing.assert_array_equal(reading._gather(array, index, copy=True), array[np.ix_(*index)])


def test_an_existing_file_is_replaced_only_when_asked(tmp_path):
    old = sweep(output=tmp_path / "r.h5")
    with pytest.raises(gf.InputError, match="exists already"):
        sweep(0.1, output=tmp_path / "r.h5")
    assert old["ratio"].shape == (2, 19, 2, 2, 2)
    sweep(0.1, output=tmp_path / "r.h5", overwrite=True)
    with pytest.raises(gf.InputError, match="replaced after it was loaded"):
        old["ratio"]


@pytest.mark.slow
@pytest.mark.parametrize("command", ["show", "report", "export"])
def test_files_that_are_not_ours(cli, tmp_path, command):
    (tmp_path / "text.h5").write_text("hello")
    h5py.File(tmp_path / "other.h5", "w").close()
    sweep(output=tmp_path / "newer.h5")
    (tmp_path / "cut.h5").write_bytes((tmp_path / "newer.h5").read_bytes()[:9000])
    with h5py.File(tmp_path / "newer.h5", "r+") as file:
        file.attrs["format_version"] = 4
    causes = {
        "text": "not a gpufrac result",
        "other": "not a gpufrac result",
        "cut": "damaged",
        "newer": "upgrade",
        "no": "does not exist",
    }
    for name, words in causes.items():
        refused = cli(command, f"{name}.h5", *["-o", "x.csv"] * (command == "export"))
        assert refused.code == 2
        assert words in refused.err


def test_a_tau_that_does_not_divide_the_final_time():
    with pytest.warns(gf.Notice, match=r"0\.3 becomes 0\.25 \(4 steps\)"):
        result = gf.sweep(gf.Problem(gf.Diagonal([-1])), "be", 0.5, tau=[0.3, 0.1, 5])
    assert result["steps"].tolist() == [4, 10, 1]


def test_the_public_names_all_exist():
    assert all(getattr(gf, name).__doc__ for name in gf.__all__)
    for_editors = re.findall(r"^    from .* as (\w+)$", Path(gf.__file__).read_text(encoding="utf-8"), re.M)
    assert sorted(for_editors) == gf.__all__


def test_a_solution_is_the_users_to_change():
    solution = gf.solve(gf.Problem(gf.Laplacian(3), initial=1), "be", 0.5, 4)
    assert all(array.flags.writeable for array in (solution.t, solution.u, solution.coords["x"]))


@pytest.mark.slow
def test_a_file_of_format_version_1_opens_whole(cli):
    path = ROOT / "tests" / "formats" / "version-1.h5"
    stored = gf.load(path)
    assert_same_results(stored, run_file(path.with_suffix(".toml")), 1e-6)
    final = stored.history(scheme="be", alpha=1, steps=4, t=1, x=0.5).u.item()
    assert final == pytest.approx((1 + np.pi**2 / 4) ** -4, rel=1e-13)
    assert [cli("show", path).code, cli("export", path, "-o", "r.npz").code, cli("report", path).code] == [0, 0, 0]


def test_a_history_is_read_without_another_copy(tmp_path):
    problem = gf.Problem(gf.Laplacian(1023), initial="-(x > 0.5)")
    result = gf.sweep(problem, "be", 0.5, 500, history="all", output=tmp_path / "r.h5")
    tracemalloc.start()
    try:
        u, peak = result.history().u, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * u.nbytes
    assert np.signbit(u[0]).all()


def test_a_history_that_has_lost_its_axes_is_refused(tmp_path):
    gf.sweep(gf.Problem(gf.Laplacian(3), initial=1), "be", [0.3, 0.5], 4, output=tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5", "r+") as file:
        file["history/steps_4/u"] = file.pop("history/steps_4/u")[()]
    with pytest.raises(gf.InputError, match="lost the names of its axes"):
        gf.load(tmp_path / "r.h5").history(alpha=0.5)
