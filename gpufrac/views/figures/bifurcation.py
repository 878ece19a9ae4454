"""The bifurcation diagram: the values at which an event fires, against a parameter."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpufrac.formulas.parsing import words
from gpufrac.problem.cases import INACCURATE
from gpufrac.recorders.events import EVENTS, QUANTITY_AXIS, TIMES, VALUES, event_group
from gpufrac.store.view import View
from gpufrac.views.description import equation_keys
from gpufrac.views.figures.lines import checked, is_geometric, say_if_empty, varying_axes
from gpufrac.views.figures.style import COLOURS, Kind, describe, finish
from gpufrac.views.figures.subjects import symbol
from gpufrac.views.picking import best_method, most_solved, solved, some

_MOST_VALUES = 4000  # of the parameter
_MANY_DOTS = 3000
_MAX_PANELS = 4


def _usual_quantity(view: View, event: str) -> str:
    """Return what a maximum is of; or t, for an event that sets or stops; or else the first that it does not name."""
    text = equation_keys(view.attrs)[f"{EVENTS}.{event}"]
    named = [word for word in words(text) if word in view.event_quantities]
    others = [name for name in view.event_quantities if name not in named]
    if "maximum =" in text:
        return next(iter(named + others), "t")
    return "t" if "set =" in text or "stop = true" in text else next(iter(others), "t")


def _event_and_quantity(view: View, of: str | None) -> tuple[str, str]:
    """Read `of`, which names a quantity, an event, or both as in "peak.z"."""
    quantities = [*view.event_quantities, "t"]
    both = [f"{event}.{quantity}" for event in view.events for quantity in quantities]
    name = checked("of", view.events[0] if of is None else of, [*quantities, *view.events, *both])
    if name in quantities:
        return view.events[0], name
    event, _, quantity = name.partition(".")
    return event, quantity or _usual_quantity(view, event)


def _bifurcation(view: View, ax: Any, of: str | None = None, against: str | None = None) -> None:
    event, quantity = _event_and_quantity(view, of)
    varying = varying_axes(view)
    across = checked("against", varying[0] if against is None else against, varying)
    view = best_method(view)
    view = some(most_solved(view, [dim for dim in view.variant_dims if dim != across]), across, _MOST_VALUES)
    if quantity == "t":
        values = view.along(f"{event_group(event)}/{TIMES}", across)
    else:
        place = {QUANTITY_AXIS: view.event_quantities.index(quantity)}
        values = view.inside(**place).along(f"{event_group(event)}/{VALUES}", across)[:, 0]
    label = f"|{quantity}|" if np.any(np.nan_to_num(values.imag)) else quantity
    values = values.real if label == quantity else np.abs(values)

    x = np.broadcast_to(view.axes[across][:, None], values.shape)
    is_drawn = np.isfinite(values)
    size = 1.0 if is_drawn.sum() > _MANY_DOTS else 4.0
    ax.plot(x[is_drawn], values[is_drawn], ".", color=COLOURS[0], markersize=size, markeredgewidth=0, rasterized=True)
    ax.set_xscale("log" if is_geometric(view.axes[across]) else "linear")
    say_if_empty(ax, values)
    inaccurate = np.count_nonzero(view.read("status") == INACCURATE)
    parts = [describe(view, "scheme", "alpha", "steps", *view.parameters)]
    parts += [f"{inaccurate:,} of {len(values):,} cases inaccurate"] if inaccurate else []
    finish(ax, ", ".join(filter(None, parts)), symbol(across), f"{label} at {event}")


def _applies(view: View) -> bool:
    return bool(view.events and varying_axes(view) and solved(view).any())


def _each_event(view: View) -> Iterator[dict[str, Any]]:
    return ({"of": f"{event}.{_usual_quantity(view, event)}"} for event in view.events[:_MAX_PANELS])


KINDS = (
    Kind(
        "bifurcation",
        "Events",
        "A dot for each firing that is kept. Inaccurate cases are drawn too: in chaos, they sample the attractor.",
        "a solved case of a problem with events, and several values of α or of a parameter",
        _applies,
        _bifurcation,
        lambda view: iter([view]),
        _each_event,
    ),
)
