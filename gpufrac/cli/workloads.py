"""The standard workloads of `gpufrac bench` and of the benchmarks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import gpufrac as gf
from gpufrac.arrays import Array

ROUGH = "where(x < 0.5, 1, 0)"


@dataclass(frozen=True)
class Outcome:
    values: Array  # by which backends are compared, with α along the second axis
    result: gf.Result | None = None


@dataclass(frozen=True)
class Workload:
    name: str
    size: tuple[int, ...]
    steps: tuple[int, ...]  # none for a tolerance
    alphas: int  # from 0.1 to `largest_alpha`
    schemes: tuple[str, ...] = ("be", "l1")
    source: str = "cos(5*t) * x*(1-x)"
    q: tuple[int, ...] = (2,)
    representatives: bool = True
    largest_alpha: float = 0.9
    reference: str | None = None
    stride: int = 1  # Of that many α in a row, only the first is solved.
    agreement: float = 1e-6  # to which two backends must agree, relatively

    @property
    def alpha(self) -> Array:
        return np.linspace(0.1, self.largest_alpha, self.alphas)[:: self.stride]

    @property
    def cases(self) -> int:
        return len(self.schemes) * len(self.alpha) * max(1, len(self.steps))

    def shortened(self) -> "Workload":
        """Enough to compile and load what it needs."""
        return replace(self, steps=(64,) * bool(self.steps), alphas=1)

    def run(self, **options: Any) -> Outcome:
        problem = gf.Problem(gf.Laplacian(self.size), source=self.source, initial=ROUGH)
        options |= {"steps": self.steps} if self.steps else {"tolerance": 1e-8}
        options |= {"q": self.q, "representatives": self.representatives, "reference": self.reference}
        result = gf.sweep(problem, self.schemes, self.alpha, history="none", progress=False, **options)
        return Outcome(result["norm_u"], result)


class Brusselators(Workload):
    """A system of two ordinary equations, to a tolerance. Its `size` is the final time."""

    def run(self, **options: Any) -> Outcome:
        unknowns = {"x": {"source": "1 - 4*x + x^2*y", "initial": 1.2}, "y": {"source": "3*x - x^2*y", "initial": 2.8}}
        problem = gf.Problem(T=self.size[0], unknowns=unknowns)
        result = gf.sweep(problem, alpha=self.alpha, history="none", progress=False, **options)
        return Outcome(result["norm_u"], result)


class NoisyPaths(Workload):
    """Four paths for each α, of noise that is white in space and has been integrated in time."""

    @property
    def cases(self) -> int:
        return 4 * len(self.alpha)

    def run(self, **options: Any) -> Outcome:
        problem = gf.Problem(gf.Laplacian(self.size), noise={"smoothness": 0, "integral": 0.5})
        options |= {"samples": 4, "history": "none", "progress": False}
        result = gf.sweep(problem, self.schemes, self.alpha, self.steps, **options)
        return Outcome(result["norm_u"], result)


class Fitting(Workload):
    """α and a diffusivity, from a noisy curve at one point."""

    def run(self, **options: Any) -> Outcome:
        times, probes = np.geomspace(0.01, 1, 20), {"centre": {"x": 0.5}}
        problem = gf.Problem(gf.Laplacian(self.size, diffusivity="D"), initial=ROUGH, parameters={"D": 0.2})
        curve = gf.solve(problem, alpha=0.6, times=times, probes=probes, backend="numpy").probes["centre"]
        data = {"t": times, "centre": curve * (1 + 0.01 * np.random.default_rng(0).normal(size=len(times)))}
        found = gf.fit(
            problem, data, {"alpha": [0.1, 1], "D": [0.01, 10]}, probes=probes, starts=2, progress=False, **options
        )
        return Outcome(np.array([*found.values.values()])[:, None])


LINE = Workload("Line, every mode", (1023,), (4096,), 16, representatives=False)
WORKLOADS = {
    "line-all": LINE,
    "line": replace(LINE, name="Line", representatives=True),
    "general": replace(LINE, name="General", source="cos(5*t*x) * x*(1-x)", q=(2, 4)),
    "plane": replace(LINE, name="Plane", size=(255, 255), representatives=True),
    "long": Workload("Long", (16,), (2**20,), 2, representatives=False),
    "many": Workload("Many", (63,), (256,), 5000, representatives=False),
    "square": Workload("Square", (127, 127), (1024,), 4, q=(4,)),
    "wide": Workload("Wide", (1023,), (64, 128, 256, 512, 1024), 200, ("be", "l1", "cn", "bdf2", "bdf3c")),
    "errors": Workload("Errors", (255,), (32, 64, 128, 256, 512), 4, ("be", "l1", "bdf2c"), reference="auto"),
    "tolerance": Workload("Tolerance", (1023,), (), 64, ("radau",)),
    "nonlinear": Workload("Nonlinear", (1023,), (256,), 64, ("l1",), "u - u^3"),
    "fit": Fitting("Fit", (255,), (), 1, ("radau",), agreement=1e-3),
}

# One of each kind, with enough cases to fill a large GPU. The fit is held up by the host at any size.
LARGE = {
    "line-all": replace(LINE, alphas=1024),
    "general": replace(WORKLOADS["general"], steps=(2048,), alphas=1024),
    "square": replace(WORKLOADS["square"], size=(255, 255), alphas=64),
    "many": replace(WORKLOADS["many"], alphas=100_000),
    "errors": replace(WORKLOADS["errors"], alphas=128),
    "tolerance": replace(WORKLOADS["tolerance"], alphas=1024, representatives=False),
    "nonlinear": replace(WORKLOADS["nonlinear"], alphas=1024),
    "ordinary": Brusselators("Ordinary", (5,), (), 65_536, ("radau",)),
    "noise": NoisyPaths("Noise", (63,), (1024,), 8192, ("be",)),
    "fit": replace(WORKLOADS["fit"], size=(4095,)),
}
