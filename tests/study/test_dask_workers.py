"""Clusters that change size, and workers or schedulers that differ from the client."""

import logging
import os
import shutil
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager
from types import ModuleType, SimpleNamespace

import distributed
import numpy as np
import pytest
from helpers import ROOT, ROUGH, assert_same_results

import gpufrac as gf
from gpufrac.store.writer import Writer
from gpufrac.study import cluster, identity, local, worker

LOOPBACK = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
WITHOUT_GPUFRAC = "import sys; sys.modules['gpufrac'] = sys.modules['cpu_fallback'] = None; "
DASK = "from dask.__main__ import main; main()"


def sweep(source="cos(t*x)", steps=(20, 30, 40, 50, 60, 70), **options):
    problem = gf.Problem(gf.Laplacian(15), source=source, initial=ROUGH)
    return gf.sweep(problem, "be", np.linspace(0.1, 0.9, 8), list(steps), **{"backend": "numpy"} | options)


@contextmanager
def threaded(workers, **options):
    """A cluster inside this process, so that it starts at once and sees what a test has patched."""
    options |= {"n_workers": workers, "threads_per_worker": 1, "processes": False, "silence_logs": logging.CRITICAL}
    with (
        distributed.LocalCluster(**LOOPBACK, **options) as started,
        distributed.Client(started, set_as_default=False) as client,
    ):
        yield client


def after_batch(monkeypatch, action):
    """Calls `action` once, when the first batch has been written. Returns the sizes of all batches."""
    finished, sizes = Writer.finished, []

    def finish(self, cases, values):
        finished(self, cases, values)
        sizes.append(len(cases))
        if len(sizes) == 1:
            action()

    monkeypatch.setattr(Writer, "finished", finish)
    return sizes


def test_an_adaptive_cluster_starts_from_nothing_and_gets_batches_for_its_full_size(monkeypatch):
    expected, sizes = sweep(steps=[40]), after_batch(monkeypatch, lambda: None)
    with threaded(0) as client, pytest.warns(gf.Notice, match="waiting for a Dask worker"):
        client.cluster.adapt(minimum=0, maximum=4, interval="50ms")
        assert_same_results(sweep(steps=[40], client=client), expected)
    assert sizes == [2] * 4


@pytest.mark.slow
def test_an_adaptive_cluster_is_shown_enough_work_to_grow(monkeypatch):
    run_batch, busy, two_are_busy = worker.run_batch, set(), threading.Event()

    def once_two_are_busy(*given):
        busy.add(distributed.get_worker().address)
        if len(busy) > 1:
            two_are_busy.set()
        assert two_are_busy.wait(60)
        return run_batch(*given)

    monkeypatch.setattr(worker, "run_batch", once_two_are_busy)
    with threaded(0) as client:
        # Two batches would never add up to this duration.
        client.cluster.adapt(minimum=0, maximum=2, interval="50ms", target_duration="5s")
        counts = []
        after_batch(monkeypatch, lambda: counts.append(len(client.futures)))
        assert sweep(steps=range(20, 50), client=client)["status"].all()
    assert counts[0] > 20


def test_a_cluster_that_shrinks_to_nothing_in_mid_run_comes_back(monkeypatch):
    expected = sweep()
    with threaded(0) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="50ms")
        after_batch(
            monkeypatch, lambda: client.cluster.sync(client.cluster._adaptive.scale_down, list(client.cluster.workers))
        )
        assert_same_results(sweep(client=client), expected)


def test_batches_are_split_for_workers_that_join(monkeypatch):
    expected = sweep(steps=[20, 30, 40])
    with threaded(1) as client:
        sizes = after_batch(monkeypatch, lambda: client.cluster.scale(3) or client.wait_for_workers(3))
        assert_same_results(sweep(steps=[20, 30, 40], client=client), expected)
    assert sorted(sizes) == [2, 2, 4, 8, 8]


@pytest.mark.slow
def test_other_code_is_refused_at_the_start_and_in_mid_run(monkeypatch, tmp_path):
    def change_the_workers_code():
        monkeypatch.setattr(local, "LOADED_CODE", "0.1.0+other")

    with threaded(1) as client:
        after_batch(monkeypatch, change_the_workers_code)
        for name in ("started.h5", "refused.h5"):
            with pytest.raises(gf.BackendError, match=r"worker \S+ runs another version of gpufrac \(0\.1\.0\+other"):
                sweep(client=client, output=tmp_path / name)
    assert os.listdir(tmp_path) == ["started.h5"]
    assert 0 < gf.load(tmp_path / "started.h5")["status"].sum() <= 16


def test_the_fingerprint_follows_the_code_and_nothing_else(tmp_path, monkeypatch):
    original = identity.fingerprint()
    for name in ("gpufrac", "cpu_fallback"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
        monkeypatch.setattr(sys.modules[name], "__path__", [str(tmp_path / name)])
    shutil.copytree(ROOT / "data" / "examples", tmp_path / "gpufrac" / "examples")  # as in a wheel
    errors = tmp_path / "gpufrac" / "errors.py"
    errors.write_bytes(errors.read_bytes().replace(b"\n", b"\r\n"))
    found = [identity.fingerprint()]
    for name in ("gpufrac/backend/norms.cu", "gpufrac/schemes/l1.py", "cpu_fallback/task.py"):
        (tmp_path / name).write_text("changed")
        found.append(identity.fingerprint())
    assert found[0] == original
    assert len(set(found)) == 4


@pytest.mark.slow
def test_the_scheduler_needs_no_gpufrac_and_a_late_worker_without_it_is_named(tmp_path, monkeypatch):
    def start(prefix, *arguments):
        command = [sys.executable, "-c", prefix + DASK, *arguments, "--scheduler-file", tmp_path / "scheduler.json"]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        stack.callback(process.kill)
        return process

    def swap_workers():
        start(WITHOUT_GPUFRAC, "worker", "--no-nanny", "--nthreads", "1")
        client.wait_for_workers(2)
        good.kill()

    with ExitStack() as stack:
        start(WITHOUT_GPUFRAC, "scheduler", "--port", "0")
        good = start("", "worker", "--no-nanny", "--nthreads", "1")
        client = distributed.Client(scheduler_file=tmp_path / "scheduler.json", set_as_default=False, timeout=120)
        stack.enter_context(client)
        assert_same_results(sweep(client=client), sweep())
        with pytest.raises(gf.InputError, match="is not finite"):
            sweep(lambda t, x: np.where(abs(t - 0.3) < 1e-9, np.inf, t * x), steps=[1000], client=client)
        monkeypatch.setattr(cluster, "_BACKLOG", 0)  # so that batches are left for the new worker
        after_batch(monkeypatch, swap_workers)
        with pytest.raises(gf.BackendError, match=r"worker tcp://127\.0\.0\.1:\d+ cannot import gpufrac"):
            sweep(client=client)


def test_a_callable_that_cannot_travel_is_explained(monkeypatch):
    module, lock = ModuleType("only_here"), threading.Lock()
    exec("def source(t, x): return t * x", vars(module))
    monkeypatch.setitem(sys.modules, "only_here", module)
    packed = cluster.ClusterExecutor._packed
    with threaded(1) as client:
        with pytest.raises(gf.InputError, match="cannot be sent to Dask workers"):
            sweep(lambda t, x: t * x + lock.locked(), client=client)
        monkeypatch.setattr(
            cluster.ClusterExecutor, "_packed", lambda *given: (packed(*given), sys.modules.pop("only_here"))[0]
        )
        with pytest.raises(gf.BackendError, match=r"cannot load the problem .*only_here"):
            sweep(module.source, client=client)


def test_a_lost_scheduler_is_reported(monkeypatch):
    with threaded(1) as client, pytest.raises(gf.BackendError, match="scheduler is lost"):
        after_batch(monkeypatch, client.close)
        sweep(client=client)


def test_a_worker_leaves_its_device_free(device):
    with threaded(1) as client:
        assert_same_results(sweep(steps=[20, 30], client=client, backend="cuda"), sweep(steps=[20, 30]), 1e-10)
        with pytest.raises(gf.InputError, match="is not finite"):
            sweep(lambda t, x: np.where(abs(t - 0.3) < 1e-9, np.inf, t * x), [1000], client=client, backend="cuda")
        assert (device.used, device.pooled, device.pinned, device.threads_with_plans) == (0, 0, 0, set())


def test_a_worker_that_passes_over_its_device_says_so(device):
    device.architecture = 70
    with threaded(1) as client, pytest.warns(gf.Notice, match="on a Dask worker: .*Using the CPU"):
        assert sweep(client=client, backend="auto").attrs["backend"] == "cpu"


def test_local_workers_share_out_the_devices_and_their_memory(device, monkeypatch):
    device.count, shares = 2, []
    assert [cluster.local_workers(backend, 8) for backend in ("auto", "cuda", "cpu")] == [2, 2, 8]
    for number in range(3):
        own = SimpleNamespace(name=number, state=SimpleNamespace(nthreads=1))
        monkeypatch.setattr(worker, "_this_worker", lambda own=own: own)
        share = worker._describe(worker.Terms("cuda", 10**7, None, 3)).device_memory / device.free
        shares.append((device.current, round(share, 6)))
    assert shares == [(0, 0.4), (1, 0.8), (0, 0.4)]
