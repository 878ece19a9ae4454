import numpy as np
import pytest
from scipy.integrate import quad

import gpufrac as gf

WALLS = {"left": {"flux": 0}, "right": {"flux": 0}}
OPERATORS = {
    "diffusion": lambda cells: gf.Diffusion(cells),
    "fd": lambda cells: gf.Laplacian(cells - 1, discretization="fd"),
    "spectral": lambda cells: gf.Laplacian(cells - 1),
}


def green(x, place, t):
    """For α = ½ between zero ends, from the heat kernel on a line by subordination and by images."""

    def on_line(distance):
        def integrand(root):  # of the heat equation's time
            return np.exp(-(distance**2) / (4 * root**2) - root**4 / (4 * t)) / (np.pi * np.sqrt(t))

        return quad(integrand, 0, np.inf, epsabs=1e-12)[0]

    return sum(on_line(x - place + 2 * k) - on_line(x + place + 2 * k) for k in range(-6, 7))


@pytest.mark.parametrize("kind", OPERATORS)
@pytest.mark.parametrize("share", [0, 0.5, 0.27], ids=["on a face or a node", "on a node or a face", "between"])
def test_a_point_mass_converges_to_the_greens_function(kind, share):
    errors = []
    for cells in (40, 160):
        place = 0.3 + share / cells
        problem = gf.Problem(OPERATORS[kind](cells), T=0.01, initial=f"delta(x - {place})")
        found = gf.solve(problem, alpha=0.5, probes={"far": {"x": 0.7}})["far"][-1]
        errors.append(abs(found / green(0.7, place, 0.01) - 1))
    assert errors[0] < 4e-3
    assert errors[1] < errors[0] / 12


@pytest.mark.parametrize(
    ("operator", "initial", "mass"),
    [
        (gf.Diffusion(faces=[0, 0.1, 0.4, 0.5, 1], **WALLS), "delta(x - 0.3)", 1),
        (gf.Diffusion(10, **WALLS), "3*delta(x) + delta(1 - x)", 4),
        (gf.Diffusion(10, **WALLS), "delta(2*x - 1)", 0.5),
        (gf.Diffusion(10, geometry="sphere"), "delta(x)", 1),
        (gf.Diffusion(10, geometry="cylinder"), "delta(x - 0.5)", 1),
        (gf.Diffusion([5, 7]), "delta(x - 0.3)*delta(y - 0.55)", 1),
        (gf.Laplacian([8, 8], length=2, boundary="periodic"), "delta(x - 1.95)", 2),
        (gf.Laplacian(8, boundary="neumann"), "delta(x - 0.01)", 1),
    ],
)
def test_the_mass_is_exact(operator, initial, mass):
    found = gf.solve(
        gf.Problem(operator, initial=initial), alpha=1, scheme="be", steps=1, probes={"m": {"integral": 1}}
    )
    assert found["m"][0] == pytest.approx(mass, rel=1e-12)


def test_the_centre_of_the_mass_follows_a_parameter():
    problem = gf.Problem(gf.Diffusion(10), initial="delta(x - a)", parameters={"a": [0.25, 0.3, 0.77]})
    result = gf.sweep(problem, alpha=0.5, probes={"centre": {"integral": "x"}}, history=2)
    np.testing.assert_allclose(result["probes"][..., 0].ravel(), [0.25, 0.3, 0.77], rtol=1e-12)


@pytest.mark.parametrize("source", ["delta(x - 0.4)", "delta(x - 0.2 - t/2)", "delta(x - 0.4) + 0*u"])
def test_a_point_source_adds_its_mass(source):
    problem = gf.Problem(gf.Diffusion(20, **WALLS), source=source)
    found = gf.solve(problem, alpha=0.5, tolerance=1e-6, probes={"m": {"integral": 1}}, backend="numpy")
    np.testing.assert_allclose(found["m"], 2 * np.sqrt(found.t / np.pi), atol=2e-6)
