"""Batches follow the time that they really take. The clock is simulated, so nothing here depends on the machine."""

import concurrent.futures
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, assert_close
from hypothesis import given
from hypothesis import strategies as st

import gpufrac as gf
from gpufrac.engines.integrator.arrays.march import ArrayMarch
from gpufrac.store.writer import Writer
from gpufrac.study import execution, local, pacing
from gpufrac.translator.runner import CpuRunner

CASES = 24


class Clock:
    def __init__(self):
        self.now = 0.0
        self.saves = []  # the time, and the number of cases

    def __call__(self):
        self.now += 1e-6
        return self.now

    @property
    def longest_wait(self):
        """For a save, after the first."""
        return np.diff([when for when, _ in self.saves]).max()


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    finished = Writer.finished

    def noted(writer, cases, values):
        clock.saves.append((clock.now, len(cases)))
        finished(writer, cases, values)

    monkeypatch.setattr(pacing, "perf_counter", clock)
    monkeypatch.setattr(execution, "perf_counter", clock)
    monkeypatch.setattr(Writer, "finished", noted)
    return clock


def with_costly_source(clock, seconds, is_shared=False):
    """Each call of the source takes `seconds(k)`. A shared one is called once for all cases of a batch."""

    def for_each_case(t, k):
        clock.now += seconds(k)
        return np.cos(k * t)

    def for_all(t):
        return for_each_case(t, 1)

    source = for_all if is_shared else for_each_case
    parameters = {"k": np.arange(1, CASES + 1)}
    return gf.Problem(gf.Diagonal(["-k"]), source=source, breaks=[], parameters=parameters)


METHODS = {"tolerance": {"tolerance": 1e-9}, "uniform": {"scheme": "be", "steps": 512}}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_slow_cases_are_saved_one_by_one(clock, tmp_path, method):
    problem = with_costly_source(clock, lambda k: 1e-3)
    keys = {"alpha": 0.5, "threads": 1, "backend": "numpy", **METHODS[method]}
    at_once = gf.sweep(problem, **keys)
    assert [count for _, count in clock.saves] == [CASES]
    whole_time = clock.now
    clock.__init__()
    paced = gf.sweep(problem, **keys, output=tmp_path / "r.h5")
    assert sum(count for _, count in clock.saves) == CASES
    assert clock.longest_wait < max(2, 4 * whole_time / CASES) < whole_time / 5
    assert_close(paced["norm_u"], at_once["norm_u"], 1e-9)


@pytest.mark.slow
def test_slow_cases_after_quick_ones_are_split_too(clock, tmp_path):
    problem = with_costly_source(clock, lambda k: 3e-3 if k > 4 else 1e-6)
    gf.sweep(problem, "be", 0.5, 512, threads=1, backend="numpy", output=tmp_path / "r.h5")
    one_slow_case = 512 * 3e-3
    assert clock.longest_wait < 4 * one_slow_case  # a batch that is given up, a trial, and then that case


def test_cases_that_share_their_cost_stay_together(clock, tmp_path):
    problem = with_costly_source(clock, lambda k: 0.05, is_shared=True)
    gf.sweep(problem, "be", 0.5, 512, threads=1, backend="numpy", output=tmp_path / "r.h5")
    assert [count for _, count in clock.saves] == [CASES]


@pytest.mark.slow
@pytest.mark.parametrize("quick", [1, CASES - 3])
def test_quick_cases_do_not_part_slow_ones_that_advance_together(clock, tmp_path, monkeypatch, quick):
    attempt = ArrayMarch._attempt

    def costly(*arguments):
        clock.now += 0.01
        attempt(*arguments)

    monkeypatch.setattr(ArrayMarch, "_attempt", costly)
    stiffness = np.linspace(1, 2, CASES) * np.where(np.arange(CASES) < quick, 1e-9, 1)
    waves = gf.Problem(gf.Diagonal(["-k"]), T=100, initial=1, parameters={"k": stiffness})
    gf.sweep(waves, alpha=2, threads=1, backend="numpy", output=tmp_path / "r.h5")
    assert clock.now > 4
    assert clock.saves[0][1] > CASES / 2


@given(st.floats(0, 100), st.floats(0.1, 10), st.integers(1000, 5000))
def test_the_least_batch_spends_a_fifth_on_what_it_shares(shared, each, cases):
    gain = cases * (shared + each) / (shared + each * cases)
    assert pacing.smallest_efficient_batch(cases, gain) == pytest.approx(max(1, 4 * shared / each), abs=1.001)


@pytest.mark.parametrize(("waits", "speed"), [([0.02, 0.02, 0.5], 150), ([0.5, 0.02], 150), ([0.5], 6)])
def test_one_pause_does_not_make_a_march_seem_slow(clock, waits, speed):
    speedometer = pacing.Speedometer()
    for wait in [1, *waits]:
        clock.now += wait
        speedometer.report(3, np.arange(1))
    assert speedometer.speed == pytest.approx(speed, rel=1e-3)


def test_no_wait_for_threads_is_endless(monkeypatch):
    """On Windows, Ctrl-C is seen only between two waits."""
    timeouts = []

    def wait(futures, timeout=None, return_when=None):
        timeouts.append(timeout)
        return concurrent.futures.wait(futures, timeout, return_when)

    monkeypatch.setattr(local, "wait", wait)
    gf.sweep(gf.Problem(gf.Laplacian(255), source="cos(t*x)"), "be", np.linspace(0.1, 0.9, 64), 512, threads=2)
    assert timeouts
    assert all(timeout is not None and timeout < 1 for timeout in timeouts)


BRUSSELATORS = """
[parameters]
b = { start = 2.8, stop = 3.2, num = 400 }
[problem]
T = 3000
[unknowns]
x = { source = "1 - (b + 1)*x + x^2*y", initial = 1.2 }
y = { source = "b*x - x^2*y", initial = 2.8 }
[sweep]
alpha = 0.95
tolerance = 1e-10
"""


@pytest.mark.slow
@pytest.mark.parametrize("options", [["--threads", "1"], ["--scheduler", "local", "--threads", "1"]])
def test_a_killed_sweep_of_long_solves_has_saved_some(tmp_path, options):
    """As planned, all of them would come in one batch."""
    Path(tmp_path / "s.toml").write_text(BRUSSELATORS)
    process = subprocess.Popen([*COMMAND, "run", "s.toml", "--quiet", *options], cwd=tmp_path, start_new_session=True)
    deadline = time.monotonic() + 280
    try:
        while time.monotonic() < deadline and process.poll() is None:
            time.sleep(0.2)
            if (tmp_path / "s.h5").exists() and gf.load(tmp_path / "s.h5")["status"].any():
                break
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    assert (
        0 < np.count_nonzero(gf.load(tmp_path / "s.h5")["status"]) < 10 * CpuRunner(1).lanes
    )  # A pack costs what one case does.
