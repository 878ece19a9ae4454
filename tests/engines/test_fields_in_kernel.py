"""Modes and lines in the kernel: that it is taken, and that it agrees with independent solvers."""

import direct
import laplace
import numpy as np
import pytest
from helpers import ROUGH, assert_close
from scipy.integrate import solve_ivp
from scipy.special import gamma

import gpufrac as gf
from gpufrac.engines.integrator.kernel.march import KernelMarch
from gpufrac.translator import native

NORMS = ("norm_u", "norm_Au", "norm_dtu", "norm_f")
pytestmark = pytest.mark.usefixtures("by_steps")


def matrix_of(operator):
    """Return A, and what a datum of 1 on each side adds to the right side."""
    form = operator.form({})
    lifts = {side: np.zeros(operator.points) for side in ("left", "right")}
    lifts["left"][0] = operator.balance.edges["left"].lift[0]
    lifts["right"][-1] = operator.balance.edges["right"].lift[0]
    return -form.pattern.matrix(form.entries).toarray() / form.mass.diagonal[:, None], lifts


def integrated(source, start, times):
    return solve_ivp(source, (0, times[-1]), start, "Radau", times, rtol=1e-11, atol=1e-13).y.T


def assert_within(found, exact, tolerance):
    assert found.status == "ok"
    errors = np.linalg.norm((found.u - exact.reshape(found.u.shape)).reshape(len(exact), -1), axis=1)
    assert errors.max() <= tolerance * np.linalg.norm(exact.reshape(len(exact), -1), axis=1).max()


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 37])
@pytest.mark.parametrize(("angle", "alpha"), [(0, 0.4), (0, 1.6), (0.7, 0.6)])
def test_modes_against_laplace_inversion(compiled, size, angle, alpha):
    eigenvalues = -np.geomspace(1, 300, size) * (np.exp(1j * angle) if angle else 1)
    source = "exp(2j*t) + (t > 0.5)" if angle else "exp(-2*t) + (t > 0.5)"
    problem = gf.Problem(gf.Diagonal(eigenvalues), initial=1, velocity=2, source=source)
    found = gf.solve(problem, alpha=alpha, tolerance=1e-7, times=[0.01, 0.4, 1], backend=compiled)
    pieces = [laplace.Piece(rate=2j if angle else -2), laplace.Piece(delay=0.5)]
    exact = np.transpose([laplace.solution([(alpha, 1)], one, found.t, 1, 2, pieces) for one in eigenvalues])
    assert_within(found, exact, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "geometry", "alpha"),
    [(21, "cartesian", 0.6), (2, "cartesian", 0.6), (70, "sphere", 0.9), (33, "cylinder", 1.2)],
)
def test_a_flow_with_boundary_data_against_laplace_inversion(compiled, size, geometry, alpha):
    sides = {"left": {"transfer": 2, "value": "t < 0.3"}, "right": {"flux": "exp(-t)"}}
    operator = gf.Diffusion(size, origin=0.5, geometry=geometry, diffusivity="1 + x", flow=2, decay=0.5, **sides)
    found = gf.solve(gf.Problem(operator, initial="x", source="t*x"), alpha=alpha, times=[0.2, 1], backend=compiled)

    matrix, lifts = matrix_of(operator)
    eigenvalues, vectors = np.linalg.eig(matrix)
    x = found.coords["x"]
    modes = []
    for eigenvalue, (of_x, left, right) in zip(
        eigenvalues, np.linalg.solve(vectors, np.c_[x, *lifts.values()]), strict=True
    ):
        pieces = [
            laplace.Piece(of_x, power=1),
            laplace.Piece(left),
            laplace.Piece(-left, 0.3),
            laplace.Piece(right, rate=-1),
        ]
        modes.append(laplace.solution([(alpha, 1)], eigenvalue, found.t, of_x, 0, pieces))
    assert_within(found, (vectors @ np.array(modes)).real.T, 1e-8)


@pytest.mark.slow
def test_a_source_that_does_not_separate(compiled):
    operator = gf.Diffusion(20, flow=1, right="sin(t)")
    found = gf.solve(gf.Problem(operator, source="k*exp(-9*(x - t)^2)", parameters={"k": 2}), alpha=1, backend=compiled)
    matrix, lifts = matrix_of(operator)

    def source(t, u):
        return matrix @ u + lifts["right"] * np.sin(t) + 2 * np.exp(-9 * (found.coords["x"] - t) ** 2)

    assert_within(found, integrated(source, np.zeros(20), found.t), 1e-8)


def manufactured(size, alpha):
    """Return a problem on finite differences whose solution is (1 + t²)·sin πx, and that solution's shape."""
    rate = 0.3 * (2 * (size + 1) * np.sin(np.pi / (2 * size + 2))) ** 2
    exact = "(1 + t^2)*sin(pi*x)"
    source = f"{2 / gamma(3 - alpha):.17g}*t^{2 - alpha:.17g}*sin(pi*x) + {rate:.17g}*{exact} + ({exact})^3 - u^3"
    problem = gf.Problem(gf.Laplacian(size, diffusivity=0.3, discretization="fd"), initial="sin(pi*x)", source=source)
    return problem, np.sin(np.pi * np.arange(1, size + 1) / (size + 1))


@pytest.mark.slow
@pytest.mark.parametrize(("size", "alpha"), [(17, 0.3), (64, 0.7), (65, 1.5)])
def test_a_manufactured_solution_on_finite_differences(compiled, size, alpha):
    problem, shape = manufactured(size, alpha)
    found = gf.solve(problem, alpha=alpha, backend=compiled)
    assert_within(found, np.outer(1 + found.t**2, shape), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [1, 2, 8])
def test_other_sizes_of_a_team(only_kernel, monkeypatch, lanes):
    monkeypatch.setattr(native, "natural_lanes", lambda: lanes)
    problem, shape = manufactured(19, 0.5)
    found = gf.solve(problem, alpha=0.5)
    assert_within(found, np.outer(1 + found.t**2, shape), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_a_system_with_its_own_sides(compiled, count):
    """Each unknown feeds the next. The last does not move."""
    operator = gf.Diffusion(23, diffusivity=0.1, flow=0.5, left=1, right={"flux": 0})
    unknowns = {
        f"c{k}": {"source": f"5*c{(k - 1) % count}^2 - 6*c{k}/(1 + x*c{k})", "initial": f"x/{k + 2}"}
        for k in range(count)
    }
    unknowns[f"c{count - 1}"]["diffusivity"] = 0
    found = gf.solve(gf.Problem(operator, 0.2, unknowns=unknowns), alpha=1, tolerance=1e-6, backend=compiled)
    matrix, lifts = matrix_of(operator)
    x = found.coords["x"]

    def source(t, y):
        c = y.reshape(count, -1)
        moving = (c @ matrix.T + lifts["left"]) * (np.arange(count) < count - 1)[:, None]
        return np.ravel(moving + 5 * np.roll(c, 1, axis=0) ** 2 - 6 * c / (1 + x * c))

    assert_within(found, integrated(source, np.ravel(x / np.arange(2, count + 2)[:, None]), found.t), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["be", "cn", "l1", "bdf3c", "explicit"])
def test_the_paper_s_schemes_on_a_line_equal_those_in_modes(compiled, scheme):
    """A flow this slow changes the route, but not the numbers."""

    def solved(flow, backend):
        operator = gf.Diffusion(12, diffusivity=0.001, flow=flow, left="cos(t)", right={"flux": "t > 0.4"})
        problem = gf.Problem(operator, initial="x", velocity=1, source="sin(3*t*x)")
        return gf.sweep(problem, scheme, [0.7, 1.3], 50, q=[2, 3], history="all", backend=backend)

    found = solved(1e-20, compiled)
    expected = solved(0, "numpy")
    assert found.attrs["route"] == f"banded factorisations on the {'host' if compiled == 'cpu' else 'GPU'}"
    for name in (*NORMS, "history/steps_50/u"):
        assert_close(found[name], expected[name], 1e-11)


@pytest.mark.slow
def test_a_fine_mesh_keeps_the_digits_of_its_slow_mode(only_kernel):
    size = 60_000
    problem = gf.Problem(gf.Diffusion(size, flow=1e-20), initial="sin(pi*x)", source="0*sin(t*x)")
    found = gf.solve(problem, "radau5", 1, steps=2, grading=1.5)
    rate = (2 * size * np.sin(np.pi / (2 * size))) ** 2
    z = -rate * np.diff(found.t)
    factors = (1 + 2 * z / 5 + z**2 / 20) / (1 - 3 * z / 5 + 3 * z**2 / 20 - z**3 / 60)
    assert_close(found.u, np.outer(np.cumprod([1, *factors]), np.sin(np.pi * found.coords["x"])), 1e-12)


PROBLEMS = {
    "rod": (gf.Problem(gf.Laplacian(31), initial=ROUGH, source="sin(3*t)*(t < 0.6)"), [2]),
    "column": (gf.Problem(gf.Diffusion(31, flow=3, left="1 + t"), source="x"), [1, 2, 3, np.inf]),
    "front": (gf.Problem(gf.Diffusion(31, flow=3, left=1), initial="1 - x", source="9*u*(1 - u)"), [1, 2, np.inf]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_norms_agree_with_the_array_driver_s(name):
    problem, q = PROBLEMS[name]
    options = {"alpha": [0.4, 0.9], "p": [1, 2, np.inf], "q": q}
    found, expected = (gf.sweep(problem, backend=backend, **options) for backend in ("cpu", "numpy"))
    assert np.abs(found["steps_taken"] / expected["steps_taken"] - 1).max() < 0.1
    for norm in NORMS:
        assert np.isfinite(found[norm]).mean() > 0.3
        np.testing.assert_allclose(found[norm], expected[norm], rtol=1e-6, err_msg=norm)


@pytest.mark.parametrize(
    ("problem", "options", "is_taken"),
    [
        (gf.Problem(gf.Laplacian([9, 9]), source="t*x"), {}, True),
        (gf.Problem(gf.Diffusion(20, left="t")), {}, True),
        (gf.Problem(gf.Laplacian(20, discretization="fd", boundary="neumann"), source="x - u^3"), {}, True),
        (gf.Problem(gf.Laplacian(20), source="t*x"), {"q": 3}, False),
        (gf.Problem(gf.Laplacian(20), source="sin(t*x)"), {}, False),
        (gf.Problem(gf.Laplacian(20), source="x - u^3"), {}, False),
        (gf.Problem(gf.Laplacian(20, discretization="fd", boundary="periodic"), source="x - u^3"), {}, False),
        (gf.Problem(gf.Diffusion(20), source="1 - sqrt(max(u, 0))"), {}, False),
        (gf.Problem(gf.Diffusion(20, flow=1, left=lambda t: t)), {}, False),
    ],
)
def test_what_the_kernel_takes(monkeypatch, problem, options, is_taken):
    taken = []
    advance = KernelMarch.advance
    monkeypatch.setattr(KernelMarch, "advance", lambda *arguments: taken.append(1) or advance(*arguments))
    assert gf.sweep(problem, alpha=0.5, tolerance=1e-2, **options)["status"].item() == 1
    assert bool(taken) == is_taken


@pytest.mark.slow
@pytest.mark.parametrize("operator", [gf.Laplacian(20), gf.Diffusion(20, flow=1)])
def test_a_source_that_is_not_finite_for_a_while_is_refused(only_kernel, operator):
    with pytest.raises(gf.InputError, match="not finite"):
        gf.solve(gf.Problem(operator, source="x*sqrt(abs(t - 0.8) - 0.01)"), alpha=0.5)


def test_a_line_has_the_same_bits_in_any_batch(only_kernel):
    def solved(diffusivities):
        operator = gf.Diffusion(30, diffusivity="D", flow=1, left=1)
        return gf.sweep(gf.Problem(operator, source="u*(1 - u)", parameters={"D": diffusivities}), alpha=0.6)

    np.testing.assert_array_equal(solved([0.05, 0.3, 2]).history(D=0.3).u, solved([0.3]).history().u)


def random_line(random):
    """Return a problem with a random domain and source, and its order."""
    size = int(random.integers(17, 60))
    sides = [f"{random.uniform(0, 1):.2f}", {"flux": 0}, {"transfer": 3, "value": "t < 0.4"}, "0.5 + sin(4*t)/3"]
    operator = gf.Diffusion(
        size,
        origin=0.2,
        geometry=str(random.choice(["cartesian", "cylinder", "sphere"])),
        diffusivity=f"{10 ** random.uniform(-1.5, 0):.3f}*(1 + x)",
        flow=float(random.choice([0, 1])),
        left=sides[random.integers(4)],
        right=sides[random.integers(4)],
    )
    rate = f"{10 ** random.uniform(-0.5, 1.7):.3f}"
    sources = [
        "u*(1 - u)",
        "(u - u^3)",
        "-u/(0.05 + abs(u))",
        "sin(3*u + t)",
        "-max(u - 0.3, 0)*30",
        "exp(-u^2)*cos(9*t*x)",
    ]
    initial = str(random.choice(["x < 0.6", "0", "0.5 + sin(7*x)/2"]))
    problem = gf.Problem(
        operator, 10 ** random.uniform(-0.5, 0.5), initial=initial, source=f"{rate}*{random.choice(sources)}"
    )
    return problem, float(random.choice([0.2, 0.5, 0.8, 0.99]))


@pytest.mark.slow
@pytest.mark.parametrize("trials", [2, pytest.param(40, marks=pytest.mark.slow)])
def test_no_line_that_is_ok_misses_its_tolerance(trials):
    """The reference is the array driver's, whose iteration and linear algebra are its own."""
    random = np.random.default_rng(trials)
    for _ in range(trials):
        problem, alpha = random_line(random)
        tolerance = 10 ** random.uniform(-6, -2)
        found = gf.solve(problem, alpha=alpha, tolerance=tolerance, history=9)
        reference = gf.solve(problem, alpha=alpha, tolerance=tolerance / 100, history=9, backend="numpy")
        assert_within(found, reference.u, tolerance)


def test_finite_differences_have_the_matrix_of_their_modes():
    for boundary in ("dirichlet", "neumann"):
        operator = gf.Laplacian(9, length=2, boundary=boundary, discretization="fd", diffusivity=3)
        before, sums, after = operator.bands({})[0].T
        matrix = np.diag(sums - before - after) + np.diag(before[1:], -1) + np.diag(after[:-1], 1)
        assert_close(matrix, -3 * direct.second_difference(9, operator.volume, boundary), 1e-14)
