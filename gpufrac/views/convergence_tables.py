"""Errors against the step, as papers print them: the errors along a row, with the observed orders beneath."""

import math
from collections.abc import Iterator

import numpy as np

from gpufrac.arrays import Array
from gpufrac.problem.cases import OK
from gpufrac.recorders.errors import observed_orders
from gpufrac.store.view import View, label
from gpufrac.views.description import uses_alpha
from gpufrac.views.tables import OUTCOMES, Table

_STEP_COLUMNS = 6
_TITLES = {"final": "Error at T", "u": "Error of u over all steps", "regularity": "Errors of dtu and Au"}


def has_errors(view: View, kind: str) -> bool:
    """Say whether there are errors of that kind. Those of dtu and Au exist only where the paper's theorem applies."""
    return kind != "regularity" or not np.isnan(view.read("error_regularity")).all()


def _error_cell(error: float, status: int) -> str:
    if math.isnan(error):
        return "-" if status == OK else OUTCOMES[status]
    return f"{error:.2e}" if status == OK else f"{error:.2e}*"


def _table(view: View, kind: str, block: Array) -> Table:
    """Return the table for one p and q, and for the steps at the positions `block`, which fit side by side."""
    has_orders = f"order_{kind}" in view.entries
    keys = [dim for dim in view.case_dims if dim != view.step_axis and (dim != "alpha" or uses_alpha(view))]
    errors, floors, status = (
        view.along(name, *keys, view.step_axis) for name in (f"error_{kind}", f"floor_{kind}", "status")
    )
    orders = None
    if has_orders:  # The stored orders may be against a step that is not selected.
        by_case = (values.reshape(-1, errors.shape[-1]) for values in (errors, floors))
        orders = observed_orders(view.axes[view.step_axis], *by_case).reshape(errors.shape)[..., block]
    errors = errors[..., block]
    status = status[..., block]
    rows = []
    for case in np.ndindex(errors.shape[:-1]):
        labels = [label(view.axes[key][position]) for key, position in zip(keys, case, strict=True)]
        rows.append([*labels, *map(_error_cell, errors[case], status[case])])
        if orders is not None:
            observed = ["-" if math.isnan(order) else f"{order:.2f}" for order in orders[case]]
            rows.append([*[""] * (len(keys) - 1), "order", *observed])

    title = f"{_TITLES[kind]}, q = {label(view.axes['q'][0])}"
    if kind != "final":
        title += f", p = {label(view.axes['p'][0])}"
    if np.any((status != OK) & ~np.isnan(errors)):
        title += " (* unstable)" if has_orders else " (* not ok)"
    heads = [f"N={value}" if has_orders else f"tol={value:g}" for value in view.axes[view.step_name][block]]
    return Table(title, [*keys, *heads], rows)


def convergence_tables(view: View, kind: str) -> Iterator[Table]:
    """Yield the tables of the error "final", "u" or "regularity", from the longest step to the shortest."""
    if kind == "final":
        view = view.at(p=0)
    by_length = np.argsort(-view.axes[view.step_axis])
    blocks = np.array_split(by_length, math.ceil(len(by_length) / _STEP_COLUMNS))
    for at_p in view.each("p"):
        for at_q in at_p.each("q"):
            for block in blocks:
                yield _table(at_q, kind, block)
