"""How each operator is marched: by its modes, in a reduced basis, or on its nodes."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cpu_fallback.numpy_backend import NumpyBackend
from gpufrac.analysis.contours import has_step_limit, resolvent_points
from gpufrac.arrays import Array
from gpufrac.checks import size_text
from gpufrac.errors import InputError, notice
from gpufrac.formulas.quantities import Variant
from gpufrac.operators.basis import Basis
from gpufrac.operators.operator import NoModesError, Operator
from gpufrac.operators.sparse.assembled import Assembled, OnNodes, Recast
from gpufrac.operators.sparse.reduced import Reduced
from gpufrac.operators.trial_step import TrialStep
from gpufrac.problem.axes import TOLERANCE
from gpufrac.problem.equation import Equation, field_bytes
from gpufrac.problem.source import GOLDEN
from gpufrac.problem.sweep import Sweep
from gpufrac.schemes import SCHEMES
from gpufrac.study.resources import check_fits

NINE_DIGITS = 1e-9
_LEAST_ERROR = 3e-13  # that rounding lets a reduced basis show
_SOUND_CONDITION = 1e3  # of eigenvectors; beyond it the nodes keep more digits, and serve unless theory is wanted
_MAX_VECTORS, _WORKING_FIELDS = 1500, 50
_FILL_OF_LINKS = 3  # as a guess at what the further neighbours of `SpaceTerms` add to the factors
_FACTORS_OF_A_TOLERANCE = 8  # complex ones, for the two solves of a real equation

# The choice between modes and factorisations for a source in u. The numbers are fitted to timings on a CPU.
_TRIED_VARIANTS = 3  # beside the corners of the sweep
_STEPS_OF_A_TOLERANCE = 30  # uniform ones whose left side is about as large as that of its long steps
_MILD_CONTRAST = 12  # up to which the modes are always kept
_FEW_VALUES = 64  # of all unknowns, up to which either route takes next to no time
_LEAST_FACTOR_BYTES = 500  # for each value; with less memory, the matrix is not even assembled
# The entries in a row of the factors at which they cost as much as the modes do at a contrast of 1.
_CHEAP_FILL_OF_A_TOLERANCE = 40
_CHEAP_FILL_OF_FIXED_STEPS = 80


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
    needed = count * structure.factor_bytes(itemsize) * (1 if equation.space_terms is None else _FILL_OF_LINKS)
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
    if not equation.terms.are_power_laws:
        return None
    if equation.noises or (equation.field_names and not sweep.lists_all_variants):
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


def _shifts(equation: Equation, variant: Variant, length: float) -> Array:
    """Return about what the left side multiplies each unknown by in a step of that length, as a column."""
    columns = {name: np.atleast_1d(value) for name, value in variant.items()}
    terms = (unknown.terms.nodes(columns) for unknown in equation.unknowns)
    return np.array([[np.sum(np.abs(weights) * length**-orders)] for orders, weights in terms])


def _trial_step(equation: Equation, basis: Basis, variant: Variant) -> TrialStep:
    """Return one step over the whole time, with the data at a time that no switch is likely to meet."""
    single = equation.single
    rows = (len(equation.unknowns), -1)
    times = np.array([GOLDEN * equation.final_time])
    initial = equation.initial.fields(variant).reshape(rows).astype(float if equation.is_real else complex)
    inflow = np.zeros_like(initial)
    if equation.boundary is not None:
        inflow = equation.boundary.on_grid(times, variant).reshape(rows)

    def source(row: int, fields: Array) -> Array:
        names = (unknown.name for unknown in equation.unknowns)
        state = dict(zip(names, fields.reshape(len(fields), 1, *single.shape), strict=True))
        values = equation.unknowns[row].source.given(state, times, variant)
        return np.broadcast_to(values, (1, *single.shape)).ravel()

    return TrialStep(
        basis=basis,
        eigenvalues=equation.operator.spectra(variant).reshape(rows),
        shifts=_shifts(equation, variant, equation.final_time),
        initial=initial,
        inflow=inflow,
        source=source,
    )


def _contrast(equation: Equation, sweep: Sweep) -> float:
    """Return how uneven ∂f/∂u is beside the rest of a step's equation, for a few variants taken together."""
    basis = equation.single.basis(NumpyBackend())
    steps = _STEPS_OF_A_TOLERANCE if sweep.is_adaptive else sweep.counts.max()
    contrasts = [
        _trial_step(equation, basis, variant).contrast(_shifts(equation, variant, equation.final_time / steps))
        for variant in equation.variants.some(equation.names, _TRIED_VARIANTS).variants()
    ]
    if not sweep.lists_all_variants:  # A fit spends little time at its bounds.
        return float(np.median(contrasts))
    return float(np.mean(np.sqrt(contrasts)) ** 2)  # The time of a case grows like that root.


def _is_quicker_on_nodes(equation: Equation, operator: Assembled, sweep: Sweep, memory: int) -> bool:
    """Return whether factorisations would solve a nonlinear equation sooner than its modes, which are known.

    For each node, the modes take work like the root of the contrast, and factors like the square of their fill.
    """
    if not _FEW_VALUES < equation.operator.points < memory / _LEAST_FACTOR_BYTES:
        return False
    contrast = _contrast(equation, sweep)
    if contrast <= _MILD_CONTRAST:
        return False
    form = operator.form(equation.variants.first)
    structure = form.pattern.structure(len(equation.unknowns), form.mass.entries is not None)
    fill = structure.entries / structure.size
    cheap_fill = _CHEAP_FILL_OF_A_TOLERANCE if sweep.is_adaptive else _CHEAP_FILL_OF_FIXED_STEPS
    return math.sqrt(contrast) > (fill / cheap_fill) ** 2


def _by_orthonormal_modes(equation: Equation, memory: int) -> Equation:
    """Return the equation in its modes, or refuse noise with a `smoothness`, which only those define."""
    operator = equation.single
    try:
        if equation.has_actions or (equation.space_terms is not None and isinstance(operator, Assembled)):
            raise NoModesError("an operator that varies, or `diffusion` with derivatives in a source, has none")
        if any(one.operator is not operator and one.diffusivity != 0 for one in equation.unknowns):
            raise NoModesError("the unknowns have different kinds of boundary conditions, and so different modes")
        equation = equation.with_common_modes()
        if isinstance(operator, Assembled):
            operator.check_modes()
            check_fits(f"size = {list(operator.shape)}", equation.shared_bytes_at_least, memory)
            operator.find_modes()
        if operator.skew_basis is not None or (operator.is_real and operator.complex_modes):
            raise NoModesError("this needs orthogonal modes that are real if the matrix is, as a symmetric one has")
    except NoModesError as error:
        raise InputError(
            f"noise with a smoothness is a sum over the modes, and {error}. Without `smoothness`, one Brownian motion "
            "acts in all of space"
        ) from None
    return equation


def routed(equation: Equation, sweep: Sweep, memory: int) -> Equation:
    """Return the equation on the first route that serves, with a set-up that stays within the `memory`."""
    if equation.has_noise_in_modes:
        return _by_orthonormal_modes(equation, memory)
    if not isinstance(operator := equation.single, Assembled):
        return equation
    if equation.space_terms is not None:
        return _on_nodes(equation, operator, sweep, memory)
    if operator.needs_modes:
        operator.check_modes()
        check_fits(f"size = {list(operator.shape)}", equation.shared_bytes_at_least, memory)
        return equation
    if any(value.in_space for value in equation.terms.varying):  # The modes would not part.
        return _on_nodes(equation, operator, sweep, memory)
    routes = [_in_reduced_basis]
    if all(one.operator is operator or one.diffusivity == 0 for one in equation.unknowns):
        needs_spectrum = sweep.uses_uniform_forms and (sweep.constants or has_step_limit(sweep))
        if needs_spectrum or operator.prefers_modes(is_linear=not sweep.is_nonlinear):
            routes.insert(0, _by_modes)
        elif sweep.has_theory:
            routes.append(_by_modes)
    found = (route(equation, operator, sweep, memory) for route in routes)
    chosen = next(filter(None, found), None)
    if chosen is None:
        return _on_nodes(equation, operator, sweep, memory)
    # The modes still serve if the factors do not fit, or if the data fail in the trial step.
    with suppress(InputError):
        takes_trial_step = sweep.is_nonlinear and not (equation.is_algebraic.any() or equation.delays)
        if takes_trial_step and _is_quicker_on_nodes(chosen, operator, sweep, memory):
            return _on_nodes(equation, operator, sweep, memory)
    return chosen


def with_known_theory(sweep: Sweep, equations: Sequence[Equation]) -> Sweep:
    if sweep.constants and any(isinstance(equation.single, Recast) for equation in equations):
        notice("constants = true is left out: it needs all modes, and this operator is solved without them")
        return replace(sweep, constants=False)
    return sweep


def basis_error(equations: Sequence[Equation]) -> float | None:
    """The largest estimate, if any has a reduced basis."""
    return max((one.single.basis_error for one in equations if isinstance(one.single, Reduced)), default=None)


def route_text(equations: Sequence[Equation], on_device: bool = False) -> str:
    def text(operator: Operator) -> str:
        if isinstance(operator, OnNodes):
            return (
                f"{'banded' if operator.is_banded else 'sparse'} factorisations on the {'GPU' if on_device else 'host'}"
            )
        if not isinstance(operator, Reduced):
            return "modes"
        vectors = max(one.single.modes for one in equations if isinstance(one.single, Reduced))
        return f"reduced basis of {vectors:,} vectors, with an estimated error of {basis_error(equations):.0e}"

    return "; ".join(dict.fromkeys(text(equation.single) for equation in equations))
