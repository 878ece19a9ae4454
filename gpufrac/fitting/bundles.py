"""Experiments that are solved in one batch, which then has the times and the probes of them all."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError
from gpufrac.fitting.points import Points, distinct_rows
from gpufrac.fitting.set_up import SetUp
from gpufrac.problem.equation import Equation
from gpufrac.problem.history import Times
from gpufrac.recorders.probes import Probes
from gpufrac.study.parts import Part

# A batch may have this many times or probes, or else twice as many as one of its experiments needs. Beyond that, the
# outputs that nobody asked for would cost more than another batch.
_CHEAP_TIMES = 256
_CHEAP_SENSORS = 32
MAX_SENSORS = 5000


def _sensors(points: Points, rows: Array | slice) -> tuple[Array, Array]:
    """Return the first of the rows at each sensor, which is a name at a place; and the sensor of each row."""
    return distinct_rows(points.name_of[rows], *(values[rows] for values in points.coordinates.values()))


class Bundle:
    """The probes and the output times of some experiments, and where each of their points lies among those."""

    def __init__(self, set_up: SetUp, points: Points, experiments: list[int]) -> None:
        self.set_up = set_up
        self.experiments = experiments
        self.rows = np.concatenate([np.r_[points.of_experiment(experiment)] for experiment in experiments])
        times, self.time_of = np.unique(points.times[self.rows], return_inverse=True)
        firsts, sensor_of = _sensors(points, self.rows)
        if len(firsts) > MAX_SENSORS:
            raise InputError(
                f"an experiment has {len(firsts):,} different places, and it may have {MAX_SENSORS:,}; average some"
            )
        probes = dict(set_up.sweep.probes)
        names = []
        for row in self.rows[firsts].tolist():
            name, table = self._probe(points, row)
            probes.setdefault(name, table)
            names.append(name)
        places = {name: place for place, name in enumerate(probes)}
        self.probe_of = np.array([places[name] for name in names])[sensor_of]
        history = Times(times, set_up.equation.final_time, is_exact=True)
        self.sweep = replace(set_up.sweep, history=history, probes=probes)
        # Where free values move the grid, a point may be outside it for some of them only.
        self.part = None if set_up.moving_grid else self.part_for(set_up.equation)

    def _probe(self, points: Points, row: int) -> tuple[str, dict[str, object]]:
        """Return the name of the probe that gives one point, with its table unless it is one of the user's."""
        name = points.names[points.name_of[row]]
        place = {axis: values.item(row) for axis, values in points.coordinates.items() if not np.isnan(values[row])}
        if not place:
            return name, {}
        equation = self.set_up.equation
        if not self.set_up.moving_grid:
            try:
                equation.single.check_inside({axis: np.array([value]) for axis, value in place.items()})
            except InputError as error:
                raise InputError(f"{name} is wanted at a point where {error}") from None
        where = ", ".join(f"{axis} = {value!r}" for axis, value in place.items())
        return f"{name} at {where}", place | ({"of": name} if equation.system_names else {})

    def part_for(self, equation: Equation) -> Part:
        return Part(equation, [Probes(equation, self.sweep)])


def _needs(points: Points, experiment: int) -> tuple[set[float], set[str]]:
    """Return the times and the sensors of an experiment."""
    rows = points.of_experiment(experiment)
    firsts, _ = _sensors(points, rows)
    keys = np.column_stack([values[rows][firsts] for values in (points.name_of, *points.coordinates.values())])
    return set(points.times[rows].tolist()), set(map(str, keys.tolist()))


def bundles_of(set_up: SetUp, points: Points, experiments: list[int]) -> Iterator[Bundle]:
    """Yield the experiments of one set-up in as few bundles as are cheap."""
    members: list[int] = []
    times: set[float] = set()
    sensors: set[str] = set()
    for experiment in experiments:
        more_times, more_sensors = _needs(points, experiment)
        has_room = len(times | more_times) <= max(_CHEAP_TIMES, 2 * len(more_times))
        has_room &= len(sensors | more_sensors) <= max(_CHEAP_SENSORS, 2 * len(more_sensors))
        if members and (not has_room or (set_up.moving_grid and points.coordinates)):
            yield Bundle(set_up, points, members)
            members = []
            times = set()
            sensors = set()
        members.append(experiment)
        times |= more_times
        sensors |= more_sensors
    if members:
        yield Bundle(set_up, points, members)
