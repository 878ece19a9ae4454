"""Every version of the marching kernel against the direct transcription of the schemes."""

import direct
import mpmath
import numpy as np
import pytest
from helpers import assert_close
from hypothesis import given
from hypothesis import strategies as st

import gpufrac as gf
from cpu_fallback.numpy_backend import NumpyBackend
from gpufrac.backend import cpu
from gpufrac.backend.choice import open_backend
from gpufrac.backend.march import Tuning, march
from gpufrac.backend.selfcheck import _sample_task, first_disagreement
from gpufrac.translator import native
from gpufrac.translator.grid.signature import SPAN
from gpufrac.translator.grid_runner import run_on_cpu

PAPER_SCHEMES = ["be", "bdf2", "l1", "explicit", "cn"]
EDGE_ALPHAS = [0.01, 0.5, 1 - 1e-6, 1.0, 1 + 1e-6, 1.5, 2 - 1e-6]


def compare(backend, schemes, alphas, steps, eigenvalues, q=2, general=False, tolerance=1e-11):
    size = len(eigenvalues)
    v, w, shape = np.cos(np.arange(size)), np.linspace(-1, 2, size), 1 + np.arange(size) / size
    times = np.linspace(0, 1.5, steps + 1)
    f = (1 + np.cos(3 * times))[:, None] * (shape if general else np.ones(size))
    source = (lambda t: (1 + np.cos(3 * t)) * shape) if general else "1 + cos(3*t)"
    problem = gf.Problem(gf.Diagonal(eigenvalues), T=1.5, source=source, initial=v, velocity=w)
    result = gf.sweep(problem, schemes, alphas, steps, p=[1.5, np.inf], q=q, history="all", backend=backend)
    for scheme in schemes:
        for alpha in alphas:
            case = result.sel(scheme=scheme, alpha=alpha, steps=steps, q=q)
            u, dtu = direct.diagonal(scheme, alpha, 1.5, eigenvalues, f, v, w)
            assert_close(case.history().u, u, tolerance)
            for column, p in enumerate([1.5, np.inf]):
                expected = direct.statistics(scheme, alpha, 1.5 / steps, p, direct.lq(q), u, u * eigenvalues, dtu, f)
                for name, value in expected.items():
                    assert case[name][column] == pytest.approx(value, rel=tolerance, abs=0), (scheme, alpha, name)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, 2, 7, 8, 9, 16, 17, 24, 25, 40, 41, 65, 257])
def test_sizes_around_the_edge_of_a_block(kernel_backend, steps):
    compare(kernel_backend, PAPER_SCHEMES, EDGE_ALPHAS, steps, np.array([0, -0.3, -0.7]))


@pytest.mark.parametrize("modes", [1, 7, 8, 9, 15, 16, 17, 33])
@pytest.mark.parametrize("turn", [1, np.exp(0.2j)], ids=["real", "complex"])
def test_sizes_around_the_edge_of_a_vector(modes, turn):
    for general in (False, True):
        compare("cpu", ["cn"], [0.6], 29, -turn * np.linspace(1, 2, modes), general=general)


@pytest.mark.slow
@pytest.mark.parametrize("general", [False, True], ids=["separable", "general"])
@pytest.mark.parametrize("q", [2, 3])
@pytest.mark.parametrize("turn", [1, np.exp(0.2j)], ids=["real", "complex"])
def test_every_variant_of_the_kernel(kernel_backend, general, q, turn):
    compare(kernel_backend, PAPER_SCHEMES, [0.4, 1.6], 75, -turn * np.linspace(0, 2, 43), q, general)


@pytest.mark.slow
def test_stiff_modes_keep_their_digits(kernel_backend):
    compare(kernel_backend, ["be", "bdf2", "l1"], [0.05, 0.9, 1.4], 300, -np.geomspace(1, 1e10, 11), tolerance=1e-10)


def test_an_unstable_scheme_grows_as_it_should(kernel_backend):
    compare(kernel_backend, ["explicit", "cn"], [0.5, 1.5], 60, np.array([-1.0, -3000.0]))


@pytest.mark.parametrize("k", [2, 3, 4])
@pytest.mark.parametrize("alpha", [0.6, 1.3])
def test_corrected_bdf_with_published_coefficients(kernel_backend, k, alpha):
    lam, v, w, steps = np.array([-0.5, -40.0]), np.array([1.0, -2.0]), np.array([0.5, 1.0]), 200
    f = np.repeat(2 + 3 * np.linspace(0, 1, steps + 1)[:, None], 2, axis=1)
    taylor = np.array([lam * v + 2, (lam * w * (alpha > 1) + 3) / steps, [0, 0]])[: k - 1]
    extra = dict(enumerate(np.transpose(direct.BDF_CORRECTIONS[k]) @ taylor, 1))
    problem = gf.Problem(gf.Diagonal(lam), source="2 + 3*t", initial=v, velocity=w)
    found = gf.solve(problem, f"bdf{k}c", alpha, steps, backend=kernel_backend)
    assert_close(found.u, direct.diagonal(f"bdf{k}c", alpha, 1, lam, f, v, w, extra)[0], 1e-12)


def test_the_kernel_agrees_with_numpy_on_arbitrary_coefficients(kernel_backend):
    assert first_disagreement(open_backend(kernel_backend)) is None


@pytest.mark.slow
@pytest.mark.parametrize("processor", ["without wide registers", "with twice the lanes"])
def test_the_kernel_for_another_cpu(monkeypatch, request, processor):
    lanes = native.natural_lanes()
    if processor == "without wide registers":
        monkeypatch.setattr(native, "_processor", lambda: ("generic", ""))
    else:
        monkeypatch.setattr(native, "natural_lanes", lambda: 2 * lanes)
    native._loaded.cache_clear()
    request.addfinalizer(native._loaded.cache_clear)
    assert first_disagreement(open_backend("cpu")) is None


@pytest.mark.slow
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_kernel_runs_as_plain_python(is_complex):
    task, expected = (_sample_task(is_complex, with_sums=True, shares_spectrum=False) for _ in range(2))
    NumpyBackend().march(expected)
    cases, _, modes = task.state.shape
    for case, mode in np.ndindex(cases, modes):
        march(case, mode, slice(0, len(task.slots)), task, True, Tuning(is_plain=False, tiles=(4, 1)))
    for name in ("u", "dtu", "sums"):
        assert_close(getattr(task, name), getattr(expected, name), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("schemes", "alphas", "is_plain"), [(["be", "l1"], [0.3], True), (["cn"], [0.3], False), (["be"], [1.3], False)]
)
@pytest.mark.parametrize("turn", [1, np.exp(0.2j)], ids=["real", "complex"])
def test_plain_schemes_take_the_shorter_step_over_several_spans(monkeypatch, schemes, alphas, is_plain, turn):
    tunings = set()

    def noting(kernel, *arguments):
        tunings.add(kernel.arguments[-1])
        run_on_cpu(kernel, *arguments)

    monkeypatch.setattr(cpu, "run_on_cpu", noting)
    compare("cpu", schemes, alphas, SPAN + 13, -turn * np.linspace(1, 2, 19))
    assert {tuning.is_plain for tuning in tunings} == {is_plain}


@pytest.mark.parametrize("threads", [2, 3], ids=["by modes", "by cases"])
def test_threads_share_a_task(monkeypatch, threads):
    monkeypatch.setattr(cpu, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(cpu, "lanes_for", lambda _: 8)
    backend = cpu.CpuBackend()
    backend.threads = threads
    assert first_disagreement(backend) is None


@pytest.mark.slow
@given(
    scheme=st.sampled_from(["be", "bdf2", "l1"]),
    alpha=st.floats(0.01, 1.9),
    steps=st.integers(1, 150),
    exponents=st.lists(st.floats(-3, 5), min_size=1, max_size=12),
    backend=st.sampled_from(["cpu", "numpy"]),
)
def test_random_cases(scheme, alpha, steps, exponents, backend):
    compare(backend, [scheme], [alpha], steps, -(10.0 ** np.array(exponents)), tolerance=1e-10)


@pytest.mark.slow
def test_a_million_steps_do_not_drift():
    # Closed forms of backward Euler: (1 + τ)^−n at α = 1, and τ^α Γ(n + α) / (Γ(α + 1) Γ(n)) for λ = 0 and f = 1.
    steps = 2**20
    decay = gf.solve(gf.Problem(gf.Diagonal([-1]), initial=1), "be", 1, steps, history="final")
    assert decay.u.item() == pytest.approx(np.exp(-steps * np.log1p(1 / steps)), rel=1e-12)
    for alpha in (0.3, 1.7):
        growth = gf.solve(gf.Problem(gf.Diagonal([0]), source=1), "be", alpha, steps, history="final")
        with mpmath.workdps(40):
            expected = mpmath.rf(steps, alpha) / mpmath.gamma(1 + mpmath.mpf(alpha)) * mpmath.mpf(steps) ** -alpha
        assert growth.u.item() == pytest.approx(float(expected), rel=1e-12)
