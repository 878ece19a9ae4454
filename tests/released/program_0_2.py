"""A program written against release 0.2.0. If it fails, gpufrac has broken its promise: mend gpufrac, not this file.

It uses what that release added; program_0_1.py has the rest, and says how the parts are run.
To try an installed gpufrac, run this file with Python.

Ordinary equations ask for the backend `numpy`, since their kernel takes longer to compile than all of this to run.
"""

import contextlib
import gzip
import json
import math
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import scipy.io
from program_0_1 import NODES, PI, STIFFNESS, close, decay, in_shell, rows_of
from scipy.integrate import quad
from scipy.special import erfcx

import gpufrac as gf

WAVE = np.sin(PI * NODES)

# Measurements near the line 1 + 2t, and its regression.
TIMES = np.array([0, 1, 2, 3, 4])
MEASURED = np.array([1.1, 2.9, 5.2, 6.8, 9.1])
LINE, COVARIANCE = np.polyfit(TIMES, MEASURED, 1, cov=True)
BOUNDS = {"slope": [0, 5], "start": [-5, 5]}

SWEEP_FILES = {
    "modes.toml": """
        [parameters]
        D = { start = 0.1, stop = 0.4, num = 3, scale = "log" }
        height = [1, 2]
        shift = 1
        [problem]
        initial = "height * sin(pi*(x - shift))"
        [operator]
        kind = "laplacian"
        size = 3
        origin = "shift"
        diffusivity = "D"
        [sweep]
        alpha = [0.5, 1]
        tolerance = [1e-3, 1e-6]
        [output]
        times = [0.25, 1]
        probes = { centre = { x = 1.5 }, first = { index = 0 }, mass = { integral = 1 } }
        fields = false
    """,
    "graded.toml": """
        [problem]
        source = 6
        terms = [{ order = 1 }, { order = "alpha", weight = 2 }]
        [sweep]
        scheme = "be"
        alpha = 1
        steps = 4
        grading = 2
    """,
    "box.toml": """
        [problem]
        initial = "x + 2*y + 3*z"
        [operator]
        kind = "diffusion"
        size = [2, 3, 2]
        origin = [1, 0, 0]
        length = [1, 3, 2]
        diffusivity = 2
        left = { value = "x + 2*y + 3*z" }
        right = { flux = 2 }
        bottom = "x + 3*z"
        top = { transfer = 4, value = "x + 2*y + 3*z + 1" }
        front = { flux = -6 }
        back = { value = "x + 2*y + 3*z" }
        [sweep]
        scheme = "be"
        alpha = 0.5
        steps = 2
        [output]
        probes = { inside = { x = 1.5, y = 1, z = 0.75 } }
    """,
    "sphere.toml": """
        [operator]
        kind = "diffusion"
        faces = { file = "faces.txt" }
        geometry = "sphere"
        flow = 0
        decay = { file = "decay.txt" }
        right = { flux = { file = "inflow.csv" } }
        [sweep]
        scheme = "be"
        alpha = 1
        steps = 2
        [output]
        times = { file = "times.txt" }
        probes = { mass = { integral = 1 } }
    """,
    "system.toml": """
        [operator]
        kind = "diffusion"
        size = [2, 2, 2]
        [unknowns.a]
        initial = 3
        order = 0.5
        left = 3
        right = { flux = 0 }
        bottom = 3
        top = { flux = 0 }
        front = 3
        back = { transfer = 1, value = 3 }
        [unknowns.b]
        source = "a"
        velocity = 1
        terms = [{ order = 2, weight = 3 }]
        diffusivity = 0
        [sweep]
        tolerance = 1e-6
        [output]
        times = [1]
        probes = { total = { integral = 1, of = "b" } }
    """,
    "fixed.toml": """
        [problem]
        initial = [0, 1, 0, -1, 0]
        [operator]
        kind = "matrix"
        stiffness = "fixed.txt"
        drop_fixed = true
        [sweep]
        scheme = "be"
        alpha = 1
        steps = 4
    """,
    "line.toml": """
        [parameters]
        slope = 1
        [problem]
        source = "slope"
        initial = "start"
        [sweep]
        alpha = 1
        [fit]
        data = { file = "measured.csv", column = ["level"], times = "day" }
        free = { slope = [0, 5], start = [-5, 5] }
        weights = "relative"
        starts = 1
    """,
}


def write_sweep_files():
    for name, text in SWEEP_FILES.items():
        Path(name).write_text(text)


def relaxation():
    """Its solution for α = 1/2 is erfcx(√t)."""
    return gf.Problem(gf.Diagonal([-1]), initial=1)


def line():
    return gf.Problem(source="slope", initial="start", parameters={"slope": 1, "start": 0})


def euler(problem, **keywords):
    return gf.solve(problem, "be", 1, 4, **keywords)


def axes():
    from matplotlib.figure import Figure

    return Figure().subplots()


def use_tolerances(command):
    solution = gf.solve(relaxation(), alpha=0.5)
    assert (solution.scheme, solution.status, solution.tolerance, solution.time_reached) == ("radau", "ok", 1e-8, 1)
    assert 0 <= solution.error_estimate <= 1e-8
    assert solution.steps_taken == solution.steps > 0
    close(solution.t, np.linspace(0, 1, 101))
    close(solution.u[:, 0], erfcx(np.sqrt(solution.t)), 3e-8)

    solution = gf.solve(relaxation(), "radau", 2, tolerance=1e-5, times=[1, 0.3])
    close(solution.t, [0.3, 1])
    close(solution.u[:, 0], np.cos([0.3, 1]), 2e-5)

    result = gf.sweep(relaxation(), alpha=0.5, tolerance=[1e-3, 1e-6], reference="auto")
    assert set(result.coords) == {"scheme", "alpha", "tolerance", "p", "q"}
    assert result.attrs["format_version"] >= 2
    assert (result["error_estimate"].ravel() <= result["tolerance"]).all()
    assert (result["error_final"].ravel() <= result["tolerance"]).all()
    assert (result["time_reached"] == 1).all()
    assert result.sel(tolerance=1e-6)["steps_taken"].item() == result.history(tolerance=1e-6).steps
    close(result["history/tolerance_1e-06/u"][0, 0, -1], erfcx(1), 3e-6)


def use_fixed_steps(command):
    solution = gf.solve(relaxation(), "radau5", 1, 1)
    close(solution.u[-1], 39 / 106)  # the (2, 3) Padé approximant of exp(−1)
    assert math.isnan(solution.tolerance)
    assert math.isnan(solution.error_estimate)

    solution = gf.solve(relaxation(), "be", 1, 4, grading=2)
    close(solution.t, np.linspace(0, 1, 5) ** 2)
    close(solution.u[-1], 1 / np.prod(1 + np.diff(solution.t)))

    result = gf.sweep(relaxation(), "l1", [0.5, 1], 2, grading="1/alpha")
    close(result["grading"], [2, 1])
    close(result["history/steps_2/t"], [[0, 0.25, 1], [0, 0.5, 1]])


def use_solutions(command):
    t = np.array([0.0, 1])
    u = np.array([[1.0, 2], [3, 4]])
    by_position = gf.Solution("radau", 1, 7, "ok", t, u, {}, {"p": t}, {"k": 2}, 7, 1e-3, 1e-4, 1.0, ("a", "b"))
    by_name = gf.Solution(
        "radau",
        1,
        7,
        "ok",
        t,
        u,
        probes={"p": t},
        parameters={"k": 2},
        steps_taken=7,
        tolerance=1e-3,
        error_estimate=1e-4,
        time_reached=1.0,
        unknowns=("a", "b"),
    )
    for solution in (by_position, by_name):
        assert (list(solution.probes), solution.parameters, solution.steps_taken) == (["p"], {"k": 2}, 7)
        assert (solution.tolerance, solution.error_estimate, solution.time_reached) == (1e-3, 1e-4, 1)
        close(solution["b"], [2, 4])


def use_parameters_and_probes(command):
    problem = gf.Problem(gf.Diagonal(["-k"]), initial=lambda dose: dose, parameters={"k": [1, 4], "dose": 3})
    result = gf.sweep(problem, "be", 1, 4, times=[0.5, 1], probes={"level": {"index": 0}}, fields=False)
    assert result["norm_u"].shape == (1, 1, 1, 2, 1, 1)
    assert "history/steps_4/u" not in result
    assert result["history/steps_4/probe"].tolist() == ["level"]
    close(result.coords["k"], [1, 4])
    close(result["history/steps_4/probes"][0, 0, :, 0, -1], [3 * decay(1), 3 * decay(4)])
    close(result["numerical_radius"], [1, 4])
    close(result["sector_angle"], [PI, PI])
    close(result["numerical_range_angle"], [PI, PI])
    close(result.sel(k=4)["norm_u"], result["norm_u"][:, :, :, 1])
    close(result.to_xarray().norm_u.sel(k=4), result["norm_u"][:, :, :, 1])
    solution = result.history(k=4)
    assert solution.parameters == {"k": 4, "dose": 3}
    close(solution.probes["level"], [3 / 4, 3 / 16])

    problem = gf.Problem(gf.Laplacian(3, origin=1), initial="sin(pi*(x - 1))")
    close(euler(problem).coords["x"], 1 + NODES)
    probes = {"point": {"x": 1.1}, "overlap": {"integral": "sin(pi*(x - 1))"}}
    solution = gf.solve(problem, "be", 1, 4, probes=probes, fields=False)
    assert solution.u.shape == (5, 0)
    close(solution.probes["point"][-1], decay(PI**2) * math.sin(0.1 * PI))
    close(solution.probes["overlap"][-1], decay(PI**2) / 2)


def use_terms_and_breaks(command):
    # u = t solves each of the first two.
    terms = [{"order": 1}, {"order": "alpha", "weight": 2}]
    problem = gf.Problem(gf.Diagonal([-1]), source="1 + 2 * t^(1 - alpha) / gamma(2 - alpha) + t", terms=terms)
    close(gf.solve(problem, "l1", 0.5, 4).u[:, 0], np.linspace(0, 1, 5))
    close(gf.exact(problem, 0.5), [1], 1e-8)
    result = gf.sweep(problem, "l1", 0.5, 4, reference="auto")
    assert result.attrs["reference"] == "radau"
    assert result["error_final"].item() < 1e-7

    def source(t):
        return quad(lambda order: order * t ** (1 - order) / math.gamma(2 - order), 0.2, 0.8)[0]

    problem = gf.Problem(gf.Diagonal([0]), source=source, terms=[{"order": [0.2, 0.8], "weight": "order"}])
    close(gf.solve(problem, "l1", steps=4).u[:, 0], np.linspace(0, 1, 5))

    problem = gf.Problem(gf.Diagonal([-1]), initial=1, terms=[{"order": 0.5}])
    close(gf.exact(problem), [erfcx(1)], 1e-8)

    problem = gf.Problem(gf.Diagonal([0]), source=lambda t: 1000.0 * (0.3 < t < 0.301), breaks=[0.3, 0.301])
    close(gf.solve(problem, alpha=1, times=1).u.item(), 1, 1e-8)

    problem = gf.Problem(gf.Diagonal([0]), initial="mittag_leffler(-2, 0.5) + mittag_leffler(1, 1, 2)")
    close(euler(problem).u[0], erfcx(2) + math.e - 1)


def use_nonlinear_equations(command):
    solution = gf.solve(gf.Problem(source="u*(1 - u)", initial=0.5), alpha=1, backend="numpy")
    close(solution.u, 1 / (1 + np.exp(-solution.t)), 3e-8)

    problem = gf.Problem(gf.Laplacian(4, boundary="neumann"), source=lambda u: -(u**2), initial=2)
    close(gf.solve(problem, "be", 1, 1).u[-1], np.ones(4))  # u + u² = 2

    problem = gf.Problem(source=lambda t, y: [y[1], -y[0]], initial=[0, 1], breaks=[])
    close(gf.solve(problem, alpha=1, tolerance=1e-6).u[-1], [math.sin(1), math.cos(1)], 3e-6)

    problem = gf.Problem(source=["2*t", "-u"], initial=1)
    close(gf.solve(problem, alpha=1, tolerance=1e-6, backend="numpy").u[-1], [2, math.exp(-1)], 1e-5)

    result = gf.sweep(gf.Problem(T=2, source="u^2", initial=1), alpha=1, tolerance=1e-3, backend="numpy")
    assert (result["status"].item(), result.history().status) == (6, "stopped")
    close(result["time_reached"].item(), 1, 1e-3)

    # Rounding grows by exp(30).
    problem = gf.Problem(source="30*(u - cos(t)) - sin(t)", initial=1)
    result = gf.sweep(problem, alpha=1, tolerance=1e-6, backend="numpy")
    assert (result["status"].item(), result.history().status) == (5, "inaccurate")


def use_systems(command):
    unknowns = {"a": {"source": "-a", "initial": 1, "order": 0.5}, "b": {"source": "2*t", "order": 1}}
    exact = {"a": "erfcx(sqrt(t))", "b": "t^2"}
    problem = gf.Problem(unknowns=unknowns)
    result = gf.sweep(problem, tolerance=1e-6, probes={"second": {"of": "b"}}, reference=exact, backend="numpy")
    assert result["error_final"].item() < 2e-6
    assert result["history/tolerance_1e-06/unknown"].tolist() == ["a", "b"]
    solution = result.history()
    assert solution.unknowns == ("a", "b")
    close(solution["a"], erfcx(np.sqrt(solution.t)), 3e-6)
    close(solution["b"], solution.u[:, 1])
    close(solution.probes["second"][-1], 1, 1e-6)


def use_domains(command):
    # The profile 1 + x moves with the flow.
    column = gf.Diffusion(4, origin=1, length=2, diffusivity=3, flow=0.5, left={"flux": -3}, right={"flux": 3})
    solution = euler(gf.Problem(column, initial="1 + x"))
    close(solution.coords["x"], [1.25, 1.75, 2.25, 2.75])
    close(solution.u[-1], 0.5 + solution.coords["x"])

    # What enters through the mantle stays inside.
    cylinder = gf.Diffusion(faces=[0, 0.5, 2], geometry="cylinder", right={"flux": lambda t, x: 3})
    close(euler(gf.Problem(cylinder), probes={"mass": {"integral": 1}}).probes["mass"][-1], 3 * 2 * PI * 2)

    wall = {"flux": 0}
    box = gf.Diffusion(size=[2, 2, 2], decay=2, left=wall, right=wall, bottom=wall, top=wall, front=wall, back=wall)
    close(euler(gf.Problem(box, initial=1)).u[-1], np.full((2, 2, 2), decay(2)))


def use_matrices(command):
    fixed = np.eye(5)
    fixed[1:4, 1:4] = STIFFNESS
    problem = gf.Problem(gf.Matrix(stiffness=fixed, drop_fixed=True), initial=[7, 1, 0, -1, 7])
    close(euler(problem).u[-1], decay(2) * np.array([0, 1, 0, -1, 0]))

    defective = gf.Problem(gf.Matrix([[-1, 1], [0, -1]]), initial=[0, 1])
    result = gf.sweep(defective, "be", 1, 1)
    close(result.history().u[-1], [1 / 4, 1 / 2])
    assert "route" in result.attrs

    # Too many cells for all modes.
    result = gf.sweep(gf.Problem(gf.Diffusion(20_000), initial="sin(pi*x)"), "be", 1, 4, probes={"centre": {"x": 0.5}})
    close(result.history().probes["centre"][-1], decay(PI**2), 1e-6)
    assert result.attrs["basis_error"] < 1e-8


def use_data_files(command):
    def final(operator):
        return euler(gf.Problem(operator, initial=[1, 0, -1])).u[-1]

    mode = np.array([1, 0, -1])
    Path("edges.csv").write_text("source,target\n1,2\n2,3\n")
    close(final(gf.Matrix(stiffness="edges.csv")), decay(1) * mode)

    Path("entries.txt.gz").write_bytes(gzip.compress(b"row col value\n1 1 -3\n2 2 -5\n3 3 -3\n"))
    close(final(gf.Matrix("entries.txt.gz")), decay(3) * mode)

    scipy.io.savemat("model.mat", {"model": {"K": STIFFNESS, "M": np.eye(3)}})
    close(final(gf.Matrix(stiffness={"file": "model.mat", "variable": "model.K"}, mass=[2, 2, 2])), decay(1) * mode)

    Path("octave.txt").write_text("# name: A\n# type: matrix\n# rows: 3\n# columns: 3\n -4 0 0\n 0 -1 0\n 0 0 -4\n")
    close(final(gf.Matrix("octave.txt")), decay(4) * mode)

    book = openpyxl.Workbook()
    book.active.append([9, 9, 9])
    book.create_sheet("rates").append([-6, -1, -6])
    book.save("book.xlsx")
    close(final(gf.Diagonal({"file": "book.xlsx", "variable": "rates"})), decay(6) * mode)


def use_attributes(command):
    assert gf.sweep(relaxation(), "be", 1, 4, backend="auto").attrs["backend_reason"]

    pulse = gf.Problem(gf.Diagonal([-1]), source="0.3 < t < 0.31")
    assert json.loads(gf.sweep(pulse, "be", 1, 4).attrs["cautions"])

    stiff = gf.Problem(gf.Diagonal([-1000]), initial=1)
    assert "bdf6c" in json.loads(gf.sweep(stiff, "bdf6c", 0.5, 16).attrs["starting_error"])

    ramp = gf.Problem(gf.Diagonal([-1]), source=lambda t: t)
    assert "source" in json.loads(gf.sweep(ramp, "be", 1, 4, output="ramp.h5").attrs["callables"])


def use_fit(command):
    data = {"t": TIMES, "u": MEASURED}
    fit = gf.fit(line(), data, BOUNDS, alpha=1, starts=1, backend="numpy")
    assert isinstance(fit, gf.Fit)
    assert "slope" in str(fit)
    errors = np.sqrt(np.diag(COVARIANCE))
    close([fit.values["slope"], fit.values["start"]], LINE, 1e-3)
    close([fit.errors["slope"], fit.errors["start"]], errors, 1e-3)
    close(fit.correlation, COVARIANCE / np.outer(errors, errors), 1e-3)
    close(fit.solution.t, TIMES)
    close(fit.solution.u, np.polyval(LINE, TIMES), 1e-3)
    close(MEASURED - fit.residuals, fit.solution.u, 1e-6)
    assert math.isnan(fit.delta_aic)

    sigmas = np.array([1, 1, 2, 2, 4])
    fit = gf.fit(line(), data | {"u_sigma": sigmas}, BOUNDS, alpha=1, starts=1, backend="numpy")
    close(list(fit.values.values()), np.polyfit(TIMES, MEASURED, 1, w=1 / sigmas), 1e-3)


def use_fit_of_the_order(command):
    measured = erfcx(np.sqrt(TIMES)) * (1 + 1e-4 * (-1) ** TIMES)
    np.savetxt("level.csv", np.c_[TIMES, measured], delimiter=",", header="time (h),level (mg/L)", comments="")
    Path("fit.h5").write_text("old")
    fit = gf.fit(
        problem=relaxation(),
        data="level.csv",
        free={"alpha": [0.1, 1]},
        probes={"level": {"index": 0}},
        weights="relative",
        alpha=0.7,
        tolerance=1e-6,
        starts=1,
        output="fit.h5",
        overwrite=True,
        backend="numpy",
        threads=1,
        memory="200MB",
    )
    close(fit.values["alpha"], 0.5, 1e-3)
    assert fit.delta_aic > 10

    result = gf.load("fit.h5")
    assert result["fit/parameter"].tolist() == ["alpha"]
    close(result["fit/value"], fit.values["alpha"])
    close(result["fit/error"], fit.errors["alpha"])
    close([result["fit/low"], result["fit/high"], result["fit/classical"]], [[0.1], [1], [1]])
    close(result["fit/correlation"], [[1]])

    assert result["fit/column"].tolist() == ["level"] * 5
    close(result["fit/t"], TIMES)
    close(result["fit/measured"], measured)
    close(result["fit/scale"], measured)
    close(result["fit/fitted"], measured * (1 - fit.residuals))

    assert result["fit/series"].tolist() == ["level"]
    close(result["fit/curve"][0], erfcx(np.sqrt(result["fit/time"])), 1e-2)
    close(result["fit/classical_curve"][0], np.exp(-result["fit/time"]), 1e-1)

    close(result["fit/minimum_value"][0], result["fit/value"])
    close(result["fit/minimum_squares"][0], np.sum(fit.residuals**2), 1e-2)
    assert result["fit/minimum_starts"].sum() >= 1

    facts = json.loads(result.attrs["fit"])
    assert "level.csv" in facts["data"]
    assert (facts["weights"], facts["failed"]) == ("relative", 0)
    assert facts["delta_aic"] == fit.delta_aic
    assert isinstance(facts["remarks"], list)


def use_figures(command):
    def draws(ax, x, y):
        curves = [curve.get_xydata() for curve in ax.lines if len(curve.get_xydata()) == len(x)]
        return any(np.allclose(curve, np.c_[x, y]) for curve in curves)

    problem = gf.Problem(gf.Diagonal(["-k", -1]), initial="dose", parameters={"k": [2, 4], "dose": [1, 3]})
    result = gf.sweep(problem, "be", 1, 2, probes={"slow": {"index": 1}, "fast": {"index": 0}})
    fast = np.array([1, 1 / 2, 1 / 4])
    slow = np.array([1, 2 / 3, 4 / 9])
    assert draws(result.plot("probes", axes(), of="fast", k=2, dose=1), [0, 0.5, 1], fast)
    assert draws(result.plot("phase", axes(), of="fast", against="u[1]", k=2, dose=1), slow, fast)
    assert draws(result.plot("parameter", axes(), of="fast", against="k", dose=3, t=0.5), [2, 4], [3 / 2, 3 / 3])
    ax = result.plot("parameter-map", axes(), of="fast", against=["k", "dose"])
    close(ax.collections[0].get_array(), np.outer([1, 3], [1 / 4, 1 / 9]))

    fit = gf.fit(line(), {"t": TIMES, "u": MEASURED}, BOUNDS, alpha=1, starts=1, output="fit.h5", backend="numpy")
    assert draws(fit.plot(axes()), TIMES, MEASURED)
    assert draws(fit.plot(ax=axes(), of="u"), TIMES, MEASURED)
    assert draws(gf.load("fit.h5").plot("fit", axes()), TIMES, MEASURED)


def use_sweep_files(command):
    write_sweep_files()
    command("run graded.toml")
    solution = gf.load("graded.h5").history()
    close(solution.t, np.linspace(0, 1, 5) ** 2)
    close(solution.u, 2 * solution.t)

    # It starts at rest, and stays there only if each side means what it did.
    command("run box.toml")
    solution = gf.load("box.h5").history()
    close(solution.coords["x"], [1.25, 1.75])
    close(solution.u[-1], solution.u[0])
    close(solution.probes["inside"][-1], 1.5 + 2 * 1 + 3 * 0.75)

    np.savetxt("faces.txt", [0, 0.25, 0.5, 1])
    np.savetxt("decay.txt", [2, 2, 2])
    np.savetxt("times.txt", [0.5, 1])
    Path("inflow.csv").write_text("time,flux\n0,0\n1,4\n")
    command("run sphere.toml")
    close(gf.load("sphere.h5").history().probes["mass"], 4 * PI * np.array([0.5, 1.25]))

    # a stays 3, so b = t + t²/2.
    command("run system.toml")
    solution = gf.load("system.h5").history()
    close(solution["a"], 3, 1e-5)
    close(solution.probes["total"], [1.5], 1e-5)

    fixed = np.eye(5)
    fixed[1:4, :] = [[-1, 2, -1, 0, 0], [0, -1, 2, -1, 0], [0, 0, -1, 2, -1]]
    np.savetxt("fixed.txt", fixed)
    command("run fixed.toml")
    close(gf.load("fixed.h5").history().u[-1], decay(2) * np.array([0, 1, 0, -1, 0]))


def use_show_and_export(command):
    write_sweep_files()
    command("run modes.toml")
    result = gf.load("modes.h5")
    close(result["D"], [0.1, 0.2, 0.4])
    centre = 2 * erfcx(0.2 * PI**2 * np.sqrt([0.25, 1]))
    solution = result.history(alpha=0.5, tolerance=1e-6, D=0.2, height=2)
    close(solution.probes["centre"], centre, 1e-5)
    close(solution.probes["first"], centre * WAVE[0], 1e-5)
    close(solution.probes["mass"], centre * WAVE.sum() / 4, 1e-5)

    text = command("show modes.h5 --alpha 0.5 --tolerance 1e-6 --where D=0.2 --where height=2")
    assert f"{centre[-1]:.4g}" in text
    assert f"{centre[-1] / 2:.4g}" not in text

    command("export modes.h5 -o last.csv --alpha 0.5 --tolerance 1e-6 --where D=0.15:0.3 --where height=1,2")
    close([float(row["centre"]) for row in rows_of("last.csv")], [centre[-1] / 2, centre[-1]], 1e-5)
    command("export modes.h5 -o curve.csv --history --alpha 0.5 --tolerance :1e-5 --where D=0.2 --where height=2")
    close([float(row["t"]) for row in rows_of("curve.csv")], [0.25, 1])
    close([float(row["centre"]) for row in rows_of("curve.csv")], centre, 1e-5)
    command("export modes.h5 -o all.npz")
    with np.load("all.npz") as arrays:
        close(arrays["history_tolerance_1em06_probes"], result["history/tolerance_1e-06/probes"])


def use_fit_command(command):
    assert "--backend" in command("fit -h")
    assert "--backend" in command("fit --help")

    write_sweep_files()
    np.savetxt("measured.csv", np.c_[-MEASURED, TIMES, MEASURED], delimiter=",", header="other,day,level", comments="")
    expected = np.polyfit(TIMES, MEASURED, 1, w=1 / MEASURED)
    assert "slope" in command("fit line.toml --backend numpy")
    close(gf.load("line.h5")["fit/value"], expected, 1e-3)

    Path("mine.h5").write_text("old")
    command("fit line.toml -o mine.h5 --backend numpy", status=2)
    command("fit line.toml --output mine.h5 --overwrite --backend numpy --threads 1 --memory 200MB --quiet")
    command("export mine.h5 -o values.csv")
    close([float(row["value"]) for row in rows_of("values.csv")], expected, 1e-3)
    command("export mine.h5 -o points.csv --history")
    close([float(row["measured"]) for row in rows_of("points.csv")], MEASURED)


def use_examples(command):
    listed = command("init --list").split()
    examples = "allen-cahn bagley-torvik breakthrough brusselator decades displacement epidemic fisher graded release"
    assert {*examples.split(), "tracer"} <= set(listed)
    command("init tracer")
    assert "[fit]" in Path("tracer.toml").read_text(encoding="utf-8")


def use_slow_report(command):
    problem = gf.Problem(gf.Diagonal(["-k"]), initial=1, parameters={"k": [1, 2, 3]})
    probes = {"level": {"index": 0}, "twice": {"integral": 2}}
    gf.sweep(problem, alpha=[0.5, 1], tolerance=[1e-2, 1e-3], probes=probes, output="k.h5")
    command("report k.h5 -o a.png --figure parameter --of twice --against k --tolerance 1e-2 --where k=1,2")
    command("report k.h5 -o b.png --figure parameter --of level --against k --tolerance 1e-2 --where k=1,2")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert Path("a.png").read_bytes() != Path("b.png").read_bytes()
    command("report k.h5 -o map.svg --figure parameter-map --against k,alpha")
    assert b"<svg" in Path("map.svg").read_bytes()


def use_workloads(command):
    """Each would take seconds. So a wrong name follows, which is refused only once they are all accepted."""
    workloads = ["square", "wide", "errors", "tolerance", "nonlinear", "fit"]
    flags = " ".join(f"--workload {name}" for name in workloads)
    assert "mistaken" in command(f"bench {flags} --workload mistaken", status=2)


PARTS = {name: part for name, part in globals().items() if name.startswith("use_")}


if __name__ == "__main__":
    for name, part in PARTS.items():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            part(in_shell)
        print(name, "ok")
