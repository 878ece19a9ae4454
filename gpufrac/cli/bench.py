"""`gpufrac bench`: the standard workloads, timed as whole calls, in a plain table."""

import platform
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

import gpufrac as gf
from gpufrac.backend.choice import BACKENDS, open_backend
from gpufrac.cli.workloads import WORKLOADS, Outcome, Workload
from gpufrac.study.contents import CUPY_PACKAGES, versions
from gpufrac.study.resources import limits

PHASES = {
    "set-up": ("setup", "source"),
    "march": ("march", "reference"),
    "transf": ("transforms",),
    "norms": ("norms",),
    "write": ("writing",),
}
HEADER = f"{'workload':16} {'':5} cases seconds" + "".join(f"{name:>7}" for name in ("ns", *PHASES, "gain", "differ"))


@dataclass(frozen=True)
class Timing:
    workload: Workload
    backend: str
    seconds: float
    outcome: Outcome

    @property
    def per_case(self) -> float:
        return self.seconds / self.workload.cases

    def phase(self, name: str) -> float:
        result = self.outcome.result
        return np.nan if result is None else sum(result.timings.get(part, 0) for part in PHASES[name])

    @property
    def nanoseconds(self) -> float:
        """For each marched mode and step."""
        if (result := self.outcome.result) is None or not self.workload.steps:
            return np.nan
        return 1e9 * self.seconds / float(result["marched_modes"].sum() * np.mean(self.workload.steps))

    def row(self, on_cpu: "Timing | None") -> str:
        gain = difference = np.nan
        if on_cpu is not None and on_cpu.workload.steps == self.workload.steps:
            gain = on_cpu.per_case / self.per_case
        if on_cpu is not None and on_cpu.workload == self.workload:
            difference = np.abs(self.outcome.values / on_cpu.outcome.values - 1).max()
        phases = (f"{self.phase(name):.3f}" for name in PHASES)
        cells = [f"{self.nanoseconds:.2f}", *phases, f"{gain:.2f}", f"{difference:.0e}"]
        start = f"{self.workload.name:16} {self.backend:5} {self.workload.cases:5} {self.seconds:7.3f}"
        return start + "".join(f" {cell.replace('nan', '-'):>6}" for cell in cells)


def measure(workload: Workload, backend: str, threads: int | None, repeats: int = 3) -> Timing:
    """The quickest of a few runs, after a warm-up."""
    timings: list[Timing] = []
    with warnings.catch_warnings(action="ignore", category=gf.Notice):
        workload.shortened().run(backend=backend, threads=threads)
        while len(timings) < repeats and sum(timing.seconds for timing in timings) < 4 * repeats:
            start = time.perf_counter()
            outcome = workload.run(backend=backend, threads=threads)
            timings.append(Timing(workload, backend, time.perf_counter() - start, outcome))
    return min(timings, key=lambda timing: timing.seconds)


def _for_numpy(name: str) -> Workload:
    """Less of what it would take long over."""
    workload = WORKLOADS[name]
    if name == "long":
        return replace(workload, steps=(2**16,), name="Long, N = 2^16")
    return (
        replace(workload, alphas=workload.alphas // 4) if name in ("line-all", "general", "many", "wide") else workload
    )


def rows(backends: list[str], names: list[str], threads: int | None, repeats: int) -> Iterator[str]:
    devices = {}
    for backend in backends or BACKENDS:
        try:
            devices[backend] = open_backend(backend).device
        except gf.BackendError:
            if backends:
                raise

    @cache
    def timing(name: str, backend: str) -> Timing:
        return measure(_for_numpy(name) if backend == "numpy" else WORKLOADS[name], backend, threads, repeats)

    yield HEADER
    for backend in backends or BACKENDS:
        if backend not in devices:
            yield f"{backend}: not available; see `gpufrac doctor`"
            continue
        for name in names or WORKLOADS:
            yield timing(name, backend).row(timing(name, "cpu") if backend != "cpu" and "cpu" in devices else None)
    yield "ns: per marched mode and step. Phases are seconds, added over threads."
    yield "gain: speed over `cpu`, case for case. differ: from its results, relative."
    yield from machine_lines(devices.get("cuda"), threads)


def machine_lines(gpu: str | None, threads: int | None) -> Iterator[str]:
    if gpu is not None:
        yield f"GPU: {gpu}. It works asynchronously, so only its totals are reliable."
    yield f"threads: {limits(threads, None)[0]}, on {platform.platform()}"
    yield " ".join(f"{name}={version}" for name, version in versions(*(CUPY_PACKAGES if gpu else ())).items())
