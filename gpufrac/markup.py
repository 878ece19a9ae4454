"""Pieces of HTML for notebooks and the report. Plain text is escaped here, so that users' text stays text."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

# A notebook may be light or dark, so these rules name no colour of text or background.
STYLE = """
.gpufrac dl { display: grid; grid-template-columns: max-content 1fr; align-items: baseline; gap: .1em 1.2em; }
.gpufrac dt, .gpufrac dd { float: none; width: auto; margin: 0; padding: 0; font-weight: normal; }
.gpufrac dt { opacity: .7; }
.gpufrac dd { font-family: ui-monospace, monospace; font-size: .92em; overflow-wrap: anywhere; }
.gpufrac .table { overflow-x: auto; margin: .8em 0; }
.gpufrac table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; margin: 0; }
.gpufrac th, .gpufrac td { padding: .1em .7em; text-align: right; }
.gpufrac th { border-bottom: 1px solid #888; }
.gpufrac th:first-child, .gpufrac td:first-child { text-align: left; }
.gpufrac tr.order td { opacity: .7; font-size: .9em; border-bottom: 1px solid #8884; }
.gpufrac .notices { background: #e69f0022; border-left: 4px solid #e69f00; padding: .6em 1em .6em 2em; }
.gpufrac summary { cursor: pointer; display: list-item; }
"""


def text(plain: str) -> str:
    """Return plain text as HTML. A notebook would take what lies between two dollar signs for LaTeX."""
    return escape(plain).replace("$", "<span>$</span>")


def paragraph(plain: str) -> str:
    return f"<p>{text(plain)}</p>"


def definitions(pairs: Iterable[tuple[str, str]]) -> str:
    rows = "".join(f"<dt>{text(key)}</dt><dd>{text(value)}</dd>" for key, value in pairs)
    return f"<dl>{rows}</dl>"


def bullets(lines: Sequence[str], kind: str = "remarks") -> str:
    """Return a list, or nothing if there are no lines. One of the kind "notices" stands out."""
    items = "".join(f"<li>{text(line)}</li>" for line in lines)
    return f'<ul class="{kind}">{items}</ul>' if lines else ""


def _row(cells: Sequence[str], tag: str) -> str:
    is_order = tag == "td" and "order" in cells
    start = '<tr class="order">' if is_order else "<tr>"
    return start + "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in cells) + "</tr>"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    body = "\n".join(_row(cells, "td") for cells in rows)
    return f'<div class="table"><strong>{text(title)}</strong><table>{_row(header, "th")}{body}</table></div>'


def folded(summary: str, html: str) -> str:
    return f"<details><summary>{text(summary)}</summary>{html}</details>"


def has_key(keys: Iterable[str], name: str) -> bool:
    """Say whether the keys of a problem hold that one, by itself or for one of its unknowns."""
    return any(key.rpartition(".")[2] == name for key in keys)


def equation(keys: Mapping[str, str]) -> str:
    """Return the equation of a problem that has these keys, among which are no parameters."""
    has_terms = has_key(keys, "terms")
    left = "Σ weight·∂<sub>t</sub><sup>order</sup>u" if has_terms else "∂<sub>t</sub><sup>α</sup>u"
    right = "f" if keys.get("kind", "none") == "none" else "Au + f"
    if has_key(keys, "noise"):
        right += " + noise"
    for_each = " for each unknown u" if "unknowns" in keys else ""
    is_other = any("kernel =" in text or "tempering =" in text for text in keys.values())
    return (
        f"<p>{left} = {right}{for_each}, with {'the memory of each term' if is_other else 'Caputo’s derivative'}.</p>"
    )


def card(heading: str, *parts: str) -> str:
    """Return what a notebook shows for an object, from a plain heading and pieces of HTML."""
    body = "".join(parts)
    return f'<div class="gpufrac"><style>{STYLE}</style><p><strong>{text(heading)}</strong></p>{body}</div>'
