"""The choice of what to draw: a few cases from many, and the values that fit on an axis."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpufrac.arrays import Array, spread
from gpufrac.problem.cases import INACCURATE, OK, STOPPED, UNSTABLE
from gpufrac.store.view import View

_DOUBTFUL = (UNSTABLE, INACCURATE, STOPPED)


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
    return np.isin(view.read("status"), (OK, *_DOUBTFUL))


def merit(status: Array) -> Array:
    """Any number of unstable cases counts for less than one that is ok."""
    return np.asarray((status == OK) + 1e-9 * np.isin(status, _DOUBTFUL))


def most_solved(view: View, names: Sequence[str], least: bool = False) -> View:
    """The first values of those axes among the ones with the most cases that are ok."""
    others = tuple(axis for axis, dim in enumerate(view.case_dims) if dim not in names)
    score = merit(view.read("status")).sum(axis=others)
    place = np.unravel_index(score.argmin() if least else score.argmax(), score.shape)
    return view.at(**dict(zip((dim for dim in view.case_dims if dim in names), place, strict=True)))


def best_method(view: View) -> View:
    """The first scheme and the smallest step among those with the most cases that are ok."""
    status = view.along("status", "scheme", view.step_axis, *view.variant_dims)
    score = merit(status).reshape(*status.shape[:2], -1).sum(axis=2)
    scheme = int(np.argmax(score.max(axis=1)))
    step = int(np.argmin(np.where(score[scheme] == score.max(), view.axes[view.step_axis], np.inf)))
    return view.at(scheme=scheme, **{view.step_axis: step})


def worth_drawing(status: Array) -> Array:
    """The cases that are ok, or if there are none, the unstable, inaccurate or stopped ones."""
    return np.asarray(np.isin(status, OK if np.any(status == OK) else _DOUBTFUL))


def usable(view: View, names: Sequence[str]) -> View:
    """The values of those axes that have a case worth drawing."""
    counts = worth_drawing(view.read("status"))
    return view.at(**{name: np.flatnonzero(view.anywhere(counts, name)) for name in names})


def best_solved(view: View) -> View:
    return usable(best_method(view), ["alpha"])


def drawable(values: Array) -> Array:
    """NaN for what a logarithmic axis cannot hold: an unstable case can reach 1e300, and an exact one 0."""
    values = np.where((values > 1e-280) & (values < 1e280), values, np.nan)
    return np.where(values / 1e40 < np.nanmin(values, initial=np.inf), values, np.nan)
