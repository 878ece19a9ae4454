"""Lines for a few values of α and the parameters."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufrac.arrays import Array, spread
from gpufrac.errors import InputError, shown, suggestion
from gpufrac.store.view import View
from gpufrac.views.figures.style import COLOURS, LINES, MAX_LINES, describe, palette, plain_ticks
from gpufrac.views.picking import best_method, most_solved, only, some, usable

_THINNED_LINES = 12  # of a sweep that has more than can be told apart
_PLAIN_LEGEND = 6  # lines; with more along two axes, the legend explains the colours and the dashes apart


def varying_axes(view: View) -> list[str]:
    """The parameters with several values, and then α."""
    return [name for name in (*view.parameters, "alpha") if view.sizes.get(name, 1) > 1]


def keeping(view: View, most: dict[str, int], thinned: Sequence[str] = ()) -> View:
    """Keep up to that many values of each named axis, and one of any other.

    Along the `thinned` axes, values without a case that is worth drawing are dropped first.
    """
    view = only(best_method(view), p=2, q=2)
    view = most_solved(view, [name for name in view.parameters if name not in most])
    one_alpha = {} if "alpha" in (*most, *view.sampled) else {"alpha": 1}
    view = usable(view, [*thinned, *one_alpha])
    for name, count in (one_alpha | most).items():
        view = some(view, name, count)
    return view


def line_axes(view: View, names: list[str]) -> dict[str, int]:
    """Return the axis that the colour follows and that of the dashes, each with the number of values to draw."""
    names = sorted(names, key=lambda name: name != "alpha")[:2]
    sizes = {name: view.sizes[name] for name in names}
    if math.prod(sizes.values()) <= MAX_LINES:
        is_too_long = len(names) == 2 and sizes[names[1]] > len(LINES)
        return dict(reversed(sizes.items())) if is_too_long else sizes
    if len(names) == 1:
        return {names[0]: len(COLOURS)}
    colours = min(sizes[names[0]], len(COLOURS), _THINNED_LINES // min(3, sizes[names[1]]))
    return {names[0]: colours, names[1]: min(len(LINES), _THINNED_LINES // colours)}


def checked(key: str, name: Any, choices: Sequence[str]) -> str:
    if not isinstance(name, str) or name not in choices:
        raise InputError(f"{key} = {shown(name)} cannot be drawn here. {suggestion(str(name), choices)}")
    return name


def kept_times(view: View) -> Array:
    return view.index.get("time", np.arange(view.history_entries["time"].shape[0]))


def is_geometric(values: Array) -> bool:
    """Whether positive values crowd at their low end, as those of a logarithmic range do."""
    if len(values) < 3 or values.min() <= 0:
        return False
    return bool(values.max() >= 4 * values.min() and np.median(values) - values.min() < 0.35 * np.ptp(values))


def spans(values: Array, factor: float) -> bool:
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 1e-280 and values.max() > factor * values.min())


def say_if_empty(ax: Any, values: Array) -> None:
    if not np.isfinite(values).any():
        ax.text(0.5, 0.5, "no finite value", transform=ax.transAxes, ha="center")


def line_style(view: View, names: Sequence[str], place: tuple[int, ...]) -> dict[str, Any]:
    """Return the colour, the dashes and the label of the line at those positions along the named axes."""
    colours = palette(view.sizes[names[0]] if names else 1)
    colour, dashes = (*place, 0, 0)[:2]
    if len(names) == 1 and len(colours) > len(COLOURS):  # Neighbours in a ramp of colours look much alike.
        dashes = colour % 2
    label = describe(view.at(**dict(zip(names, place, strict=True))), *names)
    return {"color": colours[colour], "linestyle": LINES[dashes], "label": label or None}


def legend_keys(view: View, names: Sequence[str]) -> list[Any] | None:
    """Return an entry for each colour and for each kind of dashes, or None if each line can have an entry."""
    from matplotlib.lines import Line2D

    if len(names) < 2 or math.prod(view.sizes[name] for name in names) <= _PLAIN_LEGEND:
        return None
    coloured, dashed = names
    colours = zip(view.each(coloured), palette(view.sizes[coloured]), strict=True)
    dashes = zip(view.each(dashed), LINES, strict=False)
    return [
        *(Line2D([], [], color=colour, label=describe(one, coloured)) for one, colour in colours),
        *(Line2D([], [], color="black", linestyle=style, label=describe(one, dashed)) for one, style in dashes),
    ]


def _has_tails(values: Array) -> bool:
    """Say whether curves end in tails that a linear axis would hide, as breakthroughs do."""
    if not np.isfinite(values[..., -1]).any():
        return False
    peak = np.nanmax(values)
    tail = np.nanmin(values[..., -1])
    return bool(1e-12 * peak < tail < 1e-3 * peak and np.nanmin(values) > -1e-6 * peak)


def draw_lines(view: View, ax: Any, x: Array, values: Array, names: Sequence[str], is_log: bool) -> None:
    """`values` runs along the names, and then along x."""
    for place in np.ndindex(values.shape[:-1]):
        if np.isfinite(values[place]).any():
            style = line_style(view, names, place) | {"marker": "o" if x.shape[-1] < 16 else ""}
            ax.plot(np.broadcast_to(x, values.shape)[place], values[place], **style, markersize=3)
    say_if_empty(ax, values)
    if is_log:
        ax.set_xscale("log")
        plain_ticks(ax.xaxis, x[x > 0])
    if spans(values, 10 if is_log else 1000):
        ax.set_yscale("log")
    elif is_log and _has_tails(values):
        ax.set_yscale("log", nonpositive="mask")
        ax.set_ylim(np.nanmin(values[..., -1]) / 10, 3 * np.nanmax(values))
    ax.grid(alpha=0.25)


def time_axis(view: View, most: int) -> tuple[Array, bool]:
    """The snapshots to draw, and whether they crowd towards 0, which then is left out."""
    times = kept_times(view)
    t = view.times(time=times)
    is_log = is_geometric(t[t > 0]) and spans(t[t > 0], 30)
    return spread(times[t > 0] if is_log else times, most), is_log
