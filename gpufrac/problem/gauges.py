"""Makes the `Watch` of an equation's events, from the probes of a sweep and the unknowns that are single numbers.

A gauge is a sum over the modes, plus a constant. So a complex probe takes two, and a probe is of no use here if the
sides add something to it that changes in time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.formulas.quantities import evaluated, names_of
from gpufrac.formulas.tree import Node, apply, number, substituted, variable
from gpufrac.operators.diagonal import NoOperator
from gpufrac.problem.cases import Cases
from gpufrac.problem.data import Data
from gpufrac.problem.equation import Equation
from gpufrac.problem.formula_data import FormulaData
from gpufrac.problem.formula_probes import FormulaProbes
from gpufrac.problem.probes import Probe, make_probe, share_of_sides
from gpufrac.problem.watch import Watch, margin_of, variables_of

_MOST_COMPONENTS = 16  # of an ordinary unknown that is kept at each firing
_TESTED_VARIANTS = 8


@dataclass(frozen=True)
class _Gauges:
    """Each probe gives one gauge, or else its real part and then its imaginary part."""

    probes: Sequence[Probe]
    is_real: bool
    modes: int

    def __call__(self, cases: Cases) -> tuple[Array, Array]:
        distinct, position = cases.distinct(frozenset().union(*(probe.names for probe in self.probes)))
        weights = np.zeros((1, 0, self.modes))
        if self.probes:
            weights = np.stack(np.broadcast_arrays(*[probe.weights(distinct) for probe in self.probes]), axis=1)
        weights = weights[position] if len(weights) > 1 else weights
        offsets = np.zeros((len(cases), len(self.probes)), float if self.is_real else complex)
        for place, probe in enumerate(self.probes):
            offsets[:, place : place + 1] += share_of_sides(probe.side_data(cases), cases, np.zeros((1, 1)))
        if self.is_real:
            return weights, offsets
        # The engines take the real part of each sum.
        both = np.stack([weights, -1j * weights], axis=2).reshape(len(weights), -1, self.modes)
        return both, offsets.view(float)


def _tables_of_unknowns(equation: Equation) -> dict[str, dict[str, Any]]:
    """Return a probe for each unknown that is a single number, and for each component of a short list."""
    points = equation.single.points
    if points > (_MOST_COMPONENTS if isinstance(equation.single, NoOperator) else 1):
        return {}
    tables = {}
    for unknown in equation.unknowns:
        for index in range(points):
            name = unknown.name if points == 1 else f"{unknown.name}[{index}]"
            tables[name] = {"index": index} | ({"of": unknown.name} if equation.system_names else {})
    return tables


def _is_steady(probe: Probe, equation: Equation) -> bool:
    cases = equation.variants.some(probe.names, _TESTED_VARIANTS)
    return not probe.side_formulas(cases) and not any(data.uses_time for data, _ in probe.side_data(cases))


def make_watch(equation: Equation, probe_tables: Mapping[str, dict[str, Any]]) -> Watch:
    formulas = FormulaProbes(probe_tables, equation)
    tables = _tables_of_unknowns(equation) | formulas.measured
    probes = {name: make_probe(name, table, equation) for name, table in tables.items()}
    probes = {name: probe for name, probe in probes.items() if _is_steady(probe, equation)}
    is_real = equation.is_real and all(probe.is_real for probe in probes.values())
    count = len(probes) * (1 if is_real else 2)

    values = iter(map(variable, variables_of(count)[0]))
    quantities: dict[str, Node] = {}
    for name, probe in probes.items():
        quantities[name] = probe.factor * (next(values) if is_real else next(values) + number(1j) * next(values))
    for name, tree in formulas.trees.items():
        if (tree.names & {*tables, *formulas.trees}) <= quantities.keys():
            quantities[name] = substituted(tree, quantities)

    margins = []
    timed: list[Data] = []
    for event in equation.events:
        key = f"{event.key}.{event.trigger}"
        tree = formulas.parsed(key, event.condition, equation)
        unsteady = (tree.names & probe_tables.keys()) - quantities.keys()
        if unsteady:
            raise InputError(
                f"{key} = {shown(event.condition)} uses {min(unsteady)}, a probe that takes boundary data or "
                "coefficients which vary; use one that lies further inside, or an integral"
            )
        tree = substituted(tree, quantities)
        _check_real(f"{key} = {shown(event.condition)}", tree)
        margins.append(margin_of(event, tree, count))
        if "t" in tree.names:
            timed.append(FormulaData(key, equation.single, event.condition, tree, unknowns=variables_of(count)[0]))
        evaluated(event.after, equation.variants.crossed)  # This refuses a value that is not real.

    trees = [margin.value for margin in margins]
    trees += [tree for event in equation.events for tree in event.assignments.values()]
    names = frozenset().union(*(tree.names for tree in trees), *(probe.names for probe in probes.values()))
    names |= names_of(*(event.after for event in equation.events))
    gauges = _Gauges(list(probes.values()), is_real, equation.operator.modes)
    return Watch(
        equation.events, margins, timed, count, gauges, quantities, names.intersection(equation.variants.values)
    )


def _check_real(written: str, tree: Node) -> None:
    try:
        apply(">", tree, number(0)).evaluate(dict.fromkeys(tree.names, 0.5))
    except TypeError:
        raise InputError(f"{written} needs the order of complex numbers; take real(...) or abs(...) first") from None
