"""Whether the start of a corrected scheme spoils the snapshots that a sweep keeps.

A mode starts as the sum of its responses to a constant, Av + f(0), and to a ramp, t·(Aw + f′(0)). The scheme's
responses come from its generating function and the true ones from Mittag-Leffler functions, for one eigenvalue in
each small bin.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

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
from gpufrac.schemes.scheme import Scheme, horner

SPOILT = 0.01  # an error of this share of the solution at the same time
_NEARLY = 0.003  # an error that swings may be this small at one step and spoil the next
_NEGLIGIBLE = 1e-3  # of the solution's largest size; below that, an error is set against this instead
_STRETCHES = tuple(4**power for power in range(2, 8))  # of steps; nothing beyond the last is examined
_TESTED_ALPHAS, _TESTED_STEPS, _TESTED_TIMES = 5, 4, 12
_PROBED_SHARES = probe_times(1.0, 4)  # of T, at which the size of the solution is estimated
# The upper half of the parabola s = μ(1 + iu)², on which a Laplace transform is inverted to seven digits.
_PARABOLA = 1 + 1j * (np.arange(12) + 0.5) / 4
_NODES = np.pi * _PARABOLA**2
_RAMP_WEIGHTS = np.exp(_NODES) * _PARABOLA / 2 / np.array([_NODES, _NODES**2])  # for the sources 1 and t


@dataclass(frozen=True)
class _Start:
    """The data in a few bins of eigenvalues."""

    eigenvalues: Array  # (bins,)
    gram: Array  # (5, 5, bins): inner products of v, w, Av + f(0), Aw and f′(0) over the modes of each bin
    forced_sizes: Callable[[Array], Array]  # at some times: roughly, of the response to the whole source
    peak: float  # roughly, of the solution

    def norms(self, factors: Array, kinds: slice) -> Array:
        """(times,): of a combination of some `kinds` of those five, with factors (kinds, times, bins)."""
        by_bin = factors.transpose(2, 1, 0)
        squares = (by_bin.conj() @ self.gram[kinds, kinds].transpose(2, 0, 1)) * by_bin
        return np.asarray(np.sqrt(np.abs(squares.sum(axis=(0, 2)))))


def _binned(equation: Equation, variant: Variant, tau: float) -> _Start | None:
    operator, source, alpha = equation.operator, equation.source, variant["alpha"]
    spectrum, basis = operator.at(variant).spectrum, operator.basis(NumpyBackend())
    fields = basis.to_modes(equation.fields(variant)[0])

    def forcing(times: Array) -> Array:
        samples = source.samples(times, variant)[0]
        return np.asarray(samples @ fields[2:] if source.separable else basis.to_modes(samples))

    def sizes_of(modes: Array, times: Array) -> Array:
        """Estimate the norms of the responses to a source that has those modes at those times."""
        return np.asarray(lq_norms(np, modes / (np.abs(spectrum) + times[:, None] ** -alpha), [2])[0])

    def forced_sizes(times: Array) -> Array:
        at_once = max(1, CACHE_VALUES // operator.points)
        parts = (times[first : first + at_once] for first in range(0, len(times), at_once))
        return np.concatenate([sizes_of(forcing(part), part) for part in parts])

    v = fields[0]
    w = fields[1] * (alpha > 1)
    times = np.array([0, tau, *(equation.final_time * _PROBED_SHARES).tolist()])
    forced = forcing(times)
    at_zero, at_first = forced[:2]
    first_size, *sizes = sizes_of(forced[1:], times[1:]).tolist()
    peak = max(lq_norms(np, v, [2])[0], *sizes)
    scale = max(peak, np.abs(w).max() * equation.final_time, first_size)
    data = np.array([v, w, spectrum * v + at_zero, spectrum * w, (at_first - at_zero) / tau]) / scale
    if not (scale and data[2:].any()):
        return None

    offset = 1e-6 * equation.final_time**-alpha  # smaller eigenvalues all act like zero
    shifted = offset - spectrum
    logarithms = np.log(shifted.astype(complex))
    labels = np.rint(logarithms.real / (0.2 if alpha > 1 else 0.5)) + np.rint(logarithms.imag / 0.05) / 256
    order = np.lexsort((-np.abs(data[2:]).sum(axis=0) / np.abs(shifted), labels))  # the weightiest leads each bin
    labels = labels[order]
    is_leader = np.concatenate([[True], labels[1:] != labels[:-1]])
    (starts,) = is_leader.nonzero()
    leaders = order[starts]
    data = data.take(order, axis=1)
    # So that each mode keeps its own steady state under the leader's eigenvalue.
    data[2:] *= shifted[leaders][is_leader.cumsum() - 1] / shifted[order]
    gram = np.array([np.add.reduceat(row.conj() * data, starts, axis=1) for row in data])
    return _Start(spectrum[leaders], gram, lambda times: forced_sizes(times) / scale, peak / scale)


def _true_responses(alpha: float, z: Array, steps: Array, ramp: bool) -> Array:
    """(2, steps, bins): to the sources 1 and, if there is a `ramp`, t; with τ = 1 and eigenvalues z."""
    t = steps[:, None].astype(float)
    powers = t**alpha
    responses = np.zeros((2, len(steps), len(z)), z.dtype)
    is_plain = alpha <= 1 and z.dtype.kind == "f" and z.max() <= 0  # all that is singular lies on the negative axis
    resolvents = 1 / (_NODES**alpha - (z * powers)[..., None]) if is_plain else None
    for k in range(1 + ramp):
        if resolvents is None:
            responses[k] = mittag_leffler(z * powers, alpha, alpha + k + 1)
        else:
            responses[k] = (resolvents @ _RAMP_WEIGHTS[k]).real
    responses *= powers
    responses[1] *= t
    return responses


@lru_cache(maxsize=8)
def _circle(count: int) -> tuple[float, Array]:
    """Return the radius and the points ξ of a circle on which Cauchy's formula gives about eight digits."""
    radius = 1e-10 ** (1 / count)
    return radius, radius * np.exp(2j * np.pi * np.arange(count) / count)


def _scheme_responses(scheme: Scheme, alpha: float, z: Array, steps: Array, ramp: bool) -> Array:
    """The same from the scheme, by Cauchy's formula on a circle."""
    assert scheme.corrections is not None
    count = 2 << int(steps[-1]).bit_length()
    radius, xi = _circle(count)
    theta = scheme.theta(np.array([alpha])).item()
    corrections = scheme.corrections(np.array([alpha]))[0]
    mixing = 1 - theta + theta * xi
    inverse = 1 / (scheme.kernel.series(alpha, xi) - z[:, None] * mixing)
    responses = np.zeros((2, len(steps), len(z)), complex)
    for k in range(1 + ramp):
        source = xi / (1 - xi) if k == 0 else mixing * xi / (1 - xi) ** 2
        if k < len(corrections):
            source += xi * horner(xi, corrections[k])
        responses[k] = np.fft.fft(source * inverse).take(steps, axis=1).T
    return np.asarray(responses / (count * radius ** steps[:, None]))


@lru_cache(maxsize=8)
def _tested_positions(count: int) -> tuple[int, ...]:
    """Return the first few positions among that many kept steps, and ever sparser ones up to the last."""
    spaced = np.geomspace(1, count, _TESTED_TIMES).round().astype(int) - 1
    return tuple(sorted({*spaced.tolist(), *range(min(count, 8))}))


def _spoilt(scheme: Scheme, alpha: float, start: _Start, tau: float, kept: Array) -> tuple[int, float]:
    """The last of the `kept` steps that may be spoilt, or 0; and the largest relative error."""
    z = start.eigenvalues * tau**alpha
    units = np.array([tau**alpha, tau ** (alpha + 1)])[:, None, None]
    ramp = bool(start.gram[3:, 3:].any())
    last = int(kept[-1])
    positions = _tested_positions(len(kept))
    tested = kept.take(positions).tolist()
    steps = np.array(sorted({*tested, *(reach for reach in _STRETCHES if reach < last)}))
    true = _true_responses(alpha, z, steps, ramp)

    # The slope of f is no guide to the solution's size later on.
    factors = np.empty((4, *true.shape[1:]), true.dtype)
    factors[0] = 1
    factors[1] = steps[:, None] * tau
    factors[2:] = true * units
    sizes = start.norms(factors, slice(0, 4))
    sizes = np.maximum(sizes, _NEGLIGIBLE * max(sizes.max(), start.peak))

    # Short stretches come first, since an error that has died down does not return.
    errors = np.zeros(len(steps))
    first = 0
    for stop in steps.searchsorted(_STRETCHES, "right").tolist():
        new = slice(first, stop)
        first = stop
        if new.start == stop:
            continue
        difference = (_scheme_responses(scheme, alpha, z, steps[new], ramp) - true[:, new]) * units
        errors[new] = start.norms(difference.take([0, 1, 1], axis=0), slice(2, 5))
        if stop == len(steps) or errors[stop - 1] < _NEARLY * sizes[stop:].min():
            break

    (rows,) = (errors > _NEARLY * sizes).nonzero()
    if not len(rows):
        return 0, 0.0
    sizes[rows] = np.fmax(sizes[rows], start.forced_sizes(np.minimum(steps[rows], last * (1 - 1e-15)) * tau) / 2)
    relative = (errors / sizes)[steps.searchsorted(tested)]
    if not (relative > SPOILT).any():
        return 0, 0.0
    following = [*(position - 1 for position in positions[1:]), positions[-1]]  # the kept step before the next tested
    (doubtful,) = (relative > _NEARLY).nonzero()
    return int(kept[following[doubtful[-1]]]), float(relative[doubtful].max())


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
    for scheme, rows in cases.runs():
        if scheme.corrections is None or history == "none" or equation.reaction or not equation.operator.has_modes:
            continue
        names = sorted(equation.names)
        stable = cases[rows][cases.columns[STABLE][rows]]
        counts = stable.columns["steps"]
        for steps in spread(counts if len(counts) == 1 else np.unique(counts), _TESTED_STEPS).tolist():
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
