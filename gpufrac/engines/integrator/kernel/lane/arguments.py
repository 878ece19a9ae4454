"""The arguments that the marches share. Each class describes them, holds their values, and names them in a kernel."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.responses import prepared_size
from gpufrac.engines.memory.power_law import Term
from gpufrac.problem.left_side.channels import Wiring
from gpufrac.translator.signature import CaseArray, Count, Real, Subroutine


def _at_one_time() -> Subroutine:
    """Return the description of a subroutine with the arguments (time, u, its start, slots, results, stage)."""
    row = CaseArray((None,), is_spread=True)
    return Subroutine((row, row, row, row, row, int))


class Pointwise(NamedTuple):
    """Some formulas in t, the coordinates and a few variables, with their own slots."""

    slots: Any
    evaluate: Any

    @classmethod
    def described(cls) -> "Pointwise":
        return cls(CaseArray((None,), is_spread=True), _at_one_time())

    def fill(self, time: Real, variables: Any, results: Any) -> None:
        """Fill in the results for as many points as there is room for."""
        times = np.empty(1)
        times[0] = time
        self.evaluate(times, variables, variables, self.slots, results, 0)


@dataclass
class Ring:
    """Step n lies at the place n % room. Those from `oldest` to before `count` are held."""

    longest_lag: Real
    rounding: Real  # A time that is later than a jump by this share of itself counts as before it.
    oldest: Count = 0
    count: Count = 0


@dataclass
class Reading:
    step: Count = 0  # that a delay has read last


class Delays(NamedTuple):
    """The steps that the delays of a case may still read, and what lies before t = 0."""

    times: Pointwise  # that the delays read
    past: Pointwise  # with 0 for an unknown that has none
    initial: Any  # (n,), with 0 for an unknown that has a past
    ring: Any
    readings: Any  # (delays,)
    steps: Any  # (room, 3): the start, the length and the `longest_reading` of each
    polynomials: Any  # (room·n, 1 + s): u at the start, and Chebyshev's coefficients from the first degree on
    overlaps: Any  # (delays·s, 1 + s): 1 where a stage reads the present step, and then the weights of its changes

    @classmethod
    def described(cls, form: Form) -> "Delays":
        return cls(
            times=Pointwise.described(),
            past=Pointwise.described(),
            initial=CaseArray((form.length,), is_spread=True),
            ring=CaseArray((), Ring),
            readings=CaseArray((len(form.delayed),), Reading),
            steps=CaseArray((None, 3)),
            polynomials=CaseArray((None, 1 + form.stages), is_spread=True),
            overlaps=CaseArray((len(form.delayed) * form.stages, 1 + form.stages)),
        )


class Sources(NamedTuple):
    """f, as subroutines from `formulas.py`. They write only to scratch arrays, and to the timed `slots`."""

    slots: Any  # the constants of the formulas; room for the parts that depend on t alone, and for the delays
    is_abrupt: Any  # Otherwise all the shares of `approach` are 0.
    set_times: Any  # (times, slots)
    evaluate: Any  # (u, slots, f, slopes) at those times; the slopes are the entries of the form's pattern
    bound_rounding: Any  # (time, u, u, slots, bounds, stage)
    approach: Any  # (time, u, its start, slots, shares, stage)
    # Where an operator varies, as in `Formulas`. Both take what `bound_rounding` does, and u has its halo.
    without_actions: Any = None
    faults: Any = None
    delays: Any = None

    @classmethod
    def described(cls, form: Form) -> "Sources":
        """An ordinary equation has a row of u for each stage, and a line has a column."""
        row = CaseArray((None,), is_spread=True)
        values = CaseArray((None, form.size if form.is_ordinary else form.stages))
        slopes = CaseArray((None, len(form.pattern)) if form.is_ordinary else (None, 2, form.slope_count))
        at_one_time = _at_one_time()
        return cls(
            slots=row,
            is_abrupt=int,
            set_times=Subroutine((row, row)),
            evaluate=Subroutine((values, row, values, slopes)),
            bound_rounding=at_one_time,
            approach=at_one_time,
            without_actions=at_one_time if form.has_actions else None,
            faults=at_one_time if form.has_actions else None,
            delays=Delays.described(form) if form.delayed else None,
        )


@dataclass
class Lumping:
    """The rate number `fastest` stands for all faster ones, whose states are not kept up."""

    threshold: Real  # for rate·h
    last: Count  # the number of the last rate that the case has
    fastest: Count
    shielded: Count = 0  # So many of the first states are held as their differences from values − initial.


class History(NamedTuple):
    """The solution so far, for steps of any length. Track 0 is u, and the others are its derivatives."""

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


def _described_terms(form: Form) -> Term:
    return Term(*[CaseArray((None, form.unknowns)) for _ in Term._fields])


class Channel(NamedTuple):
    """A further channel, as in `engines/memory/channel.py`. Its history is that of the quantity that it reads."""

    wiring: Wiring
    terms: Term  # (terms, K), like the next
    typical: Term
    numbers: Any  # (2,): the tempering, and the spacing of the rates
    history: History
    jumps: Any  # (n, tracks): from 0 to the initial data, until the first step has taken them; or None
    orders: Any  # `Pointwise`, if they vary; like the next
    weights: Any
    readings: Any  # (rates, s): scratch for an order that varies

    @classmethod
    def described(cls, form: Form, wiring: Wiring) -> "Channel":
        return cls(
            wiring=wiring,
            terms=_described_terms(form),
            typical=_described_terms(form),
            numbers=CaseArray((2,)),
            history=History.described(form),
            jumps=CaseArray((form.length, form.tracks), is_spread=True) if wiring.from_zero else None,
            orders=Pointwise.described() if wiring.order_varies else None,
            weights=Pointwise.described() if wiring.weight_varies else None,
            readings=CaseArray((None, form.stages), is_scratch=True) if wiring.order_varies else None,
        )


class Terms(NamedTuple):
    """The left side, for steps of any length. The first channel holds the power laws, and its history holds u."""

    each: Term  # (terms, K)
    unit_symbols: Any  # (terms, K, shifts)
    further: tuple[Channel, ...]

    @classmethod
    def described(cls, form: Form) -> "Terms":
        further = tuple(Channel.described(form, wiring) for wiring in form.channels)
        return cls(_described_terms(form), CaseArray((None, form.unknowns, form.shift_count), complex), further)
