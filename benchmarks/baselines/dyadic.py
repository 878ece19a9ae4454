"""Builds dyadic.c with the system's C compiler, computes its tables, and calls it."""

import ctypes
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from baselines.collocation import Rule
from scipy.special import ive

STAGES = 8  # as in dyadic.c, like the next two
RATES = 80
LEVELS = 25
FASTEST = 1e8


@cache
def library():
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "dyadic.so")
        source = Path(__file__).with_suffix(".c")
        subprocess.run(["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", built, "-lm"], check=True)
        return ctypes.CDLL(str(built))


def exponentials(alpha, final_time):
    """Return the rates and weights of t^(α−1)/Γ(α), by the trapezoidal rule. The first stands for all slower ones."""
    logarithms, spacing = np.linspace(np.log(1e-3 / final_time), np.log(FASTEST), RATES - 1, retstep=True)
    powers = np.array([1 - alpha, 2 - alpha])
    mass, moment = spacing * np.exp(powers * logarithms[0]) / np.expm1(powers * spacing)
    weights = np.r_[mass, spacing * np.exp((1 - alpha) * logarithms)] * np.sin(np.pi * alpha) / np.pi
    return np.r_[moment / mass, np.exp(logarithms)], weights


def tables(rule, alpha, final_time):
    """Return the numbers of `Weights` for each level."""
    rates, weights = exponentials(alpha, final_time)
    h = 0.5 ** np.arange(LEVELS)[:, None, None]
    z = h * rates[:, None]
    # The integral of exp(−z(1 − s)) times a Legendre polynomial in s is a modified spherical Bessel function.
    entering = h * (np.sqrt(np.pi / z) * ive(np.arange(STAGES) + 0.5, z / 2)) @ rule.to_legendre
    parts = [
        weights[:, None] * np.exp(-z * rule.nodes),
        h**alpha * rule.integrals(alpha).T,
        h**alpha * rule.to_legendre[-1],
        entering.swapaxes(1, 2),
        np.exp(-z),
    ]
    return np.hstack([part.reshape(LEVELS, -1) for part in parts])


def brusselators(rates, orders, final_time, tolerance):
    """Return u and v at t = 1, 2, ..., as (rates, times, 2)."""
    rule = Rule(STAGES)
    weights = np.stack([tables(rule, order, final_time) for order in orders], axis=1)
    rates = np.array(rates, float)
    outputs = np.empty((len(rates), final_time, 2))
    counts = map(ctypes.c_long, (len(rates), final_time))
    library().solve(weights.ctypes, rates.ctypes, *counts, ctypes.c_double(tolerance), outputs.ctypes)
    return outputs
