"""Everything about a sweep that is settled before any case is solved. A job travels whole to remote workers."""

import math
import uuid
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cpu_fallback.task import BLOCK
from gpufrac import checks
from gpufrac.analysis import stability
from gpufrac.analysis.initial_data import data_norms
from gpufrac.analysis.reference import Reference, choose_reference
from gpufrac.analysis.stability import Geometry
from gpufrac.arrays import Array
from gpufrac.engines.convolution.footprint import shared_bytes
from gpufrac.engines.convolution.sampling import Sampler
from gpufrac.errors import InputError
from gpufrac.operators.matrix.matrix import Matrix
from gpufrac.problem.axes import Axes, History
from gpufrac.problem.cases import Cases
from gpufrac.problem.data import CallableData, spread
from gpufrac.problem.equation import Setup, make_setup
from gpufrac.problem.problem import Problem
from gpufrac.schemes import SCHEMES
from gpufrac.study.plan import Workload

_CHECKED_VALUES = 4_000_000
_CHECKED_CALLS = 100


@dataclass(frozen=True)
class Job:
    workload: Workload
    reference: Reference | None
    geometry: Geometry
    max_tau: Array  # (scheme, alpha)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def setup(self) -> Setup:
        return self.workload.setup

    @property
    def axes(self) -> Axes:
        return self.workload.axes

    @property
    def constants(self) -> bool:
        return self.workload.constants

    @property
    def snapshot_bytes(self) -> int:
        """Of one case at one time: u and its three norms."""
        return self.setup.operator.points * (8 if self.setup.is_real else 16) + 24 * len(self.axes.q)

    @cached_property
    def applicable(self) -> Array:
        return np.broadcast_to(~np.isnan(self.max_tau)[..., None], self.axes.cases)

    @cached_property
    def stable(self) -> Array:
        return np.asarray(self.axes.tau < self.max_tau[..., None])

    @cached_property
    def data_norms(self) -> Array:
        """(alpha, p): the denominators of `ratio_initial`."""
        return data_norms(self.setup, self.axes.alpha, self.axes.p)


def check_size(problem: Problem, axes: Axes, memory: int) -> None:
    """Refuse what cannot fit, before anything of that size is allocated."""
    operator, steps = problem.operator, int(axes.steps.max())
    for key, needed in (
        (f"size = {list(operator.shape)}", operator.resident_bytes() + shared_bytes(operator.points, 8, 0)),
        (f"steps = {steps}", 64 * len(axes.q) * steps),
    ):
        if needed > memory:
            raise InputError(
                f"{key} needs more than {checks.size_text(needed)} of memory, and {checks.size_text(memory)} is "
                "allowed; make it smaller, or raise --memory"
            )


def make_job(
    problem: Problem, axes: Axes, history: History, constants: bool, reference: Any, representatives: bool
) -> Job:
    setup = make_setup(problem, axes.alpha)
    _check_source(setup, axes)
    if constants:
        from gpufrac.analysis.constants import MAX_STEPS

        if axes.steps.max() > MAX_STEPS:
            raise InputError(f"constants = true allows {MAX_STEPS:,} steps, not steps = {axes.steps.max()}; use fewer")
    chosen, observers, observer_rows = None, 0, 0
    if reference is not None:
        chosen = choose_reference(setup, reference, axes)
        observer_rows = chosen.state_rows(int(axes.steps.max()))
        observers = 2 if observer_rows else 1

    q = tuple(axes.q.tolist())
    if setup.has_only_initial_data and 2 not in q:
        q += (2.0,)  # ratio_initial is in L²
    where = stability.geometry(setup.operator)
    max_tau = np.array([stability.max_tau(SCHEMES[name], axes.alpha, where) for name in axes.scheme])
    workload = Workload(setup, axes, q, history, observers, observer_rows, representatives, constants)
    return Job(workload, chosen, where, max_tau)


def _check_source(setup: Setup, axes: Axes) -> None:
    """Sample the source as the schemes will: at every step where that is cheap, otherwise at a spread of steps."""
    source = setup.source
    if not source.data.uses_time and not source.samples_use_alpha:
        return
    most = _CHECKED_CALLS if isinstance(source.data, CallableData) else _CHECKED_VALUES // max(1, source.width)
    # The ends of the range of α stand for the rest; anything missed here is still caught during the march.
    alphas = spread(np.sort(axes.alpha), 5 if source.separable else 2)
    most //= len(axes.steps) * (len(alphas) if source.samples_use_alpha else 1)
    for steps in axes.steps.tolist():
        for name in axes.scheme:
            usable = alphas[alphas <= SCHEMES[name].max_alpha]
            if len(usable):
                sampler = Sampler(source, cases := Cases(np.full(len(usable), name), usable, steps, setup.final_time))
                sampler.steps(0, 1)
                sampler.steps(steps - 1, steps)
                if cases.corrected.any():
                    sampler.start()
        if not all(SCHEMES[name].averages_source for name in axes.scheme):
            inner = np.arange(1, steps) if steps <= most else np.unique(np.arange(1, BLOCK) * steps // BLOCK)
            inner = inner[inner > 0]
            for part in np.array_split(inner, math.ceil((1 + len(inner) * source.width) / 2**17)):
                if len(part):
                    source.samples(
                        setup.final_time * (part / steps), alphas if source.samples_use_alpha else alphas[:1]
                    )


def shares_left_out(job: Job) -> dict[str, float]:
    """For a truncated decomposition: the part of each datum that the kept modes miss, at the worst of a few α."""
    setup, operator = job.setup, job.setup.operator
    if not isinstance(operator, Matrix) or not operator.is_truncated:
        return {}
    shares = {}
    for data in (setup.initial, setup.velocity, setup.source.data):
        fields = [
            data.unchecked(setup.source.telling_times(alpha, 16) if data.uses_time else np.zeros(1), alpha)
            for alpha in spread(np.sort(job.axes.alpha), 5 if data.uses_alpha else 1)
        ]
        if any(values.any() for values in fields):
            shares[data.key] = max(operator.share_left_out(np.nan_to_num(values)) for values in fields)
    return shares
