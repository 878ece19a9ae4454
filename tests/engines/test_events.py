"""Events: their times against closed forms, what they do, and what a result keeps of them."""

import math

import numpy as np
import pytest
from helpers import assert_close
from scipy.optimize import brentq

import gpufrac as gf

BACKENDS = ["numpy", pytest.param("cpu", marks=pytest.mark.slow)]
SPIKES = [4.728035054, 11.15709507, 18.46286633]


def neuron(current=50, **spike):
    events = {"spike": {"when": "v > -50", "set": {"v": -70}} | spike}
    unknowns = {"v": {"source": "(current - v)/20", "initial": -70}}
    return gf.Problem(T=20, unknowns=unknowns, events=events, parameters={"current": current})


def oscillator(final_time=20, **events):
    unknowns = {"c": {"order": 1, "source": "-s", "initial": 1}, "s": {"order": 1, "source": "c"}}
    return gf.Problem(T=final_time, unknowns=unknowns, events=events)


@pytest.mark.slow
def test_published_spikes(kernel_backend):
    found = gf.solve(neuron(), alpha=0.8, tolerance=1e-10, backend=kernel_backend)
    assert found.status == "ok"
    assert found.events["spike"] == pytest.approx(SPIKES, rel=4e-10)
    assert found.event_values["spike"]["v"] == pytest.approx([-50] * 3, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-7])
def test_the_estimate_covers_the_times(tolerance):
    found = gf.solve(neuron(), alpha=0.8, tolerance=tolerance, times=[1])
    assert np.abs(found.events["spike"] - SPIKES).max() / 20 <= found.error_estimate + 1e-10 <= tolerance


@pytest.mark.parametrize("backend_name", BACKENDS)
def test_conditions_maxima_and_after(backend_name):
    problem = oscillator(
        rises={"when": "c > 0.5"},
        peak={"maximum": "c + s"},
        late={"when": "s < 0 and t > 4", "after": 5},
        brief={"when": "s > 1 - 1e-6"},
        never={"when": "c > 2"},
    )
    found = gf.solve(problem, tolerance=1e-7, backend=backend_name)
    turns = 2 * np.pi * np.arange(4)
    assert found.status == "ok"
    assert found.events["rises"] == pytest.approx(turns[1:] - np.pi / 3, abs=2e-6)  # It holds at t = 0 already.
    assert found.events["peak"] == pytest.approx(turns + np.pi / 4, abs=2e-6)
    assert found.event_values["peak"]["s"] == pytest.approx(np.full(4, math.sqrt(0.5)), abs=2e-6)
    assert found.events["late"] == pytest.approx(turns[1:3] + np.pi, abs=2e-6)
    assert found.events["brief"] == pytest.approx(turns[:3] + math.asin(1 - 1e-6), abs=2e-6)
    assert found.events["never"].size == found.event_values["never"]["c"].size == 0


@pytest.mark.parametrize("backend_name", BACKENDS)
def test_a_solution_that_settles_has_no_maxima(backend_name):
    problem = gf.Problem(T=200, source="1 - u", events={"peak": {"maximum": "u"}})
    found = gf.solve(problem, alpha=1, backend=backend_name)
    assert (found.status, found.events["peak"].size) == ("ok", 0)


@pytest.mark.parametrize("backend_name", BACKENDS)
@pytest.mark.parametrize("method", [{}, {"scheme": "radau5", "steps": 50}], ids=["tolerance", "steps"])
def test_a_case_that_an_event_stops_is_ok(method, backend_name):
    events = {"half": {"when": "u < level", "stop": True}}
    problem = gf.Problem(source="-u", initial=1, events=events, parameters={"level": [0.5, 0.1]})
    result = gf.sweep(problem, alpha=0.5, backend=backend_name, **method)
    time = brentq(lambda t: math.exp(t) * math.erfc(math.sqrt(t)) - 0.5, 0, 1)
    ended, whole = (result.history(level=level) for level in (0.5, 0.1))
    assert (ended.status, whole.status, whole.time_reached) == ("ok", "ok", 1)
    assert result["half_count"].ravel().tolist() == [1, 0]
    assert result["half_time"].ravel() == pytest.approx([time, np.nan], abs=1e-8, nan_ok=True)
    assert ended.time_reached == pytest.approx(0.6 if method else time, abs=1e-8)
    assert np.array_equal(np.isfinite(ended.u), ended.t <= ended.time_reached)


@pytest.mark.parametrize("backend_name", BACKENDS)
def test_a_jump_stays_out_of_the_memory(backend_name):
    events = {"dose": {"when": "t > 0.4", "set": {"u": "u + 2"}}}
    found = gf.solve(gf.Problem(source="-u", initial=1, events=events), alpha=0.6, backend=backend_name)
    since = np.maximum(found.t - 0.4, 0)
    expected = gf.mittag_leffler(-(found.t**0.6), 0.6) + 2 * (since > 0) * gf.mittag_leffler(-(since**0.6), 0.6)
    assert_close(found.u, expected, 1e-8)


@pytest.mark.parametrize("backend_name", BACKENDS)
def test_an_output_at_the_time_of_a_jump_is_taken_before_it(backend_name):
    events = {"dose": {"when": "t >= 0.5", "set": {"u": "u + 1"}}}
    found = gf.solve(
        gf.Problem(source="0*u", initial=1, events=events), alpha=0.6, times=[0.5, 1], backend=backend_name
    )
    assert (found.status, found.u.tolist()) == ("ok", pytest.approx([1, 2]))


def ball(final_time):
    unknowns = {"h": {"order": 1, "source": "v", "initial": 1}, "v": {"order": 1, "source": -2}}
    return gf.Problem(T=final_time, unknowns=unknowns, events={"bounce": {"when": "h < 0", "set": {"v": "-v/2"}}})


@pytest.mark.parametrize("backend_name", BACKENDS)
def test_a_bouncing_ball(backend_name):
    found = gf.solve(ball(2.9), backend=backend_name)
    assert found.status == "ok"
    assert found.events["bounce"] == pytest.approx([1, 2, 2.5, 2.75, 2.875])


@pytest.mark.slow
@pytest.mark.parametrize("backend_name", ["numpy", "cpu"])
def test_events_that_fire_without_end_stop_the_case(backend_name):
    with pytest.warns(gf.Notice, match="events that fire without end"):
        found = gf.solve(ball(4), backend=backend_name)
    assert (found.status, found.time_reached) == ("stopped", pytest.approx(3, abs=1e-6))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:spike fires")
@pytest.mark.parametrize("backend_name", ["numpy", "cpu"])
@pytest.mark.parametrize("reset", [-50, -50.000000001])
def test_a_reset_onto_the_threshold_stops_the_case(reset, backend_name):
    with pytest.warns(gf.Notice, match="events that fire without end"):
        found = gf.solve(neuron(set={"v": reset}), alpha=0.8, tolerance=1e-4, backend=backend_name)
    assert (found.status, found.time_reached) == ("stopped", pytest.approx(SPIKES[0], abs=1e-3))


@pytest.mark.parametrize("backend_name", BACKENDS)
@pytest.mark.parametrize("scheme", ["be", "l1", "radau5"])
def test_fixed_steps_set_at_the_end_of_the_step(scheme, backend_name):
    problem = gf.Problem(source=1, events={"full": {"when": "u > 0.25", "set": {"u": 0}}})
    found = gf.solve(problem, scheme, 1, 10, history="all", backend=backend_name)
    assert found.events["full"] == pytest.approx([0.25, 0.55, 0.85])
    assert found.u == pytest.approx(np.arange(11) % 3 / 10)


def refilled(operator, initial):
    events = {"refill": {"when": "middle < 0.5", "set": {"u": "2*u"}}}
    return gf.Problem(operator, T=0.2, initial=initial, events=events)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("operator", "rate"),
    [
        (gf.Diffusion(41), (82 * math.sin(math.pi / 82)) ** 2),
        (gf.Laplacian(63, discretization="fd"), (128 * math.sin(math.pi / 128)) ** 2),
    ],
    ids=["cells", "nodes"],
)
def test_a_line_with_events_stays_in_the_kernel(operator, rate, compiled):
    found = gf.solve(refilled(operator, "sin(pi*x)"), alpha=1, probes={"middle": {"x": 0.5}}, backend=compiled)
    assert found.events["refill"] == pytest.approx(math.log(2) / rate * np.arange(1, 3), rel=1e-8)


@pytest.mark.slow
def test_a_rectangle_with_events_and_a_formula_probe(backend):
    probes = {"centre": {"x": 0.5, "y": 0.5}, "middle": {"formula": "centre^2"}}
    problem = refilled(gf.Laplacian((7, 7)), "sin(pi*x)*sin(pi*y)")
    found = gf.solve(problem, alpha=1, probes=probes, backend=backend)
    assert found.events["refill"] == pytest.approx(math.log(2) / (2 * np.pi**2) * (np.arange(6) + 0.5), rel=1e-8)
    assert found.event_values["refill"]["centre"] == pytest.approx(np.full(6, math.sqrt(0.5)))


@pytest.mark.slow
@pytest.mark.parametrize("backend_name", ["numpy", "cpu"])
def test_a_jump_returns_through_a_delay(backend_name):
    unknowns = {"a": {"order": 1, "initial": 1}, "b": {"order": 1, "source": "a(t - 0.3)"}}
    problem = gf.Problem(unknowns=unknowns, events={"off": {"when": "b > 0.31", "set": {"a": 0}}})
    found = gf.solve(problem, backend=backend_name)
    assert found.status == "ok"
    assert_close(found["b"], np.minimum(found.t, 0.61), 1e-8)


@pytest.mark.slow
def test_chaos_says_how_long_it_is_accurate():
    unknowns = {
        "a": {"source": "10*(b - a)", "initial": 1},
        "b": {"source": "a*(28 - c) - b", "initial": 1},
        "c": {"source": "a*b - 8/3*c", "initial": 1},
    }
    with pytest.warns(gf.Notice, match="it is met up to t = "):
        found = gf.solve(gf.Problem(T=80, unknowns=unknowns), alpha=0.998, tolerance=1e-4, history=161)
    assert found.status == "inaccurate"
    assert 10 < found.time_accurate < 80
    assert f"inaccurate after t = {found.time_accurate:g}" in repr(found)
    early = found.t <= found.time_accurate
    finer = gf.solve(
        gf.Problem(T=found.time_accurate, unknowns=unknowns),
        "radau5",
        0.998,
        160_000,
        grading=1.5,
        times=[found.time_accurate],
    )
    assert_close(found.u[early][-1], finer.u[-1], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("backend_name", ["numpy", "cpu"])
@pytest.mark.parametrize(
    ("source", "event", "count"),
    [
        ("-0.01*u", {"when": "mod(t, 30) < 0.1"}, 3),
        ("-0.01*u", {"when": "floor(t/30) - floor((t - 0.01)/30) > 0.5"}, 3),
        ("-0.01*u", {"when": "u < 0.5*sin(2*pi*t)"}, 30),
        ("-0.01*u", {"when": "u + exp(-((t - 50)/0.1)^2) > 1.2"}, 1),
        (10, {"when": "sin(u) > 0.5", "keep": 200}, 159),
        (10, {"maximum": "sin(u)", "keep": 200}, 160),
    ],
    ids=str,
)
def test_a_condition_may_change_far_more_quickly_than_the_solution(source, event, count, backend_name):
    problem = gf.Problem(T=100, source=source, initial=1, events={"e": event})
    found = gf.solve(problem, alpha=1, tolerance=1e-5, backend=backend_name)
    assert (found.status, len(found.events["e"])) == ("ok", count)


@pytest.mark.slow
@pytest.mark.parametrize("backend_name", ["numpy", "cpu"])
@pytest.mark.parametrize("when", ["mod(t, 24) < 0.1", "floor(t/24) > n"])
def test_daily_doses(when, backend_name):
    unknowns = {"u": {"source": "-0.1*u", "initial": 1}, "n": {}}
    events = {"dose": {"when": when, "set": {"u": "u + 1", "n": "n + 1"}}}
    found = gf.solve(gf.Problem(T=250, unknowns=unknowns, events=events), alpha=1, backend=backend_name)
    assert found.status == "ok"
    assert found.events["dose"] == pytest.approx(24 * np.arange(1, 11), rel=1e-12)
    assert found["u"][-1] == pytest.approx(np.exp(-0.1 * (250 - 24 * np.arange(11))).sum(), rel=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:stopped")
def test_a_stopped_case_has_no_later_firings():
    unknowns = {
        "v": {"source": "(-30*(v + 70.6) + 60*exp((v + 50.4)/2) - w + 1000)/281", "initial": -70.6},
        "w": {"source": "(4*(v + 70.6) - w)/144"},
    }
    events = {"spike": {"when": "v > 0", "set": {"v": -70.6, "w": "w + 80.5"}}}
    found = gf.solve(gf.Problem(T=300, unknowns=unknowns, events=events), alpha=1)
    assert 0 < found.events["spike"].max() <= found.time_reached
