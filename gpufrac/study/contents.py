"""What a result holds before any case is solved."""

import json
import platform
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import astuple, replace
from datetime import UTC, datetime
from functools import cache, partial
from importlib import metadata
from typing import Any

import numpy as np

from gpufrac.analysis.reference import Reference
from gpufrac.analysis.stability import max_tau, sector_bounds, within_limits_on_nodes, within_step_limits
from gpufrac.arrays import Array, broadcast
from gpufrac.formulas.quantities import evaluated, names_of
from gpufrac.operators.diagonal import NoOperator
from gpufrac.operators.diffusion.diffusion import Diffusion
from gpufrac.operators.operator import Operator, describe_array
from gpufrac.operators.sparse.assembled import Recast
from gpufrac.problem.axes import STEP_COUNT
from gpufrac.problem.cases import GRADING, NOT_APPLICABLE, ORDER, PENDING, STABLE, Cases, rows_alike
from gpufrac.problem.equation import Equation
from gpufrac.problem.history import Times
from gpufrac.problem.problem import Problem, describe_data, parameters_of, terms_of
from gpufrac.problem.samples import Samples
from gpufrac.problem.sweep import Sweep
from gpufrac.recorders.errors import Errors
from gpufrac.recorders.interface import Variable
from gpufrac.schemes import SCHEMES
from gpufrac.store.layout import FORMAT, GEOMETRY, SAMPLED, Entry, Layout, given
from gpufrac.study.parts import Grid, Part, files_read
from gpufrac.study.routes import basis_error, route_text
from gpufrac.version import __version__

CUPY_PACKAGES = ("cupy", "cupy-cuda12x", "cupy-cuda13x")
_PACKAGES = ("numpy", "scipy", "h5py", "llvmlite")


@cache
def versions(*more: str) -> dict[str, str]:
    found = {"gpufrac": __version__, "python": platform.python_version()}
    for package in (*_PACKAGES, *more):
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def make_layout(parts: Sequence[Part], sweep: Sweep) -> Layout:
    variables: dict[str, Variable] = {}
    for recorder in (recorder for part in parts for recorder in part.recorders):
        variables |= {
            name: own for name, own in recorder.variables.items() if name not in variables or own.dtype is complex
        }
    coordinates = {name: values for recorder in parts[0].recorders for name, values in recorder.coordinates.items()}
    return Layout(sweep, variables, parts[0].equation.operator, coordinates)


def reference_of(part: Part) -> Reference | None:
    return next((recorder.reference for recorder in part.recorders if isinstance(recorder, Errors)), None)


def _joined(
    name: str, names: Collection[str], sweep: Sweep, grids: Sequence[Grid], values: Sequence[Array]
) -> dict[str, Entry]:
    """An entry along those names, from an array over the variants of each grid."""
    axes = sweep.variants.axes
    whole = np.empty(sweep.variants.shape(names))
    for grid, own in zip(grids, values, strict=True):
        place = {dim: slice(at, at + 1) for dim, at in grid.place.items()}
        whole[tuple(place.get(dim, slice(None)) for dim in axes)] = own
    dims = sweep.variants.dims(names)
    return given(name, dims, whole.reshape([len(sweep.axes[dim]) for dim in dims]))


def theory(operator: Operator, sweep: Sweep, grids: Sequence[Grid], parts: Sequence[Part]) -> dict[str, Entry]:
    """The arrays that are known of the operator and the mesh, each along the axes that it depends on."""
    equations, joined = [part.equation for part in parts], partial(_joined, sweep=sweep, grids=grids)
    entries: dict[str, Entry] = {}
    has_modes = all(equation.operator.has_modes and not equation.has_actions for equation in equations)
    if sweep.has_theory and has_modes:
        limits = []
        for scheme in sweep.axes["scheme"]:
            values = [max_tau(SCHEMES[scheme], one.variants.crossed["alpha"], one.geometry) for one in equations]
            limits.append(joined("max_tau", operator.names | {"alpha"}, values=values)["max_tau"])
        entries |= given("max_tau", ("scheme", *limits[0].dims), np.array([limit.values for limit in limits]))
    if has_modes and not (sweep.has_terms or sweep.is_nonlinear):
        bounds, are_suprema = zip(*map(sector_bounds, equations), strict=True)
        entries |= joined("sector_bound", operator.shape_names | {"alpha"}, values=bounds)
        entries["sector_bound"].attrs["kind"] = "supremum" if all(are_suprema) else "upper bound"

    if sweep.grading != 1:
        dims = sweep.variants.dims(names_of(sweep.grading) | {"alpha"})
        gradings = np.broadcast_to(sweep.gradings, sweep.variants.shape(dims))
        entries |= given("grading", dims, gradings.reshape([len(sweep.axes[dim]) for dim in dims]).copy())

    measures = zip(*(astuple(equation.geometry) for equation in equations), strict=True)
    for name, names, own in zip(GEOMETRY, (*[operator.shape_names] * 2, operator.names), measures, strict=True):
        entries |= joined(name, names, values=own) if names and has_modes else {}
    return entries


def _with_columns(cases: Cases, columns: Mapping[str, Any]) -> Cases:
    added = {name: broadcast(np.asarray(values), (len(cases),)) for name, values in columns.items()}
    return Cases(cases.final_time, cases.columns | added, cases.positions)


def every_case(problem: Problem, sweep: Sweep) -> Cases:
    """Return every combination of the axes, with all columns. Each counts as stable until a limit says otherwise."""
    cases = Cases.every(problem.T, sweep.axes, sweep.sampled)
    columns: dict[str, Any] = {STABLE: True}
    if sweep.is_adaptive:
        columns[STEP_COUNT] = sweep.counts[0]
    if sweep.has_terms:
        columns[ORDER] = terms_of(problem).highest_in_effect(cases.columns)
    if sweep.grading != 1:
        columns[GRADING] = evaluated(sweep.grading, cases.columns)
    return _with_columns(cases, columns)


def cases_and_root(
    problem: Problem, sweep: Sweep, layout: Layout, limits: Entry | None
) -> tuple[Cases, dict[str, Entry]]:
    """Return the cases whose scheme is supported, with all their columns, and the arrays of the root."""
    cases = every_case(problem, sweep)
    if limits is None:
        is_supported = cases.each(sweep.supports) | sweep.needs_uniform_form(cases)
    else:
        limit = cases.pick(np.asarray(limits.values), *limits.dims)
        cases = _with_columns(cases, {STABLE: cases.columns["tau"] < limit})
        is_supported = cases.each(sweep.supports) if sweep.has_noise else ~np.isnan(limit)
    return cases[is_supported], layout.root(np.where(is_supported, PENDING, NOT_APPLICABLE))


def with_step_limits(cases: Cases, part: Part, sweep: Sweep) -> Cases:
    """Where they are not in the `theory`."""
    if sweep.is_adaptive or not (sweep.is_nonlinear or sweep.uses_uniform_forms) or not len(cases):
        return cases
    within = within_step_limits if part.equation.operator.has_modes else within_limits_on_nodes
    is_stable = within(part.equation, cases)
    if not (sweep.is_nonlinear or sweep.has_theory):
        is_stable |= ~sweep.needs_uniform_form(cases)
    return replace(cases, columns=cases.columns | {STABLE: is_stable})


def by_grid(cases: Cases, grids: Sequence[Grid]) -> list[Cases]:
    if len(grids) == 1:
        return [cases]
    names = list(grids[0].place)
    found = {
        tuple(cases.positions[name].item(rows[0]) for name in names): rows
        for rows in rows_alike(*(cases.positions[name] for name in names))
    }
    return [cases[found.get(tuple(grid.place.values()), slice(0))] for grid in grids]


def _atol_attribute(sweep: Sweep, equation: Equation) -> float | str:
    """Return the absolute tolerance as a number if all unknowns have the same, and otherwise as JSON by name."""
    if len(set(sweep.atol)) == 1:
        return sweep.atol[0]
    return json.dumps(dict(zip(equation.system_names, sweep.atol, strict=True)))


def _sample_options(samples: Samples | None) -> dict[str, str]:
    """Return text for the keys of the samples that change the result, beside their number."""
    options = {}
    if samples is not None and samples.seed is not None:
        options["seed"] = str(samples.seed)
    if samples is not None and samples.has_sensitivity:
        options["sensitivity"] = "true"
    return options


def _definition(problem: Problem, sweep: Sweep, grid: Grid, part: Part) -> dict[str, dict[str, str]]:
    """All that must be the same for a run to resume, apart from the axes."""
    reference = reference_of(part)
    options = {
        "history": str(sweep.history),
        "constants": str(sweep.constants).lower(),
        "reference": "none" if reference is None else reference.description,
    } | ({} if sweep.grading == 1 else {"grading": repr(sweep.grading)})
    # Keys at their defaults are left out, so that the files of earlier releases resume.
    if sweep.atol:
        options["atol"] = str(_atol_attribute(sweep, part.equation))
    options |= _sample_options(sweep.samples)
    output = {key: text for recorder in part.recorders for key, text in recorder.definition.items()}
    output |= {"times": describe_array(sweep.history.values)} if isinstance(sweep.history, Times) else {}
    output |= {} if sweep.fields else {"fields": "false"}
    output |= {} if sweep.norms else {"norms": "false"}
    sections = {
        "problem": describe_data(grid.problem, grid.variants) | problem.operator.description(),
        "options": options,
        "parameters": parameters_of(problem).description(),
        "samples": {} if sweep.samples is None else sweep.samples.descriptions,
        "output": output,
    }
    return {name: keys for name, keys in sections.items() if keys}


def _format_version(sweep: Sweep, is_plain: bool) -> int:
    """Return the oldest version whose readers understand the result."""
    if sweep.atol:  # Release 0.2 would take `ok` and `error_estimate` for statements about the relative error.
        return 3
    if sweep.samples is not None:  # It knows no coordinates along an axis, and would take the samples for a parameter.
        return 3
    if sweep.events:  # It would not expect a case that is `ok` to end before T.
        return 3
    return 1 if is_plain else 2


def attributes(problem: Problem, sweep: Sweep, grids: Sequence[Grid], parts: Sequence[Part]) -> dict[str, Any]:
    """Where the operator varies, its measures are those of the worst case."""
    definition = _definition(problem, sweep, grids[0], parts[0])
    is_plain = definition.keys() == {"problem", "options"} and not problem.operator.names and sweep.is_classic
    equations = [part.equation for part in parts]
    is_routed = any(isinstance(equation.single, Recast) for equation in equations)
    is_plain &= not (is_routed or isinstance(problem.operator, NoOperator | Diffusion))
    angles, of_ranges, radii = zip(*(astuple(equation.geometry) for equation in equations), strict=True)
    unknown = 0 if all(equation.operator.has_modes and not equation.has_actions for equation in equations) else np.nan
    error = basis_error(equations)
    kinds = {"none" if (reference := reference_of(part)) is None else reference.kind for part in parts}
    files = files_read(grids[0], parts[0], sweep)
    return {
        "format": FORMAT,
        "format_version": _format_version(sweep, is_plain),
        "created": datetime.now(UTC).isoformat(),
        "sweep_file": sweep.text,
        "definition": json.dumps(definition),
        "inputs": json.dumps({file.key: {"file": file.path.name, "sha256": file.checksum} for file in files}),
        "T": problem.T,
        "history": str(sweep.history),
        "reference": "radau" if "radau" in kinds else kinds.pop(),
        "sector_angle": float(min(map(np.min, angles))) + unknown,
        "numerical_range_angle": float(min(map(np.min, of_ranges))) + unknown,
        "numerical_radius": float(max(map(np.max, radii))) + unknown,
        "eigenvector_condition": max(equation.operator.condition for equation in equations) + unknown,
        **({"route": route_text(equations)} if is_routed else {}),
        **({} if error is None else {"basis_error": error}),
        **({"atol": _atol_attribute(sweep, equations[0])} if sweep.atol else {}),
        **({} if sweep.norms else {"norms": 0}),
        **({} if sweep.samples is None else {SAMPLED: " ".join(sweep.sampled)}),
    }


def machine_attributes(backend: str, device: str, reason: str) -> dict[str, str]:
    found = {"backend": backend, "device": device} | ({"backend_reason": reason} if reason else {})
    packages = versions(*CUPY_PACKAGES * ("cuda" in backend))
    return found | {f"{package}_version": version for package, version in packages.items()}
