"""Derivatives in space within a source, and algebraic unknowns."""

import numpy as np
import pytest
from helpers import assert_close
from scipy.special import erfcx

import gpufrac as gf
from gpufrac.engines.integrator.arrays import iteration


def derivative_at_start(operator, initial, formula, **sides):
    unknowns = {"u": {"initial": initial, **sides}, "d": {"order": 0, "diffusivity": 0, "source": formula}}
    return gf.solve(gf.Problem(operator, unknowns=unknowns), alpha=0.5, scheme="be", steps=1, backend="numpy")


def wave(boundary, k, x, order):
    return k**order * np.sin(k * x + (order + (boundary == "neumann")) * np.pi / 2)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
@pytest.mark.parametrize("name", ["u_x", "u_y", "u_xx", "u_xy", "u_yx", "laplace(u)"])
def test_a_spectral_derivative_is_exact_for_a_wave(name, boundary):
    function = "cos" if boundary == "neumann" else "sin"
    operator = gf.Laplacian([9, 8], length=[1, 2], boundary=boundary)
    found = derivative_at_start(operator, f"{function}(4*pi*x)*{function}(pi*y)", name)
    orders = [(2, 0), (0, 2)] if name == "laplace(u)" else [(name.count("x"), name.count("y"))]
    each = [
        np.outer(wave(boundary, 4 * np.pi, found.coords["x"], i), wave(boundary, np.pi, found.coords["y"], j))
        for i, j in orders
    ]
    assert_close(found["d"][0], sum(each), 1e-12)


@pytest.mark.parametrize("name", ["u_x", "u_yy", "u_xy", "laplace(u)"])
def test_a_derivative_in_a_source_gives_order_two_with_boundary_data(name):
    """The steady solution is exp(x + 2y), and the source vanishes on it."""
    factor = {"u_x": 1, "u_yy": 4, "u_xy": 2, "laplace(u)": 5}[name]
    exact = "exp(x + 2*y)"
    errors = []
    for size in (12, 24):
        operator = gf.Diffusion([size, size], left=exact, right={"flux": exact}, bottom=exact, top=exact, decay=5)
        problem = gf.Problem(operator, source=f"({name} - {factor}*{exact})/2", initial=exact)
        found = gf.solve(problem, alpha=0.5, scheme="be", steps=1)
        errors.append(np.abs(found.u[-1] - np.exp(np.add.outer(found.coords["x"], 2 * found.coords["y"]))).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(("diffusivity", "inflow"), [("1 + x", "2*exp(1)"), ("1 + u", "(1 + exp(1))*exp(1)")])
def test_a_second_derivative_converges_beside_a_flux(diffusivity, inflow):
    errors = []
    for size in (20, 40):
        operator = gf.Diffusion(size, diffusivity=diffusivity, left=1, right={"flux": inflow})
        found = derivative_at_start(operator, "exp(x)", "u_xx")
        errors.append(abs(found["d"][0, -1] - np.exp(found.coords["x"][-1])))
    assert errors[1] < 0.55 * errors[0]


def test_a_derivative_takes_the_conditions_of_its_own_unknown():
    found = derivative_at_start(gf.Diffusion(20), "1 + 2*x", "u_x", left=1, right={"flux": 2})
    np.testing.assert_allclose(found["d"][0], 2, rtol=1e-12)


def test_the_laplacian_in_a_sphere_is_radial():
    operator = gf.Diffusion(20, geometry="sphere", right={"flux": 2})
    np.testing.assert_allclose(derivative_at_start(operator, "x^2", "laplace(u)")["d"][0], 6, rtol=1e-11)


def test_a_parameter_keeps_its_name_beside_the_derivatives():
    found = gf.solve(gf.Problem(gf.Laplacian(3, boundary="neumann"), source="u_x", parameters={"u_x": 2}), alpha=1)
    np.testing.assert_allclose(found.u[-1], 2)


@pytest.mark.slow
@pytest.mark.parametrize("driver", ["cpu", "numpy"])
def test_burgers_equation_has_the_solution_of_cole_and_hopf(driver):
    operator = gf.Laplacian(48, diffusivity=0.1)
    problem = gf.Problem(operator, source="-u*u_x", initial="0.2*pi*sin(pi*x)/(1.5 + cos(pi*x))")
    found = gf.solve(problem, alpha=1, tolerance=1e-9, backend=driver)
    fading = np.exp(-0.1 * np.pi**2 * found.t)[:, None]
    exact = (
        0.2 * np.pi * fading * np.sin(np.pi * found.coords["x"]) / (1.5 + fading * np.cos(np.pi * found.coords["x"]))
    )
    assert_close(found.u, exact, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_a_stiff_derivative_needs_few_steps_and_keeps_the_transforms(boundary, monkeypatch):
    """∂^½u = −Δ²u/100, whose quickest mode is 10⁶ times as quick as the slowest. Explicit steps would number 10¹⁴."""
    for kind in ("DenseCorrector", "NodalCorrector"):
        monkeypatch.setattr(getattr(iteration, kind), "__init__", lambda *_: pytest.fail("a matrix was made"))
    unknowns = {
        "u": {"initial": "cos(2*pi*x)*cos(2*pi*y)", "diffusivity": 0, "source": "laplace(mu)/100"},
        "mu": {"order": 0, "diffusivity": 0, "source": "-laplace(u)"},
    }
    found = gf.solve(gf.Problem(gf.Laplacian([48, 48], boundary=boundary), unknowns=unknowns), alpha=0.5)
    assert found.status == "ok"
    assert found.steps_taken < 250
    assert_close(found["u"], erfcx(0.64 * np.pi**4 * np.sqrt(found.t))[:, None, None] * found["u"][0], 1e-8)


# Algebraic unknowns


@pytest.mark.parametrize("driver", [pytest.param("cpu", marks=pytest.mark.slow), "numpy"])
@pytest.mark.parametrize("constraint", ["-u", "w + w^3 + w + u^3 + u", "w - (w + u)"])
def test_a_constraint_of_an_ordinary_equation(constraint, driver):
    unknowns = {"u": {"source": "w", "initial": 1}, "w": {"order": 0, "source": constraint}}
    found = gf.solve(gf.Problem(unknowns=unknowns), alpha=0.5, backend=driver)
    assert found.status == "ok"
    assert_close(found["u"], erfcx(np.sqrt(found.t)), 1e-8)
    assert_close(found["w"], -erfcx(np.sqrt(found.t)), 1e-8)


def test_an_initial_value_chooses_among_the_roots_of_a_constraint():
    unknowns = {"u": {"source": "w", "initial": 4}, "w": {"order": 0, "source": "w + w^2 - u", "initial": -1}}
    found = gf.solve(gf.Problem(unknowns=unknowns), alpha=1, backend="numpy")
    assert_close(found["w"], -(2 - found.t / 2), 1e-8)


@pytest.mark.parametrize("kind", ["laplacian", "matrix"])
def test_an_algebraic_unknown_takes_the_operator_times_its_diffusivity(kind):
    """With w = 3Aw + u and ∂^½u = −w, a mode decays at the rate 1/(1 − 3λ)."""
    mode = np.sin(np.pi * np.arange(1, 10) / 10)
    eigenvalue = -400 * np.sin(np.pi / 20) ** 2
    matrix = 100 * (np.eye(9, k=1) + np.eye(9, k=-1) - 2 * np.eye(9))
    operator = gf.Matrix(matrix) if kind == "matrix" else gf.Laplacian(9, discretization="fd")
    unknowns = {
        "u": {"source": "-w", "initial": mode, "diffusivity": 0},
        "w": {"order": 0, "diffusivity": 3, "source": "u"},
    }
    found = gf.solve(gf.Problem(operator, unknowns=unknowns), alpha=0.5, backend="numpy")
    rate = 1 / (1 - 3 * eigenvalue)
    assert_close(found["w"], rate * np.outer(erfcx(rate * np.sqrt(found.t)), mode), 1e-8)


def test_each_case_starts_from_its_own_constraint():
    unknowns = {"u": {"source": "-w", "initial": "2*k"}, "w": {"order": 0, "source": "alpha*u"}}
    problem = gf.Problem(unknowns=unknowns, parameters={"k": [1, 3]})
    result = gf.sweep(problem, alpha=[0.5, 1], probes={"start": {"of": "w"}}, history=2, backend="numpy")
    np.testing.assert_allclose(result["probes"][..., 0].ravel(), [1, 3, 2, 6], rtol=1e-13)
