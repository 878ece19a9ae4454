"""What a batch is compared with: a formula, the Mittag-Leffler solution, or that plus a finer run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any

import numpy as np

from gpufrac.analysis.exact import ExactSolution, ExactSteps, RecentValues
from gpufrac.analysis.fine_run import FineRun
from gpufrac.analysis.sampling_error import missed_by_samples, sampling_error
from gpufrac.analysis.stability import max_tau
from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.interface import Chunking
from gpufrac.errors import InputError, notice, shown
from gpufrac.operators.geometry import Geometry
from gpufrac.problem.cases import Cases
from gpufrac.problem.data import Data, make_data
from gpufrac.problem.equation import Equation, ModalEquation
from gpufrac.problem.source import probe_times
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.bdf import CORRECTED_BDF
from gpufrac.schemes.compression import memory_rows

_MIN_FINE_STEPS = 512
_CACHE_BYTES = 2**26


@dataclass(frozen=True)
class Reference:
    kind: str  # "formula", "mittag-leffler" or "fine run"
    formula: Data | None = None
    order: int = 0  # the highest that a finer run uses

    @property
    def description(self) -> str:
        return "auto" if self.formula is None else self.formula.description

    def ratios(self, steps: int) -> tuple[int, ...]:
        """The steps of a finer run for each of these: with a scheme of order 4 or more, and with a lower one."""
        least = 2 * math.ceil(_MIN_FINE_STEPS / steps / 2)
        return (max(least, 4), max(least, 8)) if self.order else ()

    def state_rows(self, steps: int) -> int:
        """Of the two finer runs, for planning."""
        if not self.order:
            return 0
        return 2 * memory_rows(CORRECTED_BDF[self.order - 2].kernel.window, 8 * max(steps, _MIN_FINE_STEPS))


def choose_reference(equation: Equation, given: Any, axes: Mapping[str, Array]) -> Reference:
    source, variants = equation.source, equation.variants
    if isinstance(given, str) and given.strip().lower() == "auto":
        if all(source.powers(variant) is not None for variant in variants.every(source.sample_names).variants()):
            return Reference("mittag-leffler")
        try:
            for block in variants.blocks(source.sample_names, source.width):
                source.samples(np.zeros(1), block.columns)
        except InputError:
            raise InputError(
                'reference = "auto" needs a source that is finite at t = 0, or is a sum of powers of t, and '
                f"source = {shown(equation.source.data.description)} is neither; give a formula for the exact u"
            ) from None
        highest = max(SCHEMES[name].order(0.5) for name in axes["scheme"])
        return Reference("fine run", order=min(6, max(4, int(highest) + 1)))

    formula = make_data("reference", given, equation.operator, equation.parameters, in_time=True)
    formula.check_covers(equation.final_time)
    for block in variants.blocks(formula.names, equation.operator.points):
        for time in (*probe_times(equation.final_time, 2), equation.final_time):
            if np.iscomplexobj(formula.values(np.array([time]), block.columns)) and equation.is_real:
                raise InputError(f"reference = {shown(given)} is complex, and the problem is real; take real(...)")
    for variant in variants.some(formula.names | equation.initial.names, 5).variants():
        start, end = formula.unchecked(np.array([0, equation.final_time]), variant)
        initial = equation.initial.fields(variant)
        if np.abs(start - initial).max() > 1e-9 * max(np.abs(end).max(), np.abs(initial).max()):
            notice(f"reference = {shown(given)} differs from `initial` at t = 0, so it does not solve this problem")
            break
    return Reference("formula", formula)


class ReferenceSteps:
    """The reference for each variant of a batch, a chunk at a time."""

    def __init__(self, reference: Reference, equation: ModalEquation, cases: Cases, chunking: Chunking) -> None:
        self._formula, self._equation = reference.formula, equation
        names = equation.names if reference.formula is None else reference.formula.names
        rows, self.position = cases.alike(names)
        self._variants = cases[rows]
        self._exact: list[ExactSteps] = []
        self._fine: list[tuple[BackendArray, FineRun]] = []
        self._ratios = np.zeros(len(rows), int)
        if reference.formula is not None:
            return
        fields = equation.backend.download(equation.modal_fields(cases))
        cache = equation.shared("exact", lambda: RecentValues(min(_CACHE_BYTES, chunking.bytes // 4)))
        for variant, row in zip(self._variants.variants(), equation.field_rows(cases)[rows], strict=True):
            own, powers = fields[row], equation.source.powers(variant)
            if reference.kind == "fine run" or powers is None:
                # v, w and f(0) cause the singularity at t = 0, so they are solved exactly and the run gets the rest.
                at_zero = equation.typed(equation.source.samples(np.zeros(1), variant)[0])
                if equation.source.separable:
                    own = np.vstack([own[:2], at_zero @ own[2:]])
                else:
                    own = np.vstack([own[:2], equation.backend.download(equation.to_modes(equation.upload(at_zero)))])
                powers = [{0.0: 1.0}]
            spectrum, key = equation.operator.at(variant).spectrum, tuple(variant[name] for name in sorted(names))
            solution = ExactSolution(spectrum, own, powers, variant["alpha"], key)
            self._exact.append(ExactSteps(solution, cases.steps, cases.final_time, cache))
        if reference.kind == "fine run":
            self._start_fine_runs(reference, chunking)

    def _start_fine_runs(self, reference: Reference, chunking: Chunking) -> None:
        """For each variant, the highest order that is safely stable."""
        equation, variants = self._equation, self._variants
        where = Geometry(*(equation.variants.pick(values, variants) for values in astuple(equation.geometry)))
        for_high_order, for_low_order = reference.ratios(variants.steps)
        names = np.full(len(variants), CORRECTED_BDF[0].name)
        for scheme in CORRECTED_BDF[1 : reference.order - 1]:
            names[max_tau(scheme, variants.alpha, where) > 4 * variants.tau / for_high_order] = scheme.name
        for name in np.unique(names).tolist():
            members = np.flatnonzero(names == name)
            ratio = for_high_order if SCHEMES[name].order(1.0) >= 4 else for_low_order
            self._ratios[members] = ratio
            run = FineRun(equation, variants[members].changed(scheme=name), ratio, chunking)
            self._fine.append((equation.backend.upload(members), run))

    def sampling_errors(self, exponents: Sequence[float]) -> Array | None:
        """(2, variants, q, steps): the part of a finer run's error in u and in Au that `rows` cannot estimate."""
        if not self._fine:
            return None
        equation, steps, errors = self._equation, self._variants.steps, []
        for variant, ratio in zip(self._variants.variants(), self._ratios.tolist(), strict=True):
            measure = partial(missed_by_samples, equation, variant, steps, ratio, exponents)
            missed = measure() if equation.source.data.names else equation.shared(("missed", steps, ratio), measure)
            errors.append(sampling_error(equation, variant, ratio, missed))
        return np.stack(errors, axis=1)

    def rows(self, first: int, times: Array) -> tuple[BackendArray, BackendArray]:
        """Modes at the steps after `first`, (variants, steps, M), and an estimate of their error, or None."""
        equation = self._equation
        if self._formula is not None:
            variants = {name: values[:, None] for name, values in self._variants.columns.items()}
            return equation.to_modes(equation.upload(self._formula.values(times[None], variants))), None
        modal = equation.backend.upload(np.stack([exact.rows(first, first + len(times)) for exact in self._exact]))
        uncertainty = equation.xp.zeros_like(modal) if self._fine else None
        for members, run in self._fine:
            values, uncertainty[members] = run.rows(len(times))  # type: ignore[index]
            modal[members] += values
        return modal, uncertainty
