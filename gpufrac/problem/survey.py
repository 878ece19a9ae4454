"""Formulas in t and the coordinates at many times and places, so that one that leaves its range can be refused."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpufrac.arrays import Array, spread
from gpufrac.errors import InputError, shown
from gpufrac.formulas.quantities import element, variant_text
from gpufrac.formulas.tree import Node
from gpufrac.operators.operator import Operator
from gpufrac.problem.source import probe_times
from gpufrac.problem.variants import Variants

_TIMES = 1000
_FEWEST_TIMES = 30
_NODES = 20_000
_VALUES_OF_A_VARIANT = 2**19
_VALUES = 2**24  # Beyond so many, a few variants stand for all.
_FEW_VARIANTS = 16


@dataclass(frozen=True)
class Survey:
    """The `values` of a formula are (variants, times, nodes), and its `variables` broadcast to that."""

    values: Array
    variables: dict[str, Array]

    def refuse(self, is_wrong: Array, key: str, text: str, fault: str, fix: str) -> None:
        """Raise an error at the first wrong value, if there is any. `fault` has {} in the place of that value."""
        if not is_wrong.any():
            return
        place = tuple(np.argwhere(is_wrong)[0])
        where = variant_text(element(self.variables, is_wrong.shape, place), self.variables)
        value = f"{self.values[place]:.6g}"
        raise InputError(f"{key} = {shown(text)} {fault.replace('{}', value)}{f' at {where}' if where else ''}; {fix}")


def surveys(tree: Node, operator: Operator, times: tuple[float, float], variants: Variants) -> Iterator[Survey]:
    """Yield the values between two times and at the second, a block of variants at a time."""
    first, last = times
    places = {name: x for name, x in operator.flat_variables().items() if name in tree.names} if tree.names else {}
    variables = {name: spread(x, _NODES)[None, None] for name, x in places.items()}
    nodes = min(operator.points, _NODES) if places else 1
    if "t" in tree.names:
        count = np.clip(_VALUES_OF_A_VARIANT // nodes, _FEWEST_TIMES, _TIMES)
        shares = np.sort(np.r_[np.geomspace(1e-9, 1e-4, 6), probe_times(1.0, count), 1 - 1e-13])
        variables["t"] = (first + (last - first) * shares)[None, :, None]
    names = tree.names - variables.keys()
    width = nodes * (variables["t"].size if "t" in variables else 1)
    is_large = width * len(variants.every(names)) > _VALUES
    for block in [variants.some(names, _FEW_VARIANTS)] if is_large else variants.blocks(names, width):
        known = variables | {name: block.columns[name][:, None, None] for name in sorted(names)}
        shape = np.broadcast_shapes((1, 1, 1), *(values.shape for values in known.values()))
        yield Survey(np.broadcast_to(tree.evaluate(known), shape), known)
