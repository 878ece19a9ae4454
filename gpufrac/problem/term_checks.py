"""What the terms of an equation must satisfy together with its grid, its initial data and its other unknowns."""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from gpufrac.errors import InputError, shown
from gpufrac.formulas.quantities import Formula, Quantity, for_variant
from gpufrac.formulas.tree import ONE, ZERO, Node, apply, number
from gpufrac.problem.cases import Cases
from gpufrac.problem.left_side.term import OPERATOR, RIEMANN_LIOUVILLE, Single, Varying
from gpufrac.problem.left_side.terms import AnyTerm, leading_weights
from gpufrac.problem.survey import Survey, surveys
from gpufrac.problem.unknowns import Unknown
from gpufrac.problem.variants import Variants

_ROUNDING = 1e-12
_NEAR_AN_END = 1e-3  # of the time; there an order may have come down to its lower bound
_SINGULAR = 1e-10  # for a determinant whose diagonal is 1


def _check_varying_order(order: Varying, survey: Survey, final_time: float) -> None:
    values = survey.values
    fix = "an order that varies must stay within (0, 1], or within (1, 2]"
    share = survey.variables.get("t", final_time / 2) / final_time
    slack = np.where((share < _NEAR_AN_END) | (share > 1 - _NEAR_AN_END), _ROUNDING, 0)
    is_within = (values > -slack) & (values <= 2 + _ROUNDING)
    survey.refuse(~is_within, order.key, order.text, "is {}", fix)
    is_high = (values > 1 + _ROUNDING).any(axis=(1, 2), keepdims=True)
    survey.refuse(is_high & (values <= 1 - slack), order.key, order.text, "crosses 1, and is {}", fix)


def _tree_of(value: Quantity | Varying) -> Node:
    return value.tree if isinstance(value, Varying | Formula) else number(value)


def _leading_weight(terms: Sequence[AnyTerm]) -> Node:
    """Return the sum of the weights of the highest order, at each time and place. A distributed term counts as 1."""
    orders = [_tree_of(term.order) for term in terms]
    weights = [_tree_of(term.weight) if isinstance(term, Single) else ONE for term in terms]
    highest = reduce(partial(apply, "max"), orders)
    each = [
        apply("where", apply(">=", order, highest), weight, ZERO) for order, weight in zip(orders, weights, strict=True)
    ]
    return reduce(Node.__add__, each)


def check_varying_terms(unknown: Unknown, final_time: float, variants: Variants) -> None:
    """Refuse an order that leaves its range, and a weight that is not finite or lets the highest derivative vanish."""
    terms = unknown.terms
    surveys_of = partial(surveys, operator=unknown.source.operator, times=(0, final_time), variants=variants)
    for term in terms.all:
        for value in term.varying:
            for survey in surveys_of(value.tree):
                if value is term.order:
                    _check_varying_order(value, survey, final_time)
                survey.refuse(~np.isfinite(survey.values), value.key, value.text, "is {}", "guard it with where(...)")

    weights = [term.weight for term in terms.of_itself if isinstance(term.weight, Varying)]
    if weights:
        for survey in surveys_of(_leading_weight(terms.of_itself)):
            signs = np.sign(survey.values)
            fault = "gives the highest order the weight {}"
            fix = "that weight must keep its sign, and must not be 0"
            survey.refuse(signs * signs[:, :1, :1] <= 0, weights[0].key, weights[0].text, fault, fix)


def _check_start_from_zero(term: AnyTerm, unknown: Unknown, read: Unknown, variants: Variants) -> None:
    """Refuse initial data whose jump from 0 would give a term of Riemann and Liouville's more than it can take.

    A term takes the jump of the derivative just below its order, unless it is the highest in its unknown.
    """
    for degree, data in enumerate(read.initial_data):
        for block in variants.blocks(data.names | unknown.terms.names | read.terms.names, data.operator.points):
            order = np.broadcast_to(term.rank(block.columns), len(block))
            is_highest = (order == leading_weights(unknown.terms.of_itself, block)[0]) & (term.kind.of is None)
            must_vanish = np.where(is_highest, degree < order, degree + 1 < order)
            is_wrong = must_vanish & data.unchecked(np.zeros(1), block.columns).any(axis=1)
            if is_wrong.any():
                row = int(is_wrong.argmax())
                reason = "is the highest" if is_highest[row] else f"has an order above {degree + 1}"
                where = for_variant(block.variant(row), term.names)
                raise InputError(
                    f"{data.key} = {shown(data.description)} must be 0{where}, since the "
                    f'Riemann–Liouville term {term.key} {reason}; or take kernel = "caputo"'
                )


def _check_order_of_other(term: AnyTerm, read: Unknown, variants: Variants) -> None:
    """Refuse a derivative above the first of which the equation of that unknown says nothing."""
    most = np.maximum(np.ceil(read.terms.highest(variants.crossed)), 1)
    if np.any(term.highest(variants.crossed) > most):
        raise InputError(
            f"{term.key} = {shown(str(term))} leaves a highest derivative of {read.name} undetermined: its order may "
            f"be at most {most.min():g}, unless {read.name} has a higher one in its equation"
        )


def _check_of_operator(term: AnyTerm, unknown: Unknown, variants: Variants) -> None:
    written = f"{term.key} = {shown(str(term))}"
    if unknown.diffusivity == 0:
        raise InputError(f"{written} is 0, since {unknown.name} has diffusivity = 0; remove one of the two")
    if unknown.has_action:
        raise InputError(
            f"{written} needs an operator whose coefficients are fixed. Write Au as the source of an unknown with "
            "order = 0, and name that in `of`"
        )
    moving = [data for data in unknown.inflow_data.values() if data.uses_time]
    if moving and np.any(term.highest(variants.crossed) > 1):
        raise InputError(
            f"{written} has an order above 1, and would need the slope of {moving[0].key} = "
            f"{shown(moving[0].description)}; keep the boundary data constant, or the order at most 1"
        )


def _check_determined(unknowns: Sequence[Unknown], cases: Cases) -> None:
    """Refuse terms with `of` that cancel or outweigh the highest derivatives of the unknowns in their equations.

    The *gain* of an entry is its order less that of the diagonal in its row. In the determinant of the left side, a
    circle of entries outweighs the diagonal if its gains add up to more than 0, and stands beside it if they give 0.
    """
    count = len(unknowns)
    gains = np.full((len(cases), count, count), -np.inf)
    weights = np.zeros(gains.shape)
    for row, unknown in enumerate(unknowns):
        order, weight = leading_weights(unknown.terms.of_itself, cases)
        for column, other in enumerate(unknowns):
            terms = [term for term in unknown.terms.all if (term.kind.of or unknown.name) == other.name]
            if terms:
                of_entry, total = leading_weights(terms, cases)
                gains[:, row, column] = np.where(total != 0, of_entry - order, -np.inf)
                weights[:, row, column] = total / weight
    longest = gains
    for middle in range(count):  # by Floyd and Warshall's recurrence
        longest = np.maximum(longest, longest[:, :, middle, None] + longest[:, None, middle])
    circles = gains + longest.swapaxes(1, 2)
    is_singular = np.abs(np.linalg.det(np.where(circles > -_ROUNDING, weights, 0))) < _SINGULAR
    is_wrong = is_singular | (circles > _ROUNDING).any(axis=(1, 2))
    if is_wrong.any():
        case = int(is_wrong.argmax())
        in_circle = (circles[case] > -_ROUNDING).sum(axis=1) > 1
        named = [unknown for unknown, counts in zip(unknowns, in_circle, strict=True) if counts]
        written = " and ".join(f"{one.terms.key} = {shown(str(one.terms))}" for one in named)
        where = for_variant(cases.variant(case), frozenset().union(*(one.terms.names for one in named)))
        raise InputError(
            f"{written} leave a highest derivative undetermined{where}: the terms with `of` cancel or outweigh those "
            "without. Exchange the equations, or subtract one from the other"
        )


def check_terms_together(unknowns: Sequence[Unknown], variants: Variants) -> None:
    """Refuse terms with `of`, and those of Riemann and Liouville's, that do not make a problem with one solution."""
    by_name = {unknown.name: unknown for unknown in unknowns}
    for unknown in unknowns:
        for term in unknown.terms.all:
            read = by_name.get(term.kind.of or "", unknown)
            if term.kind.of is not None:
                _check_order_of_other(term, read, variants)
            if term.kind.of == OPERATOR:
                _check_of_operator(term, unknown, variants)
            if term.kind.kernel == RIEMANN_LIOUVILLE:
                _check_start_from_zero(term, unknown, read, variants)
    if any(term.kind.of in by_name for unknown in unknowns for term in unknown.terms.all):
        names = frozenset().union(*(unknown.terms.names for unknown in unknowns))
        for block in variants.blocks(names, len(unknowns) ** 2):
            _check_determined(unknowns, block)
