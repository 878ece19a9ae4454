"""The size from which a GPU is faster than the CPU, for each kind of work, and what `auto` takes. It needs a GPU.

Each workload grows fourfold until the CPU takes a while. Names of workloads may be given as arguments.
"""

import subprocess
import sys
import time
from dataclasses import replace
from unittest import mock

import gpufrac as gf
from gpufrac.cli.bench import measure
from gpufrac.cli.workloads import LARGE, Outcome, Workload
from gpufrac.study import runner

LONGEST_SECONDS = 0.7  # on all threads of the CPU
MOST_ALPHAS = 2**16


class Columns(Workload):
    """A reaction in a column with a flow, to a tolerance."""

    def run(self, **options):
        column = gf.Diffusion(self.size[0], diffusivity=0.1, flow=1, left=1, right={"flux": 0})
        problem = gf.Problem(column, source="3*u*(1 - u)")
        result = gf.sweep(problem, alpha=self.alpha, tolerance=1e-4, history="none", progress=False, **options)
        return Outcome(result["norm_u"], result)


WORKLOADS = {name: workload for name, workload in LARGE.items() if name != "fit"} | {
    "line": replace(LARGE["line-all"], name="Line", representatives=True),
    "column": Columns("Column", (255,), (), 1, ("radau",)),
    "reaction": Workload("Reaction, plane", (127, 127), (64,), 1, ("l1",), "u - u^3"),
}


def start_seconds(backend):
    """Return the time of a new process that solves one tiny case, with its kernels cached."""
    code = (
        f"import gpufrac as gf; gf.solve(gf.Problem(gf.Diagonal([-1]), initial=1), 'be', 0.5, 8, backend='{backend}')"
    )
    times = []
    for _ in range(2):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], check=True)
        times.append(time.perf_counter() - start)
    return min(times)


def compile_seconds():
    """Return what a formula that is new costs a solve to a tolerance on the GPU."""
    problem = gf.Problem(gf.Diffusion(63), source=f"-{1 + time.time() % 1}*u^2", initial=1)
    gf.solve(gf.Problem(gf.Diagonal([-1]), initial=1), "be", 0.5, 8, backend="cuda")
    times = []
    for _ in range(2):
        start = time.perf_counter()
        gf.solve(problem, alpha=0.5, backend="cuda")
        times.append(time.perf_counter() - start)
    return times[0] - times[1]


def demand_of(workload):
    """Return what `auto` knows of a workload, without solving it."""
    found = []

    def stop(_, demand):
        found.append(demand)
        raise StopIteration

    with mock.patch.object(runner.LocalExecutor, "settle", stop):
        try:
            workload.run(backend="auto")
        except StopIteration:
            return found[0]


def scan(workload):
    alphas = 1
    on_cpu = 0.0
    while on_cpu < LONGEST_SECONDS and alphas <= MOST_ALPHAS:
        sized = replace(workload, alphas=alphas)
        on_cpu = measure(sized, "cpu", None, repeats=1).seconds
        on_gpu = measure(sized, "cuda", None, repeats=1).seconds
        demand = demand_of(sized)
        print(
            f"{sized.name:16} {sized.cases:7} {demand.threads:9} {demand.seconds:9.3f} {on_cpu:8.3f} {on_gpu:8.3f} "
            f"{'cpu' if demand.against_device else 'cuda':>5}",
            flush=True,
        )
        alphas *= 4


if __name__ == "__main__":
    names = sys.argv[1:] or ["start", *WORKLOADS]
    print(f"{'workload':16} {'cases':>7} {'threads':>9} {'estimate':>9} {'cpu':>8} {'cuda':>8} {'auto':>5}")
    for name in names:
        if name == "start":
            print(f"A process takes {start_seconds('cpu'):.2f} s on cpu, and {start_seconds('cuda'):.2f} s on cuda.")
            print(f"A new formula takes {compile_seconds():.1f} s to compile for cuda.")
        else:
            scan(WORKLOADS[name])
