"""Puts finished cases into the store, in an order that a kill cannot spoil."""

import numpy as np

from gpufrac.analysis.orders import observed_orders
from gpufrac.arrays import Array
from gpufrac.results.layout import ERRORS, SNAPSHOT_NORMS, history_group
from gpufrac.results.store import Store
from gpufrac.solver.axes import Axes
from gpufrac.solver.stopwatch import Stopwatch
from gpufrac.study.execution import Finished


class Writer:
    def __init__(self, store: Store, axes: Axes, stopwatch: Stopwatch) -> None:
        self._store, self._axes, self._stopwatch = store, axes, stopwatch

    def _group(self, index: Array) -> str:
        return history_group(self._axes.steps[index[0, 2]])

    def snapshots(self, index: Array, first: int, values: Array) -> None:
        with self._stopwatch("writing"):
            self._store.put_snapshots(f"{self._group(index)}/u", index[:, :2], first, values)

    def finished(self, cases: Finished) -> None:
        store, pairs = self._store, cases.index[:, :2]
        with self._stopwatch("writing"), store.lock:
            for name, values in cases.values.items():
                if name != "status":
                    store.put(name, cases.index, values)
            if cases.snapshot_norms.size:
                for name, values in zip(SNAPSHOT_NORMS, cases.snapshot_norms, strict=True):
                    store.put(f"{self._group(cases.index)}/{name}", pairs, values)
            if "error_final" in cases.values:
                # An order needs the neighbouring τ, so it appears with whichever of the two cases finishes last.
                for kind in ERRORS:
                    error, floor = (store.get(f"{name}_{kind}", pairs) for name in ("error", "floor"))
                    store.put(f"order_{kind}", pairs, observed_orders(self._axes.tau, error, floor))
            store.put("status", cases.index, cases.values["status"].astype(np.int8))
