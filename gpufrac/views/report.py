"""A result as one offline page, or one figure as a file."""

import base64
import io
from collections.abc import Callable, Iterator
from html import escape
from pathlib import Path
from typing import Any

from gpufrac import markup
from gpufrac.errors import InputError, optional_module
from gpufrac.store.fit import FIT
from gpufrac.store.view import View
from gpufrac.views.case_tables import row_count
from gpufrac.views.description import equation_keys, geometry_texts, outcome_counts, problem_keys, sweep_axes
from gpufrac.views.figures import KINDS, draw, new_axes, report_kinds
from gpufrac.views.notebook import findings
from gpufrac.views.overview import MAX_ROWS, full_overview

_LISTED_CASES = 300
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff; max-width: 76rem; margin: 2rem auto;
       padding: 0 1.2rem; overflow-wrap: anywhere; }
h1 { margin-bottom: 0; } h2 { margin-top: 2.4rem; border-bottom: 1px solid #ccc; }
nav a { display: inline-block; margin-right: 1.1rem; color: #005a8c; }
dl { align-content: start; }
.grid { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(30rem, 100%), 1fr)); gap: 1rem 1.5rem; }
img { width: 100%; } pre { background: #f5f5f5; padding: 1rem; overflow-x: auto; }
"""


def _saved(view: View, name: str, chosen: dict[str, Any], target: Path | io.BytesIO, **options: Any) -> Any:
    ax = new_axes(managed=False)
    draw(view, name, ax, **chosen)
    ax.figure.savefig(target, **options)
    return ax


def _image(view: View, name: str, chosen: dict[str, Any]) -> str:
    picture = io.BytesIO()
    ax = _saved(view, name, chosen, picture, format="png", dpi=125, metadata={"Software": None})
    text = escape(f"{ax.get_ylabel()} against {ax.get_xlabel()}: {ax.get_title()}")
    return f'<img alt="{text}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'


def _figures(view: View) -> Iterator[tuple[str, str]]:
    for kind in report_kinds(view):
        images = "\n".join(_image(panel, kind.name, chosen) for panel, chosen in kind.report_panels(view))
        if images:
            yield kind.heading, f'{markup.paragraph(kind.caption)}<div class="grid">{images}</div>'


def _problem(view: View) -> str:
    attrs = view.attrs
    problem = problem_keys(attrs)
    method = [
        *sweep_axes(view),
        *((name, text.replace("pi", "π")) for name, text in geometry_texts(view).items()),
        ("backend", f"{attrs['backend']} on {attrs['device']}, gpufrac {attrs['gpufrac_version']}"),
    ]
    facts = f'<div class="grid">{markup.definitions(problem)}{markup.definitions(method)}</div>'
    sweep_file = markup.folded("Sweep file", f"<pre>{escape(attrs['sweep_file'])}</pre>") if attrs["sweep_file"] else ""
    return markup.equation(equation_keys(attrs)) + facts + sweep_file


def _all_cases(view: View) -> str:
    if row_count(view) > _LISTED_CASES:
        return "<p>There are too many to list here. <code>gpufrac export</code> writes every one as CSV.</p>"
    return markup.folded("Every table", "".join(table.html() for table in full_overview(view).tables))


def _sections(view: View) -> Iterator[tuple[str, str]]:
    """Yield the heading and the body of each section. The results come first, and the problem that they solve after."""
    yield "Fit" if FIT in view.attrs else "Results", findings(view, MAX_ROWS, shows_snapshots=True)
    yield from _figures(view)
    yield "Problem", _problem(view)
    yield "All cases", _all_cases(view)


def page(view: View) -> str:
    sections = list(_sections(view))
    title = escape(view.name)
    links = "".join(f'<a href="#s{number}">{escape(heading)}</a>' for number, (heading, _) in enumerate(sections))
    body = "\n".join(f'<h2 id="s{n}">{escape(heading)}</h2>\n{html}' for n, (heading, html) in enumerate(sections))
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}: gpufrac report</title><style>{markup.STYLE}{_STYLE}</style></head>
<body class="gpufrac"><h1>{title}</h1><p>{escape(outcome_counts(view))}</p><nav>{links}</nav>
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
