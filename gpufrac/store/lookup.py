"""The arrays of a result by their short names, and selections by value along time and space."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.checks import is_single, real
from gpufrac.errors import InputError, suggestion
from gpufrac.operators.stacked import UNKNOWN_AXIS
from gpufrac.problem.history import Times
from gpufrac.recorders.events import TIMES, event_group
from gpufrac.recorders.probes import PROBE_AXIS, PROBE_VALUES
from gpufrac.store.fit import FIT
from gpufrac.store.view import View, axis_text, positions

_REFERENCE = 'it needs a sweep with reference = "auto", or with a formula for the exact solution'
_WITH_TOLERANCE = "it needs a tolerance, a grading, several terms, radau5 or a nonlinear equation"
# What a sweep must ask for to have a variable, by the start of its name.
_NEEDS = {
    "error_estimate": _WITH_TOLERANCE,
    "steps_taken": _WITH_TOLERANCE,
    "time_reached": _WITH_TOLERANCE,
    "time_accurate": "it needs a nonlinear equation with a tolerance",
    "by_contour": "it needs a linear equation with a tolerance and norms = false",
    "order_": 'it needs fixed steps, and a sweep with reference = "auto" or a formula',
    "error_": _REFERENCE,
    "floor_": _REFERENCE,
    "reference_error": _REFERENCE,
    "gain_": "it needs a sweep with constants = true",
    "max_tau": "it needs one linear term on uniform steps",
    "ratio_initial": "it needs initial data, and one linear term on uniform steps",
    "sector_bound": "it needs one linear term, and the modes of the operator",
    "steps": 'with a tolerance, each case has its own, in result["steps_taken"]',
    "tau": 'with a tolerance, each case has its own steps, counted in result["steps_taken"]',
}


def history_names(view: View) -> list[str]:
    """Return the short names of what the history holds: the unknowns and probes first."""
    stored = [name for name in view.history_entries if name not in view.entries]
    solution = ["u"] if view.has_fields else []
    times = ["t"] if view.history_entries else []
    return list(dict.fromkeys([*view.unknowns, *solution, *view.probes, *times, *stored]))


def has_name(view: View, name: str) -> bool:
    return _is_stored(view, name) or name in history_names(view)


def _is_stored(view: View, name: str) -> bool:
    group, _, short = name.strip("/").rpartition("/")
    return short in view.reader.entries(group)


def holds_solution(view: View, name: str) -> bool:
    """Say whether a short name is that of the solution, an unknown or a probe."""
    return not _is_stored(view, name) and name in (*view.unknowns, "u", *view.probes, PROBE_VALUES)


def named_array(view: View, name: str) -> tuple[Array, tuple[str, ...]]:
    """Return an array, and the names of its leading dimensions as far as a selection can drop them."""
    if _is_stored(view, name):
        return view.read(name), view.entry(name).dims
    if name not in history_names(view):
        raise KeyError(_where_is(view, name))
    if name in view.unknowns or (name == "u" and view.has_fields):
        return _along_cases(view, name, "u", UNKNOWN_AXIS, view.unknowns), view.case_dims
    if name in view.probes:
        return _along_cases(view, name, PROBE_VALUES, PROBE_AXIS, view.probes), view.case_dims
    stored = "time" if name == "t" and "t" not in view.history_entries else name
    dims = view.history_entries[stored].dims
    if stored == "time":
        check_one_step(view, name, f"[{name!r}]")
    if not set(dims) & set(view.case_dims):  # a coordinate
        return view.history(stored), ()
    check_one_step(view, name, f"[{name!r}]")
    leading = (*view.case_dims, "q") if "q" in dims else view.case_dims
    return np.array(view.history(stored, *leading)), leading


def check_one_step(view: View, name: str, use: str) -> None:
    """Refuse several step sizes or tolerances. `use` is how the user asked for the thing of that name."""
    values = view.axes[view.step_name]
    if len(values) > 1:
        example = f"result.sel({view.step_name}={values[-1].item()!r}){use}"
        raise InputError(
            f"{name} is stored apart for each of {view.step_name} = {axis_text(values)}; choose one, as in {example}"
        )


def _along_cases(view: View, name: str, array: str, dim: str, names: list[str]) -> Array:
    """Return an array of the history; or its part `name` along `dim`, if it is among the `names` there."""
    check_one_step(view, name, f"[{name!r}]")
    if name not in names:
        return view.history(array, *view.case_dims)
    values = view.history(array, *view.case_dims, **{dim: np.array([names.index(name)])})
    inner_dims = [one for one in view.history_entries[array].dims if one not in view.case_dims]
    return values.squeeze(len(view.case_dims) + inner_dims.index(dim))


def _where_is(view: View, name: str) -> str:
    """Say where to find what a missing name probably means."""
    start = f"this result has no {name!r}"
    definition = json.loads(view.attrs["definition"])
    unknowns = definition["problem"].get("unknowns", "").split(", ")
    if name in ("u", "t", "time", *unknowns) and not view.history_entries:
        return f'{start}: it was made with history = "none"'
    if name in ("u", "x", "y", "z", *unknowns) and view.history_entries and not view.has_fields:
        return f"{start}: it was made with fields = false"
    if FIT in view.attrs and name in view.reader.entries(FIT):
        return f'{start}; use result["{FIT}/{name}"]'
    if name in view.events:
        return f'{start}; use result["{name}_count"], result["{name}_time"] or result["{event_group(name)}/{TIMES}"]'
    if name in definition.get("parameters", {}):
        return f"{start}: that parameter is no axis, and has the single value {definition['parameters'][name]}"
    if name in view.attrs:
        return f"{start}; use result.attrs[{name!r}]"
    hint = suggestion(name, [*history_names(view), *view.entries])
    needs = next((text for prefix, text in _NEEDS.items() if name.startswith(prefix)), None)
    is_slip = hint.startswith("Did you mean") and name.partition("_")[2] not in ("final", "u", "regularity", "estimate")
    return f"{start}. {hint}" if needs is None or (is_slip and name not in _NEEDS) else f"{start}: {needs}"


def inside_by_value(view: View, wanted: Mapping[str, Any]) -> View:
    """Select by value along time and space. Where `times` moved to the nearest step, so does a wanted one."""
    kept = view.times()
    given = wanted.get("time", slice(0))
    if view.attrs["history"] == "times" and "steps" in view.axes and not isinstance(given, slice):
        listed: Any = [given] if is_single(given) else given
        asked = Times(np.array([real("t", one) for one in listed]), view.attrs["T"])
        met = asked.met(int(view.axes["steps"][0]), view.grading)
        is_kept = np.isclose(met[:, None], kept, rtol=1e-12, atol=0).any(axis=1) & (asked.values <= asked.final_time)
        wanted = {**wanted, "time": np.where(is_kept, met, asked.values)}
    values = {name: kept if name == "time" else view.history(name) for name in wanted}
    return view.inside(**{name: positions(name, values[name], value) for name, value in wanted.items()})
