"""What is known of a batch before its first step: where steps must end, and how short or long they may be."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.accuracy import Accuracy
from gpufrac.engines.integrator.cancellation import cancelled_on_sides, cancelled_sources
from gpufrac.engines.integrator.jacobians import eigenvalues_against, is_small, pointwise
from gpufrac.engines.integrator.onset import FIRST_STEP_SHARE, Onset, lost_at_breakpoints, pulse_steps
from gpufrac.engines.integrator.rules.control import NOISE, PATIENCE, PATIENCE_IN_TROUGH
from gpufrac.engines.integrator.rules.growth import sector_cosines
from gpufrac.engines.integrator.rules.state import EPSILON, SAME_TIME, CaseState, Settings, UnknownState
from gpufrac.engines.integrator.schedule import Schedule, Schedules
from gpufrac.engines.integrator.waves import find_waves
from gpufrac.engines.model import Model
from gpufrac.formulas.features import Features
from gpufrac.formulas.quantities import Variant
from gpufrac.problem.axes import MAX_ATTEMPTS
from gpufrac.problem.lags import past_kinks, returning_kinks
from gpufrac.problem.source import Source, probe_times
from gpufrac.problem.sweep import LEAST_STEP

_BLIND_STEPS = 32  # at least, through a callable whose breakpoints are not listed
_ROUGHLY = 1e-3  # an accuracy
_GONE = -40.0  # an exponent
_ROOM = (1e-2, 1e-10, 1e-18, 1e-26)  # a nonlinear case's shortest step over its first, at each level
_WAIT = 1e-3  # of T, after which an error counts where something reads the solution between the outputs
_WAIT_SHORTENING = 10  # from one level to the next
_FEW_UNKNOWNS = 16  # For more, a bound stands in for the eigenvalues of their couplings.


def _breakpoints(times: Array, final_time: float) -> Array:
    """Return those after 0, with T the last. Of two that only rounding parts, the first counts."""
    times = np.r_[times[(times > 0) & (times < final_time)], final_time]
    return np.asarray(times[np.diff(times, prepend=0) > SAME_TIME * times])


def _typical_fields(source: Source, variant: Variant) -> Array:
    """Return a few fields of a source that is not separable, no larger than its mean."""
    samples = source.samples(source.telling_times(variant, 3), variant)[0]
    return np.asarray(samples * np.fmin(1, source.typical(variant)[0] / np.abs(samples).max(axis=1, keepdims=True)))


def _with_whole_arrays(record: Any, shape: tuple[int, int]) -> Any:
    """Return the record with each field as an array of its own, of that shape."""
    arrays = {one.name: np.full(shape, getattr(record, one.name)) for one in fields(record)}
    return type(record)(**arrays)


class StepConstraints:
    """Unless they say otherwise, its arrays have a value for each row of the model."""

    def __init__(self, model: Model, outputs: Array, size_floors: Array, level: int) -> None:
        """`outputs` holds times after 0, (1 or cases, k), of which the last is T.

        `size_floors` holds atol / tolerance for each unknown, and `level` says how often the control was tightened.
        """
        equation = model.equation
        source = equation.source
        self.model = model
        self.final_time = equation.final_time
        self._size_floors = size_floors
        self._level = level
        self._is_nonlinear = model.right_side is not None
        # Delays and events read the solution between the outputs, and the fading knows nothing of links.
        self._is_watched = bool(equation.delays or equation.events or equation.terms.are_linked)
        self._max_wait = _WAIT * self.final_time / _WAIT_SHORTENING**level if self._is_watched else np.inf
        self._first_output = min(float(outputs[:, 0].min()), self._max_wait)
        self._every_case = np.arange(model.case_count)

        conditions = [] if equation.watch is None else equation.watch.timed_conditions
        self._names = source.sample_names.union(*(data.names for data in conditions))
        distinct, self._variant_of_case = model.rows[:: model.unknowns].distinct(self._names)
        variants = list(distinct.variants())
        features = [source.features(variant) for variant in variants]
        for data in conditions:
            features = [one | data.features(self.final_time, of) for one, of in zip(features, variants, strict=True)]
        no_times = np.empty((1, 0))
        self.schedules = Schedules(
            breakpoints=self._breakpoint_schedule(features),
            marks=Schedule([one.marks for one in features], self._variant_of_case),
            mesh=Schedule(no_times, np.zeros_like(self._every_case)),
            outputs=Schedule(outputs, self._every_case if len(outputs) > 1 else np.zeros_like(self._every_case)),
        )
        self._has_meshes = False
        self._pulse_steps = Schedule([pulse_steps(one.marks) for one in features], self._variant_of_case)
        self._onsets = [Onset.of(source, variant, self._first_output) for variant in variants]
        before_least_step = np.array([100 * onset.shares[0] for onset in self._onsets])
        at_breakpoints = np.array([lost_at_breakpoints(source, variant) for variant in variants])
        unseen = before_least_step + at_breakpoints + min(1, LEAST_STEP / self._first_output)
        self._unseen_source = model.for_rows(unseen[self._variant_of_case])

        self.waves = find_waves(model)
        self.initial_size = equation.backend.download(model.space.sizes(model.fields[:, 0])) * np.ones(len(model))
        has_derivative = (model.terms.weight != 0) & (model.terms.order > 0)
        self._highest = model.by_case(model.rows.order).max(axis=1)  # for each case, like the next two
        self._lowest = model.by_case(np.where(has_derivative, model.terms.order, 2).min(axis=1)).min(axis=1)
        self._first_time_scale = np.full(model.case_count, np.inf)
        self._growth_rates = np.zeros(len(model))
        self._response_size = np.zeros(len(model))
        self._known_noise = self._noise_of_known_sources()
        self._seed_size = self.initial_size
        self.keeps_digits = np.zeros(len(model), bool)
        self._has_unknown_growth = self.waves.is_bound | self._is_nonlinear
        if self._is_nonlinear:
            self._first_time_scale = self._time_scale_at_start()
            if level:
                self.keeps_digits = self._can_sink()
        else:
            self._growth_rates = np.maximum(self.waves.real_parts.max(axis=1), self._bounded_speeds())
            self._response_size, self._seed_size = self._response_sizes(variants)

    def _breakpoint_schedule(self, features: list[Features]) -> Schedule:
        """Return the breakpoints of the source, and the times at which those and t = 0 return through the delays."""
        model = self.model
        equation = model.equation
        if not equation.delays:
            return Schedule([_breakpoints(one.breaks, self.final_time) for one in features], self._variant_of_case)
        cases = model.rows[:: model.unknowns]
        names = self._names.union(equation.terms.names, *(one.lag.names for one in equation.delays))
        first_cases, position = cases.alike(names)
        smooths = [not unknown.terms.lets_jump for unknown in equation.unknowns]
        orders = (model.by_case(model.terms.order.max(axis=1)) * smooths).min(axis=1)
        lists = []
        for case in first_cases.tolist():
            variant = cases.variant(case)
            of_past = past_kinks(equation.unknowns, equation.delays, variant, self.final_time)
            kinks = np.r_[of_past, 0.0, features[self._variant_of_case[case]].breaks]
            returns = returning_kinks(equation.delays, kinks, orders[case], variant, self.final_time)
            lists.append(_breakpoints(np.union1d(kinks, returns), self.final_time))
        return Schedule(lists, position)

    def follow(self, meshes: list[Array]) -> None:
        """Give each case the ends of the steps that it should take; an empty mesh leaves it free."""
        self.schedules = self.schedules._replace(mesh=Schedule(meshes, self._every_case))
        self._has_meshes = True

    def _noise_of_known_sources(self) -> Array:
        cancelled = cancelled_sources(self.model)
        of_sources = 0.0 if cancelled is None else self._responses(cancelled).sum(axis=1)
        return NOISE * (of_sources + cancelled_on_sides(self.model))

    def _responses(self, sources: BackendArray) -> Array:
        """Return roughly the sizes that steady sources, (rows, terms, modes), would bring about by T, (rows, terms)."""
        model = self.model
        space = model.space
        download = model.equation.backend.download
        stiffness = model.stiffness(np.full(len(model), self.final_time))
        if space.matrices is None:
            resistance = model.equation.backend.upload(stiffness[:, None, None]) + space.eigenvalue_sizes
            responses = space.sizes(sources / resistance)
        else:
            shifts = stiffness[:, None] + 2 * np.maximum(download(space.eigenvalues.real.max(axis=2)), 0)
            each = [space.solve(shifts, sources[:, term, :, None], _ROUGHLY) for term in range(sources.shape[1])]
            responses = model.equation.xp.stack([space.sizes(response[..., 0]) for response in each], axis=1)
        return download(responses)

    # A linear equation

    def _response_sizes(self, variants: list[dict[str, float]]) -> tuple[Array, Array]:
        """Return two rough sizes: of the response to the source, and to all data if they lay in the slowest mode.

        Rounding may put them there.
        """
        model = self.model
        space = model.space
        download = model.equation.backend.download
        stiffness = model.stiffness(np.full(len(model), self.final_time))
        slowest = stiffness + download(space.eigenvalue_sizes)[:, 0].min(axis=1)
        duration = self.final_time * (stiffness / slowest) ** (1 / model.rows.order)
        of_velocity = np.where(model.rows.order > 1, download(space.sizes(model.fields[:, 1])) * duration, 0)
        seeds = self.initial_size + of_velocity
        if not model.equation.source.width:
            return np.zeros(len(model)), seeds

        sources = self._typical_sources(variants)
        return self._responses(sources).min(axis=1), seeds + download(space.sizes(sources)).max(axis=1) / slowest

    def _typical_sources(self, variants: list[dict[str, float]]) -> BackendArray:
        equation = self.model.equation
        if equation.source.separable:
            typical = np.array([equation.source.typical(variant) for variant in variants])
            return equation.upload(typical[self._variant_of_case, :, None]) * self.model.fields[:, 2:]
        typical = np.array([_typical_fields(equation.source, variant) for variant in variants])
        return equation.to_modes(equation.upload(typical))[equation.backend.upload(self._variant_of_case)]

    def _bounded_speeds(self) -> Array:
        return np.where(self.waves.is_bound, self.waves.free_speed, 0)

    # A nonlinear equation

    def _time_scale_at_start(self) -> Array:
        """Return, for each case, the time in which f may change u by much, by its derivative at the start."""
        model = self.model
        assert model.right_side is not None
        right_side = model.right_side.at(np.full((1, 1), self._first_output / 64))
        _, jacobians = pointwise(model, right_side, model.evaluate(right_side, model.start()[:, :1]))
        # The limits of growth count with the reaches, except for an unknown's own diffusion, which only damps.
        only_damps = np.eye(model.unknowns, dtype=bool) & (self._highest <= 1)[:, None, None]
        couplings = np.where(only_damps, jacobians.couplings, jacobians.reaches)
        times = np.full(model.case_count, self._first_output)
        for _ in range(1 if np.all(self._highest == self._lowest) else 4):
            stiffness = model.by_case(model.stiffness_of_outline(model.for_rows(times)))
            if model.unknowns <= _FEW_UNKNOWNS:
                sizes = np.abs(eigenvalues_against(couplings, stiffness, model.equation.is_algebraic)).max(axis=1)
            else:
                sizes = (couplings.sum(axis=2) / stiffness).max(axis=1)
            times = np.maximum(times * np.maximum(sizes, 1) ** (-1 / self._highest), LEAST_STEP)
        return times

    def _can_sink(self) -> Array:
        """Say for each row whether it has no memory, and at some time a source that is proportional to it near 0."""
        model = self.model
        xp = model.equation.xp
        backend = model.equation.backend
        times = probe_times(self.final_time, 5)[None]
        start = xp.broadcast_to(model.start()[:, :1], (len(model), 5, model.space.modes))
        ones = xp.ones(start.shape)
        has_no_memory = (model.terms.order % 1 == 0).all(axis=1) & ~model.is_algebraic & (not self._is_watched)
        can_sink = np.zeros(len(model), bool)
        for unknown in np.flatnonzero(model.by_case(has_no_memory).any(axis=0)):
            is_tried = np.arange(len(model)) % model.unknowns == unknown
            mask = backend.upload(is_tried[:, None, None])
            sources = [model.source(times, xp.where(mask, size * ones, start)) for size in (0.0, 1e-40)]
            at_zero, near_zero = [backend.download(xp.abs(source).max(axis=2)) for source in sources]
            can_sink |= is_tried & ((at_zero == 0) & (near_zero > 0)).any(axis=1)
        return np.asarray(can_sink & has_no_memory)

    # The lengths of steps, for each case

    def _first_steps(self, local_tolerance: float) -> Array:
        """Return steps so short that what happens in them is forgotten by the first output.

        So the initial layer need not be resolved.
        """
        waves = self.waves
        of_source = np.array([onset.first_step(local_tolerance) for onset in self._onsets])[self._variant_of_case]
        lasting = np.where(waves.real_parts * self._first_output > _GONE, waves.speeds, 0).max(axis=1)
        of_waves = 0.1 / self.model.by_case(np.maximum(lasting, waves.free_speed) * np.ones(len(self.model))).max(
            axis=1
        )
        of_time = FIRST_STEP_SHARE * local_tolerance * np.minimum(self._first_output, self._first_time_scale / 10)
        return np.asarray(np.maximum(np.min([of_source, of_waves, of_time], axis=0), LEAST_STEP))

    def _shortest_steps(self, first_steps: Array) -> Array:
        """Return the steps for which the memory term is made: the first, one at a breakpoint, one through a pulse."""
        every = self._every_case
        first_breakpoint = self.schedules.breakpoints.at(every, 0)
        at_breakpoint = np.where(first_breakpoint < self.final_time, SAME_TIME * first_breakpoint, np.inf)
        in_pulse = self._pulse_steps.at(every, self.schedules.marks.count(every, first_steps))
        needs_room = self._is_nonlinear or self.model.starts_from_zero
        with_room = _ROOM[self._level] * first_steps if needs_room else first_steps
        return np.asarray(np.maximum(np.min([with_room, at_breakpoint, in_pulse], axis=0), LEAST_STEP))

    def _longest_steps(self, max_turn: float) -> Array:
        """Return the steps that turn a growing term by `max_turn`. It counts, however small it is."""
        speeds = self._bounded_speeds()
        if not self._is_nonlinear:  # A nonlinear f may hold back what A alone would let grow.
            growing = np.where(self.waves.real_parts * self.final_time > 1, self.waves.speeds, 0)
            speeds = np.maximum(speeds, growing.max(axis=1))
        of_source = self.final_time / _BLIND_STEPS if self.model.equation.source.data.is_blind else self.final_time
        return np.asarray(np.minimum(max_turn / self.model.by_case(speeds).max(axis=1), of_source))

    # A solve

    def settings(self, accuracy: Accuracy) -> Settings:
        model = self.model
        formulas = None if model.right_side is None else model.right_side.formulas
        has_eigenvalues = formulas is not None and is_small(model.equation, formulas.has_callable)
        has_hidden_couplings = formulas is not None and formulas.has_callable and not has_eigenvalues
        has_plain_memory = model.equation.terms.are_power_laws and not self._is_watched
        jumps_return = bool(model.equation.delays) and any(event.assignments for event in model.equation.events)
        return Settings(
            final_time=self.final_time,
            stages=float(accuracy.rule.stages),
            local_tolerance=accuracy.local_tolerance,
            threshold=accuracy.threshold,
            max_step_ratio=accuracy.max_step_ratio,
            min_step_share=accuracy.min_step_share,
            max_turn=accuracy.max_turn,
            motion_share=min(1e-3, accuracy.threshold ** (1 / 3)),
            wave_tail=accuracy.wave_tail,
            wave_error=accuracy.wave_error,
            condition=model.equation.operator.condition,
            settled_time=self._first_output / 64,
            max_wait=self._max_wait,
            max_attempts=MAX_ATTEMPTS,
            has_meshes=self._has_meshes,
            holds_steps=model.space.matrices is not None and model.space.matrices.are_costly,
            is_nonlinear=self._is_nonlinear,
            has_delays=bool(model.equation.delays),
            has_waves=bool(self.waves.speeds.any()),
            may_switch=formulas is not None and (formulas.may_switch or jumps_return),
            may_hide=formulas is not None and formulas.may_hide,
            has_eigenvalues=has_eigenvalues,
            is_opaque=has_hidden_couplings or (self._is_nonlinear and not has_plain_memory),
        )

    def initial_state(self, accuracy: Accuracy) -> tuple[CaseState, UnknownState]:
        """Return the state at t = 0, in arrays of the shapes (cases, 1) and (cases, unknowns)."""
        model = self.model
        first_steps = self._first_steps(accuracy.local_tolerance)
        longest = self._longest_steps(accuracy.max_turn)[:, None]
        growing_cosine, moving_cosine = sector_cosines(self._lowest[:, None], self._highest[:, None])
        case = CaseState(
            h_next=first_steps[:, None],
            h_min=self._shortest_steps(first_steps)[:, None],
            h_max=longest,
            highest_order=self._highest[:, None],
            lowest_order=self._lowest[:, None],
            growing_cosine=growing_cosine,
            moving_cosine=moving_cosine,
            time_scale=self._first_time_scale[:, None],
            patience=np.where(
                model.by_case(self.keeps_digits).any(axis=1, keepdims=True), PATIENCE_IN_TROUGH, PATIENCE
            ),
            follows_mesh=self._has_meshes,
            stopped=longest < LEAST_STEP,
        )
        slowest_decay = np.max(self.waves.real_parts, axis=1, where=self.waves.speeds > 0, initial=-np.inf)
        unknown = UnknownState(
            order=model.by_case(model.rows.order),
            size=model.by_case(self.initial_size),
            error_scale=model.by_case(self.initial_size),
            size_floor=self._size_floors,
            response_size=model.by_case(self._response_size),
            known_noise=model.by_case(self._known_noise),
            growth_rate=model.by_case(self._growth_rates),
            keeps_digits=model.by_case(self.keeps_digits),
            wave_decay=model.by_case(np.minimum(slowest_decay, 0)),
        )
        cases = model.case_count
        return _with_whole_arrays(case, (cases, 1)), _with_whole_arrays(unknown, (cases, model.unknowns))

    def model_for_check(self) -> Model:
        """Return the model a rounding error away, where growth has only a loose bound. The check so measures it."""
        model = self.model
        space = model.space
        equation = model.equation
        if space.matrices is not None:
            return replace(model, space=replace(space, matrices=space.matrices.jolted()))
        if not self._has_unknown_growth.any() or not equation.operator.mixes_data or space.reduced is not None:
            return model
        ones = equation.xp.ones((1, space.modes), equation.dtype)
        jolts = np.zeros((len(model), model.fields.shape[1], 1))
        jolts[:, 0, 0] = np.where(self._has_unknown_growth, EPSILON * equation.operator.condition * self._seed_size, 0)
        return replace(model, fields=model.fields + equation.backend.upload(jolts) * (2 * ones / space.sizes(ones)))

    def shared_errors(self, sizes: Array) -> Array:
        """Return the errors that any two solves have alike, over the sizes of the rows."""
        operator = self.model.equation.operator
        rounding: Any = EPSILON * operator.condition
        if operator.mixes_data:  # The transforms leave rounding in every mode, and a growing one may have nothing else.
            exponent = np.where(self._has_unknown_growth, 0, np.maximum(self._growth_rates, 0)) * self.final_time
            rounding = rounding * np.fmax(np.exp(np.log(self._seed_size / sizes) + exponent), 1)
        return np.asarray(self._unseen_source + operator.basis_error + rounding)
