"""Nonlinear equations and systems to a tolerance, against closed forms, published values and SciPy."""

import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.special import gamma

import gpufrac as gf

BRUSSELATOR = {
    "u": {"source": "1 - 4*u + u^2*v", "initial": 1.2, "order": 0.8},
    "v": {"source": "3*u - u^2*v", "initial": 2.8, "order": 0.7},
}
ROBERTSON = {
    "a": {"source": "-0.04*a + 1e4*b*c", "initial": 1},
    "b": {"source": "0.04*a - 1e4*b*c - 3e7*b^2"},
    "c": {"source": "3e7*b^2"},
}
DIETHELM = (
    "40320/gamma(9 - alpha)*t^(8 - alpha) - 3*gamma(5 + alpha/2)/gamma(5 - alpha/2)*t^(4 - alpha/2)"
    " + 2.25*gamma(alpha + 1) + (1.5*t^(alpha/2) - t^4)^3 - u^1.5"
)
CPU = pytest.mark.parametrize("cpu", ["cpu", "numpy"])  # the compiled march, and the general one


def cells(size, length=1):
    return gf.Laplacian(size, length=length, boundary="neumann", discretization="fd")


def assert_within(solution, exact, tolerance=1e-8):
    """Of each unknown."""
    assert solution.status == "ok"
    found, exact = (
        np.reshape(own, (len(solution.t), max(1, len(solution.unknowns)), -1)) for own in (solution.u, exact)
    )
    errors, sizes = (np.linalg.norm(own, axis=2).max(axis=0) for own in (found - exact, exact))
    assert np.all(errors <= tolerance * sizes)


def integrated(source, start, times, method="DOP853", atol=1e-24):
    return solve_ivp(source, (0, times[-1]), start, method, times, rtol=1e-13, atol=atol).y.T


@pytest.mark.slow
@CPU
@pytest.mark.parametrize("alpha", [0.25, 0.75, 1.25])
def test_diethelms_equation(cpu, alpha):
    found = gf.solve(gf.Problem(source=DIETHELM), alpha=alpha, tolerance=1e-10, backend=cpu)
    assert_within(found, found.t**8 - 3 * found.t ** (4 + alpha / 2) + 2.25 * found.t**alpha, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("cpu", "tolerance"), [("cpu", 1e-4), ("cpu", 1e-7), ("cpu", 1e-10), ("numpy", 1e-6)])
def test_the_brusselator_of_two_orders(cpu, tolerance):
    found = gf.solve(gf.Problem(T=100, unknowns=BRUSSELATOR), tolerance=tolerance, backend=cpu)
    assert found.status == "ok"
    assert found.u[-1] == pytest.approx([1.706502172199, 1.940414058005], abs=tolerance)


@pytest.mark.slow
def test_a_root_above_order_one(backend):
    found = gf.solve(gf.Problem(source="2.25*sqrt(u) + u", initial=1, velocity=2), alpha=1.5, backend=backend)
    assert found.u.shape == found.t.shape
    assert found.u[-1] == pytest.approx(7.998812748362, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.2, 0.7, 1.5])
def test_a_manufactured_solution_on_a_square(alpha):
    shape, course = "(sin(pi*x)*sin(2*pi*y))", "(1 + t^alpha + t^2)"
    forcing = f"(gamma(1 + alpha) + 2*t^(2 - alpha)/gamma(3 - alpha) + 5*pi^2*{course})*{shape}"
    source = f"{forcing} + (u - u^3) - ({course}*{shape} - ({course}*{shape})^3)"
    problem = gf.Problem(gf.Laplacian([7, 15]), source=source, initial=shape)
    found = gf.solve(problem, alpha=alpha, times=np.geomspace(1e-5, 1, 11))
    x, y = np.ix_(found.coords["x"], found.coords["y"])
    assert_within(found, np.multiply.outer(1 + found.t**alpha + found.t**2, np.sin(np.pi * x) * np.sin(2 * np.pi * y)))


@pytest.mark.slow
def test_a_manufactured_system_in_a_box_with_an_unknown_that_stays_in_place(backend):
    shape = "(cos(pi*x)*cos(pi*y)*cos(pi*z))"
    exact = {"a": f"(t^0.5*{shape})", "b": "(1 + t^1.5*x)"}
    coupling = f"a*b - {exact['a']}*{exact['b']}"
    unknowns = {
        "a": {"source": f"gamma(1.5)*{shape} + 6*pi^2*{exact['a']} + {coupling}", "order": 0.5, "diffusivity": 2},
        "b": {"source": f"gamma(2.5)*x - ({coupling})", "initial": 1, "order": 1.5, "diffusivity": 0},
    }
    problem = gf.Problem(gf.Laplacian([3, 2, 2], boundary="neumann"), unknowns=unknowns)
    result = gf.sweep(problem, tolerance=1e-6, reference=exact, p=np.inf, history=5, backend=backend)
    assert result["status"].item() == 1
    assert 0 < result["error_u"].item() < 1e-6


@pytest.mark.slow
@CPU
@pytest.mark.parametrize("alpha", [1, 0.7])
def test_robertsons_kinetics_conserve_mass(cpu, alpha):
    times = np.geomspace(1e-5, 1e6, 12)
    found = gf.solve(gf.Problem(T=1e6, unknowns=ROBERTSON), alpha=alpha, times=times, backend=cpu)
    assert (found.status, found.steps_taken < 200) == ("ok", True)
    assert np.abs(found.u.sum(axis=1) - 1).max() < 1e-12
    if alpha == 1:

        def rates(t, y):
            slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
            return [-slow, slow - fast, fast]

        assert_within(found, solve_ivp(rates, (0, 1e6), [1, 0, 0], "LSODA", times, rtol=1e-12, atol=1e-20).y.T)


def test_allen_cahn_at_a_low_order_keeps_its_bounds():
    operator = gf.Laplacian(64, boundary="neumann", discretization="fd", diffusivity=1e-3)
    problem = gf.Problem(operator, 100, source="u - u^3", initial="where(x < 0.4, 1, -0.2)")
    found = gf.solve(problem, alpha=0.15, times=np.geomspace(1e-6, 100, 33))
    assert found.status == "ok"
    assert np.abs(found.u).max() <= 1 + 1e-8
    assert found.u[-1, -1] < -0.5


@pytest.mark.slow
@pytest.mark.parametrize("size", [6, 40], ids=["Newton", "modes"])
@pytest.mark.parametrize("alpha", [0.3, 1.7])
def test_a_reaction_coefficient_equals_a_matrix(alpha, size):
    x = np.arange(1, size + 1) / (size + 1)
    stiffness = (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)) * (size + 1) ** 2 / 100
    linear = gf.Problem(gf.Matrix(matrix=np.diag(1 - 30 * x) - stiffness), initial=np.sin(np.pi * x), source=1)
    operator = gf.Laplacian(size, discretization="fd", diffusivity=0.01)
    found = gf.solve(gf.Problem(operator, source="(1 - 30*x)*u + 1", initial="sin(pi*x)"), alpha=alpha, history=9)
    assert_within(found, gf.exact(linear, alpha, found.t))


@pytest.mark.slow
@CPU
def test_several_terms_and_a_jump_equal_laplace_inversion(cpu):
    problem = gf.Problem(T=30, source="8*(t < 1) - u", terms=[{"order": 2}, {"order": 1.5}])
    found = gf.solve(problem, times=[2, 30], backend=cpu)
    assert found.u == pytest.approx([4.425462195857781, 0.03587938288263892], abs=4e-8)


@pytest.mark.slow
@CPU
def test_norms_are_integrals_over_all_unknowns(cpu):
    unknowns = {"u": {"source": "-u^2", "initial": 1}, "v": {"source": "u*v", "initial": 2}}
    result = gf.sweep(gf.Problem(T=2, unknowns=unknowns), alpha=1, p=[3, np.inf], q=[1, 2], backend=cpu)
    for name, fields in (("norm_u", lambda t: [1 / (1 + t), 2 + 2 * t]), ("norm_f", lambda t: [(1 + t) ** -2, 2])):
        for q in (1, 2):
            norm = lambda t, q=q, fields=fields: np.linalg.norm(fields(t), q)  # noqa: E731
            expected = [quad(lambda t, norm=norm: norm(t) ** 3, 0, 2)[0] ** (1 / 3), max(norm(0), norm(2))]
            assert result.sel(q=q)[name].ravel() == pytest.approx(expected, rel=1e-6)
    np.testing.assert_array_equal(result["norm_dtu"], result["norm_f"])


@pytest.mark.slow
def test_a_blow_up_stops_at_its_time(backend):
    tolerance = 1e-8 if backend == "cpu" else 1e-3
    found = gf.solve(gf.Problem(T=2, source="u^2", initial=1), alpha=1, tolerance=tolerance, history=8, backend=backend)
    assert (found.status, found.time_reached) == ("stopped", pytest.approx(1, abs=tolerance))
    np.testing.assert_allclose(found.u, np.where(found.t < 1, 1 / (1 - found.t), np.nan), rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["-sqrt(u)", lambda u: -np.emath.sqrt(u), lambda u: -math.sqrt(u)])
def test_leaving_the_domain_stops_a_case_and_keeps_it_real(source):
    found = gf.solve(gf.Problem(T=3, source=source, initial=1), alpha=1, tolerance=1e-6, times=[1, 2.5])
    assert (found.status, found.u.dtype, found.time_reached) == ("stopped", float, pytest.approx(2, abs=0.01))
    np.testing.assert_allclose(found.u, [0.25, np.nan], rtol=1e-6)


@pytest.mark.parametrize(("rate", "tolerance"), [(1e7, 1e-2), (1e9, 1e-4), (1e12, 1e-8)])
def test_a_stiff_region_does_not_freeze_the_rest(rate, tolerance):
    problem = gf.Problem(cells(40), source=f"where(x < 0.5, {rate}*(1 - u), -u)", initial=1)
    free = 1600 * (np.eye(20, k=1) + np.eye(20, k=-1) - np.diag([2] * 19 + [1])) - np.eye(20)
    rest = np.linalg.solve(free, np.ones(20))
    found = gf.solve(problem, alpha=1, tolerance=tolerance, history="final")
    assert_within(found, np.r_[np.ones(20), 1 + rest - expm(free) @ rest], tolerance)


def test_a_stiff_kink_in_a_callable_does_not_hold_the_solution():
    problem = gf.Problem(source=lambda u: -1 - 1e7 * np.maximum(u - 1, 0), initial=1)
    found = gf.solve(problem, alpha=1, tolerance=1e-2)
    assert_within(found, 1 - found.t, 1e-2)


@pytest.mark.parametrize("operator", [None, cells(20)], ids=["Newton", "modes"])
def test_a_tiny_disturbance_of_an_unstable_rest_grows(operator):
    problem = gf.Problem(operator, 1000, source="(u - 1)*(2 - u)", initial=1 + 1e-10)
    assert gf.solve(problem, alpha=1, tolerance=1e-3, history="final").u == pytest.approx(2, abs=1e-3)


@pytest.mark.slow
def test_a_tiny_oscillation_grows_on_a_grid():
    unknowns = {
        "u": {"source": "1 - 3.25*u + u^2*v", "initial": 1 + 1e-7},
        "v": {"source": "2.25*u - u^2*v", "initial": 2.25},
    }

    def rates(t, w):
        coupling = 2.25 * w[0] ** 2 + 2 * w[0] * w[1] + w[0] ** 2 * w[1]
        return [1.25 * w[0] + w[1] + coupling, -2.25 * w[0] - w[1] - coupling]

    found = gf.solve(gf.Problem(cells(10, 10), 150, unknowns=unknowns), alpha=1, tolerance=1e-3)
    exact = np.add(integrated(rates, [1 + 1e-7 - 1, 0], found.t, atol=1e-19), [1, 2.25])
    assert_within(found, np.repeat(exact, 10), 1e-3)


@pytest.mark.slow
@CPU
def test_a_tiny_oscillation_grows_by_resonance(cpu):
    problem = gf.Problem(T=12, source="-100*(1 + 0.4*cos(20*t))*(u - 1)", initial=1 + 1e-5)
    found = gf.solve(problem, alpha=2, tolerance=1e-3, backend=cpu)
    exact = integrated(lambda t, y: [y[1], -100 * (1 + 0.4 * np.cos(20 * t)) * y[0]], [1e-5, 0], found.t, atol=1e-17)
    assert_within(found, 1 + exact[:, 0], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "alpha", "final_time", "initial", "exact"),
    [
        ("where(abs(t - 5.03) < 0.01*u, 10, 0)", 1, 10, 1, 11 / 9),
        ("where(u > 5 and u < 5.3, 0.1, 1)", 1, 10, 0, 7.3),
        ("1 - 2*exp(-((u - 5)/0.05)^2)", 1, 10, 0, 5 - 0.05 * np.log(2) ** 0.5),
        ("where(u < 0.26, 1, -1)", 2, 1.3, 0, 1.3**2 / 2 - (1.3 - 0.52**0.5) ** 2),
        ("where(u < 0.41, 1, 3)", 1, 1, 0, 0.41 + 3 * 0.59),
        ("u * exp(-((t - 3)/1e-4)^2) * 1e4", 1, 10, 1, np.exp(np.pi**0.5)),
        ("-u / sqrt(t)", 1, 1, 1, np.exp(-2)),
    ],
)
def test_switches_pulses_and_singularities(source, alpha, final_time, initial, exact):
    found = gf.solve(gf.Problem(T=final_time, source=source, initial=initial), alpha=alpha, tolerance=1e-6)
    assert (found.status, found.u[-1]) == ("ok", pytest.approx(exact, abs=1e-6 * np.abs(found.u).max()))


@pytest.mark.slow
@pytest.mark.parametrize("size", [8, 80], ids=["Newton", "modes"])
def test_a_callable_may_couple_its_components(size):
    matrix = np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size) - 1e3 / size
    start = np.cos(np.arange(size))
    problem = gf.Problem(source=lambda t, y: matrix @ y, initial=start, breaks=[])
    found = gf.solve(problem, alpha=1, tolerance=1e-4, history=3)
    assert_within(found, [expm(t * matrix) @ start for t in found.t], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("operator", "cpu", "tolerance"), [(None, "cpu", 1e-8), (None, "numpy", 1e-3), (cells(18), "cpu", 1e-2)]
)
@pytest.mark.parametrize("rate", ["1 - 60*(t > 1 and t < 2)", "-3*sin(pi*t/30)"])
def test_an_unknown_keeps_its_digits_in_a_trough(operator, cpu, tolerance, rate):
    problem = gf.Problem(operator, 60, source=f"({rate})*u*(1 - u)", initial=0.5)
    found = gf.solve(problem, alpha=1, tolerance=tolerance, history="final", backend=cpu)
    assert_within(found, np.full(found.u.shape, 0.5), tolerance)


@pytest.mark.slow
@CPU
def test_growth_from_a_rest_that_has_lost_its_digits_is_inaccurate(cpu):
    problem = gf.Problem(T=2 * np.pi, source="100*sin(t)*u*(1 - u)", initial=0.5)
    assert gf.solve(problem, alpha=1, tolerance=1e-2, backend=cpu).status == "inaccurate"


def test_an_epidemic_returns_from_a_deep_trough():
    unknowns = {
        "S": {"source": "0.02*(1 - S) - 500*S*I", "initial": 0.3},
        "I": {"source": "500*S*I - 50.02*I", "initial": 1e-4},
    }
    found = gf.solve(gf.Problem(T=20, unknowns=unknowns), alpha=1, tolerance=1e-5, history=2001)

    def in_logarithms(t, y):
        return [0.02 * (1 - y[0]) - 500 * y[0] * np.exp(y[1]), 500 * y[0] - 50.02]

    susceptible, logarithms = integrated(in_logarithms, [0.3, np.log(1e-4)], found.t, atol=1e-14).T
    assert logarithms.min() < -80
    assert_within(found, np.transpose([susceptible, np.exp(logarithms)]), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("level", "factor"), [(0.3, 10), (1, 100), (1e-4, 1)])
def test_a_pulse_whose_edges_depend_on_an_unknown(level, factor):
    unknowns = {"c": {"initial": level}, "u": {"source": f"max(c - {factor}*(t - 50)^2, 0)"}}
    found = gf.solve(gf.Problem(T=100, unknowns=unknowns), alpha=1, tolerance=1e-6, history="final")
    assert_within(found, [level, 4 / 3 * level**1.5 / factor**0.5], 1e-6)


def test_a_large_unknown_hides_no_singularity_of_another():
    unknowns = {"c": {"source": "-c", "initial": 1000}, "u": {"source": "0.01*t^-0.99"}}
    assert gf.solve(gf.Problem(unknowns=unknowns), alpha=1, tolerance=1e-2).status == "inaccurate"


def test_an_unknown_that_is_only_the_error_of_another_costs_few_steps():
    found = gf.solve(gf.Problem(T=10, unknowns={"a": {"source": "cos(t)"}, "b": {"source": "a - sin(t)"}}), alpha=1)
    assert (found.status, found.steps_taken < 2000) == ("inaccurate", True)
    assert np.abs(found.u - np.transpose([np.sin(found.t), 0 * found.t])).max() < 1e-10


@pytest.mark.slow
def test_a_root_of_a_decaying_unknown_stays_in_its_domain():
    unknowns = {"c": {"source": "-c + (t > 10 and t < 11)"}, "e": {"source": "c^2.5/(0.1 + c^2.5) - e"}}
    found = gf.solve(gf.Problem(T=100, unknowns=unknowns), alpha=1)
    assert (found.status, found["c"][12]) == ("ok", pytest.approx(np.exp(-1) - np.exp(-2), abs=1e-8))


def test_a_kink_on_a_grid(backend):
    problem = gf.Problem(cells(20), source="-1 - max(u, 0)", initial=0.5)
    found, crossing = gf.solve(problem, alpha=1, tolerance=1e-4, backend=backend), np.log(1.5)
    assert_within(
        found, np.repeat(np.where(found.t < crossing, 1.5 * np.exp(-found.t) - 1, crossing - found.t), 20), 1e-4
    )


def test_nodes_that_are_held_fixed_may_be_outside_the_domain():
    stiffness = 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)
    held = stiffness.copy()
    held[0], held[:, 0], held[0, 0] = 0, 0, 1
    operators = gf.Matrix(stiffness=held, drop_fixed=True), gf.Matrix(stiffness=stiffness[1:, 1:])
    found, expected = (
        gf.solve(gf.Problem(one, source="1/u", initial=2), alpha=0.5, times=[0.1, 1]) for one in operators
    )
    assert_within(found, np.pad(expected.u, [(0, 0), (1, 0)]))


def random_system(seed):
    """Three unknowns, each a known sum of powers of t, whatever their orders and their coupling."""
    random, names, unknowns = np.random.default_rng(seed), "abc", {}
    orders = np.where(random.random(3) < 0.7, random.uniform(0.1, 1, 3), random.uniform(1, 1.95, 3))
    powers = np.transpose([0 * orders, orders, orders + random.uniform(0, 2, 3), random.uniform(8, 30, 3)])
    final_time, scales = 10 ** random.uniform(-1, 0.5), 10 ** random.uniform(-4, 4, 3)
    factors, stiffness = random.uniform(-1, 1, (3, 4)) / final_time**powers, 10 ** random.uniform(-2, 4, 3)

    def written(factors, powers):
        return f"({' + '.join(f'{factor}*t^{power}' for factor, power in zip(factors, powers, strict=True))})"

    exact = list(map(written, factors, powers))
    for k, name in enumerate(names):
        shape = random.choice(["sin(3*B)", "A*B", "B/(1 + A^2) - A^3"])
        template = f"-{stiffness[k] ** min(1, 2 - orders[k])}*A + {shape}"
        found = template.replace("A", f"({name}/{scales[k]})").replace("B", f"({names[k - 1]}/{scales[k - 1]})")
        known, own = template.replace("A", exact[k]).replace("B", exact[k - 1]), powers[k, 1:]
        derivative = written(factors[k, 1:] * gamma(1 + own) / gamma(1 + own - orders[k]), own - orders[k])
        source = f"{scales[k]}*({derivative} + {found} - ({known}))"
        unknowns[name] = {"source": source, "initial": factors[k, 0] * scales[k], "order": orders[k]}

    def solution(t):
        return scales * (factors * t[:, None, None] ** powers).sum(axis=2)

    return unknowns, final_time, 10 ** random.uniform(-10, -3), solution


@pytest.mark.slow
@pytest.mark.parametrize(
    ("operator", "cpu", "count"),
    [
        (None, "cpu", 10),
        pytest.param(None, "cpu", 400, marks=pytest.mark.slow),
        pytest.param(None, "numpy", 30, marks=pytest.mark.slow),
        pytest.param(cells(6), "numpy", 30, marks=pytest.mark.slow),
    ],
    ids=["few", "compiled", "Newton", "modes"],
)
def test_how_often_the_estimate_lies(operator, cpu, count):
    shares, lies = [], 0
    for seed in range(count):
        unknowns, final_time, tolerance, exact = random_system(seed)
        problem = gf.Problem(operator, final_time, unknowns=unknowns)
        found = gf.solve(problem, tolerance=tolerance, history=12, backend=cpu)
        assert found.status == "ok", seed
        errors = np.abs(found.u.reshape(12, 3, -1) - exact(found.t)[..., None]).max(axis=(0, 2))
        error = (errors / np.abs(exact(np.linspace(0, final_time, 999))).max(axis=0)).max()
        shares.append(error / tolerance)
        lies += error > max(found.error_estimate, 1e-13)
    print(f"worst share of the tolerance {max(shares):.2g}; above the estimate in {lies} of {count}")
    assert max(shares) <= 1
    assert lies <= 0.1 * count
