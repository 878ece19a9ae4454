"""Figures of a result with samples: bands, a histogram, a scatter plot and Sobol indices."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from gpufrac.arrays import Array, spread
from gpufrac.files.per_sample import SAMPLE
from gpufrac.store.statistics import (
    VALUES_AT_ONCE,
    counted,
    has_sensitivity,
    is_unstable_throughout,
    moments_and_quantiles,
    sobol_indices,
    statistics_of,
)
from gpufrac.store.view import View
from gpufrac.views.description import is_ensemble
from gpufrac.views.figures.lines import checked, kept_times, say_if_empty, spans, time_axis
from gpufrac.views.figures.style import COLOURS, LINES, Kind, describe, finish, palette, time_label
from gpufrac.views.figures.subjects import ordinary_unknowns, shown_subjects, subject, symbol, values_of
from gpufrac.views.picking import best_method, each, most_solved, only

_BANDS = (0.025, 0.25, 0.75, 0.975)  # the quantiles that bound the outer and the inner band
_POINTS = 400  # along an axis
_DOTS = 20_000
_BINS = 40
_MAX_PANELS = 8


def _one_ensemble(view: View) -> View:
    """Return all samples for one value of each other axis."""
    view = only(best_method(view), p=2, q=2)
    return most_solved(view, [dim for dim in view.variant_dims if dim != SAMPLE])


def _title(view: View, name: str, at_one_time: bool) -> str:
    """Describe the cases that are drawn, and say how many samples count."""
    others = [dim for dim in view.variant_dims if dim != SAMPLE]
    exponents = [dim for dim in ("p", "q") if name in view.entries and dim in view.entries[name].dims]
    parts = [describe(view, "scheme", "steps", *others, *exponents)]
    if at_one_time and name not in view.entries:
        parts.append(time_label(view.times(time=kept_times(view)[-1:]).item()))
    count = np.count_nonzero(_counts(view))
    total = view.sizes[SAMPLE]
    if is_unstable_throughout(view):
        parts.append(f"{count:,} unstable samples")
    else:
        parts.append(f"{total:,} samples" if count == total else f"the {count:,} of {total:,} samples that are ok")
    return ", ".join(filter(None, parts))


def _counts(view: View) -> Array:
    """Return a mask of the samples that are drawn, in a view with one ensemble."""
    return counted(view, is_unstable_throughout(view)).ravel()


def _curves(view: View) -> list[str]:
    """Return the names of what is one number at each of several times. A grading may give each sample other times."""
    has_common_times = "t" not in view.history_entries or SAMPLE not in view.history_entries["t"].dims
    if not (view.history_entries and has_common_times and len(kept_times(view)) > 1):
        return []
    return [*view.probes, *ordinary_unknowns(view)]


def _profiles(view: View) -> list[str]:
    """Return the names of the unknowns, if they are real fields on an interval."""
    is_real = view.has_fields and np.dtype(view.history_entries["u"].dtype).kind == "f"
    return (view.unknowns or ["u"]) if is_real and list(view.space) == ["x"] else []


def _over_time(view: View, name: str, reduction: Any) -> tuple[Array, Array, str, bool]:
    """Return the times, the rows of a reduction of a curve at them, its label, and whether time is logarithmic."""
    times, is_log = time_axis(view, _POINTS)
    rows = []
    for block in np.array_split(times, min(len(times), 1 + len(times) * view.sizes[SAMPLE] // VALUES_AT_ONCE)):
        values, label = values_of(view, name, [SAMPLE], block)
        rows.append(reduction(values, _counts(view)))
    return view.times(time=times), np.hstack(rows), label, is_log


def _bands(view: View, ax: Any, of: str | None = None) -> None:
    view = _one_ensemble(view)
    names = [*_curves(view), *_profiles(view)]
    name = checked("of", names[0] if of is None else of, names)
    is_curve = name in _curves(view)
    if is_curve:
        x, rows, label, is_log = _over_time(view, name, partial(moments_and_quantiles, quantiles=_BANDS))
        ax.set_xscale("log" if is_log else "linear")
    else:
        nodes = spread(np.arange(view.space["x"]), _POINTS)
        x, label = view.history("x", x=nodes), name
        at_end = view.inside(time=kept_times(view)[-1:], x=nodes)
        rows = statistics_of(at_end, name, _BANDS, is_unstable_throughout(view))[0].reshape(-1, len(x))
    mean, _, lowest, low, high, highest = rows
    ax.fill_between(x, lowest, highest, color=COLOURS[0], alpha=0.2, linewidth=0, label="95% of samples")
    ax.fill_between(x, low, high, color=COLOURS[0], alpha=0.45, linewidth=0, label="50% of samples")
    ax.plot(x, mean, color="black", label="mean")
    say_if_empty(ax, mean)
    finish(ax, _title(view, name, at_one_time=not is_curve), "t" if is_curve else "x", label)


def _last_values(view: View, of: str | None) -> tuple[str, Array, str]:
    """Return the name of what is drawn, its value in each sample or NaN unless that is ok, and its label."""
    name = of if of in view.sampled else subject(view, of)
    assert name is not None
    values, label = values_of(view, name, [SAMPLE])
    return name, np.where(_counts(view), values, np.nan), symbol(label)


def _histogram(view: View, ax: Any, of: str | None = None) -> None:
    view = _one_ensemble(view)
    name, values, label = _last_values(view, of)
    finite = values[np.isfinite(values)]
    if spans(finite, 1000):
        ax.hist(finite, np.geomspace(finite.min(), finite.max(), _BINS + 1), color=COLOURS[0])
        ax.set_xscale("log")
    elif finite.size:
        is_constant = np.ptp(finite) <= 1e-12 * np.abs(finite).max()
        ax.hist(finite[0] + 0 * finite if is_constant else finite, 1 if is_constant else _BINS, color=COLOURS[0])
    say_if_empty(ax, values)
    finish(ax, _title(view, name, at_one_time=True), label, "samples")


def _scatter(view: View, ax: Any, of: str | None = None, against: str | None = None) -> None:
    view = _one_ensemble(view)
    name, values, label = _last_values(view, of)
    across = checked("against", view.sampled[0] if against is None else against, view.sampled)
    x = view.axes[across][:_DOTS]
    ax.scatter(x, values[:_DOTS], float(np.clip(20_000 / len(x), 2, 25)), COLOURS[0], linewidths=0, rasterized=True)
    ax.set(xscale="log" if spans(x, 100) else "linear", yscale="log" if spans(values, 1000) else "linear")
    ax.grid(alpha=0.25)
    say_if_empty(ax, values)
    thinned = f"; the first {_DOTS:,} are drawn" if len(values) > _DOTS else ""
    finish(ax, _title(view, name, at_one_time=True) + thinned, symbol(across), label)


def _sensitivity(view: View, ax: Any, of: str | None = None) -> None:
    view = _one_ensemble(view)
    name = subject(view, of)
    inputs = [symbol(one) for one in view.sampled]
    indices = partial(sobol_indices, inputs=len(inputs))
    is_curve = name in _curves(view)
    if is_curve:
        t, rows, label, is_log = _over_time(view, name, indices)
        rows[:, ~rows.any(axis=0)] = np.nan  # Where nothing varies, as at t = 0, nothing is explained.
        for sampled, colour, first, total in zip(inputs, palette(len(inputs)), *np.split(rows, 2), strict=True):
            ax.plot(t, first, color=colour, label=f"{sampled}, first order")
            ax.plot(t, total, color=colour, linestyle=LINES[1], label=f"{sampled}, total")
        ax.set_xscale("log" if is_log else "linear")
    else:
        values, label = values_of(view, name, [SAMPLE])
        first, total = np.split(indices(values[:, None], _counts(view))[:, 0], 2)
        places = np.arange(len(inputs))
        ax.bar(places - 0.2, first, 0.4, color=COLOURS[0], label="first order")
        ax.bar(places + 0.2, total, 0.4, color=COLOURS[1], label="total")
        ax.set_xticks(places, inputs)
    ax.set_ylim(-0.05, 1.05)
    finish(ax, _title(view, name, at_one_time=not is_curve), "t" if is_curve else "", f"Sobol index of {label}")


def _has_ensemble(view: View) -> bool:
    return is_ensemble(view) and bool(counted(view, unstable=True).any())


def banded(view: View) -> list[str]:
    """Return the names of what can be drawn with bands."""
    one = _one_ensemble(view)
    return [*_curves(one), *_profiles(one)]


def _panels(view: View) -> Iterator[View]:
    """Yield the ensembles of a few values of alpha, unless that is sampled."""
    return iter([view]) if "alpha" in view.sampled else filter(_has_ensemble, each(view, "alpha", 2))


def _of_subjects(view: View) -> Iterator[dict[str, Any]]:
    return ({"of": name} for name in shown_subjects(view))


def _pairs(view: View) -> Iterator[dict[str, Any]]:
    pairs = ({"of": name, "against": sampled} for name in shown_subjects(view) for sampled in view.sampled)
    return islice(pairs, _MAX_PANELS)


_NEEDS = "several samples, of which some are ok"
KINDS = (
    Kind(
        "bands",
        "Bands",
        "The mean over the samples, and the ranges that hold the middle 50% and 95% of them at each point.",
        f"{_NEEDS}; and a probe or an ordinary unknown at several times, or a real field on an interval",
        lambda view: _has_ensemble(view) and bool(banded(view)),
        _bands,
        _panels,
        lambda view: ({"of": name} for name in banded(view)[:_MAX_PANELS]),
    ),
    Kind(
        "histogram",
        "Histograms",
        "A probe or an unknown is taken at the last stored time.",
        _NEEDS,
        _has_ensemble,
        _histogram,
        _panels,
        _of_subjects,
    ),
    Kind(
        "scatter",
        "Against a sampled value",
        "One dot for each sample. A probe or an unknown is taken at the last stored time.",
        f"{_NEEDS}; and a sampled α or parameter",
        lambda view: _has_ensemble(view) and bool(view.sampled),
        _scatter,
        _panels,
        _pairs,
    ),
    Kind(
        "sensitivity",
        "Sensitivity",
        "The share of the variance that each input causes alone (first order), and with the others (total).",
        "all the samples of a sweep with sensitivity = true",
        lambda view: _has_ensemble(view) and has_sensitivity(view),
        _sensitivity,
        _panels,
        _of_subjects,
    ),
)
