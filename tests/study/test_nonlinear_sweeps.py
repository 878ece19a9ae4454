"""Sweeps of nonlinear equations and systems: batches, backends, files and figures."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from helpers import assert_close

import gpufrac as gf
from gpufrac.backend.choice import open_backend
from gpufrac.views.figures import KINDS

METHODS = pytest.mark.parametrize(
    ("method", "bound"),
    [({"tolerance": 1e-5}, 1e-5), ({"scheme": "bdf2c", "steps": 40}, 1e-10)],
    ids=["radau", "fixed"],
)
OPERATORS = pytest.mark.parametrize("size", [None, 12], ids=["ordinary", "on a grid"])


def brusselator(size, rates=(2.0, 3.0, 3.5)):
    spread = {} if size is None else {"diffusivity": "rate/100"}
    unknowns = {
        "u": {"source": "1 - (rate + 1)*u + u^2*v", "initial": "1.2" if size is None else "1.2 + x/2", **spread},
        "v": {"source": "rate*u - u^2*v", "initial": "rate", "order": "alpha - 0.1"},
    }
    operator = size and gf.Laplacian(size, boundary="neumann")
    return gf.Problem(operator, 1.5, unknowns=unknowns, parameters={"rate": rates})


def fields(result):
    return result.to_xarray(result._view.group).u


@pytest.mark.slow
@METHODS
@OPERATORS
def test_results_do_not_depend_on_the_batch_the_threads_or_the_backend(backend, size, method, bound, monkeypatch):
    monkeypatch.setattr("gpufrac.study.plan._LANE_VALUES", 0)
    together = gf.sweep(brusselator(size), alpha=[0.6, 1.2], history=5, threads=1, backend=backend, **method)
    assert np.all(together["status"] == 1)
    if backend == "cpu":
        apart = gf.sweep(brusselator(size), alpha=[0.6, 1.2], history=5, threads=3, **method)
        assert_close(fields(apart), fields(together), bound)
    alone = gf.solve(brusselator(size, 3.0), alpha=1.2, history=5, backend="numpy", **method)
    assert_close(together.history(alpha=1.2, rate=3).u, alone.u, bound)


@pytest.mark.slow
@pytest.mark.parametrize("cpu", ["cpu", "numpy"])
def test_a_case_that_stops_changes_no_other(cpu):
    def sweep(starts):
        problem = gf.Problem(T=1, source="u^2", initial="start", parameters={"start": starts})
        return gf.sweep(problem, alpha=0.7, tolerance=1e-3, threads=1, backend=cpu)

    mixed, calm = sweep([-1, 5, 0.1]), sweep([-1, 0.1])
    assert mixed["status"].ravel().tolist() == [1, 6, 1]
    np.testing.assert_array_equal(mixed.sel(start=[-1, 0.1])["steps_taken"], calm["steps_taken"])
    assert_close(fields(mixed.sel(start=[-1, 0.1])), fields(calm), 1e-6)


@pytest.mark.parametrize("cpu", ["cpu", "numpy"])
def test_outputs_in_several_chunks(cpu):
    found = gf.solve(gf.Problem(T=3, source="-u^2", initial=1), alpha=1, history=2500, backend=cpu)
    assert_close(found.u, 1 / (1 + found.t), 1e-8)


@pytest.mark.slow
@METHODS
@OPERATORS
def test_work_on_a_device_does_not_grow_with_the_cases(device, size, method, bound):
    open_backend("cuda")
    counts = []
    for count in (4, 64):
        device.operations = device.uploads = device.downloads = 0
        gf.sweep(brusselator(size, np.linspace(2, 3, count)), alpha=0.8, history="none", backend="cuda", **method)
        counts.append(np.array([device.operations, device.uploads, device.downloads]))
    assert np.all(counts[1] < 1.5 * counts[0])


def test_formulas_are_evaluated_on_the_device(device):
    open_backend("cuda")
    device.downloaded_bytes = 0
    problem = gf.Problem(gf.Laplacian(2000), source="sin(x*t)*u - u^3 + max(u, 0)", initial="x")
    gf.sweep(problem, "l1", 0.5, 20, history="none", backend="cuda")
    assert device.downloaded_bytes < 4 * 8 * 2000


@pytest.mark.slow
@METHODS
@pytest.mark.parametrize("size", [None, 1200])
def test_a_sweep_keeps_to_its_memory(size, method, bound):
    problem = brusselator(size, np.linspace(2, 3, 400 if size is None else 10))
    gf.solve(brusselator(None, 2), alpha=0.8)  # which loads the kernel
    tracemalloc.start()
    result = gf.sweep(problem, alpha=0.8, history="final", memory=(memory := 60_000_000), threads=1, **method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.all(result["status"] == 1)
    assert peak < memory


def test_a_system_is_stored_with_the_unknown_before_space(tmp_path):
    probes = {"middle": {"x": 0.5}, "total": {"integral": 1, "of": "v"}}
    gf.sweep(brusselator(12), "l1", 0.8, 8, probes=probes, output=tmp_path / "a.h5")
    with xr.open_dataset(tmp_path / "a.h5", group="history/steps_8") as history:
        assert history.u.dims == ("scheme", "alpha", "rate", "time", "unknown", "x")
        stored = history.u.sel(unknown="v", rate=3).values[0, 0]
    result = gf.load(tmp_path / "a.h5")
    solution = result.history(rate=3)
    assert (result.attrs["format_version"], solution.unknowns, solution.u.shape) == (2, ("u", "v"), (9, 2, 12))
    np.testing.assert_array_equal(solution["v"], stored)
    assert_close(solution.probes["total"], stored.mean(axis=1), 1e-13)
    assert solution.probes["middle"][0] == pytest.approx(1.45, abs=1e-3)
    assert result.history(rate=3, x=slice(0, 0.5))["u"].shape == (9, 6)
    with pytest.raises(KeyError, match="Choose from: u, v"):
        solution["w"]


def test_a_changed_system_is_not_resumed(tmp_path):
    def run(source, **options):
        unknowns = {"u": {"source": "-v", "initial": 1}, "v": {"source": source}}
        return gf.sweep(gf.Problem(unknowns=unknowns), "be", 0.5, 4, output=tmp_path / "a.h5", **options)

    run(lambda u: u**2)
    assert run(lambda u: u**2, resume=True)["status"].item() == 1
    with pytest.raises(gf.InputError, match=r"unknowns\.v\.source"):
        run(lambda u: u**3, resume=True)


SYSTEM = """
[parameters]
start = [0.2, 0.4, 3]

[unknowns.prey]
source = "prey^2 - prey*Y"
initial = "start"

[unknowns.Y]
source = "-Y/2"
initial = 1

[sweep]
alpha = [0.6, 1]
tolerance = 1e-4

[output]
history = 9
"""


@pytest.mark.slow
@pytest.mark.parametrize("operator", ["", '[operator]\nkind = "laplacian"\nsize = 3\nboundary = "neumann"'])
def test_commands_and_figures_serve_a_system_with_cases_that_stop(cli, tmp_path, operator):
    text = SYSTEM.replace("tolerance = 1e-4", 'scheme = "be"\nsteps = 16') + operator if operator else SYSTEM
    (tmp_path / "a.toml").write_text(text)
    assert "stopped: 2 ended early" in cli("run", "a.toml").err
    assert "4 ok, 2 stopped" in cli("show", "a.h5").out
    assert [cli("export", "a.h5", "-o", f"a.{ending}").code for ending in ("csv", "npz", "mat", "tex")] == [0] * 4
    assert cli("report", "a.h5").code == cli("report", "a.h5", "-o", "b.html", "--where", "start=3").code == 0
    assert ("Phase portrait" in (tmp_path / "a.html").read_text()) == (not operator)
    result = gf.load("a.h5").sel(start=0.4, alpha=[1])
    ax = result.plot("solution", ax=None, of="Y")
    assert ax.get_ylabel() == "Y"
    expected = result.history()["Y"]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), expected[0] if operator else expected)


def test_a_phase_portrait_sets_one_unknown_against_another():
    result = gf.sweep(brusselator(None, 3), alpha=0.8, probes={"watched": {"of": "v"}})
    solution = result.history()
    np.testing.assert_array_equal(result.plot("phase").lines[0].get_xydata(), solution.u)
    turned = result.plot("phase", of="u", against="watched")
    assert_close(turned.lines[0].get_xydata(), solution.u[:, ::-1], 1e-14)
    assert (turned.get_xlabel(), turned.get_ylabel()) == ("watched", "u")
    assert not KINDS["ratio"].applies(result._view)
