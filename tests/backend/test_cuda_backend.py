"""The CUDA backend's host code, on the stand-in."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROUGH, SMALL_SWEEP, assert_same_results

import gpufrac as gf
from gpufrac.backend import kernels
from gpufrac.backend.choice import open_backend
from gpufrac.backend.march_variants import variants
from gpufrac.translator.grid.cuda import cuda_source

SEPARABLE, GENERAL = "cos(t)*x + t", "cos(t*x)"


def counted(device, source, alphas, steps, size=9, **options):
    open_backend("cuda")
    device.launches = device.uploads = device.downloads = device.downloaded_bytes = 0
    problem = gf.Problem(gf.Laplacian(size), source=source, initial=ROUGH)
    gf.sweep(problem, ["be", "l1", "cn"], np.linspace(0.1, 0.9, alphas), steps, backend="cuda", **options)
    return np.array([device.launches, device.uploads, device.downloads])


@pytest.mark.parametrize(("source", "q"), [(SEPARABLE, 2), (GENERAL, [2, 3])])
def test_launches_and_transfers_do_not_grow_with_cases_or_steps(device, as_if_large, source, q):
    few = counted(device, source, 2, 40, q=q)
    assert few[0] == 1
    assert np.array_equal(counted(device, source, 150, 40, q=q), few)
    assert np.array_equal(counted(device, source, 2, 1500, q=q), few)


def test_transfers_grow_in_step_with_batches_that_share_a_launch(device):
    one, two, three = (counted(device, SEPARABLE, 2, [40, 48, 56][:count]) for count in (1, 2, 3))
    assert three[0] == 1
    assert np.array_equal(three - two, two - one)


def test_only_statistics_come_back(device):
    counted(device, GENERAL, 2, 3000, size=20, q=[2, 3], history="none")
    assert device.downloaded_bytes < 1000


@pytest.mark.slow
@pytest.mark.parametrize(("source", "q"), [(SEPARABLE, 2), (SEPARABLE, 3), (GENERAL, [2, 3])])
def test_batches_fit_the_free_memory(device, source, q):
    device.free = device.capacity = 8_000_000
    launches = counted(device, source, 20, 200, size=127, q=q, history="all")[0]
    assert launches > 1
    assert device.shortages == 0


@pytest.mark.slow
def test_running_out_of_memory_is_retried_smaller(device):
    problem = gf.Problem(gf.Laplacian(127), source=GENERAL, initial=ROUGH)
    arguments = (problem, ["be", "bdf2"], np.linspace(0.2, 1.6, 8), 200)
    device.capacity = 4_000_000
    found = gf.sweep(*arguments, q=[2, 4], backend="cuda")
    assert device.shortages > 0
    assert_same_results(found, gf.sweep(*arguments, q=[2, 4]), 1e-10)


def test_a_device_too_small_for_one_case_says_so(device):
    open_backend("cuda")
    device.capacity = 100_000
    with pytest.raises(MemoryError, match="even one case"):
        gf.sweep(gf.Problem(gf.Laplacian(1000), source=1), "be", 0.5, 100, backend="cuda")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("status", "words"), [(None, "CuPy is not installed"), (35, "driver is missing"), (100, "no CUDA device")]
)
def test_what_is_missing_is_named(device, cli, monkeypatch, status, words):
    device.status = status
    if status is None:
        monkeypatch.setitem(sys.modules, "cupy", None)
    Path("s.toml").write_text(SMALL_SWEEP)
    refused = cli("run", "s.toml", "--backend", "cuda")
    assert refused.code == 2
    assert words in refused.err
    assert [path.name for path in Path().iterdir()] == ["s.toml"]
    assert cli("run", "s.toml", "--backend", "auto").code == 0
    assert gf.load("s.h5").attrs["backend"] in ("cpu", "numpy")


# Each is a pattern in the CUDA sources, and its replacement. Names in the generated ones have numbers.
FAULTS = {
    "no barrier before the sums": (r"__syncwarp\(\);  // All have left", "//"),
    "no barrier after the sums": (r"__syncwarp\(\);  // All shares have", "//"),
    "a lag off by one": (r"(const long long v\d+ = v\d+ \+) 7;", r"\1 6;"),
    "a sign in a complex number": (r"(v\d+\.imag)", r"-\1"),
    "a parameter of another type": (r"\(int tasks", "(long long tasks"),
    "a task's first block": (r"task\[0\] > blockIdx.x", "task[0] > 0"),
    "no barrier in a norm": (r"__syncthreads\(\);  // all have read", "//"),
    "a write past the end": (r"atomicAdd\(totals \+ places\[lane\], total\);", r"\g<0> totals[-1] = total;"),
}


def plant(device, fault):
    pattern, replacement = FAULTS[fault]
    sources = [kernels.norms_source(), *map(cuda_source, variants(on_device=True))]
    assert any(re.search(pattern, source) for source in sources)
    device.edit_source = lambda code: re.sub(pattern, replacement, code)


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_the_self_check_catches_a_planted_fault(device, fault):
    plant(device, fault)
    with pytest.raises(gf.BackendError, match=r"self-check|wrong number or type|outside an array"):
        open_backend("cuda")


@pytest.mark.parametrize(
    ("name", "wrong", "words"),
    [
        ("fmod", lambda a, b: a - np.trunc(a / b) * b, "operation mod of formulas"),
        ("expm1", lambda z: np.exp(z) - 1, "operation expm1 of formulas"),
        ("maximum", np.fmax, "operation max of formulas"),
        ("arcsin", lambda z: np.conj(np.arcsin(z)), "operation arcsin of formulas"),
        ("linalg.solve", lambda a, b: np.linalg.solve(a.swapaxes(-1, -2), b), "a linear solve"),
    ],
)
def test_the_self_check_catches_a_function_with_another_meaning(device, name, wrong, words):
    home = device.module.linalg if name.startswith("linalg") else device.module
    setattr(home, name.removeprefix("linalg."), device.checked(name, wrong, ()))
    with pytest.raises(gf.BackendError, match=words):
        open_backend("cuda")


@pytest.mark.slow
def test_a_solver_that_cannot_start_spares_linear_equations_but_fails_the_doctor(device, cli):
    def missing(*_):
        raise ImportError("no libcusolver")

    device.module.linalg.solve = missing
    report = cli("doctor")
    assert report.code == 1
    assert "cuda: ok on emulator" in report.out
    assert "a nonlinear equation: FAILED: ImportError: no libcusolver" in report.out


def test_auto_refuses_a_device_that_gives_wrong_numbers(device):
    plant(device, "a lag off by one")
    with pytest.raises(gf.BackendError, match="self-check"):
        open_backend("auto")


def test_the_stand_in_is_strict(device):
    array = device.module.zeros(3)
    for misuse in (np.asarray, bool, lambda a: a + np.ones(3), lambda a: np.ones(3) * a, lambda a: a.sum(initial=0)):
        with pytest.raises(TypeError):
            misuse(array)


@pytest.mark.slow
def test_doctor_compares_every_backend(device, cli):
    report = cli("doctor")
    assert report.code == 0
    assert "cuda: ok on emulator" in report.out
    assert "cpu: ok" in report.out
    assert "device 0: emulator, sm_80" in report.out


@pytest.mark.slow
def test_doctor_reports_a_wrong_device(device, cli):
    plant(device, "a lag off by one")
    report = cli("doctor")
    assert report.code == 1
    assert "cuda: FAILED" in report.out
