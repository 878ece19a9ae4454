"""The tables of a result that have a row for each case, and their summaries for a sweep that is too large to list."""

import math
from collections.abc import Collection, Iterator

import numpy as np

from gpufrac.problem.cases import INACCURATE, OK, STATUS, STOPPED
from gpufrac.recorders.constants import GAINS
from gpufrac.recorders.events import count_and_time
from gpufrac.recorders.outcomes import TIME_ACCURATE
from gpufrac.store.view import View, label
from gpufrac.views.curves import at_last_time, probe_columns, solution_columns
from gpufrac.views.description import has_noise
from gpufrac.views.tables import OUTCOMES, Columns, Table, by_case, spread_cells

_VALUE_COLUMNS = 6  # in one table of probes or unknowns


def accuracy_columns(view: View) -> Columns:
    """Return what says how well each case has met its tolerance; with fixed steps, only where it has stopped."""
    names = ["steps_taken", "error_estimate"] if "tolerance" in view.axes else []
    status = view.read("status")
    if np.any(status == STOPPED) or (view.events and np.any(view.read("time_reached") < view.attrs["T"])):
        names.append("time_reached")
    if np.any(status == INACCURATE) and TIME_ACCURATE in view.entries:
        names.append(TIME_ACCURATE)
    columns = {name: view.along(name, *view.case_dims) for name in names}
    if "by_contour" in view.entries:  # Then steps_taken may count the nodes of a contour.
        return {"by_contour": view.along("by_contour", *view.case_dims) > 0} | columns
    return columns


def accuracy_tables(view: View) -> Iterator[Table]:
    columns = accuracy_columns(view)
    if columns:
        yield by_case(view, "Steps and accuracy", view.case_dims, columns)


def _has_source(view: View) -> bool:
    return bool(np.any(view.read("norm_f") > 0))


def has_ratio(view: View) -> bool:
    """Say whether `ratio` means anything. Without an operator it is 1, and no theorem bounds it in a system.

    With noise, it is not computed.
    """
    return view.has_norms and view.has_operator and not (view.is_system or has_noise(view)) and _has_source(view)


def norm_tables(view: View) -> Iterator[Table]:
    if not view.has_norms:
        return
    names = ["norm_u", "norm_Au", "norm_dtu"] if view.has_operator else ["norm_u", "norm_dtu"]
    if view.has_operator:
        names += ["norm_f"] if _has_source(view) else ["weak_Au", "weak_dtu"]
    if has_ratio(view):
        names.append("ratio")
    columns = {name: view.along(name, *view.dims) for name in names}
    known = {name: values for name, values in columns.items() if not np.isnan(values).all()}
    yield by_case(view, "Norms", view.dims, known)
    if "ratio_initial" in view.entries and view.has_operator and not _has_source(view):
        dims = (*view.case_dims, "p")
        yield by_case(view, "Initial data", dims, {"ratio_initial": view.along("ratio_initial", *dims)})


def gain_tables(view: View) -> Iterator[Table]:
    if "gain_Au_lower" in view.entries:
        dims = (*view.case_dims, "p")
        heads = {name: name.removeprefix("gain_").replace("_", " ") for name in GAINS} | {"sector_bound": "sector"}
        yield by_case(view, "Worst gain from f", dims, {head: view.along(name, *dims) for name, head in heads.items()})


def _titled(subject: str, columns: Columns) -> tuple[str, Columns]:
    """Return a title for columns at the last time. That time stays a column only if it differs between the cases."""
    if columns and np.ptp(columns["t"]) == 0:
        values = {name: column for name, column in columns.items() if name != "t"}
        return f"{subject} at t = {label(float(columns['t'].item(0)))}", values
    return f"{subject} at the last time", columns


def last_probes(view: View) -> tuple[str, Columns]:
    return _titled("Probes", at_last_time(view, probe_columns, *view.case_dims))


def last_solution(view: View) -> tuple[str, Columns]:
    return _titled("Solution", at_last_time(view, solution_columns, *view.case_dims))


def event_summaries(view: View) -> tuple[str, Columns]:
    names = [name for event in view.events for name in count_and_time(event)]
    return "Events", {name: view.along(name, *view.case_dims) for name in names}


def value_tables(view: View, title: str, columns: Columns, beside: Columns) -> Iterator[Table]:
    """Yield tables of a few of the columns each. Those `beside` them join the last."""
    names = list(columns)
    for first in range(0, len(names), _VALUE_COLUMNS):
        part = {name: columns[name] for name in names[first : first + _VALUE_COLUMNS]}
        is_last = first + _VALUE_COLUMNS >= len(names)
        yield by_case(view, title, view.case_dims, part | beside if is_last else part)


def probe_tables(view: View) -> Iterator[Table]:
    return value_tables(view, *last_probes(view), beside={})


def case_tables(view: View) -> Iterator[Table]:
    """Yield the accuracy, the norms, the constants, the probes and the events of every case."""
    tables = [*accuracy_tables(view), *norm_tables(view), *gain_tables(view), *probe_tables(view)]
    tables += value_tables(view, *event_summaries(view), beside={})
    return iter(tables or [by_case(view, "Cases", view.case_dims, {})])


def range_table(view: View, title: str, columns: Columns) -> Table:
    """Return the range of each column over the cases that are ok. Their leading axes are those of the cases."""
    is_ok = view.read("status") == OK
    rows = [[name, *spread_cells(values[is_ok])] for name, values in columns.items() if name != "t"]
    return Table(f"{title}, over the cases that are ok", ["name", "min", "median", "max"], rows)


def _summary_statistic(view: View) -> str | None:
    """Return the name of the statistic that says most about the cases, if the result has any."""
    if "tolerance" in view.axes:
        return "error_estimate"
    if not view.has_norms:
        return None
    if has_ratio(view):
        return "ratio"
    return "ratio_initial" if "ratio_initial" in view.entries and view.has_operator else "norm_u"


def summary_table(view: View) -> Table:
    """Return the outcomes of each scheme, and the range of one statistic over its cases that are ok."""
    present = [code for code in range(len(STATUS)) if np.any(view.read("status") == code)]
    name = _summary_statistic(view)
    rows = []
    for of_scheme in view.each("scheme"):
        status = of_scheme.read("status")
        tally = [f"{np.sum(status == code):,}" for code in present]
        spread = spread_cells(of_scheme.read(name)[status == OK]) if name else []
        rows.append([str(of_scheme.axes["scheme"][0]), *tally, *spread])
    header = ["scheme", *(OUTCOMES[code] for code in present)]
    if name is None:
        return Table("Cases", header, rows)
    return Table(f"Cases, and {name} over those that are ok", [*header, "min", "median", "max"], rows)


def row_count(view: View, without: Collection[str] = ()) -> int:
    """Return the number of combinations of the axes, `without` some of them."""
    return math.prod(size for dim, size in view.sizes.items() if dim not in without)
