"""A result as text for an 80-column terminal."""

import math
import textwrap
from collections.abc import Iterator

from gpufrac.recorders.errors import ERRORS
from gpufrac.store.fit import FIT, StoredFit
from gpufrac.store.view import View, axis_text
from gpufrac.views.fit import fit_facts, fit_tables
from gpufrac.views.outcomes import (
    geometry_texts,
    outcome_counts,
    problem_keys,
    remarks,
    warnings_after,
    warnings_before,
)
from gpufrac.views.tables import Table, case_tables, convergence_tables, has_errors, probe_ranges, summary_table

WIDTH = 80
MAX_ROWS = 60
MAX_CONVERGENCE_ROWS = 48


def wrapped(text: str) -> str:
    """Control characters in a user's text must not reach the terminal."""
    plain = "".join(character if character.isprintable() else " " for character in text)
    return textwrap.fill(plain, WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def table_text(table: Table, keys: int = 0) -> str:
    """A table that is too wide continues below, with its first `keys` columns repeated."""
    lines = [table.header, *table.rows]
    widths = [max(len(row[column]) for row in lines) for column in range(len(table.header))]
    blocks, rest = [], list(range(keys, len(widths)))
    while rest:
        columns = [*range(keys), rest.pop(0)]
        while rest and sum(widths[column] + 1 for column in columns) + widths[rest[0]] <= WIDTH:
            columns.append(rest.pop(0))
        gap = " " * (1 + (sum(widths[column] + 2 for column in columns) <= WIDTH + 2))
        cells = (
            [(str.rjust if column else str.ljust)(row[column], widths[column]) for column in columns] for row in lines
        )
        blocks.append("\n".join(gap.join(row).rstrip() for row in cells))
    return wrapped(table.title) + "\n" + "\n\n".join(blocks)


def _packed(items: list[str]) -> list[str]:
    """Lines that break between items where they can."""
    lines = items[:1]
    for item in items[1:]:
        if len(lines[-1]) + 2 + len(item) <= WIDTH:
            lines[-1] += "; " + item
        else:
            lines.append(item)
    return lines


def fit_sections(view: View) -> Iterator[str]:
    fit = StoredFit.of(view.reader)
    yield "\n".join(map(wrapped, fit_facts(fit)))
    yield from (table_text(table, keys=1) for table in fit_tables(fit))
    if notes := [*fit.remarks, *warnings_before(view), *warnings_after(view)]:
        yield "\n".join(map(wrapped, notes))


def sections(view: View, everything: bool = False, error: str | None = None) -> Iterator[str]:
    def keyed(table: Table) -> str:
        return table_text(table, keys=sum(name in view.axes for name in table.header))

    attrs, sizes = view.attrs, view.sizes
    lines = [
        f"{view.name}: {outcome_counts(view)} (backend {attrs['backend']})",
        *([f"{attrs['backend']} because {attrs['backend_reason']}"] if "backend_reason" in attrs else []),
        *_packed([f"{key} = {value[:200]}" for key, value in problem_keys(attrs)]),
        "; ".join(f"{name} {text}" for name, text in geometry_texts(view).items()),
    ]
    yield "\n".join(map(wrapped, lines))
    if FIT in attrs:
        yield from fit_sections(view)
        if not everything:
            return

    shortened = not everything and math.prod(sizes.values()) > MAX_ROWS
    if shortened:
        yield "\n".join(wrapped(f"{name}: {axis_text(view.axes[name])}") for name in view.labels if name != "scheme")
        yield table_text(summary_table(view), keys=1)
        yield from (table_text(table, keys=1) for table in probe_ranges(view))
    else:
        yield from map(keyed, case_tables(view))

    if "error_final" in view.entries:
        rows = math.prod(sizes.values()) // (sizes[view.step_axis] * sizes["p"])
        for kind in [error] if error else ERRORS if everything or rows * sizes["p"] <= 8 else ["final"]:
            if kind != error and not has_errors(view, kind):
                continue
            if everything or rows * (1 if kind == "final" else sizes["p"]) <= MAX_CONVERGENCE_ROWS:
                yield from map(keyed, convergence_tables(view, kind))
    if notes := remarks(view):
        yield "\n".join(map(wrapped, notes))
    if shortened:
        own = "".join(f", --where {name}=..." for name in view.parameters[:1])
        yield wrapped(
            f"To list cases, filter with --scheme, --alpha, --{view.step_name}{own}, --p or --q; or use --all."
        )
