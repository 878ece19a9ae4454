"""Which cases a contour can take, and on which hyperbolas.

A pole that both hyperbolas leave outside would be missing from both sums alike. So a case is taken only if each of its
singularities is known to be enclosed, or is a simple pole whose place is known:

- One term in modes has the cut along the negative real axis, and poles in closed form.
- Several terms with positive weights turn z by at most the highest order, so their poles lie in a sector.
- One term on the nodes has its poles within the roots of the outline of the spectrum.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.contour.checked import Request, first_lag, lags_after
from gpufrac.engines.contour.hyperbola import choose_hyperbola
from gpufrac.engines.contour.transform import root_angles
from gpufrac.engines.integrator.planning import representatives_for
from gpufrac.engines.interface import Needs
from gpufrac.formulas.pieces import Pieces
from gpufrac.formulas.quantities import Variant
from gpufrac.problem.axes import TOLERANCE
from gpufrac.problem.cases import Cases, rows_alike
from gpufrac.problem.equation import Equation
from gpufrac.problem.sweep import Sweep

# The accuracies for which the two hyperbolas and the representative eigenvalues are chosen, as shares of the tolerance.
_KEPT_SHARE = 1e-3
_CHECK_SHARE = 0.05
_REPRESENTATIVES_SHARE = 0.01
_LOOSEST = 1e-4  # A tolerance beyond it would save few nodes.

# Beyond these limits the steps are quicker, or the squares of the symbol could overflow.
_MAX_NODES = 1000  # above the real axis
_MAX_PIECES = 32
_MAX_DELAYS = 8
_LEAST_FIRST_TIME = 1e-60  # as a share of T
_FINAL_TIMES = (1e-30, 1e30)
_LEAST_ORDER = 0.01

_SECTORS = 64  # A sector is widened to a multiple of π over this, so that cases share hyperbolas.
_FAR = 1e100
_STEPS_OF_EQUAL_WORK = 10  # of the integrator, for one mode


class SourceSummary(NamedTuple):
    """What the hyperbolas and the memory must know of a source."""

    power: float  # the highest
    pieces: int
    delays: tuple[float, ...]


def may_serve(equation: Equation, sweep: Sweep, needs: Needs) -> bool:
    """Say whether a linear sweep to a tolerance asks for nothing that only steps can give, or give more quickly."""
    if needs.time_norms or not sweep.lists_all_variants:  # A fit follows the mesh of an earlier solve.
        return False
    if not (equation.source.separable and _FINAL_TIMES[0] <= equation.final_time <= _FINAL_TIMES[1]):
        return False
    if not equation.terms.are_power_laws or equation.highest_order > 2:
        return False
    if equation.terms.count > 1 and equation.terms.has_negative_weight:
        return False
    operator = equation.operator
    is_line = len(operator.shape) == 1 and getattr(operator, "is_banded", False)
    return operator.has_modes or not (is_line or sweep.on_device)


def _summary(source: list[Pieces] | None, final_time: float) -> SourceSummary | None:
    """Return None unless each piece has its singularity on the negative real axis, or has a simple pole."""
    if source is None:
        return None
    pieces = [piece for of_shape in source for piece in of_shape]
    if any(piece.power and (piece.rate.imag or piece.rate.real > 0) for piece in pieces):
        return None
    delays = {piece.delay for piece in pieces if lags_after(np.array(final_time), piece.delay)}
    if len(pieces) > _MAX_PIECES or len(delays - {0.0}) > _MAX_DELAYS:
        return None
    power = max((piece.power for piece in pieces), default=-math.inf)
    return SourceSummary(power, len(pieces), tuple(sorted(delays | {0.0})))


def _sectors(equation: Equation, cases: Cases) -> Array:
    """Return the half-angle round the negative real axis that holds the poles of several terms, in whole steps."""
    least_angles = equation.variants.pick(equation.geometry.sector_angle, cases) / cases.order
    return np.asarray(np.ceil(_SECTORS * np.maximum(1 - least_angles / np.pi, 0)))


def _roots_of_outline(equation: Equation, variant: Variant) -> Array:
    """Return the z at which the symbol of a single term meets the outline of the spectrum, for T = 1."""
    columns = {name: np.atleast_1d(value) for name, value in variant.items()}
    order, weight = equation.terms.nodes(columns).ravel()
    outline = equation.operator.spectra(columns)[0] / weight
    radii = np.minimum(np.abs(outline) ** (1 / order) * equation.final_time, _FAR)
    roots = [(radii * np.exp(1j * angles))[np.abs(angles) < np.pi] for angles in root_angles(np.angle(outline), order)]
    return np.concatenate(roots)


def _enclosures(equation: Equation, cases: Cases) -> tuple[list[Array], Array]:
    """Return some sets of points that a hyperbola must enclose, and the set of each case."""
    if equation.terms.count > 1:
        sectors, position = np.unique(_sectors(equation, cases), return_inverse=True)
        return [-_FAR * np.exp([1j * np.pi * sector / _SECTORS]) for sector in sectors], position
    if equation.operator.has_modes:
        return [np.empty(0, complex)], np.zeros(len(cases), int)
    variants, position = cases.distinct(equation.operator.names | equation.terms.names)
    return [_roots_of_outline(equation, variant) for variant in variants.variants()], position


def _affordable_factorisations(tolerance: float) -> float:
    """Return how many take as long as the steps would. The formula is fitted to timings of flows on 40² cells."""
    return float(35 * tolerance**-0.1)


def _request(
    equation: Equation, sweep: Sweep, cases: Cases, *, degree: float, enclosed: Array, delays: tuple[float, ...]
) -> Request | None:
    tolerance = float(cases.columns[TOLERANCE][0])
    times = sweep.times(cases)[0]
    first_time = first_lag(times, delays)
    if first_time < _LEAST_FIRST_TIME:
        return None
    aim = min(tolerance, _LOOSEST)
    accuracy = _KEPT_SHARE * aim
    kept = choose_hyperbola(first_time=first_time, accuracy=accuracy, degree=degree, enclosed=enclosed)
    check = choose_hyperbola(
        first_time=first_time, accuracy=_CHECK_SHARE * aim, degree=degree, enclosed=enclosed, is_check=True
    )
    if kept is None or check is None or kept.count > _MAX_NODES:
        return None
    factorisations = (kept.count + check.count) * len(delays) * (1 if equation.is_real else 2)
    if not equation.operator.has_modes and factorisations > _affordable_factorisations(tolerance):
        return None
    return Request(tolerance, sweep.atol[0] if sweep.atol else 0.0, times, delays, accuracy, kept, check)


def requests(equation: Equation, sweep: Sweep, cases: Cases) -> Iterator[tuple[Request, int, Array]]:
    """Yield each request with the most pieces of its source, and its rows. Rows that are left out need steps."""
    variants, variant_of_case = cases.distinct(equation.source.sample_names)
    summaries = [_summary(equation.source.pieces(variant), equation.final_time) for variant in variants.variants()]
    # Without damping, the response to t^power grows like t^(power + order), and that to u′(0) like t.
    powers = np.array([-math.inf if summary is None else summary.power for summary in summaries])[variant_of_case]
    degrees = np.maximum(np.ceil(powers + cases.order), cases.order > 1)
    is_taken = np.array([summary is not None for summary in summaries])[variant_of_case] & (cases.order >= _LEAST_ORDER)
    if not is_taken.any():
        return
    enclosures, enclosure_of_case = _enclosures(equation, cases)

    delay_lists = {summary.delays: number for number, summary in enumerate(summaries) if summary is not None}
    delays_of_case = np.array([-1 if one is None else delay_lists[one.delays] for one in summaries])[variant_of_case]
    piece_counts = np.array([0 if summary is None else summary.pieces for summary in summaries])[variant_of_case]
    keys = [is_taken, cases.positions[TOLERANCE], cases.order > 1, degrees, enclosure_of_case, delays_of_case]
    for rows in rows_alike(*keys):
        first = rows[0]
        summary = summaries[variant_of_case[first]]
        if summary is None or not is_taken[first]:
            continue
        enclosed = enclosures[enclosure_of_case[first]]
        request = _request(
            equation, sweep, cases[rows], degree=degrees[first], enclosed=enclosed, delays=summary.delays
        )
        if request is not None:
            yield request, int(piece_counts[rows].max()), rows


def representatives(equation: Equation, sweep: Sweep, cases: Cases, needs: Needs, request: Request) -> Array:
    """Return what `choose_representatives` does, for the work and the accuracy of a contour."""
    if not sweep.representatives or needs.has_fields:
        return np.zeros((3, len(cases)), np.int32)
    error = _REPRESENTATIVES_SHARE * min(request.tolerance, _LOOSEST)
    return representatives_for(equation, cases, _STEPS_OF_EQUAL_WORK, error, sweep.on_device)
