"""The solution by `radau` at its tightest tolerance, at the steps of a batch, with an estimate of its error."""

import threading
from collections.abc import Hashable

import numpy as np

from cpu_fallback.numpy_backend import NumpyBackend
from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.drivers import Request
from gpufrac.engines.integrator.integrate import CheckedSolve
from gpufrac.engines.integrator.planning import USUAL_STEPS, reference_rows, representatives_for
from gpufrac.engines.model import Model
from gpufrac.formulas.quantities import names_of
from gpufrac.problem.axes import TOLERANCES
from gpufrac.problem.cases import GRADING, Cases, rows_alike
from gpufrac.problem.equation import Equation
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.sweep import Sweep

_KEPT_VALUES = 2**19  # variants × times × modes, at most, of a reference that is kept for the whole sweep
_VALUES_AT_ONCE = 2**17  # of those, from the solver
_HOST_MODES = 5000  # variants × modes; each step with fewer is all launches and waiting on a device


def state_rows(equation: Equation, first_time: float) -> int:
    """For each variant and mode, for planning."""
    return reference_rows(equation, first_time, TOLERANCES[0])


class RadauReference:
    def __init__(self, equation: ModalEquation, variants: Cases, times: Array, representatives: bool) -> None:
        """`times` holds those of all steps, (1 or variants, N)."""
        self._equation, self._count = equation, len(variants)
        nodes, _, sets = np.zeros((3, len(variants)), int)
        if representatives:
            nodes, _, sets = representatives_for(equation, variants, 4 * USUAL_STEPS, 1e-14, equation.backend.on_device)
        self._groups = []
        for rows in rows_alike(np.ceil(variants.order), nodes, sets):
            model = Model.of(equation, variants[rows], int(nodes[rows[0]]))
            request = Request(TOLERANCES[0], times[rows] if len(times) > 1 else times)
            self._groups.append((rows, model, CheckedSolve(model, request, report=lambda steps, rows: None)))

    def rows(self, first: int, last: int) -> tuple[BackendArray, BackendArray]:
        """The modes at steps first + 1 to last, and their estimated errors; each (variants, steps, M)."""
        equation = self._equation
        both = equation.xp.empty((2, self._count, last - first, equation.operator.modes), equation.dtype)
        for rows, model, solve in self._groups:
            found = solve.advance(first, last)
            reduced = model.space.reduced
            for kind, modal in enumerate((found.u, 2 * found.difference)):
                whole = model.of_whole_cases(modal) if reduced is None else reduced.expand(modal)
                both[kind][equation.backend.upload(rows)] = whole
        return both[0], both[1]

    def hidden_errors(self) -> Array:
        """For each variant, in L²: what those estimates cannot show."""
        errors = np.zeros(self._count)
        for rows, _, solve in self._groups:
            errors[rows] = solve.hidden_errors()
        return errors


def _shares(sweep: Sweep) -> Array:
    """n/N of every step of every step size."""
    return np.unique(np.concatenate([np.arange(1, count + 1) / count for count in sweep.counts.tolist()]))


def kept_bytes(equation: Equation, sweep: Sweep) -> int:
    """Of a `KeptReference`; 0 where it would be too large."""
    width = len(equation.variants.every(equation.names | set(names_of(sweep.grading)))) * equation.operator.modes
    if width * sweep.counts.max() > _KEPT_VALUES or (values := width * len(_shares(sweep))) > _KEPT_VALUES:
        return 0
    return int(2 * values + 10 * min(values, _VALUES_AT_ONCE)) * equation.dtype.itemsize


class KeptReference:
    """The same from one solve for all step sizes, which waits on the host."""

    def __init__(self, equation: ModalEquation, variants: Cases, sweep: Sweep) -> None:
        self._upload, shares, names = equation.backend.upload, _shares(sweep), sorted(equation.names | {GRADING})
        self._places = np.searchsorted(shares, np.arange(1, variants.steps + 1) / variants.steps)
        keys = [tuple(map(variant.get, names)) for variant in variants.variants()]
        kept: dict[Hashable, tuple[Array, float]] = equation.shared("radau reference", dict)
        with equation.shared("radau lock", threading.Lock):
            if missing := [row for row, key in enumerate(keys) if key not in kept]:
                solved = _solved(equation, variants[np.array(missing)], shares, sweep)
                kept |= zip((keys[row] for row in missing), zip(*solved, strict=True), strict=True)
        self._modes, self._hidden = zip(*(kept[key] for key in keys), strict=True)

    def rows(self, first: int, last: int) -> tuple[BackendArray, BackendArray]:
        both = self._upload(np.stack([own[:, self._places[first:last]] for own in self._modes], axis=1))
        return both[0], both[1]

    def hidden_errors(self) -> Array:
        return np.array(self._hidden)


def _solved(equation: ModalEquation, variants: Cases, shares: Array, sweep: Sweep) -> tuple[Array, Array]:
    """The modes and their errors, (variants, 2, times, M), and the hidden errors."""
    width = len(variants) * equation.operator.modes
    if equation.backend.on_device and width < _HOST_MODES:
        equation = ModalEquation(equation, NumpyBackend(), equation.stopwatch)
    times = sweep.times(variants) if sweep.is_adaptive else np.atleast_2d(variants.times_at(shares))
    reference = RadauReference(equation, variants, times, sweep.representatives)
    found = np.empty((len(variants), 2, len(shares), equation.operator.modes), equation.dtype)
    for first in range(0, len(shares), height := max(1, _VALUES_AT_ONCE // width)):
        for kind, rows in enumerate(reference.rows(first, min(len(shares), first + height))):
            found[:, kind, first : first + height] = equation.backend.download(rows)
    return found, reference.hidden_errors()
