"""Each scheme for a nonlinear system, by O(N²) sums and Newton's method. It shares no code with gpufrac."""

from dataclasses import dataclass
from math import factorial

import numpy as np
from direct import l1_weights, quadrature_weights
from scipy.linalg import fractional_matrix_power, toeplitz
from scipy.special import gamma

ROOT6 = np.sqrt(6)
RADAU5 = np.array(
    [
        [(88 - 7 * ROOT6) / 360, (296 - 169 * ROOT6) / 1800, (-2 + 3 * ROOT6) / 225],
        [(296 + 169 * ROOT6) / 1800, (88 + 7 * ROOT6) / 360, (-2 - 3 * ROOT6) / 225],
        [(16 - ROOT6) / 36, (16 + ROOT6) / 36, 1 / 9],
    ]
)
# Of Av + f and its derivatives at 0, in the first steps: Jin, Li and Zhou, SIAM J. Sci. Comput. 39 (2017).
CORRECTIONS = {
    2: [[1 / 2]],
    3: [[11 / 12, -5 / 12], [1 / 12, 0]],
    4: [[31 / 24, -7 / 6, 3 / 8], [1 / 6, -1 / 12, 0], [0, 0, 0]],
    5: [
        [1181 / 720, -177 / 80, 341 / 240, -251 / 720],
        [59 / 240, -29 / 120, 19 / 240, 0],
        [1 / 240, -1 / 240, 0, 0],
        [-1 / 720, 0, 0, 0],
    ],
    6: [
        [2837 / 1440, -2543 / 720, 17 / 5, -1201 / 720, 95 / 288],
        [77 / 240, -7 / 15, 73 / 240, -3 / 40, 0],
        [1 / 96, -1 / 60, 1 / 160, 0, 0],
        [-1 / 360, 1 / 720, 0, 0, 0],
        [0, 0, 0, 0, 0],
    ],
}


@dataclass
class Unknown:
    terms: list  # of (order, weight)
    operator: np.ndarray
    v: np.ndarray
    w: np.ndarray

    @property
    def order(self):
        return max(order for order, _ in self.terms)


def newton(residual, start):
    """In real numbers, so that f need not be analytic."""
    shape, dtype, x = start.shape, start.dtype, start.ravel().view(float).copy()

    def real(x):
        return np.ascontiguousarray(residual(x.view(dtype).reshape(shape))).ravel().view(float)

    for _ in range(40):
        here = real(x)
        jacobian = np.transpose([(real(x + 1e-7 * unit) - here) / 1e-7 for unit in np.eye(len(x))])
        x = x - (change := np.linalg.solve(jacobian, here))
        if np.abs(change).max() < 1e-13 * np.abs(x).max():
            return x.view(dtype).reshape(shape)
    raise ArithmeticError("Newton's method has not converged")


def derivative_matrix(scheme, order, t):
    """It acts on u − v, less t·w above order 1, at all stages after 0."""
    lengths, count = np.diff(t), len(t) - 1
    if scheme == "radau5" or (scheme == "be" and np.ptp(lengths) > 1e-12):
        inverse = np.linalg.inv(RADAU5 if scheme == "radau5" else np.eye(1))
        whole = np.kron(np.diag(1 / lengths), inverse)
        whole -= np.kron(np.diag(1 / lengths[1:], -1), np.outer(inverse.sum(axis=1), np.eye(len(inverse))[-1]))
        return fractional_matrix_power(whole, order).real
    rises = np.eye(count) - np.eye(count, k=-1)
    if not scheme.startswith("l1"):
        weights = quadrature_weights(int(scheme[3]) if scheme.startswith("bdf") else 1, order, count)
        return np.tril(toeplitz(weights.astype(float))) / t[1] ** order
    if order > 1:
        return np.tril(toeplitz(l1_weights(order, count).astype(float))) @ rises @ rises / t[1] ** order
    powers = np.where(t[1:, None] > t, np.abs(t[1:, None] - t) ** (1 - order), 0)
    return -np.diff(powers, axis=1) / lengths / gamma(2 - order) @ rises


def theta(scheme, order):
    return {"explicit": 1, "cn": order / 2, "l1": 0.5 * (order > 1)}.get(
        scheme.replace("nc", "n").replace("1c", "1"), 0
    )


def corrections(scheme, unknown, samples, tau):
    """What the first steps gain, from samples of f(t, v + t·w) at the steps."""
    if not scheme.endswith("c"):
        return []
    mixing = theta(scheme, unknown.order)
    table = np.array(CORRECTIONS[int(scheme[3])] if scheme.startswith("bdf") else [[0.5 - 1.5 * mixing, mixing / 2]])
    size = len(table) + (len(table) > 1)
    taylor = np.polynomial.polynomial.polyfit(np.arange(size), samples[:size], size - 1)
    derivatives = np.array([taylor[k] * factorial(k) for k in range(len(table))])
    derivatives[0] += unknown.operator @ unknown.v
    derivatives[1:2] += tau * unknown.operator @ unknown.w * (unknown.order > 1)
    return table.T @ derivatives


def solve(scheme, unknowns, source, t):
    """u, Au, the left side and f at the steps, each (N + 1, unknowns, points). `source(t, *fields)` lists each f."""
    stages = 3 if scheme == "radau5" else 1
    times = np.r_[0, (t[:-1, None] + np.diff(t)[:, None] * RADAU5.sum(axis=1)[-stages:]).ravel()]
    v, w = np.array([one.v for one in unknowns]), np.array([one.w * (one.order > 1) for one in unknowns])
    u = np.zeros((len(times), *v.shape), np.result_type(v, *source(0, *v), *(one.operator for one in unknowns)))
    u[0], samples = v, np.array([source(time, *(v + time * w)) for time in t[:7]])
    gains = [corrections(scheme, one, samples[:, k], t[1]) for k, one in enumerate(unknowns)]
    matrices = [[(order, c * derivative_matrix(scheme, order, t)) for order, c in one.terms] for one in unknowns]
    if scheme == "l1":  # beside an order above 1, a lower term is the mean of both ends
        mean = (np.eye(len(t) - 1) + np.eye(len(t) - 1, k=-1)) / 2
        matrices = [
            [(order, mean @ matrix if order < 1 < one.order else matrix) for order, matrix in own]
            for one, own in zip(unknowns, matrices, strict=True)
        ]

    def of_operator(fields):
        return np.array([one.operator @ field for one, field in zip(unknowns, fields, strict=True)])

    def right(n):
        return of_operator(u[n]) + np.array(source(times[n], *u[n]))

    def left(n):
        line = times[1:, None, None] * w
        return np.array(
            [
                sum(matrix[n - 1] @ (u[1:] - v - line * (order > 1))[:, k] for order, matrix in own)
                for k, own in enumerate(matrices)
            ]
        )

    thetas = np.array([[theta(scheme, one.order)] for one in unknowns])
    for first in range(1, len(times), stages):
        rows = range(first, first + stages)
        gained = np.array([own[first - 1] if first <= len(own) else 0 * v[0] for own in gains])

        def residual(values, rows=rows, gained=gained):
            u[rows] = values
            return np.array([left(n) - (1 - thetas) * right(n) - thetas * right(n - 1) - gained for n in rows])

        u[rows] = v + t[1] * w if scheme == "bdf2" and first == 1 else newton(residual, u[[first - 1] * stages])
    steps = range(0, len(times), stages)
    derivatives = [left(n) if n else 0 * v for n in steps]
    sources = [source(times[n], *u[n]) for n in steps]
    return u[steps], np.array([of_operator(u[n]) for n in steps]), np.array(derivatives), np.array(sources)
