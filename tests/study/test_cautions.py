"""Notices and advice: each is given when it is true, and only then."""

import json
import math
import shutil
import warnings

import h5py
import numpy as np
import pytest
from helpers import ROOT, ROUGH, assert_close
from scipy.special import erfcx

import gpufrac as gf

SINE = gf.Problem(gf.Laplacian(31), T=1e4, initial="sin(pi*x)")


def notices(function, *arguments, **keys):
    with warnings.catch_warnings(record=True, action="always", category=gf.Notice) as caught:
        function(*arguments, **keys)
    return [str(warning.message) for warning in caught]


def test_spoilt_snapshots_are_announced_wherever_they_are_read(cli):
    (line,) = notices(gf.solve, SINE, "bdf4c", 0.5, 512)
    assert 8 <= int(line.removeprefix("the start of bdf4c spoils snapshots up to about step ").split(",")[0]) <= 16
    assert notices(gf.sweep, SINE, ["be", "bdf4c"], 0.5, 512, history="all", output="r.h5") == [line]
    result = gf.load("r.h5")
    assert notices(result.history, scheme="bdf4c") == [line]
    assert notices(result.history, scheme="bdf4c", t=slice(1000, None)) == notices(result.history, scheme="be") == []
    assert line in " ".join(cli("show", "r.h5", "--all").out.split())


@pytest.mark.parametrize(
    ("problem", "history"),
    [
        (SINE, 33),
        (SINE, "final"),
        (gf.Problem(gf.Laplacian(31), initial="sin(pi*x)", source="pi^2*sin(pi*x)"), "all"),
        (gf.Problem(gf.Laplacian(31), source="exp(-100*(t - 0.5)^2)"), "all"),
    ],
)
def test_sound_snapshots_get_no_notice(problem, history):
    assert notices(gf.solve, problem, "bdf4c", 0.5, 512, history=history) == []


def relative_errors(problem, scheme, alpha, steps, history):
    result = gf.sweep(problem, scheme, alpha, steps, history=history)
    found = result.history()
    exact = gf.exact(problem, alpha, found.t)
    sizes, start = np.linalg.norm(exact, axis=1), np.linalg.norm(gf.exact(problem, alpha, 0))
    errors = np.linalg.norm(found.u - exact, axis=1) / np.maximum(sizes, 1e-3 * max(sizes.max(), start))
    return errors, json.loads(result.attrs.get("starting_error", "{}")).get(scheme), found.status


def test_a_start_that_rings_until_the_end():
    problem = gf.Problem(gf.Laplacian(255), T=100, initial=ROUGH)
    errors, estimate, _ = relative_errors(problem, "bdf3c", 1.9, 256, "final")
    assert estimate == {"step": 256, "error": pytest.approx(errors[0], rel=0.1), "lasting": True}


@pytest.mark.parametrize("seeds", [range(20), pytest.param(range(20, 300), marks=pytest.mark.slow)], ids=str)
def test_how_often_the_starting_error_is_missed_or_invented(seeds):
    """Where the solution passes through zero, any error is large beside it, and the estimate does not look there."""
    missed = []
    for seed in seeds:
        random = np.random.default_rng(seed)
        alpha, data = random.uniform(0.1, 1.9), str(random.choice([ROUGH, "x*(1-x)"]))
        key = str(random.choice(["initial", "source", "velocity"][: 2 + (alpha > 1)]))
        data += str(random.choice(["", " * t", " * (1 - t)"])) * (key == "source")
        problem = gf.Problem(gf.Laplacian(31), T=10 ** random.uniform(-3, 3), **{key: data})
        scheme = str(random.choice(["bdf2c", "bdf3c", "bdf4c", "bdf6c", "cnc", "l1c"]))
        history = ["all", 33, 5, "final"][random.integers(4)]
        errors, estimate, status = relative_errors(problem, scheme, alpha, int(2 ** random.uniform(3, 9)), history)
        if status == "ok" and estimate:
            assert errors.max() > 0.005, seed
        elif status == "ok" and errors.max() > 0.02:
            missed.append(errors.max())
    assert len(missed) <= len(seeds) // 100
    assert max(missed, default=0) < 0.05


@pytest.mark.parametrize(("scheme", "alphas"), [("bdf4c", [0.2, 0.9, 1.3, 1.5]), ("bdf3c", [1.55, 1.7])])
def test_the_advised_scheme_is_better_than_the_safe_one(scheme, alphas):
    for final_time in (0.01, 1, 10, 30, 100, 1e4):
        problem = gf.Problem(gf.Laplacian(63), T=final_time, initial=ROUGH)
        errors = gf.sweep(problem, [scheme, "bdf2c"], alphas, 256, history="final")["history/steps_256/u"][:, :, 0]
        errors = np.abs(errors - [gf.exact(problem, alpha, final_time) for alpha in alphas]).max(axis=-1)
        assert np.all(errors[0] < np.minimum(errors[1] + 1e-13, 2e-5))


def test_true_growth_is_not_blamed_on_the_scheme():
    problem = gf.Problem(gf.Diagonal([1]), initial=1)
    (line,) = notices(gf.solve, problem, "bdf4c", 0.5, 1024)
    assert "the true solution grows" in line
    solution = gf.solve(problem, "bdf4c", 0.5, 1024)
    assert (solution.status, solution.u[-1, 0]) == ("unstable", pytest.approx(erfcx(-1), rel=1e-10))
    stiff = gf.Problem(gf.Diagonal([1, -1e4]), initial=1)
    _, own = notices(gf.sweep, stiff, ["be", "cn", "explicit"], 0.5, 16)
    assert own.startswith("explicit may add growth of its own")
    _, own = notices(gf.solve, gf.Problem(gf.Diagonal([1, -200 + 500j]), initial=1), "bdf5c", 1, 256)
    assert own.startswith("bdf5c may add growth of its own")


@pytest.mark.parametrize(("scheme", "alpha"), [("bdf3c", 1.97), ("bdf4c", 1.8), ("bdf5c", 1.6), ("bdf6c", 1.3)])
def test_only_a_band_of_modes_grows_beyond_the_limit_of_bdf(scheme, alpha):
    (line,) = notices(gf.solve, gf.Problem(gf.Diagonal([-1e8]), initial=1), scheme, alpha, 512)
    upper = float(line.split(" to ")[-1].split()[0])
    for factor, grows in ((0.95, True), (1.05, False)):
        found = gf.solve(gf.Problem(gf.Diagonal([-factor * upper]), T=20_000, initial=1), scheme, alpha, 20_000)
        assert (not np.abs(found.u[-100:]).max() < 1) == grows


DOSES = "where(mod(t, 24) < 0.05, 20, 0)"


@pytest.mark.parametrize(
    ("source", "scheme", "steps", "words"),
    [
        (DOSES, "l1", [64, 128, 10**5], "too quickly for steps = 128 and fewer"),
        ({"times": [0, 33, 33.05, 33.1, 240], "values": [0, 0, 20, 0, 0]}, "be", 50, "too quickly for steps = 50,"),
        ("exp(-((t - 100*x)/0.01)^2)", "be", 49, "too quickly"),
        ("where(t > 7, (t - 7)^(-0.8), 0)", "pcdg", 16, "singular at t = 7"),
        (lambda t, x: 20.0 * (t % 24 < 0.05), "pcdg", 16, "list their times in `breaks`"),
        (DOSES, "pcdg", 64, None),
        ("(t > 100) * x", "be", 16, None),
        ("t^(-0.2) + abs(t - 9) * x", "be", 16, None),
        ("exp(-t/50) * cos(t*x/99)", "be", 16, None),
        (lambda t, x: t, "be", 16, None),
    ],
    ids=lambda value: str(value)[:12],
)
def test_notices_about_a_source(source, scheme, steps, words):
    found = notices(gf.sweep, gf.Problem(gf.Laplacian(3), T=240, source=source), scheme, 0.5, steps)
    assert [words in line for line in found] == ([True] if words else [])


def test_a_search_that_gives_up_says_so(monkeypatch):
    monkeypatch.setattr("gpufrac.formulas.features.MAX_PIECES", 10)
    (line,) = notices(gf.solve, gf.Problem(gf.Diagonal([-1]), source="mod(t, 0.01) < 0.005"), "pcdg", 0.5, 4)
    assert "may miss a short pulse" in line


@pytest.mark.slow
def test_a_reference_too_coarse_for_the_error_says_so():
    problem = gf.Problem(gf.Diagonal([0]), source="abs(t - 0.3)^-0.7")
    lines = notices(gf.sweep, problem, "pcdg", 1, 128, reference="auto")
    assert "too coarse for 1 case" in lines[-1]
    smooth = gf.Problem(gf.Diagonal([-0.1]), source=lambda t: np.sin(t), breaks=[])
    assert notices(gf.sweep, smooth, ["pcdg", "bdf4c"], 1, [16, 4096], reference="auto", history="none") == []


def test_a_pulse_counts_in_what_the_kept_modes_leave_out():
    operator = gf.Matrix(stiffness=np.diag([1.0, 2, 3]), points=[0, 1, 2], modes=1)
    result = gf.sweep(gf.Problem(operator, source="(abs(t - 0.5) < 1e-3) * (x > 1.5)"), "pcdg", 0.5, 4)
    assert json.loads(result.attrs["left_out"]) == {"source": pytest.approx(1)}


def test_a_callable_is_not_handed_x_for_something_else():
    line = gf.Laplacian(5)
    assert "its y is x" in notices(gf.Problem, line, source=lambda t, y: -y)[0]
    assert "its k is x" in notices(gf.Problem, line, source=lambda t, k=2: k * t)[0]
    expected = gf.solve(gf.Problem(line, source="t^2 * x"), "be", 0.5, 4).u
    for source in (
        np.vectorize(lambda x, t: t**2 * x),
        lambda x, t: t**2 * x,
        lambda s, r: s**2 * r,
        lambda t, x, u=2: t**u * x,
    ):
        assert_close(gf.solve(gf.Problem(line, source=source), "be", 0.5, 4).u, expected, 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "family", "options"),
    [
        ("reference", lambda a: lambda t: np.exp(-a * t), {}),
        ("source", lambda a: lambda t: a * (t < 0.03), {}),
        ("source", lambda a: lambda t: np.exp(60 * t) + a * (t == 1 / 64), {}),
        ("source", lambda a: lambda t: 1 + a * 1j * (t == 0), {"scheme": "cn"}),
        ("source", lambda a: lambda t: a * (0.503 < t < 0.51), {"scheme": "pcdg"}),
        ("source", lambda a: lambda t: a * (0.503 < t < 0.51), {"reference": "auto"}),
    ],
)
def test_resuming_sees_any_change_in_a_callable_that_the_sweep_would(tmp_path, key, family, options):
    def sweep(a):
        problem = gf.Problem(gf.Diagonal([-1]), initial=1, source=family(a) if key == "source" else 0)
        given = {"scheme": "be"} | options | ({"reference": family(a)} if key == "reference" else {})
        gf.sweep(problem, alpha=0.5, steps=[3, 64], output=tmp_path / "r.h5", resume=True, **given)

    sweep(1)
    sweep(1 + 1e-15)
    with pytest.raises(gf.InputError, match=f"{key} is a callable whose values have changed"):
        sweep(1.0001)


def test_a_file_without_the_sums_of_its_callable_resumes_with_a_notice(tmp_path):
    arguments = (gf.Problem(gf.Diagonal([-1]), source=lambda t: t), "be", 0.5, 4)
    gf.sweep(*arguments, output=tmp_path / "new.h5")
    with h5py.File(shutil.copy(tmp_path / "new.h5", tmp_path / "old.h5"), "r+") as file:
        del file.attrs["callables"]
    assert notices(gf.sweep, *arguments, output=tmp_path / "new.h5", resume=True) == []
    (line,) = notices(gf.sweep, *arguments, output=tmp_path / "old.h5", resume=True)
    assert "too little to prove that source is unchanged" in line


def test_resuming_the_file_of_another_version_says_so(cli):
    shutil.copy(ROOT / "tests/formats/version-1.h5", "old.h5")
    resumed = cli("run", ROOT / "tests/formats/version-1.toml", "-o", "old.h5", "--resume")
    assert resumed.code == 0
    assert "gpufrac 0.1.0 began old.h5" in resumed.err


@pytest.mark.parametrize("scheme", ["be", "pcdg"])
def test_a_callable_is_not_called_at_an_end_that_no_scheme_uses(tmp_path, scheme):
    problem = gf.Problem(gf.Diagonal([-1]), source=lambda t: math.log(t), breaks=[0.5])
    found = gf.sweep(problem, scheme, 0.5, 16, output=tmp_path / "r.h5")["norm_u"]
    assert_close(found, gf.sweep(gf.Problem(gf.Diagonal([-1]), source="log(t)"), scheme, 0.5, 16)["norm_u"], 1e-13)
