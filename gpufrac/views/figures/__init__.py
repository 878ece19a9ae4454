"""The figures of a result. `KINDS` is the only list of them."""

from typing import TYPE_CHECKING, Any

from gpufrac.checks import choice
from gpufrac.errors import InputError, optional_module
from gpufrac.store.view import View
from gpufrac.views.figures import convergence, history, regularity, stability
from gpufrac.views.figures.style import SIZE, Kind, describe, drawn_part, other_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINDS: dict[str, Kind] = {
    kind.name: kind for module in (history, convergence, regularity, stability) for kind in module.KINDS
}


def new_axes(managed: bool) -> Any:
    """A managed figure is pyplot's, so that notebooks and `plt.show()` find it."""
    options = {"figsize": SIZE, "layout": "constrained"}
    if managed:
        return optional_module("matplotlib.pyplot", "plot").subplots(**options)[1]
    return optional_module("matplotlib.figure", "plot").Figure(**options).subplots()


def draw(view: View, name: str, ax: "Axes | None" = None) -> "Axes":
    kind, view = KINDS[choice("figure", name, KINDS)], drawn_part(view)
    if not kind.applies(view):
        available = ", ".join(other.name for other in KINDS.values() if other.applies(view))
        raise InputError(f"figure = {name!r} needs {kind.needs}. This selection has: {available}")
    ax = new_axes(managed=True) if ax is None else ax
    kind.draw(view, ax)
    ax.title.set_text(", ".join(filter(None, [ax.get_title(), describe(view, *other_axes(view))])))
    return ax
