"""The right-hand sides of the theorems on initial data, in L².

With ‖b‖²_D = ‖b‖² + ‖Ab‖², the K-functional is K(s, v)² = inf over v = a + b of ‖a‖² + s²‖b‖²_D, and

    ‖v‖_(θ,p) = (∫ (s^−θ K(s, v))^p ds/s)^(1/p),    over 0 < s < ∞.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from cpu_fallback.numpy_backend import NumpyBackend
from gpufrac.arrays import Array
from gpufrac.backend.norms import lq_norms
from gpufrac.operators.operator import Operator
from gpufrac.problem.cases import Cases, rows_alike
from gpufrac.problem.equation import Equation

_CRITICAL = 1e-9  # p is critical if it is this near, relatively
_MARGIN = 17.0  # in log s; beyond it, K is a power of s to rounding
_VALUES_AT_ONCE = 2**18
_NODES = 22  # for a unit stretch of log σ
_NARROW = 1000  # up to this p, the fixed grid resolves the integrand
_LIKE_INF = 1e12  # beyond this p, the integral is its peak to twelve digits


def critical(alpha: Array, p: Array) -> Array:
    """(α, p): where the theorems bound weak norms, at p = 1/α or, for α > 1, at p = 1/(α−1)."""
    return np.asarray(np.abs((alpha - (alpha > 1))[:, None] * p - 1) <= _CRITICAL)


def _condensed(mass: Array, sizes: Array, few: bool) -> tuple[Array, Array]:
    """Fewer singular values, with masses (K, values) that give the same K².

    Equal ones are merged. If they are to be `few`, Chebyshev nodes stand for each crowded stretch of log σ, in which
    a term of K² is analytic whatever s and the factor of A.
    """
    order = np.argsort(sizes)
    sizes, starts = np.unique(sizes[order], return_index=True)
    mass = np.add.reduceat(mass[:, order], starts, axis=1)
    if not few:
        return mass, sizes
    logs = np.log(np.maximum(sizes, np.finfo(float).tiny))
    nodes, parts = chebyshev.chebpts1(_NODES), []
    for members in np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(np.floor(logs))) + 1):
        if len(members) <= _NODES:
            parts.append((mass[:, members], sizes[members]))
            continue
        low = np.floor(logs[members[0]])
        moments = mass[:, members] @ chebyshev.chebvander(2 * (logs[members] - low) - 1, _NODES - 1)
        parts.append((moments @ np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1)), np.exp(low + (nodes + 1) / 2)))
    return np.hstack([own for own, _ in parts]), np.concatenate([own for _, own in parts])


def _highest(values: Array) -> Array:
    """The maximum of each row, also between its nodes: by Newton's method on the polynomial round each high peak."""
    highest, offsets = values.max(axis=1), np.arange(-4, 5)
    before, here, after = (values[:, 4 + shift : values.shape[1] - 4 + shift] for shift in (-1, 0, 1))
    bend = 2 * here - before - after
    rows, columns = np.nonzero((here >= before) & (here >= after) & (bend > 1e-13) & (here + bend > highest[:, None]))
    around = values[rows[:, None], columns[:, None] + 4 + offsets] - here[rows, columns, None]
    curve = np.linalg.solve(polynomial.polyvander(offsets, 8), around.T)
    slope, curvature, x = polynomial.polyder(curve), polynomial.polyder(curve, 2), np.zeros(len(rows))
    for _ in range(4):
        step = polynomial.polyval(x, slope, False) / np.minimum(polynomial.polyval(x, curvature, False), -1e-300)
        x = np.clip(x - step, -1, 1)
    np.maximum.at(highest, rows, here[rows, columns] + polynomial.polyval(x, curve, False))
    return np.asarray(highest)


class KFunctional:
    """K² = Σ |c|² s²μ² / (1 + s²μ²) for each of some fields, in a basis in which ‖·‖_D has the weights μ."""

    def __init__(self, mass: Array, singular_values: Array, spacing: float) -> None:
        """Both have a row for each field, or one for all. `mass` is |c|², and each row adds up to 1."""
        mass, graph = np.broadcast_arrays(mass, np.hypot(1, singular_values))
        self._spacing, start = spacing, -np.log(graph.max(axis=1, keepdims=True)) - _MARGIN
        self._log_s = start + np.arange(0, _MARGIN - start.min(), spacing)
        pieces = np.array_split(
            self._log_s, min(self._log_s.shape[1], 1 + self._log_s.size * graph.shape[1] // _VALUES_AT_ONCE), axis=1
        )
        squares = []
        with np.errstate(all="ignore"):
            for piece in pieces:
                terms = np.exp(-piece)[:, None] / graph[:, :, None]
                np.reciprocal(np.add(np.square(terms, out=terms), 1, out=terms), out=terms)
                squares.append((mass[:, None] @ terms)[:, 0])
            self._log_k = np.log(np.hstack(squares)) / 2

    def interpolation_norm(self, fields: Array, theta: Array, p: float) -> Array:
        """Of each listed field with its θ, by the trapezoidal rule in log s, whose two tails are geometric series."""
        if len(theta) * self._log_s.shape[1] > _VALUES_AT_ONCE and len(theta) > 1:
            halves = zip(np.array_split(fields, 2), np.array_split(theta, 2), strict=True)
            return np.concatenate([self.interpolation_norm(*half, p) for half in halves])
        logs = self._log_k[fields] - theta[:, None] * self._log_s[fields]
        if p <= _NARROW:
            return self._integral(theta, logs, p, self._spacing)
        if p > _LIKE_INF:
            return np.asarray(np.exp(_highest(logs)))
        from scipy.interpolate import make_interp_spline

        splines = {
            field: make_interp_spline(self._log_s[field], self._log_k[field], k=7) for field in set(fields.tolist())
        }
        each = zip(fields.tolist(), theta.tolist(), logs, strict=True)
        return np.array([self._near_peaks(self._log_s[field], splines[field], t, own, p) for field, t, own in each])

    def _integral(self, theta: Array, logs: Array, p: float, spacing: float) -> Array:
        peak = logs.max(axis=1)
        terms, step = np.exp(p * (logs - peak[:, None])), p * spacing
        with np.errstate(over="ignore"):
            tails = terms[:, 0] / np.expm1(step * (1 - theta)) + terms[:, -1] / np.expm1(step * theta)
        return np.asarray(np.exp(peak) * (spacing * (terms.sum(axis=1) + tails)) ** (1 / p))

    def _near_peaks(
        self, grid: Array, between_nodes: Callable[..., Array], theta: float, logs: Array, p: float
    ) -> float:
        """For a large p the integrand is narrow, so the grid is refined where it is not negligible."""
        nodes, spacing = grid, self._spacing
        while True:
            bends = np.abs(between_nodes(nodes, 2)) * spacing**2
            slopes = np.abs(between_nodes(nodes, 1) - theta) * spacing
            near = logs + slopes + bends > logs.max() - 50 / p
            if p * bends[near].max() < 0.25:
                break
            spacing /= 5
            nodes = np.clip((nodes[near, None] + spacing * np.arange(-2, 3)).ravel(), grid[0], grid[-1])
            logs = between_nodes(nodes) - theta * nodes
        return float(self._integral(np.array([theta]), logs[None], p, spacing)[0])


def _singular_values(operator: Operator, variants: Cases) -> tuple[Array, Array | None]:
    """(variants or 1, modes), of the unscaled operator; and for a non-normal one, its right singular vectors."""
    if operator.skew_basis is None:
        return np.abs(operator.unscaled_spectra(variants.columns)), None
    _, values, rotation = np.linalg.svd(np.asarray(operator.unscaled.at(variants.variant(0)).dense_form()))
    return values[None], rotation


def data_norms(equation: Equation, exponents: Array) -> Array:
    """(*variants, p): the norm of v, plus that of w for α > 1, that each range of p calls for."""
    operator, names = equation.operator, equation.field_names | equation.operator.names
    basis, cases = operator.basis(NumpyBackend()), equation.variants.every(names | {"alpha"})
    spacing = 0.2 if exponents.max() <= 8 else 0.02  # a larger p makes the integrand narrower
    distinct, position = cases.distinct(names)
    alone = operator.skew_basis is not None and operator.shape_names
    height = 1 if alone else max(1, _VALUES_AT_ONCE // (operator.points + round(40 / spacing)))
    norms, singular = np.zeros((len(cases), len(exponents))), None
    for members in rows_alike(position // height):
        first = position[members[0]] // height * height
        variants = distinct[first : first + height]
        if singular is None or operator.shape_names:
            singular, rotation = _singular_values(operator, variants)
        scales = operator.scales(variants.columns)
        fields = basis.euclidean(basis.to_modes(equation.fields(variants.columns)[:, :2])) * math.sqrt(operator.volume)
        for time_power, field in enumerate((fields if rotation is None else fields @ rotation.T).transpose(1, 0, 2)):
            rows = members[cases.alpha[members] > time_power]
            own, alpha, size = position[rows] - first, cases.alpha[rows], lq_norms(np, field, [2])[0]
            smooth = (alpha[:, None] - time_power) * exponents > 1 + _CRITICAL
            smooth &= (sizes := np.broadcast_to(size, len(variants))[own, None]) > 0
            factors = np.ones(smooth.shape)
            if smooth.any():
                mass, values = np.abs(field / np.where(size > 0, size, 1)[:, None]) ** 2, singular
                if len(values) == 1:
                    mass, values = _condensed(mass, values[0], few=len(distinct) > 1)
                values = np.atleast_2d(values) * (1 if scales is None else scales[:, None])
                functional = KFunctional(np.broadcast_to(mass, (len(variants), mass.shape[1])), values, spacing)
                for column, p in enumerate(exponents.tolist()):
                    theta = 1 - (time_power + 1 / p) / alpha[chosen := smooth[:, column]]
                    factors[chosen, column] = functional.interpolation_norm(own[chosen], theta, p)
            norms[rows] += sizes * factors
    return norms.reshape(*equation.variants.shape(names | {"alpha"}), -1)
