"""Probes and ordinary unknowns against time; and those or any statistic against a parameter, or over two."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.problem.cases import OK, STATUS
from gpufrac.store.view import View
from gpufrac.views.figures.lines import (
    checked,
    draw_lines,
    is_geometric,
    keeping,
    kept_times,
    legend_keys,
    line_axes,
    say_if_empty,
    spans,
    time_axis,
    varying_axes,
)
from gpufrac.views.figures.style import (
    Kind,
    cell_edges,
    describe,
    finish,
    literal,
    plain_ticks,
    spaced,
    time_label,
)
from gpufrac.views.figures.subjects import (
    is_of_every_case,
    norms_in_time,
    ordinary_unknowns,
    shown_subjects,
    subject,
    symbol,
    values_of,
)
from gpufrac.views.picking import best_method, solved, worth_drawing

_POINTS = 1000  # along an axis
_MAX_PANELS = 8
_TICKED_CELLS = 8  # Up to this many along an axis of a map each get a tick.


def _title(selected: View, drawn: View, name: str, at_one_time: bool = True) -> str:
    """Describe the cases that are drawn, and say if any of those that were selected is left out for its status."""
    dims = drawn.entries[name].dims if name in drawn.entries else ("q",) * (name in norms_in_time(drawn))
    exponents = [dim for dim in ("p", "q") if dim in dims]
    parts = [describe(drawn, "scheme", "alpha", "steps", *drawn.parameters, *exponents)]
    if name not in drawn.entries and at_one_time:
        times = drawn.times(*drawn.case_dims, time=kept_times(drawn)[-1:])
        parts.append(time_label(times.min()) + (f" to {times.max():.4g}" if np.ptp(times) else ""))
    status = drawn.read("status")
    if np.any(best_method(selected).read("status") != OK) and not is_of_every_case(drawn, name):
        doubts = (STATUS[code] for code in np.unique(status[worth_drawing(status)]))
        parts.append("only cases that are ok" if np.any(status == OK) else " or ".join(doubts))
    return ", ".join(filter(None, parts))


def _against_time(of_probes: bool, view: View, ax: Any, of: str | None = None) -> None:
    names = view.probes if of_probes else ordinary_unknowns(view)
    name = checked("of", names[0] if of is None else of, names)
    lines = line_axes(view, varying_axes(view))
    drawn = keeping(view, lines, list(lines))
    times, is_log = time_axis(drawn, _POINTS)
    values, label = values_of(drawn, name, list(lines), times, may_be_probe=of_probes)
    draw_lines(drawn, ax, drawn.times(*lines, time=times), values, list(lines), is_log)
    finish(ax, _title(view, drawn, name, at_one_time=False), "t", label, legend_keys(drawn, list(lines)))


def _curves_in_report(view: View, names: list[str]) -> Iterator[dict[str, Any]]:
    return ({"of": name} for name in names[:_MAX_PANELS] if len(kept_times(best_method(view))) > 1)


def _against_one(view: View, ax: Any, of: str | None = None, against: str | None = None) -> None:
    name, varying = subject(view, of), varying_axes(view)
    across = checked("against", varying[0] if against is None else against, varying)
    lines = line_axes(view, [other for other in varying if other != across])
    drawn = keeping(view, lines | {across: _POINTS}, list(lines))
    values, label = values_of(drawn, name, [*lines, across])
    x = drawn.axes[across]
    draw_lines(drawn, ax, x, values, list(lines), is_geometric(x))
    finish(ax, _title(view, drawn, name), symbol(across), label, legend_keys(drawn, list(lines)))


def _map_axis(centres: Array, axis: Any, set_scale: Callable[[str], None]) -> Array:
    """Give one axis of a map its scale and its ticks, and return the edges of its cells."""
    if is_geometric(centres):
        set_scale("log")
        plain_ticks(axis, centres)
        return np.asarray(np.exp(cell_edges(np.log(centres), 1)))
    if len(centres) <= _TICKED_CELLS:
        ticks = centres[spaced(centres)]
        axis.set_ticks(ticks, [f"{tick:.3g}" for tick in ticks])
    return cell_edges(centres, 1)


def _over_two(view: View, ax: Any, of: str | None = None, against: Sequence[str] | None = None) -> None:
    from matplotlib.colors import LogNorm

    name, varying = subject(view, of), varying_axes(view)
    given = varying[:2] if against is None else against
    if isinstance(given, str) or len({*map(str, given)}) != 2 or len(given) != 2:
        raise InputError(f"against = {shown(against)} must name two of {', '.join(varying)}")
    across, up = (checked("against", own, varying) for own in given)
    view = keeping(view, {across: _POINTS, up: _POINTS})
    values, label = values_of(view, name, [up, across])
    edges = [
        _map_axis(view.axes[across], ax.xaxis, ax.set_xscale),
        _map_axis(view.axes[up], ax.yaxis, ax.set_yscale),
    ]
    norm = LogNorm() if spans(values, 30) else None
    image = ax.pcolormesh(*edges, np.ma.masked_invalid(values), norm=norm, rasterized=True)
    say_if_empty(ax, values)
    ax.figure.colorbar(image, ax=ax).set_label(literal(label))
    finish(ax, _title(view, view, name), symbol(across), symbol(up))


def _pairs(view: View) -> Iterator[dict[str, Any]]:
    axes = [name for name in varying_axes(view) if name != "alpha"] or ["alpha"] * bool(
        view.probes or ordinary_unknowns(view)
    )
    return islice(({"of": name, "against": axis} for name in shown_subjects(view) for axis in axes), _MAX_PANELS)


def _varies_along(count: int, view: View) -> bool:
    return bool(len(varying_axes(view)) >= count and solved(view).any())


def _whole(view: View) -> Iterator[View]:
    return iter([view])


KINDS = (
    Kind(
        "probes",
        "Probes",
        "Each probe at the stored times, for a few cases. A complex one is shown by its modulus.",
        "a solved case of a sweep with probes",
        lambda view: bool(view.probes and solved(view).any()),
        partial(_against_time, True),
        _whole,
        lambda view: _curves_in_report(view, view.probes),
    ),
    Kind(
        "unknowns",
        "Unknowns",
        "Each unknown at the stored times, for a few cases. A complex one is shown by its modulus.",
        "a solved case of ordinary equations, with a history",
        lambda view: bool(ordinary_unknowns(view) and solved(view).any()),
        partial(_against_time, False),
        _whole,
        lambda view: _curves_in_report(view, ordinary_unknowns(view) if varying_axes(view) else []),
    ),
    Kind(
        "parameter",
        "Against a parameter",
        "A probe or an unknown is taken at the last stored time.",
        "a solved case, and several values of α or of a parameter",
        lambda view: _varies_along(1, view),
        _against_one,
        _whole,
        _pairs,
    ),
    Kind(
        "parameter-map",
        "Over two parameters",
        "One cell for each case. A probe or an unknown is taken at the last stored time.",
        "a solved case, and several values of two parameters, one of which may be α",
        lambda view: _varies_along(2, view),
        _over_two,
        _whole,
        lambda view: ({"of": name} for name in shown_subjects(view)),
    ),
)
