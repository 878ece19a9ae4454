"""Solutions of Σ weight·∂^order u = λu + f by Laplace inversion on a parabola. It shares nothing with gpufrac."""

from dataclasses import dataclass
from fractions import Fraction
from math import gamma, lcm

import numpy as np


@dataclass(frozen=True)
class Piece:
    """factor · s^power · exp(rate·s) for s = t − delay > 0. With a rate that is not negative, the power is 0."""

    factor: complex = 1
    delay: float = 0
    power: float = 0
    rate: complex = 0

    def transform(self, z):
        return self.factor * gamma(self.power + 1) * (z - self.rate) ** (-self.power - 1)


def symbol(terms, z, derivative=0):
    return sum(weight * order**derivative * z ** (order - derivative) for order, weight in terms)


def roots(terms, eigenvalue):
    """Of symbol = λ, off the cut. The orders of several terms must be simple fractions."""
    if len(terms) == 1:
        ((order, weight),) = terms
        angles = (np.angle(eigenvalue / weight) + 2 * np.pi * np.arange(-1, 2)) / order
        return abs(eigenvalue / weight) ** (1 / order) * np.exp(1j * angles[np.abs(angles) < np.pi])
    unit = lcm(*(Fraction(order).limit_denominator(20).denominator for order, _ in terms))
    coefficients = np.zeros(2 * unit + 1, complex)
    coefficients[0] = -eigenvalue
    for order, weight in terms:
        coefficients[round(order * unit)] += weight
    found = np.roots(coefficients[::-1])
    found = found[(np.abs(np.angle(found)) < 0.999 * np.pi / unit) & (found != 0)] ** unit
    for _ in range(3):
        found = found - (symbol(terms, found) - eigenvalue) / symbol(terms, found, 1)
    return found


def inverse(transform, poles, residues, t):
    """Poles to the right of the parabola z = μ(1 + iu)² add their residues."""
    options = np.geomspace(0.4, 3, 12) / t
    places = np.sqrt(np.asarray(poles, complex) / options[:, None]).real - 1
    gaps = np.abs(places).min(axis=1, initial=1)
    mu, step = options[best := gaps.argmax()], gaps[best] / 12
    count = int(np.sqrt(45 / (mu * t)) / step)
    root = 1 + 1j * step * np.arange(-count, count + 1)
    outside = sum(r * np.exp(p * t) for p, r, place in zip(poles, residues, places[best], strict=True) if place > 0)
    return outside + step * mu / np.pi * np.sum(np.exp(mu * root**2 * t) * transform(mu * root**2) * root)


def response(terms, eigenvalue, numerator, t, pole=None, poles=None):
    """To the transform `numerator` on the right side. `pole` is a simple one of its own, with its residue."""
    if t <= 0:
        return 0
    poles = list(roots(terms, eigenvalue) if poles is None else poles)
    residues = [numerator(p) / symbol(terms, p, 1) for p in poles]
    if pole is not None:
        poles, residues = [*poles, pole[0]], [*residues, pole[1] / (symbol(terms, pole[0]) - eigenvalue)]
    return inverse(lambda z: numerator(z) / (symbol(terms, z) - eigenvalue), poles, residues, t)


def solution(terms, eigenvalue, times, v=0, w=0, pieces=(), poles=None):
    """`terms` lists (order, weight). `poles` stands for `roots`, where those cannot be found."""

    def of_data(z):
        return sum(weight * z ** (order - 2) * (v * z + w * (order > 1)) for order, weight in terms)

    def at(t):
        total = response(terms, eigenvalue, of_data, t, poles=poles) if t else v
        for piece in pieces:
            is_pole = piece.rate != 0 and (piece.rate.real >= 0 or piece.rate.imag != 0)
            pole = (complex(piece.rate), piece.factor) if is_pole else None
            total += response(terms, eigenvalue, piece.transform, t - piece.delay, pole, poles)
        return total

    return np.array([at(t) for t in times], complex)
