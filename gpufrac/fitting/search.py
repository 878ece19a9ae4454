"""The best minimum: a survey, rough descents from its best points, and exact ones from their ends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from gpufrac.arrays import Array
from gpufrac.fitting.descent import Descent, descend
from gpufrac.fitting.objective import Objective, Trial

ROUGH_TOLERANCE = 1e-3
_SURVEYED = 4  # points for each start, and no fewer than for each free name
_ROUGH_SHARE, _ROUGH_TRIALS = 1e-3, 40
_EXACT_SHARE, _EXACT_TRIALS = 1e-4, 200  # the share is of the variance of one point: a hundredth of a standard error
_RIVALS, _RIVAL_SQUARES = 3, 1.5  # that are finished, if they are within that factor of the best
_DECIDED = 30  # a difference in AIC, beyond which the classical model need not be finished


@dataclass(frozen=True)
class Minimum:
    trial: Trial
    starts: int  # that ended here
    is_settled: bool
    goal: Array  # where one more step would lead


def _is_classical(trial: Trial) -> bool:
    return not trial.moving.all()


def _starts(objective: Objective, count: int) -> tuple[list[Trial], int]:
    """The guess, and the best of a survey; the same with α = 1. Also how many points had no solution."""
    free = objective.free
    points = np.vstack([free.guess, free.spread(_SURVEYED * max(count, 2 * len(free.names)) * (count > 1))])
    kinds, is_alpha = [(points, np.ones(len(free.names), bool), count)], free.is_alpha
    if free.has_classical:
        classical = np.where(is_alpha, 1, points[: 1 + len(points) // 2 * (len(free.names) > 1)])
        kinds.append((classical, ~is_alpha, (count + 1) // 2))
    trials = objective.trials(np.vstack([own for own, *_ in kinds]), [mask for own, mask, _ in kinds for _ in own])
    chosen, failed = [], sum(trial.squares == np.inf for trial in trials[: len(points)])
    for own, (*_, wanted) in zip((trials[: len(points)], trials[len(points) :]), kinds, strict=False):
        ranked = sorted(own[1:], key=lambda trial: trial.squares)
        if free.jumps_at_one:  # no descent passes α = 1, so its sides take turns
            sides = ([one for one in ranked if (one.values[is_alpha] > 1).any() == side] for side in (True, False))
            ranked = [one for pair in zip_longest(*sides) for one in pair if one is not None]
        ranked = [own[0], *ranked]
        chosen += [trial for trial in ranked if trial.squares < np.inf][:wanted]
    return chosen, failed


def _is_near(objective: Objective, best: Trial, other: Trial) -> bool:
    """Within the standard errors, or what a rough descent leaves."""
    if np.all(np.abs(other.values - best.values) <= 0.01 * best.reach):
        return True
    variance = best.squares * max(1 / len(objective.data), 5 * _ROUGH_SHARE) + (30 * objective.noise) ** 2
    free, jacobian = objective.free, best.rotated_jacobian
    if jacobian is None or other.squares - best.squares > variance:
        return False
    apart = free.between(best.values, other.values) * free.slopes(best.values)
    return bool(np.sum((jacobian @ apart) ** 2) <= variance)


def _distinct(objective: Objective, minima: Sequence[Minimum]) -> list[Minimum]:
    """The best first."""
    found: list[Minimum] = []
    for one in sorted(minima, key=lambda one: one.trial.squares):
        alike = (
            place
            for place, other in enumerate(found)
            if _is_classical(other.trial) == _is_classical(one.trial) and _is_near(objective, other.trial, one.trial)
        )
        if (place := next(alike, None)) is None:
            found.append(one)
        else:
            found[place] = replace(found[place], starts=found[place].starts + one.starts)
    return found


def _with_last_step(objective: Objective, descents: Sequence[Descent]) -> list[Trial]:
    """That of the linear model, which reaches a bound exactly. It stands unless it does harm."""
    before = [one.best for one in descents]
    after = objective.trials(np.array([one.goal for one in descents]), [one.moving for one in before], before)
    for old, new in zip(before, after, strict=True):
        new.rotated_jacobian = old.rotated_jacobian if new.rotated_jacobian is None else new.rotated_jacobian
    return [
        new if np.sqrt(new.squares) <= np.sqrt(old.squares) + objective.noise else old
        for old, new in zip(before, after, strict=True)
    ]


def _roughly(objective: Objective, starts: Sequence[Trial]) -> list[Minimum]:
    descents = descend(objective, starts, _ROUGH_SHARE, _ROUGH_TRIALS)
    return [Minimum(one.best, 1, one.is_settled, one.goal) for one in descents]


def _classical_twin(objective: Objective, minima: Sequence[Minimum]) -> list[Trial]:
    """A start that does better than all so far: the best fit, with its rates converted to α = 1."""
    free, own, classical = objective.free, of_kind(minima, False), of_kind(minima, True)
    if not (own and free.has_classical and len(free.names) > 1):
        return []
    best, times, others = own[0].trial, objective.data.outputs, np.eye(len(free.names))[~free.is_alpha]
    powers = np.vstack([0 * others[:1], others, -others, others.sum(axis=0), -others.sum(axis=0)])
    values = best.values * np.median(times[times > 0]) ** (powers * (best.values[free.is_alpha] - 1))
    values = np.unique(np.where(free.is_alpha, 1, np.clip(values, free.low, free.high)), axis=0)
    found = min(objective.trials(values, [~free.is_alpha] * len(values)), key=lambda one: one.squares)
    return [found] * (found.squares < min((one.trial.squares for one in classical), default=np.inf))


def rough_minima(objective: Objective, count: int) -> tuple[list[Minimum], int]:
    """Of both models. Also how many points of the survey had no solution."""
    starts, failed = _starts(objective, count)
    minima = _distinct(objective, _roughly(objective, starts))
    return _distinct(objective, minima + _roughly(objective, _classical_twin(objective, minima))), failed


def of_kind(minima: Sequence[Minimum], is_classical: bool) -> list[Minimum]:
    return [one for one in minima if _is_classical(one.trial) == is_classical]


def _crossed(objective: Objective, minima: Sequence[Minimum]) -> list[tuple[Array, Array, Trial, int]]:
    """Each model may also start from the best of the other, unless that lies where it has been."""
    own, classical, free = of_kind(minima, False), of_kind(minima, True), objective.free
    if not free.has_classical:
        return []
    is_alpha, found = free.is_alpha, []
    if classical and (not own or classical[0].trial.squares < own[0].trial.squares * (1 - _ROUGH_SHARE)):
        trial = classical[0].trial
        found.append((np.clip(trial.values, free.low, free.high), is_alpha | True, trial, 0))
    if own and (not classical or own[0].trial.values[is_alpha] > 0.9):
        found.append((np.where(is_alpha, 1, own[0].trial.values), ~is_alpha, own[0].trial, 0))
    return found


def exact_minima(objective: Objective, minima: Sequence[Minimum], rough_noise: float) -> list[Minimum]:
    """The best of each model and their rivals, finished; and the others as they were."""
    chosen, rest = _crossed(objective, minima), []
    least = min((one.trial.squares for one in minima), default=0)
    for is_classical in (False, True):
        for place, one in enumerate(own := of_kind(minima, is_classical)):
            limit = _RIVAL_SQUARES * own[0].trial.squares
            limit = min(limit, least * np.exp(_DECIDED / len(objective.data))) if is_classical else limit
            if place < _RIVALS and one.trial.squares <= limit + (30 * rough_noise) ** 2:
                is_sure = np.all(np.abs(one.goal - one.trial.values) <= 0.05 * one.trial.reach)
                chosen.append((one.goal if is_sure else one.trial.values, one.trial.moving, one.trial, one.starts))
            else:
                rest.append(one)
    if not chosen:
        return []
    values, moving, before, counts = zip(*chosen, strict=True)
    starts = [
        pair
        for pair in zip(objective.trials(np.array(values), moving, before), counts, strict=True)
        if pair[0].squares < np.inf
    ]
    if not starts:
        return []
    descents = descend(objective, [trial for trial, _ in starts], _EXACT_SHARE / len(objective.data), _EXACT_TRIALS)
    ends = zip(_with_last_step(objective, descents), starts, descents, strict=True)
    return _distinct(
        objective, [*(Minimum(trial, count, one.is_settled, trial.values) for trial, (_, count), one in ends), *rest]
    )
