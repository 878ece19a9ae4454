"""What a notebook shows for a result, a fit and a solution. The report opens with the same `findings`."""

import numpy as np

from gpufrac import markup
from gpufrac.arrays import spread
from gpufrac.store import lookup
from gpufrac.store.fit import FIT, StoredFit
from gpufrac.store.view import View
from gpufrac.views.curves import probe_columns, solution_columns
from gpufrac.views.description import outcome_counts, problem_keys, sweep_axes
from gpufrac.views.fit import fit_facts, fit_tables, fit_warnings
from gpufrac.views.outcomes import all_warnings, remarks
from gpufrac.views.overview import overview
from gpufrac.views.tables import number

_MAX_ROWS = 20  # of a table of cases
_TIMES = 5  # in the table of a solution
_COLUMNS = 10


def findings(view: View, max_rows: int, shows_snapshots: bool = False) -> str:
    """Return the tables that a sweep or a fit asked for, with what a reader should know about them."""
    if FIT in view.attrs:
        fit = StoredFit.of(view.reader)
        values, *others = (table.html() for table in fit_tables(fit))
        return "".join([values, markup.bullets(fit_facts(fit)), *others, markup.bullets(fit_warnings(view), "notices")])
    shown = overview(view, max_rows=max_rows)
    return "".join(
        [
            markup.definitions(sweep_axes(view)) if shown.is_shortened else "",
            *(table.html() for table in shown.tables),
            markup.bullets(remarks(view, shown.shows_norms)),
            markup.bullets(all_warnings(view, shows_snapshots), "notices"),
        ]
    )


def fit_card(view: View) -> str:
    return markup.card("Fit", findings(view, _MAX_ROWS))


def _contents(view: View) -> str:
    names = [
        ("case axes", ", ".join(view.case_dims)),
        ("variables", ", ".join(view.variables)),
        ("history", ", ".join(lookup.history_names(view)) or "none"),
    ]
    return markup.folded("Arrays", markup.definitions(names))


def result_card(view: View) -> str:
    problem = markup.folded("Problem", markup.definitions(problem_keys(view.attrs)))
    heading = f"Result ({view.name}), {outcome_counts(view)}"
    return markup.card(heading, findings(view, _MAX_ROWS), problem, _contents(view))


def solution_table(case: View) -> str:
    """Return the probes and the unknowns of one case at a few times."""
    times = spread(np.arange(len(case.times())), _TIMES)
    columns = {"t": case.times(time=times)} | probe_columns(case, time=times) | solution_columns(case, time=times)
    names = list(columns)[:_COLUMNS]
    rows = [[number(columns[name].item(row)) for name in names] for row in range(len(times))]
    return markup.table("", names, rows)
