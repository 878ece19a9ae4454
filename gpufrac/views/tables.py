"""Tables as cells of text, for the terminal, LaTeX, notebooks and the report alike."""

import math
from dataclasses import dataclass

import numpy as np

from gpufrac import markup
from gpufrac.arrays import Array
from gpufrac.files.per_sample import SAMPLE
from gpufrac.problem.axes import coordinate
from gpufrac.problem.cases import OK, STATUS
from gpufrac.store.view import View, label
from gpufrac.views.description import idle_axes

OUTCOMES = tuple(name.replace("not_applicable", "n/a") for name in STATUS)

Columns = dict[str, Array]


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]

    def html(self) -> str:
        return markup.table(self.title, self.header, self.rows)


def number(value: float, digits: int = 4) -> str:
    """At most nine characters and a sign; a dash for NaN."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return str(value)
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    if value == 0 or 1e-2 <= abs(value) < 10**digits - 1:
        return f"{value:#.{digits}g}".rstrip(".") if value else "0"
    return f"{value:.{digits - 1 - (abs(math.log10(abs(value))) >= 99)}e}"


def by_case(view: View, title: str, dims: tuple[str, ...], columns: Columns) -> Table:
    """Return a table with a row for each combination of `dims`. An axis with one value goes into the title."""
    idle = idle_axes(view)
    places = {coordinate(dim): place for place, dim in enumerate(dims) if dim not in idle}
    keys = [name for name in places if len(view.axes[name]) > 1 or name in ("scheme", "alpha")]
    fixed = "".join(f", {name} = {label(view.axes[name][0])}" for name in places if name not in keys)
    if SAMPLE in places and view.sampled:
        columns = {name: view.along(name, *dims) for name in view.sampled} | columns
    status = view.along("status", *dims)
    shows_status = not columns or bool(np.any(status != OK))
    rows = []
    for position in np.ndindex(status.shape):
        row = [label(view.axes[name][position[places[name]]]) for name in keys]
        row += [number(values.item(position)) for values in columns.values()]
        rows.append([*row, OUTCOMES[status[position]]] if shows_status else row)
    header = [*keys, *columns, "status"] if shows_status else [*keys, *columns]
    return Table(title + fixed, header, rows)


def spread_cells(values: Array) -> list[str]:
    """Return the least, the median and the largest of the finite values."""
    values = values[np.isfinite(values)]
    return list(map(number, np.quantile(values, [0, 0.5, 1]) if values.size else [math.nan] * 3))
