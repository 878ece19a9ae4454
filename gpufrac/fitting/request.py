"""What the user asks of a fit, and the same once it has been checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.errors import InputError, notice, shown, some_listed
from gpufrac.files.labels import likely_slips
from gpufrac.files.vocabulary import Vocabulary
from gpufrac.fitting.data import Data, data_of
from gpufrac.fitting.free import Free
from gpufrac.fitting.free_keys import read_free, read_local
from gpufrac.fitting.reading import Measurements, read_measurements
from gpufrac.fitting.set_up import Statement
from gpufrac.fitting.weights import Weights, read_weights
from gpufrac.problem.axes import MAX_ORDER, USUAL_TOLERANCE, check_alpha, check_tolerance
from gpufrac.problem.parameters import MAX_AXES, Parameters
from gpufrac.problem.probes import probe_tables
from gpufrac.problem.problem import Problem, data_per_sample, noises_of, parameters_of, system_names
from gpufrac.problem.samples import is_sampled

USUAL_STARTS = 6
MAX_STARTS = 200
MAX_EXPERIMENTS = 10_000


@dataclass(frozen=True)
class Request:
    """The keys of a fit, as the user gave them."""

    data: Any
    free: Any
    probes: Any = None
    weights: Any = "absolute"
    group: Any = None
    local: Any = None
    alpha: Any = None
    tolerance: Any = None
    starts: Any = USUAL_STARTS
    fields: Any = True
    norms: bool = True
    text: str = ""  # of the sweep file


@dataclass(frozen=True)
class Task:
    """A request that has been read and checked."""

    statement: Statement
    measurements: Measurements
    data: Data
    free: Free
    weights: Weights
    starts: int
    tolerance: float  # that is wanted of the residuals
    solve_tolerance: float  # that gives them that accuracy


def measurable(problem: Problem, probes: Any) -> dict[str, dict[str, Any]]:
    """Return the tables of the user's probes, and of one for each unknown that is a single number."""
    tables = probe_tables(probes, problem)
    operator = problem.operator
    names = system_names(problem)
    if not operator.grid_names and operator.points == 1:
        return {name: {"index": 0} | ({"of": name} if names else {}) for name in names or ("u",)} | tables
    if not tables and not operator.variables:
        raise InputError("a fit needs `probes` that say what was measured, such as probes = { c = { index = 0 } }")
    return tables


def _single_values(problem: Problem, alpha: Any) -> dict[str, float]:
    """Return the values of alpha and the parameters, and refuse a problem that has more than one case."""
    for key in [array.key for array in data_per_sample(problem)] + [noise.key for noise in noises_of(problem)]:
        raise InputError(f"{key} differs by sample, and a fit solves one case; fit a problem without that")
    parameters = parameters_of(problem)
    for name, value in (parameters.given | {"alpha": alpha}).items():
        if is_sampled(value) or not checks.is_single(value):
            raise InputError(f"{name} = {shown(value)} must be a single value in a fit; bounds go in `free`")
    order = parameters.alpha if alpha is None else check_alpha(parameters.resolved("alpha", alpha), most=MAX_ORDER)
    return parameters.constants | ({} if order is None else {"alpha": order})


def _tolerance(given: Any, parameters: Parameters) -> float:
    if not checks.is_single(given):
        raise InputError(f"tolerance = {shown(given)} must be a single value in a fit")
    return check_tolerance(parameters.resolved("tolerance", USUAL_TOLERANCE if given is None else given))


def _group(given: Any) -> str | None:
    if given is not None and not (isinstance(given, str) and given.strip()):
        raise InputError(f'group = {shown(given)} must be the name of a column of labels, or "file" or "sheet"')
    return None if given is None else given.strip()


def _vocabulary(statement: Statement, free: Free, group: str | None) -> Vocabulary:
    problem = statement.problem
    operator = problem.operator
    return Vocabulary(
        probes=list(statement.probes),
        fields=(system_names(problem) or ("u",)) if operator.variables else (),
        coordinates=operator.variables,
        flat_coordinates=operator.flat_coordinates(),
        parameters=["alpha", *parameters_of(problem).names],
        free=free.parameters,
        group=group,
    )


def _check_counts(data: Data, free: Free, title: str) -> None:
    """Refuse data that are too few for the free values, or too many experiments."""
    local_count = len(free.local)
    counts = np.bincount(data.groups)
    for label, count in zip(data.experiments.labels, counts.tolist(), strict=True):
        if count < local_count:
            raise InputError(
                f"the group {shown(label)} has {_points(count)}, fewer than its {local_count} local values, "
                f"{some_listed(free.local)}; measure more, share one of them, or leave that group out"
            )
    if len(data) < len(free):
        raise InputError(
            f"{title} has {_points(len(data))}, fewer than the {len(free)} free values; measure more, or hold "
            "some fixed"
        )
    conditions = list(data.experiments.conditions)
    if len(data.experiments) > MAX_EXPERIMENTS:
        raise InputError(
            f"{title} has {len(data.experiments):,} different groups or conditions, and a fit may have "
            f"{MAX_EXPERIMENTS:,}. Each needs a solve from t = 0, so round the conditions, or leave some rows out"
        )
    if len(free.parameters) + len(conditions) > MAX_AXES:
        raise InputError(
            f"{title} sets {some_listed(conditions)}, and {len(free.parameters)} names are free; a fit may vary "
            f"{MAX_AXES} in all"
        )


def _points(count: int) -> str:
    return "1 measured point" if count == 1 else f"{count} measured points"


def checked_task(problem: Problem, request: Request) -> Task:
    """Check all keys of a fit, and read its data."""
    parameters = parameters_of(problem)
    given_values = _single_values(problem, request.alpha)
    statement = Statement(problem, measurable(problem, request.probes), given_values.get("alpha"))
    shared = read_free(request.free, parameters, given_values)
    group = _group(request.group)
    local = read_local(request.local, shared, group)
    starts = checks.count("starts", request.starts, MAX_STARTS)
    tolerance = _tolerance(request.tolerance, parameters)
    weights = read_weights(request.weights)
    measurements = read_measurements(request.data, _vocabulary(statement, shared, group), weights, given_values)
    data = data_of(measurements.rows)
    for first, second in likely_slips(data.experiments.labels):
        notice(f"{shown(first)} and {shown(second)} are fitted as two groups; if they are one, spell them alike")
    free = shared.by_group(data.experiments.labels, local)
    _check_counts(data, free, measurements.title)
    return Task(statement, measurements, data, free, weights, starts, tolerance, data.magnitudes.tolerance(tolerance))
