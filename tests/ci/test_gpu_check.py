"""`.ci/gpu`, as far as it can be tried without a card."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import pytest
from gpu_check import __main__ as check
from gpu_check import main_job, parts
from gpu_check.processes import run_python
from gpu_check.report import Report
from helpers import ROOT

from gpufrac.cli.workloads import LARGE

SAMPLE_TESTS = """
import os
import signal

import pytest
import skfem
from hypothesis import given, strategies as st

pytestmark = pytest.mark.gpu

def test_passes():
    assert st is not None

def test_fails():
    assert 6 * 7 == 41

def test_uses_a_missing_package():
    skfem.MeshTri()

def test_imports_a_missing_package():
    import xarray

@given(st.floats() | st.none())
def test_is_decorated_by_a_missing_package(x):
    assert False

def test_is_killed():
    os.kill(os.getpid(), signal.SIGKILL)

def test_comes_too_late():
    assert False
"""
HIDING = """
import importlib.machinery

find_spec = importlib.machinery.PathFinder.find_spec
HIDDEN = ("skfem", "xarray", "hypothesis")
importlib.machinery.PathFinder.find_spec = classmethod(
    lambda _, name, *more: None if name in HIDDEN else find_spec(name, *more)
)
"""


@pytest.mark.slow
def test_without_a_card_it_says_so_and_fails(tmp_path):
    environment = os.environ | {"PYTHON": sys.executable, "CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run([ROOT / ".ci" / "gpu", "out"], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 2
    assert "backend cuda cannot start" in done.stdout
    assert "no card can be used" in (tmp_path / "out" / "report.txt").read_text()


def test_the_limits_add_up_to_less_than_eight_minutes():
    assert sum(seconds for _, seconds in check.PARTS.values()) < 480


def test_a_process_that_hangs_is_stopped_and_says_where():
    ended = run_python(["-c", "import time; print('begun'); time.sleep(600)"], time.monotonic() + 4)
    assert "time limit" in ended.failure
    assert "begun" in ended.output
    assert "line 1 in <module>" in ended.output


def test_a_failure_does_not_stop_later_parts_and_the_summary_stays_short(monkeypatch, tmp_path):
    def many_failures(setting):
        return parts.Findings(["a line"] * 2, {f"test {k}": f"first\nlast words of {k}" for k in range(300)})

    def speeds(setting):
        return parts.Findings(["a row"] * (len(LARGE) + 2))

    each = {"a": lambda _: 1 / 0, "b": many_failures, "c": many_failures, "d": speeds}
    monkeypatch.setattr(check, "PARTS", {name: (part, 1) for name, part in each.items()})
    monkeypatch.setattr(check, "_WARM_UPS", ())
    report = Report(["card", "CUDA", "host", "versions"], len(each))
    check._run_parts(report, tmp_path / "report.txt", time.monotonic(), is_small=True)
    text = (tmp_path / "report.txt").read_text()
    assert "ZeroDivisionError" in text
    assert "last words of 299" in text
    assert text.endswith(report.summary() + "\n")
    assert "d: ok" in report.summary()
    assert len(report.summary().splitlines()) < 39


def test_tests_are_counted_although_packages_are_missing_and_the_run_is_killed(monkeypatch, tmp_path):
    (tmp_path / "test_sample.py").write_text(SAMPLE_TESTS)
    (tmp_path / "sitecustomize.py").write_text(HIDING)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, (tmp_path, ROOT / ".ci"))))
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    monkeypatch.delenv("PYTEST_XDIST_WORKER", raising=False)
    monkeypatch.setattr("gpu_check.processes.PROJECT", tmp_path)
    monkeypatch.setattr(parts, "available_threads", lambda: 1)
    findings = parts.gpu_tests(parts.Setting(tmp_path, True, time.monotonic() + 200))
    assert findings.summary == [
        "1 passed, 1 failed, 3 skipped, 2 unfinished",
        "skipped: needs skfem (1); needs xarray (1); needs hypothesis (1)",
    ]
    assert "assert (6 * 7) == 41" in findings.failures["test_sample.py::test_fails"]
    assert "crashed" in findings.failures["test_sample.py::test_is_killed"]


@pytest.mark.slow
def test_the_main_job_finds_a_wrong_number_and_a_wrong_backend(cuda, cli, capsys):
    Path("job.toml").write_text(main_job.sweep_text(is_small=True))
    for backend in ("cuda", "cpu"):
        assert cli("run", "job.toml", "-o", f"{backend}.h5", "--backend", backend).code == 0
    assert main_job.compare(Path("cuda.h5"), Path("cpu.h5"))
    assert not main_job.compare(Path("cpu.h5"), Path("cpu.h5"))
    shutil.copy("cuda.h5", "wrong.h5")
    with h5py.File("wrong.h5", "r+") as file:
        file["history/steps_32/u"][0, 1, -1, 3] += 1e-7
    assert not main_job.compare(Path("wrong.h5"), Path("cpu.h5"))
    assert "history/steps_32/u differs" in capsys.readouterr().out


@pytest.mark.slow
def test_the_large_bench_compares_every_workload(device, cli):
    outcome = cli("bench", "--large", "--tiny", "--repeats", 1)
    rows = outcome.out.splitlines()[1 : 1 + len(LARGE)]
    assert outcome.code == 0
    assert [row[:16].strip() for row in rows] == [workload.name for workload in LARGE.values()]
    assert all(float(row.split()[-1]) < 1e-3 for row in rows)
    assert device.launches
