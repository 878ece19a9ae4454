"""The problem of a result, and how it was solved, in words."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpufrac.files.per_sample import SAMPLE
from gpufrac.markup import has_key
from gpufrac.problem.cases import STATUS
from gpufrac.problem.defaults import without_defaults
from gpufrac.store.view import View, axis_text

_MAX_PROBES = 12


def fixed_parameters(attrs: Mapping[str, Any]) -> dict[str, str]:
    parameters = json.loads(attrs["definition"]).get("parameters", {})
    return {name: value for name, value in parameters.items() if not value.startswith("axis")}


def equation_keys(attrs: Mapping[str, Any]) -> dict[str, str]:
    """Return the keys of the problem and its operator that were given."""
    return dict(without_defaults(json.loads(attrs["definition"])["problem"]))


def problem_keys(attrs: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return the `equation_keys`, the fixed and the sampled values, and the probes."""
    definition = json.loads(attrs["definition"])
    problem = list(equation_keys(attrs).items())
    probes = [(key, f"{{ {value} }}") for key, value in definition.get("output", {}).items() if key.startswith("probe")]
    options = definition["options"]
    problem += [(key, options[key]) for key in ("grading", "atol", "seed") if key in options]
    return [*problem, *fixed_parameters(attrs).items(), *definition.get("samples", {}).items(), *probes[:_MAX_PROBES]]


def is_ensemble(view: View) -> bool:
    """Say whether several samples are selected, so that statistics take the place of single cases."""
    return view.has_samples and view.sizes[SAMPLE] > 1


def has_noise(view: View) -> bool:
    return view.has_samples and has_key(equation_keys(view.attrs), "noise")


def angle_text(angle: float) -> str:
    return "pi" if angle == math.pi else f"{angle / math.pi:.4g}·pi" if angle else "0"


def geometry_texts(view: View) -> dict[str, str]:
    """The sector angle and the numerical radius, each as a value or as the range that parameters give it.

    Also the route, unless it is by all modes.
    """
    found: dict[str, str] = {"route": view.attrs["route"]} if "route" in view.attrs else {}
    if not view.has_operator or np.isnan(view.attrs["sector_angle"]):
        return found
    for name, text in (("sector_angle", angle_text), ("numerical_radius", "{:.4g}".format)):
        values = view.read(name) if name in view.entries else np.array(view.attrs[name])
        found[name.replace("_", " ")] = " to ".join(dict.fromkeys([text(values.min()), text(values.max())]))
    return found


def outcome_counts(view: View) -> str:
    counts = np.bincount(view.read("status").ravel(), minlength=len(STATUS))
    parts = ", ".join(f"{count:,} {name}" for name, count in zip(STATUS, counts, strict=False) if count)
    return f"{counts.sum():,} case{'s' * int(counts.sum() != 1)}: {parts}"


def method_texts(view: View) -> dict[str, str]:
    """Return the facts about the operator and the run that only a full listing shows."""
    texts = geometry_texts(view) | {"backend": f"{view.attrs['backend']} on {view.attrs['device']}"}
    if "backend_reason" in view.attrs:
        texts["because"] = view.attrs["backend_reason"]
    return texts


def uses_alpha(view: View) -> bool:
    """Say whether alpha means anything. If every order is given as a number, its axis only holds the highest."""
    if "definition" not in view.attrs:  # a single solution
        return True
    definition = json.loads(view.attrs["definition"])
    problem = definition["problem"]
    unknowns = problem["unknowns"].split(", ") if "unknowns" in problem else []
    keys = [f"unknowns.{name}.terms" for name in unknowns] or ["terms"]
    has_plain_term = any(key not in problem for key in keys)
    is_mentioned = re.search("alpha|α|callable", json.dumps(definition, ensure_ascii=False), re.I) is not None
    return has_plain_term or is_mentioned or len(view.axes["alpha"]) > 1


def idle_axes(view: View) -> set[str]:
    """Return those of the axes "scheme" and "alpha" that say nothing about the cases."""
    idle = {"scheme"} if "tolerance" in view.axes else set()  # Only one scheme meets a tolerance.
    return idle if uses_alpha(view) else idle | {"alpha"}


def sweep_axes(view: View) -> list[tuple[str, str]]:
    """Return each axis with its values, without those that mean nothing for this sweep."""
    idle = idle_axes(view) | (set() if is_regularity_study(view) else {"p", "q"})
    return [(name, axis_text(values)) for name, values in view.labels.items() if name not in idle]


def is_regularity_study(view: View) -> bool:
    """Say whether the norms over time are part of what was asked for.

    They are for the paper's equation on fixed steps, and wherever p or q was chosen.
    """
    has_exponents = any(view.reader.read(name).tolist() != [2] for name in ("p", "q"))
    is_papers_setting = (
        "steps" in view.axes and "sector_bound" in view.entries and view.has_operator and not view.probes
    )
    return view.has_norms and (has_exponents or is_papers_setting)
