"""The unknowns of a problem: u alone, or those that a system names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.formulas.quantities import Quantity, Variant
from gpufrac.operators.diagonal import NoOperator
from gpufrac.operators.diffusion.cells import SIDES
from gpufrac.operators.diffusion.diffusion import Diffusion
from gpufrac.operators.diffusion.sides import Face, Side
from gpufrac.operators.operator import Operator
from gpufrac.problem.callables import is_bound, parameters_named
from gpufrac.problem.data import Data
from gpufrac.problem.datum import make_data
from gpufrac.problem.parameters import Parameters, check_name
from gpufrac.problem.terms import Terms

MAX_UNKNOWNS = 100
DATA_KEYS = ("source", "initial", "velocity")
KEYS = (*DATA_KEYS, "order", "terms", "diffusivity")
_EXAMPLE = '{"u": {"source": "-u*v", "initial": 1}, "v": {"source": "u*v", "initial": 0.1}}'


@dataclass(frozen=True)
class Unknown:
    """On one grid."""

    name: str
    terms: Terms
    diffusivity: Quantity
    source: Data
    initial: Data
    velocity: Data
    operator: Operator  # the problem's, unless the unknown has another kind of condition on a side
    sides: dict[str, Data]  # the value or the flux on each

    @property
    def data(self) -> tuple[Data, Data, Data]:
        return self.source, self.initial, self.velocity

    def velocities(self, variants: Variant) -> Array:
        """If they use all that the orders do, they need not be defined where they do not count."""
        counts = np.atleast_1d(self.terms.highest(variants) > 1)
        if not self.terms.names or not self.terms.names <= self.velocity.names or counts.all():
            return self.velocity.fields(variants)
        own = {name: np.atleast_1d(variants[name])[counts] for name in self.velocity.names}
        found = self.velocity.fields(own) if counts.any() else np.zeros(())
        velocities = np.zeros((len(counts), self.velocity.operator.points), found.dtype)
        velocities[counts] = found
        return velocities


@dataclass(frozen=True)
class Declared:
    """An unknown as it is given, before there is a grid."""

    name: str
    prefix: str  # of its keys
    given: dict[str, Any]  # f, v and w
    terms: Terms
    diffusivity: Quantity = 1.0
    sides: dict[str, Any] = field(default_factory=dict)  # its own

    def own(self, operator: Operator) -> Operator:
        """With its sides. One that A does not act on has none that hold it."""
        if not isinstance(operator, Diffusion):
            return operator
        return operator.walled() if self.diffusivity == 0 else operator.with_sides(self.prefix, self.sides)

    def on(self, operator: Operator, parameters: Parameters, names: tuple[str, ...]) -> Unknown:
        source, initial, velocity = (
            make_data(self.prefix + key, value, operator, parameters, key == "source", names * (key == "source"))
            for key, value in self.given.items()
        )
        sides = {}
        if isinstance(own := self.own(operator), Diffusion):
            for side in own.sides.values():
                _check_without_unknowns(side, names or ("u",), 1 + len(own.variables))
            sides = {
                name: make_data(side.key, side.datum, Face(own.cells, name), parameters, in_time=True)
                for name, side in own.sides.items()
                if side.key and self.diffusivity != 0
            }
            own = operator if own.has_matrix_of(operator) else own.at(parameters.constants)
        return Unknown(self.name, self.terms, self.diffusivity, source, initial, velocity, own, sides)

    def description(self) -> dict[str, str]:
        """Of all but its data."""
        keys = {} if self.terms.is_plain else {"terms": str(self.terms)}
        keys |= {} if self.diffusivity == 1 else {"diffusivity": repr(self.diffusivity)}
        return {self.prefix + key: text for key, text in keys.items()}


def _check_without_unknowns(side: Side, names: tuple[str, ...], variables: int) -> None:
    for name in parameters_named(side.datum, names) if callable(side.datum) else ():
        if not is_bound(side.datum, name, variables):
            raise InputError(
                f"{side.key} names {name}, and the data on a side cannot depend on an unknown; "
                f"for a flux of k·(g − {name}), write {{ transfer = k, value = g }}"
            )


def _check_diffusivity(key: str, value: Any) -> float:
    if (factor := checks.real(key, value)) < 0:
        raise InputError(f"{key} = {shown(value)} must be 0 or greater")
    return factor


def _declared(name: str, given: Any, operator: Operator, parameters: Parameters) -> Declared:
    check_name("unknown", name, given, operator)
    key = f"unknowns.{name}"
    if name in parameters.names:
        raise InputError(f"{key} = {shown(given)} has the name of a parameter; rename one of the two")
    if not isinstance(given, Mapping):
        raise InputError(f"{key} = {shown(given)} must be a table with any of: {', '.join(KEYS)}")
    table = checks.known_keys(f"[{key}]", given, (*KEYS, *SIDES))
    sides = {side: table[side] for side in SIDES if side in table}
    if "order" in table and "terms" in table:
        raise InputError(f"{key}.order = {shown(table['order'])} is short for `terms`; give only one of the two")
    if "diffusivity" in table and isinstance(operator, NoOperator):
        raise InputError(
            f"{key}.diffusivity = {shown(table['diffusivity'])} multiplies an operator, and there is none; add "
            "[operator], or remove it"
        )
    terms = (
        Terms({"order": table["order"]}, parameters, key, is_short=True)
        if "order" in table
        else Terms(table.get("terms"), parameters, f"{key}.terms")
    )
    diffusivity = parameters.quantity(f"{key}.diffusivity", table.get("diffusivity", 1), _check_diffusivity)
    for side, value in sides.items():
        if not isinstance(operator, Diffusion):
            raise InputError(f'{key}.{side} = {shown(value)} needs an operator of kind = "diffusion" (gf.Diffusion)')
        if diffusivity == 0:
            raise InputError(f"{key}.{side} = {shown(value)} has no effect with diffusivity = 0; remove one of the two")
    return Declared(name, f"{key}.", {own: table.get(own, 0) for own in DATA_KEYS}, terms, diffusivity, sides)


def declare_system(given: Any, operator: Operator, parameters: Parameters) -> list[Declared]:
    if not isinstance(given, Mapping) or not 1 <= len(given) <= MAX_UNKNOWNS:
        raise InputError(f"unknowns = {shown(given)} must be a table of 1 to {MAX_UNKNOWNS} names, such as {_EXAMPLE}")
    return [_declared(name, table, operator, parameters) for name, table in given.items()]


def side_by_side(fields: Sequence[Array]) -> Array:
    """Those of each unknown, joined along the last axis."""
    return fields[0] if len(fields) == 1 else np.concatenate(np.broadcast_arrays(*fields), axis=-1)


class StackedData(Data):
    """A datum for each unknown."""

    def __init__(self, key: str, operator: Operator, parts: Sequence[Data]) -> None:
        super().__init__(key, operator, "; ".join(part.description for part in parts))
        self.parts, self.uses_time = parts, any(part.uses_time for part in parts)
        self.names = frozenset().union(*(part.names for part in parts))

    def evaluate(self, times: Array, variant: Variant) -> Array:
        values = side_by_side([part.unchecked(times, variant) for part in self.parts])
        return values.reshape(*values.shape[:-1], *self.operator.shape)

    def values(self, times: Array, variant: Variant) -> Array:
        return side_by_side([part.values(times, variant) for part in self.parts])

    def check_covers(self, final_time: float) -> None:
        for part in self.parts:
            part.check_covers(final_time)
