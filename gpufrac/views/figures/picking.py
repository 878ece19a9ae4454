"""The choice of what to draw: a few cases from many, and the values that fit on an axis."""

from collections.abc import Iterator

import numpy as np

from gpufrac.arrays import Array, spread
from gpufrac.problem.cases import OK, UNSTABLE
from gpufrac.store.view import View


def some(view: View, axis: str, most: int) -> View:
    """A few values that span the axis, in ascending order; the middle one if there is room for only one."""
    order = np.arange(len(view.axes[axis])) if axis == "scheme" else np.argsort(view.axes[axis])
    return view.at(**{axis: spread(order, most) if most > 1 else order[(len(order) - 1) // 2]})


def each(view: View, axis: str, most: int) -> Iterator[View]:
    return some(view, axis, most).each(axis)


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


def drawable(values: Array) -> Array:
    """NaN for what a logarithmic axis cannot hold: an unstable case can reach 1e300, and an exact one 0."""
    values = np.where((values > 1e-280) & (values < 1e280), values, np.nan)
    return np.where(values / 1e40 < np.nanmin(values, initial=np.inf), values, np.nan)
