"""Varying operators and derivatives in sources, on one thread: python benchmarks/space.py. Prints Markdown."""

import time
from functools import partial

import numpy as np
from baselines import cahn_hilliard
from speed import best_of, table
from threadpoolctl import threadpool_limits

import gpufrac as gf

ON_ONE_THREAD = {"backend": "cpu", "threads": 1}
ALPHAS = np.linspace(0.2, 0.95, 64)
METHODS = {"a tolerance of 1e-8": {}, "`l1`, 256 steps": {"scheme": "l1", "steps": 256}}
SIZE = 100
FINAL_TIME = 1e4
SETTINGS = [(grading, stabiliser) for grading in (2, 3, 4, 5, 6) for stabiliser in (0, 0.06, 0.12, 0.25, 0.5, 1, 2)]


def line(diffusivity):
    operator = gf.Diffusion(255, diffusivity=diffusivity, left=1)
    return gf.Problem(operator, source="u - u^3", initial="(1 - x)^2")


def varying_against_constant():
    rows = []
    for method, options in METHODS.items():
        sweep = partial(gf.sweep, alpha=ALPHAS, history="final", **ON_ONE_THREAD, **options)
        jobs = {diffusivity: partial(sweep, line(diffusivity)) for diffusivity in (1, "1 + u^2", "exp(u)")}
        constant, *varying = (1e3 * seconds / len(ALPHAS) for seconds in best_of(jobs, 3)[0].values())
        rows.append([method, f"{constant:.1f}", *(f"{one / constant:.2f}" for one in varying)])
    table(["method", "ms a case with D = 1", "D = 1 + u² over that", "D = exp(u) over that"], rows)


def coarsening(alpha=0.5, most_steps=32_000):
    """The loop takes its best settings on 2,000 steps, and then doubles its steps until it is as accurate."""
    initial = 0.05 * np.random.default_rng(0).uniform(-1, 1, (SIZE, SIZE))
    unknowns = {
        "u": {"initial": initial, "diffusivity": 0, "source": "laplace(mu)"},
        "mu": {"order": 0, "diffusivity": 0, "source": "u^3 - u - laplace(u)"},
    }
    operator = gf.Laplacian([SIZE, SIZE], length=SIZE, boundary="periodic")
    solve = partial(gf.solve, gf.Problem(operator, T=FINAL_TIME, unknowns=unknowns), alpha=alpha, backend="cpu")
    loop = partial(cahn_hilliard.final_field, initial, SIZE, FINAL_TIME, alpha)
    exact = solve(tolerance=1e-8, times=[FINAL_TIME])["u"][-1]

    def error(field):
        return np.nan_to_num(np.linalg.norm(field - exact) / np.linalg.norm(exact), nan=np.inf)

    seconds, found = best_of({"gpufrac": partial(solve, tolerance=1e-3, times=[FINAL_TIME])}, 2)
    ours = error(found["gpufrac"]["u"][-1])
    rows = [["gpufrac", found["gpufrac"].steps_taken, f"{ours:.0e}", f"{seconds['gpufrac']:.1f}", ""]]
    steps = 2000
    with np.errstate(all="ignore"):
        grading, stabiliser = min(SETTINGS, key=lambda settings: error(loop(steps, *settings)))
    theirs = np.inf
    while theirs > ours and steps < most_steps:
        steps *= 2
        start = time.perf_counter()
        theirs = error(loop(steps, grading, stabiliser))
        elapsed = time.perf_counter() - start
        name = f"the loop, grading {grading}, S = {stabiliser}"
        rows.append([name, f"{steps:,}", f"{theirs:.0e}", f"{elapsed:.1f}", f"{elapsed / seconds['gpufrac']:.1f}"])
    table(["solver", "steps", "error at T", "seconds", "over gpufrac's"], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        varying_against_constant()
        coarsening()
