"""Figures of stored histories: the solution, and the decay of ‖Au‖."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpufrac.arrays import Array, spread
from gpufrac.operators.matrix.cells import simplices
from gpufrac.operators.stacked import UNKNOWN_AXIS
from gpufrac.problem.cases import OK, STATUS
from gpufrac.store.view import View
from gpufrac.views.description import problem_keys
from gpufrac.views.figures.lines import checked, time_axis
from gpufrac.views.figures.style import (
    COLOURS,
    GUIDE,
    LINES,
    MAX_LINES,
    Kind,
    cell_edges,
    describe,
    finish,
    literal,
    plain_ticks,
    time_label,
)
from gpufrac.views.picking import best_solved, drawable, each, only, solved, some

_CURVES = 6
_PIXELS = 400  # along each axis of an image
_DOTS = 20_000
_MESH_NODES = 300_000  # A larger mesh is drawn as dots, since finding its triangles would take seconds.
_MAX_UNKNOWNS = 8  # in a report


def _has_solution(view: View) -> bool:
    return bool(view.has_fields and solved(view).any())


def _is_line(view: View) -> bool:
    """At most one space dimension, or a matrix whose nodes have one coordinate."""
    return len(view.space) <= 1 and "y" not in view.coordinates


def _snapshots(view: View) -> int:
    return view.history_entries["time"].shape[0]


def _one_case(view: View, of: str | None = None) -> View:
    """With that unknown, if one is named."""
    case = some(best_solved(view), "alpha", 1)
    if of is None:
        return case
    names = case.unknowns or ["u"]
    return case.inside(**{UNKNOWN_AXIS: names.index(checked("of", of, names))})


def _title(cases: View, *names: str) -> str:
    """Describe the cases by those axes, and give their status unless it is ok."""
    doubts = [STATUS[code] for code in np.unique(cases.read("status")) if code != OK]
    return ", ".join(filter(None, [describe(cases, *names), " or ".join(doubts)]))


def _last_solved(case: View) -> Array:
    """Return the position of the last snapshot that the case has reached."""
    reached = case.read("time_reached").item() if "time_reached" in case.entries else np.inf
    return np.array([max(0, np.count_nonzero(~(case.times() > reached)) - 1)])


def _unknowns(case: View) -> list[int]:
    """The positions of those that are selected."""
    return list(case.index.get(UNKNOWN_AXIS, np.arange(max(1, len(case.unknowns)))))


def _field(case: View, **inner: Array) -> tuple[Array, str]:
    """Real values of the first selected unknown to draw, and their name."""
    if case.unknowns:
        first = _unknowns(case)[0]
        u, name = case.history("u", **inner, **{UNKNOWN_AXIS: np.array([first])})[:, 0], case.unknowns[first]
    else:
        u, name = case.history("u", **inner), "u"
    return (np.abs(u), f"|{name}|") if np.iscomplexobj(u) else (u, name)


def _thinned(case: View, most: int) -> dict[str, Array]:
    return {dim: np.arange(0, size, -(-size // most)) for dim, size in case.space.items()}


def _along_line(case: View, most: int, times: Array) -> tuple[Array, str, Array, str]:
    inner = _thinned(case, most)
    name = "x" if "x" in case.coordinates else "index"
    x, (u, symbol) = case.history(name, **inner), _field(case, time=times, **inner)
    order = np.argsort(x)
    return x[order], name, u[:, order], symbol


def _colouring(values: Array) -> dict[str, Any]:
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, high = float(finite.min()), float(finite.max())
    if min(-low, high) > 0.05 * max(-low, high):  # both signs matter, so zero is white
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high), "rasterized": True}
    return {"cmap": "viridis", "vmin": low, "vmax": high, "rasterized": True}


def _against_time(case: View, ax: Any, title: str) -> None:
    """A few components of one unknown, or the unknowns of ordinary equations."""
    times, is_log = time_axis(case, 2000)
    if case.space:
        u, symbol = _field(case, time=times)
        curves = {f"component {number}": values for number, values in zip(case.history("index"), u.T, strict=True)}
    else:
        fields = (_field(case.inside(**{UNKNOWN_AXIS: place}), time=times) for place in _unknowns(case)[:MAX_LINES])
        curves = {name: values for values, name in fields}
        symbol = next(iter(curves)) if len(curves) == 1 else ""
    for place, (name, values) in enumerate(curves.items()):
        style = {"color": COLOURS[place % len(COLOURS)], "linestyle": LINES[place // len(COLOURS)]}
        label = None if name == symbol else name
        ax.plot(case.times(time=times), values, **style, marker="o" if len(times) < 3 else "", label=label)
    ax.set_xscale("log" if is_log else "linear")
    finish(ax, title, "t", symbol)


def _solution(view: View, ax: Any, of: str | None = None) -> None:
    case = _one_case(view, of)
    if not _is_line(case):
        _snapshot(case, ax)
        return
    title = _title(case, "scheme", "alpha", "steps")
    if "x" not in case.coordinates and max(case.space.values(), default=1) <= len(COLOURS):
        _against_time(case, ax, title)
        return
    from matplotlib import colormaps

    if "time" in case.index:
        times = spread(case.index["time"], MAX_LINES)
    else:  # Early times are favoured, since that is where a fractional solution changes most.
        times = np.unique(np.ceil((_snapshots(case) - 1) * np.linspace(1, 0, _CURVES) ** 2).astype(int))
    x, name, u, symbol = _along_line(case, 2000, times)
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(times)))
    for values, time, colour in zip(u, case.times(time=times), colours, strict=True):
        ax.plot(x, values, color=colour, marker="o" if len(x) < 16 else "", markersize=3, label=time_label(time))
    finish(ax, title, name, symbol)


def _triangles(case: View) -> Array | None:
    """Return the triangles of a mesh in the plane of x and y, or None if the nodes have to be drawn as dots."""
    if not 0 < case.space.get("index", 0) <= _MESH_NODES:
        return None
    is_flat = "z" not in case.coordinates or np.ptp(case.history("z")) == 0
    edges = case.edges
    if edges is None or not is_flat:
        return None
    return simplices(np.column_stack([case.history("x"), case.history("y")]), edges)


def _snapshot(case: View, ax: Any) -> None:
    """The latest selected time; in a box, the middle of the selected planes."""
    time = {"time": case.index["time"][-1:] if "time" in case.index else _last_solved(case)}
    title = f"{_title(case, 'scheme', 'alpha', 'steps')}, {time_label(case.times(**time)[0])}"
    triangles = _triangles(case)
    inner = {} if triangles is not None else _thinned(case, _DOTS if "index" in case.space else _PIXELS)
    if "z" in inner:
        planes = case.index.get("z", inner["z"])
        inner["z"] = planes[[(len(planes) - 1) // 2]]
        title += f", z = {case.history('z', **inner)[0]:.3g}"
    (u, symbol), x, y = _field(case, **time, **inner), case.history("x", **inner), case.history("y", **inner)
    if triangles is not None:
        image = ax.tripcolor(x, y, triangles, u[0], shading="gouraud", **_colouring(u))
        ax.set_facecolor("#c8c8c8")  # A hole must not look like a value of 0, which may be white.
    elif "index" in inner:
        shown = np.ones(len(x), bool)
        if "z" in case.coordinates and np.ptp(z := case.history("z", **inner)) > 0:
            shown = np.abs(z - np.median(z)) <= np.quantile(np.abs(z - np.median(z)), len(z) ** (-1 / 3))
            title += f", z ≈ {np.median(z):.3g}"
        size = float(np.clip(45_000 / shown.sum(), 2, 150))
        image = ax.scatter(x[shown], y[shown], size, u[0, shown], "s", linewidths=0, **_colouring(u))
    else:
        image = ax.pcolormesh(x, y, u.reshape(len(x), len(y)).T, shading="nearest", **_colouring(u))
    if 0.2 * np.ptp(x) < np.ptp(y) < 5 * np.ptp(x):
        ax.set_aspect("equal")
    ax.figure.colorbar(image, ax=ax).set_label(literal(symbol))
    finish(ax, title, "x", "y")


def _spacetime(view: View, ax: Any, of: str | None = None) -> None:
    case = _one_case(view, of)
    times = spread(np.arange(_snapshots(case)), _PIXELS)
    t = case.times(time=times)
    if is_logarithmic := len(t) > 3 and np.median(t) < t[-1] / 50:
        times, t = times[t > 0], t[t > 0]
    x, name, u, symbol = _along_line(case, _PIXELS, times)
    rows = np.exp(cell_edges(np.log(t), 1)) if is_logarithmic else cell_edges(t, 1)
    # Rough data can lose most of their size at once, and would then leave one colour for all later times.
    colouring = _colouring(u[1:])
    below, above = int(np.any(u < colouring["vmin"])), int(np.any(u > colouring["vmax"]))
    extend = ("neither", "min", "max", "both")[below + 2 * above]
    ax.figure.colorbar(ax.pcolormesh(cell_edges(x, 1), rows, u, **colouring), ax=ax, label=symbol, extend=extend)
    ax.set(yscale="log" if is_logarithmic else "linear", ylim=(t[0], t[-1]))
    finish(ax, _title(case, "scheme", "alpha", "steps"), name, "t")


def _has_spacetime(view: View) -> bool:
    if not (_has_solution(view) and _is_line(view) and _snapshots(_one_case(view)) > 2):
        return False
    return max(view.space.values(), default=1) > (1 if "x" in view.coordinates else len(COLOURS))


def _decay_cases(view: View) -> View:
    return only(some(best_solved(view), "alpha", 5), q=2)


def _is_free(view: View) -> bool:
    """Say whether the equation has one term and no source."""
    if "sector_bound" not in view.entries:
        return False
    if view.has_norms:
        return not np.any(view.read("norm_f") != 0)
    return "source" not in dict(problem_keys(view.attrs))


def _has_decay(view: View) -> bool:
    return (
        ("ratio_initial" in view.entries or _is_free(view))
        and bool(view.history_entries and solved(view).any())
        and _snapshots(cases := _decay_cases(view)) > 2
        and bool(np.isfinite(drawable(cases.history("Au_norm", "alpha")[:, 1:])).any())
    )


def _decay(view: View, ax: Any) -> None:
    cases = _decay_cases(view)
    first = int(cases.times(time=np.zeros(1, int))[0] == 0)
    times = first + np.unique(np.geomspace(1, _snapshots(cases) - first, 1000).round().astype(int)) - 1
    every_t, norms = cases.times("alpha", time=times), drawable(cases.history("Au_norm", "alpha", time=times))
    for alpha, t, values, colour in zip(cases.axes["alpha"], every_t, norms, COLOURS, strict=False):
        ax.loglog(t, values, color=colour, label=f"α = {alpha:.6g}")
        ax.loglog(t, np.nanmax(values * t**alpha, initial=1e-280) * t**-alpha, **GUIDE | {"color": colour})
    ax.plot([], [], **GUIDE, label="c·t^−α")
    finish(ax, _title(cases, "scheme", "steps", "q"), "t", "‖Au(t)‖")
    ax.get_legend().get_texts()[-1].set_text(r"c·t$^{-\alpha}$")
    plain_ticks(ax.xaxis, every_t[every_t > 0])


def _solution_panels(view: View) -> Iterator[View]:
    if not view.space:  # The figure "unknowns" compares the cases, so one panel of all unknowns is enough.
        yield view
        return
    count = min(max(1, len(view.unknowns)), _MAX_UNKNOWNS)
    for place in range(count):
        yield from _panels_of_one(view.inside(**{UNKNOWN_AXIS: place}), 4 if count == 1 else 2)


def _panels_of_one(view: View, most: int) -> Iterator[View]:
    if _is_line(view):
        yield from each(best_solved(view), "alpha", most)
        return
    for case in each(best_solved(view), "alpha", most // 2):
        last = _snapshots(case) - 1
        planes = case.space.get("z", 0)
        for time in sorted({0, -(-last // 8), -(-last // 2), last}):
            yield case.inside(time=time)
        for plane in sorted({planes // 8, planes // 4}) if planes else []:
            yield case.inside(z=plane)


_NEEDS = "a solved case with fields in a history"
KINDS = (
    Kind(
        "solution",
        "Solutions",
        "Stored snapshots of a few cases. A complex solution is shown by its modulus.",
        _NEEDS,
        _has_solution,
        _solution,
        _solution_panels,
    ),
    Kind(
        "spacetime",
        "Space and time",
        "Each row of colour is one stored snapshot.",
        f"{_NEEDS} of three or more snapshots, in one space dimension",
        _has_spacetime,
        _spacetime,
        _solution_panels,
    ),
    Kind(
        "decay",
        "Decay of ‖Au‖",
        "Without a source the theory gives ‖Au(t)‖ ≤ c·t^−α‖v‖. A dotted line has that slope and touches its curve.",
        "a solved case with a history of three or more snapshots, and initial data",
        _has_decay,
        _decay,
        lambda view: iter([view] if _is_free(view) else []),
    ),
)
