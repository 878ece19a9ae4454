"""What the delays of a batch read: the user's `past` before t = 0, and the polynomials of the steps after it.

This serves the array driver. Fields are (cases, times, points), in space.
"""

import copy
from typing import NamedTuple

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.problem.cases import Cases
from gpufrac.problem.lags import longest_lags
from gpufrac.problem.modal import ModalEquation
from gpufrac.schemes.rules import Radau

_FIRST_ROOM = 16  # steps


class Delayed(NamedTuple):
    """A delayed value is rest + shares·u, with the rest known + others @ u. u is its unknown at the same times."""

    known: BackendArray
    shares: BackendArray  # (cases, times, 1)
    others: BackendArray  # (cases, times, times), with 0 on the diagonal; None unless it reads the present step


class _OpenStep(NamedTuple):
    starts: Array  # (cases,), like the next
    lengths: Array
    u: BackendArray  # (cases, unknowns, 1, points)


class Past:
    """Step n of a case lies at the place n % room of a ring, which holds the steps from `oldest` to before `count`.

    Without `recording`, it knows of no step. A delay that reads after t = 0 then gets the present value.
    """

    def __init__(self, equation: ModalEquation, cases: Cases) -> None:
        names = [unknown.name for unknown in equation.unknowns]
        self._equation = equation
        self._cases = cases
        self.places = [names.index(delay.unknown) for delay in equation.delays]
        initial = equation.initial_fields(cases.columns).reshape(-1, len(names), 1, equation.single.points)
        self._initial = np.broadcast_to(initial, (len(cases), *initial.shape[1:]))
        self._open: _OpenStep | None = None

    def recording(self, rule: Radau, rounding: float) -> "Past":
        """Return a past for one march. A time that is later than a jump by that share of itself counts as before it."""
        equation = self._equation
        count = len(self._cases)
        other = copy.copy(self)
        other._start(rule, rounding, count, longest_lags(equation.delays, self._cases, equation.final_time))
        return other

    def _start(self, rule: Radau, rounding: float, count: int, longest: Array) -> None:
        xp = self._equation.xp
        dtype = np.dtype(float if self._equation.is_real else complex)
        self._rule = rule
        self._rounding = rounding
        self._longest = longest
        self._oldest = np.zeros(count, int)
        self._count = np.zeros(count, int)
        self._steps = np.ones((count, _FIRST_ROOM, 3))  # the start, the length and the longest reading of each
        shape = (count, _FIRST_ROOM, 1 + rule.stages, self._equation.single.points)
        self._ring = {place: xp.zeros(shape, dtype) for place in self.places}  # u, and its changes up to the stages
        self._open = _OpenStep(
            np.zeros(count), np.ones(count), xp.zeros((count, self._initial.shape[1], 1, shape[3]), dtype)
        )

    def open(self, cases: Array, starts: Array, lengths: Array, u: BackendArray) -> None:
        """Note the steps that those cases are about to try."""
        assert self._open is not None
        self._open.starts[cases] = starts
        self._open.lengths[cases] = lengths
        self._open.u[self._equation.backend.upload(cases)] = u

    def add(self, cases: Array, changes: BackendArray) -> None:
        """Take in the open steps of those cases, from their changes as (cases, unknowns, stages, points)."""
        assert self._open is not None
        xp = self._equation.xp
        upload = self._equation.backend.upload
        starts = self._open.starts[cases]
        self._oldest[cases] = self._step_at(cases[:, None], (starts - self._longest[cases])[:, None])[:, 0]
        if np.any(self._count[cases] - self._oldest[cases] == self._steps.shape[1]):
            # In a ring that is repeated, each step lies at its place for the doubled room too.
            self._steps = np.concatenate([self._steps] * 2, axis=1)
            self._ring = {place: xp.concatenate([ring] * 2, axis=1) for place, ring in self._ring.items()}
        slots = self._count[cases] % self._steps.shape[1]
        self._steps[cases, slots] = np.stack([starts, self._open.lengths[cases], np.inf + starts], axis=1)
        fields = xp.concatenate([self._open.u[upload(cases)], changes], axis=2)
        for place, ring in self._ring.items():
            ring[upload(cases), upload(slots)] = fields[:, place]
        self._count[cases] += 1

    def limit_reading(self, cases: Array, longest: Array) -> None:
        """Say of the latest step of those cases how long a stretch with it may be read at once."""
        self._steps[cases, (self._count[cases] - 1) % self._steps.shape[1], 2] = longest

    def held_steps(self, cases: Array) -> Array:
        """Return the start, the length and the longest reading of the steps in the ring, (3, cases, room)."""
        room = self._steps.shape[1]
        is_held = (np.arange(room) - self._oldest[cases, None]) % room < (self._count - self._oldest)[cases, None]
        return np.where(is_held, np.moveaxis(self._steps[cases], 2, 0), np.nan)

    def times_read(self, cases: Array, times: Array) -> list[Array]:
        """Return for each delay the times that it reads at those, (cases, times)."""
        variables = {name: values[cases, None] for name, values in self._cases.columns.items()} | {"t": times}
        shape = (len(cases), times.shape[1])
        return [np.broadcast_to(delay.time.evaluate(variables), shape) for delay in self._equation.delays]

    def _step_at(self, cases: Array, times: Array) -> Array:
        """Return the number of the last step that starts before each time, or of the oldest, by bisection."""
        room = self._steps.shape[1]
        low = np.broadcast_to(self._oldest[cases], times.shape)
        high = np.broadcast_to(self._count[cases], times.shape)
        while np.any(high - low > 1):
            middle = (low + high) // 2
            is_before = self._steps[cases, middle % room, 0] < times
            low = np.where(is_before, middle, low)
            high = np.where(is_before, high, middle)
        return low

    def _before_start(self, place: int, cases: Array, times: Array) -> BackendArray:
        data = self._equation.unknowns[place].past
        if data is None:
            return self._equation.backend.upload(self._initial[cases, place])
        columns = {name: self._cases.columns[name][cases, None] for name in data.names}
        return self._equation.backend.upload(data.unchecked(np.minimum(times, 0), columns))

    def _recorded(self, place: int, cases: Array, times: Array) -> BackendArray:
        """Return the values on the steps that were taken; NaN for a time whose step has been dropped."""
        upload = self._equation.backend.upload
        slots = self._step_at(cases[:, None], times) % self._steps.shape[1]
        starts, lengths, _ = np.moveaxis(self._steps[cases[:, None], slots], 2, 0)
        weights = self._rule.interpolating(np.where(times > starts, np.minimum((times - starts) / lengths, 1), np.nan))
        fields = self._ring[place][upload(cases[:, None]), upload(slots)]
        return fields[:, :, 0] + (upload(weights[..., None]) * fields[:, :, 1:]).sum(axis=2)

    def _read(self, place: int, cases: Array, times: Array, are_stages: bool) -> Delayed:
        xp = self._equation.xp
        upload = self._equation.backend.upload
        is_before = times <= 0
        known = xp.zeros((*times.shape, 1))
        if is_before.any():
            known = xp.where(upload(is_before[..., None]), self._before_start(place, cases, times), known)
        is_present = ~is_before if self._open is None else times > self._open.starts[cases, None]
        if not (is_before | is_present).all():
            known = xp.where(upload((is_before | is_present)[..., None]), known, self._recorded(place, cases, times))
        if self._open is None or not (is_present.any() and are_stages):
            return Delayed(known, upload(1.0 * is_present[..., None]), None)

        shares = np.clip((times - self._open.starts[cases, None]) / self._open.lengths[cases, None], 0, 1)
        weights = self._rule.interpolating(shares) * is_present[..., None]
        known = known + upload((is_present - weights.sum(axis=2))[..., None]) * self._open.u[upload(cases), place]
        diagonal = weights * np.eye(times.shape[1])
        return Delayed(known, upload(diagonal.sum(axis=2)[..., None]), upload(weights - diagonal))

    def read(self, cases: Array, times: Array) -> list[Delayed]:
        """Return each delay's values at some times. As many times as a step has stages count as those stages."""
        are_stages = self._open is not None and times.shape[1] == self._rule.stages
        times = times if self._open is None else times * (1 - self._rounding)
        each = zip(self.places, self.times_read(cases, times), strict=True)
        return [self._read(place, cases, earlier, are_stages) for place, earlier in each]
