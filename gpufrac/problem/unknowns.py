"""The unknowns of a problem: u alone, or those that a system names."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice, shown
from gpufrac.files.per_sample import with_samples_read
from gpufrac.formulas.parsing import words
from gpufrac.formulas.quantities import Quantity, Variant
from gpufrac.operators.diagonal import NoOperator
from gpufrac.operators.diffusion.cells import SIDES
from gpufrac.operators.diffusion.diffusion import Diffusion
from gpufrac.operators.diffusion.sides import Face, Side
from gpufrac.operators.operator import Operator, UsesState
from gpufrac.problem.axes import MAX_ORDER
from gpufrac.problem.callables import is_bound, parameters_named
from gpufrac.problem.data import Data
from gpufrac.problem.datum import IN_COEFFICIENT, IN_SOURCE, make_data
from gpufrac.problem.derivatives import derivatives_in, uses_state
from gpufrac.problem.formula_data import FormulaData
from gpufrac.problem.left_side.term import Setting
from gpufrac.problem.left_side.terms import Terms
from gpufrac.problem.noise import DeclaredNoise, Noise, declare_noise
from gpufrac.problem.parameters import Parameters, check_name

MAX_UNKNOWNS = 100
DATA_KEYS = ("source", "initial", "velocity")
KEYS = (*DATA_KEYS, "derivatives", "past", "order", "terms", "diffusivity", "operator", "noise")
_DERIVATIVES = [f"derivatives[{place}]" for place in range(MAX_ORDER - 1)]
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
    operator: Operator  # the problem's, unless the unknown has other coefficients or kinds of boundary conditions
    full_operator: Operator  # with its own boundary data too, even where `operator` is the problem's
    conditions: dict[str, Data]  # the boundary data: the value or the flux on each side
    coefficients: dict[str, FormulaData]  # those of the operator that vary, by their roles
    noise: Noise | None
    higher: tuple[Data, ...] = ()  # u″(0) and u‴(0), as far as they are given
    past: Data | None = None  # before t = 0, unless that is the initial value

    @property
    def has_action(self) -> bool:
        """Whether an operator that varies acts on it."""
        return self.operator.varies and self.diffusivity != 0

    @property
    def inflow_data(self) -> dict[str, Data]:
        """The boundary data, if they enter as the source b beside a fixed operator."""
        return {} if self.operator.varies or self.diffusivity == 0 else self.conditions

    @property
    def data(self) -> tuple[Data, Data, Data]:
        """The source f, the initial value v and the initial velocity w."""
        return self.source, self.initial, self.velocity

    @property
    def initial_data(self) -> tuple[Data, ...]:
        """The unknown and its derivatives at t = 0."""
        return self.initial, self.velocity, *self.higher

    @property
    def all_data(self) -> list[Data]:
        """f, v and w, the boundary data, the strength of the noise, and any others."""
        others = [self.noise.strength if self.noise else None, *self.higher, self.past]
        return [*self.data, *self.conditions.values(), *(data for data in others if data is not None)]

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
    given: dict[str, Any]  # f, v and w, under the `DATA_KEYS`; and perhaps what `more_data` gives
    terms: Terms
    diffusivity: Quantity = 1.0
    sides: dict[str, Any] = field(default_factory=dict)  # the boundary conditions that replace the operator's
    noise: DeclaredNoise | None = None
    coefficients: Any = None  # the table of those that replace the operator's
    is_taken_on_sides: bool = False  # by a derivative in space, or by a side's formula if it has sides of its own

    @property
    def has_conditions(self) -> bool:
        """Whether boundary conditions matter to it."""
        return self.diffusivity != 0 or self.is_taken_on_sides

    def full_operator(self, operator: Operator, uses_state: UsesState) -> Operator:
        """Return the operator with this unknown's coefficients and boundary conditions.

        Where conditions do not matter, it has zero flux on every side.
        """
        if self.coefficients is not None:
            operator = operator.with_coefficients(f"{self.prefix}operator", self.coefficients)
        if isinstance(operator, Diffusion):
            operator = operator.with_sides(self.prefix, self.sides) if self.has_conditions else operator.walled()
        return operator.with_state(uses_state)

    def on(self, operator: Operator, parameters: Parameters, names: tuple[str, ...]) -> Unknown:
        """Return the unknown with its data on the operator's grid. Its formulas may use the named unknowns."""
        make = partial(make_data, parameters=parameters)
        data = {}
        for key, value in self.given.items():
            if key == "source":
                data[key] = make(self.prefix + key, value, operator, in_time=True, unknowns=names, allowed=IN_SOURCE)
            elif key == "past":
                data[key] = make(self.prefix + key, value, operator, in_time=True)
            else:
                data[key] = make(self.prefix + key, value, operator, in_time=False, allowed=IN_SOURCE)

        noise = None if self.noise is None else self.noise.on(operator, parameters, names)

        full_operator = self.full_operator(operator, state_test(names, parameters)).at(parameters.constants)
        coefficients = {}
        for role, (key, text) in full_operator.varying.items():
            formula = make(key, text, operator, in_time=True, unknowns=names, allowed=IN_COEFFICIENT)
            assert isinstance(formula, FormulaData)
            if formula.tree.is_complex:
                raise InputError(f"{key} = {shown(text)} must be real; put a complex term into the source")
            coefficients[role] = formula
        conditions = {}
        has_common_matrix = self.coefficients is None
        if isinstance(full_operator, Diffusion):
            conditions = self._boundary_data(full_operator, parameters, names)
            has_common_matrix = full_operator.has_matrix_of(operator)
        return Unknown(
            name=self.name,
            terms=self.terms,
            diffusivity=self.diffusivity,
            source=data["source"],
            initial=data["initial"],
            velocity=data.get(_DERIVATIVES[0], data["velocity"]),
            operator=operator if has_common_matrix else full_operator,
            full_operator=full_operator,
            conditions=conditions,
            coefficients=coefficients,
            noise=noise,
            higher=tuple(data[key] for key in _DERIVATIVES[1:] if key in data),
            past=data.get("past"),
        )

    def _boundary_data(self, operator: Diffusion, parameters: Parameters, names: tuple[str, ...]) -> dict[str, Data]:
        """Return the data on each side that has any, from an operator with this unknown's boundary conditions."""
        variable_count = 1 + len(operator.variables)  # t and the coordinates
        for side in operator.sides.values():
            _check_without_unknowns(side, names or ("u",), variable_count)
        if not self.has_conditions:
            return {}
        data = {}
        for name, side in operator.sides.items():
            if side.key:
                face = Face(operator.cells, name)
                unknowns = names if side.uses_state else ()
                data[name] = make_data(side.key, side.datum, face, parameters, in_time=True, unknowns=unknowns)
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


def more_data(prefix: str, table: Mapping[str, Any]) -> dict[str, Any]:
    """Return the user's `past` and each of their `derivatives` by its key, as far as a table gives them."""
    data = {} if table.get("past") is None else {"past": table["past"]}
    derivatives = table.get("derivatives")
    if derivatives is None:
        return data
    is_list = isinstance(derivatives, list | tuple | np.ndarray) and not checks.is_single(derivatives)
    if not is_list or len(derivatives) > len(_DERIVATIVES):
        raise InputError(
            f"{prefix}derivatives = {shown(derivatives)} must be a list of u′(0), u″(0) and u‴(0), or fewer"
        )
    velocity = table.get("velocity", 0)
    if not (isinstance(velocity, int) and velocity == 0):
        raise InputError(
            f"{prefix}velocity = {shown(velocity)} is the first of `derivatives`; give only one of the two"
        )
    each = zip(_DERIVATIVES, derivatives, strict=False)
    return data | {key: with_samples_read(prefix + key, value) for key, value in each}


def state_test(names: Sequence[str], parameters: Parameters) -> UsesState:
    """Return the test of whether a value is a formula in the named unknowns."""
    return partial(uses_state, unknowns=tuple(names), parameters=parameters.names)


def _check_without_unknowns(side: Side, names: tuple[str, ...], variable_count: int) -> None:
    """Refuse boundary data from a callable that asks for one of the named unknowns."""
    if not callable(side.datum):
        return
    for name in parameters_named(side.datum, names):
        if not is_bound(side.datum, name, variable_count):
            raise InputError(
                f"{side.key} names {name}, and a callable on a side cannot depend on an unknown; write a formula, "
                f"or for a flux of k·(g − {name}), write {{ transfer = k, value = g }}"
            )


def _check_diffusivity(key: str, value: Any) -> float:
    diffusivity = checks.real(key, value)
    if diffusivity < 0:
        raise InputError(f"{key} = {shown(value)} must be 0 or greater")
    return diffusivity


def _declare(given: Any, setting: Setting) -> Declared:
    """Check the name and the table of one unknown of a system, and return its declaration."""
    name = setting.name
    operator = setting.operator
    parameters = setting.parameters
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
        terms = Terms({"order": table["order"]}, setting, key=key, is_short=True)
    else:
        terms = Terms(table.get("terms"), setting, key=f"{key}.terms")
    diffusivity = parameters.quantity(f"{key}.diffusivity", table.get("diffusivity", 1), _check_diffusivity)

    sides = {side: table[side] for side in SIDES if side in table}
    for side, value in sides.items():
        if not isinstance(operator, Diffusion):
            raise InputError(f'{key}.{side} = {shown(value)} needs an operator of kind = "diffusion" (gf.Diffusion)')
    coefficients = table.get("operator")
    if coefficients is not None and not isinstance(coefficients, Mapping):
        raise InputError(f'{key}.operator = {shown(coefficients)} must be a table, such as {{ diffusivity = "1 + u" }}')
    data = {name: with_samples_read(f"{key}.{name}", table.get(name, 0)) for name in DATA_KEYS}
    return Declared(
        name=name,
        prefix=f"{key}.",
        given=data | more_data(f"{key}.", table),
        terms=terms,
        diffusivity=diffusivity,
        sides=sides,
        noise=declare_noise(f"{key}.noise", table.get("noise"), operator, parameters),
        coefficients=coefficients,
    )


def _differentiated(system: Sequence[Declared], operator: Operator, parameters: Parameters) -> set[str]:
    """Return the unknowns of which a source or a coefficient has a derivative."""
    names = [declared.name for declared in system]
    formulas = []
    for declared in system:
        coefficients = declared.full_operator(operator, state_test(names, parameters)).varying.values()
        formulas += [declared.given["source"], *(text for _, text in coefficients)]
    return {one.unknown for text in formulas for one in derivatives_in(text, names, parameters.names).values()}


def _named_on_sides(declared: Declared, operator: Operator, names: Iterable[str]) -> set[str]:
    """Return the named unknowns that the boundary conditions of one use."""
    if not isinstance(operator, Diffusion):
        return set()
    sides = operator.with_sides(declared.prefix, declared.sides).sides.values()
    texts = [text for side in sides for text in (side.datum, side.transfer and side.transfer.text)]
    return {word for text in texts if isinstance(text, str) for word in words(text)}.intersection(names)


def _announce_idle_sides(system: Sequence[Declared], operator: Operator, named_on_sides: set[str]) -> None:
    """Warn of a condition of the operator that no unknown takes, where a side's formula may have been meant to."""
    without_conditions = [one.name for one in system if one.name in named_on_sides and not one.has_conditions]
    if not (without_conditions and isinstance(operator, Diffusion)):
        return
    for side, written in operator.given_sides.items():
        is_taken = any(declared.has_conditions and side not in declared.sides for declared in system)
        if not is_taken and not operator.sides[side].is_wall:
            notice(
                f"the operator's {written} acts on no unknown. If it is meant for {without_conditions[0]}, which has "
                f"diffusivity = 0, write it in unknowns.{without_conditions[0]}"
            )


def _check_keys_matter(declared: Declared) -> None:
    """Refuse boundary conditions and coefficients that nothing uses."""
    given = declared.sides | ({} if declared.coefficients is None else {"operator": declared.coefficients})
    if given and not declared.has_conditions:
        key, value = next(iter(given.items()))
        raise InputError(
            f"{declared.prefix}{key} = {shown(value)} has no effect with diffusivity = 0; remove one of the two"
        )


def declare_system(given: Any, operator: Operator, parameters: Parameters, final_time: float) -> list[Declared]:
    """Check the user's table of `unknowns`, and return a declaration for each, in that order."""
    if not isinstance(given, Mapping) or not 1 <= len(given) <= MAX_UNKNOWNS:
        raise InputError(f"unknowns = {shown(given)} must be a table of 1 to {MAX_UNKNOWNS} names, such as {_EXAMPLE}")
    settings = [Setting(parameters, operator, final_time, name, tuple(given)) for name in given]
    system = [_declare(given[setting.name], setting) for setting in settings]
    if all(declared.terms.is_algebraic for declared in system):
        raise InputError(f"unknowns = {shown(given)} all have order = 0; give at least one an order above 0")
    differentiated = _differentiated(system, operator, parameters)
    on_sides = {name for declared in system for name in _named_on_sides(declared, operator, given)}
    taken = differentiated | {declared.name for declared in system if declared.sides and declared.name in on_sides}
    system = [replace(declared, is_taken_on_sides=declared.name in taken) for declared in system]
    _announce_idle_sides(system, operator, on_sides)
    for declared in system:
        _check_keys_matter(declared)
    return system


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
