"""Samples and noise within a bound on memory, on Dask, after a kill, and in a stored file."""

import subprocess
import time
import tracemalloc

import numpy as np
import pytest
from helpers import COMMAND, ROOT, assert_same_results

import gpufrac as gf
from gpufrac.study.cluster import local_cluster

RATE = {"k": {"uniform": [0.5, 1.5]}}
FIELD = {"strength": "k*x", "smoothness": 1, "integral": 0.3}
ENSEMBLES = {
    "draws": (gf.Problem(source="-k*u", initial=1, parameters=RATE), {"samples": 1000, "tolerance": 1e-5}),
    "additive": (gf.Problem(gf.Laplacian(63), noise=FIELD, parameters=RATE), {"samples": 90, "steps": 300}),
    "nonlinear": (
        gf.Problem(gf.Laplacian(63), source="-u^3", noise=FIELD, parameters=RATE),
        {"samples": 90, "steps": 64},
    ),
    "multiplicative": (
        gf.Problem(gf.Laplacian(63), initial=1, noise="k*u", parameters=RATE),
        {"samples": 90, "steps": 64},
    ),
}
KILLED = """
[parameters]
k = { uniform = [0.5, 1.5] }
[problem]
noise = { strength = "k", smoothness = 1 }
[operator]
kind = "laplacian"
size = 31
[sweep]
alpha = { uniform = [0.6, 0.9] }
steps = 4096
samples = 2001
[output]
history = 3
"""


def sweep(name, **options):
    problem, keys = ENSEMBLES[name]
    return gf.sweep(problem, alpha={"uniform": [0.6, 0.9]}, history=3, **keys, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ENSEMBLES)
def test_results_do_not_depend_on_memory_or_threads(name, tmp_path):
    expected = sweep(name, threads=1)
    tracemalloc.start()
    found = sweep(name, threads=2, memory=24_000_000, output=tmp_path / "r.h5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_same_results(found, expected)
    assert peak < 24_000_000


@pytest.mark.slow
def test_a_cluster_gives_the_local_result():
    import distributed

    with local_cluster(2) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        for name in ENSEMBLES:
            assert_same_results(sweep(name, client=client), sweep(name))


@pytest.mark.slow
def test_a_killed_run_resumes_with_the_same_draws_and_paths(tmp_path):
    (tmp_path / "s.toml").write_text(KILLED)
    with subprocess.Popen([*COMMAND, "run", "s.toml", "--threads", "1", "--quiet"], cwd=tmp_path) as process:
        while not ((tmp_path / "s.h5").exists() and gf.load(tmp_path / "s.h5")["status"].any()):
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    assert not gf.load(tmp_path / "s.h5")["status"].all()
    resumed = gf.run(tmp_path / "s.toml", tmp_path / "s.h5", resume=True, memory="50MB")
    assert_same_results(resumed, gf.run(tmp_path / "s.toml", tmp_path / "whole.h5"))


def test_a_stored_file_with_samples_opens_whole(cli):
    path = ROOT / "tests" / "formats" / "samples-version-3.h5"
    stored = gf.load(path)
    assert stored.attrs["format_version"] == 3  # Release 0.2 refuses any version above 2.
    exact = [gf.mittag_leffler(-k, alpha) for k, alpha in zip(stored["k"], stored["alpha"], strict=True)]
    np.testing.assert_allclose(stored["y"][0, 0, :, -1], exact, rtol=1e-7)
    assert list(stored.sensitivity("y")["total"]) == ["alpha", "k"]
    assert cli("show", path).code == cli("export", path, "-o", "r.npz").code == 0
    again = gf.run(path.with_suffix(".toml"), "again.h5")
    np.testing.assert_allclose(again["k"], stored["k"], rtol=1e-14)  # So the file could be resumed.
