"""Solves a million samples of an ordinary equation within 1 GB of the card's memory, and checks their mean.

python -m gpu_check.million [SHARE] solves that share of them.
"""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import gpufrac as gf
from gpufrac.backend.choice import open_backend

SAMPLES = 1_000_000
MEMORY = 10**9
MEAN = 0.44093355299  # of E_½(−k), for k uniform on (0.5, 1.5)


def main(share: float) -> int:
    samples = round(share * SAMPLES)
    open_backend("cuda").xp.get_default_memory_pool().set_limit(size=MEMORY)  # so that CuPy refuses to take more
    problem = gf.Problem(source="-k*u", initial=1, parameters={"k": {"uniform": [0.5, 1.5]}})
    options: dict[str, Any] = {"samples": samples, "probes": {"y": {"index": 0}}, "fields": False, "memory": MEMORY}
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        result = gf.sweep(problem, alpha=0.5, backend="cuda", output=Path(scratch, "million.h5"), **options)
        seconds = time.perf_counter() - start
        found = result.statistics("y")
    error = abs(found["mean"].ravel()[-1] - MEAN)
    passes = found["count"].item() == samples and error < 1 / samples
    print(
        f"{samples:,} samples within 1 GB: {seconds:.1f} s, and a mean within {error:.0e}{'' if passes else '; FAILED'}"
    )
    return 0 if passes else 1


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if len(sys.argv) > 1 else 1.0))
