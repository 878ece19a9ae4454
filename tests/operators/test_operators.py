from functools import reduce

import direct
import numpy as np
import pytest
from helpers import assert_close

import gpufrac as gf


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
@pytest.mark.parametrize("size", [[1], [6], [4, 5], [3, 2, 4]], ids=str)
def test_finite_differences_against_their_stencil(backend, boundary, size):
    lengths = [1.0, 2.0, 0.7][: len(size)]
    spacings = [side / (n + (boundary == "dirichlet")) for side, n in zip(lengths, size, strict=True)]
    lines = [direct.second_difference(n, h, boundary) for n, h in zip(size, spacings, strict=True)]
    stiffness = sum(reduce(np.kron, [line if line is own else np.eye(len(line)) for line in lines]) for own in lines)
    v, w, shape = np.random.default_rng(1).standard_normal((3, *size))
    f = np.cos(np.linspace(0, 1, 21)[:, None] * shape.ravel())
    u, Au, dtu = direct.with_matrices(
        "l1", 1.3, 1, 0.3 * np.exp(0.2j) * stiffness, np.eye(v.size), f, v.ravel(), w.ravel()
    )

    operator = gf.Laplacian(size, length=lengths, boundary=boundary, discretization="fd", diffusivity=0.3, angle=0.2)
    problem = gf.Problem(operator, source=lambda t, *_: np.cos(t * shape), initial=v, velocity=w)
    result = gf.sweep(problem, "l1", 1.3, 20, p=3, q=[1, 2, 2.5, np.inf], history="all", backend=backend)
    assert_close(result.history().u.reshape(21, -1), u, 1e-12)
    for q in result["q"]:
        for name, value in direct.statistics(
            "l1", 1.3, 0.05, 3, direct.lq(q, np.prod(spacings)), u, Au, dtu, f
        ).items():
            assert result.sel(q=q)[name].item() == pytest.approx(value, rel=1e-11, abs=1e-13)
        assert_close(result.sel(q=q)["history/steps_20/u_norm"][0, 0], direct.lq(q, np.prod(spacings))(u), 1e-12)


@pytest.mark.parametrize(
    ("boundary", "mode", "wave_number_squared"),
    [
        ("dirichlet", "sin(3*pi*x/2) * sin(pi*y)", 3.25),
        ("neumann", "cos(3*pi*x/2) * cos(pi*y)", 3.25),
        ("periodic", "sin(pi*x + 4*pi*y)", 17),
    ],
)
def test_a_spectral_mode_decays_by_its_eigenvalue(boundary, mode, wave_number_squared):
    operator = gf.Laplacian([8, 7], length=[2, 1], boundary=boundary, power=0.75)
    found = gf.solve(gf.Problem(operator, initial=mode), "be", 1, 4)
    assert found.u.dtype == float
    assert_close(found.u[-1], found.u[0] * (1 + (wave_number_squared * np.pi**2) ** 0.75 / 4) ** -4, 1e-12)
