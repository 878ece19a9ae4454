"""The example `tracer` against SciPy around the textbook loop, on one thread: python benchmarks/fitting.py."""

import time
import timeit
from pathlib import Path

import numpy as np
import peers
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

import gpufrac as gf

DATA = Path(__file__).parents[1] / "data" / "examples" / "tracer-simulated.csv"
FREE = {"alpha": [0.05, 1], "D": [0.005, 1], "capacity": [0.01, 10]}
GUESS, SIZE, THREE_DIGITS = [0.525, 0.05, 1.0], 100, 5e-4


def ours(**keys):
    sides = {"left": {"transfer": 1, "value": "t < 0.2"}, "right": {"flux": 0}}
    terms = [{"order": 1}, {"order": "alpha", "weight": "capacity"}]
    parameters = {"D": GUESS[1], "capacity": GUESS[2]}
    problem = gf.Problem(gf.Diffusion(SIZE, diffusivity="D", flow=1, **sides), terms=terms, parameters=parameters)
    return gf.fit(problem, DATA, FREE, probes={"outlet": {"x": 1}}, threads=1, **keys)


def residuals(logarithms, steps):
    t, values, sigmas = np.loadtxt(DATA, delimiter=",", skiprows=2).T
    outlet = peers.column_loop(*np.exp(logarithms), SIZE, t[-1], steps)
    return (np.interp(t, np.linspace(0, t[-1], steps + 1), outlet) - values) / sigmas


def theirs(steps):
    """From the guess alone, and without the classical model. Also the number of solves."""
    bounds = np.log([*FREE.values()]).T
    found = least_squares(residuals, np.log(GUESS), bounds=bounds, xtol=1e-4, ftol=1e-4, args=(steps,))
    return found, found.nfev + len(GUESS) * found.njev


def main():
    """A whole fit with enough steps would take hours, so one solve is timed and multiplied by the solves of a fit."""
    from speed import table  # It needs this checkout, and an earlier release runs `ours` too.

    best = np.log([*ours().values.values()])
    seconds = {starts: min(timeit.repeat(lambda n=starts: ours(starts=n), number=1, repeat=3)) for starts in (6, 1)}
    (coarse, solves), steps, rows = theirs(4000), 4000, []
    while True:
        start = time.perf_counter()
        misses = residuals(best, steps)
        elapsed = time.perf_counter() - start
        # One step of Gauss and Newton from gpufrac's values shows where that fit would end.
        error = np.exp(best[0]) * np.expm1(np.linalg.lstsq(coarse.jac, -misses)[0][0])
        rows.append([f"{steps:,}", f"{error:.1e}", f"{elapsed:.1f}"])
        if abs(error) < THREE_DIGITS:
            break
        steps = 100 * int(np.ceil(min(4, 1.05 * abs(error) / THREE_DIGITS) * steps / 100))  # the pulse ends on a step
    table(["steps", "error of α", "seconds a solve"], rows)
    error = np.exp(coarse.x[0]) - np.exp(best[0])
    print(f"\nThe whole fit with 4,000 steps takes {solves} solves; its α is off by {error:.1e}")
    for starts, own in seconds.items():
        print(f"gpufrac with starts = {starts}: {own:.1f} s, {solves * elapsed / own:,.0f}× as fast")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
