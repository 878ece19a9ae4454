"""A callable has no text by which to tell that it has changed, so it is known by the values that a sweep uses."""

from collections.abc import Iterator

import numpy as np

from gpufrac.arrays import Array
from gpufrac.problem.data import CallableData, Data
from gpufrac.problem.means import Averager
from gpufrac.problem.source import GOLDEN
from gpufrac.schemes import SCHEMES
from gpufrac.study.job import Job

_STRETCHES = 32  # of time, each with its own sums, so that large values hide no change among small ones
_VALUES_AT_ONCE = 2**16
_ROUNDING = 1e-12  # by which another machine's functions may differ

Signature = list[list[float]]  # for each stretch: a weighted sum of the values, and the same of their sizes


def _values_used(job: Job, data: Data) -> Iterator[tuple[Array, Array]]:
    """Shares of the final time, and the fields there."""
    setup, counts = job.setup, set(job.axes.steps.tolist())
    height, is_source = max(1, _VALUES_AT_ONCE // setup.operator.points), data is setup.source.data
    if is_source and job.applicable[[SCHEMES[name].averages_source for name in job.axes.scheme]].any():
        averager = Averager(setup.source, 1.0)
        for steps in sorted(counts):
            for first in range(0, steps, height):
                shares = np.arange(first, min(steps, first + height) + 1) / steps
                yield shares[1:], averager.means(setup.final_time * shares)
    ends = (True, True)
    if is_source and job.reference is not None and job.reference.order:
        counts |= {steps * ratio for steps in counts for ratio in job.reference.ratios(steps)}
    elif is_source:  # it need not be defined at an end that no scheme uses
        schemes = [SCHEMES[name] for name in job.axes.scheme if not SCHEMES[name].averages_source]
        thetas = np.array([scheme.theta(job.axes.alpha) for scheme in schemes])
        ends = (bool(np.any(thetas > 0)) or any(scheme.corrections for scheme in schemes), bool(np.any(thetas < 1)))
    every = np.unique(np.concatenate([np.arange(1 - ends[0], steps + ends[1]) / steps for steps in counts]))
    for first in range(0, len(every), height):
        shares = every[first : first + height]
        yield shares, data.unchecked(setup.final_time * shares, 1.0)


def _signature(job: Job, data: Data) -> Signature:
    sums = np.zeros((_STRETCHES + 1, 2))
    in_space = 1 + np.arange(data.operator.points) ** 2 * GOLDEN % 1
    for shares, fields in _values_used(job, data):
        parts = np.where(np.isfinite(fields), fields.real + GOLDEN * fields.imag, 0)
        totals = np.stack([parts @ in_space, np.abs(parts) @ in_space], axis=1)
        np.add.at(sums, (shares * _STRETCHES).astype(int), (2 + np.sin(1e4 * shares))[:, None] * totals)
    return [list(row) for row in sums.tolist()]


def signatures(job: Job) -> dict[str, Signature]:
    """Of the callables that depend on time."""
    data = (job.setup.source.data, None if job.reference is None else job.reference.formula)
    return {datum.key: _signature(job, datum) for datum in data if isinstance(datum, CallableData)}


def differ(before: Signature, now: Signature) -> bool:
    (old, old_size), (new, new_size) = np.transpose(before), np.transpose(now)
    return bool(np.any(np.abs(new - old) > _ROUNDING * np.maximum(old_size, new_size)))
