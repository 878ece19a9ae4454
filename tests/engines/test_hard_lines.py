"""Lines on which Newton's method or the step control goes astray without a safeguard."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import binom
from test_fields_in_kernel import assert_within, integrated, matrix_of

import gpufrac as gf

CLOSED = {"flux": 0}


def by_backward_euler(solve_step, start, alpha, steps):
    """`solve_step(s, r, u)` returns the root of s·u − r = the right side, from the latest u."""
    weights = (-1.0) ** np.arange(steps + 1) * binom(alpha, np.arange(steps + 1)) * steps**alpha
    u = [np.asarray(start, float)]
    for n in range(1, steps + 1):
        past = sum(weights[n - j] * (u[j] - u[0]) for j in range(n))
        u.append(solve_step(weights[0], weights[0] * u[0] - past, u[-1]))
    return np.array(u)


@pytest.mark.parametrize(
    ("source", "f"),
    [
        ("-20*u/(0.1 + abs(u))", lambda u: -20 * u / (0.1 + abs(u))),
        ("-100*tanh(10*u)", lambda u: -100 * np.tanh(10 * u)),
    ],
)
@pytest.mark.slow
def test_given_steps_of_a_saturating_sink(only_kernel, source, f):
    problem = gf.Problem(gf.Diffusion(20, left=CLOSED, right=CLOSED), source=source, initial=1)
    found = gf.solve(problem, scheme="be", alpha=0.5, steps=100)
    exact = by_backward_euler(lambda s, r, _: brentq(lambda u: s * u - r - f(u), -9, 9, xtol=1e-17), 1, 0.5, 100)
    assert_within(found, np.outer(exact, np.ones(20)), 1e-12)


@pytest.mark.slow
def test_given_steps_jump_to_the_burning_branch(only_kernel):
    problem = gf.Problem(gf.Diffusion(60, left=CLOSED), source="1.25*(2 - u)*exp(10*u/(1 + u))")
    found = gf.solve(problem, scheme="be", alpha=0.5, steps=100)
    assert found.status == "ok"
    np.testing.assert_allclose(found.u[-1], gf.solve(problem, alpha=0.5).u[-1], rtol=1e-4)


def reaction(rate):
    unknowns = {
        "u": {"source": f"-{rate}*u*v", "left": 1},
        "v": {"source": f"-{rate}*u*v", "initial": 1, "diffusivity": 0},
    }
    return gf.Problem(gf.Diffusion(20, right=CLOSED), unknowns=unknowns)


@pytest.mark.slow
def test_given_steps_of_a_quick_reaction_stay_positive(only_kernel):
    found = gf.solve(reaction(1000), scheme="be", alpha=0.5, steps=10)
    matrix, lifts = matrix_of(gf.Diffusion(20, left=1, right=CLOSED))

    def solve_step(s, r, _):
        """With v eliminated the sink is concave, so Newton's method rises from 0 to the positive root."""
        u = np.zeros(20)
        for _ in range(100):
            v = r[1] / (s + 1000 * u)
            jacobian = np.diag(s + 1000 * v * s / (s + 1000 * u)) - matrix
            u = u + np.linalg.solve(jacobian, r[0] - s * u + matrix @ u + lifts["left"] - 1000 * u * v)
        return np.array([u, r[1] / (s + 1000 * u)])

    assert_within(found, by_backward_euler(solve_step, [np.zeros(20), np.ones(20)], 0.5, 10), 1e-11)


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
@pytest.mark.slow
def test_a_root_with_negative_concentrations_is_not_ok(backend):
    with pytest.warns(gf.Notice, match="unstable"):
        found = gf.solve(reaction(1e6), scheme="be", alpha=0.5, steps=10, backend=backend)
    assert found.status == "unstable"
    assert found["v"].min() < -1


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
@pytest.mark.parametrize(
    ("datum", "g"), [("1 - cos(t)", lambda t: 2 * np.sin(t / 2) ** 2), ("t - sin(t)", lambda t: t - np.sin(t))]
)
@pytest.mark.slow
def test_boundary_data_that_cancel_take_few_steps(backend, datum, g):
    operator = gf.Diffusion(30, left=datum, right=CLOSED)
    found = gf.solve(gf.Problem(operator, source="-u^2"), alpha=1, tolerance=1e-10, backend=backend)
    matrix, lifts = matrix_of(operator)
    exact = integrated(lambda t, u: matrix @ u + g(t) * lifts["left"] - u**2, np.zeros(30), found.t)
    assert_within(found, exact, 1e-10)
    assert found.steps_taken < 100


@pytest.mark.usefixtures("by_steps")
def test_a_linear_source_that_cancels_takes_few_steps(backend):
    problem = gf.Problem(gf.Laplacian(16, boundary="neumann"), source="(t >= 1)*x + 1 - exp(-t)")
    found = gf.solve(problem, alpha=1, tolerance=1e-10, backend=backend)
    assert_within(found, np.outer(found.t + np.expm1(-found.t), np.ones(16)), 1e-10)
    assert found.steps_taken < 100


@pytest.mark.parametrize(("tolerance", "is_known"), [(1e-4, False), (1e-8, True)])
def test_a_wave_below_the_tolerance_leaves_the_norm_of_au_open(tolerance, is_known):
    problem = gf.Problem(gf.Diagonal([0, -1e4]), T=1, velocity=[100, 0.1])
    result = gf.sweep(problem, alpha=2, tolerance=tolerance, times=[1], backend="numpy")
    found = result[f"history/tolerance_{tolerance:g}/Au_norm"].ravel()[-1]
    np.testing.assert_allclose(found, 10 * abs(np.sin(100)) if is_known else np.nan, rtol=1e-3)
