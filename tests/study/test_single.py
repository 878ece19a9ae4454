"""`gf.solve` goes to the engine directly, and returns what a sweep of its one case would."""

import dataclasses
import warnings

import numpy as np
import pytest
from helpers import ROUGH

import gpufrac as gf
from gpufrac.recorders.norms import Norms
from gpufrac.store.layout import Layout
from gpufrac.store.view import View
from gpufrac.store.writer import Writer
from gpufrac.store.writing import Store
from gpufrac.study import resources, single
from gpufrac.study.plan import Plan

HEAT = gf.Problem(gf.Laplacian(15), source="cos(5*t) * x*(1-x)", initial=ROUGH)
STIFF = gf.Problem(gf.Diagonal([-1, -1e9]), initial=1)
SYSTEM = gf.Problem(
    gf.Laplacian(5),
    unknowns={"a": {"source": "-k*a*b", "initial": "x"}, "b": {"source": "m*a", "initial": 1}},
    parameters={"m": 0.5, "k": "2*m"},
)
BLOW_UP = gf.Problem(source="u^2", initial=2)
CHAIN = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
PROBES = {"middle": {"x": 0.5}, "mass": {"integral": 1}}
FIXED = {"scheme": "be", "alpha": 0.5, "steps": 12}
ADAPTIVE = {"alpha": 0.5, "tolerance": 1e-4, "history": 4}

# For each name: the problem, the keywords, the status, and words of the notices.
CASES = {
    "convolution": (HEAT, FIXED | {"probes": PROBES}, "ok", []),
    "final": (HEAT, FIXED | {"history": "final"}, "ok", []),
    "moved times": (HEAT, FIXED | {"times": [0, 0.01, 0.3]}, "ok", ["times move"]),
    "only probes": (HEAT, ADAPTIVE | {"probes": PROBES, "fields": False}, "ok", []),
    "graded": (HEAT, FIXED | {"scheme": "l1", "grading": 2}, "ok", []),
    "tolerance": (HEAT, ADAPTIVE | {"atol": 1e-7}, "ok", []),
    "spoilt start": (HEAT, FIXED | {"scheme": "bdf4c"}, "ok", ["bdf4c"]),
    "complex plate": (gf.Problem(gf.Laplacian([3, 4], angle=0.3), initial="x*y"), FIXED, "ok", []),
    "matrix": (gf.Problem(gf.Matrix(stiffness=CHAIN, points=np.arange(4.0)), initial="x"), FIXED, "ok", []),
    "sides": (gf.Problem(gf.Diffusion(6, left={"value": "t"})), FIXED | {"probes": PROBES}, "ok", []),
    "system": (SYSTEM, ADAPTIVE, "ok", []),
    "system on steps": (SYSTEM, FIXED, "ok", []),
    "callable": (gf.Problem(gf.Diagonal([-1]), source=lambda t: t), ADAPTIVE, "ok", ["callable"]),
    "long step": (HEAT, FIXED | {"scheme": "explicit"}, "unstable", ["would do"]),
    "growth": (
        gf.Problem(gf.Diagonal([1, -100]), initial=1),
        FIXED | {"scheme": "explicit"},
        "unstable",
        ["true solution grows", "growth of its own"],
    ),
    "overflow": (STIFF, FIXED | {"scheme": "explicit", "steps": 60}, "overflow", ["is unstable", "range"]),
    "overflow after the last time": (
        STIFF,
        FIXED | {"scheme": "explicit", "steps": 60, "times": [0.1]},
        "overflow",
        ["is unstable", "range"],
    ),
    "graded overflow": (
        gf.Problem(gf.Diagonal([25]), initial=1e305),
        FIXED | {"alpha": 1, "steps": 64, "grading": 1.5, "times": [0]},
        "overflow",
        ["range"],
    ),
    "blow-up": (BLOW_UP, FIXED | {"alpha": 1, "steps": 40}, "stopped", ["stopped: 1 ended early"]),
}


def with_notices(function):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return function(), [str(warning.message) for warning in caught]


def assert_same(found, expected, name):
    assert type(found) is type(expected), name
    if isinstance(expected, dict):
        assert list(found) == list(expected), name
        for key in expected:
            assert_same(found[key], expected[key], key)
    elif isinstance(expected, np.ndarray | float):
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14, strict=True, err_msg=name)
    else:
        assert found == expected, name


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_solve_equals_the_sweep_of_its_case(backend, name):
    problem, keys, status, words = CASES[name]
    history = {} if "times" in keys else {"history": "all"}
    solution, notices = with_notices(lambda: gf.solve(problem, backend=backend, **keys))
    norms = "tolerance" not in keys  # With a tolerance, they would keep the sweep from a contour.
    result, of_sweep = with_notices(lambda: gf.sweep(problem, backend=backend, norms=norms, **history | keys))

    expected = result.history()
    assert solution.status == status
    for field in dataclasses.fields(gf.Solution):
        assert_same(getattr(solution, field.name), getattr(expected, field.name), field.name)
    if status == "overflow":
        of_sweep.append("the solution left the floating-point range")
    assert notices == of_sweep
    assert len(notices) == len(words)
    assert all(part in line for part, line in zip(words, notices, strict=True))


@pytest.mark.slow
def test_a_missed_tolerance_gives_the_notice_of_a_sweep():
    problem = gf.Problem(gf.Diagonal([-1e6]), initial=1)
    keys = {"alpha": 2, "tolerance": 1e-12, "history": 3, "backend": "numpy"}
    solution, notices = with_notices(lambda: gf.solve(problem, **keys))
    assert solution.status == "inaccurate"
    assert notices == with_notices(lambda: gf.sweep(problem, **keys))[1]


@pytest.mark.parametrize("keys", [FIXED, ADAPTIVE])
def test_a_solve_makes_no_plan_and_asks_for_no_norms(monkeypatch, backend, keys):
    def refuse(self, *_, **__):
        raise AssertionError(f"gf.solve made a {type(self).__name__}")

    def run_batch(equation, recorders, *others, original=single.run_batch):
        needs.extend(recorder.needs for recorder in recorders)
        return original(equation, recorders, *others)

    needs = []
    for kind in (Plan, Layout, Store, Writer, View, Norms):
        monkeypatch.setattr(kind, "__init__", refuse)
    monkeypatch.setattr(single, "run_batch", run_batch)
    assert gf.solve(HEAT, probes=PROBES, backend=backend, **keys).status == "ok"
    assert needs
    assert not any(one.space_norms or one.time_norms for one in needs)


@pytest.mark.parametrize("keys", [FIXED, ADAPTIVE])
def test_auto_chooses_as_for_a_sweep(by_steps, monkeypatch, keys):
    def choose(demand, original=single.choose):
        demands.append(demand)
        return original(demand)

    demands = []
    monkeypatch.setattr(single, "choose", choose)
    monkeypatch.setattr("gpufrac.study.local.choose", choose)
    gf.solve(HEAT, backend="auto", **keys)
    gf.sweep(HEAT, backend="auto", **{"history": "all"} | keys)
    assert demands[0] == demands[1]


@pytest.mark.parametrize(
    ("problem", "keys"),
    [
        (HEAT, {"threads": 0}),
        (HEAT, {"memory": "lots"}),
        (HEAT, {"memory": "1kB"}),
        (HEAT, {"backend": "gpu"}),
        (HEAT, {"probes": {"status": {"x": 0.5}}}),
        (HEAT, {"probes": {"far": {"x": 7}}}),
        (gf.Problem(gf.Laplacian(3, diffusivity="1e308*alpha"), initial=1), {}),
        (gf.Problem(gf.Laplacian(3, diffusivity="1e308*alpha"), initial=1), {"grading": 2}),
        (gf.Problem(gf.Laplacian(3), source="1/(t - 0.5)"), {}),
    ],
)
def test_a_solve_is_refused_in_the_words_of_a_sweep(problem, keys):
    with pytest.raises(gf.InputError) as of_sweep:
        gf.sweep(problem, history="all", **FIXED, **keys)
    with pytest.raises(gf.InputError) as of_solve:
        gf.solve(problem, **FIXED, **keys)
    assert str(of_solve.value) == str(of_sweep.value)


def test_a_solution_that_the_memory_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: 100_000_000)
    with pytest.raises(gf.InputError, match=r'history = "all" makes a result of 819 MB, .* history = \d+ would fit'):
        gf.solve(gf.Problem(gf.Laplacian(1023), initial=1), "be", 0.5, 100_000)
