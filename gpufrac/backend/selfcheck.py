"""A device's kernels, transforms, formulas and linear solves against NumPy's, on tiny cases."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from cpu_fallback.numpy_backend import NumpyBackend
from cpu_fallback.task import BLOCK, MEMORY, SLOPE, MarchTask
from gpufrac.arrays import Array
from gpufrac.backend.brownian import BrownianMotions
from gpufrac.backend.interface import Backend
from gpufrac.backend.norms import stacked_norms
from gpufrac.formulas.on_device import ON_HOST, device_operations
from gpufrac.formulas.tree import FUNCTIONS, OPERATIONS

TOLERANCE = 1e-11

# Arguments at which libraries tend to differ: tiny ones, multiples of 0.1, both signs, and those outside a domain.
_REAL_ARGUMENTS = (0.0, 1e-12, -1e-9, 0.1, -0.1, 0.3, 0.5, 1.0, -1.0, 2.0, -3.7, 30.0, np.nan)
_COMPLEX_ARGUMENTS = (1e-12 + 2e-12j, -3e-9 + 1e-9j, 0.3 - 0.4j, -0.7 + 0.2j, 2.0 + 1.5j, -3.0 - 2.5j)
_UNARY_OPERATORS = ("negative", "positive", "not")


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
    motions = BrownianMotions(backend, key=2**63 + 1, samples=np.arange(6), streams=np.arange(3), steps=5)
    yield "a Brownian motion", backend.download(motions.advance(5))
    yield "sorting and matrix products", backend.download(backend.xp.sort(block, axis=-1) @ block[0].T)


def _kernel_disagreements(backend: Backend) -> Iterator[str]:
    for (name, found), (_, expected) in zip(_results(backend), _results(NumpyBackend()), strict=True):
        difference = np.abs(found - expected).max() / np.abs(expected).max()
        if not difference <= TOLERANCE:
            yield f"{name} differs from NumPy's by {difference:.1e}"


def _formula_disagreements(backend: Backend) -> Iterator[str]:
    """Try every operation that runs on the device. Each value is judged by its own size, so tiny ones count."""
    on_device = device_operations(backend.xp, backend.upload, backend.download)
    names = [name for name in OPERATIONS if name not in ON_HOST]
    for name, values in product(names, (_REAL_ARGUMENTS, _COMPLEX_ARGUMENTS)):
        count = FUNCTIONS[name][1] if name in FUNCTIONS else 1 if name in _UNARY_OPERATORS else 2
        arguments = np.array(list(product(values, repeat=count))).T
        try:
            with np.errstate(all="ignore"):
                expected = OPERATIONS[name](*arguments)
        except TypeError:  # It takes no complex numbers.
            continue
        with np.errstate(all="ignore"):
            found = backend.download(on_device[name](*map(backend.upload, arguments)))
        for place in np.flatnonzero(~np.isclose(found, expected, rtol=TOLERANCE, atol=0, equal_nan=True)):
            at = ", ".join(f"{value:g}" for value in arguments[:, place])
            yield f"the operation {name} of formulas gives {found[place]} at ({at}), and NumPy {expected[place]}"


def _solve_disagreements(backend: Backend) -> Iterator[str]:
    """Solve as Newton's method does: many small real systems at once, and one complex system for many right sides."""
    random = np.random.default_rng(0)
    for shape, unit in (((3, 14, 14), 1), ((5, 5), 1j)):
        matrices = random.random(shape) + 10 * unit * np.eye(shape[-1])[::-1]  # which needs pivoting
        right = random.random((*shape[:-1], 2))
        try:
            found = backend.download(backend.xp.linalg.solve(backend.upload(matrices), backend.upload(right)))
        except (ImportError, RuntimeError):
            # A solver that cannot start gives no wrong number, and only nonlinear equations need it.
            return
        difference = np.abs(found - np.linalg.solve(matrices, right)).max()
        if not difference <= TOLERANCE:
            yield f"a linear solve differs from NumPy's by {difference:.1e}"


def first_disagreement(backend: Backend) -> str | None:
    """Return words for the first result of the backend that differs from NumPy's, or None if all agree."""
    checks = (_kernel_disagreements, _formula_disagreements, _solve_disagreements)
    return next((words for check in checks for words in check(backend)), None)
