"""Coefficients and boundary conditions that depend on t or on the unknowns."""

import numpy as np
import pytest
from helpers import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erfcx, gamma

import gpufrac as gf

WALLS = {"left": {"flux": 0}, "right": {"flux": 0}}
DRYING = ({"flux": "-10*u"}, {"transfer": 10})
BOTH_DRIVERS = pytest.mark.parametrize("driver", [pytest.param("cpu", marks=pytest.mark.slow), "numpy"])


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


# Known values


def test_a_diffusivity_in_time_has_the_value_of_its_power_series():
    """The series is Σ cₖtᵏ with cₖ = −cₖ₋₁·Γ(k + ½)/Γ(k + 1)."""
    k = np.arange(1, 60)
    series = 1 + np.cumprod(-gamma(k + 0.5) / gamma(k + 1)).sum()
    problem = gf.Problem(gf.Laplacian(15, diffusivity="sqrt(t)/pi^2"), initial="sin(pi*x)")
    found = gf.solve(problem, alpha=0.5, tolerance=1e-10, probes={"middle": {"x": 0.5}})
    assert series == pytest.approx(0.48571956424, abs=1e-11)
    assert found["middle"][-1] == pytest.approx(series, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [gf.Diffusion, lambda size, **keys: gf.Laplacian(size, discretization="fd", **keys)])
def test_a_diffusivity_in_time_converges_to_that_value_on_a_line(kind, compiled):
    values = []
    for size in (40, 80):
        problem = gf.Problem(kind(size - (kind is not gf.Diffusion), diffusivity="sqrt(t)/pi^2"), initial="sin(pi*x)")
        values.append(gf.solve(problem, alpha=0.5, probes={"middle": {"x": 0.5}}, backend=compiled)["middle"][-1])
    assert (4 * values[1] - values[0]) / 3 == pytest.approx(0.48571956424, abs=2e-7)


@pytest.mark.slow
def test_a_diffusivity_in_u_converges_to_its_closed_form(compiled):
    errors = []
    for size in (32, 64, 128):
        exact = "exp(x)*erfcx(-sqrt(t))"
        operator = gf.Diffusion(size, diffusivity="u", left=exact, right=exact)
        found = gf.solve(gf.Problem(operator, source="u - 2*u^2", initial="exp(x)"), alpha=0.5, backend=compiled)
        assert found.status == "ok"
        errors.append(np.abs(found.u / np.outer(erfcx(-np.sqrt(found.t)), np.exp(found.coords["x"])) - 1).max())
    assert errors[-1] < 2e-5
    np.testing.assert_allclose(orders(errors), 2, atol=0.1)


# Manufactured solutions


def exact(t, x):
    return (1 + t) * (1 + np.sin(2 * x) / 2)


def slope(t, x):
    return (1 + t) * np.cos(2 * x)


COEFFICIENTS = {
    "diffusivity in t": ({"diffusivity": "1 + t*x"}, lambda t, x, u, u_x: ((1 + t * x) * u_x, 0)),
    "diffusivity in u": ({"diffusivity": "1 + u^2"}, lambda t, x, u, u_x: ((1 + u**2) * u_x, 0)),
    "diffusivity in x and u": ({"diffusivity": "exp(x)*u"}, lambda t, x, u, u_x: (np.exp(x) * u * u_x, 0)),
    "diffusivity in u_x": ({"diffusivity": "1 + u_x^2"}, lambda t, x, u, u_x: ((1 + u_x**2) * u_x, 0)),
    "flow in t": ({"flow": "t + x"}, lambda t, x, u, u_x: (u_x - (t + x) * u, 0)),
    "flow in u": ({"flow": "u/2"}, lambda t, x, u, u_x: (u_x - u**2 / 2, 0)),
    "flow in u_x": ({"flow": "u_x/8"}, lambda t, x, u, u_x: (u_x - u_x * u / 8, 0)),
    "decay in t and u": ({"decay": "t + u"}, lambda t, x, u, u_x: (u_x, t + u)),
    "decay in u_x": ({"decay": "u_x^2"}, lambda t, x, u, u_x: (u_x, u_x**2)),
}
ON_SIDE = "(1 + t)*(1 + sin(2*x)/2)"
SLOPE = "(1 + t)*cos(2*x)"


def manufactured_orders(keys, physics, power=0, sizes=(20, 40, 80)):
    """`physics` gives minus the flux, and the decay. A face has the area x^power."""

    def source(t, x):
        z = x + 1e-30j  # The imaginary part then holds the derivative.
        through_face = z**power * physics(t, z, exact(t, z), slope(t, z))[0]
        action = through_face.imag / 1e-30 / x**power - physics(t, x, exact(t, x), slope(t, x))[1] * exact(t, x)
        return t**0.4 / gamma(1.4) * exact(0, x) - action

    errors = []
    for size in sizes:
        operator = gf.Diffusion(size, origin=0.5, **({"left": ON_SIDE, "right": ON_SIDE} | keys))
        problem = gf.Problem(operator, source=source, initial=lambda x: exact(0, x))
        found = gf.solve(problem, alpha=0.6, scheme="l1", steps=4)  # which is exact for a line in t
        errors.append(np.abs(found.u[-1] - exact(1, found.coords["x"])).max())
    return orders(errors)


@pytest.mark.parametrize("name", COEFFICIENTS)
def test_each_kind_of_coefficient_has_order_two(name):
    np.testing.assert_allclose(manufactured_orders(*COEFFICIENTS[name]), 2, atol=0.15)


@pytest.mark.parametrize(("geometry", "power"), [("cylinder", 1), ("sphere", 2)])
def test_a_radial_diffusivity_in_u_has_order_two(geometry, power):
    keys, physics = COEFFICIENTS["diffusivity in u"]
    np.testing.assert_allclose(manufactured_orders(keys | {"geometry": geometry}, physics, power), 2, atol=0.15)


@pytest.mark.parametrize(
    "right",
    [
        {"flux": f"(1 + u^2)*{SLOPE} + ({ON_SIDE})^4 - u^4"},
        {"transfer": "1 + u", "value": f"{ON_SIDE} + (1 + u^2)*{SLOPE}/(1 + u)"},
        {"transfer": "2 + t", "value": f"{ON_SIDE} + (1 + ({ON_SIDE})^2)*{SLOPE}/(2 + t)"},
        {"value": f"{ON_SIDE} + (({ON_SIDE})^2 - u^2)/4"},
    ],
    ids=["radiation", "transfer in u", "transfer in t", "value in u"],
)
def test_a_nonlinear_boundary_condition_has_order_two(right):
    keys, physics = COEFFICIENTS["diffusivity in u"]
    np.testing.assert_allclose(manufactured_orders(keys | {"right": right}, physics, sizes=(40, 80, 160)), 2, atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_diffusivity_in_u_and_its_gradient_has_order_two_in_a_box(dimensions):
    """The solution is a plane wave, so all of its derivatives are those along one line."""
    direction = np.array([0.6, 0.8] if dimensions == 2 else [2 / 3, 1 / 3, 2 / 3])
    names = "xyz"[:dimensions]
    on_side = ON_SIDE.replace("x", "(" + " + ".join(f"{k}*{x}" for k, x in zip(direction, names, strict=True)) + ")")
    sides = dict.fromkeys(("left", "right", "bottom", "top", "front", "back")[: 2 * dimensions], on_side)
    diffusivity = "u + (" + " + ".join(f"u_{x}^2" for x in names) + ")/8"

    def source(t, x, y, z=0):
        along = sum(k * c for k, c in zip(direction, (x, y, z), strict=False)) + 1e-30j
        flux = (exact(t, along) + slope(t, along) ** 2 / 8) * slope(t, along)
        return t**0.4 / gamma(1.4) * exact(0, along.real) - flux.imag / 1e-30

    errors = []
    for size in (16, 32) if dimensions == 2 else (6, 12):
        operator = gf.Diffusion([size] * dimensions, diffusivity=diffusivity, **sides)
        given_source = source if dimensions == 3 else lambda t, x, y: source(t, x, y)
        problem = gf.Problem(operator, source=given_source, initial=on_side.replace("(1 + t)*", ""))
        found = gf.solve(problem, alpha=0.6, scheme="l1", steps=2)
        centres = np.meshgrid(*[(np.arange(size) + 0.5) / size] * dimensions, indexing="ij")
        errors.append(np.sqrt(np.mean((found.u[-1] - exact(1, np.tensordot(direction, centres, 1))) ** 2)))
    np.testing.assert_allclose(orders(errors), 2, atol=0.15)


# A constant that is written as a formula


@BOTH_DRIVERS
@pytest.mark.parametrize("zero", ["0*t", "(u - u)"])
@pytest.mark.parametrize("method", [{"scheme": "l1", "steps": 12}, {"tolerance": 1e-9}], ids=["l1", "tolerance"])
def test_a_constant_in_disguise_gives_the_result_of_the_constant(zero, method, driver):
    def solved(plus):
        keys = {"diffusivity": f"0.3{plus}", "flow": f"0.7{plus}", "decay": f"0.4{plus}"}
        sides = {"left": {"transfer": f"2{plus}", "value": f"1{plus}"}, "right": {"flux": f"0.2{plus}"}}
        operator = gf.Diffusion(faces=0.5 + np.linspace(0, 1, 25) ** 1.5, geometry="sphere", **keys, **sides)
        probes = {"edge": {"x": 0.5}, "in": {"flux": "left"}, "out": {"flux": "right"}}
        problem = gf.Problem(operator, source="cos(t)*x", initial="sin(3*x)")
        return gf.sweep(problem, alpha=0.6, history=5, probes=probes, backend=driver, **method)

    found = solved(f" + {zero}")
    expected = solved("")
    prefix = "history/steps_12/" if "steps" in method else ""
    for name in ("u", "probes"):
        assert_close(found[prefix + name], expected[prefix + name], 1e-9)
    for name in ("norm_u", "norm_f", "norm_Au", "norm_dtu", "ratio"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9 if prefix else 1e-3, err_msg=name)


@pytest.mark.parametrize("keys", [{}, {"power": 0.7, "boundary": "periodic"}, {"angle": 0.5, "boundary": "neumann"}])
def test_a_constant_in_disguise_on_a_laplacian(keys):
    problems = [gf.Problem(gf.Laplacian([6, 5], diffusivity=D, **keys), initial="x*y") for D in ("0.3 + 0*t", 0.3)]
    found, expected = (gf.solve(problem, alpha=0.6, scheme="be", steps=8).u for problem in problems)
    assert_close(found, expected, 1e-11)


# Conservation


@settings(max_examples=6)
@given(st.sampled_from(["cartesian", "cylinder", "sphere"]), st.floats(0.2, 1), st.integers(0, 999))
def test_walls_keep_the_mass_on_any_cells(geometry, alpha, seed):
    faces = 0.3 + np.cumsum(np.random.default_rng(seed).uniform(0.02, 0.06, 21))
    flow = f"t*u*(x - {faces[0]})*(x - {faces[-1]})"
    operator = gf.Diffusion(faces=faces, geometry=geometry, diffusivity="(u^2 + u_x^2/99)*(1 + x)", flow=flow, **WALLS)
    problem = gf.Problem(operator, initial="1.5 + cos(9*x)")
    mass = gf.solve(problem, alpha=alpha, scheme="be", steps=6, probes={"m": {"integral": 1}}, backend="numpy")["m"]
    np.testing.assert_allclose(mass, mass[0], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("size", [[48], [10, 9]])
def test_chemotaxis_keeps_the_mass_to_the_tolerance(size):
    walls = dict.fromkeys(("left", "right", "bottom", "top")[: 2 * len(size)], {"flux": 0})  # noqa: RUF024
    flow = [f"4*v_{x}" for x in "xy"[: len(size)]]
    unknowns = {
        "u": {"initial": "1 + cos(pi*x)/2", "operator": {"diffusivity": "0.1 + u/9", "flow": flow}},
        "v": {"source": "u - v"},
    }
    problem = gf.Problem(gf.Diffusion(size, **walls), T=3, unknowns=unknowns)
    found = gf.solve(problem, alpha=0.7, tolerance=1e-6, probes={"mass": {"integral": 1}})
    assert found.status == "ok"
    assert np.ptp(found["u"][-1]) > np.ptp(found["u"][0])
    np.testing.assert_allclose(found["mass"], 1, rtol=1e-6)


# A diffusivity that reaches 0, or falls below it


@pytest.mark.slow
@pytest.mark.parametrize("driver", ["cpu", "numpy"])
@pytest.mark.parametrize("method", [{"tolerance": 1e-4}, {"scheme": "l1", "steps": 200}], ids=["tolerance", "l1"])
def test_the_porous_medium_equation_has_barenblatts_solution(method, driver):
    operator = gf.Diffusion(120, origin=-6, length=12, diffusivity="2*u", **WALLS)
    found = gf.solve(gf.Problem(operator, T=2, initial="max(1 - x^2/12, 0)"), alpha=1, backend=driver, **method)
    assert found.status == "ok"
    barenblatt = np.maximum(1 - found.coords["x"] ** 2 / (12 * 3 ** (2 / 3)), 0) / 3 ** (1 / 3)
    assert np.abs(found.u[-1] - barenblatt).mean() < 5e-4
    assert np.abs(found.u[-1, np.abs(found.coords["x"]) > 5.6]).max() < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("driver", ["cpu", "numpy"])
@pytest.mark.parametrize(("cells", "steps"), [(200, 64), (2000, 4)])
def test_a_front_may_cross_many_dry_cells_in_one_step(cells, steps, driver):
    problem = gf.Problem(gf.Diffusion(cells, length=3, diffusivity="u^2", left=1, right={"flux": 0}))
    found = gf.solve(problem, alpha=0.5, scheme="l1", steps=steps, backend=driver)
    assert found.status == "ok"
    assert np.all(np.diff(found.u[-1]) <= 1e-12)
    assert found.u[-1, cells // 5] > 0.5
    assert abs(found.u[-1, -1]) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("driver", ["cpu", "numpy"])
@pytest.mark.parametrize("T", [1e6, 1e9])
def test_one_long_step_reaches_the_steady_state_of_a_steep_diffusivity(T, driver):
    """The integral of the diffusivity over u is then linear in x."""
    operator = gf.Diffusion(1000, diffusivity="exp(8*(u - 1))", left=1, right=0)
    found = gf.solve(gf.Problem(operator, T=T), alpha=1, scheme="be", steps=1, backend=driver)
    x = found.coords["x"]
    assert np.abs(found.u[-1] - np.log(x + (1 - x) * np.exp(8)) / 8).mean() < 1e-3


@BOTH_DRIVERS
def test_a_diffusivity_may_be_infinite_on_a_side(driver):
    """In the steady state, the root of u is linear in x."""
    operator = gf.Diffusion(100, diffusivity="1/sqrt(u)", left=0, right=1)
    found = gf.solve(gf.Problem(operator, T=9, initial="x"), alpha=1, tolerance=1e-5, backend=driver)
    np.testing.assert_allclose(found.u[-1], found.coords["x"] ** 2, atol=2e-3)


@BOTH_DRIVERS
@pytest.mark.parametrize("method", [{"tolerance": 1e-6}, {"scheme": "be", "steps": 40}], ids=["tolerance", "be"])
def test_a_diffusivity_that_turns_negative_stops_only_its_case(method, driver):
    operator = gf.Diffusion(24, diffusivity="top - u", **WALLS)
    problem = gf.Problem(operator, source=1, initial="x/99", parameters={"top": [0.5, 9]})
    with pytest.warns(gf.Notice, match="1 ended early.*a diffusivity turned negative"):
        result = gf.sweep(problem, alpha=1, backend=driver, **method)
    assert result["negative_diffusivity"].ravel().tolist() == [1, 0]
    assert result["time_reached"].ravel() == pytest.approx([0.49, 1], abs=0.03)


def test_a_diffusivity_in_time_stops_where_it_changes_its_sign():
    with pytest.warns(gf.Notice, match="a diffusivity turned negative"):
        found = gf.solve(gf.Problem(gf.Laplacian(7, diffusivity="0.6 - t"), initial="x"), alpha=0.5, tolerance=1e-5)
    assert found.status == "stopped"
    assert found.time_reached == pytest.approx(0.6, abs=1e-6)


# Data that are no formulas


@pytest.mark.parametrize("left", [{"times": [0, 1], "values": [1, 2]}, lambda t: 1 + t], ids=["table", "callable"])
def test_boundary_data_may_be_a_table_or_a_callable(left):
    problems = [gf.Problem(gf.Diffusion(20, diffusivity="1 + u", left={"value": g})) for g in (left, "1 + t")]
    found, expected = (gf.solve(problem, alpha=0.5, scheme="l1", steps=8, backend="numpy").u for problem in problems)
    assert_close(found, expected, 1e-12)


def test_a_source_in_u_may_be_a_callable():
    operator = gf.Diffusion(20, diffusivity="1 + u", left=1)
    problems = [gf.Problem(operator, source=source) for source in (lambda u: -(u**2), "-u^2")]
    found, expected = (gf.solve(problem, alpha=0.5, scheme="l1", steps=8, backend="numpy").u for problem in problems)
    assert_close(found, expected, 1e-11)


@BOTH_DRIVERS
@pytest.mark.parametrize("kind", ["value", "flux"])
def test_cancellation_in_boundary_data_costs_no_steps(kind, driver):
    def solved(datum):
        problem = gf.Problem(gf.Diffusion(20, diffusivity="1 + u", left={kind: datum}))
        return gf.solve(problem, alpha=0.6, tolerance=1e-6, backend=driver)

    found = solved("1 - cos(t)")
    expected = solved("2*sin(t/2)^2")
    assert found.steps_taken <= expected.steps_taken
    assert_close(found.u, expected.u, 1e-6)


def test_a_flow_takes_an_immobile_unknown_on_the_side_itself():
    unknowns = {"u": {"initial": 1, "operator": {"flow": "w"}}, "w": {"order": 0, "diffusivity": 0, "source": "1 + x"}}
    problem = gf.Problem(gf.Diffusion(20, **WALLS), unknowns=unknowns)
    found = gf.solve(problem, alpha=0.5, scheme="be", steps=1, probes={"out": {"flux": "right"}}, backend="numpy")
    assert found["out"][0] == pytest.approx(2)


def final_mass(problem, **method):
    found = gf.solve(problem, alpha=0.8, probes={"mass": {"integral": 1}}, backend="numpy", **method)
    assert found.status == "ok"
    return found["mass"][-1]


@pytest.mark.slow
@pytest.mark.parametrize("diffusivity", ["u_x^2", "abs(u_x)", "0.01 + u_x^2"])
def test_a_transfer_equals_its_flux_beside_a_diffusivity_in_the_slope(diffusivity):
    operators = [
        gf.Diffusion(40, diffusivity=diffusivity, left=left, right={"flux": 0})
        for left in ({"transfer": 1, "value": 1}, {"flux": "1 - u"})
    ]
    masses = [final_mass(gf.Problem(operator, T=0.2), scheme="l1", steps=20) for operator in operators]
    assert masses[0] == pytest.approx(masses[1], rel=1e-9)


@pytest.mark.parametrize("flow", ["w", "u", "v_x", "u*v"])
def test_a_transfer_with_the_formula_of_the_flow_closes_a_side(flow):
    closed = {"left": {"transfer": flow}, "right": {"transfer": f"-({flow})"}}
    unknowns = {
        "u": {"initial": 1, "operator": {"flow": flow}, **closed},
        "v": {"order": 0, "source": "u", "left": 0, "right": {"flux": "2 - v^2"}},
        "w": {"order": 0, "diffusivity": 0, "source": "1 + 3*x"},
    }
    problem = gf.Problem(gf.Diffusion(20), unknowns=unknowns)
    assert final_mass(problem, scheme="be", steps=4) == pytest.approx(1, rel=1e-12)


@pytest.mark.slow
def test_a_side_that_dries_has_no_negative_diffusivity():
    operators = [gf.Diffusion(100, diffusivity="u^3", left=left, right={"flux": 0}) for left in DRYING]
    masses = [final_mass(gf.Problem(operator, initial=1), scheme="l1", steps=20) for operator in operators]
    assert masses[0] == pytest.approx(masses[1], rel=0.01)


def test_a_side_takes_the_value_that_an_immobile_unknown_has_there():
    def problem(of_operator, of_unknown, of_square):
        unknowns = {
            "u": {"diffusivity": 0, "source": "laplace(w)", "initial": 0.1, **of_unknown},
            "w": {"order": 0, "diffusivity": 0, "source": "u^2", "left": of_square},
        }
        return gf.Problem(gf.Diffusion(20, right={"flux": 0}, **of_operator), unknowns=unknowns)

    masses = [final_mass(problem({}, *sides), scheme="be", steps=8) for sides in (({"left": 2}, "u^2"), ({}, 4))]
    assert masses[0] == pytest.approx(masses[1], rel=1e-10)
    with pytest.warns(gf.Notice, match="left = 2 acts on no unknown"):
        problem({"left": 2}, {}, "u^2")


@BOTH_DRIVERS
def test_a_given_step_may_start_from_a_tiny_value(driver):
    problems = [gf.Problem(gf.Diffusion(20, diffusivity="1 + u", left=1), initial=start) for start in (1e-200, 0)]
    tiny, zero = (gf.solve(problem, alpha=0.5, scheme="be", steps=2, backend=driver).u for problem in problems)
    assert_close(tiny, zero, 1e-10)
