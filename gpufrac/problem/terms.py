"""The left side of the equation, Σ weight·∂^order u. A distributed order becomes many terms, by quadrature."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.formulas.features import find_features
from gpufrac.formulas.quantities import Formula, Quantity, Variant, evaluated, names_of, naming, one_of, variant_text
from gpufrac.formulas.tree import Node, number
from gpufrac.problem.cases import Cases
from gpufrac.problem.parameters import Parameters
from gpufrac.problem.variants import Variants

MAX_TERMS = 100
MAX_PANELS = 500  # of a distributed order

_EXAMPLE = '[{ order = 1 }, { order = "alpha", weight = 0.5 }]'
_ALPHA = Node("name", value="alpha")
_MIN_ORDER = 1e-300
_ROUNDING = 1e-14
_VALUES_PER_VARIANT = 256  # roughly, while the terms are checked

# The quadrature of a distributed order:
_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(16)
_LOG_FREQUENCIES = np.array([-120, -30, 0, 30, 120])  # z^order is integrated for these log z
_PANEL_TOLERANCE = 3 * _ROUNDING
_REGULAR_CUTS = np.arange(1, 16) / 8  # the first panels end at the multiples of 1/8, and so also at order 1
_END_MARGIN = 1e-13  # no panel ends this close to either end of the orders
_SPLIT_AT_ZERO = 4  # a panel that starts at 0 is split at its length over this


def _check_order(key: str, value: Any) -> float:
    """Return the order of a derivative as a number in (0, 2]."""
    order = checks.real(key, value)
    if not _MIN_ORDER <= order <= 2:
        raise InputError(f"{key} = {shown(value)} is out of range; it must satisfy 0 < order <= 2")
    return order


def _check_end(key: str, value: Any) -> float:
    """Return one end of a distributed order as a number in [0, 2]."""
    order = checks.real(key, value)
    if not 0 <= order <= 2:
        raise InputError(f"{key} = {shown(value)} is out of range; it must satisfy 0 <= order <= 2")
    return order


def _order_as_time(node: Node) -> Node:
    """Return a weight's formula with t for the order, so that its switches and pulses are found as a source's are."""
    if node.operation == "name" and node.value == "order":
        return Node("name", value="t")
    arguments = tuple(map(_order_as_time, node.arguments))
    return Node(node.operation, arguments, node.value)


def _panel_integrals(panels: Array) -> Array:
    """Return each node's share in the integral of weight·z^order, with shape (panels, nodes, frequencies).

    The orders and weights of the panels come with shape (2, panels, nodes).
    """
    orders, weights = panels
    return np.asarray(weights[..., None] * np.exp(orders[..., None] * _LOG_FREQUENCIES))


@dataclass(frozen=True)
class _Single:
    """One derivative with its weight."""

    order: Quantity
    weight: Quantity

    @property
    def names(self) -> frozenset[str]:
        return names_of(self.order, self.weight)

    def __str__(self) -> str:
        if self.weight == 1:
            return f"{{ order = {self.order!r} }}"
        return f"{{ order = {self.order!r}, weight = {self.weight!r} }}"

    def orders_and_weights(self, variants: Variant, count: int) -> Array:
        """Return the order and the weight in each of `count` variants, with shape (2, count, 1)."""
        orders = np.broadcast_to(evaluated(self.order, variants).real, count)
        weights = np.broadcast_to(evaluated(self.weight, variants).real, count)
        return np.array([orders[:, None], weights[:, None]])


@dataclass(frozen=True)
class _Distributed:
    """The integral of weight(order)·∂^order u over an interval of orders."""

    key: str
    start: Quantity  # the lowest order
    order: Quantity  # the highest order
    text: str  # the weight, as the user wrote it
    weight: Node  # with t for the order

    @property
    def names(self) -> frozenset[str]:
        return names_of(self.start, self.order) | (self.weight.names - {"t"})

    def __str__(self) -> str:
        return f"{{ order = [{self.start!r}, {self.order!r}], weight = {self.text} }}"

    def orders_and_weights(self, variants: Variant, count: int) -> Array:
        """Return the quadrature rule of each of `count` variants, with shape (2, count, nodes).

        Shorter rules are filled up with terms of order 1 and weight 0.
        """
        distinct = count if self.names else 1
        rules = [self._rule(one_of(variants, row)) for row in range(distinct)]
        longest = max(rule.shape[1] for rule in rules)
        padded = np.zeros((2, distinct, longest))
        padded[0] = 1
        for row, rule in enumerate(rules):
            padded[:, row, : rule.shape[1]] = rule
        return np.broadcast_to(padded, (2, count, longest))

    def _panels(self, left: Array, right: Array, variant: Variant) -> Array:
        """Return the orders and weights of Gauss's rule on each panel, with shape (2, panels, nodes)."""
        half_length = (right - left)[:, None] / 2
        orders = left[:, None] + half_length * (1 + _GAUSS_NODES)
        values = np.broadcast_to(self.weight.evaluate({**variant, "t": orders}), orders.shape)
        if not np.isfinite(values).all():
            raise InputError(
                f"{self.key}.weight = {shown(self.text)} is not finite at order = "
                f"{orders[~np.isfinite(values)][0]:.6g}; guard it with where(...), or narrow the orders"
            )
        return np.array([orders, half_length * _GAUSS_WEIGHTS * values])

    def _rule(self, variant: Variant) -> Array:
        """Return the orders and weights of the quadrature rule for one variant, with shape (2, nodes)."""
        start = float(evaluated(self.start, variant))
        stop = float(evaluated(self.order, variant))
        with naming(variant, self.names), np.errstate(all="ignore"):
            if start >= stop:
                raise InputError(f"{self.key}.order = [{start:g}, {stop:g}] must rise, as in [0, 1]")
            features = find_features(self.weight, stop, variant, briefly=True)
            cuts = np.r_[_REGULAR_CUTS, features.between(start, stop)]
            is_inside = (cuts > start + _END_MARGIN) & (cuts < stop - _END_MARGIN)
            edges = np.unique(np.r_[start, stop, cuts[is_inside]])
            return self._refined_panels(edges, variant).reshape(2, -1)

    def _refined_panels(self, edges: Array, variant: Variant) -> Array:
        """Split the panels between the edges until they integrate weight·z^order to rounding.

        Return their orders and weights, with shape (2, panels, nodes).
        """
        left = edges[:-1]
        right = edges[1:]
        scale = np.zeros(len(_LOG_FREQUENCIES))
        accepted = []
        accepted_count = 0
        while len(left):
            if len(left) + accepted_count > MAX_PANELS:
                raise InputError(
                    f"{self.key}.weight = {shown(self.text)} cannot be integrated to rounding near order = "
                    f"{left[0]:.6g}; smooth it there"
                )
            middle = np.where(left > 0, (left + right) / 2, right / _SPLIT_AT_ZERO)
            panels = self._panels(left, right, variant)
            whole = _panel_integrals(panels)
            lower = _panel_integrals(self._panels(left, middle, variant))
            upper = _panel_integrals(self._panels(middle, right, variant))

            scale = np.maximum(scale, np.abs(whole).sum(axis=(0, 1)))
            error = np.abs((whole - (lower + upper)).sum(axis=1))
            is_rough = (error > _PANEL_TOLERANCE * scale).any(axis=1)
            accepted.append(panels[:, ~is_rough])
            accepted_count += int(np.count_nonzero(~is_rough))
            left = np.r_[left[is_rough], middle[is_rough]]
            right = np.r_[middle[is_rough], right[is_rough]]
        return np.concatenate(accepted, axis=1)


def _make_terms(key: str, given: Any, parameters: Parameters, is_short: bool) -> list[_Single | _Distributed]:
    """Make the terms from the arguments of `Terms`."""
    if given is None:
        return [_Single(order=Formula(f"{key}[0].order", "alpha", _ALPHA, _check_order), weight=1.0)]
    if isinstance(given, Mapping):
        given = [given]
    if isinstance(given, str) or not isinstance(given, Sequence) or not 1 <= len(given) <= MAX_TERMS:
        raise InputError(f"{key} = {shown(given)} must be a list of 1 to {MAX_TERMS} tables, such as {_EXAMPLE}")
    if is_short:
        return [_make_term(key, given[0], parameters, may_be_algebraic=True)]
    return [_make_term(f"{key}[{place}]", table, parameters) for place, table in enumerate(given)]


def _make_term(key: str, given: Any, parameters: Parameters, may_be_algebraic: bool = False) -> _Single | _Distributed:
    """Make a term from the user's table of an order and a weight."""
    table = checks.known_keys(key, given, ("order", "weight")) if isinstance(given, Mapping) else {}
    if "order" not in table:
        raise InputError(f"{key} = {shown(given)} must be a table with an order, as in terms = {_EXAMPLE}")
    order = table["order"]
    weight = table.get("weight", 1)
    if may_be_algebraic and checks.is_single(order) and parameters.quantity(f"{key}.order", order, _check_end) == 0:
        return _Single(order=0.0, weight=1.0)
    if checks.is_single(order):
        return _Single(
            order=parameters.quantity(f"{key}.order", order, _check_order),
            weight=parameters.quantity(f"{key}.weight", weight, checks.real),
        )
    return _make_distributed(key, order, weight, parameters)


def _make_distributed(key: str, ends: Any, weight: Any, parameters: Parameters) -> _Distributed:
    """Make a term from the two ends of a distributed order, and a weight that may be a formula in `order`."""
    if isinstance(ends, Mapping | slice) or len(ends) != 2:
        raise InputError(f"{key}.order = {shown(ends)} must be one order, or the two ends of a distributed one")
    if "order" in parameters.names:
        raise InputError(f"parameter order clashes with the variable of {key}.weight; rename it, to order_0 say")
    if isinstance(weight, str):
        tree = parameters.formula(f"{key}.weight", weight, ("alpha", "order"))
    else:
        tree = number(checks.real(f"{key}.weight", weight))
    if tree.is_complex:
        raise InputError(f"{key}.weight = {shown(weight)} must be real; put a complex factor in the operator")
    low, high = ends
    return _Distributed(
        key=key,
        start=parameters.quantity(f"{key}.order", low, _check_end),
        order=parameters.quantity(f"{key}.order", high, _check_end),
        text=str(weight),
        weight=_order_as_time(tree),
    )


class Terms:
    """The left side of one unknown's equation, as a sum of weighted derivatives in time.

    They are given as a list of tables, as one table, or as None for ∂^α u. `key` names the list in messages. With
    `is_short` there is only one term, and `key` names the table that holds its order. That order may be 0, and
    the left side is then the unknown itself.
    """

    def __init__(self, given: Any, parameters: Parameters, key: str = "terms", is_short: bool = False) -> None:
        self._key = key
        self._terms = _make_terms(key, given, parameters, is_short)
        self.names = frozenset(name for term in self._terms for name in term.names)

        first = self._terms[0]
        is_alpha = isinstance(first.order, Formula) and first.order.tree == _ALPHA
        self.is_algebraic = first.order == 0
        self.is_single = first.weight == 1 and len(self._terms) == 1 and not self.is_algebraic  # one derivative
        self.is_plain = is_alpha and self.is_single  # the paper's ∂^α u
        # These two hold for all variants once `check` has run.
        self.count = len(self._terms)  # the most terms that `nodes` gives
        self.has_negative_weight = False

    def __str__(self) -> str:
        return f"[{', '.join(map(str, self._terms))}]"

    def highest(self, variants: Variant) -> Array:
        """Return the highest order in each variant, in an array that broadcasts against those of the variants."""
        orders = [evaluated(term.order, variants) for term in self._terms]
        return np.asarray(reduce(np.maximum, orders))

    def nodes(self, variants: Variant) -> Array:
        """Return the orders and weights for variants in flat arrays, with shape (2, variants, terms).

        A distributed order gives a term for each node of its quadrature rule.
        """
        count = len(variants["alpha"])
        return np.concatenate([term.orders_and_weights(variants, count) for term in self._terms], axis=2)

    def check(self, variants: Variants) -> None:
        """Refuse terms that fail in any variant, and settle `count` and `has_negative_weight`."""
        if self.is_plain:
            return
        for block in variants.blocks(self.names, _VALUES_PER_VARIANT):
            orders, weights = self.nodes(block.columns)
            self.count = max(self.count, orders.shape[1])
            if np.any(weights < 0):
                self.has_negative_weight = True
            self._check_leading_weight(block)

    def _check_leading_weight(self, block: Cases) -> None:
        """Refuse a variant in which the weights of the highest order add up to 0."""
        highest = self.highest(block.columns)
        total = np.zeros(len(block))
        total_size = np.zeros(len(block))
        for term in self._terms:
            _, weights = term.orders_and_weights(block.columns, len(block))
            is_leading = evaluated(term.order, block.columns) == highest
            weights = np.where(is_leading[..., None], weights, 0)
            if isinstance(term, _Distributed):
                weights = np.abs(weights)  # they belong to different orders, and cannot cancel each other
            total += weights.sum(axis=1)
            total_size += np.abs(weights).sum(axis=1)

        vanishes = np.abs(total) <= _ROUNDING * total_size
        if vanishes.any():
            row = int(vanishes.argmax())
            order = np.broadcast_to(highest, len(block))[row]
            values = variant_text(block.variant(row), self.names)
            where = f" for {values}" if values else ""
            raise InputError(
                f"{self._key} = {shown(str(self))} gives the highest order, {order:g}, the weight 0{where}; "
                "give it another weight, or remove that term"
            )


class SystemTerms(Terms):
    """The terms of all unknowns of a system, as far as they can be spoken of together."""

    def __init__(self, each: Sequence[Terms]) -> None:
        self._each = each
        self._terms = [term for terms in each for term in terms._terms]
        self.names = frozenset(name for terms in each for name in terms.names)
        self.is_single = all(terms.is_single for terms in each)
        self.is_plain = False
        self.is_algebraic = any(terms.is_algebraic for terms in each)

    def check(self, variants: Variants) -> None:
        for terms in self._each:
            terms.check(variants)
        self.count = max(terms.count for terms in self._each)
        self.has_negative_weight = any(terms.has_negative_weight for terms in self._each)
