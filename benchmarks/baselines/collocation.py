"""What an expert might write for ∂^α u = Au + f(u): Radau collocation of u = u(0) + I^α (Au + f), in NumPy.

The mesh is fixed, and must be picked by hand. There is no step control and no estimate of the error.
"""

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from scipy.special import gamma, roots_jacobi

MAX_ITERATIONS = 200


def graded_mesh(final_time, steps, cuts, ratio):
    """Return the ends of uniform steps, of which the first is cut geometrically so many times."""
    h = final_time / steps
    return np.r_[0, h / ratio ** np.arange(cuts, 0, -1), h * np.arange(1, steps + 1)]


class Rule:
    """The polynomials through Radau's nodes in (0, 1], and their fractional integrals."""

    def __init__(self, stages):
        self.stages = stages
        self.nodes = np.r_[(1 + roots_jacobi(stages - 1, 1, 0)[0]) / 2, 1]
        self.to_legendre = np.linalg.inv(legvander(2 * self.nodes - 1, stages - 1))

    def polynomials(self, shares):
        return legvander(2 * shares - 1, self.stages - 1) @ self.to_legendre

    def integrals(self, alpha):
        """Return I^α of each polynomial at each node, by Gauss–Jacobi quadrature."""
        points, weights = roots_jacobi(self.stages, alpha - 1, 0)
        values = self.polynomials(self.nodes[:, None] * (1 + points) / 2)
        return (self.nodes[:, None] / 2) ** alpha * (weights @ values) / gamma(alpha)

    def near_quadrature(self):
        """Return points that crowd towards 1, where the next step makes the kernel singular, and their weights."""
        points, weights = leggauss(self.stages + 3)
        edges = np.r_[1 - 0.25 ** np.arange(5), 1]
        widths = np.diff(edges)[:, None]
        shares = np.ravel(edges[:-1, None] + widths * (1 + points) / 2)
        return shares, (widths * weights / 2).reshape(-1, 1) * self.polynomials(shares)


def step_weights(rule, alpha, mesh):
    """Yield for each step the weights of the right side at all earlier stages, and those at its own."""
    stages = rule.stages
    lengths = np.diff(mesh)
    times = np.ravel(mesh[:-1, None] + lengths[:, None] * rule.nodes)
    far = np.ravel(lengths[:, None] * rule.to_legendre[0]) / gamma(alpha)
    shares, near = rule.near_quadrature()
    near = near / gamma(alpha)
    local = rule.integrals(alpha)
    for n, h in enumerate(lengths):
        known = n * stages
        earlier = (times[known : known + stages, None] - times[:known]) ** (alpha - 1) * far[:known]
        if n > 0:
            distances = 1 - shares + rule.nodes[:, None] * (h / lengths[n - 1])
            earlier[:, -stages:] = lengths[n - 1] ** alpha * distances ** (alpha - 1) @ near
        yield earlier, h**alpha * local


def semilinear(f, rates, transform, alpha, initial, mesh, stages, tolerance):
    """Return u at the end of each step. `transform` is its own inverse, and turns A into −rates.

    A is implicit, in the eigenvectors of the step's matrix. f is iterated until u changes by less than the tolerance.
    """
    start = transform(initial)
    rights = np.empty((stages * (len(mesh) - 1), len(start)))
    ends = [start]
    factorised = None
    for n, (earlier, local) in enumerate(step_weights(Rule(stages), alpha, mesh)):
        if factorised is None or abs(local[0, 0] / factorised - 1) > 1e-12:
            factorised = local[0, 0]
            values, vectors = np.linalg.eig(local)
            inverse = np.linalg.inv(vectors)
            damping = 1 / (1 + values[:, None] * rates)
        known = start + earlier @ rights[: n * stages]
        u = np.tile(ends[-1], (stages, 1))
        for _ in range(MAX_ITERATIONS):
            source = transform(f(transform(u)))
            previous = u
            u = (vectors @ (damping * (inverse @ (known + local @ source)))).real
            if np.abs(u - previous).max() < tolerance:
                break
        rights[n * stages : (n + 1) * stages] = source - rates * u
        ends.append(u[-1])
    return transform(np.array(ends[1:]))
