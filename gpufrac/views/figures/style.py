"""What the figures share: colours, labels and axes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError
from gpufrac.store.view import View, label
from gpufrac.views.description import idle_axes
from gpufrac.views.picking import most_solved, some

SIZE = (6.6, 4.2)
# Okabe and Ito's palette, for every kind of colour vision; its yellow is left out, being faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vPX<>ph*d"
LINES: tuple[Any, ...] = ("-", "--", "-.", ":")
GUIDE: dict[str, Any] = {"color": "#555555", "linewidth": 1.0, "linestyle": (0, (2, 2))}
MAX_LINES = 16
_TICK_SPACING = 0.12  # the least share of an axis between two labels
_SYMBOLS = {"scheme": "", "alpha": "α = ", "steps": "N = ", "tolerance": "tolerance ", "p": "p = ", "q": "q = "}


@dataclass(frozen=True)
class Kind:
    name: str
    heading: str
    caption: str
    needs: str
    applies: Callable[[View], bool]
    draw: Callable[..., None]  # of a view and Matplotlib's axes
    panels: Callable[[View], Iterator[View]]  # the selections that a report shows
    # For a figure that draws parameters: the keywords `of` and `against` of `draw` that a report shows.
    choices: Callable[[View], Iterator[dict[str, Any]]] | None = None
    shows_failures: bool = False
    needs_norms: bool = False  # over time

    def part_of(self, view: View) -> View:
        """Other figures take one value of each parameter."""
        return view if self.choices else most_solved(view, view.parameters, least=self.shows_failures)

    def report_panels(self, view: View) -> Iterator[tuple[View, dict[str, Any]]]:
        """Yield the selection and the keywords of each figure of this kind that a report shows."""
        part = self.part_of(view)
        if self.applies(part):
            choices = list(self.choices(part)) if self.choices else [{}]
            yield from product(self.panels(part), choices)


def without_norms(asked: str) -> InputError:
    """Return the error for a figure of the norms over time, asked of a result that has none."""
    return InputError(
        f"{asked} needs the norms over time, and this result was made with norms = false; run the sweep without that"
    )


def describe(view: View, *names: str) -> str:
    """The axes among `names` that have one value. "steps" also stands for the tolerance."""
    names = tuple(view.step_name if name == "steps" else name for name in names)
    idle = idle_axes(view)
    single = (name for name in names if len(view.axes[name]) == 1 and name not in idle)
    symbols = _SYMBOLS | ({"steps": "steps = "} if "N" in view.parameters else {})
    return ", ".join(symbols.get(name, f"{name} = ") + label(view.axes[name][0]).replace("inf", "∞") for name in single)


def time_label(t: float) -> str:
    """Return a time as it was given if that is short, as in "t = 100.25", and otherwise with four digits."""
    is_short = float(f"{t:.6g}") == float(f"{t:.12g}")
    return f"t = {t:.6g}" if is_short else f"t = {float(f'{t:.4g}'):g}"


def step_label(view: View) -> str:
    return "tolerance" if "tolerance" in view.axes else "mean step τ" if "grading" in view.entries else "step τ"


def palette(count: int) -> Sequence[Any]:
    """Return that many colours: distinct ones for a few lines, and a ramp from dark to light for more."""
    from matplotlib import colormaps

    return COLOURS[:count] if count <= len(COLOURS) else list(colormaps["viridis"](np.linspace(0, 0.9, count)))


def case_lines(view: View) -> Iterator[tuple[View, dict[str, Any]]]:
    """Yield each scheme and α with the style of its line. The colour follows α, or the scheme if α does not vary."""
    room = max(1, MAX_LINES // len(view.axes["scheme"]))
    view = some(view, "alpha", room if len(view.axes["alpha"]) <= room else min(room, len(COLOURS)))
    varying = [name for name in ("scheme", "alpha") if len(view.axes[name]) > 1] or ["scheme"]
    colours = palette(len(view.axes["alpha"])) if "alpha" in varying else COLOURS
    for scheme, alpha in np.ndindex(len(view.axes["scheme"]), len(view.axes["alpha"])):
        one = view.at(scheme=scheme, alpha=alpha)
        colour, line = (alpha, scheme) if "alpha" in varying else (scheme, scheme // len(COLOURS))
        style = {"color": colours[colour % len(colours)], "linestyle": LINES[line % len(LINES)], "markersize": 4}
        yield one, style | {"marker": MARKERS[scheme % len(MARKERS)], "label": describe(one, *varying)}


def literal(text: str) -> str:
    """Return text that Matplotlib draws as it stands. Labels that the user sets later may still hold formulas."""
    return text.replace("$", r"\$")


def finish(ax: Any, title: str, xlabel: str, ylabel: str, legend: list[Any] | None = None) -> None:
    """Label the axes, and put a legend beside them: of these entries, or else of the lines that have a label."""
    ax.set_xlabel(literal(xlabel))
    ax.set_ylabel(literal(ylabel))
    ax.set_title(literal(title), fontsize=11, wrap=True, pad=14)  # It leaves room for a factor such as 1e-6.
    entries = legend or ax.get_legend_handles_labels()[0]
    if entries:
        ax.grid(alpha=0.25)
        spacing = 0.5 if len(entries) <= 12 else 0.2
        place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0.2}
        for text in ax.legend(handles=entries, frameon=False, fontsize=9, labelspacing=spacing, **place).get_texts():
            text.set_text(literal(text.get_text()))


def spaced(positions: Array, least: float = _TICK_SPACING) -> Array:
    """Return the places in ascending `positions` of those that lie at least that share of their range apart."""
    kept = [0]
    for place in range(1, len(positions)):
        if positions[place] - positions[kept[-1]] >= least * np.ptp(positions):
            kept.append(place)
    return np.array(kept)


def plain_ticks(axis: Any, values: Array) -> None:
    """On a logarithmic axis that spans little, decades alone would leave it almost bare."""
    from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

    if values.max() < 100 * values.min():
        targets = np.log(np.geomspace(values.min(), values.max(), 6))
        ticks = np.unique(values[np.abs(np.log(values) - targets[:, None]).argmin(axis=1)])
        axis.set_major_locator(FixedLocator(ticks[spaced(np.log(ticks), 0.16)].tolist()))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
        axis.set_minor_locator(NullLocator())


def cell_edges(centres: Array, lone_width: float) -> Array:
    if len(centres) == 1:
        return np.asarray(centres[0] + lone_width * np.array([-0.5, 0.5]))
    middles = (centres[1:] + centres[:-1]) / 2
    return np.asarray(np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]])
