"""The usual loop for ∂^α u = Δ(u³ − u − Δu) on a periodic square: stabilised L1 on a graded mesh, with FFTs.

The cube is explicit, and S·Δ(uⁿ − uⁿ⁻¹) keeps long steps stable. The memory is full, but a block of steps reads its
older part in one matrix product.
"""

import math

import numpy as np
from scipy import fft

BLOCK = 64  # steps


def final_field(initial, length, final_time, alpha, steps, grading, stabiliser):
    size = len(initial)
    waves = 2 * np.pi * size / length
    squares = np.add.outer((waves * fft.fftfreq(size)) ** 2, (waves * fft.rfftfreq(size)) ** 2)
    times = final_time * np.linspace(0, 1, steps + 1) ** grading
    lengths = np.diff(times)
    changes = np.zeros((steps, 2 * squares.size))  # of the modes in each step, as real numbers
    u = initial
    modes = fft.rfft2(u)
    for first in range(0, steps, BLOCK):
        last = min(first + BLOCK, steps)
        ages = np.maximum(times[first + 1 : last + 1, None] - times[: last + 1], 0)
        weights = -np.diff(ages ** (1 - alpha)) / (lengths[:last] * math.gamma(2 - alpha))
        older = weights[:, :first] @ changes[:first]
        for n, row in enumerate(weights, first):
            memory = (older[n - first] + row[first:n] @ changes[first:n]).view(complex).reshape(modes.shape)
            potential = fft.rfft2(u * u * u - u) + squares * modes
            change = -(memory + squares * potential) / (row[n] + squares * (squares + stabiliser))
            changes[n] = change.view(float).ravel()
            modes += change
            u = fft.irfft2(modes, u.shape)
    return u
