"""Opening a step of one case, and accepting it. See "A step" in docs/method.md."""

from typing import Any

import numpy as np

from gpufrac.engines import memory_kernel
from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.arguments import History, Terms
from gpufrac.engines.integrator.kernel.lane.history import recall, remember
from gpufrac.engines.integrator.kernel.lane.space import Space, StageSystem
from gpufrac.translator.signature import Count, Real, loop


def stiffness(terms: Terms, k: Count, log_time: Real) -> Real:
    """Return the size of an unknown's left side on a scale of time."""
    total = 0.0
    for term in loop(len(terms.unit_symbols)):
        total += memory_kernel.stiffness(terms.each.at((term, k)), log_time)
    return total


def symbols(form: Form, terms: Terms, k: Count, h: Real, highest: float) -> tuple[Any, Any]:
    """Return the real and imaginary parts of the eigenvalues of an unknown's terms: of all, and up to some order."""
    of_all = np.zeros(2 * form.shift_count)
    of_lower = np.zeros(2 * form.shift_count)
    for term in loop(len(terms.unit_symbols)):
        values = memory_kernel.symbol(terms.each.at((term, k)), terms.unit_symbols[term, k], h)
        of_term = np.array([*[value.real for value in values], *[value.imag for value in values]])
        of_all += of_term
        of_lower += np.where(terms.each.order[term, k] <= highest, of_term, 0.0)
    return of_all, of_lower


def open_step(form: Form, space: Space, terms: Terms, history: History, h: Real) -> tuple[StageSystem, Any]:
    """Return the equation of a step without its known sources, and the memory term of u within it, (n, s)."""
    count = len(history.values)
    local = np.empty((form.unknowns, form.stages, form.stages))
    parts = np.empty((form.unknowns, 2 * form.shift_count))
    smallest = np.empty(form.unknowns)
    of_tangent = np.empty((form.unknowns, form.stages))  # the terms in u, of a tangent that rises by 1
    for k in loop(form.unknowns):
        of_all, of_terms_in_u = symbols(form, terms, k, h, 1.0)
        parts[k] = of_all
        largest = np.max(np.abs(of_all))
        scaled = of_all * (1 / largest)
        smallest[k] = largest * np.sqrt(np.min(scaled[: form.shift_count] ** 2 + scaled[form.shift_count :] ** 2))
        for a in loop(form.stages):
            local[k, a] = of_all @ form.to_local[a]
        if form.has_slope:
            of_tangent[k] = of_terms_in_u @ form.to_tangent

    past = recall(form, history, h)
    known = np.empty((count, form.stages))
    tangent = np.empty((count, form.stages))
    for i in loop(count):
        known[i] = -past[i, 0]
        tangent[i] = 0.0
        if form.algebraic:  # The left side of such an unknown is u itself, and not only its change.
            known[i] -= form.is_algebraic[form.unknown_of(i)] * history.values[i, 0]
        if form.has_slope:
            by_slope = h * history.values[i, 1]
            tangent[i] = by_slope * form.rule.nodes
            known[i] -= past[i, 1] + by_slope * of_tangent[form.unknown_of(i)]
    system = StageSystem(local, parts, smallest, known, history.values[:, 0], tangent)
    add_product_of_base(form, space, system)
    return system, past[:, 0]


def add_product_of_base(form: Form, space: Space, system: StageSystem) -> None:
    """Add A·(u + tangent) to what is known."""
    if not form.is_ordinary:
        base = np.empty((len(system.u), form.stages))
        for i in loop(len(base)):
            base[i] = system.u[i] + system.tangent[i]
        space.add_product(base, system.known)


def add_residuals(form: Form, space: Space, system: StageSystem, departures: Any, total: Any) -> None:
    """Add known + A·D − local·D. With f, that is 0 for a step that is solved."""
    for i in loop(len(total)):
        total[i] += system.known[i] - system.local[form.unknown_of(i)] @ departures[i]
    space.add_product(departures, total)


def implied_sources(form: Form, space: Space, system: StageSystem, departures: Any) -> Any:
    """Return a nonlinear f at the stages, as the solved equation has it. A stiff f would magnify any error."""
    f = np.zeros((len(departures), form.stages))
    add_residuals(form, space, system, departures, f)
    for i in loop(len(f)):
        f[i] = -f[i]
    return f


def accept_step(form: Form, history: History, h: Real, orders: Any, system: StageSystem, departures: Any) -> None:
    """Move on to the end of the step. `orders` holds the highest of each unknown."""
    changes = np.empty((len(departures), form.tracks, form.stages))
    for i in loop(len(departures)):
        changes[i, 0] = system.changes(form, departures, i)
        if form.has_slope:
            changes[i, 1] = (form.rule.slopes @ departures[i]) * np.where(orders[form.unknown_of(i)] > 1, 1 / h, 0.0)
    remember(form, history, h, changes)
