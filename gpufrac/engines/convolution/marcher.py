"""The state of a batch between launches of the kernel.

In shapes, C counts the cases and M the marched modes. `cpu_fallback.task` states what the kernel computes.
"""

import tempfile
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from cpu_fallback.task import MEMORY, SLOPE, VALUE, MarchTask
from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.problem.cases import Cases
from gpufrac.problem.modal import ModalEquation
from gpufrac.schemes.compression import CompressedKernel, compress

_NOT_KEPT = -1  # in `MarchTask.slots`


class Forcing(NamedTuple):
    """The right-hand side over the S steps of one launch, as in `MarchTask`.

    With k = dataset[c], case c has

        F[n] = amplitudes[c, n] @ shapes[k] + (1−θ) source[k, n + 1] + θ source[k, n].
    """

    dataset: BackendArray  # (C,)
    amplitudes: BackendArray  # (C, S, R)
    shapes: BackendArray  # (K, R, M)
    source: BackendArray = None  # (K, S + 1, M)


class Marched(NamedTuple):
    """The solution over one chunk: its modes at the kept steps, and its squared norms at every step."""

    u: BackendArray  # (C, kept steps, M)
    dtu: BackendArray
    sums: BackendArray  # (C, 3, steps): ‖u‖₂², ‖Au‖₂², ‖dtu‖₂²; None without weights


_NOTHING = Marched(u=None, dtu=None, sums=None)


def memory_kernel(cases: Cases, window: int = 0) -> CompressedKernel:
    """Return the weights κ of each case's scheme: a window of exact ones, and exponentials for the rest.

    `window` counts where it is longer than the schemes need.
    """
    kernels = [(scheme.kernel, cases.alpha[members]) for scheme, members in cases.runs()]
    return compress(kernels, cases.steps, window)


def held_kernel(equation: ModalEquation, cases: Cases, window: int) -> CompressedKernel:
    """Return the memory kernel of a batch, which is made once for both its march and its `Differentiator`."""
    return equation.once(("kernel", window), cases, lambda: memory_kernel(cases, window))


def _rule(cases: Cases, differentiate: bool) -> Array:
    """Return `MarchTask.rule`, (C, 4). A scheme has inertia = scale = τ^−α; a derivative has inertia = θ = 0."""
    scale = cases.tau**-cases.alpha
    if differentiate:
        inertia = np.zeros(len(cases))
        theta = np.zeros(len(cases))
    else:
        inertia = scale
        theta = cases.theta
    return np.array([inertia, theta, cases.second, scale]).T


def _slots(kept: Array) -> Array:
    """Return `MarchTask.slots` for a mask of the kept steps: the row of the output that receives each step."""
    if np.count_nonzero(kept) == len(kept):
        return np.arange(len(kept), dtype=np.int32)
    slots = np.full(len(kept), _NOT_KEPT, np.int32)
    slots[kept] = np.arange(np.count_nonzero(kept))
    return slots


class Marcher:
    """Advances the modes of a batch a chunk at a time, and keeps their state from one chunk to the next.

    The attribute `done` counts the steps so far, and `marched` holds the solution over the last chunk.
    """

    _scratch: IO[bytes] | None = None

    def __init__(
        self,
        backend: Backend,
        cases: Cases,
        kernel: CompressedKernel,
        eigenvalues: BackendArray,
        start: tuple[BackendArray, BackendArray] | None = None,
        weights: BackendArray = None,
        slab: int | None = None,
        differentiate: bool = False,
    ) -> None:
        """Set up the march of modes with these `eigenvalues`, (1 or C, M).

        `start` holds u and its slope τ·w at t = 0, each (C, M). Without it both are zero, and so is a slope of None.
        `weights`, (1 or C, 2, M), are those of |u|² in ‖u‖₂² and in ‖Au‖₂²; without them no squares are added up.
        With `slab`, only that many modes are in memory at a time, and the state waits in a temporary file.
        With `differentiate`, u is the forcing itself, and the march only yields its discrete derivative.
        """
        self._backend = backend
        self._start = start
        self._weights = weights
        self._rule = backend.upload(_rule(cases, differentiate))
        self._head = backend.upload(kernel.head)
        self._tail = backend.upload(kernel.tail)
        self._powers = backend.upload(kernel.powers)
        self._eigenvalues = backend.xp.full_like(eigenvalues, -1) if differentiate else eigenvalues

        self._case_count = len(cases)
        exponentials = kernel.tail.shape[1]
        self._state_rows = MEMORY + exponentials + kernel.window
        modes = eigenvalues.shape[1]
        width = slab or modes
        self._slabs = [slice(first, min(modes, first + width)) for first in range(0, modes, width)]

        self._state: BackendArray = None  # (C, state rows, M), if there is only one slab
        self._outputs: BackendArray = None  # (2, C, kept steps, M): u and dtu
        self.done = 0
        self.marched = _NOTHING

    def __del__(self) -> None:
        if self._scratch is not None:
            self._scratch.close()

    def advance(self, forcing: Forcing, kept: Array) -> Marched:
        """March one step for each entry of the mask `kept`, and return the solution at the steps that it marks.

        The next call overwrites the result.
        """
        for task in self.tasks(forcing, kept):
            self._backend.march(task)
        return self.marched

    def tasks(self, forcing: Forcing, kept: Array) -> Iterator[MarchTask]:
        """Yield the launches of `advance`, one for each slab. After the last one, `marched` is ready.

        The caller must launch each task before it asks for the next.
        """
        self._make_room_for_outputs(kept_steps=int(np.count_nonzero(kept)))
        slots = self._backend.upload(_slots(kept))
        sums = None
        if self._weights is not None:
            sums = self._backend.xp.zeros((self._case_count, 3, len(kept)))

        for slab in self._slabs:
            state = self._load_state(slab)
            outputs = self._in_slab(self._outputs, slab)
            yield MarchTask(
                done=self.done,
                eigenvalues=self._in_slab(self._eigenvalues, slab),
                rule=self._rule,
                head=self._head,
                tail=self._tail,
                powers=self._powers,
                state=state,
                dataset=forcing.dataset,
                amplitudes=forcing.amplitudes,
                shapes=self._in_slab(forcing.shapes, slab),
                source=self._in_slab(forcing.source, slab),
                slots=slots,
                u=outputs[0],
                dtu=outputs[1],
                weights=self._in_slab(self._weights, slab),
                sums=sums,
            )
            if len(self._slabs) > 1:
                self._outputs[..., slab] = outputs
                self._scratch_at(slab).write(self._backend.download(state).data)
            else:
                self._state = state
        self.done += len(kept)
        self.marched = Marched(u=self._outputs[0], dtu=self._outputs[1], sums=sums)

    def _make_room_for_outputs(self, kept_steps: int) -> None:
        """Allocate the array for u and dtu, unless that of the last chunk has the right shape."""
        shape = (2, self._case_count, kept_steps, self._eigenvalues.shape[1])
        if self._outputs is not None and self._outputs.shape == shape:
            return
        # Let go of the old array before the new one is made.
        self._outputs = None
        self.marched = _NOTHING
        self._outputs = self._backend.xp.empty(shape, self._eigenvalues.dtype)

    def _in_slab(self, array: BackendArray, slab: slice) -> BackendArray:
        """Return one slab of the modes of an array, (..., M), as a contiguous array. None stays None."""
        if array is None:
            return None
        return self._backend.xp.ascontiguousarray(array[..., slab] if len(self._slabs) > 1 else array)

    def _scratch_at(self, slab: slice) -> IO[bytes]:
        """Return the temporary file, positioned at the state of that slab."""
        if self._scratch is None:
            self._scratch = tempfile.TemporaryFile(prefix="gpufrac-")  # noqa: SIM115
        bytes_per_mode = self._case_count * self._state_rows * self._eigenvalues.dtype.itemsize
        self._scratch.seek(slab.start * bytes_per_mode)
        return self._scratch

    def _load_state(self, slab: slice) -> BackendArray:
        """Return the state of one slab, (C, state rows, its modes): the initial one, or what the last launch left."""
        shape = (self._case_count, self._state_rows, slab.stop - slab.start)
        dtype = self._eigenvalues.dtype
        if self.done == 0:
            state = self._backend.xp.zeros(shape, dtype)
            if self._start is not None:
                value, slope = self._start
                state[:, VALUE] = value[:, slab]
                if slope is not None:
                    state[:, SLOPE] = slope[:, slab]
            return state
        if len(self._slabs) == 1:
            return self._state
        stored = np.empty(shape, dtype)
        self._scratch_at(slab).readinto(stored.data)  # type: ignore[attr-defined]
        return self._backend.upload(stored)


class Differentiator:
    """Takes the discrete derivative of modes that start from zero, a chunk at a time.

    With d their first or second backward difference, it is τ^−α Σ_j κ[n−j] d[j].
    """

    def __init__(self, equation: ModalEquation, cases: Cases, like: BackendArray, slab: int | None, window: int):
        """Set up for the schemes of these cases. `like` is any row of modes, (1, M), and gives their count and type."""
        self._xp = equation.xp
        kernel = held_kernel(equation, cases, window)
        self._marcher = Marcher(equation.backend, cases, kernel, eigenvalues=like, slab=slab, differentiate=True)

    def __call__(self, values: BackendArray) -> BackendArray:
        """Return the derivative, (C, steps, M), of the values at the next steps. The next call overwrites it."""
        xp = self._xp
        cases, steps, modes = values.shape
        # A source begins one step early, but with θ = 0 that row does not count.
        source = xp.concatenate([xp.zeros((cases, 1, modes), values.dtype), values], axis=1)
        forcing = Forcing(
            dataset=xp.arange(cases, dtype=np.int32),
            amplitudes=xp.zeros((cases, steps, 0), values.dtype),
            shapes=source[:, :0],
            source=source,
        )
        every_step = np.ones(steps, bool)
        return self._marcher.advance(forcing, every_step).dtu
