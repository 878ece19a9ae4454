"""The convolution engine: which cases it marches together, by which method, and their chunks.

A march may take three shortcuts. In a *fused* march the kernel adds up the squared L² norms itself, so that few steps
leave it. A fused march may also take representative eigenvalues in place of every mode, and windows for the norms with
q ≠ 2. Each shortcut is checked on the way, and a case that fails is marched again without shortcuts.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from cpu_fallback.task import BLOCK, MarchTask
from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import DEVICE_SPEED
from gpufrac.engines.convolution.evolution import Evolution
from gpufrac.engines.convolution.footprint import Footprint
from gpufrac.engines.convolution.marcher import Differentiator, Marched
from gpufrac.engines.convolution.parted import PartedSource
from gpufrac.engines.convolution.sampling import check_source
from gpufrac.engines.convolution.smooth_norms import SmoothNorms
from gpufrac.engines.convolution.windows import growths, windows_of
from gpufrac.engines.interface import Budget, Chunk, Chunking, Engine, ModalMap, Needs, StepReport, measured_exponents
from gpufrac.engines.model import Model
from gpufrac.engines.representative_costs import choose_representatives
from gpufrac.engines.representatives import Representatives, checked_steps, marched_modes
from gpufrac.problem.axes import STEP_AXIS, TOLERANCE
from gpufrac.problem.cases import GRADING, STABLE, Cases, rows_alike
from gpufrac.problem.equation import Equation
from gpufrac.problem.history import History, snapshot_count, snapshot_steps
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.sweep import Sweep
from gpufrac.schemes.compression import clipped_window, memory_rows
from gpufrac.schemes.radau import STAGED

# The kernel adds squares without scaling them. Outside this range they may have lost digits.
_MIN_SAFE_SQUARE = 1e-270
_MAX_SAFE_SQUARE = 1e300

# Representatives get enough nodes for an error of exp(−exponent).
_ERROR_EXPONENT = 29
_ERROR_EXPONENT_WITH_WINDOWS = 32

_BOUNDARY_NEEDS = Needs(fields=4, work=4)  # of the norms that keep the source and the inflow apart
_REFERENCE_LANE_VALUES = 4  # for each mode, in a step of a recorder's march
_CHUNK_WORK = 500_000  # what one more chunk costs, in mode-steps
_SHORT_MARCH = 64  # up to so many steps, a starting rule gets no chunk to itself


@dataclass(frozen=True, kw_only=True)
class Convolution(Engine):
    """Marches the modes of a linear equation of one order on uniform steps, by the compiled kernel.

    With d the first or second backward difference of u − v − t·w, each mode obeys

        τ^−α Σ_j κ[n−j] d[j] = (1−θ)(λ u[n] + f[n]) + θ (λ u[n−1] + f[n−1]).
    """

    footprint: Footprint
    history: History
    kernel_window: int  # the weights κ that are kept exactly
    panel_nodes: int  # of each panel of representative eigenvalues; 0 marches every mode
    exponents: list[float]  # the q of the norms
    window_growth: float  # of the windows for q ≠ 2; 0 transforms every step

    check = staticmethod(check_source)
    yields_tasks = True

    @staticmethod
    def accepts(equation: Equation, cases: Cases) -> Array:
        """Return a mask of the cases that are linear in modes, with one derivative, uniform steps and no stages."""
        has_uniform_steps = GRADING not in cases.columns and TOLERANCE not in cases.columns
        has_no_stages = cases.each(lambda scheme, alpha: scheme.kernel is not STAGED)
        is_linear_in_modes = equation.reaction is None and equation.operator.has_modes
        is_linear_in_modes &= not equation.has_multiplicative_noise
        return has_no_stages & (is_linear_in_modes and equation.is_plain and has_uniform_steps)

    @staticmethod
    def groups(equation: Equation, sweep: Sweep, cases: Cases, needs: Needs) -> Iterator[tuple[Engine, Cases]]:
        """Yield the sets of cases that agree in their steps, their kernels' window and their shortcuts.

        Each comes with the engine that marches it.
        """
        is_fused, growth = _choose_norms(equation, sweep, cases, needs)
        if equation.boundary is not None:
            needs += _BOUNDARY_NEEDS
        history = sweep.history if needs.snapshots else "none"
        panel_nodes, representative_modes, sets = _choose_modes(
            equation, sweep, cases, needs=needs, history=history, is_fused=is_fused
        )
        kernel_windows = _kernel_windows(cases, needs)
        costly_names = _costly_names(equation, needs)
        _, variant_of_case = cases.alike(costly_names)
        exponents = measured_exponents(equation, sweep)
        averages_source = cases.each(lambda scheme, alpha: scheme.averages_source)

        step_positions = cases.positions[STEP_AXIS]
        for rows in rows_alike(step_positions, kernel_windows, panel_nodes, sets, is_fused, averages_source, growth):
            row = rows[0]  # any would do
            steps = int(cases.columns["steps"][row])
            kernel_window = int(kernel_windows[row])
            footprint = Footprint.of(
                equation,
                needs,
                steps=steps,
                memory_rows=memory_rows(kernel_window, steps),
                snapshots=snapshot_count(history, steps),
                keeps_every_step=not is_fused[row],
                representative_modes=int(representative_modes[row]),
            )
            engine = Convolution(
                footprint=footprint,
                history=history,
                kernel_window=kernel_window,
                panel_nodes=int(panel_nodes[row]),
                exponents=exponents,
                window_growth=float(growth[row]),
            )
            if costly_names:  # cases that share costly work should share a batch
                rows = rows[np.argsort(variant_of_case[rows], kind="stable")]
            yield engine, cases if len(cases) == 1 else cases[rows]

    @property
    def modes(self) -> int:
        return self.footprint.modes

    def work(self) -> float:
        return self.footprint.work()

    def batch_size(self, on_device: bool) -> float:
        return self.footprint.batch_size(on_device)

    def lane_values(self) -> float:
        """Return the values of one case in each step that Python takes. Only a recorder's march takes such steps."""
        needs = self.footprint.needs
        if needs.state_rows and not needs.later_work:
            return _REFERENCE_LANE_VALUES * self.footprint.all_modes
        return np.inf

    def chunking(self, cases: int, budget: Budget) -> Chunking:
        """Return chunks for up to that many cases that fit the budget, or raise InputError if not even one fits.

        Windows are given up where they do not fit with all modes in memory.
        """
        chunking = self.footprint.chunking(cases, budget)
        if self.window_growth and (chunking is None or chunking.slab):
            return replace(self.without_shortcuts().chunking(cases, budget), without_shortcuts=True)
        if chunking is None:
            raise self.footprint.too_large(budget)
        return chunking

    def has_room(self, budget: Budget) -> bool:
        """Tell whether one case fits the budget with all its modes in memory, also without any shortcut."""
        without_shortcuts = replace(self.footprint, keeps_every_step=True, representative_modes=0)
        chunking = without_shortcuts.chunking(1, budget)
        return chunking is not None and chunking.slab is None

    def without_shortcuts(self) -> "Convolution":
        """Return the engine for the cases whose shortcuts have failed. It marches every mode, and has no windows.

        If every mode was marched already, or q ≠ 2, it also takes the norms of each step, which are safe at any size.
        """
        keeps_every_step = bool(self.window_growth) or not self.panel_nodes
        footprint = replace(self.footprint, keeps_every_step=keeps_every_step, representative_modes=0)
        return replace(self, footprint=footprint, panel_nodes=0, window_growth=0.0)

    def derivative(self, equation: ModalEquation, cases: Cases, chunking: Chunking) -> ModalMap:
        """Return the schemes' discrete derivative of modes (C, steps, M), to be called on each chunk in turn."""
        any_row = equation.spectra(cases).unscaled[:1]
        return Differentiator(equation, cases, like=any_row, slab=chunking.slab, window=self.kernel_window)

    def for_retry(self) -> Engine:
        return self.without_shortcuts()

    def chunks(
        self, equation: ModalEquation, cases: Cases, chunking: Chunking, report: StepReport
    ) -> Iterator[Chunk | MarchTask]:
        """March a batch, and yield the launches of each chunk and then the chunk itself.

        The caller launches each task before it asks for more.
        """
        if chunking.without_shortcuts:
            yield from self.without_shortcuts().chunks(
                equation, cases, replace(chunking, without_shortcuts=False), report
            )
            return

        is_fused = not self.footprint.keeps_every_step
        scales = equation.spectra(cases).scales
        modes, representatives = marched_modes(equation, cases, self.panel_nodes)
        if representatives is None and self.history == "all" and not self.footprint.needs.space_norms:
            is_fused = False  # Every step leaves the kernel anyway, and nobody reads the sums.
        if representatives is None and not is_fused:
            modes = replace(modes, weights=None)  # so that the kernel adds up no squares

        # The steps that must leave the kernel, also in a fused march.
        snapshots = snapshot_steps(self.history, cases.steps)
        wanted = snapshots
        if representatives is not None:
            wanted = np.union1d(wanted, checked_steps(cases.steps))
        smooth_norms = None
        if self.window_growth:
            other_exponents = [q for q in self.exponents if q != 2]
            windows = windows_of(equation, cases, self.window_growth)
            smooth_norms = SmoothNorms(equation, cases, other_exponents, windows, representatives, modes)
            wanted = np.union1d(wanted, smooth_norms.wanted)

        evolution = Evolution(equation, cases, modes, slab=chunking.slab, window=self.kernel_window)
        checks = _ShortcutChecks(
            equation,
            cases,
            is_fused=is_fused,
            representatives=representatives,
            smooth_norms=smooth_norms,
            scales=scales,
            has_snapshots=len(snapshots) > 0,
        )
        parted_source = None
        if equation.boundary is not None:
            parted_source = PartedSource(Model.of(equation, cases))
        short_start = evolution.has_starting_rule and self._short_start_pays(cases, equation.backend.on_device)

        for first, last in _spans(cases.steps, chunking, wanted=wanted, short_start=short_start):
            steps = np.arange(first + 1, last + 1)
            is_kept = _mask_of(wanted, first, last) if is_fused else np.ones(len(steps), bool)
            marched, source = yield from evolution.advance(is_kept)
            kept = steps[is_kept]

            with equation.stopwatch("norms"):
                checks.check_representatives(marched, kept, is_kept)
                measured = []
                if smooth_norms is not None:
                    measured = smooth_norms.add(first, kept, marched)
                if last == cases.steps:
                    checks.check_windows()
                checks.check_squares(marched.sums)
                reliable = checks.reliable()
                norms = None
                if parted_source is not None:
                    norms = self._parted_norms(parted_source, marched, first, last)

            yield Chunk(
                first=first,
                times=cases.times(steps),
                weight=cases.tau,
                kept=kept,
                u=marched.u,
                dtu=marched.dtu,
                squares=marched.sums,
                source=source.samples,
                modal_source=source.modal,
                reliable=reliable,
                reduction=representatives,
                norms=norms,
                measured=measured,
            )

    def _short_start_pays(self, cases: Cases, on_device: bool) -> bool:
        """Tell whether a starting rule should get a short chunk, since it costs work at every step of its chunk."""
        if cases.steps <= _SHORT_MARCH:
            return False
        work: float = len(cases) * cases.steps * self.footprint.modes
        if on_device:
            work /= DEVICE_SPEED
        return work > _CHUNK_WORK or self.footprint.has_general_source

    def _parted_norms(self, parted_source: PartedSource, marched: Marched, first: int, last: int) -> BackendArray:
        """Return the norms of u, Au + b, dtu and f, (4, C, q, 1 + steps), over the chunk that follows step `first`."""
        source, inflow = parted_source.steps(first, last)
        return parted_source.norms(u=marched.u, left=marched.dtu, source=source, inflow=inflow, q=self.exponents)


def _choose_norms(equation: Equation, sweep: Sweep, cases: Cases, needs: Needs) -> tuple[Array, Array]:
    """Return a mask of the cases whose march is fused, and the growth of their windows or else 0, each (C,)."""
    # The kernel's sums of squares need orthogonal modes, and cannot add the inflow through the boundary to Au.
    sums_are_norms = equation.operator.skew_basis is None and equation.boundary is None
    # An unstable case may outgrow those sums, and is no smooth function of λ.
    may_fuse = cases.columns[STABLE] & (sums_are_norms and not needs.every_step)
    if not needs.other_norms:
        return may_fuse, np.zeros(len(cases))
    # Without windows, the norms for q ≠ 2 need every step. A path of noise is too rough for windows.
    if equation.noises:
        return np.zeros(len(cases), bool), np.zeros(len(cases))
    growth = np.where(may_fuse, growths(equation, sweep, cases), 0.0)
    return growth > 0, growth


def _choose_modes(
    equation: Equation, sweep: Sweep, cases: Cases, *, needs: Needs, history: History, is_fused: Array
) -> Array:
    """Return the three rows of `choose_representatives`, (3, C), with zeros for each march that is not fused."""
    if not sweep.representatives or not np.count_nonzero(is_fused):
        return np.zeros((3, len(cases)), np.int32)
    chosen = choose_representatives(
        equation,
        cases,
        expanded=history if needs.every_mode else "none",
        exponent=_ERROR_EXPONENT_WITH_WINDOWS if needs.other_norms else _ERROR_EXPONENT,
        on_device=sweep.on_device,
    )
    return np.where(is_fused, chosen, 0)


def _kernel_windows(cases: Cases, needs: Needs) -> Array:
    """Return how many weights of its memory kernel each case keeps exactly, (C,), but no more than its march needs."""
    if len(cases) == 1:
        return cases.each(lambda scheme, alpha: clipped_window(scheme.kernel.window, cases.steps))
    windows = cases.each(lambda scheme, alpha: scheme.kernel.window)
    if needs.state_rows:  # a finer run costs more than any case, so all schemes take one window and share it
        windows[:] = windows.max()
    step_counts = cases.columns["steps"]
    for rows in rows_alike(step_counts):
        longest = clipped_window(windows.max(), step_counts[rows[0]])
        windows[rows] = np.minimum(windows[rows], longest)
    return windows


def _costly_names(equation: Equation, needs: Needs) -> Collection[str]:
    """Return the names in which cases must agree to share costly work: a recorder's, or a general source's."""
    if needs.by_variant:
        return equation.names
    if not equation.source.separable:
        return equation.source.sample_names
    return ()


def _spans(steps: int, chunking: Chunking, *, wanted: Array, short_start: bool) -> Iterator[tuple[int, int]]:
    """Yield the step before each chunk of a march, and its last step.

    A chunk ends early where it would hold more of the ascending `wanted` steps than it has rows. With `short_start`,
    the first chunk is a single block.
    """
    first = 0
    while first < steps:
        length = BLOCK if short_start and first == 0 else chunking.steps
        last = min(steps, first + length)
        first_without_row = int(wanted.searchsorted(first + 1)) + chunking.rows
        if first_without_row < len(wanted):
            end_of_block_before = int(wanted[first_without_row] - 1) // BLOCK * BLOCK
            last = min(last, max(first + BLOCK, end_of_block_before))
        yield first, last
        first = last


def _mask_of(wanted: Array, first: int, last: int) -> Array:
    """Return a mask over the steps first + 1, ..., last that marks those among the ascending `wanted` steps."""
    start, stop = np.searchsorted(wanted, (first + 1, last + 1))
    mask = np.zeros(last - first, bool)
    mask[wanted[start:stop] - (first + 1)] = True
    return mask


class _ShortcutChecks:
    """Notes, chunk by chunk, which cases of a batch have passed the checks of the shortcuts that it takes.

    The check of a shortcut that is not taken does nothing.
    """

    def __init__(
        self,
        equation: ModalEquation,
        cases: Cases,
        *,
        is_fused: bool,
        representatives: Representatives | None,
        smooth_norms: SmoothNorms | None,
        scales: BackendArray,
        has_snapshots: bool,
    ) -> None:
        """`scales`, (C, 1) or None, are the factors between each case's operator and the unscaled one."""
        self._equation = equation
        self._cases = cases
        self._is_fused = is_fused
        self._representatives = representatives
        self._smooth_norms = smooth_norms
        self._scales = scales
        # Of u, Au and dtu, so many are expanded to every mode, and must be accurate beyond their norms.
        if smooth_norms is not None:
            self._expanded_fields = 3
        elif has_snapshots:
            self._expanded_fields = 1
        else:
            self._expanded_fields = 0
        self._has_passed = equation.xp.ones(len(cases), dtype=bool)
        self._has_started = equation.xp.zeros((len(cases), 3), bool)  # whether each squared norm has had a safe value

    def reliable(self) -> BackendArray:
        """Return a mask, (C,), of the cases whose steps so far can be trusted."""
        if not self._is_fused:
            return self._has_passed
        return self._has_passed & self._has_started.all(axis=1)

    def check_representatives(self, marched: Marched, kept: Array, is_kept: Array) -> None:
        """Check the interpolation in λ at the `kept` steps of a chunk, which the mask `is_kept` marks among all."""
        if self._representatives is None or not len(kept):
            return
        xp = self._equation.xp
        upload = self._equation.backend.upload
        # At a step that a scheme only holds still, dtu is rounding error and has no digits to check.
        is_held = upload(kept < self._cases.first_step[:, None, None])
        squares = xp.take(marched.sums, upload(np.flatnonzero(is_kept)), axis=2)
        squares = xp.where(is_held, np.inf, squares)
        if self._scales is not None:
            squares[:, 1] /= self._scales**2  # the representatives know only the unscaled operator
        self._has_passed &= self._representatives.accurate(marched.u, marched.dtu, squares, self._expanded_fields)

    def check_windows(self) -> None:
        """Take in the checks of the interpolation in time, once the last window is measured."""
        if self._smooth_norms is not None:
            self._has_passed &= self._equation.backend.upload(self._smooth_norms.is_accurate)

    def check_squares(self, squares: BackendArray) -> None:
        """Check that the squared norms of a chunk, (C, 3, steps), have neither overflowed nor underflowed.

        Zeros at the start of a march are negligible beside a safe value that follows. Until one has, the case is
        not reliable.
        """
        if not self._is_fused:
            return
        xp = self._equation.xp
        if xp is np and _MIN_SAFE_SQUARE < squares.min() <= squares.max() < _MAX_SAFE_SQUARE:
            self._has_started[...] = True
            return

        steps = squares.shape[-1]
        is_safe = (squares > _MIN_SAFE_SQUARE) & (squares < _MAX_SAFE_SQUARE)
        first_safe_step = xp.where(is_safe.max(axis=-1), is_safe.argmax(axis=-1), steps)
        leading_steps = xp.where(self._has_started, 0, first_safe_step)
        self._has_started[...] = is_safe[..., -1]
        is_leading_zero = (squares == 0) & (xp.arange(steps) < leading_steps[..., None])
        self._has_passed &= (is_safe | is_leading_zero).all(axis=(1, 2))
