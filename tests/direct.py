"""The schemes as the paper writes them: O(N²) sums over u itself, sharing no code with gpufrac."""

from functools import cache

import mpmath
import numpy as np

BDF_CORRECTIONS = {
    2: [[1 / 2]],
    3: [[11 / 12, -5 / 12], [1 / 12, 0]],
    4: [[31 / 24, -7 / 6, 3 / 8], [1 / 6, -1 / 12, 0], [0, 0, 0]],
}


def long_doubles(values):
    return np.array([np.longdouble(mpmath.nstr(value, 25)) for value in values])


@cache
@mpmath.workdps(60)
def quadrature_weights(k, alpha, count):
    """Coefficients of δ(ξ)^α for the BDF method of order k."""
    delta = [sum((-1) ** i * mpmath.binomial(j, i) / j for j in range(1, k + 1)) for i in range(k + 1)]
    alpha = mpmath.mpf(alpha)
    weights = [delta[0] ** alpha]
    for n in range(1, count):
        terms = (((alpha + 1) * i - n) * delta[i] * weights[n - i] for i in range(1, min(n, k) + 1))
        weights.append(sum(terms) / (n * delta[0]))
    return long_doubles(weights)


@cache
@mpmath.workdps(40)
def l1_weights(alpha, count):
    power = int(np.ceil(alpha)) - mpmath.mpf(alpha)
    rises = (mpmath.mpf(j + 1) ** power - (mpmath.mpf(j) ** power if j else 0) for j in range(count))
    return long_doubles(rise / mpmath.gamma(1 + power) for rise in rises)


def step(scheme, alpha, tau, source, v, w, apply, solve, extra=None):
    """u and dtu at steps 0..N, from the source at those steps.

    `apply(u)` is Au, and `solve(a, b, r)` is the x with (a − bA)x = r. `extra[n]` is added to equation n.
    """
    steps, w = len(source) - 1, w * (alpha > 1)
    theta = {"explicit": 1, "cn": alpha / 2, "l1": 0.5 * (alpha > 1)}.get(scheme, 0)
    scale = np.longdouble(tau) ** -np.longdouble(alpha)
    u = np.zeros((steps + 1, len(v)), np.result_type(np.longdouble, source, v, w, apply(v)))
    dtu, u[0] = np.zeros_like(u), v

    def derivative(n):
        if scheme not in ("l1", "pcdg"):
            weights = quadrature_weights(int(scheme[3]) if scheme.startswith("bdf") else 1, alpha, steps + 1)
            return scale * (weights[n::-1] @ (u[: n + 1] - v - np.longdouble(tau) * np.arange(n + 1)[:, None] * w))
        a, rises = l1_weights(alpha, steps + 1), np.diff(u[: n + 1], axis=0)
        if alpha <= 1:
            return scale * (a[n - 1 :: -1] @ rises)
        j = np.arange(1, n)
        return scale * (a[0] * rises[-1] - (a[n - j - 1] - a[n - j]) @ rises[:-1] - a[n - 1] * tau * w)

    order = int(scheme[3]) if scheme.startswith("bdf") else 1
    leading = scale * (l1_weights(alpha, 1) if scheme in ("l1", "pcdg") else quadrature_weights(order, alpha, 1))[0]
    for n in range(1, steps + 1):
        if scheme == "bdf2" and n == 1:
            u[1] = v + tau * w
            continue
        known = theta * (apply(u[n - 1]) + source[n - 1]) if theta else 0
        known = known + (1 - theta) * source[n] + (extra[n] if extra and n in extra else 0)
        u[n] = solve(leading, 1 - theta, known - derivative(n))
        dtu[n] = derivative(n)
    return u, dtu


def diagonal(scheme, alpha, final_time, eigenvalues, source, v, w, extra=None):
    lam = np.asarray(eigenvalues) * np.longdouble(1)
    tau = np.longdouble(final_time) / (len(source) - 1)
    return step(scheme, alpha, tau, source, v, w, lambda u: lam * u, lambda a, b, r: r / (a - b * lam), extra)


def with_matrices(scheme, alpha, final_time, stiffness, mass, source, v, w):
    """For A = −M⁻¹K, by sparse solves. Returns u, Au and dtu."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    stiffness, mass = sparse.csc_array(stiffness, dtype=complex), sparse.csc_array(mass, dtype=complex)
    mass_solver = splu(mass)
    factored = cache(lambda a, b: splu(sparse.csc_array(float(a) * mass + b * stiffness)))

    def apply(u):
        return -mass_solver.solve(stiffness @ u.astype(complex))

    def solve(a, b, r):
        return factored(a, b).solve(mass @ r.astype(complex))

    u, dtu = step(scheme, alpha, final_time / (len(source) - 1), source, v, w, apply, solve)
    return u.astype(complex), np.array([apply(row) for row in u]), dtu.astype(complex)


def statistics(scheme, alpha, tau, p, norm, u, Au, dtu, f):
    """`norm` takes the space norm of each row."""
    first = 2 if scheme == "bdf2" else 1
    first_f = 0 if scheme in ("cn", "explicit") or (scheme == "l1" and alpha > 1) else first
    end = -1 if scheme == "explicit" else None

    def strong(a):
        return float(np.max(a, initial=0) if p == np.inf else (tau * np.sum(a**p)) ** (1 / p))

    def weak(a):
        return float(np.max(np.sort(a)[::-1] * (tau * np.arange(1, len(a) + 1)) ** (1 / p), initial=0))

    of_Au, of_dtu = norm(Au)[first:end], norm(dtu)[first:]
    return {
        "norm_u": strong(norm(u)[1:]),
        "norm_Au": strong(of_Au),
        "norm_dtu": strong(of_dtu),
        "norm_f": strong(norm(f)[first_f:end]),
        "weak_Au": weak(of_Au),
        "weak_dtu": weak(of_dtu),
    }


def lq(q, weight=1.0):
    return lambda rows: np.abs(rows).max(axis=1) if q == np.inf else (weight * np.abs(rows) ** q).sum(axis=1) ** (1 / q)


def second_difference(size, spacing, boundary):
    """−Δ in one dimension, by its stencil."""
    matrix = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    if boundary == "neumann":
        matrix[0, 0] -= 1
        matrix[-1, -1] -= 1
    if boundary == "periodic":
        matrix[0, -1] -= 1
        matrix[-1, 0] -= 1
    return matrix / spacing**2
