"""The space of a line: a few real unknowns at each node, which A couples to the two neighbouring nodes.

Each lane of the team holds the same number of adjacent nodes, and at least two. Spare nodes follow the last one. They
are coupled to nothing and stay 0, like the nodes that a matrix holds at 0. All other nodes are *free*.
"""

from typing import Any, NamedTuple

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane import tridiagonal
from gpufrac.engines.integrator.kernel.lane.arguments import Sources
from gpufrac.engines.integrator.kernel.lane.eigenvalues import eigenvalues
from gpufrac.engines.integrator.kernel.lane.fields import IN_SQUARES, Field
from gpufrac.engines.integrator.kernel.lane.space import StageSystem
from gpufrac.engines.integrator.kernel.lane.step import add_residuals
from gpufrac.engines.integrator.kernel.lane.tridiagonal import AFTER, BEFORE, ROW_SUM
from gpufrac.engines.integrator.rules import growth, newton
from gpufrac.engines.integrator.rules.state import EPSILON, CaseState
from gpufrac.operators.sparse import refinement
from gpufrac.problem.space.sign import NEARBY
from gpufrac.translator.signature import CaseArray, Count, Flag, Real, loop
from gpufrac.translator.team import from_lane, team_max, team_sum


class Line(NamedTuple):
    """Its *slopes* are (nodes, 2, entries): the least and the largest value of ∂f/∂u over the stages of a step.

    Newton's matrix takes the middle of that range for all stages, so that it parts into one matrix for each shift.

    If f depends on the neighbours, the slopes are those of `evaluate_with_neighbours`. The step control then takes the
    response to a change that is the same at all nodes for ∂f/∂u, and the *reach* for the response to any change.
    """

    form: Form
    field: Field
    sources: Sources
    bands: Any  # (n, 3): a row of A, as in `tridiagonal.py`
    operator_growth: Any  # (K,), as in `Model`
    nodes: Any  # (1,): the number of free ones

    @classmethod
    def described(cls, form: Form) -> "Line":
        bands = CaseArray((None, 3), is_spread=True)
        return cls(
            form, Field.described(form), Sources.described(form), bands, CaseArray((form.size,)), CaseArray((1,))
        )

    def add_product(self, values: Any, total: Any) -> None:
        """The product is taken from differences, so that smooth fields do not cancel."""
        size = self.form.size
        last = len(values) - size
        for k in loop(size):
            self._add_row(k, from_lane(values[last + k], -1), values[size + k], values, total)
            self._add_row(last + k, values[last + k - size], from_lane(values[k], 1), values, total)
        for i in loop(size, last):
            self._add_row(i, values[i - size], values[i + size], values, total)

    def _add_row(self, i: Count, before: Any, after: Any, values: Any, total: Any) -> None:
        band = np.array(self.bands[i])
        for column in list(range(values.shape[1])):  # It is unrolled, however long.
            here = values[i, column]
            of_neighbours = band[BEFORE] * (before[column] - here) + band[AFTER] * (after[column] - here)
            total[i, column] += of_neighbours + band[ROW_SUM] * here

    # A linear equation

    def solve_linear(self, system: StageSystem, accuracy: Real, departures: Any) -> None:
        """The factors are right to the rounding of their largest pivot, so the solution of a long step is refined."""
        factors = self.room_for_factors()
        largest_pivot = tridiagonal.factorise(self.form, self.bands, system, None, factors)
        doubt = EPSILON * largest_pivot / system.smallest[0]
        for i in loop(len(departures)):
            departures[i] = 0.0
        count = 0
        change = 0.0
        size = 0.0
        goes_on: Flag = True
        while goes_on:
            correction = np.empty((len(departures), self.form.stages))
            if count == 0:
                for i in loop(len(departures)):
                    correction[i] = system.known[i]
            else:
                correction[:] = 0.0
                add_residuals(self.form, self, system, departures, correction)
            self.substitute(factors, correction)
            change = 0.0
            size = 0.0
            for i in loop(len(departures)):
                departures[i] += correction[i]
                change += np.sum(np.abs(correction[i]))
                size += np.sum(np.abs(departures[i]))
            change = team_sum(change)
            size = team_sum(size)
            count += 1
            goes_on = refinement.needs_refinement(count, doubt, change, size, accuracy)
        if refinement.is_lost_in_rounding(doubt, change, size):
            departures[:] = np.nan

    # A nonlinear equation

    def most_iterations(self, effort: newton.Effort) -> Real:
        """The matrix is rough, so the iteration gets as many turns as the array driver's rough ones do."""
        for_front = newton.iterations_for_front(effort, self.nodes[0]) if self.form.has_neighbours else 0
        return effort.accelerated_iterations * effort.rounds + for_front

    def room_for_slopes(self) -> Any:
        return np.empty((len(self.field.weights), 2, self.form.slope_count))

    def room_for_factors(self) -> tridiagonal.Factors:
        return tridiagonal.room_for_factors(self.form, len(self.field.weights))

    def _with_halo(self, values: Any) -> Any:
        """Return values, (n, ...), between those of the last node of the lane before and the first of the next."""
        size = self.form.size
        count = len(values)
        extended = np.empty((count + 2 * size, *values.shape[1:]))
        for k in range(size):
            extended[k] = from_lane(values[count - size + k], -1)
            extended[size + count + k] = from_lane(values[k], 1)
        for i in loop(count):
            extended[size + i] = values[i]
        return extended

    def evaluate(self, stages: Any, f: Any, slopes: Any) -> None:
        u = self._with_halo(stages) if self.form.has_neighbours else stages
        self.sources.evaluate(u, self.sources.slots, f, slopes)

    def _at_one_time(self, subroutine: Any, time: Real, u: Any, stage: Count = 0) -> Any:
        """Return the results of one of the `Sources` that takes a halo, (n,)."""
        times = np.empty(1)
        times[0] = time
        extended = self._with_halo(u)
        results = np.empty(len(u))
        subroutine(times, extended, extended, self.sources.slots, results, stage)
        return results

    def without_actions(self, time: Real, u: Any, stage: Count) -> Any:
        """Return the sources alone, without the action of an operator that varies."""
        return self._at_one_time(self.sources.without_actions, time, u, stage)

    def has_negative_diffusivity(self, time: Real, u: Any, sizes: Any) -> Flag:
        """Say whether some diffusivity is negative just above and just below u. `sizes` are those so far, (K,)."""
        nudges = np.empty(self.form.size)
        nudges[:] = sizes
        for i in loop(len(u)):
            nudges[self.form.unknown_of(i)] = np.maximum(nudges[self.form.unknown_of(i)], np.abs(u[i]))
        nudges[:] = NEARBY * team_max(np.array(nudges))
        faults = np.empty(len(u))
        faults[:] = 1.0
        worst = 0.0
        for turn in loop(2):
            nudged = np.empty(len(u))
            for i in loop(len(u)):
                nudged[i] = u[i] + (1 - 2 * turn) * nudges[self.form.unknown_of(i)]
            found = self._at_one_time(self.sources.faults, time, nudged)
            worst = 0.0
            for i in loop(len(u)):
                faults[i] *= found[i]
                worst = np.maximum(worst, faults[i])
        return team_max(worst) > 0

    def evaluate_at_start(self, system: StageSystem) -> Any:
        stages = np.empty((len(system.u), self.form.stages))
        for i in loop(len(stages)):
            stages[i] = system.u[i]
        f = np.empty((len(stages), self.form.stages))
        self.evaluate(stages, f, self.room_for_slopes())
        return f[:, 0]

    def is_stale(self, system: StageSystem, slopes: Any, factored: Any) -> Flag:
        if self.form.has_neighbours:  # A small change of large entries may be a large one for smooth fields.
            return np.True_
        excess: Real = 0.0
        for node in loop(len(slopes)):
            for entry, (row, column) in enumerate(self.form.pattern):
                stiffness = system.smallest[row] if row == column else 0.0
                moved = newton.staleness(_middle(slopes, node, entry), _middle(factored, node, entry), stiffness)
                excess = np.where(moved > excess, moved, excess)
        return team_max(excess) > 0

    def factorise(self, system: StageSystem, slopes: Any, factored: Any, factors: tridiagonal.Factors) -> None:
        middles = np.empty((len(slopes), self.form.slope_count))
        for node in loop(len(slopes)):
            factored[node] = slopes[node]
            middles[node] = _middle(slopes, node, slice(None))
        tridiagonal.factorise(self.form, self.bands, system, middles, factors)

    def substitute(self, factors: tridiagonal.Factors, right: Any) -> None:
        tridiagonal.substitute(self.form, self.bands, factors, right)

    def slope_sizes(self, slopes: Any) -> Any:
        return self._largest(slopes, is_signed=False)

    def reaches(self, slopes: Any) -> Any:
        if not self.form.has_neighbours:
            return self.slope_sizes(slopes)
        largest = np.zeros(len(self.form.entries))
        for node in loop(len(slopes)):
            largest[:] = np.maximum(largest, self._summed(np.abs(slopes[node, 1])))
        return team_max(np.array(largest))

    def _summed(self, entries: Any) -> Any:
        """Return the sum of some entries over the node itself and any neighbours, in the order of the pattern."""
        count = len(self.form.entries)
        if not self.form.has_neighbours:
            return entries
        return entries[:count] + (entries[count : 2 * count] + entries[2 * count :])

    def _range(self, slopes: Any, node: Count) -> tuple[Any, Any]:
        """Return the least and the largest value of ∂f/∂u at a node."""
        first = self._summed(slopes[node, 0])
        last = self._summed(slopes[node, 1])
        return (np.minimum(first, last), np.maximum(first, last)) if self.form.has_neighbours else (first, last)

    def overrating(self, system: StageSystem, slopes: Any, factored: Any) -> Any:
        """The middle of a range overrates the stage with the least slope, and makes its corrections too small."""
        factors = np.zeros(self.form.size)
        for node in loop(len(slopes)):
            taken = np.array(system.smallest)
            least = np.array(system.smallest)
            for entry in list(range(self.form.slope_count)):  # It is unrolled, however long.
                row, _ = self.form.pattern[entry % len(self.form.pattern)]
                taken[row] += np.abs(_middle(factored, node, entry))
                if self.form.has_neighbours:
                    least[row] += np.abs(slopes[node, 0, entry])
                else:
                    least[row] += np.maximum(np.maximum(slopes[node, 0, entry], -slopes[node, 1, entry]), 0.0)
            factors[:] = np.maximum(factors, taken / least)
        return np.maximum(team_max(np.array(factors)), 1.0)

    def typical(self, norm: Real) -> Real:
        return norm * self.field.to_typical[0]

    def growth_rates(self, case: CaseState, signs: Any, slopes: Any, scales: Any) -> tuple[Real, Real, Any]:
        """A small matrix bounds the rates. In a system, samples of ∂f/∂u show where the unknowns oscillate and grow."""
        size = self.form.size
        matrices = np.empty((3, len(self.form.entries)))
        matrices[0] = self.reaches(slopes)
        highest = self._largest(slopes, is_signed=True)
        for k in range(size):
            keeps_sign = (case.highest_order <= 1) & (signs[k] > 0)  # Above order 1, what would decay oscillates.
            matrices[0, k] = np.where(keeps_sign, highest[k], matrices[0, k]) + self.operator_growth[k]
        for entry, (row, _) in enumerate(self.form.pattern):
            matrices[0, entry] *= signs[row]
        if size > 1:
            matrices[1:] = self.samples(signs, slopes)
        growing = 0.0
        moving = 0.0
        for number in loop(3 if size > 1 else 1):
            spectrum = eigenvalues(self.form, matrices[number], scales)
            for k in loop(size):
                if number == 0:
                    moving = np.maximum(moving, growth.size_in_sector(spectrum[k], case.moving_cosine))
                else:
                    growing = np.maximum(growing, growth.size_of_sample(case, spectrum[k]))
        return growing, moving, matrices[0, :size] * scales

    def _is_free(self, node: Count) -> Flag:
        return self.field.weights[node, IN_SQUARES] > 0

    def _largest(self, slopes: Any, is_signed: bool) -> Any:
        """Return the largest value of each entry over all nodes and stages, or its largest size."""
        largest = np.empty(len(self.form.entries))
        largest[:] = -np.inf
        for node in loop(len(slopes)):
            low, high = self._range(slopes, node)
            values = high if is_signed else np.maximum(high, -low)
            largest[:] = np.where(self._is_free(node) & (values > largest), values, largest)
        return team_max(np.array(largest))

    def samples(self, signs: Any, slopes: Any) -> Any:
        """Return ∂f/∂u as its mean over the nodes, and at the node where its trace is largest, (2, entries).

        Both include the slowest decay of A.
        """
        total = np.zeros(len(self.form.entries))
        at_peak = np.zeros(len(self.form.entries))
        peak: Real = -np.inf
        for node in loop(len(slopes)):
            middle = self._summed(_middle(slopes, node, slice(None)))
            trace = np.where(self._is_free(node), np.sum(middle[: self.form.size]), -np.inf)
            total += middle
            at_peak[:] = np.where(trace > peak, middle, at_peak)
            peak = np.maximum(peak, trace)
        has_peak = float(peak == team_max(peak))  # Lanes that tie share it.
        samples = np.empty((2, len(self.form.entries)))
        samples[0] = team_sum(np.array(total)) / self.nodes[0]
        samples[1] = team_sum(at_peak * has_peak) / team_sum(has_peak)
        samples[:, : self.form.size] += signs * np.minimum(self.operator_growth, 0.0)
        return samples


def _middle(slopes: Any, node: Count, entry: Any) -> Any:
    return (slopes[node, 0, entry] + slopes[node, 1, entry]) * 0.5
