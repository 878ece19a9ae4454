"""Opening a step of one case, and accepting it. See "A step" in docs/method.md."""

from typing import Any

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.arguments import History, Terms
from gpufrac.engines.integrator.kernel.lane.channels import accept_channel, channel_stiffness, open_channel, quantity
from gpufrac.engines.integrator.kernel.lane.history import recall, remember
from gpufrac.engines.integrator.kernel.lane.space import Space, StageSystem
from gpufrac.engines.memory import power_law
from gpufrac.engines.memory.power_law import Term
from gpufrac.translator.signature import Count, Real, loop
from gpufrac.translator.team import team_max


def _stiffness_of_powers(terms: Term, k: Count, log_time: Real) -> Real:
    total = 0.0
    for term in loop(len(terms.order)):
        total += power_law.stiffness(terms.at((term, k)), log_time)
    return total


def stiffness(form: Form, terms: Terms, k: Count, log_time: Real, of_outline: bool = False) -> Real:
    """Return the size of an unknown's left side on a scale of time, or that of its outline; see `Model`."""
    total = _stiffness_of_powers(terms.each, k, log_time)
    for channel in terms.further:
        if channel.wiring.is_of_itself and of_outline:
            total += _stiffness_of_powers(channel.typical, k, log_time)
        elif channel.wiring.is_of_itself:
            total += channel_stiffness(form, channel, k, log_time)
    return total


def symbols(form: Form, terms: Terms, k: Count, h: Real, highest: float) -> tuple[Any, Any]:
    """Return the real and imaginary parts of the eigenvalues of an unknown's terms: of all, and up to some order."""
    of_all = np.zeros(2 * form.shift_count)
    of_lower = np.zeros(2 * form.shift_count)
    for term in loop(len(terms.unit_symbols)):
        values = power_law.symbol(terms.each.at((term, k)), terms.unit_symbols[term, k], h)
        of_term = np.array([*[value.real for value in values], *[value.imag for value in values]])
        of_all += of_term
        of_lower += np.where(terms.each.order[term, k] <= highest, of_term, 0.0)
    return of_all, of_lower


def _smallest(form: Form, parts: Any) -> Real:
    """Return the size of the smallest eigenvalue, from their real and imaginary parts."""
    largest = np.max(np.abs(parts))
    scaled = parts * (1 / largest)
    return largest * np.sqrt(np.min(scaled[: form.shift_count] ** 2 + scaled[form.shift_count :] ** 2))


def _set_local(form: Form, parts: Any, k: Count, local: Any, smallest: Any) -> None:
    """Fill in those two members of a `StageSystem` for one unknown, from the parts of its symbols."""
    smallest[k] = _smallest(form, parts)
    for a in loop(form.stages):
        local[k, a] = parts @ form.to_local[a]


def _count_links(form: Form, system: StageSystem) -> None:
    """Let the `smallest` eigenvalues be those with the links, at the site where they are least."""
    in_space = any([link.wiring.in_space for link in system.links])  # noqa: C419  (The translator knows no generator.)
    system.smallest[:] = np.inf
    for i in loop(len(system.u) if in_space else form.size):
        k = form.unknown_of(i)
        parts = np.array(system.symbols[k])
        for link in system.links:
            parts = parts + link.symbols[link.site(form, i)] if link.wiring.is_of_itself else parts
        system.smallest[k] = np.minimum(system.smallest[k], _smallest(form, parts))
    for k in loop(form.unknowns):
        system.smallest[k] = -team_max(-system.smallest[k])


def _tangent(form: Form, history: History, h: Real, i: Count, track: int) -> Any:
    """Return what the higher tracks of a component add to one at the stages."""
    degrees = range(1, form.tracks - track)
    terms = [(h**degree * history.values[i, track + degree]) * form.shifts.taylor[degree] for degree in degrees]
    return np.sum(np.array(terms), axis=0) if terms else 0.0


def open_step(form: Form, space: Space, terms: Terms, history: History, times: Any, h: Real) -> tuple[StageSystem, Any]:
    """Return the equation of a step without its known sources, and the first channel's memory term of u, (n, s)."""
    count = len(history.values)
    parts = np.empty((form.unknowns, 2 * form.shift_count))
    local = np.empty((form.unknowns, form.stages, form.stages))
    smallest = np.empty(form.unknowns)
    of_taylor = np.empty((form.unknowns, form.tracks, form.stages))  # the terms on lower tracks, for a derivative of 1
    for k in loop(form.unknowns):
        for degree in range(1, max(form.tracks, 2)):
            of_all, of_lower = symbols(form, terms, k, h, degree)
            if form.has_slope:
                of_taylor[k, degree] = h**degree * (form.to_taylor[degree] @ of_lower)
        parts[k] = of_all
        _set_local(form, of_all, k, local, smallest)

    past = recall(form, history, h)
    known = np.empty((count, form.stages))
    tangent = np.empty((count, form.stages))
    for i in loop(count):
        known[i] = -past[i, 0]
        tangent[i] = _tangent(form, history, h, i, 0)
        if form.algebraic:  # The left side of such an unknown is u itself, and not only its change.
            known[i] -= form.is_algebraic[form.unknown_of(i)] * history.values[i, 0]
        for degree in range(1, form.tracks):
            known[i] -= past[i, degree] + history.values[i, degree] * of_taylor[form.unknown_of(i), degree]

    links = []
    for channel in terms.further:
        link = open_channel(form, space, channel, history.values, times, h, known)
        if channel.wiring.is_link:
            links.append(link)
        else:
            for k in loop(form.unknowns):
                parts[k] += link.symbols[k]
                _set_local(form, np.array(parts[k]), k, local, smallest)
    system = StageSystem(local, parts, smallest, known, history.values[:, 0], tangent, tuple(links))
    if links:
        _count_links(form, system)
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
    for link in system.links:
        read = quantity(form, space, link.wiring, departures)
        for i in loop(len(total)):
            total[i] -= link.matrices[link.site(form, i)] @ read[i]


def implied_sources(form: Form, space: Space, system: StageSystem, departures: Any) -> Any:
    """Return a nonlinear f at the stages, as the solved equation has it. A stiff f would magnify any error."""
    f = np.zeros((len(departures), form.stages))
    add_residuals(form, space, system, departures, f)
    for i in loop(len(f)):
        f[i] = -f[i]
    return f


def accept_step(
    form: Form, space: Space, terms: Terms, history: History, h: Real, orders: Any, system: StageSystem, departures: Any
) -> None:
    """Move on to the end of the step. `orders` holds the highest of each unknown."""
    changes = np.empty((len(departures), form.tracks, form.stages))
    for i in loop(len(departures)):
        changes[i, 0] = system.changes(form, departures, i)
        of_departures = np.array(departures[i])
        for track in range(1, form.tracks):
            factor = np.where(orders[form.unknown_of(i)] > track, 1 / h, 0.0)
            of_departures = (form.rule.slopes @ of_departures) * factor
            changes[i, track] = of_departures + _tangent(form, history, h, i, track)
    remember(form, history, h, changes)
    for channel in terms.further:
        accept_channel(form, space, channel, h, changes)
