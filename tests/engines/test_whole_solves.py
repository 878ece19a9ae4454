"""Ordinary equations in the kernel: that it is taken, that it agrees with independent solvers, and what it launches."""

import direct_nonlinear
import numpy as np
import pytest
from direct_nonlinear import Unknown
from helpers import assert_close
from scipy.integrate import solve_ivp
from scipy.special import erf, erfcx

import gpufrac as gf
from gpufrac.engines.integrator.kernel import layout, left_side, march
from gpufrac.translator import native
from gpufrac.translator.runner import CpuRunner, CudaRunner

SCHEMES = ["be", "bdf2", "l1", "explicit", "cn", "bdf2c", "bdf4c", "bdf6c", "cnc", "l1c", "radau5"]
NORMS = ("norm_u", "norm_Au", "norm_dtu", "norm_f")


def brusselators(rates, final_time=10):
    unknowns = {
        "u": {"source": "1 - (rate + 1)*u + u^2*v", "initial": 1.2, "order": 0.8},
        "v": {"source": "rate*u - u^2*v", "initial": 2.8, "order": 0.7},
    }
    return gf.Problem(T=final_time, unknowns=unknowns, parameters={"rate": rates})


def integrated(source, start, times):
    return solve_ivp(source, (0, times[-1]), start, "DOP853", times, rtol=1e-13, atol=1e-15).y.T


def assert_solved(found, exact, tolerance=1e-8):
    assert found.status == "ok"
    assert_close(found.u.reshape(np.shape(exact)), exact, tolerance)


@pytest.mark.slow
def test_switches_and_special_functions(compiled):
    unknowns = {
        "a": {"source": "10*(b - 0.2*a + 0.2*(abs(a + 1) - abs(a - 1)))", "initial": 0.2},
        "b": {"source": "a - b + c + max(erf(c), 0.1)/4"},
        "c": {"source": "-10*b - 0.3*c + mittag_leffler(-t, 0.5, 1)*(t < 2)"},
    }

    def source(t, y):
        a, b, c = y
        forcing = erfcx(t) * (t < 2)
        diode = 0.2 * (abs(a + 1) - abs(a - 1))
        return [10 * (b - 0.2 * a + diode), a - b + c + max(erf(c), 0.1) / 4, -10 * b - 0.3 * c + forcing]

    found = gf.solve(gf.Problem(T=3, unknowns=unknowns), alpha=1, tolerance=1e-7, backend=compiled)
    assert_solved(found, integrated(source, [0.2, 0, 0], found.t), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", [{"tolerance": 1e-9}, {"scheme": "radau5", "steps": 64, "grading": 4}])
def test_one_equation_with_a_source_in_time_has_its_closed_form(compiled, method):
    """A full warp of single unknowns is packed as it lies, and the memory must still keep the initial values apart."""
    problem = gf.Problem(source="2*t^(2 - alpha)/gamma(3 - alpha) + (1 + t^2)^2 - u^2", initial=1)
    result = gf.sweep(problem, alpha=np.linspace(0.3, 0.7, 32), history=2, backend=compiled, **method)
    np.testing.assert_allclose(result["u"][..., -1], 2, rtol=1e-6)


@pytest.mark.slow
def test_complex_components_with_several_terms_up_to_order_two(compiled):
    sources = ["-u + 1j*abs(u)^2*u + conj(u)/4", "sin(u)*exp(1j*t)"]
    problem = gf.Problem(T=2, source=sources, initial=[1, 0.5j], velocity=1, terms=[{"order": 2}, {"order": 1}])

    def source(t, y):
        (a, b), slopes = y[:2], y[2:]
        return [*slopes, *(np.array([-a + 1j * abs(a) ** 2 * a + a.conj() / 4, np.sin(b) * np.exp(1j * t)]) - slopes)]

    found = gf.solve(problem, backend=compiled)
    assert_solved(found, integrated(source, [1, 0.5j, 1, 1], found.t)[:, :2])


@pytest.mark.slow
def test_a_ring_of_a_hundred_takes_sparse_factors(only_kernel):
    start = np.sin(np.arange(100.0))
    unknowns = {f"u{k}": {"source": f"tanh(2*u{(k + 1) % 100}) - u{k}", "initial": start[k]} for k in range(100)}
    found = gf.solve(gf.Problem(T=5, unknowns=unknowns), alpha=1)
    assert_solved(found, integrated(lambda t, y: np.tanh(2 * np.roll(y, -1)) - y, start, found.t))
    ring = tuple((k, k) for k in range(100)) + tuple((k, (k + 1) % 100) for k in range(100))
    assert len(layout.Form(100, 1, False, ring, False, None).elimination.updates) < 4 * 100


def assert_transcribed(scheme, terms, steps, **options):
    tables = [[{"order": order, "weight": weight} for order, weight in one] for one in terms]
    unknowns = {
        "a": {"source": "1 - 4*a + a^2*b + t", "initial": 1.5, "velocity": 0.3, "terms": tables[0]},
        "b": {"source": "3*a - a^2*b", "initial": 2, "velocity": -0.5, "terms": tables[1]},
    }
    direct = [
        Unknown(terms[0], np.zeros((1, 1)), np.array([1.5]), np.array([0.3])),
        Unknown(terms[1], np.zeros((1, 1)), np.array([2.0]), np.array([-0.5])),
    ]
    found = gf.solve(gf.Problem(T=0.5, unknowns=unknowns), scheme, steps=steps, **options)
    expected = direct_nonlinear.solve(
        scheme, direct, lambda t, a, b: [1 - 4 * a + a * a * b + t, 3 * a - a * a * b], found.t
    )
    assert_solved(found, expected[0], 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_equals_its_transcription(compiled, scheme):
    assert_transcribed(scheme, [[(0.8, 1)], [(1.4, 1)]], 8 if scheme == "radau5" else 20, backend=compiled)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["l1", "bdf6c"])
def test_the_compressed_memory_serves_a_long_march(only_kernel, scheme):
    assert_transcribed(scheme, [[(0.6, 1)], [(0.3, 1)]], 330)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "grading", "top"), [("be", 2, 1.6), ("l1", 1, 1.6), ("l1", 3, 0.9), ("radau5", 2.5, 1.6)]
)
def test_several_terms_on_graded_steps(only_kernel, scheme, grading, top):
    assert_transcribed(scheme, [[(1, 1), (0.4, 0.7)], [(top, 2), (0.5, 1)]], 8, grading=grading)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"tolerance": 1e-6}, {"scheme": ["cn", "bdf2", "explicit"], "steps": 200}])
def test_norms_agree_with_the_array_drivers(options):
    options = options | {"p": [1, 2, 3.5, np.inf], "q": [1, 2, np.inf]}
    found, expected = (gf.sweep(brusselators([2, 3], 3), backend=name, **options) for name in ("cpu", "numpy"))
    for name in NORMS:
        assert np.isfinite(found[name]).mean() > 0.5
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["1", "1 - exp(-t)", "2 + sin(t)", "exp(-t)", "1/sqrt(1e-6 + t)", "1 + 3*(t > 19)"])
def test_weak_norms_against_sorted_samples(only_kernel, source):
    result = gf.sweep(gf.Problem(T=20, source=f"{source} + 0*u"), alpha=1, p=[1, 2, 5], history="final")
    edges = np.r_[0, np.geomspace(1e-12, 0.01, 10**5), np.linspace(0.01, 20, 10**6)[1:]]
    values = gf.formulas.parsing.parse("f", source, ["t"]).evaluate({"t": (edges[1:] + edges[:-1]) / 2}) + 0 * edges[1:]
    order = np.argsort(-values, kind="stable")
    expected = [(values[order] * np.cumsum(np.diff(edges)[order]) ** (1 / p)).max() for p in (1, 2, 5)]
    np.testing.assert_allclose(result["weak_dtu"].ravel(), expected, rtol=3e-3)


def test_a_long_solve_goes_on_over_launches_and_keeps_its_integrals(only_kernel, monkeypatch):
    problem = gf.Problem(T=1200 * np.pi, source="cos(t) + 0*u", initial=2)
    whole = gf.sweep(problem, alpha=1, history=50)
    assert whole["steps_taken"].item() > 2000
    assert whole["norm_f"].item() == pytest.approx(np.sqrt(600 * np.pi), rel=1e-5) or np.isnan(whole["norm_f"].item())
    assert whole["norm_u"].item() == pytest.approx(np.sqrt(4.5 * 1200 * np.pi), rel=1e-7)
    assert np.isnan(whole["weak_dtu"].item())
    monkeypatch.setattr(layout, "_WORK_OF_A_LAUNCH", 1e6)
    monkeypatch.setattr("gpufrac.engines.integrator.footprint._COMPILED_CHUNK_STEPS", 7)
    parted = gf.sweep(problem, alpha=1, history=50)
    for name in ("norm_u", "steps_taken", "history/tolerance_1e-08/u"):
        np.testing.assert_array_equal(parted[name], whole[name])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"tolerance": 1e-7}, {"scheme": "radau5", "steps": 40, "grading": 2}])
def test_a_case_has_the_same_bits_in_any_batch_and_on_any_threads(only_kernel, options):
    rates = np.r_[np.linspace(0.1, 6, 37), 1e4]
    together = gf.sweep(brusselators(rates), threads=1, **options)
    threaded = gf.sweep(brusselators(rates), threads=2, memory="60MB", **options)
    for rate in rates[[0, 18, 36]]:
        alone = gf.sweep(brusselators([rate]), **options)
        for other in (together, threaded):
            np.testing.assert_array_equal(other.history(rate=rate).u, alone.history().u)
            assert other.sel(rate=rate)["norm_u"].item() == pytest.approx(alone["norm_u"].item(), rel=1e-14)


@pytest.mark.parametrize("lanes", [1, 8])
@pytest.mark.slow
def test_other_widths_of_a_vector(only_kernel, monkeypatch, lanes):
    expected = gf.sweep(brusselators(np.linspace(2, 4, 11)))
    monkeypatch.setattr(native, "natural_lanes", lambda: lanes)
    found = gf.sweep(brusselators(np.linspace(2, 4, 11)))
    assert_close(found["history/tolerance_1e-08/u"], expected["history/tolerance_1e-08/u"], 1e-8)


def test_values_need_no_new_kernel_and_formulas_no_new_march(only_kernel, monkeypatch):
    gf.sweep(brusselators(2.5))
    compile_now = native._compiled
    compiled = []
    monkeypatch.setattr(
        native, "_compiled", lambda one, *rest: compiled.append(one.function) or compile_now(one, *rest)
    )
    gf.sweep(brusselators(3.25, final_time=7), tolerance=1e-5, q=[2, 3])
    assert compiled == []
    gf.sweep(gf.Problem(unknowns={"x": {"source": "atan(y*t) - x^5"}, "y": {"source": "cosh(x)"}}), alpha=0.4)
    assert {function.__name__ for function in compiled} <= {"set_times", "evaluate", "at_one_time"}


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"tolerance": [1e-3, 1e-8]}, {"scheme": "l1", "steps": [20, 900]}])
def test_launches_grow_with_neither_steps_nor_cases(device, options):
    counts = []
    *others, (key, values) = options.items()
    gf.sweep(brusselators([3]), backend="cuda", **dict(others), **{key: values[0]})  # the self-check
    for cases, value in zip((40, 200), values, strict=True):
        before = device.kernels, device.downloads
        gf.sweep(brusselators(np.linspace(2, 4, cases), 3), backend="cuda", **dict(others), **{key: value})
        counts.append(np.subtract((device.kernels, device.downloads), before))
    assert np.all(counts[1] <= counts[0] + [40 if key == "steps" else 0, 0])  # Long series take their norms there.


def test_a_march_can_be_stopped_between_its_packs(only_kernel, monkeypatch):
    heard = []

    def interrupt(self, cases):
        heard.append(cases)
        raise KeyboardInterrupt

    monkeypatch.setattr(march.LaunchReports, "__call__", interrupt)
    with pytest.raises(KeyboardInterrupt):
        gf.sweep(brusselators(np.linspace(2, 4, 100)), threads=1)
    assert heard == [range(CpuRunner(1).lanes)]


@pytest.mark.slow
def test_no_text_of_the_user_reaches_the_generated_code(device):
    sources = []
    device.edit_source = lambda code: sources.append(code) or code
    unknowns = {"evil_name": {"source": "-0.123456*evil_name*other_rate", "initial": 1}}
    gf.sweep(gf.Problem(unknowns=unknowns, parameters={"other_rate": [1, 2]}), "be", 0.5, 4, backend="cuda")
    generated = [code for code in sources if "run_cases" in code]
    assert generated and not any(word in code for code in generated for word in ("evil", "other_rate", "123456"))
    assert CudaRunner(device.module, 1).lanes == 32


@pytest.mark.slow
@pytest.mark.parametrize("cpu", ["cpu", "numpy"])
def test_a_jump_of_the_angle_is_a_switch(cpu):
    """The angle of the point (−1, 1 − t) falls from π to −π at t = 1."""
    unknowns = {"a": {"source": "-1", "initial": 1}, "b": {"source": "atan2(a, -1)"}}
    found = gf.solve(gf.Problem(T=2, unknowns=unknowns), alpha=1, tolerance=1e-9, backend=cpu)
    assert found.status == "ok"
    assert abs(found["b"][-1]) < 1e-8


def test_a_callable_is_never_asked_at_time_zero():
    def source(t, u):
        assert t > 0
        return -u

    assert gf.solve(gf.Problem(source=source, initial=1), alpha=0.5, tolerance=1e-4).status == "ok"


def test_a_weight_may_pass_through_complex_numbers():
    def solved(weight):
        return gf.solve(gf.Problem(source="-u^2", initial=1, terms=[{"order": 0.5, "weight": weight}]), alpha=0.5).u

    assert_close(solved("-alpha*1j*1j"), solved(0.5), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.3, 0.95, 1.9])
def test_lumping_the_fast_rates_changes_nothing_that_counts(only_kernel, monkeypatch, alpha):
    """The steps shrink at each switch, so lumped rates get their states back."""
    problem = gf.Problem(T=10, source="sin(5*t) - abs(u - 0.5) - u^3", initial=1)
    lumped = gf.solve(problem, alpha=alpha, tolerance=1e-6)
    monkeypatch.setattr(left_side, "lumping_threshold", lambda _: np.inf)
    apart = gf.solve(problem, alpha=alpha, tolerance=1e-6)
    assert 0 < np.abs(lumped.u - apart.u).max() < 1e-9
