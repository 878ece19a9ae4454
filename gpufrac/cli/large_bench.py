"""`gpufrac bench --large`: a full GPU against one thread of the CPU, and against all.

The CPU would take minutes over these workloads. So it solves an even sample of their α, and speeds are compared case
for case.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpufrac.backend.choice import open_backend
from gpufrac.cli.bench import Timing, machine_lines, measure
from gpufrac.cli.workloads import LARGE, Workload

HEADER = f"{'workload':16} {'cases':>7} {'seconds':>8} {'over one':>9} {'over all':>9} {'differ':>7}"
_STRIDES = (64, 16, 4, 1)
_TELLING_SECONDS = 0.6  # In a quicker sample, the fixed costs would flatter the GPU.


def _tiny(workload: Workload) -> Workload:
    size = tuple(min(side, 3) for side in workload.size)
    steps = (8, 16)[: len(workload.steps)]
    return replace(workload, size=size, steps=steps, alphas=min(workload.alphas, 2))


def _on_cpu(workload: Workload, threads: int | None) -> Timing:
    """Time ever larger samples, until one takes long enough or holds every case."""
    for stride in _STRIDES:
        sample = measure(replace(workload, stride=stride), "cpu", threads, repeats=1)
        if sample.seconds > _TELLING_SECONDS or sample.workload.cases == workload.cases:
            break
    return sample


def _compared(workload: Workload, threads: int | None, repeats: int) -> tuple[str, bool]:
    """Return the row of a workload, and whether the GPU's results are the CPU's."""
    on_gpu = measure(workload, "cuda", threads, repeats)
    on_one = _on_cpu(workload, 1)
    on_all = _on_cpu(workload, threads)
    difference = np.abs(on_gpu.outcome.values[:, :: on_all.workload.stride] / on_all.outcome.values - 1).max()
    agrees = bool(difference <= workload.agreement)
    gains = "".join(f" {on_cpu.per_case / on_gpu.per_case:9.2f}" for on_cpu in (on_one, on_all))
    row = f"{workload.name:16} {workload.cases:7} {on_gpu.seconds:8.3f}{gains} {difference:7.0e}"
    return row if agrees else f"{row} FAILED", agrees


def compare_with_cpu(
    say: Callable[[str], None], names: list[str], *, threads: int | None, repeats: int, is_tiny: bool
) -> bool:
    """Print the table, and return whether all results agree."""
    gpu = open_backend("cuda").device
    say(HEADER)
    all_agree = True
    for name in names:
        row, agrees = _compared(_tiny(LARGE[name]) if is_tiny else LARGE[name], threads, repeats)
        say(row)
        all_agree &= agrees
    say("over one, over all: speed over `cpu` on one thread and on all, case for case.")
    say("differ: from its results, relative. The CPU solves a sample of the cases.")
    for line in machine_lines(gpu, threads):
        say(line)
    return all_agree
