"""A diffusivity that varies may reach 0, and a case stops once it is negative.

Errors of the steps may take u a little beyond the value at which it vanishes, as they do ahead of a front in a porous
medium. So the fluxes take it as 0 there, and it only counts as negative if it is so for all nearby values too.
"""

from gpufrac.formulas.tree import GUARDED, IF_POSITIVE, ONE, ZERO, Node, apply, number, substituted, variable

NEARBY = 1e-3  # of an unknown's largest size so far
_JUST_BEFORE = {"t": variable("t") * number(1 - 1e-12)}


def _is_number(value: Node) -> Node:
    return apply("==", value, value)


def clipped(diffusivity: Node) -> Node:
    """Return the diffusivity, or 0 where it is negative or undefined."""
    return apply(IF_POSITIVE, diffusivity, apply(GUARDED, diffusivity))


def is_negative(diffusivity: Node) -> Node:
    """Return a formula that is 1 where the diffusivity is negative or undefined, and was so just before."""
    earlier = substituted(diffusivity, _JUST_BEFORE)
    now, before = (apply("where", _is_number(one), apply("<", one, ZERO), ONE) for one in (diffusivity, earlier))
    return now * before
