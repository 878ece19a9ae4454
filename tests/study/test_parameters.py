"""Parameters as axes: each case against a run of its own, with the numbers written into the formulas."""

import re
import signal
import subprocess
import time
import tracemalloc
from itertools import product
from pathlib import Path

import direct
import distributed
import numpy as np
import pytest
from helpers import COMMAND, ROOT, ROUGH, assert_close, run_file
from hypothesis import given, settings
from hypothesis import strategies as st

import gpufrac as gf
from cpu_fallback.numpy_backend import NumpyBackend
from gpufrac.operators.matrix import decomposition
from gpufrac.study.cluster import local_cluster

SKEW = -direct.second_difference(5, 1, "dirichlet") + 0.2 * np.eye(5, k=1)
POINTS = {"a": {"x": 0.3}, "b": {"integral": "x^2"}, "c": {"index": 2}}

# name: (operator, its keys, the data, the parameters, the options)
SWEEPS = {
    "scale and rate": (
        gf.Laplacian,
        {"size": 9, "diffusivity": "2*D"},
        {"source": "rate*exp(-t)*x + t^D", "initial": ROUGH, "velocity": "x"},
        {"rate": [0, -3], "D": [0.5, 1e-3]},
        {"probes": POINTS},
    ),
    "shapes": (
        gf.Laplacian,
        {"size": 8, "boundary": "neumann", "diffusivity": "1 + alpha"},
        {"source": "cos(k*t)*sin(w*x) + x*t", "initial": "x^k", "velocity": "w*log(alpha - 1)"},
        {"k": [1, 2], "w": [3, 0.5]},
        {"probes": {"a": {"x": "1/k"}, "b": {"integral": "x^w"}}, "q": [2, 3]},
    ),
    "general source": (
        gf.Laplacian,
        {"size": 7, "power": "s", "angle": "0.1*k"},
        {"source": "cos(k*t*x)", "initial": "s*x"},
        {"s": [0.5, 1], "k": [0, 2]},
        {"probes": POINTS, "times": [0.25, 1]},
    ),
    "eigenvalues": (
        gf.Diagonal,
        {"eigenvalues": ["-lambda", -2, "-1 + gamma*1j"]},
        {"initial": "gamma(gamma + 2)", "velocity": 1},
        {"lambda": [0, 40], "gamma": [0, 3]},
        {"p": [1, 4, np.inf], "reference": "auto"},
    ),
    "skew matrix": (
        gf.Matrix,
        {"matrix": SKEW, "diffusivity": "D", "power": "s"},
        {"initial": [1, 0, 2, 0, 1]},
        {"D": [3, 0.1], "s": [1, 0.7]},
        {"probes": {"c": {"index": 2}}, "p": [2, 5]},
    ),
    "grids": (
        gf.Laplacian,
        {"size": ["n", 3], "length": ["L", "alpha"], "discretization": "fd"},
        {"source": "t*x*y", "initial": "x/L"},
        {"n": [6, 3], "L": [1, 2]},
        {"fields": False, "probes": {"a": {"x": "L/3", "y": 0.2}}, "reference": "x/L*exp(-t)"},
    ),
    "finer run": (
        gf.Laplacian,
        {"size": 5, "diffusivity": "D"},
        {"source": "sin(k*t)*x", "initial": "x"},
        {"D": [0.1, 1], "k": [3]},
        {"reference": "auto", "constants": True},
    ),
}


def written(value, numbers):
    if isinstance(value, dict):
        return {key: written(item, numbers) for key, item in value.items()}
    if isinstance(value, list):
        return [written(item, numbers) for item in value]
    if not isinstance(value, str):
        return value
    return re.sub(rf"\b({'|'.join(numbers)})\b(?!\()", lambda name: f"({numbers[name[0]]!r})", value)


def assert_same_case(found, expected, tolerance=1e-12):
    names = [*expected, *(f"history/steps_{steps}/{own}" for steps in expected["steps"] for own in HISTORY)]
    for name in names:
        if name in expected and name not in ("solved_by", "marched_modes") and not name.startswith("order_"):
            ours, theirs = found[name].ravel(), expected[name].ravel()
            finite = np.isfinite(theirs)
            assert np.array_equal(ours[~finite].real, theirs[~finite].real, equal_nan=True), name
            ours, theirs = ours[finite], theirs[finite]
            # An error is a difference of two solutions, and is as exact as they are.
            size = np.nanmax(expected["norm_Au"]) * name.startswith(("error", "reference", "floor"))
            scale = np.abs(theirs).max(initial=0) if name.startswith("history") else np.abs(theirs)
            assert np.all(np.abs(ours - theirs) <= tolerance * (scale + size)), (name, np.abs(ours - theirs).max())


HISTORY = ("u", "probes", "time", "u_norm", "Au_norm", "dtu_norm")


def compare(name, schemes, alphas, steps, **settings):
    kind, keys, data, parameters, options = SWEEPS[name]
    problem = gf.Problem(kind(**keys), **data, parameters=parameters)
    result = gf.sweep(problem, schemes, alphas, steps, **options, **settings)
    assert result.to_xarray()["ratio"].dims == ("scheme", "alpha", "tau", *parameters, "p", "q")
    for alpha, *values in product(alphas, *parameters.values()):
        numbers = dict(zip(parameters, values, strict=True)) | {"alpha": alpha}
        own = written(data, numbers) | ({"velocity": 0} if alpha <= 1 else {})
        alone = gf.sweep(
            gf.Problem(kind(**written(keys, numbers)), **own), schemes, alpha, steps, **written(options, numbers)
        )
        assert_same_case(result.sel(**numbers), alone)
    return result


@pytest.mark.parametrize("name", ["scale and rate", "shapes", "general source"])
def test_a_parameter_sweep_equals_separate_runs(backend, name):
    compare(name, ["l1", "bdf2", "bdf3c"], [0.6, 1.3], 20, backend=backend)


@pytest.mark.slow
@pytest.mark.parametrize("name", SWEEPS)
def test_every_kind_of_parameter_with_every_kind_of_scheme(backend, name):
    schemes = ["be", "bdf3c"] if name == "finer run" else ["be", "bdf2", "cn", "pcdg", "bdf4c", "l1c"]
    compare(name, schemes, [0.4, 1.2], [12, 80], backend=backend)


@settings(max_examples=10)
@given(
    scheme=st.sampled_from(["be", "bdf2", "l1"]),
    alpha=st.floats(0.05, 1.9),
    rates=st.lists(st.integers(-30, 30), min_size=1, max_size=4, unique=True),
    exponents=st.lists(st.integers(-6, 6), min_size=1, max_size=3, unique=True),
)
def test_random_parameters_against_the_direct_transcription(scheme, alpha, rates, exponents):
    operator, steps = gf.Diagonal(["-10^e", "-1"]), 21
    problem = gf.Problem(operator, source="cos(r*t)", initial="r", parameters={"r": rates, "e": exponents})
    result = gf.sweep(problem, scheme, alpha, steps, history="all")
    for r, e in product(rates, exponents):
        f = np.cos(r * np.linspace(0, 1, steps + 1))[:, None] * np.ones(2)
        expected = direct.diagonal(scheme, alpha, 1, np.array([-(10.0**e), -1]), f, np.full(2, r), np.zeros(2))[0]
        assert_close(result.history(r=r, e=e).u, expected, 1e-11)


@pytest.mark.parametrize("keys", [{"diffusivity": "k"}, {"power": "k/2"}, {}], ids=["scale", "power", "data"])
def test_representatives_serve_parameters(backend, keys):
    initial = ROUGH if keys else "x < 1/(1 + k)"
    problem = gf.Problem(gf.Laplacian(16_383, **keys), source="cos(k*t)*x", initial=initial, parameters={"k": [1, 2]})
    options = {"probes": POINTS, "history": 3, "fields": False}
    found = gf.sweep(problem, "bdf2c", [0.5, 0.7], 400, backend=backend, **options)
    assert found["marched_modes"].max() < 600
    assert_same_case(found, gf.sweep(problem, "bdf2c", [0.5, 0.7], 400, representatives=False, **options), 1e-11)


def test_the_norm_of_initial_data_on_a_crowded_spectrum():
    def sweep(diffusivity, **parameters):
        problem = gf.Problem(gf.Laplacian([40, 31], diffusivity=diffusivity), initial=ROUGH, parameters=parameters)
        return gf.sweep(problem, "be", [0.3, 0.9], 4, p=[2, 6, np.inf], history="none")["ratio_initial"]

    values = [1e-5, 0.02, 30]
    expected = np.stack([sweep(value) for value in values], axis=3)
    np.testing.assert_allclose(sweep("D", D=values), expected, rtol=1e-12)


def test_cases_are_marched_together_and_nothing_is_transformed_again(monkeypatch):
    calls = {"decompose": 0, "march": 0, "transform": 0}

    def count_calls(home, name):
        original = getattr(home, name)

        def counting(*arguments, **keywords):
            calls[name] += 1
            return original(*arguments, **keywords)

        monkeypatch.setattr(home, name, counting)

    for home, name in ((decomposition, "decompose"), (NumpyBackend, "march"), (NumpyBackend, "transform")):
        count_calls(home, name)

    def cost(kind, first, count):
        calls.update(dict.fromkeys(calls, 0))
        parameters = {name: np.linspace(1, 2, count) for name in ("D", "s", "rate")}
        problem = gf.Problem(
            kind(first, diffusivity="D", power="s"), source="exp(-rate*t)", initial=1, parameters=parameters
        )
        probes = {"sum": {"integral": 1}}
        gf.sweep(problem, "be", 0.5, 16, probes=probes, fields=False, backend="numpy", threads=1)
        return dict(calls)

    assert cost(gf.Laplacian, 15, 6) == cost(gf.Laplacian, 15, 1) == {"decompose": 0, "march": 1, "transform": 2}
    assert cost(gf.Matrix, SKEW + SKEW.T, 6) == {"decompose": 1, "march": 1, "transform": 0}


def test_finite_differences_have_order_two_in_space():
    operator = gf.Laplacian("n - 1", discretization="fd")
    problem = gf.Problem(operator, T=0.1, initial="sin(pi*x)", parameters={"n": [8, 16, 32, 64]})
    exact = "mittag_leffler(-pi^2 * t^alpha, alpha) * sin(pi*x)"
    errors = gf.sweep(problem, "bdf4c", [0.5, 1.3], 256, reference=exact, fields=False)["error_final"][0, :, 0, :, 0]
    np.testing.assert_allclose(np.log2(errors[:, :-1] / errors[:, 1:]), 2, atol=0.02)


def test_orders_in_time_for_each_value():
    problem = gf.Problem(gf.Laplacian(5, diffusivity="D"), initial="x", parameters={"D": [0.01, 1]})
    orders = gf.sweep(problem, ["be", "bdf2c"], 0.5, [64, 128], reference="auto").sel(steps=128, q=2, alpha=0.5)
    np.testing.assert_allclose(orders["order_final"], [[1, 1], [2, 2]], atol=0.03)


def test_the_theory_gains_the_dimensions_that_it_depends_on():
    operator = gf.Laplacian(7, diffusivity="D", angle="phi")
    problem = gf.Problem(operator, source="rate", parameters={"rate": [1, 2], "phi": [0, 1], "D": [1e-3, 1]})
    result = gf.sweep(problem, "explicit", [0.5, 1.5], 100)
    dataset = result.to_xarray()
    assert dataset.max_tau.dims == ("scheme", "alpha", "phi", "D")
    assert (dataset.sector_bound.dims, dataset.numerical_radius.dims) == (("alpha", "phi"), ("phi", "D"))
    assert_close(result["sector_angle"], [np.pi, np.pi - 1], 1e-15)
    assert result.sel(alpha=0.5, phi=0, D=1e-3)["max_tau"] == pytest.approx((2**0.5 / (1e-3 * 49 * np.pi**2)) ** 2)
    assert result.sel(scheme="explicit", steps=100, rate=1, D=1e-3)["status"].tolist() == [[1, 1], [1, 2]]


def test_the_theory_functions_take_constants_and_alpha():
    problem = gf.Problem(gf.Diagonal(["-k^alpha"]), initial="k", parameters={"k": 3})
    assert_close(gf.max_tau(problem, "explicit", [0.5, 1]), [2 / 3, 2 / 3], 1e-14)
    assert_close(gf.exact(problem, 1, [1]), [[3 * np.exp(-3)]], 1e-13)
    assert gf.worst_source(problem, "be", 0.5, 4).shape == (5, 1)
    with pytest.raises(gf.InputError, match="needs a single value of alpha"):
        gf.numerical_radius(problem)


def test_constants_serve_wherever_a_number_does():
    parameters = {"H": 0.25, "N": 8, "L": "N/4", "k": {"start": "H", "stop": "2*H", "num": "L"}}
    problem = gf.Problem(gf.Laplacian("N - 1", length="L"), T="1/H", source="k", parameters=parameters)
    found = gf.sweep(problem, "be", "2*H", ["N"], times=["L", "1/H"]).history(k=0.5)
    expected = gf.solve(gf.Problem(gf.Laplacian(7, length=2), T=4, source=0.5), "be", 0.5, 8, times=[2, 4])
    np.testing.assert_array_equal(found.u, expected.u)
    assert found.parameters == {"H": 0.25, "N": 8, "L": 2, "k": 0.5}


@pytest.mark.parametrize(
    "source",
    [
        lambda t, x, r, lambda_: r * t + lambda_ * x,
        lambda lambda_, x, r, t: r * t + lambda_ * x,
        lambda s, y, *, lambda_, r=0: r * s + lambda_ * y,
        lambda t, x, unused=5, r=1, lambda_=1: r * t + lambda_ * x,
        lambda t, alpha, x, r, lambda_: r * t + lambda_ * x * alpha / 0.5,
    ],
)
def test_a_callable_receives_what_it_names(source):
    def sweep(source, initial):
        problem = gf.Problem(gf.Laplacian(3), source=source, initial=initial, parameters={"r": [2, 3], "lambda": 7})
        return gf.sweep(problem, "be", 0.5, 4)

    assert_same_case(sweep(source, lambda r: r), sweep("r*t + lambda*x", "r"))


def test_letter_case_and_odd_names():
    parameters = {"r": [1, 2], "R": [3, 4], "P": [5], "y": [6], "k1d2": 7, "β": [8], "lambda": [9], "e": 10, "D_α": 11}
    initial = "r + 10*R + 1e2*P + 1d3*y + 1e4*k1d2 + 1e5*β + 1e6*lambda + 1e7*e + 1e8*D_α²/D_α + 0*X*ALPHA"
    result = gf.sweep(gf.Problem(gf.Laplacian(3), initial=initial, parameters=parameters), "be", 0.5, 2)
    solution = result.sel(lambda_=9, P=5, Q=2).history(r=2, R=3, y=6, x=0.5, t=0)
    assert (solution.u.item(), list(solution.coords)) == (1_209_876_532, ["x"])


LONG_SWEEP = """
[parameters]
D = { start = 0.1, stop = 1, num = 40 }
n = [31, 63]
[problem]
source = "cos(D*t)*x"
[operator]
kind = "laplacian"
size = "n"
diffusivity = "D"
[sweep]
scheme = "l1"
alpha = [0.4, 0.8]
steps = 50000
[output]
times = [0.5, 1]
probes = { centre = { x = 0.5 } }
fields = false
"""


@pytest.mark.slow
def test_a_killed_parameter_sweep_resumes(cli):
    Path("s.toml").write_text(LONG_SWEEP)
    with subprocess.Popen([*COMMAND, "run", "s.toml", "--threads", "1", "--quiet"]) as process:
        while process.poll() is None and not (Path("s.h5").exists() and gf.load("s.h5")["status"].any()):
            time.sleep(0.02)
        process.send_signal(signal.SIGKILL)
    assert set(gf.load("s.h5")["status"].ravel()) == {0, 1}
    assert cli("run", "s.toml", "--resume").code == 0
    assert_same_case(gf.load("s.h5"), run_file("s.toml"))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("stop = 1,", "stop = 2,", "D was [0.1 to 1 (40 values)] and is now [0.1 to 2"),
        ("n = [31, 63]", "n = 31", "n was axis 2 and is now 31.0"),
        ("x = 0.5", "x = 0.4", "probe centre was x = 0.5 and is now x = 0.4"),
        ("[0.5, 1]", "[0.75, 1]", "times was [0.5, 1.0] and is now [0.75, 1.0]"),
    ],
)
def test_resuming_refuses_changed_parameters_and_output(cli, old, new, words):
    Path("s.toml").write_text(text := LONG_SWEEP.replace("50000", "4"))
    assert cli("run", "s.toml").code == cli("run", "s.toml", "--resume").code == 0
    Path("s.toml").write_text(text.replace(old, new))
    refused = cli("run", "s.toml", "--resume")
    assert refused.code == 2
    assert words in refused.err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["scale and rate", "general source", "grids", "finer run"])
def test_parameters_under_dask(name):
    with local_cluster(2) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        assert compare(name, ["bdf2c"], [0.6], [16], client=client).attrs["device"].startswith("Dask")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "data", "options"),
    [
        ({"diffusivity": "k"}, {"source": "cos(t*x)"}, {}),
        ({"power": "k"}, {"source": "t*x"}, {"q": [2, 4]}),
        ({}, {"source": "cos(k*t*x)", "initial": "x^k"}, {}),
        ({"diffusivity": "k"}, {"initial": ROUGH}, {"history": "all", "probes": {"a": {"x": "k/2"}}}),
        ({"length": "k"}, {"initial": ROUGH}, {}),
    ],
)
def test_parameters_keep_to_the_memory_and_do_not_depend_on_it(tmp_path, keys, data, options):
    problem = gf.Problem(gf.Laplacian(1023, **keys), **data, parameters={"k": np.linspace(0.5, 1, 40)})
    arguments, options = (problem, ["be", "bdf3c"], [0.4, 0.8], [40, 300]), options | {"fields": False}
    expected = gf.sweep(*arguments, **options, threads=1)
    tracemalloc.start()
    try:
        found = gf.sweep(*arguments, **options, threads=2, memory="24MB", output=tmp_path / "r.h5")
        assert tracemalloc.get_traced_memory()[1] < 24e6
    finally:
        tracemalloc.stop()
    assert_same_case(found, expected)


def test_only_what_the_release_can_read_is_format_1():
    def version(operator=gf.Laplacian(3), parameters=None, **options):  # noqa: B008
        problem = gf.Problem(operator, parameters=parameters)
        return gf.sweep(problem, "be", 0.5, 2, **options).attrs["format_version"]

    assert version() == version(parameters={}, probes={}, fields=True) == 1
    assert version(times=1) == version(fields=False) == version(probes={"a": {"index": 0}}) == 2
    assert version(gf.Diagonal(["-alpha"])) == version(gf.Diagonal(["-k"]), {"k": [1]}) == 2


def test_a_file_of_format_version_2_opens_whole(cli):
    path = ROOT / "tests" / "formats" / "version-2.h5"
    stored = gf.load(path)
    assert stored.attrs["format_version"] == 2
    assert_same_case(stored, run_file(path.with_suffix(".toml")), 1e-9)
    final = stored.history(scheme="be", alpha=1, steps=4, D=0.5, t=1)
    assert final.probes["centre"] == pytest.approx(3 * (1 + np.pi**2 / 8) ** -4, rel=1e-13)
    assert final.u[0, 1] == pytest.approx(final.probes["centre"][0], rel=1e-13)
    assert stored.to_xarray("history/steps_4").probes.dims == ("scheme", "alpha", "D", "probe", "time")
    assert [cli("show", path).code, cli("export", path, "-o", "r.npz").code] == [0, 0]


@pytest.mark.parametrize(
    ("source", "values", "fragile"),
    [
        ("(exp(k*(x - t)) - 1)^2 / k", [-2, 1e-9, *range(1, 15)], 1e-9),
        ("(x + 1e4 - k - t)^4", [1, 2, 1e4, *range(10**6, 10**6 + 14)], 1e4),
        ("exp(-(1 + t - x) / (k^2 + 0.001))", range(-3, 14), 0),
    ],
)
def test_a_source_is_split_only_if_that_is_safe_for_every_value(source, values, fragile):
    found = gf.sweep(gf.Problem(gf.Laplacian(15), source=source, parameters={"k": values}), "be", 0.5, 8)
    t, x = np.linspace(0, 1, 9)[1:, None], np.arange(1, 16) / 16
    samples = {
        1e-9: (np.exp(1e-9 * (x - t)) - 1) ** 2 / 1e-9,
        1e4: (x - t) ** 4,
        0: np.exp(-(1 + t - x) / 0.001),
    }[fragile]
    assert found.sel(k=fragile)["norm_f"].item() == pytest.approx(np.linalg.norm(samples) / 128**0.5, rel=1e-10, abs=0)


def test_a_value_that_switches_the_source_off_has_ratio_initial():
    def sweep(**keys):
        return gf.sweep(gf.Problem(gf.Laplacian(5), initial="x", **keys), "be", 0.7, 8)["ratio_initial"].ravel()

    np.testing.assert_allclose(sweep(source="sin(k*x)", parameters={"k": [1, 0]}), [np.nan, *sweep()], rtol=1e-13)


@pytest.mark.parametrize("key", ["source", "initial"])
def test_resuming_sees_a_callable_change_at_any_one_value(tmp_path, key):
    def sweep(changed):
        problem = gf.Problem(gf.Laplacian(3), **{key: lambda x, k: x * k * (1 + (k == changed))}, parameters=values)
        return gf.sweep(problem, "be", 0.5, 2, output=tmp_path / "r.h5", resume=True)

    values = {"k": range(1, 41)}
    for _ in range(2):
        assert sweep(0)["status"].all()
    for changed in (2, 17, 39):
        with pytest.raises(gf.InputError, match=f"{key} is a callable whose values have changed"):
            sweep(changed)
