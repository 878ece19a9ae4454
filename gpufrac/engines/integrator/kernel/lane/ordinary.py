"""The space of an ordinary equation: a few components and no A, all in one lane."""

from typing import Any, NamedTuple

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane import blocks
from gpufrac.engines.integrator.kernel.lane.arguments import Sources
from gpufrac.engines.integrator.kernel.lane.eigenvalues import eigenvalues, scaled_entry
from gpufrac.engines.integrator.kernel.lane.space import StageSystem
from gpufrac.engines.integrator.rules import growth, newton
from gpufrac.engines.integrator.rules.state import CaseState
from gpufrac.translator.signature import Flag, Real, loop, scratch


class Ordinary(NamedTuple):
    """Its *slopes* are (s, entries), and Newton's matrix takes those of each stage."""

    form: Form
    sources: Sources

    @classmethod
    def described(cls, form: Form) -> "Ordinary":
        return cls(form, Sources.described(form))

    def add_product(self, values: Any, total: Any) -> None:
        """There is no A."""

    def most_iterations(self, effort: newton.Effort) -> int:
        return effort.iterations

    def room_for_slopes(self) -> Any:
        return np.empty((self.form.stages, len(self.form.entries)))

    def room_for_factors(self) -> Any:
        """A lane whose slopes stay as they are gets the same factors again, so they are scratch."""
        return scratch((self.form.elimination.blocks, self.form.stages, self.form.stages))

    def evaluate(self, stages: Any, f: Any, slopes: Any) -> None:
        form = self.form
        u = np.empty((form.stages, form.size))
        values = np.empty((form.stages, form.size))
        for i in range(form.size):
            u[:, i] = stages[i]
        self.sources.evaluate(u, self.sources.slots, values, slopes)
        for i in range(form.size):
            f[i] = values[:, i]

    def evaluate_at_start(self, system: StageSystem) -> Any:
        u = np.empty((1, self.form.size))
        for i in loop(self.form.size):
            u[0, i] = system.u[i]
        f = np.empty((1, self.form.size))
        self.sources.evaluate(u, self.sources.slots, f, np.empty((1, len(self.form.entries))))
        return f[0]

    def is_stale(self, system: StageSystem, slopes: Any, factored: Any) -> Flag:
        form = self.form
        is_stale: Flag = False
        for entry in loop(len(form.entries)):
            stiffness = np.where(entry < form.size, system.smallest[form.entries[entry, 0] // form.width], 0.0)
            is_stale = is_stale | np.any(newton.staleness(slopes[:, entry], factored[:, entry], stiffness) > 0)
        return is_stale

    def factorise(self, system: StageSystem, slopes: Any, factored: Any, factors: Any) -> None:
        for entry in loop(len(self.form.entries)):
            factored[:, entry] = slopes[:, entry]
        blocks.factorise(self.form, system, factored, factors)

    def substitute(self, factors: Any, right: Any) -> None:
        blocks.substitute(self.form, factors, right)

    def slope_sizes(self, slopes: Any) -> Any:
        """Return those of the last stage."""
        return slopes[-1]

    def reaches(self, slopes: Any) -> Any:
        return self.slope_sizes(slopes)

    def overrating(self, system: StageSystem, slopes: Any, factored: Any) -> Any:
        return np.array([1.0] * self.form.unknowns)

    def typical(self, norm: Real) -> Real:
        return norm

    def growth_rates(self, case: CaseState, signs: Any, slopes: Any, scales: Any) -> tuple[Real, Real, Any]:
        form = self.form
        diagonal = np.empty(form.unknowns)
        for k in loop(form.unknowns):
            diagonal[k] = np.max([slopes[-1, k * form.width + j] * scales[k] for j in range(form.width)])
        if not form.has_eigenvalues:
            return 0.0, self._gershgorin_bound(case, slopes[-1], scales), diagonal
        growing = 0.0
        moving = 0.0
        spectrum = eigenvalues(form, slopes[-1], scales)
        for i in loop(form.size):
            growing = np.maximum(growing, growth.size_in_sector(spectrum[i], case.growing_cosine))
            moving = np.maximum(moving, growth.size_in_sector(spectrum[i], case.moving_cosine))
        return growing, moving, diagonal

    def _gershgorin_bound(self, case: CaseState, slopes: Any, scales: Any) -> Real:
        """Return a bound on the eigenvalues that move. Above order 1, one that would decay oscillates."""
        form = self.form
        bounds = np.zeros(form.size)
        for entry in loop(len(form.entries)):
            value = scaled_entry(form, slopes, entry, scales)
            keeps_sign = (entry < form.size) & (case.highest_order <= 1)
            bounds[form.entries[entry, 0]] += np.where(keeps_sign, value, np.abs(value))
        bound = 0.0
        for i in loop(form.size):
            bound = np.maximum(bound, bounds[i])
        return bound
