"""Real formulas of space and time, evaluated on a device."""

from collections.abc import Mapping
from typing import TypeGuard

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.formulas.on_device import device_operations
from gpufrac.formulas.quantities import Variant
from gpufrac.formulas.tree import Node
from gpufrac.problem.data import Data
from gpufrac.problem.formula_data import FormulaData


def _suits_device(data: Data, backend: Backend) -> TypeGuard[FormulaData]:
    """Say whether the data are one real formula. Each narrow branch of a list would need its own launches."""
    is_formula = isinstance(data, FormulaData) and not data.tree.is_complex and data.tree.operation != "list"
    return backend.on_device and is_formula


def _on_device(
    backend: Backend, data: FormulaData, state: Mapping[str, BackendArray], times: Array, variant: Variant
) -> BackendArray:
    """Return what `Data.given` does, for a `state` on the device."""
    variables = data.variables(times, variant)
    operations = device_operations(backend.xp, backend.upload, backend.download)

    def evaluated(node: Node) -> BackendArray:
        # What depends on space alone, or not on space, is small, and costs the host less than a launch.
        is_small = node.names.isdisjoint(data.places) or node.names.issubset(data.places)
        if is_small and node.names.isdisjoint(state):
            return backend.upload(np.asarray(node.evaluate(variables), float))
        if not node.arguments:
            (unknown,) = node.names
            return state[unknown]
        operation = operations[node.operation]
        arguments = [evaluated(argument) for argument in node.arguments]
        return operation(*arguments)

    return evaluated(data.tree)


def given_on_backend(
    backend: Backend, data: Data, state: Mapping[str, BackendArray], times: Array, variant: Variant
) -> BackendArray:
    """Return what `Data.given` does, with the `state` and the result on the backend."""
    state = {name: values for name, values in state.items() if name in data.unknowns}
    if _suits_device(data, backend) and all(values.dtype.kind == "f" for values in state.values()):
        return _on_device(backend, data, state, times, variant)
    values = data.given({name: backend.download(values) for name, values in state.items()}, times, variant)
    return backend.upload(values + 0.0)


def device_values(backend: Backend, data: Data, times: Array, variant: Variant) -> BackendArray:
    """Evaluate data on the device, and return the values with shape (*times, points), as `Data.values` does.

    Return None where the host must do it: without a device, for anything but a real formula, and to say which value is
    not finite.
    """
    if not _suits_device(data, backend):
        return None
    xp = backend.xp
    values = _on_device(backend, data, {}, times, variant)
    if not backend.download(xp.isfinite(values).all()):
        return None
    variant_shapes = [np.shape(variant[name]) for name in data.names]
    leading = np.broadcast_shapes(times.shape, *variant_shapes)
    values = xp.broadcast_to(values, (*leading, *data.operator.shape))
    return xp.ascontiguousarray(values).reshape((*leading, -1))
