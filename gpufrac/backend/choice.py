"""The backends by name."""

import os
from functools import cache

from cpu_fallback.numpy_backend import NumpyBackend
from gpufrac.backend.cuda import CudaBackend, announcing_compilation
from gpufrac.backend.installation import broken_installation, working_cupy
from gpufrac.backend.interface import Backend, released_afterwards
from gpufrac.backend.selfcheck import first_disagreement
from gpufrac.checks import choice
from gpufrac.errors import BackendError, notice

BACKENDS = ("cuda", "cpu", "numpy")


class WrongResultsError(BackendError):
    """The backend starts, but its numbers are wrong. `auto` does not pass over this."""


def requested_name(name: str | None) -> str:
    if name is None:
        return choice("GPUFRAC_BACKEND", os.environ.get("GPUFRAC_BACKEND") or "auto", ("auto", *BACKENDS))
    return choice("backend", name, ("auto", *BACKENDS))


def device_count() -> int:
    try:
        return int(working_cupy().cuda.runtime.getDeviceCount())
    except BackendError:
        return 0


def open_backend(name: str | None = None) -> Backend:
    """Here `auto` is the first that works, as it is for work that repays a GPU."""
    name = requested_name(name)
    if name == "auto":
        return open_device() or open_compiled() or NumpyBackend()
    return checked_cuda() if name == "cuda" else _compiled_cpu() if name == "cpu" else NumpyBackend()


def open_device() -> Backend | None:
    try:
        return checked_cuda() if device_count() else None
    except WrongResultsError:
        raise
    except BackendError as error:
        notice(f"{error}. Using the CPU")
        return None


def open_compiled() -> Backend | None:
    try:
        return _compiled_cpu()
    except BackendError as error:
        notice(f"{error}. Using the slower numpy backend")
        return None


def is_convolution_cached() -> bool:
    """Say whether the user's cache holds the convolution's kernel for this CPU."""
    from gpufrac.backend.cpu import is_cached

    return is_cached()


@cache
def checked_cuda() -> Backend:
    try:
        backend = CudaBackend()
        with announcing_compilation(backend.xp), released_afterwards(backend):
            disagreement = first_disagreement(backend)
    except BackendError:
        raise
    except Exception as error:  # CuPy's errors of loading, compiling and the driver share no class
        raise broken_installation(error) from None
    if disagreement:
        raise WrongResultsError(
            f"backend cuda failed its self-check on {backend.device}: {disagreement}. "
            "Use --backend cpu, and report the output of `gpufrac doctor`"
        )
    return backend


def _compiled_cpu() -> Backend:
    try:
        from gpufrac.backend.cpu import CpuBackend  # llvmlite takes a while to import
    except (ImportError, OSError) as error:
        raise BackendError(
            f"backend cpu cannot start: llvmlite cannot be imported ({error}). Reinstall it, or choose backend numpy"
        ) from None
    return CpuBackend()
