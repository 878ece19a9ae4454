"""Lines for a few values of α and the parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufrac.arrays import Array, spread
from gpufrac.errors import InputError, shown, suggestion
from gpufrac.store.view import View
from gpufrac.views.figures.picking import best_method, most_solved, only, some, usable
from gpufrac.views.figures.style import COLOURS, LINES, MAX_LINES, describe, plain_ticks


def varying_axes(view: View) -> list[str]:
    """The parameters with several values, and then α."""
    return [name for name in (*view.parameters, "alpha") if len(view.axes[name]) > 1]


def keeping(view: View, most: dict[str, int], thinned: Sequence[str] = ()) -> View:
    """Up to that many values of each named axis, and one of any other. The `thinned` ones spare only solved values."""
    view = only(best_method(view), p=2, q=2)
    view = most_solved(view, [name for name in view.parameters if name not in most])
    view = usable(view, [*thinned, *["alpha"] * ("alpha" not in most)])
    for name, count in ({"alpha": 1} | most).items():
        view = some(view, name, count)
    return view


def line_axes(view: View, names: list[str]) -> dict[str, int]:
    """The two that colour and line style follow, α first, with the number of values to draw of each."""
    names = sorted(names, key=lambda name: name != "alpha")[:2]
    if len(names) < 2:
        return dict.fromkeys(names, len(COLOURS))
    colours = min(view.sizes[names[0]], len(COLOURS), MAX_LINES // min(3, view.sizes[names[1]]))
    return {names[0]: colours, names[1]: min(len(LINES), MAX_LINES // colours)}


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
    """Of the line at those positions along the named axes, with its label."""
    colour, line = (*place, 0, 0)[:2]
    label = describe(view.at(**dict(zip(names, place, strict=True))), *names)
    return {"color": COLOURS[colour], "linestyle": LINES[line], "label": label or None}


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
    ax.grid(alpha=0.25)


def time_axis(view: View, most: int) -> tuple[Array, bool]:
    """The snapshots to draw, and whether they crowd towards 0, which then is left out."""
    times = kept_times(view)
    t = view.times(time=times)
    is_log = is_geometric(t[t > 0]) and spans(t[t > 0], 30)
    return spread(times[t > 0] if is_log else times, most), is_log
