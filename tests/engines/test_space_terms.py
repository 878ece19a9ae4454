"""Operators that vary, derivatives in sources and constraints on fixed steps, against direct transcriptions."""

import direct_nonlinear
import numpy as np
import pytest
from helpers import assert_close

import gpufrac as gf
from gpufrac.problem.cases import OK

CELLS = 21
H = 1 / CELLS
X = (np.arange(CELLS) + 0.5) * H
FACES = np.arange(CELLS + 1) * H
STEPS = 6
NONE = np.zeros((CELLS, CELLS))


def direct(scheme, orders, initials, right_side, times=None):
    """Return u and the right side. An order of 0 makes an unknown algebraic, and its initial value then counts as 0."""
    zeros = np.zeros((len(initials[0]),) * 2)
    unknowns = [direct_nonlinear.Unknown([(a, 1)], zeros, v, 0 * v) for a, v in zip(orders, initials, strict=True)]
    times = np.linspace(0, 0.3, STEPS + 1) if times is None else times
    u, _, _, right = direct_nonlinear.solve(scheme, unknowns, right_side, times)
    return u, right


def slopes_between_walls(u):
    return np.r_[0, np.diff(u), 0] / H


def second_difference(u):
    return np.diff(slopes_between_walls(u)) / H


def filtration(t, u):
    """The diffusivity is t + u², the flow u/2 and the decay t·x. On the left u is 1, and the right is a wall."""
    on_faces = np.r_[1, (u[1:] + u[:-1]) / 2, u[-1]]
    ends = np.r_[1, u, u[-1]]
    squares = (ends[:-1] ** 2 + ends[1:] ** 2 + (ends[:-1] + ends[1:]) ** 2 / 2) / 4
    slopes = np.r_[2 * (u[0] - 1), np.diff(u), 0] / H
    return np.diff((t + squares) * slopes - on_faces**2 / 2) / H - t * X * u


FILTRATION = gf.Problem(
    gf.Diffusion(CELLS, diffusivity="t + u^2", flow="u/2", decay="t*x", left=1, right={"flux": 0}),
    T=0.3,
    source="sin(u)",
    initial="1 - x^2/2",
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "alpha", "grading"),
    [
        ("be", 0.4, 1),
        ("l1", 0.7, 1),
        ("l1", 0.7, 2),
        ("l1", 1.4, 1),
        ("radau5", 0.6, 1),
        ("bdf2", 0.6, 1),
        ("cn", 0.6, 1),
    ],
)
def test_coefficients_in_t_and_u(scheme, alpha, grading, kernel_backend):
    times = 0.3 * np.linspace(0, 1, STEPS + 1) ** grading
    expected, _ = direct(scheme, [alpha], [1 - X**2 / 2], lambda t, u: [filtration(t, u) + np.sin(u)], times)
    found = gf.solve(FILTRATION, alpha=alpha, scheme=scheme, steps=STEPS, grading=grading, backend=kernel_backend)
    assert_close(found.u, expected[:, 0], 1e-9)


@pytest.mark.parametrize("driver", [pytest.param("cpu", marks=pytest.mark.slow), "numpy"])
def test_the_norms_take_the_operator_of_each_step(driver):
    u, right = direct("be", [0.4], [1 - X**2 / 2], lambda t, u: [filtration(t, u) + np.sin(u)])
    f = np.sin(u[:, 0])
    result = gf.sweep(FILTRATION, alpha=0.4, scheme="be", steps=STEPS, p=3, backend=driver)

    def norm(fields):
        return (0.3 / STEPS * np.sum(np.sqrt(H * np.sum(fields**2, axis=1)) ** 3)) ** (1 / 3)

    expected = {"norm_Au": norm((right[:, 0] - f)[1:]), "norm_dtu": norm(right[1:, 0]), "norm_f": norm(f[1:])}
    expected["ratio"] = (expected["norm_Au"] + expected["norm_dtu"]) / expected["norm_f"]
    assert {name: result[name].item() for name in expected} == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
def test_chemotaxis_with_an_algebraic_attractant(kernel_backend):
    def right_side(t, u, v):
        on_faces = np.r_[0, (u[1:] + u[:-1]) / 2, 0]
        flux = 3 * slopes_between_walls(v) * on_faces - (1 + on_faces) * slopes_between_walls(u)
        return [-np.diff(flux) / H, 0.1 * second_difference(v) + u]

    expected, _ = direct("be", [0.6, 0], [1 + np.cos(3 * X), 0 * X], right_side)
    unknowns = {
        "u": {"initial": "1 + cos(3*x)", "operator": {"diffusivity": "1 + u", "flow": "3*v_x"}},
        "v": {"order": 0, "diffusivity": 0.1, "source": "u"},
    }
    problem = gf.Problem(gf.Diffusion(CELLS, left={"flux": 0}, right={"flux": 0}), T=0.3, unknowns=unknowns)
    found = gf.solve(problem, alpha=0.6, scheme="be", steps=STEPS, backend=kernel_backend)
    assert_close(found["u"], expected[:, 0], 1e-9)
    assert_close(found["v"][1:], expected[1:, 1], 1e-9)
    assert_close(found["v"][0], right_side(0, found["u"][0], found["v"][0])[1], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["l1", "radau5"])
@pytest.mark.parametrize(
    "operator",
    [
        gf.Diffusion(CELLS, left={"flux": 0}, right={"flux": 0}),
        gf.Laplacian(CELLS, boundary="neumann", discretization="fd"),
    ],
    ids=["diffusion", "laplacian"],
)
def test_cahn_hilliard_on_a_line(operator, scheme, backend):
    def right_side(t, u):
        return [0.01 * second_difference(u**3 - u - 0.01 * second_difference(u))]

    expected, _ = direct(scheme, [0.8], [np.cos(7 * X) / 2], right_side)
    unknowns = {
        "u": {"initial": "cos(7*x)/2", "diffusivity": 0, "source": "0.01*laplace(mu)"},
        "mu": {"order": 0, "diffusivity": 0, "source": "u^3 - u - 0.01*u_xx"},
    }
    problem = gf.Problem(operator, T=0.3, unknowns=unknowns)
    assert_close(gf.solve(problem, alpha=0.8, scheme=scheme, steps=STEPS, backend=backend)["u"], expected[:, 0], 1e-9)


@pytest.mark.slow
def test_burgers_on_a_periodic_spectral_grid(backend):
    def derivative(u, order):
        return np.fft.irfft((2j * np.pi * np.arange(CELLS // 2 + 1)) ** order * np.fft.rfft(u), CELLS)

    initial = np.sin(2 * np.pi * FACES[:-1]) + 0.5
    expected, _ = direct("l1", [0.7], [initial], lambda t, u: [0.05 * derivative(u, 2) - u * derivative(u, 1)])
    operator = gf.Laplacian(CELLS, boundary="periodic", diffusivity=0.05)
    problem = gf.Problem(operator, T=0.3, source="-u*u_x", initial="sin(2*pi*x) + 0.5")
    assert_close(gf.solve(problem, alpha=0.7, scheme="l1", steps=STEPS, backend=backend).u, expected[:, 0], 1e-9)


@pytest.mark.slow
def test_a_complex_equation_with_a_derivative(backend):
    def right_side(t, u):
        padded = np.pad(u, 1)
        return [1j * np.diff(padded, 2) * 13**2 / 50 - np.abs(u) ** 2 * (padded[2:] - padded[:-2]) * 13 / 2]

    x = np.arange(1, 13) / 13
    expected, _ = direct("be", [0.9], [np.sin(np.pi * x) * np.exp(2j * x)], right_side)
    operator = gf.Laplacian(12, discretization="fd", diffusivity=1 / 50, angle="pi/2")
    problem = gf.Problem(operator, T=0.3, source="-abs(u)^2*u_x", initial="sin(pi*x)*exp(2j*x)")
    assert_close(gf.solve(problem, alpha=0.9, scheme="be", steps=STEPS, backend=backend).u, expected[:, 0], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", [{"tolerance": 1e-8}, {"scheme": "l1", "steps": 16}], ids=["tolerance", "l1"])
def test_a_sweep_on_a_line_runs_in_the_kernel_and_equals_its_cases(method, compiled):
    def problem(k, speed):
        operator = gf.Diffusion(70, diffusivity="1 + k*u^2", flow="speed*x", left="1 + t", right={"flux": "-k*u^4"})
        return gf.Problem(operator, source="-u*u_x", initial=1, parameters={"k": k, "speed": speed})

    options = {"backend": compiled, **method}
    result = gf.sweep(problem([0.5, 2], [0, 1]), alpha=[0.4, 0.9], history="final", **options)
    fields = result["history/steps_16/u" if "steps" in method else "u"].reshape(2, 2, 2, 70)
    assert np.all(result["status"] == OK)
    assert_close(fields[1, 0, 1], gf.solve(problem(0.5, 1), alpha=0.9, **options).u[-1], 1e-8)
    assert_close(fields[0, 1, 0], gf.solve(problem(2, 0), alpha=0.4, **options).u[-1], 1e-8)


def spreading(k):
    return gf.Problem(gf.Diffusion(40, diffusivity="0.1 + k*u^2", left=1), source="-u*u_x", parameters={"k": k})


@pytest.mark.slow
def test_samples_equal_their_cases(kernel_backend):
    options = {"alpha": 0.6, "times": [1], "probes": {"inflow": {"flux": "left"}}, "backend": kernel_backend}
    result = gf.sweep(spreading({"uniform": [0, 2]}), samples=4, **options)
    each = [gf.solve(spreading(k), **options)["inflow"][-1] for k in np.ravel(result["k"])]
    assert_close(result["inflow"].ravel(), each, 1e-7)


@pytest.mark.slow
def test_a_fit_finds_a_coefficient_from_a_flux():
    times = np.geomspace(0.01, 1, 12)
    probes = {"inflow": {"flux": "left"}, "rate": {"formula": "-2*inflow"}}
    data = {"t": times, "rate": gf.solve(spreading(0.7), alpha=0.6, times=times, probes=probes)["rate"]}
    found = gf.fit(spreading(1), data, free={"alpha": [0.3, 1], "k": [0.1, 2]}, probes=probes)
    assert found.values == pytest.approx({"alpha": 0.6, "k": 0.7}, rel=1e-5)
