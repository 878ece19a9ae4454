import ast
import graphlib
import inspect
import subprocess
import sys

import pytest
from helpers import ROOT

import gpufrac as gf


@pytest.mark.slow
def test_no_files_import_each_other_in_a_circle():
    """import-linter compares siblings; this also covers a folder's `__init__` and the files in it."""
    paths = [path for package in ("gpufrac", "cpu_fallback") for path in (ROOT / package).rglob("*.py")]
    files = {".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path for path in paths}
    imports = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imports[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                imports[name] |= {module if module in files else node.module for module in inner}
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= set(files)


def test_no_public_argument_is_untyped():
    public = [getattr(gf, name) for name in gf.__all__]
    functions = [item for item in public if inspect.isfunction(item)]
    functions += [kind.__init__ for kind in (gf.Problem, gf.Laplacian, gf.Diagonal, gf.Matrix)]
    functions += [gf.Result.sel, gf.Result.history, gf.Result.plot, gf.Result.to_xarray]
    for function in functions:
        for name, parameter in inspect.signature(function).parameters.items():
            assert name == "self" or str(parameter.annotation) not in ("Any", "typing.Any", str(parameter.empty)), name
    assert (ROOT / "gpufrac" / "py.typed").is_file()


# With --strict, a `type: ignore` that is not needed is an error, so each marks a mistake that must be flagged.
TYPED_PROGRAM = """
from pathlib import Path

import numpy as np

import gpufrac as gf

line = gf.Laplacian((15, 7), length=[1, "2*pi"], boundary="periodic", diffusivity="1/3", angle=np.pi / 4)
problem = gf.Problem(line, "2*pi", source=lambda t, x, y: np.cos(t * x), initial=np.ones((15, 7)), breaks=[])
gf.Problem(gf.Diagonal([-1, "-3+4j"]), source={"times": [0, 1], "values": [1, 2]}, initial={"file": Path("v.csv")})
gf.Matrix(stiffness="K.mtx", mass=np.ones(3), points=[(0, 0), (0.5, 1)], modes=2)
alphas = {"start": 0.1, "stop": 1, "num": 3, "scale": "log"}
result = gf.sweep(problem, ["be", "l1"], alphas, 2 ** np.arange(3, 6), p=[2, np.inf], q=range(1, 3), output=Path("r"))
gf.sweep(problem, "be", np.linspace(0.1, 0.9), tau=0.1, reference=lambda t, x, y: t * x, memory="1GB")
result.sel(scheme=["be"], alpha=slice(0.1, 0.5)).history(scheme="be", t=[0, 1]).u.max()
result.plot("ratio", p=2).set_title("")
result.to_xarray().sel(p=2)
gf.solve(problem, "be", 0.5, 64).t[-1] + gf.exact(problem, 0.5, [0, 1]) + gf.max_tau(line, "cn", [1.1, 1.2])
gf.generating_function("be", 0.5, 0.3j) + gf.worst_source(problem, "be", 0.5, 8, p=np.inf)

gf.Laplacian(None)  # type: ignore[arg-type]
gf.Problem(line, T=[1])  # type: ignore[arg-type]
gf.Problem(line, initial=line)  # type: ignore[arg-type]
gf.sweep(line, "be", 0.5, 8)  # type: ignore[arg-type]
gf.sweep(problem, 0.5, "be", 8)  # type: ignore[arg-type]
gf.solve(problem, "be", [0.5], 8)  # type: ignore[arg-type]
gf.swep  # type: ignore[attr-defined]
"""


@pytest.mark.slow
def test_a_type_checker_accepts_a_right_program_and_flags_mistakes(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "program.py").write_text(TYPED_PROGRAM)
    command = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", tmp_path / "program.py"]
    checked = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert checked.returncode == 0, checked.stdout
