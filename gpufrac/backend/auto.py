"""What `auto` stands for. The choice depends only on the work and on which kernels the user's cache holds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from gpufrac.backend.choice import is_convolution_cached, open_compiled, open_device

# The compiled kernels, each with the seconds that compiling it takes.
CONVOLUTION = "the convolution's kernel"
INTEGRATOR = "the integrator's kernel"
COMPILE_SECONDS = {CONVOLUTION: 0.3, INTEGRATOR: 3.0}

# A kernel is compiled once and then serves every later call, so it need only pay for itself in that many like this one.
# A loop of smaller calls stays on NumPy, and each loses less than that share of one compilation.
REPAYING_CALLS = 100

# Measured on an H100 beside 16 Xeon cores, by benchmarks/crossover.py.
THREADS_OF_A_CORE = 256  # So many threads of a compiled kernel on a device keep up with one core.
THREADS_TO_REPAY_LAUNCHES = 32_000  # From so many on, steps that Python takes are faster through CuPy than NumPy.
# The seconds before a device starts on each kernel. The integrator's is compiled again for each new formula.
_DEVICE_SECONDS = {CONVOLUTION: 1.1, INTEGRATOR: 10.0}


@dataclass(frozen=True)
class Demand:
    """Estimates of some work."""

    threads: int = 0  # that a device would have for half of it
    seconds: float = 0.0  # on the CPU
    kernel: str = CONVOLUTION
    saving: float = 0.0  # in seconds, of that kernel over NumPy; infinite where the steps are not known
    is_held_by_host: bool = False  # with a device, the host's own share would take as long as the CPU needs for all
    is_cached: Callable[[], bool] = field(default=is_convolution_cached, compare=False)  # says so of that kernel
    least_threads: int = THREADS_TO_REPAY_LAUNCHES  # with which a device is as fast as the CPU

    @property
    def against_device(self) -> str:
        """Why a GPU would not pay; empty if it would."""
        if self.threads < self.least_threads:
            threads = f"{self.threads:,} thread{'s' * (self.threads != 1)}"
            return f"the work has {threads} and a GPU needs {self.least_threads:,}"
        if self.is_held_by_host:
            return "most of the work would stay on the host, case by case"
        if self.seconds < _DEVICE_SECONDS[self.kernel]:
            return "the CPU finishes before a GPU would start"
        return ""


class Choice(NamedTuple):
    name: str
    reason: str


def choose(demand: Demand) -> Choice:
    if not (against := demand.against_device):
        if open_device() is not None:
            return Choice("cuda", f"the work repays a GPU, with {demand.threads:,} threads")
        against = "no GPU is available"
    name, reason = _on_host(demand)
    return Choice(name, f"{against}; {reason}")


def _on_host(demand: Demand) -> Choice:
    """Choose between NumPy and the kernel. Loading a cached one costs a process less than a tenth of a second."""
    if not demand.saving:
        return Choice("numpy", "no compiled kernel serves these steps")
    if open_compiled() is None:
        return Choice("numpy", "llvmlite cannot be imported")
    repays_compiling = REPAYING_CALLS * demand.saving >= COMPILE_SECONDS[demand.kernel]
    if repays_compiling or demand.is_cached():
        return Choice("cpu", "the compiled kernel is faster than NumPy")
    return Choice("numpy", "the kernel is not cached, and the work is too small to repay compiling it")
