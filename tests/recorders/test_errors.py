import direct
import numpy as np
import pytest
from helpers import ROUGH, assert_close

import gpufrac as gf


def rough_problem(size=127, **keys):
    return gf.Problem(gf.Laplacian(size, **keys), source="cos(t) * x*(1-x)", initial=ROUGH, velocity="x")


def orders(problem, schemes, alpha, steps):
    result = gf.sweep(problem, schemes, alpha, steps, reference="auto", history="none")
    assert np.all(result["status"] == 1)
    return result["order_final"][:, 0, 1:, 0]


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.3, 0.5, 0.8])
def test_orders_on_rough_data(alpha):
    found = orders(
        rough_problem(), ["bdf2c", "bdf3c", "bdf4c", "bdf5c", "cnc", "be", "bdf2", "cn", "l1"], alpha, [100, 200]
    )
    assert found[:, 0] == pytest.approx([2, 3, 4, 5, 2, 1, 1, 1, 1], abs=0.15)
    assert orders(rough_problem(), "l1c", alpha, [2048, 4096]).item() >= 2 - alpha - 0.15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "order", "alpha", "final_time"),
    [("bdf6c", 6, 0.3, 61), ("bdf6c", 6, 0.8, 61), ("bdf6c", 6, 1.05, 61), ("bdf5c", 5, 1.05, 60)],
)
def test_the_highest_orders_over_a_long_time(scheme, order, alpha, final_time):
    # On (0, 1), bdf6c reaches rounding while its start-up transient still dominates; see the next test.
    # The leading term of the error oscillates with cos(t), and these final times are near its peaks.
    problem = gf.Problem(
        gf.Laplacian(63, length=10), T=final_time, source="cos(t) * x*(10-x)", initial="x < 4.7", velocity=1
    )
    assert orders(problem, scheme, alpha, [1024, 2048]).item() == pytest.approx(order, abs=0.15)


@pytest.mark.slow
def test_bdf6c_is_pre_asymptotic_until_rounding_on_the_unit_interval():
    # Its starting corrections excite a transient that falls like 0.863^N times a power of N,
    # where 1/0.863 is a root of δ.
    result = gf.sweep(rough_problem(), "bdf6c", 0.5, [40, 80, 120, 400, 800], reference="auto")
    errors, found = result["error_final"].ravel(), result["order_final"].ravel()
    assert np.all(found[1:3] > 7)
    assert 1e-3 * 0.863**80 < errors[2] / errors[0] < 0.863**80
    assert errors[3:].max() < 1e-14
    assert np.isnan(found[3:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1.3, 1.6])
def test_orders_for_waves_with_a_velocity(alpha):
    expected = {"bdf2c": 2, "bdf3c": 3, "bdf4c": 4, "cnc": 2, "l1c": 3 - alpha, "be": 1, "bdf2": 1, "cn": 1}
    found = orders(rough_problem(diffusivity=0.01), list(expected), alpha, [256, 512])
    assert found[:, 0] == pytest.approx(list(expected.values()), abs=0.15)


@pytest.mark.slow
def test_l1_needs_no_correction_for_waves():
    assert orders(rough_problem(diffusivity=0.01), "l1", 1.6, [256, 512]).item() == pytest.approx(1.4, abs=0.15)


@pytest.mark.slow
def test_l1c_nears_its_order_slowly_as_alpha_nears_one():
    # The τ² and τ^(2−α) terms of its error have opposite signs.
    found = orders(rough_problem(), "l1c", 0.8, [16, 32, 64, 128, 256, 512]).ravel()
    assert np.all(np.diff(found) > 0)
    assert found[0] < 0.9
    assert found[-1] == pytest.approx(1.2, abs=0.05)


@pytest.mark.parametrize("alpha", [0.4, 1.5])
def test_the_error_theorem(alpha):
    problem = gf.Problem(gf.Laplacian(15), source="(6*t^(3-alpha)/gamma(4-alpha) + pi^2*t^3) * sin(pi*x)")
    result = gf.sweep(problem, "be", alpha, [256, 512], p=[1.5, 2, 6], q=[1.5, 2, 4], reference="t^3 * sin(pi*x)")
    assert result["order_regularity"][0, 0, 1] == pytest.approx(np.ones((3, 3)), abs=0.02)
    assert np.isnan(result["order_regularity"][0, 0, 0]).all()


@pytest.mark.parametrize("scheme", ["be", "bdf2", "l1", "explicit", "cn"])
def test_errors_against_their_definitions(backend, scheme):
    lam, alpha, steps = np.array([-1.0, -4.0]), 1.4, 70
    problem = gf.Problem(gf.Diagonal(lam), source="1 + t", initial=[1, 2], velocity=-1)
    result = gf.sweep(problem, scheme, alpha, steps, p=3, q=1.5, history="all", reference="auto", backend=backend)
    error = result.history().u - gf.exact(problem, alpha, np.linspace(0, 1, steps + 1))
    weights = direct.quadrature_weights(2 if scheme == "bdf2" else 1, alpha, steps + 1)
    if scheme == "l1":
        weights = np.convolve(direct.l1_weights(alpha, steps + 1), [1, -2, 1])
    derivative = np.transpose([np.convolve(weights, column)[: steps + 1] for column in error.T]) * steps**alpha
    norms = direct.statistics(scheme, alpha, 1 / steps, 3, direct.lq(1.5), error, lam * error, derivative, error)
    assert result["error_final"].item() == pytest.approx(direct.lq(1.5)(error)[-1], rel=1e-8)
    assert result["error_u"].item() == pytest.approx(norms["norm_u"], rel=1e-8)
    assert result["error_regularity"].item() == pytest.approx(norms["norm_Au"] + norms["norm_dtu"], rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.5, pytest.param(1.5, marks=pytest.mark.slow)])
def test_the_reference_by_radau_equals_the_closed_form(backend, alpha):
    def errors(source):
        problem = gf.Problem(gf.Laplacian(15), source=source, initial=ROUGH, velocity=1)
        return gf.sweep(problem, ["be", "bdf2c"], alpha, 40, reference="auto", backend=backend)

    exact, run = errors("(1 + t^6) * x"), errors(lambda t, x: (1 + t**6) * x)
    assert (exact.attrs["reference"], run.attrs["reference"]) == ("mittag-leffler", "radau")
    assert np.all(exact["reference_error"] == 0)
    assert np.all((run["reference_error"] > 0) & (run["reference_error"] < 1e-12))
    assert np.all(np.abs(run["error_final"] - exact["error_final"]) <= 1e-13)
    assert_close(run["error_regularity"], exact["error_regularity"], 1e-9)


@pytest.mark.slow
def test_the_reference_by_radau_on_a_large_grid_and_graded_steps():
    def errors(source):
        problem = gf.Problem(gf.Laplacian(1023), source=source, initial=ROUGH)
        return gf.sweep(problem, "l1", [0.4, 0.7], 12, grading="1/alpha", reference="auto", history="none")

    exact, run = errors("t * x"), errors("t * cos(0*t) * x")
    for name in ("error_final", "error_u"):
        np.testing.assert_allclose(run[name], exact[name], atol=1e-12, rtol=0)


@pytest.mark.slow
def test_an_order_at_rounding_level_is_nan():
    problem = gf.Problem(gf.Laplacian(200), source="(t^(1-alpha)/gamma(2-alpha) + pi^2*t) * sin(pi*x)")
    for reference in ("auto", "t * sin(pi*x)"):
        result = gf.sweep(problem, "l1", [0.3, 0.9], [8, 64, 512, 4096], q=[2, np.inf], reference=reference)
        assert result["error_final"].max() < 1e-13
        assert all(np.isnan(result[f"order_{kind}"]).all() for kind in ("final", "u", "regularity"))


def test_orders_follow_tau_and_not_the_order_given():
    problem = gf.Problem(gf.Diagonal([-1]), initial=1)
    found = gf.sweep(problem, "bdf2c", 0.5, [300, 100, 1000], reference="auto")["order_final"].ravel()
    assert found == pytest.approx([2, np.nan, 2], abs=0.05, nan_ok=True)


def test_a_reference_that_misses_the_initial_value_gets_a_notice():
    with pytest.warns(gf.Notice, match="differs from `initial`"):
        gf.sweep(gf.Problem(gf.Diagonal([-1])), "be", 1, 4, reference="exp(-t)")


@pytest.mark.slow
def test_errors_and_gains_do_not_depend_on_memory_or_threads():
    arguments, options = (
        (rough_problem(), ["be", "bdf3c"], [0.3, 1.7], [50, 300]),
        {"reference": "auto", "constants": True},
    )
    roomy, tight = (
        gf.sweep(*arguments, **options, **keys) for keys in ({"threads": 1}, {"threads": 2, "memory": "28MB"})
    )
    for name in ("gain_Au_lower", "gain_dtu_upper", "error_u", "error_regularity"):
        np.testing.assert_allclose(tight[name], roomy[name], rtol=1e-12)
    assert np.abs(tight["error_final"] - roomy["error_final"]).max() <= 1e-12 * roomy["norm_u"].min()
