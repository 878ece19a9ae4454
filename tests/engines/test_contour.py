"""Laplace inversion: a case that is ok is within its tolerance, and any other goes to the steps."""

import pickle
import tracemalloc

import laplace
import numpy as np
import pytest
from helpers import ROUGH, assert_close, error_of
from laplace import Piece
from precise import precise
from random_problems import random_trial
from scipy import linalg, sparse
from scipy.special import erfcx, gamma

import gpufrac as gf
from gpufrac.engines.contour import planning
from gpufrac.engines.contour.engine import Contour
from gpufrac.engines.integrator.engine import Integrator
from gpufrac.study import execution

DECADES = np.geomspace(1e-6, 1, 25)


def check_outcomes(seeds, outcomes, least_share, noise):
    """Each outcome is a solution with its true error. The contour must have served that share of them."""
    is_ok = np.array([found.status == "ok" for found, _ in outcomes])
    by_contour = np.array([found.by_contour for found, _ in outcomes])
    rows = [(found.tolerance, found.error_estimate, error) for found, error in outcomes]
    tolerances, estimates, errors = np.transpose(rows)
    assert np.array(seeds)[is_ok & ~(errors <= tolerances)].tolist() == []
    assert is_ok[by_contour].all()
    assert by_contour.mean() >= least_share
    assert np.mean(errors[by_contour] > estimates[by_contour] + noise) <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seeds", "several_terms"),
    [
        (range(1000, 1012), False),
        (range(1, 5), True),
        pytest.param(range(100), False, marks=pytest.mark.slow),
        pytest.param(range(50), True, marks=pytest.mark.slow),
        pytest.param(range(100, 600), False, marks=pytest.mark.slow),
        pytest.param(range(50, 300), True, marks=pytest.mark.slow),
    ],
)
def test_the_random_problems_of_the_steps(seeds, several_terms):
    outcomes = [random_trial(seed, several_terms).outcome() for seed in seeds]
    check_outcomes(seeds, outcomes, least_share=0.3 if several_terms else 0.6, noise=1e-13)


def hard_outcome(seed):
    """Solve a problem that suits no contour, and return its error against Mittag-Leffler functions in 70 digits."""
    random = np.random.default_rng(seed)
    near = 10 ** random.uniform(-9, -1)
    alpha = random.choice([random.uniform(0.2, 2), 1 - near, 1, 1 + near, 2 - near, 2])
    final_time = 10 ** random.uniform(-8, 8)
    count = random.integers(1, 4)
    spectrum = -(10 ** random.uniform(-6, 2 * alpha if alpha > 1.6 else 9, count))
    kind = random.choice(["decaying", "growing", "complex", "zero"])
    if kind == "growing":
        spectrum[0] = random.uniform(0.01, 60) ** alpha
    elif kind == "complex":
        spectrum = 10 ** random.uniform(-3, 1.8 * alpha, count) * np.exp(1j * random.uniform(-np.pi, np.pi, count))
    elif kind == "zero":
        spectrum[0] = 0
    v, w = random.normal(size=(2, count)) * 10 ** random.uniform(-12, 0, (2, count)) * (random.random((2, 1)) < 0.6)
    powers = random.choice([-0.95, -0.5, 0, 1, 2.5, 4, 6, 8], random.integers(0 if v.any() else 1, 3), replace=False)
    factors = random.normal(size=len(powers))
    source = " + ".join(f"{c / final_time**alpha} * (t/{final_time})^{p}" for c, p in zip(factors, powers, strict=True))
    shares = np.r_[10 ** (-random.choice([0, 1, 6, 30]) * random.random(random.integers(3))), 1]
    shares = np.unique(shares)

    operator = gf.Diagonal(spectrum / final_time**alpha)
    problem = gf.Problem(operator, final_time, source=source or 0, initial=v, velocity=w / final_time)
    tolerance = max(1e-12, 10 ** random.uniform(-13, -2))
    found = gf.solve(problem, alpha=alpha, tolerance=tolerance, times=final_time * shares)

    def response(beta):
        return shares[:, None] ** (beta - 1) * np.vectorize(precise)(shares[:, None] ** alpha * spectrum, alpha, beta)

    exact = v * response(1) + (w * response(2) if alpha > 1 else 0)
    for factor, power in zip(factors, powers, strict=True):
        exact = exact + factor * gamma(power + 1) * response(alpha + power + 1)
    size = np.linalg.norm(np.vstack([exact, v]), axis=1).max()
    return found, np.linalg.norm(found.u - exact, axis=1).max() / size


@pytest.mark.parametrize(
    "seeds",
    [
        range(12),
        pytest.param(range(12, 200), marks=pytest.mark.slow),
        pytest.param(range(200, 1500), marks=pytest.mark.slow),
    ],
)
def test_hard_random_problems(seeds):
    """The steps measure against the norm between the outputs too, which this test does not know."""
    outcomes = {seed: hard_outcome(seed) for seed in seeds}
    inverted = {seed: outcome for seed, outcome in outcomes.items() if outcome[0].by_contour}
    assert len(inverted) >= 0.9 * len(outcomes)
    check_outcomes(list(inverted), list(inverted.values()), least_share=1, noise=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("alphas", [[0.1, 0.5, 0.9], [1.1, 1.5, 1.9]])
def test_the_rough_rod(backend, alphas):
    problem = gf.Problem(gf.Laplacian(31), source="x*(1-x)", initial=ROUGH, velocity="x")
    result = gf.sweep(problem, alpha=alphas, times=DECADES, norms=False, q=[2, 3], backend=backend)
    assert (result["by_contour"] == 1).all()
    assert np.isnan(result["norm_u"]).all()
    stepped = gf.sweep(problem, alpha=alphas[1], times=DECADES, q=[2, 3], tolerance=1e-10)
    found = result.history(alpha=alphas[1])
    assert found.by_contour
    assert not stepped.history().by_contour
    assert error_of(found, stepped.history().u) <= 1e-10
    for name in ("u_norm", "Au_norm", "dtu_norm"):
        expected = stepped[f"history/tolerance_1e-10/{name}"][0, 0]
        np.testing.assert_allclose(result[f"history/tolerance_1e-08/{name}"][0, 1], expected, rtol=1e-6)


def test_a_solution_says_how_it_was_found():
    found = gf.solve(gf.Problem(gf.Diagonal([-1]), initial=1), alpha=0.5)
    assert (found.by_contour, found.scheme, found.status, found.time_reached) == (True, "radau", "ok", 1)
    assert 20 < found.steps == found.steps_taken < 100
    assert f"contour of {found.steps} nodes" in repr(found)
    assert error_of(found, erfcx(np.sqrt(found.t))) <= found.error_estimate <= 1e-8


def test_show_says_how_each_case_was_found(cli):
    problem = gf.Problem(gf.Diagonal([-1]), source="t^k", parameters={"k": [1, 12]})
    result = gf.sweep(problem, alpha=0.5, norms=False, output="mixed.h5")
    assert result["by_contour"].ravel().tolist() == [1, 0]
    assert "by_contour" in cli("show", "mixed.h5").out


def test_the_contour_plans_no_steps(monkeypatch):
    monkeypatch.setattr(Integrator, "groups", lambda *_: pytest.fail("the steps were planned"))
    assert gf.solve(gf.Problem(gf.Laplacian(7), source="t*x", initial=ROUGH), alpha=0.5).by_contour


@pytest.mark.parametrize("alpha", [0.4, 1, 1.6])
@pytest.mark.parametrize(
    ("source", "pieces"),
    [
        ("cos(40*t)", [Piece(0.5, rate=40j), Piece(0.5, rate=-40j)]),
        ("1 - exp(-30*t)", [Piece(), Piece(-1, rate=-30)]),
        ("exp(9*t)", [Piece(rate=9)]),
        ("t^2 * exp(-5*t)", [Piece(power=2, rate=-5)]),
        ("where(0.2 < t < 0.5, t, 0)", [Piece(1, 0.2, 1), Piece(0.2, 0.2), Piece(-1, 0.5, 1), Piece(-0.5, 0.5)]),
        ("exp(3j*t) * (t >= 0.25)", [Piece(np.exp(0.75j), 0.25, rate=3j)]),
    ],
)
def test_sources_with_a_transform(backend, alpha, source, pieces):
    times = [0.1, 0.2, 0.2 + 1e-6, 0.5, 1]
    problem = gf.Problem(gf.Diagonal([-2, 0.5]), source=source)
    found = gf.solve(problem, alpha=alpha, tolerance=1e-10, times=times, backend=backend)
    exact = np.transpose([laplace.solution([(alpha, 1)], rate, times, pieces=pieces) for rate in (-2, 0.5)])
    assert found.by_contour
    assert error_of(found, exact) <= 1e-11


def test_an_output_at_a_jump_has_the_value_from_before_it():
    found = gf.solve(gf.Problem(gf.Diagonal([-1]), source="t >= 0.3"), alpha=0.1, times=[0.3, 0.1 + 0.2, 1])
    assert found.by_contour
    assert error_of(found, laplace.solution([(0.1, 1)], -1, [0, 0, 0.7], pieces=[Piece()])) <= 1e-8


def test_boundary_data_in_modes():
    operator = gf.Diffusion(20, geometry="sphere", right={"value": "(1 - exp(-t)) * (t < 2) + sin(t)"})
    problem = gf.Problem(operator, 3, source="t^0.5 * x")
    found = gf.solve(problem, alpha=0.7, history=7)
    assert found.by_contour
    assert error_of(found, gf.sweep(problem, alpha=0.7, history=7, tolerance=1e-10).history().u) <= 1e-10


@pytest.mark.parametrize(
    "terms", [[(1, 1), (0.4, 0.7)], [(1.5, 2), (0.5, 1)], [(0.9, 1e-3), (0.5, 0), (0.1, 5)], [(0.6, -2)]]
)
def test_several_terms(backend, terms):
    tables = [{"order": order, "weight": weight} for order, weight in terms]
    problem = gf.Problem(gf.Diagonal([-3, -0.1]), 5, source="1", initial=1, velocity=2, terms=tables)
    found = gf.solve(problem, tolerance=1e-10, times=[0.01, 1, 5], backend=backend)
    exact = np.transpose([laplace.solution(terms, rate, found.t, 1, 2, [Piece()]) for rate in (-3, -0.1)])
    assert found.by_contour
    assert error_of(found, exact) <= 1e-11


@pytest.mark.parametrize(
    ("spectrum", "keys"),
    [
        ([-1], {"terms": [{"order": 2}, {"order": 1.5}]}),  # poles near the imaginary axis, at unknown places
        ([1], {"terms": [{"order": 1}, {"order": 0.5}]}),
        ([-1], {"terms": [{"order": 1}, {"order": 0.5, "weight": -3}]}),
        ([-1], {"terms": [{"order": 0.5}], "source": "t * sin(9*t)"}),  # a double pole
        ([-1], {"terms": [{"order": 0.5}], "source": "1 / (1 + t)"}),
        ([-1], {"terms": [{"order": 0.5}], "source": lambda t: t}),
    ],
)
def test_what_cannot_be_enclosed_takes_steps_from_the_start(monkeypatch, spectrum, keys):
    monkeypatch.setattr(Contour, "chunks", lambda *_: pytest.fail("a contour was tried"))
    found = gf.solve(gf.Problem(gf.Diagonal(spectrum), initial=1, **keys), tolerance=1e-4, history="final")
    assert (found.by_contour, found.status) == (False, "ok")


@pytest.mark.parametrize("detuning", [0, 1e-13, 1e-10, 1e-7, 1e-4, 1e-1])
def test_a_resonance_goes_to_the_steps_where_the_poles_cancel(detuning):
    """u″ = −25u + sin(ωt), in a form that does not cancel."""
    omega = 5 + detuning
    found = gf.solve(gf.Problem(gf.Diagonal([-25]), 4, source=f"sin({omega}*t)"), alpha=2, history=9)
    t = found.t
    beat = t * np.cos((omega + 5) * t / 2) * np.sinc((omega - 5) * t / 2 / np.pi)
    assert found.status == "ok"
    assert error_of(found, (np.sin(5 * t) / 5 - beat) / (omega + 5)) <= 1e-8
    assert found.by_contour == (detuning > 1e-3) or detuning == 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("distance", [0, 1e-12, 1e-8, 1e-5, 1e-2])
def test_a_pole_near_a_node(monkeypatch, distance):
    chosen = []
    choose = planning.choose_hyperbola
    monkeypatch.setattr(planning, "choose_hyperbola", lambda **keys: chosen.append(choose(**keys)) or chosen[-1])
    gf.solve(gf.Problem(gf.Diagonal([-1j]), initial=1), alpha=1, history="final")
    for hyperbola in chosen[:2]:
        pole = hyperbola.rule(is_real=True)[0][3] * (1 + distance)
        found = gf.solve(gf.Problem(gf.Diagonal([pole]), initial=1), alpha=1, history="final")
        assert found.status == "ok"
        assert abs(found.u.item() - np.exp(pole)) <= 1e-8 * max(1, abs(np.exp(pole)))
        assert found.by_contour or distance < 1e-2


def test_the_check_catches_a_hyperbola_that_is_too_coarse(monkeypatch, backend):
    """Only the case with a high power suffers, if the choice of the hyperbolas ignores it."""
    choose = planning.choose_hyperbola
    monkeypatch.setattr(planning, "choose_hyperbola", lambda **keys: choose(**keys | {"degree": 0}))
    problem = gf.Problem(gf.Diagonal([0]), source="c * t^6", initial="1 - c", parameters={"c": [0, 1]})
    result = gf.sweep(problem, alpha=0.5, times=DECADES, norms=False, backend=backend)
    assert result["by_contour"].ravel().tolist() == [1, 0]
    assert (result["status"] == 1).all()
    assert error_of(result.history(c=1), gamma(7) / gamma(7.5) * DECADES**6.5) <= 1e-8


@pytest.mark.slow
def test_rounding_that_grows_is_not_called_ok():
    """The transform leaves rounding in the last mode, which grows by exp(31) more than the first."""
    problem = gf.Problem(gf.Laplacian(3, diffusivity=0.4, angle=np.pi), initial="sin(pi*x)")
    found = gf.solve(problem, alpha=1, history="final")
    assert (found.by_contour, found.status) == (False, "inaccurate")


def test_the_phase_of_a_long_wave_counts():
    found = gf.solve(gf.Problem(gf.Diagonal([-1e12]), initial=1), alpha=2, history="final")
    assert found.by_contour
    assert abs(found.u.item() - np.cos(1e6)) <= found.error_estimate <= 1e-8
    assert found.error_estimate > 1e6 * np.finfo(float).eps


def test_a_solution_that_overflows_is_stopped_by_the_steps():
    found = gf.solve(gf.Problem(gf.Diagonal([1000]), initial=1), alpha=1, tolerance=1e-3, history=3)
    assert (found.by_contour, found.status) == (False, "stopped")


@pytest.mark.parametrize(("rate", "scale"), [(1, 1e-200), (1, 1e200), (1e200, 1), (1e-200, 1)])
def test_data_and_rates_of_any_size(rate, scale):
    found = gf.solve(gf.Problem(gf.Diagonal([-rate]), source=scale), alpha=1, history=5)
    assert found.by_contour
    assert_close(found.u[:, 0], -np.expm1(-rate * found.t) / rate * scale, 1e-8)


def test_a_pulse_that_has_decayed_before_the_first_output():
    """The outputs show nothing of the size of the solution, so only an absolute tolerance lets the contour serve."""
    problem = gf.Problem(gf.Diagonal([-1000]), source="exp(-500*t)")
    relative, absolute = (gf.solve(problem, alpha=1, times=[0.5, 1], atol=atol) for atol in (0, 1e-11))
    assert (relative.by_contour, absolute.by_contour) == (False, True)
    assert max(np.abs(relative.u).max(), np.abs(absolute.u).max()) <= 1e-11


@pytest.mark.slow
def test_many_times_over_many_decades_within_the_memory():
    times = np.geomspace(1e-30, 1e6, 20_000)
    problem = gf.Problem(gf.Diagonal(-np.geomspace(1e-3, 1e9, 50)), 1e6, initial=1)
    keys = {"alpha": 0.5, "tolerance": 1e-11, "times": times, "probes": {"last": {"index": 49}}, "fields": False}
    tracemalloc.start()
    found = gf.solve(problem, **keys, memory="20 MB")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert found.by_contour
    assert peak < 20e6
    assert np.abs(found.probes["last"] - erfcx(1e9 * np.sqrt(times))).max() <= 1e-11


@pytest.mark.slow
@pytest.mark.parametrize(
    ("operator", "source", "cases", "times"),
    [
        (gf.Laplacian(1023), "x", 12, 25),
        (gf.Laplacian(20_000, angle=0.1), "x*sin(t)^3 + (0.2 < t < 0.5)*t", 1, 3),
        (gf.Diagonal([-1]), "(1 - t)^7 + cos(t)", 1500, 2),
        (gf.Diffusion([30, 30], flow=["0.5 - y", "x - 0.5"]), "x", 1, 40),
    ],
)
def test_a_batch_stays_within_its_planned_memory(monkeypatch, operator, source, cases, times):
    def measured(equation, recorders, marches, sink, run=execution._side_by_side):
        tracemalloc.start()
        found = run(equation, recorders, marches, sink)
        shares.append(tracemalloc.get_traced_memory()[1] / marches[0].chunking.bytes)
        tracemalloc.stop()
        return found

    shares = []
    monkeypatch.setattr(execution, "_side_by_side", measured)
    problem = gf.Problem(operator, source=source, initial=1, velocity=1)
    keys = {"history": times + 1, "norms": False, "representatives": False, "threads": 1, "memory": "150 MB"}
    result = gf.sweep(problem, alpha=np.linspace(1.1, 1.2, cases), **keys)
    assert (result["by_contour"] == 1).all()
    assert 0.1 < max(shares) < 1


@pytest.mark.parametrize("alpha", [0.6, 1.3])
def test_representative_eigenvalues_serve_a_large_grid(backend, alpha):
    problem = gf.Problem(gf.Laplacian([63, 63]), source="x*(1-x)", initial=ROUGH)
    keys = {"alpha": alpha, "times": [1e-6, 1e-3, 1], "norms": False, "backend": backend}
    few, every = (gf.sweep(problem, **keys, representatives=flag) for flag in (True, False))
    assert few["by_contour"].item() == every["by_contour"].item() == 1
    assert few["marched_modes"].item() < 1000 < every["marched_modes"].item()
    assert np.linalg.norm(few.history().u - every.history().u) <= 1e-10 * np.linalg.norm(every.history().u)


@pytest.mark.slow
def test_a_reduced_basis_serves_a_large_matrix():
    size = 3000
    matrix = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size)) * (size + 1) ** 2
    initial = 1.0 * (np.arange(size) < 1000)
    result = gf.sweep(gf.Problem(gf.Matrix(matrix), initial=initial), alpha=0.6, times=[1e-4, 1], norms=False)
    exact = gf.exact(gf.Problem(gf.Laplacian(size, discretization="fd"), initial=initial), 0.6, [1e-4, 1])
    assert result.attrs["route"].startswith("reduced basis")
    assert result["by_contour"].item() == 1
    assert result.attrs["basis_error"] < result["error_estimate"].item()
    assert error_of(result.history(), exact) <= 1e-8


def test_a_case_does_not_depend_on_its_batch(backend):
    data = {"source": "sin(k*t) * x * (t < k/40) + t^(k/10)", "initial": "k*x"}
    operator = gf.Laplacian(7, diffusivity="k")
    problem = gf.Problem(operator, **data, parameters={"k": [1, 2, 30]})
    result = gf.sweep(problem, alpha=[0.2, 0.9, 1.7], history=5, norms=False, backend=backend)
    assert (result["by_contour"] == 1).all()
    for alpha, k in ((0.2, 30), (1.7, 1)):
        alone = gf.solve(gf.Problem(operator, **data, parameters={"k": k}), alpha=alpha, history=5)
        assert result.history(alpha=alpha, k=k).steps == alone.steps
        assert_close(result.history(alpha=alpha, k=k).u, alone.u, 1e-12)


def test_a_device_takes_many_cases_in_as_few_launches_as_a_few(device):
    counts = []
    for cases in (4, 400):
        before = np.array([device.kernels, device.downloads])
        problem = gf.Problem(gf.Laplacian(15), source="x", initial=ROUGH)
        result = gf.sweep(problem, alpha=np.linspace(1.1, 1.9, cases), history=5, norms=False, backend="cuda")
        assert (result["by_contour"] == 1).all()
        counts.append([device.kernels, device.downloads] - before)
    assert np.all(counts[1] <= counts[0])


def test_a_worker_gets_the_steps_without_the_equation(monkeypatch):
    engines = []
    chunks = Contour.chunks
    monkeypatch.setattr(Contour, "chunks", lambda self, *rest: engines.append(self) or chunks(self, *rest))
    gf.solve(gf.Problem(gf.Laplacian(4095), initial=np.ones(4095)), alpha=0.5, history="final")
    sent = pickle.dumps(engines[0])
    assert len(sent) < 8 * 4095
    assert isinstance(pickle.loads(sent).for_retry(), Integrator)


# On the nodes


def upwind(cells, peclet):
    """Return the matrix of a diagonal flow through a square. Its band is too wide for banded factors."""
    diagonals = [cells**2 + peclet * cells, -2.0 * cells**2 - peclet * cells, cells**2]
    line = sparse.diags_array(diagonals, offsets=[-1, 0, 1], shape=(cells, cells)) / max(peclet, 1)
    return sparse.csr_array(sparse.kronsum(line, line))


def flow_outcome(seed):
    """At α = ½ the solution is ∫ exp(sA)·v·exp(−s²/4t)/√(πt) ds. The exponential is that of one line, twice."""
    random = np.random.default_rng(seed)
    cells = 51
    peclet = 10 ** random.uniform(0.5, 4)
    alpha = random.choice([0.5, 1])
    final_time = 10 ** random.uniform(-3, 0)
    matrix = upwind(cells, peclet)
    line = matrix[:cells, :cells].toarray() - np.eye(cells) * matrix[0, 0] / 2
    along = 1.0 * (np.arange(cells) < random.integers(5, 40))

    def carried(time):
        profile = linalg.expm(time * line) @ along
        return np.kron(profile, profile)

    problem = gf.Problem(gf.Matrix(matrix), final_time, initial=np.kron(along, along))
    found = gf.solve(problem, alpha=alpha, tolerance=10 ** random.uniform(-10, -5), history="final")
    exact = carried(final_time)
    if alpha == 0.5:
        edges = np.r_[0, np.geomspace(1e-5, 6, 40)]
        nodes, weights = np.polynomial.legendre.leggauss(10)
        places = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
        weights = (np.diff(edges)[:, None] * weights).ravel() * np.exp(-(places**2)) / np.sqrt(np.pi)
        exact = sum(weight * carried(2 * np.sqrt(final_time) * x) for x, weight in zip(places, weights, strict=True))
    return found, np.linalg.norm(found.u[-1] - exact) / np.linalg.norm(np.kron(along, along))


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 40), marks=pytest.mark.slow)])
def test_random_flows_up_to_large_peclet_numbers(seeds):
    check_outcomes(seeds, [flow_outcome(seed) for seed in seeds], least_share=0.9, noise=1e-13)


@pytest.mark.parametrize("flow", [[8, 0], ["4 - 8*y", "8*x - 4"]])
def test_a_flow_in_two_dimensions(request, flow):
    problem = gf.Problem(gf.Diffusion([8, 6], flow=flow, left="1 + sin(3*t)"), source="t*x", initial=ROUGH)
    found = gf.solve(problem, alpha=0.6, history=5)
    request.getfixturevalue("by_steps")
    stepped = gf.solve(problem, alpha=0.6, history=5, tolerance=1e-10)
    assert (found.by_contour, stepped.by_contour) == (True, False)
    assert_close(found.u, stepped.u, 1e-10)


def test_a_flow_that_needs_too_many_nodes_takes_steps(monkeypatch):
    monkeypatch.setattr(Contour, "chunks", lambda *_: pytest.fail("a contour was tried"))
    problem = gf.Problem(gf.Diffusion([12, 4], diffusivity=0.05, flow=[1, 0], left=1, right={"flux": 0}), 20)
    assert gf.solve(problem, alpha=1, tolerance=1e-4).status == "ok"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("eigenvalues", "source"),
    [([-1, -1 + 1j], "exp(-t)*sin(t)"), ([-1, -2], "1 + " + " + ".join(f"(t > 0.{k}1)" for k in range(1, 9)))],
    ids=["a source pole where a mode has none", "eight jumps"],
)
def test_sources_at_the_edges_of_what_it_takes(eigenvalues, source):
    problem = gf.Problem(gf.Diagonal(eigenvalues), source=source)
    found = gf.solve(problem, alpha=0.5, history=3)
    assert found.by_contour
    assert np.abs(found.u - gf.sweep(problem, alpha=0.5, history=3).history().u).max() < 1e-8 * np.abs(found.u).max()
