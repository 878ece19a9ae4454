"""Cases that cannot reach their tolerance say so."""

import laplace
import numpy as np
import pytest
from helpers import assert_close, error_of
from laplace import Piece

import gpufrac as gf
from gpufrac.engines.integrator import constraints

pytestmark = pytest.mark.usefixtures("by_steps")


@pytest.mark.parametrize(("alpha", "power", "tolerance"), [(0.5, -0.9, 1e-2), (0.1, -0.95, 1e-2), (0.1, -0.7, 1e-6)])
def test_a_strong_singularity_after_the_start_is_not_ok(alpha, power, tolerance):
    problem = gf.Problem(gf.Diagonal([-1]), source=f"where(t > 0.5, abs(t - 0.5)^{power}, 0)")
    found = gf.solve(problem, alpha=alpha, tolerance=tolerance, history="final")
    exact = laplace.solution([(alpha, 1)], -1, [1], pieces=[Piece(1, 0.5, power)])
    assert found.status == "inaccurate"
    assert tolerance < error_of(found, exact) < found.error_estimate


def test_an_output_before_the_shortest_step_is_not_ok():
    assert gf.solve(gf.Problem(gf.Diagonal([-2]), initial=1), alpha=0.01, times=[1e-200]).status == "inaccurate"


def test_a_blow_up_is_stopped_and_leaves_the_others_alone(backend):
    problem = gf.Problem(gf.Diagonal(["r"]), initial=1e250, parameters={"r": [-1, 200]})
    with pytest.warns(gf.Notice, match="stopped: 1 ended early"):
        result = gf.sweep(problem, alpha=1, tolerance=1e-4, history=11, backend=backend)
    found = result.history(r=200)
    assert result["status"].ravel().tolist() == [1, 6]
    assert 0.6 < found.time_reached < np.log(1.8e58) / 200
    np.testing.assert_allclose(
        found.u[:, 0], np.where(found.t < 0.65, 1e250 * np.exp(200 * np.minimum(found.t, 0.65)), np.nan), rtol=1e-4
    )
    assert np.isnan(result.sel(r=200)["norm_u"]).all()
    assert_close(result.history(r=-1).u[:, 0], 1e250 * np.exp(-found.t), 1e-4)


@pytest.mark.parametrize("eigenvalue", [1e3, 1e20])
def test_growth_that_any_step_would_jump_over_is_stopped(eigenvalue):
    found = gf.solve(gf.Problem(gf.Diagonal([eigenvalue]), initial=1e280), alpha=0.1, tolerance=1e-3)
    assert (found.status, found.time_reached < 1e-27, np.isnan(found.u[1:]).all()) == ("stopped", True, True)


def test_no_case_runs_without_end(monkeypatch):
    monkeypatch.setattr(constraints, "MAX_ATTEMPTS", 200)
    found = gf.solve(gf.Problem(gf.Diagonal([-1e6]), initial=1), alpha=2, tolerance=1e-6)
    kept = found.t <= found.time_reached
    assert (found.status, found.steps_taken <= 200, 3 < kept.sum() < 50) == ("stopped", True, True)
    np.testing.assert_allclose(found.u[:, 0], np.where(kept, np.cos(1e3 * found.t), np.nan), atol=1e-6)


@pytest.mark.parametrize("source", ["abs(t - 0.5)^-0.8", "t^-0.99"])
def test_what_rounding_forbids_is_inaccurate(source):
    with pytest.warns(gf.Notice, match="inaccurate: 1 stayed above the tolerance"):
        found = gf.solve(gf.Problem(gf.Diagonal([0]), source=source), alpha=1, tolerance=1e-5, history="final")
    exact = 10 * 0.5**0.2 if "abs" in source else 100
    assert found.status == "inaccurate"
    assert 1e-5 < abs(found.u.item() / exact - 1) < 2 * found.error_estimate


def test_rounding_in_the_phase_of_a_long_wave_is_not_ok():
    found = gf.solve(
        gf.Problem(gf.Diagonal([-0.07641]), 1000, initial=1), alpha=1.9999, tolerance=1e-12, history="final"
    )
    assert found.status == "inaccurate"
    assert abs(found.u.item() - 0.9771286104574652) < found.error_estimate < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize(("radians", "is_ok"), [(30, True), (150, False)])
def test_the_estimate_covers_a_wave_at_any_phase(radians, is_ok):
    """With one output, two solves often agree by chance."""
    speeds = radians + np.arange(200) / 32  # their squares are exact
    problem = gf.Problem(gf.Diagonal(["-k"]), initial=1, parameters={"k": speeds**2})
    result = gf.sweep(problem, alpha=2, tolerance=1e-12, history="final")
    errors = np.abs(result["history/tolerance_1e-12/u"].ravel() - np.cos(speeds))
    assert np.all(errors <= result["error_estimate"].ravel())
    assert np.all((result["status"] == 1) == is_ok)


@pytest.mark.slow
def test_rounding_in_a_growing_mode_is_not_ok():
    """sin(πx) grows like exp(π²t), and the rounding in the seventh mode like exp(49π²t)."""
    found = gf.solve(gf.Problem(gf.Laplacian(7, angle=np.pi), 0.08, initial="sin(pi*x)"), alpha=1, tolerance=1e-4)
    assert found.status == "inaccurate"


@pytest.mark.slow
def test_rounding_that_grows_with_several_terms_is_not_ok(backend):
    matrix, terms = 14 * np.ones((3, 3)) - np.eye(3), [{"order": 1}, {"order": 0.5, "weight": -0.1}]
    for final_time, status in ((0.1, "ok"), (1, "inaccurate")):
        problem = gf.Problem(gf.Matrix(matrix), final_time, initial=[1, 2, -3], terms=terms)
        assert gf.solve(problem, history="final", backend=backend).status == status
    turned = gf.Problem(gf.Laplacian(31, angle=2.2), 0.01, initial="sin(pi*x)", terms=[{"order": 1}, {"order": 0.5}])
    assert gf.solve(turned, tolerance=1e-3, history="final", backend=backend).status == "inaccurate"


@pytest.mark.slow
@pytest.mark.parametrize(("key", "alpha"), [("source", 1), ("velocity", 1.5)])
def test_rounding_that_gathers_in_a_constant_mode_is_not_ok(key, alpha):
    for final_time, status in ((1e3, "ok"), (1e10, "inaccurate")):
        problem = gf.Problem(gf.Laplacian(100, boundary="neumann"), final_time, **{key: "cos(pi*x)"})
        assert gf.solve(problem, alpha=alpha, history="final").status == status
