"""What an equation with noise must satisfy, and whether its solution depends on the grid."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.formulas.quantities import element, evaluated, variant_text
from gpufrac.operators.diffusion.diffusion import Diffusion
from gpufrac.operators.laplacian import Laplacian
from gpufrac.operators.operator import Operator
from gpufrac.problem.left_side.term import Varying
from gpufrac.problem.noise import Noise
from gpufrac.problem.source import down_rows, probe_times
from gpufrac.problem.unknowns import Unknown
from gpufrac.problem.variants import Variants

_CHECKED_TIMES = 3  # beside t = 0
_ROUNDING = 1e-12  # of a sum of orders


def _noisy(unknowns: Sequence[Unknown]) -> Iterator[tuple[Unknown, Noise]]:
    return ((unknown, unknown.noise) for unknown in unknowns if unknown.noise is not None)


def _orders(unknown: Unknown, noise: Noise, variants: Variants) -> tuple[Array, Array]:
    """Return the highest order of the unknown and that of the noise's integral, which broadcast to all variants."""
    orders = [np.zeros(())]  # A term with a bounded kernel does not smooth the noise at all.
    for term in unknown.terms.of_itself:
        if isinstance(term.order, Varying):
            orders.append(term.order.typical(variants.crossed))
        elif not term.kind.is_bounded:
            orders.append(term.highest(variants.crossed))
    return reduce(np.maximum, orders), evaluated(noise.integral, variants.crossed).real


def _check_orders(unknown: Unknown, noise: Noise, variants: Variants) -> None:
    """Refuse noise whose response t^(order + integral − 1) has no square integral, and so no finite variance."""
    order, integral = np.broadcast_arrays(*_orders(unknown, noise, variants))
    sums = order + integral
    if sums.min() > 0.5 + _ROUNDING:
        return
    place = np.unravel_index(sums.argmin(), sums.shape)
    key = noise.strength.key
    shape = np.broadcast_shapes(sums.shape, variants.shape(()))
    used = {name: values for name, values in variants.crossed.items() if name in unknown.terms.names}
    at = variant_text(element(used, shape, place), used) or f"the order {order[place]:g}"
    raise InputError(
        f"{key} is too rough for {at}: the solution has a finite variance only if the order plus {key}.integral is "
        f"above 1/2, and that sum is {sums[place]:.6g}. Raise the order, or give "
        f'{key} = {{ strength = ..., integral = "1 - alpha" }}, say'
    )


def _is_real_at_initial_data(noise: Noise, unknowns: Sequence[Unknown], times: Array, variants: Variants) -> bool:
    """Refuse a strength that is not finite at the initial data at those times, and say whether it is real."""
    strength = noise.strength
    space = strength.operator.shape
    used = [unknown for unknown in unknowns if unknown.name in strength.unknowns]
    names = strength.names.union(*(unknown.initial.names for unknown in used))
    is_real = True
    for block in variants.blocks(names, len(times) * strength.operator.points):
        columns = down_rows(block.columns, names)
        state = {one.name: one.initial.fields(block.columns).reshape(-1, 1, *space) for one in used}
        values = strength.given(state, times[None], columns, may_fail=False)
        if not np.isfinite(values).all():
            raise InputError(
                f"{strength.key} = {shown(strength.description)} is not finite at the initial data, at t = 0 or later; "
                "each step takes it at its start, so guard it with max(...) or where(...)"
            )
        is_real &= not np.iscomplexobj(values)
    return is_real


def check_noise(unknowns: Sequence[Unknown], final_time: float, variants: Variants) -> bool:
    """Refuse noise that cannot be solved for in some variant, and say whether all of it is real."""
    times = np.r_[0, probe_times(final_time, _CHECKED_TIMES)]
    is_real = True
    for unknown, noise in _noisy(unknowns):
        _check_orders(unknown, noise, variants)
        if noise.smoothness is not None:
            evaluated(noise.smoothness, variants.crossed)  # refuses a value that is out of range in any variant
        is_real &= _is_real_at_initial_data(noise, unknowns, times, variants)
    return is_real


def grid_cautions(unknowns: Sequence[Unknown], operator: Operator, variants: Variants) -> Iterator[str]:
    """Yield a warning for noise that is so rough in space that the variance grows without bound on finer grids.

    A mode gets the variance |λ|^−(smoothness + damping), with damping = min(2, 2 − (1 − 2·integral)/order). In d
    dimensions the k-th |λ| grows like k^(2·power/d), so the sum converges only if power·(smoothness + damping) > d/2.
    """
    if not isinstance(operator, Laplacian | Diffusion) or any(unknown.source.derivatives for unknown in unknowns):
        return  # A derivative in a source may damp the modes by any power.
    (power,) = operator.keys.get("power", [1.0])
    for unknown, noise in _noisy(unknowns):
        if noise.smoothness is None:
            continue
        order, integral = _orders(unknown, noise, variants)
        damping = np.minimum(2, 2 - (1 - 2 * integral) / order) if unknown.diffusivity != 0 else 0
        needed = len(operator.variables) / 2 / evaluated(power, variants.crossed).real - damping
        if np.any(evaluated(noise.smoothness, variants.crossed).real <= needed + _ROUNDING):
            yield (
                f"{noise.strength.key}.smoothness = {noise.smoothness!r} is so rough that the variance of the solution "
                f"grows without bound as the grid is refined; it needs a smoothness above {needed.max():.3g}"
            )
