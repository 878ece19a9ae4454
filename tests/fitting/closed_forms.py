"""What the tests of fits share."""

import warnings

import numpy as np
from pymittagleffler import mittag_leffler

import gpufrac as gf

TIMES = np.geomspace(0.01, 30, 30)
DECAY = gf.Problem(source="-k*u", initial="A", parameters={"k": 1, "A": 1})
FREE = {"alpha": [0.05, 1], "k": [1e-2, 100], "A": [0.1, 10]}


def relaxation(t, alpha, k, A):
    return A * mittag_leffler(-k * np.asarray(t, float) ** alpha + 0j, alpha, 1).real


def noisy(alpha=0.6, k=2, A=3, size=0.01, seed=0):
    return {"t": TIMES, "u": relaxation(TIMES, alpha, k, A) + size * np.random.default_rng(seed).normal(size=30)}


def heard(*arguments, **keys):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = gf.fit(*arguments, **keys)
    assert all(one.category is gf.Notice for one in caught)
    return fit, "\n".join(str(one.message) for one in caught)
