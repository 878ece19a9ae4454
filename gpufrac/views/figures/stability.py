"""The outcome of each case over (α, τ), with the limit from the theory."""

from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.problem.cases import OK, STATUS
from gpufrac.store.view import View
from gpufrac.views.figures.style import Kind, cell_edges, describe, finish, plain_ticks, spaced, step_label
from gpufrac.views.picking import each, some

_FILLS = ("#FFFFFF", "#9FD0EE", "#F2C66D", "#D55E00", "#BBBBBB", "#CC79A7", "#555555")  # by status


def _limits(view: View) -> Array:
    return view.along("max_tau", "alpha") if "max_tau" in view.entries else np.full(len(view.axes["alpha"]), np.inf)


def _eventful(view: View) -> list[View]:
    """Return the schemes that have a limit, or a case that is not ok."""
    schemes = each(view, "scheme", 100)
    return [one for one in schemes if np.any(one.read("status") != OK) or np.isfinite(_limits(one)).any()]


def _stability(view: View, ax: Any) -> None:
    from matplotlib.colors import ListedColormap

    scheme = next(iter(_eventful(view)), view.at(scheme=0))
    view = some(some(scheme, "alpha", 2000), view.step_axis, 2000)
    alpha, tau = view.axes["alpha"], view.axes[view.step_axis]
    status, limit = view.along("status", view.step_axis, "alpha"), _limits(view)
    across, up = np.clip(cell_edges(alpha, 0.1), 0, 2), np.exp(cell_edges(np.log(tau), 1.0))
    grid = {"edgecolors": "white", "linewidth": 0.5} if max(status.shape) <= 40 else {"rasterized": True}
    ax.pcolormesh(across, up, status, cmap=ListedColormap(_FILLS), vmin=-0.5, vmax=len(_FILLS) - 0.5, **grid)
    for code in np.unique(status):
        ax.fill([], [], facecolor=_FILLS[code], edgecolor="#777777", label=STATUS[code].replace("_", " "))
    if np.any(finite := np.isfinite(limit) & (limit > 0)):
        marker = "o" if len(alpha) <= 40 else ""
        ax.plot(alpha, np.where(finite, limit, np.nan), color="black", marker=marker, markersize=3, label="max_tau")
    angles = view.geometry("sector_angle", "alpha")
    if "max_tau" in view.entries and np.ptp(angles) == 0 and across[0] < (edge := 2 * angles[0] / np.pi) < across[-1]:
        ax.axvline(edge, color="black", linestyle="--", label=f"sector limit,\nα = {edge:.3g}")
    ax.set(yscale="log", xlim=across[[0, -1]], ylim=up[[0, -1]])
    plain_ticks(ax.yaxis, tau)
    if len(alpha) <= 8:
        ax.set_xticks(alpha[spaced(alpha)])
    finish(ax, describe(view, "scheme"), "α", step_label(view))
    ax.grid(False)


KINDS = (
    Kind(
        "stability",
        "Stability",
        "One cell for each case. A theorem holds below max_tau, where there is one, and left of the sector limit.",
        "any result",
        lambda view: True,
        _stability,
        lambda view: iter(_eventful(view)[:6]),
        shows_failures=True,
    ),
)
