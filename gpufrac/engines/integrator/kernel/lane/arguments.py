"""The arguments that the marches share. Each class describes them, holds their values, and names them in a kernel."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.responses import prepared_size
from gpufrac.engines.memory_kernel import Term
from gpufrac.translator.signature import CaseArray, Count, Real, Subroutine


class Sources(NamedTuple):
    """f, as subroutines from `formulas.py`. They write only to scratch arrays, and to the timed `slots`."""

    slots: Any  # the constants of the formulas, and room for the parts that depend on t alone
    is_abrupt: Any  # Otherwise all the shares of `approach` are 0.
    set_times: Any  # (times, slots)
    evaluate: Any  # (u, slots, f, slopes) at those times; the slopes are the entries of the form's pattern
    bound_rounding: Any  # (time, u, u, slots, bounds)
    approach: Any  # (time, u, its start, slots, shares)
    # Where an operator varies, as in `Formulas`. Both are (time, u, u, slots, results), and u has its halo.
    without_actions: Any = None
    faults: Any = None

    @classmethod
    def described(cls, form: Form) -> "Sources":
        """An ordinary equation has a row of u for each stage, and a line has a column."""
        row = CaseArray((None,), is_spread=True)
        values = CaseArray((None, form.size if form.is_ordinary else form.stages))
        slopes = CaseArray((None, len(form.pattern)) if form.is_ordinary else (None, 2, form.slope_count))
        at_one_time = Subroutine((row, row, row, row, row))
        return cls(
            slots=row,
            is_abrupt=int,
            set_times=Subroutine((row, row)),
            evaluate=Subroutine((values, row, values, slopes)),
            bound_rounding=at_one_time,
            approach=at_one_time,
            without_actions=at_one_time if form.has_actions else None,
            faults=at_one_time if form.has_actions else None,
        )


class Terms(NamedTuple):
    """The left side, for steps of any length."""

    each: Term  # (terms, K)
    unit_symbols: Any  # (terms, K, shifts)

    @classmethod
    def described(cls, form: Form) -> "Terms":
        each = Term(*[CaseArray((None, form.unknowns)) for _ in Term._fields])
        return cls(each, CaseArray((None, form.unknowns, form.shift_count), complex))


@dataclass
class Lumping:
    """The rate number `fastest` stands for all faster ones, whose states are not kept up."""

    threshold: Real  # for rate·h
    last: Count  # the number of the last rate that the case has
    fastest: Count
    shielded: Count = 0  # So many of the first states are held as their differences from values − initial.


class History(NamedTuple):
    """The solution so far, for steps of any length. Track 0 is u, and track 1 its slope."""

    values: Any  # (n, tracks), at the start of the step
    initial: Any
    rates: Any  # (rates,)
    weights: Any  # (rates, tracks, K), as they now count: single ones, a lumped one, and then zeros
    weights_apart: Any  # (rates, tracks, K, 2): those of a rate and of the next, before they were lumped
    lumping: Any
    states: Any  # (n·tracks·rates,)
    prepared: Any  # (rates, a few): scratch for `responses.prepare`
    h_before: Any  # (1,): the length of the latest step
    is_shielded: Any  # If so, the states with rate·h_before < 1 are shielded.

    @classmethod
    def described(cls, form: Form) -> "History":
        values = CaseArray((form.length, form.tracks), is_spread=True)
        return cls(
            values=values,
            initial=values,
            rates=CaseArray((None,)),
            weights=CaseArray((None, form.tracks, form.unknowns)),
            weights_apart=CaseArray((None, form.tracks, form.unknowns, 2)),
            lumping=CaseArray((), Lumping),
            states=CaseArray((None,), is_spread=True),
            prepared=CaseArray((None, prepared_size(form.rule)), is_scratch=True),
            h_before=CaseArray((1,)),
            is_shielded=int,
        )
