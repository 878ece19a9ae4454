"""Figures of maximal regularity: the ratios, and the bounds on the constants."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpufrac.arrays import spread
from gpufrac.problem.cases import OK
from gpufrac.store.view import View, label
from gpufrac.views.figures.style import (
    COLOURS,
    GUIDE,
    Kind,
    case_lines,
    cell_edges,
    describe,
    finish,
    plain_ticks,
    spaced,
    step_label,
)
from gpufrac.views.picking import best_solved, drawable, each, only, solved, some
from gpufrac.views.tables import number

_LABELS = {"ratio": "ratio = (‖dtu‖ + ‖Au‖) / ‖f‖", "ratio_initial": "ratio_initial = (‖dtu‖ + ‖Au‖) / ‖data‖"}
_LARGEST_SHOWN = 1e6  # times the median; an unstable case would flatten every other line


def _ratio_name(view: View) -> str | None:
    if not (view.has_norms and view.has_operator):  # without an operator, the ratio is 1
        return None
    return next(
        (name for name in _LABELS if name in view.entries and np.isfinite(drawable(view.read(name))).any()), None
    )


def _exponents(view: View, name: str) -> str:
    return describe(view, "p", "q") if name == "ratio" else describe(view, "p") + ", q = 2"


def _ratio(view: View, ax: Any) -> None:
    name, view = str(_ratio_name(view)), some(only(view, p=2, q=2), view.step_axis, 200)
    for one, style in case_lines(view):
        values, ok = drawable(one.read(name).ravel()), one.read("status").ravel() == OK
        if np.isfinite(values).any():
            ax.plot(one.axes[view.step_axis], values, **style)
            ax.plot(one.axes[view.step_axis][~ok], values[~ok], "x", color=style["color"], markersize=9)
    if np.any((view.read("status") != OK) & solved(view)):
        ax.plot([], [], "x", color="black", label="unstable" if "tau" in view.axes else "inaccurate")
    values = np.concatenate([line.get_ydata() for line in ax.lines] or [[]])
    if (values := values[values > 0]).size and values.max() > 20 * values.min():
        ax.set(yscale="log", ylim=(values.min() / 2, 2 * min(values.max(), _LARGEST_SHOWN * values.min())))
    else:
        ax.set_ylim(0, 1.1 * values.max(initial=1e-300))
    ax.set_xscale("log")
    plain_ticks(ax.xaxis, view.axes[view.step_axis])
    title = ", ".join(filter(None, [describe(view, "scheme", "alpha"), _exponents(view, name)]))
    finish(ax, title, step_label(view), _LABELS[name])


def _ratio_map(view: View, ax: Any) -> None:
    from matplotlib.colors import LogNorm

    name, best = str(_ratio_name(view)), best_solved(view)
    view = view.where({"scheme": best.axes["scheme"], view.step_name: best.axes[view.step_name]})
    view = some(some(only(view, q=2), "alpha", 2000), "p", 200)
    alpha, p, ok = view.axes["alpha"], view.axes["p"], view.read("status").ravel() == OK
    values = view.along(name, "p", "alpha")
    values = np.ma.masked_invalid(drawable(np.where(ok | ~ok.any(), values, np.nan)))
    norm = LogNorm() if values.count() and values.max() > 20 * values.min() > 0 else None
    image = ax.pcolormesh(cell_edges(alpha, 0.1), np.arange(len(p) + 1) - 0.5, values, norm=norm, rasterized=True)
    ax.figure.colorbar(image, ax=ax, label=_LABELS[name])
    rows = spread(np.arange(len(p)), 10)
    ax.set_yticks(rows, [label(value).replace("inf", "∞") for value in p[rows]])
    if len(alpha) <= 8:
        ax.set_xticks(alpha[spaced(alpha)])
    has_room = len(spaced(alpha)) == len(alpha) and len(p) <= 10
    if has_room:
        for row, column in np.argwhere(~np.ma.getmaskarray(values)):
            colour = "white" if image.norm(values[row, column]) < 0.6 else "black"
            text = number(values[row, column], 3)
            ax.text(alpha[column], row, text, ha="center", va="center", color=colour, fontsize=9)
    blank = " (blank: not ok)" if np.ma.is_masked(values) else ""
    finish(ax, describe(view, "scheme", "steps", *["q"] * (name == "ratio")) + blank, "α", "p")


def _constants(view: View, ax: Any) -> None:
    view = some(only(best_solved(view), p=2), "alpha", 200)
    alpha, sector = view.axes["alpha"], view.along("sector_bound", "alpha")
    highest = 0.0
    for output, colour, marker in zip(("Au", "dtu"), COLOURS, "os", strict=False):
        lower, upper = (drawable(view.read(f"gain_{output}_{side}").ravel()) for side in ("lower", "upper"))
        ax.plot(alpha, lower, color=colour, marker=marker, markersize=4, label=f"f → {output}, lower")
        ax.plot(alpha, upper, color=colour, marker="_", markersize=10, linewidth=0.6, label=f"f → {output}, upper")
        ax.fill_between(alpha, lower, upper, color=colour, alpha=0.15, linewidth=0)
        highest = max(highest, np.nanmax(upper, initial=0))
    if highest < 1e40:
        ax.plot(alpha, sector, **GUIDE, marker=".", label="sector bound")
    if highest > 100:
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)
    finish(ax, describe(view, "scheme", "steps", "p"), "α", "worst gain")


def _by_scheme(view: View, most: int = 6) -> Iterator[View]:
    return (one for one in each(view, "scheme", most) if solved(one).any())


def _ratio_panels(view: View) -> Iterator[View]:
    crowded = len(view.axes["scheme"]) * min(4, len(view.axes["alpha"])) > 8
    return (one for one in (_by_scheme(view) if crowded else each(view, "p", 4)) if _ratio_name(one))


_NEEDS = "a solved case with a source or initial data"
KINDS = (
    Kind(
        "ratio",
        "Regularity against the step",
        "Maximal regularity means that each line stays bounded as τ falls. With both a source and initial data it "
        "need not: the ratio then counts the response to both, and divides by the source alone.",
        _NEEDS,
        lambda view: _ratio_name(view) is not None,
        _ratio,
        _ratio_panels,
        needs_norms=True,
    ),
    Kind(
        "ratio-map",
        "Regularity over α and p",
        "The same ratio at a small step, for every α and p.",
        f"{_NEEDS}, and several α or p",
        lambda view: _ratio_name(view) is not None and len(view.axes["alpha"]) * len(view.axes["p"]) > 1,
        _ratio_map,
        lambda view: (one for one in _by_scheme(view, 4) if _ratio_name(one) and view.sizes["p"] > 1),
        needs_norms=True,
    ),
    Kind(
        "constants",
        "Regularity constants",
        "The worst gain over all sources lies between its bounds. The theorems allow a multiple of the sector bound.",
        "a solved case of a sweep with constants = true",
        lambda view: "gain_Au_lower" in view.entries and bool(solved(view).any()),
        _constants,
        lambda view: (
            panel for one in _by_scheme(view, 3) for panel in each(one, "p", 4 if len(view.axes["scheme"]) == 1 else 2)
        ),
    ),
)
