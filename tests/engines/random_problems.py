"""Seeded random linear problems, each with its solution by Laplace inversion."""

from dataclasses import dataclass

import laplace
import numpy as np
from laplace import Piece
from scipy import fft

import gpufrac as gf


def random_source(random, final_time):
    """Its course in time as a formula, and as pieces."""
    start, width = final_time * random.uniform(0.05, 0.9), final_time * 10 ** random.uniform(-5, -1)
    power, root = random.uniform(-0.8, 0.5), random.choice([0.3, 0.5, 1, 2])
    omega, end = 10 ** random.uniform(0, 2.3) / final_time, start + width
    choices = {
        "none": ("0", []),
        "constant": ("1", [Piece()]),
        "singular": (f"(t/{final_time})^{power}", [Piece(final_time**-power, power=power)]),
        "oscillating": (f"sin({omega}*t)", [Piece(0.5j * sign, rate=-1j * sign * omega) for sign in (1, -1)]),
        "complex": (f"exp({omega}j*t)", [Piece(rate=1j * omega)]),
        "jump": (f"t > {start}", [Piece(delay=start)]),
        "kink": (f"max(t - {start}, 0)^{root} / {final_time**root}", [Piece(final_time**-root, start, root)]),
        "box": (f"{start} < t < {(end := start + max(width, final_time / 100))}", [Piece(1, start), Piece(-1, end)]),
        "pulse": (
            f"where(t > {start}, ((t - {start})/{width})^3 * exp(({start} - t)/{width}), 0) * {final_time / width}",
            [Piece(final_time / width**4, start, 3, -1 / width)],
        ),
    }
    return choices[random.choice(list(choices))]


@dataclass
class Trial:
    problem: gf.Problem
    alpha: float
    tolerance: float
    times: np.ndarray
    exact: object  # of times, at the nodes
    lively: np.ndarray  # times at which u may be largest

    def outcome(self, **options):
        """The solution, and its true error over the largest norm that u is seen to have."""
        found = gf.solve(self.problem, alpha=self.alpha, tolerance=self.tolerance, times=self.times, **options)
        exact, elsewhere = self.exact(self.times), self.exact(self.lively)
        size = np.linalg.norm(np.vstack([exact, elsewhere]), axis=1).max()
        return found, np.linalg.norm(found.u - exact, axis=1).max() / size


def random_operator(random, order, final_time):
    """With its eigenvalues, and its modes at the nodes. Waves turn by a few hundred radians at most."""
    unit, most = final_time**-order, 8 if order < 1.6 else 2 * order
    if random.random() < 0.3:
        size = int(random.integers(3, 16))
        diffusivity = unit * 10 ** random.uniform(-1, most) / (np.pi * size) ** 2
        spectrum = -diffusivity * (np.pi * np.arange(1, size + 1)) ** 2
        return gf.Laplacian(size, diffusivity=diffusivity), spectrum, fft.dst(np.eye(size), 1, norm="ortho")
    spectrum = -unit * 10 ** random.uniform(-2, most, random.integers(1, 5))
    if (kind := random.random()) < 0.25:
        spectrum = spectrum * np.exp(1j * random.uniform(-0.8, 0.8) * np.pi * (1 - order / 2))
    elif kind < 0.5:
        spectrum[0] = unit * random.uniform(0.1, 25) ** order
    return gf.Diagonal(spectrum), spectrum, np.eye(len(spectrum))


def random_trial(seed, several_terms=False):
    random = np.random.default_rng(seed)
    alpha = random.choice([random.uniform(0.05, 1), random.uniform(1, 1.95), 0.05, 1, 1.95], p=[0.45, 0.4, *[0.05] * 3])
    final_time, terms = 10 ** random.uniform(-3, 6), [(alpha, 1)]
    if several_terms:
        orders = np.sort(random.choice(np.arange(1, 21), random.integers(2, 4), replace=False))[::-1] / 10
        weights = 10 ** random.uniform(-1, 1, len(orders)) * final_time ** (orders - orders[0])
        alpha, terms = orders[0], list(zip(orders.tolist(), weights.tolist(), strict=True))
    operator, spectrum, modes = random_operator(random, alpha, final_time)
    formula, pieces = random_source(random, final_time)
    v, w, shape = random.normal(size=(3, len(spectrum))) * [[1], [1 / final_time], [final_time**-alpha]]
    v, w = (values * (random.random() < 0.6 or not pieces) for values in (v, w))
    if isinstance(operator, gf.Diagonal):
        in_space, shape = repr(shape.item(0)), np.full(len(shape), shape[0])
    else:
        in_space, shape = f"{shape[0]} * (x < 0.47)", shape[0] * (np.arange(1, len(v) + 1) / (len(v) + 1) < 0.47)
    tables = [{"order": order, "weight": weight} for order, weight in terms] if several_terms else None
    problem = gf.Problem(operator, final_time, source=f"({formula}) * {in_space}", initial=v, velocity=w, terms=tables)
    times = np.geomspace(10 ** -random.choice([1.0, 6.0, 12.0]), 1, random.integers(2, 14))
    times = final_time * np.unique(np.r_[times, random.uniform(size=random.integers(5))])

    def exact(times):
        columns = [
            laplace.solution(terms, eigenvalue, times, start, slope)
            + size * laplace.solution(terms, eigenvalue, times, pieces=pieces)
            for eigenvalue, start, slope, size in zip(spectrum, modes @ v, modes @ w, modes @ shape, strict=True)
        ]
        return np.transpose(columns) @ modes

    lively = list(np.linspace(0, final_time, 8))
    for piece in filter(lambda piece: piece.delay, pieces):
        lively += [piece.delay - 4 / piece.rate if piece.rate else piece.delay - final_time / 1000]
    return Trial(problem, alpha, 10 ** random.uniform(-11, -4), times, exact, np.minimum(lively, final_time))
