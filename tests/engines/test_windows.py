"""Norms for q ≠ 2 from a few steps in each window, against the transforms of every step."""

import numpy as np
import pytest
from helpers import ROUGH
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import gpufrac as gf
from gpufrac.engines.convolution import smooth_norms, windows

INF = np.inf


@pytest.fixture
def measured(monkeypatch):
    """Every batch with windows. Small sweeps get them too."""
    made, make = [], smooth_norms.SmoothNorms.__init__
    monkeypatch.setattr(
        smooth_norms.SmoothNorms, "__init__", lambda self, *given: made.append(self) or make(self, *given)
    )
    monkeypatch.setattr(windows, "_WINDOW_VALUES", 0)
    monkeypatch.setattr(windows, "_WINDOW_WORK", (0, 0))
    return made


def assert_as_from_every_step(problem, scheme, alpha, steps, q, **options):
    options |= {"q": q, "p": [2, INF], "history": "all", "fields": False}
    found = gf.sweep(problem, scheme, alpha, steps, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(windows, "_WINDOW_VALUES", INF)
        expected = gf.sweep(problem, scheme, alpha, steps, **options | {"backend": "cpu", "memory": None})
    for name in ("norm_u", "norm_Au", "norm_dtu", "norm_f", "weak_Au", "weak_dtu"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-11, err_msg=name)
    for name in (f"history/steps_{steps}/{own}_norm" for own in ("u", "Au", "dtu")):
        np.testing.assert_allclose(found[name][..., 2:], expected[name][..., 2:], rtol=3e-11, err_msg=name)


def test_the_norms_are_those_of_the_stored_fields(measured, backend):
    problem = gf.Problem(gf.Laplacian(31), source="cos(3*t*x)", initial=ROUGH)
    result = gf.sweep(problem, "l1", [0.3, 0.5, 0.7], 400, q=[1, 4, 2, INF], history="all", backend=backend)
    u = np.abs(result["history/steps_400/u"])
    expected = np.stack([(np.sum(u**q, axis=-1) / 32) ** (1 / q) for q in (1, 4, 2)] + [u.max(axis=-1)], axis=2)
    np.testing.assert_allclose(result["history/steps_400/u_norm"], expected, rtol=1e-12)
    assert {(len(one.wanted) < 100, bool(one.is_accurate.all())) for one in measured} == {(True, True)}


@pytest.mark.slow
@pytest.mark.parametrize("q", [[4], [2, 3, INF], [6, 8]])
@pytest.mark.parametrize(
    "source",
    [
        0,
        "cos(5*t) * x*(1-x)",
        "cos(40*t*x)",
        "(t > 0.5) * x",
        "abs(t - 0.5) * x",
        "t^alpha * x + exp(-(t - 0.3)^2 / 1e-3)",
        "sin(pi*x) + 1e-7 * (abs(t - 0.7) < 0.001) * sin(3*pi*x)",
        "cos(t*x) + 1e-6 * (abs(t - 0.7) < 0.001) * (abs(x - 0.3) < 0.01)",
    ],
)
def test_windows_follow_the_source(measured, source, q):
    problem = gf.Problem(gf.Laplacian(63), source=source, initial=ROUGH)
    assert_as_from_every_step(problem, ["be", "l1", "bdf2"], [0.2, 0.8, 1.0, 1.3], 1000, q)
    assert np.concatenate([one.is_accurate for one in measured]).mean() > 0.7
    assert max(len(one.wanted) for one in measured) < 700


@pytest.mark.parametrize(
    ("source", "initial", "final_time"), [(0, "sin(pi*x)", 8), ("cos(5*t) * sin(pi*x)", 0, 1), (1, "x*(1-x)/2", 1)]
)
def test_a_norm_that_nearly_vanishes_keeps_its_digits(measured, source, initial, final_time):
    problem = gf.Problem(gf.Laplacian(63), T=final_time, source=source, initial=initial)
    assert_as_from_every_step(problem, "be", [0.9, 1.0], 2000, [4])
    assert measured


@pytest.mark.parametrize(
    "course",
    ["1e14*(t < 0.0105) + t + 5*(abs(t - 0.7) < 0.0004)", "exp(-18*t) + 5e-15*(abs(t - 0.7) < 0.0004)"],
)
def test_a_pulse_is_judged_by_the_source_near_it(measured, course):
    """Stiff modes have forgotten the earlier peak."""
    problem = gf.Problem(gf.Laplacian(15, diffusivity=1e6), source=f"({course}) * sin(pi*x)")
    assert_as_from_every_step(problem, "be", 1, 1000, [4, INF])


@pytest.mark.slow
def test_a_pulse_beside_a_huge_component_is_found_out(measured, backend):
    def source(t):
        return np.array([1e15, t + 5 * (abs(t - 0.7) < 4e-4), t])

    problem = gf.Problem(gf.Diagonal([-1e25, -1e9, -1e10]), source=source, breaks=[0.6996, 0.7004])
    result = gf.sweep(problem, "be", [1, 0.9, 0.5], 1000, p=INF, q=INF, backend=backend)
    np.testing.assert_allclose(result["norm_u"], 5.7e-9, rtol=1e-5)
    assert not measured[0].is_accurate.any()


def test_windows_that_hide_a_pulse_are_found_out(measured, monkeypatch):
    monkeypatch.setattr(windows, "_NEGLIGIBLE", 1)
    problem = gf.Problem(gf.Laplacian(63), source="x + (abs(t - 0.7) < 0.001)", initial=ROUGH)
    assert_as_from_every_step(problem, "be", [0.3, 0.7], 1000, [4])
    assert not measured[0].is_accurate.any()


@pytest.mark.slow
def test_a_plane_takes_representatives_and_few_transforms(measured):
    problem = gf.Problem(
        gf.Laplacian([63, 63], diffusivity="D"), source="cos(t)", initial=ROUGH, parameters={"D": [1, 2]}
    )
    assert_as_from_every_step(problem, "l1", [0.4, 0.5], 400, [4, INF])
    assert all(one.is_accurate.all() and one._squares is not None for one in measured)
    assert measured


def test_complex_modes_and_a_mass_matrix(measured):
    bands = {"offsets": [-1, 0, 1], "shape": (40, 40)}
    mass = sparse.diags_array([1, 4, 1], dtype=float, **bands) / 246
    for operator in (
        gf.Laplacian(40, angle=0.3, boundary="periodic"),
        gf.Matrix(stiffness=41 * sparse.diags_array([-1, 2, -1], dtype=float, **bands), mass=mass),
    ):
        problem = gf.Problem(operator, source="cos(t)", initial=np.sin(np.arange(40.0)))
        assert_as_from_every_step(problem, "bdf3c", [0.4, 0.6], 500, [2, 3, 4], threads=1)
    assert len(measured) == 2


@pytest.mark.slow
@pytest.mark.parametrize("memory", ["9MB", "30MB"])
def test_little_memory_changes_nothing(measured, memory):
    problem = gf.Problem(gf.Laplacian(2047), source="cos(t*x)", initial=ROUGH)
    assert_as_from_every_step(problem, "be", [0.3, 0.5, 0.7], 300, [4], memory=memory, threads=1)


@pytest.mark.slow
@settings(max_examples=20)
@given(
    scheme=st.sampled_from(["be", "l1", "l1c", "bdf2c", "bdf4c", "cn", "cnc", "pcdg"]),
    alpha=st.floats(0.05, 1.4),
    steps=st.integers(150, 1500),
    q=st.sampled_from([1, 1.5, 4, 6, INF]),
    event=st.floats(0, 1),
    size=st.floats(-12, 0),
    kind=st.sampled_from(["(t > {})", "abs(t - {})^2.5", "exp(-(t - {})^2 / 1e-5)", "sin(200*{}*t)"]),
)
def test_random_events(measured, scheme, alpha, steps, q, event, size, kind):
    source = f"cos(t) + {10**size} * {kind.format(event)} * sin(5*x)"
    problem = gf.Problem(gf.Laplacian(31), source=source, initial=ROUGH, velocity="x")
    assert_as_from_every_step(problem, scheme, min(alpha, 1) if scheme == "pcdg" else alpha, steps, [q])
