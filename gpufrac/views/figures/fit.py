"""The data, the fit and the residuals."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.checks import choice
from gpufrac.store.fit import FIT, StoredFit
from gpufrac.store.view import View
from gpufrac.views.figures.style import COLOURS, GUIDE, MARKERS, Kind, finish

_IN_A_REPORT = 12  # columns
_WITH_BARS = 100  # points
_RESIDUALS = {"absolute": "residual", "relative": "relative\nresidual", "sigma": "residual / σ"}


def _spans_decades(values: Array) -> bool:
    """So that a linear axis would crowd a third of them into its first fiftieth."""
    positive = values[values > 0]
    return len(positive) >= 0.9 * len(values) and bool(np.quantile(positive, 1 / 3) < positive.max() / 50)


def _is_geometric(times: Array) -> bool:
    """Whether a logarithmic axis spaces them more evenly, over a decade or more."""
    if len(own := np.unique(times[times > 0])) < 4 or own[-1] < 10 * own[0]:
        return False
    linear, logarithmic = (np.std(gaps) / np.mean(gaps) for gaps in (np.diff(own), np.diff(np.log(own))))
    return bool(logarithmic < linear / 2 or _spans_decades(own))


def _axes_below(ax: Any) -> Any:
    if (place := ax.get_subplotspec()) is None:
        return ax.inset_axes([0, -0.4, 1, 0.34], sharex=ax)
    upper, lower = place.subgridspec(2, 1, height_ratios=[3, 1])
    ax.set_subplotspec(upper)
    return ax.figure.add_subplot(lower, sharex=ax)


def _value_label(fit: StoredFit, names: list[str]) -> str:
    """Return the label of the vertical axis, with the unit if all those measured names share one."""
    if len(names) == 1:
        return fit.with_unit(names[0])
    units = {fit.units.get(name) for name in names}
    return f"value ({units.pop()})" if len(units) == 1 and None not in units else "value"


def _draw(view: View, ax: Any, of: str | None = None) -> None:
    fit = StoredFit.of(view.reader)
    every = fit.series.tolist()
    names, below = every if of is None else [choice("of", of, every)], _axes_below(ax)
    is_shown = np.isin(fit.column, names)
    is_log_time = _is_geometric(fit.t[is_shown])
    first, has_start = fit.t[fit.t > 0].min(), not fit.t[is_shown].all()
    is_drawn = fit.time >= (first if is_log_time and not has_start else 0)
    for name in names:
        place, own = every.index(name), fit.column == name
        colour, prefix = COLOURS[place % len(COLOURS)], f"{fit.with_unit(name)}, " * (len(names) > 1)
        marks: dict[str, Any] = {
            "color": colour,
            "marker": MARKERS[place % len(MARKERS)],
            "linestyle": "",
            "markerfacecolor": "none",
        }
        marks["markersize"] = 4 if own.sum() < 200 else 2
        ax.plot(fit.t[own], fit.measured[own], label=f"{prefix}data", **marks)
        if fit.weights == "sigma" and own.sum() <= _WITH_BARS:
            ax.errorbar(fit.t[own], fit.measured[own], fit.scale[own], color=colour, linestyle="", linewidth=0.8)
        ax.plot(fit.time[is_drawn], fit.curve[place, is_drawn], color=colour, label=f"{prefix}fit")
        below.plot(fit.t[own], fit.residuals[own], **marks)
    if is_log_time and has_start:
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(first)), linscale=0.5)
    elif is_log_time:
        ax.set_xscale("log")
    if fit.weights != "absolute" and fit.measured[is_shown].min() > 0 and _spans_decades(fit.measured[is_shown]):
        ax.set_yscale("log")
        ax.set_ylim(fit.measured[is_shown].min() / 2, fit.measured[is_shown].max() * 2)
    ax.set_ylim(*ax.get_ylim())  # the classical model may be far off
    for turn, name in enumerate(names if fit.delta_aic is not None else []):
        curve = fit.classical_curve[every.index(name), is_drawn]
        colour = COLOURS[every.index(name) % len(COLOURS)] if len(names) > 1 else GUIDE["color"]
        ax.plot(fit.time[is_drawn], curve, label=None if turn else "best α = 1", **GUIDE | {"color": colour})
    values = [
        f"{'α' if name == 'alpha' else name} = {value:.4g}"
        for name, value in zip(fit.parameter, fit.value, strict=True)
    ]
    finish(ax, ", ".join(values[:5] + ["…"] * (len(values) > 5)), "", _value_label(fit, names))
    finish(below, "", fit.with_unit("t"), _RESIDUALS.get(fit.weights, "weighted\nresidual"))
    ax.tick_params(labelbottom=False)
    below.axhline(0, color="#555555", linewidth=0.8)
    below.grid(alpha=0.25)
    reach = max(map(abs, below.get_ylim()))
    below.set_ylim(-reach, reach)
    ax.figure.align_ylabels([ax, below])


def _is_fit(view: View) -> bool:
    return FIT in view.attrs


def _choices(view: View) -> Iterator[dict[str, Any]]:
    names = StoredFit.of(view.reader).series.tolist()
    return iter([{"of": name} for name in names[:_IN_A_REPORT]])


KINDS = [
    Kind(
        name="fit",
        heading="Data and fit",
        caption="The residuals are measured less fitted, weighted as in the fit. They should show no pattern.",
        needs="the result of `gpufrac fit`",
        applies=_is_fit,
        draw=_draw,
        panels=lambda view: iter([view]),
        choices=_choices,
    )
]
