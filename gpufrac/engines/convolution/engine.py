"""One pass of a batch through all its steps."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from cpu_fallback.task import BLOCK
from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.convolution.evolution import Evolution
from gpufrac.engines.convolution.footprint import Chunking
from gpufrac.engines.convolution.representatives import Representatives, checked_steps
from gpufrac.problem.cases import Cases
from gpufrac.problem.modal import Workspace
from gpufrac.recorders.norms import statistics
from gpufrac.recorders.source_norms import SourceNorms

# The kernel adds squares without scaling them. Outside this range they may have lost digits.
_SAFE_SQUARES = (1e-270, 1e300)


class Observer(Protocol):
    def observe(self, first: int, u: BackendArray) -> None:
        """Receives the modes (C, steps, M) of the steps after `first`."""

    def finish(self, series: BackendArray) -> dict[str, Array]:
        """Receives the norms of u, Au and dtu, (3, C, q, N + 1), and returns statistics of its own."""


@dataclass(frozen=True)
class Request:
    p: Sequence[float]
    q: Sequence[float]
    snapshots: Array  # steps
    on_snapshots: Callable[[int, Array], None]  # (position of the first, values (C, count, points))
    on_progress: Callable[[int], None]  # steps just finished


@dataclass(frozen=True)
class Method:
    fused: bool  # the kernel reduces to L² norms, and only snapshots leave it
    nodes: int = 0  # of each panel of representative eigenvalues; 0 marches every mode


@dataclass(frozen=True)
class Solved:
    statistics: dict[str, Array]  # (C, p, q)
    snapshot_norms: Array  # (3, C, q, snapshots): u, Au, dtu
    reliable: Array  # (C,): False where a shortcut failed its check, so that a plainer method is needed
    marched_modes: int


def solve_batch(
    space: Workspace,
    cases: Cases,
    request: Request,
    method: Method,
    chunking: Chunking,
    observer: Observer | None = None,
) -> Solved:
    backend, xp = space.backend, space.xp
    every_mode, reduced = space.modes(cases), None
    wanted = request.snapshots
    if method.nodes:
        key = ("representatives", method.nodes)
        reduced = space.shared(key, lambda: Representatives(space, every_mode.fields[0], method.nodes))
        wanted = np.union1d(wanted, checked_steps(cases.steps))
    modes = every_mode if reduced is None else reduced.modes
    evolution = Evolution(space, cases, modes, method.fused, chunking.slab)
    source_norms = SourceNorms(space, cases, every_mode, request.q)

    series = xp.zeros((3, len(cases), len(request.q), cases.steps + 1))
    source_series = xp.zeros((int(source_norms.position.max()) + 1, *series.shape[2:]))
    reliable = xp.ones(len(cases), dtype=bool)
    if len(request.snapshots) and request.snapshots[0] == 0:
        initial = every_mode.fields[:, :1]
        for kind in (0, 1):
            series[kind, ..., :1] = space.norms(initial, request.q, apply_operator=bool(kind))[evolution.field_index]
        alphas, position = cases.distinct_alphas(space.setup.fields_use_alpha)
        if space.setup.operator.is_truncated:
            values = backend.download(space.to_space(initial))
        else:
            values = np.stack([space.setup.initial.field(alpha) for alpha in alphas])[:, None]
        request.on_snapshots(0, values[position])

    for first, last in _chunks(cases.steps, chunking, wanted, evolution.has_starting_rule):
        steps, span = np.arange(first + 1, last + 1), slice(first + 1, last + 1)
        kept = np.full(len(steps), not method.fused)
        kept[wanted[slice(*np.searchsorted(wanted, (first + 1, last + 1)))] - first - 1] = True
        marched, source = evolution.advance(kept)
        start, stop = np.searchsorted(request.snapshots, (first + 1, last + 1)).tolist()
        with space.stopwatch("norms"):
            source_series[..., first : last + 1] = source_norms(source)
            if method.fused:
                series[:, :, 0, span] = marched.sums.transpose(1, 0, 2)
            else:
                series[0, ..., span] = space.norms(marched.u, request.q)
                series[1, ..., span] = space.norms(marched.u, request.q, apply_operator=True)
                series[2, ..., span] = space.norms(marched.dtu, request.q)
            if reduced is not None and kept.any():
                squares = xp.take(marched.sums, backend.upload(np.flatnonzero(kept)), axis=2)
                # At a step that a scheme only holds still, dtu is rounding error and has no digits to check.
                held = backend.upload(steps[kept] < cases.first_step[:, None, None])
                squares = xp.where(held, np.inf, squares)
                reliable &= reduced.accurate(marched.u, marched.dtu, squares, bool(len(request.snapshots)))
        if observer is not None:
            observer.observe(first, marched.u)
        if stop > start:
            modal = marched.u
            if stop - start < modal.shape[1]:
                rows = np.searchsorted(steps[kept], request.snapshots[start:stop])
                modal = xp.take(modal, backend.upload(rows), axis=1)
            with space.stopwatch("transforms"):
                values = backend.download(space.to_space(modal if reduced is None else reduced.expand(modal)))
            request.on_snapshots(start, values)
        request.on_progress(last - first)

    with space.stopwatch("norms"):
        if method.fused:
            squares = series[:, :, 0, 1:]
            reliable &= _in_safe_range(xp, squares)
            squares **= 0.5
        source_series = source_series[backend.upload(source_norms.position)]
        found = statistics(backend, cases, series, source_series, request.p)
        found |= observer.finish(series) if observer else {}
        at_snapshots = backend.download(xp.take(series, backend.upload(request.snapshots), axis=3))
        return Solved(found, at_snapshots, backend.download(reliable), len(modes.eigenvalues))


def _chunks(steps: int, chunking: Chunking, wanted: Array, short_start: bool) -> Iterator[tuple[int, int]]:
    """The step before each chunk, and its last step."""
    first = 0
    while first < steps:
        # A starting rule costs extra work at every step of its chunk.
        last = min(steps, first + (BLOCK if short_start and first == 0 and steps > 64 else chunking.steps))
        beyond = int(np.searchsorted(wanted, first + 1)) + chunking.rows
        if beyond < len(wanted):
            last = min(last, max(first + BLOCK, int(wanted[beyond] - 1) // BLOCK * BLOCK))
        yield first, last
        first = last


def _in_safe_range(xp: Any, squares: BackendArray) -> BackendArray:
    """For each case: whether its squared norms, (3, C, N), neither overflowed nor underflowed."""
    if xp is np and _SAFE_SQUARES[0] < squares.min() <= squares.max() < _SAFE_SQUARES[1]:
        return np.ones(squares.shape[1], bool)
    safe = (squares > _SAFE_SQUARES[0]) & (squares < _SAFE_SQUARES[1])
    # Zeros before the solution starts are negligible beside a safe value that follows.
    before_start = (squares == 0) & (xp.arange(squares.shape[-1]) < safe.argmax(axis=-1)[..., None])
    return ((safe | before_start).all(axis=-1) & safe[..., -1]).all(axis=0)
