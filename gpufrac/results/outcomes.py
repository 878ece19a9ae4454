"""The problem and the outcome of its cases, in words."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.results.layout import NOT_APPLICABLE, OVERFLOW, PENDING, STATUS, UNSTABLE
from gpufrac.results.result import View
from gpufrac.results.selection import axis_text
from gpufrac.schemes import SCHEMES

_DEFAULTS = {"diffusivity": "1.0", "power": "1.0", "angle": "0.0", "source": "0.0", "initial": "0.0", "velocity": "0.0"}
_MAX_EXAMPLES = 4


def problem_keys(attrs: Mapping[str, Any]) -> dict[str, str]:
    """The problem and its operator, without what was left at its default."""
    return {
        key: value for key, value in json.loads(attrs["definition"])["problem"].items() if _DEFAULTS.get(key) != value
    }


def angle_text(angle: float) -> str:
    return "pi" if angle == math.pi else f"{angle / math.pi:.4g}·pi" if angle else "0"


def outcome_counts(view: View) -> str:
    counts = np.bincount(view.read("status").ravel(), minlength=len(STATUS))
    parts = ", ".join(f"{count:,} {name}" for name, count in zip(STATUS, counts, strict=False) if count)
    return f"{counts.sum():,} case{'s' * int(counts.sum() != 1)}: {parts}"


def explain_instability(
    axes: Mapping[str, Array], max_tau: Array, unstable: Array, attrs: Mapping[str, Any]
) -> list[str]:
    """Why cases are outside the conditions of their theorems, and what would bring them inside."""
    lines = []
    affected, angle = np.asarray(unstable.any(axis=2)), attrs["sector_angle"]
    in_sector = affected & (axes["alpha"] * np.pi / 2 >= angle - 1e-13)
    if in_sector.any():
        fix = f"alpha must be below {2 * angle / np.pi:.6g}" if angle > 0 else "A has a growing mode; check its sign"
        lines.append(
            f"unstable at alpha = {axis_text(axes['alpha'][in_sector.any(axis=0)], 4)}: an eigenvalue at angle "
            f"{angle_text(angle)} lies in the sector |arg z| <= alpha·pi/2, so no step size helps ({fix})"
        )
    for row, scheme in enumerate(axes["scheme"]):
        columns = np.flatnonzero(affected[row] & ~in_sector[row])
        shown = columns[np.unique(np.linspace(0, len(columns) - 1, min(len(columns), _MAX_EXAMPLES)).astype(int))]
        for column in shown:
            alpha, limit = axes["alpha"][column], max_tau[row, column]
            radius = f"numerical radius {attrs['numerical_radius']:.4g}"
            if alpha * np.pi / 2 >= attrs["numerical_range_angle"] - 1e-13:
                why = "the numerical range of A enters the sector, so its theorem allows no step size"
            elif limit < 1e-15 * attrs["T"]:
                why = f"{radius} needs more than 1e15 steps; choose an implicit scheme"
            else:
                steps = math.floor(attrs["T"] / limit * (1 + 1e-12)) + 1
                why = f"{radius} needs tau < {limit:.4g}; steps = {steps} would do"
            lines.append(f"{scheme} is unstable at alpha = {alpha:.6g}: {why}")
        if len(shown) < len(columns):
            lines.append(f"{scheme} is unstable at {len(columns) - len(shown):,} more values of alpha; see max_tau")
    return lines


def remarks(view: View) -> list[str]:
    """What a reader should know before trusting the numbers."""
    status, max_tau = view.read("status"), view.read("max_tau")
    unstable = np.isin(status, (UNSTABLE, OVERFLOW)) & (view.axes["tau"] >= max_tau[..., None])
    lines = explain_instability(view.axes, max_tau, unstable, view.attrs)
    if count := np.sum(status == OVERFLOW):
        lines.append(f"overflow: {count:,} left the floating-point range, and their statistics are NaN")
    for row in np.flatnonzero((status == NOT_APPLICABLE).any(axis=(1, 2))):
        alphas = view.axes["alpha"][(status[row] == NOT_APPLICABLE).any(axis=1)]
        lines.append(f"{view.axes['scheme'][row]} has no form for alpha = {axis_text(alphas, 4)}")
    if count := np.sum(status == PENDING):
        lines.append(f"pending: {count:,} not solved yet; run the same command with --resume to finish them")
    corrected = [name for name in view.axes["scheme"].tolist() if name in SCHEMES and SCHEMES[name].corrections]
    if corrected and "ratio_initial" in view.entries:
        lines.append(
            f"the first steps of {', '.join(corrected)} overshoot; on rough data they dominate the norms of Au"
        )
    if view.entries["sector_bound"].attrs.get("kind") == "upper bound":
        lines.append("sector_bound is an upper bound here: the matrix is non-normal, and too large for the supremum")
    if left_out := view.attrs.get("left_out"):
        lines.append(describe_left_out(json.loads(left_out)))
    if view.attrs.get("reference") == "fine run" and np.isfinite(errors := view.read("reference_error")).any():
        lines.append(
            f"the reference is a finer run, whose own error at T is estimated at up to {np.nanmax(errors):.1e}"
        )
    return lines


def describe_left_out(shares: Mapping[str, float]) -> str:
    return "the kept modes leave out, in L2: " + ", ".join(
        f"{100 * share:.3g}% of {key}" for key, share in shares.items()
    )
