"""A fit locks its output, checks its room and keeps to its memory, as a sweep does."""

import errno
import shutil
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import SMALL_SWEEP
from scipy.special import erfcx

import gpufrac as gf
from gpufrac.fitting import fitter
from gpufrac.store.output import sole_writer

FIT = """
[problem]
initial = 1
[operator]
kind = "diagonal"
eigenvalues = [-1]
[fit]
data = { t = [1, 4, 9], u = [0.427583576155807, 0.255395676310506, 0.179001151181390] }
free = { alpha = [0.1, 0.9] }
starts = 1
"""
RELAXATION = gf.Problem(gf.Diagonal(["-k"]), initial=1, parameters={"k": 1})
FREE = {"alpha": [0.1, 0.9], "k": [0.1, 10]}


def relaxation_data(points):
    times = np.linspace(0.01, 5, points)
    return {"t": times, "u": erfcx(2 * np.sqrt(times))}


@pytest.fixture
def files(cli):
    Path("fit.toml").write_text(FIT)
    Path("sweep.toml").write_text(SMALL_SWEEP)


@pytest.fixture
def no_search(monkeypatch):
    monkeypatch.setattr(fitter.Fitter, "fit", lambda _: pytest.fail("the search began"))


@pytest.fixture
def failing_disk(monkeypatch):
    def fail(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(fitter, "write_skeleton", fail)


def test_a_sweep_is_refused_while_a_fit_searches(cli, files, monkeypatch):
    search = fitter.Fitter.fit

    def interrupted_by_a_sweep(*arguments):
        with pytest.raises(gf.InputError, match=r"another run is writing r\.h5"):
            gf.sweep(RELAXATION, "be", 0.5, 4, output="r.h5", overwrite=True)
        return search(*arguments)

    monkeypatch.setattr(fitter.Fitter, "fit", interrupted_by_a_sweep)
    assert cli("fit", "fit.toml", "-o", "r.h5").code == 0
    assert gf.load("r.h5")["fit/value"] == pytest.approx([0.5])


@pytest.mark.parametrize(
    "command", ["fit fit.toml -o held.csv", "export sweep.h5 -o held.csv", "report sweep.h5 -o held.html"]
)
def test_every_writer_respects_the_lock(cli, files, no_search, command):
    cli("run", "sweep.toml")
    with sole_writer(Path(command.split()[-1])):
        refused = cli(*command.split(), "--overwrite")
    assert (refused.code, "another run is writing" in refused.err) == (2, True)


def test_a_fit_that_lost_its_lock_replaces_nothing(cli, files, monkeypatch):
    search = fitter.Fitter.fit

    def displaced(*arguments):
        Path(".r.h5.lock").unlink()
        Path("r.h5").write_text("another run's")
        return search(*arguments)

    monkeypatch.setattr(fitter.Fitter, "fit", displaced)
    outcome = cli("fit", "fit.toml", "-o", "r.h5")
    assert (outcome.code, "0.50000" in outcome.out, Path("r.h5").read_text()) == (2, True, "another run's")


def test_a_full_disk_is_found_before_the_search(cli, files, no_search, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=50_000))
    refused = cli("fit", "fit.toml")
    assert (refused.code, "50 kB is free in the disk of fit.h5" in refused.err) == (2, True)


def test_the_room_that_is_asked_for_suffices(tmp_path, monkeypatch):
    data = relaxation_data(5000)
    gf.fit(RELAXATION, data, FREE, starts=1, output=tmp_path / "a.h5")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=(tmp_path / "a.h5").stat().st_size - 1))
    with pytest.raises(gf.InputError, match="make room"):
        gf.fit(RELAXATION, data, FREE, starts=1, output=tmp_path / "b.h5")


def test_the_values_are_printed_although_the_file_cannot_be_written(cli, files, failing_disk):
    outcome = cli("fit", "fit.toml")
    assert (outcome.code, "0.50000" in outcome.out, "the disk is full" in outcome.err) == (1, True, True)
    assert not list(Path().glob("*.h5*"))


def test_in_python_the_error_holds_the_values(tmp_path, failing_disk):
    with pytest.raises(OSError, match=r"(?s)had finished.*alpha +0\.50000"):
        gf.fit(RELAXATION, relaxation_data(9), FREE, starts=1, output=tmp_path / "a.h5")


@pytest.mark.parametrize("points", [20_000, 40_000, 50_000])
def test_too_little_memory_is_refused_before_the_search(no_search, points):
    with pytest.raises(gf.InputError, match=rf"{points:,} points.*raise --memory"):
        gf.fit(RELAXATION, relaxation_data(points), FREE, starts=30, memory="20MB")


@pytest.mark.slow
def test_many_starts_keep_to_the_memory(tmp_path):
    gf.fit(RELAXATION, relaxation_data(9), FREE, starts=1, output=tmp_path / "warm.h5")
    data = {name: np.repeat(values, 100) for name, values in relaxation_data(500).items()}
    tracemalloc.start()
    try:
        fit = gf.fit(RELAXATION, data, FREE, starts=30, memory="50MB", output=tmp_path / "a.h5")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6
    assert fit.values == pytest.approx({"alpha": 0.5, "k": 2}, rel=1e-6)
