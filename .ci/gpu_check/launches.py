"""Counts the launches of the integrator's march, and the bytes that come back, in two sweeps that fill a card.

python -m gpu_check.launches [SHARE] solves that share of their cases.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import gpufrac as gf
from gpufrac.backend.choice import open_backend
from gpufrac.translator.runner import CudaRunner

MOST_LAUNCHES = 50
MOST_DOWNLOADS = 1.5  # times the bytes of the result
_OUTPUT_TIMES = 101


def systems(cases: int) -> gf.Problem:
    unknowns = {
        "u": {"source": "1 - (rate + 1)*u + u^2*v", "initial": 1.2},
        "v": {"source": "rate*u - u^2*v", "initial": 2.8},
    }
    return gf.Problem(T=5, unknowns=unknowns, parameters={"rate": np.linspace(2, 4, cases)})


def lines(cases: int) -> gf.Problem:
    column = gf.Diffusion(255, diffusivity=0.1, flow=1, left=1, right={"flux": 0})
    return gf.Problem(column, source="rate*u*(1 - u)", parameters={"rate": np.linspace(1, 5, cases)})


SWEEPS: dict[Callable[[int], gf.Problem], int] = {systems: 100_000, lines: 2_000}


class Counts(NamedTuple):
    launches: int
    downloads: float  # over the bytes of the result
    is_solved: bool

    @property
    def passes(self) -> bool:
        return self.is_solved and 0 < self.launches <= MOST_LAUNCHES and self.downloads <= MOST_DOWNLOADS


def counted(problem: gf.Problem) -> Counts:
    xp = open_backend("cuda").xp
    launch = CudaRunner.launch
    download = xp.asnumpy
    launched = []
    downloaded = []

    def counting_launch(runner: CudaRunner, kernel: Any, *arguments: Any) -> None:
        launched.append(kernel.function.__name__)
        launch(runner, kernel, *arguments)

    def counting_download(array: Any) -> Any:
        found = download(array)
        downloaded.append(found.nbytes)
        return found

    with mock.patch.object(CudaRunner, "launch", counting_launch), mock.patch.object(xp, "asnumpy", counting_download):
        result = gf.sweep(problem, alpha=0.8, tolerance=1e-4, history=_OUTPUT_TIMES, backend="cuda")
    histories = [f"history/tolerance_0.0001/{name}" for name in ("u", "u_norm", "Au_norm", "dtu_norm")]
    result_bytes = sum(result[name].nbytes for name in (*result, *histories))
    return Counts(launched.count("march"), sum(downloaded) / result_bytes, bool(np.all(result["status"] == 1)))


def main(share: float) -> int:
    passes = True
    for make_problem, all_cases in SWEEPS.items():
        cases = max(1, round(share * all_cases))
        counts = counted(make_problem(cases))
        passes &= counts.passes
        print(
            f"{cases:,} {make_problem.__name__}: {counts.launches} launches of the march, and downloads of "
            f"{counts.downloads:.2f} times the result{'' if counts.passes else '; FAILED'}"
        )
    return 0 if passes else 1


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if len(sys.argv) > 1 else 1.0))
