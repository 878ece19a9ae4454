"""An unknown that has been 0 so far: neither the rounding of its source nor a later switch may stop it."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import gamma

import gpufrac as gf
from gpufrac.formulas.parsing import parse
from gpufrac.formulas.rounding import rounding_bound

pytestmark = pytest.mark.usefixtures("by_steps")

CPU = pytest.mark.parametrize("cpu", ["cpu", "numpy"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "cpu"),
    [("1 - cos(t) - u", "cpu"), ("1 - cos(t) - u", "numpy"), (lambda t, u: 1 - np.cos(t) - u, "numpy")],
)
@pytest.mark.parametrize(("alpha", "exact"), [(0.8, 1.31280901), (1, 1 - (np.cos(3) + np.sin(3) + np.exp(-3)) / 2)])
def test_a_source_that_cancels_at_first(source, cpu, alpha, exact):
    found = gf.solve(
        gf.Problem(T=3, source=source, **({"breaks": []} if callable(source) else {})), alpha=alpha, backend=cpu
    )
    assert (found.status, found.steps_taken < 200) == ("ok", True)
    assert found.u[-1] == pytest.approx(exact, abs=1e-8)


@pytest.mark.slow
@CPU
def test_a_smooth_switch_in_time(cpu):
    found = gf.solve(gf.Problem(T=5, source="(1 + tanh(10*(t-2)))/2 - u"), alpha=0.8, backend=cpu)
    assert (found.status, found.u[-1]) == ("ok", pytest.approx(0.84938084, abs=1e-8))


@pytest.mark.slow
@pytest.mark.parametrize("forcing", ["exp(t) - 1 - t", "log(cosh(t))", "sqrt(1 + t^4) - 1", "(1 - cos(t))^2"])
@pytest.mark.parametrize("size", [None, 20])
def test_it_equals_the_linear_equation(forcing, size):
    operator = gf.Diagonal([-1]) if size is None else gf.Laplacian(size)
    expected = gf.solve(gf.Problem(operator, 2, source=forcing), alpha=0.6, tolerance=1e-10)
    problem = (
        gf.Problem(T=2, source=f"{forcing} - u") if size is None else gf.Problem(operator, 2, source=f"{forcing} + 0*u")
    )
    found = gf.solve(problem, alpha=0.6)
    assert (found.status, found.steps_taken < 200) == ("ok", True)
    assert np.abs(found.u.ravel() - expected.u.ravel()).max() < 1e-8 * np.abs(expected.u).max()


@pytest.mark.slow
@CPU
@pytest.mark.parametrize("order", [1, 0.6])
def test_a_switch_by_another_unknown(cpu, order):
    unknowns = {"a": {"source": "1 - a", "order": 1}, "b": {"source": "a > 0.5", "order": order}}
    found = gf.solve(gf.Problem(T=3, unknowns=unknowns), backend=cpu)
    assert found.status == "ok"
    assert found["b"] == pytest.approx(np.maximum(found.t - np.log(2), 0) ** order / gamma(1 + order), abs=2e-8)


def test_a_smooth_switch_by_another_unknown():
    unknowns = {"a": {"source": "1 - a"}, "b": {"source": "1 + tanh(100*(a - 0.5))"}}
    found = gf.solve(gf.Problem(T=3, unknowns=unknowns), alpha=1)
    exact = quad(lambda t: 1 + np.tanh(100 * (0.5 - np.exp(-t))), 0, 3, points=[np.log(2)], epsabs=1e-12)[0]
    assert (found.status, found["b"][-1]) == ("ok", pytest.approx(exact, rel=1e-8))


@pytest.mark.parametrize("formula", ["1 - cos(t)", "exp(t) - 1 - t", "log(cosh(t))*1e6", "(sqrt(1 + t) - 1)/t"])
def test_the_rounding_bound_covers_the_true_error(formula):
    tree = parse("f", formula, ["t"])
    t = np.geomspace(1e-7, 1, 300)
    errors = np.abs(tree.evaluate({"t": t}) - tree.evaluate({"t": t.astype(np.longdouble)}))
    bound = np.finfo(float).eps * rounding_bound(tree, frozenset("t")).evaluate({"t": t})
    assert 0.02 < (errors / bound).max() <= 1 or np.finfo(np.longdouble).eps > 1e-17
