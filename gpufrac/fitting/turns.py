"""Descents in which the whole fit and its single groups take turns.

A descent of the whole has one trust radius. A few groups with curved valleys, as sparse data have, would hold all the
others to their short steps. So if it does not settle soon, each group descends by itself with the shared values held,
and then the whole goes on.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

from gpufrac.fitting.descent import Descent, Stop, descend
from gpufrac.fitting.evaluator import Evaluator
from gpufrac.fitting.objective import Trial

_TRIALS_OF_A_TURN = 10
_TRIALS_OF_A_GROUP = 40


def _with_groups_settled(evaluator: Evaluator, wholes: Sequence[Trial], share: float) -> list[Trial]:
    """Return each trial after a descent of each of its groups."""
    parts = [whole.by_group() for whole in wholes]
    evaluator.evaluate(list(chain.from_iterable(parts)))
    starts = [part for part in chain.from_iterable(parts) if part.is_solved]
    descents = descend(evaluator, starts, Stop(share, _TRIALS_OF_A_GROUP))
    ends = {start: descent.best for start, descent in zip(starts, descents, strict=True)}
    joined = [
        whole.with_groups([ends.get(part, part) for part in of_whole])
        for whole, of_whole in zip(wholes, parts, strict=True)
    ]
    evaluator.evaluate(joined)
    return [min(after, before, key=lambda trial: trial.squares) for after, before in zip(joined, wholes, strict=True)]


def descend_in_turns(evaluator: Evaluator, starts: Sequence[Trial], stop: Stop) -> list[Descent]:
    """Return the last descent from each start. Without several groups, that is the only one."""
    if not any(start.objective.free.has_groups for start in starts):
        return descend(evaluator, starts, stop)
    turn = replace(stop, trials=_TRIALS_OF_A_TURN)
    descents = descend(evaluator, starts, turn)
    for _ in range(stop.trials // _TRIALS_OF_A_TURN):
        going = [number for number, descent in enumerate(descents) if not descent.is_settled]
        if not going:
            break
        settled = _with_groups_settled(evaluator, [descents[number].best for number in going], stop.share)
        for number, descent in zip(going, descend(evaluator, settled, turn), strict=True):
            gain = descents[number].best.squares - descent.best.squares
            descent.is_settled |= gain <= descent.negligible
            descents[number] = descent
    return descents
