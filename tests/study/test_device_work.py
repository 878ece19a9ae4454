"""How a device is kept busy: shared launches, few small ones, and formulas. Counts are from the stand-in."""

import numpy as np
import pytest
from helpers import EXAMPLES, ROUGH, assert_close, assert_same_results, run_file

import gpufrac as gf
from gpufrac.backend import kernels
from gpufrac.backend.choice import open_backend
from gpufrac.backend.norms import stacked_norms

SCHEMES = ["be", "l1", "cn", "bdf2", "bdf3c"]
pytestmark = pytest.mark.filterwarnings("ignore::gpufrac.Notice")


def fresh(device):
    open_backend("cuda")
    device.kernels = device.launches = device.downloaded_bytes = device.pinned = 0
    device.march_threads.clear()
    return device


@pytest.mark.slow
@pytest.mark.parametrize(("representatives", "steps"), [(True, [32, 64, 128, 256, 512]), (False, [8, 12, 16, 20, 24])])
def test_the_median_launch_of_a_wide_sweep_fills_a_device(device, representatives, steps):
    problem = gf.Problem(gf.Laplacian(1023), source="cos(5*t) * x*(1-x)", initial=ROUGH)
    arguments = (problem, SCHEMES, np.linspace(0.05, 0.95, 200), steps)
    options = {"history": "none", "representatives": representatives}
    fresh(device).free = 2**35
    found = gf.sweep(*arguments, **options, backend="cuda")
    assert np.median(device.march_threads) >= 50_000
    assert device.launches <= 4
    assert (found["marched_modes"].min() < 1023) == representatives
    assert_same_results(found, gf.sweep(*arguments, **options), 1e-10)


@pytest.mark.slow
def test_the_convergence_example_needs_few_launches(device):
    fresh(device)
    found = run_file(EXAMPLES / "convergence.toml", backend="cuda")
    assert device.kernels <= 260
    expected = run_file(EXAMPLES / "convergence.toml")
    np.testing.assert_allclose(found["error_final"], expected["error_final"], rtol=1e-6, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("cos(5*t) * x", {}),
        ("cos(5*t*x)", {"q": [2, 3, "inf"], "p": [1.5, 2], "history": "all"}),
        ("exp(1j*t) * x", {"q": 4}),
    ],
)
def test_step_counts_that_share_launches_keep_their_numbers(cuda, source, options):
    arguments = (gf.Problem(gf.Laplacian(37), source=source, initial=ROUGH), SCHEMES, [0.4, 1.3], [3, 17, 40, 129])
    assert_same_results(gf.sweep(*arguments, **options, backend=cuda), gf.sweep(*arguments, **options), 1e-10)


def test_a_shared_launch_holds_the_threads_of_every_step_count(device):
    fresh(device)
    gf.sweep(gf.Problem(gf.Laplacian(37), source="t*x"), "be", [0.3, 0.6], [10, 20, 30], backend="cuda")
    assert device.march_threads == [3 * 2 * 37]


def test_a_case_of_a_shared_launch_is_solved_again_alone(cuda):
    """Its squares underflow."""
    arguments = (gf.Problem(gf.Laplacian(9), source="1e-170 * t*x"), "l1", [0.3, 0.6], [10, 20, 30])
    assert_same_results(gf.sweep(*arguments, backend=cuda), gf.sweep(*arguments), 1e-10)


def test_batches_that_do_not_fit_together_run_alone(device):
    arguments = (gf.Problem(gf.Laplacian(500), source="t*x", initial=ROUGH), "l1", [0.3, 0.6], range(30, 40))
    fresh(device).peak = 0
    gf.sweep(*arguments, backend="cuda")
    fresh(device).capacity = device.peak / 2
    assert_same_results(gf.sweep(*arguments, backend="cuda"), gf.sweep(*arguments), 1e-10)
    assert device.shortages > 0


@pytest.mark.slow
def test_a_device_takes_representatives_only_when_it_is_full(device):
    def marched(count):
        problem = gf.Problem(gf.Laplacian(4095), initial=ROUGH)
        result = gf.sweep(problem, "be", np.linspace(0.1, 0.9, count), 400, history="none", backend="cuda")
        return result["marched_modes"].max()

    assert marched(2) == 4095
    assert marched(60) < 300


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (5, 7), (2, 3, 33), (130, 5), (3, 1000)])
@pytest.mark.parametrize("turn", [1, 1j**0.3])
def test_the_fused_norms_against_long_double(cuda, shape, turn):
    backend, random, exponents = open_backend(cuda), np.random.default_rng(1), [1, 2, 2.5, 4, 300]
    values, weights = random.normal(size=shape) * turn, random.random(shape[-1])
    assert kernels.suits_row_norms(values, weights)
    sizes = np.abs(values).astype(np.longdouble)
    for scale in (1, 1e-300, 1e300):
        for given, weight in ((0.3, 0.3), (backend.upload(weights), weights)):
            found = stacked_norms(backend.xp, backend.upload(scale * values), [*exponents, np.inf], given)
            expected = [(weight * sizes**q).sum(axis=-1) ** (1 / np.longdouble(q)) for q in exponents]
            assert_close(backend.download(found) / scale, np.stack([*expected, sizes.max(axis=-1)], axis=-1), 1e-14)


def test_the_fused_norms_of_zero_and_of_what_is_not_finite(cuda):
    backend, values = open_backend(cuda), np.ones((4, 50))
    values[0], values[1, 49], values[2, 3] = 0, np.nan, np.inf
    found = backend.download(stacked_norms(backend.xp, backend.upload(values), [2, np.inf], 0.02))
    np.testing.assert_allclose(found, [[0, 0], [np.nan, np.nan], [np.nan, np.inf], [1, 1]], rtol=1e-15)


SOURCES = [
    "cos(5*t*x) * erf(t) + gamma(1 + x*t)",
    "where(x < t, exp(-alpha*t*x), 0) + (x > t or t < 0.1)",
    "max(x, t)^1.5 / sqrt(t) + mod(x, 0.1 + t)",
    "exp(1j*t*x)",
]
METHODS = {
    "uniform": {"scheme": "be", "steps": 21},
    "graded": {"scheme": "l1", "steps": 12, "grading": 2, "reference": "exp(-t*x) * x*(1-x)"},
}


@pytest.mark.slow
@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("method", METHODS)
def test_formulas_on_a_device_give_the_hosts_numbers(cuda, source, method):
    options = METHODS[method] | {"alpha": [0.4, 0.8]}
    problem = gf.Problem(gf.Laplacian([5, 4]), source=source, initial="x*(1-x)")
    assert_same_results(gf.sweep(problem, **options, backend=cuda), gf.sweep(problem, **options), 1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_no_fields_of_a_source_or_a_reference_are_sent_to_a_device(device, monkeypatch, method):
    problem, sizes = gf.Problem(gf.Laplacian(500), source="cos(5*t*x)", initial="x*(1-x)"), []
    upload = device.module.asarray
    open_backend("cuda")
    monkeypatch.setattr(device.module, "asarray", lambda array: sizes.append(array.size) or upload(array))
    gf.sweep(problem, **METHODS[method], alpha=0.5, backend="cuda")
    assert max(sizes) <= 3 * 512  # the three weights of each mode, with the spare ones of a team


def test_a_source_that_fails_on_a_device_is_named(cuda):
    problem = gf.Problem(gf.Laplacian(2100), source="1 / (abs(t - 0.5005) + abs(x - 1/2101) > 1e-9)")
    with pytest.raises(gf.InputError, match=r"not finite at t = 0\.5005, x = 0\.000475"):
        gf.sweep(problem, "be", 0.5, 2000, backend=cuda)
