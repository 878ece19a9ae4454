"""Probes that are formulas in other probes, in unknowns that are single numbers, in the parameters and in t."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.formulas.parsing import words
from gpufrac.formulas.tree import Node
from gpufrac.problem.equation import Equation


class FormulaProbes:
    """`trees` holds them in an order in which each follows those that it uses.

    `measured` holds the tables of all other probes, and of one for each unknown that a formula uses.
    """

    def __init__(self, tables: Mapping[str, dict[str, Any]], equation: Equation) -> None:
        self.texts = {name: table["formula"] for name, table in tables.items() if "formula" in table}
        self.measured = {name: table for name, table in tables.items() if name not in self.texts}
        self._unknowns = {unknown.name for unknown in equation.unknowns}
        self._probes = list(tables)
        trees = {name: self.parsed(f"probes.{name}.formula", text, equation) for name, text in self.texts.items()}
        used = frozenset().union(*(tree.names for tree in trees.values()))
        for name in sorted((used & self._unknowns) - tables.keys()):
            self.measured[name] = {"index": 0} | ({"of": name} if equation.system_names else {})
        try:
            order = TopologicalSorter({name: tree.names & trees.keys() for name, tree in trees.items()}).static_order()
            self.trees = {name: trees[name] for name in order}
        except CycleError as error:
            circle = error.args[1]
            raise InputError(f"{self._written(circle[0])} depends on itself: {' uses '.join(circle[::-1])}") from None

    def _written(self, name: str) -> str:
        return f"probes.{name}.formula = {shown(self.texts[name])}"

    def parsed(self, key: str, text: str, equation: Equation) -> Node:
        """Return the tree of a formula that may use what a formula probe may."""
        for word in words(text):
            if word in self._probes and word in equation.parameters.names:
                raise InputError(f"{key} = {shown(text)} uses {word}, which is a probe and a parameter; rename one")
            if word in self._unknowns and word not in self._probes and equation.single.points > 1:
                raise InputError(
                    f"{key} = {shown(text)} uses {word}, which is not a single number; add a probe of it, at a point "
                    "or as an integral, and use that"
                )
        usable = [*self._probes, *(sorted(self._unknowns) if equation.single.points == 1 else ())]
        return equation.parameters.formula(key, text, ("t", "alpha"), usable)

    def completed(self, measured: Mapping[str, Array], variables: Mapping[str, Array]) -> dict[str, Array]:
        """Return the values of all probes, from the `measured` ones and from t, alpha and the parameters."""
        values = dict(measured)
        for name, tree in self.trees.items():
            try:
                values[name] = np.asarray(tree.evaluate({**variables, **values}))
            except TypeError:
                raise InputError(
                    f"{self._written(name)} gives a complex number to a function of real numbers; take real(...) or "
                    "abs(...) first"
                ) from None
        return values
