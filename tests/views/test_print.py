"""Figures are fit for print."""

import io

import matplotlib
import numpy as np
import pytest
import skfem
from matplotlib import pyplot
from matplotlib.colors import to_hex
from printed import flaws
from skfem.models import laplace, mass

import gpufrac as gf
from gpufrac.study.result import view_of
from gpufrac.views.figures import draw, new_axes, report_kinds

matplotlib.use("Agg")

PROBES = {"centre": {"x": 0.5}}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def rods(alphas, diffusivities):
    problem = gf.Problem(gf.Laplacian(7, diffusivity="D"), initial="sin(pi*x)", parameters={"D": diffusivities})
    return gf.sweep(problem, "be", alphas, 8, probes=PROBES)


@pytest.mark.parametrize(("alphas", "diffusivities", "entries"), [(15, 1, 15), (3, 5, 8), (5, 3, 8)])
def test_fifteen_curves_are_all_drawn_and_told_apart(alphas, diffusivities, entries):
    ax = rods(np.linspace(0.2, 0.9, alphas), np.geomspace(0.01, 1, diffusivities)).plot()
    assert len({(to_hex(line.get_color()), line.get_linestyle()) for line in ax.lines}) == 15
    assert len(ax.get_legend().get_texts()) == entries
    assert flaws(ax.figure) == []


CROWDED = {
    "close orders": lambda: gf.sweep(
        gf.Problem(gf.Laplacian(7), source="1e-7*t*x"),
        ["be", "explicit", "bdf2c"],
        [0.1, 0.5, 0.99, 0.999, 1, 1.001],
        [100, 101, 102, 1000],
        p=[2, 4],
        reference="auto",
    ),
    "close parameters": lambda: rods([0.5, 0.501, 0.9], [0.00012345, 0.00012346, 0.0003, 0.001]),
    "tiny values": lambda: gf.sweep(
        gf.Problem(gf.Laplacian([5, 4], length=1e-6), T=1e-9, initial="1e-9*x"), "l1", [0.3, 0.7], 8, history=3
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CROWDED)
def test_no_labels_overlap_in_a_report(name):
    view = view_of(CROWDED[name]())
    found = {}
    for kind in report_kinds(view):
        for panel, chosen in kind.report_panels(view):
            found.setdefault(kind.name, []).extend(flaws(draw(panel, kind.name, new_axes(False), **chosen).figure))
    assert found
    assert {kind: lines for kind, lines in found.items() if lines} == {}


def test_a_pdf_embeds_truetype_and_leaves_the_settings_alone():
    pdf = io.BytesIO()
    rods(0.5, [1]).plot().figure.savefig(pdf, format="pdf")
    assert b"/FontFile2" in pdf.getvalue()
    assert b"/Type3" not in pdf.getvalue()
    assert matplotlib.rcParams["pdf.fonttype"] == 3


def test_a_name_stays_text_and_a_later_label_may_be_a_formula():
    result = gf.sweep(gf.Problem(gf.Diagonal([-1]), initial=1), "be", 0.5, 4, probes={r"$\frac$": {"index": 0}})
    ax = result.plot()
    assert flaws(ax.figure) == []
    ax.set(xlabel=r"$\frac$")
    with pytest.raises(ValueError, match="frac"):
        ax.figure.canvas.draw()


def test_a_mesh_is_drawn_as_its_triangles():
    mesh = skfem.MeshTri.init_lshaped().refined(1)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    operator = gf.Matrix(stiffness=laplace.assemble(basis), mass=mass.assemble(basis), points=mesh.p.T)
    solution = gf.solve(gf.Problem(operator, initial="x"), "be", 0.5, 4)
    (colours,) = solution.plot(t=0.5).collections
    corners = np.array([path.vertices[:3] for path in colours.get_paths()])
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(3)
    np.testing.assert_array_equal(colours.get_array(), solution.u[2])


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("time (h),u (mg/L)", ("t (h)", "u (mg/L)")),
        ("t [s],u / mM", ("t (s)", "u (mM)")),
        ("t,u\nmin,µM", ("t (min)", "u (µM)")),
        ("t,u", ("t", "u")),
    ],
)
def test_the_axes_of_a_fit_have_the_units_of_the_data(tmp_path, header, labels):
    (tmp_path / "data.csv").write_text(f"{header}\n1,0.6\n2,0.4\n3,0.2\n", encoding="utf-8")
    decay = gf.Problem(source="-k*u", initial=1, parameters={"k": 1})
    gf.fit(decay, tmp_path / "data.csv", {"k": [0.1, 1]}, alpha=1, starts=1, output=tmp_path / "fit.h5")
    ax = gf.load(tmp_path / "fit.h5").plot()
    assert (ax.figure.axes[1].get_xlabel(), ax.get_ylabel()) == labels
    assert flaws(ax.figure) == []


def test_the_usual_figure_follows_what_is_named():
    result = rods([0.4, 0.8], [1, 2])
    assert result.plot().get_xlabel() == "t"
    assert result.plot(of="u").get_xlabel() == "x"
    assert result.plot(against="D").get_xlabel() == "D"
    assert result.plot(against=["D", "alpha"]).get_ylabel() == "α"
    with pytest.raises(gf.InputError, match="Did you mean 'alpha'"):
        result.plot(against="alphas")


def test_a_time_chooses_a_figure_that_has_times():
    result = gf.sweep(gf.Problem(gf.Laplacian(7), initial="x"), "be", 0.5, [4, 8], reference="auto")
    assert result.plot().get_ylabel() == "error at T"
    assert [line.get_label() for line in result.plot(t=0.5).lines] == ["t = 0.5"]


def test_a_figure_of_spoilt_snapshots_gives_their_notice():
    result = gf.sweep(gf.Problem(gf.Laplacian(31), initial="x < 0.5"), "bdf4c", 0.5, 64)
    with pytest.warns(gf.Notice, match="spoils snapshots"):
        result.plot("solution")


def test_a_solution_draws_its_profiles_and_its_probes():
    solution = rods(0.5, [1]).history()
    (line,) = solution.plot(t=0.51).lines
    np.testing.assert_array_equal(line.get_ydata(), solution.u[4])
    (line,) = solution.plot(of="centre").lines
    np.testing.assert_array_equal(line.get_xydata().T, [solution.t, solution["centre"]])
    with pytest.raises(gf.InputError, match=r"has: solution, spacetime, probes$"):
        solution.plot("phase")


def test_an_ordinary_unknown_has_a_curve_for_each_case():
    result = gf.sweep(gf.Problem(source="-k*u", initial=1, parameters={"k": [1, 2]}), alpha=1, backend="numpy")
    curves = [line.get_ydata() for line in result.plot().lines]
    np.testing.assert_allclose(curves, np.exp(-np.outer([1, 2], result["t"])), atol=1e-8)
    (line,) = result.plot(of="u", against="k").lines
    np.testing.assert_allclose(line.get_ydata(), np.exp([-1, -2]), atol=1e-8)


def test_cases_with_their_own_times_are_not_drawn_under_one():
    result = gf.sweep(
        gf.Problem(gf.Diagonal([-1]), initial=1),
        "l1",
        [0.3, 0.8],
        16,
        grading="1/alpha",
        times=[0.5],
        probes={"y": {"index": 0}},
    )
    times = result["t"].ravel()
    assert result.plot(against="alpha").get_title().endswith(f"t = {times.min():.4g} to {times.max():.4g}")
    with pytest.raises(gf.InputError, match="its own times"):
        result.plot(against="alpha", t=0.5)


def test_selected_components_and_close_times_keep_their_labels():
    result = gf.sweep(gf.Problem(gf.Diagonal([-1, -2, -3]), initial=1), "be", 0.5, 4)
    assert [line.get_label() for line in result.history(index=[1, 2]).plot().lines] == ["component 1", "component 2"]
    assert "<th>u[2]</th>" in result.history(index=2)._repr_html_()
    rod = gf.solve(gf.Problem(gf.Laplacian(7), T=1825, initial=1), alpha=0.5, times=[100, 100.1, 1825])
    assert [line.get_label() for line in rod.plot(t=rod.t).lines] == ["t = 100", "t = 100.1", "t = 1825"]


def test_a_title_tells_of_cases_that_are_not_ok():
    assert "unstable" in gf.sweep(gf.Problem(gf.Laplacian(7), initial=1), "explicit", 1, 8).plot("solution").get_title()
    blowing = gf.Problem(T=2, source="k*u^2", initial=1, parameters={"k": [0.1, 1, 0.3]})
    result = gf.sweep(blowing, alpha=1, tolerance=1e-4)
    assert "only cases that are ok" in result.plot().get_title()
    np.testing.assert_allclose(result.plot(of="time_reached").lines[0].get_ydata(), [2, 2, 1], rtol=1e-4)
