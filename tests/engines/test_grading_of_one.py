"""A case whose grading is 1 has uniform steps, so every scheme solves it, whatever the other cases have."""

import numpy as np
import pytest

import gpufrac as gf
from gpufrac.schemes import SCHEMES

FIXED = [name for name in SCHEMES if name != "radau"]
NOT_APPLICABLE = 4
SETUPS = {
    "modes": (gf.Laplacian(7, diffusivity=0.1), {"source": "cos(3*t*x)", "initial": "x", "velocity": 1}),
    "sides": (gf.Diffusion(8, left="sin(t)", diffusivity=0.01), {"initial": "x"}),
    "nonlinear": (gf.Laplacian(7, diffusivity=0.01), {"source": "t - u^2", "initial": "x"}),
    "terms": (gf.Diagonal([-1, -3]), {"source": "t", "terms": [{"order": "alpha"}, {"order": 0.3}]}),
    "on the nodes": (gf.Diffusion(60, flow=1, diffusivity=0.01), {"source": "cos(t*x)"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SETUPS)
def test_it_equals_the_sweep_without_grading(name):
    operator, data = SETUPS[name]
    keys = {"scheme": FIXED, "alpha": [0.6, 1.4], "steps": [8, 16], "history": 3, "q": [2, 4], "reference": "auto"}
    mixed = gf.sweep(gf.Problem(operator, **data, parameters={"r": [1, 2]}), grading="r", **keys)
    plain = gf.sweep(gf.Problem(operator, **data), **keys)
    uniform = mixed.sel(r=1)
    np.testing.assert_array_equal(uniform["status"], plain["status"])
    for variable in ("norm_u", "norm_Au", "norm_dtu", "norm_f", "error_final", "history/steps_16/u"):
        np.testing.assert_allclose(uniform[variable], plain[variable], rtol=1e-7, atol=1e-10, err_msg=variable)
    assert np.all(mixed.sel(r=2, scheme="bdf2c")["status"] == NOT_APPLICABLE)


@pytest.mark.slow
def test_a_reduced_basis_serves_both_kinds_of_steps():
    keys = {"scheme": ["be", "bdf4c", "cn"], "alpha": 0.6, "steps": 32, "history": "final"}
    operator = gf.Diffusion(20_000)
    mixed = gf.sweep(gf.Problem(operator, initial="x < 0.4", parameters={"r": [1, 2]}), grading="r", **keys)
    plain = gf.sweep(gf.Problem(operator, initial="x < 0.4"), **keys)
    assert "reduced basis" in mixed.attrs["route"]
    np.testing.assert_allclose(mixed.sel(r=1)["history/steps_32/u"], plain["history/steps_32/u"], atol=1e-7)


def test_one_solve_whose_formula_gives_one():
    problem = gf.Problem(gf.Diagonal([-1]), initial=1)
    found = gf.solve(problem, "bdf2c", 0.5, 16, grading="max(1, 2*alpha)")
    np.testing.assert_array_equal(found.u, gf.solve(problem, "bdf2c", 0.5, 16).u)
