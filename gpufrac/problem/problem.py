"""The problem ∂_t^α u = Au + f on (0, T], with u(0) = v and, for α > 1, u′(0) = w."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.checks import is_single, positive
from gpufrac.errors import InputError, Notice, shown
from gpufrac.files.loading import DataFile, as_numbers
from gpufrac.formulas.quantities import Variant
from gpufrac.inputs import Axis, Datum, Number, Numbers
from gpufrac.operators.diagonal import NoOperator
from gpufrac.operators.operator import Operator, describe_array
from gpufrac.problem.callables import is_bound
from gpufrac.problem.data import CallableData, Data, is_ordinary_function
from gpufrac.problem.parameters import Parameters, mentioned, mentions_alpha
from gpufrac.problem.source import probe_times
from gpufrac.problem.terms import SystemTerms, Terms
from gpufrac.problem.unknowns import Declared, Unknown, declare_system
from gpufrac.problem.variants import Variants

MAX_COMPONENTS = 1_000_000


class Problem:
    """An operator, a final time `T`, and the data f (`source`), v (`initial`) and w (`velocity`).

    Each datum is a formula, a number, an array, {"file": path}, or a callable: f(t, x[, y, z]), v(x[, y, z]).
    A source may depend on u, and may also be a table, {"times": ..., "values": ...}. For a callable source, `breaks`
    lists the times at which it jumps, has a kink or is singular. `parameters` names numbers for formulas and callables,
    also those of the operator; a list or a range is an axis of every sweep. `terms` replaces ∂^α u by a sum, such as
    [{"order": 1}, {"order": "alpha", "weight": 0.5}]; an order [low, high] is distributed.

    For a system, `unknowns` gives each name a table of its source, initial, velocity, order or terms, and diffusivity.
    Without an operator the equations are ordinary ones, and a callable source may be f(t, y), as for SciPy's solve_ivp.
    """

    def __init__(
        self,
        operator: Operator | None = None,
        T: Number = 1.0,
        *,
        source: Datum = 0,
        initial: Datum = 0,
        velocity: Datum = 0,
        breaks: Numbers | None = None,
        parameters: Mapping[str, Axis] | None = None,
        terms: Sequence[Mapping[str, object]] | None = None,
        unknowns: Mapping[str, Mapping[str, object]] | None = None,
    ) -> None:
        given: dict[str, Any] = {"source": source, "initial": initial, "velocity": velocity}
        self._keys: dict[str, Any] = given | {
            "operator": operator,
            "breaks": breaks,
            "terms": terms,
            "unknowns": unknowns,
        }
        if operator is None:
            operator = NoOperator(_components(given))
        if not isinstance(operator, Operator):
            raise InputError(
                f"operator = {shown(operator)} must be a gf.Laplacian, gf.Diffusion, gf.Diagonal or gf.Matrix, or None"
            )
        self._parameters = own = Parameters(parameters, operator)
        for key, text, variables in operator.texts:
            own.formula(key, text, (*variables, "alpha"))
        self.operator = operator.at(own.constants)
        self.T = positive("T", own.resolved("T", T))
        if not 1e-50 <= self.T <= 1e50:
            raise InputError(f"T = {shown(T)} must lie between 1e-50 and 1e50; choose another unit of time")
        self._is_system = unknowns is not None
        if unknowns is None:
            self._declared = [Declared("u", "", given, Terms(terms, own))]
            self._terms, self._texts = self._declared[0].terms, [*given.values(), terms]
        else:
            _check_left_out(given | {"terms": terms})
            self._declared = declare_system(unknowns, operator, own)
            self._terms = SystemTerms([one.terms for one in self._declared])
            self._texts = [value for table in unknowns.values() for value in table.values()]
        operators = [one.own(operator) for one in self._declared]
        for key, text, variables in (found for one in operators for found in one.texts):
            own.formula(key, text, (*variables, "alpha"))
            self._texts.append(text)
        self._texts += [datum for one in operators for datum in one.side_data]
        self._breaks = None if breaks is None else self._checked_breaks(breaks)
        self._used = operator.names | own.mentioned(T, breaks, *self._texts, *own.given.values())
        self._unknowns = [] if self.operator.grid_names else self._sampled()

    def _checked_breaks(self, breaks: Numbers) -> Array:
        times = as_numbers("breaks", self._parameters.resolved("breaks", breaks))
        timed = ((one.given["source"], *one.own(self.operator).side_data) for one in self._declared)
        if not any(callable(datum) for data in timed for datum in data):
            raise InputError(f"breaks = {shown(breaks)} is only for a callable source; remove it")
        if np.iscomplexobj(times) or times.ndim > 1 or np.any(times < 0):
            raise InputError(f"breaks = {shown(breaks)} must be a list of times from 0 on, such as [0.25, 0.5]")
        return np.unique(times)

    def _sampled(self) -> list[Unknown]:
        names = tuple(one.name for one in self._declared)
        unknowns = [one.on(self.operator, self._parameters, names) for one in self._declared]
        for source in (datum for one in unknowns for datum in (one.source, *one.sides.values())):
            source.check_covers(self.T)
            if isinstance(source, CallableData):
                source.breaks = self._breaks
        return unknowns

    def __repr__(self) -> str:
        texts = {one.prefix + key: shown(value) for one in self._declared for key, value in one.given.items()}
        texts |= {datum.key: repr(datum.description) for datum in data_of(self)}
        texts |= {key: text for one in self._declared for key, text in one.description().items()}
        texts |= {"parameters": shown(self._parameters.given)} if self._parameters.names else {}
        return f"Problem({self.operator!r}, T={self.T!r}, {', '.join(f'{key}={text}' for key, text in texts.items())})"


def _components(given: Mapping[str, Any]) -> int | None:
    """Of an ordinary equation, if any of its data is a list."""
    for key in ("initial", "velocity", "source"):
        if not is_single(value := given[key]) and not isinstance(value, Mapping):
            if not 1 <= len(value) <= MAX_COMPONENTS:
                raise InputError(f"{key} = {shown(value)} must hold from 1 to {MAX_COMPONENTS:,} values")
            return len(value)
    return None


def _check_left_out(given: Mapping[str, Any]) -> None:
    for key, value in given.items():
        if not (value is None or (isinstance(value, int) and value == 0)):
            raise InputError(f"{key} = {shown(value)} is for a single unknown; in a system, give it in [unknowns.NAME]")


def system_names(problem: Problem) -> tuple[str, ...]:
    """Of the unknowns; none if u is the only one, and has no table of its own."""
    return tuple(one.name for one in problem._declared if problem._is_system)


def is_nonlinear(problem: Problem) -> bool:
    """Whether a source depends on an unknown. Any system counts as such."""
    source = problem._declared[0].given["source"]
    is_own = callable(source) and is_bound(source, "u", 1 + len(problem.operator.variables))
    is_named = bool(mentioned(["u"], source)) and not is_own
    return problem._is_system or is_named or is_ordinary_function(source, problem.operator, problem._parameters)


def parameters_of(problem: Problem) -> Parameters:
    return problem._parameters


def terms_of(problem: Problem) -> Terms:
    return problem._terms


def alpha_left_out(problem: Problem, *elsewhere: object) -> float:
    """What stands on its axis where nothing uses it: the highest order."""
    terms = problem._terms
    if "alpha" in terms.names | problem.operator.names or mentions_alpha(*problem._texts, *elsewhere):
        raise InputError("the sweep has no alpha, which the problem uses; add alpha = 0.5, say")
    return float(terms.highest(Variants(problem._parameters.axes).crossed).max())


def until(problem: Problem, final_time: float) -> Problem:
    """The same up to another time."""
    other = copy.copy(problem)
    other.T = final_time
    other._unknowns = other._unknowns and other._sampled()
    return other


def remade(problem: Problem, final_time: float, parameters: Mapping[str, Any]) -> Problem:
    """With other values, or lists, for those parameters."""
    with warnings.catch_warnings(action="ignore", category=Notice):  # they were given when it was made
        return Problem(T=final_time, parameters=problem._parameters.given | dict(parameters), **problem._keys)


def check_parameters_used(problem: Problem, *elsewhere: object) -> None:
    problem._parameters.check_used(problem._used | problem._parameters.mentioned(*elsewhere))


def on_grid(problem: Problem, variant: Variant) -> Problem:
    """With values for the names that change its grid. The functions below need such a problem."""
    if not (names := problem.operator.grid_names):
        return problem
    placed = copy.copy(problem)
    placed.operator = problem.operator.at({name: value for name, value in variant.items() if name in names})
    placed._unknowns = placed._sampled()
    return placed


def unknowns_of(problem: Problem) -> list[Unknown]:
    return problem._unknowns


def data_of(problem: Problem) -> list[Data]:
    """f, v and w of each unknown, and the data on its sides."""
    return [datum for one in problem._unknowns for datum in (*one.data, *one.sides.values())]


def describe_data(problem: Problem, variants: Variants) -> dict[str, str]:
    """Text for each key but the operator's, which changes whenever the problem does."""
    data = {datum.key: fingerprint(datum, problem.T, variants) for datum in data_of(problem)}
    if problem._breaks is not None and len(problem._breaks):
        data["breaks"] = describe_array(problem._breaks)
    names = {"unknowns": ", ".join(system_names(problem))} if problem._is_system else {}
    left = {key: text for one in problem._declared for key, text in one.description().items()}
    for one in (one for one in problem._unknowns if one.operator is not problem.operator):
        left |= {key: text for key, text in one.operator.description().items() if key.startswith("unknowns.")}
    return {"T": repr(problem.T), **names, **left, **data}


def input_files(problem: Problem) -> list[DataFile]:
    operators = (problem.operator, *(one.operator for one in problem._unknowns))
    of_operators = dict.fromkeys(file for operator in operators for file in operator.files)
    return [*of_operators, *(datum.file for datum in data_of(problem) if datum.file)]


def fingerprint(data: Data, final_time: float, variants: Variants) -> str:
    """A callable is known by a weighted sum of its values."""
    if not isinstance(data, CallableData):
        return data.description
    weights, sums = 1 + probe_times(1.0, data.operator.points) ** 2, []
    for variant in variants.some(data.names, 5).variants():
        for time in probe_times(final_time, 16 if data.uses_time or data.unknowns else 1):
            # A velocity need not be defined for alpha ≤ 1.
            values = np.nan_to_num(data.unchecked(np.array([time]), variant), posinf=0, neginf=0)
            sums.append(values[0] @ weights)
    return f"callable with signature {np.dot(sums, np.sqrt(np.arange(1, len(sums) + 1))):.11g}"
