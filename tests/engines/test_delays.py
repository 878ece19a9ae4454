"""Delayed unknowns. Random ones are in test_memories.py."""

import math

import numpy as np
import pytest
from helpers import assert_close
from scipy import sparse
from scipy.special import gamma

import gpufrac as gf
from gpufrac.engines.integrator.kernel import march
from gpufrac.engines.past import Past

WALL = {"flux": 0}
BACKENDS = ["numpy", pytest.param("cpu", marks=pytest.mark.slow)]


def series(t, alpha, factor, lag):
    """The solution of ∂^α u = factor·u(t − lag) with u = 1 until t = 0."""
    k = np.arange(1, 120)
    since = np.maximum(np.asarray(t)[..., None] - (k - 1) * lag, 0)
    return 1 + (factor**k * since ** (k * alpha) / gamma(k * alpha + 1)).sum(axis=-1)


def test_published_values(kernel_backend):
    problem = gf.Problem(source="-pi^2*(u + c*u(t - 0.5))", initial=1, parameters={"c": [0.5, 2]})
    result = gf.sweep(problem, alpha=0.75, tolerance=1e-9, backend=kernel_backend)
    assert result["u"].ravel()[[32, 65]] == pytest.approx([0.205070293, 3.36073528], rel=2e-9)


@pytest.mark.parametrize("backend_name", BACKENDS)
def test_each_case_has_its_lag_and_its_order(backend_name):
    problem = gf.Problem(T=2, source="-u(t - lag)", initial=1, parameters={"lag": [1e-4, 0.13, 0.7, 5]})
    result = gf.sweep(problem, alpha=[0.3, 1.6], tolerance=1e-6, backend=backend_name)
    for alpha in (0.3, 1.6):
        for lag in (1e-4, 0.13, 0.7, 5):
            found = result.history(alpha=alpha, lag=lag)
            assert found.status == "ok"
            assert_close(found.u, series(found.t, alpha, -1, lag), 1e-6)


def test_a_lag_far_shorter_than_the_steps_does_not_limit_them():
    found = gf.solve(gf.Problem(T=10, source="-u(t - 1e-5)", initial=1), alpha=1, backend="numpy")
    rate = -1 - 1e-5 - 1.5e-10
    assert found.steps < 150
    assert_close(found.u, np.exp(rate * found.t), 1e-8)


@pytest.mark.parametrize("backend_name", BACKENDS)
def test_a_lag_that_grows_from_zero(backend_name):
    found = gf.solve(gf.Problem(T=3, source="-u(t/2)", initial=1), alpha=0.6, backend=backend_name)
    k = np.arange(60)
    expected = ((-(found.t[:, None] ** 0.6)) ** k * 0.5 ** (0.3 * k * (k - 1)) / gamma(0.6 * k + 1)).sum(axis=1)
    assert_close(found.u, expected, 1e-8)


def test_the_times_at_which_a_kink_returns_are_breakpoints():
    """The solution is a polynomial between them, which the steps then have to rounding."""
    found = gf.solve(gf.Problem(T=4, source="-u(t - 0.9)", initial=1), alpha=1, tolerance=1e-2, backend="numpy")
    assert_close(found.u, series(found.t, 1, -1, 0.9), 1e-13)


@pytest.mark.parametrize("backend_name", BACKENDS)
@pytest.mark.parametrize("scheme", ["be", "l1"])
@pytest.mark.parametrize("lag", [0.25, 0.33, 0.01])
def test_fixed_steps_equal_their_transcription(scheme, lag, backend_name):
    problem = gf.Problem(source=f"-2*u(t - {lag})", initial=1, past="2 + t")
    found = gf.solve(problem, scheme, 0.6, 20, history="all", backend=backend_name)
    n = np.arange(21)
    of_changes = np.diff(n**0.4) / gamma(1.4) if scheme == "l1" else gamma(n + 0.4) / (gamma(0.4) * gamma(n + 1))
    u = [1.0]
    for step in range(1, 21):

        def residual(value, step=step):
            earlier = step / 20 - lag
            delayed = 2 + earlier if earlier < 1e-12 else np.interp(earlier, n[: step + 1] / 20, [*u, value])
            return 20**0.6 * of_changes[:step][::-1] @ np.diff([*u, value]) + 2 * delayed

        u.append(residual(0) / (residual(0) - residual(1)))
    assert_close(found.u, u, 1e-11)


@pytest.mark.slow
def test_a_line_with_a_delay_stays_in_the_kernel(compiled):
    eigenvalue = -((80 * math.sin(math.pi / 80)) ** 2)
    source = f"{-eigenvalue}*u - u(t - 0.3)"
    problem = gf.Problem(gf.Diffusion(40), source=source, initial="sin(pi*x)", past="sin(pi*x)")
    found = gf.solve(problem, alpha=0.7, backend=compiled)
    assert_close(found.u, np.outer(series(found.t, 0.7, -1, 0.3), found.u[0]), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("operator", "initial"),
    [
        (gf.Laplacian((5, 4), boundary="neumann"), 1),
        (gf.Diffusion((5, 4), **dict.fromkeys(("left", "right", "bottom", "top"), WALL)), 1),
        (gf.Diffusion(9, diffusivity="1 + u^2", left=WALL, right=WALL), 1),
        (gf.Diagonal([0, 0]), [1, 2j]),
        (gf.Matrix(np.array([[-1, 1], [2, -2]])), 1),
        (gf.Matrix(sparse.csr_array(np.array([[-1.0, 1], [1, -1]]))), 1),
        (None, [1, 2, -3]),
    ],
    ids=str,
)
def test_every_operator_takes_a_delay(operator, initial, backend):
    found = gf.solve(gf.Problem(operator, source="-u(t - 0.3)", initial=initial), alpha=0.7, backend=backend)
    assert_close(found.u, np.multiply.outer(series(found.t, 0.7, -1, 0.3), found.u[0]), 1e-8)


@pytest.mark.parametrize("backend_name", BACKENDS)
@pytest.mark.parametrize("past", ["sin(t)", lambda t: np.sin(t)], ids=["formula", "callable"])
def test_a_system_with_a_past_and_a_constraint(past, backend_name):
    unknowns = {
        "y": {"order": 1, "source": "-w", "past": past},
        "w": {"order": 0, "source": "y(t - pi/2)"},
    }
    found = gf.solve(gf.Problem(T=8, unknowns=unknowns), backend=backend_name)
    assert_close(found.u, np.transpose([np.sin(found.t), -np.cos(found.t)]), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("backend_name", ["numpy", "cpu"])
def test_only_as_much_of_the_past_is_kept_as_the_lag_needs(backend_name, monkeypatch):
    rooms = []
    add = Past.add
    with_room = march.with_room
    monkeypatch.setattr(Past, "add", lambda past, *rest: (rooms.append(past._steps.shape[1]), add(past, *rest)))
    monkeypatch.setattr(march, "with_room", lambda *both: (rooms.append(both[1].steps.length), with_room(*both))[1])
    problem = gf.Problem(T=600, source="-u(t - pi/2)", past="sin(t)")
    found = gf.solve(problem, alpha=1, tolerance=1e-6, backend=backend_name)
    assert_close(found.u, np.sin(found.t), 1e-6)
    assert max(rooms) <= 128 < found.steps / 4


@pytest.mark.slow
def test_a_fit_finds_a_lag():
    t = np.linspace(0.1, 3, 25)
    problem = gf.Problem(T=3, source="-u(t - lag)", initial=1, parameters={"lag": 1})
    fit = gf.fit(problem, {"t": t, "u": series(t, 0.8, -1, 0.63)}, free={"alpha": [0.4, 1], "lag": [0.1, 2]})
    assert dict(fit.values) == pytest.approx({"alpha": 0.8, "lag": 0.63}, rel=1e-5)


@pytest.mark.slow
def test_an_ensemble_draws_its_lags():
    problem = gf.Problem(source="-u(t - lag)", initial=1, parameters={"lag": {"uniform": [0.2, 0.8]}})
    result = gf.sweep(problem, alpha=0.7, samples=16, times=[1])
    assert_close(result["u"].ravel(), [series(1, 0.7, -1, lag) for lag in result["lag"]], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("backend_name", ["numpy", "cpu"])
@pytest.mark.parametrize("rate", [30, 1e5])
def test_a_quick_decay_is_not_lost_when_it_returns(rate, backend_name):
    unknowns = {
        "a": {"source": f"-{rate}*a", "initial": 1, "past": 0},
        "b": {"source": f"{rate}*a(t - 30)", "initial": 1},
    }
    found = gf.solve(gf.Problem(T=100, unknowns=unknowns), alpha=1, tolerance=1e-6, backend=backend_name)
    assert (found.status, found["b"][-1]) == ("ok", pytest.approx(2, rel=1e-6))


@pytest.mark.slow
@pytest.mark.parametrize("backend_name", ["numpy", "cpu"])
@pytest.mark.parametrize("alpha", [0.8, 1])
def test_nor_is_a_smooth_pulse(alpha, backend_name):
    unknowns = {
        "a": {"order": 0, "source": "exp(-((t - 1)/0.01)^2)"},
        "b": {"source": "a(t - 3.3)/0.01 - 0.1*b", "initial": 1},
    }
    found = gf.solve(gf.Problem(T=10, unknowns=unknowns), alpha=alpha, backend=backend_name)
    direct = gf.solve(gf.Problem(T=10, source="exp(-((t - 4.3)/0.01)^2)/0.01 - 0.1*u", initial=1), alpha=alpha)
    assert_close(found["b"], direct.u, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("backend_name", ["numpy", "cpu"])
def test_nor_is_a_pulse_between_two_events(backend_name):
    unknowns = {"a": {}, "b": {"source": "1000*a(t - 30)", "initial": 1}, "clock": {"source": 1}}
    events = {"on": {"when": "clock > 5", "set": {"a": 1}}, "off": {"when": "clock > 5.001", "set": {"a": 0}}}
    found = gf.solve(gf.Problem(T=100, unknowns=unknowns, events=events), alpha=1, tolerance=1e-6, backend=backend_name)
    assert (found.status, found["b"][-1]) == ("ok", pytest.approx(2, rel=1e-6))


@pytest.mark.slow
@pytest.mark.parametrize("backend_name", ["numpy", "cpu"])
@pytest.mark.parametrize("alpha", [0.8, 1])
def test_a_delay_may_switch_on_an_unknown_that_starts_from_zero(alpha, backend_name):
    unknowns = {"a": {"source": 1}, "b": {"source": "a(t - 1)"}, "c": {"source": "b(t - 1)^2"}}
    events = {"reset": {"when": "a > 100", "set": {"a": 0}}}
    found = gf.solve(gf.Problem(T=5, unknowns=unknowns, events=events), alpha=alpha, backend=backend_name)
    factor = gamma(4 * alpha + 1) / gamma(5 * alpha + 1) / gamma(2 * alpha + 1) ** 2
    assert found.status == "ok"
    assert_close(found["c"], factor * np.maximum(found.t - 2, 0) ** (5 * alpha), 1e-8)
