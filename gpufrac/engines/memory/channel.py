"""The channels of a batch, with their numbers. `problem/left_side/channels.py` says what a channel is."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.memory.kernels import KERNELS, Kernel, laplace_symbol
from gpufrac.engines.memory.power_law import Exponentials, Term, spacing_count
from gpufrac.engines.memory.varying_order import rates_for_any_order
from gpufrac.formulas.quantities import evaluated
from gpufrac.formulas.tree import ONE, Node
from gpufrac.problem.cases import Cases, number_groups, rows_alike
from gpufrac.problem.left_side.channels import ChannelTerms, Wiring
from gpufrac.problem.left_side.term import Varying
from gpufrac.problem.left_side.terms import AnyTerm, nodes_of


def terms_of_rows(of_unknowns: list[list[AnyTerm]], cases: Cases) -> Term:
    """Return the terms of each row. An unknown with fewer terms has the weight 0 for the rest."""
    distinct, position = cases.distinct(frozenset().union(*(term.names for terms in of_unknowns for term in terms)))
    each = [nodes_of(terms, distinct.columns) for terms in of_unknowns]
    longest = max(each, key=lambda nodes: nodes.shape[2])
    terms = np.zeros((2, len(distinct), len(each), longest.shape[2]))
    for place, nodes in enumerate(each):
        terms[0, :, place] = (nodes if nodes.size else longest)[0, :, :1]
        terms[:, :, place, : nodes.shape[2]] = nodes
    return Term(*terms[:, position].reshape(2, len(cases) * len(each), -1 if terms.size else 0))


class Sums(NamedTuple):
    """The sums of exponentials of a channel. A case with fewer rates than others has the weight 0 for the rest."""

    rates: Array  # (cases, rates)
    counts: Array  # (cases,): of its rates
    weights: Array  # (rows, rates, tracks); 1 where the order varies


@dataclass(frozen=True)
class Channel:
    wiring: Wiring
    typical: Term  # (rows, terms), with typical values for what varies; the step control takes these
    tempering: Array  # (rows,)
    # For each unknown, the formula of an order or a weight that varies; else 1.
    orders: list[Node]
    weights: list[Node]

    @classmethod
    def of(cls, given: ChannelTerms, cases: Cases) -> "Channel":
        def trees(values: list[object]) -> list[Node]:
            return [value.tree if isinstance(value, Varying) else ONE for value in values]

        tempering = np.broadcast_to(evaluated(given.tempering, cases.columns).real, len(cases))
        return cls(
            wiring=given.wiring,
            typical=terms_of_rows(given.of_unknowns, cases),
            tempering=tempering.repeat(len(given.of_unknowns)),
            orders=trees([terms[0].order if terms else None for terms in given.of_unknowns]),
            weights=trees([terms[0].weight if terms else None for terms in given.of_unknowns]),
        )

    def at(self, rows: Array) -> "Channel":
        return replace(self, typical=self.typical.at(rows), tempering=self.tempering[rows])

    @property
    def kernel(self) -> Kernel:
        return KERNELS[self.wiring.kernel]

    @property
    def terms(self) -> Term:
        """The terms for the memory's weights and the symbols, with placeholders for what varies.

        1 stands for such a weight, and the top of its track for such an order.
        """
        order, weight = self.typical
        if self.wiring.order_varies:
            has_formula = np.resize([tree != ONE for tree in self.orders], len(order))[:, None]
            order = np.where(has_formula & (order > 1), 2.0, 1.0)
        if self.wiring.weight_varies:
            weight = np.resize([float(tree != ONE) for tree in self.weights], len(weight))[:, None]
        return Term(order, weight)

    def stiffness(self, times: Array) -> Array:
        """Return the size of each row's terms on a scale of time."""
        symbols = laplace_symbol(self.kernel, self.typical, self.tempering[:, None], 1.0, times[:, None])
        return np.asarray(np.abs(symbols).sum(axis=1))

    def _distinct_sums(self, span: Exponentials, terms: Term, tracks: int) -> tuple[Array, Array]:
        """Return what `Kernel.exponentials` does, with the work done once for rows that are alike."""
        if self.wiring.order_varies:
            rates = rates_for_any_order(span)
            return rates, np.ones((1, len(rates), tracks))
        first_rows, position = number_groups(*np.hstack(terms).T)
        rates, weights = self.kernel.exponentials(span, terms.at(first_rows), tracks)
        return rates, weights[position]

    def sums(self, final_time: float, h_min: Array, spacing: float, tracks: int) -> Sums:
        """Return them with the rates that each case's shortest step needs."""
        terms = self.terms
        unknowns = len(self.orders)
        if not (terms.has_memory.any() or self.wiring.order_varies):
            return Sums(np.zeros((len(h_min), 0)), np.zeros(len(h_min), int), np.zeros((len(terms.order), 0, tracks)))
        counts = spacing_count(final_time, h_min, spacing)
        keys = [counts, terms.order[::unknowns, 0]] if self.kernel.rates_depend_on_order else [counts]
        found = []
        for cases in rows_alike(*keys):
            rows = np.ravel(unknowns * cases[:, None] + np.arange(unknowns))
            span = Exponentials(final_time, h_min[cases[0]], spacing)
            found.append((cases, rows, *self._distinct_sums(span, terms.at(rows), tracks)))

        most = max(len(rates) for _, _, rates, _ in found)
        sums = Sums(np.zeros((len(h_min), most)), np.zeros_like(counts), np.zeros((len(terms.order), most, tracks)))
        for cases, rows, rates, weights in found:
            sums.rates[cases, : len(rates)] = rates
            sums.counts[cases] = len(rates)
            sums.weights[rows, : len(rates)] = weights
        return sums._replace(rates=sums.rates + self.tempering[::unknowns, None])
