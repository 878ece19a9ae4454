"""An expert's own code for a linear problem in modes: Laplace inversion on a hyperbola, with a second as its check.

The parameters are the optimal ones of Weideman and Trefethen, "Parabolic and hyperbolic contours for computing the
Bromwich integral", Math. Comp. 76 (2007). It uses nothing of gpufrac.
"""

import numpy as np
from scipy import fft

SIZE = 1023
TIMES = np.geomspace(1e-6, 1, 25)
ACCURACIES = (1e-11, 1e-9)  # of the solution, and of its check
ALLOWED_DIFFERENCE = 1e-5


def quadrature(times, accuracy):
    """Return the nodes z above the real axis, and the matrix that takes G(z) to a g(t) of which it is the real part."""
    angles = np.linspace(np.pi / 4, np.pi / 2, 402)[1:-1]
    to_cut = np.pi - 2 * angles
    excess = 4 * angles - np.pi
    lengths = np.arccosh((to_cut * times[-1] / times[0] + excess) / (excess * np.sin(angles)))
    digits_per_node = np.pi * to_cut / lengths
    best = digits_per_node.argmax()
    count = int(np.ceil(np.log(1 / accuracy) / digits_per_node[best]))

    spacing = lengths[best] / count
    scale = np.pi * excess[best] / (spacing * times[-1])
    arguments = 1j * spacing * np.arange(0.5, count) - angles[best]
    nodes = scale * (1 + np.sin(arguments))
    weights = spacing * scale / np.pi * np.cos(arguments)
    return nodes, weights * np.exp(times[:, None] * nodes)


def summed_fractions(matrix, shifts, rates):
    """Return the real part of matrix @ 1/(shift + rate), with two real products in place of a complex one."""
    sums = np.add.outer(shifts.real, rates)
    inverse_squares = np.square(sums)
    inverse_squares += np.square(shifts.imag)[:, None]
    np.divide(1, inverse_squares, out=inverse_squares)
    sums *= inverse_squares
    total = np.ascontiguousarray(matrix.real) @ sums
    total += (matrix.imag * shifts.imag) @ inverse_squares
    return total


def relaxations(rules, rates, alpha):
    """Return E_α(−rate·t^α) by each rule, as (times, rates).

    For α > 1 the transform has two conjugate poles with the residue 1/α. What the rule makes of them is replaced by
    their exact terms.
    """
    found = [summed_fractions(matrix * nodes ** (alpha - 1), nodes**alpha, rates) for nodes, matrix in rules]
    if alpha > 1:
        poles = rates ** (1 / alpha) * np.exp(1j * np.pi / alpha)
        waves = 2 * np.exp(TIMES[:, None] * poles).real
        for values, (nodes, matrix) in zip(found, rules, strict=True):
            fractions = 1 / (nodes[:, None] - poles) + 1 / (nodes[:, None] - poles.conj())
            values += (waves - (matrix @ fractions).real) / alpha
    return found


def rough_rod(alphas):
    """Solve ∂^α u = u″ + x(1 − x) on (0, 1), from u = 1 for x < ½ and 0 beyond. Return u as (alphas, times, nodes)."""
    numbers = np.arange(1, SIZE + 1)
    x = numbers / (SIZE + 1)
    rates = (np.pi * numbers) ** 2
    steady = fft.dst(x * (1 - x), 1, norm="ortho") / rates
    transient = fft.dst(np.where(x < 0.5, 1.0, 0.0), 1, norm="ortho") - steady
    rules = [quadrature(TIMES, accuracy) for accuracy in ACCURACIES]

    fields = np.empty((len(alphas), len(TIMES), SIZE))
    for row, alpha in enumerate(alphas):
        kept, check = relaxations(rules, rates, alpha)
        difference = np.linalg.norm((kept - check) * transient, axis=1).max()
        if not difference < ALLOWED_DIFFERENCE:
            raise ArithmeticError(f"the two contours differ by {difference:.0e} at alpha = {alpha}")
        fields[row] = fft.dst(steady + kept * transient, 1, norm="ortho")
    return fields
