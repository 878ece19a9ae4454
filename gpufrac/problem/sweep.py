"""What a user asks to have computed of a problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice, shown, suggestion
from gpufrac.files.case_table import is_case_table, read_case_table
from gpufrac.files.per_sample import SAMPLE
from gpufrac.formulas.quantities import Quantity, evaluated, names_of
from gpufrac.inputs import Datum
from gpufrac.problem.axes import (
    STEP_COUNT,
    TOLERANCE,
    alpha_check,
    axis_values,
    check_case_count,
    known_length,
    make_axes,
    parameter_axes,
    scheme_names,
)
from gpufrac.problem.cases import GRADING, Cases
from gpufrac.problem.history import History, Times, announce_moves, check_history, make_times, snapshot_steps
from gpufrac.problem.probes import probe_tables
from gpufrac.problem.problem import (
    Problem,
    alpha_left_out,
    check_parameters_used,
    data_per_sample,
    events_of,
    has_delays,
    is_nonlinear,
    noises_of,
    parameters_of,
    remade,
    system_names,
    terms_of,
)
from gpufrac.problem.samples import Samples, is_sampled, make_samples, row_text, sampled
from gpufrac.problem.variants import Variants
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.euler import BE
from gpufrac.schemes.radau import RADAU, STAGED
from gpufrac.schemes.scheme import Scheme

MAX_GRADING = 100
LEAST_STEP = 1e-140  # its inverse square must stay in range
_ALL_TIMES = 101  # for history = "all" with a tolerance, where each case has steps of its own


@dataclass
class Sweep:
    """A sweep is given by its axes, and by what to keep of each case."""

    axes: dict[str, Array]
    history: History = 33
    constants: bool = False
    reference: Datum = None
    representatives: bool = True
    text: str = ""  # of the sweep file
    fields: bool = True
    probes: dict[str, dict[str, Any]] = field(default_factory=dict)
    grading: Quantity = 1.0
    atol: tuple[float, ...] = ()  # for each unknown, in the order of `Equation.unknowns`; empty if all are 0
    norms: bool = True  # whether the norms over time are computed
    samples: Samples | None = None
    has_terms: bool = False  # other than the paper's one
    is_nonlinear: bool = False
    has_noise: bool = False
    events: tuple[str, ...] = ()  # their names
    has_single_orders: bool = True  # each unknown has one derivative, with the weight 1
    has_plain_memory: bool = True  # Caputo's, with constant terms, no delay and no event
    lists_all_variants: bool = True  # a fit solves cases between the values of its axes
    on_device: bool = False  # where a short cut must save more to pay

    def __post_init__(self) -> None:
        for key in ("constants", "representatives", "fields", "norms"):
            checks.flag(key, getattr(self, key))
        self.history = check_history(self.history)
        if self.probes and self.history == "none":
            raise InputError(
                'history = "none" leaves the probes no times; give history = "final", a number, or `times`'
            )

    @property
    def keeps_fields(self) -> bool:
        return self.fields and self.history != "none"

    @property
    def sampled(self) -> dict[str, Array]:
        """The values of each sampled name, along the axis `sample`."""
        return {} if self.samples is None else self.samples.values

    @property
    def seed(self) -> int:
        return 0 if self.samples is None else self.samples.seed or 0

    @property
    def alphas(self) -> Array:
        """The values of alpha, along its axis or along the samples."""
        return self.variants.values["alpha"]

    def with_samples(self, rows: slice) -> "Sweep":
        """Return the sweep with only some of its samples, which keep their numbers."""
        assert self.samples is not None
        samples = self.samples[rows]
        return replace(self, axes=self.axes | {SAMPLE: samples.numbers}, samples=samples)

    @property
    def is_adaptive(self) -> bool:
        return TOLERANCE in self.axes

    @property
    def has_theory(self) -> bool:
        """Say whether the paper's theorems apply: they are for a linear equation with one term, on uniform steps."""
        return not (self.is_adaptive or self.has_terms or self.is_nonlinear or self.grading != 1)

    @property
    def ungraded(self) -> "Sweep":
        return replace(self, grading=1.0)

    @property
    def uses_uniform_forms(self) -> bool:
        """Say whether some case takes a scheme as the paper defines it, for a linear equation on uniform steps.

        In a graded sweep that happens where the grading is 1 and the scheme has no version for graded steps.
        """
        if self.has_theory:
            return True
        if not self.ungraded.has_theory or np.all(self.gradings != 1):
            return False
        schemes = (SCHEMES[name] for name in self.axes["scheme"])
        return not all(scheme.takes_any_steps(self.alphas, is_graded=True).all() for scheme in schemes)

    def needs_uniform_form(self, cases: Cases) -> Array:
        """Return a mask of the cases whose scheme takes no grading, and can solve them only because theirs is 1."""
        if GRADING not in cases.columns or not len(cases):
            return np.zeros(len(cases), bool)
        has_graded_form = cases.each(self.supports)
        has_uniform_form = cases.each(self.ungraded.supports)
        return np.asarray((cases.grading == 1) & has_uniform_form & ~has_graded_form)

    def is_convolved(self, scheme: Scheme, order: Array) -> Array:
        """Return a mask of the highest orders at which a nonlinear case can take the scheme's convolution weights."""
        is_uniform = self.is_nonlinear and self.has_single_orders and self.has_plain_memory and self.grading == 1
        has_weights = scheme.kernel is not STAGED and not scheme.averages_source
        return np.asarray((is_uniform and has_weights) & (order < 2))

    def supports(self, scheme: Scheme, order: Array) -> Array:
        """Return a mask of the highest orders at which the scheme is supported for this equation and its steps."""
        if self.has_theory:
            is_supported = order <= scheme.max_alpha
        else:
            takes_these_steps = scheme.takes_any_steps(order, is_graded=self.grading != 1)
            takes_these_steps &= self.has_plain_memory | (scheme.theta(order) == 0)
            is_supported = takes_these_steps | self.is_convolved(scheme, order)
        return np.asarray(is_supported & scheme.takes_noise(order) if self.has_noise else is_supported)

    @property
    def is_classic(self) -> bool:
        """Say whether every case takes convolution weights on uniform steps, for a source without the unknown."""
        return self.has_theory and all(SCHEMES[name].kernel is not STAGED for name in self.axes["scheme"].tolist())

    @cached_property
    def variants(self) -> Variants:
        names = [name for name in ("alpha", *parameter_axes(self.axes)) if name in self.axes]
        return Variants({name: self.axes[name] for name in names}, self.sampled)

    @cached_property
    def gradings(self) -> Array:
        """Return the grading of each variant, in an array of the variants' `shape`."""
        variants = self.variants
        if self.grading == 1:
            return np.ones(variants.shape(()))
        values = evaluated(self.grading, variants.crossed)
        return np.broadcast_to(values, variants.shape(names_of(self.grading)))

    @property
    def counts(self) -> Array:
        """Return `Cases.steps` for each step size or tolerance. With a tolerance, it counts the outputs after t = 0."""
        if not self.is_adaptive:
            return self.axes[STEP_COUNT]
        if isinstance(self.history, Times):
            outputs = len(self.history.with_ends) - 1
        elif isinstance(self.history, int):
            outputs = self.history - 1
        else:
            outputs = 1
        return np.full(len(self.axes[TOLERANCE]), outputs)

    def times(self, cases: Cases, steps: Array | None = None) -> Array:
        """Return the times of some steps of a batch, by default of all after 0, with the shape (1 or cases, steps)."""
        if steps is None:
            steps = np.arange(1, cases.steps + 1)
        if isinstance(self.history, Times) and self.history.is_exact:
            return self.history.with_ends[None, steps]
        return np.atleast_2d(cases.times(steps))

    def snapshot_times(self, final_time: float, steps: int) -> Array:
        """Return the times of the history, with the shape (*variants, snapshots) as far as the grading varies."""
        gradings = self.gradings
        if isinstance(self.history, Times) and self.history.is_exact:
            return self.history.values.reshape(*gradings.shape, -1)
        shares = []
        for grading in gradings.ravel().tolist():
            kept_steps = snapshot_steps(self.history, steps, grading)
            shares.append((kept_steps / steps) ** grading)
        return np.asarray(final_time * np.array(shares).reshape(*gradings.shape, -1))


def _check_grading(key: str, value: Any) -> float:
    grading = checks.real(key, value)
    if 1 <= grading <= MAX_GRADING:
        return grading
    message = f"{key} = {shown(value)} is out of range; it must lie between 1 and {MAX_GRADING}"
    if grading < 1:
        message += '; a formula can be held there, as in "max(1, 2/alpha)"'
    raise InputError(message)


def _check_graded_steps(sweep: Sweep, final_time: float) -> None:
    if sweep.grading == 1:
        return
    if sweep.is_adaptive:
        raise InputError(f"grading = {sweep.grading!r} is for fixed steps; remove it, or give a scheme and steps")
    steps = int(sweep.counts.max())
    grading = float(sweep.gradings.max())
    if min(1, final_time) * steps**-grading < LEAST_STEP:
        raise InputError(
            f"grading = {grading:.6g} with steps = {steps} makes the first step shorter than {LEAST_STEP:.0e}, or than "
            "that share of T; lower one of the two"
        )


def _one_atol(key: str, value: Any, problem: Problem) -> float:
    if not checks.is_single(value):
        raise InputError(f"{key} = {shown(value)} must be a single number, such as 1e-12")
    number = checks.real(key, parameters_of(problem).resolved(key, value))
    if number < 0:
        raise InputError(f"{key} = {shown(value)} is negative; give 0, or an error that is allowed, such as 1e-12")
    return abs(number)  # not −0.0


def _absolute_tolerances(atol: Any, problem: Problem) -> tuple[float, ...]:
    """Return a value for each unknown from a number or a table, or an empty tuple if all of them are 0."""
    names = system_names(problem) or ("u",)
    if isinstance(atol, Mapping):
        for name, value in atol.items():
            if name not in names:
                raise InputError(f"atol.{name} = {shown(value)} names no unknown. {suggestion(str(name), names)}")
        values = [_one_atol(f"atol.{name}", atol.get(name, 0), problem) for name in names]
    elif checks.is_single(atol):
        values = [_one_atol("atol", atol, problem)] * len(names)
    else:
        raise InputError(
            f"atol = {shown(atol)} cannot be a list; give one number, or a table with a number for each unknown, "
            f"such as {{ {names[0]} = 1e-12 }}"
        )
    return tuple(values) if any(values) else ()


def _entries(value: Any) -> list[Any]:
    """Return the values of a table, or anything else as the only entry."""
    return list(value.values()) if isinstance(value, Mapping) else [value]


def _formulas_beside_problem(grading: Any, reference: Any, probes: Mapping[str, Mapping[str, Any]]) -> list[Any]:
    """Return the values outside the problem that may use alpha and any parameter."""
    formulas = [grading, reference]
    if isinstance(reference, Mapping):
        formulas += reference.values()
    for table in probes.values():
        formulas += [value for key, value in table.items() if key != "of"]
    return formulas


def _samples(problem: Problem, alpha: Any, count: Any, seed: Any, sensitivity: Any) -> Samples | None:
    """Return the samples that the problem and the user's values of those keys ask for, or None."""
    parameters = parameters_of(problem)
    sources = ({"alpha": sampled("alpha", alpha)} if is_sampled(alpha) else {}) | parameters.sampled
    samples = make_samples(
        sources,
        data_per_sample(problem),
        has_noise=bool(noises_of(problem)),
        count=parameters.resolved("samples", count),
        seed=parameters.resolved("seed", seed),
        sensitivity=sensitivity,
    )
    if samples is not None and SAMPLE in (*parameters.names, *system_names(problem)):
        raise InputError(f"the name {SAMPLE} is that of the axis of the samples here; rename it, to {SAMPLE}_0 say")
    return samples


def _check_sampled_alphas(alphas: Array, check: Callable[[Any], float]) -> None:
    """Refuse the first sample whose alpha is out of range."""
    for row in np.flatnonzero((alphas <= 0) | (alphas >= 2)).tolist():
        try:
            check(alphas.item(row))
        except InputError as error:
            raise InputError(f"in {row_text(row)}, {error}") from None


def _axes(
    problem: Problem, schemes: list[str], numbers: Mapping[str, Any], samples: Samples | None, formulas: list[Any]
) -> dict[str, Array]:
    """Return the axes of the sweep from the user's `numbers` for them, with a value of alpha if none was given."""
    parameters = parameters_of(problem)
    lengths = {TOLERANCE: known_length(TOLERANCE, numbers.get(TOLERANCE))}
    sampled_values = {} if samples is None else samples.values
    alpha = numbers.get("alpha")
    check = alpha_check(schemes, has_terms=terms_of(problem).is_given)
    if "alpha" not in sampled_values:
        lengths = {"alpha": known_length("alpha", alpha)} | lengths
    check_case_count(lengths | parameters.lengths)

    of_parameters = parameters.axes | ({} if samples is None else {SAMPLE: samples.numbers})
    if "alpha" in sampled_values:
        _check_sampled_alphas(sampled_values["alpha"], check)
        alpha_axis = None
    else:
        if alpha is None:
            alpha = alpha_left_out(problem, Variants(of_parameters, sampled_values), *formulas)
        alpha_axis = np.array(axis_values("alpha", alpha, check))
    others = {key: value for key, value in numbers.items() if key != "alpha"}
    return make_axes(problem.T, schemes, alpha_axis, **others, parameters=of_parameters)


def _check_for_noise(schemes: list[str], axes: Mapping[str, Any], grading: Any, reference: Any) -> None:
    """Refuse the keys of a sweep that do not go with noise."""
    if axes.get(TOLERANCE) is not None or RADAU.name in schemes:
        given = 'scheme = "radau"' if RADAU.name in schemes else f"tolerance = {shown(axes[TOLERANCE])}"
        raise InputError(f"{given} does not go with noise, whose paths are not smooth; give steps = 1024, say, instead")
    if axes.get("steps") is None and axes.get("tau") is None:
        raise InputError("noise needs fixed steps; add steps = 1024, say, or tau")
    if grading is not None:
        raise InputError(f"grading = {shown(grading)} does not go with noise, which needs equal steps; remove it")
    if reference is not None:
        raise InputError(
            f"reference = {shown(reference)} does not go with noise; remove it. With several step counts, "
            "`gpufrac show` prints the strong order"
        )


def _history_for_steps(sweep: Sweep) -> History:
    """Return the history as the steps of the sweep can keep it, with a notice if any times move."""
    history = sweep.history
    if not isinstance(history, Times):
        return _ALL_TIMES if sweep.is_adaptive and history == "all" else history
    history = replace(history, is_exact=sweep.is_adaptive, may_merge=sweep.gradings.size == 1)
    if not sweep.is_adaptive:
        announce_moves(history, sweep.counts, float(sweep.gradings.min()))
    return history


def make_sweep(
    problem: Problem,
    axes: Mapping[str, Any],
    *,
    times: Any = None,
    probes: Any = None,
    grading: Any = None,
    atol: Any = 0,
    samples: Any = None,
    seed: Any = 0,
    sensitivity: Any = False,
    **options: Any,
) -> Sweep:
    """Check the user's values, and make a sweep of them.

    Parameters
    ----------
    problem
        The problem, whose constants the other values may use.
    axes
        Any of `scheme`, `alpha`, `steps`, `tau`, `tolerance`, `p` and `q`, as the user gave them.
    times, probes, grading, atol, samples, seed, sensitivity
        The keys of those names, as the user gave them. `samples` is a number; `make_study` takes a table too.
    **options
        Further fields of `Sweep`.

    Raises
    ------
    InputError
        If a value cannot be used, or does not go with another.
    """
    parameters = parameters_of(problem)
    terms = terms_of(problem)
    probes = probe_tables(probes, problem)
    schemes = scheme_names(axes.get("scheme"))  # first, since a missing alpha may stand in its place
    if noises_of(problem):
        _check_for_noise(schemes, axes, grading, options.get("reference"))
        schemes = schemes or [BE.name]
    if times is not None and "history" in options:
        raise InputError(f"history = {shown(options['history'])} and `times` both choose what is kept; give only one")

    given = {key: value for key, value in axes.items() if key != "scheme"}
    formulas = _formulas_beside_problem(grading, options.get("reference"), probes)
    check_parameters_used(
        problem, times, options.get("history"), samples, seed, *given.values(), *_entries(atol), *formulas
    )
    numbers = {key: parameters.resolved(key, value) for key, value in given.items()}
    drawn = _samples(problem, numbers.get("alpha"), samples, seed, sensitivity)
    if times is not None:
        options["history"] = make_times(parameters.resolved("times", times), problem.T)
    elif "history" in options:
        options["history"] = parameters.resolved("history", options["history"])
    if grading is not None:
        options["grading"] = parameters.quantity("grading", grading, _check_grading)

    made = _axes(problem, schemes, numbers, drawn, formulas)
    alphas = made["alpha"] if "alpha" in made or drawn is None else drawn.values["alpha"]
    if terms.is_plain and alphas.max() == 2:  # It is the paper's equation, however it was written.
        alpha_check(made["scheme"].tolist(), has_terms=False)(2)
    sweep = Sweep(
        made,
        samples=drawn,
        probes=probes,
        atol=_absolute_tolerances(atol, problem),
        has_terms=not terms.is_plain or bool(alphas.max() > 2),
        has_plain_memory=terms.are_power_laws and not (has_delays(problem) or events_of(problem)),
        events=tuple(event.name for event in events_of(problem)),
        is_nonlinear=is_nonlinear(problem),
        has_noise=bool(noises_of(problem)),
        has_single_orders=terms.is_single,
        **options,
    )
    _check_graded_steps(sweep, problem.T)
    if sweep.atol and not sweep.is_adaptive:
        raise InputError(
            f"atol = {shown(atol)} is for a tolerance, and fixed steps control no error; remove it, or give a "
            "tolerance in place of the scheme and its steps"
        )
    sweep.history = _history_for_steps(sweep)
    if sweep.constants and not sweep.has_theory:
        notice("constants = true is left out: the theorems are for a linear equation with one term, on uniform steps")
        sweep.constants = False
    return sweep


def make_study(problem: Problem, axes: Mapping[str, Any], *, samples: Any = None, **keys: Any) -> tuple[Problem, Sweep]:
    """Return the problem and its sweep, from the arguments of `make_sweep`.

    Here `samples` may be a table of cases. Its columns replace alpha and parameters, so the problem is then made anew.
    """
    if not is_case_table(samples):
        return problem, make_sweep(problem, axes, samples=samples, **keys)
    columns = read_case_table(samples, ["alpha", *parameters_of(problem).names])
    if "alpha" in columns:
        axes = {**axes, "alpha": columns.pop("alpha")}
    if columns:
        problem = remade(problem, None, columns)
    return problem, make_sweep(problem, axes, **keys)
