"""A number that is written as a formula, and waits for the values of alpha or of parameters."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.formulas.parsing import parse, words
from gpufrac.formulas.tree import Node

Variant = Mapping[str, Any]
"""A value of alpha and of each parameter, by name. With arrays that broadcast together, it stands for many."""

Check = Callable[[str, Any], Any]
"""From a key and its value to the number; raises InputError if the key cannot have it."""


def variant_text(variant: Variant, names: Collection[str]) -> str:
    return ", ".join(f"{name} = {value:.10g}" for name, value in variant.items() if name in names)


def for_variant(variant: Variant, names: Collection[str]) -> str:
    """Return the end of a message, such as " for k = 2"; or nothing if the variant has none of the names."""
    text = variant_text(variant, names)
    return f" for {text}" if text else ""


def element(variants: Variant, shape: tuple[int, ...], place: Any) -> dict[str, Any]:
    """One of many variants, which broadcast to that shape."""
    return {name: np.broadcast_to(values, shape)[place] for name, values in variants.items()}


def one_of(variants: Variant, row: int) -> dict[str, Any]:
    """Of variants in flat arrays, or of a single one."""
    return {name: values[row] if np.ndim(values) else values for name, values in variants.items()}


@contextmanager
def naming(variant: Variant, names: Collection[str]) -> Iterator[None]:
    """An error within it says at which values of those names it arose."""
    try:
        yield
    except InputError as error:
        if not (text := variant_text(variant, names)) or text in str(error):
            raise
        raise InputError(f"for {text}: {error}") from None


@dataclass(frozen=True)
class Formula:
    key: str
    text: str
    tree: Node
    check: Check

    @property
    def names(self) -> frozenset[str]:
        return self.tree.names

    def __repr__(self) -> str:
        return self.text

    def _evaluate(self, variant: Variant) -> Any:
        try:
            return self.tree.evaluate(variant)
        except TypeError:
            raise InputError(
                f"{self.key} = {shown(self.text)} gives a complex number to a function of real numbers"
            ) from None

    def at(self, variant: Variant) -> "Quantity":
        """A number, once every name has a value."""
        if not self.names <= variant.keys():
            return replace(self, tree=self.tree.bound(variant))
        return self._checked(complex(self._evaluate(variant)), variant)

    def _checked(self, value: complex, variant: Variant) -> float:
        """Return the formula's value in one variant, or refuse it."""
        try:
            checked: float = self.check(self.key, value if value.imag else value.real)
        except InputError as error:
            at = variant_text(variant, self.names)
            raise InputError(f"{self.key} = {shown(self.text)} fails for {at}: {error}") from None
        return checked

    def values(self, variants: Variant) -> Array:
        """For many variants. `check` sees only the extremes, so it must accept a whole interval."""
        used = {name: values for name, values in variants.items() if name in self.names}
        values = np.asarray(self._evaluate(used))
        if values.size == 1:
            self._checked(complex(values.item()), {name: np.asarray(one).item() for name, one in used.items()})
            return values
        for place in {values.real.argmin(), values.real.argmax(), np.abs(values.imag).argmax()}:  # NaN comes first
            self.at(element(used, values.shape, np.unravel_index(place, values.shape)))
        return values


Quantity = Formula | float


def quantity(key: str, value: Any, check: Check) -> Quantity:
    """A formula is kept if it holds names. Whether they exist is judged once the parameters are known."""
    if isinstance(value, str) and (names := words(value)):
        own = [name for name in names if name.lower() not in ("alpha", "α")]
        return Formula(key, value, parse(key, value, ("alpha",), own), check)
    if not isinstance(value, (int, float)) and isinstance(value, list | tuple | Mapping):
        raise InputError(
            f'{key} = {shown(value)} must be one number. To sweep it, write {key} = "k", and give the values as k in '
            "[parameters]"
        )
    checked: float = check(key, value)
    return checked


def names_of(*quantities: Quantity) -> frozenset[str]:
    return frozenset().union(*[one.names for one in quantities if isinstance(one, Formula)])


def bound(one: Quantity, variant: Variant) -> Quantity:
    return one.at(variant) if isinstance(one, Formula) else one


def evaluated(one: Quantity, variants: Variant) -> Array:
    return one.values(variants) if isinstance(one, Formula) else np.asarray(one)


def settled(one: Quantity) -> float:
    if isinstance(one, Formula):
        raise InputError(
            f"{one.key} = {shown(one.text)} needs a single value of {' and '.join(sorted(one.names))} here; write a "
            "number, or give just one in the `parameters` of a gf.Problem"
        )
    return one
