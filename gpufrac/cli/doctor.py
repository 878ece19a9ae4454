"""`gpufrac doctor`: which backends work here, and whether they agree."""

import platform
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import gpufrac as gf
from gpufrac.arrays import Array
from gpufrac.backend.choice import BACKENDS, WrongResultsError, open_backend
from gpufrac.backend.installation import describe_device
from gpufrac.checks import size_text
from gpufrac.recorders.norms import STATISTICS
from gpufrac.schemes import SCHEMES
from gpufrac.study.contents import CUPY_PACKAGES, versions
from gpufrac.study.resources import available_memory, available_threads

TOLERANCE = 1e-10
_SCHEMES = [name for name in SCHEMES if name != "radau"]  # with fixed steps; radau5 runs the same step
_OPTIONAL = (*CUPY_PACKAGES, "distributed", "xarray", "matplotlib", "pymittagleffler", "pymetis")


def _sweeps(backend: str) -> list[gf.Result]:
    """Between them: real and complex, every transform, separable and general sources, both ways to the norms."""
    setups: list[tuple[dict[str, Any], str, list[float]]] = [
        ({"size": 9}, "cos(t)*x", [2]),
        ({"size": [4, 3], "boundary": "neumann"}, "cos(t*x) + y", [2, 3]),
        ({"size": 6, "boundary": "periodic", "angle": 0.3}, "cos(t*x)", [2]),
        ({"size": 5, "angle": -0.3}, "exp(1j*t)*x", [4]),
    ]
    results = []
    for keys, source, q in setups:
        problem = gf.Problem(gf.Laplacian(**keys, diffusivity=0.002), source=source, initial="1 + x", velocity="x")
        with warnings.catch_warnings(action="ignore", category=gf.Notice):
            options: dict[str, Any] = {"p": [2, 3], "q": q, "history": 3, "backend": backend, "progress": False}
            results.append(gf.sweep(problem, _SCHEMES, [0.6, 1.3], 52, **options))
    return results


def _difference(found: list[gf.Result], expected: list[gf.Result], scheme: str) -> float:
    worst = 0.0
    for ours, theirs in zip(found, expected, strict=True):
        for name in (*STATISTICS, "history/steps_52/u"):
            a, b = (result.sel(scheme=scheme)[name] for result in (ours, theirs))
            if not np.array_equal(np.isfinite(a), np.isfinite(b)):
                return np.inf
            worst = max(worst, np.nanmax(np.abs(a - b)) / np.nanmax(np.abs(b)))
    return float(worst)


def _nonlinear_solution(backend: str) -> Array:
    """Solve an ordinary equation, in the integrator's kernel, and one with an operator, which needs linear solves.

    The switch of their source falls on the steps.
    """
    operators = (None, gf.Diagonal([-1]))
    problems = [gf.Problem(one, source="(mod(t, 0.1) < 0.04) - u^2", initial=0.5) for one in operators]
    with warnings.catch_warnings(action="ignore", category=gf.Notice):
        return np.array([gf.solve(problem, "be", 0.7, 20, backend=backend).u.ravel() for problem in problems])


def _nonlinear_fault(backend: str) -> str | None:
    try:
        difference = np.abs(_nonlinear_solution(backend) - _nonlinear_solution("numpy")).max()
    except Exception as error:  # the report must reach its end
        return f"{type(error).__name__}: {error}"
    return None if difference <= TOLERANCE else f"it differs from numpy by {difference:.1e}"


def _cuda_details(cupy: Any) -> list[str]:
    runtime = cupy.cuda.runtime
    lines = [f"  driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}"]
    for device in range(runtime.getDeviceCount()):
        name, architecture, memory = describe_device(cupy, device)
        lines.append(f"  device {device}: {name}, sm_{architecture}, {size_text(memory)}")
    return lines


def examine(say: Callable[[str], None]) -> bool:
    """Whether every backend that starts gives the right numbers."""
    say(", ".join(f"{package} {version}" for package, version in versions(*_OPTIONAL).items()))
    say(f"{platform.platform()}; {available_threads()} threads, {size_text(available_memory())} of memory free\n")
    healthy, expected = True, _sweeps("numpy")
    for name in BACKENDS[::-1]:
        try:
            backend = open_backend(name)
            found = expected if name == "numpy" else _sweeps(name)
        except Exception as error:  # the report must reach its end
            absent = isinstance(error, gf.BackendError) and not isinstance(error, WrongResultsError)
            say(f"{name}: not available: {error}" if absent else f"{name}: FAILED: {type(error).__name__}: {error}")
            healthy &= absent
            continue
        if name == "numpy":
            say(f"numpy: works on the CPU; the others are compared with it, on {len(_SCHEMES)} schemes")
            continue
        differences = {scheme: _difference(found, expected, scheme) for scheme in _SCHEMES}
        wrong = [scheme for scheme, difference in differences.items() if not difference <= TOLERANCE]
        verdict = f"FAILED for {', '.join(wrong)}" if wrong else "ok"
        say(f"{name}: {verdict} on {backend.device}; largest difference from numpy {max(differences.values()):.1e}")
        fault = _nonlinear_fault(name)
        say(f"  a nonlinear equation: {'ok' if fault is None else f'FAILED: {fault}'}")
        for line in _cuda_details(backend.xp) if backend.on_device else []:
            say(line)
        healthy &= not (wrong or fault)
    if healthy:
        say(f"\nauto chooses {open_backend('auto').name} for large work; --dry-run says what it chooses for a sweep")
    return healthy
