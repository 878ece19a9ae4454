"""The measured points of all experiments."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpufrac.arrays import Array
from gpufrac.fitting.magnitudes import Magnitudes
from gpufrac.fitting.points import Experiments, Points, distinct_rows


@dataclass(frozen=True)
class Rows:
    """The measurements in the user's order: table by table, in each one column after the other, row by row."""

    names: Array
    times: Array
    values: Array
    sigmas: Array  # NaN where none is given
    scales: Array  # that divide the residuals
    labels: Array  # empty text without groups
    coordinates: Mapping[str, Array]  # NaN for a probe
    conditions: Mapping[str, Array]


@dataclass(frozen=True)
class Data(Points):
    """The points with what was measured at them, sorted by experiment."""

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
        arrays = ("name_of", "experiment", "times", "values", "sigmas", "scales", "order")
        coordinates = {name: values[rows] for name, values in self.coordinates.items()}
        return replace(self, coordinates=coordinates, **{name: getattr(self, name)[rows] for name in arrays})

    def in_users_order(self, values: Array) -> Array:
        """Return an array with an element for each point in the order of the `Rows`."""
        return np.asarray(values[np.argsort(self.order)])

    @cached_property
    def magnitudes(self) -> Magnitudes:
        later = self.times > 0
        return Magnitudes(self.experiment[later], self.name_of[later], self.values[later], self.scales[later])


def _numbered(texts: Array) -> tuple[list[str], Array]:
    """Return the distinct texts in the order in which they first appear, and the place of each among them."""
    items = texts.tolist()
    places = {text: place for place, text in enumerate(dict.fromkeys(items))}
    return list(places), np.array([places[text] for text in items])


def data_of(rows: Rows) -> Data:
    """Sort the rows into experiments."""
    names, name_of = _numbered(rows.names)
    labels, groups = _numbered(rows.labels)
    firsts, experiment = distinct_rows(groups, *rows.conditions.values())
    conditions = {name: values[firsts] for name, values in rows.conditions.items()}
    order = np.argsort(experiment, kind="stable")
    return Data(
        names=names,
        name_of=name_of[order],
        experiment=experiment[order],
        times=rows.times[order],
        coordinates={name: values[order] for name, values in rows.coordinates.items()},
        values=rows.values[order],
        sigmas=rows.sigmas[order],
        scales=rows.scales[order],
        order=order,
        experiments=Experiments(labels, groups[firsts], conditions),
    )
