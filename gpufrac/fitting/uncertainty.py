"""Standard errors and correlations at a minimum, and what the user should hear of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from gpufrac.arrays import Array
from gpufrac.fitting.objective import Objective, Trial
from gpufrac.fitting.search import Minimum
from gpufrac.problem.source import GOLDEN

_FLAT = 1e-6  # a share of the model's size, or of a column of the Jacobian, that differences cannot tell from 0
_IN_VALLEY = 1e-3  # of a flat direction
_ENTANGLED, _VAGUE = 0.99, 0.3  # a correlation, and an error over its value
_AS_GOOD = 4  # variances, in a sum of squares: two standard errors


@dataclass(frozen=True)
class Uncertainty:
    errors: Array  # inf for a value that the data leave open
    correlation: Array
    variance: float  # of a weighted residual; NaN with as many points as values
    is_idle: Array  # it has no effect on the model
    is_open: Array  # it lies in a flat valley


def uncertainty(objective: Objective, best: Trial) -> Uncertainty:
    assert best.rotated_jacobian is not None
    count, sizes = len(best.values), np.linalg.norm(best.rotated_jacobian, axis=0)
    spare = len(objective.data) - count
    variance, is_idle = (
        best.squares / spare if spare else np.nan,
        sizes * best.reach < _FLAT**1.5 * objective.data.signal,
    )
    covariance, is_open, used = np.full((count, count), np.nan), np.zeros(count, bool), np.flatnonzero(~is_idle)
    _, values, directions = np.linalg.svd(best.rotated_jacobian[:, used] / sizes[used], full_matrices=False)
    is_flat = values < _FLAT
    is_open[used] = np.linalg.norm(directions[is_flat], axis=0) > _IN_VALLEY
    # In the limit of a flat valley, the correlations along it are ±1.
    kept = directions / np.maximum(values, 1e-6 * _FLAT * is_flat)[:, None] / sizes[used]
    kept[np.ix_(is_flat, ~is_open[used])] = 0
    covariance[np.ix_(used, used)] = kept.T @ kept
    spreads = np.sqrt(covariance.diagonal())
    correlation = np.clip(covariance / np.outer(spreads, spreads), -1, 1)
    np.fill_diagonal(correlation, 1)
    errors = np.where(is_idle | is_open, np.inf, spreads * np.sqrt(variance))
    return Uncertainty(errors, correlation, variance, is_idle, is_open)


def information(objective: Objective, trial: Trial) -> float:
    """Akaike's criterion, up to a constant. No fit counts as closer than the solver's own error."""
    count, used = (
        len(objective.data),
        trial.moving if trial.rotated_jacobian is None else trial.rotated_jacobian.any(axis=0),
    )
    return float(count * np.log(max(trial.squares, objective.noise**2) / count) + 2 * used.sum())


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _of_values(objective: Objective, best: Trial, found: Uncertainty) -> Iterator[str]:
    free, names = objective.free, np.array(objective.free.names)
    for name in names[found.is_idle]:
        yield f"{name} has no effect on the measured curves near this fit, so its value means nothing"
    if found.is_open.any():
        yield (
            f"the data cannot separate {_listed(names[found.is_open].tolist())}: other values fit equally well. "
            "Hold one of them fixed"
        )
    is_vague = np.isfinite(found.errors) & (
        found.errors > _VAGUE * np.minimum(np.abs(best.values), free.high - free.low)
    )
    is_told = np.zeros(len(names), bool)
    for pair in map(list, combinations(np.flatnonzero(np.isfinite(found.errors)).tolist(), 2)):
        correlation = found.correlation[pair[0], pair[1]]
        if abs(correlation) > _ENTANGLED and is_vague[pair].all():
            is_told[pair] = True
            yield (
                f"the data cannot separate {_listed(names[pair].tolist())}: their correlation is {correlation:.4f}. "
                "Hold one of them fixed, or measure more"
            )
    is_undetermined = np.isfinite(found.errors) & (2 * found.errors > free.high - free.low)
    is_undetermined |= is_vague & free.is_logarithmic & (found.errors > np.abs(best.values))
    for name in names[is_undetermined & ~is_told]:
        yield f"the data hardly determine {name}, and its standard error is only a rough guide"
    for side, bounds in (("lower", free.low), ("upper", free.high)):
        for place in np.flatnonzero((np.abs(best.values - bounds) <= 1e-7 * best.reach) & ~found.is_idle):
            yield (
                f"{names[place]} sits on its {side} bound, {bounds[place]:.6g}; the best fit may lie beyond it, and "
                "the standard errors take no account of that"
            )
    if free.jumps_at_one and np.any(free.is_alpha & (np.abs(best.values - 1) < 1e-7) & (free.high > 1)):
        yield "alpha sits at 1, where the model jumps because the velocity starts to count; its error is for one side"


def of_classical(objective: Objective, classical: Trial | None) -> Iterator[str]:
    if classical is None:
        yield (
            "alpha = 1 has no solution to compare with: the problem refuses that order, or cannot be solved there; if "
            "it has a limit at 1, fit again with alpha held at 0.999999 and compare the sums of squares"
        )
        return
    free = objective.free
    is_held = (np.abs(classical.values - [free.low, free.high]).min(axis=0) <= 1e-3 * classical.reach) & ~free.is_alpha
    for name, value in zip(np.array(free.names)[is_held], classical.values[is_held], strict=True):
        yield f"with alpha = 1, {name} sits on its bound {value:.4g}; wider bounds may lessen the difference in AIC"


def _of_minima(objective: Objective, minima: Sequence[Minimum], found: Uncertainty) -> Iterator[str]:
    best, *others = minima
    if not best.is_settled:
        yield "the search ended before it had settled, so the values may not be the best; narrow the bounds"
    margin = _AS_GOOD * np.nan_to_num(found.variance) + (30 * objective.noise) ** 2
    is_loose = found.is_idle | found.is_open  # then the points of one valley are no news
    others = [one for one in others if not (is_loose.any() and one.trial.squares - best.trial.squares <= margin)]
    if not others:
        return
    values = ", ".join(
        f"{name} = {value:.4g}" for name, value in zip(objective.free.names, others[0].trial.values, strict=True)
    )
    if others[0].trial.squares - best.trial.squares <= margin:
        yield f"starts ended in different minima, and the data cannot choose between them: {values} fits as well"
    elif total := sum(one.starts for one in others if one.is_settled):
        ratio = others[0].trial.squares / max(best.trial.squares, objective.noise**2)
        yield (
            f"starts ended in different minima: {total} of {sum(one.starts for one in minima)} found worse ones, with "
            f"at least {ratio:.3g} times the sum of squares"
            + ". Only one found the best, so more `starts` may find a better"
            * (best.starts <= 1)
        )


def remarks(objective: Objective, minima: Sequence[Minimum], found: Uncertainty, residuals: Array) -> Iterator[str]:
    """`minima` are those of the user's model, the best first, and `residuals` are those of the best."""
    data, best = objective.data, minima[0].trial
    yield from _of_values(objective, best, found)
    yield from _of_minima(objective, minima, found)
    if not (spare := len(data) - len(best.values)):
        yield "there are as many points as free values, so there are no standard errors"
    elif data.weights == "sigma" and abs(np.cbrt(found.variance) - 1 + 2 / (9 * spare)) > 3.3 * np.sqrt(
        2 / (9 * spare)
    ):
        # By Wilson and Hilferty's cube root of χ², one fit in a thousand.
        yield (
            f"the residuals are {np.sqrt(found.variance):.3g} times the given sigmas; the standard errors follow the "
            "residuals"
        )
    scatter = np.sqrt(best.squares / len(data))
    if data.solver_error(objective.effort.tolerance) > max(0.3 * scatter, 1e-5 * data.signal):
        yield (
            "the points that weigh most are so small beside the largest that the solver's own error may bias the fit; "
            "lower the tolerance, or give them less weight"
        )
    if (run := _longest_trend(objective, best, residuals)) is not None:
        yield (
            f"the residuals of {run} follow a trend in time, so the model misses something or the noise is "
            "correlated; the standard errors are then too small"
        )


def _longest_trend(objective: Objective, best: Trial, residuals: Array) -> str | None:
    """Name the first column whose neighbouring residuals are alike far beyond chance, or all if together they are."""
    data = objective.data
    if best.squares <= (1000 * objective.noise) ** 2:
        return None
    total = 0.0
    for place, name in enumerate(data.names):
        rows = np.flatnonzero(data.columns == place)
        rows = rows[np.lexsort((rows * GOLDEN % 1, data.times[rows]))]  # repeats may be listed by size
        signs = np.sign(residuals[rows])
        agreement = signs[1:] @ signs[:-1]
        if agreement > 3.5 * np.sqrt(len(rows)):
            return name
        total += agreement
    return " and ".join(data.names) if total > 3.5 * np.sqrt(len(data)) else None
