"""Whether the start of a corrected scheme spoils the snapshots that a sweep keeps.

A mode starts as the sum of its responses to a constant, Av + f(0), and to a ramp, t·(Aw + f′(0)). The scheme's
responses come from its generating function and the true ones from Mittag-Leffler functions, for one eigenvalue in
each small bin.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from cpu_fallback.numpy_backend import NumpyBackend
from gpufrac.arrays import Array, spread
from gpufrac.backend.norms import lq_norms
from gpufrac.formulas.mittag_leffler import mittag_leffler
from gpufrac.formulas.quantities import Variant
from gpufrac.problem.cases import STABLE, Cases, rows_alike
from gpufrac.problem.equation import Equation
from gpufrac.problem.history import History, snapshot_steps
from gpufrac.problem.modal import CACHE_VALUES
from gpufrac.problem.source import probe_times
from gpufrac.schemes.scheme import Scheme

SPOILT = 0.01  # an error of this share of the solution at the same time
_NEARLY = 0.003  # an error that swings may be this small at one step and spoil the next
_NEGLIGIBLE = 1e-3  # of the solution's largest size; below that, an error is set against this instead
_STRETCHES = 4 ** np.arange(2, 8)  # of steps; nothing beyond the last is examined
_TESTED_ALPHAS, _TESTED_STEPS, _TESTED_TIMES = 5, 4, 12
# The upper half of the parabola s = μ(1 + iu)², on which a Laplace transform is inverted to seven digits.
_PARABOLA = 1 + 1j * (np.arange(12) + 0.5) / 4
_NODES = np.pi * _PARABOLA**2
_WEIGHTS = np.exp(_NODES) * _PARABOLA / 2


@dataclass(frozen=True)
class _Start:
    """The data in a few bins of eigenvalues."""

    eigenvalues: Array  # (bins,)
    gram: Array  # (5, 5, bins): inner products of v, w, Av + f(0), Aw and f′(0) over the modes of each bin
    forced_sizes: Callable[[Array], Array]  # at some times: roughly, of the response to the whole source
    peak: float  # roughly, of the solution

    def norms(self, *coefficients: Array | float) -> Array:
        """(times,): of the combination of those five, with coefficients that broadcast to (times, bins)."""
        factors = np.array(np.broadcast_arrays(*coefficients))
        return np.asarray(np.sqrt(np.abs(np.einsum("itb,ijb,jtb->t", factors.conj(), self.gram, factors))))


def _binned(equation: Equation, variant: Variant, tau: float) -> _Start | None:
    operator, source, alpha = equation.operator, equation.source, variant["alpha"]
    spectrum, basis = operator.at(variant).spectrum, operator.basis(NumpyBackend())
    fields = basis.to_modes(equation.fields(variant)[0])

    def forcing(times: Array) -> Array:
        samples = source.samples(times, variant)[0]
        return np.asarray(samples @ fields[2:] if source.separable else basis.to_modes(samples))

    def forced_sizes(times: Array) -> Array:
        parts = np.array_split(times, min(len(times), 1 + len(times) * operator.points // CACHE_VALUES))
        responses = (forcing(own) / (np.abs(spectrum) + own[:, None] ** -alpha) for own in parts)
        return np.concatenate([lq_norms(np, own, [2])[0] for own in responses])

    v, w, (at_zero, at_first) = fields[0], fields[1] * (alpha > 1), forcing(np.array([0, tau]))
    first_size, *sizes = forced_sizes(np.append(tau, probe_times(equation.final_time, 4)))
    peak = max(lq_norms(np, v, [2])[0], *sizes)
    scale = max(peak, np.abs(w).max() * equation.final_time, first_size)
    data = np.array([v, w, spectrum * v + at_zero, spectrum * w, (at_first - at_zero) / tau]) / scale
    if not (scale and data[2:].any()):
        return None

    offset = 1e-6 * equation.final_time**-alpha  # smaller eigenvalues all act like zero
    shifted = offset - spectrum
    logarithms = np.log(shifted.astype(complex))
    labels = np.round(logarithms.real / (0.2 if alpha > 1 else 0.5)) + np.round(logarithms.imag / 0.05) / 256
    order = np.lexsort((-np.abs(data[2:]).sum(axis=0) / np.abs(shifted), labels))  # the weightiest leads each bin
    starts = np.flatnonzero(np.diff(labels[order], prepend=-np.inf))
    data, leaders = data[:, order], order[starts]
    # So that each mode keeps its own steady state under the leader's eigenvalue.
    data[2:] *= np.repeat(shifted[leaders], np.diff(starts, append=len(order))) / shifted[order]
    gram = np.array([np.add.reduceat(row.conj() * data, starts, axis=1) for row in data])
    return _Start(spectrum[leaders], gram, lambda times: forced_sizes(times) / scale, peak / scale)


def _true_responses(alpha: float, z: Array, steps: Array, ramp: bool) -> Array:
    """(2, steps, bins): to the sources 1 and, if there is a `ramp`, t; with τ = 1 and eigenvalues z."""
    t, responses = steps[:, None].astype(float), np.zeros((2, len(steps), len(z)), z.dtype)
    is_plain = alpha <= 1 and np.isrealobj(z) and z.max() <= 0  # all that is singular lies on the negative axis
    resolvents = 1 / (_NODES**alpha - (z * t**alpha)[..., None]) if is_plain else None
    for k in range(1 + ramp):
        if resolvents is None:
            responses[k] = t ** (alpha + k) * mittag_leffler(z * t**alpha, alpha, alpha + k + 1)
        else:
            responses[k] = t ** (alpha + k) * (resolvents @ (_WEIGHTS / _NODES ** (k + 1))).real
    return responses


def _scheme_responses(scheme: Scheme, alpha: float, z: Array, steps: Array, ramp: bool) -> Array:
    """The same from the scheme, by Cauchy's formula on a circle; to about eight digits."""
    assert scheme.corrections is not None
    count = 2 << int(steps[-1]).bit_length()
    radius = 1e-10 ** (1 / count)
    xi = radius * np.exp(2j * np.pi * np.arange(count) / count)
    theta, corrections = scheme.theta(np.array([alpha]))[0], scheme.corrections(np.array([alpha]))[0]
    mixing = 1 - theta + theta * xi
    inverse = 1 / (scheme.kernel.series(alpha, xi)[:, None] - mixing[:, None] * z)
    responses = np.zeros((2, len(steps), len(z)), complex)
    for k, plain in enumerate((xi / (1 - xi), mixing * xi / (1 - xi) ** 2)[: 1 + ramp]):
        source = plain + (xi * polyval(xi, corrections[k]) if k < len(corrections) else 0)
        responses[k] = np.fft.fft(source[:, None] * inverse, axis=0)[steps] / (count * radius ** steps[:, None])
    return responses


def _spoilt(scheme: Scheme, alpha: float, start: _Start, tau: float, kept: Array) -> tuple[int, float]:
    """The last of the `kept` steps that may be spoilt, or 0; and the largest relative error."""
    z, units = start.eigenvalues * tau**alpha, np.array([tau**alpha, tau ** (alpha + 1)])[:, None, None]
    spaced = np.geomspace(1, len(kept), _TESTED_TIMES).round().astype(int) - 1
    positions = np.union1d(spaced, np.arange(min(len(kept), 8)))
    tested, ramp = kept[positions], bool(start.gram[3:, 3:].any())
    steps = np.union1d(tested, _STRETCHES[kept[-1] > _STRETCHES])
    true = _true_responses(alpha, z, steps, ramp)
    # The slope of f is no guide to the solution's size later on.
    sizes = start.norms(1.0, steps[:, None] * tau, *(true * units), 0)
    sizes = np.maximum(sizes, _NEGLIGIBLE * max(sizes.max(), start.peak))
    errors = np.zeros(len(steps))
    # Short stretches come first, since an error that has died down does not return.
    for reach in _STRETCHES.tolist():
        new = (steps <= reach) & (steps > reach // 4 * (reach > _STRETCHES[0]))
        if new.any():
            difference = (_scheme_responses(scheme, alpha, z, steps[new], ramp) - true[:, new]) * units
            errors[new] = start.norms(0, 0, *difference, difference[1])
        if reach >= steps[-1] or errors[new][-1] < _NEARLY * sizes[steps > reach].min():
            break
    if not len(rows := np.flatnonzero(errors > _NEARLY * sizes)):
        return 0, 0.0
    sizes[rows] = np.fmax(sizes[rows], start.forced_sizes(np.minimum(steps[rows], kept[-1] * (1 - 1e-15)) * tau) / 2)
    relative = (errors / sizes)[np.isin(steps, tested)]
    if not np.any(relative > SPOILT):
        return 0, 0.0
    following = np.r_[positions[1:] - 1, positions[-1]]  # the kept step before the next that was tested
    return int(kept[following[np.flatnonzero(relative > _NEARLY)[-1]]]), float(np.nanmax(relative))


def _telling(cases: Cases, names: frozenset[str]) -> Cases:
    """A spread of α, each with the least and the greatest values of the parameters."""
    if len(cases) == 1:
        return cases
    chosen = cases[np.isin(cases.alpha, spread(np.unique(cases.alpha), _TESTED_ALPHAS))].distinct(names)[0]
    return chosen[np.unique([rows[[0, -1]] for rows in rows_alike(chosen.alpha)])]


def spoilt_snapshots(equation: Equation, cases: Cases, history: History) -> dict[str, dict[str, float]]:
    """For each corrected scheme that spoils any, in a spread of its stable cases: up to which step, and by how much."""
    found: dict[str, dict[str, float]] = {}
    starts: dict[tuple[float, ...], _Start | None] = {}
    names = sorted(equation.names)
    for scheme, rows in cases.runs():
        if scheme.corrections is None or history == "none" or equation.reaction or not equation.operator.has_modes:
            continue
        stable = cases[rows][cases.columns[STABLE][rows]]
        for steps in spread(np.unique(counts := stable.columns["steps"]), _TESTED_STEPS).tolist():
            kept, tau = snapshot_steps(history, steps), equation.final_time / steps
            for variant in _telling(stable[counts == steps], equation.names).variants() if kept[-1] else ():
                alpha = variant["alpha"]
                if (key := (tau * equation.source.data.uses_time, *map(variant.__getitem__, names))) not in starts:
                    starts[key] = _binned(equation, variant, tau)
                if (start := starts[key]) is None:
                    continue
                last, error = _spoilt(scheme, alpha, start, tau, kept[kept > 0])
                if last:
                    own = {"step": last, "error": error, "lasting": bool(last == kept[-1])}
                    found[scheme.name] = {
                        key: max(value, found.get(scheme.name, own)[key]) for key, value in own.items()
                    }
    return found
