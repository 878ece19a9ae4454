"""What is settled for these engines before any batch: the modes to march, and the size of the memory terms."""

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.representatives import choose_representatives
from gpufrac.engines.stepping.adaptive import settings
from gpufrac.engines.stepping.course import FIRST_SHARE, SAME, Onset, least_gaps
from gpufrac.engines.stepping.memory import Exponentials
from gpufrac.problem.cases import ORDER, Cases
from gpufrac.problem.equation import Equation
from gpufrac.problem.sweep import LEAST_STEP

USUAL_STEPS = 100  # of a solve to a tolerance
_EFFORT = 40  # of a step of one mode, in plain mode-steps


def representatives_for(equation: Equation, cases: Cases, steps: Array | int, error: float, on_device: bool) -> Array:
    """As `choose_representatives`, for that many steps of these engines. `error` is a loose bound on theirs."""
    if (
        not equation.operator.has_modes
        or equation.operator.skew_basis is not None
        or equation.terms.has_negative_weight
    ):
        return np.zeros((3, len(cases)), np.int32)
    # A step has a fixed cost, so all orders up to 1 take the same nodes and share a batch.
    planned = cases.changed(steps=_EFFORT * np.asarray(steps), **{ORDER: np.maximum(cases.order, 1)})
    return choose_representatives(equation, planned, "none", -np.log(error), on_device)


def planned_rates(equation: Equation, first_output: float, tolerance: float) -> int:
    """Of one solve to a tolerance, judged by a few variants."""
    setting, source, where = settings(tolerance, 0)[0], equation.source, equation.geometry
    steps = [FIRST_SHARE * setting.aim * first_output]
    for variant in equation.variants.some(source.sample_names, 3).variants():
        first, features = Onset.of(source, variant, first_output).first_step(setting.aim), source.features(variant)
        breaks, marks = features.breaks[features.breaks > 0], features.marks[features.marks > min(first, steps[0])]
        steps += [first, *SAME * breaks[:1], *least_gaps(marks)[:1]]
    orders = equation.terms.highest(equation.variants.crossed)
    speeds = np.where(where.sector_angle < 0.51 * np.pi * orders, where.numerical_radius ** (1 / orders), 0)
    least = min(*steps, 0.1 / speeds.max(initial=1e-300))
    return len(Exponentials(equation.final_time, max(least, LEAST_STEP), setting.spacing).rates)


def memory_terms(equation: Equation) -> int:
    """One of u, and one of its slope."""
    return 2 if equation.terms.count > 1 and equation.terms.highest(equation.variants.crossed).max() > 1 else 1
