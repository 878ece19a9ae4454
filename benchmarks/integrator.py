"""The integrator beside that of release 0.2: python benchmarks/integrator.py [--rounds N] [ROW ...].

Each of the two has a process of its own, on one thread. They take turns, and the best time of each counts. Their
solutions are compared as well. Prints Markdown.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from release import side_by_side

RELEASE = "0548d06"
NO_SLOWER = 1 / 1.15
SEED = "0.5*sin(3*pi*x) + 0.2*sin(pi*x)"
BRUSSELATOR = {
    "u": {"source": "1 - (rate + 1)*u + u^2*v", "initial": 1.2, "order": 0.8},
    "v": {"source": "rate*u - u^2*v", "initial": 2.8, "order": 0.7},
}
CHUA = {
    "a": {"source": "10.725*(b - 0.2128*a + 0.1927*(abs(a + 1) - abs(a - 1)))", "initial": 0.2, "order": 0.98},
    "b": {"source": "a - b + c", "initial": -0.1, "order": 0.98},
    "c": {"source": "-10.593*b - 0.268*c", "initial": 0.1, "order": 0.94},
}
FIRST_SOLVE = """
import sys, time, gpufrac as gf
def seconds(source):
    start = time.perf_counter()
    unknowns = {"u": {"source": source, "initial": 1}, "v": {"source": "u - v"}}
    gf.solve(gf.Problem(unknowns=unknowns), alpha=0.7, backend="cpu", threads=1)
    return time.perf_counter() - start
gf.sweep(gf.Problem(gf.Diagonal([-1]), initial=1), alpha=0.7, backend="numpy")
print(seconds("-u*v^2") - seconds("-u*v^2"), seconds("sin(t) - u^3*v") - seconds("sin(t) - u^3*v"))
"""


def swept(operator, final_time, problem, **options):
    """The whole sweep, with its norms. An operator is a class's name, its size and its keywords."""
    import gpufrac as gf

    operator = operator and getattr(gf, operator[0])(operator[1], **operator[2])
    result = gf.sweep(gf.Problem(operator, final_time, **problem), **({"backend": "cpu", "threads": 1} | options))
    assert np.all(result["status"] == 1)
    return result["norm_u"]


def chua():
    import gpufrac as gf

    solution = gf.solve(gf.Problem(T=20, unknowns=CHUA), tolerance=1e-6, backend="cpu", threads=1)
    assert solution.status == "ok"
    return np.abs(solution.u).max(axis=0)


def brusselators(count, **options):
    problem = {"unknowns": BRUSSELATOR, "parameters": {"rate": np.linspace(2, 4, count)}}
    return partial(swept, None, 100, problem, **options)


def rod(size, final_time, problem, **options):
    return partial(swept, ("Laplacian", size, {"diffusivity": 0.01}), final_time, problem, **options)


def allen_cahn(count, discretization="fd", **options):
    operator = ("Laplacian", 255, {"diffusivity": 0.01, "discretization": discretization})
    return partial(swept, operator, 10, ALLEN_CAHN, alpha=np.linspace(0.2, 0.9, count), **options)


def fisher_front(count):
    operator = ("Diffusion", 400, {"length": 40, "left": 1, "right": {"flux": 0}})
    return partial(swept, operator, 10, {"source": "u*(1 - u)"}, alpha=np.linspace(0.4, 0.9, count))


def one_rough_rod():
    import gpufrac as gf

    problem = gf.Problem(gf.Laplacian(1023), initial="x < 0.5", source="x*(1 - x)")
    solution = gf.solve(problem, alpha=0.5, times=np.geomspace(1e-6, 1, 25), backend="cpu", threads=1)
    assert solution.status == "ok"
    return solution.u.max(axis=1)


def tracer():
    from fitting import ours

    return np.array(list(ours(backend="cpu").values.values()))


ROUGH = {"initial": "x < 0.5", "source": "sin(3*t)"}
ALLEN_CAHN = {"initial": SEED, "source": "u - u^3"}
COLUMN = ("Diffusion", 100, {"flow": 3, "left": 1})
# name: (job, least gain)
ROWS = {
    "1,000 Brusselators": (brusselators(1000, tolerance=1e-6), 8),
    "Chua's circuit": (chua, 100),
    "one rough rod at 25 times": (one_rough_rod, 15),
    "32 of Allen–Cahn, fd": (allen_cahn(32), 12),
    "32 Fisher fronts": (fisher_front(32), 12),
    "the fit tracer": (tracer, 10),
    "one Brusselator": (brusselators(1, tolerance=1e-6), NO_SLOWER),
    "100 Brusselators, l1": (brusselators(100, scheme="l1", steps=2000), NO_SLOWER),
    "one Brusselator, numpy": (brusselators(1, tolerance=1e-4, backend="numpy"), NO_SLOWER),
    "rough rod": (rod(255, 1, ROUGH, alpha=0.5), NO_SLOWER),
    "32 rough rods": (rod(255, 1, ROUGH, alpha=np.linspace(0.1, 0.9, 32)), NO_SLOWER),
    "waves": (rod(63, 5, {"initial": "x*(1 - x)"}, alpha=np.linspace(1.1, 1.8, 8)), NO_SLOWER),
    "graded l1": (rod(63, 1, ROUGH, scheme="l1", alpha=0.5, steps=2000, grading=2), NO_SLOWER),
    "radau5": (rod(63, 1, ROUGH, scheme="radau5", alpha=[0.5, 1.5], steps=500), NO_SLOWER),
    "Allen–Cahn": (rod(255, 10, ALLEN_CAHN, alpha=0.5), NO_SLOWER),
    "8 of Allen–Cahn": (rod(255, 10, ALLEN_CAHN, alpha=np.linspace(0.2, 0.9, 8)), NO_SLOWER),
    "Allen–Cahn, l1": (rod(255, 1, ALLEN_CAHN, scheme="l1", alpha=0.5, steps=1000), NO_SLOWER),
    "column with a flow": (partial(swept, COLUMN, 1, {}, alpha=0.6), NO_SLOWER),
    "the same, bdf2": (partial(swept, COLUMN, 1, {}, scheme="bdf2", alpha=0.6, steps=2000), NO_SLOWER),
    "Fisher front": (partial(swept, COLUMN, 1, {"source": "20*u*(1 - u)"}, alpha=0.6, tolerance=1e-6), NO_SLOWER),
}
COMPILING = "compiling"


def timed(name):
    """A short job is repeated for half a second."""
    seconds = []
    while sum(seconds) < 0.5 or not seconds:
        start = time.perf_counter()
        output = ROWS[name][0]()
        seconds.append(time.perf_counter() - start)
    return min(seconds), output


def compile_seconds():
    """What a first solve takes beyond a second one: with empty caches, and then for another formula."""
    import gpufrac

    with tempfile.TemporaryDirectory() as folder:
        places = {"PYTHONPATH": str(Path(gpufrac.__file__).parents[1]), "NUMBA_CACHE_DIR": folder}
        environment = os.environ | places | {"GPUFRAC_CACHE_DIR": folder}
        done = subprocess.run([sys.executable, "-c", FIRST_SOLVE], cwd=folder, env=environment, capture_output=True)
    return np.array(done.stdout.split(), float)


def row(name, old, new, least, difference=""):
    target = f"≥ {least:.3g}" + (", **missed**" if old / new < least else "")
    return f"| {name} | {1e3 * old:,.1f} | {1e3 * new:,.1f} | {old / new:.2f}× | {target} | {difference} |"


def main(names, rounds, folder):
    sides = side_by_side(RELEASE, folder)
    print(f"| row | {RELEASE}, ms | now, ms | gain | target | difference |\n" + "| --- " * 6 + "|")
    with sides[0], sides[1]:
        for name in names:
            if name == COMPILING:
                old, new = (side.submit(compile_seconds).result() for side in sides)
                print(row("compiling, with empty caches", old[0], new[0], 6))
                print(f"\nAnother formula of the same size then compiles in {1e3 * new[1]:.0f} ms.")
                continue
            turns = [[side.submit(timed, name).result() for side in sides] for _ in range(rounds + 1)]
            old, new = np.min([[seconds for seconds, _ in turn] for turn in turns], axis=0)
            difference = np.nanmax(np.abs(turns[0][1][1] / turns[0][0][1] - 1))
            assert difference < 1e-4, (name, difference)
            print(row(name, old, new, ROWS[name][1], f"{difference:.0e}"), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(map(repr, [*ROWS, COMPILING])))
    parser.add_argument("--rounds", type=int, default=4)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(options.rows or [*ROWS, COMPILING], options.rounds, Path(scratch).resolve())
