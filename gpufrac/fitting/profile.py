"""The confidence interval of one value from its profile likelihood.

The profile S(θ) is the least sum of squares with that value held at θ. The interval holds the θ at which
τ(θ) = √((S(θ) − S_min)/s²) stays below the quantile of Student's t, which is the F test with one degree of freedom.
For a linear model, τ is the distance from the best value in standard errors.
"""

import numpy as np
from scipy.optimize import brentq

from gpufrac.errors import notice
from gpufrac.fitting.finishing import exact_stop
from gpufrac.fitting.groups import chosen_again
from gpufrac.fitting.inference import Inference
from gpufrac.fitting.minima import NOISE_MARGIN
from gpufrac.fitting.objective import Trial
from gpufrac.fitting.request import USUAL_STARTS
from gpufrac.fitting.turns import descend_in_turns

_GROWTH = 1.6  # of the distance from the best value, from one step to the next
_ACCURACY = 1e-3  # of an end, as a share of the step in which it lies
_NO_SOLUTION = 1e3  # stands for τ where the model has none
_CLEARLY_BETTER = 0.05  # variances
_JUMP = 0.1  # If τ misses the quantile by this share at an end, it has jumped there.


def _say_bound_is_reached(name: str, sign: int, bound: float) -> None:
    side = "upper" if sign > 0 else "lower"
    notice(f"the interval of {name} reaches its {side} bound, {bound:.6g}, and may go on beyond it")


def _linear_end(inference: Inference, place: int, sign: int, quantile: float) -> float:
    """Return one end of the interval from the standard error, within the bounds."""
    free = inference.free
    end = inference.best.values[place] + sign * quantile * inference.uncertainty.errors[place]
    bound = (free.high if sign > 0 else free.low)[place]
    if sign * (end - bound) < 0:
        return float(end)
    _say_bound_is_reached(free.names[place], sign, bound)
    return float(bound)


class _Side:
    """The profile on one side of the best value. A distance from that is logarithmic if the value's bounds are."""

    def __init__(self, inference: Inference, place: int, sign: int) -> None:
        self._inference = inference
        self._best = inference.best
        self._place = place
        self._sign = sign
        free = inference.free
        bounds = free.high if sign > 0 else free.low
        self._bound = bounds[place]
        self._room = abs(free.between(self._best.values, bounds)[place])  # the distance to the bound
        self._profile = {0.0: self._best}  # the best trial at each distance

    def _value(self, distance: float) -> float:
        if distance >= self._room:
            return float(self._bound)
        changes = np.where(np.arange(len(self._best.values)) == self._place, self._sign * distance, 0)
        return float(self._inference.free.changed(self._best.values, changes)[self._place])

    def _starts(self, distance: float) -> list[Trial]:
        """Return the nearest point of the profile with the new value, and the same moved on along the profile."""
        free = self._inference.free
        known = min(self._profile, key=lambda other: abs(other - distance))
        nearest = self._profile[known]
        rows = [nearest.values]
        if known > 0:
            changes = free.between(self._best.values, nearest.values)
            rows.append(free.changed(self._best.values, changes * distance / known))
        is_held = np.arange(len(free)) == self._place
        rows = [np.where(is_held, self._value(distance), np.clip(values, free.low, free.high)) for values in rows]
        return [self._best.objective.trial(values, held=is_held, before=self._best) for values in rows]

    def _descended(self, start: Trial) -> Trial:
        (descent,) = descend_in_turns(self._inference.evaluator, [start], exact_stop(start.objective))
        return descent.best

    def _finds_lower_valley(self, distance: float) -> bool:
        """Let each group search its local values again at a distance. If that gains, go on from there alone."""
        inference = self._inference
        present = self._profile.get(distance)
        if present is None or not inference.free.has_groups:
            return False
        better = chosen_again(inference.evaluator, present, [[] for _ in inference.free.slots], USUAL_STARTS)
        if better is None:
            return False
        better = self._descended(better)
        if better.squares > present.squares - _CLEARLY_BETTER * inference.uncertainty.variance:
            return False
        self._profile = {0.0: self._best, distance: better}
        return True

    def _statistic(self, distance: float) -> float:
        """Return τ at a distance from the best value."""
        evaluator = self._inference.evaluator
        if distance not in self._profile:
            starts = self._starts(distance)
            with np.errstate(over="ignore"):
                evaluator.evaluate(starts)
            start = min(starts, key=lambda trial: trial.squares)
            if not start.is_solved:
                return _NO_SOLUTION
            self._profile[distance] = self._descended(start)
        rise = self._profile[distance].squares - self._best.squares
        return float(np.sqrt(max(rise, 0) / self._inference.uncertainty.variance))

    def _crossing(self, outer: float, quantile: float) -> float | None:
        """Return the distance at which τ reaches the quantile, by steps from `outer`; or None at the bound."""
        inner = 0.0
        while self._statistic(outer) < quantile:
            if outer >= self._room:
                return None
            inner = outer
            outer = min(_GROWTH * outer, self._room)
        return float(brentq(lambda at: self._statistic(at) - quantile, inner, outer, xtol=_ACCURACY * (outer - inner)))

    def end(self, quantile: float) -> float:
        """Return the end of the interval on this side, or the bound if the profile does not rise enough before that."""
        inference = self._inference
        name = inference.free.names[self._place]
        error = inference.uncertainty.errors[self._place] / abs(inference.free.slopes(self._best.values)[self._place])
        first_step = min(quantile * error / 2, self._room / 8)  # Short steps keep to the valley that they start in.
        distance = self._crossing(first_step, quantile)
        while distance is not None and self._finds_lower_valley(distance):
            distance = self._crossing(distance, quantile)
        self._point_out_better_fit(name)
        if distance is None:
            _say_bound_is_reached(name, self._sign, self._bound)
            return float(self._bound)
        if abs(self._statistic(distance) / quantile - 1) > _JUMP:
            notice(
                f"the interval of {name} ends at {self._value(distance):.6g}, where the model jumps or has no solution"
            )
        return self._value(distance)

    def _point_out_better_fit(self, name: str) -> None:
        least = min(self._profile.values(), key=lambda trial: trial.squares)
        margin = _CLEARLY_BETTER * self._inference.uncertainty.variance
        if least.squares < self._best.squares - margin:
            notice(
                f"the profile has found a better fit at {name} = {least.values[self._place]:.6g}, so this interval is "
                "doubtful; fit again with that guess, or with more `starts`"
            )


def profile_interval(inference: Inference, place: int, level: float) -> tuple[float, float]:
    """Return the interval of the value at that place. It is NaN if there are as many points as values."""
    best = inference.best
    quantile = inference.stored.quantile(level)
    if np.isnan(quantile):
        return np.nan, np.nan
    if inference.uncertainty.variance <= (NOISE_MARGIN * best.objective.noise) ** 2 / len(inference.data):
        # The residuals are the solver's own errors, which have no profile. The model is linear within them.
        return _linear_end(inference, place, -1, quantile), _linear_end(inference, place, +1, quantile)
    return _Side(inference, place, -1).end(quantile), _Side(inference, place, +1).end(quantile)
