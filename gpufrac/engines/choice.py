"""Which engine marches which case. `ENGINES` is the only list of them."""

from collections.abc import Iterator

from gpufrac.engines.contour.engine import Contour
from gpufrac.engines.convolution.engine import Convolution
from gpufrac.engines.integrator.engine import Integrator
from gpufrac.engines.integrator.kernel.cached import is_march_cached
from gpufrac.engines.integrator.kernel.scope import most_modes, takes_teams
from gpufrac.engines.interface import Batch, Engine, Needs
from gpufrac.problem.cases import Cases
from gpufrac.problem.equation import Equation
from gpufrac.problem.sweep import Sweep
from gpufrac.translator.cuda import WARP

ENGINES: list[type[Engine]] = [Convolution, Contour, Integrator]


def needs_host(equation: Equation, sweep: Sweep) -> bool:
    """Say whether the equation steps with factorisations that only the host has. The kernel has those of a line."""
    if equation.operator.has_modes:
        return False
    is_adaptive = sweep.is_adaptive or sweep.reference is not None
    return equation.single.points > most_modes(equation, is_adaptive)


def device_threads(equation: Equation, batch: Batch) -> int:
    """Return the threads that one case has on a device."""
    if not runs_whole_solves(batch):
        return batch.engine.modes
    return WARP if takes_teams(equation, batch.engine.modes) else 1


def runs_whole_solves(batch: Batch) -> bool:
    """Say whether the backends `cpu` and `cuda` solve the batch in the integrator's kernel."""
    return isinstance(batch.engine, Integrator) and batch.engine.footprint.is_compiled


def steps_from_python(batch: Batch) -> bool:
    """Say whether the integrator takes each step of the batch by operations on arrays."""
    return isinstance(batch.engine, Integrator) and not batch.engine.footprint.is_compiled


def is_kernel_cached(equation: Equation, batch: Batch) -> bool:
    """Say whether that kernel has been compiled for this CPU before."""
    assert isinstance(batch.engine, Integrator)
    return is_march_cached(equation, batch.cases, batch.engine.modes, batch.engine.is_convolved)


def assign(equation: Equation, sweep: Sweep, cases: Cases, needs: Needs, part: int) -> Iterator[Batch]:
    """Give each case to the first engine that accepts it. The planner cuts these batches to size."""
    is_uniform = sweep.needs_uniform_form(cases)
    if is_uniform.any():
        yield from assign(equation, sweep, cases[is_uniform].ungraded(), needs, part)
        cases = cases[~is_uniform]
    for kind in ENGINES:
        if not len(cases):
            return
        accepted = kind.accepts(equation, cases)
        if accepted.any():
            for engine, members in kind.groups(equation, sweep, cases[accepted], needs):
                yield Batch(engine, members, part)
            cases = cases[~accepted]
