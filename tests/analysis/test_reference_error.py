"""How often the estimated error of the reference by radau lies, against closed forms."""

from functools import partial

import numpy as np
import pytest

import gpufrac as gf
from gpufrac.analysis import radau_reference


def delayed(operator, alpha, terms, final_time, shape="1"):
    """The response at T to Σ c·(t − a)₊^γ · shape, for terms (c, a, γ)."""
    return sum(
        factor * gf.exact(gf.Problem(operator, source=f"t^{power} * ({shape})"), alpha, final_time - delay)
        for factor, delay, power in terms
        if delay < final_time
    )


def errors(operator, source, exact, scheme, alpha, steps, final_time, weight=1.0):
    """The error at T as reported, its true value, and the reference's estimate of its own."""
    problem = gf.Problem(operator, T=final_time, source=source)
    result = gf.sweep(problem, scheme, alpha, steps, reference="auto", history="final")
    assert result.attrs["reference"] == "radau"
    true = np.sqrt(weight) * np.linalg.norm(result.history().u[-1] - exact)
    return result["error_final"].item(), true, result["reference_error"].item()


@pytest.mark.slow
def test_a_short_pulse():
    exact = 10 * (np.exp(-0.093) - np.exp(-0.095))
    reported, true, estimate = errors(gf.Diagonal([-0.1]), "where(0.05<t<0.07,1,0)", exact, "pcdg", 1, 128, 1)
    assert true == pytest.approx(7.0e-6, rel=0.02)
    assert abs(reported - true) <= estimate + 1e-15 < 1e-12 * exact


@pytest.mark.slow
def test_long_waves():
    operator = gf.Laplacian(31, angle=0.05)
    exact = delayed(operator, 1.95, [(1, 0, 2)], 100, "x < .47")
    reported, true, estimate = errors(operator, "t^2*cos(0*t^2)*(x<.47)", exact, "bdf2c", 1.95, 16, 100, 1 / 32)
    assert true == pytest.approx(3.6e-5, rel=0.02)
    assert abs(reported - true) <= estimate + 1e-14 * np.abs(exact).max() < 1e-11 * np.abs(exact).max()


def random_source(random, final_time):
    """A source that is no sum of powers of t, and its terms for `delayed`."""
    width = final_time * 10 ** random.uniform(-4, -0.5)
    a = random.choice([random.uniform(0, final_time), final_time - width * random.uniform(0.1, 3)])
    a, power = abs(a), random.choice([0.1, 0.5, 1, 2, 3, 5])
    knots, spike = [0, a, a + width, a + 2 * width, 3 * final_time], [0, 0, width, 0, 0]
    return [
        (f"{a} < t < {a + width}", [(1, a, 0), (-1, a + width, 0)]),
        (f"t > {a}", [(1, a, 0)]),
        (f"max(t - {a}, 0)^{power}", [(1, a, power)]),
        (f"t^{power} * cos(0*t^2)", [(1, 0, power)]),
        ({"times": knots, "values": spike}, [(1, a, 1), (-2, a + width, 1), (1, a + 2 * width, 1)]),
    ][random.integers(5)]


def random_trial(seed):
    random = np.random.default_rng(seed)
    alpha, final_time = (
        random.choice([1, random.uniform(0.05, 1), random.uniform(1, 1.99)]),
        10 ** random.uniform(-1, 2),
    )
    spectrum = -(10 ** random.uniform(-2, 4, random.integers(1, 4)))
    if random.random() < 0.3:
        spectrum = spectrum * np.exp(1j * random.uniform(0, 0.99) * np.pi * (1 - alpha / 2))
    elif random.random() < 0.1:
        spectrum[0] = (random.uniform(0, 10) / final_time) ** alpha
    operator, (source, terms) = gf.Diagonal(spectrum), random_source(random, final_time)
    exact = delayed(operator, alpha, terms, final_time)
    rounding = 1e-12 * np.linalg.norm(delayed(operator, alpha, terms[:1], final_time))
    scheme, steps = random.choice(["be", "bdf2c", "bdf4c"]), int(2 ** random.uniform(2, 9))
    reported, true, estimate = errors(operator, source, exact, str(scheme), alpha, steps, final_time)
    return abs(reported - true), estimate + rounding + 1e-12 * true


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(4), pytest.param(range(4, 40), marks=pytest.mark.slow)], ids=str)
def test_the_estimate_does_not_lie(seeds):
    wrong, allowed = np.transpose([random_trial(seed) for seed in seeds])
    assert [seed for seed, lies in zip(seeds, wrong > allowed, strict=True) if lies] == []


@pytest.mark.slow
def test_a_jump_at_the_final_time():
    reported, true, estimate = errors(gf.Diagonal([-1e5]), "t < 1", 1e-5, "be", 1, 128, 1)
    assert abs(reported - true) <= estimate


SHARED = {
    "uniform": ({}, {"scheme": ["be", "bdf3c"], "steps": [7, 16, 24]}),
    "graded": ({}, {"scheme": "l1", "steps": [7, 16], "grading": "1 + rate/alpha"}),
    "tolerances": ({}, {"tolerance": [1e-3, 1e-5], "times": [0.01, 0.3]}),
    "nonlinear": ({"source": "cos(rate*t)*x - u^3"}, {"scheme": "l1", "steps": [7, 16]}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpufrac.Notice")
@pytest.mark.parametrize("kind", SHARED)
def test_one_solve_serves_all_step_sizes_as_their_own_would(monkeypatch, kind):
    keys, options = SHARED[kind]
    keys = {"source": "cos(rate*t)*x", "initial": "x*(1-x)", "parameters": {"rate": [0.5, 1]}} | keys
    sweep = partial(gf.sweep, gf.Problem(gf.Laplacian(5), **keys), alpha=[0.5, 0.9], reference="auto", **options)
    solved, solve = [], radau_reference._solved
    monkeypatch.setattr(radau_reference, "_solved", lambda *given: solved.append(len(given[1])) or solve(*given))
    shared = sweep()
    monkeypatch.setattr(radau_reference, "_KEPT_VALUES", 0)
    alone = sweep()
    assert sum(solved) == 4
    for name in ("error_final", "error_u"):
        np.testing.assert_allclose(shared[name], alone[name], rtol=0, atol=1e-13)
    assert shared["reference_error"].max() < 1e-12


def test_a_small_reference_of_a_device_against_a_closed_form(cuda):
    operator = gf.Laplacian(7)
    exact = delayed(operator, 0.6, [(1, 0.25, 1)], 1, "x")
    problem = gf.Problem(operator, source="max(t - 0.25, 0) * x")
    result = gf.sweep(problem, "l1", 0.6, [12, 20], reference="auto", history="final", backend=cuda)
    true = [np.linalg.norm(result.history(steps=steps).u[-1] - exact) / np.sqrt(8) for steps in (12, 20)]
    np.testing.assert_allclose(result["error_final"].ravel(), true, rtol=0, atol=1e-13)
