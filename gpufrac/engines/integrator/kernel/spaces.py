"""The space of a batch and its known sources, as arguments of the kernel."""

from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.formulas import Formulas
from gpufrac.engines.integrator.kernel.delays import make_delays
from gpufrac.engines.integrator.kernel.form import LINE, MODES, ORDINARY, Form
from gpufrac.engines.integrator.kernel.formulas import compile_factors, compile_sources, has_formula_source
from gpufrac.engines.integrator.kernel.lane.arguments import Sources
from gpufrac.engines.integrator.kernel.lane.fields import Field, Forcing
from gpufrac.engines.integrator.kernel.lane.line import Line
from gpufrac.engines.integrator.kernel.lane.modes import Modes
from gpufrac.engines.integrator.kernel.lane.ordinary import Ordinary
from gpufrac.engines.integrator.kernel.layout import BatchLayout
from gpufrac.engines.integrator.waves import Waves
from gpufrac.engines.model import Model
from gpufrac.formulas.quantities import evaluated
from gpufrac.translator.runner import Packed

_SPACES: dict[str, Any] = {ORDINARY: Ordinary, MODES: Modes, LINE: Line}


def described_space(form: Form) -> Any:
    return _SPACES[form.space].described(form)


def make_space(layout: BatchLayout, waves: Waves | None = None) -> Any:
    """Return the kernel's `Ordinary`, `Modes` or `Line`. Only a march to a tolerance needs the `waves`."""
    model = layout.model
    form = layout.form
    runner = layout.runner
    if form.is_ordinary:
        return Ordinary(form, _sources(layout, is_adaptive=waves is not None))
    weights = model.space.point_weights()
    to_typical = np.array([[np.abs(weights[:, 0]).sum() ** -0.5]])
    field = Field(runner.spread(layout.by_lane(weights[None])), runner.pack(to_typical), _spectrum(layout, waves))
    if form.space == MODES:
        eigenvalues = _eigenvalues(model).astype(model.equation.dtype)
        parts = eigenvalues.view(float).reshape(*eigenvalues.shape, form.width)
        return Modes(form, field, runner.spread(layout.by_lane(parts)))

    bands = layout.by_lane(_by_point(model, _bands(model)))
    is_free = weights[:, 0] > 0
    return Line(
        form=form,
        field=field,
        sources=_sources(layout, is_adaptive=waves is not None),
        bands=runner.spread(bands.reshape(*bands.shape[:2], layout.components, 3)),
        operator_growth=runner.zeros(1) if form.is_linear else layout.of_unknowns(model.operator_growth),
        nodes=runner.pack(np.array([[is_free.sum()]])),
    )


def _eigenvalues(model: Model) -> Array:
    return np.ascontiguousarray(model.equation.backend.download(model.space.eigenvalues)[:, 0])


def _by_point(model: Model, values: Array) -> Array:
    """Turn (1 or rows, points, k) into (1 or cases, points, unknowns, k)."""
    if len(values) == 1:
        values = values.repeat(model.unknowns, axis=0)
    return values.reshape(-1, model.unknowns, *values.shape[1:]).swapaxes(1, 2)


def _bands(model: Model) -> Array:
    """Return A as (1 or rows, points, 3)."""
    if model.space.matrices is not None:
        return model.space.matrices.bands
    equation = model.equation
    columns = model.rows[:: model.unknowns].columns
    factors = [evaluated(unknown.diffusivity, columns).real.reshape(-1, 1, 1) for unknown in equation.unknowns]
    each = [factor * single.bands(columns) for factor, single in zip(factors, equation.singles, strict=True)]
    if model.unknowns == 1:
        return np.asarray(each[0])
    of_cases = [np.broadcast_to(one, (model.case_count, *one.shape[1:])) for one in each]
    return np.stack(of_cases, axis=1).reshape(len(model), -1, 3)


def _spectrum(layout: BatchLayout, waves: Waves | None) -> Packed:
    if waves is None:
        return layout.runner.zeros(0, is_spread=True)
    sizes = np.abs(_eigenvalues(layout.model))
    spectrum = np.stack(np.broadcast_arrays(sizes, waves.speeds, waves.real_parts), axis=2)
    if layout.form.space == MODES:
        return layout.runner.spread(layout.by_lane(_by_point(layout.model, spectrum)))
    if not waves.speeds.any():  # The least damped mode is then the worst.
        spectrum = spectrum.min(axis=1, keepdims=True)
    lanes = layout.runner.team_size
    filled = spectrum[:, np.arange(-(-spectrum.shape[1] // lanes) * lanes) % spectrum.shape[1]]
    by_point = _by_point(layout.model, filled)
    return layout.runner.spread(by_point.reshape(len(by_point), lanes, -1, *by_point.shape[2:]))


def _in_every_lane(layout: BatchLayout, values: Array) -> Array:
    return np.broadcast_to(values[:, None], (len(values), layout.runner.team_size, values.shape[1]))


def _sources(layout: BatchLayout, is_adaptive: bool) -> Sources:
    model = layout.model
    form = layout.form
    equation = model.equation
    places = layout.places()
    cases = model.rows[:: model.unknowns]
    terms = Formulas.of(equation, is_for_kernel=True).space_terms if form.has_neighbours else None
    if terms is not None and terms.stencil is not None:
        places = places | terms.stencil.steady_values(terms.names, cases)
    compiled = equation.shared(("compiled sources", form), lambda: compile_sources(equation, form, places))
    slots = layout.slots(compiled, places, spare=layout.points * form.stages * form.delay_block)
    sources = Sources(slots, int(compiled.is_abrupt), *compiled.subroutines)
    return sources._replace(delays=make_delays(layout, is_adaptive)) if form.delayed else sources


def make_forcing(layout: BatchLayout) -> Forcing:
    """Return the known sources of a field that is solved to a tolerance."""
    model = layout.model
    form = layout.form
    runner = layout.runner
    equation = model.equation
    parts = [part for part in equation.source.parts if part.factors is not None]
    factors = [factor for part in parts for factor in part.factors or []]
    compiled = equation.shared("compiled factors", lambda: compile_factors(factors, form))
    shapes = model.fields[:, 2:] if equation.source.separable or not parts else model.shapes_of(parts)
    if form.is_complex:  # The imaginary part of a factor multiplies i·φ.
        shapes = equation.xp.stack([shapes, 1j * shapes], axis=2).reshape((len(shapes), -1, shapes.shape[2]))
    return Forcing(
        slots=runner.spread(_in_every_lane(layout, compiled.slots(model.rows[:: model.unknowns]))),
        sample=compiled.subroutine,
        times=runner.pack(np.full((1, form.stages), equation.final_time)),
        amplitudes=runner.scratch(shapes.shape[1], is_spread=True),
        shapes=layout.spread_in_turn(shapes) if factors else runner.zeros(0, is_spread=True),
        interior_terms=form.width * len(equation.source.parts[0].factors or []),
        has_formula=int(has_formula_source(equation)),
    )
