"""Outputs on a cluster's file system: without locks, shared between nodes, and on a node that crashes."""

import errno
import fcntl
import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from helpers import SMALL_SWEEP, assert_same_results, in_subprocess

import gpufrac as gf
from gpufrac.store import lock, writer
from gpufrac.store.output import sole_writer
from gpufrac.store.writing import FileStore
from gpufrac.study import local

HOLDER = """
import fcntl, pathlib, socket, sys
from gpufrac.store.output import sole_writer
fcntl.flock = lambda *_: None
socket.gethostname = lambda: sys.argv[1]
with sole_writer(pathlib.Path("r.h5")):
    print(flush=True)
    sys.stdin.read()
"""


def sweep(output="r.h5", **options):
    problem = gf.Problem(gf.Laplacian(5), source="t*x", initial=1)
    return gf.sweep(problem, "be", [0.5, 1.5], [8, 16, 24], output=output, threads=1, **options)


def failing(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["ENOLCK", "EOPNOTSUPP", "ENOSYS", "locks for one node only"])
def no_locks(request, monkeypatch):
    number = getattr(errno, request.param, None)
    monkeypatch.setattr(fcntl, "flock", failing(number) if number else lambda *_: None)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(lock, "_SILENCE_SECONDS", 0.1)


def holder(host):
    process = subprocess.Popen([sys.executable, "-c", HOLDER, host], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    process.stdout.readline()
    return process


@pytest.mark.slow
def test_a_run_starts_and_leaves_no_lock(no_locks):
    assert sweep()["status"].all()
    assert os.listdir() == ["r.h5"]


@pytest.mark.parametrize("host", [socket.gethostname(), "elsewhere"], ids=["this node", "another node"])
def test_a_live_run_keeps_a_second_out(no_locks, monkeypatch, host):
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.02)
    with sole_writer(Path("r.h5")) as held:
        monkeypatch.setattr(socket, "gethostname", lambda: host)
        with pytest.raises(gf.InputError, match=r"another run is writing r.h5: process \d+ on .*\.r\.h5\.lock"):
            sweep()
        held.confirm()


@pytest.mark.slow
def test_a_run_killed_on_another_node_is_resumed(no_locks, impatient):
    with holder("elsewhere") as process:
        process.kill()
    with pytest.warns(gf.Notice, match=r"on elsewhere holds .*\.r\.h5\.lock; waiting"):
        assert sweep(resume=True)["status"].all()
    assert os.listdir() == ["r.h5"]


def test_on_this_node_a_suspended_run_counts_and_a_killed_one_is_not_waited_for(impatient, recwarn):
    with holder(socket.gethostname()) as process:
        try:
            process.send_signal(signal.SIGSTOP)
            with pytest.raises(gf.InputError, match="another run"):
                sweep()
        finally:
            process.kill()
    assert sweep()["status"].all()
    assert not [warning for warning in recwarn if warning.category is gf.Notice]


@pytest.mark.slow
@pytest.mark.parametrize("content", [b"", b"123\nnode7\n", b"\xff\x00", b'{"pid": 1}'])
def test_an_abandoned_lock_of_any_content_is_taken(no_locks, impatient, content):
    Path(".r.h5.lock").write_bytes(content)
    assert sweep()["status"].all()


def test_a_bare_flock_is_respected(impatient):
    with open(".r.h5.lock", "w") as file, pytest.raises(gf.InputError, match=r"\.r\.h5\.lock"):
        fcntl.flock(file, fcntl.LOCK_EX)
        sweep()


def test_a_run_that_lost_its_lock_writes_no_more(monkeypatch):
    run_batch, before = local.run_batch, []

    def displaced(*given):
        os.unlink(".r.h5.lock")
        Path(".r.h5.lock").write_text("another run")
        before.append(Path("r.h5").read_bytes())
        run_batch(*given)

    monkeypatch.setattr(local, "run_batch", displaced)
    with pytest.raises(gf.InputError, match=r"\.r\.h5\.lock was removed, or taken"):
        sweep()
    assert [Path("r.h5").read_bytes()] == before
    assert Path(".r.h5.lock").read_text() == "another run"


@pytest.mark.slow
@pytest.mark.parametrize("environment", [{}, {"HDF5_USE_FILE_LOCKING": "TRUE"}])
def test_hdf5_takes_no_lock_of_its_own(tmp_path, environment):
    source = "#include <errno.h>\nint flock(int file, int kind) { errno = ENOLCK; return -1; }"
    subprocess.run(["gcc", "-shared", "-fPIC", "-xc", "-", "-o", "nolock.so"], input=source, text=True, check=True)
    Path("s.toml").write_text(SMALL_SWEEP)
    for command in (["run", "s.toml"], ["run", "s.toml", "--resume"], ["export", "s.h5", "-o", "s.csv"]):
        done = in_subprocess(*command, env={"LD_PRELOAD": str(tmp_path / "nolock.so")} | environment)
        assert done.returncode == 0, done.stderr
    script = (
        "import gpufrac as gf; gf.Diagonal({'file': 's.h5', 'variable': 'alpha'}); "
        "gf.load('s.h5').to_xarray('history/steps_16').u.values"
    )
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"LD_PRELOAD": "./nolock.so"}, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("rest", [0, 1e9], ids=["each batch", "shared syncs"])
def test_a_status_never_reaches_the_disk_before_its_data(monkeypatch, rest):
    """The worst crash keeps the statuses that were written, and of the data only what was synced."""
    monkeypatch.setattr(writer, "_REST_FACTOR", rest)
    monkeypatch.setattr(writer, "_LONGEST_REST_SECONDS", 600)
    synced, crashes, write = [], [], FileStore.write

    def write_and_crash(self, name, start, values):
        write(self, name, start, values)
        if name == "status":
            Path(crash := f"crash{len(crashes)}.h5").write_bytes(synced[-1])
            crashes.append((gf.load("r.h5")["status"] != 0, gf.load(crash)))

    def remember(_):
        if Path("r.h5").exists():
            synced.append(Path("r.h5").read_bytes())

    monkeypatch.setattr(os, "fdatasync", remember, raising=False)
    monkeypatch.setattr(FileStore, "write", write_and_crash)
    expected = sweep()
    assert len(crashes) == (2 if rest else 3)
    for finished, crashed in crashes:
        assert np.array_equal(crashed["norm_u"][finished], expected["norm_u"][finished])
        for steps in expected["steps"][finished.all(axis=(0, 1))]:
            assert np.array_equal(*(result[f"history/steps_{steps}/u"] for result in (crashed, expected)))
    assert synced[-1] == Path("r.h5").read_bytes()


def test_a_status_does_not_wait_for_the_next_batch(monkeypatch):
    monkeypatch.setattr(writer, "_REST_FACTOR", 1e9)
    monkeypatch.setattr(writer, "_LONGEST_REST_SECONDS", 0.2)
    run_batch, put, written, seen = local.run_batch, FileStore.put, threading.Semaphore(0), []

    def put_and_tell(self, name, *given):
        put(self, name, *given)
        if name == "status":
            written.release()

    monkeypatch.setattr(FileStore, "put", put_and_tell)
    monkeypatch.setattr(
        local, "run_batch", lambda *given: run_batch(*given) or seen.append(written.acquire(timeout=60))
    )
    sweep()
    assert seen == [True] * 3


@pytest.mark.parametrize("command", [["run", "s.toml", "-o", "new.h5"], ["export", "r.h5", "-o", "new.csv"]])
def test_a_new_file_is_synced_before_its_rename_and_its_folder_after(cli, monkeypatch, command):
    sweep()
    Path("s.toml").write_text(SMALL_SWEEP)
    events, replace = [], os.replace
    monkeypatch.setattr(os, "fdatasync", lambda file: events.append(os.fstat(file).st_ino), raising=False)
    monkeypatch.setattr(os, "replace", lambda *names: events.append("rename") or replace(*names))
    assert cli(*command).code == 0
    assert events[:3] == [os.stat(command[-1]).st_ino, "rename", os.stat(".").st_ino]


def test_a_file_system_that_cannot_sync_still_serves(monkeypatch):
    monkeypatch.setattr(os, "fdatasync", failing(errno.EINVAL), raising=False)
    assert_same_results(sweep(), sweep(None))


def test_a_failed_sync_leaves_its_cases_pending(monkeypatch):
    monkeypatch.setattr(FileStore, "sync", failing(errno.EIO))
    with pytest.raises(OSError, match="Input/output"):
        sweep()
    assert not gf.load("r.h5")["status"].any()
