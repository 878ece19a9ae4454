"""The figures of a result. `KINDS` is the only list of them."""

import inspect
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpufrac.checks import choice
from gpufrac.errors import InputError, optional_module, shown
from gpufrac.store.lookup import inside_by_value
from gpufrac.store.view import View
from gpufrac.views.description import is_ensemble, is_regularity_study
from gpufrac.views.figures import (
    bifurcation,
    convergence,
    fit,
    history,
    parameters,
    phase,
    regularity,
    samples,
    stability,
)
from gpufrac.views.figures.style import SIZE, Kind, describe, without_norms

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINDS: dict[str, Kind] = {
    kind.name: kind
    for module in (fit, samples, bifurcation, parameters, history, phase, convergence, regularity, stability)
    for kind in module.KINDS
}

# A report shows first what a sweep has to ask for, then the solution, and then the rest.
_ASKED_FOR = ("fit", "convergence", "convergence-u", "convergence-regularity", "constants", "bifurcation", "probes")
_OF_SOLUTION = ("unknowns", "solution", "spacetime", "phase", "parameter", "parameter-map")
_OF_SAMPLES = ("bands", "sensitivity", "histogram", "scatter", "probes", "unknowns", "solution", "phase")
_OF_NORMS = ("ratio", "ratio-map", "decay")

WITH_SNAPSHOTS = ("solution", "spacetime", "probes", "unknowns", "phase", "decay", "bands")


def new_axes(managed: bool) -> Any:
    """Return the axes of a new figure. A managed figure is pyplot's, so that notebooks and `plt.show()` find it."""
    optional_module("matplotlib", "plot")
    from gpufrac.views.figures.canvas import PrintFigure

    options: dict[str, Any] = {"figsize": SIZE, "layout": "compressed"}
    if managed:
        return optional_module("matplotlib.pyplot", "plot").subplots(FigureClass=PrintFigure, **options)[1]
    return PrintFigure(**options).subplots()


def report_kinds(view: View) -> Iterator[Kind]:
    """Yield the kinds of figure that a report may show of this result, in its order."""
    if is_ensemble(view):
        return (KINDS[name] for name in _OF_SAMPLES)
    if not is_regularity_study(view):
        names = [*_ASKED_FOR, *_OF_SOLUTION]
    elif len(view.axes[view.step_axis]) > 1:
        names = [*_ASKED_FOR, *_OF_NORMS, *_OF_SOLUTION]
    else:
        names = [*_ASKED_FOR, *_OF_SOLUTION, *_OF_NORMS]
    return (KINDS[name] for name in (*names, "stability"))


def usual_figure(view: View, of: str | None, against: str | Sequence[str] | None, inner: Collection[str]) -> str:
    """Return the name of the figure that suits `of`, `against` and a choice of "time" or "z" in `inner`."""
    unknowns = view.unknowns or ["u"]
    if is_ensemble(view) and against in view.sampled:
        return "scatter"
    if is_ensemble(view) and against is None and of is not None:
        return "bands" if of in samples.banded(view) else "histogram"
    if str(of).partition(".")[0] in view.events:
        return "bifurcation"
    if against is not None and not isinstance(against, str):
        return "parameter-map"
    if against is not None:
        is_curve = against.partition("[")[0] in (*unknowns, *view.probes)
        return "phase" if is_curve else "parameter"
    if "z" in inner or (of in unknowns and view.has_fields and view.space):
        return "solution"
    if of in unknowns and view.has_fields and not view.space:
        return "unknowns"
    if of in view.probes:
        return "probes"
    if of is not None:
        return "parameter"
    kinds = (kind for kind in report_kinds(view) if not inner or _follows_time(view, kind.name, None))
    return next((kind.name for kind in kinds if any(kind.report_panels(view))), "solution" if inner else "stability")


def draw(view: View, name: str, ax: "Axes | None" = None, among: Collection[str] = KINDS, **chosen: Any) -> "Axes":
    """Draw the figure of that name, which must be `among` those. `chosen` holds `of` and `against`."""
    kind = KINDS[choice("figure", name, among)]
    if kind.needs_norms and not view.has_norms:
        raise without_norms(f"figure = {name!r}")
    part = kind.part_of(view)
    if not kind.applies(part):
        available = ", ".join(other for other in among if KINDS[other].applies(KINDS[other].part_of(view)))
        raise InputError(f"figure = {name!r} needs {kind.needs}. This selection has: {available or 'none'}")
    chosen = {key: value for key, value in chosen.items() if value is not None}
    for key in chosen.keys() - inspect.signature(kind.draw).parameters:
        takers = ", ".join(other for other in among if key in inspect.signature(KINDS[other].draw).parameters)
        raise InputError(f"{key} = {shown(chosen[key])} is not for figure = {name!r}; it is for {takers}")
    ax = new_axes(managed=True) if ax is None else ax
    kind.draw(part, ax, **chosen)
    if not kind.choices:
        ax.title.set_text(", ".join(filter(None, [ax.get_title(), describe(part, *view.parameters)])))
    return ax


def _follows_time(view: View, name: str, of: str | None) -> bool:
    """Say whether that figure shows the history, so that a choice of times changes it."""
    if not view.history_entries:
        return False
    if name in ("histogram", "scatter", "sensitivity"):
        return of not in view.entries
    if name in ("parameter", "parameter-map"):
        return of not in view.entries if of else bool(view.probes)
    return name in ("solution", "probes", "unknowns", "phase", "bands")


def narrowed(view: View, name: str, inner: Mapping[str, Any], of: str | None) -> View:
    """Return the view at the times and the plane that `inner` holds under "time" and "z", for that figure."""
    if not inner:
        return view
    name = choice("figure", name, KINDS)
    has_planes = name == "solution" and "z" in view.space
    if not _follows_time(view, name, of) or ("z" in inner and not has_planes):
        raise InputError(
            't picks a snapshot of figure = "solution", or the time of a probe or an unknown; and z a plane of a box'
        )
    finest = view.at(**{view.step_axis: np.argmin(view.axes[view.step_axis])})
    if "time" in inner and np.ptp(finest.times(*finest.case_dims), axis=tuple(range(len(finest.case_dims)))).any():
        raise InputError("the grading gives each case its own times, so t needs one case; choose a single alpha, say")
    return inside_by_value(finest, inner)
