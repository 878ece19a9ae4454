"""Sweeps over parameters, and the same cases in runs of their own, with the numbers written into the formulas."""

import re
from itertools import product

import direct
import numpy as np
from helpers import ROUGH

import gpufrac as gf

SKEW = -direct.second_difference(5, 1, "dirichlet") + 0.2 * np.eye(5, k=1)
HISTORY = ("u", "probes", "time", "u_norm", "Au_norm", "dtu_norm")
POINTS = {"a": {"x": 0.3}, "b": {"integral": "x^2"}, "c": {"index": 2}}

# name: (operator, its keys, the data, the parameters, the options)
SWEEPS = {
    "scale and rate": (
        gf.Laplacian,
        {"size": 9, "diffusivity": "2*D"},
        {"source": "rate*exp(-t)*x + t^D", "initial": ROUGH, "velocity": "x"},
        {"rate": [0, -3], "D": [0.5, 1e-3]},
        {"probes": POINTS},
    ),
    "shapes": (
        gf.Laplacian,
        {"size": 8, "boundary": "neumann", "diffusivity": "1 + alpha"},
        {"source": "cos(k*t)*sin(w*x) + x*t", "initial": "x^k", "velocity": "w*log(alpha - 1)"},
        {"k": [1, 2], "w": [3, 0.5]},
        {"probes": {"a": {"x": "1/k"}, "b": {"integral": "x^w"}}, "q": [2, 3]},
    ),
    "general source": (
        gf.Laplacian,
        {"size": 7, "power": "s", "angle": "0.1*k"},
        {"source": "cos(k*t*x)", "initial": "s*x"},
        {"s": [0.5, 1], "k": [0, 2]},
        {"probes": POINTS, "times": [0.25, 1]},
    ),
    "eigenvalues": (
        gf.Diagonal,
        {"eigenvalues": ["-lambda", -2, "-1 + gamma*1j"]},
        {"initial": "gamma(gamma + 2)", "velocity": 1},
        {"lambda": [0, 40], "gamma": [0, 3]},
        {"p": [1, 4, np.inf], "reference": "auto"},
    ),
    "skew matrix": (
        gf.Matrix,
        {"matrix": SKEW, "diffusivity": "D", "power": "s"},
        {"initial": [1, 0, 2, 0, 1]},
        {"D": [3, 0.1], "s": [1, 0.7]},
        {"probes": {"c": {"index": 2}}, "p": [2, 5]},
    ),
    "grids": (
        gf.Laplacian,
        {"size": ["n", 3], "length": ["L", "alpha"], "discretization": "fd"},
        {"source": "t*x*y", "initial": "x/L"},
        {"n": [6, 3], "L": [1, 2]},
        {"fields": False, "probes": {"a": {"x": "L/3", "y": 0.2}}, "reference": "x/L*exp(-t)"},
    ),
    "finer run": (
        gf.Laplacian,
        {"size": 5, "diffusivity": "D"},
        {"source": "sin(k*t)*x", "initial": "x"},
        {"D": [0.1, 1], "k": [3]},
        {"reference": "auto", "constants": True},
    ),
}


def written(value, numbers):
    if isinstance(value, dict):
        return {key: written(item, numbers) for key, item in value.items()}
    if isinstance(value, list):
        return [written(item, numbers) for item in value]
    if not isinstance(value, str):
        return value
    return re.sub(rf"\b({'|'.join(numbers)})\b(?!\()", lambda name: f"({numbers[name[0]]!r})", value)


def assert_same_case(found, expected, tolerance=1e-12):
    names = [*expected, *(f"history/steps_{steps}/{own}" for steps in expected["steps"] for own in HISTORY)]
    for name in names:
        if name in expected and name not in ("solved_by", "marched_modes") and not name.startswith("order_"):
            ours, theirs = found[name].ravel(), expected[name].ravel()
            finite = np.isfinite(theirs)
            assert np.array_equal(ours[~finite].real, theirs[~finite].real, equal_nan=True), name
            ours, theirs = ours[finite], theirs[finite]
            # An error is a difference of two solutions, and is as exact as they are.
            size = np.nanmax(expected["norm_Au"]) * name.startswith(("error", "reference", "floor"))
            scale = np.abs(theirs).max(initial=0) if name.startswith("history") else np.abs(theirs)
            assert np.all(np.abs(ours - theirs) <= tolerance * (scale + size)), (name, np.abs(ours - theirs).max())


def compare(name, schemes, alphas, steps, **settings):
    kind, keys, data, parameters, options = SWEEPS[name]
    problem = gf.Problem(kind(**keys), **data, parameters=parameters)
    result = gf.sweep(problem, schemes, alphas, steps, **options, **settings)
    assert result.to_xarray()["ratio"].dims == ("scheme", "alpha", "tau", *parameters, "p", "q")
    for alpha, *values in product(alphas, *parameters.values()):
        numbers = dict(zip(parameters, values, strict=True)) | {"alpha": alpha}
        own = written(data, numbers) | ({"velocity": 0} if alpha <= 1 else {})
        alone = gf.sweep(
            gf.Problem(kind(**written(keys, numbers)), **own), schemes, alpha, steps, **written(options, numbers)
        )
        assert_same_case(result.sel(**numbers), alone)
    return result
