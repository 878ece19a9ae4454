"""The last stage of a search: exact descents from the best rough minima."""

from collections.abc import Sequence

import numpy as np

from gpufrac.fitting.descent import Descent, Stop
from gpufrac.fitting.evaluator import Evaluator
from gpufrac.fitting.minima import NOISE_MARGIN, ROUGH, Minimum, distinct, of_kind
from gpufrac.fitting.objective import Objective, Trial
from gpufrac.fitting.turns import descend_in_turns

_EXACT_SHARE = 1e-4  # of the variance of one point, which leaves a hundredth of a standard error
_EXACT_TRIALS = 200
_RIVALS = 3  # minima that are finished at most, for each model
_RIVAL_SQUARES = 1.5  # They must lie within this factor of the best.
_DECIDED = 30  # a difference in AIC, beyond which the classical model need not be finished


def exact_stop(objective: Objective) -> Stop:
    return Stop(_EXACT_SHARE / len(objective.data), _EXACT_TRIALS)


def _crossed(objective: Objective, minima: Sequence[Minimum]) -> list[Trial]:
    """Return a start for each model at the best of the other, where that may lead somewhere new."""
    free = objective.free
    if not free.has_classical:
        return []
    fractional, classical = (next((one.trial for one in of_kind(minima, kind)), None) for kind in (False, True))
    starts = []
    if classical and (not fractional or classical.squares < fractional.squares * (1 - ROUGH.share)):
        starts.append(objective.trial(np.clip(classical.values, free.low, free.high), before=classical))
    if fractional and (not classical or fractional.values[free.is_alpha].max() > 0.9):
        starts.append(objective.trial(fractional.values, is_classical=True, before=fractional))
    return starts


def _contenders(minima: Sequence[Minimum], points: int, rough_noise: float) -> list[Minimum]:
    """Return the minima that are worth finishing: the best of each model, and their close rivals."""
    least = min((minimum.trial.squares for minimum in minima), default=0)
    chosen = []
    for is_classical in (False, True):
        leading = of_kind(minima, is_classical)[:_RIVALS]
        for minimum in leading:
            limit = _RIVAL_SQUARES * leading[0].trial.squares
            if is_classical:
                limit = min(limit, least * np.exp(_DECIDED / points))
            if minimum.trial.squares <= limit + (NOISE_MARGIN * rough_noise) ** 2:
                chosen.append(minimum)
    return chosen


def _resumed(objective: Objective, minimum: Minimum) -> Trial:
    """Return the start from which to go on: the goal of the last step if that is near, and else the minimum itself."""
    trial = minimum.trial
    is_near = np.all(np.abs(minimum.goal - trial.values) <= 0.05 * trial.reach)
    return objective.trial(minimum.goal if is_near else trial.values, is_classical=trial.is_classical, before=trial)


def with_last_step(evaluator: Evaluator, descents: Sequence[Descent]) -> list[Trial]:
    """Take the step of the linear model, which reaches a bound exactly. It stands unless it does harm."""
    stepped = [descent.best.moved_to(descent.goal) for descent in descents]
    evaluator.evaluate(stepped)
    ends = []
    for descent, trial in zip(descents, stepped, strict=True):
        if trial.rotated_jacobian is None:
            trial.rotated_jacobian = descent.best.rotated_jacobian
        is_harmless = np.sqrt(trial.squares) <= np.sqrt(descent.best.squares) + trial.objective.noise
        ends.append(trial if is_harmless else descent.best)
    return ends


def exact_minima(
    evaluator: Evaluator, objective: Objective, minima: Sequence[Minimum], rough_noise: float
) -> list[Minimum]:
    """Return the contenders, finished, and the other minima as they were; or none if no contender is solved."""
    contenders = _contenders(minima, len(objective.data), rough_noise)
    start_counts = dict.fromkeys(_crossed(objective, minima), 0)
    start_counts |= {_resumed(objective, minimum): minimum.starts for minimum in contenders}
    evaluator.evaluate(list(start_counts))
    starts = [trial for trial in start_counts if trial.is_solved]
    if not starts:
        return []
    descents = descend_in_turns(evaluator, starts, exact_stop(objective))
    finished = [
        Minimum(end, start_counts[start], descent.is_settled, end.values)
        for start, descent, end in zip(starts, descents, with_last_step(evaluator, descents), strict=True)
    ]
    return distinct([*finished, *(minimum for minimum in minima if minimum not in contenders)])
