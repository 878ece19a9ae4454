"""Probes against time; and any statistic or probe against a parameter, or over two."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from gpufrac.arrays import Array, spread
from gpufrac.errors import InputError, shown, suggestion
from gpufrac.problem.cases import OK
from gpufrac.recorders.probes import PROBE_VALUES
from gpufrac.recorders.snapshots import Snapshots
from gpufrac.store.view import View
from gpufrac.views.figures.picking import best_method, most_solved, only, solved, some, usable, worth_drawing
from gpufrac.views.figures.style import COLOURS, LINES, MAX_LINES, Kind, cell_edges, describe, finish, plain_ticks

_POINTS = 1000  # along an axis
_MAX_PANELS = 8


def _varying(view: View) -> list[str]:
    """The parameters with several values, and then α."""
    return [name for name in (*view.parameters, "alpha") if len(view.axes[name]) > 1]


def _keeping(view: View, most: dict[str, int], thinned: Sequence[str] = ()) -> View:
    """Up to that many values of each named axis, and one of any other. The `thinned` ones spare only solved values."""
    view = only(best_method(view), p=2, q=2)
    view = most_solved(view, [name for name in view.parameters if name not in most])
    view = usable(view, [*thinned, *["alpha"] * ("alpha" not in most)])
    for name, count in ({"alpha": 1} | most).items():
        view = some(view, name, count)
    return view


def _line_axes(view: View, names: list[str]) -> dict[str, int]:
    """The two that colour and line style follow, α first, with the number of values to draw of each."""
    names = sorted(names, key=lambda name: name != "alpha")[:2]
    if len(names) < 2:
        return dict.fromkeys(names, len(COLOURS))
    colours = min(view.sizes[names[0]], len(COLOURS), MAX_LINES // min(3, view.sizes[names[1]]))
    return {names[0]: colours, names[1]: min(len(LINES), MAX_LINES // colours)}


def _statistics(view: View) -> list[str]:
    return [name for name in view.variables if np.dtype(view.entries[name].dtype).kind == "f" or name == "steps_taken"]


def _norms_in_time(view: View) -> list[str]:
    return [name for name in Snapshots.variables if name in view.history_entries]


def _usual_statistic(view: View) -> str:
    return "ratio" if np.isfinite(view.read("ratio")).any() else "norm_u"


def _checked(key: str, name: Any, choices: Sequence[str]) -> str:
    if not isinstance(name, str) or name not in choices:
        raise InputError(f"{key} = {shown(name)} cannot be drawn here. {suggestion(str(name), choices)}")
    return name


def _times(view: View) -> Array:
    return view.index.get("time", np.arange(view.history_entries["time"].shape[0]))


def _is_of_operator(view: View, name: str) -> bool:
    """Then it is known for a case whatever its status."""
    return name in view.entries and view.step_axis not in view.entries[name].dims


def _values(view: View, name: str, dims: Sequence[str], times: Array | None = None) -> tuple[Array, str]:
    """Real values along those axes, and then along any `times`, with their label."""
    counts = worth_drawing(view.along("status", *dims))
    if name in view.probes:
        inner = {"probe": np.array([view.probes.index(name)]), "time": _times(view)[-1:] if times is None else times}
        values = view.history(PROBE_VALUES, *dims, **inner)[..., 0, :]
    elif name in _norms_in_time(view):
        values = view.history(name, *dims, time=_times(view)[-1:])
    else:
        values = view.along(name, *dims)[..., None]
        counts |= _is_of_operator(view, name)
    is_complex = np.any(counts[..., None] & (values.imag != 0))
    values, label = (np.abs(values), f"|{name}|") if is_complex else (values.real, name)
    values = np.where(counts[..., None] & (np.abs(values) < 1e280), values, np.nan)
    return values[..., 0] if times is None else values, label


def _title(view: View, name: str, at_one_time: bool = True) -> str:
    dims = view.entries[name].dims if name in view.entries else ("q",) * (name in _norms_in_time(view))
    exponents = [dim for dim in ("p", "q") if dim in dims]
    parts = [describe(view, "scheme", "alpha", "steps", *view.parameters, *exponents)]
    if name not in view.entries and at_one_time:
        parts.append(f"t = {view.times(time=_times(view)[-1:])[0]:.3g}")
    status = view.read("status")
    if np.any(status != OK) and not _is_of_operator(view, name):
        parts.append(
            "only cases that are ok" if np.any(status == OK) else "unstable" if "tau" in view.axes else "inaccurate"
        )
    return ", ".join(parts)


def _is_geometric(values: Array) -> bool:
    """Whether positive values crowd at their low end, as those of a logarithmic range do."""
    if len(values) < 3 or values.min() <= 0:
        return False
    return bool(values.max() >= 4 * values.min() and np.median(values) - values.min() < 0.35 * np.ptp(values))


def _spans(values: Array, factor: float) -> bool:
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 1e-280 and values.max() > factor * values.min())


def _say_if_empty(ax: Any, values: Array) -> None:
    if not np.isfinite(values).any():
        ax.text(0.5, 0.5, "no finite value", transform=ax.transAxes, ha="center")


def _draw_lines(view: View, ax: Any, x: Array, values: Array, names: Sequence[str], is_log: bool) -> None:
    """`values` runs along the names, and then along x."""
    for place in np.ndindex(values.shape[:-1]):
        colour, line = (*place, 0, 0)[:2]
        style = {"color": COLOURS[colour], "linestyle": LINES[line], "marker": "o" if x.shape[-1] < 16 else ""}
        label = describe(view.at(**dict(zip(names, place, strict=True))), *names)
        if np.isfinite(values[place]).any():
            ax.plot(np.broadcast_to(x, values.shape)[place], values[place], **style, markersize=3, label=label or None)
    _say_if_empty(ax, values)
    if is_log:
        ax.set_xscale("log")
        plain_ticks(ax.xaxis, x[x > 0])
    if _spans(values, 10 if is_log else 1000):
        ax.set_yscale("log")
    ax.grid(alpha=0.25)


def _probes(view: View, ax: Any, of: str | None = None) -> None:
    name, lines = _checked("of", view.probes[0] if of is None else of, view.probes), _line_axes(view, _varying(view))
    view = _keeping(view, lines, list(lines))
    times = _times(view)
    t = view.times(time=times)
    if is_log := _is_geometric(t[t > 0]) and _spans(t[t > 0], 30):
        times = times[t > 0]
    times = spread(times, _POINTS)
    values, label = _values(view, name, list(lines), times)
    _draw_lines(view, ax, view.times(*lines, time=times), values, list(lines), is_log)
    finish(ax, _title(view, name, at_one_time=False), "t", label)


def _subject(view: View, of: str | None) -> str:
    usual = view.probes[0] if view.probes else _usual_statistic(view)
    return _checked("of", usual if of is None else of, [*view.probes, *_statistics(view), *_norms_in_time(view)])


def _symbol(name: str) -> str:
    return "α" if name == "alpha" else name


def _against_one(view: View, ax: Any, of: str | None = None, against: str | None = None) -> None:
    name, varying = _subject(view, of), _varying(view)
    across = _checked("against", varying[0] if against is None else against, varying)
    lines = _line_axes(view, [other for other in varying if other != across])
    view = _keeping(view, lines | {across: _POINTS}, list(lines))
    (values, label), x = _values(view, name, [*lines, across]), view.axes[across]
    _draw_lines(view, ax, x, values, list(lines), _is_geometric(x))
    finish(ax, _title(view, name), _symbol(across), label)


def _over_two(view: View, ax: Any, of: str | None = None, against: Sequence[str] | None = None) -> None:
    from matplotlib.colors import LogNorm

    name, varying = _subject(view, of), _varying(view)
    given = varying[:2] if against is None else against
    if isinstance(given, str) or len({*map(str, given)}) != 2 or len(given) != 2:
        raise InputError(f"against = {shown(against)} must name two of {', '.join(varying)}")
    across, up = (_checked("against", own, varying) for own in given)
    view = _keeping(view, {across: _POINTS, up: _POINTS})
    values, label = _values(view, name, [up, across])
    edges = []
    for own, axis, set_scale in ((across, ax.xaxis, ax.set_xscale), (up, ax.yaxis, ax.set_yscale)):
        if _is_geometric(centres := view.axes[own]):
            set_scale("log")
            plain_ticks(axis, centres)
        edges.append(np.exp(cell_edges(np.log(centres), 1)) if _is_geometric(centres) else cell_edges(centres, 1))
    norm = LogNorm() if _spans(values, 30) else None
    image = ax.pcolormesh(*edges, np.ma.masked_invalid(values), norm=norm, rasterized=True)
    _say_if_empty(ax, values)
    ax.figure.colorbar(image, ax=ax).set_label(label, parse_math=False)
    finish(ax, _title(view, name), _symbol(across), _symbol(up))


def _shown_subjects(view: View) -> list[str]:
    return [*view.probes[:3], _usual_statistic(view), *["error_final"] * ("error_final" in view.entries)]


def _pairs(view: View) -> Iterator[dict[str, Any]]:
    axes = [name for name in _varying(view) if name != "alpha"] or ["alpha"] * bool(view.probes)
    return islice(({"of": name, "against": axis} for name in _shown_subjects(view) for axis in axes), _MAX_PANELS)


def _varies_along(count: int, view: View) -> bool:
    return bool(len(_varying(view)) >= count and solved(view).any())


def _whole(view: View) -> Iterator[View]:
    return iter([view])


KINDS = (
    Kind(
        "probes",
        "Probes",
        "Each probe at the stored times, for a few cases. A complex one is shown by its modulus.",
        "a solved case of a sweep with probes",
        lambda view: bool(view.probes and solved(view).any()),
        _probes,
        _whole,
        lambda view: ({"of": name} for name in view.probes[:_MAX_PANELS] if len(_times(best_method(view))) > 1),
    ),
    Kind(
        "parameter",
        "Against a parameter",
        "A probe is taken at the last stored time.",
        "a solved case, and several values of α or of a parameter",
        lambda view: _varies_along(1, view),
        _against_one,
        _whole,
        _pairs,
    ),
    Kind(
        "parameter-map",
        "Over two parameters",
        "One cell for each case. A probe is taken at the last stored time.",
        "a solved case, and several values of two parameters, one of which may be α",
        lambda view: _varies_along(2, view),
        _over_two,
        _whole,
        lambda view: ({"of": name} for name in _shown_subjects(view)),
    ),
)
