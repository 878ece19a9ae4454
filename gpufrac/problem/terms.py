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
from gpufrac.problem.parameters import Parameters
from gpufrac.problem.variants import Variants

MAX_TERMS = 100
MAX_PANELS = 500  # of a distributed order

_EXAMPLE = '[{ order = 1 }, { order = "alpha", weight = 0.5 }]'
_NODES, _WEIGHTS = legendre.leggauss(16)
_LOG_FREQUENCIES = np.array([-120, -30, 0, 30, 120])  # z^order is integrated for these log z
_ROUNDING = 1e-14


def _check_order(key: str, value: Any, least: float = 1e-300) -> float:
    if not least <= (order := checks.real(key, value)) <= 2:
        raise InputError(f"{key} = {shown(value)} is out of range; it must satisfy 0 <{'=' * (not least)} order <= 2")
    return order


def _check_start(key: str, value: Any) -> float:
    return _check_order(key, value, least=0)


def _in_time(node: Node) -> Node:
    """With t for the order, so that its switches and pulses are found as a source's are."""
    if node.operation == "name" and node.value == "order":
        return Node("name", value="t")
    return Node(node.operation, tuple(map(_in_time, node.arguments)), node.value)


@dataclass(frozen=True)
class _Single:
    order: Quantity
    weight: Quantity

    @property
    def names(self) -> frozenset[str]:
        return names_of(self.order, self.weight)

    def __str__(self) -> str:
        return f"{{ order = {self.order!r}{f', weight = {self.weight!r}' * (self.weight != 1)} }}"

    def nodes(self, variants: Variant, count: int) -> Array:
        """(2, variants, terms): orders and weights."""
        return np.array(
            [np.broadcast_to(evaluated(one, variants), count)[:, None] for one in (self.order, self.weight)]
        )


@dataclass(frozen=True)
class _Distributed:
    key: str
    start: Quantity
    order: Quantity  # where it ends
    text: str
    weight: Node

    @property
    def names(self) -> frozenset[str]:
        return names_of(self.start, self.order) | self.weight.names - {"t"}

    def __str__(self) -> str:
        return f"{{ order = [{self.start!r}, {self.order!r}], weight = {self.text} }}"

    def nodes(self, variants: Variant, count: int) -> Array:
        found = [self._rule(one_of(variants, row)) for row in range(count if self.names else 1)]
        padded = np.zeros((2, len(found), max(rule.shape[1] for rule in found)))
        padded[0] = 1
        for row, rule in enumerate(found):
            padded[:, row, : rule.shape[1]] = rule
        return np.broadcast_to(padded, (2, count, padded.shape[2]))

    def _panels(self, left: Array, right: Array, variant: Variant) -> Array:
        """(2, panels, nodes): Gauss's rule on each."""
        half = (right - left)[:, None] / 2
        orders = left[:, None] + half * (1 + _NODES)
        values = np.broadcast_to(self.weight.evaluate({**variant, "t": orders}), orders.shape)
        if not np.isfinite(values).all():
            raise InputError(
                f"{self.key}.weight = {shown(self.text)} is not finite at order = "
                f"{orders[~np.isfinite(values)][0]:.6g}; guard it with where(...), or narrow the orders"
            )
        return np.array([orders, half * _WEIGHTS * values])

    def _rule(self, variant: Variant) -> Array:
        """Panels are halved until they integrate z^order to rounding."""
        start, stop = (float(evaluated(end, variant)) for end in (self.start, self.order))
        with naming(variant, self.names), np.errstate(all="ignore"):
            if start >= stop:
                raise InputError(f"{self.key}.order = [{start:g}, {stop:g}] must rise, as in [0, 1]")
            cuts = np.r_[1, np.arange(1, 16) / 8, find_features(self.weight, stop, variant, True).between(start, stop)]
            edges = np.unique(np.r_[start, stop, cuts[(cuts > start + 1e-13) & (cuts < stop - 1e-13)]])
            left, right, sizes = edges[:-1], edges[1:], np.zeros(len(_LOG_FREQUENCIES))
            done: list[Array] = []
            while len(left) and len(left) + sum(rule.shape[1] for rule in done) <= MAX_PANELS:
                middle = np.where(left > 0, (left + right) / 2, right / 4)
                rules = [self._panels(a, b, variant) for a, b in ((left, right), (left, middle), (middle, right))]
                whole, *halves = (w[..., None] * np.exp(a[..., None] * _LOG_FREQUENCIES) for a, w in rules)
                sizes = np.maximum(sizes, np.abs(whole).sum(axis=(0, 1)))
                is_rough = (np.abs((whole - sum(halves)).sum(axis=1)) > 3 * _ROUNDING * sizes).any(axis=1)
                done.append(rules[0][:, ~is_rough])
                left, right = np.r_[left[is_rough], middle[is_rough]], np.r_[middle[is_rough], right[is_rough]]
            if len(left):
                raise InputError(
                    f"{self.key}.weight = {shown(self.text)} cannot be integrated to rounding near order = "
                    f"{left[0]:.6g}; smooth it there"
                )
        return np.concatenate(done, axis=1).reshape(2, -1)


def _term(key: str, given: Any, parameters: Parameters) -> _Single | _Distributed:
    table = checks.known_keys(key, given, ("order", "weight")) if isinstance(given, Mapping) else {}
    if "order" not in table:
        raise InputError(f"{key} = {shown(given)} must be a table with an order, as in terms = {_EXAMPLE}")
    order, weight = table["order"], table.get("weight", 1)
    if checks.is_single(order):
        return _Single(
            parameters.quantity(f"{key}.order", order, _check_order),
            parameters.quantity(f"{key}.weight", weight, checks.real),
        )
    if isinstance(order, Mapping | slice) or len(order) != 2:
        raise InputError(f"{key}.order = {shown(order)} must be one order, or the two ends of a distributed one")
    if "order" in parameters.names:
        raise InputError(f"parameter order clashes with the variable of {key}.weight; rename it, to order_0 say")
    tree = (
        parameters.formula(f"{key}.weight", weight, ("alpha", "order"))
        if isinstance(weight, str)
        else number(checks.real(f"{key}.weight", weight))
    )
    if tree.is_complex:
        raise InputError(f"{key}.weight = {shown(weight)} must be real; put a complex factor in the operator")
    start, stop = (parameters.quantity(f"{key}.order", end, _check_start) for end in order)
    return _Distributed(key, start, stop, str(weight), _in_time(tree))


class Terms:
    def __init__(self, given: Any, parameters: Parameters, key: str = "terms", is_short: bool = False) -> None:
        """If it `is_short`, `key` names the table that holds the order of the only term."""
        given = [{"order": "alpha"}] if given is None else [given] if isinstance(given, Mapping) else given
        if isinstance(given, str) or not isinstance(given, Sequence) or not 1 <= len(given) <= MAX_TERMS:
            raise InputError(f"{key} = {shown(given)} must be a list of 1 to {MAX_TERMS} tables, such as {_EXAMPLE}")
        self._key = key
        self._terms = [_term(key + f"[{at}]" * (not is_short), table, parameters) for at, table in enumerate(given)]
        self.names = frozenset().union(*(term.names for term in self._terms))
        first, *others = self._terms
        is_alpha = isinstance(first.order, Formula) and first.order.tree == Node("name", value="alpha")
        self.is_single = first.weight == 1 and not others  # one derivative, of any order
        self.is_plain = is_alpha and self.is_single  # the paper's ∂^α u
        self.count, self.has_negative_weight = len(self._terms), False  # of `nodes` in any variant, once checked

    def __str__(self) -> str:
        return f"[{', '.join(map(str, self._terms))}]"

    def highest(self, variants: Variant) -> Array:
        return np.asarray(reduce(np.maximum, (evaluated(term.order, variants) for term in self._terms)))

    def nodes(self, variants: Variant) -> Array:
        """(2, variants, terms): orders and weights, for variants in flat arrays."""
        return np.concatenate([term.nodes(variants, len(variants["alpha"])) for term in self._terms], axis=2)

    def check(self, variants: Variants) -> None:
        for block in variants.blocks(self.names, 256) if not self.is_plain else ():
            orders, weights = self.nodes(block.columns)
            self.count, top = max(self.count, orders.shape[1]), self.highest(block.columns)
            self.has_negative_weight |= bool(np.any(weights < 0))
            leading = np.zeros((2, len(block)))  # the sum of the weights, and of their sizes
            for term in self._terms:
                own = (
                    term.nodes(block.columns, len(block))[1] * (evaluated(term.order, block.columns) == top)[..., None]
                )
                own = own if isinstance(term, _Single) else np.abs(own)
                leading += own.sum(axis=1), np.abs(own).sum(axis=1)
            if (vanishes := np.abs(leading[0]) <= _ROUNDING * leading[1]).any():
                at = variant_text(block.variant(row := int(vanishes.argmax())), self.names)
                raise InputError(
                    f"{self._key} = {shown(str(self))} gives the highest order, "
                    f"{np.broadcast_to(top, len(block))[row]:g}, the weight 0{f' for {at}' * bool(at)}; give it "
                    "another weight, or remove that term"
                )


class SystemTerms(Terms):
    """Those of all unknowns, as far as they can be spoken of together."""

    def __init__(self, each: Sequence[Terms]) -> None:
        self._each, self._terms = each, [term for own in each for term in own._terms]
        self.names = frozenset().union(*(own.names for own in each))
        self.is_single, self.is_plain = all(own.is_single for own in each), False

    def check(self, variants: Variants) -> None:
        for own in self._each:
            own.check(variants)
        self.count = max(own.count for own in self._each)
        self.has_negative_weight = any(own.has_negative_weight for own in self._each)
