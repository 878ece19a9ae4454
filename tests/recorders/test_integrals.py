"""Norms over time with a tolerance: right, or NaN."""

import numpy as np
import pytest
from helpers import ROUGH
from scipy import integrate

import gpufrac as gf


@pytest.mark.slow
def test_norms_are_integrals(backend):
    problem = gf.Problem(gf.Diagonal([-2]), 3, source="sin(t)", initial=1)
    result = gf.sweep(problem, alpha=1, p=[2, 3, np.inf], history="none", backend=backend)

    def u(t):
        return 1.2 * np.exp(-2 * t) + (2 * np.sin(t) - np.cos(t)) / 5

    for name, function in {"u": u, "Au": lambda t: 2 * u(t), "f": np.sin}.items():
        integrals = [integrate.quad(lambda t: function(t) ** p, 0, 3)[0] ** (1 / p) for p in (2, 3)]  # noqa: B023
        np.testing.assert_allclose(result[f"norm_{name}"].ravel(), [*integrals, 1 + (name == "Au")], rtol=1e-7)
    assert result["norm_dtu"].ravel()[0] ** 2 == pytest.approx(
        integrate.quad(lambda t: (np.sin(t) - 2 * u(t)) ** 2, 0, 3)[0]
    )
    sizes = np.sort(2 * u(t := (np.arange(10**6) + 0.5) * 3e-6))[::-1]
    assert result["weak_Au"].ravel()[0] == pytest.approx((sizes * t**0.5).max(), rel=0.01)


@pytest.mark.slow
def test_a_norm_that_the_steps_do_not_resolve_is_nan():
    rough, smooth = (gf.sweep(gf.Problem(gf.Laplacian(255), initial=v), alpha=0.3, p=8) for v in (ROUGH, "sin(pi*x)"))
    assert (rough["status"].item(), np.isnan(rough["norm_Au"].item())) == (1, True)
    assert np.isfinite(rough["norm_u"].item())
    assert smooth["norm_Au"].item() == pytest.approx(np.pi**2 * smooth["norm_u"].item(), rel=1e-6)


@pytest.mark.slow
def test_a_layer_before_the_first_stage_counts_in_the_norms(backend):
    problem = gf.Problem(gf.Diagonal([-1, -1e12]), initial=[1, 3e-11])
    result = gf.sweep(problem, alpha=[1, 1.5], p=[2, 7, np.inf], tolerance=1e-4, history="none", backend=backend)
    plain, high, peak = result["norm_dtu"].reshape(2, 3).T
    assert plain[0] == pytest.approx(np.sqrt((1 - np.exp(-2)) / 2), rel=1e-4)
    assert np.isnan(high).all()
    np.testing.assert_allclose(peak, np.hypot(1, 30))
    forced = gf.sweep(gf.Problem(gf.Diagonal([-1, -1e12]), source=1), alpha=[0.5, 1.5], p=np.inf, tolerance=1e-4)
    np.testing.assert_allclose(forced["norm_dtu"].ravel(), np.sqrt(2))
    assert np.isnan(forced["norm_Au"].ravel()).tolist() == [False, True]  # the quick mode's wave overshoots


def test_a_norm_with_kinks_is_right_or_nan():
    problem, t = gf.Problem(gf.Diagonal([-30]), initial=1), (np.arange(10**4) + 0.5) / 10**4
    found = gf.sweep(problem, alpha=1.5, p=1, tolerance=1e-4, history="final")["norm_u"].item()
    assert np.isnan(found) or found == pytest.approx(np.abs(gf.exact(problem, 1.5, t)).mean(), rel=1e-3)
