"""The data, the fitted curves with their bands, and the residuals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufrac.arrays import Array, spread
from gpufrac.errors import InputError, shown, suggestion
from gpufrac.store.fit import FIT, USUAL_LEVEL, StoredFit, name_and_title, with_title
from gpufrac.store.view import View
from gpufrac.views.figures.style import GUIDE, MARKERS, MAX_LINES, Kind, finish, palette, plain_ticks

_IN_A_REPORT = 12  # figures
_WITH_BARS = 100  # points
_WITH_CLASSICAL = 4  # curves
_VALUES_IN_TITLE = 5
_BAND_OPACITY = 0.2
_RESIDUALS = {"absolute": "residual", "relative": "relative\nresidual", "sigma": "residual / σ"}


@dataclass(frozen=True)
class _Look:
    colour: Any
    marker: str
    label: str


def _spans_decades(values: Array) -> bool:
    """Say whether a linear axis would crowd a third of the values into its first fiftieth."""
    positive = values[values > 0]
    return len(positive) >= 0.9 * len(values) and bool(np.quantile(positive, 1 / 3) < positive.max() / 50)


def _needs_logarithm(fit: StoredFit, chosen: Sequence[int]) -> bool:
    """Say whether weighted values span decades, as points or from curve to curve."""
    curves = [fit.measured[fit.series_of == series] for series in chosen]
    measured = np.concatenate(curves)
    if fit.weights == "absolute" or measured.min() <= 0:
        return False
    return _spans_decades(measured) or min(curve.max() for curve in curves) < measured.max() / 50


def _is_geometric(times: Array) -> bool:
    """Say whether a logarithmic axis spaces the times more evenly, over a decade or more."""
    later = np.unique(times[times > 0])
    if len(later) < 4 or later[-1] < 10 * later[0]:
        return False
    linear, logarithmic = (np.std(gaps) / np.mean(gaps) for gaps in (np.diff(later), np.diff(np.log(later))))
    return bool(logarithmic < linear / 2 or _spans_decades(later))


def _axes_below(ax: Any) -> Any:
    place = ax.get_subplotspec()
    if place is None:
        return ax.inset_axes([0, -0.4, 1, 0.34], sharex=ax)
    upper, lower = place.subgridspec(2, 1, height_ratios=[3, 1])
    ax.set_subplotspec(upper)
    return ax.figure.add_subplot(lower, sharex=ax)


def _selections(fit: StoredFit) -> dict[str, list[int]]:
    """Return the curves that each value of `of` draws: those of a name, or of a name in one group or one experiment."""
    selections: dict[str, list[int]] = {name: [] for name in fit.series.tolist()}
    for series, (name, facts) in enumerate(zip(fit.series.tolist(), fit.series_facts, strict=True)):
        for title in dict.fromkeys(["", facts.group, facts.title]):
            selections.setdefault(with_title(name, title), []).append(series)
    return selections


def _chosen_series(fit: StoredFit, of: str | None) -> list[int]:
    if of is None:
        along = fit.series_facts[0].along
        return [series for series, facts in enumerate(fit.series_facts) if facts.along == along]
    selections = _selections(fit)
    matches = [key for key in selections if key == of] or [key for key in selections if key == str(of).strip().lower()]
    if not matches:
        raise InputError(f"of = {shown(of)} is not known. {suggestion(str(of), list(selections)[:50])}")
    return selections[matches[0]]


def _looks(fit: StoredFit, chosen: Sequence[int]) -> list[_Look]:
    """Return the look of each curve. Several experiments have a colour each; within a single one, each curve has."""
    has_many_names = len(set(fit.series[list(chosen)].tolist())) > 1
    titles = [fit.series_facts[series].title for series in chosen]
    kinds = []
    for series in chosen:
        fixed = fit.series_facts[series].fixed
        parts = [f"{name} = {value:.6g} {fit.units.get(name, '')}".rstrip() for name, value in fixed.items()]
        kinds.append(", ".join([fit.with_unit(fit.series[series]), *parts] if has_many_names else parts))
    has_many_titles = len(set(titles)) > 1
    coloured = titles if has_many_titles else kinds
    colours = dict(zip(dict.fromkeys(coloured), palette(len(set(coloured))), strict=True))
    marked = kinds if len(set(kinds)) > 1 else titles
    markers = {key: MARKERS[place % len(MARKERS)] for place, key in enumerate(dict.fromkeys(marked))}
    return [
        _Look(colours[by_colour], markers[by_marker], ", ".join(filter(None, [title if has_many_titles else "", kind])))
        for title, kind, by_colour, by_marker in zip(titles, kinds, coloured, marked, strict=True)
    ]


def _marks(look: _Look, points: int, linestyle: str = "") -> dict[str, Any]:
    """Return the style of measured points, of which the figure has that many."""
    return {
        "color": look.colour,
        "marker": look.marker,
        "markersize": 4 if points < 200 else 2,
        "markerfacecolor": "none",
        "linestyle": linestyle,
    }


def _legend(looks: Sequence[_Look], has_bands: bool, has_classical: bool) -> list[Any]:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    if len(looks) == 1:
        entries: list[Any] = [
            Line2D([], [], label=", ".join(filter(None, [looks[0].label, "data"])), **_marks(looks[0], 1)),
            Line2D([], [], label="fit", color=looks[0].colour),
        ]
    else:
        named = [looks[place] for place in spread(np.arange(len(looks)), MAX_LINES - 2)]
        entries = [Line2D([], [], label=look.label, **_marks(look, 1, linestyle="-")) for look in named]
    if has_bands:
        colour = looks[0].colour if len(looks) == 1 else GUIDE["color"]
        entries.append(Patch(label=f"{USUAL_LEVEL:.0%} band", color=colour, alpha=_BAND_OPACITY, linewidth=0))
    if has_classical:
        entries.append(Line2D([], [], label="best α = 1", **GUIDE))
    return entries


def _value_label(fit: StoredFit, names: Sequence[str]) -> str:
    """Return the label of the vertical axis, with the unit if all those measured names share one."""
    if len(names) == 1:
        return fit.with_unit(names[0])
    units = {fit.units.get(name) for name in names}
    return f"value ({units.pop()})" if len(units) == 1 and None not in units else "value"


def _title(fit: StoredFit, chosen: Sequence[int]) -> str:
    """Return the shared values. If all curves are of one group, add its title and its local values."""
    titles = {fit.series_facts[series].title for series in chosen}
    groups = {fit.series_facts[series].group for series in chosen}
    group = groups.pop() if len(groups) == 1 else ""
    title = titles.pop() if len(titles) == 1 else group
    values = []
    for text, value in zip(fit.parameter.tolist(), fit.value.tolist(), strict=True):
        name, label = name_and_title(text)
        if label in ("", group):
            values.append(f"{'α' if name == 'alpha' else name} = {value:.4g}")
    text = ", ".join(values if len(values) <= _VALUES_IN_TITLE else [*values[:_VALUES_IN_TITLE], "…"])
    return ": ".join(filter(None, [title, text]))


def _scale_time(ax: Any, times: Array) -> float:
    """Make the axis logarithmic if the measured times call for that. Return the time at which the curves start."""
    if not _is_geometric(times):
        return -np.inf
    first = float(times[times > 0].min())
    if times.all():
        ax.set_xscale("log")
        plain_ticks(ax.xaxis, times)
        return first
    ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(first)), linscale=0.5)
    return -np.inf


def _finish_residuals(below: Any, fit: StoredFit, along: str) -> None:
    finish(below, "", fit.with_unit(along), _RESIDUALS.get(fit.weights, "weighted\nresidual"))
    below.axhline(0, color=GUIDE["color"], linewidth=0.8)
    below.grid(alpha=0.25)
    reach = max(map(abs, below.get_ylim()))
    below.set_ylim(-reach, reach)


def _draw(view: View, ax: Any, of: str | None = None) -> None:
    fit = StoredFit.of(view.reader)
    chosen = _chosen_series(fit, of)
    looks = _looks(fit, chosen)
    along = fit.series_facts[chosen[0]].along
    abscissas = fit.t if along == "t" else fit.coordinates[along]
    residuals = fit.residuals
    is_shown = np.isin(fit.series_of, chosen)
    below = _axes_below(ax)
    start = _scale_time(ax, fit.t[is_shown]) if along == "t" else -np.inf
    is_drawn = fit.abscissa >= start

    for series, look in zip(chosen, looks, strict=True):
        points = fit.series_of == series
        marks = _marks(look, int(is_shown.sum()))
        ax.plot(abscissas[points], fit.measured[points], **marks)
        if fit.weights == "sigma" and points.sum() <= _WITH_BARS:
            bars = {"color": look.colour, "linestyle": "", "linewidth": 0.8}
            ax.errorbar(abscissas[points], fit.measured[points], fit.scale[points], **bars)
        if is_drawn[series].any():
            ax.plot(fit.abscissa[series, is_drawn[series]], fit.curve[series, is_drawn[series]], color=look.colour)
        else:  # The fit has too many curves to keep.
            ax.plot(abscissas[points], fit.fitted[points], color="black", marker=".", markersize=2, linestyle="")
        below.plot(abscissas[points], residuals[points], **marks)
    if _needs_logarithm(fit, chosen):
        measured = fit.measured[is_shown]
        ax.set_yscale("log")
        ax.set_ylim(measured.min() / 2, measured.max() * 2)
    ax.set_ylim(*ax.get_ylim())  # A band or the classical model may be far off.

    half_widths = fit.quantile() * np.where(np.isfinite(fit.curve_error), fit.curve_error, np.nan)
    has_bands = bool(np.isfinite(half_widths[chosen]).any())
    has_classical = len(chosen) <= _WITH_CLASSICAL and bool(np.isfinite(fit.classical_curve[chosen]).any())
    for series, look in zip(chosen, looks, strict=True):
        drawn = (series, is_drawn[series])
        if has_bands:
            edges = (fit.curve[drawn] - half_widths[drawn], fit.curve[drawn] + half_widths[drawn])
            ax.fill_between(fit.abscissa[drawn], *edges, color=look.colour, alpha=_BAND_OPACITY, linewidth=0)
        if has_classical:
            colour = look.colour if len(chosen) > 1 else GUIDE["color"]
            ax.plot(fit.abscissa[drawn], fit.classical_curve[drawn], **GUIDE | {"color": colour})

    names = list(dict.fromkeys(fit.series[chosen].tolist()))
    finish(ax, _title(fit, chosen), "", _value_label(fit, names), _legend(looks, has_bands, has_classical))
    ax.tick_params(which="both", labelbottom=False)
    _finish_residuals(below, fit, along)
    ax.figure.align_ylabels([ax, below])


def _is_fit(view: View) -> bool:
    return FIT in view.attrs


def _choices(view: View) -> Iterator[dict[str, Any]]:
    """Yield a figure for each name, and a further one for each group or experiment that has several curves of it."""
    fit = StoredFit.of(view.reader)
    selections = _selections(fit)
    names = set(fit.series.tolist())
    keys = [
        key
        for key, chosen in selections.items()
        if key in names or 1 < len(chosen) < len(selections[fit.series[chosen[0]]])
    ]
    return iter([{"of": key} for key in keys[:_IN_A_REPORT]])


KINDS = [
    Kind(
        name="fit",
        heading="Data and fit",
        caption=(
            "A band holds the true curve with a probability of 95% at each place. The residuals are measured less "
            "fitted, weighted as in the fit. They should show no pattern."
        ),
        needs="the result of `gpufrac fit`",
        applies=_is_fit,
        draw=_draw,
        panels=lambda view: iter([view]),
        choices=_choices,
    )
]
