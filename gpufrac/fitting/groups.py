"""The first stage of a search with local values.

A start that is good for all of many groups is not found by chance. So each group is first fitted alone, and their
values are put together as starts for the whole. Then each group may choose again, with the shared values held.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from gpufrac.arrays import spread
from gpufrac.fitting.evaluator import Evaluator
from gpufrac.fitting.minima import NOISE_MARGIN, ROUGH, Minimum, distinct, of_kind, roughly
from gpufrac.fitting.objective import Objective, Trial
from gpufrac.fitting.survey import SURVEYED, by_objective, rough_minima

_LEAST_JOINT_STARTS = 3
_MOST_CHOICES = 3  # times that the groups choose again


def _joint_starts(whole: Objective, alone: Sequence[list[Minimum]], is_classical: bool, count: int) -> list[Trial]:
    """Return the guess, and the best local values of each group beside shared values that suit some groups."""
    guess = whole.free.of_one_group.guess
    of_this_kind = [of_kind(minima, is_classical) for minima in alone]
    bests = np.array([minima[0].trial.values if minima else guess for minima in of_this_kind])
    is_local = whole.free.is_local[whole.free.slots]
    sets = [whole.free.guess]
    for shared in (np.median(bests, axis=0), *spread(bests, count)):
        sets.append(whole.free.joined(np.where(is_local, bests, shared)))
    without_repeats = {values.tobytes(): values for values in sets}.values()
    return [whole.trial(values, is_classical=is_classical) for values in without_repeats]


def _options(present: Trial, known: Sequence[Minimum], starts: int) -> list[Trial]:
    """Return the trial of a group with other values for those that move: from known minima, and spread evenly."""
    objective = present.objective
    others = [*(minimum.trial.values for minimum in known), *objective.free.spread(SURVEYED * starts)]
    rows = [np.where(present.moving, values, present.values) for values in others]
    return [objective.trial(values, is_classical=present.is_classical, held=~present.moving) for values in rows]


def _is_clear_gain(present: Trial, better: Trial) -> bool:
    """Say whether a trial gains more than a rough descent leaves, and than the solver's errors could make."""
    margin = 10 * ROUGH.share * present.squares + (NOISE_MARGIN * present.objective.noise) ** 2
    return bool(better.squares < present.squares - margin) if present.is_solved else better.is_solved


def chosen_again(evaluator: Evaluator, whole: Trial, known: Sequence[Sequence[Minimum]], starts: int) -> Trial | None:
    """Search the local values of each group with the shared ones held. Return the outcome if it is clearly better.

    `known` holds some minima for each group, whose local values are tried too.
    """
    presents = whole.by_group()
    options = [_options(present, minima, starts) for present, minima in zip(presents, known, strict=True)]
    evaluator.evaluate([*presents, *chain.from_iterable(options)], expects_jacobians=False)
    chosen = list(presents)
    for others in options:
        chosen += sorted(others, key=lambda trial: trial.squares)[: (starts + 1) // 2]
    found = by_objective(roughly(evaluator, [trial for trial in chosen if trial.is_solved]), whole.objective.of_groups)
    if not all(found):
        return None

    # A group is judged by its own sum of squares, which may be a tiny share of the whole.
    bests = [minima[0].trial for minima in found]
    if not any(map(_is_clear_gain, presents, bests)):
        return None
    trial = whole.with_groups(bests)
    evaluator.evaluate([trial])
    return trial if trial.is_solved else None


def grouped_minima(evaluator: Evaluator, whole: Objective, starts: int) -> tuple[list[Minimum], int]:
    """Return the rough minima of both models, and how many points of the surveys had no solution."""
    alone, failed = rough_minima(evaluator, whole.of_groups, starts)

    count = max(_LEAST_JOINT_STARTS, starts // 2)
    kinds = (False, True) if whole.free.has_classical else (False,)
    chosen = []
    for is_classical in kinds:
        guess, *others = _joint_starts(whole, alone, is_classical, 2 * count)
        evaluator.evaluate([guess, *others], expects_jacobians=False)
        ranked = [*sorted(others, key=lambda trial: trial.squares)[: count - 1], guess]
        chosen += [trial for trial in ranked if trial.is_solved][: 1 if is_classical else count]
    minima = distinct(roughly(evaluator, chosen))

    for is_classical in kinds:
        if not of_kind(minima, is_classical):
            continue
        for _ in range(_MOST_CHOICES):
            best = of_kind(minima, is_classical)[0]
            better = chosen_again(evaluator, best.trial, alone, starts)
            if better is None:
                break
            (improved,) = roughly(evaluator, [better])
            minima = distinct([replace(improved, starts=best.starts), *(one for one in minima if one is not best)])
    return minima, failed
