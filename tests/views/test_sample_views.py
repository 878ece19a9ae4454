"""Tables, exports and figures of results with samples."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import gpufrac as gf
from gpufrac.study.result import view_of
from gpufrac.views.figures import KINDS

SWEEP = """
[parameters]
D = { lognormal = [1.0, 0.3] }
rate = [1, 2]
[problem]
source = "rate*x"
initial = "sin(pi*x)"
[operator]
kind = "laplacian"
size = 7
diffusivity = "D"
[sweep]
alpha = { uniform = [0.5, 0.9] }
samples = 16
scheme = "be"
steps = [4, 8]
[output]
history = 5
probes = { centre = { x = 0.5 } }
[analysis]
sensitivity = true
"""


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def result(cli):
    Path("s.toml").write_text(SWEEP)
    assert cli("run", "s.toml").code == 0
    return gf.load("s.h5")


def numbers_in(text, start):
    (line,) = (line for line in text.splitlines() if line.split()[: len(start)] == start)
    return [float(cell) for cell in line.split()[len(start) :]]


def test_show_prints_statistics_in_place_of_rows(result, cli):
    one = result.sel(steps=8, rate=2)
    found = one.statistics("centre")
    expected = [found["mean"][0, -1], found["std"][0, -1], *found["quantiles"][:, 0, -1]]
    statistics, indices = cli("show", "s.h5").out.split("Sobol indices")
    assert numbers_in(statistics, ["centre", "8", "2"]) == pytest.approx(expected, rel=1e-3)
    expected = [order["D"][0, -1] for order in one.sensitivity("centre").values()]
    assert numbers_in(indices, ["centre", "8", "2", "D"]) == pytest.approx(expected, abs=1e-3)
    assert "D = { lognormal = [1.0, 0.3] }" in statistics
    assert len(statistics.splitlines()) < 25


def test_one_sample_or_all_are_listed_with_their_values(result, cli):
    one = result.sel(scheme="be", sample=3, steps=8, rate=2)
    expected = [one["alpha"].item(), one["D"].item(), one["centre"][-1]]
    shown = cli("show", "s.h5", "--where", "sample=3", "--steps", 8, "--where", "rate=2").out
    assert numbers_in(shown, ["be"]) == pytest.approx(expected, rel=1e-3)
    assert len(cli("show", "s.h5", "--all").out.splitlines()) > 256


def test_exports_hold_the_sampled_values(result, cli):
    for name, *options in (["a.csv"], ["b.csv", "--history"], ["a.npz"], ["a.mat"], ["a.tex"]):
        assert cli("export", "s.h5", "-o", name, *options).code == 0
    for table in map(pd.read_csv, ("a.csv", "b.csv")):
        np.testing.assert_allclose(table["D"], result["D"][table["sample"]], rtol=1e-14)
        np.testing.assert_allclose(table["alpha"], result["alpha"][table["sample"]], rtol=1e-14)
    assert np.array_equal(np.load("a.npz")["D"], result["D"])
    assert "Sobol indices" in Path("a.tex").read_text()
    assert cli("export", "s.h5", "-o", "a.xdmf", "--where", "sample=1", "--where", "rate=1", "--steps", 4).code == 0


def test_the_dry_run_counts_the_samples(cli):
    Path("s.toml").write_text(SWEEP)
    assert "256 (scheme × steps × rate × sample = 1 × 2 × 2 × 64)" in cli("run", "s.toml", "--dry-run").out


def test_show_prints_the_strong_order(cli):
    problem = gf.Problem(gf.Diagonal([-1, -2]), noise=1)
    result = gf.sweep(problem, alpha=0.8, steps=[27, 3, 9, 32], samples=20, output="r.h5")
    finals = [result.sel(steps=steps)["u"][..., -1, :] for steps in (3, 9, 27, 32)]
    changes = [np.sqrt(np.mean(change**2)) for change in np.diff(finals, axis=0)]
    shown = cli("show", "r.h5").out
    assert numbers_in(shown, ["change"]) == pytest.approx(changes, rel=1e-2)
    (orders,) = (line.split()[1:] for line in shown.splitlines() if line.split()[:1] == ["order"])
    assert orders == ["-", f"{np.log(changes[0] / changes[1]) / np.log(3):.2f}", "-"]  # 32 is not 3 times 27


def test_a_parameter_named_noise_adds_none_to_the_equation():
    assert "+ noise" not in gf.Problem(source="noise", parameters={"noise": 1})._repr_html_()
    assert "+ noise" in gf.Problem(unknowns={"a": {"noise": 1}})._repr_html_()


def test_the_figures_draw_the_statistics(result):
    one = result.sel(scheme="be", steps=8, rate=2)
    found = one.statistics("centre")
    bands = one.plot()
    np.testing.assert_allclose(bands.lines[0].get_ydata(), found["mean"])
    outline = bands.collections[0].get_paths()[0].vertices[:, 1]
    assert np.isclose(found["quantiles"][[0, 2], :, None], outline).any(axis=2).all()
    np.testing.assert_allclose(one.plot("bands", of="u", t=0.5).lines[0].get_ydata(), one.statistics("u")["mean"][2])
    assert sum(bar.get_height() for bar in one.plot("histogram").patches) == 64
    dots = one.plot(of="centre", against="D", t=0.5).collections[0].get_offsets()
    np.testing.assert_allclose(dots, np.column_stack([one["D"], one["centre"][:, 2]]))
    first = one.sensitivity("centre")["first"]["alpha"]
    np.testing.assert_allclose(one.plot("sensitivity").lines[0].get_ydata()[1:], first[1:])
    assert one.plot("sensitivity", t=1).patches[0].get_height() == pytest.approx(first[-1])


SYSTEM = gf.Problem(unknowns={"a": {"source": "a^2", "initial": "k"}, "b": {"source": "a"}}, parameters={"k": 1})
ROD = gf.Problem(gf.Laplacian(5, diffusivity="k"), source=1, initial=1, parameters={"k": 1})
TABLE = {"alpha": [0.4, 0.9, 1.2], "k": [0.1, 3, 0.2]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (SYSTEM, {"samples": TABLE, "tolerance": 1e-4}),
        (ROD, {"samples": TABLE, "scheme": ["explicit", "pcdg"], "steps": [4, 8], "reference": "auto", "p": [2, 3]}),
        (ROD, {"samples": TABLE, "scheme": "be", "steps": 8, "constants": True, "history": "none"}),
        (ROD, {"samples": TABLE, "scheme": "be", "steps": 8, "grading": "2/alpha", "probes": {"c": {"x": 0.5}}}),
        (ROD, {"samples": {"k": [1, 2]}, "alpha": [0.5, 0.8], "norms": False, "history": "none"}),
        (gf.Problem(gf.Laplacian([3, 3]), noise="1j"), {"samples": 3, "alpha": [0.8, 1.5], "steps": 8, "scheme": "l1"}),
    ],
)
def test_every_table_and_figure_serves_samples_or_says_what_it_needs(problem, options, cli):
    result = gf.sweep(problem, output="r.h5", **options)
    for command in (["show"], ["show", "--all"], ["report"], ["export", "-o", "r.csv"], ["export", "-o", "r.tex"]):
        assert cli(command[0], "r.h5", *command[1:]).code == 0
    assert "<table" in result._repr_html_()
    for kind in KINDS.values():
        if kind.applies(kind.part_of(view_of(result))) and (result.attrs.get("norms", 1) or not kind.needs_norms):
            assert result.plot(kind.name).figure is not None


@pytest.mark.filterwarnings("ignore::gpufrac.Notice")
def test_a_wave_is_shown_although_all_its_samples_are_unstable(cli):
    wave = gf.Problem(gf.Laplacian(7), noise={"smoothness": 0})
    result = gf.sweep(wave, "radau5", alpha=2, steps=8, samples=8, probes={"c": {"x": 0.5}}, output="r.h5")
    shown = cli("show", "r.h5").out
    assert "over 8 unstable samples" in shown
    assert numbers_in(shown, ["c"])[0] == pytest.approx(result["c"][..., -1].mean(), rel=1e-3)
    assert "8 unstable samples" in result.plot("bands").get_title()
