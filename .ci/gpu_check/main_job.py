"""The main job, which is the paper's schemes over α, τ and p. As a program, it compares two result files of it."""

import sys
from pathlib import Path

import numpy as np

import gpufrac as gf
from gpufrac.problem.cases import OK
from gpufrac.recorders.norms import STATISTICS
from gpufrac.store.layout import SOLVERS

TOLERANCE = 1e-9

# The diffusivity is so small that the explicit scheme is stable in some cases, and unstable in others.
_SWEEP = """
[problem]
source = "cos(5*t) * x*(1-x)"
initial = "where(x < 0.47, 1, 0)"
velocity = "sin(pi*x)"

[operator]
kind = "laplacian"
size = {size}
diffusivity = "10 / {size}^2"

[sweep]
scheme = ["be", "bdf2", "l1", "explicit", "cn"]
alpha = {{ start = 0.1, stop = 1.9, num = {alphas} }}
steps = {steps}
p = [1.5, 2, 4, inf]

[output]
history = 5
"""


def sweep_text(is_small: bool) -> str:
    if is_small:
        return _SWEEP.format(size=7, alphas=4, steps=[16, 32])
    return _SWEEP.format(size=1023, alphas=91, steps=[64, 256, 1024, 4096])


def differences(found: gf.Result, expected: gf.Result) -> dict[str, float]:
    """Return the largest difference of each array over the cases that are ok, each relative to its own size.

    Unstable cases are left out, since they amplify rounding.
    """
    is_ok = expected["status"] == OK
    pairs = {name: (found[name][is_ok], expected[name][is_ok]) for name in STATISTICS}
    for place, steps in enumerate(expected["steps"]):
        for variable in ("u", "u_norm", "Au_norm", "dtu_norm"):
            name = f"history/steps_{steps}/{variable}"
            pairs[name] = (found[name][is_ok[..., place]], expected[name][is_ok[..., place]])
    return {name: _difference(*pair) for name, pair in pairs.items()}


def _difference(found: np.ndarray, expected: np.ndarray) -> float:
    if not np.array_equal(np.isfinite(found), np.isfinite(expected)):
        return np.inf
    within_case = tuple(range(1, found.ndim))
    errors = np.abs(np.nan_to_num(found) - np.nan_to_num(expected)).max(axis=within_case)
    sizes = np.abs(np.nan_to_num(expected)).max(axis=within_case)
    return float(np.max(errors / np.maximum(sizes, np.finfo(float).tiny)))


def compare(gpu_file: Path, cpu_file: Path) -> bool:
    """Print each fault and then one line of figures. Returns whether the GPU's file is right."""
    found = gf.load(gpu_file)
    expected = gf.load(cpu_file)
    is_ok = expected["status"] == OK
    worst = differences(found, expected)
    faults = [f"{name} differs by {value:.1e}" for name, value in worst.items() if not value <= TOLERANCE]
    if not np.array_equal(found["status"] == OK, is_ok):
        faults.append("the files do not call the same cases ok")
    if np.any(found["solved_by"] != SOLVERS.index("cuda")):
        faults.append("not every case was solved on the GPU")
    for fault in faults:
        print(fault)
    print(f"{is_ok.size:,} cases; the {is_ok.sum():,} stable ones differ from the CPU's by {max(worst.values()):.0e}")
    return not faults


if __name__ == "__main__":
    sys.exit(0 if compare(*map(Path, sys.argv[1:])) else 1)
