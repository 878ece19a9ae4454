"""Tempering, variable orders, delays and events, on one thread: python benchmarks/memories.py. Prints Markdown."""

import time
import warnings
from functools import partial

import numpy as np
from baselines import lorenz
from speed import best_of, table
from threadpoolctl import threadpool_limits

import gpufrac as gf

ON_ONE_THREAD = {"backend": "cpu", "threads": 1}
METHODS = {
    "a tolerance of 1e-8": {},
    "`radau5`": {"scheme": "radau5", "steps": 256},
    "`l1`": {"scheme": "l1", "steps": 1024},
}
VARIANTS = {
    "plain": {},
    "tempered": {"terms": [{"order": "alpha", "tempering": 1}]},
    "order in t": {"terms": [{"order": "alpha + 0.1*sin(t)"}]},
    "delay": {"source": "u(t - 0.7) - u^3"},
}
RHO = np.linspace(20, 50, 1000)
ALPHA = 0.995
FINAL_TIME = 40
EARLY_TIMES = np.linspace(0.5, 10, 20)


def cost_of_a_step():
    rows = []
    for name, operator, cases in (
        ("an ordinary equation", None, 1024),
        ("a line of 127 cells", gf.Diffusion(127, diffusivity=0.01), 16),
    ):
        for method, options in METHODS.items():
            sweep = partial(gf.sweep, alpha=np.linspace(0.3, 0.85, cases), history="final", **ON_ONE_THREAD, **options)
            keys = {"T": 5, "source": "u - u^3", "initial": 0.1 if operator is None else "0.1*sin(pi*x)"}
            jobs = {
                variant: partial(sweep, gf.Problem(operator, **keys | other)) for variant, other in VARIANTS.items()
            }
            seconds, results = best_of(jobs, 2)
            plain, *others = (1e6 * seconds[variant] / results[variant]["steps_taken"].sum() for variant in VARIANTS)
            rows.append([name, method, f"{plain:.2f}", *(f"{one / plain:.2f}" for one in others)])
    table(["problem", "method", "µs a plain step", *(f"{variant}, over that" for variant in list(VARIANTS)[1:])], rows)


def lorenz_problem(final_time):
    sources = {"X": "10*(Y - X)", "Y": "X*(rho - Z) - Y", "Z": "X*Y - 8/3*Z"}
    unknowns = {name: {"source": source, "initial": 1} for name, source in sources.items()}
    events = {"peak": {"maximum": "Z", "after": FINAL_TIME / 2}}
    return gf.Problem(T=final_time, unknowns=unknowns, events=events, parameters={"rho": RHO})


def bifurcation(steps_of_loop=10_000):
    """The error is the largest up to t = 10, over the largest value. Of those, the median over the values is taken."""
    sweep = partial(gf.sweep, alpha=ALPHA, times=EARLY_TIMES, norms=False, **ON_ONE_THREAD)
    exact = sweep(lorenz_problem(10), tolerance=1e-9)["u"].reshape(len(RHO), -1)

    def error(u):
        errors = np.abs(u.reshape(exact.shape) - exact).max(axis=1) / np.abs(exact).max(axis=1)
        return np.median(np.nan_to_num(errors, nan=np.inf))

    start = time.perf_counter()
    u = lorenz.trajectories(RHO, ALPHA, FINAL_TIME, steps_of_loop)
    lorenz.maxima(u[steps_of_loop // 2 :, 2])
    of_loop = time.perf_counter() - start
    theirs = error(u[np.rint(EARLY_TIMES * steps_of_loop / FINAL_TIME).astype(int)].transpose(2, 0, 1))
    rows = [[f"the predictor–corrector, {steps_of_loop:,} steps", f"{theirs:.0e}", f"{of_loop:.1f}", ""]]

    diagram = partial(sweep, lorenz_problem(FINAL_TIME))
    steps = 400
    while error(diagram(scheme="radau5", steps=steps)["u"]) > theirs:
        steps += 80  # so that the early times are steps
    jobs = {
        f"`radau5`, {steps:,} steps": partial(diagram, scheme="radau5", steps=steps),
        "a tolerance of 1e-2": partial(diagram, tolerance=1e-2),
    }
    seconds, results = best_of(jobs, 2)
    for name, result in results.items():
        rows.append([name, f"{error(result['u']):.0e}", f"{seconds[name]:.2f}", f"{of_loop / seconds[name]:.0f}"])
    table(["solver", "error", "seconds", "times as fast"], rows)


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        cost_of_a_step()
        bifurcation()
