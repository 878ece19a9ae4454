"""One step of every row of a batch, each of its own length. See "A step" in docs/method.md.

Above order 1, a step also carries the derivatives of u on. The unknowns are then the stages' departures from the
*tangent*, which is u's Taylor polynomial, so that a short step loses no digits of those derivatives.
"""

from dataclasses import replace

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.arrays.channel_memory import ChannelMemory
from gpufrac.engines.integrator.arrays.fused_shifts import shift_transform
from gpufrac.engines.integrator.arrays.fused_sources import with_fused_sources
from gpufrac.engines.integrator.arrays.stage_system import Local, StageSystem
from gpufrac.engines.memory.power_law import Exponentials
from gpufrac.engines.model import Model
from gpufrac.schemes.rules import Radau


class Stepper:
    """A step is opened, solved by the caller, and then accepted or dropped."""

    def __init__(self, model: Model, rule: Radau, span: Exponentials, is_shielded: bool, rounding: float = 0.0) -> None:
        """`rounding` is that of the stages' times, as `Past.recording` takes it."""
        equation = model.equation
        upload = equation.backend.upload
        if model.right_side is not None and model.right_side.past is not None:
            past = model.right_side.past.recording(rule, rounding)
            model = replace(model, right_side=model.right_side.with_past(past))
        self.model = with_fused_sources(model)
        self._transform = shift_transform(model, rule)
        shifts = self._transform.shifts
        self._differentiation = upload(rule.slopes)
        self._taylor = upload(shifts.taylor[..., None])
        self._channels = [
            ChannelMemory(model, number, shifts, span, is_shielded) for number in range(len(model.channels))
        ]

        start = equation.xp.zeros((len(model), 1, model.space.modes), equation.dtype) + model.start()
        self._values = [start[:, track : track + 1] for track in range(model.tracks)]

    @property
    def u(self) -> BackendArray:
        return self._values[0]

    def _tangent(self, track: int) -> BackendArray:
        """Return what the higher tracks add to one at the stages of the open step; None if there are none."""
        total = None
        for degree, value in enumerate(self._values[track + 1 :], 1):
            term = (self._h**degree * self._taylor[degree]) * value
            total = term if total is None else total + term
        return total

    def open(self, starts: Array, h: Array, times: Array, forcing: BackendArray) -> StageSystem:
        """Return the equation of a step, from each case's start, each row's length, the stages' times, and f + b.

        Of a nonlinear equation's f, nothing is known beforehand.
        """
        model = self.model
        upload = model.equation.backend.upload
        self._h = upload(h[:, None, None])
        opened = [channel.open(model, h, times, self._values) for channel in self._channels]
        known = (forcing - sum(one.known for one in opened)) + model.space.apply(self.u)
        if model.equation.is_algebraic.any():  # Its left side is u itself, and not only its change.
            known = known - upload(1.0 * model.is_algebraic[:, None, None]) * self.u
        tangent = self._tangent(0)
        if tangent is not None:
            known = known + model.space.apply(tangent)

        right_side = model.right_side
        if right_side is not None and right_side.past is not None:
            right_side.past.open(right_side.cases, starts, h[:: model.unknowns], model.in_space(self.u))
        eigenvalues = np.asarray(sum(one.eigenvalues for one in opened))
        local = Local(model, self._transform, eigenvalues, tuple(one.link for one in opened if one.link is not None))
        return StageSystem(local, known, self.u, tangent, None if right_side is None else right_side.at(times))

    def lower_terms(self, h: Array, changes: BackendArray) -> BackendArray:
        """Return the terms of order below 1 at the end of the open step, which has one stage and only power laws."""
        return self._channels[0].lower_terms(self.model, h, changes)

    def _changes_of_tracks(
        self, departures: BackendArray, changes: BackendArray, mask: BackendArray
    ) -> list[BackendArray]:
        model = self.model
        each = [changes]
        for track in range(1, len(self._values)):
            departures = (self._differentiation @ departures) / self._h
            tangent = self._tangent(track)
            of_track = departures if tangent is None else departures + tangent
            has_track = model.rows.order > track
            if not has_track.all():
                of_track = of_track * model.equation.backend.upload(1.0 * has_track[:, None, None])
            each.append(of_track)
        return each if mask is None else [model.equation.xp.where(mask, of_track, 0.0) for of_track in each]

    def accept(self, departures: BackendArray, changes: BackendArray, accepted: Array | None = None) -> None:
        """Move the `accepted` cases, or all, to the end of the open step."""
        model = self.model
        mask = None if accepted is None or accepted.all() else model.row_mask(accepted)
        of_tracks = self._changes_of_tracks(departures, changes, mask)
        for channel in self._channels:
            channel.accept(model, of_tracks, mask)
        self._values = [value + of_track[:, -1:] for value, of_track in zip(self._values, of_tracks, strict=True)]
        if model.right_side is not None and model.right_side.past is not None:
            places = np.arange(model.case_count) if accepted is None else np.flatnonzero(accepted)
            in_space = model.in_space(changes)[model.equation.backend.upload(places)]
            model.right_side.past.add(model.right_side.cases[places], in_space)

    def reset(self, u: BackendArray) -> None:
        """Go on from another u. The jump stays out of the memory."""
        self._values[0] = u

    def keep(self, cases: Array) -> None:
        """Drop all other cases."""
        rows = self.model.rows_of_cases(cases)
        index = self.model.equation.backend.upload(rows)
        self.model = self.model.of_cases(cases)
        self._values = [value[index] for value in self._values]
        for channel in self._channels:
            channel.keep(rows, index)
