import numpy as np
import pytest
from helpers import assert_close, assert_same_results
from hypothesis import given
from hypothesis import strategies as st

import gpufrac as gf
from gpufrac.engines.convolution import footprint
from gpufrac.engines.convolution.engine import Convolution


@pytest.mark.slow
@pytest.mark.parametrize("q", [2, [2, 1000]], ids=str)
@given(exponent=st.sampled_from([-250, -200, -140, 0, 160, 200, 250]))
def test_norms_scale_with_extreme_data(q, exponent):
    def norms(scale):
        problem = gf.Problem(gf.Laplacian(9), source=f"{scale} * (t*x + cos(t))", initial=f"{scale} * x")
        return gf.sweep(problem, ["be", "bdf2"], 0.7, 30, p=[1, 2, 1000], q=q)

    plain, scaled = norms(1.0), norms(10.0**exponent)
    assert np.all(scaled["status"] == 1)
    for name in ("norm_u", "norm_Au", "norm_dtu", "norm_f", "weak_Au", "history/steps_30/Au_norm"):
        np.testing.assert_allclose(scaled[name], plain[name] * 10.0**exponent, rtol=1e-12)


def test_a_norm_that_decays_past_the_range_of_squares():
    result = gf.sweep(gf.Problem(gf.Diagonal([-9e2]), initial=1), "be", 1, 100, p=1)
    assert result["history/steps_100/u_norm"][0, 0, 0, -1] == pytest.approx(1e-100, rel=1e-12, abs=0)
    result = gf.sweep(gf.Problem(gf.Diagonal([-9.9e3]), initial=1), "be", 1, 100, p=1)
    assert result["history/steps_100/u_norm"][0, 0, 0, -1] == pytest.approx(1e-200, rel=1e-12, abs=0)


def test_a_case_that_blows_up_spoils_no_other(backend):
    problem = gf.Problem(gf.Laplacian(20), source="x*t", initial="x")
    mixed = gf.sweep(problem, ["explicit", "be"], [0.3, 1.9], [10, 200], backend=backend)
    assert mixed["status"].tolist() == [[[2, 3], [2, 1]], [[1, 1], [1, 1]]]
    assert np.isnan(mixed["norm_f"][0, 0, 1]).all()
    assert np.isfinite(mixed["ratio"][0, 0, 0]).all()
    assert_close(mixed["ratio"][1], gf.sweep(problem, "be", [0.3, 1.9], [10, 200])["ratio"][0], 1e-12)


def test_no_data_give_zeros_and_no_ratio():
    result = gf.sweep(gf.Problem(gf.Laplacian(5)), "cn", 0.5, 9)
    assert (result["status"].item(), result["norm_u"].item()) == (1, 0)
    assert np.isnan(result["ratio"].item())


@pytest.mark.parametrize(
    ("source", "is_solved_again"),
    [
        ("t > 0.6", False),  # zeros at first do no harm
        ("0", True),
        ("(t > 0.3) * 1e-150", True),
        ("(t > 0.3) * where(t < 0.5, 1e-140, 1)", True),
        ("(t < 0.3) + (t > 0.9)", True),  # the squares underflow to zero in between, and then recover
    ],
)
def test_squares_are_watched_across_chunks(backend, monkeypatch, source, is_solved_again):
    problem, again, for_retry = gf.Problem(gf.Diagonal([-1e9]), source=f"t * ({source})"), [], Convolution.for_retry
    expected = gf.sweep(problem, "be", 1, 64, p=[1, 2], q=[2, 3], history="all").sel(q=[2])
    monkeypatch.setattr(footprint, "_LAUNCH_STEPS", (8, 8))
    monkeypatch.setattr(Convolution, "for_retry", lambda self: again.append(1) or for_retry(self))
    found = gf.sweep(problem, "be", 1, 64, p=[1, 2], history="all", backend=backend)
    assert bool(again) == is_solved_again
    assert_same_results(found, expected)
    np.testing.assert_allclose(found["history/steps_64/u_norm"], expected["history/steps_64/u_norm"], rtol=1e-12)
