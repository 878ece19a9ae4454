"""The convolution engine: which cases it marches together, by which method, and their chunks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cpu_fallback.task import BLOCK, MarchTask
from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import DEVICE_SPEED
from gpufrac.engines.convolution.evolution import Evolution
from gpufrac.engines.convolution.footprint import Footprint
from gpufrac.engines.convolution.marcher import Differentiator
from gpufrac.engines.convolution.parted import PartedSource
from gpufrac.engines.convolution.sampling import check_source
from gpufrac.engines.convolution.smooth_norms import SmoothNorms
from gpufrac.engines.convolution.windows import growths, windows_of
from gpufrac.engines.interface import Budget, Chunk, Chunking, Engine, ModalMap, Needs, measured_exponents
from gpufrac.engines.representatives import checked_steps, choose_representatives, marched_modes
from gpufrac.engines.stepping.system import System
from gpufrac.problem.axes import STEP_AXIS, TOLERANCE
from gpufrac.problem.cases import GRADING, STABLE, Cases, rows_alike
from gpufrac.problem.equation import Equation
from gpufrac.problem.history import History, snapshot_count, snapshot_steps
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.sweep import Sweep
from gpufrac.schemes.compression import clipped_window, memory_rows
from gpufrac.schemes.radau import STAGED

# The kernel adds squares without scaling them. Outside this range they may have lost digits.
_SAFE_SQUARES = (1e-270, 1e300)
_CHUNK_WORK = 500_000  # what one more chunk costs, in mode-steps


@dataclass(frozen=True)
class Convolution(Engine):
    footprint: Footprint
    history: History
    window: int  # of the memory kernels
    nodes: int  # of each panel of representative eigenvalues; 0 marches every mode
    exponents: list[float]
    growth: float = 0.0  # of the windows for q ≠ 2; 0 transforms every step

    check = staticmethod(check_source)
    yields_tasks = True

    @staticmethod
    def accepts(equation: Equation, cases: Cases) -> Array:
        is_classic = equation.terms.is_plain and cases.columns.keys().isdisjoint((GRADING, TOLERANCE))
        return is_classic & cases.each(lambda scheme, alpha: scheme.kernel is not STAGED)

    @staticmethod
    def groups(equation: Equation, sweep: Sweep, cases: Cases, needs: Needs) -> Iterator[tuple[Engine, Cases]]:
        # An unstable case may outgrow the kernel's sums of squares, and is no smooth function of λ.
        # Nor can they add the inflow through the sides to Au.
        is_plain = equation.operator.skew_basis is None and equation.boundary is None
        fused = cases.columns[STABLE] & (not needs.every_step and is_plain)
        growth = growths(equation, sweep, cases) * fused if needs.other_norms else np.zeros(len(cases))
        fused &= (growth > 0) | (not needs.other_norms)
        if equation.boundary is not None:
            needs += Needs(fields=4, work=4)
        history = sweep.history if needs.snapshots else "none"
        nodes, marched, sets = np.zeros((3, len(cases)), np.int32)
        if sweep.representatives and fused.any():
            expanded = history if needs.every_mode else "none"
            exponent = 32 if needs.other_norms else 29
            chosen = choose_representatives(equation, cases, expanded, exponent, sweep.on_device)
            nodes, marched, sets = (fused * column for column in chosen)
        windows = cases.each(lambda scheme, alpha: scheme.kernel.window)
        if needs.state_rows:  # a finer run costs more than any case, so all schemes take one window and share it
            windows[:] = windows.max()
        for rows in rows_alike(counts := cases.columns["steps"]):
            windows[rows] = np.minimum(windows[rows], clipped_window(windows.max(), counts[rows[0]]))
        # Cases that share costly work should share a batch.
        costly = (
            equation.names if needs.by_variant else () if equation.source.separable else equation.source.sample_names
        )
        variants, exponents = cases.alike(costly)[1], measured_exponents(equation, sweep)
        averages = cases.each(lambda scheme, alpha: scheme.averages_source)
        for rows in rows_alike(cases.positions[STEP_AXIS], windows, nodes, sets, fused, averages, growth):
            steps, window, count, reduced = (int(column[rows[0]]) for column in (counts, windows, nodes, marched))
            footprint = Footprint.of(equation, needs, steps, memory_rows(window, steps), snapshot_count(history, steps))
            footprint = replace(footprint, fields=not fused[rows[0]], reduced=reduced)
            order = np.argsort(variants[rows], kind="stable") if costly else slice(None)
            yield Convolution(footprint, history, window, count, exponents, float(growth[rows[0]])), cases[rows[order]]

    @property
    def modes(self) -> int:
        return self.footprint.modes

    def work(self) -> float:
        return self.footprint.work()

    def batch_size(self, on_device: bool) -> float:
        return self.footprint.batch_size(on_device)

    def lane_values(self) -> float:
        needs = self.footprint.needs
        return 4 * self.footprint.all_modes if needs.state_rows and not needs.later_work else np.inf

    def chunking(self, cases: int, budget: Budget) -> Chunking:
        found = self.footprint.chunking(cases, budget)
        if self.growth and (found is None or found.slab):
            return replace(self.plainer().chunking(cases, budget), is_plainer=True)
        if found is None:
            raise self.footprint.too_large(budget)
        return found

    def has_room(self, budget: Budget) -> bool:
        found = replace(self.footprint, fields=True, reduced=0).chunking(1, budget)
        return found is not None and found.slab is None

    def plainer(self) -> "Convolution":
        """Every mode; and if that was marched already, or q ≠ 2, norms of each step that are safe at any size."""
        footprint = replace(self.footprint, fields=bool(self.growth) or not self.nodes, reduced=0)
        return replace(self, footprint=footprint, nodes=0, growth=0.0)

    def derivative(self, equation: ModalEquation, cases: Cases, chunking: Chunking) -> ModalMap:
        like = equation.spectra(cases).unscaled[:1]
        return Differentiator(equation, cases, like, chunking.slab, self.window)

    def chunks(self, equation: ModalEquation, cases: Cases, chunking: Chunking) -> Iterator[Chunk | MarchTask]:
        if chunking.is_plainer:
            yield from self.plainer().chunks(equation, cases, replace(chunking, is_plainer=False))
            return
        xp, upload, fused = equation.xp, equation.backend.upload, not self.footprint.fields
        spectra, (modes, reduced) = equation.spectra(cases), marched_modes(equation, cases, self.nodes)
        wanted = snapshots = snapshot_steps(self.history, cases.steps)
        if self.nodes:
            wanted = np.union1d(snapshots, checked_steps(cases.steps))
        elif not fused:
            modes = replace(modes, weights=None)
        smooth, others = None, [q for q in self.exponents if q != 2]
        if self.growth:
            smooth = SmoothNorms(equation, cases, others, windows_of(equation, cases, self.growth), reduced, modes)
            wanted = np.union1d(wanted, smooth.wanted)
        evolution = Evolution(equation, cases, modes, chunking.slab, self.window)
        sound, started = xp.ones(len(cases), dtype=bool), xp.zeros((len(cases), 3), bool)
        parted = None if equation.boundary is None else PartedSource(System.of(equation, cases, 0))

        work = len(cases) * cases.steps * self.footprint.modes / (DEVICE_SPEED if equation.backend.on_device else 1)
        short_start = evolution.has_starting_rule and (work > _CHUNK_WORK or self.footprint.general)

        for first, last in _spans(cases.steps, chunking, wanted, short_start):
            steps, kept = np.arange(first + 1, last + 1), np.full(last - first, not fused)
            kept[wanted[slice(*np.searchsorted(wanted, (first + 1, last + 1)))] - first - 1] = True
            found, source = yield from evolution.advance(kept)
            (u, dtu, squares), reliable = found, sound
            with equation.stopwatch("norms"):
                if reduced is not None and kept.any():
                    # At a step that a scheme only holds still, dtu is rounding error and has no digits to check.
                    held = upload(steps[kept] < cases.first_step[:, None, None])
                    checked = xp.where(held, np.inf, xp.take(squares, upload(np.flatnonzero(kept)), axis=2))
                    if spectra.scales is not None:
                        checked[:, 1] /= spectra.scales**2
                    sound &= reduced.accurate(u, dtu, checked, 3 if smooth else min(1, len(snapshots)))
                measured = list(smooth.add(first, steps[kept], found)) if smooth else []
                if smooth and last == cases.steps:
                    sound &= upload(smooth.is_accurate)
                if fused:
                    sound &= _in_safe_range(xp, squares, started)
                    reliable = sound & started.all(axis=1)
                norms = parted and parted.norms(u, dtu, *parted.steps(first, last), self.exponents)
            marched = (cases.times(steps), cases.tau, steps[kept], u, dtu, squares)
            yield Chunk(first, *marched, *source, reliable, reduced, norms, None, measured)


def _spans(steps: int, chunking: Chunking, wanted: Array, short_start: bool) -> Iterator[tuple[int, int]]:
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


def _in_safe_range(xp: Any, squares: BackendArray, started: BackendArray) -> BackendArray:
    """For each case: whether its squared norms, (C, 3, steps), neither overflowed nor underflowed.

    Zeros at the start are negligible beside a safe value that follows; `started`, (C, 3), notes whether one has.
    """
    if xp is np and _SAFE_SQUARES[0] < squares.min() <= squares.max() < _SAFE_SQUARES[1]:
        started[...] = True
        return True
    safe = (squares > _SAFE_SQUARES[0]) & (squares < _SAFE_SQUARES[1])
    leading = xp.where(started, 0, xp.where(safe.max(axis=-1), safe.argmax(axis=-1), squares.shape[-1]))
    started[...] = safe[..., -1]
    return (safe | ((squares == 0) & (xp.arange(squares.shape[-1]) < leading[..., None]))).all(axis=(1, 2))
