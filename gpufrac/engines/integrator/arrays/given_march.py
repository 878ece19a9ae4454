"""A batch on given steps, in lock step: by a rule for steps of any length, or by a scheme's own weights."""

from abc import ABC, abstractmethod

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator import given_steps
from gpufrac.engines.integrator.arrays.fused_sources import with_fused_sources
from gpufrac.engines.integrator.arrays.given_solver import GivenStepSolver
from gpufrac.engines.integrator.arrays.history import UniformHistory
from gpufrac.engines.integrator.arrays.stage_system import Local, StageSystem
from gpufrac.engines.integrator.arrays.stepper import Stepper
from gpufrac.engines.integrator.arrays.watcher import Watcher
from gpufrac.engines.integrator.drivers import Fate, Steps
from gpufrac.engines.integrator.known_sources import KnownSources
from gpufrac.engines.integrator.shifts import Shifts, ShiftTransform
from gpufrac.engines.interface import JUST_BEFORE, Firings
from gpufrac.engines.model import Model
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.rules import radau


class _GivenMarch(ABC):
    """The loop over the steps. Its subclasses take one step."""

    def __init__(self, model: Model, stages: int, is_uniform: bool) -> None:
        self._model = model
        self._stages = stages
        self._solver = None if model.right_side is None else GivenStepSolver(model, stages, is_uniform)
        self._known = KnownSources(model, is_convolved=is_uniform)

    @property
    def first_source(self) -> BackendArray:
        return self._known.first_source

    @abstractmethod
    def _step(self, n: int, place: int, forcing: BackendArray) -> tuple[BackendArray, BackendArray, BackendArray]:
        """Take step n, which is at that place among the sampled ones. Return u, the left side and a nonlinear f."""

    def _solve(self, system: StageSystem) -> tuple[BackendArray, BackendArray]:
        """Return the departures, and a nonlinear f at the end of the step, or 0."""
        if self._solver is None:
            return system.local.solve(system.known), 0.0
        departures, source = self._solver.solve(system)
        return departures, source[:, -1:]

    def advance(self, steps: Array, noise: BackendArray = None) -> Steps:
        model = self._model
        equation = model.equation
        stages = self._stages
        source, inflow, forcing = self._known.sample(steps, noise)
        shape = (len(model), len(steps), model.space.modes)
        u = equation.xp.empty(shape, equation.dtype)
        left = equation.xp.empty(shape, equation.dtype)
        source = self._known.at_ends(source) if self._solver is None else equation.xp.empty(shape, equation.dtype)
        with equation.stopwatch("march"):
            for place, n in enumerate(steps.tolist()):
                now = slice(place, place + 1)
                found = (np.nan, np.nan, np.nan)
                if self._solver is None or self._solver.is_live.any():
                    known = forcing if isinstance(forcing, float) else forcing[:, place * stages : (place + 1) * stages]
                    found = self._step(n, place, known)
                u[:, now] = found[0]
                left[:, now] = found[1]
                if self._solver is not None:
                    source[:, now] = found[2]
        return Steps(u, left, source, self._known.at_ends(inflow))

    def fate(self) -> Fate:
        assert self._solver is not None
        return self._solver.fate()

    def firings(self) -> list[Firings]:
        return []


class RuleMarch(_GivenMarch):
    """`be`, `l1` and `radau5` on steps of any lengths, and with several terms."""

    def __init__(self, model: Model) -> None:
        self._rule = given_steps.rule_of(model.rows)
        super().__init__(model, self._rule.stages, is_uniform=False)
        self._stepper = Stepper(
            given_steps.centred(model),
            self._rule,
            given_steps.exponentials_for(model.rows),
            given_steps.needs_shield(model),
            JUST_BEFORE,
        )
        self._watcher = None if model.equation.watch is None else Watcher(model, self._rule)
        self._starts = np.zeros(model.case_count)  # of the next steps
        # For the rows where the equation holds at the middle of a step; see `given_steps.centred`.
        self._is_centred = None
        if np.any(model.rows.theta > 0):
            self._is_centred = model.equation.backend.upload(np.where(model.rows.theta > 0, 1.0, 0.0)[:, None, None])
            self._right = self._known.first_right_side()  # Au + b + f at the latest step
            self._rest = self._right  # that, less the terms of order below 1

    def advance(self, steps: Array, noise: BackendArray = None) -> Steps:
        self._lengths = given_steps.step_lengths(self._model.rows, steps)
        self._times = self._known.stage_times(steps)
        return super().advance(steps, noise)

    def _step(self, n: int, place: int, forcing: BackendArray) -> tuple[BackendArray, BackendArray, BackendArray]:
        stepper = self._stepper
        h = self._lengths[:, place]
        known = forcing if self._is_centred is None else forcing + self._is_centred * self._rest
        system = stepper.open(self._starts, h, self._times[:, place], known)
        departures, source = self._solve(system)
        changes = system.changes(departures)
        u = system.u + changes[:, -1:]
        right = self._model.space.apply(u) + (forcing if isinstance(forcing, float) else forcing[:, -1:])
        if self._solver is not None:
            right += source
        self._accept(h, self._times[:, place, -1], departures, changes)
        if self._is_centred is None:
            return stepper.u, right, source
        left = right + self._is_centred * (self._right - right) / 2
        self._right = right
        self._rest = right - stepper.lower_terms(h, changes)
        return stepper.u, left, source

    def _accept(self, h: Array, ends: Array, departures: BackendArray, changes: BackendArray) -> None:
        """Move on to the end of the open step. An event that has fired within it acts there."""
        starts = self._starts[:, None]
        self._starts = np.broadcast_to(ends, len(starts))
        if self._watcher is None:
            self._stepper.accept(departures, changes)
            return
        assert self._solver is not None
        is_live = self._solver.is_live[:, None]
        self._watcher.search_given_step(self._stepper, starts, h[:: self._model.unknowns, None], changes, is_live)
        self._stepper.accept(departures, changes)
        _, stops = self._watcher.conclude(self._stepper, self._starts[:, None], is_live)
        self._solver.end(stops[:, 0])

    def firings(self) -> list[Firings]:
        return [] if self._watcher is None else self._watcher.firings()


class SchemeMarch(_GivenMarch):
    """The paper's schemes on uniform steps, as `schemes/scheme.py` states them. Each row has the weights of its order.

    Above order 1, the unknown of a step is its departure from the latest rise.
    """

    def __init__(self, model: Model) -> None:
        model = with_fused_sources(model)
        super().__init__(model, stages=1, is_uniform=True)
        rows = model.rows
        backend = model.equation.backend
        start = model.start()
        kernel = given_steps.convolution_weights(rows)
        self._first_step = SCHEMES[rows.scheme[0]].first_step
        self._is_explicit = bool(rows.theta[0] == 1)
        self._history = UniformHistory(model.equation, kernel, start)
        self._leading = backend.upload(kernel.head[:, :1, None])
        self._corrections = given_steps.starting_corrections(model)
        self._u = start[:, :1]
        self._rise = rows.tau * start[:, 1:] if rows.second.any() else None
        self._has_rise = backend.upload(rows.second[:, None, None])
        self._theta = None
        if rows.theta.any():
            self._theta = backend.upload(rows.theta[:, None, None])
            self._right = self._known.first_right_side()  # Au + b + f at the latest step
        local = kernel.head[:, :1] if self._is_explicit else kernel.head[:, :1] / (1 - rows.theta[:, None])
        self._local = Local(model, ShiftTransform(Shifts(radau(1), is_real=True), backend), local)

    def _step(self, n: int, place: int, forcing: BackendArray) -> tuple[BackendArray, BackendArray, BackendArray]:
        model = self._model
        past = self._history.past()
        on_the_left = past  # all that is known there
        if n <= self._corrections.shape[1]:
            on_the_left = on_the_left - self._corrections[:, n - 1 : n]
        if self._theta is not None:
            on_the_left = on_the_left - self._theta * self._right
        base = self._u if self._rise is None else self._u + self._rise
        right_side = None if model.right_side is None else model.right_side.at(model.rows.times(np.array([[n]])))

        if self._is_explicit or n < self._first_step:
            departures = (0 - on_the_left) / self._leading if self._is_explicit else 0 * on_the_left
            departures, source = self._without_solving(
                n, StageSystem(self._local, None, self._u, self._rise, right_side), departures
            )
        else:
            known = model.space.apply(base) - (on_the_left if self._theta is None else on_the_left / (1 - self._theta))
            if not isinstance(forcing, float):
                known = known + forcing
            departures, source = self._solve(StageSystem(self._local, known, self._u, self._rise, right_side))

        self._history.add(departures)
        self._u = base + departures
        if self._rise is not None:
            self._rise = self._rise + self._has_rise * departures
        if self._theta is not None:
            self._right = model.space.apply(self._u) + source + forcing
        return self._u, self._leading * departures + past, source

    def _without_solving(
        self, n: int, system: StageSystem, departures: BackendArray
    ) -> tuple[BackendArray, BackendArray]:
        """Return the departures and a nonlinear f, as `_solve` does, for a step whose departures are known."""
        model = self._model
        xp = model.equation.xp
        if self._solver is None:
            return departures, 0.0
        u = system.base + departures
        source = model.source(model.rows.times(np.array([[n]])), u)
        if self._is_explicit and n == model.rows.steps:  # No step uses it.
            source = xp.where(xp.isfinite(source), source, 0.0)
        is_finite = model.equation.backend.download(xp.isfinite(u + source).all(axis=2))
        return self._solver.conclude(system, model.in_all(is_finite[:, 0]), departures, source)
