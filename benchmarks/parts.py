"""The machine's limit and the marching kernel, each alone on data that are already in cache."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from cpu_fallback.task import BLOCK, MEMORY, MarchTask
from gpufrac.backend.cpu import CpuBackend
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.compression import compress

MODES, STEPS, REPEATS = 1023, 4096, 16


def dgemm():
    """A function to time, and its flops."""
    a, product = np.random.default_rng(0).random((2, 1000, 1000))
    return lambda: np.matmul(a, a, out=product), 2e9


def kernel():
    """A function to time, its mode-steps, and the flops of one."""
    compressed = compress([(SCHEMES["be"].kernel, np.array([0.5]))], STEPS)
    terms, steps = compressed.tail.shape[1], STEPS
    task = MarchTask(
        done=0,
        eigenvalues=-((np.pi * np.arange(1, MODES + 1)[None]) ** 2),
        rule=np.array([[64.0, 0, 0, 64]]),
        head=compressed.head,
        tail=compressed.tail,
        powers=compressed.powers,
        state=np.ones((1, MEMORY + terms + compressed.window, MODES)) * (np.arange(2 + terms + BLOCK) == 0)[:, None],
        dataset=np.zeros(1, np.int32),
        amplitudes=np.ones((1, steps, 1)),
        shapes=np.ones((1, 1, MODES)),
        source=None,
        slots=np.full(steps, -1, np.int32),
        u=np.zeros((1, 0, MODES)),
        dtu=np.zeros((1, 0, MODES)),
        weights=np.ones((1, 2, MODES)),
        sums=np.zeros((1, 3, steps)),
    )
    # The sums are read, fed and decayed; the ring and the triangle; the forcing, the step itself and the squares.
    flops = 4 * terms + terms / BLOCK + 2 * compressed.window + (BLOCK - 1) + 2 + 16 + 8
    return lambda: CpuBackend().march(task), MODES * steps, flops


def side_by_side(*functions):
    """What a second thread can give on this machine, with nothing shared."""

    def run():
        with ThreadPoolExecutor(len(functions)) as pool:
            list(pool.map(lambda function: [function() for _ in range(REPEATS)], functions))

    return run
