"""The measured points of all experiments, and the sizes by which a fit judges its accuracy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpufrac.arrays import Array
from gpufrac.fitting.points import Experiments, Points, distinct_rows
from gpufrac.problem.axes import TOLERANCES
from gpufrac.problem.cases import rows_alike

_USUAL_ERROR = 0.03  # of a solve, as a share of its tolerance
_MOST_NOISE = 3e-5  # of the signal


@dataclass(frozen=True)
class Rows:
    """The measurements in the user's order: table by table, in each one column after the other, row by row."""

    names: Array
    times: Array
    values: Array
    sigmas: Array  # NaN where none is given
    scales: Array  # that divide the residuals
    labels: Array  # empty text without groups
    place: Mapping[str, Array]  # NaN for a probe
    conditions: Mapping[str, Array]


@dataclass(frozen=True)
class Data(Points):
    values: Array
    sigmas: Array
    scales: Array
    order: Array  # the row of each point among the user's `Rows`
    experiments: Experiments

    @cached_property
    def groups(self) -> Array:
        """The group of each point."""
        return np.asarray(self.experiments.groups[self.experiment])

    def of_group(self, group: int) -> "Data":
        """Return the points of one group. Its experiments keep their numbers."""
        rows = slice(*np.searchsorted(self.groups, [group, group + 1]).tolist())
        arrays = ("columns", "experiment", "times", "values", "sigmas", "scales", "order")
        place = {name: values[rows] for name, values in self.place.items()}
        return replace(self, place=place, **{name: getattr(self, name)[rows] for name in arrays})

    def in_users_order(self, values: Array) -> Array:
        """Return an array with an element for each point in the order of the `Rows`."""
        return np.asarray(values[np.argsort(self.order)])

    @cached_property
    def _curves(self) -> list[Array]:
        """The points of each name in each experiment after t = 0, where the solver has a part in them."""
        later = np.flatnonzero(self.times > 0)
        return [later[rows] for rows in rows_alike(self.experiment[later], self.columns[later])]

    @cached_property
    def size(self) -> float:
        """The norm of the residuals of a model that is 0."""
        return math.hypot(*(np.linalg.norm(self.values[rows] / self.scales[rows]) for rows in self._curves)) or 1.0

    @cached_property
    def signal(self) -> float:
        """The same norm without the baselines, which a model has no trouble to meet."""
        signals = []
        for rows in self._curves:
            values = self.values[rows]
            signals.append(np.linalg.norm(np.minimum(np.abs(values), np.ptp(values)) / self.scales[rows]))
        return math.hypot(*signals) or self.size

    def tolerance(self, wanted: float) -> float:
        """Return the tolerance of a solve that gives the residuals that accuracy.

        A tolerance is relative to the largest value of a solve, so uneven weights or a baseline need a smaller one.
        """
        later = np.flatnonzero(self.times > 0)
        of_experiments = (self.scales[later[rows]] for rows in rows_alike(self.experiment[later]))
        evenness = min(float(scales.min() / scales.max()) for scales in of_experiments)
        share = evenness * min(1, 10 * self.signal / self.size)
        return max(float(f"{wanted * share:.0e}") if share < 1 else wanted, TOLERANCES[0])

    def solver_error(self, tolerance: float) -> float:
        """Return roughly the norm of what a solve to that tolerance adds to the residuals."""
        sizes = (np.linalg.norm(np.abs(self.values[rows]).max() / self.scales[rows]) for rows in self._curves)
        return _USUAL_ERROR * tolerance * (math.hypot(*sizes) or 1.0)

    def noise(self, tolerance: float) -> float:
        """Return the same, but never so much that a search would end on the strength of that guess."""
        return min(self.solver_error(tolerance), _MOST_NOISE * self.signal)


def _numbered(texts: Array) -> tuple[list[str], Array]:
    """Return the distinct texts in the order in which they first appear, and the place of each among them."""
    items = texts.tolist()
    places = {text: place for place, text in enumerate(dict.fromkeys(items))}
    return list(places), np.array([places[text] for text in items])


def data_of(rows: Rows) -> Data:
    """Sort the rows into experiments."""
    names, columns = _numbered(rows.names)
    labels, groups = _numbered(rows.labels)
    firsts, experiment = distinct_rows(groups, *rows.conditions.values())
    conditions = {name: values[firsts] for name, values in rows.conditions.items()}
    order = np.argsort(experiment, kind="stable")
    return Data(
        names=names,
        columns=columns[order],
        experiment=experiment[order],
        times=rows.times[order],
        place={name: values[order] for name, values in rows.place.items()},
        values=rows.values[order],
        sigmas=rows.sigmas[order],
        scales=rows.scales[order],
        order=order,
        experiments=Experiments(labels, groups[firsts], conditions),
    )
