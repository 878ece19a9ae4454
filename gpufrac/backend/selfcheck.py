"""A backend's kernels, transforms and array operations against NumPy's, on a tiny case."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from cpu_fallback.numpy_backend import NumpyBackend
from cpu_fallback.task import BLOCK, MEMORY, SLOPE, MarchTask
from gpufrac.arrays import Array
from gpufrac.backend.interface import Backend
from gpufrac.backend.norms import stacked_norms

TOLERANCE = 1e-11


def _sample_task(is_complex: bool, with_sums: bool, shares_spectrum: bool) -> MarchTask:
    random = np.random.default_rng(0)
    cases, modes, steps, terms, window = 3, 45, 29 + 2 * shares_spectrum, 5, 2 * BLOCK

    def numbers(*shape: int) -> Array:
        return random.random(shape) + 1j * random.random(shape) if is_complex else random.random(shape)

    spectra = 1 if shares_spectrum else cases
    state = numbers(cases, MEMORY + terms + window, modes)
    state[0, SLOPE] = 0
    ratios, tail = np.linspace(0.7, 0.99, terms), random.random((cases, terms)) / 100
    return MarchTask(
        done=BLOCK,
        eigenvalues=-numbers(spectra, modes) * np.geomspace(0.01, 100, modes),
        rule=np.array([[3.0, 0.0, 0.0, 3.0], [5.0, 0.25, 1.0, 5.0], [2.0, 0.0, 1.0, 2.0]]),
        head=tail @ ratios[:, None] ** np.arange(-window - 1, BLOCK - 1),
        tail=tail,
        powers=ratios ** np.arange(BLOCK + 1)[:, None],
        state=state,
        dataset=np.array([1, 0, 1], np.int32),
        amplitudes=numbers(cases, steps, 2),
        shapes=numbers(2, 2, modes),
        source=numbers(2, steps + 1, modes),
        slots=np.where(np.arange(steps) % 4 == 0, np.arange(steps) // 4, -1).astype(np.int32),
        u=0 * numbers(cases, 8, modes),
        dtu=0 * numbers(cases, 8, modes),
        weights=random.random((spectra, 2, modes)) if with_sums else None,
        sums=np.zeros((cases, 3, steps)) if with_sums else None,
    )


def _results(backend: Backend) -> Iterator[tuple[str, Array]]:
    for is_complex, with_sums in product((False, True), repeat=2):
        tasks = [
            MarchTask._make(backend.upload(part) if isinstance(part, np.ndarray) else part for part in parts)
            for parts in (_sample_task(is_complex, with_sums, shares_spectrum) for shares_spectrum in (False, True))
        ]
        backend.march(*tasks)
        for task, name in product(tasks, ("u", "dtu", "sums")[: 2 + with_sums]):
            yield f"the kernel's {name}", backend.download(getattr(task, name))
    rows = np.random.default_rng(0).normal(size=(7, 70))
    for values, weight in ((rows, 0.5), (rows[:, :5] + 1j, backend.upload(rows[0, :5] ** 2))):
        yield "a norm", backend.download(stacked_norms(backend.xp, backend.upload(values), [2, 3, 4, np.inf], weight))
    block = backend.upload(np.random.default_rng(0).random((2, 5, 6)))
    for kind, axis, inverse in product(("sine", "cosine", "hartley"), (1, 2), (False, True)):
        yield f"the {kind} transform", backend.download(backend.transform(kind, block, axis, inverse))
    yield "sorting and matrix products", backend.download(backend.xp.sort(block, axis=-1) @ block[0].T)


def first_disagreement(backend: Backend) -> str | None:
    for (name, found), (_, expected) in zip(_results(backend), _results(NumpyBackend()), strict=True):
        difference = np.abs(found - expected).max() / np.abs(expected).max()
        if not difference <= TOLERANCE:
            return f"{name} differs from NumPy's by {difference:.1e}"
    return None
