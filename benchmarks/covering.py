"""How often two standard errors cover the truth, in seeded noisy trials: python benchmarks/covering.py [TRIALS]."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from pymittagleffler import mittag_leffler
from speed import table

import gpufrac as gf

TRUTH = {"alpha": 0.6, "k": 2.0, "A": 3.0}
FREE = {"alpha": [0.05, 1], "k": [1e-2, 100], "A": [0.1, 10]}
TIMES = np.geomspace(0.01, 100, 40)
EXACT = TRUTH["A"] * mittag_leffler(-TRUTH["k"] * TIMES ** TRUTH["alpha"] + 0j, TRUTH["alpha"], 1).real
NOISE = {"absolute": 0.03, "relative": 0.02 * EXACT}


def is_covered(weights, seed):
    warnings.simplefilter("ignore", gf.Notice)
    data = {
        "t": TIMES,
        "u": EXACT + NOISE[weights] * np.random.default_rng([seed, len(weights)]).normal(size=len(TIMES)),
    }
    problem = gf.Problem(source="-k*u", initial="A", parameters={"k": 1, "A": 1})
    fit = gf.fit(problem, data, FREE, weights=weights, threads=1)
    return [abs(fit.values[name] - truth) <= 2 * fit.errors[name] for name, truth in TRUTH.items()]


if __name__ == "__main__":
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    with ProcessPoolExecutor() as pool:
        shares = {one: np.mean(list(pool.map(is_covered, [one] * trials, range(trials))), axis=0) for one in NOISE}
    table(["weights", *TRUTH], [[weights, *(f"{share:.1%}" for share in own)] for weights, own in shares.items()])
    sys.exit(not all(0.9 <= share <= 0.99 for own in shares.values() for share in own))
