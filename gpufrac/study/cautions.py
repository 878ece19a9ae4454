"""What the user should hear before trusting the numbers."""

import json
from collections.abc import Iterator

import numpy as np

from gpufrac.analysis.reference import Reference
from gpufrac.analysis.starting_error import spoilt_snapshots
from gpufrac.arrays import Array, spread
from gpufrac.formulas.features import MAX_PIECES
from gpufrac.operators.matrix.matrix import Matrix
from gpufrac.problem.cases import Cases
from gpufrac.problem.data import CallableData
from gpufrac.problem.equation import Equation
from gpufrac.problem.means import Averager
from gpufrac.problem.source import Source
from gpufrac.problem.sweep import Sweep
from gpufrac.schemes import SCHEMES

_TESTED_ALPHAS = 5
_MISSED_SHARE = 0.3  # of ∫|f|


def _share_missed(source: Source, alpha: float, steps: Array) -> Array:
    """For each number of steps: ∫|f − the broken line through its samples| over ∫|f|, in the worst column."""
    outline, shares = source.outline(alpha), []
    whole = outline.lengths @ np.abs(outline.values) + np.finfo(float).tiny
    for count in steps.tolist():
        step, share = np.divmod(outline.times * (count / source.final_time), 1)
        ends = (np.maximum(step, 1), step + 1)  # f need not be defined at t = 0
        before, after = (source.sketch(source.final_time * (end / count), alpha) for end in ends)
        misfit = np.nan_to_num(np.abs(before + share[:, None] * (after - before) - outline.values), posinf=0)
        missed = outline.lengths @ misfit
        shares.append((missed / whole).max() if source.separable else missed.sum() / whole.sum())
    return np.array(shares)


def _missed_by_steps(source: Source, steps: Array, alphas: list[float]) -> Iterator[str]:
    if not any(map(source.has_features, alphas)):
        return
    steps = spread(np.sort(steps), 16)
    coarse = np.max([_share_missed(source, alpha, steps) for alpha in alphas], axis=0) > _MISSED_SHARE
    if coarse.any():
        yield (
            f"the source changes too quickly for steps = {steps[coarse].max()}{' and fewer' * int(coarse.sum() > 1)}, "
            "whose samples miss much of it. Take more steps, or pcdg, which integrates it"
        )


def _source_cautions(source: Source, sweep: Sweep, reference: Reference | None) -> Iterator[str]:
    if not source.data.uses_time:
        return
    schemes, every_alpha = [SCHEMES[name] for name in sweep.axes["scheme"]], np.sort(sweep.axes["alpha"])
    averaged = every_alpha[(every_alpha <= 1) & any(scheme.averages_source for scheme in schemes)]
    has_fine_run = reference is not None and reference.kind == "fine run"
    integrators = " and ".join(["pcdg"] * bool(len(averaged)) + ["the reference"] * has_fine_run)
    count = _TESTED_ALPHAS if source.samples_use_alpha else 1
    alphas = spread(every_alpha, count).tolist()

    if integrators and isinstance(source.data, CallableData) and source.data.breaks is None:
        yield (
            f"a callable source is known only where it is called, so {integrators} may miss a short pulse or a "
            "singularity. Write it as a formula, or list their times in `breaks`; breaks=[] says there are none"
        )
    if not all(scheme.averages_source for scheme in schemes):
        yield from _missed_by_steps(source, sweep.axes["steps"], alphas)
    if integrators and not all(source.features(alpha).complete for alpha in alphas):
        yield f"the source seems to switch more than {MAX_PIECES:,} times, so {integrators} may miss a short pulse"

    whole_interval = np.array([0, source.final_time])
    tails = [tail for alpha in spread(averaged, count) for tail in Averager(source, alpha).tails(whole_interval)]
    if tails and (worst := max(tails, key=lambda tail: tail.uncertainty)).uncertainty > 1e-12:
        yield (
            f"the source is singular at t = {worst.start:.6g}, where floating-point times are too sparse to integrate "
            f"it to rounding; the means of pcdg may be off by {worst.uncertainty:.0e} of its integral"
        )


def _shares_left_out(equation: Equation, alphas: Array) -> dict[str, float]:
    """For a truncated decomposition: the part of each datum that the kept modes miss, at the worst of a few α."""
    operator, source, shares = equation.operator, equation.source, {}
    if not isinstance(operator, Matrix) or not operator.is_truncated:
        return {}
    for data in (equation.initial, equation.velocity, source.data):
        fields = [
            data.unchecked(source.telling_times(alpha, 16) if data.uses_time else np.zeros(1), alpha)
            for alpha in spread(np.sort(alphas), _TESTED_ALPHAS if data.uses_alpha else 1)
        ]
        if any(values.any() for values in fields):
            shares[data.key] = max(operator.share_left_out(np.nan_to_num(values)) for values in fields)
    return shares


def warning_attributes(equation: Equation, sweep: Sweep, cases: Cases, reference: Reference | None) -> dict[str, str]:
    found = {
        "left_out": _shares_left_out(equation, sweep.axes["alpha"]),
        "cautions": list(_source_cautions(equation.source, sweep, reference)),
        "starting_error": spoilt_snapshots(equation, cases, sweep.history),
    }
    return {name: json.dumps(content) for name, content in found.items() if content}
