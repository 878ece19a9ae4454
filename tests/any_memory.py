"""Linear equations with any kernels, solved by Laplace inversion. It shares nothing with gpufrac.

An equation is a list of terms, as users write them. Its poles must lie within the contour.
"""

import math

import numpy as np

NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)


def inverse(transform, times, right=4.0, height=10.0):
    """The upper half of the contour goes up from `right` to `height`, and then to the left without end."""
    corners = np.r_[right + 1j * np.linspace(0, height, 9), right + 1j * height - 1.15 ** np.arange(58)]
    halves = np.diff(corners)[:, None] / 2
    z = (corners[:-1, None] + halves * (1 + NODES)).ravel()
    factors = np.exp(np.outer(times, z)) * (halves * WEIGHTS).ravel()
    return np.tensordot(factors, transform(z), 1).imag / np.pi


def kernel_transform(term, z):
    order = term["order"]
    z = z + term.get("tempering", 0)
    if term.get("kernel") == "caputo-fabrizio":
        return 1 / ((1 - order) * z + order)
    if term.get("kernel") == "atangana-baleanu":
        return z ** (order - 1) / ((1 - order) * z**order + order)
    return z ** (order - math.ceil(order))


def solution(terms, eigenvalue, coupling, starts, forcing, times, **contour):
    """Solve Σ terms = eigenvalue·u + coupling @ u + forcing, with a constant forcing, and return (times, unknowns).

    `terms` and `starts` hold, by the name of each unknown, its terms and its value and derivatives at t = 0.
    """
    names = list(terms)

    def transform(z):
        matrix = np.zeros((len(z), len(names), len(names)), complex) - coupling - eigenvalue * np.eye(len(names))
        right = np.outer(1 / z, forcing)
        for row, name in enumerate(names):
            for term in terms[name]:
                read = term["of"] if term.get("of") in names else name
                factor = (
                    term.get("weight", 1)
                    * kernel_transform(term, z)
                    * (eigenvalue if term.get("of") == f"A{name}" else 1)
                )
                whole = math.ceil(term["order"])
                matrix[:, row, names.index(read)] += factor * z**whole
                if term.get("kernel") != "riemann-liouville":
                    right[:, row] += factor * sum(z ** (whole - 1 - k) * u for k, u in enumerate(starts[read][:whole]))
        return np.linalg.solve(matrix, right[..., None])[..., 0]

    return inverse(transform, times, **contour)
