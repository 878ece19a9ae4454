"""The left side of an equation, which is a sum of terms."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.formulas.quantities import Formula, Variant, evaluated, for_variant
from gpufrac.formulas.tree import variable
from gpufrac.problem.cases import Cases
from gpufrac.problem.left_side.distributed import Distributed, make_distributed
from gpufrac.problem.left_side.term import (
    KEYS,
    Kind,
    Setting,
    Single,
    check_order,
    check_order_or_zero,
    make_kind,
    make_single,
    order_or_weight,
)
from gpufrac.problem.variants import Variants

MAX_TERMS = 100

AnyTerm = Single | Distributed

_EXAMPLE = '[{ order = 1 }, { order = "alpha", weight = 0.5 }]'
_ALPHA = variable("alpha")
_ROUNDING = 1e-14
_VALUES_PER_VARIANT = 256  # roughly, while the terms are checked


def _make_terms(key: str, given: Any, setting: Setting, is_short: bool) -> list[AnyTerm]:
    """Make the terms from the arguments of `Terms`."""
    if given is None:
        return [Single(key, order=Formula(f"{key}[0].order", "alpha", _ALPHA, check_order), weight=1.0)]
    if isinstance(given, Mapping):
        given = [given]
    if isinstance(given, str) or not isinstance(given, Sequence) or not 1 <= len(given) <= MAX_TERMS:
        raise InputError(f"{key} = {shown(given)} must be a list of 1 to {MAX_TERMS} tables, such as {_EXAMPLE}")
    if not is_short:
        return [_make_term(f"{key}[{place}]", table, setting) for place, table in enumerate(given)]
    if _is_zero(f"{key}.order", given[0]["order"], setting):
        return [Single(key, order=0.0, weight=1.0)]
    return [_make_term(key, given[0], setting)]


def _is_zero(key: str, order: Any, setting: Setting) -> bool:
    return checks.is_single(order) and order_or_weight(key, order, check_order_or_zero, setting) == 0


def _make_term(key: str, given: Any, setting: Setting) -> AnyTerm:
    table = checks.known_keys(key, given, KEYS) if isinstance(given, Mapping) else {}
    if "order" not in table:
        raise InputError(f"{key} = {shown(given)} must be a table with an order, as in terms = {_EXAMPLE}")
    kind = make_kind(key, table, setting)
    if checks.is_single(table["order"]):
        return make_single(key, table, kind, setting)
    return make_distributed(key, table["order"], table.get("weight", 1), kind, setting.parameters)


def is_plain_term(term: AnyTerm) -> bool:
    """Say whether it is Caputo's derivative of the equation's unknown, with a constant order and weight."""
    return term.kind == Kind() and not term.varying


def nodes_of(terms: Sequence[AnyTerm], variants: Variant) -> Array:
    """Return the orders and weights for variants in flat arrays, with shape (2, variants, terms).

    A distributed order gives a term for each node of its quadrature rule.
    """
    count = len(variants["alpha"])
    each = [term.orders_and_weights(variants, count) for term in terms]
    return np.concatenate([np.empty((2, count, 0)), *each], axis=2)


def leading_weights(terms: Sequence[AnyTerm], cases: Cases) -> tuple[Array, Array]:
    """Return the highest order of some terms in each case, and the sum of its weights, or 0 if they cancel."""
    highest = np.broadcast_to(reduce(np.maximum, [term.rank(cases.columns) for term in terms]), len(cases))
    total = np.zeros(len(cases))
    total_size = np.zeros(len(cases))
    for term in terms:
        _, weights = term.orders_and_weights(cases.columns, len(cases))
        weights = np.where((term.rank(cases.columns) == highest)[:, None], weights, 0)
        if isinstance(term, Distributed):
            weights = np.abs(weights)  # They belong to different orders, and cannot cancel each other.
        total += weights.sum(axis=1)
        total_size += np.abs(weights).sum(axis=1)
    return highest, np.where(np.abs(total) <= _ROUNDING * total_size, 0, total)


class Terms:
    """The left side of one unknown's equation, as a sum of weighted derivatives in time.

    They are given as a list of tables, as one table, or as None for ∂^α u. `key` names the list in messages. With
    `is_short` there is only one term, and `key` names the table that holds its order. That order may be 0, and
    the left side is then the unknown itself.

    `all` holds every term, and `of_itself` those without `of`. The orders and weights below are those of the latter.
    """

    def __init__(self, given: Any, setting: Setting, key: str = "terms", is_short: bool = False) -> None:
        self.key = key
        self._hold(_make_terms(key, given, setting, is_short))
        if not self.of_itself:
            raise InputError(
                f"{key} = {shown(str(self))} has `of` in every term, which leaves the highest derivative of "
                f"{setting.name} undetermined; add a term without `of`"
            )
        first = self.all[0]
        is_alpha = isinstance(first.order, Formula) and first.order.tree == _ALPHA
        self.is_algebraic = first.order == 0
        is_alone = len(self.all) == 1 and self.are_power_laws and not self.is_algebraic
        self.is_single = is_alone and first.weight == 1  # one derivative, with no more said
        self.is_plain = is_alpha and self.is_single  # the paper's ∂^α u
        self.is_given = given is not None
        # These two hold for all variants once `check` has run.
        self.count = len(self.all)  # the most terms that they come to
        self.has_negative_weight = False

    def _hold(self, terms: list[AnyTerm]) -> None:
        self.all = terms
        self.of_itself = [term for term in terms if term.kind.of is None]
        self.varying = [value for term in terms for value in term.varying]
        self.names = frozenset(name for term in terms for name in term.names)
        self.are_power_laws = all(map(is_plain_term, terms))
        # A step usually splits into a solve for each shift and unknown. Such terms couple those, so it must iterate.
        self.are_linked = bool(self.varying) or len(self.of_itself) < len(terms)

    def __str__(self) -> str:
        return f"[{', '.join(map(str, self.all))}]"

    @property
    def lets_jump(self) -> bool:
        return all(term.kind.is_bounded for term in self.of_itself)

    def highest(self, variants: Variant) -> Array:
        """Return the highest order in each variant, in an array that broadcasts against those of the variants."""
        return np.asarray(reduce(np.maximum, [term.highest(variants) for term in self.of_itself]))

    def highest_in_effect(self, variants: Variant) -> Array:
        """Return the same, but with the next whole order for a term that acts as one of that order in the long run."""
        orders = [(term.highest(variants), term.kind.fades_quickly) for term in self.of_itself]
        return np.asarray(reduce(np.maximum, [np.ceil(order) if is_whole else order for order, is_whole in orders]))

    def nodes(self, variants: Variant) -> Array:
        return nodes_of(self.of_itself, variants)

    def check(self, variants: Variants) -> None:
        """Refuse terms that fail in any variant, and settle `count` and `has_negative_weight`."""
        if self.is_plain:
            return
        for block in variants.blocks(self.names, _VALUES_PER_VARIANT):
            self.count = max(self.count, nodes_of(self.all, block.columns).shape[2])
            if np.any(self.nodes(block.columns)[1] < 0):
                self.has_negative_weight = True
            for term in self.all:
                evaluated(term.kind.tempering, block.columns)  # This refuses a negative one.
            self._check_leading_weight(block)

    def _check_leading_weight(self, block: Cases) -> None:
        """Refuse a variant in which the weights of the highest order add up to 0."""
        highest, weights = leading_weights(self.of_itself, block)
        if not weights.all():
            row = int(np.argmax(weights == 0))
            where = for_variant(block.variant(row), self.names)
            raise InputError(
                f"{self.key} = {shown(str(self))} gives the highest order, {highest[row]:g}, the weight 0{where}; "
                "give it another weight, or remove that term"
            )


class SystemTerms(Terms):
    """The terms of all unknowns of a system, as far as they can be spoken of together."""

    def __init__(self, each: Sequence[Terms]) -> None:
        self._each = each
        self._hold([term for terms in each for term in terms.all])
        self.is_single = all(terms.is_single for terms in each)
        self.is_plain = False
        self.is_given = True
        self.is_algebraic = any(terms.is_algebraic for terms in each)

    def check(self, variants: Variants) -> None:
        for terms in self._each:
            terms.check(variants)
        self.count = max(terms.count for terms in self._each)
        self.has_negative_weight = any(terms.has_negative_weight for terms in self._each)
