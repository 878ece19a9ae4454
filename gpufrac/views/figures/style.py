"""What the figures share: colours, labels, and the choice of a few cases from many."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.problem.cases import OK, UNSTABLE
from gpufrac.store.selection import label
from gpufrac.store.view import View

SIZE = (6.6, 4.2)
# Okabe and Ito's palette, for every kind of colour vision; its yellow is left out, being faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vPX<>ph*d"
LINES = ("-", "--", "-.", ":")
GUIDE = {"color": "#555555", "linewidth": 1.0, "linestyle": (0, (2, 2))}
MAX_LINES = 12
_SYMBOLS = {"scheme": "", "alpha": "α = ", "steps": "N = ", "p": "p = ", "q": "q = "}


@dataclass(frozen=True)
class Kind:
    name: str
    heading: str
    caption: str
    needs: str
    applies: Callable[[View], bool]
    draw: Callable[[View, Any], None]
    panels: Callable[[View], Iterator[View]]  # the selections that a report shows


def spread(count: int, most: int) -> Array:
    """Up to `most` evenly spaced positions; the middle one if there is room for only one."""
    if most == 1:
        return np.array([(count - 1) // 2])
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def some(view: View, axis: str, most: int) -> View:
    """A few values that span the axis, in ascending order."""
    order = np.arange(len(view.axes[axis])) if axis == "scheme" else np.argsort(view.axes[axis])
    return view.at(**{axis: order[spread(len(order), most)]})


def each(view: View, axis: str, most: int) -> Iterator[View]:
    return some(view, axis, most).each(axis)


def other_axes(view: View) -> list[str]:
    """Those that no figure draws."""
    return [name for name in view.labels if name not in _SYMBOLS]


def drawn_part(view: View) -> View:
    return view.at(**dict.fromkeys(other_axes(view), 0))


def only(view: View, **nearest: float) -> View:
    """One value along each named axis, the nearest to the one given."""
    for axis, value in nearest.items():
        view = view.at(**{axis: int(np.argmin(np.abs(view.axes[axis] - value)))})
    return view


def solved(view: View) -> Array:
    return np.isin(view.read("status"), (OK, UNSTABLE))


def best_solved(view: View) -> View:
    """The first scheme and the smallest step among those with the most cases that are ok."""
    status = view.along("status", "scheme", "alpha", "tau")
    score = (status == OK).sum(axis=1) + 1e-9 * (status == UNSTABLE).sum(axis=1)  # (scheme, tau)
    scheme = int(np.argmax(score.max(axis=1)))
    tau = int(np.argmin(np.where(score[scheme] == score.max(), view.axes["tau"], np.inf)))
    view = view.at(scheme=scheme, tau=tau)
    own = status[scheme, :, tau]
    return view.at(alpha=np.flatnonzero(own == (OK if np.any(own == OK) else UNSTABLE)))


def describe(view: View, *names: str) -> str:
    """The axes among `names` that have one value."""
    single = (name for name in names if len(view.axes[name]) == 1)
    return ", ".join(
        _SYMBOLS.get(name, f"{name} = ") + label(view.axes[name][0]).replace("inf", "∞") for name in single
    )


def case_lines(view: View) -> Iterator[tuple[View, dict[str, Any]]]:
    """A line for each scheme and α. Colour follows whichever varies, α before the scheme."""
    view = some(view, "alpha", min(len(COLOURS), max(1, MAX_LINES // len(view.axes["scheme"]))))
    varying = [name for name in ("scheme", "alpha") if len(view.axes[name]) > 1] or ["scheme"]
    for scheme, alpha in np.ndindex(len(view.axes["scheme"]), len(view.axes["alpha"])):
        one = view.at(scheme=scheme, alpha=alpha)
        by_alpha = "alpha" in varying
        yield (
            one,
            {
                "color": COLOURS[(alpha if by_alpha else scheme) % len(COLOURS)],
                "linestyle": LINES[(scheme if by_alpha else scheme // len(COLOURS)) % len(LINES)],
                "marker": MARKERS[scheme % len(MARKERS)],
                "markersize": 4,
                "label": describe(one, *varying),
            },
        )


def finish(ax: Any, title: str, xlabel: str, ylabel: str) -> None:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set_title(title, fontsize=11, parse_math=False)
    if ax.get_legend_handles_labels()[0]:
        ax.grid(alpha=0.25)
        for text in ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=9).get_texts():
            text.set_parse_math(False)


def plain_ticks(axis: Any, values: Array) -> None:
    """On a logarithmic axis that spans little, decades alone would leave it almost bare."""
    from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

    if values.max() < 100 * values.min():
        targets = np.log(np.geomspace(values.min(), values.max(), 6))
        ticks = np.unique(values[np.abs(np.log(values) - targets[:, None]).argmin(axis=1)])
        axis.set_major_locator(FixedLocator(ticks.tolist()))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
        axis.set_minor_locator(NullLocator())


def drawable(values: Array) -> Array:
    """NaN for what a logarithmic axis cannot hold: an unstable case can reach 1e300, and an exact one 0."""
    values = np.where((values > 1e-280) & (values < 1e280), values, np.nan)
    return np.where(values / 1e40 < np.nanmin(values, initial=np.inf), values, np.nan)


def cell_edges(centres: Array, lone_width: float) -> Array:
    if len(centres) == 1:
        return np.asarray(centres[0] + lone_width * np.array([-0.5, 0.5]))
    middles = (centres[1:] + centres[:-1]) / 2
    return np.asarray(np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]])
