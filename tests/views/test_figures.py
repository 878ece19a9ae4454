import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from helpers import ROUGH
from matplotlib.figure import Figure

import gpufrac as gf

matplotlib.use("Agg")


@pytest.fixture(scope="module")
def result():
    problem = gf.Problem(gf.Laplacian(7), source="t*x", initial=ROUGH)
    return gf.sweep(
        problem, ["be", "explicit"], [1.5, 0.5, 1.0], [32, 16, 300], p=[4, 2], constants=True, reference="auto"
    )


def plotted(result, kind, **wanted):
    ax = result.plot(kind, ax=Figure().subplots(), **wanted)
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    return ax, {line.get_label(): line.get_xydata().T for line in ax.lines}


@pytest.mark.slow
def test_solution_curves_and_the_space_time_map(result):
    case = {"scheme": "be", "alpha": 0.5, "steps": 16}
    solution = result.history(**case)
    lines = plotted(result, "solution", **case)[1]
    np.testing.assert_array_equal(lines["t = 1"], [solution.coords["x"], solution.u[-1]])
    np.testing.assert_array_equal(lines["t = 0"][1], solution.u[0])
    np.testing.assert_array_equal(plotted(result, "spacetime", **case)[0].collections[0].get_array(), solution.u)


def test_snapshots_in_two_and_three_dimensions():
    plane = gf.sweep(gf.Problem(gf.Laplacian([4, 3], angle=0.2), initial="x + 9*y"), "be", 0.5, 4)
    ax = plotted(plane, "solution", t=0.5)[0]
    np.testing.assert_array_equal(ax.collections[0].get_array(), np.abs(plane.history().u[2].T))
    box = gf.sweep(gf.Problem(gf.Laplacian([4, 2, 3]), initial="x + 9*y + z"), "be", 0.5, 4)
    ax = plotted(box, "solution", z=0.75)[0]
    np.testing.assert_array_equal(ax.collections[0].get_array(), box.history().u[-1, :, :, 2].T)
    assert "t = 1, z = 0.75" in ax.get_title()


def test_decay_beside_its_power_law(result):
    ax, lines = plotted(result, "decay", alpha=0.5, steps=16)
    np.testing.assert_array_equal(lines["α = 0.5"][1], result["history/steps_16/Au_norm"][0, 1, 0, 1:])
    assert np.polyfit(*np.log(ax.lines[1].get_xydata().T), 1)[0] == pytest.approx(-0.5)


def test_ratios(result):
    lines = plotted(result, "ratio", p=4)[1]
    np.testing.assert_array_equal(
        lines["be, α = 1.5"], [[1 / 300, 1 / 32, 1 / 16], result["ratio"][0, 0, [2, 0, 1], 0, 0]]
    )
    cells = plotted(result, "ratio-map")[0].collections[0].get_array()
    np.testing.assert_array_equal(cells, result["ratio"][0, [1, 2, 0], 2, ::-1, 0].T)


@pytest.mark.slow
def test_constants_beside_the_sector_bound(result):
    lines = plotted(result, "constants", p=4)[1]
    np.testing.assert_array_equal(
        lines["f → dtu, upper"], [[0.5, 1, 1.5], result["gain_dtu_upper"][0, [1, 2, 0], 2, 0]]
    )
    np.testing.assert_allclose(lines["sector bound"][1], [1, 1, 2**0.5])


def test_the_stability_map_and_its_limit(result):
    ax, lines = plotted(result, "stability")
    np.testing.assert_array_equal(ax.collections[0].get_array(), result["status"][1][np.ix_([1, 2, 0], [2, 0, 1])].T)
    np.testing.assert_allclose(lines["max_tau"][1], 2 / (49 * np.pi**2) ** (1 / np.array([0.5, 1, 1.5])))


def test_convergence_with_a_reference_slope(result):
    ax, lines = plotted(result, "convergence", scheme="be", alpha=0.5)
    np.testing.assert_array_equal(lines["be"][1], result["error_final"][0, 1, [2, 0, 1], 0])
    assert np.polyfit(*np.log(ax.lines[1].get_xydata().T), 1)[0] == pytest.approx(1)


def test_a_figure_that_does_not_apply_says_what_it_needs():
    bare = gf.sweep(gf.Problem(gf.Diagonal([-1]), source=1), "be", 0.5, 4, history="none")
    with pytest.raises(gf.InputError, match=r"needs .*history.* has: ratio, stability"):
        bare.plot("solution")


LINE = gf.Laplacian(9)
AWKWARD = {
    "one case": (gf.Problem(gf.Laplacian(1), initial=1), "be", 0.5, 1, {"reference": "auto", "constants": True}),
    "no data": (gf.Problem(LINE), "be", 0.5, 4, {"reference": "auto"}),
    "complex": (gf.Problem(gf.Laplacian(9, angle=1), initial="x"), "be", [0.5, 1.7], [8, 16], {}),
    "no history": (gf.Problem(LINE, source=1), "l1", 0.5, [8, 16], {"history": "none"}),
    "final": (gf.Problem(gf.Laplacian([3, 1]), initial=1), "l1", 0.5, 8, {"history": "final"}),
    "box": (gf.Problem(gf.Laplacian([3, 4, 9]), initial=1), "l1", 0.5, 8, {}),
    "components": (gf.Problem(gf.Diagonal([-1, -2]), initial=1), "l1", 0.5, 8, {}),
    "overflow": (gf.Problem(LINE, initial=1), "explicit", 0.2, 900, {"reference": "auto", "constants": True}),
    "huge": (gf.Problem(LINE, initial=1), "explicit", 0.2, [20, 110], {"reference": "auto", "constants": True}),
    "not applicable": (gf.Problem(LINE, initial=1), "pcdg", 1.5, 4, {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD)
def test_the_report_of_an_awkward_result(cli, name):
    *arguments, options = AWKWARD[name]
    gf.sweep(*arguments, **options, output="r.h5")
    made = cli("report", "r.h5")
    assert (made.code, made.err) == (0, "")
    page = Path("r.html").read_text()
    assert ("Stability" in page) == (name in ("complex", "overflow", "huge", "not applicable"))
    assert ("Solutions" in page) == (name not in ("no history", "overflow", "not applicable"))
    assert not re.search(r'(src|href)="(?!data:|#)', page)


@pytest.mark.slow
def test_the_report_of_ten_thousand_cases_is_small(cli):
    problem = gf.Problem(LINE, source="t*x", initial=ROUGH)
    gf.sweep(
        problem, ["be", "l1", "cn", "explicit"], np.linspace(0.1, 1.9, 250), range(8, 48, 4), history=3, output="r.h5"
    )
    assert cli("report", "r.h5").code == 0
    assert Path("r.html").stat().st_size < 3e6
    assert Path("r.html").read_text().count("<tr") < 30


@pytest.mark.slow
@pytest.mark.parametrize(("ending", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml"), ("png", b"\x89PNG")])
def test_one_figure_for_a_paper(cli, ending, start):
    gf.sweep(gf.Problem(LINE, source=1), "be", [0.5, 0.7], [4, 8], output="r.h5")
    assert cli("report", "r.h5", "-o", f"f.{ending}").code == 2
    assert cli("report", "r.h5", "-o", f"f.{ending}", "--figure", "ratio", "--alpha", "0.5").code == 0
    assert Path(f"f.{ending}").read_bytes().startswith(start)
