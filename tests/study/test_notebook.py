"""What Python offers to a notebook: saving, tables, HTML, sweep files and progress."""

import io
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import mpmath
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import SMALL_SWEEP, assert_same_results

import gpufrac as gf
from gpufrac.study import progress
from gpufrac.views import pieces, saving

ROD = gf.Problem(gf.Laplacian(7, diffusivity="D"), source="t*x", initial="sin(pi*x)", parameters={"D": [1, 2]})
PROBES = {"centre": {"x": 0.5}}


@pytest.fixture(scope="module")
def result():
    return gf.sweep(ROD, ["be", "l1"], [0.3, 0.7], [8, 16], probes=PROBES, p=[2, 4])


@pytest.mark.parametrize("piece", [pieces.PIECE_VALUES, 10])
def test_a_saved_result_is_the_file_of_its_sweep(result, tmp_path, monkeypatch, piece):
    for module in (pieces, saving):
        monkeypatch.setattr(module, "PIECE_VALUES", piece)
    result.save(tmp_path / "saved.h5")
    saved = gf.load(tmp_path / "saved.h5")
    assert_same_results(saved, result, 0)
    with xr.open_dataset(tmp_path / "saved.h5", group="history/steps_16") as history:
        np.testing.assert_array_equal(history.probes.sel(probe="centre"), result.sel(steps=16)["centre"])


def test_a_selection_is_saved_alone_and_nothing_is_replaced_unasked(result, tmp_path):
    path = tmp_path / "part.h5"
    result.sel(alpha=0.7, steps=16, D=[2]).save(path)
    part = gf.load(path)
    assert part["status"].shape == (2, 1, 1, 1)
    np.testing.assert_array_equal(part.history(scheme="l1").u, result.history(scheme="l1", alpha=0.7, steps=16, D=2).u)
    with pytest.raises(gf.InputError, match="overwrite=True"):
        result.save(path)
    with pytest.raises(gf.InputError, match="is read from"):
        part.save(path, overwrite=True)


@pytest.mark.parametrize("history", [False, True])
def test_a_data_frame_is_the_exported_table(cli, result, history):
    result.save("r.h5")
    assert cli("export", "r.h5", "-o", "r.csv", *["--history"] * history).code == 0
    exported = pd.read_csv("r.csv")
    pd.testing.assert_frame_equal(result.to_dataframe(history=history), exported, check_dtype=False, check_exact=True)


def test_the_table_of_ordinary_equations_has_their_unknowns():
    system = gf.Problem(
        unknowns={"a": {"source": "-k*a", "initial": 1}, "b": {"source": "k*a"}}, parameters={"k": [1, 2]}
    )
    result = gf.sweep(system, alpha=1, history=3, backend="numpy")
    for table in (result.to_dataframe(), result.to_dataframe(history=True)):
        np.testing.assert_allclose(table.b, 1 - np.exp(-table.k * table.t), atol=1e-8)


def test_a_solution_as_a_dataset():
    unknowns = {"a": {"source": "-a*b", "initial": "1 + x"}, "b": {"source": "a", "initial": "y"}}
    problem = gf.Problem(gf.Laplacian([3, 2]), unknowns=unknowns)
    solution = gf.solve(problem, "be", 0.5, 4, probes={"sum": {"integral": 1, "of": "b"}}, backend="numpy")
    dataset = solution.to_xarray()
    assert dataset.u.dims == ("time", "unknown", "x", "y")
    np.testing.assert_array_equal(dataset.u.sel(unknown="b"), solution["b"])
    np.testing.assert_array_equal(dataset.probes.sel(probe="sum"), solution["sum"])
    np.testing.assert_array_equal(dataset.time, solution.t)
    assert (dataset.alpha.item(), dataset.attrs["status"]) == (0.5, "ok")


def test_run_does_what_the_command_does(cli, capsys):
    Path("s.toml").write_text(SMALL_SWEEP)
    assert not gf.run("s.toml", dry_run=True)["status"].any()
    assert "8 to solve" in capsys.readouterr().out
    assert not Path("s.h5").exists()
    assert cli("run", "s.toml", "-o", "command.h5").code == 0
    assert_same_results(gf.run("s.toml"), gf.load("command.h5"))
    with pytest.raises(gf.InputError, match="overwrite"):
        gf.run("s.toml")
    assert gf.run("s.toml", resume=True).attrs["sweep_file"] == SMALL_SWEEP


@pytest.mark.parametrize(("z", "alpha", "beta"), [(-2.5, 0.6, 1), (3 + 1j, 1.4, 0.5), (-30, 0.9, 2), (0, 0.3, 3)])
def test_mittag_leffler_against_its_series(z, alpha, beta):
    with mpmath.workdps(60):
        series = sum(mpmath.mpmathify(z) ** k * mpmath.rgamma(mpmath.mpf(alpha) * k + beta) for k in range(400))
    assert gf.mittag_leffler(z, alpha, beta) == pytest.approx(complex(series), rel=1e-12)
    assert np.iscomplexobj(gf.mittag_leffler([z], alpha, beta)) == isinstance(z, complex)


def test_html_shows_the_numbers_and_keeps_text_as_text():
    name = "<img src=x>$a$"
    problem = gf.Problem(gf.Diagonal([-1]), initial=1)
    result = gf.sweep(problem, alpha=1, probes={name: {"index": 0}}, norms=False)
    for page in (result._repr_html_(), result.history()._repr_html_()):
        assert "<td>0.3679</td>" in page
        assert "<img" not in page
        assert "&lt;img src=x&gt;<span>$</span>a" in page
    assert "Caputo" in problem._repr_html_()
    assert "[-1.0]" in problem._repr_html_()


def test_html_of_a_fit():
    decay = gf.Problem(source="-k*u", initial=1, parameters={"k": 1})
    t = np.arange(1.0, 5)
    fit = gf.fit(decay, {"t": t, "u": np.exp(-t / 4)}, {"k": [0.1, 1]}, alpha=1, starts=1, backend="numpy")
    assert "<td>k</td><td>0.2500" in fit._repr_html_()


class Terminal(io.StringIO):
    def isatty(self):
        return True


def slow_sweep(monkeypatch, **options):
    """Its callable source makes it outlast the patience of a user."""
    monkeypatch.setattr(progress, "PATIENCE", 0.01)
    monkeypatch.setattr(progress, "_SECONDS_ON_A_SCREEN", 0.01)
    problem = gf.Problem(gf.Diagonal([-1]), source=lambda t: time.sleep(0.01) or 1, breaks=[])
    gf.sweep(problem, "be", [0.4, 0.5], 8, **options)


def test_a_long_sweep_shows_progress_in_a_terminal(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    slow_sweep(monkeypatch, progress=False)
    assert sys.stderr.getvalue() == ""
    slow_sweep(monkeypatch)
    assert "2 cases 100%" in sys.stderr.getvalue()


def test_a_notebook_gets_progress_on_standard_output(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=object())))
    slow_sweep(monkeypatch)
    printed = capsys.readouterr()
    assert ("2 cases 100%" in printed.out, printed.err) == (True, "")


def test_a_pipe_gets_no_progress(monkeypatch, capsys):
    slow_sweep(monkeypatch)
    assert capsys.readouterr() == ("", "")


def test_a_short_sweep_shows_none(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "PATIENCE", 600)
    gf.sweep(ROD, "be", 0.5, 4)
    assert sys.stderr.getvalue() == ""


def test_the_set_up_of_a_matrix_has_a_line_of_its_own(capsys):
    gf.sweep(gf.Problem(gf.Matrix([[-2, 1], [1, -2]]), initial=1), "be", 0.5, 4, progress=True)
    assert "preparing the matrix of 2 unknowns" in capsys.readouterr().err


def test_a_fit_counts_its_solves(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "PATIENCE", 0.001)
    monkeypatch.setattr(progress, "_SECONDS_ON_A_SCREEN", 0.001)
    decay = gf.Problem(source="-k*u", initial=1, parameters={"k": 1})
    gf.fit(decay, {"t": [1, 2, 3], "u": [0.6, 0.4, 0.2]}, {"k": [0.1, 1]}, alpha=1, starts=1, backend="numpy")
    last = sys.stderr.getvalue().split("\r")[-1].split()
    assert (last[0], int(last[1]) > 3, last[2]) == ("fitting:", True, "solves")


def test_a_notice_points_at_the_users_line():
    with pytest.warns(gf.Notice, match="tau must divide") as caught:
        gf.sweep(ROD, "be", 0.5, tau=0.3)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("name", ["mesh", "fit"])
def test_a_parameter_may_be_named_like_a_group(tmp_path, name):
    problem = gf.Problem(gf.Diagonal([f"-{name}"]), initial=1, parameters={name: [1, 2]})
    gf.sweep(problem, "be", 1, 1, output=tmp_path / "r.h5").save(tmp_path / "copy.h5")
    assert gf.load(tmp_path / "copy.h5").history(**{name: 2}).u[-1].item() == pytest.approx(1 / 3)


def test_mittag_leffler_at_the_ends_of_its_range():
    assert gf.mittag_leffler([27, -np.inf], 0.5).tolist() == [np.inf, 0]
    assert gf.mittag_leffler(-42, 1, 0) == pytest.approx(-42 * np.exp(-42), rel=1e-14, abs=0)
