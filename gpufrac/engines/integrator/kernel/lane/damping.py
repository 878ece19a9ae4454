"""The damped iteration of `rules/damping.py`, for the stages of one real case.

It keeps the stages themselves, as (s, n). Their departures from u could not resolve a value close to 0.
"""

from typing import Any

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.arguments import Sources
from gpufrac.engines.integrator.kernel.lane.blocks import factorise, substitute
from gpufrac.engines.integrator.kernel.lane.space import StageSystem
from gpufrac.engines.integrator.rules import damping, newton
from gpufrac.translator.signature import Count, Flag, Real, loop, scratch


def _slopes_beside(form: Form, sources: Sources, u: Any, largest: Any, share: Real) -> Any:
    """Return the slopes, (s, entries), with each unknown moved by a share of its size."""
    sizes = np.empty(form.unknowns)
    for k in loop(form.unknowns):
        sizes[k] = largest[k]
    for i in loop(form.size):
        sizes[i // form.width] = np.maximum(sizes[i // form.width], np.max(np.abs(u[:, i])))
    moved = np.empty((form.stages, form.size))
    for i in loop(form.size):
        moved[:, i] = u[:, i] + share * damping.probe_size(sizes[i // form.width])
    f = np.empty((form.stages, form.size))
    slopes = np.empty((form.stages, len(form.entries)))
    sources.evaluate(moved, sources.slots, f, slopes)
    return slopes


def _at_rest(form: Form, system: StageSystem) -> Any:
    """Return stages that leave u where it stands."""
    u = np.empty((form.stages, form.size))
    for i in loop(form.size):
        u[:, i] = system.u[i]
    return u


def is_at_kink(form: Form, sources: Sources, system: StageSystem, largest: Any) -> Flag:
    """Say whether some component starts the step close to an unbounded slope."""
    u = _at_rest(form, system)
    decays = np.empty((4, form.size))  # near u on both sides, and then farther off
    for probe in loop(4):
        share = np.where(probe < 2, damping.NEAR, damping.FAR) * np.where(probe % 2 == 0, -1.0, 1.0)
        slopes = _slopes_beside(form, sources, u, largest, share)
        for i in loop(form.size):
            decays[probe, i] = -slopes[-1, i]
    is_found: Flag = False
    for i in loop(form.size):
        is_found = is_found | damping.is_kink(np.max(decays[:2, i]), np.max(decays[2:, i]))
    return is_found


def _keep(search: damping.Search, row: Any) -> None:
    row[0] = search.short
    row[1] = search.short_excess
    row[2] = search.beyond
    row[3] = search.beyond_excess
    row[4] = search.trial
    row[5] = np.where(search.is_open, 1.0, 0.0)


def _kept(row: Any) -> damping.Search:
    return damping.Search(row[0], row[1], row[2], row[3], row[4], row[5] > 0)


def _search(form: Form, sources: Sources, u: Any, i: Count, targets: Any, searches: Any) -> None:
    """Finish the searches of one component at all stages, while the other components stay where they are."""
    trial = np.empty((form.stages, form.size))
    for j in loop(form.size):
        trial[:, j] = u[:, j]
    f = np.empty((form.stages, form.size))
    slopes = np.empty((form.stages, len(form.entries)))
    trials = 0
    while (np.max(searches[:, 5]) > 0) & (trials < damping.MAX_TRIALS):
        trial[:, i] = searches[:, 4]
        sources.evaluate(trial, sources.slots, f, slopes)
        for a in loop(form.stages):
            _keep(damping.narrow(np, _target(targets[a]), _kept(searches[a]), f[a, i]), searches[a])
        trials += 1


def _target(row: Any) -> damping.Target:
    return damping.Target(row[0], row[1], row[2], row[3], row[4])


def solve_damped(
    form: Form,
    sources: Sources,
    system: StageSystem,
    effort: newton.Effort,
    tolerances: Any,
    largest: Any,
    departures: Any,
    slopes: Any,
) -> tuple[Flag, Count]:
    """Solve the step from where u stands. Return whether that worked, and the number of iterations.

    If it did, it sets the `departures`, and the `slopes` close to them. Those are moderate, so they hide no error from
    the step control.
    """
    factors = scratch((form.elimination.blocks, form.stages, form.stages))
    u = _at_rest(form, system)
    closing_slopes = np.empty((form.size, form.stages))
    for i in loop(form.size):
        closing_slopes[i] = np.inf
    previous_moves = np.zeros(form.unknowns)
    for k in loop(form.unknowns):
        previous_moves[k] = np.inf
    count = 0
    converged: Flag = False
    goes_on: Flag = True
    while goes_on:
        f = np.empty((form.stages, form.size))
        present = np.empty((form.stages, len(form.entries)))
        sources.evaluate(u, sources.slots, f, present)
        correction = np.empty((form.size, form.stages))
        sizes = np.zeros(form.unknowns)
        for i in loop(form.size):
            base = system.u[i] + system.tangent[i]
            correction[i] = system.known[i] + f[:, i] - system.local[i // form.width] @ (u[:, i] - base)
            present[:, i] = np.minimum(present[:, i], closing_slopes[i])
            size = np.max(np.maximum(np.abs(u[:, i]), np.abs(base)))
            sizes[i // form.width] = np.maximum(sizes[i // form.width], size)
        factorise(form, system, present, factors)
        substitute(form, factors, correction)
        count += 1

        found = np.empty((form.size, form.stages))
        moves = np.zeros(form.unknowns)
        is_sound: Flag = True
        for i in loop(form.size):
            stiffness = system.smallest[i // form.width]
            targets = np.empty((form.stages, 5))
            searches = np.empty((form.stages, 6))
            for a in loop(form.stages):
                target = damping.aim(
                    np, u[a, i], f[a, i], present[a, i], correction[i, a], stiffness, sizes[i // form.width]
                )
                targets[a] = np.array([target.u, target.f, target.stiffness, target.change, target.allowed])
                _keep(damping.open_search(np, target, correction[i, a]), searches[a])
            _search(form, sources, u, i, targets, searches)
            for a in loop(form.stages):
                search = _kept(searches[a])
                found[i, a] = search.trial
                closing_slopes[i, a] = damping.closing_slope(np, _target(targets[a]), search)
                move = np.maximum(np.abs(correction[i, a]), np.abs(search.trial - u[a, i]))
                moves[i // form.width] = np.maximum(moves[i // form.width], move)
                is_sound = is_sound & np.isfinite(correction[i, a]) & ~damping.is_growing(present[a, i], stiffness)
        for i in loop(form.size):
            u[:, i] = found[i]

        converged = is_sound
        for k in loop(form.unknowns):
            so_far = np.maximum(largest[k], sizes[k])
            converged = converged & damping.has_settled(
                moves[k], previous_moves[k], sizes[k], so_far, tolerances[k], 1.0
            )
            previous_moves[k] = moves[k]
        goes_on = is_sound & ~converged & (count < damping.max_iterations(effort, form.width))

    if converged:
        beside = _slopes_beside(form, sources, u, largest, damping.NEAR)
        for entry in loop(len(form.entries)):
            slopes[:, entry] = beside[:, entry]
        for i in loop(form.size):
            departures[i] = u[:, i] - (system.u[i] + system.tangent[i])
    return converged, count
