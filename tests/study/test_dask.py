import logging
import os
import signal
import socket
from pathlib import Path

import distributed
import numpy as np
import pytest
from helpers import ROUGH, SMALL_SWEEP, assert_same_results, in_subprocess

import gpufrac as gf
from gpufrac.store.writer import Writer
from gpufrac.study.cluster import local_cluster


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as cluster, distributed.Client(cluster, set_as_default=False) as connected:
        yield connected


def sweep(source="cos(t*x)", **options):
    problem = gf.Problem(gf.Laplacian(63), source=source, initial=ROUGH)
    return gf.sweep(problem, ["be", "cn", "pcdg"], [0.4, 1.5], list(range(100, 400, 20)), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "options"), [(lambda t, x: np.cos(t * x), {"q": [2, 3]}), (0, {}), ("t*x", {"memory": "40MB"})]
)
def test_a_cluster_gives_the_local_result(client, source, options):
    found = sweep(source, client=client, **options)
    assert found.attrs["device"].startswith("Dask")
    assert_same_results(found, sweep(source, **options))


@pytest.mark.slow
def test_a_cluster_takes_varying_operators_and_constraints(client):
    unknowns = {"u": {"initial": "x", "operator": {"flow": "k*v_x"}}, "v": {"order": 0, "source": "u"}}
    problem = gf.Problem(gf.Diffusion(20, diffusivity="1 + k*x"), unknowns=unknowns, parameters={"k": [1, 2]})
    arguments = (problem, "be", [0.4, 0.8], 8)
    probes = {"outflow": {"flux": "right"}}
    assert_same_results(gf.sweep(*arguments, probes=probes, client=client), gf.sweep(*arguments, probes=probes))


@pytest.mark.slow
def test_workers_need_no_files(client, tmp_path):
    np.savetxt(tmp_path / "a.csv", [[-2, 1], [0.5, -3]])
    problem = gf.Problem(gf.Matrix(tmp_path / "a.csv"), source="t", initial=[1, 2])
    (tmp_path / "a.csv").unlink()
    arguments, options = (problem, "be", [0.5, 1.5], [8, 16]), {"constants": True, "reference": "auto"}
    assert_same_results(gf.sweep(*arguments, client=client, **options), gf.sweep(*arguments, **options))


@pytest.mark.slow
def test_each_worker_picks_its_own_backend(client):
    def hide_compiled(hidden):
        import sys

        sys.modules.pop("gpufrac.backend.cpu", None)
        if hidden:
            sys.modules["gpufrac.backend.cpu"] = None
        os.environ["CUDA_VISIBLE_DEVICES"] = ""

    first, second = client.nthreads()
    client.run(hide_compiled, True, workers=[first])
    client.run(hide_compiled, False, workers=[second])
    try:
        found = sweep(client=client, backend="auto")
    finally:
        client.run(hide_compiled, False)
    assert found.attrs["backend"] == "cpu+numpy"
    assert {1, 2} <= set(found["solved_by"].ravel())


@pytest.mark.slow
def test_a_killed_worker_loses_nothing_and_results_in_flight_are_bounded(client, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.CRITICAL)
    victims, finished, in_flight = list(client.run(os.getpid).values()), Writer.finished, []

    def finish_and_kill(self, cases, values):
        finished(self, cases, values)
        in_flight.append(sum(str(key).startswith("_run_remotely") for key in client.futures))
        if len(in_flight) in (3, 12):  # each of the first two workers in turn, so that the job must be sent again
            os.kill(victims.pop(), signal.SIGKILL)

    with monkeypatch.context() as patch:
        patch.setattr(Writer, "finished", finish_and_kill)
        found = sweep(client=client, output=tmp_path / "r.h5")
    assert not victims
    assert 0 < max(in_flight) <= 5
    assert_same_results(found, sweep())
    client.wait_for_workers(2)


def test_a_history_too_large_to_send_is_refused(client):
    with pytest.raises(gf.InputError, match="a Dask worker can return"):
        gf.sweep(gf.Problem(gf.Laplacian(1000), source=1), "be", 0.5, 5000, history="all", client=client, memory="50MB")


@pytest.mark.slow
def test_the_command_line(cli, client):
    Path("s.toml").write_text(SMALL_SWEEP)
    started = in_subprocess("run", "s.toml", "-o", "local.h5", "--scheduler", "local", "--threads", "2", "--quiet")
    assert (started.returncode, started.stderr) == (0, "")
    assert cli("run", "s.toml", "-o", "joined.h5", "--scheduler", client.scheduler.address).code == 0
    assert cli("run", "s.toml").code == 0
    for name in ("local.h5", "joined.h5"):
        assert_same_results(gf.load(name), gf.load("s.h5"))


@pytest.mark.slow
def test_a_scheduler_that_does_not_answer(cli, monkeypatch):
    monkeypatch.setattr("gpufrac.study.cluster._CONNECT_SECONDS", 0.3)
    Path("s.toml").write_text(SMALL_SWEEP)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        refused = cli("run", "s.toml", "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    assert refused.code == 2
    assert "cannot be reached" in refused.err
