"""Other kernels, `of`, high orders and terms that vary, against published values and independent solutions."""

import math
import warnings

import any_memory
import numpy as np
import pytest
from helpers import assert_close
from random_memories import FAMILIES, RL, random_trial
from scipy import sparse
from scipy.integrate import quad
from scipy.special import erfcx, gamma

import gpufrac as gf
from gpufrac.engines.memory.kernels import KERNELS
from gpufrac.engines.memory.power_law import EXACT_SPACING, Exponentials, Term
from gpufrac.engines.memory.varying_order import SLOW_RATES, order_weights, rates_for_any_order

pytestmark = pytest.mark.filterwarnings("ignore:.* jumps at t = 0")
TIMES = np.array([0.25, 0.5, 1])
TERMS = {
    "tempered": [{"order": 0.6, "tempering": 3}],
    "riemann-liouville": [{"order": 1}, {"order": 0.4, "weight": 0.5, "kernel": RL}],
    "tempered from zero": [{"order": 0.9}, {"order": 0.4, "kernel": RL, "tempering": 2}],
    "caputo-fabrizio": [{"order": 0.7, "kernel": "caputo-fabrizio"}],
    "atangana-baleanu": [{"order": 0.7, "kernel": "atangana-baleanu"}],
    "stokes": [{"order": 1}, {"order": 0.5, "weight": -0.3, "kernel": RL, "of": "Au"}],
    "high": [{"order": 3.4}, {"order": 1.5, "weight": 0.5, "tempering": 1}],
}


def mode(terms, eigenvalue, times=TIMES, start=1.0, forcing=0.0):
    starts = {"u": [start, 0, 0, 0]}
    return any_memory.solution({"u": terms}, eigenvalue, np.zeros((1, 1)), starts, [forcing], times)[:, 0]


def test_a_variable_order_gives_the_square_of_t(kernel_backend):
    source = "-u + t^2 + 2*t^(1 + t^2)/gamma(2 + t^2)"
    problem = gf.Problem(T=0.99, terms=[{"order": "1 - t^2"}], source=source)
    found = gf.solve(problem, tolerance=1e-10, backend=kernel_backend)
    assert found.status == "ok"
    assert_close(found.u, found.t**2, 1e-10)


@pytest.mark.slow
def test_a_pulse_with_a_riemann_liouville_term():
    """The values are those on the whole line. Three grids are extrapolated to them."""
    terms = [{"order": 1}, {"order": 0.6, "weight": 0.5, "kernel": RL}]

    def at_one(cells):
        line = gf.Diffusion(cells, length=12, origin=-2, diffusivity=0.05, flow=1)
        problem = gf.Problem(line, T=5, terms=terms, initial="delta(x)")
        return gf.solve(problem, tolerance=1e-9, times=[1, 5], probes={"c": {"x": 1}}, fields=False)["c"]

    coarse, fine = at_one(2400), at_one(4800)
    assert (4 * fine - coarse) / 3 == pytest.approx([0.6349096, 0.0196643], abs=1e-7)


def test_stress_after_a_step_in_strain(kernel_backend):
    terms = [
        {"order": 0.564, "weight": 869958 / 22074, "kernel": RL},
        {"order": 0.674, "weight": -869958, "kernel": RL, "of": "strain"},
    ]
    problem = gf.Problem(
        unknowns={"strain": {"order": 0, "source": 1}, "stress": {"terms": terms, "source": "-stress"}}
    )
    found = gf.solve(problem, backend=kernel_backend)
    assert found.status == "ok"
    assert found["stress"][-1] == pytest.approx(19880.46537, abs=1e-5)


def test_a_bounded_kernel_lets_the_solution_jump_and_says_so(kernel_backend):
    problem = gf.Problem(source="-u", initial=1, terms=[{"order": 0.5, "kernel": "caputo-fabrizio"}])
    with pytest.warns(gf.Notice, match="u jumps at t = 0"):
        found = gf.solve(problem, times=[0, 1e-9, 1], backend=kernel_backend)
    assert found.u == pytest.approx([1, 2 / 3, 2 / 3 * math.exp(-1 / 3)], rel=1e-8)


@pytest.mark.parametrize(
    "keys",
    [
        {"source": "t - u + 1", "initial": 1, "terms": TERMS["caputo-fabrizio"]},
        {"source": "t^0.3", "terms": TERMS["atangana-baleanu"]},
        {"source": "-u", "initial": 1, "terms": [*TERMS["caputo-fabrizio"], {"order": 0.3}]},
    ],
)
def test_no_notice_of_a_jump_where_there_is_none(keys):
    with warnings.catch_warnings(action="error"):
        assert gf.solve(gf.Problem(**keys), backend="numpy").status == "ok"


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("backend_name", "seeds"),
    [
        ("numpy", range(2)),
        pytest.param("numpy", range(2, 22), marks=pytest.mark.slow),
        pytest.param("cpu", range(22, 72), marks=pytest.mark.slow),
    ],
)
def test_random_problems_meet_their_tolerance(family, backend_name, seeds):
    statuses = []
    for seed in seeds:
        trial = random_trial(family, seed)
        tolerance = [1e-4, 1e-6, 1e-8, 1e-9][seed % 4]
        found = gf.solve(trial.problem, tolerance=tolerance, times=trial.times, backend=backend_name)
        statuses.append(found.status)
        assert found.status != "ok" or trial.error(found) <= tolerance, seed
    assert statuses.count("ok") >= 0.98 * len(seeds)


@pytest.mark.slow
@pytest.mark.parametrize("name", TERMS)
def test_a_line_stays_in_the_kernel(name, compiled):
    eigenvalue = -0.1 * (80 * math.sin(math.pi / 80)) ** 2
    problem = gf.Problem(gf.Diffusion(40, diffusivity=0.1), terms=TERMS[name], initial="sin(pi*x)", source="-u")
    found = gf.solve(problem, times=TIMES, backend=compiled)
    expected = any_memory.solution({"u": TERMS[name]}, eigenvalue, -np.eye(1), {"u": [1, 0, 0, 0]}, [0], TIMES)
    assert_close(found.u, expected * np.sin(np.pi * found.coords["x"]), 1e-8)


def chain(size):
    return sparse.diags([np.ones(size - 1), -2 * np.ones(size), np.ones(size - 1)], [-1, 0, 1]).tocsr()


OPERATORS = {
    "rectangle": lambda: (gf.Laplacian((7, 6), diffusivity=0.1), "sin(pi*x)*sin(pi*y)", -0.2 * np.pi**2),
    "ring": lambda: (gf.Laplacian(8, boundary="periodic", diffusivity=0.05), "cos(2*pi*x)", -0.2 * np.pi**2),
    "cells": lambda: (gf.Diffusion((6, 6), diffusivity=0.1), "sin(pi*x)*sin(pi*y)", -28.8 * np.sin(np.pi / 12) ** 2),
    "dense": lambda: (gf.Matrix(chain(5).toarray()), np.sin(np.pi * np.arange(1, 6) / 6), math.sqrt(3) - 2),
    "sparse": lambda: (gf.Matrix(chain(2999)), np.sin(np.pi * np.arange(1, 3000) / 6), math.sqrt(3) - 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("kind", OPERATORS)
def test_every_operator_takes_every_kind_of_term(kind, name):
    operator, initial, eigenvalue = OPERATORS[kind]()
    found = gf.solve(gf.Problem(operator, terms=TERMS[name], initial=initial), times=[0, *TIMES], tolerance=1e-6)
    assert found.status == "ok"
    assert_close(found.u[1:], np.multiply.outer(mode(TERMS[name], eigenvalue), found.u[0]), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", OPERATORS)
def test_every_operator_takes_terms_that_vary(kind):
    operator, initial, eigenvalue = OPERATORS[kind]()
    terms = [{"order": "0.5 + 0.3*sin(3*t)", "weight": "1 + t"}, {"order": 1}]
    found = gf.solve(gf.Problem(operator, terms=terms, initial=initial), times=[0, *TIMES])
    alone = gf.solve(gf.Problem(terms=terms, initial=1, source=f"{eigenvalue}*u"), times=TIMES, tolerance=1e-10)
    assert_close(found.u[1:], np.multiply.outer(alone.u, found.u[0]), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("operator", [gf.Diffusion((8, 7)), gf.Laplacian((8, 7)), gf.Laplacian(15)], ids=str)
def test_an_order_that_jumps_in_space(operator):
    shape = "sin(pi*x)*sin(pi*y)" if len(operator.shape) == 2 else "sin(pi*x)"
    decay = gf.solve(gf.Problem(operator, initial=shape), "be", 1, 1).u
    eigenvalue = 1 - decay[0].max() / decay[1].max()
    order = "where(x < 0.45, 0.2, 0.9)"
    source = f"(2*t^(2 - {order})/gamma(3 - {order}) - {eigenvalue}*t^2)*{shape}"
    found = gf.solve(gf.Problem(operator, terms=[{"order": order}], source=source), tolerance=1e-6)
    assert found.status == "ok"
    assert_close(found.u, np.multiply.outer(found.t**2, decay[0]), 1e-6)


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize(("scheme", "steps", "order"), [("be", 64, 1), ("radau5", 4, 4.5)])
@pytest.mark.parametrize("backend_name", ["numpy", pytest.param("cpu", marks=pytest.mark.slow)])
def test_fixed_steps_converge(name, scheme, steps, order, backend_name):
    problem = gf.Problem(gf.Diagonal([-2]), terms=TERMS[name], initial=1, source=0.5)
    (exact,) = mode(TERMS[name], -2, [1], forcing=0.5)
    coarse, fine = (
        gf.solve(problem, scheme, steps=count, backend=backend_name).u[-1, 0] for count in (steps, 2 * steps)
    )
    assert math.log2(abs(coarse - exact) / abs(fine - exact)) > 0.9 * order


def transcribed_l1(kernel, weight, t):
    """Solve weight(t)·∫ kernel(t, t − s)·u′(s) ds = −u³ with a broken line through the times t, from u = 1."""
    u = [1.0]
    for n in range(1, len(t)):
        means = [quad(lambda r, n=n: kernel(t[n], r), t[n] - t[j + 1], t[n] - t[j], epsabs=1e-14)[0] for j in range(n)]
        weights = weight(t[n]) * np.array(means) / np.diff(t[: n + 1])
        roots = np.roots([1, 0, weights[-1], weights[:-1] @ np.diff(u) - weights[-1] * u[-1]])
        u.append(roots[np.abs(roots.imag).argmin()].real)
    return u


@pytest.mark.parametrize("backend_name", ["numpy", pytest.param("cpu", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("term", "kernel", "weight"),
    [
        ({"order": 0.4, "tempering": 5}, lambda t, r: r**-0.4 * np.exp(-5 * r) / gamma(0.6), lambda t: 1),
        ({"order": 0.4, "tempering": 300}, lambda t, r: r**-0.4 * np.exp(-300 * r) / gamma(0.6), lambda t: 1),
        ({"order": 0.5, "kernel": "atangana-baleanu"}, lambda t, r: 2 * erfcx(r**0.5), lambda t: 1),
        ({"order": 0.6, "kernel": "caputo-fabrizio"}, lambda t, r: np.exp(-1.5 * r) / 0.4, lambda t: 1),
        (
            {"order": "0.2 + t/2", "weight": "1 + t"},
            lambda t, r: r ** (-0.2 - t / 2) / gamma(0.8 - t / 2),
            lambda t: 1 + t,
        ),
    ],
)
def test_l1_equals_its_transcription(term, kernel, weight, backend_name):
    problem = gf.Problem(terms=[term], source="-u^3", initial=1)
    found = gf.solve(problem, "l1", steps=10, grading=2, history="all", backend=backend_name)
    assert_close(found.u, transcribed_l1(kernel, weight, found.t), 1e-8)


@pytest.mark.parametrize("order", [0.05, 0.3, 0.5, 0.7, 0.95, 0.999])
def test_the_exponentials_of_atangana_and_baleanu_have_their_transform(order):
    kernel = KERNELS["atangana-baleanu"]
    rates, weights = kernel.exponentials(Exponentials(10, 1e-6, EXACT_SPACING), Term(*np.array([[[order]], [[1]]])), 1)
    t = np.geomspace(1e-6, 10, 9)
    expected = gf.mittag_leffler(-order / (1 - order) * t**order, order) / (1 - order)
    assert_close(np.exp(-np.outer(t, rates)) @ weights[0, :, 0], expected, 1e-11)


@pytest.mark.parametrize("order", [1e-6, 0.1, 0.5, 0.99])
def test_the_weights_for_any_order_give_the_power(order):
    span = Exponentials(10, 1e-6, EXACT_SPACING)
    rates = rates_for_any_order(span)
    found = order_weights(np.array(order), span.edges[0], span.spacing)
    weights = np.r_[found.slow, found.first * found.ratio ** np.arange(len(rates) - SLOW_RATES)]
    t = np.geomspace(1e-6, 10, 9)
    assert np.exp(-np.outer(t, rates)) @ weights == pytest.approx(t**-order / gamma(1 - order), rel=1e-11)


@pytest.mark.parametrize("backend_name", ["numpy", pytest.param("cpu", marks=pytest.mark.slow)])
def test_a_sweep_over_orders_temperings_and_tracks(backend_name):
    terms = [{"order": "alpha", "tempering": "rate"}, {"order": "alpha/5", "kernel": "atangana-baleanu"}]
    problem = gf.Problem(terms=terms, source="-u", initial=1, parameters={"rate": [0, 2]})
    result = gf.sweep(problem, alpha=[0.4, 1.5, 3.2], times=TIMES, backend=backend_name)
    for alpha in (0.4, 1.5, 3.2):
        for rate in (0, 2):
            given = [{"order": alpha, "tempering": rate}, {"order": alpha / 5, "kernel": "atangana-baleanu"}]
            assert_close(result.history(alpha=alpha, rate=rate).u, mode(given, -1), 1e-8)


@pytest.mark.slow
def test_a_complex_equation(kernel_backend):
    terms = [{"order": "0.7 + 0*t"}, {"order": 0.3, "tempering": 1}]
    found = gf.solve(gf.Problem(terms=terms, source="1j*u", initial=1), times=TIMES, backend=kernel_backend)
    pair = {name: [{"order": 0.7}, terms[1]] for name in "ab"}
    parts = any_memory.solution(pair, 0, np.array([[0, -1], [1, 0]]), {"a": [1], "b": [0]}, [0, 0], TIMES)
    assert_close(found.u, parts @ [1, 1j], 1e-8)


@pytest.mark.parametrize("side", [1, "t"])
@pytest.mark.parametrize("backend_name", ["numpy", pytest.param("cpu", marks=pytest.mark.slow)])
def test_the_derivative_of_au_includes_the_boundary_data(side, backend_name):
    problem = gf.Problem(gf.Diffusion(8, left=side, right=0), terms=TERMS["stokes"])
    found = gf.solve(problem, times=TIMES, backend=backend_name)
    matrix = 64 * (chain(8).toarray() - np.diag([1, 0, 0, 0, 0, 0, 0, 1]))

    def transform(z):
        factor = (1 + 0.3 * z**0.5)[:, None, None]
        inflow = 128 * np.eye(8, 1) / z[:, None, None] ** (1 if side == 1 else 2)
        return np.linalg.solve(z[:, None, None] * np.eye(8) - factor * matrix, factor * inflow)[..., 0]

    assert_close(found.u, any_memory.inverse(transform, TIMES), 1e-8)


@pytest.mark.slow
def test_noise_under_a_tempered_kernel_has_the_variance_of_its_response():
    terms = [{"order": 1}, {"order": 0.5, "tempering": 2}]
    result = gf.sweep(gf.Problem(terms=terms, source="-u", noise=1), "be", steps=128, samples=4000, history=2)
    t = (np.arange(200) + 0.5) / 200
    response = any_memory.inverse(lambda z: 1 / (z + z * (z + 2) ** -0.5 + 1), t)
    assert result["u"][..., -1].var() == pytest.approx(np.mean(response**2), rel=0.08)


@pytest.mark.slow
def test_a_fit_finds_a_tempering_and_an_order():
    t = np.linspace(0.05, 1, 20)
    data = {"t": t, "u": mode([{"order": 0.6, "tempering": 2}], -1, t)}
    problem = gf.Problem(
        terms=[{"order": "alpha", "tempering": "rate"}], source="-u", initial=1, parameters={"rate": 1}
    )
    fit = gf.fit(problem, data, free={"alpha": [0.1, 0.95], "rate": [0.1, 10]})
    assert dict(fit.values) == pytest.approx({"alpha": 0.6, "rate": 2}, rel=1e-5)


def test_the_other_convention_for_tempering():
    of_u = {"order": 0.6, "tempering": 2}
    terms = [of_u, of_u | {"of": "w", "weight": 2}]
    unknowns = {"u": {"terms": terms, "source": "-u", "initial": 1}, "w": {"order": 1, "source": "u"}}
    found = gf.solve(gf.Problem(unknowns=unknowns), backend="numpy")
    assert_close(found["u"], np.exp(-2 * found.t) * gf.mittag_leffler(-(found.t**0.6), 0.6), 1e-8)


def test_a_weight_may_be_singular_at_the_start():
    problem = gf.Problem(T=6, terms=[{"order": 2}, {"order": 1, "weight": "2/t"}], source="-u", initial=1)
    found = gf.solve(problem, backend="numpy")
    assert_close(found.u, np.sinc(found.t / np.pi), 1e-8)
