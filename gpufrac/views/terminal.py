"""A result as text for an 80-column terminal."""

import textwrap
from collections.abc import Iterator

from gpufrac.store.fit import FIT, StoredFit
from gpufrac.store.view import View
from gpufrac.views.description import method_texts, outcome_counts, problem_keys, sweep_axes
from gpufrac.views.fit import fit_facts, fit_tables, fit_warnings
from gpufrac.views.outcomes import all_warnings, remarks
from gpufrac.views.overview import full_overview, overview
from gpufrac.views.tables import Table

WIDTH = 80
_LONGEST_VALUE = 200  # characters that are shown of a key of the problem


def wrapped(text: str) -> str:
    """Control characters in a user's text must not reach the terminal."""
    plain = "".join(character if character.isprintable() else " " for character in text)
    return textwrap.fill(plain, WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def table_text(table: Table, keys: int = 0) -> str:
    """A table that is too wide continues below, with its first `keys` columns repeated."""
    lines = [table.header, *table.rows]
    widths = [max(len(row[column]) for row in lines) for column in range(len(table.header))]
    keys = min(keys, len(widths) - 1)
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


def _paragraph(lines: list[str], prefix: str = "") -> Iterator[str]:
    """Yield the lines as one block, unless there are none."""
    if lines:
        yield "\n".join(wrapped(prefix + line) for line in lines)


def fit_sections(view: View) -> Iterator[str]:
    fit = StoredFit.of(view.reader)
    values, *others = (table_text(table, keys=1) for table in fit_tables(fit))
    yield values
    yield from _paragraph(fit_facts(fit))
    yield from others
    yield from _paragraph(fit_warnings(view), "Notice: ")


def _heading(view: View, everything: bool) -> Iterator[str]:
    lines = [f"{view.name}: {outcome_counts(view)}"]
    lines += _packed([f"{key} = {value[:_LONGEST_VALUE]}" for key, value in problem_keys(view.attrs)])
    if everything:
        lines += [f"{name}: {text}" for name, text in method_texts(view).items()]
    return _paragraph(lines)


def sections(view: View, everything: bool = False, error: str | None = None) -> Iterator[str]:
    """Yield the blocks of text that `gpufrac show` prints."""
    yield from _heading(view, everything)
    if FIT in view.attrs:
        yield from fit_sections(view)
        if not everything:
            return

    shown = full_overview(view, error) if everything else overview(view, error)
    if shown.is_shortened:
        yield from _paragraph([f"{name}: {text}" for name, text in sweep_axes(view)])
    elif shown.has_more:
        yield "These are the main tables; --all prints the others too."
    for table in shown.tables:
        yield table_text(table, keys=max(1, sum(name in view.axes for name in table.header)))
    yield from _paragraph(remarks(view, shown.shows_norms), "Note: ")
    if FIT not in view.attrs:
        yield from _paragraph(all_warnings(view, shows_snapshots=everything), "Notice: ")
    if shown.is_shortened:
        filters = ["--alpha", *(f"--where {name}=..." for name in view.parameters[:1])]
        if "steps" in view.axes:
            filters = ["--scheme", "--steps", *filters]
        yield wrapped(f"To list cases, filter with {', '.join(filters)}, --p or --q; or use --all.")
