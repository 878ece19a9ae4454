"""A result's arrays by their short names, and what a missing name says."""

import numpy as np
import pytest
from scipy.special import erfcx

import gpufrac as gf

RATES = np.array([0.5, 2.0, 3.0])
ROD = gf.Problem(gf.Laplacian(7, diffusivity="c*D/pi^2"), initial="sin(pi*x)", parameters={"D": RATES, "c": 1})
PROBES = {"edge": {"x": 0.25}, "centre": {"x": 0.5}}


@pytest.fixture(scope="module")
def rods():
    return gf.sweep(ROD, alpha=[1, 0.5], probes=PROBES, history=5, norms=False)


def test_a_probe_has_the_case_axes_and_then_time(rods):
    t = rods["t"]
    assert rods["centre"].shape == (1, 2, 1, 3, 5)
    np.testing.assert_allclose(rods["centre"][0, 0, 0], np.exp(-RATES[:, None] * t), atol=1e-8)
    np.testing.assert_allclose(rods["centre"][0, 1, 0], erfcx(RATES[:, None] * np.sqrt(t)), atol=1e-8)
    np.testing.assert_allclose(rods["u"], rods["centre"][..., None] * np.sin(np.pi * rods["x"]), atol=1e-8)


def test_a_selection_drops_and_orders_the_axes(rods):
    chosen = rods.sel(scheme="radau", tolerance=1e-8, alpha=0.5, D=[3, 0.5])
    np.testing.assert_array_equal(chosen["edge"], rods["edge"][0, 1, 0, [2, 0]])
    assert chosen["u"].shape == (2, 5, 7)


def test_an_unknown_named_u_is_that_unknown_alone():
    unknowns = {"v": {"source": "-2*v", "initial": 1}, "u": {"source": "-u", "initial": 3}}
    result = gf.sweep(gf.Problem(unknowns=unknowns), alpha=1, history=3, backend="numpy")
    np.testing.assert_allclose(result["u"].ravel(), 3 * np.exp(-result["t"]), rtol=1e-7)
    np.testing.assert_allclose(result["v"].ravel(), np.exp(-2 * result["t"]), rtol=1e-7)


def test_several_step_sizes_ask_for_one():
    result = gf.sweep(ROD, "be", 0.5, [4, 8], probes=PROBES)
    with pytest.raises(gf.InputError, match=r"result\.sel\(steps=8\)\['centre'\]"):
        result["centre"]
    np.testing.assert_array_equal(result.sel(steps=8)["centre"], result["history/steps_8/probes"][..., 1, :])


@pytest.mark.parametrize(
    ("options", "name", "hint"),
    [
        ({}, "center", "Did you mean 'centre'"),
        ({}, "error_final", 'reference = "auto"'),
        ({}, "gain_Au_lower", "constants = true"),
        ({}, "error_estimate", "a tolerance"),
        ({}, "T", r"result\.attrs\['T'\]"),
        ({}, "c", "single value 1"),
        ({"fields": False}, "u", "fields = false"),
        ({"history": "none", "probes": None}, "u", 'history = "none"'),
    ],
)
def test_a_missing_name_says_where_to_look(options, name, hint):
    result = gf.sweep(ROD, "be", 0.5, 4, **{"probes": PROBES} | options)
    assert name not in result
    with pytest.raises(KeyError) as missing:
        result[name]
    assert missing.match(hint.replace("'", r"\\?'"))


@pytest.mark.parametrize(
    ("name", "hint"),
    [("x", r"solution\.coords"), ("D", r"solution\.parameters"), ("t", r"solution\.t"), ("ratio", "sweep")],
)
def test_a_solution_says_where_to_look(rods, name, hint):
    with pytest.raises(KeyError, match=hint):
        rods.history(alpha=1, D=2)[name]
