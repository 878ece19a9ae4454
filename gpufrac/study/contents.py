"""What the result of a job will hold, and whether there is room for it."""

import json
import math
import platform
import shutil
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import gpufrac
from gpufrac.analysis.stability import sector_bound
from gpufrac.analysis.starting_error import spoilt_snapshots
from gpufrac.arrays import Array
from gpufrac.checks import size_text
from gpufrac.errors import InputError, notice
from gpufrac.problem.axes import History, snapshot_count, snapshot_steps
from gpufrac.problem.problem import Problem, checksums, describe
from gpufrac.store import layout
from gpufrac.store.layout import Entry
from gpufrac.store.selection import axis_text
from gpufrac.study.cautions import source_cautions
from gpufrac.study.job import Job, shares_left_out
from gpufrac.study.resources import available_memory
from gpufrac.study.result import View
from gpufrac.study.signatures import differ, signatures

_PACKAGES = ("numpy", "scipy", "h5py", "numba")
_STRUCTURE_BYTES = 1000  # of HDF5's own, for each array


@cache
def versions(*more: str) -> dict[str, str]:
    found = {"gpufrac": gpufrac.__version__, "python": platform.python_version()}
    for package in (*_PACKAGES, *more):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found


def coordinates(job: Job) -> dict[str, Array]:
    axes = job.axes
    return {
        "scheme": np.array(axes.scheme),
        "alpha": axes.alpha,
        "tau": axes.tau,
        "steps": axes.steps,
        "p": axes.p,
        "q": axes.q,
    }


def _variables(job: Job) -> layout.Table:
    optional = (
        (layout.INITIAL_DATA, job.setup.has_initial_data),
        (layout.CONSTANTS, job.constants),
        (layout.ACCURACY, job.reference is not None),
    )
    return layout.STATISTICS | {name: entry for table, wanted in optional if wanted for name, entry in table.items()}


def definition(problem: Problem, job: Job) -> dict[str, dict[str, str]]:
    """All that must be the same for a run to resume, apart from the axes."""
    options = {
        "history": str(job.workload.history),
        "constants": str(job.constants).lower(),
        "reference": "none" if job.reference is None else job.reference.description,
    }
    return {"problem": describe(problem), "options": options}


def attributes(
    problem: Problem, job: Job, backend: str, device: str, sweep_text: str, can_resume: bool
) -> dict[str, Any]:
    attrs = {
        "format": layout.FORMAT,
        "format_version": layout.FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(),
        "sweep_file": sweep_text,
        "definition": json.dumps(definition(problem, job)),
        "inputs": json.dumps(checksums(problem)),
        "backend": backend,
        "device": device,
        "T": problem.T,
        "history": str(job.workload.history),
        "reference": "none" if job.reference is None else job.reference.kind,
        "sector_angle": job.geometry.sector_angle,
        "numerical_range_angle": job.geometry.range_angle,
        "numerical_radius": job.geometry.numerical_radius,
        "eigenvector_condition": job.setup.operator.condition,
    }
    if shares := shares_left_out(job):
        attrs["left_out"] = json.dumps(shares)
    if cautions := list(source_cautions(job)):
        attrs["cautions"] = json.dumps(cautions)
    if spoilt := spoilt_snapshots(job.setup, job.axes, job.workload.history, job.stable):
        attrs["starting_error"] = json.dumps(spoilt)
    if can_resume and (callables := signatures(job)):
        attrs["callables"] = json.dumps(callables)
    cupy = ("cupy", "cupy-cuda12x", "cupy-cuda13x") if "cuda" in backend else ()
    return attrs | {f"{package}_version": version for package, version in versions(*cupy).items()}


def entries(job: Job) -> dict[str, Entry]:
    setup, operator, axes = job.setup, job.setup.operator, coordinates(job)
    status = np.where(job.applicable, layout.PENDING, layout.NOT_APPLICABLE)
    bound, is_supremum = sector_bound(operator, job.axes.alpha, job.geometry)
    found = layout.root_entries(axes, _variables(job), status, job.max_tau, bound)
    kind = {"kind": "supremum" if is_supremum else "upper bound"}
    found["sector_bound"] = replace(found["sector_bound"], attrs=found["sector_bound"].attrs | kind)
    space = operator.axes()
    nodes = operator.coordinates() if "index" in space else {}
    for steps in job.axes.steps.tolist() if job.workload.history != "none" else []:
        times = setup.final_time * (snapshot_steps(job.workload.history, steps) / steps)
        found |= layout.history_entries(steps, axes, times, space, nodes, float if setup.is_real else complex)
    return found


def result_bytes(job: Job, history: History) -> int:
    sizes, operator = {name: len(values) for name, values in coordinates(job).items()}, job.setup.operator
    pairs, variables = sizes["scheme"] * sizes["alpha"], _variables(job)
    total = 8 * sum(math.prod(sizes[dim] for dim in dims) for dims, _ in variables.values())
    total += 6 * pairs * sizes["tau"] + 8 * (pairs + 2 * sizes["alpha"]) + _STRUCTURE_BYTES * (len(variables) + 20)
    snapshot = pairs * job.snapshot_bytes + 8
    labels = 8 * (sum(operator.shape) * (1 + len(operator.variables)) + sizes["alpha"]) + 12 * _STRUCTURE_BYTES
    counts = [snapshot_count(history, steps) for steps in job.axes.steps.tolist()]
    return total + sum(count * snapshot + labels for count in counts if count)


def check_room(job: Job, output: Path | None) -> None:
    free = int(0.8 * available_memory()) if output is None else shutil.disk_usage(output.parent).free
    history = job.workload.history
    if (needed := result_bytes(job, history)) <= free:
        return
    low, high = 1, snapshot_count(history, int(job.axes.steps.max()))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if result_bytes(job, middle) <= 0.95 * free else (low, middle)
    options: list[History] = [*[low] * (low > 1), "final", "none"]
    fitting = next((option for option in options if result_bytes(job, option) <= free), None)
    fix = "make room, or sweep fewer cases" if fitting is None else f"history = {json.dumps(fitting)} would fit"
    place = "memory (pass output=... to write a file instead)" if output is None else f"the disk of {output}"
    raise InputError(
        f"history = {json.dumps(history)} makes a result of {size_text(needed)}, and {size_text(free)} is free "
        f"in {place}; {fix}"
    )


def check_resumable(existing: View, attrs: dict[str, Any], job: Job) -> None:
    stored, changes = json.loads(existing.attrs["definition"]), []
    for section, keys in json.loads(attrs["definition"]).items():
        for key in stored[section] | keys:
            before, now = stored[section].get(key, "absent"), keys.get(key, "absent")
            if before != now:
                changes.append(f"{key} was {before} and is now {now}")
    for name, now_values in coordinates(job).items():
        values = existing.axes[name]
        if name != "tau" and not np.array_equal(values, now_values):
            before, now = axis_text(values), axis_text(now_values)
            if before == now:
                position = int(np.argmax(values != now_values))
                before, now = (f"{axis[position].item()!r} at position {position}" for axis in (values, now_values))
            changes.append(f"{name} was [{before}] and is now [{now}]")
    old_callables, callables = (json.loads(known.get("callables", "{}")) for known in (existing.attrs, attrs))
    if not changes:
        changed = (key for key in old_callables if differ(old_callables[key], callables[key]))
        changes = [f"{key} is a callable whose values have changed" for key in changed]
    if changes:
        raise InputError(
            f"{existing.reader.path} cannot be resumed: {'; '.join(changes)}. "
            "Undo the change, or start afresh with --overwrite or another output"
        )
    if unknown := " and ".join(key for key in callables if key not in old_callables):
        notice(f"an earlier gpufrac wrote {existing.name}, and kept too little to prove that {unknown} is unchanged")
    elif (version := existing.attrs.get("gpufrac_version")) != gpufrac.__version__:
        notice(
            f"gpufrac {version} began {existing.name}, and its finished cases are kept as they are; start afresh with "
            f"--overwrite if they need the corrections of {gpufrac.__version__}"
        )
