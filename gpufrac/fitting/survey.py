"""The first stage of a search: a survey of the values, and rough descents from its best points.

It takes a list of objectives, since each group of a fit is first fitted alone, and all of them share the batches.
"""

from collections.abc import Sequence
from itertools import chain, zip_longest

import numpy as np

from gpufrac.fitting.evaluator import Evaluator
from gpufrac.fitting.minima import Minimum, distinct, of_kind, roughly
from gpufrac.fitting.objective import Objective, Trial

SURVEYED = 4  # points for each start
_SURVEYED_FOR_A_NAME = 8  # The survey has at least so many points for each free name.


def _survey(objective: Objective, starts: int) -> list[Trial]:
    """Return the guess and evenly spread values; and the first half of those again with α = 1."""
    free = objective.free
    count = max(SURVEYED * starts, _SURVEYED_FOR_A_NAME * len(free)) if starts > 1 else 0
    rows = np.vstack([free.guess, free.spread(count)])
    trials = [objective.trial(values) for values in rows]
    if free.has_classical:
        half = rows[:1] if free.is_alpha.all() else rows[: 1 + len(rows) // 2]
        trials += [objective.trial(values, is_classical=True) for values in half]
    return trials


def _best_starts(survey: Sequence[Trial], count: int) -> list[Trial]:
    """Return that many of the trials of one model: its guess, and then the best.

    No descent passes an order at which the model jumps, so the sides of those orders take turns.
    """
    if not survey:
        return []
    guess, *others = survey
    free = guess.objective.free
    sides: dict[int, list[Trial]] = {}
    for trial in sorted(others, key=lambda trial: trial.squares):
        jumps_below = sum(bool(np.any(trial.values[free.is_alpha] > order)) for order in free.jumps)
        sides.setdefault(jumps_below, []).append(trial)
    in_turns = chain.from_iterable(zip_longest(*(sides[side] for side in sorted(sides, reverse=True))))
    return [trial for trial in (guess, *in_turns) if trial is not None and trial.is_solved][:count]


def _classical_twins(minima: Sequence[Minimum]) -> list[Trial]:
    """Return the best fit with α = 1, and with its rates converted to that order in each likely way.

    A rate has the unit time^(−α), so it is multiplied by t^(α − 1) at a typical time t; and a time is divided.
    """
    fractional = of_kind(minima, is_classical=False)
    if not fractional:
        return []
    best = fractional[0].trial
    objective = best.objective
    free = objective.free
    if not free.has_classical or free.is_alpha.all():
        return []
    times = objective.data.times
    typical_time = np.median(np.unique(times[times > 0])) if times.any() else 1.0
    others = np.eye(len(free))[~free.is_alpha]
    powers = np.vstack([np.zeros(len(free)), others, -others, others.sum(axis=0), -others.sum(axis=0)])
    converted = best.values * typical_time ** (powers * (best.values[free.is_alpha].mean() - 1))
    rows = np.unique(np.clip(converted, free.low, free.high), axis=0)
    return [objective.trial(values, is_classical=True) for values in rows]


def _if_better(twins: Sequence[Trial], minima: Sequence[Minimum]) -> list[Trial]:
    """Return the best of the twins, if it beats every classical minimum so far."""
    to_beat = min((minimum.trial.squares for minimum in of_kind(minima, is_classical=True)), default=np.inf)
    return sorted((twin for twin in twins if twin.squares < to_beat), key=lambda twin: twin.squares)[:1]


def by_objective(minima: Sequence[Minimum], objectives: Sequence[Objective]) -> list[list[Minimum]]:
    """Return the distinct minima of each objective."""
    found: dict[Objective, list[Minimum]] = {objective: [] for objective in objectives}
    for minimum in minima:
        found[minimum.trial.objective].append(minimum)
    return [distinct(of_one) for of_one in found.values()]


def rough_minima(evaluator: Evaluator, objectives: Sequence[Objective], starts: int) -> tuple[list[list[Minimum]], int]:
    """Return the minima of both models for each objective, and how many points of the surveys had no solution."""
    surveys = [_survey(objective, starts) for objective in objectives]
    evaluator.evaluate(list(chain.from_iterable(surveys)), expects_jacobians=False)
    chosen = []
    failed = 0
    for survey in surveys:
        fractional = [trial for trial in survey if not trial.is_classical]
        chosen += _best_starts(fractional, starts)
        chosen += _best_starts(survey[len(fractional) :], (starts + 1) // 2)
        failed += sum(not trial.is_solved for trial in fractional)
    minima = by_objective(roughly(evaluator, chosen), objectives)

    twins = [_classical_twins(of_one) for of_one in minima]
    evaluator.evaluate(list(chain.from_iterable(twins)), expects_jacobians=False)
    from_twins = roughly(evaluator, list(chain.from_iterable(map(_if_better, twins, minima))))
    return by_objective([*chain.from_iterable(minima), *from_twins], objectives), failed
