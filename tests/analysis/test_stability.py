import numpy as np
import pytest
from helpers import ROUGH

import gpufrac as gf

LIMITS = [
    ("explicit", 0.5, 1.0, 1.41421356),
    ("explicit", 0.5, 0.9, 1.39867623),
    ("explicit", 1.5, 1.0, 2.82842712),
    ("explicit", 1.5, 0.9, 2.05817103),
    ("cn", 1.2, 1.0, 11.48698355),
    ("cn", 1.2, 0.9, 10.87054740),
    ("cn", 1.5, 1.0, 5.65685425),
    ("cn", 1.5, 0.9, 5.08807860),
]


def on_ray(size, turn):
    return gf.Diagonal([-size if turn == 1 else size * np.exp(1j * np.pi * turn)])


def assert_sharp(scheme, alpha, turn, limit, steps=3000):
    for factor, status in ((0.97, "ok"), (1.03, "unstable")):
        found = gf.solve(gf.Problem(on_ray(factor * limit, turn), T=steps, initial=1), scheme, alpha, steps)
        assert found.status == status
        late = np.abs(found.u[-100:]).max()
        assert late < 0.02 if status == "ok" else late > 100


@pytest.mark.parametrize(("scheme", "alpha", "turn", "limit"), LIMITS)
def test_the_papers_limits_and_that_they_are_sharp(scheme, alpha, turn, limit):
    assert 7 * gf.max_tau(on_ray(7, turn), scheme, alpha) ** alpha == pytest.approx(limit, abs=1e-7)
    assert_sharp(scheme, alpha, turn, limit)


@pytest.mark.parametrize(
    ("scheme", "alpha", "turn"),
    [("bdf3c", 1.97, 1), ("bdf4c", 1.8, 1), ("bdf5c", 1.6, 1), ("bdf6c", 1.3, 1), ("bdf6c", 0.9, 0.6), ("cnc", 1.4, 1)],
)
def test_the_limits_of_corrected_schemes_are_sharp(scheme, alpha, turn):
    assert_sharp(scheme, alpha, turn, gf.max_tau(on_ray(1, turn), scheme, alpha) ** alpha, steps=20_000)


@pytest.mark.parametrize(("k", "degrees"), [(3, 86.0324), (4, 73.3517), (5, 51.8398), (6, 17.8398)])
def test_bdf_is_unconditional_up_to_its_known_angle(k, degrees):
    critical = 180 / (180 - degrees)
    below, above = gf.max_tau(gf.Laplacian(9), f"bdf{k}c", [critical - 1e-5, critical + 1e-5])
    assert np.isinf(below)
    assert np.isfinite(above)


def test_sector_bound_and_zero_eigenvalues():
    result = gf.sweep(gf.Problem(gf.Laplacian(8, boundary="neumann"), source=1), ["be", "cn"], [0.5, 1, 1.5], 100)
    np.testing.assert_allclose(result["sector_bound"], [1, 1, 2**0.5])
    assert np.all(result["status"] == 1)
    assert np.isinf(result["max_tau"]).tolist() == [[True] * 3, [True, True, False]]
    assert (result.attrs["sector_angle"], result.attrs["numerical_radius"]) == pytest.approx((np.pi, 49 * np.pi**2))
    assert gf.max_tau(gf.Diagonal([0]), "explicit", 1.5) == np.inf


def test_sector_bound_against_a_search():
    eigenvalues, alpha = np.array([-1, -3 + 4j, -50 - 9j]), 1.1
    z = np.geomspace(0.01, 1e4, 200_000)[:, None, None] * np.exp(0.5j * np.pi * alpha * np.array([[1], [-1]]))
    assert gf.sector_bound(gf.Diagonal(eigenvalues), alpha) == pytest.approx(
        np.abs(z / (z - eigenvalues)).max(), rel=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("angle", [0.9, -1.9])
def test_stability_is_lost_where_the_spectrum_enters_the_sector(angle):
    edge = 2 - 2 * abs(angle) / np.pi
    problem = gf.Problem(gf.Laplacian(3, angle=angle, diffusivity=10), T=4, source="x")
    result = gf.sweep(problem, ["be", "bdf2", "l1"], [edge - 0.03, edge, edge + 0.03], 200_000, history="none")
    assert np.all(result["status"][:, 0] == 1)
    assert np.all(result["status"][:, 1:] > 1)
    assert np.all(result["max_tau"] == [np.inf, 0, 0])
    assert np.isinf(result["sector_bound"]).tolist() == [False, True, True]
    assert np.all(result["ratio"][:, 0] < 10)
    assert not np.any(result["ratio"][:, 2] < 100)


def test_the_steps_that_are_advised_are_the_fewest_that_do():
    problem = gf.Problem(gf.Laplacian(7), source=1)
    with pytest.warns(gf.Notice, match="steps = 242 would do"):
        result = gf.sweep(problem, "explicit", 1, [241, 242])
    assert result["status"].ravel().tolist() == [2, 1]


@pytest.mark.slow
def test_rough_data_decay_at_the_rate_of_the_theorem():
    alphas = np.array([0.3, 0.5, 0.8, 1.5])
    result = gf.sweep(gf.Problem(gf.Laplacian(4095), initial=ROUGH), "be", alphas, 2048, history="all", q=2)
    t, size = result["history/steps_2048/time"], result["history/steps_2048/u_norm"][0, 0, 0, 0]
    constants = (result["history/steps_2048/Au_norm"][0, :, 0] * t ** alphas[:, None] / size).max(axis=1)
    assert np.all((constants > 0.2) & (constants < 2))


@pytest.mark.parametrize("k", [3, 4, 5, 6])
def test_no_eigenvalue_outside_the_sector_grows_below_the_limit(k):
    """A mode grows if δ(ξ) = ζ has a root inside the unit disc, for some ζ with ζ^α = τ^α·λ."""
    delta = sum(np.polynomial.Polynomial([1, -1]) ** j / j for j in range(1, k + 1))
    for alpha, turn in ((1.0, 0.51), (1.0, 0.7), (1.3, 0.7), (1.7, 0.87), (1.7, 1), (1.95, 0.99)):
        limit = min(1e3, gf.max_tau(on_ray(1, turn), f"bdf{k}c", alpha))
        phases = np.pi * np.linspace(turn, 2 - turn, 40) / alpha
        roots = [(delta - 0.999 * limit * np.exp(1j * phase)).roots() for phase in phases[phases < np.pi]]
        assert np.abs(roots).min() >= 1, (alpha, turn)
