"""An unknown may sink far below its peak, or come to rest, and then grow again from digits that no step has kept.

Two solves may lose them alike. So growth from such a trough makes a case doubtful. At the tighter levels, an unknown
that can sink without end keeps its own digits all the way down.
"""

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.nonlinear.system import Coupled
from gpufrac.problem.source import probe_times

MOST_GROWTH = 2.0  # an exponent
UNDERFLOW = 1e-280


def can_sink(system: Coupled) -> Array:
    """For each row: whether it has no memory, and at some time a source that is proportional to it when it is small."""
    equation, times = system.equation, probe_times(system.equation.final_time, 5)[None]
    start = equation.xp.broadcast_to(system.start()[:, :1], (len(system), 5, system.fields.shape[2]))
    found, ones = np.zeros(len(system), bool), equation.xp.ones(start.shape)
    for place in range(system.count):
        is_own = np.arange(len(system)) % system.count == place
        mask = equation.backend.upload(is_own[:, None, None])
        sources = (system.source_at(times, equation.xp.where(mask, size * ones, start)) for size in (0.0, 1e-40))
        at_zero, near_zero = (equation.backend.download(equation.xp.abs(own).max(axis=2)) for own in sources)
        found |= is_own & ((at_zero == 0) & (near_zero > 0)).any(axis=1)
    return np.asarray(found & (system.orders % 1 == 0).all(axis=1))


class Troughs:
    """Its arrays have a row for each unknown of each case."""

    def __init__(self, sizes: Array, threshold: float) -> None:
        self.gauges = sizes.copy()  # the sizes against which errors count
        self.depth = min(100 * threshold, 1e-3)  # of a motion over its gauge, below which it has no sure digits
        self.has_moved, self.growth = np.zeros(len(sizes), bool), np.zeros(len(sizes))

    def passed(self, rows: Array, motions: Array, growth: Array) -> Array:
        """Notes a step with that exponent of growth. Returns whether a row has become doubtful."""
        self.has_moved[rows] |= motions > self.depth
        is_unseen = self.has_moved[rows] & (motions <= self.depth * np.clip(growth, 1e-3, 1))
        self.growth[rows] = np.where(is_unseen, self.growth[rows] + growth, 0)
        return np.asarray(self.growth[rows] > MOST_GROWTH)
