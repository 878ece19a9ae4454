"""Each operation of the formula language in a kernel, against NumPy, SciPy and the host's Mittag-Leffler function."""

import numpy as np
import pytest

from gpufrac.backend.installation import working_cupy
from gpufrac.engines.integrator.kernel.form import Form, make_kernel
from gpufrac.engines.integrator.kernel.lane.eigenvalues import eigenvalues
from gpufrac.engines.integrator.kernel.subroutines import FUNCTIONS as IN_KERNEL
from gpufrac.formulas.tree import FUNCTIONS, IF_FINITE, IF_POSITIVE, OPERATIONS
from gpufrac.schemes.rules import radau
from gpufrac.translator.runner import CpuRunner, CudaRunner
from gpufrac.translator.signature import CaseArray

ONLY_REAL = "cbrt floor ceil arctan2 atan2 min minimum max maximum hypot mod < <= > >="
REALS = [-30.5, -2.5, -1, -0.1, 0, 1e-12, 0.1, 0.3, 0.5, 1, 2, 7.25, 50, np.inf, -np.inf, np.nan]


@pytest.fixture(params=["cpu", "emulated", pytest.param("cuda", marks=pytest.mark.gpu)])
def run(request):
    if request.param == "emulated":
        request.getfixturevalue("device")
    elif request.param == "cuda":
        pytest.importorskip("cupy")

    def on_rows(function, constant, inputs, outputs):
        runner = CpuRunner(len(inputs)) if request.param == "cpu" else CudaRunner(working_cupy(), len(inputs))
        out = runner.zeros(outputs)
        kernel = make_kernel(function, constant, CaseArray(inputs.shape[1:]), CaseArray((outputs,)), fuses=False)
        runner.launch(kernel, (None, runner.pack(inputs), out))
        return np.ascontiguousarray(runner.download(out))

    return on_rows


def arity(name):
    return FUNCTIONS[name][1] if name in FUNCTIONS else 1 if name in ("negative", "positive", "not", IF_FINITE) else 2


def each_of_reals(operations, x, out):
    for place, (name, count) in enumerate(operations):
        out[place] = IN_KERNEL[name](*[x[i] for i in range(count)])


def each_of_complex_numbers(operations, x, out):
    for place, (name, count) in enumerate(operations):
        value = IN_KERNEL[name](*[complex(x[2 * i], x[2 * i + 1]) for i in range(count)])
        out[2 * place] = value.real
        out[2 * place + 1] = value.imag


def test_every_operation_has_its_kernel_form():
    assert IN_KERNEL.keys() == OPERATIONS.keys()


@pytest.mark.slow
def test_real_operations_treat_nan_and_infinity_as_numpy_does(run):
    operations = [(name, arity(name)) for name in OPERATIONS if name != "mittag_leffler"]
    a, b = np.array(np.meshgrid(REALS, REALS)).reshape(2, -1)
    inputs = np.transpose([a, b, a + 7])
    found = run(each_of_reals, operations, inputs, len(operations))
    for column, (name, count) in zip(found.T, operations, strict=True):
        with np.errstate(all="ignore"):
            expected = OPERATIONS[name](*inputs.T[:count])
        np.testing.assert_allclose(column, expected, rtol=1e-14, err_msg=name)


@pytest.mark.slow
def test_complex_operations(run):
    left_out = ("mittag_leffler", IF_POSITIVE, *ONLY_REAL.split())
    operations = [(name, arity(name)) for name in OPERATIONS if name not in left_out]
    random = np.random.default_rng(0)
    z = random.normal(size=(600, 3, 2)) * 10 ** random.uniform(-6, 0.7, (600, 3, 1))
    z[:200, 0, 1] = 0  # on the branch cuts, and between them
    z[200:300, 0, 0] = 0
    z[:5, 0] = 0
    z[3:8, 1] = 0
    found = run(each_of_complex_numbers, operations, z.reshape(-1, 6), 2 * len(operations)).view(complex)
    for column, (name, count) in zip(found.T, operations, strict=True):
        with np.errstate(all="ignore"):
            expected = OPERATIONS[name](*z.view(complex)[..., 0].T[:count])
        is_finite = np.isfinite(expected)
        assert np.array_equal(np.isfinite(column), is_finite), name
        np.testing.assert_allclose(column[is_finite], expected[is_finite], rtol=2e-13, err_msg=name)


def mittag_leffler(is_complex, x, out):
    value = IN_KERNEL["mittag_leffler"](complex(x[0], x[1]) if is_complex else x[0], x[2], x[3])
    out[0] = value.real
    out[1] = value.imag


@pytest.mark.slow
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_mittag_leffler_function(run, is_complex):
    random = np.random.default_rng(1)
    alpha = random.choice([0.05, 0.2, 0.5, 0.8, 1, 1.3, 1.9, 2, 2.1], 900)
    beta = random.choice([-1, 0, 0.5, 1, 1, 2, 3.7, 10], 900)
    turns = random.uniform(-1, 1, 900) if is_complex else random.integers(2, size=900)
    z = (10 ** random.uniform(-3, 2, 900)) ** alpha * np.exp(1j * np.pi * turns) * (np.arange(900) > 20)
    z = z if is_complex else z.real
    found = run(mittag_leffler, is_complex, np.transpose([z.real, z.imag, alpha, beta]), 2).view(complex)[:, 0]
    expected = OPERATIONS["mittag_leffler"](z, alpha, beta)
    assert np.array_equal(np.isnan(found), alpha > 2)
    sizes = np.abs(expected) + np.abs(OPERATIONS["mittag_leffler"](0 * z, alpha, np.maximum(beta, 1)))
    assert np.nanmax(np.abs(found - expected) / sizes) < 3e-12  # The host's own error reaches 2e-12, at β = 10.


def spectrum(form, x, out):
    scales = np.empty(form.size)
    scales[:] = 1.0
    found = eigenvalues(form, x, scales)
    for i in range(form.size):
        out[2 * i] = found[i].real
        out[2 * i + 1] = found[i].imag


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 2, 3, 6])
def test_eigenvalues_agree_with_lapack(run, n):
    random = np.random.default_rng(n)
    matrices = random.normal(size=(200, n, n))
    matrices[:20] = np.tril(matrices[:20])
    matrices[20] = np.roll(np.eye(n), 1, axis=0)
    matrices[21] = 0
    units = 10 ** random.uniform(-8, 8, (200, n))
    in_units = matrices * units[:, None] / units[..., None]
    form = Form(n, 1, False, tuple(np.ndindex(n, n)), False, radau(1))
    found = run(spectrum, form, in_units.reshape(200, -1), 2 * n).view(complex)
    distances = np.abs(found[:, None] - np.linalg.eigvals(matrices)[..., None])
    assert max(distances.min(axis=1).max(), distances.min(axis=2).max()) < 1e-9
