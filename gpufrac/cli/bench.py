"""`gpufrac bench`: the standard workloads, timed as whole calls, in a Markdown table."""

import platform
import time
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

import gpufrac as gf
from gpufrac.backend.choice import open_backend
from gpufrac.cli.workloads import WORKLOADS, Outcome, Workload
from gpufrac.study.contents import CUPY_PACKAGES, versions
from gpufrac.study.resources import limits

PHASES = {
    "set-up": ("setup", "source"),
    "march": ("march", "reference"),
    "transforms": ("transforms",),
    "norms": ("norms",),
    "writing": ("writing",),
}
_COLUMNS = {"workload": 16, "backend": 7, "cases": 6, "seconds": 7, "march": 6, "over cpu": 8, "difference": 10}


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

    def row(self, on_cpu: "Timing | None") -> str:
        march, compared = self.phase("march"), ["", ""]
        if on_cpu is not None:
            compared[0] = f"{on_cpu.per_case / self.per_case:.2f}"
            if on_cpu.workload == self.workload:
                compared[1] = f"{np.abs(self.outcome.values / on_cpu.outcome.values - 1).max():.0e}"
        figures = [f"{self.workload.cases:,}", f"{self.seconds:.3f}", "" if np.isnan(march) else f"{march:.3f}"]
        return _row([self.workload.name, self.backend, *figures, *compared])


def _row(cells: Iterable[str]) -> str:
    return "|" + "|".join(cell.ljust(width + 1) for cell, width in zip(cells, _COLUMNS.values(), strict=True)) + "|"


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
    devices, notes = {}, []
    for backend in (name for name in ("cpu", "cuda", "numpy") if name in backends or not backends):
        try:
            devices[backend] = open_backend(backend).device
        except gf.BackendError:
            if backends:
                raise
            notes.append(f"{backend}: not available; see `gpufrac doctor`.")
    packages = versions(*CUPY_PACKAGES * ("cuda" in devices))
    yield ", ".join(f"{package} {version}" for package, version in packages.items())
    yield f"{platform.platform()}; threads: {limits(threads, None)[0]}; GPU: {devices.get('cuda', 'none used')}\n"
    yield _row(_COLUMNS)
    yield _row("-" * (width + 1) for width in _COLUMNS.values())
    for name in names or WORKLOADS:
        on_cpu = None
        for backend in devices:
            timing = measure(_for_numpy(name) if backend == "numpy" else WORKLOADS[name], backend, threads, repeats)
            yield timing.row(on_cpu if on_cpu is None or on_cpu.workload.steps == timing.workload.steps else None)
            on_cpu = timing if backend == "cpu" else on_cpu
    yield "\nmarch: its seconds, added over threads; a GPU, being asynchronous, blurs them."
    yield "over cpu: speed, case for case. difference: from cpu's results, relative."
    yield from notes
