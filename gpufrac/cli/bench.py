"""`gpufrac bench`: standard workloads, timed as whole `sweep` calls."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import gpufrac as gf
from gpufrac.backend.choice import BACKENDS, open_backend

ROUGH = "where(x < 0.5, 1, 0)"
PHASES = {
    "set-up": ("setup", "source"),
    "march": ("march",),
    "transf": ("transforms",),
    "norms": ("norms",),
    "write": ("writing",),
}


@dataclass(frozen=True)
class Workload:
    name: str
    size: tuple[int, ...]
    steps: int
    cases: int  # be and l1, each for half as many α from 0.1 to `largest_alpha`
    source: str = "cos(5*t) * x*(1-x)"
    q: tuple[int, ...] = (2,)
    representatives: bool = False
    largest_alpha: float = 0.9

    def problem(self) -> gf.Problem:
        return gf.Problem(gf.Laplacian(self.size), source=self.source, initial=ROUGH)

    def sweep(self, **options: Any) -> gf.Result:
        keys: dict[str, Any] = {"q": self.q, "history": "none", "representatives": self.representatives} | options
        return gf.sweep(
            self.problem(), ["be", "l1"], np.linspace(0.1, self.largest_alpha, self.cases // 2), self.steps, **keys
        )


LINE = Workload("Line, every mode", (1023,), 4096, 32)
WORKLOADS = {
    "line-all": LINE,
    "line": replace(LINE, name="Line", representatives=True),
    "general": replace(LINE, name="General", source="cos(5*t*x) * x*(1-x)", q=(2, 4)),
    "plane": replace(LINE, name="Plane", size=(255, 255), representatives=True),
    "long": Workload("Long", (16,), 2**20, 4),
    "many": Workload("Many", (63,), 256, 10_000),
}


@dataclass(frozen=True)
class Timing:
    workload: Workload
    backend: str
    seconds: float
    result: gf.Result

    @property
    def per_case(self) -> float:
        return self.seconds / self.workload.cases

    @property
    def nanoseconds(self) -> float:
        """For each marched mode and step."""
        return 1e9 * self.seconds / (int(self.result["marched_modes"].sum()) * self.workload.steps)

    @property
    def phases(self) -> list[float]:
        return [sum(self.result.timings.get(part, 0) for part in parts) for parts in PHASES.values()]

    def row(self) -> str:
        start = f"{self.workload.name:16} {self.backend:5} {self.workload.cases:5} {self.seconds:7.3f}"
        return start + f" {self.nanoseconds:6.2f}" + "".join(f" {seconds:6.3f}" for seconds in self.phases)


HEADER = f"{'workload':16} {'':5} cases seconds {'ns':>6}" + "".join(f"{name:>7}" for name in PHASES)


def measure(workload: Workload, backend: str, threads: int | None, repeats: int = 3) -> Timing:
    """The quickest of a few runs, after a warm-up."""
    replace(workload, steps=64, cases=2).sweep(backend=backend, threads=threads)
    timings: list[Timing] = []
    while len(timings) < repeats and sum(timing.seconds for timing in timings) < 4 * repeats:
        start = time.perf_counter()
        result = workload.sweep(backend=backend, threads=threads)
        timings.append(Timing(workload, backend, time.perf_counter() - start, result))
    return min(timings, key=lambda timing: timing.seconds)


def rows(backends: list[str], names: list[str], threads: int | None, repeats: int) -> Iterator[str]:
    for backend in backends:
        open_backend(backend)
    yield HEADER
    for backend in backends or BACKENDS:
        try:
            on_device = open_backend(backend).on_device
        except gf.BackendError:
            yield f"{backend}: not available; see `gpufrac doctor`"
            continue
        for name in names or WORKLOADS:
            workload = WORKLOADS[name]
            if backend == "numpy" and name == "long":
                workload = replace(workload, steps=2**16, name="Long, N = 2^16")
            elif backend == "numpy" and not workload.representatives:
                workload = replace(workload, cases=workload.cases // 4)
            yield measure(workload, backend, threads, repeats).row()
        if on_device:
            yield "A device works asynchronously, so only its totals are reliable."
    yield "ns: per marched mode and step. Phases are seconds, added over threads."
