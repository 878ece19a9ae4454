"""The integrator's solves as the chunks that recorders watch."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.arrays.given_march import RuleMarch, SchemeMarch
from gpufrac.engines.integrator.drivers import Fate, GivenMarch, Request
from gpufrac.engines.integrator.given_steps import step_lengths
from gpufrac.engines.integrator.integrate import CheckedSolve, Outputs
from gpufrac.engines.integrator.kernel.given_march import KernelGivenMarch
from gpufrac.engines.integrator.kernel.layout import runs_in_kernel
from gpufrac.engines.integrator.noise import NoisyMarch
from gpufrac.engines.integrator.traced import MESH, TracedSolve
from gpufrac.engines.interface import JUST_BEFORE, Chunk, Outcome, StepReport
from gpufrac.engines.model import Model
from gpufrac.engines.representatives import FIELD_TOLERANCE
from gpufrac.problem.cases import GRADING, OK, STABLE, STOPPED, UNSTABLE, Cases

_RESOLVED = 0.01  # By this share the two solves may differ in Au and dtu at an output.


def at_outputs(
    model: Model, found: Outputs, times: Array, q: Sequence[float], lost: BackendArray = 0.0
) -> tuple[BackendArray, BackendArray]:
    """Return the left side and the norms. The tolerance is for u; where Au, dtu or f is in doubt, its norm is NaN.

    `lost` is the size of what a linear equation's Au may lack, although the solves agree.
    """
    xp = model.equation.xp
    times = times[None] * (1 - JUST_BEFORE)
    known_inflow = model.inflow(times)
    source, inflow = model.parted(times, found.u, model.source(times, found.u), known_inflow)
    of_operator = model.space.apply(found.u) + inflow
    left = of_operator + source
    norms = model.norms(found.u, source, q, inflow=inflow)
    if model.right_side is None:
        doubt = model.space.bounds(model.space.apply(found.difference)) + lost
        for kind, field in ((1, of_operator), (2, left)):
            norms[kind] = xp.where((doubt <= _RESOLVED * model.space.sizes(field))[:, None], norms[kind], np.nan)
        return left, norms
    checked = found.u - found.difference
    other_source, other_inflow = model.parted(times, checked, model.source(times, checked), known_inflow)
    doubts = model.norms(found.difference, source - other_source, [2], inflow=inflow - other_inflow)
    sizes = norms if q == [2] else model.norms(found.u, source, [2], inflow=inflow)
    norms[1:] = xp.where(doubts[1:] <= _RESOLVED * sizes[1:], norms[1:], np.nan)
    if model.equation.delays:  # The past that f has read is gone by now.
        norms[2:] = np.nan
        return left * np.nan, norms
    return left, norms


def to_tolerance(model: Model, request: Request, spans: Iterable[Array], report: StepReport) -> Iterator[Chunk]:
    """Yield the outputs with the numbers in each span, which count from 1."""
    upload = model.equation.backend.upload
    solve = CheckedSolve(model, request, report)
    weight = upload(np.diff(request.times, prepend=0)[None])
    for numbers in spans:
        first = int(numbers[0]) - 1
        times = request.times[0, numbers - 1]
        found = solve.advance(first, int(numbers[-1]))
        outcome, is_final = solve.outcome()
        left, norms = at_outputs(model, found, times, request.q, solve.lost_waves(times)) if request.q else (None, None)
        yield Chunk(
            first=first,
            times=times,
            weight=weight,
            kept=numbers,
            u=model.of_whole_cases(found.u),
            dtu=None if left is None else model.of_whole_cases(left),
            reliable=upload(is_final),
            reduction=model.space.reduced,
            norms=norms,
            outcome=outcome,
            firings=solve.firings(),
            time_norms=solve.time_norms if request.p else None,
        )


def traced(model: Model, cases: Cases, request: Request, spans: Iterable[Array], report: StepReport) -> Iterator[Chunk]:
    solve = TracedSolve(model, request, cases.columns[MESH], report)
    for numbers in spans:
        first = int(numbers[0]) - 1
        u = solve.advance(first, int(numbers[-1]))
        yield Chunk(
            first=first,
            times=request.times[0, numbers - 1],
            weight=0.0,
            kept=numbers,
            u=model.of_whole_cases(u),
            dtu=None,
            reliable=model.equation.xp.ones(len(cases), dtype=bool),
            reduction=model.space.reduced,
            outcome=solve.outcome(),
        )


def _start_given_march(model: Model, is_convolved: bool, report: StepReport) -> GivenMarch:
    if runs_in_kernel(model, is_adaptive=False):
        return KernelGivenMarch(model, is_convolved, report)
    return SchemeMarch(model) if is_convolved else RuleMarch(model)


def _outcome(cases: Cases, fate: Fate, has_actions: bool) -> Outcome:
    is_unstable = fate.outgrown | ~cases.columns[STABLE]
    return Outcome(
        status=np.where(fate.stopped & ~fate.has_ended, STOPPED, np.where(is_unstable, UNSTABLE, OK)),
        steps_taken=fate.steps,
        error_estimate=np.full(len(cases), np.nan),
        time_reached=cases.final_time * (fate.steps / cases.steps) ** cases.grading,
        negative_diffusivity=fate.is_negative if has_actions else None,
    )


def on_given_steps(
    model: Model, cases: Cases, is_convolved: bool, q: Sequence[float], spans: Iterable[Array], report: StepReport
) -> Iterator[Chunk]:
    """Yield the steps with the numbers in each span. If they are convolved, they take the scheme's own weights."""
    equation = model.equation
    xp = equation.xp
    space = model.space
    march = _start_given_march(model, is_convolved, report)
    if equation.noises:
        march = NoisyMarch(model, march)
    weight = cases.tau
    if GRADING in cases.columns:
        weight = equation.backend.upload(step_lengths(cases, np.arange(1, cases.steps + 1))[:, None])
    reliable = xp.ones(len(cases), dtype=bool)
    largest = None if space.reduced is None else space.sizes(model.fields[:, 0])
    for numbers in spans:
        found = march.advance(numbers)
        norms = None
        if q:
            source, inflow = model.parted(np.atleast_2d(cases.times(numbers)), found.u, found.source, found.inflow)
            norms = model.norms(found.u, source, q, found.left, inflow)
        if q and march.first_source is not None and numbers[0] == 1:  # f counts from step 0.
            initial = model.start()[:, :1]
            source, _ = model.parted(np.zeros((1, 1)), initial, march.first_source, 0.0)
            norms = xp.concatenate([model.norms(initial, source, q, 0 * initial), norms], axis=3)
        if space.reduced is not None:
            largest = xp.maximum(largest, space.sizes(found.u).max(axis=1))
            reliable &= space.reduced.error(found.u).max(axis=1) <= FIELD_TOLERANCE * largest
        yield Chunk(
            first=int(numbers[0]) - 1,
            times=cases.times(numbers),
            weight=weight,
            kept=numbers,
            u=model.of_whole_cases(found.u),
            dtu=model.of_whole_cases(found.left),
            reliable=reliable,
            reduction=space.reduced,
            norms=norms,
            outcome=None if model.right_side is None else _outcome(cases, march.fate(), equation.has_actions),
            firings=march.firings(),
        )
