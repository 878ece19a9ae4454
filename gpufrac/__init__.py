"""Batch solver for time-fractional evolution equations ∂_t^α u = Au + f, with Caputo's derivative.

State a `Problem`, and give it to `solve` for one case, to `sweep` for many, or to `fit` with measurements. `run` solves
a sweep file, and `load` opens a result. The names in `__all__` are the public interface; every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from gpufrac.version import __version__ as __version__

if TYPE_CHECKING:
    from gpufrac.cli.api import run as run
    from gpufrac.errors import BackendError as BackendError
    from gpufrac.errors import InputError as InputError
    from gpufrac.errors import Notice as Notice
    from gpufrac.fitting.api import Fit as Fit
    from gpufrac.fitting.api import compare as compare
    from gpufrac.fitting.api import fit as fit
    from gpufrac.fitting.loading import load as load
    from gpufrac.operators.diagonal import Diagonal as Diagonal
    from gpufrac.operators.diffusion.diffusion import Diffusion as Diffusion
    from gpufrac.operators.laplacian import Laplacian as Laplacian
    from gpufrac.operators.matrix.matrix import Matrix as Matrix
    from gpufrac.problem.problem import Problem as Problem
    from gpufrac.study.api import solve as solve
    from gpufrac.study.api import sweep as sweep
    from gpufrac.study.result import Result as Result
    from gpufrac.study.solution import Solution as Solution
    from gpufrac.study.theory import exact as exact
    from gpufrac.study.theory import generating_function as generating_function
    from gpufrac.study.theory import max_tau as max_tau
    from gpufrac.study.theory import mittag_leffler as mittag_leffler
    from gpufrac.study.theory import numerical_radius as numerical_radius
    from gpufrac.study.theory import sector_angle as sector_angle
    from gpufrac.study.theory import sector_bound as sector_bound
    from gpufrac.study.theory import worst_source as worst_source
else:
    # Imported on first use, so that the command line starts without NumPy.
    _HOMES = {
        "cli.api": "run",
        "errors": "BackendError InputError Notice",
        "fitting.api": "Fit compare fit",
        "fitting.loading": "load",
        "operators.diagonal": "Diagonal",
        "operators.diffusion.diffusion": "Diffusion",
        "operators.laplacian": "Laplacian",
        "operators.matrix.matrix": "Matrix",
        "problem.problem": "Problem",
        "study.api": "solve sweep",
        "study.result": "Result",
        "study.solution": "Solution",
        "study.theory": (
            "exact generating_function max_tau mittag_leffler numerical_radius sector_angle sector_bound worst_source"
        ),
    }
    __all__ = sorted(" ".join(_HOMES.values()).split())

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names.split():
                globals()[name] = getattr(import_module(f"gpufrac.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'gpufrac' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
