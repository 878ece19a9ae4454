"""The phase portrait: one unknown, component or probe against another."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpufrac.arrays import Array, spread
from gpufrac.operators.stacked import UNKNOWN_AXIS
from gpufrac.recorders.probes import PROBE_AXIS, PROBE_VALUES
from gpufrac.store.view import View
from gpufrac.views.figures.lines import (
    checked,
    keeping,
    kept_times,
    legend_keys,
    line_axes,
    line_style,
    say_if_empty,
    varying_axes,
)
from gpufrac.views.figures.style import Kind, describe, finish
from gpufrac.views.picking import best_method, solved, worth_drawing

_POINTS = 5000
_MAX_COMPONENTS = 16


def _states(view: View) -> dict[str, tuple[str, str, int]]:
    """Of ordinary equations: each with its array, a dimension of that, and its position."""
    if not view.space:
        return {name: ("u", UNKNOWN_AXIS, place) for place, name in enumerate(view.unknowns)}
    is_list = view.coordinates == ["index"] and not view.unknowns and view.space["index"] <= _MAX_COMPONENTS
    numbers = view.history("index").tolist() if is_list else []
    return {f"u[{number}]": ("u", "index", place) for place, number in enumerate(numbers)}


def _curves(view: View) -> dict[str, tuple[str, str, int]]:
    return {name: (PROBE_VALUES, PROBE_AXIS, place) for place, name in enumerate(view.probes)} | _states(view)


def _values(view: View, name: str, dims: list[str], times: Array) -> tuple[Array, str]:
    array, dim, place = _curves(view)[name]
    values = view.history(array, *dims, time=times, **{dim: np.array([place])})
    values = values.reshape(*values.shape[: len(dims)], -1)
    values, label = (np.abs(values), f"|{name}|") if np.iscomplexobj(values) else (values, name)
    counts = worth_drawing(view.along("status", *dims))[..., None] & (np.abs(values) < 1e280)
    return np.where(counts, values, np.nan), label


def _phase(view: View, ax: Any, of: str | None = None, against: str | None = None) -> None:
    names, lines = list(dict.fromkeys([*_states(view), *view.probes])), line_axes(view, varying_axes(view))
    across = checked("against", next(name for name in names if name != of) if against is None else against, names)
    up = checked("of", next(name for name in names if name != across) if of is None else of, names)
    view = keeping(view, lines, list(lines))
    times = spread(kept_times(view), _POINTS)
    (x, x_label), (y, y_label) = (_values(view, own, list(lines), times) for own in (across, up))
    for place in np.ndindex(x.shape[:-1]):
        if np.isfinite(y[place]).any():
            ax.plot(x[place], y[place], **line_style(view, list(lines), place), linewidth=1, marker="o", markevery=[0])
    say_if_empty(ax, y)
    finish(
        ax,
        describe(view, "scheme", "alpha", "steps", *view.parameters),
        x_label,
        y_label,
        legend_keys(view, list(lines)),
    )


def _applies(view: View) -> bool:
    return bool(len(_curves(view)) > 1 and solved(view).any() and len(kept_times(best_method(view))) > 2)


def _of_systems(view: View) -> Iterator[dict[str, Any]]:
    """A report shows it only for a system, and not for any two probes."""
    names = list(_states(view)) if view.unknowns or "sector_bound" not in view.entries else []
    return ({"against": names[0], "of": name} for name in names[1:3])


KINDS = (
    Kind(
        "phase",
        "Phase portrait",
        "The stored times of a few cases, joined by straight lines. A dot marks the first.",
        "a solved case with three or more snapshots of two ordinary unknowns, components or probes",
        _applies,
        _phase,
        lambda view: iter([view]),
        _of_systems,
    ),
)
