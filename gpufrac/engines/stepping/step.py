"""One step of every case of a batch, each of its own length.

A term of order above 1 is one of order − 1 in the slope p = u′. The unknowns are then the stages' departures from the
line u + t·p, so that a short step loses no digits of the slope.
"""

from dataclasses import dataclass

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.stepping.memory import Exponentials, Memory, ShieldedMemory
from gpufrac.engines.stepping.shifts import Shifts
from gpufrac.engines.stepping.system import System
from gpufrac.schemes.rules import Radau, Responses


@dataclass(frozen=True)
class Opening:
    """A step before it is solved: local · departures = λ · departures + right. Arrays are (C, stages, M)."""

    lengths: BackendArray  # (C, 1, 1)
    local: Array  # (C, shifts): its eigenvalues
    right: BackendArray
    line: BackendArray  # t·p; None without a slope
    past: BackendArray  # what earlier steps add to the terms of order up to 1
    responses: Responses

    def solved(self, departures: BackendArray) -> "Step":
        return Step(self, departures, departures if self.line is None else departures + self.line)


@dataclass(frozen=True)
class Step:
    opening: Opening
    departures: BackendArray
    changes: BackendArray  # of u, from the start of the step


class Stepper:
    def __init__(self, system: System, rule: Radau, exponentials: Exponentials, is_shielded: bool = False) -> None:
        equation, orders, weights = system.equation, system.orders, system.weights
        self.system, self._rule, xp, upload = system, rule, equation.xp, equation.backend.upload
        start = xp.zeros((len(system), 2, system.fields.shape[2]), equation.dtype) + system.fields[:, :2]
        self.u, self._slope = start[:, :1], start[:, 1:] if np.any(system.cases.order > 1) else None
        self._has_slope = None if np.all(is_wave := system.cases.order > 1) else upload(1.0 * is_wave[:, None, None])
        if self._slope is not None and self._has_slope is not None:
            self._slope = self._slope * self._has_slope

        self.shifts = Shifts(rule, equation.dtype.kind == "f", equation.backend)
        self._local = weights[..., None] * rule.local(orders, rule.shifts[self.shifts.kept])  # (C, terms, shifts)
        self._polynomials, self._slopes, self._nodes = map(upload, (rule.polynomials, rule.slopes, rule.nodes[:, None]))
        self._rates = upload(exponentials.rates)

        def memory(members: Array, start: BackendArray) -> Memory | None:
            """A whole order has none."""
            if not (own := weights * members * (orders % 1 != 0)).any():
                return None
            own = upload(exponentials.weights(orders - (orders > 1), own))
            return (
                ShieldedMemory(xp, own, start, rule, upload(rule.matrix))
                if is_shielded
                else Memory(xp, own, start, rule.stages)
            )

        self._of_u, self._of_slope = memory(orders < 1, self.u), memory(orders > 1, self._slope)

    def local(self, lengths: Array, members: Array | int = 1) -> Array:
        """(C, shifts): the eigenvalues of those terms within the step."""
        return np.asarray(np.einsum("ck,ckj->cj", members * lengths[:, None] ** -self.system.orders, self._local))

    def opening(self, lengths: Array, source: BackendArray) -> Opening:
        """`source` is what is known of f + b at the stages. Nothing changes until the step is accepted."""
        system, equation, upload = self.system, self.system.equation, self.system.equation.backend.upload
        h = upload(lengths[:, None, None])
        responses = self._rule.responses(equation.xp, h[:, 0] * self._rates, self._polynomials)
        past = 0.0 if self._of_u is None else self._of_u.past(responses.reading, self.u)
        right, line = (source - past) + system.applied(self.u), None
        if self._slope is not None:
            right = right + system.applied(line := (h * self._nodes) * self._slope)
            if self._of_slope is not None:
                right -= self._of_slope.past(responses.reading, self._slope)
            if (is_low := system.orders <= 1).any():
                shifts = self.shifts
                of_line = (self.local(lengths, is_low) * (shifts.inverse @ self._rule.nodes)) @ shifts.vectors.T
                right -= upload(of_line.real[..., None]) * (h * self._slope)
        return Opening(h, self.local(lengths), right, line, past, responses)

    def attempt(self, lengths: Array, source: BackendArray, accuracy: float = 0.0) -> Step:
        """Of a linear equation."""
        opening = self.opening(lengths, source)
        parts = self.system.solved(opening.local, self.shifts.parted(opening.right), accuracy)
        return opening.solved(self.shifts.joined(parts))

    def lower_terms(self, lengths: Array, step: Step) -> BackendArray:
        """Those of order below 1, at the end of a step with one stage."""
        local = self.system.equation.backend.upload(self.local(lengths, self.system.orders < 1)[..., None])
        return local * step.changes + step.opening.past

    def accept(self, step: Step, accepted: Array | None = None) -> None:
        """The other cases stay where they are."""
        xp, responses = self.system.equation.xp, step.opening.responses
        changes, departures = step.changes, step.departures
        if accepted is not None and not accepted.all():
            mask = self.system.equation.backend.upload(accepted[:, None, None])
            responses = responses._replace(z=responses.z * mask[:, 0], decay=xp.where(mask[:, 0], responses.decay, 1.0))
            changes = xp.where(mask, changes, 0.0)
            departures = changes if self._slope is None else xp.where(mask, departures, 0.0)
        if self._of_u is not None:
            self._of_u.add(responses, changes, self.u)
        self.u = self.u + changes[:, -1:]
        if self._slope is not None:
            of_slope = (self._slopes @ departures) / step.opening.lengths
            if self._has_slope is not None:
                of_slope = of_slope * self._has_slope
            if self._of_slope is not None:
                self._of_slope.add(responses, of_slope, self._slope)
            self._slope = self._slope + of_slope[:, -1:]

    def keep(self, rows: Array) -> None:
        index = self.system.equation.backend.upload(rows)
        self.system, self._local, self.u = self.system[rows], self._local[rows], self.u[index]
        self._slope = None if self._slope is None else self._slope[index]
        self._has_slope = None if self._has_slope is None else self._has_slope[index]
        for memory in (self._of_u, self._of_slope):
            if memory is not None:
                memory.keep(index)
