"""A result as one offline page, or one figure as a file."""

import base64
import io
import math
from collections.abc import Callable, Iterable, Iterator
from html import escape
from pathlib import Path
from typing import Any

from gpufrac.errors import InputError, optional_module
from gpufrac.store.fit import FIT, StoredFit
from gpufrac.store.view import View, axis_text
from gpufrac.views.figures import KINDS, draw, new_axes
from gpufrac.views.figures.picking import some
from gpufrac.views.figures.style import Kind
from gpufrac.views.fit import fit_facts, fit_tables
from gpufrac.views.outcomes import geometry_texts, outcome_counts, problem_keys, remarks
from gpufrac.views.tables import Table, case_tables, convergence_tables, probe_ranges, summary_table

_MAX_ROWS = 300
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff; max-width: 76rem; margin: 2rem auto;
       padding: 0 1.2rem; overflow-wrap: anywhere; }
h1 { margin-bottom: 0; } h2 { margin-top: 2.4rem; border-bottom: 1px solid #ccc; }
nav a { display: inline-block; margin-right: 1.1rem; color: #005a8c; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .1rem 1.2rem; margin: 0; align-content: start; }
dt { color: #555; } dd { margin: 0; font-family: ui-monospace, monospace; font-size: .92rem; }
.grid { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(30rem, 100%), 1fr)); gap: 1rem 1.5rem; }
img { width: 100%; } pre { background: #f5f5f5; padding: 1rem; overflow-x: auto; }
.table { overflow-x: auto; margin: 1rem 0; } summary { cursor: pointer; margin-top: 1rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; }
caption { text-align: left; font-weight: 600; } th { border-bottom: 1px solid #888; }
th, td { padding: .1rem .7rem; text-align: right; } th:first-child, td:first-child { text-align: left; }
tr.order td { color: #555; font-size: .9em; border-bottom: 1px solid #e5e5e5; }
.remarks { background: #fff6e0; border-left: 4px solid #e69f00; padding: .6rem 1rem .6rem 2rem; }
"""


def _table(table: Table) -> str:
    def row(cells: list[str], tag: str) -> str:
        start = '<tr class="order">' if "order" in cells and not cells[0] else "<tr>"
        return start + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    rows = row(table.header, "th") + "\n".join(row(cells, "td") for cells in table.rows)
    return f'<div class="table"><table><caption>{escape(table.title)}</caption>{rows}</table></div>'


def _definitions(pairs: Iterable[tuple[str, str]]) -> str:
    return "<dl>" + "".join(f"<dt>{escape(key)}</dt><dd>{escape(value)}</dd>" for key, value in pairs) + "</dl>"


def _saved(view: View, name: str, chosen: dict[str, Any], target: Path | io.BytesIO, **options: Any) -> Any:
    draw(view, name, ax := new_axes(managed=False), **chosen)
    ax.figure.savefig(target, **options)
    return ax


def _image(view: View, name: str, chosen: dict[str, Any]) -> str:
    ax = _saved(view, name, chosen, picture := io.BytesIO(), format="png", dpi=125, metadata={"Software": None})
    text = escape(f"{ax.get_ylabel()} against {ax.get_xlabel()}: {ax.get_title()}")
    return f'<img alt="{text}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'


def _remarks(lines: list[str]) -> str:
    notes = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return f'<ul class="remarks">{notes}</ul>' * bool(notes)


def _figures(view: View, kinds: Iterable[Kind]) -> Iterator[tuple[str, str]]:
    sizes = view.sizes
    for kind in kinds:
        if not kind.applies(part := kind.part_of(view)):
            continue
        choices = list(kind.choices(part)) if kind.choices else [{}]
        if images := "\n".join(_image(panel, kind.name, chosen) for panel in kind.panels(part) for chosen in choices):
            body = f'<p>{escape(kind.caption)}</p><div class="grid">{images}</div>'
            if kind.name == "convergence":
                few, room = some(some(view, view.step_axis, 18), "q", 3), max(1, 60 // sizes["scheme"])
                for name in ("alpha", *view.parameters):
                    few = some(few, name, room)
                    room //= few.sizes[name]
                body += "".join(map(_table, convergence_tables(few, "final")))
                if few.sizes != sizes:
                    body += "<p>The tables hold a selection; <code>gpufrac show --all</code> prints every case.</p>"
            yield kind.heading, body


def _sections(view: View) -> Iterator[tuple[str, str]]:
    attrs, sizes, problem = view.attrs, view.sizes, problem_keys(view.attrs)
    sweep = [
        *((name, axis_text(values)) for name, values in view.labels.items()),
        *((name, text.replace("pi", "π")) for name, text in geometry_texts(view).items()),
        ("backend", f"{attrs['backend']} on {attrs['device']}, gpufrac {attrs['gpufrac_version']}"),
        *([("because", attrs["backend_reason"])] if "backend_reason" in attrs else []),
    ]
    text = f"<details><summary>Sweep file</summary><pre>{escape(attrs['sweep_file'])}</pre></details>"
    facts = f'<div class="grid">{_definitions(problem)}{_definitions(sweep)}</div>'
    left = (
        "Σ weight·∂<sub>t</sub><sup>order</sup>u"
        if any(key.endswith("terms") for key, _ in problem)
        else "∂<sub>t</sub><sup>α</sup>u"
    )
    right = ("Au + f" if view.has_operator else "f") + " for each unknown u" * ("unknowns" in dict(problem))
    if FIT in attrs:
        fit = StoredFit.of(view.reader)
        lines = "".join(f"<li>{escape(line)}</li>" for line in fit_facts(fit))
        yield "Fit", f"<ul>{lines}</ul>{_remarks(fit.remarks + remarks(view))}" + "".join(map(_table, fit_tables(fit)))
        yield from _figures(view, [KINDS[FIT]])
    yield "Problem", f"<p>{left} = {right}, with</p>{facts}{text * bool(attrs['sweep_file'])}"

    summary = "".join(map(_table, [summary_table(view), *probe_ranges(view)]))
    yield "Outcomes", summary + _remarks(remarks(view))

    yield from _figures(view, [kind for kind in KINDS.values() if kind.name != FIT])

    if math.prod(sizes.values()) <= _MAX_ROWS:
        yield "All cases", "".join(map(_table, case_tables(view)))
    else:
        yield "All cases", "<p>Too many to list here: <code>gpufrac export</code> writes every one as CSV.</p>"


def page(view: View) -> str:
    sections, title = list(_sections(view)), escape(view.name)
    links = "".join(f'<a href="#s{number}">{escape(heading)}</a>' for number, (heading, _) in enumerate(sections))
    body = "\n".join(f'<h2 id="s{n}">{escape(heading)}</h2>\n{html}' for n, (heading, html) in enumerate(sections))
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}: gpufrac report</title><style>{_STYLE}</style></head>
<body><h1>{title}</h1><p>{escape(outcome_counts(view))}</p><nav>{links}</nav>
{body}
</body></html>
"""


def reporter(path: Path, figure: str | None, **chosen: Any) -> Callable[[View, Path], object]:
    optional_module("matplotlib", "plot")
    ending = path.suffix.lower().lstrip(".")
    if ending in ("html", "htm") and figure is None:
        if any(chosen.values()):
            raise InputError(
                "--of and --against choose what one figure shows; add --figure, and an output such as a.pdf"
            )
        return lambda view, target: target.write_text(page(view), encoding="utf-8", errors="replace")
    if ending in ("pdf", "svg", "png") and figure is not None:
        return lambda view, target: _saved(view, figure, chosen, target, format=ending, dpi=200)
    raise InputError(
        f"output = {path} must be an .html page, or a .pdf, .svg or .png together with --figure, "
        f"one of: {', '.join(KINDS)}"
    )
