"""The derivatives in space that a formula names, such as u_x, u_xy and laplace(u)."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from gpufrac.errors import InputError, shown
from gpufrac.formulas.parsing import LAPLACE, words
from gpufrac.operators.diffusion.cells import COORDINATES
from gpufrac.operators.diffusion.diffusion import Diffusion
from gpufrac.operators.laplacian import Laplacian
from gpufrac.operators.operator import Operator

OPERATOR = "A"  # as the `axes` of a Laplacian's own action, with its power and its angle but without its diffusivity


class Derivative(NamedTuple):
    unknown: str
    axes: str  # such as "x" or "xy"; or LAPLACE, or OPERATOR

    @property
    def order(self) -> int:
        return 2 if self.axes in (LAPLACE, OPERATOR) else len(self.axes)


def derivatives_in(value: Any, unknowns: Sequence[str], parameters: Sequence[str]) -> dict[str, Derivative]:
    """Return the derivatives that a user's value names, if it is a formula. The user's own names keep their meaning."""
    if not isinstance(value, str):
        return {}
    found = {}
    for word in words(value):
        unknown, _, axes = word.rpartition("_")
        if unknown in unknowns and axes and set(axes) <= set(COORDINATES) and word not in (*unknowns, *parameters):
            found[word] = Derivative(unknown, axes)
    for unknown in re.findall(rf"(?i:\b{LAPLACE})[\s(]*\(\s*(\w+)\s*\)", value):
        if unknown in unknowns:
            found[f"{LAPLACE}({unknown})"] = Derivative(unknown, LAPLACE)
    return found


def uses_state(value: Any, unknowns: Sequence[str], parameters: Sequence[str]) -> bool:
    """Say whether a user's value is a formula in the unknowns or their derivatives."""
    names_unknown = isinstance(value, str) and not set(unknowns).isdisjoint(words(value))
    return names_unknown or bool(derivatives_in(value, unknowns, parameters))


def check_derivatives(
    key: str, text: str, derivatives: dict[str, Derivative], operator: Operator, highest: int
) -> None:
    """Refuse the derivatives in a formula that the grid cannot give, or whose order is above the `highest`."""
    for name, derivative in derivatives.items():
        uses = f"{key} = {shown(text)} uses {name}"
        if derivative.order > highest:
            allowed = ("none", "only first derivatives", "those up to the second")[highest]
            raise InputError(
                f"{uses}, and may have {allowed}. Make a derivative an unknown with order = 0 and diffusivity = 0, "
                "and use that"
            )
        if not isinstance(operator, Laplacian | Diffusion):
            raise InputError(
                f"{uses}, and a matrix or an ordinary equation has no derivatives in space; take an operator of "
                'kind = "laplacian" or "diffusion", or put that term into the matrix'
            )
        missing = set() if derivative.axes == LAPLACE else set(derivative.axes) - set(operator.variables)
        if missing:
            raise InputError(
                f"{uses}, and the grid has no axis {min(missing)}, only {' and '.join(operator.variables)}; correct "
                "the name, or give `size` a number for each axis"
            )
