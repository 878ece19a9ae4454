"""Rate laws that change within a narrow range of an unknown, which no stage of a long step would meet."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import wrightomega

import gpufrac as gf
from gpufrac.engines.integrator import integrate
from gpufrac.formulas.approach import approach, at_start
from gpufrac.formulas.parsing import parse
from gpufrac.formulas.tree import ZERO

pytestmark = pytest.mark.usefixtures("by_steps")

on_both_drivers = pytest.mark.parametrize("cpu", ["cpu", "numpy"])


def michaelis_menten(constant, t):
    """The solution of u′ = −u/(constant + u) from 1."""
    return constant * wrightomega((1 - t) / constant - np.log(constant)).real


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-8])
def test_no_constant_lets_a_sink_step_over_its_pole(tolerance):
    constants = np.geomspace(1e-11, 0.1, 61)
    problem = gf.Problem(T=2, source="-u/(K + u)", initial=1, parameters={"K": constants})
    result = gf.sweep(problem, alpha=1, tolerance=tolerance, history=11)
    assert np.all(result["status"] == 1)
    for constant in constants:
        found = result.history(K=constant)
        assert np.abs(found.u.ravel() - michaelis_menten(constant, found.t)).max() <= tolerance


@pytest.mark.slow
@on_both_drivers
@pytest.mark.parametrize(
    ("source", "last"),
    [
        ("-u/(1e-4 + u)", 0),
        ("-u*(1e-4 + u)^-1", 0),
        ("-u^2/(1e-8 + u^2)", 0),
        ("-(u - 0.3)/(1e-5 + u - 0.3)", 0.3),
        ("-1 + 1e-5/u", 0),
        ("-tanh(1e4*u)^2", 0),
        ("exp(-(1e4*(u - 0.3))^2) - 1", 0.3),
        (["-u/(1e-5 + u)", "-u^2/(1e-8 + u^2)"], 0),
    ],
)
def test_a_solution_comes_to_rest_where_its_rate_falls(cpu, source, last):
    initial = [1, 1] if isinstance(source, list) else 1
    found = gf.solve(gf.Problem(T=2, source=source, initial=initial), alpha=1, tolerance=1e-3, backend=cpu)
    assert found.status == "ok"
    assert np.abs(found.u[-1] - last).max() < 1e-3


@pytest.mark.slow
@on_both_drivers
def test_a_culture_stops_growing_without_its_substrate(cpu):
    unknowns = {
        "b": {"source": "b*s/(0.01 + s) - 0.05*b", "initial": 0.01},
        "s": {"source": "-2*b*s/(0.01 + s)", "initial": 100},
    }

    def source(t, y):
        growth = y[0] * y[1] / (0.01 + y[1])
        return [growth - 0.05 * y[0], -2 * growth]

    exact = solve_ivp(source, (0, 30), [0.01, 100], "Radau", rtol=1e-9, atol=1e-12).y[0, -1]
    found = gf.solve(gf.Problem(T=30, unknowns=unknowns), alpha=1, tolerance=1e-3, backend=cpu)
    assert (found.status, found["b"][-1]) == ("ok", pytest.approx(exact, rel=1e-3))


@pytest.mark.slow
@pytest.mark.parametrize(
    "operator", [gf.Laplacian(8, boundary="periodic"), gf.Diffusion(8, left={"flux": 0}, right={"flux": 0})]
)
def test_a_uniform_field_follows_the_ordinary_equation(operator):
    found = gf.solve(gf.Problem(operator, T=2, source="-u/(1e-5 + u)", initial=1), alpha=1, tolerance=1e-3)
    assert found.status == "ok"
    assert np.abs(found.u - michaelis_menten(1e-5, found.t)[:, None]).max() < 1e-3


@pytest.mark.slow
@on_both_drivers
def test_a_given_step_takes_the_root_before_the_pole(cpu):
    found = gf.solve(gf.Problem(T=2, source="-u/(0.001 + u)", initial=1), "be", 1, 100, backend=cpu)
    exact = [1.0]
    for _ in range(100):  # the positive root of u + 0.02·u/(0.001 + u) = the value before
        exact.append(np.roots([1, 0.021 - exact[-1], -0.001 * exact[-1]]).max())
    assert found.status == "ok"
    assert np.abs(found.u.ravel() - exact).max() < 1e-12


@pytest.mark.slow
@on_both_drivers
def test_a_given_step_that_has_a_root_only_beyond_a_pole_is_not_ok(cpu):
    """The solution runs into the pole at t = 1."""
    with pytest.warns(gf.Notice, match="a pole of the source"):
        found = gf.solve(gf.Problem(T=2, source="-1 - 1e-6/u", initial=1), "be", 1, 7, backend=cpu)
    assert found.status == "unstable"


@pytest.mark.parametrize("formula", ["sin(u)/u", "u^2/(1 - cos(u))", "where(u > 0, 1/u, 0)", "u^3/(1 + t)"])
def test_a_quotient_that_may_be_smooth_does_not_hold_the_steps_back(formula):
    assert approach(parse("source", formula, ("t", "u")), frozenset("u")) == ZERO


def test_the_share_is_that_of_the_distance_which_falls_most():
    share = approach(parse("source", "1/(1 + u) + 1/(3 + u)^2", ("u",)), frozenset("u"))
    assert share.evaluate({"u": 0.0, at_start("u"): 3.0}) == 0.75


def test_a_quick_decay_is_followed_down_at_a_tighter_level(monkeypatch):
    """There an unknown keeps its digits, which takes thousands of steps in almost no time."""
    outcome = integrate.CheckedSolve.outcome

    def not_final_at_first(solve):
        found, is_final = outcome(solve)
        return found, is_final & (solve._request.level > 0)

    monkeypatch.setattr(integrate.CheckedSolve, "outcome", not_final_at_first)
    found = gf.solve(gf.Problem(T=2, source="-u/(1e-7 + u)", initial=1), alpha=1)
    assert found.status == "ok"
    assert found.steps_taken > 1000
    assert np.abs(found.u.ravel() - michaelis_menten(1e-7, found.t)).max() < 1e-8
