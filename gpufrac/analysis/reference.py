"""What a batch is compared with: a formula, the Mittag-Leffler solution, or that plus a finer run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpufrac.analysis.exact import ExactSolution, ExactSteps, RecentValues
from gpufrac.analysis.fine_run import FineRun
from gpufrac.analysis.sampling_error import missed_by_samples, sampling_error
from gpufrac.analysis.stability import Geometry, max_tau
from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.convolution.footprint import Chunking
from gpufrac.errors import InputError, notice, shown
from gpufrac.problem.axes import Axes
from gpufrac.problem.cases import Cases
from gpufrac.problem.data import Data, make_data, spread
from gpufrac.problem.equation import Setup
from gpufrac.problem.modal import Workspace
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


def choose_reference(setup: Setup, given: Any, axes: Axes) -> Reference:
    alphas = axes.alpha
    if isinstance(given, str) and given.strip().lower() == "auto":
        tested = alphas if setup.source.samples_use_alpha else alphas[:1]
        if all(setup.source.powers(alpha) is not None for alpha in tested.tolist()):
            return Reference("mittag-leffler")
        try:
            for alpha in tested:
                setup.source.samples(np.zeros(1), alpha[None])
        except InputError:
            raise InputError(
                'reference = "auto" needs a source that is finite at t = 0, or is a sum of powers of t, and '
                f"source = {shown(setup.source.data.description)} is neither; give a formula for the exact u"
            ) from None
        highest = max(SCHEMES[name].order(0.5) for name in axes.scheme)
        return Reference("fine run", order=min(6, max(4, int(highest) + 1)))

    formula = make_data("reference", given, setup.operator, in_time=True)
    formula.check_covers(setup.final_time)
    for alpha in alphas[:: max(1, len(alphas) // 4)]:
        for time in (*probe_times(setup.final_time, 2), setup.final_time):
            if np.iscomplexobj(formula.values(np.array([time]), alpha)) and setup.is_real:
                raise InputError(f"reference = {shown(given)} is complex, and the problem is real; take real(...)")
    for alpha in spread(np.sort(alphas), 5 if formula.uses_alpha or setup.initial.uses_alpha else 1):
        start, end = formula.unchecked(np.array([0, setup.final_time]), alpha)
        initial = setup.initial.field(alpha)
        if np.abs(start - initial).max() > 1e-9 * max(np.abs(end).max(), np.abs(initial).max()):
            notice(f"reference = {shown(given)} differs from `initial` at t = 0, so it does not solve this problem")
            break
    return Reference("formula", formula)


class ReferenceSteps:
    """The reference for each distinct α of a batch, a chunk at a time."""

    def __init__(
        self, reference: Reference, space: Workspace, cases: Cases, chunking: Chunking, where: Geometry
    ) -> None:
        self._formula, self._space, self._cases = reference.formula, space, cases
        self._alphas, self.position = cases.distinct_alphas()
        self._exact: list[ExactSteps] = []
        self._fine: list[tuple[BackendArray, FineRun]] = []
        self._ratios = np.zeros(len(self._alphas), int)
        if reference.formula is not None:
            return
        setup, fields = space.setup, space.backend.download(space.modes(cases).fields)
        cache = space.shared("exact", lambda: RecentValues(min(_CACHE_BYTES, chunking.bytes // 4)))
        for index, alpha in enumerate(self._alphas.tolist()):
            own = fields[index if setup.fields_use_alpha else 0]
            powers = setup.source.powers(alpha)
            if reference.kind == "fine run" or powers is None:
                # v, w and f(0) cause the singularity at t = 0, so they are solved exactly and the run gets the rest.
                at_zero = setup.typed(setup.source.samples(np.zeros(1), np.array([alpha]))[0])
                if setup.source.separable:
                    own = np.vstack([own[:2], at_zero @ own[2:]])
                else:
                    own = np.vstack([own[:2], space.backend.download(space.to_modes(space.upload(at_zero)))])
                powers = [{0.0: 1.0}]
            solution = ExactSolution(setup.operator.spectrum, own, powers, alpha)
            self._exact.append(ExactSteps(solution, cases.steps, cases.final_time, cache))
        if reference.kind == "fine run":
            self._start_fine_runs(reference, chunking, where)

    def _start_fine_runs(self, reference: Reference, chunking: Chunking, where: Geometry) -> None:
        """For each α, the highest order that is safely stable."""
        cases = self._cases
        for_high_order, for_low_order = reference.ratios(cases.steps)
        names = np.full(len(self._alphas), CORRECTED_BDF[0].name)
        for scheme in CORRECTED_BDF[1 : reference.order - 1]:
            names[max_tau(scheme, self._alphas, where) > 4 * cases.tau / for_high_order] = scheme.name
        for name in np.unique(names).tolist():
            members = np.flatnonzero(names == name)
            group = replace(cases, scheme=names[members], alpha=self._alphas[members], window=0)
            ratio = for_high_order if SCHEMES[name].order(1.0) >= 4 else for_low_order
            self._ratios[members] = ratio
            self._fine.append((self._space.backend.upload(members), FineRun(self._space, group, ratio, chunking)))

    def sampling_errors(self, exponents: Sequence[float]) -> Array | None:
        """(2, α, q, steps): the part of a finer run's error in u and in Au that `rows` cannot estimate."""
        if not self._fine:
            return None
        space, steps, errors = self._space, self._cases.steps, []
        for alpha, ratio in zip(self._alphas.tolist(), self._ratios.tolist(), strict=True):
            measure = partial(missed_by_samples, space.setup, alpha, steps, ratio, exponents)
            missed = (
                measure() if space.setup.source.data.uses_alpha else space.shared(("missed", steps, ratio), measure)
            )
            errors.append(sampling_error(space.setup, alpha, ratio, missed))
        return np.stack(errors, axis=1)

    def rows(self, first: int, last: int) -> tuple[BackendArray, BackendArray]:
        """Modes of steps first + 1 to last, (α, steps, M), and an estimate of their error, or None."""
        space = self._space
        if self._formula is not None:
            times = self._cases.times(np.arange(first + 1, last + 1))
            alphas = self._alphas if self._formula.uses_alpha else self._alphas[:1]
            modal = space.to_modes(space.upload(np.stack([self._formula.values(times, alpha) for alpha in alphas])))
            return space.xp.broadcast_to(modal, (len(self._alphas), *modal.shape[1:])), None
        modal = space.backend.upload(np.stack([exact.rows(first, last) for exact in self._exact]))
        uncertainty = space.xp.zeros_like(modal) if self._fine else None
        for members, run in self._fine:
            values, uncertainty[members] = run.rows(last - first)  # type: ignore[index]
            modal[members] += values
        return modal, uncertainty
