"""The CUDA backend: CuPy's arrays and FFTs, and the project's own kernels."""

import math
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from cpu_fallback.task import MarchTask
from gpufrac.arrays import Array, BackendArray
from gpufrac.backend import kernels
from gpufrac.backend.installation import check_suitable, describe_device, working_cupy


@contextmanager
def announcing_compilation(cupy: Any) -> Iterator[None]:
    """CuPy does not tell what it has cached, so a mark among its kernels records that this block once succeeded."""
    architecture = describe_device(cupy, cupy.cuda.runtime.getDevice())[1]
    key = f"{cupy.__version__} {cupy.cuda.runtime.runtimeGetVersion()} {architecture} {kernels.kernel_source()}"
    folder = os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache")
    mark = Path(folder, f"gpufrac-{zlib.crc32(key.encode()):08x}")
    if not os.path.exists(mark):
        print("gpufrac: compiling the GPU kernels for the self-check; later runs reuse them", file=sys.stderr)
    yield
    with suppress(OSError):
        mark.touch()


class CudaBackend:
    name = "cuda"
    on_device = True
    threads = 1

    def __init__(self) -> None:
        self.xp = cupy = working_cupy()
        self.device, architecture, _ = describe_device(cupy, cupy.cuda.runtime.getDevice())
        check_suitable(cupy, self.device, architecture)

    def upload(self, array: Array) -> BackendArray:
        return self.xp.asarray(np.ascontiguousarray(array))

    def download(self, array: BackendArray) -> Array:
        return np.asarray(self.xp.asnumpy(array))

    def free_memory(self) -> int | None:
        return int(self.xp.cuda.runtime.memGetInfo()[0] + self.xp.get_default_memory_pool().free_bytes())

    def release(self) -> None:
        self.xp.fft.config.get_plan_cache().clear()
        self.xp.get_default_memory_pool().free_all_blocks()
        self.xp.get_default_pinned_memory_pool().free_all_blocks()

    def transform(self, kind: str, values: BackendArray, axis: int, inverse: bool) -> BackendArray:
        if values.dtype.kind == "c":
            real, imaginary = (self.transform(kind, part, axis, inverse) for part in (values.real, values.imag))
            return real + 1j * imaginary
        lines = values.swapaxes(axis, -1)
        try:
            if kind == "cosine":
                return (self._inverse_cosine(lines) if inverse else self._cosine(lines)).swapaxes(axis, -1)
            return (self._sine(lines) if kind == "sine" else self._hartley(lines)).swapaxes(axis, -1)
        except RuntimeError as error:
            if "ALLOC_FAILED" in str(error):  # cuFFT's own way of running out of memory
                raise MemoryError(str(error)) from None
            raise

    def _sine(self, lines: BackendArray) -> BackendArray:
        """CuPy has no sine transform of type 1. It is the imaginary part of the FFT of the padded line."""
        n = lines.shape[-1]
        padded = self.xp.zeros((*lines.shape[:-1], 2 * n + 2))
        padded[..., 1 : n + 1] = lines
        return self.xp.fft.rfft(padded).imag[..., 1 : n + 1] * -math.sqrt(2 / (n + 1))

    def _cosine_factors(self, n: int) -> BackendArray:
        factors = self.xp.exp(self.xp.arange(n) * (-0.5j * math.pi / n)) * math.sqrt(2 / n)
        factors[:1] *= math.sqrt(0.5)
        return factors

    def _cosine(self, lines: BackendArray) -> BackendArray:
        n = lines.shape[-1]
        return (self.xp.fft.rfft(lines, n=2 * n)[..., :n] * self._cosine_factors(n)).real

    def _inverse_cosine(self, lines: BackendArray) -> BackendArray:
        n = lines.shape[-1]
        return self.xp.fft.fft(lines * self._cosine_factors(n), n=2 * n).real[..., :n]

    def _hartley(self, lines: BackendArray) -> BackendArray:
        spectrum = self.xp.fft.fft(lines)
        return (spectrum.real - spectrum.imag) / math.sqrt(lines.shape[-1])

    def march(self, *tasks: MarchTask) -> None:
        kernels.march(self.xp, tasks)
