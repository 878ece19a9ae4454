"""gpufrac beside its peers: python benchmarks/speed.py [--threads N] [--rounds N] [--no-slow-peers]. Prints Markdown.

Every row is timed once in each round and its best time counts, so that a busy moment of the machine does not fall on
one side of a ratio.
"""

import argparse
import importlib.util
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np
import parts
import peers
from scipy import fft
from threadpoolctl import threadpool_limits

import gpufrac as gf
from gpufrac.cli.bench import PHASES, Timing
from gpufrac.cli.workloads import LINE, ROUGH, WORKLOADS

ALPHA, STEPS, MODES = 0.5, LINE.steps[0], LINE.size[0]
STRIDE = 8  # the slow peers take every eighth mode; their cost is proportional to the number of modes
MILD = 1e-7  # the diffusivity for an explicit method
SWEEPS = {
    **{name: (workload, "cpu") for name, workload in WORKLOADS.items() if name != "fit"},
    "waves": (replace(WORKLOADS["line"], name="Line, α up to 1.9", largest_alpha=1.9), "cpu"),
    "numpy": (replace(LINE, alphas=4), "numpy"),
    "numpy-line": (WORKLOADS["line"], "numpy"),
}


def our_modes(scheme, diffusivity=1.0):
    problem = gf.Problem(gf.Laplacian(MODES, diffusivity=diffusivity), source=LINE.source, initial=ROUGH)
    return fft.dst(gf.solve(problem, scheme, ALPHA, STEPS, history="final").u[0], 1, norm="ortho")


def peer_jobs(threads, slow):
    """name: (function, modes, what it must agree with, how closely)"""
    modal, mild = (peers.Modal.line(MODES, lambda t: np.cos(5 * t), diffusivity) for diffusivity in (1, MILD))
    jobs = {
        "textbook NumPy loop": (lambda: peers.textbook(modal, ALPHA, STEPS), our_modes("be"), 1e-10),
        "all-at-once FFT": (lambda: peers.all_at_once(modal, ALPHA, STEPS, threads), our_modes("be"), 1e-9),
    }
    if slow and importlib.util.find_spec("pycaputo"):
        jobs["pycaputo L1"] = (
            lambda: peers.pycaputo(modal.every(STRIDE), ALPHA, STEPS),
            our_modes("l1")[::STRIDE],
            1e-9,
        )
    if slow and importlib.util.find_spec("torch") and importlib.util.find_spec("FDEint"):
        # Another scheme, so it can agree only to its own error.
        expected = our_modes("bdf4c", MILD)[::STRIDE]
        jobs["FDEint, mild spectrum"] = (
            lambda: peers.fdeint(mild.every(STRIDE), ALPHA, STEPS, threads),
            expected,
            1e-4,
        )
    return jobs


def diffusivities(threads):
    """Many's problem and number of cases, as 100 α × 100 diffusivities."""
    many, values = WORKLOADS["many"], {"start": 0.01, "stop": 100, "num": 100, "scale": "log"}
    operator = gf.Laplacian(many.size, diffusivity="D")
    problem = gf.Problem(operator, source=many.source, initial=ROUGH, parameters={"D": values})
    options = {"history": "none", "representatives": False, "backend": "cpu", "threads": threads}
    return gf.sweep(problem, "l1", np.linspace(0.1, 0.9, 100), many.steps, **options)


def small_run(folder):
    command = [sys.executable, "-m", "gpufrac"]
    subprocess.run([*command, "init", "subdiffusion"], cwd=folder, check=True, capture_output=True)
    return lambda: subprocess.run(
        [*command, "run", "subdiffusion.toml", "--overwrite", "--quiet"], cwd=folder, check=True
    )


def best_of(jobs, rounds):
    seconds, outputs = defaultdict(lambda: np.inf), {}
    for _ in range(rounds):
        for name, function in jobs.items():
            if seconds[name] > 15 and name in outputs:
                continue
            begun = time.perf_counter()
            while True:  # a short job is repeated for a second and a half
                start = time.perf_counter()
                output = function()
                if (elapsed := time.perf_counter() - start) < seconds[name]:
                    seconds[name], outputs[name] = elapsed, output
                if time.perf_counter() - begun > 1.5:
                    break
    return seconds, outputs


def table(header, rows):
    print("\n" + "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)))


def main(threads, rounds, slow, folder):
    others = peer_jobs(threads, slow)
    alone = {"dgemm": parts.dgemm(), "kernel": parts.kernel()}
    jobs = {name: job[0] for name, job in (others | alone).items()}
    for name, (workload, backend) in SWEEPS.items():
        jobs[name] = partial(workload.run, backend=backend, threads=threads)
        if name in WORKLOADS:
            jobs[name, "doubled"] = partial(workload.run, backend=backend, threads=2 * threads)
    jobs["kernel twice"] = parts.side_by_side(alone["kernel"][0], parts.kernel()[0])
    jobs["longer"] = lambda: replace(LINE, steps=(10 * STEPS,)).run(backend="cpu", threads=threads)
    jobs["diffusivities"] = lambda: diffusivities(threads)
    jobs["process"] = small_run(folder)
    with threadpool_limits(threads):
        seconds, outputs = best_of(jobs, rounds)

    print(f"{platform.machine()}, {threads} thread(s), best of {rounds} rounds")
    ours = {name: Timing(*SWEEPS[name], seconds[name], outputs[name]) for name in SWEEPS}
    gains, rows = {name: seconds[name] / seconds[name, "doubled"] for name in SWEEPS if name in WORKLOADS}, []
    for name, one in ours.items():
        figures = [f"{one.seconds:.3f}", f"{one.nanoseconds:.1f}" if one.workload.steps else ""]
        figures += [*(f"{one.phase(phase):.3f}" for phase in PHASES), f"{gains[name]:.2f}" if name in gains else ""]
        rows.append([one.workload.name, f"`{one.backend}`", f"{one.workload.cases:,}", *figures])
    table(["workload", "backend", "cases", "seconds", "ns", *PHASES, "twice the threads"], rows)

    per_case, rows = {}, []
    for name, (_, expected, tolerance) in others.items():
        difference = np.abs(outputs[name] - expected).max() / np.abs(expected).max()
        assert difference <= tolerance, (name, difference)
        per_case[name] = seconds[name] * MODES / len(expected)
        ratios = (f"{per_case[name] / ours[own].per_case:,.1f}×" for own in ("line-all", "line"))
        cost = f"{1e9 * per_case[name] / MODES / STEPS:,.0f}"
        rows.append([name, f"1 case, {len(expected):,} modes", cost, *ratios, f"{difference:.0e}"])
    table(["peer, on Line", "batch", "ns", "gpufrac, every mode", "gpufrac", "difference"], rows)

    cost = {name: seconds[name] / alone[name][1] for name in alone}
    flop_rate, line, textbook = alone["kernel"][2] / cost["kernel"], ours["line-all"], per_case["textbook NumPy loop"]
    print(
        f"\nkernel: {alone['kernel'][2]:.0f} flops and {1e9 * cost['kernel']:.2f} ns a mode and step, "
        f"{flop_rate / 1e9:.1f} Gflop/s"
    )
    print(f"two bare kernels side by side: {2 * parts.REPEATS * seconds['kernel'] / seconds['kernel twice']:.2f}× one")
    print(f"dgemm: {1e-9 / cost['dgemm']:.1f} Gflop/s")
    measures = [
        ("every mode, over the FFT solver", per_case["all-at-once FFT"] / line.per_case, 7, np.inf),
        ("every mode, over pycaputo", per_case.get("pycaputo L1", np.nan) / line.per_case, 2000, np.inf),
        ("representative eigenvalues, over the textbook loop", textbook / ours["line"].per_case, 500, np.inf),
        ("`numpy` backend, every mode, over the textbook loop", textbook / ours["numpy"].per_case, 30, np.inf),
        ("time of Plane over Line", seconds["plane"] / seconds["line"], 0, 3),
        ("cost of a mode and step, Many over Line", ours["many"].nanoseconds / line.nanoseconds, 0, 3),
        ("cost of a case, 100 α × 100 diffusivities over Many", seconds["diffusivities"] / seconds["many"], 0, 1.5),
        ("time for ten times the steps", seconds["longer"] / line.seconds, 0, 15),
        ("least gain from twice the threads", min(gains.values()), 1.7, np.inf),
        ("seconds for a small `gpufrac run`, as a process", seconds["process"], 0, 2),
    ]
    if threads == 1:  # the parts are timed on one thread
        measures += [("kernel's flop rate over dgemm's", flop_rate * cost["dgemm"], 0.7, np.inf)]
    rows = [
        [
            name,
            f"{value:,.0f}" if value > 50 else f"{value:.2f}",
            f"≥ {low:,}" if low else f"≤ {high}",
            "yes" if low <= value <= high else "**no**",
        ]
        for name, value, low, high in measures
        if np.isfinite(value)
    ]
    table(["measure", "figure", "target", "met"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=8)
    parser.add_argument("--no-slow-peers", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", gf.Notice)
    with tempfile.TemporaryDirectory() as scratch:
        main(options.threads, options.rounds, not options.no_slow_peers, scratch)
