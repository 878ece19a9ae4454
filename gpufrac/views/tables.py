"""The tables of a result as cells of text, for the terminal, LaTeX and the report alike."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.problem.axes import coordinate
from gpufrac.problem.cases import OK, STATUS, STOPPED
from gpufrac.recorders.constants import GAINS
from gpufrac.store.view import View, label
from gpufrac.views.curves import last_probes

STEP_COLUMNS = 6
_PROBE_COLUMNS = 6
_OUTCOMES = tuple(name.replace("not_applicable", "n/a") for name in STATUS)
ERROR_TITLES = {"final": "Error at T", "u": "Error of u over all steps", "regularity": "Errors of dtu and Au"}


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]


def number(value: float, digits: int = 4) -> str:
    """At most nine characters and a sign; a dash for NaN."""
    if isinstance(value, int):
        return str(value)
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    if value == 0 or 1e-2 <= abs(value) < 10**digits - 1:
        return f"{value:#.{digits}g}".rstrip(".") if value else "0"
    return f"{value:.{digits - 1 - (abs(math.log10(abs(value))) >= 99)}e}"


def _by_case(view: View, title: str, dims: tuple[str, ...], columns: dict[str, Array]) -> Table:
    """One row for each combination of `dims`. An axis with one value goes into the title."""
    names = list(map(coordinate, dims))
    shown = [name for name in names if len(view.axes[name]) > 1 or name in ("scheme", "alpha")]
    fixed = "".join(f", {name} = {label(view.axes[name][0])}" for name in names if name not in shown)
    values, status = list(columns.values()), view.along("status", *dims)
    flagged = not columns or bool(np.any(status != OK))
    rows = []
    for position in np.ndindex(status.shape):
        keys = [label(view.axes[name][position[names.index(name)]]) for name in shown]
        outcome = _OUTCOMES[status[position]]
        rows.append([*keys, *(number(array.item(position)) for array in values), *[outcome] * flagged])
    return Table(title + fixed, [*shown, *columns, *["status"] * flagged], rows)


def _norm_tables(view: View) -> Iterator[Table]:
    has_source = bool(np.any(view.read("norm_f") > 0))
    names = ("norm_u", "norm_Au", "norm_dtu", *(("norm_f", "ratio") if has_source else ("weak_Au", "weak_dtu")))
    yield _by_case(view, "Norms", view.dims, {name: view.along(name, *view.dims) for name in names})
    if "ratio_initial" in view.entries and not has_source:
        dims = (*view.case_dims, "p")
        yield _by_case(view, "Initial data", dims, {"ratio_initial": view.along("ratio_initial", *dims)})


def case_tables(view: View) -> Iterator[Table]:
    if "tolerance" in view.axes:
        reached = ["time_reached"] * bool(np.any(view.read("status") == STOPPED))
        method = ["by_contour"] if "by_contour" in view.entries else []
        names = (*method, "steps_taken", "error_estimate", *reached)
        columns = {name: view.along(name, *view.case_dims) for name in names}
        yield _by_case(view, "Steps and accuracy", view.case_dims, columns)
    if view.has_norms:
        yield from _norm_tables(view)
    elif "tolerance" not in view.axes and not view.probes:  # No other table would list the cases.
        yield _by_case(view, "Cases", view.case_dims, {})
    dims = (*view.case_dims, "p")
    if "gain_Au_lower" in view.entries:
        heads = {name: name[5:].replace("_", " ") for name in GAINS} | {"sector_bound": "sector"}
        yield _by_case(view, "Worst gain from f", dims, {own: view.along(name, *dims) for name, own in heads.items()})
    yield from probe_tables(view)


def _at_the_end(view: View) -> tuple[str, dict[str, Array]]:
    """A title and the probes. Their time is a column only if it differs between the cases."""
    columns = last_probes(view, *view.case_dims)
    if columns and np.ptp(columns["t"]) == 0:
        return f"Probes at t = {columns.pop('t').item(0):.6g}", columns
    return "Probes at the last time", columns


def probe_tables(view: View) -> Iterator[Table]:
    title, columns = _at_the_end(view)
    names = list(columns)
    for first in range(0, len(names), _PROBE_COLUMNS):
        yield _by_case(
            view, title, view.case_dims, {name: columns[name] for name in names[first : first + _PROBE_COLUMNS]}
        )


def _spread(values: Array) -> list[str]:
    values = values[np.isfinite(values)]
    return list(map(number, np.quantile(values, [0, 0.5, 1]) if values.size else [math.nan] * 3))


def probe_ranges(view: View) -> Iterator[Table]:
    """For a sweep too large to list."""
    if view.probes:
        ok = view.read("status") == OK
        title, columns = _at_the_end(view)
        rows = [[name, *_spread(values[ok])] for name, values in columns.items() if name != "t"]
        yield Table(f"{title}, over the cases that are ok", ["probe", "min", "median", "max"], rows)


def _summary_statistic(view: View) -> str | None:
    """Return the name of the statistic that says most about the cases, if the result has any."""
    if "tolerance" in view.axes:
        return "error_estimate"
    if not view.has_norms:
        return None
    if np.any(view.read("norm_f") > 0):
        return "ratio"
    return "ratio_initial" if "ratio_initial" in view.entries else "norm_u"


def summary_table(view: View) -> Table:
    """For a sweep too large to list: the outcomes of each scheme, and the range of one statistic over its ok cases."""
    status = view.read("status")
    present = [code for code in range(len(STATUS)) if np.any(status == code)]
    name = _summary_statistic(view)
    rows = []
    for one in view.each("scheme"):
        status = one.read("status")
        tally = [f"{np.sum(status == code):,}" for code in present]
        spread = _spread(one.read(name)[status == OK]) if name else []
        rows.append([str(one.axes["scheme"][0]), *tally, *spread])
    header = ["scheme", *(_OUTCOMES[code] for code in present)]
    if name is None:
        return Table("Cases", header, rows)
    return Table(f"Cases, and {name} over those that are ok", [*header, "min", "median", "max"], rows)


def has_errors(view: View, kind: str) -> bool:
    """Those of dtu and Au exist only where the paper's theorem applies."""
    return kind != "regularity" or not np.isnan(view.read("error_regularity")).all()


def convergence_tables(view: View, kind: str) -> Iterator[Table]:
    """As papers print them: errors along a row, with the observed orders beneath."""
    axis, has_orders = view.step_axis, f"order_{kind}" in view.entries
    view = view.at(**{axis: np.argsort(-view.axes[axis])}, **({"p": 0} if kind == "final" else {}))
    keys, counts = [dim for dim in view.case_dims if dim != axis], view.axes[view.step_name]
    heads = np.array([f"N={value}" if has_orders else f"tol={value:g}" for value in counts])
    names = (f"error_{kind}", f"{'order' if has_orders else 'error'}_{kind}", "status")
    errors, orders, status = (view.along(name, "p", "q", *keys, axis) for name in names)
    for p, q in np.ndindex(errors.shape[:2]):
        exponents = f"q = {label(view.axes['q'][q])}" + (f", p = {label(view.axes['p'][p])}" * (kind != "final"))
        for columns in np.array_split(np.arange(len(counts)), math.ceil(len(counts) / STEP_COLUMNS)):
            rows = []
            for case in np.ndindex(errors.shape[2:-1]):
                at: Any = (p, q, *case, columns)
                labels = [label(view.axes[key][position]) for key, position in zip(keys, case, strict=True)]
                rows.append([*labels, *map(_error_cell, errors[at], status[at])])
                observed = ["-" if math.isnan(order) else f"{order:.2f}" for order in orders[at]]
                rows += [[*[""] * (len(keys) - 1), "order", *observed]] * has_orders
            title = f"{ERROR_TITLES[kind]}, {exponents}" + f" (* {'unstable' if has_orders else 'not ok'})" * any(
                "*" in c for r in rows for c in r
            )
            yield Table(title, [*keys, *heads[columns].tolist()], rows)


def _error_cell(error: float, status: int) -> str:
    if math.isnan(error):
        return "-" if status == OK else _OUTCOMES[status]
    return f"{error:.2e}" + "*" * int(status != OK)
