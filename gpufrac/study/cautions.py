"""What the user should hear before trusting the numbers."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpufrac.analysis.contours import has_step_limit
from gpufrac.analysis.reference import Reference
from gpufrac.analysis.starting_error import spoilt_snapshots
from gpufrac.arrays import Array, spread
from gpufrac.engines.start import jumping_unknowns
from gpufrac.formulas.features import MAX_PIECES
from gpufrac.formulas.quantities import Variant
from gpufrac.operators.diffusion.diffusion import Diffusion
from gpufrac.operators.matrix.matrix import Matrix
from gpufrac.problem.cases import Cases
from gpufrac.problem.equation import Equation
from gpufrac.problem.history import snapshot_steps
from gpufrac.problem.means import Averager
from gpufrac.problem.noise_checks import grid_cautions
from gpufrac.problem.source import Source
from gpufrac.problem.sweep import Sweep
from gpufrac.schemes import SCHEMES
from gpufrac.study.contents import reference_of
from gpufrac.study.parts import Part

_TESTED_VARIANTS, _TESTED_GRIDS = 5, 4
_EARLY_STEPS = 8
_MISSED_SHARE = 0.3  # of ∫|f|


def _share_missed(source: Source, variant: Variant, steps: Array, grading: float) -> Array:
    """For each number of steps: ∫|f − the broken line through its samples| over ∫|f|, in the worst column."""
    outline, shares = source.outline(variant), []
    whole = outline.lengths @ np.abs(outline.values) + np.finfo(float).tiny
    for count in steps.tolist():
        step, share = np.divmod((outline.times / source.final_time) ** (1 / grading) * count, 1)
        ends = (np.maximum(step, 1), step + 1)  # f need not be defined at t = 0
        before, after = (source.sketch(source.final_time * (end / count) ** grading, variant) for end in ends)
        misfit = np.nan_to_num(np.abs(before + share[:, None] * (after - before) - outline.values), posinf=0)
        missed = outline.lengths @ misfit
        shares.append((missed / whole).max() if source.separable else missed.sum() / whole.sum())
    return np.array(shares)


def _missed_by_steps(source: Source, sweep: Sweep, variants: list[dict[str, Any]]) -> Iterator[str]:
    if not any(map(source.has_features, variants)):
        return
    steps = spread(np.sort(sweep.counts), 16)
    grading = float(sweep.gradings.max())
    coarse = np.max([_share_missed(source, variant, steps, grading) for variant in variants], axis=0) > _MISSED_SHARE
    if coarse.any():
        yield (
            f"the source changes too quickly for steps = {steps[coarse].max()}{' and fewer' * int(coarse.sum() > 1)}, "
            "whose samples miss much of it. Take more steps, or a tolerance in their place"
        )


def _source_cautions(equation: Equation, sweep: Sweep, reference: Reference | None) -> Iterator[str]:
    source = equation.source
    if not source.data.uses_time:
        return
    schemes = [SCHEMES[name] for name in sweep.axes["scheme"].tolist()]
    every_alpha = equation.variants.values["alpha"]
    takes_means = any(scheme.averages_source for scheme in schemes) and sweep.uses_uniform_forms
    averaged = every_alpha[every_alpha <= 1] if takes_means else every_alpha[:0]
    is_solved = reference is not None and reference.kind == "radau"
    integrators = " and ".join(
        ["pcdg"] * bool(len(averaged)) + ["radau"] * sweep.is_adaptive + ["the reference"] * is_solved
    )
    variants = list(equation.variants.some(source.sample_names, _TESTED_VARIANTS).variants())

    if integrators and source.data.is_blind:
        yield (
            f"a callable source is known only where it is called, so {integrators} may miss a short pulse or a "
            "singularity. Write it as a formula, or list their times in `breaks`; breaks=[] says there are none"
        )
    if not (sweep.is_adaptive or all(scheme.averages_source for scheme in schemes)):
        yield from _missed_by_steps(source, sweep, variants)
    if integrators and not all(source.features(variant).complete for variant in variants):
        yield f"the source seems to switch more than {MAX_PIECES:,} times, so {integrators} may miss a short pulse"

    if not len(averaged):
        return
    tested = equation.variants.with_alphas(averaged).some(source.sample_names, _TESTED_VARIANTS)
    whole_interval = np.array([0, source.final_time])
    tails = [tail for variant in tested.variants() for tail in Averager(source, variant).tails(whole_interval)]
    if tails and (worst := max(tails, key=lambda tail: tail.uncertainty)).uncertainty > 1e-12:
        yield (
            f"the source is singular at t = {worst.start:.6g}, where floating-point times are too sparse to integrate "
            f"it to rounding; the means of pcdg may be off by {worst.uncertainty:.0e} of its integral"
        )


def _flow_cautions(parts: Sequence[Part], sweep: Sweep) -> Iterator[str]:
    worst = drift = 0.0
    for equation in (part.equation for part in parts):
        for operator in {one.operator for one in equation.unknowns if one.diffusivity != 0 and not one.has_action}:
            if isinstance(operator, Diffusion):
                span = np.max(equation.final_time ** equation.variants.values["alpha"])
                for variant in equation.variants.every(operator.names).variants():
                    summary = operator.summary(variant)
                    worst = max(worst, summary.peclet)
                    drift = max(drift, 0 if sweep.is_adaptive else span * summary.false_decay)
    if drift > 1e-8:  # the estimate of a tolerance holds it
        yield (
            f"nothing leaves this domain, and by T the rounding of the flow may change its mass by {drift:.0e} of the "
            "whole. Take a smaller T, or a tolerance, which estimates that error"
        )
    if worst > 2 * (1 + 1e-9):
        yield (
            f"the cells are too coarse for the flow: width·|flow|/diffusivity reaches {worst:.3g}, and beyond 2 the "
            f"solution may wiggle and change sign. Make them at least {worst / 2:.3g} times finer there"
        )


def _start_cautions(equation: Equation, sweep: Sweep) -> Iterator[str]:
    names = [name for name in sweep.axes["scheme"].tolist() if SCHEMES[name].corrections is not None]
    if not names or equation.operator.has_modes or sweep.history == "none":
        return
    kept = np.concatenate(
        [snapshot_steps(sweep.history, count) for count in spread(np.sort(sweep.counts), 16).tolist()]
    )
    if np.any((kept > 0) & (kept <= _EARLY_STEPS)):
        yield (
            f"the first {_EARLY_STEPS} or so steps of {', '.join(names)} are far off if the data are rough or do not "
            "suit the boundary conditions, and without modes that is not examined; "
            "if those snapshots matter, take a tolerance"
        )


def _step_limit_cautions(equation: Equation, sweep: Sweep) -> Iterator[str]:
    if equation.space_terms is not None and not sweep.is_adaptive and has_step_limit(sweep):
        yield (
            "a scheme here is stable only on short steps, and that limit is not known for an operator that varies or "
            "for derivatives in a source. So a case may be unstable although it is ok; compare it with `be`"
        )


def _jump_cautions(equation: Equation) -> Iterator[str]:
    for name in jumping_unknowns(equation):
        yield (
            f"{name} jumps at t = 0, and is solved so: the kernel of Caputo and Fabrizio, or of Atangana and Baleanu, "
            f"is finite, so {name} starts from `initial` only where its right side vanishes there"
        )


def _shares_left_out(equation: Equation) -> dict[str, float]:
    """The share of each datum that a truncated decomposition misses, in the worst of a few variants."""
    operator, source, shares = equation.single, equation.source, {}
    if not isinstance(operator, Matrix) or not operator.is_truncated:
        return {}
    for data in (equation.initial, equation.velocity, source.data):
        fields = [
            data.unchecked(source.telling_times(variant, 16) if data.uses_time else np.zeros(1), variant)
            for variant in equation.variants.some(data.names, _TESTED_VARIANTS).variants()
        ]
        if any(values.any() for values in fields):
            each = (np.nan_to_num(values).reshape(-1, operator.points) for values in fields)
            shares[data.key] = max(map(operator.share_left_out, each))
    return shares


def _worst(*tables: dict[str, Any]) -> dict[str, Any]:
    """For each key, the largest of its values in the tables that have it."""
    if len(tables) == 1:
        return tables[0]
    keys = dict.fromkeys(key for table in tables for key in table)
    values = {key: [table[key] for table in tables if key in table] for key in keys}
    return {key: _worst(*own) if isinstance(own[0], dict) else max(own) for key, own in values.items()}


def warning_attributes(parts: Sequence[Part], sweep: Sweep, cases: Sequence[Cases]) -> dict[str, str]:
    """`cases` holds those of each part."""
    by_size = np.array(sorted(range(len(parts)), key=lambda at: parts[at].equation.operator.modes))
    tested = [(parts[at].equation, reference_of(parts[at]), cases[at]) for at in spread(by_size, _TESTED_GRIDS)]
    cautions = (line for equation, reference, _ in tested for line in _source_cautions(equation, sweep, reference))
    finest = tested[-1][0]
    of_noise = grid_cautions(finest.unknowns, finest.single, sweep.variants) if finest.noises else ()
    of_start = [*_start_cautions(parts[-1].equation, sweep), *_step_limit_cautions(parts[-1].equation, sweep)]
    of_start += [line for equation, *_ in tested for line in _jump_cautions(equation)]
    found = {
        "left_out": _worst(*(_shares_left_out(equation) for equation, *_ in tested)),
        "cautions": list(dict.fromkeys([*cautions, *_flow_cautions(parts, sweep), *of_start, *of_noise])),
        "starting_error": _worst(*(spoilt_snapshots(equation, own, sweep.history) for equation, _, own in tested)),
    }
    return {name: json.dumps(content) for name, content in found.items() if content}
