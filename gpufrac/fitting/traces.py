"""The measured points as lines of a figure: histories against t, or profiles against a coordinate."""

from dataclasses import dataclass

import numpy as np

from gpufrac.arrays import Array
from gpufrac.fitting.data import Data
from gpufrac.fitting.points import distinct_rows


@dataclass(frozen=True)
class Trace:
    """The points of one name in one experiment that differ only in one variable.

    A figure draws a curve through each trace. A result file lists those curves along its axis `series`.
    """

    rows: Array  # among the points of the data
    along: str  # that variable: "t", or a coordinate
    fixed: dict[str, float]  # the other variables, as far as they differ from trace to trace


def variables_of(data: Data) -> dict[str, Array]:
    return {"t": data.times, **data.coordinates}


def _split(data: Data, rows: Array, along: str) -> list[Trace]:
    """Return the traces of some rows along one variable."""
    others = {name: values for name, values in variables_of(data).items() if name != along}
    firsts, trace_of = distinct_rows(data.experiment[rows], *(values[rows] for values in others.values()))
    telling = [name for name, values in others.items() if name == "t" or len(np.unique(values[rows])) > 1]
    members = np.split(rows[np.argsort(trace_of, kind="stable")], np.cumsum(np.bincount(trace_of))[:-1])
    traces = []
    for first, of_trace in zip(rows[firsts].tolist(), members, strict=True):
        fixed = {name: others[name].item(first) for name in telling if not np.isnan(others[name][first])}
        traces.append(Trace(of_trace, along, fixed))
    return traces


def traces_of(data: Data) -> list[Trace]:
    """Return the traces of each name, along the variable that makes the fewest. In a tie, that is t."""
    traces = []
    for name in range(len(data.names)):
        rows = np.flatnonzero(data.name_of == name)
        usable = [along for along, values in variables_of(data).items() if not np.isnan(values[rows]).any()]
        splits = [_split(data, rows, along) for along in usable]
        fewest = min(splits, key=len)
        traces += fewest
    return traces
