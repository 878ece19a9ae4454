"""From what a result file keeps of a fit back to its measurements and its free values."""

from dataclasses import replace

import numpy as np

from gpufrac.fitting.data import Rows
from gpufrac.fitting.free import Free, all_shared
from gpufrac.store.fit import StoredFit


def rows_of(stored: StoredFit) -> Rows:
    """Return the measurements of a stored fit."""
    return Rows(
        names=stored.column,
        times=stored.t,
        values=stored.measured,
        sigmas=stored.sigma,
        scales=stored.scale,
        labels=stored.group,
        coordinates=stored.coordinates,
        conditions=stored.conditions,
    )


def free_of(stored: StoredFit) -> Free:
    """Return the free values of a stored fit, with the best values as their guesses."""
    names = stored.parameter.tolist()
    if stored.method is None:
        return all_shared(names, stored.low, stored.high, stored.value)
    method = stored.method
    unknown = np.full(len(method.parameters), np.nan)
    free = all_shared(method.parameters, unknown, unknown, unknown).by_group(stored.labels, method.local)
    return replace(free, low=stored.low, high=stored.high, guess=stored.value, jumps=tuple(method.jumps))
