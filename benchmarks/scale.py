"""Peak memory, and the cost of many cases and of constants: python benchmarks/scale.py. Linux only."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
from functools import partial
from itertools import product
from pathlib import Path

from speed import table

import gpufrac as gf

SWEEP = """
[problem]
source = "{source}"
initial = "where(x < 0.5, 1, 0)"
[operator]
kind = "laplacian"
size = {size}
[sweep]
scheme = ["be", "l1"]
alpha = {{ start = 0.1, stop = 0.9, num = {alphas} }}
steps = {steps}
q = {q}
[output]
history = {history}
"""
MILLION = """
[parameters]
D = { start = 0.01, stop = 1, num = 100, scale = "log" }
rate = { start = 0.1, stop = 10, num = 100 }
[problem]
source = "exp(-rate*t) * x"
initial = "where(x < 0.5, 1, 0)"
[operator]
kind = "laplacian"
size = 15
diffusivity = "D"
[sweep]
scheme = "l1"
alpha = { start = 0.1, stop = 0.9, num = 100 }
steps = 64
[output]
history = 9
probes = { centre = { x = 0.5 }, mass = { integral = 1 }, spread = { integral = "x^2" } }
fields = false
"""


def run(folder, *options, text=None, without=(), **keys):
    """Seconds and peak resident megabytes of the process, which cannot import the modules `without`."""
    hidden = (
        f"import runpy, sys; sys.modules |= dict.fromkeys({without}); runpy.run_module('gpufrac', None, '__main__')"
    )
    (folder / "s.toml").write_text(text or SWEEP.format(**keys))
    start = time.perf_counter()
    program = ["-c", hidden] if without else ["-m", "gpufrac"]
    process = subprocess.Popen(
        [sys.executable, *program, "run", "s.toml", "--overwrite", "--quiet", *options], cwd=folder
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e6


def main(folder):
    small = {"source": "cos(5*t) * x*(1-x)", "size": 63, "steps": 256, "q": 2, "history": '"final"'}
    start_up = min(run(folder, alphas=2, **small)[0] for _ in range(3))
    rows = []
    for steps in (10_000, 100_000):
        general = {"source": "cos(5*t*x) * x*(1-x)", "size": 1023, "alphas": 4, "q": [2, 4], "history": 33}
        seconds, peak = run(folder, "--memory", "256MB", steps=steps, **general)
        rows.append([f"General, 8 cases, N = {steps:,}, `--memory 256MB`", f"{seconds:.1f}", f"{peak:.0f}", ""])
    for cases in (10_000, 100_000):
        seconds, peak = min(run(folder, alphas=cases // 2, **small) for _ in range(3))
        rows.append(
            [f"Many, {cases:,} cases", f"{seconds:.1f}", f"{peak:.0f}", f"{1e6 * (seconds - start_up) / cases:.0f}"]
        )
    seconds, peak = run(folder, "--memory", "1GB", text=MILLION)
    assert (gf.load(folder / "s.h5")["status"] == 1).sum() == 10**6
    rows.append(["A million small cases, `--memory 1GB`", f"{seconds:.1f}", f"{peak:.0f}", f"{seconds - start_up:.0f}"])
    table(["run", "seconds", "peak MB", "µs a case, after start-up"], rows)


def constants():
    problem, seconds = gf.Problem(gf.Laplacian(255)), []
    for scheme, alpha in product(("be", "bdf2", "l1", "cn"), (0.3, 0.9, 1.5, 1.9)):
        case = partial(gf.sweep, problem, scheme, alpha, 1024, p=[2, 4], constants=True, threads=1)
        if gf.max_tau(problem, scheme, alpha) > 1 / 1024:
            seconds.append(min(timeit.repeat(case, number=1, repeat=3)))
    print(f"\nconstants, 255 modes, N = 1,024, p = 2 and 4: {min(seconds):.2f} to {max(seconds):.2f} s a case")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
    constants()
