"""Graded steps, `radau5` and several terms on given steps, against transcriptions and Laplace inversion."""

import laplace
import mpmath
import numpy as np
import pytest
from direct_nonlinear import RADAU5
from helpers import ROUGH, assert_close
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import fractional_matrix_power
from scipy.special import gamma

import gpufrac as gf
from gpufrac.engines.memory.power_law import Exponentials

SPECTRUM, V, W = np.array([-0.5, -30, -4e4]), np.array([1, -2, 0.5]), np.array([0.3, 1, -2])


def problem_with(terms=None, spectrum=SPECTRUM, final_time=2):
    tables = terms and [{"order": order, "weight": weight} for order, weight in terms]
    return gf.Problem(gf.Diagonal(spectrum), final_time, source="cos(3*t)", initial=V, velocity=W, terms=tables)


def l1_weights(t, n, order):
    """Of u[j+1] − u[j] in the derivative at t[n], in long double and without cancellation."""
    t, power = t.astype(np.longdouble), 1 - np.longdouble(order)
    lengths, lags = np.diff(t[: n + 1]), t[n] - t[:n]
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.r_[-np.expm1(power * np.log1p(-lengths / lags))[:-1], 1]
    return lags**power * shares / lengths / gamma(2 - order)


def direct_l1(terms, t, spectrum=SPECTRUM):
    u = np.zeros((len(t), 3), np.result_type(spectrum, np.longdouble))
    u[0] = V
    for n in range(1, len(t)):
        weights = sum(weight * l1_weights(t, n, order) for order, weight in terms)
        past = weights[:-1] @ np.diff(u[:n], axis=0)
        u[n] = (np.cos(3 * t[n]) - past + weights[-1] * u[n - 1]) / (weights[-1] - spectrum)
    return u


def direct_l1_of_waves(terms, t):
    """At the middle of each step: orders from 1 on act on the slopes, and the rest is the mean of both ends."""
    tau, u = t[1], np.array([V])

    def residual(u):
        n, slopes = len(u) - 1, np.vstack([W, np.diff(u, axis=0) / tau])
        total = -np.mean([SPECTRUM * u[k] + np.cos(3 * t[k]) for k in (n - 1, n)], axis=0)
        for order, weight in terms:
            if order >= 1:
                total += weight * (l1_weights(t, n, order - 1) @ np.diff(slopes, axis=0) if order > 1 else slopes[-1])
            else:
                total += sum(
                    weight * l1_weights(t, k, order) @ np.diff(u[: k + 1], axis=0) / 2 for k in (n - 1, n) if k
                )
        return total

    for _ in t[1:]:
        at_zero, at_one = (residual(np.vstack([u, [value] * 3])) for value in (0.0, 1.0))
        u = np.vstack([u, at_zero / (at_zero - at_one)])
    return u


def direct_radau(matrix, terms, t):
    """Convolution quadrature is the power of the matrix that differentiates all stages at once."""
    stages, lengths = len(matrix), np.diff(t)
    derivative = np.kron(np.diag(1 / lengths), inverse := np.linalg.inv(matrix))
    derivative -= np.kron(np.diag(1 / lengths[1:], -1), np.outer(inverse.sum(axis=1), np.eye(stages)[-1]))
    times = (t[:-1, None] + lengths[:, None] * matrix.sum(axis=1)).ravel()
    powers = [(order, weight * fractional_matrix_power(derivative, order).real) for order, weight in terms]
    columns = []
    for eigenvalue, v, w in zip(SPECTRUM, V, W, strict=True):
        right = np.cos(3 * times) + sum(power @ (v + (order > 1) * w * times) for order, power in powers)
        stage_values = np.linalg.solve(sum(power for _, power in powers) - eigenvalue * np.eye(len(times)), right)
        columns.append(np.r_[v, stage_values[stages - 1 :: stages]])
    return np.transpose(columns)


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "grading"), [(0.1, 19), (0.5, 3), (0.9, 1.01), (1, 2), (0.999, 2), (0.02, 19)])
def test_graded_l1_equals_its_transcription(backend, alpha, grading):
    found = gf.solve(problem_with(), "l1", alpha, 200, grading=grading, backend=backend)
    np.testing.assert_allclose(found.t, 2 * (np.arange(201) / 200) ** grading, rtol=1e-13)
    np.testing.assert_allclose(found.u, direct_l1([(alpha, 1)], found.t).astype(float), rtol=1e-9, atol=1e-13)


@pytest.mark.slow
@given(st.floats(0.01, 1), st.floats(1.001, 20), st.integers(1, 40), st.floats(-20, 20), st.floats(0, 1.5))
def test_graded_l1_on_any_scale_and_complex(alpha, grading, steps, decades, angle):
    final_time = min(10**decades, 30)
    spectrum = SPECTRUM * np.exp(1j * angle) / final_time**alpha
    found = gf.solve(problem_with(None, spectrum, final_time), "l1", alpha, steps, grading=grading)
    assert_close(found.u, direct_l1([(alpha, 1)], found.t, spectrum).astype(complex), 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "grading"), [(0.4, 1), (0.4, 2), (0.4, 4), (0.7, 3), (0.6, 1.5), (0.3, 12)])
def test_the_largest_error_of_graded_l1_has_its_order(alpha, grading):
    """λτ^α must be small at the first step, which on uniform steps takes a short T."""
    problem = gf.Problem(gf.Diagonal([-1]), 0.1, initial=1)
    result = gf.sweep(problem, "l1", alpha, [512, 1024], grading=grading, p=np.inf, reference="auto", history="none")
    assert result["order_u"].ravel()[1] == pytest.approx(min(grading * alpha, 2 - alpha), abs=0.08)


TERMS = [[(0.6, 1)], [(1.4, 1)], [(1, 1), (0.4, 0.7)], [(2, 1), (1.5, 1)], [(1.7, 2), (1, 0.5), (0.3, -0.4)]]


@pytest.mark.slow
@pytest.mark.parametrize("terms", TERMS, ids=str)
@pytest.mark.parametrize(("scheme", "matrix"), [("be", np.eye(1)), ("radau5", RADAU5)], ids=["be", "radau5"])
@pytest.mark.parametrize("grading", [1, 2.5])
def test_radau_quadrature_equals_a_power_of_its_matrix(scheme, matrix, terms, grading):
    found = gf.solve(problem_with(terms), scheme, steps=12, grading=grading)
    assert_close(found.u, direct_radau(matrix, terms, found.t), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("terms", [[(1, 1), (0.4, 0.7)], [(0.8, 2), (0.5, 1), (0.1, 3)]], ids=str)
def test_l1_with_several_terms_equals_its_transcription(terms):
    found = gf.solve(problem_with(terms), "l1", steps=60, grading=2)
    assert_close(found.u, direct_l1(terms, found.t).astype(float), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("terms", TERMS[1:2] + TERMS[3:], ids=str)
def test_l1_above_order_one_holds_between_steps(backend, terms):
    found = gf.solve(problem_with(terms), "l1", steps=40, backend=backend)
    assert_close(found.u, direct_l1_of_waves(terms, found.t).astype(float), 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["be", "l1"])
@pytest.mark.parametrize("alpha", [0.3, 1, 1.6])
def test_one_term_in_two_halves_gives_the_paper_s_scheme(backend, scheme, alpha):
    data = {"source": "exp(-t*x)", "initial": ROUGH, "velocity": "x"}
    halves = [{"order": "alpha", "weight": 0.5}] * 2
    found, expected = (
        gf.sweep(gf.Problem(gf.Laplacian(15), **data, terms=terms), scheme, alpha, 50, p=[1, 3], q=[2, 4], backend=own)
        for terms, own in ((halves, backend), (None, "cpu"))
    )
    for name in ("norm_u", "norm_Au", "norm_dtu", "norm_f", "weak_Au", "weak_dtu", "ratio"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-10)
    for name in ("u", "u_norm", "Au_norm", "dtu_norm"):
        assert_close(found[f"history/steps_50/{name}"], expected[f"history/steps_50/{name}"], 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "terms", "grading", "steps", "order"),
    [
        ("radau5", [(1, 1)], 1, 16, 5),
        ("radau5", [(0.5, 1)], 1, 32, 4.5),
        ("be", [(1, 1), (0.4, 0.7)], 2, 128, 1),
        ("l1", [(0.8, 1), (0.3, 2)], 3, 256, 1.2),
        ("l1", [(1.5, 1), (1, 1), (0.4, 1)], 1, 256, 1.5),
    ],
)
def test_orders_at_the_end(scheme, terms, grading, steps, order):
    tables = [{"order": own, "weight": weight} for own, weight in terms]
    problem = gf.Problem(gf.Diagonal([-3]), initial=1, source="t^4", terms=tables)
    result = gf.sweep(problem, scheme, steps=[steps, 2 * steps], grading=grading, reference="auto", history="final")
    exact = laplace.solution(terms, -3, [1], 1, pieces=[laplace.Piece(power=4)]).real
    assert result["error_final"].ravel()[1] == pytest.approx(
        abs(result.history(steps=2 * steps).u - exact).item(), rel=0.01
    )
    assert result["order_final"].ravel()[1] == pytest.approx(order, abs=0.15)


@pytest.mark.slow
def test_norms_weight_each_step_by_its_length(backend):
    result = gf.sweep(problem_with(), "l1", [0.4, 0.8], 30, grading="2/alpha", p=[2, 5], history="all", backend=backend)
    for alpha in (0.4, 0.8):
        found, one = result.history(alpha=alpha), result.sel(alpha=alpha)
        lengths, sizes = np.diff(found.t), np.linalg.norm(found.u[1:] * SPECTRUM, axis=1)
        np.testing.assert_allclose(found.t, 2 * (np.arange(31) / 30) ** (2 / alpha), rtol=1e-13)
        np.testing.assert_allclose(
            one["norm_Au"].ravel(), [(lengths @ sizes**p) ** (1 / p) for p in (2, 5)], rtol=1e-12
        )
        assert one["norm_f"].ravel()[0] == pytest.approx(np.sqrt(3 * lengths @ np.cos(3 * found.t[1:]) ** 2), rel=1e-12)
        assert one["weak_Au"].ravel()[0] == pytest.approx(max(a * lengths[sizes >= a].sum() ** 0.5 for a in sizes))


@pytest.mark.slow
def test_times_move_to_each_case_s_own_steps():
    wanted, options = [0, 1e-30, 1e-3, 1.1e-3, 0.5], {"grading": "(2-alpha)/alpha", "probes": {"a": {"index": 1}}}
    with pytest.warns(gf.Notice, match="times move to the nearest step"):
        result = gf.sweep(problem_with(), "be", [0.3, 0.9], 20, times=wanted, **options)
    for alpha in (0.3, 0.9):
        whole, found = gf.solve(problem_with(), "be", alpha, 20, **options), result.history(alpha=alpha)
        nearest = np.abs(whole.t - np.array(wanted)[:, None]).argmin(axis=1)
        np.testing.assert_allclose(found.t, whole.t[nearest], rtol=1e-14)
        assert_close(found.u, whole.u[nearest], 1e-13)
        assert_close(found.probes["a"], whole.u[nearest, 1], 1e-13)
        assert result.history(alpha=alpha, t=0.5).t == found.t[-1]


@pytest.mark.slow
def test_other_schemes_and_the_theory_are_left_out():
    with pytest.warns(gf.Notice, match="constants = true is left out"):
        graded = gf.sweep(
            problem_with(), ["be", "l1", "bdf2", "l1c", "radau5"], [0.5, 1.5], 8, grading=2, constants=True
        )
    assert graded["status"][..., 0].tolist() == [[1, 1], [1, 4], [4, 4], [4, 4], [1, 1]]
    several = gf.sweep(problem_with(TERMS[2]), ["be", "l1", "pcdg", "cn"], steps=8)
    assert several["status"].ravel().tolist() == [1, 1, 4, 4]
    assert not {"max_tau", "gain_Au_lower", "ratio_initial"} & {*graded, *several}
    assert ("sector_bound" in graded, "sector_bound" in several) == (True, False)


@pytest.mark.slow
def test_representatives_serve_given_steps():
    problem = gf.Problem(gf.Laplacian(1023), source="cos(t) * x", initial=ROUGH)
    few, every = (gf.sweep(problem, "l1", 0.5, 64, grading=3, representatives=own) for own in (True, False))
    assert few["marched_modes"].item() < 400 < every["marched_modes"].item()
    assert_close(few.history().u, every.history().u, 1e-11)
    for name in ("norm_u", "norm_Au", "norm_dtu", "norm_f"):
        assert few[name].item() == pytest.approx(every[name].item(), rel=1e-10)


@given(st.floats(1e-6, 1 - 1e-6), st.floats(0, 60), st.floats(0, 1))
def test_the_exponentials_give_the_kernel(order, decades, place):
    rule = Exponentials(3, 3 * 10**-decades, 0.28)
    time = 3 * 10 ** (-decades * place)
    found = rule.weights(np.array([[order]]), np.ones((1, 1))) @ np.exp(-rule.rates * time)
    assert found.item() == pytest.approx(
        float(mpmath.power(time, -order) * mpmath.rgamma(1 - mpmath.mpf(order))), rel=2e-13
    )


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "grading", "steps"), [(0.01, 60, 12), (0.3, 20, 60)])
def test_graded_l1_keeps_no_rounding_of_a_huge_first_step(backend, alpha, grading, steps):
    problem = gf.Problem(gf.Diagonal([-3]), source="t^-0.75", initial=1)
    found = gf.solve(problem, "l1", alpha, steps, grading=grading, backend=backend)
    with mpmath.workdps(120):
        t, u, power = [mpmath.mpf(time) for time in found.t], [1], 1 - mpmath.mpf(alpha)
        for n in range(1, len(t)):
            shares = -np.diff([(t[n] - time) ** power for time in t[: n + 1]]) / np.diff(t[: n + 1])
            *weights, last = shares / mpmath.gamma(1 + power)
            u.append((t[n] ** -0.75 + last * u[-1] - np.dot(weights, np.diff(u))) / (last + 3))
    np.testing.assert_allclose(found.u[:, 0], np.array(u, float), rtol=1e-9)
