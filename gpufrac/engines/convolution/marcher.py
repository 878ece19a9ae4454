"""The state of a batch between launches of the kernel."""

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


class Forcing(NamedTuple):
    """The right-hand side over one launch, as in `MarchTask`."""

    dataset: BackendArray
    amplitudes: BackendArray
    shapes: BackendArray
    source: BackendArray = None


class Marched(NamedTuple):
    u: BackendArray  # (C, kept steps, M)
    dtu: BackendArray
    sums: BackendArray  # (C, 3, steps): ‖u‖₂², ‖Au‖₂², ‖dtu‖₂²; None without weights


_NOTHING = Marched(None, None, None)


def memory_kernel(cases: Cases, window: int = 0) -> CompressedKernel:
    """`window` counts where it is longer than the schemes' own."""
    return compress([(scheme.kernel, cases.alpha[members]) for scheme, members in cases.runs()], cases.steps, window)


def held_kernel(equation: ModalEquation, cases: Cases, window: int) -> CompressedKernel:
    """One for a batch's march and its `Differentiator`."""
    return equation.once(("kernel", window), cases, lambda: memory_kernel(cases, window))


class Marcher:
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
        """`eigenvalues` and `weights` are as in `MarchTask`. `start` holds u and its slope τ·w, each (C, M).

        With `slab`, only that many modes are in memory at a time, and the state waits in a temporary file.
        With `differentiate`, u is the forcing itself, and the march only yields its discrete derivative.
        """
        self._backend, self._start, self._weights, upload = backend, start, weights, backend.upload
        scale, marching = cases.tau**-cases.alpha, float(not differentiate)
        rule = np.stack([marching * scale, marching * cases.theta, cases.second, scale], axis=1)
        self._scheme = upload(rule), upload(kernel.head), upload(kernel.tail), upload(kernel.powers)
        self._eigenvalues = backend.xp.full_like(eigenvalues, -1) if differentiate else eigenvalues
        self._state_shape = (len(cases), MEMORY + kernel.tail.shape[1] + kernel.window)
        modes = eigenvalues.shape[1]
        self._slabs = [slice(first, min(modes, first + (slab or modes))) for first in range(0, modes, slab or modes)]
        self._state: BackendArray = None
        self._outputs: BackendArray = None
        self.done, self.marched = 0, _NOTHING

    def __del__(self) -> None:
        if self._scratch is not None:
            self._scratch.close()

    def advance(self, forcing: Forcing, kept: Array) -> Marched:
        """March `len(kept)` steps, and return those marked in `kept`. The next call overwrites them."""
        for task in self.tasks(forcing, kept):
            self._backend.march(task)
        return self.marched

    def tasks(self, forcing: Forcing, kept: Array) -> Iterator[MarchTask]:
        """The same for a caller that launches each task before it asks for the next. Then `marched` is ready."""
        xp, dtype = self._backend.xp, self._eigenvalues.dtype
        shape = (2, self._state_shape[0], int(kept.sum()), self._eigenvalues.shape[1])
        if self._outputs is None or self._outputs.shape != shape:
            self._outputs, self.marched = None, _NOTHING
            self._outputs = xp.empty(shape, dtype)
        slots = np.full(len(kept), -1, np.int32)
        slots[kept] = np.arange(shape[2])
        slots = self._backend.upload(slots)
        sums = None if self._weights is None else xp.zeros((shape[1], 3, len(kept)))
        for slab in self._slabs:

            def part(array: BackendArray, slab: slice = slab) -> BackendArray:
                return None if array is None else xp.ascontiguousarray(array[..., slab])

            state, outputs = self._fetch_state(slab), part(self._outputs)
            marching = (self.done, part(self._eigenvalues), *self._scheme, state)
            given = (forcing.dataset, forcing.amplitudes, part(forcing.shapes), part(forcing.source))
            yield MarchTask(*marching, *given, slots, outputs[0], outputs[1], part(self._weights), sums)
            if len(self._slabs) > 1:
                self._outputs[..., slab] = outputs
                self._seek(slab).write(self._backend.download(state).data)
            else:
                self._state = state
        self.done += len(kept)
        self.marched = Marched(self._outputs[0], self._outputs[1], sums)

    def _seek(self, slab: slice) -> IO[bytes]:
        if self._scratch is None:
            self._scratch = tempfile.TemporaryFile(prefix="gpufrac-")  # noqa: SIM115
        self._scratch.seek(slab.start * self._state_shape[0] * self._state_shape[1] * self._eigenvalues.dtype.itemsize)
        return self._scratch

    def _fetch_state(self, slab: slice) -> BackendArray:
        shape, dtype = (*self._state_shape, slab.stop - slab.start), self._eigenvalues.dtype
        if self.done == 0:
            state = self._backend.xp.zeros(shape, dtype)
            if self._start is not None:
                state[:, VALUE], state[:, SLOPE] = (values[:, slab] for values in self._start)
            return state
        if len(self._slabs) == 1:
            return self._state
        stored = np.empty(shape, dtype)
        self._seek(slab).readinto(stored.data)  # type: ignore[attr-defined]
        return self._backend.upload(stored)


class Differentiator:
    """The discrete derivative of modes (C, steps, M) that start from zero, a chunk at a time."""

    def __init__(self, equation: ModalEquation, cases: Cases, like: BackendArray, slab: int | None, window: int):
        """`like` is any row of modes, (1, M)."""
        self._xp, kernel = equation.xp, held_kernel(equation, cases, window)
        self._marcher = Marcher(equation.backend, cases, kernel, like, slab=slab, differentiate=True)

    def __call__(self, values: BackendArray) -> BackendArray:
        xp, (cases, steps, modes) = self._xp, values.shape
        source = xp.concatenate([xp.zeros((cases, 1, modes), values.dtype), values], axis=1)
        no_shapes = (xp.zeros((cases, steps, 0), values.dtype), source[:, :0])
        forcing = Forcing(xp.arange(cases, dtype=np.int32), *no_shapes, source)
        return self._marcher.advance(forcing, np.ones(steps, bool)).dtu
