"""The outcome of a result's cases, in words.

A *warning* says that some numbers are missing or cannot be trusted, and the user sees it as a notice. A *caution* is a
warning that is known before the run, and is stored with the result. A *remark* only helps to read a table, and the user
sees it as a note.
"""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import listed
from gpufrac.operators.geometry import Geometry, outside_sector
from gpufrac.problem.axes import MAX_ATTEMPTS
from gpufrac.problem.cases import INACCURATE, NOT_APPLICABLE, OK, OVERFLOW, PENDING, STOPPED, UNSTABLE
from gpufrac.recorders.events import FIRING_AXIS, count_and_time, event_group
from gpufrac.recorders.outcomes import TIME_ACCURATE
from gpufrac.recorders.probes import PROBE_VALUES
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.scheme import Scheme
from gpufrac.store.layout import GEOMETRY
from gpufrac.store.view import View, axis_text
from gpufrac.views.description import angle_text, has_noise, problem_keys

_SOLVED = {"radau": "by radau", "fine run": "a finer run"}  # references; files of release 0.1 have the second
_SHORTEST_STEP = 1e-15  # as a share of T
_MOST_PROBE_VALUES = 1_000_000  # that are read for a remark


def _growth_text(where: str, angle: float) -> str:
    """Say that the true solution grows in the cases that `where` names, since an eigenvalue lies at that angle."""
    bound = (
        f"only below alpha = {2 * angle / np.pi:.6g}" if angle else "at no alpha; if you meant decay, check A's sign"
    )
    return (
        f"unstable {where}: the true solution grows or never decays, through no fault of the scheme, since an "
        f"eigenvalue at angle {angle_text(angle)} lies in the sector |arg z| <= alpha·pi/2; the theorems hold {bound}"
    )


def _is_coarse(tau: Array | float, alpha: Array, radius: Array | float) -> Array:
    """Return a mask of the steps that are long for some mode. At shorter ones, no scheme adds growth of its own."""
    return np.asarray(tau**alpha * radius > 0.5)


def _added_growth(scheme: Scheme, alphas: Array, radius: float) -> list[str]:
    """Say at which of these α, where the solution grows and the steps are long, the scheme may add growth."""
    # Where the other eigenvalues lie is not known, so they may be just outside the sector.
    limited = alphas[np.isfinite(scheme.limit(alphas, alphas * np.pi / 2 + 1e-9))] if len(alphas) else alphas
    if not len(limited):
        return []
    return [
        f"{scheme.name} may add growth of its own at alpha = {axis_text(limited, 4)}, since its steps are long for "
        f"the numerical radius {radius:.4g}; compare it with bdf2c"
    ]


def _explain_growth(view: View, growing: Array) -> list[str]:
    """`growing` marks the cases at which an eigenvalue lies in the sector."""
    dims = view.case_dims
    angles = view.geometry("sector_angle", *dims)
    radii = view.geometry("numerical_radius", *dims)
    varied = ("alpha", *(dim for dim in view.entries["sector_bound"].dims if dim != view.dimension("alpha")))
    where = " and ".join(f"{name} = {axis_text(view.axes[name][view.anywhere(growing, name)], 4)}" for name in varied)
    lines = [_growth_text(f"at {where}" if len(varied) == 1 else f"in some cases with {where}", angles[growing].min())]
    coarse = growing & _is_coarse(view.along("tau", *dims), view.along("alpha", *dims), radii)
    for name, cases in zip(view.axes["scheme"].tolist(), view.anywhere(coarse, "scheme", "alpha"), strict=True):
        lines += _added_growth(SCHEMES[name], view.axes["alpha"][cases], radii[growing].max())
    return lines


def _limit_text(
    scheme: Scheme, where: str, *, alpha: float, limit: float, geometry: Geometry, final_time: float
) -> str:
    """Say that the step of the case that `where` names is beyond the scheme's limit, and which step would do."""
    start = f"{scheme.name} is unstable at {where}"
    radius = geometry.numerical_radius
    if not outside_sector(geometry.range_angle, alpha):
        return f"{start}: the numerical range of A enters the sector, so its theorem allows no step size"
    if limit < _SHORTEST_STEP * final_time:
        demand = "more than 1e15 steps; choose be or bdf2c, which have no limit"
    else:
        demand = f"tau < {limit:.4g}; steps = {math.floor(final_time / limit * (1 + 1e-12)) + 1} would do"
    text = f"{start}: at numerical radius {radius:.4g}, its theorem needs {demand}"
    recovery = scheme.recovery(np.array([alpha]), geometry.range_angle)[0]
    if np.isfinite(recovery):
        text += f", though only modes with tau^alpha·|lambda| from {limit**alpha * radius:.3g} to {recovery:.3g} grow"
    return text


def _explain_limit(view: View, unstable: Array, varied: Sequence[str]) -> str:
    """Explain the limit of one scheme by its strictest case. `unstable` is a mask along the `varied` axes."""
    limits = view.along("max_tau", *varied)
    # A limit that no number of steps can meet would hide the advice for the other cases.
    is_reachable = unstable & (limits >= _SHORTEST_STEP * view.attrs["T"])
    candidates = is_reachable if is_reachable.any() else unstable
    place = np.unravel_index(np.where(candidates, limits, np.inf).argmin(), limits.shape)
    case = view.at(**dict(zip(varied, place, strict=True)))
    where = ", ".join(f"{name} = {case.axes[name][0]:.6g}" for name in dict.fromkeys(("alpha", *varied)))
    if unstable.sum() > 1:
        where += f" (and at {unstable.sum() - 1:,} more; see max_tau)"
    return _limit_text(
        SCHEMES[case.axes["scheme"][0]],
        where,
        alpha=case.axes["alpha"][0],
        limit=case.along("max_tau").item(),
        geometry=Geometry(*(case.geometry(measure).item() for measure in GEOMETRY)),
        final_time=case.attrs["T"],
    )


def explain_unstable_case(
    scheme: Scheme, *, alpha: float, tau: float, limit: float, geometry: Geometry, final_time: float
) -> list[str]:
    """Say why a single case, whose step `tau` is not below the `limit`, is outside the conditions of its theorem."""
    if outside_sector(geometry.sector_angle, alpha):
        where = f"alpha = {alpha:.6g}"
        return [_limit_text(scheme, where, alpha=alpha, limit=limit, geometry=geometry, final_time=final_time)]
    alphas = np.array([alpha])
    radius = geometry.numerical_radius
    growth = _growth_text(f"at alpha = {axis_text(alphas)}", geometry.sector_angle)
    return [growth, *_added_growth(scheme, alphas[_is_coarse(tau, alphas, radius)], radius)]


def unstable_text(count: int, may_grow: bool) -> str:
    """Explain unstable cases of which no theorem speaks. If they `may_grow`, A itself is a possible cause."""
    return (
        f"unstable: in {count:,}, the step is beyond the scheme's limit for A, or too long for a growth or a pole of "
        f"the source{'; or A lets the solution grow' * may_grow}; take more steps, or a tolerance"
    )


def _explain_instability(view: View, among: Array) -> list[str]:
    """Why cases are outside the conditions of their theorems, and what would bring them inside."""
    if "max_tau" not in view.entries:
        count = np.sum(among & (view.read("status") == UNSTABLE))
        return [unstable_text(int(count), may_grow="route" in view.attrs)] * bool(count)
    dims, (_, *varied) = view.case_dims, view.entries["max_tau"].dims
    if not (unstable := among & (view.along("tau", *dims) >= view.along("max_tau", *dims))).any():
        return []
    sectorial = outside_sector(view.geometry("sector_angle", *dims), view.along("alpha", *dims))
    lines = _explain_growth(view, growing) if (growing := unstable & ~sectorial).any() else []
    limited = view.anywhere(unstable & sectorial, "scheme", *varied)
    for of_scheme, mask in zip(view.each("scheme"), limited, strict=True):
        if mask.any():
            lines.append(_explain_limit(of_scheme, mask, varied))
    return lines


def warnings_before(view: View) -> list[str]:
    """Of a result whose cases are still to be solved."""
    cautions = stored_cautions(view.attrs, view.axes["scheme"].tolist())
    return _explain_instability(view, view.read("status") == PENDING) + cautions


def _obstacle(view: View) -> str:
    """Return what a scheme may not support, beside α."""
    if has_noise(view):
        return "noise at "
    if "max_tau" in view.entries:
        return ""
    if "grading" in view.entries:
        return "a grading at "
    return "`terms` at " if "terms" in dict(problem_keys(view.attrs)) else "this equation at "


def _unsupported(view: View, status: Array) -> list[str]:
    """Name the schemes that do not support some cases. Those that fail at the same α share a line."""
    schemes: dict[str, list[str]] = {}
    masks = view.anywhere(status == NOT_APPLICABLE, "scheme", "alpha")
    for scheme, mask in zip(view.axes["scheme"].tolist(), masks, strict=True):
        if mask.any():
            schemes.setdefault(axis_text(view.axes["alpha"][mask], 4), []).append(scheme)
    return [
        f"{listed(names)} {'does' if len(names) == 1 else 'do'} not support {_obstacle(view)}alpha = {alphas}"
        for alphas, names in schemes.items()
    ]


def all_warnings(view: View, shows_snapshots: bool) -> list[str]:
    """Return what a reader should know before trusting the numbers.

    Unless the reader is shown snapshots, a spoilt start matters only if it lasts to T.
    """
    status = view.read("status")
    lines = _explain_instability(view, np.isin(status, (UNSTABLE, OVERFLOW)))
    overflown = np.sum(status == OVERFLOW)
    if overflown:
        lines.append(f"overflow: {overflown:,} left the floating-point range, and their statistics are NaN")
    pending = np.sum(status == PENDING)
    if pending:
        lines.append(f"pending: {pending:,} not solved yet; run the same command with --resume to finish them")
    schemes = view.axes["scheme"].tolist()
    if not shows_snapshots:
        starts = json.loads(view.attrs.get("starting_error", "{}"))
        schemes = [name for name in schemes if name in starts and starts[name]["lasting"]]
    return lines + stored_cautions(view.attrs, schemes) + warnings_after(view)


def _faded_probes(view: View) -> list[str]:
    """Name the probes that end below the tolerance times their peak, in a result that is small enough to read."""
    faded = set()
    for one in view.each("tolerance"):
        if one.probes and math.prod(map(len, one.selected(f"{one.group}/{PROBE_VALUES}"))) <= _MOST_PROBE_VALUES:
            sizes = np.abs(one.history(PROBE_VALUES, *one.case_dims))
            is_faded = sizes[..., -1] < one.axes["tolerance"][0] * sizes.max(axis=-1)
            faded |= {name for place, name in enumerate(one.probes) if is_faded[..., place].any()}
    if not faded:
        return []
    return [
        f"a value below the tolerance times its peak may have no correct digit; {listed(sorted(faded))} "
        f"{'ends' if len(faded) == 1 else 'end'} so low in some cases"
    ]


def remarks(view: View, shows_norms: bool) -> list[str]:
    """Return what helps to read the tables. Those about the norms are left out unless the reader is shown these."""
    status = view.read("status")
    lines = _unsupported(view, status)
    if view.attrs["reference"] in _SOLVED and np.isfinite(view.read("reference_error")).any():
        kind = _SOLVED[view.attrs["reference"]]
        error = np.nanmax(view.read("reference_error"))
        lines.append(f"the reference, {kind}, has an estimated error of up to {error:.1e}")
    if "tolerance" in view.axes:
        lines += _faded_probes(view)
    for name in view.events:
        count = view.read(count_and_time(name)[0]).max()
        (kept,) = view.entry(f"{event_group(name)}/{FIRING_AXIS}").shape
        lines += [unkept_text(name, count, kept)] if count > kept else []
    if not shows_norms:
        return lines
    corrected = [name for name in view.axes["scheme"].tolist() if name in SCHEMES and SCHEMES[name].corrections]
    if corrected and view.has_norms and "ratio_initial" in view.entries:
        lines.append(f"the first steps of {listed(corrected)} overshoot; on rough data they dominate the norms of Au")
    if "sector_bound" in view.entries and view.entries["sector_bound"].attrs.get("kind") == "upper bound":
        lines.append("sector_bound is an upper bound here: the matrix is non-normal, and too large for the supremum")
    if not view.has_norms:
        lines.append("this result was made with norms = false, so it has no norms over time")
    elif "tolerance" in view.axes and np.isnan(view.read("norm_Au") + view.read("norm_dtu"))[status == OK].any():
        lines.append("a norm is left out where the steps do not resolve it, as that of Au for rough initial data")
    return lines


def warnings_after(view: View) -> list[str]:
    return _missed_tolerances(view) + _doubtful_errors(view)


def inaccurate_text(count: int, largest_error: float, accurate_until: float) -> str:
    """Return the notice for cases that miss their tolerance. `accurate_until` is their least `time_accurate`."""
    text = (
        f"inaccurate: {count:,} stayed above the tolerance, with estimated errors of up to {largest_error:.1e}, as "
        "happens in long oscillations, quick growth and chaos"
    )
    if accurate_until > 0:
        text += f"; it is met up to t = {accurate_until:.4g}{' or later, as time_accurate says' * (count > 1)}"
    return text


def unkept_text(event: str, count: int, kept: int) -> str:
    return (
        f"{event} fires up to {count:,} times, of which the first {kept:,} are kept; raise events.{event}.keep for all"
    )


def stopped_text(count: int, first_time: float, is_negative: bool, has_events: bool) -> str:
    """Return the notice for cases that have stopped; `is_negative` says that their diffusivity was the cause."""
    if is_negative:
        return (
            f"stopped: {count:,} ended early, the first at t = {first_time:.6g}, because a diffusivity turned negative "
            "or undefined; later values are NaN. If long steps have only overshot, take shorter ones"
        )
    of_events = "events that fire without end, " if has_events else ""
    return (
        f"stopped: {count:,} ended early, the first at t = {first_time:.6g}, by {of_events}a blow-up, a step that "
        f"cannot be solved or the limit of {MAX_ATTEMPTS:,} steps; later values are NaN"
    )


def _missed_tolerances(view: View) -> list[str]:
    status = view.read("status")
    missed = status == INACCURATE
    stopped = status == STOPPED
    lines = []
    if missed.any():
        accurate_until = view.read(TIME_ACCURATE)[missed].min() if TIME_ACCURATE in view.entries else math.nan
        lines.append(inaccurate_text(int(missed.sum()), view.read("error_estimate")[missed].max(), accurate_until))
    negative = view.read("negative_diffusivity") > 0 if "negative_diffusivity" in view.entries else np.False_
    for cases, is_negative in ((stopped & negative, True), (stopped & ~negative, False)):
        if cases.any():
            lines.append(
                stopped_text(cases.sum(), view.read("time_reached")[cases].min(), is_negative, bool(view.events))
            )
    return lines


def _doubtful_errors(view: View) -> list[str]:
    if view.attrs["reference"] not in _SOLVED:
        return []
    uncertainty, error, floor = (view.read(name) for name in ("reference_error", "error_final", "floor_final"))
    # The rest of the floor is rounding; errors near that are not the reference's fault.
    is_coarse = (uncertainty > 0.25 * error) & (uncertainty > 100 * (floor - 2 * uncertainty))
    coarse = int(np.sum(is_coarse.any(axis=-1)))
    lost = int(np.sum(np.isnan(uncertainty).any(axis=-1) & np.isin(view.read("status"), (OK, UNSTABLE))))
    lines = []
    if lost:
        lines.append(f"the reference stopped before T for {lost:,} case{'s' * (lost != 1)}, whose errors are NaN")
    if coarse:
        lines.append(
            f"the reference may be too coarse for {coarse:,} case{'s' * (coarse != 1)}: error_final is known only to "
            "within reference_error, which is over a quarter of it"
        )
    return lines


def spoilt_starts(attrs: Mapping[str, Any], schemes: list[str], first_step: float = 1) -> list[str]:
    """Return one warning for all those schemes whose start spoils a snapshot from `first_step` on, or none."""
    found = json.loads(attrs.get("starting_error", "{}"))
    spoilt = {name: found[name] for name in schemes if name in found and first_step <= found[name]["step"]}
    if not spoilt:
        return []
    step = max(start["step"] for start in spoilt.values())
    error = max(start["error"] for start in spoilt.values())
    extent = f"up to about step {step:,}, by an estimated {100 * error:,.0f}% of the solution at worst"
    lasting = [name for name, start in spoilt.items() if start["lasting"]]
    if lasting:
        to_end = "in some cases" if len(lasting) == len(spoilt) else f"with {listed(lasting)}"
        return [f"the snapshots of {listed(list(spoilt))} are spoilt {extent}, {to_end} to the end; take more steps"]
    return [f"the start of {listed(list(spoilt))} spoils snapshots {extent}; use later times, or more steps"]


def stored_cautions(attrs: Mapping[str, Any], schemes: list[str]) -> list[str]:
    lines: list[str] = json.loads(attrs.get("cautions", "[]"))
    shares = json.loads(attrs.get("left_out", "{}"))
    if max(shares.values(), default=0) > 1e-12:
        parts = ", ".join(f"{100 * share:.3g}% of {key}" for key, share in shares.items())
        lines.append(f"the kept modes leave out, in L2: {parts}")
    return lines + spoilt_starts(attrs, schemes)
