"""Tables for a paper, with booktabs."""

import re
from dataclasses import replace
from itertools import chain

from gpufrac.errors import InputError
from gpufrac.store.fit import FIT, StoredFit
from gpufrac.store.view import View
from gpufrac.views.case_tables import case_tables, probe_tables
from gpufrac.views.convergence_tables import convergence_tables
from gpufrac.views.description import is_ensemble, problem_keys
from gpufrac.views.fit import fit_tables
from gpufrac.views.overview import error_overview
from gpufrac.views.sample_tables import sample_tables
from gpufrac.views.tables import Table

_ROWS_ON_A_PAGE = 44  # even, so that orders stay with their errors
_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "µ": r"$\mu$",
    "−": "-",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
_ESCAPES |= {letter: f"$\\{name}$" for letter, name in zip("αβγδεζηθικλμνξπρστφχψω", _GREEK.split(), strict=True)}
_CELLS = {"alpha": r"$\alpha$", "inf": r"$\infty$", "-": "--", "steps": "$N$", "p": "$p$", "q": "$q$"}


def escaped(text: str) -> str:
    """ASCII that LaTeX prints as it stands."""
    return "".join(_ESCAPES.get(c, c if " " <= c <= "~" else " " if c.isspace() else f"(U+{ord(c):04X})") for c in text)


def _cell(text: str) -> str:
    if scientific := re.fullmatch(r"(-?\d\.\d+)e([+-]\d+)(\*?)", text):
        return rf"${scientific[1]}{{\cdot}}10^{{{int(scientific[2])}}}${scientific[3]}"
    if re.fullmatch(r"N=\d+|-\d+\.\d+", text):
        return f"${text}$"
    return _CELLS.get(text, escaped(text))


def _table(table: Table, problem: str) -> str:
    # A parameter may be named N.
    names = [name if name == "steps" and "N" in table.header else _cell(name) for name in table.header]
    header, *rows = ("    " + " & ".join(row) + r" \\" for row in (names, *(map(_cell, row) for row in table.rows)))
    lines = [
        r"\begin{table}",
        r"  \centering\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"  \caption{{{escaped(table.title)}. {problem}.}}",
        rf"  \begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        r"    \toprule",
        header,
        r"    \midrule",
        *rows,
        r"    \bottomrule",
        r"  \end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines)


def _without_checksum(text: str) -> str:
    return re.sub(r" \(SHA-256 \w+\)| with SHA-256 \w+", "", text)


def latex_tables(view: View, error: str | None) -> str:
    """The convergence tables if there is a reference, and otherwise the statistics; then the probes.

    A result with several samples gives the statistics over them, after any errors as `show` has them.
    """
    check_error_option(view, error)
    tables = fit_tables(StoredFit.of(view.reader)) if FIT in view.attrs else case_tables(view)
    if "error_final" in view.entries:
        tables = chain(convergence_tables(view, error or "final"), probe_tables(view))
    if is_ensemble(view):
        tables = chain(error_overview(view, error).tables, sample_tables(view))
    problem = ", ".join(
        rf"{escaped(key)}~=~\texttt{{{escaped(_without_checksum(value)[:200])}}}"
        for key, value in problem_keys(view.attrs)
    )
    pages = (
        replace(table, rows=table.rows[first : first + _ROWS_ON_A_PAGE])
        for table in tables
        for first in range(0, len(table.rows), _ROWS_ON_A_PAGE)
    )
    return "% Needs \\usepackage{booktabs}\n" + "\n\n".join(_table(page, problem) for page in pages) + "\n"


def check_error_option(view: View, error: str | None) -> None:
    if error and "error_final" not in view.entries:
        raise InputError(f'--error {error} needs a sweep that was run with [analysis] reference = "auto", or a formula')
