"""Whether CuPy, the driver and the device are there and suit each other, and what to install if not."""

import re
from typing import Any

from gpufrac.errors import BackendError

_INSTALL = (
    'pip install ".[cuda13]" in the gpufrac folder, or ".[cuda12]" if nvidia-smi shows CUDA 12 or the card is older '
    "than sm_75, as a V100 or P100 is"
)
_NO_DRIVER = (34, 35)  # cudaErrorStubLibrary, cudaErrorInsufficientDriver
_NO_DEVICE = 100


def working_cupy() -> Any:
    """CuPy, if it has a driver and a device; otherwise an error that says which of the three is missing."""
    try:
        import cupy
    except ImportError as error:
        reason = "is not installed" if error.name == "cupy" else f"cannot be imported ({str(error).strip()[:300]})"
        raise BackendError(f"backend cuda cannot start: CuPy {reason}. Run {_INSTALL}") from None
    try:
        devices = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        if getattr(error, "status", None) in _NO_DRIVER:
            raise BackendError(
                "backend cuda cannot start: the NVIDIA driver is missing, or is older than this CuPy needs. "
                "Install a current driver from NVIDIA or your distribution, until nvidia-smi lists the GPU. "
                'If it then shows CUDA 12, replace cupy-cuda13x with the extra ".[cuda12]"'
            ) from None
        if getattr(error, "status", None) != _NO_DEVICE:
            raise BackendError(f"backend cuda cannot start: {error}. Check the driver with nvidia-smi") from None
        devices = 0
    if not devices:
        raise BackendError(
            "backend cuda cannot start: no CUDA device is visible. Check CUDA_VISIBLE_DEVICES, or ask the batch system "
            "for a GPU"
        )
    return cupy


def describe_device(cupy: Any, number: int) -> tuple[str, int, int]:
    """Its name, its architecture as in sm_75, and its memory in bytes."""
    about = cupy.cuda.runtime.getDeviceProperties(number)
    name = about["name"].decode(errors="replace") if isinstance(about["name"], bytes) else about["name"]
    return name, 10 * about["major"] + about["minor"], about["totalGlobalMem"]


def check_suitable(cupy: Any, device: str, architecture: int) -> None:
    if architecture < 75 and cupy.cuda.runtime.runtimeGetVersion() >= 13000:
        raise BackendError(
            f"backend cuda cannot start: CUDA 13 cannot compile for the {device} (sm_{architecture}). Run pip "
            'uninstall cupy-cuda13x, then pip install ".[cuda12]" in the gpufrac folder; the driver can stay'
        )
    if [int(number) for number in re.findall(r"\d+", cupy.__version__)[:2]] < [14, 1]:
        raise BackendError(
            f"backend cuda cannot start: CuPy {cupy.__version__} is older than 14.1, and its sort may give wrong "
            f"numbers when memory runs out. Run {_INSTALL}"
        )


def broken_installation(error: Exception) -> BackendError:
    return BackendError(
        f"backend cuda cannot start: {type(error).__name__}: {str(error).strip()[:600]}. "
        f"If a CUDA library is missing, run {_INSTALL}"
    )
