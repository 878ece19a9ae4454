"""Samples and noise, on one thread: python benchmarks/ensembles.py. Linux only, and it needs 6 GB. Prints Markdown."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from baselines import noise
from scale import run
from speed import best_of, table
from threadpoolctl import threadpool_limits

import gpufrac as gf

ON_ONE_THREAD = {"backend": "cpu", "threads": 1}
SIDE = 20  # of a grid of three values
RANGES = {"alpha": [0.3, 0.9], "D": [0.5, 2], "rate": [0.5, 1.5]}
PROBLEMS = {
    "ordinary equation": lambda **given: gf.Problem(source="rate*u*(1 - u)", initial="D/4", parameters=given),
    "rod, 255 modes": lambda **given: gf.Problem(
        gf.Laplacian(255, diffusivity="D"), source="cos(rate*t)*x", initial="x < 0.5", parameters=given
    ),
    "column, 100 cells": lambda **given: gf.Problem(
        gf.Diffusion(100, diffusivity="D/20", flow="rate", left=1, right={"flux": 0}), parameters=given
    ),
}
METHODS = {"a tolerance of 1e-8": {}, "`l1`, 256 steps": {"scheme": "l1", "steps": 256}}
MILLION = """
[parameters]
k = { uniform = [0.5, 1.5] }
[problem]
source = "-k*u"
initial = 1
[sweep]
alpha = 0.5
samples = 1_000_000
[output]
probes = { y = { index = 0 } }
fields = false
"""


def samples_against_grids():
    def solve(make, values, **options):
        problem = make(D=values["D"], rate=values["rate"])
        gf.sweep(problem, alpha=values["alpha"], history="final", **ON_ONE_THREAD, **options)

    on_grid = {name: np.linspace(*ends, SIDE) for name, ends in RANGES.items()}
    drawn = {name: {"uniform": ends} for name, ends in RANGES.items()}
    rows = []
    for problem, make in PROBLEMS.items():
        for method, options in METHODS.items():
            jobs = {"grid": partial(solve, make, on_grid, **options)}
            jobs["samples"] = partial(solve, make, drawn, samples=SIDE**3, **options)
            of_grid, of_samples = (1e6 * seconds / SIDE**3 for seconds in best_of(jobs, 2)[0].values())
            rows.append([problem, method, f"{of_grid:.0f}", f"{of_samples:.0f}", f"{of_samples / of_grid:.2f}"])
    table(["problem", "method", "µs a case of a grid", "µs a sample", "ratio"], rows)


def a_million():
    with tempfile.TemporaryDirectory() as scratch:
        seconds, peak = run(Path(scratch), "--threads", "1", "--memory", "1GB", text=MILLION)
        found = gf.load(Path(scratch, "s.h5")).statistics("y")
    error = abs(found["mean"].ravel()[-1] - 0.44093355299)
    count = found["count"].item()
    print(f"{count:,} samples: {seconds:.0f} s, a peak of {peak:.0f} MB, and a mean within {error:.0e}\n")


def noisy_paths(paths=10_000, modes=63, steps=1024, alpha=0.75):
    problem = gf.Problem(gf.Laplacian(modes), noise={"smoothness": 0})
    options = {"alpha": alpha, "samples": paths, "history": "final", **ON_ONE_THREAD}
    jobs = {count: partial(gf.sweep, problem, steps=count, **options) for count in (steps, 1000)}
    seconds, results = best_of(jobs, 2)
    start = time.perf_counter()
    found = noise.final_modes(alpha, (np.pi * np.arange(1, modes + 1)) ** 2, 1, paths, steps)
    theirs = time.perf_counter() - start
    gain = theirs / seconds[steps]
    print(f"{paths:,} paths: {seconds[steps]:.1f} s, and {theirs:.0f} s for the usual loop; {gain:.0f}× as fast")
    print(f"The mean of ‖u(1)‖² is {np.mean(results[steps]['u_norm'] ** 2):.4f} and {np.mean(found**2) * modes:.4f}")
    print(f"1,000 steps take {seconds[1000]:.1f} s")


if __name__ == "__main__":
    a_million()  # first, since a process starts with the peak memory of its parent
    with threadpool_limits(1):
        samples_against_grids()
        noisy_paths()
