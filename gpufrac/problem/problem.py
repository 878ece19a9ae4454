"""The problem ∂_t^α u = Au + f on (0, T], with u(0) = v and, for α > 1, u′(0) = w."""

import copy
from collections.abc import Mapping, Sequence

import numpy as np

from gpufrac.checks import positive
from gpufrac.errors import InputError, shown
from gpufrac.files.loading import DataFile, as_numbers
from gpufrac.formulas.quantities import Variant
from gpufrac.inputs import Axis, Datum, Number, Numbers
from gpufrac.operators.operator import Operator, describe_array
from gpufrac.problem.data import CallableData, Data, make_data
from gpufrac.problem.parameters import Parameters, mentions_alpha
from gpufrac.problem.source import probe_times
from gpufrac.problem.terms import Terms
from gpufrac.problem.variants import Variants


class Problem:
    """An operator, a final time `T`, and the data f (`source`), v (`initial`) and w (`velocity`).

    Each datum is a formula, a number, an array, {"file": path}, or a callable: f(t, x[, y, z]), v(x[, y, z]).
    A source may also be a table, {"times": ..., "values": ...}. For a callable source, `breaks` lists the times at
    which it jumps, has a kink or is singular. `parameters` names numbers for formulas and callables, also those of
    the operator; a list or a range is an axis of every sweep. `terms` replaces ∂^α u by a sum, such as
    [{"order": 1}, {"order": "alpha", "weight": 0.5}]; an order [low, high] is distributed.
    """

    def __init__(
        self,
        operator: Operator,
        T: Number = 1.0,
        *,
        source: Datum = 0,
        initial: Datum = 0,
        velocity: Datum = 0,
        breaks: Numbers | None = None,
        parameters: Mapping[str, Axis] | None = None,
        terms: Sequence[Mapping[str, object]] | None = None,
    ) -> None:
        if not isinstance(operator, Operator):
            raise InputError(f"operator = {shown(operator)} must be a gf.Laplacian, gf.Diagonal or gf.Matrix")
        self._parameters = own = Parameters(parameters, operator)
        for formula in operator.formulas:
            own.formula(formula.key, formula.text, ("alpha",))
        self.operator = operator.at(own.constants)
        self.T = positive("T", own.resolved("T", T))
        if not 1e-50 <= self.T <= 1e50:
            raise InputError(f"T = {shown(T)} must lie between 1e-50 and 1e50; choose another unit of time")
        self._given, self._breaks = {"source": source, "initial": initial, "velocity": velocity}, None
        if breaks is not None:
            times = as_numbers("breaks", own.resolved("breaks", breaks))
            if not callable(source):
                raise InputError(f"breaks = {shown(breaks)} is only for a callable source; remove it")
            if np.iscomplexobj(times) or times.ndim > 1 or np.any(times < 0):
                raise InputError(f"breaks = {shown(breaks)} must be a list of times from 0 on, such as [0.25, 0.5]")
            self._breaks = np.unique(times)
        self._terms = Terms(terms, own)
        self._used = operator.names | own.mentioned(T, breaks, terms, *self._given.values(), *own.given.values())
        self._data = [] if self.operator.grid_names else self._sampled()

    def _sampled(self) -> list[Data]:
        data = [
            make_data(key, value, self.operator, self._parameters, in_time=key == "source")
            for key, value in self._given.items()
        ]
        data[0].check_covers(self.T)
        if isinstance(data[0], CallableData):
            data[0].breaks = self._breaks
        return data

    def __repr__(self) -> str:
        texts = {key: shown(value) for key, value in self._given.items()}
        texts |= {datum.key: repr(datum.description) for datum in self._data}
        texts |= {} if self._terms.is_plain else {"terms": str(self._terms)}
        texts |= {"parameters": shown(self._parameters.given)} if self._parameters.names else {}
        return f"Problem({self.operator!r}, T={self.T!r}, {', '.join(f'{key}={text}' for key, text in texts.items())})"


def parameters_of(problem: Problem) -> Parameters:
    return problem._parameters


def terms_of(problem: Problem) -> Terms:
    return problem._terms


def alpha_left_out(problem: Problem, *elsewhere: object) -> float:
    """What stands on its axis where nothing uses it: the highest order."""
    terms = problem._terms
    if "alpha" in terms.names | problem.operator.names or mentions_alpha(*problem._given.values(), *elsewhere):
        raise InputError("the sweep has no alpha, which the problem uses; add alpha = 0.5, say")
    return float(terms.highest(Variants(problem._parameters.axes).crossed).max())


def until(problem: Problem, final_time: float) -> Problem:
    """The same up to another time."""
    other = copy.copy(problem)
    other.T = final_time
    other._data = other._data and other._sampled()
    return other


def check_parameters_used(problem: Problem, *elsewhere: object) -> None:
    problem._parameters.check_used(problem._used | problem._parameters.mentioned(*elsewhere))


def on_grid(problem: Problem, variant: Variant) -> Problem:
    """With values for the names that change its grid. The functions below need such a problem."""
    if not (names := problem.operator.grid_names):
        return problem
    placed = copy.copy(problem)
    placed.operator = problem.operator.at({name: value for name, value in variant.items() if name in names})
    placed._data = placed._sampled()
    return placed


def data_of(problem: Problem) -> list[Data]:
    """f, v and w."""
    return problem._data


def describe_data(problem: Problem, variants: Variants) -> dict[str, str]:
    """Text for each key but the operator's, which changes whenever the problem does."""
    data = {datum.key: fingerprint(datum, problem.T, variants) for datum in data_of(problem)}
    if problem._breaks is not None and len(problem._breaks):
        data["breaks"] = describe_array(problem._breaks)
    return {"T": repr(problem.T), **({} if problem._terms.is_plain else {"terms": str(problem._terms)}), **data}


def input_files(problem: Problem) -> list[DataFile]:
    return [*problem.operator.files, *(datum.file for datum in data_of(problem) if datum.file)]


def fingerprint(data: Data, final_time: float, variants: Variants) -> str:
    """A callable is known by a weighted sum of its values."""
    if not isinstance(data, CallableData):
        return data.description
    weights, sums = 1 + probe_times(1.0, data.operator.points) ** 2, []
    for variant in variants.some(data.names, 5).variants():
        for time in probe_times(final_time, 16 if data.uses_time else 1):
            # A velocity need not be defined for alpha ≤ 1.
            values = np.nan_to_num(data.unchecked(np.array([time]), variant), posinf=0, neginf=0)
            sums.append(values[0] @ weights)
    return f"callable with signature {np.dot(sums, np.sqrt(np.arange(1, len(sums) + 1))):.11g}"
