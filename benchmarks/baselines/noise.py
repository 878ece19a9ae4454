"""The usual loop for stochastic subdiffusion: backward Euler with full memory, in modes, on all paths at once."""

import numpy as np


def final_modes(alpha, rates, weights, paths, steps):
    """Return the modes at t = 1 of ∂^α u = −rates·u + weights·dW/dt with u(0) = 0, as (paths, modes)."""
    random = np.random.default_rng(0)
    tau = 1 / steps
    kernel = np.cumprod(np.r_[1, 1 - (alpha + 1) / np.arange(1, steps + 1)]) * tau**-alpha
    backwards = kernel[::-1].copy()
    u = np.zeros((steps + 1, paths * len(rates)))
    for n in range(1, steps + 1):
        memory = (backwards[steps - n : steps] @ u[:n]).reshape(paths, -1)
        noise = random.standard_normal(memory.shape) * (weights / np.sqrt(tau))
        u[n] = ((noise - memory) / (kernel[0] + rates)).ravel()
    return u[-1].reshape(paths, -1)
