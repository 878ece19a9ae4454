"""What the CUDA backend takes of the device and the host, and what it asks of an installation; on the stand-in."""

import gc
import sys
from contextlib import ExitStack

import numpy as np
import pytest
from helpers import ROUGH, assert_same_results

import gpufrac as gf
from gpufrac.backend.choice import checked_cuda, open_backend
from gpufrac.problem.axes import make_axes
from gpufrac.problem.sweep import Sweep
from gpufrac.store.writer import Writer
from gpufrac.study import resources, runner


def sweep(source="cos(t)*x", size=15, steps=40, **options):
    problem = gf.Problem(gf.Laplacian(size), source=source, initial=ROUGH)
    return gf.sweep(problem, ["be", "bdf2c"], [0.4, 0.7], steps, **{"backend": "cuda"} | options)


ALPHAS = np.linspace(0.1, 0.9, 50)


def planned(memory=None, source="cos(t)*x", size=4000, alpha=ALPHAS, steps=500, q=3, **options):
    problem = gf.Problem(gf.Laplacian(size), source=source)
    axes = make_axes(problem.T, ["be"], np.array(alpha, float, ndmin=1), steps, q=q)
    request, settings = Sweep(axes, **{"history": "none"} | options), runner.Settings(backend="cuda", memory=memory)
    with ExitStack() as stack:
        plan = runner.Runner(problem, request, settings, stack).plan
    return plan.bytes, plan.batches[0].engine.chunking(len(plan.batches[0]), plan.budget)


@pytest.fixture
def small_host(monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: 40_000_000)


def test_a_small_host_does_not_cap_the_device(device, small_host):
    assert 1e9 < planned()[0] <= 0.8 * device.free
    assert 1e8 < planned("300MB")[0] <= 3e8


@pytest.mark.parametrize("options", [{"history": "all"}, {"source": "cos(alpha*t*x)"}, {"reference": "t*x"}])
def test_what_the_host_evaluates_or_receives_still_fits_it(device, small_host, options):
    chunking = planned(**options)[1]
    assert 2 * chunking.cases * chunking.rows * 4000 * 8 < 20e6


@pytest.mark.slow
def test_a_small_host_changes_no_number(device, small_host):
    options = {"source": "cos(alpha*t*x)", "size": 2047, "steps": 70}
    assert_same_results(sweep(**options), sweep(**options, backend="cpu"), 1e-10)


def test_a_refusal_names_the_memory_that_is_short(device, small_host):
    with pytest.raises(gf.InputError, match="of the host's memory"):
        planned(source="cos(t*x)", size=50_000)
    device.free = 1_000_000
    with pytest.raises(gf.InputError, match=r"of the device's memory.*--backend cpu"):
        planned()


def held(device):
    return device.used, device.pooled, device.pinned, len(device.threads_with_plans)


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"source": "cos(t*x)", "q": 3, "reference": "auto"}, {"constants": True}, {"size": 3000, "steps": 400}],
    ids=["plain", "reference", "constants", "representatives"],
)
@pytest.mark.parametrize("error", [None, OSError, KeyboardInterrupt])
def test_a_sweep_leaves_the_device_free(device, no_collector, monkeypatch, options, error):
    def fail(*_):
        raise error

    if error is None:
        sweep(**options)
    else:
        monkeypatch.setattr(Writer, "finished", fail)
        with pytest.raises(error) as _kept_as_by_a_notebook:
            sweep(**options)
    assert device.peak > 0
    assert held(device) == (0, 0, 0, 0)


def test_the_self_check_leaves_the_device_free(device, no_collector):
    open_backend("cuda")
    assert held(device) == (0, 0, 0, 0)


@pytest.mark.parametrize("options", [{}, {"q": 3}, {"source": "cos(t*x)"}, {"reference": "t*x"}])
def test_no_long_march_is_planned_as_one_launch(device, options):
    assert planned(size=2, alpha=0.5, steps=2**23, **{"q": 2} | options)[1].steps <= 2**16


@pytest.mark.slow
def test_a_march_of_several_bounded_launches(device):
    arguments, options = (gf.Problem(gf.Laplacian(2), source=1), "be", 0.5, 70_000), {"q": 3, "history": 2}
    assert_same_results(gf.sweep(*arguments, **options, backend="cuda"), gf.sweep(*arguments, **options), 1e-10)
    assert device.longest_launch == 2**16


@pytest.mark.parametrize(
    ("version", "architecture", "words"),
    [
        ("14.0.1", 80, r"CuPy 14\.0\.1 is older than 14\.1"),
        ("9.6.0", 80, r"older than 14\.1"),
        ("14.2.0", 70, r"cannot compile for the emulator \(sm_70\).*\[cuda12\]"),
        ("14.2.0", 60, r"uninstall cupy-cuda13x"),
    ],
)
def test_an_unsuitable_installation_is_refused_or_passed_over_aloud(device, version, architecture, words):
    device.module.__version__, device.architecture = version, architecture
    with pytest.raises(gf.BackendError, match=words):
        open_backend("cuda")
    with pytest.warns(gf.Notice, match=words):
        assert open_backend("auto").name == "cpu"


@pytest.mark.parametrize(
    ("version", "architecture", "runtime"), [("14.1.0", 70, 12090), ("14.10.0", 75, 13000), ("15.0.0a1", 120, 13000)]
)
def test_a_suitable_installation_starts(device, version, architecture, runtime):
    device.module.__version__, device.architecture, device.runtime = version, architecture, runtime
    assert open_backend("auto").name == "cuda"


def test_the_advice_without_cupy_covers_older_cards(device, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(gf.BackendError, match=r"\[cuda12\].*V100 or P100"):
        open_backend("cuda")


def test_only_the_first_self_check_says_that_it_compiles(device, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    said = []
    for device.architecture in (80, 80, 90):
        checked_cuda.cache_clear()
        open_backend("cuda")
        said.append(capsys.readouterr().err.count("compiling"))
    assert said == [1, 0, 1]
