"""A fit as tables and sentences."""

import math
from collections.abc import Iterator

import numpy as np

from gpufrac.errors import some_listed
from gpufrac.store.fit import USUAL_LEVEL, StoredFit, name_and_title
from gpufrac.store.view import View, label
from gpufrac.views.outcomes import warnings_after, warnings_before
from gpufrac.views.tables import Table, number

_MINIMA = 5
_MOST_COLUMNS = 8  # of values in a table; with more, only the shared values or the strongest correlations are shown
_STRONGEST = 8


def _digits(value: float, error: float) -> int:
    """Return the digits of a value down to the second of its error, from 4 to 10."""
    if not (value and 0 < error < math.inf):
        return 4
    return min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2, 4), 10)


def _verdict(excess: float) -> str:
    """Return what an excess of the classical model's AIC means."""
    if excess > 10:
        return "the data need the fractional model"
    return "the data lean towards the fractional model" if excess > 2 else "the classical model is enough"


def _residual_unit(fit: StoredFit) -> str:
    """Return the unit of the residuals after a space, or nothing if they have none or several."""
    units = {fit.units.get(name, "") for name in fit.series.tolist()}
    return f" {units.pop()}".rstrip() if len(units) == 1 and fit.weights == "absolute" else ""


def fit_facts(fit: StoredFit) -> list[str]:
    """Return what was fitted and how well, in sentences."""
    names = ", ".join(map(fit.with_unit, dict.fromkeys(fit.series.tolist())))
    points = f"{len(fit.t):,} points of {names}"
    if len(fit.labels) > 1:
        points += f" in {len(fit.labels):,} groups"
    lines = [f"{points} from {fit.data}"]
    if fit.conditions:
        lines.append(f"The data set {some_listed([fit.with_unit(name) for name in fit.conditions])}")

    residuals = f"Residuals with {fit.weights} weights: the sum of their squares is {number(fit.squares)}"
    if fit.spare:
        residuals += f"; their scatter is {number(math.sqrt(fit.squares / fit.spare), 3)}{_residual_unit(fit)}"
    starts = f"{fit.minimum_starts[0]} of {fit.minimum_starts.sum()} starts ended at this minimum"
    if fit.failed:
        starts += f"; {fit.failed} points that were tried first had no solution"
    lines += [residuals, starts, f"AIC is {fit.aic:.1f}, and BIC is {fit.bic:.1f}"]
    if fit.delta_aic is not None and fit.spare:  # A curve through every point shows nothing.
        lines.append(f"AIC with alpha = 1, less AIC of this fit: {fit.delta_aic:+.1f}; {_verdict(fit.delta_aic)}")
    return lines


def fit_warnings(view: View) -> list[str]:
    """Return the doubts about a fit, and about the solve of its best case."""
    return list(dict.fromkeys([*StoredFit.of(view.reader).remarks, *warnings_before(view), *warnings_after(view)]))


def _values_table(fit: StoredFit) -> Table:
    """Return the values with their intervals. The bounds of the search are shown where an interval reaches them."""
    lower, upper = fit.intervals
    meets_bound = (np.fmin(lower, fit.value) <= fit.low) | (np.fmax(upper, fit.value) >= fit.high)
    columns: dict[str, list[str]] = {"name": [], "value": [], "std. error": [], f"{USUAL_LEVEL:.0%} interval": []}
    for place, name in enumerate(fit.parameter.tolist()):
        value = fit.value.item(place)
        error = fit.error.item(place)
        digits = _digits(value, error)
        ends = f"{number(lower.item(place), digits)} to {number(upper.item(place), digits)}"
        cells = [name, number(value, digits), number(error, 2), ends if math.isfinite(error) else "-"]
        for column, cell in zip(columns.values(), cells, strict=True):
            column.append(cell)
    if meets_bound.any():
        bounds = zip(fit.low.tolist(), fit.high.tolist(), meets_bound.tolist(), strict=True)
        columns["search bounds"] = [
            f"{label(low)} to {label(high)}" if matters else "" for low, high, matters in bounds
        ]
    if fit.delta_aic is not None:
        columns["at alpha = 1"] = [number(value, 2) for value in fit.classical.tolist()]
    return Table("Fitted values", list(columns), [list(row) for row in zip(*columns.values(), strict=True)])


def _groups_table(fit: StoredFit) -> Table:
    """Return the conditions of each group, and how well it is fitted."""
    residuals = fit.residuals
    rows = []
    for group in fit.labels:
        is_member = fit.group == group
        shared = fit.conditions_of(group)
        conditions = [label(shared[name]) if name in shared else "several" for name in fit.conditions]
        root_mean_square = math.sqrt(np.mean(residuals[is_member] ** 2))
        rows.append([group, *conditions, f"{is_member.sum():,}", number(root_mean_square, 3)])
    unit = _residual_unit(fit).strip()
    header = [
        "group",
        *map(fit.with_unit, fit.conditions),
        "points",
        f"rms residual ({unit})" if unit else "rms residual",
    ]
    return Table("Groups", header, rows)


def _correlations_table(fit: StoredFit) -> Table:
    names = fit.parameter.tolist()
    if len(names) <= _MOST_COLUMNS:
        cells = [["-" if math.isnan(one) else f"{one:.3f}" for one in row] for row in fit.correlation.tolist()]
        return Table("Correlations", ["name", *names], [[name, *row] for name, row in zip(names, cells, strict=True)])
    firsts, seconds = np.triu_indices(len(names), 1)
    correlations = np.nan_to_num(fit.correlation[firsts, seconds])
    strongest = np.argsort(-np.abs(correlations), kind="stable")[:_STRONGEST]
    rows = [[names[firsts[pair]], names[seconds[pair]], f"{correlations[pair]:.3f}"] for pair in strongest]
    return Table("The strongest correlations", ["name", "with", "correlation"], rows)


def _minima_table(fit: StoredFit) -> Table:
    names = fit.parameter.tolist()
    shown = [place for place, name in enumerate(names) if len(names) <= _MOST_COLUMNS or not name_and_title(name)[1]]
    minima = zip(
        fit.minimum_starts.tolist(), fit.minimum_squares.tolist(), fit.minimum_value[:, shown].tolist(), strict=True
    )
    rows = [[str(starts), number(squares), *map(number, values)] for starts, squares, values in minima]
    return Table("Where the starts ended", ["starts", "squares", *(names[place] for place in shown)], rows[:_MINIMA])


def fit_tables(fit: StoredFit) -> Iterator[Table]:
    """Yield the table of the values, and then the others that have something to say."""
    yield _values_table(fit)
    if len(fit.labels) > 1:
        yield _groups_table(fit)
    if len(fit.value) > 1:
        yield _correlations_table(fit)
    if len(fit.minimum_squares) > 1:
        yield _minima_table(fit)
