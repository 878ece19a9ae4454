import direct
import numpy as np
import pytest
from helpers import assert_close
from hypothesis import given
from hypothesis import strategies as st

import gpufrac as gf
from gpufrac.analysis.toeplitz import Convolutions


def dense_maps(scheme, alpha, eigenvalue, steps):
    """The matrices f → Au and f → dtu of one mode, over the steps of the scheme's theorem."""
    zeros = np.zeros(steps + 1)
    u, dtu = direct.diagonal(scheme, alpha, 1, np.full(steps + 1, eigenvalue), np.eye(steps + 1), zeros, zeros)
    first, end = (2 if scheme == "bdf2" else 1), (-1 if scheme == "explicit" else None)
    inputs = slice(0 if scheme in ("cn", "explicit") or (scheme == "l1" and alpha > 1) else first, end)
    return {"Au": (eigenvalue * u)[first:end, inputs].astype(complex), "dtu": dtu[first:, inputs].astype(complex)}


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["be", "bdf2", "l1", "explicit", "cn"])
@pytest.mark.parametrize("eigenvalues", [[-30], [0, -0.5, -9, -400], [-3 + 2j, -80 - 5j]], ids=str)
@pytest.mark.parametrize("steps", [2, 3, 40])
def test_the_bounds_enclose_the_norm_of_the_dense_matrix(scheme, eigenvalues, steps):
    alphas = [0.4, 1.0, 1.7]
    result = gf.sweep(gf.Problem(gf.Diagonal(eigenvalues)), scheme, alphas, steps, p=[1, 2, np.inf], constants=True)
    for alpha in alphas:
        maps = [dense_maps(scheme, alpha, eigenvalue, steps) for eigenvalue in eigenvalues]
        for output in ("Au", "dtu"):
            lower, upper = (result.sel(alpha=alpha)[f"gain_{output}_{side}"].ravel() for side in ("lower", "upper"))
            norms = np.array([max(np.linalg.norm(own[output], p) for own in maps) for p in (1, 2, np.inf)])
            assert np.all(norms <= upper)
            assert np.all(lower <= upper)
            assert upper[1] <= 1.01 * lower[1]
            # At p = 1 and ∞ a source in several modes may beat every single mode.
            exact = slice(None) if len(eigenvalues) == 1 else slice(1, 2)
            assert np.all(lower[exact] <= norms[exact] * (1 + 1e-11))
            assert np.all(lower >= 0.99 * norms)


@pytest.mark.parametrize(
    ("scheme", "alpha", "two", "four"),
    [
        ("be", 0.5, 0.99031, (0.98536, 0.99233)),
        ("be", 1.5, 1.31817, (1.35861, 1.45029)),
        ("l1", 1.5, 1.37018, (1.41389, 1.51547)),
    ],
)
def test_known_gains(scheme, alpha, two, four):
    result = gf.sweep(gf.Problem(gf.Diagonal([-100])), scheme, alpha, 256, p=[2, 4], constants=True)
    assert result["gain_Au_lower"].flat[0] == pytest.approx(two, abs=1e-5)
    assert four[0] - 1e-5 <= result["gain_Au_lower"].flat[1] <= four[1]
    assert result["gain_Au_upper"].ravel() == pytest.approx([two, four[1]], rel=2.1e-3)


@given(seed=st.integers(0, 10**6), size=st.integers(1, 30), with_column=st.booleans(), is_complex=st.booleans())
def test_the_schur_test_is_sharp(seed, size, with_column, is_complex):
    parts = np.random.default_rng(seed).standard_normal((2, 2, size))
    kernel, column = parts[0] + 1j * parts[1] if is_complex else parts[0]
    lags = np.subtract.outer(np.arange(size), np.arange(size))
    norm = np.linalg.norm(np.c_[column * with_column, np.where(lags >= 0, kernel[lags], 0)], 2)
    maps = Convolutions(kernel[None], column[None] if with_column else None)
    assert maps.first_excess(norm * 1.0001) > size >= maps.first_excess(norm * 0.9999)
    assert maps.circulant_bound() >= norm * (1 - 1e-14)


SKEW = np.diag([-2.0, -30, -200]) + np.diag([20.0, 90], 1)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["be", "bdf2", "l1", "explicit", "cn", "cnc", "bdf3c"])
@pytest.mark.parametrize(
    "operator", [gf.Laplacian(6), gf.Laplacian(4, angle=0.3), gf.Matrix(SKEW)], ids=["real", "complex", "skew"]
)
def test_a_real_source_attains_the_lower_bound(scheme, operator):
    problem, exponents = gf.Problem(operator), [1, 2, 4, np.inf]
    bounds = gf.sweep(problem, scheme, 1.4, 60, p=exponents, constants=True)
    for output, p in zip(["Au", "dtu", "Au", "dtu"], exponents, strict=True):
        source = gf.worst_source(problem, scheme, 1.4, 60, p=p, gain=output)
        assert np.iscomplexobj(source) != operator.is_real
        driven = gf.Problem(operator, source={"times": np.linspace(0, 1, 61), "values": source})
        attained = gf.sweep(driven, scheme, 1.4, 60, p=p)
        assert_close(
            (attained[f"norm_{output}"] / attained["norm_f"]).item(),
            bounds.sel(p=p)[f"gain_{output}_lower"].item(),
            1e-9,
        )


def test_the_upper_bound_holds_for_a_non_normal_matrix():
    columns = [
        direct.with_matrices("be", 1.4, 1, -SKEW, np.eye(3), f.reshape(21, 3), np.zeros(3), np.zeros(3))[1]
        for f in np.eye(63)[3:]
    ]
    norm = np.linalg.norm(np.reshape(columns, (60, -1)), 2)
    result = gf.sweep(gf.Problem(gf.Matrix(SKEW)), "be", 1.4, 20, constants=True)
    assert 0.9 * norm < result["gain_Au_lower"].item() <= norm * (1 + 1e-10) <= result["gain_Au_upper"].item()


def regularity(scheme, alpha, diffusivity):
    problem = gf.Problem(gf.Laplacian(7, diffusivity=diffusivity), source="sin(7*t) * (x < 0.4)")
    result = gf.sweep(problem, scheme, alpha, [16, 128, 1024], p=[2, 4], constants=True)
    return result["status"].ravel(), np.stack(
        [result[name].reshape(3, 2) for name in ("ratio", "gain_Au_lower", "gain_dtu_lower")]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "alpha", "diffusivity"),
    [
        *((scheme, alpha, 1) for scheme in ("be", "bdf2", "l1", "bdf2c", "l1c") for alpha in (0.5, 1.4)),
        *((scheme, 0.5, 1) for scheme in ("cn", "pcdg", "cnc", "bdf3c", "bdf4c", "bdf5c", "bdf6c")),
        ("cn", 1.4, 0.2),
        ("explicit", 0.7, 0.01),
        ("explicit", 1.4, 0.1),
    ],
)
def test_regularity_is_uniform_in_the_step_inside_the_conditions(scheme, alpha, diffusivity):
    status, values = regularity(scheme, alpha, diffusivity)
    assert np.all(status == 1)
    assert values.max() < 3
    # The gain to dtu climbs towards 1 until the step resolves the slowest mode; above that, nothing may grow.
    assert np.all(values[:, 2] < 1.1 * np.maximum(1, values[:, 1]))


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "alpha"), [("explicit", 0.7), ("explicit", 1.4), ("cn", 1.4)])
def test_regularity_grows_outside_the_conditions(scheme, alpha):
    # The spectrum grows with N, so that τ^α r(A) stays 5% over the limit.
    values = []
    for steps in (16, 128, 1024):
        radius = 1.05 * (gf.max_tau(gf.Diagonal([-1]), scheme, alpha) * steps) ** alpha
        result = gf.sweep(
            gf.Problem(gf.Diagonal([-1, -radius]), source=1), scheme, alpha, steps, p=[2, 4], constants=True
        )
        assert result["status"].item() == 2
        values.append([result[name].ravel() for name in ("ratio", "gain_Au_lower", "gain_dtu_lower")])
    assert np.all(np.diff(np.log(values), axis=0) > np.log(2))


def test_an_overflow_has_no_bounds(backend):
    result = gf.sweep(gf.Problem(gf.Diagonal([-1e6])), ["explicit", "be"], 0.5, 200, constants=True, backend=backend)
    assert np.isnan(result["gain_Au_upper"]).ravel().tolist() == [True, False]


def test_the_gain_of_l1_for_waves_is_not_uniform_in_the_operator():
    # An impulse in f[0] makes a very stiff mode alternate, undamped, for all N steps.
    result = gf.sweep(gf.Problem(gf.Diagonal([-1e12])), "l1", 1.5, [16, 256], constants=True)
    assert result["gain_Au_lower"].ravel() == pytest.approx(np.sqrt([17, 257]), rel=1e-4)
