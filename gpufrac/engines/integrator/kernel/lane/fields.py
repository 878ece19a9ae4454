"""What modes and lines have in common: the weights of their norms, their spectrum, and their known sources."""

from typing import Any, NamedTuple

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.rules import control, waves
from gpufrac.engines.integrator.rules.state import Settings, Step
from gpufrac.translator.signature import CaseArray, Count, Real, Subroutine, loop
from gpufrac.translator.team import team_max

# The weights of a point: in the L² norm; in a bound on it, where those may cancel; and in the other norms.
IN_SQUARES, IN_BOUND, IN_POWERS = range(3)


class Field(NamedTuple):
    """A *point* is a mode or a node. The arrays over points are spread."""

    weights: Any  # (points, 3)
    to_typical: Any  # (1,): the constant value whose norm is 1
    spectrum: Any  # (eigenvalues, K, 3): |λ|, and the speed and the real part of its wave. In modes, each has its own.

    @classmethod
    def described(cls, form: Form) -> "Field":
        weights = CaseArray((None, 3), is_spread=True)
        return cls(weights, CaseArray((1,)), CaseArray((None, form.unknowns, 3), is_spread=True))

    def importance(
        self, form: Form, settings: Settings, step: Step, fade: control.Fading, k: Count, number: Count
    ) -> Real:
        """Return what an error of one unknown amounts to, in the mode of one eigenvalue."""
        damping, speed, real_part = np.array(self.spectrum[number, k])
        importance = control.importance(np, fade, damping)
        if settings.has_waves:
            times = (step.h, step.wait, settings.final_time - step.start)
            of_wave = waves.importance(np, settings, form.stages, (speed, real_part), damping, fade, times)
            importance = np.maximum(importance, of_wave)
        return importance

    def largest_importance(self, form: Form, settings: Settings, step: Step, fade: control.Fading, k: Count) -> Real:
        largest = 0.0
        for number in loop(len(self.spectrum)):
            largest = np.maximum(largest, self.importance(form, settings, step, fade, k, number))
        return team_max(largest)


class Forcing(NamedTuple):
    """The known sources Σ g(t)·φ. The first terms are a linear equation's f, and the others are the inflow b."""

    slots: Any  # as in `Sources`
    sample: Any  # (time, slots, amplitudes): the subroutine of the factors g
    times: Any  # (s,): at which they were sampled last
    amplitudes: Any  # (terms,): room for its results
    shapes: Any  # (terms·n,)
    interior_terms: Any
    has_formula: Any  # A linear equation's f is no such sum, and comes from the line's `Sources`.

    @classmethod
    def described(cls, form: Form) -> "Forcing":
        row = CaseArray((None,), is_spread=True)
        room = CaseArray((None,), is_spread=True, is_scratch=True)
        return cls(row, Subroutine((row, row, row)), CaseArray((form.stages,)), room, row, int, int)

    def add(self, times: Any, source: Any, inflow: Any) -> None:
        """Add the terms at the stages' times to f and to b, which are (n, s)."""
        self.times[:] = times
        for a in loop(len(times)):
            time = np.empty(1)
            time[0] = times[a]
            self.sample(time, self.slots, self.amplitudes)
            self._add_terms(0, self.interior_terms, source[:, a])
            self._add_terms(self.interior_terms, len(self.amplitudes), inflow[:, a])

    def _add_terms(self, first: Count, last: Count, total: Any) -> None:
        for term in loop(first, last):
            amplitude = self.amplitudes[term]
            for i in loop(len(total)):
                total[i] += amplitude * self.shapes[term * len(total) + i]
