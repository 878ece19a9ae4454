"""How far a run can be misled by seeing its source only at the steps.

Two runs can miss a jump or a pulse alike, so their difference does not show this. Here, what the samples miss is
measured between them, and carried forward by an envelope of the impulse response t^(α−1) E_{α,α}(λt^α), in absolute
values so that nothing cancels by luck.
"""

from collections.abc import Sequence

import numpy as np

from cpu_fallback.numpy_backend import NumpyBackend
from gpufrac.arrays import Array
from gpufrac.backend.norms import lq_norms
from gpufrac.formulas.quantities import Variant
from gpufrac.problem.equation import Equation
from gpufrac.problem.source import Source, survey

_STENCIL = 8  # beyond the order of any scheme, so that a smooth source leaves no trace
_VALUES_AT_ONCE = 2**16
_LAGS = 40


def wave_rates(spectrum: Array, alpha: Array | float) -> Array:
    """Re ζ for the root ζ^α = λ that adds a term exp(ζt) to a mode; −inf where there is none."""
    phase = np.abs(np.angle(spectrum)) / alpha
    sizes = np.minimum(np.abs(spectrum) ** (1 / alpha), 1e300)
    return np.where((phase <= np.pi) & (spectrum != 0), sizes * np.cos(phase), -np.inf)


def _between_samples(source: Source, variant: Variant, steps: int, first: int, last: int) -> tuple[Array, Array, Array]:
    """For pieces of the steps after `first`: their position in steps, their length, and f less its interpolant."""
    final_time = source.final_time
    times, lengths = survey(final_time * (np.arange(first, last + 1) / steps), source.features(variant))
    position = times * (steps / final_time)
    start = np.clip(position.astype(int) - (_STENCIL // 2 - 1), 0, steps + 1 - _STENCIL)
    samples = source.samples(final_time * (np.arange(start[0], start[-1] + _STENCIL) / steps), variant)[0]
    defect, offset = source.samples(times, variant)[0], position - start
    for j in range(_STENCIL):
        weight = np.prod([(offset - k) / (j - k) for k in range(_STENCIL) if k != j], axis=0)
        defect = defect - weight[:, None] * samples[start - start[0] + j]
    return position, lengths, defect


def missed_by_samples(
    equation: Equation, variant: Variant, steps: int, ratio: int, exponents: Sequence[float]
) -> Array:
    """For a run with `ratio` samples in each of the `steps`, as (2, q, steps).

    The integral of ‖f − interpolant‖ over each step, and its peak between the step's last two samples.
    """
    source, weight = equation.source, equation.operator.basis(NumpyBackend()).node_weight
    of_shapes = np.array(lq_norms(np, source.shapes(variant)[0], exponents, weight)) if source.separable else None
    missed, fine = np.zeros((2, steps, len(exponents))), steps * ratio
    height = max(4 * _STENCIL, _VALUES_AT_ONCE // source.width)
    for first in range(0, fine, height):
        position, lengths, defect = _between_samples(source, variant, fine, first, min(fine, first + height))
        sizes = (
            np.transpose(lq_norms(np, defect, exponents, weight)) if of_shapes is None else np.abs(defect) @ of_shapes.T
        )
        step, within = np.divmod(position.astype(int), ratio)
        np.add.at(missed[0], step, lengths[:, None] * sizes)
        np.maximum.at(missed[1], step[within == ratio - 1], sizes[within == ratio - 1])
    return missed.transpose(0, 2, 1)


def _response(spectrum: Array, alpha: float, lags: Array) -> Array:
    """(2, 1 + lags): an envelope of the impulse response of u and of Au, over all modes.

    The first value is its mean up to the first lag.
    """
    sizes, rates = np.abs(spectrum), wave_rates(spectrum, alpha)
    height = sizes ** (1 / alpha - 1)
    rows = []
    for lag, decay in ((lags[0], 1), *((lag, 2) for lag in lags)):
        waves = 2 / alpha * (np.minimum(height, lag ** (alpha - 1)) if alpha > 1 else height)
        waves = np.nan_to_num(waves * np.exp(np.minimum(rates * lag, 600)))
        envelope = 1.2 * lag ** (alpha - 1) / (1 + (sizes * lag**alpha) ** decay / 2) + waves
        rows.append((envelope.max(), (envelope * sizes).max()))
    return np.asarray(np.transpose(rows) * np.r_[max(1, 1 / alpha), np.ones(len(lags))])


def sampling_error(equation: Equation, variant: Variant, ratio: int, missed: Array) -> Array:
    """(2, q, steps): an estimate, on the safe side, of the error in u and in Au that `missed_by_samples` causes."""
    steps = missed.shape[-1]
    tau = equation.final_time / steps
    lags = np.geomspace(tau / ratio, equation.final_time, _LAGS)
    size = 1 << (2 * steps).bit_length()
    spectra, errors = np.fft.rfft(missed[0], size), []
    for response in _response(equation.operator.at(variant).spectrum, variant["alpha"], lags):
        at_steps = np.exp(np.interp(np.log(tau * np.arange(1, steps + 1)), np.log(lags), np.log(response[1:] + 1e-300)))
        over_steps = np.maximum(at_steps, np.r_[response[1:][lags <= tau].max(), at_steps[:-1]])
        carried = np.abs(np.fft.irfft(spectra * np.fft.rfft(over_steps, size), size)[:, :steps])
        # A jump just before a sample shows a third of its height at the one time that is looked at.
        errors.append(carried + 3 * response[0] * lags[0] * missed[1])
    return np.asarray(equation.operator.condition * np.array(errors))
