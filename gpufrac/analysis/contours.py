"""The points z at which a sweep's solutions are made of (z − A)⁻¹ applied to its data."""

from collections.abc import Iterator

import numpy as np

from gpufrac.arrays import Array, spread
from gpufrac.operators.sparse.assembled import Assembled
from gpufrac.problem.equation import Equation
from gpufrac.problem.sweep import Sweep
from gpufrac.schemes import SCHEMES

_PER_DECADE = 24
_TESTED = 4  # values of each axis


def has_step_limit(sweep: Sweep) -> bool:
    """For a self-adjoint A."""
    alpha = sweep.alphas
    schemes = map(SCHEMES.__getitem__, sweep.axes["scheme"])
    return any(np.isfinite(one.limit(alpha[alpha <= one.max_alpha], np.pi)).any() for one in schemes)


def _decades(low: float, high: float) -> Array:
    return np.geomspace(low, max(high, low), 2 + int(_PER_DECADE * np.log10(max(high / low, 1))))


def _of_schemes(sweep: Sweep, final_time: float, radius: float, angle: float) -> Iterator[Array]:
    """δ(ξ)/τ^α on a circle just inside the unit one. It meets the spectrum where a case is unstable."""
    for name, steps in (
        (name, steps) for name in sweep.axes["scheme"] for steps in spread(np.sort(sweep.counts), _TESTED)
    ):
        scheme, tau, alpha = SCHEMES[name], final_time / steps, np.sort(sweep.alphas)
        if scheme.rule is not None and scheme.rule().stages > 1:
            yield from (
                np.asarray((1 / final_time + 1j * np.r_[0, _decades(0.1 / final_time, 100 / tau)]) ** one)
                for one in alpha[[0, -1]]
            )
            continue
        alpha = alpha[alpha <= scheme.max_alpha]
        angles = np.r_[0, _decades(0.1 / steps, 1), np.linspace(1, np.pi, _PER_DECADE), np.pi - _decades(1 / steps, 1)]
        for one in spread(alpha[tau**alpha * radius < scheme.limit(alpha, angle)], _TESTED).tolist():
            yield scheme.generating_function(one, np.exp(-1 / steps - 1j * angles)) / tau**one


def _of_equation(equation: Equation, sweep: Sweep, radius: float) -> Iterator[Array]:
    """Σ weight·s^order on a line just right of the imaginary axis, as far as the spectrum reaches."""
    variants, rate = equation.variants.some(equation.terms.names, _TESTED), 1 / equation.final_time
    orders, weights = np.broadcast_to(
        terms := equation.terms.nodes(variants.columns), (2, len(variants), terms.shape[2])
    )
    shortest = np.inf if sweep.is_adaptive else 100 * rate * float(sweep.counts.max()) ** sweep.gradings.max()
    for own_orders, own_weights in zip(orders, weights, strict=True):
        points = (rate + 1j * np.r_[0, _decades(0.1 * rate, min(shortest, 1e30 * rate))])[
            :, None
        ] ** own_orders @ own_weights
        yield points[: 1 + max(1, int(np.searchsorted(np.maximum.accumulate(np.abs(points)), 10 * radius)))]


def resolvent_points(equation: Equation, sweep: Sweep, operator: Assembled, radius: float) -> Array | None:
    """Each z is for z + M⁻¹K, whose spectrum lies within the `radius`. None if a solution may grow."""
    factors = operator.factors(equation.variants.every(operator.names).columns)
    sizes, turn = np.abs(factors), np.exp(1j * np.angle(factors[0]))
    angle = np.pi - abs(float(np.angle(turn)))
    if (
        equation.terms.has_negative_weight
        or equation.terms.highest(equation.variants.crossed).max() * np.pi / 2 >= angle
    ):
        return None
    found = []
    for size in np.geomspace(sizes.min(), sizes.max(), 1 + int(np.ceil(np.log10(sizes.max() / sizes.min())))):
        if sweep.uses_uniform_forms:
            found += [own / size for own in _of_schemes(sweep, equation.final_time, size * radius, angle)]
        if not sweep.has_theory:
            found += [own / size for own in _of_equation(equation, sweep, size * radius)]
    points = np.concatenate(found or [[radius + 0j]])
    is_real = turn == 1 and operator.is_real and equation.is_real
    return np.asarray((points if is_real else np.r_[points, points.conj()]) / turn)
