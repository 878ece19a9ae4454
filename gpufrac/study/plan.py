"""Which cases are marched together, and by which method."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.convolution.engine import Method
from gpufrac.engines.convolution.footprint import Chunking, Demand, choose_chunking, shared_bytes, too_large
from gpufrac.engines.convolution.representatives import marched_modes, node_counts, ray_angle
from gpufrac.problem.axes import Axes, History, snapshot_count
from gpufrac.problem.cases import Cases
from gpufrac.problem.equation import Setup
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.compression import clipped_window, memory_rows

# Mode-steps in a batch, (CPU, device): about a second, which is what a kill can lose.
_BATCH_WORK = (2e8, 2e10)
_BATCH_SERIES = (2**17, 2**26)  # cases × steps, so that a CPU reduces them in cache
_SHARING_CASES = 16  # a general source or a reference is made once for at least this many cases
_SETUP_WORK = 500_000  # the fixed cost of representative eigenvalues, in mode-steps


@dataclass(frozen=True)
class Batch:
    cases: Cases
    index: Array  # (C, 3): positions along scheme, alpha and tau
    method: Method
    host_budget: int | None = None  # on a device: the bytes that the host may hold for it

    def __getitem__(self, members: Any) -> "Batch":
        return replace(self, cases=self.cases[members], index=self.index[members])


@dataclass(frozen=True)
class Workload:
    """What a sweep asks of the solver."""

    setup: Setup
    axes: Axes
    q: tuple[float, ...]
    history: History
    observers: int
    observer_rows: int
    representatives: bool
    constants: bool

    def shared_bytes(self) -> int:
        operator = self.setup.operator
        return operator.resident_bytes() + shared_bytes(operator.points, self.setup.dtype.itemsize, self._terms)

    @property
    def _terms(self) -> int | None:
        return self.setup.source.width if self.setup.source.separable else None

    def demand(self, cases: Cases, method: Method, on_device: bool) -> Demand:
        setup = self.setup
        modes = setup.operator.modes
        if method.nodes:
            modes = marched_modes(setup.sorted_sizes, method.nodes, setup.responses)
        return Demand(
            points=setup.operator.points,
            modes=modes,
            itemsize=setup.dtype.itemsize,
            steps=cases.steps,
            memory_rows=memory_rows(cases.window, cases.steps),
            exponents=len(self.q),
            time_exponents=len(self.axes.p),
            snapshots=snapshot_count(self.history, cases.steps),
            source_terms=self._terms,
            source_per_case=setup.fields_use_alpha or (self._terms is None and setup.source.samples_use_alpha),
            reduced=bool(method.nodes),
            fields=not method.fused,
            observers=self.observers,
            observer_rows=self.observer_rows,
            constants=self.constants,
            on_device=on_device,
        )

    def chunking(self, batch: Batch, budget: int, on_device: bool) -> Chunking:
        """`budget` is for the batch alone."""
        demand = self.demand(batch.cases, batch.method, on_device)
        found = choose_chunking(demand, len(batch.cases), budget, batch.host_budget)
        if found is None:
            raise too_large(demand, self.shared_bytes(), budget, batch.host_budget)
        return found


@dataclass(frozen=True)
class Plan:
    batches: list[Batch]
    lanes: int  # batches that run at once
    budget: int  # bytes for each of them
    bytes: int  # at the peak


def make_plan(
    workload: Workload,
    pending: Array,
    stable: Array,
    memory: int,
    lanes: int,
    on_device: bool,
    fixed_lanes: bool = False,
    host_budget: int | None = None,
) -> Plan:
    """`pending` and `stable` are masks over (scheme, alpha, tau). `memory` serves `lanes` batches at once.

    Unless the lanes are fixed, fewer are used where a case needs more than its share. On a device, `memory` is the
    device's, and each batch may take `host_budget` on the host.
    """
    groups = [replace(group, host_budget=host_budget) for group in _groups(workload, pending, stable)]
    shared = workload.shared_bytes()

    def roomy(group: Batch, budget: int) -> bool:
        # A case may have to be solved again by the plainest method.
        found = choose_chunking(workload.demand(group.cases, Method(fused=False), on_device), 1, budget)
        return found is not None and found.slab is None

    while lanes > 1 and not fixed_lanes and not all(roomy(group, (memory - shared) // lanes) for group in groups):
        lanes //= 2
    budget = (memory - shared) // lanes

    demands = [workload.demand(group.cases, group.method, on_device) for group in groups]
    work = [_work(demand) for demand in demands]
    total = sum(cost * len(group.cases) for cost, group in zip(work, groups, strict=True))
    batches, sizes = [], []
    for group, demand, cost in zip(groups, demands, work, strict=True):
        count = len(group.cases)
        most = min(_BATCH_WORK[on_device] / cost, _BATCH_SERIES[on_device] / demand.steps)
        if (demand.source_terms is None or demand.observers) and not demand.constants:
            most = max(most, _SHARING_CASES)
        chunking = workload.chunking(
            group[: int(max(1, min(most, math.ceil(total / lanes / cost))))], budget, on_device
        )
        pieces = math.ceil(count / chunking.cases)
        if count * cost > total / (4 * lanes) and total > 4 * _SETUP_WORK:
            pieces = min(count, lanes * math.ceil(pieces / lanes))
        for part in np.array_split(np.arange(count), pieces):
            batches.append((cost * len(part), group[part[np.argsort(group.index[part, 0], kind="stable")]]))
        sizes += [chunking.bytes] * min(pieces, lanes)
    batches.sort(key=lambda entry: -entry[0])
    peak = shared + sum(sorted(sizes, reverse=True)[:lanes])
    return Plan([batch for _, batch in batches], max(1, min(lanes, len(batches))), budget, peak)


def _work(demand: Demand) -> float:
    """Of one case, in plain mode-steps; roughly."""
    marching = demand.steps * (demand.modes + 32) * (1 + 4 * demand.fields + 8 * demand.observers**2)
    gains = demand.steps * (100 * demand.points + 10_000) * demand.constants
    return marching + 2 * demand.snapshots * demand.points + gains


def _groups(workload: Workload, pending: Array, stable: Array) -> list[Batch]:
    axes, setup = workload.axes, workload.setup
    can_fuse = workload.q == (2,) and not workload.observers and setup.operator.skew_basis is None
    nodes = _nodes(workload) if can_fuse else np.zeros((len(axes.alpha), len(axes.steps)), int)
    # A reference that is a finer run costs more than any case, so all schemes take one window and share it.
    shared_window = max(SCHEMES[name].kernel.window for name in axes.scheme) if workload.observer_rows else 0
    groups = []
    for tau, steps in enumerate(axes.steps.tolist()):
        members = defaultdict(list)
        for position, name in enumerate(axes.scheme):
            scheme = SCHEMES[name]
            # An unstable case may outgrow the kernel's sums of squares, and is no smooth function of λ.
            methods = np.where(stable[position, :, tau] & can_fuse, nodes[:, tau], -1)
            for method in np.unique(methods[pending[position, :, tau]]).tolist():
                alphas = np.flatnonzero(pending[position, :, tau] & (methods == method))
                key = (clipped_window(shared_window or scheme.kernel.window, steps), scheme.averages_source, method)
                members[key].append(np.stack(np.broadcast_arrays(position, alphas, tau), axis=1))
        for (window, _, method), parts in members.items():
            index = np.concatenate(parts)
            if workload.observers or (not setup.source.separable and setup.source.samples_use_alpha):
                index = index[np.argsort(index[:, 1], kind="stable")]  # work that depends on α alone is shared
            cases = Cases(np.array(axes.scheme)[index[:, 0]], axes.alpha[index[:, 1]], steps, setup.final_time, window)
            groups.append(Batch(cases, index, Method(fused=method >= 0, nodes=max(method, 0))))
    return groups


def _nodes(workload: Workload) -> Array:
    """Nodes in a panel for each (α, τ), or 0 where marching every mode is as quick. Memory and threads play no part."""
    axes, setup = workload.axes, workload.setup
    chosen = np.zeros((len(axes.alpha), len(axes.steps)), int)
    possible = workload.representatives and setup.source.separable and not setup.fields_use_alpha and setup.responses
    if not possible or (angle := ray_angle(setup.operator.spectrum)) is None:
        return chosen
    counts, modes = node_counts(axes.alpha, angle), setup.operator.modes
    snapshots = np.array([snapshot_count(workload.history, steps) for steps in axes.steps.tolist()])
    for nodes in np.unique(counts[counts > 0]).tolist():
        marched = marched_modes(setup.sorted_sizes, nodes, setup.responses)
        expansion = snapshots * modes * nodes * setup.responses / 50
        saving = (modes - 1.25 * marched) * axes.steps - 200 * marched - expansion  # for a case, in mode-steps
        pays = saving > 0.2 * modes * axes.steps
        if saving[pays].sum() * np.sum(counts == nodes) * len(axes.scheme) > _SETUP_WORK + modes * nodes:
            chosen[counts == nodes] = nodes * pays
    return chosen
