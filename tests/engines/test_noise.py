"""Noise: single paths against direct transcriptions, and statistics against the theory."""

import brownian_reference as reference
import numpy as np
import pytest
from scipy import optimize, special

import gpufrac as gf
from gpufrac.engines.integrator.engine import Integrator

SEED, SAMPLE = 7, 5


def euler_weights(order, count):
    return special.binom(order, np.arange(count)) * (-1.0) ** np.arange(count)


def direct(initial, right, noise, orders, T, steps, integrals=0.0):
    """Backward Euler with full memory, for a vector u. `noise(n, t, u)` is the increment σ·ΔW of step n."""
    tau = T / steps
    orders, integrals = (np.broadcast_to(values, len(initial)) for values in (orders, integrals))
    of_derivative = np.array([euler_weights(order, steps + 1) * tau**-order for order in orders]).T
    of_integral = np.array([np.cumprod(np.r_[1, 1 + (g - 1) / np.arange(1, steps)]) * tau**g for g in integrals]).T
    u = [np.array(initial, float)]
    rates = []
    for n in range(1, steps + 1):
        rates.append(noise(n, (n - 1) * tau, u[-1]) / tau)
        known = sum(of_integral[n - 1 - j] * rates[j] for j in range(n))
        known = known - sum(of_derivative[n - j] * (u[j] - u[0]) for j in range(n))

        def residual(new, n=n, known=known):
            return of_derivative[0] * (new - u[0]) - right(n * tau, new) - known

        u.append(optimize.root(residual, u[-1], tol=1e-14).x)
    return np.array(u)


def path(problem, alpha, steps, backend, scheme=None):
    result = gf.sweep(problem, scheme, alpha, steps, samples=SAMPLE + 2, seed=SEED, history="all", backend=backend)
    assert np.all(result["status"] == 1)
    return result.history(sample=SAMPLE).u.reshape(steps + 1, -1)


def increments(steps, T, stream=0, unknown=0):
    return np.r_[0, T**0.5 * reference.increments(steps, SEED, SAMPLE, stream, unknown)]


def assert_same(found, expected):
    assert np.abs(found - expected).max() <= 1e-10 * np.abs(expected).max()


POINTS = 20
X = 2 * np.arange(1, POINTS + 1) / (POINTS + 1)
MODES = np.sin(np.pi * np.outer(np.arange(1, POINTS + 1), X / 2))  # with the norm 1 on (0, 2)
EIGENVALUES = 0.1 * (np.pi * np.arange(1, POINTS + 1) / 2) ** 2
A = -MODES.T @ (EIGENVALUES[:, None] * MODES) * 2 / (POINTS + 1)
SOURCES = {
    "0": lambda t, u: 0,
    "cos(t)*x": lambda t, u: np.cos(t) * X,
    "sin(t*x)": lambda t, u: np.sin(t * X),
    "u - u^3": lambda t, u: u - u**3,
}
STRENGTHS = {
    "0.3": lambda t, u: 0.3,
    "alpha + t": lambda t, u: 0.7 + t,
    "x*exp(-t*x)": lambda t, u: X * np.exp(-t * X),
    "0.4*u + t*x": lambda t, u: 0.4 * u + t * X,
}


@pytest.mark.parametrize(
    ("source", "strength", "smoothness", "integral"),
    [
        ("0", "0.3", 0, 0),
        ("cos(t)*x", "0.3", None, 0.3),
        ("sin(t*x)", "alpha + t", 1, 1),
        ("0", "x*exp(-t*x)", None, 0),
        ("cos(t)*x", "x*exp(-t*x)", 0.5, 0),
        ("cos(t)*x", "0.4*u + t*x", None, 0),
        ("0", "0.4*u + t*x", 1, 0.3),
        ("u - u^3", "0.3", 1, 0.3),
        ("u - u^3", "0.4*u + t*x", None, 0),
    ],
)
def test_a_path_on_a_grid_equals_a_direct_transcription(source, strength, smoothness, integral, backend):
    steps, T = 36, 1.5
    noise = {"strength": strength, "integral": integral}
    change = increments(steps, T)[:, None]
    if smoothness is not None:
        noise["smoothness"] = smoothness
        of_modes = np.array([increments(steps, T, stream=1 + mode) for mode in range(POINTS)]).T
        change = (of_modes * EIGENVALUES ** (-smoothness / 2)) @ MODES
    rod = gf.Laplacian(POINTS, length=2, diffusivity=0.1)
    problem = gf.Problem(rod, T, source=source, initial="x*(2 - x)", noise=noise)
    expected = direct(
        X * (2 - X),
        lambda t, u: A @ u + SOURCES[source](t, u),
        lambda n, t, u: STRENGTHS[strength](t, u) * change[n],
        orders=0.7,
        T=T,
        steps=steps,
        integrals=integral,
    )
    assert_same(path(problem, 0.7, steps, backend), expected)


@pytest.mark.parametrize("as_callable", [False, True])
def test_each_unknown_of_a_system_has_a_motion_of_its_own(as_callable, backend):
    unknowns = {
        "a": {"source": "-a*b", "initial": 1, "noise": (lambda t, b: 0.2 * b) if as_callable else "0.2*b"},
        "b": {"source": "a - b", "initial": 0.5, "order": 0.4, "noise": {"strength": 0.1, "integral": "1 - alpha/2"}},
        "c": {"source": "a", "order": 1},
    }
    first, second = (increments(40, 2, unknown=place) for place in range(2))
    expected = direct(
        [1, 0.5, 0],
        lambda t, y: np.array([-y[0] * y[1], y[0] - y[1], y[0]]),
        lambda n, t, y: np.array([0.2 * y[1] * first[n], 0.1 * second[n], 0]),
        orders=[0.8, 0.4, 1],
        T=2,
        steps=40,
        integrals=[0, 0.6, 0],
    )
    assert_same(path(gf.Problem(T=2, unknowns=unknowns), 0.8, 40, backend), expected)


def test_noise_joins_boundary_data_on_cells_with_a_flow(backend):
    """The equation is linear, so the noise adds what it causes alone: here, what a source of its values causes."""
    change = increments(16, 1) * 16
    table = {"times": np.arange(17) / 16, "values": 0.5 * change}
    column = gf.Diffusion(30, flow=2, left=1, right={"flux": 0})
    expected = gf.solve(gf.Problem(column, source=table), "l1", 0.75, 16, backend="numpy").u
    assert_same(path(gf.Problem(column, noise=0.5), 0.75, 16, backend, "l1"), expected)


@pytest.mark.parametrize("scheme", ["be", "l1", "pcdg", "bdf3c", "radau5"])
def test_the_integrator_and_the_convolution_see_the_same_noise(scheme):
    """At α = 1 without a source, every scheme but a higher BDF adds up the increments."""
    found = path(gf.Problem(noise=2, initial=1), 1, 24, "cpu", scheme)
    if scheme == "bdf3c":
        assert_same(found, path(gf.Problem(source="0*u", noise=2, initial=1), 1, 24, "cpu", scheme))
    else:
        assert_same(found[:, 0], 1 + 2 * np.cumsum(increments(24, 1)))


def test_noise_goes_with_several_terms_with_waves_and_with_complex_numbers(backend):
    rod = gf.Laplacian(7)
    noise = {"smoothness": 1}
    plain = path(gf.Problem(rod, velocity="x", noise=noise), 1.6, 20, backend)
    halves = [{"order": "alpha", "weight": 0.5}] * 2
    assert_same(path(gf.Problem(rod, velocity="x", noise=noise, terms=halves), 1.6, 20, backend), plain)
    turned = gf.Problem(rod, velocity="1j*x", noise=noise | {"strength": "1j"})
    assert_same(path(turned, 1.6, 20, backend), 1j * plain)


def test_a_path_depends_only_on_the_seed_and_its_number():
    noise = {"strength": "s", "smoothness": 1, "integral": "1 - alpha"}
    many = gf.Problem(gf.Laplacian(9, diffusivity="D"), noise=noise, parameters={"D": [1, 2], "s": [1, 3]})
    crowd = gf.sweep(many, ["l1", "be"], [0.4, 1], [50, 300], samples=70, seed=3, history=3, threads=2, memory="20MB")
    one = gf.Problem(gf.Laplacian(9, diffusivity="D"), noise=noise, parameters={"D": 2, "s": 3})
    for alpha in (0.4, 1):
        alone = gf.sweep(one, "be", alpha, 300, samples=3, seed=3, history=3, backend="numpy", threads=1)
        among = crowd.sel(scheme="be", alpha=alpha, steps=300, D=2, s=3)["u"]
        assert_same(among[:3], alone["u"][0, 0, 0])
    assert_same(gf.solve(one, alpha=1, steps=300, seed=3, history=3).u, among[0])
    assert not np.allclose(gf.solve(one, alpha=1, steps=300, seed=4, history=3).u, among[0])


def test_additive_noise_in_a_linear_equation_takes_the_convolutions_kernel(monkeypatch):
    monkeypatch.setattr(Integrator, "chunks", lambda *_: pytest.fail("the integrator took the steps"))
    noise = {"strength": "x*t", "smoothness": 1, "integral": 0.3}
    result = gf.sweep(gf.Problem(gf.Laplacian(15), source=1, noise=noise), alpha=0.6, steps=64, samples=3, q=[2, 4])
    assert np.isfinite(result["norm_u"]).all()
    assert np.isnan(result["ratio"]).all()


def test_the_variance_of_a_fractional_ornstein_uhlenbeck_process():
    problem = gf.Problem(gf.Diagonal([-1]), noise=1)
    found = gf.sweep(problem, alpha=0.85, steps=1024, samples=10_000, history="final", norms=False).statistics("u")
    assert found["std"].item() ** 2 == pytest.approx(0.49381092, rel=3 * (2 / 10_000) ** 0.5)
    assert abs(found["mean"].item()) < 3 * 0.7 / 100


def test_geometric_brownian_motion_is_itos():
    """Stratonovich's mean would be e^(1/2)."""
    found = gf.sweep(gf.Problem(initial=1, noise="u"), alpha=1, steps=64, samples=8000, history="final").statistics("u")
    assert found["mean"].item() == pytest.approx(1, abs=3 * (np.e - 1) ** 0.5 / 8000**0.5)


@pytest.mark.parametrize(
    "operator",
    [
        gf.Laplacian(8, length=3, boundary="neumann"),
        gf.Laplacian([3, 4], boundary="periodic"),
        gf.Diffusion(faces=[0, 0.1, 0.3, 1, 2], diffusivity="1 + x", left={"flux": 0}, right={"flux": 0}),
        gf.Matrix(stiffness=[[2, -1], [-1, 2]], mass=[[2, 1], [1, 3]]),
        gf.Diagonal([-1, 0, -4]),
    ],
)
def test_each_mode_has_the_norm_one_and_a_zero_mode_gets_no_noise(operator):
    """One step of length 1 at α = 1 gives u = Σ |λ|^(−s/2)·β/(1 + |λ|)·mode."""
    sizes = np.abs(operator.spectrum)
    if len(operator.shape) == 1 and not isinstance(operator, gf.Diagonal):
        sizes = np.sort(sizes)  # which is the order of their motions
    weights = np.where(sizes > 1e-9, np.maximum(sizes, 1e-9) ** -0.75 / (1 + sizes), 0)
    result = gf.sweep(gf.Problem(operator, noise={"smoothness": 1.5}), alpha=1, steps=1, samples=SAMPLE + 1, seed=SEED)
    normals = np.array([increments(1, 1, stream=1 + rank)[1] for rank in range(len(sizes))])
    assert result["norm_u"].ravel()[SAMPLE] == pytest.approx(np.linalg.norm(weights * normals), rel=1e-10)


@pytest.mark.parametrize(("alpha", "integral"), [(0.6, 0.2), (0.8, 0.4), (0.3, 0.9), (1, 0.7)])
def test_the_strong_order_is_that_of_the_theory(alpha, integral):
    """For noise that is smooth in space, backward Euler has the order min(1, α + γ − 1/2)."""
    problem = gf.Problem(gf.Diagonal([-0.3]), noise={"integral": integral})
    result = gf.sweep(problem, alpha=alpha, steps=[128, 256, 1024, 2048], samples=1500, history="final", norms=False)
    coarse, second, third, fine = (result.sel(steps=steps)["u"] for steps in result["steps"])
    order = np.log(np.std(second - coarse) / np.std(fine - third)) / np.log(8)
    assert order == pytest.approx(min(1, alpha + integral - 0.5), abs=0.06)


def test_the_strong_order_is_higher_where_the_orders_sum_to_one():
    problem = gf.Problem(gf.Diagonal([-0.3]), noise={"integral": "1 - alpha"})
    result = gf.sweep(problem, alpha=0.7, steps=[64, 128, 256], samples=1500, history="final", norms=False)
    coarse, middle, fine = (result.sel(steps=steps)["u"] for steps in result["steps"])
    assert np.log2(np.std(middle - coarse) / np.std(fine - middle)) == pytest.approx(1, abs=0.1)


def test_a_slow_mode_beside_very_fast_ones_gets_its_noise():
    slow, both = (gf.Problem(gf.Diagonal(values), noise={"smoothness": 1}) for values in ([-1], [-1, -1e17]))
    expected = gf.solve(slow, alpha=0.8, steps=8).u[-1, 0]
    assert expected != 0
    assert gf.solve(both, alpha=0.8, steps=8).u[-1, 0] == pytest.approx(expected)


def test_a_finer_grid_and_another_coefficient_keep_the_path():
    def probe(operator):
        problem = gf.Problem(operator, noise={"smoothness": 2})
        return gf.sweep(problem, alpha=0.8, steps=8, history="final", probes={"c": {"x": 0.3}})["c"].item()

    columns = [gf.Diffusion(cells, diffusivity=f"1 + {slope}*x") for cells in (64, 100, 128) for slope in (0, -1e-3)]
    assert list(map(probe, columns)) == pytest.approx([probe(gf.Laplacian(127))] * 6, rel=0.02)


def test_a_path_does_not_depend_on_the_other_values_of_an_axis():
    def final(values):
        problem = gf.Problem(gf.Diagonal(["-D", -1]), noise={"smoothness": 0}, parameters={"D": values})
        return gf.sweep(problem, alpha=0.8, steps=8, history="final").sel(D=2)["u"]

    assert final([0.5, 2]) == pytest.approx(final([2, 0.5]))


@pytest.mark.parametrize(
    ("given", "plain"),
    [
        ({"noise": {"integral": "g"}, "parameters": {"g": 0.5}}, {"noise": {"integral": 0.5}}),
        ({"noise": lambda t, y: 0.1 * y, "initial": 1}, {"noise": "0.1*u", "initial": 1}),
        ({"noise": [1, 2]}, {"noise": [1, 2], "initial": [0, 0]}),
    ],
)
def test_noise_takes_the_forms_of_a_source(given, plain):
    found, expected = (gf.solve(gf.Problem(**keys), alpha=0.8, steps=8).u for keys in (given, plain))
    assert found == pytest.approx(expected)


def test_schemes_that_take_the_right_side_at_two_times_do_not_apply():
    result = gf.sweep(gf.Problem(noise=1), ["be", "l1", "cn", "explicit", "bdf2"], [0.8, 1.5], 4)
    assert (result["status"] == 1).reshape(5, 2).tolist() == [[True, True], [True, False], *[[False, False]] * 3]
    with pytest.raises(gf.InputError, match="'cn' does not support noise"):
        gf.solve(gf.Problem(noise=1), "cn", 0.8, 4)


def test_noise_that_is_too_rough_for_the_continuum_gives_a_notice():
    with pytest.warns(gf.Notice, match="grows without bound.*above 0.25"):
        gf.solve(gf.Problem(gf.Laplacian([4, 4]), noise={"smoothness": 0}), alpha=0.8, steps=4)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        ({}, {"tolerance": 1e-4, "steps": None}, "tolerance = 0.0001 does not go with noise"),
        ({}, {"steps": None}, "noise needs fixed steps"),
        ({}, {"grading": 2}, "grading = 2 does not go with noise"),
        ({}, {"reference": "auto"}, "does not go with noise"),
        ({}, {"alpha": [0.9, 0.5]}, "noise is too rough for alpha = 0.5.*that sum is 0.5"),
        ({"noise": {"integral": 0.1}}, {"samples": {"alpha": [0.9, 0.3]}}, r"sample 1 \(row 2\).*too rough"),
        ({"noise": {"integral": "1 - alpha"}}, {"alpha": 1.5}, "fails for alpha = 1.5.*between 0 and 1"),
        ({"noise": {"smoothness": 1}}, {}, "weighs the modes of an operator"),
        ({"noise": {"smothness": 1}}, {}, "Did you mean 'smoothness'"),
        ({"noise": "1/t"}, {}, "not finite at the initial data"),
        ({"noise": "log(u)"}, {}, "not finite at the initial data"),
        ({"noise": {"smoothness": 1}, "operator": gf.Diffusion(9, flow=1)}, {}, "sum over the modes, and .* `flow`"),
        ({"noise": {"smoothness": 1}, "operator": gf.Matrix([[-1, 3], [0, -2]])}, {}, "orthogonal modes"),
        ({"unknowns": {"a": {}}}, {}, r"give it in \[unknowns.NAME\]"),
        ({}, {"sensitivity": True, "samples": 4}, "noise has none"),
    ],
)
def test_bad_noise_is_refused_before_any_work(problem, options, message, tmp_path):
    with pytest.raises(gf.InputError, match=message):
        gf.sweep(gf.Problem(**{"noise": 1} | problem), **{"alpha": 0.8, "steps": 8} | options, output=tmp_path / "r.h5")
    assert not list(tmp_path.iterdir())


def test_noise_has_no_exact_solution_and_no_fit():
    with pytest.raises(gf.InputError, match="noise leaves no exact solution"):
        gf.exact(gf.Problem(noise=1), 0.8)
    with pytest.raises(gf.InputError, match="noise differs by sample"):
        gf.fit(gf.Problem(noise=1), {"t": [1], "u": [1]}, {"alpha": [0.6, 1]})
