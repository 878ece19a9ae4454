"""The places at which descents end, and which of them are the same."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpufrac.arrays import Array
from gpufrac.fitting.descent import Stop
from gpufrac.fitting.evaluator import Evaluator
from gpufrac.fitting.objective import Trial
from gpufrac.fitting.turns import descend_in_turns

ROUGH_TOLERANCE = 1e-3
ROUGH = Stop(share=1e-3, trials=40)
NOISE_MARGIN = 30  # times the solver's usual error, which a solve stays within


@dataclass(frozen=True, eq=False)
class Minimum:
    trial: Trial
    starts: int  # that ended here
    is_settled: bool
    goal: Array  # where one more step would lead


def of_kind(minima: Sequence[Minimum], is_classical: bool) -> list[Minimum]:
    """Return the minima of the classical model, or those of the user's."""
    return [minimum for minimum in minima if minimum.trial.is_classical == is_classical]


def roughly(evaluator: Evaluator, starts: Sequence[Trial]) -> list[Minimum]:
    """Return where a rough descent from each start ends."""
    descents = descend_in_turns(evaluator, starts, ROUGH)
    return [Minimum(descent.best, 1, descent.is_settled, descent.goal) for descent in descents]


def _is_near(best: Trial, other: Trial) -> bool:
    """Say whether another trial lies within the standard errors of the best, or within what a rough descent leaves."""
    if best.is_classical != other.is_classical:
        return False
    if np.all(np.abs(other.values - best.values) <= 0.01 * best.reach):
        return True
    objective = best.objective
    variance = best.squares * max(1 / len(objective.data), 5 * ROUGH.share) + (NOISE_MARGIN * objective.noise) ** 2
    if best.rotated_jacobian is None or other.squares - best.squares > variance:
        return False
    apart = objective.free.between(best.values, other.values) * objective.free.slopes(best.values)
    return bool(np.sum((best.rotated_jacobian @ apart) ** 2) <= variance)


def distinct(minima: Sequence[Minimum]) -> list[Minimum]:
    """Merge the minima of one objective that are the same, and return them with the best first."""
    found: list[Minimum] = []
    for minimum in sorted(minima, key=lambda minimum: minimum.trial.squares):
        for place, better in enumerate(found):
            if _is_near(better.trial, minimum.trial):
                found[place] = replace(better, starts=better.starts + minimum.starts)
                break
        else:
            found.append(minimum)
    return found
