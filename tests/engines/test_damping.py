"""Sources with an unbounded slope, across which Newton's method cycles, against a solver that needs no slope of f."""

from dataclasses import dataclass

import direct
import numpy as np
import pytest
from direct_nonlinear import derivative_matrix

import gpufrac as gf

STEPS = 8
SCHEMES = [("be", 1), ("radau5", 1), ("l1", 0.6), ("radau5", 0.7)]


@dataclass(frozen=True)
class Sink:
    """f = −rate·(u − level)^power above the level. Below it, f is 0, or odd."""

    formula: str
    rate: float
    power: float
    level: float = 0.0
    is_odd: bool = False

    def resolvent(self, shift, w):
        """Return the u with shift·u − f(u) = w, by Newton's method from above on a convex equation for the root."""
        w = w - shift * self.level
        root = np.minimum(np.abs(w) / self.rate, (np.abs(w) / shift) ** self.power)
        for _ in range(8):
            excess = shift * root ** (1 / self.power) + self.rate * root - np.abs(w)
            root -= excess / (shift / self.power * root ** (1 / self.power - 1) + self.rate)
        return self.level + np.where((w > 0) | self.is_odd, np.sign(w) * root ** (1 / self.power), w / shift)


SQUARE_ROOT = Sink("-50*sqrt(max(u, 0))", 50, 0.5)
SINKS = [
    SQUARE_ROOT,
    Sink("-20*max(u, 0)^0.3", 20, 0.3),
    Sink("-20*cbrt(u)", 20, 1 / 3, is_odd=True),
    Sink("-20*cbrt(u - 0.25)", 20, 1 / 3, level=0.25, is_odd=True),
]


def split(matrix, right, sink):
    """Solve matrix·u = right + f(u) by the splitting of Douglas and Rachford."""
    sizes = np.abs(np.linalg.eigvals(matrix))
    shift = 2 * np.sqrt(sizes.min() * sizes.max())
    inverse = np.linalg.inv(matrix + shift * np.eye(len(matrix)))
    w = np.zeros(len(matrix))
    for _ in range(20_000):
        u = sink.resolvent(shift, w)
        change = inverse @ (right + 2 * shift * u - w) - u
        w += shift * change
        if np.abs(change).max() < 1e-14:
            return u
    raise AssertionError("the splitting has not converged")


def reference(scheme, alpha, t, operator, forcing, initial, sink):
    """Return u at the end of each step. The forcing is a function of time."""
    derivative = derivative_matrix(scheme, alpha, t)
    stages = len(derivative) // (len(t) - 1)
    nodes = [(4 - np.sqrt(6)) / 10, (4 + np.sqrt(6)) / 10, 1][-stages:]
    changes = np.zeros((len(derivative), len(operator)))
    for step in range(len(t) - 1):
        now = slice(step * stages, (step + 1) * stages)
        matrix = np.kron(derivative[now, now], np.eye(len(operator))) - np.kron(np.eye(stages), operator)
        forcings = np.array([forcing(t[step] + node * (t[step + 1] - t[step])) for node in nodes])
        right = forcings.reshape(stages, -1) - derivative[now] @ changes
        right += initial * derivative[now, now].sum(axis=1, keepdims=True)
        changes[now] = split(matrix, right.ravel(), sink).reshape(stages, -1) - initial
    return initial + changes[stages - 1 :: stages]


def slab(size):
    """Return the operator of a slab that is closed on the left and fed on the right, its matrix, and its inflow."""
    matrix = np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)
    matrix[0, 0] = -1
    matrix[-1, -1] = -3
    inflow = 2 * np.eye(size)[-1]
    return gf.Diffusion(size, left={"flux": 0}, right=1), size**2 * matrix, size**2 * inflow


def assert_agrees(found, expected):
    assert found.status == "ok"
    np.testing.assert_allclose(found.u[1:].reshape(expected.shape), expected, rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("sink", SINKS, ids=lambda sink: sink.formula)
@pytest.mark.parametrize(("scheme", "alpha"), SCHEMES)
def test_a_dead_core_on_the_nodes(scheme, alpha, sink):
    operator, matrix, inflow = slab(20)
    found = gf.solve(gf.Problem(operator, source=sink.formula), scheme, alpha=alpha, steps=STEPS)
    assert_agrees(found, reference(scheme, alpha, found.t, matrix, lambda t: inflow, 0, sink))


@pytest.mark.slow
@pytest.mark.parametrize("sink", SINKS, ids=lambda sink: sink.formula)
@pytest.mark.parametrize(("scheme", "alpha"), SCHEMES)
@pytest.mark.parametrize("size", [7, 19], ids=["Newton", "modes"])
def test_a_dead_core_by_modes(size, scheme, alpha, sink):
    matrix = -direct.second_difference(size, 1 / (size + 1), "dirichlet")
    x = np.arange(1, size + 1) / (size + 1)
    problem = gf.Problem(gf.Laplacian(size, discretization="fd"), source=f"{sink.formula} + 100*t*(x > 0.72)")
    found = gf.solve(problem, scheme, alpha=alpha, steps=STEPS)
    assert_agrees(found, reference(scheme, alpha, found.t, matrix, lambda t: 100 * t * (x > 0.72), 0, sink))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["cpu", "numpy"])
@pytest.mark.parametrize("sink", SINKS, ids=lambda sink: sink.formula)
@pytest.mark.parametrize(("scheme", "alpha"), SCHEMES)
def test_an_ordinary_equation_dies_out_and_revives(scheme, alpha, sink, backend):
    """Close to 0, the huge slope makes the first corrections of the revival tiny."""
    problem = gf.Problem(source=f"{sink.formula} + 30*(t > 0.81)", initial=1)
    found = gf.solve(problem, scheme, alpha=alpha, steps=2 * STEPS, backend=backend)
    assert_agrees(found, reference(scheme, alpha, found.t, np.zeros((1, 1)), lambda t: 30.0 * (t > 0.81), 1, sink))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["cpu", "numpy"])
@pytest.mark.parametrize("initial", [1e-40, 1e-150, 1e-300])
def test_a_huge_slope_does_not_hold_a_component_back(initial, backend):
    problem = gf.Problem(source=f"{SQUARE_ROOT.formula} + 30", initial=[initial, 0.36])
    found = gf.solve(problem, "be", alpha=1, steps=STEPS, backend=backend)
    expected = reference("be", 1, found.t, np.zeros((2, 2)), lambda t: np.full(2, 30), np.array([0, 0.36]), SQUARE_ROOT)
    assert_agrees(found, expected)


@pytest.mark.slow
def test_a_dead_core_to_a_tolerance():
    """By T = 1 the slab is steady, so all schemes agree."""
    operator, matrix, inflow = slab(20)
    found = gf.solve(gf.Problem(operator, source=SQUARE_ROOT.formula), alpha=1, tolerance=1e-4)
    assert found.status == "ok"
    assert found.steps_taken < 100
    np.testing.assert_allclose(found.u[-1], split(-matrix, inflow, SQUARE_ROOT), rtol=0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_extinction_to_a_tolerance(backend):
    times = np.array([0.1, 0.29, 0.31, 1])
    found = gf.solve(gf.Problem(source="-5*cbrt(u)", initial=1), alpha=1, tolerance=1e-6, times=times, backend=backend)
    assert found.status == "ok"
    assert found.steps_taken < 100
    np.testing.assert_allclose(found.u, np.maximum(1 - times / 0.3, 0) ** 1.5, rtol=0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["cpu", "numpy"])
@pytest.mark.parametrize(("scheme", "alpha"), SCHEMES)
def test_a_system_gains_what_the_sink_takes(scheme, alpha, backend):
    unknowns = {"a": {"source": "-20*cbrt(a)", "initial": 1}, "b": {"source": "20*cbrt(a)", "initial": 0}}
    found = gf.solve(gf.Problem(unknowns=unknowns), scheme, alpha=alpha, steps=STEPS, backend=backend)
    left = reference(scheme, alpha, found.t, np.zeros((1, 1)), lambda t: 0.0, 1, SINKS[2])
    assert_agrees(found, np.hstack([left, 1 - left]))


def test_the_damped_iteration_runs_on_a_device(device):
    problem = gf.Problem(gf.Laplacian(19), source=f"{SQUARE_ROOT.formula} + 100*(x > 0.72)")
    on_host = gf.solve(problem, "radau5", alpha=1, steps=STEPS)
    assert_agrees(gf.solve(problem, "radau5", alpha=1, steps=STEPS, backend="cuda"), on_host.u[1:])
