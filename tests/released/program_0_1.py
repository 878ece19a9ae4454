"""A program written against release 0.1.0. If it fails, gpufrac has broken its promise: mend gpufrac, not this file.

Each part runs in an empty folder. `command` runs a line as the `gpufrac` program would, and returns what it printed.
To try an installed gpufrac, run this file with Python.
"""

import contextlib
import csv
import hashlib
import io
import json
import math
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import scipy.io
import scipy.sparse
from scipy.special import erfcx

import gpufrac as gf

PI = math.pi
SCHEMES = ["be", "bdf2", "l1", "explicit", "cn", "pcdg", "bdf2c", "bdf3c", "bdf4c", "bdf5c", "bdf6c", "cnc", "l1c"]
STIFFNESS = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]])
SLOWEST = 2 - math.sqrt(2)  # its eigenvalue for sin(pi*x) at the nodes
NODES = np.array([0.25, 0.5, 0.75])

SWEEP_FILES = {
    "heat.toml": """
        [problem]
        source = "t * x"
        initial = "sin(pi*x)"
        [operator]
        kind = "laplacian"
        size = 3
        [sweep]
        scheme = ["be", "l1"]
        alpha = [0.5, 1.0]
        steps = [4, 8]
        p = [2, inf]
        q = [2, 4]
        [analysis]
        reference = "auto"
    """,
    "plate.toml": """
        [problem]
        T = 2.0
        source = { times = [0, 2], values = [0, 4] }
        initial = { file = "plate.txt", order = "F" }
        velocity = "where(x < 1, 0.1, 0)"
        [operator]
        kind = "laplacian"
        size = [3, 2]
        length = [2.0, 1.0]
        boundary = "neumann"
        discretization = "fd"
        diffusivity = 0.5
        power = 0.75
        angle = 0.1
        [sweep]
        scheme = "be"
        alpha = 1.5
        tau = 0.5
        representatives = false
        [output]
        history = 3
        [analysis]
        constants = true
    """,
    "modes.toml": """
        [problem]
        source = { file = "source.npz", variable = "f", times = "tk" }
        initial = { file = "table.csv", column = "v", decimal = "," }
        [operator]
        kind = "diagonal"
        eigenvalues = [-1, "-3+4j"]
        [sweep]
        scheme = "be"
        alpha = 1
        steps = 1
    """,
    "elements.toml": """
        [problem]
        initial = "sin(pi*x)"
        [operator]
        kind = "matrix"
        stiffness = "stiffness.mtx"
        mass = { file = "mass.npy" }
        points = "nodes.txt"
        modes = 1
        diffusivity = 3
        power = 2
        angle = 0.2
        [sweep]
        scheme = "be"
        alpha = 1
        steps = 4
    """,
    "matrix.toml": """
        [Problem]
        Initial = [1, 0, -1]
        [operator]
        kind = "Matrix"
        matrix = "matrix.mat"
        [sweep]
        scheme = "BE"
        alpha = 1
        steps = 4
    """,
    "range.toml": """
        [problem]
        source = 1
        [operator]
        kind = "diagonal"
        eigenvalues = [-1]
        [sweep]
        scheme = "be"
        alpha = { start = 0.2, stop = 0.8, num = 3, scale = "log" }
        steps = 2
        [output]
        history = "none"
    """,
}


def close(found, expected, tolerance=1e-10):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=1e-13)


def decay(rate, steps=4, T=1.0):
    """What backward Euler leaves of a mode at α = 1."""
    return (1 + rate * T / steps) ** -steps


def final(operator, initial):
    return gf.solve(gf.Problem(operator, initial=initial), "be", 1, 4).u[-1]


def heat():
    return gf.Problem(gf.Laplacian(3), source="t * x", initial="sin(pi*x)")


def write_sweep_files():
    for name, text in SWEEP_FILES.items():
        Path(name).write_text(text)


def rows_of(name):
    return list(csv.DictReader(Path(name).read_text().splitlines()))


@contextlib.contextmanager
def refused(kind, word):
    try:
        yield
    except kind as error:
        assert word in str(error), error
    else:
        raise AssertionError(f"no {kind.__name__} about {word}")


def use_operators(command):
    wave = np.sin(PI * NODES)
    close(final(gf.Laplacian(3), "sin(pi*x)"), decay(PI**2) * wave)
    rod = gf.Laplacian(size=4, length=2, boundary="neumann", discretization="fd", diffusivity=3, power=0.5, angle=0.2)
    rate = 3 * np.exp(0.2j) * 4 * math.sin(PI / 8)
    close(final(rod, "cos(pi*x/2)"), decay(rate) * np.cos(PI * (np.arange(4) + 0.5) / 4))
    ring = gf.Laplacian(4, boundary="periodic", discretization="spectral")
    close(final(ring, "cos(2*pi*x)"), decay(4 * PI**2) * np.array([1, 0, -1, 0]))

    close(final(gf.Diagonal([-1, "-3+4j"]), 1), [decay(1), decay(3 - 4j)])
    np.save("eigenvalues.npy", [-1, -100])
    close(final(gf.Diagonal(eigenvalues={"file": "eigenvalues.npy"}), 1), [decay(1), decay(100)])

    np.savetxt("matrix.txt", -STIFFNESS)
    close(final(gf.Matrix(-STIFFNESS), wave), decay(SLOWEST) * wave)
    close(final(gf.Matrix(matrix="matrix.txt"), wave), decay(SLOWEST) * wave)
    sparse, mass = scipy.sparse.csr_array(STIFFNESS), 2 * np.eye(3)
    mesh = gf.Matrix(stiffness=sparse, mass=mass, points=NODES, modes=1, diffusivity=3, power=2, angle=0.2)
    close(final(mesh, "sin(pi*x) + sin(2*pi*x)"), decay(3 * np.exp(0.2j) * (SLOWEST / 2) ** 2) * wave)


def use_problems(command):
    operator = gf.Diagonal([0])
    problem = gf.Problem(operator, 2.0, source=3, initial=1)
    assert (problem.operator, problem.T) == (operator, 2.0)
    close(gf.solve(problem, "be", 1, 4).u[-1], 7)
    problem = gf.Problem(operator=operator, T=2.0, initial=[1], velocity=5)
    close(gf.solve(problem, "be", 1.5, 4).u[-1], 11)

    np.save("field.npy", np.outer([1, 2, 3], [1, 2]))
    plate = gf.Laplacian([3, 2], length=[4, 3])
    for initial in ("x * y", lambda x, y: x * y, np.load("field.npy"), {"file": "field.npy"}):
        close(gf.solve(gf.Problem(plate, initial=initial), "be", 0.5, 1).u[0], np.load("field.npy"))
    expected = gf.solve(gf.Problem(plate, source="t * x * y"), "be", 0.5, 4).u
    for source in (lambda t, x, y: t * x * y, {"times": [0, 1], "values": [np.zeros((3, 2)), np.load("field.npy")]}):
        close(gf.solve(gf.Problem(plate, source=source), "be", 0.5, 4).u, expected)


def use_solve(command):
    problem = gf.Problem(gf.Laplacian(3), initial="sin(pi*x)")
    solution = gf.solve(problem, "be", 1, 4)
    assert isinstance(solution, gf.Solution)
    assert (solution.scheme, solution.alpha, solution.steps, solution.status) == ("be", 1, 4, "ok")
    close(solution.t, [0, 0.25, 0.5, 0.75, 1])
    close(solution.coords["x"], NODES)
    close(solution.u[:, 1], (1 + PI**2 / 4) ** -np.arange(5))
    close(gf.solve(problem=problem, scheme="be", alpha=1, steps=4, backend="numpy", threads=1).u, solution.u)
    close(gf.solve(problem, "be", 1, tau=0.25, history="final", memory="200MB").u, solution.u[-1:])
    with refused(gf.InputError, "memory"):
        gf.solve(problem, "be", 1, 4, memory=100)

    t, u = solution.t, solution.u
    solution = gf.Solution("l1", 0.5, 4, "ok", t, 2 * u, {"x": NODES})
    assert (solution.scheme, solution.alpha, solution.steps, list(solution.coords)) == ("l1", 0.5, 4, ["x"])
    close(solution.u, 2 * u)
    assert gf.Solution(scheme="be", alpha=1, steps=4, status="ok", t=t, u=u, coords={}).t is t
    assert gf.Solution("be", 1, 4, "ok", t, u).coords == {}


def use_sweep(command):
    problem = gf.Problem(gf.Diagonal([-1]), initial=1)
    result = gf.sweep(problem, SCHEMES, 0.5, 64)
    assert list(result.coords["scheme"]) == SCHEMES
    close(result["history/steps_64/u"][:, 0, -1, 0], erfcx(1), 1e-2)
    assert result["history/steps_64/time"].size == 33

    result = gf.sweep(problem=problem, scheme="be", alpha=1, steps=[4, 8], p=[1, np.inf], q=3, reference="exp(-t)")
    close(result["norm_u"][0, 0, 0, :, 0], [1 - decay(1), 0.8])
    errors = np.array([decay(1, 4), decay(1, 8)]) - math.exp(-1)
    close(result["error_final"].ravel(), errors)
    close(result["order_final"].ravel(), [np.nan, math.log2(errors[0] / errors[1])])
    result = gf.sweep(problem, "be", 1, tau=[0.25, 0.125], reference=lambda t: math.exp(-t), history="none")
    close(result["error_final"].ravel(), errors)
    assert "history/steps_4/u" not in result

    result = gf.sweep(problem, "be", {"start": 0.25, "stop": 0.75, "num": 3}, 4, constants=True)
    close(result["alpha"], [0.25, 0.5, 0.75])
    assert (result["gain_Au_lower"] > 0).all() and (result["gain_Au_lower"] <= result["gain_Au_upper"]).all()

    rough = gf.Problem(gf.Laplacian(4095), initial="x")
    few = gf.sweep(rough, "be", 0.5, 1024, history="none")
    every = gf.sweep(rough, "be", 0.5, 1024, history="none", representatives=False, threads=1, memory="200MB")
    assert few["marched_modes"].item() < every["marched_modes"].item() == 4095
    close(few["norm_u"], every["norm_u"])

    with contextlib.redirect_stderr(io.StringIO()) as bar:
        gf.sweep(problem, "be", 1, 4, progress=True)
    assert "100%" in bar.getvalue()


def use_output_files(command):
    gf.sweep(heat(), "be", 0.5, 4, history="none", output="out.h5")
    with refused(gf.InputError, "overwrite"):
        gf.sweep(heat(), "be", 0.5, 4, output="out.h5")
    result = gf.sweep(heat(), "be", 0.5, [4, 8], output=Path("out.h5"), overwrite=True, backend="numpy")
    ratio = result["ratio"]
    close(gf.load("out.h5")["ratio"], ratio)
    assert gf.load(path=Path("out.h5")).timings == {}

    with h5py.File("out.h5", "r+") as file:
        close(file["ratio"], ratio)
        file["status"][0, 0, 1] = 0
    result = gf.sweep(heat(), "be", 0.5, [4, 8], output="out.h5", resume=True, backend="cpu")
    assert (result["status"].ravel().tolist(), result["solved_by"].ravel().tolist()) == ([1, 1], [1, 2])
    close(result["ratio"], ratio)
    with refused(gf.InputError, "alpha"):
        gf.sweep(heat(), "be", 0.6, [4, 8], output="out.h5", resume=True)


def use_results(command):
    result = gf.sweep(heat(), ["be", "l1"], [0.5, 1], [4, 8], p=[2, 4], reference="auto")
    assert isinstance(result, gf.Result)
    assert "8 ok" in str(result)
    names = result.keys()
    assert list(result) == names
    assert {"norm_u", "norm_Au", "norm_dtu", "norm_f", "weak_Au", "weak_dtu", "ratio", "ratio_initial"} <= set(names)
    assert {"status", "solved_by", "marched_modes", "max_tau", "sector_bound", "reference_error"} <= set(names)
    assert {f"{a}_{b}" for a in ("error", "order", "floor") for b in ("final", "u", "regularity")} <= set(names)
    assert all(f"history/steps_4/{name}" in result for name in ("time", "x", "u", "u_norm", "Au_norm", "dtu_norm"))
    assert set(result.coords) == {"scheme", "alpha", "tau", "steps", "p", "q"}
    assert result.timings["march"] > 0
    close(result["ratio"], (result["norm_dtu"] + result["norm_Au"]) / result["norm_f"])

    attrs = result.attrs
    assert (attrs["format"], attrs["T"], attrs["history"], attrs["reference"]) == ("gpufrac", 1, "33", "mittag-leffler")
    assert (attrs["sweep_file"], attrs["inputs"], attrs["gpufrac_version"]) == ("", "{}", gf.__version__)
    assert {"format_version", "definition", "backend", "device", "created"} <= set(attrs)
    geometry = ("sector_angle", "numerical_range_angle", "numerical_radius", "eigenvector_condition")
    close([attrs[name] for name in geometry], [PI, PI, 9 * PI**2, 1])

    close(result.sel(scheme="l1", alpha=0.5, p=4, q=2)["ratio"], result["ratio"][1, 0, :, 1, 0])
    close(result.sel(alpha=[1], steps=slice(8, None))["ratio"], result["ratio"][:, 1:, 1:])
    close(result.sel(tau=0.25)["ratio"], result["ratio"][:, :, 0])

    solution = result.history(scheme="l1", alpha=0.5, steps=4, t=slice(0.5, 1), x=0.5)
    close(solution.t, [0.5, 0.75, 1])
    close(solution.u, gf.solve(heat(), "l1", 0.5, 4).u[2:, 1:2])
    box = gf.sweep(gf.Problem(gf.Laplacian([3, 3, 3]), initial="x + 2*y + 4*z"), "be", 0.5, 2)
    close(box.history(t=0, x=0.25, y=0.5, z=0.75).u.item(), 4.25)
    modes = gf.sweep(gf.Problem(gf.Diagonal([-1, -2]), initial=1), "be", 1, 4)
    close(modes.history(t=1, index=1).u.item(), decay(2))

    close(result.to_xarray().ratio.sel(scheme="l1"), result["ratio"][1])
    assert result.to_xarray("history/steps_4").u.dims == ("scheme", "alpha", "time", "x")
    close(result.to_xarray(group="history/steps_8").u, result["history/steps_8/u"])


def use_figures(command):
    from matplotlib.figure import Figure

    result = gf.sweep(heat(), "be", [0.5, 0.75], [4, 8], p=[2, 4])
    ax = Figure().subplots()
    assert result.plot("ratio", ax, alpha=0.5, p=4) is ax
    close(np.sort(ax.lines[0].get_ydata()), np.sort(result["ratio"][0, 0, :, 1, 0]))


def use_slow_figures(command):
    from matplotlib.figure import Figure

    result = gf.sweep(heat(), "be", [0.5, 0.75], [4, 8], p=[2, 4], reference="auto", constants=True)
    kinds = "solution spacetime decay convergence convergence-u convergence-regularity ratio-map constants stability"
    for kind in kinds.split():
        assert result.plot(kind=kind, ax=Figure().subplots()).has_data(), kind
    result = gf.sweep(gf.Problem(gf.Laplacian([3, 3, 3]), initial="z"), "be", 0.5, 2)
    title = result.plot("solution", Figure().subplots(), t=0.5, z=0.25).get_title()
    assert "t = 0.5" in title and "z = 0.25" in title, title


def use_theory(command):
    operator = gf.Laplacian(3, angle=0.3)
    problem = gf.Problem(operator)
    close([gf.sector_angle(operator), gf.sector_angle(operator=problem)], PI - 0.3)
    close([gf.numerical_radius(operator), gf.numerical_radius(operator=problem)], 9 * PI**2)
    close(gf.sector_bound(operator, 1.5), 1 / math.sin(PI / 4 - 0.3))
    close(gf.sector_bound(operator=problem, alpha=[0.5, 1.9]), [1, np.inf])
    close(gf.max_tau(gf.Diagonal([-4]), "explicit", 1), 0.5)
    close(gf.max_tau(operator=problem, scheme="cn", alpha=[0.5, 1.9]), [np.inf, 0])
    close(gf.generating_function("be", 0.5, 0.75), 0.5)
    close(gf.generating_function(scheme="bdf2", alpha=0.5, xi=[0, -1]), [math.sqrt(1.5), 2])

    problem = gf.Problem(gf.Diagonal([-1]), initial=1)
    close(gf.exact(problem, 0.5, 4), [erfcx(2)])
    close(gf.exact(problem=problem, alpha=1, t=[1, 2]), np.exp([[-1], [-2]]))

    def attained(values, gain, p):
        forced = gf.Problem(problem.operator, source={"times": np.linspace(0, 1, 9), "values": values})
        result = gf.sweep(forced, "be", 1.5, 8, p=p, constants=True)
        close((result[f"norm_{gain}"] / result["norm_f"]).item(), result[f"gain_{gain}_lower"].item(), 1e-6)

    attained(gf.worst_source(problem, "be", 1.5, 8), "Au", 2)
    attained(
        gf.worst_source(problem=problem, scheme="be", alpha=1.5, steps=8, p=4, gain="dtu", backend="cpu"), "dtu", 4
    )


def use_errors_and_notices(command):
    assert issubclass(gf.InputError, ValueError)
    assert issubclass(gf.BackendError, RuntimeError)
    assert issubclass(gf.Notice, UserWarning)
    with refused(gf.InputError, "alpha"):
        gf.solve(heat(), "be", 2.5, 4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gf.Notice)
        assert gf.solve(heat(), "be", 0.5, tau=0.3).steps == 4
    assert any(line.category is gf.Notice and "tau" in str(line.message) for line in caught)
    assert gf.sweep(heat(), ["explicit", "pcdg"], 1.5, 4)["status"].ravel().tolist() == [2, 4]


def use_environment(command):
    for name, code in (("numpy", 1), ("cpu", 2)):
        with mock.patch.dict(os.environ, GPUFRAC_BACKEND=name):
            assert gf.sweep(heat(), "be", 0.5, 4)["solved_by"].item() == code


def use_help_and_init(command):
    assert gf.__version__ in command("--version")
    assert "Commands" in command("-h") and "Commands" in command("--help")
    assert "--list" in command("init -h") and "--list" in command("init --help")
    assert "--resume" in command("run -h") and "--resume" in command("run --help")
    assert "--all" in command("show -h") and "--all" in command("show --help")
    assert "--error" in command("export -h") and "--error" in command("export --help")
    assert "--figure" in command("report -h") and "--figure" in command("report --help")
    assert "doctor" in command("doctor -h") and "doctor" in command("doctor --help")
    assert "--repeats" in command("bench -h") and "--repeats" in command("bench --help")

    assert "l-shape" in command("init --list") and not os.listdir()
    command("init")
    command("init convergence")
    command("init relaxation -o mine.toml")
    assert sorted(os.listdir()) == ["convergence.toml", "mine.toml", "subdiffusion.toml"]
    assert "--overwrite" in command("init convergence --output mine.toml", status=2)
    command("init convergence --output mine.toml --overwrite")
    assert Path("mine.toml").read_bytes() == Path("convergence.toml").read_bytes()


def use_run(command):
    write_sweep_files()
    assert "8 to solve" in command("run heat.toml --dry-run") and not Path("heat.h5").exists()
    assert "8 ok" in command("run heat.toml")
    result = gf.load("heat.h5")
    assert result.attrs["sweep_file"] == SWEEP_FILES["heat.toml"]
    expected = gf.sweep(heat(), ["be", "l1"], [0.5, 1], [4, 8], p=[2, np.inf], q=[2, 4], reference="auto")
    close(result["error_u"], expected["error_u"])

    assert "--overwrite" in command("run range.toml -o heat.h5", status=2)
    assert (
        command("run range.toml --output heat.h5 --overwrite --backend numpy --threads 1 --memory 200MB --quiet") == ""
    )
    with h5py.File("heat.h5", "r+") as file:
        file["status"][0, -1] = 0
    command("run range.toml -o heat.h5 --resume --backend cpu")
    result = gf.load("heat.h5")
    assert result["solved_by"].ravel().tolist() == [1, 1, 2]
    close(result["alpha"], [0.2, 0.4, 0.8])
    assert "memory" in command("run heat.toml -o small.h5 --memory 1kB", status=2)


def use_sweep_files(command):
    write_sweep_files()
    Path("plate.txt").write_text("1 2 3 4 5 6\n")
    command("run plate.toml")
    plate = gf.Laplacian(
        [3, 2], length=[2, 1], boundary="neumann", discretization="fd", diffusivity=0.5, power=0.75, angle=0.1
    )
    problem = gf.Problem(plate, 2, source="2*t", initial=[[1, 4], [2, 5], [3, 6]], velocity="0.1 * (x < 1)")
    result = gf.load("plate.h5")
    close(result.history().u, gf.solve(problem, "be", 1.5, 4).u[::2])
    assert "gain_dtu_upper" in result and result["marched_modes"].item() == 6
    digest = hashlib.sha256(Path("plate.txt").read_bytes()).hexdigest()
    assert json.loads(result.attrs["inputs"]) == {"initial": {"file": "plate.txt", "sha256": digest}}

    np.savez("source.npz", tk=[0, 0.5, 1], f=[[0, 0], [1, 1], [2, 3]], other=np.ones((3, 2)))
    Path("table.csv").write_text("w;v\n9;0,5\n9;1,5\n")
    command("run modes.toml")
    close(gf.load("modes.h5").history().u[-1], [2.5 / 2, 4.5 / (4 - 4j)])

    scipy.io.mmwrite("stiffness.mtx", scipy.sparse.coo_array(STIFFNESS))
    np.save("mass.npy", 2 * np.eye(3))
    np.savetxt("nodes.txt", NODES)
    command("run elements.toml")
    result = gf.load("elements.h5")
    close(result.history().u[-1], decay(3 * np.exp(0.2j) * (SLOWEST / 2) ** 2) * np.sin(PI * NODES))
    assert result["marched_modes"].item() == 1 and "left_out" in result.attrs

    scipy.io.savemat("matrix.mat", {"A": -STIFFNESS})
    command("run matrix.toml")
    close(gf.load("matrix.h5").history().u[-1], decay(2) * np.array([1, 0, -1]))


def use_show_and_export(command):
    result = gf.sweep(
        heat(),
        ["be", "l1"],
        [0.5, 1],
        [4, 8],
        p=[2, np.inf],
        q=[2, 4],
        history="none",
        reference="auto",
        output="heat.h5",
    )
    one = result.sel(scheme="l1", alpha=0.5, steps=8, p=2, q=4)

    text = command("show heat.h5 --scheme l1 --alpha 0.5 --steps 8: --p 2 --q 4 --error regularity")
    assert f"{one['error_regularity']:.2e}" in text and f"{one['ratio']:.4g}" in text
    assert "\nbe " not in text and "N=4" not in text
    assert command("show heat.h5 --scheme l1 --alpha :0.7 --tau 0.125 -p 2 -q 4 --error regularity") == text
    gf.sweep(heat(), "be", 0.5, 2, p=list(range(1, 62)), history="none", output="long.h5")
    assert command("show long.h5").count("\nbe ") < 61 <= command("show long.h5 --all").count("\nbe ")

    command("export heat.h5 -o one.csv --scheme l1 --alpha 0.5 --steps 8 --p 2 --q 4")
    (row,) = rows_of("one.csv")
    assert (row["scheme"], row["status"], float(row["ratio"])) == ("l1", "ok", one["ratio"])
    command("export heat.h5 --output one.csv --overwrite --scheme be,l1 --tau 0.25 -p inf -q 2")
    close([float(row["ratio"]) for row in rows_of("one.csv")], result["ratio"][:, :, 0, 1, 0].ravel())
    command("export heat.h5 -o table.tex --error u")
    assert "Error of u" in Path("table.tex").read_text()


def use_slow_export_formats(command):
    result = gf.sweep(heat(), "be", 0.5, [4, 8], p=[2, 4], output="heat.h5")
    command("export heat.h5 -o all.npz")
    with np.load("all.npz") as arrays:
        close(arrays["history_steps_8_u"], result["history/steps_8/u"])
    command("export heat.h5 -o all.mat")
    close(scipy.io.loadmat("all.mat")["ratio"], result["ratio"], 0)


def use_slow_report(command):
    gf.sweep(heat(), ["be", "l1"], [0.5, 1], [2, 4, 8], p=[2, np.inf], q=[2, 4], history="none", output="heat.h5")
    command("report heat.h5 -o a.png --figure ratio --scheme l1 --alpha 0.5 --steps 4,8 --p inf --q 4")
    first = Path("a.png").read_bytes()
    assert first.startswith(b"\x89PNG")
    Path("a.png").write_bytes(b"old")
    command("report heat.h5 --output a.png --overwrite --figure ratio --scheme l1 --alpha 0.5 --tau :0.3 -p inf -q 4")
    assert Path("a.png").read_bytes() == first


def use_slow_report_formats(command):
    write_sweep_files()
    command("run heat.toml")
    command("report heat.h5")
    assert "sin(pi*x)" in Path("heat.html").read_text(encoding="utf-8")
    command("report heat.h5 -o a.pdf --figure convergence")
    command("report heat.h5 -o a.svg --figure solution")
    assert Path("a.pdf").read_bytes().startswith(b"%PDF") and b"<svg" in Path("a.svg").read_bytes()


def use_slow_doctor_and_bench(command):
    assert "numpy: works" in command("doctor")
    rows = command("bench --backend cpu --workload line --threads 1 --repeats 1").splitlines()
    assert [row.split()[:2] for row in rows if " cpu " in row or " numpy " in row] == [["Line", "cpu"]]


def use_slow_dask(command):
    import distributed

    write_sweep_files()
    command("run heat.toml")
    expected = gf.load("heat.h5")
    command("run heat.toml -o local.h5 --scheduler local --threads 1")
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        command(f"run heat.toml -o address.h5 --scheduler {cluster.scheduler_address}")
        direct = gf.sweep(heat(), ["be", "l1"], [0.5, 1], [4, 8], p=[2, np.inf], q=[2, 4], client=client)
    for result in (direct, gf.load("local.h5"), gf.load("address.h5")):
        assert result.attrs["device"].startswith("Dask")
        close(result["ratio"], expected["ratio"])


PARTS = {name: part for name, part in globals().items() if name.startswith("use_")}


def in_shell(line, status=0):
    done = subprocess.run([sys.executable, "-m", "gpufrac", *line.split()], capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return done.stdout + done.stderr


if __name__ == "__main__":
    for name, part in PARTS.items():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            part(in_shell)
        print(name, "ok")
