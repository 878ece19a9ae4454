"""Solving each given step of a nonlinear batch to rounding, and the fate of each case."""

from dataclasses import replace
from math import comb

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.arrays.correctors import Corrector
from gpufrac.engines.integrator.arrays.iteration import (
    Goal,
    Solved,
    first_corrector,
    has_crossed_pole,
    has_negative_diffusivity,
    solve_stages,
)
from gpufrac.engines.integrator.arrays.stage_system import StageSystem
from gpufrac.engines.integrator.drivers import Fate
from gpufrac.engines.integrator.jacobians import eigenvalues_against
from gpufrac.engines.integrator.rules import newton
from gpufrac.engines.model import Model

GUESS_STEPS = 7  # that a guess may use
_REVIEW = 32  # steps at most, after which the order of the guess and ∂f/∂u are found again
# Row p holds the backward difference of order p, from the latest step back.
_DIFFERENCES = np.array([[(-1.0) ** back * comb(p, back) for back in range(GUESS_STEPS)] for p in range(GUESS_STEPS)])
_EXTRAPOLATIONS = np.vstack([np.zeros(GUESS_STEPS), np.cumsum(_DIFFERENCES, axis=0)])


class _Guesses:
    """Departures by extrapolation, at the order that would have served each row best in the latest step."""

    def __init__(self, model: Model, stages: int) -> None:
        self._equation = model.equation
        self._shape = (len(model), stages, model.space.modes)
        self._ring = model.equation.xp.zeros(
            (len(model), GUESS_STEPS, stages * model.space.modes), model.equation.dtype
        )
        self._orders = np.zeros(len(model), int)
        self._count = 0

    def _combined(self, weights: Array) -> BackendArray:
        """Return sums of the latest departures, from weights that run from the latest step back."""
        places = (self._count - 1 - np.arange(GUESS_STEPS)) % GUESS_STEPS
        return self._equation.backend.upload(weights[..., places]) @ self._ring

    def next(self) -> BackendArray:
        return self._combined(_EXTRAPOLATIONS[self._orders, None]).reshape(self._shape)

    def add(self, departures: BackendArray) -> None:
        self._ring[:, self._count % GUESS_STEPS] = departures.reshape((len(departures), -1))
        self._count += 1
        if self._count % min(1 + self._count // _REVIEW, _REVIEW) == 0:
            differences = self._combined(_DIFFERENCES[: self._count])
            sizes = self._equation.backend.download(self._equation.xp.abs(differences).max(axis=2))
            self._orders = np.where(sizes.min(axis=1) < 0.2 * sizes[:, 0], sizes.argmin(axis=1), 0)


def _is_outgrown(system: StageSystem, blocks: Array) -> Array:
    """Judge each case by some of its Jacobians, (cases, any number, n, n)."""
    model = system.model
    stiffness = model.by_case(system.local.sizes)
    if blocks.size == 0:
        return np.zeros(len(blocks), bool)
    if np.all(np.abs(blocks).sum(axis=3).max(axis=(1, 2)) < stiffness.min(axis=1)):  # No eigenvalue can be so large.
        return np.zeros(len(blocks), bool)
    eigenvalues = eigenvalues_against(blocks, stiffness * model.by_case(model.signs), model.equation.is_algebraic)
    return np.asarray(newton.is_outgrown(eigenvalues).any(axis=(1, 2)))


class GivenStepSolver:
    def __init__(self, model: Model, stages: int, is_uniform: bool) -> None:
        """If the steps are uniform, a corrector may serve several of them."""
        self._model = model
        self._guesses = _Guesses(model, stages)
        self._is_uniform = is_uniform
        self._tolerances = newton.tolerance_in_given_step(model.rows.steps, model.rows.order)
        self._largest = np.zeros(len(model))
        self._corrector: Corrector | None = None
        self._steps = np.zeros(model.case_count, int)
        self._outgrown = np.zeros(model.case_count, bool)
        self._is_negative = np.zeros(model.case_count, bool)
        self._has_ended = np.zeros(model.case_count, bool)
        self.is_live = np.ones(model.case_count, bool)

    def solve(self, system: StageSystem) -> tuple[BackendArray, BackendArray]:
        """Return the departures and f at the stages, with NaN for a case that has stopped."""
        guess = self._guesses.next()
        goal = Goal(newton.THOROUGH, self._tolerances, self._largest)
        corrector = self._corrector or first_corrector(system, guess)
        solved = solve_stages(system, corrector, guess, goal, self.is_live)
        has_crossed = has_crossed_pole(system, solved.departures, self._largest)
        failed = np.flatnonzero(self.is_live & (~solved.converged | has_crossed))
        if len(failed):
            again = self._without_guess(system, goal, failed)
            is_better = again.converged | ~solved.converged[failed]
            solved.put(self._model, failed[is_better], again, np.flatnonzero(is_better))
            has_crossed = has_crossed_pole(system, solved.departures, self._largest)
        is_quick = solved.iterations[self.is_live].max(initial=0) <= 2 and self._steps.max() % _REVIEW
        self._corrector = corrector if is_quick and self._is_uniform else None
        self._largest = np.fmax(self._largest, solved.sizes)

        # A system on a grid is judged by the mean of ∂f/∂u over its points, which is too rough to stop it.
        jacobians = solved.jacobians
        outgrown = _is_outgrown(system, jacobians.blocks if corrector.is_newton else jacobians.samples[:, :1])
        self._outgrown |= outgrown | has_crossed
        is_solved = newton.continues_solution(solved.converged, outgrown & corrector.is_newton, solved.iterations)
        departures, source = self.conclude(system, is_solved, solved.departures, solved.source)
        self._guesses.add(departures)
        return departures, source

    def _without_guess(self, system: StageSystem, goal: Goal, cases: Array) -> Solved:
        """Solve those cases again from where u stands, since the guess may have misled them, even beyond a pole."""
        part = system.of_cases(cases)
        model = part.model
        still = part.retreat
        if still is None:
            still = model.equation.xp.zeros((len(model), part.local.stages, model.space.modes), model.equation.dtype)
        rows = self._model.rows_of_cases(cases)
        wary = replace(goal[rows], avoids_poles=True)
        return solve_stages(part, first_corrector(part, still), still, wary, self.is_live[cases])

    def conclude(
        self, system: StageSystem, is_solved: Array, departures: BackendArray, source: BackendArray
    ) -> tuple[BackendArray, BackendArray]:
        """Count a step, and return its fields with NaN for the cases that have stopped."""
        self.is_live = self.is_live & is_solved
        self._is_negative |= self.is_live & has_negative_diffusivity(system, departures, self._largest)
        self.is_live &= ~self._is_negative
        self._steps += self.is_live
        if self.is_live.all():
            return departures, source
        xp = self._model.equation.xp
        mask = self._model.row_mask(self.is_live)
        return xp.where(mask, departures, np.nan), xp.where(mask, source, np.nan)

    def end(self, mask: Array) -> None:
        """Stop those cases because an event says so."""
        self._has_ended = self._has_ended | mask
        self.is_live = self.is_live & ~mask

    def fate(self) -> Fate:
        return Fate(self._steps.copy(), ~self.is_live, self._outgrown.copy(), self._is_negative.copy(), self._has_ended)
