"""One term of the left side: a weight times a derivative in time, with the kind of its memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown, suggestion
from gpufrac.formulas.parsing import words
from gpufrac.formulas.quantities import Check, Quantity, Variant, evaluated, names_of, one_of
from gpufrac.formulas.tree import Node
from gpufrac.operators.diagonal import NoOperator
from gpufrac.operators.operator import Operator
from gpufrac.problem.axes import MAX_ORDER
from gpufrac.problem.parameters import Parameters

KEYS = ("order", "weight", "kernel", "tempering", "of")
CAPUTO = "caputo"
RIEMANN_LIOUVILLE = "riemann-liouville"
CAPUTO_FABRIZIO = "caputo-fabrizio"
ATANGANA_BALEANU = "atangana-baleanu"
OPERATOR = "A·u"  # as the `of` of a term, which no unknown can be called

_MIN_ORDER = 1e-300
_MIN_BOUNDED_ORDER = 0.01  # The rates of Atangana and Baleanu's kernel spread over 40/order powers of e.
_TYPICAL_SHARE = 0.618034  # of the time and of the nodes; no switch is likely to lie there


class Setting(NamedTuple):
    """What the terms of one unknown may refer to."""

    parameters: Parameters
    operator: Operator
    final_time: float
    name: str = "u"
    unknowns: tuple[str, ...] = ("u",)


@dataclass(frozen=True)
class Kind:
    """All that a term says beside its order and its weight."""

    kernel: str = CAPUTO
    tempering: Quantity = 0.0
    of: str | None = None  # another unknown, or OPERATOR; None for the unknown of its equation

    @property
    def is_bounded(self) -> bool:
        """Whether the kernel is finite at 0, so that the term lets the solution jump."""
        return self.kernel in (CAPUTO_FABRIZIO, ATANGANA_BALEANU)

    @property
    def fades_quickly(self) -> bool:
        """Whether the kernel falls exponentially, so that in the long run the term acts as one of a whole order."""
        return self.kernel == CAPUTO_FABRIZIO or self.tempering != 0

    def __str__(self) -> str:
        text = "" if self.kernel == CAPUTO else f", kernel = {self.kernel}"
        text += "" if self.tempering == 0 else f", tempering = {self.tempering!r}"
        return text + ("" if self.of is None else f", of = {'Au' if self.of == OPERATOR else self.of}")


@dataclass(frozen=True, eq=False)
class Varying:
    """An order or a weight that is a formula in t or in the coordinates."""

    key: str
    text: str
    tree: Node
    setting: Setting

    def __repr__(self) -> str:
        return self.text

    @property
    def in_space(self) -> bool:
        return not self.tree.names.isdisjoint(self.setting.operator.variables)

    @property
    def names(self) -> frozenset[str]:
        return self.tree.names - {"t", *self.setting.operator.variables}

    def typical(self, variants: Variant) -> Array:
        """Return its value at one time and place, for each variant."""
        variables = {**variants, "t": _TYPICAL_SHARE * self.setting.final_time}
        if self.in_space:
            operator = self.setting.operator
            first = one_of({name: np.ravel(variants[name]) for name in operator.grid_names}, 0)
            places = operator.at(first).flat_variables()
            variables |= {name: values[int(_TYPICAL_SHARE * len(values))] for name, values in places.items()}
        return np.asarray(self.tree.evaluate(variables))


def _typical(value: Quantity | Varying, variants: Variant) -> Array:
    return value.typical(variants) if isinstance(value, Varying) else np.asarray(evaluated(value, variants).real)


@dataclass(frozen=True)
class Single:
    """One derivative with its weight."""

    key: str
    order: Quantity | Varying
    weight: Quantity | Varying
    kind: Kind = Kind()

    @property
    def varying(self) -> list[Varying]:
        return [value for value in (self.order, self.weight) if isinstance(value, Varying)]

    @property
    def names(self) -> frozenset[str]:
        each = (one.names if isinstance(one, Varying) else names_of(one) for one in (self.order, self.weight))
        return names_of(self.kind.tempering).union(*each)

    def __str__(self) -> str:
        weight = "" if self.weight == 1 else f", weight = {self.weight!r}"
        return f"{{ order = {self.order!r}{weight}{self.kind} }}"

    def highest(self, variants: Variant) -> Array:
        """Return the order in each variant. Of one that varies, it is the whole number that bounds it."""
        order = _typical(self.order, variants)
        return np.asarray(np.where(order > 1, 2.0, 1.0)) if isinstance(self.order, Varying) else order

    def rank(self, variants: Variant) -> Array:
        """Return the order by which it is compared with other terms. Of one that varies, that is a typical value."""
        return _typical(self.order, variants)

    def orders_and_weights(self, variants: Variant, count: int) -> Array:
        """Return the order and the weight in each of `count` variants, (2, count, 1); typical ones if they vary."""
        orders = np.broadcast_to(_typical(self.order, variants), count)
        weights = np.broadcast_to(_typical(self.weight, variants), count)
        return np.array([orders[:, None], weights[:, None]])


def check_order(key: str, value: Any) -> float:
    order = checks.real(key, value)
    if not _MIN_ORDER <= order <= MAX_ORDER:
        raise InputError(f"{key} = {shown(value)} is out of range; it must satisfy 0 < order <= {MAX_ORDER}")
    return order


def check_order_or_zero(key: str, value: Any) -> float:
    order = checks.real(key, value)
    if not 0 <= order <= MAX_ORDER:
        raise InputError(f"{key} = {shown(value)} is out of range; it must satisfy 0 <= order <= {MAX_ORDER}")
    return order


def _check_bounded_order(key: str, value: Any) -> float:
    order = checks.real(key, value)
    if not _MIN_BOUNDED_ORDER <= order < 1:
        raise InputError(
            f"{key} = {shown(value)} is out of range for this kernel; it must satisfy {_MIN_BOUNDED_ORDER} <= order < 1"
        )
    return order


def _check_tempering(key: str, value: Any) -> float:
    tempering = checks.real(key, value)
    if tempering < 0:
        raise InputError(f"{key} = {shown(value)} is negative; it is a rate of decay, and must be 0 or greater")
    return tempering


def _checked_of(key: str, given: Any, setting: Setting) -> str | None:
    """Return the `of` of a `Kind`, from the user's value."""
    if given in setting.unknowns:
        return None if given == setting.name else str(given)
    if given not in ("Au", f"A{setting.name}"):
        hint = suggestion(str(given), [*setting.unknowns, "Au"])
        raise InputError(f'{key} = {shown(given)} names nothing; it must be an unknown, or "Au". {hint}')
    if given != f"A{setting.name}" and "u" in setting.unknowns:
        raise InputError(
            f"{key} = {shown(given)} could mean the unknown u, but A acts on the unknown of the equation; write "
            f'"A{setting.name}"'
        )
    if isinstance(setting.operator, NoOperator):
        raise InputError(f"{key} = {shown(given)} needs an operator, and there is none; add [operator], or remove it")
    return OPERATOR


def make_kind(key: str, table: Mapping[str, Any], setting: Setting) -> Kind:
    kernel = table.get("kernel", CAPUTO)
    if isinstance(kernel, str):  # The names are printed with dashes of several kinds.
        kernel = kernel.strip().translate(str.maketrans("–—_ ", "----"))
    kernels = (CAPUTO, RIEMANN_LIOUVILLE, CAPUTO_FABRIZIO, ATANGANA_BALEANU)
    return Kind(
        kernel=checks.choice(f"{key}.kernel", kernel, kernels),
        tempering=setting.parameters.quantity(f"{key}.tempering", table.get("tempering", 0), _check_tempering),
        of=_checked_of(f"{key}.of", table.get("of", setting.name), setting),
    )


def order_or_weight(key: str, value: Any, check: Check, setting: Setting) -> Quantity | Varying:
    variables = ("t", *setting.operator.variables)
    used = [word for word in words(value) if word != "T"] if isinstance(value, str) else []
    unknowns = set(used).intersection(setting.unknowns)
    if unknowns:
        raise InputError(
            f"{key} = {shown(value)} uses the unknown {min(unknowns)}; it may use only t, the coordinates and the "
            "parameters"
        )
    if not any(word.lower() in variables for word in used):
        return setting.parameters.quantity(key, value, check)
    tree = setting.parameters.formula(key, value, (*variables, "alpha"))
    if tree.is_complex:
        raise InputError(f"{key} = {shown(value)} must be real; put a complex factor in the operator")
    return Varying(key, value, tree, setting)


def make_single(key: str, table: Mapping[str, Any], kind: Kind, setting: Setting) -> Single:
    check = _check_bounded_order if kind.is_bounded else check_order
    order = order_or_weight(f"{key}.order", table["order"], check, setting)
    if kind.is_bounded and isinstance(order, Varying):
        raise InputError(
            f"{key}.order = {shown(order.text)} varies, which kernel = {kind.kernel!r} does not allow; give a "
            'constant order, or take kernel = "caputo"'
        )
    weight = order_or_weight(f"{key}.weight", table.get("weight", 1), checks.real, setting)
    return Single(key, order, weight, kind)
