"""Statistics over the samples of a result. A large array is read in pieces, each of which holds all its samples."""

import json
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown, suggestion
from gpufrac.files.per_sample import SAMPLE
from gpufrac.operators.stacked import UNKNOWN_AXIS
from gpufrac.problem.cases import OK, UNSTABLE
from gpufrac.recorders.probes import PROBE_AXIS, PROBE_VALUES
from gpufrac.recorders.snapshots import HistoryNorms
from gpufrac.store import lookup
from gpufrac.store.view import View

USUAL_QUANTILES = (0.025, 0.5, 0.975)
VALUES_AT_ONCE = 2**23
_MAX_QUANTILES = 1000
_ROUNDING = 1e-13  # A spread below this share of the values is none.

Reduction = Callable[[Array, Array], Array]
"""From values (samples, columns) and a mask (samples,) of those that count, to figures, (rows, columns)."""


def check_has_samples(view: View, asked: str) -> None:
    if not view.has_samples:
        raise InputError(f"{asked} needs a sweep with samples, and this result has none; see `samples` in gf.sweep")


def counted(view: View, unstable: bool = False) -> Array:
    """Return a mask of the cases that count. They are those that are ok, and on request the `unstable` ones."""
    return np.isin(view.read("status"), (OK, UNSTABLE) if unstable else OK)


def is_unstable_throughout(view: View) -> bool:
    """Say whether only unstable cases have values, as for a wave. Tables and figures then show those, and say so."""
    return bool(counted(view, unstable=True).any() and not counted(view).any())


def checked_quantiles(given: Any) -> list[float]:
    """Return the user's probabilities as a list."""
    listed = [given] if checks.is_single(given) else list(given)
    shares = [checks.real("quantiles", share) for share in listed[: _MAX_QUANTILES + 1]]
    if len(shares) > _MAX_QUANTILES or not all(0 <= share <= 1 for share in shares):
        raise InputError(
            f"quantiles = {shown(given)} must be up to {_MAX_QUANTILES:,} numbers from 0 to 1, such as (0.05, 0.95)"
        )
    return shares


def moments_and_quantiles(values: Array, counts: Array, quantiles: Sequence[float] = USUAL_QUANTILES) -> Array:
    """Return the mean, the standard deviation and the quantiles of the samples that count. This is a `Reduction`.

    The standard deviation divides by n − 1. Complex values have quantiles of their real and imaginary parts.
    """
    kept = values if counts.all() else values[counts]
    rows = np.full((2 + len(quantiles), values.shape[1]), np.nan, np.result_type(values, float))
    if not len(kept):
        return rows
    with np.errstate(all="ignore"):
        rows[0] = kept.mean(axis=0)
        if len(kept) > 1:
            rows[1] = kept.std(axis=0, ddof=1)
        rows[2:] = np.quantile(kept.real, quantiles, axis=0)
        if np.iscomplexobj(kept):
            rows[2:] += 1j * np.quantile(kept.imag, quantiles, axis=0)
    return rows


def sobol_indices(values: Array, counts: Array, inputs: int) -> Array:
    """Return the first-order indices of so many inputs, and then their total ones. This is a `Reduction`.

    The samples come in Saltelli's design, in which each draw has one in every block. A draw is left out unless all of
    them count: it is given the mean throughout, which adds to no sum. A complex value counts with its modulus, and a
    value that does not vary has the indices 0.
    """
    from scipy import stats  # It takes a while to import.

    values = np.abs(values) if np.iscomplexobj(values) else values
    counts = np.tile(counts.reshape(inputs + 2, -1).all(axis=0), inputs + 2)
    mean, deviation = moments_and_quantiles(values, counts, quantiles=())
    indices = np.tile(np.where(np.isfinite(deviation), 0, np.nan), (2 * inputs, 1))
    varies = deviation > _ROUNDING * np.abs(mean)
    if not varies.any():
        return indices
    standard = np.where(counts[:, None], (values[:, varies] - mean[varies]) / deviation[varies], 0)
    # SciPy takes (sets, outputs, samples). It fails for one input and one output, so the first output comes twice.
    sets = np.hstack([standard[:, :1], standard]).reshape(inputs + 2, -1, 1 + varies.sum()).transpose(0, 2, 1)
    found = stats.sobol_indices(func={"f_A": sets[0], "f_B": sets[1], "f_AB": sets[2:]}, n=sets.shape[2])
    by_output = np.hstack([np.reshape(order, (-1, inputs)) for order in (found.first_order, found.total_order)])
    indices[:, varies] = by_output[1:].T
    return indices


def has_sensitivity(view: View) -> bool:
    """Say whether the view has all the samples of a sweep with sensitivity = true, in their order."""
    if not view.has_samples or "sensitivity" not in json.loads(view.attrs["definition"])["options"]:
        return False
    return np.array_equal(view.index[SAMPLE], np.arange(*view.entries[SAMPLE].shape))


def reduced(view: View, values: Array, reduction: Reduction, unstable: bool) -> Array:
    """Apply a reduction to values whose leading axes are those of the cases. Its rows take the place of the samples."""
    counts = counted(view, unstable)
    cases = counts.shape[:-1]
    columns = values.reshape(math.prod(cases), counts.shape[-1], -1)
    found = np.array([reduction(*case) for case in zip(columns, counts.reshape(len(columns), -1), strict=True)])
    return found.reshape(*cases, -1, *values.shape[counts.ndim :])


def _inner_sizes(view: View, name: str) -> dict[str, int]:
    """Return the dimensions that an array has after those of the cases, with their selected lengths."""
    if name in view.entries:
        stored, absent = name, None
    elif name in view.unknowns or (name == "u" and view.has_fields):
        stored, absent = f"{view.group}/u", UNKNOWN_AXIS if name in view.unknowns else None
    elif name in view.probes:
        stored, absent = f"{view.group}/{PROBE_VALUES}", PROBE_AXIS
    else:
        stored, absent = f"{view.group}/{name}", None
    lengths = zip(view.entry(stored).dims, map(len, view.selected(stored)), strict=True)
    return {dim: length for dim, length in lengths if dim not in (*view.case_dims, absent)}


def _read(view: View, name: str) -> Array:
    """Return an array with all the axes of the cases first."""
    if name in view.entries:
        return view.along(name, *view.case_dims, *_inner_sizes(view, name))
    return lookup.named_array(view, name)[0]


def _check_subject(view: View, name: Any) -> None:
    """Refuse a name unless it has a number for each case."""
    curves = [one for one in lookup.history_names(view) if one in (*view.unknowns, "u", *view.probes)]
    norms = [one for one in HistoryNorms.variables if one in view.history_entries]
    names = [*curves, *norms, *view.sampled, *(one for one in view.variables if one not in ("status", "solved_by"))]
    if not isinstance(name, str) or name not in names:
        raise InputError(f"{shown(name)} is no probe, unknown or norm of this result. {suggestion(str(name), names)}")


def _check_common_times(view: View, name: str) -> None:
    """Refuse a history whose times differ from sample to sample."""
    if "t" in view.history_entries and SAMPLE in view.history_entries["t"].dims:
        times = view.times(*view.case_dims, time=view.index.get("time", np.arange(view.history_entries["t"].shape[-1])))
        if np.ptp(times, axis=-2).any():
            raise InputError(
                f"{name} is kept at other times in each sample, since the grading varies with them; give one grading "
                'for all, a tolerance, or history = "final"'
            )


def _in_pieces(view: View, name: str, reduction: Reduction, unstable: bool) -> Array:
    """Return what `reduced` gives for a whole array. The view is halved until each part is small enough to read."""
    sizes = {dim: view.sizes[dim] for dim in view.case_dims} | _inner_sizes(view, name)
    divisible = [dim for dim, size in sizes.items() if size > 1 and dim != SAMPLE]
    if math.prod(sizes.values()) <= VALUES_AT_ONCE or not divisible:
        return reduced(view, _read(view, name), reduction, unstable)
    dim = divisible[0]
    halves = np.array_split(view.index.get(dim, np.arange(sizes[dim])), 2)
    found = [_in_pieces(view.inside(**{dim: half}), name, reduction, unstable) for half in halves]
    return np.concatenate(found, axis=list(sizes).index(dim))


def _over_samples(view: View, name: str, reduction: Reduction, unstable: bool) -> tuple[Array, tuple[str, ...]]:
    """Return the rows of a reduction of the named array, and the dimensions that each row has."""
    _check_subject(view, name)
    if name not in view.entries:
        lookup.check_one_step(view, name, f".statistics({name!r})")
        _check_common_times(view, name)
    rows = np.moveaxis(_in_pieces(view, name, reduction, unstable), len(view.case_dims) - 1, 0)
    return rows, (*view.case_dims[:-1], *_inner_sizes(view, name))


def statistics_of(view: View, name: str, quantiles: Sequence[float], unstable: bool) -> tuple[Array, tuple[str, ...]]:
    """Return the rows of `moments_and_quantiles` for the named array, and the dimensions of each row."""
    return _over_samples(view, name, partial(moments_and_quantiles, quantiles=quantiles), unstable)


def sensitivity_of(view: View, name: str, unstable: bool) -> tuple[Array, tuple[str, ...]]:
    """Return the rows of `sobol_indices` for the named array, and the dimensions of each row."""
    if not has_sensitivity(view):
        raise InputError(
            "Sobol indices need all the samples of a sweep with sensitivity = true; add that to [analysis], and select "
            "none by sample or by a sampled name"
        )
    return _over_samples(view, name, partial(sobol_indices, inputs=len(view.sampled)), unstable)
