"""One step of every row of a batch, each of its own length. See "A step" in docs/method.md.

A term of order above 1 is one of order − 1 in the slope u′. The unknowns are then the stages' departures from the
tangent u + t·u′, so that a short step loses no digits of the slope.
"""

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.arrays.fused_shifts import shift_transform
from gpufrac.engines.integrator.arrays.fused_sources import with_fused_sources
from gpufrac.engines.integrator.arrays.history import History, ShieldedHistory
from gpufrac.engines.integrator.arrays.stage_system import Local, StageSystem
from gpufrac.engines.memory_kernel import Exponentials, symbol, unit_symbols
from gpufrac.engines.model import Model
from gpufrac.schemes.rules import Radau


class Stepper:
    """A step is opened, solved by the caller, and then accepted or dropped."""

    def __init__(self, model: Model, rule: Radau, exponentials: Exponentials, is_shielded: bool) -> None:
        equation = model.equation
        upload = equation.backend.upload
        self.model = with_fused_sources(model)
        self._rule = rule
        self._transform = shift_transform(model, rule)
        self._unit_symbols = unit_symbols(model.terms, rule, self._transform.shifts.values)
        self._polynomials = upload(rule.polynomials)
        self._differentiation = upload(rule.slopes)
        self._nodes = upload(rule.nodes[:, None])
        self._rates = upload(exponentials.rates)

        start = equation.xp.zeros((len(model), 2, model.space.modes), equation.dtype) + model.start()
        has_slope = model.rows.order > 1
        self.u = start[:, :1]
        self._slope = start[:, 1:] if has_slope.any() else None
        self._has_slope = None if has_slope.all() else upload(np.where(has_slope, 1.0, 0.0)[:, None, None])

        def history(of_slope: bool) -> History | None:
            weights = exponentials.of_terms(model.terms, of_slope)
            first = self._slope if of_slope else self.u
            if weights is None:
                return None
            if is_shielded:
                return ShieldedHistory(equation.xp, upload(weights), first, rule, upload(rule.matrix))
            return History(equation.xp, upload(weights), first, rule.stages)

        self._of_u = history(of_slope=False)
        self._of_slope = history(of_slope=True)

    def _symbols(self, h: Array, counts: Array | None = None) -> Array:
        """Return the eigenvalues of all terms within the step, or of those that count, (rows, shifts)."""
        each = symbol(self.model.terms.at((..., None)), self._unit_symbols, h[:, None, None])
        if counts is not None:
            each = np.where(counts[..., None], each, 0)
        return np.asarray(each.sum(axis=1))

    def open(self, h: Array, times: Array, forcing: BackendArray) -> StageSystem:
        """Return the equation of a step, from each row's length, the stages' times, and what is known of f + b."""
        model = self.model
        upload = model.equation.backend.upload
        self._h = upload(h[:, None, None])
        self._responses = self._rule.responses(model.equation.xp, self._h[:, 0] * self._rates, self._polynomials)
        self._past = 0.0 if self._of_u is None else self._of_u.past(self._responses.reading, self.u)
        known = (forcing - self._past) + model.space.apply(self.u)
        if model.equation.is_algebraic.any():  # Its left side is u itself, and not only its change.
            known = known - upload(1.0 * model.is_algebraic[:, None, None]) * self.u
        tangent = None
        if self._slope is not None:
            tangent = (self._h * self._nodes) * self._slope
            known = known + model.space.apply(tangent)
            if self._of_slope is not None:
                known -= self._of_slope.past(self._responses.reading, self._slope)
            acts_on_u = model.terms.order <= 1
            if acts_on_u.any():
                of_tangent = (self._symbols(h, acts_on_u) @ self._transform.shifts.of_tangent).real
                known -= upload(of_tangent[..., None]) * (self._h * self._slope)
        right_side = None if model.right_side is None else model.right_side.at(times)
        return StageSystem(Local(model, self._transform, self._symbols(h)), known, self.u, tangent, right_side)

    def lower_terms(self, h: Array, changes: BackendArray) -> BackendArray:
        """Return the terms of order below 1 at the end of the open step, which has one stage."""
        local = self.model.equation.backend.upload(self._symbols(h, self.model.terms.order < 1)[..., None])
        return local * changes + self._past

    def accept(self, departures: BackendArray, changes: BackendArray, accepted: Array | None = None) -> None:
        """Move the `accepted` cases, or all, to the end of the open step."""
        xp = self.model.equation.xp
        responses = self._responses
        if accepted is not None and not accepted.all():
            mask = self.model.row_mask(accepted)
            responses = responses._replace(z=responses.z * mask[:, 0], decay=xp.where(mask[:, 0], responses.decay, 1.0))
            changes = xp.where(mask, changes, 0.0)
            departures = changes if self._slope is None else xp.where(mask, departures, 0.0)
        if self._of_u is not None:
            self._of_u.add(responses, changes, self.u)
        self.u = self.u + changes[:, -1:]
        if self._slope is not None:
            slope_changes = (self._differentiation @ departures) / self._h
            if self._has_slope is not None:
                slope_changes = slope_changes * self._has_slope
            if self._of_slope is not None:
                self._of_slope.add(responses, slope_changes, self._slope)
            self._slope = self._slope + slope_changes[:, -1:]

    def keep(self, cases: Array) -> None:
        """Drop all other cases."""
        rows = self.model.rows_of_cases(cases)
        index = self.model.equation.backend.upload(rows)
        self.model = self.model.of_cases(cases)
        self._unit_symbols = self._unit_symbols[rows]
        self.u = self.u[index]
        self._slope = None if self._slope is None else self._slope[index]
        self._has_slope = None if self._has_slope is None else self._has_slope[index]
        for history in (self._of_u, self._of_slope):
            if history is not None:
                history.keep(index)
