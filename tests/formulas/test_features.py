"""Jumps, knots, pulses and singularities of a source: found from its formula or table, and integrated by pcdg."""

import numpy as np
import pytest
from helpers import assert_close
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erf

import gpufrac as gf
from gpufrac.formulas import features
from gpufrac.formulas.parsing import parse

ROOT_PI = np.sqrt(np.pi)


def found(text, final_time=1.0, **variables):
    return features.find_features(parse("f", text, ["t", *variables]), final_time, variables)


def integral(source, final_time=1.0, steps=16, operator=None, **keys):
    """With A = 0 and α = 1, pcdg adds up the means."""
    problem = gf.Problem(operator or gf.Diagonal([0]), T=final_time, source=source, **keys)
    solution = gf.solve(problem, "pcdg", 1, steps, backend="numpy")
    assert solution.status == "ok"
    return solution.u[-1]


@pytest.mark.parametrize(
    ("text", "breaks"),
    [
        ("cos(40*t) * t^2 + exp(-3*t) / (1 + t)", []),
        ("where(0.3 < t < 0.3000001, 1, 0)", [0.3, 0.3000001]),
        ("mod(t, 0.4) < 0.01", [0.01, 0.4, 0.41, 0.8, 0.81]),
        ("floor(2.5*t) + abs(t - 0.1) + sign(t - 0.2)", [0.1, 0.2, 0.4, 0.8]),
        ("max(0, 1 - 1e5*abs(t - 0.7))", [0.69999, 0.7, 0.70001]),
        (
            "sin(10*t) > 0.999999",
            (np.pi * np.array([0.5, 0.5, 2.5, 2.5]) + np.arccos(0.999999) * np.array([-1, 1] * 2)) / 10,
        ),
        ("where(t > 0.5, (t - 0.5)^(-0.8), log(0.6 - t))", [0.5]),
        ("tan(2*t) + t^0.3", [0, np.pi / 4]),
        ("real(exp(7j*t)) > 0", [np.pi / 14, 3 * np.pi / 14]),
        ("atan2(0.6 - t, -1)", [0.6]),
        ("(t - t > 0) + (max(t, t) > 2)", []),
    ],
)
def test_breaks_are_found_to_rounding(text, breaks):
    result = found(text)
    assert result.complete
    np.testing.assert_allclose(result.breaks[result.breaks > 0], [time for time in breaks if time], rtol=1e-12)
    assert 0 in result.breaks or 0 not in breaks


def test_a_double_root_is_no_endless_search():
    result = found("t^2 - 0.6*t + 0.09 > 0")
    assert result.complete
    np.testing.assert_allclose(result.breaks, 0.3, atol=1e-6)


def test_each_node_has_its_own_breaks():
    x = np.array([0.25, 0.5, 3])
    np.testing.assert_allclose(found("x*t + (abs(x - t) < 1e-6)", x=x).breaks, np.ravel(x[:2, None] + [-1e-6, 0, 1e-6]))


@pytest.mark.parametrize(
    ("source", "final_time", "steps", "expected"),
    [
        ("where(mod(t,24)<0.05,20,0)", 240, 64, 10),
        ({"times": [0, 33, 33.05, 33.1, 100], "values": [0, 0, 20, 0, 0]}, 100, 50, 1),
        ("100*cos(t) + exp(-((t - 33.3)/1e-3)^2)", 100, 7, 100 * np.sin(100) + 1e-3 * ROOT_PI),
        ("1 + 1e6*t*exp(-1e6*t)*1e6", 1, 4, 2),
        ("1 + 1e10*mod(t, 0.3)*exp(-1e5*mod(t, 0.3))", 1, 4, 5),
        ("1/cosh((t - 0.37)/1e-4)^2", 1, 3, 2e-4),
        ("1/(1 + exp(-(t - 0.3)/1e-5)) - 1/(1 + exp(-(t - 0.301)/1e-5))", 1, 3, 1e-3),
        ("2^(-((t - 0.37)/1e-4)^2)", 1, 3, 1e-4 * np.sqrt(np.pi / np.log(2))),
        ("sin(t)^1000000", np.pi * 4, 3, 4 * ROOT_PI * np.sqrt(2e-6) * (1 - 0.25e-6)),
        ("sin(t - 0.5)/(t - 0.5)", 1, 4, 0.9862148360861334),
        ("exp(-1/t)/t^6", 1, 4, 65 / np.e),
        ("(t + 1e6 > 1e6 + 0.25) * 4", 1, 3, 3),
    ],
    ids=lambda value: str(value)[:24],
)
def test_pcdg_misses_no_pulse(source, final_time, steps, expected):
    assert integral(source, final_time, steps).item() == pytest.approx(expected, rel=1e-9)


PULSES = {
    "(abs(t - {a}) < {w})": lambda a, w: 2 * w,
    "max(0, 1 - ((t - {a})/{w})^2)": lambda a, w: 4 * w / 3,
    "exp(-((t - {a})/{w})^2)": lambda a, w: ROOT_PI * w * (erf((1 - a) / w) + erf(a / w)) / 2,
    "1/(1 + ((t - {a})/{w})^2)": lambda a, w: w * (np.arctan((1 - a) / w) + np.arctan(a / w)),
    "(erf((t - {a})/{w} + 1) - erf((t - {a})/{w} - 1))": lambda a, w: 4 * w,
    "(tanh((t - {a})/{w} + 1) - tanh((t - {a})/{w} - 1))": lambda a, w: 4 * w,
}


@pytest.mark.slow
@given(st.sampled_from(list(PULSES)), st.floats(0.1, 0.9), st.floats(-6, -3), st.integers(1, 40))
def test_a_pulse_of_any_shape_on_a_background(shape, centre, logarithm, steps):
    width = 10**logarithm
    source = f"cos(3*t) + {shape.format(a=centre, w=width)} / {width}"
    assert integral(source, 1, steps).item() == pytest.approx(
        np.sin(3) / 3 + PULSES[shape](centre, width) / width, rel=1e-9
    )


@pytest.mark.parametrize(
    ("source", "expected"), [("abs(x - t) < 1e-4", 2e-4), ("exp(-((x - t)/1e-4)^2)", 1e-4 * ROOT_PI)]
)
def test_a_narrow_pulse_that_moves(source, expected):
    assert_close(integral(source, steps=3, operator=gf.Laplacian(10, diffusivity=1e-30)), np.full(10, expected), 1e-11)


def test_a_pulse_whose_time_depends_on_alpha():
    problem = gf.Problem(gf.Diagonal([-1]), source="abs(t - alpha/2) < 1e-4")
    together = gf.sweep(problem, "pcdg", [0.3, 0.9], 7)["norm_f"].ravel()
    assert together == pytest.approx(np.full(2, 2e-4 * np.sqrt(7)), rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [16, 10, 7])
@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("where(t>0.5,(t-0.5)^(-0.8),0)", 0.5**0.2 / 0.2),
        ("1 + abs(t - 0.3)^(-0.9)", 1 + (0.3**0.1 + 0.7**0.1) / 0.1),
        ("(1 - t)^(-0.5)", 2),
        ("t^(-0.99) + 1", 101),
        ("log(abs(t - 0.5))", np.log(0.5) - 1),
    ],
)
def test_singularities_are_integrated(source, expected, steps):
    assert integral(source, steps=steps).item() == pytest.approx(expected, rel=3e-9)


@pytest.mark.parametrize(
    "source",
    [
        "1/(t-0.5)",
        "where(t>0.5,1/(t-0.5),0)",
        "cos(t) + 1e-6/(t-0.3)^2",
        "tan(2*t)",
        "1/(1-t)",
        lambda t: 1 / (t - 0.5),
    ],
)
def test_what_is_not_integrable_is_refused(source):
    with pytest.raises(gf.InputError, match="not integrable"):
        integral(source)


def test_a_callable_is_integrated_between_its_listed_breaks():
    assert integral(lambda t: 0.3 < t < 0.3001, breaks=[0.3, 0.3001]).item() == pytest.approx(1e-4, rel=1e-11)
    singular = integral(lambda t: abs(t - 0.3) ** -0.5, breaks=0.3).item()
    assert singular == pytest.approx(2 * (0.3**0.5 + 0.7**0.5), rel=1e-10)
    with pytest.raises(gf.InputError, match="only for a callable"):
        integral("t", breaks=[0.5])


def test_a_singularity_just_beyond_the_end_gets_a_notice():
    with pytest.warns(gf.Notice, match="singular at t = 1"):
        assert integral("1/sqrt(sin(pi*t))").item() == pytest.approx(1.6692536833481464, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("source", "expected"), [("log(t*x)", np.log(0.5) - 1), ("abs(t - x)^(-0.5)", 8**0.5)])
def test_a_singular_source_at_a_single_node(source, expected):
    found = integral(f"(abs(x - 0.5) < 0.002) * {source}", operator=gf.Laplacian(255, diffusivity=1e-30))
    assert found[127] == pytest.approx(expected, rel=1e-10)
