"""A march on given steps with noise, which either driver takes as a known part of each step's right side."""

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.arrays.history import UniformHistory
from gpufrac.engines.integrator.drivers import Fate, GivenMarch, Steps
from gpufrac.engines.integrator.given_steps import convolution_weights
from gpufrac.engines.interface import Firings
from gpufrac.engines.model import Model
from gpufrac.engines.noise import NoiseTerm, integral_cases


class _FractionalIntegral:
    """Solves ∂^γ y = ξ by backward Euler, one step at a time."""

    def __init__(self, model: Model, orders: Array) -> None:
        """Each row has its order γ. One whose order is 0 gets y = ξ."""
        equation = model.equation
        kernel = convolution_weights(integral_cases(orders, model.rows))
        self._xp = equation.xp
        self._y = equation.xp.zeros((len(model), 1, model.space.modes), equation.dtype)
        self._history = UniformHistory(equation, kernel, like=self._y)
        self._leading = equation.backend.upload(kernel.head[:, :1, None])
        self._has_integral = equation.backend.upload(orders[:, None, None] > 0)

    def __call__(self, noise: BackendArray) -> BackendArray:
        """Return y at the next steps, from ξ at them. Both are (rows, steps, modes)."""
        integral = self._xp.empty(noise.shape, noise.dtype)
        for place in range(noise.shape[1]):
            now = slice(place, place + 1)
            difference = (noise[:, now] - self._history.past()) / self._leading
            self._history.add(difference)
            self._y = self._y + difference
            integral[:, now] = self._y
        return self._xp.where(self._has_integral, integral, noise)


class NoisyMarch:
    """Hands a march the noise of its steps. If that depends on the unknowns, it takes one step at a time."""

    def __init__(self, model: Model, march: GivenMarch) -> None:
        self._model = model
        self._march = march
        unknowns = model.equation.unknowns
        cases = model.rows[:: model.unknowns]
        places = [place for place, unknown in enumerate(unknowns) if unknown.noise is not None]
        self._terms = {place: NoiseTerm(model.equation, cases, place) for place in places}
        orders = np.zeros((len(cases), model.unknowns))
        for place, term in self._terms.items():
            orders[:, place] = term.integral
        self._integral = _FractionalIntegral(model, orders.ravel()) if orders.any() else None
        self._u = model.start()[:, :1]  # at the latest step

    @property
    def first_source(self) -> BackendArray:
        return self._march.first_source

    def fate(self) -> Fate:
        return self._march.fate()

    def firings(self) -> list[Firings]:
        return self._march.firings()

    def _noise(self, count: int, state: dict[str, BackendArray] | None = None) -> BackendArray:
        """Return the modes of the noise at the next steps, as (rows, count, modes)."""
        model = self._model
        equation = model.equation
        noise = equation.xp.zeros((model.case_count, model.unknowns, count, model.space.modes), equation.dtype)
        with equation.stopwatch("source"):
            for place, term in self._terms.items():
                noise[:, place] = term.advance(count, state)[:, 1:]
            noise = noise.reshape((len(model), count, -1))
            return noise if self._integral is None else self._integral(noise)

    def _step(self, step: Array) -> Steps:
        fields = self._model.in_space(self._u)
        state = {unknown.name: fields[:, place] for place, unknown in enumerate(self._model.equation.unknowns)}
        found = self._march.advance(step, self._noise(1, state))
        self._u = found.u
        return found

    def advance(self, steps: Array, noise: BackendArray = None) -> Steps:
        """Take the steps with those numbers. It makes their noise itself, so it is given none."""
        assert noise is None
        equation = self._model.equation
        if not equation.has_multiplicative_noise:
            return self._march.advance(steps, self._noise(len(steps)))
        each = [self._step(steps[place : place + 1]) for place in range(len(steps))]
        joined = []
        for parts in zip(*each, strict=True):
            joined.append(parts[0] if isinstance(parts[0], float) else equation.xp.concatenate(parts, axis=1))
        return Steps(*joined)
