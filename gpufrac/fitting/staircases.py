"""Data that are sampled on the grid make a staircase of the model, if a free value moves one of their jumps."""

from collections.abc import Iterator, Sequence

from gpufrac.formulas.tree import Node
from gpufrac.problem.data import Data
from gpufrac.problem.formula_data import FormulaData

_JUMPS = ("<", "<=", ">", ">=", "==", "!=", "floor", "ceil", "sign", "mod")


def _jumps(node: Node) -> Iterator[Node]:
    if node.operation in _JUMPS:
        yield node
    for argument in node.arguments:
        yield from _jumps(argument)


def staircases(data: Sequence[Data], free: frozenset[str], of_grid: frozenset[str]) -> Iterator[str]:
    """Yield a message for each jump that the free names move across the nodes, or the nodes across it.

    `of_grid` holds the free names that move the nodes. A jump that moves with time passes each node smoothly.
    """
    for one in data:
        for jump in _jumps(one.tree) if isinstance(one, FormulaData) else ():
            # A name that moves both the jump and the nodes is taken to move them together, as L does in x < L/2.
            moving = sorted((jump.names & free) ^ of_grid)
            if moving and "t" not in jump.names and jump.names & set(one.operator.variables):
                yield (
                    f"{one.key} has a jump that {' and '.join(moving)} would move across the nodes, so the model "
                    "changes in steps, and no search can follow it. Smooth the jump over a few cells, as with tanh"
                )
