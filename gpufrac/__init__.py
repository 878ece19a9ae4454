"""Batch solver for time-fractional evolution equations ∂_t^α u = Au + f.

The names in `__all__` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpufrac.version import __version__ as __version__

if TYPE_CHECKING:
    from gpufrac.errors import BackendError, InputError, Notice
    from gpufrac.operators.laplacian import Laplacian
    from gpufrac.operators.matrix.matrix import Matrix
    from gpufrac.operators.operator import Diagonal
    from gpufrac.problem.problem import Problem
    from gpufrac.study.api import solve, sweep
    from gpufrac.study.result import Result, Solution, load
    from gpufrac.study.theory import (
        exact,
        generating_function,
        max_tau,
        numerical_radius,
        sector_angle,
        sector_bound,
        worst_source,
    )

__all__ = [
    "BackendError",
    "Diagonal",
    "InputError",
    "Laplacian",
    "Matrix",
    "Notice",
    "Problem",
    "Result",
    "Solution",
    "exact",
    "generating_function",
    "load",
    "max_tau",
    "numerical_radius",
    "sector_angle",
    "sector_bound",
    "solve",
    "sweep",
    "worst_source",
]

# Imported on first use, so that the command line starts without NumPy.
_HOMES = {
    "errors": ("BackendError", "InputError", "Notice"),
    "operators.laplacian": ("Laplacian",),
    "operators.matrix.matrix": ("Matrix",),
    "operators.operator": ("Diagonal",),
    "problem.problem": ("Problem",),
    "study.result": ("Result", "Solution", "load"),
    "study.api": ("solve", "sweep"),
    "study.theory": (
        "exact",
        "generating_function",
        "max_tau",
        "numerical_radius",
        "sector_angle",
        "sector_bound",
        "worst_source",
    ),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"gpufrac.{module}"), name)
        raise AttributeError(f"module 'gpufrac' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
