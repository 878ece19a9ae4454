"""The unknowns of a problem: u alone, or those that a system names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.files.per_sample import with_samples_read
from gpufrac.formulas.quantities import Quantity, Variant
from gpufrac.operators.diagonal import NoOperator
from gpufrac.operators.diffusion.cells import SIDES
from gpufrac.operators.diffusion.diffusion import Diffusion
from gpufrac.operators.diffusion.sides import Face, Side
from gpufrac.operators.operator import Operator
from gpufrac.problem.callables import is_bound, parameters_named
from gpufrac.problem.data import Data
from gpufrac.problem.datum import make_data
from gpufrac.problem.noise import DeclaredNoise, Noise, declare_noise
from gpufrac.problem.parameters import Parameters, check_name
from gpufrac.problem.terms import Terms

MAX_UNKNOWNS = 100
DATA_KEYS = ("source", "initial", "velocity")
KEYS = (*DATA_KEYS, "order", "terms", "diffusivity", "noise")
_EXAMPLE = '{"u": {"source": "-u*v", "initial": 1}, "v": {"source": "u*v", "initial": 0.1}}'


@dataclass(frozen=True)
class Unknown:
    """One unknown and its equation, with its data on one grid."""

    name: str
    terms: Terms
    diffusivity: Quantity  # the factor of A in its equation
    source: Data
    initial: Data
    velocity: Data
    operator: Operator  # the problem's, unless the unknown has another kind of boundary condition
    sides: dict[str, Data]  # the boundary data: the value or the flux on each side
    noise: Noise | None

    @property
    def data(self) -> tuple[Data, Data, Data]:
        """The source f, the initial value v and the initial velocity w."""
        return self.source, self.initial, self.velocity

    @property
    def all_data(self) -> list[Data]:
        """Those three, the boundary data, and the strength of the noise."""
        return [*self.data, *self.sides.values(), *([self.noise.strength] if self.noise else [])]

    def velocities(self, variants: Variant) -> Array:
        """Return the initial velocity with shape (variants, points), or a single row if the variants do not matter.

        A velocity counts only where the highest order is above 1. If it uses all the names that the terms do, it need
        not be defined in the other variants, and is 0 there.
        """
        varies_with_terms = bool(self.terms.names) and self.terms.names <= self.velocity.names
        if not varies_with_terms:
            return self.velocity.fields(variants)
        is_needed = np.atleast_1d(self.terms.highest(variants) > 1)
        if is_needed.all():
            return self.velocity.fields(variants)
        needed_variants = {name: np.atleast_1d(variants[name])[is_needed] for name in self.velocity.names}
        fields = self.velocity.fields(needed_variants) if is_needed.any() else np.zeros(())
        velocities = np.zeros((len(is_needed), self.velocity.operator.points), fields.dtype)
        velocities[is_needed] = fields
        return velocities


@dataclass(frozen=True)
class Declared:
    """An unknown as the user gives it, before there is a grid."""

    name: str
    prefix: str  # of its keys in messages, such as "unknowns.v."
    given: dict[str, Any]  # f, v and w, under the `DATA_KEYS`
    terms: Terms
    diffusivity: Quantity = 1.0
    sides: dict[str, Any] = field(default_factory=dict)  # the boundary conditions that replace the operator's
    noise: DeclaredNoise | None = None

    def own(self, operator: Operator) -> Operator:
        """Return the operator with this unknown's boundary conditions.

        No condition holds an unknown that A does not act on, so that one has zero flux on every side.
        """
        if not isinstance(operator, Diffusion):
            return operator
        if self.diffusivity == 0:
            return operator.walled()
        return operator.with_sides(self.prefix, self.sides)

    def on(self, operator: Operator, parameters: Parameters, names: tuple[str, ...]) -> Unknown:
        """Return the unknown with its data on the operator's grid. Its source may use the named unknowns."""
        data = {}
        for key, value in self.given.items():
            is_source = key == "source"
            unknowns = names if is_source else ()
            data[key] = make_data(self.prefix + key, value, operator, parameters, in_time=is_source, unknowns=unknowns)

        noise = None if self.noise is None else self.noise.on(operator, parameters, names)

        sides = {}
        with_conditions = self.own(operator)
        if isinstance(with_conditions, Diffusion):
            sides = self._boundary_data(with_conditions, parameters, names)
            if not with_conditions.has_matrix_of(operator):
                operator = with_conditions.at(parameters.constants)
        return Unknown(
            name=self.name,
            terms=self.terms,
            diffusivity=self.diffusivity,
            source=data["source"],
            initial=data["initial"],
            velocity=data["velocity"],
            operator=operator,
            sides=sides,
            noise=noise,
        )

    def _boundary_data(self, operator: Diffusion, parameters: Parameters, names: tuple[str, ...]) -> dict[str, Data]:
        """Return the data on each side that has any, from an operator with this unknown's boundary conditions."""
        variable_count = 1 + len(operator.variables)  # t and the coordinates
        for side in operator.sides.values():
            _check_without_unknowns(side, names or ("u",), variable_count)
        if self.diffusivity == 0:
            return {}
        data = {}
        for name, side in operator.sides.items():
            if side.key:
                data[name] = make_data(side.key, side.datum, Face(operator.cells, name), parameters, in_time=True)
        return data

    def description(self) -> dict[str, str]:
        """Return text for the terms, the diffusivity and the noise, where these differ from their defaults."""
        texts = {}
        if not self.terms.is_plain:
            texts[f"{self.prefix}terms"] = str(self.terms)
        if self.diffusivity != 1:
            texts[f"{self.prefix}diffusivity"] = repr(self.diffusivity)
        if self.noise is not None:
            texts |= self.noise.description()
        return texts


def _check_without_unknowns(side: Side, names: tuple[str, ...], variable_count: int) -> None:
    """Refuse boundary data from a callable that asks for one of the named unknowns."""
    if not callable(side.datum):
        return
    for name in parameters_named(side.datum, names):
        if not is_bound(side.datum, name, variable_count):
            raise InputError(
                f"{side.key} names {name}, and the data on a side cannot depend on an unknown; "
                f"for a flux of k·(g − {name}), write {{ transfer = k, value = g }}"
            )


def _check_diffusivity(key: str, value: Any) -> float:
    diffusivity = checks.real(key, value)
    if diffusivity < 0:
        raise InputError(f"{key} = {shown(value)} must be 0 or greater")
    return diffusivity


def _declare(name: str, given: Any, operator: Operator, parameters: Parameters) -> Declared:
    """Check the name and the table of one unknown of a system, and return its declaration."""
    check_name("unknown", name, given, operator)
    key = f"unknowns.{name}"
    if name in parameters.names:
        raise InputError(f"{key} = {shown(given)} has the name of a parameter; rename one of the two")
    if not isinstance(given, Mapping):
        raise InputError(f"{key} = {shown(given)} must be a table with any of: {', '.join(KEYS)}")
    table = checks.known_keys(f"[{key}]", given, (*KEYS, *SIDES))
    if "order" in table and "terms" in table:
        raise InputError(f"{key}.order = {shown(table['order'])} is short for `terms`; give only one of the two")
    if "diffusivity" in table and isinstance(operator, NoOperator):
        raise InputError(
            f"{key}.diffusivity = {shown(table['diffusivity'])} multiplies an operator, and there is none; add "
            "[operator], or remove it"
        )

    if "order" in table:
        terms = Terms({"order": table["order"]}, parameters, key=key, is_short=True)
    else:
        terms = Terms(table.get("terms"), parameters, key=f"{key}.terms")
    diffusivity = parameters.quantity(f"{key}.diffusivity", table.get("diffusivity", 1), _check_diffusivity)

    sides = {side: table[side] for side in SIDES if side in table}
    for side, value in sides.items():
        if not isinstance(operator, Diffusion):
            raise InputError(f'{key}.{side} = {shown(value)} needs an operator of kind = "diffusion" (gf.Diffusion)')
        if diffusivity == 0:
            raise InputError(f"{key}.{side} = {shown(value)} has no effect with diffusivity = 0; remove one of the two")
    return Declared(
        name=name,
        prefix=f"{key}.",
        given={name: with_samples_read(f"{key}.{name}", table.get(name, 0)) for name in DATA_KEYS},
        terms=terms,
        diffusivity=diffusivity,
        sides=sides,
        noise=declare_noise(f"{key}.noise", table.get("noise"), operator, parameters),
    )


def declare_system(given: Any, operator: Operator, parameters: Parameters) -> list[Declared]:
    """Check the user's table of `unknowns`, and return a declaration for each, in that order."""
    if not isinstance(given, Mapping) or not 1 <= len(given) <= MAX_UNKNOWNS:
        raise InputError(f"unknowns = {shown(given)} must be a table of 1 to {MAX_UNKNOWNS} names, such as {_EXAMPLE}")
    return [_declare(name, table, operator, parameters) for name, table in given.items()]


def side_by_side(fields: Sequence[Array]) -> Array:
    """Join a field of each unknown, with shape (..., points), into one of shape (..., unknowns·points)."""
    if len(fields) == 1:
        return fields[0]
    return np.concatenate(np.broadcast_arrays(*fields), axis=-1)


class StackedData(Data):
    """The data of a system, which hold those of one unknown after the other."""

    def __init__(self, key: str, operator: Operator, parts: Sequence[Data]) -> None:
        super().__init__(key, operator, "; ".join(part.description for part in parts))
        self.parts = parts
        self.uses_time = any(part.uses_time for part in parts)
        self.names = frozenset(name for part in parts for name in part.names)

    def evaluate(self, times: Array, variant: Variant) -> Array:
        values = side_by_side([part.unchecked(times, variant) for part in self.parts])
        return values.reshape(*values.shape[:-1], *self.operator.shape)

    def values(self, times: Array, variant: Variant) -> Array:
        return side_by_side([part.values(times, variant) for part in self.parts])

    def check_covers(self, final_time: float) -> None:
        for part in self.parts:
            part.check_covers(final_time)
