import numpy as np
import pytest
from helpers import ROUGH, assert_same_results

import gpufrac as gf
from gpufrac.engines import representative_costs

PROBLEMS = {
    "line": lambda: gf.Problem(gf.Laplacian(2047), source="cos(5*t) * x*(1-x)", initial=ROUGH, velocity="x"),
    "smooth": lambda: gf.Problem(gf.Laplacian(2047), source="t * sin(pi*x)", initial="sin(2*pi*x)"),
    "plane": lambda: gf.Problem(
        gf.Laplacian([63, 50], boundary="neumann", discretization="fd"), source="sin(x - t) * y"
    ),
    "complex": lambda: gf.Problem(
        gf.Laplacian(2000, angle=0.3, power=0.8), source="exp(2j*t) * x", initial=f"{ROUGH} + 1j*x"
    ),
    "unsorted": lambda: gf.Problem(
        gf.Diagonal(-(np.random.default_rng(0).uniform(0, 40, 3000) ** 3)), initial=1, source="t > 0.3"
    ),
}


def both_ways(problem, schemes, alphas, steps, **options):
    reduced = gf.sweep(problem, schemes, alphas, steps, p=[1, 2, np.inf], history=5, **options)
    full = gf.sweep(problem, schemes, alphas, steps, p=[1, 2, np.inf], history=5, representatives=False)
    assert np.all(full["marched_modes"] == problem.operator.modes)
    assert_same_results(reduced, full, 1e-10)
    return reduced["marched_modes"] < problem.operator.modes


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_agreement_with_the_full_march(name):
    reduced = both_ways(PROBLEMS[name](), ["be", "bdf2", "l1", "cn", "bdf4c"], [0.05, 0.5, 0.9, 1.0, 1.3, 1.97], 500)
    assert reduced[:, :3].mean() > 0.9
    assert not reduced[:, -1].any()


def test_every_backend_gains(backend):
    assert both_ways(PROBLEMS["line"](), ["be", "l1"], [0.4, 0.5], 300, backend=backend).all()


def test_too_few_nodes_are_caught_and_every_mode_is_marched(monkeypatch):
    monkeypatch.setattr(representative_costs, "node_counts", lambda alpha, *_: np.full(len(alpha), 32))
    reduced = both_ways(PROBLEMS["line"](), "be", [0.3, 1.5, 1.7, 1.9], 1000)
    assert reduced.ravel().tolist() == [True, False, False, False]


def test_data_in_balance_are_not_lost_to_cancellation():
    # Av + f is a millionth of either, and so is dtu.
    eigenvalues = -np.geomspace(1, 1e3, 3000)
    problem = gf.Problem(gf.Diagonal(eigenvalues), initial=1, source=-eigenvalues * (1 + 1e-6))
    assert not both_ways(problem, "be", [0.4, 0.6], 600).any()


def test_a_spectrum_off_a_ray_is_marched_whole():
    problem = gf.Problem(gf.Diagonal(-np.geomspace(1, 1e3, 3000) + 0.1j), initial=1)
    assert not both_ways(problem, "be", 0.5, 600).any()
