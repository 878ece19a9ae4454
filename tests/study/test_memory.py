import shutil
import tempfile
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ROUGH, SMALL_SWEEP, assert_same_results

import gpufrac as gf
from gpufrac.study.resources import available_memory, available_threads

SWEEPS = {
    "separable": ({"source": "cos(t)*x + t"}, {}),
    "separable, three norms": ({"source": "cos(t)*x + t"}, {"q": [1, 2, 4]}),
    "general": ({"source": "cos(t*x)"}, {"q": [2, 4]}),
    "general, with alpha": ({"source": "cos(alpha*t*x)"}, {}),
    "no source": ({}, {"history": "all"}),
}


def sweep(name, size=511, **options):
    data, keys = SWEEPS[name]
    problem = gf.Problem(gf.Laplacian(size), initial=ROUGH, velocity=1, **data)
    axes = {"scheme": ["be", "bdf2", "cn", "bdf3c"], "alpha": [0.3, 0.9, 1.7], "steps": [30, 600], "p": [1, 2]}
    return gf.sweep(problem, **axes | keys | options)


def peak_of(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize("name", SWEEPS)
def test_results_do_not_depend_on_memory_or_threads(tmp_path, name):
    expected = sweep(name, threads=1)
    assert_same_results(sweep(name, threads=3), expected)
    for threads, memory in ((1, 7_000_000), (2, 16_000_000)):
        found, peak = peak_of(lambda: sweep(name, threads=threads, memory=memory, output=tmp_path / f"{threads}.h5"))  # noqa: B023
        assert_same_results(found, expected)
        assert peak < memory


@pytest.mark.parametrize("name", ["separable", "general"])
def test_threads_share_a_single_case(name):
    options = {"size": [90, 100], "scheme": "l1", "alpha": 1.3, "steps": 60, "representatives": False}
    assert_same_results(sweep(name, threads=4, **options), sweep(name, threads=1, **options))


@pytest.mark.slow
def test_the_modes_of_a_large_grid_are_marched_in_slabs(tmp_path, monkeypatch):
    options = {
        "size": [300, 300],
        "scheme": "bdf6c",
        "alpha": 0.5,
        "steps": 300,
        "history": 3,
        "representatives": False,
    }
    expected, scratch_files, original = sweep("separable", **options), [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **keys: scratch_files.append(1) or original(**keys))
    found, peak = peak_of(lambda: sweep("separable", memory="120MB", output=tmp_path / "r.h5", **options))
    assert scratch_files
    assert peak < 120e6  # the state alone is 190 MB
    assert_same_results(found, expected)


@pytest.mark.slow
def test_the_series_for_weak_norms_count_against_the_budget():
    with pytest.raises(gf.InputError, match="steps = 1000000 needs"):
        gf.sweep(gf.Problem(gf.Diagonal([-1]), source=1), "be", 0.5, 10**6, memory="20MB")
    options = {"history": "none", "memory": "40MB"}
    _, peak = peak_of(
        lambda: gf.sweep(
            gf.Problem(gf.Diagonal([-1]), source="t"), ["be", "cn"], np.arange(1, 9) / 10, 200_000, **options
        )
    )
    assert peak < 40e6


@pytest.mark.slow
def test_a_result_larger_than_memory_is_written_shown_sliced_and_exported(cli):
    problem = gf.Problem(gf.Laplacian(1023), source="cos(t*x)")
    gf.solve(problem, "be", 0.5, 4)
    _, peak = peak_of(lambda: gf.sweep(problem, "be", 0.5, 16_000, history="all", memory="30MB", output="r.h5"))
    assert Path("r.h5").stat().st_size > 4 * 30e6 > 4 * peak
    for action in (
        lambda: cli("show", "r.h5").code,
        lambda: cli("export", "r.h5", "-o", "r.npz").code,
        lambda: gf.load("r.h5").history(t=slice(None, None, 1000)).u.size - 17 * 1023,
        lambda: gf.load("r.h5").history(x=0.5).u.size - 16_001,
    ):
        failure, peak = peak_of(action)
        assert not failure
        assert peak < 30e6


def test_a_run_too_large_for_the_disk_names_a_history_that_fits(cli, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1_000_000))
    text = SMALL_SWEEP.replace("size = 7", "size = 1000")
    Path("s.toml").write_text(text)
    for options in ([], ["--dry-run"]):
        refused = cli("run", "s.toml", *options)
        assert refused.code == 2
        assert "history = 13 would fit" in refused.err
    Path("s.toml").write_text(text + "[output]\nhistory = 13")
    estimate = cli("run", "s.toml", "--dry-run").out
    assert cli("run", "s.toml").code == 0
    assert "cases:     8 " in estimate
    assert 0.9 < Path("s.h5").stat().st_size / (1e3 * float(estimate.split("file size:")[1].split()[0])) <= 1


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step",
            "sys/fs/cgroup/job/step/memory.max": "max",
            "sys/fs/cgroup/job/memory.max": "5000",
            "sys/fs/cgroup/job/memory.current": "3000",
            "sys/fs/cgroup/job/memory.stat": "anon 2000\ninactive_file 1000",
            "sys/fs/cgroup/job/cpu.max": "50000 100000",
        },
        {
            "proc/self/cgroup": "3:memory:/job\n2:cpu,cpuacct:/job",
            "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "5000",
            "sys/fs/cgroup/memory/job/memory.usage_in_bytes": "2000",
            "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": "100000",
            "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": "100000",
        },
    ],
    ids=["version 2", "version 1"],
)
def test_control_groups_are_respected(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (available_memory(tmp_path), available_threads(tmp_path)) == (3000, 1)


def test_the_affinity_is_respected(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: {5}, raising=False)
    assert available_threads() == 1


def test_a_refusal_names_the_steps_that_do_not_fit():
    with pytest.raises(gf.InputError, match="steps = 60,000 needs"):
        gf.sweep(gf.Problem(gf.Laplacian(15), source="t*x"), "be", 0.5, [8, 60_000], constants=True, memory="100MB")
