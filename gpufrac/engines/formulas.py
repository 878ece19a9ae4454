"""The right side of a nonlinear equation as programs: its values, its exact derivatives, and what the control asks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpufrac.formulas.approach import approach, at_start
from gpufrac.formulas.derivative import derivative
from gpufrac.formulas.program import Program
from gpufrac.formulas.rounding import rounding_bound
from gpufrac.formulas.tree import COMPONENT, ZERO, Node, apply, number, substituted, variable
from gpufrac.operators.laplacian import Laplacian
from gpufrac.problem.delay import Delay
from gpufrac.problem.equation import Equation
from gpufrac.problem.formula_data import FormulaData
from gpufrac.problem.space.terms import SpaceTerms, by_differences

STEADY, TIMED, VALUES, SLOPES = range(4)  # the phases of a program
_SWITCHES = {"abs", "sign", "floor", "ceil", "mod", "min", "minimum", "max", "maximum", "<", "<=", ">", ">="}
_SWITCHES |= {"atan2", "arctan2"}  # They jump across the negative axis.
_PULSES = {"exp", "expm1", "cosh", "tanh", "erf", "erfc"}
_ROOTS = {"sqrt", "cbrt", "^"}  # A small whole power is a product in a program.
_SHARE_OF = "share of "
_KEPT_SIZE = 500  # operations


@dataclass(frozen=True, eq=False)
class Formulas:
    """Sources as programs. A source that is no formula counts as 0 here.

    With `SpaceTerms`, the action of an operator that varies counts as part of the source f.
    """

    program: Program  # Its results are the sources, and its later results their exact derivatives.
    variables: tuple[str, ...]  # the unknowns, and then any further variables
    slopes: list[tuple[complex, int, int]]  # for each derivative: the direction, the source and the variable
    rounding: Program  # Its results bound the rounding errors of the sources.
    approach: Program  # Its results say how far a step has come towards an abrupt change of each source.
    is_abrupt: bool  # Some source has such a change.
    has_callable: bool  # that depends on an unknown, so that the derivatives in the unknowns are difference quotients
    has_roots: bool  # of an unknown, so that a slope may be unbounded
    may_switch: bool  # f may have a kink or a jump as an unknown changes.
    may_hide: bool  # A formula may be different in a narrow range of an unknown. Of a callable, that is not assumed.
    space_terms: SpaceTerms | None = None
    # Where an operator varies: the sources without its action, and the `faults` of the terms.
    without_actions: Program | None = None
    faults: Program | None = None
    inputs: tuple[str, ...] = ()  # the variables that delays bring; see `with_delay_inputs`

    @classmethod
    def of(cls, equation: Equation, is_for_kernel: bool = False) -> "Formulas":
        """Return those of a nonlinear equation, which is analysed once. The kernel takes a Laplacian by differences."""
        terms = equation.space_terms
        takes_differences = is_for_kernel and terms is not None and terms.stencil is None
        analysed = _ANALYSED.setdefault(equation.reaction, {})
        if takes_differences not in analysed:
            if takes_differences:
                assert terms is not None
                assert isinstance(equation.single, Laplacian)
                terms = by_differences(terms, equation.single, [unknown.name for unknown in equation.unknowns])
            analysed[takes_differences] = _analysed(equation, terms)
        return analysed[takes_differences]

    @classmethod
    def of_trees(
        cls, trees: list[Node], names: list[str], is_real: bool, has_callable: bool = False, inputs: Sequence[str] = ()
    ) -> "Formulas":
        """Return the programs for the sources of the unknowns with those names. Short ones are kept for later calls."""
        arguments = (tuple(trees), tuple(names), is_real, has_callable, tuple(inputs))
        if any(COMPONENT in tree.names for tree in trees) or sum(tree.size for tree in trees) > _KEPT_SIZE:
            return _pointwise(*arguments)
        return _recent_formulas(repr(trees), *arguments)

    @property
    def programs(self) -> list[Program]:
        """Those that exist, in the order of the subroutines in the kernel's `Sources`."""
        programs = (self.program, self.rounding, self.approach, self.without_actions, self.faults)
        return [program for program in programs if program is not None]


def _rounding(tree: Node, names: Sequence[str], inputs: Sequence[str]) -> Node:
    """Return the `rounding_bound` of a source. A delayed value has the rounding of its unknown's present size too.

    That size times the slope in the delayed value is the slope in its share.
    """
    bound = rounding_bound(tree, frozenset(["t", *names, *inputs]))
    for name in inputs:
        if name.startswith(_SHARE_OF) and name in tree.names:
            bound = bound + apply("abs", derivative(tree, name))
    return bound


def delay_inputs(delay: Delay) -> tuple[str, str]:
    """Return the names of the rest and the share of a delay."""
    return f"rest of {delay.name}", _SHARE_OF + delay.name


def with_delay_inputs(tree: Node, delays: Sequence[Delay]) -> Node:
    """Return a source in which each delayed value is rest + share·u.

    The share is 0 unless the delay reads the present step. It then gives Newton's method the slope of that reading.
    """
    trees = {}
    for delay in delays:
        rest, share = map(variable, delay_inputs(delay))
        trees[delay.name] = rest + share * variable(delay.unknown)
    return substituted(tree, trees)


def _phases(trees: Sequence[Node], variables: Sequence[str], timed: Sequence[str] = ()) -> list[Any]:
    steady = frozenset().union(*(tree.names for tree in trees)) - {"t", *timed, *variables}
    return [steady, {"t", *timed}, variables]


def _slopes(trees: Sequence[Node], variables: Sequence[str], skipped: int, is_real: bool) -> dict[Any, Node]:
    """Return the derivatives that are not 0, by the keys of `Formulas.slopes`.

    So many of the first variables are `skipped`. Beside a callable, difference quotients serve for the unknowns.
    """
    slopes = {}
    for direction in [1] if is_real else [1, 1j]:
        for row, column in np.ndindex(len(trees), len(variables)):
            slope = ZERO if column < skipped else derivative(trees[row], variables[column], number(direction))
            if slope != ZERO:
                slopes[direction, row, column] = slope
    return slopes


def _traits(program: Program, is_real: bool, has_callable: bool) -> dict[str, bool]:
    """Return the fields of `Formulas` that follow from the operations which the user's formulas apply to unknowns."""
    used = {operation for _, operation, _ in program.steps[VALUES]}
    if not is_real:
        used.discard("abs")  # A complex number seldom passes through 0.
    switches = not used.isdisjoint(_SWITCHES)
    return {
        "has_callable": has_callable,
        "has_roots": not used.isdisjoint(_ROOTS),
        "may_switch": switches or has_callable,
        "may_hide": switches or not used.isdisjoint(_PULSES),
    }


def _pointwise(
    trees: Sequence[Node], names: Sequence[str], is_real: bool, has_callable: bool, inputs: tuple[str, ...]
) -> Formulas:
    slopes = _slopes(trees, names, len(names) if has_callable else 0, is_real)
    phases = _phases(trees, [*names, *inputs])
    program = Program(trees, list(slopes.values()), phases)
    approaches = [approach(tree, frozenset(names)) if is_real else ZERO for tree in trees]
    return Formulas(
        program=program,
        variables=tuple(names),
        slopes=list(slopes),
        rounding=Program([_rounding(tree, names, inputs) for tree in trees], [], phases),
        approach=Program(approaches, [], [*phases[:-1], [*names, *inputs, *map(at_start, names)]]),
        inputs=inputs,
        is_abrupt=any(tree != ZERO for tree in approaches),
        **_traits(program, is_real, has_callable),  # type: ignore[arg-type]
    )


def _with_space_terms(equation: Equation, terms: SpaceTerms, plain: Formulas) -> Formulas:
    """Return the programs for the terms. Those that only guide the step control stay the `plain` ones.

    In those, each derivative counts as 0. The control has a bound of its own on the rounding of derivatives, and it
    finds an abrupt change in one by rejecting steps.
    """
    names = plain.variables
    variables = (*names, *terms.further)
    timed = [] if terms.stencil is None else list(terms.stencil.timed(terms.names))
    terms = replace(terms, sources=[with_delay_inputs(tree, equation.delays) for tree in terms.sources])
    phases = _phases([*terms.actions, *terms.sources, *terms.faults], [*variables, *plain.inputs], timed)
    totals = terms.totals
    slopes = _slopes(totals, variables, len(names) if plain.has_callable else 0, equation.is_real)

    given = [
        data for one in equation.unknowns for data in (one.source, *one.coefficients.values(), *one.conditions.values())
    ]
    written = [data for data in given if isinstance(data, FormulaData)]
    trees = [data.tree for data in written]
    of_user = Program(trees, [], _phases(trees, list(frozenset().union(*(data.unknowns for data in written)))))
    return replace(
        plain,
        program=Program(totals, list(slopes.values()), phases),
        variables=variables,
        slopes=list(slopes),
        space_terms=terms,
        without_actions=Program(terms.sources, [], phases) if terms.has_actions else None,
        faults=Program(terms.faults, [], phases) if terms.has_actions else None,
        **_traits(of_user, equation.is_real, plain.has_callable),  # type: ignore[arg-type]
    )


def _analysed(equation: Equation, terms: SpaceTerms | None) -> Formulas:
    sources = [unknown.source for unknown in equation.unknowns]
    names = [unknown.name for unknown in equation.unknowns]
    has_callable = any(source.unknowns and not isinstance(source, FormulaData) for source in sources)
    trees = [source.tree if isinstance(source, FormulaData) else ZERO for source in sources]
    trees = [with_delay_inputs(tree, equation.delays) for tree in trees]
    inputs = [name for delay in equation.delays for name in delay_inputs(delay)]
    if terms is None:
        return Formulas.of_trees(trees, names, equation.is_real, has_callable, inputs)
    flat = [substituted(tree, dict.fromkeys(one.derivatives, ZERO)) for tree, one in zip(trees, sources, strict=True)]
    return _with_space_terms(equation, terms, Formulas.of_trees(flat, names, equation.is_real, has_callable, inputs))


@lru_cache(32)
def _recent_formulas(text: str, *arguments: Any) -> Formulas:
    """Keep the programs for a loop of solves. The text tells apart numbers that compare equal, such as 0 and −0."""
    return _pointwise(*arguments)


# By the reaction, which all copies of an equation share.
_ANALYSED: WeakKeyDictionary[Any, dict[bool, Formulas]] = WeakKeyDictionary()
