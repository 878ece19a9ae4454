"""A recorder, an engine or an axis that the rest of the code has never heard of."""

import csv
from dataclasses import dataclass, replace

import h5py
import numpy as np
import pytest
from helpers import assert_close
from matplotlib.figure import Figure

import gpufrac as gf
from gpufrac.engines import choice as engines
from gpufrac.engines.interface import Chunk, Chunking, Engine, Needs
from gpufrac.problem.axes import make_axes
from gpufrac.problem.cases import rows_alike
from gpufrac.problem.sweep import Sweep
from gpufrac.recorders.choice import RECORDERS
from gpufrac.recorders.interface import Recorder, Recording, Variable
from gpufrac.study.runner import Settings, run
from gpufrac.views.figures import KINDS


class Integral(Recorder):
    """Of the first mode, over time."""

    variables = {"integral": Variable((), "integral of the first mode")}  # noqa: RUF012

    def __init__(self, equation, sweep):
        self.needs = Needs(every_step=True)

    def start(self, equation, batch, chunking):
        total = equation.xp.zeros(len(batch))

        def observe(chunk):
            total[...] += chunk.weight * chunk.u[..., 0].sum(axis=1)

        return Recording(lambda found, _: {"integral": equation.backend.download(total)}, observe)


def test_a_new_recorder_needs_only_its_place_in_the_list(backend, cli):
    RECORDERS.append(Integral)
    try:
        problem = gf.Problem(gf.Diagonal([-2]), initial=1)
        result = gf.sweep(problem, "be", [0.5, 1], [10, 40], output="r.h5", backend=backend)
        assert cli("export", "r.h5", "-o", "r.csv").code == 0
    finally:
        RECORDERS.remove(Integral)
    steps = np.array([10, 40])
    assert_close(result["integral"][0, 1], (1 - (1 + 2 / steps) ** -steps) / 2, 1e-13)
    assert result.to_xarray()["integral"].dims == ("scheme", "alpha", "tau")
    with open("r.csv") as file:
        assert [float(row["integral"]) for row in csv.DictReader(file)] == result["integral"].ravel().tolist()


@dataclass
class Exponential(Engine):
    """Exact for α = 1 and no source, three steps to a chunk."""

    def accepts(equation, cases):
        return cases.alpha == 1

    def groups(equation, sweep, cases, needs):
        return ((Exponential(), cases[rows]) for rows in rows_alike(cases.columns["steps"]))

    def work(self):
        return 1

    def batch_size(self, on_device):
        return 1

    def has_room(self, budget):
        return True

    def chunking(self, cases, budget):
        return Chunking(cases, 3, 3, None, 0)

    def chunks(self, equation, cases, chunking):
        rates, initial = equation.spectra(cases).eigenvalues, equation.modal_fields(cases)[:, :1]
        for first in range(0, cases.steps, chunking.steps):
            steps = np.arange(first, min(cases.steps, first + chunking.steps)) + 1
            u, source = initial * np.exp(cases.times(steps)[:, None] * rates), np.empty((1, len(steps) + 1, 0))
            yield Chunk(first, cases.times(steps), cases.tau, steps, u, rates * u, None, source, None, np.ones(1, bool))


def test_a_new_engine_needs_only_its_place_in_the_list(monkeypatch):
    problem = gf.Problem(gf.Laplacian(7, diffusivity=0.1), initial="x")
    before = gf.sweep(problem, ["be", "l1"], [0.5, 1], [8, 10], q=[2, 3], history=3)
    monkeypatch.setattr(engines, "ENGINES", [Exponential, *engines.ENGINES])
    result = gf.sweep(problem, ["be", "l1"], [0.5, 1], [8, 10], q=[2, 3], history=3)
    assert_close(result.history(scheme="l1", alpha=1, steps=10).u, gf.exact(problem, 1, [0, 0.5, 1]), 1e-13)
    assert_close(result.sel(alpha=1)["norm_Au"], result.sel(alpha=1)["norm_dtu"], 1e-13)
    assert_close(result.sel(alpha=0.5)["norm_Au"], before.sel(alpha=0.5)["norm_Au"], 1e-13)


PROBLEM = gf.Problem(gf.Laplacian(7, diffusivity=0.1), source="t*x", initial="x")
PLAIN = Sweep(make_axes(1, ["be", "explicit", "pcdg"], [0.6, 1.4], [8, 16, 32], q=[2, 4]), 3, True, "auto")


def with_copies(**settings):
    """The equation ignores the axis `copy`, so each of its values must give the plain result."""
    axes = {name: values for name, values in PLAIN.axes.items() if name not in ("p", "q")}
    axes |= {"copy": np.array([7.0, 9.0]), "p": PLAIN.axes["p"], "q": PLAIN.axes["q"]}
    return run(PROBLEM, replace(PLAIN, axes=axes), Settings(**settings))


@pytest.fixture(scope="module")
def plain():
    return run(PROBLEM, PLAIN, Settings(backend="cpu"))


@pytest.fixture(scope="module")
def copies(tmp_path_factory):
    with_copies(output=(path := tmp_path_factory.mktemp("copies") / "r.h5"), backend="cpu")
    return path


def assert_copies(result, plain):
    for name in [*plain, "history/steps_16/u", "history/steps_32/Au_norm"]:
        for copy in (7, 9):
            np.testing.assert_allclose(result.sel(copy=copy)[name], plain[name], rtol=1e-9, err_msg=name)


def test_a_fourth_axis_is_planned_stored_and_resumed(copies, plain, tmp_path):
    assert gf.load(copies).to_xarray()["ratio"].dims == ("scheme", "alpha", "tau", "copy", "p", "q")
    assert gf.load(copies).to_xarray("history/steps_8")["u"].dims == ("scheme", "alpha", "copy", "time", "x")
    assert_copies(gf.load(copies), plain)

    (path := tmp_path / "r.h5").write_bytes(copies.read_bytes())
    with h5py.File(path, "r+") as file:
        file["status"][0, 1, 1, 1] = 0
        file["ratio"][0, 1, 1, 1] = file["order_u"][0, 1, :, 1] = file["history/steps_16/u"][0, 1, 1] = np.nan
    assert_copies(with_copies(output=path, resume=True), plain)


def test_a_fourth_axis_is_shown_and_exported(copies, plain, cli):
    shown = cli("show", copies, "--all").out
    assert "scheme alpha steps copy q" in " ".join(shown.split())
    assert "pcdg has no form for alpha = 1.4" in shown
    assert "explicit is unstable at alpha = 0.6" in shown
    for ending in ("csv", "tex", "npz"):
        assert cli("export", copies, "-o", f"r.{ending}").code == 0
    with open("r.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["copy"] == "9.0"]
    np.testing.assert_allclose([float(row["ratio"]) for row in rows], plain["ratio"].ravel(), rtol=1e-12)
    with pytest.raises(gf.InputError, match="choose copy from 7, 9"):
        gf.load(copies).history(scheme="be", alpha=0.6, steps=8)


@pytest.mark.slow
def test_a_figure_says_which_value_of_a_fourth_axis_it_shows(copies, plain, cli):
    for kind in KINDS:
        ours, theirs = (result.plot(kind, ax=Figure().subplots()) for result in (gf.load(copies), plain))
        assert ours.get_title() == f"{theirs.get_title()}, copy = 7"
        for found, expected in zip(ours.lines, theirs.lines, strict=True):
            np.testing.assert_allclose(found.get_xydata(), expected.get_xydata(), rtol=1e-9)
    assert cli("report", copies).code == 0
