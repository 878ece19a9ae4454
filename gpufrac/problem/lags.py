"""The lags of an equation's delays: their check, how far they reach back, and when a kink returns through them."""

from collections.abc import Sequence

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.formulas.quantities import Variant
from gpufrac.formulas.tree import ZERO, apply, substituted, variable
from gpufrac.problem.cases import Cases
from gpufrac.problem.data import Data, TableData
from gpufrac.problem.delay import MAX_DELAYS, Delay
from gpufrac.problem.formula_data import FormulaData
from gpufrac.problem.survey import surveys
from gpufrac.problem.unknowns import Unknown
from gpufrac.problem.variants import Variants
from gpufrac.schemes.scheme import bisect

MAX_RETURNS = 2000  # The step control finds later ones by itself.
_SMOOTH_ENOUGH = 8  # as the power of t at a kink; no step sees a higher one
_SHARES = np.linspace(0, 1, 1025)  # of the final time, at which a lag that varies is looked at
_MARGIN = 1.05  # on the largest lag among those
_SAME = 1e-13  # of the final time


def delays_of(unknowns: Sequence[Unknown]) -> list[Delay]:
    delays = list(dict.fromkeys(delay for unknown in unknowns for delay in unknown.source.delays.values()))
    if len(delays) > MAX_DELAYS:
        raise InputError(f"the sources have {len(delays)} different delays, and may have {MAX_DELAYS}; keep fewer")
    return delays


def longest_lags(delays: Sequence[Delay], cases: Cases, final_time: float) -> Array:
    """Return for each case a bound on all its lags."""
    longest = np.zeros(len(cases))
    for delay in delays:
        distinct, position = cases.distinct(delay.lag.names)
        variables = {name: values[:, None] for name, values in distinct.columns.items()}
        lags = np.atleast_2d(delay.lag.evaluate(variables | {"t": final_time * _SHARES[None]}))
        longest = np.fmax(longest, (np.nanmax(lags, axis=1) * np.ones(len(distinct)))[position])
    return _MARGIN * longest


def _check_past(past: Data | None, delay: Delay, final_time: float, variants: Variants) -> None:
    if isinstance(past, FormulaData):
        at_delay = apply("where", apply("<=", delay.time, ZERO), substituted(past.tree, {"t": delay.time}), ZERO)
        for survey in surveys(at_delay, past.operator, (0, final_time), variants):
            fault = "is {} where a delay reads it"
            survey.refuse(~np.isfinite(survey.values), past.key, past.description, fault, "guard it with where(...)")
    if isinstance(past, TableData):
        slack = _SAME * final_time
        for survey in surveys(delay.time, past.operator, (0, final_time), variants):
            is_covered = (survey.values >= past.times[0] - slack) & (survey.values <= past.times[-1] + slack)
            fault = "does not cover the time {}, which a delay reads"
            survey.refuse(~is_covered & (survey.values < 0), past.key, past.description, fault, "add rows")


def check_delays(unknowns: Sequence[Unknown], final_time: float, variants: Variants) -> None:
    """Refuse a lag that is not positive, and a `past` that no delay reads or that is not finite where one does."""
    delays = delays_of(unknowns)
    operator = unknowns[0].source.operator
    for delay in delays:
        for survey in surveys(delay.lag, operator, (0, final_time), variants):
            is_positive = (survey.values > 0) & np.isfinite(survey.values)
            fix = f"a lag must be positive, as in {delay.unknown}(t - 0.5)"
            survey.refuse(~is_positive, delay.key, delay.text, "has the lag {}", fix)
    for unknown in unknowns:
        past = unknown.past
        reading = [delay for delay in delays if delay.unknown == unknown.name]
        if past is not None and not reading:
            raise InputError(
                f"{past.key} = {shown(past.description)} has no effect, since no source has a delay such as "
                f"{unknown.name}(t - 0.5); add one, or remove it"
            )
        for delay in reading:
            _check_past(past, delay, final_time, variants)


def past_kinks(unknowns: Sequence[Unknown], delays: Sequence[Delay], variant: Variant, final_time: float) -> Array:
    """Return the times before 0 at which a `past` jumps or has a kink, as far as the delays reach."""
    found = [np.empty(0)]
    for past in (unknown.past for unknown in unknowns if unknown.past is not None and unknown.past.uses_time):
        if isinstance(past, TableData):
            found.append(past.times[past.times < 0])
        elif isinstance(past, FormulaData):
            reach = float(longest_lags(delays, Cases.listed(final_time, **variant), final_time)[0])
            mirrored = FormulaData(
                past.key, past.operator, past.description, substituted(past.tree, {"t": -variable("t")})
            )
            found.append(-mirrored.features(reach, variant, past.telling_nodes).between(0, reach))
    return np.concatenate(found)


def _returns_once(delay: Delay, kinks: Array, variant: Variant, final_time: float) -> Array:
    """Return the times at which a delay reads the solution at one of the kinks."""
    if "t" not in delay.lag.names:
        return np.asarray(kinks + delay.lag.evaluate(variant))

    def read(times: Array) -> Array:
        return np.asarray(delay.time.evaluate({**variant, "t": times}))

    times = final_time * _SHARES
    is_beyond = read(times) > kinks[:, None]
    kink, place = np.nonzero(is_beyond[:, 1:] != is_beyond[:, :-1])
    signs = np.where(is_beyond[kink, place], -1, 1)
    return bisect(lambda middle: signs * (read(middle) - kinks[kink]), times[place], times[place + 1])


def returning_kinks(delays: Sequence[Delay], kinks: Array, order: float, variant: Variant, final_time: float) -> Array:
    """Return the times after 0 at which those kinks return, again and again, in ascending order.

    With each return, a kink becomes smoother by the `order`, which is the lowest among the unknowns.
    """
    found = np.unique(kinks)
    latest = found
    smoothness = order
    while len(latest) and smoothness < _SMOOTH_ENOUGH and len(found) < MAX_RETURNS:
        times = np.sort(np.concatenate([_returns_once(delay, latest, variant, final_time) for delay in delays]))
        times = times[(times > _SAME * final_time) & (times < final_time)]
        times = times[np.diff(times, prepend=-np.inf) > _SAME * final_time]
        before, after = np.searchsorted(found, [times - _SAME * final_time, times + _SAME * final_time])
        latest = times[before == after][: MAX_RETURNS - len(found)]
        found = np.union1d(found, latest)
        smoothness += order
    return np.setdiff1d(found, kinks)
