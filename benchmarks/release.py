"""This checkout beside a released commit: python benchmarks/release.py [--rounds N] [--commit C] [ROW ...].

Each of the two has a process of its own, on one thread. They take turns, and the best time of each counts. Their
results are compared as well. Prints Markdown.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import tomllib
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

PROJECT = Path(__file__).resolve().parents[1]
SEPARABLE, GENERAL, ROUGH = "cos(5*t) * x*(1-x)", "cos(5*t*x) * x*(1-x)", "where(x < 0.5, 1, 0)"
NORMS = ("norm_u", "norm_Au", "norm_dtu", "norm_f", "weak_Au", "weak_dtu")
TINY_CALLS = 40


def workload(size, steps, cases, source=SEPARABLE, q=2, representatives=True):
    import gpufrac as gf

    problem, alpha = gf.Problem(gf.Laplacian(size), source=source, initial=ROUGH), np.linspace(0.1, 0.9, cases // 2)
    options = {"q": q, "history": "none", "representatives": representatives, "backend": "cpu", "threads": 1}
    result = gf.sweep(problem, ["be", "l1"], alpha, steps, **options)
    return np.array([result[name] for name in NORMS])


def tiny(scheme):
    """As a user's own loop would: a new problem and a new α in every call."""
    import gpufrac as gf

    def solved(alpha):
        problem = gf.Problem(gf.Laplacian(15), source=SEPARABLE, initial="sin(pi*x)")
        return gf.solve(problem, scheme, alpha, 64, threads=1).u.max(axis=1)

    return np.array([solved(alpha) for alpha in np.linspace(0.1, 0.9, TINY_CALLS)])


def convergence(reference):
    import gpufrac as gf

    keys = tomllib.loads((PROJECT / "data/examples/convergence.toml").read_text())
    problem = gf.Problem(gf.Laplacian(keys["operator"]["size"]), **keys["problem"])
    result = gf.sweep(problem, **keys["sweep"], reference=reference, backend="cpu", threads=1)
    return np.array([result[name] for name in NORMS])


def first_run():
    """A whole process, with nothing compiled."""
    import gpufrac as gf

    with tempfile.TemporaryDirectory() as folder:
        tree, example = Path(gf.__file__).parents[1], PROJECT / "data/examples/subdiffusion.toml"
        command = [sys.executable, "-m", "gpufrac", "run", example, "--output", "first.h5", "--quiet", "--threads", "1"]
        environment = os.environ | {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": folder, "GPUFRAC_CACHE_DIR": folder}
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return np.array([gf.load(Path(folder, "first.h5"))[name] for name in NORMS])


# name: (job, calls in it, least gain)
ROWS = {
    "General": (partial(workload, 1023, 4096, 32, GENERAL, [2, 4]), 1, 1),
    "Square": (partial(workload, [127, 127], 1024, 8, q=4), 1, 1),
    "first run": (first_run, 1, None),
    "tiny bdf4c": (partial(tiny, "bdf4c"), TINY_CALLS, 4),
    "tiny be": (partial(tiny, "be"), TINY_CALLS, 4),
    "Line": (partial(workload, 1023, 4096, 32), 1, 1),
    "Line, every mode": (partial(workload, 1023, 4096, 32, representatives=False), 1, 1),
    "Plane": (partial(workload, [255, 255], 4096, 32), 1, 1),
    "Many": (partial(workload, 63, 256, 10_000, representatives=False), 1, 1),
    "convergence": (partial(convergence, "auto"), 1, None),
    "convergence, no reference": (partial(convergence, None), 1, None),
}


def enter(tree):
    sys.path.insert(0, str(tree))
    os.environ.pop("GPUFRAC_BACKEND", None)
    warnings.simplefilter("ignore")
    import gpufrac

    assert Path(gpufrac.__file__).is_relative_to(tree)
    workload(15, 16, 2)  # compiles the kernel


def timed(name):
    """A short job is repeated for half a second."""
    job, calls, _ = ROWS[name]
    seconds = []
    while sum(seconds) < 0.5:
        start = time.perf_counter()
        output = job()
        seconds.append(time.perf_counter() - start)
    return min(seconds) / calls, output


def side_by_side(commit, folder):
    """Two processes on one thread each: one with the commit, unpacked into the folder, and one with this tree."""
    archive = subprocess.run(["git", "archive", commit], cwd=PROJECT, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    process = partial(ProcessPoolExecutor, 1, get_context("spawn"), enter)
    return process((folder,)), process((PROJECT,))


def main(names, rounds, commit, folder):
    released, present = side_by_side(commit, folder)
    best, differences = {name: np.full(2, np.inf) for name in names}, {}
    with released, present:
        for name in names * rounds:
            seconds, (old, new) = zip(*(side.submit(timed, name).result() for side in (released, present)), strict=True)
            best[name], differences[name] = np.minimum(best[name], seconds), np.abs(new / old - 1).max()
            assert differences[name] <= 1e-10, (name, differences[name])

    print(f"| row | {commit}, ms | now, ms | gain | target | difference |\n" + "| --- " * 6 + "|")
    for name, (old, new) in best.items():
        target = "" if (least := ROWS[name][2]) is None else f"≥ {least}" + ", **missed**" * int(old / new < least)
        print(
            f"| {name} | {1e3 * old:,.1f} | {1e3 * new:,.1f} | {old / new:.2f}× | {target} | {differences[name]:.0e} |"
        )
    if best.keys() >= {"convergence", "convergence, no reference"}:
        old, new = best["convergence"] / best["convergence, no reference"]
        print(f"\nconvergence over the same without its reference: {new:.2f}, target ≤ 2; {commit} has {old:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(map(repr, ROWS)))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--commit", default="0548d06")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(options.rows or list(ROWS), options.rounds, options.commit, Path(scratch).resolve())
