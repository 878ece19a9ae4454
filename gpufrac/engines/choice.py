"""Which engine marches which case. `ENGINES` is the only list of them."""

from collections.abc import Iterator

from gpufrac.engines.convolution.engine import Convolution
from gpufrac.engines.convolution.on_nodes import UniformOnNodes
from gpufrac.engines.interface import Batch, Engine, Needs
from gpufrac.engines.nonlinear.compiled import is_compilable
from gpufrac.engines.nonlinear.engine import NonlinearAdaptive, NonlinearFixed
from gpufrac.engines.stepping.engine import Adaptive, FixedSteps
from gpufrac.problem.cases import Cases
from gpufrac.problem.equation import Equation
from gpufrac.problem.sweep import Sweep

ENGINES: list[type[Engine]] = [NonlinearFixed, NonlinearAdaptive, UniformOnNodes, Convolution, FixedSteps, Adaptive]


def has_compiled_march(equation: Equation) -> bool:
    """Whether the backend `cpu` solves it to a tolerance by the kernel for ordinary equations."""
    return is_compilable(equation)


def assign(equation: Equation, sweep: Sweep, cases: Cases, needs: Needs, part: int) -> Iterator[Batch]:
    """Each case goes to the first engine that accepts it. The planner cuts these batches to size."""
    is_uniform = sweep.needs_uniform_form(cases)
    if is_uniform.any():
        yield from assign(equation, sweep, cases[is_uniform].ungraded(), needs, part)
        cases = cases[~is_uniform]
    for kind in ENGINES:
        if len(cases) and (accepted := kind.accepts(equation, cases)).any():
            yield from (Batch(*group, part) for group in kind.groups(equation, sweep, cases[accepted], needs))
            cases = cases[~accepted]
