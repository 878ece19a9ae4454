"""How often 95% intervals and bands cover the truth, in seeded noisy trials: python benchmarks/covering.py [TRIALS]."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from pymittagleffler import mittag_leffler
from scipy.stats import t as student
from speed import table

import gpufrac as gf

ALPHA = 0.6
FREE = {"alpha": [0.05, 1], "k": [1e-2, 100], "A": [0.1, 10]}
TIMES = np.geomspace(0.01, 100, 40)
PREDICTED = np.array([0.1, 10, 1000])  # The last lies beyond the data.
# For each row, the weights and the rate in each group. What is covered is that of the first group.
ROWS = {
    "absolute, 1% of A": ("absolute", [2.0]),
    "relative, 2%": ("relative", [2.0]),
    "absolute, 3 groups with a local k": ("absolute", [2.0, 0.5, 8.0]),
}
HEADER = ["noise", "α", "k", "k by its profile", *(f"band at t = {t:g}" for t in PREDICTED), "new value at t = 10"]


def exact(rate, times):
    return 3 * mittag_leffler(-rate * times**ALPHA + 0j, ALPHA, 1).real


def measured(rate, times, weights, rng):
    values = exact(rate, times)
    return values + (0.03 if weights == "absolute" else 0.02 * values) * rng.normal(size=len(times))


def covers(row, seed):
    warnings.simplefilter("ignore", gf.Notice)
    weights, rates = ROWS[row]
    rng = np.random.default_rng([seed, len(row)])
    data = [{"t": TIMES, "u": measured(rate, TIMES, weights, rng)} for rate in rates]
    problem = gf.Problem(source="-k*u", initial="A", parameters={"k": 1, "A": 1})
    fit = gf.fit(problem, data, FREE, weights=weights, group="file", local=["k"], threads=1)

    quantile = student.ppf(0.975, len(fit.residuals) - len(fit.values))
    truths = {"alpha": ALPHA, "k[1]": rates[0]}
    by_errors = [abs(fit.values[name] - truth) <= quantile * fit.errors[name] for name, truth in truths.items()]
    low, high = fit.interval("k[1]")
    bands = fit.predict(PREDICTED, group="1")["u"]
    curve = exact(rates[0], PREDICTED)
    new = measured(rates[0], PREDICTED, weights, rng)
    holds_new = (bands["new_low"] <= new) & (new <= bands["new_high"])
    return [*by_errors, low <= rates[0] <= high, *((bands["low"] <= curve) & (curve <= bands["high"])), holds_new[1]]


if __name__ == "__main__":
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    with ProcessPoolExecutor() as pool:
        shares = {row: np.mean(list(pool.map(partial(covers, row), range(trials))), axis=0) for row in ROWS}
    table(HEADER, [[row, *(f"{share:.1%}" for share in of_row)] for row, of_row in shares.items()])
    sys.exit(not all(0.9 <= share <= 0.99 for of_row in shares.values() for share in of_row))
