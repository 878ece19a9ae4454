"""What is known of a batch before its first step: where steps must end, and how short the first must be."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.stepping.system import System
from gpufrac.engines.stepping.waves import find_waves
from gpufrac.errors import InputError, shown
from gpufrac.formulas.quantities import Variant, variant_text
from gpufrac.problem.source import Source
from gpufrac.problem.sweep import LEAST_STEP

_EPSILON = np.finfo(float).eps
SAME = 64 * _EPSILON  # times that differ by this share are the same
FIRST_SHARE = 16  # of the first output time, over the aim, for the first step
_BLIND_STEPS = 32  # at least, through a callable whose breaks are not listed
_ROUGHLY = 1e-3
_GONE = -40.0  # an exponent


class Schedule:
    """Ascending times for each case. Cases may share a row."""

    def __init__(self, rows: Sequence[Array] | Array, position: Array) -> None:
        # Complex numbers sort by their real part first, so one search serves all rows. Each row ends in infinities.
        sizes = np.array([len(row) + 2 for row in rows])
        self._keys = np.empty(sizes.sum(), complex)
        self._keys.real = np.repeat(np.arange(len(rows)), sizes)
        self._keys.imag = np.concatenate([part for row in rows for part in (row, (np.inf, np.inf))])
        self._position, self._starts = position, (np.cumsum(sizes) - sizes)[position]

    @property
    def times(self) -> Array:
        """Of all rows, in one array."""
        return np.asarray(self._keys.imag)

    def span(self, cases: Array) -> Array:
        """(2, cases): where their rows start and end in it."""
        return np.array([self._starts[cases], self._starts[cases] + self.count(cases, np.finfo(float).max)])

    def count(self, cases: Array, times: Array | float) -> Array:
        """Of each case's times, up to and with that one."""
        return np.asarray(
            np.searchsorted(self._keys, self._position[cases] + 1j * times, "right") - self._starts[cases]
        )

    def at(self, cases: Array, places: Array) -> Array:
        return np.asarray(self._keys.imag[self._starts[cases] + places])

    def after(self, cases: Array, times: Array, skipped: int = 0) -> Array:
        return self.at(cases, self.count(cases, times) + skipped)


@dataclass(frozen=True)
class Onset:
    """The share of ∫|f| up to the first output that lies before each of some times."""

    times: Array
    shares: Array

    @classmethod
    def of(cls, source: Source, variant: Variant, first_output: float) -> "Onset":
        if not source.data.uses_time:
            return cls(np.array([first_output]), np.zeros(1))
        count = max(2, int(np.log(first_output / LEAST_STEP) / 2))
        times = np.union1d(
            np.geomspace(LEAST_STEP, first_output, count), source.features(variant).between(0, first_output)
        )
        sizes = source.sizes(times * (1 - SAME), variant)
        mass = np.cumsum(sizes * (times * np.diff(np.log(times), prepend=np.log(times[0]) - 2))[:, None], axis=0)
        shares = (mass / np.maximum(mass[-1], np.finfo(float).tiny)).max(axis=1)
        if shares[0] > 0.9 / count and count > 100:
            at = variant_text(variant, source.sample_names)
            raise InputError(
                f"source = {shown(source.data.description)} is not integrable at t = 0{f' for {at}' * bool(at)}; "
                "weaken its singularity"
            )
        return cls(times, shares)

    def first_step(self, aim: float) -> float:
        return float(self.times[max(0, int(np.searchsorted(self.shares, aim, "right")) - 1)])


def _breaks(times: Array, final_time: float) -> Array:
    """After 0, and T the last. Of those that only rounding parts, the first counts."""
    times = np.r_[times[(times > 0) & (times < final_time)], final_time]
    return np.asarray(times[np.diff(times, prepend=0) > SAME * times])


def _typical_fields(source: Source, variant: Variant) -> Array:
    """A few of a source that is not separable, no larger than its mean."""
    fields = source.samples(source.telling_times(variant, 3), variant)[0]
    return np.asarray(fields * np.fmin(1, source.typical(variant)[0] / np.abs(fields).max(axis=1, keepdims=True)))


def _lost_at_breaks(source: Source, variant: Variant) -> float:
    """The share of ∫|f| that lies nearer to a singular break than floating-point times can come."""
    breaks = source.features(variant).breaks
    breaks = np.outer(breaks[(breaks > 0) & (breaks <= source.final_time)], [1, -1]).ravel()
    if not len(breaks := breaks[breaks < source.final_time * (1 - 1e-10)]):
        return 0.0
    near, far = (np.abs(source.sketch(np.abs(breaks) + share * breaks, variant)) for share in (1e-12, 1e-10))
    powers = np.maximum(1 + np.log(far / near) / np.log(100), 1e-3)  # of the distance, in the integral
    lost = near * 1e-12 * np.abs(breaks)[:, None] / powers * (8 * _EPSILON / 1e-12) ** powers
    if not (lost := np.where((powers < 0.95) & (far > near / 200), lost, 0).sum(axis=0)).any():
        return 0.0
    outline = source.outline(variant)
    return float(np.nanmax(lost / (lost + outline.lengths @ np.abs(outline.values))))


def least_gaps(marks: Array) -> Array:
    """From each mark on, the shortest step that those after it may need."""
    return np.minimum.accumulate(np.diff(marks, append=np.inf)[::-1])[::-1] / 100


class Course:
    meshes: Schedule | None = None  # the ends of the steps that each case should take, if it can

    def __init__(self, system: System, outputs: Array) -> None:
        """`outputs` holds times after 0, (1 or C, k), of which the last is T."""
        equation, source, every = system.equation, system.equation.source, np.arange(len(system))
        self.system, self.final_time, self.waves = system, equation.final_time, find_waves(system)
        self.outputs, self._first_output = Schedule(outputs, every * (len(outputs) > 1)), float(outputs[:, 0].min())
        distinct, self._position = system.cases.distinct(source.sample_names)
        variants = list(distinct.variants())
        features = [source.features(variant) for variant in variants]
        self.breaks = Schedule([_breaks(own.breaks, self.final_time) for own in features], self._position)
        self.marks = Schedule([own.marks for own in features], self._position)
        self._gaps = Schedule([least_gaps(own.marks) for own in features], self._position)
        self._onsets = [Onset.of(source, variant, self._first_output) for variant in variants]
        unseen = [
            100 * own.shares[0] + _lost_at_breaks(source, one) for own, one in zip(self._onsets, variants, strict=True)
        ]
        self._unseen = np.array(unseen)[self._position] + min(1, LEAST_STEP / self._first_output)
        self.growth = np.maximum(self.waves.rates.max(axis=1), self.waves.own_speed * self.waves.is_bound)  # a rate
        self.first_break = self.breaks.at(every, 0 * every)
        self.initial_size = equation.backend.download(system.sizes(system.fields[:, 0])) * np.ones(len(system))
        self.forced_size, self._seeds = self._response_sizes(variants)

    def _response_sizes(self, variants: list[dict[str, float]]) -> tuple[Array, Array]:
        """Roughly: of the response to the source, and to all data if they lay in the slowest mode, as rounding may."""
        system, equation, source = self.system, self.system.equation, self.system.equation.source
        download, sizes = equation.backend.download, equation.xp.abs(system.eigenvalues)
        stiffness = system.stiffness(np.full(len(system), self.final_time))
        slowest = stiffness + download(sizes)[:, 0].min(axis=1)
        duration = self.final_time * (stiffness / slowest) ** (1 / system.cases.order) * (system.cases.order > 1)
        seeds = self.initial_size + download(system.sizes(system.fields[:, 1])) * duration
        if not source.width:
            return np.zeros(len(system)), seeds
        if source.separable:
            typical = np.array([source.typical(variant) for variant in variants])
            fields = equation.upload(typical[self._position, :, None]) * system.fields[:, 2:]
        else:
            typical = np.array([_typical_fields(source, variant) for variant in variants])
            fields = equation.to_modes(equation.upload(typical))[equation.backend.upload(self._position)]
        if system.matrices is None:
            responses = system.sizes(fields / (equation.backend.upload(stiffness[:, None, None]) + sizes))
        else:
            shifts = stiffness[:, None] + 2 * np.maximum(system.eigenvalues.real.max(axis=2), 0)
            each = (system.solved(shifts, fields[:, term, :, None], _ROUGHLY) for term in range(fields.shape[1]))
            responses = np.stack([system.sizes(own[..., 0]) for own in each], axis=1)
        return download(responses).min(axis=1), seeds + download(system.sizes(fields)).max(axis=1) / slowest

    def _has_unknown_growth(self) -> Array:
        return self.waves.is_bound

    def jolted(self) -> System:
        """Where growth has only a loose bound, the check starts a rounding error away, and so measures it."""
        system, equation = self.system, self.system.equation
        if system.matrices is not None:
            return replace(system, matrices=system.matrices.jolted())
        if (
            not ((is_unsure := self._has_unknown_growth()).any() and equation.operator.mixes_data)
            or system.reduced is not None
        ):
            return system
        ones = equation.xp.ones((1, system.fields.shape[2]), equation.dtype)
        jolts = _EPSILON * equation.operator.condition * self._seeds * is_unsure
        rows = equation.backend.upload(jolts[:, None, None] * (np.arange(system.fields.shape[1]) == 0)[:, None])
        return replace(system, fields=system.fields + rows * (2 * ones / system.sizes(ones)))

    def first_steps(self, aim: float) -> Array:
        """The initial layer is not resolved: what happens in so short a step is forgotten by the first output."""
        waves, of_source = self.waves, np.array([onset.first_step(aim) for onset in self._onsets])[self._position]
        lasting = np.max(waves.speeds * (waves.rates * self._first_output > _GONE), axis=1)
        fastest = np.maximum(np.maximum(lasting, waves.own_speed), 0.1 / (FIRST_SHARE * aim * self._first_output))
        return np.asarray(np.maximum(np.minimum(of_source, 0.1 / fastest), LEAST_STEP))

    def least_steps(self, first_steps: Array) -> Array:
        """The memory is made for steps down to these: after the first one, at a break, and through a pulse."""
        every = np.arange(len(self.system))
        at_break = np.where(self.first_break < self.final_time, SAME * self.first_break, np.inf)
        in_pulse = self._gaps.at(every, self.marks.count(every, first_steps))
        return np.asarray(np.maximum(np.min([first_steps, at_break, in_pulse], axis=0), LEAST_STEP))

    def _growing_speeds(self) -> Array:
        return np.asarray(np.max(self.waves.speeds * (self.waves.rates * self.final_time > 1), axis=1))

    def longest_steps(self, turn: float) -> Array:
        """A growing term counts however small it is, so no step may turn it by more than this."""
        waves, data = self.waves, self.system.equation.source.data
        growing = np.maximum(self._growing_speeds(), waves.own_speed * waves.is_bound)
        return np.asarray(np.minimum(turn / growing, self.final_time / (_BLIND_STEPS if data.is_blind else 1)))

    def shared_errors(self, sizes: Array) -> Array:
        """Those that any two solves have alike, over the size of the solution."""
        operator = self.system.equation.operator
        # The transforms leave rounding in every mode, and a slow or growing one may have nothing else.
        exponent = np.where(self._has_unknown_growth(), 0, np.maximum(self.growth, 0))
        grown = np.exp(np.log(self._seeds / sizes) + exponent * self.final_time) if operator.mixes_data else 1
        return np.asarray(self._unseen + operator.basis_error + _EPSILON * operator.condition * np.fmax(grown, 1))
