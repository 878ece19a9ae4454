"""What a user asks to have computed of a problem."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice, shown
from gpufrac.formulas.quantities import Quantity, evaluated, names_of
from gpufrac.inputs import Datum
from gpufrac.problem.axes import (
    STEP_COUNT,
    TOLERANCE,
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
    is_nonlinear,
    parameters_of,
    terms_of,
)
from gpufrac.problem.variants import Variants
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.radau import STAGED
from gpufrac.schemes.scheme import Scheme

MAX_GRADING = 100
LEAST_STEP = 1e-140  # its inverse square must stay in range
_ALL_TIMES = 101  # for history = "all" with a tolerance, where each case has steps of its own


@dataclass
class Sweep:
    """Its axes, and what to keep of each case."""

    axes: dict[str, Array]
    history: History = 33
    constants: bool = False
    reference: Datum = None
    representatives: bool = True
    text: str = ""  # of the sweep file
    fields: bool = True
    probes: dict[str, dict[str, Any]] = field(default_factory=dict)
    grading: Quantity = 1.0
    has_terms: bool = False  # other than the paper's one
    is_nonlinear: bool = False
    has_single_orders: bool = True  # each unknown has one derivative, with the weight 1
    lists_all_variants: bool = True  # a fit solves cases between the values of its axes
    on_device: bool = False  # where a short cut must save more to pay

    def __post_init__(self) -> None:
        for key in ("constants", "representatives", "fields"):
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
    def is_adaptive(self) -> bool:
        return TOLERANCE in self.axes

    @property
    def has_theory(self) -> bool:
        """The paper's theorems are for a linear equation with one term, on uniform steps."""
        return not (self.is_adaptive or self.has_terms or self.is_nonlinear or self.grading != 1)

    @property
    def ungraded(self) -> "Sweep":
        return replace(self, grading=1.0)

    @property
    def uses_uniform_forms(self) -> bool:
        """Whether some case takes a scheme as the paper defines it, for a linear equation on uniform steps.

        In a graded sweep that happens where the grading is 1 and the scheme has no version for graded steps.
        """
        if self.has_theory:
            return True
        if not self.ungraded.has_theory or np.all(self.gradings != 1):
            return False
        schemes = (SCHEMES[name] for name in self.axes["scheme"])
        return not all(scheme.takes_any_steps(self.axes["alpha"], is_graded=True).all() for scheme in schemes)

    def needs_uniform_form(self, cases: Cases) -> Array:
        """Return a mask of the cases whose scheme takes no grading, and can solve them only because theirs is 1."""
        if GRADING not in cases.columns or not len(cases):
            return np.zeros(len(cases), bool)
        return np.asarray((cases.grading == 1) & ~cases.each(self.has_form) & cases.each(self.ungraded.has_form))

    def is_convolved(self, scheme: Scheme, order: Array) -> Array:
        """Whether a nonlinear case with that highest order can take the scheme's own weights."""
        is_uniform = self.is_nonlinear and self.has_single_orders and self.grading == 1
        return np.asarray((is_uniform and scheme.kernel is not STAGED and not scheme.averages_source) & (order < 2))

    def has_form(self, scheme: Scheme, order: Array) -> Array:
        """For that highest order, where no limit on the step says so."""
        if self.has_theory:
            return np.asarray(order <= scheme.max_alpha)
        return np.asarray(scheme.takes_any_steps(order, self.grading != 1) | self.is_convolved(scheme, order))

    @property
    def is_classic(self) -> bool:
        """Whether every case is a convolution on uniform steps."""
        return self.has_theory and all(SCHEMES[name].kernel is not STAGED for name in self.axes["scheme"])

    @property
    def variants(self) -> Variants:
        return Variants({name: self.axes[name] for name in ("alpha", *parameter_axes(self.axes))})

    @property
    def gradings(self) -> Array:
        """In an array of the variants' `shape`."""
        variants = self.variants
        if self.grading == 1:
            return np.ones(variants.shape(()))
        return np.broadcast_to(evaluated(self.grading, variants.crossed), variants.shape(names_of(self.grading)))

    @property
    def counts(self) -> Array:
        """`Cases.steps` for each step size or tolerance."""
        if not self.is_adaptive:
            return self.axes[STEP_COUNT]
        times = len(self.history.with_ends) if isinstance(self.history, Times) else self.history
        return np.full(len(self.axes[TOLERANCE]), times - 1 if isinstance(times, int) else 1)

    def times(self, cases: Cases, steps: Array | None = None) -> Array:
        """(1 or C, steps): of those steps of a batch, or of all after 0."""
        steps = np.arange(1, cases.steps + 1) if steps is None else steps
        if isinstance(self.history, Times) and self.history.is_exact:
            return self.history.with_ends[None, steps]
        return np.atleast_2d(cases.times(steps))

    def snapshot_times(self, final_time: float, steps: int) -> Array:
        """(*variants, snapshots), as far as the grading depends on them."""
        if isinstance(self.history, Times) and self.history.is_exact:
            return self.history.values.reshape(*self.gradings.shape, -1)
        rows = [(snapshot_steps(self.history, steps, one) / steps) ** one for one in self.gradings.ravel().tolist()]
        return np.asarray(final_time * np.reshape(rows, (*self.gradings.shape, -1)))


def _check_grading(key: str, value: Any) -> float:
    if not 1 <= (grading := checks.real(key, value)) <= MAX_GRADING:
        fix = '; a formula can be held there, as in "max(1, 2/alpha)"' * (grading < 1)
        raise InputError(f"{key} = {shown(value)} is out of range; it must lie between 1 and {MAX_GRADING}{fix}")
    return grading


def _check_steps(sweep: Sweep, final_time: float) -> None:
    if sweep.grading == 1:
        return
    if sweep.is_adaptive:
        raise InputError(f"grading = {sweep.grading!r} is for fixed steps; remove it, or give a scheme and steps")
    steps, grading = int(sweep.counts.max()), float(sweep.gradings.max())
    if min(1, final_time) * steps**-grading < LEAST_STEP:
        raise InputError(
            f"grading = {grading:.6g} with steps = {steps} makes the first step shorter than {LEAST_STEP:.0e}, or than "
            "that share of T; lower one of the two"
        )


def make_sweep(problem: Problem, axes: Mapping[str, Any], **options: Any) -> Sweep:
    """From the user's values. `axes` holds the keywords of `make_axes`, and `options` those of `Sweep` or `times`."""
    own, times, grading = parameters_of(problem), options.pop("times", None), options.pop("grading", None)
    probes, has_terms = probe_tables(options.pop("probes", None), problem), not terms_of(problem).is_plain
    schemes = scheme_names(axes.get("scheme"))  # first, since a missing alpha may stand in its place
    numbers = {key: value for key, value in axes.items() if key != "scheme"}
    if times is not None and "history" in options:
        raise InputError(f"history = {shown(options['history'])} and `times` both choose what is kept; give only one")
    in_probes = (value for table in probes.values() for key, value in table.items() if key != "of")
    reference = options.get("reference")
    formulas = (grading, reference, *(reference.values() if isinstance(reference, Mapping) else ()), *in_probes)
    check_parameters_used(problem, times, options.get("history"), *numbers.values(), *formulas)
    numbers = {key: own.resolved(key, value) for key, value in numbers.items()}
    lengths = {key: known_length(key, numbers.get(key)) for key in ("alpha", TOLERANCE)}
    check_case_count(lengths | own.lengths)
    if numbers.get("alpha") is None:
        numbers["alpha"] = alpha_left_out(problem, *formulas)
    if times is not None:
        options["history"] = make_times(own.resolved("times", times), problem.T)
    elif "history" in options:
        options["history"] = own.resolved("history", options["history"])
    options["grading"] = 1.0 if grading is None else own.quantity("grading", grading, _check_grading)
    values = make_axes(problem.T, schemes, **numbers, parameters=own.axes, has_terms=has_terms)
    kinds: dict[str, Any] = {"is_nonlinear": is_nonlinear(problem), "has_single_orders": terms_of(problem).is_single}
    sweep = Sweep(values, probes=probes, has_terms=has_terms, **kinds, **options)
    _check_steps(sweep, problem.T)
    if isinstance(sweep.history, Times):
        sweep.history = replace(sweep.history, is_exact=sweep.is_adaptive, may_merge=sweep.gradings.size == 1)
        if not sweep.is_adaptive:
            announce_moves(sweep.history, sweep.counts, float(sweep.gradings.min()))
    elif sweep.is_adaptive and sweep.history == "all":
        sweep.history = _ALL_TIMES
    if sweep.constants and not sweep.has_theory:
        notice("constants = true is left out: the theorems are for a linear equation with one term, on uniform steps")
        sweep.constants = False
    return sweep
