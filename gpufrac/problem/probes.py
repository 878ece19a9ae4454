"""Probes: linear functionals of u, as weights of its modes."""

import cmath
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.formulas.quantities import Variant, bound, evaluated, names_of, settled
from gpufrac.operators.diagonal import NoOperator
from gpufrac.operators.diffusion.diffusion import Diffusion
from gpufrac.operators.sparse.assembled import Assembled
from gpufrac.problem.cases import Cases
from gpufrac.problem.data import Data
from gpufrac.problem.datum import make_data
from gpufrac.problem.equation import Equation
from gpufrac.problem.formula_data import FormulaData
from gpufrac.problem.problem import Problem, fingerprint, system_names

MAX_PROBES = 1000
MAX_NAME = 100

_COORDINATES = ("x", "y", "z")


def _unknown(written: str, given: Any, names: tuple[str, ...]) -> dict[str, str]:
    """The key `of`, in a system. Without it a probe is of u, or of the only unknown."""
    if not names:
        checks.choice(f"{written.split(' = ')[0]}.of", "u" if given is None else given, ("u",))
        return {}
    if (name := (names[0] if len(names) == 1 else "u") if given is None else given) not in names:
        raise InputError(f'{written} must say which unknown it is of: {", ".join(names)}, as in of = "{names[0]}"')
    return {"of": name}


def probe_tables(given: Any, problem: Problem) -> dict[str, dict[str, Any]]:
    """Each probe's table under its proper keys, as far as it can be judged without a grid."""
    given, variables = {} if given is None else given, problem.operator.variables
    point = ", ".join(f"{name} = 0.5" for name in variables)
    forms = f"{{ {point} }}, " * bool(point) + "{ integral = 1 } or { index = 0 }"
    if not isinstance(given, Mapping) or len(given) > MAX_PROBES:
        raise InputError(f"probes = {shown(given)} must be a table of up to {MAX_PROBES:,} names, each with {forms}")
    tables = {}
    for name, table in given.items():
        if not isinstance(name, str) or not (name.strip() and name.isprintable() and len(name) <= MAX_NAME):
            raise InputError(f"probe {shown(name)} needs another name: printable text of 1 to {MAX_NAME} characters")
        written = f"probes.{name} = {shown(table)}"
        if not isinstance(table, Mapping):
            raise InputError(f"{written} must be {forms}, under a name of your own")
        own = checks.known_keys(f"probes.{name}", table, (*_COORDINATES, "integral", "index", "of"))
        unknown = _unknown(written, own.pop("of", None), system_names(problem))
        if not own and table and isinstance(problem.operator, NoOperator) and not problem.operator.shape:
            own = {"index": 0}
        if not own.keys().isdisjoint(_COORDINATES):
            own = problem.operator.flat_coordinates() | own
        if (
            not own
            or any(value is None for value in own.values())
            or set(own) not in ({"integral"}, {"index"}, set(variables))
        ):
            without = (
                "" if variables or own.keys().isdisjoint(_COORDINATES) else ", since this operator has no `points`"
            )
            raise InputError(f"{written} must be {forms}{without}")
        tables[name] = own | unknown
    return tables


class Probe(ABC):
    """On one grid. Making one checks it in every variant."""

    names: frozenset[str]  # alpha and the parameter axes, as far as it uses them
    description: str
    is_real = True
    weight: Data | None = None

    @abstractmethod
    def weights(self, variants: Cases) -> Array:
        """(variants, modes); a single row if they do not matter."""

    def of_sides(self, variants: Cases) -> list[tuple[Data, Array]]:
        """The data on the sides that it is near, each with its weights, (variants, faces)."""
        return []

    def of_initial_data(self, variant: Variant) -> complex:
        """Return its value at t = 0 without the data on the sides. Only a probe that is near a side needs this."""
        raise NotImplementedError


class _Point(Probe):
    def __init__(self, key: str, table: dict[str, Any], equation: Equation) -> None:
        self._operator = operator = equation.single
        self._unknown = next(one for one in equation.unknowns if one.name == table.get("of", "u"))
        self._place = {
            name: equation.parameters.quantity(f"{key}.{name}", table[name], checks.real) for name in operator.variables
        }
        self.names = names_of(*self._place.values())
        self.description = ", ".join(f"{name} = {value!r}" for name, value in self._place.items())
        for block in equation.variants.blocks(self.names, 1):
            place = self._points(block)
            with _named(f"{key} = {{ {self.description} }}"):
                operator.check_inside(place)
        if isinstance(own := self._unknown.operator, Assembled):
            self.names |= own.form_names
        if self._unknown.sides:
            self.names |= names_of(self._unknown.diffusivity)

    def _points(self, variants: Cases) -> dict[str, Array]:
        values = np.broadcast_arrays(*(evaluated(one, variants.columns).real.ravel() for one in self._place.values()))
        return dict(zip(self._place, values, strict=True))

    def weights(self, variants: Cases) -> Array:
        if not isinstance(self._unknown.operator, Assembled):
            return self._operator.interpolating(self._points(variants))
        return self._operator.of_nodes(np.array([weights for weights, _ in self._stencils(variants)]))

    def _stencils(self, variants: Cases) -> Iterator[tuple[Array, dict[str, Array]]]:
        if isinstance(own := self._unknown.operator, Assembled):
            distinct, position = variants.distinct(self.names)
            points = np.broadcast_to(
                np.transpose(list(self._points(distinct).values())), (len(distinct), len(self._place))
            )
            found = []
            for variant, point in zip(distinct.variants(), points, strict=True):
                one = own.at({name: variant[name] for name in own.form_names})
                is_immobile = self._unknown.sides and bound(self._unknown.diffusivity, variant) == 0
                if is_immobile and isinstance(one, Diffusion):
                    found.append((one.walled().stencil(point)[0], dict[str, Array]()))
                else:
                    found.append(one.stencil(point))
            yield from (found[row] for row in position.tolist())

    def of_sides(self, variants: Cases) -> list[tuple[Data, Array]]:
        near = [sides for _, sides in self._stencils(variants)] if self._unknown.sides else []
        return [
            (datum, np.array([own.get(side, np.zeros(datum.operator.points)) for own in near]))
            for side, datum in self._unknown.sides.items()
            if any(side in own for own in near)
        ]

    def of_initial_data(self, variant: Variant) -> complex:
        initial = self._unknown.initial
        place = {name: settled(bound(one, variant)) for name, one in self._place.items()}
        if isinstance(initial, FormulaData):
            value = complex(initial.tree.evaluate({**variant, **place}))
            if cmath.isfinite(value):
                return value
        operator = self._unknown.operator
        assert isinstance(operator, Diffusion)
        operator = operator.at({name: variant[name] for name in operator.form_names})
        return complex(initial.fields(variant)[0] @ operator.extrapolating(np.array([*place.values()])))


class _Integral(Probe):
    weight: Data

    def __init__(self, key: str, table: dict[str, Any], equation: Equation) -> None:
        operator, variants = equation.single, equation.variants
        self.weight = make_data(f"{key}.integral", table["integral"], operator, equation.parameters, in_time=False)
        self.names = self.weight.names
        for block in variants.blocks(self.names, operator.points):
            self.is_real &= not np.iscomplexobj(self.weight.fields(block.columns))
        self.description = f"integral = {fingerprint(self.weight, equation.final_time, variants)}"

    def weights(self, variants: Cases) -> Array:
        operator = self.weight.operator
        return operator.of_nodes(operator.integrating(self.weight.fields(variants.columns)))


class _Component(Probe):
    def __init__(self, key: str, table: dict[str, Any], equation: Equation) -> None:
        self._operator = equation.single
        check = partial(checks.count, most=equation.single.points - 1, least=0)
        self._index = equation.parameters.quantity(f"{key}.index", table["index"], check)
        self.names, self.description = names_of(self._index), f"index = {self._index!r}"
        self._indices(equation.variants.every(self.names))

    def _indices(self, variants: Cases) -> list[int]:
        chosen = variants.variants() if self.names else [{}]
        return [int(settled(bound(self._index, variant))) for variant in chosen]

    def weights(self, variants: Cases) -> Array:
        indices = np.array(self._indices(variants))
        return self._operator.of_nodes((np.arange(self._operator.points) == indices[:, None]).astype(float))


class _OfUnknown(Probe):
    def __init__(self, probe: Probe, name: str, names: tuple[str, ...]) -> None:
        self._probe, self._chosen = probe, np.array([own == name for own in names], float)
        self.names, self.is_real, self.weight = probe.names, probe.is_real, probe.weight
        self.description = f"{probe.description}, of = {name}"

    def weights(self, variants: Cases) -> Array:
        return np.kron(self._chosen, self._probe.weights(variants))

    def of_sides(self, variants: Cases) -> list[tuple[Data, Array]]:
        return self._probe.of_sides(variants)

    def of_initial_data(self, variant: Variant) -> complex:
        return self._probe.of_initial_data(variant)


@contextmanager
def _named(probe: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{probe}: {error}") from None


def make_probe(name: str, table: dict[str, Any], equation: Equation) -> Probe:
    kind = _Integral if "integral" in table else _Component if "index" in table else _Point
    probe = kind(f"probes.{name}", table, equation)
    return _OfUnknown(probe, table["of"], equation.system_names) if "of" in table else probe
