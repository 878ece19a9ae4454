"""What to show of a result first: the tables that its sweep asked for.

The terminal, notebooks and the report share this choice.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpufrac.problem.cases import OK
from gpufrac.recorders.constants import GAINS
from gpufrac.recorders.errors import ERRORS
from gpufrac.store.view import View
from gpufrac.views import case_tables as by_cases
from gpufrac.views.case_tables import row_count
from gpufrac.views.convergence_tables import convergence_tables, has_errors
from gpufrac.views.description import is_ensemble, is_regularity_study
from gpufrac.views.picking import some
from gpufrac.views.sample_tables import sample_tables
from gpufrac.views.tables import Table, by_case

MAX_ROWS = 60  # of a table; a larger sweep is summed up
_CONVERGENCE_ROWS = 48
_FEW_CONVERGENCE_ROWS = 8  # With no more than these, every kind of error gets its table.
_CONVERGENCE_STEPS = 18


@dataclass(frozen=True)
class Overview:
    tables: list[Table]
    shows_norms: bool
    is_shortened: bool  # Some cases are summed up or left out.
    has_more: bool = False  # Some tables that were asked for are left out.


def _thinned(view: View, rows: int) -> View:
    """Return a spread of the cases, for about that many rows of errors against the step."""
    view = some(view, view.step_axis, _CONVERGENCE_STEPS)
    room = max(1, rows // view.sizes["scheme"])
    for name in (*view.variant_dims, "q", "p"):
        if view.sizes[name] > room:
            view = some(view, name, room)
        room //= view.sizes[name]
    return view


def error_overview(view: View, error: str | None = None, everything: bool = False) -> Overview:
    """Return the tables of errors and orders, if the sweep had a reference."""
    if "error_final" not in view.entries:
        return Overview([], shows_norms=False, is_shortened=False)
    is_crowded = not (error or everything) and row_count(view, without=[view.step_axis]) > _FEW_CONVERGENCE_ROWS
    if error:
        kinds = [error]
    elif is_crowded:
        kinds = ["final"]
    else:
        kinds = [kind for kind in ERRORS if has_errors(view, kind)]
    if kinds == ["final"]:
        view = view.at(p=0)  # The error at T is the same for each p, so the first serves.
    shown = view if everything else _thinned(view, _CONVERGENCE_ROWS)
    tables = [table for kind in kinds for table in convergence_tables(shown, kind)]
    return Overview(tables, shows_norms=False, is_shortened=shown.sizes != view.sizes, has_more=is_crowded)


def _value_tables(view: View, shows_solution: bool, is_listed: bool) -> Iterator[Table]:
    """Yield the events, and the probes and the solution at the end. In a listing, the first also has the accuracy."""
    subjects = [by_cases.event_summaries(view), by_cases.last_probes(view)]
    subjects += [by_cases.last_solution(view)] if shows_solution else []
    beside = by_cases.accuracy_columns(view)
    for title, columns in subjects:
        if columns and is_listed:
            yield from by_cases.value_tables(view, title, columns, beside)
            beside = {}
        elif columns:
            yield by_cases.range_table(view, title, columns)


def full_overview(view: View, error: str | None = None) -> Overview:
    """Return every table for every case, with those that were asked for first."""
    tables = [
        *error_overview(view, error, everything=True).tables,
        *(sample_tables(view) if is_ensemble(view) else ()),
        *by_cases.gain_tables(view),
        *by_cases.value_tables(view, *by_cases.event_summaries(view), beside={}),
        *by_cases.probe_tables(view),
        *by_cases.value_tables(view, *by_cases.last_solution(view), beside={}),
        *by_cases.accuracy_tables(view),
        *by_cases.norm_tables(view),
    ]
    return Overview(tables or [by_case(view, "Cases", view.case_dims, {})], shows_norms=True, is_shortened=False)


def _sample_overview(view: View, errors: Overview, max_rows: int) -> Overview:
    """Return statistics over the samples, for a spread of the other cases if those are many."""
    shown = view
    room = max(1, max_rows // (view.sizes["scheme"] * view.sizes[view.step_axis]))
    for dim in view.variant_dims[:-1]:
        if view.sizes[dim] > room:
            shown = some(shown, dim, room)
        room //= shown.sizes[dim]
    tables = [*errors.tables, *sample_tables(shown)]
    if not tables or np.any(view.read("status") != OK):
        tables.append(by_cases.summary_table(view))
    return Overview(tables, shows_norms=False, is_shortened=True)


def overview(view: View, error: str | None = None, max_rows: int = MAX_ROWS) -> Overview:
    """Return the tables of what the sweep asked for: errors, constants, probes, and else the norms or the solution."""
    errors = error_overview(view, error)
    if is_ensemble(view):
        return _sample_overview(view, errors, max_rows)
    tables = list(errors.tables)
    fits_cases = row_count(view, without=["p", "q"]) <= max_rows
    fits_norms = row_count(view) <= max_rows
    is_shortened = errors.is_shortened

    if row_count(view, without=["q"]) <= max_rows:
        tables += by_cases.gain_tables(view)
    elif "gain_Au_lower" in view.entries:
        tables.append(by_cases.range_table(view, "Worst gain from f", {name: view.read(name) for name in GAINS}))
        is_shortened = True

    wants_norms = is_regularity_study(view)
    shows_solution = not (tables or view.probes or view.events or wants_norms)
    values = list(_value_tables(view, shows_solution, is_listed=fits_cases))
    tables += values
    is_shortened = is_shortened or (bool(values) and not fits_cases)
    if fits_cases and not values:
        tables += by_cases.accuracy_tables(view)

    shows_norms = wants_norms or not (errors.tables or values)
    if shows_norms and fits_norms:
        tables += by_cases.norm_tables(view)
    is_all_ok = bool(np.all(view.read("status") == OK))
    needs_summary = (shows_norms and not fits_norms) or not fits_cases
    if needs_summary and not (errors.tables and is_all_ok):
        tables.append(by_cases.summary_table(view))
        is_shortened = True
    return Overview(
        tables or [by_case(view, "Cases", view.case_dims, {})],
        shows_norms=shows_norms and (fits_norms or not errors.tables),
        is_shortened=is_shortened,
        has_more=errors.has_more or (shows_norms and not fits_norms),
    )
