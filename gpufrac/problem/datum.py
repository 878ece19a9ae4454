"""From what a user gives for a datum to its `Data`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpufrac.checks import known_keys
from gpufrac.errors import InputError, shown
from gpufrac.files.fields import field_or_table
from gpufrac.files.loading import DataFile, as_numbers
from gpufrac.formulas.tree import number
from gpufrac.operators.diffusion.diffusion import Diffusion
from gpufrac.operators.laplacian import Laplacian
from gpufrac.operators.operator import Operator, describe_array
from gpufrac.problem.data import ArrayData, CallableData, Data, TableData
from gpufrac.problem.formula_data import FormulaData, one_for_all
from gpufrac.problem.parameters import Parameters

_FILE_ENDINGS = (".csv", ".txt", ".dat", ".npy", ".npz", ".mat", ".h5", ".hdf5", ".mtx", ".xlsx", ".gz")


def make_data(
    key: str, value: Any, operator: Operator, parameters: Parameters, in_time: bool, unknowns: Sequence[str] = ()
) -> Data:
    """`in_time` says whether the data may depend on t. A source may depend on the `unknowns`."""
    parse = partial(parameters.formula, variables=(*operator.variables, *("t",) * in_time, "alpha"), unknowns=unknowns)
    is_list = isinstance(value, list | tuple) and not isinstance(operator, Laplacian | Diffusion)
    if is_list and (tree := one_for_all(key, value, operator, parse)):
        return FormulaData(key, operator, str(list(value)), tree, unknowns)
    if isinstance(value, str):
        if value.lower().endswith(_FILE_ENDINGS):
            raise InputError(f'{key} = {shown(value)} is read as a formula; write {key} = {{ file = "{value}" }}')
        return FormulaData(key, operator, value, parse(key, value), unknowns)
    if callable(value):
        return CallableData(key, operator, value, parameters, in_time, unknowns)
    if in_time and isinstance(value, Mapping) and "values" in map(str.lower, map(str, value)):
        table = known_keys(key, value, ("times", "values"))
        times, fields = (as_numbers(f"{key}.{name}", table.get(name, [])) for name in ("times", "values"))
        return TableData(key, operator, describe_array(times, fields), times, np.atleast_1d(fields))
    if DataFile.is_named_by(value):
        file = DataFile(key, value)
        file_times, fields = field_or_table(file, operator.shape, in_time)
        data: Data
        if file_times is None:
            data = ArrayData(key, operator, file.description, fields)
        else:
            data = TableData(key, operator, file.description, file_times, fields)
        data.file = file
        return data
    array = as_numbers(key, 0 if value is None else parameters.resolved(key, value))
    if array.ndim == 0:
        return FormulaData(key, operator, repr(array.item()), number(array.item()))
    if array.shape not in (operator.shape, (operator.points,)):
        raise InputError(f"{key} has shape {array.shape}; it needs one value for each unknown, {operator.shape}")
    return ArrayData(key, operator, describe_array(array), array.reshape(operator.shape))
