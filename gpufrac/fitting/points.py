"""Where and when the model is compared with measurements, or asked for a prediction."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpufrac.arrays import Array
from gpufrac.problem.cases import number_groups


@dataclass(frozen=True)
class Experiments:
    """An experiment is what one solve describes: the rows of a group that share their conditions.

    They are listed group by group. A fit without groups has a single one, with an empty label.
    """

    labels: list[str]  # of the groups
    groups: Array  # the group of each experiment
    conditions: dict[str, Array]  # the parameters that the data set, with a value for each experiment

    def __len__(self) -> int:
        return len(self.groups)

    def conditions_of(self, experiment: int) -> dict[str, float]:
        return {name: values.item(experiment) for name, values in self.conditions.items()}

    @cached_property
    def titles(self) -> list[str]:
        """The text that tells each from the others: its label, and the conditions that vary within a group."""
        is_same_group = np.diff(self.groups) == 0
        varying = [name for name, values in self.conditions.items() if np.diff(values)[is_same_group].any()]
        titles = []
        for experiment, group in enumerate(self.groups.tolist()):
            conditions = [f"{name}={self.conditions[name][experiment]:.12g}" for name in varying]
            titles.append(", ".join(filter(None, [self.labels[group], *conditions])))
        return titles


@dataclass(frozen=True)
class Points:
    """Values of probes or unknowns. The arrays have an element for each point, in ascending order of experiments."""

    names: list[str]  # of the probes and the unknowns
    name_of: Array  # the number of each point's name among those
    experiment: Array
    times: Array
    coordinates: dict[str, Array]  # the coordinates, which are NaN for a probe

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def experiment_numbers(self) -> Array:
        """The experiments that have any points."""
        return np.unique(self.experiment)

    def of_experiment(self, experiment: int) -> slice:
        start, stop = np.searchsorted(self.experiment, [experiment, experiment + 1]).tolist()
        return slice(start, stop)


def distinct_rows(*columns: Array) -> tuple[Array, Array]:
    """Return the first of each set of rows that agree in all columns, in ascending order; and each row's set.

    A NaN agrees with another.
    """
    return number_groups(*(np.nan_to_num(column, nan=np.inf, posinf=np.inf) for column in columns))
