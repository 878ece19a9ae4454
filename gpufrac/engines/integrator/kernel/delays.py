"""The delays of a batch as arguments of the kernel, and the room of their ring."""

import numpy as np

from gpufrac.engines.integrator.kernel.formulas import compile_pointwise
from gpufrac.engines.integrator.kernel.lane.arguments import Delays, Reading, Ring
from gpufrac.engines.integrator.kernel.layout import BatchLayout
from gpufrac.engines.interface import JUST_BEFORE
from gpufrac.formulas.tree import ZERO
from gpufrac.problem.formula_data import FormulaData
from gpufrac.problem.lags import longest_lags
from gpufrac.translator.runner import Packed

_FIRST_ROOM = 64  # steps


def make_delays(layout: BatchLayout, is_adaptive: bool) -> Delays:
    """With a tolerance, the ring starts small. On given steps, it has room for those that the longest lag spans."""
    model = layout.model
    equation = model.equation
    runner = layout.runner
    cases = model.rows[:: model.unknowns]
    count = len(equation.delays)
    longest = longest_lags(equation.delays, cases, equation.final_time)
    room = _FIRST_ROOM
    if not is_adaptive:
        room = 3 + int(cases.steps * np.max(np.minimum(longest / equation.final_time, 1) ** (1 / cases.grading)))

    pasts = [unknown.past for unknown in equation.unknowns]
    has_no_past = np.tile([past is None for past in pasts], len(cases))
    initial = model.start()[:, :1] * equation.backend.upload(1.0 * has_no_past[:, None, None])
    return Delays(
        times=layout.pointwise(compile_pointwise([delay.time for delay in equation.delays], []), {}),
        past=layout.field([past.tree if isinstance(past, FormulaData) else ZERO for past in pasts]),
        initial=layout.spread_in_turn(initial),
        ring=runner.pack_records(Ring(longest[:, None], rounding=0.0 if is_adaptive else JUST_BEFORE)),
        readings=runner.pack_records(Reading(), count),
        steps=runner.zeros(room, 3),
        polynomials=runner.zeros(room * layout.components, 1 + layout.form.stages, is_spread=True),
        overlaps=runner.zeros(count * layout.form.stages, 1 + layout.form.stages),
    )


def with_room(layout: BatchLayout, delays: Delays) -> Delays:
    """Return the delays with twice the room if some ring is full. Repeating a ring keeps each step at its place."""
    ring = layout.runner.download_records(delays.ring, Ring)
    if np.all(ring.count - ring.oldest < delays.steps.length):
        return delays

    def repeated(packed: Packed) -> Packed:
        longer = layout.runner.like(packed, 2 * packed.length)
        size = packed.values.shape[1]
        longer.values[:, :size] = packed.values
        longer.values[:, size:] = packed.values
        return longer

    return delays._replace(steps=repeated(delays.steps), polynomials=repeated(delays.polynomials))
