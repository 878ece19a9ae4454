"""A distributed order, which becomes many terms by quadrature."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.formulas.features import find_features
from gpufrac.formulas.quantities import Quantity, Variant, evaluated, names_of, naming, one_of
from gpufrac.formulas.tree import Node, number
from gpufrac.problem.axes import MAX_ORDER
from gpufrac.problem.left_side.term import Kind, Varying, check_order_or_zero
from gpufrac.problem.parameters import Parameters

MAX_PANELS = 500

_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(16)
_LOG_FREQUENCIES = np.array([-120, -30, 0, 30, 120])  # z^order is integrated for these log z
_PANEL_TOLERANCE = 3e-14
_REGULAR_CUTS = np.arange(1, 8 * MAX_ORDER) / 8  # The first panels end here, and so also at the whole orders.
_END_MARGIN = 1e-13  # no panel ends this close to either end of the orders
_SPLIT_AT_ZERO = 4  # a panel that starts at 0 is split at its length over this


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
class Distributed:
    """The integral of weight(order)·∂^order u over an interval of orders."""

    key: str
    start: Quantity  # the lowest order
    order: Quantity  # the highest order
    text: str  # the weight, as the user wrote it
    weight: Node  # with t for the order
    kind: Kind

    @property
    def varying(self) -> list[Varying]:
        return []

    @property
    def names(self) -> frozenset[str]:
        return names_of(self.start, self.order, self.kind.tempering) | (self.weight.names - {"t"})

    def __str__(self) -> str:
        return f"{{ order = [{self.start!r}, {self.order!r}], weight = {self.text}{self.kind} }}"

    def highest(self, variants: Variant) -> Array:
        return evaluated(self.order, variants)

    rank = highest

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


def make_distributed(key: str, ends: Any, weight: Any, kind: Kind, parameters: Parameters) -> Distributed:
    """Make a term from the two ends of a distributed order, and a weight that may be a formula in `order`."""
    if isinstance(ends, Mapping | slice) or len(ends) != 2:
        raise InputError(f"{key}.order = {shown(ends)} must be one order, or the two ends of a distributed one")
    if kind.is_bounded:
        raise InputError(f"{key}.order = {shown(ends)} must be a single order with kernel = {kind.kernel!r}")
    if "order" in parameters.names:
        raise InputError(f"parameter order clashes with the variable of {key}.weight; rename it, to order_0 say")
    if isinstance(weight, str):
        tree = parameters.formula(f"{key}.weight", weight, ("alpha", "order"))
    else:
        tree = number(checks.real(f"{key}.weight", weight))
    if tree.is_complex:
        raise InputError(f"{key}.weight = {shown(weight)} must be real; put a complex factor in the operator")
    low, high = ends
    return Distributed(
        key=key,
        start=parameters.quantity(f"{key}.order", low, check_order_or_zero),
        order=parameters.quantity(f"{key}.order", high, check_order_or_zero),
        text=str(weight),
        weight=_order_as_time(tree),
        kind=kind,
    )
