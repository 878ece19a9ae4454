"""A result as CSV or as a data frame: a row for each case, or for each case and time."""

import csv
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, optional_module
from gpufrac.problem.axes import coordinate
from gpufrac.problem.cases import STATUS
from gpufrac.recorders.choice import RECORDERS
from gpufrac.recorders.events import count_and_time
from gpufrac.recorders.norms import STATISTICS
from gpufrac.recorders.outcomes import TIME_ACCURATE
from gpufrac.recorders.snapshots import HistoryNorms
from gpufrac.store.fit import FIT, StoredFit
from gpufrac.store.view import View
from gpufrac.views.curves import at_last_time, probe_columns, solution_columns
from gpufrac.views.tables import Columns

if TYPE_CHECKING:
    from pandas import DataFrame

_ROWS_AT_ONCE = 20_000


def _parts(view: View, rows_of_each: int = 1) -> Iterator[View]:
    """In order, and of few enough rows."""
    rows = math.prod(view.sizes.values()) * rows_of_each
    dim = max(view.dims, key=lambda dim: view.sizes[dim] > 1)
    if rows <= _ROWS_AT_ONCE or view.sizes[dim] == 1:
        yield view
        return
    stride = max(1, _ROWS_AT_ONCE * view.sizes[dim] // rows)
    for first in range(0, view.sizes[dim], stride):
        yield from _parts(view.at(**{dim: slice(first, first + stride)}), rows_of_each)


def _as_text(text: str) -> str:
    """A spreadsheet must not take it for a formula, also if it splits cells at semicolons."""
    guarded = re.sub(r";(?=[\s\"]*[=+@-])", ";'", text)
    return guarded if not text or text[0].isalpha() else f"'{guarded}"


def _cells(values: Array) -> list[object]:
    cells = values.tolist()
    return list(map(_as_text, cells) if values.dtype.kind == "U" else cells)


def _flat(columns: Columns) -> Columns:
    """Return the columns with a value for every row, and each status by its name."""
    flat = {name: values.ravel() for name, values in zip(columns, np.broadcast_arrays(*columns.values()), strict=True)}
    if "status" in flat:
        flat["status"] = np.array(STATUS)[flat["status"]]
    return flat


def _keys(view: View) -> list[str]:
    return list(
        dict.fromkeys([*(name for dim in view.dims for name in (dim, coordinate(dim))), *view.sampled, "status"])
    )


def _fitted_values(fit: StoredFit) -> Columns:
    columns = {name: getattr(fit, name) for name in ("parameter", "value", "error", "low", "high", "classical")}
    columns |= {f"correlation_{name}": row for name, row in zip(fit.parameter, fit.correlation, strict=True)}
    return columns | dict(zip(("interval_low", "interval_high"), fit.intervals, strict=True))


def _fitted_points(fit: StoredFit) -> Columns:
    columns = {name: getattr(fit, name) for name in ("column", "t", "measured", "fitted", "scale")}
    columns["residual"] = fit.residuals
    if fit.labels != [""]:
        columns["group"] = fit.group
    columns |= fit.coordinates | {f"condition_{name}": values for name, values in fit.conditions.items()}
    if not fit.units.keys().isdisjoint(fit.series.tolist()):
        columns["unit"] = np.array([fit.units.get(name, "") for name in fit.column.tolist()])
    for name in ("t", *fit.coordinates, *fit.conditions):
        if name in fit.units:
            columns[f"{name}_unit"] = np.array(fit.units[name])
    return columns


def _case_rows(view: View) -> Iterator[Columns]:
    recorded = [name for recorder in RECORDERS for name in recorder.variables]
    recorded += [TIME_ACCURATE, *(name for event in view.events for name in count_and_time(event))]
    every = [*_keys(view), *STATISTICS, "max_tau", "sector_bound", "grading", *recorded]
    names = [name for name in dict.fromkeys(every) if name in view.entries]
    for part in _parts(view):
        statistics = {name: part.along(name, *view.dims) for name in names}
        probes = at_last_time(part, probe_columns, *view.dims)
        yield statistics | probes | at_last_time(part, _unknowns, *view.dims)


def _history_rows(view: View) -> Iterator[Columns]:
    if not view.history_entries:
        raise InputError('--history needs a result that keeps one, and this was made with history = "none"')
    for of_step in view.at(p=0).each(view.step_axis):
        for part in _parts(of_step, of_step.history_entries["time"].shape[0]):
            keys = {name: part.along(name, *view.dims)[..., None] for name in _keys(view) if name != "p"}
            norms = {name: part.history(name, *view.dims) for name in HistoryNorms.variables}
            unknowns = _unknowns(part, *view.dims, time=np.arange(part.history_entries["time"].shape[0]))
            yield keys | {"t": part.times(*view.dims)} | probe_columns(part, *view.dims) | norms | unknowns


def _unknowns(view: View, *dims: str, time: Array) -> Columns:
    """Return each unknown that is a single number at those times, unless another column has its name."""
    if math.prod(view.space.values()) > 1:
        return {}
    columns = solution_columns(view, *dims, time=time)
    taken = {*view.probes, *view.entries, *HistoryNorms.variables}
    return {name: values for name, values in columns.items() if name.partition(" (")[0] not in taken}


def _rows(view: View, history: bool) -> Iterable[Columns]:
    """Return the table in blocks of rows."""
    if FIT in view.attrs:
        fit = StoredFit.of(view.reader)
        return [_flat(_fitted_points(fit) if history else _fitted_values(fit))]
    return map(_flat, _history_rows(view) if history else _case_rows(view))


def write_csv(view: View, history: bool, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        for number, columns in enumerate(_rows(view, history)):
            if number == 0:
                writer.writerow(map(_as_text, columns))
            writer.writerows(zip(*map(_cells, columns.values()), strict=True))


def as_data_frame(view: View, history: bool) -> "DataFrame":
    pandas = optional_module("pandas", "pandas")
    return cast("DataFrame", pandas.concat(map(pandas.DataFrame, _rows(view, history)), ignore_index=True))
