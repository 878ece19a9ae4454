"""The equation of a step, and what a march asks of a *space* to solve it. That is `Ordinary`, `Modes` or `Line`.

Shapes use three letters. K is the number of unknowns, and s that of the stages. n is the number of real *components*
in a lane: all numbers of an ordinary equation, or the numbers at a lane's points of a field, point by point.

The *slopes* are the entries of ∂f/∂u in the form's pattern, at the stages of a step. Each space holds them in its own
way, like the factors of Newton's matrix, and only passes them through the march.
"""

from typing import Any, NamedTuple, Protocol

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.arguments import Sources
from gpufrac.engines.integrator.kernel.lane.fields import Field
from gpufrac.engines.integrator.rules.newton import Effort
from gpufrac.engines.integrator.rules.state import CaseState
from gpufrac.problem.left_side.channels import Wiring
from gpufrac.translator.signature import Count, Flag, Real


class Link(NamedTuple):
    """The terms of a further channel within a step. Only if its wiring `is_link` are its `matrices` filled in.

    It has a *site* for each component if they vary in space, and else for each unknown.
    """

    wiring: Wiring
    matrices: Any  # (sites, s, s)
    symbols: Any  # (sites, 2·shifts), as in `StageSystem`: the mean over the stages

    def site(self, form: Form, i: Count) -> Count:
        return i if self.wiring.in_space else form.unknown_of(i)


class StageSystem(NamedTuple):
    """local·D = A·D + known + f(u + tangent + D), for the departures D of the stages, which are (n, s).

    A linear equation's f is part of what is known.
    """

    local: Any  # (K, s, s): the left side within the step, without the links
    symbols: Any  # (K, 2·shifts): the real parts of its eigenvalues, and then their imaginary parts
    smallest: Any  # (K,): the size of the smallest of them, with the links
    known: Any  # (n, s)
    u: Any  # (n,)
    tangent: Any  # (n, s): what the derivatives of u add to it
    links: tuple[Link, ...] = ()

    def changes(self, form: Form, departures: Any, i: Count) -> Any:
        """Return the changes of one component from the start of the step."""
        return self.tangent[i] + departures[i] if form.has_slope else departures[i]


class Space(Protocol):
    """`Ordinary` has only what a nonlinear equation needs, `Modes` only what a linear one does, and `Line` both."""

    @property
    def field(self) -> Field:
        """Only modes and lines have it."""

    @property
    def sources(self) -> Sources:
        """Only ordinary equations and lines have them."""

    def add_product(self, values: Any, total: Any) -> None:
        """Add A times the columns of `values` to `total`. Both are (n, columns)."""

    # A linear equation

    def solve_linear(self, system: StageSystem, accuracy: Real, departures: Any) -> None:
        """Fill in the departures, to that relative accuracy or to rounding. They are NaN if that cannot be done."""

    # A nonlinear equation

    def room_for_slopes(self) -> Any: ...

    def room_for_factors(self) -> Any: ...

    def evaluate(self, stages: Any, f: Any, slopes: Any) -> None:
        """Fill in f and its slopes at the times that have been set. The values at the `stages` and f are (n, s)."""

    def evaluate_at_start(self, system: StageSystem) -> Any:
        """Return f for u at the start of the step, and for the first of the times that have been set, (n,)."""

    def factorise(self, system: StageSystem, slopes: Any, factored: Any, factors: Any) -> None:
        """Factorise Newton's matrix with those slopes, and copy them to `factored`."""

    def substitute(self, factors: Any, right: Any) -> None:
        """Replace a residual, (n, s), by its correction."""

    def is_stale(self, system: StageSystem, slopes: Any, factored: Any) -> Flag:
        """Say whether the slopes have moved so far from the factored ones that the matrix should be renewed."""

    def overrating(self, system: StageSystem, slopes: Any, factored: Any) -> Any:
        """Return for each unknown the factor by which Newton's matrix may take ∂f/∂u too large, (K,)."""

    def most_iterations(self, effort: Effort) -> Real: ...

    def slope_sizes(self, slopes: Any) -> Any:
        """Return one number for each entry of the pattern, whose size stands for that entry in the whole step."""

    def reaches(self, slopes: Any) -> Any:
        """Return what `slope_sizes` does, but for changes that differ from node to node."""

    def typical(self, norm: Real) -> Real:
        """Return the size of the values of an unknown that has that norm."""

    def without_actions(self, time: Real, u: Any, stage: Count) -> Any:
        """Return the sources alone, (n,). Only a line whose operator varies has this and the next."""

    def has_negative_diffusivity(self, time: Real, u: Any, sizes: Any) -> Flag: ...

    def growth_rates(self, case: CaseState, signs: Any, slopes: Any, scales: Any) -> tuple[Real, Real, Any]:
        """Return the `growing` and `moving` of `limit_growth`, and the largest diagonal entry of each unknown, (K,).

        They are those of the Jacobian with each unknown's rows multiplied by its scale.
        """
