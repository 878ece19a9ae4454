"""Time to a given error against the Mittag-Leffler solution, on one thread: python benchmarks/accuracy.py."""

import importlib.util
import time
import timeit
import warnings
from functools import partial

import numpy as np
import peers
from scipy import fft
from speed import best_of, table
from threadpoolctl import threadpool_limits

import gpufrac as gf
from gpufrac.cli.workloads import ROUGH

SIZE, ALPHA, TARGET, PATIENCE = 255, 0.5, 1e-8, 60
PROBLEM = gf.Problem(gf.Laplacian(SIZE), source="x*(1-x)", initial=ROUGH)
EXACT = gf.exact(PROBLEM, ALPHA, 1)
DECADES, ALPHAS, ROUNDS = np.geomspace(1e-6, 1, 25), np.linspace(0.1, 0.9, 32), 8
STEPS = np.unique(np.round(2 ** np.arange(2, 21.1, 0.25)).astype(int))


def error(u):
    return np.linalg.norm(u - EXACT) / np.sqrt(SIZE + 1)


def ours(scheme, steps):
    return gf.solve(PROBLEM, scheme, ALPHA, steps, history="final", backend="cpu", threads=1).u[0]


def our_row(scheme):
    """The fewest steps from which three sizes in a row meet each error, so that no lucky zero counts."""
    cells, sizes = [f"`{scheme}`"], list(STEPS)
    for target in (1e-5, TARGET, 1e-11):
        coarse = next((n for n in sizes[::4] if error(ours(scheme, n)) <= target), None)
        if coarse is None:
            return cells + ["over 2,000,000"] * (4 - len(cells))
        sizes = sizes[max(0, sizes.index(coarse) - 3) :]
        while not all(error(ours(scheme, n)) <= target for n in sizes[:3]):
            sizes.pop(0)
        seconds = min(timeit.repeat(lambda: ours(scheme, sizes[0]), number=1, repeat=5))  # noqa: B023
        cells.append(f"{sizes[0]:,} ({1e3 * seconds:,.0f} ms)")
    return cells


def adaptive(problem, alphas, threads=1, **output):
    result = gf.sweep(problem, alpha=alphas, tolerance=TARGET, times=DECADES, threads=threads, **output)
    assert np.all(result["status"] == 1)
    return result


def tolerance_rows(peer):
    sweeps = {"32 α from 0.1 to 0.9": ALPHAS, "32 α from 0.1 to 1.7": 2 * ALPHAS - 0.1, "α = 0.5 alone": [ALPHA]}
    jobs = {(name, count): partial(adaptive, PROBLEM, sweeps[name], count) for name in sweeps for count in (1, 2)}
    seconds, results = best_of(jobs | ({"peer": peer} if peer else {}), ROUNDS)
    print(f"It takes {(theirs := seconds.get('peer', np.nan)):.2f} s")
    for name, alphas in sweeps.items():
        result, each = results[name, 1], seconds[name, 1] / len(alphas)
        worst = max(
            np.linalg.norm(result.history(alpha=alpha).u - gf.exact(PROBLEM, alpha, DECADES), axis=1).max()
            for alpha in alphas
        ) / np.sqrt(SIZE + 1)
        steps, gain = f"{result['steps_taken'].mean():.0f}", seconds[name, 1] / seconds[name, 2]
        yield [name, steps, f"{worst:.0e}", f"{1e3 * each:.1f}", f"{theirs / each:,.0f}×", f"{gain:.2f}×"]


def grid_ratio():
    def job(size, centre):
        problem = gf.Problem(gf.Laplacian(size), source="x*(1-x)", initial=ROUGH)
        return partial(adaptive, problem, ALPHAS, probes={"centre": centre, "mass": {"integral": 1}}, fields=False)

    jobs = {"line": job(1023, {"x": 0.5}), "plane": job([255, 255], {"x": 0.5, "y": 0.5})}
    line, plane = best_of(jobs, ROUNDS)[0].values()
    print(f"\nWith probes only: 1,023 modes {line:.2f} s, 255² {plane:.2f} s, ratio {plane / line:.2f}")


def pycaputos_best():
    modal = peers.Modal.line(SIZE, lambda t: 1.0)

    def attempt(steps, method, grading):
        start = time.perf_counter()
        found = error(fft.dst(peers.pycaputo(modal, ALPHA, steps, method, grading), 1, norm="ortho"))
        return np.nan_to_num(found, nan=np.inf), time.perf_counter() - start

    choices = [(method, grading) for method in ("L1", "BackwardEuler", "Trapezoidal") for grading in (1, 1.5, 2, 3, 4)]
    steps, best = 256, min(choices, key=lambda choice: attempt(256, *choice)[0])
    found, seconds = attempt(steps, *best)
    while found > TARGET and 2 * seconds < PATIENCE:
        steps = round(steps * 2**0.5)
        found, seconds = attempt(steps, *best)
    print(f"\npycaputo's best is {best[0]} on the mesh (n/N)^{best[1]}: error {found:.1e} with {steps:,} steps")
    return partial(attempt, steps, *best)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gf.Notice)  # the search starts with too few steps
    with threadpool_limits(1):
        schemes = ("be", "l1", "l1c", "cnc", *(f"bdf{k}c" for k in range(2, 7)))
        table(["scheme", "steps for 1e-5", "for 1e-8", "for 1e-11"], map(our_row, schemes))
        rows = tolerance_rows(importlib.util.find_spec("pycaputo") and pycaputos_best())
        table(["sweep", "steps", "largest error", "ms a case", "over pycaputo", "two threads"], rows)
        grid_ratio()
