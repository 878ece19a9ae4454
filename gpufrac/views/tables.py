"""The tables of a result as cells of text, for the terminal, LaTeX and the report alike."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpufrac.arrays import Array
from gpufrac.store.layout import AXES, CASE, CONSTANTS, OK, STATUS
from gpufrac.study.result import View

STEP_COLUMNS = 6
_OUTCOMES = tuple(name.replace("not_applicable", "n/a") for name in STATUS)
ERROR_TITLES = {"final": "Error at T", "u": "Error of u over all steps", "regularity": "Errors of dtu and Au"}


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]


def number(value: float, digits: int = 4) -> str:
    """At most nine characters; a dash for NaN."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else "inf"
    if value == 0 or 1e-2 <= abs(value) < 10**digits - 1:
        return f"{value:#.{digits}g}".rstrip(".") if value else "0"
    return f"{value:.{digits - 1 - (abs(math.log10(abs(value))) >= 99)}e}"


def label(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _by_case(view: View, title: str, dims: tuple[str, ...], columns: dict[str, str]) -> Table:
    """One row for each combination of `dims`. An axis with one value goes into the title."""
    view = view.at(**{axis: 0 for axis in AXES if axis not in dims})
    names = ["steps" if dim == "tau" else dim for dim in dims]
    shown = [name for name in names if len(view.axes[name]) > 1 or name in ("scheme", "alpha")]
    fixed = "".join(f", {name} = {label(view.axes[name][0])}" for name in names if name not in shown)
    values, status = [view.broadcast(name) for name in columns], view.broadcast("status")
    flagged = bool(np.any(status != OK))
    rows = []
    for position in np.ndindex(status.shape):
        keys = [label(view.axes[name][position[AXES.index("tau" if name == "steps" else name)]]) for name in shown]
        outcome = _OUTCOMES[status[position]]
        rows.append([*keys, *(number(array.item(position)) for array in values), *[outcome] * flagged])
    return Table(title + fixed, [*shown, *columns.values(), *["status"] * flagged], rows)


def case_tables(view: View) -> Iterator[Table]:
    has_source = bool(np.any(view.read("norm_f") > 0))
    names = ("norm_u", "norm_Au", "norm_dtu", *(("norm_f", "ratio") if has_source else ("weak_Au", "weak_dtu")))
    yield _by_case(view, "Norms", AXES, {name: name for name in names})
    if "ratio_initial" in view.entries and not has_source:
        yield _by_case(view, "Initial data", (*CASE, "p"), {"ratio_initial": "ratio_initial"})
    if "gain_Au_lower" in view.entries:
        columns = {name: name[5:].replace("_", " ") for name in CONSTANTS} | {"sector_bound": "sector"}
        yield _by_case(view, "Worst gain from f", (*CASE, "p"), columns)


def summary_table(view: View) -> Table:
    """For a sweep too large to list: the outcomes of each scheme, and the range of one statistic over its ok cases."""
    status = view.read("status")
    present = [code for code in range(len(STATUS)) if np.any(status == code)]
    rows, name = [], "ratio"
    if not np.any(view.read("norm_f") > 0):
        name = "ratio_initial" if "ratio_initial" in view.entries else "norm_u"
    for row, scheme in enumerate(view.axes["scheme"]):
        values = view.at(scheme=row).read(name)[0][status[row] == OK]
        values = values[np.isfinite(values)]
        spread = np.quantile(values, [0, 0.5, 1]) if values.size else [math.nan] * 3
        rows.append([str(scheme), *(f"{np.sum(status[row] == code):,}" for code in present), *map(number, spread)])
    counts = [_OUTCOMES[code] for code in present]
    return Table(f"Cases, and {name} over those that are ok", ["scheme", *counts, "min", "median", "max"], rows)


def convergence_tables(view: View, kind: str) -> Iterator[Table]:
    """As papers print them: errors along a row, with the observed orders beneath."""
    view = view.at(tau=np.argsort(view.axes["steps"]), **({"p": 0} if kind == "final" else {}))
    errors, orders, status = (view.broadcast(name) for name in (f"error_{kind}", f"order_{kind}", "status"))
    for p, q in np.ndindex(errors.shape[3:]):
        exponents = f"q = {label(view.axes['q'][q])}" + (f", p = {label(view.axes['p'][p])}" * (kind != "final"))
        for columns in np.array_split(np.arange(errors.shape[2]), math.ceil(errors.shape[2] / STEP_COLUMNS)):
            rows = []
            for scheme, alpha in np.ndindex(errors.shape[:2]):
                at = (scheme, alpha, columns, p, q)
                keys = [str(view.axes["scheme"][scheme]), label(view.axes["alpha"][alpha])]
                rows.append([*keys, *map(_error_cell, errors[at], status[at])])
                rows.append(["", "order", *_order_cells(orders[at])])
            header = ["scheme", "alpha", *(f"N={steps}" for steps in view.axes["steps"][columns])]
            yield Table(
                f"{ERROR_TITLES[kind]}, {exponents}" + " (* unstable)" * any("*" in c for r in rows for c in r),
                header,
                rows,
            )


def _error_cell(error: float, status: int) -> str:
    if math.isnan(error):
        return _OUTCOMES[status]
    return f"{error:.2e}" + "*" * int(status != OK)


def _order_cells(orders: Array) -> list[str]:
    return ["-" if math.isnan(order) else f"{order:.2f}" for order in orders]
