import errno
import resource
import runpy
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, ROOT, SMALL_SWEEP, assert_same_results, in_subprocess

import gpufrac as gf
from gpufrac.store.writing import FileStore
from gpufrac.study import local

LONG_SWEEP = SMALL_SWEEP.replace("[16, 32]", "{ start = 20000, stop = 30000, num = 201 }").replace("= 7", "= 127")
# A background job inherits an ignored SIGINT. Bound here, because the `cli` fixture replaces signal.signal.
HEED_CTRL_C = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)


def fail_at_write(monkeypatch, count):
    """The disk fills after the file was created, as it can where a file system copies on write."""
    write, writes = FileStore.write, []

    def failing(self, name, start, values):
        if not Path(self._file.name).name.startswith("."):
            writes.append(name)
            if len(writes) > count:
                raise OSError(errno.ENOSPC, "No space left on device")
        write(self, name, start, values)

    monkeypatch.setattr(FileStore, "write", failing)
    return writes


@pytest.mark.slow
def test_a_failure_at_any_write_leaves_a_file_that_resumes(tmp_path, monkeypatch):
    problem = gf.Problem(gf.Laplacian(5), source="t*x", initial=1)

    def sweep(name):
        return gf.sweep(problem, "be", 0.5, [8, 16], reference="auto", output=tmp_path / name, resume=True, threads=1)

    with monkeypatch.context() as patch:
        writes = fail_at_write(patch, 10**6)
        expected = sweep("whole.h5")
    for count in range(len(writes) // 2, len(writes)):  # those of the second batch
        with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
            fail_at_write(patch, count)
            sweep(f"{count}.h5")
        assert np.any(gf.load(tmp_path / f"{count}.h5")["status"] == 0)
        assert_same_results(sweep(f"{count}.h5"), expected, 0)


@pytest.mark.slow
def test_a_full_disk_is_explained_and_only_pending_cases_are_solved(cli, monkeypatch):
    Path("s.toml").write_text(SMALL_SWEEP)
    with monkeypatch.context() as patch:
        fail_at_write(patch, 25)
        failed = cli("run", "s.toml", "--threads", "1")
    assert failed.code == 1
    assert "the disk is full" in failed.err
    assert "gpufrac run s.toml --threads 1 --resume" in failed.err
    assert "4 pending, 4 ok" in cli("show", "s.h5").out
    assert "4 to solve" in cli("run", "s.toml", "--resume", "--dry-run").out
    assert cli("report", "s.h5").code == 0

    solved, run_batch = [], local.run_batch
    monkeypatch.setattr(local, "run_batch", lambda *given: solved.append(len(given[2].cases)) or run_batch(*given))
    assert cli("run", "s.toml", "--resume", "--backend", "numpy").code == 0
    assert cli("run", "s.toml", "--resume").code == 0
    assert sum(solved) == 4
    assert sorted(gf.load("s.h5")["solved_by"].ravel()) == [1] * 4 + [2] * 4


@pytest.mark.slow
def test_no_room_to_create_the_file_keeps_the_old_one(tmp_path):
    (tmp_path / "s.toml").write_text(SMALL_SWEEP)
    gf.solve(gf.Problem(gf.Diagonal([-1])), "be", 0.5, 4)  # compiled and cached while there is room
    (tmp_path / "s.h5").write_text("old")
    limit = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))}
    failed = in_subprocess("run", "s.toml", "--overwrite", cwd=tmp_path, **limit)
    assert failed.returncode == 1
    assert "the disk is full" in failed.stderr
    assert "Traceback" not in failed.stderr
    assert (tmp_path / "s.h5").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["s.h5", "s.toml"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("cos(5*t)", "cos(6*t)", "source was cos(5*t) * x*(1-x) and is now cos(6*t)"),
        ("size = 7", "size = 7\nlength = 2", "length was [1.0] and is now [2.0]"),
        ("0.3, 1.5", "0.3, 1.5000001", "alpha was [1.5 at position 1] and is now [1.5000001 at position 1]"),
        ("[16, 32]", "[32, 16]", "steps was [16, 32] and is now [32, 16]"),
        ("[16, 32]", "[16, 32]\n[output]\nhistory = 5", "history was 33 and is now 5"),
        ("v.csv", "w.csv", "initial was v.csv"),
    ],
)
def test_resuming_refuses_a_changed_sweep(cli, old, new, words):
    text = SMALL_SWEEP.replace('"sin(pi*x)"', '{ file = "v.csv" }')
    np.savetxt("v.csv", np.arange(7))
    np.savetxt("w.csv", np.ones(7))
    Path("s.toml").write_text(text)
    assert cli("run", "s.toml", "--resume").code == 0
    Path("s.toml").write_text("# A new comment changes nothing.\n" + text)
    assert cli("run", "s.toml", "--resume").code == 0
    Path("s.toml").write_text(text.replace(old, new))
    refused = cli("run", "s.toml", "--resume")
    assert refused.code == 2
    assert words in refused.err


def test_resuming_refuses_changed_data(tmp_path):
    def sweep(source):
        problem = gf.Problem(gf.Laplacian(3), source=source, initial=tmp_path / "v.csv")
        return gf.sweep(problem, "be", 0.5, 4, output=tmp_path / "r.h5", resume=True)

    np.savetxt(tmp_path / "v.csv", [1, 2, 3])
    sweep(lambda t, x: t * x)
    sweep(lambda t, x: x * t)
    with pytest.raises(gf.InputError, match="source was callable"):
        sweep(lambda t, x: t * x[::-1])
    np.savetxt(tmp_path / "v.csv", [1, 2, 4])
    with pytest.raises(gf.InputError, match=r"initial was v\.csv \(SHA-256"):
        sweep(lambda t, x: t * x)


@pytest.mark.slow
@pytest.mark.parametrize(("stop", "threads"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_signal_leaves_a_good_file_and_a_second_writer_is_refused(cli, stop, threads):
    Path("s.toml").write_text(LONG_SWEEP)
    command = [*COMMAND, "run", "s.toml", "--threads", str(threads)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=HEED_CTRL_C) as process:
        while process.poll() is None and not (Path("s.h5").exists() and gf.load("s.h5")["status"].any()):
            time.sleep(0.05)
        second = cli("run", "s.toml", "--resume")
        process.send_signal(stop)
        message = process.communicate(timeout=60)[1]
    assert (second.code, process.returncode) == (2, 130)
    assert "another run is writing" in second.err
    assert f"gpufrac run s.toml --threads {threads} --resume" in message
    assert "Traceback" not in message
    result = gf.load("s.h5")
    assert set(result["status"].ravel()) == {0, 1}
    assert np.isfinite(result["ratio"][result["status"] == 1]).all()


SIGNAL_IN_A_FINALISER = """
import signal, sys
import gpufrac as gf
from gpufrac.cli.main import main
from gpufrac.study.local import LocalExecutor

class Interrupted:
    def __del__(self):
        signal.raise_signal(signal.{stop})

def run(*arguments, original=LocalExecutor.run):
    Interrupted()
    original(*arguments)

LocalExecutor.run = run
signal.signal(signal.SIGINT, signal.{on_ctrl_c})
sys.argv = ["gpufrac", "run", "s.toml", "--threads", "2"]
try:
    {call}
except KeyboardInterrupt:
    sys.exit(130)
"""
LONG_CALL = "gf.sweep(gf.Problem(gf.Laplacian(127), initial=1), 'be', 0.5, [2**22, 2**23], output='s.h5')"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stop", "on_ctrl_c", "call"),
    [
        ("SIGINT", "default_int_handler", "main()"),
        ("SIGTERM", "SIG_IGN", "main()"),
        ("SIGINT", "default_int_handler", LONG_CALL),
    ],
    ids=["command", "background", "function"],
)
def test_a_signal_that_arrives_in_a_finaliser_still_stops_the_run(tmp_path, stop, on_ctrl_c, call):
    (tmp_path / "s.toml").write_text(LONG_SWEEP)
    program = SIGNAL_IN_A_FINALISER.format(stop=stop, on_ctrl_c=on_ctrl_c, call=call)
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 130
    assert "Traceback" not in done.stderr
    assert not gf.load(tmp_path / "s.h5")["status"].all()


@pytest.mark.slow
def test_sigkill_at_random_moments(tmp_path):
    assert runpy.run_path(str(ROOT / "benchmarks" / "kills.py"))["main"](4, tmp_path) > 0


def test_resuming_a_file_that_xarray_has_open(tmp_path):
    def sweep():
        return gf.sweep(gf.Problem(gf.Diagonal([-1]), source=1), "be", 0.5, 4, output=tmp_path / "r.h5", resume=True)

    with sweep().to_xarray("history/steps_4") as history:
        assert history.u.values[0, 0, -1] == sweep().history().u[-1]
