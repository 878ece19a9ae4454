"""How the array driver keeps a device busy, and that its numbers stay the host's. Counts are from the stand-in."""

import numpy as np
import pytest
from gpu_double.strict_cupy import CACHED_PLANS
from helpers import assert_close

import gpufrac as gf
from gpufrac.backend.choice import open_backend
from gpufrac.backend.norms import largest_sizes
from gpufrac.engines.integrator.arrays import iteration, point_kernels
from gpufrac.engines.integrator.arrays.fused_sources import FusedRightSide, with_fused_sources
from gpufrac.engines.model import Model
from gpufrac.problem.equation import Equation
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.variants import Variants

pytestmark = pytest.mark.filterwarnings("ignore::gpufrac.Notice")

SEED = "0.9*sin(2*pi*x)*sin(pi*y)"
SCALAR = {"source": "u - u^3", "initial": SEED}
SYSTEM = {"unknowns": {"u": {"source": "u - u^3 - v", "initial": SEED}, "v": {"source": "0.5*(u - v)"}}}
TOLERANCE = {"tolerance": 1e-2}
L1 = {"scheme": "l1", "steps": 18}  # more than a block of the memory term


def square(size, **keys):
    return gf.Laplacian(size, diffusivity=0.01, **keys)


@pytest.fixture
def with_kernels(monkeypatch):
    """Small fields get the kernels of large ones."""
    monkeypatch.setattr(point_kernels, "MIN_VALUES", 0)


def model_of(problem, backend, **parameters):
    variants = Variants({"alpha": np.array([0.5]), **{name: np.array(one) for name, one in parameters.items()}})
    equation = ModalEquation(Equation(problem, variants), open_backend(backend))
    return with_fused_sources(Model.of(equation, variants.every(parameters).changed(scheme="be", steps=1)))


# Formulas


@pytest.mark.slow
def test_values_and_slopes_take_one_launch_each(device):
    source = "sin(t*x)*exp(-u^2) - tanh(y*u)/(2 + cos(u)) + erf(t*u)"
    model = model_of(gf.Problem(square([64, 64]), source=source), "cuda")
    u = model.equation.backend.upload(np.ones((1, 1, 3, 64 * 64)))
    model.right_side.at(np.ones((1, 3))).evaluate(u)  # This also numbers the threads.
    device.kernels = device.downloads = 0
    right_side = model.right_side.at(np.array([[0.1, 0.2, 0.3]]))
    at = right_side.evaluate(u)
    assert device.kernels == 1
    right_side.slopes(at)
    assert (device.kernels, device.downloads) == (2, 0)


@pytest.mark.slow
def test_other_numbers_need_no_other_kernel(device, with_kernels):
    sources = []
    open_backend("cuda")
    device.edit_source = lambda code: sources.append(code) or code
    for number in (2.5, 7.25):
        model = model_of(gf.Problem(square([5, 4]), source=f"{number}*u - u^3"), "cuda")
        model.right_side.evaluate(model.equation.backend.upload(np.ones((1, 1, 1, 20))))
    assert len(sources) == 1


def test_small_fields_and_callables_compile_nothing(device):
    small = gf.Problem(square([5, 4]), **SCALAR)
    called = gf.Problem(square([64, 64]), source=lambda u: -(u**3))
    assert not any(isinstance(model_of(problem, "cuda").right_side, FusedRightSide) for problem in (small, called))


REAL_SOURCES = [
    "k*sqrt(a) + log(1 + b)*x",
    "where(a < t, exp(b), y/a)",
    "max(a, b) - min(k, c)",
    "mod(d, 0.3) + sign(a)*abs(b)^1.5",
    "(a > b or c == 0) + floor(e)*t",
    "erfc(a)*cos(t*x) - tanh(k*f)",
]
COMPLEX_SOURCES = ["1j*k*abs(a)^2*a + sin(t*x)*conj(b)", "exp((1 + 2j)*b) - real(a)/(2 + b^2)"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "sources", [REAL_SOURCES, pytest.param(COMPLEX_SOURCES, marks=pytest.mark.slow)], ids=["real", "complex"]
)
def test_fused_formulas_against_numpy(cuda, with_kernels, monkeypatch, sources):
    """Real ones also meet NaN and infinity. Each thread takes several points, and a case is dropped."""
    monkeypatch.setattr(point_kernels, "_MAX_THREADS", 64)
    unknowns = {name: {"source": source, "initial": 0.5} for name, source in zip("abcdef", sources, strict=False)}
    problem = gf.Problem(square([7, 5]), unknowns=unknowns, parameters={"k": [1, 2, 3]})
    random = np.random.default_rng(0)
    u = random.normal(size=(2, len(sources), 3, 35))
    if sources is REAL_SOURCES:
        u = np.where(random.random(u.shape) < 0.2, random.choice([0, np.nan, np.inf, -np.inf], u.shape), u)
    else:
        u = u + 1j * random.normal(size=u.shape)
    times = random.random((3, 3))

    def results(backend):
        model = model_of(problem, backend, k=[1.0, 2.0, 3.0])
        assert isinstance(model.right_side, FusedRightSide) == (backend == "cuda")
        right_side = model.right_side.at(times)[np.array([2, 0])]
        at = right_side.evaluate(model.equation.backend.upload(u))
        slopes = [right_side.slopes(at, direction) for direction in ([1] if sources is REAL_SOURCES else [1, 1j])]
        return [model.equation.backend.download(values) for values in (at.f, *slopes)]

    with np.errstate(all="ignore"):
        for found, expected in zip(results(cuda), results("numpy"), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)


# Whole solves

COMPARED = {
    "scalar": (gf.Problem(square([6, 5]), **SCALAR), TOLERANCE),
    "scalar, l1": (gf.Problem(square([6, 5], boundary="neumann"), **SCALAR), L1),
    "system, bdf3c": (gf.Problem(square([6, 5], boundary="periodic"), **SYSTEM), {"scheme": "bdf3c", "steps": 70}),
    "complex": (gf.Problem(square([6, 5], angle=0.3), **SCALAR), {"scheme": "radau5", "steps": 12}),
    "near a pole": (gf.Problem(square([6, 5]), source="t*x/(2 - u)", initial=SEED), TOLERANCE),
}
SLOW = ("scalar", "system, bdf3c", "near a pole")


@pytest.mark.slow
@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in COMPARED])
def test_solves_with_kernels_give_the_hosts_numbers(cuda, with_kernels, name):
    problem, method = COMPARED[name]
    found, expected = (
        gf.sweep(problem, alpha=[0.4, 0.8, 1.3], **method, history=3, norms=False, backend=backend)
        for backend in (cuda, "numpy")
    )
    for alpha in (0.4, 0.8, 1.3):
        assert_close(found.history(alpha=alpha).u, expected.history(alpha=alpha).u, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", [TOLERANCE, L1], ids=["tolerance", "l1"])
@pytest.mark.parametrize("keys", [SCALAR, pytest.param(SYSTEM, marks=pytest.mark.slow)], ids=["scalar", "system"])
def test_a_step_copies_no_field_and_an_iteration_downloads_once(device, with_kernels, monkeypatch, keys, method):
    """The system's fields are interleaved for the recorders, once for a chunk. That is no part of a step."""
    size = [48, 48]
    counts = {"iterations": 0, "downloads": 0, "solves": 0}

    def counted(function, name):
        def call(*arguments):
            before = device.downloads
            result = function(*arguments)
            counts[name] += 1
            counts["downloads"] += (device.downloads - before) * (name == "solves")
            return result

        return call

    monkeypatch.setattr(iteration._Iteration, "evaluate", counted(iteration._Iteration.evaluate, "iterations"))
    monkeypatch.setattr(iteration, "_iterate", counted(iteration._iterate, "solves"))
    open_backend("cuda")
    device.downloads = 0
    problem = gf.Problem(square(size), T=0.1, **keys)
    gf.sweep(problem, alpha=[0.6, 0.9], **method, history="final", norms=False, backend="cuda")

    assert counts["iterations"] > 2 * counts["solves"] > 20  # so they are accelerated
    assert counts["downloads"] == counts["iterations"]
    assert device.downloads <= counts["iterations"] + 2 * counts["solves"] + 30
    copied_fields = [values for values in device.hidden_copies if values % np.prod(size) == 0]
    assert len(copied_fields) <= (0 if keys is SCALAR else 6)


@pytest.mark.parametrize(("size", "source"), [([3, 3], "u - u^3"), ([6, 5], "1e4*(u - u^3)")], ids=["Newton", "stiff"])
def test_other_correctors_download_once_too(device, monkeypatch, size, source):
    def evaluate(self, original=iteration._Iteration.evaluate):
        before = device.downloads
        original(self)
        downloads.append(device.downloads - before)

    downloads = []
    monkeypatch.setattr(iteration._Iteration, "evaluate", evaluate)
    gf.solve(gf.Problem(square(size), source=source, initial="0.8 + 0.1*x"), "be", 0.5, 3, backend="cuda")
    assert set(downloads) == {1}


# Transforms


def test_the_plans_of_a_shrinking_batch_stay_in_the_cache(device):
    """A step transforms the stages of all cases that are left, and one field of each."""
    backend = open_backend("cuda")
    basis = square([6, 5]).basis(backend)
    device.plans_made = 0
    for cases in range(24, 0, -1):
        for fields in (5 * cases, cases):
            basis.to_modes(backend.upload(np.ones((fields, 30))))
    assert device.plans_made <= CACHED_PLANS


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
def test_transforms_in_padded_pieces_against_scipy(cuda, monkeypatch, boundary):
    monkeypatch.setattr("gpufrac.backend.cuda._FFT_VALUES", 4 * 30)
    backend = open_backend(cuda)
    operator = square([6, 5], boundary=boundary)
    values = np.random.default_rng(0).normal(size=(11, 30))
    for direction in ("to_modes", "to_space"):
        found = getattr(operator.basis(backend), direction)(backend.upload(values))
        assert found.flags.c_contiguous
        assert_close(backend.download(found), getattr(operator.basis(open_backend("numpy")), direction)(values), 1e-14)


@pytest.mark.parametrize("width", [7, 3 * 75**2, 16_411])  # The last is a prime.
def test_the_largest_sizes_of_long_rows(cuda, width):
    backend = open_backend(cuda)
    values = np.random.default_rng(0).normal(size=(3, width))
    values[1, -1] = np.nan
    found = backend.download(largest_sizes(backend.xp, backend.upload(values)))
    np.testing.assert_array_equal(found, np.abs(values).max(axis=1))
