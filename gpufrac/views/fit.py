"""A fit as tables and sentences."""

import math
from collections.abc import Iterator

import numpy as np

from gpufrac.store.fit import StoredFit
from gpufrac.store.view import View, label
from gpufrac.views.outcomes import warnings_after, warnings_before
from gpufrac.views.tables import Table, number

_MINIMA = 5


def _value(value: float, error: float) -> str:
    """Down to the second digit of its error, and with 4 to 10 digits."""
    digits = 4
    if value and 0 < error < math.inf:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return number(value, min(max(digits, 4), 10))


def fit_facts(fit: StoredFit) -> list[str]:
    spare, squares = len(fit.t) - len(fit.value), float(fit.minimum_squares[0])
    scatter = f"; their scatter is {number(math.sqrt(squares / spare), 3)}" if spare else ""
    starts = f"{fit.minimum_starts[0]} of {fit.minimum_starts.sum()} starts ended at this minimum"
    lines = [
        f"{len(fit.t):,} points of {', '.join(map(fit.with_unit, fit.series.tolist()))} from {fit.data}",
        f"Residuals with {fit.weights} weights: the sum of their squares is {number(squares)}{scatter}",
        starts + f"; {fit.failed} points that were tried first had no solution" * bool(fit.failed),
    ]
    if (gain := fit.delta_aic) is not None:
        verdict = (
            "the data need the fractional model"
            if gain > 10
            else "the data lean towards the fractional model"
            if gain > 2
            else "the classical model is enough"
        )
        lines.append(f"AIC with alpha = 1, less AIC of this fit: {gain:+.1f}; {verdict}")
    return lines


def fit_warnings(view: View) -> list[str]:
    """Return the doubts about a fit, and about the solve of its best case."""
    return list(dict.fromkeys([*StoredFit.of(view.reader).remarks, *warnings_before(view), *warnings_after(view)]))


def fit_tables(fit: StoredFit) -> Iterator[Table]:
    names, has_classical = fit.parameter.tolist(), fit.delta_aic is not None
    headings = ["name", "value", "std. error", "search bounds", *(["at alpha = 1"] if has_classical else [])]
    rows = []
    for name, value, error, low, high, classical in zip(
        names, *np.array([fit.value, fit.error, fit.low, fit.high, fit.classical]).tolist(), strict=True
    ):
        row = [name, _value(value, error), number(error, 2), f"{label(low)} to {label(high)}", number(classical, 2)]
        rows.append(row[: len(headings)])
    yield Table("Fitted values", headings, rows)
    if len(names) > 1:
        cells = [["-" if math.isnan(one) else f"{one:.3f}" for one in row] for row in fit.correlation.tolist()]
        yield Table("Correlations", ["name", *names], [[name, *row] for name, row in zip(names, cells, strict=True)])
    if len(fit.minimum_squares) > 1:
        each = zip(fit.minimum_starts.tolist(), fit.minimum_squares.tolist(), fit.minimum_value.tolist(), strict=True)
        rows = [[str(starts), number(squares), *map(number, values)] for starts, squares, values in each]
        yield Table("Where the starts ended", ["starts", "squares", *names], rows[:_MINIMA])
