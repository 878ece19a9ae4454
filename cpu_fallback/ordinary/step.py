"""One step of one case: its memory terms and Newton's method, as in `engines/stepping` and `engines/nonlinear`."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cpu_fallback.compile_cache import helper
from cpu_fallback.ordinary.formulas import run
from cpu_fallback.ordinary.task import Formulas, Rule, Terms

EPSILON = 2.0**-52
_ROUNDING, _NOISE, _ITERATIONS = 4 * EPSILON, 1e-13, 16
_summing = partial(helper, fastmath={"reassoc", "contract"})


class Work(NamedTuple):
    slots: Any  # (slots, s)
    powers: Any  # (s + 1, Q): z^k over the determinant
    spare: Any  # (2, the larger of Q and s + 1)
    local: Any  # (K, s, s)
    stiffness: Any  # (K,)
    stages: Any  # (6, K, s): what is known; the line; the departures; the last that were finite; the changes; f
    jacobian: Any  # (K, K), at the last stage
    matrix: Any  # (K·s, K·s), factorised
    right: Any  # (K·s,)
    before: Any  # (K,): the size of the previous correction
    judged: Any  # (5, K): the sizes so far, the errors, the gauges, the motions and their growth
    pivots: Any
    scaled: Any  # (K, K), complex


KNOWN, LINE, DEPARTURES, GOOD, CHANGES, SOURCE = range(6)


def room(unknowns: int, stages: int, slots: int, rates: int) -> Work:
    size = unknowns * stages
    of_step = (slots, stages), (stages + 1, rates), (2, max(rates, stages + 1)), (unknowns, stages, stages), unknowns
    of_newton = (6, unknowns, stages), (unknowns, unknowns), (size, size), size, unknowns, (5, unknowns)
    shapes: tuple[Any, ...] = of_step + of_newton
    others = np.zeros(size, np.int64), np.zeros((unknowns, unknowns), complex)
    return Work._make([*(np.zeros(shape) for shape in shapes), *others])


@_summing
def _respond(polynomials: Any, rates: Any, h: float, powers: Any, spare: Any) -> None:
    stages = len(powers) - 1
    for q in range(len(rates)):
        spare[0, q], spare[1, q] = min(max(h * rates[q], 1e-35), 1e30), polynomials[-1, stages]
    for k in range(stages - 1, -1, -1):
        coefficient = polynomials[-1, k]
        for q in range(len(rates)):
            spare[1, q] = spare[1, q] * spare[0, q] + coefficient
    for q in range(len(rates)):
        powers[0, q] = (spare[0, q] < 1e30) / spare[1, q]
    for k in range(stages):
        lower, higher = powers[k], powers[k + 1]
        for q in range(len(rates)):
            higher[q] = lower[q] * spare[0, q]


@_summing
def _subtract_past(polynomials: Any, powers: Any, weights: Any, states: Any, known: Any) -> None:
    for k in range(len(known)):
        moment = 0.0
        for q in range(len(states)):
            moment += powers[k, q] * (weights[q] * states[q])
        for a in range(len(known)):
            known[a] -= polynomials[a, k] * moment


@_summing
def _remember(polynomials: Any, powers: Any, changes: Any, states: Any, new: Any) -> None:
    stages = len(changes)
    for q in range(len(states)):
        new[q] = 0.0
    for k in range(stages):
        decay, writing = polynomials[stages - 1, k], 0.0
        for a in range(stages):
            writing += polynomials[stages + a, k] * changes[a]
        for q in range(len(states)):
            new[q] += powers[k, q] * (decay * states[q] + writing)
    for q in range(len(states)):
        states[q] = new[q]


@helper
def open_step(rule: Rule, terms: Terms, work: Work, row: int, h: float) -> None:
    """All of the step's equation but f, for the unknowns from that row on."""
    unknowns, stages = work.local.shape[:2]
    _respond(rule.polynomials, terms.rates, h, work.powers, work.spare)
    for k in range(unknowns):
        local, known, line = work.local[k], work.stages[KNOWN, k], work.stages[LINE, k]
        work.stiffness[k] = 0.0
        for a in range(stages):
            known[a], line[a] = 0.0, h * rule.nodes[a] * terms.values[row + k, 1]
            for b in range(stages):
                local[a, b] = 0.0
        for kind in range(2):
            is_used = False
            for shift in range(len(rule.projectors)):
                work.spare[0, shift] = work.spare[1, shift] = 0.0
            for term in range(terms.orders.shape[1]):
                if (terms.orders[row + k, term] > 1) == kind:
                    is_used, scale = True, h ** -terms.orders[row + k, term]
                    work.stiffness[k] += scale * abs(terms.weights[row + k, term])
                    for shift in range(len(rule.projectors)):
                        work.spare[0, shift] += scale * terms.local[row + k, term, shift].real
                        work.spare[1, shift] += scale * terms.local[row + k, term, shift].imag
            if not is_used:
                continue
            for shift in range(len(rule.projectors)):
                real, imaginary = work.spare[0, shift], work.spare[1, shift]
                for a in range(stages):
                    for b in range(stages):
                        entry = rule.projectors[shift, a * stages + b]
                        local[a, b] += real * entry.real - imaginary * entry.imag
            for a in range(stages if kind == 0 and line[0] != 0 else 0):
                for b in range(stages):
                    known[a] -= local[a, b] * line[b]
            states = terms.states[row + k, kind]
            _subtract_past(rule.polynomials, work.powers, terms.memory_weights[row + k, kind], states, known)


@helper
def accept_step(rule: Rule, terms: Terms, work: Work, row: int, h: float) -> None:
    unknowns, stages = work.local.shape[:2]
    for k in range(unknowns):
        _remember(rule.polynomials, work.powers, work.stages[CHANGES, k], terms.states[row + k, 0], work.spare[0])
        terms.values[row + k, 0] += work.stages[CHANGES, k, -1]
        if terms.highest[row + k] > 1:
            of_slope = work.stages[GOOD, k]
            for a in range(stages):
                of_slope[a] = 0.0
                for b in range(stages):
                    of_slope[a] += rule.slopes[a, b] * work.stages[DEPARTURES, k, b] / h
            _remember(rule.polynomials, work.powers, of_slope, terms.states[row + k, 1], work.spare[0])
            terms.values[row + k, 1] += of_slope[-1]


@partial(helper, fastmath={"contract"})
def _factorise(matrix: Any, pivots: Any) -> None:
    """In place, with the inverses of the pivots on the diagonal."""
    size, one = np.uint64(len(matrix)), np.uint64(1)  # unsigned indices need no test for counting from the end
    for k in range(size):
        best = k
        for i in range(k + one, size):
            best = i if abs(matrix[i, k]) > abs(matrix[best, k]) else best
        pivots[k] = best
        for j in range(size if best != k else np.uint64(0)):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        matrix[k, k] = inverse = 1 / matrix[k, k]
        for i in range(k + one, size):
            matrix[i, k] = factor = matrix[i, k] * inverse
            if factor != 0:
                for j in range(k + one, size):
                    matrix[i, j] -= factor * matrix[k, j]


@partial(helper, fastmath={"contract"})
def _substitute(matrix: Any, pivots: Any, right: Any) -> None:
    size, one = np.uint64(len(matrix)), np.uint64(1)
    for k in range(size):
        right[k], right[pivots[k]] = right[pivots[k]], right[k]
    for k in range(size):
        value = right[k]
        for i in range(k + one, size):
            right[i] -= matrix[i, k] * value
    for back in range(size):
        k = size - one - back  # type: ignore[assignment]
        right[k] = value = right[k] * matrix[k, k]
        for i in range(k):
            right[i] -= matrix[i, k] * value


@helper
def _linearise(formulas: Formulas, work: Work) -> None:
    (unknowns, stages), matrix = work.local.shape[:2], work.matrix
    run(formulas.code, formulas.phases[2], formulas.phases[3], work.slots)
    matrix[:] = 0.0
    for k in range(unknowns):
        for a in range(stages):
            for b in range(stages):
                matrix[k * stages + a, k * stages + b] = work.local[k, a, b]
    for place in range(len(formulas.slopes)):
        k, other, slot = formulas.slopes[place, 0], formulas.slopes[place, 1], formulas.slopes[place, 2]
        for a in range(stages):
            work.jacobian[k, other] = slope = work.slots[slot, a] if np.isfinite(work.slots[slot, a]) else 0.0
            matrix[k * stages + a, other * stages + a] -= slope
    _factorise(matrix, work.pivots)


@helper
def noise(work: Work, k: int, sizes: Any) -> Any:
    """What the rounding of all unknowns does to one, in a step."""
    total = 0.0
    for other in range(len(work.jacobian)):
        total += abs(work.jacobian[k, other]) * sizes[other]
    return 8e-15 * total / (work.stiffness[k] + abs(work.jacobian[k, k]))


@helper
def _residual(formulas: Formulas, work: Work, values: Any) -> bool:
    """Whether it is finite."""
    (unknowns, stages), every, total = work.local.shape[:2], work.stages, 0.0
    for k in range(unknowns):
        for a in range(stages):
            work.slots[formulas.inputs[k], a] = values[k, 0] + (every[LINE, k, a] + every[DEPARTURES, k, a])
    run(formulas.code, formulas.phases[1], formulas.phases[2], work.slots)
    for k in range(unknowns):
        for a in range(stages):
            residual = every[KNOWN, k, a] + work.slots[formulas.sources[k], a]
            for b in range(stages):
                residual -= work.local[k, a, b] * every[DEPARTURES, k, b]
            work.right[k * stages + a], every[SOURCE, k, a] = residual, work.slots[formulas.sources[k], a] - residual
            total += residual
    return bool(np.isfinite(total))


@helper
def solve_step(formulas: Formulas, work: Work, values: Any, largest: Any, error: float) -> bool:
    """Whether it has converged. The factors are kept for as long as they serve well."""
    (unknowns, stages), every, is_stale, count = work.local.shape[:2], work.stages, True, 0
    for k in range(unknowns):
        for a in range(stages):
            every[DEPARTURES, k, a], every[GOOD, k, a] = 0.0, -every[LINE, k, a]
    for _ in range(_ITERATIONS):
        if not _residual(formulas, work, values):
            for k in range(unknowns):
                for a in range(stages):
                    every[DEPARTURES, k, a] = (every[DEPARTURES, k, a] + every[GOOD, k, a]) / 2
            is_stale, count = True, 0
            continue
        if is_stale:
            _linearise(formulas, work)
        _substitute(work.matrix, work.pivots, work.right)
        converged, is_stale, count = count > 0, False, count + 1
        for k in range(unknowns):
            latest = size = 0.0
            for a in range(stages):
                latest = max(abs(work.right[k * stages + a]), latest)
                size = max(size, abs(work.slots[formulas.inputs[k], a]))
                every[GOOD, k, a] = every[DEPARTURES, k, a]
                every[DEPARTURES, k, a] += work.right[k * stages + a]
            ratio, work.before[k] = latest / work.before[k], latest
            gain = max(ratio / (1 - ratio), 1e-3) if ratio < 0.999 else 1e3
            is_good = latest * gain <= error * size or latest <= _ROUNDING * size
            if not is_good and count > 3:
                if ratio > 2 and latest > 0.1 * size:
                    return False
                is_good = ratio > 0.5 and latest <= max(noise(work, k, largest), _NOISE * max(largest[k], size))
            converged, is_stale = (
                converged and is_good,
                is_stale or (not is_good and latest > 0.01 * size) or (count > 1 and not is_good and ratio > 0.1),
            )
        if converged:
            for k in range(unknowns):
                for a in range(stages):
                    every[CHANGES, k, a] = every[LINE, k, a] + every[DEPARTURES, k, a]
                    for b in range(stages):  # f as the linearised equation has it
                        every[SOURCE, k, a] += work.local[k, a, b] * work.right[k * stages + b]
            return True
    return False
