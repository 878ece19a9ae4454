"""The problem ∂_t^α u = Au + f on (0, T], with u(0) = v and, for α > 1, u′(0) = w."""

import numpy as np

from gpufrac.checks import positive
from gpufrac.errors import InputError, shown
from gpufrac.files.loading import DataFile, as_numbers
from gpufrac.inputs import Datum, Number, Numbers
from gpufrac.operators.operator import Operator, describe_array
from gpufrac.problem.data import CallableData, Data, make_data
from gpufrac.problem.source import probe_times


class Problem:
    """An operator, a final time `T`, and the data f (`source`), v (`initial`) and w (`velocity`).

    Each datum is a formula, a number, an array, {"file": path}, or a callable: f(t, x[, y, z]), v(x[, y, z]).
    A source may also be a table, {"times": ..., "values": ...}. For a callable source, `breaks` lists the times at
    which it jumps, has a kink or is singular.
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
    ) -> None:
        if not isinstance(operator, Operator):
            raise InputError(f"operator = {shown(operator)} must be a gf.Laplacian, gf.Diagonal or gf.Matrix")
        self.operator = operator
        self.T = positive("T", T)
        if not 1e-50 <= self.T <= 1e50:
            raise InputError(f"T = {shown(T)} must lie between 1e-50 and 1e50; choose another unit of time")
        self._source = make_data("source", source, operator, in_time=True)
        self._initial = make_data("initial", initial, operator, in_time=False)
        self._velocity = make_data("velocity", velocity, operator, in_time=False)
        self._source.check_covers(self.T)
        if breaks is not None:
            times = as_numbers("breaks", breaks)
            if not isinstance(self._source, CallableData):
                raise InputError(f"breaks = {shown(breaks)} is only for a callable source; remove it")
            if np.iscomplexobj(times) or times.ndim > 1 or np.any(times < 0):
                raise InputError(f"breaks = {shown(breaks)} must be a list of times from 0 on, such as [0.25, 0.5]")
            self._source.breaks = np.unique(times)

    def __repr__(self) -> str:
        data = ", ".join(f"{datum.key}={datum.description!r}" for datum in data_of(self))
        return f"Problem({self.operator!r}, T={self.T!r}, {data})"


def data_of(problem: Problem) -> tuple[Data, Data, Data]:
    """f, v and w."""
    return problem._source, problem._initial, problem._velocity


def describe(problem: Problem) -> dict[str, str]:
    """Text for each key, which changes whenever the problem does."""
    data = {datum.key: _fingerprint(datum, problem.T) for datum in data_of(problem)}
    if isinstance(source := problem._source, CallableData) and source.breaks is not None and len(source.breaks):
        data["breaks"] = describe_array(source.breaks)
    return {"T": repr(problem.T), **data, **problem.operator.description()}


def input_files(problem: Problem) -> list[DataFile]:
    return [*problem.operator.files, *(datum.file for datum in data_of(problem) if datum.file)]


def checksums(problem: Problem) -> dict[str, dict[str, str]]:
    return {file.key: {"file": file.path.name, "sha256": file.checksum} for file in input_files(problem)}


def _fingerprint(data: Data, final_time: float) -> str:
    """A callable is known by a weighted sum of its values."""
    if not isinstance(data, CallableData):
        return data.description
    weights = 1 + probe_times(1.0, data.operator.points) ** 2
    times = probe_times(final_time, 16 if data.uses_time else 1)
    sums = [data.values(np.array([time]), 1.0)[0] @ weights for time in times]
    return f"callable with signature {np.dot(sums, np.sqrt(np.arange(1, len(sums) + 1))):.11g}"
