"""The probes `flux` and `formula`."""

import numpy as np
import pytest
from helpers import assert_close
from scipy.special import erfcx

import gpufrac as gf

SIDES = ("left", "right", "bottom", "top")
NONLINEAR = {"diffusivity": "1 + u^2", "left": "1 + t", "right": {"flux": "-u^4"}}
LINEAR = {"diffusivity": "1 + x", "left": {"transfer": 2, "value": "1 + t"}, "right": {"flux": -0.3}}
OPERATORS = {
    "linear": gf.Diffusion(20, flow=0.7, **LINEAR),
    "linear sphere": gf.Diffusion(20, origin=0.5, geometry="sphere", **LINEAR),
    "linear square": gf.Diffusion([6, 5], flow=["y", 0.3], bottom="x*t", **LINEAR),
    "nonlinear": gf.Diffusion(20, flow="u/2", **NONLINEAR),
    "nonlinear cylinder": gf.Diffusion(20, origin=0.5, geometry="cylinder", **NONLINEAR),
    "nonlinear square": gf.Diffusion([6, 5], flow=["u", "t"], top={"transfer": "1 + u", "value": 2}, **NONLINEAR),
    "laplacian": gf.Laplacian([7, 5], length=[1, 2], diffusivity=0.3, discretization="fd"),
    "laplacian in time": gf.Laplacian(19, diffusivity="1 + t", discretization="fd"),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("driver", [pytest.param("cpu", marks=pytest.mark.slow), "numpy"])
def test_the_fluxes_balance_the_mass_in_each_step(name, driver):
    sides = SIDES[: 4 if name in ("linear square", "nonlinear square", "laplacian") else 2]
    probes = {side: {"flux": side} for side in sides}
    probes |= {"mass": {"integral": 1}, "loss": {"formula": " + ".join(sides)}}
    problem = gf.Problem(OPERATORS[name], T=0.2, initial="1 + sin(3*x)/2")
    found = gf.solve(problem, alpha=1, scheme="be", steps=5, probes=probes, backend=driver)
    assert_close(-np.diff(found["mass"]) / 0.04, found["loss"][1:], 1e-10)


@pytest.mark.slow
def test_the_fluxes_balance_the_mass_to_a_tolerance():
    """The mass is 1 + t, and the one side lets in the derivative of order ½ of that."""
    operator = gf.Diffusion(30, diffusivity="1 + u^2", left={"flux": "2*sqrt(t/pi)"}, right={"flux": 0})
    found = gf.solve(gf.Problem(operator, initial=1), alpha=0.5, probes={"m": {"integral": 1}, "out": {"flux": "left"}})
    assert_close(found["m"], 1 + found.t, 1e-8)
    assert_close(found["out"], -2 * np.sqrt(found.t / np.pi), 1e-12)


def test_the_flux_of_a_spectral_mode():
    problem = gf.Problem(gf.Laplacian(15, diffusivity=0.1), initial="sin(2*pi*x)")
    found = gf.solve(problem, alpha=0.5, probes={"near": {"flux": "left"}, "far": {"flux": "RIGHT"}})
    expected = 0.2 * np.pi * erfcx(0.4 * np.pi**2 * np.sqrt(found.t))
    assert_close(found["near"], expected, 1e-8)
    assert_close(found["far"], -expected, 1e-8)


def test_the_flux_of_one_unknown_has_its_diffusivity():
    unknowns = {"a": {"initial": "x", "right": 1}, "b": {"initial": "2*x", "right": 2, "diffusivity": 3}}
    probes = {name: {"flux": "left", "of": name[0]} for name in ("a_out", "b_out")}
    found = gf.solve(gf.Problem(gf.Diffusion(8), unknowns=unknowns), alpha=1, scheme="be", steps=2, probes=probes)
    np.testing.assert_allclose([found["a_out"], found["b_out"]], [[1] * 3, [6] * 3], rtol=1e-12)


def test_a_point_on_a_side_has_the_value_of_its_nonlinear_condition():
    """The steady solution is 2 − x, and u⁴ = 1 leaves on the right."""
    problem = gf.Problem(gf.Diffusion(20, left=2, right={"flux": "-u^4"}), initial="2 - x")
    probes = {f"at {x}": {"x": x} for x in (0, 0.01, 0.5, 1)}
    found = gf.solve(problem, alpha=0.5, scheme="be", steps=2, probes=probes, backend="numpy")
    np.testing.assert_allclose([found[name][-1] for name in probes], [2, 1.99, 1.5, 1], rtol=1e-12)


@pytest.mark.parametrize("method", [{}, {"scheme": "l1", "steps": 4}], ids=["tolerance", "l1"])
def test_a_formula_uses_other_probes_parameters_and_time(method, backend):
    problem = gf.Problem(gf.Laplacian(15), initial="sin(pi*x)", parameters={"A": [2, 3], "B": 0.5})
    probes = {"twice": {"formula": "2*signal"}, "signal": {"formula": "A*centre + B*t + alpha"}, "centre": {"x": 0.5}}
    result = gf.sweep(problem, alpha=[0.4, 0.8], probes=probes, history=5, backend=backend, **method)
    twice, signal, centre = np.moveaxis(
        result["history/steps_4/probes" if method else "probes"].reshape(2, 2, 3, 5), 2, 0
    )
    expected = np.array([2, 3])[:, None] * centre + np.linspace(0, 0.5, 5) + np.array([0.4, 0.8])[:, None, None]
    assert_close(signal, expected, 1e-14)
    assert_close(twice, 2 * expected, 1e-14)


def test_a_formula_uses_unknowns_that_are_single_numbers():
    problem = gf.Problem(unknowns={"a": {"source": "-a", "initial": 1}, "b": {"source": "a"}})
    found = gf.solve(problem, alpha=0.5, probes={"share": {"formula": "b/(a + b)"}}, backend="numpy")
    assert_close(found["share"], 1 - erfcx(np.sqrt(found.t)), 1e-8)


def test_a_formula_may_be_complex_or_use_no_probe():
    found = gf.solve(gf.Problem(initial=2), alpha=0.5, probes={"turn": {"formula": "exp(1j*t)"}})
    assert_close(found["turn"], np.exp(1j * found.t), 1e-15)
