"""How each operator is marched: by its modes, in a reduced basis, or on its nodes."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gpufrac.analysis.contours import has_step_limit, resolvent_points
from gpufrac.arrays import Array
from gpufrac.checks import size_text
from gpufrac.errors import InputError, notice
from gpufrac.operators.operator import NoModesError, Operator
from gpufrac.operators.sparse.assembled import Assembled, OnNodes, Recast
from gpufrac.operators.sparse.reduced import Reduced
from gpufrac.problem.axes import TOLERANCE
from gpufrac.problem.equation import Equation, field_bytes
from gpufrac.problem.sweep import Sweep
from gpufrac.schemes import SCHEMES
from gpufrac.study.resources import check_fits

NINE_DIGITS = 1e-9
_LEAST_ERROR = 3e-13  # that rounding lets a reduced basis show
_SOUND_CONDITION = 1e3  # of eigenvectors; beyond it the nodes keep more digits, and serve unless theory is wanted
_MAX_VECTORS, _WORKING_FIELDS = 1500, 50
_FACTORS_OF_A_TOLERANCE = 8  # complex ones, for the two solves of a real equation


def _by_modes(equation: Equation, operator: Assembled, sweep: Sweep, memory: int) -> Equation | None:
    with suppress(NoModesError):
        operator.check_modes()
        shared = equation.with_common_modes()
        if shared.shared_bytes_at_least <= memory:
            operator.find_modes()
            return shared if sweep.has_theory or operator.condition <= _SOUND_CONDITION else None
    return None


def _factor_bytes(equation: Equation, operator: Assembled, itemsize: int, count: int, memory: int) -> tuple[int, bool]:
    """Of that many factorisations for one case; and whether they are banded."""
    from gpufrac.operators.sparse.factors import MAX_ENTRIES

    form, unknowns = operator.form(equation.variants.first), len(equation.unknowns)
    if form.lines is not None and equation.reaction is None:
        return count * 12 * itemsize * operator.points, True
    structure = form.pattern.structure(unknowns, form.mass.entries is not None)
    needed = count * structure.factor_bytes(itemsize)
    needed += (form.mass.entries is not None) * 2 * form.pattern.structure().factor_bytes(8)
    size = f"size = {list(operator.shape)}" + f" with {unknowns} unknowns" * (unknowns > 1)
    if structure.entries > MAX_ENTRIES and not structure.is_banded:
        raise InputError(
            f"{size} needs a factorisation with an estimated {structure.entries:.1e} entries, and it may have "
            f"{MAX_ENTRIES:.1e}; use a coarser mesh"
        )
    if needed + field_bytes(equation.operator) > memory:
        kept = "a factorisation" if count == 1 else f"{count} factorisations"
        raise InputError(
            f"{size} needs {kept} of an estimated {size_text(needed)}, and {size_text(memory)} of memory is allowed; "
            f"use a coarser mesh, {'fixed steps of be, l1 or bdf2c, ' * (count > 2)}or raise --memory"
        )
    return needed, structure.is_banded


def _data(equation: Equation, is_real: bool) -> Iterator[Array]:
    free = getattr(equation.single, "free", None)
    for block in equation.variants.blocks(equation.field_names, equation.operator.points):
        for field in equation.fields(block.columns).reshape(-1, equation.operator.points):
            field = field if free is None else field * free
            yield from (field.real, field.imag) if is_real and np.iscomplexobj(field) else (field,)


def _in_reduced_basis(equation: Equation, operator: Assembled, sweep: Sweep, memory: int) -> Equation | None:
    from gpufrac.operators.sparse.krylov import TooManyVectorsError, reduce

    # A formula for the reference need not lie in the basis.
    has_formula = sweep.reference is not None and str(sweep.reference).strip().lower() != "auto"
    if equation.reaction or not equation.source.separable or operator.shape_names or has_formula:
        return None
    if equation.field_names and not sweep.lists_all_variants:
        return None
    if not (form := operator.form(first := equation.variants.first)).is_hermitian:
        return None
    itemsize = form.entries.itemsize
    left = memory - _factor_bytes(equation, operator, itemsize, 1, memory)[0]
    room = min(_MAX_VECTORS, left // (operator.points * itemsize) - _WORKING_FIELDS)
    if room < 1 or form.enclosure.top > 0 or not form.enclosure.radius:
        return None
    if (points := resolvent_points(equation, sweep, operator, form.enclosure.radius)) is None:
        return None
    tolerance = sweep.axes[TOLERANCE].min() if sweep.is_adaptive else 1
    target = max(min(NINE_DIGITS, tolerance / 10), _LEAST_ERROR)
    try:
        found = reduce(form, _data(equation, form.entries.dtype.kind == "f"), points, target, room)
    except TooManyVectorsError:
        return None
    return equation.recast(lambda own: Reduced(own, first, found)) if found.error <= NINE_DIGITS else None


def _on_nodes(equation: Equation, operator: Assembled, sweep: Sweep, memory: int) -> Equation:
    has_stages = any(rule().stages > 1 for name in sweep.axes["scheme"] if (rule := SCHEMES[name].rule))
    is_chosen = sweep.is_adaptive or str(sweep.reference).strip().lower() == "auto"
    count = _FACTORS_OF_A_TOLERANCE * is_chosen + (not sweep.is_adaptive) * (1 + has_stages)
    count = count * (1 + (count > 1 and not equation.is_real)) + sweep.is_nonlinear * min(count, 4)
    needed = _factor_bytes(
        equation, operator, 8 if equation.is_real and not (is_chosen or has_stages) else 16, count, memory
    )
    return equation.recast(lambda own: OnNodes(own, equation.variants.first, *needed))


def routed(equation: Equation, sweep: Sweep, memory: int) -> Equation:
    """`memory` bounds what the set-up takes."""
    if not isinstance(operator := equation.single, Assembled):
        return equation
    if operator.needs_modes:
        operator.check_modes()
        check_fits(f"size = {list(operator.shape)}", equation.shared_bytes_at_least, memory)
        return equation
    routes = [_in_reduced_basis]
    if all(one.operator is operator or one.diffusivity == 0 for one in equation.unknowns):
        needs_spectrum = sweep.uses_uniform_forms and (sweep.constants or has_step_limit(sweep))
        if needs_spectrum or operator.prefers_modes(is_linear=not sweep.is_nonlinear):
            routes.insert(0, _by_modes)
        elif sweep.has_theory:
            routes.append(_by_modes)
    found = (route(equation, operator, sweep, memory) for route in routes)
    return next(filter(None, found), None) or _on_nodes(equation, operator, sweep, memory)


def with_known_theory(sweep: Sweep, equations: Sequence[Equation]) -> Sweep:
    if sweep.constants and any(isinstance(equation.single, Recast) for equation in equations):
        notice("constants = true is left out: it needs all modes, and this operator is solved without them")
        return replace(sweep, constants=False)
    return sweep


def basis_error(equations: Sequence[Equation]) -> float | None:
    """The largest estimate, if any has a reduced basis."""
    return max((one.single.basis_error for one in equations if isinstance(one.single, Reduced)), default=None)


def route_text(equations: Sequence[Equation]) -> str:
    def text(operator: Operator) -> str:
        if isinstance(operator, OnNodes):
            return f"{'banded' if operator.is_banded else 'sparse'} factorisations on the host"
        if not isinstance(operator, Reduced):
            return "modes"
        vectors = max(one.single.modes for one in equations if isinstance(one.single, Reduced))
        return f"reduced basis of {vectors:,} vectors, with an estimated error of {basis_error(equations):.0e}"

    return "; ".join(dict.fromkeys(text(equation.single) for equation in equations))
