"""Other ways to solve one case, most on the modes of the Dirichlet Laplacian. Each returns the solution at t = 1."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, sparse
from scipy.linalg import lapack
from scipy.sparse import linalg


@dataclass(frozen=True)
class Modal:
    """∂_t^α u = λu + g(t)·shape with u(0) = v, for α < 1."""

    eigenvalues: np.ndarray
    v: np.ndarray
    shape: np.ndarray
    g: object

    @classmethod
    def line(cls, size, g, diffusivity=1.0):
        x = np.arange(1, size + 1) / (size + 1)
        v, shape = fft.dst(np.array([x < 0.5, x * (1 - x)]), 1, norm="ortho")
        return cls(-diffusivity * (np.pi * np.arange(1, size + 1)) ** 2, v, shape, g)

    def every(self, stride):
        return Modal(self.eigenvalues[::stride], self.v[::stride], self.shape[::stride], self.g)


def textbook(modal, alpha, steps):
    """Backward Euler, all modes at once, with one contiguous matrix-vector product a step."""
    weights = np.cumprod(np.r_[1, 1 - (alpha + 1) / np.arange(1, steps + 1)]) * steps**alpha
    backwards, g = weights[::-1].copy(), modal.g(np.arange(steps + 1) / steps)
    constant, inverse = modal.eigenvalues * modal.v, 1 / (weights[0] - modal.eigenvalues)
    e = np.zeros((steps + 1, len(modal.v)))
    for n in range(1, steps + 1):
        e[n] = (constant + g[n] * modal.shape - backwards[steps - n : steps] @ e[:n]) * inverse
    return modal.v + e[-1]


def all_at_once(modal, alpha, steps, threads=1):
    """Backward Euler by FFT on a circle, padded four times: real transforms, on as many modes as stay in cache.

    It forms u at every step, which the norms need, but does not take them.
    """
    size = 4 * steps
    damping = 1e-16 ** (np.arange(steps + 1) / (size + steps))
    xi = damping[1] * np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size)
    symbol = (steps * (1 - xi)) ** alpha
    of_v = symbol * xi / (1 - xi)
    of_source = fft.rfft(np.r_[0, modal.g(np.arange(1, steps + 1) / steps)] * damping, size)
    data, spectra = np.stack([modal.v, modal.shape], axis=1), np.stack([of_v, of_source]).view(float)
    final, growth = np.empty(len(modal.v)), 1 / damping
    for first in range(0, len(final), 4 * threads):
        modes = slice(first, first + 4 * threads)
        transformed = (data[modes] @ spectra).view(complex)
        transformed /= symbol - modal.eigenvalues[modes, None]
        u = fft.irfft(transformed, size, overwrite_x=True, workers=threads)[:, : steps + 1] * growth
        final[modes] = u[:, -1]
    return final


def pycaputo(modal, alpha, steps, method="L1", grading=1.0):
    from pycaputo.controller import GradedController
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode import caputo
    from pycaputo.stepping import evolve

    class Linear(getattr(caputo, method)):
        def solve(self, t, y0, c, r):
            return (r + c * modal.g(t) * modal.shape) / (1 - c * modal.eigenvalues)

    widths = np.diff(np.linspace(0, 1, steps + 1) ** grading)
    stepper = Linear(
        ds=(CaputoDerivative(alpha),) * len(modal.v),
        control=GradedController(tstart=0.0, tfinal=1.0, nsteps=steps, timesteps=widths),
        source=lambda t, y: modal.eigenvalues * y + modal.g(t) * modal.shape,
        source_jac=None,
        y0=(modal.v,),
    )
    for event in evolve(stepper, dtinit=widths[0]):
        last = event
    assert abs(last.t - 1) < 1e-10
    return last.y


def fdeint(modal, alpha, steps, threads=1):
    import torch
    from FDEint import FDEint

    torch.set_num_threads(threads)
    lam, v, shape = (torch.from_numpy(array.copy()) for array in (modal.eigenvalues, modal.v, modal.shape))
    times = torch.linspace(0, 1, steps + 1, dtype=torch.float64)
    with torch.no_grad():
        path = FDEint(lambda t, y: lam * y + modal.g(t.item()) * shape, times, v[None], alpha, 1 / steps, torch.float64)
    return path[0, -1].numpy()


def sparse_loop(matrix, v, alpha, steps):
    """Backward Euler on the nodes: one factorisation, in SuperLU's best ordering, and one product a step."""
    weights = np.cumprod(np.r_[1, 1 - (alpha + 1) / np.arange(1, steps + 1)]) * steps**alpha
    shifted = sparse.csc_array(weights[0] * sparse.eye_array(len(v)) - matrix)
    solve = linalg.splu(shifted, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve
    backwards, constant, e = weights[::-1].copy(), matrix @ v, np.zeros((steps + 1, len(v)))
    for n in range(1, steps + 1):
        e[n] = solve(constant - backwards[steps - n : steps] @ e[:n])
    return v + e[-1]


def column_loop(alpha, dispersion, capacity, size, final_time, steps):
    """The outlet of the example `tracer` at each step: backward Euler, with one tridiagonal factorisation."""
    tau, up, down = final_time / steps, dispersion * size**2 + size / 2, dispersion * size**2 - size / 2
    weights = capacity * np.cumprod(np.r_[1, 1 - (alpha + 1) / np.arange(1, steps + 1)]) / tau**alpha
    weights[:2] += 1 / tau, -1 / tau
    diagonal = weights[0] + np.r_[up, np.full(size - 2, up + down), down + size]
    *factors, _ = lapack.dgttrf(np.full(size - 1, -up), diagonal, np.full(size - 1, -down))
    backwards, u = weights[::-1].copy(), np.zeros((steps + 1, size))
    for n in range(1, steps + 1):
        right = -(backwards[steps - n : steps] @ u[:n])
        right[0] += size * ((n - 0.5) * tau < 0.2)
        u[n] = lapack.dgttrs(*factors, right)[0]
    return u[:, -1]
