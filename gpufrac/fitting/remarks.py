"""What the user should hear about a fit."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import some_listed
from gpufrac.fitting.data import Data
from gpufrac.fitting.minima import NOISE_MARGIN, Minimum
from gpufrac.fitting.objective import Trial
from gpufrac.fitting.search import Found
from gpufrac.fitting.traces import Trace, variables_of
from gpufrac.fitting.uncertainty import Uncertainty
from gpufrac.problem.source import GOLDEN
from gpufrac.store.fit import with_title

_ENTANGLED = 0.99  # a correlation
_VAGUE = 0.3  # an error over its value
_AS_GOOD = 4  # variances, in a sum of squares: two standard errors
_RARE = 3.5  # standard deviations
_MOST_OF_A_KIND = 5


def _few(remarks: Sequence[str]) -> list[str]:
    """Return the first of many remarks of one kind, with the number of the others."""
    if len(remarks) <= _MOST_OF_A_KIND:
        return list(remarks)
    return [f"{remarks[0]}; and likewise in {len(remarks) - 1} more cases"]


def _on_determination(best: Trial, uncertainty: Uncertainty) -> Iterator[str]:
    free = best.objective.free
    names = np.array(free.names)
    yield from _few(
        [
            f"{name} has no effect on the measured curves near this fit, so its value means nothing"
            for name in names[uncertainty.is_idle]
        ]
    )
    if uncertainty.is_open.any():
        yield (
            f"the data cannot separate {some_listed(names[uncertainty.is_open].tolist())}: other values fit equally "
            "well. Hold one of them fixed"
        )
    is_finite = np.isfinite(uncertainty.errors)
    is_vague = is_finite & (uncertainty.errors > _VAGUE * np.minimum(np.abs(best.values), free.high - free.low))
    is_entangled = (np.abs(uncertainty.correlation) > _ENTANGLED) & np.outer(is_vague, is_vague)
    pairs = np.argwhere(np.triu(is_entangled, 1))
    yield from _few(
        [
            f"the data cannot separate {names[first]} and {names[second]}: their correlation is "
            f"{uncertainty.correlation[first, second]:.4f}. Hold one of them fixed, or measure more"
            for first, second in pairs
        ]
    )
    is_undetermined = is_finite & (2 * uncertainty.errors > free.high - free.low)
    is_undetermined |= is_vague & free.is_logarithmic & (uncertainty.errors > np.abs(best.values))
    is_undetermined[pairs.ravel()] = False
    yield from _few(
        [
            f"the data hardly determine {name}, and its standard error is only a rough guide"
            for name in names[is_undetermined]
        ]
    )


def _on_bounds(best: Trial, uncertainty: Uncertainty) -> Iterator[str]:
    free = best.objective.free
    for side, bounds in (("lower", free.low), ("upper", free.high)):
        is_on_bound = (np.abs(best.values - bounds) <= 1e-7 * best.reach) & ~uncertainty.is_idle
        yield from _few(
            [
                f"{free.names[place]} sits on its {side} bound, {bounds[place]:.6g}; the best fit may lie beyond it, "
                "and the standard errors take no account of that"
                for place in np.flatnonzero(is_on_bound)
            ]
        )
    for order in free.jumps:
        if np.any(free.is_alpha & (np.abs(best.values - order) < 1e-7) & (free.high > order)):
            cause = "the velocity" if order == 1 else "a further initial derivative"
            yield (
                f"alpha sits at {order}, where the model jumps because {cause} starts to count; its error is for one "
                "side"
            )


def _on_classical(classical: Trial | None) -> Iterator[str]:
    if classical is None:
        yield (
            "alpha = 1 has no solution to compare with: the problem refuses that order, or cannot be solved there; if "
            "it has a limit at 1, fit again with alpha held at 0.999999 and compare the sums of squares"
        )
        return
    free = classical.objective.free
    distances = np.abs(classical.values - [free.low, free.high]).min(axis=0)
    yield from _few(
        [
            f"with alpha = 1, {free.names[place]} sits on its bound {classical.values[place]:.4g}; wider bounds may "
            "lessen the difference in AIC"
            for place in np.flatnonzero((distances <= 1e-3 * classical.reach) & ~free.is_alpha)
        ]
    )


def _on_minima(minima: Sequence[Minimum], uncertainty: Uncertainty) -> Iterator[str]:
    best, *others = minima
    squares = best.trial.squares
    objective = best.trial.objective
    if not best.is_settled:
        yield "the search ended before it had settled, so the values may not be the best; narrow the bounds"
    margin = _AS_GOOD * np.nan_to_num(uncertainty.variance) + (NOISE_MARGIN * objective.noise) ** 2
    if uncertainty.is_idle.any() or uncertainty.is_open.any():  # Then the points of one valley are no news.
        others = [other for other in others if other.trial.squares - squares > margin]
    if not others:
        return
    rival = others[0].trial
    worse_starts = sum(other.starts for other in others if other.is_settled)
    if rival.squares - squares <= margin:
        farthest = np.argsort(-np.abs(rival.values - best.trial.values) / best.trial.reach)[:_MOST_OF_A_KIND]
        values = ", ".join(f"{objective.free.names[place]} = {rival.values[place]:.4g}" for place in np.sort(farthest))
        yield f"starts ended in different minima, and the data cannot choose between them: {values} fits as well"
    elif worse_starts:
        remark = (
            f"starts ended in different minima: {worse_starts} of {sum(one.starts for one in minima)} found worse "
            f"ones, with at least {rival.squares / max(squares, objective.noise**2):.3g} times the sum of squares"
        )
        yield remark if best.starts > 1 else f"{remark}. Only one found the best, so more `starts` may find a better"


def _suits_sigmas(variance: float, spare: int) -> bool:
    """Say whether χ² is as in all but one fit in a thousand, by Wilson and Hilferty's cube root."""
    return bool(abs(np.cbrt(variance) - 1 + 2 / (9 * spare)) <= 3.3 * np.sqrt(2 / (9 * spare)))


def _trend(data: Data, traces: Sequence[Trace], residuals: Array) -> str | None:
    """Name the first trace whose neighbouring residuals are alike far beyond chance, or all if together they are."""
    # Among many traces, one must stand out further to be as rare.
    threshold = np.sqrt(_RARE**2 + 2 * np.log(len(traces) / len(data.names)))
    total = 0.0
    for trace in traces:
        shuffled = trace.rows * GOLDEN % 1  # Repeats may be listed by size.
        rows = trace.rows[np.lexsort((shuffled, variables_of(data)[trace.along][trace.rows]))]
        signs = np.sign(residuals[rows])
        agreement = signs[1:] @ signs[:-1]
        if agreement > threshold * np.sqrt(len(rows)):
            return with_title(data.names[data.name_of[rows[0]]], data.experiments.titles[data.experiment[rows[0]]])
        total += agreement
    return " and ".join(data.names) if total > _RARE * np.sqrt(len(data)) else None


def _on_residuals(found: Found, variance: float, traces: Sequence[Trace], weights: str) -> Iterator[str]:
    best = found.best
    data = best.objective.data
    spare = best.objective.spare
    if not spare:
        yield "there are as many points as free values, so there are no standard errors"
    elif weights == "sigma" and not _suits_sigmas(variance, spare):
        yield (
            f"the residuals are {np.sqrt(variance):.3g} times the given sigmas; the standard errors follow the "
            "residuals"
        )
    scatter = np.sqrt(best.squares / len(data))
    if data.magnitudes.solver_error(best.objective.tolerance) > max(0.3 * scatter, 1e-5 * data.magnitudes.signal):
        yield (
            "the solver's own error may bias the fit; lower the tolerance, or give less weight to points that are tiny "
            "beside the largest"
        )
    trend = _trend(data, traces, found.residuals) if best.squares > (1000 * best.objective.noise) ** 2 else None
    if trend is not None:
        yield (
            f"the residuals of {trend} follow a trend, so the model misses something or the noise is correlated; the "
            "standard errors are then too small"
        )


def remarks_on(found: Found, uncertainty: Uncertainty, traces: Sequence[Trace], weights: str) -> list[str]:
    """Return the doubts about a fit, each as a sentence."""
    objective = found.best.objective
    remarks = [
        *_on_determination(found.best, uncertainty),
        *_on_bounds(found.best, uncertainty),
        *_on_minima(found.minima, uncertainty),
        *_on_residuals(found, uncertainty.variance, traces, weights),
    ]
    if objective.free.is_alpha.any():
        remarks += _on_classical(found.classical)
    if not found.is_confirmed:
        remarks.append(
            "two solves of the best case disagree by more than the standard errors allow for; lower the tolerance, or "
            "leave out points at which the unknowns are tiny"
        )
    titles = objective.data.experiments.titles
    if len(found.inaccurate) and len(titles) > 1:  # The solve of the result speaks for a single experiment.
        remarks.append(f"the solve misses its tolerance for {some_listed([titles[one] for one in found.inaccurate])}")
    return remarks
