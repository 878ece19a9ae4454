"""Whether the conditions of the theorems hold: the sector bound, and limits on the step."""

from dataclasses import astuple
from functools import partial

import numpy as np

from gpufrac.arrays import Array
from gpufrac.formulas.quantities import evaluated
from gpufrac.operators.geometry import Geometry, outside_sector
from gpufrac.operators.operator import Operator
from gpufrac.problem.cases import Cases, rows_alike
from gpufrac.problem.equation import Equation
from gpufrac.schemes.scheme import Scheme

# A search for the supremum takes about 100 singular value decompositions for each α.
_SUPREMUM_WORK = 3e8


def max_tau(scheme: Scheme, alpha: Array, where: Geometry) -> Array:
    """inf where any step will do, 0 where none will, NaN where the scheme does not apply. The arrays broadcast."""
    order, angle, of_range = np.broadcast_arrays(alpha, where.sector_angle, where.range_angle)
    limit = np.zeros(order.shape)
    sectorial = outside_sector(angle, order)
    limit[sectorial] = scheme.limit(order[sectorial], angle[sectorial])
    if (conditional := sectorial & np.isfinite(limit) & (of_range < angle)).any():
        limit[conditional] = 0
        conditional &= outside_sector(of_range, order)
        limit[conditional] = scheme.limit(order[conditional], of_range[conditional])
    with np.errstate(all="ignore"):
        return np.where(alpha <= scheme.max_alpha, (limit / where.numerical_radius) ** (1 / alpha), np.nan)


def max_tau_of_case(scheme: Scheme, alpha: float, where: Geometry) -> float:
    """Return the same for one case. Most have no limit, which is quick to see."""
    order = np.array([alpha])
    is_sectorial = alpha <= scheme.max_alpha and outside_sector(where.sector_angle, alpha)
    if is_sectorial and scheme.limit(order, np.array([where.sector_angle])).item() == np.inf:
        return np.inf
    return float(max_tau(scheme, order, where).item())


def within_step_limits(equation: Equation, cases: Cases) -> Array:
    """Of a nonlinear equation: whether the scheme is stable for the linear part of each unknown.

    Where A alone would let the solution grow, f may hold it back, so nothing is known.
    """
    pick, within = partial(equation.variants.pick, cases=cases), np.ones(len(cases), bool)
    angles, of_ranges, radii = (np.broadcast_to(pick(own), len(cases)) for own in astuple(equation.geometry))
    for one in equation.unknowns:
        orders = np.broadcast_to(one.terms.highest(cases.columns), len(cases))
        own_radii = radii * evaluated(one.diffusivity, cases.columns).real
        for scheme, rows in cases.runs():
            limits = max_tau(scheme, orders[rows], Geometry(angles[rows], of_ranges[rows], own_radii[rows]))
            within[rows] &= ~(cases.columns["tau"][rows] >= limits) | ~outside_sector(angles[rows], orders[rows])
    return within


def within_limits_on_nodes(equation: Equation, cases: Cases) -> Array:
    """The same, at each point of the outline of the spectrum. A linear equation that surely grows is not within."""
    within = np.ones(len(cases), bool)
    for one, operator in zip(equation.unknowns, equation.singles, strict=True):
        distinct, position = cases.distinct(operator.names)
        factors = evaluated(one.diffusivity, cases.columns).real.reshape(-1, 1)
        outlines = factors * operator.spectra(distinct.columns)[position]
        orders = np.broadcast_to(one.terms.highest(cases.columns), len(cases))[:, None]
        angles = np.where(outlines == 0, np.pi, np.abs(np.angle(outlines)))
        is_outside = outside_sector(angles, orders)
        for scheme, rows in cases.runs():
            limits = max_tau(scheme, orders[rows], Geometry(angles[rows], angles[rows], np.abs(outlines[rows])))
            within[rows] &= ~((cases.columns["tau"][rows, None] >= limits) & is_outside[rows]).any(axis=1)
        if equation.reaction is None:
            within &= (is_outside | ((outlines.real <= 0) & (not getattr(operator, "is_hermitian", True)))).all(axis=1)
    return within


def _distance_bound(angle: Array | float, alpha: Array) -> Array:
    """sup |z| / dist(z, set) over the sector, for a set outside the given angle."""
    gap = np.clip(angle - alpha * np.pi / 2, 1e-300, np.pi / 2)
    return np.where(outside_sector(angle, alpha), 1 / np.sin(gap), np.inf)


def sector_bound(operator: Operator, alpha: Array) -> tuple[Array, bool]:
    """sup ‖z(z−A)⁻¹‖ over |arg z| < απ/2, and True; for a large non-normal A, an upper bound and False."""
    if (where := operator.geometry).numerical_radius == 0:
        return np.ones(len(alpha)), True
    of_spectrum = _distance_bound(where.sector_angle, alpha)
    if operator.skew_basis is None:
        return of_spectrum, True
    bound = np.minimum(operator.condition * of_spectrum, _distance_bound(where.range_angle, alpha))
    undecided = np.isfinite(bound) & (bound > of_spectrum * (1 + 1e-9))
    if undecided.sum() * max(operator.modes, 60) ** 3 > _SUPREMUM_WORK:
        return bound, False

    from gpufrac.operators.numerical_range import resolvent_supremum

    matrix = np.asarray(operator.dense_form())
    for index in np.flatnonzero(undecided):
        bound[index] = resolvent_supremum(matrix, operator.spectrum, alpha[index] * np.pi / 2)
    return bound, True


def sector_bounds(equation: Equation) -> tuple[Array, bool]:
    """The same in every variant, in an array of their `shape`. A factor of A makes no difference."""
    operator, variants, where = equation.operator.unscaled, equation.variants, equation.geometry
    if operator.names and operator.skew_basis is None:
        bounds = _distance_bound(where.sector_angle, variants.crossed["alpha"])
        radius = where.numerical_radius[tuple(map(slice, bounds.shape))]
        return np.where(radius == 0, 1.0, bounds), True
    names = operator.names | {"alpha"}
    cases = variants.every(names)
    distinct, position = cases.distinct(operator.names)
    bounds = np.empty(len(cases))
    are_exact = True
    for variant, rows in zip(distinct.variants(), rows_alike(position), strict=True):
        bounds[rows], is_exact = sector_bound(operator.at(variant), cases.alpha[rows])
        are_exact &= is_exact
    return bounds.reshape(variants.shape(names)), are_exact
