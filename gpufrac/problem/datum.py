"""The choice of a kind of `Data` for whatever a user gives as a source, as initial data or as boundary data."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufrac.checks import known_keys
from gpufrac.errors import InputError, shown
from gpufrac.files.fields import field_or_table
from gpufrac.files.loading import DataFile, as_numbers
from gpufrac.files.per_sample import PerSample, is_per_sample
from gpufrac.formulas.tree import ZERO, Node, number
from gpufrac.operators.diffusion.diffusion import Diffusion
from gpufrac.operators.laplacian import Laplacian
from gpufrac.operators.operator import Operator, describe_array
from gpufrac.problem.data import ArrayData, CallableData, Data, SampleData, TableData
from gpufrac.problem.delay import Delay, with_delays_as_variables
from gpufrac.problem.derivatives import check_derivatives, derivatives_in
from gpufrac.problem.formula_data import FormulaData, one_for_all
from gpufrac.problem.parameters import Parameters
from gpufrac.problem.point_mass import with_point_masses

_FILE_ENDINGS = (".csv", ".txt", ".dat", ".npy", ".npz", ".mat", ".h5", ".hdf5", ".mtx", ".xlsx", ".gz")


class Allowed(NamedTuple):
    """What a formula may hold beside the unknowns, t and the coordinates."""

    highest_derivative: int = 0
    point_masses: bool = False
    delays: bool = False


POINTWISE = Allowed()
IN_COEFFICIENT = Allowed(highest_derivative=1)
IN_SOURCE = Allowed(highest_derivative=2, point_masses=True, delays=True)


def make_data(
    key: str,
    value: Any,
    operator: Operator,
    parameters: Parameters,
    in_time: bool,
    unknowns: Sequence[str] = (),
    allowed: Allowed = POINTWISE,
) -> Data:
    """Make data from a formula, a list of formulas, a callable, a table, a file, an array or a number.

    `key` names the data in messages, and `in_time` says whether they may depend on t. A source may also depend on the
    `unknowns`.
    """
    if value is None or (type(value) is int and value == 0):  # the default of all data
        return FormulaData(key, operator, description="0.0", tree=ZERO)
    if isinstance(value, PerSample):
        return SampleData(key, operator, value)
    if is_per_sample(value):
        raise InputError(
            f"{key} cannot have a row for each sample; write it as a formula in a parameter, and sample that"
        )
    variables = (*operator.variables, "t", "alpha") if in_time else (*operator.variables, "alpha")
    if isinstance(value, list | tuple) and not isinstance(operator, Laplacian | Diffusion):
        listed = _from_formulas(key, value, operator, parameters, variables, unknowns, allowed)
        if listed is not None:
            return listed
    if isinstance(value, str):
        if value.lower().endswith(_FILE_ENDINGS):
            raise InputError(f'{key} = {shown(value)} is read as a formula; write {key} = {{ file = "{value}" }}')
        return _from_formula(key, value, operator, parameters, variables, unknowns, allowed)
    if callable(value):
        return CallableData(key, operator, function=value, parameters=parameters, in_time=in_time, unknowns=unknowns)
    if in_time and _is_table(value):
        return _from_table(key, value, operator)
    if DataFile.is_named_by(value):
        return _from_file(key, value, operator, in_time)
    return _from_numbers(key, parameters.resolved(key, value), operator)


def _from_formula(
    key: str,
    text: str,
    operator: Operator,
    parameters: Parameters,
    variables: Sequence[str],
    unknowns: Sequence[str],
    allowed: Allowed,
) -> Data:
    derivatives = derivatives_in(text, unknowns, parameters.names)
    check_derivatives(key, text, derivatives, operator, allowed.highest_derivative)
    state = (*unknowns, *derivatives)
    has_masses = allowed.point_masses and isinstance(operator, Laplacian | Diffusion)
    delays: dict[str, Delay] = {}
    tree = parameters.formula(key, text, variables, state, has_masses, allowed.delays)
    tree = with_delays_as_variables(key, text, tree, unknowns, operator.variables, delays)
    state += tuple(delays)
    if has_masses:
        assert isinstance(operator, Laplacian | Diffusion)
        tree = with_point_masses(key, text, tree, operator, frozenset(state))
    data = FormulaData(key, operator, description=text, tree=tree, unknowns=state)
    data.derivatives = derivatives
    data.delays = delays
    return data


def _from_formulas(
    key: str,
    items: Sequence[Any],
    operator: Operator,
    parameters: Parameters,
    variables: Sequence[str],
    unknowns: Sequence[str],
    allowed: Allowed,
) -> Data | None:
    """Make data from a list with a formula for each component. Return None if all of them are constant."""
    delays: dict[str, Delay] = {}

    def parse(item_key: str, text: str) -> Node:
        tree = parameters.formula(item_key, text, variables, unknowns, may_have_delays=allowed.delays)
        return with_delays_as_variables(item_key, text, tree, unknowns, operator.variables, delays)

    tree = one_for_all(key, items, operator, parse)
    if tree is None:
        return None
    data = FormulaData(key, operator, description=str(list(items)), tree=tree, unknowns=(*unknowns, *delays))
    data.delays = delays
    return data


def _is_table(value: Any) -> bool:
    return isinstance(value, Mapping) and any(str(key).lower() == "values" for key in value)


def _from_table(key: str, value: Mapping[str, Any], operator: Operator) -> Data:
    """Make data from {"times": ..., "values": ...}."""
    table = known_keys(key, value, ("times", "values"))
    times = as_numbers(f"{key}.times", table.get("times", []))
    fields = as_numbers(f"{key}.values", table.get("values", []))
    description = describe_array(times, fields)
    return TableData(key, operator, description, times=times, fields=np.atleast_1d(fields))


def _from_file(key: str, value: Any, operator: Operator, in_time: bool) -> Data:
    """Make data from a file, which holds one field, or a table of them in time."""
    file = DataFile(key, value)
    times, fields = field_or_table(file, operator.shape, in_time)
    data: Data
    if times is None:
        data = ArrayData(key, operator, file.description, fields)
    else:
        data = TableData(key, operator, file.description, times=times, fields=fields)
    data.file = file
    return data


def _from_numbers(key: str, value: Any, operator: Operator) -> Data:
    """Make data from one number, or from an array with a number for each node."""
    array = as_numbers(key, value)
    if array.ndim == 0:
        constant = array.item()
        return FormulaData(key, operator, description=repr(constant), tree=number(constant))
    if array.shape not in (operator.shape, (operator.points,)):
        raise InputError(f"{key} has shape {array.shape}; it needs one value for each unknown, {operator.shape}")
    return ArrayData(key, operator, describe_array(array), array.reshape(operator.shape))
