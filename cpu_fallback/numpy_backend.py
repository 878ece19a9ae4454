"""The backend that needs only NumPy and SciPy."""

from typing import Any

import numpy as np

from cpu_fallback import numpy_kernel
from cpu_fallback.task import MarchTask


class NumpyBackend:
    name = "numpy"
    device = "CPU"
    on_device = False
    threads = 1
    xp: Any = np

    def upload(self, array: Any) -> Any:
        return np.ascontiguousarray(array)

    def download(self, array: Any) -> Any:
        return np.asarray(array)

    def free_memory(self) -> int | None:
        return None

    def release(self) -> None:
        """NumPy returns memory by itself."""

    def transform(self, kind: str, values: Any, axis: int, inverse: bool) -> Any:
        from scipy import fft

        if kind == "sine":
            return fft.dst(values, type=1, axis=axis, norm="ortho")
        if kind == "cosine":
            return fft.dct(values, type=3 if inverse else 2, axis=axis, norm="ortho")
        if np.iscomplexobj(values):
            real, imaginary = (self.transform(kind, part, axis, inverse) for part in (values.real, values.imag))
            return real + 1j * imaginary
        spectrum = fft.fft(values, axis=axis, norm="ortho")
        return spectrum.real - spectrum.imag

    def march(self, *tasks: MarchTask) -> None:
        for task in tasks:
            self._march(task)

    def _march(self, task: MarchTask) -> None:
        numpy_kernel.march(task)
