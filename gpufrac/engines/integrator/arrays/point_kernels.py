"""Generated CUDA kernels that do the same at every point of a batch's fields, in place of many operations of CuPy."""

from collections.abc import Callable
from typing import Any

from gpufrac.engines.model import Model
from gpufrac.problem.modal import ModalEquation
from gpufrac.translator.cuda import WARP
from gpufrac.translator.runner import CudaRunner, Packed
from gpufrac.translator.signature import CaseArray, Kernel

MIN_VALUES = 2**12  # in the fields of a batch; a smaller solve is taken to save less than compiling costs
_MAX_THREADS = 2**18  # enough to fill a large card; beyond that, each thread takes several points


def are_kernels_worthwhile(model: Model) -> bool:
    """Say whether the batch is on a device, and large enough for kernels of its own."""
    return model.equation.backend.on_device and len(model) * model.space.modes >= MIN_VALUES


def _at_every_place(function: Any, constant: Any, thread: Any, threads: Any, count: Any, arguments: Any) -> None:
    place = int(thread[0])
    while place < count:
        function(constant, place, *arguments)
        place += threads


def point_kernel(function: Callable[..., None], constant: Any, *arguments: Any) -> Kernel:
    """Return the kernel that calls `function(constant, place, *arguments)` for many places, with those descriptions.

    The constant's `repr` must tell all about it. Each place may write its own elements of a `SharedArray`. Products are
    rounded as NumPy rounds them, so that a formula which cancels exactly there does so here.
    """
    key = f"{function.__module__}.{function.__name__} {constant!r}"
    return Kernel(key, _at_every_place, (function, constant, CaseArray((1,)), int, int, arguments), fuses=False)


def launch(equation: ModalEquation, kernel: Kernel, count: int, *arguments: Any) -> None:
    """Run a `point_kernel` for the places from 0 to count − 1."""
    xp = equation.xp
    runner = CudaRunner(xp, min(count, _MAX_THREADS))
    numbers = equation.shared("thread numbers", lambda: xp.arange(_MAX_THREADS, dtype=float).reshape((-1, 1, WARP)))
    thread = Packed(numbers[: runner.packs], shape=(1,))
    runner.launch(kernel, (None, None, thread, runner.cases, count, arguments))
