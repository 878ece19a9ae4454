"""The tables of a result with samples: statistics in place of a row for each, Sobol indices, and the strong order."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from gpufrac.arrays import Array
from gpufrac.files.per_sample import SAMPLE
from gpufrac.problem.axes import coordinate
from gpufrac.recorders.probes import PROBE_VALUES
from gpufrac.store.statistics import (
    USUAL_QUANTILES,
    VALUES_AT_ONCE,
    counted,
    has_sensitivity,
    is_unstable_throughout,
    moments_and_quantiles,
    reduced,
    sobol_indices,
)
from gpufrac.store.view import View, label
from gpufrac.views import case_tables as by_cases
from gpufrac.views.description import has_noise, idle_axes, is_regularity_study
from gpufrac.views.tables import Columns, Table, number

_SAME_GROWTH = 0.05  # allows for step counts that were rounded


def _keys(view: View, dims: Sequence[str]) -> tuple[dict[str, int], str]:
    """Return the place among `dims` of each axis that needs a column, and the end of a title that gives the others."""
    places = {coordinate(dim): place for place, dim in enumerate(dims) if dim not in idle_axes(view)}
    keys = {name: place for name, place in places.items() if len(view.axes[name]) > 1}
    return keys, "".join(f", {name} = {label(view.axes[name][0])}" for name in places if name not in keys)


def _labels(view: View, keys: dict[str, int], case: tuple[int, ...]) -> list[str]:
    return [label(view.axes[name][case[place]]) for name, place in keys.items()]


def _statistics_table(view: View, title: str, columns: Columns) -> Table:
    """Return a row for each column and each combination of the other axes."""
    keys, fixed = _keys(view, view.case_dims[:-1])
    unstable = is_unstable_throughout(view)
    counts = counted(view, unstable).sum(axis=-1)
    shows_counts = bool(np.any(counts < view.sizes[SAMPLE]))
    rows = []
    for name, values in columns.items():
        figures = reduced(view, values, moments_and_quantiles, unstable)
        for case in np.ndindex(counts.shape):
            count = [f"{counts[case]:,}"] if shows_counts else []
            rows.append([name, *_labels(view, keys, case), *map(number, figures[case].tolist()), *count])
    header = ["name", *keys, "mean", "std", *(f"{100 * share:g}%" for share in USUAL_QUANTILES)]
    header += ["counted" if unstable else "ok"] * shows_counts
    return Table(f"{title}, over {view.sizes[SAMPLE]:,} {'unstable ' * unstable}samples{fixed}", header, rows)


def _sensitivity_table(view: View, title: str, columns: Columns) -> Table:
    keys, fixed = _keys(view, view.case_dims[:-1])
    inputs = len(view.sampled)
    unstable = is_unstable_throughout(view)
    rows = []
    for name, values in columns.items():
        indices = reduced(view, values, partial(sobol_indices, inputs=inputs), unstable)
        for case in np.ndindex(indices.shape[:-1]):
            for sampled, *pair in zip(view.sampled, *indices[case].reshape(2, inputs).tolist(), strict=True):
                cells = ["-" if math.isnan(index) else f"{index:.3f}" for index in pair]
                rows.append([name, *_labels(view, keys, case), sampled, *cells])
    remark = "" if counted(view, unstable).all() else ", without the draws that have a sample which is not ok"
    return Table(f"{title}: Sobol indices{fixed}{remark}", ["name", *keys, "input", "first", "total"], rows)


def _norm_columns(view: View) -> tuple[str, Columns]:
    """Return the norms over time for the first p and q."""
    names = ["norm_u", "norm_Au", "norm_dtu"] if view.has_operator else ["norm_u", "norm_dtu"]
    names += ["ratio"] * by_cases.has_ratio(view)
    title = f"Norms with p = {label(view.axes['p'][0])} and q = {label(view.axes['q'][0])}"
    return title, {name: view.along(name, *view.case_dims) for name in names}


def _subjects(view: View) -> Iterator[tuple[str, Columns]]:
    """Yield the title and the columns of what the sweep asked for: events, probes or the solution, and norms."""
    if view.events:
        yield by_cases.event_summaries(view)
    title, columns = by_cases.last_probes(view) if view.probes else by_cases.last_solution(view)
    if columns:
        yield title, {name: values for name, values in columns.items() if name != "t"}
    if view.has_norms and (not columns or (is_regularity_study(view) and not has_noise(view))):
        yield _norm_columns(view)


def _final_values(view: View) -> Array:
    """Return the fields of one step size, or else its probes, at the last time, with one axis after those of cases."""
    last = np.array([view.history_entries["time"].shape[0] - 1])
    values = view.history("u" if view.has_fields else PROBE_VALUES, *view.case_dims, time=last)
    return values.reshape(*values.shape[: len(view.case_dims)], -1)


def _mean_square_change(coarse: View, fine: View, unstable: bool) -> Array:
    """Return the mean over the samples and the nodes of |u − u′|² at the last time, between two step sizes."""
    width = _final_values(coarse.at(**{SAMPLE: 0})).size
    height = max(1, VALUES_AT_ONCE // width)
    total = counts = np.zeros(())
    for first in range(0, coarse.sizes[SAMPLE], height):
        first_part, second_part = (one.at(**{SAMPLE: slice(first, first + height)}) for one in (coarse, fine))
        is_ok = counted(first_part, unstable) & counted(second_part, unstable)
        squares = np.mean(np.abs(_final_values(first_part) - _final_values(second_part)) ** 2, axis=-1)
        total = total + np.where(is_ok, squares, 0).sum(axis=-1)
        counts = counts + is_ok.sum(axis=-1)
    return np.asarray(total / np.where(counts, counts, np.nan))


def _orders(changes: Array, steps: Array) -> Array:
    """Return the order at which each change has fallen from the one before, or NaN.

    Two changes compare only if the steps grow by the same factor in both.
    """
    growth = np.diff(np.log(steps))
    before = np.r_[np.nan, growth[:-1]]
    with np.errstate(all="ignore"):
        orders = -np.diff(np.log(changes), prepend=np.nan) / before
    return np.where(np.abs(growth - before) <= _SAME_GROWTH * before, orders, np.nan)


def strong_order_tables(view: View) -> Iterator[Table]:
    """Yield the change of the paths from each step size to the next finer one, and the order at which that falls."""
    if not (has_noise(view) and view.sizes[view.step_axis] > 1 and (view.has_fields or view.probes)):
        return
    view = view.at(**{view.step_axis: np.argsort(view.axes["steps"])})
    by_step = list(view.each(view.step_axis))
    if np.ptp([one.times()[-1] for one in by_step]):  # The last time that is kept has moved with the steps.
        return
    axis = view.case_dims.index(view.step_axis)
    squares = [_mean_square_change(*pair, is_unstable_throughout(view)) for pair in pairwise(by_step)]
    changes = np.sqrt(np.concatenate(squares, axis))
    changes = np.moveaxis(changes, axis, -1)
    steps = view.axes["steps"]
    orders = _orders(changes, steps)

    keys, fixed = _keys(view, [dim for dim in view.case_dims[:-1] if dim != view.step_axis])
    rows = []
    for case in np.ndindex(changes.shape[:-1]):
        labels = _labels(view, keys, case)
        rows.append([*labels, "change", *(number(change, 3) for change in changes[case].tolist())])
        rows.append([*[""] * len(keys), "order", *(f"{one:.2f}" if np.isfinite(one) else "-" for one in orders[case])])
    subject = "u" if view.has_fields else "the probes"
    title = f"Strong convergence: root mean square of the change of {subject} at the last time with the next N{fixed}"
    yield Table(title, [*keys, "", *(f"N={count}" for count in steps[:-1])], rows)


def sample_tables(view: View) -> Iterator[Table]:
    """Yield the tables that sum up the samples."""
    yield from strong_order_tables(view)
    for title, columns in _subjects(view):
        yield _statistics_table(view, title, columns)
        if has_sensitivity(view):
            yield _sensitivity_table(view, title, columns)
