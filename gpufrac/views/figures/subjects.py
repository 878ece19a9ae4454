"""What a figure can show as one number for each case: a probe, an ordinary unknown or a statistic."""

from collections.abc import Sequence

import numpy as np

from gpufrac.arrays import Array
from gpufrac.operators.stacked import UNKNOWN_AXIS
from gpufrac.recorders.events import count_and_time
from gpufrac.recorders.norms import Norms
from gpufrac.recorders.outcomes import OUTCOMES, TIME_ACCURATE
from gpufrac.recorders.probes import PROBE_VALUES
from gpufrac.recorders.snapshots import HistoryNorms
from gpufrac.store.view import View
from gpufrac.views.description import is_regularity_study
from gpufrac.views.figures.lines import (
    checked,
    kept_times,
)
from gpufrac.views.figures.style import (
    without_norms,
)
from gpufrac.views.picking import worth_drawing


def _statistics(view: View) -> list[str]:
    counts = ["steps_taken", *(count_and_time(event)[0] for event in view.events)]
    names = [name for name in view.variables if np.dtype(view.entries[name].dtype).kind == "f" or name in counts]
    return [name for name in names if view.has_norms or name not in Norms.variables]


def ordinary_unknowns(view: View) -> list[str]:
    """Return the names of the unknowns, if they are single numbers and were stored."""
    return (view.unknowns or ["u"]) if view.has_fields and not view.space else []


def norms_in_time(view: View) -> list[str]:
    return [name for name in HistoryNorms.variables if name in view.history_entries]


def _usual_statistic(view: View) -> str | None:
    """Return the statistic to draw if none is named. Without the norms over time, there may be none."""
    if not view.has_norms:
        kept = [*norms_in_time(view), *view.entries]
        return next((name for name in ("u_norm", "error_final", "steps_taken") if name in kept), None)
    has_ratio = view.has_operator and not view.unknowns  # it tells a modeller little of a system
    return "ratio" if has_ratio and np.isfinite(view.read("ratio")).any() else "norm_u"


def is_of_every_case(view: View, name: str) -> bool:
    """Say whether the variable means something whatever the status: it tells of the operator, or of the solve."""
    return name in view.entries and (
        view.step_axis not in view.entries[name].dims or name in (*OUTCOMES, TIME_ACCURATE)
    )


def values_of(
    view: View, name: str, dims: Sequence[str], times: Array | None = None, may_be_probe: bool = True
) -> tuple[Array, str]:
    """Return real values along those axes, and then along any `times`, with their label."""
    counts = worth_drawing(view.along("status", *dims))
    last = kept_times(view)[-1:] if view.history_entries else np.zeros(0, int)
    history_times = last if times is None else times
    if name in view.probes and may_be_probe:
        probe = np.array([view.probes.index(name)])
        values = view.history(PROBE_VALUES, *dims, probe=probe, time=history_times)[..., 0, :]
    elif name in ordinary_unknowns(view) and (times is not None or name not in view.entries):
        unknown = {UNKNOWN_AXIS: np.array([view.unknowns.index(name)])} if view.unknowns else {}
        values = view.history("u", *dims, time=history_times, **unknown).reshape(*counts.shape, -1)
    elif name in norms_in_time(view):
        values = view.history(name, *dims, time=last)
    else:
        values = view.along(name, *dims)[..., None]
        counts |= is_of_every_case(view, name)
    is_complex = np.any(counts[..., None] & (values.imag != 0))
    values, label = (np.abs(values), f"|{name}|") if is_complex else (values.real, name)
    values = np.where(counts[..., None] & (np.abs(values) < 1e280), values, np.nan)
    return values[..., 0] if times is None else values, label


def subject(view: View, of: str | None) -> str:
    """Return the checked name of what a figure shows, which by default is the first probe or a statistic."""
    if of is None:
        curves = view.probes or (ordinary_unknowns(view) if view.has_samples else [])
        of = curves[0] if curves else _usual_statistic(view)
    if of is None:
        raise without_norms("without a history or `of`, this figure")
    if not view.has_norms and isinstance(of, str) and of in Norms.variables:
        raise without_norms(f"of = {of!r}")
    return checked("of", of, [*view.probes, *ordinary_unknowns(view), *_statistics(view), *norms_in_time(view)])


def symbol(name: str) -> str:
    return "α" if name == "alpha" else name


def shown_subjects(view: View) -> list[str]:
    """Return the names of what a report draws."""
    curves = view.probes or ordinary_unknowns(view)
    names: list[str | None] = [*(name for event in view.events[:2] for name in count_and_time(event)), *curves[:3]]
    if is_regularity_study(view):
        names.append(_usual_statistic(view))
    elif not curves:
        names.append(next(iter(norms_in_time(view)), _usual_statistic(view)))
    if "error_final" in view.entries:
        names.append("error_final")
    return [name for name in dict.fromkeys(names) if name is not None]
