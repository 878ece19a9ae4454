"""Errors against the step, with reference slopes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.problem.cases import OK
from gpufrac.store.view import View
from gpufrac.views.figures.style import GUIDE, Kind, case_lines, describe, finish, plain_ticks, step_label
from gpufrac.views.picking import drawable, each, only, some

_GUIDE_SHARE = 0.45  # of the axis, for the length of a reference slope
_LABELS = {"final": "error at T", "u": "error of u over all steps", "regularity": "errors of dtu and Au"}


def _applies(kind: str, view: View) -> bool:
    return f"error_{kind}" in view.entries and bool(np.any(view.read(f"error_{kind}")[view.read("status") == OK] > 0))


def _draw_guides(ax: Any, tau: Array, guides: dict[float, tuple[float, int]]) -> None:
    """Draw each line constant·τ^slope from its place in `tau`. Their labels are staggered, since two lines may meet."""
    reach = (tau[-1] / tau[0]) ** _GUIDE_SHARE
    for turn, (slope, (constant, start)) in enumerate(sorted(guides.items())):
        ends = np.array([tau[start], min(tau[start] * reach, tau[-1])])
        ax.loglog(ends, constant * ends**slope, **GUIDE)
        labelled = ends[0] * (ends[1] / ends[0]) ** ((turn + 0.5) / len(guides))
        place = (labelled, constant * labelled**slope)
        ax.annotate(f"{slope:g}", place, (2, -11), textcoords="offset points", color=GUIDE["color"])
    if guides:
        ax.plot([], [], **GUIDE, label="reference slopes")


def _convergence(kind: str, view: View, ax: Any) -> None:
    view = some(only(view, p=2, q=2), view.step_axis, 200)
    tau = view.axes[view.step_axis]
    guides: dict[float, tuple[float, int]] = {}  # slope: its constant, and where it starts
    for one, style in case_lines(view):
        errors = one.read(f"error_{kind}").ravel()
        orders = one.read(f"order_{kind}").ravel() if f"order_{kind}" in view.entries else np.nan * errors
        errors = drawable(np.where(one.read("status").ravel() == OK, errors, np.nan))
        if np.isfinite(errors).any():
            ax.loglog(tau, errors, **style)
        if (usable := np.flatnonzero(np.isfinite(orders + errors))).size and orders[usable[0]] > 0.2:
            # Below the lowest line of each slope, where it was last seen.
            order = orders[at := usable[0]]
            slope = round(2 * order) / 2 if order < 2.3 else round(order)
            guides[slope] = min(guides.get(slope, (np.inf, 0)), (errors[at] / tau[at] ** slope / 3, at))
    _draw_guides(ax, tau, guides)
    plain_ticks(ax.xaxis, tau)
    finish(ax, describe(view, "scheme", "alpha", *["p"] * (kind != "final"), "q"), step_label(view), _LABELS[kind])


def _panels(kind: str, view: View) -> Iterator[View]:
    panels = each(view, "alpha", 4 if kind == "final" else 2) if len(view.axes["scheme"]) > 1 else iter([view])
    return (panel for panel in panels if _applies(kind, panel))


KINDS = tuple(
    Kind(
        "convergence" if kind == "final" else f"convergence-{kind}",
        f"Convergence: {meaning}",
        "Stable cases only. A dotted line has the slope written beside it."
        + " The first steps count too, and on rough data they dominate, most of all in a corrected scheme."
        * (kind != "final"),
        "a stable case of a sweep with [analysis] reference",
        partial(_applies, kind),
        partial(_convergence, kind),
        partial(_panels, kind),
    )
    for kind, meaning in _LABELS.items()
)
