"""What `auto` chooses, and what it says of that."""

from pathlib import Path

import numpy as np
import pytest
from helpers import SMALL_SWEEP, assert_same_results, in_subprocess

import gpufrac as gf
from gpufrac.backend import auto
from gpufrac.backend.auto import CONVOLUTION, INTEGRATOR, Demand, choose
from gpufrac.translator import native

WIDE = """
[problem]
source = "cos(t*x)"
[operator]
kind = "laplacian"
size = 1023
[sweep]
scheme = "be"
alpha = { start = 0.1, stop = 0.9, num = CASES }
steps = STEPS
[output]
history = "none"
"""


def forecast(cli, cases, steps, *options):
    Path("s.toml").write_text(WIDE.replace("CASES", str(cases)).replace("STEPS", str(steps)))
    return " ".join(cli("run", "s.toml", "--dry-run", "--backend", "auto", "--threads", 1, *options).out.split())


@pytest.mark.parametrize(
    ("cases", "steps", "words"),
    [
        (100, 8000, "cuda on emulator because: the work repays a GPU, with 102,300 threads"),
        (20, [8000, 9000, 10_000], "cuda on emulator because: the work repays a GPU, with 61,380 threads"),
        (2, 1_000_000, "cuda on emulator because: the work repays a GPU, with 2,046 threads"),
        (100, 10, "on CPU because: the CPU finishes before a GPU would start"),
    ],
)
def test_only_work_that_repays_a_device_takes_it(device, cli, cases, steps, words):
    assert words in forecast(cli, cases, steps)


def test_more_cores_need_more_threads_on_a_device(device, cli):
    assert "the work has 2,046 threads and a GPU needs 4,096" in forecast(cli, 2, 1_000_000, "--threads", 16)


@pytest.mark.parametrize(("cases", "words"), [(16, "16,368 threads and a GPU needs 32,000"), (64, "cuda on")])
def test_steps_from_python_need_many_threads_to_repay_their_launches(device, cli, cases, words):
    text = WIDE.replace("cos(t*x)", "u - u^3").replace("CASES", str(cases)).replace("STEPS", "256")
    Path("s.toml").write_text(text)
    assert words in " ".join(cli("run", "s.toml", "--dry-run", "--backend", "auto", "--threads", 16).out.split())


@pytest.mark.parametrize(
    ("cases", "words"),
    [(200, "the work has 200 threads"), (600, "before a GPU would start"), (20_000, "a GPU, with 20,000 threads")],
)
def test_an_ordinary_system_has_one_thread_for_each_case(device, cli, cases, words):
    text = """
    [parameters]
    b = { start = 2, stop = 3, num = 20000 }
    [unknowns]
    x = { source = "1 - (b + 1)*x + x^2*y", initial = 1 }
    y = { source = "b*x - x^2*y + z", initial = 2 }
    z = { source = "-z", initial = 1 }
    [sweep]
    alpha = 0.9
    """
    Path("s.toml").write_text(text.replace("20000", str(cases)))
    said = " ".join(cli("run", "s.toml", "--dry-run", "--backend", "auto", "--threads", 1).out.split())
    assert words in said


def test_without_a_device_the_reason_says_so(device, cli):
    device.count = 0
    assert "cpu on CPU because: no GPU is available; the compiled kernel" in forecast(cli, 100, 8000)


def test_small_work_does_not_start_the_device(device):
    result = gf.sweep(gf.Problem(gf.Diagonal([-1]), source=1), "be", 0.5, 4, backend="auto")
    assert "the work has 1 thread and" in result.attrs["backend_reason"]
    assert device.operations == 0


def test_the_result_of_a_full_device_says_why(cuda, monkeypatch):
    monkeypatch.setitem(auto._DEVICE_SECONDS, CONVOLUTION, 0)
    arguments = (gf.Problem(gf.Laplacian(255), source="t*x"), "be", np.linspace(0.1, 0.9, 200), 3)
    result = gf.sweep(*arguments, backend="auto")
    assert (result.attrs["backend"], result["solved_by"].min()) == ("cuda", 3)
    assert result.attrs["backend_reason"] == "the work repays a GPU, with 51,000 threads"
    assert_same_results(result, gf.sweep(*arguments), 1e-10)


def test_a_full_listing_gives_the_reason_only_of_a_choice(cli):
    Path("s.toml").write_text(SMALL_SWEEP)
    for backend in ("auto", "numpy"):
        cli("run", "s.toml", "--backend", backend, "--overwrite")
        assert ("because: the work has" in cli("show", "s.h5", "--all").out) == (backend == "auto")
        assert "the work has" not in cli("show", "s.h5").out


@pytest.mark.parametrize(
    ("kernel", "saving", "cached", "name"),
    [
        (CONVOLUTION, 0, True, "numpy"),
        (CONVOLUTION, 1e-4, True, "cpu"),
        (CONVOLUTION, 1e-4, False, "numpy"),
        (CONVOLUTION, 0.1, False, "cpu"),
        (INTEGRATOR, 0.01, False, "numpy"),
        (INTEGRATOR, 0.01, True, "cpu"),
        (INTEGRATOR, 0.1, False, "cpu"),
    ],
)
def test_a_kernel_must_be_cached_or_repay_compiling(kernel, saving, cached, name):
    assert choose(Demand(kernel=kernel, saving=saving, is_cached=lambda: cached)).name == name


def test_earlier_calls_do_not_change_the_choice():
    demand = Demand(kernel=INTEGRATOR, saving=0.02, is_cached=lambda: False)
    assert {choose(demand).name for _ in range(1000)} == {"numpy"}


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ("tolerance = 1e-3", "cpu on CPU"),
        ('scheme = "l1"\nsteps = 1000', "cpu on CPU"),
        ('scheme = "l1"\nsteps = 8\n[analysis]\nreference = "auto"', "cpu on CPU"),
        ('scheme = "l1"\nsteps = 8', "the kernel is not cached, and the work is too small"),
    ],
)
def test_with_an_empty_cache_only_a_few_given_steps_stay_on_numpy(cli, monkeypatch, tmp_path, method, words):
    monkeypatch.setenv("GPUFRAC_CACHE_DIR", str(tmp_path / "empty"))
    Path("s.toml").write_text(f'[unknowns]\ny = {{ source = "-y^2", initial = 1 }}\n[sweep]\nalpha = 0.5\n{method}')
    assert words in " ".join(cli("run", "s.toml", "--dry-run", "--backend", "auto").out.split())


def test_a_compiled_kernel_is_found_in_its_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("GPUFRAC_CACHE_DIR", str(tmp_path))
    native._loaded.cache_clear()
    arguments = (gf.Problem(gf.Diagonal([-1]), source=1), "be", 0.5, 4)
    taken = [gf.sweep(*arguments, backend=name).attrs["backend"] for name in ("auto", "auto", "cpu", "auto")]
    assert taken == ["numpy", "numpy", "cpu", "cpu"]


@pytest.mark.slow
def test_a_small_first_run_compiles_nothing(tmp_path):
    (tmp_path / "s.toml").write_text(SMALL_SWEEP)
    environment = {"GPUFRAC_CACHE_DIR": str(tmp_path / "cache"), "GPUFRAC_BACKEND": "auto"}
    done = in_subprocess("run", "s.toml", cwd=tmp_path, env=environment)
    assert (done.returncode, gf.load(tmp_path / "s.h5").attrs["backend"]) == (0, "numpy")
    assert not list(tmp_path.rglob("*.kernel"))


@pytest.mark.parametrize(
    ("source", "method", "cases", "lanes"),
    [
        ("cos(t*x)", 'scheme = "be"\nsteps = 4000', 64, 8),
        ("u - u^3", 'scheme = "be"\nsteps = 4000', 16, 1),
        ("u - u^3", 'scheme = "be"\nsteps = 4000', 64, 2),
        ("u - u^3", 'scheme = "be"\nsteps = 4000', 1000, 4),
        ("x", "tolerance = 1e-8", 16, 8),
        ("u - u^3", "tolerance = 1e-8", 4, 1),
    ],
)
def test_threads_share_steps_from_python_only_where_each_has_enough_to_do(cli, source, method, cases, lanes):
    text = WIDE.replace("cos(t*x)", source).replace('scheme = "be"\n', "").replace("steps = STEPS", method)
    Path("s.toml").write_text(text.replace("CASES", str(cases)))
    assert f", {lanes} at a time" in cli("run", "s.toml", "--dry-run", "--threads", 8).out
