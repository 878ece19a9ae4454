"""The formulas of an equation whose operator varies, or whose sources have derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from gpufrac.formulas.quantities import Formula, Quantity
from gpufrac.formulas.tree import ZERO, Node, apply, number, substituted, variable
from gpufrac.operators.laplacian import Laplacian
from gpufrac.operators.operator import Operator
from gpufrac.problem.derivatives import OPERATOR, Derivative
from gpufrac.problem.formula_data import FormulaData
from gpufrac.problem.space.finite_volumes import FiniteVolumes
from gpufrac.problem.space.sign import clipped, is_negative
from gpufrac.problem.space.stencil import Stencil
from gpufrac.problem.unknowns import Unknown


@dataclass(frozen=True, eq=False)
class SpaceTerms:
    """Each list has a formula for each unknown. The right side is the linear part of A, the action and the source."""

    actions: list[Node]  # Au with the inflow at the boundary if the operator varies, and else 0
    sources: list[Node]  # with 0 for one that is no formula
    faults: list[Node]  # positive where the diffusivity is negative
    # The further variables of those formulas are either those of a stencil, or derivatives that transforms give.
    stencil: Stencil | None = None
    derivatives: dict[str, Derivative] = field(default_factory=dict)

    @property
    def has_actions(self) -> bool:
        return any(action != ZERO for action in self.actions)

    @property
    def totals(self) -> list[Node]:
        return [action + source for action, source in zip(self.actions, self.sources, strict=True)]

    @property
    def names(self) -> frozenset[str]:
        """All variables of the formulas."""
        return frozenset().union(*(tree.names for tree in (*self.actions, *self.sources, *self.faults)))

    @property
    def further(self) -> list[str]:
        """The variables that are linear in the unknowns, beside the unknowns themselves."""
        return list(self.derivatives if self.stencil is None else self.stencil.neighbours(self.names))


def as_tree(quantity: Quantity) -> Node:
    return quantity.tree if isinstance(quantity, Formula) else number(quantity)


def _by_finite_volumes(unknowns: Sequence[Unknown], operator: Operator) -> SpaceTerms:
    stencil = Stencil(operator, [unknown.name for unknown in unknowns])
    volumes = FiniteVolumes(unknowns, stencil)
    terms = SpaceTerms([], [], [], stencil)
    for unknown in unknowns:
        name = unknown.name
        terms.actions.append(as_tree(unknown.diffusivity) * volumes.action(name) if unknown.has_action else ZERO)
        terms.faults.append(volumes.has_negative_diffusivity(name) if unknown.has_action else ZERO)
        terms.sources.append(volumes.in_cells(unknown.source) if isinstance(unknown.source, FormulaData) else ZERO)
    return terms


def _by_transforms(unknowns: Sequence[Unknown]) -> SpaceTerms:
    terms = SpaceTerms([], [], [])
    for unknown in unknowns:
        action = ZERO
        fault = ZERO
        if unknown.has_action:
            name = f"{OPERATOR} {unknown.name}"
            diffusivity = unknown.coefficients["diffusivity"].tree
            terms.derivatives[name] = Derivative(unknown.name, OPERATOR)
            action = as_tree(unknown.diffusivity) * clipped(diffusivity) * variable(name)
            fault = is_negative(diffusivity)
        terms.actions.append(action)
        terms.faults.append(fault)
        terms.sources.append(unknown.source.tree if isinstance(unknown.source, FormulaData) else ZERO)
        terms.derivatives.update(unknown.source.derivatives)
    return terms


def space_terms(unknowns: Sequence[Unknown], operator: Operator) -> SpaceTerms | None:
    """Return the formulas, or None if the operators are fixed and the sources pointwise."""
    if not any(unknown.has_action or unknown.source.derivatives for unknown in unknowns):
        return None
    return _by_transforms(unknowns) if isinstance(operator, Laplacian) else _by_finite_volumes(unknowns, operator)


def by_differences(terms: SpaceTerms, operator: Laplacian, unknowns: Sequence[str]) -> SpaceTerms:
    """Return the formulas on a Laplacian that is a line, with the central differences that its transforms equal."""
    (axis,) = operator.wave_axes
    stencil = Stencil(operator, unknowns)
    differences = {}
    for name, derivative in terms.derivatives.items():
        u = variable(derivative.unknown)
        beyond = ZERO if axis.boundary == "dirichlet" else u
        before = apply("where", stencil.is_at("left"), beyond, stencil.shifted(u, 0, -1))
        after = apply("where", stencil.is_at("right"), beyond, stencil.shifted(u, 0, 1))
        if derivative.order == 1:
            differences[name] = (after - before) * number(0.5 / axis.spacing)
        else:
            differences[name] = ((after - u) - (u - before)) * number(axis.spacing**-2)
    actions, sources = ([substituted(tree, differences) for tree in trees] for trees in (terms.actions, terms.sources))
    return replace(terms, actions=actions, sources=sources, stencil=stencil, derivatives={})
