"""Matrices that several tests share, and their eigenvalues as gpufrac finds them."""

import direct
import numpy as np
from scipy import sparse

import gpufrac as gf


def advection(size, speed):
    return direct.second_difference(size, 1 / (size + 1), "dirichlet") + speed * (size + 1) / 2 * (
        np.eye(size, k=1) - np.eye(size, k=-1)
    )


def line(size, boundary="dirichlet"):
    if boundary == "dirichlet":
        return sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")
    return sparse.csr_array(direct.second_difference(size, 1, boundary))


def graded(size, grading=3):
    widths = np.diff(np.linspace(0, 1, size + 2) ** grading)
    stiffness = sparse.diags_array(
        [-1 / widths[1:-1], 1 / widths[:-1] + 1 / widths[1:], -1 / widths[1:-1]], offsets=[-1, 0, 1]
    )
    return stiffness, sparse.diags_array(
        [widths[1:-1] / 6, (widths[:-1] + widths[1:]) / 3, widths[1:-1] / 6], offsets=[-1, 0, 1]
    )


def slowest(**keys):
    """The eigenvalues of −A, nearest zero first."""
    values = -gf.Matrix(**keys).spectrum
    return values[np.argsort(np.abs(values))]
