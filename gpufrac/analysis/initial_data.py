"""The right-hand sides of the theorems on initial data, in L².

With ‖b‖²_D = ‖b‖² + ‖Ab‖², the K-functional is K(s, v)² = inf over v = a + b of ‖a‖² + s²‖b‖²_D, and

    ‖v‖_(θ,p) = (∫ (s^−θ K(s, v))^p ds/s)^(1/p),    over 0 < s < ∞.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from cpu_fallback.numpy_backend import NumpyBackend
from gpufrac.arrays import Array
from gpufrac.backend.norms import lq_norms
from gpufrac.problem.equation import Equation

_CRITICAL = 1e-9  # p is critical if it is this near, relatively
_MARGIN = 17.0  # in log s; beyond it, K is a power of s to rounding
_VALUES_AT_ONCE = 2**18
_NARROW = 1000  # up to this p, the fixed grid resolves the integrand
_LIKE_INF = 1e12  # beyond this p, the integral is its peak to twelve digits


def critical(alpha: Array, p: Array) -> Array:
    """(α, p): where the theorems bound weak norms, at p = 1/α or, for α > 1, at p = 1/(α−1)."""
    return np.asarray(np.abs((alpha - (alpha > 1))[:, None] * p - 1) <= _CRITICAL)


class KFunctional:
    """K² = Σ |c|² s²μ² / (1 + s²μ²), for coefficients c in a basis in which ‖·‖_D has the weights μ."""

    def __init__(self, coefficients: Array, singular_values: Array, spacing: float) -> None:
        self.norm = float(lq_norms(np, coefficients, [2])[0])
        graph, position = np.unique(np.hypot(1, singular_values), return_inverse=True)
        mass = np.bincount(position, np.abs(coefficients / self.norm) ** 2)
        self._spacing = spacing
        self._log_s = np.arange(-math.log(graph[-1]) - _MARGIN, _MARGIN, spacing)
        with np.errstate(all="ignore"):
            pieces = np.array_split(
                self._log_s, min(len(self._log_s), 1 + len(self._log_s) * len(graph) // _VALUES_AT_ONCE)
            )
            squares = [1 / (1 + 1 / (np.exp(piece)[:, None] * graph) ** 2) @ mass for piece in pieces]
            self._log_k = np.log(np.concatenate(squares)) / 2

    def interpolation_norm(self, theta: Array, p: float) -> Array:
        """By the trapezoidal rule in log s, whose two tails are geometric series."""
        if len(theta) * len(self._log_s) > _VALUES_AT_ONCE and len(theta) > 1:
            return np.concatenate([self.interpolation_norm(half, p) for half in np.array_split(theta, 2)])
        logs = self._log_k - theta[:, None] * self._log_s
        if p > _NARROW:
            return np.array([self._near_peaks(*pair, p) for pair in zip(theta.tolist(), logs, strict=True)])
        return self._integral(theta, logs, p, self._spacing)

    def _integral(self, theta: Array, logs: Array, p: float, spacing: float) -> Array:
        peak = logs.max(axis=1)
        terms, step = np.exp(p * (logs - peak[:, None])), p * spacing
        with np.errstate(over="ignore"):
            tails = terms[:, 0] / np.expm1(step * (1 - theta)) + terms[:, -1] / np.expm1(step * theta)
        return np.asarray(self.norm * np.exp(peak) * (spacing * (terms.sum(axis=1) + tails)) ** (1 / p))

    @cached_property
    def _between_nodes(self) -> Callable[..., Array]:
        from scipy.interpolate import make_interp_spline

        spline: Callable[..., Array] = make_interp_spline(self._log_s, self._log_k, k=7)
        return spline

    def _near_peaks(self, theta: float, logs: Array, p: float) -> float:
        """For a large p the integrand is narrow, so the grid is refined where it is not negligible."""
        nodes, spacing, power = self._log_s, self._spacing, min(p, _LIKE_INF)
        while True:
            bends = np.abs(self._between_nodes(nodes, 2)) * spacing**2
            slopes = np.abs(self._between_nodes(nodes, 1) - theta) * spacing
            near = logs + slopes + bends > logs.max() - 50 / power
            if power * bends[near].max() < 0.25:
                break
            spacing /= 5
            nodes = np.clip((nodes[near, None] + spacing * np.arange(-2, 3)).ravel(), self._log_s[0], self._log_s[-1])
            logs = self._between_nodes(nodes) - theta * nodes
        if p > _LIKE_INF:
            return float(self.norm * np.exp(logs.max()))
        return float(self._integral(np.array([theta]), logs[None], p, spacing)[0])


def data_norms(equation: Equation, alpha: Array, exponents: Array) -> Array:
    """(α, p): the norm of v, plus that of w for α > 1, that each range of p calls for."""
    operator = equation.operator
    basis = operator.basis(NumpyBackend())
    singular_values, rotation = np.abs(operator.spectrum), None
    if (matrix := operator.dense_form()) is not None:
        _, singular_values, rotation = np.linalg.svd(matrix)
    spacing = 0.2 if exponents.max() <= 8 else 0.02  # a larger p makes the integrand narrower

    norms = np.zeros((len(alpha), len(exponents)))
    everything = np.arange(len(alpha))
    for members in everything[:, None] if equation.fields_use_alpha else [everything]:
        fields = basis.euclidean(basis.to_modes(equation.fields(alpha[members[0]])[:2])) * math.sqrt(operator.volume)
        for time_power, field in enumerate(fields if rotation is None else fields @ rotation.T):
            rows = members[alpha[members] > time_power]
            if not field.any():
                continue
            functional = KFunctional(field, singular_values, spacing)
            for column, p in enumerate(exponents.tolist()):
                smooth = (alpha[rows] - time_power) * p > 1 + _CRITICAL
                theta = 1 - (time_power + 1 / p) / alpha[rows[smooth]]
                norms[rows[smooth], column] += functional.interpolation_norm(theta, p)
                norms[rows[~smooth], column] += functional.norm
    return norms
