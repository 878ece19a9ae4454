"""Windows of steps over which the solution should be a polynomial in the logarithm of the step's number.

A mode obeys a linear recurrence with constant weights, so only the start and the source can make it rough. Windows grow
with their distance from the last such event, and each is tested against the source at every one of its steps.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.convolution.sampling import Sampler
from gpufrac.problem.axes import STEP_AXIS
from gpufrac.problem.cases import Cases
from gpufrac.problem.equation import Equation
from gpufrac.problem.modal import CACHE_VALUES, ModalEquation
from gpufrac.problem.source import Source
from gpufrac.problem.sweep import Sweep
from gpufrac.schemes import SCHEMES

NODES = 24
_SHORTEST, _LONGEST = 2 * NODES, 2048
_SETTLING = 16  # steps after an event, at least, before a window starts
_GROWTHS = (6.0, 2.0)  # of the distance from the last event, within a window
# Of the source's largest size in a window, and of its size near each step: a stiff mode forgets an earlier peak.
_SOURCE_TOLERANCES, _NEAR = (1e-13, 1e-11), 8
_NEGLIGIBLE = 1e-26  # of that peak, as in the tail of a Gaussian
_LEAD = 4  # steps before a window over which the source must be smooth too
_PROJECTIONS = 4
# Windows pay from so many points × cases, and from so many of those × steps on a CPU and on a device.
_WINDOW_VALUES, _WINDOW_WORK = 512, (1e6, 1e9)
_MOST_THETA = 0.35  # beyond it, stiff modes swing for too long
_WINDOW_SHARERS = 3  # cases for each variant of a general source, which is evaluated once more to plan them


@dataclass(frozen=True)
class Interpolation:
    nodes: Array  # (K,): places among the L steps
    matrix: Array  # (L, K): from values at the nodes to every step
    tails: Array  # (2, K): from those to four times their last Chebyshev coefficients, roughly


@lru_cache(maxsize=32)
def _interpolation(distance: int, length: int, count: int) -> Interpolation:
    """From the steps next to Chebyshev's points; where those crowd, from neighbouring steps."""
    x = np.log1p(np.arange(length) / distance)
    order = np.arange(count)
    ideal = distance * np.expm1(x[-1] * np.sin(np.pi / 2 * order / (count - 1)) ** 2)
    nodes = order + np.minimum(np.maximum.accumulate(np.round(ideal).astype(int) - order), length - count)
    x = 4 * x / x[-1] - 2
    gaps = x[:, None] - x[nodes]
    gaps[nodes, order] = 1
    weights = 1 / gaps[nodes].prod(axis=1)
    weights /= np.abs(weights).max()
    matrix = weights / gaps
    matrix[nodes] = np.eye(count)
    matrix /= matrix.sum(axis=1, keepdims=True)
    return Interpolation(nodes, matrix, 4 / count * np.array([weights, weights * x[nodes]]))


@dataclass(frozen=True)
class Window:
    origin: int  # the step of the last event
    first: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.first

    def interpolation(self, count: int = NODES) -> Interpolation:
        return _interpolation(self.first - self.origin, len(self), count)

    @cached_property
    def nodes(self) -> Array:
        return np.asarray(self.first + self.interpolation().nodes)


def _settling_steps(cases: Cases) -> Array:
    """Until a scheme's parasitic solutions are gone. With θ > 0 a stiff mode swings, and shrinks by θ/(1−θ) a step."""
    theta = np.clip(cases.theta, 1e-3, 0.499)
    swinging = 32 / np.log((1 - theta) / theta)
    return np.asarray(np.maximum(cases.each(lambda scheme, alpha: scheme.kernel.window), swinging).clip(_SETTLING))


def growths(equation: Equation, sweep: Sweep, cases: Cases) -> Array:
    """That each case's windows may span; 0 where transforming every step is as quick."""
    source, steps, sizes = equation.source, cases.columns["steps"], cases.positions[STEP_AXIS]
    together = np.bincount(sizes)[sizes]
    values = together * float(equation.operator.points)
    pays = (values >= _WINDOW_VALUES) & (values * steps >= _WINDOW_WORK[sweep.on_device])
    pays &= (steps >= 3 * np.maximum(_settling_steps(cases), _SHORTEST)) & (cases.theta <= _MOST_THETA)
    if not source.separable:
        pays &= cases.each(lambda scheme, alpha: not scheme.averages_source)
        pays &= together >= _WINDOW_SHARERS * len(cases.alike(source.sample_names)[0])
    # A mode is bounded in this strip of complex log t. That of a wave that is hardly damped is too narrow.
    strip = np.min(equation.geometry.sector_angle) / cases.alpha - np.pi / 2
    return np.asarray(pays * np.select([strip > 1.7, strip > 0.6], _GROWTHS, 0.0))


def _source_course(source: Source, cases: Cases) -> Array:
    """(N + 1, variants, columns): the samples at every step; of whole fields, a few seeded random sums."""
    sampler, pieces = Sampler(source, cases), []
    tests = None if source.separable else np.random.default_rng(0).standard_normal((source.width, _PROJECTIONS))
    height = max(8, 4 * CACHE_VALUES // (1 + source.width * (int(sampler.position.max()) + 1)))
    for first in range(0, cases.steps, height):
        samples = sampler.steps(first, min(cases.steps, first + height))[:, bool(first) :]
        pieces.append(samples if tests is None else samples @ tests)
    return np.ascontiguousarray(np.concatenate(pieces, axis=1).swapaxes(0, 1))


def _planned(course: Array, is_separable: bool, settling: int, growth: float) -> list[Window]:
    """The steps that no window holds are measured one by one."""
    sizes = np.abs(course) if is_separable else np.abs(course).max(axis=2, keepdims=True)
    padded = np.pad(sizes, ((_NEAR, _NEAR), (0, 0), (0, 0)))
    nearby = _SOURCE_TOLERANCES[1] * np.maximum(sizes, np.maximum(padded[: -2 * _NEAR], padded[2 * _NEAR :]))
    negligible = _NEGLIGIBLE * np.maximum.accumulate(sizes)

    def is_smooth(window: Window) -> bool:
        wider = Window(window.origin, window.first - _LEAD, window.stop)
        steps = slice(wider.first, wider.stop)
        allowed = np.minimum(_SOURCE_TOLERANCES[0] * sizes[steps].max(axis=0), nearby[steps])
        fitted = np.tensordot(wider.interpolation().matrix, course[wider.nodes], 1)
        return bool(np.all(np.abs(fitted - course[steps]) <= allowed + negligible[steps]))

    windows, origin, first = [], 0, settling
    while (left := len(course) - first) >= _SHORTEST:
        longest = length = min(math.floor((growth - 1) * (first - origin)), _LONGEST, left)
        if length < _SHORTEST:
            first += 1
            continue
        while not (found := is_smooth(window := Window(origin, first, first + length))) and length > _SHORTEST:
            length = max(_SHORTEST, length // 2)
        if found:
            windows.append(window)
            origin, first = origin if length == longest else first, window.stop
        else:
            origin, first = window.stop, window.stop + settling
    return windows


def windows_of(equation: ModalEquation, cases: Cases, growth: float) -> list[Window]:
    source, settling = equation.source, int(_settling_steps(cases).max())

    def plan(variants: Cases) -> list[Window]:
        return _planned(_source_course(source, variants), source.separable, settling, growth)

    with equation.stopwatch("source"):
        key = ("windows", cases.steps, settling, growth, SCHEMES[cases.scheme[0]].averages_source)
        return equation.for_each(key, source.sample_names, cases, plan)
