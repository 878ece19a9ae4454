"""gpufrac beside what an expert would write for one problem: python benchmarks/rivals.py [--rounds N].

Each rival gets the quickest of its settings that is as accurate as gpufrac. Both run on one thread and take turns, and
the best time of each counts. The second table gives the gain from a second thread. Prints Markdown.
"""

import argparse
import itertools
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from baselines import collocation, contour, dyadic
from integrator import BRUSSELATOR, SEED, allen_cahn, fisher_front
from pymittagleffler import mittag_leffler
from scipy import fft
from speed import best_of, table
from threadpoolctl import threadpool_limits

import gpufrac as gf

ON_ONE_THREAD = {"backend": "cpu", "threads": 1}
LEAST_ERROR = 2e-12  # that the references can tell
sine_transform = partial(fft.dst, type=1, norm="ortho")


class Contest(NamedTuple):
    name: str
    ours: Callable
    rivals: list[Callable]  # one for each setting
    error: Callable  # of what one of those returns
    least_gain: float


def relative_error(found, exact):
    """The largest over the first axis, of the largest distance over the largest size."""
    distances = np.linalg.norm(np.reshape(found, exact.shape) - exact, axis=-1).max(axis=1)
    return np.max(distances / np.linalg.norm(exact, axis=-1).max(axis=1))


def rough_rod(low, high):
    alphas = np.linspace(low, high, 32)

    def ours():
        problem = gf.Problem(gf.Laplacian(contour.SIZE), initial="x < 0.5", source="x*(1 - x)")
        result = gf.sweep(problem, alpha=alphas, times=contour.TIMES, tolerance=1e-8, norms=False, **ON_ONE_THREAD)
        return result["history/tolerance_1e-08/u"][0]

    numbers = np.arange(1, contour.SIZE + 1)
    x = numbers / (contour.SIZE + 1)
    rates = (np.pi * numbers) ** 2
    steady = sine_transform(x * (1 - x)) / rates
    decays = [mittag_leffler(-rates * contour.TIMES[:, None] ** alpha, alpha, 1).real for alpha in alphas]
    exact = sine_transform(steady + np.array(decays) * (sine_transform(1.0 * (x < 0.5)) - steady))
    name = f"rough rod, 32 α from {low} to {high}, against two contours"
    return Contest(name, ours, [partial(contour.rough_rod, alphas)], partial(relative_error, exact=exact), 1)


def one_allen_cahn(tolerance):
    def ours():
        problem = gf.Problem(
            gf.Laplacian(255, diffusivity=0.01, discretization="fd"), 10, source="u - u^3", initial=SEED
        )
        return gf.solve(problem, alpha=0.5, tolerance=tolerance, history="final", **ON_ONE_THREAD).u

    def rival(steps, cuts, ratio, stages, change):
        x = np.arange(1, 256) / 256
        rates = 0.01 * (512 * np.sin(np.pi * x / 2)) ** 2
        initial = 0.5 * np.sin(3 * np.pi * x) + 0.2 * np.sin(np.pi * x)
        mesh = collocation.graded_mesh(10, steps, cuts, ratio)
        return collocation.semilinear(
            lambda u: u - u * u * u, rates, sine_transform, 0.5, initial, mesh, stages, change
        )[-1]

    settings = itertools.product((10, 14, 20), (3, 5, 7, 10), (3, 4), (4, 6, 8, 10), (1e-7, 1e-9, 1e-11))
    exact = rival(160, 40, 1.7, 10, 1e-14)[None, None]
    name = f"one Allen–Cahn case to {tolerance:g}, against collocation"
    return Contest(name, ours, [partial(rival, *one) for one in settings], partial(relative_error, exact=exact), 3)


def brusselators(count=1000, tolerance=1e-6, **options):
    problem = gf.Problem(T=100, unknowns=BRUSSELATOR, parameters={"rate": np.linspace(2, 4, count)})
    result = gf.sweep(problem, tolerance=tolerance, norms=False, history=101, **(ON_ONE_THREAD | options))
    return result[f"history/tolerance_{tolerance:g}/u"].reshape(count, 101, 2)[:, 1:]


def many_brusselators():
    rival = partial(dyadic.brusselators, np.linspace(2, 4, 1000), (0.8, 0.7), 100)
    rivals = [partial(rival, tolerance) for tolerance in np.geomspace(1e-4, 1e-7, 19)]
    error = partial(relative_error, exact=brusselators(tolerance=1e-11))
    return Contest("1,000 Brusselators, against C", brusselators, rivals, error, 1)


def quickest(contest, allowed):
    """Return the rival's quickest setting within that error, or its only one."""
    found = []
    for rival in contest.rivals:
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            output = rival()
            seconds.append(time.perf_counter() - start)
        found.append((not contest.error(output) <= allowed, min(seconds), len(found)))
    is_short, _, place = min(found)
    assert not is_short or len(found) == 1, contest.name
    return contest.rivals[place]


def row(contest, rounds):
    rival = quickest(contest, max(contest.error(contest.ours()), LEAST_ERROR))
    seconds, outputs = best_of({"rival": rival, "ours": contest.ours}, rounds)
    gain = seconds["rival"] / seconds["ours"]
    figures = [
        text for side in seconds for text in (f"{1e3 * seconds[side]:,.1f}", f"{contest.error(outputs[side]):.0e}")
    ]
    return [
        contest.name,
        *figures,
        f"{gain:.2f}×",
        f"≥ {contest.least_gain}" + ", **missed**" * bool(gain < contest.least_gain),
    ]


def thread_row(name, sweep, rounds):
    seconds, _ = best_of({threads: partial(sweep, threads=threads) for threads in (1, 2)}, rounds)
    gain = seconds[1] / seconds[2]
    return [name, f"{seconds[1]:.2f}", f"{gain:.2f}×", "≥ 1.7" + ", **missed**" * bool(gain < 1.7)]


LONG_SWEEPS = {
    "4,000 Brusselators": partial(brusselators, 4000),
    "256 of Allen–Cahn": allen_cahn(256),
    "128 Fisher fronts": fisher_front(128),
    "256 of Allen–Cahn, l1": allen_cahn(256, scheme="l1", steps=500),
    "16 of Allen–Cahn, spectral": allen_cahn(16, discretization="spectral"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    with threadpool_limits(1), np.errstate(all="ignore"):
        contests = [
            rough_rod(0.1, 0.9),
            rough_rod(1.1, 1.9),
            one_allen_cahn(1e-8),
            one_allen_cahn(1e-5),
            many_brusselators(),
        ]
        header = ["problem", "rival, ms", "its error", "gpufrac, ms", "its error", "gain", "target"]
        table(header, [row(contest, rounds) for contest in contests])
        rows = [thread_row(name, sweep, rounds) for name, sweep in LONG_SWEEPS.items()]
        table(["sweep", "seconds on one thread", "gain from two", "target"], rows)
