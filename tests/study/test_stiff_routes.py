"""The choice between modes and factorisations for a source in u."""

import math

import numpy as np
import pytest
from helpers import assert_close
from scipy import sparse

import gpufrac as gf
from gpufrac.problem.equation import Equation
from gpufrac.problem.sweep import make_sweep
from gpufrac.study import routes

STIFF = "-100*u/(0.01+u)"
MILD = "-10*u/(0.1+u)"
TOLERANCE = {"tolerance": 1e-4}
FIXED = {"scheme": "be", "steps": 40}
WALLS = {side: {"flux": 0} for side in ("left", "right", "bottom", "top")}
SQUARE = gf.Diffusion([20, 20], left=1)
each_kind_of_steps = pytest.mark.parametrize("steps", [TOLERANCE, FIXED], ids=["tolerance", "fixed"])


def keeps_modes(operator, steps, memory=2**32, **data):
    problem = gf.Problem(operator, 1, **data)
    sweep = make_sweep(problem, {"scheme": None, "alpha": 0.8, "steps": None, "tau": None, "tolerance": None} | steps)
    return routes.routed(Equation(problem, sweep.variants), sweep, memory).operator.has_modes


def grid_matrix(size):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)) * size**2
    return gf.Matrix(stiffness=sparse.csr_array(sparse.kronsum(line, line)))


@each_kind_of_steps
@pytest.mark.parametrize(
    ("operator", "data"),
    [
        (gf.Diffusion([34, 34], left=1), {"source": STIFF}),
        (gf.Diffusion([10, 10, 10], left=1), {"source": STIFF}),
        (gf.Diffusion([20, 20], left={"flux": 20}), {"source": STIFF}),
        (gf.Diffusion([20, 20], left=1, diffusivity="1 + x*y"), {"source": STIFF}),
        (gf.Diffusion([20, 20]), {"source": "1e5*(x < 0.5) - u^3"}),
        (SQUARE, {"source": STIFF, "initial": 1}),
        (SQUARE, {"source": lambda u: -100 * u / (0.01 + u)}),
        (SQUARE, {"source": "-1e4*(x > 0.5)*u - u^2"}),
        (SQUARE, {"source": "-k*u/(0.01+u)", "parameters": {"k": [1, 10, 100]}}),
        (SQUARE, {"unknowns": {"a": {"source": "-100*a/(0.01+a)"}, "b": {"source": "a - b", "diffusivity": 0}}}),
        (grid_matrix(12), {"source": ["-1e4*u - u^2"] * 72 + ["1 - u^2"] * 72}),
    ],
)
def test_a_stiff_and_uneven_source_takes_factorisations(operator, data, steps):
    assert not keeps_modes(operator, steps, **data)


@each_kind_of_steps
@pytest.mark.parametrize(
    ("operator", "data"),
    [
        (gf.Diffusion([34, 34], left=1), {"source": MILD}),
        (SQUARE, {"source": "5*u*(1 - u)"}),
        (SQUARE, {"source": "-u^2 + 1j*u"}),
        (SQUARE, {"source": "-k*u^2", "parameters": {"k": [0.1, 1, 10]}}),
        (SQUARE, {"unknowns": {"a": {"source": "-a*b"}, "b": {"source": "a*b", "initial": 1, "diffusivity": 0}}}),
        # It is stiff, but even.
        (SQUARE, {"source": "-1e5*u - u^2"}),
        (gf.Diffusion([20, 20], **WALLS), {"source": STIFF, "initial": 1}),
        # It is stiff only at values that the solution soon leaves.
        (SQUARE, {"source": "-u^3", "initial": "30*sin(pi*x)*sin(pi*y)"}),
        (gf.Diffusion([20, 20], left=1, right=1, bottom=1, top=1), {"source": "-3*u/(0.001+u)"}),
        # Its growth needs short steps anyway.
        (SQUARE, {"source": "400*(u - u^3)", "initial": "cos(5*x)*cos(4*y)"}),
        # The factors would be too full, or the problem is tiny.
        (gf.Diffusion([20, 20, 20], left=1), {"source": "-10*u/(0.01+u)"}),
        (gf.Diffusion([6, 6], left=1), {"source": STIFF}),
    ],
)
def test_other_sources_keep_the_modes(operator, data, steps):
    assert keeps_modes(operator, steps, **data)


def test_short_steps_keep_the_modes():
    assert keeps_modes(SQUARE, {"scheme": "be", "steps": 100_000}, source=STIFF)


def test_the_modes_serve_where_the_factors_do_not_fit():
    assert keeps_modes(gf.Diffusion([34, 34], left=1), TOLERANCE, memory=2**21, source=STIFF)


@pytest.mark.slow
@each_kind_of_steps
def test_both_routes_agree(monkeypatch, steps):
    problem = gf.Problem(gf.Diffusion([12, 10], left=1), 1, source=STIFF)
    on_nodes = gf.sweep(problem, alpha=0.8, **steps)
    monkeypatch.setattr(routes, "_MILD_CONTRAST", math.inf)
    by_modes = gf.sweep(problem, alpha=0.8, **steps)
    assert "factorisations" in on_nodes.attrs["route"]
    assert by_modes.attrs.get("route", "modes") == "modes"
    assert np.all(on_nodes["status"] == 1)
    assert_close(on_nodes.history().u, by_modes.history().u, steps.get("tolerance", 1e-10))


@pytest.mark.filterwarnings("error::gpufrac.Notice")
def test_a_mild_source_runs_on_the_device(device):
    gf.sweep(gf.Problem(SQUARE, 1, source=MILD), alpha=0.8, scheme="be", steps=4, backend="cuda")
    assert device.kernels
