"""Fits to the same data, side by side."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpufrac import markup
from gpufrac.arrays import Array
from gpufrac.errors import InputError, suggestion
from gpufrac.store.fit import StoredFit
from gpufrac.views.tables import Table, number
from gpufrac.views.terminal import table_text

_SAME = 1e-9  # Times, values and scales may differ by this share, as they do between a file and arrays.
_LONGEST_NAMES = 24  # characters


def _sorted_points(fit: StoredFit) -> Array:
    """Return the time, the value and the scale of each point, in an order that does not depend on that of the rows."""
    columns = np.array([fit.t, fit.measured, fit.scale])
    return np.asarray(columns[:, np.lexsort(columns[::-1].astype(np.float32))])


def _check_same_data(first: StoredFit, other: StoredFit, number_of_other: int) -> None:
    """Refuse a fit whose AIC says nothing beside that of the first. Names, groups and probes may differ."""
    start = f"compare needs fits to the same data, and fit {number_of_other}"
    if len(other.t) != len(first.t):
        raise InputError(
            f"{start} has {len(other.t):,} points from {other.data}, where fit 1 has {len(first.t):,} from {first.data}"
        )
    expected = _sorted_points(first)
    found = _sorted_points(other)
    differs = ~np.isclose(found, expected, rtol=_SAME, atol=0)
    if differs[:2].any():
        point = differs[:2].any(axis=0).argmax()
        raise InputError(
            f"{start} has the value {found[1, point]:.10g} at t = {found[0, point]:.10g}, where fit 1 has "
            f"{expected[1, point]:.10g} at t = {expected[0, point]:.10g}"
        )
    if differs.any():
        raise InputError(
            f"compare needs fits with the same weights, and fit {number_of_other} has other ones ({other.weights}) "
            f"than fit 1 ({first.weights}); give both the same"
        )


def _free_names(fit: StoredFit) -> str:
    """Return the free names, of which a local one has empty brackets."""
    if fit.method is None:
        return ", ".join(fit.parameter.tolist())
    return ", ".join(f"{name}[]" if name in fit.method.local else name for name in fit.method.parameters)


class Comparison:
    """A table with a row for each fit, in the order in which they were given. ``table["aic"]`` is a column."""

    def __init__(self, fits: Sequence[StoredFit]) -> None:
        for number_of_fit, fit in enumerate(fits[1:], 2):
            _check_same_data(fits[0], fit, number_of_fit)
        aic = np.array([fit.aic for fit in fits])
        bic = np.array([fit.bic for fit in fits])
        likelihoods = np.exp((aic.min() - aic) / 2)
        self._points = len(fits[0].t)
        self._columns = {
            "free": np.array([_free_names(fit) for fit in fits]),
            "values": np.array([len(fit.value) for fit in fits]),
            "squares": np.array([fit.squares for fit in fits]),
            "aic": aic,
            "delta_aic": aic - aic.min(),
            "weight": likelihoods / likelihoods.sum(),
            "bic": bic,
            "delta_bic": bic - bic.min(),
        }

    def keys(self) -> list[str]:
        return list(self._columns)

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __getitem__(self, name: str) -> Array:
        if name not in self._columns:
            raise KeyError(f"a comparison has no column {name!r}. {suggestion(str(name), self._columns)}")
        return np.array(self._columns[name])

    def _table(self) -> Table:
        rows = []
        for place, row in enumerate(zip(*(column.tolist() for column in self._columns.values()), strict=True), 1):
            free, values, squares, aic, delta_aic, weight, bic, delta_bic = row
            names = free if len(free) <= _LONGEST_NAMES else f"{free[: _LONGEST_NAMES - 3]}..."
            criteria = [f"{aic:.1f}", f"{delta_aic:.1f}", f"{weight:.3f}", f"{bic:.1f}", f"{delta_bic:.1f}"]
            rows.append([f"{place}: {names}", str(values), number(squares), *criteria])
        header = ["fit", "values", "squares", "AIC", "excess", "weight", "BIC", "excess"]
        return Table(f"Fits to the same {self._points:,} points; the least AIC or BIC is the best", header, rows)

    def __repr__(self) -> str:
        return table_text(self._table(), keys=1)

    def _repr_html_(self) -> str:
        return markup.card("Comparison", self._table().html())
