"""What a result holds before any case is solved."""

import json
import platform
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from gpufrac.analysis.reference import Reference
from gpufrac.analysis.stability import max_tau, sector_bound
from gpufrac.problem.cases import NOT_APPLICABLE, PENDING, Cases
from gpufrac.problem.equation import Equation
from gpufrac.problem.problem import Problem, checksums, describe
from gpufrac.problem.sweep import Sweep
from gpufrac.schemes import SCHEMES
from gpufrac.store.layout import FORMAT, FORMAT_VERSION, Entry, Layout, given
from gpufrac.version import __version__

CUPY_PACKAGES = ("cupy", "cupy-cuda12x", "cupy-cuda13x")
_PACKAGES = ("numpy", "scipy", "h5py", "numba")


@cache
def versions(*more: str) -> dict[str, str]:
    found = {"gpufrac": __version__, "python": platform.python_version()}
    for package in (*_PACKAGES, *more):
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def cases_and_entries(equation: Equation, sweep: Sweep, layout: Layout) -> tuple[Cases, dict[str, Entry]]:
    """The cases whose scheme has a form, with the column `stable`; and the arrays of the root."""
    operator, alphas, cases = equation.operator, sweep.axes["alpha"], Cases.every(equation.final_time, sweep.axes)
    limits = np.array([max_tau(SCHEMES[name], alphas, operator.geometry) for name in sweep.axes["scheme"]])
    limit, (bound, is_supremum) = cases.pick(limits, "scheme", "alpha"), sector_bound(operator, alphas)
    entries = layout.root(np.where(np.isnan(limit), NOT_APPLICABLE, PENDING))
    entries |= given("max_tau", ("scheme", "alpha"), limits)
    entries |= given("sector_bound", ("alpha",), bound, kind="supremum" if is_supremum else "upper bound")
    return replace(cases, columns=cases.columns | {"stable": cases.columns["tau"] < limit})[~np.isnan(limit)], entries


def attributes(
    problem: Problem, sweep: Sweep, reference: Reference | None, backend: str, device: str
) -> dict[str, Any]:
    operator, cupy = problem.operator, CUPY_PACKAGES if "cuda" in backend else ()
    options = {
        "history": str(sweep.history),
        "constants": str(sweep.constants).lower(),
        "reference": "none" if reference is None else reference.description,
    }
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(),
        "sweep_file": sweep.text,
        # All that must be the same for a run to resume, apart from the axes.
        "definition": json.dumps({"problem": describe(problem), "options": options}),
        "inputs": json.dumps(checksums(problem)),
        "backend": backend,
        "device": device,
        "T": problem.T,
        "history": str(sweep.history),
        "reference": "none" if reference is None else reference.kind,
        "sector_angle": operator.geometry.sector_angle,
        "numerical_range_angle": operator.geometry.range_angle,
        "numerical_radius": operator.geometry.numerical_radius,
        "eigenvector_condition": operator.condition,
    } | {f"{package}_version": version for package, version in versions(*cupy).items()}
