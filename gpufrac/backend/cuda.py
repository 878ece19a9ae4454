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

_FFT_VALUES = 2**22  # More fields than hold about so many values are transformed in pieces, each of which fills a card.


def _rounded_count(count: int) -> int:
    """Return the least power of two that is at least the count."""
    return 1 << (count - 1).bit_length()


@contextmanager
def announcing_compilation(cupy: Any) -> Iterator[None]:
    """CuPy does not tell what it has cached, so a mark among its kernels records that this block once succeeded."""
    architecture = describe_device(cupy, cupy.cuda.runtime.getDevice())[1]
    key = f"{cupy.__version__} {cupy.cuda.runtime.runtimeGetVersion()} {architecture} {kernels.source_key()}"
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
        self._factors: dict[int, BackendArray] = {}  # of the cosine transforms, by their length

    def upload(self, array: Array) -> BackendArray:
        return self.xp.asarray(np.ascontiguousarray(array))

    def download(self, array: BackendArray) -> Array:
        return np.asarray(self.xp.asnumpy(array))

    def free_memory(self) -> int | None:
        return int(self.xp.cuda.runtime.memGetInfo()[0] + self.xp.get_default_memory_pool().free_bytes())

    def release(self) -> None:
        self._factors = {}
        # The cache's `clear` runs Python's garbage collector, which takes longer than many a sweep.
        plans = self.xp.fft.config.get_plan_cache()
        room = plans.get_size()
        plans.set_size(0)
        plans.set_size(room)
        self.xp.get_default_memory_pool().free_all_blocks()
        self.xp.get_default_pinned_memory_pool().free_all_blocks()

    def transform(self, kind: str, values: BackendArray, axis: int, inverse: bool) -> BackendArray:
        """Transform along any axis but the first, which counts the fields."""
        if values.dtype.kind == "c":
            real, imaginary = (self.transform(kind, part, axis, inverse) for part in (values.real, values.imag))
            return real + 1j * imaginary
        if kind == "cosine":
            of_lines = self._inverse_cosine if inverse else self._cosine
        else:
            of_lines = self._sine if kind == "sine" else self._hartley
        lines = values.swapaxes(axis, -1)
        at_once = _rounded_count(max(1, _FFT_VALUES // math.prod(lines.shape[1:])))
        try:
            pieces = [of_lines(lines[first : first + at_once]) for first in range(0, len(lines), at_once)]
        except RuntimeError as error:
            if "ALLOC_FAILED" in str(error):  # cuFFT's own way of running out of memory
                raise MemoryError(str(error)) from None
            raise
        return (pieces[0] if len(pieces) == 1 else self.xp.concatenate(pieces)).swapaxes(axis, -1)

    def _spectrum(self, lines: BackendArray, length: int, start: int = 0, dtype: type = float) -> BackendArray:
        """Return the FFT of lines that are placed at `start` among `length` zeros; of real ones, its first half.

        The operand is contiguous and has its final type, so that CuPy need not copy it. Fields of zeros are added up to
        a power of two, since each number of lines needs a plan of its own.
        """
        count = len(lines)
        padded = self.xp.zeros((_rounded_count(count), *lines.shape[1:-1], length), dtype)
        padded[:count, ..., start : start + lines.shape[-1]] = lines
        return (self.xp.fft.rfft(padded) if dtype is float else self.xp.fft.fft(padded))[:count]

    def _sine(self, lines: BackendArray) -> BackendArray:
        """CuPy has no sine transform of type 1. It is the imaginary part of the FFT of the padded line."""
        n = lines.shape[-1]
        return self._spectrum(lines, 2 * n + 2, start=1).imag[..., 1 : n + 1] * -math.sqrt(2 / (n + 1))

    def _cosine_factors(self, n: int) -> BackendArray:
        factors = self._factors.get(n)
        if factors is None:
            sizes = np.sqrt(np.where(np.arange(n), 2, 1) / n)
            factors = self.upload(sizes * np.exp(np.arange(n) * (-0.5j * math.pi / n)))
            self._factors[n] = factors
        return factors

    def _cosine(self, lines: BackendArray) -> BackendArray:
        n = lines.shape[-1]
        return (self._spectrum(lines, 2 * n)[..., :n] * self._cosine_factors(n)).real

    def _inverse_cosine(self, lines: BackendArray) -> BackendArray:
        n = lines.shape[-1]
        return self._spectrum(lines * self._cosine_factors(n), 2 * n, dtype=complex).real[..., :n].copy()

    def _hartley(self, lines: BackendArray) -> BackendArray:
        spectrum = self._spectrum(lines, lines.shape[-1], dtype=complex)
        return (spectrum.real - spectrum.imag) / math.sqrt(lines.shape[-1])

    def march(self, *tasks: MarchTask) -> None:
        kernels.march(self.xp, tasks)
