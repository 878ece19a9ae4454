"""Probes: functionals of u. They are weights of its modes, and of data or formulas on the sides."""

import cmath
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.formulas.quantities import Quantity, Variant, bound, evaluated, names_of, settled
from gpufrac.formulas.tree import ONE, Node
from gpufrac.operators.diagonal import NoOperator
from gpufrac.operators.diffusion.cells import SIDES, axis_and_end, cells_beside
from gpufrac.operators.diffusion.diffusion import Diffusion
from gpufrac.operators.laplacian import Laplacian
from gpufrac.operators.operator import Operator
from gpufrac.operators.sparse.assembled import Assembled
from gpufrac.problem.cases import Cases
from gpufrac.problem.data import Data
from gpufrac.problem.datum import make_data
from gpufrac.problem.equation import Equation
from gpufrac.problem.formula_data import FormulaData
from gpufrac.problem.problem import Problem, fingerprint, system_names
from gpufrac.problem.space.finite_volumes import FiniteVolumes
from gpufrac.problem.space.stencil import Stencil
from gpufrac.problem.space.terms import as_tree
from gpufrac.problem.unknowns import Unknown

if TYPE_CHECKING:
    from gpufrac.operators.diffusion.balance import Balance

MAX_PROBES = 1000
MAX_NAME = 100

_COORDINATES = ("x", "y", "z")

_Stencil = tuple[Array, dict[str, Array]]
"""The weights that give u at a point: those of the nodes, and those of the boundary data on each side that is near."""


def probe_tables(given: Any, problem: Problem) -> dict[str, dict[str, Any]]:
    """Check the user's probes as far as is possible without a grid, and return each one's table with proper keys."""
    if given is None:
        given = {}
    if not isinstance(given, Mapping) or len(given) > MAX_PROBES:
        raise InputError(
            f"probes = {shown(given)} must be a table of up to {MAX_PROBES:,} names, each with {_forms_text(problem)}"
        )
    return {name: _probe_table(name, table, problem) for name, table in given.items()}


def _forms_text(problem: Problem) -> str:
    """Return an example of each form of probe that the problem allows, for messages."""
    forms = '{ integral = 1 }, { index = 0 } or { formula = "2*other" }'
    if not problem.operator.variables:
        return forms
    point = ", ".join(f"{name} = 0.5" for name in problem.operator.variables)
    flux = '{ flux = "right" }, ' if isinstance(problem.operator, Laplacian | Diffusion) else ""
    return f"{{ {point} }}, {flux}{forms}"


def _probe_table(name: Any, given: Any, problem: Problem) -> dict[str, Any]:
    """Check one probe, and return its table. In a system, all but a formula also have the key `of`."""
    is_text = isinstance(name, str) and name.strip() and name.isprintable()
    if not is_text or len(name) > MAX_NAME:
        raise InputError(f"probe {shown(name)} needs another name: printable text of 1 to {MAX_NAME} characters")
    written = f"probes.{name} = {shown(given)}"
    if not isinstance(given, Mapping):
        raise InputError(f"{written} must be {_forms_text(problem)}, under a name of your own")
    table = checks.known_keys(f"probes.{name}", given, (*_COORDINATES, "integral", "index", "flux", "formula", "of"))
    if "formula" in table:
        if len(table) > 1 or not isinstance(table["formula"], str):
            raise InputError(f'{written} must have the formula as its only key, as in {{ formula = "2*other + 1" }}')
        return table
    unknown = _probed_unknown(written, table.pop("of", None), system_names(problem))

    operator = problem.operator
    names_only_unknown = bool(given) and not table
    if names_only_unknown and isinstance(operator, NoOperator) and not operator.shape:
        table = {"index": 0}  # the unknown is a scalar
    is_point = not table.keys().isdisjoint(_COORDINATES)
    if is_point:
        table = operator.flat_coordinates() | table

    has_proper_keys = bool(table) and set(table) in ({"integral"}, {"index"}, {"flux"}, set(operator.variables))
    if not has_proper_keys or any(value is None for value in table.values()):
        message = f"{written} must be {_forms_text(problem)}"
        if is_point and not operator.variables:
            message += ", since this operator has no `points`"
        raise InputError(message)
    if "flux" in table:
        table["flux"] = _checked_side(written, table["flux"], operator)
    if unknown is None:
        return table
    return table | {"of": unknown}


def _checked_side(written: str, given: Any, operator: Operator) -> str:
    """Return the name of the side through which a probe takes the flux."""
    if not isinstance(operator, Laplacian | Diffusion):
        raise InputError(f'{written} needs an operator with sides, of kind = "diffusion" or "laplacian"')
    if isinstance(operator, Laplacian) and not operator.has_fluxes:
        raise InputError(f"{written} needs a Laplacian with power = 1 and angle = 0 that is not periodic")
    return checks.choice(f"{written.split(' = ')[0]}.flux", given, SIDES[: 2 * len(operator.variables)])


def _probed_unknown(written: str, given: Any, names: tuple[str, ...]) -> str | None:
    """Check a probe's key `of` against the names of a system's unknowns, and return the name; None if it is no system.

    Without that key, a probe is of u, or of the only unknown.
    """
    if given is None:
        given = names[0] if len(names) == 1 else "u"
    if not names:
        key = written.split(" = ")[0]
        checks.choice(f"{key}.of", given, ("u",))
        return None
    if given not in names:
        raise InputError(f'{written} must say which unknown it is of: {", ".join(names)}, as in of = "{names[0]}"')
    name: str = given
    return name


class OnSide(NamedTuple):
    """A formula of `space/finite_volumes.py` in the cells beside a side, with weights as (variants, faces)."""

    stencil: Stencil
    tree: Node
    side: str
    weights: Array

    def total(self, u: Array, times: Array, cases: Cases) -> Array:
        """Return (cases, times), from u as (cases, unknowns, times, points)."""
        values = self.stencil.evaluated(self.tree, u, times, cases)[..., cells_beside(self.stencil.shape, self.side)]
        return np.asarray(np.sum(values * self.weights[:, None], axis=2, where=self.weights[:, None] != 0))


def _finite_volumes(equation: Equation) -> tuple[FiniteVolumes, Stencil]:
    stencil = Stencil(equation.single, [unknown.name for unknown in equation.unknowns])
    return FiniteVolumes(equation.unknowns, stencil), stencil


def _probed(equation: Equation, table: Mapping[str, Any]) -> Unknown:
    return next(unknown for unknown in equation.unknowns if unknown.name == table.get("of", "u"))


class Probe(ABC):
    """A functional of the solution on one grid. Making one checks it in every variant."""

    names: frozenset[str]  # alpha and the parameter axes, as far as it uses them
    description: str
    is_real = True
    weight: Data | None = None  # of an integral
    inner_point: tuple[str, float] | None = None  # its unknown and its x, if `weights_of` can take it with others
    factor: Node = ONE  # of the whole value; a formula in t, alpha and the parameters

    @abstractmethod
    def weights(self, variants: Cases) -> Array:
        """Return the weights of the modes, with shape (variants, modes), or one row if the variants do not matter."""

    def side_data(self, variants: Cases) -> list[tuple[Data, Array]]:
        """Return the boundary data on each side that the probe is near, with weights of shape (variants, faces)."""
        return []

    def side_formulas(self, variants: Cases) -> list[OnSide]:
        """Return what takes the place of `side_data` where the conditions are among the equation's `space_terms`."""
        return []

    def of_initial_data(self, variant: Variant) -> complex:
        """Return the probe's value at t = 0, where the boundary data that it needs are singular."""
        return math.nan


class _Point(Probe):
    """The value of one unknown at a point, which is interpolated."""

    def __init__(self, key: str, table: dict[str, Any], equation: Equation) -> None:
        self._operator = equation.single
        self._unknown = _probed(equation, table)
        self._interpolating_operator = self._unknown.operator
        self._values_on_sides: dict[str, Node] = {}
        full_operator = self._unknown.full_operator
        if isinstance(full_operator, Diffusion) and self._unknown.conditions and not self._unknown.inflow_data:
            volumes, self._stencil_of_formulas = _finite_volumes(equation)
            held = [side for side, condition in full_operator.sides.items() if not condition.is_wall]
            self._values_on_sides = {side: volumes.on_side(self._unknown.name, side).value for side in held}
            self._interpolating_operator = full_operator.held()
        self._coordinates: dict[str, Quantity] = {}
        for name in self._operator.variables:
            self._coordinates[name] = equation.parameters.quantity(f"{key}.{name}", table[name], checks.real)
        self.names = names_of(*self._coordinates.values())
        self.description = ", ".join(f"{name} = {value!r}" for name, value in self._coordinates.items())

        for block in equation.variants.blocks(self.names, 1):
            points = self._points(block)
            with _named(f"{key} = {{ {self.description} }}"):
                self._operator.check_inside(points)

        x = self._coordinates["x"]
        if (
            isinstance(self._unknown.operator, Diffusion)
            and not self.names
            and self._unknown.operator.is_inner(settled(x))
        ):
            self.inner_point = (self._unknown.name, settled(x))

        # The stencil may depend on more than the coordinates do.
        if isinstance(self._unknown.operator, Assembled):
            self.names |= self._unknown.operator.form_names
        if self._unknown.inflow_data:
            self.names |= names_of(self._unknown.diffusivity)

    def _points(self, variants: Cases) -> dict[str, Array]:
        """Return each coordinate of the point, with shape (variants,), or (1,) if the point does not move."""
        columns = [evaluated(coordinate, variants.columns).real.ravel() for coordinate in self._coordinates.values()]
        return dict(zip(self._coordinates, np.broadcast_arrays(*columns), strict=True))

    def weights(self, variants: Cases) -> Array:
        if not isinstance(self._unknown.operator, Assembled):
            return self._operator.interpolating(self._points(variants))
        node_weights = np.array([weights for weights, _ in self._stencils(variants)])
        return self._operator.of_nodes(node_weights)

    def _stencils(self, variants: Cases) -> list[_Stencil]:
        """Return the stencil of the point in each variant. Only an assembled operator has any."""
        operator = self._interpolating_operator
        if not isinstance(operator, Assembled):
            return []
        distinct, position = variants.distinct(self.names)
        points = np.transpose(list(self._points(distinct).values()))
        points = np.broadcast_to(points, (len(distinct), len(self._coordinates)))
        stencils = []
        for variant, point in zip(distinct.variants(), points, strict=True):
            stencils.append(self._stencil(operator, variant, point))
        return [stencils[row] for row in position.tolist()]

    def _stencil(self, operator: Assembled, variant: Variant, point: Array) -> _Stencil:
        """Return the stencil of the point in one variant. Where the diffusivity is 0, boundary data do not count."""
        operator = operator.at({name: variant[name] for name in operator.form_names})
        is_immobile = bool(self._unknown.inflow_data) and bound(self._unknown.diffusivity, variant) == 0
        if is_immobile and isinstance(operator, Diffusion):
            node_weights, _ = operator.walled().stencil(point)
            return node_weights, {}
        return operator.stencil(point)

    def _near(self, sides: Collection[str], variants: Cases) -> Iterator[tuple[str, Array]]:
        """Yield those of the sides that the point is near in any variant, with weights as (variants, faces)."""
        if self.inner_point:
            return
        by_variant = [side_weights for _, side_weights in self._stencils(variants)] if sides else []
        for side in sides:
            if any(side in side_weights for side_weights in by_variant):
                zeros = np.zeros(self._unknown.conditions[side].operator.points)
                yield side, np.array([side_weights.get(side, zeros) for side_weights in by_variant])

    def side_data(self, variants: Cases) -> list[tuple[Data, Array]]:
        data = self._unknown.inflow_data
        return [(data[side], weights) for side, weights in self._near(data, variants)]

    def side_formulas(self, variants: Cases) -> list[OnSide]:
        values = self._values_on_sides
        return [
            OnSide(self._stencil_of_formulas, values[side], side, weights)
            for side, weights in self._near(values, variants)
        ]

    def of_initial_data(self, variant: Variant) -> complex:
        """Return the initial value at the point, from its formula if that is finite there, else by extrapolation."""
        initial = self._unknown.initial
        point = {name: settled(bound(coordinate, variant)) for name, coordinate in self._coordinates.items()}
        if isinstance(initial, FormulaData):
            value = complex(initial.tree.evaluate({**variant, **point}))
            if cmath.isfinite(value):
                return value
        operator = self._unknown.operator
        assert isinstance(operator, Diffusion)
        operator = operator.at({name: variant[name] for name in operator.form_names})
        field = initial.fields(variant)[0]
        weights = operator.extrapolating(np.array(list(point.values())))
        return complex(field @ weights)


class _Integral(Probe):
    """The integral over the domain of a weight times one unknown."""

    weight: Data

    def __init__(self, key: str, table: dict[str, Any], equation: Equation) -> None:
        operator = equation.single
        self.weight = make_data(f"{key}.integral", table["integral"], operator, equation.parameters, in_time=False)
        self.names = self.weight.names
        for block in equation.variants.blocks(self.names, operator.points):
            if np.iscomplexobj(self.weight.fields(block.columns)):
                self.is_real = False
        self.description = f"integral = {fingerprint(self.weight, equation.final_time, equation.variants)}"

    def weights(self, variants: Cases) -> Array:
        operator = self.weight.operator
        node_weights = operator.integrating(self.weight.fields(variants.columns))
        return operator.of_nodes(node_weights)


class _Component(Probe):
    """One entry of an unknown's flattened field."""

    def __init__(self, key: str, table: dict[str, Any], equation: Equation) -> None:
        self._operator = equation.single
        check = partial(checks.count, most=self._operator.points - 1, least=0)
        self._index = equation.parameters.quantity(f"{key}.index", table["index"], check)
        self.names = names_of(self._index)
        self.description = f"index = {self._index!r}"
        self._indices(equation.variants.every(self.names))  # refuses an index that is out of range in any variant

    def _indices(self, variants: Cases) -> list[int]:
        """Return the checked index in each variant, or a single one if the variants do not matter."""
        chosen = variants.variants() if self.names else [{}]
        return [int(settled(bound(self._index, variant))) for variant in chosen]

    def weights(self, variants: Cases) -> Array:
        indices = np.array(self._indices(variants))
        is_chosen = np.arange(self._operator.points) == indices[:, None]
        return self._operator.of_nodes(is_chosen.astype(float))


class _Flux(Probe):
    """What leaves through a side: the flux of one unknown along the outward normal, summed over the side."""

    def __init__(self, key: str, table: dict[str, Any], equation: Equation) -> None:
        self._operator = equation.single
        self._unknown = _probed(equation, table)
        if self._unknown.diffusivity == 0:
            raise InputError(
                f"{key}.flux = {table['flux']!r} measures what A carries, and {self._unknown.name} has diffusivity = "
                "0; state its transport by the operator, or probe the flux of the unknown that drives it"
            )
        self._side = table["flux"]
        self._outflow: Node | None = None
        self.description = f"flux = {self._side}"
        self.factor = as_tree(self._unknown.diffusivity)
        self.names = frozenset()
        operator = self._unknown.operator
        if isinstance(operator, Laplacian):
            varying = self._unknown.coefficients.get("diffusivity")
            self.factor *= as_tree(operator.keys["diffusivity"][0]) if varying is None else varying.tree
        elif self._unknown.has_action:
            volumes, self._stencil_of_formulas = _finite_volumes(equation)
            self._outflow = volumes.outflow(self._unknown.name, self._side)
        elif isinstance(operator, Diffusion):
            self.names = operator.form_names

    def _balances(self, variants: Cases) -> list["Balance"]:
        operator = self._unknown.operator
        assert isinstance(operator, Diffusion)
        distinct, position = variants.distinct(self.names)
        balances = [operator.at(variant).balance for variant in distinct.variants()]
        return [balances[row] for row in position.tolist()]

    def weights(self, variants: Cases) -> Array:
        if isinstance(self._unknown.operator, Laplacian):
            return self._unknown.operator.outflow(*axis_and_end(self._side))[None]
        weights = np.zeros((len(variants), self._operator.points))
        if self._outflow is None:  # Otherwise that formula gives the whole flux.
            losses = [balance.edges[self._side].loss for balance in self._balances(variants)]
            weights[:, cells_beside(self._operator.shape, self._side)] = losses
        return self._operator.of_nodes(weights)

    def side_data(self, variants: Cases) -> list[tuple[Data, Array]]:
        if self._side not in self._unknown.inflow_data:
            return []
        balances = self._balances(variants)
        volumes = balances[0].cells.volumes.ravel()[cells_beside(self._operator.shape, self._side)]
        gains = np.array([balance.edges[self._side].lift for balance in balances]) * volumes
        return [(self._unknown.inflow_data[self._side], -gains)]

    def side_formulas(self, variants: Cases) -> list[OnSide]:
        return (
            []
            if self._outflow is None
            else [OnSide(self._stencil_of_formulas, self._outflow, self._side, np.ones((1, 1)))]
        )


class _OfUnknown(Probe):
    """A probe of one unknown of a system, which gives the modes of all other unknowns the weight 0."""

    def __init__(self, probe: Probe, name: str, names: tuple[str, ...]) -> None:
        self._probe = probe
        self._unit_vector = np.array([other == name for other in names], float)
        self.names = probe.names
        self.is_real = probe.is_real
        self.weight = probe.weight
        self.inner_point = probe.inner_point
        self.factor = probe.factor
        self.description = f"{probe.description}, of = {name}"

    def weights(self, variants: Cases) -> Array:
        return np.kron(self._unit_vector, self._probe.weights(variants))

    def side_data(self, variants: Cases) -> list[tuple[Data, Array]]:
        return self._probe.side_data(variants)

    def side_formulas(self, variants: Cases) -> list[OnSide]:
        return self._probe.side_formulas(variants)

    def of_initial_data(self, variant: Variant) -> complex:
        return self._probe.of_initial_data(variant)


@contextmanager
def _named(probe: str) -> Iterator[None]:
    """Open a context in which an input error says which probe it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{probe}: {error}") from None


def make_probe(name: str, table: dict[str, Any], equation: Equation) -> Probe:
    """Make a probe on an equation's grid, from a table of `probe_tables` that is no formula."""
    key = f"probes.{name}"
    probe: Probe
    if "integral" in table:
        probe = _Integral(key, table, equation)
    elif "flux" in table:
        probe = _Flux(key, table, equation)
    elif "index" in table:
        probe = _Component(key, table, equation)
    else:
        probe = _Point(key, table, equation)
    if "of" in table:
        return _OfUnknown(probe, table["of"], equation.system_names)
    return probe


def _inner_weights(equation: Equation, name: str, points: Array, variants: Cases) -> Array:
    """Return the weights of the modes in an unknown at inner points of an interval, as (variants, points, modes)."""
    operator = _probed(equation, {"of": name}).operator
    assert isinstance(operator, Diffusion)
    distinct, position = variants.distinct(operator.coefficients["diffusivity"].names)
    of_nodes = np.vstack([operator.at(variant).inner_weights(points) for variant in distinct.variants()])
    unit_vector = np.array([unknown.name == name for unknown in equation.unknowns], float)
    weights = np.kron(unit_vector, equation.single.of_nodes(of_nodes)).reshape(len(distinct), len(points), -1)
    return np.asarray(weights[position] if len(distinct) > 1 else weights)


def weights_of(probes: Sequence[Probe], equation: Equation, variants: Cases) -> Array:
    """Return the weights of the modes in each probe, as (1 or variants, probes, modes).

    A profile has hundreds of points on a line, so those are interpolated together.
    """
    weights = {}
    inner: dict[str, dict[int, float]] = {}  # for each unknown, the x of each probe by its place
    for place, probe in enumerate(probes):
        if probe.inner_point is None:
            weights[place] = probe.weights(variants)
        else:
            name, x = probe.inner_point
            inner.setdefault(name, {})[place] = x
    for name, points in inner.items():
        together = _inner_weights(equation, name, np.array(list(points.values())), variants)
        weights.update(zip(points, together.swapaxes(0, 1), strict=True))
    return np.stack(np.broadcast_arrays(*(weights[place] for place in range(len(probes)))), axis=1)


def share_of_sides(sides: list[tuple[Data, Array]], cases: Cases, times: Array) -> Array:
    """Return (cases, times), from the data on each side with their weights."""
    columns = {name: values[:, None] for name, values in cases.columns.items()}
    shares = [
        np.sum(datum.unchecked(times, columns) * weights[:, None], axis=2, where=weights[:, None] != 0)
        for datum, weights in sides
    ]
    return np.asarray(sum(shares))
