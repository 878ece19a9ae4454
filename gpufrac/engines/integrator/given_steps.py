"""What both drivers need to know of given steps: their lengths, their memory term, and a scheme's start."""

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.memory.power_law import EXACT_SPACING, Exponentials
from gpufrac.engines.model import Model
from gpufrac.problem.cases import GRADING, Cases
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.compression import CompressedKernel, compress
from gpufrac.schemes.rules import Radau
from gpufrac.translator.signature import Count, Real


def rule_of(cases: Cases) -> Radau:
    """Return the rule by which the cases' scheme takes a step of any length."""
    make_rule = SCHEMES[cases.scheme[0]].rule
    assert make_rule is not None
    return make_rule()


def first_steps(cases: Cases) -> Array:
    return np.broadcast_to(np.ravel(cases.times(np.ones(1))), len(cases))


def exponentials_for(cases: Cases) -> Exponentials:
    return Exponentials(cases.final_time, float(first_steps(cases).min()), EXACT_SPACING)


def graded_step(final_time: Real, n: Count, steps: Count, grading: Real) -> tuple[Real, Real]:
    """Return the end of step n, T·(n/N)^grading, and its length without the cancellation of t[n] − t[n−1]."""
    end = final_time * (n / steps) ** grading
    return end, end * -np.expm1(grading * np.log1p(-1 / n))


def step_lengths(cases: Cases, steps: Array) -> Array:
    """Return those of the steps with these numbers, (cases, steps)."""
    with np.errstate(divide="ignore"):
        return np.asarray(graded_step(cases.final_time, steps, cases.steps, cases.grading[:, None])[1])


def needs_shield(model: Model) -> bool:
    """Say whether u may once be far larger than later. Graded steps reach far into a source that is singular at 0."""
    return GRADING in model.rows.columns and model.may_peak


def centred(model: Model) -> Model:
    """Return the model with the terms of twice the equation where `l1` holds at the middle of a step.

    That is so for an unknown of order above 1. Its terms of order 1 and more lie there already, and are doubled. The
    rest of its equation is taken at both ends of the step.
    """
    is_doubled = (model.terms.order >= 1) & (model.rows.theta > 0)[:, None]
    return model.with_weights(np.where(is_doubled, 2, 1) * model.terms.weight)


def convolution_weights(rows: Cases) -> CompressedKernel:
    """Return τ^−α·κ of the rows' scheme, on uniform steps."""
    kernel = compress([(SCHEMES[rows.scheme[0]].kernel, rows.order)], rows.steps)
    scales = rows.tau ** -rows.order[:, None]
    return CompressedKernel(kernel.head * scales, kernel.tail * scales, kernel.powers)


def starting_corrections(model: Model) -> BackendArray:
    """Return what the first steps of a corrected scheme gain, (rows, steps, modes).

    It is that of a linear equation whose source is f along the line u(0) + t·u′(0).
    """
    rows = model.rows
    xp = model.equation.xp
    upload = model.equation.backend.upload
    scheme = SCHEMES[rows.scheme[0]]
    start = model.start()
    if scheme.corrections is None:
        return start[:, :0]
    of_samples, of_data = scheme.starting_weights(rows.order, rows.steps)
    times = rows.times(np.arange(of_samples.shape[2]))
    f = model.source(times[None], start[:, :1] + upload(times[:, None]) * start[:, 1:])
    f = xp.where(xp.isfinite(f), f, f[:, :1])  # The line may leave the domain of f.
    of_forcing = upload(of_samples) @ (f + model.inflow(times[None]))
    return of_forcing + upload(of_data * [1, rows.tau]) @ model.space.apply(start)
