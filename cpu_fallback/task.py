"""The contract of the marching kernel, which every backend implements.

With d the first or second backward difference of u, each case advances every mode by

    inertia · Σ_j κ[n−j] d[j] = λ((1−θ) u[n] + θ u[n−1]) + F[n],      dtu[n] = scale · Σ_j κ[n−j] d[j].

A scheme has inertia = scale = τ^−α. With inertia = 0 and λ = −1 the kernel differentiates: u = F.
"""

from typing import Any, NamedTuple

BLOCK = 8
"""Steps that share one pass over the memory state."""

# Columns of `MarchTask.rule`. SECOND is 1 where d is the second difference, else 0.
INERTIA, THETA, SECOND, SCALE = range(4)

# Rows of `MarchTask.state`: u, its last difference (0 for first differences), Q exponential sums,
# then a ring of the last L differences, with d[n] in its row (n − 1) mod L.
VALUE, SLOPE, MEMORY = range(3)


class MarchTask(NamedTuple):
    """One launch: C cases, M modes, S steps, in contiguous arrays of the backend.

    Arrays marked * are all float64 or all complex128; other floats are float64, and indices int32.
    S is a multiple of BLOCK, except in the last launch of a march.
    """

    done: int  # steps marched by earlier launches
    eigenvalues: Any  # * (E, M): E is 1 where all cases share them, or else C
    rule: Any  # (C, 4)
    head: Any  # (C, L + BLOCK): κ[0], κ[1], ...; L is a multiple of BLOCK
    tail: Any  # (C, Q): κ[L + 1 + i] = Σ_q tail[q] · r_q^i
    powers: Any  # (BLOCK + 1, Q): r_q^i
    state: Any  # * (C, MEMORY + Q + L, M), advanced in place

    # F[n] = amplitudes[c, n] @ shapes[k] + (1−θ) source[k, n + 1] + θ source[k, n], with k = dataset[c]
    dataset: Any  # (C,)
    amplitudes: Any  # * (C, S, R); R may be 0
    shapes: Any  # * (K, R, M)
    source: Any  # * (K, S + 1, M), or None

    slots: Any  # (S,): the row of `u` and `dtu` that receives each step, or −1
    u: Any  # * (C, rows, M)
    dtu: Any  # * (C, rows, M)
    weights: Any  # (E, 2, M), or None
    sums: Any  # (C, 3, S), or None: Σ weights[0]|u|², Σ weights[1]|u|², Σ weights[0]|dtu|² are added to it
